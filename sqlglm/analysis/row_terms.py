"""The expressions of an observed row that the analyses share: its response and its weights."""

from __future__ import annotations

from sqlglm.algebra import ONE, Expr, column
from sqlglm.families.special import entropy
from sqlglm.parts.sources import REPEATS
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

Y, PRIOR_WEIGHT, FREQUENCY = column("y"), column("prior_weight"), column("frequency")
WEIGHT = PRIOR_WEIGHT * FREQUENCY
TRIAL_VARIANCE = Y * (1 - Y)  # among the trials of one row, whose response is their share of successes
TRIAL_ENTROPY = entropy(Y)


def weights_of(record: Record, rows: Rows) -> tuple[Expr, Expr]:
    """Return a row's frequency, and that times its prior weight. Absent ones are the constant 1, to save work."""
    if rows.distinct or rows.n_distinct_rows:  # The sums of distinct rows are known by the inputs that they read.
        return FREQUENCY, WEIGHT
    observed = record.specification.observed
    frequency = ONE if observed.frequency == "1" and REPEATS not in rows.inputs else FREQUENCY
    return frequency, frequency if observed.weights == "1" else PRIOR_WEIGHT * frequency
