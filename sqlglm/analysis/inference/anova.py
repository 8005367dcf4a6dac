"""The tests of each term: R's drop1 and anova, car's type II, and Wald's."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.analysis.inference.refits import cannot_refit, own_refit
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.tables import table_of
from sqlglm.errors import listing, warn
from sqlglm.estimators.restricted import Refit, Restriction
from sqlglm.formula.centring import uncentring
from sqlglm.kinds.traits import Ability
from sqlglm.libraries.scipy_parts import linalg
from sqlglm.record import USABLE_NOTES, Record, Specification
from sqlglm.scoring.statistics import p_value, wald_statistic

TYPES = ("drop", "sequential", "wald", "ii")
_COLUMNS = {"term": pa.string(), "df": pa.int64(), "statistic": pa.float64(), "p_value": pa.float64()}
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-7, 1e-5  # A statistic may have these absolute and relative errors.
_DEPENDENT = 1e-7  # Less than this share of a null vector's largest entry is rounding.
_FOR_MARGINS = ", or type='II' to test the terms inside an interaction too"


@dataclass(frozen=True)
class _Term:
    name: str
    columns: Array
    relatives: Array  # the columns of the interactions that contain it

    @property
    def is_margin(self) -> bool:
        """Whether an interaction contains this term, which then cannot be tested by dropping it alone."""
        return bool(len(self.relatives))


def terms_of(record: Record) -> list[_Term]:
    """Return the model's terms, each with its design columns and those of the interactions that contain it."""
    design, found = record.specification.design, []
    equations = record.specification.equations
    for parts in record.kind.parts_by_terms(len(equations)):
        equation = equations[parts[0]]
        prefix = equation.prefix if parts[0] else ""  # Terms that several linear predictors share have no prefix.
        columns = [
            np.concatenate([design.columns_of_term(each, i) for each in parts]) for i in range(len(equation.terms))
        ]
        # A smooth by a factor averages zero in each level, so it leaves the factor's own test alone.
        holders = [
            (term, own)
            for term, own in zip(equation.terms, columns, strict=True)
            if not (design.is_smooth[own].any() and any(design.predictors[index].levels for index in term))
        ]
        for term, own in zip(equation.terms, columns, strict=True):
            name = prefix + ":".join(design.predictors[index].name for index in term)
            relatives = (each for other, each in holders if _is_inside(term, other, record.specification))
            found.append(_Term(name, own, np.concatenate([own[:0], *relatives])))
    return found


def _is_inside(term: tuple[int, ...], other: tuple[int, ...], specification: Specification) -> bool:
    """Return whether the other term is an interaction that has all of this one's variables.

    A variable is the same under any reference, contrast or basis, and as a number or a factor.
    """

    def is_same(first: int, second: int) -> bool:
        a, b = specification.design.predictors[first], specification.design.predictors[second]
        return a.name == b.name or specification.inputs[a.input].text == specification.inputs[b.input].text

    return len(term) < len(other) and all(any(is_same(own, each) for each in other) for own in term)


def type_name(type: str) -> str:
    """Return a type of test in the spelling under which it is saved: "II" for "ii", and any other unchanged."""
    return "II" if type.lower() == "ii" else type


def default_type(record: Record) -> str:
    """Return the default type of test: "drop", or "wald" with a warning if the model cannot be refitted."""
    record.traits.require(Ability.TESTS, "tests")
    if reason := cannot_refit(record):
        has_margins = any(term.is_margin for term in terms_of(record))
        warn(
            f"These are Wald tests. The model has no likelihood ratio tests: {reason}. Pass type='wald' to choose this"
            f"{_FOR_MARGINS if has_margins else ''}."
        )
    return "wald" if reason else "drop"


def anova_table(fitted: ModelRows, type: str, moved: Any) -> pa.Table:
    """Return each term's test of this `type`, one of `TYPES`. `moved` is the new source of the fit's rows, if any."""
    record = fitted.record
    record.traits.require(Ability.TESTS, "tests")
    if type == "wald":
        # The coefficients of a term inside an interaction are its effect where the other variable is 0 or at its
        # reference, so their test would change with that origin.
        return table_of([_wald_row(record, term) for term in _without_smooths(record) if not term.is_margin], _COLUMNS)
    if type == "ii" and (reason := cannot_refit(record)):
        warn(f"These are Wald tests of type II. The model has no likelihood ratio tests: {reason}.")
        return table_of([_type_ii_wald_row(record, term) for term in _without_smooths(record)], _COLUMNS)
    # Each test compares the model that lacks a term and some others with the one that lacks only those others.
    terms = [term for term in terms_of(record) if type != "drop" or not term.is_margin]
    others = [term.relatives for term in terms]
    if type == "sequential":
        others = [
            np.concatenate([term.columns[:0], *(later.columns for later in terms[i + 1 :])])
            for i, term in enumerate(terms)
        ]
    pairs = [(frozenset([*term.columns, *own]), frozenset(own)) for term, own in zip(terms, others, strict=True)]
    with own_refit(fitted, moved, "likelihood ratio tests", "Use type='wald'.") as refit:
        sets = dict.fromkeys(columns for pair in pairs for columns in pair if columns)
        restrictions = {columns: _without(record, refit, np.array(sorted(columns))) for columns in sets}
        scale, real = _dispersion(record, type), {key: each for key, each in restrictions.items() if len(each.rows)}
        found = refit.least_losses(
            list(real.values()), _ABSOLUTE_ERROR * scale, _RELATIVE_ERROR if type == "drop" else 0
        )
    fits = {key: (loss - refit.loss, len(real[key].rows)) for key, loss in zip(real, found, strict=True)}
    changes = np.reshape(
        [np.subtract(fits.get(small, (0, 0)), fits.get(large, (0, 0))) for small, large in pairs], (-1, 2)
    )
    rises, degrees = changes[:, 0], changes[:, 1].astype(int)
    if failed := [term.name for term, rise in zip(terms, rises, strict=True) if math.isnan(rise)]:
        warn(f"The fit without {listing(failed)} did not converge, so there is no test. Use type='wald'.")
    rows = []
    for term, rise, df in zip(terms, np.maximum(rises, 0), degrees.tolist(), strict=True):
        statistic = math.nan if not (df and scale) else rise / scale / (1 if record.t_degrees is None else df)
        rows.append((term.name, df, statistic, p_value(statistic, df, record.t_degrees)))
    return table_of(rows, _COLUMNS)


