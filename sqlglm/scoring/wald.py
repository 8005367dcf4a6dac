"""Wald's tests and intervals, and the table that has them for each term."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO, Array, Expr, where
from sqlglm.libraries.scipy_parts import special
from sqlglm.record import Record

_UNTOUCHED = 1e-4  # of a standard error: a smaller part of it that is undefined does not matter


def critical_value(level: float, t_degrees: Any) -> Any:
    tail = (1 - level) / 2
    return -(NormalDist().inv_cdf(tail) if t_degrees is None else special.stdtrit(t_degrees, tail))


def _normal_tail(z: Array) -> Array:
    """Return the chance below each z. The standard library has it, so that most fits need not import scipy."""
    return np.vectorize(math.erfc, otypes=[float])(-z / math.sqrt(2)) / 2


def standard_errors(record: Record, gradients: Array, covariance: Array | None = None) -> Array:
    """One for each row of gradients, which are in the covariance's parameters. NaN where it is undefined."""
    variances = ((gradients @ (record.covariance if covariance is None else covariance)) * gradients).sum(axis=1)
    touched = gradients[:, : len(record.undefined)] @ np.array(record.undefined)
    with np.errstate(invalid="ignore"):
        return np.sqrt(
            np.where(variances < (touched / _UNTOUCHED) ** 2, np.nan if record.traits.is_robust else 0, variances)
        )


def standard_error(record: Record, variance: Expr, touched: Expr = ZERO) -> Expr:
    """The same for a row. `touched` is the product of its gradient with `Record.undefined`."""
    return where(variance < (touched / _UNTOUCHED) ** 2, math.nan if record.traits.is_robust else 0, variance) ** 0.5


def with_interval(prediction: Expr, error: Expr, low: Expr, high: Expr) -> dict[str, Expr]:
    """The columns that `predict` gives with interval=True."""
    return {"prediction": prediction, "std_error": error, "conf_low": low, "conf_high": high}


def wald_columns(estimate: Array, error: Array, t_degrees: Any, level: float) -> dict[str, pa.Array]:
    """Tests and intervals: z where the dispersion is known, and t where it is estimated."""
    with np.errstate(all="ignore"):
        statistic = estimate / error
        below = -np.abs(statistic)
        tail = _normal_tail(below) if t_degrees is None else special.stdtr(t_degrees, below)
        margin = critical_value(level, t_degrees) * error
    numbers = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * tail,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
    }
    return {name: _with_nulls(values) for name, values in numbers.items()}


def _with_nulls(values: Array) -> pa.Array:
    return pa.array(values, pa.float64(), mask=np.isnan(values))


def interval_columns(
    estimate: Array, variance: Array, t_degrees: Any, level: float, exponentiate: bool, ends: Array | None = None
) -> dict[str, pa.Array]:
    """As `wald_columns`, from variances, and as ratios if asked. `ends` take the place of Wald's intervals."""
    with np.errstate(all="ignore"):
        columns = wald_columns(estimate, np.sqrt(variance), t_degrees, level)
        if ends is not None:
            columns |= {"conf_low": _with_nulls(ends[0]), "conf_high": _with_nulls(ends[1])}
        for name in ("estimate", "conf_low", "conf_high") if exponentiate else ():
            columns[name] = _with_nulls(np.exp(columns[name].to_numpy(zero_copy_only=False)))
    return columns


def tidy_table(record: Record, level: float = 0.95, exponentiate: bool = False, ends: Array | None = None) -> pa.Table:
    """A smooth's coefficients mean nothing one by one, so they are left out."""
    table = coefficient_table(record, level, exponentiate, ends)
    return table.filter(~record.specification.design.is_smooth) if record.traits.has_smooths else table


def coefficient_table(
    record: Record, level: float = 0.95, exponentiate: bool = False, ends: Array | None = None
) -> pa.Table:
    estimate, covariance = record.reported
    columns = interval_columns(estimate, covariance.diagonal(), record.t_degrees, level, exponentiate, ends)
    notes = pa.array(record.notes[record.shown], pa.string())
    return pa.table({"term": pa.array(record.terms, pa.string()), **columns, "note": notes})
