"""The warning for rows with an unseen level of a random factor. Such rows get a score, so no NULL reveals them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from sqlglm.analysis.model_scan import Extra, with_extras
from sqlglm.engines.base import ColumnType, Engine, Table
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import may_be_stream
from sqlglm.errors import SqlglmError, warn
from sqlglm.formula.terms import Variable
from sqlglm.passes.profiler import scan_source
from sqlglm.passes.progress import Monitor
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.record import Specification
from sqlglm.scoring.level_effects import POSITION, joinable
from sqlglm.scoring.scorer import Scorer, scoring_engine
from sqlglm.translation.fields import Field

_IS_NEW = "{0} = 0"  # Positions start at 1, and every look-up of a new random level gives 0.
_REMEDY = "Its random effect is taken as zero there. If those are not new groups, check their spelling and their type."


def check_source_levels(engine: Engine, specification: Specification, source: Any) -> None:
    """Warn if a source to be scored has unseen levels of a random factor. This reads its grouping columns."""
    engine = scoring_engine(engine, source)
    if not specification.random or (isinstance(engine, DuckDBEngine) and may_be_stream(engine.connection, source)):
        return
    # A row that cannot be read fails when the scores are fetched, and a site with few rows may say nothing of them.
    with suppress(SqlglmError), engine.snapshot():
        table = engine.open(source, specification.file_use())
        warn_of_new_levels(engine, joinable(engine, specification), table, None)


def warn_of_new_levels(engine: Engine, specification: Specification, table: Table, where: str | None) -> None:
    """Warn of each random factor with unseen levels on the rows that meet `where`, giving the number of such rows.

    The specification must have been made `joinable`.
    """
    inputs = {each.group: next(iter(each.terms)) for each in specification.random}
    if not inputs:
        return
    extras = {
        POSITION + name: Extra(specification.inputs[name], absorbed=specification.looked_up[name])
        for name in inputs.values()
    }
    positions = with_extras(specification, extras)

    def open_one(engine: Engine, table: Table) -> Scan:
        sql = Scorer(positions, engine.dialect, table.columns, table.time_zone).inputs(joins=True)
        variables = {POSITION + name: (group, positions.inputs[name].text) for group, name in inputs.items()}
        fields = {
            name: Field(Variable(name, group, text), ColumnType("float"), False, sql[name])
            for name, (group, text) in variables.items()
        }
        return replace(open_scan(engine, table, Monitor(), {}, {}, where), fields=fields)

    scan = scan_source(engine, table, open_one, specification.time_zone)
    for field in scan.fields.values():
        if scan.exists(field, _IS_NEW):
            warn(str(scan.refusal(field, _IS_NEW, "has a level that the fit did not see", _REMEDY)))
