"""This module does the work of `represent`: it finds which parts are new, has them made, and stores them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.engines.base import NAMELESS, Database, Engine, FileVersion
from sqlglm.engines.quoting import QUERY
from sqlglm.engines.sites import MIN_ROWS, engine_for
from sqlglm.errors import NoFiles, SqlglmError, listing, warn
from sqlglm.estimators.data.fixed import shared
from sqlglm.estimators.data.opening import FormulaContext
from sqlglm.estimators.kept.adding import new_parts
from sqlglm.estimators.kept.reading import Reading
from sqlglm.estimators.kept.recipes import check_family, same_formula, with_recipe
from sqlglm.kinds.registry import kind_asked
from sqlglm.libraries.blas import one_thread
from sqlglm.options import Options
from sqlglm.parts.agreement import common_recipe
from sqlglm.parts.layout import PART, parts_in, table_of, united
from sqlglm.parts.part import Part, SourceFile
from sqlglm.parts.sources import parts_table
from sqlglm.passes.progress import monitoring
from sqlglm.storage.kept_parts import check_output, store_parts, stored_parts, write_parts

ADDED, REPLACED, UNCHANGED, KEPT, DROPPED = "added", "replaced", "unchanged", "kept", "dropped"


@dataclass(frozen=True)
class Represented:
    """This is the result of a call of `represent`: the table, and each part with what the call did to it."""

    table: pa.Table
    parts: Sequence[tuple[Part, str]]


def represented(con: Any, source: Any, request: FormulaContext, options: Options) -> Represented:
    """Make the source's parts, add them to any table that the options name, and write any file that they name."""
    engine = engine_for(con)
    if not isinstance(engine, Database):
        raise SqlglmError(
            "represent runs at one site, on its own connection. Have each site write a file with output=."
        )
    if options.gone is not None and options.name is None:
        raise SqlglmError("gone= is for the parts of a table. Give name= too, or leave it out.")
    if options.output is not None:
        check_output(engine, options.output)
    min_rows = options.min_rows or (1 if options.name and not options.output else MIN_ROWS)
    before = None if options.name is None else stored_parts(con, options.name)
    old = {} if before is None else {part.label: part for part in parts_in(before, str(options.name))}
    with engine.snapshot(), monitoring(options.progress, engine.progress_gauge) as monitor, one_thread():
        sources, files = _sources(engine, source, options, min_rows)
        states = _states(engine, old, sources, files, options)
        kept = [old[label] for label, state in states.items() if state in (UNCHANGED, KEPT)]
        _check_rule(kept, min_rows if options.output else 1)
        reading = Reading(engine, request, kind_asked(options, request.formula), options, monitor, min_rows)
        reading = _beside(reading, kept)
        wanted = {label: own for label, own in sources.items() if states[label] != UNCHANGED}
        if kept and not wanted:
            stored = parts_table(engine, engine.open(options.name), kept)
            own = replace(reading.options, where=None)
            same_formula(engine, stored, common_recipe(kept), request, reading.kind, own)
        new = [
            replace(part, about=replace(part.about, file=files.get(part.label)))
            for part in new_parts(reading, wanted, kept)
        ]
    if new and not any(part.about.size for part in (*kept, *new)):
        raise SqlglmError("No row can be used: each has a missing value, or fails where=. Check those.")
    changed = [label for label, state in states.items() if state not in (UNCHANGED, KEPT)]
    tables = [table_of(new)] if new else []
    if before is not None:
        is_changed = pc.is_in(before[PART], pa.array(changed, pa.string()))
        tables.insert(0, before.filter(pc.invert(is_changed)) if old.keys() & changed else before)
    table = united(tables)
    if options.name is not None and changed:
        store_parts(con, options.name, before, table, changed)
    if options.output is not None:
        write_parts(engine, options.output, table)
    every = old | {part.label: part for part in new}
    return Represented(table, [(every[label], states[label]) for label in sorted(states)])


def _sources(
    engine: Engine, source: Any, options: Options, min_rows: int
) -> tuple[dict[str, Any], dict[str, SourceFile]]:
    """Return the source of each part by its label, and the version of each that is a file."""
    if options.part is not None:
        return {options.part: source}, {}
    if options.output is not None and options.name is None:  # One part tells least, and no path leaves the site.
        return {Path(options.output).stem: source}, {}
    try:
        found: Mapping[str, FileVersion] | None = engine.files_of(source)
    except NoFiles as error:
        if options.gone != "keep":
            raise
        warn(f"No part is added. {error}")
        found = {}
    if found is None:
        is_named = isinstance(source, str) and not re.match(QUERY, source) and not re.fullmatch(NAMELESS, source)
        if options.name is not None and not is_named:
            raise SqlglmError("These rows have no name, by which to replace them later. Label them with part=.")
        return {source if is_named else "rows": source}, {}
    start = options.start.values if options.start and options.output else None  # A new round makes every part anew.
    asked = repr([options.where, options.partition, min_rows, options.reading, start])
    files = {label: SourceFile(each.size, each.modified, asked) for label, each in found.items()}
    return {label: each.source for label, each in found.items()}, files


def _states(
    engine: Engine,
    old: Mapping[str, Part],
    sources: Mapping[str, Any],
    files: Mapping[str, SourceFile],
    options: Options,
) -> dict[str, str]:
    """Return what becomes of each part, old or new, by its label. A part whose file has gone needs gone=."""
    states = dict.fromkeys(old, UNCHANGED)
    for label in sources:
        is_same = label in old and label in files and old[label].about.file == files[label]
        states[label] = UNCHANGED if is_same else REPLACED if label in old else ADDED
    gone = [
        label for label, part in old.items() if part.about.file and label not in sources and not engine.has_file(label)
    ]
    if gone and options.gone is None:
        raise SqlglmError(
            f"These parts' files have gone: {listing(gone, 3)}. If their rows should still count, give gone='keep'. "
            "If the rows are now in other files, or are no longer wanted, give gone='drop', or they would count twice. "
            f"That is for good. To drop only some, delete their rows from the table by {PART}, and give gone='keep'."
        )
    if not states:
        raise SqlglmError("There is no file, and no table of parts. Check the path and name=.")
    return states | dict.fromkeys(gone, DROPPED if options.gone == "drop" else KEPT)


def _check_rule(kept: Sequence[Part], min_rows: int) -> None:
    """Refuse to send a kept part that was made under a laxer rule than this call's."""
    if part := next((each for each in kept if each.about.min_rows < min_rows), None):
        raise SqlglmError(
            f"The part {part.label!r} was made with min_rows={part.about.min_rows}, so it may not be sent under "
            f"min_rows={min_rows}. Make the parts again in a new table, or lower min_rows=."
        )


def _beside(reading: Reading, kept: Sequence[Part]) -> Reading:
    """Return the reading with the options and constants of the kept parts, and else with the constants of its start."""
    options, request = reading.options, reading.request
    constants, is_given = dict(options.start.constants if options.start else {}), options.family is not None
    if kept:
        recipe = common_recipe(kept)
        options = with_recipe(options, recipe, request.formula, is_exact := all(part.is_exact for part in kept))
        if recipe.is_family_given or not is_exact:
            check_family(recipe, options)
        constants, is_given = constants | shared(recipe.constants), is_given or recipe.is_family_given
        request = replace(request, time_zone=None if is_exact else recipe.time_zone)
    request = replace(request, constants=constants)
    return replace(
        reading, request=request, options=options, is_sent=options.output is not None, is_family_given=is_given
    )
