"""A table's distinct rows as `Rows` of their own: how they give the profile, and where passes over them run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from sqlglm.algebra import ONE, Array, Expr, column, columns_of
from sqlglm.engines.base import Resources
from sqlglm.errors import OutOfRange
from sqlglm.formula.design import Design, Level
from sqlglm.passes.batch_profile import ProfiledBatches, fetched_items, tally_fetched
from sqlglm.passes.batches.fetching import Batch
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.batches.rows import KeptRows, with_batches
from sqlglm.passes.codes import Input
from sqlglm.passes.distinct.forecast import FEW_DISTINCT_ROWS
from sqlglm.passes.distinct.grouping import Grouping, number_field
from sqlglm.passes.plan import Plan
from sqlglm.passes.profile import Tally, tally_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import ROW_ID, DistinctRows, Rows, coded_rows, complete_rows
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import COUNT, Summation, high_of
from sqlglm.translation.trees import ALL, named, select

# Groups leave a database that keeps its rows only if each stands for this many rows on average, so that what leaves is
# a summary.
LEAST_ROWS_A_FETCHED_GROUP = 10
# With fewer rows for each distinct one, passes over the table itself, after a pilot, are faster.
_LEAST_USEFUL_REPEATS = 2
# A table that has not been counted is taken to be large, which makes the check of precision strict.
_ASSUMED_ROWS = 10_000_000
# The distinct rows with a missing value may outnumber the usable ones by this many and still be fetched. They are
# fetched only to be counted.
_MOST_EXCESS_INCOMPLETE = 1_000
# A server gives no limits for this process, and its fetched distinct rows are few.
_FETCHED_RESOURCES = Resources(threads=1, memory=1e9)


@dataclass(frozen=True)
class ProfiledGrouping:
    """A table's distinct rows, with what their profile has shown: which are usable, and how many those are."""

    grouping: Grouping
    conditions: tuple[str, ...]  # those that the usable distinct rows meet
    count: int  # the number of usable distinct rows
    fetched: ProfiledBatches | None = None  # the usable distinct rows themselves, if they were fetched


def tally_distinct_rows(scan: Scan, grouping: Grouping, plan: Plan) -> tuple[Tally, ProfiledGrouping] | None:
    """Return the profile's figures from the distinct rows alone; None if those were neither stored nor fetched."""
    own = grouping.scan_of(scan)
    if own is None:
        return None
    highs = {name: high_of(name).value for name in grouping.summed(scan)}
    both = replace(own, fields={**own.fields, **{high: number_field(high) for high in highs.values()}})
    table = _fetch(both, grouping, plan)
    found = tally_fetched(both, table, "", list(grouping.summation.aggregates)) if table else None
    if found is None and not grouping.is_stored:
        return None
    tally, fetched = found or (tally_rows(both, ""), None)
    ranges = {name: tally.ranges[name] for name in scan.fields if name in tally.ranges}
    ranges |= {name: (ranges[name][0], tally.ranges[high][1]) for name, high in highs.items() if name in ranges}
    causes = {name: count for name, count in tally.causes.items() if name not in highs.values()}
    grouped = ProfiledGrouping(grouping, own.without_missing(causes).conditions, tally.length, fetched)
    return replace(tally, ranges=ranges, causes=causes, response_sum=None), grouped


def _fetch(scan: Scan, grouping: Grouping, plan: Plan) -> pa.Table | None:
    """Fetch all the distinct rows, or an empty table if they may not leave. Return None if a sum overflows.

    The query itself checks that they are few, and under a plan of SQL alone that they are far fewer than the rows.
    """
    items = {**fetched_items(scan), **named(grouping.summation.aggregates)}
    window = "" if grouping.is_stored else " OVER ()"
    may_leave = f"COUNT(*){window} <= {FEW_DISTINCT_ROWS}"
    if not plan.in_batches:
        is_usable = " AND ".join(f"({each})" for each in scan.complete().conditions) or "TRUE"
        may_leave += f" AND {LEAST_ROWS_A_FETCHED_GROUP} * COUNT(*){window} <= SUM({COUNT}){window}"
        may_leave += f" AND SUM(CASE WHEN {is_usable} THEN -1 ELSE 1 END){window} <= {_MOST_EXCESS_INCOMPLETE}"
    if grouping.is_stored:
        query = select(items, scan.table.sql, [f"SELECT {may_leave} FROM {scan.table.sql}"])
    else:
        query = select(
            items, select({**ALL, "sqlglm_may_leave": f"({may_leave})"}, scan.table.sql), ["sqlglm_may_leave"]
        )
    if plan.is_local:  # A fixed order makes the digits of a fit the same on any number of threads.
        query = query.order_by("ALL", dialect="duckdb", copy=False)
    try:
        return scan.run(query)
    except OutOfRange:
        return None


