"""Using a DuckDB connection from one thread at a time, with its errors turned into ours."""

from __future__ import annotations

import re
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm.errors import RowError, SqlglmError

_CTRL_C = r"Query interrupted|(INTERRUPT Error: )?Interrupted!?"  # whole messages, since a time limit has another
_LOCKS: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()


@contextmanager
def guarded(connection: duckdb.DuckDBPyConnection) -> Iterator[None]:
    """Hold the connection, which runs one query at a time."""
    with _LOCKS.setdefault(connection, threading.RLock()):
        try:
            yield
        except (duckdb.Error, RuntimeError, pa.ArrowException) as error:
            if re.fullmatch(_CTRL_C, str(error).strip()):
                connection.interrupt()
                raise KeyboardInterrupt from None
            kind = SqlglmError if isinstance(error, (duckdb.CatalogException, duckdb.BinderException)) else RowError
            _, ours, message = str(error).split("\nLINE ")[0].strip().rpartition("SqlglmError: ")
            raise kind(message if ours else f"DuckDB says: {message}") from error
