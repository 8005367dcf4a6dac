"""From a source to its usable rows, on one database or at several sites."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from sqlglm.engines.base import Engine, Table
from sqlglm.engines.sites import SitesEngine, SiteTables
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Names
from sqlglm.passes.batches.rows import SMALL_TABLE, most_kept_bytes, with_batches
from sqlglm.passes.cells.grouping import Grouper, Grouping
from sqlglm.passes.cells.rows import ProfiledCells, tally_cells, with_cells, with_complete_cells, with_totals
from sqlglm.passes.cells.survey import FEW_CELLS
from sqlglm.passes.fetched_profile import Fetched, fetched_items, tally_of
from sqlglm.passes.profile import Profile, checked_profile, tally_rows
from sqlglm.passes.rows import Rows, coded_rows, complete_rows, single_rows_refusal
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.sites.profile import ProfiledScan, profile_sites
from sqlglm.passes.sites.rows import coded_at_sites, united_rows
from sqlglm.passes.sites.scan import SiteScan, scan_sites, site_totals
from sqlglm.passes.streamed_profile import kept_row_bytes, streamed_tally
from sqlglm.passes.summation import Summation, Wanted
from sqlglm.progress import Monitor
from sqlglm.translation.trees import select

_FETCHED_VALUES = 500_000  # rows times columns, up to which numpy profiles a table faster than DuckDB plans a profile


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


@dataclass(frozen=True)
class _LocalProfile(Profile):
    """The profile on one database, with what else its pass has brought."""

    grouped: ProfiledCells | None = None
    fetched: Fetched | None = None  # the rows themselves
    totals: tuple[Summation, Mapping[str, float]] | None = None  # a linear model's sums of the response


@dataclass
class Profiler:
    """Takes a fit's profiles: by one GROUP BY if the rows repeat, by a fetch if they can be kept, and else in SQL."""

    response: str
    pushdown: bool
    batches: bool  # whether rows may go through numpy
    _groupings: dict[str, Grouping] = field(default_factory=dict)  # by site, or under "" for one database
    _totals: Summation | None = None  # what a profile in SQL is to sum besides
    _sizes: dict[tuple[str, ...], int] = field(default_factory=dict)  # the rows that meet each set of conditions

    def group(
        self, scan: Scan, wanted: Callable[[], Wanted], labels: Collection[str], columns: Collection[str] = ()
    ) -> None:
        """Group the rows, if that pays and has not been done. The arguments are those of `Grouper`."""

        def at(site: str, part: Scan) -> None:
            earlier = self._groupings.get(site)
            earlier = earlier if earlier and earlier.scan_of(part) else None
            if earlier and not earlier.may_misjudge_response:
                return
            self._groupings.pop(site, None)
            if grouping := self._grouping(part, lambda: Grouper(part, wanted(), labels, columns), least_rows, earlier):
                self._groupings[site] = grouping

        least_rows = scan.engine.min_rows if isinstance(scan, SiteScan) else 0
        if isinstance(scan, SiteScan):
            before = dict(self._groupings)
            scan.each(lambda site, part: at(site, replace(part, monitor=Monitor())))
            if self._groupings != before:
                scan.monitor.announce("grouping the rows")
        else:
            at("", scan)

    def _grouping(
        self, scan: Scan, make_grouper: Callable[[], Grouper], least_rows: int, earlier: Grouping | None
    ) -> Grouping | None:
        engine, is_local = scan.engine, self._is_local(scan)
        if engine.at_site and not engine.can_keep:
            return None
        is_counted = engine.resources is not None and not (scan.conditions and scan.table.steady)
        size = self.size(scan) if is_counted else None
        whole = size if is_counted and not scan.conditions else engine.rough_size(scan.table)
        if is_local and (whole if size is None else size) in range(SMALL_TABLE + 1):
            return None
        grouper = make_grouper()
        plan = grouper.plan(size, whole if scan.table.steady else None, least_rows)
        if earlier and plan and self.response in plan.summation.inputs:
            return earlier
        if plan is None or not plan.pays or (plan.most_cells > FEW_CELLS and not engine.can_keep):
            self._totals = plan.summation if plan and not plan.pays and plan.summation.inputs else None
            return None
        return grouper.grouping(plan, size or whole)

    @property
    def is_grouped(self) -> bool:
        return bool(self._groupings)

    def size(self, scan: Scan) -> int:
        if scan.conditions not in self._sizes:
            self._sizes[scan.conditions] = scan.count()
        return self._sizes[scan.conditions]

    def _is_local(self, scan: Scan) -> bool:
        return self.batches and not self.pushdown and scan.engine.resources is not None

    def profile(self, scan: Scan, labels: Sequence[str] | None = ()) -> Profile:
        """A large table's rows are kept if they fit, with the codes of these keys. With None, they are not."""
        if isinstance(scan, SiteScan):
            return profile_sites(scan, self.response, self._groupings)
        if "" in self._groupings and (of_cells := tally_cells(scan, self._groupings[""], not self._is_local(scan))):
            profile = replace(checked_profile(scan, of_cells[0]), summed=of_cells[1].grouping.summed(scan))
            return _LocalProfile(**vars(profile), grouped=of_cells[1])
        most_rows = self._most_rows(scan) if self._is_local(scan) else math.inf
        if most_rows <= min(SMALL_TABLE, _FETCHED_VALUES / len(scan.fields)):
            scan.monitor.announce("reading the rows")
            table = scan.run(select(fetched_items(scan), scan.table.sql, scan.conditions))
            if of_rows := tally_of(scan, table, self.response):
                return _LocalProfile(**vars(checked_profile(scan, of_rows[0])), fetched=of_rows[1])
        summation = self._totals if self._totals and set(self._totals.inputs) <= scan.fields.keys() else None
        resources, totals, found = scan.engine.resources, summation.aggregates if summation else {}, None
        if resources and labels is not None and most_rows * kept_row_bytes(scan, labels) <= most_kept_bytes(resources):
            found = streamed_tally(scan, resources, int(most_rows), self.response, labels, totals)
        tally, fetched = found or (tally_rows(scan, self.response, self.size(scan), summation), None)
        profile = replace(checked_profile(scan, tally), summed=summation.inputs if summation else ())
        return _LocalProfile(**vars(profile), fetched=fetched, totals=(summation, tally.totals) if summation else None)

    def _most_rows(self, scan: Scan) -> float:
        """The scan's rows, or else the whole table's, if that spares a count and they are few enough to keep."""
        resources = scan.engine.resources
        if scan.conditions not in self._sizes and scan.conditions and resources:
            whole = scan.engine.rough_size(scan.table) or math.inf
            if whole > SMALL_TABLE and whole * kept_row_bytes(scan, list(scan.keys)) <= most_kept_bytes(resources):
                return whole
        return self.size(scan)

    def rows_to_score(self, scan: Scan, levels: Mapping[str, Sequence[Level]], wanted: Callable[[], Wanted]) -> Rows:
        """The rows on which every field has a value, and every factor one of these levels. Its keys may be missing.

        A field that is not marked as a factor is its level's position already.
        """
        if scan.engine.resources is not None and not self.size(scan):
            return complete_rows(scan)
        self.group(scan, wanted, scan.keys)
        if isinstance(scan, SiteScan):
            parts = scan.each(lambda site, part: self._complete_rows(site, part, scan.engine.min_rows))
            return united_rows(scan.engine, scan.monitor, parts, None)
        if scan.engine.resources is None:
            return self._complete_rows("", scan, 1)
        profile = self.profile(replace(scan, keys={}))
        if unseen := [name for name, found in profile.levels.items() if not found.keys() <= set(levels[name])]:
            return self.rows_to_score(
                scan.also(f"{scan.fields[name].position} IS NOT NULL" for name in unseen), levels, wanted
            )
        present = {
            name: [each if each in found else None for each in levels[name]] for name, found in profile.levels.items()
        }
        return usable_rows(replace(profile, scan=replace(profile.scan, keys=scan.keys)), present, self.pushdown, True)

    def _complete_rows(self, site: str, scan: Scan, least_rows: int) -> Rows:
        rows = complete_rows(scan)
        return with_complete_cells(rows, scan, self._groupings[site], least_rows) if site in self._groupings else rows


def count_rows(scan: Scan) -> int:
    if isinstance(scan, SiteScan):
        return sum(scan.each(lambda _, part: site_totals(part, {}, scan.engine.min_rows)["n_rows"]).values())
    return scan.count()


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
    own = profile if isinstance(profile, _LocalProfile) else _LocalProfile(**vars(profile))
    if batches and not pushdown and scan.engine.resources is not None:
        fetched = None if own.fetched is None else own.fetched.coded(levels)
        rows = with_batches(rows, scan.engine.resources, list(scan.fields), fetched)
    if own.grouped:
        return with_cells(rows, scan, own.grouped, levels, profile.hashes)
    return with_totals(rows, *own.totals) if own.totals else rows
