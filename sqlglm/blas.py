"""Keeping BLAS to one thread. Its idle threads spin after each call, on the cores that the database needs."""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_users = 0


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """The limit is the whole process's, so the last thread to leave is the one that lifts it."""
    global _users
    with _LOCK:
        if wanted and not _users:
            _LIMIT.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += wanted
    try:
        yield
    finally:
        with _LOCK:
            _users -= wanted
            if not _users:
                _LIMIT.close()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
