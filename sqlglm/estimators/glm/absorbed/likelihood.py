"""`y ~ x | firm + year`: Fisher scoring on the coefficients and the effects together, from sums by level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlglm.algebra import ZERO, Array, Expr, column, indicator, integer, total
from sqlglm.errors import OutOfRange, SqlglmError
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.families.exponential import Binomial
from sqlglm.formula.design import NO_COLUMNS
from sqlglm.passes.moments import moments_together
from sqlglm.passes.numbering import labels_of, numbered, sizes_of
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.effects import Effects, Eliminated
from sqlglm.solvers.newton import Point

MAX_LEVELS, MAX_OTHER_LEVELS = 10_000_000, 100_000
_MAX_NUMBERS = 500_000_000  # levels times columns
_WHOLE_TABLE = 10_000_000  # pairs of two factors' levels, up to which each has a sum. Beyond, only those that occur do.
_FAR = 50.0  # the effect of a level with no events: its rows then weigh nothing, whatever their other terms

_Terms = tuple[Rows, Expr, Expr, dict[str, tuple[str, Expr]]]  # rows, weight, score and totals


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


@dataclass(frozen=True)
class AbsorbedPoint(Point):
    """The coefficients are followed by every effect. The curvature is the coefficients' own block."""

    effects: Effects | None = None
    border: Array = field(default_factory=lambda: np.zeros(0))
    pearson: float = 0.0

    @cached_property
    def factor(self) -> Eliminated:
        assert self.effects is not None
        return Eliminated(self.effects, self.border, self.curvature)


