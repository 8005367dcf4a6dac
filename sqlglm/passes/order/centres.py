"""Medians and quantiles of a few rows, which tell where the bulk of a numeric column lies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sqlglot import exp

from sqlglm.algebra import ONE, Array, Expr, column
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.rows import Rows
from sqlglm.translation.trees import node, select

_SAMPLE_ROWS = 1_000  # This many rows place a median well enough to centre a column or to lay out bins.


def useful_centres(rows: Rows, names: Sequence[str], always: Sequence[str]) -> dict[str, float]:
    """Return the median of each named column that is far from zero for its spread, or is listed in `always`.

    An outlier would drag a mean away. Sites give every column's mean all the same, since a median is one row's value.
    """
    if not names:
        return {}
    if not rows.allows_single_rows:
        sums = rows.sums({name: column(name) for name in names}, "centring the columns")
        return {name: total / (rows.size or 1) for name, total in sums.items()}
    return {
        name: float(median)
        for name, (low, median, high) in zip(names, _quartiles(rows, names), strict=True)
        if name in always or abs(median) > 3 * (high - low)
    }


def _quartiles(rows: Rows, names: Sequence[str]) -> Array:
    """Return a sample's three quartiles of each named column. A distinct row is drawn as often as its rows would be."""
    count, size = ONE, rows.size
    if rows.n_distinct_rows and (found := rows.over_distinct([("SUM", ONE)], [column(name) for name in names])):
        rows, (count,) = found
    elif rows.holds(names) and (spaced := rows.first(_SAMPLE_ROWS)).is_small:
        rows = spaced
    if isinstance(rows, NumpyRows) and rows.is_small:
        counts, *columns = rows.values([count, *map(column, names)], "centring the columns")
        ends = np.cumsum(counts)
        chosen = np.searchsorted(ends, np.arange(0, ends[-1], max(ends[-1] // _SAMPLE_ROWS, 1)), side="right")
        ordered = np.sort([values[chosen] for values in columns], axis=1)
        places = (len(chosen) - 1) * np.array([0.25, 0.5, 0.75])
        return (ordered[:, np.floor(places).astype(int)] + ordered[:, np.ceil(places).astype(int)]) / 2
    if size and size > 2 * _SAMPLE_ROWS:
        rows, draw = rows.with_uniform(0, "centres")
        rows = rows.where(draw < count * (_SAMPLE_ROWS / size))
    return _sql_quantiles(rows, list(map(column, names)), [0.25, 0.5, 0.75])


def first_quantiles(rows: Rows, value: Expr, shares: Sequence[float]) -> Array:
    """Return a value's quantiles among the first few rows or distinct rows, with no pass; NaN if there are no rows."""
    first = replace(rows.rows_read_for(value), distinct=None).first(_SAMPLE_ROWS)
    if not (isinstance(first, NumpyRows) and first.is_small):
        return _sql_quantiles(first, [value], shares)[0]
    (values,) = first.values([value])
    return np.quantile(values, shares) if len(values) else np.full(len(shares), np.nan)


def _sql_quantiles(rows: Rows, values: Sequence[Expr], shares: Sequence[float]) -> Array:
    """Return a matrix with a row of quantiles for each value. The database sorts the rows, so they must be few."""
    outputs = {f"v{place}": value for place, value in enumerate(values)}
    items = {
        f"{name}_{place}": exp.WithinGroup(
            this=exp.PercentileCont(this=node(str(share))),
            expression=exp.Order(expressions=[exp.Ordered(this=node(name), desc=False, nulls_first=False)]),
        )
        for name in outputs
        for place, share in enumerate(shares)
    }
    source = rows.project(outputs)
    results = (
        rows.engine.numbers(rows.dialect.render(select(batch, source)))
        for batch in rows.dialect.split_aggregates(items)
    )
    return np.array([value for result in results for value in result.values()]).reshape(-1, len(shares))
