"""Penalties and restrictions. Each finds the coefficients' step from the reduced system, whatever the structure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import DEPENDENT, System

_ANCHOR = 1e-11  # of the diagonal, pulling towards the last point. It settles collinear columns, and moves no optimum.
_CONVEX = 1e-8  # of the diagonal: a matrix that needs more added to be positive definite curves the wrong way
_SLACK = 1e-10  # of the threshold: a pull that passes it by less is rounding
_ROUNDS_A_COLUMN = 20


@dataclass(frozen=True)
class Penalty:
    """lasso @ |b| + ridge @ b^2 / 2, on the scale of half the deviance."""

    lasso: Array
    ridge: Array
    guess: Array | None = None  # coefficients near the minimum, whose signs are tried first
    is_convex: bool = False  # whether the loss is known to be

    def of(self, coefficients: Array) -> float:
        return float(self.lasso @ np.abs(coefficients) + self.ridge @ coefficients**2 / 2)

    def curved(self, matrix: Array) -> Array:
        """The curvature with the penalty's own. It is regular even where penalised columns are collinear."""
        is_penalised = self.lasso + self.ridge > 0
        return matrix + np.diag(self.ridge + DEPENDENT * is_penalised * matrix.diagonal())

    def step(self, at: Array, score: Array, matrix: Array) -> tuple[Array, float]:
        """The proximal Newton step, whose zeros are exact, and its squared length."""
        if not self.is_convex:
            matrix = _made_convex(matrix, (at != 0) | (self.lasso == 0))
        step = self._minimum(at, score, matrix) - at
        return step, float(step @ matrix @ step + self.ridge @ step**2)

    def _minimum(self, at: Array, score: Array, curvature: Array) -> Array:
        """With the signs fixed it is a linear system. A step stops where a coefficient reaches 0 (Lee et al. 2007)."""
        own = _ANCHOR * curvature.diagonal()
        matrix, target = curvature + np.diag(self.ridge + own), score + curvature @ at + own * at
        point, is_free = (at if self.guess is None else self.guess).copy(), self.lasso == 0
        signs, is_solved = np.sign(point), False
        for _ in range(_ROUNDS_A_COLUMN * len(at) + 100):
            pull = target - matrix @ point
            if is_solved:
                entering = (signs == 0) & ~is_free & (np.abs(pull) > self.lasso * (1 + _SLACK))
                if not entering.any():
                    break
                signs[entering] = np.sign(pull[entering])
            active = is_free | (signs != 0)
            step = np.zeros(len(point))
            step[active] = System(matrix[active][:, active]).solve((pull - self.lasso * signs)[active])
            crossing = ~is_free & (signs * (point + step) < 0)
            is_solved = not crossing.any()
            if is_solved:
                point += step
                continue
            shares = np.where(crossing, -point / np.where(crossing, step, 1), np.inf)
            point += shares.min() * step
            point[shares == shares.min()] = signs[shares == shares.min()] = 0
        return point


def _made_convex(matrix: Array, is_active: Array) -> Array:
    """Where the loss curves the wrong way only in coefficients that are held at zero, the rest keep Newton's step."""
    whole = System(matrix + np.diag(_CONVEX * matrix.diagonal() + 1e-300))
    if whole.definite:
        return matrix
    if not is_active.any() or not (active := System(whole.matrix[np.ix_(is_active, is_active)])).definite:
        return whole.repaired
    held, border = np.ix_(~is_active, ~is_active), matrix[np.ix_(is_active, ~is_active)]
    explained, convex = border.T @ active.solve(border), whole.matrix.copy()
    convex[held] = explained + System(whole.matrix[held] - explained).repaired
    return convex


@dataclass(frozen=True)
class Plane:
    """A linear restriction: from coefficients that meet it, they may move only along these columns."""

    directions: Array

    def of(self, coefficients: Array) -> float:
        return 0.0

    def step(self, at: Array, score: Array, matrix: Array) -> tuple[Array, float]:
        step = self.directions @ System(self.directions.T @ matrix @ self.directions).solve(score @ self.directions)
        return step, float(score @ step)
