"""This module finds the working basis: columns for a fit that are centred, independent and not nearly collinear."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sqlglm.algebra import Array, Expr, evaluate
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.families.base import diagonal
from sqlglm.formula.centring import can_centre, uncentring
from sqlglm.formula.change import Change
from sqlglm.formula.design import Design, Equation, Predictor, build_design
from sqlglm.formula.smooths import penalised_columns
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.passes.moments import moments
from sqlglm.passes.order.centres import useful_centres
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import DEPENDENT, System, pivots_in_order, regress

DOUBTFUL = 1e-7  # A pivot under this has lost too many digits to be trusted.
_POINTS_A_PIECE = 50  # A curve is evaluated at so many points between knots, to find its largest size.


@dataclass(frozen=True)
class Basis:
    """The working columns in which a fit iterates, with the maps from their coefficients to those that are reported."""

    centred: Design  # every column of the formula
    working: Design
    to_centred: Change  # turns working coefficients into centred ones
    aliased: Array
    extents: dict[Expr, float]  # a bound on the size of each working block's value
    null_vector: tuple[float, ...] = ()  # see Specification.null_vector
    null: Array | None = None  # where columns are aliased: for each, centred coefficients that give 0 on every row
    sizes: Array = field(default_factory=lambda: np.zeros(0))  # each centred column's size, if there is a `null`
    deviations: Array = field(default_factory=lambda: np.zeros(0))  # each centred column's SD, under a penalty

    @cached_property
    def to_reported(self) -> Change:
        """Return the map from working coefficients to those of the columns as the formula wrote them."""
        return uncentring(self.centred).after(self.to_centred)

    def variances(self, covariance: Array) -> Array:
        """Return the variances of the reported coefficients, from the covariance of the working ones."""
        if covariance.ndim > 2:  # for each of many tracks
            change = self.to_reported.toarray()
            return ((change @ covariance) * change).sum(axis=2)
        return self.to_reported.variances(covariance)

    def working_coefficients(self, reported: ArrayLike) -> Array:
        own = np.flatnonzero(~self.aliased)[(~self.aliased).sum() - self.working.size :]  # with no hidden intercept
        return self.to_reported[own].solve(np.array(reported, float)[own]) if len(own) else np.zeros(0)

    def keeping(self, kept: Array) -> Basis:
        """Return the basis with only the working columns in the mask `kept`. The others are marked as aliased."""
        aliased = self.aliased.copy()
        aliased[np.flatnonzero(~aliased)[(~aliased).sum() - len(kept) :][~kept]] = True
        return replace(self, working=self.working.keeping(kept), to_centred=self.to_centred[:, kept], aliased=aliased)

    def without_intercept(self) -> Basis:
        """Return the basis with no working intercept, for a model in which other parameters, such as effects, hold it.

        The map to the reported coefficients keeps the intercept's row, to which centring still gives a value.
        """
        return replace(self.keeping(np.arange(self.working.size) > 0), aliased=self.aliased)

    def reported_predictors(self, x: Array) -> Array:
        """Return rows `x` of the working columns as rows of the reported columns, with NaN where one is aliased."""
        reported = np.full((len(x), len(self.aliased)), np.nan)
        reported[:, ~self.aliased] = self.to_reported[~self.aliased].solve(x.T, transposed=True).T
        return reported


def centred_basis(data: Dataset, equations: Sequence[Equation], sample: Rows, in_products: bool = True) -> Basis:
    """Return a basis of the design that is taken to have full rank, with numbers centred where that keeps digits.

    The centres are the dataset's, or else come from `sample`. Without `in_products`, a number is centred only if that
    changes no coefficient but the intercept.
    """
    plain = build_design(data.predictors({}), equations)
    ranges = data.profile.ranges
    numeric = {p.input: ranges[p.input] for p in plain.predictors if p.power(1)}
    powers = [p.input for p in plain.predictors if p.expansion and p.power(2)]  # These gain from any centring.
    # A column that extends well to both sides of zero is centred enough.
    varying = [name for name, (low, high) in numeric.items() if low < high and min(-low, high) < (high - low) / 10]
    centres = useful_centres(sample, varying, always=powers) if data.centres is None else data.centres
    allowed = can_centre(plain, {index for index, p in enumerate(plain.predictors) if p.input in centres})
    if not in_products and data.centres is None:
        products = (block for block in plain.blocks if block.factors or sum(number for _, number in block.numerics) > 1)
        allowed -= {index for block in products for index, _ in block.numerics}
        allowed = allowed if equations[0].intercept else set()
    predictors = data.predictors({plain.predictors[i].input: centres[plain.predictors[i].input] for i in allowed})
    design = build_design(predictors, equations) if allowed else plain
    sizes = [_extents(predictor, ranges) for predictor in design.predictors]
    extents = {b.value: math.prod(sizes[index][number - 1] for index, number in b.numerics) for b in design.blocks}
    return Basis(design, design, Change.identity(design.size), np.zeros(design.size, bool), extents)


def _extents(predictor: Predictor, ranges: Mapping[str, tuple[float, float]]) -> list[float]:
    """Return the largest absolute value of each of a predictor's numeric columns."""
    if predictor.levels is not None:
        if predictor.contrast is None:
            return []
        points: Array = np.arange(predictor.size)
    else:
        knots = predictor.expansion.knots if predictor.expansion else ()
        points = np.unique([*ranges[predictor.input], *knots])
        if predictor.expansion:
            points = np.linspace(points[:-1], points[1:], _POINTS_A_PIECE).ravel() if len(points) > 1 else points
    values = evaluate(list(predictor.columns.values()), **{predictor.input: points})
    return [float(np.abs(each).max()) for each in values]


