"""The confusion table: how often each outcome is predicted as each."""

from __future__ import annotations

import itertools

import numpy as np
import pyarrow as pa

from sqlglm.analysis.observed import Observation
from sqlglm.analysis.performance.scored import check_scored, checked_sums
from sqlglm.analysis.row_terms import WEIGHT, Y
from sqlglm.analysis.tables import numbers_table
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import NO_COLUMNS
from sqlglm.kinds.base import MOST_OUTCOMES
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record


def confusion_table(record: Record, seen: Observation, threshold: float | None) -> pa.Table:
    """Return the weighted count of each pair of observed and predicted outcomes. `threshold` is a binary cut-off."""
    if (outcomes := record.kind.outcomes(record, Y, threshold)) is None:
        raise SqlglmError(
            f"A confusion table needs a binary response, classes, or a CPM of up to {MOST_OUTCOMES} levels that every "
            "group shares. Use evaluate() or lift()."
        )
    labels, shares, predicted = outcomes
    totals = {f"observed{place}": ("SUM", WEIGHT * share) for place, share in enumerate(shares)}
    request = Request({**totals, **checked_sums(record, seen)}, by=predicted, groups=len(labels))
    sums = moments(seen.rows, NO_COLUMNS, request, "counting the outcomes").of_every_group(len(labels)).totals
    check_scored(record, seen, sums)
    observed, guessed = zip(*itertools.product(labels, repeat=2), strict=True)
    counts = np.concatenate([sums[name] for name in totals])
    return numbers_table({"observed": np.array(observed), "predicted": np.array(guessed), "n_obs": counts})
