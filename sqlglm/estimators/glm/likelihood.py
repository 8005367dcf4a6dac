"""This module sums a family's row terms into its likelihood. A subclass changes only the structure of the sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, variable
from sqlglm.estimators.fitter.likelihood import Likelihood
from sqlglm.estimators.fitter.sandwich import Scores
from sqlglm.families.base import Family, FurtherParameter, RowTerms, Square
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Moments, Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import PROMISE, Ascent, Ending, Point, Tolerance

# One step may move the linear predictors after the mean's so far, unless they are far out already.
_LONGEST_SHIFT = 2.0  # One step moves a linear predictor after the mean's at most so far, unless it is far out.
_BOUNDARY_STEP = 0.5  # Steps in a further parameter's log are about 1 towards a boundary, and shrink at a maximum.
_VAST_LOG = 15.0  # With a further parameter's log over this, the likelihood is within a millionth of its limit.
_KEPT_UP_GAIN = 1e-6  # Under this gain, 1e-3 standard errors, the coefficients have kept up with a further parameter.
_ARRIVED_GAIN = 1e-10  # This gain is that of a step of a tenth of the promised accuracy.


@dataclass(frozen=True)
class Sums:
    """The totals, vectors and matrices that one pass gives, with each matrix as a system that can be solved."""

    totals: dict[str, Any]
    vectors: list[Array]
    systems: list[System]


def dense_sums(found: Moments) -> Sums:
    """Return a pass's sums added up over all of its groups, with each matrix as a dense system."""
    found = found.summed_over()
    totals = {name: float(values[0]) for name, values in found.totals.items()}
    return Sums(totals, [each[0] for each in found.vectors], [System(each[0]) for each in found.matrices])


