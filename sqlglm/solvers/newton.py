"""This module has the one loop of Newton steps, and the one rule for when it has converged.

The loop runs one fit, or many that share their passes over the rows: groups, folds or restrictions. Each is called a
track. With many, every array and every figure of a point has a first axis that runs over the tracks.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.constraints import Penalty, Plane
from sqlglm.solvers.linear import System

# These multiples of a Newton step are tried. The first is a leap towards an infinite estimate, tried only where the
# gains fall by a steady factor. Then they halve, and later fall faster, since each try is a pass over the rows.
_STEP_LENGTHS = np.array([8.0, 1.0, 0.5, 0.25, 0.1, 0.03, 0.01, *(10.0**-k for k in range(3, 16, 2))])
# Estimates are within so many standard errors of the maximum, and standard errors within this share of their value.
PROMISE = 1e-4
# The last step is at most so many standard errors, where nothing bounds how it changes the weights.
NEGLIGIBLE_STEP = PROMISE / 5
PERFECT = 1e-26  # A dispersion under this share of a row's loss lies in the last three digits of a double.
SOLVED = 1e9  # A solve keeps the promise if its step, in standard errors, is at most this times the smallest pivot.
_ROUNDED_SHIFT = 1e-14  # A shift under this share of eta is a double's rounding, with room for that of a long sum.
_SETTLED_SCORE = 1e-8  # A score under this share of a row's loss moves no other estimate.
# A rise in the loss under the first share of it is rounding, and one over the second is real.
_ROUNDED_RISE, _REAL_RISE = 1e-13, 1e-4
_CREEPING_RATES = 0.3, 0.55  # On the way to an infinite estimate, each gain is about 1/e of the last.
_RATE_TOLERANCE = 0.1  # Two ratios of gains within this share of each other are one rate.
_SMALL_GAIN = 1e-3  # Subtracting a gain under this share of the loss cancels no digit that matters.
# With a pivot under the first a step is rounding, and with one over the second it may be stretched to a leap.
_LOST_PIVOT, _SAFE_PIVOT = 1e-12, 1e-8
_SHORT_SHIFTS = PROMISE, 1e-2  # An estimate whose step has a shift between these may yet converge.
_RUNAWAY_SHIFT = 1e-2  # A step that gains nothing and still moves eta by this share of itself heads for infinity.
# A gain under these shares of a row's loss counts as none. The second is the square of a score's rounding.
_NO_GAIN, _NO_GAIN_IN_SHORT_STEP = 1e-13, 1e-24
_PERFECT_FIT_NOISE = 1e-7  # A loss that is itself near zero may rise so much by rounding.
_CLEAR_FALL = 4  # A gain this many times smaller means a score of half the size, which shows progress.


@dataclass(frozen=True)
class Point:
    """A point is the loss, score and curvature at one set of parameters, with the Newton step that they give.

    The parameters are the coefficients, and then any that the system eliminates, such as absorbed effects.
    """

    parameters: Array
    loss: Any  # the deviance, or -2 log-likelihood, with any penalty. It is infinite where a mean is invalid.
    score: Array
    system: System  # minus the Hessian, or its expectation
    dispersion: Any = 1.0
    # This is the information for standard errors, where it is not `system`; or a function that takes it by a pass.
    expected: System | Callable[[], System] | None = None
    constraint: Penalty | Plane | None = None
    # This maps (parameters, direction) to a step, where the system is not solved in the parameters' own terms.
    to_step: Callable[[Array, Array], Array] | None = None

    @property
    def information(self) -> System:
        """Return the information matrix that standard errors use, which may take a pass over the rows."""
        return self.expected() if callable(self.expected) else self.expected or self.system

    @property
    def coefficients(self) -> Array:
        return self.parameters[..., : self.system.matrix.shape[-1]]

    @cached_property
    def valid(self) -> Any:
        return np.isfinite(self.loss) & np.isfinite(self.score).all(axis=-1) & self.system.is_finite

    @property
    def penalty(self) -> float:
        """Return the amount that the constraint's penalty adds to the loss."""
        return 2 * self.constraint.of(self.coefficients) if self.constraint else 0.0

    def under(self, constraint: Penalty | Plane | None) -> Point:
        """Return the point with this constraint in place of its own, and its loss changed to the new penalty."""
        if constraint is self.constraint or not self.valid:
            return self
        added = 2 * constraint.of(self.coefficients) if constraint else 0.0
        return replace(self, loss=self.loss - self.penalty + added, constraint=constraint)

    @cached_property
    def _solution(self) -> tuple[Array, Any]:
        """Return the Newton direction under any constraint, and the fall in loss that it promises."""
        with np.errstate(all="ignore"):
            if self.constraint is None:
                direction = self.system.solve(self.score)
                return direction, (self.score * direction).sum(axis=-1)
            score, others = self.system.reduced(self.score)
            step, gain = self.constraint.step(self.coefficients, score, self.system.matrix)
            return self.system.completed(step, others), gain + self.score[len(score) :] @ others

    @property
    def direction(self) -> Array:
        return self._solution[0]

    @cached_property
    def step(self) -> Array:
        return self.to_step(self.parameters, self.direction) if self.to_step else self.direction

    def along(self, length: Any) -> Array:
        """Return the parameters after `length` times the Newton step.

        Where `to_step` maps directions to steps, a fraction of the mapped step may raise the loss. So the direction is
        shortened first, and mapped anew.
        """
        if self.to_step and length < 1:
            return self.parameters + self.to_step(self.parameters, length * self.direction)
        return self.parameters + np.asarray(length)[..., None] * self.step

    @cached_property
    def gain(self) -> Any:
        """Return the fall in loss that the Newton step promises: s' H^-1 s, for the score s and the curvature H."""
        return np.maximum(self._solution[1], 0.0)

    @property
    def distance(self) -> Any:
        """Return the length of the Newton step in standard errors, which bounds each coefficient's move in its own."""
        return np.sqrt(self.gain) / np.sqrt(np.maximum(self.dispersion, 1e-300))

    @property
    def smallest_pivot(self) -> Any:
        """Return the system's smallest pivot, which is near 0 if columns are collinear.

        Under a penalty it is 1, since collinear columns then do no harm.
        """
        return 1.0 if isinstance(self.constraint, Penalty) else self.system.smallest_pivot

    def merged(self, chosen: Any, other: Point) -> Point:
        """Return a point that is this one on the `chosen` tracks (fits run together), and `other` on the rest."""
        if chosen.all() or not chosen.any():
            return self if chosen.any() else other
        vectors = (
            np.where(chosen[:, None], getattr(self, name), getattr(other, name)) for name in ("parameters", "score")
        )
        loss, dispersion = np.where(chosen, self.loss, other.loss), np.where(chosen, self.dispersion, other.dispersion)
        return Point(next(vectors), loss, next(vectors), self.system.merged(chosen, other.system), dispersion)


