"""A user's source as a DuckDB relation: a name, a path or glob, a relation, a frame or an Arrow table."""

from __future__ import annotations

import os
import re
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import duckdb

from sqlglm.engines.frames import frame_relation
from sqlglm.engines.quoting import literal, qualified
from sqlglm.errors import SqlglmError, unknown

_PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_TEXT = re.compile(r"\.(csv|tsv|txt|tab)(\.gz|\.zst)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    relation: duckdb.DuckDBPyRelation
    label: str
    sql: str | None = None  # what follows FROM, where SQL alone can reach the rows
    row_id: str | None = None
    read_once: bool = False  # too slow to read in every pass, or impossible to
    derived: bool = False  # a query, which may give other rows each time it runs


def resolve(con: duckdb.DuckDBPyConnection, source: Any) -> Source:
    if isinstance(source, os.PathLike):
        return _file(con, os.fspath(source))
    if isinstance(source, str):
        is_file = (_PARQUET.search(source) or _TEXT.search(source)) and not is_table(con, source)
        return _file(con, source) if is_file else _named(con, source)
    if isinstance(source, duckdb.DuckDBPyRelation):
        return Source(source, "(relation)", derived=True)
    if (found := frame_relation(con, source)) is not None:
        return Source(*found)
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "scanner"):
        return Source(con.from_arrow(source), "(Arrow stream)", read_once=not hasattr(source, "scanner"))
    raise SqlglmError(
        f"Cannot read rows from a {type(source).__name__}. Pass a table's name, a Parquet or CSV path, "
        "a DuckDB relation, a pandas or polars frame, or an Arrow table."
    )


def is_table(con: duckdb.DuckDBPyConnection, name: str) -> bool:
    """Whether a name that looks like a file's, such as sales.csv, is that of a table or a view."""
    objects = "SELECT database_name, schema_name, table_name FROM duckdb_tables() UNION ALL "
    objects += "SELECT database_name, schema_name, view_name FROM duckdb_views() WHERE NOT internal"
    spellings = (
        spelling.lower()
        for database, schema, table in con.sql(objects).fetchall()
        for spelling in (table, f"{schema}.{table}", f"{database}.{table}", f"{database}.{schema}.{table}")
    )
    return name.lower() in spellings


def _named(con: duckdb.DuckDBPyConnection, name: str) -> Source:
    failure = None
    for sql in qualified(name):
        try:
            relation = con.sql(f"SELECT * FROM {sql}")
        except duckdb.Error as error:
            failure = error
            continue
        with suppress(duckdb.BinderException):  # only a base table has a rowid, and a column may hide it
            if "rowid" not in map(str.lower, relation.columns) and con.sql(f"SELECT rowid FROM {sql}").columns:
                return Source(relation, name, sql, "rowid")
        return Source(relation, name, sql, derived=True)
    known = con.sql(
        "SELECT table_name FROM duckdb_tables() UNION SELECT view_name FROM duckdb_views() WHERE NOT internal"
    ).fetchall()
    if (name,) in known:
        raise SqlglmError(f"Cannot read {name!r}. If it is in another schema, qualify it. DuckDB says: {failure}")
    if os.path.exists(name):
        return _file(con, name)
    if re.match(r"\s*\(?\s*(select|from|with)\s", name, re.IGNORECASE):
        raise SqlglmError("The source is a query, not a name. Pass con.sql(query), or create a view and name that.")
    raise unknown("table", name, sorted(row[0] for row in known))


def _file(con: duckdb.DuckDBPyConnection, path: str) -> Source:
    pattern = os.path.expanduser(path)
    if os.path.isdir(pattern):
        pattern = os.path.join(pattern, "**", "*.parquet")
    if _PARQUET.search(pattern) or _starts_as_parquet(pattern):
        sql = f"read_parquet({literal(pattern)}, union_by_name = true)"
        row_id = "(CAST(file_index AS BIGINT) << 40) + file_row_number"
    else:
        sql = f"read_csv({literal(pattern)}, union_by_name = true, sample_size = -1, nullstr = ['', 'NA'])"
        row_id = None
    # A cursor looks first, because in DuckDB 1.5 a missing file aborts the user's transaction.
    with closing(con.cursor()) as cursor:
        if not cursor.sql(f"SELECT 1 FROM glob({literal(pattern)}) LIMIT 1").fetchall():
            folder = os.path.dirname(pattern)
            beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
            raise unknown("file", path, (os.path.join(folder, name) for name in sorted(beside)))
    relation = con.sql(f"SELECT * FROM {sql}")
    hidden = {"file_index", "file_row_number"} & set(map(str.lower, relation.columns))
    return Source(relation, path, sql, None if hidden else row_id, read_once=row_id is None)


def _starts_as_parquet(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(4) == b"PAR1"
    return False
