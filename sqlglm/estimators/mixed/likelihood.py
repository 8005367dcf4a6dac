"""A family's likelihood with random effects as parameters. It has no penalty: a Prior adds that to its sums."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, total
from sqlglm.estimators.glm.levels import EffectsLikelihood, pair_code
from sqlglm.estimators.glm.likelihood import Sums
from sqlglm.passes.moments import sparse_sums
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.effects import side_by_side
from sqlglm.solvers.shrinkage import Bordered, Posterior

_DIFFERENCE = 1e-4  # in a linear predictor. A weight's slope over it, to both sides, has eight good digits.
_FEW_PAIRS = 2  # for each row: up to this, every pair of two factors' levels is listed, and not only those that occur


@dataclass(frozen=True, kw_only=True)
class RandomLikelihood(EffectsLikelihood):
    """A group has a factor for each of its columns. Those of the group with the most levels come last."""

    @cached_property
    def _largest(self) -> list[int]:
        return [place for place, each in enumerate(self.factors) if each.key == self.factors[-1].key]

    @cached_property
    def _starts(self) -> Array:
        """The place of each factor's first effect among the parameters."""
        return self.design.size + np.cumsum([0, *self.sizes[:-1]])

    def request(self, etas: Sequence[Expr], inference: bool = True) -> Request:
        """Laplace's approximation needs the observed information."""
        return replace(super().request(etas, False), matrices=[self.terms(etas)[0].times(self.weight).curvature])

    def sums(self, rows: Rows, request: Request, activity: str) -> Sums:
        if not request.matrices:
            return super().sums(rows, request, activity)
        found, largest = self.level_sums(rows, request, activity), self._largest
        others = range(largest[0])
        top = [found.corner, *(found.borders[b].T for b in others)]
        rest = np.block([top, *([found.borders[a], *(found.crossing(a, b).toarray() for b in others)] for a in others)])
        border = [
            side_by_side([found.borders[a], *(found.tables[b, a].T for b in others)]) if others else found.borders[a]
            for a in largest
        ]
        blocks = np.array([[found.tables[min(a, b), max(a, b)] for b in largest] for a in largest]).transpose(2, 0, 1)
        return Sums(found.totals, found.vectors, [Bordered(rest, border, blocks)])

    def log_determinant_slopes(self, parameters: Array, posterior: Posterior) -> Array:
        """In each parameter, through the weights: the sum of a row's leverage times its weight's slope. One pass."""
        with self.rows.engine.scope():
            rows, etas = self.located(parameters)
            rows, leverage = self._leverage(rows, posterior)

            def curvature(part: int, change: float) -> Expr:
                moved = [eta + change if own == part else eta for own, eta in enumerate(etas)]
                return self.terms(moved)[0].curvature[0][0]

            scale = self.weight * leverage * (0.5 / _DIFFERENCE)
            slopes = [
                scale * (curvature(each, _DIFFERENCE) - curvature(each, -_DIFFERENCE)) for each in range(len(etas))
            ]
            return self.level_sums(rows, Request(vectors=[slopes]), "the slopes of the weights").vectors[0]

    def _leverage(self, rows: Rows, posterior: Posterior) -> tuple[Rows, Expr]:
        """The variance of a row's linear predictor, given the unpenalised coefficients."""
        terms = []
        for (a, b), (keys, values) in self._covariances(posterior).items():
            first, second = self.factors[a], self.factors[b]
            code = first.code if first.key == second.key else pair_code(first, second)
            rows, (entry,) = rows.by_key(code, keys, [values * (1 if a == b else 2)])
            terms.append(entry * first.value * second.value)
        if (bending := np.flatnonzero(posterior.free[: self.design.size])).size:
            own, covariance = self.design.keeping(posterior.free[: self.design.size]), posterior.covariance[:, bending]
            crossed = [
                covariance[self.design.size :],
                *(-(each @ covariance) for each in posterior.elimination.response),
            ]
            rows, with_effects = self.with_values(rows, 2 * np.vstack(crossed))
            terms += [own.quadratic(covariance[bending], [[ONE]]), *map(Expr.__mul__, own.columns(), with_effects)]
        return rows, total(terms)

    def _covariances(self, posterior: Posterior) -> dict[tuple[int, int], tuple[Array, Array]]:
        """For each two factors, the later first: the keys of the effects that share a row, and their covariances."""
        first, others = self._largest[0], range(self._largest[0])
        wanted = [self._meetings(first, b)[1:] for b in others]
        levels, columns = np.concatenate([np.zeros((2, 0), int), *wanted], axis=1)
        order = np.argsort(levels, kind="stable")
        within, crossed = posterior.level_covariances(levels[order], columns[order])
        crossed[:, order] = crossed.copy()
        by_other, found = np.split(crossed, np.cumsum([len(each[0]) for each in wanted], dtype=int), axis=1), {}
        for b, a in itertools.combinations_with_replacement(range(len(self.factors)), 2):
            keys, levels, columns = self._meetings(a, b)
            if a < first:
                found[a, b] = keys, posterior.covariance[self._starts[a] + levels, columns]
            else:
                found[a, b] = keys, by_other[b][a - first] if b < first else within[:, a - first, b - first]
        return found

    def _meetings(self, a: int, b: int) -> tuple[Array, Array, Array]:
        """Where an effect of each shares a row: the pair's key, the first's level, and the second's place."""
        first, second = self.factors[a], self.factors[b]
        if first.key == second.key:
            levels = np.arange(first.size)
            return levels, levels, self._starts[b] + levels
        levels, others = np.divmod(keys := self._pairs[first.key, second.key], second.size)
        return keys, levels, self._starts[b] + others

    @cached_property
    def _pairs(self) -> dict[tuple[str, str], Array]:
        found = {}
        for b, a in itertools.combinations({each.key: each for each in self.factors}.values(), 2):
            is_few = a.size * b.size <= _FEW_PAIRS * (self.rows.n_cells or self.rows.size or 0)
            found[a.key, b.key] = (
                np.arange(a.size * b.size)
                if is_few
                else np.sort(sparse_sums(self.rows, ONE, pair_code(a, b), "listing pairs")[0])
            )
        return found
