"""From a finished fit to the record that a Model shows and saves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlglm.algebra import Array
from sqlglm.errors import counted, listing
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.specification import specify
from sqlglm.estimators.fitter.diagnosis import alpha_is_zero, diagnose_fit
from sqlglm.estimators.fitter.iteration import Fit, Step
from sqlglm.estimators.fitter.sandwich import robust_covariance
from sqlglm.estimators.glm.likelihood import Evaluation
from sqlglm.estimators.glm.setup import Setup, null_deviance, response_constants
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.options import Options
from sqlglm.record import HISTORY, NO_VARIANCE, Record
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Ascent, Ending

ROUNDING = 1e-26  # of the response's variance: residuals this small lie in the last three digits of a double


def glm_record(setup: Setup, fit: Fit, options: Options, remarks: Sequence[str] = ()) -> Record:
    """The record of a fit to all the rows."""
    problem, family, ascent, point = setup.problem, setup.problem.family, fit.ascent, fit.ascent.point
    assert isinstance(point, Evaluation)
    remarks, dispersion = list(remarks), pearson_dispersion(setup, ascent)
    covariance = (point.factor if point.information is point.curvature else System(point.information)).inverse()
    no_variance = np.zeros(len(setup.basis.aliased), bool)
    robust = options.is_robust
    is_perfect = family.estimates_dispersion and dispersion is not None and dispersion < ROUNDING * problem.row_loss
    if is_perfect:
        covariance *= math.nan
        remarks.append("The fit is perfect: the residuals are only rounding, so there are no standard errors.")
    elif robust:
        sandwich = robust_covariance(setup, ascent.coefficients, covariance, dispersion or 1.0, options)
        covariance, no_variance = sandwich.covariance, sandwich.no_variance
        remarks.append(sandwich.remark)
    else:
        covariance *= math.nan if dispersion is None else dispersion
    method = options.method or ("rasmr" if isinstance(family, ExponentialFamily) else "irls")
    record = noting(model_record(setup, fit, options, covariance, method), no_variance)
    likelihood = setup.log_likelihood(ascent.loss)
    figures = {
        **record.figures,
        **_deviances(setup, ascent, record),
        **criteria(likelihood, setup.parameters, problem.n_obs),
        "dispersion": dispersion,
        "passes": setup.data.scan.monitor.passes,
    }
    if ascent.ending is Ending.APPROXIMATE:
        figures["distance_from_mle"] = distance = _distance_from_mle(setup.basis, point)
        remarks.append(
            f"The estimate is approximate: up to {distance:.2g} standard errors from the maximum likelihood."
        )
    t_degrees = problem.df_residual if family.estimates_dispersion and not robust else None
    return replace(record, figures=figures, remarks=(*remarks, *record.remarks), t_degrees=t_degrees)


def noting(record: Record, no_variance: Array) -> Record:
    """The record with a note and a warning for the terms that the clusters leave no variance."""
    notes = tuple(
        note or (NO_VARIANCE if lacks else None) for note, lacks in zip(record.notes, no_variance, strict=False)
    )
    terms = [term for term, note in zip(record.terms, notes[record.shown], strict=True) if note == NO_VARIANCE]
    warning = (
        f"The clusters leave no variance for {listing(terms)}, so no standard error is given. That happens when "
        "a level or a treatment lies within one cluster, or on one row. Cluster by something finer, or merge levels."
    )
    return replace(record, notes=notes, warnings=(*record.warnings, warning)) if terms else record


def model_record(setup: Setup, fit: Fit, options: Options, covariance: Array, method: str) -> Record:
    """The record with what every fit has. The figures that need all the rows are left as None."""
    data, response, problem, basis, ascent = setup.data, setup.response, setup.problem, setup.basis, fit.ascent
    family, vanishes, diagnosis = problem.family, alpha_is_zero(fit), diagnose_fit(fit, basis)
    figures: dict[str, Any] = {
        "n_obs": whole_if_possible(response.n_obs),
        "n_dropped": data.profile.dropped,
        "df_residual": whole_if_possible(problem.df_residual),
        **dict.fromkeys(("deviance", "null_deviance", "log_likelihood", "aic", "bic", "dispersion")),
        "converged": diagnosis.converged,
        "iterations": len(fit.history) - (1 if ascent.ending is Ending.APPROXIMATE else 0),  # less the start
        "passes": data.scan.monitor.passes,
    }
    settings, terms = options.family_settings, basis.centred.size - (1 if family.estimates_alpha else 0)
    if family.estimates_alpha:
        settings["alpha"] = 0.0 if vanishes else math.exp(ascent.coefficients[-1])
        on_boundary = vanishes or problem.alpha_diverges(ascent.point)
        figures["alpha_std_error"] = None if on_boundary else settings["alpha"] * math.sqrt(covariance[-1, -1])
    if "alpha" in settings:
        figures["alpha"] = settings["alpha"]
    remarks = [f"{name.replace('_', ' ').capitalize()} {value:g}." for name, value in settings.items()]
    if not response.family_given:
        reason = "has two values" if family.name == "binomial" else "has more than two values"
        remarks.append(f"No family was given: {family.name}, because the response {reason}.")
    if response.event is not None:
        remarks.append(f"The event is {data.formula.response[0].name} = {response.event}.")
    if data.classes:
        remarks.append(f"The baseline is {data.formula.response[0].name} = {data.classes[0]}.")
    remarks.append(route_remark(data))
    names = family.name, family.link.name
    to_centred = basis.to_centred[:terms]
    return Record(
        specification=specify(data, basis, *names, settings, response.text, response.prior_text),
        method=method,
        source=data.scan.table.label,
        coefficients=to_centred @ ascent.coefficients,
        covariance=to_centred @ (to_centred @ covariance).T,
        t_degrees=None,
        notes=diagnosis.notes[:terms],
        figures=figures,
        remarks=tuple(remarks),
        warnings=diagnosis.warnings,
        history=history_table(fit.history, basis.to_reported[:terms]),
        checksums={"weight": response.total_weight, "total": response.mean * response.total_weight},
        alpha_covariances=tuple((basis.to_centred @ covariance[:, -1]).tolist()) if family.estimates_alpha else (),
    )


def route_remark(data: Dataset) -> str:
    if (cells := data.rows.n_cells) is None:
        return f"Route: {data.rows.route}."
    return f"Route: {counted(cells, 'exact representative')} for {counted(data.profile.size)}, by GROUP BY."


def pearson_dispersion(setup: Setup, ascent: Ascent) -> float | None:
    """At the reported estimate. One outlier can make it move much further over the last step than anything else."""
    problem = setup.problem
    if not problem.family.estimates_dispersion:
        return 1.0
    if problem.df_residual <= 0:
        return None
    if problem.tolerance.quadratic:
        return ascent.loss / problem.df_residual
    return problem.dispersion_at(ascent.coefficients) if ascent.ending is Ending.CONVERGED else ascent.point.dispersion


def _deviances(setup: Setup, ascent: Ascent, record: Record) -> dict[str, float | None]:
    """As in MASS's glm.nb, an estimated alpha is held at its estimate. The other count likelihoods have no deviance."""
    family, likelihood = record.specification.make_family(), setup.log_likelihood(ascent.loss)
    if setup.data.classes:
        return {"deviance": ascent.loss, "null_deviance": setup.shared.constant_loss}
    if not isinstance(family, ExponentialFamily):
        return {}
    if not setup.problem.family.estimates_alpha or likelihood is None:
        return {"deviance": ascent.loss, "null_deviance": null_deviance(setup)}
    response = replace(setup.response, family=family)
    constant, constant_loss = response_constants(setup.data, response)
    problem = replace(setup.problem, family=family, offsets=setup.problem.offsets[:1])
    fixed = replace(
        setup, response=response, problem=problem, shared=replace(setup.shared, constant_loss=constant_loss)
    )
    return {"deviance": 2 * (constant - likelihood), "null_deviance": null_deviance(fixed)}


