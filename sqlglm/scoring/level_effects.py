"""A row's absorbed or random effect, as SQL. A few levels are written out; many are read from a table."""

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

WRITTEN_OUT = 2_000  # levels
_HELD_IN_MACRO = 1_000_000  # levels, which are then some 30 MB of text
POSITION = "position_of_"  # an absorbed input whose name starts so gives its level's position in the table of effects


def needs_join(specification: Specification) -> bool:
    return any(has_many_effects(specification, name) for name in specification.looked_up)


def joinable(engine: Engine, specification: Specification) -> Specification:
    """DuckDB reads the effects from memory, for as long as its connection lasts. Other engines read the saved table."""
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
    """A level that the table lacks counts as unseen, so the scores would go without their effects."""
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
    """With the column that the saved table has."""
    return effects.append_column("position", pa.array(np.arange(1, len(effects) + 1)))


@dataclass(frozen=True)
class RowLevel:
    """A row's level of one factor."""

    sql: str
    is_collated: bool = False  # whether unlike texts may be the same level
    column: str | None = None  # that holds it, where the rows must stream. Many levels are then hashed, not joined to.

    def position(self, levels: Sequence[Level], dialect: Dialect, joins: bool = False) -> str:
        """Return SQL for its position among the levels; NULL for any other value.

        With `joins`, which is for DuckDB alone, the SQL joins to a list of the levels and may change the rows' order.
        """
        if self.column or joins:
            pairs = written_pairs(levels, range(len(levels)))
            return f"CAST({self.paired_value(pairs, len(levels), dialect, isinstance(levels[0], str))} AS BIGINT)"
        find = Dialect.position if self.is_collated else type(dialect).position  # only a CASE obeys a collation
        return dialect.render(find(dialect, self.sql, levels))

    def paired_value(self, pairs: str, count: int, dialect: Dialect, is_text: bool = True) -> str:
        """Return SQL for the value beside it in `count` rows of sqlglm_level and sqlglm_effect, or NULL."""
        if self.column:
            kind = "number" if not is_text else "collated" if self.is_collated else "text"
            return hashed_lookup(pairs, count, self.column, kind)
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
    """Return SQL for a row's effect. A level that the fit did not see gives NULL, or 0 if it is random."""
    if not specification.random:
        return _looked_up(specification, name, level, dialect, "absorbed", "centred")
    effect = _looked_up(specification, name, level, dialect, RANDOM_EFFECTS, "estimate")
    return f"CASE WHEN ({level.sql}) IS NOT NULL THEN COALESCE({effect}, {_unseen(specification, name, dialect)}) END"


def _unseen(specification: Specification, name: str, dialect: Dialect) -> str:
    """An unseen level's random effect.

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
    # Under other names, so that none hides a column of the row.
    renamed = f"SELECT level AS sqlglm_level, {value} AS sqlglm_effect FROM {source}"
    if specification.saved_in == "" and len(own) <= _HELD_IN_MACRO:  # a macro cannot know its own file's attached name
        renamed = written_pairs(own["level"].to_pylist(), own[value].to_pylist())
    return level.paired_value(renamed, len(own), dialect)
