"""Whether some rows are those that a model was fitted to. The fit's own sums, taken again, tell."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from sqlglm.algebra import ONE, Array, Expr
from sqlglm.analysis.row_terms import FREQUENCY, WEIGHT, Y, weights_of
from sqlglm.errors import SqlglmError, counted
from sqlglm.estimators.data.checksums import checksum_terms
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

_SAME_LOSS = 5e-3  # of the dispersion: over the error of a recorded deviance, and far under one row's share
_SAME_ESTIMATE = 5e-3  # standard errors: fifty times the promise, since robust errors are a rough yardstick here
_SAME_SUM = 1e-9  # of a sum's size
_PERFECT = 1e-12  # of the null deviance: a fit that leaves less unexplained counts as perfect


def check_rows(record: Record, rows: Rows) -> None:
    """Refuse rows that are not those of the fit. Its own sums, taken again, tell."""
    scores = [[weights_of(record, rows)[1] * each for each in _scores(record)]] if _is_ordinary_maximum(record) else []
    request = Request({name: ("SUM", term) for name, term in checked_terms(record, rows).items()}, scores)
    found = moments(rows, record.specification.design, request, "checking the rows")
    check_sums(record, found.totals)
    if scores:  # which see a change even in a column whose coefficient is near zero
        step = record.covariance @ found.vectors[0][0] / record.figures["dispersion"]
        if not (np.abs(step) <= _SAME_ESTIMATE * np.sqrt(record.covariance.diagonal())).all():
            raise rows_have_changed(record, None)


def check_sums(record: Record, totals: Mapping[str, Array]) -> None:
    """Refuse rows whose sums of an Observation's `checks`, over all the groups given, are not those of the fit."""
    checks = _checks(record)
    sums = {name: float(np.nan_to_num(totals[name].sum())) for name in checks}
    if not all(abs(sums[name] - expected) <= allowed for name, (_, expected, allowed) in checks.items()):
        raise rows_have_changed(record, sums["own_n_obs"])


def checked_terms(record: Record, rows: Rows) -> dict[str, Expr]:
    """Return the terms whose sums `check_sums` compares with the fit's."""
    return {name: term for name, (term, _, _) in _checks(record, *weights_of(record, rows)).items()}


def _checks(record: Record, frequency: Expr = FREQUENCY, weight: Expr = WEIGHT) -> dict[str, tuple[Expr, float, float]]:
    """Return each sum by which a model knows its rows: a row's term, the fit's sum, and how far off it may be."""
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
    """Return whether some coefficient is so near zero that only the scores would show a change in its column.

    A change that moves an estimate by d standard errors moves the deviance by about 2 z d dispersions.
    """
    if not _is_ordinary_maximum(record):
        return False
    least_z = loss_tolerance(record) / (2 * _SAME_ESTIMATE * record.figures["dispersion"])
    return bool((np.abs(record.coefficients) < least_z * np.sqrt(record.covariance.diagonal())).any())


def _is_ordinary_maximum(record: Record) -> bool:
    """Whether its score is zero on its own rows."""
    figures, has_notes = record.figures, any(note not in (None, "aliased") for note in record.notes)
    is_exact = record.traits.is_plain and figures["converged"]
    dispersion = figures["dispersion"]
    is_perfect = not dispersion or dispersion * figures["n_obs"] < _PERFECT * (figures["null_deviance"] or 0)
    return (
        is_exact
        and not (has_notes or is_perfect or record.warnings)
        and bool((record.covariance.diagonal() >= 0).all())
    )


def _scores(record: Record) -> Sequence[Expr]:
    family, (first, *others) = record.specification.make_family(), record.merged_etas
    return family.terms([family.guarded(first)[0], *others], Y).score


def loss_tolerance(record: Record) -> float:
    """How far a deviance that is taken again on the same rows may lie from the recorded one."""
    figures = record.figures
    size = max(abs(figures.get(name) or 0) for name in ("deviance", "null_deviance", "log_likelihood"))
    return _SAME_LOSS * (figures.get("dispersion") or 0) + _SAME_SUM * size


class RowsChanged(SqlglmError):
    """These are not the rows of the fit."""


def rows_have_changed(record: Record, n_obs: float | None) -> RowsChanged:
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
