"""Keeping BLAS to one thread. Its idle threads spin after each call, on the cores that the database needs."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

_LOCK = threading.Lock()
_SHARED = ExitStack()
_OWN = threading.local()
_users = 0
_limit_again: Callable[[], object]  # while there are users, limits the libraries that are loaded now


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Some libraries have a limit for each thread, and others one for the whole process. This sets both kinds."""
    if not wanted or getattr(_OWN, "is_limited", False):
        yield
        return
    with _for_the_process(), _limit():
        _OWN.is_limited = True
        try:
            yield
        finally:
            _OWN.is_limited = False


@contextmanager
def _for_the_process() -> Iterator[None]:
    """The limit holds until the last of several overlapping fits ends.

    threadpoolctl lets only the thread that set it lift it, so a thread of its own does both.
    """
    global _users, _limit_again
    with _LOCK:
        if not _users:
            keeper, limits = _SHARED.enter_context(ThreadPoolExecutor(1, "blas-limit")), ExitStack()
            _SHARED.callback(keeper.submit, limits.close)

            def _limit_again() -> None:
                keeper.submit(lambda: limits.enter_context(_limit())).result()

            _limit_again()
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _SHARED.close()


def include_new_libraries() -> None:
    """Look again for BLAS libraries, after an import that may have loaded one. A limit in force then holds it too."""
    with _LOCK:
        _controller.cache_clear()
        if _users:
            _limit_again()


def _limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
