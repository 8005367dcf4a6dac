"""How well a score ranks the events above the other rows, from sums by bins of the score.

Bins settle every pair of an event and another row, except the pairs within a bin. Those count as a half, so the AUC is
off by at most half their share. Where that bound is too wide, the rows of the worst bins are ranked exactly.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, floor, integer, lookup, to_integer
from sqlglm.passes.distinct.rows import LEAST_ROWS_A_FETCHED_GROUP
from sqlglm.passes.order.grid import Grid, fine_grid
from sqlglm.passes.order.histogram import Histogram, histogram, is_in_memory
from sqlglm.passes.request import Aggregates
from sqlglm.passes.rows import RUNNING, Rows, changed_source
from sqlglm.translation.trees import ALL, select

AUC_ERROR = 1e-6  # An AUC may be off by this much, which is below its sampling error.
# The KS statistic may be off by at most the first, and by at most the second as a share of its size.
KS_ERROR, KS_SHARE = 1e-5, 1e-4
EXACT_ROWS = 1_000_000  # Up to this many rows are ranked exactly, since the bins would be nearly as many.
SORTED_AT_ONCE = 3_000_000  # A database in this process sorts more rows than this in slabs, to bound its memory.
_MOST_SLABS = 32  # Each slab reads the whole table, so beyond this many the slabs grow and not their number.
# A part is this many neighbouring bins, which are summed up together and, if need be, ranked exactly together. The
# parts are then few enough to fetch.
_BINS_A_PART = 256
# The bins are planned for this share of the allowed error, since their bound varies by chance. Rows that hold both
# events and non-events lower the aim, but never below the second share.
_AIMED_SHARE, _LEAST_AIMED_SHARE = 0.93, 0.3
# If no more than this share of the bins have rows, the scores repeat, and are ranked exactly.
_SPARSE_BIN_SHARE = 1 / 4

# For each part of the rows, with the events' and the other rows' weights as shares of their totals:
#   p, q          the two shares
#   pairs         the share of all pairs that lie in this part and have the event on top; and `bound`, its error's bound
#   most, least   the extremes of the running sum of q - p at the bins' ends, from zero at the part's start
#   most_inside, least_inside   bounds on that sum inside the bins
#   n_rows, n_bins
Parts = Mapping[str, Array]


@dataclass(frozen=True)
class Ranking:
    """The AUC and the Kolmogorov-Smirnov statistic of a score. Both are NaN where there are only events, or none."""

    auc: float  # the chance that an event outranks another row, with a tie as a half
    ks: float  # the widest gap between the two distributions of the score
    bound: float = 0.0  # the most by which the AUC may be off


def ranking_sums(rows: Rows, events: Expr, others: Expr) -> Aggregates:
    """Return the aggregates that `ranking` needs in a histogram, given a row's weights as event and as non-event."""
    sums = {"events": ("SUM", events), "others": ("SUM", others)}
    # Distinct rows do not hold the sum for `own_pairs`, the pairs that a row of both kinds makes with itself.
    return sums if rows.n_distinct_rows else sums | {"own_pairs": ("SUM", events * others)}


