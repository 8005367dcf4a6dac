"""The meat of a cluster-robust covariance in numpy: the sum over clusters of s s', where s is a cluster's score."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, column, columns_of
from sqlglm.formula.design import Design
from sqlglm.passes.batches.fetching import Fetch, batch_length
from sqlglm.passes.batches.kernel import Kernel
from sqlglm.passes.batches.rows import MAX_GROUP_SUMS, BatchRows
from sqlglm.passes.batches.workers import map_in_order
from sqlglm.passes.request import Request

NUMBER = "cluster_number"
_ACTIVITY = "scores by cluster"


def squares_in_batches(rows: BatchRows, design: Design, count: int, scores: Sequence[Expr]) -> Array:
    """Return the sum of s s' over the clusters' scores s. The input `NUMBER` numbers the `count` clusters from 0."""
    request = Request(vectors=[scores], by=column(NUMBER), groups=count)
    if count * design.size > MAX_GROUP_SUMS:
        return _in_order_of_cluster(rows, design, request)
    sums = rows.batch_moments(design, [replace(request, counted=False)], _ACTIVITY)[0].vectors[0]
    return sums.T @ sums


@dataclass(frozen=True)
class _Run:
    """The clusters' scores in one sorted batch, whose first and last cluster may go on in the batches beside it."""

    ends: dict[int, Array]  # the partial scores of the first and the last cluster, by number
    squares: Array  # the sum of s s' over the clusters between them
    rows: int


def _in_order_of_cluster(rows: BatchRows, design: Design, request: Request) -> Array:
    """Return the sum of s s' over the clusters' scores s, where those are too many to hold in memory at once.

    The database sorts the rows by cluster, so that only one cluster is ever unfinished.
    """
    fetch = Fetch(rows, columns_of([*request.expressions, *design.inputs]), {})
    squares, unfinished, seen = np.zeros((design.size, design.size)), np.zeros(design.size), 0
    current = 0

    def summed(table: pa.Table) -> _Run:
        batch = fetch.batch(table)
        first, last = (int(batch.columns[NUMBER][end]) for end in (0, -1))
        kernel = Kernel(design, [replace(request, groups=last - first + 1)])
        kernel.add(kernel.shares({**batch.columns, NUMBER: batch.columns[NUMBER] - first}, batch.rows))
        sums = kernel.results()[0].vectors[0]
        return _Run({first: sums[0], last: sums[-1]}, np.dot(sums[1:-1].T, sums[1:-1]), batch.rows)

    def collect(run: _Run) -> None:
        nonlocal squares, unfinished, current, seen
        squares += run.squares
        for number, score in run.ends.items():
            if number != current:
                squares += np.outer(unfinished, unfinished)
                current, unfinished = number, np.zeros(design.size)
            unfinished += score
        seen += run.rows
        rows.monitor.advance(seen / rows.whole_size)

    rows.announce_batches(_ACTIVITY)
    with fetch.tables(batch_length(4 * design.size + 8 * len(fetch.names), rows.whole_size), order=NUMBER) as tables:
        map_in_order(tables, summed, collect, rows.threads)
    rows.check_count({"n_rows": np.array([seen])}, 1)
    return squares + np.outer(unfinished, unfinished)
