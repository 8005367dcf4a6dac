"""X'v and X'WX of many numeric columns, by BLAS inside a UDF, for the methods that do not take the batch route."""

import threading
from collections.abc import Sequence

import numpy as np

from sqlglm.algebra import Array
from sqlglm.formula.design import Block

FEWEST_UDF_COLUMNS = 24  # From this many numeric columns, BLAS in a UDF beats an SQL sum for each pair.


class Gram:
    """Adds up X'v and X'WX of the numeric columns chunk by chunk, as the engine streams its rows through a UDF."""

    def __init__(self, blocks: Sequence[Block], vectors: int) -> None:
        self.blocks = blocks
        self._vectors = vectors  # how many of the weights are v; the rest are W
        self._sums: dict[int, list[Array]] = {}
        self._lock = threading.Lock()
        self._scratch: dict[int, Array] = {}  # by thread, since fresh memory for each chunk would double the time

    def add(self, group: Array, x: Array, *weights: Array) -> Array:
        """Add one chunk's sums to its groups', and return zeros for SQL. `x` has a row for each design column."""
        labels = np.unique(group) if group.min() < group.max() else group[:1]
        for label in labels.tolist():
            rows = group == label if len(labels) > 1 else slice(None)
            part = x[:, rows]
            sums = [part @ weight[rows] for weight in weights[: self._vectors]]
            sums += [self._weighted_square(part, weight[rows]) for weight in weights[self._vectors :]]
            with self._lock:
                self._sums[label] = list(map(np.add, self._sums[label], sums)) if label in self._sums else sums
        return np.zeros(len(group))

    def fill(self, labels: Array, vectors: Sequence[Array], matrices: Sequence[Array]) -> None:
        """Add the finished sums to the numeric columns' entries in a request's vectors and matrices."""
        columns = [int(block.columns) for block in self.blocks]
        for label, sums in self._sums.items():
            for target, values in zip([*vectors, *matrices], sums, strict=True):
                group = np.searchsorted(labels, label) if len(target) > 1 else 0
                target[group][np.ix_(*[columns] * values.ndim)] += values

    def _weighted_square(self, x: Array, weight: Array) -> Array:
        """Return X'WX for a chunk `x` that has a row for each design column, using the thread's scratch memory."""
        thread = threading.get_ident()
        if len(self._scratch.get(thread, ())) < x.size:
            self._scratch[thread] = np.empty(x.size)
        scratch = self._scratch[thread][: x.size].reshape(x.shape)
        if weight.min() < 0:
            return np.multiply(x, weight, out=scratch) @ x.T
        np.multiply(x, np.sqrt(weight), out=scratch)
        return scratch @ scratch.T  # numpy sees the symmetry, and does half the work
