"""Test statistics: chi-square, or F where the dispersion is estimated on `t_degrees`."""

import math

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import special
from sqlglm.solvers.linear import DEPENDENT, System, pivots_in_order


def p_value(statistic: float, df: int, t_degrees: float | None) -> float:
    if math.isnan(statistic) or not df:
        return math.nan
    return float(special.chdtrc(df, statistic) if t_degrees is None else special.fdtrc(df, t_degrees, statistic))


def wald_statistic(estimate: Array, covariance: Array, t_degrees: float | None) -> float:
    """That the estimates are all zero. NaN where their covariance is singular or unknown."""
    if not np.isfinite(covariance).all() or (pivots_in_order(covariance) <= DEPENDENT).any():
        return math.nan
    return float(estimate @ System(covariance).solve(estimate)) / (1 if t_degrees is None else len(estimate))
