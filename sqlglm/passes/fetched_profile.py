"""The profile of rows that are fetched anyway. One query gives it, and the coded rows that serve the passes."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import Array
from sqlglm.formula.design import Level
from sqlglm.passes.batches.fetching import Batch, batch_length, in_one_piece
from sqlglm.passes.batches.rows import KeptKey, KeptRows
from sqlglm.passes.batches.workers import map_in_order
from sqlglm.passes.codes import recoded
from sqlglm.passes.profile import Tally, in_level_order
from sqlglm.passes.scan import Scan
from sqlglm.passes.sweep.coder import Coder
from sqlglm.translation.trees import Tree

_ONE_SPELLING = "sqlglm_one_spelling"


@dataclass
class Fetched:
    """The usable rows. A factor's column holds positions in its list of values."""

    batches: list[Batch]
    values: Mapping[str, Sequence[Level]]
    keys: Mapping[str, KeptKey] = field(default_factory=dict)
    threads: int = 1

    def coded(self, levels: Mapping[str, Sequence[Level | None]]) -> KeptRows | None:
        """The rows, with each factor as its position among these levels. They are handed over, and so only once."""
        positions, coded = {}, list[Batch]()
        for name, own in levels.items():
            places = {level: place for place, level in enumerate(own)}
            positions[name] = np.array([places[value] for value in self.values[name]])

        def work(batch: Batch) -> Batch:
            return Batch(
                batch.rows,
                {**batch.columns, **{name: recoded(batch.columns[name], own) for name, own in positions.items()}},
            )

        map_in_order(self.batches, work, coded.append, self.threads)
        self.batches = []
        return KeptRows(coded, self.keys) if coded else None


class Values:
    """The distinct values of one column, which are coded as they are met."""

    def __init__(self) -> None:
        self.coder, self._lock = Coder(), threading.Lock()
        self._listed: dict[Any, int] = {}  # those that do not fit in 64 bits, each with the key that it is given
        self._type: Any = None  # of the others

    def codes(self, column: pa.Array) -> Array:
        if column.type == pa.float64() or pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
            keys = column.to_numpy(zero_copy_only=False)
            self._type = keys.dtype
            return self.coder.codes(keys)
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        with self._lock:
            listed = [self._listed.setdefault(each, len(self._listed)) for each in coded.dictionary.to_pylist()]
        return self.coder.codes(np.array(listed, np.int64).take(coded.indices.to_numpy()))

    def found(self) -> list[Any]:
        """Each code's value."""
        keys = self.coder.keys
        if self._type is not None:
            return (keys.view(float) if self._type.kind == "f" else keys.astype(self._type)).tolist()
        listed = [int(each) if isinstance(each, Decimal) else each for each in self._listed]
        return [listed[key] for key in keys.tolist()]


@dataclass(frozen=True)
class Part:
    """What one batch adds to the profile."""

    batch: Batch  # of its usable rows
    offered: int
    causes: Mapping[str, int]
    ranges: Mapping[str, tuple[float, float]]
    response_sum: float


