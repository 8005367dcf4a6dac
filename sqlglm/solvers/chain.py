"""The information of a CPM's intercepts: a tridiagonal matrix, solved in time linear in its size."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import linalg


@dataclass(frozen=True)
class Chain:
    """T = diag(excess) + the Laplacian of a path whose links have the weights `coupling`.

    With a million intercepts the couplings are 1e12 times the excesses, and adding the two would lose the latter.
    The elimination below carries the excesses alone, and never subtracts.
    """

    excess: Array
    coupling: Array  # one fewer
    smallest_pivot = 1.0  # no digit is lost

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.excess).all() and np.isfinite(self.coupling).all())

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
        return linalg.lapack.dpttrs(self.pivots, self._multipliers, right)[0].reshape(right.shape)

    def inverse_diagonal(self) -> Array:
        return 1 / (self._forward + _eliminate(self.excess[::-1], self.coupling[::-1])[::-1] - self.excess)


def _eliminate(excess: Array, coupling: Array) -> Array:
    """Each node's excess, once the nodes before it are eliminated: springs in series."""

    def carry(before: float, pair: tuple[float, float]) -> float:
        return pair[0] + pair[1] * before / (pair[1] + before or 1e-300)

    pairs = zip(excess[1:].tolist(), coupling.tolist(), strict=True)
    return np.fromiter(itertools.accumulate(pairs, carry, initial=float(excess[0])), float, len(excess))
