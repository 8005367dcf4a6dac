"""One scan of a large table that gives its profile, and keeps its coded rows for the passes.

Text is handed over as a hash, which DuckDB computes once for each entry of a stored column's dictionary. The levels'
names come from the first rows. Only a factor with a level that those lack is read again, to list its values.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.engines.base import Resources
from sqlglm.engines.quoting import literal
from sqlglm.formula.design import NO_COLUMNS
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.batches.fetching import LEVEL_BYTES, batch_length, streamed
from sqlglm.passes.batches.kernel import Kernel, Shares
from sqlglm.passes.batches.rows import KeptKey, batch_threads
from sqlglm.passes.batches.workers import in_order
from sqlglm.passes.fetched_profile import Fetched, Part, RowReader, presence_items
from sqlglm.passes.profile import Tally
from sqlglm.passes.request import Aggregates, Request
from sqlglm.passes.scan import Scan
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import Tree, named, select

_FIRST_ROWS = 4_096  # which have every level that is not rare, unless the table is sorted
_LABEL_BYTES = 8  # for each row: a label's code, and its group's number
_WHOLE_NUMBERS = {"TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER"}  # within 63 bits


class _TooManyLevels(Exception):
    """The profile in SQL says why."""


def kept_row_bytes(scan: Scan, labels: Sequence[str]) -> int:
    fields = sum(LEVEL_BYTES if each.factor else 8 for each in scan.fields.values())
    return fields + _LABEL_BYTES * len({scan.keys[name].sql for name in labels})


def streamed_tally(
    scan: Scan, resources: Resources, most_rows: int, response: str, labels: Sequence[str], totals: Aggregates
) -> tuple[Tally, Fetched] | None:
    """None where hashes cannot stand for the levels, or those are too many. `labels` are the keys to code as well."""
    names = [name for name, each in scan.fields.items() if each.factor and each.is_text]
    if (texts := _first_texts(scan, names)) is None:
        return None
    longest = {name: max((len(each.encode()) for each in own), default=math.inf) for name, own in texts.items()}
    templates = {name: scan.dialect.text_hash("{0}", size) for name, size in longest.items()}
    hashed = _hashed(scan, texts, templates)
    columns = {sql: f"sqlglm_label{place}" for place, sql in enumerate(dict.fromkeys(scan.keys[n].sql for n in labels))}
    items: dict[str, Tree] = {name: templates.get(name, "{0}").format(each.sql) for name, each in scan.fields.items()}
    for key in (scan.keys[name] for name in labels):
        items[columns[key.sql]] = (_label_key(scan, key) or "{0}").format(key.sql)
    null_keys = {name: hashed[template][None] for name, template in templates.items()}
    reader = RowReader(scan, response, labels=list(columns.values()), null_keys=null_keys)
    kernel, threads = Kernel(NO_COLUMNS, [Request(totals, counted=False)]), batch_threads(resources)
    try:
        parts = _read(
            reader, select(items | presence_items(scan), scan.table.sql, scan.conditions), most_rows, kernel, threads
        )
    except _TooManyLevels:
        return None
    values = {name: reader.values[name].found() for name in reader.factors}

    def by_key(name: str) -> dict[int, str]:
        return {hashed[templates[name]][text]: text for text in texts[name]}

    if late := [name for name in names if not by_key(name).keys() >= set(values[name])]:
        texts |= _all_texts(scan, late)
        hashed = _hashed(scan, texts, templates)
    known = {name: by_key(name) for name in names}
    if not all(len(known[name]) == len(texts[name]) and known[name].keys() >= set(values[name]) for name in names):
        return None
    values |= {name: [known[name][key] for key in values[name]] for name in names}
    hashes = {name: {level: hashed[scan.dialect.text_hash("{0}")][level] for level in values[name]} for name in names}
    sums = {name: float(each[0]) for name, each in kernel.results()[0].totals.items()}
    keys = {
        name: KeptKey(own := columns[scan.keys[name].sql], reader.values[own].coder, _label_key(scan, scan.keys[name]))
        for name in labels
    }
    tally = replace(reader.tally(parts, values), hashes=hashes, totals=sums)
    return tally, Fetched([part.batch for part in parts], values, keys, threads)


def _read(reader: RowReader, query: Tree, most_rows: int, kernel: Kernel, threads: int) -> list[Part]:
    scan, parts = reader.scan, list[Part]()
    length = batch_length(kept_row_bytes(scan, ()), most_rows)

    def work(table: pa.Table) -> tuple[Part, Shares]:
        part = reader.read(table)
        if any(reader.values[name].coder.size > MAX_COLUMNS for name in reader.factors):
            raise _TooManyLevels
        batch = part.batch.detached()
        return replace(part, batch=batch), kernel.shares(batch.columns, batch.rows)

    def collect(result: tuple[Part, Shares]) -> None:
        parts.append(result[0])
        kernel.add(result[1])
        scan.monitor.advance(min(len(parts) * length / max(most_rows, 1), 1))

    scan.monitor.announce("reading the rows")
    with streamed(scan.engine, scan.dialect.render(query), length) as tables:
        in_order(tables, work, collect, threads)
    return parts


def _label_key(scan: Scan, key: Field) -> str | None:
    """See `KeptKey.sql`."""
    if key.type.name in _WHOLE_NUMBERS:
        return None
    return scan.dialect.text_hash("{0}", math.inf if key.is_text else 0)


def _first_texts(scan: Scan, names: Sequence[str]) -> dict[str, list[str]] | None:
    """These factors' values on the first rows. None if a collation may take unlike texts for one level."""
    if not names:
        return {}
    items = {name: scan.fields[name].sql for name in names}
    is_binary = f"({' AND '.join(map(scan.dialect.has_one_spelling, items.values()))})"
    found = scan.run(select({**items, "is_binary": is_binary}, scan.table.sql, scan.conditions, limit=_FIRST_ROWS))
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
