"""The one interface to a pass's sums, which come from distinct rows if they can, and else from SQL or from batches."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column
from sqlglm.formula.design import Design
from sqlglm.passes.batches.clusters import NUMBER, squares_in_batches
from sqlglm.passes.batches.cost import batch_cost
from sqlglm.passes.batches.numpy_rows import NumpyRows
from sqlglm.passes.batches.rows import BatchRows
from sqlglm.passes.batches.runs import sums_by_key
from sqlglm.passes.group_by.clusters import squares_in_sql
from sqlglm.passes.group_by.plan import cheapest_queries
from sqlglm.passes.group_by.sums import sql_moments
from sqlglm.passes.numbering import kept_key, numbered
from sqlglm.passes.request import Moments, Request
from sqlglm.passes.rows import Rows

# With up to this many design columns, SQL sums clusters' scores as fast as batches do.
_MOST_CLUSTER_COLUMNS_IN_SQL = 16


def moments(rows: Rows, design: Design, request: Request, activity: str) -> Moments:
    """Return the request's sums over the rows, by the route of their plan. `activity` labels the progress bar."""
    return moments_together(rows, design, [request], activity)[0]


def moments_together(rows: Rows, design: Design, requests: Sequence[Request], activity: str) -> list[Moments]:
    """Return the sums of several requests. Batches take them all in one pass, and SQL takes a pass for each."""
    reduced = [found for each in requests if (found := _over_distinct(rows, design, each))] if rows.distinct else []
    if len(reduced) == len(requests):
        return moments_together(reduced[0][0], design, [request for _, request in reduced], activity)
    if isinstance(rows, NumpyRows) and all(rows.prefers_batches(design, request) for request in requests):
        return rows.batch_moments(design, requests, activity)
    return [sql_moments(rows, design, request, activity) for request in requests]


def _over_distinct(rows: Rows, design: Design, request: Request) -> tuple[Rows, Request] | None:
    """Return the distinct rows, and a request over them that gives the sums asked for; None if there is none."""
    totals = {**request.totals, "n_rows": ("SUM", ONE)}
    weights = [*itertools.chain(*request.vectors, *itertools.chain(*request.matrices))]
    keys = [*(design.inputs if weights else ()), *([] if request.by is None else [request.by])]
    if (found := rows.over_distinct([*totals.values(), *(("SUM", weight) for weight in weights)], keys)) is None:
        return None
    values = iter(found[1])
    return replace(found[0], size=None), replace(
        request,
        totals={name: (operation, next(values)) for name, (operation, _) in totals.items()},
        vectors=[[next(values) for _ in vector] for vector in request.vectors],
        matrices=[[[next(values) for _ in row] for row in square] for square in request.matrices],
    )


def moments_without_each(
    rows: Rows, design: Design, request: Request, key: Expr, count: int, activity: str
) -> list[Moments]:
    """Return, for each value of the key from 0 to under `count`, the request's sums over the rows with other values."""
    if not rows.allows_single_rows:  # At a site, a sum by that value and by level could be of too few rows.
        return [moments(rows.without_group(key, value), design, request, activity) for value in range(count)]
    found = moments(rows, design, replace(request, by=key, groups=count, matrices_by_group=True), activity)
    return [found.summed_over(found.groups != value) for value in range(count)]


def sparse_sums(rows: Rows, value: Expr, key: Expr, activity: str) -> tuple[Array, Array]:
    """Return the values that an integer key takes, which are few of those that it could, and `value` summed by them."""
    found = rows.aggregates_over_distinct({"total": ("SUM", value)}, {"grp": key})
    rows, value = (found[0], found[1]["total"][1]) if found else (rows, value)
    if isinstance(rows, NumpyRows) and rows.numpy_only:
        return sums_by_key(rows, value, key, activity)
    sums = rows.aggregate({"total": ("SUM", value)}, {"grp": key}, activity)
    return sums["grp"].astype(np.int64), sums["total"]


def cluster_squares(rows: Rows, design: Design, labels: Sequence[str], scores: Sequence[Expr]) -> tuple[Array, int]:
    """Return the sum of s s' over the clusters, where s is a cluster's X'score, and the number of clusters.

    A cluster is a combination of values of the inputs that `labels` names.
    """
    with rows.engine.scope():
        is_kept = kept_key(rows, labels) is not None
        if isinstance(rows, BatchRows) and (design.size > _MOST_CLUSTER_COLUMNS_IN_SQL or rows.numpy_only or is_kept):
            rows, clusters = numbered(rows, labels, NUMBER)
            return squares_in_batches(rows, design, clusters.size or 0, scores), clusters.size or 0
        if len(labels) > 1:
            rows, labels = numbered(rows, labels, NUMBER)[0], [NUMBER]
        return squares_in_sql(rows, design, column(labels[0]), scores)


def cost(rows: Rows, design: Design, request: Request) -> float:
    """Return about how many nanoseconds a pass takes for each row.

    The figure ignores threads and memory, so that no choice that is made by it depends on the machine.
    """
    if rows.plan.in_batches:
        return batch_cost(design, request)
    return sum(query.cost for query in cheapest_queries(design, request, rows.engine.dialect))
