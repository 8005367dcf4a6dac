"""The columns of polynomials, splines and contrasts, as R builds them. Each is an expression, for SQL and for numpy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, integer, lookup, where


@dataclass(frozen=True)
class Expansion:
    """A number as several columns. Only what defines them is held, and so saved."""

    kind: str  # raw, poly, bs, ns or rcs
    degree: int = 3
    knots: tuple[float, ...] = ()  # with the boundary knots at the ends
    intercept: bool = False  # whether a spline keeps its first column
    # An orthogonal polynomial's recurrence is q[k + 1] = ((x - centre - shifts[k]) q[k] - norms[k] q[k - 1])
    # / norms[k + 1], from q[0] = 1 / norms[0].
    centre: float = 0.0
    shifts: tuple[float, ...] = ()
    norms: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        if self.kind in ("raw", "poly"):
            return self.degree
        return len(self.knots) + self.intercept + (self.degree - 2 if self.kind == "bs" else -1)

    def power(self, number: int) -> int | None:
        """The power of x that the column is, counting from 1, if it is one. Such a column can be centred."""
        return number if self.kind == "raw" or (self.kind == "rcs" and number == 1) else None

    def columns(self, x: Expr) -> list[Expr]:
        if self.kind == "raw":
            return [x**power for power in range(1, self.degree + 1)]
        if self.kind == "poly":
            return orthogonal_polynomials(x - self.centre, self.shifts, self.norms)[1:]
        return self.curves(x, np.eye(self.size))

    def curves(self, x: Expr, weights: Array) -> list[Expr]:
        """A spline's columns, combined by each row of weights.

        Each piece is a polynomial in the distance from its own knot, so no digits cancel however the knots are spaced.
        """
        edges, origins, coefficients = _SPLINES[self.kind](self)
        piece = integer(0)
        for edge in edges:
            piece = where(x >= edge, integer(1), integer(0)) + piece
        distance, curves = x - lookup(origins, piece), []
        for table in np.tensordot(weights, coefficients, 1):
            value = ZERO
            for by_piece in table[::-1]:  # Horner's rule
                value = value * distance + lookup(by_piece, piece)
            curves.append(value)
        return curves


def orthogonal_polynomials(x: Expr, shifts: Sequence[float], norms: Sequence[float]) -> list[Expr]:
    """From the constant one up."""
    found = [ZERO, ONE / norms[0]]
    for shift, (norm, next_norm) in zip(shifts, itertools.pairwise(norms), strict=False):
        found.append(((x - shift) * found[-1] - norm * found[-2]) / next_norm)
    return found[1:]


# Where each piece but the first starts; each piece's origin; and its coefficients by column, power and piece.
Pieces = tuple[Array, Array, Array]


def _taylor(knots: Sequence[float], degree: int, points: Array) -> Array:
    """Each B-spline's derivatives over their factorials, just above the points; or just below, at the last knot."""
    from scipy.interpolate import BSpline  # which is slow to import

    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    splines = BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    return np.array([splines(points, order) / math.factorial(order) for order in range(degree + 1)]).transpose(2, 0, 1)


def _b_spline(spline: Expansion) -> Pieces:
    """splines::bs. The end pieces go on beyond the boundary."""
    origins = np.unique(spline.knots)  # with the last, so that a column that ends there is exactly 0 on it
    return origins[1:], origins, _taylor(spline.knots, spline.degree, origins)[0 if spline.intercept else 1 :]


def _natural_spline(spline: Expansion) -> Pieces:
    """splines::ns: the combinations of B-splines that have no curvature at the boundary, and are straight beyond it."""
    edges = np.unique(spline.knots)
    origins = np.r_[edges[0], edges]
    table = _taylor(spline.knots, 3, origins)[0 if spline.intercept else 1 :]
    table = np.tensordot(_null_space(table[:, 2, [0, -1]]).T, table, 1)
    table[:, 2:, [0, -1]] = 0
    return edges, origins, table


def _null_space(constraints: Array) -> Array:
    """The vectors at right angles to these columns, by the Householder reflections of R's qr(), which fix the basis."""
    rotation, reduced = np.eye(len(constraints)), constraints / np.abs(constraints).max(axis=0)
    for place in range(constraints.shape[1]):
        normal = np.where(np.arange(len(reduced)) >= place, reduced[:, place], 0)
        normal /= np.linalg.norm(normal) * (1 if normal[place] >= 0 else -1)
        normal[place] += 1
        reflection = np.eye(len(normal)) - np.outer(normal, normal) / normal[place]
        rotation, reduced = rotation @ reflection, reflection @ reduced
    return rotation[:, constraints.shape[1] :]


def _restricted_cubic_spline(spline: Expansion) -> Pieces:
    """Hmisc::rcspline.eval: x, and sums of truncated cubes that are straight beyond the last knot."""
    knots = np.array(spline.knots)
    origins, (before_last, last) = np.r_[knots[0], knots], knots[-2:]
    past = origins - knots[:, None]  # by knot and piece
    cubes = np.array([past**3, 3 * past**2, 3 * past, np.ones_like(past)]).swapaxes(0, 1)
    cubes *= (np.arange(len(origins)) > np.arange(len(knots))[:, None])[:, None]
    own = knots[:-2, None, None]
    table = cubes[:-2] + (cubes[-1] * (before_last - own) - cubes[-2] * (last - own)) / (last - before_last)
    table[:, 2:, -1] = 0
    line = np.array([origins, np.ones_like(origins), 0 * origins, 0 * origins])
    return knots, origins, np.concatenate([[line], table / (last - knots[0]) ** 2])


_SPLINES = {"bs": _b_spline, "ns": _natural_spline, "rcs": _restricted_cubic_spline}
CONTRASTS = ("treatment", "sum", "poly", "helmert")


def contrast_matrix(kind: str, levels: int) -> tuple[Array, list[str]]:
    """A row for each level and a column for each contrast; and the contrasts' names."""
    numbers = [str(number) for number in range(1, levels)]
    if kind == "sum":
        return np.vstack([np.eye(levels - 1), -np.ones(levels - 1)]), numbers
    if kind == "helmert":
        return np.eye(levels, levels - 1, -1) * np.arange(1, levels) - np.triu(np.ones((levels, levels - 1))), numbers
    scores, columns = np.arange(levels) - (levels - 1) / 2, np.full((levels, 1), levels**-0.5)
    for _ in numbers:
        column = scores * columns[:, -1]
        for _ in range(2):  # the second time takes out the rounding of the first
            column -= columns @ (column @ columns)
        columns = np.column_stack([columns, column / np.linalg.norm(column)])
    return columns[:, 1:], [".L", ".Q", ".C", *(f"^{number}" for number in numbers[3:])][: levels - 1]
