"""The profile in numpy, from batches of a query's result. It also codes the rows, for later passes to use.

A table that has been fetched is cut into batches, and a large one is streamed. profile.py takes the profile in SQL.
"""

from __future__ import annotations

import math
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import Array
from sqlglm.formula.design import Level
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.batches.fetching import LEVEL_BYTES, Batch, batch_length, in_one_piece, streamed
from sqlglm.passes.batches.profile_sums import BatchShares, ProfileSums
from sqlglm.passes.batches.rows import KeptKey, KeptRows, batch_threads
from sqlglm.passes.batches.workers import map_in_order
from sqlglm.passes.codes import recoded
from sqlglm.passes.profile import Tally, in_level_order
from sqlglm.passes.scan import Scan
from sqlglm.passes.sweep.coder import Coder
from sqlglm.passes.text_hashes import Hashes, fetched_hashes, hash_items, is_binary, text_keys
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import Tree, select

_LABEL_BYTES = 8  # A kept row takes this much for each label: the label's code, and its group's number.
_WHOLE_NUMBERS = {"TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER"}  # They fit 63 bits.


@dataclass
class ProfiledBatches:
    """The usable rows that a profile has read, with each factor coded in the order that its levels were met."""

    batches: list[Batch]
    met: Mapping[str, Sequence[Level]]  # for each factor, the level of each code
    keys: Mapping[str, KeptKey] = field(default_factory=dict)
    threads: int = 1

    def coded(self, levels: Mapping[str, Sequence[Level | None]]) -> KeptRows | None:
        """Return the rows with each factor recoded as its position in `levels`; None if there are no rows.

        The batches are handed over to save memory, so only the first call gets them.
        """
        positions, coded = {}, list[Batch]()
        for name, own in levels.items():
            places = {level: place for place, level in enumerate(own)}
            positions[name] = np.array([places[value] for value in self.met[name]])

        def work(batch: Batch) -> Batch:
            return Batch(
                batch.rows,
                {**batch.columns, **{name: recoded(batch.columns[name], own) for name, own in positions.items()}},
            )

        map_in_order(self.batches, work, coded.append, self.threads)
        self.batches = []
        return KeptRows(coded, self.keys) if coded else None


def fetched_items(scan: Scan) -> dict[str, Tree]:
    """Return the columns to select for `tally_fetched`: the fields, flags of missing values, and hashes of text."""
    return {name: each.sql for name, each in scan.fields.items()} | _presence_items(scan) | hash_items(scan)


def tally_fetched(
    scan: Scan, table: pa.Table, response: str, others: Sequence[str] = ()
) -> tuple[Tally, ProfiledBatches] | None:
    """Profile a table of `fetched_items`, and keep its usable rows with the numeric columns `others`.

    Return None if a collation may take unlike texts for one level, since only the database can then tell the levels.
    """
    if not is_binary(table):
        return None
    reader, length = _Reader(scan, response, others), batch_length(8 * table.num_columns, len(table))
    parts = [reader.read(table.slice(start, length)) for start in range(0, len(table), length)]
    levels = reader.met(reader.factors)
    return reader.tally(parts, levels, fetched_hashes(table, levels)), ProfiledBatches([p.batch for p in parts], levels)


def tally_streamed(
    scan: Scan, most_rows: int, response: str, labels: Sequence[str], sums: ProfileSums
) -> tuple[Tally, ProfiledBatches] | None:
    """Profile a table of a local DuckDB as it streams past, and add each batch to `sums`.

    The usable rows are kept, with codes for the keys in `labels`, unless the sums include a first pass. Return None
    where hashes cannot stand for the texts, or a factor has too many levels. The profile in SQL then takes over.
    """
    assert scan.engine.resources is not None
    if (texts := text_keys(scan, sums.levels)) is None:
        return None
    items: dict[str, Tree] = {name: texts.templates.get(name, "{0}").format(f.sql) for name, f in scan.fields.items()}
    keys = {name: scan.keys[name] for name in labels}
    columns = {sql: f"sqlglm_label{place}" for place, sql in enumerate(dict.fromkeys(key.sql for key in keys.values()))}
    items |= {columns[key.sql]: (_label_key(scan, key) or "{0}").format(key.sql) for key in keys.values()}
    reader = _Reader(scan, response, labels=list(columns.values()), null_keys=texts.null_keys)
    query = select(items | _presence_items(scan), scan.table.sql, scan.conditions)
    threads = batch_threads(scan.engine.resources)
    try:
        parts = _read_stream(reader, query, most_rows, sums, texts.texts_by_key(), threads)
    except _TooManyLevels:
        return None
    levels = reader.met(reader.factors)
    if (hashes := texts.hashes(levels)) is None:
        return None
    levels |= {name: list(own) for name, own in hashes.items()}
    kept_keys = {
        name: KeptKey(columns[key.sql], reader.coders[columns[key.sql]].coder, _label_key(scan, key))
        for name, key in keys.items()
    }
    return reader.tally(parts, levels, hashes), ProfiledBatches([p.batch for p in parts], levels, kept_keys, threads)


