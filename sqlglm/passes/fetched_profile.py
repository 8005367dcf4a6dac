"""The profile of a table that is small enough to fetch: one query, whose result also serves the passes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.formula.design import Level
from sqlglm.passes.profile import Tally, in_order
from sqlglm.passes.scan import Scan
from sqlglm.translation.trees import Tree

_ONE_SPELLING = "sqlglm_one_spelling"


@dataclass(frozen=True)
class Fetched:
    """The usable rows. A factor's column holds positions in its list of values."""

    columns: Mapping[str, Array]
    values: Mapping[str, Sequence[Level]]

    def coded(self, levels: Mapping[str, Sequence[Level | None]]) -> dict[str, Array]:
        """The columns, with each factor as its position among these levels."""
        found = dict(self.columns)
        for name, own in levels.items():
            places = {level: place for place, level in enumerate(own)}
            found[name] = np.array([places.get(value, -1) for value in self.values[name]], np.int32)[found[name]]
        return found


def fetched_items(scan: Scan) -> dict[str, Tree]:
    """What to select for `tally_of`: the fields, whether each has a value, and what tells how to compare text."""
    dialect, items = scan.dialect, dict[str, Tree]({name: field.sql for name, field in scan.fields.items()})
    checked = {**scan.keys, **{name: field for name, field in scan.fields.items() if field.listed}}
    items |= {f"sqlglm_has_{name}": f"({field.present})" for name, field in checked.items()}
    texts = {name: field.sql for name, field in scan.fields.items() if field.factor and field.is_text}
    items |= {f"sqlglm_hash_{name}": hashed for name, sql in texts.items() if (hashed := dialect.level_hash(sql))}
    if texts:
        items[_ONE_SPELLING] = f"({' AND '.join(map(dialect.has_one_spelling, texts.values()))})"
    return items


def tally_of(scan: Scan, table: pa.Table, response: str, others: Sequence[str] = ()) -> tuple[Tally, Fetched] | None:
    """None if a collation may take unlike texts for one level. `others` are further numeric columns to keep."""
    if _ONE_SPELLING in table.column_names and not _truths(table[_ONE_SPELLING]).all():
        return None
    columns, values, lacking = _read(scan, table)
    counts = np.ones(len(table), np.int64) if scan.frequency is None else _numbers(table[scan.frequency])
    causes = {name: int(counts[rows].sum()) for name, rows in lacking.items() if rows.any()}
    columns |= {name: _numbers(table[name]) for name in others}
    usable: Array | slice = (
        np.flatnonzero(~np.any([lacking[name] for name in causes], axis=0)) if causes else slice(None)
    )
    columns, offered, counts = {name: each[usable] for name, each in columns.items()}, int(counts.sum()), counts[usable]
    levels, hashes = {}, {}
    for name, found in values.items():
        sizes: dict[Level, int] = {}
        for value, size in zip(found, np.bincount(columns[name], counts, len(found)).tolist(), strict=True):
            if size:
                sizes[value] = sizes.get(value, 0) + int(size)  # 0.0 and -0.0 are one level
        levels[name] = in_order(scan.fields[name], sizes)
        if f"sqlglm_hash_{name}" in table.column_names:
            by_value = np.zeros(len(found), np.uint64)
            by_value[columns[name]] = table[f"sqlglm_hash_{name}"].to_numpy()[usable]
            hashes[name] = {value: int(each) for value, each in zip(found, by_value, strict=True) if value in sizes}
    numbers = [name for name in scan.fields if name not in values and len(counts)]
    ranges = {name: (float(columns[name].min()), float(columns[name].max())) for name in numbers}
    with np.errstate(all="ignore"):
        total = float(columns[response].sum()) if response in numbers else 0.0
    causes = dict(sorted(causes.items(), key=lambda pair: -pair[1]))
    tally = Tally(offered, int(counts.sum()), len(counts), ranges, levels, hashes, causes, total)
    return tally, Fetched(columns, values)


def _read(scan: Scan, table: pa.Table) -> tuple[dict[str, Array], dict[str, list[Level]], dict[str, Array]]:
    """Each field's column; each factor's values; and the rows on which each field or key is missing."""
    columns, values, lacking = {}, {}, {}
    for name, field in scan.fields.items():
        found = table[name].combine_chunks()
        missing = _truths(found.is_null()) if found.null_count else np.zeros(len(table), bool)
        if field.factor:
            coded = found if pa.types.is_dictionary(found.type) else found.dictionary_encode()
            values[name] = [int(each) if isinstance(each, Decimal) else each for each in coded.dictionary.to_pylist()]
            columns[name] = _numbers(coded.indices).astype(np.intp)
        else:
            columns[name] = _numbers(found)
            if field.variable.column and columns[name].dtype.kind == "f":  # an expression's NaN is an error
                missing = missing | np.isnan(columns[name])
        lacking[name] = missing
    for name in (name for name in (*scan.fields, *scan.keys) if f"sqlglm_has_{name}" in table.column_names):
        lacking[name] = ~_truths(table[f"sqlglm_has_{name}"])
    return columns, values, lacking


def _numbers(column: pa.Array | pa.ChunkedArray) -> Array:
    """With 0 for NULL."""
    column = column if pa.types.is_integer(column.type) or column.type == pa.float64() else column.cast(pa.float64())
    return (column.fill_null(0) if column.null_count else column).to_numpy(zero_copy_only=False)


def _truths(column: pa.Array | pa.ChunkedArray) -> Array:
    return (column.fill_null(False) if column.null_count else column).to_numpy(zero_copy_only=False).astype(bool)
