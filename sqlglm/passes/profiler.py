"""The way from a source to its usable rows: group them if they repeat, choose the plan, and take the profile."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from sqlglm.engines.base import Engine, Table
from sqlglm.engines.sites import Sites, SitesEngine, SiteTables
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Names
from sqlglm.passes.batch_profile import ProfiledBatches, fetched_items, tally_fetched, tally_streamed
from sqlglm.passes.batches.kernel import Kernel
from sqlglm.passes.batches.profile_sums import ProfileSums
from sqlglm.passes.batches.rows import with_batches
from sqlglm.passes.distinct.forecast import FEW_DISTINCT_ROWS
from sqlglm.passes.distinct.grouping import Grouper, Grouping
from sqlglm.passes.distinct.rows import (
    ProfiledGrouping,
    tally_distinct_rows,
    with_complete_distinct_rows,
    with_distinct_rows,
    with_totals,
)
from sqlglm.passes.first_pass import FirstPass, first_pass_in_sql, may_group_first_pass
from sqlglm.passes.plan import (
    AT_SITES,
    IN_DATABASE,
    NO_TERMS,
    SMALL_TABLE,
    Job,
    Plan,
    Route,
    local_plan,
    may_group,
    plan_in_database,
)
from sqlglm.passes.profile import Profile, Tally, checked_profile, tally_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.request import Moments
from sqlglm.passes.rereading import check_same_rows
from sqlglm.passes.rows import Rows, coded_rows, complete_rows, single_rows_refusal
from sqlglm.passes.sample import Sample, levels_of
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.sites.profile import ProfiledScan, profile_sites
from sqlglm.passes.sites.rows import coded_at_sites, united_rows
from sqlglm.passes.sites.scan import SiteScan, scan_sites, site_totals
from sqlglm.passes.summation import NeededSums, Summation
from sqlglm.passes.table_facts import TableFacts
from sqlglm.translation.trees import select

# Up to this many rows times columns, a table is fetched with its texts by one query. A stream would take two more
# queries to learn them.
_MOST_FETCHED_VALUES = 500_000
Rehearsal = Callable[[Sample, Plan], FirstPass | None]  # fits a sample, to learn what the first pass is to sum


def need_single_rows(engine: Engine, purpose: str, remedy: str) -> None:
    """Refuse, before any row is read, a purpose that needs figures of single rows where the data are at sites."""
    if isinstance(engine, SitesEngine):
        raise single_rows_refusal(purpose, remedy)


def under_rule(rows: Rows, site: str, min_rows: int) -> Rows:
    """Return one database's rows as those of a site, from which every sum is of at least `min_rows` rows."""
    engine = SitesEngine(Sites({site: rows.engine.connection}, min_rows))
    return united_rows(engine, rows.monitor, {site: rows}, rows.size)


def scan_source(engine: Engine, table: Table, open_one: Callable[[Engine, Table], Scan], zone: str | None) -> Scan:
    """Return a scan of a table, or of its part at each site. `open_one` binds the variables on one database.

    Instants are read in the time zone `zone`, or else in the session's.
    """
    table = replace(table, time_zone=zone or engine.time_zone())
    if isinstance(engine, SitesEngine) and isinstance(table, SiteTables):
        parts = {site: replace(part, time_zone=table.time_zone) for site, part in table.parts.items()}
        return scan_sites(engine, replace(table, parts=parts), open_one)
    return open_one(engine, table)


@dataclass(frozen=True)
class PlannedProfile(Profile):
    """A profile, together with the plan for reading its rows and any rows or sums that its scan has also brought."""

    plan: Plan = IN_DATABASE
    grouped: ProfiledGrouping | None = None
    fetched: ProfiledBatches | None = None  # the rows themselves
    totals: tuple[Summation, Mapping[str, ArrayLike]] | None = None  # sums of the response and the weights
    sample: Sample | None = None  # a sample of blocks, if it has every level
    first_pass: FirstPass | None = None  # the pass that was planned on that sample, with its sums