def _without_smooths(record: Record) -> list[_Term]:
    if record.traits.has_smooths:
        warn("A smooth has a test of its own, which allows for its penalty. Read `smooths`.")
    return [term for term in terms_of(record) if not record.specification.design.is_smooth[term.columns].any()]


def _dispersion(record: Record, type: str) -> float:
    """Return the dispersion that scales a test of this type: 1 if the family fixes it, and 0 for a perfect fit.

    As in R, it comes from the deviance for "drop" (drop1), and is otherwise the summary's (anova).
    """
    if record.t_degrees is None:
        return 1.0
    if record.t_degrees <= 0 or np.isnan(record.covariance).all():
        return 0.0
    return record.figures["deviance"] / record.t_degrees if type == "drop" else record.figures["dispersion"]


def _without(record: Record, refit: Refit, columns: Array) -> Restriction:
    """Return the linear restriction that drops these columns, allowing for aliased ones that can stand in for them."""
    basis = refit.basis
    to_columns, null = basis.to_centred, basis.null
    if not _has_intercepts(record):  # With no intercept, centring changes other terms' coefficients.
        to_columns, null = basis.to_reported, null if null is None else uncentring(basis.centred) @ null
    rows = to_columns[columns].toarray()
    if null is not None:
        scaled = null * basis.sizes[:, None]
        left, values, _ = linalg.svd(scaled[columns] / np.abs(scaled).max(axis=0))
        rows = (left[:, (values > _DEPENDENT).sum() :].T * basis.sizes[columns]) @ rows
    return Restriction(rows, np.zeros(len(rows)))


def _wald_row(record: Record, term: _Term) -> tuple[str, int, float, float]:
    """Return the name, df, statistic and p value of Wald's test that the term's coefficients are all zero."""
    notes, hidden = [record.notes[column] for column in term.columns], record.shown.start
    own = np.array([column - hidden for column in term.columns if record.notes[column] != "aliased"], int)
    statistic = math.nan
    if "separated" in notes:
        remedy = "Merge rare levels, or leave it out" if cannot_refit(record) else "Use type='drop'"
        warn(f"{term.name!r} has an estimate at infinity, so its Wald test would mean nothing. {remedy}.")
    elif len(own):
        estimate, covariance = record.reported[0][own], record.reported[1][np.ix_(own, own)]
        # The test is then the same in the centred columns, where far-off powers keep their digits.
        if not term.is_margin and set(record.notes) <= set(USABLE_NOTES) and _has_intercepts(record):
            estimate = record.coefficients[own + hidden]
            covariance = record.covariance[np.ix_(own + hidden, own + hidden)]
        statistic = wald_statistic(estimate, covariance, record.t_degrees)
        if math.isnan(statistic) and record.traits.is_robust:
            warn(f"The clusters are too few, or too coarse, to test {term.name!r}. Cluster by something finer.")
    return term.name, len(own), statistic, p_value(statistic, len(own), record.t_degrees)


def _type_ii_wald_row(record: Record, term: _Term) -> tuple[str, int, float, float]:
    """Return the name, df, statistic and p value of the term's Wald test of type II.

    The statistic is that for the term and its interactions together, less that for the interactions alone.
    """
    if not term.is_margin:
        return _wald_row(record, term)
    both = np.r_[term.columns, term.relatives]
    rows = (_wald_row(record, _Term(term.name, columns, both)) for columns in (both, term.relatives))
    (df, squares), (other_df, other) = ((n, value * (1 if record.t_degrees is None else n)) for _, n, value, _ in rows)
    df, squares = df - other_df, squares - (other if other_df else 0)
    statistic = squares / (1 if record.t_degrees is None else df) if df else math.nan
    return term.name, df, statistic, p_value(statistic, df, record.t_degrees)


def _has_intercepts(record: Record) -> bool:
    return all(equation.intercept for equation in record.specification.equations)
