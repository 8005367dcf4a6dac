"""This module reads the table of a fit by group, which has each group's figures, coefficients and covariance."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import Array, Expr, column
from sqlglm.formula.centring import uncentring
from sqlglm.record import ALIASED, GROUPS, NO_VARIANCE, NOT_FITTED, TERM_NOTES, USABLE_NOTES, Record, list_matrix
from sqlglm.scoring.wald import interval_columns

GROUP_FIGURES = (
    "n_obs",
    "df_residual",
    "deviance",
    "null_deviance",
    "log_likelihood",
    "aic",
    "bic",
    "dispersion",
    "converged",
    "iterations",
    "note",
)
_ROUNDING = 1e-8  # An entry of a null vector under this share of its largest is taken for zero.


def fitted_places(record: Record) -> Array:
    """Return the positions in the table of the groups that have a fit, in the order of the grouping's levels."""
    return np.flatnonzero(record.tables[GROUPS]["df_residual"].is_valid())


def group_position(record: Record) -> Expr:
    """Return a row's position among the groups that have a fit."""
    return column(record.specification.grouping.input)


def has_t_tests(record: Record) -> bool:
    """Return whether each group's tests are t tests on its own residual degrees of freedom."""
    is_model_based = not (record.traits.is_robust or record.traits.is_penalised)
    return record.family is not None and record.family.estimates_dispersion and is_model_based


def grouped_tidy(record: Record, level: float = 0.95, exponentiate: bool = False) -> pa.Table:
    """Return a table with a row for each group and term: its estimate, Wald test, interval at `level`, and note."""
    groups, change = record.tables[GROUPS], uncentring(record.specification.design).toarray()[record.shown]
    count, (size, columns) = len(groups), change.shape
    codes = list_matrix(groups["term_notes"]).astype(int)[:, record.shown]
    covariance = list_matrix(groups["covariance"]).reshape(count, columns, columns)
    has_none = np.isin(codes, [TERM_NOTES.index(ALIASED), TERM_NOTES.index(NOT_FITTED)])
    estimates = np.where(has_none, np.nan, list_matrix(groups["coefficients"]) @ change.T).ravel()
    has_none |= codes == TERM_NOTES.index(NO_VARIANCE)
    variances = np.where(has_none, np.nan, ((change @ covariance) * change).sum(axis=2)).ravel()
    degrees = np.repeat(groups["df_residual"].to_numpy(), size) if has_t_tests(record) else None
    # With fixest's errors, each group was fitted alone and has its own t distribution, unless the tests are z.
    if record.origin.options.get("se") == "fixest" and any(each.t_degrees for each in record.members.values()):
        degrees = np.repeat(
            [record.members[i].t_degrees if i in record.members else np.nan for i in range(count)], size
        )
    own = np.repeat(np.arange(count), size)
    notes = pa.array(TERM_NOTES, pa.string()).take(codes.ravel())
    is_unfitted = codes.ravel() == TERM_NOTES.index(NOT_FITTED)
    return pa.table(
        {
            "group_value": groups["group_value"].take(own),
            "term": pa.array(record.terms, pa.string()).take(np.tile(np.arange(size), count)),
            **interval_columns(estimates, variances, degrees, level, exponentiate),
            "note": pc.if_else(is_unfitted, groups["note"].take(own), notes),
        }
    )


def term_quartiles(record: Record) -> list[tuple[str, int, list[float | None]]]:
    """Return for each term its name, how many groups give it a sound estimate, and the quartiles of those."""
    terms, found = grouped_tidy(record), []
    is_sound = pc.is_in(terms["note"], pa.array(USABLE_NOTES)).to_numpy(zero_copy_only=False)
    estimates = np.where(is_sound, terms["estimate"].to_numpy(), np.nan).reshape(-1, len(record.terms))
    # Beside an aliased term an estimate may mean something else, as it does where a group lacks the reference level.
    moved = np.abs(uncentring(record.specification.design) @ list_matrix(record.tables[GROUPS]["null_vector"]).T).T
    estimates[(moved > _ROUNDING * moved.max(axis=1, keepdims=True))[:, record.shown]] = np.nan
    for term, own in zip(record.terms, estimates.T, strict=True):
        known = own[np.isfinite(own)]
        found.append((term, len(known), np.quantile(known, [0.25, 0.5, 0.75]).tolist() if len(known) else [None] * 3))
    return found
