"""A scan whose variables are bound at every site, and which answers only with what may leave a site."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from sqlglm.engines.base import Engine, Table, common_type
from sqlglm.engines.sites import Result, SitesEngine, SiteTables
from sqlglm.errors import SqlglmError, listing
from sqlglm.formula.terms import Variable
from sqlglm.passes.scan import Scan
from sqlglm.passes.sites.rules import all_or_nothing
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import Tree, select


@dataclass(frozen=True)
class SiteScan(Scan):
    engine: SitesEngine
    parts: Mapping[str, Scan] = field(default_factory=dict)

    def each(self, work: Callable[[str, Scan], Result]) -> dict[str, Result]:
        return self.engine.each(lambda site: work(site.name, self.parts[site.name]))

    def bind(self, variable: Variable, may_be_factor: bool) -> Field:
        return _united(self.each(lambda _, part: part.bind(variable, may_be_factor)))

    def exists(self, field: Field, condition: str) -> bool:
        return bool(self._sites_with(field, condition))

    def refusal(self, field: Field, condition: str, fault: str, remedy: str) -> SqlglmError:
        """Return an error that names the sites at which a row meets the condition, with no count and no example."""
        return SqlglmError(
            f"{field.name!r} {fault} on some row at {listing(self._sites_with(field, condition))}. {remedy}"
        )

    def _sites_with(self, field: Field, condition: str) -> list[str]:
        """Return the names of the sites at which some row meets an SQL condition, in which {0} stands for the field."""

        def flag(site: str, scan: Scan) -> bool:
            found = f"MAX(CASE WHEN {condition.format(field.parts[site].sql)} THEN 1 ELSE 0 END)"
            return bool(site_totals(scan, {"found": found}, self.engine.min_rows)["found"])

        return [site for site, found in self.each(flag).items() if found]


def site_totals(scan: Scan, items: Mapping[str, Tree], min_rows: int) -> dict:
    """Return aggregates over all of one site's usable rows, with `n_rows`. Refuse a site with under `min_rows` rows."""
    totals = select({"n_rows": scan.counting(), **items}, scan.table.sql, scan.conditions)
    found = scan.run(all_or_nothing(totals, ["n_rows", *items], min_rows)).to_pylist()
    if not found:
        raise SqlglmError(
            f"It has fewer than {min_rows} usable rows, so nothing may leave it. Check where= and the missing values "
            "there, or leave it out of Sites."
        )
    return found[0]


def scan_sites(engine: SitesEngine, table: SiteTables, open_one: Callable[[Engine, Table], Scan]) -> SiteScan:
    """Open a scan at each site with `open_one`, and return them as one scan whose fields have a common type."""
    parts = engine.each(lambda site: open_one(site, table.parts[site.name]))
    first = next(iter(parts.values()))
    fields = {name: _united({site: part.fields[name] for site, part in parts.items()}) for name in first.fields}
    keys = {name: _united({site: part.keys[name] for site, part in parts.items()}) for name in first.keys}
    return SiteScan(engine, table, first.monitor, fields, (), keys, parts=parts)


def _united(parts: Mapping[str, Field]) -> Field:
    """Return one field for a variable's fields at all the sites, with a common type. Refuse types that have none."""
    first = next(iter(parts.values()))
    united = common_type(first.name, {site: part.type for site, part in parts.items()})
    return replace(first, type=united, sql="", parts=parts)