@dataclass
class Profiler:
    """Chooses the plan for reading a scan's rows, and takes their profile in the way that the plan calls for."""

    response: str
    pushdown: bool
    batches: bool  # whether the method lets rows go through numpy
    _groupings: dict[str, Grouping] = field(default_factory=dict)  # by site, or under "" for one database
    _totals: Summation | None = None  # sums of the response and the weights for the profile to take as well
    _sizes: dict[tuple[str, ...], int] = field(default_factory=dict)  # how many rows meet each set of conditions

    def group(
        self, scan: Scan, needed: Callable[[], NeededSums], labels: Collection[str], columns: Collection[str] = ()
    ) -> None:
        """Reduce the scan's rows to distinct rows, at each site or in the one database, if that pays and is not done.

        `Grouper` explains the other arguments.
        """

        def at(site: str, part: Scan) -> None:
            earlier = self._groupings.get(site)
            earlier = earlier if earlier and earlier.scan_of(part) else None
            if earlier and not earlier.may_misjudge_response:
                return
            self._groupings.pop(site, None)
            if grouping := self._grouping(part, lambda: Grouper(part, needed(), labels, columns), least_rows, earlier):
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
        """Return the distinct rows of one database's scan; None if a sample shows that grouping will not pay.

        An `earlier` grouping is returned as it is if the sample confirms that the response may be summed.
        """
        engine, is_local = scan.engine, self._is_local(scan)
        if engine.at_site and not engine.can_keep:
            return None
        is_counted = engine.resources is not None and not (scan.conditions and scan.table.steady)
        size = self.size(scan) if is_counted else None
        whole = size if is_counted and not scan.conditions else engine.rough_size(scan.table)
        if is_local and not may_group((whole if size is None else size) in range(SMALL_TABLE + 1)):
            return None
        grouper = make_grouper()
        forecast = grouper.forecast(size, whole if scan.table.steady else None, least_rows)
        if earlier and forecast and self.response in forecast.summation.inputs:
            return earlier
        if (
            forecast is None
            or not forecast.pays
            or (forecast.n_distinct_rows > FEW_DISTINCT_ROWS and not engine.can_keep)
        ):
            self._totals = forecast.summation if forecast and not forecast.pays and forecast.summation.inputs else None
            return None
        return grouper.grouping(forecast, size or whole)

    @property
    def has_distinct_rows(self) -> bool:
        return bool(self._groupings)

    def size(self, scan: Scan) -> int:
        """Return how many rows meet the scan's conditions, counting them only once."""
        if scan.conditions not in self._sizes:
            self._sizes[scan.conditions] = scan.count()
        return self._sizes[scan.conditions]

    def _is_local(self, scan: Scan) -> bool:
        """Return whether the scan's rows may be brought into this process."""
        return plan_in_database(scan.engine, self.pushdown, self.batches) is None

    def profile(
        self, scan: Scan, job: Job = NO_TERMS, labels: Sequence[str] = (), rehearse: Rehearsal | None = None
    ) -> PlannedProfile:
        """Return the scan's profile and plan. Rows that the plan keeps are kept with codes for the keys in `labels`."""
        if isinstance(scan, SiteScan):
            scan.each(lambda _, part: check_same_rows(part, scan.engine.min_rows))
            return PlannedProfile(**vars(profile_sites(scan, self.response, self._groupings)), plan=AT_SITES)
        job = replace(job, has_pilot=False) if "" in self._groupings else job
        plan, resources = plan_in_database(scan.engine, self.pushdown, self.batches), scan.engine.resources
        table = TableFacts(scan, labels, job, self.response, functools.partial(self.size, scan), is_local=plan is None)
        if plan is not None:
            profile = self._by_plan(table, plan, rehearse)
            if scan.keys or not profile.grouped:  # Fetched distinct rows are not read again.
                check_same_rows(profile.scan)
            return profile
        assert resources is not None
        profile = self._by_plan(table, local_plan(resources, job, table), rehearse)
        if profile.plan.route is not Route.SQL:
            return profile
        table.true_levels = {name: len(levels) for name, levels in profile.levels.items()}
        return replace(profile, plan=local_plan(resources, job, table))  # The sample may have missed many levels.

    def _by_plan(self, table: TableFacts, plan: Plan, rehearse: Rehearsal | None) -> PlannedProfile:
        """Return the profile by the cheapest means that the plan allows.

        Those are, in order: the distinct rows, the rows that are fetched anyway, the fit's first pass, and a scan of
        its own.
        """
        scan, job, grouping = table.scan, table.job, self._groupings.get("")
        if grouping and (of_distinct := tally_distinct_rows(scan, grouping, plan)):
            return _planned(scan, of_distinct[0], plan, summed=grouping.summed(scan), grouped=of_distinct[1])
        if plan.route in (Route.FETCHED, Route.KEPT):
            return self._kept(table, plan) or self._in_sql(scan, plan)
        sample = table.sample if job.has_pilot and not table.is_small() else None
        is_streamed = plan.route is Route.STREAMED
        may_ride = sample is not None and (is_streamed or may_group_first_pass(sample))
        first = rehearse(sample, plan) if sample and rehearse and may_ride else None
        with_first_pass = self._streamed if is_streamed else self._grouped
        found = with_first_pass(table, plan, sample, first) if sample and first else None
        profile, sums = found or (self._in_sql(scan, plan), None)
        if sample is None or levels_of(profile) != sample.levels:
            return profile
        return replace(profile, sample=sample, first_pass=replace(first, sums=sums()) if first and sums else None)

    def _summation(self, scan: Scan) -> Summation | None:
        """Return the sums of the response and the weights for the profile to take, if the scan has all their inputs."""
        return self._totals if self._totals and set(self._totals.inputs) <= scan.fields.keys() else None

    def _in_sql(self, scan: Scan, plan: Plan) -> PlannedProfile:
        """Return the profile as SQL takes it in a scan of its own, with no row leaving the database."""
        summation = self._summation(scan)
        tally = tally_rows(scan, self.response, self.size(scan), summation)
        return _planned(scan, tally, plan, **_with_totals(summation, tally.totals))

    def _kept(self, table: TableFacts, plan: Plan) -> PlannedProfile | None:
        """Fetch the rows to keep them, and return their profile; None if a collation or too many levels forbid it."""
        scan, summation = table.scan, self._summation(table.scan)
        if plan.route is Route.FETCHED and table.most_rows * len(scan.fields) <= _MOST_FETCHED_VALUES:
            scan.monitor.announce("reading the rows")
            rows = scan.run(select(fetched_items(scan), scan.table.sql, scan.conditions))
            found, totals = tally_fetched(scan, rows, self.response), {}
        else:
            sums = ProfileSums(summation.aggregates if summation else {})
            found, totals = tally_streamed(scan, table.most_rows, self.response, table.labels, sums), sums.totals()
        return _planned(scan, found[0], plan, fetched=found[1], **_with_totals(summation, totals)) if found else None

    def _grouped(self, table: TableFacts, plan: Plan, sample: Sample, first: FirstPass) -> _WithFirstPass | None:
        """Take the profile and the fit's first sums by one GROUP BY; return None if one query cannot give both."""
        if (found := first_pass_in_sql(table.scan, sample, first, self.response, plan)) is None:
            return None
        summed = found.grouped.grouping.summed(table.scan)
        return _planned(table.scan, found.tally, plan, summed=summed, grouped=found.grouped), lambda: found.sums(first)

    def _streamed(self, table: TableFacts, plan: Plan, sample: Sample, first: FirstPass) -> _WithFirstPass | None:
        """Take the profile and the fit's first sums from one stream of batches; return None if it cannot give both."""
        scan, summation = table.scan, first.summation(table.scan, sample, self.response, first.has_few_responses)
        kernel, by = Kernel(first.design, [first.request]), self.response if first.has_few_responses else None
        sums = ProfileSums(summation.aggregates, by, kernel, sample.levels)
        if (found := tally_streamed(scan, table.most_rows, self.response, (), sums)) is None:
            return None
        profile = _planned(scan, found[0], plan)
        if levels_of(profile) == sample.levels:  # A response that is a factor was coded by the sample's levels.
            profile = replace(profile, **_with_totals(summation, sums.totals()))
        return profile, lambda: kernel.results()[0]

    def rows_to_score(
        self, scan: Scan, levels: Mapping[str, Sequence[Level]], needed: Callable[[], NeededSums]
    ) -> Rows:
        """Return the rows that a fitted model can score: every field has a value, and every factor one of `levels`.

        The scan's keys may be missing. A field that is not marked as a factor is its level's position already.
        """
        if scan.engine.resources is not None and not self.size(scan):
            return complete_rows(scan)
        self.group(scan, needed, scan.keys)
        if isinstance(scan, SiteScan):
            parts = scan.each(lambda site, part: self._complete_rows(site, part, scan.engine.min_rows))
            return united_rows(scan.engine, scan.monitor, parts, None)
        if scan.engine.resources is None:
            return self._complete_rows("", scan, 1)
        profile = self.profile(replace(scan, keys={}), Job(needs_batches="A follow-up may take many passes."))
        if unseen := [name for name, found in profile.levels.items() if not found.keys() <= set(levels[name])]:
            return self.rows_to_score(
                scan.also(f"{scan.fields[name].position} IS NOT NULL" for name in unseen), levels, needed
            )
        present = {
            name: [each if each in found else None for each in levels[name]] for name, found in profile.levels.items()
        }
        return usable_rows(replace(profile, scan=replace(profile.scan, keys=scan.keys)), present, self.pushdown)

    def _complete_rows(self, site: str, scan: Scan, least_rows: int) -> Rows:
        """Return one database's rows that have no missing value, with any distinct rows, taking no profile."""
        check_same_rows(scan, least_rows)
        rows = complete_rows(scan)
        return (
            with_complete_distinct_rows(rows, scan, self._groupings[site], least_rows)
            if site in self._groupings
            else rows
        )


