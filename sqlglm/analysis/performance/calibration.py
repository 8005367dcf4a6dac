"""Small tables that show how well a model fits, each from sums that the database takes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import (
    ONE,
    ZERO,
    Array,
    Expr,
    column,
    evaluate,
    floor,
    integer,
    log,
    maximum,
    minimum,
    substitute,
    to_integer,
    where,
)
from sqlglm.analysis.observed import Observation
from sqlglm.analysis.performance.lift import lift_sums
from sqlglm.analysis.performance.scored import Scored, check_scored, checked_sums, rate_histogram, scored_rows
from sqlglm.analysis.row_terms import PRIOR_WEIGHT, WEIGHT, Y
from sqlglm.families.base import Family
from sqlglm.formula.design import Predictor
from sqlglm.passes.order.bins import sums_in_shares
from sqlglm.passes.order.histogram import Histogram, histogram, rough_shares
from sqlglm.passes.request import Aggregates
from sqlglm.passes.rows import Rows
from sqlglm.passes.sites.rows import SiteRows
from sqlglm.record import Record

_BARS, _TENTHS = 30, 10
_FEWEST_BINS, _MOST_BINS = 4, 40
_COUNTS_A_BAR = 32  # A wider bar's expected frequency is taken from this many of its counts, evenly spread.


@dataclass(frozen=True)
class Bins:
    """The mean prediction and mean response in bins of about equal size, ordered by prediction."""

    predicted: Array
    observed: Array
    error: Array  # the standard error of their difference


@dataclass(frozen=True)
class Frequencies:
    """A histogram of observed and expected counts. Bar i starts at i * width, and the last has no upper end."""

    width: int
    observed: Array
    expected: Array


def calibration_sums(own: Scored) -> Aggregates:
    """Return the aggregates that calibration needs of each bin: the lift's, and the weighted squared errors."""
    prior_weight = PRIOR_WEIGHT if own.weight is not own.frequency else ONE
    return {**lift_sums(own), "misses": ("SUM", own.weight * prior_weight * (own.y - own.prediction) ** 2)}


def binned(record: Record, seen: Observation, shared: Histogram | None = None) -> Bins:
    """Return the mean prediction and response in bins of the predicted rate, joined from the database's fine bins.

    `shared` is a histogram of the rates with the `calibration_sums`, if one has been taken.
    """
    own = scored_rows(record, seen.rows)
    if own.rows.allows_single_rows:
        rates = shared or rate_histogram(record, seen, own, calibration_sums(own))
        found = rates.only(calibration_sums(own)).evened().bins
    else:
        found = _pooled_bins(record, seen, own)
    count = np.clip(math.sqrt(found["n_rows"].sum()) / 2, _FEWEST_BINS, _MOST_BINS) // 1
    place = np.unique(rough_shares(found["n_rows"], count), return_inverse=True)[1]
    size, predicted, observed, misses = (
        np.bincount(place, found[name]) for name in ("size", "predicted", "observed", "misses")
    )
    return Bins(predicted / size, observed / size, np.sqrt(misses) / size)


def _pooled_bins(record: Record, seen: Observation, own: Scored) -> dict[str, Array]:
    """Return the `calibration_sums` in fine bins of rising rate, for sites, which hide extremes and pool small bins."""
    rows, (eta,) = own.rows, substitute(own.etas[:1], {record.log_exposure: ZERO})
    totals = {"eta": ("SUM", eta), "size": ("SUM", abs(eta)), **checked_sums(record, seen)}
    check_scored(record, seen, sums := rows.aggregate(totals, {}, ""))
    count, centred = sums["n_rows"][0], eta - sums["eta"][0] / sums["n_rows"][0]
    scale = max(rows.sums({"spread": abs(centred)}, "")["spread"], 1e-9 * sums["size"][0], 1e-300) / count
    # The bins are even in the signed logarithm of the distance from the mean, so they widen in the tails.
    key = to_integer(floor(where(centred < 0, -100, 100) * log(1 + abs(centred) * (20 / scale))))
    found = rows.aggregate(calibration_sums(own), {"grp": key}, "", pool=1)
    order = np.argsort(found["predicted"] / found["size"])
    return {name: values[order] for name, values in found.items()}


