"""A binomial or count model's random effects are fitted here by Laplace's approximation, as glmmTMB does.

The approximation to -2 log-likelihood is the penalised loss at the effects' mode, plus the log-determinant of its
curvature there. Its parameters are the unpenalised coefficients and then the thetas. Its gradient is exact. Its
curvature is first that of the working model, updated by BFGS. At the end it is exact: from sums in the
coefficients, and from the gradient's differences in the thetas and in a further parameter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import ONE, Array
from sqlglm.errors import Unfittable
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS
from sqlglm.estimators.fitter.likelihood import Fit, Step
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.mixed.determinant import LogDeterminant
from sqlglm.estimators.mixed.estimate import MixedEstimate, on_boundary, penalised_information
from sqlglm.estimators.mixed.likelihood import RandomLikelihood
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import NEGLIGIBLE_STEP, PROMISE, Ascent, Ending, Point, gains_under, invalid_point, maximise
from sqlglm.solvers.shrinkage import Bordered, Elimination, Posterior, Shrinkage
from sqlglm.solvers.variances import (
    LEAST_CURVATURE,
    LONGEST_STEP,
    Criterion,
    Mode,
    WorkingModel,
    clear_of_saddles,
    mode_after,
    mode_of,
)

_NEGLIGIBLE_GAIN = NEGLIGIBLE_STEP**2 / 4  # A step that promises a smaller fall in loss than this is negligible.
_MODE_SHARE = 1e-3  # The effects may miss their mode by this share of the last gain, and not spoil the next step.
_ROUGH_GAIN = 1e-3  # The first mode is only a start, so it may leave this share of the rows' loss to gain.
_LONGEST_SHIFT = 4.0  # A step moves eta at most this far, since an exponential soon outgrows its quadratic.
_DIFFERENCE_STEP = 1e-5  # The gradient is differenced over so many standard errors.
_SCORE_ROUNDING = 2e-17  # A column's score and the sum of its levels' scores differ by this share of its weighted size.
_FLAT_MOVE = 1e3  # A direction whose standard error moves eta or a theta this far has no curvature to find.
_BFGS_STEPS = 6  # The curvature is updated from so many of the latest steps.
_ROUNDED = (
    "The counts or weights are so large that rounding may put the standard errors off by more than 1 in 10,000. "
    "For counts, use gaussian on log(y)."
)


@dataclass(frozen=True)
class _Conditional(Point):
    """A conditional point has the penalised loss as a function of the spherical effects u, at fixed thetas."""

    sums: Point | None = None  # the likelihood's own point, without the penalty


@dataclass(frozen=True)
class _Approximation:
    """An approximation is Laplace's -2 log-likelihood and its score, at some unpenalised coefficients and thetas."""

    parameters: Array
    loss: float
    score: Array
    criterion: Criterion  # the working model's criterion at the effects' mode
    through_weights: Array  # the share of the coefficients' gradient that the working model lacks
    determinant: LogDeterminant
    determinant_slopes: Array  # the log-determinant's gradient in every parameter, with the others held

    @property
    def sums(self) -> Point:
        return self.criterion.model.sums


@dataclass(frozen=True)
class _Marginal(Point):
    """A marginal point is a `Point` of Laplace's approximation, in which the random effects are integrated out."""

    approximation: _Approximation | None = None


def _conditional_mode(
    likelihood: RandomLikelihood,
    shrinkage: Shrinkage,
    free: Array,
    start: Array,
    gain: float,
    known: Point | None = None,
) -> Point:
    """Return the point of least penalised loss at fixed thetas, by Newton passes until one promises under `gain`.

    The largest factor's effects move, and so do the dense parameters marked `free`. `known` has any sums at `start`.
    """
    is_penalised = shrinkage.is_penalised(len(start))

    def objective(scaled: Array, sums: Point | None = None) -> Point:
        sums, penalised = sums or likelihood.evaluate(shrinkage.scaled(scaled)), scaled * is_penalised
        if not (sums.valid and isinstance(sums.system, Bordered)):
            return invalid_point(scaled)
        posterior, score = (
            Posterior(Elimination(sums.system, shrinkage), free),
            shrinkage.scaled(sums.score, True) - penalised,
        )
        return _Conditional(scaled, sums.loss + penalised @ penalised, score, posterior, sums=sums)

    def limit(point: Point) -> float:
        """Return the share of the Newton step that moves no random intercept too far."""
        step, size = shrinkage.scaled(point.step), likelihood.design.size
        own = likelihood.by_factor(step[size:])
        intercepts = (np.abs(each).max() for each, f in zip(own, likelihood.factors, strict=True) if f.value is ONE)
        return _LONGEST_SHIFT / max(_LONGEST_SHIFT, *intercepts, 0)

    return maximise(objective, objective(start, known), gains_under(gain), limit=limit).point