class RowReader:
    """Turns a query's result into coded rows, batch by batch and on any thread.

    The query has the scan's fields, any `others`, which are numbers, and any `labels`, which are coded like factors.
    A column in `null_keys` has a key for each text, and that key for NULL.
    """

    def __init__(
        self,
        scan: Scan,
        response: str,
        others: Sequence[str] = (),
        labels: Sequence[str] = (),
        null_keys: Mapping[str, int] = {},
    ) -> None:
        self.scan, self.response, self.null_keys = scan, response, null_keys
        self.factors = [name for name, each in scan.fields.items() if each.factor]
        self.numbers = [name for name in scan.fields if name not in self.factors]
        self.values = {name: Values() for name in (*self.factors, *labels)}
        self._floats = [*self.numbers, *others, *([] if scan.frequency is None else [scan.frequency])]

    def read(self, table: pa.Table) -> Part:
        columns = {name: _numbers(in_one_piece(table[name])) for name in self._floats}
        ranges = self._ranges(columns)
        lacking = {name: rows for name, rows in self._lacking(table, columns, ranges).items() if rows.any()}
        counts = None if self.scan.frequency is None else columns[self.scan.frequency]
        causes = {name: int(rows.sum() if counts is None else counts[rows].sum()) for name, rows in lacking.items()}
        offered, length = len(table) if counts is None else int(counts.sum()), len(table)
        coded = {name: in_one_piece(table[name]) for name in self.values}
        if lacking:
            usable = np.flatnonzero(~np.any(list(lacking.values()), axis=0))
            columns, coded = ({name: each.take(usable) for name, each in own.items()} for own in (columns, coded))
            ranges, length = self._ranges(columns), len(usable)
        with np.errstate(all="ignore"):
            total = float(columns[self.response].sum()) if self.response in self.numbers else 0.0
        columns |= {name: self.values[name].codes(each) for name, each in coded.items()}
        return Part(Batch(length, columns), offered, causes, ranges, total)

    def _ranges(self, columns: Mapping[str, Array]) -> dict[str, tuple[float, float]]:
        """Both ends are NaN if any value is."""
        return {name: (float(each.min()), float(each.max())) for name in self.numbers if len(each := columns[name])}

    def _lacking(
        self, table: pa.Table, columns: Mapping[str, Array], ranges: Mapping[str, tuple[float, float]]
    ) -> dict[str, Array]:
        """The rows on which a field or a key is missing, for each that may have any."""
        lacking, names = {}, table.column_names
        for name, each in {**self.scan.fields, **self.scan.keys}.items():
            if f"sqlglm_has_{name}" in names:
                if not pc.all(has := table[f"sqlglm_has_{name}"], skip_nulls=False).as_py():
                    lacking[name] = ~_truths(has)
            elif name in self.null_keys:
                lacking[name] = in_one_piece(table[name]).to_numpy() == self.null_keys[name]
            elif table[name].null_count:
                lacking[name] = _truths(table[name].is_null())
            if each.variable.column and name in ranges and np.isnan(ranges[name][0]):  # an expression's NaN is an error
                lacking[name] = lacking.get(name, False) | np.isnan(columns[name])
        return lacking

    def tally(self, parts: Sequence[Part], values: Mapping[str, Sequence[Level]]) -> Tally:
        """`values` has each factor's level for each code. The hashes are left to the caller."""
        batches, frequency, causes, levels = [part.batch for part in parts], self.scan.frequency, Counter[str](), {}
        for part in parts:
            causes.update(part.causes)
        for name, found in values.items():
            counts = self.values[name].coder.counts
            if frequency is not None:
                counts = np.sum([np.bincount(b.columns[name], b.columns[frequency], len(found)) for b in batches], 0)
            levels[name] = in_level_order(self.scan.fields[name], dict(zip(found, map(int, counts), strict=True)))
        ends = np.array([list(part.ranges.values()) for part in parts if part.ranges])
        ranges = {
            name: (float(own[0].min()), float(own[1].max()))
            for name, own in zip(self.numbers, np.moveaxis(ends, 0, -1), strict=False)
        }
        length = sum(batch.rows for batch in batches)
        size = length if frequency is None else int(sum(batch.columns[frequency].sum() for batch in batches))
        in_formula_order = {name: causes[name] for name in (*self.scan.fields, *self.scan.keys) if name in causes}
        worst_first = dict(sorted(in_formula_order.items(), key=lambda pair: -pair[1]))
        offered, total = sum(part.offered for part in parts), sum(part.response_sum for part in parts)
        return Tally(offered, size, length, ranges, levels, {}, worst_first, total)


def presence_items(scan: Scan) -> dict[str, Tree]:
    """What `RowReader` needs beside the fields: whether each key, and each factor with stated levels, has a value."""
    checked = {**scan.keys, **{name: each for name, each in scan.fields.items() if each.listed}}
    return {f"sqlglm_has_{name}": f"({each.present})" for name, each in checked.items()}


def fetched_items(scan: Scan) -> dict[str, Tree]:
    """What to select for `tally_of`: the fields, whether each has a value, and what tells how to compare text."""
    dialect, items = scan.dialect, {name: each.sql for name, each in scan.fields.items()} | presence_items(scan)
    texts = {name: each.sql for name, each in scan.fields.items() if each.factor and each.is_text}
    items |= {f"sqlglm_hash_{name}": hashed for name, sql in texts.items() if (hashed := dialect.level_hash(sql))}
    if texts:
        items[_ONE_SPELLING] = f"({' AND '.join(map(dialect.compares_exactly, texts.values()))})"
    return items


def tally_of(scan: Scan, table: pa.Table, response: str, others: Sequence[str] = ()) -> tuple[Tally, Fetched] | None:
    """For a small table, fetched whole. None if a collation may take unlike texts for one level."""
    if _ONE_SPELLING in table.column_names and not _truths(table[_ONE_SPELLING]).all():
        return None
    reader, length = RowReader(scan, response, others), batch_length(8 * table.num_columns, len(table))
    parts = [reader.read(table.slice(start, length)) for start in range(0, len(table), length)]
    values, hashes = {name: reader.values[name].found() for name in reader.factors}, {}
    for name in (name for name in reader.factors if f"sqlglm_hash_{name}" in table.column_names):
        firsts = pc.index_in(pa.array(values[name], table[name].type), in_one_piece(table[name]))
        hashes[name] = dict(zip(values[name], table[f"sqlglm_hash_{name}"].take(firsts).to_pylist(), strict=True))
    return replace(reader.tally(parts, values), hashes=hashes), Fetched([part.batch for part in parts], values)


def _numbers(column: pa.Array) -> Array:
    """With 0 for NULL."""
    is_plain = pa.types.is_signed_integer(column.type) or column.type == pa.float64()
    column = column if is_plain else column.cast(pa.float64(), safe=False)
    return (column.fill_null(0) if column.null_count else column).to_numpy(zero_copy_only=False)


def _truths(column: pa.Array | pa.ChunkedArray) -> Array:
    return (column.fill_null(False) if column.null_count else column).to_numpy(zero_copy_only=False).astype(bool)
