"""The thetas of random effects and smooths are estimated here, by the ML or REML of a linear mixed model.

The thetas set the weights of the quadratic penalties, and the penalised parameters are taken as random. Everything here
comes from one pass's sums. For a Gaussian model it is exact. For any other it is the working model of an iteration of
IRLS.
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

NEARLY_ZERO = 1e-4  # A theta under this is on the boundary, as in lme4's isSingular.
LONGEST_STEP = 1.5  # A step this long in a theta already changes a variance up to twentyfold.
# This is added to each theta's curvature, since beside a variance of zero the correlations make no difference.
LEAST_CURVATURE = 1e-7
_DIFFERENCE_STEP = 1e-6  # The curvature is taken by finite differences over this step in a theta.
_RESTART_THETA = 0.2  # From this theta a variance is free to rise or to fall.
_MACKAY_RATIO = 2.0  # A variance so many times too small gains more from MacKay's update than from Newton's.
_QUICK_ITERATIONS = 20  # A model that suits the average information needs 5 iterations, or 12 if a variance is zero.
# A step that leaves over this share of its gain is slow. Near a variance of zero even an exact one leaves 0.2.
_MOST_GAIN_LEFT = 0.3


@dataclass(frozen=True)
class Mode:
    """A mode is the minimum of the penalised loss at given thetas, with the loss taken as quadratic about a point."""

    posterior: Posterior
    scaled: Array  # the spherical effects u, with the unpenalised parameters as they are
    parameters: Array
    score: Array  # the score at the mode, without the penalty's
    fall: float  # how far the unpenalised loss falls from the point to the mode
    penalty: float


def mode_of(point: Point, posterior: Posterior, unpenalised: Array | None = None) -> Mode:
    """Return the minimum of the penalised loss, with the loss taken as quadratic about `point`.

    `unpenalised` has values for the unpenalised parameters to use in place of the point's. Any that are not free
    in `posterior`, which solves the penalised system, stay at these values.
    """
    curvature, shrinkage = posterior.elimination.curvature, posterior.shrinkage
    is_penalised = shrinkage.is_penalised(len(point.parameters))
    origin = np.where(is_penalised, 0, point.parameters if unpenalised is None else unpenalised)
    scaled = origin + posterior.solve(shrinkage.scaled(point.score + curvature.times(point.parameters - origin), True))
    return mode_after(point, posterior, scaled, shrinkage.scaled(scaled) - point.parameters)


def mode_after(point: Point, posterior: Posterior, scaled: Array, step: Array) -> Mode:
    """Return the `Mode` that has been found at the spherical effects `scaled`, a `step` from the point's parameters."""
    shrinkage, score = posterior.shrinkage, point.score - posterior.elimination.curvature.times(step)
    penalty = scaled**2 @ shrinkage.is_penalised(len(scaled))
    return Mode(posterior, scaled, shrinkage.scaled(scaled), score, step @ (point.score + score), penalty)


@dataclass(frozen=True)
class WorkingModel:
    """A working model is the linear mixed model that one pass's sums define. The thetas are estimated from it."""

    sums: Point  # the unpenalised loss, score and curvature. Its system is Bordered.
    is_restricted: bool  # whether the unpenalised parameters are integrated out too, as in REML
    # Where the dispersion is estimated, these are the number of rows, Pearson's sum of squares at the point, and a
    # floor under which a sum of squares is only rounding.
    n_obs: float | None = None
    squares: float = 0.0
    least_squares: float = 0.0
    held: Array | None = None  # a mask of the dense parameters that keep their values at the point

    def at(self, shrinkage: Shrinkage) -> Criterion:
        """Return the ML or REML criterion at this shrinkage's thetas."""
        assert isinstance(self.sums.system, Bordered)
        elimination = Elimination(self.sums.system, shrinkage)
        whole = Posterior(elimination, np.ones(len(elimination.matrix), bool) if self.held is None else ~self.held)
        integrated = whole if self.is_restricted else Posterior(elimination, shrinkage.is_penalised(len(whole.free)))
        return Criterion(self, mode_of(self.sums, whole), integrated)

    def point(self, here: Criterion, is_exact: bool) -> Point:
        """Return the criterion's value, score and curvature in the thetas, as a `Point` for a Newton step.

        If `is_exact`, the curvature takes another factorisation for each theta. Otherwise it is the average
        information.
        """
        if is_exact:
            changes = self.differences(here, lambda each: each.slopes)
            curvature = (changes + changes.T) / 4
        else:
            curvature = here.average_information()[1]
        system = System(curvature + LEAST_CURVATURE * np.eye(len(curvature)))
        return Point(here.integrated.shrinkage.theta, here.loss, -here.slopes / 2, system)

    def differences(self, here: Criterion, value: Callable[[Criterion], Array]) -> Array:
        """Return the derivative of `value` in each theta, a row for each, by forward differences from `here`."""
        shrinkage = here.integrated.shrinkage
        moved = (
            replace(shrinkage, theta=shrinkage.theta + step) for step in _DIFFERENCE_STEP * np.eye(len(shrinkage.theta))
        )
        return np.array([value(self.at(each)) - value(here) for each in moved]) / _DIFFERENCE_STEP

    def best(self, shrinkage: Shrinkage) -> tuple[Shrinkage, Ascent]:
        """Return the shrinkage that minimises the ML or REML criterion, from this start, and the search's result.

        A large model steps by the average information for as long as that converges quickly.
        """

        def steps(start: Point, is_exact: bool, **rules: Any) -> Ascent:
            def objective(theta: Array) -> Point:
                return self.point(self.at(replace(shrinkage, theta=theta)), is_exact)

            return maximise(objective, start, lambda point, _: point.distance < NEGLIGIBLE_STEP, limit=limit, **rules)

        def ascend(theta: Array) -> Ascent:
            if shrinkage.is_large(len(self.sums.system.matrix)):
                quick = steps(
                    self._after_mackay(replace(shrinkage, theta=theta)),
                    False,
                    is_plateau=_is_slow,
                    iterations=_QUICK_ITERATIONS,
                )
                if quick.ending is Ending.CONVERGED:
                    return quick
                theta = quick.parameters
            return steps(self.point(self.at(replace(shrinkage, theta=theta)), True), True)

        def limit(point: Point) -> float:
            return LONGEST_STEP / max(np.abs(point.step).max(), LONGEST_STEP)

        ascent = clear_of_saddles(ascend, shrinkage.theta, shrinkage.is_diagonal)
        return replace(shrinkage, theta=ascent.parameters), ascent

    def _after_mackay(self, shrinkage: Shrinkage) -> Point:
        """Return the point in the thetas after MacKay's update has raised any variance that is far too small.

        A Newton step would multiply such a variance by e at most.
        """

        def point_and_ratios(theta: Array) -> tuple[Point, Array]:
            here = self.at(replace(shrinkage, theta=theta))
            return self.point(here, False), np.where(shrinkage.is_diagonal, np.maximum(here.variance_ratios, 1), 1)

        point, ratios = point_and_ratios(shrinkage.theta)
        while ratios.max() > _MACKAY_RATIO:
            raised, ratios = point_and_ratios(np.arcsinh(np.sinh(point.parameters) * np.sqrt(ratios)))
            if not raised.loss < point.loss:
                break
            point = raised
        return point


