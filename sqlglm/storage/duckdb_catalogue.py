"""Saved models in DuckDB, scored by a table macro."""

from __future__ import annotations

from sqlglm.algebra import Expr
from sqlglm.engines.duckdb_engine import OTHER_CALENDAR
from sqlglm.engines.quoting import literal
from sqlglm.record import Specification
from sqlglm.scoring.level_effects import needs_join
from sqlglm.scoring.macro_source import macro_source
from sqlglm.scoring.scorer import ROW_ORDER, Scorer
from sqlglm.storage.catalogue import Catalogue


class DuckDBCatalogue(Catalogue):
    def has_function(self, function: str) -> bool:
        here = "database_name = current_database() AND schema_name = current_schema()"
        query = f"SELECT 1 FROM duckdb_functions() WHERE {here} AND lower(function_name) = lower({literal(function)})"
        return bool(self.engine.query(query).num_rows)

    def schema(self) -> str:
        return ""

    def read_only(self) -> bool:
        query = "SELECT readonly FROM duckdb_databases() WHERE database_name = current_database()"
        return self.engine.query(query)[0][0].as_py()

    def drop_function(self, function: str) -> None:
        self.engine.execute(f"DROP MACRO TABLE IF EXISTS {self.name(function)}")

    def function_sql(self, function: str, specification: Specification, prediction: Expr) -> str:
        scorer = Scorer(specification, "duckdb")
        source = macro_source(scorer.columns.values(), scorer.specification.file_use().options, "sqlglm_source")
        if any(each.zoned for each in specification.columns.values()):
            is_right = (
                f"CASE WHEN current_setting('Calendar') = 'gregorian' THEN TRUE ELSE error({literal(OTHER_CALENDAR)}) "
                "END"
            )
            source = f"(FROM {source} WHERE {is_right})"
        if needs_join(specification):  # which may not keep the order of the rows
            source = f"(SELECT *, ROW_NUMBER() OVER () AS {ROW_ORDER} FROM {source})"
        for items in scorer.projections({"prediction": prediction}):
            source = f"(SELECT {', '.join(items)} FROM {source})"
        if needs_join(specification):
            source = f"(SELECT * EXCLUDE ({ROW_ORDER}) FROM {source} ORDER BY {ROW_ORDER} ASC)"
        return self._statement(function, body=source[1:-1])