def invalid_point(parameters: Array) -> Point:
    """Return a point with an infinite loss, for parameters at which the likelihood cannot be evaluated."""
    return Point(parameters, np.full(parameters.shape[:-1], math.inf)[()], parameters, System(np.zeros((0, 0))))


class Ending(enum.IntEnum):
    """An ending says why the iterations of a fit stopped, or that they are still going."""

    GOING = enum.auto()
    CONVERGED = enum.auto()
    PLATEAU = enum.auto()  # The likelihood has stopped rising, though the parameters have not stopped moving.
    STALLED = enum.auto()  # No step along the Newton direction helps.
    BLOCKED = enum.auto()  # The steps keep running into invalid means.
    APPROXIMATE = enum.auto()  # A method that does not seek the maximum has finished.
    OUT_OF_ITERATIONS = enum.auto()


Test = Callable[[Point, Point | None], Any]  # a stopping rule, which is given a point and the one before it


def gains_under(amount: float) -> Test:
    """Return a stopping rule for a rough fit, met when the next step promises a smaller fall in loss than `amount`."""
    return lambda point, _: point.gain < amount


@dataclass(frozen=True)
class Tolerance:
    """A tolerance decides when one more Newton step, taken without another pass, keeps the accuracy promise.

    That promise is estimates within 1e-4 standard errors of the maximum, and standard errors within 1e-4 of their size.
    """

    shift: Callable[[Point], Any]  # about the share by which a point's step changes the most affected rows' weights
    size: Callable[[Point], Any]  # the size of a point's largest linear predictor
    unitless: bool  # whether the linear predictors are pure numbers, as logs and log odds are
    quadratic: bool  # whether the loss is exactly quadratic
    is_newton: bool  # whether the system is the Hessian. A step of Fisher scoring leaves a share of itself to go.
    row_loss: Any  # the size of a typical row's loss
    infinite: tuple[int, ...] = ()  # coefficients known to have no finite estimate, which `shift` leaves out

    def settled(self, point: Point) -> Any:
        """Return whether the coefficients that head for infinity have gone far enough not to affect the others."""
        return not self.infinite or np.abs(point.score[list(self.infinite)]).sum() < _SETTLED_SCORE * self.row_loss

    def reached(self, point: Point, _: Point | None = None) -> Any:
        """Return whether the fit has converged: the step from this point gives estimates of the promised accuracy."""
        shift = self.shift(point)
        if self.quadratic:  # The step is exact, unless the loss after it or the solution loses too many digits.
            is_safe = (point.gain <= _SMALL_GAIN * point.loss) & (point.distance <= SOLVED * point.smallest_pivot)
        elif self.unitless and self.is_newton:
            # A standard error changes by half the shift. The step's own error is its length times half the shift.
            is_safe = (shift <= PROMISE) & (point.distance * shift <= PROMISE / 2)
        else:
            longest = PROMISE if self.unitless else _RUNAWAY_SHIFT * self.size(point)
            is_safe = (point.distance <= NEGLIGIBLE_STEP) & (shift <= longest)
        is_rounding = (shift <= _ROUNDED_SHIFT * (self.size(point) + self.unitless)) | (
            point.dispersion < PERFECT * self.row_loss
        )
        return self.settled(point) & (is_safe | is_rounding)

    def is_plateau(self, point: Point) -> Any:
        """Return whether the likelihood has stopped rising. A short step gets a far finer test: it may yet converge."""
        if not np.any(point.gain < _SMALL_GAIN * self.row_loss):
            return False
        shift = self.shift(point)
        is_short = self.unitless & (_SHORT_SHIFTS[0] < shift) & (shift < _SHORT_SHIFTS[1])
        is_lost = point.smallest_pivot < _LOST_PIVOT  # Another step would lose the direction in rounding.
        return point.gain < self.row_loss * np.select(
            [is_lost, is_short], [_SMALL_GAIN, _NO_GAIN_IN_SHORT_STEP], _NO_GAIN
        )


