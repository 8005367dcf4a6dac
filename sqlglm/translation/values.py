"""A translated value: its SQL, its value_type, and what it is if it is a constant."""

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
    sql: str
    type: str  # a ColumnType's, or instant, interval or null
    constant: Any = None
    condition: str | None = None  # as a WHEN takes it, in a dialect whose conditions are not values
    single: bool = False  # a FLOAT, beside which DuckDB rounds a decimal constant to a FLOAT too


def duckdb_types(columns: Mapping[str, ColumnType]) -> dict[str, str | None]:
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
    """The value_type that holds them all. A constant text takes the value_type of the others, as in DuckDB."""
    types = {each.type for each in values if each.type != "null" and not isinstance(each.constant, str)}
    if len(types) <= 1:
        return types.pop() if types else "text" if any(each.type == "text" for each in values) else "null"
    for order in (("boolean", *NUMBERS), MOMENTS):
        if types <= set(order):
            return max(types, key=order.index)
    return None
