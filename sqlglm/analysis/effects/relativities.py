"""The rating table: what each level multiplies the mean, or the odds, by."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array, exp
from sqlglm.analysis.observed import WEIGHT, ModelRows
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Block, Design, Predictor, build_design, level_name
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record
from sqlglm.scoring.wald import interval_columns

_MOST_WHOLE_VALUES, _POINTS = 120, 11  # a curve is tabulated at each whole value, as an age is, or else at even steps
_MOST_ROWS = 200_000


def rating_table(fitted: ModelRows, level: float, moved: Any) -> pa.Table:
    record, specification = fitted.record, fitted.record.specification
    if specification.link not in ("log", "logit"):
        raise SqlglmError(
            f"Under the {specification.link} link the terms do not multiply, so there is no rating table. Use "
            "contrast(type='ratio'), or fit with link='log'."
        )
    design = build_design([replace(each, centre=0.0) for each in specification.predictors], specification.equations)
    terms = [(part, *each) for part, own in enumerate(specification.equations) for each in enumerate(own.terms)]
    if not terms:
        raise SqlglmError("The model has no term, so it has no rating table. Add one.")
    exposures, tables = _exposures(fitted, design, [term for *_, term in terms], moved), []
    for (part, place, term), exposure in zip(terms, exposures, strict=True):
        predictors, columns = [design.predictors[index] for index in term], design.columns_of_term(part, place)
        labels, x = _cells(record, design.keeping(np.isin(np.arange(design.size), columns)), predictors)
        own = columns - record.shown.start
        estimates, covariance = record.reported[0][own], record.reported[1][np.ix_(own, own)]
        variances = ((x @ np.nan_to_num(covariance)) * x).sum(axis=1)
        variances[(x != 0) @ np.isnan(covariance.diagonal())] = np.nan
        logarithms = np.where((x != 0) @ np.isnan(estimates), np.nan, x @ np.nan_to_num(estimates))
        found = interval_columns(logarithms, variances, record.t_degrees, level, exponentiate=True)
        name = specification.equations[part].prefix + ":".join(each.name for each in predictors)
        table = {"variable": [name] * len(x), "level": labels}
        table["exposure"] = pa.array(exposure if len(exposure) == len(x) else [None] * len(x), pa.float64())
        tables.append(
            pa.table(
                table | {"relativity": found["estimate"], **{end: found[end] for end in ("conf_low", "conf_high")}}
            )
        )
    return pa.concat_tables(tables)


def _cells(record: Record, own: Design, predictors: Sequence[Predictor]) -> tuple[list[str], Array]:
    """A label and the term's columns, for each combination of its variables' values."""
    choices = [_values(record, each) for each in predictors]
    if math.prod(map(len, choices)) > _MOST_ROWS:
        raise SqlglmError(f"A term of a rating table may have {_MOST_ROWS:,} cells. Merge rare levels.")
    cells = list(itertools.product(*(each.items() for each in choices)))
    inputs = {each.input: np.array([cell[place][1] for cell in cells]) for place, each in enumerate(predictors)}
    x = own.matrix(inputs, len(cells))
    if curves := {each.input: inputs[each.input][:1] for each in predictors if each.expansion}:
        x = x - own.matrix(inputs | curves, len(cells))  # a curve's base is its least value
    return [":".join(label for label, _ in cell) for cell in cells], x


def _values(record: Record, predictor: Predictor) -> dict[str, float]:
    if predictor.levels:
        return {level_name(each): place for place, each in enumerate(predictor.levels)}
    if predictor.expansion is None:
        return {"+1": 1.0}
    specification = record.specification
    low, high = specification.ranges.get(predictor.input) or np.take(predictor.expansion.knots or (0, 1), [0, -1])
    is_whole = specification.inputs[predictor.input].kind == "integer" and high - low < _MOST_WHOLE_VALUES
    return {
        f"{value:.6g}": value for value in (np.arange(low, high + 1) if is_whole else np.linspace(low, high, _POINTS))
    }


def _exposures(fitted: ModelRows, design: Design, terms: Sequence[tuple[int, ...]], moved: Any) -> list[Array]:
    """For each term, the exposure in each cell of its factors. Where the model has none, it is the rows' weight."""
    blocks, size = [], 0
    for term in terms:
        factors = tuple(index for index in term if design.predictors[index].levels)
        columns = size + np.arange(design.grid(factors)).reshape(design.shape(factors))
        blocks.append(Block(0, factors, (), np.asarray(columns), ONE, None))
        size += columns.size
    request = Request(vectors=[[WEIGHT * exp(fitted.record.log_exposure)]])
    with fitted.own_rows(moved) as rows:
        sums = moments(rows, Design(design.predictors, tuple(blocks), ("",) * size), request, "summing the exposure")
    return [sums.vectors[0][0][block.columns.ravel()] for block in blocks]
