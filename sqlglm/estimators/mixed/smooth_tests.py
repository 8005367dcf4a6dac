"""This module has Wood's (2013) test that a smooth is zero."""

from __future__ import annotations

import math

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import linalg, special

_NODES = 48  # So many quadrature nodes in each of two dimensions give a p value four digits or more.
_RANK_ROUNDING = 1e-6  # A rank this near to a whole number is taken as whole.


def smooth_test(
    coefficients: Array, covariance: Array, information: Array, rank: float, residual_df: float | None
) -> tuple[float, float]:
    """Return the statistic and p value of the test that a smooth is zero: an F given `residual_df`, else chi-square.

    The smooth's values are taken along the main axes of their covariance, as many as the rank says. A fraction of an
    axis is shared between the last two, in two ways that differ by a sign, so the two are averaged.
    """
    if not np.isfinite(covariance).all():
        return math.nan, math.nan
    root = _root(information).T
    axes, deviations, _ = linalg.svd(root @ _root(covariance))
    rank = min(max(rank, 1), len(coefficients))
    whole, fraction = int(rank + _RANK_ROUNDING), max(rank - int(rank + _RANK_ROUNDING), 0)
    if not (used := deviations[: whole + (fraction > _RANK_ROUNDING)]).all():
        return math.nan, math.nan
    scores = (coefficients @ root.T @ axes)[: len(used)] / used
    statistic, cross, weights = scores[:whole] @ scores[:whole], 0.0, np.ones(2)
    if fraction > _RANK_ROUNDING:
        shared = math.sqrt(fraction * (1 - fraction) / 2)
        statistic, cross = statistic + fraction * scores[-1] ** 2, 2 * shared * scores[-1] * scores[-2]
        weights = linalg.eigvalsh([[1, shared], [shared, fraction]])
    chance = np.mean([_tail(statistic + sign * cross, len(scores), weights, residual_df) for sign in (1, -1)])
    return float(statistic / (1 if residual_df is None else rank)), float(chance)


def _root(matrix: Array) -> Array:
    """Return R such that R R' is the matrix, which is scaled first since an outlier makes some columns vast."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    sizes, axes = linalg.eigh(matrix / scale / scale[:, None])
    return scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


def _tail(value: float, count: int, weights: Array, residual_df: float | None) -> float:
    """Return the chance that a sum of `count` squared normals, the last two with these weights, exceeds the value.

    Given the normals' direction, the sum is a chi-square times an average weight. So the chi-square's tail, or the F's
    if there is a `residual_df`, is averaged over directions.
    """
    nodes, masses = special.roots_jacobi(_NODES, (count - 4) / 2, 0) if count > 2 else (np.ones(1), np.ones(1))
    share, angle = (nodes[:, None] + 1) / 2, (np.arange(_NODES) + 0.5) * (np.pi / 2 / _NODES)
    scaled = max(value, 0) / (1 - share + share * (weights[0] * np.cos(angle) ** 2 + weights[1] * np.sin(angle) ** 2))
    tails = special.chdtrc(count, scaled) if residual_df is None else special.fdtrc(count, residual_df, scaled / count)
    return float(masses @ tails.mean(axis=1) / masses.sum())
