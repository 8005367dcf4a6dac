"""Generalised variance inflation factors (Fox and Monette 1992), as car's vif gives them."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.analysis.inference.anova import terms_of
from sqlglm.analysis.inference.refits import own_refit
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.tables import table_of
from sqlglm.errors import SqlglmError, listing, warn
from sqlglm.kinds.traits import Ability
from sqlglm.record import ALIASED

_COLUMNS = {"term": pa.string(), "df": pa.int64(), "gvif": pa.float64()}


def inflation_table(fitted: ModelRows, moved: Any) -> pa.Table:
    record, design = fitted.record, fitted.record.specification.design
    record.traits.require(Ability.TESTS, "variance inflation factors")
    if record.traits.has_smooths:
        raise SqlglmError("A smooth's variance depends on its penalty, so it has no inflation factor. Write ns(x, 5).")
    covariance, terms = _model_covariance(fitted, moved), terms_of(record)
    if record.traits.absorbs:
        warn("These factors leave out any collinearity with the absorbed effects. To see it, write those as terms.")
    is_estimated = np.array([note != ALIASED for note in record.notes])
    if aliased := [term.name for term in terms if not is_estimated[term.columns].all()]:
        warn(f"Other terms explain a column of {listing(aliased)} wholly. The factors leave that column out.")
    is_slope = np.isin(np.arange(design.size), [each for term in terms for each in term.columns]) & is_estimated

    parts = [tuple(np.unique(design.part_of[term.columns])) for term in terms]
    slopes = {each: np.flatnonzero(is_slope & np.isin(design.part_of, each)) for each in set(parts)}
    matrices = {each: _correlations_and_inverse(covariance[np.ix_(own, own)]) for each, own in slopes.items()}
    rows = []
    for term, part in zip(terms, parts, strict=True):
        own = np.searchsorted(slopes[part], term.columns[is_estimated[term.columns]])
        # The determinant of the other terms' correlations, over that of them all, is that of the inverse's own block.
        with np.errstate(all="ignore"):
            factor = np.exp(sum(np.linalg.slogdet(each[np.ix_(own, own)])[1] for each in matrices[part]))
        rows.append((term.name, len(own), float(factor) if len(own) else math.nan))
    return table_of(rows, _COLUMNS)


def _correlations_and_inverse(covariance: Array) -> tuple[Array, Array]:
    """Return the correlations and their inverse, which is NaN where they have none."""
    with np.errstate(all="ignore"):
        correlations = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    with suppress(np.linalg.LinAlgError):
        return correlations, np.linalg.inv(correlations)
    return correlations, np.full_like(correlations, math.nan)


def _model_covariance(fitted: ModelRows, moved: Any) -> Array:
    """Return the model-based covariance of the reported coefficients. A robust one would reflect the residuals too."""
    record = fitted.record
    if not record.traits.is_robust:
        return np.pad(record.reported[1], (record.shown.start, 0))
    with own_refit(fitted, moved) as refit:
        change = refit.basis.to_reported
        return change @ (change @ refit.covariance).T
