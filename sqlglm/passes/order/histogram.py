"""Sums by bins of a number, with no sort of the rows. One pass fills the bins, and another looks inside a few.

Each bin knows its least and greatest value. So a poor choice of bins costs a pass, and never makes a result wrong.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, Expr, column, columns_of, floor, integer, interval, lookup, to_integer
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.order.centres import first_quantiles
from sqlglm.passes.request import Aggregates, roll_up
from sqlglm.passes.rows import RUNNING, Rows
from sqlglm.translation.lowering import scalar
from sqlglm.translation.trees import ALL, named, select

_MOST_BINS = 4_096  # One pass makes at most this many bins, so that their sums stay in the processor's cache.
# A short table gets fewer bins, so that its bins do not amount to its rows.
_FEWEST_ROWS_A_BIN, _FEWEST_BINS = 16, 256
# A bin is split into at least this many, however many are split with it, or a pass would gain little.
_FEWEST_BINS_A_SPLIT = 16
_MOST_SPLITS = 4  # Each pass narrows a bin up to 4,096 times, so only freak values would need more passes than this.
# To sort this many rows takes little memory, and less time than another pass to split their bins.
_MOST_SORTED_ROWS = 1_000_000
# A bin with more than this share and this count of the rows would show in a picture.
_CROWDED_SHARE, _CROWDED_ROWS = 0.01, 50
_RELATIVE_ROUNDING = 1e-12  # A sum of weights may be off by this share of itself.
# Edges are shifted by this share of a bin. Bins are laid from values that occur, and often tie. Were one of those on an
# edge, numpy and the database could round its rows to different sides. No simple fraction is near this share, so evenly
# spaced values miss the edges too.
OFF_EDGE = (3 - 5**0.5) / 2


@dataclass(frozen=True)
class Slots:
    """The groups that a histogram's passes have made, by which a later pass picks out a bin's rows."""

    key: Expr  # a row's slot, as a whole number from zero
    lows: Array  # each slot's least value, or any value at all if it has no rows


@dataclass(frozen=True)
class Histogram:
    """Disjoint bins of a value, from the lowest up, with some aggregates of the rows in each."""

    rows: Rows
    value: Expr
    aggregates: Aggregates
    bins: Mapping[str, Array]  # each aggregate; `n_rows`; and `low` and `high`, the bin's least and greatest value
    slots: Slots | None = None  # None where a pass cannot pick out a bin's rows, and so must read them all

    @property
    def is_mixed(self) -> Array:
        """A mask of the bins whose rows have more than one value."""
        return self.bins["low"] < self.bins["high"]

    @property
    def totals(self) -> dict[str, Array]:
        """The histogram's aggregates over all its bins, each as an array of length one."""
        group = np.zeros(len(self.bins["low"]), int)
        return {name: roll_up(operation, self.bins[name], group, 1) for name, operation in self._operations.items()}

    @property
    def _operations(self) -> dict[str, str]:
        """The function, SUM, MIN or MAX, that combines each of the bins' figures when bins are joined."""
        return {"n_rows": "SUM"} | {name: operation for name, (operation, _) in self._with_ends.items()}

    @property
    def _with_ends(self) -> Aggregates:
        """The histogram's aggregates, with the value's MIN as `low` and its MAX as `high`."""
        return {**self.aggregates, "low": ("MIN", self.value), "high": ("MAX", self.value)}

    def only(self, names: Collection[str]) -> Histogram:
        """Return the histogram with only the named aggregates, so that further passes need not take the others."""
        kept = replace(self, aggregates={name: self.aggregates[name] for name in names})
        return replace(kept, bins={name: self.bins[name] for name in kept._operations})

    def joined(self, labels: Array) -> Histogram:
        """Return the histogram with neighbouring bins of equal labels joined into one. The labels must be sorted."""
        distinct, group = np.unique(labels, return_inverse=True)
        bins = {
            name: roll_up(operation, self.bins[name], group, len(distinct))
            for name, operation in self._operations.items()
        }
        return replace(self, bins=bins)

    def in_rough_shares(self, weights: Array, count: int) -> Histogram:
        """Return the histogram with its bins joined into at most `count` of about equal weight. That takes no pass."""
        return self.joined(rough_shares(weights, count))

    def in_equal_shares(self, weight: str, count: int) -> Histogram:
        """Return a histogram of `count` bins with equal sums of the aggregate `weight`. That may take passes.

        Equal values stay together, so there may be fewer bins.
        """
        ranks = self.bins[weight].sum() * np.arange(1, count) / count
        cut = self.cut_at(weight, ranks)
        return cut.joined(np.searchsorted(_just_under(ranks), _below(cut.bins[weight])))

    def evened(self) -> Histogram:
        """Return the histogram with its crowded bins split by further passes, until each is small or has one value."""
        found, most = self, max(_CROWDED_SHARE * self.bins["n_rows"].sum(), _CROWDED_ROWS)
        for _ in range(_MOST_SPLITS):
            if not (found._can_split and (crowded := found.is_mixed & (found.bins["n_rows"] > most)).any()):
                break
            found = found.split(crowded)
        return found

    def cut_at(self, weight: str, ranks: Array) -> Histogram:
        """Return the histogram with a bin ending wherever the running sum of the aggregate `weight` reaches a rank."""
        found, is_held = self, is_in_memory(self.rows, [term for _, term in self._with_ends.values()])
        for splits_left in range(_MOST_SPLITS, -1, -1):
            holds_rank = np.isin(np.arange(len(found.is_mixed)), found.places(weight, ranks))
            if not (chosen := holds_rank & found.is_mixed).any():
                return found
            if found.bins["n_rows"][chosen].sum() <= _MOST_SORTED_ROWS or not (splits_left and found._can_split):
                break
            found = found.split(chosen)
        chosen = chosen | (found.slots is None)
        return found._regrouped(chosen, self.value)[0] if is_held else found._sorted(chosen, weight, ranks)

    def places(self, weight: str, ranks: Array) -> Array:
        """Return the index of the bin in which the running sum of the aggregate `weight` reaches each rank."""
        return np.maximum(np.searchsorted(_below(self.bins[weight]), _just_under(ranks)) - 1, 0)

    @property
    def _can_split(self) -> bool:
        """Whether a pass can split the bins, which needs a way to pick out a bin's rows, and a finite range."""
        return self.slots is not None and bool(np.isfinite(self.bins["high"][-1] / 2 - self.bins["low"][0] / 2))

    def split(self, chosen: Array) -> Histogram:
        """Return the histogram with each chosen bin cut into narrower ones of equal width. That takes a pass."""
        assert self.slots is not None
        if self.rows.rows_read_for(self.value).is_small:
            return self._regrouped(chosen, self.value)[0]
        low, widths = self.bins["low"], self.bins["high"] - self.bins["low"]
        count, owners, old = (
            max(_bin_count(self.rows) // chosen.sum(), _FEWEST_BINS_A_SPLIT),
            self._owners,
            self.slots.key,
        )
        lengths = np.where(chosen, count, 1)
        rates = (lengths - 1) / np.maximum(widths, 1e-300)
        inside = floor((self.value - lookup(low[owners], old)) * lookup(rates[owners], old) + OFF_EDGE)
        key = to_integer(inside) + lookup((np.cumsum(lengths) - lengths)[owners], old)
        narrowed, found = self._regrouped(chosen, key)
        return narrowed._with_slots(key, np.repeat(low, lengths), found)

    @property
    def _owners(self) -> Array:
        """The index of the bin that each slot, or group of the earlier passes, belongs to."""
        assert self.slots is not None
        return np.maximum(np.searchsorted(self.bins["low"], self.slots.lows, side="right") - 1, 0)

    def _with_slots(self, key: Expr, lows: Array, found: Mapping[str, Array]) -> Histogram:
        """Return the histogram with `key` as the way to pick out its bins' rows, or with none if a key is invalid.

        `lows` has each slot's least value so far, and `found` is the result of the pass that has just grouped by the
        key.
        """
        if not ((found["grp"] >= 0) & (found["grp"] < len(lows)) & ~np.isnan(found["low"])).all():
            return replace(self, slots=None)
        lows[found["grp"].astype(int)] = found["low"]
        return replace(self, slots=Slots(to_integer(key), lows))

    def _rows_of(self, chosen: Array) -> Rows:
        """Return the rows that lie in the chosen bins, by one lookup, which is far cheaper than testing their ends."""
        if self.slots is None or chosen.all():
            return self.rows
        return self.rows.where(lookup(chosen[self._owners].astype(int), self.slots.key) > integer(0))

    def _regrouped(self, chosen: Array, key: Expr) -> tuple[Histogram, dict[str, Array]]:
        """Group the chosen bins' rows anew by a key. Return the histogram with those groups as bins, and the groups."""
        found = self._rows_of(chosen).aggregate(self._with_ends, {"grp": key}, "finding quantiles")
        return self._replacing(chosen, found), found

    def _sorted(self, chosen: Array, weight: str, ranks: Array) -> Histogram:
        """Return the histogram with the chosen bins cut exactly at the ranks.

        The database sorts those bins' rows, and returns only the aggregates of the pieces.
        """
        weights, places, rows = self.bins[weight], self.places(weight, ranks), self._rows_of(chosen)
        passed_over = np.cumsum(np.where(chosen, 0, weights))
        among_chosen = np.unique((_just_under(ranks) - passed_over[places])[chosen[places]])
        values = rows.grouped(self._with_ends, {"grp": self.value})
        below = f"SUM({weight}) OVER (ORDER BY low ASC {RUNNING}) - {weight}"
        running = select({**ALL, "below": below}, values)
        edges = between(self.bins["high"][chosen][:-1], self.bins["low"][chosen][1:])
        piece = interval(column("below"), among_chosen) + interval(column("low"), edges)
        marked = select({**named(self._operations), "piece": scalar(piece, rows.dialect, {}, inline=True)}, running)
        pieces = select(
            {name: f"{operation}({name})" for name, operation in self._operations.items()}, marked, groups=[["piece"]]
        )
        return self._replacing(chosen, rows.run(pieces, "finding quantiles"))

    def _replacing(self, chosen: Array, found: Mapping[str, Array]) -> Histogram:
        """Return the histogram with the groups in `found` in place of the chosen bins, joining any that overlap."""
        bins = {name: np.r_[self.bins[name][~chosen], found[name]] for name in self._operations}
        order = np.argsort(bins["low"], kind="stable")
        bins = {name: values[order] for name, values in bins.items()}
        overlaps = bins["low"][1:] <= np.maximum.accumulate(bins["high"])[:-1]
        ordered = replace(self, bins=bins, slots=None)
        return ordered.joined(np.cumsum(np.r_[False, ~overlaps])) if overlaps.any() else ordered


def histogram(rows: Rows, value: Expr, aggregates: Aggregates, activity: str, guide: Expr | None = None) -> Histogram:
    """Take the aggregates by bins of the value, in one pass. Where the rows are few, each value has a bin of its own.

    The bins are laid along `guide`, if it is given, which must rise or fall with the value and should be less skewed.
    """
    key = value if rows.rows_read_for(value).is_small else _first_bin_key(rows, value if guide is None else guide)
    empty = Histogram(rows, value, aggregates, {})
    empty = replace(empty, bins=dict.fromkeys(empty._operations, np.zeros(0)))
    found = rows.aggregate(empty._with_ends, {"grp": key}, activity)
    filled = empty._replacing(np.zeros(0, bool), found)
    return filled if key is value else filled._with_slots(key, np.zeros(_MOST_BINS + 1), found)


def _first_bin_key(rows: Rows, guide: Expr) -> Expr:
    """Return a row's bin in a histogram's first pass. The bins are narrowest where the first rows lie."""
    least, lower, median, upper, greatest = np.nan_to_num(first_quantiles(rows, guide, [0, 0.1, 0.5, 0.9, 1]))
    centred, scale = guide - float(median), float((upper - lower) / 2 or greatest - least or 1)
    return floor(centred / (scale + abs(centred)) * (half := _bin_count(rows) // 2) + (half + OFF_EDGE))


def _bin_count(rows: Rows) -> int:
    return _MOST_BINS if rows.size is None else min(max(rows.size // _FEWEST_ROWS_A_BIN, _FEWEST_BINS), _MOST_BINS)


def rough_shares(weights: Array, count: int) -> Array:
    """Return, for each of some ordered items, which of `count` equal shares of their total weight holds its middle."""
    return (np.cumsum(weights) - weights / 2) * count // weights.sum()


def is_in_memory(rows: Rows, expressions: Collection[Expr]) -> bool:
    """Return whether numpy has the inputs of the expressions in memory, so that aggregating them needs no query."""
    return isinstance(rows, NumpyRows) and (rows.is_small or rows.holds(columns_of(expressions)))


def between(lower: Array, upper: Array) -> Array:
    """Return a cut from each lower value to under its upper one: halfway, so that rounding moves no value across it."""
    with np.errstate(invalid="ignore"):
        middle = lower / 2 + upper / 2
    return np.where((lower <= middle) & (middle < upper), middle, lower)


def _below(weights: Array) -> Array:
    """Return, for each bin, the total weight of the bins before it."""
    return np.r_[0, np.cumsum(weights)[:-1]]


def _just_under(ranks: Array) -> Array:
    """Return the ranks lowered slightly, so that a sum of weights that should reach a rank does, despite rounding."""
    return ranks * (1 - _RELATIVE_ROUNDING)
