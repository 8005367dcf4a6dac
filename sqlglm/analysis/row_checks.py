"""Checks that some rows are those a model was fitted to, made by taking the fit's sums again."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sqlglm.algebra import ONE, Array, Expr
from sqlglm.analysis.row_terms import FREQUENCY, WEIGHT, Y, weights_of
from sqlglm.errors import SqlglmError, counted
from sqlglm.estimators.data.checksums import checksum_terms
from sqlglm.passes.moments import moments
from sqlglm.passes.plan import Route
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

_SAME_LOSS = 5e-3  # This share of the dispersion exceeds a recorded deviance's error, and is far under one row's share.
_SAME_ESTIMATE = 5e-3  # In standard errors, this is 50 times the promised accuracy, as robust errors are rough here.
_SAME_SUM = 1e-9  # Two sums that differ by less than this share of their size differ only by rounding.
_PERFECT = 1e-12  # A fit that leaves less than this share of the null deviance counts as perfect.


def check_rows(record: Record, rows: Rows) -> None:
    """Raise `RowsChanged` unless these are the rows of the fit, judged by taking the fit's sums again in one pass."""
    scores = [[weights_of(record, rows)[1] * each for each in _scores(record)]] if _is_ordinary_maximum(record) else []
    request = Request({name: ("SUM", term) for name, term in checked_terms(record, rows).items()}, scores)
    found = moments(rows, record.specification.design, request, "checking the rows")
    check_sums(record, found.totals)
    if scores:  # They reveal a change even in a column whose coefficient is near zero.
        step = record.covariance @ found.vectors[0][0] / record.figures["dispersion"]
        if not (np.abs(step) <= _SAME_ESTIMATE * np.sqrt(record.covariance.diagonal())).all():
            raise rows_have_changed(record, None)


def check_sums(record: Record, totals: Mapping[str, Array]) -> None:
    """Raise `RowsChanged` unless the `totals` of the `checked_terms`, added over all groups, match the fit's."""
    checks = _checks(record)
    sums = {name: float(np.nan_to_num(totals[name].sum())) for name in checks}
    if not all(abs(sums[name] - expected) <= allowed for name, (_, expected, allowed) in checks.items()):
        raise rows_have_changed(record, sums["own_n_obs"])


def checked_terms(record: Record, rows: Rows) -> dict[str, Expr]:
    """Return, by name, the row expressions whose sums `check_sums` compares with the fit's."""
    return {name: term for name, (term, _, _) in _checks(record, *weights_of(record, rows)).items()}


def _checks(record: Record, frequency: Expr = FREQUENCY, weight: Expr = WEIGHT) -> dict[str, tuple[Expr, float, float]]:
    """Return the sums that identify the fit's rows, each as (a row's term, the fit's sum, the tolerance)."""
    figures, sums = record.figures, record.checksums
    terms = checksum_terms(Y, weight, record.merged_etas[0])
    checks = {
        name: (terms[name], value, _SAME_SUM * max(abs(value), sums.get("size", 0), 1)) for name, value in sums.items()
    }
    checks["n_obs"] = frequency, figures["n_obs"], _SAME_SUM * figures["n_obs"]
    if (family := record.family) and (figures["deviance"], figures["log_likelihood"]) != (None, None):
        loss, expected = record.kind.loss(record, record.merged_etas, Y), figures["deviance"]
        if not family.has_deviance:
            loss, expected = loss - 2 * family.constant(Y, ONE, ONE), -2 * figures["log_likelihood"]
        checks["loss"] = weight * loss, expected, loss_tolerance(record)
    return {f"own_{name}": check for name, check in checks.items()}


def needs_scores(record: Record) -> bool:
    """Return whether some coefficient is so near zero that only the score vector would show a change in its column.

    A change that moves an estimate by d standard errors moves the deviance by about 2 z d dispersions, where z is the
    estimate over its standard error.
    """
    if not _is_ordinary_maximum(record):
        return False
    least_z = loss_tolerance(record) / (2 * _SAME_ESTIMATE * record.figures["dispersion"])
    return bool((np.abs(record.coefficients) < least_z * np.sqrt(record.covariance.diagonal())).any())


def _is_ordinary_maximum(record: Record) -> bool:
    """Return whether the fit is a plain, converged maximum with some residual, so that its score vector is zero."""
    figures, has_notes = record.figures, any(note not in (None, "aliased") for note in record.notes)
    is_exact = record.family is not None and record.traits.is_plain and figures["converged"]
    dispersion = figures["dispersion"]
    is_perfect = not dispersion or dispersion * figures["n_obs"] < _PERFECT * (figures["null_deviance"] or 0)
    return (
        is_exact
        and not (has_notes or is_perfect or record.warnings)
        and bool((record.covariance.diagonal() >= 0).all())
    )


def _scores(record: Record) -> Sequence[Expr]:
    """Return a row's score (the slope of its log-likelihood) in each linear predictor, at the estimates."""
    family, (first, *others) = record.specification.make_family(), record.merged_etas
    return family.terms([family.guarded(first)[0], *others], Y).score


def loss_tolerance(record: Record) -> float:
    """Return how far a deviance that is computed again on the same rows may lie from the recorded one."""
    figures = record.figures
    if record.route == Route.PARTS.value:  # Its deviance is approximate. Its checksums are exact, and serve instead.
        return math.inf
    size = max(abs(figures.get(name) or 0) for name in ("deviance", "null_deviance", "log_likelihood"))
    return _SAME_LOSS * (figures.get("dispersion") or 0) + _SAME_SUM * size


class RowsChanged(SqlglmError):
    """The error raised when an analysis needs the rows of the fit, and finds others."""


def rows_have_changed(record: Record, n_obs: float | None) -> RowsChanged:
    """Return the error that says the fit's rows have changed. `n_obs` is their number now, if that is known."""
    then = record.figures["n_obs"]
    how = (
        "their values differ"
        if n_obs in (None, then)
        else f"there are {counted(n_obs or 0)}, and the fit had {then:,.0f}"
    )
    return RowsChanged(
        f"The rows have changed since the model was fitted to {record.source}: {how}. This needs the fit's own rows. "
        "Name them with source=, or fit the model again."
    )
