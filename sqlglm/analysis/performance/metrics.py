"""The measures of `evaluate`: how close the predictions come to the responses, and how well they rank them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, ZERO, Array, Expr, where
from sqlglm.analysis.observed import Groups, Observation
from sqlglm.analysis.performance.scored import (
    Scored,
    check_scored,
    checked_sums,
    predicts_chance,
    rate_histogram,
    scored_rows,
)
from sqlglm.analysis.row_terms import FREQUENCY, TRIAL_ENTROPY, TRIAL_VARIANCE, WEIGHT, Y
from sqlglm.analysis.tables import numbers_table
from sqlglm.errors import warn
from sqlglm.formula.design import NO_COLUMNS
from sqlglm.passes.moments import moments
from sqlglm.passes.order.histogram import Histogram, histogram
from sqlglm.passes.order.ranks import ranking, ranking_sums, rankings_by_group
from sqlglm.passes.request import Aggregates, Moments, Request
from sqlglm.record import Record

_ROUNDING = 1e-12  # A difference of less than this share of a value's size is taken for rounding.


def evaluation_table(record: Record, seen: Observation, shared: Histogram | None = None) -> pa.Table:
    """Return a row of measures for each group. `shared` is any histogram of the rates with the `error_sums`."""
    groups = seen.grouped()
    if terms := record.kind.measures(record, Y):
        found, figures = _means_of(terms, record, seen, groups)
    else:
        found, figures = _of_numbers(record, seen, groups, shared)
    if groups.name and not groups.rows.allows_single_rows and found.groups[-1] == len(groups.labels) - 1:
        warn(f"The row for NULL also holds each value of {groups.name!r} with too few rows at every site. Merge them.")
    return groups.labelled(numbers_table({"n_obs": found.totals["n_obs"], **figures}), found.groups)


def error_sums(record: Record, own: Scored) -> Aggregates:
    """Return the aggregates from which `evaluate` measures the errors and ranks the predicted rates."""
    sums = {name: ("SUM", term) for name, term in _terms(record, own).items()}
    return sums | dict(ranking_sums(own.rows, *_ranked_weights(record, own)) if _is_ranked(record) else {})


def _is_ranked(record: Record) -> bool:
    """Return whether the response is a chance, a count or an amount, and so has a Gini coefficient."""
    return record.family is not None and record.family.means[0] == 0


def _ranked_weights(record: Record, own: Scored) -> tuple[Expr, Expr]:
    """Return a row's two weights in the AUC or Gini: as an event, and as a non-event or an amount of exposure."""
    return own.weight * own.y, own.weight * (1 - Y if predicts_chance(record) and own.exposure is ONE else own.exposure)


def _by_group(record: Record, seen: Observation, groups: Groups, sums: Aggregates) -> Moments:
    """Return these sums for each group, from one pass that also checks the rows."""
    request = Request({**sums, **checked_sums(record, seen)}, by=groups.position, groups=len(groups.labels))
    found = moments(groups.rows, NO_COLUMNS, request, "measuring the errors")
    check_scored(record, seen, found.totals)
    return found


def _means_of(
    terms: Mapping[str, Expr], record: Record, seen: Observation, groups: Groups
) -> tuple[Moments, dict[str, Array]]:
    """Return the sums of one pass, and the weighted mean of each term in each group."""
    totals = {name: ("SUM", WEIGHT * term) for name, term in terms.items()}
    found = _by_group(record, seen, groups, totals | {"weight": ("SUM", WEIGHT), "n_obs": ("SUM", FREQUENCY)})
    return found, {name: found.totals[name] / found.totals["weight"] for name in terms}


