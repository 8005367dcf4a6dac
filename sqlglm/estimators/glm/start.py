"""Coefficients from which Newton's method can set out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import SqlglmError
from sqlglm.estimators.glm.problem import Problem
from sqlglm.families.base import Family, diagonal
from sqlglm.families.exponential import ExponentialFamily, Poisson
from sqlglm.families.multinomial import Multinomial
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import Factorisation
from sqlglm.solvers.newton import Point

START_SHARES = (1.0, 0.5, 0.1, 0.0)  # of the way from a constant mean to the first step, tried until one is valid


@dataclass(frozen=True)
class FirstStep:
    """R's first IRLS step, which takes each row's own response as its mean."""

    gram: Array  # X'WX
    working: Array  # X'Wz
    flat: Array  # the same for a constant z, at which every row's mean is valid if any constant will do
    flat_eta: float

    def keeping(self, keep: Array) -> FirstStep:
        return FirstStep(self.gram[np.ix_(keep, keep)], self.working[keep], self.flat[keep], self.flat_eta)

    def valid_start(self, objective: Callable[[Array], Point], family: Family) -> Point:
        """The step's result, drawn towards a constant mean until every row's mean is valid."""
        factor = Factorisation(self.gram)
        step, flat = factor.solve(self.working), factor.solve(self.flat)
        for share in START_SHARES:
            point = objective(flat + share * (step - flat))
            if point.valid:
                return point
        raise SqlglmError(
            f"No coefficients were found that give every row a valid {family.name} mean under the {family.link.name} "
            "link. Add an intercept, check the offset, or choose a link with no limits, such as log or logit."
        )


def first_step_terms(
    family: ExponentialFamily, y: Expr, weight: Expr, offset: Expr, average: float
) -> tuple[Expr, Expr]:
    """A row's IRLS weight W, and W times its working response z, at a mean near its own response."""
    eta = family.link.guess(family.first_mean(y, average))
    terms = family.terms([eta], y)
    irls_weight = weight * terms.information[0][0]
    return irls_weight, irls_weight * (eta - offset) + weight * terms.score[0]


def first_step(problem: Problem, average: float, offset_range: tuple[float, float]) -> FirstStep:
    """A count likelihood takes the Poisson's step for its mean, and constants for its other parts."""
    if isinstance(problem.family, Multinomial):
        return _step_to_constants(problem, problem.family.log_odds)
    family = (
        problem.family if isinstance(problem.family, ExponentialFamily) else Poisson("poisson", problem.family.link)
    )
    weight, working = first_step_terms(family, problem.y, problem.weight, problem.offsets[0], average)
    flat = flat_eta(family, average, offset_range)
    others = [
        problem.weight * (start - offset)
        for start, offset in zip(problem.family.starts, problem.offsets[1:], strict=True)
    ]
    square = diagonal([weight, *[problem.weight] * len(others)])
    request = Request(vectors=[[working, *others], [weight * flat, *others]], matrices=[square])
    sums = moments(problem.rows, problem.design, request, "finding a start")
    return FirstStep(sums.matrices[0][0], sums.vectors[0][0], sums.vectors[1][0], flat)


def _step_to_constants(problem: Problem, etas: Sequence[float]) -> FirstStep:
    request = Request(
        vectors=[[problem.weight * eta for eta in etas]], matrices=[diagonal([problem.weight] * len(etas))]
    )
    sums = moments(problem.rows, problem.design, request, "finding a start")
    return FirstStep(sums.matrices[0][0], sums.vectors[0][0], sums.vectors[0][0], etas[0])


def flat_eta(family: Family, average: float, offset_range: tuple[float, float]) -> float:
    """The intercept that gives the average response, moved if need be so that no offset makes a mean invalid."""
    if isinstance(family, Multinomial):
        return family.log_odds[0]
    least, most = family.mean_range
    eta = family.link.linear(average if least < average < most else 0.5)
    low, high = family.eta_range
    if math.isfinite(low) and math.isfinite(high):
        return eta if offset_range == (0, 0) else (low + high - sum(offset_range)) / 2
    return eta - offset_range[0 if math.isfinite(low) else 1]
