"""From a factor's value to its level's position, as cheaply as the engine allows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sqlglm.algebra import Array
from sqlglm.engines.quoting import literal
from sqlglm.formula.design import Level
from sqlglm.translation.dialects import Dialect
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import node

_MAX_SQL_SLOTS = 2**15  # a longer list takes longer to parse than a join takes to run
_MAX_BITS = 22  # enough to tell 5,000 levels apart, in a table of 16 MB
_SHORT = 4  # levels up to which a CASE is as fast as anything


@dataclass(frozen=True)
class Slots:
    """A small whole number that SQL computes from a value, and the level's position for each such number."""

    sql: str
    positions: Array = field(compare=False)  # -1 for a number that no level has


@dataclass(frozen=True)
class Input:
    """An input column: SQL over the values read from the table, and the join that it needs, if any."""

    reads: str
    sql: str
    join: str | None = None
    slots: Slots | None = None  # for a pass in numpy, which looks a position up faster than SQL does
    also_reads: tuple[str, ...] = ()
    joined: str | None = None  # the column that the join adds, if that is not at_<the input's name>


def coded_input(
    name: str, source: Field, levels: Sequence[Level | None], dialect: Dialect, hashes: Mapping[Level, int] = {}
) -> Input:
    """By arithmetic, a few bits of a hash, a short CASE, or else a join.

    None stands in for a level that only other sites have. `hashes` are given only if each level has exactly one.
    """
    places = {level: place for place, level in enumerate(levels) if level is not None}
    slots = _numbered(name, source, places, dialect) or (_hashed(name, places, hashes, dialect) if hashes else None)
    if slots is not None and len(slots.positions) <= _MAX_SQL_SLOTS:
        number = f"CAST({slots.sql} AS BIGINT)"
        if np.array_equal(slots.positions, np.arange(len(places))):
            return Input(name, number, slots=slots)
        return Input(name, dialect.render(dialect.lookup(np.maximum(slots.positions, 0), node(number))), slots=slots)
    if len(places) <= _SHORT:
        chosen = dialect.choose(name, list(places), list(map(str, places.values())))
        return Input(name, f"CAST({dialect.render(chosen)} AS BIGINT)", slots=slots)
    pairs = ", ".join(f"({literal(level, dialect.name)}, {place})" for level, place in places.items())
    join = f"LEFT JOIN (VALUES {pairs}) AS levels_{name}(level_{name}, at_{name}) ON {name} = level_{name}"
    return Input(name, f"CAST(at_{name} AS BIGINT)", join, slots)


def _numbered(name: str, source: Field, places: Mapping[Level, int], dialect: Dialect) -> Slots | None:
    """For an ENUM, a BOOLEAN, or integers that lie close together."""
    number, values = None, np.array([])
    if source.type.kind == "enum":
        order = {level: position for position, level in enumerate(source.type.levels)}
        number, values = dialect.enum_position(name), np.array([order[str(level)] for level in places])
    elif source.type.kind in ("integer", "boolean") and max(abs(int(level)) for level in places) < 2**62:
        whole = f"CAST({name} AS INT)" if source.type.kind == "boolean" else name
        number, values = f"CAST({whole} AS BIGINT)", np.array(list(places), int)
    if number is None or np.ptp(values) >= _MAX_SQL_SLOTS:
        return None
    return _slots(f"({number} - ({values.min()}))", values - values.min(), np.ptp(values) + 1, places)


def _hashed(name: str, places: Mapping[Level, int], hashes: Mapping[Level, int], dialect: Dialect) -> Slots | None:
    """The fewest neighbouring bits of the hash in which no two levels agree. None if there are no such bits."""
    values = np.array([hashes[level] for level in places], np.uint64)
    for bits in range(max(len(values) - 1, 1).bit_length(), _MAX_BITS + 1):
        shifts = np.arange(65 - bits, dtype=np.uint64)
        windows = (values >> shifts[:, None]) & np.uint64(2**bits - 1)
        distinct = np.flatnonzero(np.diff(np.sort(windows, axis=1), axis=1).all(axis=1))
        if len(distinct):
            shift = int(distinct[0])
            return _slots(dialect.hash_bits(name, shift, bits), windows[shift], 2**bits, places)
    return None


def _slots(sql: str, numbers: Array, count: int, places: Mapping[Level, int]) -> Slots:
    positions = np.full(count, -1, np.int32)
    positions[numbers] = list(places.values())
    return Slots(sql, positions)
