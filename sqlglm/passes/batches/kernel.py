"""A request's sums in numpy, batch by batch, by the loops of sweep/.

No dummy column is built. Small factors are combined into a pack, which is one factor with more cells, so that there are
few sums to take. The sums are taken by cell, and spread over the design's columns once, at the end.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, lookup
from sqlglm.formula.design import MOST_MERGED_CELLS, Block, Design
from sqlglm.passes.batches.program import BatchProgram
from sqlglm.passes.batches.tables import BatchValues, Grid, Share, Side, Tables, Term
from sqlglm.passes.request import Moments, Request, roll_up

# With this many cells in each, the table of two packs stays in the cache and is smaller than a batch.
_MOST_CROSSED_CELLS = 128
_MOST_SWEPT_NUMBERS = 16  # With more numeric columns, BLAS multiplies them faster than the sweep does.
_MOST_BLAS_GROUPS = 16  # BLAS needs each group's rows gathered in turn, and so serves only up to this many groups.
_COMBINE = {"SUM": np.add, "MIN": np.minimum, "MAX": np.maximum}


@dataclass(frozen=True, eq=False)
class Panel:
    """Blocks of the design that are summed together: a pack of factors, or one linear predictor's numeric columns.

    A pack is several small factor terms with the same numeric multiplier, treated as one factor.
    """

    design: Design
    blocks: tuple[Block, ...]

    @property
    def part(self) -> int:
        return self.blocks[0].part

    @cached_property
    def factors(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(factor for block in self.blocks for factor in block.factors))

    @cached_property
    def _is_sparse(self) -> bool:
        """Whether the panel is one term that has columns for few of its combinations of levels, as a nested factor has.

        The combinations with no column then share cell 0.
        """
        return len(self.blocks) == 1 and self.blocks[0].columns.size > 2 * (len(self.columns) + 1)

    @cached_property
    def side(self) -> Side:
        """The codes, each with its number of values, that together give a row's cell in the panel's pack of factors."""
        if self._is_sparse:
            has_column = self.blocks[0].columns.ravel() >= 0
            return (
                (lookup(np.where(has_column, np.cumsum(has_column), 0), self.design.cell(self.factors)), self.size),
            )
        axes = [(self.design.code(index), self.design.predictors[index].size) for index in self.factors]
        return tuple([each for each in axes if each[1] > 1] or axes[:1])

    @cached_property
    def size(self) -> int:
        """The number of cells in the panel's pack of factors, or else the number of its numeric columns."""
        if self._is_sparse:
            return len(self.columns) + 1
        return self.design.cell_count(self.factors) if self.factors else len(self.blocks)

    @cached_property
    def values(self) -> tuple[Expr, ...]:
        """The expressions that the panel sums: the multiplier of its pack of factors, or its numeric columns."""
        return tuple(block.value for block in (self.blocks[:1] if self.factors else self.blocks))

    @cached_property
    def columns(self) -> Array:
        """The positions of the design's columns that the panel fills."""
        every = np.concatenate([block.columns.ravel() for block in self.blocks])
        return every[every >= 0]

    @cached_property
    def place(self) -> Array | slice:
        """An index for the panel's design columns: a slice if they are adjacent, since a slice copies faster."""
        return slice(self.columns[0], self.columns[-1] + 1) if (np.diff(self.columns) == 1).all() else self.columns

    def spread(self, table: Array, axis: int) -> Array:
        """Turn an array's axis of sums by the panel's cells into an axis of sums by its design columns."""
        if not self.factors:
            return table
        if self._is_sparse:
            return np.delete(table, 0, axis)
        if len(self.blocks) == 1:
            return table.compress(self.blocks[0].columns.ravel() >= 0, axis)
        return (table.swapaxes(axis, -1) @ self._membership).swapaxes(axis, -1)

    @cached_property
    def _membership(self) -> Array:
        """A matrix with a row for each cell and a column for each design column, which is 1 where that dummy is 1."""
        membership, places = np.zeros((self.size, len(self.columns) + 1)), np.full(self.design.size + 1, -1)
        places[self.columns] = np.arange(len(self.columns))  # A cell with no column gets the spare, last one.
        for block in self.blocks:
            membership[np.arange(self.size), places[self.design.columns_by_cell(block, self.factors).ravel()]] = 1
        return membership[:, :-1]


