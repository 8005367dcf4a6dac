"""The maximum likelihood estimate, in as few passes over a large table as the pilot allows.

`maximum_likelihood` is the whole fit. It finds a start, takes steps that the pilot guides, and leaves to plain Newton
passes whatever those do not finish.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sqlglm.algebra import Array, indicator
from sqlglm.errors import SqlglmError
from sqlglm.estimators.fitter.iteration import Fit, Newton
from sqlglm.estimators.glm.likelihood import Evaluation, Problem
from sqlglm.estimators.glm.setup import Setup
from sqlglm.estimators.glm.start import solved
from sqlglm.families.exponential import Binomial, ExponentialFamily
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import independent
from sqlglm.solvers.newton import Ascent, Ending, Point, maximise

MISLED = 30  # times the distance that a pilot of its size should leave. Beyond that, it has missed something.
_WITHIN_NOISE = 1.0  # of the pilot's own standard errors: coming nearer to its maximum gains nothing
_UNSEEN = 1e-10  # the pivot under which the pilot tells nothing of a column
_PILOT_ITERATIONS, _PILOT_INVALID_TRIES = 30, 10  # a pilot that needs more has no ordinary maximum
_PILOT_NEAR, _PILOT_SHIFT = 10, 0.5  # from this many times its noise, and this shift, one step lands within the noise
_EDGE = 1e-14  # how near to 0 or 1 the mean of a separated level is put: too near to move any other estimate
_SECOND_ORDER_SHARE = 1 / 4  # of a step's gain. If the pilot predicts that more is left, the step is too long to guide.
_PROGRESS_SHARE = 1 / 25  # of the gain before. A guided step that leaves more is no better than a plain one.
_LEAST_PILOT_ERROR = 0.003  # a pilot whose variances are closer than this to the truth has only been lucky
_EXTRAPOLATION_ERROR = 1.5e-4  # a standard error moves by half of this, which is within the promise of 1e-4


class ScorePasses(Protocol):
    """Passes that near the maximum more cheaply than Newton's do. RASMR's are in representatives/corrected.py."""

    def approach(self, newton: Newton, pilot: Problem, start: Array, expected: float) -> Evaluation | None:
        """The exact sums near the maximum, from a start that should be `expected` standard errors away from it."""

    def exact_pass(self, problem: Problem, coefficients: Array) -> Evaluation | None:
        """One such pass that sums the information too; None where that is not worth while."""


@dataclass(frozen=True)
class Start:
    point: Point
    guide: Problem | None  # the pilot, where it can be trusted


def maximum_likelihood(
    setup: Setup, iterations: int | None = None, guess: Array | None = None, score_passes: ScorePasses | None = None
) -> Fit:
    newton = Newton(setup.problem, iterations)
    if setup.pilot is None and setup.first.sums and (point := solved(setup.problem, setup.first.sums)):
        kind = "newton" if score_passes is None else "rasmr"
        return newton.finished(Ascent(Ending.CONVERGED, newton.note(kind, point)))
    start = (
        _start_from_guess(setup, newton, guess)
        or _start_from_pilot(setup, newton, score_passes)
        or _start_from_responses(setup, newton, score_passes)
    )
    ascent = _guided_steps(newton, start)
    return newton.finished(ascent) if ascent.ending is Ending.CONVERGED else newton.maximise(ascent.point)


def _start_from_guess(setup: Setup, newton: Newton, guess: Array | None) -> Start | None:
    """The user's start, unless it is invalid or far worse than a constant mean."""
    if guess is None:
        return None
    point, constant_loss = newton.evaluate(guess), setup.shared.constant_loss
    return Start(point, setup.pilot) if point.valid and point.loss <= constant_loss + abs(constant_loss) else None


def _start_from_pilot(setup: Setup, newton: Newton, score_passes: ScorePasses | None) -> Start | None:
    """The pilot's estimate, improved by any score passes. None where there is no pilot, or it has misled us."""
    pilot = setup.pilot
    if pilot is None:
        return None
    seen = independent(setup.first.gram, _UNSEEN)  # the sample may miss a rare interaction
    noise = math.sqrt(setup.data.profile.size / (pilot.rows.size or 1))  # of one estimate, in standard errors
    estimate = _pilot_estimate(setup, pilot, seen, noise * math.sqrt(seen.sum()))
    if estimate is None:
        return None
    estimate, infinite = _push_separated(setup, pilot, estimate)
    newton.problem = replace(newton.problem, infinite=infinite)
    expected = noise * math.sqrt(len(seen))
    if score_passes is not None and seen.all():
        point = score_passes.approach(newton, pilot, estimate, expected)
    else:
        point = newton.evaluate(estimate)
    if point is None or not point.valid or point.distance > MISLED * expected:
        return None
    return Start(point, pilot if seen.all() else None)


def _start_from_responses(setup: Setup, newton: Newton, score_passes: ScorePasses | None) -> Start:
    """R's own start, on all the rows."""
    newton.problem = setup.problem
    if score_passes is not None:
        newton.final_pass = functools.partial(score_passes.exact_pass, setup.problem)
    return Start(setup.first_step().valid_start(newton.evaluate, setup.problem.family), None)


