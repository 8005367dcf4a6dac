"""Symmetric systems are solved here, scaled first to a unit diagonal so that the columns' units do not matter."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import linalg

DEPENDENT = 1e-11  # This is R's tolerance for an aliased column, and the least pivot that a sum of squares resolves.
# A gradient's product with a null vector counts as zero under this share of the sizes that cancel in it.
_ESTIMABLE_SHARE = 1e-4
_MOST_FOR_NUMPY = 64  # With so few unknowns, triangular routines save too little to be worth importing scipy for.


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    """Return the symmetric matrix scaled to a unit diagonal, and the scale that multiplied each row and column."""
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    scaled = matrix * scale[:, None]
    scaled *= scale
    return scaled, scale


class System:
    """A system is a symmetric matrix to solve with, which is factored when first needed.

    One that is not positive definite is repaired: its eigenvalues are replaced by their absolute values, kept above 0.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @cached_property
    def _suits_numpy(self) -> bool:
        """Return whether the matrix is small enough to do without scipy, and finite, since numpy may raise on a NaN."""
        return len(self.matrix) <= _MOST_FOR_NUMPY and bool(np.isfinite(self.matrix).all())

    @cached_property
    def _factor(self) -> tuple[Array, Array, bool]:
        """Return a lower Cholesky factor of the scaled matrix, the scale, and whether the matrix needed no repair."""
        scaled, scale = _equilibrated(self.matrix)
        try:
            if self._suits_numpy:
                return np.linalg.cholesky(scaled), scale, True
            return linalg.cholesky(scaled, lower=True, check_finite=False), scale, True
        except np.linalg.LinAlgError:
            values, vectors = linalg.eigh(scaled, check_finite=False)
            values = np.maximum(np.abs(values), 1e-14 * max(np.abs(values).max(), 1.0))
            return linalg.qr((vectors * np.sqrt(values)).T, mode="r")[0].T, scale, False

    @property
    def definite(self) -> bool:
        return self._factor[2]

    @property
    def repaired(self) -> Array:
        """Return the matrix that is actually solved: the given one, made positive definite if it was not."""
        lower, scale, _ = self._factor
        return lower @ lower.T / scale / scale[:, None]

    @property
    def is_finite(self) -> Any:
        return np.isfinite(self.matrix).all(axis=(-2, -1))

    @property
    def smallest_pivot(self) -> Any:
        """Return the least share of any column's sum of squares that the columns before it leave unexplained."""
        return float(np.min(self._factor[0].diagonal() ** 2, initial=1.0))

    @property
    def log_determinant(self) -> float:
        if not len(self.matrix):
            return 0.0
        lower, scale, _ = self._factor
        return 2 * float(np.log(np.abs(lower.diagonal()) / scale).sum())

    def variances(self) -> Array:
        """Return the diagonal of the matrix's inverse, at half the cost of the whole inverse."""
        if not len(self.matrix):
            return np.zeros(0)
        lower = self._factor[0]
        half = np.linalg.inv(lower) if self._suits_numpy else linalg.lapack.dtrtri(lower, lower=True)[0]
        return np.einsum("ij,ij->j", half, half) * self._factor[1] ** 2

    def solve(self, right: Array) -> Array:
        if not len(right):
            return right
        lower, scale, _ = self._factor
        scale = scale if right.ndim == 1 else scale[:, None]
        if self._suits_numpy:
            return scale * np.linalg.solve(lower.T, np.linalg.solve(lower, scale * right))
        return scale * linalg.cho_solve((lower, True), scale * right, check_finite=False)

    def inverse(self) -> Array:
        if not len(self.matrix):
            return self.matrix.copy()
        lower, scale, _ = self._factor
        if self._suits_numpy:
            root = np.linalg.inv(lower) * scale
            return root.T @ root
        half = linalg.lapack.dpotri(lower, lower=True)[0]  # LAPACK keeps the factor's zeros above the diagonal.
        whole = half.T + half
        np.fill_diagonal(whole, half.diagonal())
        whole *= scale[:, None]
        whole *= scale
        return whole

    def reduced(self, right: Array) -> tuple[Array, Array]:
        """Return the right side of the coefficients' own system, and the other unknowns' solution at coefficients of 0.

        A plain system has no other unknowns. `Eliminated` has some, such as absorbed effects.
        """
        return right, right[:0]

    def completed(self, coefficients: Array, others: Array) -> Array:
        """Return the solution for all the unknowns, from the coefficients' and the second result of `reduced`."""
        return coefficients

    def merged(self, chosen: Array, other: System) -> System:
        """Return a system that is this one on the `chosen` tracks (fits run together), and `other` on the rest.

        A plain system has one track, and so returns itself.
        """
        return self


