"""This module maximises a likelihood by Newton passes over its rows, and keeps the history of the iterations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood, Step
from sqlglm.solvers.constraints import Penalty
from sqlglm.solvers.newton import PROMISE, Ascent, Ending, Point, gains_under, maximise

MAX_ITERATIONS = 100
_NEAR_DISTANCE = 0.3  # After a step of under so many standard errors, the next pass is most often the last.
_INVALID_TRIES = 6  # After so many steps into invalid means, the maximum is sought from the inside, with a barrier.
_BARRIERS = np.logspace(-2, -10, 9)  # The last of these pseudo-counts moves no estimate beyond the promised accuracy.
_STEPS_BEYOND = 1_000  # This many times a converged fit's last step is still only a fiftieth of a standard error.
_BARRIER_GAIN = 0.01  # Once the gain is under this share of a barrier's own effect on the loss, the next begins.


@dataclass(frozen=True)
class Start:
    """The point from which Newton's method goes on, with the iterations that led to it.

    A way of starting, such as RASMR's passes, takes one of these and returns another.
    """

    likelihood: Likelihood
    iterations: int | None = None  # the most that the whole fit may take
    point: Point | None = None  # None before the first pass, or where a way of starting has failed
    history: tuple[Step, ...] = ()
    is_maximum: bool = False  # whether the point is so near the maximum that no further pass is needed

    @property
    def iterations_left(self) -> int:
        return (self.iterations or MAX_ITERATIONS) - len(self.history)

    def at(self, point: Point | None, method: str = "newton") -> Start:
        """Return the start moved to this point, which joins the history if it is valid and of one fit, not many."""
        if point is None or point.parameters.ndim > 1 or not point.valid:
            return replace(self, point=point)
        step = Step(method, point.coefficients.copy(), point.loss - point.penalty, point.distance)
        return replace(self, point=point, history=(*self.history, step))

    def after_pass(self, parameters: Array) -> Start:
        """Return the start moved to these parameters, by one pass over the rows."""
        return self.at(self.likelihood.evaluate(parameters))


def newton_fit(
    start: Start,
    last_pass: Callable[[Array], Point | None] | None = None,
    reweigh: Callable[[Point], Penalty] | None = None,
) -> Fit:
    """Return the fit by Newton's passes from a start. If they keep giving invalid means, a barrier keeps them valid.

    `last_pass` is tried in place of a pass that is likely to be the last. `reweigh` gives each iteration's penalty.
    """
    assert start.point is not None
    if start.is_maximum:
        return Fit(start.likelihood, Ascent(Ending.CONVERGED, start.point), start.history, ())
    latest = start

    def take_pass(parameters: Array) -> Point:
        is_close = latest.history and PROMISE < (latest.history[-1].distance or 0) < _NEAR_DISTANCE
        return (last_pass(parameters) if last_pass and is_close else None) or latest.likelihood.evaluate(parameters)

    def accepted(point: Point) -> Point:
        nonlocal latest
        if reweigh and point.valid:
            latest = replace(latest, likelihood=replace(latest.likelihood, constraint=reweigh(point)))
            point = point.under(latest.likelihood.constraint)
        latest = latest.at(point)
        return point

    def steps(point: Point, **rules: Any) -> Ascent:
        rules |= {"iterations": max(latest.iterations_left + 1, 1), "limit": likelihood.limit, "accepted": accepted}
        return maximise(take_pass, point, tolerance.reached, **rules)

    likelihood, tolerance = start.likelihood, start.likelihood.tolerance
    ascent = steps(
        start.point,
        is_plateau=lambda point, _: tolerance.is_plateau(point) | (likelihood.further_limit(point) is not None),
        invalid_tries=_INVALID_TRIES if likelihood.softened(1) else math.inf,
        may_leap=tolerance.unitless,
    )
    if ascent.ending is Ending.BLOCKED:
        inside = accepted(take_pass(_follow_barrier(likelihood, ascent.point.parameters)))
        ascent = steps(inside, invalid_tries=0)
        ascent = ascent if ascent.ending is Ending.CONVERGED else Ascent(Ending.BLOCKED, inside)
    if likelihood.softened(1) and not tolerance.is_newton:
        ascent = _unless_on_boundary(likelihood, ascent)
    return Fit(latest.likelihood, ascent, latest.history, ())


def _unless_on_boundary(likelihood: Likelihood, ascent: Ascent) -> Ascent:
    """Return the ascent with its ending changed from converged to blocked if invalid means lie just beyond it.

    Fisher's weights grow without limit towards such a boundary, so the steps also shrink on the way to one.
    """
    is_there = np.equal(ascent.ending, Ending.CONVERGED)
    if not is_there.any():
        return ascent
    beyond = likelihood.evaluate(ascent.point.along(np.where(is_there, _STEPS_BEYOND, np.nan)), inference=False)
    ending = np.where(is_there & ~beyond.valid, Ending.BLOCKED, ascent.ending)
    return replace(ascent, ending=ending if ending.ndim else Ending(int(ending)))


def _follow_barrier(likelihood: Likelihood, parameters: Array) -> Array:
    """Return the parameters of the maximum over valid means, on the boundary or not, by an interior-point path.

    A small pseudo-count on every row is a logarithmic barrier. It is shrunk until it no longer matters.
    """
    for amount in _BARRIERS:
        objective = functools.partial((likelihood.softened(amount) or likelihood).evaluate, inference=False)
        enough = gains_under(_BARRIER_GAIN * amount * likelihood.row_loss)
        parameters = maximise(objective, objective(parameters), enough).point.parameters
    return parameters
