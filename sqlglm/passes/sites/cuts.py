"""Cut points common to all the sites, found without seeing any row's value."""

from __future__ import annotations

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, search
from sqlglm.passes.rows import Rows
from sqlglm.passes.sites.rows import SiteRows
from sqlglm.passes.sites.rules import all_or_nothing, runs
from sqlglm.translation.trees import ALL, select


def cuts_from_slices(rows: SiteRows, value: Expr, bins: int, weight: Expr = ONE) -> Array:
    """Return approximate weighted quantiles that make `bins` bins, from the means of sorted slices at each site."""

    def slices(_: str, part: Rows) -> dict[str, Array]:
        size = part.size or int(part.aggregate({}, {}, "")["n_rows"][0])
        count = max(min(size // rows.min_rows, 8 * bins), 1)
        dealt = select(
            {**ALL, "slice": f"NTILE({count}) OVER (ORDER BY v ASC)"}, part.project({"v": value, "w": weight})
        )
        sums = {"mean": "AVG(v)", "weight": "SUM(w)", "n_rows": "COUNT(*)"}
        return part.run(all_or_nothing(select(sums, dealt, groups=[["slice"]]), sums, rows.min_rows), "")

    rows.monitor.announce("finding quantiles")
    found = list(rows.each(slices).values())
    means, weights = (np.concatenate([each[name] for each in found]) for name in ("mean", "weight"))
    order = np.argsort(means)
    means, shares = means[order], np.cumsum(weights[order]) / weights.sum()
    under = np.unique(np.minimum(np.searchsorted(shares, np.arange(1, bins) / bins - 1e-12), len(means) - 1))
    # A cut lies halfway to the next mean that differs, so that none falls on a run of tied values.
    above = np.searchsorted(means, means[under] + 1e-12 * np.abs(means[under]), side="right")
    return np.unique((means[under] + means[np.minimum(above, len(means) - 1)])[above < len(means)] / 2)


def safe_cuts(rows: SiteRows, value: Expr, cuts: Array) -> Array:
    """Return those of the cuts that leave no bin with too few rows at any site.

    The sites thin the cuts in turn, since merging bins never makes one too small for an earlier site.
    """
    rows.monitor.announce("merging small bins")
    for site in rows.parts:
        cuts = _thinned(rows, site, value, cuts)
    return cuts


def _thinned(rows: SiteRows, site: str, value: Expr, cuts: Array) -> Array:
    """Return the cuts that remain once one site has merged its small bins with their neighbours."""
    part = rows.parts[site]
    merged = runs(part.grouped({}, {"grp": search(value, cuts)}), rows.min_rows)
    found = part.run(all_or_nothing(merged, ["low", "high", "n_rows"], rows.min_rows), "")
    keep = np.ones(len(cuts), bool)
    for low, high in zip(found["low"].astype(int), found["high"].astype(int), strict=True):
        keep[low:high] = False
    return cuts[keep]
