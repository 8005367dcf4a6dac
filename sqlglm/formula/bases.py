"""The columns of polynomials, splines and contrasts, as R builds them, as expressions that run in SQL or numpy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, count_reached, lookup
from sqlglm.libraries.scipy_parts import interpolate


@dataclass(frozen=True)
class Expansion:
    """A polynomial or spline basis, which turns one number into several columns.

    Its fields are saved with the model, so they hold only what defines the basis.
    """

    kind: str  # raw, poly, bs, ns, rcs or s
    degree: int = 3
    knots: tuple[float, ...] = ()  # with the boundary knots at the ends
    intercept: bool = False  # whether a spline keeps its first column
    # An orthogonal polynomial's recurrence is q[k + 1] = ((x - centre - shifts[k]) q[k] - norms[k] q[k - 1])
    # / norms[k + 1], from q[0] = 1 / norms[0].
    centre: float = 0.0
    shifts: tuple[float, ...] = ()
    norms: tuple[float, ...] = ()
    heights: tuple[tuple[float, ...], ...] = ()  # for a smooth, each column's value at each knot

    @property
    def size(self) -> int:
        """Return the number of columns in the basis."""
        if self.kind in ("raw", "poly"):
            return self.degree
        return len(self.knots) + self.intercept + (self.degree - 2 if self.kind == "bs" else -1)

    @property
    def numbers(self) -> tuple[float, ...]:
        """Return what the rows may have decided of the basis: a spline's knots, or a polynomial's recurrence."""
        return (self.centre, *self.shifts, *self.norms) if self.kind == "poly" else self.knots

    def is_penalised(self, number: int) -> bool:
        """Return whether column `number`, from 1, is a curved column of a smooth. The straight ones come last."""
        return self.kind == "s" and number <= len(self.knots) - 2

    def power(self, number: int) -> int | None:
        """Return k if column `number`, from 1, is just x to the power k, and so can be centred; or else None."""
        return number if self.kind == "raw" or (self.kind == "rcs" and number == 1) else None

    def columns(self, x: Expr) -> list[Expr]:
        """Return an expression in x for each column of the basis."""
        if self.kind == "raw":
            return [x**power for power in range(1, self.degree + 1)]
        if self.kind == "poly":
            return orthogonal_polynomials(x - self.centre, self.shifts, self.norms)[1:]
        return self.curves(x, np.eye(self.size))

    @cached_property
    def pieces(self) -> Pieces:
        """Return a spline's columns as piecewise polynomials: the pieces' edges, origins and coefficients."""
        return _SPLINES[self.kind](self)

    def piece_and_distance(self, x: Expr) -> tuple[Expr, Expr]:
        """Return expressions for the index of the spline's piece that holds x, and for x less that piece's origin."""
        piece = count_reached(x, self.pieces[0])
        return piece, x - lookup(self.pieces[1], piece)

    def curves(self, x: Expr, weights: Array) -> list[Expr]:
        """Return, for each row of `weights`, an expression in x for that weighted sum of a spline's columns.

        Each piece is a polynomial in the distance from its own knot, so no digits cancel however the knots are spaced.
        """
        (piece, distance), curves = self.piece_and_distance(x), []
        for table in np.tensordot(weights, self.pieces[2], 1):
            value = ZERO
            for by_piece in table[::-1]:  # Horner's rule
                value = value * distance + lookup(by_piece, piece)
            curves.append(value)
        return curves


def orthogonal_polynomials(x: Expr, shifts: Sequence[float], norms: Sequence[float]) -> list[Expr]:
    """Return the polynomials in x that a three-term recurrence defines, in order of degree from the constant one."""
    found = [ZERO, ONE / norms[0]]
    for shift, (norm, next_norm) in zip(shifts, itertools.pairwise(norms), strict=False):
        found.append(((x - shift) * found[-1] - norm * found[-2]) / next_norm)
    return found[1:]


# A spline as piecewise polynomials. The arrays hold where each piece but the first starts; each piece's origin; and the
# coefficients of the powers of x - origin, indexed by column, power and piece.
Pieces = tuple[Array, Array, Array]


def _taylor_coefficients(knots: Sequence[float], degree: int, points: Array) -> Array:
    """Return the Taylor coefficients of each B-spline at each point, indexed by spline, power and point.

    At a knot they are those of the piece on its right, except at the last knot.
    """
    padded = np.r_[[knots[0]] * degree, knots, [knots[-1]] * degree]
    splines = interpolate.BSpline(padded, np.eye(len(padded) - degree - 1), degree)
    return np.array([splines(points, order) / math.factorial(order) for order in range(degree + 1)]).transpose(2, 0, 1)


def _b_spline(spline: Expansion) -> Pieces:
    """Return the polynomial pieces of R's splines::bs. The end pieces continue beyond the boundary knots."""
    # The last knot is an origin too, so that a column that ends there is exactly 0 on it.
    origins = np.unique(spline.knots)
    return (
        origins[1:],
        origins,
        _taylor_coefficients(spline.knots, spline.degree, origins)[0 if spline.intercept else 1 :],
    )


def _natural_spline(spline: Expansion) -> Pieces:
    """Return the polynomial pieces of R's splines::ns.

    Its columns are the combinations of cubic B-splines that have no curvature at the boundary knots. They continue as
    straight lines beyond those knots.
    """
    edges = np.unique(spline.knots)
    origins = np.r_[edges[0], edges]
    table = _taylor_coefficients(spline.knots, 3, origins)[0 if spline.intercept else 1 :]
    table = np.tensordot(_null_space(table[:, 2, [0, -1]]).T, table, 1)
    table[:, 2:, [0, -1]] = 0
    return edges, origins, table


