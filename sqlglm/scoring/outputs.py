"""What `predict` was asked for, as expressions."""

from __future__ import annotations

import datetime
import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.algebra import ONE, Expr, call, if_known, label, total, where
from sqlglm.errors import SqlglmError, unknown, warn
from sqlglm.formula.centring import uncentring
from sqlglm.kinds.ordinal.predictions import Distributions
from sqlglm.kinds.traits import Ability
from sqlglm.options import checks
from sqlglm.record import Record, Scale
from sqlglm.scoring import glm_predictions
from sqlglm.scoring.scorer import Scorer
from sqlglm.scoring.wald import critical_value, standard_error, with_interval

_TYPES = ("response", "link", "mean", "probabilities")
_CPM_TYPES = ("median", "quantile", "exceedance")
ESTIMABLE = 1e-3  # of an aliased column's size. The rows of the fit stray by a hundredth of this at most.
_EPOCH = datetime.datetime(1970, 1, 1)


def default_prediction(record: Record, shared: bool = True) -> Expr:
    """The mean, or the likeliest class. `shared` is false for a dialect that cannot name a value, and so repeats it."""
    if record.kind.has_classes:
        return label(if_estimable(record, glm_predictions.likeliest_class(record)), record.specification.classes)
    return if_estimable(record, record.by_member(lambda own: mean_of(own, own.etas, shared)))


def mean_of(record: Record, etas: list[Expr], shared: bool = True) -> Expr:
    return (
        Distributions(record, etas[0]).expectation(shared)
        if record.kind.is_ordinal
        else glm_predictions.mean(record, etas)
    )


def requested(
    record: Record, kind: str | None, level: float | None, quantile: Any, threshold: Any
) -> tuple[dict[str, Expr], list[str]]:
    """The columns; and those of them that are values of the outcome, such as a median."""
    if (
        kind == "probabilities"
        and len({tuple(Distributions(each).values) for each in record.members.values() if each.kind.is_ordinal}) > 1
    ):
        raise SqlglmError(
            "The groups have different levels of the outcome, so their lists would not match. Use type='exceedance'."
        )
    ranges = record.specification.ranges  # the same for every group, so that all list the same counts

    @functools.cache
    def found(own: Record) -> tuple[dict[str, Expr], list[str]]:
        return _requested(
            replace(own, specification=replace(own.specification, ranges=ranges)), kind, level, quantile, threshold
        )

    scorers = record.scorers(always=level is not None)
    names, of_outcome = found(scorers[0])
    values = {name: record.among([found(own)[0][name] for own in scorers]) for name in names}
    if record.kind.is_grouped:  # an error need not read the linear predictor, and so be NULL outside the groups
        values = {name: if_known(record.group, each) if name == "std_error" else each for name, each in values.items()}
    return {name: if_estimable(record, each) for name, each in values.items()}, of_outcome


def if_estimable(record: Record, value: Expr) -> Expr:
    """NULL on a row that breaks a dependence among the fit's columns. Its value would depend on which was dropped."""
    specification = record.specification
    design, parts = specification.design, range(specification.design.parts)
    if record.kind.is_grouped and (vectors := record.of_groups("null_vector")).any():
        return where(
            total(abs(design.linear_by(vectors, record.group, part)) for part in parts) < ESTIMABLE, value, math.nan
        )
    if not specification.null_vector:
        return value
    breach = total(abs(design.linear(np.array(specification.null_vector), part)) for part in parts)
    return where(breach < ESTIMABLE, value, math.nan)


def _requested(
    record: Record, kind: str | None, level: float | None, quantile: Any, threshold: Any
) -> tuple[dict[str, Expr], list[str]]:
    scale = record.specification.scale
    kind = kind or ("quantile" if quantile is not None else "exceedance" if threshold is not None else "response")
    kind = checks.choice(_TYPES if scale is None else _TYPES + _CPM_TYPES)("type of prediction for this model", kind)
    for name, value, user in (("quantile", quantile, "quantile"), ("threshold", threshold, "exceedance")):
        if (value is None) == (kind == user):
            raise SqlglmError(f"{name}= goes with type={user!r}, and only with it. Give both or neither.")
    if kind == "probabilities":
        if level is not None:
            raise SqlglmError("Probabilities come with no intervals. Leave out interval=, or use means().")
        each = glm_predictions.probabilities(record) if scale is None else Distributions(record).probabilities()
        return {"probabilities": if_known(each[0], call("list", *each))}, []
    if level is not None:
        record.kind.require(Ability.PREDICTION_INTERVALS)
    if record.kind.has_classes:
        if kind == "link":
            raise SqlglmError("A multinomial has a linear predictor for each class. Use type='probabilities'.")
        return {"prediction": default_prediction(record)}, []
    if scale is None:
        return glm_predictions.outputs(record, kind, level), []
    critical = None if level is None else critical_value(level, None)
    if kind == "link":  # x'beta as reported, which is the centred eta less the constant that centring put in
        return _linear(record, critical), []
    if kind == "exceedance":
        return Distributions(record).exceedance(_as_number(scale, threshold), critical), []
    if kind in ("response", "mean"):
        return Distributions(record).mean(critical), []
    share = 0.5 if kind == "median" else checks.real(0, 1)("quantile", quantile)
    found = Distributions(record).quantile(share, critical)
    return found, [name for name in found if name != "std_error"]


def _linear(record: Record, critical: float | None) -> dict[str, Expr]:
    design = record.specification.design
    change = uncentring(design).toarray()[0]
    removed = np.eye(design.size) - np.outer(np.arange(design.size) == 0, change)
    eta = record.etas[0] - float(change @ record.coefficients)
    if critical is None:
        return {"prediction": eta}
    error = standard_error(record, design.quadratic(removed @ record.covariance @ removed.T, [[ONE]]))
    return with_interval(eta, error, eta - critical * error, eta + critical * error)


def _as_number(scale: Scale, threshold: Any) -> float:
    if scale.labels:
        if threshold not in scale.labels:
            raise unknown("level", threshold, scale.labels)
        return scale.labels.index(threshold) + 1
    if scale.kind in ("date", "timestamp") and isinstance(threshold, datetime.date):
        return moment_as_number(scale.kind, threshold)
    return checks.real()("threshold", threshold)


def moment_as_number(kind: str, value: datetime.date) -> float:
    """Days since 1970 for a date, and seconds for a timestamp."""
    moment = datetime.datetime.fromisoformat(value.isoformat())
    seconds = moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
    return seconds / (86_400 if kind == "date" else 1)


def prediction_sql(record: Record, dialect: str) -> str:
    scorer = Scorer(record.specification, dialect)
    if not scorer.dialect.listed:
        warn(f"The meaning of this SQL on {dialect} is unchecked. Compare some of its scores with those of predict.")
    return scorer.expression(default_prediction(record, scorer.dialect.binds))
