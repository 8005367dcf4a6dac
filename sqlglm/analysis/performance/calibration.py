"""Small tables that show how well a model fits, each from sums that the database takes."""

from __future__ import annotations

import math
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
    interval,
    log,
    maximum,
    minimum,
    substitute,
    to_integer,
    where,
)
from sqlglm.analysis.observed import PRIOR, WEIGHT, Y
from sqlglm.analysis.performance.metrics import scored_rows
from sqlglm.errors import SqlglmError
from sqlglm.families.counts import Count
from sqlglm.formula.design import Predictor
from sqlglm.passes.order.bins import exact_cuts
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

_BARS, _TENTHS = 30, 10
_FEWEST_BINS, _MOST_BINS = 4, 40
_COUNTS_A_BAR = 32  # a wider bar's expected frequency is taken from so many of its counts, evenly spread


@dataclass(frozen=True)
class Bins:
    """Rows of like prediction, in bins of about equal size."""

    predicted: Array
    observed: Array
    error: Array  # the standard error of their difference


@dataclass(frozen=True)
class Frequencies:
    """Bar i holds the counts from i * width. The last holds all that are larger too."""

    width: int
    observed: Array
    expected: Array


def binned(record: Record, rows: Rows) -> Bins:
    """The mean prediction and response by bin. The database sums fine cells of eta, which are then joined into bins."""
    scored = scored_rows(record, rows)
    y, mean, (eta,) = scored.y, scored.prediction, substitute(record.merged_etas[:1], {record.log_exposure: ZERO})
    sums = rows.sums({"n": ONE, "eta": eta, "size": abs(eta)}, "")
    if not sums["n"]:
        raise SqlglmError("No row of the source has both a response and a prediction. Check the source.")
    centred = eta - sums["eta"] / sums["n"]
    scale = max(rows.sums({"spread": abs(centred)}, "")["spread"], 1e-9 * sums["size"], 1e-300) / sums["n"]
    # The cells are even in the signed logarithm of the distance from the mean, so they widen in the tails.
    cell = to_integer(floor(where(centred < 0, -100, 100) * log(1 + abs(centred) * (20 / scale))))
    terms = {
        "w": WEIGHT * scored.exposure,
        "y": WEIGHT * y,
        "mean": WEIGHT * mean,
        "squares": WEIGHT * PRIOR * (y - mean) ** 2,
    }
    found = rows.aggregate({name: ("SUM", term) for name, term in terms.items()}, {"grp": cell}, "", pool=1)
    order = np.argsort(found["mean"] / found["w"])
    counts, bins = found["n_rows"][order], np.clip(math.sqrt(sums["n"]) / 2, _FEWEST_BINS, _MOST_BINS) // 1
    place = np.unique((np.cumsum(counts) - counts / 2) * bins // sums["n"], return_inverse=True)[1]
    w, total, predicted, squares = (np.bincount(place, found[name][order]) for name in terms)
    return Bins(predicted / w, total / w, np.sqrt(squares) / w)


@dataclass(frozen=True)
class ByValue:
    """The mean response and prediction for each level of a factor, or for each tenth of a number.

    With an exposure, rates.
    """

    values: Array  # the level's position, or the number's mean
    observed: Array
    predicted: Array


def by_value(record: Record, rows: Rows, predictor: Predictor) -> ByValue:
    scored, x = scored_rows(record, rows), column(predictor.input)
    rows = rows.where(abs(x) < math.inf)  # a column may be missing where the expression that reads it is not
    size = WEIGHT * scored.exposure
    key = to_integer(x) if predictor.levels else interval(x, exact_cuts(rows, x, size, _TENTHS))
    terms = {"size": size, "x": size * x, "y": WEIGHT * scored.y, "mean": WEIGHT * scored.prediction}
    found = rows.aggregate({name: ("SUM", term) for name, term in terms.items()}, {"grp": key} if key.args else {}, "")
    order = np.argsort(found["x"] / found["size"])
    return ByValue(*(found[name][order] / found["size"][order] for name in ("x", "y", "mean")))


def count_frequencies(record: Record, family: Count, rows: Rows) -> Frequencies:
    """The expected frequencies are summed over cells in which the rows' means agree to half a per cent."""
    y, etas = family.recorded(Y), record.etas
    sums = rows.sums({"w": WEIGHT, "y": WEIGHT * y, "squares": WEIGHT * y * y}, "")
    mean = sums["y"] / sums["w"]
    top = min(
        mean + 4 * math.sqrt(max(sums["squares"] / sums["w"] - mean**2, 0)) + 2, family.censored_above or math.inf
    )
    width = math.ceil(top / _BARS)
    last = int(top // width)
    bars = rows.aggregate({"w": ("SUM", WEIGHT)}, {"grp": to_integer(minimum(floor(y / width), last))}, "")
    cell = _cell(family.link.log_mean(etas[0]), 200)
    if len(etas) > 1:
        cell = cell * integer(1_000) + _cell(etas[1], 5)
    terms = {"w": ("SUM", WEIGHT)} | {f"eta{part}": ("SUM", WEIGHT * eta) for part, eta in enumerate(etas)}
    cells = rows.aggregate(terms, {"grp": cell}, "", pool=1)
    averages = {name: (cells[name] / cells["w"])[:, None] for name in list(terms)[1:]}
    log_chance = family.terms(list(map(column, averages)), Y).loss * -0.5 + family.constant(Y, ONE, ONE)
    expected = np.zeros(last + 1)
    for bar in range(last):
        counts = bar * width + np.unique((np.arange(_COUNTS_A_BAR) + 0.5) * width // _COUNTS_A_BAR)
        chances = np.exp(evaluate([log_chance], y=counts, **averages)[0]) * (counts >= (family.truncated_below or 0))
        expected[bar] = width * (cells["w"] @ chances).mean()
    expected[last] = max(sums["w"] - expected.sum(), 0)
    return Frequencies(width, np.bincount(bars["grp"].astype(int), bars["w"], last + 1), expected)


def _cell(value: Expr, per_unit: int) -> Expr:
    return to_integer(floor(per_unit * minimum(maximum(value, -50), 50)))
