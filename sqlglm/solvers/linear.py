"""Symmetric systems, scaled to a unit diagonal first so that the columns' units do not matter."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import linalg

DEPENDENT = 1e-11  # R's tolerance for an aliased column; also the least pivot that a sum of squares resolves
_NOT_ESTIMABLE = 1e-4  # of the sizes that cancel in the product of a gradient with a null vector
_SMALL = 64  # unknowns, up to which a triangle's shape saves too little to be worth importing scipy for


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    scaled = matrix * scale[:, None]
    scaled *= scale
    return scaled, scale


class System:
    """A symmetric matrix, which is factored when first needed. One that is not positive definite is repaired."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    @cached_property
    def _suits_numpy(self) -> bool:
        """Whether numpy's general routines will do in place of scipy's triangular ones. They may raise on a NaN."""
        return len(self.matrix) <= _SMALL and bool(np.isfinite(self.matrix).all())

    @cached_property
    def _factor(self) -> tuple[Array, Array, bool]:
        """The Cholesky factor of the scaled matrix, the scale, and whether it needed no repair."""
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
        """The positive definite matrix that is solved."""
        lower, scale, _ = self._factor
        return lower @ lower.T / scale / scale[:, None]

    @property
    def is_finite(self) -> Any:
        return np.isfinite(self.matrix).all(axis=(-2, -1))

    @property
    def smallest_pivot(self) -> Any:
        """The least share of a column's sum of squares that the columns before it leave unexplained."""
        return float(np.min(self._factor[0].diagonal() ** 2, initial=1.0))

    @property
    def log_determinant(self) -> float:
        if not len(self.matrix):
            return 0.0
        lower, scale, _ = self._factor
        return 2 * float(np.log(np.abs(lower.diagonal()) / scale).sum())

    def variances(self) -> Array:
        """The inverse's diagonal, at half its cost."""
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
        half = linalg.lapack.dpotri(lower, lower=True)[0]  # which keeps the factor's zeros above its diagonal
        whole = half.T + half
        np.fill_diagonal(whole, half.diagonal())
        whole *= scale[:, None]
        whole *= scale
        return whole

    def reduced(self, right: Array) -> tuple[Array, Array]:
        """The right side of the coefficients' own system, and the solution for any other unknowns if those are 0."""
        return right, right[:0]

    def completed(self, coefficients: Array, others: Array) -> Array:
        """The whole solution, from that for the coefficients and the second result of `reduced`."""
        return coefficients

    def merged(self, chosen: Array, other: System) -> System:
        """Among several tracks: this system on those chosen, and the other on the rest."""
        return self


class SparseBlock(Protocol):
    """The information of many parameters, in a form that is solved in about linear time."""

    @property
    def is_finite(self) -> bool: ...

    @property
    def smallest_pivot(self) -> float: ...

    def solve(self, right: Array) -> Array: ...


class Eliminated(System):
    """[[corner, border'], [border, block]]. Its `matrix` is the corner's Schur complement.

    The unknowns are the coefficients, and then absorbed effects or a CPM's intercepts. If the border is zero except on
    the rows `knots`, it has only those.
    """

    def __init__(self, corner: Array, border: Array, block: SparseBlock, knots: Array | None = None, size: int = 0):
        self.corner, self.border, self.block, self.knots, self.size = corner, border, block, knots, size

    @cached_property
    def response(self) -> Array:
        """block^-1 border, on the border's rows: how far each other unknown falls as a coefficient rises."""
        if self.knots is None:
            return self.block.solve(self.border)
        return np.reshape([self._solve_spread(each)[self.knots] for each in self.border.T], self.border.shape[::-1]).T

    def _solve_spread(self, values: Array) -> Array:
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


def estimable(gradients: Array, null: Array) -> Array:
    """Whether each row is orthogonal to every column, to within what cancels in their products."""
    sizes = np.abs(null) + 1e-5 * np.abs(null).max(axis=0, initial=0)
    return (np.abs(gradients @ null) <= _NOT_ESTIMABLE * (np.abs(gradients) @ sizes)).all(axis=1)


def regress(gram: Array, target: int, on: Array) -> Array:
    """The coefficients of one column on those marked, with zeros for the rest."""
    coefficients = np.zeros(len(gram))
    coefficients[on] = System(gram[np.ix_(on, on)]).solve(gram[on, target])
    return coefficients
