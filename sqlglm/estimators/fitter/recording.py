"""From a finished fit to the record that a Model shows and saves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.errors import counted, listing
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.diagnosis import Diagnosis, diagnose
from sqlglm.estimators.fitter.likelihood import Fit, Setup, Step
from sqlglm.estimators.fitter.sandwich import Errors, errors_of
from sqlglm.formula.change import Change
from sqlglm.options import Options
from sqlglm.passes import sweep
from sqlglm.record import HISTORY, NO_VARIANCE, Record
from sqlglm.solvers.newton import Ending


def record_of(setup: Setup, fit: Fit, options: Options, errors: Errors | None = None) -> Record:
    """`errors` take the place of those that the options ask for."""
    likelihood, basis, ascent = fit.likelihood, setup.basis, fit.ascent
    errors, specification = errors or errors_of(setup, fit, options), setup.specification(fit)
    diagnosis, terms = diagnosed(setup, fit, errors), specification.design.size  # a further parameter is not a term
    to_centred, is_approximate = basis.to_centred[:terms], ascent.ending is Ending.APPROXIMATE
    log_likelihood, remarks = setup.log_likelihood(float(ascent.loss)), list(errors.remarks)
    figures: dict[str, Any] = {
        "n_obs": whole_if_possible(likelihood.n_obs),
        "n_dropped": setup.data.profile.dropped,
        "df_residual": whole_if_possible(likelihood.df_residual),
        "deviance": float(ascent.loss),
        "null_deviance": None,
        **criteria(log_likelihood, setup.parameters, likelihood.n_obs),
        "dispersion": None if math.isnan(errors.dispersion) else float(errors.dispersion),
        "converged": diagnosis.converged,
        "iterations": len(fit.history) - is_approximate,  # less the start
        "passes": None,
    }
    further_covariances = (basis.to_centred @ errors.covariance[:, -1]).tolist() if terms < basis.centred.size else ()
    if is_approximate:
        spread = np.sqrt(basis.variances(ascent.point.system.inverse()) * max(ascent.point.dispersion, 1e-300))
        distance = float(np.max(np.abs(basis.to_reported @ ascent.point.step)[~basis.aliased] / spread[~basis.aliased]))
        figures["distance_from_mle"] = distance
        remarks.append(
            f"The estimate is approximate: up to {distance:.2g} standard errors from the maximum likelihood."
        )
    lacking = [
        name for name, note in zip(basis.centred.names[:terms], diagnosis.notes, strict=False) if note == NO_VARIANCE
    ]
    record = Record(
        specification=specification,
        method="",
        source=setup.data.scan.table.label,
        coefficients=to_centred @ ascent.coefficients,
        covariance=to_centred @ (to_centred @ errors.covariance).T,
        t_degrees=float(likelihood.df_residual)
        if likelihood.estimates_dispersion and not options.is_robust
        else errors.t_degrees,
        notes=tuple(diagnosis.notes[:terms]),
        figures=figures,
        remarks=tuple(remarks),
        warnings=(*diagnosis.warnings, *errors.warnings, *([errors.cause.format(listing(lacking))] if lacking else [])),
        history=history_table(fit.history, basis.to_reported[setup.hidden : terms]),
        further_covariances=tuple(further_covariances),
        undefined=() if errors.undefined is None else tuple((to_centred @ errors.undefined).tolist()),
    )
    return with_route(setup.described(record, fit, options, errors.meat), setup.data)


def diagnosed(setup: Setup, fit: Fit, errors: Errors) -> Diagnosis:
    """The diagnosis, with a note for each other term whose variance is undefined."""
    diagnosis = diagnose(fit, setup.basis, setup.hidden)
    lacking = errors.lacking & ~diagnosis.notes.astype(bool)
    lacking[..., : setup.hidden] = False
    return replace(diagnosis, notes=np.where(lacking, np.array(NO_VARIANCE, object), diagnosis.notes))


def with_route(record: Record, data: Dataset) -> Record:
    """The record, with how the rows were read, why, and how often."""
    plan, monitor = data.rows.plan, data.scan.monitor
    route = f"batches by {sweep.name()}" if plan.in_batches else "SQL"
    if (distinct := data.rows.n_distinct_rows) is not None:
        rest = f", and {route} for the sums that those cannot give" if monitor.batch_passes else ""
        route = f"{counted(distinct, 'exact representative')} for {counted(data.profile.size)}, by GROUP BY{rest}"
    route += f", after a pilot of {counted(monitor.sampled_rows)} in numpy" if monitor.sampled_rows else ""
    figures, remarks = {**record.figures, "passes": monitor.passes}, (*record.remarks, f"Route: {route}.", plan.reason)
    return replace(record, figures=figures, remarks=remarks, route=plan.route.value, route_reason=plan.reason)


def criteria(log_likelihood: float | None, parameters: float, n_obs: float) -> dict[str, Any]:
    """The figures log_likelihood, aic and bic. Each is None where there is no likelihood."""
    if log_likelihood is None:
        return dict.fromkeys(("log_likelihood", "aic", "bic"))
    penalties = {"aic": 2.0, "bic": math.log(n_obs)}
    return {"log_likelihood": log_likelihood} | {
        name: penalty * parameters - 2 * log_likelihood for name, penalty in penalties.items()
    }


def whole_if_possible(count: float) -> float:
    return int(count) if float(count).is_integer() else float(count)


def row_lists(values: Array) -> pa.ListArray:
    """A column of lists, each with the values at one index of the first axis."""
    return pa.ListArray.from_arrays(np.arange(len(values) + 1) * math.prod(values.shape[1:]), values.ravel())


def history_table(history: Sequence[Step], to_reported: Change) -> pa.Table:
    rows = [
        (number, step.kind, step.loss, step.distance, (to_reported @ step.coefficients).tolist())
        for number, step in enumerate(history, 0 if history and history[0].distance is None else 1)
    ]
    return pa.Table.from_pylist([dict(zip(HISTORY.names, row, strict=True)) for row in rows], HISTORY)
