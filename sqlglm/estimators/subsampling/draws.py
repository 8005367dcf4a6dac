"""Rows are drawn here in SQL, each with a chance in proportion to its importance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, column, floor, log, maximum, minimum, to_integer, where
from sqlglm.errors import SqlglmError
from sqlglm.libraries.scipy_parts import optimize, special
from sqlglm.passes.codes import Input
from sqlglm.passes.rows import Rows

_BUCKETS = 32  # Rows are counted in so many buckets for each factor of e in their importance.


@dataclass(frozen=True)
class Sample:
    """A sample holds the rows that were drawn, with what is needed to weight them."""

    table: pa.Table  # the source's columns that were asked for
    inputs: dict[str, Array]
    expected: Array  # how often each row was expected to be drawn
    drawn: Array  # how often each row was drawn

    @property
    def weights(self) -> Array:
        return self.drawn / self.expected


def intensity(rows: Rows, importance: Expr, size: int, share_raised: float, most: float) -> Expr:
    """Return how often each row is expected to be drawn, at most `most` times, so that `size` are drawn in all.

    One pass counts the rows by the logarithm of their importance. That gives the quantile `share_raised`, to which the
    lowest are raised, and the scale, allowing for the rows that would exceed `most`.
    """
    bucket = to_integer(floor(_BUCKETS * log(where(importance < 1e300, importance, 1e300) + 1e-300)))
    found = rows.aggregate({"total": ("SUM", importance)}, {"bucket": bucket}, "normalising the probabilities")
    order = np.argsort(found["bucket"])
    counts, means = found["n_rows"][order], (found["total"] / found["n_rows"])[order]
    if not np.isfinite(means).all():
        raise SqlglmError("The pilot's fit overflows on some rows. Raise pilot=, or look for gross outliers.")
    least = float(means[np.searchsorted(np.cumsum(counts), share_raised * counts.sum())]) if share_raised else 0.0
    least = max(least, 1e-9 * float(counts @ means) / counts.sum(), 1e-290)  # Every row keeps some chance.
    means = np.maximum(means, least)
    scale = size / float(counts @ means)
    if scale * means[-1] > most:
        shortfall = lambda log_scale: counts @ np.minimum(math.exp(log_scale) * means, most) - size  # noqa: E731
        scale = math.exp(optimize.brentq(shortfall, math.log(scale) - 1, 1 + math.log(most / means[0])))
    return minimum(scale * maximum(importance, least), most)


def draw(rows: Rows, expected: Expr, reads: Mapping[str, str], names: list[str], size: int | None, seed: int) -> Sample:
    """Return a sample in which each row is drawn independently or, given a `size`, of so many draws with replacement.

    `names` are the inputs to fetch, and `reads` has the SQL of the source's columns to keep. With replacement each row
    gets a Poisson count, a little too large on average. Given their total, such counts are multinomial, and they stay
    so when thinned at random to the size.
    """
    surplus = 1.0 if size is None else 1 + 6 / math.sqrt(size) + 10 / size
    aliases = {name: f"source{index}" for index, name in enumerate(reads)}
    for name, alias in aliases.items():
        rows = rows.with_input(alias, reads[name], Input(alias, alias))
    rows, uniform = rows.with_uniform(seed, "sample")
    outputs = {**{name: column(name) for name in (*names, *aliases.values())}, "expected": expected, "uniform": uniform}
    rows.monitor.announce("drawing the sample")
    found = rows.engine.query(rows.dialect.render(rows.where(uniform < surplus * expected).project(outputs)))
    found = found.sort_by("uniform")  # threads return rows in any order
    rate, chance = (found[name].cast(pa.float64()).to_numpy() for name in ("expected", "uniform"))
    if size is None:
        rate, drawn = np.minimum(rate, 1), np.ones(len(rate), int)
    else:
        drawn = _poisson_counts(surplus * rate, chance)
        drawn = np.random.default_rng(abs(seed)).multivariate_hypergeometric(drawn, min(size, drawn.sum()))
    found, rate, drawn = found.filter(drawn > 0), rate[drawn > 0], drawn[drawn > 0]
    inputs = {name: found[name].cast(pa.float64()).to_numpy() for name in names}
    return Sample(found.select(list(aliases.values())).rename_columns(list(aliases)), inputs, rate, drawn)


def _poisson_counts(rate: Array, upper_tail: Array) -> Array:
    """Return Poisson counts from uniform draws: for each, the least k with P(count > k) at or under `upper_tail`."""
    counts = np.maximum(rate - 8 * np.sqrt(rate), 0).astype(int)
    live = np.arange(len(rate))
    while len(live := live[special.pdtrc(counts[live], rate[live]) > upper_tail[live]]):
        counts[live] += 1
    return counts