def with_distinct_rows(
    rows: Rows,
    scan: Scan,
    grouped: ProfiledGrouping,
    levels: Mapping[str, Sequence[Level | None]],
    hashes: Mapping[str, Mapping[Level, int]],
) -> Rows:
    """Return the rows with their distinct rows attached, unless those are too many or their sums too imprecise."""
    grouping, fetched = grouped.grouping, grouped.fetched
    if grouped.count * _LEAST_USEFUL_REPEATS > (rows.size or 0):
        return rows
    own = _keys_and_sums(scan, grouping)
    held = {alias: number_field(alias) for alias in grouping.summation.aggregates}
    own = replace(own, fields={**own.fields, **held}, conditions=grouped.conditions)
    distinct = replace(coded_rows(own, levels, grouped.count, hashes), pushdown=rows.pushdown)
    kept = fetched.coded(levels) if fetched else None
    distinct = _in_numpy(distinct, rows, list(own.fields), kept) if kept or _may_stream(distinct, rows) else distinct
    return _if_precise(rows, DistinctRows(distinct, grouping.summation, grouping.is_stored, grouping.has_every_input))


def _keys_and_sums(scan: Scan, grouping: Grouping) -> Scan:
    """Return a scan of the distinct rows that has only the fields and keys that they were grouped by."""
    own = grouping.scan_of(replace(scan, conditions=grouping.conditions))
    assert own is not None
    fields = {name: field for name, field in own.fields.items() if name not in grouping.summation.inputs}
    return replace(own, fields=fields, keys={name: own.keys[name] for name in grouping.labels(scan)})


def _may_stream(distinct: Rows, rows: Rows) -> bool:
    """Return whether the distinct rows may come into this process, however many they are.

    They may if the table's own rows may, or if the database is local and has many times more rows than distinct ones.
    """
    return rows.plan.in_batches or (
        rows.plan.is_local and LEAST_ROWS_A_FETCHED_GROUP * (distinct.size or 0) <= (rows.size or 0)
    )


def _in_numpy(distinct: Rows, rows: Rows, names: Sequence[str], kept: KeptRows | None) -> Rows:
    """Return the distinct rows with their passes taken in numpy, starting from the `kept` batches if there are any."""
    resources = rows.engine.resources
    if resources is None:  # Only a local DuckDB hands over a factor as a key for numpy to code.
        distinct = replace(
            distinct, inputs={name: replace(source, coding=None) for name, source in distinct.inputs.items()}
        )
    return with_batches(distinct, resources or _FETCHED_RESOURCES, names, kept)


def _if_precise(rows: Rows, distinct: DistinctRows) -> Rows:
    """Return the rows with the distinct rows attached, or unchanged if the held sums have lost too many digits."""
    checks = {
        name: ("SUM", term) for name, term in distinct.summation.precision_checks(rows.size or _ASSUMED_ROWS).items()
    }
    if checks and all(name in distinct.rows.inputs for name in columns_of(term for _, term in checks.values())):
        found = replace(distinct.rows, size=None).aggregate(checks | {"n_rows": ("SUM", column(COUNT))}, {}, "")
        if not all(found[name][0] <= 0 for name in checks):
            return rows
    return replace(rows, distinct=distinct)


def with_complete_distinct_rows(rows: Rows, scan: Scan, grouping: Grouping, least_rows: int) -> Rows:
    """Return rows from `complete_rows`, which have no profile, with any usable stored distinct rows attached."""
    own = grouping.scan_of(scan)
    if own is None or not grouping.is_stored:
        return rows
    held = {alias: number_field(alias) for alias in grouping.summation.aggregates}
    distinct = complete_rows(replace(own, keys={**_keys_and_sums(scan, grouping).keys, **held}))
    inputs = {name: source for name, source in distinct.inputs.items() if name not in grouping.summation.inputs}
    reads = {name: distinct.reads[name] for name in inputs}
    counted = _counted(replace(distinct, inputs=inputs, reads=reads), rows, least_rows)
    return rows if counted is None else _if_precise(rows, DistinctRows(counted, grouping.summation, is_stored=True))


