"""One scan of a large table that gives its profile, and either keeps its coded rows or takes the first sums.

Text is handed over as a hash, which DuckDB computes once for each entry of a stored column's dictionary. The levels'
names come from the first rows. Only a factor with a level that those lack is read again, to list its values.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import Array, column, integer
from sqlglm.engines.quoting import literal
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.batches.fetching import LEVEL_BYTES, Batch, batch_length, streamed
from sqlglm.passes.batches.kernel import Kernel, Shares
from sqlglm.passes.batches.keyed import KeyedTotals
from sqlglm.passes.batches.program import BatchProgram
from sqlglm.passes.batches.rows import KeptKey, batch_threads
from sqlglm.passes.batches.workers import map_in_order
from sqlglm.passes.codes import recoded
from sqlglm.passes.distinct.forecast import FEW_DISTINCT_ROWS
from sqlglm.passes.fetched_profile import Fetched, Part, RowReader, presence_items
from sqlglm.passes.first_pass import FirstPass
from sqlglm.passes.profile import Tally
from sqlglm.passes.request import Aggregates, Moments
from sqlglm.passes.sample import Sample
from sqlglm.passes.scan import Scan
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import Tree, named, select

FIRST_ROWS = 4_096  # which have every level that is not rare, unless the table is sorted
_LABEL_BYTES = 8  # for each row: a label's code, and its group's number
_WHOLE_NUMBERS = {"TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER"}  # within 63 bits
_Shares = tuple[Shares | None, tuple[int, Sequence[Any]] | None]  # of the first pass, and of the totals


class _TooManyLevels(Exception):
    """The profile in SQL says why."""


def kept_row_bytes(scan: Scan, labels: Sequence[str]) -> int:
    fields = sum(LEVEL_BYTES if each.factor else 8 for each in scan.fields.values())
    return fields + _LABEL_BYTES * len({scan.keys[name].sql for name in labels})


@dataclass(frozen=True)
class Streamed:
    """What the scan has given."""

    tally: Tally
    totals: Mapping[str, Array]  # the summation's aggregates, with the response where they are taken by its values
    fetched: Fetched | None  # the rows, unless the scan took a first pass
    sums: Moments | None  # that pass's, which are right only if the table has the sample's levels


def streamed_tally(
    scan: Scan,
    most_rows: int,
    response: str,
    labels: Sequence[str],
    totals: Aggregates,
    first: tuple[Sample, FirstPass] | None = None,
) -> Streamed | None:
    """Profile the rows in batches. Return None where hashes cannot stand for the levels, or those are too many.

    `labels` are the keys to code as well. Given a first pass, it takes that pass's sums and keeps no rows.
    """
    resources = scan.engine.resources
    assert resources is not None
    names = [name for name, each in scan.fields.items() if each.factor and each.is_text]
    if (texts := _first_texts(scan, names)) is None:
        return None
    if first:
        texts = {name: list({*own, *map(str, first[0].levels[name])}) for name, own in texts.items()}
    longest = {name: max((len(each.encode()) for each in own), default=math.inf) for name, own in texts.items()}
    templates = {name: scan.dialect.text_hash("{0}", size) for name, size in longest.items()}
    hashed = _hashed(scan, texts, templates)
    columns = {sql: f"sqlglm_label{place}" for place, sql in enumerate(dict.fromkeys(scan.keys[n].sql for n in labels))}
    items: dict[str, Tree] = {name: templates.get(name, "{0}").format(each.sql) for name, each in scan.fields.items()}
    for key in (scan.keys[name] for name in labels):
        items[columns[key.sql]] = (_label_key(scan, key) or "{0}").format(key.sql)
    null_keys = {name: hashed[template][None] for name, template in templates.items()}
    reader = RowReader(scan, response, labels=list(columns.values()), null_keys=null_keys)

    def by_key(name: str) -> dict[int, str]:
        return {hashed[templates[name]][text]: text for text in texts[name]}

    sums, threads = _BatchSums(reader, totals, first, {name: by_key(name) for name in names}), batch_threads(resources)
    query = select(items | presence_items(scan), scan.table.sql, scan.conditions)
    try:
        parts = _read(reader, query, most_rows, sums, threads)
    except _TooManyLevels:
        return None
    values = {name: reader.values[name].found() for name in reader.factors}
    if late := [name for name in names if not by_key(name).keys() >= set(values[name])]:
        texts |= _all_texts(scan, late)
        hashed = _hashed(scan, texts, templates)
    known = {name: by_key(name) for name in names}
    if not all(len(known[name]) == len(texts[name]) and known[name].keys() >= set(values[name]) for name in names):
        return None
    values |= {name: [known[name][key] for key in values[name]] for name in names}
    hashes = {name: {level: hashed[scan.dialect.text_hash("{0}")][level] for level in values[name]} for name in names}
    keys = {
        name: KeptKey(own := columns[scan.keys[name].sql], reader.values[own].coder, _label_key(scan, scan.keys[name]))
        for name in labels
    }
    fetched = None if first else Fetched([part.batch for part in parts], values, keys, threads)
    return Streamed(replace(reader.tally(parts, values), hashes=hashes), sums.totals(), fetched, sums.first_sums())


class _BatchSums:
    """Takes the sums that ride on the profile: totals of the response and the weights, and any first pass."""

    def __init__(
        self,
        reader: RowReader,
        totals: Aggregates,
        first: tuple[Sample, FirstPass] | None,
        texts: Mapping[str, Mapping[int, str]],
    ) -> None:
        """`texts` has each text factor's level for each key that DuckDB hands over."""
        self.reader, self.keeps_rows, self._texts = reader, first is None, texts
        self._places: dict[str, dict[Any, int]] = {
            name: {level: place for place, level in enumerate(levels)}
            for name, levels in (first[0].levels if first else {}).items()
        }
        self._kernel = Kernel(first[1].design, [first[1].request]) if first else None
        self._by_response = bool(first and first[1].has_few_responses)
        key = column(reader.response) if self._by_response else integer(0)
        self._program, self._totals = BatchProgram([key, *(term for _, term in totals.values())]), KeyedTotals(totals)
        self._has_totals = bool(totals)

    def shares(self, batch: Batch) -> _Shares:
        """Return one batch's sums for the first pass, and its rows' terms of the totals. Any thread may call it."""
        columns = {**batch.columns, **{name: self._coded(name, batch.columns[name]) for name in self._places}}
        shares = self._kernel.shares(columns, batch.rows) if self._kernel and batch.rows else None
        return shares, (batch.rows, self._program(columns)) if self._has_totals else None

    def _coded(self, name: str, codes: Array) -> Array:
        """Return positions among the sample's levels. Any other level gets the first, and makes the sums useless."""
        found = self.reader.values[name].found()
        levels = map(self._texts[name].get, found) if name in self._texts else found
        return recoded(codes, np.array([self._places[name].get(level, 0) for level in levels])) if found else codes

    def add(self, shares: _Shares) -> None:
        if self._kernel and shares[0] is not None:
            self._kernel.add(shares[0])
        if shares[1] is not None and self._has_totals:
            self._totals.add(shares[1])
            self._has_totals = (
                self._totals.size <= FEW_DISTINCT_ROWS
            )  # or else the sample has misled us about the response

    def totals(self) -> dict[str, Array]:
        if not self._has_totals:
            return {}
        responses, totals = self._totals.result()
        del totals["n_rows"]
        return totals | ({self.reader.response: responses} if self._by_response else {})

    def first_sums(self) -> Moments | None:
        return self._kernel.results()[0] if self._kernel else None


