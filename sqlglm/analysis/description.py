"""The table of `describe`, which summarises each column of a source as a fit would read it."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from sqlglm.engines.base import CATEGORICAL, ColumnType, Engine, FileUse, Table
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.quoting import identifier
from sqlglm.errors import SqlglmError
from sqlglm.files.options import ReadOptions

_LEVELS_SHOWN, _MOST_LETTERS = 3, 30  # A column's commonest levels must fit on one line.
_SCHEMA = pa.schema(
    dict.fromkeys(("name", "type"), pa.string())
    | dict.fromkeys(("n_missing", "n_distinct"), pa.int64())
    | dict.fromkeys(("min", "max", "commonest", "note"), pa.string())
)


def description(engine: Engine, source: Any, options: ReadOptions) -> pa.Table:
    """Return a row for each column of the source: its type, missing count, and range or commonest levels."""
    if not isinstance(engine, DuckDBEngine):
        raise SqlglmError("describe shows single values, and runs only on DuckDB. Pass a DuckDB connection.")
    with engine.snapshot():
        table = engine.open(source, FileUse(options))
        if options != ReadOptions() and not table.is_parsed:
            raise SqlglmError(
                "The options of reading are for a local file that is not Parquet or JSON. Leave them out."
            )
        return pa.Table.from_pylist([_column_summary(engine, table, *each) for each in table.columns.items()], _SCHEMA)


def _column_summary(engine: Engine, table: Table, name: str, column_type: ColumnType) -> dict[str, Any]:
    value = identifier(name)
    value = f"CASE WHEN NOT isnan({value}) THEN {value} END" if column_type.kind == "float" else value
    values = f"(SELECT {value} AS v FROM {table.sql})"
    items = ["count(*) - count(v) AS n_missing"]
    if column_type.kind not in (*CATEGORICAL, "other"):
        items += [f"CAST({end}(v) AS VARCHAR) AS {end}" for end in ("min", "max")]
    (row,) = engine.query(f"SELECT {', '.join(items)} FROM {values}").to_pylist()
    if column_type.kind in CATEGORICAL:
        counts = f"SELECT CAST(v AS VARCHAR) AS level, count(*) AS n FROM {values} WHERE v IS NOT NULL GROUP BY v"
        levels = engine.query(
            f"SELECT *, count(*) OVER () AS levels FROM ({counts}) ORDER BY n DESC, level ASC LIMIT {_LEVELS_SHOWN}"
        ).to_pylist()
        row["n_distinct"] = levels[0]["levels"] if levels else 0
        row["commonest"] = ", ".join(f"{each['level'][:_MOST_LETTERS]} ({each['n']:,})" for each in levels)
    return row | {
        "name": name,
        "type": "ENUM" if column_type.kind == "enum" else column_type.name,
        "note": column_type.problem or None,
    }