class SparseBlock(Protocol):
    """A sparse block is the information matrix of many parameters, in a form that is solved in about linear time."""

    @property
    def is_finite(self) -> bool: ...

    @property
    def smallest_pivot(self) -> float: ...

    def solve(self, right: Array) -> Array: ...


class Eliminated(System):
    """The system [[corner, border'], [border, block]] is solved by eliminating its large sparse `block`.

    The unknowns are the coefficients, and then absorbed effects or an ordinal model's intercepts. `matrix` is the Schur
    complement, which is the coefficients' own system. If the border is zero except on the rows `knots`, only those are
    given, and `size` is its full number of rows.
    """

    def __init__(self, corner: Array, border: Array, block: SparseBlock, knots: Array | None = None, size: int = 0):
        self.corner, self.border, self.block, self.knots, self.size = corner, border, block, knots, size

    @cached_property
    def response(self) -> Array:
        """Return block^-1 border on the border's rows: how far each eliminated unknown falls as a coefficient rises."""
        if self.knots is None:
            return self.block.solve(self.border)
        return np.reshape([self._solve_spread(each)[self.knots] for each in self.border.T], self.border.shape[::-1]).T

    def _solve_spread(self, values: Array) -> Array:
        """Return block^-1 v, where v has these values on the rows `knots` and is zero elsewhere."""
        spread = np.zeros(self.size)
        spread[self.knots] = values
        return self.block.solve(spread)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        schur = self.corner - self.border.T @ self.response
        return (schur + schur.T) / 2

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.corner).all() and np.isfinite(self.border).all() and self.block.is_finite)

    @property
    def smallest_pivot(self) -> float:
        retained = np.min(np.abs(self.matrix.diagonal()) / np.maximum(self.corner.diagonal(), 1e-300), initial=1)
        return min(super().smallest_pivot * retained, self.block.smallest_pivot)

    def solve(self, right: Array) -> Array:
        own, others = self.reduced(right)
        return self.completed(super().solve(own), others)

    def reduced(self, right: Array) -> tuple[Array, Array]:
        others = self.block.solve(right[len(self.corner) :])
        return right[: len(self.corner)] - (others if self.knots is None else others[self.knots]) @ self.border, others

    def completed(self, coefficients: Array, others: Array) -> Array:
        fall = self.response @ coefficients if self.knots is None else self._solve_spread(self.border @ coefficients)
        return np.concatenate([coefficients, others - fall])


def pivots_in_order(gram: Array, tolerance: float | Array = DEPENDENT) -> Array:
    """Return for each column the share of its sum of squares that the independent columns before it leave unexplained.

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
    """Return a mask of the columns that are linearly independent of those before them, given their Gram matrix."""
    return pivots_in_order(gram, tolerance) > tolerance


def estimable(gradients: Array, null: Array) -> Array:
    """Return whether each row of `gradients` is estimable: orthogonal to every column of the design's `null` space.

    A product counts as zero if it is small beside the terms that cancel in it.
    """
    sizes = np.abs(null) + 1e-5 * np.abs(null).max(axis=0, initial=0)
    return (np.abs(gradients @ null) <= _ESTIMABLE_SHARE * (np.abs(gradients) @ sizes)).all(axis=1)


def regress(gram: Array, target: int, on: Array) -> Array:
    """Return the least-squares coefficients of column `target` on the columns marked `on`, with zeros for the rest."""
    coefficients = np.zeros(len(gram))
    coefficients[on] = System(gram[np.ix_(on, on)]).solve(gram[on, target])
    return coefficients