def _distance_from_mle(basis: Basis, point: Evaluation) -> float:
    errors = np.sqrt(basis.variances(point.factor.inverse()) * max(point.dispersion, 1e-300))
    return float(np.max(np.abs(basis.to_reported @ point.step)[~basis.aliased] / errors[~basis.aliased]))


def criteria(log_likelihood: float | None, parameters: int, n_obs: float) -> dict[str, Any]:
    """The figures log_likelihood, aic and bic. Each is None where there is no likelihood."""
    if log_likelihood is None:
        return dict.fromkeys(("log_likelihood", "aic", "bic"))
    penalties = {"aic": 2.0, "bic": math.log(n_obs)}
    return {"log_likelihood": log_likelihood} | {
        name: penalty * parameters - 2 * log_likelihood for name, penalty in penalties.items()
    }


def whole_if_possible(count: float) -> float:
    return int(count) if float(count).is_integer() else count


def row_lists(values: Array) -> pa.ListArray:
    """A column of lists, each with the values at one index of the first axis."""
    return pa.ListArray.from_arrays(np.arange(len(values) + 1) * math.prod(values.shape[1:]), values.ravel())


def history_table(history: Sequence[Step], to_reported: sparse.csr_array) -> pa.Table:
    rows = [
        (number, step.kind, step.loss, step.distance, (to_reported @ step.coefficients).tolist())
        for number, step in enumerate(history, 0 if history and history[0].distance is None else 1)
    ]
    return pa.Table.from_pylist([dict(zip(HISTORY.names, row, strict=True)) for row in rows], HISTORY)
