"""Exact quantiles with no sort. Each pass counts the rows in cells, and the next looks inside those that matter."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, floor, interval, lookup, to_integer
from sqlglm.passes.rows import Rows

_CELLS = 4_096  # into which a pass splits a stretch
_FEW_ROWS = 30_000  # in all the stretches, which may then be grouped by the values themselves


def column_of(rows: Rows, value: Expr, frequency: Expr) -> Column:
    """For a value whose range is not yet known. Its `low` and `high` are bounds, since routes may round it unalike."""
    ends = rows.aggregate({"low": ("MIN", value), "high": ("MAX", value)}, {}, "finding a range")
    low, high = float(ends["low"][0]), float(ends["high"][0])
    margin = 1e-12 * max(abs(low), abs(high))
    return Column(rows, value, frequency, low - margin, high + margin)


@dataclass(frozen=True)
class Column:
    """A number on some rows. Each row counts as often as its frequency."""

    rows: Rows
    value: Expr
    frequency: Expr
    low: float
    high: float

    @functools.cached_property
    def _cells(self) -> dict[str, Array]:
        whole = {"low": [self.low], "high": [self.high], "below": [0.0], "n_rows": [self.rows.size or np.inf]}
        return self._split({name: np.array(values) for name, values in whole.items()}, self.rows)

    @property
    def count(self) -> float:
        return float(self._cells["weight"].sum())

    def quantiles(self, shares: Sequence[float] | Array) -> Array:
        """As R's quantile(), of type 7."""
        places = 1 + max(self.count - 1, 0) * np.array(shares, float)
        under = np.floor(places)
        low, high = np.split(self.ranked(np.r_[under, np.ceil(places)]), 2)
        return np.where(low < high, (1 - (places - under)) * low + (places - under) * high, low)

    def ranked(self, ranks: Sequence[float] | Array) -> Array:
        """The values at these places in the sorted column, counting from 1."""
        ranks, cells = np.array(ranks, float), self._cells
        while True:
            holders = np.maximum(np.searchsorted(cells["below"], ranks) - 1, 0)
            cells = {name: values[np.unique(holders)] for name, values in cells.items()}
            if (cells["low"] == cells["high"]).all():
                return cells["low"][np.unique(holders, return_inverse=True)[1]]
            inside = (
                (self.value >= low) & (self.value <= high)
                for low, high in zip(cells["low"], cells["high"], strict=True)
            )
            cells = self._split(cells, self.rows.where(functools.reduce(operator.or_, inside)))

    def _split(self, stretches: dict[str, Array], rows: Rows) -> dict[str, Array]:
        """The cells of these stretches, in order. `below` is the weight of all the rows under a cell."""
        widths = stretches["high"] - stretches["low"]
        key = self.value
        if stretches["n_rows"][widths > 0].sum() > _FEW_ROWS:
            stretch = interval(self.value, stretches["high"][:-1])
            share = (self.value - lookup(stretches["low"], stretch)) / lookup(np.where(widths > 0, widths, 1), stretch)
            key = to_integer(floor(share * (_CELLS - 1) + stretch * _CELLS))
        sums = {"low": ("MIN", self.value), "high": ("MAX", self.value), "weight": ("SUM", self.frequency)}
        found = rows.aggregate(sums, {"grp": key}, "finding quantiles")
        cells = {name: values[np.argsort(found["low"])] for name, values in found.items()}
        owner, before = np.searchsorted(stretches["high"], cells["low"]), np.cumsum(cells["weight"]) - cells["weight"]
        return cells | {"below": stretches["below"][owner] + before - before[np.searchsorted(owner, owner)]}
