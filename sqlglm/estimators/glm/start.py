"""Coefficients from which Newton's method can set out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.glm.likelihood import Evaluation, Problem
from sqlglm.families.base import Family, diagonal
from sqlglm.families.exponential import ExponentialFamily, Poisson
from sqlglm.families.multinomial import Multinomial
from sqlglm.formula.design import INTERCEPT
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import SOLVED, Point

FirstPass = Callable[[Problem, Array], Evaluation | None]  # the sums at these coefficients, by a pass that does more
_KEPT_SHARE = 1e-5  # of the sums that a residual sum of squares is the difference of: it then has nine good digits
START_SHARES = (1.0, 0.5, 0.1, 0.0)  # of the way from a constant mean to the first step, tried until one is valid


@dataclass(frozen=True)
class FirstStep:
    """R's first IRLS step, which takes each row's own response as its mean."""

    gram: Array  # X'WX
    working: Array  # X'Wz
    constant: Array  # the same for a constant z, at which every row's mean is valid if any constant will do
    constant_eta: float
    sums: Evaluation | None = None  # a linear model's, from which its estimate follows with no other pass

    def keeping(self, keep: Array) -> FirstStep:
        return FirstStep(self.gram[np.ix_(keep, keep)], self.working[keep], self.constant[keep], self.constant_eta)

    def valid_start(self, objective: Callable[[Array], Point], family: Family) -> Point:
        """The step's result, drawn towards a constant mean until every row's mean is valid."""
        factor = System(self.gram)
        step, constant = factor.solve(self.working), factor.solve(self.constant)
        for share in START_SHARES:
            point = objective(constant + share * (step - constant))
            if point.valid:
                return point
        raise SqlglmError(
            f"No coefficients were found that give every row a valid {family.name} mean under the {family.link.name} "
            "link. Add an intercept, check the offset, or choose a link with no limits, such as log or logit."
        )


def first_step(problem: Problem, average: float, offset_range: tuple[float, float]) -> FirstStep:
    """A count likelihood takes the Poisson's step for its mean, and constants for its other parts."""
    if isinstance(problem.family, Multinomial):
        return _step_to_constants(problem, problem.family.log_odds)
    family = (
        problem.family if isinstance(problem.family, ExponentialFamily) else Poisson("poisson", problem.family.link)
    )
    weight, working = family.first_step_terms(problem.y, problem.weight, problem.offsets[0], average)
    constant = constant_eta(family, average, offset_range)
    others = [
        problem.weight * (start - offset)
        for start, offset in zip(problem.family.starts, problem.offsets[1:], strict=True)
    ]
    square = diagonal([weight, *[problem.weight] * len(others)])
    request = Request(vectors=[[working, *others], [weight * constant, *others]], matrices=[square])
    sums = moments(problem.rows, problem.design, request, "finding a start")
    return FirstStep(sums.matrices[0][0], sums.vectors[0][0], sums.vectors[1][0], constant)


def linear_step(problem: Problem, level: float, evaluate: FirstPass) -> FirstStep:
    """A linear model's first step is its last. The sums are taken about a constant, so that they keep their digits."""
    constant = np.where(np.array(problem.design.names) == INTERCEPT, level, 0.0)
    sums = evaluate(problem, constant) or problem.evaluate(constant)
    return FirstStep(sums.curvature, sums.curvature @ constant + sums.score, sums.curvature @ constant, level, sums)


def solved(problem: Problem, sums: Evaluation) -> Evaluation | None:
    """A linear model's sums at its estimate, from those at any other point; None if too few digits would be left."""
    if not sums.valid:
        return None
    loss, sizes = sums.loss - sums.gain, np.sqrt(sums.curvature.diagonal())
    if not _KEPT_SHARE * (sums.loss + (np.abs(sums.step) @ sizes) ** 2) < loss:
        return None
    dispersion = loss / max(problem.df_residual, 1)
    if not math.sqrt(sums.gain / dispersion) <= SOLVED * sums.factor.smallest_pivot:
        return None
    point = replace(sums, coefficients=sums.along(1), loss=loss, score=0 * sums.score, dispersion=dispersion)
    vars(point)["factor"] = sums.factor  # fills the cached property, so that nothing is factored again
    return point


def _step_to_constants(problem: Problem, etas: Sequence[float]) -> FirstStep:
    request = Request(
        vectors=[[problem.weight * eta for eta in etas]], matrices=[diagonal([problem.weight] * len(etas))]
    )
    sums = moments(problem.rows, problem.design, request, "finding a start")
    return FirstStep(sums.matrices[0][0], sums.vectors[0][0], sums.vectors[0][0], etas[0])


def constant_eta(family: Family, average: float, offset_range: tuple[float, float]) -> float:
    """The intercept that gives the average response, moved if need be so that no offset makes a mean invalid."""
    if isinstance(family, Multinomial):
        return family.log_odds[0]
    least, most = family.mean_range
    eta = family.link.linear(average if least < average < most else 0.5)
    low, high = family.eta_range
    if math.isfinite(low) and math.isfinite(high):
        return eta if offset_range == (0, 0) else (low + high - sum(offset_range)) / 2
    return eta - offset_range[0 if math.isfinite(low) else 1]
