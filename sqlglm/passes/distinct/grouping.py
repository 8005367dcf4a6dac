"""The GROUP BY that reduces a table to its distinct rows, and a scan of its result that replaces the table's.

A column is grouped as it is stored, and an expression of such columns is computed afterwards, once for each distinct
row. Rows with a missing value are grouped too, so that the result tells how many were dropped, and why.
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

_MOST_KEY_COLUMNS = 200  # Rows that repeat on more columns than this are too rare to look for.
# A column is grouped in place of an expression of it if it has at most this many times the expression's values, since
# it then adds few groups.
_MOST_VALUES_RATIO = 1.2
# A hash table takes about this much for each group, and for each of a group's keys and sums.
_GROUP_BYTES, _COLUMN_BYTES = 100, 8


@dataclass(frozen=True)
class Grouping:
    """The result of a GROUP BY of a scan's rows, and where each of the scan's variables is to be found in it."""

    table: Table
    is_stored: bool  # If not, the table is the query itself, which runs again at each reading.
    summation: Summation
    columns: Collection[str]  # the source's columns that the table has, under their own names
    # the table's column, by a field's SQL and its condition on the levels
    computed: Mapping[tuple[str, str | None], str]
    presence: Mapping[str, str]  # by a variable's text, SQL over the table that is NULL where the variable is missing
    conditions: tuple[str, ...]  # those that the rows met before they were grouped
    is_early: bool  # whether a variable was still unresolved, so that the sample had rows that the fit may drop
    has_every_input: bool = True  # if not, the table has only the ranges of the numeric predictors

    def scan_of(self, scan: Scan) -> Scan | None:
        """Return a scan of the distinct rows with the given scan's variables; None if they lack one or its conditions.

        A summed field gives its least value in each distinct row. A key that was not grouped by gives only whether it
        is missing.
        """
        fields = {name: self._field(scan, field) for name, field in scan.fields.items()}
        fields |= {name: _moved(scan.fields[name], low_of(name).value) for name in self.summed(scan)}
        keys = {name: self._field(scan, key) or self._flag(key) for name, key in scan.keys.items()}
        if scan.conditions != self.conditions or None in (*fields.values(), *keys.values()):
            return None
        found = ({name: field for name, field in each.items() if field} for each in (fields, keys))
        table = replace(self.table, columns=scan.table.columns, label=scan.table.label, time_zone=scan.table.time_zone)
        return Scan(scan.engine, table, Monitor(), next(found), (), next(found), COUNT)

    @property
    def may_misjudge_response(self) -> bool:
        """Whether the response was summed for having over two values, judged on rows that the fit may yet drop."""
        needed = self.summation.needed
        return self.is_early and needed.needs_three_values and needed.response in self.summation.inputs

    def summed(self, scan: Scan) -> list[str]:
        """Return the names of the scan's fields that the distinct rows hold only as sums and ranges."""
        return [name for name in self.summation.inputs if name in scan.fields]

    def labels(self, scan: Scan) -> list[str]:
        """Return the names of the scan's keys whose values the distinct rows have."""
        return [name for name, key in scan.keys.items() if self._field(scan, key)]

    def _field(self, scan: Scan, field: Field) -> Field | None:
        """Return the field as it is read from the distinct rows; None if they lack a column that it needs."""
        if (field.sql, field.listed) in self.computed:
            return _moved(field, self.computed[field.sql, field.listed])
        return field if set(_columns_read(scan, field)) <= set(self.columns) else None

    def _flag(self, key: Field) -> Field | None:
        """Return a stand-in for a key that was not grouped by, which is NULL just where the key is missing."""
        return _moved(key, self.presence[key.variable.text]) if key.variable.text in self.presence else None


def _moved(field: Field, sql: str) -> Field:
    """Return the field as read by other SQL, which has already applied any list of stated levels."""
    return replace(field, sql=sql, listed=None, position=None)


def number_field(name: str) -> Field:
    """Return a field for a numeric column that the GROUP BY has made, such as a sum."""
    return Field(Variable(name, name, name), ColumnType("float"), False, name)


def mean_of(name: str) -> str:
    """Return the name of the column in which a site's distinct rows hold the mean of a summed input."""
    return f"sqlglm_mean_{name}"


def variance_of(name: str) -> str:
    return f"sqlglm_variance_{name}"


def _columns_read(scan: Scan, field: Field) -> list[str]:
    return Names(scan.table.columns).mentioned(field.variable.text)