@dataclass(frozen=True)
class Absorbed:
    problem: Problem  # whose design has no intercept
    factors: Sequence[Factor]
    free: Array  # for each effect, whether it is estimated

    @property
    def sizes(self) -> list[int]:
        return [factor.size for factor in self.factors]

    def by_factor(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def with_values(self, tables: Array, in_sql: bool = False) -> tuple[Rows, list[Expr]]:
        """For each column of the table, which has a row for each level: the sum of the row's own entries."""
        rows, found = self.problem.rows, []
        for factor, own in zip(self.factors, self.by_factor(tables), strict=True):
            rows, values = (rows.attach if in_sql else rows.by_key)(factor.code, np.arange(factor.size), list(own.T))
            found.append(values)
        return rows, [total(each) for each in zip(*found, strict=True)]

    def at(self, parameters: Array, in_sql: bool = False) -> Problem:
        """The problem with these effects as part of its offset."""
        rows, (effect,) = self.with_values(parameters[self.problem.design.size :, None], in_sql)
        return replace(self.problem, rows=rows, offsets=[self.problem.offsets[0] + effect])

    def evaluate(self, parameters: Array, like: AbsorbedPoint | None = None) -> AbsorbedPoint:
        """The sums at these parameters. The curvature is taken from `like` if given: a linear model's is constant."""
        size = self.problem.design.size

        def terms_of(in_sql: bool) -> _Terms:
            own = self.at(parameters, in_sql)
            terms, outside = own.terms(parameters[:size])
            totals = {"loss": ("SUM", own.weight * terms.loss), "outside": ("MAX", outside)}
            totals["pearson"] = ("SUM", own.weight * terms.pearson if own.family.estimates_dispersion else ZERO)
            return own.rows, own.weight * terms.information[0][0], own.weight * terms.score[0], totals

        try:
            if np.isfinite(parameters).all():
                return self._point(parameters, terms_of, like)
        except OutOfRange:
            pass
        return AbsorbedPoint(parameters, math.inf, parameters[:0], parameters[:0])

    def first_point(self, average: float, effects: Array) -> AbsorbedPoint:
        """Its step is R's first, which takes each row's own response as its mean. Rows of held levels are left out."""
        problem, family = self.problem, self.problem.exponential

        def terms_of(in_sql: bool) -> _Terms:
            rows, (held,) = self.with_values(np.abs(effects)[:, None], in_sql)
            prior = problem.weight * indicator(held.equals(0))
            weight, working = family.first_step_terms(problem.y, prior, problem.offsets[0], average)
            return rows, weight, working, {}

        return self._point(np.r_[np.zeros(problem.design.size), effects], terms_of, None)

    def _point(
        self, parameters: Array, terms_of: Callable[[bool], _Terms], like: AbsorbedPoint | None
    ) -> AbsorbedPoint:
        design, pairs = self.problem.design, [] if like else list(itertools.combinations(self.factors, 2))
        small = [(a, b) for a, b in pairs if a.size * b.size <= _WHOLE_TABLE]
        with self.problem.rows.engine.scope():
            rows, weight, score, totals = terms_of(False)
            totals = {name: each for name, each in totals.items() if each[1] is not ZERO}
            by_level = {"score": ("SUM", score)} | ({} if like else {"weight": ("SUM", weight)})
            vectors = [] if like or not design.size else [[weight]]
            requests = [
                Request(totals, [[score]] if design.size else [], [[[weight]]] if vectors else []),
                *(Request(by_level, vectors, by=each.code, groups=each.size, counted=False) for each in self.factors),
                *(
                    Request({"weight": ("SUM", weight)}, by=_pair(a, b), groups=a.size * b.size, counted=False)
                    for a, b in small
                ),
            ]
            whole, *found = moments_together(rows, design, requests, "sums by level")
            levels, crossed = found[: len(self.factors)], found[len(self.factors) :]
            tables = {
                (a.key, b.key): _table(a, b, each.groups, each.totals["weight"])
                for (a, b), each in zip(small, crossed, strict=True)
            }
            for a, b in (pair for pair in pairs if (pair[0].key, pair[1].key) not in tables):
                rows, weight, _, _ = terms_of(True)
                cells = rows.aggregate({"weight": ("SUM", weight)}, {"grp": _pair(a, b)}, "sums by pair of levels")
                tables[a.key, b.key] = _table(a, b, cells["grp"].astype(np.int64), cells["weight"])
        sums = {name: float(values[0]) for name, values in whole.totals.items()}
        own = whole.vectors[0][0] if design.size else np.zeros(0)
        score_sums = np.concatenate([own, *(each.totals["score"] for each in levels)])
        loss = math.inf if sums.get("outside") else sums.get("loss", 0.0)
        scale = sums.get("pearson", 0.0) / max(self.problem.df_residual - self.free.sum(), 1) or 1.0
        if like is not None:
            point = replace(
                like,
                coefficients=parameters,
                loss=loss,
                score=score_sums,
                dispersion=scale,
                pearson=sums.get("pearson", 0.0),
            )
            vars(point)["factor"] = like.factor  # fills the cached property, so that nothing is factored again
            return point
        first, *weights = (each.totals["weight"] for each in levels)
        border = np.concatenate([each.vectors[0] if vectors else np.zeros((len(each.groups), 0)) for each in levels])
        corner = whole.matrices[0][0] if vectors else np.zeros((0, 0))
        effects = Effects(first, *self._blocks(tables, weights), self.free)
        return AbsorbedPoint(parameters, loss, score_sums, corner, scale, effects, border, sums.get("pearson", 0.0))

    def _blocks(
        self, tables: dict[tuple[str, str], sparse.csr_array], weights: list[Array]
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The largest factor with the others, and the others with each other."""
        first, *others = (factor.key for factor in self.factors)
        if not others:
            return sparse.csr_array((self.sizes[0], 0)), sparse.csr_array((0, 0))
        grid = [
            [
                sparse.diags_array(own) if a == b else tables[a, b] if (a, b) in tables else tables[b, a].T
                for b in others
            ]
            for a, own in zip(others, weights, strict=True)
        ]
        return sparse.hstack([tables[first, key] for key in others], "csr"), sparse.block_array(grid, format="csr")

    def edges(self) -> Array:
        """The effect at which each level is held because it has no events, or only events; else 0.

        Leaving out such a level's rows can do the same to a level of another factor, so this looks again.
        """
        problem, family = self.problem, self.problem.exponential
        effects, ends = np.zeros(sum(self.sizes)), {0: -_FAR, 1: _FAR} if isinstance(family, Binomial) else {0: -_FAR}
        if not (math.isfinite(family.means[0]) and family.allows_zero and problem.tolerance.unitless):
            return effects
        while True:
            before = np.count_nonzero(effects)
            with problem.rows.engine.scope():
                rows, (held,) = self.with_values(np.abs(effects)[:, None])
                off = {f"off{end}": ("SUM", indicator(held.equals(0) & ~problem.y.equals(end))) for end in ends}
                requests = [Request(off, by=each.code, groups=each.size, counted=False) for each in self.factors]
                found = moments_together(rows, NO_COLUMNS, requests, "looking for levels with no events")
            for end, far in ends.items():
                rows_off = np.concatenate([each.totals[f"off{end}"] for each in found])
                # A level that is held later gives way to one that was held before.
                effects[(rows_off == 0) & (effects == 0)] = far * (3 if before == 0 and len(ends) > 1 else 1)
            if len(ends) < 2 or len(self.factors) == 1 or np.count_nonzero(effects) == before:
                return effects


def _pair(a: Factor, b: Factor) -> Expr:
    return a.code * integer(b.size) + b.code


def _table(a: Factor, b: Factor, pairs: Array, weights: Array) -> sparse.csr_array:
    if len(pairs) < a.size * b.size:
        return sparse.csr_array((weights, np.divmod(pairs, b.size)), shape=(a.size, b.size))
    columns, starts = np.tile(np.arange(b.size, dtype=np.int32), a.size), np.arange(a.size + 1, dtype=np.int32) * b.size
    table = sparse.csr_array((weights, columns, starts), shape=(a.size, b.size))
    table.eliminate_zeros()
    return table
