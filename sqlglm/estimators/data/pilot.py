"""A pilot is a sample of the rows that gives a fit its start and an estimate of the curvature."""

from __future__ import annotations

import numpy as np

from sqlglm.algebra import ONE, Expr, column, indicator, lift, lookup, maximum, minimum, where
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.data.variables import RESPONSE
from sqlglm.passes.rows import Rows
from sqlglm.passes.sample import drawn_sample

_LEAST, _MOST = 20_000, 1_000_000  # A pilot of fewer rows saves no time, and one of more saves no pass.
_ONE_IN, _ONE_IN_IF_WIDE = 80, 25  # At one row in so many, the pilot's passes cost a fraction of a full one.
_AMPLE, _SCANT = 1_200, 100  # With so many rows a column, the curvature is off by about 6%, or by 20%.
_LEAST_TABLE_RATIO = 5  # A pilot is worth drawing only from a table over this many times its size.
_LEVEL_ROWS = (30, 300)  # These are the fewest and the most rows that are sought of a rare level.
_EVENTS_A_COLUMN = 20  # With fewer events for each column, a pilot tells little of the curvature.
_RARE_SHARE = 0.25  # Rare levels may add this share to the pilot's size, and so may rare events.
_RARE_EVENTS = 0.1  # Events on under this share of the rows are rare, and so are drawn more often.


def pilot_size(data: Dataset, columns: int) -> int | None:
    """Return how many rows to draw as the pilot for a design of so many columns, or None for no pilot.

    There is none if the table is small, if its rows are grouped into distinct rows, or if no sample can be stored.
    """
    rows = data.profile.size if data.scan.engine.can_keep and data.rows.n_distinct_rows is None else 0
    size = max(_LEAST, min(rows // _ONE_IN, _MOST), min(_AMPLE * columns, rows // _ONE_IN_IF_WIDE), _SCANT * columns)
    return size if rows > _LEAST_TABLE_RATIO * size else None


def block_pilot(data: Dataset, response: Response, columns: int, size: float) -> tuple[Rows, Expr] | None:
    """Return the dataset's sample of blocks of rows as a pilot, with each row's weight in a table of `size` rows.

    Return None if there is no such sample, or it is too small for so many `columns`, or it has few events or few rows
    of some level, which only `draw_pilot` can seek out.
    """
    if (sample := data.sample) is None or sample.profile.size < _SCANT * columns:
        return None
    if any(min(counts.values()) < _LEVEL_ROWS[0] for counts in sample.profile.levels.values()):
        return None
    if response.family.edges:
        events = sample.rows.sums({"events": indicator(~response.y.equals(0))}, "")["events"]
        events = min(events, sample.profile.size - events) if response.event else events
        if events < _EVENTS_A_COLUMN * columns:
            return None
    return sample.rows, lift(size / sample.profile.size)


def draw_pilot(
    data: Dataset, response: Response | None, size: int, seed: int, by_size: bool = True
) -> tuple[Rows, Expr]:
    """Return a random sample of about `size` rows, and each row's weight: one over its chance of being drawn.

    A hash of the row decides, so the order of the table does not matter. With `by_size`, large Poisson counts, which
    carry most of the information, are drawn more often.
    """
    base = min(size / data.profile.size, 1.0)
    chance = lift(base)
    family = response.family if response and by_size else None
    if response and family and family.link.name == "log" and family.weights_grow_with_mean:
        chance = base / 2 + base / (2 * response.mean) * response.y
    chance = rare_chance(data, response, size, chance)
    rows, draw = data.rows.with_uniform(seed, "pilot")
    extra = {"sampling_weight": 1 / minimum(chance, 1)} if chance.args else {}
    sample = drawn_sample(rows, draw < chance, extra, data.scan)
    return sample, column("sampling_weight") if extra else ONE / chance


def rare_chance(data: Dataset, response: Response | None, size: int, chance: Expr) -> Expr:
    """Return each row's `chance` of being drawn, raised where a sample of `size` has too few of its level or event."""
    total = data.profile.size
    sought = response.rare_factors if response else ()
    factors = {name: counts for name, counts in data.profile.levels.items() if name != RESPONSE or name in sought}
    per_level = np.clip(_RARE_SHARE * size / max(sum(map(len, factors.values())), 1), *_LEVEL_ROWS)
    for name, counts in factors.items():
        needed = np.minimum(per_level / np.maximum([counts[level] for level in data.levels[name]], 1), 1.0)
        if needed.max() > size / total:
            chance = maximum(chance, lookup(needed, column(name)))
    if response is not None:
        classes = [(~response.y.equals(0), response.nonzero)]
        if response.family.is_chance:
            classes.append((response.y.equals(0), total - response.nonzero))
        for in_class, count in classes:
            if 0 < count < _RARE_EVENTS * total:
                chance = maximum(chance, where(in_class, min(_RARE_SHARE * size / count, 1.0), 0))
    return chance
