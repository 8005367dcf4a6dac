"""The usable rows as numeric input columns, and aggregates of expressions over them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa
from sqlglot import exp

from sqlglm.algebra import ONE, Array, Expr, column, columns_of, floor, integer, lookup, search, to_integer
from sqlglm.engines.base import Engine
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.passes.codes import Input, coded_input
from sqlglm.passes.plan import IN_DATABASE, Plan
from sqlglm.passes.polynomials import CannotExpand
from sqlglm.passes.progress import Monitor
from sqlglm.passes.request import Aggregates
from sqlglm.passes.rereading import id_by_values, may_vary
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import Summation
from sqlglm.translation.dialects import Dialect, dialect_named
from sqlglm.translation.lowering import lower_for_pass, scalar
from sqlglm.translation.trees import Tree, named, node, select, subquery

ROW_ID = "row_id"
UNIFORM = "uniform_"  # With a salt after it, this names an input of random numbers.
_MOST_LOOKUP_ENTRIES = 100_000  # A table of up to this many entries is written into the query. A longer one is joined.
# Where sums are taken in SQL, only this share of a large table may leave the database as a sample.
MOST_SAMPLED_SHARE = 0.05
RUNNING = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"  # the window frame of a running sum


@dataclass(frozen=True)
class DistinctRows:
    """A table's distinct rows, each of which stands for the rows that agree on every input but the summed ones."""

    rows: Rows  # their inputs are the groups' keys and the summation's aggregates
    summation: Summation
    is_stored: bool = False  # whether they have a table of their own. If not, SQL over them groups the rows again.
    has_every_input: bool = True  # if not, they give only sums that no numeric predictor enters


