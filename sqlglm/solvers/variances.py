"""The weights of quadratic penalties, by the likelihood of a linear model whose penalised parameters are random.

Everything here comes from one pass's sums. For a Gaussian model it is exact. For any other it is the working model of
an iteration of IRLS.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import NEGLIGIBLE_STEP, Ascent, Ending, Point, maximise
from sqlglm.solvers.shrinkage import Bordered, Elimination, Posterior, Shrinkage

NEARLY_ZERO = 1e-4  # a theta under this is on the boundary, as in lme4's isSingular
LONGEST_STEP = 1.5  # in a theta, which then changes a variance up to twentyfold
LEAST_CURVATURE = 1e-7  # is added in each theta: beside a variance of zero, the correlations make no difference
_DIFFERENCE = 1e-6  # the step in a theta over which the curvature is taken
_OFF_ZERO = 0.2  # a theta from which a variance is free to rise or to fall
_FAR = 2.0  # a variance that is so many times too small gains more from MacKay's update than from Newton's
_QUICK = 20  # iterations by the average information. A model that suits it needs 5, or 12 if a variance is zero.
_QUICK_FALL = 0.3  # the most of its gain that a step may leave. Near a variance of zero even an exact one leaves 0.2.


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
    curvature, shrinkage = posterior.elimination.curvature, posterior.shrinkage
    is_penalised = shrinkage.is_penalised(len(point.parameters))
    origin = np.where(is_penalised, 0, point.parameters if unpenalised is None else unpenalised)
    scaled = origin + posterior.solve(shrinkage.scaled(point.score + curvature.times(point.parameters - origin), True))
    return mode_after(point, posterior, scaled, shrinkage.scaled(scaled) - point.parameters)


def mode_after(point: Point, posterior: Posterior, scaled: Array, step: Array) -> Mode:
    """The mode at these u, which lie this step from the point's parameters."""
    shrinkage, score = posterior.shrinkage, point.score - posterior.elimination.curvature.times(step)
    penalty = scaled**2 @ shrinkage.is_penalised(len(scaled))
    return Mode(posterior, scaled, shrinkage.scaled(scaled), score, step @ (point.score + score), penalty)


@dataclass(frozen=True)
class WorkingModel:
    sums: Point  # with no penalty. Its system is Bordered.
    is_restricted: bool  # whether the unpenalised parameters are integrated out too, as in REML
    # Where the dispersion is estimated: the rows; Pearson's sum at the point; and the sum that is only rounding.
    n_obs: float | None = None
    squares: float = 0.0
    least_squares: float = 0.0
    held: Array | None = None  # which of the rest stay as they are at the point

    def at(self, shrinkage: Shrinkage) -> Criterion:
        assert isinstance(self.sums.system, Bordered)
        elimination = Elimination(self.sums.system, shrinkage)
        whole = Posterior(elimination, np.ones(len(elimination.matrix), bool) if self.held is None else ~self.held)
        integrated = whole if self.is_restricted else Posterior(elimination, shrinkage.is_penalised(len(whole.free)))
        return Criterion(self, mode_of(self.sums, whole), integrated)

    def point(self, here: Criterion, is_exact: bool) -> Point:
        """Return the point over the thetas. An exact curvature takes another factorisation for each of them."""
        if is_exact:
            changes = self.differences(here, lambda each: each.slopes)
            curvature = (changes + changes.T) / 4
        else:
            curvature = here.average_information()[1]
        system = System(curvature + LEAST_CURVATURE * np.eye(len(curvature)))
        return Point(here.integrated.shrinkage.theta, here.loss, -here.slopes / 2, system)

    def differences(self, here: Criterion, value: Callable[[Criterion], Array]) -> Array:
        """The value's derivative in each theta, a row for each."""
        shrinkage = here.integrated.shrinkage
        moved = (
            replace(shrinkage, theta=shrinkage.theta + step) for step in _DIFFERENCE * np.eye(len(shrinkage.theta))
        )
        return np.array([value(self.at(each)) - value(here) for each in moved]) / _DIFFERENCE

    def best(self, shrinkage: Shrinkage) -> tuple[Shrinkage, Ascent]:
        """Return the prior that minimises the criterion, from this start; and the search for it.

        A large model steps by the average information for as long as that converges quickly.
        """

        def steps(start: Point, is_exact: bool, **rules: Any) -> Ascent:
            def objective(theta: Array) -> Point:
                return self.point(self.at(replace(shrinkage, theta=theta)), is_exact)

            return maximise(objective, start, lambda point, _: point.distance < NEGLIGIBLE_STEP, limit=limit, **rules)

        def ascend(theta: Array) -> Ascent:
            if shrinkage.is_large(len(self.sums.system.matrix)):
                quick = steps(
                    self._nearer(replace(shrinkage, theta=theta)), False, is_plateau=_is_slow, iterations=_QUICK
                )
                if quick.ending is Ending.CONVERGED:
                    return quick
                theta = quick.parameters
            return steps(self.point(self.at(replace(shrinkage, theta=theta)), True), True)

        def limit(point: Point) -> float:
            return LONGEST_STEP / max(np.abs(point.step).max(), LONGEST_STEP)

        ascent = clear_of_saddles(ascend, shrinkage.theta, shrinkage.is_diagonal)
        return replace(shrinkage, theta=ascent.parameters), ascent

    def _nearer(self, shrinkage: Shrinkage) -> Point:
        """Return the point after any variance that is far too small has been raised, by MacKay's update.

        A Newton step from there would multiply it by e at most.
        """

        def point_and_ratios(theta: Array) -> tuple[Point, Array]:
            here = self.at(replace(shrinkage, theta=theta))
            return self.point(here, False), np.where(shrinkage.is_diagonal, np.maximum(here.variance_ratios, 1), 1)

        point, ratios = point_and_ratios(shrinkage.theta)
        while ratios.max() > _FAR:
            raised, ratios = point_and_ratios(np.arcsinh(np.sinh(point.parameters) * np.sqrt(ratios)))
            if not raised.loss < point.loss:
                break
            point = raised
        return point


