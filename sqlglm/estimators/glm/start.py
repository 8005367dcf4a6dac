"""This module finds the parameters from which Newton's method sets out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import Unfittable
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.families.base import Family, diagonal
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import SOLVED, Point

# A residual sum of squares has nine good digits if it is this share of the sums whose difference it is.
KEPT_SHARE = 1e-5
# These shares of the way from a constant mean to the first step are tried, until one is valid.
# These shares of the way from a constant mean to the first step are tried in turn.
_START_SHARES = (1.0, 0.5, 0.1, 0.0)


@dataclass(frozen=True)
class FirstStep:
    """The normal equations of R's first IRLS step, which takes each row's own response as its mean."""

    system: System  # X'WX
    working: Array  # X'Wz
    constant: Array  # X'Wz for a constant z, at which every row's mean is valid if any constant will do
    origin: Array | float = 0.0  # the parameters from which the step is taken
    sums: Point | None = None  # a linear model's sums, from which its estimate follows with no other pass

    def keeping(self, keep: Array) -> FirstStep:
        return FirstStep(System(self.system.matrix[np.ix_(keep, keep)]), self.working[keep], self.constant[keep])

    def valid_start(self, objective: Callable[[Array], Point], family: Family) -> Point:
        """Return the point that the step leads to, drawn towards a constant mean until every row's mean is valid."""
        step, constant = (self.origin + self.system.solve(each) for each in (self.working, self.constant))
        point = objective(step)
        for share in _START_SHARES[1:]:
            if not np.all(point.valid):
                point = point.merged(point.valid, objective(constant + share * (step - constant)))
        if np.any(point.valid):
            return point
        raise Unfittable(
            "no valid start",
            f"No coefficients were found that give every row a valid {family.name} mean under the {family.link.name} "
            "link. Add an intercept, check the offset, or choose a link with no limits, such as log or logit.",
        )


def first_step(likelihood: FamilyLikelihood, average: float, offset_range: tuple[float, float]) -> FirstStep:
    """Return the first IRLS step, given the mean response `average`. Any other linear predictors start constant."""
    family, prior_weight = likelihood.family, likelihood.weight
    constant = family.constant_eta(average, offset_range)
    weight, working = family.first_step_terms(likelihood.y, prior_weight, likelihood.offsets[0], average)
    others = [
        prior_weight * (start - offset) for start, offset in zip(family.starts, likelihood.offsets[1:], strict=True)
    ]
    vectors, square = (
        [[working, *others], [weight * constant, *others]],
        diagonal([weight, *[prior_weight] * len(others)]),
    )
    sums = likelihood.sums(likelihood.rows, Request(vectors=vectors, matrices=[square]), "finding a start")
    return FirstStep(sums.systems[0], sums.vectors[0], sums.vectors[1])


def linear_step(sums: Point) -> FirstStep:
    """Return a linear model's first step, which is also its last. `sums` are taken at a constant mean, for accuracy."""
    return FirstStep(sums.system, sums.score, 0 * sums.score, sums.parameters, sums)


def solved(likelihood: FamilyLikelihood, sums: Point) -> Point | None:
    """Return a linear model's sums at its estimate, from those at any other point; None if too few digits are left."""
    if not sums.valid:
        return None
    loss, sizes = sums.loss - sums.gain, np.sqrt(np.abs(sums.system.matrix.diagonal()))
    if not KEPT_SHARE * (sums.loss + (np.abs(sums.step[: len(sizes)]) @ sizes) ** 2) < loss:
        return None
    dispersion = loss / max(likelihood.df_residual, 1)
    if not math.sqrt(sums.gain / dispersion) <= SOLVED * sums.smallest_pivot:
        return None
    return replace(sums, parameters=sums.along(1), loss=loss, score=0 * sums.score, dispersion=dispersion)
