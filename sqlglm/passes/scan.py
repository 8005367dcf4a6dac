"""The rows of a source that a model uses, and the values that it reads from them."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa
from sqlglot import exp

from sqlglm.engines.base import CATEGORICAL, ColumnType, Engine, Table
from sqlglm.engines.frames import python_values
from sqlglm.engines.quoting import identifier
from sqlglm.errors import SqlglmError, counted
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.scanner import compares_order
from sqlglm.formula.terms import Names, Variable
from sqlglm.passes.progress import Monitor
from sqlglm.translation.dialects import Dialect, dialect_named
from sqlglm.translation.expressions import canonical, in_dialect, text_in_order
from sqlglm.translation.fields import Field, as_level, as_number, raw_sql
from sqlglm.translation.trees import Tree, select

# These functions take text, so a column that was left as text may be passed to them.
_ON_TEXT = r"hash|md5|sha\d+|len|length|nchar|left|right|substr\w*|split_part|starts_with|ends_with|contains"
# An expression that matches this converts or tests its text, and does not take it for a number.
_CONVERTS = rf"cast|::|as\.|strptime|replace|regexp|\blike\b|is\.na|\bis (not )?null|\b({_ON_TEXT})\s*\("


@dataclass(frozen=True)
class Scan:
    """A table, the conditions that choose its rows, and the fields and keys that a model reads from them."""

    engine: Engine
    table: Table
    monitor: Monitor
    fields: Mapping[str, Field]  # by the name of the input column that each becomes
    conditions: tuple[str, ...] = ()
    keys: Mapping[str, Field] = dataclasses.field(default_factory=dict)  # labels of any type, which are not profiled
    frequency: str | None = None  # in a scan of distinct rows, the column that counts the rows behind each

    @property
    def dialect(self) -> Dialect:
        return dialect_named(self.engine.dialect)

    def also(self, conditions: Iterable[str]) -> Scan:
        """Return the scan with further conditions on its rows."""
        return replace(self, conditions=(*self.conditions, *conditions))

    def without_missing(self, names: Collection[str]) -> Scan:
        """Return the scan of the rows on which the named inputs, every factor and every bare column have a value.

        NaN counts as missing only in a named input that is a bare column. In an expression it is a fault.
        """
        every = {**self.fields, **self.keys}
        checked = [field for name, field in every.items() if name in names or field.factor or field.variable.column]
        may_be_nan = [every[name] for name in self.fields if name in names and every[name].may_be_nan]
        return self.also(
            [*(each.present for each in checked), *(f"{each.sql} <> {self.dialect.nan}" for each in may_be_nan)]
        )

    def complete(self) -> Scan:
        """Return the scan of the rows on which no field or key is missing."""
        return self.without_missing({**self.fields, **self.keys})

    def counting(self, condition: str | None = None) -> str:
        """Return the SQL aggregate that counts the rows, or those that meet a condition, allowing for any repeats."""
        if self.frequency is None:
            return "COUNT(*)" if condition is None else f"COUNT(CASE WHEN {condition} THEN 1 END)"
        rows = self.frequency if condition is None else f"CASE WHEN {condition} THEN {self.frequency} END"
        return f"CAST(COALESCE(SUM({rows}), 0) AS BIGINT)"

    def count(self) -> int:
        return self.totals({"n": self.counting()})["n"]

    def bind(self, variable: Variable, may_be_factor: bool) -> Field:
        """Return a variable as a field of the table, with its type and SQL. Refuse one that cannot be computed."""
        table = self.table
        if variable.column is not None:  # The source may spell the name in another case.
            variable = replace(variable, column=Names(table.columns).column(variable.column).column)
        meaning = raw_sql(variable, table.columns, table.time_zone)
        if variable.column is None:
            sql = in_dialect(meaning, variable.text, table.columns, self.dialect)
            for name in text_in_order(variable.text, table.columns):
                if self.engine.sorts_by_language(table, name):
                    raise SqlglmError(
                        f"{variable.name[:200]!r} puts {name!r} in the order of its language's collation, which a "
                        "score could not repeat elsewhere. Compute it in a view, and fit that."
                    )
            column_type = _type_of(self.engine, table, sql, variable.name)
            self.engine.check_evaluates(
                table, sql, variable.name, " AND ".join(f"({each})" for each in self.conditions)
            )
        else:
            sql, column_type = identifier(variable.column, self.dialect.name), table.columns[variable.column]
        for name in Names(table.columns).mentioned(variable.text):
            _check_readable(table.columns[name], variable.text, variable.declared or variable.as_factor)
        factor = may_be_factor and (variable.as_factor or column_type.kind in CATEGORICAL)
        is_ready = variable.column is not None and column_type.name == ("VARCHAR" if factor else "DOUBLE")
        is_enum = (
            factor and column_type.kind == "enum" and self.dialect.enum_position(sql)
        )  # An ENUM groups fastest uncast.
        if not (is_ready or is_enum):
            meaning = (as_level if factor else as_number)(meaning, column_type, variable.name, table.time_zone)
            sql = in_dialect(meaning, variable.text, table.columns, self.dialect)
        return Field(variable, column_type, factor, sql, listed=self._listed(variable) if factor else None)

    def _listed(self, variable: Variable) -> str | None:
        """Return the SQL condition that a factor's value is among its stated levels; None if none is needed."""
        if variable.levels is None or variable.is_labelled:
            return None
        text = f"({variable.text}) %in% c({', '.join(map(constant_text, variable.levels))})"
        return in_dialect(
            canonical(text, self.table.columns, self.table.time_zone), text, self.table.columns, self.dialect
        )

    def values(self, names: Iterable[str], limit: int | None = None) -> exp.Select:
        """Return a query for the named fields on the scan's rows, or on the first `limit` of them."""
        items = {name: self.fields[name].sql for name in names}
        items |= {} if self.frequency is None else {self.frequency: self.frequency}
        return select(items or {"one": "1"}, self.table.sql, self.conditions, limit=limit)

    def run(self, query: Tree) -> pa.Table:
        return self.engine.query(self.dialect.render(query))

    def totals(self, items: Mapping[str, Tree]) -> dict:
        """Run aggregates of the source's own columns over the scan's rows, and return their values by name."""
        return self.run(select(items, self.table.sql, self.conditions)).to_pylist()[0]

    def exists(self, field: Field, condition: str) -> bool:
        """Return whether any row meets an SQL condition, in which {0} stands for the field."""
        return bool(self.totals({"n": f"MAX(CASE WHEN {condition.format(field.sql)} THEN 1 ELSE 0 END)"})["n"])

    def refusal(self, field: Field, condition: str, fault: str, remedy: str) -> SqlglmError:
        """Return an error that counts the rows that meet an SQL condition, and shows one. {0} stands for the field."""
        bad = self.also([condition.format(field.sql)])
        count = bad.count()
        columns = Names(self.table.columns).mentioned(field.variable.text)[:4]
        items = {f"c{index}": identifier(name, self.dialect.name) for index, name in enumerate(columns)}
        example = self.run(select(items or {"one": "1"}, self.table.sql, bad.conditions, limit=1))
        shown = ", ".join(
            f"{name} = {python_values(each)[0]}" for name, each in zip(columns, example.columns, strict=False)
        )
        example_text = f", for example where {shown}" if shown else ""
        return SqlglmError(f"{field.name!r} {fault} on {counted(count)}{example_text}. {remedy}")


