"""The information matrix of absorbed (fixed) effects is solved here, without forming any dummy column.

The effects of the largest factor come first, and their submatrix is diagonal. The other factors' Schur complement is
factored if it is small, and is otherwise solved by conjugate gradients.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.libraries.scipy_parts import csgraph, linalg, sparse
from sqlglm.solvers.linear import System, pivots_in_order

FEW_LEVELS = 1_500  # The Schur complement is factored if the other factors have at most so many levels in all.
_REDUNDANT_SHARE = 1e-9  # Effects that leave less than this share of a column's sum of squares explain it wholly.
# Conjugate gradients stop at this share of the right side. A sum of squares is then off by the square of this.
_RESIDUAL_SHARE = 1e-10
_MOST_ITERATIONS = 20_000
_SPARE_PROBES = 4  # So many more random vectors than the null space has dimensions surely span it.
# A random vector with more than this length left has found the null space. Rounding leaves far less, and a null vector
# about 1.
_LEAST_NULL_LENGTH = 1e-4
_LEAST_DENSE_SHARE = 0.25  # If a smaller share of a table's entries are not zero, BLAS loses to a sparse product.
_ROWS_AT_ONCE = 4_096  # So many rows of a dense table stay in the cache.
Table = Any  # a dense or sparse array, with the weight of each pair of two factors' levels


def side_by_side(tables: Sequence[Table]) -> Table:
    """Return the tables joined column-wise: dense if they all are and that is the faster form, and otherwise sparse."""
    if all(isinstance(each, np.ndarray) for each in tables) and sum(each.shape[1] for each in tables) <= FEW_LEVELS:
        whole = tables[0] if len(tables) == 1 else np.hstack(tables)
        sample = whole[:: max(len(whole) // _ROWS_AT_ONCE, 1)]
        return whole if np.count_nonzero(sample) >= _LEAST_DENSE_SHARE * sample.size else sparse.csr_array(whole)
    return sparse.hstack([sparse.csr_array(each) for each in tables], "csr")


def unexplained(schur: Array, own: Array) -> Array:
    """Return a mask of the columns that the absorbed effects and the earlier columns do not wholly explain.

    `schur` is the columns' Gram matrix with the effects partialled out, and `own` its diagonal before that was done.
    """
    shares = np.maximum(schur.diagonal(), 0) / np.maximum(own, 1e-300)
    kept = shares > _REDUNDANT_SHARE
    kept[kept] = (
        pivots_in_order(schur[np.ix_(kept, kept)], _REDUNDANT_SHARE / shares[kept]) > _REDUNDANT_SHARE / shares[kept]
    )
    return kept


class Effects:
    """The information matrix of absorbed effects is [[diag(first), cross], [cross', others]].

    `first` has the weight of each level of the largest factor, and `others` is the remaining factors' matrix. `free`
    marks the levels whose effects are solved for. The solution is zero at any other.
    """

    def __init__(self, first: Array, cross: Table, others: sparse.csr_array, free: Array) -> None:
        self.size, self.free, self.cross, self.others = len(first), free, cross, others
        self.inverse = np.where(free[: self.size] & (first > 0), 1 / np.maximum(first, 1e-300), 0)
        self.first, self.is_finite = first, bool(np.isfinite(first).all())

    @property
    def smallest_pivot(self) -> float:
        rest = self.free[self.size :]
        if len(rest) > FEW_LEVELS or not rest.any():
            return 1.0
        retained = self._schur.diagonal()[rest] / np.maximum(self.others.diagonal()[rest], 1e-300)
        return self._factor.smallest_pivot * float(np.abs(retained).min())

    @cached_property
    def _schur(self) -> Array:
        if not isinstance(self.cross, np.ndarray):
            return self._sparse_schur.toarray()
        schur = self.others.toarray()
        for start in range(0, self.size, _ROWS_AT_ONCE):
            scaled = self.cross[start : start + _ROWS_AT_ONCE] * np.sqrt(
                self.inverse[start : start + _ROWS_AT_ONCE, None]
            )
            schur -= scaled.T @ scaled
        return schur

    @cached_property
    def _sparse_schur(self) -> sparse.csr_array:
        """Return the Schur complement others - cross' diag(first)^-1 cross, as a sparse matrix.

        A level of the first factor that meets only one other level, as a worker who never moves, changes only the
        diagonal, and is left out of the matrix product.
        """
        has_several = np.diff(self.cross.indptr) > 1
        several = self.cross[has_several]
        connections = several.T.tocsr() @ (sparse.diags_array(self.inverse[has_several]) @ several)
        return (self.others - sparse.diags_array(self._explained(self.inverse * ~has_several)) - connections).tocsr()

    def _explained(self, inverse: Array) -> Array:
        """Return the diagonal of cross' diag(inverse) cross."""
        cross = self.cross
        return inverse @ sparse.csr_array((cross.data**2, cross.indices, cross.indptr), cross.shape)

    @cached_property
    def _stays_sparse(self) -> bool:
        """Return whether the Schur complement is smaller than the tables it is made of, and so worth forming.

        That is so where most levels of the first factor meet one other level, as when workers seldom change firms.
        """
        partners = np.diff(self.cross.indptr).astype(float)
        return partners @ (partners - 1) <= 2 * self.cross.nnz

    def identified(self, sizes: list[int]) -> Array:
        """Return the mask `free`, without the levels that have no weight and without one level for each redundancy.

        The levels left out are the references. `sizes` has each factor's number of levels.
        """
        free = self.free & (np.r_[self.first, self.others.diagonal()] > 0)
        rest = free[self.size :]
        if len(rest) <= FEW_LEVELS:
            last_first = np.flatnonzero(rest)[::-1]
            rest[last_first] = unexplained(
                self._schur[np.ix_(last_first, last_first)], self.others.diagonal()[last_first]
            )
            return free
        for start, size in zip(np.cumsum([0, *sizes[1:]]), sizes[1:], strict=False):
            own = start + np.flatnonzero(rest[start : start + size])
            rest[own[np.unique(self._connected_sets(own), return_index=True)[1]]] = False
        if len(sizes) > 2:  # Connected sets miss some dependences, as among exporter-year, importer-year and pair.
            rest[Effects(self.first, self.cross, self.others, free)._redundant()] = False
        return free

    def _connected_sets(self, own: Array) -> Array:
        """Return a label for each of the levels `own` of one factor, equal for those that the first factor connects."""
        if self._stays_sparse:
            return csgraph.connected_components(self._sparse_schur[own][:, own], directed=False)[1]
        connections = self.cross[self.inverse > 0][:, own]
        graph = sparse.block_array([[None, connections], [connections.T, None]])
        return csgraph.connected_components(graph, directed=False)[1][connections.shape[0] :]

    def _redundant(self) -> Array:
        """Return the indices of levels, after the first factor's, to hold fixed so that the rest are identified.

        They are found by projecting random vectors on the null space of the Schur complement.
        """
        rng, rest = np.random.default_rng(0), self.free[self.size :, None]
        null = np.zeros((len(rest), 0))
        while True:
            probes = rng.normal(size=(len(rest), max(null.shape[1], 2 * _SPARE_PROBES))) * rest
            solved = self._conjugate_gradients(self._times(probes) * rest, (self.others @ probes) * rest)
            null = np.hstack([null, probes - solved])
            triangle, order = linalg.qr(null.T, mode="r", pivoting=True)
            rank = int((np.abs(triangle.diagonal()) > _LEAST_NULL_LENGTH).sum())
            if rank + _SPARE_PROBES <= null.shape[1]:
                return order[:rank]

    def _times(self, values: Array) -> Array:
        """Return the Schur complement (the first factor being eliminated) times each column of `values`."""
        if self._stays_sparse:
            return self._sparse_schur @ values
        return self.others @ values - self.cross.T @ ((self.cross @ values) * self.inverse[:, None])

    def solve(self, right: Array) -> Array:
        if right.ndim == 1:
            return self.solve(right[:, None])[:, 0]
        found, rest = np.zeros(right.shape), self.free[self.size :]
        first, others = found[: self.size], found[self.size :]
        if not right.any():  # The score of a linear model that has been solved is zero.
            return found
        np.multiply(right[: self.size], self.inverse[:, None], out=first)
        reduced = (right[self.size :] - self.cross.T @ first) * rest[:, None]
        if len(rest) <= FEW_LEVELS:
            others[rest] = self._factor.solve(reduced[rest])
        else:
            others[:] = self._conjugate_gradients(reduced, right[self.size :] * rest[:, None])
        np.subtract(right[: self.size], self.cross @ others, out=first)
        first *= self.inverse[:, None]
        return found

    @cached_property
    def _factor(self) -> System:
        rest = self.free[self.size :]
        return System(self._schur[np.ix_(rest, rest)])

    @cached_property
    def _schur_diagonal(self) -> Array:
        return self.others.diagonal() - self._explained(self.inverse)

    def _conjugate_gradients(self, right: Array, unreduced: Array) -> Array:
        """Return the solution of the Schur complement's system for each column of `right`, by conjugate gradients.

        `unreduced` is the right side before the first factor was eliminated, and shows what is only rounding. scipy's
        solver takes one right side at a time, whereas here they share each product with the sparse matrix. Between the
        products each is held as a row, since numpy is slow along a short last axis.
        """
        is_used = self.free[self.size :] & (self._schur_diagonal > 1e-12 * self.others.diagonal())
        scale = np.where(is_used, 1 / np.maximum(self._schur_diagonal, 1e-300), 0)
        residual = right.T.copy()
        solution, direction = np.zeros_like(residual), scale * residual
        size, going = _dots(residual, direction), np.ones((len(residual), 1), bool)
        enough = _RESIDUAL_SHARE**2 * size + 1e-28 * _dots(scale * unreduced.T, unreduced.T)
        for _ in range(_MOST_ITERATIONS):
            going &= size > enough
            if not going.any():
                return solution.T
            product = np.ascontiguousarray(self._times(np.column_stack(list(direction))).T)
            length = np.where(going, size / np.maximum(_dots(direction, product), 1e-300), 0)
            solution += length * direction
            residual -= length * product
            before, size = size, _dots(scaled := scale * residual, residual)
            direction *= size / np.maximum(before, 1e-300)
            direction += scaled
        raise SqlglmError(
            "The absorbed factors are too weakly connected for their effects to be told apart. Absorb fewer, or merge "
            "their levels."
        )


def _dots(a: Array, b: Array) -> Array:
    """Return the dot product of each row of a with the same row of b, as a column."""
    return np.einsum("ij,ij->i", a, b)[:, None]
