"""The elastic net of glmnet (Friedman, Hastie and Tibshirani 2010), for any likelihood.

It minimises deviance / (2 W) + penalty * (l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2), summed over the standardised
columns, where W is the total weight. Intercepts, absorbed effects and alpha are free.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import Unfittable
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.fitter.likelihood import Setup
from sqlglm.estimators.fitter.recording import record_of
from sqlglm.estimators.fitter.sandwich import Errors, dispersion_of
from sqlglm.formula.design import Design
from sqlglm.options import Options
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.solvers.constraints import Penalty

_CONSTANT = 1e-13  # of a column's mean square: a smaller variance is rounding


@dataclass(frozen=True)
class Scales:
    """Of some rows: each column's standard deviation, 0 for an intercept; and their weight."""

    deviations: Array
    weight: float

    def penalty(self, amount: float, options: Options) -> Penalty:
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
    variances = mean_squares - (sums.vectors[0][0] / total) ** 2
    return Scales(np.sqrt(np.where(variances > _CONSTANT * mean_squares, variances, 0)), total)


def varying_basis(basis: Basis, rows: Rows, weight: Expr) -> Basis:
    """Under a penalty only a constant column is aliased, and columns may outnumber rows."""
    design, deviations = basis.working, scales_of(rows, basis.working, weight).deviations
    if not deviations.any():
        raise Unfittable(
            "too few rows", "No column varies, so there is nothing to penalise. Add a term, or leave out penalty=."
        )
    intercepts = [block.columns for block in design.blocks if block.term is None]
    return replace(basis.keeping((deviations > 0) | np.isin(np.arange(design.size), intercepts)), deviations=deviations)


def own_scales(setup: Setup) -> Scales:
    basis = setup.basis
    return Scales(basis.deviations[~basis.aliased][setup.hidden :], setup.total_weight)


def penalised_record(setup: Setup, amount: float, options: Options, guess: Array | None = None) -> Record:
    fit = setup.constrained(own_scales(setup).penalty(amount, options)).maximum(options.iterations, guess)
    coefficients, likelihood = fit.ascent.coefficients, fit.likelihood
    zeros, size = int((coefficients == 0).sum()), len(coefficients)
    told = (
        f"Penalty {amount:.6g}, l1_ratio {l1_ratio_of(options):g}: {zeros:,} of {size:,} coefficients are zero. "
        "There are no standard errors."
    )
    # A zero uses no degree of freedom (Zou, Hastie and Tibshirani 2007).
    dispersion = dispersion_of(replace(fit, likelihood=replace(likelihood, n_obs=likelihood.n_obs + zeros)))
    record = record_of(setup, fit, options, Errors(np.full((size, size), math.nan), dispersion, (told,)))
    own = {"df_residual": record.figures["df_residual"] + zeros, "aic": None, "bic": None}
    figures = {**record.figures, **own, "penalty": amount, "l1_ratio": l1_ratio_of(options)}
    return replace(record, method="penalised", figures=figures, t_degrees=None, covariance=record.covariance * math.nan)