def _counted(distinct: Rows, rows: Rows, least_rows: int) -> Rows | None:
    """Return the distinct rows with their number; None if they repeat too little or total under `least_rows` rows."""
    counts = distinct.grouped({"n_distinct": ("SUM", ONE), "n_rows": ("SUM", column(COUNT))}, {})
    enough = f"n_rows >= {least_rows} AND n_rows >= {_LEAST_USEFUL_REPEATS} * n_distinct"
    found = replace(distinct, size=None).run(select(ALL, counts, [enough]), "")
    if not len(found["n_distinct"]):
        return None
    rows.check_count(found, 1)
    return replace(distinct, size=int(found["n_distinct"][0]))


def with_totals(rows: Rows, summation: Summation, totals: Mapping[str, ArrayLike]) -> Rows:
    """Return the rows with the profile's sums of the response and weights attached, so that those cost no pass again.

    The sums act as a single distinct row, or as one for each value of the response.
    """
    columns = {alias: np.atleast_1d(np.asarray(values, float)) for alias, values in totals.items()}
    inputs, size = {alias: Input(alias, alias) for alias in totals}, len(columns[COUNT])
    distinct = Rows(rows.engine, Monitor(), "", (), {}, inputs, size)
    distinct = with_batches(distinct, _FETCHED_RESOURCES, list(inputs), KeptRows([Batch(size, columns)]))
    return _if_precise(rows, DistinctRows(distinct, summation, has_every_input=False))


def regrouped(rows: Rows, key: Expr, count: int, least_rows: int = 1) -> Rows:
    """Return the rows with their distinct rows split further by an input that has `count` values, such as a fold.

    Splitting takes a GROUP BY of the table. The rows come back unchanged where it is needless or would not pay.
    """
    if (
        rows.distinct is None
        or rows.n_distinct_rows is None
        or rows.over_distinct([], [key])
        or not rows.distinct.is_stored
    ):
        return rows
    summation, size = rows.distinct.summation, rows.size or 0
    if rows.n_distinct_rows * count * _LEAST_USEFUL_REPEATS > size:
        return rows
    names = [name for name in rows.distinct.rows.inputs if name in rows.inputs and name != ROW_ID] + [key.value]
    query = replace(rows, distinct=None).grouped(summation.aggregates, {name: column(name) for name in names})
    rows.monitor.announce("grouping the rows")
    table, names = rows.engine.keep(rows.dialect.render(query)), [*names, *summation.aggregates]
    inputs = {name: Input(name, name) for name in names} | {ROW_ID: Input(ROW_ID, ROW_ID)}
    reads = {name: name for name in names} | {ROW_ID: table.row_id}
    distinct = _counted(Rows(rows.engine, Monitor(), table.sql, (), reads, inputs, None), rows, least_rows)
    if distinct is None:
        return rows
    may_leave = (distinct.size or 0) <= min(
        FEW_DISTINCT_ROWS, size / LEAST_ROWS_A_FETCHED_GROUP
    ) and not rows.engine.at_site
    distinct = _in_numpy(distinct, rows, names, None) if may_leave or _may_stream(distinct, rows) else distinct
    return replace(rows, distinct=DistinctRows(distinct, summation, is_stored=True))


def distinct_design_rows(rows: Rows, design: Design, terms: Sequence[Expr]) -> tuple[Array, list[Array]] | None:
    """Return the design matrix of the distinct rows, and each term's sum in each; None unless they are in memory.

    A small table that was not grouped gives its own rows.
    """
    found = (
        rows.over_distinct([("SUM", term) for term in terms], design.inputs)
        if rows.n_distinct_rows
        else (rows, list(terms))
    )
    if found is None or not isinstance(found[0], NumpyRows) or not found[0].is_small:
        return None
    names = columns_of(design.inputs)
    values = found[0].values([*map(column, names), *found[1]])
    inputs, sums = dict(zip(names, values, strict=False)), values[len(names) :]
    return design.matrix(inputs, len(sums[0])), sums
