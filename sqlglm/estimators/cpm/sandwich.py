"""Robust and clustered errors of a cumulative probability model.

With T the intercepts' own information and C the block that joins them to the coefficients, a row's score for the
coefficients, net of the intercepts, is s - C' T^-1 s_alpha. Those scores are summed as the columns of a design.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import SqlglmError
from sqlglm.estimators.cpm.likelihood import Cumulative, CumulativePoint, unpack
from sqlglm.estimators.cpm.recording import CumulativeEstimate, slopes_only
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.variables import WEIGHTS
from sqlglm.estimators.fitter.sandwich import lacks_variance, score_meat
from sqlglm.families.cumulative import cell_bounds, cell_terms
from sqlglm.formula.design import design_of
from sqlglm.options import Options
from sqlglm.passes.rows import Rows
from sqlglm.solvers.newton import Ascent

FEW_INTERCEPTS = 30  # up to which they get robust errors too; each is one more column of scores
_MAX_NUMBERS = 20_000_000  # levels times columns


def with_sandwich(
    estimate: CumulativeEstimate,
    data: Dataset,
    model: Cumulative,
    basis: Basis,
    ascent: Ascent,
    n_obs: float,
    options: Options,
) -> CumulativeEstimate:
    point, size, slopes = ascent.point, model.design.size, slopes_only(basis)
    assert isinstance(point, CumulativePoint)
    if model.outcome.size * size > _MAX_NUMBERS:
        raise SqlglmError(f"Robust errors are limited to {_MAX_NUMBERS:,} levels times columns. Use method='bin'.")
    factor, has_few = point.factor, model.intercepts <= FEW_INTERCEPTS
    border = np.zeros((model.intercepts, size))
    border[factor.knots] = factor.border
    by_intercept = factor.chain.solve(np.hstack([-border, np.eye(model.intercepts)]) if has_few else -border)
    with model.rows.engine.scope():
        rows, scores = _net_scores(model, ascent.coefficients, by_intercept)
        design = design_of(scores)
        meat, remark = score_meat(data, rows, design, [data.optional(WEIGHTS)], options, n_obs, model.intercepts + size)
    bread = estimate.covariance
    covariance = bread @ meat[:size, :size] @ bread
    internals = {name: values for name, values in estimate.internals.items() if name in ("excess", "coupling")}
    robust = replace(
        estimate,
        covariance=covariance,
        variance=np.full(model.intercepts, np.nan),
        internals=internals,
        no_variance=lacks_variance(slopes, covariance, bread),
        remarks=(*estimate.remarks, remark),
    )
    if not has_few:
        return robust
    to_beta = np.hstack([bread, np.zeros((size, model.intercepts))])
    to_alpha = np.hstack([by_intercept[:, :size] @ bread, np.eye(model.intercepts)])
    to_reported = to_alpha - slopes.to_reported[[0]] @ to_beta
    return robust.with_intercepts(
        own=to_alpha @ meat @ to_alpha.T,
        crossed=(slopes.to_centred @ (to_beta @ meat @ to_alpha.T)).T,
        variance=((to_reported @ meat) * to_reported).sum(axis=1),
    )


def _net_scores(model: Cumulative, parameters: Array, by_intercept: Array) -> tuple[Rows, list[Expr]]:
    """For each column of `by_intercept`, a row's score for the intercepts through it, plus its own for that column."""
    alpha, gaps, beta = unpack(parameters, model.intercepts)
    padded = np.pad(by_intercept, ((1, 1), (0, 0)))  # a level's upper intercept, and the step down to its lower one
    by_level = [*cell_bounds(alpha, gaps), *padded[1:].T, *np.diff(padded, axis=0).T]
    rows, key = model.outcome.keyed(model.rows)
    rows, (upper, gap, *tables) = rows.by_key(key, model.outcome.keys, [each[model.outcome.level] for each in by_level])
    cell = cell_terms(model.link, upper - model.design.linear(beta) - model.offset, gap)
    net, count = cell.upper_score - cell.lower_score, by_intercept.shape[1]
    scores = [net * at + cell.lower_score * step for at, step in zip(tables[:count], tables[count:], strict=True)]
    for place, unit in enumerate(np.eye(len(beta))):
        scores[place] -= net * model.design.linear(unit)
    return rows, scores