def _pilot_estimate(setup: Setup, pilot: Problem, seen: Array, noise: float) -> Array | None:
    """The pilot's maximum, roughly. Stopping early leaves a level with no events at a sensible start."""
    pilot = replace(pilot, design=pilot.design.keeping(seen))
    objective = functools.partial(pilot.evaluate, inference=False)

    def near(point: Point) -> bool:
        short = point.distance < _PILOT_NEAR * noise and pilot.shift(point.step) < _PILOT_SHIFT
        return (pilot.tolerance.unitless and short) or point.distance < _WITHIN_NOISE

    try:
        start = setup.first.keeping(seen).valid_start(objective, pilot.family)
    except SqlglmError:  # the full data gives the verdict
        return None
    ascent = maximise(
        objective, start, near, iterations=_PILOT_ITERATIONS, invalid_tries=_PILOT_INVALID_TRIES, limit=pilot.limit
    )
    if ascent.ending is not Ending.CONVERGED or not ascent.point.factor.definite:
        return None
    estimate = np.zeros(len(seen))
    estimate[seen] = ascent.coefficients
    return estimate


def _push_separated(setup: Setup, pilot: Problem, estimate: Array) -> tuple[Array, tuple[int, ...]]:
    """Send the coefficient of a level with no events, or only events, far out at once.

    Newton's method would take thirty passes to get it there. Returns the positions of those coefficients too.
    """
    problem, family, design = setup.problem, setup.problem.family, setup.problem.design
    has_edge = isinstance(family, ExponentialFamily) and math.isfinite(family.means[0])
    levels = replace(design, blocks=tuple(b for b in design.blocks if len(b.factors) == 1 and not b.numerics))
    if not (has_edge and problem.tolerance.unitless and levels.blocks) or setup.basis.aliased.any():
        return estimate, ()
    edges = {0: _EDGE, 1: 1 - _EDGE} if isinstance(family, Binomial) else {0: _EDGE}
    is_level = np.isin(np.arange(design.size), [place for block in levels.blocks for place in block.columns])
    request = Request(vectors=[[indicator(~problem.y.equals(edge))] for edge in edges])

    def at_edges(rows: Rows) -> Array:
        """For each edge and column, whether it is a level whose every response is at that edge."""
        return (np.array(moments(rows, levels, request, "looking for separation").vectors)[:, 0] == 0) & is_level

    if not at_edges(pilot.rows).any():
        return estimate, ()
    separated = at_edges(problem.rows)
    pushes = [family.link.linear(mean) - family.link.linear(0.5) for mean in edges.values()]
    return estimate + np.array(pushes) @ separated, tuple(np.flatnonzero(separated.any(axis=0)).tolist())


def _guided_steps(newton: Newton, start: Start) -> Ascent:
    """Newton steps, with the pilot supplying what each leaves out: how the curvature changes along it.

    The outcome is STALLED where the pilot is of no further help.
    """
    problem, point, pilot = newton.problem, start.point, start.guide
    while pilot is not None and isinstance(point, Evaluation):
        if problem.tolerance.reached(point):
            return Ascent(Ending.CONVERGED, point)
        before, after = pilot.evaluate(point.coefficients), pilot.evaluate(point.coefficients + point.step)
        moved = _one_step_on(point, before, after)
        if not (moved.valid and before.valid and moved.factor.definite):
            break
        if not moved.gain < _SECOND_ORDER_SHARE * point.gain:
            break
        ratios = np.delete(before.factor.variances() / point.factor.variances(), problem.infinite)
        pilot_error = float(np.abs(ratios - 1).max(initial=_LEAST_PILOT_ERROR))
        if can_extrapolate(problem, point, pilot_error) and problem.tolerance.settled(moved):
            return Ascent(Ending.CONVERGED, moved)
        if newton.iterations_left < 1:
            break
        trial = newton.evaluate(moved.coefficients + moved.step)
        if not (trial.valid and trial.gain < _PROGRESS_SHARE * point.gain):
            return Ascent(Ending.STALLED, trial if trial.valid and trial.loss <= point.loss else point)
        point = trial
    return Ascent(Ending.STALLED, point)


def _one_step_on(full: Evaluation, before: Evaluation, after: Evaluation) -> Evaluation:
    """The sums after a Newton step: exact up to second order, and the pilot's estimate of the rest."""
    step = full.step
    with np.errstate(all="ignore"):
        return Evaluation(
            coefficients=after.coefficients,
            loss=full.loss - full.gain + after.loss - before.loss + step @ (2 * before.score - before.curvature @ step),
            score=after.score - before.score + before.curvature @ step,
            curvature=full.curvature + after.curvature - before.curvature,
            dispersion=full.dispersion,  # it only scales distances here, and is summed again at the estimate
            information=full.information + after.information - before.information,
        )


def can_extrapolate(problem: Problem, point: Point, pilot_error: float) -> bool:
    """Whether `_one_step_on` keeps the accuracy promise: it leaves a plain step's errors, times the pilot's own."""
    shift = problem.tolerance.shift(point.step)
    error = max(pilot_error, shift) * shift * max(point.distance, 1)
    return problem.tolerance.unitless and error <= _EXTRAPOLATION_ERROR
