"""The engine for PostgreSQL, through psycopg 3."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.rows import tuple_row

from sqlglm.engines.base import ANY_USE, ColumnType, Database, FileUse, Projection, Table, temporary_name
from sqlglm.engines.quoting import array_literal, identifier, literal, qualified
from sqlglm.engines.zones import portable_zone
from sqlglm.errors import OutOfRange, RowError, SqlglmError, unknown

_GENERAL_TYPES = {
    **dict.fromkeys(("int2", "int4", "int8"), "integer"),
    **dict.fromkeys(("text", "varchar", "bpchar", "name", "char", "uuid", "citext"), "text"),
    **dict.fromkeys(("timestamp", "timestamptz"), "timestamp"),
    **{"float4": "float", "float8": "float", "numeric": "decimal", "bool": "boolean", "date": "date"},
}
_ARROW = {"int2": pa.int64(), "int4": pa.int64(), "int8": pa.int64(), "float8": pa.float64(), "bool": pa.bool_()}
# JIT is off, since compiling a pass takes far longer than it saves. The other two fix how values become text.
_SETTINGS = "SET LOCAL jit = off; SET LOCAL extra_float_digits = 3; SET LOCAL DateStyle = ISO"
# ANALYZE then sorts 3,000 rows of a table that we keep. The usual 30,000 take longer than a pass over a sample.
_ROUGH_STATISTICS = "SET LOCAL default_statistics_target = 10"
# Under conditions that it cannot judge, the planner expects one row. For each row that does come, a nested loop would
# then read a whole table of ours, or run its query again. The setting ends with the snapshot.
_NO_NESTED_LOOPS = "SET LOCAL enable_nestloop = off"
# A nested loop over this many rows of ours costs little, so a user's view keeps the plan that suits it.
_MOST_ROWS_TO_LOOP = 200
_MOST_ROWS_A_PAGE = 291  # A page of 8 kB holds at most this many rows.
_OUT_OF_RANGE, _TOO_MANY_COLUMNS = "22003", "54011"  # These are SQLSTATE codes.
# Errors of these SQLSTATE classes are about the query or the connection, so their messages quote no data.
_QUOTES_NO_ROW = ("08", "0A", "25", "3F", "42", "57")
_ROW_ID = "hashtidextended(ctid, CAST(tableoid AS BIGINT))"
_HAS_FOREIGN_PART = """WITH RECURSIVE parts(id) AS (
    SELECT CAST(to_regclass({}) AS OID) UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = id
) SELECT bool_or(relkind = 'f') FROM pg_class JOIN parts ON oid = id"""


class PostgresEngine(Database):
    dialect = "postgres"

    @contextmanager
    def transaction(self, commit: bool = True) -> Iterator[None]:
        """Run the block in a transaction, or in a savepoint of the user's, so that a failure leaves theirs usable."""
        own = self.connection.info.transaction_status == psycopg.pq.TransactionStatus.IDLE
        with _translated(), self.connection.transaction(force_rollback=not commit), self.scope():
            if own and not commit:
                self.connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            yield

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self.transaction(commit=False):
            self.execute(f"{_SETTINGS}; {_ROUGH_STATISTICS}")
            allowed = "has_database_privilege(current_database(), 'TEMP')"
            self.can_keep = self._scalar(f"SELECT {allowed} AND current_setting('transaction_read_only') = 'off'")
            yield

    def open(self, source: Any, use: FileUse = ANY_USE) -> Table:
        if not isinstance(source, str) or source.lower().endswith((".parquet", ".csv")):
            given = "file" if isinstance(source, (str, os.PathLike)) else type(source).__name__
            raise SqlglmError(
                f"On PostgreSQL the source is a table's or view's name, not a {given}. Use DuckDB for that."
            )
        for sql in dict.fromkeys([*qualified(source, self.dialect), *qualified(source.lower(), self.dialect)]):
            with suppress(SqlglmError):  # A name of three parts may lie in another database.
                if self._scalar(f"SELECT to_regclass({literal(sql, self.dialect)})"):
                    break
        else:
            visible = "SELECT relname FROM pg_class WHERE relkind IN ('r', 'v', 'm', 'p', 'f') AND "
            visible += "pg_table_is_visible(oid) AND relnamespace <> 'pg_catalog'::regnamespace ORDER BY 1"
            raise unknown("table", source, (name for (name,) in self._run(visible)[1]))
        columns = self.describe(f"SELECT (CAST(NULL AS {sql})).*")  # This needs no right to read a column.
        try:
            self.describe(f"SELECT {_ROW_ID} FROM {sql}")
        except SqlglmError:  # A view has no ctid, and a grant of only some columns hides it.
            return Table(sql, columns, source, steady=False)
        if self._scalar(_HAS_FOREIGN_PART.format(literal(sql, self.dialect))):  # Foreign rows all have one ctid.
            return Table(sql, columns, source, steady=False)
        return Table(sql, columns, source, _ROW_ID)

    def rough_size(self, table: Table) -> int | None:
        """Return the planner's estimate of a table's rows, or None for a view, whose estimate can be far off."""
        if not table.steady:
            return None
        return int(self._scalar(f"EXPLAIN (FORMAT JSON) SELECT 1 FROM {table.sql}")[0]["Plan"]["Plan Rows"])

    def spread_sample(self, table: Table, share: float, size: int) -> str | None:
        sample = f"{table.sql} TABLESAMPLE SYSTEM ({100 * share:.9f}) REPEATABLE (0)"
        with suppress(SqlglmError):  # A foreign table has no pages to sample.
            self.describe(f"SELECT 1 FROM {sample}")
            return sample
        return None

    def pilot_blocks(self, table: Table, share: float, size: int, fields: int) -> tuple[str, int] | None:
        sample = self.spread_sample(table, share, size)
        return None if sample is None else (sample, max(int(share * size / _MOST_ROWS_A_PAGE), 1))

    def describe(self, sql: str) -> dict[str, ColumnType]:
        return {each.name: self._type(each) for each in self._run(f"SELECT * FROM ({sql}) AS t LIMIT 0")[0]}

    def query(self, sql: str) -> pa.Table:
        columns, rows = self._run(sql)
        arrays = [
            _array(list(values), self._type_name(column.type_code))
            for column, values in zip(columns, zip(*rows, strict=True) if rows else [()] * len(columns), strict=True)
        ]
        return pa.table(arrays, [column.name for column in columns])

    def execute(self, sql: str) -> None:
        self._run(sql)

    def keep(self, sql: str) -> Table:
        name = temporary_name()
        if not self.can_keep:
            self.execute(_NO_NESTED_LOOPS)
            return Table(f"({sql}) AS {name}", self.describe(sql), name, steady=False)
        self._undo(f"DROP TABLE IF EXISTS {name}")
        self.execute(f"CREATE TEMPORARY TABLE {name} AS {sql}; ANALYZE {name}")
        return Table(name, self.describe(f"SELECT * FROM {name}"), name, _ROW_ID)

    @property
    def can_keep_sorted(self) -> bool:
        return self.can_keep

    def keep_sorted(self, sql: str, column: str) -> Table:
        table = self.keep(sql)
        self.execute(f"CREATE INDEX ON {table.sql} ({column})")
        return table

    def keep_groups(self, sql: str, groups: float) -> Table:
        """Store the result of a GROUP BY, and make PostgreSQL find the groups by hashing.

        With several keys the planner would expect too many groups, and sort all the rows.
        """
        sorts = self._scalar("SELECT current_setting('enable_sort')")
        with _translated(), self.connection.transaction():  # A failure then undoes the setting.
            self.execute("SET LOCAL enable_sort = off")
            table = self.keep(sql)
            self.execute(f"SET LOCAL enable_sort = {sorts}")
        return table

    def register(self, rows: pa.Table) -> str:
        """Return SQL for a FROM clause that holds a small table of numbers as arrays, which needs no right to write."""
        if len(rows) > _MOST_ROWS_TO_LOOP:
            self.execute(_NO_NESTED_LOOPS)
        arrays = (
            array_literal(values.to_pylist(), "BIGINT" if pa.types.is_integer(values.type) else "FLOAT8")
            for values in rows.columns
        )
        return f"unnest({', '.join(arrays)}) AS {temporary_name()}({', '.join(rows.column_names)})"

    def copy(self, table: str, rows: pa.Table) -> None:
        """Append Arrow rows to an existing table, by COPY."""
        names = ", ".join(identifier(name, self.dialect) for name in rows.column_names)
        with self._cursor() as cursor, cursor.copy(f"COPY {table} ({names}) FROM STDIN") as stream:
            for batch in rows.to_batches(50_000):
                for row in zip(*(values.to_pylist() for values in batch.columns), strict=True):
                    stream.write_row(row)

    def projected(self, source: Any, projection: Projection, use: FileUse) -> Query:
        table = self.open(source, use)
        own = f"attrelid = to_regclass({literal(table.sql, self.dialect)}) AND attnum > 0"
        granted = self._run(
            f"SELECT attname FROM pg_attribute WHERE {own} AND has_column_privilege(attrelid, attnum, 'SELECT')"
        )
        columns = {
            name: column_type for name, column_type in table.columns.items() if (name,) in granted[1]
        } or table.columns
        query = f"SELECT {', '.join(identifier(name, self.dialect) for name in columns)} FROM {table.sql}"
        condition, lists = projection(columns, table.label)
        query += f" WHERE {condition}" if condition else ""
        for items in lists:
            query = f"SELECT {', '.join(items)} FROM ({query} OFFSET 0) AS t"
        return Query(self, query)

    def time_zone(self) -> str:
        return portable_zone(self._scalar("SELECT current_setting('TimeZone')"), west_is_positive=True)

    def interrupt(self) -> None:
        self.connection.cancel()

    @contextmanager
    def _cursor(self) -> Iterator[psycopg.Cursor]:
        """Give a cursor that returns tuples, whatever factories the user's connection has.

        It runs in a savepoint, so that a failure does not abort the transaction around it.
        """
        with (
            _translated(),
            self.connection.transaction(),
            psycopg.Cursor(self.connection, row_factory=tuple_row) as cursor,
        ):
            yield cursor

    def _run(self, sql: str) -> tuple[list[psycopg.Column], list[tuple]]:
        """Run a statement, and return the descriptions of its columns and all its rows."""
        with self._cursor() as cursor:
            encoding = self.connection.info.encoding
            if encoding == "ascii":  # Under SQL_ASCII the server checks nothing, and psycopg would return bytes.
                encoding = "utf-8"
                for text_type in ("text", "varchar", "bpchar", "name", 0):
                    cursor.adapters.register_loader(text_type, _Utf8Loader)
            cursor.execute(sql.encode(encoding), prepare=False)
            return ([], []) if cursor.description is None else (cursor.description, cursor.fetchall())

    def _scalar(self, sql: str) -> Any:
        _, rows = self._run(sql)
        return rows[0][0]

    def _type_name(self, oid: int) -> str:
        """Return the name of the PostgreSQL type with this OID. A built-in array's name ends in []."""
        known = psycopg.postgres.types.get(oid)
        if known is None:
            return self._scalar(f"SELECT typname FROM pg_type WHERE oid = {oid}")
        return known.name + ("" if known.oid == oid else "[]")

    def _type(self, column: psycopg.Column) -> ColumnType:
        """Return the ColumnType of a column of a result, with its levels if it is an ENUM."""
        name = self._type_name(column.type_code)
        if name in _GENERAL_TYPES:
            general_type = "integer" if name == "numeric" and column.scale == 0 else _GENERAL_TYPES[name]
            return ColumnType(general_type, "DOUBLE" if name == "float8" else name, zoned=name == "timestamptz")
        labels = self._run(f"SELECT enumlabel FROM pg_enum WHERE enumtypid = {column.type_code} ORDER BY enumsortorder")
        return ColumnType("enum" if labels[1] else "other", name, tuple(label for (label,) in labels[1]))


