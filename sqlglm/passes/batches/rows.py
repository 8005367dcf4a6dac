"""A table of a DuckDB in this process, whose rows are kept in memory or streamed for each pass."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, columns_of
from sqlglm.engines.base import Resources
from sqlglm.formula.design import Design
from sqlglm.passes.batches.fetching import Batch, Fetch, batch_length, row_bytes, sliced
from sqlglm.passes.batches.numpy_rows import NumpyRows, rows_in_memory
from sqlglm.passes.batches.program import BatchProgram
from sqlglm.passes.batches.workers import map_in_order
from sqlglm.passes.codes import Input, recoder
from sqlglm.passes.plan import MEMORY_SHARE, SMALL_TABLE, Route, most_kept_bytes
from sqlglm.passes.request import Request
from sqlglm.passes.rows import UNIFORM, Rows, changed_source
from sqlglm.passes.sweep.coder import Coder

_BYTES_A_THREAD = 32_000_000  # A thread needs about this much for a batch and the values that are computed from it.
# This limits groups times design columns, so that one table of sums by group takes at most 64 MB.
MAX_GROUP_SUMS = 8_000_000
_PILOT_SHARE = 0.04  # A pilot has about this share of the rows, which sets the length of its batches.


@dataclass
class _MemoryBudget:
    """The memory that one fit may still fill with rows."""

    spare_bytes: float


@dataclass(frozen=True)
class KeptKey:
    """The codes of a key, such as a cluster, that are kept in the batches as `column`, with their coder."""

    column: str
    coder: Coder
    sql: str | None  # SQL from a label, written {0}, to the coder's key; None if the label is its own key


@dataclass(frozen=True)
class KeptRows:
    batches: Sequence[Batch]
    keys: Mapping[str, KeptKey] = field(default_factory=dict)  # by the name of the input with the labels


@dataclass
class _Copy:
    """A table's batches, kept in memory from one pass to the next, with the definition of each column in them."""

    inputs: Mapping[str, Input] = field(default_factory=dict)
    batches: Sequence[Batch] = ()
    size_bytes: int = 0
    keys: Mapping[str, KeptKey] = field(default_factory=dict)


