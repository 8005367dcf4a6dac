"""The server's log, on standard error: a timed line for each fit, error and refusal.

A statement or an error's message may quote a row or the token, so neither is ever written.
A thread of its own writes the lines, so that a reader that has gone or has stalled costs only those lines.
"""

from __future__ import annotations

import atexit
import datetime
import functools
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

import duckdb

# Quack's record of a request that failed. In the client's own text, which comes before, each apostrophe is escaped.
_FAILED = re.compile(
    r"'duration_ms': (?P<milliseconds>\d+), 'response_type': ERROR_RESPONSE, 'error': '?"
    r"(?:(?P<error_type>[A-Za-z /]{1,30} Error): )?(?:(?P<check>Authentication|Authorization) failed'?\})?"
)
_STANDARD_OUTPUT = 1
# The lines that are yet to be written. Beyond about a megabyte of them, new ones are dropped.
_WAITING: queue.Queue[str] = queue.Queue(maxsize=10_000)
_FLUSH_SECONDS = 1.0  # the wait for the last lines at a stop, which a live reader takes at once


def log(event: str, text: str) -> None:
    """Add a timestamped line to the log. This never fails, and never waits."""
    say(f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%SZ} {event}: {text}")


def say(line: str) -> None:
    """Add a line to the log without a time. If too many lines are waiting to be written, it is dropped."""
    _start_writer()
    with suppress(queue.Full):
        _WAITING.put_nowait(line)


def flush() -> None:
    """Wait until every line of the log has been written, or give up after a moment if its reader has stalled."""
    deadline = time.monotonic() + _FLUSH_SECONDS
    while _WAITING.unfinished_tasks and time.monotonic() < deadline:
        time.sleep(_FLUSH_SECONDS / 100)


@functools.cache
def _start_writer() -> None:
    threading.Thread(target=_write_lines, daemon=True).start()
    atexit.register(flush)


def _write_lines() -> None:
    while True:
        line = _WAITING.get()
        with suppress(OSError, ValueError):  # the reader has gone, the disk is full, or the stream is closed
            print(line, file=sys.stderr, flush=True)
        _WAITING.task_done()


def capture_quack_log(con: duckdb.DuckDBPyConnection) -> int:
    """Start reading Quack's own log for failed requests, and return a descriptor of the original standard output.

    Only Quack knows of a wrong token, or of an error in plain SQL. It logs to standard output, which becomes a pipe
    that this process reads. Its log holds every statement, so if it were kept in the database, every client could read
    it.
    """
    reading, writing = os.pipe()
    original = os.dup(_STANDARD_OUTPUT)
    os.dup2(writing, _STANDARD_OUTPUT)
    os.close(writing)
    lines = os.fdopen(reading, encoding="utf-8", errors="replace")
    reader = threading.Thread(target=_log_failures, args=(lines,), daemon=True)
    reader.start()
    atexit.register(_finish_quack_log, reader)
    con.execute("CALL enable_logging('Quack', storage := 'stdout')").fetchall()
    return original


def _finish_quack_log(reader: threading.Thread) -> None:
    """Close the pipe of Quack's log, and wait until the failures that are still in it have reached the server's log."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
    reader.join(_FLUSH_SECONDS)
    flush()


def _log_failures(lines: Iterable[str]) -> None:
    """Add a line to the server's log for each wrong token or failed statement in the lines of Quack's own log."""
    for found in filter(None, map(_FAILED.search, lines)):
        if found["check"] == "Authentication":
            log("refusal", "a client gave a wrong token")
        elif found["check"] is None:  # the guard logs its own refusals, with their reasons
            seconds = int(found["milliseconds"]) / 1000
            log("error", f"a statement failed after {seconds:.2f} s ({found['error_type'] or 'no kind given'})")
