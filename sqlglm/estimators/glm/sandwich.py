"""Standard errors that do not rest on the family's variance: those of R's sandwich package."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.opener import CLUSTER
from sqlglm.estimators.glm.problem import Problem
from sqlglm.estimators.glm.setup import Setup
from sqlglm.passes.moments import cluster_squares, moments
from sqlglm.passes.request import Request

_NOISE = 1e-7  # of a variance: an estimate 1e-4 standard errors from the maximum leaves a score of under this


def score_squares(problem: Problem, coefficients: Array, weights: Sequence[Expr]) -> list[Array]:
    """For each weight, the weighted sum of the outer products of the rows' scores."""
    scores = problem.terms(coefficients)[0].score
    squares = [[[weight * a * b for a in scores] for b in scores] for weight in weights]
    found = moments(problem.rows, problem.design, Request(matrices=squares), "squared scores")
    return [matrix[0] for matrix in found.matrices]


@dataclass(frozen=True)
class Sandwich:
    covariance: Array
    remark: str  # says which kind it is
    no_variance: Array  # for each column as written, whether the clusters leave it none


def robust_covariance(setup: Setup, coefficients: Array, bread: Array, dispersion: float) -> Sandwich:
    """vcovHC's HC0 or, with clusters, vcovCL's HC0 times G / (G - 1)."""
    problem, keys, basis = setup.problem, setup.data.scan.keys, setup.basis
    if CLUSTER not in keys:
        (meat,) = score_squares(problem, coefficients, [problem.weight * setup.response.prior])
        return Sandwich(bread @ meat @ bread, "Standard errors are robust (HC0).", np.zeros(len(basis.aliased), bool))
    scores = [problem.weight * score for score in problem.terms(coefficients)[0].score]
    meat, count = cluster_squares(problem.rows, problem.design, CLUSTER, scores)
    if count < 2:
        raise SqlglmError(f"{keys[CLUSTER].name!r} has one value on the rows used. Clustering needs two or more.")
    covariance = count / (count - 1) * bread @ meat @ bread
    no_variance = basis.variances(covariance) < _NOISE * dispersion * basis.variances(bread)
    remark = f"Standard errors are clustered by {keys[CLUSTER].name} ({count:,} clusters)."
    return Sandwich(covariance, remark, no_variance & ~basis.aliased)
