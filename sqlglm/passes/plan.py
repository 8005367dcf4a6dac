"""The plan of a fit: how it reads its rows, and why. It is chosen here, once, and every pass obeys it."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

from sqlglm.engines.base import Engine, Resources
from sqlglm.errors import counted

SMALL_TABLE = 100_000  # Up to this many rows, one fetch costs less than planning a query for each pass.
# The kept rows may take this share of DuckDB's memory_limit, and the batches in hand as much again, which leaves half
# to DuckDB.
MEMORY_SHARE = 0.25
# A fit keeps no more fetched rows than this in all, however high DuckDB's memory_limit is.
_MOST_KEPT_BYTES = 512_000_000
_MOST_NUMBERS_IN_SQL = 15  # With more numeric columns, BLAS multiplies them faster than SQL does.
# With this many combinations of levels, and RASMR's blocks in each, a GROUP BY stays in the cache.
_MOST_CELLS_IN_SQL = 512


class Route(enum.Enum):
    """The ways of reading the rows. Each value is the name under which sqlglm_models lists it."""

    FETCHED = "fetched whole"
    DISTINCT = "exact representatives"
    SQL = "SQL"
    KEPT = "kept batches"
    STREAMED = "streamed batches"
    PARTS = "kept representatives"


@dataclass(frozen=True)
class Plan:
    """The route by which a fit reads its rows, with the reason for it as a sentence."""

    route: Route
    reason: str
    is_local: bool = False  # whether a sample and any distinct rows may be brought into this process
    ungrouped: Plan | None = None  # under Route.DISTINCT, the plan for any sum that the distinct rows cannot give

    @property
    def row_route(self) -> Route:
        """The route of a pass that reads the table itself, and not its distinct rows."""
        return (self.ungrouped or self).route

    @property
    def in_batches(self) -> bool:
        """Whether a pass that reads the table itself brings its rows into this process."""
        return self.row_route is not Route.SQL

    def with_distinct_rows(self) -> Plan:
        """Return the plan for a table that has been reduced to its distinct rows, with this plan as the fallback."""
        return Plan(Route.DISTINCT, "The rows repeat, so each distinct one is counted.", self.is_local, self)


IN_DATABASE = Plan(Route.SQL, "The rows stay in a database that runs outside this process.")
AT_SITES = Plan(Route.SQL, "The rows stay at their sites.")
_FORCED: ContextVar[Route | None] = ContextVar("forced_route", default=None)


@contextmanager
def forcing(route: Route) -> Iterator[None]:
    """Make the fits in a `with` block take the given route, wherever their rows may come into this process.

    Tests use this. Under `Route.DISTINCT` even a small table is grouped, if its rows repeat.
    """
    token = _FORCED.set(route)
    try:
        yield
    finally:
        _FORCED.reset(token)


@dataclass(frozen=True)
class Job:
    """What the choice of a route needs to know of a model: its terms, and whether it needs batches or has a pilot."""

    terms: Sequence[Sequence[str]] = ()  # the inputs that each term multiplies together
    needs_batches: str | None = None  # why SQL alone would be slow however narrow the design is, as a sentence
    has_pilot: bool = False  # whether a sample of blocks can give the fit its start


NO_TERMS = Job()  # the job of looking at single columns, such as for a mean or for the levels


class Facts(Protocol):
    """What the choice of a route needs to know of a table: its size, its memory and its levels. See table_facts.py."""

    def is_small(self) -> bool: ...

    def kept_bytes(self) -> float: ...

    def level_counts(self) -> Iterator[Mapping[str, int]]: ...


def plan_in_database(engine: Engine, pushdown: bool, batches: bool) -> Plan | None:
    """Return a plan of SQL alone if the engine or the options keep the rows in the database, and otherwise None."""
    if engine.resources is None:
        return IN_DATABASE
    if pushdown:
        return Plan(Route.SQL, "pushdown=True keeps the rows and any sample in the database.")
    if not batches:
        return Plan(Route.SQL, "The papers' methods run in the database, where a UDF of ours may see the rows.")
    return None


def may_group(is_small: bool) -> bool:
    """Return whether to look for the distinct rows of a local table. A small table is simply fetched."""
    return _FORCED.get() is Route.DISTINCT or (_FORCED.get() is None and not is_small)


def local_plan(resources: Resources, job: Job, table: Facts) -> Plan:
    """Return the plan for a table of a DuckDB in this process: fetch it, use SQL, keep its batches, or stream them."""
    if (forced := _FORCED.get()) not in (None, Route.DISTINCT):
        return Plan(forced, "This route was forced.", True)
    room = most_kept_bytes(resources)
    if table.is_small() and table.kept_bytes() <= room:
        return Plan(Route.FETCHED, f"There are at most {SMALL_TABLE:,} rows, so they are fetched whole.", True)
    is_narrow, why = (False, job.needs_batches) if job.needs_batches else _width(job, table)
    if is_narrow:
        return Plan(Route.SQL, f"{why} Only a sample and sums leave the database.", True)
    if table.kept_bytes() <= room:
        return Plan(Route.KEPT, f"{why} The coded rows are kept in memory.", True)
    return Plan(Route.STREAMED, f"{why} The rows would not fit in {room / 1e6:,.0f} MB, so each pass reads them.", True)


def _width(job: Job, table: Facts) -> tuple[bool, str]:
    """Return whether the design is narrow enough for SQL alone, and a sentence that gives the reason."""
    for levels in table.level_counts():
        numbers = len({tuple(name for name in term if name not in levels) for term in job.terms} - {()})
        if why := too_wide(numbers, math.prod(levels.values())):
            return False, why
    factors = f" and {counted(len(levels), 'factor')}" if levels else ""
    return True, f"The design is narrow, with {counted(numbers, 'numeric column')}{factors}."


def too_wide(numbers: int, combinations: int) -> str | None:
    """Return a sentence on why a design of the given width is too wide for SQL alone; None if it is narrow enough."""
    if numbers > _MOST_NUMBERS_IN_SQL:
        return f"The design has over {_MOST_NUMBERS_IN_SQL} numeric columns."
    if combinations > _MOST_CELLS_IN_SQL:
        return f"The factors have over {_MOST_CELLS_IN_SQL} combinations of levels."
    return None


def most_kept_bytes(resources: Resources) -> float:
    """Return the memory that a fit may fill with coded rows."""
    return min(_MOST_KEPT_BYTES, MEMORY_SHARE * resources.memory)