@dataclass(frozen=True)
class BatchRows(NumpyRows):
    """The rows of a local DuckDB's table, whose sums numpy takes from batches that are kept in memory or streamed."""

    whole_size: int = 0  # the count of rows before any filter
    model_inputs: Sequence[str] = ()  # the inputs that most passes read, and that any copy holds
    budget: _MemoryBudget = field(default_factory=lambda: _MemoryBudget(0))
    copy: _Copy = field(default_factory=_Copy)

    @property
    def is_small(self) -> bool:
        return self.whole_size <= SMALL_TABLE and self._can_keep(self.model_inputs)

    def prefers_batches(self, design: Design, request: Request) -> bool:
        """Return whether numpy should take a request's sums, in place of SQL.

        Sums that would not fit in memory stay in SQL. So do plain totals, where the table would have to be read for
        them.
        """
        if self.numpy_only:
            return True
        if request.counted and request.groups * (design.size + 1) > MAX_GROUP_SUMS:  # Others need every group.
            return False
        return bool(design.blocks) or self.is_small or self.holds(columns_of(request.expressions))

    def each_batch(
        self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None], activity: str
    ) -> None:
        self.announce_batches(activity)
        names = self._with_filter(names)
        still_wanted = (name for name, source in self.copy.inputs.items() if self.inputs.get(name) == source)
        if self._has_copy(names) or self._make_copy(list(dict.fromkeys([*self.model_inputs, *still_wanted, *names]))):
            self._each_kept(self.copy.batches, work, collect)
        else:
            self._stream(names, self._filtered(work), collect)

    def _with_filter(self, names: Iterable[str]) -> list[str]:
        """Return the named inputs, together with those that the rows' filter reads."""
        return list(dict.fromkeys([*names, *([] if self.filter is None else columns_of([self.filter]))]))

    def holds(self, names: Iterable[str]) -> bool:
        return self._has_copy(self._with_filter(names))

    def first(self, count: int) -> Rows:
        """Return about `count` rows: evenly spaced ones if the table is kept in memory, or else the first found."""
        if self.is_small or self.n_distinct_rows or self.filter is not None or not self.holds(self.model_inputs):
            return super().first(count)
        stride = max(self.whole_size // count, 1)
        pieces = [batch.only(np.arange(0, batch.rows, stride)) for batch in self.copy.batches]
        return rows_in_memory(self.engine, _joined(pieces), 1)

    def keep_numbers(self, name: str, key: KeptKey, numbers: Array) -> None:
        """Add the input `name` to the batches in memory, as the entry of `numbers` at the row's code for `key`."""
        pieces, recoded = list[Batch](), recoder(numbers)
        map_in_order(
            self.copy.batches,
            lambda batch: Batch(batch.rows, {**batch.columns, name: recoded(batch.columns[key.column])}),
            pieces.append,
            self.threads,
        )
        self.copy.batches, self.copy.inputs = pieces, {**self.copy.inputs, name: self.inputs[name]}

    def announce_batches(self, activity: str) -> None:
        self.monitor.announce(activity)
        self.monitor.batch_passes += 1

    def sample(self, extra: Mapping[str, Expr], activity: str, names: Sequence[str]) -> Rows:
        """Return a pilot's rows, held in this process, or stored in the database if they outgrow the memory budget."""
        each_row = row_bytes(self, names) + 8 * len(extra)
        needed = self._with_filter([*names, *columns_of(extra.values())])
        draws = [name for name in needed if name.startswith(UNIFORM)]
        if self.filter is not None and self._has_copy([name for name in needed if name not in draws]):
            batches: list[Batch] | None = self._sample_of_copy(self.filter, extra, names, draws)
        elif (batches := self._fetched_sample(extra, activity, names, each_row)) is None:
            return super().sample(extra, activity, names)
        sample = rows_in_memory(self.engine, batches or [], self.threads)
        self.monitor.sampled_rows += sample.size or 0
        self.budget.spare_bytes -= (sample.size or 0) * each_row
        return sample

    def _sample_of_copy(
        self, condition: Expr, extra: Mapping[str, Expr], names: Sequence[str], draws: Sequence[str]
    ) -> list[Batch]:
        """Return the kept rows that meet a random condition. numpy makes the draws, so the table is not read again."""
        is_drawn, values, pieces = BatchProgram([condition]), BatchProgram(list(extra.values())), list[Batch]()

        def drawn(numbered: tuple[int, Batch]) -> Batch:
            place, batch = numbered
            seeds = {name: [int(name.removeprefix(UNIFORM)), place] for name in draws}
            uniforms = {name: np.random.default_rng(seed).random(batch.rows) for name, seed in seeds.items()}
            batch = Batch(batch.rows, {**batch.columns, **uniforms})
            batch = batch.only(np.flatnonzero(is_drawn(batch.columns)[0]))
            added = {
                name: np.broadcast_to(each, batch.rows) for name, each in zip(extra, values(batch.columns), strict=True)
            }
            return Batch(batch.rows, {name: batch.columns[name] for name in names} | added)

        map_in_order(enumerate(self.copy.batches), drawn, pieces.append, self.threads)
        return _joined(pieces)

    def _fetched_sample(
        self, extra: Mapping[str, Expr], activity: str, names: Sequence[str], each_row: int
    ) -> list[Batch] | None:
        """Fetch the filtered rows as batches, in one pass. Return None as soon as they outgrow the memory budget."""
        self.monitor.announce(activity)
        fetch, batches, size = Fetch(self, names, extra), [], 0
        with fetch.tables(batch_length(each_row, self.whole_size * _PILOT_SHARE)) as tables:
            for table in tables:
                size += table.num_rows
                if size * each_row > self.budget.spare_bytes:
                    return None
                batches.append(fetch.batch(table).detached())
        return batches

    def _over(self, source: str, names: Sequence[str], size: int | None) -> Rows:
        rows = super()._over(source, names, size)
        if size is None:
            return rows
        # A temporary table lasts only as long as its scope, so it gets no share of the memory budget.
        return _as_batch_rows(rows, self.threads, (), _MemoryBudget(0))

    def _has_copy(self, names: Sequence[str]) -> bool:
        """Return whether the batches in memory hold all the named inputs, as those are now defined."""
        return bool(self.copy.batches) and all(self.copy.inputs.get(name) == self.inputs[name] for name in names)

    def _can_keep(self, names: Sequence[str]) -> bool:
        """Return whether the plan and the memory budget allow the named inputs of the whole table to be kept."""
        room = self.budget.spare_bytes + self.copy.size_bytes
        return (
            bool(names)
            and self.plan.row_route is not Route.STREAMED
            and self.whole_size * row_bytes(self, names) <= room
        )

    def _make_copy(self, names: Sequence[str]) -> bool:
        """Read the named inputs of the whole table into memory, replacing any earlier copy. Return whether they fit."""
        if not self._can_keep(names):
            return False
        batches: list[Batch] = []
        size_bytes, self.copy.batches, self.copy.keys = self.whole_size * row_bytes(self, names), (), {}
        self._stream(names, Batch.detached, batches.append)
        self.budget.spare_bytes += self.copy.size_bytes - size_bytes
        self.copy.inputs = {name: self.inputs[name] for name in names}
        self.copy.batches, self.copy.size_bytes = batches, size_bytes
        return True

    def _stream(self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None]) -> None:
        """Read the unfiltered table in batches, and collect the work's result for each. Refuse a changed source."""
        unfiltered = replace(self, filter=None, size=self.whole_size)
        fetch, seen = Fetch(unfiltered, names, {}), 0
        length = batch_length(row_bytes(self, names), self.whole_size)

        def gather(result: tuple[int, Any]) -> None:
            nonlocal seen
            seen += result[0]
            collect(result[1])
            self.monitor.advance(seen / max(self.whole_size, 1))

        def checked(table: pa.Table) -> tuple[int, Any]:
            batch = fetch.batch(table)
            if any(np.isnan(batch.columns[name].max()) for name in names if name in self.model_inputs):
                raise changed_source()
            return table.num_rows, work(batch)

        with fetch.tables(length) as tables:
            map_in_order(tables, checked, gather, self.threads if self.whole_size > length else 1)
        unfiltered.check_count({"n_rows": np.array([seen])}, 1)


