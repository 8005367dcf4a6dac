"""The naming of a time zone wherever an expression needs an instant's clock time, so that no session's setting decides.

An instant is a TIMESTAMPTZ: a point in time, whose date and hour depend on the zone in which it is read.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from sqlglot import exp

from sqlglm.engines.base import ColumnType
from sqlglm.engines.quoting import literal
from sqlglm.files.readings import UTC_OFFSET
from sqlglm.translation.constants import constant, type_of
from sqlglm.translation.trees import cast, function
from sqlglm.translation.values import duckdb_types

_MAKES_INSTANTS = r"time ?zone|timestamptz|to_timestamp|%z"
_ZONELESS_CALLS = r"(epoch\w*|timezone)\("  # calls whose result depends on no session's time zone
_FIXED_UNITS = r"(hour|minute|second|millisecond|microsecond)s?"  # units whose length no change of the clocks alters
_CHOICES = (exp.Coalesce, exp.Greatest, exp.Least, exp.Nullif)
IsInstant = Callable[[exp.Expr], bool]


def fix_time_zone(tree: exp.Expr, columns: Mapping[str, ColumnType], zone: str) -> None:
    """Rewrite a tree in place, so that each operation that needs an instant's clock time reads it in `zone`.

    If the operation's result was an instant, it is converted back to one.
    """
    has_instants = any(columns[found.name].zoned for found in tree.find_all(exp.Column))
    if not (has_instants or re.search(_MAKES_INSTANTS, tree.sql("duckdb"), re.IGNORECASE)):
        return
    _fix_constants(tree, zone)
    types = duckdb_types(columns)
    parts = [part for part in tree.walk() if not isinstance(part, (exp.Paren, exp.Identifier)) and not _is_branch(part)]
    instants = {id(part) for part in parts if type_of(part.sql("duckdb"), types) == "instant"}

    def is_instant(part: exp.Expr) -> bool:
        return id(part.unnest()) in instants

    # For each node, by id(), the zones of the timezone() calls to wrap it in, innermost first. Each call turns an
    # instant into a clock time, or the reverse.
    zones: dict[int, list[str]] = {}
    for part in reversed([part for part in parts if is_instant(part)]):
        operation = _operation_on(part)
        if operation is None or _needs_no_zone(operation, is_instant):
            continue
        zones.setdefault(id(part), []).append(
            _zone_for_counting(zone) if _counts_fixed_units(operation, is_instant) else zone
        )
        if is_instant(operation):
            zones[id(operation)] = [zone]
    for part in reversed(parts):
        for name in zones.get(id(part), ()):
            part.replace(turned := function("timezone", exp.Literal.string(name)))
            turned.append("expressions", part)
            part = turned


def _fix_constants(tree: exp.Expr, zone: str) -> None:
    """Rewrite a tree's constant times in place, so that none depends on the session's time zone.

    A compared string that has a UTC offset becomes an instant. A TIMESTAMPTZ constant that has none is read in `zone`.
    """
    for text in [each for each in tree.find_all(exp.Literal) if each.is_string and re.match(r"\d{4}-", each.name)]:
        if isinstance(text.parent, exp.Predicate) and re.search(UTC_OFFSET, text.name):
            text.replace(cast(text.copy(), "timestamptz"))
    for found in [each for each in tree.find_all(exp.Cast) if each.to.is_type("timestamptz")]:
        if found.this.is_string and not re.search(UTC_OFFSET, found.this.name):
            found.replace(function("timezone", exp.Literal.string(zone), cast(found.this.copy(), "timestamp")))


def _is_branch(part: exp.Expr) -> bool:
    """Return whether a node is one WHEN ... THEN of a CASE, which is not an expression by itself."""
    return isinstance(part, exp.If) and isinstance(part.parent, exp.Case)


def _operation_on(part: exp.Expr) -> exp.Expr | None:
    """Return the operation that has a node as an operand, looking past brackets and CASE branches; or None."""
    operation = part.parent
    while operation is not None and (isinstance(operation, exp.Paren) or _is_branch(operation)):
        operation = operation.parent
    return operation


def _needs_no_zone(operation: exp.Expr, is_instant: IsInstant) -> bool:
    """Return whether an operation on instants gives the same result in every time zone."""
    if isinstance(operation, (exp.Case, exp.If)):
        results = [branch.args["true"] for branch in operation.args.get("ifs", [operation])]
        results += filter(None, [operation.args.get("default"), operation.args.get("false")])
        return all(is_instant(each) or isinstance(each, exp.Null) for each in results)
    if isinstance(operation, (exp.Add, exp.Sub)) and (interval := _interval_in(operation)):
        return bool(re.fullmatch(_FIXED_UNITS, interval.text("unit"), re.IGNORECASE))
    if isinstance(operation, (*_CHOICES, exp.Sub, exp.Predicate)):
        return all(is_instant(each) or isinstance(each, exp.Null) for each in operation.iter_expressions())
    if isinstance(operation, exp.Cast):
        return is_instant(operation)
    return isinstance(operation, exp.AtTimeZone) or bool(
        re.match(_ZONELESS_CALLS, operation.sql("duckdb"), re.IGNORECASE)
    )


def _interval_in(operation: exp.Expr) -> exp.Interval | None:
    """Return the operation's first operand that is an INTERVAL, or None."""
    operands = (each.unnest() for each in operation.iter_expressions())
    return next((each for each in operands if isinstance(each, exp.Interval)), None)


def _counts_fixed_units(operation: exp.Expr, is_instant: IsInstant) -> bool:
    """Return whether an operation is a date_diff or date_sub between two instants, in hours or a shorter unit."""
    is_count = re.match(rf"date_?(diff|sub)\('{_FIXED_UNITS}'", operation.sql("duckdb"), re.IGNORECASE)
    return bool(is_count) and sum(map(is_instant, operation.iter_expressions())) == 2


def _zone_for_counting(zone: str) -> str:
    """Return the zone in which to count the hours, minutes or seconds between two instants.

    That is UTC, whose clocks never change, if `zone` is a whole number of hours from UTC. Otherwise it is `zone`
    itself, whose hours start at other moments.
    """
    _, minute = constant(f"minute(timezone({literal(zone)}, TIMESTAMPTZ '2020-01-01 00:00:00+00'))")
    return zone if minute else "UTC"
