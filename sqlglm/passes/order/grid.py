"""Where to lay fine bins along a score, so that few pairs of an event and another row share a bin.

The bins are even within each of a few stretches. A row's bin then costs a little arithmetic, where a table of edges
would cost a search. Let a stretch of width W have r bins to the unit, and let S be the integral over it of the events'
density times that of the other rows. Then a share S / r of all pairs lie within its bins. For a given share in all, the
bins are fewest where r goes as sqrt(S / W). Their number then goes as the square of the sum of sqrt(S W).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, Expr, column, evaluate, floor, log, where
from sqlglm.passes.order.histogram import OFF_EDGE, Histogram, between

# The scores are cut into this many pieces of about equal weight, narrow enough for the densities to be even in each.
_PIECES = 512
_MOST_STRETCHES = 16  # Every row pays for finding its stretch, so the stretches must be few.
# To come nearer than this to the least sum of sqrt(S W) costs more in each row than it saves in bins.
_ACCEPTED_COST_RATIO = 1.25
_FEWEST_BINS, _MOST_BINS = 300_000, 2_000_000  # Fewer bins would save no time, and more would take too much memory.
_BLENDED_SHARE = 0.01  # This share of each density is added to the other, since a piece may lack events only by chance.
# No bin is narrower than this share of its score, since two routes may round a score unalike.
_RELATIVE_ROUNDING = 1e-12
_SPARE_BINS = 2  # Each end of a stretch has this many spare bins, for a score that rounds to just outside it.


@dataclass(frozen=True)
class Grid:
    """Fine bins along a score, as an expression for a row's bin and the number of bins."""

    key: Expr  # a whole number from 0 to under `count`, which never falls as the score rises
    count: int


@dataclass(frozen=True)
class _Stretches:
    """A division of the score's range, or its logarithm's, into stretches of pieces, each to be binned evenly."""

    along: Expr
    low: Array  # each piece's least value
    high: Array
    narrowest: Array  # the least width that a bin may have in each piece
    density: Array  # each piece's part of S
    starts: tuple[int, ...] = (0,)  # the first piece of each stretch

    @property
    def spans(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise([*self.starts, len(self.low)]))

    def cost(self, start: int | Array, end: int | Array) -> Array:
        """Return sqrt(S W) for the pieces from `start` to under `end`, which is proportional to the bins they need.

        S is the integral of the two classes' densities multiplied, and W is the width. Either end may be an array of
        every inner place.
        """
        own = self.density[np.min(start) : np.max(end)]
        density = np.cumsum(own[::-1])[::-1] if np.ndim(start) else np.cumsum(own) if np.ndim(end) else own.sum()
        return np.sqrt(density * np.maximum(self.high[end - 1] - self.low[start], self.narrowest[start]))


def fine_grid(scores: Histogram, bound: float) -> Grid:
    """Return bins such that about twice `bound` of all pairs of an event and another row share a bin.

    The histogram must have the sums `events` and `others`.
    """
    pieces = scores.in_rough_shares(np.add(*_shares(scores)), _PIECES)
    p, q = _shares(pieces)
    # No bins can part the rows of one score, so only pieces with several scores count.
    overlap = (p + _BLENDED_SHARE * q) * (q + _BLENDED_SHARE * p) * pieces.is_mixed
    enough = _ACCEPTED_COST_RATIO * np.sqrt(overlap).sum()
    best = _stretches(pieces, lambda score: score, overlap, enough)
    if _cost(best) > enough and pieces.bins["low"][0] > 0:
        best = min(best, _stretches(pieces, log, overlap, enough), key=_cost)
    cost = _cost(best)
    count = float(np.clip(cost**2 / (2 * bound), _FEWEST_BINS, _MOST_BINS))
    keys, first = [], 0
    for start, end in best.spans:
        low, width = best.low[start], best.high[end - 1] - best.low[start]
        bins = int(min(count * best.cost(start, end) / cost, width / best.narrowest[start:end].max()))
        keys.append((best.along - low) * (bins / width if bins else 0) + (first + _SPARE_BINS + OFF_EDGE))
        first += bins + 2 * _SPARE_BINS
    cuts = [pieces.bins["high"][start - 1] for start in best.starts[1:]]
    gaps = [pieces.bins["low"][start] for start in best.starts[1:]]
    return Grid(floor(_piecewise(scores.value, between(np.array(cuts), np.array(gaps)), keys)), first)


def _shares(scores: Histogram) -> list[Array]:
    """Return each bin's share of all the events, and its share of all the other rows."""
    return [scores.bins[name] / scores.bins[name].sum() for name in ("events", "others")]


def _cost(stretches: _Stretches) -> float:
    return float(sum(stretches.cost(*span) for span in stretches.spans))


def _stretches(pieces: Histogram, scale: Callable[[Expr], Expr], overlap: Array, enough: float) -> _Stretches:
    """Split the range of the scores into a few stretches, each to be cut into equal bins on this scale for the AUC.

    `pieces` are coarse bins, and `overlap` is how many pairs of an event and another row each has. A stretch's cost
    grows with the fine bins that it needs. The split that saves most is repeated until the total is `enough`.
    """
    ends = np.array([pieces.bins["low"], pieces.bins["high"]])
    (low, high), moved = (evaluate([scale(column("x"))], x=each)[0] for each in (ends, ends * (1 + _RELATIVE_ROUNDING)))
    narrowest = np.maximum(np.abs(moved - [low, high]).max(axis=0), 1e-150)
    found = _Stretches(scale(pieces.value), low, high, narrowest, overlap / np.maximum(high - low, narrowest))
    while len(found.starts) < min(_MOST_STRETCHES, len(low)) and _cost(found) > enough:
        savings = np.full(len(low), -np.inf)
        for start, end in (span for span in found.spans if span[1] - span[0] > 1):
            inner = np.arange(start + 1, end)
            savings[inner] = found.cost(start, end) - found.cost(start, inner) - found.cost(inner, end)
        found = replace(found, starts=tuple(sorted([*found.starts, int(savings.argmax())])))
    return found


def _piecewise(x: Expr, cuts: Array, values: Sequence[Expr]) -> Expr:
    """Return an expression for values[k], where k counts the cuts below x, as a binary tree of comparisons."""
    if not len(cuts):
        return values[0]
    half = len(cuts) // 2
    above, below = _piecewise(x, cuts[half + 1 :], values[half + 1 :]), _piecewise(x, cuts[:half], values[: half + 1])
    return where(x > cuts[half], above, below)
