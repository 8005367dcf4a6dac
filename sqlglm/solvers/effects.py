"""The information of absorbed effects. No dummy column is formed.

The effects of the largest factor come first, and their block is diagonal. The others' Schur complement is factored if
it is small, and is otherwise solved by conjugate gradients.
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

FEW_LEVELS = 1_500  # of the other factors together, up to which their Schur complement is factored
_REDUNDANT = 1e-9  # of a column's sum of squares: if the effects leave less, they explain it wholly
_RESIDUAL = 1e-10  # of the right side. A sum of squares is then off by the square of this.
_MOST_ITERATIONS = 20_000
_SPARE_PROBES = 4  # more random vectors than the null space has dimensions, so that they surely span it
_IN_NULL_SPACE = 1e-4  # what is left of a random vector's length. Rounding leaves far less, and a null vector about 1.
_SPARSE = 0.25  # the share of a table's entries that are not zero, under which BLAS loses to a sparse product
_ROWS_AT_ONCE = 4_096  # of a dense table, which stay in the cache
Table = Any  # an array or a sparse one, with the weight of each pair of two factors' levels


def side_by_side(tables: Sequence[Table]) -> Table:
    """Dense, if they all are and that is the faster form."""
    if all(isinstance(each, np.ndarray) for each in tables) and sum(each.shape[1] for each in tables) <= FEW_LEVELS:
        whole = tables[0] if len(tables) == 1 else np.hstack(tables)
        sample = whole[:: max(len(whole) // _ROWS_AT_ONCE, 1)]
        return whole if np.count_nonzero(sample) >= _SPARSE * sample.size else sparse.csr_array(whole)
    return sparse.hstack([sparse.csr_array(each) for each in tables], "csr")


def unexplained(schur: Array, own: Array) -> Array:
    """Whether each column has something left, after the effects and the columns before it."""
    shares = np.maximum(schur.diagonal(), 0) / np.maximum(own, 1e-300)
    kept = shares > _REDUNDANT
    kept[kept] = pivots_in_order(schur[np.ix_(kept, kept)], _REDUNDANT / shares[kept]) > _REDUNDANT / shares[kept]
    return kept


class Effects:
    """The effects' own block: [[diag(first), cross], [cross', others]]. A level that is not `free` stays as it is."""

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
        """A level of the first factor with one partner, as a worker who never moves, changes only the diagonal."""
        has_several = np.diff(self.cross.indptr) > 1
        several = self.cross[has_several]
        links = several.T.tocsr() @ (sparse.diags_array(self.inverse[has_several]) @ several)
        return (self.others - sparse.diags_array(self._explained(self.inverse * ~has_several)) - links).tocsr()

    def _explained(self, inverse: Array) -> Array:
        """Return the diagonal of cross' diag(inverse) cross."""
        cross = self.cross
        return inverse @ sparse.csr_array((cross.data**2, cross.indices, cross.indptr), cross.shape)

    @cached_property
    def _stays_sparse(self) -> bool:
        """Whether the Schur complement is smaller than its parts, as it is where workers seldom move among firms."""
        partners = np.diff(self.cross.indptr).astype(float)
        return partners @ (partners - 1) <= 2 * self.cross.nnz

    def identified(self, sizes: list[int]) -> Array:
        """`free`, less the levels with no weight and as many others as are redundant. Those are the references."""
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
        if len(sizes) > 2:  # as with exporter-year, importer-year and pair, the graphs do not show every dependence
            rest[Effects(self.first, self.cross, self.others, free)._redundant()] = False
        return free

    def _connected_sets(self, own: Array) -> Array:
        """Return a label for each of these levels of one factor. Two have the same if the first factor links them."""
        if self._stays_sparse:
            return csgraph.connected_components(self._sparse_schur[own][:, own], directed=False)[1]
        links = self.cross[self.inverse > 0][:, own]
        graph = sparse.block_array([[None, links], [links.T, None]])
        return csgraph.connected_components(graph, directed=False)[1][links.shape[0] :]

    def _redundant(self) -> Array:
        """Levels to hold fixed so that the rest are identified. Random vectors are projected on the null space."""
        rng, rest = np.random.default_rng(0), self.free[self.size :, None]
        null = np.zeros((len(rest), 0))
        while True:
            probes = rng.normal(size=(len(rest), max(null.shape[1], 2 * _SPARE_PROBES))) * rest
            solved = self._conjugate_gradients(self._times(probes) * rest, (self.others @ probes) * rest)
            null = np.hstack([null, probes - solved])
            triangle, order = linalg.qr(null.T, mode="r", pivoting=True)
            rank = int((np.abs(triangle.diagonal()) > _IN_NULL_SPACE).sum())
            if rank + _SPARE_PROBES <= null.shape[1]:
                return order[:rank]

    def _times(self, values: Array) -> Array:
        """The Schur complement's product with these columns."""
        if self._stays_sparse:
            return self._sparse_schur @ values
        return self.others @ values - self.cross.T @ ((self.cross @ values) * self.inverse[:, None])

    def solve(self, right: Array) -> Array:
        if right.ndim == 1:
            return self.solve(right[:, None])[:, 0]
        found, rest = np.zeros(right.shape), self.free[self.size :]
        first, others = found[: self.size], found[self.size :]
        if not right.any():  # as is the score of a linear model that has been solved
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
        """scipy's takes one right side at a time. Here they share each product with the sparse matrix.

        Between the products each is a row, since numpy is slow along a short last axis.
        """
        is_used = self.free[self.size :] & (self._schur_diagonal > 1e-12 * self.others.diagonal())
        scale = np.where(is_used, 1 / np.maximum(self._schur_diagonal, 1e-300), 0)
        residual = right.T.copy()
        solution, direction = np.zeros_like(residual), scale * residual
        size, going = _dots(residual, direction), np.ones((len(residual), 1), bool)
        enough = _RESIDUAL**2 * size + 1e-28 * _dots(scale * unreduced.T, unreduced.T)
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
    """Return the product of each row of a with the same row of b, as a column."""
    return np.einsum("ij,ij->i", a, b)[:, None]
