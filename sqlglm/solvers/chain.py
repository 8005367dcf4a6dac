"""The information of an ordinal model's intercepts is tridiagonal, and is solved here in time linear in its size."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import linalg


@dataclass(frozen=True)
class Chain:
    """A chain is the tridiagonal matrix diag(excess) + L, where L is the Laplacian of a path weighted by `coupling`.

    So each entry beside the diagonal is minus a coupling, and each row adds up to its excess. With a million intercepts
    the couplings are 1e12 times the excesses, and adding the two would lose the latter. The elimination therefore
    carries the excesses alone, and never subtracts.
    """

    excess: Array
    coupling: Array  # between each node and the next, so one shorter than `excess`
    smallest_pivot = 1.0  # The elimination loses no digit.

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.excess).all() and np.isfinite(self.coupling).all())

    @cached_property
    def _forward(self) -> Array:
        return _eliminate(self.excess, self.coupling)

    @cached_property
    def pivots(self) -> Array:
        """Return the diagonal D of the matrix's factorisation L D L'."""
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
    """Return each node's excess (its row sum) after Gaussian elimination of the nodes before it in a chain.

    The excess carried from one node combines with the coupling to the next as two springs in series do.
    """

    def carry(before: float, pair: tuple[float, float]) -> float:
        return pair[0] + pair[1] * before / (pair[1] + before or 1e-300)

    pairs = zip(excess[1:].tolist(), coupling.tolist(), strict=True)
    return np.fromiter(itertools.accumulate(pairs, carry, initial=float(excess[0])), float, len(excess))
