"""The cells as rows of their own: their profile, and where their passes run."""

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
from sqlglm.passes.batches.fetching import Batch
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.batches.rows import KeptRows, with_batches
from sqlglm.passes.cells.grouping import Grouping, number_field
from sqlglm.passes.cells.survey import FEW_CELLS
from sqlglm.passes.codes import Input
from sqlglm.passes.fetched_profile import Fetched, fetched_items, tally_of
from sqlglm.passes.plan import Plan
from sqlglm.passes.profile import Tally, tally_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import ROW_ID, Cells, Rows, coded_rows, complete_rows
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import COUNT, Summation, high_of
from sqlglm.translation.trees import ALL, named, select

ROWS_TO_LEAVE = 10  # that the cells must each stand for, on average, to leave a database that keeps its rows
_FEWEST_ROWS_A_CELL = 2  # under which the sample has misled us, and passes over the rows, with a pilot, are faster
_UNKNOWN_ROWS = 10_000_000  # taken for the size of a table that has not been counted
_DROPPED_CELLS = 1_000  # with a missing value, that may leave beyond one for each usable cell
_FETCHED = Resources(threads=1, memory=1e9)  # for cells that come from a server


@dataclass(frozen=True)
class ProfiledCells:
    """A scan's cells, once they have been profiled."""

    grouping: Grouping
    conditions: tuple[str, ...]  # that the usable cells meet
    count: int  # of those
    fetched: Fetched | None = None


def tally_cells(scan: Scan, grouping: Grouping, plan: Plan) -> tuple[Tally, ProfiledCells] | None:
    """The profile's figures, from the cells alone. None if they can be neither fetched nor stored."""
    own = grouping.scan_of(scan)
    if own is None:
        return None
    highs = {name: high_of(name).value for name in grouping.summed(scan)}
    both = replace(own, fields={**own.fields, **{high: number_field(high) for high in highs.values()}})
    table = _fetch(both, grouping, plan)
    found = tally_of(both, table, "", list(grouping.summation.aggregates)) if table else None
    if found is None and not grouping.is_stored:
        return None
    tally, fetched = found or (tally_rows(both, ""), None)
    ranges = {name: tally.ranges[name] for name in scan.fields if name in tally.ranges}
    ranges |= {name: (ranges[name][0], tally.ranges[high][1]) for name, high in highs.items() if name in ranges}
    causes = {name: count for name, count in tally.causes.items() if name not in highs.values()}
    grouped = ProfiledCells(grouping, own.without_missing(causes).conditions, tally.length, fetched)
    return replace(tally, ranges=ranges, causes=causes, response_sum=None), grouped


def _fetch(scan: Scan, grouping: Grouping, plan: Plan) -> pa.Table | None:
    """All the cells, or none: the database itself checks that they may leave."""
    items = {**fetched_items(scan), **named(grouping.summation.aggregates)}
    window = "" if grouping.is_stored else " OVER ()"
    may_leave = f"COUNT(*){window} <= {FEW_CELLS}"
    if not plan.in_batches:
        is_usable = " AND ".join(f"({each})" for each in scan.complete().conditions) or "TRUE"
        may_leave += f" AND {ROWS_TO_LEAVE} * COUNT(*){window} <= SUM({COUNT}){window}"
        may_leave += f" AND SUM(CASE WHEN {is_usable} THEN -1 ELSE 1 END){window} <= {_DROPPED_CELLS}"
    if grouping.is_stored:
        query = select(items, scan.table.sql, [f"SELECT {may_leave} FROM {scan.table.sql}"])
    else:
        query = select(
            items, select({**ALL, "sqlglm_may_leave": f"({may_leave})"}, scan.table.sql), ["sqlglm_may_leave"]
        )
    if plan.is_local:  # in one order, so that the digits of a fit are the same on any number of threads
        query = query.order_by("ALL", dialect="duckdb", copy=False)
    try:
        return scan.run(query)
    except OutOfRange:
        return None


def with_cells(
    rows: Rows,
    scan: Scan,
    grouped: ProfiledCells,
    levels: Mapping[str, Sequence[Level | None]],
    hashes: Mapping[str, Mapping[Level, int]],
) -> Rows:
    """The scan's rows, with their cells behind them."""
    grouping, fetched = grouped.grouping, grouped.fetched
    if grouped.count * _FEWEST_ROWS_A_CELL > (rows.size or 0):
        return rows
    own = _keys_and_sums(scan, grouping)
    held = {alias: number_field(alias) for alias in grouping.summation.aggregates}
    own = replace(own, fields={**own.fields, **held}, conditions=grouped.conditions)
    cells = replace(coded_rows(own, levels, grouped.count, hashes), pushdown=rows.pushdown)
    kept = fetched.coded(levels) if fetched else None
    cells = _in_numpy(cells, rows, list(own.fields), kept) if kept or _may_stream(cells, rows) else cells
    return _if_precise(rows, Cells(cells, grouping.summation, grouping.is_stored, grouping.has_every_input))


def _keys_and_sums(scan: Scan, grouping: Grouping) -> Scan:
    """The scan over the cells, less the fields and keys that are not constant in a cell."""
    own = grouping.scan_of(replace(scan, conditions=grouping.conditions))
    assert own is not None
    fields = {name: field for name, field in own.fields.items() if name not in grouping.summation.inputs}
    return replace(own, fields=fields, keys={name: own.keys[name] for name in grouping.labels(scan)})


