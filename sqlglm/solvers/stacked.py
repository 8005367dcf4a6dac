"""Many small symmetric systems at once. The first axis of every array runs over them."""

from __future__ import annotations

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import DEPENDENT

_RIDGE = 1e-14  # on a unit diagonal: it keeps a system that separation has made singular from raising


def _equilibrated(matrices: Array, kept: Array) -> tuple[Array, Array]:
    """With a unit diagonal. A column that is not kept is that of the identity, and has the scale 0."""
    diagonals = np.einsum("gii->gi", matrices)
    scale = np.where(kept & (diagonals > 1e-290), 1 / np.sqrt(np.maximum(diagonals, 1e-290)), 0)
    scaled = matrices * scale[:, :, None] * scale[:, None, :]
    np.einsum("gii->gi", scaled)[:] = 1 + _RIDGE
    return scaled, scale


def independent(grams: Array) -> Array:
    """Whether each column is independent of those before it, as in linear.independent."""
    scaled, scale = _equilibrated(grams, np.ones(grams.shape[:2], bool))
    kept, lower = scale > 0, np.zeros_like(scaled)
    for j in range(grams.shape[1]):
        remainder = scaled[:, j:, j] - np.einsum("gik,gk->gi", lower[:, j:, :j], lower[:, j, :j])
        kept[:, j] &= remainder[:, 0] > DEPENDENT
        lower[:, j:, j] = remainder * (kept[:, j] / np.sqrt(np.maximum(remainder[:, 0], DEPENDENT)))[:, None]
    return kept


def solve(matrices: Array, kept: Array, right: Array) -> Array:
    """Each system's solution over the columns kept, with zeros for the others."""
    scaled, scale = _equilibrated(matrices, kept)
    return scale * np.linalg.solve(scaled, (scale * right)[:, :, None])[:, :, 0]


def inverse(matrices: Array, kept: Array) -> Array:
    scaled, scale = _equilibrated(matrices, kept)
    return np.linalg.inv(scaled) * scale[:, :, None] * scale[:, None, :]
