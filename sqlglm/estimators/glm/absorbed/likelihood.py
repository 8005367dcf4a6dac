"""`y ~ x | firm + year`: the coefficients and the effects together, from sums by level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlglm.algebra import ONE, Array, Expr, column, indicator, integer, to_integer, total
from sqlglm.errors import SqlglmError
from sqlglm.estimators.fitter.likelihood import Scores
from sqlglm.estimators.glm.likelihood import FamilyLikelihood, Sums, dense_sums
from sqlglm.families.base import RowTerms, diagonal
from sqlglm.families.exponential import Binomial
from sqlglm.formula.design import NO_COLUMNS, design_of
from sqlglm.passes.moments import moments_together, sparse_sums
from sqlglm.passes.numbering import labels_of, numbered, sizes_of
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.effects import Effects, Table, side_by_side
from sqlglm.solvers.linear import Eliminated, System
from sqlglm.solvers.newton import Ascent, Point

MAX_LEVELS, MAX_OTHER_LEVELS = 10_000_000, 100_000
_MAX_NUMBERS = 500_000_000  # levels times columns
_WHOLE_TABLE = 10_000_000  # pairs of two factors' levels, up to which each has a sum. Beyond, only those that occur do.
# The largest step in an effect may be this many times the typical one. Its error is half its square, and an effect's
# standard error is seldom under 0.1.
_LARGEST_STEP = 50


@dataclass(frozen=True)
class Factor:
    key: str  # the input with its labels
    code: Expr
    labels: pa.ChunkedArray
    counts: Array  # of each level's rows

    @property
    def size(self) -> int:
        return len(self.labels)


def with_factors(rows: Rows, names: dict[str, str], columns: int) -> tuple[Rows, list[Factor]]:
    """The rows with each factor's levels numbered; and the factors, the largest first."""
    tables = {}
    for key in names:
        rows, tables[key] = numbered(rows, [key], f"{key}_code")
    keys = sorted(tables, key=lambda key: -(tables[key].size or 0))
    for key, most in zip(keys, [MAX_LEVELS, *[MAX_OTHER_LEVELS] * len(keys)], strict=False):
        size = tables[key].size or 0
        if size > most or size * columns > _MAX_NUMBERS:
            raise SqlglmError(
                f"{names[key]!r} has {size:,} levels. The largest absorbed factor may have {MAX_LEVELS:,}, and another "
                f"{MAX_OTHER_LEVELS:,}; and levels times columns is limited to {_MAX_NUMBERS:,}. Merge some levels."
            )
    return rows, [_factor(key, tables[key]) for key in keys]


def _factor(key: str, levels: Rows) -> Factor:
    code = f"{key}_code"
    return Factor(key, column(code), labels_of(levels, code), sizes_of(levels, code))