@dataclass(frozen=True)
class ByValue:
    """The mean response and prediction at each level of a factor or tenth of a number; as rates, with an exposure."""

    values: Array  # the level's position, or the number's mean
    observed: Array
    predicted: Array


def by_value(record: Record, rows: Rows, predictor: Predictor) -> ByValue:
    """Return the mean response and prediction at each level or tenth of the predictor. One pass makes tenths rough."""
    own, x = scored_rows(record, rows), column(predictor.input)
    if predictor.input not in record.specification.inputs:  # A column may be missing where its expression is not.
        rows = rows.where(abs(x) < math.inf)
    sums = {**lift_sums(own), "x": ("SUM", own.weight * own.exposure * x)}
    found: Mapping[str, Array]
    if predictor.levels:
        found = rows.aggregate(sums, {"grp": to_integer(x)}, "")
    elif isinstance(rows, SiteRows):
        found = sums_in_shares(rows, x, sums, "size", _TENTHS)
    else:
        even = histogram(rows, x, sums, "").evened()
        found = even.in_rough_shares(even.bins["size"], _TENTHS).bins
    order = np.argsort(found["x"] / found["size"])
    return ByValue(*(found[name][order] / found["size"][order] for name in ("x", "observed", "predicted")))


def count_family(record: Record) -> Family | None:
    """Return the model's family, if that gives every row the probability of each count."""
    family = record.family if record.kind.is_uniform(record) else None
    return family if family and family.count_range and family.has_likelihood else None


def count_frequencies(record: Record, family: Family, rows: Rows) -> Frequencies:
    """Return how often each count occurs in the rows, and how often the model expects it.

    The expected frequencies are summed over bins in which the rows' means agree to half a per cent.
    """
    assert family.count_range
    y, etas, (least, most) = family.recorded(Y), record.etas, family.count_range
    sums = rows.sums({"w": WEIGHT, "y": WEIGHT * y, "squares": WEIGHT * y * y}, "")
    mean = sums["y"] / sums["w"]
    top = min(mean + 4 * math.sqrt(max(sums["squares"] / sums["w"] - mean**2, 0)) + 2, most)
    width = math.ceil(top / _BARS)
    last = int(top // width)
    bars = rows.aggregate({"w": ("SUM", WEIGHT)}, {"grp": to_integer(minimum(floor(y / width), last))}, "")
    bin_key = _bin_number(family.link.log_mean(etas[0]), 200)
    if len(etas) > 1:
        bin_key = bin_key * integer(1_000) + _bin_number(etas[1], 5)
    terms = {"w": ("SUM", WEIGHT)} | {f"eta{part}": ("SUM", WEIGHT * eta) for part, eta in enumerate(etas)}
    bins = rows.aggregate(terms, {"grp": bin_key}, "", pool=1)
    averages = {name: (bins[name] / bins["w"])[:, None] for name in list(terms)[1:]}
    log_chance = -family.log_loss(list(map(column, averages)), Y)
    expected = np.zeros(last + 1)
    for bar in range(last):
        counts = bar * width + np.unique((np.arange(_COUNTS_A_BAR) + 0.5) * width // _COUNTS_A_BAR)
        chances = np.exp(evaluate([log_chance], y=counts, **averages)[0]) * (counts >= least)
        expected[bar] = width * (bins["w"] @ chances).mean()
    expected[last] = max(sums["w"] - expected.sum(), 0)
    return Frequencies(width, np.bincount(bars["grp"].astype(int), bars["w"], last + 1), expected)


def _bin_number(value: Expr, per_unit: int) -> Expr:
    """Return the number of the value's bin, with `per_unit` bins to a unit, after clipping the value at -50 and 50."""
    return to_integer(floor(per_unit * minimum(maximum(value, -50), 50)))