def _null_space(constraints: Array) -> Array:
    """Return an orthonormal basis of the vectors that are orthogonal to the columns of `constraints`.

    It uses the Householder reflections of R's qr(), so that the basis is the very one that R finds.
    """
    rotation, reduced = np.eye(len(constraints)), constraints / np.abs(constraints).max(axis=0)
    for place in range(constraints.shape[1]):
        normal = np.where(np.arange(len(reduced)) >= place, reduced[:, place], 0)
        normal /= np.linalg.norm(normal) * (1 if normal[place] >= 0 else -1)
        normal[place] += 1
        reflection = np.eye(len(normal)) - np.outer(normal, normal) / normal[place]
        rotation, reduced = rotation @ reflection, reflection @ reduced
    return rotation[:, constraints.shape[1] :]


def _restricted_cubic_spline(spline: Expansion) -> Pieces:
    """Return the polynomial pieces of R's Hmisc::rcspline.eval.

    Its columns are x itself, and sums of truncated cubes that are straight beyond the last knot.
    """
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


def _interpolating_spline(spline: Expansion) -> Pieces:
    """Return a smooth's polynomial pieces. Each column is the natural cubic spline through its values at the knots."""
    knots, heights = np.array(spline.knots), np.array(spline.heights).T
    differences, band = _second_differences(knots)
    curvatures, widths = np.pad(np.linalg.solve(band, differences @ heights), ((1, 1), (0, 0))), np.diff(knots)[:, None]
    slopes = np.diff(heights, axis=0) / widths - widths * (2 * curvatures[:-1] + curvatures[1:]) / 6
    last = slopes[-1] + widths[-1] * curvatures[-2] / 2
    inner = np.array([heights[:-1], slopes, curvatures[:-1] / 2, np.diff(curvatures, axis=0) / (6 * widths)])
    before, after = ([[each[0]], [each[1]], [0 * last], [0 * last]] for each in (inner[:2, 0], (heights[-1], last)))
    return knots, np.r_[knots[0], knots], np.concatenate([before, inner, after], axis=1).transpose(2, 0, 1)


def _second_differences(knots: Array) -> tuple[Array, Array]:
    """Return the matrices D and B of Wood (2017, table 5.1), for a natural cubic spline with the given knots.

    The spline's second derivatives at the inner knots are B^-1 D times its values at all the knots.
    """
    widths = np.diff(knots)
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / widths[:, None], axis=0)
    beside = np.diag(widths[1:-1] / 6, 1)
    return differences, np.diag((widths[:-1] + widths[1:]) / 3) + beside + beside.T


def cardinal_splines(knots: Sequence[float]) -> Expansion:
    """Return the basis of natural cubic splines with a column for each knot, which is 1 there and 0 at the others."""
    return Expansion("s", knots=tuple(knots), intercept=True, heights=tuple(map(tuple, np.eye(len(knots)).tolist())))


def smooth_basis(knots: Sequence[float], means: Array | None) -> Expansion:
    """Return a basis for mgcv's cubic regression spline, in which the smoothing penalty is a plain sum of squares.

    With the knots' range scaled to length 1, the integral of the squared second derivative is the sum of the squared
    coefficients of the curved columns. The straight columns have no penalty, and come last.

    `means` are the means of the cardinal splines over the rows. If they are given, the basis has no constant, and every
    column has mean zero.
    """
    shares = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    straight = [np.ones(len(shares)), shares - 0.5] if means is None else [shares - means @ shares]
    curved = _null_space(np.column_stack([*straight, *([] if means is None else [means])]))
    differences, band = _second_differences(shares)
    _, sizes, axes = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(band), differences @ curved))
    columns = (axes @ curved.T / sizes[:, None])[::-1]  # the smoothest first
    columns *= np.where(columns[:, :1] < 0, -1, 1)
    heights = tuple(map(tuple, np.vstack([columns, straight]).tolist()))
    return Expansion("s", knots=tuple(knots), intercept=means is None, heights=heights)


_SPLINES = {"bs": _b_spline, "ns": _natural_spline, "rcs": _restricted_cubic_spline, "s": _interpolating_spline}
CONTRASTS = ("treatment", "sum", "poly", "helmert")


def contrast_matrix(contrast: str, levels: int) -> tuple[Array, list[str]]:
    """Return R's contr.sum, contr.helmert or contr.poly matrix, with a row for each level, and its columns' names."""
    numbers = [str(number) for number in range(1, levels)]
    if contrast == "sum":
        return np.vstack([np.eye(levels - 1), -np.ones(levels - 1)]), numbers
    if contrast == "helmert":
        return np.eye(levels, levels - 1, -1) * np.arange(1, levels) - np.triu(np.ones((levels, levels - 1))), numbers
    scores, columns = np.arange(levels) - (levels - 1) / 2, np.full((levels, 1), levels**-0.5)
    for _ in numbers:
        column = scores * columns[:, -1]
        for _ in range(2):  # Gram-Schmidt twice: the second round removes the rounding error of the first
            column -= columns @ (column @ columns)
        columns = np.column_stack([columns, column / np.linalg.norm(column)])
    return columns[:, 1:], [".L", ".Q", ".C", *(f"^{number}" for number in numbers[3:])][: levels - 1]
