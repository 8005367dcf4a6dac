"""One RASMR pass: a GROUP BY over blocks of rows, and a representative for each block."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, integer, where
from sqlglm.estimators.problem import Evaluation, Problem
from sqlglm.families.exponential import Binomial, ExponentialFamily
from sqlglm.queries.moments import Request, moments
from sqlglm.solvers.representatives import Representatives, match_scores, matching_roots


@dataclass(frozen=True)
class BlockSums:
    coefficients: Array
    score: Array  # of all the rows
    representatives: Representatives
    faithful: Array  # which representatives lie near enough to their blocks to curve as the blocks do
    valid: bool
    exact: Evaluation | None  # where the pass summed the information too


def default_blocks(problem: Problem, eta: Expr, residual: Expr) -> Expr:
    """The paper's splits, by the signs of eta and of the residual."""
    return where(eta > 0, integer(2), integer(0)) + where(residual > 0, integer(1), integer(0))


def block_pass(problem: Problem, coefficients: Array, exact: bool = False) -> BlockSums:
    family, weight, y = problem.family, problem.weight, problem.y
    assert isinstance(family, ExponentialFamily)
    eta, outside = family.guarded(problem.etas(coefficients)[0])
    score = family.terms([eta], y).score[0]
    totals = {"n": ("SUM", weight), "residual": ("SUM", weight * score), "matched": ("SUM", weight * score * eta)}
    if not (isinstance(family, Binomial) and family.binary):
        leverage = weight * family.nu(eta) * eta
        totals |= {"leverage": ("SUM", leverage), "leveraged_y": ("SUM", leverage * y)}
    if outside is not ZERO:
        totals["outside"] = ("SUM", outside)
    base = problem.request(coefficients) if exact else Request(vectors=[[weight * score]])
    request = replace(
        base,
        totals={**totals, **base.totals},
        by=default_blocks(problem, eta, score),
        groups=4,
        root=functools.partial(_roots, family),
    )
    sums = moments(problem.rows, problem.design, request, "score-matching representatives")
    found, scores = sums.totals, sums.vectors[0]
    response = _response(family, found)
    with_ones = np.column_stack([scores, found["residual"]])
    matched, _ = match_scores(family, np.append(coefficients, 0), found["n"], response, found["root"], with_ones)
    return BlockSums(
        coefficients=coefficients,
        score=scores.sum(axis=0),
        representatives=replace(matched, x=matched.x[:, :-1]),
        faithful=np.abs(matched.x[:, -1] - 1) < 0.25,  # the representative's value for a column of ones
        valid=bool(np.isfinite(scores).all() and not np.any(found.get("outside", 0))),
        exact=problem.evaluation(coefficients, sums) if exact else None,
    )


def _response(family: ExponentialFamily, totals: Mapping[str, Array]) -> Array:
    """Equation 2. It is an average of responses, so only rounding can take it out of their range."""
    if "leverage" not in totals:  # with responses of 0 and 1, the sign of the residual says which
        return (totals["residual"] > 0).astype(float)
    with np.errstate(all="ignore"):
        return np.clip(totals["leveraged_y"] / totals["leverage"], *family.means)


def _roots(family: ExponentialFamily, totals: Mapping[str, Array]) -> Array:
    """Equation 3. Where the pass did not sum the range of eta, the search is around its mean."""
    with np.errstate(all="ignore"):
        middle = totals["matched"] / totals["residual"]
        low, high = np.clip(np.sort([middle / 8, middle * 15 / 8], axis=0), *family.eta_range)
        low, high = totals.get("low", low), totals.get("high", high)
        return matching_roots(family, _response(family, totals), totals["matched"] / totals["n"], low, high)
