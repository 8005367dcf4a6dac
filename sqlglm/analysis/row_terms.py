"""The expressions of an observed row that the analyses share: its response, its weights and its loss."""

from __future__ import annotations

import math

from sqlglm import algebra
from sqlglm.algebra import ONE, Expr, column
from sqlglm.families.special import entropy
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

Y, PRIOR_WEIGHT, FREQUENCY = column("y"), column("prior_weight"), column("frequency")
WEIGHT = PRIOR_WEIGHT * FREQUENCY
TRIAL_VARIANCE = Y * (1 - Y)  # among the trials of one row, whose response is their share of successes
TRIAL_ENTROPY = entropy(Y)


def weights_of(record: Record, rows: Rows) -> tuple[Expr, Expr]:
    """Return a row's frequency and its whole weight: as the constant 1 where they are, to spare each sum a product."""
    if rows.distinct or rows.n_distinct_rows:  # whose sums are known by the inputs that they read
        return FREQUENCY, WEIGHT
    observed = record.specification.observed
    frequency = ONE if observed.frequency == "1" else FREQUENCY
    return frequency, frequency if observed.weights == "1" else PRIOR_WEIGHT * frequency


def loss_of_row(record: Record, etas: list[Expr]) -> Expr:
    """A GLM's unit deviance, or what takes its place in another family. It is infinite where the mean is invalid."""

    def loss_of(own: Record) -> Expr:
        family = own.specification.make_family()
        eta, outside = family.guarded(etas[0])
        loss = family.loss([eta, *etas[1:]], Y)
        return loss if not family.bounded else algebra.where(outside > 0, math.inf, loss)

    return record.by_member(loss_of)
