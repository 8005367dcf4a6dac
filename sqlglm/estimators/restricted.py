"""The least loss under linear restrictions on the coefficients, for likelihood ratio tests and profile intervals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from sqlglm.algebra import ZERO, Array
from sqlglm.errors import OutOfRange, SqlglmError
from sqlglm.estimators.cpm.fit import prepare_cpm
from sqlglm.estimators.cpm.likelihood import unpack
from sqlglm.estimators.cpm.recording import slopes_only
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS
from sqlglm.estimators.glm.exact import maximum_likelihood
from sqlglm.estimators.glm.setup import set_up
from sqlglm.estimators.glm.start import FirstStep
from sqlglm.families.counts import Count
from sqlglm.option_checks import GivenStart
from sqlglm.options import Options
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Ending, Point, gains_under, maximise

_TOGETHER = 32  # restricted fits that share a pass
_SHARED_PASSES = 8
_PROGRESS = 1 / 4  # of the gain before. A fit that is left with more goes on by Newton passes of its own.
_NOISE = 1e-13  # of the loss: what rounding leaves in a sum


@dataclass(frozen=True)
class Restriction:
    """rows @ coefficients = values, in the working basis."""

    rows: Array
    values: Array

    def joined(self, other: Restriction) -> Restriction:
        return Restriction(np.vstack([self.rows, other.rows]), np.r_[self.values, other.values])


class Refit(ABC):
    """A model's likelihood on its own rows, at its maximum."""

    basis: Basis
    estimate: Array
    covariance: Array  # the inverse of the curvature, with no dispersion in it
    loss: float
    n_obs: float
    log_likelihood: float | None = None

    @abstractmethod
    def least_losses(self, restrictions: Sequence[Restriction], absolute: float, relative: float) -> list[float]:
        """Each is right to `absolute`, plus `relative` times its rise over the maximum's. NaN where none was found."""

    def _nearest(self, restriction: Restriction) -> tuple[Array, Array]:
        """Where the loss would be least if it were quadratic; and the map from a score to a step that stays there."""
        pull = self.covariance @ restriction.rows.T
        gain = System(restriction.rows @ pull).solve(pull.T).T
        return self.estimate + gain @ (restriction.values - restriction.rows @ self.estimate), gain

    def _plane(self, restriction: Restriction) -> tuple[Array, Array]:
        """A point that meets the restriction, and the directions that keep to it. Most of those are single columns."""
        _, order = linalg.qr(
            restriction.rows * np.sqrt(np.minimum(self.covariance.diagonal(), 1e6)), mode="r", pivoting=True
        )
        fixed, free = order[: len(restriction.rows)], np.sort(order[len(restriction.rows) :])
        origin, directions = np.zeros(len(self.estimate)), np.eye(len(self.estimate))[:, free]
        origin[fixed] = np.linalg.solve(restriction.rows[:, fixed], restriction.values)
        directions[fixed] = -np.linalg.solve(restriction.rows[:, fixed], restriction.rows[:, free])
        return origin, directions


def refit_of(record: Record, data: Dataset, options: Options) -> Refit:
    return (_Glm if record.specification.scale is None else _Cpm)(record, data, options)