def _joined(pieces: Sequence[Batch]) -> list[Batch]:
    """Return the rows of several short batches as batches of the usual length."""
    return sliced({name: np.concatenate([piece.columns[name] for piece in pieces]) for name in pieces[0].columns})


def batch_threads(resources: Resources) -> int:
    """Return how many threads may work on batches, within DuckDB's settings for threads and memory."""
    return max(min(resources.threads, int(MEMORY_SHARE * resources.memory / _BYTES_A_THREAD)), 1)


def with_batches(
    rows: Rows, resources: Resources, model_inputs: Sequence[str], kept: KeptRows | None = None
) -> BatchRows:
    """Return the rows with their sums taken in numpy batches. `kept` has the model's inputs, if already in memory."""
    found = _as_batch_rows(rows, batch_threads(resources), model_inputs, _MemoryBudget(most_kept_bytes(resources)))
    if kept is not None:
        found.copy.inputs = {name: rows.inputs[name] for name in model_inputs}
        found.copy.batches, found.copy.keys = kept.batches, kept.keys
        found.copy.size_bytes = found.whole_size * row_bytes(rows, model_inputs)
        found.budget.spare_bytes -= found.copy.size_bytes
    return found


def _as_batch_rows(rows: Rows, threads: int, model_inputs: Sequence[str], budget: _MemoryBudget) -> BatchRows:
    plain = {each.name: getattr(rows, each.name) for each in fields(Rows)}
    return BatchRows(**plain, threads=threads, whole_size=rows.size or 0, model_inputs=model_inputs, budget=budget)
