"""The profile of a table: which rows are usable, each factor's levels with their counts, and each number's range.

This module checks a profile's figures, and takes them in SQL. batch_profile.py takes them in numpy.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from sqlglm.algebra import column, columns_of
from sqlglm.errors import NoRows, SqlglmError, counted, listing
from sqlglm.formula.design import Level
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import Summation
from sqlglm.translation.fields import Field
from sqlglm.translation.lowering import scalar
from sqlglm.translation.trees import named, select

_FIRST_ROWS = 100_000  # This many rows are looked at first, so that an ID is refused before the table is grouped by it.
_MOST_JOINT_CELLS = 30_000  # One GROUP BY holds this many combinations of all the factors' levels in the cache.
# Beyond this many rows times columns squared, a second query pays for its planning.
_MOST_UPDATES_IN_ONE_QUERY = 2_000_000
_NUMBER_LIKE = re.compile(r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Profile:
    """A checked summary of a scan's columns: the count of usable rows, the numbers' ranges and the factors' levels."""

    scan: Scan  # restricted to the usable rows
    size: int
    dropped: int
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, dict[Level, int]]  # the count of rows at each level, in the levels' order
    response_sum: float | None  # None unless the response is a number whose sum is known
    hashes: dict[str, dict[Level, int]]  # each level's hash, for the text factors whose levels have one spelling each
    has_exact_range: bool = True  # whether the response's range ends at values that occur, and is no mere bound
    causes: Mapping[str, int] = dataclasses.field(default_factory=dict)  # how many rows lack each input; not at sites
    summed: Collection[str] = ()  # the inputs that the distinct rows hold only as sums


AnyProfile = TypeVar("AnyProfile", bound=Profile)


@dataclass(frozen=True)
class Tally:
    """The figures of a profile, such as counts of rows, ranges and levels, before they are checked for faults."""

    offered: int  # the rows that meet the scan's conditions
    size: int  # those of them that have no missing value
    length: int  # the usable rows that were read, which are fewer than `size` if they were distinct rows
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, dict[Level, int]]
    hashes: dict[str, dict[Level, int]]
    causes: dict[str, int]
    response_sum: float | None
    totals: Mapping[str, float] = dataclasses.field(default_factory=dict)  # a summation's aggregates, over all the rows


def tally_rows(scan: Scan, response: str, offered: int | None = None, summation: Summation | None = None) -> Tally:
    """Take a profile's figures in SQL, with any summation's totals.

    The first query assumes that no number is missing. It is run again on the usable rows only if it meets a NULL or
    NaN.
    """
    offered = scan.count() if offered is None else offered
    if not offered:
        return Tally(0, 0, 0, {}, {}, {}, {}, None)
    usable = scan.without_missing(scan.keys)
    at_once = offered * len(scan.fields) ** 2 <= _MOST_UPDATES_IN_ONE_QUERY
    jointly = offered > _FIRST_ROWS and _has_few_cells(usable)
    unchecked = [name for name, field in scan.fields.items() if not (field.factor or field.variable.column)]
    extra = _summed(scan, summation) if summation else {}
    summary, by_level = _summarise(usable, response, unchecked, extra, jointly, at_once)
    lacking = [name for name in unchecked if summary[f"n_{name}"] < summary["length"]]
    lacking += [name for name, field in scan.fields.items() if field.may_be_nan and math.isnan(summary[f"high_{name}"])]
    if lacking:
        summary, by_level = _summarise(
            scan.without_missing([*scan.keys, *lacking]), response, [], extra, jointly, at_once
        )
    levels = {name: {level: int(row["n"]) for level, row in found.items()} for name, found in by_level.items()}
    hashes = {
        name: {level: row["level_hash"] for level, row in found.items()}
        for name, found in by_level.items()
        if all(row.get("level_hash") is not None for row in found.values())
    }
    return Tally(
        offered=offered,
        size=int(summary["n"]),
        length=int(summary["length"]),
        ranges={name: (summary[f"low_{name}"], summary[f"high_{name}"]) for name in scan.fields if name not in levels},
        levels=levels,
        hashes=hashes,
        causes=_missing_counts(scan, offered) if summary["n"] < offered else {},
        response_sum=summary.get("total", 0.0),
        totals={alias: summary[alias] for alias in extra},
    )


def checked_profile(scan: Scan, tally: Tally) -> Profile:
    """Return the profile that a tally describes. Refuse a table with no usable rows, or with an unusable column."""
    if not tally.offered:
        left_out = " once `where` and zero weights are applied" if scan.conditions else ""
        raise NoRows(f"{scan.table.label!r} has no rows{left_out}. There is nothing to fit.")
    if not tally.size:
        raise _nothing_left(scan, tally)
    usable = scan.without_missing([*scan.keys, *tally.causes])
    for name, (low, high) in tally.ranges.items():
        check_size(usable, scan.fields[name], low, high)
    for name, found in tally.levels.items():
        check_levels(scan.fields[name], list(found))
    figures = tally.ranges, tally.levels, tally.response_sum, tally.hashes
    return Profile(usable, tally.size, tally.offered - tally.size, *figures, causes=tally.causes)


