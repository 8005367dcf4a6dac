"""This module gives each group's own model (a member) as a record, and a row's value under its group's member."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.algebra import Expr, chosen, chosen_alike
from sqlglm.errors import listing
from sqlglm.estimators.fitter.diagnosis import separation_warning
from sqlglm.estimators.fitter.sandwich import ON_ONE_ROW
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.terms import Names
from sqlglm.kinds.grouped.table import GROUP_FIGURES, fitted_places, group_position, has_t_tests
from sqlglm.record import (
    GROUPS,
    NO_VARIANCE,
    SEPARATED,
    TERM_NOTES,
    Record,
)

_FEW_MEMBERS = 8  # Up to this many, an expression for each member is as quick as one that looks up their constants.


def member(record: Record, place: int) -> Record:
    """Return the record of one group's own model, given the fit by group and the group's position in it."""
    whole, (row,) = record.specification, record.tables[GROUPS].slice(place, 1).to_pylist()
    *predictors, by = whole.predictors
    spelling, label = whole.inputs[by.input], whole.groups[place]
    value = f"CAST({spelling.text} AS VARCHAR)" if isinstance(label, str) else f"({spelling.text})"
    inputs = {name: each for name, each in whole.inputs.items() if name != by.input}
    used = {name for each in inputs.values() for name in Names(whole.columns).mentioned(each.text)}
    columns = {name: column_type for name, column_type in whole.columns.items() if name in used}
    options = {name: each for name, each in record.origin.options.items() if name != "by"}
    group = {"by": record.origin.options["by"], "label": label, "condition": f"{value} = {constant_text(label)}"}
    origin = replace(record.origin, options=options, dropped={}, digest={}, group=group)
    remark = f"The group {by.name} = {row['group_value']}."
    if (own := record.members.get(place)) is not None:
        specification = replace(own.specification, columns=columns, inputs=inputs, reading=whole.reading)
        return replace(own, specification=specification, remarks=(remark, *own.remarks), origin=origin)
    null_vector = tuple(row["null_vector"]) if any(row["null_vector"]) else ()
    specification = replace(
        whole,
        kind=whole.kind.single,
        columns=columns,
        inputs=inputs,
        predictors=tuple(predictors),
        groups=(),
        null_vector=null_vector,
    )
    size, is_fitted = len(row["coefficients"]), row["df_residual"] is not None
    figures = {name: row[name] for name in GROUP_FIGURES if name != "note"}
    figures |= {name: int(figures[name]) for name in ("n_obs", "df_residual") if (figures[name] or 0.5) % 1 == 0}
    notes = tuple(TERM_NOTES[int(code)] if is_fitted else row["note"] for code in row["term_notes"])
    return replace(
        record,
        specification=specification,
        coefficients=np.array(row["coefficients"]) if is_fitted else np.full(size, np.nan),
        covariance=np.reshape(row["covariance"], (size, size)) * (1 if is_fitted else np.nan),
        t_degrees=figures["df_residual"] if has_t_tests(record) else None,
        notes=notes,
        figures={**record.figures, **figures, "n_dropped": 0},
        remarks=(remark, *record.remarks),
        warnings=tuple(_warnings(whole.design.names, notes, row["note"])),
        tables={},
        members={},
        origin=origin,
    )


def group_value(group: Mapping[str, Any]) -> str:
    """Return the expression that a member's condition compares with its label. It is the same for every group."""
    return group["condition"].removesuffix(f" = {constant_text(group['label'])}")


def _warnings(names: Sequence[str], notes: Sequence[str | None], own_note: str | None) -> Iterator[str]:
    """Yield a group's warnings, from the `notes` on the terms with these `names` and from the group's own note."""
    if separated := [name for name, note in zip(names, notes, strict=True) if note == SEPARATED]:
        yield separation_warning(separated)
    if lacking := [name for name, note in zip(names, notes, strict=True) if note == NO_VARIANCE]:
        yield ON_ONE_ROW.format(listing(lacking))
    if own_note not in (None, SEPARATED, NO_VARIANCE):
        yield f"This group has the note {own_note!r}."


def members_differ(record: Record) -> bool:
    """Return whether the groups differ beyond their coefficients, as by an alpha or ordinal intercepts of their own."""
    return any(
        each.further_covariances or not (each.kind.has_only_coefficients and each.kind.is_uniform(each))
        for each in record.members.values()
    )


def scorers(record: Record, always: bool = False) -> list[Record]:
    """Return the records by which rows are scored: the whole fit's, or each member's if the members differ.

    `always` asks for the members wherever every group was fitted alone.
    """
    places = fitted_places(record)
    if not (members_differ(record) or (always and record.members and len(record.members) == len(places))):
        return [record]
    etas = tuple(record.etas)
    return [replace(record.members[place], borrowed=etas, origin=record.origin) for place in places]


def among(record: Record, values: Sequence[Expr]) -> Expr:
    """Return a row's own value, given a value for each of the `scorers`."""
    if len(values) == 1:
        return values[0]
    return (chosen_alike if len(values) > _FEW_MEMBERS else chosen)(group_position(record), list(values))
