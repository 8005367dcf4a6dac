"""This module finds an ordered outcome's levels: exact, binned or rounded (Li, Chen and Shepherd, 2.3 and 2.4)."""

from __future__ import annotations

import bisect
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, apply, floor, log, search, where
from sqlglm.passes.order.bins import equal_bins, with_bin
from sqlglm.passes.rows import Rows
from sqlglm.passes.values import count_groups

NOISE = 1e-13  # Two floating-point outcomes that differ by less than this share are one level.


@dataclass(frozen=True)
class Outcome:
    """An outcome is an ordinal response cut into levels: each row has a key, and each key belongs to one level."""

    key: Expr  # a row's value, rounded value or bin
    keys: Array  # all the keys that occur, in order
    level: Array  # the position of each key's level
    values: Array  # the value of each level
    weights: Array  # the total weight of each level
    binning: tuple[Expr, Array] | None = None  # a value and cuts, if the key counts the cuts below that value

    @property
    def size(self) -> int:
        return len(self.values)

    def on(self, rows: Rows, weight: Expr) -> tuple[Outcome, Array]:
        """Return the outcome as found on a subset of the rows, and the position of each of its levels in this one."""
        found = distinct_outcome(rows, self.key, weight, noisy=False)
        levels, level = np.unique(self.level[np.searchsorted(self.keys, found.keys)], return_inverse=True)
        return Outcome(self.key, found.keys, level, self.values[levels], np.bincount(level, found.weights)), levels

    def keyed(self, rows: Rows) -> tuple[Rows, Expr]:
        """Return the rows, with any column that makes the key faster to compute, and a row's key on them."""
        return (rows, self.key) if self.binning is None else with_bin(rows, *self.binning)


def distinct_outcome(rows: Rows, y: Expr, weight: Expr, noisy: bool) -> Outcome:
    """Return the outcome with a level for each value of y. With `noisy`, values that differ by rounding are one."""
    found = rows.aggregate({"weight": ("SUM", weight)}, {"grp": y}, "listing the outcome's values")
    order = np.argsort(found["grp"])
    keys = found["grp"][order]
    sizes = np.maximum(np.abs(keys[:-1]), np.abs(keys[1:]))
    around_zero = np.sign(keys[:-1]) != np.sign(keys[1:])  # as are 0 and 0.1 + 0.2 - 0.3
    noise = NOISE * np.where(around_zero, np.median(np.abs(keys)) / 10, sizes) if noisy else 0.0
    new = np.append(True, np.diff(keys) > noise)
    level = np.cumsum(new) - 1
    return Outcome(y, keys, level, keys[new], np.bincount(level, found["weight"][order]))


def binned_outcome(rows: Rows, y: Expr, weight: Expr, count: int, whole: bool) -> Outcome:
    """Return the outcome y in up to `count` bins of equal weight, each valued at its median.

    `whole` says that y holds whole numbers, and keeps each bin's value whole too.
    """
    bins = equal_bins(rows, y, weight, count, whole)
    if bins is None:
        return distinct_outcome(rows, y, weight, noisy=not whole)
    levels = np.arange(len(bins.numbers))
    return Outcome(search(y, bins.cuts), bins.numbers, levels, bins.middles, bins.weights, (y, bins.cuts))


def rounded(y: Expr, digits: int, refinement: float, significant: bool) -> Expr:
    """Return y rounded to `digits` decimal places, or `significant` digits, in steps `refinement` times finer.

    Halves go away from zero.
    """
    place: Expr | float = digits
    if significant:
        place = digits - 1 - floor(log(abs(y) + 1e-250) / math.log(10) + 1e-13)
    scale = refinement * apply("power", 10, place)
    return where(y < 0, -1, 1) * floor(abs(y) * scale + 0.5) / scale


def rounded_outcome(
    rows: Rows, y: Expr, weight: Expr, target: int, significant: bool, span: float
) -> tuple[Outcome, str]:
    """Return the outcome y rounded to have nearest to `target` levels, and a sentence that describes the rounding.

    `significant` rounds to significant digits and not to decimal places. `span` is the width of y's range.
    """

    @functools.cache
    def count(digits: int, tenths: int) -> int:
        return count_distinct(rows, rounded(y, digits, tenths / 10, significant))

    if count_distinct(rows, y) <= target:
        return distinct_outcome(rows, y, weight, noisy=True), "The outcome has few enough values, and is not rounded."
    guess = math.log10(target) if significant else math.log10(target / span)
    digits = _last_within(
        lambda digits: count(digits, 10) <= target, max(int(guess), 1) if significant else int(guess), significant
    )
    above = 10 + bisect.bisect_left(range(10, 100), target, key=lambda tenths: count(digits, tenths))
    tenths = min(range(max(above - 1, 10), above + 1), key=lambda tenths: abs(math.log(count(digits, tenths) / target)))
    unit = "significant digits" if significant else "decimal places"
    remark = f"The outcome is rounded to {digits} {unit}, with refinement {tenths / 10:g}."
    return distinct_outcome(rows, rounded(y, digits, tenths / 10, significant), weight, noisy=True), remark


def count_distinct(rows: Rows, y: Expr) -> int:
    return count_groups(rows, {"v": y}, "counting the outcome's values")


def _last_within(within: Callable[[int], bool], digits: int, significant: bool) -> int:
    """Return the most digits for which `within` says that rounding leaves few enough levels, starting at `digits`."""
    while digits > (1 if significant else -160) and not within(digits):
        digits -= 1
    while digits < (15 if significant else 160) and within(digits + 1):
        digits += 1
    return digits
