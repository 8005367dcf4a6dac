"""This module makes the record that a Model shows and saves, from estimates and their errors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.errors import counted, listing
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.diagnosis import Diagnosis
from sqlglm.estimators.fitter.likelihood import Step
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.formula.change import Change
from sqlglm.passes import sweep
from sqlglm.record import APPROXIMATE, HISTORY, NO_VARIANCE, Record, Specification

# An estimate within so many standard errors of the maximum passes without a note: its 95% interval still covers 94.9%.
NEAR_ENOUGH = 0.1


@dataclass(frozen=True)
class Estimates:
    """The coefficients at which a fit ended, by whatever method, with their loss, diagnosis and history."""

    coefficients: Array  # in the working basis
    loss: float | None  # the deviance, or -2 log-likelihood; None where the method does not compute it
    diagnosis: Diagnosis
    history: Sequence[Step]
    further_limit: float | None = None  # 0 or infinity, if a further parameter was on its way there
    distance_from_mle: float | None = None  # in standard errors, for a method that stops short of the maximum


def record_of(
    data: Dataset,
    basis: Basis,
    specification: Specification,
    estimates: Estimates,
    errors: Errors,
    *,
    n_obs: float,
    df_residual: float,
    criteria: Mapping[str, Any],
    hidden: int = 0,
) -> Record:
    """Return a fitted model as data, from its estimates and errors. The first `hidden` columns are not terms."""
    diagnosis, distance = estimates.diagnosis.with_undefined(errors.lacking, hidden), estimates.distance_from_mle
    terms = specification.design.size  # A further parameter is not a term.
    to_centred, remarks = basis.to_centred[:terms], list(errors.remarks)
    figures: dict[str, Any] = {
        "n_obs": whole_if_possible(n_obs),
        "n_dropped": data.profile.dropped,
        "df_residual": whole_if_possible(df_residual),
        "deviance": estimates.loss,
        "null_deviance": None,
        **criteria,
        "dispersion": None if math.isnan(errors.dispersion) else float(errors.dispersion),
        "converged": diagnosis.converged,
        "iterations": len(estimates.history) - (distance is not None),  # An approximate method lists its start too.
        "passes": None,
    }
    further_covariances = (basis.to_centred @ errors.covariance[:, -1]).tolist() if terms < basis.centred.size else ()
    if distance is not None:
        figures["distance_from_mle"] = distance
        remarks.append(
            f"The estimate is approximate: up to {_two_digits(distance)} standard errors from the maximum likelihood."
        )
    lacking = [
        name for name, note in zip(basis.centred.names[:terms], diagnosis.notes, strict=False) if note == NO_VARIANCE
    ]
    return Record(
        specification=specification,
        method="",
        source=data.scan.table.label,
        coefficients=to_centred @ estimates.coefficients,
        covariance=to_centred @ (to_centred @ errors.covariance).T,
        t_degrees=errors.t_degrees,
        notes=tuple(diagnosis.notes[:terms]),
        figures=figures,
        remarks=tuple(remarks),
        warnings=(*diagnosis.warnings, *errors.warnings, *([errors.cause.format(listing(lacking))] if lacking else [])),
        history=history_table(estimates.history, basis.to_reported[hidden:terms]),
        further_covariances=tuple(further_covariances),
        undefined=() if errors.undefined is None else tuple((to_centred @ errors.undefined).tolist()),
    )


def with_distance_noted(record: Record, remedy: str) -> Record:
    """Return the record with a warning and a note on each term, if its `distance_from_mle` is over NEAR_ENOUGH.

    `remedy` is the warning's last sentence. A term that has a note already, such as "aliased", keeps it.
    """
    distance = record.figures.get("distance_from_mle") or 0
    if not distance > NEAR_ENOUGH:
        return record
    hidden = record.shown.start
    notes = (*record.notes[:hidden], *(note or APPROXIMATE for note in record.notes[hidden:]))
    warning = (
        f"The estimates are approximate: up to {_two_digits(distance)} standard errors from the maximum likelihood "
        f"estimate, which their tests and intervals do not allow for. {remedy}"
    )
    return replace(record, notes=notes, warnings=(*record.warnings, warning))


def _two_digits(distance: float) -> str:
    """Return a distance as text with two significant digits, or as a whole number if it has two to six digits."""
    return f"{distance:,.0f}" if 10 <= distance < 1e6 else f"{distance:.2g}"


def with_route(record: Record, data: Dataset) -> Record:
    """Return the record with the route by which its rows were read, the reason for it, and the number of passes."""
    plan, monitor = data.rows.plan, data.scan.monitor
    route = f"batches by {sweep.name()}" if plan.in_batches else "SQL"
    if (distinct := data.rows.n_distinct_rows) is not None:
        rest = f", and {route} for the sums that those cannot give" if monitor.batch_passes else ""
        route = f"{counted(distinct, 'exact representative')} for {counted(data.profile.size)}, by GROUP BY{rest}"
    route += f", after a pilot of {counted(monitor.sampled_rows)} in numpy" if monitor.sampled_rows else ""
    figures, remarks = {**record.figures, "passes": monitor.passes}, (*record.remarks, f"Route: {route}.", plan.reason)
    return replace(record, figures=figures, remarks=remarks, route=plan.route.value, route_reason=plan.reason)


def criteria(log_likelihood: float | None, parameters: float, n_obs: float) -> dict[str, Any]:
    """Return the figures log_likelihood, aic and bic, each of which is None if there is no likelihood."""
    if log_likelihood is None:
        return dict.fromkeys(("log_likelihood", "aic", "bic"))
    penalties = {"aic": 2.0, "bic": math.log(n_obs)}
    return {"log_likelihood": log_likelihood} | {
        name: penalty * parameters - 2 * log_likelihood for name, penalty in penalties.items()
    }


def whole_if_possible(count: float) -> float:
    return int(count) if float(count).is_integer() else float(count)


def row_lists(values: Array) -> pa.ListArray:
    """Return an Arrow column of lists, in which row i holds `values[i]`, flattened."""
    return pa.ListArray.from_arrays(np.arange(len(values) + 1) * math.prod(values.shape[1:]), values.ravel())


def history_table(history: Sequence[Step], to_reported: Change) -> pa.Table:
    rows = [
        (number, step.method, step.loss, step.distance, (to_reported @ step.coefficients).tolist())
        for number, step in enumerate(history, 0 if history and history[0].distance is None else 1)
    ]
    return pa.Table.from_pylist([dict(zip(HISTORY.names, row, strict=True)) for row in rows], HISTORY)
