"""The supervision of table functions' calls on a server: each is logged, and any that passes a limit is ended."""

from __future__ import annotations

import ctypes
import math
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import duckdb

from sqlglm.errors import SqlglmError, counted
from sqlglm.interfaces.cli.server_log import log
from sqlglm.options import FUNCTIONS

_SECONDS_TO_UNWIND = 1.0  # the time that an interrupted call has to clean up, before it is interrupted again
_REASONS_TO_END = {
    "stop": "The server is stopping.",
    "--timeout": "This took longer than the server's --timeout allows. Fit a smaller model, or have the limit raised.",
    "--memory-limit": "This needs more memory than the server's --memory-limit allows. "
    "Use fewer terms or levels, or have the limit raised.",
}


class _Ended(BaseException):
    """The exception raised in a call's thread to end it. As with Ctrl-C, no handler of ordinary errors catches it."""


@dataclass(eq=False)
class _Call:
    """A table function's call that is running on the server."""

    cursor: duckdb.DuckDBPyConnection
    memory: float  # the bytes that the process held when the call began
    thread: int = field(default_factory=threading.get_ident)
    began: float = field(default_factory=time.monotonic)
    warnings: int = 0
    reason_to_end: str | None = None  # a key of _REASONS_TO_END, once it must end
    last_raised: float = -math.inf  # when _Ended was last raised in its thread


class Supervisor:
    """The keeper of a server's limits on the time and the memory of table functions' calls.

    Each call goes through `run` in its client's thread, while the main thread calls `enforce` several times a second.
    """

    def __init__(self, token: str, timeout: float | None, memory_limit: float | None) -> None:
        self._token, self._timeout, self._memory_limit = token, timeout or math.inf, memory_limit
        self._calls: list[_Call] = []
        self._lock = threading.Lock()
        self._idle_memory = self._memory()

    def run(self, work: Callable[[], str], cursor: duckdb.DuckDBPyConnection, function: str, model: object) -> str:
        """Run a table function's work under the server's limits, log its outcome and time, and return its result."""
        call, event, outcome = _Call(cursor, self._memory()), "error", "failed"
        try:
            try:
                with self._lock:
                    self._calls.append(call)
                result = work()
            finally:
                self._forget(call)
            event, outcome = "fit" if function in (*FUNCTIONS, "update") else "call", "finished"
            return result
        except BaseException as error:
            self._forget(call)  # again, since _Ended may have been raised in the first attempt
            if call.reason_to_end is None:
                outcome = f"failed with {type(error).__name__}"
                raise
            outcome = "was ended by the server's " + call.reason_to_end
            raise SqlglmError(_REASONS_TO_END[call.reason_to_end]) from None
        finally:
            name = "" if model is None else f" of {str(model).replace(self._token, '...')[:100]!r}"
            warned = f", with {counted(call.warnings, 'warning')}" if call.warnings else ""
            log(event, f"{function}{name} {outcome} after {time.monotonic() - call.began:.2f} s{warned}")

    def count_warning(self, *_: Any, **__: Any) -> None:
        """Count a warning against this thread's call, in place of showing it, since a warning may quote a row."""
        for call in list(self._calls):
            call.warnings += call.thread == threading.get_ident()

    def enforce(self, is_stopping: bool = False) -> bool:
        """Interrupt each call that has passed a limit, or all if `is_stopping`. Return whether any still runs."""
        with self._lock:
            too_large = self._too_large()
            for call in self._calls:
                is_late = time.monotonic() - call.began > self._timeout
                passed = {"stop": is_stopping, "--timeout": is_late, "--memory-limit": call is too_large}
                call.reason_to_end = call.reason_to_end or next(
                    (name for name in _REASONS_TO_END if passed[name]), None
                )
                if call.reason_to_end:
                    _interrupt(call)
            return bool(self._calls)

    def _forget(self, call: _Call) -> None:
        with self._lock:
            self._calls = [each for each in self._calls if each is not call]

    def _too_large(self) -> _Call | None:
        """Return the call to end because the server uses too much memory, or None.

        DuckDB keeps to the limit by itself, and the work in numpy may take as much again. Freed memory does not always
        go back to the system, so the call to blame is the latest during which the process has grown by over half the
        limit.
        """
        if self._memory_limit is None or any(each.reason_to_end for each in self._calls):
            return None
        memory = self._memory()
        if memory - self._idle_memory <= 2 * self._memory_limit:
            return None
        return next((each for each in reversed(self._calls) if memory - each.memory > self._memory_limit / 2), None)

    def _memory(self) -> float:
        """Return the bytes of memory that the process holds, or 0 if there is no limit to check them against."""
        if self._memory_limit is None:
            return 0
        import psutil

        return psutil.Process().memory_info().rss


def _interrupt(call: _Call) -> None:
    """Stop a call's running query, and raise _Ended in the call's thread as soon as that next runs Python."""
    with suppress(duckdb.Error):
        call.cursor.interrupt()
    frames = traceback.walk_stack(sys._current_frames()[call.thread])
    # An import is left to finish, since one that is cut short could not be resumed.
    is_importing = any("importlib" in frame.f_code.co_filename for frame, _ in frames)
    if not is_importing and time.monotonic() - call.last_raised > _SECONDS_TO_UNWIND:
        call.last_raised = time.monotonic()
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(call.thread), ctypes.py_object(_Ended))
