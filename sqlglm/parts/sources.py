"""A table or some files of parts are opened here as a source, so that they are never taken for plain rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlglm.engines.base import ColumnType, Database, Engine, FileUse, Table, temporary_name
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.formula.terms import Names
from sqlglm.parts.agreement import common_recipe, twins
from sqlglm.parts.layout import COUNT, PART, column_types, not_parts, parts_in, stored_name
from sqlglm.parts.part import Part
from sqlglm.passes.progress import Monitor
from sqlglm.passes.scan import open_scan
from sqlglm.translation.trees import select

REPEATS = "sqlglm_repeats"  # This column of the distinct rows counts the rows that each stands for.


@dataclass(frozen=True)
class PartsTable(Table):
    """A source of parts. As a table it has the source's own columns, and the distinct rows of any exact parts."""

    parts: Sequence[Part] = ()
    stored: Table | None = None  # the table as represent wrote it


def needs_rows(table: Table, parts: Sequence[Part], purpose: str = "This") -> SqlglmError:
    """Return the error for a purpose that needs the rows for which approximate parts stand."""
    return SqlglmError(
        f"{purpose} needs the rows, and {table.label!r} holds representatives, which serve only a plain fit of "
        f"{parts[0].about.recipe.formula[:200]!r}. Give the rows themselves, as the source or with source=."
    )


def open_source(engine: Engine, source: Any, use: FileUse) -> Table:
    """Return a source as a table, which is a `PartsTable` if it holds parts. Those are checked, and read whole."""
    table = engine.open(source, use)
    if Names(table.columns).find(PART) is None:
        return table
    if not isinstance(engine, Database):
        raise SqlglmError("Representatives are not read at sites. Have each site send its file, and fit those.")
    if table.is_parsed:
        raise not_parts(table.label)
    return parts_table(engine, table, parts_in(engine.query(f"SELECT * FROM {table.sql}"), table.label))


def parts_table(engine: Engine, table: Table, parts: Sequence[Part]) -> PartsTable:
    """Return the stored `table` of these parts as a source, in which each column has its first name and type."""
    if not parts:
        raise SqlglmError(f"{table.label!r} has no parts. Add some with represent.")
    common_recipe(parts)  # which refuses parts that were not made alike
    stored, items, columns = Names(table.columns), [], {}
    for name, described in column_types({part.label: part.about for part in parts}).items():
        own = stored.column(stored_name(name)).name
        sql, columns[name] = _restored(identifier(own, engine.dialect), table.columns[own], described, engine.dialect)
        items.append(f"{sql} AS {identifier(name, engine.dialect)}")
    columns |= {PART: table.columns[PART], REPEATS: table.columns[COUNT]}
    exact = ", ".join(literal(part.label, engine.dialect) for part in parts if part.is_exact) or "NULL"
    chosen = f"{COUNT} IS NOT NULL" + ("" if all(part.is_exact for part in parts) else f" AND {PART} IN ({exact})")
    rows = f"SELECT {', '.join([*items, PART, f'{COUNT} AS {REPEATS}'])} FROM {table.sql} WHERE {chosen}"
    return PartsTable(
        f"({rows}) AS {temporary_name()}",
        columns,
        table.label,
        steady=False,
        repeats=REPEATS,
        parts=parts,
        stored=table,
    )


def _restored(sql: str, stored: ColumnType, described: ColumnType, dialect: str) -> tuple[str, ColumnType]:
    """Return the SQL and the type of a stored column, with the order of levels that it had if it was an ENUM."""
    if described.kind != "enum" or stored.kind != "text" or not described.levels or dialect == "spark":
        return sql, stored
    if dialect == "duckdb":
        sql = f"CAST({sql} AS ENUM({', '.join(map(literal, described.levels))}))"
    return sql, replace(described, name="ENUM" if dialect == "duckdb" else stored.name)


def needs_columns(table: PartsTable, where: str) -> bool:
    """Return whether a condition names any column but the parts' labels, and so cannot choose whole parts."""
    return Names(table.columns).mentioned(where) not in ([], [PART])


def chosen_parts(engine: Engine, table: PartsTable, where: str | None) -> list[Part]:
    """Return the parts that may have rows that meet a condition: those that it chooses, if it names no other column."""
    assert table.stored is not None
    if where is None or needs_columns(table, where):
        return list(table.parts)
    scan = open_scan(engine, table.stored, Monitor(), {}, {}, where)
    labels = scan.run(select({PART: PART}, table.stored.sql, scan.conditions, groups=[[PART]]))[0].to_pylist()
    if not labels:
        raise SqlglmError(
            f"where={where[:200]!r} chooses none of the parts of {table.label!r}, which are "
            f"{listing([part.label for part in table.parts])}. Check their labels."
        )
    return [part for part in table.parts if part.label in labels]


def as_rows(engine: Engine, table: Table, where: str | None) -> Table:
    """Return an open source as a table of rows. Parts that `where` chooses are refused, unless they are all exact."""
    if not isinstance(table, PartsTable):
        return table
    parts = chosen_parts(engine, table, where)
    if not all(part.is_exact for part in parts):
        raise needs_rows(table, parts)
    return replace(table, notes=tuple(twins(parts)), remarks=tuple(remarks_on(parts)))


def remarks_on(parts: Sequence[Part]) -> list[str]:
    """Return a summary's sentences on the parts that stood for the rows, and on any conditions that chose those."""
    noun = "exact representative" if all(part.is_exact for part in parts) else "representative"
    count = counted(sum(len(part.n) for part in parts), noun)
    conditions = list(dict.fromkeys(part.about.where for part in parts if part.about.where))
    chosen = [f"The parts hold only the rows that met a where= when they were made: {listing(conditions, 3)}."]
    return [f"The rows are those of {counted(len(parts), 'kept part')}, with {count}.", *(chosen if conditions else [])]
