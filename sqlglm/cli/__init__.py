"""The command line's door. Only `commands` is imported at the start, so that --help answers at once."""
