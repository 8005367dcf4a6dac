"""A model for each group: the table of all their terms, and any one of them as a model of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.errors import listing
from sqlglm.estimators.fitter.diagnosis import separation_warning
from sqlglm.estimators.fitter.sandwich import ON_ONE_ROW
from sqlglm.formula.centring import uncentring
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.terms import Names
from sqlglm.record import (
    ALIASED,
    GROUP_FIGURES,
    GROUPS,
    NO_VARIANCE,
    NOT_FITTED,
    SEPARATED,
    TERM_NOTES,
    Record,
    list_matrix,
)
from sqlglm.scoring.glm_predictions import has_t_tests
from sqlglm.scoring.wald import interval_columns

_ROUNDING = 1e-8  # of a null vector's largest entry


def grouped_tidy(record: Record, level: float = 0.95, exponentiate: bool = False) -> pa.Table:
    groups, change = record.tables[GROUPS], uncentring(record.specification.design).toarray()[record.shown]
    count, (size, columns) = len(groups), change.shape
    codes = list_matrix(groups["term_notes"]).astype(int)[:, record.shown]
    covariance = list_matrix(groups["covariance"]).reshape(count, columns, columns)
    has_none = np.isin(codes, [TERM_NOTES.index(ALIASED), TERM_NOTES.index(NOT_FITTED)])
    estimates = np.where(has_none, np.nan, list_matrix(groups["coefficients"]) @ change.T).ravel()
    has_none |= codes == TERM_NOTES.index(NO_VARIANCE)
    variances = np.where(has_none, np.nan, ((change @ covariance) * change).sum(axis=2)).ravel()
    degrees = np.repeat(groups["df_residual"].to_numpy(), size) if has_t_tests(record) else None
    # With fixest's errors, each group was fitted alone and has its own t distribution, unless the tests are z.
    if record.origin.options.get("se") == "fixest" and any(each.t_degrees for each in record.members.values()):
        degrees = np.repeat(
            [record.members[i].t_degrees if i in record.members else np.nan for i in range(count)], size
        )
    own = np.repeat(np.arange(count), size)
    notes = pa.array(TERM_NOTES, pa.string()).take(codes.ravel())
    is_unfitted = codes.ravel() == TERM_NOTES.index(NOT_FITTED)
    return pa.table(
        {
            "group_value": groups["group_value"].take(own),
            "term": pa.array(record.terms, pa.string()).take(np.tile(np.arange(size), count)),
            **interval_columns(estimates, variances, degrees, level, exponentiate),
            "note": pc.if_else(is_unfitted, groups["note"].take(own), notes),
        }
    )


def member(record: Record, place: int) -> Record:
    """One group's model, whose rows are those of the group."""
    whole, (row,) = record.specification, record.tables[GROUPS].slice(place, 1).to_pylist()
    *predictors, by = whole.predictors
    spelling, label = whole.inputs[by.input], whole.groups[place]
    value = f"CAST({spelling.text} AS VARCHAR)" if isinstance(label, str) else f"({spelling.text})"
    inputs = {name: each for name, each in whole.inputs.items() if name != by.input}
    used = {name for each in inputs.values() for name in Names(whole.columns).mentioned(each.text)}
    columns = {name: kind for name, kind in whole.columns.items() if name in used}
    options = {name: each for name, each in record.origin.options.items() if name != "by"}
    group = {"by": record.origin.options["by"], "label": label, "condition": f"{value} = {constant_text(label)}"}
    origin = replace(record.origin, options=options, dropped={}, digest={}, group=group)
    remark = f"The group {by.name} = {row['group_value']}."
    if (own := record.members.get(place)) is not None:
        specification = replace(own.specification, columns=columns, inputs=inputs, reading=whole.reading)
        return replace(own, specification=specification, remarks=(remark, *own.remarks), origin=origin)
    null_vector = tuple(row["null_vector"]) if any(row["null_vector"]) else ()
    specification = replace(
        whole, columns=columns, inputs=inputs, predictors=tuple(predictors), groups=(), null_vector=null_vector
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
    if separated := [name for name, note in zip(names, notes, strict=True) if note == SEPARATED]:
        yield separation_warning(separated)
    if lacking := [name for name, note in zip(names, notes, strict=True) if note == NO_VARIANCE]:
        yield ON_ONE_ROW.format(listing(lacking))
    if own_note not in (None, SEPARATED, NO_VARIANCE):
        yield f"This group has the note {own_note!r}."


def term_quartiles(record: Record) -> list[tuple[str, int, list[float | None]]]:
    """Each term, the number of groups that give it a sound estimate, and the quartiles of those."""
    terms, found = grouped_tidy(record), []
    is_sound = terms["note"].is_null().to_numpy(zero_copy_only=False)
    estimates = np.where(is_sound, terms["estimate"].to_numpy(), np.nan).reshape(-1, len(record.terms))
    # Beside an aliased term an estimate may mean something else, as it does where a group lacks the reference level.
    moved = np.abs(uncentring(record.specification.design) @ list_matrix(record.tables[GROUPS]["null_vector"]).T).T
    estimates[(moved > _ROUNDING * moved.max(axis=1, keepdims=True))[:, record.shown]] = np.nan
    for term, own in zip(record.terms, estimates.T, strict=True):
        known = own[np.isfinite(own)]
        found.append((term, len(known), np.quantile(known, [0.25, 0.5, 0.75]).tolist() if len(known) else [None] * 3))
    return found
