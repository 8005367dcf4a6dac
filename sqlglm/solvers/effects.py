"""The information of a model with absorbed effects, with those effects eliminated. No dummy column is formed.

The unknowns are the coefficients, the effects of the largest factor, and those of the others, in that order. The
largest factor's block is diagonal. The others' Schur complement is factored if it is small, and is otherwise
solved by conjugate gradients.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.solvers.linear import System, pivots_in_order

FEW_LEVELS = 1_500  # of the other factors together, up to which their Schur complement is factored
_REDUNDANT = 1e-9  # of a column's sum of squares: if the effects leave less, they explain it wholly
_RESIDUAL = 1e-10  # of the right side. A sum of squares is then off by the square of this.
_MOST_ITERATIONS = 20_000


def _unexplained(schur: Array, own: Array) -> Array:
    """Whether each column has something left, after the effects and the columns before it."""
    shares = np.maximum(schur.diagonal(), 0) / np.maximum(own, 1e-300)
    kept = shares > _REDUNDANT
    kept[kept] = pivots_in_order(schur[np.ix_(kept, kept)], _REDUNDANT / shares[kept]) > _REDUNDANT / shares[kept]
    return kept


class Effects:
    """The effects' own block: [[diag(first), cross], [cross', others]]. A level that is not `free` stays as it is."""

    def __init__(self, first: Array, cross: sparse.csr_array, others: sparse.csr_array, free: Array) -> None:
        self.size, self.free, self.cross, self.others = len(first), free, cross, others
        self.inverse = np.where(free[: self.size] & (first > 0), 1 / np.maximum(first, 1e-300), 0)

    @cached_property
    def _schur(self) -> Array:
        if np.prod(self.cross.shape) <= 4 * self.cross.nnz:  # BLAS is then many times faster
            scaled = self.cross.toarray() * np.sqrt(self.inverse)[:, None]
            return self.others.toarray() - scaled.T @ scaled
        return (self.others - self.cross.T @ self.cross.multiply(self.inverse[:, None]).tocsr()).toarray()

    def identified(self, sizes: list[int]) -> Array:
        """`free`, less one level of each other factor in each connected set. The first such level is the reference."""
        free = self.free.copy()
        rest = free[self.size :]
        if len(rest) <= FEW_LEVELS:
            last_first = np.flatnonzero(rest)[::-1]
            rest[last_first] = _unexplained(
                self._schur[np.ix_(last_first, last_first)], self.others.diagonal()[last_first]
            )
            return free
        for start, size in zip(np.cumsum([0, *sizes[1:]]), sizes[1:], strict=False):
            own = start + np.flatnonzero(rest[start : start + size])
            links = self.cross[free[: self.size]][:, own]
            sets = csgraph.connected_components(sparse.block_array([[None, links], [links.T, None]]), directed=False)[1]
            rest[own[np.unique(sets[links.shape[0] :], return_index=True)[1]]] = False
        return free

    def solve(self, right: Array) -> Array:
        """The effects that solve the system, for each column of the right side."""
        direct, rest = right[: self.size] * self.inverse[:, None], self.free[self.size :]
        others = np.zeros((len(rest), right.shape[1]))
        reduced = (right[self.size :] - self.cross.T @ direct) * rest[:, None]
        if len(rest) <= FEW_LEVELS:
            others[rest] = self._factor.solve(reduced[rest])
        else:
            others = self._conjugate_gradients(reduced, right[self.size :] * rest[:, None])
        return np.vstack([direct - (self.cross @ others) * self.inverse[:, None], others])

    @cached_property
    def _factor(self) -> System:
        rest = self.free[self.size :]
        return System(self._schur[np.ix_(rest, rest)])

    def _conjugate_gradients(self, right: Array, unreduced: Array) -> Array:
        """scipy's takes one right side at a time. Here they share each product with the sparse matrix."""
        diagonal = self.others.diagonal() - self.cross.power(2).T @ self.inverse
        is_used = self.free[self.size :] & (diagonal > 1e-12 * self.others.diagonal())
        scale = np.where(is_used, 1 / np.maximum(diagonal, 1e-300), 0)[:, None]
        solution, residual, direction = np.zeros_like(right), right.copy(), scale * right
        size = (residual * direction).sum(axis=0)
        enough = _RESIDUAL**2 * size + 1e-28 * (scale * unreduced**2).sum(axis=0)
        for _ in range(_MOST_ITERATIONS):
            going = size > enough
            if not going.any():
                return solution
            product = self.others @ direction - self.cross.T @ ((self.cross @ direction) * self.inverse[:, None])
            length = np.where(going, size / np.maximum((direction * product).sum(axis=0), 1e-300), 0)
            solution += length * direction
            residual -= length * product
            before, size = size, (scale * residual**2).sum(axis=0)
            direction = scale * residual + size / np.maximum(before, 1e-300) * direction
        raise SqlglmError(
            "The absorbed factors are too weakly connected for their effects to be told apart. Absorb fewer, or merge "
            "their levels."
        )


class Eliminated(System):
    """[[corner, border'], [border, the effects' block]]. As a System it is the corner's Schur complement."""

    def __init__(self, effects: Effects, border: Array, corner: Array) -> None:
        self.effects, self.border, self.corner = effects, border, corner
        self.means = effects.solve(border)  # each column's fit on the effects
        schur = corner - border.T @ self.means
        self.schur = (schur + schur.T) / 2
        super().__init__(self.schur)

    @property
    def unexplained(self) -> Array:
        return _unexplained(self.schur, self.corner.diagonal())

    def solve(self, right: Array) -> Array:
        size = len(self.corner)
        direct = self.effects.solve(right[size:, None])[:, 0]
        coefficients = super().solve(right[:size] - direct @ self.border)
        return np.concatenate([coefficients, direct - self.means @ coefficients])
