"""Batches on several threads, with their results in order."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from sqlglm.libraries.blas import one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_LARGEST_BLOCK = 31 * 2**20  # that glibc takes note of


def map_in_order(
    items: Iterable[Item], work: Callable[[Item], Result], collect: Callable[[Result], None], threads: int
) -> None:
    """Collect the work's result for each item. The caller's thread reads the items, and holds threads + 1 at most."""
    _keep_freed_memory()
    with one_thread():  # the workers fill the cores
        if threads == 1:
            for item in items:
                collect(work(item))
            return
        pending: deque[Future[Result]] = deque()
        with ThreadPoolExecutor(threads, "sqlglm") as pool:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > threads:
                    collect(pending.popleft().result())
            while pending:
                collect(pending.popleft().result())


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, beyond twice the largest block that the process has yet freed.

    Each batch would then fault its pages in afresh, which takes a third of a pass. This block is never touched.
    """
    np.empty(_LARGEST_BLOCK, np.uint8)
