"""A likelihood over rows: coefficients in, sums back."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, variable
from sqlglm.errors import OutOfRange
from sqlglm.families.base import Family, RowTerms, Square
from sqlglm.families.counts import Count
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.families.multinomial import Multinomial
from sqlglm.formula.design import Design
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Moments, Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.newton import PROMISE, Point, Tolerance

_LONGEST_SHIFT = 2.0  # of the zero part's eta or of log alpha in one step, unless they are far out already
_STRIDE = 0.5  # Newton steps in log alpha are about 1 while it heads for its boundary, and shrink at a maximum
_NO_GAIN = 1e-6  # in the deviance: a thousandth of a standard error
_VAST_LOG_ALPHA = 15.0  # the likelihood is then within a millionth of its limit, and soon lost in rounding
_NO_GAIN_AT_ALL = 1e-10  # a step of a tenth of the promised accuracy


def shift_of(design: Design, extents: Mapping[Expr, float], step: Array) -> float:
    """How far a step moves the linear predictor of the most affected rows: outliers and rare levels."""
    sizes = np.append(np.abs(step), 0.0)
    return math.hypot(*(sizes[block.columns].max() * extents[block.value] for block in design.blocks))


@dataclass(frozen=True)
class Evaluation(Point):
    """A point, with the information that standard errors use."""

    information: Array = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class Problem:
    rows: Rows
    design: Design
    family: Family
    y: Expr
    weight: Expr
    offsets: Sequence[Expr]
    n_obs: float
    row_loss: float  # the size of a typical row's loss
    extents: Mapping[Expr, float]  # a bound on the size of each block's value
    infinite: tuple[int, ...] = ()  # the coefficients of levels known to be separated

    @property
    def term_count(self) -> int:
        """The coefficients, less an estimated alpha's."""
        return self.design.size - (1 if self.family.estimates_alpha else 0)

    @property
    def df_residual(self) -> float:
        return self.n_obs - self.term_count

    @property
    def exponential(self) -> ExponentialFamily:
        """The family, for the methods that only such a family has."""
        assert isinstance(self.family, ExponentialFamily)
        return self.family

    @property
    def column_extents(self) -> Array:
        """`extents`, by column."""
        found = np.zeros(self.design.size + 1)
        for block in self.design.blocks:
            found[block.columns] = self.extents[block.value]
        return found[:-1]

    def etas(self, coefficients: Array) -> list[Expr]:
        first, *others = (
            self.design.linear(coefficients, part, merged=True) + offset for part, offset in enumerate(self.offsets)
        )
        return [variable(first) if first.op == "constant" else first, *others]

    def valid_etas(self, coefficients: Array) -> tuple[list[Expr], Expr]:
        """The linear predictors with any invalid one replaced, and 1 on the rows where that was done."""
        first, *others = self.etas(coefficients)
        eta, outside = self.family.guarded(first)
        return [eta, *others], outside

    def terms(self, coefficients: Array) -> tuple[RowTerms, Expr]:
        etas, outside = self.valid_etas(coefficients)
        return self.family.terms(etas, self.y), outside

    def weighted(self, square: Square) -> Square:
        return [[self.weight * entry for entry in row] for row in square]

    def evaluate(self, coefficients: Array, inference: bool = True) -> Evaluation:
        """One pass. Without `inference`, the curvature stands in for the information."""
        with suppress(OutOfRange):
            if np.isfinite(coefficients).all():
                sums = moments(self.rows, self.design, self.request(coefficients, inference), "score and information")
                return self.evaluation(coefficients, sums)
        return Evaluation(coefficients, math.inf, coefficients, coefficients)

    def request(self, coefficients: Array, inference: bool = True) -> Request:
        terms, outside = self.terms(coefficients)
        totals = {"loss": ("SUM", self.weight * terms.loss), "outside": ("MAX", outside)}
        if self.family.estimates_dispersion:
            totals["pearson"] = ("SUM", self.weight * terms.pearson)
        squares = [terms.curvature]
        if inference and terms.information != terms.curvature:
            squares.append(terms.information)
        return Request(
            totals={name: total for name, total in totals.items() if total[1] is not ZERO},
            vectors=[[self.weight * score for score in terms.score]],
            matrices=[self.weighted(square) for square in squares],
        )

    def evaluation(self, coefficients: Array, sums: Moments) -> Evaluation:
        """The answer to `request`, over all its groups."""
        sums = sums.summed_over()
        found = {name: float(values[0]) for name, values in sums.totals.items()}
        score, *matrices = (each[0] for each in (sums.vectors[0], *sums.matrices))
        return Evaluation(
            coefficients=coefficients,
            loss=math.inf if found.get("outside") else found["loss"],
            score=score,
            curvature=matrices[0],
            dispersion=found["pearson"] / max(self.df_residual, 1) if "pearson" in found else 1.0,
            information=matrices[-1],
        )

    def dispersion_at(self, coefficients: Array) -> float:
        """Pearson's estimate, by a pass of its own."""
        pearson = self.weight * self.terms(coefficients)[0].pearson
        return self.rows.sums({"pearson": pearson}, "the dispersion")["pearson"] / max(self.df_residual, 1)

    def shift(self, step: Array) -> float:
        finite = step.copy()
        finite[list(self.infinite)] = 0
        return shift_of(self.design, self.extents, finite)

    def limit(self, point: Point) -> float:
        """The share of a step to try. A long step in the zero part or in alpha can land on a plateau."""
        others = self.design.part_of > 0
        if not others.any() or isinstance(self.family, Multinomial):  # whose likelihood is concave
            return 1.0
        longest = max(_LONGEST_SHIFT, self.shift(np.where(others, point.coefficients, 0)) / 2)
        return min(1.0, longest / max(self.shift(np.where(others, point.step, 0)), 1e-300))

    def alpha_vanishes(self, point: Point) -> bool:
        """Whether alpha is on its way to zero, and no longer matters to the other coefficients."""
        if not self.family.estimates_alpha or point.step[-1] > -_STRIDE or point.gain > _NO_GAIN:
            return False
        return self.shift(np.append(point.step[:-1], 0)) < PROMISE or point.gain < _NO_GAIN_AT_ALL

    def alpha_diverges(self, point: Point) -> bool:
        """Whether a truncated count's alpha is on its way to infinity, and the other coefficients have kept up."""
        family = self.family
        if not (isinstance(family, Count) and family.estimates_alpha and (family.truncated_below or family.hurdle)):
            return False
        others = Point(point.coefficients[:-1], point.loss, point.score[:-1], point.curvature[:-1, :-1])
        return point.coefficients[-1] > _VAST_LOG_ALPHA and others.gain < _NO_GAIN

    @property
    def tolerance(self) -> Tolerance:
        quadratic = self.family.is_linear
        unitless = self.family.link.unitless and not self.family.bounded
        steepness = self.family.steepness if unitless else 1.0
        return Tolerance(lambda step: steepness * self.shift(step), unitless, quadratic, self.row_loss, self.infinite)
