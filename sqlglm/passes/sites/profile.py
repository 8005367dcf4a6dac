"""The profile at sites, which reveal no extreme and no rare level: only moments, common levels, and yes or no."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglm.errors import SmallGroup
from sqlglm.formula.design import Level
from sqlglm.formula.terms import MAX_COLUMNS
from sqlglm.passes.distinct.grouping import Grouping, mean_of, variance_of
from sqlglm.passes.distinct.rows import ProfiledGrouping
from sqlglm.passes.profile import Profile, check_levels, check_size, in_level_order, ordered_levels
from sqlglm.passes.scan import Scan
from sqlglm.passes.sites.rules import all_or_nothing
from sqlglm.passes.sites.scan import SiteScan, site_totals
from sqlglm.passes.summation import COUNT, high_of
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import select

# In place of its extremes, a response or a weight tells the sign of its least value, and whether any is over 1.
_SIGN_OF_LEAST = "MIN(CASE WHEN {0} < 0 THEN -1 WHEN {0} = 0 THEN 0 ELSE 1 END)"
_IS_ANY_OVER_ONE = "MAX(CASE WHEN {0} > 1 THEN 1 ELSE 0 END)"
# A variance reaches the bound (mean - min) (max - mean) only if there are two values or one.
_HAS_FEW_VALUES = """CASE WHEN (AVG({0}) - MIN({0})) * (MAX({0}) - AVG({0})) <= 1.000001 * VAR_POP({0})
    OR MIN({0}) = MAX({0}) THEN 1 ELSE 0 END"""


@dataclass(frozen=True)
class ProfiledScan(SiteScan):
    """A scan at sites, with what the profile has found at each: its size, its levels and its distinct rows."""

    sizes: Mapping[str, int] | None = None
    levels: Mapping[str, Mapping[str, Sequence[Level]]] | None = None  # by site, and then by input
    grouped: Mapping[str, ProfiledGrouping] | None = None  # for the sites whose rows are grouped


def profile_sites(scan: SiteScan, response: str, groupings: Mapping[str, Grouping]) -> Profile:
    """Return the profile of all the sites' rows, with bounds in place of ranges.

    A site that has an entry in `groupings` answers from its distinct rows.
    """
    min_rows, numbers = scan.engine.min_rows, [name for name, field in scan.fields.items() if not field.factor]
    of_distinct = {site: own for site, each in groupings.items() if (own := each.scan_of(scan.parts[site]))}
    if len(of_distinct) < len(scan.parts):
        scan.monitor.announce("profiling the columns")
    offered = scan.each(lambda site, part: site_totals(of_distinct.get(site, part), {}, min_rows)["n_rows"])
    scan = replace(scan, parts={site: part.complete() for site, part in scan.parts.items()})
    read = replace(scan, parts={**scan.parts, **{site: own.complete() for site, own in of_distinct.items()}})

    def summed(site: str, part: Scan) -> dict:
        def totals(items: dict[str, str]) -> dict:
            batches = part.dialect.split_aggregates(items)
            return {name: value for batch in batches for name, value in site_totals(part, batch, min_rows).items()}

        if site not in of_distinct:
            return totals(_means_and_variances(part, numbers, response))
        summed = groupings[site].summed(part)
        found = totals(_means_from_distinct(part, numbers, response, summed))
        return found | totals(_variances_from_distinct(part, numbers, summed, found))

    sums = read.each(summed)
    ranges = {name: _bounds(name, list(sums.values())) for name in numbers}
    for name in numbers:
        if any(found[f"wild_{name}"] for found in sums.values()):
            check_size(scan, scan.fields[name], math.inf, math.inf)
        for part in scan.parts.values():
            check_size(part, part.fields[name], 0, min(max(map(abs, ranges[name])), 1))
    counts = {name: _level_counts(read, name) for name, field in scan.fields.items() if field.factor}
    levels = {name: _added(scan.fields[name], found) for name, found in counts.items()}
    for name, united in levels.items():
        check_levels(scan.fields[name], list(united))
    has_exact_range = response in levels
    if not has_exact_range and response in numbers and all(found["few"] for found in sums.values()):
        values = sorted(map(float, _added(scan.fields[response], _level_counts(read, response))))
        has_exact_range, ranges[response] = True, (values[0], values[-1])
    sizes = {site: found["n_rows"] for site, found in sums.items()}
    own_levels = {site: {name: list(found[site]) for name, found in counts.items()} for site in sums}
    size = sum(sizes.values())
    grouped = {
        site: ProfiledGrouping(groupings[site], read.parts[site].conditions, sums[site]["n_distinct"])
        for site in of_distinct
    }
    profiled = ProfiledScan(**vars(scan), sizes=sizes, levels=own_levels, grouped=grouped)
    in_sums = {name for site in of_distinct for name in groupings[site].summed(scan)}
    return Profile(
        profiled, size, sum(offered.values()) - size, ranges, levels, None, {}, has_exact_range, summed=in_sums
    )


def _means_and_variances(scan: Scan, numbers: Sequence[str], response: str) -> dict[str, str]:
    """Return the aggregates with which a site describes each number: its mean, its variance and flags of its range."""
    items: dict[str, str] = {}
    for name in numbers:
        sql = scan.fields[name].sql
        value = scan.dialect.null_if_too_large(sql)
        items |= {f"mean_{name}": f"AVG({value})", f"variance_{name}": f"VAR_POP({value})"}
        items |= _range_flags(scan, name, sql, sql) | (
            {"few": _HAS_FEW_VALUES.format(value)} if name == response else {}
        )
    return items


def _range_flags(scan: Scan, name: str, low: str, high: str) -> dict[str, str]:
    """Return the aggregates with which a site tells of a number's range without giving an extreme.

    They tell whether any value is too large to square, and for a response or a weight how the range lies about 0 and 1.
    `low` and `high` are SQL for the least and greatest value in a row or a distinct row.
    """
    are_tame = " AND ".join(f"ABS({end}) < {scan.dialect.largest}" for end in dict.fromkeys([low, high]))
    items = {f"wild_{name}": f"MAX(CASE WHEN {are_tame} THEN 0 ELSE 1 END)"}
    if not name.startswith(("x", "offset")):
        items |= {f"sign_{name}": _SIGN_OF_LEAST.format(low), f"over_{name}": _IS_ANY_OVER_ONE.format(high)}
    return items


def _own_mean(scan: Scan, name: str, summed: Collection[str]) -> str:
    """Return SQL for a number's mean within one distinct row, which is its value unless it is summed."""
    return mean_of(name) if name in summed else scan.dialect.null_if_too_large(scan.fields[name].sql)


