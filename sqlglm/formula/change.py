"""A linear map from the coefficients of one set of columns to those of another."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import sparse, sparse_linalg

# Up to this many columns, a dense product is as quick as a sparse one, and spares importing scipy.
_MOST_DENSE_COLUMNS = 128


@dataclass(frozen=True, eq=False)
class Change:
    """A change of basis for coefficients, as a matrix that is mostly zeros.

    In a product, a zero of the matrix times a NaN or an infinity counts as zero.
    """

    matrix: Array | sparse.csr_array
    __array_ufunc__ = None  # makes `array @ change` call __rmatmul__

    @staticmethod
    def of_entries(values: Array, rows: Array, columns: Array, size: int) -> Change:
        """Return the square map that has `values` at `rows` and `columns`. Values in one place are added up."""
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
        """Return the matrix to multiply `other` by: in sparse form if `other` has an infinity or a NaN.

        A sparse product skips the zeros, which would otherwise turn those values into more NaNs.
        """
        return self.matrix if isinstance(self.matrix, np.ndarray) and np.isfinite(other).all() else self.tocsr()

    def after(self, first: Change) -> Change:
        """Return the map that applies `first`, and then this map."""
        return Change(self.matrix @ first.matrix)

    def variances(self, covariance: Array) -> Array:
        """Return the variances of the mapped coefficients, given the covariance matrix of the original ones."""
        return (self._operand_for(covariance) * (self @ covariance)).sum(axis=1)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """Return the inverse of this square map, or of its transpose, times `right`."""
        matrix = self._operand_for(right).T if transposed else self._operand_for(right)
        if isinstance(matrix, np.ndarray):
            return np.linalg.solve(matrix, right)
        return sparse_linalg.splu(matrix.tocsc()).solve(right)

    def toarray(self) -> Array:
        return self.matrix.copy() if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def tocsr(self) -> sparse.csr_array:
        return sparse.csr_array(self.matrix)
