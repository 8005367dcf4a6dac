"""This module keeps saved models in Spark, where a function of the model's columns scores them."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from sqlglm.algebra import Expr
from sqlglm.engines.base import ColumnType
from sqlglm.engines.quoting import spark_glob
from sqlglm.errors import SqlglmError, warn
from sqlglm.record import Specification
from sqlglm.scoring.columns import FittedColumn, fitted_columns
from sqlglm.scoring.scorer import Scorer
from sqlglm.storage.catalogue import OPTIONAL_TABLES, Catalogue, TableSchema, table_schemas
from sqlglm.translation.trees import type_name

if TYPE_CHECKING:
    from sqlglm.engines.spark import SparkEngine

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"  # Spark reads a partition of this name as NULL.


class SparkCatalogue(Catalogue):
    """This catalogue gives each saved model its own partition of each table, since Spark cannot delete rows."""

    engine: SparkEngine

    def object_name(self, model: str, suffix: str) -> str:
        if not re.fullmatch(r"\w+", model, re.ASCII):
            raise SqlglmError(f"On Spark a model's name has only letters, digits and underscores, unlike {model!r}.")
        return f"{model}_{suffix}".lower()

    def existing(self, tables: Collection[str]) -> dict[str, set[str]]:
        present = set(self.engine.query("SHOW TABLES")["tableName"].to_pylist()) & set(tables)
        return {table: set(self.engine.describe(f"SELECT * FROM {self.name(table)}")) for table in present}

    def has_function(self, function: str) -> bool:
        return self.engine.connection.catalog.functionExists(function)

    def read_only(self) -> bool:
        return False

    def create(self, table: str, definition: TableSchema) -> None:
        """Create one of our tables. If an earlier session left its files, take those up, and all our other tables'."""
        try:
            self.engine.execute(self._creation(table, definition))
        except SqlglmError as error:
            if "LOCATION_ALREADY_EXISTS" not in str(error):
                raise
            home, ours = self._home(), table_schemas() | table_schemas(OPTIONAL_TABLES)
            self._create_over_files(table, self._creation(table, definition), home)
            for other in ours.keys() - self.existing(ours).keys():
                if self.engine.has_file(f"{home}/{other}"):
                    self._create_over_files(other, self._creation(other, ours[other]), home)

    def _creation(self, table: str, definition: TableSchema) -> str:
        """Return the statement that creates one of our tables."""
        columns = ", ".join(
            f"{name} {type_name(sql_type.replace('TIMESTAMP', 'TIMESTAMPNTZ'), 'spark')} "
            f"COMMENT {self._plain_literal(comment)}"
            for name, (sql_type, comment) in definition.columns.items()
        )
        comment = self._plain_literal(definition.comment)
        return f"CREATE TABLE {table} ({columns}) USING parquet PARTITIONED BY (model) COMMENT {comment}"

    def take_up(self, table: str, key: str) -> None:
        if self.existing([table]):
            return
        uri = f"{(home := self._home())}/{table}"
        if not self.engine.matches_a_file(f"{spark_glob(uri)}/{key}=*"):
            return
        files = self.engine.connection.read.parquet(spark_glob(uri)).drop(key)
        columns = f"{files.schema.toDDL()}, {key} STRING"  # Spark would take a label such as 007 for a number.
        self._create_over_files(
            table, f"CREATE TABLE {self.name(table)} ({columns}) USING parquet PARTITIONED BY ({key})", home
        )
        warn(  # Spark leaves the files of such a table when it is dropped, so these may be parts that were not wanted.
            f"The table {table!r} is taken up with the parts that it had before, from {unquote(uri)}. "
            "To start afresh instead, drop the table and delete that folder, or use another name."
        )

    def check_can_create(self, table: str) -> None:
        if self.engine.has_file(uri := f"{self._home()}/{table}"):
            raise SqlglmError(
                f"An earlier session left the files of the table {table!r} in {unquote(uri)}. Choose another name, or "
                "delete that folder."
            )

    def _home(self) -> str:
        """Return the URI of the folder in which the current database keeps a folder for each table."""
        catalog = self.engine.connection.catalog
        return catalog.getDatabase(catalog.currentDatabase()).locationUri.rstrip("/")

    def _create_over_files(self, table: str, creation: str, home: str) -> None:
        """Create a table over the files that it had in an earlier session, which the catalogue has forgotten."""
        folder = unquote(f"{home}/{table}")
        if not _is_plain(folder):
            raise SqlglmError(
                f"An earlier session left the files of {table} in {folder!r}, a path that Spark's SQL cannot name. "
                "Move the warehouse to a path with no apostrophe and no ${."
            )
        self.engine.execute(f"{creation} LOCATION {self._plain_literal(folder)}")
        self.engine.execute(f"ALTER TABLE {self.name(table)} RECOVER PARTITIONS")

    def add_column(self, table: str, name: str, sql_type: str, comment: str) -> None:
        column = f"{name} {type_name(sql_type, 'spark')} COMMENT {self._plain_literal(comment)}"
        self.engine.execute(f"ALTER TABLE {table} ADD COLUMNS ({column})")

    def insert(self, table: str, rows: pa.Table) -> None:
        given = {name.lower(): self.name(name) for name in rows.column_names}
        items = ", ".join(
            f"CAST({given.get(name.lower(), 'NULL')} AS {column_type.name}) AS {self.name(name)}"
            for name, column_type in self.engine.describe(f"SELECT * FROM {table}").items()
        )
        self.engine.execute(f"INSERT INTO {table} SELECT /*+ COALESCE(1) */ {items} FROM {self.engine.register(rows)}")

    def check_label(self, label: str) -> None:
        if not _is_plain(label) or label == _NULL_PARTITION:
            raise SqlglmError(
                f"On Spark a part's label has no apostrophe, no ${{ and no backslash at its end, and is not Spark's "
                f"word for NULL, unlike {label!r}. Give part=."
            )

    def create_by(self, table: str, rows: pa.Table, key: str) -> None:
        created = f"CREATE TABLE {self.name(table)} USING parquet PARTITIONED BY ({key})"
        self.engine.execute(f"{created} AS SELECT /*+ COALESCE(1) */ * FROM {self.engine.register(rows)}")

    def replace_by(self, table: str, rows: pa.Table, key: str) -> None:
        raise SqlglmError(
            f"The new part's columns have other types than those of {table!r}, which Spark cannot change safely. Cast "
            "them to the earlier parts' types."
        )

    def delete(self, table: str, value: str, key: str = "model") -> None:
        partition = f"PARTITION ({key} = {self._plain_literal(value)})"
        if self.engine.query(f"SHOW PARTITIONS {table} {partition}").num_rows:
            # Dropping a partition would leave its files, where the table's folder was taken up.
            types = {
                name: each.name for name, each in self.engine.describe(f"SELECT * FROM {table}").items() if name != key
            }
            nothing = ", ".join(f"CAST(NULL AS {each})" for each in types.values())
            self.engine.execute(f"INSERT OVERWRITE {table} {partition} SELECT {nothing} WHERE FALSE")
            self.engine.execute(f"ALTER TABLE {table} DROP IF EXISTS {partition}")

    def function_sql(self, function: str, specification: Specification, prediction: Expr, version: str) -> str:
        """Return the statement that creates a scoring function of the model's columns, in the formula's order."""
        columns = {name: _spark_parameter(each) for name, each in fitted_columns(specification).items()}
        parameters = ", ".join(f"{self.name(name)} {column_type.name}" for name, column_type in columns.items())
        body = Scorer(specification, "spark", columns).expression(prediction)
        return self._statement(
            function,
            parameters=parameters,
            result="STRING" if specification.kind.predicts_label else "DOUBLE",
            body=body,
        )

    def _plain_literal(self, text: str) -> str:
        """Return the text as a string literal, for where Spark allows no expression. Apostrophes become curly.

        The setting parser.escapedStringLiterals decides whether a backslash escapes, so the parser is asked. A raw
        literal would not do: under that setting Spark reads r'm' as the text 'm, with the first quote in it.
        """
        if "\\" in text and self.engine.query(r"SELECT length('\\') = 1")[0][0].as_py():
            text = text.replace("\\", "\\\\")
        return "'" + text.replace("'", "\u2019") + "'"


def _spark_parameter(column: FittedColumn) -> ColumnType:
    """Return the type of this column's parameter in a scoring function: one to which Spark casts with no loss."""
    fitted = column.type
    if fitted.kind == "decimal" or (fitted.kind == "integer" and column.is_factor):
        return ColumnType("decimal", fitted.name if fitted.name.startswith("DECIMAL(") else "DECIMAL(38, 12)")
    if fitted.kind in ("integer", "float"):
        return ColumnType("float", "FLOAT" if fitted.is_single else "DOUBLE")
    names = {"text": "STRING", "instant": "TIMESTAMP", "timestamp": "TIMESTAMP_NTZ" if column.zone else "TIMESTAMP"}
    return replace(fitted, name=names.get(fitted.value_kind, fitted.kind))


def _is_plain(text: str) -> bool:
    """Return whether one plain literal can hold the text exactly, under any of Spark's settings."""
    return "'" not in text and "${" not in text and not text.endswith("\\")
