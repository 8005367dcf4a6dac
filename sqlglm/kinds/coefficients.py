"""The coefficients that apply to a row, and what follows from them and from their covariance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, lift, total, where
from sqlglm.formula.design import Design
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import ALIASED, SEPARATED, USABLE_NOTES, Record
from sqlglm.scoring.statistics import p_value, wald_statistic
from sqlglm.scoring.wald import coefficient_table, critical_value, standard_error
from sqlglm.solvers.linear import System

ESTIMABLE = 1e-3  # of an aliased column's size. The rows of the fit stray by a hundredth of this at most.


@dataclass(frozen=True)
class RowCoefficients:
    """The coefficients of one model, which every row shares. In a fit by group each array has a row for each group."""

    record: Record

    @property
    def design(self) -> Design:
        return self.record.specification.design

    @property
    def group(self) -> Expr | None:
        """A row's position among the sets of coefficients; None where there is only one set."""
        return None

    @property
    def values(self) -> Array:
        """The coefficients of the centred columns."""
        return self.record.coefficients

    @property
    def null_vector(self) -> Array:
        """A vector v for which x'v is zero on just the rows that can be estimated. It is zero if nothing is aliased."""
        return np.array(self.record.specification.null_vector)

    def have_note(self, note: str) -> Array:
        """Return whether each coefficient has this note."""
        return np.array([each == note for each in self.record.notes], bool)

    def product(self, design: Design, vector: Array, part: int, merged: bool = False) -> Expr:
        """Return x'v over the columns of one linear predictor, for one vector v, or by group a matrix of them.

        `merged` asks for a form that is faster in a pass, and harder to read.
        """
        return design.linear(vector, part, merged)

    def linear(self, part: int, merged: bool) -> Expr:
        """Return x'b for one linear predictor, without its offsets. `merged` is as for `product`."""
        return self.product(self.design, self.values, part, merged)

    def finite_linear(self, design: Design, part: int) -> Expr:
        """Return x'b over some of the design's blocks, with zero for each coefficient that has no finite estimate."""
        return self.product(design, self.values * ~self.have_note(SEPARATED), part)

    def if_estimable(self, value: Expr) -> Expr:
        """Return the value, or NULL on a row where it would depend on which of the aliased columns was dropped."""
        if not (vector := self.null_vector).any():
            return value
        breach = total(abs(self.product(self.design, vector, part)) for part in range(self.design.parts))
        return where(breach < ESTIMABLE, value, math.nan)

    def standard_error(self, slopes: Sequence[Expr], by_further: Expr = ZERO) -> Expr:
        """Return the standard error of a value with these derivatives in each eta and in a further parameter's log."""
        record, design = self.record, self.design
        variance = design.quadratic(record.covariance, [[a * b for a in slopes] for b in slopes])
        if by_further is not ZERO:
            *crossed, own = record.further_covariances
            variance += by_further * (2 * slopes[0] * design.linear(np.array(crossed)) + by_further * own)
        touched = (slope * design.linear(np.array(record.undefined), part) for part, slope in enumerate(slopes))
        return standard_error(record, variance, total(touched) if record.undefined else ZERO)

    def critical_value(self, level: float) -> Expr | float:
        """Return how many standard errors a row's interval of this level spans to each side."""
        return critical_value(level, self.record.t_degrees)

    def inverse_information(self, rows: Rows, weight: Expr) -> Array:
        """Return the inverse of X'WX over these rows, from one pass, with zeros for the aliased columns."""
        (information,) = moments(rows, self.design, Request(matrices=[[[weight]]]), "").of_every_group(1).matrices[0]
        inverse, kept = np.zeros_like(information), ~self.have_note(ALIASED)
        inverse[np.ix_(kept, kept)] = System(information[np.ix_(kept, kept)]).inverse()
        return inverse

    def cook_scale(self) -> Expr:
        """Return the divisor of a row's Cook's distance: the dispersion times the number of estimated coefficients."""
        return lift((self.record.figures["dispersion"] or math.nan) * int((~self.have_note(ALIASED)).sum()))

    def typical_terms(self) -> list[dict[str, Any]]:
        """Return each term's `term`, `estimate`, `conf_low`, `conf_high`, `p_value` and `note`, for the report."""
        return coefficient_table(self.record).to_pylist()

    def joint_p_value(self, columns: Array) -> float:
        """Return the p value of Wald's test that these design columns are all zero; NaN where there is no such test."""
        record = self.record
        own = np.array([each - record.shown.start for each in columns if record.notes[each] in USABLE_NOTES], int)
        if record.traits.is_penalised or not len(own):
            return math.nan
        estimates, covariance = record.reported
        statistic = wald_statistic(estimates[own], covariance[np.ix_(own, own)], record.t_degrees)
        return p_value(statistic, len(own), record.t_degrees)
