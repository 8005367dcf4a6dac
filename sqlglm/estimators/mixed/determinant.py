"""The log-determinant in Laplace's approximation is differentiated here, as far as it moves with the rows' weights.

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
from sqlglm.estimators.mixed.likelihood import EffectPairs, RandomLikelihood
from sqlglm.families.base import diagonal
from sqlglm.formula.design import Design
from sqlglm.passes.moments import moments_together
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.shrinkage import Bordered, Posterior

_SHORT_DIFFERENCE = 1e-4  # A weight's slope over this change in eta, to both sides, has eight good digits.
_LONG_DIFFERENCE = 0.02  # A second derivative needs five points this far apart for as many digits.
_MOST_SUMS = 50_000_000  # The H_j with so many entries in all take about as much memory as the rows that a fit keeps.
_COLUMNS_AT_ONCE = 64  # Columns go so many at a time, since each takes a number for every effect or row of a batch.
_ACTIVITY = "the standard errors"


@dataclass(frozen=True)
class LogDeterminant:
    """This is the log-determinant in Laplace's approximation, as a function of the parameters through the weights."""

    likelihood: RandomLikelihood
    parameters: Array
    posterior: Posterior  # the penalised parameters' posterior, under the weights at `parameters`

    def slopes(self) -> Array:
        """Return the log-determinant's gradient in each parameter, with the others held. It takes one pass."""
        likelihood = self.likelihood
        with likelihood.rows.engine.scope():
            rows, etas = likelihood.located(self.parameters)
            rows, leverage = self._leverage(rows)
            slopes = [leverage * self._weight_slope(etas, part) for part in range(len(etas))]
            return likelihood.level_sums(rows, Request(vectors=[slopes]), "the slopes of the weights").vectors[0]

    def affordable(self, places: Array) -> Array:
        """Return the first of the coefficients at `places`, as many as `curvature` has the memory for."""
        return places if self._has_one_group else places[: _MOST_SUMS // self._entries.shape[1]]

    def curvature(self, places: Array, slopes: Array) -> Array:
        """Return the log-determinant's Hessian in the mean's coefficients at `places`, as effects follow their mode.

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
        """Return a row's working weight after `change` is added to its linear predictor number `part`."""
        moved = [eta + change if own == part else eta for own, eta in enumerate(etas)]
        return self.likelihood.terms(moved)[0].curvature[0][0]

    def _weight_slope(self, etas: Sequence[Expr], part: int) -> Expr:
        rise = self._weight(etas, part, _SHORT_DIFFERENCE) - self._weight(etas, part, -_SHORT_DIFFERENCE)
        return self.likelihood.weight * (0.5 / _SHORT_DIFFERENCE) * rise

    def _weight_derivatives(self, etas: Sequence[Expr]) -> tuple[Expr, Expr]:
        """Return the first and second derivatives of a row's weight in the mean's eta, by five-point differences."""
        at = {step: self._weight(etas, 0, step * _LONG_DIFFERENCE) for step in range(-2, 3)}
        scale = self.likelihood.weight * (1 / (12 * _LONG_DIFFERENCE))
        slope = 8 * (at[1] - at[-1]) - (at[2] - at[-2])
        second = 16 * (at[1] + at[-1]) - (at[2] + at[-2]) - 30 * at[0]
        return scale * slope, scale * (1 / _LONG_DIFFERENCE) * second

    @cached_property
    def _smooth_places(self) -> Array:
        """Return the indices of the smooths' penalised columns."""
        return np.flatnonzero(self.posterior.free[: self.likelihood.design.size])

    @cached_property
    def _smooth_design(self) -> Design:
        design = self.likelihood.design
        return replace(design.keeping(self.posterior.free[: design.size]), parts=1)

    @property
    def _has_one_group(self) -> bool:
        """Return whether nothing is penalised but the effects of one grouping factor."""
        return not self.posterior.free.any()

    @cached_property
    def _covariances(self) -> list[Array]:
        """Return the posterior covariances of the effects that share a row, in an array for each two factors."""
        places = [each.places for each in self.likelihood.effect_pairs]
        found = self.posterior.covariances(*np.hstack(places))
        return np.split(found, np.cumsum([each.shape[1] for each in places])[:-1])

    def _leverage(self, rows: Rows) -> tuple[Rows, Expr]:
        """Return the rows, and the posterior variance of a row's eta given the unpenalised coefficients."""
        likelihood, posterior, terms = self.likelihood, self.posterior, []
        for each, values in zip(likelihood.effect_pairs, self._covariances, strict=True):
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
        """Return the rows, and how far each change in the parameters (a row of `moves`) moves a row's eta."""
        design = self.likelihood.design
        rows, effects = self.likelihood.with_values(rows, moves[:, design.size :].T)
        return rows, [design.linear(move[: design.size]) + own for move, own in zip(moves, effects, strict=True)]

    def _products(self, rows: Rows, weight: Expr) -> Bordered:
        """Return [X Z]' W [X Z] under this weight, for the design X and the random effects' columns Z."""
        square = diagonal([weight, *[ZERO] * (self.likelihood.design.parts - 1)])
        (found,) = self.likelihood.sums(rows, Request(matrices=[square]), _ACTIVITY).systems
        assert isinstance(found, Bordered)
        return found

    @cached_property
    def _entries(self) -> Array:
        """Return the row and column indices of the entries of Z'WZ, on or under its diagonal, that the data fill.

        Z has all the penalised columns. The entries of two effects come first, then those of an effect and a smooth's
        column, then those of two such columns.
        """
        smooth, effects = self._smooth_places, np.arange(self.likelihood.design.size, len(self.parameters))
        crossed = np.repeat(effects, len(smooth)), np.tile(smooth, len(effects))
        among = smooth[np.array(np.tril_indices(len(smooth)))]
        return np.hstack([*(each.places for each in self.likelihood.effect_pairs), crossed, among])

    def _changes_by_level(self, rows: Rows, slope: Expr, moves: Array) -> Array:
        """Return how Z'WZ's entries change along each move, for one grouping factor, whose sums are linear in it."""
        found = []
        for factor in self.likelihood.factors:
            products = self._products(rows, slope * factor.value)
            own = [each for each in self.likelihood.effect_pairs if each.second is factor]
            places = np.concatenate([each.places[0] for each in own])
            found.append(_of_each(products.times, moves)[:, places])
        return np.hstack(found)

    def _changes(self, rows: Rows, slope: Expr, moves: Array) -> Array:
        """Return how Z'WZ's entries change along each of the `moves`, given the `slope` of a row's weight in eta."""
        found = np.empty((len(moves), self._entries.shape[1]))
        for start in range(0, len(moves), _COLUMNS_AT_ONCE):
            some = slice(start, start + _COLUMNS_AT_ONCE)
            own, predictors = self._predictors(rows, moves[some])
            self._sum_entries(own, [slope * each for each in predictors], found[some])
        return found

    def _sum_entries(self, rows: Rows, weights: Sequence[Expr], out: Array) -> None:
        """Write the entries of the penalised columns' Z'WZ into `out`, in a row for each of these weights."""
        likelihood, smooth = self.likelihood, self._smooth_design
        effect_pairs, by_code = likelihood.effect_pairs, defaultdict[Expr, list[EffectPairs]](list)
        for each in effect_pairs:
            by_code[each.code].append(each)
        requests, names = [], {each: f"pair{place}" for place, each in enumerate(effect_pairs)}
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
            pieces = [sums[f"{names[each]}_{index}"] for each in effect_pairs]
            if smooth.size:
                pieces += [each.vectors[index].ravel() for each in answers[len(by_code) : -1]]
                pieces.append(answers[-1].matrices[index][0][np.tril_indices(smooth.size)])
            np.concatenate(pieces, out=entries)


def _of_each(product: Callable[[Array], Array], moves: Array) -> Array:
    """Return a square matrix's product with each row of the moves. `product` takes several, as columns."""
    found = np.empty(moves.shape)
    for start in range(0, len(moves), _COLUMNS_AT_ONCE):
        some = slice(start, start + _COLUMNS_AT_ONCE)
        found[some] = product(np.ascontiguousarray(moves[some].T)).T
    return found