def panels_of(design: Design, request: Request) -> list[Panel]:
    """Return the design's blocks as panels for a request: the packs of factors first, and then the numeric columns.

    Packs are smaller where two are crossed in a matrix, or where they are summed for many groups.
    """
    cells = min(MOST_MERGED_CELLS, _MOST_CROSSED_CELLS**2 // request.groups)
    if request.matrices:
        cells = min(cells, _MOST_CROSSED_CELLS // math.isqrt(request.groups if request.matrices_by_group else 1))
    return _panels(design, cells) if request.vectors or request.matrices else []


@functools.lru_cache(maxsize=8)
def _panels(design: Design, cells: int) -> list[Panel]:
    """Return the design's panels, with its factor terms packed together up to `cells` combinations of levels."""
    packs = design.bundles([block for block in design.blocks if block.factors], cells)
    numbers = [[b for b in design.blocks if not b.factors and b.part == part] for part in range(design.parts)]
    return [Panel(design, tuple(blocks)) for blocks in (*packs, *numbers) if blocks]


@dataclass(frozen=True)
class _BySweep:
    """Sums for the sweep's loops to take over a grid of cells, with the function that files them in the answer."""

    grid: Grid
    terms: Sequence[Term]
    deliver: Callable[[Array], None]


@dataclass(frozen=True, eq=False)
class _ByNumpy:
    """A figure that numpy takes in place of the sweep, such as an extreme or a product by BLAS.

    `share` finds one batch's share, `operation` says how shares combine, and `deliver` files the result in the answer.
    """

    share: Callable[[BatchValues], Array]
    operation: str
    deliver: Callable[[Array], None]


Shares = tuple[Share, list[Array]]


class Kernel:
    """Takes the sums of several requests in one pass over batches.

    `shares` sums one batch, on any thread. `add` must get its results in the batches' order, and `results` gives the
    answers.
    """

    def __init__(self, design: Design, requests: Sequence[Request]) -> None:
        self._answers = [_Answer(design, request) for request in requests]
        plan = [each for answer in self._answers for each in answer.plan()]
        self._sums = [each for each in plan if isinstance(each, _BySweep)]
        self._by_numpy = [each for each in plan if isinstance(each, _ByNumpy)]
        self._tables, self._running = Tables((each.grid, each.terms) for each in self._sums), list[Array]()
        self.program = BatchProgram(
            list(dict.fromkeys(each for answer in self._answers for each in answer.expressions))
        )

    def shares(self, columns: Mapping[str, Array], rows: int) -> Shares:
        batch = BatchValues(dict(zip(self.program.roots, self.program(columns), strict=True)), rows)
        with np.errstate(all="ignore"):
            return self._tables.share(batch), [each.share(batch) for each in self._by_numpy]

    def add(self, shares: Shares) -> None:
        with np.errstate(all="ignore"):
            self._tables.add(shares[0])
            for each, total, share in zip(self._by_numpy, self._running, shares[1], strict=False):
                _COMBINE[each.operation](total, share, out=total)
        self._running = self._running or shares[1]

    def results(self) -> list[Moments]:
        if self._by_numpy and not self._running:  # There were no rows.
            self.add(self.shares({name: np.zeros(0, int) for name in self.program.columns}, 0))
        with np.errstate(all="ignore"):
            for sums in self._sums:
                sums.deliver(self._tables.sums(sums.grid, sums.terms))
            for other, total in zip(self._by_numpy, self._running, strict=True):
                other.deliver(total)
        return [answer.moments() for answer in self._answers]


class _Answer:
    """The arrays that answer one request, and the plan of the sums that fill them."""

    def __init__(self, design: Design, request: Request) -> None:
        self.request, self.panels = request, panels_of(design, request)
        self._by: Grid = () if request.by is None else (((request.by, request.groups),),)
        self._matrix_groups = request.groups if request.matrices_by_group else 1
        self._totals: dict[str, Array] = {}
        self._vectors = [np.zeros((request.groups, design.size)) for _ in request.vectors]
        self._matrices = [np.zeros((self._matrix_groups, design.size, design.size)) for _ in request.matrices]

    @property
    def expressions(self) -> list[Expr]:
        codes = (code for panel in self.panels if panel.factors for code, _ in panel.side)
        return [*self.request.expressions, *codes, *(value for panel in self.panels for value in panel.values)]

    def moments(self) -> Moments:
        if not self.request.counted:
            return Moments(self.request.groups, self._totals, self._vectors, self._matrices)
        groups = np.flatnonzero(self._totals["n_rows"]) if self.request.by is not None else np.zeros(1, int)
        totals = {name: values[groups] for name, values in self._totals.items()}
        if self.request.root:
            totals["root"] = self.request.root(totals)
        matrices = [each[groups] if self.request.matrices_by_group else each for each in self._matrices]
        return Moments(groups, totals, [each[groups] for each in self._vectors], matrices)

    def plan(self) -> Iterator[_BySweep | _ByNumpy]:
        """Yield every sum of the request: its totals, each vector by panel, and each matrix by pair of panels."""
        counts = {"n_rows": ("SUM", ONE)} if self.request.counted else {}
        for name, (operation, term) in {**counts, **self.request.totals}.items():
            yield self._total(name, operation, term)
        for vector, weights in zip(self._vectors, self.request.vectors, strict=True):
            yield from (self._vector(vector, weights[p.part], p) for p in self.panels if weights[p.part] is not ZERO)
        for matrix, square in zip(self._matrices, self.request.matrices, strict=True):
            for a, b in itertools.combinations_with_replacement(self.panels, 2):
                if square[a.part][b.part] is not ZERO:
                    yield self._product(matrix, square[a.part][b.part], a, b)

    def _total(self, name: str, operation: str, term: Expr) -> _BySweep | _ByNumpy:
        """Plan one SUM, MIN or MAX of a term, for each of the request's groups."""

        def deliver(table: Array) -> None:
            self._totals[name] = table.ravel()

        def extremes(batch: BatchValues) -> Array:
            values = batch.floats(term)
            if not self._by:
                return np.array([values.min(initial=np.inf) if operation == "MIN" else values.max(initial=-np.inf)])
            return roll_up(operation, values, batch.cells(self._by[0]), self.request.groups)

        return (
            _BySweep(self._by, [_term(term)], deliver) if operation == "SUM" else _ByNumpy(extremes, operation, deliver)
        )

    def _vector(self, vector: Array, weight: Expr, panel: Panel) -> _BySweep:
        """Plan the sums that fill one panel's entries of a vector X'v."""

        def deliver(table: Array) -> None:
            vector[:, panel.place] = panel.spread(table.reshape(len(vector), -1), 1)

        grid = (*self._by, panel.side) if panel.factors else self._by
        return _BySweep(grid, [_term(weight, value) for value in panel.values], deliver)

    def _product(self, matrix: Array, weight: Expr, a: Panel, b: Panel) -> _BySweep | _ByNumpy:
        """Plan the sums that fill the block of X'WX for two panels. If only one is a pack of factors, it is `a`."""
        by = self._by if self.request.matrices_by_group else ()
        sides = tuple(dict.fromkeys(panel.side for panel in (a, b) if panel.factors))
        same_cells = bool(b.factors) and len(sides) == 1  # A pack crossed with itself has only a diagonal.

        def deliver(table: Array) -> None:
            table = table.reshape(len(matrix), a.size, -1)
            if a is b and a.factors and len(a.blocks) == 1:  # A term's own block is diagonal, and may be large.
                matrix[:, a.columns, a.columns] = a.spread(table[:, :, 0], 1)
                return
            block = b.spread(a.spread(table * np.eye(a.size) if same_cells else table, 1), 2)
            matrix[:, a.columns[:, None], b.columns] = block
            matrix[:, b.columns[:, None], a.columns] = block.swapaxes(1, 2)

        def by_blas(batch: BatchValues) -> Array:
            weights = batch.floats(weight)
            if not by and a.values == b.values:
                return _weighted_squares(list(map(batch.floats, a.values)), weights)
            left, right = batch.matrix(a.values), batch.matrix(b.values)
            if not by:
                return np.dot(left * weights, right.T)
            products, cells = np.zeros((len(matrix), a.size, b.size)), batch.cells(by[0])
            for group in range(len(matrix)):
                part = left.take(members := np.flatnonzero(cells == group), axis=1)
                if left is right:
                    products[group] = _weighted_squares(list(part), weights[members])
                else:
                    products[group] = np.dot(part * weights[members], right.take(members, axis=1).T)
            return products

        if not a.factors and min(a.size, b.size) > _MOST_SWEPT_NUMBERS and len(matrix) <= _MOST_BLAS_GROUPS:
            return _ByNumpy(by_blas, "SUM", deliver)
        pairs = itertools.product(range(len(a.values)), range(len(b.values)))
        # The products of some numbers with themselves are symmetric, so each pair is summed once.
        places = map(sorted, pairs) if a.values == b.values else pairs
        return _BySweep((*by, *sides), [_term(weight, a.values[i], b.values[j]) for i, j in places], deliver)


def _term(*factors: Expr) -> Term:
    """Return the values that are to be multiplied together, without any that is the constant 1."""
    return tuple(factor for factor in factors if factor is not ONE) if ONE in factors else factors


def _weighted_squares(columns: Sequence[Array], weight: Array) -> Array:
    """Return X'WX. The columns are weighted as they are gathered into a matrix, so that they are copied only once."""
    if not weight.min(initial=0) >= 0:
        x = np.stack(columns)
        return np.dot(x * weight, x.T)
    scaled, root = np.empty((len(columns), len(weight))), np.sqrt(weight)
    for values, row in zip(columns, scaled, strict=True):
        np.multiply(values, root, out=row)
    return np.dot(scaled, scaled.T)  # numpy sees the symmetry, and does half the work
