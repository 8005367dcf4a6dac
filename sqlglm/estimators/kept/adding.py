"""New parts are made here from their sources, so that they fit together with any that are kept already."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sqlglm.errors import SqlglmError, warn
from sqlglm.estimators.data.fixed import shared
from sqlglm.estimators.kept.anchors import anchored
from sqlglm.estimators.kept.designs import united_variables
from sqlglm.estimators.kept.joining import with_every_row
from sqlglm.estimators.kept.reading import Reading
from sqlglm.estimators.kept.summing import PartRows
from sqlglm.parts.agreement import common_recipe, twins
from sqlglm.parts.exact import most_distinct_rows
from sqlglm.parts.layout import column_types
from sqlglm.parts.part import Part
from sqlglm.parts.sources import PartsTable


def new_parts(reading: Reading, sources: Mapping[str, Any], kept: Sequence[Part]) -> list[Part]:
    """Return a part for each source, by its label. `kept` are the parts beside which they will stand."""
    parts, unsummed, warnings = list(kept), dict[str, PartRows](), dict[str, None]()
    for label, source in sources.items():
        reading = _following(reading, [part for part in parts if part.about.size], unsummed)
        with _naming(label if len(sources) > 1 or reading.min_rows > 1 else None):
            table = reading.table(source)
            if isinstance(table, PartsTable):
                raise SqlglmError(f"{table.label!r} holds representatives already. Give it to fit, or give the rows.")
            are_exact = not unsummed and all(part.is_exact for part in parts)
            most = functools.partial(most_distinct_rows, others=parts, are_exact=are_exact)
            part, rows, doubts = reading.part(label, table, None if reading.options.partition else most)
        pair = [*[each for each in parts if each.about.size][:1], part]  # A clash is refused before more is read.
        column_types({each.label: each.about for each in pair})
        common_recipe(pair)
        parts.append(part)
        unsummed |= {label: rows} if rows else {}
        warnings |= dict.fromkeys([*table.notes, *doubts])
    column_types({part.label: part.about for part in parts})
    if unsummed:
        summed = _summed(reading, list(unsummed.values()), [part for part in parts if part.label not in unsummed])
        parts = [summed.get(part.label, part) for part in parts]
    if parts:
        common_recipe(parts)
    for message in (*warnings, *twins(parts, among=sources), *_other_conditions(parts, sources)):
        warn(message)
    return parts[len(kept) :]


def _other_conditions(parts: Sequence[Part], new: Collection[str]) -> Iterator[str]:
    """Yield a warning if new parts leave out other rows than the earlier files' parts did."""
    asked = next((part.about.where for part in parts if part.label in new), None)
    earlier = (part for part in parts if new and part.about.file and part.label not in new)
    if other := next((part for part in earlier if part.about.where != asked), None):
        yield f"The kept part {other.label!r} was made with where={other.about.where!r}, and this call has {asked!r}."


def _following(reading: Reading, parts: Sequence[Part], unsummed: Mapping[str, PartRows]) -> Reading:
    """Return the reading with what earlier parts have settled: the response's two values, and the family.

    Only a part whose rows differ settles a family that was not given, since exact ones serve any.
    """
    settled = [part.about.recipe for part in parts if not part.is_exact or part.label in unsummed]
    if settled and reading.options.family is None:
        reading = replace(reading, options=replace(reading.options, family=settled[0].family))
    labelled = (
        part.about.recipe for part in parts if any(isinstance(each, str) for each in part.about.recipe.outcomes)
    )
    return replace(reading, outcomes=next((each.outcomes for each in (*settled, *labelled)), ()))


def _summed(reading: Reading, new: Sequence[PartRows], others: Sequence[Part]) -> dict[str, Part]:
    """Return the new parts whose rows differ, by label. All take the same centres, and so most share one design."""
    others = [part for part in others if part.about.size]
    approximate = [part for part in others if not part.is_exact]
    recipe, options = new[0].blank.about.recipe, new[0].options
    if approximate:
        common_recipe([approximate[0], replace(new[0].blank, sums=approximate[0].sums)])
    centres = {each.key: each.centre for each in united_variables(approximate[:1]) or new[0].variables}
    new = [replace(rows, centres=centres, parts=len(new) + len(others)) for rows in new]
    if len(approximate) < len(others):
        options = replace(options, family=recipe.family)
        others = with_every_row(
            others, replace(recipe, constants=shared(recipe.constants)), reading.request, reading.kind, options
        )
    is_final = options.start is not None and (options.name is None or reading.is_sent)  # Sites share one start.
    return {part.label: part for part in anchored(new, others, options.start, is_final)}


@contextmanager
def _naming(label: str | None) -> Iterator[None]:
    """Put any part's label before the message of an error of ours that is raised in the block."""
    try:
        yield
    except SqlglmError as error:
        if label is None or label in str(error):
            raise
        raise SqlglmError(f"Part {label!r}: {error}") from None