def _is_slow(point: Point, previous: Point | None) -> bool:
    """Return whether convergence is slow: a step near the minimum left too large a share of the gain to be made."""
    return previous is not None and previous.gain < 1 and point.gain > _MOST_GAIN_LEFT * previous.gain


@dataclass(frozen=True)
class Criterion:
    """A criterion is a working model's -2 log-likelihood (ML or REML) at one value of the thetas.

    Any dispersion is at its best value, and the terms that no parameter enters are left out.
    """

    model: WorkingModel
    mode: Mode
    integrated: Posterior

    @property
    def squares(self) -> float:
        """Return the penalised residual sum of squares at the mode."""
        return max(self.model.squares - self.mode.fall + self.mode.penalty, self.model.least_squares)

    @cached_property
    def degrees(self) -> float:
        """Return the residual degrees of freedom: the rows, less any unpenalised parameters REML integrates out."""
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
        """Return the criterion's gradient in the thetas."""
        return self._determinant_slopes + self._squares_slopes / self.dispersion

    @cached_property
    def _determinant_slopes(self) -> Array:
        return self.integrated.log_determinant_slopes()

    @cached_property
    def _squares_slopes(self) -> Array:
        return -2 * self.integrated.shrinkage.outer_slopes(self.mode.score, self.mode.scaled)

    @property
    def variance_ratios(self) -> Array:
        """Return for each diagonal theta its effects' sum of squares over the expected sum. Over 1, it should rise."""
        expected = self._determinant_slopes * self.dispersion
        return np.divide(-self._squares_slopes, expected, out=np.ones(len(expected)), where=expected > 0)

    def average_information(self, is_minimum: bool = False) -> tuple[Array, Array]:
        """Return two pieces of half the criterion's curvature: thetas by parameters, and, roughly, thetas by thetas.

        The second is the average of the observed and the expected information, which takes no factorisation. A term is
        added that makes it exact for one factor with levels of equal size, and so also where a variance is zero. That
        term vanishes at a minimum, for each variance that is not zero, and `is_minimum` spares the inverse that it
        takes.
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
    """Return the result of the search `ascend` from `start`, restarted if it ends at a saddle with a variance of 0.

    The slope in a theta is zero wherever its variance is, so a search can stop there without being at a minimum. It
    then sets out again from a small positive theta. The thetas are the last of the parameters, and `is_diagonal` marks
    those that set a variance and not a correlation.
    """
    is_root = np.pad(is_diagonal, (len(start) - len(is_diagonal), 0))
    ascent = ascend(np.where(is_root & (np.abs(start) < _RESTART_THETA), _RESTART_THETA, start))
    for _ in is_diagonal:
        if ascent.ending is not Ending.CONVERGED:
            break
        is_stuck = is_root & (np.abs(ascent.parameters) < _RESTART_THETA) & (ascent.point.system.matrix.diagonal() < 0)
        if not is_stuck.any():
            break
        ascent = ascend(np.where(is_stuck, _RESTART_THETA, ascent.parameters))
    return ascent
