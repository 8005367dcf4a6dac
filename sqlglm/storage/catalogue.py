"""This module has the operations by which a database holds saved models. saving.py decides what is saved."""

from __future__ import annotations

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pyarrow as pa

from sqlglm.algebra import Expr
from sqlglm.engines.base import ColumnType, Database
from sqlglm.engines.quoting import identifier, literal
from sqlglm.engines.scripts import read_script
from sqlglm.errors import SqlglmError
from sqlglm.record import Specification
from sqlglm.translation.trees import type_name

OPTIONAL_TABLES = "optional_tables.sql"  # the script of the tables that are each created when first needed


@dataclass(frozen=True)
class TableSchema:
    comment: str
    columns: Mapping[str, tuple[str, str]]  # each one's type and comment


@functools.cache
def table_schemas(script: str = "saved_tables.sql") -> dict[str, TableSchema]:
    """Return the columns and comments of each table that this packaged SQL script creates, by the table's name."""
    tables = re.findall(r"-- ([^\n]+)\nCREATE TABLE (\w+) \((.+?)\n\);", read_script(script), re.DOTALL)
    return {
        table: TableSchema(
            comment, {name: (sql_type, text) for name, sql_type, text in re.findall(r"(\w+) (\S+?),? -- (.+)", body)}
        )
        for comment, table, body in tables
    }


