"""Work on batches on several threads, with the results collected in the batches' order."""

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
_LARGEST_BLOCK = 31 * 2**20  # This is just under the largest freed block for which glibc raises its thresholds.


def map_in_order(
    items: Iterable[Item], work: Callable[[Item], Result], collect: Callable[[Result], None], threads: int
) -> None:
    """Apply `work` to each item on several threads, and pass the results to `collect` in the items' order.

    The calling thread reads the items and collects, and at most threads + 1 items are in hand at once.
    """
    _keep_freed_memory()
    with one_thread():  # BLAS gets one thread, since the workers fill the cores.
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
    """Allocate and free one large block, so that glibc then keeps freed memory for reuse.

    glibc hands memory back to the system beyond twice the largest block that the process has yet freed. Each batch
    would then fault its pages in afresh, which takes a third of a pass. The block's own pages are never touched.
    """
    np.empty(_LARGEST_BLOCK, np.uint8)
