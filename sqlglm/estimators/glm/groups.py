"""This module has the likelihood of a separate GLM for each of many groups, which share every pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from sqlglm.algebra import Array, Expr, integer, total
from sqlglm.estimators.fitter.sandwich import Scores
from sqlglm.estimators.glm.likelihood import FamilyLikelihood, Sums
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.newton import Ascent, Point
from sqlglm.solvers.stacked import Stacked

# Once under this share of the rows is still needed, those are stored, so that a pass reads only them.
_STRAGGLER_SHARE = 0.2  # Once under this share of the rows is still needed, those are stored and read alone.


@dataclass(frozen=True, kw_only=True)
class GroupLikelihood(FamilyLikelihood):
    """The likelihood of a separate GLM for each group. The parameters have a row for each, NaN once it has ended."""

    group: Expr
    kept: Array  # for each group and column, whether it is estimated
    inputs: Sequence[str]  # the input columns that a pass reads
    stragglers: list[tuple[Array, Rows]] = field(default_factory=list)  # ever fewer unfinished groups, and their rows
    is_dense: ClassVar[bool] = False

    @property
    def rank(self) -> Array:
        return self.kept.sum(axis=1)

    def evaluate(self, parameters: Array, inference: bool = True) -> Point:
        going: Any = np.isfinite(parameters).all(axis=1)
        held, rows = next((each for each in self.stragglers[::-1] if each[0][going].all()), (going | True, self.rows))
        if self.n_obs[going].sum() < _STRAGGLER_SHARE * self.n_obs[held].sum() and not (
            rows.is_small or rows.n_distinct_rows
        ):
            rows, (flag,) = rows.attach(self.group, np.arange(len(going)), [going.astype(float)])
            rows = rows.where(flag > 0).keep({}, "storing the groups that need more steps", self.inputs)
            self.stragglers.append((going, rows := replace(rows, monitor=self.rows.monitor)))
        point = FamilyLikelihood.evaluate(replace(self, rows=rows), np.where(going[:, None], parameters, 0), inference)
        return replace(point, loss=np.where(going, point.loss, np.inf))

    def located(self, parameters: Array) -> tuple[Rows, list[Expr]]:
        rows, design, padded, terms = self.rows, self.design, np.pad(np.nan_to_num(parameters), ((0, 0), (0, 1))), []
        plain = [block for block in design.blocks if not block.factors]
        rows, values = rows.by_key(self.group, np.arange(len(padded)), [padded[:, each.columns] for each in plain])
        terms += [value * block.value for value, block in zip(values, plain, strict=True)]
        for block in (block for block in design.blocks if block.factors):
            key, table = self.group * integer(block.columns.size) + design.cell(block.factors), padded[:, block.columns]
            rows, (value,) = rows.by_key(key, np.arange(table.size), [table.ravel()])
            terms.append(value * block.value)
        return rows, [total(terms) + self.offsets[0]]

    def sums(self, rows: Rows, request: Request, activity: str) -> Sums:
        request = replace(request, by=self.group, groups=len(self.kept), matrices_by_group=True)
        found = moments(rows, self.design, request, activity).of_every_group(len(self.kept))
        return Sums(found.totals, found.vectors, [Stacked(each, self.kept) for each in found.matrices])

    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        return replace(super().scores(ascent, with_leverage), group=self.group, groups=len(self.kept))
