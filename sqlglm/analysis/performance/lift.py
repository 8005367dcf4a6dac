"""The lift table: the responses in bins of equal weight, from the highest predictions down."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array
from sqlglm.analysis.observed import Observation
from sqlglm.analysis.performance.scored import Scored, check_scored, checked_sums, rate_histogram, scored_rows
from sqlglm.analysis.tables import numbers_table
from sqlglm.passes.order.bins import sums_in_shares
from sqlglm.passes.order.histogram import Histogram
from sqlglm.passes.request import Aggregates
from sqlglm.passes.sites.rows import SiteRows
from sqlglm.record import Record


def lift_sums(own: Scored) -> Aggregates:
    """Return the aggregates that the lift needs of each bin: its count, exposure, predictions and responses."""
    terms = {"size": own.exposure, "predicted": own.prediction, "observed": own.y}
    return {"n_obs": ("SUM", own.frequency)} | {name: ("SUM", own.weight * term) for name, term in terms.items()}


def lift_table(record: Record, seen: Observation, bins: int, shared: Histogram | None = None) -> pa.Table:
    """Return a row for each of up to `bins` bins, from the highest predictions down. Equal predictions share a bin.

    With an exposure, the bins have equal exposure, and the predictions and responses are rates. `shared` is a histogram
    of the rates with the `lift_sums`, if one has been taken.
    """
    own = scored_rows(record, seen.rows)
    if isinstance(own.rows, SiteRows):
        return _table(own, _at_sites(record, seen, own, own.rows, bins))
    rates = shared.only(lift_sums(own)) if shared else rate_histogram(record, seen, own, lift_sums(own))
    return _table(own, rates.in_equal_shares("size", bins).bins)


def gains_table(record: Record, seen: Observation, bins: int, shared: Histogram | None = None) -> pa.Table:
    """Return a lift table for the ROC curve: ranked by prediction, ignoring exposure, in bins of about equal size."""
    by_rate = scored_rows(record, seen.rows)
    own = by_rate.without_exposure()
    if isinstance(own.rows, SiteRows):
        return _table(own, _at_sites(record, seen, own, own.rows, bins))
    if shared is None or by_rate.exposure is not ONE:
        shared = rate_histogram(record, seen, own, lift_sums(own))
    even = shared.only(lift_sums(own)).evened()
    return _table(own, even.in_rough_shares(even.bins["size"], bins).bins)


def _at_sites(record: Record, seen: Observation, own: Scored, rows: SiteRows, bins: int) -> Mapping[str, Array]:
    """Check rows that are held at sites, and return their `lift_sums` in `bins` bins, from the lowest rates up."""
    check_scored(record, seen, rows.aggregate(checked_sums(record, seen), {}, "checking the responses"))
    return sums_in_shares(rows, own.rate, lift_sums(own), "size", bins)


def _table(own: Scored, rising: Mapping[str, Array]) -> pa.Table:
    """Return the lift table, highest bin first, from each bin's `lift_sums`, which `rising` has lowest first."""
    sums = {name: values[::-1] for name, values in rising.items()}
    means, whole = sums["observed"] / sums["size"], sums["observed"].sum() or math.nan
    figures = {
        "bin": np.arange(1, len(means) + 1),
        "n_obs": sums["n_obs"],
        "mean_prediction": sums["predicted"] / sums["size"],
        "mean_response": means,
        "cumulative_share": np.cumsum(sums["observed"]) / whole,
        "lift": means / whole * sums["size"].sum(),
        "cumulative_rows": np.cumsum(sums["size"]) / sums["size"].sum(),
    }
    return numbers_table(figures | ({} if own.exposure is ONE else {"exposure": sums["size"]}))
