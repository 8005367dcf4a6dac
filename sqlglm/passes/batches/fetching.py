"""Rows from the database as batches of numpy columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, column
from sqlglm.engines.base import Engine
from sqlglm.passes.codes import Input
from sqlglm.passes.rows import Rows, changed_source
from sqlglm.translation.trees import ALL, select

# A batch is long enough for numpy's calls to cost little, and short enough for the cache. Each length divides a row
# group of DuckDB's, so that a batch seldom has to be pieced together.
_BATCH_LENGTHS = (61_440, 30_720, 15_360, 7_680, 3_840, 1_920, 960)
# With less, 50 columns would come in so many batches that Python's calls cost 6% of a pass.
_MOST_BATCH_BYTES = 13_000_000
LEVEL_BYTES = 2  # A level's code takes at most this much, since a factor has under 65,536 levels.
# A middling table is cut into this many batches, for the threads to share, but into none shorter than this, or numpy's
# calls would cost more than the threads save.
_FEWEST_BATCHES, _SHORTEST_SHARED_BATCH = 4, 30_720


@dataclass(frozen=True)
class Batch:
    """Some consecutive rows, as a numpy array for each input."""

    rows: int
    columns: Mapping[str, Array]  # a factor is its level's position

    def only(self, chosen: Array) -> Batch:
        return Batch(len(chosen), {name: values.take(chosen) for name, values in self.columns.items()})

    def detached(self) -> Batch:
        """Return the batch with arrays that own their memory, so that keeping it does not keep a whole result."""
        return Batch(self.rows, {name: np.require(values, requirements="O") for name, values in self.columns.items()})


def row_bytes(rows: Rows, names: Sequence[str]) -> int:
    """Return the memory that the named inputs take for one row of a batch."""
    return sum(8 if rows.inputs[name].coding is None else LEVEL_BYTES for name in names)


def batch_length(row_bytes: int, rows: float) -> int:
    """Return how many rows to put in a batch. A middling table gets shorter ones, so that threads can share it."""
    most = min(_MOST_BATCH_BYTES / max(row_bytes, 1), max(rows / _FEWEST_BATCHES, _SHORTEST_SHARED_BATCH))
    return next((length for length in _BATCH_LENGTHS if length <= most), _BATCH_LENGTHS[-1])


@dataclass(frozen=True)
class Fetch:
    """A query for some inputs of the rows and some `extra` expressions, whose result is turned into batches."""

    rows: Rows
    names: Sequence[str]
    extra: Mapping[str, Expr]

    @contextmanager
    def tables(self, length: int, order: str | None = None) -> Iterator[Iterator[pa.Table]]:
        """Stream the query's result as Arrow tables of `length` rows, sorted by the column `order` if one is named."""
        rows, outputs = self.rows, {}
        for name in self.names:
            source, alias = rows.inputs[name], name
            if source.coding is not None:
                alias = f"key_of_{name}"
                rows = replace(rows, inputs={**rows.inputs, alias: Input(source.reads, source.coding.sql)})
            outputs[name] = column(alias)
        query = rows.project({**outputs, **self.extra})
        if order is not None:
            query = select(ALL, query).order_by(f"{order} ASC", copy=False)
        with streamed(rows.engine, rows.dialect.render(query), length) as tables:
            yield tables

    def batch(self, table: pa.Table) -> Batch:
        """Return one Arrow table of the result as a batch. Refuse a NULL or a level that the profile did not meet."""
        columns = {}
        for name in (*self.names, *self.extra):
            coding = self.rows.inputs[name].coding if name in self.names else None
            if table[name].null_count:
                raise changed_source()
            values = in_one_piece(table[name]).to_numpy()
            try:
                columns[name] = values if coding is None else coding.positions_of(values)
            except KeyError:
                raise changed_source() from None
        return Batch(table.num_rows, columns)


def in_one_piece(values: pa.ChunkedArray) -> pa.Array:
    return values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()


@contextmanager
def streamed(engine: Engine, sql: str, length: int) -> Iterator[Iterator[pa.Table]]:
    """Stream a query's result as Arrow tables. All but the last have `length` rows, however many threads DuckDB has."""
    with engine.stream(sql, length) as pieces:
        yield _evened(pieces, length)


def _evened(pieces: Iterator[pa.RecordBatch], length: int) -> Iterator[pa.Table]:
    """Yield record batches of any lengths again as tables of `length` rows, with the remainder last."""
    waiting: list[pa.RecordBatch] = []
    count = 0
    for piece in pieces:
        while count + len(piece) >= length:
            yield pa.Table.from_batches([*waiting, piece.slice(0, length - count)])
            piece, waiting, count = piece.slice(length - count), [], 0
        if len(piece):
            waiting.append(piece)
            count += len(piece)
    if waiting:
        yield pa.Table.from_batches(waiting)


def sliced(columns: Mapping[str, Array]) -> list[Batch]:
    """Cut whole columns into batches of the usual length."""
    size = len(next(iter(columns.values())))
    length = batch_length(8 * len(columns), size)
    return [
        Batch(
            min(length, size - start),
            {name: np.asarray(each[start : start + length]) for name, each in columns.items()},
        )
        for start in range(0, size, length)
    ]
