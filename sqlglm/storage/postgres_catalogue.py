"""This module keeps saved models in PostgreSQL, where a function of a row scores them."""

from __future__ import annotations

import itertools
from collections.abc import Collection
from typing import TYPE_CHECKING

import duckdb
import pyarrow as pa

from sqlglm.algebra import Expr
from sqlglm.errors import SqlglmError
from sqlglm.record import Specification
from sqlglm.scoring.columns import FittedColumn
from sqlglm.scoring.scorer import Scorer
from sqlglm.storage.catalogue import Catalogue, TableSchema
from sqlglm.translation.lowering import repeats
from sqlglm.translation.trees import type_name

if TYPE_CHECKING:
    from sqlglm.engines.postgres import PostgresEngine

_CURRENT_SCHEMA = "(SELECT oid FROM pg_namespace WHERE nspname = current_schema())"
_MAX_REPEATS = 5  # If inlining makes an expression more than so many times longer, calling a procedure costs less.
_TYPES = {"boolean": "BOOLEAN", "integer": "BIGINT", "float": "FLOAT8"}


class PostgresCatalogue(Catalogue):
    engine: PostgresEngine
    replaces_functions = True  # A view may depend on the function, and so keep it from being dropped.

    def lock(self) -> None:
        self.engine.execute("SELECT pg_advisory_xact_lock(hashtext('sqlglm ' || current_schema()))")

    def existing(self, tables: Collection[str]) -> dict[str, set[str]]:
        """Return each existing table's columns from pg_class: information_schema hides tables the role may not use."""
        names = ", ".join(f"lower({self.text(table)})" for table in tables)
        ours = f"relnamespace = {_CURRENT_SCHEMA} AND lower(relname) IN ({names})"
        columns = f"pg_class JOIN pg_attribute ON attrelid = oid WHERE {ours}"
        return self._by_table(f"SELECT CAST(relname AS TEXT), CAST(attname AS TEXT) FROM {columns}")

    def check_rights(self, tables: Collection[str], function: str) -> None:
        owners = f"SELECT bool_and(pg_has_role(proowner, 'USAGE')) FROM pg_proc WHERE pronamespace = {_CURRENT_SCHEMA}"
        needs = {
            "the CREATE right on a schema of its search path": (
                f"coalesce(has_schema_privilege({_CURRENT_SCHEMA}, 'CREATE'), FALSE)"
            ),
            f"ownership of the function {function}": f"coalesce(({owners} AND proname = {self.text(function)}), TRUE)",
        }
        for table, right in itertools.product(tables, ("SELECT", "INSERT", "DELETE")):
            needs[f"the {right} right on {table}"] = f"has_table_privilege('{table}', '{right}')"
        held = self.engine.query("SELECT " + ", ".join(f"{test} AS right{i}" for i, test in enumerate(needs.values())))
        if lacking := [need for need, column in zip(needs, held.columns, strict=True) if not column[0].as_py()]:
            raise SqlglmError(
                f"This role cannot save or drop a model: it lacks {lacking[0]}. Have that granted, or put a schema of "
                "your own first in search_path."
            )

    def can_alter(self, table: str) -> bool:
        owned = f"SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = to_regclass({self.text(table)})"
        return self.engine.query(owned)[0][0].as_py()

    def check_can_drop(self, function: str) -> None:
        own = f"SELECT oid FROM pg_proc WHERE pronamespace = {_CURRENT_SCHEMA} AND proname = {self.text(function)}"
        users = "SELECT pg_describe_object(classid, objid, 0) FROM pg_depend WHERE refclassid = 'pg_proc'::regclass"
        for user in self.engine.query(f"{users} AND deptype = 'n' AND refobjid IN ({own})")[0].to_pylist():
            raise SqlglmError(f"{function} must be dropped, and {user} depends on it. Drop that first.")

    def object_name(self, model: str, suffix: str) -> str:
        if len(model.encode()) > 55:
            raise SqlglmError(f"PostgreSQL would cut the name {model!r} short. Use one of at most 55 bytes.")
        return f"{model}_{suffix}".lower()  # so that it needs no quotes

    def has_function(self, function: str) -> bool:
        here = f"pronamespace = {_CURRENT_SCHEMA}"
        return bool(
            self.engine.query(f"SELECT 1 FROM pg_proc WHERE {here} AND proname = {self.text(function)}").num_rows
        )

    def read_only(self) -> bool:
        return self.engine.query("SELECT current_setting('transaction_read_only') = 'on'")[0][0].as_py()

    def create(self, table: str, definition: TableSchema) -> None:
        super().create(table, definition)
        if table in ("sqlglm_absorbed", "sqlglm_random_effects"):  # a scoring function looks up one level at a time
            self.engine.execute(f"CREATE INDEX ON {table} (level)")

    def insert(self, table: str, rows: pa.Table) -> None:
        self.engine.copy(table, rows)

    def create_from(self, table: str, rows: pa.Table) -> None:
        with duckdb.connect() as own:  # which names an Arrow type in SQL
            types = [type_name(str(sql_type), "postgres") for sql_type in own.from_arrow(rows).types]
        columns = ", ".join(
            f"{self.name(name)} {sql_type}" for name, sql_type in zip(rows.column_names, types, strict=True)
        )
        self.engine.execute(f"CREATE TABLE {self.name(table)} ({columns})")
        self.insert(self.name(table), rows)

    def function_sql(self, function: str, specification: Specification, prediction: Expr, version: str) -> str:
        """Return the statement that creates the scoring function, as one expression that the planner can inline.

        Such an expression has no FROM, and so cannot name a value. Where it would repeat too much, the function is a
        procedure that computes each shared value once.
        """
        scorer = Scorer(specification, "postgres", self.source_columns(specification))
        returned = "TEXT" if specification.kind.predicts_label else "FLOAT8"
        is_inlined = repeats(prediction) <= _MAX_REPEATS
        row = "($1)" if is_inlined else "sqlglm_row"  # each language's way to the fields of a subquery's row
        scorer.spelt = {
            own: self._argument(f"{row}.{self.name(own)}", scorer.columns[name])
            for name, own in scorer.spelling.items()
        }
        if is_inlined:
            body = f"SELECT CAST({scorer.expression(prediction, inline=True)} AS {returned})"
            return self._statement(function, language="sql", result=returned, body=self.text(body))
        steps, result = scorer.assignments(prediction)
        declared = "".join(f"{name} {_TYPES[value_type]} := {sql}; " for name, value_type, sql in steps)
        body = f"DECLARE {row} ALIAS FOR $1; {declared}BEGIN RETURN {result}; END"
        return self._statement(function, language="plpgsql", result=returned, body=self.text(body))

    def _argument(self, value: str, fitted: FittedColumn) -> str:
        """Return SQL that reads `value`, a field of the scoring function's row, as that column was in the fit.

        The row may be of any table, so the SQL looks at the field's type.
        """
        text = f"CAST({value} AS TEXT)"
        if spelt := fitted.spelling_of_boolean(text, "postgres"):
            return f"CASE WHEN pg_typeof({value}) = 'bool'::regtype THEN {spelt} ELSE {text} END"
        if fitted.type.kind not in ("date", "timestamp") or not fitted.zone:
            return value
        instant, clock = fitted.moment_readings(value, self.text(fitted.zone))
        moment = f"CASE WHEN pg_typeof({value}) = 'timestamptz'::regtype THEN {instant} ELSE {clock} END"
        return f"CAST({moment} AS DATE)" if fitted.type.kind == "date" else moment
