"""The engine for a connection."""

from typing import Any

import duckdb

from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.errors import SqlglmError


def engine_for(con: Any) -> DuckDBEngine:
    if isinstance(con, duckdb.DuckDBPyConnection):
        return DuckDBEngine(con)
    raise SqlglmError(
        f"The first argument must be a database connection, such as sqlglm.connect(), not a {type(con).__name__}."
    )
