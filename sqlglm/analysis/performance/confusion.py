"""The confusion table: how often each outcome is predicted as each."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Expr, indicator, integer, where
from sqlglm.analysis.observed import Observation
from sqlglm.analysis.performance.scored import check_scored, checked_sums, compared, predicts_chance
from sqlglm.analysis.row_terms import WEIGHT, Y
from sqlglm.analysis.tables import numbers_table
from sqlglm.errors import SqlglmError
from sqlglm.formula.arguments import constants
from sqlglm.formula.design import NO_COLUMNS, level_name
from sqlglm.formula.scanner import scan, source_text, split
from sqlglm.kinds.ordinal.predictions import Distributions
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record
from sqlglm.scoring.glm_predictions import likeliest_class

_MOST_LEVELS = 50


def confusion_table(record: Record, seen: Observation, threshold: float | None) -> pa.Table:
    labels, shares, predicted = _outcomes(record, threshold)
    totals = {f"observed{place}": ("SUM", WEIGHT * share) for place, share in enumerate(shares)}
    request = Request({**totals, **checked_sums(record, seen)}, by=predicted, groups=len(labels))
    sums = moments(seen.rows, NO_COLUMNS, request, "counting the outcomes").of_every_group(len(labels)).totals
    check_scored(record, seen, sums)
    observed, guessed = zip(*itertools.product(labels, repeat=2), strict=True)
    counts = np.concatenate([sums[name] for name in totals])
    return numbers_table({"observed": np.array(observed), "predicted": np.array(guessed), "n_obs": counts})


def _outcomes(record: Record, threshold: float | None) -> tuple[Sequence[str | int], list[Expr], Expr]:
    """The outcomes; a row's share in each; and the position of the one that is predicted."""
    if predicts_chance(record):
        chance = compared(record, record.merged_etas)[1]
        is_event = chance > (0.5 if threshold is None else threshold)
        return _binary_labels(record), [1 - Y, Y], where(is_event, integer(1), integer(0))
    if threshold is not None:
        raise SqlglmError(
            "threshold= is for a binary response. With more outcomes the likeliest is taken. Leave it out."
        )
    if record.kind.has_classes:
        classes = record.specification.classes
        return classes, [indicator(Y.equals(place)) for place in range(len(classes))], likeliest_class(record)
    fits = [Distributions(each) for each in record.scorers()] if record.kind.is_ordinal else []
    if len({tuple(each.values) for each in fits}) != 1 or len(fits[0].values) > _MOST_LEVELS:
        raise SqlglmError(
            f"A confusion table needs a binary response, classes, or a CPM of up to {_MOST_LEVELS} levels that every "
            "group shares. Use evaluate() or lift()."
        )
    shares = [indicator(Y.equals(value)) for value in fits[0].values]
    return fits[0].labels, shares, record.among([_largest(each.probabilities()) for each in fits])


def _largest(values: Sequence[Expr]) -> Expr:
    """The position of the first that no other exceeds."""
    best, place = values[0], integer(0)
    for other, value in enumerate(values[1:], 1):
        best, place = where(value > best, value, best), where(value > best, integer(other), place)
    return place


def _binary_labels(record: Record) -> Sequence[str | int]:
    """The response's two values, which the expression that coded it as 0 and 1 still has."""
    text = record.specification.observed.response
    branches = [split(run, "THEN") for run in split(scan(text), "WHEN")[1:]]
    if [each[-1][0].text for each in branches] != ["0", "1"] or text == record.origin.formula.partition("~")[0].strip():
        return [0, 1]
    return [level_name(constants(source_text(text, each[0]))[0]) for each in branches]
