"""This module runs many fits that lie near one maximum, such as folds or restrictions, so that they share each pass.

Each keeps the curvature that it starts with, so a pass needs only each fit's loss and score.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, indicator, where
from sqlglm.errors import OutOfRange
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Ascent, Point, invalid_point, maximise

_SHARED_PASSES = 12  # A fit that needs more shared passes is better off with Newton passes of its own.
_MOST_GAIN_LEFT = 1 / 4  # A fit whose step leaves over this share of the last gain is better off on its own.
_LONGEST_RESCALING = 0.5  # If a scale's logarithm moves further, the held curvature misleads, in step and in forecast.
_FORECAST_MARGIN = 3  # The forecast of what the next step leaves is multiplied by this, for safety.


class HeldCurvature(System):
    """A system for many fits whose curvatures are held fixed: each has its own function from a score to a step."""

    def __init__(self, steps: Sequence[Callable[[Array], Array]], size: int) -> None:
        self.steps, self.matrix = steps, np.zeros((0, size))

    def solve(self, right: Array) -> Array:
        return np.array([step(np.nan_to_num(score)) for step, score in zip(self.steps, right, strict=True)])


def maximise_together(
    likelihood: FamilyLikelihood,
    shares: Sequence[Expr],
    system: HeldCurvature,
    start: Array | Point,
    is_near: Callable[[Point, Array], Any],
) -> Ascent:
    """Maximise many versions of a likelihood by shared passes, each with its curvature held fixed in `system`.

    `shares` has each fit's multiplier of the rows' weights. `is_near` is the stopping rule, which is given a point and
    each fit's rate of convergence.
    """
    origins = start.parameters if isinstance(start, Point) else start

    def objective(points: Array) -> Point:
        is_going = np.isfinite(points).all(axis=1)
        if likelihood.family.estimates_scale:
            is_going &= np.abs(points - origins)[:, -1] < _LONGEST_RESCALING
        if not (going := np.flatnonzero(is_going).tolist()):
            return invalid_point(points)
        losses, scores, totals, vectors = np.full(len(points), math.inf), np.zeros_like(points), {}, []
        for track in going:
            (terms, outside), weight = (
                likelihood.terms(likelihood.etas(points[track])),
                likelihood.weight * shares[track],
            )
            totals[f"loss{track}"] = ("SUM", where(shares[track] > 0, weight * terms.loss, 0))
            totals |= {} if outside is ZERO else {f"outside{track}": ("MAX", indicator(shares[track] * outside > 0))}
            vectors.append([weight * score for score in terms.score])
        with suppress(OutOfRange):
            sums = moments(likelihood.rows, likelihood.design, Request(totals, vectors), "several fits' scores")
            scores[going] = [each[0] for each in sums.vectors]
            for track in (track for track in going if not sums.totals.get(f"outside{track}", [0])[0]):
                losses[track] = sums.totals[f"loss{track}"][0]
        return Point(points, losses, scores, system, start.dispersion if isinstance(start, Point) else 1.0)

    def reached(point: Point, previous: Point | None) -> Any:
        with np.errstate(all="ignore"):
            rate = np.sqrt(point.gain / previous.gain) if previous else np.ones(len(shares))
            return is_near(point, np.fmin(_FORECAST_MARGIN * rate, 1))

    def is_slow(point: Point, previous: Point | None) -> Any:
        return previous is not None and point.gain > _MOST_GAIN_LEFT * previous.gain

    first = start if isinstance(start, Point) else objective(start)
    return maximise(objective, first, reached, is_slow, _SHARED_PASSES, invalid_tries=0)