def _may_stream(cells: Rows, rows: Rows) -> bool:
    """Whether any number of cells may come into this process: if their rows may, or if those are many times more."""
    return rows.plan.in_batches or (rows.plan.is_local and ROWS_TO_LEAVE * (cells.size or 0) <= (rows.size or 0))


def _in_numpy(cells: Rows, rows: Rows, names: Sequence[str], kept: KeptRows | None) -> Rows:
    resources = rows.engine.resources
    if resources is None:  # only DuckDB hands over keys
        cells = replace(cells, inputs={name: replace(source, coding=None) for name, source in cells.inputs.items()})
    return with_batches(cells, resources or _FETCHED, names, kept)


def _if_precise(rows: Rows, cells: Cells) -> Rows:
    """The rows with these cells, unless the cells' sums have lost too many digits."""
    doubts = {name: ("SUM", term) for name, term in cells.summation.doubts(rows.size or _UNKNOWN_ROWS).items()}
    if doubts and all(name in cells.rows.inputs for name in columns_of(term for _, term in doubts.values())):
        found = replace(cells.rows, size=None).aggregate(doubts | {"n_rows": ("SUM", column(COUNT))}, {}, "")
        if not all(found[name][0] <= 0 for name in doubts):
            return rows
    return replace(rows, cells=cells)


def with_complete_cells(rows: Rows, scan: Scan, grouping: Grouping, least_rows: int) -> Rows:
    """As `with_cells`, for `complete_rows`, which have no profile."""
    own = grouping.scan_of(scan)
    if own is None or not grouping.is_stored:
        return rows
    held = {alias: number_field(alias) for alias in grouping.summation.aggregates}
    cells = complete_rows(replace(own, keys={**_keys_and_sums(scan, grouping).keys, **held}))
    inputs = {name: source for name, source in cells.inputs.items() if name not in grouping.summation.inputs}
    reads = {name: cells.reads[name] for name in inputs}
    counted = _counted(replace(cells, inputs=inputs, reads=reads), rows, least_rows)
    return rows if counted is None else _if_precise(rows, Cells(counted, grouping.summation, is_stored=True))


def _counted(cells: Rows, rows: Rows, least_rows: int) -> Rows | None:
    """The cells of these rows, with their size; None if they are too many to be of use."""
    counts = cells.grouped({"cells": ("SUM", ONE), "n_rows": ("SUM", column(COUNT))}, {})
    enough = f"n_rows >= {least_rows} AND n_rows >= {_FEWEST_ROWS_A_CELL} * cells"
    found = replace(cells, size=None).run(select(ALL, counts, [enough]), "")
    if not len(found["cells"]):
        return None
    rows.check_count(found, 1)
    return replace(cells, size=int(found["cells"][0]))


def with_totals(rows: Rows, summation: Summation, totals: Mapping[str, ArrayLike]) -> Rows:
    """Return the rows with the profile's sums of the response and the weights, as one cell or one for each response."""
    columns = {alias: np.atleast_1d(np.asarray(values, float)) for alias, values in totals.items()}
    inputs, size = {alias: Input(alias, alias) for alias in totals}, len(columns[COUNT])
    cells = Rows(rows.engine, Monitor(), "", (), {}, inputs, size)
    cells = with_batches(cells, _FETCHED, list(inputs), KeptRows([Batch(size, columns)]))
    return _if_precise(rows, Cells(cells, summation, has_every_input=False))


def regrouped(rows: Rows, key: Expr, count: int, least_rows: int = 1) -> Rows:
    """The rows with their cells split by one more input, which has this many values. That takes a GROUP BY."""
    if rows.cells is None or rows.n_cells is None or rows.over_cells([], [key]) or not rows.cells.is_stored:
        return rows
    summation, size = rows.cells.summation, rows.size or 0
    if rows.n_cells * count * _FEWEST_ROWS_A_CELL > size:
        return rows
    names = [name for name in rows.cells.rows.inputs if name in rows.inputs and name != ROW_ID] + [key.value]
    query = replace(rows, cells=None).grouped(summation.aggregates, {name: column(name) for name in names})
    rows.monitor.announce("grouping the rows")
    table, names = rows.engine.keep(rows.dialect.render(query)), [*names, *summation.aggregates]
    inputs = {name: Input(name, name) for name in names} | {ROW_ID: Input(ROW_ID, ROW_ID)}
    reads = {name: name for name in names} | {ROW_ID: table.row_id}
    cells = _counted(Rows(rows.engine, Monitor(), table.sql, (), reads, inputs, None), rows, least_rows)
    if cells is None:
        return rows
    may_leave = (cells.size or 0) <= min(FEW_CELLS, size / ROWS_TO_LEAVE) and not rows.engine.at_site
    cells = _in_numpy(cells, rows, names, None) if may_leave or _may_stream(cells, rows) else cells
    return replace(rows, cells=Cells(cells, summation, is_stored=True))


def each_cell(rows: Rows, design: Design, terms: Sequence[Expr]) -> tuple[Array, list[Array]] | None:
    """Each cell's row of the design and its sum of each term, if in memory. A small table's cells are its rows."""
    found = rows.over_cells([("SUM", term) for term in terms], design.inputs) if rows.n_cells else (rows, list(terms))
    if found is None or not isinstance(found[0], NumpyRows) or not found[0].is_small:
        return None
    names = columns_of(design.inputs)
    values = found[0].values([*map(column, names), *found[1]])
    inputs, sums = dict(zip(names, values, strict=False)), values[len(names) :]
    return design.matrix(inputs, len(sums[0])), sums
