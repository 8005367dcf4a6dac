"""A request's sums in numpy, batch by batch.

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

from sqlglm.algebra import ONE, ZERO, Array, Expr, Program, lookup
from sqlglm.formula.design import MERGED_CELLS, Block, Design
from sqlglm.passes.batches.tables import Columns, Share, Tabulator, Unsummed, added, weighted_products
from sqlglm.passes.request import Moments, Request, roll_up

_FEW_GROUPS = 16  # up to which each group's rows are gathered, and multiplied by BLAS
_CROSSED_CELLS = 128  # of a pack, so that the table of two stays in the cache and is smaller than a batch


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
    def cell(self) -> Expr:
        cell, has_column = self.design.cell(self.factors), self.blocks[0].columns.ravel() >= 0
        return lookup(np.where(has_column, np.cumsum(has_column), 0), cell) if self._is_sparse else cell

    @cached_property
    def size(self) -> int:
        """The cells of a pack, or the count of the numbers."""
        if self._is_sparse:
            return len(self.columns) + 1
        return self.design.grid(self.factors) if self.factors else len(self.blocks)

    @cached_property
    def expressions(self) -> list[Expr]:
        return [self.cell, self.blocks[0].value] if self.factors else [block.value for block in self.blocks]

    @cached_property
    def columns(self) -> Array:
        """Those of the design that the panel fills."""
        every = np.concatenate([block.columns.ravel() for block in self.blocks])
        return every[every >= 0]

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
        places = np.array([self.design.columns_by_cell(block, self.factors).ravel() for block in self.blocks])
        return (places[:, :, None] == self.columns).sum(axis=0).astype(float)


@dataclass(frozen=True)
class Panels:
    """A design's blocks as panels. Every block with factors is in one pack of each kind."""

    margins: list[Panel]  # large packs, for their sums alone and with the numbers
    crossed: list[Panel]  # small packs, for their sums with each other
    numbers: list[Panel]

    @property
    def products(self) -> list[tuple[Panel, Panel]]:
        """The pairs that make up X'WX."""
        within = functools.partial(itertools.combinations_with_replacement, r=2)
        return [*within(self.crossed), *itertools.product(self.margins, self.numbers), *within(self.numbers)]