class _Search:
    """A search maximises Laplace's approximation over the unpenalised coefficients and the thetas."""

    def __init__(
        self, likelihood: RandomLikelihood, shrinkage: Shrinkage, sums: Point, iterations: int, mean: float
    ) -> None:
        self.likelihood, self.components, self.iterations = likelihood, shrinkage.components, iterations
        self.held = ~shrinkage.is_penalised(len(sums.system.matrix))
        self.places = np.flatnonzero(self.held)
        self.near, self.last_gain = sums, 1.0  # the sums from which the next mode is guessed
        self.accepted: list[tuple[Array, Array]] = []  # the parameters and the score of each iteration
        self.history: list[Step] = []
        self.mean = mean  # the response's mean
        self.noise = 0.0  # the rounding in the score, in standard errors

    def mode_from(self, sums: Point, parameters: Array) -> Mode:
        """Return the effects' mode at these coefficients and thetas, as predicted with no pass from nearby `sums`."""
        assert isinstance(sums.system, Bordered)
        unpenalised, shrinkage = (
            np.zeros(len(sums.parameters)),
            Shrinkage(self.components, parameters[len(self.places) :]),
        )
        unpenalised[self.places] = parameters[: len(self.places)]
        return mode_of(sums, Posterior(Elimination(sums.system, shrinkage), ~self.held), unpenalised)

    def approximation(self, parameters: Array, near: Point, gain: float) -> _Approximation | None:
        """Return Laplace's approximation at these coefficients and thetas, or None if the likelihood is invalid.

        The search for the effects' mode starts from the sums `near`, and ends when a step promises under `gain`.
        """
        guess = self.mode_from(near, parameters)
        shrinkage = guess.posterior.shrinkage
        point = _conditional_mode(self.likelihood, shrinkage, ~self.held, guess.scaled, gain)
        if not (isinstance(point, _Conditional) and point.sums and isinstance(point.system, Posterior) and point.valid):
            return None
        sums, posterior = point.sums, point.system
        # The step is solved for. As a difference of two modes, its rounding would swamp the score of large counts.
        mode = mode_after(sums, posterior, point.along(1), step := shrinkage.scaled(point.step))
        criterion = Criterion(WorkingModel(sums, True, held=self.held), mode, posterior)
        # The weights move with the coefficients, and also with the effects, which follow those and the thetas.
        direct = (determinant := LogDeterminant(self.likelihood, sums.parameters, posterior)).slopes()
        net = direct - posterior.elimination.curvature.times(posterior.covariance_times(direct))
        by_theta = shrinkage.outer_slopes(net, mode.scaled) + shrinkage.outer_slopes(
            mode.score, shrinkage.scaled(net, True)
        )
        gradient = self._working_gradient(criterion) + np.r_[net[self.places], by_theta]
        loss = criterion.loss + direct @ step
        return _Approximation(parameters, loss, -gradient / 2, criterion, net[self.places], determinant, direct)

    def _working_gradient(self, criterion: Criterion) -> Array:
        return np.r_[-2 * criterion.mode.score[self.places], criterion.slopes]

    def working_curvature(self, found: _Approximation) -> Array:
        """Return the working linear model's curvature in the coefficients and thetas, made positive definite."""
        criterion, count = found.criterion, len(self.places)
        if criterion.integrated.shrinkage.is_large(len(self.held)):
            with_parameters, with_thetas = criterion.average_information()
            by_theta = np.hstack([with_parameters[:, self.places], with_thetas])
        else:
            by_theta = criterion.model.differences(criterion, self._working_gradient) / 2
        corner = criterion.integrated.information(self.places)
        if (further := self.likelihood.estimated_parameter) and further.at_zero:
            # Near 0, where it matters, the slope in the parameter's logarithm is also the second derivative.
            corner[-1, -1] += found.through_weights[-1] / 2
        thetas = (by_theta[:, count:] + by_theta[:, count:].T) / 2 + LEAST_CURVATURE * np.eye(len(by_theta))
        return System(np.block([[corner, by_theta[:, :count].T], [by_theta[:, :count], thetas]])).repaired

    def bfgs_curvature(self, found: _Approximation) -> Array:
        """Return the working model's curvature after a Broyden-Fletcher-Goldfarb-Shanno update for each recent step."""
        curvature = self.working_curvature(found)
        path = [*self.accepted[-_BFGS_STEPS:], (found.parameters, found.score)]
        for before, after in itertools.pairwise(path):
            step, change = after[0] - before[0], before[1] - after[1]
            if step @ change > 0 and self.largest_move(step) < 1:  # A longer step is not local enough.
                pull = curvature @ step
                curvature = (
                    curvature + np.outer(change, change) / (step @ change) - np.outer(pull, pull) / (step @ pull)
                )
        return curvature

    def exact_curvature(self, found: _Approximation) -> Array:
        """Return the exact curvature of Laplace's approximation in the coefficients and thetas.

        The coefficients share two passes. Each theta or further parameter takes two more, for a difference of the
        gradient along a direction in which the working curvature is the identity. Where rounding would spoil a short
        difference, a long one is taken to both sides, at twice the passes.
        """
        root = np.linalg.cholesky(working := self.working_curvature(found))
        directions, whitened = np.linalg.inv(root), np.eye(len(working))
        curved = np.flatnonzero([self.largest_move(each) < _FLAT_MOVE for each in directions])

        def score_at(step: Array | float) -> Array:
            moved = self.approximation(found.parameters + step, found.sums, math.inf)
            return math.nan * found.score if moved is None else moved.score

        squares, extents = found.sums.system.matrix.diagonal(), self.likelihood.column_extents
        sizes = np.abs(directions[curved, : len(self.places)]) @ (np.abs(squares[self.places]) / extents[self.places])
        self.noise = _SCORE_ROUNDING * sizes.max(initial=0) * self._variance_over_mean(found)
        is_noisy = self.noise > _DIFFERENCE_STEP * PROMISE / 10
        summed = found.determinant.affordable(self.places[self.likelihood.design.part_of[self.places] == 0])
        if (known := curved[curved < len(summed)]).size:  # These directions move no other parameter.
            corner = found.criterion.integrated.information(summed)
            corner += found.determinant.curvature(summed, found.determinant_slopes) / 2
            own = directions[known, : len(summed)]
            whitened[np.ix_(known, known)] = own @ corner @ own.T
        here = None if is_noisy else score_at(0.0)
        for place in curved[len(known) :]:
            length = self.noise ** (1 / 3) if is_noisy else _DIFFERENCE_STEP
            step = directions[place] * (length := length / math.sqrt(max(self.largest_move(directions[place]), 1)))
            change = (score_at(-step) - score_at(step)) / 2 if here is None else here - score_at(step)
            whitened[curved, place] = directions[curved] @ change / length
            whitened[place, known] = whitened[known, place]
        return root @ ((whitened + whitened.T) / 2) @ root.T

    def _variance_over_mean(self, found: _Approximation) -> float:
        """Return the family's variance over its mean, at the mean response, to scale the estimate of rounding error.

        An overdispersed count's score has a Poisson's rounding error, but this many times less information.
        """
        family = self.likelihood.family
        if family.estimated_parameter:
            family = family.held_at(math.exp(found.parameters[len(self.places) - 1]))
        return family.variance_over_mean(self.mean)

    def shift(self, step: Array) -> float:
        """Return how far a step in the coefficients and thetas moves the linear predictors through the coefficients."""
        whole = np.zeros(self.likelihood.design.size)
        whole[self.places] = step[: len(self.places)]
        return self.likelihood.shift(whole)

    def largest_move(self, step: Array) -> float:
        """Return the most that a step moves a linear predictor or a theta."""
        return max(self.shift(step), np.abs(step[len(self.places) :]).max())

    def _steps(self, start: _Approximation, curvature: Callable[[_Approximation], Array], **rules: Any) -> Ascent:
        """Take Newton steps from `start` with the given curvature, and record them. `rules` go to `maximise`."""

        def point_of(found: _Approximation) -> Point:
            return _Marginal(found.parameters, found.loss, found.score, System(curvature(found)), approximation=found)

        def objective(parameters: Array) -> Point:
            found = self.approximation(
                parameters, self.near, max(_MODE_SHARE * min(self.last_gain, 1), _NEGLIGIBLE_GAIN / 100)
            )
            return invalid_point(parameters) if found is None else point_of(found)

        def limit(point: Point) -> float:
            in_theta = np.abs(point.step[len(self.places) :]).max()
            return 1 / max(1, in_theta / LONGEST_STEP, self.shift(point.step) / _LONGEST_SHIFT)

        def accepted(point: Point) -> Point:
            assert isinstance(point, _Marginal) and point.approximation
            found, self.last_gain = point.approximation, point.gain
            if not self.accepted or self.accepted[-1][0] is not found.parameters:
                coefficients = found.criterion.mode.parameters[: self.likelihood.design.size].copy()
                self.history.append(Step("laplace", coefficients, point.loss, point.distance))
                self.accepted.append((found.parameters, found.score))
            self.near = found.sums
            return point

        first = accepted(point_of(start))
        left = max(self.iterations - len(self.history), 0) + 1
        return maximise(objective, first, iterations=left, limit=limit, accepted=accepted, **rules)

    def ascend(self, parameters: Array) -> Ascent:
        """Return the search's result from these parameters: BFGS steps come near, and exact Newton steps finish."""
        if (start := self.approximation(parameters, self.near, _MODE_SHARE)) is None:
            raise no_start()
        self.accepted = []
        near = self._steps(start, self.bfgs_curvature, reached=gains_under(_NEGLIGIBLE_GAIN)).point
        assert isinstance(near, _Marginal) and near.approximation
        return self._steps(
            near.approximation,
            self.exact_curvature,
            reached=lambda point, _: (point.distance < NEGLIGIBLE_STEP) & (self.shift(point.step) < PROMISE),
            is_plateau=lambda point, _: point.gain < _NEGLIGIBLE_GAIN,
        )

    def over_coefficients(self, point: Point, mode: Mode, sums: Point) -> Point:
        """Return the point over the design's coefficients: thetas eliminated, and smooths' penalised columns added."""
        size, count, elimination = self.likelihood.design.size, len(self.places), mode.posterior.elimination
        curvature, own = point.system.repaired, np.ix_(self.places, self.places)
        following = System(curvature[count:, count:]).solve(curvature[count:, :count])
        matrix, score = penalised_information(elimination, size), np.zeros(size)
        penalised_columns = np.flatnonzero(~self.held[:size])
        crossed = matrix[np.ix_(penalised_columns, self.places)]
        matrix[own] = curvature[:count, :count] - curvature[:count, count:] @ following
        matrix[own] += crossed.T @ System(matrix[np.ix_(penalised_columns, penalised_columns)]).solve(crossed)
        score[self.places] = point.score[:count] - point.score[count:] @ following
        return Point(mode.parameters[:size], sums.loss - mode.fall, score, System(matrix))


