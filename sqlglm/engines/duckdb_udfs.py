"""The UDFs by which DuckDB calls numpy. A UDF's first argument is a handle that says which function to call."""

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
    """Create a UDF unless it exists. A UDF belongs to the open database, so `function` must stay alive for good."""
    # A cursor does it, because the connection itself may be in the user's transaction.
    with _CREATING, closing(con.cursor()) as cursor, suppress(duckdb.CatalogException):
        cursor.create_function(name, function, side_effects=True, **settings)


def equip(con: duckdb.DuckDBPyConnection) -> bool:
    """Create our UDFs, and return whether the connection sees them, which a transaction already open may not."""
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
    """Give a handle by which our UDFs call this numpy function, until the block ends."""
    handle = secrets.randbits(62)  # Another client of the database cannot guess it.
    _FUNCTIONS[handle] = function
    try:
        with one_thread():  # DuckDB already keeps every core busy.
            yield handle
    finally:
        del _FUNCTIONS[handle]


def _dispatch(*arguments: pa.ChunkedArray) -> pa.Array:
    """Serve a call of a UDF: run the numpy function that the first argument names on the other arguments."""
    handle, *columns = arguments
    if not len(handle):
        return pa.array([], pa.float64())
    with np.errstate(all="ignore"):
        return pa.array(_FUNCTIONS[handle[0].as_py()](*map(_to_numpy, columns)))


def _to_numpy(column: pa.ChunkedArray) -> Array:
    """Return an Arrow column as a numpy vector, or a struct column as a matrix with a row for each field."""
    values = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(values, pa.StructArray):
        return np.asarray(pa.RecordBatch.from_struct_array(values).to_tensor(row_major=False)).T
    return values.to_numpy(zero_copy_only=False)
