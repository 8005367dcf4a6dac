"""Sums by a key that neighbouring rows often share, as the rows of one worker share a firm."""

from __future__ import annotations

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.passes.batches.fetching import Batch
from sqlglm.passes.batches.keyed import KeyedTotals
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.batches.program import BatchProgram

_MOST_RUNS_A_ROW = 0.3  # More runs are not worth adding up, since one takes as long as looking up about three keys.


def sums_by_key(rows: NumpyRows, value: Expr, key: Expr, activity: str) -> tuple[Array, Array]:
    """Return the values that the key takes, in order, and the sum of `value` over the rows of each.

    Each run of rows with one key is added up first, on any thread, so that its key is looked up once.
    """
    program, totals = BatchProgram([key, value]), KeyedTotals({"total": ("SUM", value)})

    def runs(batch: Batch) -> tuple[int, list[Array]]:
        keys, values = (np.broadcast_to(each, batch.rows) for each in program(batch.columns))
        is_first = np.r_[True, keys[1:] != keys[:-1]]
        if np.count_nonzero(is_first) > _MOST_RUNS_A_ROW * batch.rows:
            return batch.rows, [keys, values]
        starts = np.flatnonzero(is_first)
        return len(starts), [keys[starts], np.add.reduceat(values, starts, dtype=float)]

    rows.each_batch(program.columns, runs, totals.add, activity)
    keys, found = totals.result()
    return keys, found["total"]
