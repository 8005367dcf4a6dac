"""Bins of a number: where to cut, and which bin a row is in."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import (
    Array,
    Expr,
    column,
    evaluate,
    floor,
    indicator,
    interval,
    log,
    maximum,
    minimum,
    search,
    to_integer,
    total,
    where,
)
from sqlglm.passes.request import Aggregates
from sqlglm.passes.rows import RUNNING, Rows
from sqlglm.passes.sites.cuts import cuts_from_slices, safe_cuts
from sqlglm.passes.sites.rows import SiteRows
from sqlglm.translation.trees import ALL, select

# A row is compared with every cut in its step of an even grid, so a grid with more than this in a step is not used.
_MOST_CUTS_A_STEP = 8
_MANY_CUTS = 256  # From this many cuts, an even grid is tried in place of a binary search.
_SAMPLE_ROWS = 60_000  # A partition's centres and quantiles need only be rough, and are found from this many rows.


@dataclass(frozen=True)
class Bins:
    """Bins of a number: the cuts between them, and the number, typical value and weight of each bin that has rows."""

    cuts: Array  # A row's bin is the count of the cuts that lie below its value.
    numbers: Array
    middles: Array
    weights: Array


def sampled_values(rows: Rows, values: Sequence[Expr], seed: int, size: int = _SAMPLE_ROWS) -> Array:
    """Return a random sample of about `size` rows with a column for each value, in an order that the seed fixes."""
    drawn, draw = rows.with_uniform(seed, "partition")
    found = drawn.where(draw < size / (rows.size or 1)).fetch([draw, *values], "sampling")
    return found[np.argsort(found[:, 0]), 1:]  # Threads return rows in any order, so sort by the draws.


def quantile_cuts(rows: Rows, values: Sequence[Expr], bins: Sequence[int], seed: int) -> Iterable[Array]:
    """Return, for each value, approximate quantiles that cut it into the corresponding number of `bins`."""
    if isinstance(rows, SiteRows):
        return [cuts_from_slices(rows, value, count) for value, count in zip(values, bins, strict=True)]
    columns = sampled_values(rows, values, seed).T
    return (np.unique(np.quantile(each, np.arange(1, n) / n)) for each, n in zip(columns, bins, strict=True))


def cuts_at_sites(rows: SiteRows, value: Expr, weight: Expr, bins: int) -> Array:
    """Return cuts that part the sites' rows into bins of about equal weight, with no bin too small at any site."""
    return safe_cuts(rows, value, cuts_from_slices(rows, value, bins, weight))


def sums_in_shares(rows: SiteRows, value: Expr, sums: Aggregates, weight: str, bins: int) -> dict[str, Array]:
    """Return aggregates of the sites' rows in bins of about equal weight, from the lowest values up.

    This stands in for a `Histogram`, whose bins' extremes may not leave a site.
    """
    cuts = cuts_at_sites(rows, value, sums[weight][1], bins)
    found = rows.aggregate(sums, {"grp": interval(value, cuts)} if len(cuts) else {}, "summing each bin")
    return {name: values[np.argsort(found.get("grp", np.zeros(1)))] for name, values in found.items()}


def equal_bins(rows: Rows, y: Expr, weight: Expr, bins: int, whole: bool) -> Bins | None:
    """Return bins of `y` of equal weight, each with its median; None if `y` has no more values than bins.

    Tied rows go together, to the bin that holds their middle. With `whole`, a median is always a value that occurs.
    """
    if isinstance(rows, SiteRows):
        return _bins_at_sites(rows, y, weight, bins, whole)
    distinct = rows.grouped({"n": ("SUM", weight)}, {"v": y})
    with rows.engine.scope():
        values = rows.stored(
            select({**ALL, "upto": f"SUM(n) OVER (ORDER BY v ASC {RUNNING})"}, distinct), "sorting the outcome"
        )
        if (values.size or 0) <= bins:
            return None
        v, n, upto = map(column, ("v", "n", "upto"))
        number = to_integer(floor((upto - n / 2) * (bins / values.sums({"n": n}, "")["n"])))
        edges = values.aggregate({"top": ("MAX", v), "last": ("MAX", upto), "weight": ("SUM", n)}, {"grp": number}, "")
        edges = {name: each[np.argsort(edges["grp"])] for name, each in edges.items()}
        values, (middle,) = values.attach(number, edges["grp"].astype(int), [edges["last"] - edges["weight"] / 2])
        medians = {
            "low": ("MIN", where(upto >= middle, v, math.nan)),
            "high": ("MIN", where(upto > middle, v, math.nan)),
        }
        found = values.aggregate(medians, {"grp": number}, "")
    median = (found["low"] if whole else (found["low"] + found["high"]) / 2)[np.argsort(found["grp"])]
    return Bins(edges["top"][:-1], np.arange(len(median)), median, edges["weight"])


def _bins_at_sites(rows: SiteRows, y: Expr, weight: Expr, bins: int, whole: bool) -> Bins:
    """Return bins of `y` of about equal weight at sites, each with its mean, since a median is one row's value."""
    cuts = cuts_at_sites(rows, y, weight, bins)
    sums = {"weight": ("SUM", weight), "total": ("SUM", weight * y)}
    found = rows.aggregate(sums, {"grp": search(y, cuts)}, "binning the outcome")
    means = found["total"] / found["weight"]
    return Bins(cuts, found["grp"].astype(int), np.round(means) if whole else means, found["weight"])


def with_bin(rows: Rows, x: Expr, cuts: Array) -> tuple[Rows, Expr]:
    """Return the rows, and an expression for how many of the sorted cuts lie below x.

    Among thousands of cuts, a lookup on an even grid is faster than a binary search. The returned rows last as long as
    the engine's current scope.
    """
    if len(cuts) < _MANY_CUTS:
        return rows, search(x, cuts)
    middle, scale = float(np.median(cuts)), float(np.diff(np.quantile(cuts, [0.45, 0.55]))[0])
    for place in (lambda v: v - middle, lambda v: where(v < middle, -1, 1) * log(1 + abs(v - middle) / scale)):
        step, firsts, most = _grid(place, x, cuts)
        if most <= _MOST_CUTS_A_STEP:
            padded = np.append(cuts, np.full(most, 1e300))
            columns = [firsts.astype(float), *(padded[firsts + index] for index in range(most))]
            rows, (first, *near) = rows.by_key(step, np.arange(len(firsts)), columns)
            return rows, to_integer(first + total(indicator(x > cut) for cut in near))
    return rows, search(x, cuts)


def _grid(place: Callable[[Expr], Expr], x: Expr, cuts: Array) -> tuple[Expr, Array, int]:
    """Lay even steps in place(x) over the cuts. Return a row's step, each step's first cut, and the most in a step."""
    (places,), steps = evaluate([place(column("x"))], x=cuts), 4 * len(cuts)
    per_unit, edges = steps / (places[-1] - places[0]), np.arange(steps + 1)
    scaled = (places - places[0]) * per_unit
    firsts = np.searchsorted(scaled, edges - 1e-3)  # The margins allow for SQL's rounding a value otherwise.
    step = to_integer(floor(minimum(maximum((place(x) - places[0]) * per_unit, 0), steps)))
    return step, firsts, int((np.searchsorted(scaled, edges + 1.001) - firsts).max())