def _of_numbers(
    record: Record, seen: Observation, groups: Groups, rates: Histogram | None
) -> tuple[Moments, dict[str, Array]]:
    """Return the sums and each group's measures for a model of a mean. `rates` is any histogram of `error_sums`."""
    own, binary = scored_rows(record, groups.rows), predicts_chance(record)
    can_rank = _is_ranked(record) and own.rows.allows_single_rows
    if rates is None and can_rank and groups.position is None and not own.rows.n_distinct_rows:
        rates = rate_histogram(record, seen, own, error_sums(record, own))  # One pass takes the errors and the bins.
    if rates is None:
        found = _by_group(record, seen, groups, error_sums(record, own))
    else:
        found = Moments(1, rates.totals, [], [])
    sums = found.totals
    with np.errstate(all="ignore"):
        means = {name: values / sums["weight"] for name, values in sums.items()}
        if binary:
            squares = means["mean_response"] * means["non_events"]
            spread = squares - means["trial_variance"]
        else:
            squares = means["y_squares"]
            spread = squares - means["y_shifted"] ** 2
        figures = {
            "mean_deviance": np.where(sums.get("lacks_loss", 0) > 0, np.nan, means["deviance"]),
            "rmse": np.sqrt(means["squares"]),
            "mae": means["absolute"],
            "r_squared": np.where(spread > _ROUNDING * squares, 1 - means["squares"] / spread, np.nan),
        }

    def ranked(by: Scored, known: Histogram | None, their_others: Array, with_ks: bool) -> Array:
        weights = _ranked_weights(record, by)
        if groups.position is None:
            sums_by = ranking_sums(by.rows, *weights)
            each = [ranking(known or histogram(by.rows, by.rate, sums_by, "binning the scores", by.guide), with_ks)]
        else:
            totals = np.zeros((3, len(groups.labels)))
            totals[:, found.groups] = sums["events"], their_others, sums["n_rows"]
            every = rankings_by_group(by.rows, by.rate, by.guide, *weights, groups.position, totals)
            each = [every[place] for place in found.groups]
        return np.array([[one.auc for one in each], [one.ks for one in each]])

    auc = ks = area = np.full(len(found.groups), np.nan)
    if can_rank:
        area, gap = ranked(own, rates, sums["others"], binary and own.exposure is ONE)
        auc, ks = area, gap
        if binary and own.exposure is not ONE:
            auc, ks = ranked(own.without_exposure(), None, sums["non_events"], True)
    elif binary:
        warn("auc, ks and gini rank single rows, which may not leave a site, so they are NULL. Use lift().")
    if binary:  # Each measure is for one trial, so that counts of successes give what their single rows would.
        log_loss, brier = means["deviance"] / 2 + means["entropy"], means["squares"] + means["trial_variance"]
        figures |= {"auc": auc, "log_loss": log_loss, "brier": brier, "ks": ks}
    figures |= {"gini": 2 * area - 1} if _is_ranked(record) else {}
    last = ("accuracy", "mean_prediction", "mean_response")
    return found, figures | {name: means[name] for name in last if name in means}


def _terms(record: Record, own: Scored) -> dict[str, Expr]:
    """Return, by name, the weighted row expressions whose sums give the mean deviance, RMSE, R-squared and so on."""
    error, mean = own.y - own.prediction, own.prediction
    terms, lacks_loss = {"deviance": _deviance(record, own)}, record.kind.lacks_loss(record, Y)
    terms |= {} if lacks_loss is ZERO else {"lacks_loss": lacks_loss}
    terms |= {
        "squares": error**2,
        "absolute": abs(error),
        "weight": ONE,
        "mean_prediction": mean,
        "mean_response": own.y,
    }
    if predicts_chance(record):
        terms |= {"non_events": 1 - Y, "accuracy": where(mean > 0.5, Y, 1 - Y)}
        terms |= {"entropy": TRIAL_ENTROPY, "trial_variance": TRIAL_VARIANCE}
    else:
        shifted = own.y - record.checksums.get("total", 0.0) / record.checksums.get("weight", 1.0)  # to keep its digits
        terms |= {"y_shifted": shifted, "y_squares": shifted**2}
    return {"n_obs": own.frequency} | {name: own.weight * term for name, term in terms.items()}


def _deviance(record: Record, own: Scored) -> Expr:
    """Return a row's deviance. With no exposure and no events it is 0, where the formula takes 0 times infinity."""
    loss = record.kind.loss(record, own.etas, Y)
    if not (record.specification.offsets[0] and _is_ranked(record)) or own.rows.distinct:  # Their sums allow no branch.
        return loss
    return where(Y.equals(0) & own.prediction.equals(0), 0, loss)
