"""The engine for DuckDB."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.engines import duckdb_copies, duckdb_udfs, lakes
from sqlglm.engines.base import ANY_USE, ColumnType, Database, FileUse, FileVersion, Projection, Table, temporary_name
from sqlglm.engines.duckdb_access import is_url
from sqlglm.engines.duckdb_errors import guarded
from sqlglm.engines.duckdb_samples import FEW_PIECES, parquet_pieces, parquet_pilot, table_pilot, table_vectors
from sqlglm.engines.duckdb_settings import Settings, is_plain, plain_types, read_settings
from sqlglm.engines.duckdb_sources import Source, file_list, file_versions, is_there, resolve
from sqlglm.engines.quoting import identifier
from sqlglm.engines.zones import portable_zone
from sqlglm.errors import SqlglmError, counted

_GENERAL_TYPES = {"varchar": "text", "uuid": "text", "double": "float", "bignum": "decimal"} | {
    name: name for name in ("boolean", "enum", "float", "decimal", "date")
}
# This process itself reads the rows of these types of attached database. Any other may be a server, as Quack's is.
_IN_PROCESS = frozenset({"duckdb", "sqlite", "ducklake", "iceberg", "delta"})
# Each collation takes its two letters for equal. The last pair is equal under all three.
_COLLATIONS = {"nocase": ("a", "A"), "noaccent": ("e", "\u00e9"), "nfc": ("\u00c5", "\u212b")}
OTHER_CALENDAR = "A TIMESTAMPTZ is read by the Gregorian calendar. Run SET Calendar = 'gregorian' first."


class DuckDBEngine(Database):
    dialect = "duckdb"

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        super().__init__(connection)
        self._in_users_transaction = False
        self._settings: Settings | None = None  # set when a snapshot starts
        self._lengths: dict[tuple[str, ...], dict[str, int]] = {}  # the row counts of the Parquet files sampled so far
        self._last_checks: list[Callable[[], None]] = []  # each refuses a source that changed in the snapshot

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self.guarded():
            self.has_udfs = duckdb_udfs.equip(self.connection)
            with self.transaction(commit=False):
                self._read_settings()
                self._lengths.clear()
                outer, self._last_checks = self._last_checks, []
                try:
                    yield
                    for check in self._last_checks:
                        check()
                finally:
                    self._last_checks = outer

    def _read_settings(self) -> None:
        """Note the connection's settings and resources, and turn off DuckDB's progress bar until the snapshot ends."""
        self._settings = found = read_settings(self.connection)
        if found.enable_progress_bar and not found.lock_configuration:
            self._undo("SET enable_progress_bar = true")
            self.execute("SET enable_progress_bar = false")
        self.resources = found.resources if _IN_PROCESS.issuperset(found.attached) else None

    def progress_gauge(self) -> Callable[[], float | None] | None:
        if self.settings.lock_configuration:
            return None
        if self.query("SELECT current_setting('enable_progress_bar_print')")[0][0].as_py():
            self._undo("SET enable_progress_bar_print = true")
        self._undo("SET enable_progress_bar = false")
        self.execute("SET enable_progress_bar = true; SET enable_progress_bar_print = false")
        return lambda: percent / 100 if (percent := self.connection.query_progress()) >= 0 else None

    @property
    def settings(self) -> Settings:
        with self.guarded():
            return self._settings or read_settings(self.connection)

    @contextmanager
    def transaction(self, commit: bool = True) -> Iterator[None]:
        with self.guarded(), self.scope():
            # Outside a transaction, each statement has an id of its own.
            self._in_users_transaction = self._transaction_id() == self._transaction_id()
            if self._in_users_transaction:
                yield
                return
            try:
                self.connection.begin()
                yield
                if commit:
                    self.connection.commit()
            finally:
                with suppress(duckdb.Error):  # There is nothing to roll back after a commit.
                    self.connection.rollback()

    def guarded(self) -> AbstractContextManager[None]:
        return guarded(self.connection)

    def open(self, source: Any, use: FileUse = ANY_USE) -> Table:
        duckdb_copies.release_unused(self.connection)
        found = resolve(self.connection, source, self.at_site, use)
        self._cleanup.callback(lambda _: None, found.copy)  # This keeps a file's copy until the snapshot ends.
        sql = found.sql or self.register(found.relation)
        if found.read_once or (found.derived and not self.at_site and self._is_unsteady(sql)):
            kept = self.keep(f"SELECT * FROM {sql}")
            columns = self._with_source_details(kept.columns, found)
            return Table(kept.sql, columns, found.label, kept.row_id, is_parsed=found.is_parsed, notes=found.notes)
        query = (found.sql or found.relation.sql_query()) if found.derived else None
        # No transaction holds a lake table still, so its version is checked again when the snapshot ends.
        if query and (versions := lakes.unpinned_lakes(self.connection, query)):
            self._last_checks.append(lambda: lakes.check_unchanged(self.connection, query, versions))
        hidden = {"filename": ColumnType("text")} if sql.startswith("read_parquet") else {}
        return Table(
            sql,
            self._with_source_details(column_types(found.relation), found),
            found.label,
            found.row_id or Table.row_id,
            steady=not found.derived,  # A query need not give its rows in the same order twice.
            is_parsed=found.is_parsed,
            notes=found.notes,
            hidden=hidden,
            files=found.files,
            remarks=found.remarks,
        )

    def files_of(self, source: Any) -> dict[str, FileVersion] | None:
        with self.guarded():
            return file_versions(self.connection, source)

    def has_file(self, path: str) -> bool:
        with self.guarded():
            return is_there(self.connection, path)

    def rough_size(self, table: Table) -> int | None:
        return int(self.numbers(f"SELECT count(*) AS n FROM {table.sql}")["n"][0]) if table.steady else None

    def spread_sample(self, table: Table, share: float, size: int) -> str | None:
        if table.row_id == "rowid":
            return table_vectors(table, share)
        lengths = self._file_lengths(table, size)
        return parquet_pieces(table, lengths, share, FEW_PIECES) if lengths else None

    def pilot_blocks(self, table: Table, share: float, size: int, fields: int) -> tuple[str, int] | None:
        if table.row_id == "rowid":
            return table_pilot(table, share, size, fields)
        lengths = self._file_lengths(table, size)
        return parquet_pilot(table, lengths, share) if lengths else None

    def _file_lengths(self, table: Table, size: int) -> dict[str, int]:
        """Return the count of rows in each of a table's files, or {} unless it is Parquet with row numbers."""
        if not table.files or table.row_id == Table.row_id:
            return {}
        if len(table.files) == 1 and not is_url(table.files[0]):  # A URL may be a glob of many files.
            return {table.files[0]: size}
        if table.files not in self._lengths:
            footers = f"parquet_file_metadata({file_list(table.files)})"
            found = self.query(f"SELECT file_name, num_rows FROM {footers} WHERE num_rows > 0 ORDER BY file_name")
            self._lengths[table.files] = dict(zip(*found.to_pydict().values(), strict=True))
        return self._lengths[table.files]

    def projected(self, source: Any, projection: Projection, use: FileUse) -> duckdb.DuckDBPyRelation:
        with self.guarded():
            duckdb_copies.release_unused(self.connection)
            found = resolve(self.connection, source, self.at_site, use)
            if found.copy is not None:
                duckdb_copies.hold(self.connection, found.relation, found.copy)
            condition, lists = projection(self._with_source_details(column_types(found.relation), found), found.label)
            relation = found.relation.filter(condition) if condition else found.relation
            for items in lists:
                relation = relation.project(", ".join(items))
            return relation

    def time_zone(self) -> str:
        return portable_zone(self.settings.timezone)

    def sorts_by_language(self, table: Table, column: str) -> bool:
        probes = "v || 'a' < v || 'B' AND NOT v || 'a' = v || 'A' OR v || '~' < v || 'a'"
        return self.query(f"SELECT {probes} FROM (SELECT {_collated_empty_text(table, column)} AS v)")[0][0].as_py()

    def _with_calendar_checked(self, columns: dict[str, ColumnType]) -> dict[str, ColumnType]:
        """Return the columns, but refuse a TIMESTAMPTZ if the session's calendar is not the Gregorian one.

        Under another calendar, an instant would have another date here than in numpy or in any other engine.
        """
        if any(each.zoned for each in columns.values()) and self.settings.calendar != "gregorian":
            raise SqlglmError(f"{OTHER_CALENDAR} It is {self.settings.calendar!r}.")
        return columns

    def collation(self, table: Table, column: str) -> str:
        """Return a text column's collation, such as nocase or C, found by asking which letters it takes for equal.

        A language's collation is reported as nfc, with which it agrees on what is equal.
        """
        empty = _collated_empty_text(table, column)
        probes = ", ".join(f"v || '{a}' = v || '{b}' AS {name}" for name, (a, b) in _COLLATIONS.items())
        found = [
            name
            for name, holds in self.query(f"SELECT {probes} FROM (SELECT {empty} AS v)").to_pylist()[0].items()
            if holds
        ]
        return ".".join(found[:-1] or found) or "C"

    def interrupt(self) -> None:
        self.connection.interrupt()

    def register(self, rows: duckdb.DuckDBPyRelation | pa.Table) -> str:
        name = temporary_name()
        self.connection.register(name, rows)
        self._undo(f"DROP VIEW IF EXISTS {name}")
        return name

    def describe(self, sql: str) -> dict[str, ColumnType]:
        with self.guarded():
            return column_types(self.connection.sql(sql))

    def query(self, sql: str) -> pa.Table:
        # Binding through a relation first means that a mistake does not abort the user's transaction.
        with self.guarded(), _interrupts_deferred(self._in_users_transaction):
            return plain_types(self.connection.sql(sql).to_arrow_table())

    def numbers(self, sql: str) -> dict[str, Array]:
        if self._in_users_transaction:
            return super().numbers(sql)
        with self.guarded():  # `execute` binds once where a relation binds twice, which saves a third of a small pass.
            result = self.connection.execute(sql).fetchnumpy()
        return {name: np.ma.filled(values.astype(float, copy=False), np.nan) for name, values in result.items()}

    @contextmanager
    def stream(self, sql: str, length: int) -> Iterator[Iterator[pa.RecordBatch]]:
        def pieces() -> Iterator[pa.RecordBatch]:
            has_plain_types = is_plain(reader.schema)
            while True:
                with self.guarded(), _interrupts_deferred(self._in_users_transaction):
                    try:
                        piece = next(reader, None)
                    except OSError as error:  # Arrow reports any error of DuckDB's as an OSError.
                        raise RuntimeError(str(error)) from error
                if piece is None:
                    return
                yield piece if has_plain_types else plain_types(piece)

        with ExitStack() as stack:  # The reader is closed, since a partly read result would block the connection.
            with self.guarded(), _interrupts_deferred(self._in_users_transaction):
                reader = stack.enter_context(self.connection.sql(sql).to_arrow_reader(length))
            yield pieces()

    def execute(self, sql: str) -> None:
        with self.guarded(), _interrupts_deferred(self._in_users_transaction):
            self.connection.execute(sql).fetchall()

    def keep(self, sql: str) -> Table:
        name, columns = temporary_name(), self.describe(sql)
        self._undo(f"DROP TABLE IF EXISTS {name}")
        self.execute(f"CREATE TEMPORARY TABLE {name} AS {sql}")
        return Table(name, columns, name, Table.row_id if "rowid" in map(str.lower, columns) else "rowid")

    def check_evaluates(self, table: Table, expression: str, name: str, condition: str | None) -> None:
        if self._in_users_transaction:  # A failure at run time would abort that transaction.
            failing = f"TRY(({expression}) IS NULL) IS NULL AND ({condition or 'TRUE'})"
            if count := self.query(f"SELECT count(*) FROM {table.sql} WHERE {failing}")[0][0].as_py():
                raise SqlglmError(
                    f"{name!r} cannot be computed on {counted(count)}. Use TRY_CAST, or leave them out with where=."
                )

    @contextmanager
    def serving(self, function: Callable[..., Array]) -> Iterator[int | None]:
        with duckdb_udfs.serving(function) as handle:
            yield handle if self.has_udfs else None

    def _with_source_details(self, columns: dict[str, ColumnType], found: Source) -> dict[str, ColumnType]:
        """Return the columns' types with what only the source knows: problems, styles and unordered categories."""
        for name, problem in found.problems.items():
            vague = f"{name!r} could not be read as numbers or dates. Fit at that site alone to see why."
            columns[name] = replace(columns[name], problem=vague if self.at_site else problem)
        for name, style in found.styles.items():
            columns[name] = replace(columns[name], file_style=style)
        unordered = {name: replace(columns[name], unordered=True) for name in found.unordered if name in columns}
        return self._with_calendar_checked(columns | unordered)

    def _is_unsteady(self, sql: str) -> bool:
        """Return whether two readings of a source give different first rows, as a view with random results may."""
        checksum = f"SELECT sum(hash(sqlglm_row)) FROM (FROM {sql} LIMIT 2048) AS sqlglm_row"
        return self.query(checksum) != self.query(checksum)

    def _transaction_id(self) -> int:
        # txid_current would end the database if the current one were a lake.
        return self.connection.execute("SELECT current_transaction_id()").fetchall()[0][0]


