"""Standard errors that do not rest on the family's variance: those of R's sandwich package."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, maximum
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.variables import CLUSTER, FREQUENCY
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.estimators.glm.setup import Setup
from sqlglm.families.counts import Count
from sqlglm.formula.design import Design
from sqlglm.options import Options
from sqlglm.passes.moments import cluster_squares, moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows

_NOISE = 1e-7  # of a variance: an estimate 1e-4 standard errors from the maximum leaves a score of under this
_LEAST_FREEDOM = 1e-6  # of 1 - leverage. A row that fits itself has a residual of rounding, which must not be blown up.
_LEVERAGE_POWERS = {"hc2": 0.5, "hc3": 1.0}


def score_squares(problem: Problem, coefficients: Array, weights: Sequence[Expr]) -> list[Array]:
    """For each weight, the weighted sum of the outer products of the rows' scores."""
    return _squares(problem.rows, problem.design, problem.terms(coefficients)[0].score, weights)


def _squares(rows: Rows, design: Design, scores: Sequence[Expr], weights: Sequence[Expr]) -> list[Array]:
    squares = [[[weight * a * b for a in scores] for b in scores] for weight in weights]
    return [matrix[0] for matrix in moments(rows, design, Request(matrices=squares), "squared scores").matrices]


@dataclass(frozen=True)
class Sandwich:
    covariance: Array
    remark: str  # says which kind it is
    no_variance: Array  # for each column as written, whether the clusters leave it none


def robust_covariance(setup: Setup, coefficients: Array, bread: Array, dispersion: float, options: Options) -> Sandwich:
    problem, family = setup.problem, setup.problem.family
    terms, inflation = problem.terms(coefficients)[0], ONE
    if options.se in _LEVERAGE_POWERS:
        if setup.data.classes or (isinstance(family, Count) and not family.plain):
            raise SqlglmError(f"se={options.se!r} needs each row's leverage, which only a GLM has. Use 'hc1'.")
        leverage = problem.design.quadratic(bread, [[setup.response.prior * terms.information[0][0]]])
        inflation = maximum(1 - leverage, _LEAST_FREEDOM) ** -_LEVERAGE_POWERS[options.se]
    scores = [setup.response.prior * inflation * score for score in terms.score]
    sizes = problem.n_obs, problem.term_count
    meat, remark = score_meat(setup.data, problem.rows, problem.design, scores, options, *sizes)
    covariance = bread @ meat @ bread
    return Sandwich(covariance, remark, lacks_variance(setup.basis, covariance, dispersion * bread))


def lacks_variance(basis: Basis, robust: Array, plain: Array) -> Array:
    return (basis.variances(robust) < _NOISE * basis.variances(plain)) & ~basis.aliased


def score_meat(
    data: Dataset, rows: Rows, design: Design, scores: Sequence[Expr], options: Options, n_obs: float, parameters: int
) -> tuple[Array, str]:
    """The middle of vcovHC or vcovCL, and a sentence that says which. The scores are of one of a row's copies."""
    frequency, kind = data.optional(FREQUENCY), "HC0" if options.se in (None, "robust") else str(options.se).upper()
    if kind == "HC1" and n_obs <= parameters:
        raise SqlglmError("se='hc1' needs more rows than coefficients. Use fewer terms.")
    ways = [name for name in data.scan.keys if name.startswith(CLUSTER)]
    if not ways:
        factor = n_obs / (n_obs - parameters) if kind == "HC1" else 1
        return factor * _squares(rows, design, scores, [frequency])[0], f"Standard errors are robust ({kind})."
    meat, told = np.zeros((design.size, design.size)), []
    # In several ways: the sum for each, less that for each pair, and so on (Cameron, Gelbach and Miller 2011).
    for labels in (each for size in range(len(ways)) for each in itertools.combinations(ways, size + 1)):
        squares, count = cluster_squares(rows, design, labels, [frequency * score for score in scores])
        name = data.scan.keys[labels[0]].name
        if count < 2:
            raise SqlglmError(f"{name!r} has one value on the rows used. Clustering needs two or more.")
        sign = 1 if len(labels) % 2 else -1
        meat += sign * count / (count - 1) * squares
        if len(labels) == 1:
            told.append(f"{name} ({count:,} clusters)")
    factor, adjusted = ((n_obs - 1) / (n_obs - parameters), ", as HC1") if kind == "HC1" else (1, "")
    return factor * meat, f"Standard errors are clustered by {' and '.join(told)}{adjusted}."
