"""Code that opens a user's source in DuckDB: a name, a query, a path or glob, a relation, a frame or Arrow data."""

from __future__ import annotations

import os
import re
import weakref
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm.engines import lakes
from sqlglm.engines.base import ANY_USE, FileUse, FileVersion
from sqlglm.engines.duckdb_access import Access, as_glob, is_url, local_path
from sqlglm.engines.frames import frame_relation, unordered_categories
from sqlglm.engines.quoting import QUERY, literal, qualified
from sqlglm.engines.text_sources import AsParquet, open_text_source, open_typed_source
from sqlglm.errors import SqlglmError, unknown, warn
from sqlglm.files import formats, typed
from sqlglm.files.copies import Folder, stamp
from sqlglm.files.parsed import files_at, missing_file

_PARQUET_ROW_ID = "(CAST(file_index AS BIGINT) << 40) + file_row_number"
_POSITION_COLUMNS = ("file_index", "file_row_number")  # DuckDB adds these to a Parquet file's columns when asked.
# A lake's scan numbers no files. Its ids are only hashed again, so one that two rows share by chance does no harm.
_LAKE_ROW_ID = "CAST(hash(parse_filename(filename), file_row_number) >> 1 AS BIGINT)"


@dataclass(frozen=True)
class Source:
    """A user's source as a DuckDB relation, with what the engine must know in order to read it in several passes."""

    relation: duckdb.DuckDBPyRelation
    label: str
    sql: str | None = None  # for a FROM clause, if SQL alone can reach the rows
    row_id: str | None = None
    read_once: bool = False  # whether reading it in every pass would be too slow, or impossible
    derived: bool = False  # whether it is a query, which may give other rows each time it runs
    problems: Mapping[str, str] = field(default_factory=dict)  # see ColumnType.problem
    styles: Mapping[str, str] = field(default_factory=dict)  # see ColumnType.file_style
    unordered: Collection[str] = ()
    is_parsed: bool = False
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()  # see Table.files
    remarks: tuple[str, ...] = ()  # see Table.remarks
    copy: Folder | None = None  # the folder of any temporary copy, which lasts only while something refers to it


@dataclass(frozen=True)
class AsWritten:
    """A source to score whose columns, if it is a CSV file or a workbook, also come as the text that was written."""

    source: str


def resolve(con: duckdb.DuckDBPyConnection, source: Any, at_site: bool, use: FileUse) -> Source:
    """Return any source that a user may give as a DuckDB relation. With `at_site`, no warning quotes a file's rows."""
    if isinstance(source, AsWritten):
        source, use = source.source, replace(use, as_written=True)
    if isinstance(source, (str, os.PathLike)):
        return _in_database(con, source) or _file(con, os.fspath(source), at_site, use)
    if isinstance(source, duckdb.DuckDBPyRelation):
        return Source(source, "(relation)", derived=True)
    if (found := frame_relation(con, source)) is not None:
        return Source(*found, unordered=unordered_categories(source))
    if hasattr(source, "scanner") or isinstance(source, pa.RecordBatchReader):
        return Source(con.from_arrow(source), "(Arrow stream)", read_once=not hasattr(source, "scanner"))
    if hasattr(source, "__arrow_c_stream__"):  # A lazy frame may need this very connection, so it is read now.
        return Source(con.from_arrow(pa.RecordBatchReader.from_stream(source).read_all()), "(Arrow stream)")
    raise SqlglmError(
        f"Cannot read rows from a {type(source).__name__}. Pass a table's name, a file's path, "
        "a DuckDB relation, a pandas or polars frame, or an Arrow table."
    )


def _in_database(con: duckdb.DuckDBPyConnection, source: str | os.PathLike) -> Source | None:
    """Return a query, a table or a view as a source; None if the text is a path."""
    if not isinstance(source, str) or (re.search(formats.FILE_NAME, source) and not is_table(con, source)):
        return None
    return _query(con, source) if re.match(QUERY, source) and not is_table(con, source) else _named(con, source)


def file_versions(con: duckdb.DuckDBPyConnection, source: Any) -> dict[str, FileVersion] | None:
    """Return the files for which a source stands, by their whole paths, without reading any of them.

    Return None for any other source, and for a lake table, whose files are not all live.
    """
    if not isinstance(source, (str, os.PathLike)) or _in_database(con, source):
        return None
    access, local = Access.of(con), local_path(os.fspath(source))
    pattern, sheet = formats.split_part(local)
    if lakes.lake_at(access, pattern):
        return None
    if is_url(local):
        listed = f"SELECT filename, size, epoch_ns(last_modified) FROM read_blob({literal(local)}) ORDER BY 1"
        return {path: FileVersion(path, size, modified or 0) for path, size, modified in con.sql(listed).fetchall()}
    ending = "" if sheet is None else f"#{sheet}"
    return {
        os.path.abspath(path) + ending: FileVersion(path + ending, *stamp(path)[:2]) for path in access.paths(pattern)
    }


