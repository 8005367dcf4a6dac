"""Rows whose sums numpy takes a batch at a time, and the simplest of them: a sample that has been fetched."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array, Expr, columns_of, lookup, place_among, walk
from sqlglm.engines.base import Engine
from sqlglm.formula.design import NO_COLUMNS, Design
from sqlglm.passes.batches.fetching import Batch, sliced
from sqlglm.passes.batches.kernel import Kernel
from sqlglm.passes.batches.keyed import KeyedTotals
from sqlglm.passes.batches.pieces import by_pieces
from sqlglm.passes.batches.program import BatchProgram, widened
from sqlglm.passes.batches.workers import map_in_order
from sqlglm.passes.progress import Monitor
from sqlglm.passes.request import Aggregates, Moments, Request
from sqlglm.passes.rows import Rows


@dataclass(frozen=True)
class NumpyRows(Rows):
    """Rows whose sums numpy can take a batch at a time. A subclass says where the batches come from."""

    threads: int = 1
    numpy_only: bool = False  # whether some expression over the rows has no SQL

    def prefers_batches(self, design: Design, request: Request) -> bool:
        return True

    def each_batch(
        self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None], activity: str
    ) -> None:
        """Make one pass: give `work` each batch, with at least the named inputs, and `collect` its results in order."""
        raise NotImplementedError

    def batch_moments(self, design: Design, requests: Sequence[Request], activity: str) -> list[Moments]:
        pieces = by_pieces(design)
        pieces = pieces if pieces and pieces.suits(requests) else None
        kernel = Kernel(pieces.design if pieces else design, requests)
        self.each_batch(kernel.program.columns, lambda b: kernel.shares(b.columns, b.rows), kernel.add, activity)
        return [pieces.restored(each) if pieces else each for each in kernel.results()]

    def values(self, expressions: Sequence[Expr], activity: str = "") -> list[Array]:
        """Return each expression's value on every row, as a whole column. Use this only on rows that are in memory."""
        program, found = BatchProgram(expressions), [[np.zeros(0, int)] * len(expressions)]

        def work(batch: Batch) -> list[Array]:
            return [np.broadcast_to(widened(values), batch.rows) for values in program(batch.columns)]

        self.each_batch(program.columns, work, found.append, activity)
        return [np.concatenate(pieces) for pieces in zip(*found, strict=True)]

    def totals_by_key(self, aggregates: Aggregates, key: Expr, activity: str) -> tuple[Array, dict[str, Array]]:
        """Return the values that the key takes, in order, and the aggregates for each, with its count as `n_rows`."""
        program, totals = BatchProgram([key, *(term for _, term in aggregates.values())]), KeyedTotals(aggregates)
        self.each_batch(program.columns, lambda batch: (batch.rows, program(batch.columns)), totals.add, activity)
        return totals.result()

    def over_distinct(
        self, terms: Sequence[tuple[str, Expr]], keys: Sequence[Expr] = ()
    ) -> tuple[Rows, list[Expr]] | None:
        found = super().over_distinct(terms, keys)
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
        values = [*keys.values(), *(term for _, term in aggregates.values())]
        calls_sql = any(node.op == "call" for node in walk(values))
        if len(keys) != 1 or calls_sql or not (self.is_small or self.holds(columns_of(values))):
            return super()._aggregate(aggregates, keys, activity, sets)
        ((name, key),) = keys.items()
        labels, totals = self.totals_by_key(aggregates, key, activity)
        return {name: labels.astype(float), **totals}

    @property
    def is_small(self) -> bool:
        return True

    def _filtered(self, work: Callable[[Batch], Any]) -> Callable[[Batch], Any]:
        """Return a function that drops a batch's rows that fail the filter, and then does the work on the rest."""
        if self.filter is None:
            return work
        passes = BatchProgram([self.filter])
        return lambda batch: work(batch.only(np.flatnonzero(np.broadcast_to(passes(batch.columns)[0], batch.rows))))

    def _each_kept(
        self, batches: Sequence[Batch], work: Callable[[Batch], Any], collect: Callable[[Any], None]
    ) -> None:
        """Make one pass over batches that are in memory, on several threads, and report its progress."""

        def taken() -> Iterator[Batch]:
            for place, batch in enumerate(batches):
                self.monitor.advance(place / len(batches))
                yield batch

        map_in_order(taken(), self._filtered(work), collect, min(self.threads, max(len(batches), 1)))


@dataclass(frozen=True)
class FetchedRows(NumpyRows):
    """Rows that exist only as batches in this process, such as a pilot or a subsample. No SQL can read them."""

    batches: Sequence[Batch] = ()

    def each_batch(
        self, names: Sequence[str], work: Callable[[Batch], Any], collect: Callable[[Any], None], activity: str
    ) -> None:
        self._each_kept(self.batches, work, collect)

    def matrix(self, design: Design) -> Array:
        """Return the dense design matrix of the rows, with every dummy column."""
        return np.concatenate([design.matrix(batch.columns, batch.rows) for batch in self.batches])


def fetched_rows(like: Rows, columns: Mapping[str, Array], factors: Collection[str]) -> FetchedRows:
    """Return whole numpy columns as rows in memory, with the engine and the monitor of the rows `like`."""
    typed = {name: values.astype(np.int32 if name in factors else float) for name, values in columns.items()}
    return replace(rows_in_memory(like.engine, sliced(typed), threads=1), monitor=like.monitor)


def rows_in_memory(engine: Engine, batches: Sequence[Batch], threads: int) -> FetchedRows:
    """Return batches as rows in memory, whose passes are not counted as passes over the table."""
    size = sum(batch.rows for batch in batches)
    return FetchedRows(engine, Monitor(), "", (), {}, {}, size, threads=threads, batches=batches)
