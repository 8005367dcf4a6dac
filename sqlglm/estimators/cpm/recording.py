"""From a cumulative probability model's fit to its record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO, Array, column, lookup
from sqlglm.estimators.cpm.likelihood import Cumulative, CumulativePoint, unpack
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.checksums import checksum_terms
from sqlglm.estimators.data.constants import by_level
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.specification import specify
from sqlglm.estimators.data.variables import RESPONSE, WEIGHTS
from sqlglm.estimators.fitter.diagnosis import Diagnosis, diagnose
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS, Step
from sqlglm.estimators.fitter.recording import (
    criteria,
    history_table,
    noting,
    route_remark,
    row_lists,
    whole_if_possible,
)
from sqlglm.formula.design import level_name
from sqlglm.record import CPM, Record, Scale
from sqlglm.solvers.newton import Ascent


@dataclass(frozen=True)
class CumulativeEstimate:
    beta: Array  # in the working basis, less its intercept
    covariance: Array
    alpha: Array  # goes with the working columns
    variance: Array  # of the intercepts as reported
    loss: float | None
    diagnosis: Diagnosis
    history: Sequence[Step] = ()
    internals: Mapping[str, pa.Array] = field(default_factory=dict)  # what the errors of predictions need
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    no_variance: Array | None = None  # see Sandwich
    intercept_covariance: tuple[float, ...] = ()

    def with_intercepts(self, own: Array, crossed: Array, variance: Array) -> CumulativeEstimate:
        """With other covariances of the intercepts: their own, those with the centred columns, and as reported."""
        internals = {**self.internals, "covariances": row_lists(crossed), "variance": pa.array(own.diagonal().copy())}
        return replace(self, variance=variance, internals=internals, intercept_covariance=tuple(own.ravel().tolist()))


def slopes_only(basis: Basis) -> Basis:
    """The basis without the intercept's working column. Centring still gives the intercept's row a value."""
    working = basis.working.keeping(np.arange(basis.working.size) > 0)
    return replace(basis, working=working, to_centred=basis.to_centred[:, 1:])


def estimate_of(model: Cumulative, basis: Basis, ascent: Ascent, history: Sequence[Step]) -> CumulativeEstimate:
    point, slopes = ascent.point, slopes_only(basis)
    assert isinstance(point, CumulativePoint)
    alpha, _, beta = unpack(ascent.coefficients, model.intercepts)
    factor, covariance = point.factor, point.factor.inverse()
    # An intercept varies by itself, and with beta: through its own response, and through undoing the centring.
    response = factor.sensitivity + slopes.to_reported[[0]].toarray()
    with_beta = np.interp(alpha, alpha[factor.knots], ((response @ covariance) * response).sum(axis=1))
    lengths = np.zeros(len(alpha) + 1, int)
    lengths[factor.knots + 1] = slopes.centred.size
    # The covariance of each knot's intercept with the centred coefficients.
    crossed = -(slopes.to_centred @ (factor.sensitivity @ covariance).T).T
    own = factor.chain.inverse_diagonal()
    shared = ((factor.sensitivity @ covariance) * factor.sensitivity).sum(axis=1)
    internals = {
        "excess": pa.array(factor.chain.excess),
        "coupling": pa.array(np.append(factor.chain.coupling, 0)),
        "covariances": pa.ListArray.from_arrays(np.cumsum(lengths), crossed.ravel()),
        "variance": pa.array(own + np.interp(alpha, alpha[factor.knots], shared)),
    }
    diagnosis = diagnose(ascent, slopes, hidden=1)
    return CumulativeEstimate(beta, covariance, alpha, own + with_beta, ascent.loss, diagnosis, history, internals)


def cpm_record(
    data: Dataset, basis: Basis, model: Cumulative, estimate: CumulativeEstimate, method: str, n_obs: float
) -> Record:
    slopes, fields, values = slopes_only(basis), data.scan.fields, model.outcome.values
    parameters = model.intercepts + len(estimate.beta)
    labels = [level_name(level) for level in data.levels.get(RESPONSE, ())]
    if labels and not isinstance(data.levels[RESPONSE][0], str):  # booleans, and numbers inside C()
        values, labels = np.array(data.levels[RESPONSE], float)[values.astype(int)], []
    intercepts = {
        "y": values[:-1] + bool(labels),  # labels are numbered from 1
        "label": pa.array([labels[int(value)] for value in values[:-1]])
        if labels
        else pa.nulls(model.intercepts, pa.string()),
        "alpha": estimate.alpha - (slopes.to_reported @ estimate.beta)[0],
        "std_error": np.sqrt(np.abs(estimate.variance)),
        "centred_alpha": estimate.alpha,
        **estimate.internals,
    }
    text, kind = fields[RESPONSE].variable.text, fields[RESPONSE].type.kind
    response = by_level(text, {label: str(place) for place, label in enumerate(labels, 1)}) if labels else text
    specification = specify(data, basis, CPM, model.link.name, {}, response, data.optional_text(WEIGHTS))
    record = Record(
        specification=replace(specification, scale=Scale(kind, float(values[-1]) + bool(labels), tuple(labels))),
        method=method,
        source=data.scan.table.label,
        coefficients=slopes.to_centred @ estimate.beta,
        covariance=slopes.to_centred @ (slopes.to_centred @ estimate.covariance).T,
        t_degrees=None,
        notes=estimate.diagnosis.notes,
        figures={
            "n_obs": whole_if_possible(n_obs),
            "n_dropped": data.profile.dropped,
            "df_residual": whole_if_possible(n_obs - parameters),
            "deviance": estimate.loss,
            "null_deviance": _null_deviance(model),
            **criteria(None if estimate.loss is None else -estimate.loss / 2, parameters, n_obs),
            "dispersion": 1.0,
            "converged": estimate.diagnosis.converged,
            "iterations": len(estimate.history),
            "passes": data.scan.monitor.passes,
            "n_levels": model.outcome.size,
        },
        remarks=(f"The outcome has {model.outcome.size:,} levels.", *estimate.remarks, route_remark(data)),
        warnings=(*estimate.warnings, *estimate.diagnosis.warnings),
        history=history_table(estimate.history, slopes.to_reported[1:]),
        tables={"intercepts": pa.table(intercepts)},
        intercept_covariance=estimate.intercept_covariance,
    )
    y = column(RESPONSE)
    if RESPONSE in data.levels:
        y = y + 1 if labels else lookup(np.array(data.levels[RESPONSE], float), y)
    sums = data.rows.sums(checksum_terms(y, model.weight, record.merged_etas[0]), "taking checksums")
    record = replace(record, checksums=sums, figures={**record.figures, "passes": data.scan.monitor.passes})
    return record if estimate.no_variance is None else noting(record, estimate.no_variance)


def _null_deviance(model: Cumulative) -> float:
    """With no coefficients. Without an offset, each level's probability is its share of the rows."""
    weights = model.outcome.weights
    if model.offset is ZERO:
        return -2 * float(weights @ np.log(weights / weights.sum()))
    null = replace(model, design=model.design.keeping(np.zeros(model.design.size, bool)))
    return null.maximise(null.matching_intercepts(np.zeros(0), null.rows), np.zeros(0), MAX_ITERATIONS)[0].loss
