"""This module has joint tests. They are chi-square if `t_degrees` is None, and otherwise F with that denominator."""

import math

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import special
from sqlglm.solvers.linear import DEPENDENT, System, pivots_in_order


def p_value(statistic: float, df: int, t_degrees: float | None) -> float:
    """Return the p value of a chi-square on `df` degrees of freedom, or of an F on `df` and `t_degrees` if given."""
    if math.isnan(statistic) or not df:
        return math.nan
    return float(special.chdtrc(df, statistic) if t_degrees is None else special.fdtrc(df, t_degrees, statistic))


def wald_statistic(estimate: Array, covariance: Array, t_degrees: float | None) -> float:
    """Return Wald's statistic that all the estimates are zero: a chi-square, or an F if `t_degrees` is given.

    It is NaN where the covariance is singular or unknown.
    """
    if not np.isfinite(covariance).all() or (pivots_in_order(covariance) <= DEPENDENT).any():
        return math.nan
    return float(estimate @ System(covariance).solve(estimate)) / (1 if t_degrees is None else len(estimate))