def _summed(scan: Scan, summation: Summation) -> dict[str, _Aggregate]:
    """Return a summation's aggregates as SQL over the scan's fields, for the profile's query to take as well."""
    dialect, response = scan.dialect, summation.needed.response
    known = {
        column(name): dialect.safe_to_square(dialect.without_underflow(name) if name == response else name)
        for name in summation.inputs
    }
    return {
        alias: _Aggregate(
            operation,
            scalar(term, dialect, known if operation == "SUM" else {}, inline=True),
            operation,
            tuple(columns_of([term])),
        )
        for alias, (operation, term) in summation.aggregates.items()
    }


def check_size(scan: Scan, field: Field, low: float, high: float) -> None:
    """Refuse a number whose range is infinite or undefined, or whose squares would overflow or underflow."""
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


def first_level_counts(scan: Scan, length: int) -> dict[str, int]:
    """Return about how many levels each factor has in the scan's first `length` rows."""
    factors = _factors(scan)
    counts = {name: scan.dialect.rough_count_distinct(name) for name in factors}
    return scan.run(select(counts, scan.values(factors, length))).to_pylist()[0] if factors else {}


def _has_few_cells(scan: Scan) -> bool:
    """Return whether the factors have few enough combinations to group by all at once, judging by the first rows.

    A factor that already has too many levels there, such as an ID, is refused.
    """
    factors = _factors(scan)
    if not factors:
        return True
    seen = first_level_counts(scan, _FIRST_ROWS)
    for name in factors:
        if seen[name] > MAX_COLUMNS / 2:
            values = scan.run(select(named([name]), scan.values([name], _FIRST_ROWS), groups=[[name]]))
            check_levels(scan.fields[name], values[0].to_pylist())
    # DuckDB stores text as a dictionary, which speeds up a GROUP BY of one column but not of several.
    return len(factors) == 1 or (math.prod(seen.values()) <= _MOST_JOINT_CELLS and not _level_hashes(scan))


def _level_hashes(scan: Scan) -> dict[str, str]:
    """Return the SQL of each text factor's hash, on an engine that can code levels by one."""
    texts = [name for name in _factors(scan) if scan.fields[name].is_text]
    return {name: sql for name in texts if (sql := scan.dialect.level_hash(name))}


def _summarise(
    scan: Scan, response: str, counted_fields: list[str], extra: Mapping[str, _Aggregate], jointly: bool, at_once: bool
) -> tuple[dict, dict[str, dict[Level, dict]]]:
    """Return the profile's aggregates over all the rows, and the count and the hash of each level of each factor.

    A query takes each of its aggregates for each factor. So one query does all only where the factors have few
    combinations (`jointly`), or the table is small (`at_once`). Otherwise the levels have a query of their own.
    """
    factors = _factors(scan)
    numbers = [name for name in scan.fields if name not in factors]
    length = _Aggregate("COUNT", "*", "SUM")
    for_levels = {"n": length if scan.frequency is None else _Aggregate("SUM", scan.frequency, "SUM")}
    overall = {**for_levels, "length": length, **extra}
    overall |= {f"n_{name}": _Aggregate("COUNT", name, "SUM") for name in counted_fields}
    if response in numbers:
        overall["total"] = _Aggregate("SUM", response, "SUM")
    for name in numbers:
        overall |= _extremes(name)
    each_factor = [[name] for name in factors]
    if len(overall) + len(factors) > scan.dialect.most_sums:
        parts = [_grouped(scan, batch, [[]], False) for batch in scan.dialect.split_aggregates(overall)]
        summary = pa.table({name: part[name] for part in parts for name in part.column_names})
        by_level = _grouped(scan, for_levels, each_factor, False) if factors else summary
    elif jointly or at_once or not factors:
        summary = by_level = _grouped(scan, overall, [[], *each_factor], jointly)
        for name in factors:
            summary = summary.filter(summary[name].is_null())
    else:
        summary, by_level = _grouped(scan, overall, [[]], False), _grouped(scan, for_levels, each_factor, False)
    kept = by_level.select([name for name in (*for_levels, "level_hash") if name in by_level.column_names])
    levels = {name: ordered_levels(scan.fields[name], by_level[name], kept) for name in factors}
    found = summary.to_pylist()[0] if summary.num_rows else {}  # Spark has no empty group
    return {name: found.get(name) or 0 for name in overall}, levels


class _Aggregate(NamedTuple):
    """One aggregate of the profile's query: its function over rows, its argument, and the function that rolls it up."""

    of_rows: str
    argument: str
    of_cells: str  # combines the results for several combinations of levels
    reads: tuple[str, ...] = ()  # the fields in an argument that is an expression


