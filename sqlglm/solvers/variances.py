"""The weights of quadratic penalties, by the likelihood of a linear model whose penalised parameters are random.

Everything here comes from one pass's sums. For a Gaussian model it is exact. For any other it is the working model of
an iteration of IRLS.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import NEGLIGIBLE_STEP, Ascent, Ending, Point, maximise
from sqlglm.solvers.shrinkage import Bordered, Elimination, Posterior, Prior

NEARLY_ZERO = 1e-4  # a theta under this is on the boundary, as in lme4's isSingular
LONGEST_STEP = 1.5  # in a theta, which then changes a variance up to twentyfold
LEAST_CURVATURE = 1e-7  # is added in each theta: beside a variance of zero, the correlations make no difference
_DIFFERENCE = 1e-6  # the step in a theta over which the curvature is taken
_OFF_ZERO = 0.2  # a theta from which a variance is free to rise or to fall


@dataclass(frozen=True)
class Mode:
    """Where the penalised loss is least, if the loss is quadratic about a point."""

    posterior: Posterior
    scaled: Array  # the u, with the unpenalised parameters as they are
    parameters: Array
    score: Array  # of the loss alone
    fall: float  # in the loss, from the point
    penalty: float


def mode_of(point: Point, posterior: Posterior, unpenalised: Array | None = None) -> Mode:
    """`unpenalised` has the values from which those parameters set out, if they are not the point's."""
    curvature, prior = posterior.elimination.curvature, posterior.prior
    is_penalised = prior.is_penalised(len(point.parameters))
    origin = np.where(is_penalised, 0, point.parameters if unpenalised is None else unpenalised)
    scaled = origin + posterior.solve(prior.scaled(point.score + curvature.times(point.parameters - origin), True))
    return mode_after(point, posterior, scaled, prior.scaled(scaled) - point.parameters)


def mode_after(point: Point, posterior: Posterior, scaled: Array, step: Array) -> Mode:
    """The mode at these u, which lie this step from the point's parameters."""
    prior, score = posterior.prior, point.score - posterior.elimination.curvature.times(step)
    penalty = scaled**2 @ prior.is_penalised(len(scaled))
    return Mode(posterior, scaled, prior.scaled(scaled), score, step @ (point.score + score), penalty)


@dataclass(frozen=True)
class WorkingModel:
    sums: Point  # with no penalty. Its system is Bordered.
    is_restricted: bool  # whether the unpenalised parameters are integrated out too, as in REML
    # Where the dispersion is estimated: the rows; Pearson's sum at the point; and the sum that is only rounding.
    n_obs: float | None = None
    squares: float = 0.0
    least_squares: float = 0.0
    held: Array | None = None  # which of the rest stay as they are at the point

    def at(self, prior: Prior) -> Criterion:
        assert isinstance(self.sums.system, Bordered)
        elimination = Elimination(self.sums.system, prior)
        whole = Posterior(elimination, np.ones(len(elimination.matrix), bool) if self.held is None else ~self.held)
        integrated = whole if self.is_restricted else Posterior(elimination, prior.is_penalised(len(whole.free)))
        return Criterion(self, mode_of(self.sums, whole), integrated)

    def point(self, prior: Prior) -> Point:
        """Over the thetas."""
        here = self.at(prior)
        changes = self.differences(here, lambda each: each.slopes)
        curvature = (changes + changes.T) / 4 + LEAST_CURVATURE * np.eye(len(changes))
        return Point(prior.theta, here.loss, -here.slopes / 2, System(curvature))

    def differences(self, here: Criterion, value: Callable[[Criterion], Array]) -> Array:
        """The value's derivative in each theta, a row for each."""
        prior = here.integrated.prior
        moved = (replace(prior, theta=prior.theta + step) for step in _DIFFERENCE * np.eye(len(prior.theta)))
        return np.array([value(self.at(each)) - value(here) for each in moved]) / _DIFFERENCE

    def best(self, prior: Prior) -> tuple[Prior, Ascent]:
        """The prior that minimises the criterion, from this start; and the search for it."""

        def objective(theta: Array) -> Point:
            return self.point(replace(prior, theta=theta))

        def ascend(theta: Array) -> Ascent:
            return maximise(objective, objective(theta), lambda point, _: point.distance < NEGLIGIBLE_STEP, limit=limit)

        def limit(point: Point) -> float:
            return LONGEST_STEP / max(np.abs(point.step).max(), LONGEST_STEP)

        ascent = clear_of_saddles(ascend, prior.theta, prior.is_diagonal)
        return replace(prior, theta=ascent.parameters), ascent


@dataclass(frozen=True)
class Criterion:
    """-2 log-likelihood, with any dispersion at its best, and without the terms that no parameter enters."""

    model: WorkingModel
    mode: Mode
    integrated: Posterior

    @property
    def squares(self) -> float:
        return max(self.model.squares - self.mode.fall + self.mode.penalty, self.model.least_squares)

    @cached_property
    def degrees(self) -> float:
        """The rows, less the unpenalised parameters that are integrated out."""
        free = self.integrated.free
        return (self.model.n_obs or 0) - int(np.count_nonzero(free & ~self.integrated.prior.is_penalised(len(free))))

    @property
    def dispersion(self) -> float:
        return 1.0 if self.model.n_obs is None else self.squares / self.degrees

    @property
    def loss(self) -> float:
        if self.model.n_obs is None:
            return self.integrated.log_determinant + self.model.sums.loss - self.mode.fall + self.mode.penalty
        return self.integrated.log_determinant + self.degrees * (1 + math.log(2 * math.pi * self.dispersion))

    @cached_property
    def slopes(self) -> Array:
        of_squares = -2 * self.integrated.prior.outer_slopes(self.mode.score, self.mode.scaled)
        return self.integrated.log_determinant_slopes() + of_squares / self.dispersion


def clear_of_saddles(ascend: Callable[[Array], Ascent], start: Array, is_diagonal: Array) -> Ascent:
    """The slope is zero wherever a variance is. So a search that ends there, on a ridge, sets out again beside it.

    The thetas are the last of the parameters.
    """
    is_root = np.pad(is_diagonal, (len(start) - len(is_diagonal), 0))
    ascent = ascend(np.where(is_root & (np.abs(start) < _OFF_ZERO), _OFF_ZERO, start))
    for _ in is_diagonal:
        if ascent.ending is not Ending.CONVERGED:
            break
        is_stuck = is_root & (np.abs(ascent.parameters) < _OFF_ZERO) & (ascent.point.system.matrix.diagonal() < 0)
        if not is_stuck.any():
            break
        ascent = ascend(np.where(is_stuck, _OFF_ZERO, ascent.parameters))
    return ascent