class _Glm(Refit):
    def __init__(self, record: Record, data: Dataset, options: Options) -> None:
        self.setup = setup = set_up(data, read_response(data, options), options)
        self.basis, self.problem, self.n_obs = setup.basis, setup.problem, setup.response.n_obs
        values = dict(zip(record.terms, np.nan_to_num(record.reported[0]), strict=True))
        guess = setup.starting_coefficients(GivenStart(values, True, record.specification.settings.get("alpha")))
        self.ascent = maximum_likelihood(setup, guess=guess).ascent
        self.estimate, self.loss = self.ascent.coefficients, self.ascent.loss
        self.covariance, self.log_likelihood = self.ascent.point.factor.inverse(), setup.log_likelihood(self.loss)

    @cached_property
    def _held(self) -> Restriction:
        """As in MASS, the negative binomial's alpha stays at its estimate."""
        family, size = self.problem.family, len(self.estimate)
        count = int(isinstance(family, Count) and family.plain and family.estimates_alpha)
        return Restriction(np.eye(size)[size - count :], self.estimate[size - count :])

    def least_losses(self, restrictions: Sequence[Restriction], absolute: float, relative: float) -> list[float]:
        restrictions = [each.joined(self._held) for each in restrictions]
        absolute += _NOISE * abs(self.loss)
        found: dict[int, float] = {}
        if self.ascent.ending is Ending.CONVERGED:
            for start in range(0, len(restrictions), _TOGETHER):
                found |= self._together(
                    dict(enumerate(restrictions[start : start + _TOGETHER], start)), absolute, relative
                )
        return [
            found[place] if place in found else self._alone(each, absolute) for place, each in enumerate(restrictions)
        ]

    def _together(self, restrictions: dict[int, Restriction], absolute: float, relative: float) -> dict[int, float]:
        """The least losses of those fits that converge in shared passes.

        Their steps use the full model's curvature, so that a pass needs only each fit's loss and score.
        """
        nearest = {place: self._nearest(each) for place, each in restrictions.items()}
        points = {place: point for place, (point, _) in nearest.items()}
        gains, found = dict.fromkeys(points, math.inf), {}
        for _ in range(_SHARED_PASSES):
            going = {}
            for (place, point), (loss, score) in zip(points.items(), self._scores(list(points.values())), strict=True):
                if not (math.isfinite(loss) and np.isfinite(score).all()):
                    continue
                free = self.covariance @ score
                step = free - nearest[place][1] @ (restrictions[place].rows @ free)
                gain, before = abs(float(score @ step)), gains[place]
                # The gain is off by the curvature's own error, which the rate of progress shows.
                error = gain * min(3 * math.sqrt(gain / before), 1) if 0 < before < math.inf else gain
                if error <= absolute + relative * (loss - gain - self.loss):
                    found[place] = loss - gain
                elif gain < _PROGRESS * before:
                    going[place], gains[place] = point + step, gain
            if not (points := going):
                break
        return found

    def _scores(self, points: Sequence[Array]) -> list[tuple[float, Array]]:
        """The loss and the score at each point, from one pass. The loss is infinite where a mean is invalid."""
        problem, totals, vectors = self.problem, {}, []
        for place, point in enumerate(points):
            terms, outside = problem.terms(point)
            totals[f"loss{place}"] = ("SUM", problem.weight * terms.loss)
            totals |= {} if outside is ZERO else {f"outside{place}": ("MAX", outside)}
            vectors.append([problem.weight * score for score in terms.score])
        try:
            sums = moments(problem.rows, problem.design, Request(totals, vectors), "refitting the smaller models")
        except OutOfRange:
            return [(math.inf, point) for point in points]
        return [
            (
                math.inf if sums.totals.get(f"outside{place}", [0])[0] else float(sums.totals[f"loss{place}"][0]),
                score[0],
            )
            for place, score in enumerate(sums.vectors)
        ]

    def _alone(self, restriction: Restriction, absolute: float) -> float:
        """The least loss under one restriction, by Newton passes of its own. NaN if they do not converge."""
        problem, (origin, directions) = self.problem, self._plane(restriction)

        def objective(free: Array) -> Point:
            point = problem.evaluate(origin + directions @ free, inference=False)
            if not point.valid:
                return Point(free, math.inf, free, free)
            return Point(free, point.loss, point.score @ directions, directions.T @ point.curvature @ directions)

        def limit(point: Point) -> float:
            return (
                1.0 if problem.design.parts == 1 else min(1.0, 2 / max(problem.shift(directions @ point.step), 1e-300))
            )

        if not directions.size:
            return problem.evaluate(origin, inference=False).loss
        near, first = self._nearest(restriction)[0], self.setup.first
        starts = [
            objective(np.linalg.lstsq(directions, each - origin, rcond=None)[0]) for each in (near, self.estimate)
        ]
        working, constant = ((each - first.gram @ origin) @ directions for each in (first.working, first.constant))
        try:
            fresh = FirstStep(directions.T @ first.gram @ directions, working, constant, first.constant_eta)
            starts.append(fresh.valid_start(objective, problem.family))
        except SqlglmError:
            if not any(each.valid for each in starts):
                return math.nan
        start = min((each for each in starts if each.valid), key=lambda each: each.loss)
        ascent = maximise(objective, start, gains_under(absolute), iterations=MAX_ITERATIONS, limit=limit)
        return ascent.loss if ascent.ending is Ending.CONVERGED else math.nan


class _Cpm(Refit):
    def __init__(self, record: Record, data: Dataset, options: Options) -> None:
        self.prepared = prepared = prepare_cpm(data, options)
        self.basis, self.n_obs, model = slopes_only(prepared.basis), prepared.n_obs, prepared.model
        values = dict(zip(record.terms, np.nan_to_num(record.reported[0]), strict=True))
        beta = prepared.basis.working_coefficients([values.get(name, 0) for name in prepared.basis.centred.names])[1:]
        ascent, _ = model.maximise(
            model.matching_intercepts(beta, prepared.sample, prepared.sampling_weight), beta, MAX_ITERATIONS
        )
        self.estimate, self.loss = unpack(ascent.coefficients, model.intercepts)[2], ascent.loss
        self.covariance = ascent.point.factor.inverse()

    def least_losses(self, restrictions: Sequence[Restriction], absolute: float, relative: float) -> list[float]:
        return [self._alone(restriction) for restriction in restrictions]

    def _alone(self, restriction: Restriction) -> float:
        prepared, (origin, directions) = self.prepared, self._plane(restriction)
        beta = self._nearest(restriction)[0]
        alpha = prepared.model.matching_intercepts(beta, prepared.sample, prepared.sampling_weight)
        free = np.linalg.lstsq(directions, beta - origin, rcond=None)[0]
        ascent, _ = replace(prepared.model, plane=(origin, directions)).maximise(alpha, free, MAX_ITERATIONS)
        return ascent.loss if ascent.ending in (Ending.CONVERGED, Ending.PLATEAU) else math.nan
