"""This module has one row's log-likelihood in a cumulative probability (ordinal) model: log(F(a) - F(b)).

F is the inverse link. The bounds a and b are the intercepts above and below the row's level, each less eta.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, exp, log, maximum, where
from sqlglm.families.links import Link
from sqlglm.families.special import decay_ratio

FIRST, LAST = -1.0, -2.0  # These stand in for the gap at the two end levels, which have only one intercept.
_NARROW_GAP = 1e-3  # Under this gap between intercepts, the logarithms of the tails at its two ends would cancel.


@dataclass(frozen=True)
class LevelTerms:
    """Level terms are an ordinal row's log(F(a) - F(b)) and its derivatives in the upper and lower bounds a and b.

    Minus the Hessian in (a, b) is `coupling` [[1, -1], [-1, 1]] + diag(upper_excess, lower_excess). The coupling is
    near 1 / (a - b)^2, and the excesses are near 1. Kept apart, neither swamps the other.
    """

    log_probability: Expr
    upper_score: Expr  # the derivative in a
    lower_score: Expr  # minus the derivative in b
    coupling: Expr
    upper_excess: Expr
    lower_excess: Expr


def level_bounds(alpha: Array, gaps: Array) -> tuple[Array, Array]:
    """Return for each level of the outcome the intercept and the gap that `level_terms` needs.

    `alpha` has the intercepts, and `gaps` their differences. A level gets the intercept above it, except that the last
    gets the one below. The end levels have FIRST and LAST for their gaps.
    """
    return np.append(alpha, alpha[-1]), np.r_[FIRST, gaps, LAST]


def level_terms(link: Link, upper: Expr, gap: Expr) -> LevelTerms:
    """Return an ordinal row's log(F(a) - F(b)) and its derivatives, where a = `upper` and b = a - `gap`.

    F is the inverse link. `gap` is FIRST for the first level, which has no b. It is LAST for the last level, which has
    no a, and `upper` is then b.
    """
    width, inner = maximum(gap, 0), gap > 0
    a, b = link.tails(upper), link.tails(upper - width)
    if link.name == "logit":  # F(a) - F(b) = F(a) (1 - F(b)) (1 - exp(-gap)), exactly
        share = where(inner, width * decay_ratio(width), 1)
        pull = where(inner, exp(-width), 0) / share
        has_a, has_b = where(gap.equals(LAST), 0, 1), where(gap.equals(FIRST), 0, 1)
        return LevelTerms(
            log_probability=has_a * a.log_lower + has_b * b.log_upper + log(share),
            upper_score=has_a * a.upper + pull,
            lower_score=has_b * b.lower + pull,
            coupling=pull / share,
            upper_excess=has_a * a.lower * a.upper,
            lower_excess=has_b * b.lower * b.upper,
        )
    # The probability is computed from the smaller tail: it is that tail at one end, times 1 - exp(-drop).
    low = where(inner, where(upper < width / 2, 1, 0), where(gap.equals(FIRST), 1, 0)) > 0
    rate_a, rate_b = where(low, a.lower_rate, a.upper_rate), where(low, b.lower_rate, b.upper_rate)
    sign = where(low, -1, 1)
    # Over a narrow gap the two logarithms would cancel, so the rate is integrated by the corrected trapezoid rule.
    slopes = rate_b * (b.log_density_slope + sign * rate_b) - rate_a * (a.log_density_slope + sign * rate_a)
    integral = width * (0.5 * (rate_a + rate_b) + width / 12 * slopes)
    difference = where(low, a.log_lower - b.log_lower, b.log_upper - a.log_upper)
    drop = maximum(where(width < _NARROW_GAP, integral, difference), 1e-150)
    share, far = where(inner, drop * decay_ratio(drop), 1), where(inner, exp(-drop), 0)
    up, down = rate_a * where(low, 1, far) / share, rate_b * where(low, far, 1) / share
    return LevelTerms(
        log_probability=where(low, a.log_lower, b.log_upper) + log(share),
        upper_score=up,
        lower_score=down,
        coupling=up * down,
        upper_excess=up * (up - down - a.log_density_slope),
        lower_excess=down * (b.log_density_slope - (up - down)),
    )
