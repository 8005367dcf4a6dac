"""Each row's residuals, leverage and Cook's distance, as R gives them for a glm."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array, Expr, column, maximum, variable, where
from sqlglm.analysis.observed import PRIOR, WEIGHT, Extra, ModelRows, RowsChanged, Y, row_loss, source_of, with_extras
from sqlglm.analysis.performance.metrics import compared
from sqlglm.errors import warn
from sqlglm.families.counts import Count
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.formula.terms import Names
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record, Spelling
from sqlglm.scoring.outputs import default_prediction, if_estimable
from sqlglm.scoring.scorer import scored
from sqlglm.solvers.linear import System

_USED = "used"  # 1 on the rows of the fit
_ONE_LEVERAGE = 1 - 1e-10  # a row above this fits itself, and has no Cook's distance


def augmented(fitted: ModelRows, source: Any) -> Any:
    """The source's rows, with their predictions and residuals. Only those of the fit have a leverage."""
    record, bread = fitted.record, None
    family = None if record.specification.scale else record.specification.make_family()
    has_leverage = isinstance(family, ExponentialFamily) and not (record.specification.absorbed or record.is_penalised)
    if source is None or has_leverage:
        try:
            with fitted.own_rows(source) as rows:
                if family is not None and has_leverage:
                    request = Request(matrices=[[[WEIGHT * family.working_weights(record.merged_etas)[0]]]])
                    bread = _inverse(record, moments(rows, record.specification.design, request, "").matrices[0][0])
        except RowsChanged:
            if source is None:
                raise
            warn("These are not the rows of the fit, so they have no leverage and no Cook's distance.")
    source, observed = source_of(fitted, source), record.specification.observed
    with fitted.engine.snapshot():
        columns = fitted.engine.open(source, record.specification.file_use(all_columns=True)).columns
    texts = {Y.value: observed.response, PRIOR.value: observed.weights}
    if bread is not None:
        has_where = all(map(Names(columns).find, record.origin.where_columns))  # if not, those rows were chosen already
        conditions = [
            (has_where and observed.where) or "TRUE",
            *(f"({text}) IS NOT NULL" for text in record.origin.required),
        ]
        texts[_USED] = f"ifelse(({') AND ('.join(conditions)}) AND ({observed.frequency}) > 0, 1, 0)"
    names = Names(columns)
    extras = {name: Extra(Spelling(f"as.numeric({text})", None, "float")) for name, text in texts.items()}
    read = {name: columns[name] for text in texts.values() for name in names.mentioned(text)}
    known = Names(record.specification.columns)
    read = {**record.specification.columns, **{name: kind for name, kind in read.items() if not known.find(name)}}
    specification = with_extras(replace(record.specification, columns=read), extras)
    values = {name: if_estimable(record, value) for name, value in _columns(record, bread).items()}
    return scored(fitted.engine, specification, source, {"prediction": default_prediction(record), **values})


def _inverse(record: Record, information: Array) -> Array:
    """The inverse of the information over the columns that are not aliased, with zeros for the others."""
    kept = np.array([note != "aliased" for note in record.notes])
    inverse = np.zeros_like(information)
    inverse[np.ix_(kept, kept)] = System(information[np.ix_(kept, kept)]).inverse()
    return inverse


def _columns(record: Record, bread: Array | None) -> dict[str, Expr]:
    etas = [variable(eta, part) for part, eta in enumerate(record.etas)]
    y, mean = compared(record, etas)
    columns = {"residual_response": y - mean}
    family = None if record.specification.scale else record.specification.make_family()
    if isinstance(family, Count) and family.censored_above is None:
        columns["residual_pearson"] = (y - mean) * (PRIOR / family.variance(etas)) ** 0.5
    if not isinstance(family, ExponentialFamily):
        return columns
    sign = where(y < mean, -1, 1)
    pearson = columns["residual_pearson"] = sign * (PRIOR * family.terms(etas, y).pearson) ** 0.5
    columns["residual_deviance"] = sign * maximum(PRIOR * row_loss(record, etas), 0) ** 0.5
    if bread is None:
        return columns
    leverage = record.specification.design.quadratic(bread, [[PRIOR * family.working_weights(etas)[0]]])
    leverage = where((column(_USED) > 0) & y.equals(y), leverage, math.nan)  # a NULL y does not equal itself
    rank, dispersion = sum(note != "aliased" for note in record.notes), record.figures["dispersion"] or math.nan
    cook = (pearson / maximum(1 - leverage, 1 - _ONE_LEVERAGE)) ** 2 * leverage / (dispersion * rank)
    return columns | {"leverage": leverage, "cooks_distance": where(leverage < _ONE_LEVERAGE, cook, math.nan)}