def kept_row_bytes(scan: Scan, labels: Sequence[str]) -> int:
    """Return the memory that one coded row takes, with its codes for the keys in `labels`."""
    fields = sum(LEVEL_BYTES if each.factor else 8 for each in scan.fields.values())
    return fields + _LABEL_BYTES * len({scan.keys[name].sql for name in labels})


class _TooManyLevels(Exception):
    """Stops a stream in which a factor has more levels than a design may have columns."""


def _read_stream(
    reader: _Reader,
    query: Tree,
    most_rows: int,
    sums: ProfileSums,
    texts: Mapping[str, Mapping[int, str]],
    threads: int,
) -> list[_Part]:
    """Read a query's batches on several threads, adding each to `sums`. `texts` gives a text factor's level by key."""
    scan, parts = reader.scan, list[_Part]()
    length = batch_length(kept_row_bytes(scan, ()), most_rows)

    def work(table: pa.Table) -> tuple[_Part, BatchShares]:
        part = reader.read(table)
        if any(reader.coders[name].coder.size > MAX_COLUMNS for name in reader.factors):
            raise _TooManyLevels
        met = reader.met(sums.levels)
        met |= {name: list(map(texts[name].get, met[name])) for name in met.keys() & texts.keys()}
        kept = Batch(part.batch.rows, {}) if sums.kernel else part.batch.detached()
        return replace(part, batch=kept), sums.shares(part.batch, met)

    def collect(result: tuple[_Part, BatchShares]) -> None:
        parts.append(result[0])
        sums.add(result[1])
        scan.monitor.advance(min(len(parts) * length / max(most_rows, 1), 1))

    scan.monitor.announce("reading the rows")
    scan.monitor.batch_passes += 1
    with streamed(scan.engine, scan.dialect.render(query), length) as tables:
        map_in_order(tables, work, collect, threads)
    return parts


def _label_key(scan: Scan, key: Field) -> str | None:
    """Return the SQL that turns a label, written {0}, into 64 bits; None if the label is such a number already."""
    if key.type.name in _WHOLE_NUMBERS:
        return None
    return scan.dialect.text_hash("{0}", math.inf if key.is_text else 0)


class _ValueCoder:
    """Gives the distinct values of one Arrow column the codes 0, 1, 2 and so on, as it meets them, on any thread."""

    def __init__(self) -> None:
        self.coder, self._lock = Coder(), threading.Lock()
        self._listed: dict[Any, int] = {}  # a key for each value that does not fit in 64 bits, such as a text
        self._type: Any = None  # the numpy type of values that are their own keys

    def codes(self, column: pa.Array) -> Array:
        if column.type == pa.float64() or pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
            keys = column.to_numpy(zero_copy_only=False)
            self._type = keys.dtype
            return self.coder.codes(keys)
        coded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
        with self._lock:
            listed = [self._listed.setdefault(each, len(self._listed)) for each in coded.dictionary.to_pylist()]
        return self.coder.codes(np.array(listed, np.int64).take(coded.indices.to_numpy()))

    def values(self) -> list[Any]:
        """Return the values that have been met, in the order of their codes."""
        keys = self.coder.keys
        if self._type is not None:
            return (keys.view(float) if self._type.kind == "f" else keys.astype(self._type)).tolist()
        listed = [int(each) if isinstance(each, Decimal) else each for each in self._listed]
        return [listed[key] for key in keys.tolist()]


@dataclass(frozen=True)
class _Part:
    """One batch's usable rows, and its part of the profile's counts, ranges and sum of the response."""

    batch: Batch  # the usable rows
    offered: int
    causes: Mapping[str, int]
    ranges: Mapping[str, tuple[float, float]]
    response_sum: float


