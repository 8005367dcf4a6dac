"""The checks of `predict`'s arguments, and a model's prediction as one SQL expression."""

from __future__ import annotations

from typing import Any

from sqlglm.errors import SqlglmError, warn
from sqlglm.kinds.base import PredictionRequest, Predictions
from sqlglm.kinds.traits import Ability
from sqlglm.options import checks
from sqlglm.record import Record
from sqlglm.scoring.scorer import Scorer


def requested(record: Record, type: str | None, level: float | None, quantile: Any, threshold: Any) -> Predictions:
    """Return the columns that these arguments of `predict` ask for. Each is NULL on a row that cannot be estimated."""
    type = type or ("quantile" if quantile is not None else "exceedance" if threshold is not None else "response")
    type = checks.choice(record.kind.prediction_types)("type of prediction for this model", type)
    for name, value, user in (("quantile", quantile, "quantile"), ("threshold", threshold, "exceedance")):
        if (value is None) == (type == user):
            raise SqlglmError(f"{name}= goes with type={user!r}, and only with it. Give both or neither.")
    if level is not None:
        if type == "probabilities":
            raise SqlglmError("Probabilities come with no intervals. Leave out interval=, or use means().")
        record.traits.require(Ability.PREDICTION_INTERVALS)
    columns, of_outcome = record.kind.predictions(record, PredictionRequest(type, level, quantile, threshold))
    return Predictions({name: record.row_coefficients.if_estimable(each) for name, each in columns.items()}, of_outcome)


def prediction_sql(record: Record, dialect: str) -> str:
    """Return the default prediction as one scalar expression in this dialect."""
    scorer = Scorer(record.specification, dialect)
    if not scorer.dialect.listed:
        warn(f"The meaning of this SQL on {dialect} is unchecked. Compare some of its scores with those of predict.")
    return scorer.expression(record.kind.prediction(record, scorer.dialect.binds))