def _collated_empty_text(table: Table, column: str) -> str:
    """Return SQL for empty text that has this column's collation, and reads no row."""
    return f"coalesce((SELECT CAST({identifier(column)} AS VARCHAR) FROM {table.sql} LIMIT 0), '')"


def column_types(relation: duckdb.DuckDBPyRelation) -> dict[str, ColumnType]:
    return dict(zip(relation.columns, map(_column_type, relation.types), strict=True))


def _column_type(duckdb_type: Any) -> ColumnType:
    """Return the ColumnType that stands for one of DuckDB's types."""
    if duckdb_type.id == "enum":
        return ColumnType("enum", "ENUM", tuple(duckdb_type.children[0][1]))
    if duckdb_type.id.endswith(("int", "integer")) or (
        duckdb_type.id == "decimal" and str(duckdb_type).endswith(",0)")
    ):
        return ColumnType("integer", str(duckdb_type))
    if duckdb_type.id.startswith("timestamp"):
        return ColumnType("timestamp", str(duckdb_type), zoned="time zone" in str(duckdb_type).lower())
    return ColumnType(_GENERAL_TYPES.get(duckdb_type.id, "other"), str(duckdb_type))


@contextmanager
def _interrupts_deferred(wanted: bool) -> Iterator[None]:
    """Hold back Ctrl-C, if `wanted`, until the block ends. An interrupted query would abort the user's transaction."""
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield
        return
    received = []
    previous = signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if received:
        signal.raise_signal(signal.SIGINT)
