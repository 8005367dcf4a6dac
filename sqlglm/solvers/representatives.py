"""Score-matching representatives (Zheng, Li and Yang 2024, section 2), and IRLS on them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array, Expr, column, evaluate
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.solvers.newton import Ascent, Point, maximise

_ETA, _Y = column("eta"), column("y")
_GRID = np.linspace(0, 1, 17)


def matching_function(family: ExponentialFamily) -> Expr:
    """S(eta) = nu(eta) (y - G(eta)) eta, over the columns eta and y."""
    return family.terms([_ETA], _Y).score[0] * _ETA


def matching_roots(family: ExponentialFamily, y: Array, target: Array, low: Array, high: Array) -> Array:
    """For each block, an eta in [low, high] with S(eta) = target: equation 5.

    The target is the mean of S over the block, so a root exists. Of several, the one nearest the middle of
    the block is taken. Where rounding hides the root, the result is the point that comes closest.
    """
    function = [matching_function(family)]
    grid = low[:, None] + (high - low)[:, None] * _GRID
    gaps = evaluate(function, eta=grid, y=y[:, None])[0] - target[:, None]
    crosses = np.sign(gaps[:, :-1]) * np.sign(gaps[:, 1:]) <= 0
    rows = np.arange(len(y))
    pick = np.argmin(np.where(crosses, np.abs(_GRID[:-1] - 0.47), np.inf), axis=1)
    roots = _refine(function, y, target, grid[rows, pick], grid[rows, pick + 1], gaps[rows, pick], gaps[rows, pick + 1])
    return np.where(crosses.any(axis=1), roots, grid[rows, np.argmin(np.nan_to_num(np.abs(gaps), nan=np.inf), axis=1)])


def _refine(function: list[Expr], y: Array, target: Array, a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """The Illinois method on every bracket at once, with a bisection now and then for safety."""
    with np.errstate(all="ignore"):
        for step in range(1, 120):
            live = (np.sign(at_a) * np.sign(at_b) < 0) & (np.abs(b - a) > 1e-15 * np.abs(b))
            live &= np.abs(at_b) > 1e-15 * np.abs(target)
            if not live.any():
                break
            secant = b - at_b * ((b - a) / (at_b - at_a))
            c = np.where(live, np.where(np.isfinite(secant) & (step < 10 or step % 2 == 0), secant, (a + b) / 2), b)
            at_c = evaluate(function, eta=c, y=y)[0] - target
            crossed = np.sign(at_c) != np.sign(at_b)
            a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, np.where(live, at_a / 2, at_a))
            b, at_b = c, at_c
    return np.where(at_a == 0, a, b)


@dataclass(frozen=True)
class Representatives:
    """One weighted point for each block."""

    n: Array
    y: Array
    x: Array  # a row a block
    offset: Array

    def point(self, family: ExponentialFamily, coefficients: Array) -> Point:
        eta, outside = family.guarded(_ETA)
        terms = family.terms([eta], _Y)
        loss, score, curvature, invalid = evaluate(
            [terms.loss, terms.score[0], terms.curvature[0][0], outside], eta=self.eta(coefficients), y=self.y
        )
        with np.errstate(all="ignore"):
            total = math.inf if invalid.any() else float(self.n @ loss)
            return Point(coefficients, total, (self.n * score) @ self.x, (self.x.T * (self.n * curvature)) @ self.x)

    def only(self, chosen: Array) -> Representatives:
        return Representatives(self.n[chosen], self.y[chosen], self.x[chosen], self.offset[chosen])

    def eta(self, coefficients: Array) -> Array:
        return self.x @ coefficients + self.offset


def match_scores(
    family: ExponentialFamily, coefficients: Array, n: Array, y: Array, eta: Array, scores: Array
) -> tuple[Representatives, Array]:
    """Equation 4: the predictors at which each block's representative has the block's score.

    Also returns which blocks have one. A block whose residual vanishes at the root has none.
    """
    residual = evaluate(family.terms([_ETA], _Y).score, eta=eta, y=y)[0]
    with np.errstate(all="ignore"):
        x = scores / (n * residual)[:, None]
    matched = np.isfinite(x).all(axis=1) & np.isfinite(eta)
    x = x[matched]
    return Representatives(n[matched], y[matched], x, eta[matched] - x @ coefficients), matched


def corrected_fit(family: ExponentialFamily, representatives: Representatives, full: Point) -> Ascent:
    """IRLS on the representatives, with the curvature that they lose put back.

    `full` holds the full data's score at b_t and an estimate H of its curvature. The objective is the
    representatives' log-likelihood, less (b - b_t)' W (b - b_t) / 2 with W = H - their own curvature, plus a
    linear term for the score of the blocks that have no representative.
    """
    own = representatives.point(family, full.coefficients)
    lost, unmatched = full.curvature - own.curvature, full.score - own.score

    def objective(coefficients: Array) -> Point:
        point, change = representatives.point(family, coefficients), coefficients - full.coefficients
        pull = lost @ change
        loss = point.loss + change @ (pull - 2 * unmatched)
        return Point(coefficients, loss, point.score + unmatched - pull, point.curvature + lost)

    start = Point(full.coefficients, own.loss, full.score, full.curvature)
    return maximise(objective, start, lambda point: point.gain <= 1e-6 * full.gain, iterations=8, invalid_tries=4)
