"""This module fits the elastic net of glmnet (Friedman, Hastie and Tibshirani 2010), for any likelihood.

It minimises deviance / (2 W) + penalty * (l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2), summed over the standardised
columns, where W is the total weight. Intercepts, absorbed effects and a further parameter are free.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import Unfittable
from sqlglm.estimators.data.basis import DOUBTFUL, Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.estimators.fitter.setup import Setup, dispersion_of
from sqlglm.formula.change import Change
from sqlglm.formula.design import Block, Design
from sqlglm.options import Options
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.solvers.constraints import Penalty

_ROUNDED_VARIANCE = 1e-13  # A variance under this share of a column's mean square is rounding.


@dataclass(frozen=True)
class Scales:
    """The design columns' standard deviations (0 for an intercept) and means on some rows, and those rows' weight."""

    deviations: Array
    weight: float
    means: Array = field(default_factory=lambda: np.zeros(0))

    def penalty(self, amount: float, options: Options) -> Penalty:
        """Return the elastic net for glmnet's lambda = `amount`, as a penalty on the unstandardised coefficients."""
        size, ratio = amount * self.weight, l1_ratio_of(options)
        return Penalty(size * ratio * self.deviations, size * (1 - ratio) * self.deviations**2)


def l1_ratio_of(options: Options) -> float:
    return 1.0 if options.l1_ratio is None else options.l1_ratio


def scales_of(rows: Rows, design: Design, weight: Expr) -> Scales:
    squared = replace(design, blocks=tuple(replace(block, value=block.value * block.value) for block in design.blocks))
    request = Request({"weight": ("SUM", weight)}, [[weight] * design.parts])
    squares, sums = (moments(rows, each, request, "standardising") for each in (squared, design))
    total = float(sums.totals["weight"][0])
    mean_squares = squares.vectors[0][0] / total
    variances = mean_squares - (means := sums.vectors[0][0] / total) ** 2
    return Scales(np.sqrt(np.where(variances > _ROUNDED_VARIANCE * mean_squares, variances, 0)), total, means)


def varying_basis(basis: Basis, data: Dataset, weight: Expr) -> Basis:
    """Return the basis without its constant columns, bar intercepts. A penalty allows any others, however many."""
    scales = scales_of(data.rows, basis.working, weight)
    if data.centres is not None and (nearer := _about_own_means(basis, scales)):
        basis, scales = nearer, scales_of(data.rows, nearer.working, weight)
    design, deviations = basis.working, scales.deviations
    null_vector = _allow_for_absent_levels(design, data, deviations)
    if not deviations.any():
        raise nothing_to_penalise()
    intercepts = [block.columns for block in design.blocks if block.term is None]
    kept = (deviations > 0) | np.isin(np.arange(design.size), intercepts)
    return replace(basis.keeping(kept), deviations=deviations, null_vector=null_vector)


def _about_own_means(basis: Basis, scales: Scales) -> Basis | None:
    """Return the columns of one by= group with each nearly constant numeric one centred anew; None if none is.

    Such a column varies too little for sums about the whole table's centre to show it, so it is centred on the group's
    own mean, which `scales` has.
    """
    design, change, extents, shifted = basis.working, basis.to_centred.tocsr().tolil(), dict(basis.extents), {}
    intercepts = {block.part: int(block.columns) for block in design.blocks if block.term is None}
    for block in (each for each in design.blocks if each.numerics and not each.factors and each.part in intercepts):
        mean, deviation = float(scales.means[block.columns]), float(scales.deviations[block.columns])
        if deviation**2 < DOUBTFUL * mean**2:
            shifted[block] = replace(block, value=block.value - mean)
            change[intercepts[block.part], int(block.columns)] = -mean
            extents[shifted[block].value] = 10 * max(deviation, math.sqrt(_ROUNDED_VARIANCE) * abs(mean))
    design = replace(design, blocks=tuple(shifted.get(block, block) for block in design.blocks))
    return replace(basis, working=design, to_centred=Change(change.tocsr()), extents=extents) if shifted else None


def nothing_to_penalise() -> Unfittable:
    return Unfittable(
        "too few rows", "No column varies, so there is nothing to penalise. Add a term, or leave out penalty=."
    )


def _allow_for_absent_levels(design: Design, data: Dataset, deviations: Array) -> tuple[float, ...]:
    """Return a null vector that denies a prediction to rows of any level that a group lacks; empty if it lacks none.

    If the group lacks the baseline, its first level takes that place: that level's `deviations` are zeroed in place.
    """
    null, rng = np.zeros(design.size + 1), np.random.default_rng(0)
    for block in design.blocks:
        for axis, factor in enumerate(design.predictors[index] for index in block.factors):
            counts = data.profile.levels[factor.input]
            has_rows = np.array([counts[level] > 0 for level in factor.levels or ()])
            absent = block.columns.compress(~has_rows, axis)
            null[absent] += rng.uniform(1, 2, absent.shape)
            if has_rows[0] or block.columns.take(0, axis).max() >= 0:
                continue
            first = block.columns.take([np.argmax(has_rows)], axis)
            deviations[first[first >= 0]] = 0
            if len(block.factors) == 1 and not block.numerics:  # The baseline's dummy is 1 less the other levels'.
                ones = next(each for each in design.blocks if each.part == block.part and _sums_to_one(each))
                null[ones.columns] += (share := rng.uniform(1, 2))
                null[block.columns[has_rows]] -= share
    return tuple(null[:-1].tolist()) if null[:-1].any() else ()


def _sums_to_one(block: Block) -> bool:
    return not block.numerics and block.columns.min() >= 0


def own_scales(setup: Setup) -> Scales:
    """Return the standard deviations of the setup's working columns, and its total weight, which scale its penalty."""
    basis = setup.basis
    return Scales(basis.deviations[~basis.aliased][setup.hidden :], setup.total_weight)


def penalised_record(setup: Setup, amount: float, options: Options, guess: Array | None = None) -> Record:
    """Fit the elastic net at glmnet's lambda = `amount`, and return its record, which has no standard errors."""
    fit = setup.constrained(own_scales(setup).penalty(amount, options)).maximum(options.iterations, guess)
    coefficients, likelihood = fit.ascent.coefficients, fit.likelihood
    zeros, size = int((coefficients == 0).sum()), len(coefficients)
    told = (
        f"Penalty {amount:.6g}, l1_ratio {l1_ratio_of(options):g}: {zeros:,} of {size:,} coefficients are zero. "
        "There are no standard errors."
    )
    # A zero uses no degree of freedom (Zou, Hastie and Tibshirani 2007).
    dispersion = dispersion_of(replace(fit, likelihood=replace(likelihood, n_obs=likelihood.n_obs + zeros)))
    record = setup.record(fit, options, Errors(np.full((size, size), math.nan), dispersion, (told,)))
    own = {"df_residual": record.figures["df_residual"] + zeros, "aic": None, "bic": None}
    figures = {**record.figures, **own, "penalty": amount, "l1_ratio": l1_ratio_of(options)}
    return replace(record, method="penalised", figures=figures, t_degrees=None, covariance=record.covariance * math.nan)
