"""A row for each term."""

import numpy as np
import pyarrow as pa
from scipy import special

from sqlglm.algebra import Array
from sqlglm.record import Record


def critical_value(level: float, t_degrees: float | None) -> float:
    tail = (1 - level) / 2
    return -float(special.ndtri(tail) if t_degrees is None else special.stdtrit(t_degrees, tail))


def wald_columns(estimate: Array, error: Array, t_degrees: float | None, level: float) -> dict[str, pa.Array]:
    """Tests and intervals: z where the dispersion is known, and t where it is estimated."""
    with np.errstate(all="ignore"):
        statistic = estimate / error
        below = -np.abs(statistic)
        tail = special.ndtr(below) if t_degrees is None else special.stdtr(t_degrees, below)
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


def tidy_table(record: Record, level: float = 0.95, exponentiate: bool = False, ends: Array | None = None) -> pa.Table:
    """`ends` take the place of Wald's intervals."""
    estimate, covariance = record.reported
    with np.errstate(all="ignore"):
        columns = wald_columns(estimate, np.sqrt(covariance.diagonal()), record.t_degrees, level)
        if ends is not None:
            columns |= {"conf_low": _with_nulls(ends[0]), "conf_high": _with_nulls(ends[1])}
        for name in ("estimate", "conf_low", "conf_high") if exponentiate else ():
            columns[name] = _with_nulls(np.exp(columns[name].to_numpy(zero_copy_only=False)))
    notes = pa.array(record.notes[record.shown], pa.string())
    return pa.table({"term": pa.array(record.terms, pa.string()), **columns, "note": notes})
