"""This module writes SQL for a row's absorbed or random effect: a few levels inline, and many from a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.engines.base import Database, Engine
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.record import RANDOM_EFFECTS, Specification
from sqlglm.scoring.streaming import hashed_lookup, written_pairs
from sqlglm.translation.dialects import Dialect
from sqlglm.translation.trees import node

WRITTEN_OUT = 2_000  # Up to this many levels are written out in the SQL, and more are looked up in a table.
_HELD_IN_MACRO = 1_000_000  # A DuckDB macro holds up to this many levels itself, as some 30 MB of text.
POSITION = "position_of_"  # An absorbed input with this prefix gives its level's position in the table of effects.


def needs_join(specification: Specification) -> bool:
    """Return whether some absorbed or random factor has too many levels to write out in the scoring SQL."""
    return any(has_many_effects(specification, name) for name in specification.looked_up)


def joinable(engine: Engine, specification: Specification) -> Specification:
    """Return the specification, made ready for this engine to join to any large table of absorbed or random effects.

    DuckDB gets a view of the effects in memory, for as long as its connection lasts. Other engines read the saved
    table, which is checked to hold them still.
    """
    if specification.effects is None or not needs_join(specification):
        return specification
    if engine.dialect != "duckdb":
        if isinstance(engine, Database) and specification.saved_as:
            _check_still_saved(engine, specification, specification.effects["checksum"][0].as_py())
        return specification
    view = f"sqlglm_absorbed_{specification.effects['checksum'][0].as_py()}"
    engine.connection.register(view, _numbered(specification.effects))
    return replace(specification, effects_view=view)


def _check_still_saved(engine: Database, specification: Specification, checksum: int) -> None:
    """Refuse if the model's saved effects were replaced or dropped, since every level would then count as unseen."""
    name, table = str(specification.saved_as), RANDOM_EFFECTS if specification.random else "absorbed"
    own = f"model = {literal(name, engine.dialect)} AND checksum = {checksum}"
    with engine.transaction(commit=False):
        is_saved = engine.query(f"SELECT 1 AS found FROM sqlglm_{table} WHERE {own} LIMIT 1").num_rows
    if not is_saved:
        raise SqlglmError(
            f"Scoring joins to this model's saved effects, and {name!r} has since been replaced or dropped. "
            "Save this model again, under any name."
        )


def _numbered(effects: pa.Table) -> pa.Table:
    """Return the effects with the column `position`, counted from 1, as the saved table has it."""
    return effects.append_column("position", pa.array(np.arange(1, len(effects) + 1)))


@dataclass(frozen=True)
class RowLevel:
    """A row level is the SQL for a row's level of one factor, with what is needed to look that level up."""

    sql: str
    is_collated: bool = False  # whether unlike texts may be the same level
    column: str | None = None  # a column that holds it, if the rows must stream: levels are then hashed, not joined to

    def position(self, levels: Sequence[Level], dialect: Dialect, joins: bool = False) -> str:
        """Return SQL for the position of the row's level among `levels`; NULL for any other value.

        With `joins`, which is for DuckDB alone, the SQL joins to a list of the levels and may change the rows' order.
        """
        if self.column or joins:
            pairs = written_pairs(levels, range(len(levels)))
            return f"CAST({self.paired_value(pairs, len(levels), dialect, isinstance(levels[0], str))} AS BIGINT)"
        find = Dialect.position if self.is_collated else type(dialect).position  # only a CASE obeys a collation
        return dialect.render(find(dialect, self.sql, levels))

    def paired_value(self, pairs: str, count: int, dialect: Dialect, is_text: bool = True) -> str:
        """Return SQL for the sqlglm_effect whose sqlglm_level is the row's in the `count` rows of `pairs`, or NULL."""
        if self.column:
            compared_as = "number" if not is_text else "collated" if self.is_collated else "text"
            return hashed_lookup(pairs, count, self.column, compared_as)
        sides = ["sqlglm_level", self.sql]
        if is_text:
            sides = [
                dialect.comparable(each, "text", False) for each in (dialect.column_sql(sides[0], "text"), self.sql)
            ]
        return f"(SELECT MAX(sqlglm_effect) FROM ({pairs}) AS sqlglm_levels WHERE {' = '.join(sides)})"


def has_many_effects(specification: Specification, name: str) -> bool:
    """Return whether this input is an effect of a factor with too many levels to write out."""
    effects, factor = specification.effects, specification.looked_up.get(name)
    return (
        effects is not None and factor is not None and pc.sum(pc.equal(effects["factor"], factor)).as_py() > WRITTEN_OUT
    )


def effect_sql(specification: Specification, name: str, level: RowLevel, dialect: Dialect) -> str:
    """Return SQL for the absorbed or random effect `name` of a row. An unseen level gives NULL, or 0 if random."""
    if not specification.random:
        return _looked_up(specification, name, level, dialect, "absorbed", "centred")
    effect = _looked_up(specification, name, level, dialect, RANDOM_EFFECTS, "estimate")
    return f"CASE WHEN ({level.sql}) IS NOT NULL THEN COALESCE({effect}, {_unseen(specification, name, dialect)}) END"


def _unseen(specification: Specification, name: str, dialect: Dialect) -> str:
    """Return SQL for the zero that is the random effect of a level that the fit did not see.

    SQL that a user keeps may outlive the saved effects that it joins to, and every level would then seem unseen. So its
    zero is a multiple of a known level's effect, which is NULL once they are gone.
    """
    effects, zero = specification.effects, dialect.render(dialect.number(0.0))
    assert effects is not None
    levels = effects["level"].filter(pc.equal(effects["factor"], specification.looked_up[name]))
    if len(levels) <= WRITTEN_OUT or specification.effects_view or specification.saved_in is not None:
        return zero
    known = RowLevel(dialect.literal(levels[0].as_py()))
    return f"{zero} * {_looked_up(specification, name, known, dialect, RANDOM_EFFECTS, 'estimate')}"


def _looked_up(
    specification: Specification, name: str, level: RowLevel, dialect: Dialect, table: str, value: str
) -> str:
    """Return SQL for the column `value` of the effects at a row's level, or NULL. They are saved in sqlglm_<table>."""
    effects, factor = specification.effects, specification.looked_up[name]
    assert effects is not None
    value = "position" if name.startswith(POSITION) else value
    own = (_numbered(effects) if value == "position" else effects).filter(pc.equal(effects["factor"], factor))
    if len(own) <= WRITTEN_OUT:
        position = level.position(own["level"].to_pylist(), dialect)
        return dialect.render(dialect.lookup(own[value].to_numpy() + 0.0, node(position)))
    if not (specification.effects_view or specification.saved_as):
        raise SqlglmError(
            f"{factor!r} has too many levels to write out, so scoring joins to their table. Save the model first."
        )
    conditions = [f"factor = {dialect.literal(factor)}", f"checksum = {own['checksum'][0].as_py()}"]
    conditions += [] if specification.effects_view else [f"model = {dialect.literal(str(specification.saved_as))}"]
    saved = f"{specification.saved_in}.sqlglm_{table}" if specification.saved_in else f"sqlglm_{table}"
    source = f"{specification.effects_view or saved} WHERE {' AND '.join(conditions)}"
    # The columns are renamed so that none hides a column of the row.
    renamed = f"SELECT level AS sqlglm_level, {value} AS sqlglm_effect FROM {source}"
    if specification.saved_in == "" and len(own) <= _HELD_IN_MACRO:  # a macro cannot know its own file's attached name
        renamed = written_pairs(own["level"].to_pylist(), own[value].to_pylist())
    return level.paired_value(renamed, len(own), dialect)
