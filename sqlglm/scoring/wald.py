"""This module has Wald's tests and intervals, and the table that gives them for each term."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO, Array, Expr, where
from sqlglm.libraries.scipy_parts import special
from sqlglm.record import Record

_NEGLIGIBLE_SHARE = 1e-4  # A standard error is still given if less than this share of it is undefined.


def critical_value(level: float, t_degrees: Any) -> Any:
    """Return the two-sided critical value at this confidence level: t's, or the normal's if `t_degrees` is None."""
    tail = (1 - level) / 2
    return -(NormalDist().inv_cdf(tail) if t_degrees is None else special.stdtrit(t_degrees, tail))


def _normal_tail(z: Array) -> Array:
    """Return the standard normal probability below each z, without scipy, so that most fits need not import it."""
    return np.vectorize(math.erfc, otypes=[float])(-z / math.sqrt(2)) / 2


def standard_errors(record: Record, gradients: Array, covariance: Array | None = None) -> Array:
    """Return the delta-method standard error for each row of `gradients`; NaN where it is undefined.

    The gradients are in the parameters of `covariance`, which by default is the record's.
    """
    variances = ((gradients @ (record.covariance if covariance is None else covariance)) * gradients).sum(axis=1)
    touched = gradients[:, : len(record.undefined)] @ np.array(record.undefined)
    with np.errstate(invalid="ignore"):
        return np.sqrt(
            np.where(
                variances < (touched / _NEGLIGIBLE_SHARE) ** 2, np.nan if record.traits.is_robust else 0, variances
            )
        )


def standard_error(record: Record, variance: Expr, touched: Expr = ZERO) -> Expr:
    """Return an expression for the square root of a row's `variance`; NaN where a robust error is undefined.

    `touched` is the product of the row's gradient with `Record.undefined`, the direction that has no variance estimate.
    """
    return (
        where(variance < (touched / _NEGLIGIBLE_SHARE) ** 2, math.nan if record.traits.is_robust else 0, variance)
        ** 0.5
    )


def with_interval(prediction: Expr, error: Expr, low: Expr, high: Expr) -> dict[str, Expr]:
    """Return the columns that `predict` gives with interval=True, by name."""
    return {"prediction": prediction, "std_error": error, "conf_low": low, "conf_high": high}


def wald_columns(estimate: Array, error: Array, t_degrees: Any, level: float) -> dict[str, pa.Array]:
    """Return table columns of the estimates with Wald's tests and intervals: t, or z if `t_degrees` is None."""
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
    """Return table columns of the estimates with Wald's tests and intervals, from their variances.

    `exponentiate` turns the estimates and intervals into ratios. `ends` are lower and upper ends to use in place of
    Wald's.
    """
    with np.errstate(all="ignore"):
        columns = wald_columns(estimate, np.sqrt(variance), t_degrees, level)
        if ends is not None:
            columns |= {"conf_low": _with_nulls(ends[0]), "conf_high": _with_nulls(ends[1])}
        for name in ("estimate", "conf_low", "conf_high") if exponentiate else ():
            columns[name] = _with_nulls(np.exp(columns[name].to_numpy(zero_copy_only=False)))
    return columns


def tidy_table(record: Record, level: float = 0.95, exponentiate: bool = False, ends: Array | None = None) -> pa.Table:
    """Return the table of coefficients without those of smooths, which mean nothing one by one."""
    table = coefficient_table(record, level, exponentiate, ends)
    return table.filter(~record.specification.design.is_smooth) if record.traits.has_smooths else table


def coefficient_table(
    record: Record, level: float = 0.95, exponentiate: bool = False, ends: Array | None = None
) -> pa.Table:
    """Return a row for each reported coefficient, with its test, interval and note. `ends` replace Wald's interval."""
    estimate, covariance = record.reported
    columns = interval_columns(estimate, covariance.diagonal(), record.t_degrees, level, exponentiate, ends)
    notes = pa.array(record.notes[record.shown], pa.string())
    return pa.table({"term": pa.array(record.terms, pa.string()), **columns, "note": notes})
