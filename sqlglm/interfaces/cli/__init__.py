"""The command line. Only `commands` is imported at the start, so that --help answers at once."""
