"""Smooth functions of one variable are approximated here by piecewise polynomials, which SQL can evaluate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyvander

from sqlglm.algebra import Array, Expr, lookup, maximum, minimum, polynomial, search, where
from sqlglm.libraries.scipy_parts import sparse

_MAX_PIECES = 8_000
_NARROWEST_PIECE = 0.05  # A piece no wider than this is not halved again.
_NEGLIGIBLE_TERM = 1e-12  # A coefficient under this share of its piece's largest is left out of the SQL.


@dataclass(frozen=True)
class Curves:
    """Curves are piecewise polynomials that share their `breaks`. Each piece's variable runs from -1 to 1."""

    breaks: Array
    coefficients: Array  # indexed by piece, power and function

    def locate(self, x: Expr) -> tuple[Expr, Expr]:
        """Return the index of the piece that holds x, and x's place in it from -1 to 1.

        An x beyond the breaks is moved to the nearer end, so the curves are flat there.
        """
        x = minimum(maximum(x, self.breaks[0]), self.breaks[-1])
        piece, middles = search(x, self.breaks[1:-1]), (self.breaks[:-1] + self.breaks[1:]) / 2
        return piece, (x - lookup(middles, piece)) * lookup(2 / np.diff(self.breaks), piece)

    def value(self, x: Expr, function: int = 0) -> Expr:
        """Return the value at x of the curve whose index is `function`."""
        piece, within = self.locate(x)
        return polynomial(within, [lookup(column, piece) for column in self.coefficients[:, :, function].T])

    def by_cases(self, x: Expr, first: int = 0, stop: int | None = None) -> Expr:
        """Return the first curve's value at x as nested cases over the pieces from `first` up to `stop`.

        This form has no lookup, and stays short in SQL that must write a subexpression out at each use.
        """
        stop = len(self.coefficients) if stop is None else stop
        if stop - first > 1:
            middle = (first + stop) // 2
            return where(x > self.breaks[middle], self.by_cases(x, middle, stop), self.by_cases(x, first, middle))
        low, high, terms = self.breaks[first], self.breaks[stop], self.coefficients[first, :, 0]
        x = maximum(x, low) if first == 0 else minimum(x, high) if stop == len(self.coefficients) else x
        matters = np.abs(terms) > _NEGLIGIBLE_TERM * np.abs(terms).max()
        return polynomial((x - (low + high) / 2) * (2 / (high - low)), np.trim_zeros(terms * matters, "b").tolist())


def fit_curves(
    functions: Callable[[Array], Array], breaks: Array, degree: int, tolerance: float, floor: float
) -> Curves:
    """Return piecewise polynomials of this degree that approximate some smooth functions.

    `functions` maps points to their values, with a column for each function. Starting from `breaks`, each piece is
    halved until the first function's error is under `tolerance` times its size, plus `floor`.
    """
    nodes = chebyshev.chebpts1(degree + 1)
    to_series, to_powers = np.linalg.inv(chebyshev.chebvander(nodes, degree)), np.linalg.inv(polyvander(nodes, degree))
    low, high, pieces = breaks[:-1], breaks[1:], []
    starts: list[Array] = []
    while len(low):
        points = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * nodes
        values = functions(points.ravel()).reshape(len(low), len(nodes), -1)
        error = np.abs(values[:, :, 0] @ to_series[-2:].T).sum(axis=1)
        rough = (error > tolerance * np.abs(values[:, :, 0]).max(axis=1) + floor) & (high - low > _NARROWEST_PIECE)
        rough &= sum(map(len, starts)) + len(low) < _MAX_PIECES
        starts.append(low[~rough])
        pieces.append(to_powers @ values[~rough])
        middle = (low + high)[rough] / 2
        low, high = np.concatenate([low[rough], middle]), np.concatenate([middle, high[rough]])
    order = np.argsort(np.concatenate(starts))
    return Curves(np.append(np.concatenate(starts)[order], breaks[-1]), np.concatenate(pieces)[order])


def condense(points: Array, spacing: float = 0.04) -> tuple[Array, sparse.csr_array]:
    """Return a few nodes, and a sparse interpolation matrix W such that f(points) = W f(nodes).

    The nodes lie on a grid of this spacing. The error is about 1e-11 for a function f that varies on a scale of 1.
    """
    bins, offsets = np.floor(points / spacing), np.arange(-2, 4)
    grid = np.unique(np.unique(bins)[:, None] + offsets)
    if len(grid) >= len(points):
        return points, sparse.eye_array(len(points), format="csr")
    weights = polyvander(points / spacing - bins, len(offsets) - 1) @ np.linalg.inv(
        polyvander(offsets, len(offsets) - 1)
    )
    columns = np.searchsorted(grid, bins)[:, None] + offsets
    starts = np.arange(len(points) + 1) * len(offsets)
    return grid * spacing, sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(points), len(grid)))