class Grouper:
    """Plans and runs the GROUP BY that reduces one scan to its distinct rows.

    `labels` are the keys whose values are needed; the other keys are only checked for NULL. `columns` are further
    columns to group by, for variables such as a spline whose constants will be taken from the distinct rows.
    """

    def __init__(self, scan: Scan, needed: NeededSums, labels: Iterable[str], columns: Iterable[str] = ()) -> None:
        self.scan, self.needed, self.columns = scan, needed, list(columns)
        self.fields = {**scan.fields, **{name: scan.keys[name] for name in labels}}
        self.summable: list[str] = []
        for names in needed.inputs:
            are_numbers = all(name in scan.fields and not scan.fields[name].factor for name in names)
            self.summable += names if are_numbers and can_sum(needed, [*self.summable, *names]) else []

    def forecast(self, size: int | None, whole: int | None, least_rows: int) -> Forecast | None:
        """Return what a sample foretells of the GROUP BY; None if the rows cannot be grouped, or are too few."""
        if len(self.fields) + len(self.columns) > _MOST_KEY_COLUMNS or not self._can_group():
            return None
        values = {name: field.value for name, field in self.fields.items()}
        keys = {name: sql for name, sql in values.items() if name not in self.summable}
        keys |= {f"column{place}": self._stored(name) for place, name in enumerate(self.columns)}
        others = {f"of_{name}": self._stored(own) for name in values if (own := self._only_column(name))}
        summable = {name: values[name] for name in self.summable}
        return Forecaster(self.scan, self.needed, keys, summable, others, least_rows).forecast(size, whole)

    def _can_group(self) -> bool:
        """Return whether grouping by the stored columns is safe.

        It is not if a column has a nested or unknown type, if its name may clash with ours, or if an expression may
        tell apart texts that the column's collation merges.
        """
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
        """Return the SQL that reads a column of the source as it is stored."""
        dialect, kind = self.scan.dialect, self.scan.table.columns[name]
        return dialect.column_sql(identifier(name, dialect.name), kind.kind)

    def _only_column(self, name: str) -> str | None:
        """Return the column of which a field is an expression; None if the field is a bare column or reads several."""
        field = self.fields[name]
        read = _columns_read(self.scan, field)
        return read[0] if field.variable.column is None and len(read) == 1 and self._is_scalar(read[0]) else None

    def grouping(self, forecast: Forecast, size: int | None) -> Grouping | None:
        """Run the GROUP BY, or only write it where nothing can be stored. Return None if memory or a sum overflows."""
        scan, summed, dialect = self.scan, forecast.summation.inputs, self.scan.dialect
        columns = dict.fromkeys(self.columns)
        for name, field in (pair for pair in self.fields.items() if pair[0] not in summed):
            # An expression with more values than its column tells apart equal values, as text does 1.0 and 1.00.
            values = forecast.seen.get(name, 0)
            is_one_to_one = 0 < values <= forecast.seen.get(f"of_{name}", 0) <= _MOST_VALUES_RATIO * values
            if field.variable.column is not None or is_one_to_one:
                columns |= dict.fromkeys(_columns_read(scan, field))
        keys = {identifier(name, dialect.name): self._stored(name) for name in columns}
        computed, presence = {}, {}
        for name, field in {**scan.keys, **self.fields}.items():
            alias = f"sqlglm_key{len(keys)}"
            if name in summed:
                # With a bare IS NULL, DuckDB drops this key where its statistics show that the integers have no NULL.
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
        held = columns, computed, presence, scan.conditions
        return Grouping(table, scan.engine.can_keep, forecast.summation, *held, is_early=bool(self.columns))

    def _fits_in_memory(self, keys: Mapping[str, str], summation: Summation, size: int | None) -> bool:
        """Return whether the GROUP BY's hash table fits in memory, or can spill to disk.

        A sample can miss a stretch of rows that all differ. So where running out would be fatal, a pass counts the
        distinct rows first.
        """
        scan, resources = self.scan, self.scan.engine.resources
        if resources is None or resources.spills or not keys:
            return True
        room = resources.memory / 2 / (_GROUP_BYTES + _COLUMN_BYTES * (len(keys) + len(summation.aggregates)))  # groups
        if (size or MOST_DISTINCT_ROWS**2) < room:
            return True
        scan.monitor.announce("counting the distinct rows")
        n_distinct = scan.totals({"n": scan.dialect.rough_count_distinct(f"hash({', '.join(keys.values())})")})["n"]
        return n_distinct * resources.threads < room

    def _query(self, keys: Mapping[str, str], summation: Summation) -> Tree:
        """Return the GROUP BY on the given keys, with each group's count of rows and the summation's aggregates."""
        scan, dialect = self.scan, self.scan.dialect
        raw = {name: f"sqlglm_input_{name}" for name in summation.inputs}
        source = select(
            {**keys, **{raw[name]: scan.fields[name].sql for name in raw}} or {"one": "1"},
            scan.table.sql,
            scan.conditions,
        )
        aggregates = summation.aggregates_with(dialect.log_gamma_function)
        terms = {alias: term for alias, (operation, term) in aggregates.items() if alias != COUNT and term.args}
        lowered = lower(
            list(terms.values()), dialect, {column(name): dialect.safe_to_square(raw[name]) for name in raw}
        )
        values = dict(zip(terms, map(dialect.render, lowered.outputs), strict=True))
        items: dict[str, Tree] = {COUNT: "COUNT(*)"}
        for alias, (operation, term) in (pair for pair in aggregates.items() if pair[0] != COUNT):
            plain = raw.get(term.value, "")
            items[alias] = (
                f"{operation}({values.get(alias) or (dialect.safe_to_square(plain) if operation == 'SUM' else plain)})"
            )
        for name in summation.inputs if scan.engine.at_site else ():  # A site gives these in place of a range.
            tame = dialect.null_if_too_large(raw[name])
            items |= {mean_of(name): f"AVG({tame})", variance_of(name): f"VAR_POP({tame})"}
        return select({**named(keys), **items}, lowered.over(source, dialect), groups=[list(keys)])
