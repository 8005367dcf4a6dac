"""Newton's method with step halving, and the rule for when it has arrived."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import System

# Lengths tried along a Newton step: halving at first, then faster, since each try is a pass over the rows.
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, *(10.0**-k for k in range(3, 16, 2)))
LEAP = 8.0  # steps taken at once towards an infinite estimate
PROMISE = 1e-4  # how near the maximum the estimates are, in standard errors; and the errors, as a share of themselves
NEGLIGIBLE_STEP = PROMISE / 5  # standard errors: the last step, where nothing bounds how it changes the weights
_ROUNDING = 1e-14  # of a double, with room for that of a long sum
_SETTLED = 1e-8  # of a row's loss: a score under this moves no other estimate
_ROUNDED_RISE = 1e-13  # of the loss: a rise under this is rounding
_REAL_RISE = 1e-4  # of the loss: a rise over this is real
CREEPING = 0.3, 0.55  # on the way to infinity each gain is about 1/e of the last
_STEADY = 0.1  # two ratios of gains within this share of each other are one rate
_SMALL_GAIN = 1e-3  # of the loss: subtracting it cancels no digit that matters
SOLVED = 1e9  # standard errors times the smallest pivot, up to which a solve keeps the promise
_LOST_PIVOT, _SAFE_PIVOT = 1e-12, 1e-8  # under the first a step is rounding; over the second it may be stretched
_SHORT_STEP = PROMISE, 1e-2  # shifts between these are of an estimate that may yet converge
_NO_GAIN_IN_SHORT_STEP = 1e-24  # of a row's loss: the square of what rounding leaves in a score
_PERFECT_FIT_NOISE = 1e-7  # rounding in a loss that is itself near zero
_SCORE_FALL = 4  # a gain this many times smaller is a score half the size


@dataclass(frozen=True)
class Point:
    """The sums at one set of coefficients. The loss is infinite where they give an invalid mean."""

    coefficients: Array
    loss: float  # the deviance, or -2 log-likelihood
    score: Array
    curvature: Array
    dispersion: float = 1.0

    @cached_property
    def valid(self) -> bool:
        return bool(math.isfinite(self.loss) and np.isfinite(self.score).all() and np.isfinite(self.curvature).all())

    @cached_property
    def factor(self) -> System:
        return System(self.curvature)

    @cached_property
    def step(self) -> Array:
        return self.factor.solve(self.score)

    def along(self, length: float) -> Array:
        """Where this share of the step leads."""
        return self.coefficients + length * self.step

    @cached_property
    def gain(self) -> float:
        """The fall in loss that the step promises: s' H^-1 s."""
        return max(float(self.score @ self.step), 0.0)

    @property
    def distance(self) -> float:
        """The length of the step in standard errors, which bounds that of each coefficient."""
        return math.sqrt(self.gain / max(self.dispersion, 1e-300))


class Ending(enum.Enum):
    CONVERGED = "converged"
    PLATEAU = "plateau"  # the likelihood has stopped rising, though the coefficients have not stopped moving
    STALLED = "stalled"  # no step along the Newton direction helps
    BLOCKED = "blocked"  # the steps keep running into invalid means
    APPROXIMATE = "approximate"  # a method that does not seek the maximum has finished
    OUT_OF_ITERATIONS = "out of iterations"


def gains_under(amount: float) -> Callable[[Point], bool]:
    """A rule for stopping: the next step promises a smaller fall in the loss than this."""
    return lambda point: point.gain < amount


def bare_point(coefficients: Array, loss: float) -> Point:
    """A point with a zero score and a unit curvature, to record an estimate whose own sums do not apply."""
    return Point(coefficients, loss, np.zeros(len(coefficients)), np.eye(len(coefficients)))


def last_step_is_safe(point: Point, shift: float) -> bool:
    """Whether the step keeps the accuracy promise with no further pass.

    A row's weight changes by about the shift, and a standard error by half that. The step's own error is its length
    times half the shift.
    """
    return shift <= PROMISE and point.distance * shift <= PROMISE / 2


