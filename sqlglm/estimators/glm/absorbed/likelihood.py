"""This module has the likelihood of `y ~ x | firm + year`, in coefficients and effects together, from sums by level."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, indicator, maximum
from sqlglm.estimators.fitter.sandwich import Scores
from sqlglm.estimators.glm.levels import EffectsLikelihood
from sqlglm.estimators.glm.likelihood import Sums
from sqlglm.families.base import RowTerms, Square, diagonal
from sqlglm.formula.design import NO_COLUMNS, design_of
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.passes.moments import moments_together
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.effects import Effects, side_by_side
from sqlglm.solvers.linear import Eliminated, System
from sqlglm.solvers.newton import Ascent, Point

# The largest step in an effect may be this many times the typical one. Its error is half its square, and an effect's
# standard error is seldom under 0.1.
_LARGEST_STEP = 50
# A row's curvature is at least this share of its information, so no effect's step is over ten times Fisher's.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True, kw_only=True)
class AbsorbedLikelihood(EffectsLikelihood):
    """A family's likelihood with absorbed effects. The design has no intercept, and the largest factor is first."""

    # For each level: 0 if its effect is finite. Otherwise the round of the search that found it to have no events
    # (negative) or only events (positive).
    infinite_in: Array
    free: Array  # for each effect, whether it is estimated
    is_unseen: Array  # for each level, whether these rows lack it, as a fold's may
    is_used: Expr = ONE  # 0 on the rows of a level whose effect is infinite, which fit perfectly and tell nothing

    @property
    def rank(self) -> int:
        return super().rank + int(np.count_nonzero(self.free | (self.infinite_in != 0)))

    def terms(self, etas: Sequence[Expr]) -> tuple[RowTerms, Expr]:
        terms, outside = super().terms([self.is_used * etas[0], *etas[1:]])
        return terms.times(self.is_used), outside

    @cached_property
    def _steps_by_curvature(self) -> bool:
        """Return whether steps use the observed curvature, as they do if it differs and any distinct rows can sum it.

        Fisher's steps, by the expected information, overshoot without end beside an outlier.
        """
        terms = self.terms(self.etas(np.zeros(self.design.size)))[0].times(self.weight)
        if terms.curvature == terms.information:
            return False
        return not self.rows.n_distinct_rows or bool(
            self.rows.over_distinct([("SUM", _positive_curvature(terms)[0][0])])
        )

    def step_weights(self, terms: RowTerms) -> Square:
        return _positive_curvature(terms) if self._steps_by_curvature else terms.information

    def _point(self, parameters: Array, inference: bool) -> Point:
        """Return the point, with its information left to a later pass of its own, since most points never need it."""

        @cache
        def information() -> System:
            with self.rows.engine.scope():
                rows, etas = self.located(parameters)
                terms = self.terms(etas)[0].times(self.weight)
                request = Request(vectors=[terms.score], matrices=[terms.information])
                return self.sums(rows, request, "the information").systems[0]

        return replace(super()._point(parameters, False), expected=information if self._steps_by_curvature else None)

    def moved(self, point: Point) -> float:
        steps = np.abs(point.step[self.design.size :])
        return max(super().moved(point), math.sqrt(steps @ steps / len(steps)), steps.max() / _LARGEST_STEP)

    def sums(self, rows: Rows, request: Request, activity: str) -> Sums:
        if not request.vectors:
            return super().sums(rows, request, activity)
        found, others = self.level_sums(rows, request, activity), range(1, len(self.factors))
        cross, among = sparse.csr_array((self.sizes[0], 0)), sparse.csr_array((0, 0))
        if others:
            cross = side_by_side([found.tables[0, each] for each in others])
            among = sparse.block_array([[found.crossing(a, b) for b in others] for a in others], format="csr")
        effects = Effects(found.tables[0, 0], cross, among, self.free)
        return Sums(found.totals, found.vectors, [Eliminated(found.corner, np.concatenate(found.borders), effects)])

    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        """Return the rows' scores for the columns less their fits on the effects (Frisch-Waugh-Lovell theorem)."""
        system, design = ascent.point.information, self.design
        assert isinstance(system, Eliminated) and isinstance(system.block, Effects)
        rows, etas = self.located(ascent.parameters)
        rows, fitted = self.with_values(rows, system.response)
        terms, parts = self.terms(etas)[0], design.part_of
        columns = zip(design.columns(), fitted, parts, strict=True)
        within = design_of([each if part else each - own for each, own, part in columns], parts)
        # The effects are in the mean, so what they explain of a further score is a multiple of the mean's.
        values = [terms.score[0], *(each - fitted[-1] * terms.score[0] for each in terms.score[1:])]
        if not (with_leverage and len(self.factors) == 1):
            return Scores(rows, within, values)
        rows, (own,) = self.with_values(rows, system.block.inverse[:, None])
        weight = terms.information[0][0]
        leverage = within.quadratic(self.held_inverse(system), [[weight]]) + weight * own
        return Scores(rows, within, values, leverage, weight)

    def on(self, rows: Rows, weight: Expr) -> Self:
        part = super().on(rows, weight).with_infinite_effects()
        weights = [part.weight * part.is_used] * self.design.parts
        request = Request(vectors=[weights], matrices=[diagonal(weights)])
        system = part.sums(part.rows, request, "looking for redundant levels").systems[0]
        assert isinstance(system, Eliminated) and isinstance(system.block, Effects)
        weights_by_level = np.r_[system.block.first, system.block.others.diagonal()]
        return replace(part.identified(system), is_unseen=(weights_by_level == 0) & (part.infinite_in == 0))

    def with_unseen_levels(self, parameters: Array) -> tuple[Array, bool]:
        """Return the parameters with each unseen level given its factor's first finite effect, and whether any is."""
        parameters, size = parameters.copy(), self.design.size
        levels = self.by_factor(self.is_unseen), self.by_factor(self.is_unseen | (self.infinite_in != 0))
        for effects, is_unseen, has_no_estimate in zip(self.by_factor(parameters[size:]), *levels, strict=True):
            effects[is_unseen] = effects[np.argmin(has_no_estimate)]
        return parameters, bool(self.is_unseen.any())

    @property
    def infinite_effects(self) -> int:
        return int(np.count_nonzero(self.infinite_in))

    @property
    def edges(self) -> dict[float, int]:
        """Return each response value that makes a level's effect infinite if all its rows have it, with the sign."""
        return dict(zip(self.family.edges, (-1, 1), strict=False)) if self.tolerance.unitless else {}

    def totals_by_level(self, rows: Rows, values: Mapping[str, Expr], activity: str) -> dict[str, Array]:
        """Return the sum of each value, and `n_rows`, for the levels of all the factors in turn."""
        totals = {name: ("SUM", value) for name, value in values.items()}
        requests = [Request(totals, by=each.code, groups=each.size) for each in self.factors]
        sums = moments_together(rows, NO_COLUMNS, requests, activity)
        sums = [each.of_every_group(size) for each, size in zip(sums, self.sizes, strict=True)]
        return {name: np.concatenate([each.totals[name] for each in sums]) for name in ("n_rows", *values)}

    def with_infinite_effects(self) -> Self:
        """Return the likelihood with each level that has no events, or only events, marked and its rows left out.

        Leaving out such a level's rows can do the same to a level of another factor, so this looks again.
        """
        signs, found = self.edges, self
        while signs:
            is_counted = found.weight * found.is_used > 0
            others = {f"not{end}": indicator(is_counted & ~self.y.equals(end)) for end in signs}
            totals = self.totals_by_level(found.rows, others, "looking for levels with no events")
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
        """Return the likelihood with the reference levels' effects held fixed. Its `system` is changed to match."""
        assert isinstance(system, Eliminated) and isinstance(system.block, Effects)
        system.block.free = system.block.identified(self.sizes)
        return replace(self, free=system.block.free)


def _positive_curvature(terms: RowTerms) -> Square:
    """Return a row's information with the mean's entry replaced by its observed curvature, floored to stay positive."""
    square = [list(row) for row in terms.information]
    square[0][0] = maximum(terms.curvature[0][0], _LEAST_CURVATURE * square[0][0])
    return square
