"""An expression that has been translated into a dialect, and the types of such values."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from sqlglm.engines.base import ColumnType
from sqlglm.engines.quoting import identifier
from sqlglm.translation.base import Dialect

NUMBERS = ("integer", "decimal", "float")  # from the narrowest
MOMENTS = ("date", "timestamp")
DUCKDB_TYPES = {
    "integer": "BIGINT",
    "decimal": "DECIMAL(18, 6)",
    "float": "DOUBLE",
    "text": "VARCHAR",
    "boolean": "BOOLEAN",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
    "instant": "TIMESTAMPTZ",
}


@dataclass(frozen=True)
class Value:
    """An expression as SQL in the target dialect, with its type and, if it is a constant, its value."""

    sql: str
    type: str  # a ColumnType's `value_kind`, or interval or null
    constant: Any = None
    condition: str | None = None  # the value as a condition for WHEN, in a dialect whose conditions are not values
    # Whether it is a 4-byte FLOAT. DuckDB rounds a decimal constant to a FLOAT before it compares the two.
    single: bool = False


def duckdb_types(columns: Mapping[str, ColumnType]) -> dict[str, str | None]:
    """Return a DuckDB type for each column, by its quoted name. It is None for a type such as a list or a struct."""
    return {identifier(name): DUCKDB_TYPES.get(column.value_kind) for name, column in columns.items()}


def column_value(sql: str, column: ColumnType, dialect: Dialect) -> Value:
    value_type = column.value_kind
    return Value(dialect.column_sql(sql, value_type), value_type, single=column.is_single)


def constant_value(value: Any, value_type: str, dialect: Dialect) -> Value:
    if value is None or (isinstance(value, float) and math.isnan(value) and dialect.nan == "NULL"):
        return Value("NULL", "null")
    if isinstance(value, datetime.date):
        return Value(dialect.date_literal(value, value_type), value_type, value)
    if isinstance(value, float):
        return Value(dialect.render(dialect.number(value)), "float", value)
    sql = dialect.decimal(value) if isinstance(value, Decimal) else dialect.literal(value)
    return Value(f"({sql})" if sql.startswith("-") else sql, value_type, value)


def widest(values: list[Value]) -> str | None:
    """Return the type that holds all the values, or None if there is none.

    As in DuckDB, a constant text takes the type of the other values.
    """
    types = {each.type for each in values if each.type != "null" and not isinstance(each.constant, str)}
    if len(types) <= 1:
        return types.pop() if types else "text" if any(each.type == "text" for each in values) else "null"
    for order in (("boolean", *NUMBERS), MOMENTS):
        if types <= set(order):
            return max(types, key=order.index)
    return None
