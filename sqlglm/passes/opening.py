"""From a source to its usable rows, on one database or at several sites."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sqlglm.engines.base import Engine, Table
from sqlglm.engines.sites import SitesEngine, SiteTables
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Names
from sqlglm.passes.batches.rows import with_batches
from sqlglm.passes.codes import Input
from sqlglm.passes.profile import Profile, profile_rows
from sqlglm.passes.rows import Rows, coded_rows, single_rows_refusal
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.sites.profile import ProfiledScan, profile_sites
from sqlglm.passes.sites.rows import coded_at_sites, united_rows
from sqlglm.passes.sites.scan import SiteScan, scan_sites, site_totals
from sqlglm.progress import Monitor


def need_single_rows(engine: Engine, purpose: str, remedy: str) -> None:
    """`Rows.need_single_rows`, for what is known before any row is read."""
    if isinstance(engine, SitesEngine):
        raise single_rows_refusal(purpose, remedy)


def scan_source(engine: Engine, table: Table, open_one: Callable[[Engine, Table], Scan], zone: str | None) -> Scan:
    """`open_one` binds the variables on one database. Instants are read in this zone, or else in the session's."""
    table = replace(table, time_zone=zone or engine.time_zone())
    if isinstance(engine, SitesEngine) and isinstance(table, SiteTables):
        parts = {site: replace(part, time_zone=table.time_zone) for site, part in table.parts.items()}
        return scan_sites(engine, replace(table, parts=parts), open_one)
    return open_one(engine, table)


def profile_source(engine: Engine, table: Table, open_one: Callable[[Engine, Table], Scan], response: str) -> Profile:
    """The first pass."""
    scan = scan_source(engine, table, open_one, table.time_zone)
    return profile_sites(scan, response) if isinstance(scan, SiteScan) else profile_rows(scan, response)


def count_rows(scan: Scan) -> int:
    if isinstance(scan, SiteScan):
        return sum(scan.each(lambda _, part: site_totals(part, {}, scan.engine.min_rows)["n_rows"]).values())
    return scan.totals({"n": "COUNT(*)"})["n"]


def rows_to_score(scan: Scan, levels: Mapping[str, Sequence[Level]], pushdown: bool) -> Rows:
    """The rows on which every field has a value, and every factor one of these levels. Its keys may be missing.

    A field that is not marked as a factor is its level's position already.
    """
    if isinstance(scan, SiteScan):
        parts = {site: _complete_rows(part) for site, part in scan.parts.items()}
        return united_rows(scan.engine, scan.monitor, parts, None)
    if scan.engine.resources is None or not count_rows(scan):
        return _complete_rows(scan)
    profile = profile_rows(replace(scan, keys={}), "")
    if unseen := [name for name, found in profile.levels.items() if not found.keys() <= set(levels[name])]:
        known = scan.also(f"{scan.fields[name].position} IS NOT NULL" for name in unseen)
        if not count_rows(known):
            return _complete_rows(known)
        profile = profile_rows(replace(known, keys={}), "")
    present = {
        name: [each if each in found else None for each in levels[name]] for name, found in profile.levels.items()
    }
    return usable_rows(replace(profile, scan=replace(profile.scan, keys=scan.keys)), present, pushdown, batches=True)


def _complete_rows(scan: Scan) -> Rows:
    reads = {name: field.position or scan.dialect.nan_as_null(field.sql) for name, field in scan.fields.items()}
    conditions = (*scan.conditions, *(f"{sql} IS NOT NULL" for sql in reads.values()))
    reads |= {name: field.sql for name, field in scan.keys.items()}
    inputs = {name: Input(name, name) for name in reads}
    return Rows(scan.engine, scan.monitor, scan.table.sql, conditions, reads, inputs, None)


def any_row(engine: Engine, table: Table, condition: str) -> bool:
    """Whether some row meets a user's condition. A site may say that much."""
    variables = {"met": Names(table.columns).variable(condition)}

    def open_one(engine: Engine, table: Table) -> Scan:
        return open_scan(engine, table, Monitor(), variables, {}, None)

    scan = scan_source(engine, table, open_one, table.time_zone)
    return scan.exists(scan.fields["met"], "{0} > 0")


def usable_rows(profile: Profile, levels: Mapping[str, Sequence[Any]], pushdown: bool, batches: bool) -> Rows:
    """The rows, with each factor as its position among these levels. `batches` opens that route, where there is one."""
    scan = profile.scan
    if isinstance(scan, ProfiledScan):
        return coded_at_sites(scan, levels, profile.size)
    rows = replace(coded_rows(scan, levels, profile.size, profile.hashes), pushdown=pushdown)
    if batches and not pushdown and scan.engine.resources is not None:
        return with_batches(rows, scan.engine.resources, list(scan.fields))
    return rows
