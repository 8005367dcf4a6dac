"""The default partition of a part is chosen here: a grid of its factors, its linear predictor and its numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, integer, interval, total
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import independent, regress

# A table's parts share about this many blocks, each of which the residual's sign then splits in two. A part's own share
# is kept within these limits. The first parts need the most, since the estimate moves furthest after they are made.
_BLOCKS_IN_ALL, _FEWEST_BLOCKS, _MOST_BLOCKS = 18_000, 150, 2_500
# A block has on average so many times the rows that the rule asks for, so that few are pooled; or else this many rows.
_ROOM_OVER_RULE, _LEAST_ROWS = 3, 6
SAMPLE_ROWS = 10_000  # So many sampled rows place the cuts, and show which cells of a grid are occupied.
_FIRST_ETA_BINS = 4  # The linear predictor sets a row's curvature, so it is cut before anything else is.
_ETA_SHARE = 2.5  # It goes on to get so many times the bins of another number.
# A number is replaced by its residual if the earlier ones leave under the first share of its variance. Under the second
# share, it needs no bins of its own.
_MOST_LEFT, _LEAST_LEFT = 0.7, 1e-8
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


def grid_partition(
    rows: Rows, eta: Axis, others: Sequence[Axis], information: Array, min_rows: int, parts: int
) -> Partition:
    """Return the finest grid whose occupied cells are few enough for one of so many `parts`, and for `min_rows`.

    After the first cuts of `eta` come the factors, those with the most levels first. The numbers then take turns.
    `information` is each sampled row's.
    """
    size, share = rows.size or 1, min(max(_BLOCKS_IN_ALL / parts, _FEWEST_BLOCKS), _MOST_BLOCKS)
    most = min(share, size / max(_ROOM_OVER_RULE * min_rows, _LEAST_ROWS))
    thinnest = (min_rows > 1) * _ROOM_OVER_RULE * min_rows * len(eta.sample) / size  # in rows of the sample
    factors = sorted((each for each in others if each.levels), key=lambda each: -each.levels)
    axes = [*factors, *_decorrelated([eta, *(each for each in others if not each.levels)], information)]
    first = len(factors)
    weights = _influence(np.array([each.sample for each in axes[first:]]), information)
    spacings = {place: _Spacing.of(axes[place].sample, weights, int(thinnest)) for place in range(first, len(axes))}
    cuts: list[np.ndarray] = [np.zeros(0)] * len(axes)
    codes = np.zeros((len(axes), len(eta.sample)), np.int64)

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
    key, cells = integer(0), 1
    for axis, points in ((axis, points) for axis, points in zip(axes, cuts, strict=True) if len(points)):
        code = axis.value if axis.levels else interval(axis.value, points)
        key, cells = code if cells == 1 else key * integer(len(points) + 1) + code, cells * (len(points) + 1)
    return Partition(rows, key, cells)


def _decorrelated(numbers: Sequence[Axis], information: Array) -> list[Axis]:
    """Return the axes, each less its regression on the earlier ones if those explain much of it.

    Two numbers that go together differ in a direction that bins of either would miss, and that their coefficients need.
    """
    shares, found = (information + 1e-300) / (information + 1e-300).sum(), [numbers[0]]
    for axis in numbers[1:]:
        values = np.array([each.sample for each in (*found, axis)])
        values = values - (values @ shares)[:, None]
        squares = (values * shares) @ values.T
        is_earlier = np.r_[independent(squares[:-1, :-1]), False]
        slopes = regress(squares, len(found), is_earlier)[:-1]
        left = 1 - slopes @ squares[:-1, -1] / max(squares[-1, -1], 1e-300)
        if left > _MOST_LEFT:
            found.append(axis)
        elif left > _LEAST_LEFT:
            value = axis.value - total(slope * each.value for slope, each in zip(slopes.tolist(), found, strict=True))
            found.append(Axis(value, axis.sample - slopes @ [each.sample for each in found]))
    return found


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
    ends: Array  # the least and the greatest cut

    @classmethod
    def of(cls, sample: Array, weights: Array, thinnest: int) -> _Spacing:
        """Return the spacing for a weighted sample, in which each end's bin has at least `thinnest` rows.

        Thinner ends would be pooled with each other, into a block that is like neither.
        """
        order = np.argsort(sample)
        totals = np.cumsum(weights[order] + _LEAST_WEIGHT * weights.mean() + 1e-300)
        values = np.unique(sample[order][np.searchsorted(totals, _QUANTILES * totals[-1]).clip(max=len(order) - 1)])
        ends = sample[order][[min(thinnest, len(order) // 2), -1 - min(thinnest, (len(order) - 1) // 2)]]
        lengths = np.r_[0, np.cumsum(np.diff(values) ** (2 / 3))]
        return cls(values, lengths / (lengths[-1] or 1), ends)

    def cuts(self, bins: int) -> Array:
        if len(self.values) <= bins:
            return self.values[:-1] / 2 + self.values[1:] / 2
        return np.unique(np.interp(np.arange(1, bins) / bins, self.shares, self.values).clip(*self.ends))
