"""Many small systems are solved here at once, as one block-diagonal system. Every array's first axis runs over them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.solvers.linear import DEPENDENT, System

_RIDGE = 1e-14  # Added to a unit diagonal, this keeps a system that separation has made singular from raising.


class Stacked(System):
    """A stack holds a symmetric matrix for each group. Each is solved over its `kept` columns, with 0 elsewhere."""

    def __init__(self, matrix: Array, kept: Array) -> None:
        self.matrix, self.kept = matrix, kept

    @cached_property
    def _scaled(self) -> tuple[Array, Array]:
        """Return the matrices scaled to a unit diagonal, and the scales.

        A column that is not kept becomes the identity's, and has the scale 0.
        """
        matrix = np.where(self.is_finite[:, None, None], self.matrix, 0)
        diagonals = np.einsum("gii->gi", matrix)
        scale = np.where(self.kept & (diagonals > 1e-290), 1 / np.sqrt(np.maximum(diagonals, 1e-290)), 0)
        scaled = matrix * scale[:, :, None] * scale[:, None, :]
        np.einsum("gii->gi", scaled)[:] = 1 + _RIDGE
        return scaled, scale

    @cached_property
    def pivots(self) -> Array:
        """Return, for each matrix, the share of each column's sum of squares that earlier columns leave unexplained."""
        scaled, scale = self._scaled
        pivots, lower = np.zeros(scale.shape), np.zeros_like(scaled)
        for j in range(scale.shape[1]):
            remainder = scaled[:, j:, j] - np.einsum("gik,gk->gi", lower[:, j:, :j], lower[:, j, :j])
            pivots[:, j] = pivot = remainder[:, 0] * (scale[:, j] > 0)
            lower[:, j:, j] = remainder * ((pivot > DEPENDENT) / np.sqrt(np.maximum(pivot, DEPENDENT)))[:, None]
        return pivots

    @property
    def smallest_pivot(self) -> Array:
        return np.where(self.kept, self.pivots, 1).min(axis=1)

    def solve(self, right: Array) -> Array:
        scaled, scale = self._scaled
        return scale * np.linalg.solve(scaled, (scale * right)[:, :, None])[:, :, 0]

    def inverse(self) -> Array:
        scaled, scale = self._scaled
        return np.linalg.inv(scaled) * scale[:, :, None] * scale[:, None, :]

    def merged(self, chosen: Array, other: System) -> Stacked:
        return Stacked(np.where(chosen[:, None, None], self.matrix, other.matrix), self.kept)