@dataclass(frozen=True)
class Query:
    """A query of PostgreSQL's whose rows have not been read yet. Its methods are named as a DuckDB relation's are."""

    _engine: PostgresEngine
    _sql: str

    def sql_query(self) -> str:
        return self._sql

    @functools.cached_property
    def columns(self) -> list[str]:
        return list(self._engine.describe(self._sql))

    def fetchall(self) -> list[tuple]:
        with self._engine.snapshot():  # Its settings make the server write values that the client can read.
            return self._engine._run(self._sql)[1]

    def to_arrow_table(self) -> pa.Table:
        with self._engine.snapshot():
            return self._engine.query(self._sql)

    def df(self) -> Any:
        return self.to_arrow_table().to_pandas()

    def create(self, table: str) -> None:
        """Store the rows as a new table in PostgreSQL, without fetching them."""
        self._engine.execute(f"CREATE TABLE {qualified(table, 'postgres')[0]} AS {self._sql}")

    def __repr__(self) -> str:
        return f"<PostgreSQL query with the columns {', '.join(self.columns)}>"


class _Utf8Loader(psycopg.adapt.Loader):
    def load(self, data: Any) -> str:
        return bytes(data).decode()


def _array(values: list, type_name: str) -> pa.Array:
    """Return the values of a column of this PostgreSQL type as an Arrow array."""
    if type_name == "float8[]":
        return pa.array(values, pa.list_(pa.float64()))
    if _GENERAL_TYPES.get(type_name) == "text":
        return pa.array([None if value is None else str(value) for value in values], pa.string())
    try:
        return pa.array(values, _ARROW.get(type_name))
    except (pa.ArrowException, TypeError):  # Arrow lacks the type, or a NUMERIC holds NaN.
        convert = float if type_name == "numeric" else str
        return pa.array([None if value is None else convert(value) for value in values])


@contextmanager
def _translated() -> Iterator[None]:
    """Turn psycopg's errors into ours. One whose message may quote a row of data becomes a RowError."""
    try:
        yield
    except UnicodeError as error:
        raise SqlglmError(
            "Some text cannot be carried in this connection's encoding, or is not UTF-8 in a SQL_ASCII database. "
            "Connect with the client_encoding that the text is in."
        ) from error
    except psycopg.Error as error:
        safe = not error.sqlstate or error.sqlstate.startswith(_QUOTES_NO_ROW)
        error_class = OutOfRange if error.sqlstate == _OUT_OF_RANGE else SqlglmError if safe else RowError
        if error.sqlstate == _TOO_MANY_COLUMNS:
            raise SqlglmError(
                "The model has more numeric columns than a query of PostgreSQL's can carry. Use fewer, or use DuckDB."
            ) from error
        raise error_class(f"PostgreSQL says: {error.diag.message_primary or error}") from error
