"""The meat of a cluster-robust covariance in SQL: the sum over clusters of s s', where s is a cluster's score."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sqlglot import exp

from sqlglm.algebra import Array, Expr, column, integer, lookup
from sqlglm.formula.design import Design
from sqlglm.passes.group_by.plan import has_few_groups
from sqlglm.passes.rows import Rows
from sqlglm.translation.trees import select

# A wider score is summed entry by entry, since a dense one takes a SUM for each pair of columns.
_MOST_DENSE_COLUMNS = 48


def squares_in_sql(rows: Rows, design: Design, cluster: Expr, scores: Sequence[Expr]) -> tuple[Array, int]:
    """Return the sum of s s' over the clusters' scores s, and the number of clusters. Nothing else is fetched."""
    return (_by_columns if design.size <= _MOST_DENSE_COLUMNS else _by_entries)(rows, design, cluster, scores)


def _by_columns(rows: Rows, design: Design, cluster: Expr, scores: Sequence[Expr]) -> tuple[Array, int]:
    """Return the sum of s s' over the clusters' scores s, and their count, by a query with a column for each entry."""
    columns = zip(np.eye(design.size), design.part_of, strict=True)
    sums = {f"s{j}": ("SUM", scores[part] * design.linear(unit, part)) for j, (unit, part) in enumerate(columns)}
    pairs = list(itertools.combinations_with_replacement(range(design.size), 2))
    products = {f"p{i}_{j}": f"SUM(s{i} * s{j})" for i, j in pairs}
    counts = {"clusters": "COUNT(*)", "n_rows": "SUM(n_rows)"}  # `run` checks n_rows against the known size.
    query = select(counts | products, rows.grouped(sums, {"grp": cluster}))
    count, _, *values = (each[0] for each in rows.run(query, "scores by cluster").values())
    i, j = np.transpose(pairs)
    return _symmetric(design.size, i, j, np.array(values)), int(count)


def _by_entries(rows: Rows, design: Design, cluster: Expr, scores: Sequence[Expr]) -> tuple[Array, int]:
    """Return the sum of s s' over the clusters' scores s, and their count, for a design with many levels.

    A cluster's score is then sparse, so it is stored with one entry to a row, and that table is joined to itself.
    """
    factors = {p.input: column(p.input) for p in design.predictors if p.levels is not None}
    sums = {f"s{i}": ("SUM", scores[block.part] * block.value) for i, block in enumerate(design.blocks)}
    keys = {"grp": cluster, **factors}
    if has_few_groups(design, 1):
        scored, n_rows = rows.grouped(sums, keys), "SUM(n_rows)"
    else:  # There would be nearly as many groups as rows.
        scored, n_rows = rows.project(keys | {name: term for name, (_, term) in sums.items()}), "COUNT(*)"
    cells = rows.stored(scored, "scores by cluster")
    counts = select({"clusters": "COUNT(DISTINCT grp)", "n_rows": n_rows}, cells.source)
    count = replace(cells, size=rows.size).run(counts, "")["clusters"][0]
    entries = []
    for index, block in enumerate(design.blocks):
        place = lookup(block.columns, design.cell(block.factors)) if block.factors else integer(block.columns.item())
        entries.append(cells.grouped({"s": ("SUM", column(f"s{index}"))}, {"grp": column("grp"), "place": place}))
    union: exp.Expr = entries[0]
    for entry in entries[1:]:
        union = exp.Union(this=union, expression=entry, distinct=False)
    table = f"(SELECT * FROM {cells.stored(union, '').source})"
    pairs = f"{table} AS a JOIN {table} AS b ON a.grp = b.grp AND 0 <= a.place AND a.place <= b.place"
    query = select({"i": "a.place", "j": "b.place", "s": "SUM(a.s * b.s)"}, pairs, groups=[["a.place", "b.place"]])
    found = cells.run(query, "")
    return _symmetric(design.size, found["i"].astype(int), found["j"].astype(int), found["s"]), int(count)


def _symmetric(size: int, i: Array, j: Array, values: Array) -> Array:
    """Return the symmetric matrix that has the given values at (i, j) and (j, i), and zeros elsewhere."""
    matrix = np.zeros((size, size))
    matrix[i, j] = matrix[j, i] = values
    return matrix
