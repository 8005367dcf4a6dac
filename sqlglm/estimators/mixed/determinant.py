"""The derivatives of the log-determinant in Laplace's approximation that come through the rows' weights.

The determinant is that of A = Lambda' Z'WZ Lambda + I, where Z has the effects' columns and the smooths' penalised
ones. M = Lambda A^-1 Lambda' is the effects' covariance, and h = z'Mz is a row's leverage. Let w' and w'' be the
derivatives of a row's weight in its linear predictor. Then the gradient is g = [X Z]' (h w').

As coefficient j rises and the effects follow their mode, a row's linear predictor rises by e_j, and Z'WZ by
H_j = Z' diag(w' e_j) Z. With f = z'Mg, the second derivative is sum (h w'' - f w') e_j e_k - trace(M H_j M H_k).
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, to_integer, total
from sqlglm.estimators.glm.levels import sums_by
from sqlglm.estimators.mixed.likelihood import Meeting, RandomLikelihood
from sqlglm.families.base import diagonal
from sqlglm.formula.design import Design
from sqlglm.passes.moments import moments_together
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.shrinkage import Bordered, Posterior

_DIFFERENCE = 1e-4  # in a linear predictor. A weight's slope over it, to both sides, has eight good digits.
_LONG_DIFFERENCE = 0.02  # A second derivative needs five points this far apart for as many digits.
_MOST_SUMS = 50_000_000  # of the H_j together, which then take about as much memory as the rows that a fit keeps
_COLUMNS_AT_ONCE = 64  # that are worked on together. Each takes a number for every effect, or for every row of a batch.
_ACTIVITY = "the standard errors"


@dataclass(frozen=True)
class LogDeterminant:
    likelihood: RandomLikelihood
    parameters: Array
    posterior: Posterior  # of the penalised parameters, under the weights at these parameters

    def slopes(self) -> Array:
        """Return the gradient in each parameter, with the others held. It takes one pass."""
        likelihood = self.likelihood
        with likelihood.rows.engine.scope():
            rows, etas = likelihood.located(self.parameters)
            rows, leverage = self._leverage(rows)
            slopes = [leverage * self._weight_slope(etas, part) for part in range(len(etas))]
            return likelihood.level_sums(rows, Request(vectors=[slopes]), "the slopes of the weights").vectors[0]

    def affordable(self, places: Array) -> Array:
        """Return the first of these coefficients, as many as `curvature` has the memory for."""
        return places if self._has_one_group else places[: _MOST_SUMS // self._entries.shape[1]]

    def curvature(self, places: Array, slopes: Array) -> Array:
        """Return the second derivatives in these coefficients of the mean, as the effects follow their mode.

        `slopes` is the gradient. The coefficients share their passes.
        """
        moves, unpenalised = np.zeros((len(places), len(self.parameters))), self.posterior.elimination.curvature
        moves[np.arange(len(places)), places] = 1
        moves -= _of_each(lambda some: self.posterior.covariance_times(unpenalised.times(some)), moves)
        with self.likelihood.rows.engine.scope():
            rows, etas = self.likelihood.located(self.parameters)
            slope, second = self._weight_derivatives(etas)
            changes = (self._changes_by_level if self._has_one_group else self._changes)(rows, slope, moves)
            rows, leverage = self._leverage(rows)
            rows, (followed,) = self._predictors(rows, self.posterior.covariance_times(slopes)[None])
            weighted = self._products(rows, leverage * second - followed * slope)
        found = moves @ _of_each(weighted.times, moves).T
        found += self.posterior.log_determinant_curvature(self._entries[0], self._entries[1], changes)
        return (found + found.T) / 2

    def _weight(self, etas: Sequence[Expr], part: int, change: float) -> Expr:
        """Return a row's weight after one of its linear predictors has changed."""
        moved = [eta + change if own == part else eta for own, eta in enumerate(etas)]
        return self.likelihood.terms(moved)[0].curvature[0][0]

    def _weight_slope(self, etas: Sequence[Expr], part: int) -> Expr:
        rise = self._weight(etas, part, _DIFFERENCE) - self._weight(etas, part, -_DIFFERENCE)
        return self.likelihood.weight * (0.5 / _DIFFERENCE) * rise

    def _weight_derivatives(self, etas: Sequence[Expr]) -> tuple[Expr, Expr]:
        """Return w' and w'', by the rules for five points."""
        at = {step: self._weight(etas, 0, step * _LONG_DIFFERENCE) for step in range(-2, 3)}
        scale = self.likelihood.weight * (1 / (12 * _LONG_DIFFERENCE))
        slope = 8 * (at[1] - at[-1]) - (at[2] - at[-2])
        second = 16 * (at[1] + at[-1]) - (at[2] + at[-2]) - 30 * at[0]
        return scale * slope, scale * (1 / _LONG_DIFFERENCE) * second

    @cached_property
    def _smooth_places(self) -> Array:
        """The places of the smooths' penalised columns."""
        return np.flatnonzero(self.posterior.free[: self.likelihood.design.size])

    @cached_property
    def _smooth_design(self) -> Design:
        design = self.likelihood.design
        return replace(design.keeping(self.posterior.free[: design.size]), parts=1)

    @property
    def _has_one_group(self) -> bool:
        """Whether all that is penalised is the effects of one grouping factor."""
        return not self.posterior.free.any()

    @cached_property
    def _covariances(self) -> list[Array]:
        """For each meeting, the covariances of its pairs of effects."""
        places = [each.places for each in self.likelihood.meetings]
        found = self.posterior.covariances(*np.hstack(places))
        return np.split(found, np.cumsum([each.shape[1] for each in places])[:-1])

    def _leverage(self, rows: Rows) -> tuple[Rows, Expr]:
        """Return the variance of a row's linear predictor, given the unpenalised coefficients."""
        likelihood, posterior, terms = self.likelihood, self.posterior, []
        for each, values in zip(likelihood.meetings, self._covariances, strict=True):
            rows, (entry,) = rows.by_key(each.code, each.keys, [values * (1 if each.first is each.second else 2)])
            terms.append(entry * each.first.value * each.second.value)
        if (places := self._smooth_places).size:
            own, covariance = self._smooth_design, posterior.covariance[:, places]
            crossed = [
                covariance[likelihood.design.size :],
                *(-(each @ covariance) for each in posterior.elimination.response),
            ]
            rows, with_effects = likelihood.with_values(rows, 2 * np.vstack(crossed))
            terms += [own.quadratic(covariance[places], [[ONE]]), *map(Expr.__mul__, own.columns(), with_effects)]
        return rows, total(terms)

    def _predictors(self, rows: Rows, moves: Array) -> tuple[Rows, list[Expr]]:
        """Return how far each of these changes in the parameters moves a row's linear predictor."""
        design = self.likelihood.design
        rows, effects = self.likelihood.with_values(rows, moves[:, design.size :].T)
        return rows, [design.linear(move[: design.size]) + own for move, own in zip(moves, effects, strict=True)]

    def _products(self, rows: Rows, weight: Expr) -> Bordered:
        """Return [X Z]' W [X Z] under this weight."""
        square = diagonal([weight, *[ZERO] * (self.likelihood.design.parts - 1)])
        (found,) = self.likelihood.sums(rows, Request(matrices=[square]), _ACTIVITY).systems
        assert isinstance(found, Bordered)
        return found

    @cached_property
    def _entries(self) -> Array:
        """The row and the column of each entry of Z'WZ, on or under its diagonal, that some row of the table fills.

        Those of two effects come first, then those of an effect and a smooth's column, then those of two such columns.
        """
        smooth, effects = self._smooth_places, np.arange(self.likelihood.design.size, len(self.parameters))
        crossed = np.repeat(effects, len(smooth)), np.tile(smooth, len(effects))
        among = smooth[np.array(np.tril_indices(len(smooth)))]
        return np.hstack([*(each.places for each in self.likelihood.meetings), crossed, among])

    def _changes_by_level(self, rows: Rows, slope: Expr, moves: Array) -> Array:
        """Return the entries of each H_j where there is one group. Its sums by level are then linear in the move."""
        found = []
        for factor in self.likelihood.factors:
            products = self._products(rows, slope * factor.value)
            own = [each for each in self.likelihood.meetings if each.second is factor]
            places = np.concatenate([each.places[0] for each in own])
            found.append(_of_each(products.times, moves)[:, places])
        return np.hstack(found)

    def _changes(self, rows: Rows, slope: Expr, moves: Array) -> Array:
        """Return the entries of each H_j, from each row's e_j."""
        found = np.empty((len(moves), self._entries.shape[1]))
        for start in range(0, len(moves), _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            own, predictors = self._predictors(rows, moves[some])
            self._sum_entries(own, [slope * each for each in predictors], found[some])
        return found

    def _sum_entries(self, rows: Rows, weights: Sequence[Expr], out: Array) -> None:
        """Write the entries of Z'WZ under each of these weights, in a row for each."""
        likelihood, smooth = self.likelihood, self._smooth_design
        meetings, by_code = likelihood.meetings, defaultdict[Expr, list[Meeting]](list)
        for each in meetings:
            by_code[each.code].append(each)
        requests, names = [], {each: f"pair{place}" for place, each in enumerate(meetings)}
        for code, own in by_code.items():
            keys = own[0].keys
            if keys[-1] >= len(keys):  # only the pairs that occur are listed
                rows, (position,) = rows.by_key(code, keys, [np.arange(len(keys), dtype=float)])
                code = to_integer(position)
            totals = {
                f"{names[each]}_{index}": weight * each.first.value * each.second.value
                for each, (index, weight) in itertools.product(own, enumerate(weights))
            }
            requests.append(sums_by(code, len(keys), totals))
        if smooth.size:
            vectors = ((each, [[weight * each.value] for weight in weights]) for each in likelihood.factors)
            requests += [sums_by(each.code, each.size, {}, own) for each, own in vectors]
            requests.append(Request(matrices=[[[weight]] for weight in weights]))
        answers = moments_together(rows, smooth, requests, _ACTIVITY)
        answers = [each.of_every_group(own.groups) for each, own in zip(answers, requests, strict=True)]
        sums = {name: values for each in answers for name, values in each.totals.items()}
        for index, entries in enumerate(out):
            parts = [sums[f"{names[each]}_{index}"] for each in meetings]
            if smooth.size:
                parts += [each.vectors[index].ravel() for each in answers[len(by_code) : -1]]
                parts.append(answers[-1].matrices[index][0][np.tril_indices(smooth.size)])
            np.concatenate(parts, out=entries)


def _of_each(product: Callable[[Array], Array], moves: Array) -> Array:
    """Return a square matrix's product with each row of the moves. `product` takes several, as columns."""
    found = np.empty(moves.shape)
    for start in range(0, len(moves), _COLUMNS_AT_ONCE):
        some = slice(start, start + _COLUMNS_AT_ONCE)
        found[some] = product(np.ascontiguousarray(moves[some].T)).T
    return found
