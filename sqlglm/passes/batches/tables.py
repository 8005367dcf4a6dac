"""Sums by cell of one batch, and their running totals over all the batches.

scipy's sparse kernels do the adding. They are three times as fast as bincount, and let other threads run.
"""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqlglm.algebra import Array

_NARROW = 20  # columns up to which BLAS's kernel for small matrices beats its symmetric one
_SLICE = 1_024  # rows in each of those small matrices


@dataclass(frozen=True)
class Unsummed:
    """A batch's share of a table that has more cells than the batch has rows. It is added to the total row by row."""

    shape: tuple[int, int]
    places: Array  # in the flattened table; or, where the values have a row for each column, down each column
    values: Array


Share = Array | Unsummed
_COMBINE = {"SUM": np.add, "MIN": np.minimum, "MAX": np.maximum}


def added(total: Array | None, share: Share, kind: str) -> Array:
    """The running SUM, MIN or MAX, changed in place where there is one."""
    if not isinstance(share, Unsummed):
        return share if total is None else _COMBINE[kind](total, share, out=total)
    is_flat = share.values.ndim == 1
    total = np.zeros(share.shape, order="C" if is_flat else "F") if total is None else total
    if is_flat:
        np.add.at(total.reshape(-1), share.places, share.values)
        return total
    for sums, values in zip(total.T, share.values, strict=True):  # one column at a time stays in the cache
        np.add.at(sums, share.places, values)
    return total


class Tabulator:
    """Sums over the rows of one batch. Every cell must lie in its range, because the kernels do not check."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self._zeros = _constant_index(rows, step=0)

    def crossed(self, weight: Array, a: Array | None, b: Array | None, shape: tuple[int, int]) -> Share:
        """The sum of the weights in each cell of a by b. None is a side with one cell."""
        if a is None and b is None:
            return weight.sum().reshape(1, 1)
        a, b = (self._zeros if cell is None else cell for cell in (a, b))
        if shape[0] * shape[1] > _most_cells(self.rows):
            return Unsummed(shape, a.astype(np.intp) if shape[1] == 1 else a * np.int64(shape[1]) + b, weight)
        table = _blank(sparse.coo_array, shape)
        table.data, table.coords = weight, (a, b)
        return table.toarray()

    def by_columns(self, weight: Array, cell: Array | None, cells: int, x: Columns) -> Share:
        """The weighted sum of each column of x, in each cell."""
        count = len(x.by_column)
        if cell is None:
            return np.dot(x.by_column, weight)[None]
        if cells * count > _most_cells(self.rows) * max(count // 8, 1):
            return Unsummed((cells, count), cell.astype(np.intp), x.by_column * weight)
        return self.summed_by_cell(weight, cell, cells, x)

    def summed_by_cell(self, weight: Array, cell: Array | None, cells: int, x: Columns) -> Array:
        members = _blank(sparse.csc_array, (cells, self.rows))
        members.data, members.indices, members.indptr = weight, cell, _constant_index(self.rows + 1, step=1)
        return members @ x.by_row


class Columns:
    """The numeric columns of a batch, in the two layouts that the kernels like."""

    def __init__(self, by_column: Array) -> None:
        self.by_column = by_column
        self._by_row: Array | None = None

    @property
    def by_row(self) -> Array:
        if self._by_row is None:
            self._by_row = np.ascontiguousarray(self.by_column.T)
        return self._by_row


def weighted_products(a: Array, weight: Array, b: Array) -> Array:
    """a W b', where a and b have a row for each column of the design."""
    if max(len(a), len(b)) <= _NARROW:
        weighted, whole = a * weight, len(weight) // _SLICE * _SLICE
        left, right = (side[:, :whole].reshape(len(side), -1, _SLICE) for side in (weighted, b))
        sliced = np.matmul(left.transpose(1, 0, 2), right.transpose(1, 2, 0)).sum(axis=0)
        return sliced + np.dot(weighted[:, whole:], b[:, whole:].T)
    if a is b and weight.min(initial=0) >= 0:
        scaled = a * np.sqrt(weight)
        return np.dot(scaled, scaled.T)  # numpy sees the symmetry, and does half the work
    return np.dot(a * weight, b.T)


def _most_cells(rows: int) -> int:
    """Beyond this, clearing a table and adding it to the total costs more than adding the rows one by one."""
    return max(2 * rows, 4_096)


@functools.lru_cache(maxsize=8)
def _constant_index(length: int, step: int) -> Array:
    return np.arange(length, dtype=np.int32) * np.int32(step)


def _blank(kind: type, shape: tuple[int, int]) -> sparse.sparray:
    """An empty sparse array to fill in. A copy, because the constructor's checks would take longer than the sums."""
    return copy.copy(_template(kind, shape))


@functools.lru_cache(maxsize=512)
def _template(kind: type, shape: tuple[int, int]) -> sparse.sparray:
    return kind(shape)