@dataclass(frozen=True)
class Ascent:
    """An ascent is the result of a run of Newton steps: why it ended, its last two points and its iterations."""

    ending: Any  # an Ending, or an array with one for each track
    point: Point  # the last one accepted
    previous: Point | None = None
    iterations: Any = 1

    @cached_property
    def parameters(self) -> Array:
        """Return the estimate: the last point's parameters, plus its Newton step if the fit converged."""
        if not np.any(is_there := np.equal(self.ending, Ending.CONVERGED)):
            return self.point.parameters
        return self.point.parameters + np.where(is_there[..., None], self.point.step, 0)

    @property
    def coefficients(self) -> Array:
        return self.parameters[..., : self.point.coefficients.shape[-1]]

    @property
    def loss(self) -> Any:
        """Return the loss at the estimate, without any penalty. A perfect fit's is kept from rounding below zero."""
        point, loss = self.point, self.point.loss - self.point.penalty
        if not np.any(is_there := np.equal(self.ending, Ending.CONVERGED)):
            return loss
        fall = point.gain
        if isinstance(point.constraint, Penalty):
            step, (score, others) = point.direction[: len(point.coefficients)], point.system.reduced(point.score)
            fall = point.score[len(step) :] @ others + step @ (2 * score - point.system.matrix @ step)
        return np.where(is_there, np.maximum(loss - fall, np.where(loss > -1e-9, 0, -math.inf)), loss)[()]


