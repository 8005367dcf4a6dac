import signal

import __main__

# DuckDB takes a process with no script, such as pytest's workers, for a prompt. It would then draw a progress bar into
# whatever output a test reads, but only on a slow day. It decides when it is first imported, which is after this.
vars(__main__).setdefault("__file__", None)

# A shell's background job ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
