"""The expressions of an observed row that the analyses share: its response, its weights and its loss."""

from __future__ import annotations

import math
from dataclasses import replace

from sqlglm import algebra
from sqlglm.algebra import ONE, Expr, column
from sqlglm.families.exponential import Binomial
from sqlglm.families.special import x_log_x
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

Y, PRIOR, FREQUENCY = column("y"), column("prior"), column("frequency")
WEIGHT = PRIOR * FREQUENCY
TRIAL_VARIANCE = Y * (1 - Y)  # among the trials of one row, whose response is their share of successes
TRIAL_ENTROPY = algebra.where(TRIAL_VARIANCE > 0, -(x_log_x(Y) + x_log_x(1 - Y)), 0)


def weights_of(record: Record, rows: Rows) -> tuple[Expr, Expr]:
    """Return a row's frequency and its whole weight: as the constant 1 where they are, to spare each sum a product."""
    if rows.distinct or rows.n_distinct_rows:  # whose sums are known by the inputs that they read
        return FREQUENCY, WEIGHT
    observed = record.specification.observed
    frequency = ONE if observed.frequency == "1" else FREQUENCY
    return frequency, frequency if observed.weights == "1" else PRIOR * frequency


def loss_of_row(record: Record, etas: list[Expr]) -> Expr:
    """A GLM's unit deviance, or what takes its place in a count model. It is infinite where the mean is invalid."""

    def loss_of(own: Record) -> Expr:
        family = own.specification.make_family()
        eta, outside = family.guarded(etas[0])
        if isinstance(family, Binomial):  # the same deviance, with two logarithms fewer where the response is 0 or 1
            loss = replace(family, binary=True).terms([eta], Y).loss - 2 * TRIAL_ENTROPY
        else:
            loss = family.terms([eta, *etas[1:]], Y).loss
        return loss if not family.bounded else algebra.where(outside > 0, math.inf, loss)

    return record.by_member(loss_of)
