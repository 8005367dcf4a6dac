"""A part whose rows repeat is kept here as its distinct rows, from which any model of their columns is exact."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from sqlglot import exp

from sqlglm.algebra import Array
from sqlglm.engines.base import ColumnType
from sqlglm.engines.quoting import identifier
from sqlglm.parts.part import Part
from sqlglm.passes.scan import Scan
from sqlglm.passes.sites.rules import all_or_nothing
from sqlglm.translation.trees import named, select

_FEW_ROWS = 500  # So many distinct rows take no more room than representatives would, and are always kept.
# So are as many as the first of a pair, if each stands on average for the second. More would be slow to fit.
_LIMITS = (20_000, 2), (100_000, 10)
_HEAD_SHARE = 1.25  # So many times the limit's rows are looked at first, and most often show that rows do not repeat.
_ARROW_TYPES = {
    "integer": pa.int64(),
    "text": pa.string(),
    "enum": pa.string(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
}


def most_distinct_rows(size: int, others: Sequence[Part], are_exact: bool) -> int:
    """Return how many distinct rows a part of `size` rows may keep, beside `others` that are all exact or are not.

    While they are, a new one may well outgrow the largest, so that a table does not lose its exactness by a hair.
    """
    if not are_exact:
        return _FEW_ROWS
    largest = max((len(part.n) for part in others), default=0)
    return max(
        _FEW_ROWS, min(2 * largest, _LIMITS[-1][0]), *(min(count, size // repeats) for count, repeats in _LIMITS)
    )


def distinct_rows(
    scan: Scan, columns: Mapping[str, ColumnType], frequency: str, size: int, min_rows: int, most: int
) -> tuple[Array, pa.Table] | None:
    """Return the count and the values of each distinct row of these columns, in order; None if they cannot be kept.

    They cannot if there are over `most` among the `size` rows, or if any stands for under `min_rows` rows.
    `frequency` is SQL for how many times a row counts.
    """
    if any(each.kind == "other" for each in columns.values()):
        return None
    items = {f"c{place}": identifier(name, scan.dialect.name) for place, name in enumerate(columns)}
    conditions = [*scan.conditions, *([f"{frequency} > 0 AND {frequency} <> {scan.dialect.nan}"] * (frequency != "1"))]

    def grouped(limit: int | None) -> exp.Select:
        values = select({**items, "weight": frequency}, scan.table.sql, conditions, limit=limit)
        return select({**named(items), "n_rows": "COUNT(*)", "n": "SUM(weight)"}, values, groups=[list(items)])

    head = int(_HEAD_SHARE * most)
    if size > 2 * head and scan.run(select({"n": "COUNT(*)"}, grouped(head)))[0][0].as_py() > most:
        return None
    scan.monitor.announce("grouping the rows")
    found = scan.run(all_or_nothing(grouped(None), [*items, "n"], min_rows).limit(most + 1))
    if len(found) > most or (size and not len(found)):
        return None
    try:
        rows = portable(found.select(list(items)), columns)
    except pa.ArrowInvalid:  # An integer has over 64 bits.
        return None
    order = pa.compute.sort_indices(rows, [(name, "ascending") for name in rows.column_names])
    return found["n"].cast(pa.float64()).to_numpy()[np.asarray(order)], rows.take(order)


def no_rows(scan: Scan, columns: Mapping[str, ColumnType]) -> pa.Table:
    """Return a table of these columns with no rows, by which a part that keeps none still tells their types."""
    items = {f"c{place}": identifier(name, scan.dialect.name) for place, name in enumerate(columns)}
    return portable(scan.run(select(items, scan.table.sql, limit=0)), columns)


def portable(rows: pa.Table, columns: Mapping[str, ColumnType]) -> pa.Table:
    """Return the rows under these columns' names, in types that Parquet and every engine hold alike."""
    arrays = []
    for values, own in zip(rows.columns, columns.values(), strict=True):
        if own.kind == "timestamp":
            arrow_type = pa.timestamp("us", "UTC" if own.zoned else None)
        elif own.kind == "float" or (own.kind == "decimal" and not pa.types.is_decimal(values.type)):
            arrow_type = pa.float32() if own.is_single else pa.float64()
        else:
            arrow_type = _ARROW_TYPES.get(own.kind, pa.string() if pa.types.is_null(values.type) else values.type)
        arrays.append(values.cast(arrow_type))
    return pa.table(arrays, list(columns))
