"""Rows whose sums numpy can take: a sample that has been fetched, and a table of a DuckDB in this process."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array, Expr, Program, lookup, place_among
from sqlglm.engines.base import Resources
from sqlglm.errors import counted
from sqlglm.formula.design import NO_COLUMNS, Design
from sqlglm.passes.batches.cost import batch_cost
from sqlglm.passes.batches.fetching import Batch, Fetch, batch_length, row_bytes, sliced
from sqlglm.passes.batches.kernel import Kernel
from sqlglm.passes.batches.workers import in_order
from sqlglm.passes.codes import Input
from sqlglm.passes.group_by.plan import cheapest_groupings, has_few_groups
from sqlglm.passes.request import Aggregates, Moments, Request, roll_up
from sqlglm.passes.rows import Rows
from sqlglm.progress import Monitor

SMALL_TABLE = 100_000  # rows up to which one fetch costs less than planning a query for each pass
_MAX_KEPT_BYTES = 128_000_000  # of fetched rows, in all, for the length of a fit
_MEMORY_SHARE = 0.25  # of DuckDB's memory_limit, for the rows kept; and as much again for the batches in hand
_BYTES_A_THREAD = 32_000_000  # a batch, with the values that are computed from it
MAX_GROUP_SUMS = 8_000_000  # groups times columns
_PILOT_SHARE = 0.04  # about the share of the rows that a pilot has
_CLEARLY = 1.25  # how many times faster the batches must be
_MAX_SPEED_UP = 8  # one thread hands the rows over, so more cores than this help SQL alone


@dataclass(frozen=True)
class NumpyRows(Rows):
    threads: int = 1
    numpy_only: bool = False  # some of their expressions have no SQL

    def prefers_batches(self, design: Design, request: Request) -> bool:
        return True

    def each_batch(
        self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None], activity: str
    ) -> None:
        """One pass. The work sees at least these inputs, and its results are collected in the rows' order."""
        raise NotImplementedError

    def batch_moments(self, design: Design, requests: Sequence[Request], activity: str) -> list[Moments]:
        kernel = Kernel(design, requests)
        self.each_batch(kernel.program.columns, lambda b: kernel.shares(b.columns, b.rows), kernel.add, activity)
        return kernel.results()

    def values(self, expressions: Sequence[Expr], activity: str = "") -> list[Array]:
        """For every row. Only for rows that are in memory anyway."""
        program, found = Program(expressions), [[np.zeros(0, int)] * len(expressions)]

        def work(batch: Batch) -> list[Array]:
            return [np.broadcast_to(values, batch.rows) for values in program(batch.columns)]

        self.each_batch(program.columns, work, found.append, activity)
        return [np.concatenate(pieces) for pieces in zip(*found, strict=True)]

    def sums_by_key(self, value: Expr, key: Expr, activity: str) -> tuple[Array, Array]:
        """See `sparse_sums`. The batches' sums are merged whenever they double, so memory follows the keys."""
        program, parts = Program([key, value]), [(np.zeros(0, np.int64), np.zeros(0))]

        def summed(keys: Array, values: Array) -> tuple[Array, Array]:
            labels, group = np.unique(keys, return_inverse=True)
            return labels, np.bincount(group, np.broadcast_to(values, len(keys)), len(labels))

        def merged() -> tuple[Array, Array]:
            return summed(*(np.concatenate(each) for each in zip(*parts, strict=True)))

        def collect(part: tuple[Array, Array]) -> None:
            parts.append(part)
            if sum(len(keys) for keys, _ in parts) > 2 * len(parts[0][0]) + MAX_GROUP_SUMS:
                parts[:] = [merged()]

        self.each_batch(program.columns, lambda batch: summed(*program(batch.columns)), collect, activity)
        return merged()

    def over_cells(
        self, terms: Sequence[tuple[str, Expr]], keys: Sequence[Expr] = ()
    ) -> tuple[Rows, list[Expr]] | None:
        found = super().over_cells(terms, keys)
        if found is None or not isinstance(found[0], NumpyRows):
            return found
        return replace(found[0], numpy_only=self.numpy_only), found[1]

    def by_key(self, key: Expr, keys: Array, columns: Sequence[Array]) -> tuple[Rows, list[Expr]]:
        place = key if np.array_equal(keys, np.arange(len(keys))) and keys.dtype.kind == "i" else place_among(keys, key)
        return replace(self, numpy_only=True), [lookup(values, place) for values in columns]

    def _aggregate(
        self, aggregates: Aggregates, keys: Mapping[str, Expr], activity: str, sets: Sequence[Sequence[str]]
    ) -> dict[str, Array]:
        if not keys and self.prefers_batches(NO_COLUMNS, Request(aggregates)):
            return self.batch_moments(NO_COLUMNS, [Request(aggregates)], activity)[0].totals
        if len(keys) != 1 or not self.is_small:
            return super()._aggregate(aggregates, keys, activity, sets)
        key, *terms = self.values([*keys.values(), *(term for _, term in aggregates.values())], activity)
        labels, group, counts = np.unique(key, return_inverse=True, return_counts=True)
        found = {next(iter(keys)): labels.astype(float), "n_rows": counts.astype(float)}
        for (name, (kind, _)), values in zip(aggregates.items(), terms, strict=True):
            found[name] = roll_up(kind, values, group, len(labels))
        return found

    @property
    def is_small(self) -> bool:
        return True

    def _filtered(self, work: Callable[[Batch], Any]) -> Callable[[Batch], Any]:
        if self.filter is None:
            return work
        passes = Program([self.filter])
        return lambda batch: work(batch.only(np.flatnonzero(np.broadcast_to(passes(batch.columns)[0], batch.rows))))

    def _each_kept(
        self, batches: Sequence[Batch], work: Callable[[Batch], Any], collect: Callable[[Any], None]
    ) -> None:
        in_order(batches, self._filtered(work), collect, min(self.threads, max(len(batches), 1)))


