"""Exact quantiles with no large sort. A pass counts the rows in bins, and the next looks inside those that matter."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, columns_of, floor, interval, lookup, to_integer
from sqlglm.passes.batches.rows import NumpyRows
from sqlglm.passes.rows import RUNNING, Rows
from sqlglm.translation.lowering import scalar
from sqlglm.translation.trees import select

_BINS = 4_096  # into which a pass splits the stretches that are still open
_LEAST_BINS = 16  # of one stretch
_FEW_ROWS = 100_000  # in all the stretches, which may then be sorted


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
    def _bins(self) -> dict[str, Array]:
        """The first bins; or one for all the rows, if they may be sorted as they are."""
        read = self.rows.behind(self.value)
        length = (self.rows.size if read is self.rows else self.rows.n_cells) or np.inf
        whole = {"low": [self.low], "high": [self.high], "below": [0.0], "n_rows": [length]}
        stretch = {name: np.array(values) for name, values in whole.items()}
        if length > _FEW_ROWS or read.is_small:
            return self._split(stretch, self.rows)
        is_counted = self.frequency is ONE and self.rows.size is not None
        weight = self.rows.size if is_counted else self.rows.sums({"n": self.frequency}, "counting")["n"]
        return stretch | {"weight": np.array([weight])}

    @property
    def count(self) -> float:
        return float(self._bins["weight"].sum())

    def quantiles(self, shares: Sequence[float] | Array) -> Array:
        """As R's quantile(), of type 7."""
        places = 1 + max(self.count - 1, 0) * np.array(shares, float)
        under = np.floor(places)
        low, high = np.split(self.ranked(np.r_[under, np.ceil(places)]), 2)
        return np.where(low < high, (1 - (places - under)) * low + (places - under) * high, low)

    def distinct_quantiles(self, shares: Array) -> tuple[int, Array]:
        """How many distinct values there are, and the quantiles of those."""
        rows = self.rows.behind(self.value)
        if isinstance(rows, NumpyRows) and (rows.is_small or rows.holds(columns_of([self.value]))):
            values = np.sort(rows.values([self.value], "listing values")[0])
            values = values[np.r_[True, values[1:] > values[:-1]]]
            places = shares * (len(values) - 1)
            low, high = values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]
            return len(values), low + places % 1 * (high - low)
        with rows.engine.scope():
            listed = self.rows.stored(self.rows.grouped({}, {"v": self.value}), "listing values")
            return listed.size or 0, Column(listed, column("v"), ONE, self.low, self.high).quantiles(shares)

    def ranked(self, ranks: Sequence[float] | Array) -> Array:
        """The values at these places in the sorted column, counting from 1."""
        ranks, bins = np.array(ranks, float), self._bins
        while True:
            holders, owner = np.unique(np.maximum(np.searchsorted(bins["below"], ranks) - 1, 0), return_inverse=True)
            bins = {name: values[holders] for name, values in bins.items()}
            is_open = bins["low"] < bins["high"]
            if not is_open.any():
                return bins["low"][owner]
            inside = (
                (self.value >= low) & (self.value <= high) for low, high in zip(bins["low"], bins["high"], strict=True)
            )
            rows = self.rows.where(_any(list(inside)))
            if bins["n_rows"][is_open].sum() <= _FEW_ROWS:
                before = np.cumsum(bins["weight"]) - bins["weight"]
                return self._sorted(rows, ranks - bins["below"][owner] + before[owner])
            bins = self._split(bins, rows)

    def _split(self, stretches: dict[str, Array], rows: Rows) -> dict[str, Array]:
        """The bins of these stretches, in order. `below` is the weight of all the rows under a bin."""
        key = self.value
        if not rows.behind(self.value).is_small:
            widths, count = stretches["high"] - stretches["low"], max(_BINS // len(stretches["low"]), _LEAST_BINS)
            stretch = interval(self.value, stretches["high"][:-1])
            share = (self.value - lookup(stretches["low"], stretch)) / lookup(np.where(widths > 0, widths, 1), stretch)
            key = to_integer(floor(share * (count - 1) + stretch * count))
        sums = {"low": ("MIN", self.value), "high": ("MAX", self.value), "weight": ("SUM", self.frequency)}
        found = rows.aggregate(sums, {"grp": key}, "finding quantiles")
        order = np.argsort(found["low"])
        bins = {name: values[order] for name, values in found.items()}
        owner, before = np.searchsorted(stretches["high"], bins["low"]), np.cumsum(bins["weight"]) - bins["weight"]
        return bins | {"below": stretches["below"][owner] + before - before[np.searchsorted(owner, owner)]}

    def _sorted(self, rows: Rows, ranks: Array) -> Array:
        """The values at these places among few rows. The database sorts them, and returns no other value."""
        wanted = np.unique(ranks)
        values = rows.grouped({"n": ("SUM", self.frequency)}, {"v": self.value})
        running = select({"v": "v", "upto": f"SUM(n) OVER (ORDER BY v ASC {RUNNING})"}, values)
        reached = scalar(interval(column("upto"), np.nextafter(wanted, -np.inf)), rows.dialect, {}, inline=True)
        marked = select({"v": "v", "reached": reached}, running)
        ends = select({"reached": "reached", "low": "MIN(v)", "high": "MAX(v)"}, marked, groups=[["reached"]])
        found = rows.run(ends, "finding quantiles")
        order = np.argsort(found["reached"])
        first = np.searchsorted(found["reached"][order], np.searchsorted(wanted, ranks) + 1)
        return np.append(found["low"][order], found["high"].max())[first]  # rounding may leave the last place unreached


def _any(conditions: Sequence[Expr]) -> Expr:
    """As a balanced tree, since SQL parsers refuse long chains."""
    half = len(conditions) // 2
    return _any(conditions[:half]) | _any(conditions[half:]) if half else conditions[0]
