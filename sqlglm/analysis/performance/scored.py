"""Rows with a response and a prediction: what every measure of a model's predictions starts from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, exp, maximum, substitute
from sqlglm.analysis.observed import Observation
from sqlglm.analysis.row_checks import check_sums
from sqlglm.analysis.row_terms import FREQUENCY, PRIOR_WEIGHT, Y, weights_of
from sqlglm.errors import SqlglmError, counted, warn
from sqlglm.kinds.traits import Ability
from sqlglm.passes.order.histogram import Histogram, histogram
from sqlglm.passes.profile import check_size
from sqlglm.passes.request import Aggregates
from sqlglm.passes.rows import Rows
from sqlglm.passes.scan import Scan
from sqlglm.record import Record


@dataclass(frozen=True)
class Scored:
    """Rows with the expressions that measures of prediction need: the response, prediction, exposure and weights."""

    rows: Rows
    etas: list[Expr]
    y: Expr
    prediction: Expr
    exposure: Expr  # 1 in a model with none
    rate: Expr  # the prediction for one unit of exposure
    guide: Expr  # the scale on which the rate's bins are laid: eta, if that alone decides the rate
    frequency: Expr
    weight: Expr  # the prior weight times the frequency

    def without_exposure(self) -> Scored:
        """Return these rows with an exposure of 1 each, so that a row's rate is its prediction."""
        guide = self.prediction if self.guide is self.rate else self.etas[0]
        return replace(self, exposure=ONE, rate=self.prediction, guide=guide)


def predicts_chance(record: Record) -> bool:
    return bool(record.family and record.family.is_chance)


def compared(record: Record, etas: list[Expr]) -> tuple[Expr, Expr]:
    """Return a row's response and its expected value. For a censored count, that is the censored count's mean."""
    record.traits.require(Ability.MEAN)
    return record.kind.compared(record, etas, Y)


def scored_rows(record: Record, rows: Rows) -> Scored:
    etas, offset = record.merged_etas, record.log_exposure
    y, prediction = compared(record, etas)
    per_unit = etas if offset is ZERO else substitute(etas, {offset: ZERO})
    rate = prediction if offset is ZERO else compared(record, per_unit)[1]
    guide = per_unit[0] if len(etas) == 1 and record.kind.is_uniform(record) else rate
    if guide is not rate and len(record.specification.offsets[0]) > (offset is not ZERO):
        guide = maximum(guide, -1e300)  # an offset may be minus infinity
    return Scored(rows, etas, y, prediction, exp(offset), rate, guide, *weights_of(record, rows))


def rate_histogram(record: Record, seen: Observation, own: Scored, sums: Aggregates) -> Histogram:
    """Return the sums by bins of the predicted rate, from a pass that also checks the rows."""
    found = histogram(own.rows, own.rate, {**sums, **checked_sums(record, seen)}, "binning the scores", own.guide)
    check_scored(record, seen, found.totals)
    return found.only(sums)


def checked_sums(record: Record, seen: Observation) -> Aggregates:
    """Return the aggregates by which `check_scored` detects changed rows or impossible responses."""
    checks = {name: ("SUM", term) for name, term in seen.checks.items()}
    return checks if seen.is_own else {"wrong": ("MAX", record.family.is_impossible(Y) if record.family else ZERO)}


def check_scored(record: Record, seen: Observation, sums: Mapping[str, Array]) -> None:
    """Refuse rows that cannot be measured, and warn of any that are left out. `sums` has the `checked_sums`."""
    if seen.checks:
        check_sums(record, sums)
    used = int(sums["n_rows"].sum())
    if not used:
        raise SqlglmError("No row has both a response and a prediction. Check the source, and where=.")
    if "wrong" in sums and sums["wrong"].any():
        family = record.specification.family
        raise SqlglmError(
            f"Some response is one that the {family} model cannot have. Leave those rows out with where=."
        )
    if not (seen.is_own or all(np.isfinite(values).all() for values in sums.values())) and seen.rows.allows_single_rows:
        _check_finite(seen.scan.complete())
    if (offered := seen.offered) > used:
        warn(
            f"{offered - used:,} of {counted(offered)} are left out: they have no response, or get no score. "
            "A missing value does that, and so does a level that the fit did not see. The command sqlglm predict "
            "counts them by cause."
        )


def _check_finite(scan: Scan) -> None:
    """Refuse an infinite response or weight. The profile would do so, but these rows were opened without one."""
    for field in (scan.fields[each.value] for each in (Y, PRIOR_WEIGHT, FREQUENCY)):
        if scan.exists(field, f"NOT (ABS({{0}}) < {scan.dialect.largest})"):
            check_size(scan, field, -math.inf, math.inf)
