"""The coefficients that apply to a row in a fit by group, which are looked up by the row's group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, lookup, to_integer, where
from sqlglm.formula.design import Design
from sqlglm.kinds.coefficients import RowCoefficients
from sqlglm.kinds.grouped.table import fitted_places, group_position, has_t_tests, term_quartiles
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import ALIASED, GROUPS, TERM_NOTES, list_matrix
from sqlglm.scoring.wald import critical_value, standard_error
from sqlglm.solvers.stacked import Stacked


@dataclass(frozen=True)
class GroupCoefficients(RowCoefficients):
    """The coefficients of each group that has a fit."""

    def _lists(self, name: str) -> Array:
        """Return a column of lists in the table of groups, as a matrix with a row for each group that has a fit."""
        return list_matrix(self.record.tables[GROUPS][name])[fitted_places(self.record)]

    def _figures(self, name: str) -> Array:
        """Return a column of numbers in the table of groups, for the groups that have a fit."""
        return self.record.tables[GROUPS][name].to_numpy()[fitted_places(self.record)]

    @property
    def group(self) -> Expr:
        return group_position(self.record)

    @property
    def values(self) -> Array:
        return self._lists("coefficients")

    @property
    def null_vector(self) -> Array:
        return self._lists("null_vector")

    def have_note(self, note: str) -> Array:
        return self._lists("term_notes") == TERM_NOTES.index(note)

    def product(self, design: Design, vector: Array, part: int, merged: bool = False) -> Expr:
        return design.linear_by(vector, self.group, part)

    def standard_error(self, slopes: Sequence[Expr], by_further: Expr = ZERO) -> Expr:
        stack = self._lists("covariance").reshape(-1, self.design.size, self.design.size)
        is_known = lookup(np.where(np.isfinite(stack).all(axis=(1, 2)), 1.0, 0.0), self.group) > 0
        variance = self.design.quadratic(np.nan_to_num(stack), [[a * b for a in slopes] for b in slopes], self.group)
        return where(is_known, standard_error(self.record, variance), math.nan)

    def critical_value(self, level: float) -> Expr | float:
        if not has_t_tests(self.record):
            return super().critical_value(level)
        return lookup(np.nan_to_num(critical_value(level, self._figures("df_residual"))), self.group)

    def inverse_information(self, rows: Rows, weight: Expr) -> Array:
        kept = ~self.have_note(ALIASED)
        request = Request(matrices=[[[weight]]], by=to_integer(self.group), groups=len(kept), matrices_by_group=True)
        return Stacked(moments(rows, self.design, request, "").of_every_group(len(kept)).matrices[0], kept).inverse()

    def cook_scale(self) -> Expr:
        ranks = (~self.have_note(ALIASED)).sum(axis=1)
        scale = lookup(np.nan_to_num(self._figures("dispersion")) * ranks, self.group)
        return where(scale > 0, scale, math.nan)

    def typical_terms(self) -> list[dict[str, Any]]:
        return [
            {"term": term, "estimate": median, "conf_low": low, "conf_high": high, "p_value": None, "note": None}
            for term, _, (low, median, high) in term_quartiles(self.record)
        ]

    def joint_p_value(self, columns: Array) -> float:
        return math.nan
