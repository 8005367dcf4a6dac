"""Code that turns pandas and polars frames and Arrow tables into DuckDB relations, with categories kept as factors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError
from sqlglm.files.typed import ordered_levels


def is_local(source: Any) -> bool:
    """Return whether a source is an object in this process: a frame, Arrow data or a DuckDB relation."""
    return type(source).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow", "duckdb", "_duckdb")


def frame_relation(con: duckdb.DuckDBPyConnection, source: Any) -> tuple[duckdb.DuckDBPyRelation, str] | None:
    """Return a frame or an Arrow table as a DuckDB relation with a label for messages, or None for anything else."""
    library = type(source).__module__.partition(".")[0]
    if library == "pandas" and hasattr(source, "columns"):
        _check_names(source.columns)
        return con.from_df(_readable(source)), "(pandas frame)"
    if library == "polars" and hasattr(source, "collect_schema"):
        frame = source.lazy().collect()
        enums = {name: list(dtype.categories) for name, dtype in frame.schema.items() if type(dtype).__name__ == "Enum"}
        return _from_arrow(con, frame.to_arrow(), enums), "(polars frame)"
    if isinstance(source, (pa.Table, pa.RecordBatch)):
        table = pa.table(source)
        enums = {name: ordered_levels(each) or [] for name, each in zip(table.column_names, table.columns, strict=True)}
        return _from_arrow(con, table, enums), "(Arrow table)"
    return None


def python_values(column: pa.ChunkedArray) -> list:
    """Return a column as a list, of text if Python cannot hold the values, as with a far date or nanoseconds."""
    try:
        return column.to_pylist()
    except (OverflowError, ValueError):
        return column.cast(pa.string()).to_pylist()


def _check_names(names: Iterable[Any]) -> None:
    """Refuse a frame's column names if two are equal or differ only in case, since SQL could not tell them apart."""
    for name, count in Counter(str(name).lower() for name in names).items():
        if count > 1:
            raise SqlglmError(
                f"{count} columns are named {name!r}, or differ only in case, as SQL's may not. Rename one."
            )


def _readable(frame: Any) -> Any:
    """Return a pandas frame that DuckDB reads rightly: categories, periods and intervals as text, no reversed array."""
    frame = frame.copy(deep=False)
    for name, values in frame.items():
        if values.dtype == "category":
            frame[name] = values.cat.rename_categories(str)
        elif str(values.dtype).startswith(("period", "interval")):
            frame[name] = values.astype(str).where(values.notna())
        elif getattr(values.values, "strides", [1])[0] < 0:
            frame[name] = values.copy()
    return frame


def _from_arrow(
    con: duckdb.DuckDBPyConnection, table: pa.Table, enums: dict[str, list[str]]
) -> duckdb.DuckDBPyRelation:
    """Return an Arrow table as a relation in which the columns in `enums` are ENUMs of the levels given.

    DuckDB would otherwise read a dictionary as its plain values, and lose the order of the levels.
    """
    _check_names(table.column_names)
    casts = [
        f"CAST(CAST({identifier(name)} AS VARCHAR) AS ENUM({', '.join(map(literal, levels))})) AS {identifier(name)}"
        for name, levels in enums.items()
        if levels
    ]
    relation = con.from_arrow(table)
    return relation.project(f"* REPLACE ({', '.join(casts)})") if casts else relation


def unordered_categories(source: Any) -> list[str]:
    """Return the names of a pandas frame's categorical columns that hold text and are not marked as ordered."""
    types = source.dtypes.items() if type(source).__module__.startswith("pandas") else ()
    return [
        str(name)
        for name, dtype in types
        if dtype == "category" and not dtype.ordered and dtype.categories.dtype.kind not in "iufbM"
    ]
