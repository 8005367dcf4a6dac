"""The special functions that SQL engines lack are built here from arithmetic, exp and log, to full double precision."""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from sqlglm.algebra import ONE, Expr, exp, log, polynomial, total, where, with_slope
from sqlglm.libraries.scipy_parts import special

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_MILLS_PIVOT = 5.0
_MILLS_DEGREE = 22
_GAMMA_SHIFT = 8  # So many steps of the recurrence bring any positive argument within stirling_remainder's range.


def x_log_x(x: Expr) -> Expr:
    """Return x log x, taken as 0 at x = 0."""
    return x * log(where(x > 0, x, 1))


def entropy(share: Expr) -> Expr:
    """Return the entropy of a Bernoulli trial whose chance is `share`. Where that is 0 or 1, SQL takes no logarithm."""
    return where(share * (1 - share) > 0, -(x_log_x(share) + x_log_x(1 - share)), 0)


def log1p(x: Expr) -> Expr:
    """Return log(1 + x), corrected for the rounding of 1 + x so that a small x keeps its digits."""
    rounded = 1 + x
    return with_slope(log(rounded) - (rounded - 1 - x) / rounded, x, 1 / rounded)


def softplus(x: Expr) -> Expr:
    """Return log(1 + exp(x))."""
    odds_against = exp(-x)
    lower, upper = 1 / (1 + odds_against), 1 / (1 + 1 / odds_against)
    return with_slope(0.5 * (x + abs(x)) - log(0.5 + abs(lower - 0.5)), x, with_slope(lower, x, lower * upper))


def log_rising(y: Expr, size: Expr) -> Expr:
    """Return log Gamma(size + y) - log Gamma(size) - y log size, in a form that keeps its digits for a large size."""
    z, lows = size + _GAMMA_SHIFT, [size + k for k in range(_GAMMA_SHIFT)]
    recurrence = log(math.prod(((y + low) * (1 / low) for low in lows), start=ONE))
    recurrence = with_slope(recurrence, size, total(1 / (y + low) for low in lows) - total(1 / low for low in lows))
    leading = (y + z - 0.5) * log1p(y / z) + y * (log1p(_GAMMA_SHIFT / size) - 1)
    return leading + (stirling_remainder(y + z) - stirling_remainder(z)) - recurrence


def decay_ratio(x: Expr) -> Expr:
    """Return (1 - exp(-x)) / x for x >= 0, by its series near 0, where the subtraction would cancel."""
    series = polynomial(x, [(-1) ** k / math.factorial(k + 1) for k in range(9)])
    return where(x < 0.05, series, (1 - exp(-x)) / x)


def mills_ratio(z: Expr) -> Expr:
    """Return the standard normal's upper tail over its density, for z >= 0.

    For a constant K, (z + K) times the ratio is smooth in t = (z - K) / (z + K), which maps [0, inf) to [-1, 1). So one
    polynomial serves the whole range.
    """
    inverse = 1 / (z + _MILLS_PIVOT)
    return polynomial(1 - 2 * _MILLS_PIVOT * inverse, _mills_coefficients()) * inverse


@functools.cache
def _mills_coefficients() -> list[float]:
    """Return the coefficients, lowest power first, of the polynomial in t by which `mills_ratio` is computed."""
    t = chebyshev.chebpts1(20 * _MILLS_DEGREE)
    z = _MILLS_PIVOT * (1 + t) / (1 - t)
    scaled = (z + _MILLS_PIVOT) * math.sqrt(math.pi / 2) * special.erfcx(z / math.sqrt(2))
    series = chebyshev.chebfit(t, scaled, _MILLS_DEGREE)
    series += chebyshev.chebfit(t, scaled - chebyshev.chebval(t, series), _MILLS_DEGREE)
    return list(chebyshev.cheb2poly(series))


def log_gamma(x: Expr) -> Expr:
    """Return log Gamma(x) for x > 0, by Stirling's series at x + 8 and the recurrence back down."""
    z = x + _GAMMA_SHIFT
    rising = math.prod((x + k for k in range(1, _GAMMA_SHIFT)), start=x)
    return (z - 0.5) * log(z) - z + LOG_ROOT_TWO_PI + stirling_remainder(z) - log(rising)


def stirling_remainder(z: Expr) -> Expr:
    """Return the error of Stirling's formula, log Gamma(z) - (z - 1/2) log z + z - log sqrt(2 pi), for z >= 8."""
    value, slope, second_derivative = _stirling_series(z)
    return with_slope(value, z, with_slope(slope, z, second_derivative))


def _stirling_series(z: Expr) -> tuple[Expr, Expr, Expr]:
    """Return the error of Stirling's formula for log Gamma(z) at z >= 8, and its first and second derivatives."""
    orders = np.arange(2, 16, 2)
    coefficients, inverse = special.bernoulli(14)[orders] / (orders * (orders - 1)), 1 / z
    square = inverse * inverse
    return (
        inverse * polynomial(square, list(coefficients)),
        square * polynomial(square, list(coefficients * (1 - orders))),
        inverse * square * polynomial(square, list(coefficients * (orders - 1) * orders)),
    )


def reduced_gammas(x: Expr) -> tuple[Expr, Expr, Expr]:
    """Return log Gamma, digamma and trigamma at x >= 0, each without the terms that are large near 0 or infinity.

    They are log Gamma(x + 1) - x log x + x, x (log x - digamma(x)), and x^2 trigamma(x) - x. The last two fall from 1
    to 1/2. A likelihood that cancels the large terms on paper keeps its digits at any x.
    """
    x = x + 1e-100  # This changes none of the three results, and keeps 8 / x finite.
    z, shares = x + _GAMMA_SHIFT, [x / (x + k) for k in range(1, _GAMMA_SHIFT)]
    (remainder, slope, second_derivative), shift, share = _stirling_series(z), x * log1p(_GAMMA_SHIFT / x), x / z
    recurrence = log(math.prod(((x + k) * (1 / z) for k in range(1, _GAMMA_SHIFT)), start=ONE))
    return (
        0.5 * log(z) + (shift - _GAMMA_SHIFT) + (LOG_ROOT_TWO_PI + remainder - recurrence),
        (1 + total(shares) - shift) + (0.5 * share - x * slope),
        (1 + total(each * each for each in shares) - _GAMMA_SHIFT * share)
        + (0.5 * share * share + x * x * second_derivative),
    )