@dataclass(frozen=True)
class Tolerance:
    """When one more Newton step, taken without another pass, keeps the accuracy promise.

    That promise is estimates within 1e-4 standard errors, and standard errors within 1e-4 of their size.
    """

    shift: Callable[[Array], float]  # about the share by which a step changes the weights of the most affected rows
    unitless: bool  # whether that shift is a pure number
    quadratic: bool  # whether the loss is exactly quadratic
    row_loss: float  # the size of a typical row's loss
    infinite: tuple[int, ...] = ()  # coefficients known to have no finite estimate, which `shift` leaves out

    def settled(self, point: Point) -> bool:
        """Whether the infinite coefficients have gone far enough not to matter to the others."""
        return bool(np.abs(point.score[list(self.infinite)]).sum() < _SETTLED * self.row_loss)

    def reached(self, point: Point) -> bool:
        if not self.settled(point):
            return False
        shift = self.shift(point.step)
        if shift <= _ROUNDING * (self.shift(point.coefficients) + (1 if self.unitless else 0)):  # as in a perfect fit
            return True
        if self.quadratic:  # the step is exact, unless the loss after it or the solution loses too many digits
            return point.gain <= _SMALL_GAIN * point.loss and point.distance <= SOLVED * point.factor.smallest_pivot
        if self.unitless:
            return last_step_is_safe(point, shift)
        return point.distance <= NEGLIGIBLE_STEP

    def flat(self, point: Point) -> bool:
        """Whether the likelihood has stopped rising. Short steps get a far finer test: they may yet converge."""
        if point.factor.smallest_pivot < _LOST_PIVOT:  # another step would lose the direction in rounding
            return point.gain < _SMALL_GAIN * self.row_loss
        striding = not self.unitless or not _SHORT_STEP[0] < self.shift(point.step) < _SHORT_STEP[1]
        return point.gain < self.row_loss * (_ROUNDING if striding else _NO_GAIN_IN_SHORT_STEP)


@dataclass(frozen=True)
class Ascent:
    ending: Ending
    point: Point  # the last one evaluated
    previous: Point | None = None
    iterations: int = 1

    @property
    def coefficients(self) -> Array:
        return self.point.coefficients + (self.point.step if self.ending is Ending.CONVERGED else 0)

    @property
    def loss(self) -> float:
        if self.ending is not Ending.CONVERGED:
            return self.point.loss
        return max(self.point.loss - self.point.gain, 0 if self.point.loss > -1e-9 else -math.inf)  # a perfect fit


Objective = Callable[[Array], Point]


def maximise(
    objective: Objective,
    point: Point,
    reached: Callable[[Point], bool],
    flat: Callable[[Point], bool] = lambda point: False,
    iterations: int = 100,
    invalid_tries: float = math.inf,
    may_leap: bool = False,
    limit: Callable[[Point], float] = lambda point: 1.0,
    accepted: Callable[[Point], object] = lambda point: None,
) -> Ascent:
    """Newton steps from a valid point until `reached` or `flat` says stop. `limit` is the share of a step to try.

    `accepted` is told of each iteration's point. The tries that a step's halving discards are not iterations.
    """
    previous = None
    gains: list[float] = []
    for iteration in range(1, iterations + 1):
        if reached(point):
            return Ascent(Ending.CONVERGED, point, previous, iteration)
        if previous is not None and flat(point):
            return Ascent(Ending.PLATEAU, point, previous, iteration)
        if iteration == iterations:
            break
        gains = [*gains[-2:], point.gain]
        leap = may_leap and _creeping(gains) and point.factor.smallest_pivot > _SAFE_PIVOT
        for length in (LEAP, *_STEP_LENGTHS) if leap else _STEP_LENGTHS:
            trial = objective(point.along(length * limit(point)))
            if trial.valid and _improves(trial, point):
                break
            invalid_tries -= 0 if trial.valid else 1
            if invalid_tries < 0:
                return Ascent(Ending.BLOCKED, point, previous, iteration)
        else:
            return Ascent(Ending.STALLED, point, previous, iteration)
        previous, point = point, trial
        accepted(point)
    return Ascent(Ending.OUT_OF_ITERATIONS, point, previous, iterations)


def _creeping(gains: list[float]) -> bool:
    """Whether the gains fall by a steady factor, as they do while an estimate heads for infinity."""
    if len(gains) < 3 or not CREEPING[0] * gains[1] < gains[2] < CREEPING[1] * gains[1]:
        return False
    return abs(gains[0] * gains[2] - gains[1] ** 2) < _STEADY * gains[1] ** 2


def _improves(trial: Point, point: Point) -> bool:
    """Whether the loss fell. Where rounding could hide the fall, a much smaller score shows it."""
    rise = trial.loss - point.loss
    if rise <= _ROUNDED_RISE * abs(point.loss):
        return True
    if rise > _REAL_RISE * abs(point.loss) + _PERFECT_FIT_NOISE:
        return False
    return float(trial.score @ point.factor.solve(trial.score)) < point.gain / _SCORE_FALL