def ranking(scores: Histogram, with_ks: bool = True) -> Ranking:
    """Return the AUC and KS statistic of a histogram's value, taking passes until their errors are small enough.

    Without `with_ks`, the KS statistic is left as rough as it comes.
    """
    totals = {name: float(values[0]) for name, values in scores.totals.items()}
    if not (totals["events"] > 0 and totals["others"] > 0):
        return Ranking(np.nan, np.nan)
    p, q = (scores.bins[name][:, None] / totals[name] for name in ("events", "others"))
    coarse = _summed_up(p, q, scores.bins["n_rows"][:, None], scores.is_mixed[:, None])
    if not coarse["bound"].any():
        return _ranking_of(coarse)
    rows, score = scores.rows, scores.value
    events, others = (scores.aggregates[name][1] * (1 / totals[name]) for name in ("events", "others"))
    is_finite = np.isfinite(totals["high"] - totals["low"])
    if totals["n_rows"] <= EXACT_ROWS or rows.rows_read_for(score) is not rows or not is_finite:
        return _ranking_of(_in_database(rows, None, score, events, others, is_exact=True))
    own_pairs = totals.get("own_pairs", 0) / (totals["events"] * totals["others"])
    aim = max(_AIMED_SHARE * AUC_ERROR - own_pairs / 2, _LEAST_AIMED_SHARE * AUC_ERROR)
    grid = fine_grid(scores.only(["events", "others"]).evened(), aim)
    if _may_fetch(scores, grid, totals["n_rows"]):
        parts = _fetched(scores, grid)
    else:
        parts = _every_part(
            _in_database(rows, None, grid.key, events, others, is_exact=False), -(-grid.count // _BINS_A_PART)
        )
    if (is_open := _parts_to_rank_exactly(parts, grid, with_ks)).any():
        part = to_integer(floor(grid.key * (1 / _BINS_A_PART)))
        exact = _exactly(rows, part, np.where(is_open, parts["n_rows"], 0), score, events, others)
        parts = {name: np.where(is_open, exact[name], values) for name, values in parts.items()}
    return _ranking_of(parts)


def rankings_by_group(
    rows: Rows, score: Expr, guide: Expr, events: Expr, others: Expr, group: Expr, totals: Array
) -> list[Ranking]:
    """Return the AUC and KS statistic of a score within each group.

    `totals` has a column for each group: its events, its other rows, and its count of rows. A group needs as many bins
    as a whole table does, so only a large one gets bins, and the rest are sorted.
    """
    is_ranked = (totals[:2] > 0).all(axis=0)
    sizes = np.where(is_ranked, totals[2], 0)
    is_large = (sizes > _slab_rows(sizes.sum())) & (rows.rows_read_for(score) is rows)
    weights = 1 / np.where(is_ranked, totals[:2], np.inf)
    shares = events * lookup(weights[0], group), others * lookup(weights[1], group)
    parts = _exactly(rows, group, np.where(is_large, 0, sizes), score, *shares)
    figures = np.where(is_ranked, [parts["pairs"], np.maximum(parts["most"], -parts["least"])], np.nan)
    found = list(map(Ranking, *figures.tolist()))
    for place in np.flatnonzero(is_large):
        own = rows.where(group.equals(integer(place)))
        found[place] = ranking(histogram(own, score, ranking_sums(own, events, others), "binning the scores", guide))
    return found


def _ranking_of(parts: Parts) -> Ranking:
    """Return the AUC, KS statistic and error bound from the figures of consecutive ranges of scores, lowest first."""
    auc = parts["pairs"].sum() + parts["p"] @ (np.cumsum(parts["q"]) - parts["q"])
    return Ranking(float(auc), float(_widest_gaps(parts, "most", "least").max()), float(parts["bound"].sum()))


def _widest_gaps(parts: Parts, most: str, least: str) -> Array:
    """Return, for each range of scores, the widest gap in it between the events' distribution function and the others'.

    `most` and `least` name the figures to use: the extremes at the bins' ends, or the bounds inside the bins.
    """
    steps = parts["q"] - parts["p"]
    before = np.cumsum(steps) - steps
    return np.maximum(before + parts[most], -(before + parts[least]))


def _parts_to_rank_exactly(parts: Parts, grid: Grid, with_ks: bool) -> Array:
    """Return a mask of the fewest ranges of scores whose exact ranking makes the AUC and KS accurate enough."""
    order, is_open = np.argsort(parts["bound"]), np.zeros(len(parts["bound"]), bool)
    is_open[order] = np.cumsum(parts["bound"][order]) > AUC_ERROR
    is_sparse = parts["n_bins"].sum() <= _SPARSE_BIN_SHARE * min(grid.count, parts["n_rows"].sum())
    if is_sparse and parts["bound"].sum() > 2 * AUC_ERROR:  # Chance alone would not double the planned bound.
        return parts["bound"] > 0
    if with_ks:
        ks = _ranking_of(parts).ks
        is_open |= _widest_gaps(parts, "most_inside", "least_inside") > ks + min(KS_ERROR, KS_SHARE * ks)
    return is_open


def _may_fetch(scores: Histogram, grid: Grid, length: float) -> bool:
    """Return whether the fine bins may be fetched for numpy to add up, which is faster than SQL.

    They stay in the database if it is a server, under pushdown, or if they hold too few rows each to be a summary.
    """
    rows, terms = scores.rows, [scores.aggregates[name][1] for name in ("events", "others")]
    is_local = rows.engine.resources is not None and not rows.pushdown
    return is_in_memory(rows, [scores.value, *terms]) or (
        is_local and LEAST_ROWS_A_FETCHED_GROUP * grid.count <= length
    )


def _fetched(scores: Histogram, grid: Grid) -> Parts:
    """Fetch each fine bin's weights of events and non-events, and return the AUC's figures for each range of bins."""
    events, others = (scores.aggregates[name][1] for name in ("events", "others"))
    is_counted = others is ONE - events  # The count then gives `others`, which makes the hash table a third smaller.
    sums = {"events": ("SUM", events)} | ({} if is_counted else {"others": ("SUM", others)})
    found = scores.rows.aggregate(sums, {"grp": to_integer(grid.key)}, "ranking the predictions")
    found["others"] = found["n_rows"] - found["events"] if is_counted else found["others"]
    count = -(-grid.count // _BINS_A_PART) * _BINS_A_PART
    places = _places(found["grp"], count)
    p, q, counts = (
        np.bincount(places, found[name], count).reshape(-1, _BINS_A_PART) for name in ("events", "others", "n_rows")
    )
    return _summed_up(p / p.sum(), q / q.sum(), counts, counts > 1)


def _summed_up(p: Array, q: Array, counts: Array, is_mixed: Array) -> Parts:
    """Return the figures of each range of bins, from which the AUC and KS are put together. See `Parts`.

    Each argument has a row for each range, with its bins in order. `p` and `q` are their shares of the events and of
    the other rows.
    """
    gaps, pairs = np.cumsum(q - p, axis=1), p * (np.cumsum(q, axis=1) - q / 2)
    sums = {"p": p, "q": q, "pairs": pairs, "bound": p * q * is_mixed / 2, "n_rows": counts, "n_bins": counts > 0}
    ends = {"most": gaps.max(axis=1), "least": gaps.min(axis=1)}
    inside = {"most_inside": (gaps + p * is_mixed).max(axis=1), "least_inside": (gaps - q * is_mixed).min(axis=1)}
    return {name: values.sum(axis=1) for name, values in sums.items()} | ends | inside


def _in_database(rows: Rows, part: Expr | None, key: Expr, p: Expr, q: Expr, is_exact: bool) -> Parts:
    """Return the figures of each range of scores for the AUC and KS, taken in SQL by running sums in the key's order.

    If `is_exact`, the key is the score itself, and otherwise it is the score's fine bin.
    """
    sums, is_parted = {"p": ("SUM", p), "q": ("SUM", q)}, part is not None or not is_exact
    bins = rows.grouped(sums, {"v": key} if part is None else {"grp": part, "v": key})
    if not is_exact:  # With the part as a second key of the GROUP BY, PostgreSQL would sort the rows.
        bins = select({**ALL, "grp": f"FLOOR(v / {_BINS_A_PART})"}, bins)
    window = f"OVER ({'PARTITION BY grp ' * is_parted}ORDER BY v ASC {RUNNING})"
    mixed = "0" if is_exact else "CASE WHEN n_rows > 1 THEN 1 ELSE 0 END"
    running = select({**ALL, "p_upto": f"SUM(p) {window}", "q_upto": f"SUM(q) {window}", "mixed": mixed}, bins)
    items = {
        **({"grp": "grp"} if is_parted else {}),
        **{name: f"SUM({name})" for name in ("p", "q", "n_rows")},
        "n_bins": "COUNT(*)",
        "pairs": "SUM(p * (q_upto - q / 2))",
        "bound": "SUM(p * q * mixed) / 2",
        "most": "MAX(q_upto - p_upto)",
        "least": "MIN(q_upto - p_upto)",
        "most_inside": "MAX(q_upto - p_upto + p * mixed)",
        "least_inside": "MIN(q_upto - p_upto - q * mixed)",
    }
    return rows.run(select(items, running, groups=[["grp"]] * is_parted), "ranking the predictions")


def _exactly(rows: Rows, part: Expr, sizes: Array, score: Expr, p: Expr, q: Expr) -> Parts:
    """Return exact figures for the AUC and KS in each part of the rows, by sorting, a slab of parts at a time.

    `sizes` counts each part's rows. A part whose size is given as 0 is skipped, and gets zeros.
    """
    # Only a local database needs slabs, since a server sorts on its own disk.
    is_bounded = rows.engine.resources is not None and rows.rows_read_for(score) is rows
    slabs = (np.cumsum(sizes) - sizes) // _slab_rows(sizes.sum()) * is_bounded
    found = [dict.fromkeys(("grp", *_summed_up(*np.zeros((4, 1, 1)))), np.zeros(0))]
    for slab in np.unique(slabs[sizes > 0]):
        is_chosen = (slabs == slab) & (sizes > 0)
        own = rows if is_chosen.all() else rows.where(lookup(is_chosen.astype(int), part) > integer(0))
        found.append(dict(_in_database(replace(own, size=None), part, score, p, q, is_exact=True)))
    return _every_part({name: np.concatenate([each[name] for each in found]) for name in found[0]}, len(sizes))


def _slab_rows(length: float) -> float:
    """Return how many of `length` rows a local database should sort in one query."""
    return max(SORTED_AT_ONCE, length / _MOST_SLABS)


def _every_part(found: Parts, count: int) -> Parts:
    """Return a query's figures by part as arrays over all `count` parts in order, with zeros for those with no rows."""
    places = _places(found["grp"], count)
    return {name: np.bincount(places, values, count) for name, values in found.items() if name != "grp"}


def _places(keys: Array, count: int) -> Array:
    """Return a query's keys as indices under `count`. Refuse any outside that range, since the source has changed."""
    if not ((keys >= 0) & (keys < count)).all():
        raise changed_source()
    return keys.astype(np.intp)
