"""How well a score ranks the events above the other rows: exactly, with ties, in memory that does not grow."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, integer, lookup
from sqlglm.passes.order.quantiles import column_of
from sqlglm.passes.rows import RUNNING, Rows
from sqlglm.translation.trees import ALL, select

SORTED_AT_ONCE = 3_000_000  # rows. More are cut into slabs by the score, and each slab is sorted by itself.


@dataclass(frozen=True)
class Ranking:
    """Each has an entry for each group; NaN where it has only events, or none."""

    auc: Array  # the chance that an event outranks another row, with a tie as a half
    ks: Array  # the widest gap between the two distributions of the score


def ranking(rows: Rows, score: Expr, events: Expr, others: Expr, group: Expr | None, totals: Array) -> Ranking:
    """`events` and `others` are a row's weight as each. `totals` has their sums, as a row for each of the two."""
    shares = 1 / np.where(totals > 0, totals, np.inf)
    key = integer(0) if group is None else group
    terms = {"p": ("SUM", events * lookup(shares[0], key)), "q": ("SUM", others * lookup(shares[1], key))}
    keys = {"v": score} if group is None else {"grp": group, "v": score}
    window = f"OVER ({'' if group is None else 'PARTITION BY grp '}ORDER BY v ASC {RUNNING})"
    items = {
        **({} if group is None else {"grp": "grp"}),
        "p": "SUM(p)",
        "q": "SUM(q)",
        "pairs": "SUM(p * (q_upto - q / 2))",
        "most": "MAX(q_upto - p_upto)",
        "least": "MIN(q_upto - p_upto)",
    }
    auc, ks, p_below, q_below = np.zeros((4, totals.shape[1]))
    for slab in _slabs(rows, score):
        running = select({**ALL, "p_upto": f"SUM(p) {window}", "q_upto": f"SUM(q) {window}"}, slab.grouped(terms, keys))
        found = slab.run(select(items, running, groups=[] if group is None else [["grp"]]), "ranking the predictions")
        found = {name: np.nan_to_num(values) for name, values in found.items()}  # a slab may be empty
        own = found.get("grp", np.zeros(len(found["p"]))).astype(int)
        auc[own] += found["pairs"] + found["p"] * q_below[own]
        gaps = np.abs(q_below[own] - p_below[own] + np.array([found["most"], found["least"]]))
        ks[own] = np.maximum(ks[own], gaps.max(axis=0))
        p_below[own] += found["p"]
        q_below[own] += found["q"]
    return Ranking(*np.where((totals > 0).all(axis=0), [auc, ks], np.nan))


def _slabs(rows: Rows, score: Expr) -> list[Rows]:
    """The rows in parts that are small enough to sort, from the lowest scores up."""
    if (length := rows.n_cells or rows.size) is not None and length <= SORTED_AT_ONCE:
        return [rows]
    scores = column_of(rows, score, ONE)
    count = math.ceil(scores.count / SORTED_AT_ONCE)
    if count <= 1:
        return [rows]
    first, *others = cuts = np.unique(scores.ranked(scores.count * np.arange(1, count) / count))
    between = (rows.where((score > low) & (score <= high)) for low, high in zip(cuts, others, strict=False))
    return [rows.where(score <= first), *between, rows.where(score > cuts[-1])]