class Catalogue(ABC):
    """A catalogue manages the tables and scoring functions of the models saved in one database's current schema.

    Its methods take names unquoted.
    """

    replaces_functions = False  # whether a save leaves the old scoring function for the new one to replace

    def __init__(self, engine: Database, site: str | None) -> None:
        self.engine, self.site = engine, site

    def lock(self) -> None:  # noqa: B027
        """Wait until no other process is saving."""

    def check_rights(self, tables: Collection[str], function: str) -> None:  # noqa: B027
        """Refuse unless the user may write to these existing sqlglm tables, and create or replace this function."""

    def can_alter(self, table: str) -> bool:
        """Return whether the user may add a column to this sqlglm table."""
        return True

    def check_can_alter(self, table: str) -> None:
        """Refuse unless the user may add a column to this sqlglm table."""
        if not self.can_alter(table):
            raise SqlglmError(
                f"An earlier sqlglm made {table} without a column that this save needs, and only its owner can add "
                "one. Have the owner make this save once, or put a schema of your own first in search_path."
            )

    def check_can_drop(self, function: str) -> None:  # noqa: B027
        """Refuse if something of the user's depends on this function."""

    def check_is_current(self, model: str, version: str) -> None:  # noqa: B027
        """Refuse if this transaction has replaced the model, but still sees the old `version` (its time of saving)."""

    def schema(self) -> str:
        """Return the current schema's name as SQL, so that a scoring function finds our tables from any search path."""
        return self.name(self.engine.query("SELECT current_schema()")[0][0].as_py())

    def source_columns(self, specification: Specification) -> dict[str, ColumnType]:
        """Return the types of the source columns that the model reads, by their names at this site."""
        own = specification.site_spellings.get(self.site or "", {})
        return {own.get(name, name): fitted for name, fitted in specification.columns.items()}

    def name(self, name: str) -> str:
        """Return the name quoted as an identifier in this database's SQL."""
        return identifier(name, self.engine.dialect)

    def text(self, text: str) -> str:
        """Return the text as a string literal in this database's SQL."""
        return literal(text, self.engine.dialect)

    def object_name(self, model: str, suffix: str) -> str:
        """Return the name of a model's own function or table, whose `suffix` is "predict" or "sample"."""
        return f"{model}_{suffix}"

    def existing(self, tables: Collection[str]) -> dict[str, set[str]]:
        """Return the column names of each of these tables that exists, by the table's name in lower case."""
        names = ", ".join(f"lower({self.text(table)})" for table in tables)
        here = "table_catalog = current_database() AND table_schema = current_schema()"
        chosen = f"information_schema.columns WHERE {here} AND lower(table_name) IN ({names})"
        return self._by_table(f"SELECT table_name, column_name FROM {chosen}")

    def _by_table(self, query: str) -> dict[str, set[str]]:
        """Run a query of table names and column names, and return each table's columns by its name in lower case."""
        found: dict[str, set[str]] = {}
        for table, column in zip(*self.engine.query(query).to_pydict().values(), strict=True):
            found.setdefault(table.lower(), set()).add(column)
        return found

    def create(self, table: str, definition: TableSchema) -> None:
        columns = ", ".join(
            f"{name} {type_name(sql_type, self.engine.dialect)}" for name, (sql_type, _) in definition.columns.items()
        )
        comments = {f"TABLE {table}": definition.comment}
        comments |= {f"COLUMN {table}.{name}": comment for name, (_, comment) in definition.columns.items()}
        statements = [f"COMMENT ON {what} IS {self.text(comment)}" for what, comment in comments.items()]
        self.engine.execute("; ".join([f"CREATE TABLE {table} ({columns})", *statements]))

    def add_column(self, table: str, name: str, sql_type: str, comment: str) -> None:
        self.check_can_alter(table)
        self.engine.execute(f"ALTER TABLE {table} ADD COLUMN {name} {type_name(sql_type, self.engine.dialect)}")
        self.engine.execute(f"COMMENT ON COLUMN {table}.{name} IS {self.text(comment)}")

    def insert(self, table: str, rows: pa.Table) -> None:
        self.engine.execute(f"INSERT INTO {table} BY NAME SELECT * FROM {self.engine.register(rows)}")

    def delete(self, table: str, value: str, key: str = "model") -> None:
        self.engine.execute(f"DELETE FROM {table} WHERE {key} = {self.text(value)}")

    def table_name(self, name: str) -> str:
        """Return the spelling under which a table that the user names is made, so that it needs no quotes."""
        return name.lower()

    def check_label(self, label: str) -> None:  # noqa: B027
        """Refuse a label by which a part's rows could not later be deleted."""

    def check_can_create(self, table: str) -> None:  # noqa: B027
        """Refuse the name of a new table, if the database has kept the files of an earlier one in its place."""

    def take_up(self, table: str, key: str) -> None:  # noqa: B027
        """Restore a table that `create_by` made in an earlier session, if the database has kept only its files."""

    def create_by(self, table: str, rows: pa.Table, key: str) -> None:
        """Create a table of these rows, from which those with one value of the column `key` can later be deleted."""
        self.create_from(table, rows)

    def replace_by(self, table: str, rows: pa.Table, key: str) -> None:
        """Replace a table that `create_by` made with these rows, whose columns or types are others."""
        self.engine.execute(f"DROP TABLE {self.name(table)}")
        self.create_by(table, rows, key)

    def create_from(self, table: str, rows: pa.Table) -> None:
        self.engine.execute(f"CREATE TABLE {self.name(table)} AS SELECT * FROM {self.engine.register(rows)}")

    def drop_function(self, function: str) -> None:
        self.check_can_drop(function)
        self.engine.execute(f"DROP FUNCTION IF EXISTS {self.name(function)}")

    @abstractmethod
    def has_function(self, function: str) -> bool: ...

    @abstractmethod
    def read_only(self) -> bool: ...

    @abstractmethod
    def function_sql(self, function: str, specification: Specification, prediction: Expr, version: str) -> str:
        """Return the statement that creates `<name>_predict`. `version` tells this save from any other."""

    def _statement(self, function: str, **fills: str) -> str:
        """Return this dialect's statement from predict.sql that creates the function, with its blanks filled in."""
        template = read_script("predict.sql").partition(f"-- {self.engine.dialect}:")[2].splitlines()[1]
        return template.format(name=self.name(function), **fills)
