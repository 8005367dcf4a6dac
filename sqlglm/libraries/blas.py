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
_SHARED = ExitStack()  # the limits that the keeper has set
_OWN = threading.local()
_users = 0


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
    """The limit holds until the last of several overlapping fits ends."""
    global _users
    with _LOCK:
        if not _users:
            _set_shared_limit()
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _keeper(os.getpid()).submit(_SHARED.close).result()


def include_new_libraries() -> None:
    """Look again for BLAS libraries, after an import that may have loaded one. A limit in force then holds it too."""
    with _LOCK:
        _controller.cache_clear()
        if _users:
            _set_shared_limit()


def _set_shared_limit() -> None:
    _keeper(os.getpid()).submit(lambda: _SHARED.enter_context(_limit())).result()


@functools.cache
def _keeper(_process: int) -> ThreadPoolExecutor:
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
