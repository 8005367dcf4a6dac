"""The first pass: which rows are usable, the levels of the factors and the ranges of the numbers."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa
from sqlglot import exp

from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.formula.design import Level
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.queries.fields import Field
from sqlglm.queries.scan import Scan
from sqlglm.queries.trees import named, select

_HEAD = 100_000  # rows looked at first, to refuse an ID before grouping by it
_NUMBER_LIKE = re.compile(r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Profile:
    scan: Scan  # restricted to the usable rows
    size: int
    dropped: int
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, dict[Level, int]]  # each level's rows, in the levels' order
    cells: float  # combinations of all the factors that occur; inf if too many to count
    response_sum: float  # where the response is a number
    constant_response: dict[str, dict[Level, Level]]  # the levels on which the response has one value, and that value
    tight: bool = True  # whether the response's range ends at values that occur. At sites a range is only a bound.


@functools.singledispatch
def profile_rows(scan: Scan, response: str) -> Profile:
    """Assume that the data is clean, and look again only where the sums show that it is not."""
    offered = scan.totals({"n": "COUNT(*)"})["n"]
    if not offered:
        left_out = " once `where` and zero weights are applied" if scan.conditions else ""
        raise SqlglmError(f"{scan.table.label!r} has no rows{left_out}. There is nothing to fit.")
    cheap = [name for name, field in scan.fields.items() if field.factor or field.variable.column]
    usable = scan.also(
        f"{field.sql} IS NOT NULL" for field in [*map(scan.fields.__getitem__, cheap), *scan.keys.values()]
    )
    jointly = offered <= _HEAD or _few_cells(usable)
    unchecked = [name for name in scan.fields if name not in cheap]
    summary, by_level = _summarise(usable, response, jointly, unchecked)
    repairs = [f"{scan.fields[name].sql} IS NOT NULL" for name in unchecked if summary[f"n_{name}"] < summary["n"]]
    repairs += [
        f"{field.sql} <> {scan.dialect.nan}"
        for name, field in scan.fields.items()
        if field.variable.column and not field.factor and math.isnan(summary.get(f"high_{name}") or 0)
    ]
    if repairs:
        usable = usable.also(repairs)
        summary, by_level = _summarise(usable, response, jointly, [])
    if not summary["n"]:
        raise _nothing_left(scan, offered)
    levels = {name: {level: int(row["n"]) for level, row in found.items()} for name, found in by_level.items()}
    ranges = {name: (summary[f"low_{name}"], summary[f"high_{name}"]) for name in scan.fields if name not in levels}
    for name, (low, high) in ranges.items():
        check_size(usable, scan.fields[name], low, high)
    for name, found in levels.items():
        check_levels(scan.fields[name], list(found))
    size = int(summary["n"])
    low, high = f"low_{response}", f"high_{response}"
    constant = {
        name: {level: row[low] for level, row in found.items() if row[low] == row[high]}
        for name, found in by_level.items()
        if name != response
    }
    cells = summary["cells"] if jointly else math.inf
    return Profile(usable, size, offered - size, ranges, levels, cells, summary.get("total", 0.0), constant)


def check_size(scan: Scan, field: Field, low: float, high: float) -> None:
    largest = scan.dialect.largest
    if not (abs(low) < largest and abs(high) < largest):
        remedy = "Correct those values, or leave the rows out with where=."
        raise scan.refusal(
            field, f"NOT (ABS({{0}}) < {largest})", "is infinite, undefined or too large to square", remedy
        )
    if 0 < max(-low, high) < 1 / largest:
        raise SqlglmError(f"Every value of {field.name!r} is under {1 / largest:g}, too small to square. Rescale it.")


def _factors(scan: Scan) -> list[str]:
    return [name for name, field in scan.fields.items() if field.factor]


def _few_cells(scan: Scan) -> bool:
    """Whether the first rows suggest that all the factors can be grouped together."""
    factors = _factors(scan)
    if not factors:
        return True
    cells = select(named(factors), scan.values(factors, _HEAD), groups=[factors])
    counts = {name: f"COUNT(DISTINCT {name})" for name in factors}
    seen = scan.run(select({"cells": "COUNT(*)", **counts}, cells)).to_pylist()[0]
    for name in factors:
        if seen[name] > MAX_COLUMNS:
            values = scan.run(select(named([name]), scan.values([name], _HEAD), groups=[[name]]))
            check_levels(scan.fields[name], values[0].to_pylist())
    return seen["cells"] < 0.3 * _HEAD


def _summarise(
    scan: Scan, response: str, jointly: bool, counted_fields: list[str]
) -> tuple[dict, dict[str, dict[Level, dict]]]:
    """The aggregates over all the rows, and over those of each level."""
    factors = _factors(scan)
    numbers = [name for name in scan.fields if name not in factors]
    # Each aggregate, and the one that rolls it up from cells to levels.
    aggregates = {"n": ("COUNT", "*", "SUM")} | {f"n_{name}": ("COUNT", name, "SUM") for name in counted_fields}
    if response in numbers:
        aggregates["total"] = ("SUM", response, "SUM")
    for name in dict.fromkeys(numbers + ([response] if len(factors) > 1 else [])):
        aggregates |= {f"low_{name}": ("MIN", name, "MIN"), f"high_{name}": ("MAX", name, "MAX")}
    booleans = [name for name in factors if scan.fields[name].type.kind == "boolean"]
    aggregate = scan.dialect.aggregate
    items = {alias: aggregate(first, name, name in booleans) for alias, (first, name, _) in aggregates.items()}
    source: exp.Select = scan.values(scan.fields)
    if jointly:
        source = select({**named(factors), **items}, source, groups=[factors])
        items = {alias: aggregate(then, alias, name in booleans) for alias, (_, name, then) in aggregates.items()}
    groups = [[], *([name] for name in factors)]
    scan.monitor.announce("profiling the columns")
    result = scan.run(select({**named(factors), **items, "cells": "COUNT(*)"}, source, groups=groups))
    kept = [name for name in ("n", f"low_{response}", f"high_{response}") if name in aggregates]
    levels = {name: ordered_levels(scan.fields[name], result[name], result.select(kept)) for name in factors}
    for name in factors:
        result = result.filter(result[name].is_null())
    overall = (
        result.to_pylist()[0] if result.num_rows else dict.fromkeys(result.column_names)
    )  # Spark has no empty group
    return {name: value if value is not None else 0 for name, value in overall.items()}, levels


def ordered_levels(field: Field, values: pa.ChunkedArray, rows: pa.Table) -> dict[Level, dict]:
    present = values.is_valid()
    found = {
        int(level) if isinstance(level, Decimal) else level: row
        for level, row in zip(values.filter(present).to_pylist(), rows.filter(present).to_pylist(), strict=True)
    }
    return in_order(field, found)


def in_order(field: Field, found: Mapping[Any, Any]) -> dict[Level, Any]:
    return {level: found[level] for level in field.type.levels or sorted(found) if level in found}


def check_levels(field: Field, levels: list[Level]) -> None:
    if field.type.kind == "text" and not field.variable.declared:
        odd = [level for level in levels if not _NUMBER_LIKE.fullmatch(str(level))]
        numbers = len(levels) - len(odd)
        fractions = sum("." in str(level) for level in levels) - sum("." in str(level) for level in odd)
        if numbers >= 2 * len(odd) and (numbers > 20 or (odd and fractions > 1)):
            but = f", except for {listing(odd)}" if odd else ""
            raise SqlglmError(
                f"{field.name!r} is text, but its values are numbers{but}. To use it as a number, write "
                f"I(TRY_CAST({field.variable.text} AS DOUBLE)), which drops the rows with other values. "
                f"To use it as a factor, write C({field.variable.text})."
            )
    if len(levels) > MAX_COLUMNS:
        raise SqlglmError(
            f"The factor {field.name!r} has {len(levels):,} levels or more, and the limit is {MAX_COLUMNS:,} design "
            "columns. If it is an ID, leave it out of the formula; otherwise merge rare levels."
        )


def _nothing_left(scan: Scan, offered: int) -> SqlglmError:
    fields = {**scan.fields, **scan.keys}
    counts = scan.totals(
        {
            name: f"COUNT({field.sql if field.factor else scan.dialect.nan_as_null(field.sql)})"
            for name, field in fields.items()
        }
    )
    worst = sorted((name for name in counts if counts[name] < offered), key=counts.__getitem__)[:4]
    causes = ", ".join(f"{fields[name].name!r} on {offered - counts[name]:,}" for name in worst)
    return SqlglmError(
        f"No rows are left: each of the {counted(offered)} has a NULL or NaN in a used column ({causes}). "
        "Fill those values in, or leave that column out."
    )
