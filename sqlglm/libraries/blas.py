"""A limit of one thread for BLAS, whose idle threads spin after each call on the cores that the database needs."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

_LOCK = threading.Lock()
_PROCESS_LIMITS = ExitStack()  # the limits in force for the whole process, which only `_limit_thread` sets and lifts
_THIS_THREAD = threading.local()
# The number of threads that are now within `one_thread`
_holders = 0


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Keep BLAS to one thread within the block, unless `wanted` is false.

    Some BLAS libraries have a limit for each calling thread, and others one for the whole process, so both are set.
    """
    if not wanted or getattr(_THIS_THREAD, "is_limited", False):
        yield
        return
    with _process_limit(), _limit():
        _THIS_THREAD.is_limited = True
        try:
            yield
        finally:
            _THIS_THREAD.is_limited = False


@contextmanager
def _process_limit() -> Iterator[None]:
    """Keep the whole process's BLAS to one thread, until the last of any overlapping blocks ends."""
    global _holders
    with _LOCK:
        if not _holders:
            _set_process_limit()
        _holders += 1
    try:
        yield
    finally:
        with _LOCK:
            _holders -= 1
            if not _holders:
                _limit_thread(os.getpid()).submit(_PROCESS_LIMITS.close).result()


def include_new_libraries() -> None:
    """Look again for BLAS libraries after an import that may have loaded one, and apply any limit in force to it."""
    with _LOCK:
        _controller.cache_clear()
        if _holders:
            _set_process_limit()


def _set_process_limit() -> None:
    _limit_thread(os.getpid()).submit(lambda: _PROCESS_LIMITS.enter_context(_limit())).result()


@functools.cache
def _limit_thread(_process: int) -> ThreadPoolExecutor:
    """Return the thread that sets and lifts the process's BLAS limit, since only the thread that set one can lift it.

    The thread is kept between fits, as starting it anew would take a twentieth of a small fit's time. `_process` is the
    process's id, so that a forked process gets a thread of its own.
    """
    return ThreadPoolExecutor(1, "blas-limit")


def _limit() -> Any:
    """Limit every loaded BLAS library to one thread, and return the context manager that lifts the limit."""
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> Any:
    """Return threadpoolctl's list of the loaded libraries, which is cached because finding them is slow."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
