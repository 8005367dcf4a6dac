"""The values that a column takes, and inputs that are not part of the model, such as a partition's."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from sqlglm.algebra import Expr, column, indicator
from sqlglm.errors import SqlglmError
from sqlglm.passes.codes import Input, coded_input
from sqlglm.passes.distinct.rows import regrouped
from sqlglm.passes.profile import ordered_levels
from sqlglm.passes.rows import Rows
from sqlglm.passes.scan import Scan
from sqlglm.passes.sites.profile import large_values
from sqlglm.passes.sites.rows import SiteRows, possible_levels
from sqlglm.passes.sites.scan import SiteScan
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import named, select

MAX_VALUES = 200_000  # Every listed value is fetched and written into a query, so there must be a limit.
_FIRST_ROWS = 10_000  # This many rows cost little to read, and usually show it if two keys are not nested.


def distinct_values(scan: Scan, field: Field) -> list:
    """Return a field's distinct values in order, without NULL. Sites give only the values that have enough rows."""
    scan.monitor.announce(f"listing the values of {field.name}")
    if isinstance(scan, SiteScan):
        return large_values(scan, field, MAX_VALUES)
    values = select({"v": field.sql}, scan.table.sql, scan.conditions)
    found = scan.run(select({"v": "v"}, values, groups=[["v"]], limit=MAX_VALUES + 1))
    if found.num_rows > MAX_VALUES:
        raise SqlglmError(
            f"{field.name!r} has more distinct values than the limit of {MAX_VALUES:,}. "
            f"To split a continuous column, write quantiles(m, {field.variable.text})."
        )
    return list(ordered_levels(field, found["v"], found))


def key_values(scan: Scan, rows: Rows, key: str) -> list:
    """Return the distinct values of one of the scan's keys in order, from the distinct rows if those have the key."""
    field = scan.keys[key]
    if not (rows.distinct and rows.distinct.is_stored and key in rows.distinct.rows.reads):
        return distinct_values(scan, field)
    distinct = rows.distinct.rows
    own = replace(
        scan, table=replace(scan.table, sql=distinct.source), monitor=distinct.monitor, conditions=distinct.conditions
    )
    return distinct_values(own, replace(field, sql=distinct.reads[key]))


def with_distinct_values(rows: Rows, field: Field, levels: list, key: str | None = None) -> tuple[Rows, Expr, int]:
    """Return the rows with an input for a field's position in `levels`, that input, and the number of positions.

    NULL takes the last position. `key` is the field's name among the scan's keys, if it is one, which lets the distinct
    rows give it too.
    """
    if isinstance(rows, SiteRows):
        own = {site: (part, possible_levels(part, levels)) for site, part in field.parts.items()}
        return rows.changed(lambda site, part: with_distinct_values(part, *own[site], key))
    name = f"extra{len(rows.inputs)}"
    read = key or name
    has_levels = any(level is not None for level in levels)
    coded = coded_input(read, field, levels, rows.dialect) if has_levels else Input(read, "NULL")
    source = Input(read, f"COALESCE({coded.sql}, {len(levels)})", coded.join, joined=f"at_{read}")
    reads = {**rows.reads, name: field.sql} if key is None else rows.reads
    return replace(rows, reads=reads, inputs={**rows.inputs, name: source}), column(name), len(levels) + 1


def with_number(rows: Rows, field: Field) -> tuple[Rows, Expr]:
    """Return the rows with a numeric field as a new input, and that input. It is 0 for a missing or huge value."""
    if isinstance(rows, SiteRows):
        return rows.changed(lambda site, part: with_number(part, field.parts[site]))
    name = f"extra{len(rows.inputs)}"
    source = Input(name, f"CASE WHEN ABS({name}) < 1e150 THEN {name} ELSE 0 END")
    return rows.with_input(name, field.sql, source), column(name)


def most_groups(rows: Rows, keys: Mapping[str, Expr], activity: str) -> int:
    """Return how many combinations of the keys occur; at sites, the most that could each have enough rows to leave."""
    return (rows.size or 0) // rows.min_rows if isinstance(rows, SiteRows) else count_groups(rows, keys, activity)


def count_groups(rows: Rows, keys: Mapping[str, Expr], activity: str) -> int:
    """Return how many combinations of the keys occur. Sites send a row for each, and so refuse if any is small."""
    if isinstance(rows, SiteRows) or (len(keys) == 1 and rows.rows_read_for(*keys.values()).is_small):
        return len(rows.aggregate({}, keys, activity)["n_rows"])
    return int(rows.run(select({"n": "COUNT(*)"}, rows.grouped({}, keys)), activity)["n"][0])


def is_nested(scan: Scan, inner: str, outer: str) -> bool:
    """Return whether each value of the key `inner` goes with a single value of the key `outer`.

    The first rows are tried first, since they often show that it does not.
    """
    keys = {"a": scan.keys[inner].sql, "b": scan.keys[outer].sql}
    for limit in (_FIRST_ROWS, None) if keys["a"] != keys["b"] else ():
        pairs = select(named(keys), select(keys, scan.table.sql, scan.conditions, limit=limit), groups=[["a", "b"]])
        if scan.run(select({"most": "MAX(n)"}, select({"n": "COUNT(*)"}, pairs, groups=[["a"]])))[0][0].as_py() > 1:
            return False
    return True


def split_distinct_rows(rows: Rows, key: Expr, count: int) -> Rows:
    """Return the rows with any distinct rows split further by an input that has `count` values, at every site too."""
    if isinstance(rows, SiteRows):
        return rows.changed(lambda _, part: (regrouped(part, key, count, rows.min_rows),))[0]
    return regrouped(rows, key, count)


def counting_aggregates(
    rows: Rows, conditions: Mapping[str, Expr], common: Collection[str]
) -> dict[str, tuple[str, Expr]]:
    """Return aggregates that count the rows meeting each condition. Sites count only those named in `common`."""
    return {
        name: ("SUM", indicator(condition))
        for name, condition in conditions.items()
        if rows.allows_single_rows or name in common
    }
