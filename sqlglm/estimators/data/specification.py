"""This module builds a model's `Specification`: what it must know of its source's columns to score rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from sqlglm.engines.base import ColumnType
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.fixed import shared
from sqlglm.estimators.data.variables import FREQUENCY, RESPONSE, SCORED_KEYS
from sqlglm.formula.design import build_design
from sqlglm.formula.terms import Names
from sqlglm.record import ResponseTexts, Specification, Spelling


def specify(
    data: Dataset,
    basis: Basis,
    family: str,
    link: str,
    settings: Mapping[str, float],
    response: str,
    weights: str,
) -> Specification:
    """Return what a model needs to score rows. `response` and `weights` are expressions over the source's columns."""
    table, fields = data.scan.table, data.scan.fields
    observed = ResponseTexts(response, weights, data.optional_text(FREQUENCY), data.where)
    columns = source_columns(data)
    specification = Specification(
        kind=data.kind,
        formula=data.formula.text,
        family=family,
        link=link,
        settings=dict(settings),
        columns=columns,
        inputs={
            name: Spelling(variable.text, variable.column, fields[name].type.kind)
            for variable, name in data.inputs.items()
        },
        predictors=basis.centred.predictors,
        equations=tuple(data.equations),
        offsets=tuple(tuple(data.inputs[offset] for offset in part.offsets) for part, _ in data.parts),
        observed=observed,
        time_zone=table.time_zone,
        null_vector=basis.null_vector[: build_design(basis.centred.predictors, data.equations).size]
        if basis.null_vector
        else (),
        constants=shared(data.constants),
        site_spellings=table.spellings(columns),
        ranges={name: ends for name, ends in data.profile.ranges.items() if name in (RESPONSE, *data.inputs.values())}
        if data.rows.allows_single_rows
        else {},
    )
    return data.kind.specified(specification, data)


def source_columns(data: Dataset) -> dict[str, ColumnType]:
    """Return the type of each source column that a prediction reads, in the order in which the formula names them."""
    names = Names(data.scan.table.columns)
    keys = [field.variable for name, field in data.scan.keys.items() if name.startswith(SCORED_KEYS)]
    used = dict.fromkeys(name for variable in (*data.inputs, *keys) for name in names.mentioned(variable.text))
    written = [name for name in names.mentioned(data.formula.text.partition("~")[2]) if name in used]
    return {name: _saved_type(data, name) for name in (*written, *used)}


def _saved_type(data: Dataset, name: str) -> ColumnType:
    """Return a source column's type as the model saves it: with its collation, if it is text."""
    scan, saved = data.scan, replace(data.scan.table.columns[name], problem="")
    if saved.kind != "text":
        return saved
    # A column is hashed only where its collation is binary.
    is_hashed = any(scan.fields[each].variable.column == name for each in data.profile.hashes)
    return replace(saved, collation="C" if is_hashed else scan.engine.collation(scan.table, name))
