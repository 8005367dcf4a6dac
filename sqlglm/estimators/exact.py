"""The maximum likelihood estimate: a pilot, RASMR passes, and Newton passes to finish."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.blocks import BlockSums, block_pass
from sqlglm.estimators.problem import Evaluation, Problem
from sqlglm.estimators.start import FirstStep
from sqlglm.families.exponential import Binomial, ExponentialFamily
from sqlglm.queries.moments import cost
from sqlglm.solvers.newton import Ascent, Outcome, Point, maximise
from sqlglm.solvers.representatives import corrected_fit

MAX_ITERATIONS = 100


@dataclass(frozen=True)
class Step:
    """One line of a fit's history."""

    kind: str
    coefficients: Array
    loss: float | None
    distance: float | None


@dataclass
class Search:
    """A climb to the maximum, with a record of its passes over the full data."""

    problem: Problem
    iterations: int = MAX_ITERATIONS
    history: list[Step] = field(default_factory=list)
    blocks: BlockSums | None = None

    def evaluate(self, coefficients: Array) -> Evaluation:
        point = self.problem.evaluate(coefficients)
        if point.valid:
            self.history.append(Step("newton", coefficients, point.loss, point.distance))
        return point

    def newton(self, start: Point) -> Ascent:
        """Newton passes. Where invalid means block the way, go round by the inside."""
        family, tolerance = self.problem.family, self.problem.tolerance
        bounded = any(map(math.isfinite, family.eta_range))
        can_soften = (
            bounded and isinstance(family, ExponentialFamily) and family.softened(self.problem.y, 1) is not None
        )
        left = max(self.iterations - len(self.history) + 1, 1)
        climb = functools.partial(maximise, self.evaluate, reached=tolerance.reached, iterations=left)
        ascent = climb(start, flat=tolerance.flat, invalid_tries=6 if can_soften else math.inf)
        if ascent.outcome is not Outcome.BLOCKED:
            return ascent
        inside = self.evaluate(_follow_barrier(self.problem, ascent.point.coefficients))
        ascent = climb(inside, invalid_tries=0)
        return ascent if ascent.outcome is Outcome.CONVERGED else Ascent(Outcome.BLOCKED, inside)

    def rasmr(self, pilot: Point, sampling_error: float) -> Array | None:
        """Cheap passes with the pilot's curvature, for as long as they pay. None if the pilot has misled us.

        `sampling_error` is how many standard errors the pilot is expected to lie from the maximum.
        """
        problem, family = self.problem, self.problem.family
        assert isinstance(family, ExponentialFamily)
        worth_repeating = cost(problem.design, 1) > 1.5 * cost(problem.design, 0)
        coefficients, last = pilot.coefficients + pilot.step, None
        rate = sampling_error / math.sqrt(problem.n_obs)  # at which the distance shrinks, until measured
        while len(self.history) < self.iterations - 1:
            blocks = block_pass(problem, coefficients)
            point = Point(coefficients, pilot.loss, blocks.score, pilot.curvature, pilot.dispersion)
            if not blocks.valid or point.distance > (30 * sampling_error if last is None else last.distance):
                return None if last is None else last.coefficients
            self.blocks = blocks
            self.history.append(Step("rasmr", coefficients, None, point.distance))
            fitted = corrected_fit(family, blocks.representatives, point)
            coefficients = fitted.coefficients if fitted.outcome is Outcome.CONVERGED else coefficients + point.step
            rate = rate if last is None else point.distance / max(last.distance, 1e-300)
            expected = replace(point, coefficients=coefficients, score=rate * point.score)
            if rate > 0.2 or not worth_repeating or problem.tolerance.reached(expected):
                break
            last = point
        return coefficients


def fit_pilot(pilot: Problem, first: FirstStep) -> Point | None:
    """The pilot's maximum, roughly. Stopping early leaves a level with no events at a sensible start."""
    objective = functools.partial(pilot.evaluate, inference=False)
    boost = pilot.n_obs / (pilot.rows.size or 1)

    def near(point: Point) -> bool:
        return point.distance < 1 or (
            point.distance**2 < boost * pilot.design.size
            and pilot.family.link.unitless
            and pilot.shift(point.step) < 0.1
        )

    ascent = maximise(objective, first.valid_start(objective, pilot.family), near, iterations=30, invalid_tries=10)
    return ascent.point if ascent.outcome is Outcome.CONVERGED and ascent.point.factor.definite else None


def _follow_barrier(problem: Problem, coefficients: Array) -> Array:
    """The maximum over valid means, on the boundary or not, by an interior-point path.

    A small pseudo-count on every row is a logarithmic barrier. It is shrunk until it no longer matters.
    """
    family = problem.family
    assert isinstance(family, ExponentialFamily)
    loose = replace(family, binary=False) if isinstance(family, Binomial) else family
    for amount in np.logspace(-2, -10, 9):
        softened = replace(problem, family=loose, y=family.softened(problem.y, amount) or problem.y)
        objective = functools.partial(softened.evaluate, inference=False)
        enough = 0.01 * amount * problem.row_loss
        ascent = maximise(objective, objective(coefficients), lambda point, enough=enough: point.gain < enough)
        coefficients = ascent.point.coefficients
    return coefficients