def open_scan(
    engine: Engine,
    table: Table,
    monitor: Monitor,
    numbers: Mapping[str, Variable],
    either: Mapping[str, Variable],
    where: str | None,
) -> Scan:
    """Return a scan of the rows that meet `where`, with the variables bound to the table as fields.

    The variables in `either` are factors if their type or C() says so, and those in `numbers` never are.
    """
    scan = Scan(engine, table, monitor, {})
    if len(numbers) + len(either) > scan.dialect.most_columns:
        raise SqlglmError(
            f"The model has more numeric columns than a query of {scan.dialect.title}'s can carry, which is "
            f"{scan.dialect.most_columns:,}. Use fewer, or use DuckDB."
        )
    if where is not None:
        condition = in_dialect(canonical(where, table.columns, table.time_zone), where, table.columns, scan.dialect)
        for name in Names(table.columns).mentioned(where) if compares_order(where) else ():
            _check_readable(table.columns[name], where, as_factor=False)  # Text sorts unlike numbers.
        if _type_of(engine, table, condition, where).kind != "boolean":
            raise SqlglmError(f"where={where[:200]!r} is not a condition. Compare it with something, as in 'x > 0'.")
        engine.check_evaluates(table, condition, where, None)
        scan = scan.also([condition])
    fields = {name: scan.bind(variable, name in either) for name, variable in {**numbers, **either}.items()}
    return replace(scan, fields=fields)


def _check_readable(column_type: ColumnType, text: str, as_factor: bool) -> None:
    """Refuse to use as a number a file's column that could only be read as text, unless the expression converts it."""
    if column_type.problem and not as_factor and not re.search(_CONVERTS, text, re.IGNORECASE):
        raise SqlglmError(column_type.problem)


def _type_of(engine: Engine, table: Table, sql: str, name: str) -> ColumnType:
    try:
        return engine.describe(f"SELECT {sql} AS v FROM {table.sql}")["v"]
    except SqlglmError as error:
        raise SqlglmError(f"Cannot compute {name[:200]!r}. {error}") from None
