"""A linear map from the coefficients of one set of columns to those of another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import sparse, sparse_linalg

_MOST_DENSE_COLUMNS = (
    128  # columns, up to which a dense product is as quick as a sparse one, and spares importing scipy
)


@dataclass(frozen=True, eq=False)
class Change:
    """A matrix that is mostly zeros. In a product, a NaN or an infinity that meets one of them has no effect."""

    matrix: Array | sparse.csr_array
    __array_ufunc__ = None  # an array on the left defers to our product

    @staticmethod
    def of_entries(values: Array, rows: Array, columns: Array, size: int) -> Change:
        """Return the square matrix with these entries. Those in one place are added up."""
        if size > _MOST_DENSE_COLUMNS:
            return Change(sparse.csr_array((values, (rows, columns)), shape=(size, size)))
        matrix = np.zeros((size, size))
        np.add.at(matrix, (rows, columns), values)
        return Change(matrix)

    @staticmethod
    def identity(size: int) -> Change:
        return Change.of_entries(np.ones(size), np.arange(size), np.arange(size), size)

    def __getitem__(self, chosen: Any) -> Change:
        return Change(self.matrix[chosen])

    def __matmul__(self, other: Array) -> Array:
        return self._operand_for(other) @ other

    def __rmatmul__(self, other: Array) -> Array:
        return other @ self._operand_for(other)

    def _operand_for(self, other: Array) -> Array | sparse.csr_array:
        """Return the matrix in a form whose zeros cannot turn the other's infinities or NaNs into more NaNs."""
        return self.matrix if isinstance(self.matrix, np.ndarray) and np.isfinite(other).all() else self.tocsr()

    def after(self, first: Change) -> Change:
        """Return the map that applies the other first, and then this one."""
        return Change(self.matrix @ first.matrix)

    def variances(self, covariance: Array) -> Array:
        """Return the variances of the new coefficients, from the covariance of the old."""
        return (self._operand_for(covariance) * (self @ covariance)).sum(axis=1)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Apply the inverse of a square map, or of its transpose."""
        matrix = self._operand_for(right).T if transposed else self._operand_for(right)
        if isinstance(matrix, np.ndarray):
            return np.linalg.solve(matrix, right)
        return sparse_linalg.splu(matrix.tocsc()).solve(right)

    def toarray(self) -> Array:
        return self.matrix.copy() if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def tocsr(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix)