def _read(reader: RowReader, query: Tree, most_rows: int, sums: _BatchSums, threads: int) -> list[Part]:
    scan, parts = reader.scan, list[Part]()
    length = batch_length(kept_row_bytes(scan, ()), most_rows)

    def work(table: pa.Table) -> tuple[Part, _Shares]:
        part = reader.read(table)
        if any(reader.values[name].coder.size > MAX_COLUMNS for name in reader.factors):
            raise _TooManyLevels
        kept = part.batch.detached() if sums.keeps_rows else Batch(part.batch.rows, {})
        return replace(part, batch=kept), sums.shares(part.batch)

    def collect(result: tuple[Part, _Shares]) -> None:
        parts.append(result[0])
        sums.add(result[1])
        scan.monitor.advance(min(len(parts) * length / max(most_rows, 1), 1))

    scan.monitor.announce("reading the rows")
    scan.monitor.batch_passes += 1
    with streamed(scan.engine, scan.dialect.render(query), length) as tables:
        map_in_order(tables, work, collect, threads)
    return parts


def _label_key(scan: Scan, key: Field) -> str | None:
    """Return the SQL that turns a label, written {0}, into 64 bits; None if it is such a number already."""
    if key.type.name in _WHOLE_NUMBERS:
        return None
    return scan.dialect.text_hash("{0}", math.inf if key.is_text else 0)


def _first_texts(scan: Scan, names: Sequence[str]) -> dict[str, list[str]] | None:
    """These factors' values on the first rows. None if a collation may take unlike texts for one level."""
    if not names:
        return {}
    items = {name: scan.fields[name].sql for name in names}
    is_binary = f"({' AND '.join(map(scan.dialect.compares_exactly, items.values()))})"
    found = scan.run(select({**items, "is_binary": is_binary}, scan.table.sql, scan.conditions, limit=FIRST_ROWS))
    if not pc.all(found["is_binary"]).as_py():
        return None
    return {name: found[name].unique().drop_null().to_pylist() for name in names}


def _all_texts(scan: Scan, names: Sequence[str]) -> dict[str, list[str]]:
    scan.monitor.announce("listing the levels")
    found = scan.run(select(named(names), scan.values(names), groups=[[name] for name in names]))
    return {name: found[name].drop_null().to_pylist() for name in names}


def _hashed(scan: Scan, texts: Mapping[str, Sequence[str]], templates: Mapping[str, str]) -> dict[str, dict[Any, int]]:
    """For the plain hash and each of the templates, the key of every text, and of NULL."""
    if not texts:
        return {}
    every = list({text for own in texts.values() for text in own})
    hashes = list({scan.dialect.text_hash("{0}"), *templates.values()})
    source = f"unnest(CAST([{', '.join([*map(literal, every), 'NULL'])}] AS VARCHAR[])) AS texts(level)"
    found = scan.run(
        select({"level": "level", **{f"key{i}": each.format("level") for i, each in enumerate(hashes)}}, source)
    )
    levels, *keys = (column.to_pylist() for column in found.columns)
    return {template: dict(zip(levels, own, strict=True)) for template, own in zip(hashes, keys, strict=True)}
