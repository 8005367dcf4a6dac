"""The rows of all the sites as one set of rows, which gives sums over large groups and nothing else."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.engines.sites import Result, SitesEngine
from sqlglm.errors import SmallGroup, SqlglmError
from sqlglm.formula.design import Level
from sqlglm.passes.distinct.rows import with_distinct_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.request import Aggregates, roll_up
from sqlglm.passes.rows import Rows, coded_rows
from sqlglm.passes.sites.profile import ProfiledScan
from sqlglm.passes.sites.rules import all_or_nothing, pooled
from sqlglm.translation.fields import Field


@dataclass(frozen=True)
class SiteRows(Rows):
    """The rows of all the sites as one. Each site takes its own sums, and releases only those of large groups."""

    engine: SitesEngine
    parts: Mapping[str, Rows] = field(default_factory=dict)
    allows_single_rows = False

    def each(self, work: Callable[[str, Rows], Result]) -> dict[str, Result]:
        return self.engine.each(lambda site: work(site.name, self.parts[site.name]), self.parts)

    def changed(self, change: Callable[[str, Rows], tuple]) -> Any:
        """Return the rows after `change` has been given each site's name and rows, and whatever else it returns.

        The change returns a tuple that starts with new rows. The rest of the tuple must be the same at every site.
        """
        results = self.each(change)
        _, *shared = next(iter(results.values()))
        return replace(self, parts={site: found[0] for site, found in results.items()}), *shared

    @property
    def n_distinct_rows(self) -> int | None:
        """The distinct rows of all the sites, or None if no site is grouped. An ungrouped site counts all its rows."""
        if all(part.n_distinct_rows is None for part in self.parts.values()):
            return None
        return sum(part.n_distinct_rows or part.size or 0 for part in self.parts.values())

    def announce(self, activity: str, aggregates: Aggregates, keys: Sequence[Expr]) -> None:
        """Count a pass, unless every site can take the aggregates by the keys from its distinct rows."""
        if not all(part.over_distinct(list(aggregates.values()), keys) for part in self.parts.values()):
            self.monitor.announce(activity)

    def need_large_groups(self, key: Expr, what: str) -> None:
        self.announce("counting the groups", {}, [key])
        self._groups(key, what)

    def _groups(self, key: Expr, what: str) -> dict[str, Array]:
        """Return the values that the key takes at each site. Raise SmallGroup, naming `what`, if one is too rare."""

        def listed(_: str, part: Rows) -> Array:
            counts = all_or_nothing(part.grouped({}, {"grp": key}), ["grp", "n_rows"], self.min_rows)
            groups = replace(part, size=None).run(counts, "")["grp"]
            if not len(groups):
                raise SmallGroup(f"{what} has fewer than {self.min_rows} rows there, and may not leave.")
            return groups

        return self.each(listed)

    def without_group(self, key: Expr, value: int) -> Rows:
        """Return the rows on which the key differs from the value, without any site that has no such rows.

        The empty sums of such a site would look like those of a small group.
        """
        others = [site for site, groups in self._groups(key, "Some fold").items() if (groups != value).any()]
        parts = {site: self.parts[site].without_group(key, value) for site in others}
        return replace(self, parts=parts, size=None)

    def where(self, condition: Expr) -> Rows:
        return replace(self, parts={site: part.where(condition) for site, part in self.parts.items()}, size=None)

    def with_uniform(self, seed: int, purpose: str) -> tuple[Rows, Expr]:
        return self.changed(lambda _, part: part.with_uniform(seed, purpose))

    def with_random_integer(self, seed: int, purpose: str, count: int) -> tuple[Rows, Expr]:
        return self.changed(lambda _, part: part.with_random_integer(seed, purpose, count))

    def attach(self, key: Expr, keys: Array, columns: Sequence[Array]) -> tuple[Rows, list[Expr]]:
        return self.changed(lambda _, part: part.attach(key, keys, columns))

    def with_stored(self, value: Expr) -> tuple[Rows, Expr]:
        return self.changed(lambda _, part: part.with_stored(value))

    def aggregate(
        self,
        aggregates: Aggregates,
        keys: Mapping[str, Expr],
        activity: str,
        sets: Sequence[Sequence[str]] = (),
        pool: int = 0,
    ) -> dict[str, Array]:
        if not all(operation == "SUM" or _is_yes_or_no(value) for operation, value in aggregates.values()):
            self._refuse()

        def run(part: Rows, batch: Aggregates) -> dict[str, Array]:
            query, columns = part.grouped(batch, keys, sets), [*keys, "n_rows", *batch]
            if pool:
                query, columns = pooled(query, _operations(batch), self.min_rows, pool), [*columns, "pool"]
            found = replace(part, size=None).run(all_or_nothing(query, columns, self.min_rows), activity)
            if not len(found["n_rows"]):
                raise SmallGroup(
                    f"A group that the fit needs has fewer than {self.min_rows} rows there, and may not leave. It is a "
                    "cell of an interaction, a fold, or a level outside a fold. Merge rare levels, or use fewer folds."
                )
            part.check_count(found, len(sets) or 1)
            return found

        self.announce(activity, aggregates, list(keys.values()))
        order = [*keys, *(["pool"] if pool else [])]
        results = list(
            self.each(
                lambda _, part: part.in_several_queries(aggregates, order, lambda batch: run(part, batch))
            ).values()
        )
        stacked = {name: np.concatenate([found[name] for found in results]) for name in results[0]}
        if pool:  # Each pool of small groups gets a key of its own, below all the others.
            pools = stacked.pop("pool") < 0
            stacked["grp"][pools] = pool * (stacked["grp"][~pools].min(initial=0) // pool - 1 - np.arange(pools.sum()))
        return _merged(stacked, list(keys), _operations(aggregates))

    def _refuse(self, *_: Any) -> NoReturn:
        raise SqlglmError("This needs figures of single rows, which may not leave a site. Use the default exact fit.")

    project = run = with_input = _refuse  # type: ignore[assignment]


def _is_yes_or_no(value: Expr) -> bool:
    """Return whether an expression can only be one of two constants, so that its MIN or MAX reveals no row's value."""
    return value.op == "constant" or (value.op == "where" and all(branch.op == "constant" for branch in value.args[1:]))