def independent_basis(basis: Basis, rows: Rows, weight: Expr) -> Basis:
    """Return the basis without the columns that are aliased on these rows.

    A sum of squares cannot tell 'collinear' from 'nearly collinear', as the powers of a year are. So a
    doubtful numeric column is replaced by its residual on the columns before it, and summed again.
    """
    design, extents = basis.centred, dict(basis.extents)
    change = sparse.eye_array(design.size, format="lil")
    squares, mass = gram(rows, design, weight)
    sizes = np.sqrt(squares.diagonal() / mass)
    noise = np.zeros(design.size)  # A replaced column whose sum of squares is under this is only rounding.
    for attempts_left in (2, 1, 0):
        pivots = pivots_in_order(squares, np.maximum(DEPENDENT, noise / np.maximum(squares.diagonal(), 1e-300)))
        vanished = np.where(noise > 0, pivots, 1) * squares.diagonal() <= noise
        doubtful = [
            b for b in design.blocks if not b.factors and pivots[b.columns] < DOUBTFUL and not vanished[b.columns]
        ]
        if not doubtful or not attempts_left:
            break
        residuals, previous = {}, change.tocsr()
        for block in doubtful:
            j = int(block.columns)
            clear = (pivots >= DOUBTFUL) & ~vanished & (design.part_of == block.part)
            combination = -regress(squares, j, clear & (np.arange(design.size) < j))
            combination[j] = 1
            residuals[block] = replace(block, value=design.linear(combination, block.part))
            change[:, [j]] = (previous @ combination)[:, None]
            own = ((design.predictors[index], number) for index, number in block.numerics)
            centre = math.prod(each.centre**number if each.power(number) else 0 for each, number in own)
            noise[j] = noise[j] or DEPENDENT**2 * (squares[j, j] + mass * centre**2)
        design = replace(design, blocks=tuple(residuals.get(block, block) for block in design.blocks))
        squares, _ = gram(rows, design, weight)
        for block in residuals.values():  # Its extent is taken as ten times its root mean square.
            extents[block.value] = 10 * math.sqrt(squares[block.columns, block.columns] / mass)
    summed = replace(basis, working=design, extents=extents)
    return without_columns(summed, vanished | (pivots <= DEPENDENT), squares, sizes, change.tocsr())


def without_columns(basis: Basis, aliased: Array, squares: Array, sizes: Array, change: sparse.csr_array) -> Basis:
    """Return a basis that has every column, less those in the mask `aliased`, and with their null vectors.

    `squares` is X'WX of its working columns, and `sizes` the centred columns' root mean squares. `change` turns its
    working coefficients into centred ones.
    """
    kept, dropped = np.flatnonzero(~aliased), np.flatnonzero(aliased)
    dependence = System(squares[np.ix_(kept, kept)]).solve(squares[np.ix_(kept, dropped)])
    to_centred = change[:, kept]
    null = change[:, dropped].toarray() - to_centred @ dependence  # a null vector for each aliased column
    # One irregular mixture stands for them all, each in units of its own column.
    mixture = np.random.default_rng(0).uniform(1, 2, len(dropped)) / np.where(sizes > 0, sizes, 1)[dropped]
    return Basis(
        centred=basis.centred,
        working=basis.working.keeping(~aliased),
        to_centred=Change(_without_aliased(to_centred, uncentring(basis.centred).tocsr()[dropped, :], null)),
        aliased=aliased,
        extents=basis.extents,
        null_vector=tuple((null @ mixture).tolist()) if len(dropped) else (),
        null=null if len(dropped) else None,
        sizes=np.where(sizes > 0, sizes, 1),
    )


def gram(rows: Rows, design: Design, weight: Expr) -> tuple[Array, float]:
    """Return X'WX within each linear predictor, with a smooth's penalised columns set apart; and the total weight."""
    square = diagonal([weight] * design.parts)
    sums = moments(rows, design, Request({"mass": ("SUM", weight)}, matrices=[square]), "looking for aliased columns")
    return set_apart(sums.matrices[0][0], design), float(sums.totals["mass"][0])


def set_apart(squares: Array, design: Design) -> Array:
    """Return X'WX with the identity for a smooth's penalised columns, whose penalty keeps them from being aliased."""
    if not (is_penalised := penalised_columns(design)).any():
        return squares
    return np.where(is_penalised | is_penalised[:, None], np.eye(len(squares)), squares)


def _without_aliased(to_centred: sparse.csr_array, to_dropped: sparse.csr_array, null: Array) -> sparse.csr_array:
    """Return the map from working to centred coefficients under which each aliased column is reported as zero.

    Undoing the centring can give an aliased column a coefficient. Adding a null vector takes it away again.
    """
    leak = (to_dropped @ to_centred).toarray()
    if not leak.any():
        return to_centred
    return sparse.csr_array(to_centred - null @ np.linalg.solve(to_dropped @ null, leak))
