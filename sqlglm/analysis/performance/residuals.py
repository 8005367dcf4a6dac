"""Each row's residuals, leverage and Cook's distance, as R gives them for a glm."""

from __future__ import annotations

import math
from dataclasses import astuple, replace
from typing import Any

from sqlglm.algebra import ZERO, Array, Expr, column, maximum, variable, where
from sqlglm.analysis.model_scan import Extra, with_extras
from sqlglm.analysis.new_levels import check_source_levels
from sqlglm.analysis.observed import ModelRows, all_of, group_condition, source_of
from sqlglm.analysis.performance.scored import compared
from sqlglm.analysis.row_checks import RowsChanged
from sqlglm.analysis.row_terms import FREQUENCY, PRIOR_WEIGHT, Y
from sqlglm.errors import warn
from sqlglm.formula.terms import Names
from sqlglm.kinds.traits import Ability
from sqlglm.record import Record, Spelling
from sqlglm.scoring.scorer import scored

_USED = "used"  # 1 on the rows of the fit
_ONE_LEVERAGE = 1 - 1e-10  # A row with more leverage fits itself exactly, and has no Cook's distance.


def augmented(fitted: ModelRows, source: Any) -> Any:
    """Return the source's rows with their predictions and residuals. Only rows of the fit have a leverage.

    With no source they are the rows that the fit chose. Any that it dropped for a missing value have no residuals.
    """
    record, bread, is_own = fitted.record, None, source is None
    has_leverage = record.family and record.family.has_leverage and not record.traits.lacks(Ability.LEVERAGE)
    if source is None or has_leverage:
        try:
            with fitted.own_rows(source) as rows:
                if has_leverage:
                    weight = FREQUENCY * _working_weight(record, record.merged_etas)
                    bread = record.row_coefficients.inverse_information(rows, weight)
        except RowsChanged:
            if source is None:
                raise
            warn("These are not the rows of the fit, so they have no leverage and no Cook's distance.")
    source, observed = source_of(fitted, source), record.specification.observed
    with fitted.engine.snapshot():
        use = record.specification.file_use(*astuple(observed), *record.origin.required, all_columns=True)
        columns = fitted.engine.open(source, use).columns
    texts = {Y.value: observed.response, PRIOR_WEIGHT.value: observed.weights}
    has_where = all(map(Names(columns).find, record.origin.where_columns))  # If not, the rows were chosen already.
    chosen = all_of([observed.where if has_where else None, group_condition(record, columns)])
    if is_own or bread is not None:
        required = (f"({text}) IS NOT NULL" for text in record.origin.required)
        texts[_USED] = f"ifelse({all_of([chosen, *required, f'({observed.frequency}) > 0'])}, 1, 0)"
    names = Names(columns)
    extras = {name: Extra(Spelling(f"as.numeric({text})", None, "float")) for name, text in texts.items()}
    read = {name: columns[name] for text in texts.values() for name in names.mentioned(text)}
    known = Names(record.specification.columns)
    read = {
        **record.specification.columns,
        **{name: column_type for name, column_type in read.items() if not known.find(name)},
    }
    specification = with_extras(replace(record.specification, columns=read), extras)
    values = {name: record.row_coefficients.if_estimable(value) for name, value in _columns(record, bread).items()}
    if is_own:
        values = {name: where(column(_USED) > 0, value, math.nan) for name, value in values.items()}
    values = {"prediction": record.kind.prediction(record), **values}
    rows = scored(fitted.engine, specification, source, values, where=chosen if is_own else None)
    if not is_own:
        check_source_levels(fitted.engine, record.specification, source)
    return rows


def _working_weight(record: Record, etas: list[Expr]) -> Expr:
    return PRIOR_WEIGHT * record.kind.by_family(record, lambda own: own.working_weights(etas)[0])


def _columns(record: Record, bread: Array | None) -> dict[str, Expr]:
    """Return the residual columns by name, with leverage and Cook's distance if given `bread`, the inverse of X'WX."""
    etas, family = [variable(eta, part) for part, eta in enumerate(record.etas)], record.family
    y, mean = compared(record, etas)
    columns = {"residual_response": y - mean}
    if family is None or family.pearson(etas, y) is None:
        return columns
    sign = where(y < mean, -1, 1)
    squared = record.kind.by_family(record, lambda own: own.pearson(etas, y) or ZERO)
    pearson = columns["residual_pearson"] = sign * (PRIOR_WEIGHT * squared) ** 0.5
    if family.has_deviance:
        columns["residual_deviance"] = sign * maximum(PRIOR_WEIGHT * record.kind.loss(record, etas, Y), 0) ** 0.5
    if bread is None:
        return columns
    group, scale = record.row_coefficients.group, record.row_coefficients.cook_scale()
    leverage = record.specification.design.quadratic(bread, [[_working_weight(record, etas)]], group)
    leverage = where((column(_USED) > 0) & y.equals(y), leverage, math.nan)  # a NULL y does not equal itself
    cook = (pearson / maximum(1 - leverage, 1 - _ONE_LEVERAGE)) ** 2 * leverage / scale
    return columns | {"leverage": leverage, "cooks_distance": where(leverage < _ONE_LEVERAGE, cook, math.nan)}
