"""This module keeps saved models in DuckDB, where a table macro scores them."""

from __future__ import annotations

from sqlglm.algebra import Expr
from sqlglm.engines.duckdb_engine import OTHER_CALENDAR
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError
from sqlglm.record import Specification
from sqlglm.scoring.macro_source import macro_source
from sqlglm.scoring.scorer import Scorer
from sqlglm.scoring.streaming import IS_IN_ORDER, WITHOUT_NUMBERS, with_numbers
from sqlglm.storage.catalogue import Catalogue
from sqlglm.storage.replaced_models import FUNCTION, STATEMENT, current_check, stale_model


class DuckDBCatalogue(Catalogue):
    def has_function(self, function: str) -> bool:
        here = "database_name = current_database() AND schema_name = current_schema()"
        query = f"SELECT 1 FROM duckdb_functions() WHERE {here} AND lower(function_name) = lower({literal(function)})"
        return bool(self.engine.query(query).num_rows)

    def check_is_current(self, model: str, version: str) -> None:
        # No statement fails here, so the user's transaction stays usable.
        if not self.engine.query(f"SELECT {FUNCTION}({STATEMENT}, {literal(model)}, {literal(version)})")[0][0].as_py():
            raise SqlglmError(f"{stale_model(model)} Commit first.")

    def schema(self) -> str:
        """Return no schema, since a macro cannot know the name under which its own file will be attached."""
        return ""

    def table_name(self, name: str) -> str:
        return name

    def read_only(self) -> bool:
        query = "SELECT readonly FROM duckdb_databases() WHERE database_name = current_database()"
        return self.engine.query(query)[0][0].as_py()

    def drop_function(self, function: str) -> None:
        self.engine.execute(f"DROP MACRO TABLE IF EXISTS {self.name(function)}")

    def function_sql(self, function: str, specification: Specification, prediction: Expr, version: str) -> str:
        scorer = Scorer(specification, "duckdb")
        source = macro_source(scorer.columns.values(), scorer.specification.file_use().options, "sqlglm_source")
        source = f"(FROM {source} WHERE {current_check(function.removesuffix('_predict'), version)})"
        if any(each.zoned for each in specification.columns.values()):
            is_right = (
                f"CASE WHEN current_setting('Calendar') = 'gregorian' THEN TRUE ELSE error({literal(OTHER_CALENDAR)}) "
                "END"
            )
            source = f"(FROM {source} WHERE {is_right})"
        lists, checks_order = scorer.projections({"prediction": prediction}), scorer.has_subqueries([prediction])
        for items in with_numbers(lists) if checks_order else lists:
            source = f"(SELECT {', '.join(items)} FROM {source})"
        if checks_order:
            source = f"(SELECT {WITHOUT_NUMBERS} FROM {source} WHERE {IS_IN_ORDER})"
        return self._statement(function, body=source[1:-1])
