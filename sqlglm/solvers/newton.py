"""The one loop of Newton steps, and the one rule for when it has arrived.

The loop runs one track, or many at once: groups, folds or restrictions. With many, every array and every figure of a
point has a first axis that runs over them.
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

# Lengths tried along a Newton step. The first is a leap towards an infinite estimate, which is tried only where the
# gains creep. Then they halve, and later fall faster, since each try is a pass over the rows.
_LENGTHS = np.array([8.0, 1.0, 0.5, 0.25, 0.1, 0.03, 0.01, *(10.0**-k for k in range(3, 16, 2))])
PROMISE = 1e-4  # how near the maximum the estimates are, in standard errors; and the errors, as a share of themselves
NEGLIGIBLE_STEP = PROMISE / 5  # standard errors: the last step, where nothing bounds how it changes the weights
PERFECT = 1e-26  # of a row's loss: a dispersion this small lies in the last three digits of a double
SOLVED = 1e9  # standard errors times the smallest pivot, up to which a solve keeps the promise
_ROUNDING = 1e-14  # of a double, with room for that of a long sum
_SETTLED = 1e-8  # of a row's loss: a score under this moves no other estimate
_ROUNDED_RISE, _REAL_RISE = 1e-13, 1e-4  # of the loss: a rise under the first is rounding, and over the second is real
_CREEPING = 0.3, 0.55  # on the way to infinity each gain is about 1/e of the last
_STEADY = 0.1  # two ratios of gains within this share of each other are one rate
_SMALL_GAIN = 1e-3  # of the loss: subtracting it cancels no digit that matters
_LOST_PIVOT, _SAFE_PIVOT = 1e-12, 1e-8  # under the first a step is rounding; over the second it may be stretched
_SHORT_STEP = PROMISE, 1e-2  # shifts between these are of an estimate that may yet converge
_RUNNING = 1e-2  # of the linear predictors: a step that gains nothing and still moves them so far heads for infinity
_NO_GAIN, _NO_GAIN_IN_SHORT_STEP = 1e-13, 1e-24  # of a row's loss. The second is the square of a score's rounding.
_PERFECT_FIT_NOISE = 1e-7  # rounding in a loss that is itself near zero
_SCORE_FALL = 4  # a gain this many times smaller is a score half the size


@dataclass(frozen=True)
class Point:
    """The sums at one set of parameters: the coefficients, and then any that the system eliminates."""

    parameters: Array
    loss: Any  # the deviance, or -2 log-likelihood, with any penalty. It is infinite where a mean is invalid.
    score: Array
    system: System  # minus the Hessian, or its expectation
    dispersion: Any = 1.0
    # The information that standard errors use, where it is not `system`; or a pass that takes it, when it is wanted.
    expected: System | Callable[[], System] | None = None
    constraint: Penalty | Plane | None = None
    to_step: Callable[[Array, Array], Array] | None = None  # turns a direction into a step, where the two differ

    @property
    def information(self) -> System:
        return self.expected() if callable(self.expected) else self.expected or self.system

    @property
    def coefficients(self) -> Array:
        return self.parameters[..., : self.system.matrix.shape[-1]]

    @cached_property
    def valid(self) -> Any:
        return np.isfinite(self.loss) & np.isfinite(self.score).all(axis=-1) & self.system.is_finite

    @property
    def penalty(self) -> float:
        """The part of the loss that is not the likelihood's."""
        return 2 * self.constraint.of(self.coefficients) if self.constraint else 0.0

    def under(self, constraint: Penalty | Plane | None) -> Point:
        if constraint is self.constraint or not self.valid:
            return self
        added = 2 * constraint.of(self.coefficients) if constraint else 0.0
        return replace(self, loss=self.loss - self.penalty + added, constraint=constraint)

    @cached_property
    def _solution(self) -> tuple[Array, Any]:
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
        """Where this share of the step leads. Part of a bent step may raise the loss, so it is bent anew."""
        if self.to_step and length < 1:
            return self.parameters + self.to_step(self.parameters, length * self.direction)
        return self.parameters + np.asarray(length)[..., None] * self.step

    @cached_property
    def gain(self) -> Any:
        """The fall in loss that the step promises: s' H^-1 s."""
        return np.maximum(self._solution[1], 0.0)

    @property
    def distance(self) -> Any:
        """The length of the step in standard errors, which bounds that of each coefficient."""
        return np.sqrt(self.gain) / np.sqrt(np.maximum(self.dispersion, 1e-300))

    @property
    def smallest_pivot(self) -> Any:
        """Under a penalty, collinear columns are no fault."""
        return 1.0 if isinstance(self.constraint, Penalty) else self.system.smallest_pivot

    def merged(self, chosen: Any, other: Point) -> Point:
        """This point on the tracks chosen, and the other on the rest."""
        if chosen.all() or not chosen.any():
            return self if chosen.any() else other
        vectors = (
            np.where(chosen[:, None], getattr(self, name), getattr(other, name)) for name in ("parameters", "score")
        )
        loss, dispersion = np.where(chosen, self.loss, other.loss), np.where(chosen, self.dispersion, other.dispersion)
        return Point(next(vectors), loss, next(vectors), self.system.merged(chosen, other.system), dispersion)


def invalid_point(parameters: Array) -> Point:
    return Point(parameters, np.full(parameters.shape[:-1], math.inf)[()], parameters, System(np.zeros((0, 0))))


class Ending(enum.IntEnum):
    GOING = enum.auto()
    CONVERGED = enum.auto()
    PLATEAU = enum.auto()  # the likelihood has stopped rising, though the parameters have not stopped moving
    STALLED = enum.auto()  # no step along the Newton direction helps
    BLOCKED = enum.auto()  # the steps keep running into invalid means
    APPROXIMATE = enum.auto()  # a method that does not seek the maximum has finished
    OUT_OF_ITERATIONS = enum.auto()


