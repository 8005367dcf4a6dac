"""A copy of the rows in the order of their groups, so that work on each group in turn does not scan the whole table."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from sqlglm.engines.base import Engine, Table
from sqlglm.engines.quoting import identifier, literal
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Names
from sqlglm.passes.plan import SMALL_TABLE
from sqlglm.passes.scan import Scan
from sqlglm.translation.fields import Field

FEW_GROUPS = 10  # With up to this many groups, a scan for each costs less than the copy.
FEW_ROWS = SMALL_TABLE  # A scan of up to this many rows costs less than the rest of one group's work.
_KEY, _PLACE, _ROW = "sqlglm_group_key", "sqlglm_group_place", "sqlglm_group_row"


@dataclass(frozen=True)
class GroupTables:
    """A copy of a table, sorted by group. It lasts as long as the engine's scope in which it was made."""

    engine: Engine
    whole: Table
    places: Table  # each group's key and number. DuckDB skips blocks by a number far better than by text.
    rows: Table

    def of(self, label: Level) -> Table:
        """Return the table of one group's rows, in the order and with the ids that they have in the whole table."""
        query = f"SELECT {_PLACE} FROM {self.places.sql} WHERE {_KEY} = {literal(label, self.engine.dialect)}"
        place = next(iter(self.engine.query(query)[0].to_pylist()), 0)
        sql = f"(SELECT * FROM {self.rows.sql} WHERE {_PLACE} = {place}) AS sqlglm_group"
        return replace(
            self.whole, sql=sql, row_id=Table.row_id if self.whole.row_id == Table.row_id else _ROW, files=()
        )


def group_tables(scan: Scan, key: Field, groups: int, texts: Iterable[str]) -> GroupTables | None:
    """Copy the scan's rows in the order of the key's groups, with the columns that the expressions in `texts` read.

    Return None where the copy would not pay, or where the engine could not find one group's rows quickly.
    """
    engine, table, dialect = scan.engine, scan.table, scan.dialect
    if groups <= FEW_GROUPS or not engine.can_keep_sorted or (engine.rough_size(table) or FEW_ROWS + 1) <= FEW_ROWS:
        return None
    names = Names({**table.columns, **table.hidden})
    columns = [identifier(name, dialect.name) for text in texts for name in names.mentioned(text)]
    columns = list(dict.fromkeys(columns))
    source = f"{table.sql} WHERE {' AND '.join(f'({each})' for each in scan.conditions) or 'TRUE'}"
    scan.monitor.announce("sorting the rows by group")
    keys = f"(SELECT DISTINCT {key.sql} AS {_KEY} FROM {source}) AS sqlglm_keys"
    places = engine.keep(f"SELECT {_KEY}, ROW_NUMBER() OVER () AS {_PLACE} FROM {keys}")
    rows = f"(SELECT {', '.join([*columns, f'{key.sql} AS {_KEY}', f'{table.row_id} AS {_ROW}'])} FROM {source})"
    joined = f"{rows} AS sqlglm_rows JOIN {places.sql} USING ({_KEY})"
    query = f"SELECT {', '.join([*columns, _PLACE, _ROW])} FROM {joined} ORDER BY {_PLACE} ASC, {_ROW} ASC"
    return GroupTables(engine, table, places, engine.keep_sorted(query, _PLACE))
