"""The one GROUP BY, and a scan of its result that stands in for a scan of the rows.

A column is grouped as it is stored, and an expression of such columns is computed afterwards, once for each cell. Rows
with a missing value are grouped too, so that the cells tell how many were dropped, and why.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from sqlglm.algebra import column
from sqlglm.engines.base import ColumnType, Table
from sqlglm.engines.quoting import identifier
from sqlglm.errors import OutOfRange
from sqlglm.formula.terms import Names, Variable
from sqlglm.passes.distinct.forecast import MOST_DISTINCT_ROWS, Forecast, Forecaster
from sqlglm.passes.progress import Monitor
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import COUNT, NeededSums, Summation, can_sum, low_of
from sqlglm.translation.fields import Field
from sqlglm.translation.lowering import lower
from sqlglm.translation.trees import Tree, named, select, subquery

_MOST_KEY_COLUMNS = 200  # columns. Rows that repeat on more are too rare to look for.
_MOST_VALUES_RATIO = (
    1.2  # a column with at most so many times the values of an expression of it is grouped in its place
)
_GROUP_BYTES, _COLUMN_BYTES = 100, 8  # of a hash table: for each cell, and for each of its keys and sums


@dataclass(frozen=True)
class Grouping:
    table: Table
    is_stored: bool  # otherwise the table is the query itself
    summation: Summation
    columns: Collection[str]  # of the source, which the table has under their own names
    computed: Mapping[tuple[str, str | None], str]  # its column for each field's SQL and condition on the levels
    presence: Mapping[str, str]  # for each other variable's text, SQL that is NULL where the variable is missing
    conditions: tuple[str, ...]  # that the rows met
    is_early: bool  # whether some variable was not yet resolved, and so the sample had rows that the fit may drop
    has_every_input: bool = True  # if not, the table has only the ranges of the numeric predictors

    def scan_of(self, scan: Scan) -> Scan | None:
        """The same scan, over the cells; None if they lack something that it reads.

        A summed field gives its cell's least value. A key that was not grouped by gives only whether it is missing.
        """
        fields = {name: self._field(scan, field) for name, field in scan.fields.items()}
        fields |= {name: _moved(scan.fields[name], low_of(name).value) for name in self.summed(scan)}
        keys = {name: self._field(scan, key) or self._flag(key) for name, key in scan.keys.items()}
        if scan.conditions != self.conditions or None in (*fields.values(), *keys.values()):
            return None
        found = ({name: field for name, field in each.items() if field} for each in (fields, keys))
        return Scan(scan.engine, self.table, Monitor(), next(found), (), next(found), COUNT)

    @property
    def may_misjudge_response(self) -> bool:
        """Whether the response was summed for having three values, which the fit's own rows may not show."""
        needed = self.summation.needed
        return self.is_early and needed.needs_three_values and needed.response in self.summation.inputs

    def summed(self, scan: Scan) -> list[str]:
        return [name for name in self.summation.inputs if name in scan.fields]

    def labels(self, scan: Scan) -> list[str]:
        """Those of the scan's keys whose values the cells have."""
        return [name for name, key in scan.keys.items() if self._field(scan, key)]

    def _field(self, scan: Scan, field: Field) -> Field | None:
        if (field.sql, field.listed) in self.computed:
            return _moved(field, self.computed[field.sql, field.listed])
        return field if set(_columns_read(scan, field)) <= set(self.columns) else None

    def _flag(self, key: Field) -> Field | None:
        return _moved(key, self.presence[key.variable.text]) if key.variable.text in self.presence else None


def _moved(field: Field, sql: str) -> Field:
    return replace(field, sql=sql, listed=None, position=None)


def number_field(name: str) -> Field:
    """A column of the cells' own, such as a sum."""
    return Field(Variable(name, name, name), ColumnType("float"), False, name)


