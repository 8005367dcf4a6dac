"""From a finished climb to the record that a Model shows and saves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array, column, evaluate
from sqlglm.estimators.basis import Basis
from sqlglm.estimators.blocks import Blocks
from sqlglm.estimators.dataset import Dataset
from sqlglm.estimators.diagnosis import diagnose
from sqlglm.estimators.glm import Setup, null_deviance
from sqlglm.estimators.problem import Evaluation
from sqlglm.estimators.sandwich import robust_covariance
from sqlglm.estimators.search import Search, Step
from sqlglm.families.base import Totals
from sqlglm.families.exponential import Binomial
from sqlglm.formula.design import Equation
from sqlglm.formula.terms import Names
from sqlglm.options import Options
from sqlglm.results.record import HISTORY, Record, Specification, Spelling
from sqlglm.solvers.linear import Factorisation
from sqlglm.solvers.newton import Ascent, Outcome


def glm_record(
    setup: Setup,
    ascent: Ascent,
    search: Search,
    options: Options,
    doubts: Sequence[str] = (),
    remarks: Sequence[str] = (),
) -> Record:
    data, response, problem, basis = setup.data, setup.response, setup.problem, setup.basis
    family, point = problem.family, ascent.point
    assert isinstance(point, Evaluation)
    dispersion = point.dispersion
    if family.estimates_dispersion and problem.df_residual <= 0:
        dispersion = math.nan
    elif problem.tolerance.quadratic:
        dispersion = ascent.loss / problem.df_residual
    remarks, tables = list(remarks), {}
    covariance = Factorisation(point.information).inverse()
    robust = options.se == "robust" or options.cluster is not None
    if robust:
        covariance, remark = robust_covariance(setup, ascent.coefficients, covariance)
        remarks.append(remark)
    else:
        covariance *= dispersion
    diagnosis = diagnose(ascent, basis, search.problem.infinite, doubts)
    null = null_deviance(setup)
    figures = {
        "n_obs": whole_if_possible(response.n_obs),
        "n_dropped": data.profile.dropped,
        "df_residual": whole_if_possible(problem.df_residual),
        "deviance": ascent.loss,
        "null_deviance": null,
        **criteria(setup.log_likelihood(ascent.loss), setup.parameters, response.n_obs),
        "dispersion": None if math.isnan(dispersion) else dispersion,
        "converged": diagnosis.converged,
        "iterations": len(search.history) - (ascent.outcome is Outcome.APPROXIMATE),
        "passes": data.scan.monitor.passes,
    }
    if search.blocks is not None:
        tables["representatives"] = _representatives(setup, *search.blocks, ascent.coefficients)
        if family.has_likelihood:
            likelihood = representatives_likelihood(setup, *search.blocks, ascent.coefficients)
            own = criteria(likelihood, setup.parameters, response.n_obs)
            figures |= {f"{name}_representatives": own[name] for name in ("aic", "bic")}
    if ascent.outcome is Outcome.APPROXIMATE:
        errors = np.sqrt(basis.variances(point.factor.inverse()) * max(point.dispersion, 1e-300))[~basis.aliased]
        distance = float(np.max(np.abs(basis.to_reported @ point.step)[~basis.aliased] / errors))
        figures["distance_from_mle"] = distance
        remarks.append(
            f"The estimate is approximate: up to {distance:.2g} standard errors from the maximum likelihood."
        )
    if not response.family_given:
        reason = "has two values" if family.name == "binomial" else "has more than two values"
        remarks.append(f"No family was given: {family.name}, because the response {reason}.")
    if response.event is not None:
        remarks.append(f"The event is {data.formula.response[0].name} = {response.event}.")
    return Record(
        specification=specify(data, basis, data.equations, family.name, family.link.name),
        method=options.method or "rasmr",
        source=data.scan.table.label,
        coefficients=basis.to_centred @ ascent.coefficients,
        covariance=basis.to_centred @ (basis.to_centred @ covariance).T,
        t_degrees=problem.df_residual if family.estimates_dispersion and not robust else None,
        notes=diagnosis.notes,
        figures=figures,
        remarks=tuple(remarks),
        warnings=diagnosis.warnings,
        history=history_table(search.history, basis),
        tables=tables,
    )


def representatives_likelihood(setup: Setup, blocks: Blocks, anchor: Array, coefficients: Array) -> float:
    """The log-likelihood of n copies of each representative (section 3.1 of the paper)."""
    family, points = setup.problem.exponential, blocks.representatives(anchor)
    if isinstance(family, Binomial):  # a block's n counts trials, each a success or a failure
        family = replace(family, binary=True)
    constant = points.n @ evaluate([family.constant(column("y"), ONE, ONE)], y=points.y)[0]
    size = float(points.n.sum())
    return family.log_likelihood(Totals(points.point(family, coefficients).loss, float(constant), size, size))


def _representatives(setup: Setup, blocks: Blocks, anchor: Array, coefficients: Array) -> pa.Table:
    blocks = blocks.only(blocks.matched)
    blocks = blocks.only(np.lexsort((blocks.eta, blocks.y, blocks.block)))
    x = setup.basis.reported_predictors(blocks.x)
    return pa.table(
        {
            "block": blocks.block,
            "n": blocks.n,
            "y": blocks.y,
            "eta": blocks.representatives(anchor).eta(coefficients),
            "predictors": pa.ListArray.from_arrays(np.arange(len(x) + 1) * x.shape[1], x.ravel()),
            "delta_ratio": pa.array(blocks.delta_ratio, from_pandas=True),
        }
    )


def criteria(log_likelihood: float | None, parameters: int, n_obs: float) -> dict[str, Any]:
    if log_likelihood is None:
        return dict.fromkeys(("log_likelihood", "aic", "bic"))
    penalties = {"aic": 2.0, "bic": math.log(n_obs)}
    return {"log_likelihood": log_likelihood} | {
        name: penalty * parameters - 2 * log_likelihood for name, penalty in penalties.items()
    }


def whole_if_possible(count: float) -> float:
    return int(count) if float(count).is_integer() else count


def specify(data: Dataset, basis: Basis, equations: Sequence[Equation], family: str, link: str) -> Specification:
    table, fields = data.scan.table, data.scan.fields
    names = Names(table.columns)
    used = [name for variable in data.inputs for name in names.mentioned(variable.text)]
    return Specification(
        formula=data.formula.text,
        family=family,
        link=link,
        columns={name: table.columns[name].kind for name in used},
        inputs={
            name: Spelling(variable.text, variable.column, fields[name].type.kind)
            for variable, name in data.inputs.items()
        },
        predictors=basis.centred.predictors,
        equations=tuple(equations),
        offsets=tuple(tuple(data.inputs[offset] for offset in part.offsets) for part in data.formula.parts),
    )


def history_table(history: Sequence[Step], basis: Basis) -> pa.Table:
    rows = [
        (number, step.kind, step.loss, step.distance, (basis.to_reported @ step.coefficients).tolist())
        for number, step in enumerate(history, 0 if history and history[0].distance is None else 1)
    ]
    return pa.Table.from_pylist([dict(zip(HISTORY.names, row, strict=True)) for row in rows], HISTORY)
