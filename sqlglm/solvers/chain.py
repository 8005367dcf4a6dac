"""A tridiagonal matrix with a dense border, solved in time linear in its size. No M by M matrix is formed."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from sqlglm.algebra import Array
from sqlglm.solvers.linear import System


@dataclass(frozen=True)
class Chain:
    """T = diag(excess) + the Laplacian of a path whose links have the weights `coupling`.

    With a million intercepts the couplings are 1e12 times the excesses, and adding the two would lose the latter.
    The elimination below carries the excesses alone, and never subtracts.
    """

    excess: Array
    coupling: Array  # one fewer

    @cached_property
    def _forward(self) -> Array:
        return _eliminate(self.excess, self.coupling)

    @cached_property
    def pivots(self) -> Array:
        return self._forward + np.append(self.coupling, 0)

    @cached_property
    def _multipliers(self) -> Array:
        return -self.coupling / self.pivots[:-1]

    def solve(self, right: Array) -> Array:
        if len(right) == 1:
            return right / self.pivots
        return lapack.dpttrs(self.pivots, self._multipliers, right)[0].reshape(right.shape)

    def inverse_diagonal(self) -> Array:
        return 1 / (self._forward + _eliminate(self.excess[::-1], self.coupling[::-1])[::-1] - self.excess)


def _eliminate(excess: Array, coupling: Array) -> Array:
    """Each node's excess, once the nodes before it are eliminated: springs in series."""

    def carry(before: float, pair: tuple[float, float]) -> float:
        return pair[0] + pair[1] * before / (pair[1] + before or 1e-300)

    pairs = zip(excess[1:].tolist(), coupling.tolist(), strict=True)
    return np.fromiter(itertools.accumulate(pairs, carry, initial=float(excess[0])), float, len(excess))


class Bordered(System):
    """[[T, C], [C', B]], where C is zero except on the rows `knots`. As a System it is the Schur complement."""

    def __init__(self, chain: Chain, knots: Array, border: Array, corner: Array) -> None:
        self.chain, self.knots, self.border = chain, knots, border
        self.sensitivity = np.empty_like(border)  # T^-1 C, on the knots' rows
        for index, values in enumerate(border.T):
            self.sensitivity[:, index] = chain.solve(self._spread(values))[knots]
        schur = corner - border.T @ self.sensitivity
        super().__init__((schur + schur.T) / 2)
        self._retained = float(np.min(np.abs(schur.diagonal()) / np.maximum(corner.diagonal(), 1e-300), initial=1))

    @property
    def smallest_pivot(self) -> float:
        return super().smallest_pivot * self._retained

    def solve(self, right: Array) -> Array:
        size = len(self.chain.excess)
        direct = self.chain.solve(right[:size])
        rest = super().solve(right[size:] - direct[self.knots] @ self.border)
        return np.concatenate([direct - self.chain.solve(self._spread(self.border @ rest)), rest])

    def _spread(self, values: Array) -> Array:
        spread = np.zeros(len(self.chain.excess))
        spread[self.knots] = values
        return spread
