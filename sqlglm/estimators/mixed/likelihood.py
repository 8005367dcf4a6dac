"""This module has a family's likelihood with random effects as parameters. `Shrinkage` adds their penalty later."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, Array, Expr
from sqlglm.estimators.glm.levels import EffectsLikelihood, Factor, pair_code
from sqlglm.estimators.glm.likelihood import Sums
from sqlglm.passes.moments import sparse_sums
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.effects import side_by_side
from sqlglm.solvers.shrinkage import Bordered

_FEW_PAIRS = 2  # Up to so many for each row, all pairs of two factors' levels are listed, even those with no rows.


@dataclass(frozen=True, eq=False)
class EffectPairs:
    """These are the pairs of random effects, one from each of two factors, that occur on the same row."""

    first: Factor
    second: Factor  # the first itself, or one that comes before it among the likelihood's factors
    code: Expr  # the key of a row's pair
    keys: Array  # the pairs' keys, sorted
    places: Array  # the two effects' indices among the parameters, 2 by pairs


@dataclass(frozen=True, kw_only=True)
class RandomLikelihood(EffectsLikelihood):
    """A random likelihood is a family's unpenalised likelihood in the coefficients and the random effects.

    `factors` has an entry for each random intercept or slope. Those of the grouping factor with most levels come last.
    """

    @cached_property
    def _largest(self) -> list[int]:
        """Return the positions in `factors` of the intercept and slopes of the grouping factor with most levels."""
        return [place for place, each in enumerate(self.factors) if each.key == self.factors[-1].key]

    @cached_property
    def _starts(self) -> Array:
        """Return the index of each factor's first effect among the parameters."""
        return self.design.size + np.cumsum([0, *self.sizes[:-1]])

    def request(self, etas: Sequence[Expr], inference: bool = True) -> Request:
        """Return what a pass sums, always with the observed information, which Laplace's approximation needs."""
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

    @cached_property
    def effect_pairs(self) -> list[EffectPairs]:
        """Return the pairs of effects that share a row, for each factor with itself and then with every later one."""
        found = []
        for b, a in itertools.combinations_with_replacement(range(len(self.factors)), 2):
            first, second = self.factors[a], self.factors[b]
            if first.key == second.key:
                keys = np.arange(first.size)
                code, levels = first.code, (keys, keys)
            else:
                keys = self._pairs[first.key, second.key]
                code, levels = pair_code(first, second), np.divmod(keys, second.size)
            found.append(EffectPairs(first, second, code, keys, self._starts[[a, b], None] + levels))
        return found

    @cached_property
    def _pairs(self) -> dict[tuple[str, str], Array]:
        """Return, for each two grouping factors, the sorted `pair_code` of each pair of their levels.

        Every possible pair is listed if those are few beside the rows. Otherwise a pass finds the pairs that occur.
        """
        found = {}
        for b, a in itertools.combinations({each.key: each for each in self.factors}.values(), 2):
            is_few = a.size * b.size <= _FEW_PAIRS * (self.rows.n_distinct_rows or self.rows.size or 0)
            found[a.key, b.key] = (
                np.arange(a.size * b.size)
                if is_few
                else np.sort(sparse_sums(self.rows, ONE, pair_code(a, b), "listing pairs")[0])
            )
        return found