def is_there(con: duckdb.DuckDBPyConnection, path: str) -> bool:
    """Return whether there is a file at this whole path or URL, which the connection may read."""
    return bool(Access.of(con).count([as_glob(formats.split_part(path)[0])]))


def may_be_stream(con: duckdb.DuckDBPyConnection, source: Any) -> bool:
    """Return whether reading the source might use its rows up, as reading an Arrow stream does."""
    if isinstance(source, str) and (re.match(QUERY, source) or is_table(con, source)):
        source = resolve(con, source, False, ANY_USE).relation
    if isinstance(source, duckdb.DuckDBPyRelation):
        if duckdb.__version__.startswith("1."):  # Its plans do not tell Arrow's tables from streams.
            return bool(re.search("(?i)arrow.scan", source.explain()))
        sizes = re.findall(
            r'(?s)"name": "\w*ARROW_SCAN.*?"Estimated Cardinality": "(\d+)"', source.explain(format="json")
        )
        return any(int(size) <= 1 for size in sizes)
    return hasattr(source, "__arrow_c_stream__") and not hasattr(source, "shape")


def is_table(con: duckdb.DuckDBPyConnection, name: str) -> bool:
    """Return whether a table or a view has this name, even if the name looks like a file's, as sales.csv does."""
    objects = "SELECT database_name, schema_name, table_name FROM duckdb_tables() UNION ALL "
    objects += "SELECT database_name, schema_name, view_name FROM duckdb_views() WHERE NOT internal"
    spellings = (
        spelling.lower()
        for database, schema, table in con.sql(objects).fetchall()
        for spelling in (table, f"{schema}.{table}", f"{database}.{table}", f"{database}.{schema}.{table}")
    )
    return name.lower() in spellings


def _query(con: duckdb.DuckDBPyConnection, text: str) -> Source:
    """Return the text of a query as a source. Refuse anything but a single SELECT."""
    statements = con.extract_statements(text)
    if [each.type for each in statements] != [duckdb.StatementType.SELECT]:
        raise SqlglmError("A source that is a query must be one SELECT, and nothing else. Run the rest beforehand.")
    return Source(con.sql(text), text, derived=True)


def _named(con: duckdb.DuckDBPyConnection, name: str) -> Source | None:
    """Return the table or view with this name as a source, or None if the name is a path. Refuse an unknown name."""
    failure = None
    for sql in qualified(name):
        try:
            relation = con.sql(f"SELECT * FROM {sql}")
        except duckdb.Error as error:
            failure = error
            continue
        with suppress(duckdb.BinderException):  # Only a base table has a rowid, and a column may hide it.
            if "rowid" not in map(str.lower, relation.columns) and con.sql(f"SELECT rowid FROM {sql}").columns:
                return Source(relation, name, sql, _lake_row_id(relation) if _is_lake(con, sql) else "rowid")
        return Source(relation, name, sql, derived=True)
    known = con.sql(
        "SELECT table_name FROM duckdb_tables() UNION SELECT view_name FROM duckdb_views() WHERE NOT internal"
    ).fetchall()
    if (name,) in known:
        raise SqlglmError(f"Cannot read {name!r}. If it is in another schema, qualify it. DuckDB says: {failure}")
    if "/" in name or "\\" in name or (Access.of(con).allows(name) and os.path.exists(name)):
        return None
    raise unknown("table", name, sorted(row[0] for row in known))


def _file(con: duckdb.DuckDBPyConnection, path: str, at_site: bool, use: FileUse) -> Source:
    """Return a path, a glob, a folder or a URL as a source.

    DuckDB reads lake tables, Parquet, JSON and URLs in place. Any other format is first converted to Parquet.
    """
    access, local = Access.of(con), local_path(path)
    pattern, part = formats.split_part(local)
    if lake := lakes.lake_at(access, pattern):
        return _lake(con, *lakes.open_lake(access, lake), path)
    if is_url(local):
        if not (count := access.count([path])):
            raise access.refusal(path) if count is None else missing_file(path)
        return _read_in_place(access, formats.named_format(path), [path], path, local)
    files = files_at(access.paths(pattern), part, use.options, access.resources.threads, access.resources.memory)
    if files.format in (formats.PARQUET, formats.JSON):
        if access.is_restricted and access.count(files.paths[:1]) is None:  # It was unpacked from an archive.
            if files.format == formats.JSON:
                raise SqlglmError(f"This connection may not read what {path!r} is unpacked to. Unpack it yourself.")
            return _handed_over(con, AsParquet(files.paths, files.folders[0], {}, ()), path)
        source = _read_in_place(access, files.format, files.paths, path, pattern)
        return replace(source, copy=next(iter(files.folders), None))
    if files.format in typed.FORMATS:
        found = open_typed_source(
            files, use, _sas_catalogue(access, files.paths[0]) if files.format == formats.SAS else None
        )
    else:
        found = open_text_source(files, use, at_site)
    return replace(
        (_handed_over if access.is_restricted else _read_copy)(con, found, path),
        problems={name: reading.problem for name, reading in found.readings.items() if reading.problem},
        styles={name: reading.style for name, reading in found.readings.items()},
        is_parsed=True,
        notes=found.notes,
    )