@dataclass(frozen=True)
class Rows:
    """A table's usable rows as named numeric inputs, over which expressions are aggregated in SQL.

    Subclasses take the same sums in numpy or at sites.
    """

    engine: Engine
    monitor: Monitor
    source: str  # the table or join, as it is written in a FROM clause
    conditions: tuple[str, ...]
    reads: Mapping[str, str]  # name -> SQL over the source's columns
    inputs: Mapping[str, Input]
    size: int | None  # the count of rows, which every pass checks if it is known
    filter: Expr | None = field(default=None, compare=False)
    min_rows: int = 0  # at sites, the least size of a group that may be returned
    pushdown: bool = False  # whether the user has asked that every sum be SQL's own, and no UDF's
    # These give any sums that they can, with no pass.
    distinct: DistinctRows | None = field(default=None, compare=False)
    blocks: float = math.inf  # for a sample taken in runs of neighbouring rows, how many runs it has
    plan: Plan = field(default=IN_DATABASE, compare=False)
    id_by_values: str | None = None  # SQL for a row's id, where its position may change and no draw can be stored
    allows_single_rows: ClassVar[bool] = True  # whether a figure may tell of one row, as an extreme or a sample does

    @property
    def dialect(self) -> Dialect:
        return dialect_named(self.engine.dialect)

    @property
    def n_distinct_rows(self) -> int | None:
        """The number of distinct rows that stand for the table, or None if it has not been grouped."""
        return self.distinct.rows.size if self.distinct and self.distinct.has_every_input else None

    @property
    def is_small(self) -> bool:
        """Whether the rows are few enough for whole columns of them to be held in memory."""
        return False

    def holds(self, names: Iterable[str]) -> bool:
        """Return whether the named inputs are in memory, so that a pass over them does not read the table."""
        return False

    def rows_read_for(self, value: Expr) -> Rows:
        """Return the rows that a GROUP BY of a value would read: the distinct rows if they have it, or else all."""
        found = self.over_distinct([], [value]) if self.n_distinct_rows else None
        return found[0] if found else self

    def over_distinct(
        self, terms: Sequence[tuple[str, Expr]], keys: Sequence[Expr] = ()
    ) -> tuple[Rows, list[Expr]] | None:
        """Return the distinct rows and, for each SUM, MIN or MAX over the table, the value to use on them instead.

        Return None unless the distinct rows can give every aggregate, and each of the keys is constant within each of
        them.
        """
        if self.distinct is None:
            return None
        distinct, summation = self.distinct.rows, self.distinct.summation
        try:
            values = summation.by_distinct_row(terms)
        except CannotExpand:
            return None
        # An input that was added after the grouping, such as a group's number, may depend only on its keys.
        added = {
            name: source
            for name, source in self.inputs.items()
            if name not in distinct.inputs and {source.reads, *source.also_reads} <= distinct.reads.keys() - {ROW_ID}
        }
        needed = columns_of([*values, *keys, *([] if self.filter is None else [self.filter])])
        if not all(name in distinct.inputs or name in added for name in needed):
            return None
        distinct = replace(distinct, inputs={**distinct.inputs, **added})
        return (distinct if self.filter is None else distinct.where(self.filter)), values

    def aggregates_over_distinct(
        self, aggregates: Aggregates, keys: Mapping[str, Expr]
    ) -> tuple[Rows, Aggregates] | None:
        """Return the distinct rows, and named aggregates of them that equal the given ones over the table; or None.

        The last aggregate is `n_rows`, which counts the table's rows.
        """
        counted = {**aggregates, "n_rows": ("SUM", ONE)}
        if (found := self.over_distinct(list(counted.values()), list(keys.values()))) is None:
            return None
        distinct, values = found
        return replace(distinct, size=None), {
            name: (counted[name][0], value) for name, value in zip(counted, values, strict=True)
        }

    def where(self, condition: Expr) -> Rows:
        return replace(self, filter=condition if self.filter is None else self.filter & condition, size=None)

    def without_group(self, key: Expr, value: int) -> Rows:
        return self.where(~key.equals(integer(value)))

    def with_lasting_ids(self) -> Rows:
        """Return the rows with ids that follow their values, where a source may come in another order at each reading.

        Random numbers are drawn from the ids, so each row then keeps its draws.
        """
        return replace(self, reads={**self.reads, ROW_ID: self.id_by_values}) if self.id_by_values else self

    def with_uniform(self, seed: int, purpose: str) -> tuple[Rows, Expr]:
        """Return the rows with a random input in [0, 1), and that input, which is the same in every pass."""
        salt = int.from_bytes(hashlib.sha256(f"{purpose} {seed}".encode()).digest()[:7])
        name = f"{UNIFORM}{salt}"
        inputs = {**self.inputs, name: Input(ROW_ID, self.dialect.uniform(ROW_ID, salt))}
        return replace(self, inputs=inputs), column(name)

    def with_random_integer(self, seed: int, purpose: str, count: int) -> tuple[Rows, Expr]:
        """Return the rows with a random input from 0 to under `count`, such as a fold, and that input."""
        lasting = self.with_lasting_ids()
        rows, draw = lasting.with_uniform(seed, purpose)
        lot = to_integer(floor(draw * (count * (1 - 1e-15))))
        sql = scalar(lot, self.dialect, {draw: rows.inputs[draw.value].sql})
        return replace(lasting, inputs={**self.inputs, purpose: Input(ROW_ID, sql)}), column(purpose)

    def first(self, count: int) -> Rows:
        """Return up to `count` rows, whichever the database finds first. Reading them does not count as a pass.

        Rows that are small, grouped or at sites are returned whole.
        """
        if self.is_small or self.n_distinct_rows or not self.allows_single_rows:
            return self  # A part of the rows would be no cheaper, or may not leave its site.
        head = subquery(select(self.reads, self.source, self.conditions, limit=count), "t")
        reads = {name: name for name in self.reads}
        return Rows(self.engine, Monitor(), self.dialect.render(head), (), reads, self.inputs, None, self.filter)

    def project(self, outputs: Mapping[str, Expr]) -> exp.Select:
        """Return a query that computes the named expressions on each row."""
        values, source, conditions = self._lowered(list(outputs.values()))
        return select(dict(zip(outputs, values, strict=True)) or {"one": "1"}, source, conditions)

    def _lowered(self, outputs: list[Expr]) -> tuple[list[Tree], Tree, list[Tree]]:
        """Return the SQL of some expressions, the subquery that they read, and the conditions of the rows' filter."""
        roots = [*outputs, *([] if self.filter is None else [self.filter])]
        lowered = lower_for_pass(roots, self.dialect)
        source = lowered.over(self._inputs(columns_of(roots)), self.dialect)
        return lowered.outputs[: len(outputs)], source, lowered.outputs[len(outputs) :]

    def grouped(
        self, aggregates: Aggregates, keys: Mapping[str, Expr], sets: Sequence[Sequence[str]] = ()
    ) -> exp.Select:
        """Return a query for the aggregates and the count `n_rows`, grouped by all the keys or by each of `sets`."""
        if (found := self.aggregates_over_distinct(aggregates, keys)) and self.distinct and self.distinct.is_stored:
            return found[0].grouped(found[1], keys, sets)
        arguments = {argument: f"a{index}" for index, (_, argument) in enumerate(aggregates.values())}
        source: Tree
        conditions: list[Tree]
        if keys:  # Without the subquery, PostgreSQL would judge the number of groups by every column that a key reads.
            outputs = {**keys, **{name: each for each, name in arguments.items()}}
            source, conditions = self.dialect.layer(self.project(outputs)), []
        else:  # Plain totals need no subquery, which saves planning.
            values, source, conditions = self._lowered(list(arguments))
            arguments = dict(zip(arguments, map(self.dialect.render, values), strict=True))
        items = {
            alias: self.dialect.aggregate(operation, arguments[each]) for alias, (operation, each) in aggregates.items()
        }
        items |= {alias: "COUNT(*)" for alias, aggregate in aggregates.items() if aggregate == ("SUM", ONE)}
        return select({**named(keys), "n_rows": "COUNT(*)", **items}, source, conditions, groups=sets or [list(keys)])

    def run(self, query: Tree, activity: str, sets: int = 1) -> dict[str, Array]:
        """Run a query as a pass, check its count of rows, and return its columns as floats with NaN for NULL."""
        result = self.engine.numbers(self._announced(query, activity))
        self.check_count(result, sets)
        return result

    def _announced(self, query: Tree, activity: str) -> str:
        """Return a query's SQL, and count the query as a pass unless it reads the stored distinct rows."""
        sql = self.dialect.render(query)
        if not (self.distinct and self.distinct.is_stored and self.distinct.rows.source in sql):
            self.monitor.announce(activity)
        return sql

    def check_count(self, result: Mapping[str, Array], sets: int) -> None:
        """Refuse a source that has changed, as shown by a result whose `n_rows` do not add up to the known size."""
        if self.size is not None and "n_rows" in result and result["n_rows"].sum() != sets * self.size:
            raise SqlglmError(
                f"The source gave {self.size:,} rows in one pass and {result['n_rows'].sum() / sets:,.0f} in another. "
                "It is changing, or is a view with random results. Store it as a table, and fit that."
            )

    def aggregate(
        self,
        aggregates: Aggregates,
        keys: Mapping[str, Expr],
        activity: str,
        sets: Sequence[Sequence[str]] = (),
        pool: int = 0,
    ) -> dict[str, Array]:
        """Return the aggregates and `n_rows` for each value of the keys, from the distinct rows if those can give them.

        `sets` are grouping sets of the keys. `pool` lets a site merge small groups of the key `grp`, by preference
        those that are equal modulo `pool`.
        """
        rows, aggregates = self.aggregates_over_distinct(aggregates, keys) or (self, aggregates)
        return rows._aggregate(aggregates, keys, activity, sets)

    def _aggregate(
        self, aggregates: Aggregates, keys: Mapping[str, Expr], activity: str, sets: Sequence[Sequence[str]]
    ) -> dict[str, Array]:
        return self.in_several_queries(
            aggregates, keys, lambda part: self.run(self.grouped(part, keys, sets), activity, len(sets) or 1)
        )

    def in_several_queries(
        self, aggregates: Aggregates, keys: Iterable[str], run: Callable[[Aggregates], dict[str, Array]]
    ) -> dict[str, Array]:
        """Return the aggregates as one result, running as many queries as the engine's limit on columns calls for."""
        if len(aggregates) <= self.dialect.most_sums:
            return run(aggregates)
        result: dict[str, Array] = {}
        for found in map(run, self.dialect.split_aggregates(aggregates)):
            order = np.lexsort([found[name] for name in ("n_rows", *keys)])
            result |= {name: values[order] for name, values in found.items()}
        return result

    def need_single_rows(self, purpose: str, remedy: str) -> None:
        """Refuse a purpose that needs figures of single rows, if the rows are at sites."""
        if not self.allows_single_rows:
            raise single_rows_refusal(purpose, remedy)

    def need_large_groups(self, key: Expr, what: str) -> None:
        """Raise SmallGroup if a site has too few rows at some value of the key. `what` names such a group."""

    def sums(self, terms: Mapping[str, Expr], activity: str) -> dict[str, float]:
        result = self.aggregate({name: ("SUM", term) for name, term in terms.items()}, {}, activity)
        return {name: float(result[name][0]) if result["n_rows"][0] else 0.0 for name in terms}

    def fetch(self, values: Sequence[Expr], activity: str) -> Array:
        """Return a matrix with each expression's value on each row. Use this only on a sample, as it fetches all."""
        found = self.run(self.project({f"v{index}": value for index, value in enumerate(values)}), activity)
        return np.column_stack(list(found.values()))

    def with_input(self, name: str, read: str, source: Input) -> Rows:
        return replace(self, reads={**self.reads, name: read}, inputs={**self.inputs, name: source})

    def attach(self, key: Expr, keys: Array, columns: Sequence[Array]) -> tuple[Rows, list[Expr]]:
        """Join a small table from numpy to the rows by an integer key, and return the joined rows and the new columns.

        The new columns are NULL on a row whose key is not among `keys`.
        """
        stem = f"attached{len(self.inputs)}"
        names = [f"{stem}_{index}" for index in range(len(columns))]
        table = self.engine.register(pa.table([keys, *map(np.ascontiguousarray, columns)], [stem, *names]))
        own = self.project({**{name: column(name) for name in self.inputs}, f"{stem}_key": key})
        source = (
            f"{self.dialect.render(subquery(self.dialect.layer(own), 't'))} LEFT JOIN {table} ON {stem}_key = {stem}"
        )
        rows = self._over(source, [*self.inputs, *names], self.size)
        rows = replace(rows, monitor=self.monitor, conditions=tuple(self.dialect.join_fence(stem)))
        return rows, [column(name) for name in names]

    def by_key(self, key: Expr, keys: Array, columns: Sequence[Array]) -> tuple[Rows, list[Expr]]:
        """Return the rows, and expressions for each column's entry at the row's key, by a lookup or a join.

        Every row's key must be among the sorted `keys`. The result is only for `moments`, since it may have no SQL.
        """
        if self.n_distinct_rows is None or len(keys) > _MOST_LOOKUP_ENTRIES:
            return self.attach(key, keys, columns)
        is_position = keys.dtype.kind == "i" and np.array_equal(keys, np.arange(len(keys)))
        place = key if is_position else search(key, keys[:-1] / 2 + keys[1:] / 2)
        return self, [
            lookup(values, place) for values in columns
        ]  # Distinct rows can compute a lookup, but not a join.

    def sample(self, extra: Mapping[str, Expr], activity: str, names: Sequence[str]) -> Rows:
        """Return a copy of rows that are few enough to be a pilot, with the named inputs and the `extra` columns.

        The copy is stored in the database, or else fetched and registered with it.
        """
        if self.engine.can_keep:
            return self.keep(extra, activity, [*names, ROW_ID])
        query = self.project({name: column(name) for name in (*names, ROW_ID)} | dict(extra))
        return self.registered(self.engine.query(self._announced(query, activity)))

    def keep(self, extra: Mapping[str, Expr], activity: str, names: Iterable[str] | None = None) -> Rows:
        """Store the rows in the database with `extra` columns, and return the copy. Passes over it are not counted."""
        outputs = {name: column(name) for name in names or self.inputs if not name.startswith(UNIFORM)} | dict(extra)
        return self.stored(self.project(outputs), activity)

    def with_stored(self, value: Expr) -> tuple[Rows, Expr]:
        """Store the rows with a value that is dear to compute or may not repeat, and return them and its column."""
        name = f"fixed{len(self.inputs)}"
        kept = self.keep({name: value}, "assigning the rows")
        return replace(kept, monitor=self.monitor, distinct=self.distinct), column(name)

    def stored(self, query: Tree, activity: str) -> Rows:
        """Store a query's result, and return it as rows. Where nothing can be stored, each pass reruns the query."""
        table = self.engine.keep(self._announced(query, activity))
        size = self.engine.query(f"SELECT COUNT(*) AS n_rows FROM {table.sql}")[0][0].as_py()
        rows = self._over(table.sql, list(table.columns), size)
        return rows if self.engine.can_keep else replace(rows, monitor=self.monitor)

    def registered(self, table: pa.Table) -> Rows:
        """Register an Arrow table with the database, and return it as rows."""
        return self._over(self.engine.register(table), table.column_names, len(table))

    def _over(self, source: str, names: Sequence[str], size: int | None) -> Rows:
        """Return another table of the same database as rows, whose inputs are the named columns."""
        inputs = {name: Input(name, name) for name in names}
        reads = {name: name for name in names}
        return Rows(self.engine, Monitor(), source, (), reads, inputs, size, pushdown=self.pushdown)

    def _inputs(self, names: Sequence[str]) -> exp.Select:
        """Return the subquery that reads the source and computes the named inputs, with any joins that they need."""
        used = {name: self.inputs[name] for name in names}
        reads = {name: self.reads[name] for source in used.values() for name in (source.reads, *source.also_reads)}
        query = select(reads or {"one": "1"}, self.source, self.conditions)
        if any(source.sql != name for name, source in used.items()):
            joined = [source.joined or f"at_{name}" for name, source in used.items() if source.join]
            fences = self.dialect.join_fence(joined[-1]) if joined else []
            query = select({name: source.sql for name, source in used.items()}, query, fences)
            query.set("joins", [node(f" {source.join}") for source in used.values() if source.join])
        return self.dialect.layer(query)


