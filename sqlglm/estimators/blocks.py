"""One RASMR pass: a GROUP BY over blocks of rows, and a representative for each block."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, integer, where
from sqlglm.estimators.problem import Problem
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.queries.moments import Request, moments
from sqlglm.solvers.representatives import Representatives, match_scores, matching_roots


@dataclass(frozen=True)
class BlockSums:
    coefficients: Array
    score: Array  # of all the rows
    representatives: Representatives
    valid: bool


def default_blocks(problem: Problem, eta: Expr, residual: Expr) -> Expr:
    """The paper's splits, by the signs of eta and of the residual."""
    return where(eta > 0, integer(2), integer(0)) + where(residual > 0, integer(1), integer(0))


def block_pass(problem: Problem, coefficients: Array) -> BlockSums:
    family, weight, y = problem.family, problem.weight, problem.y
    assert isinstance(family, ExponentialFamily)
    eta, outside = family.guarded(problem.etas(coefficients)[0])
    score = family.terms([eta], y).score[0]
    leverage = weight * family.nu(eta) * eta
    totals = {
        "n": ("SUM", weight),
        "leverage": ("SUM", leverage),
        "leveraged_y": ("SUM", leverage * y),
        "matched": ("SUM", weight * score * eta),
        "low": ("MIN", eta),
        "high": ("MAX", eta),
    }
    if outside is not ZERO:
        totals["outside"] = ("SUM", outside)
    request = Request(
        totals=totals,
        vectors=[[weight * score]],
        by=default_blocks(problem, eta, score),
        groups=4,
        root=functools.partial(_roots, family),
    )
    sums = moments(problem.rows, problem.design, request, "score-matching representatives")
    found, scores = sums.totals, sums.vectors[0]
    response = _response(family, found["leverage"], found["leveraged_y"])
    representatives, _ = match_scores(family, coefficients, found["n"], response, found["root"], scores)
    valid = bool(np.isfinite(scores).all() and not np.any(found.get("outside", 0)))
    return BlockSums(coefficients, scores.sum(axis=0), representatives, valid)


def _response(family: ExponentialFamily, leverage: Array, leveraged_y: Array) -> Array:
    """Equation 2. It is an average of responses, so only rounding can take it out of their range."""
    with np.errstate(all="ignore"):
        return np.clip(leveraged_y / leverage, *family.means)


def _roots(
    family: ExponentialFamily,
    n: Array,
    leverage: Array,
    leveraged_y: Array,
    matched: Array,
    low: Array,
    high: Array,
    *_: Array,
) -> Array:
    with np.errstate(all="ignore"):
        return matching_roots(family, _response(family, leverage, leveraged_y), matched / n, low, high)