def _is_slow(point: Point, previous: Point | None) -> bool:
    """Return whether a step near the minimum left too much of the gain."""
    return previous is not None and previous.gain < 1 and point.gain > _QUICK_FALL * previous.gain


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
        return (self.model.n_obs or 0) - int(
            np.count_nonzero(free & ~self.integrated.shrinkage.is_penalised(len(free)))
        )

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
        return self._determinant_slopes + self._squares_slopes / self.dispersion

    @cached_property
    def _determinant_slopes(self) -> Array:
        return self.integrated.log_determinant_slopes()

    @cached_property
    def _squares_slopes(self) -> Array:
        return -2 * self.integrated.shrinkage.outer_slopes(self.mode.score, self.mode.scaled)

    @property
    def variance_ratios(self) -> Array:
        """For a theta on the diagonal, the squares of its effects over what they are expected to be."""
        expected = self._determinant_slopes * self.dispersion
        return np.divide(-self._squares_slopes, expected, out=np.ones(len(expected)), where=expected > 0)

    def average_information(self, is_minimum: bool = False) -> tuple[Array, Array]:
        """Return half of the criterion's curvature in each theta: with each parameter, and roughly with each theta.

        The average of the observed and the expected information takes no factorisation. A term is added that makes
        it exact for one factor with equal levels, and so also where a variance is zero. That term vanishes at a
        minimum, for each variance that is not zero, and `is_minimum` spares the inverse that it takes.
        """
        posterior, shrinkage = self.mode.posterior, self.integrated.shrinkage
        moves, times = (
            shrinkage.covariance_slopes(self.mode.scaled, self.mode.score),
            posterior.elimination.curvature.times,
        )
        pulls = times(moves.T)
        left = (pulls - times(posterior.covariance_times(pulls))).T
        found = left @ moves.T
        if self.model.n_obs is not None:
            found -= np.outer(self._squares_slopes, self._squares_slopes) / self.squares
        stretch, slopes = np.sinh(2 * shrinkage.theta), 0.0 if is_minimum else self.slopes
        own = np.divide(slopes, stretch, out=np.zeros(len(stretch)), where=shrinkage.is_diagonal & (stretch != 0))
        return left / self.dispersion, (found + found.T) / (4 * self.dispersion) + np.diag(own)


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