def coded_rows(
    scan: Scan, levels: Mapping[str, Sequence[Level | None]], size: int, hashes: Mapping[str, Mapping[Level, int]] = {}
) -> Rows:
    """Return a scan's rows, with each factor coded as the position of its level in `levels`."""
    reads = {name: source.sql for name, source in {**scan.fields, **scan.keys}.items()} | {ROW_ID: scan.table.row_id}
    inputs = {name: Input(name, name) for name in reads}
    predictors = (name for name in scan.fields if name.startswith("x"))  # Only predictors' names start with x.
    inputs |= {name: Input(name, scan.dialect.without_underflow(name)) for name in predictors}
    for name, found in levels.items():
        inputs[name] = coded_input(name, scan.fields[name], found, scan.dialect, hashes.get(name, {}))
    own_id = id_by_values(scan) if may_vary(scan) else None
    return Rows(scan.engine, scan.monitor, scan.table.sql, scan.conditions, reads, inputs, size, id_by_values=own_id)


def complete_rows(scan: Scan) -> Rows:
    """Return a scan's rows on which every field has a value, without a profile. Each factor needs its `position`."""
    reads = {name: field.position or scan.dialect.nan_as_null(field.sql) for name, field in scan.fields.items()}
    conditions = (*scan.conditions, *(f"{sql} IS NOT NULL" for sql in reads.values()))
    reads |= {name: field.sql for name, field in scan.keys.items()}
    inputs = {name: Input(name, name) for name in reads}
    return Rows(scan.engine, scan.monitor, scan.table.sql, conditions, reads, inputs, None)


def single_rows_refusal(purpose: str, remedy: str) -> SqlglmError:
    return SqlglmError(f"{purpose} needs figures of single rows, which may not leave a site. {remedy}")


def changed_source() -> SqlglmError:
    """Return the error for a source in which a later pass has met rows that the profile did not."""
    return SqlglmError(
        "A pass met a row, a level or a missing value that the first pass did not. The source is changing, or is a "
        "view with random results. Store it as a table, and fit that."
    )
