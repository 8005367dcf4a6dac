"""Code that opens a DuckDB file, and finds the driver's own connection inside another library's."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import duckdb

from sqlglm.errors import SqlglmError
from sqlglm.files.formats import FILE_NAME

_LOCKED = r"(?i)could not set lock|conflicting lock|being used by another process|sharing violation|already open in"
_REMEDIES = (
    "A DuckDB file has one writer or many readers. Close the other program; or let everyone share the file through "
    "sqlglm serve; or fit with read_only=True, and publish the model elsewhere with save(name, to=...)."
)


def open_database(
    path: str | os.PathLike[str], read_only: bool = False, config: Mapping[str, Any] = {}
) -> duckdb.DuckDBPyConnection:
    """Open a DuckDB file. If another program has locked the file, the error names that program and the remedies."""
    try:
        return duckdb.connect(os.fspath(path), read_only=read_only, config=dict(config))
    except (duckdb.Error, TypeError) as error:
        if re.search(_LOCKED, str(error)):
            holder = re.search(r"(?:held|already open) in\s+(.+? \(PID \d+\))", str(error))
            raise SqlglmError(
                f"{str(path)!r} is open in {holder[1] if holder else 'another program'}. {_REMEDIES}"
            ) from error
        raise SqlglmError(f"Cannot open {str(path)!r}. DuckDB says: {error}") from error


def unwrapped(con: Any) -> Any:
    """Return the driver's own connection from inside one of SQLAlchemy's or Ibis's, and anything else unchanged."""
    library = type(con).__module__.partition(".")[0]
    if library == "ibis":
        return getattr(con, "con", con)
    if library == "sqlalchemy" and hasattr(inner := getattr(con, "connection", con), "driver_connection"):
        return unwrapped(inner.driver_connection)
    if library in ("duckdb_engine", "duckdb_sqlalchemy"):
        return next((each for each in vars(con).values() if isinstance(each, duckdb.DuckDBPyConnection)), con)
    return con


@contextmanager
def destination(to: Any) -> Iterator[Any]:
    """Give the connection on which to publish a model, from a connection, a SQLAlchemy engine or a DuckDB file."""
    if type(to).__module__.startswith("sqlalchemy") and hasattr(to, "pool"):
        with to.connect() as con:
            yield con
    elif isinstance(to, (str, os.PathLike)):
        if not (path := os.fspath(to)) or path.startswith(":memory:") or re.search(FILE_NAME, path):
            raise SqlglmError(
                f"{path!r} is not a DuckDB file, so nothing would be kept. Name one, as in 'models.duckdb'."
            )
        if "://" in path:  # The message does not quote the URL, which may hold a password.
            raise SqlglmError("to= takes no URL. Give an open connection, as in to=psycopg.connect(url).")
        with open_database(to) as con:
            yield con
    else:
        yield to
