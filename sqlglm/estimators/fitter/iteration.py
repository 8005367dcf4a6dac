"""Newton passes over the full data, with a record of them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.glm.likelihood import Evaluation, Problem
from sqlglm.families.exponential import Binomial, ExponentialFamily
from sqlglm.solvers.newton import PROMISE, Ascent, Ending, Point, gains_under, maximise

AnyPoint = TypeVar("AnyPoint", bound=Point)
MAX_ITERATIONS = 100
_NEARLY_THERE = 0.3  # standard errors. After a step of under this, the next pass is most often the last.
_INVALID_TRIES = 6  # steps into invalid means, after which the maximum is sought from the inside
_BARRIERS = np.logspace(-2, -10, 9)  # pseudo-counts: the last moves no estimate by more than the promise allows
_BARRIER_GAIN = 0.01  # of a barrier's own effect on the loss: near enough to go on to the next


@dataclass(frozen=True)
class Step:
    """One line of a fit's history."""

    kind: str
    coefficients: Array
    loss: float | None
    distance: float | None


@dataclass(frozen=True)
class Fit:
    """What every way of fitting a GLM returns."""

    problem: Problem
    ascent: Ascent
    history: Sequence[Step]
    doubts: Sequence[str]  # reasons not to trust the estimate, beyond its outcome


class Newton:
    def __init__(self, problem: Problem, iterations: int | None = None) -> None:
        self.problem, self.iterations = problem, iterations or MAX_ITERATIONS
        self.history: list[Step] = []
        # Serves for a pass that looks like the last.
        self.final_pass: Callable[[Array], Evaluation | None] | None = None

    @property
    def iterations_left(self) -> int:
        return self.iterations - len(self.history)

    def evaluate(self, coefficients: Array) -> Evaluation:
        return self.note("newton", self._pass(coefficients))

    def _pass(self, coefficients: Array) -> Evaluation:
        close = self.history and PROMISE < (self.history[-1].distance or 0) < _NEARLY_THERE
        point = self.final_pass(coefficients) if self.final_pass and close else None
        return point or self.problem.evaluate(coefficients)

    def note(self, kind: str, point: AnyPoint) -> AnyPoint:
        if point.valid:
            self.history.append(Step(kind, point.coefficients, point.loss, point.distance))
        return point

    def finished(self, ascent: Ascent) -> Fit:
        return Fit(self.problem, ascent, self.history, ())

    def maximise(self, start: Point) -> Fit:
        """The fit by Newton passes. If they keep giving invalid means, it goes on by `_follow_barrier`."""
        problem, family, tolerance = self.problem, self.problem.family, self.problem.tolerance
        can_soften = isinstance(family, ExponentialFamily) and family.softened(problem.y, 1) is not None

        def steps(start: Point, **rules: Any) -> Ascent:
            left, note = max(self.iterations_left + 1, 1), functools.partial(self.note, "newton")
            return maximise(
                self._pass, start, tolerance.reached, iterations=left, limit=problem.limit, accepted=note, **rules
            )

        ascent = steps(
            start,
            flat=lambda point: tolerance.flat(point) or problem.alpha_vanishes(point) or problem.alpha_diverges(point),
            invalid_tries=_INVALID_TRIES if family.bounded and can_soften else math.inf,
            may_leap=tolerance.unitless,
        )
        if ascent.ending is Ending.BLOCKED:
            inside = self.evaluate(_follow_barrier(problem, ascent.point.coefficients))
            ascent = steps(inside, invalid_tries=0)
            ascent = ascent if ascent.ending is Ending.CONVERGED else Ascent(Ending.BLOCKED, inside)
        return self.finished(ascent)


def _follow_barrier(problem: Problem, coefficients: Array) -> Array:
    """The maximum over valid means, on the boundary or not, by an interior-point path.

    A small pseudo-count on every row is a logarithmic barrier. It is shrunk until it no longer matters.
    """
    family = problem.exponential
    loose = replace(family, binary=False) if isinstance(family, Binomial) else family
    for amount in _BARRIERS:
        softened = replace(problem, family=loose, y=family.softened(problem.y, amount) or problem.y)
        objective = functools.partial(softened.evaluate, inference=False)
        enough = gains_under(_BARRIER_GAIN * amount * problem.row_loss)
        ascent = maximise(objective, objective(coefficients), enough)
        coefficients = ascent.point.coefficients
    return coefficients
