"""The score-matching equation S(eta) = target, with S(eta) = nu(eta) (y - G(eta)) eta.

Equation numbers are those of Zheng, Li and Yang (2024). Every function works on all the blocks at once.
"""

from __future__ import annotations

import functools

import numpy as np

from sqlglm.algebra import Array, Expr, Program, column, evaluate
from sqlglm.families.exponential import ExponentialFamily

_ETA, _Y = column("eta"), column("y")
_SHORTEST, _LEAST_MISS = 1e-15, 4e-15  # of the root and of the target: a bracket or a miss this small is rounding
_SECANT_STEPS, _MOST_STEPS = 10, 200  # after the first, every other step is a bisection


@functools.cache
def _functions(family: ExponentialFamily) -> tuple[Expr, Expr, Expr]:
    """The score, S, and the slope of S."""
    terms = family.terms([_ETA], _Y)
    score = terms.score[0]
    return score, score * _ETA, score - terms.curvature[0][0] * _ETA


def peaks(family: ExponentialFamily, y: Array, low: Array, high: Array) -> Array:
    """Where S turns between low and high; NaN where it does not."""
    return _solve(_functions(family)[2], y, np.zeros(len(y)), low, high)


def binary_cuts(family: ExponentialFamily) -> list[float]:
    """Zero, and Table 1's points: the peaks of S for responses of 0 and of 1."""
    if family.bounded:
        return [0.0]
    left, right = peaks(family, np.array([0.0, 1.0]), np.array([-3.0, 0.0]), np.array([0.0, 3.0]))
    return [float(left), 0.0, float(right)]


def both_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """The root of equation 5 on each side of the peak, NaN where there is none; and the peak."""
    function, peak = _functions(family)[1], peaks(family, y, low, high)
    left = _solve(function, y, target, low, np.where(np.isnan(peak), high, peak))
    return left, _solve(function, y, target, peak, high), peak


def matching_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array, near: Array) -> Array:
    """Of two roots, the one nearer to `near`. Where rounding hides the root, the point that comes closest."""
    roots = _solve(_functions(family)[1], y, target, low, high)
    # S has one peak, so a root that lies strictly between ends on either side of the target is the only one.
    if (rest := ~((low < roots) & (roots < high))).any():
        roots[rest] = _nearer_roots(family, *(each[rest] for each in (y, target, low, high, near)))
    return roots


def _nearer_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array, near: Array) -> Array:
    """Return the matching roots, by a search on each side of the peak."""
    left, right, peak = both_roots(family, y, target, low, high)
    roots = np.where(np.isnan(left) | (np.abs(right - near) < np.abs(left - near)), right, left)
    candidates = np.array([low, high, peak])
    misses = np.abs(evaluate([_functions(family)[1]], eta=candidates, y=y)[0] - target)
    closest = np.choose(np.argmin(np.nan_to_num(misses, nan=np.inf), axis=0), candidates)
    return np.where(np.isnan(roots), closest, roots)


def matched_predictors(family: ExponentialFamily, n: Array, y: Array, eta: Array, scores: Array) -> Array:
    """Equation 4: the predictors at which a representative has its block's score."""
    with np.errstate(all="ignore"):
        return scores / (n * evaluate([_functions(family)[0]], eta=eta, y=y)[0])[:, None]


def _solve(function: Expr, y: Array, target: Array, a: Array, b: Array) -> Array:
    """Where the function equals the target between a and b, by the Illinois method. NaN where it does not cross."""
    roots, program = np.full(len(y), np.nan), Program([function])
    with np.errstate(all="ignore"):
        at_a, at_b = (program({"eta": end, "y": y})[0] - target for end in (a, b))
        roots[at_a == 0] = a[at_a == 0]
        live = np.flatnonzero((np.sign(at_a) * np.sign(at_b) <= 0) & (at_a != 0))
        a, b, at_a, at_b = a[live], b[live], at_a[live], at_b[live]
        for step in range(_MOST_STEPS):
            roots[live] = b
            going = (np.abs(b - a) > _SHORTEST * np.abs(b)) & (np.abs(at_b) > _LEAST_MISS * np.abs(target[live]))
            if not going.any():
                break
            live, a, b, at_a, at_b = live[going], a[going], b[going], at_a[going], at_b[going]
            secant = b - at_b * ((b - a) / (at_b - at_a))
            c = np.where(np.isfinite(secant) & (step < _SECANT_STEPS or step % 2 == 0), secant, (a + b) / 2)
            at_c = program({"eta": c, "y": y[live]})[0] - target[live]
            crossed = np.sign(at_c) != np.sign(at_b)
            a, at_a, b, at_b = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2), c, at_c
    return roots
