"""The first pass at sites. It returns no extreme and no rare level: only moments, large levels, and yes or no."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglm.errors import SmallGroup
from sqlglm.formula.design import Level
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.profile import Profile, check_levels, check_size, in_order, ordered_levels
from sqlglm.passes.scan import Scan
from sqlglm.passes.sites.rules import all_or_nothing
from sqlglm.passes.sites.scan import SiteScan, site_totals
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import select

# In place of its extremes, a response or weight tells between which of 0 and 1 they lie.
_LOW = "MIN(CASE WHEN {0} < 0 THEN -1 WHEN {0} = 0 THEN 0 ELSE 1 END)"
_HIGH = "MAX(CASE WHEN {0} > 1 THEN 1 ELSE 0 END)"
# The variance reaches this bound only with two values or one.
_FEW = """CASE WHEN (AVG({0}) - MIN({0})) * (MAX({0}) - AVG({0})) <= 1.000001 * VAR_POP({0})
    OR MIN({0}) = MAX({0}) THEN 1 ELSE 0 END"""


@dataclass(frozen=True)
class ProfiledScan(SiteScan):
    sizes: Mapping[str, int] | None = None
    levels: Mapping[str, Mapping[str, Sequence[Level]]] | None = None  # by site, and then by input


def profile_sites(scan: SiteScan, response: str) -> Profile:
    scan.monitor.announce("profiling the columns")
    min_rows, numbers = scan.engine.min_rows, [name for name, field in scan.fields.items() if not field.factor]
    offered = scan.each(lambda _, part: site_totals(part, {}, min_rows)["n_rows"])
    scan = replace(scan, parts={site: _usable(part) for site, part in scan.parts.items()})

    def summed(_: str, part: Scan) -> dict:
        batches = part.dialect.batches(_moments(part, numbers, response))
        return {name: value for batch in batches for name, value in site_totals(part, batch, min_rows).items()}

    sums = scan.each(summed)
    ranges = {name: _bounds(name, list(sums.values())) for name in numbers}
    for name in numbers:
        if any(found[f"wild_{name}"] for found in sums.values()):
            check_size(scan, scan.fields[name], math.inf, math.inf)
        for part in scan.parts.values():
            check_size(part, part.fields[name], 0, min(max(map(abs, ranges[name])), 1))
    counts = {name: _level_counts(scan, field) for name, field in scan.fields.items() if field.factor}
    levels = {name: _added(scan.fields[name], found) for name, found in counts.items()}
    for name, united in levels.items():
        check_levels(scan.fields[name], list(united))
    tight = response in levels
    if not tight and response in numbers and all(found["few"] for found in sums.values()):
        values = sorted(map(float, _added(scan.fields[response], _level_counts(scan, scan.fields[response]))))
        tight, ranges[response] = True, (values[0], values[-1])
    sizes = {site: found["n_rows"] for site, found in sums.items()}
    own_levels = {site: {name: list(found[site]) for name, found in counts.items()} for site in sums}
    size = sum(sizes.values())
    profiled = ProfiledScan(**vars(scan), sizes=sizes, levels=own_levels)
    return Profile(profiled, size, sum(offered.values()) - size, ranges, levels, None, {}, tight)


def _usable(scan: Scan) -> Scan:
    fields = [*scan.fields.values(), *scan.keys.values()]
    may_be_nan = [
        each for each in fields if each.variable.column and not each.factor and each.type.kind in ("float", "decimal")
    ]
    return scan.also(
        [*(each.present for each in fields), *(f"{each.sql} <> {scan.dialect.nan}" for each in may_be_nan)]
    )


def _moments(scan: Scan, numbers: Sequence[str], response: str) -> dict[str, str]:
    items: dict[str, str] = {}
    for name in numbers:
        sql = scan.fields[name].sql
        tame = f"ABS({sql}) < {scan.dialect.largest}"
        value = f"CASE WHEN {tame} THEN {sql} END"
        items |= {f"mean_{name}": f"AVG({value})", f"variance_{name}": f"VAR_POP({value})"}
        items[f"wild_{name}"] = f"MAX(CASE WHEN {tame} THEN 0 ELSE 1 END)"
        if not name.startswith(("x", "offset")):
            items |= {f"sign_{name}": _LOW.format(sql), f"over_{name}": _HIGH.format(sql)}
        if name == response:
            items["few"] = _FEW.format(value)
    return items


def _bounds(name: str, sites: Sequence[dict]) -> tuple[float, float]:
    """No value lies further from its site's mean than the root of their summed squares."""
    means = [found[f"mean_{name}"] or 0.0 for found in sites]
    reaches = [math.sqrt(max(found[f"variance_{name}"] or 0, 0) * found["n_rows"]) for found in sites]
    low = min(mean - reach for mean, reach in zip(means, reaches, strict=True))
    high = max(mean + reach for mean, reach in zip(means, reaches, strict=True))
    if f"sign_{name}" not in sites[0]:
        return low, high
    sign, over_one = min(found[f"sign_{name}"] for found in sites), any(found[f"over_{name}"] for found in sites)
    low = {-1: min(low, -1e-300), 0: 0.0, 1: max(low, 1e-300)}[sign]
    return low, max(high, math.nextafter(1, 2)) if over_one else min(high, 1.0)


def _level_counts(scan: SiteScan, field: Field) -> dict[str, dict[Level, int]]:
    min_rows = scan.engine.min_rows

    def count(site: str, part: Scan) -> dict[Level, int]:
        own = field.parts[site]
        groups = select(
            {"v": "v", "n_rows": "COUNT(*)"}, select({"v": own.sql}, part.table.sql, part.conditions), groups=[["v"]]
        )
        found = part.run(all_or_nothing(groups, ["v", "n_rows"], min_rows).limit(MAX_COLUMNS + 1))
        if not found.num_rows:
            raise SmallGroup(
                f"Some level of {field.name!r} has fewer than {min_rows} rows there, and may not leave. Merge the rare "
                "levels, or leave their rows out with where=."
            )
        return {level: row["n_rows"] for level, row in ordered_levels(own, found["v"], found).items()}

    return scan.each(count)


def _added(field: Field, counts: Mapping[str, Mapping[Level, int]]) -> dict[Level, int]:
    total: Counter[Level] = Counter()
    for found in counts.values():
        total.update(found)
    return in_order(field, total)


def large_values(scan: SiteScan, field: Field, most: int) -> list:
    """Only the values that fill a group at some site. The rest go with NULL."""

    def large(site: str, part: Scan) -> dict[Level, int]:
        values = select({"v": field.parts[site].sql}, part.table.sql, part.conditions)
        groups = select({"v": "v", "n_rows": "COUNT(*)"}, values, groups=[["v"]])
        found = part.run(
            select({"v": "v", "n_rows": "n_rows"}, groups, [f"n_rows >= {scan.engine.min_rows}"], limit=most)
        )
        return dict.fromkeys(ordered_levels(field.parts[site], found["v"], found), 1)

    return list(_added(field, scan.each(large)))