@dataclass(frozen=True, kw_only=True)
class FamilyLikelihood(Likelihood):
    """The likelihood of a response `y` under a family: the weighted sum of its terms over the rows."""

    family: Family
    y: Expr
    is_dense: ClassVar[bool] = True

    def located(self, parameters: Array) -> tuple[Rows, list[Expr]]:
        """Return the rows, with any looked-up effects attached, and each linear predictor at these parameters."""
        return self.rows, self.etas(parameters)

    def sums(self, rows: Rows, request: Request, activity: str) -> Sums:
        return dense_sums(moments(rows, self.design, request, activity))

    def etas(self, coefficients: Array) -> list[Expr]:
        first, *others = (
            self.design.linear(coefficients, part, merged=True) + offset for part, offset in enumerate(self.offsets)
        )
        return [variable(first) if first.op == "constant" else first, *others]

    def valid_etas(self, etas: Sequence[Expr]) -> tuple[list[Expr], Expr]:
        """Return the linear predictors with any invalid value replaced, and an expression that is 1 on those rows."""
        eta, outside = self.family.guarded(etas[0])
        return [eta, *etas[1:]], outside

    def terms(self, etas: Sequence[Expr]) -> tuple[RowTerms, Expr]:
        """Return a row's unweighted loss, score and curvature, and an expression that is 1 if its mean is invalid."""
        etas, outside = self.valid_etas(etas)
        return self.family.terms(etas, self.y), outside

    def request(self, etas: Sequence[Expr], inference: bool = True) -> Request:
        """Return the request for the loss, score and curvature at `etas`; with `inference`, the information too."""
        terms, outside = self.terms(etas)
        terms = terms.times(self.weight)
        totals = {"loss": ("SUM", terms.loss), "outside": ("MAX", outside)}
        if self.family.estimates_dispersion:
            totals["pearson"] = ("SUM", terms.pearson)
        squares = [self.step_weights(terms)]
        squares += [terms.information] if inference and terms.information != squares[0] else []
        return Request(
            totals={name: total for name, total in totals.items() if total[1] is not ZERO},
            vectors=[terms.score],
            matrices=squares,
        )

    def step_weights(self, terms: RowTerms) -> Square:
        """Return a Newton step's row weights: the observed curvature if dense, and otherwise the expected information.

        Only a dense system is repaired where it is indefinite, and the expected information never is indefinite.
        """
        return terms.curvature if self.is_dense else terms.information

    def _point(self, parameters: Array, inference: bool) -> Point:
        rows, etas = self.located(parameters)
        return self.point_of(parameters, self.sums(rows, self.request(etas, inference), "score and information"))

    def point_of(self, parameters: Array, sums: Sums) -> Point:
        """Return the loss, score and curvature at these parameters, from the sums that `request` asked for."""
        totals, (system, *expected) = sums.totals, sums.systems
        loss = np.where(totals.get("outside", 0), math.inf, totals["loss"])[()]
        dispersion = totals["pearson"] / np.maximum(self.df_residual, 1) if "pearson" in totals else 1.0
        return Point(parameters, loss, sums.vectors[0], system, dispersion, expected[0] if expected else None)

    def dispersion_at(self, parameters: Array) -> Any:
        with self.rows.engine.scope():
            rows, etas = self.located(parameters)
            if (pearson := self.terms(etas)[0].pearson) is ZERO:
                return 1.0
            sums = self.sums(rows, Request({"pearson": ("SUM", self.weight * pearson)}), "the dispersion")
        return sums.totals["pearson"] / np.maximum(self.df_residual, 1)

    def with_fixest_information(self, ascent: Ascent) -> Ascent:
        if not (self.estimated_parameter and ascent.ending is Ending.CONVERGED):
            return ascent
        with self.rows.engine.scope():
            rows, etas = self.located(ascent.parameters)
            terms = self.terms(etas)[0].times(self.weight)
            request = Request(vectors=[terms.score], matrices=[terms.curvature])
            observed = self.sums(rows, request, "the observed information").systems[0]
        return replace(ascent, point=replace(ascent.point, expected=observed))

    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        rows, etas = self.located(ascent.parameters)
        terms = self.terms(etas)[0]
        if not (with_leverage and self.family.has_leverage):
            return Scores(rows, self.design, terms.score)
        weight = terms.information[0][0]
        return Scores(
            rows,
            self.design,
            terms.score,
            self.design.quadratic(self.held_inverse(ascent.point.information), [[weight]]),
            weight,
        )

    def held_inverse(self, information: System) -> Array:
        """Return the inverse of the information with any further parameter held fixed, as a hat matrix takes it."""
        if self.estimated_parameter is None:
            return information.inverse()
        return np.pad(System(information.matrix[:-1, :-1]).inverse(), (0, 1))

    @property
    def rank(self) -> Any:
        return self.design.size - bool(self.estimated_parameter)

    @property
    def estimated_parameter(self) -> FurtherParameter | None:
        return self.family.estimated_parameter

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.estimates_dispersion

    @property
    def is_truncated(self) -> bool:
        return self.family.is_truncated

    @property
    def exponential(self) -> ExponentialFamily:
        """Return the family, which must be an exponential family, typed as one."""
        assert isinstance(self.family, ExponentialFamily)
        return self.family

    def softened(self, amount: float) -> Self | None:
        y = self.family.softened(self.y, amount) if self.family.bounded else None
        return None if y is None else replace(self, family=self.family.with_binary(False), y=y)

    def limit(self, point: Point) -> float:
        """Return the share of the step to try. A long one in a zero part or further parameter could hit a plateau."""
        others = self.design.part_of > 0
        if not others.any() or self.is_convex:
            return 1.0
        longest = max(_LONGEST_SHIFT, self.shift(others * point.coefficients) / 2)
        return min(1.0, longest / max(self.shift(others * point.step[: len(others)]), 1e-300))

    def further_limit(self, point: Point) -> float | None:
        if (further := self.estimated_parameter) is None:
            return None
        last = self.design.size - 1
        if point.parameters[last] > math.log(further.most):
            return math.inf
        if further.at_zero and point.step[last] < -_BOUNDARY_STEP and point.gain < _KEPT_UP_GAIN:
            is_alone = self.shift(np.append(point.step[:last], 0)) < PROMISE or point.gain < _ARRIVED_GAIN
            return 0.0 if is_alone else None
        if further.at_infinity and point.parameters[last] > _VAST_LOG:
            score = point.system.reduced(point.score)[0][:-1]
            return math.inf if score @ System(point.system.matrix[:-1, :-1]).solve(score) < _KEPT_UP_GAIN else None
        return None

    @cached_property
    def is_convex(self) -> bool:
        return self.family.is_convex

    def moved(self, point: Point) -> Any:
        """Return how far the point's step moves the linear predictors, also in units of any estimated scale."""
        shift = self.shift(point.step)
        return max(shift, math.sqrt(point.gain / self.n_obs)) if self.family.estimates_scale else shift

    @cached_property
    def tolerance(self) -> Tolerance:
        family = self.family
        unitless = family.has_unitless_eta
        steepness = family.steepness if unitless else 1.0
        return Tolerance(
            shift=lambda point: steepness * self.moved(point),
            size=lambda point: (
                self.shift(point.parameters) + np.abs(point.parameters[..., self.design.size :]).max(axis=-1, initial=0)
            ),
            unitless=unitless,
            quadratic=family.is_linear,
            is_newton=self.is_dense or self.is_convex,
            row_loss=self.row_loss,
            infinite=self.infinite,
        )
