"""This module keeps saved models in Spark, where a function of the model's columns scores them."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

from sqlglm.algebra import Expr
from sqlglm.engines.base import ColumnType
from sqlglm.errors import SqlglmError
from sqlglm.record import Specification
from sqlglm.scoring.columns import FittedColumn, fitted_columns
from sqlglm.scoring.scorer import Scorer
from sqlglm.storage.catalogue import Catalogue, TableSchema
from sqlglm.translation.trees import type_name


class SparkCatalogue(Catalogue):
    """This catalogue gives each saved model its own partition of each table, since Spark cannot delete rows."""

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
        columns = ", ".join(
            f"{name} {type_name(sql_type.replace('TIMESTAMP', 'TIMESTAMPNTZ'), 'spark')} "
            f"COMMENT {self._plain_literal(comment)}"
            for name, (sql_type, comment) in definition.columns.items()
        )
        comment = self._plain_literal(definition.comment)
        statement = f"CREATE TABLE {table} ({columns}) USING parquet PARTITIONED BY (model) COMMENT {comment}"
        try:
            self.engine.execute(statement)
        except SqlglmError as error:
            if "LOCATION_ALREADY_EXISTS" not in str(error):
                raise
            # Spark's default catalogue lasts only as long as its session. The files of an earlier one are taken up.
            catalog = self.engine.connection.catalog
            folder = f"{catalog.getDatabase(catalog.currentDatabase()).locationUri.rstrip('/')}/{table}"
            self.engine.execute(f"{statement} LOCATION {self._plain_literal(folder)}")
            self.engine.execute(f"ALTER TABLE {table} RECOVER PARTITIONS")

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
        if "'" in label or "${" in label:
            raise SqlglmError(f"On Spark a part's label has no apostrophe and no ${{, unlike {label!r}. Give part=.")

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
