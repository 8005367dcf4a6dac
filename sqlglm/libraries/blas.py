"""Keeping BLAS to one thread. Its idle threads spin after each call, on the cores that the database needs."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

_LOCK = threading.Lock()
_PROCESS_LIMITS = ExitStack()  # the limits that the keeper has set
_THIS_THREAD = threading.local()
_holders = 0


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Some libraries have a limit for each thread, and others one for the whole process. This sets both kinds."""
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
    """The limit holds until the last of several overlapping fits ends."""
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
    """Look again for BLAS libraries, after an import that may have loaded one. A limit in force then holds it too."""
    with _LOCK:
        _controller.cache_clear()
        if _holders:
            _set_process_limit()


def _set_process_limit() -> None:
    _limit_thread(os.getpid()).submit(lambda: _PROCESS_LIMITS.enter_context(_limit())).result()


@functools.cache
def _limit_thread(_process: int) -> ThreadPoolExecutor:
    """Return the thread that sets and lifts the shared limit, since threadpoolctl lets no other thread lift it.

    It waits for the next fit, as starting it anew would be a twentieth of a small one. A forked process needs its own.
    """
    return ThreadPoolExecutor(1, "blas-limit")


def _limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
