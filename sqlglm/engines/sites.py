"""The engine for several databases, called sites, that may not share their rows.

The SQL that keeps small groups of rows from leaving a site is in passes/sites.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

import pyarrow as pa

from sqlglm.engines.base import ANY_USE, ColumnType, Engine, FileUse, Projection, Table
from sqlglm.engines.registry import database_for
from sqlglm.errors import Result, RowError, SqlglmError, checks_keywords

MIN_ROWS = 10  # By default nothing that leaves a site stands for fewer rows, a usual limit for small published counts.


class Sites:
    """Connections by name, to pass in place of one. No group of fewer than `min_rows` rows leaves any of them.

    `log` has a dict for each query of the rows: its `site` and `query`, and the `rows` and `bytes` that came back.

    Parameters
    ----------
    connections
        A connection of any engine for each site's name.
    min_rows
        The fewest rows that any row of any result may stand for.

    Examples
    --------
    >>> sites = sqlglm.Sites({"eu": sqlglm.connect(), "us": sqlglm.connect()})
    >>> rows = sqlglm.connect().sql("SELECT range % 7 AS x, range % 3 // 2 AS y FROM range(70)").to_arrow_table()
    >>> sqlglm.fit(sites, {"eu": rows, "us": rows}, "y ~ x").glance()["n_obs"]
    140
    """

    @checks_keywords
    def __init__(self, connections: Mapping[str, Any], min_rows: int = MIN_ROWS) -> None:
        if not isinstance(connections, Mapping) or not connections or not all(isinstance(n, str) for n in connections):
            raise SqlglmError("Sites takes a dict of connections by name, as in Sites({'eu': con1, 'us': con2}).")
        if isinstance(min_rows, bool) or not isinstance(min_rows, int) or min_rows < 1:
            raise SqlglmError(f"min_rows must be a whole number from 1, not {min_rows!r}.")
        owners: dict[int, str] = {}
        for name, con in connections.items():
            with naming(name):
                if database_for(con).dialect != "spark" and owners.setdefault(id(con), name) != name:
                    raise SqlglmError(f"Its connection is also that of {owners[id(con)]!r}. Give each site its own.")
        self._connections = dict(connections)
        self._min_rows = min_rows
        self.log: list[dict[str, Any]] = []

    @property
    def min_rows(self) -> int:
        return self._min_rows

    def __repr__(self) -> str:
        return f"Sites({', '.join(map(repr, self._connections))}, min_rows={self.min_rows})"


def engine_for(con: Any) -> Engine:
    """Return the engine for a connection, or for several of them given as Sites."""
    return SitesEngine(con) if isinstance(con, Sites) else database_for(con)


@contextmanager
def naming(site: str) -> Iterator[None]:
    """Put a site's name before the message of any error of ours that is raised in the block."""
    try:
        yield
    except SqlglmError as error:
        if f"Site {site!r}:" in str(error):
            raise
        raise type(error)(f"Site {site!r}: {error}") from None


class Site(Engine):
    """The engine of one site, which logs what each query returns and withholds any error that may quote a row.

    It has no UDFs. Every call runs on a thread of the site's own, because a connection stays with the thread that began
    its snapshot.
    """

    def __init__(self, name: str, con: Any, log: list[dict[str, Any]]) -> None:
        self.name, self._log, self.database = name, log, database_for(con)
        self.dialect, self.at_site, self.database.at_site = self.database.dialect, True, True
        self._thread = ThreadPoolExecutor(1)

    def snapshot(self) -> AbstractContextManager[None]:
        return self._span(self.database.snapshot())

    def scope(self) -> AbstractContextManager[None]:
        return self._span(self.database.scope())

    def open(self, source: Any, use: FileUse = ANY_USE) -> Table:
        return self._call(self.database.open, source, use)

    def describe(self, sql: str) -> dict[str, ColumnType]:
        return self._call(self.database.describe, sql)

    def query(self, sql: str) -> pa.Table:
        entry = {"site": self.name, "query": sql, "rows": 0, "bytes": 0}
        self._log.append(entry)
        result = self._call(self.database.query, sql)
        entry.update(rows=result.num_rows, bytes=result.nbytes)
        return result

    @property
    def can_keep(self) -> bool:  # type: ignore[override]
        return self.database.can_keep

    def time_zone(self) -> str:
        return self._call(self.database.time_zone)

    def collation(self, table: Table, column: str) -> str:
        return self._call(self.database.collation, table, column)

    def sorts_by_language(self, table: Table, column: str) -> bool:
        return self._call(self.database.sorts_by_language, table, column)

    def keep(self, sql: str) -> Table:
        return self._call(self.database.keep, sql)

    def keep_groups(self, sql: str, groups: float) -> Table:
        return self._call(self.database.keep_groups, sql, groups)

    def register(self, rows: pa.Table) -> str:
        return self._call(self.database.register, rows)

    def projected(self, source: Any, projection: Projection, use: FileUse) -> Any:
        return self._call(self.database.projected, source, projection, use)

    @contextmanager
    def _span(self, manager: AbstractContextManager[None]) -> Iterator[None]:
        """Enter and leave one of the database's contexts, such as its snapshot, on the site's own thread."""
        self._call(manager.__enter__)
        try:
            yield
        except BaseException:
            with suppress(SqlglmError):  # The first error is the one to report.
                self._call(manager.__exit__, None, None, None)
            raise
        self._call(manager.__exit__, None, None, None)

    def _call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Call a function on the site's own thread. An error that may quote a row is replaced by one that does not."""
        with naming(self.name):
            try:
                return self._thread.submit(function, *arguments).result()
            except RowError as error:
                error_class, cause = type(error), type(error.__cause__ or error).__name__
            # Raised out here, the new error keeps no link to the old one.
            raise error_class(
                f"A query failed ({cause}). The message may quote a row, so only a fit at that site can show it."
            )


