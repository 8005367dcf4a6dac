"""From a source to its usable rows, on one database or at several sites."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from sqlglm.engines.base import Engine, Table
from sqlglm.engines.sites import SitesEngine, SiteTables
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Names
from sqlglm.passes.batches.rows import with_batches
from sqlglm.passes.profile import Profile, profile_rows
from sqlglm.passes.rows import Rows, coded_rows, single_rows_refusal
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.sites.profile import ProfiledScan, profile_sites
from sqlglm.passes.sites.rows import coded_at_sites
from sqlglm.passes.sites.scan import scan_sites
from sqlglm.progress import Monitor


def need_single_rows(engine: Engine, purpose: str, remedy: str) -> None:
    """`Rows.need_single_rows`, for what is known before any row is read."""
    if isinstance(engine, SitesEngine):
        raise single_rows_refusal(purpose, remedy)


def profile_source(engine: Engine, table: Table, open_one: Callable[[Engine, Table], Scan], response: str) -> Profile:
    """The first pass. `open_one` binds the model's variables on one database."""
    table = replace(table, time_zone=engine.time_zone())
    if isinstance(engine, SitesEngine) and isinstance(table, SiteTables):
        table = replace(
            table, parts={site: replace(part, time_zone=table.time_zone) for site, part in table.parts.items()}
        )
        return profile_sites(scan_sites(engine, table, open_one), response)
    return profile_rows(open_one(engine, table), response)


def any_row(engine: Engine, table: Table, condition: str) -> bool:
    """Whether some row meets a user's condition. A site may say that much."""
    variables = {"met": Names(table.columns).variable(condition)}

    def open_one(engine: Engine, table: Table) -> Scan:
        return open_scan(engine, table, Monitor(), variables, {}, None)

    at_sites = isinstance(engine, SitesEngine) and isinstance(table, SiteTables)
    scan = scan_sites(engine, table, open_one) if at_sites else open_one(engine, table)  # type: ignore[arg-type]
    return scan.exists(scan.fields["met"], "{0} > 0")


def usable_rows(profile: Profile, levels: Mapping[str, Sequence[Level]], pushdown: bool, batches: bool) -> Rows:
    """The rows, with each factor as its position among these levels. `batches` opens that route, where there is one."""
    scan = profile.scan
    if isinstance(scan, ProfiledScan):
        return coded_at_sites(scan, levels, profile.size)
    rows = replace(coded_rows(scan, levels, profile.size, profile.hashes), pushdown=pushdown)
    if batches and not pushdown and scan.engine.resources is not None:
        return with_batches(rows, scan.engine.resources, list(scan.fields))
    return rows
