"""A GROUP BY of batches, on a key whose values are not known in advance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.passes import sweep
from sqlglm.passes.batches.program import as_floats, widened
from sqlglm.passes.request import Aggregates
from sqlglm.passes.sweep.coder import Coder

_EMPTY = {"SUM": 0.0, "MIN": np.inf, "MAX": -np.inf}  # the value of each aggregate over no rows
_REDUCE: dict[str, Callable[[Array], Any]] = {"SUM": np.sum, "MIN": np.min, "MAX": np.max}


class KeyedTotals:
    """Running aggregates for each value of a key, over batches. Memory grows with the number of values that occur."""

    def __init__(self, aggregates: Aggregates) -> None:
        self._operations = {name: operation for name, (operation, _) in aggregates.items()}
        self._coder, self._totals = Coder(), {name: np.zeros(0) for name in aggregates}
        self._type: type = np.int64

    @property
    def size(self) -> int:
        """The number of distinct keys that have been met so far."""
        return self._coder.size

    def add(self, batch: tuple[int, Sequence[Any]]) -> None:
        """Add one batch, given as its count of rows and a list of its keys and then each aggregate's argument."""
        rows, (keys, *arguments) = batch
        merged = max(rows - 1, 0) if not np.ndim(keys) else 0  # Rows under one constant key are reduced to one row.
        if merged:
            pairs = zip(self._operations.values(), arguments, strict=True)
            with np.errstate(all="ignore"):
                rows, arguments = 1, [_REDUCE[operation](as_floats(values, rows)) for operation, values in pairs]
        keys = np.broadcast_to(widened(keys), rows)
        codes, self._type = self._coder.codes(keys), np.float64 if keys.dtype.kind == "f" else np.int64
        self._coder.counts[codes[:1]] += merged
        for (name, operation), values in zip(self._operations.items(), arguments, strict=True):
            if len(self._totals[name]) < self._coder.size:
                self._totals[name] = np.append(self._totals[name], np.full(self._coder.size, _EMPTY[operation]))
            totals = self._totals[name]
            if operation != "SUM":
                with np.errstate(invalid="ignore"):
                    (np.minimum if operation == "MIN" else np.maximum).at(totals, codes, as_floats(values, rows))
            elif rows:
                sweep.loops.tabulate(rows, ((as_floats(values, rows),),), ((totals, ((codes, len(totals)),)),))

    def result(self) -> tuple[Array, dict[str, Array]]:
        """Return the keys in order, and the aggregates for each, with its count of rows as `n_rows`."""
        keys: Array = self._coder.keys.view(self._type)
        order, totals = np.argsort(keys), {"n_rows": self._coder.counts.astype(float), **self._totals}
        return keys[order], {name: values[order] for name, values in totals.items()}
