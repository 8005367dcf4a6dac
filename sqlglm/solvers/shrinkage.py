"""This module has the algebra of shrinkage: the quadratic penalties on random effects and on a smooth's wiggly columns.

The parameters are c = Lambda u, and the penalty is the sum of the squares of the penalised u, as in lme4 (Bates and
others 2015). A variance of zero then needs no special case. H is the curvature of the unpenalised loss. The effects of
the largest factor come last and are eliminated level by level. All the parameters before them are called dense, since
they share one dense matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.solvers.effects import Table
from sqlglm.solvers.linear import System
from sqlglm.solvers.products import NUMBERS_AT_ONCE, inner_products, product_at, rows_scaled, square

_LARGE = 200  # Factorising fewer penalised dense parameters than this costs less than the calls around it.
_DIFFERENCE_STEP = 1e-6  # Over a change of this share in H's entries, a covariance's slope has six good digits.


class Bordered(System):
    """The unpenalised curvature H of a mixed model is held as [[matrix, border'], [border, blocks]].

    The largest factor has q effects for each level, and `blocks` has a q by q matrix for each level. `matrix` is for
    all the other parameters, called dense. `border` has a table, levels by dense parameters, for each of the q.
    """

    def __init__(self, matrix: Array, border: Sequence[Table] = (), blocks: Array | None = None) -> None:
        self.matrix, self.border, self.blocks = matrix, border, np.zeros((0, 0, 0)) if blocks is None else blocks

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.matrix).all() and np.isfinite(self.blocks).all())

    def split(self, vector: Array) -> tuple[Array, Array]:
        """Return a vector's entries for the dense parameters, and those for the largest factor, q by levels."""
        shape = len(self.border), len(self.blocks), *vector.shape[1:]
        return vector[: len(self.matrix)], vector[len(self.matrix) :].reshape(shape)

    def draws(self, places: Array) -> Array:
        """Return the q by q curvature of each draw (each level's effects) of the component that has these `places`."""
        return self.blocks if places[0, 0] >= len(self.matrix) else self.matrix[places.T[:, :, None], places.T[:, None]]

    def down(self, dense: Array) -> Array:
        """Return border @ dense, q by levels, where `dense` has a value for each dense parameter."""
        return np.reshape(
            [each @ dense for each in self.border], (len(self.border), len(self.blocks), *dense.shape[1:])
        )

    def across(self, own: Array) -> Array:
        """Return border' @ own, where `own` has a value for each effect of the largest factor, q by levels."""
        products = (table.T @ values for values, table in zip(own, self.border, strict=True))
        return sum(products, np.zeros((len(self.matrix), *own.shape[2:])))

    def times(self, vector: Array) -> Array:
        """Return the whole curvature matrix times a vector, or times each column of a matrix."""
        dense, own = self.split(vector)
        return np.concatenate(
            [self.matrix @ dense + self.across(own), *(self.down(dense) + _each_times(self.blocks, own))]
        )

    def keeping(self, kept: Array) -> Bordered:
        """Return the curvature of the dense parameters marked `kept` and of all the largest factor's effects."""
        return Bordered(self.matrix[np.ix_(kept, kept)], [each[:, kept] for each in self.border], self.blocks)

    def diagonal(self) -> Array:
        return np.r_[self.matrix.diagonal(), self.blocks.diagonal(axis1=1, axis2=2).T.ravel()]

    def plus(self, entries: _Entries, values: Array) -> Bordered:
        """Return the curvature with the values added to these entries, and to their transposes."""
        matrix, blocks, border = self.matrix.copy(), self.blocks.copy(), []
        (rows, columns), (levels, a, b) = entries.in_dense, entries.in_blocks
        matrix[rows, columns] = matrix[columns, rows] = matrix[rows, columns] + values[entries.of_dense]
        blocks[levels, a, b] = blocks[levels, b, a] = blocks[levels, a, b] + values[entries.of_blocks]
        for table, own, places in zip(self.border, entries.of_border, entries.in_border, strict=True):
            border.append(table + sparse.csr_array((values[own], places), table.shape) if len(own) else table)
        return Bordered(matrix, border, blocks)

    def mixed_border(self, blocks: Array) -> list[Table]:
        """Return the border's q tables, with each level's q rows multiplied by its q by q matrix in `blocks`."""
        scaled = (
            [rows_scaled(table, blocks[:, a, b]) for b, table in enumerate(self.border)]
            for a in range(len(self.border))
        )
        return [sum(others, first) for first, *others in scaled]


class _Entries:
    """Chosen entries on or under the diagonal of a `Bordered` are sorted here by the array that stores them.

    The arrays are the dense matrix, the border's tables and the levels' `blocks`. Each `of_` attribute lists which of
    the entries an array stores, and each `in_` attribute gives their indices in that array.
    """

    def __init__(self, curvature: Bordered, rows: Array, columns: Array) -> None:
        size, self.count = len(curvature.matrix), len(rows)
        effects, levels = np.divmod(rows - size, len(curvature.blocks))
        self.of_dense, self.of_blocks = np.flatnonzero(rows < size), np.flatnonzero(columns >= size)
        self.in_dense, own = (rows[self.of_dense], columns[self.of_dense]), self.of_blocks
        self.in_blocks = levels[own], effects[own], (columns[own] - size) // len(curvature.blocks)
        by_effect = (np.flatnonzero((effects == a) & (columns < size)) for a in range(len(curvature.border)))
        self.of_border = [own[np.argsort(levels[own], kind="stable")] for own in by_effect]
        self.in_border = [(levels[own], columns[own]) for own in self.of_border]


@dataclass(frozen=True, eq=False)
class Component:
    """A variance component is a set of parameters that are drawn, q at a time, from one normal distribution.

    A draw is, for example, one level's random intercept and slope. A square root of its covariance is `units` times a
    lower triangle whose entries are sinh(theta). So an entry can pass through zero, and theta is logarithmic far from
    it.
    """

    places: Array  # its indices among the parameters, q by the number of draws
    units: Array  # a q by q scale, such that a triangle equal to the identity shrinks a typical draw by half
    pattern: Array  # which entries of the triangle are estimated
    start: float  # the starting theta of each entry on the triangle's diagonal

    @property
    def is_diagonal(self) -> Array:
        """Return a mask of the component's thetas that lie on the diagonal of its covariance's triangular root."""
        return np.eye(len(self.pattern), dtype=bool)[self.pattern]

    def root(self, theta: Array) -> Array:
        """Return the square root of a draw's relative covariance at these thetas: the component's share of Lambda."""
        return self.units @ self.triangle(theta)

    def triangle(self, theta: Array) -> Array:
        lower = np.zeros(self.pattern.shape)
        lower[self.pattern] = np.sinh(theta)
        return lower

    def by_theta(self, theta: Array, by_root: Array) -> Array:
        """Return a function's gradient in theta, given its gradient `by_root` in the covariance's root."""
        return (self.units.T @ by_root)[self.pattern] * np.cosh(theta)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Shrinkage is all of a model's quadratic penalties: its variance components, at one value of their thetas.

    If the largest factor is eliminated level by level, its component is the last.
    """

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
        """Return a mask of the first `size` parameters, true for those that belong to a variance component."""
        found = np.zeros(size, bool)
        for each in (each for each in self.components if each.places[0, 0] < size):
            found[each.places] = True
        return found

    def is_large(self, size: int) -> bool:
        """Return whether so many of the first `size` parameters are penalised that factorising is most of the work."""
        return sum(each.places.size for each in self.components if each.places[0, 0] < size) > _LARGE

    def scaled(self, values: Array, transposed: bool = False) -> Array:
        """Return Lambda @ values, or Lambda' @ values if `transposed`. Lambda is lme4's relative covariance factor.

        The first axis of `values` runs over all the parameters, or over those before the largest factor's effects.
        """
        scales = np.ones(len(values))
        scales[: len(self._scales)] = self._scales[: len(values)]
        found = (values.T * scales).T
        for each, root in zip(self.components, self.roots, strict=True):
            if len(root) > 1 and each.places[0, 0] < len(values):
                draws = values[_span(each.places)].reshape(len(root), -1)
                found[_span(each.places)] = np.dot(root.T if transposed else root, draws).reshape(-1, *values.shape[1:])
        return found

    @cached_property
    def _scales(self) -> Array:
        """Return Lambda's diagonal for the components with a scalar root, and 1 elsewhere, up to their last place."""
        own = [(each.places, root) for each, root in zip(self.components, self.roots, strict=True) if len(root) == 1]
        found = np.ones(max((places[0, -1] + 1 for places, _ in own), default=0))
        for places, root in own:
            found[_span(places)] = root[0, 0]
        return found

    def covariance_slopes(self, scaled: Array, score: Array) -> Array:
        """Return d(Lambda Lambda')/d theta times `score`, with a row for each theta.

        `score` is the unpenalised score at a penalised mode, and `scaled` is the spherical effects u at that mode.
        """
        found = np.zeros((len(self.theta), len(score)))
        rows = iter(found)
        for each, theta, root in zip(self.components, self.thetas, self.roots, strict=True):
            for change in np.diag(np.cosh(theta)):
                slope = np.zeros(root.shape)
                slope[each.pattern] = change
                slope = each.units @ slope
                next(rows)[each.places] = slope @ scaled[each.places] + root @ slope.T @ score[each.places]
        return found

    def by_theta(self, by_roots: Sequence[Array]) -> Array:
        """Return a function's gradient in all the thetas, from its gradient in each component's covariance root."""
        return np.concatenate(list(map(Component.by_theta, self.components, self.thetas, by_roots)))

    def outer_slopes(self, left: Array, right: Array) -> Array:
        """Return the gradient in theta of left' Lambda right, where Lambda is the relative covariance factor."""
        sides = (
            [each[_span(own.places)].reshape(own.places.shape) for each in (left, right)] for own in self.components
        )
        return self.by_theta([a @ b.T for a, b in sides])


class Elimination:
    """An elimination is a mixed model's curvature under a shrinkage, with the largest factor's effects integrated out.

    `matrix` is the Schur complement that is left for the other, dense parameters, without their own penalties. Each
    level is eliminated by its Cholesky factor, since an inverse would lose twice the digits where a slope has an
    outlier.
    """

    def __init__(self, curvature: Bordered, shrinkage: Shrinkage) -> None:
        self.curvature, self.shrinkage = curvature, shrinkage
        self.root = root = shrinkage.roots[-1] if curvature.border else np.zeros((0, 0))
        self.whitening = _inverse_roots(sandwiched(root.T, curvature.blocks) + np.eye(len(root)))
        self.log_determinant = -2 * float(np.log(self.whitening.diagonal(axis1=1, axis2=2)).sum())
        self._half = np.einsum("lab,cb->lac", self.whitening, root)
        self.whitened = Bordered(curvature.matrix, curvature.mixed_border(self._half), curvature.blocks)
        self.matrix = curvature.matrix - sum(inner_products(each, each) for each in self.whitened.border)
        self._is_penalised = shrinkage.is_penalised(len(self.matrix))

    def system(self, free: Array) -> System | _Extended:
        """Return the penalised system Lambda' matrix Lambda + P of the dense parameters marked `free`.

        P is diagonal, with 1 for each penalised parameter. Those are factorised once, and a large system with more
        parameters extends that factorisation.
        """
        if np.array_equal(free, self._is_penalised):
            return self._penalised
        if self.shrinkage.is_large(len(free)) and free[self._is_penalised].all():
            added = free & ~self._is_penalised
            border = self.shrinkage.scaled(self.matrix[:, added], True)[self._is_penalised]
            return _Extended(self._penalised, border, self.matrix[square(added)], added[free])
        return self._system(free)

    @cached_property
    def _penalised(self) -> System:
        return self._system(self._is_penalised)

    def _system(self, free: Array) -> System:
        whole = self.shrinkage.scaled(self.shrinkage.scaled(self.matrix, True).T, True)
        whole[np.diag_indices(len(whole))] += self._is_penalised
        return System(whole[square(free)])

    @property
    def spread(self) -> Array:
        """Return the q by q covariance of each level's effects in the largest factor, given all other parameters."""
        return np.einsum("lca,lcb->lab", self._half, self._half)

    @cached_property
    def response(self) -> list[Table]:
        """Return how far the largest factor's effects fall as each dense parameter rises, as q tables by level."""
        return self.whitened.mixed_border(self._half.swapaxes(1, 2))


class _Extended:
    """An extended system adds a few unknowns to one that is already factorised, and reuses that factorisation.

    It is [[block, border], [border', corner]], reordered so that the corner's unknowns are those marked `is_added`.
    """

    def __init__(self, block: System, border: Array, corner: Array, is_added: Array) -> None:
        self.block, self.response, self.is_added = block, block.solve(border), is_added
        self.schur = System(corner - border.T @ self.response)

    @property
    def is_finite(self) -> bool:
        return self.block.is_finite and self.schur.is_finite

    @property
    def log_determinant(self) -> float:
        return self.block.log_determinant + self.schur.log_determinant

    def solve(self, right: Array) -> Array:
        found, others = np.empty(right.shape), right[~self.is_added]
        found[self.is_added] = self.schur.solve(right[self.is_added] - self.response.T @ others)
        found[~self.is_added] = self.block.solve(others) - self.response @ found[self.is_added]
        return found

    def inverse(self) -> Array:
        moves = np.empty((len(self.is_added), len(self.schur.matrix)))
        moves[self.is_added], moves[~self.is_added] = np.eye(len(self.schur.matrix)), -self.response
        found = moves @ self.schur.inverse() @ moves.T
        found[square(~self.is_added)] += self.block.inverse()
        return found


class Posterior(System):
    """A posterior is the penalised curvature in the spherical effects u: Lambda' H Lambda, plus 1 for each penalised u.

    `free` marks the dense parameters that are solved for, and the others are held. The largest factor's effects are
    always solved for.
    """

    def __init__(self, elimination: Elimination, free: Array) -> None:
        self.elimination, self.shrinkage, self.free = elimination, elimination.shrinkage, free
        self._dense = elimination.system(free)

    @property
    def is_finite(self) -> bool:
        return bool(self._dense.is_finite)

    def solve(self, right: Array) -> Array:
        whitening, whitened = self.elimination.whitening, self.elimination.whitened
        dense, levels = whitened.split(right)
        alone, found = _each_times(whitening, levels), np.zeros(dense.shape)
        found[self.free] = self._dense.solve((dense - self.shrinkage.scaled(whitened.across(alone), True))[self.free])
        own = _each_times(whitening.swapaxes(1, 2), alone - whitened.down(self.shrinkage.scaled(found)))
        return np.concatenate([found, *own])

    def covariance_times(self, vector: Array) -> Array:
        """Return the posterior covariance of all the parameters, at a dispersion of 1, times the vector."""
        return self.shrinkage.scaled(self.solve(self.shrinkage.scaled(vector, True)))

    def information(self, places: Array) -> Array:
        """Return the information matrix of the held parameters at `places`, with all the free ones integrated out."""
        matrix = self.elimination.matrix
        crossed = self.shrinkage.scaled(matrix[:, places], True)[self.free]
        return matrix[np.ix_(places, places)] - crossed.T @ self._dense.solve(crossed)

    @property
    def log_determinant(self) -> float:
        return self.elimination.log_determinant + self._dense.log_determinant

    @cached_property
    def _half_scaled(self) -> Array:
        """Return Lambda times the penalised curvature's inverse, over the dense parameters, with 0 for those held."""
        if self.free.all():
            return self.shrinkage.scaled(self._dense.inverse())
        inverse = np.zeros((len(self.free),) * 2)
        inverse[square(self.free)] = self._dense.inverse()
        return self.shrinkage.scaled(inverse)

    @cached_property
    def covariance(self) -> Array:
        """Return the covariance of all the parameters but the largest factor's effects, at a dispersion of 1."""
        return self.shrinkage.scaled(self._half_scaled.T).T

    def log_determinant_slopes(self) -> Array:
        """Return the gradient in theta of log det A, for the penalised curvature A, with the unpenalised H fixed.

        The gradient in a component's root is twice the q by q diagonal blocks of H Lambda A^-1, summed over its draws.
        """
        own, curvature, by_roots = self.elimination, self.elimination.curvature, []
        for places in (each.places for each in self.shrinkage.components if each.places[0, 0] < len(self.free)):
            left, right = own.matrix[_span(places)], self._half_scaled[:, _span(places)]
            left, right = left.reshape(*places.shape, -1), right.reshape(-1, *places.shape)
            by_roots.append(2 * np.einsum("alk,kbl->ab", left, right))
        if curvature.border:
            inflated = np.eye(len(own.root)) + np.einsum("lab,bc->lac", curvature.blocks, own.root @ own.root.T)
            kept = 1 / inflated if len(own.root) == 1 else np.linalg.inv(inflated)
            by_covariance = np.einsum("lab,lbc->ac", kept, curvature.blocks)
            border = curvature.mixed_border(kept) if self.free.any() else []
            for (a, left), (b, right) in ((one, other) for one in enumerate(border) for other in enumerate(border)):
                by_covariance[a, b] -= np.vdot(inner_products(left, right), self.covariance)
            by_roots.append(2 * by_covariance @ own.root)
        return self.shrinkage.by_theta(by_roots)

    def log_determinant_curvature(self, rows: Array, columns: Array, changes: Array) -> Array:
        """Return the second derivatives of the log determinant along some changes H_j in the unpenalised curvature H.

        They are -trace(M H_j M H_k), where M is the covariance. Each row of `changes` has an H_j, as its entries at
        (`rows`, `columns`), which are places of free parameters on or under the diagonal. The change in M comes from a
        finite difference, which costs half as much as the product M H_j M.
        """
        curvature = self.elimination.curvature.keeping(self.free)
        position = np.cumsum(np.r_[self.free, np.ones(curvature.blocks[:, 0].size, bool)]) - 1
        shrinkage = Shrinkage(
            [replace(each, places=position[each.places]) for each in self.shrinkage.components], self.shrinkage.theta
        )
        entries, every = _Entries(curvature, position[rows], position[columns]), np.ones(len(curvature.matrix), bool)
        roots = np.sqrt(np.abs(curvature.diagonal()))
        sizes, copies = roots[position[rows]] * roots[position[columns]] + 1e-300, np.where(rows == columns, 1, 2)
        here = self.covariances(rows, columns)

        def slopes(change: Array) -> Array:
            length = _DIFFERENCE_STEP / max(np.abs(change / sizes).max(), 1e-100)
            moved = Posterior(Elimination(curvature.plus(entries, length * change), shrinkage), every)
            return (moved._covariances(entries) - here) * copies / length

        stride = max(NUMBERS_AT_ONCE // len(rows), 1)
        chunks = (changes[start : start + stride] for start in range(0, len(changes), stride))
        return np.vstack([np.array(list(map(slopes, chunk))) @ changes.T for chunk in chunks])

    def covariances(self, rows: Array, columns: Array) -> Array:
        """Return the posterior covariance's entries at (`rows`, `columns`), which lie on or under its diagonal.

        An entry between two effects of the largest factor must be within one level.
        """
        return self._covariances(_Entries(self.elimination.curvature, rows, columns))

    def _covariances(self, entries: _Entries) -> Array:
        response, blocks, found = self.elimination.response, self.elimination.spread, np.zeros(entries.count)
        stride = max(NUMBERS_AT_ONCE // max(len(self.free), 1), 1)
        needs_levels = self.free.any() and len(entries.of_dense) < entries.count
        for start in range(0, len(blocks) if needs_levels else 0, stride):
            span = slice(start, start + stride)
            for a, (levels, columns) in enumerate(entries.in_border):
                pairs = slice(*np.searchsorted(levels, [start, start + stride]))
                wanted = levels[pairs] - start, columns[pairs]
                product = product_at(response[a][span], self.covariance, wanted, [each[span] for each in response])
                if len(wanted[0]):
                    found[entries.of_border[a][pairs]] = -product[wanted]
                for b, table in enumerate(response):
                    blocks[span, a, b] += (table[span] * product).sum(axis=1)
        found[entries.of_dense], found[entries.of_blocks] = self.covariance[entries.in_dense], blocks[entries.in_blocks]
        return found


def _span(places: Array) -> Array | slice:
    """Return a flat index for a component's `places`: a slice if they are contiguous, since that is much faster."""
    first, last = places[0, 0], places[-1, -1]
    return slice(first, last + 1) if last - first + 1 == places.size else places.ravel()


def _inverse_roots(blocks: Array) -> Array:
    """Return the inverse of each matrix's lower Cholesky factor, or NaN where rounding has left a matrix with none."""
    size, found = blocks.shape[-1], np.zeros(blocks.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        for row in range(size):
            lower = np.einsum("lab,lb->la", found[:, :row, :row], blocks[:, row, :row])
            found[:, row, row] = scale = 1 / np.sqrt(blocks[:, row, row] - (lower**2).sum(axis=1))
            found[:, row, :row] = -scale[:, None] * np.einsum("la,lab->lb", lower, found[:, :row, :row])
    return found


def _each_times(blocks: Array, values: Array) -> Array:
    """Return each level's q by q matrix in `blocks` times that level's column of `values`, which is q by levels."""
    return np.einsum("lab,bl...->al...", blocks, values)


def sandwiched(outer: Array, blocks: Array) -> Array:
    """Return outer @ block @ outer' for each matrix in the stack `blocks`."""
    return np.dot(blocks.reshape(len(blocks), outer.size), np.kron(outer, outer).T).reshape(blocks.shape)
