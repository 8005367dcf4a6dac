"""A GLM on representatives: a few weighted points that stand for the rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, column, evaluate
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.solvers.newton import Ascent, Point, maximise

_ETA, _Y = column("eta"), column("y")
_GAIN_LEFT = 1e-6  # of the full data's gain: the fit is then within a thousandth of the step from its maximum


@dataclass(frozen=True)
class Representatives:
    """One weighted point for each block."""

    n: Array
    y: Array
    x: Array  # a row a block
    offset: Array

    def point(self, family: ExponentialFamily, coefficients: Array) -> Point:
        eta, outside = family.guarded(_ETA)
        terms = family.terms([eta], _Y)
        loss, score, curvature, invalid = evaluate(
            [terms.loss, terms.score[0], terms.curvature[0][0], outside], eta=self.eta(coefficients), y=self.y
        )
        with np.errstate(all="ignore"):
            total = math.inf if invalid.any() else float(self.n @ loss)
            return Point(coefficients, total, (self.n * score) @ self.x, (self.x.T * (self.n * curvature)) @ self.x)

    def eta(self, coefficients: Array) -> Array:
        return self.x @ coefficients + self.offset


def corrected_fit(family: ExponentialFamily, representatives: Representatives, full: Point) -> Ascent:
    """IRLS on the representatives, with the curvature that they lose put back.

    `full` holds the full data's score at b_t and an estimate H of its curvature. The objective is the
    representatives' log-likelihood, less (b - b_t)' W (b - b_t) / 2 with W = H - their own curvature, plus a
    linear term for the score of the blocks that have no representative.
    """
    own = representatives.point(family, full.coefficients)
    lost, unmatched = full.curvature - own.curvature, full.score - own.score

    def objective(coefficients: Array) -> Point:
        point, change = representatives.point(family, coefficients), coefficients - full.coefficients
        pull = lost @ change
        loss = point.loss + change @ (pull - 2 * unmatched)
        return Point(coefficients, loss, point.score + unmatched - pull, point.curvature + lost)

    start = Point(full.coefficients, own.loss, full.score, full.curvature)
    return maximise(objective, start, lambda point: point.gain <= _GAIN_LEFT * full.gain, iterations=8, invalid_tries=4)