@dataclass(frozen=True)
class SiteTables(Table):
    """One source as every site has opened it. `parts` has each site's own table."""

    parts: Mapping[str, Table] = field(default_factory=dict)

    def spellings(self, columns: Iterable[str]) -> dict[str, dict[str, str]]:
        by_lower = {name.lower(): name for name in columns}
        return {
            site: {by_lower[own.lower()]: own for own in part.columns if by_lower.get(own.lower(), own) != own}
            for site, part in self.parts.items()
        }


class SitesEngine(Engine):
    """The engine of all the sites together. It runs no SQL itself, and hands the work to each site's engine."""

    dialect = "duckdb"  # A model's own expressions are kept in this dialect.
    can_keep = False

    def __init__(self, sites: Sites) -> None:
        self.connection, self.min_rows = sites, sites.min_rows
        self.sites = {name: Site(name, con, sites.log) for name, con in sites._connections.items()}

    def each(self, work: Callable[[Site], Result], only: Collection[str] | None = None) -> dict[str, Result]:
        """Run `work` at all the sites at once, or at those in `only`, and return the results by site.

        A failure at any site fails the whole.
        """

        def named(site: Site) -> Result:
            with naming(site.name):
                return work(site)

        asked = {name: site for name, site in self.sites.items() if only is None or name in only}
        with ThreadPoolExecutor(len(self.sites)) as pool:
            try:
                each = pool.map if len(self.sites) > 1 else map  # One site's connection may be held by this thread.
                return dict(zip(asked, each(named, asked.values()), strict=True))
            except KeyboardInterrupt:
                for site in self.sites.values():
                    threading.Thread(target=site.database.interrupt, daemon=True).start()
                raise

    def snapshot(self) -> AbstractContextManager[None]:
        return self._spans(Site.snapshot)

    def scope(self) -> AbstractContextManager[None]:
        return self._spans(Site.scope)

    def open(self, source: Any, use: FileUse = ANY_USE) -> SiteTables:
        """Open the source at every site, and return a table with every column that any site has.

        A site that lacks a column is then named in an error, and the column is not silently left out.
        """
        sources = self._sources(source)
        parts = self.each(lambda site: site.open(sources[site.name], use))
        columns: dict[str, ColumnType] = {}
        for part in parts.values():
            known = set(map(str.lower, columns))
            columns |= {name: column_type for name, column_type in part.columns.items() if name.lower() not in known}
        return SiteTables(
            "",
            columns,
            source if isinstance(source, str) else "(sites)",
            steady=all(part.steady for part in parts.values()),
            is_parsed=any(part.is_parsed for part in parts.values()),
            parts=parts,
        )

    def time_zone(self) -> str:
        """Return the first site's time zone, in which every site then reads the clock time of an instant."""
        return next(iter(self.sites.values())).time_zone()

    def collation(self, table: Table, column: str) -> str:
        """Return a text column's collation if all the sites agree on it, and otherwise the binary one, C."""
        assert isinstance(table, SiteTables)
        found = set(self.each(lambda site: site.collation(table.parts[site.name], column)).values())
        return found.pop() if len(found) == 1 else "C"

    def _sources(self, source: Any) -> Mapping[str, Any]:
        """Return each site's source, from one table name for all of them or a dict that has every site."""
        if not isinstance(source, (str, Mapping)) or (isinstance(source, Mapping) and set(source) != set(self.sites)):
            raise SqlglmError(
                f"At sites the source is one table name, or a dict with a source for each of {list(self.sites)}."
            )
        return dict.fromkeys(self.sites, source) if isinstance(source, str) else source

    def at_each(self, source: Any, work: Callable[[Engine, Any], Result]) -> dict[str, Result]:
        """Run `work` at every site with that site's engine and own source, and return the results by site."""
        sources = self._sources(source)
        return self.each(lambda site: work(site, sources[site.name]))

    @contextmanager
    def _spans(self, span: Callable[[Site], AbstractContextManager[None]]) -> Iterator[None]:
        """Hold a context, such as a snapshot, open at every site until the block ends."""
        with ExitStack() as stack:
            for site in self.sites.values():
                stack.enter_context(span(site))
            yield

    def _refuse(self, *_: Any) -> NoReturn:
        """Refuse an operation that would need the sites' rows in one place."""
        raise SqlglmError("This needs single rows, which may not leave a site. Use the default exact fit.")

    describe = query = keep = register = projected = _refuse  # type: ignore[assignment]
