"""Newton passes over a likelihood's rows, with a record of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood, Step
from sqlglm.solvers.newton import PROMISE, Ascent, Ending, Point, gains_under, maximise

MAX_ITERATIONS = 100
_NEARLY_THERE = 0.3  # standard errors. After a step of under this, the next pass is most often the last.
_INVALID_TRIES = 6  # steps into invalid means, after which the maximum is sought from the inside
_BARRIERS = np.logspace(-2, -10, 9)  # pseudo-counts: the last moves no estimate by more than the promise allows
_STEPS_BEYOND = 1_000  # last steps, which still make only a fiftieth of a standard error
_BARRIER_GAIN = 0.01  # of a barrier's own effect on the loss: near enough to go on to the next


class Newton:
    def __init__(self, likelihood: Likelihood, iterations: int | None = None) -> None:
        self.likelihood, self.iterations = likelihood, iterations or MAX_ITERATIONS
        self.history: list[Step] = []
        self.final_pass: Callable[[Array], Point | None] | None = None  # serves for a pass that looks like the last

    @property
    def iterations_left(self) -> int:
        return self.iterations - len(self.history)

    def evaluate(self, parameters: Array) -> Point:
        return self.note("newton", self._pass(parameters))

    def _pass(self, parameters: Array) -> Point:
        close = self.history and PROMISE < (self.history[-1].distance or 0) < _NEARLY_THERE
        point = self.final_pass(parameters) if self.final_pass and close else None
        return point or self.likelihood.evaluate(parameters)

    def note(self, kind: str, point: Point) -> Point:
        """Add the point to the history, which only a single track has."""
        if point.parameters.ndim == 1 and point.valid:
            self.history.append(Step(kind, point.coefficients.copy(), point.loss - point.penalty, point.distance))
        return point

    def finished(self, ascent: Ascent) -> Fit:
        return Fit(self.likelihood, ascent, self.history, ())

    def maximise(self, start: Point) -> Fit:
        """The fit by Newton passes. If they keep giving invalid means, it goes on by `_follow_barrier`."""
        likelihood, tolerance = self.likelihood, self.likelihood.tolerance

        def steps(start: Point, **rules: Any) -> Ascent:
            left, note = max(self.iterations_left + 1, 1), functools.partial(self.note, "newton")
            rules |= {"iterations": left, "limit": likelihood.limit, "accepted": note}
            return maximise(self._pass, start, tolerance.reached, **rules)

        ascent = steps(
            start,
            is_plateau=lambda point, _: tolerance.is_plateau(point) | (likelihood.further_limit(point) is not None),
            invalid_tries=_INVALID_TRIES if likelihood.softened(1) else math.inf,
            may_leap=tolerance.unitless,
        )
        if ascent.ending is Ending.BLOCKED:
            inside = self.evaluate(_follow_barrier(likelihood, ascent.point.parameters))
            ascent = steps(inside, invalid_tries=0)
            ascent = ascent if ascent.ending is Ending.CONVERGED else Ascent(Ending.BLOCKED, inside)
        if likelihood.softened(1) and not tolerance.is_newton:
            ascent = _unless_on_boundary(likelihood, ascent)
        return self.finished(ascent)


def _unless_on_boundary(likelihood: Likelihood, ascent: Ascent) -> Ascent:
    """Fisher's weights grow without limit towards a boundary, so the steps also shrink on the way to one."""
    is_there = np.equal(ascent.ending, Ending.CONVERGED)
    if not is_there.any():
        return ascent
    beyond = likelihood.evaluate(ascent.point.along(np.where(is_there, _STEPS_BEYOND, np.nan)), inference=False)
    ending = np.where(is_there & ~beyond.valid, Ending.BLOCKED, ascent.ending)
    return replace(ascent, ending=ending if ending.ndim else Ending(int(ending)))


def _follow_barrier(likelihood: Likelihood, parameters: Array) -> Array:
    """The maximum over valid means, on the boundary or not, by an interior-point path.

    A small pseudo-count on every row is a logarithmic barrier. It is shrunk until it no longer matters.
    """
    for amount in _BARRIERS:
        objective = functools.partial((likelihood.softened(amount) or likelihood).evaluate, inference=False)
        enough = gains_under(_BARRIER_GAIN * amount * likelihood.row_loss)
        parameters = maximise(objective, objective(parameters), enough).point.parameters
    return parameters