def panels_of(design: Design, request: Request) -> Panels:
    """A table by group has each cell once in each group, so the more groups, the smaller the packs."""
    margin_cells = min(MERGED_CELLS, _CROSSED_CELLS**2 // request.groups)
    crossed_cells = _CROSSED_CELLS // math.isqrt(request.groups) if request.matrices_by_group else _CROSSED_CELLS
    return _panels(design, margin_cells, crossed_cells)


@functools.lru_cache(maxsize=8)
def _panels(design: Design, margin_cells: int, crossed_cells: int) -> Panels:
    packed = [block for block in design.blocks if block.factors]
    numbers = [[b for b in design.blocks if not b.factors and b.part == part] for part in range(design.parts)]
    kinds = design.bundles(packed, margin_cells), design.bundles(packed, crossed_cells), numbers
    return Panels(*([Panel(design, tuple(blocks)) for blocks in kind if blocks] for kind in kinds))


class _Batch:
    """The values of one batch, with what several sums share."""

    def __init__(
        self, values: Mapping[Expr, Array], rows: int, request: Request, numbers: dict[tuple, Columns]
    ) -> None:
        self.values, self.rows, self.groups = values, rows, request.groups
        self.tabulator = Tabulator(rows)
        self.group = None if request.by is None else self._index(request.by, request.groups)
        self._cells: dict[tuple[Panel, bool], Array] = {}
        self._numbers = numbers  # by their values; the requests of one pass share them

    def floats(self, value: Expr) -> Array:
        found = self.values[value]
        return np.asarray(found, float) if np.ndim(found) else np.full(self.rows, found, float)

    def weight(self, weight: Expr, *packs: Panel) -> Array:
        """The weight, times the multiplier of each pack."""
        multipliers = (self.values[pack.blocks[0].value] for pack in packs if pack.blocks[0].value is not ONE)
        return functools.reduce(np.multiply, multipliers, self.floats(weight))

    def cell(self, pack: Panel, by_group: bool) -> Array:
        """The row's cell. With `by_group`, each group has its own run of cells."""
        if (pack, by_group) not in self._cells:
            if by_group and self.group is not None:
                self._cells[pack, True] = self.group * pack.size + self.cell(pack, False)
            else:
                self._cells[pack, by_group] = self._index(pack.cell, pack.size)
        return self._cells[pack, by_group]

    def numbers(self, panel: Panel) -> Columns:
        key = tuple(panel.expressions)  # which the linear predictors of a multinomial share
        if key not in self._numbers:
            x = np.empty((panel.size, self.rows))
            for row, value in zip(x, panel.expressions, strict=True):
                row[:] = self.values[value]
            self._numbers[key] = Columns(x)
        return self._numbers[key]

    def _index(self, value: Expr, size: int) -> Array:
        found = self.values[value]
        index = np.asarray(found, np.int32) if np.ndim(found) else np.full(self.rows, found, np.int32)
        if index.view(np.uint32).max(initial=0) >= size:  # unsigned, so that a negative number is caught too
            raise IndexError(f"A row's cell is outside 0 to {size - 1}.")
        return index


@dataclass(frozen=True, eq=False)
class _Sum:
    """One table of sums: how a batch's share is found, and where the total goes."""

    share: Callable[[_Batch], Share]
    deliver: Callable[[Array], None]
    kind: str = "SUM"


class Kernel:
    """Several requests in one pass. `shares` may run on any thread. `add` takes them in the batches' order."""

    def __init__(self, design: Design, requests: Sequence[Request]) -> None:
        self._answers = [_Answer(design, request) for request in requests]
        self._sums = [list(answer.plan()) for answer in self._answers]
        self._running: dict[_Sum, Array] = {}
        self.program = Program(list(dict.fromkeys(value for answer in self._answers for value in answer.expressions)))

    def shares(self, columns: Mapping[str, Array], rows: int) -> dict[_Sum, Share]:
        values = dict(zip(self.program.roots, self.program(columns), strict=True))
        numbers: dict[tuple, Columns] = {}
        shares: dict[_Sum, Share] = {}
        with np.errstate(all="ignore"):
            for answer, sums in zip(self._answers, self._sums, strict=True):
                batch = _Batch(values, rows, answer.request, numbers)
                shares |= {each: each.share(batch) for each in sums}
        return shares

    def add(self, shares: Mapping[_Sum, Share]) -> None:
        with np.errstate(all="ignore"):
            for each, share in shares.items():
                self._running[each] = added(self._running.get(each), share, each.kind)

    def results(self) -> list[Moments]:
        if not self._running:  # there were no rows
            self.add(self.shares({name: np.zeros(0, int) for name in self.program.columns}, 0))
        with np.errstate(all="ignore"):
            while self._running:
                each, total = self._running.popitem()
                each.deliver(total)
        return [answer.moments() for answer in self._answers]


class _Answer:
    """The sums that one request needs, and the arrays that they fill."""

    def __init__(self, design: Design, request: Request) -> None:
        self.request, self.panels = request, panels_of(design, request)
        self._matrix_groups = request.groups if request.matrices_by_group else 1
        self._totals: dict[str, Array] = {}
        self._vectors = [np.zeros((request.groups, design.size)) for _ in request.vectors]
        self._matrices = [np.zeros((self._matrix_groups, design.size, design.size)) for _ in request.matrices]

    @property
    def expressions(self) -> list[Expr]:
        request, own = self.request, self.panels
        used = [*own.margins, *own.numbers] if request.vectors or request.matrices else []
        used += own.crossed if request.matrices else []
        return [ONE, *request.expressions, *(value for panel in used for value in panel.expressions)]

    def moments(self) -> Moments:
        if not self.request.counted:
            return Moments(np.arange(self.request.groups), self._totals, self._vectors, self._matrices)
        groups = np.flatnonzero(self._totals["n_rows"]) if self.request.by is not None else np.zeros(1, int)
        totals = {name: values[groups] for name, values in self._totals.items()}
        if self.request.root:
            totals["root"] = self.request.root(totals)
        matrices = [each[groups] if self.request.matrices_by_group else each for each in self._matrices]
        return Moments(groups, totals, [each[groups] for each in self._vectors], matrices)

    def plan(self) -> Iterator[_Sum]:
        counts = {"n_rows": ("SUM", ONE)} if self.request.counted else {}
        for name, (kind, term) in {**counts, **self.request.totals}.items():
            yield self._total(name, kind, term)
        for vector, weights in zip(self._vectors, self.request.vectors, strict=True):
            for panel in (*self.panels.margins, *self.panels.numbers):
                if weights[panel.part] is not ZERO:
                    yield self._vector(vector, weights[panel.part], panel)
        for matrix, square in zip(self._matrices, self.request.matrices, strict=True):
            for a, b in self.panels.products:
                if square[a.part][b.part] is not ZERO:
                    yield self._product(matrix, square[a.part][b.part], a, b)

    def _total(self, name: str, kind: str, term: Expr) -> _Sum:
        def share(batch: _Batch) -> Share:
            values = batch.floats(term)
            if kind == "SUM":
                return batch.tabulator.crossed(values, batch.group, None, (batch.groups, 1))
            if batch.group is None:
                return np.array([values.min(initial=np.inf) if kind == "MIN" else values.max(initial=-np.inf)])
            return roll_up(kind, values, batch.group, batch.groups)

        return _Sum(share, lambda table: self._totals.update({name: table.ravel()}), kind)

    def _vector(self, vector: Array, weight: Expr, panel: Panel) -> _Sum:
        def share(batch: _Batch) -> Share:
            if panel.factors:
                shape = (batch.groups, panel.size)
                return batch.tabulator.crossed(
                    batch.weight(weight, panel), batch.group, batch.cell(panel, False), shape
                )
            return batch.tabulator.by_columns(batch.floats(weight), batch.group, batch.groups, batch.numbers(panel))

        def deliver(table: Array) -> None:
            vector[:, panel.columns] = panel.spread(table, 1)

        return _Sum(share, deliver)

    def _product(self, matrix: Array, weight: Expr, a: Panel, b: Panel) -> _Sum:
        """The block of X'WX for two panels. If only one is a pack, it is `a`."""
        groups, by_group = self._matrix_groups, self.request.matrices_by_group
        same_cells = bool(a.factors and b.factors) and a.cell is b.cell  # the table would be zero off its diagonal

        def share(batch: _Batch) -> Share:
            if not a.factors:
                return _products_of_numbers(batch, batch.floats(weight), a, b, by_group)
            cell, cells = batch.cell(a, by_group), groups * a.size
            if not b.factors:
                return batch.tabulator.by_columns(batch.weight(weight, a), cell, cells, batch.numbers(b))
            other, others = (None, 1) if same_cells else (batch.cell(b, False), b.size)
            return batch.tabulator.crossed(batch.weight(weight, a, b), cell, other, (cells, others))

        def deliver(table: Array) -> None:
            table = table.reshape(groups, a.size, -1)
            if a is b and a.factors and len(a.blocks) == 1:  # one term's own block, which may be large
                matrix[:, a.columns, a.columns] = a.spread(table[:, :, 0], 1)
                return
            block = b.spread(a.spread(table * np.eye(a.size) if same_cells else table, 1), 2)
            matrix[:, a.columns[:, None], b.columns] = block
            matrix[:, b.columns[:, None], a.columns] = block.swapaxes(1, 2)

        return _Sum(share, deliver)


def _products_of_numbers(batch: _Batch, weight: Array, a: Panel, b: Panel, by_group: bool) -> Share:
    left, right = batch.numbers(a).by_column, batch.numbers(b).by_column
    if not by_group or batch.group is None:
        return weighted_products(left, weight, right)
    if batch.groups > batch.rows // 2:  # a table for each batch would cost more than its sums
        places = batch.group * np.int64(a.size * b.size) + np.arange(a.size * b.size)[:, None]
        return Unsummed((batch.groups, a.size * b.size), places.ravel(), ((left * weight)[:, None] * right).ravel())
    if batch.groups > _FEW_GROUPS:
        sums = (
            batch.tabulator.summed_by_cell(weight * each, batch.group, batch.groups, batch.numbers(b)) for each in left
        )
        return np.stack(list(sums), axis=1)
    products = np.zeros((batch.groups, a.size, b.size))
    for group in range(batch.groups):
        members = np.flatnonzero(batch.group == group)
        own = left.take(members, axis=1)
        products[group] = weighted_products(own, weight[members], own if a is b else right.take(members, axis=1))
    return products