@dataclass(frozen=True, kw_only=True)
class AbsorbedLikelihood(FamilyLikelihood):
    """The design has no intercept. The parameters are its coefficients, and then the effects of each factor in turn."""

    factors: Sequence[Factor]
    # For each level: 0 if its effect is finite. Otherwise the round of the search that found it to have no events
    # (negative) or only events (positive).
    infinite_in: Array
    free: Array  # for each effect, whether it is estimated
    is_unseen: Array  # for each level, whether these rows lack it, as a fold's may
    is_used: Expr = ONE  # 0 on the rows of a level whose effect is infinite, which fit perfectly and tell nothing
    is_dense: ClassVar[bool] = False

    @property
    def sizes(self) -> list[int]:
        return [factor.size for factor in self.factors]

    @property
    def rank(self) -> int:
        return super().rank + int(np.count_nonzero(self.free | (self.infinite_in != 0)))

    def by_factor(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def with_values(self, rows: Rows, tables: Array) -> tuple[Rows, list[Expr]]:
        """For each column of the table, which has a row for each level: the sum of the row's own entries."""
        found = []
        for factor, own in zip(self.factors, self.by_factor(tables), strict=True):
            rows, values = rows.by_key(factor.code, np.arange(factor.size), list(own.T))
            found.append(values)
        return rows, [total(each) for each in zip(*found, strict=True)]

    def located(self, parameters: Array) -> tuple[Rows, list[Expr]]:
        rows, (effect,) = self.with_values(self.rows, parameters[self.design.size :, None])
        first, *others = self.etas(parameters[: self.design.size])
        return rows, [first + effect, *others]

    def terms(self, etas: Sequence[Expr]) -> tuple[RowTerms, Expr]:
        terms, outside = super().terms([self.is_used * etas[0], *etas[1:]])
        return terms.times(self.is_used), outside

    def moved(self, point: Point) -> float:
        steps = np.abs(point.step[self.design.size :])
        return max(super().moved(point), math.sqrt(steps @ steps / len(steps)), steps.max() / _LARGEST_STEP)

    def sums(self, rows: Rows, request: Request, activity: str) -> Sums:
        if not request.vectors:
            return super().sums(rows, request, activity)
        weights = request.matrices[0][0]  # of the first linear predictor, which has the effects, with each
        by_level = {f"vector{place}": ("SUM", each[0]) for place, each in enumerate(request.vectors)}
        by_level["weight"] = ("SUM", weights[0])
        pairs = list(itertools.combinations(self.factors, 2))
        small = [(a, b) for a, b in pairs if a.size * b.size <= _WHOLE_TABLE]
        requests = [
            request,
            *(Request(by_level, [weights], by=each.code, groups=each.size, counted=False) for each in self.factors),
            *(
                Request({"weight": by_level["weight"]}, by=_pair(a, b), groups=a.size * b.size, counted=False)
                for a, b in small
            ),
        ]
        whole, *found = moments_together(rows, self.design, requests, activity)
        levels, crossed = found[: len(self.factors)], iter(found[len(self.factors) :])
        tables = {}
        for a, b in pairs:
            if a.size * b.size <= _WHOLE_TABLE:
                tables[a.key, b.key] = (
                    next(crossed).of_every_group(a.size * b.size).totals["weight"].reshape(a.size, -1)
                )
            else:
                keys, sums = sparse_sums(rows, weights[0], _pair(a, b), "sums by pair of levels")
                tables[a.key, b.key] = sparse.csr_array((sums, np.divmod(keys, b.size)), shape=(a.size, b.size))
        levels = [each.of_every_group(factor.size) for each, factor in zip(levels, self.factors, strict=True)]
        own, (first, *others) = dense_sums(whole), (each.totals["weight"] for each in levels)
        vectors = [
            np.concatenate([vector, *(each.totals[f"vector{place}"] for each in levels)])
            for place, vector in enumerate(own.vectors)
        ]
        border = np.concatenate([each.vectors[0] for each in levels])
        systems: list[System] = [
            Eliminated(own.systems[0].matrix, border, Effects(first, *self._blocks(tables, others), self.free))
        ]
        return Sums(own.totals, vectors, systems)

    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        """Of the columns less their fits on the effects, by the Frisch-Waugh-Lovell theorem."""
        system, design = ascent.point.system, self.design
        assert isinstance(system, Eliminated) and isinstance(system.block, Effects)
        rows, etas = self.located(ascent.parameters)
        rows, fitted = self.with_values(rows, system.response)
        terms, units = self.terms(etas)[0], np.eye(design.size)
        columns = [
            design.linear(unit, part) - own for unit, part, own in zip(units, design.part_of, fitted, strict=True)
        ]
        within = design_of(columns, design.part_of)
        if not (with_leverage and len(self.factors) == 1):
            return Scores(rows, within, terms.score)
        rows, (own,) = self.with_values(rows, system.block.inverse[:, None])
        weight = terms.information[0][0]
        return Scores(rows, within, terms.score, within.quadratic(system.inverse(), [[weight]]) + weight * own, weight)

    def _blocks(self, tables: dict[tuple[str, str], Table], weights: list[Array]) -> tuple[Table, sparse.csr_array]:
        """The largest factor with the others, and the others with each other."""
        first, *others = (factor.key for factor in self.factors)
        if not others:
            return sparse.csr_array((self.sizes[0], 0)), sparse.csr_array((0, 0))
        grid = [
            [
                sparse.diags_array(own)
                if a == b
                else sparse.csr_array(tables[a, b] if (a, b) in tables else tables[b, a].T)
                for b in others
            ]
            for a, own in zip(others, weights, strict=True)
        ]
        return side_by_side([tables[first, key] for key in others]), sparse.block_array(grid, format="csr")

    def on(self, rows: Rows, weight: Expr) -> Self:
        part = super().on(rows, weight).with_infinite_effects()
        weights = [part.weight * part.is_used] * self.design.parts
        request = Request(vectors=[weights], matrices=[diagonal(weights)])
        system = part.sums(part.rows, request, "looking for redundant levels").systems[0]
        assert isinstance(system, Eliminated) and isinstance(system.block, Effects)
        weights_by_level = np.r_[system.block.first, system.block.others.diagonal()]
        return replace(part.identified(system), is_unseen=(weights_by_level == 0) & (part.infinite_in == 0))

    def with_unseen_levels(self, parameters: Array) -> tuple[Array, bool]:
        """A level that these rows lack gets the effect of the first that they have."""
        parameters, size = parameters.copy(), self.design.size
        levels = self.by_factor(self.is_unseen), self.by_factor(self.is_unseen | (self.infinite_in != 0))
        for effects, is_unseen, has_no_estimate in zip(self.by_factor(parameters[size:]), *levels, strict=True):
            effects[is_unseen] = effects[np.argmin(has_no_estimate)]
        return parameters, bool(self.is_unseen.any())

    @property
    def infinite_effects(self) -> int:
        return int(np.count_nonzero(self.infinite_in))

    def with_infinite_effects(self) -> Self:
        """With the rows left out of each level that has no events, or only events.

        Leaving out such a level's rows can do the same to a level of another factor, so this looks again.
        """
        family, found = self.family, self
        signs = {0: -1, 1: 1} if isinstance(family, Binomial) else {0: -1}  # by the response that all its rows have
        while math.isfinite(family.means[0]) and family.allows_zero and self.tolerance.unitless:
            is_counted = found.weight * found.is_used > 0
            others = {f"not{end}": ("SUM", indicator(is_counted & ~self.y.equals(end))) for end in signs}
            requests = [Request(others, by=each.code, groups=each.size) for each in self.factors]
            sums = moments_together(found.rows, NO_COLUMNS, requests, "looking for levels with no events")
            sums = [each.of_every_group(size) for each, size in zip(sums, self.sizes, strict=True)]
            totals = {name: np.concatenate([each.totals[name] for each in sums]) for name in ("n_rows", *others)}
            infinite_in, this_round = found.infinite_in.copy(), np.abs(found.infinite_in).max() + 1
            for end, sign in signs.items():
                infinite_in[(totals["n_rows"] > 0) & (totals[f"not{end}"] == 0) & (infinite_in == 0)] = (
                    sign * this_round
                )
            if np.array_equal(infinite_in, found.infinite_in):
                break
            rows, (marks,) = self.with_values(self.rows, np.abs(infinite_in, dtype=float)[:, None])
            found = replace(self, rows=rows, infinite_in=infinite_in, is_used=indicator(marks.equals(0)))
            if len(signs) < 2 or len(self.factors) == 1:
                break
        return replace(found, free=found.infinite_in == 0)

    def identified(self, system: System) -> Self:
        """With the reference levels fixed, here and in this system of its own."""
        assert isinstance(system, Eliminated) and isinstance(system.block, Effects)
        system.block.free = system.block.identified(self.sizes)
        return replace(self, free=system.block.free)


def _pair(a: Factor, b: Factor) -> Expr:
    return to_integer(a.code) * integer(b.size) + b.code
