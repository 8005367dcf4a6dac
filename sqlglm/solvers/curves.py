"""Smooth functions of one variable as piecewise polynomials, which SQL can evaluate with lookups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.polynomial import polyvander

from sqlglm.algebra import Array, Expr, lookup, maximum, minimum, polynomial, search, where
from sqlglm.libraries.scipy_parts import sparse

_MAX_PIECES = 8_000
_NARROWEST = 0.05  # a piece no wider than this is not halved again
_NEGLIGIBLE = 1e-12  # of a piece's largest coefficient: a smaller one is left out of its SQL


@dataclass(frozen=True)
class Curves:
    breaks: Array
    coefficients: Array  # by piece, power and function

    def locate(self, x: Expr) -> tuple[Expr, Expr]:
        """The piece, and the place within it from -1 to 1. Beyond the ends the curves are flat."""
        x = minimum(maximum(x, self.breaks[0]), self.breaks[-1])
        piece, middles = search(x, self.breaks[1:-1]), (self.breaks[:-1] + self.breaks[1:]) / 2
        return piece, (x - lookup(middles, piece)) * lookup(2 / np.diff(self.breaks), piece)

    def value(self, x: Expr, function: int = 0) -> Expr:
        piece, within = self.locate(x)
        return polynomial(within, [lookup(column, piece) for column in self.coefficients[:, :, function].T])

    def by_cases(self, x: Expr, first: int = 0, stop: int | None = None) -> Expr:
        """The first function as a tree of cases, with no lookup. It is short where each use of a value repeats it."""
        stop = len(self.coefficients) if stop is None else stop
        if stop - first > 1:
            middle = (first + stop) // 2
            return where(x > self.breaks[middle], self.by_cases(x, middle, stop), self.by_cases(x, first, middle))
        low, high, terms = self.breaks[first], self.breaks[stop], self.coefficients[first, :, 0]
        x = maximum(x, low) if first == 0 else minimum(x, high) if stop == len(self.coefficients) else x
        matters = np.abs(terms) > _NEGLIGIBLE * np.abs(terms).max()
        return polynomial((x - (low + high) / 2) * (2 / (high - low)), np.trim_zeros(terms * matters, "b").tolist())


def fit_curves(
    functions: Callable[[Array], Array], breaks: Array, degree: int, tolerance: float, floor: float
) -> Curves:
    """Halve each piece until the first function's error is under tolerance times its size, plus `floor`."""
    nodes = chebyshev.chebpts1(degree + 1)
    to_series, to_powers = np.linalg.inv(chebyshev.chebvander(nodes, degree)), np.linalg.inv(polyvander(nodes, degree))
    low, high, pieces = breaks[:-1], breaks[1:], []
    starts: list[Array] = []
    while len(low):
        points = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * nodes
        values = functions(points.ravel()).reshape(len(low), len(nodes), -1)
        error = np.abs(values[:, :, 0] @ to_series[-2:].T).sum(axis=1)
        rough = (error > tolerance * np.abs(values[:, :, 0]).max(axis=1) + floor) & (high - low > _NARROWEST)
        rough &= sum(map(len, starts)) + len(low) < _MAX_PIECES
        starts.append(low[~rough])
        pieces.append(to_powers @ values[~rough])
        middle = (low + high)[rough] / 2
        low, high = np.concatenate([low[rough], middle]), np.concatenate([middle, high[rough]])
    order = np.argsort(np.concatenate(starts))
    return Curves(np.append(np.concatenate(starts)[order], breaks[-1]), np.concatenate(pieces)[order])


def condense(points: Array, spacing: float = 0.04) -> tuple[Array, sparse.csr_array]:
    """Few nodes, and W such that f(points) = W f(nodes) to about 1e-11 for a function that varies on a scale of 1."""
    cells, offsets = np.floor(points / spacing), np.arange(-2, 4)
    grid = np.unique(np.unique(cells)[:, None] + offsets)
    if len(grid) >= len(points):
        return points, sparse.eye_array(len(points), format="csr")
    weights = polyvander(points / spacing - cells, len(offsets) - 1) @ np.linalg.inv(
        polyvander(offsets, len(offsets) - 1)
    )
    columns = np.searchsorted(grid, cells)[:, None] + offsets
    starts = np.arange(len(points) + 1) * len(offsets)
    return grid * spacing, sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(points), len(grid)))