def _lake(con: duckdb.DuckDBPyConnection, call: str, version: str, label: str) -> Source:
    """Return a Delta or Iceberg table as a source, given the call that scans it and a sentence on its version."""
    relation = con.sql(f"SELECT * FROM {call}")
    return Source(relation, label, call, _lake_row_id(relation), remarks=(version,))


def _lake_row_id(relation: duckdb.DuckDBPyRelation) -> str | None:
    """Return SQL that tells a lake table's rows apart, or None if its own columns hide those that are needed."""
    is_hidden = {"filename", "file_row_number"} & set(map(str.lower, relation.columns))
    return None if is_hidden else _LAKE_ROW_ID


def _is_lake(con: duckdb.DuckDBPyConnection, table: str) -> bool:
    """Return whether a table is an attached Delta or Iceberg table. Reading its rowid would crash the database."""
    if not con.sql("FROM duckdb_databases() WHERE type IN ('delta', 'iceberg')").fetchall():
        return False
    return bool(re.search("(DELTA|ICEBERG)_SCAN", str(con.execute(f"EXPLAIN FROM {table}").fetchall())))


def _read_in_place(access: Access, file_format: str | None, paths: Sequence[str], label: str, pattern: str) -> Source:
    """Return the user's own files as a source, with a warning if they are Parquet files from inside a lake table."""
    doubt = lakes.dead_rows_doubt(access, pattern, paths) if file_format == formats.PARQUET else None
    if doubt:
        warn(doubt)
    return replace(_read(access.con, file_format, paths, label), notes=(doubt,) if doubt else ())


def _sas_catalogue(access: Access, path: str) -> str | None:
    """Return the path of the .sas7bcat file beside a SAS data set, which holds its value labels; or None."""
    names = (os.path.splitext(path)[0], os.path.join(os.path.dirname(path), "formats"))
    return next((each for name in names if access.allows(each := f"{name}.sas7bcat") and os.path.isfile(each)), None)


def _read(con: duckdb.DuckDBPyConnection, file_format: str | None, paths: Sequence[str], label: str) -> Source:
    """Return files as a source by DuckDB's own reader. Any format but Parquet is marked to be read only once."""
    sql = files_as_table(file_format, paths)
    relation, is_slow = con.sql(f"SELECT * FROM {sql}"), file_format != formats.PARQUET
    hidden = is_slow or set(_POSITION_COLUMNS) & set(map(str.lower, relation.columns))
    return Source(relation, label, sql, None if hidden else _PARQUET_ROW_ID, read_once=is_slow, files=tuple(paths))


def files_as_table(file_format: str | None, paths: Sequence[str], has_partitions: bool = True) -> str:
    """Return the call, for a FROM clause, that reads these files of one format as one table.

    Without `has_partitions`, folders such as region=west give no columns.
    """
    function = {formats.PARQUET: "read_parquet", formats.JSON: "read_json"}.get(file_format or "", "read_csv")
    options = ["union_by_name = true", *(["sample_size = -1"] if file_format != formats.PARQUET else [])]
    if not has_partitions:
        options.append("hive_partitioning = false")
    return f"{function}({file_list(paths)}, {', '.join(options)})"


def file_list(paths: Sequence[str]) -> str:
    """Return the paths as a list in SQL."""
    return f"[{', '.join(literal(as_glob(each)) for each in paths)}]"


def _read_copy(con: duckdb.DuckDBPyConnection, found: AsParquet, label: str) -> Source:
    """Return our temporary Parquet copy of the user's files as a source, which DuckDB reads from disk."""
    source = replace(_read(con, formats.PARQUET, found.paths, label), copy=found.copy)
    if found.items == ("*",):
        return source
    sql = f"(SELECT {', '.join([*found.items, *(_POSITION_COLUMNS if source.row_id else ())])} FROM {source.sql})"
    return replace(source, relation=source.relation.project(", ".join(found.items)), sql=sql, files=())


def _handed_over(con: duckdb.DuckDBPyConnection, found: AsParquet, label: str) -> Source:
    """Return our temporary Parquet copy as a source through Arrow, for a connection that may not read its folder."""
    from pyarrow import dataset, parquet

    schema = pa.unify_schemas(list(map(parquet.read_schema, found.paths)), promote_options="permissive")
    rows = dataset.dataset(list(found.paths), schema)
    weakref.finalize(rows, lambda _: None, found.copy)  # The copy then lasts for as long as DuckDB refers to the rows.
    return Source(con.from_arrow(rows).project(", ".join(found.items)), label, read_once=True)
