"""The usable rows as numeric input columns, and aggregates of expressions over them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa
from sqlglot import exp

from sqlglm.algebra import ONE, Array, Expr, column, columns_of, integer
from sqlglm.engines.base import Engine
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.passes.codes import Input, coded_input
from sqlglm.passes.request import Aggregates
from sqlglm.passes.scan import Scan
from sqlglm.progress import Monitor
from sqlglm.translation.dialects import Dialect, dialect_named
from sqlglm.translation.lowering import lower
from sqlglm.translation.trees import Tree, named, node, select, subquery

_ROW_ID = "row_id"
RUNNING = "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW"  # the window frame of a running sum


@dataclass(frozen=True)
class Rows:
    engine: Engine
    monitor: Monitor
    source: str  # the table or join, as it is written in a FROM clause
    conditions: tuple[str, ...]
    reads: Mapping[str, str]  # name -> SQL over the source's columns
    inputs: Mapping[str, Input]
    size: int | None  # checked in every pass, where known
    filter: Expr | None = field(default=None, compare=False)
    min_rows: int = 0  # at sites, the least size of a group that may be returned
    pushdown: bool = False  # whether the user has asked that every sum be SQL's own, and no UDF's
    allows_single_rows: ClassVar[bool] = True  # whether a figure may tell of one row, as an extreme or a sample does

    @property
    def dialect(self) -> Dialect:
        return dialect_named(self.engine.dialect)

    @property
    def is_in_memory(self) -> bool:
        """Whether they are few, and a pass needs no query."""
        return False

    @property
    def route(self) -> str:
        """How the sums have been taken, for the summary."""
        return "SQL"

    def where(self, condition: Expr) -> Rows:
        return replace(self, filter=condition if self.filter is None else self.filter & condition, size=None)

    def without_group(self, key: Expr, value: int) -> Rows:
        return self.where(~key.equals(integer(value)))

    def with_uniform(self, seed: int, purpose: str) -> tuple[Rows, Expr]:
        """A number in [0, 1) for each row, the same in every pass and at any thread count."""
        salt = int.from_bytes(hashlib.sha256(f"{purpose} {seed}".encode()).digest()[:7])
        name = f"uniform_{salt}"
        inputs = {**self.inputs, name: Input(_ROW_ID, self.dialect.uniform(_ROW_ID, salt))}
        return replace(self, inputs=inputs), column(name)

    def project(self, outputs: Mapping[str, Expr]) -> exp.Select:
        """A query with one row for each of ours."""
        values, source, conditions = self._lowered(list(outputs.values()))
        return select(dict(zip(outputs, values, strict=True)) or {"one": "1"}, source, conditions)

    def _lowered(self, outputs: list[Expr]) -> tuple[list[Tree], Tree, list[Tree]]:
        """The SQL of the outputs, of the source that they read, and of the filter."""
        roots = [*outputs, *([] if self.filter is None else [self.filter])]
        lowered = lower(roots, self.dialect)
        source = lowered.over(self._inputs(columns_of(roots)), self.dialect)
        return lowered.outputs[: len(outputs)], source, lowered.outputs[len(outputs) :]

    def grouped(
        self, aggregates: Aggregates, keys: Mapping[str, Expr], sets: Sequence[Sequence[str]] = ()
    ) -> exp.Select:
        """The GROUP BY, on all the keys or on each of the sets. `n_rows` counts the rows of each group."""
        arguments = {argument: f"a{index}" for index, (_, argument) in enumerate(aggregates.values())}
        source: Tree
        conditions: list[Tree]
        if keys:
            source, conditions = self.project({**keys, **{name: each for each, name in arguments.items()}}), []
        else:  # one subquery fewer to plan
            values, source, conditions = self._lowered(list(arguments))
            arguments = dict(zip(arguments, map(self.dialect.render, values), strict=True))
        items = {alias: self.dialect.aggregate(kind, arguments[each]) for alias, (kind, each) in aggregates.items()}
        items |= {alias: "COUNT(*)" for alias, aggregate in aggregates.items() if aggregate == ("SUM", ONE)}
        return select({**named(keys), "n_rows": "COUNT(*)", **items}, source, conditions, groups=sets or [list(keys)])

    def run(self, query: Tree, activity: str, sets: int = 1) -> dict[str, Array]:
        """The result of a pass as float columns, with NaN for NULL."""
        self.monitor.announce(activity)
        result = self.engine.numbers(self.dialect.render(query))
        self.check_count(result, sets)
        return result

    def check_count(self, result: Mapping[str, Array], sets: int) -> None:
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
        """Run `grouped`.

        `pool` lets a site merge small groups of the key `grp`, by preference those that are equal modulo `pool`.
        """
        return self.in_batches(
            aggregates, keys, lambda part: self.run(self.grouped(part, keys, sets), activity, len(sets) or 1)
        )

    def in_batches(
        self, aggregates: Aggregates, keys: Iterable[str], run: Callable[[Aggregates], dict[str, Array]]
    ) -> dict[str, Array]:
        """One result, from as many queries as the engine's limit on columns calls for."""
        if len(aggregates) <= self.dialect.most_sums:
            return run(aggregates)
        result: dict[str, Array] = {}
        for found in map(run, self.dialect.batches(aggregates)):
            order = np.lexsort([found[name] for name in ("n_rows", *keys)])
            result |= {name: values[order] for name, values in found.items()}
        return result

    def need_single_rows(self, purpose: str, remedy: str) -> None:
        if not self.allows_single_rows:
            raise single_rows_refusal(purpose, remedy)

    def need_large_groups(self, key: Expr, what: str) -> None:
        """Raise SmallGroup unless sums may be taken for each value of the key. `what` names such a group."""

    def sums(self, terms: Mapping[str, Expr], activity: str) -> dict[str, float]:
        result = self.aggregate({name: ("SUM", term) for name, term in terms.items()}, {}, activity)
        return {name: float(result[name][0]) if result["n_rows"][0] else 0.0 for name in terms}

    def fetch(self, values: Sequence[Expr], activity: str) -> Array:
        """The rows themselves, a column for each value. Only for a sample."""
        found = self.run(self.project({f"v{index}": value for index, value in enumerate(values)}), activity)
        return np.column_stack(list(found.values()))

    def with_input(self, name: str, read: str, source: Input) -> Rows:
        return replace(self, reads={**self.reads, name: read}, inputs={**self.inputs, name: source})

    def attach(self, key: Expr, keys: Array, columns: Sequence[Array]) -> tuple[Rows, list[Expr]]:
        """Join on a small table of ours by an integer key. Its columns are NULL where it lacks the key."""
        stem = f"attached{len(self.inputs)}"
        names = [f"{stem}_{index}" for index in range(len(columns))]
        table = self.engine.register(pa.table([keys, *map(np.ascontiguousarray, columns)], [stem, *names]))
        own = self.project({**{name: column(name) for name in self.inputs}, f"{stem}_key": key})
        source = (
            f"{self.dialect.render(subquery(self.dialect.layer(own), 't'))} LEFT JOIN {table} ON {stem}_key = {stem}"
        )
        rows = self._over(source, [*self.inputs, *names], self.size)
        rows = replace(rows, monitor=self.monitor, conditions=(_fence(stem),))
        return rows, [column(name) for name in names]

    def by_key(self, key: Expr, keys: Array, columns: Sequence[Array]) -> tuple[Rows, list[Expr]]:
        """As `attach`, where every row's key is among the sorted keys, and the result is only for `moments`."""
        return self.attach(key, keys, columns)

    def sample(self, extra: Mapping[str, Expr], activity: str, names: Sequence[str]) -> Rows:
        """As `keep`, for rows that are few enough to be a pilot."""
        return self.keep(extra, activity, [*names, _ROW_ID])

    def keep(self, extra: Mapping[str, Expr], activity: str, names: Iterable[str] | None = None) -> Rows:
        """These rows, with more columns, stored in the database. Passes over them are not counted."""
        outputs = {name: column(name) for name in names or self.inputs if not name.startswith("uniform")} | dict(extra)
        return self.stored(self.project(outputs), activity)

    def fixed(self, value: Expr) -> tuple[Rows, Expr]:
        """The rows stored with a value, for one that is dear to compute or might come out otherwise next time."""
        name = f"fixed{len(self.inputs)}"
        return replace(self.keep({name: value}, "assigning the rows"), monitor=self.monitor), column(name)

    def stored(self, query: Tree, activity: str) -> Rows:
        self.monitor.announce(activity)
        table = self.engine.keep(self.dialect.render(query))
        size = self.engine.query(f"SELECT COUNT(*) FROM {table.sql}")[0][0].as_py()
        return self._over(table.sql, list(table.columns), size)

    def _over(self, source: str, names: Sequence[str], size: int | None) -> Rows:
        inputs = {name: Input(name, name) for name in names}
        reads = {name: name for name in names}
        return Rows(self.engine, Monitor(), source, (), reads, inputs, size, pushdown=self.pushdown)

    def _inputs(self, names: Sequence[str]) -> exp.Select:
        used = {name: self.inputs[name] for name in names}
        reads = {name: self.reads[name] for source in used.values() for name in (source.reads, *source.also_reads)}
        query = select(reads or {"one": "1"}, self.source, self.conditions)
        if any(source.sql != name for name, source in used.items()):
            fences = [_fence(f"at_{name}") for name, source in used.items() if source.join][-1:]
            query = select({name: source.sql for name, source in used.items()}, query, fences)
            query.set("joins", [node(f" {source.join}") for source in used.values() if source.join])
        return self.dialect.layer(query)


