"""The algebra of quadratic penalties: random effects, and the columns of a smooth that bend.

The parameters are c = Lambda u, and the penalty is the sum of the squares of the penalised u, as in lme4 (Bates and
others 2015). A variance of zero is then an ordinary point. The effects of the largest factor come last and are
eliminated level by level. All that comes before them is called the rest, and is dense.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.scipy_parts import sparse
from sqlglm.solvers.effects import Table
from sqlglm.solvers.linear import System

_NUMBERS_AT_ONCE = 4_000_000  # of a dense product with a row for each level


class Bordered(System):
    """[[matrix, border'], [border, blocks]]: the unpenalised curvature H.

    The largest factor has q effects for each level. `border` has a table for each of the q, and `blocks` is levels by q
    by q.
    """

    def __init__(self, matrix: Array, border: Sequence[Table] = (), blocks: Array | None = None) -> None:
        self.matrix, self.border, self.blocks = matrix, border, np.zeros((0, 0, 0)) if blocks is None else blocks

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.matrix).all() and np.isfinite(self.blocks).all())

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The rest; and the largest factor's entries, q by levels."""
        return vector[: len(self.matrix)], vector[len(self.matrix) :].reshape(len(self.border), len(self.blocks))

    def draws(self, places: Array) -> Array:
        """The q by q block of each draw of a component."""
        return self.blocks if places[0, 0] >= len(self.matrix) else self.matrix[places.T[:, :, None], places.T[:, None]]

    def down(self, rest: Array) -> Array:
        """border @ rest"""
        return np.reshape([each @ rest for each in self.border], (len(self.border), len(self.blocks)))

    def across(self, own: Array) -> Array:
        """border' @ own"""
        return sum((values @ table for values, table in zip(own, self.border, strict=True)), np.zeros(len(self.matrix)))

    def times(self, vector: Array) -> Array:
        rest, own = self.split(vector)
        return np.r_[self.matrix @ rest + self.across(own), (self.down(rest) + _each_times(self.blocks, own)).ravel()]

    def mixed_border(self, blocks: Array) -> list[Table]:
        """The border, with each level's rows multiplied by its own q by q block."""
        scaled = (
            [_rows_scaled(table, blocks[:, a, b]) for b, table in enumerate(self.border)]
            for a in range(len(self.border))
        )
        return [sum(others, first) for first, *others in scaled]


@dataclass(frozen=True, eq=False)
class Component:
    """Parameters that are drawn, q at a time, from one normal distribution.

    A root of its covariance is `units` times a lower triangle whose entries are sinh(theta). That passes through zero,
    and is logarithmic far from it.
    """

    places: Array  # among the parameters: q by the number of draws
    units: Array  # in which a root of 1 halves a typical draw
    pattern: Array  # which entries of the triangle are estimated
    start: float  # the theta of each entry on its diagonal

    @property
    def is_diagonal(self) -> Array:
        """For each of its thetas."""
        return np.eye(len(self.pattern), dtype=bool)[self.pattern]

    def root(self, theta: Array) -> Array:
        return self.units @ self.triangle(theta)

    def triangle(self, theta: Array) -> Array:
        lower = np.zeros(self.pattern.shape)
        lower[self.pattern] = np.sinh(theta)
        return lower

    def by_theta(self, theta: Array, by_root: Array) -> Array:
        """A gradient in the root, as one in theta."""
        return (self.units.T @ by_root)[self.pattern] * np.cosh(theta)


@dataclass(frozen=True, eq=False)
class Prior:
    """All the components, at one value of their thetas. Any largest factor's is the last."""

    components: Sequence[Component]
    theta: Array

    @cached_property
    def thetas(self) -> list[Array]:
        return np.split(self.theta, np.cumsum([each.pattern.sum() for each in self.components])[:-1])

    @cached_property
    def roots(self) -> list[Array]:
        return [each.root(theta) for each, theta in zip(self.components, self.thetas, strict=True)]

    @property
    def is_diagonal(self) -> Array:
        return np.concatenate([each.is_diagonal for each in self.components])

    def is_penalised(self, size: int) -> Array:
        """For each of the first so many parameters."""
        found = np.zeros(size, bool)
        for each in (each for each in self.components if each.places[0, 0] < size):
            found[each.places] = True
        return found

    def scaled(self, values: Array, transposed: bool = False) -> Array:
        """Lambda @ values, or its transpose's product. The first axis runs over the parameters, or over the rest."""
        found = values.copy()
        for each, root in zip(self.components, self.roots, strict=True):
            if each.places[0, 0] < len(values):
                own = values[_span(each.places)].reshape(len(root), -1)
                found[_span(each.places)] = np.dot(root.T if transposed else root, own).reshape(-1, *values.shape[1:])
        return found

    def by_theta(self, by_roots: Sequence[Array]) -> Array:
        return np.concatenate(list(map(Component.by_theta, self.components, self.thetas, by_roots)))

    def outer_slopes(self, left: Array, right: Array) -> Array:
        """The gradient in theta of left' Lambda right."""
        sides = (
            [each[_span(own.places)].reshape(own.places.shape) for each in (left, right)] for own in self.components
        )
        return self.by_theta([a @ b.T for a, b in sides])


class Elimination:
    """The curvature under a prior, with the largest factor's effects integrated out.

    It works with each level's Cholesky factor. An inverse would lose twice the digits where a slope has an outlier.
    """

    def __init__(self, curvature: Bordered, prior: Prior) -> None:
        self.curvature, self.prior = curvature, prior
        self.root = root = prior.roots[-1] if curvature.border else np.zeros((0, 0))
        self.whitening = _inverse_roots(sandwiched(root.T, curvature.blocks) + np.eye(len(root)))
        self.log_determinant = -2 * float(np.log(self.whitening.diagonal(axis1=1, axis2=2)).sum())
        self._half = np.einsum("lab,cb->lac", self.whitening, root)
        self.whitened = Bordered(curvature.matrix, curvature.mixed_border(self._half), curvature.blocks)
        self.matrix = curvature.matrix - sum(_product(each, each) for each in self.whitened.border)

    @property
    def spread(self) -> Array:
        """The covariance of each level's effects, were the rest known."""
        return np.einsum("lca,lcb->lab", self._half, self._half)

    @cached_property
    def response(self) -> list[Table]:
        """How far each level's effects fall as each of the rest rises."""
        return self.whitened.mixed_border(self._half.swapaxes(1, 2))


class Posterior(System):
    """Lambda' H Lambda, plus 1 for each penalised parameter. Of the rest, only those that are `free` may move."""

    def __init__(self, elimination: Elimination, free: Array) -> None:
        self.elimination, self.prior, self.free = elimination, elimination.prior, free
        whole = self.prior.scaled(self.prior.scaled(elimination.matrix, True).T, True)
        whole[np.diag_indices(len(whole))] += self.prior.is_penalised(len(whole))
        self.matrix = whole[np.ix_(free, free)]

    def solve(self, right: Array) -> Array:
        whitening, whitened = self.elimination.whitening, self.elimination.whitened
        rest, levels = whitened.split(right)
        alone, found = _each_times(whitening, levels), np.zeros(len(rest))
        found[self.free] = super().solve((rest - self.prior.scaled(whitened.across(alone), True))[self.free])
        return np.r_[
            found, _each_times(whitening.swapaxes(1, 2), alone - whitened.down(self.prior.scaled(found))).ravel()
        ]

    @property
    def log_determinant(self) -> float:
        return self.elimination.log_determinant + super().log_determinant

    @cached_property
    def _half_scaled(self) -> Array:
        """Lambda times the inverse, over all of the rest."""
        inverse = np.zeros((len(self.free),) * 2)
        inverse[np.ix_(self.free, self.free)] = self.inverse()
        return self.prior.scaled(inverse)

    @cached_property
    def covariance(self) -> Array:
        """Of the rest, at a dispersion of 1."""
        return self.prior.scaled(self._half_scaled.T)

    def log_determinant_slopes(self) -> Array:
        """In theta, with H held: twice the diagonal blocks of H Lambda A^-1, summed over each component's draws."""
        own, curvature, by_roots = self.elimination, self.elimination.curvature, []
        for places in (each.places for each in self.prior.components if each.places[0, 0] < len(self.free)):
            by_roots.append(2 * np.einsum("alk,kbl->ab", own.matrix[places], self._half_scaled[:, places]))
        if curvature.border:
            inflated = np.eye(len(own.root)) + np.einsum("lab,bc->lac", curvature.blocks, own.root @ own.root.T)
            kept = 1 / inflated if len(own.root) == 1 else np.linalg.inv(inflated)
            by_covariance = np.einsum("lab,lbc->ac", kept, curvature.blocks)
            border = curvature.mixed_border(kept) if self.free.any() else []
            for (a, left), (b, right) in ((one, other) for one in enumerate(border) for other in enumerate(border)):
                by_covariance[a, b] -= np.vdot(_product(left, right), self.covariance)
            by_roots.append(2 * by_covariance @ own.root)
        return self.prior.by_theta(by_roots)

    def level_covariances(self, levels: Array, columns: Array) -> tuple[Array, Array]:
        """Of the largest factor's effects: those within each level; and, q by pairs, those with some of the rest.

        Each pair is a level and a column. The levels are in order.
        """
        response, blocks = self.elimination.response, self.elimination.spread
        crossed, stride = np.zeros((len(response), len(levels))), max(_NUMBERS_AT_ONCE // max(len(self.free), 1), 1)
        for start in range(0, len(blocks) if self.free.any() else 0, stride):
            span, pairs = slice(start, start + stride), slice(*np.searchsorted(levels, [start, start + stride]))
            for a, product in enumerate(each[span] @ self.covariance for each in response):
                crossed[a, pairs] = -product[levels[pairs] - start, columns[pairs]]
                for b, table in enumerate(response):
                    blocks[span, a, b] += (table[span] * product).sum(axis=1)
        return blocks, crossed


def _span(places: Array) -> Array | slice:
    """The same places, in one line. A run of them is copied much faster as a slice."""
    first, last = places[0, 0], places[-1, -1]
    return slice(first, last + 1) if last - first + 1 == places.size else places.ravel()


def _inverse_roots(blocks: Array) -> Array:
    """The inverse of each block's lower Cholesky factor. It is NaN where rounding has left a block with none."""
    size, found = blocks.shape[-1], np.zeros(blocks.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for row in range(size):
            lower = np.einsum("lab,lb->la", found[:, :row, :row], blocks[:, row, :row])
            found[:, row, row] = scale = 1 / np.sqrt(blocks[:, row, row] - (lower**2).sum(axis=1))
            found[:, row, :row] = -scale[:, None] * np.einsum("la,lab->lb", lower, found[:, :row, :row])
    return found


def _each_times(blocks: Array, values: Array) -> Array:
    """Each level's block times its own column of the values."""
    return np.einsum("lab,bl->al", blocks, values)


def sandwiched(outer: Array, blocks: Array) -> Array:
    """outer @ block @ outer', for each block."""
    return np.dot(blocks.reshape(len(blocks), outer.size), np.kron(outer, outer).T).reshape(blocks.shape)


def _rows_scaled(table: Table, scales: Array) -> Table:
    return table * scales[:, None] if isinstance(table, np.ndarray) else sparse.diags_array(scales) @ table


def _product(left: Table, right: Table) -> Array:
    found = left.T @ right
    return found if isinstance(found, np.ndarray) else found.toarray()
