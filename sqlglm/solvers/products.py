"""This module multiplies tables that have a row for each level of a factor, and may be dense or sparse."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sqlglm.algebra import Array
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.solvers.effects import Table

NUMBERS_AT_ONCE = 4_000_000  # A dense product with a row for each level is made in chunks of so many numbers.
_DENSE_COLUMN_SHARE = 0.08  # BLAS multiplies a column faster if over this share of its entries are not zero.
_COLUMNS_AT_ONCE = 512  # Narrower strips of a symmetric product would spend more on slicing than they save.
_ENTRIES_AT_ONCE = 4_096  # The terms of so many entries of a sparse product stay in the cache.
_GATHER_COST = 5  # A multiplication whose factors must be looked up takes as long as so many in a dense product.


def rows_scaled(table: Table, scales: Array) -> Table:
    if isinstance(table, np.ndarray):
        return table * scales[:, None]
    found = sparse.csr_array(table, copy=True)
    found.data *= np.repeat(scales, np.diff(found.indptr))
    return found


def inner_products(left: Table, right: Table) -> Array:
    """Return left' right as a dense matrix, for two tables of one shape.

    A sparse table's fuller columns, such as the coefficients', are multiplied as dense ones.
    """
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return left.T @ right
    is_full = np.bincount(left.indices, minlength=left.shape[1]) > _DENSE_COLUMN_SHARE * left.shape[0]
    full, thin = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    thin_left = left[:, thin]
    thin_right = thin_left if right is left else right[:, thin]
    found = np.zeros((len(is_full),) * 2)
    found[square(~is_full)] = _sparse_products(thin_left, thin_right)
    stride = NUMBERS_AT_ONCE // max(len(full), 1)
    for span in (slice(start, start + stride) for start in range(0, left.shape[0], stride)):
        own = left[span][:, full].toarray()
        other = own if right is left else right[span][:, full].toarray()
        found[square(is_full)] += own.T @ other
        found[np.ix_(thin, full)] += (crossed := thin_left[span].T @ other)
        found[np.ix_(full, thin)] += (crossed if right is left else thin_right[span].T @ own).T
    return found


def _sparse_products(left: Table, right: Table) -> Array:
    """Return left' right as a dense matrix. If the two sparse tables are one, only a triangle is computed."""
    if left is not right:
        return (left.T @ right).toarray()
    found = np.empty((left.shape[1],) * 2)
    for start in range(0, len(found), _COLUMNS_AT_ONCE):
        some, later = slice(start, start + _COLUMNS_AT_ONCE), left[:, start:]
        found[some, start:] = strip = (later[:, :_COLUMNS_AT_ONCE].T.tocsr() @ later).toarray()
        found[start:, some] = strip.T
    return found


def product_at(table: Table, symmetric: Array, places: tuple[Array, Array], patterns: Sequence[Table]) -> Table:
    """Return table @ symmetric, of which only some entries need to be computed.

    Those are the entries at `places`, given as (rows, columns), and wherever a table in `patterns` is not zero. The
    result may lack any other.
    """
    if isinstance(table, np.ndarray):
        return table @ symmetric
    wanted = sum(map(abs, patterns), sparse.csr_array((np.ones(len(places[0])), places), table.shape))
    lengths = np.diff(table.indptr).astype(np.int64)
    if _GATHER_COST * (lengths @ np.diff(wanted.indptr)) >= table.nnz * len(symmetric):
        return table @ symmetric
    wanted = sparse.coo_array(wanted.tocsc())  # In this order each row of the matrix is read while it is in the cache.
    flat = symmetric.ravel("K")
    for some in (slice(start, start + _ENTRIES_AT_ONCE) for start in range(0, wanted.nnz, _ENTRIES_AT_ONCE)):
        rows = table[wanted.row[some]]
        rows.data *= flat.take(np.repeat(wanted.col[some] * len(symmetric), np.diff(rows.indptr)) + rows.indices)
        wanted.data[some] = rows @ np.ones(len(symmetric))
    return wanted.tocsr()


def square(marks: Array) -> tuple:
    """Return the numpy index of the submatrix whose rows and columns are marked. If contiguous, it makes no copy."""
    places = np.flatnonzero(marks)
    if len(places) and places[-1] - places[0] + 1 == len(places):
        return (slice(places[0], places[-1] + 1),) * 2
    return np.ix_(places, places)
