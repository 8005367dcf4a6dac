"""A quadratic with an elastic net penalty, solved exactly by an active set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import System

_ANCHOR = 1e-11  # of the diagonal, pulling towards the last point. It settles collinear columns, and moves no optimum.
_SLACK = 1e-10  # of the threshold: a pull that passes it by less is rounding
_ROUNDS_A_COLUMN = 20


@dataclass(frozen=True)
class Penalty:
    """lasso @ |b| + ridge @ b^2 / 2, on the scale of half the deviance."""

    lasso: Array
    ridge: Array

    def of(self, coefficients: Array) -> float:
        return float(self.lasso @ np.abs(coefficients) + self.ridge @ coefficients**2 / 2)


def minimum_of(at: Array, score: Array, curvature: Array, penalty: Penalty, start: Array | None = None) -> Array:
    """Minimise -score'd + d' curvature d / 2 + penalty(at + d), and return at + d. Its zeros are exact.

    With the signs fixed it is a linear system. A step stops where a coefficient reaches zero (Lee et al. 2007).
    """
    own = _ANCHOR * curvature.diagonal()
    matrix, target = curvature + np.diag(penalty.ridge + own), score + curvature @ at + own * at
    point, is_free = (at if start is None else start).copy(), penalty.lasso == 0
    signs, is_solved = np.sign(point), False
    for _ in range(_ROUNDS_A_COLUMN * len(at) + 100):
        pull = target - matrix @ point
        if is_solved:
            entering = (signs == 0) & ~is_free & (np.abs(pull) > penalty.lasso * (1 + _SLACK))
            if not entering.any():
                break
            signs[entering] = np.sign(pull[entering])
        active = is_free | (signs != 0)
        step = np.zeros(len(point))
        step[active] = System(matrix[np.ix_(active, active)]).solve((pull - penalty.lasso * signs)[active])
        crossing = ~is_free & (signs * (point + step) < 0)
        is_solved = not crossing.any()
        if is_solved:
            point += step
            continue
        shares = np.where(crossing, -point / np.where(crossing, step, 1), np.inf)
        point += shares.min() * step
        point[shares == shares.min()] = signs[shares == shares.min()] = 0
    return point
