"""The connections that the commands open."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from sqlglm.engines.connections import open_database
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.errors import SqlglmError
from sqlglm.files.parsed import missing_file


def open_quietly(path: str | None, read_only: bool = False) -> duckdb.DuckDBPyConnection:
    """Open a DuckDB file, or a database in memory, with DuckDB's progress bar off.

    DuckDB takes a process with no script for an interactive one, and would draw its bar into a command's output.
    """
    return open_database(path or ":memory:", read_only).execute("SET enable_progress_bar = false")


@contextmanager
def database(path: str | None, writing: bool = False, must_exist: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
    """Yield a command's connection to a DuckDB file, or to a database in memory if `path` is None.

    Unless `writing`, the file is opened read-only, so that other readers can have it open too. Only a command that is
    `writing`, without `must_exist`, may create the file.
    """
    if path is not None and (must_exist or not writing) and not os.path.exists(path):
        raise missing_file(path)
    with open_quietly(path, bool(path) and not writing) as con, DuckDBEngine(con).guarded():
        stored = "SELECT path IS NOT NULL FROM duckdb_databases() WHERE database_name = current_database()"
        if writing and not con.sql(stored).fetchall()[0][0]:
            raise SqlglmError(f"{path!r} is no DuckDB file, so nothing would be saved. Use --db models.duckdb.")
        yield con