def maximise(
    objective: Callable[[Array], Point],
    point: Point,
    reached: Test,
    is_plateau: Test = lambda point, _: False,
    iterations: int = 100,
    invalid_tries: float = math.inf,
    may_leap: bool = False,
    limit: Callable[[Point], Any] = lambda point: 1.0,
    accepted: Callable[[Point], Point] = lambda point: point,
) -> Ascent:
    """Take Newton steps from `point` until `reached` or `is_plateau` says stop, and return how and where they ended.

    `objective` gives the point at some parameters, which are NaN for the tracks that have ended. A step that raises the
    loss is shortened and tried again, and the tries that are discarded are not iterations. The search gives up after
    more than `invalid_tries` invalid points. `may_leap` allows a long step towards an infinite estimate. `limit` gives
    the share of a point's step to try. `accepted` is given each iteration's point, and may put it under another
    penalty.
    """
    ending, is_new = np.where(point.valid, Ending.GOING.value, Ending.STALLED.value), np.asarray(point.valid)
    count, tries, invalid = np.ones_like(ending), np.ones_like(ending), np.zeros_like(ending)
    previous, gains = None, [np.full(ending.shape, np.nan)] * 2
    while True:
        if is_new.any():
            ending[is_new & reached(point, previous)] = Ending.CONVERGED
            if (is_open := is_new & (ending == Ending.GOING) & (count > 1)).any():
                ending[is_open & is_plateau(point, previous)] = Ending.PLATEAU
            ending[(ending == Ending.GOING) & (count >= iterations)] = Ending.OUT_OF_ITERATIONS
        if not (going := ending == Ending.GOING).any():
            return Ascent(ending if ending.ndim else Ending(int(ending)), point, previous, count[()])
        if may_leap and (creeps := is_new & _creeps(gains[0], gains[1], point.gain)).any():
            tries[creeps & (point.smallest_pivot > _SAFE_PIVOT)] = 0
        trial = objective(point.along(np.where(going, _STEP_LENGTHS.take(tries, mode="clip") * limit(point), np.nan)))
        is_new = np.asarray(going & _improves(trial, point))
        tries, count, invalid = np.where(is_new, 1, tries + going), count + is_new, invalid + (going & ~trial.valid)
        ending[going & (tries == len(_STEP_LENGTHS))] = Ending.STALLED
        ending[going & (invalid > invalid_tries)] = Ending.BLOCKED
        if is_new.any():
            gains = [np.where(is_new, gains[1], gains[0]), np.where(is_new, point.gain, gains[1])]
            previous, point = point.merged(is_new, previous or point), accepted(trial.merged(is_new, point))


def _creeps(first: Array, second: Array, third: Array) -> Array:
    """Return whether three successive gains fall by a steady factor, as when an estimate heads for infinity."""
    with np.errstate(all="ignore"):
        rate = third / second
        return (
            (_CREEPING_RATES[0] < rate)
            & (rate < _CREEPING_RATES[1])
            & (np.abs(first * rate / second - 1) < _RATE_TOLERANCE)
        )


def _improves(trial: Point, point: Point) -> Any:
    """Return whether `trial` has a lower loss than `point`, or a much smaller score if rounding may hide the fall."""
    with np.errstate(invalid="ignore"):
        rise, size = np.where(trial.valid, trial.loss - point.loss, np.inf), np.abs(point.loss)
        fell = trial.valid & (rise <= _ROUNDED_RISE * size)
    if not (is_unclear := trial.valid & ~fell & (rise <= _REAL_RISE * size + _PERFECT_FIT_NOISE)).any():
        return fell
    return fell | (is_unclear & (replace(trial, system=point.system).gain < point.gain / _CLEAR_FALL))
