"""One scan of a large table that gives its profile, and keeps its coded rows for the passes.

Text is handed over as a hash, which DuckDB computes once for each entry of a stored column's dictionary. The levels'
names come from the first rows. Only a factor with a level that those lack is read again, to list its values.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from sqlglm.engines.base import Resources
from sqlglm.formula.design import NO_COLUMNS, Level
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.batches.fetching import LEVEL_BYTES, Store, batch_length, streamed
from sqlglm.passes.batches.kernel import Kernel, Shares
from sqlglm.passes.batches.rows import KeptKey, batch_threads
from sqlglm.passes.batches.workers import in_order
from sqlglm.passes.fetched_profile import Fetched, Part, RowReader, presence_items
from sqlglm.passes.profile import Tally
from sqlglm.passes.request import Aggregates, Request
from sqlglm.passes.scan import Scan
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import Tree, named, select

_FIRST_ROWS = 8_192  # which have every level that is not rare, unless the table is sorted
_LABEL_BYTES = 8  # for each row: a label's code, and its group's number
_WHOLE_NUMBERS = {"TINYINT", "SMALLINT", "INTEGER", "BIGINT", "UTINYINT", "USMALLINT", "UINTEGER"}  # within 63 bits


class _TooManyLevels(Exception):
    """The profile in SQL says why."""


@dataclass(frozen=True)
class _Text:
    """A level of a text factor."""

    level: str
    hash: int | None  # by `Dialect.level_hash`
    long_hash: int  # by the hash that is safe for a text of any length


def kept_row_bytes(scan: Scan, labels: Sequence[str]) -> int:
    fields = sum(LEVEL_BYTES if each.factor else 8 for each in scan.fields.values())
    return fields + _LABEL_BYTES * len({scan.keys[name].sql for name in labels})


def streamed_tally(
    scan: Scan, resources: Resources, most_rows: int, response: str, labels: Sequence[str], totals: Aggregates
) -> tuple[Tally, Fetched] | None:
    """None where hashes cannot stand for the levels, or those are too many. `labels` are the keys to code as well."""
    names = [name for name, each in scan.fields.items() if each.factor and each.is_text]
    texts = _texts(scan, names, _FIRST_ROWS)
    if not all(own and all(each.hash is not None for each in own) for own in texts.values()):
        return None
    longest = {name: max(len(each.level.encode()) for each in own) for name, own in texts.items()}
    templates = {name: scan.dialect.text_hash("{0}", size) for name, size in longest.items()}
    columns = {sql: f"sqlglm_label{place}" for place, sql in enumerate(dict.fromkeys(scan.keys[n].sql for n in labels))}
    items: dict[str, Tree] = {name: templates.get(name, "{0}").format(each.sql) for name, each in scan.fields.items()}
    for key in (scan.keys[name] for name in labels):
        items[columns[key.sql]] = (_label_key(scan, key) or "{0}").format(key.sql)
    null_keys = {name: each.format("CAST(NULL AS VARCHAR)") for name, each in templates.items()}
    found_nulls = scan.run(select(null_keys, "(SELECT 1)")).to_pylist()[0] if null_keys else {}
    reader = RowReader(scan, response, labels=list(columns.values()), null_keys=found_nulls)
    kernel, threads = Kernel(NO_COLUMNS, [Request(totals, counted=False)]), batch_threads(resources)
    try:
        parts = _read(
            reader, select(items | presence_items(scan), scan.table.sql, scan.conditions), most_rows, kernel, threads
        )
    except _TooManyLevels:
        return None

    def by_key(name: str) -> dict[int | None, _Text]:
        is_plain = templates[name] == scan.dialect.text_hash("{0}")
        return {each.hash if is_plain else each.long_hash: each for each in texts[name]}

    values = {name: reader.values[name].found() for name in reader.factors}
    if late := [name for name in names if not by_key(name).keys() >= set(values[name])]:
        scan.monitor.announce("listing the levels")
        texts |= _texts(scan, late, None)
    known = {name: by_key(name) for name in names}
    if not all(len(known[name]) == len(texts[name]) and known[name].keys() >= set(values[name]) for name in names):
        return None
    values |= {name: [known[name][key].level for key in values[name]] for name in names}
    hashes: dict[str, dict[Level, int]] = {name: {each.level: each.hash or 0 for each in texts[name]} for name in names}
    sums = {name: float(each[0]) for name, each in kernel.results()[0].totals.items()}
    keys = {
        name: KeptKey(own := columns[scan.keys[name].sql], reader.values[own].coder, _label_key(scan, scan.keys[name]))
        for name in labels
    }
    tally = replace(reader.tally(parts, values), hashes=hashes, totals=sums)
    return tally, Fetched([part.batch for part in parts], values, keys, threads)


def _read(reader: RowReader, query: Tree, most_rows: int, kernel: Kernel, threads: int) -> list[Part]:
    scan, parts = reader.scan, list[Part]()
    store, length = Store(reader.numbers, most_rows), batch_length(kept_row_bytes(scan, ()), most_rows)

    def work(numbered: tuple[int, pa.Table]) -> tuple[Part, Shares]:
        part = reader.read(numbered[1])
        if any(reader.values[name].coder.size > MAX_COLUMNS for name in reader.factors):
            raise _TooManyLevels
        batch = store.kept(part.batch, numbered[0] * length)
        return replace(part, batch=batch), kernel.shares(batch.columns, batch.rows)

    def collect(result: tuple[Part, Shares]) -> None:
        parts.append(result[0])
        kernel.add(result[1])
        scan.monitor.advance(min(len(parts) * length / max(most_rows, 1), 1))

    scan.monitor.announce("reading the rows")
    with streamed(scan.engine, scan.dialect.render(query), length) as tables:
        in_order(enumerate(tables), work, collect, threads)
    return parts


def _label_key(scan: Scan, key: Field) -> str | None:
    """See `KeptKey.sql`."""
    if key.type.name in _WHOLE_NUMBERS:
        return None
    return scan.dialect.text_hash("{0}", math.inf if key.is_text else 0)


def _texts(scan: Scan, names: Sequence[str], limit: int | None) -> dict[str, list[_Text]]:
    """Each text factor's levels, among the first rows or among all."""
    if not names:
        return {}
    dialect = scan.dialect
    # A row of the result has the level of one factor, and NULL for the others.
    level = f"COALESCE({', '.join(names)})" if len(names) > 1 else names[0]
    items = {
        **named(names),
        "hash": dialect.level_hash(level) or "NULL",
        "long_hash": dialect.text_hash(level, math.inf),
    }
    found = scan.run(select(items, scan.values(names, limit), groups=[[name] for name in names]))
    rows = list(zip(found["hash"].to_pylist(), found["long_hash"].to_pylist(), strict=True))
    return {
        name: [
            _Text(level, *row) for level, row in zip(found[name].to_pylist(), rows, strict=True) if level is not None
        ]
        for name in names
    }