class _Reader:
    """Turns the batches of a query's result into coded rows and a profile's figures, on any thread.

    The query has the scan's fields, any `others`, which are numbers, and any `labels`, which are coded like factors.
    For each text factor that arrives as a hash, `null_keys` has the hash that stands for NULL.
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
        self.coders = {name: _ValueCoder() for name in (*self.factors, *labels)}
        self._floats = [*self.numbers, *others, *([] if scan.frequency is None else [scan.frequency])]

    def read(self, table: pa.Table) -> _Part:
        """Drop a batch's rows that have a missing value, code its factors, and return it with its figures."""
        columns = {name: _numbers(in_one_piece(table[name])) for name in self._floats}
        ranges = self._ranges(columns)
        lacking = {name: rows for name, rows in self._lacking(table, columns, ranges).items() if rows.any()}
        counts = None if self.scan.frequency is None else columns[self.scan.frequency]
        causes = {name: int(rows.sum() if counts is None else counts[rows].sum()) for name, rows in lacking.items()}
        offered, length = len(table) if counts is None else int(counts.sum()), len(table)
        coded = {name: in_one_piece(table[name]) for name in self.coders}
        if lacking:
            usable = np.flatnonzero(~np.any(list(lacking.values()), axis=0))
            columns, coded = ({name: each.take(usable) for name, each in own.items()} for own in (columns, coded))
            ranges, length = self._ranges(columns), len(usable)
        with np.errstate(all="ignore"):
            total = float(columns[self.response].sum()) if self.response in self.numbers else 0.0
        columns |= {name: self.coders[name].codes(each) for name, each in coded.items()}
        return _Part(Batch(length, columns), offered, causes, ranges, total)

    def _ranges(self, columns: Mapping[str, Array]) -> dict[str, tuple[float, float]]:
        """Return the least and greatest value of each numeric column of a batch. Both are NaN if any value is."""
        return {name: (float(each.min()), float(each.max())) for name in self.numbers if len(each := columns[name])}

    def _lacking(
        self, table: pa.Table, columns: Mapping[str, Array], ranges: Mapping[str, tuple[float, float]]
    ) -> dict[str, Array]:
        """Return a mask of the batch's rows that lack a value, for each field or key that may have such rows."""
        lacking, names = {}, table.column_names
        for name, each in {**self.scan.fields, **self.scan.keys}.items():
            if f"sqlglm_has_{name}" in names:
                if not pc.all(has := table[f"sqlglm_has_{name}"], skip_nulls=False).as_py():
                    lacking[name] = ~_truths(has)
            elif name in self.null_keys:
                lacking[name] = in_one_piece(table[name]).to_numpy() == self.null_keys[name]
            elif table[name].null_count:
                lacking[name] = _truths(table[name].is_null())
            if (
                each.variable.column and name in ranges and np.isnan(ranges[name][0])
            ):  # An expression's NaN is an error.
                lacking[name] = lacking.get(name, False) | np.isnan(columns[name])
        return lacking

    def met(self, factors: Iterable[str]) -> dict[str, list[Any]]:
        """Return the values that each of the factors has had so far, in the order of their codes."""
        return {name: self.coders[name].values() for name in factors}

    def tally(self, parts: Sequence[_Part], met: Mapping[str, Sequence[Level]], hashes: Hashes) -> Tally:
        """Return the profile's figures, added up over the batches. `met` has each factor's level for each code."""
        batches, frequency, causes, levels = [part.batch for part in parts], self.scan.frequency, Counter[str](), {}
        for part in parts:
            causes.update(part.causes)
        for name, found in met.items():
            counts = self.coders[name].coder.counts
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
        return Tally(offered, size, length, ranges, levels, hashes, worst_first, total)


def _presence_items(scan: Scan) -> dict[str, Tree]:
    """Return the columns that tell whether each key, and each factor with stated levels, has a value on a row."""
    checked = {**scan.keys, **{name: each for name, each in scan.fields.items() if each.listed}}
    return {f"sqlglm_has_{name}": f"({each.present})" for name, each in checked.items()}


def _numbers(column: pa.Array) -> Array:
    """Return a numeric Arrow column as a numpy array, with 0 in place of NULL."""
    is_plain = pa.types.is_signed_integer(column.type) or column.type == pa.float64()
    column = column if is_plain else column.cast(pa.float64(), safe=False)
    return (column.fill_null(0) if column.null_count else column).to_numpy(zero_copy_only=False)


def _truths(column: pa.Array | pa.ChunkedArray) -> Array:
    """Return a boolean Arrow column as a numpy array, with False in place of NULL."""
    return (column.fill_null(False) if column.null_count else column).to_numpy(zero_copy_only=False).astype(bool)
