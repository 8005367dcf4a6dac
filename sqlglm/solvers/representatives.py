"""A GLM is fitted here to representatives: a few weighted points that stand for the rows."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Program, column
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Ascent, Point, gains_under, maximise

# A fit with this share of the full data's gain left is within a thousandth of the step from its maximum.
_GAIN_LEFT = 1e-6


@dataclass(frozen=True)
class Representatives:
    """Representatives are a small data set, with one row of weight `n` for each block of a partition of the rows."""

    n: Array
    y: Array
    x: Array  # the design matrix, with a row for each representative
    offset: Array

    def point(self, family: ExponentialFamily, coefficients: Array) -> Point:
        """Return the representatives' deviance, score and curvature at these coefficients."""
        loss, score, curvature, invalid = _row_terms(family)({"eta": self.eta(coefficients), "y": self.y})
        with np.errstate(all="ignore"):
            total = math.inf if np.any(invalid) else float(self.n @ loss)
            system = System((self.x.T * (self.n * curvature)) @ self.x)
            return Point(coefficients, total, (self.n * score) @ self.x, system)

    def eta(self, coefficients: Array) -> Array:
        return self.x @ coefficients + self.offset


@functools.cache
def _row_terms(family: ExponentialFamily) -> Program:
    """Return a program that maps eta and y to each row's loss, score and curvature, and to 1 where eta is invalid."""
    eta, outside = family.guarded(column("eta"))
    terms = family.terms([eta], column("y"))
    return Program([terms.loss, terms.score[0], terms.curvature[0][0], outside])


@dataclass(frozen=True)
class Remainder:
    """A remainder is what some rows' deviance has beyond their representatives', as a quadratic about `anchor`."""

    anchor: Array
    loss: float
    score: Array
    curvature: Array  # the curvature that the representatives lose

    @classmethod
    def between(cls, full: Point, own: Point) -> Remainder:
        """Return the remainder at the coefficients where the rows have the point `full`, and their stand-ins `own`."""
        return cls(
            full.coefficients, full.loss - own.loss, full.score - own.score, full.system.matrix - own.system.matrix
        )

    def about(self, coefficients: Array) -> Remainder:
        """Return the same quadratic, with its loss and score taken at other coefficients."""
        change = coefficients - self.anchor
        pull = self.curvature @ change
        return Remainder(coefficients, self.loss + change @ (pull - 2 * self.score), self.score - pull, self.curvature)

    def added_to(self, own: Point) -> Point:
        """Return the point that stands for the rows', given the representatives' own point at any coefficients."""
        here = self.about(own.coefficients)
        return Point(
            own.parameters, own.loss + here.loss, own.score + here.score, System(own.system.matrix + here.curvature)
        )


def corrected_fit(family: ExponentialFamily, representatives: Representatives, full: Point) -> Ascent:
    """Return the result of IRLS on the representatives, with the curvature that they lose put back.

    `full` holds the full data's score at b_t and an estimate H of its curvature. The objective is the
    representatives' log-likelihood, less (b - b_t)' W (b - b_t) / 2 with W = H - their own curvature, plus a
    linear term for the score of the blocks that have no representative.
    """
    own = representatives.point(family, full.coefficients)
    start = Point(full.coefficients, own.loss, full.score, full.system)
    remainder = Remainder.between(start, own)

    def objective(coefficients: Array) -> Point:
        return remainder.added_to(representatives.point(family, coefficients))

    return maximise(objective, start, gains_under(_GAIN_LEFT * full.gain + 1e-300), iterations=8, invalid_tries=4)
