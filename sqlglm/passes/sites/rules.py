"""The SQL that keeps a site from releasing any group of under `min_rows` rows.

Each function wraps a grouped query that counts its groups' rows as `n_rows`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from sqlglot import exp

from sqlglm.passes.rows import RUNNING
from sqlglm.translation.trees import ALL, Tree, named, select


def all_or_nothing(groups: exp.Select, columns: Iterable[str], min_rows: int) -> exp.Select:
    """Return a query that gives every group, or none at all if any has under `min_rows` rows.

    Leaving out only the small group would not do, since a total less the other groups would give it away.
    """
    marked = select({**ALL, "fewest": "MIN(n_rows) OVER ()"}, groups)
    return select(named(columns), marked, [f"fewest >= {min_rows}"])


def pooled(groups: exp.Select, operations: Mapping[str, str], min_rows: int, classes: int) -> exp.Select:
    """Return a query in which the small groups of `grp` are merged into pools, with a negative `pool` and no `grp`.

    Small groups are lined up by `grp` modulo `classes`, and cut at every 2 * min_rows rows. If they are too few in all,
    the least of the other groups joins them. `operations` says how each column is rolled up.
    """
    small, width = f"n_rows < {min_rows}", 2 * min_rows
    count = f"SUM(CASE WHEN {small} THEN n_rows ELSE 0 END)"
    windows = {
        "few": f"{count} OVER ()",
        "upto": f"{count} OVER (ORDER BY grp % {classes} ASC, grp ASC {RUNNING})",
        "place": f"ROW_NUMBER() OVER (ORDER BY CASE WHEN {small} THEN 1 ELSE 0 END ASC, n_rows ASC, grp ASC)",
    }
    cut = f"GREATEST(LEAST(FLOOR((upto - 1) / {width}e0), FLOOR(few / {width}e0) - 1), 0)"
    pool = f"CASE WHEN {small} THEN -1 - {cut} WHEN place = 1 AND 0 < few AND few < {min_rows} THEN -1 ELSE 0 END"
    marked = select({**ALL, "pool": f"CAST({pool} AS BIGINT)"}, select({**ALL, **windows}, groups))
    keyed = select({"grp": "CASE WHEN pool = 0 THEN grp END", **named(["pool", *operations])}, marked)
    rolled: dict[str, Tree] = {name: f"{operation}({name})" for name, operation in operations.items()}
    return select({**named(["grp", "pool"]), **rolled}, keyed, groups=[["grp", "pool"]])


def runs(groups: exp.Select, min_rows: int) -> exp.Select:
    """Return a query that merges neighbouring groups of `grp` into large enough runs, and gives each run's ends.

    A run may end between two large groups. Otherwise it may end only once in every second stretch of `min_rows` rows.
    """
    windows = {
        "upto": f"SUM(n_rows) OVER (ORDER BY grp ASC {RUNNING})",
        "whole": "SUM(n_rows) OVER ()",
        "next_rows": "LEAD(n_rows) OVER (ORDER BY grp ASC)",
    }
    stretch = f"FLOOR(upto / {min_rows}e0)"
    first_in_even = f"CAST({stretch} AS BIGINT) % 2 = 0 AND FLOOR((upto - n_rows) / {min_rows}e0) < {stretch}"
    ends = f"(n_rows >= {min_rows} AND next_rows >= {min_rows}) OR ({first_in_even} AND whole - upto >= {min_rows})"
    marked = select({**ALL, "closes": f"CASE WHEN {ends} THEN 1 ELSE 0 END"}, select({**ALL, **windows}, groups))
    numbered = select({**ALL, "run": f"SUM(closes) OVER (ORDER BY grp ASC {RUNNING}) - closes"}, marked)
    return select({"low": "MIN(grp)", "high": "MAX(grp)", "n_rows": "SUM(n_rows)"}, numbered, groups=[["run"]])
