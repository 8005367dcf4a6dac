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
    """DuckDB takes a process with no script for a prompt, and would draw its progress bar into a command's output."""
    return open_database(path or ":memory:", read_only).execute("SET enable_progress_bar = false")


@contextmanager
def database(path: str | None, writing: bool = False, must_exist: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
    """Read-only unless a model is to be saved, so that other readers can have the file open."""
    if path is not None and (must_exist or not writing) and not os.path.exists(path):
        raise missing_file(path)
    with open_quietly(path, bool(path) and not writing) as con, DuckDBEngine(con).guarded():
        stored = "SELECT path IS NOT NULL FROM duckdb_databases() WHERE database_name = current_database()"
        if writing and not con.sql(stored).fetchall()[0][0]:
            raise SqlglmError(f"{path!r} is no DuckDB file, so nothing would be saved. Use --db models.duckdb.")
        yield con
