"""The coding of a factor's value as its level's position, as cheaply as the engine allows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.engines.quoting import literal
from sqlglm.formula.design import Level
from sqlglm.passes.sweep.coder import Coder, code_type
from sqlglm.translation.dialects import Dialect
from sqlglm.translation.fields import Field
from sqlglm.translation.trees import node

_MOST_LOOKUP_BITS = 15  # A list whose index needs more bits takes longer to parse than a join takes to run.
_MOST_CASE_LEVELS = 4  # With up to this many levels, a CASE is as fast as anything.


@dataclass(frozen=True)
class Coding:
    """A way to code a factor in a batch, faster than SQL does: SQL gives a 64-bit key, and numpy looks up its level."""

    sql: str
    keys: Array = field(compare=False)  # the key of each level that occurs
    positions: Array = field(compare=False)  # the position of each such level among all the levels

    @cached_property
    def _coder(self) -> Coder:
        return Coder(self.keys)

    def positions_of(self, keys: Array) -> Array:
        """Return the position of each key's level. Raise KeyError for a key that no level has."""
        return recoded(self._coder.codes(keys), self.positions)


def recoded(codes: Array, positions: Array) -> Array:
    """Return positions[codes], in the narrowest integer type, or the codes themselves if they need no change."""
    return recoder(positions)(codes)


def recoder(positions: Array) -> Callable[[Array], Array]:
    """Return a function from codes to positions[codes], which is prepared once for use on many batches."""
    if np.array_equal(positions, np.arange(len(positions))):
        return lambda codes: codes
    return positions.astype(code_type(positions.max() + 1)).take


@dataclass(frozen=True)
class Input:
    """A numeric input of the rows, as SQL over the values read from the table, with any join that the SQL needs."""

    reads: str
    sql: str
    join: str | None = None
    coding: Coding | None = None
    also_reads: tuple[str, ...] = ()
    joined: str | None = None  # the column that the join adds, if that is not at_<the input's name>


def coded_input(
    name: str, source: Field, levels: Sequence[Level | None], dialect: Dialect, hashes: Mapping[Level, int] = {}
) -> Input:
    """Return the input that codes a factor as its level's position, by arithmetic, a hash, a short CASE or a join.

    `name` is the value's column, or any SQL where no join is needed. None in `levels` stands for a level that only
    other sites have. `hashes` are given only if each level has exactly one.
    """
    places = {level: place for place, level in enumerate(levels) if level is not None}
    coding = _coding(name, source, places, dialect, hashes)
    slots = coding and (_hash_bits(name, coding.keys, dialect) if source.is_text else _offsets(coding))
    if coding and slots:
        number, positions = f"CAST({slots[0]} AS BIGINT)", np.zeros(slots[2], np.int32)
        positions[slots[1]] = coding.positions
        if np.array_equal(positions, np.arange(len(places))):
            return Input(name, number, coding=coding)
        return Input(name, dialect.render(dialect.lookup(positions, node(number))), coding=coding)
    if len(places) <= _MOST_CASE_LEVELS:
        chosen = dialect.choose(name, list(places), list(map(str, places.values())))
        return Input(name, f"CAST({dialect.render(chosen)} AS BIGINT)", coding=coding)
    pairs = ", ".join(f"({literal(level, dialect.name)}, {place})" for level, place in places.items())
    join = f"LEFT JOIN (VALUES {pairs}) AS levels_{name}(level_{name}, at_{name}) ON {name} = level_{name}"
    return Input(name, f"CAST(at_{name} AS BIGINT)", join, coding)


def _coding(
    name: str, source: Field, places: Mapping[Level, int], dialect: Dialect, hashes: Mapping[Level, int]
) -> Coding | None:
    """Return a factor's 64-bit keys if it is an ENUM, a BOOLEAN, integers or text with distinct hashes; else None."""
    positions = np.array(list(places.values()))
    if source.type.kind == "enum" and (number := dialect.enum_position(name)):
        order = {level: position for position, level in enumerate(source.type.levels)}
        return Coding(number, np.array([order[str(level)] for level in places]), positions)
    if source.type.kind in ("integer", "boolean") and max(abs(int(level)) for level in places) < 2**62:
        whole = f"CAST({name} AS INT)" if source.type.kind == "boolean" else name
        return Coding(f"CAST({whole} AS BIGINT)", np.array(list(places), int), positions)
    if hashes and len({hashes[level] for level in places}) == len(places):
        return Coding(dialect.text_hash(name), np.array([hashes[level] for level in places], np.uint64), positions)
    return None


Slots = tuple[str, Array, int]  # SQL for a small whole number, each level's number, and how many numbers there can be


def _offsets(coding: Coding) -> Slots | None:
    """Return small numbers for a factor's integer keys, by subtracting the least; None if they lie too far apart."""
    least, count = coding.keys.min(), np.ptp(coding.keys) + 1
    return (f"({coding.sql} - ({least}))", coding.keys - least, count) if count <= 2**_MOST_LOOKUP_BITS else None


def _hash_bits(name: str, hashes: Array, dialect: Dialect) -> Slots | None:
    """Return small numbers for a text factor's levels, from the fewest adjacent bits of the hash that tell them apart.

    Return None if no run of bits that is short enough does so.
    """
    for bits in range(max(len(hashes) - 1, 1).bit_length(), _MOST_LOOKUP_BITS + 1):
        windows = (hashes >> np.arange(65 - bits, dtype=np.uint64)[:, None]) & np.uint64(2**bits - 1)
        distinct = np.flatnonzero(np.diff(np.sort(windows, axis=1), axis=1).all(axis=1))
        if len(distinct):
            return dialect.hash_bits(name, int(distinct[0]), bits), windows[distinct[0]], 2**bits
    return None