def _means_from_distinct(scan: Scan, numbers: Sequence[str], response: str, summed: Collection[str]) -> dict[str, str]:
    """Return the aggregates of a site's distinct rows that give their count, and each number's mean and range flags."""
    items = {"n_distinct": "COUNT(*)"}
    for name in numbers:
        sql = scan.fields[name].sql
        items[f"mean_{name}"] = f"SUM({COUNT} * {_own_mean(scan, name, summed)}) / SUM({COUNT})"
        items |= _range_flags(scan, name, sql, high_of(name).value if name in summed else sql)
        if name == response:
            items["few"] = "0" if name in summed else f"CASE WHEN COUNT(DISTINCT {sql}) <= 2 THEN 1 ELSE 0 END"
    return items


def _variances_from_distinct(
    scan: Scan, numbers: Sequence[str], summed: Collection[str], found: dict
) -> dict[str, str]:
    """Return the aggregates of a site's distinct rows that give each number's variance about its mean in `found`."""
    items = {}
    for name in numbers:
        mean = scan.dialect.render(scan.dialect.number(found[f"mean_{name}"] or 0.0))
        gap = f"({_own_mean(scan, name, summed)} - {mean})"
        within = variance_of(name) if name in summed else "0"
        items[f"variance_{name}"] = f"SUM({COUNT} * ({gap} * {gap} + {within})) / SUM({COUNT})"
    return items


def _bounds(name: str, sites: Sequence[dict]) -> tuple[float, float]:
    """Return bounds on a number's range over all the sites, from each site's mean, variance and flags.

    No value lies further from its site's mean than the root of the sum of squares about that mean.
    """
    means = [found[f"mean_{name}"] or 0.0 for found in sites]
    radii = [math.sqrt(max(found[f"variance_{name}"] or 0, 0) * found["n_rows"]) for found in sites]
    low = min(mean - radius for mean, radius in zip(means, radii, strict=True))
    high = max(mean + radius for mean, radius in zip(means, radii, strict=True))
    if f"sign_{name}" not in sites[0]:
        return low, high
    sign, over_one = min(found[f"sign_{name}"] for found in sites), any(found[f"over_{name}"] for found in sites)
    low = {-1: min(low, -1e-300), 0: 0.0, 1: max(low, 1e-300)}[sign]
    return low, max(high, math.nextafter(1, 2)) if over_one else min(high, 1.0)


def _level_counts(scan: SiteScan, name: str) -> dict[str, dict[Level, int]]:
    """Return each site's count of rows at each level of a field. Raise SmallGroup if a level has too few there."""
    min_rows, field = scan.engine.min_rows, scan.fields[name]

    def count(site: str, part: Scan) -> dict[Level, int]:
        own = part.fields[name]
        groups = select({"v": name, "n_rows": part.counting()}, part.values([name]), groups=[[name]])
        found = part.run(all_or_nothing(groups, ["v", "n_rows"], min_rows).limit(MAX_COLUMNS + 1))
        if not found.num_rows:
            raise SmallGroup(
                f"Some level of {field.name!r} has fewer than {min_rows} rows there, and may not leave. Merge the rare "
                "levels, or leave their rows out with where=."
            )
        return {level: row["n_rows"] for level, row in ordered_levels(own, found["v"], found).items()}

    return scan.each(count)


def _added(field: Field, counts: Mapping[str, Mapping[Level, int]]) -> dict[Level, int]:
    """Return each level's count of rows over all the sites, in the levels' order."""
    total: Counter[Level] = Counter()
    for found in counts.values():
        total.update(found)
    return in_level_order(field, total)


def large_values(scan: SiteScan, field: Field, most: int) -> list:
    """Return a field's values that have at least `min_rows` rows at some site, in order, and up to `most` from each."""

    def large(site: str, part: Scan) -> dict[Level, int]:
        values = select({"v": field.parts[site].sql}, part.table.sql, part.conditions)
        groups = select({"v": "v", "n_rows": "COUNT(*)"}, values, groups=[["v"]])
        found = part.run(
            select({"v": "v", "n_rows": "n_rows"}, groups, [f"n_rows >= {scan.engine.min_rows}"], limit=most)
        )
        return dict.fromkeys(ordered_levels(field.parts[site], found["v"], found), 1)

    return list(_added(field, scan.each(large)))
