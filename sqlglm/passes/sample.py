"""A sample that costs no scan: blocks of rows from all over a table, or the first rows of any other source."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from sqlglm.algebra import Expr, column
from sqlglm.errors import OutOfRange, SqlglmError
from sqlglm.formula.design import Level
from sqlglm.formula.levels import ordered
from sqlglm.passes.batch_profile import fetched_items, tally_fetched
from sqlglm.passes.batches.numpy_rows import fetched_rows, rows_in_memory
from sqlglm.passes.batches.rows import batch_threads
from sqlglm.passes.plan import most_kept_bytes
from sqlglm.passes.profile import Profile, Tally, checked_profile, tally_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import MOST_SAMPLED_SHARE, Rows, coded_rows
from sqlglm.passes.scan import Scan
from sqlglm.translation.trees import select

# A pilot with this many rows for each design column starts near enough for one pass with the score and one with the
# information.
_PILOT_ROWS_A_COLUMN = 8_000
# A larger table needs a nearer start, so one row in this many is sampled, up to a size beyond which a pilot saves no
# further pass.
_SAMPLED_ONE_IN, _MOST_SAMPLE_ROWS = 50, 1_000_000
_FEWEST_SAMPLE_ROWS = 1_000  # A smaller sample, which a tight memory limit may force, tells too little.
# A sample may come to this many times the rows asked for, since a database picks its blocks by chance.
_MOST_OVERSHOOT = 1.25
# This is twice what a text takes in Arrow with its hash and its code, since the batches need room too.
_BYTES_A_FETCHED_VALUE = 96


@dataclass(frozen=True)
class Sample:
    """A sample of a table's usable rows, profiled and coded as if it were the whole table."""

    profile: Profile
    levels: Mapping[str, tuple[Level, ...]]  # each factor's levels, with the reference first
    rows: Rows
    stands_for: float  # about how many usable rows the table has


def block_sample(
    scan: Scan, response: str, columns: int, whole: int | None, count: Callable[[], int], fetch: bool
) -> Sample | None:
    """Return a sample of a table's blocks for a model of about `columns` columns; None if it is too small or faulty.

    `whole` is the table's size before any condition, if it has blocks to pick from. `count` counts the scan's rows.
    With `fetch` the sample is brought into this process, and otherwise it is stored in the database.
    """
    engine, usable = scan.engine, replace(scan.complete(), monitor=Monitor())
    wanted = _sample_size(scan, whole or count(), columns, fetch)
    if wanted < _FEWEST_SAMPLE_ROWS:
        return None
    spread = engine.pilot_blocks(scan.table, wanted / whole, whole, len(scan.fields)) if whole else None
    source, blocks = spread or (scan.table.sql, 1)
    own = replace(usable, table=replace(scan.table, sql=source), keys={})
    try:
        if fetch:  # DuckDB knows the table's size, and under a LIMIT it would read the blocks on one thread
            found = _fetched(own, response, None if spread else wanted, scan.monitor)
        else:
            found = _stored(own, response, math.floor(wanted * _MOST_OVERSHOOT) if spread else wanted)
    except OutOfRange:
        return None
    if found is None:
        return None
    profile, levels, rows = found
    stands_for = profile.size * whole / wanted if spread and whole else count()
    blocks = math.ceil(blocks * min(profile.size / wanted, 1))  # A condition may leave rows in only some blocks.
    return Sample(profile, levels, replace(rows, blocks=blocks), max(stands_for, profile.size))


def _sample_size(scan: Scan, size: int, columns: int, fetch: bool) -> int:
    """Return how many of a table's `size` rows to sample for a pilot, within the limits on its share and its memory."""
    wanted = min(
        max(_PILOT_ROWS_A_COLUMN * columns, size / _SAMPLED_ONE_IN),
        _MOST_SAMPLE_ROWS,
        size * MOST_SAMPLED_SHARE / _MOST_OVERSHOOT,
    )
    if fetch and scan.engine.resources:
        wanted = min(wanted, most_kept_bytes(scan.engine.resources) / (_BYTES_A_FETCHED_VALUE * len(scan.fields)))
    return int(wanted)


_Coded = tuple[Profile, dict[str, tuple[Level, ...]], Rows]


def _fetched(scan: Scan, response: str, limit: int | None, monitor: Monitor) -> _Coded | None:
    """Fetch a sample, and return its profile, levels and coded rows; None if it has a fault or a merging collation."""
    table = scan.run(select(fetched_items(scan), scan.table.sql, scan.conditions, limit=limit))
    monitor.sampled_rows += len(table)
    if not (found := tally_fetched(scan, table, response)) or not (checked := _checked(scan, found[0])):
        return None
    kept, resources = found[1].coded(checked[1]), scan.engine.resources
    assert kept is not None and resources is not None
    return *checked, rows_in_memory(scan.engine, kept.batches, batch_threads(resources))


def _stored(scan: Scan, response: str, limit: int) -> _Coded | None:
    """Store a sample in the database, and return its profile, levels and coded rows; None if it cannot be used."""
    query = select({name: each.sql for name, each in scan.fields.items()}, scan.table.sql, scan.conditions, limit=limit)
    table = scan.engine.keep(scan.dialect.render(query))
    fields = {name: replace(each, sql=name, listed=None) for name, each in scan.fields.items()}
    own = replace(scan, table=replace(scan.table, sql=table.sql, row_id=table.row_id), fields=fields, conditions=())
    if not (checked := _checked(scan, tally_rows(own, response))):
        return None
    profile, levels = checked
    if any(fields[name].is_text and scan.dialect.level_hash(name) for name in levels.keys() - profile.hashes.keys()):
        return None  # Under a collation, a level of the sample may have another spelling in the table.
    rows = coded_rows(own, levels, profile.size, profile.hashes)
    return profile, levels, rows.sample({}, "", list(fields)) if levels else rows  # Factors are stored coded.


def _checked(scan: Scan, tally: Tally) -> tuple[Profile, dict[str, tuple[Level, ...]]] | None:
    """Return a sample's profile and levels; None if it has a fault, which the table's own profile will judge."""
    try:
        profile = checked_profile(scan, tally)
        return profile, levels_of(profile)
    except SqlglmError:
        return None


def drawn_sample(rows: Rows, drawn: Expr, extra: Mapping[str, Expr], scan: Scan) -> Rows:
    """Return the rows on which the condition `drawn` holds, with the scan's fields and `extra`. That may take a pass.

    Under a plan of SQL alone they are fetched only if they and any earlier sample are a small share of the table.
    """
    names = list(scan.fields)
    sample = rows.where(drawn).sample(extra, "drawing the pilot", names)
    leaving = rows.monitor.sampled_rows + (sample.size or 0)
    if rows.plan.in_batches or not (
        rows.plan.is_local and sample.size and leaving <= MOST_SAMPLED_SHARE * (rows.size or 0)
    ):
        return sample
    rows.monitor.sampled_rows, names = leaving, [*names, *extra]
    columns = sample.run(sample.project({name: column(name) for name in names}), "")
    return fetched_rows(sample, columns, [name for name, each in scan.fields.items() if each.factor])


def levels_of(profile: Profile) -> dict[str, tuple[Level, ...]]:
    """Return each factor's levels in their stated order, with the reference first."""
    return {name: ordered(profile.scan.fields[name].variable, found) for name, found in profile.levels.items()}
