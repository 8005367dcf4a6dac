"""Penalties and linear restrictions change the Newton step of the coefficients.

Each finds that step after any other unknowns have been eliminated, and so works for every structure of system.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import DEPENDENT, System

# A ridge of this share of the diagonal pulls to the last point. It settles collinear columns, and moves no optimum.
_ANCHOR_WEIGHT = 1e-11
# A matrix that needs more than this share of its diagonal added to be positive definite curves the wrong way.
_MOST_CONVEXITY_ADDED = 1e-8
_THRESHOLD_SLACK = 1e-10  # A score that passes the lasso's threshold by less than this share of it is rounding.
_MOST_ROUNDS_PER_COLUMN = 20


@dataclass(frozen=True)
class Penalty:
    """An elastic-net penalty on coefficients b is lasso @ |b| + ridge @ b^2 / 2, on the scale of half the deviance."""

    lasso: Array
    ridge: Array
    guess: Array | None = None  # coefficients near the minimum, whose signs are tried first
    is_convex: bool = False  # whether the unpenalised loss is known to be convex

    def of(self, coefficients: Array) -> float:
        return float(self.lasso @ np.abs(coefficients) + self.ridge @ coefficients**2 / 2)

    def curved(self, matrix: Array) -> Array:
        """Return the loss's curvature `matrix` with the ridge penalty's added.

        The penalised columns get a little more, so that the result is regular even where they are collinear.
        """
        is_penalised = self.lasso + self.ridge > 0
        return matrix + np.diag(self.ridge + DEPENDENT * is_penalised * matrix.diagonal())

    def step(self, at: Array, score: Array, matrix: Array) -> tuple[Array, float]:
        """Return the proximal Newton step from the coefficients `at`, and its squared length in the curvature's metric.

        `score` and `matrix` are the unpenalised score and curvature there. The zeros that the step leads to are exact.
        """
        if not self.is_convex:
            matrix = _made_convex(matrix, (at != 0) | (self.lasso == 0))
        step = self._minimum(at, score, matrix) - at
        return step, float(step @ matrix @ step + self.ridge @ step**2)

    def _minimum(self, at: Array, score: Array, curvature: Array) -> Array:
        """Return the coefficients that minimise the penalty plus the loss's quadratic approximation about `at`.

        The method is feature-sign search (Lee et al. 2007). With the signs fixed the minimum solves a linear system,
        and a step towards it stops where a coefficient becomes 0.
        """
        own = _ANCHOR_WEIGHT * curvature.diagonal()
        matrix, target = curvature + np.diag(self.ridge + own), score + curvature @ at + own * at
        point, is_free = (at if self.guess is None else self.guess).copy(), self.lasso == 0
        signs, is_solved = np.sign(point), False
        for _ in range(_MOST_ROUNDS_PER_COLUMN * len(at) + 100):
            pull = target - matrix @ point
            if is_solved:
                entering = (signs == 0) & ~is_free & (np.abs(pull) > self.lasso * (1 + _THRESHOLD_SLACK))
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
    """Return the curvature matrix, made positive definite if the loss curves the wrong way.

    `is_active` marks the coefficients that the lasso does not hold at zero. If the fault lies only in the others, only
    their entries are repaired, so that the active coefficients keep Newton's step.
    """
    whole = System(matrix + np.diag(_MOST_CONVEXITY_ADDED * matrix.diagonal() + 1e-300))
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
    """A plane is a linear restriction: coefficients that meet it may move only along the columns of `directions`."""

    directions: Array

    def of(self, coefficients: Array) -> float:
        """Return a penalty of zero: a restriction adds nothing to the loss."""
        return 0.0

    def step(self, at: Array, score: Array, matrix: Array) -> tuple[Array, float]:
        """Return the Newton step within the restriction, and the fall in loss that it promises."""
        step = self.directions @ System(self.directions.T @ matrix @ self.directions).solve(score @ self.directions)
        return step, float(score @ step)
