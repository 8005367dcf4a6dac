"""The guard that lets one thread at a time use a DuckDB connection, and turns DuckDB's errors into ours."""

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

# These are matched as whole messages, because a query that meets a time limit has a similar one.
_CTRL_C = r"Query interrupted|(INTERRUPT Error: )?Interrupted!?"
_LOCKS: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()


@contextmanager
def guarded(connection: duckdb.DuckDBPyConnection) -> Iterator[None]:
    """Lock a DuckDB connection for this thread, and turn its errors into ours or, after Ctrl-C, KeyboardInterrupt."""
    with _LOCKS.setdefault(connection, threading.RLock()):
        try:
            yield
        except (duckdb.Error, RuntimeError, pa.ArrowException) as error:
            if re.fullmatch(_CTRL_C, str(error).strip()):
                connection.interrupt()
                raise KeyboardInterrupt from None
            error_class = (
                SqlglmError if isinstance(error, (duckdb.CatalogException, duckdb.BinderException)) else RowError
            )
            _, ours, message = str(error).split("\nLINE ")[0].strip().rpartition("SqlglmError: ")
            raise error_class(message if ours else f"DuckDB says: {message}") from error
