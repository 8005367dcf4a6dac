"""A variable as DuckDB's SQL: a DOUBLE, or a value that can be a factor's level."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlglm.engines.base import NUMERIC, ColumnType
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError
from sqlglm.formula.terms import Variable
from sqlglm.translation.dialects import DUCKDB
from sqlglm.translation.expressions import canonical


@dataclass(frozen=True)
class Field:
    variable: Variable
    type: ColumnType
    factor: bool
    sql: str
    parts: Mapping[str, Field] = field(default_factory=dict)  # each site's own, where there are sites
    listed: str | None = None  # the condition that the value is among the variable's stated levels
    position: str | None = None  # SQL for a factor's place among a fitted model's levels

    @property
    def present(self) -> str:
        """The condition that a row has a value."""
        return self.listed or f"{self.sql} IS NOT NULL"

    @property
    def value(self) -> str:
        """The SQL of its value, which is NULL outside any stated levels."""
        return self.sql if self.listed is None else f"CASE WHEN {self.listed} THEN {self.sql} END"

    @property
    def may_be_nan(self) -> bool:
        """Whether it is a column of numbers in which NaN stands for a missing value."""
        return bool(self.variable.column) and not self.factor and self.type.kind in ("float", "decimal")

    @property
    def is_text(self) -> bool:
        """Whether its values, as a factor's levels, are text."""
        return self.type.kind in ("text", "date", "timestamp")

    @property
    def name(self) -> str:
        return self.variable.name


def raw_sql(
    variable: Variable, columns: Mapping[str, ColumnType], zone: str | None, reads: Mapping[str, str] = {}
) -> str:
    if variable.column is None:
        return canonical(variable.text, columns, zone, reads)
    return reads.get(variable.column) or identifier(variable.column)


def as_number(sql: str, column_type: ColumnType, name: str, zone: str | None) -> str:
    """DATE counts days since 1970, and TIMESTAMP seconds."""
    if column_type.kind in ("text", "enum"):
        raise SqlglmError(f"{name!r} holds text where a number is needed. Convert it, as in I(CAST(x AS DOUBLE)).")
    _check_scalar(column_type, name)
    numbers = {
        "date": "CAST({} AS DATE) - DATE '1970-01-01'",
        "timestamp": "epoch({})",
        "boolean": "CAST({} AS INTEGER)",
    }
    return f"CAST({numbers.get(column_type.kind, '{}').format(sql)} AS DOUBLE)"


def as_level(sql: str, column_type: ColumnType, name: str, zone: str | None) -> str:
    """The value as text, an integer, a DOUBLE or a BOOLEAN."""
    _check_scalar(column_type, name)
    if column_type.kind in ("integer", "boolean"):
        return sql
    if column_type.kind in NUMERIC:  # by way of text, a FLOAT's 0.2 is 0.2
        value = f"CAST({sql} AS TEXT)" if column_type.kind == "float" and column_type.name != "DOUBLE" else sql
        return DUCKDB.nan_as_null(f"CAST({value} AS DOUBLE)")
    if column_type.kind in ("date", "timestamp"):
        sql = (
            f"timezone({literal(zone)}, {sql})"
            if column_type.zoned and zone
            else f"CAST({sql} AS {column_type.kind.upper()})"
        )
    return sql if column_type.collation else f"CAST({sql} AS TEXT)"  # a collation is named on text


def _check_scalar(column_type: ColumnType, name: str) -> None:
    if column_type.kind == "other":
        raise SqlglmError(
            f"{name!r} has the type {column_type.name}, which is neither a number, a date nor a category. "
            "Convert it in the formula, as in epoch(x) or C(CAST(x AS VARCHAR)), or leave it out."
        )
