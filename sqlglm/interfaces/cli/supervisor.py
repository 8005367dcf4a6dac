"""Watching the calls of table functions on a server: logging each, and ending those that pass a limit."""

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

_SECONDS_TO_UNWIND = 1.0  # seconds for a call that was told to end to clean up, before it is told again
_REASONS_TO_END = {
    "stop": "The server is stopping.",
    "--timeout": "This took longer than the server's --timeout allows. Fit a smaller model, or have the limit raised.",
    "--memory-limit": "This needs more memory than the server's --memory-limit allows. "
    "Use fewer terms or levels, or have the limit raised.",
}


class _Ended(BaseException):
    """Raised in the thread of a call to end it. As with Ctrl-C, no handler of ordinary errors catches it."""


@dataclass(eq=False)
class _Call:
    cursor: duckdb.DuckDBPyConnection
    memory: float  # the bytes that the process held when it began
    thread: int = field(default_factory=threading.get_ident)
    began: float = field(default_factory=time.monotonic)
    warnings: int = 0
    reason_to_end: str | None = None  # a key of _REASONS_TO_END, once it must end
    last_raised: float = -math.inf  # when _Ended was last raised in it


class Supervisor:
    """Runs each call in its client's thread, while the main thread calls `enforce` several times a second."""

    def __init__(self, token: str, timeout: float | None, memory_limit: float | None) -> None:
        self._token, self._timeout, self._memory_limit = token, timeout or math.inf, memory_limit
        self._calls: list[_Call] = []
        self._lock = threading.Lock()
        self._idle_memory = self._memory()

    def run(self, work: Callable[[], str], cursor: duckdb.DuckDBPyConnection, function: str, model: object) -> str:
        """Return what the work returns, and log it."""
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
        """Stand in for warnings.showwarning, since a warning may quote a row."""
        for call in list(self._calls):
            call.warnings += call.thread == threading.get_ident()

    def enforce(self, is_stopping: bool = False) -> bool:
        """End each call that has passed a limit, or all of them. Return whether any is still running."""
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
        """Return the call to end for want of memory, if any.

        DuckDB keeps to the limit by itself, and the work in numpy may take as much again. Freed memory does not always
        go back to the system, so only a call during which the process has grown by much is to blame.
        """
        if self._memory_limit is None or any(each.reason_to_end for each in self._calls):
            return None
        memory = self._memory()
        if memory - self._idle_memory <= 2 * self._memory_limit:
            return None
        return next((each for each in reversed(self._calls) if memory - each.memory > self._memory_limit / 2), None)

    def _memory(self) -> float:
        if self._memory_limit is None:
            return 0
        import psutil

        return psutil.Process().memory_info().rss


def _interrupt(call: _Call) -> None:
    """Stop the call's query, and raise _Ended in its thread as soon as that next runs Python."""
    with suppress(duckdb.Error):
        call.cursor.interrupt()
    frames = traceback.walk_stack(sys._current_frames()[call.thread])
    is_importing = any("importlib" in frame.f_code.co_filename for frame, _ in frames)  # which could not be resumed
    if not is_importing and time.monotonic() - call.last_raised > _SECONDS_TO_UNWIND:
        call.last_raised = time.monotonic()
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(call.thread), ctypes.py_object(_Ended))