def mean_of(name: str) -> str:
    """At a site, the column with each cell's mean of a summed input."""
    return f"sqlglm_mean_{name}"


def variance_of(name: str) -> str:
    return f"sqlglm_variance_{name}"


def _columns_read(scan: Scan, field: Field) -> list[str]:
    return Names(scan.table.columns).mentioned(field.variable.text)


class Grouper:
    """Plans and runs the GROUP BY of one scan. `labels` are the keys whose values are needed, and not just checked.

    `columns` are further columns to group by, for variables that cannot be written until the cells are known.
    """

    def __init__(self, scan: Scan, needed: NeededSums, labels: Iterable[str], columns: Iterable[str] = ()) -> None:
        self.scan, self.needed, self.columns = scan, needed, list(columns)
        self.fields = {**scan.fields, **{name: scan.keys[name] for name in labels}}
        self.summable: list[str] = []
        for names in needed.inputs:
            are_numbers = all(name in scan.fields and not scan.fields[name].factor for name in names)
            self.summable += names if are_numbers and can_sum(needed, [*self.summable, *names]) else []

    def forecast(self, size: int | None, whole: int | None, least_rows: int) -> Forecast | None:
        if len(self.fields) + len(self.columns) > _MOST_KEY_COLUMNS or not self._can_group():
            return None
        values = {name: field.value for name, field in self.fields.items()}
        keys = {name: sql for name, sql in values.items() if name not in self.summable}
        keys |= {f"column{place}": self._stored(name) for place, name in enumerate(self.columns)}
        others = {f"of_{name}": self._stored(own) for name in values if (own := self._only_column(name))}
        summable = {name: values[name] for name in self.summable}
        return Forecaster(self.scan, self.needed, keys, summable, others, least_rows).forecast(size, whole)

    def _can_group(self) -> bool:
        """Not if a column may have a name of ours, or an expression may tell apart texts that a collation merges."""
        scan, fields = self.scan, [*self.scan.fields.values(), *self.scan.keys.values()]
        read = {name for field in fields for name in _columns_read(scan, field)} | set(self.columns)
        inner = {name for field in fields if field.variable.column is None for name in _columns_read(scan, field)}
        texts = [name for name in inner | set(self.columns) if scan.table.columns[name].kind == "text"]
        return (
            all(map(self._is_scalar, self.columns))
            and not any(name.lower().startswith("sqlglm_") for name in read)
            and all(scan.engine.collation(scan.table, name) == "C" for name in texts)
        )

    def _is_scalar(self, name: str) -> bool:
        return self.scan.table.columns[name].kind != "other"

    def _stored(self, name: str) -> str:
        dialect, kind = self.scan.dialect, self.scan.table.columns[name]
        return dialect.column_sql(identifier(name, dialect.name), kind.kind)

    def _only_column(self, name: str) -> str | None:
        """The one column of which a field is an expression."""
        field = self.fields[name]
        read = _columns_read(self.scan, field)
        return read[0] if field.variable.column is None and len(read) == 1 and self._is_scalar(read[0]) else None

    def grouping(self, forecast: Forecast, size: int | None) -> Grouping | None:
        """Run the GROUP BY, or only write it where nothing can be stored. None if the engine could not take it."""
        scan, summed, dialect = self.scan, forecast.summation.inputs, self.scan.dialect
        columns = dict.fromkeys(self.columns)
        for name, field in (pair for pair in self.fields.items() if pair[0] not in summed):
            # An expression with more values than its column tells apart equal ones, such as 1.0 and 1.00 as text.
            values = forecast.seen.get(name, 0)
            is_one_to_one = 0 < values <= forecast.seen.get(f"of_{name}", 0) <= _MOST_VALUES_RATIO * values
            if field.variable.column is not None or is_one_to_one:
                columns |= dict.fromkeys(_columns_read(scan, field))
        keys = {identifier(name, dialect.name): self._stored(name) for name in columns}
        computed, presence = {}, {}
        for name, field in {**scan.keys, **self.fields}.items():
            alias = f"sqlglm_key{len(keys)}"
            if name in summed:
                # Where a column of integers has no NULL, DuckDB's statistics then take this out of the key.
                is_whole = field.variable.column is not None and field.type.kind == "integer"
                keys[alias] = f"{field.sql if is_whole else dialect.nan_as_null(field.sql)} IS NULL"
                presence[field.variable.text] = dialect.nan_as_null(low_of(name).value)
            elif set(_columns_read(scan, field)) <= columns.keys():
                continue
            elif name in self.fields:
                keys[alias], computed[field.sql, field.listed] = field.value, alias
                presence[field.variable.text] = alias if field.factor else dialect.nan_as_null(alias)
            else:
                keys[alias], presence[field.variable.text] = field.present, f"CASE WHEN {alias} THEN 1 END"
        if not self._fits_in_memory(keys, forecast.summation, size):
            return None
        query = self._query(keys, forecast.summation)
        scan.monitor.announce("grouping the rows")
        if not scan.engine.can_keep:
            table = Table(dialect.render(subquery(query, "sqlglm_distinct")), {}, "")
        else:
            try:
                table = scan.engine.keep_groups(dialect.render(query), forecast.n_distinct_rows)
            except OutOfRange:
                return None
        table = replace(table, columns=scan.table.columns, label=scan.table.label, time_zone=scan.table.time_zone)
        held = columns, computed, presence, scan.conditions
        return Grouping(table, scan.engine.can_keep, forecast.summation, *held, is_early=bool(self.columns))

    def _fits_in_memory(self, keys: Mapping[str, str], summation: Summation, size: int | None) -> bool:
        """A sample can miss a stretch of rows that all differ. Where that would be fatal, every row is looked at."""
        scan, resources = self.scan, self.scan.engine.resources
        if resources is None or resources.spills or not keys:
            return True
        room = resources.memory / 2 / (_GROUP_BYTES + _COLUMN_BYTES * (len(keys) + len(summation.aggregates)))  # cells
        if (size or MOST_DISTINCT_ROWS**2) < room:
            return True
        scan.monitor.announce("counting the distinct rows")
        n_distinct = scan.totals({"n": scan.dialect.rough_count_distinct(f"hash({', '.join(keys.values())})")})["n"]
        return n_distinct * resources.threads < room

    def _query(self, keys: Mapping[str, str], summation: Summation) -> Tree:
        scan, dialect = self.scan, self.scan.dialect
        raw = {name: f"sqlglm_input_{name}" for name in summation.inputs}
        source = select(
            {**keys, **{raw[name]: scan.fields[name].sql for name in raw}} or {"one": "1"},
            scan.table.sql,
            scan.conditions,
        )
        aggregates = summation.aggregates_with(dialect.log_gamma_function)
        terms = {alias: term for alias, (kind, term) in aggregates.items() if alias != COUNT and term.args}
        lowered = lower(
            list(terms.values()), dialect, {column(name): dialect.safe_to_square(raw[name]) for name in raw}
        )
        values = dict(zip(terms, map(dialect.render, lowered.outputs), strict=True))
        items: dict[str, Tree] = {COUNT: "COUNT(*)"}
        for alias, (kind, term) in (pair for pair in aggregates.items() if pair[0] != COUNT):
            plain = raw.get(term.value, "")
            items[alias] = f"{kind}({values.get(alias) or (dialect.safe_to_square(plain) if kind == 'SUM' else plain)})"
        for name in summation.inputs if scan.engine.at_site else ():  # a site gives these in place of a range
            tame = dialect.null_if_too_large(raw[name])
            items |= {mean_of(name): f"AVG({tame})", variance_of(name): f"VAR_POP({tame})"}
        return select({**named(keys), **items}, lowered.over(source, dialect), groups=[list(keys)])
