"""A request's sums by the sweep, batch by batch.

No dummy column is built. Small factors are packed together into one with more cells, so that there are few sums to
take. The sums are taken by cell, and spread over the design's columns once, at the end.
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

_MOST_CROSSED_CELLS = 128  # of a pack, so that the table of two stays in the cache and is smaller than a batch
_MOST_SWEPT_NUMBERS = 16  # numbers, beyond which BLAS multiplies them faster than the sweep does
_MOST_BLAS_GROUPS = 16  # up to which each group's rows are gathered for BLAS
_COMBINE = {"SUM": np.add, "MIN": np.minimum, "MAX": np.maximum}


@dataclass(frozen=True, eq=False)
class Panel:
    """Blocks that are summed together: a pack of factors with one multiplier, or a linear predictor's numbers."""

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
        """Whether this is one term with columns in few of its cells, as a nested factor is. The rest share cell 0."""
        return len(self.blocks) == 1 and self.blocks[0].columns.size > 2 * (len(self.columns) + 1)

    @cached_property
    def side(self) -> Side:
        """The codes that give a row's cell in a pack."""
        if self._is_sparse:
            has_column = self.blocks[0].columns.ravel() >= 0
            return (
                (lookup(np.where(has_column, np.cumsum(has_column), 0), self.design.cell(self.factors)), self.size),
            )
        axes = [(self.design.code(index), self.design.predictors[index].size) for index in self.factors]
        return tuple([each for each in axes if each[1] > 1] or axes[:1])

    @cached_property
    def size(self) -> int:
        """The cells of a pack, or the count of the numbers."""
        if self._is_sparse:
            return len(self.columns) + 1
        return self.design.cell_count(self.factors) if self.factors else len(self.blocks)

    @cached_property
    def values(self) -> tuple[Expr, ...]:
        """A pack's one multiplier, or the numbers."""
        return tuple(block.value for block in (self.blocks[:1] if self.factors else self.blocks))

    @cached_property
    def columns(self) -> Array:
        """Those of the design that the panel fills."""
        every = np.concatenate([block.columns.ravel() for block in self.blocks])
        return every[every >= 0]

    @cached_property
    def place(self) -> Array | slice:
        """The same columns as an index. A run of them is copied much faster as a slice."""
        return slice(self.columns[0], self.columns[-1] + 1) if (np.diff(self.columns) == 1).all() else self.columns

    def spread(self, table: Array, axis: int) -> Array:
        """Sums by cell along an axis, as sums by column."""
        if not self.factors:
            return table
        if self._is_sparse:
            return np.delete(table, 0, axis)
        if len(self.blocks) == 1:
            return table.compress(self.blocks[0].columns.ravel() >= 0, axis)
        return (table.swapaxes(axis, -1) @ self._membership).swapaxes(axis, -1)

    @cached_property
    def _membership(self) -> Array:
        """1 where a cell has a column."""
        membership, places = np.zeros((self.size, len(self.columns) + 1)), np.full(self.design.size + 1, -1)
        places[self.columns] = np.arange(len(self.columns))  # a cell with no column gets the spare one, which is last
        for block in self.blocks:
            membership[np.arange(self.size), places[self.design.columns_by_cell(block, self.factors).ravel()]] = 1
        return membership[:, :-1]


def panels_of(design: Design, request: Request) -> list[Panel]:
    """The packs, and then the numbers. Packs are smaller where they are crossed, or are summed for many groups."""
    cells = min(MOST_MERGED_CELLS, _MOST_CROSSED_CELLS**2 // request.groups)
    if request.matrices:
        cells = min(cells, _MOST_CROSSED_CELLS // math.isqrt(request.groups if request.matrices_by_group else 1))
    return _panels(design, cells) if request.vectors or request.matrices else []


@functools.lru_cache(maxsize=8)
def _panels(design: Design, cells: int) -> list[Panel]:
    packs = design.bundles([block for block in design.blocks if block.factors], cells)
    numbers = [[b for b in design.blocks if not b.factors and b.part == part] for part in range(design.parts)]
    return [Panel(design, tuple(blocks)) for blocks in (*packs, *numbers) if blocks]


@dataclass(frozen=True)
class _BySweep:
    """What the sweep is to take, and where the table of it goes."""

    grid: Grid
    terms: Sequence[Term]
    deliver: Callable[[Array], None]


@dataclass(frozen=True, eq=False)
class _ByNumpy:
    """A figure that numpy takes: how a batch's share is found, how shares combine, and where the result goes."""

    share: Callable[[BatchValues], Array]
    kind: str
    deliver: Callable[[Array], None]


Shares = tuple[Share, list[Array]]


class Kernel:
    """Several requests in one pass. `shares` may run on any thread. `add` takes them in the batches' order."""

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
                _COMBINE[each.kind](total, share, out=total)
        self._running = self._running or shares[1]

    def results(self) -> list[Moments]:
        if self._by_numpy and not self._running:  # there were no rows
            self.add(self.shares({name: np.zeros(0, int) for name in self.program.columns}, 0))
        with np.errstate(all="ignore"):
            for sums in self._sums:
                sums.deliver(self._tables.sums(sums.grid, sums.terms))
            for other, total in zip(self._by_numpy, self._running, strict=True):
                other.deliver(total)
        return [answer.moments() for answer in self._answers]


class _Answer:
    """The sums that one request needs, and the arrays that they fill."""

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
        counts = {"n_rows": ("SUM", ONE)} if self.request.counted else {}
        for name, (kind, term) in {**counts, **self.request.totals}.items():
            yield self._total(name, kind, term)
        for vector, weights in zip(self._vectors, self.request.vectors, strict=True):
            yield from (self._vector(vector, weights[p.part], p) for p in self.panels if weights[p.part] is not ZERO)
        for matrix, square in zip(self._matrices, self.request.matrices, strict=True):
            for a, b in itertools.combinations_with_replacement(self.panels, 2):
                if square[a.part][b.part] is not ZERO:
                    yield self._product(matrix, square[a.part][b.part], a, b)

    def _total(self, name: str, kind: str, term: Expr) -> _BySweep | _ByNumpy:
        def deliver(table: Array) -> None:
            self._totals[name] = table.ravel()

        def extremes(batch: BatchValues) -> Array:
            values = batch.floats(term)
            if not self._by:
                return np.array([values.min(initial=np.inf) if kind == "MIN" else values.max(initial=-np.inf)])
            return roll_up(kind, values, batch.cells(self._by[0]), self.request.groups)

        return _BySweep(self._by, [_term(term)], deliver) if kind == "SUM" else _ByNumpy(extremes, kind, deliver)

    def _vector(self, vector: Array, weight: Expr, panel: Panel) -> _BySweep:
        def deliver(table: Array) -> None:
            vector[:, panel.place] = panel.spread(table.reshape(len(vector), -1), 1)

        grid = (*self._by, panel.side) if panel.factors else self._by
        return _BySweep(grid, [_term(weight, value) for value in panel.values], deliver)

    def _product(self, matrix: Array, weight: Expr, a: Panel, b: Panel) -> _BySweep | _ByNumpy:
        """The block of X'WX for two panels. If only one is a pack, it is `a`."""
        by = self._by if self.request.matrices_by_group else ()
        sides = tuple(dict.fromkeys(panel.side for panel in (a, b) if panel.factors))
        same_cells = bool(b.factors) and len(sides) == 1  # the table would be zero off its diagonal

        def deliver(table: Array) -> None:
            table = table.reshape(len(matrix), a.size, -1)
            if a is b and a.factors and len(a.blocks) == 1:  # one term's own block, which may be large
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
