"""A row's absorbed or random effect, as SQL. A few levels are written out; many are joined to from a table."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.engines.base import Database, Engine
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError
from sqlglm.record import RANDOM_EFFECTS, Specification
from sqlglm.translation.dialects import Dialect
from sqlglm.translation.trees import node

WRITTEN_OUT = 2_000  # levels
_HELD_IN_MACRO = 1_000_000  # levels, which are then some 30 MB of text
POSITION = "position_of_"  # an absorbed input whose name starts so gives its level's position in the table of effects


def needs_join(specification: Specification) -> bool:
    if specification.effects is None:
        return False
    return max(each["counts"] for each in pc.value_counts(specification.effects["factor"]).to_pylist()) > WRITTEN_OUT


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


def effect_sql(specification: Specification, name: str, level: str, dialect: Dialect) -> str:
    """`level` is SQL for the row's level, as text. One that the fit did not see gives NULL, or 0 if it is random."""
    if not specification.random:
        return _looked_up(specification, name, level, dialect, "absorbed", "centred")
    effect = _looked_up(specification, name, level, dialect, RANDOM_EFFECTS, "estimate")
    return f"CASE WHEN ({level}) IS NOT NULL THEN COALESCE({effect}, {_unseen(specification, name, dialect)}) END"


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
    known = dialect.literal(levels[0].as_py())
    return f"{zero} * {_looked_up(specification, name, known, dialect, RANDOM_EFFECTS, 'estimate')}"


def _looked_up(specification: Specification, name: str, level: str, dialect: Dialect, table: str, value: str) -> str:
    effects, factor = specification.effects, specification.looked_up[name]
    assert effects is not None
    value = "position" if name.startswith(POSITION) else value
    own = (_numbered(effects) if value == "position" else effects).filter(pc.equal(effects["factor"], factor))
    if len(own) <= WRITTEN_OUT:
        position = dialect.position(level, own["level"].to_pylist())
        return dialect.render(dialect.lookup(own[value].to_numpy() + 0.0, node(dialect.render(position))))
    if not (specification.effects_view or specification.saved_as):
        raise SqlglmError(
            f"{factor!r} has too many levels to write out, so scoring joins to their table. Save the model first."
        )
    conditions = [f"factor = {dialect.literal(factor)}", f"checksum = {own['checksum'][0].as_py()}"]
    conditions += [] if specification.effects_view else [f"model = {dialect.literal(str(specification.saved_as))}"]
    saved = f"{specification.saved_in}.sqlglm_{table}" if specification.saved_in else f"sqlglm_{table}"
    source = f"{specification.effects_view or saved} WHERE {' AND '.join(conditions)}"
    if specification.saved_in == "" and len(own) <= _HELD_IN_MACRO:
        source = _as_lists(own["level"].to_pylist(), own[value].to_pylist(), value)
    # Under other names, so that none hides a column of the row.
    renamed = f"SELECT level AS sqlglm_level, {value} AS sqlglm_effect FROM {source}"
    is_own = " = ".join(
        dialect.comparable(each, "text", False) for each in (dialect.reading("sqlglm_level", "text"), level)
    )
    return f"(SELECT MAX(sqlglm_effect) FROM ({renamed}) AS sqlglm_levels WHERE {is_own})"


def _as_lists(levels: list[str], values: list[float], name: str) -> str:
    """The rows as two strings, for a DuckDB macro, which cannot know under what name its own file is attached."""
    every = "".join(levels)
    separator = next(each for each in map(chr, itertools.count(ord("|"))) if each.isprintable() and each not in every)
    texts = f"string_split({literal(separator.join(levels))}, {literal(separator)})"
    return f"(SELECT unnest({texts}) AS level, unnest(CAST('{values}' AS DOUBLE[])) AS {name})"
