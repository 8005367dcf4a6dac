"""A user's source as a DuckDB relation: a name, a path or glob, a relation, a frame or an Arrow table."""

from __future__ import annotations

import functools
import glob
import os
import re
from collections.abc import Collection, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import duckdb

from sqlglm.engines.base import FileUse
from sqlglm.engines.frames import frame_relation, unordered_categories
from sqlglm.engines.quoting import literal, qualified
from sqlglm.engines.text_sources import open_text_source
from sqlglm.errors import SqlglmError, unknown
from sqlglm.files.parsed import missing_file

_PARQUET = re.compile(r"\.(parquet|parq|pq)$", re.IGNORECASE)
_JSON = re.compile(r"\.(json|jsonl|ndjson)(\.gz|\.zst)?$", re.IGNORECASE)
_PARQUET_ROW_ID = "(CAST(file_index AS BIGINT) << 40) + file_row_number"
_TEXT = re.compile(r"\.(csv|tsv|txt|tab)(\.gz|\.zst)?$|\.xls[xm](#.+)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    relation: duckdb.DuckDBPyRelation
    label: str
    sql: str | None = None  # for a FROM clause, where SQL alone can reach the rows
    row_id: str | None = None
    read_once: bool = False  # too slow to read in every pass, or impossible to
    derived: bool = False  # a query, which may give other rows each time it runs
    problems: Mapping[str, str] = field(default_factory=dict)  # see ColumnType.problem
    styles: Mapping[str, str] = field(default_factory=dict)  # see ColumnType.file_style
    unordered: Collection[str] = ()
    is_parsed: bool = False
    notes: tuple[str, ...] = ()
    files: int = 0  # see Table.files


@dataclass(frozen=True)
class AsWritten:
    """A source to score. If it is a CSV file or a workbook, each column comes again as it was written."""

    source: str


def resolve(con: duckdb.DuckDBPyConnection, source: Any, at_site: bool, use: FileUse) -> Source:
    """With `at_site`, no warning quotes a file's rows."""
    if isinstance(source, AsWritten):
        source, use = source.source, replace(use, as_written=True)
    file = functools.partial(_file, con, at_site=at_site, use=use)
    if isinstance(source, os.PathLike):
        return file(os.fspath(source))
    if isinstance(source, str):
        is_file = any(each.search(source) for each in (_PARQUET, _JSON, _TEXT)) and not is_table(con, source)
        return (None if is_file else _named(con, source)) or file(source)
    if isinstance(source, duckdb.DuckDBPyRelation):
        return Source(source, "(relation)", derived=True)
    if (found := frame_relation(con, source)) is not None:
        return Source(*found, unordered=unordered_categories(source))
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "scanner"):
        return Source(con.from_arrow(source), "(Arrow stream)", read_once=not hasattr(source, "scanner"))
    raise SqlglmError(
        f"Cannot read rows from a {type(source).__name__}. Pass a table's name, a Parquet, CSV, JSON or xlsx path, "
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


def _named(con: duckdb.DuckDBPyConnection, name: str) -> Source | None:
    """None where the name is a file's."""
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
    if os.path.exists(name) or "/" in name:
        return None
    if re.match(r"\s*\(?\s*(select|from|with)\s", name, re.IGNORECASE):
        raise SqlglmError("The source is a query, not a name. Pass con.sql(query), or create a view and name that.")
    raise unknown("table", name, sorted(row[0] for row in known))


def _file_pattern(path: str) -> str:
    """A folder stands for the files in it."""
    pattern = os.path.expanduser(path)
    if os.path.isdir(pattern):
        patterns = [os.path.join(pattern, "**", f"*.{ending}") for ending in ("parquet", "csv", "xlsx")]
        pattern = next((each for each in patterns if any(glob.iglob(each, recursive=True))), "")
        if not pattern:
            raise SqlglmError(f"The folder {path!r} has no .parquet, .csv or .xlsx file. Name its files with a glob.")
    return pattern


def _file(con: duckdb.DuckDBPyConnection, path: str, at_site: bool, use: FileUse) -> Source:
    pattern = _file_pattern(path)
    is_parquet = _PARQUET.search(pattern) or _starts_as_parquet(pattern)
    is_json = _JSON.search(pattern)
    if not (is_parquet or is_json or "://" in pattern):
        text = open_text_source(pattern, use, at_site)
        problems = {name: reading.problem for name, reading in text.readings.items() if reading.problem}
        styles = {name: reading.style for name, reading in text.readings.items()}
        return replace(
            _read(con, text.sql, path, 1), problems=problems, styles=styles, is_parsed=True, notes=text.notes
        )
    # A cursor looks first, because in DuckDB 1.5 a missing file aborts the user's transaction.
    with closing(con.cursor()) as cursor:
        ((files,),) = cursor.sql(f"SELECT count(*) FROM glob({literal(pattern)})").fetchall()
    if not files:
        raise missing_file(path)
    kind, settings = ("parquet", "") if is_parquet else ("json", ", sample_size = -1") if is_json else ("csv", "")
    return _read(con, f"read_{kind}({literal(pattern)}, union_by_name = true{settings})", path, files)


def _read(con: duckdb.DuckDBPyConnection, sql: str, path: str, files: int) -> Source:
    relation, is_slow = con.sql(f"SELECT * FROM {sql}"), not sql.startswith("read_parquet")
    hidden = is_slow or {"file_index", "file_row_number"} & set(map(str.lower, relation.columns))
    return Source(relation, path, sql, None if hidden else _PARQUET_ROW_ID, read_once=is_slow, files=files)


def _starts_as_parquet(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return file.read(4) == b"PAR1"
    return False