@dataclass(frozen=True)
class FetchedRows(NumpyRows):
    """A pilot or a subsample. It has no SQL."""

    batches: Sequence[Batch] = ()

    def each_batch(
        self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None], activity: str
    ) -> None:
        self._each_kept(self.batches, work, collect)

    def matrix(self, design: Design) -> Array:
        """The design, with every dummy column."""
        return np.concatenate([design.matrix(batch.columns, batch.rows) for batch in self.batches])


def fetched_rows(like: Rows, columns: Mapping[str, Array], factors: Collection[str]) -> FetchedRows:
    typed = {name: values.astype(np.int32 if name in factors else float) for name, values in columns.items()}
    return _fetched(like, sliced(typed), threads=1)


def _fetched(like: Rows, batches: Sequence[Batch], threads: int) -> FetchedRows:
    size = sum(batch.rows for batch in batches)
    return FetchedRows(like.engine, like.monitor, "", (), {}, {}, size, threads=threads, batches=batches)


@dataclass
class _Account:
    """What one fit may still fetch, and what it has done."""

    spare_bytes: float
    routes: Counter[str] = field(default_factory=Counter)
    pilot_rows: int = 0


@dataclass
class _Copy:
    """A table's rows, kept from one pass to the next where they are few enough."""

    inputs: Mapping[str, Input] = field(default_factory=dict)
    batches: Sequence[Batch] = ()
    size_bytes: int = 0


