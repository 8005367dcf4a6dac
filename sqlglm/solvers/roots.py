"""This module solves the score-matching equation S(eta) = target, which gives a representative's linear predictor.

S(eta) = nu(eta) (y - G(eta)) eta is a row's score times eta, where G is the inverse link. Equation numbers are those of
Zheng, Li and Yang (2024). Every function works on all the blocks of the partition at once.
"""

from __future__ import annotations

import functools

import numpy as np

from sqlglm.algebra import Array, Expr, Program, column, evaluate
from sqlglm.families.exponential import ExponentialFamily

_ETA, _Y = column("eta"), column("y")
# A bracket under the first share of the root, or a miss under the second share of the target, is rounding.
_SHORTEST_BRACKET, _LEAST_MISS = 1e-15, 4e-15
_SECANT_STEPS, _MOST_STEPS = 10, 200  # After _SECANT_STEPS steps, every other step is a bisection.


@functools.cache
def _functions(family: ExponentialFamily) -> tuple[Expr, Expr, Expr]:
    """Return three expressions in eta and y: a row's score, S = score * eta, and the derivative of S in eta."""
    terms = family.terms([_ETA], _Y)
    score = terms.score[0]
    return score, score * _ETA, score - terms.curvature[0][0] * _ETA


def peaks(family: ExponentialFamily, y: Array, low: Array, high: Array) -> Array:
    """Return for each y the eta between `low` and `high` at which S = score * eta turns, or NaN if it does not."""
    return _solve(_functions(family)[2], y, np.zeros(len(y)), low, high)


def binary_cuts(family: ExponentialFamily) -> list[float]:
    """Return the etas at which to split a binary response's rows, so that S = score * eta is monotone between them.

    They are zero, and the peaks of S for responses of 0 and of 1 (Table 1 of Zheng, Li and Yang 2024). A link that
    bounds eta gets zero alone.
    """
    if family.bounded:
        return [0.0]
    left, right = peaks(family, np.array([0.0, 1.0]), np.array([-3.0, 0.0]), np.array([0.0, 3.0]))
    return [float(left), 0.0, float(right)]


def both_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """Return the roots of S(eta) = target to the left and to the right of S's peak, and the peak.

    S is a row's score times eta (equation 5). Each result is NaN where there is none between `low` and `high`.
    """
    function, peak = _functions(family)[1], peaks(family, y, low, high)
    left = _solve(function, y, target, low, np.where(np.isnan(peak), high, peak))
    return left, _solve(function, y, target, peak, high), peak


def matching_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array) -> Array:
    """Return the eta between `low` and `high` at which S = score * eta equals the target, for each response y.

    Of two roots, the one nearer the range's middle is taken. Where rounding hides the root, the closest miss is.
    """
    roots = _solve(_functions(family)[1], y, target, low, high)
    # S has one peak, so a root that lies strictly between ends on either side of the target is the only one.
    if (rest := ~((low < roots) & (roots < high))).any():
        roots[rest] = _nearer_roots(family, *(each[rest] for each in (y, target, low, high)))
    return roots


def _nearer_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array) -> Array:
    """Return what `matching_roots` does, by the slower way of searching each side of the peak for a root."""
    left, right, peak = both_roots(family, y, target, low, high)
    middle = (low + high) / 2
    roots = np.where(np.isnan(left) | (np.abs(right - middle) < np.abs(left - middle)), right, left)
    candidates = np.array([low, high, peak])
    misses = np.abs(evaluate([_functions(family)[1]], eta=candidates, y=y)[0] - target)
    closest = np.choose(np.argmin(np.nan_to_num(misses, nan=np.inf), axis=0), candidates)
    return np.where(np.isnan(roots), closest, roots)


def matched_predictors(family: ExponentialFamily, n: Array, y: Array, eta: Array, scores: Array) -> Array:
    """Return the x at which each representative has the score of its block of the partition (equation 4).

    `n`, `y` and `eta` are the representatives' weights, responses and linear predictors. `scores` has a row for each.
    """
    with np.errstate(all="ignore"):
        return scores / (n * evaluate([_functions(family)[0]], eta=eta, y=y)[0])[:, None]


def _solve(function: Expr, y: Array, target: Array, a: Array, b: Array) -> Array:
    """Return the eta between a and b at which `function` of eta and y equals the target, or NaN if it does not cross.

    The search is by the Illinois method.
    """
    roots, program = np.full(len(y), np.nan), Program([function])
    with np.errstate(all="ignore"):
        at_a, at_b = (program({"eta": end, "y": y})[0] - target for end in (a, b))
        roots[at_a == 0] = a[at_a == 0]
        live = np.flatnonzero((np.sign(at_a) * np.sign(at_b) <= 0) & (at_a != 0))
        a, b, at_a, at_b = a[live], b[live], at_a[live], at_b[live]
        for step in range(_MOST_STEPS):
            roots[live] = b
            going = (np.abs(b - a) > _SHORTEST_BRACKET * np.abs(b)) & (
                np.abs(at_b) > _LEAST_MISS * np.abs(target[live])
            )
            if not going.any():
                break
            live, a, b, at_a, at_b = live[going], a[going], b[going], at_a[going], at_b[going]
            secant = b - at_b * ((b - a) / (at_b - at_a))
            c = np.where(np.isfinite(secant) & (step < _SECANT_STEPS or step % 2 == 0), secant, (a + b) / 2)
            at_c = program({"eta": c, "y": y[live]})[0] - target[live]
            crossed = np.sign(at_c) != np.sign(at_b)
            a, at_a, b, at_b = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2), c, at_c
    return roots