def _operations(aggregates: Aggregates) -> dict[str, str]:
    """Return the function, SUM, MIN or MAX, that combines each aggregate and `n_rows` over several groups."""
    return {"n_rows": "SUM"} | {name: operation for name, (operation, _) in aggregates.items()}


def _merged(stacked: Mapping[str, Array], keys: Sequence[str], operations: Mapping[str, str]) -> dict[str, Array]:
    """Return the sites' stacked groups, with those of equal keys combined. A key is NaN outside its grouping set."""
    labels = np.column_stack([0 * stacked["n_rows"], *(np.nan_to_num(stacked[key], nan=-1e308) for key in keys)])
    _, first, group = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    totals = {
        name: roll_up(operation, stacked[name], group.ravel(), len(first)) for name, operation in operations.items()
    }
    return {key: stacked[key][first] for key in keys} | totals


def united_rows(engine: SitesEngine, monitor: Monitor, parts: Mapping[str, Rows], size: int | None) -> SiteRows:
    """Return the rows of the several sites as one set of rows, in which a pass over them all counts once."""
    quiet = {site: replace(part, monitor=Monitor()) for site, part in parts.items()}
    return SiteRows(engine, monitor, "", (), {}, {}, size, min_rows=engine.min_rows, parts=quiet)


def coded_at_sites(scan: ProfiledScan, levels: Mapping[str, Sequence[Level]], size: int) -> Rows:
    """Return the sites' usable rows, with each factor coded by the `levels` of all the sites together."""
    assert scan.sizes is not None and scan.levels is not None
    parts = {}
    for site, part in scan.parts.items():
        own = {name: _only(united, scan.levels[site][name]) for name, united in levels.items()}
        parts[site] = coded_rows(part, own, scan.sizes[site])
        if scan.grouped and site in scan.grouped:
            parts[site] = with_distinct_rows(parts[site], part, scan.grouped[site], own, {})
    return united_rows(scan.engine, scan.monitor, parts, size)


def _only(levels: Sequence[Level], present: Sequence[Level]) -> list[Level | None]:
    """Return the levels with None in place of each that a site lacks, and the others in the site's own type."""
    own = {level: level for level in present}  # One site's 1 may be another's 1.0.
    return [own.get(level) for level in levels]


def possible_levels(field: Field, levels: Sequence[Level]) -> list[Level | None]:
    """Return the levels of all the sites as values of one site's column, with None for each that it could not hold."""
    if field.type.kind == "integer":
        return _only(levels, [int(level) for level in levels if level == int(level)])
    return _only(levels, field.type.levels or levels)