def no_start() -> Unfittable:
    """Return the error for a mixed model whose likelihood overflows at its start."""
    return Unfittable(
        "no valid start", "The likelihood overflows at the start. Check the offset, and look for outliers."
    )


def laplace_estimate(
    setup: FamilySetup, likelihood: RandomLikelihood, sums: Point, shrinkage: Shrinkage, iterations: int | None
) -> MixedEstimate:
    """Return the estimate that maximises Laplace's approximation, given the likelihood's `sums` at a constant mean.

    The penalised fit at the thetas of `shrinkage` gives a working model, and that model's best thetas are the start.
    """
    free = np.ones(len(sums.system.matrix), bool)
    free[: likelihood.design.size] = likelihood.design.part_of == 0  # a further parameter is held at first
    gain = _ROUGH_GAIN * likelihood.row_loss * likelihood.n_obs
    rough = _conditional_mode(likelihood, shrinkage, free, sums.parameters, gain, sums)
    if not (isinstance(rough, _Conditional) and rough.sums):
        raise no_start()
    model = WorkingModel(rough.sums, False, held=~free)
    search = _Search(
        likelihood, shrinkage := model.best(shrinkage)[0], rough.sums, iterations or MAX_ITERATIONS, setup.response.mean
    )
    coefficients = model.at(shrinkage).mode.parameters[search.places]
    ascent = clear_of_saddles(search.ascend, np.r_[coefficients, shrinkage.theta], shrinkage.is_diagonal)

    def reduced(point: Point, parameters: Array) -> tuple[Point, Mode]:
        assert isinstance(point, _Marginal) and point.approximation
        mode = search.mode_from(point.approximation.sums, parameters)
        return search.over_coefficients(point, mode, point.approximation.sums), mode

    coefficients, theta = np.split(ascent.parameters, [len(search.places)])
    point, mode = reduced(ascent.point, np.r_[coefficients, on_boundary(replace(shrinkage, theta=theta)).theta])
    if ascent.ending is Ending.CONVERGED:  # its last step has been taken
        point = replace(point, score=0 * point.score)
    previous = ascent.previous and reduced(ascent.previous, ascent.previous.parameters)[0]
    fixed = setup.estimates(Fit(likelihood, Ascent(ascent.ending, point, previous), search.history, ()))
    covariance, in_thetas = point.system.inverse(), ascent.point.system.matrix[-len(theta) :, -len(theta) :]
    elimination, warnings = mode.posterior.elimination, (_ROUNDED,) if search.noise ** (2 / 3) > PROMISE / 2 else ()
    return MixedEstimate(fixed, mode.parameters, elimination, covariance, 1.0, float(ascent.loss), in_thetas, warnings)
