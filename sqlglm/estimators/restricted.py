"""A model is refitted here under linear restrictions, for likelihood ratio tests and profile intervals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ONE, Array
from sqlglm.errors import Unfittable
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS
from sqlglm.estimators.fitter.sandwich import NOISE, Scores, meat_of, needs_leverage
from sqlglm.estimators.glm.absorbed.setup import AbsorbedSetup
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.glm.start import FirstStep
from sqlglm.estimators.glm.together import HeldCurvature, maximise_together
from sqlglm.estimators.methods import prepare
from sqlglm.formula.design import design_of
from sqlglm.libraries.scipy_parts import linalg
from sqlglm.options import Options
from sqlglm.options.checks import GivenStart
from sqlglm.record import Record
from sqlglm.solvers.constraints import Plane
from sqlglm.solvers.linear import System, estimable
from sqlglm.solvers.newton import Ending, Point, gains_under, maximise

_TOGETHER = 32  # At most so many restricted fits share a pass.
_ROUNDING = 1e-13  # Rounding leaves an error of this share of the loss in its sum.


@dataclass(frozen=True)
class Restriction:
    """A restriction says that rows @ coefficients = values, in the working basis."""

    rows: Array
    values: Array

    def joined(self, other: Restriction) -> Restriction:
        return Restriction(np.vstack([self.rows, other.rows]), np.r_[self.values, other.values])


class Refit:
    """A refit is a recorded model at its maximum on its own rows again, ready to be fitted under restrictions."""

    def __init__(self, record: Record, data: Dataset, options: Options) -> None:
        self.setup, self.options = (setup := prepare(data, options)), options
        self.basis = setup.basis
        if record.traits.is_penalised:  # only the aliased columns are of interest
            return
        values = dict(zip(record.terms, np.nan_to_num(record.reported[0]), strict=True))
        self.fit = setup.maximum(guess=setup.guess_from(GivenStart(values, True, record.figures)))
        self.estimate, self.loss = self.fit.ascent.coefficients, float(self.fit.ascent.loss)
        self.covariance = self.fit.ascent.point.system.inverse()  # at a dispersion of 1

    def least_losses(self, restrictions: Sequence[Restriction], absolute: float, relative: float) -> list[float]:
        """Return the least loss under each restriction, or NaN where none was found.

        Each is accurate to `absolute`, plus `relative` times its rise over the unrestricted loss.
        """
        further, size = self.setup.likelihood.estimated_parameter, len(self.estimate)
        if further and further.is_held:
            restrictions = [each.joined(Restriction(np.eye(size)[-1:], self.estimate[-1:])) for each in restrictions]
        absolute, found = absolute + _ROUNDING * abs(self.loss), np.full(len(restrictions), np.nan)
        if self.setup.likelihood.is_dense and self.fit.ascent.ending is Ending.CONVERGED:
            for start in range(0, len(restrictions), _TOGETHER):
                found[start : start + _TOGETHER] = self._together(
                    restrictions[start : start + _TOGETHER], absolute, relative
                )
        return [
            self._alone(each, absolute) if math.isnan(loss) else loss
            for each, loss in zip(restrictions, found.tolist(), strict=True)
        ]

    def _nearest(self, restriction: Restriction) -> tuple[Array, Callable[[Array], Array]]:
        """Return the restricted estimate if the loss were quadratic, and a map from a score to a restricted step."""
        pull = self.covariance @ restriction.rows.T
        gain = System(restriction.rows @ pull).solve(pull.T).T
        nearest = self.estimate + gain @ (restriction.values - restriction.rows @ self.estimate)
        return nearest, lambda score: self.covariance @ score - gain @ (score @ pull)

    def _together(self, restrictions: Sequence[Restriction], absolute: float, relative: float) -> Array:
        """Return the least loss under each restriction, by shared passes; NaN for any that converges slowly."""
        assert isinstance(self.setup, FamilySetup)
        starts, steps = zip(*map(self._nearest, restrictions), strict=True)

        def is_near(point: Point, rate: Array) -> Array:
            return rate * point.gain <= absolute + relative * (point.loss - point.gain - self.loss)

        system = HeldCurvature(steps, len(self.estimate))
        ascent = maximise_together(self.setup.likelihood, [ONE] * len(steps), system, np.array(starts), is_near)
        return np.where(ascent.ending == Ending.CONVERGED, ascent.loss, np.nan)

    def _alone(self, restriction: Restriction, absolute: float) -> float:
        """Return a restriction's least loss, or NaN, by its own Newton passes from the best of several starts."""
        setup, point, (origin, directions) = self.setup, self.fit.ascent.point, self._plane(restriction)
        likelihood, starts = replace(setup.likelihood, constraint=Plane(directions)), list[Point]()
        for each in (self._nearest(restriction)[0], self.estimate):
            coefficients = origin + directions @ np.linalg.lstsq(directions, each - origin, rcond=None)[0]
            if not starts and not likelihood.is_dense:  # the eliminated parameters follow, as the curvature says
                move = point.system.completed(coefficients - point.coefficients, 0 * point.score[len(each) :])
                starts.append(
                    likelihood.evaluate(
                        point.parameters + (point.to_step(point.parameters, move) if point.to_step else move), False
                    )
                )
            if likelihood.is_dense or not starts[0].loss < self.loss + math.sqrt(likelihood.n_obs):
                starts.append(likelihood.evaluate(setup.start(likelihood, coefficients), inference=False))
        if isinstance(setup, FamilySetup) and likelihood.is_dense and directions.size:
            first, gram = setup.first, setup.first.system.matrix
            working, constant = (
                (each + gram @ (first.origin - origin)) @ directions for each in (first.working, first.constant)
            )
            with suppress(Unfittable):
                fresh = FirstStep(System(directions.T @ gram @ directions), working, constant)
                starts.append(
                    fresh.valid_start(
                        lambda free: likelihood.evaluate(origin + directions @ free, False), setup.response.family
                    )
                )
        elif not any(each.valid for each in starts):  # the smallest coefficients are the likeliest to be valid
            starts.append(likelihood.evaluate(setup.start(likelihood, origin), inference=False))
        start = min(starts, key=lambda each: each.loss if each.valid else math.inf)
        ascent = maximise(
            likelihood.evaluate, start, gains_under(absolute), iterations=MAX_ITERATIONS, limit=likelihood.limit
        )
        return float(ascent.loss) if ascent.ending is Ending.CONVERGED else math.nan

    def _plane(self, restriction: Restriction) -> tuple[Array, Array]:
        """Return coefficients that meet the restriction, and the directions that keep to it, mostly single columns."""
        order = linalg.qr(
            restriction.rows * np.sqrt(np.minimum(self.covariance.diagonal(), 1e6)), mode="r", pivoting=True
        )[1]
        fixed, free = order[: len(restriction.rows)], np.sort(order[len(restriction.rows) :])
        origin, directions = np.zeros(len(self.estimate)), np.eye(len(self.estimate))[:, free]
        origin[fixed] = np.linalg.solve(restriction.rows[:, fixed], restriction.values)
        directions[fixed] = -np.linalg.solve(restriction.rows[:, fixed], restriction.rows[:, free])
        return origin, directions

    def with_effects(self, gradients: Array, by_level: Array, dispersion: float) -> tuple[Array, Array]:
        """Return the covariance of functions of the coefficients and absorbed effects, and which are estimable.

        `gradients` has their gradients in the centred coefficients, and `by_level` those in the effects, in the order
        of the table of absorbed effects.
        """
        setup, gradients, by_level = self.setup, np.nan_to_num(gradients), np.nan_to_num(by_level)
        assert isinstance(setup, AbsorbedSetup)
        likelihood, effects = setup.likelihood, np.zeros_like(by_level)
        effects[:, np.concatenate([np.arange(span.start, span.stop) for span in setup.spans])] = by_level
        unlisted = setup.basis.centred.size - gradients.shape[1]  # a further parameter, which the functions do not read
        gradients = np.pad(gradients, ((0, 0), (0, unlisted)))
        is_estimable = (
            np.ones(len(gradients), bool)
            if setup.null is None
            else estimable(np.hstack([gradients, effects]), setup.null)
        )
        if self.options.penalty:
            return np.full((len(gradients),) * 2, np.nan), is_estimable
        whole, size = np.hstack([gradients @ setup.basis.to_centred, effects]), likelihood.design.size
        solved = np.array([self.fit.ascent.point.information.solve(each) for each in whole])
        if not self.options.is_robust:
            return dispersion * whole @ solved.T, is_estimable
        rows, etas = likelihood.located(self.fit.ascent.parameters)
        rows, own = likelihood.with_values(rows, solved[:, size:].T)
        columns = [likelihood.design.linear(each[:size]) + effect for each, effect in zip(solved, own, strict=True)]
        values = likelihood.terms(etas)[0].score
        if (further := likelihood.estimated_parameter) and not further.is_held:  # its score moves the estimates too
            pairs = zip(columns, solved[:, size - 1], strict=True)
            columns, values = [each * values[0] + by_further * values[-1] for each, by_further in pairs], [ONE]
        scores = Scores(rows, design := design_of(columns), values[:1])
        if needs_leverage(self.options):
            plain = replace(likelihood, rows=rows).scores(self.fit.ascent, with_leverage=True)
            scores = replace(plain, design=design, values=scores.values)
        meat = meat_of(scores, setup.counts, self.options)
        if meat.self_fitted is not None:  # a function that rests on a row of leverage 1 has no variance
            lacking = meat.self_fitted.diagonal() > NOISE * (whole * solved).sum(axis=1)
            meat.matrix[lacking, lacking] = -1.0
        return meat.matrix, is_estimable