# A profile, and a function for the first pass's sums, which may be called only if the sample had every level.
_WithFirstPass = tuple[PlannedProfile, Callable[[], Moments]]


def _planned(scan: Scan, tally: Tally, plan: Plan, **brought: Any) -> PlannedProfile:
    """Check a tally, and return it as a profile with its plan and with whatever else its scan has `brought`."""
    return PlannedProfile(**vars(checked_profile(scan, tally)) | brought, plan=plan)


def _with_totals(summation: Summation | None, totals: Mapping[str, ArrayLike]) -> dict[str, Any]:
    """Return the fields of `PlannedProfile` that hold a summation's totals, or nothing if the scan took none."""
    return {"summed": summation.inputs, "totals": (summation, totals)} if summation and totals else {}


def count_rows(scan: Scan) -> int:
    """Return how many rows meet the scan's conditions, in one database or over all the sites."""
    if isinstance(scan, SiteScan):
        return sum(scan.each(lambda _, part: site_totals(part, {}, scan.engine.min_rows)["n_rows"]).values())
    return scan.count()


def any_row(engine: Engine, table: Table, condition: str) -> bool:
    """Return whether any row of a table meets a user's condition. Even a site may say that much."""
    variables = {"met": Names(table.columns).variable(condition)}

    def open_one(engine: Engine, table: Table) -> Scan:
        return open_scan(engine, table, Monitor(), variables, {}, None)

    scan = scan_source(engine, table, open_one, table.time_zone)
    return scan.exists(scan.fields["met"], "{0} > 0")


def usable_rows(profile: PlannedProfile, levels: Mapping[str, Sequence[Any]], pushdown: bool) -> Rows:
    """Return a profile's usable rows, to be read by its plan, with each factor coded as its position in `levels`."""
    scan, plan = profile.scan, profile.plan
    if isinstance(scan, ProfiledScan):
        rows = replace(coded_at_sites(scan, levels, profile.size), plan=plan)
    else:
        rows = replace(coded_rows(scan, levels, profile.size, profile.hashes), pushdown=pushdown, plan=plan)
    if plan.in_batches and scan.engine.resources is not None:
        fetched = None if profile.fetched is None else profile.fetched.coded(levels)
        rows = with_batches(rows, scan.engine.resources, list(scan.fields), fetched)
    if profile.grouped:
        rows = with_distinct_rows(rows, scan, profile.grouped, levels, profile.hashes)
    elif profile.totals:
        rows = with_totals(rows, *profile.totals)
    return replace(rows, plan=plan.with_distinct_rows()) if rows.n_distinct_rows else rows