def _extremes(name: str) -> dict[str, _Aggregate]:
    return {f"low_{name}": _Aggregate("MIN", name, "MIN"), f"high_{name}": _Aggregate("MAX", name, "MAX")}


def _grouped(scan: Scan, aggregates: Mapping[str, _Aggregate], groups: list[list[str]], jointly: bool) -> pa.Table:
    """Run one query that takes the aggregates for each grouping set of factors in `groups`.

    With `jointly` it first groups by all the factors together, and then rolls those groups up.
    """
    factors, aggregate = [name for names in groups for name in names], scan.dialect.aggregate
    items = {alias: aggregate(each.of_rows, each.argument) for alias, each in aggregates.items()}
    used = {name for each in aggregates.values() for name in (each.argument, *each.reads)} | set(factors)
    source = scan.values(name for name in scan.fields if name in used)
    if jointly and factors:
        source = select({**named(factors), **items}, source, groups=[factors])
        items = {alias: aggregate(each.of_cells, alias) for alias, each in aggregates.items()}
    # A row of the result has the level of one factor, and NULL for the others. NULL has a hash too, so it is tested.
    if cases := [f"WHEN {name} IS NOT NULL THEN {sql}" for name, sql in _level_hashes(scan).items() if name in factors]:
        items["level_hash"] = f"CASE {' '.join(cases)} END"
    scan.monitor.announce("profiling the columns")
    return scan.run(select({**named(factors), **items}, source, groups=groups))


def ordered_levels(field: Field, values: pa.ChunkedArray, rows: pa.Table) -> dict[Level, dict]:
    """Return each level in a query's result with its row of that result, in the levels' order and without NULL."""
    present = values.is_valid()
    found = {
        int(level) if isinstance(level, Decimal) else level: row
        for level, row in zip(values.filter(present).to_pylist(), rows.filter(present).to_pylist(), strict=True)
    }
    return in_level_order(field, found)


def in_level_order(field: Field, found: Mapping[Any, Any]) -> dict[Level, Any]:
    """Return a mapping by level with its entries in the order of the field's ENUM, or else sorted."""
    return {level: found[level] for level in field.type.levels or sorted(found) if level in found}


def check_levels(field: Field, levels: list[Level]) -> None:
    """Refuse a factor that is numbers stored as text, has a level that Arrow cannot hold, or has too many levels."""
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
    if field.type.name == "UHUGEINT" and any(int(level) < 0 for level in levels):  # Arrow has no such type
        raise SqlglmError(
            f"The factor {field.name!r} has a level of 2^127 or more. Cast it to text, as in C(CAST(id AS VARCHAR))."
        )
    if len(levels) > MAX_COLUMNS:
        raise SqlglmError(
            f"The factor {field.name!r} has {len(levels):,} levels or more, and the limit is {MAX_COLUMNS:,} design "
            "columns. If it is an ID, leave it out of the formula; otherwise merge rare levels."
        )


def with_repeats_counted(profile: AnyProfile, scan: Scan) -> AnyProfile:
    """Return a profile of exact representatives with its dropped rows counted by the rows that they stand for.

    `scan` is the one that was profiled, with those rows still in it.
    """
    if scan.table.repeats is None or not profile.dropped:
        return profile
    offered, usable = (replace(each, frequency=scan.table.repeats) for each in (scan, profile.scan))
    count = offered.count()
    return replace(profile, dropped=count - usable.count(), causes=_missing_counts(offered, count))


def _missing_counts(scan: Scan, offered: int) -> dict[str, int]:
    """Return how many rows lack each field or key that is ever missing, with the most often missing first."""
    counts = {
        name: scan.counting(field.present if field.factor else f"{scan.dialect.nan_as_null(field.sql)} IS NOT NULL")
        for name, field in {**scan.fields, **scan.keys}.items()
    }
    found = {name: n for batch in scan.dialect.split_aggregates(counts) for name, n in scan.totals(batch).items()}
    return {name: offered - found[name] for name in sorted(found, key=found.__getitem__) if found[name] < offered}


def _nothing_left(scan: Scan, tally: Tally) -> SqlglmError:
    """Return the error for a table in which every row has a missing value, naming the columns most to blame."""
    fields, worst, offered = {**scan.fields, **scan.keys}, list(tally.causes.items())[:4], tally.offered
    causes = ", ".join(f"{fields[name].name!r} on {count:,}" for name, count in worst)
    if worst and worst[0][1] == offered and fields[worst[0][0]].variable.levels is not None:
        spelling = fields[worst[0][0]].variable.spelling[:200]
        return NoRows(f"No rows are left: {spelling} has a level for none. Match its breaks or levels to the data.")
    return NoRows(
        f"No rows are left: each of the {counted(offered)} has a NULL or NaN in a used column ({causes}). "
        "Fill those values in, or leave that column out."
    )
