"""One row of a cumulative probability model: log(F(a) - F(b)), with a and b the intercepts around it less eta."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, exp, log, maximum, where
from sqlglm.families.links import Link
from sqlglm.families.special import decay_ratio

FIRST, LAST = -1.0, -2.0  # in place of the gap, for the two levels that have only one intercept
_NARROW = 1e-3  # a gap under which the logarithms of the tails at its two ends would cancel


@dataclass(frozen=True)
class LevelTerms:
    """Minus the Hessian in (a, b) is `coupling` [[1, -1], [-1, 1]] + diag(upper_excess, lower_excess).

    The coupling is near 1 / gap^2, and the excesses are near 1. Kept apart, neither swamps the other.
    """

    log_probability: Expr
    upper_score: Expr  # the derivative in a
    lower_score: Expr  # minus the derivative in b
    coupling: Expr
    upper_excess: Expr
    lower_excess: Expr


def level_bounds(alpha: Array, gaps: Array) -> tuple[Array, Array]:
    """For each level, the intercept and the gap that `cell_terms` needs."""
    return np.append(alpha, alpha[-1]), np.r_[FIRST, gaps, LAST]


def level_terms(link: Link, upper: Expr, gap: Expr) -> LevelTerms:
    """`upper` is a, and b = a - gap. For the last level `upper` is b."""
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
    # From the smaller tail: the probability is that tail at one end, times 1 - exp(-drop).
    low = where(inner, where(upper < width / 2, 1, 0), where(gap.equals(FIRST), 1, 0)) > 0
    rate_a, rate_b = where(low, a.lower_rate, a.upper_rate), where(low, b.lower_rate, b.upper_rate)
    sign = where(low, -1, 1)
    # In a narrow cell the two logarithms would cancel, so the rate is integrated by the corrected trapezoid rule.
    slopes = rate_b * (b.log_density_slope + sign * rate_b) - rate_a * (a.log_density_slope + sign * rate_a)
    integral = width * (0.5 * (rate_a + rate_b) + width / 12 * slopes)
    difference = where(low, a.log_lower - b.log_lower, b.log_upper - a.log_upper)
    drop = maximum(where(width < _NARROW, integral, difference), 1e-150)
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
