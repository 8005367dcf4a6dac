"""A test of each term: R's drop1 and anova, and Wald's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import linalg

from sqlglm.algebra import Array
from sqlglm.analysis.inference.refits import cannot_refit, own_refit
from sqlglm.analysis.inference.statistics import p_value, wald_statistic
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.tables import table_of
from sqlglm.errors import listing, warn
from sqlglm.estimators.restricted import Refit, Restriction
from sqlglm.formula.centring import uncentring
from sqlglm.kinds import Ability
from sqlglm.record import Record

TYPES = ("drop", "sequential", "wald")
_COLUMNS = {"term": pa.string(), "df": pa.int64(), "statistic": pa.float64(), "p_value": pa.float64()}
_ABSOLUTE, _RELATIVE = 1e-7, 1e-5  # errors allowed in a statistic
_DEPENDENT = 1e-7  # of a null vector's largest entry: a smaller one is rounding


@dataclass(frozen=True)
class _Term:
    name: str
    columns: Array
    is_margin: bool  # of an interaction, without which it has no test by dropping


def _terms(record: Record) -> list[_Term]:
    design, found = record.specification.design, []
    classes, equations = record.specification.classes, record.specification.equations
    for part, equation in enumerate(equations[:1] if classes else equations):  # a multinomial's term is in every class
        for place, term in enumerate(equation.terms):
            columns = [design.columns_of_term(own, place) for own in (range(design.parts) if classes else [part])]
            name = ("" if classes else equation.prefix) + ":".join(design.predictors[index].name for index in term)
            is_margin = any(set(term) < set(other) for other in equation.terms)
            found.append(_Term(name, np.concatenate(columns), is_margin))
    return found


def default_type(record: Record) -> str:
    record.kind.require(Ability.TESTS, "tests")
    if reason := cannot_refit(record):
        warn(
            f"These are Wald tests. The model has no likelihood ratio tests: {reason}. Pass type='wald' to choose this."
        )
    return "wald" if reason else "drop"


def anova_table(fitted: ModelRows, kind: str, moved: Any) -> pa.Table:
    record = fitted.record
    record.kind.require(Ability.TESTS, "tests")
    if kind == "wald":
        return table_of([_wald_row(record, term) for term in _terms(record)], _COLUMNS)
    with own_refit(fitted, moved, "likelihood ratio tests", "Use type='wald'.") as refit:
        terms = [term for term in _terms(record) if kind == "sequential" or not term.is_margin]
        dropped = [term.columns for term in terms]
        if kind == "sequential":
            dropped = [np.concatenate(dropped[place:]) for place in range(len(terms))]
        restrictions = [_without(record, refit, columns) for columns in dropped]
        scale, real = _dispersion(record, kind), [each for each in restrictions if len(each.rows)]
        found = iter(refit.least_losses(real, _ABSOLUTE * scale, _RELATIVE if kind == "drop" else 0))
        rises = np.array([next(found) - refit.loss if len(each.rows) else 0 for each in restrictions])
        degrees = np.array([len(each.rows) for each in restrictions])
    if kind == "sequential":
        rises, degrees = -np.diff(rises, append=0), -np.diff(degrees, append=0)
    if failed := [term.name for term, rise in zip(terms, rises, strict=True) if math.isnan(rise)]:
        warn(f"The fit without {listing(failed)} did not converge, so there is no test. Use type='wald'.")
    rows = []
    for term, rise, df in zip(terms, np.maximum(rises, 0), degrees.tolist(), strict=True):
        statistic = math.nan if not (df and scale) else rise / scale / (1 if record.t_degrees is None else df)
        rows.append((term.name, df, statistic, p_value(statistic, df, record.t_degrees)))
    return table_of(rows, _COLUMNS)


def _dispersion(record: Record, kind: str) -> float:
    """The dispersion to test by: from the deviance in R's drop1, and the summary's in its anova.

    It is 0 for a perfect fit.
    """
    if record.t_degrees is None:
        return 1.0
    if record.t_degrees <= 0 or np.isnan(record.covariance).all():
        return 0.0
    return record.figures["deviance"] / record.t_degrees if kind == "drop" else record.figures["dispersion"]


def _without(record: Record, refit: Refit, columns: Array) -> Restriction:
    """The restriction that these columns add nothing. An aliased column that is kept may stand in for some of them."""
    basis = refit.basis
    to_columns, null = basis.to_centred, basis.null
    if not _has_intercepts(record):  # centring then moves other terms
        to_columns, null = basis.to_reported, null if null is None else uncentring(basis.centred) @ null
    rows = to_columns[columns].toarray()
    if null is not None:
        scaled = null * basis.sizes[:, None]
        left, values, _ = linalg.svd(scaled[columns] / np.abs(scaled).max(axis=0))
        rows = (left[:, (values > _DEPENDENT).sum() :].T * basis.sizes[columns]) @ rows
    return Restriction(rows, np.zeros(len(rows)))


def _wald_row(record: Record, term: _Term) -> tuple[str, int, float, float]:
    notes, hidden = [record.notes[column] for column in term.columns], record.shown.start
    own = np.array([column - hidden for column in term.columns if record.notes[column] != "aliased"], int)
    statistic = math.nan
    if "separated" in notes:
        warn(f"{term.name!r} has an estimate at infinity, so its Wald test would mean nothing. Use type='drop'.")
    elif len(own):
        estimate, covariance = record.reported[0][own], record.reported[1][np.ix_(own, own)]
        # The test is then the same in the centred columns, where far-off powers keep their digits.
        if not (term.is_margin or any(record.notes)) and _has_intercepts(record):
            estimate, covariance = (
                record.coefficients[own + hidden],
                record.covariance[np.ix_(own + hidden, own + hidden)],
            )
        statistic = wald_statistic(estimate, covariance, record.t_degrees)
        if math.isnan(statistic) and record.kind.is_robust:
            warn(f"The clusters are too few, or too coarse, to test {term.name!r}. Cluster by something finer.")
    return term.name, len(own), statistic, p_value(statistic, len(own), record.t_degrees)


def _has_intercepts(record: Record) -> bool:
    return all(equation.intercept for equation in record.specification.equations)
