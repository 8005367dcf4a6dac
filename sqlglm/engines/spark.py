"""The engine for Spark 4, through a classic or a Connect session."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException

from sqlglm.engines.base import (
    ANY_USE,
    TEMPORARY_NAME,
    ColumnType,
    Database,
    FileUse,
    FileVersion,
    Projection,
    Table,
    temporary_name,
)
from sqlglm.engines.quoting import literal, qualified, spark_glob
from sqlglm.engines.zones import portable_zone
from sqlglm.errors import NoFiles, RowError, SqlglmError, unknown

_GENERAL_TYPES = {
    **dict.fromkeys(("byte", "short", "integer", "long"), "integer"),
    **dict.fromkeys(("string", "char", "varchar"), "text"),
    **dict.fromkeys(("timestamp", "timestamp_ntz"), "timestamp"),
    **{"float": "float", "double": "float", "decimal": "decimal", "boolean": "boolean", "date": "date"},
}
_ROW_ID = "monotonically_increasing_id()"
_GROUPS_A_PARTITION = 100_000  # One task merges this many groups in a fraction of a second.


class SparkEngine(Database):
    dialect = "spark"

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self._kept: set[str] = set()
        self._totals: dict[str, pa.Table] = {}  # by query, each one-row result from kept tables alone

    def transaction(self, commit: bool = True) -> AbstractContextManager[None]:
        """Return a context that only drops our temporary views at its end, since Spark has no transactions."""
        return self.scope()

    def open(self, source: Any, use: FileUse = ANY_USE) -> Table:
        with _translated():
            frame, label = self._frame(source)
            return Table(self._view(frame), _column_types(frame), label, _ROW_ID, steady=False)

    def files_of(self, source: Any) -> dict[str, FileVersion] | None:
        """Return a path's Parquet files. Each is opened as a filter on them all, so that folders still give columns."""
        if not (isinstance(source, (str, os.PathLike)) and _is_path(os.fspath(source))):
            return None
        if not self.matches_a_file(os.fspath(source)):
            raise NoFiles(f"There is no file at {os.fspath(source)!r}. Check its path.")
        with _translated():
            frame = self._frame(source)[0]
            files = self.connection.read.format("binaryFile").load(list(map(spark_glob, frame.inputFiles())))
            listed = files.selectExpr("_metadata.file_path", "length", "unix_micros(modificationTime) * 1000").collect()
            return {
                path: FileVersion(frame.where(f"_metadata.file_path = {literal(path, self.dialect)}"), size, modified)
                for path, size, modified in sorted(listed)
            }

    def has_file(self, path: str) -> bool:
        return self.matches_a_file(spark_glob(path))

    def matches_a_file(self, glob: str) -> bool:
        """Return whether this glob matches a file, or a folder that holds one."""
        try:
            files = self.connection.read.format("binaryFile").option("recursiveFileLookup", True).load(glob)
            return bool(files.inputFiles())
        except AnalysisException:
            return False

    def describe(self, sql: str) -> dict[str, ColumnType]:
        with _translated():
            return _column_types(self.connection.sql(sql))

    def query(self, sql: str) -> pa.Table:
        """Return a query's result. A one-row result from cached tables is remembered, since any Spark job is slow."""
        if sql in self._totals:
            return self._totals[sql]
        with _translated():
            result = self.connection.sql(sql).toArrow()
        if len(result) == 1 and (names := set(re.findall(TEMPORARY_NAME, sql))) and names <= self._kept:
            self._totals[sql] = result
        return result

    def execute(self, sql: str) -> None:
        with _translated():
            self.connection.sql(sql)  # Spark runs a command at once, unlike a query.

    @functools.cached_property
    def can_keep(self) -> bool:  # type: ignore[override]
        """Return whether the session may cache a view, which Databricks' serverless compute may not. No job is run."""
        with _translated(), self.scope():
            name = self._view(self.connection.sql("SELECT 1 AS one"))
            try:
                self.execute(f"CACHE LAZY TABLE {name}")
            except SqlglmError:
                return False
        return True

    def keep(self, sql: str) -> Table:
        with _translated():
            frame = self.connection.sql(sql)
            name = self._view(frame)
            if self.can_keep:
                self.execute(f"CACHE LAZY TABLE {name}")
                self._kept.add(name)
            return Table(name, _column_types(frame), name, _ROW_ID, steady=self.can_keep)

    def keep_groups(self, sql: str, groups: float) -> Table:
        """Cache the result of a GROUP BY in only as many partitions as about this many groups need.

        Spark merges the small partitions of a cached query's shuffles, except for those of the last shuffle.
        """
        partitions = math.ceil(groups / _GROUPS_A_PARTITION)
        return self.keep(f"SELECT /*+ REPARTITION({partitions}) */ * FROM ({sql})")

    def register(self, rows: pa.Table) -> str:
        with _translated():
            # Spark stops reading at an empty batch, which a table in several chunks may have.
            return self._view(self.connection.createDataFrame(rows.combine_chunks()))

    def projected(self, source: Any, projection: Projection, use: FileUse) -> Any:
        with _translated():
            frame, label = self._frame(source)
            condition, lists = projection(_column_types(frame), label)
            frame = frame.filter(condition) if condition else frame
            for items in lists:
                frame = frame.selectExpr(*items)
            return frame

    def time_zone(self) -> str:
        return portable_zone(self.connection.conf.get("spark.sql.session.timeZone"))

    def interrupt(self) -> None:
        """Do nothing, since Spark's own handling of Ctrl-C knows which jobs to cancel."""

    def _view(self, frame: Any) -> str:
        """Create a temporary view of a Spark frame until the scope ends, and return the view's name."""
        name = temporary_name()
        self._undo(f"DROP VIEW IF EXISTS {name}")
        # Dropping a view uncaches any equal plan. The condition makes ours differ from the user's cached frame.
        frame.where(f"'{name}' IS NOT NULL").createTempView(name)
        return name

    def _frame(self, source: Any) -> tuple[Any, str]:
        """Return a source as a Spark frame, with a label for messages. Refuse a source that Spark should not read."""
        if type(source).__module__.startswith("pyspark") and hasattr(source, "createTempView"):
            return source, "(Spark frame)"
        if not isinstance(source, (str, os.PathLike)):
            raise SqlglmError(
                f"On Spark the source is a table's name, a Parquet path or a Spark DataFrame, not a "
                f"{type(source).__name__}. Convert it with spark.createDataFrame, or use DuckDB."
            )
        name = os.fspath(source)
        if name.lower().endswith((".csv", ".csv.gz", ".xlsx")):
            raise SqlglmError(
                "Spark would parse that file in every pass. Read it with spark.read, cache it, and pass that."
            )
        if _is_path(name):
            return self.connection.read.option("mergeSchema", True).parquet(name), name
        for sql in qualified(name, self.dialect):
            if self.connection.catalog.tableExists(sql):
                return self.connection.table(sql), name
        raise unknown("table", name, sorted(table.name for table in self.connection.catalog.listTables()))


def _is_path(name: str) -> bool:
    return "/" in name or name.lower().endswith(".parquet")


def _column_types(frame: Any) -> dict[str, ColumnType]:
    def general_type(found: Any) -> str:
        return "integer" if getattr(found, "scale", None) == 0 else _GENERAL_TYPES.get(found.typeName(), "other")

    return {
        each.name: ColumnType(
            general_type(each.dataType),
            each.dataType.simpleString().upper(),
            zoned=each.dataType.typeName() == "timestamp",
        )
        for each in frame.schema
    }


@contextmanager
def _translated() -> Iterator[None]:
    """Turn Spark's errors into ours. Any but an error of analysis may quote a row, and so becomes a RowError."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("pyspark", "py4j", "grpc")):
            raise
        error_class = SqlglmError if isinstance(error, AnalysisException) else RowError
        message = str(getattr(error, "java_exception", error)).strip().partition("\n")[0]
        raise error_class(f"Spark says: {message[:1000]}") from error
