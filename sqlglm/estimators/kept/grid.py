"""The default partition of a part is chosen here: a grid of its factors, its linear predictor and its numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, integer, interval
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.passes.rows import Rows

# A table's parts share about this many blocks, each of which the residual's sign then splits in two. A part's own share
# is kept within these limits. The first parts need the most, since the estimate moves furthest after they are made.
_BLOCKS_IN_ALL, _FEWEST_BLOCKS, _MOST_BLOCKS = 18_000, 150, 1_500
# A block has on average so many times the rows that the rule asks for, so that few are pooled; or else this many rows.
_ROOM_OVER_RULE, _LEAST_ROWS = 3, 6
SAMPLE_ROWS = 10_000  # So many sampled rows place the cuts, and show which cells of a grid are occupied.
_FIRST_ETA_BINS = 4  # The linear predictor sets a row's curvature, so it is cut before anything else is.
_ETA_SHARE = 3  # It goes on to get so many times the bins of another number.
_MOST_BINS = 64
_MOST_CELLS = 2**40  # The keys of a grid, with RASMR's splits, are then exact as doubles.
_QUANTILES = np.linspace(0.002, 0.998, 200)
_LEAST_WEIGHT = (
    1e-3  # Every row has this share of the mean weight, since one with no information may come to have some.
)


@dataclass(frozen=True)
class Axis:
    """An axis of the grid is a factor's code or a number, with its values on a random sample of the rows."""

    value: Expr
    sample: Array
    levels: int = 0  # 0 for a number


def most_blocks(size: int, min_rows: int, parts: int) -> float:
    """Return about how many blocks a part of `size` rows may have, if it is one of so many `parts`."""
    share = min(max(_BLOCKS_IN_ALL / parts, _FEWEST_BLOCKS), _MOST_BLOCKS)
    return min(share, size / max(_ROOM_OVER_RULE * min_rows, _LEAST_ROWS))


def grid_partition(rows: Rows, eta: Axis, others: Sequence[Axis], information: Array, most: float) -> Partition:
    """Return the finest grid whose occupied cells number at most about `most`.

    After the first cuts of `eta` come the factors, those with the fewest levels first. The numbers then take turns.
    `information` is each sampled row's.
    """
    factors = sorted((each for each in others if each.levels), key=lambda each: each.levels)
    axes = [*factors, eta, *(each for each in others if not each.levels)]
    first = len(factors)
    weights = _influence(np.array([each.sample for each in axes[first:]]), information)
    spacings = {place: _Spacing.of(axes[place].sample, weights) for place in range(first, len(axes))}
    cuts, codes = [np.zeros(0)] * len(axes), np.zeros((len(axes), len(eta.sample)), np.int64)

    def refined(place: int, bins: int) -> bool:
        """Give one axis this many bins and return True, unless the grid would then have too many blocks."""
        points = spacings[place].cuts(bins) if place in spacings else np.arange(bins - 1) + 0.5
        trial, tried = codes.copy(), [*cuts[:place], points, *cuts[place + 1 :]]
        trial[place], shape = np.searchsorted(points, axes[place].sample), [len(each) + 1 for each in tried]
        if np.prod(shape, dtype=float) > _MOST_CELLS:
            return False
        if np.prod(shape) > most and len(np.unique(np.cumprod([1, *shape[:-1]]) @ trial)) > most:
            return False
        cuts[place], codes[place] = points, trial[place]
        return True

    bins = dict.fromkeys(spacings, 1) | {first: _FIRST_ETA_BINS if refined(first, _FIRST_ETA_BINS) else 1}
    for place, factor in enumerate(factors):
        refined(place, factor.levels)
    while bins:
        place = min(bins, key=lambda each: bins[each] / (_ETA_SHARE if each == first else 1))
        bins[place] += max(1, bins[place] // 3)
        if bins[place] > _MOST_BINS or not refined(place, bins[place]):
            del bins[place]
    key, size = integer(0), 1
    for axis, points in ((axis, points) for axis, points in zip(axes, cuts, strict=True) if len(points)):
        code = axis.value if axis.levels else interval(axis.value, points)
        key, size = code if size == 1 else key * integer(len(points) + 1) + code, size * (len(points) + 1)
    return Partition(rows, key, size)


def _influence(numbers: Array, information: Array) -> Array:
    """Return each row's weight in the likelihood's third derivative: its information, times the cube of its length."""
    shares = information / max(information.sum(), 1e-300)
    squares = (numbers - (numbers @ shares)[:, None]) ** 2
    return shares * (1 + (squares / np.maximum(squares @ shares, 1e-300)[:, None]).mean(axis=0)) ** 1.5


@dataclass(frozen=True)
class _Spacing:
    """A spacing places cuts in a number with a density that follows the cube root of the rows' weights.

    That leaves the least variance within the bins (Panter and Dite 1951), where quantiles would leave a tail in one.
    """

    values: Array
    shares: Array  # of the cuts that lie under each value

    @classmethod
    def of(cls, sample: Array, weights: Array) -> _Spacing:
        order = np.argsort(sample)
        totals = np.cumsum(weights[order] + _LEAST_WEIGHT * weights.mean() + 1e-300)
        values = np.unique(sample[order][np.searchsorted(totals, _QUANTILES * totals[-1]).clip(max=len(order) - 1)])
        lengths = np.r_[0, np.cumsum(np.diff(values) ** (2 / 3))]
        return cls(values, lengths / (lengths[-1] or 1))

    def cuts(self, bins: int) -> Array:
        if len(self.values) <= bins:
            return self.values[:-1] / 2 + self.values[1:] / 2
        return np.interp(np.arange(1, bins) / bins, self.shares, self.values)