Test = Callable[[Point, Point | None], Any]  # of a point, given the one before it


def gains_under(amount: float) -> Test:
    """A rule for a rough fit: the next step promises a smaller fall in the loss than this."""
    return lambda point, _: point.gain < amount


@dataclass(frozen=True)
class Tolerance:
    """When one more Newton step, taken without another pass, keeps the accuracy promise.

    That promise is estimates within 1e-4 standard errors, and standard errors within 1e-4 of their size.
    """

    shift: Callable[[Point], Any]  # about the share by which its step changes the weights of the most affected rows
    size: Callable[[Point], Any]  # of its largest linear predictor
    unitless: bool  # whether those are pure numbers
    quadratic: bool  # whether the loss is exactly quadratic
    is_newton: bool  # whether the system is the Hessian. Fisher's last step leaves a share of itself.
    row_loss: Any  # the size of a typical row's loss
    infinite: tuple[int, ...] = ()  # coefficients known to have no finite estimate, which `shift` leaves out

    def settled(self, point: Point) -> Any:
        """Whether the infinite coefficients have gone far enough not to matter to the others."""
        return not self.infinite or np.abs(point.score[list(self.infinite)]).sum() < _SETTLED * self.row_loss

    def reached(self, point: Point, _: Point | None = None) -> Any:
        shift = self.shift(point)
        if self.quadratic:  # the step is exact, unless the loss after it or the solution loses too many digits
            is_safe = (point.gain <= _SMALL_GAIN * point.loss) & (point.distance <= SOLVED * point.smallest_pivot)
        elif self.unitless and self.is_newton:
            # A standard error changes by half the shift. The step's own error is its length times half the shift.
            is_safe = (shift <= PROMISE) & (point.distance * shift <= PROMISE / 2)
        else:
            longest = PROMISE if self.unitless else _RUNNING * self.size(point)
            is_safe = (point.distance <= NEGLIGIBLE_STEP) & (shift <= longest)
        is_rounding = (shift <= _ROUNDING * (self.size(point) + self.unitless)) | (
            point.dispersion < PERFECT * self.row_loss
        )
        return self.settled(point) & (is_safe | is_rounding)

    def is_plateau(self, point: Point) -> Any:
        """Whether the likelihood has stopped rising. Short steps get a far finer test: they may yet converge."""
        if not np.any(point.gain < _SMALL_GAIN * self.row_loss):
            return False
        shift = self.shift(point)
        is_short = self.unitless & (_SHORT_STEP[0] < shift) & (shift < _SHORT_STEP[1])
        is_lost = point.smallest_pivot < _LOST_PIVOT  # another step would lose the direction in rounding
        return point.gain < self.row_loss * np.select(
            [is_lost, is_short], [_SMALL_GAIN, _NO_GAIN_IN_SHORT_STEP], _NO_GAIN
        )


@dataclass(frozen=True)
class Ascent:
    ending: Any  # an Ending, or an array of them
    point: Point  # the last one accepted
    previous: Point | None = None
    iterations: Any = 1

    @cached_property
    def parameters(self) -> Array:
        """The estimate, which is one step beyond the last point if that converged."""
        if not np.any(is_there := np.equal(self.ending, Ending.CONVERGED)):
            return self.point.parameters
        return self.point.parameters + np.where(is_there[..., None], self.point.step, 0)

    @property
    def coefficients(self) -> Array:
        return self.parameters[..., : self.point.coefficients.shape[-1]]

    @property
    def loss(self) -> Any:
        """At the estimate, without any penalty. A perfect fit's is not allowed to round to under zero."""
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
    """Newton steps from a point, until `reached` or `is_plateau` says stop. No step that raises the loss is taken.

    `limit` is the share of a step to try. `accepted` is given each iteration's point, and may put it under another
    penalty; the tries that are discarded are not iterations. The objective is given NaN for the tracks that have ended.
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
        trial = objective(point.along(np.where(going, _LENGTHS.take(tries, mode="clip") * limit(point), np.nan)))
        is_new = np.asarray(going & _improves(trial, point))
        tries, count, invalid = np.where(is_new, 1, tries + going), count + is_new, invalid + (going & ~trial.valid)
        ending[going & (tries == len(_LENGTHS))] = Ending.STALLED
        ending[going & (invalid > invalid_tries)] = Ending.BLOCKED
        if is_new.any():
            gains = [np.where(is_new, gains[1], gains[0]), np.where(is_new, point.gain, gains[1])]
            previous, point = point.merged(is_new, previous or point), accepted(trial.merged(is_new, point))


def _creeps(first: Array, second: Array, third: Array) -> Array:
    """Whether three gains fall by a steady factor, as they do while an estimate heads for infinity."""
    with np.errstate(all="ignore"):
        rate = third / second
        return (_CREEPING[0] < rate) & (rate < _CREEPING[1]) & (np.abs(first * rate / second - 1) < _STEADY)


def _improves(trial: Point, point: Point) -> Any:
    """Whether the loss fell. Where rounding could hide the fall, a much smaller score shows it."""
    with np.errstate(invalid="ignore"):
        rise, size = np.where(trial.valid, trial.loss - point.loss, np.inf), np.abs(point.loss)
        fell = trial.valid & (rise <= _ROUNDED_RISE * size)
    if not (is_unclear := trial.valid & ~fell & (rise <= _REAL_RISE * size + _PERFECT_FIT_NOISE)).any():
        return fell
    return fell | (is_unclear & (replace(trial, system=point.system).gain < point.gain / _SCORE_FALL))