@dataclass(frozen=True)
class BatchRows(NumpyRows):
    """A table's rows. Each pass takes the route that costs less."""

    whole_size: int = 0  # before any filter
    model_inputs: Sequence[str] = ()  # which most passes read
    account: _Account = field(default_factory=lambda: _Account(0))
    copy: _Copy = field(default_factory=_Copy)

    @property
    def is_small(self) -> bool:
        return self.whole_size <= SMALL_TABLE and self._can_keep(self.model_inputs)

    @property
    def route(self) -> str:
        in_sql, in_batches = self.account.routes["sql"], self.account.routes["batches"]
        route = "batches through numpy" if in_batches else "SQL"
        if in_sql and in_batches:
            route = f"SQL for {in_sql} of {in_sql + in_batches} passes, and {route} for the rest"
        pilot = f", after a pilot of {counted(self.account.pilot_rows)} in numpy" if self.account.pilot_rows else ""
        return route + pilot

    def prefers_batches(self, design: Design, request: Request) -> bool:
        if self.numpy_only:
            return True
        if request.groups * (design.size + 1) > MAX_GROUP_SUMS:
            return False
        if self.is_small:
            return True
        if request.root and has_few_groups(design, request.groups):
            return False
        in_sql = sum(grouping.cost for grouping in cheapest_groupings(design, request))
        in_batches = batch_cost(design, request, in_memory=bool(self.copy.batches))
        return _CLEARLY * in_batches * max(self.threads / _MAX_SPEED_UP, 1) < in_sql

    def each_batch(
        self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None], activity: str
    ) -> None:
        self.announce_batches(activity)
        names = list(dict.fromkeys([*names, *([] if self.filter is None else Program([self.filter]).columns)]))
        if self._has_copy(names) or self._make_copy(list(dict.fromkeys([*self.model_inputs, *names]))):
            self._each_kept(self.copy.batches, work, collect)
        else:
            self._stream(names, self._filtered(work), collect)

    def announce_batches(self, activity: str) -> None:
        self.monitor.announce(activity)
        self.account.routes["batches"] += 1

    def sample(self, extra: Mapping[str, Expr], activity: str, names: Sequence[str]) -> Rows:
        """Fetched, unless it turns out too large."""
        self.monitor.announce(activity)
        fetch, each_row = Fetch(self, names, extra), row_bytes(self, names) + 8 * len(extra)
        batches, size = [], 0
        with fetch.tables(batch_length(each_row, self.whole_size * _PILOT_SHARE)) as tables:
            for table in tables:
                size += table.num_rows
                if size * each_row > self.account.spare_bytes:
                    break
                batches.append(fetch.batch(table))
            else:
                self.account.spare_bytes -= size * each_row
                self.account.pilot_rows = size
                return replace(_fetched(self, batches, self.threads), monitor=Monitor())
        return super().sample(extra, activity, names)

    def _over(self, source: str, names: Sequence[str], size: int | None) -> Rows:
        rows = super()._over(source, names, size)
        if size is None:
            return rows
        # These last only as long as their scope, so they get no share of the bytes that may be kept.
        return _as_batch_rows(rows, self.threads, (), replace(self.account, spare_bytes=0))

    def _has_copy(self, names: Sequence[str]) -> bool:
        return bool(self.copy.batches) and all(self.copy.inputs.get(name) == self.inputs[name] for name in names)

    def _can_keep(self, names: Sequence[str]) -> bool:
        room = self.account.spare_bytes + self.copy.size_bytes
        return bool(names) and self.whole_size * row_bytes(self, names) <= room

    def _make_copy(self, names: Sequence[str]) -> bool:
        if not self._can_keep(names):
            return False
        batches: list[Batch] = []
        size_bytes, self.copy.batches = self.whole_size * row_bytes(self, names), ()
        self._stream(names, lambda batch: batch, batches.append)
        self.account.spare_bytes += self.copy.size_bytes - size_bytes
        self.copy.inputs = {name: self.inputs[name] for name in names}
        self.copy.batches, self.copy.size_bytes = batches, size_bytes
        return True

    def _stream(self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None]) -> None:
        unfiltered = replace(self, filter=None, size=self.whole_size)
        fetch, seen = Fetch(unfiltered, names, {}), 0
        length = batch_length(row_bytes(self, names), self.whole_size)

        def gather(result: tuple[int, Any]) -> None:
            nonlocal seen
            seen += result[0]
            collect(result[1])
            self.monitor.advance(seen / max(self.whole_size, 1))

        with fetch.tables(length) as tables:
            threads = self.threads if self.whole_size > length else 1
            in_order(tables, lambda table: (table.num_rows, work(fetch.batch(table))), gather, threads)
        unfiltered.check_count({"n_rows": np.array([seen])}, 1)


def with_batches(
    rows: Rows, resources: Resources, model_inputs: Sequence[str], fetched: Mapping[str, Array] | None = None
) -> BatchRows:
    """The same rows, with the batch route open to them. `fetched` are the model's inputs, if they are here already."""
    share = _MEMORY_SHARE * resources.memory
    threads = max(min(resources.threads, int(share / _BYTES_A_THREAD)), 1)
    found = _as_batch_rows(rows, threads, model_inputs, _Account(min(_MAX_KEPT_BYTES, share)))
    if fetched is not None:
        found.copy.inputs, found.copy.batches = {name: rows.inputs[name] for name in fetched}, sliced(fetched)
        found.copy.size_bytes = found.whole_size * row_bytes(rows, model_inputs)
        found.account.spare_bytes -= found.copy.size_bytes
    return found


def _as_batch_rows(rows: Rows, threads: int, model_inputs: Sequence[str], account: _Account) -> BatchRows:
    plain = {each.name: getattr(rows, each.name) for each in fields(Rows)}
    return BatchRows(**plain, threads=threads, whole_size=rows.size or 0, model_inputs=model_inputs, account=account)
