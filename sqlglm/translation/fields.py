"""The SQL that reads a formula's variable from a source, as a DOUBLE or as a factor's level."""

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
    """A formula's variable, with the SQL that reads it from a source. `factor` says whether it is read as a factor."""

    variable: Variable
    type: ColumnType
    factor: bool
    sql: str
    # In a fit across sites, this holds each site's own field, by the site's name.
    parts: Mapping[str, Field] = field(default_factory=dict)
    listed: str | None = None  # the SQL condition that the value is among the levels that the formula states
    position: str | None = None  # SQL for the position of a factor's value among a fitted model's levels

    @property
    def present(self) -> str:
        """Return the SQL condition that a row has a value, which must be among the levels if the formula states any."""
        return self.listed or f"{self.sql} IS NOT NULL"

    @property
    def value(self) -> str:
        """Return SQL for the field's value, which is NULL outside any levels that the formula states."""
        return self.sql if self.listed is None else f"CASE WHEN {self.listed} THEN {self.sql} END"

    @property
    def may_be_nan(self) -> bool:
        """Return whether the field is a bare float or decimal column, read as a number, where NaN counts as missing."""
        return bool(self.variable.column) and not self.factor and self.type.kind in ("float", "decimal")

    @property
    def is_text(self) -> bool:
        """Return whether the field's levels, were it a factor, would be text. Dates and timestamps become text."""
        return self.type.kind in ("text", "date", "timestamp")

    @property
    def name(self) -> str:
        return self.variable.name


def raw_sql(
    variable: Variable, columns: Mapping[str, ColumnType], zone: str | None, reads: Mapping[str, str] = {}
) -> str:
    """Return DuckDB's SQL for a variable, before it is converted to a number or a level.

    `reads` gives SQL to use in place of some columns.
    """
    if variable.column is None:
        return canonical(variable.text, columns, zone, reads)
    return reads.get(variable.column) or identifier(variable.column)


def as_number(sql: str, column_type: ColumnType, name: str, zone: str | None) -> str:
    """Return DuckDB's SQL that converts a value to a DOUBLE, and refuse text.

    A date becomes days since 1970, a timestamp seconds since 1970, and a boolean 0 or 1.
    """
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
    """Return DuckDB's SQL that converts a value to a factor's level: text, an integer, a DOUBLE or a BOOLEAN."""
    _check_scalar(column_type, name)
    if column_type.kind in ("integer", "boolean"):
        return sql
    if column_type.kind in NUMERIC:  # A FLOAT goes by way of text, so that its 0.2 becomes the DOUBLE 0.2.
        value = f"CAST({sql} AS TEXT)" if column_type.kind == "float" and column_type.name != "DOUBLE" else sql
        return DUCKDB.nan_as_null(f"CAST({value} AS DOUBLE)")
    if column_type.kind in ("date", "timestamp"):
        sql = (
            f"timezone({literal(zone)}, {sql})"
            if column_type.zoned and zone
            else f"CAST({sql} AS {column_type.kind.upper()})"
        )
    return sql if column_type.collation else f"CAST({sql} AS TEXT)"  # a column with a collation is text already


def _check_scalar(column_type: ColumnType, name: str) -> None:
    """Refuse a variable whose type, such as a list or a struct, can be neither a number nor a level."""
    if column_type.kind == "other":
        raise SqlglmError(
            f"{name!r} has the type {column_type.name}, which is neither a number, a date nor a category. "
            "Convert it in the formula, as in epoch(x) or C(CAST(x AS VARCHAR)), or leave it out."
        )