def _fence(joined: str) -> str:
    """A condition that always holds, though no optimiser sees it, to stand between a left join and the sums above it.

    Without one, DuckDB 2.0 tries to push the sums under the join. It pastes every shared value into each of its uses
    to do so, which takes exponential time.
    """
    return f"COALESCE({joined}, 0) * 0e0 < 1"


def coded_rows(
    scan: Scan, levels: Mapping[str, Sequence[Level | None]], size: int, hashes: Mapping[str, Mapping[Level, int]] = {}
) -> Rows:
    """The scan's rows, with each factor as the position of its level."""
    reads = {name: source.sql for name, source in {**scan.fields, **scan.keys}.items()} | {_ROW_ID: scan.table.row_id}
    inputs = {name: Input(name, name) for name in reads}
    inputs |= {name: Input(name, scan.dialect.without_underflow(name)) for name in scan.fields if name.startswith("x")}
    for name, found in levels.items():
        inputs[name] = coded_input(name, scan.fields[name], found, scan.dialect, hashes.get(name, {}))
    return Rows(scan.engine, scan.monitor, scan.table.sql, scan.conditions, reads, inputs, size)


def single_rows_refusal(purpose: str, remedy: str) -> SqlglmError:
    return SqlglmError(f"{purpose} needs figures of single rows, which may not leave a site. {remedy}")
