"""Exact quantiles with no large sort. A pass counts the rows in bins, and the next looks inside those that matter."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, integer
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.order.histogram import Histogram, Slots, is_in_memory
from sqlglm.passes.rows import Rows

_MOST_UNBINNED_ROWS = 100_000  # Up to this many rows are sorted as they are, which costs less than a pass to bin them.


@dataclass(frozen=True)
class Column:
    """A number on some rows, whose exact quantiles can be asked for. Each row counts as often as its frequency."""

    rows: Rows
    value: Expr
    frequency: Expr
    low: float
    high: float

    @functools.cached_property
    def _histogram(self) -> Histogram:
        """The histogram from which the search for a quantile starts. It has one bin if the rows are few."""
        read = self.rows.rows_read_for(self.value)
        length = (self.rows.size if read is self.rows else self.rows.n_distinct_rows) or np.inf
        is_split = length > _MOST_UNBINNED_ROWS or read.is_small
        is_counted = is_split or (self.frequency is ONE and self.rows.size is not None)
        weight = self.rows.size if is_counted else self.rows.sums({"n": self.frequency}, "counting")["n"]
        one_bin = {"low": self.low, "high": self.high, "n_rows": length, "weight": weight}
        bins = {name: np.array([figure], float) for name, figure in one_bin.items()}
        whole = Histogram(
            self.rows, self.value, {"weight": ("SUM", self.frequency)}, bins, Slots(integer(0), bins["low"])
        )
        return whole.split(np.array([True])) if is_split else whole

    @property
    def count(self) -> float:
        return float(self._histogram.bins["weight"].sum())

    def quantiles(self, shares: Sequence[float] | Array) -> Array:
        """Return the column's exact quantiles at the given shares, as R's quantile() does with its default type 7."""
        places = 1 + max(self.count - 1, 0) * np.array(shares, float)
        under = np.floor(places)
        low, high = np.split(self.ranked(np.r_[under, np.ceil(places)]), 2)
        return np.where(low < high, (1 - (places - under)) * low + (places - under) * high, low)

    def distinct_quantiles(self, shares: Array) -> tuple[int, Array]:
        """Return how many distinct values the column has, and the quantiles of those values, each counted once."""
        rows = self.rows.rows_read_for(self.value)
        if isinstance(rows, NumpyRows) and is_in_memory(rows, [self.value]):
            values = np.sort(rows.values([self.value], "listing values")[0])
            values = values[np.r_[True, values[1:] > values[:-1]]]
            places = shares * (len(values) - 1)
            low, high = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
            return len(values), low + places % 1 * (high - low)
        with rows.engine.scope():
            listed = self.rows.stored(self.rows.grouped({}, {"v": self.value}), "listing values")
            return listed.size or 0, Column(listed, column("v"), ONE, self.low, self.high).quantiles(shares)

    def ranked(self, ranks: Sequence[float] | Array) -> Array:
        """Return the values at the given ranks in the sorted column, counting from 1."""
        ranks = np.array(ranks, float)
        cut = self._histogram.cut_at("weight", ranks)
        return cut.bins["high"][cut.places("weight", ranks)]
