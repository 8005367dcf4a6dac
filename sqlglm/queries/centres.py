"""Where the bulk of each numeric column lies."""

import functools
from collections.abc import Sequence

import numpy as np
from sqlglot import exp

from sqlglm.algebra import column
from sqlglm.queries.rows import Rows
from sqlglm.queries.trees import node, select

_SAMPLE = 1_000


@functools.singledispatch
def useful_centres(rows: Rows, names: Sequence[str]) -> dict[str, float]:
    """The median of each column that lies far from zero for its spread. An outlier would drag a mean away."""
    if not names:
        return {}
    if rows.size and rows.size > 2 * _SAMPLE:
        rows, draw = rows.with_uniform(0, "centres")
        rows = rows.where(draw < _SAMPLE / (rows.size or 1))
    items = {
        f"{name}_{quartile}": exp.WithinGroup(
            this=exp.PercentileCont(this=node(str(quartile / 4))),
            expression=exp.Order(expressions=[exp.Ordered(this=node(name), nulls_first=False)]),
        )
        for name in names
        for quartile in (1, 2, 3)
    }
    query = select(items, rows.project({name: column(name) for name in names}))
    quartiles = np.array(list(rows.engine.numbers(rows.dialect.render(query)).values())).reshape(-1, 3)
    return {
        name: float(median)
        for name, (low, median, high) in zip(names, quartiles, strict=True)
        if abs(median) > 3 * (high - low)
    }
