"""Tables of sums by cell, filled batch by batch.

A small table is summed for each batch on any thread, and those shares are added in the batches' order. A large one
takes each batch's rows directly, in that same order. So the digits do not depend on the number of threads.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.passes import sweep
from sqlglm.passes.batches.program import Axis, as_codes, as_floats

Side = tuple[Axis, ...]  # codes that several tables use together, and which are combined once for them all
Grid = tuple[Side, ...]  # the axes of a table, whose combinations are its cells
Term = tuple[Expr, ...]  # a product, to be summed
_MOST_SMALL_TABLE_SUMS = 2**16  # To clear and add more sums than this for each batch would cost more than its rows do.
# Tables are aligned to cache lines, since a cell that straddles two takes nearly twice as long.
_DOUBLES_A_CACHE_LINE = 8


class BatchValues:
    """The values of a batch's expressions, as the contiguous arrays that the sweep takes. Each array is made once."""

    def __init__(self, values: Mapping[Expr, Any], rows: int) -> None:
        self.values, self.rows = values, rows
        self._made: dict[Any, Array] = {}

    def floats(self, value: Expr) -> Array:
        if value not in self._made:
            self._made[value] = as_floats(self.values[value], self.rows)
        return self._made[value]

    def cells(self, side: Side) -> Array:
        """Return each row's cell in the grid of several codes, as one code."""
        if side not in self._made:
            axes = tuple((as_codes(self.values[code], self.rows), size) for code, size in side)
            self._made[side] = axes[0][0]
            if len(side) > 1:
                self._made[side] = np.empty(self.rows, np.uint16 if size_of((side,)) <= 2**16 else np.uint32)
                sweep.loops.combine(axes, self._made[side])
        return self._made[side]

    def matrix(self, values: tuple[Expr, ...]) -> Array:
        """Return a matrix with a row for each expression, and a column for each of the batch's rows."""
        if values not in self._made:
            self._made[values] = np.stack([self.floats(value) for value in values])
        return self._made[values]


@dataclass(frozen=True)
class _Sweep:
    """The tables that one call of the sweep fills, all of the same terms, each with its slice of the array of sums."""

    terms: tuple[Term, ...]
    places: Mapping[Grid, slice]

    def arguments(self, batch: BatchValues, sums: Array) -> tuple:
        """Return the arguments with which `tabulate` adds a batch's rows to the tables within the array `sums`."""
        terms = tuple(tuple(map(batch.floats, term)) for term in self.terms)
        tables = tuple(
            (sums[place], tuple((batch.cells(side), size) for side, size in zip(grid, sizes, strict=True)))
            for (grid, place), sizes in zip(self.places.items(), self._sizes, strict=True)
        )
        return batch.rows, terms, tables

    @cached_property
    def _sizes(self) -> list[list[int]]:
        return [[size_of((side,)) for side in grid] for grid in self.places]


Share = tuple[Array, list[tuple]]  # a batch's small tables, and the sweep's arguments for the large ones


class Tables:
    """Running sums of terms by the cells of several grids. One cell's sums lie side by side, to be visited once."""

    def __init__(self, wanted: Iterable[tuple[Grid, Sequence[Term]]]) -> None:
        by_grid: dict[Grid, dict[Term, None]] = defaultdict(dict)
        for grid, terms in wanted:
            by_grid[grid] |= dict.fromkeys(terms)
        sweeps: dict[tuple[bool, bool, tuple[Term, ...]], dict[Grid, slice]] = defaultdict(dict)
        self._columns: dict[tuple[Grid, Term], tuple[bool, slice]] = {}
        ends = {False: 0, True: 0}  # the lengths so far of the small tables and of the large ones
        for grid, unique in by_grid.items():
            for terms in _in_blocks(tuple(unique)):
                length = size_of(grid) * len(terms)
                is_large = length > _MOST_SMALL_TABLE_SUMS
                start, ends[is_large] = ends[is_large], ends[is_large] + length + -length % _DOUBLES_A_CACHE_LINE
                sweeps[is_large, bool(grid), terms][grid] = slice(start, start + length)
                for place, term in enumerate(terms):
                    self._columns[grid, term] = is_large, slice(start + place, start + length, len(terms))
        self._sweeps = [(is_large, _Sweep(terms, places)) for (is_large, _, terms), places in sweeps.items()]
        self._sums = {is_large: _aligned_zeros(end) for is_large, end in ends.items()}

    def share(self, batch: BatchValues) -> Share:
        """Return one batch's sums in the small tables, and its rows ready for the large ones, on any thread."""
        small, waiting = _aligned_zeros(len(self._sums[False])), []
        for is_large, each in self._sweeps:
            if is_large:
                waiting.append(each.arguments(batch, self._sums[True]))
            else:
                sweep.loops.tabulate(*each.arguments(batch, small))
        return small, waiting

    def add(self, share: Share) -> None:
        self._sums[False] += share[0]
        for arguments in share[1]:
            sweep.loops.tabulate(*arguments)

    def sums(self, grid: Grid, terms: Sequence[Term]) -> Array:
        """Return the finished sums over a grid, with a row for each cell and a column for each term."""
        columns = [self._sums[is_large][place] for is_large, place in (self._columns[grid, term] for term in terms)]
        return columns[0][:, None] if len(columns) == 1 else np.array(columns).T


def size_of(grid: Grid) -> int:
    return math.prod(size for side in grid for _, size in side)


def _in_blocks(terms: tuple[Term, ...]) -> list[tuple[Term, ...]]:
    """Return the terms as the sets that share a table: one or two get a table each, and more share one.

    A shared table repeats its last term up to a multiple of the sweep's block.
    """
    return [(term,) for term in terms] if len(terms) <= 2 else [terms + terms[-1:] * (-len(terms) % sweep.BLOCK)]


def _aligned_zeros(length: int) -> Array:
    """Return an array of zeros that starts at the start of a cache line."""
    zeros = np.zeros(length + _DOUBLES_A_CACHE_LINE)
    start = -(zeros.ctypes.data // zeros.itemsize) % _DOUBLES_A_CACHE_LINE
    return zeros[start : start + length]
