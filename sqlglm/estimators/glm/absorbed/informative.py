"""This module finds the informative rows, which tell something of the coefficients and are all that fixest counts.

fixest drops each level that has one row, no events or only events, and repeats that until no such level is left.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, indicator, where
from sqlglm.errors import SqlglmError
from sqlglm.estimators.glm.absorbed.likelihood import AbsorbedLikelihood
from sqlglm.formula.design import NO_COLUMNS
from sqlglm.passes.moments import moments_together
from sqlglm.passes.numbering import numbered
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows

_MOST_ROUNDS = 200  # Each round is a pass. Only a long chain of levels, each linked by one row, needs so many.
_CLUSTER_CODE = "informative_cluster"


@dataclass(frozen=True)
class InformativeRows:
    """The rows that fixest keeps after it drops each absorbed level with one row, no events or only events."""

    likelihood: AbsorbedLikelihood
    rows: Rows
    is_kept: Expr  # 1 on an informative row, and otherwise 0
    level_sizes: list[Array]  # for each factor, the number of informative rows of each level
    lone_rows: float  # how many of the other rows are in the fit, where an effect of their own fits each exactly

    def clusters(self, key: str) -> tuple[int, list[bool]]:
        """Return how many values the key has on these rows, and for each factor whether it is nested in the key."""
        rows, listed = numbered(self.rows, [key], _CLUSTER_CODE)
        code, count, is_kept = column(_CLUSTER_CODE), listed.size or 0, self.is_kept > 0
        ends = {"least": ("MIN", where(is_kept, code, count)), "most": ("MAX", where(is_kept, code, -1))}
        requests = [Request(ends, by=each.code, groups=each.size) for each in self.likelihood.factors]
        requests.append(Request({"kept": ("SUM", self.is_kept)}, by=code, groups=count))
        *by_level, by_cluster = moments_together(rows, NO_COLUMNS, requests, "counting the clusters that fixest keeps")
        is_nested = [bool((each.totals["least"] >= each.totals["most"]).all()) for each in by_level]
        return int(np.count_nonzero(by_cluster.totals["kept"])), is_nested


def informative_rows(likelihood: AbsorbedLikelihood, frequency: Expr) -> InformativeRows | None:
    """Return the rows left once fixest drops levels with one row or an infinite effect; None if no level is such."""
    if not likelihood.infinite_effects and all(each.counts.min() > 1 for each in likelihood.factors):
        return None
    rows, is_kept, is_dropped = likelihood.rows, ONE, np.zeros(sum(likelihood.sizes), bool)
    counts = {f"not{end}": indicator(~likelihood.y.equals(end)) for end in likelihood.edges}
    for _ in range(_MOST_ROUNDS):
        values = {name: is_kept * each for name, each in {"n": frequency, **counts}.items()}
        values["used"] = frequency * likelihood.is_used
        sums = likelihood.totals_by_level(rows, values, "looking for the levels that fixest drops")
        is_perfect = np.any([sums["n"] <= 1, *(sums[name] == 0 for name in counts)], axis=0)
        if not (is_perfect & (sums["n"] > 0)).any():
            lone_rows = likelihood.by_factor(sums["used"] - sums["n"])[0].sum()
            return InformativeRows(likelihood, rows, is_kept, likelihood.by_factor(sums["n"]), lone_rows)
        is_dropped |= is_perfect
        rows, (marks,) = likelihood.with_values(likelihood.rows, is_dropped[:, None].astype(float))
        is_kept = indicator(marks.equals(0))
    raise SqlglmError(
        f"se='fixest' drops the rows that are alone in their level, and after {_MOST_ROUNDS} rounds that still leaves "
        "others alone. Use se='hc1', which counts every row."
    )
