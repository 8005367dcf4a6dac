"""Questions for a private DuckDB about expressions that read no rows: a constant's value, or an expression's type."""

from __future__ import annotations

import functools
import threading
from typing import Any

import duckdb

from sqlglm.engines.base import ColumnType
from sqlglm.engines.duckdb_engine import column_types
from sqlglm.engines.quoting import literal
from sqlglm.engines.zones import portable_zone
from sqlglm.errors import SqlglmError

_LOCK = threading.Lock()


@functools.cache
def _connection() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"threads": 1}).execute("SET TimeZone = 'UTC'")


@functools.lru_cache(maxsize=1_024)
def constant(sql: str) -> tuple[ColumnType, Any]:
    """Return the type and the value that DuckDB gives a constant SQL expression. An instant is its time in UTC."""
    with _LOCK:
        column_type = column_types(_connection().sql(f"SELECT {sql} AS v"))["v"]
        value = f"CAST({sql} AS TIMESTAMP)" if column_type.kind == "timestamp" else sql
        return column_type, _connection().sql(f"SELECT {value}").fetchall()[0][0]


def type_of(sql: str, columns: dict[str, str | None]) -> str:
    """Return the type that DuckDB gives an expression, such as "float" or "text", or "other" if it cannot bind it.

    `columns` maps each quoted name that the expression reads to its DuckDB type. None is taken as VARCHAR.
    """
    row = ", ".join(f"CAST(NULL AS {type_name or 'VARCHAR'}) AS {name}" for name, type_name in columns.items()) or "1"
    with _LOCK:
        try:
            return column_types(_connection().sql(f"SELECT {sql} AS v FROM (SELECT {row})"))["v"].value_kind
        except duckdb.Error:
            return "other"


@functools.cache
def known_zone(name: str) -> str:
    """Return a time zone under a name that means the same on every engine, and refuse a zone that has no such name."""
    zone = portable_zone(name)
    with _LOCK:
        names = f"SELECT count(*) FROM pg_timezone_names() WHERE lower(name) = lower({literal(zone)})"
        if not _connection().sql(names).fetchall()[0][0]:
            raise SqlglmError(f"Engines differ on the time zone {name!r}. Set a region's, such as 'Europe/Paris'.")
    return zone
