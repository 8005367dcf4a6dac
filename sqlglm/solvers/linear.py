"""Symmetric systems, scaled to a unit diagonal first so that the columns' units do not matter."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from sqlglm.algebra import Array

DEPENDENT = 1e-11  # R's tolerance for an aliased column; also the least pivot that a sum of squares resolves


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    scaled = matrix * scale[:, None]
    scaled *= scale
    return scaled, scale


class System:
    """A Cholesky factor. A matrix that is not positive definite is replaced by a near one that is."""

    def __init__(self, matrix: Array) -> None:
        scaled, self._scale = _equilibrated(matrix)
        self.definite = True
        try:
            self._lower = linalg.cholesky(scaled, lower=True, check_finite=False)
        except linalg.LinAlgError:
            self.definite = False
            values, vectors = linalg.eigh(scaled, check_finite=False)
            values = np.maximum(np.abs(values), 1e-14 * max(np.abs(values).max(), 1.0))
            self._lower = linalg.qr((vectors * np.sqrt(values)).T, mode="r")[0].T

    @property
    def smallest_pivot(self) -> float:
        """The least share of a column's sum of squares that the columns before it leave unexplained."""
        return float(np.min(self._lower.diagonal() ** 2, initial=1.0))

    def variances(self) -> Array:
        """The inverse's diagonal, at half its cost."""
        if not len(self._scale):
            return self._scale
        half = linalg.lapack.dtrtri(self._lower, lower=True)[0]
        return np.einsum("ij,ij->j", half, half) * self._scale**2

    def solve(self, right: Array) -> Array:
        if not len(right):
            return right
        scale = self._scale if right.ndim == 1 else self._scale[:, None]
        return scale * linalg.cho_solve((self._lower, True), scale * right, check_finite=False)

    def inverse(self) -> Array:
        if not len(self._scale):
            return self._lower
        half = np.tril(linalg.lapack.dpotri(self._lower, lower=True)[0])
        return (half + np.tril(half, -1).T) * self._scale[:, None] * self._scale


def pivots_in_order(gram: Array, tolerance: float | Array = DEPENDENT) -> Array:
    """For each column, the share of its sum of squares that the independent columns before it leave.

    A column at or under the tolerance counts as dependent, so the later of two collinear columns is the
    one that goes, as in R.
    """
    work, _ = _equilibrated(gram)
    size, panel = len(work), 128
    pivots, least = np.zeros(size), np.broadcast_to(tolerance, size)
    for start in range(0, size, panel):
        stop = min(start + panel, size)
        lower = np.zeros((size - start, stop - start))
        for j in range(stop - start):
            remainder = work[start + j :, start + j] - lower[j:, :j] @ lower[j, :j]
            pivots[start + j] = remainder[0]
            if remainder[0] > least[start + j]:
                lower[j:, j] = remainder / np.sqrt(remainder[0])
        below = lower[stop - start :]
        work[stop:, stop:] -= below @ below.T
    return pivots


def independent(gram: Array, tolerance: float = DEPENDENT) -> Array:
    """Whether each column is independent of those before it."""
    return pivots_in_order(gram, tolerance) > tolerance


def regress(gram: Array, target: int, on: Array) -> Array:
    """The coefficients of one column on those marked, with zeros for the rest."""
    coefficients = np.zeros(len(gram))
    coefficients[on] = System(gram[np.ix_(on, on)]).solve(gram[on, target])
    return coefficients
