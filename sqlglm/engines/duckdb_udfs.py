"""The Arrow UDFs. Each takes a handle first, and hands its other arguments to the numpy function behind it."""

from __future__ import annotations

import secrets
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.libraries.blas import one_thread

SCORE_ROOT, GRAM, NEAREST = "sqlglm_score_root", "sqlglm_gram", "sqlglm_nearest_centre"
LENGTH = "sqlglm_squared_length"
_NAMES = (SCORE_ROOT, GRAM, NEAREST, LENGTH)
_FUNCTIONS: dict[int, Callable[..., Array]] = {}
_EQUIPPED: weakref.WeakSet[duckdb.DuckDBPyConnection] = weakref.WeakSet()
_CREATING = threading.Lock()


def create_function(con: duckdb.DuckDBPyConnection, name: str, function: Callable[..., Any], **settings: Any) -> None:
    """Create a UDF unless it exists. It belongs to the open database, so `function` must live for good."""
    # A cursor, because the connection itself may be in the user's transaction.
    with _CREATING, closing(con.cursor()) as cursor, suppress(duckdb.CatalogException):
        cursor.create_function(name, function, side_effects=True, **settings)


def equip(con: duckdb.DuckDBPyConnection) -> bool:
    """Create the UDFs, and say whether the connection sees them: a transaction already open may not."""
    if con not in _EQUIPPED:
        for name in _NAMES:
            create_function(con, name, _dispatch, return_type="DOUBLE", type="arrow", null_handling="special")
        try:
            con.sql("SELECT " + ", ".join(f"{name}(0, 0)" for name in _NAMES))
        except duckdb.CatalogException:
            return False
        _EQUIPPED.add(con)
    return True


@contextmanager
def serving(function: Callable[..., Array]) -> Iterator[int]:
    handle = secrets.randbits(62)  # which another client of the database cannot guess
    _FUNCTIONS[handle] = function
    try:
        with one_thread():  # DuckDB already keeps every core busy
            yield handle
    finally:
        del _FUNCTIONS[handle]


def _dispatch(*arguments: pa.ChunkedArray) -> pa.Array:
    handle, *columns = arguments
    if not len(handle):
        return pa.array([], pa.float64())
    with np.errstate(all="ignore"):
        return pa.array(_FUNCTIONS[handle[0].as_py()](*map(_to_numpy, columns)))


def _to_numpy(column: pa.ChunkedArray) -> Array:
    """A column as a vector; a struct as a matrix with a row for each field."""
    values = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(values, pa.StructArray):
        return np.asarray(pa.RecordBatch.from_struct_array(values).to_tensor(row_major=False)).T
    return values.to_numpy(zero_copy_only=False)
