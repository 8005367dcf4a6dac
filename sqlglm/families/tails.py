"""The upper tail of a count, log P(Y >= c), is written here as an expression whose size does not depend on c.

SQL has no incomplete gamma or beta function. But with c and alpha fixed, as they are within a pass, the tail is a
smooth function of the log mean alone. So scipy tabulates it as short polynomials, and each row looks its own up.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyvander

from sqlglm.algebra import ZERO, Array, Expr, floor, log, lookup, minimum, to_integer, where
from sqlglm.libraries.scipy_parts import special

# The table has so many pieces for each unit of asinh(sqrt(c) (log mean - log c)), so is finest where the tail turns.
_PIECES_PER_UNIT = 12
_DEGREE = 8
_MOST_DISTANCE = 500.0  # The table ends where the log mean is this far from log c.
_LOG_ALPHA_STEP = 0.02  # Derivatives in log alpha are finite differences over this step.


def tail_table(count: int, log_mean: Expr, log_alpha: float | None) -> tuple[Expr, list[Expr]]:
    """Return whether the mean is under c = `count`, and a tabulated tail function with two derivatives in log alpha.

    For a mean from c up, the function is T = log P(Y >= c). Under c it is log G, where G = T - log P(Y = c) keeps its
    digits as the mean goes to zero; the derivatives there are G's. A `log_alpha` of None gives the Poisson.
    """
    tables = _tables(count, log_alpha)
    pieces = len(tables[0]) // 2
    distance = minimum(abs(log_mean - math.log(count)), _MOST_DISTANCE) * math.sqrt(count)
    position = _PIECES_PER_UNIT * log(distance + (distance * distance + 1) ** 0.5)
    left = log_mean < math.log(count)
    piece = to_integer(floor(position) + where(left, 0, pieces))
    within = 2 * (position - floor(position)) - 1
    results = [ZERO] * 3
    for index, table in enumerate(tables):
        for coefficients in table.T[::-1]:
            results[index] = results[index] * within + lookup(coefficients, piece)
    return left, results


@functools.lru_cache(maxsize=16)
def _tables(count: int, log_alpha: float | None) -> list[Array]:
    """Return the coefficients of the polynomials that `tail_table` evaluates: its function's, and any derivatives'.

    Each array has a row for each piece of the log mean's range: those under log `count`, and then those above.
    """
    pieces = int(_PIECES_PER_UNIT * math.asinh(_MOST_DISTANCE * math.sqrt(count))) + 1
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    distances = np.sinh((np.arange(pieces)[:, None] + (nodes + 1) / 2) / _PIECES_PER_UNIT) / math.sqrt(count)

    def values(log_alpha: float | None) -> Array:
        size = None if log_alpha is None else math.exp(-np.clip(log_alpha, -40, 40))
        with np.errstate(all="ignore"):
            under = _log_tail_ratio(count, count * np.exp(-distances), size)
            return np.vstack([under, np.log(_upper_tail(count, count * np.exp(distances), size))])

    middle = values(log_alpha)
    functions = [np.vstack([np.log(np.maximum(middle[:pieces], 1e-300)), middle[pieces:]])]
    if log_alpha is not None:  # These are central differences of sixth order.
        pairs = [(values(log_alpha + k * _LOG_ALPHA_STEP), values(log_alpha - k * _LOG_ALPHA_STEP)) for k in (1, 2, 3)]
        first = sum(w * (up - down) for w, (up, down) in zip((45, -9, 1), pairs, strict=True))
        second = sum(w * (up + down - 2 * middle) for w, (up, down) in zip((270, -27, 2), pairs, strict=True))
        functions += [np.divide(first, 60 * _LOG_ALPHA_STEP), np.divide(second, 180 * _LOG_ALPHA_STEP**2)]
    return [np.linalg.solve(polyvander(nodes, _DEGREE), function.T).T for function in functions]


def _upper_tail(count: int, mean: Array, size: float | None) -> Array:
    """Return P(Y >= count) for a negative binomial of this mean and size = 1 / alpha, or a Poisson if size is None."""
    if size is None:
        return special.gammainc(count, mean)
    direct = special.betainc(count, size, mean / (size + mean))
    return np.where(mean < size, direct, special.betaincc(size, count, size / (size + mean)))


def _log_tail_ratio(count: int, mean: Array, size: float | None) -> Array:
    """Return log(P(Y >= c) / P(Y = c)) for c = `count`, means under c, and size = 1 / alpha (None for a Poisson).

    The ratio is 1 + r_c + r_c r_c+1 + ..., where r_k = P(Y = k + 1) / P(Y = k). Where that series is slow, scipy's tail
    serves, or a continued fraction where that underflows.
    """
    terms = np.arange(count, count + 200 + (12 * math.isqrt(count) if size is None else 0), dtype=float)
    base, factors = (mean, 1 / (terms + 1)) if size is None else (mean / (size + mean), (terms + size) / (terms + 1))
    total, term = np.zeros_like(mean), np.ones_like(mean)
    for factor in factors:
        term *= base * factor
        total += term
    if size is None:
        return np.log1p(total)
    log_at = count * np.log(base) - size * np.log1p(mean / size) - math.log(count) - special.betaln(count, size)
    tail = _upper_tail(count, mean, size)
    slow = np.where(tail > 1e-100, np.log(tail) - log_at, -np.log(_beta_fraction(count, size, base)))
    return np.where(term <= 1e-17 * total, np.log1p(total), slow)


def _beta_fraction(a: float, b: float, x: Array) -> Array:
    """Return the continued fraction of the incomplete beta function I_x(a, b).

    For a negative binomial of size b, with x = mean / (b + mean), it equals P(Y = a) / P(Y >= a).
    """
    fraction = np.ones_like(x)
    for m in range(40, -1, -1):
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / fraction
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / fraction
    return fraction
