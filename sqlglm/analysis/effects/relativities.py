"""The rating table, which gives the factor by which each level multiplies the mean or the odds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array, exp
from sqlglm.analysis.effects.steps import MOMENTS, as_moments
from sqlglm.analysis.effects.term_curves import design_of_terms
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.row_terms import WEIGHT
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Block, Design, Predictor, build_design, level_name
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record
from sqlglm.scoring.wald import interval_columns

_MOST_WHOLE_VALUES, _POINTS = 120, 11  # A curve is tabulated at each whole value, as for age, or else at even steps.
_MOST_ROWS = 200_000
_DIGITS = 6  # A label has as many significant digits as the summary's estimates.


def rating_table(fitted: ModelRows, level: float, moved: Any) -> pa.Table:
    """Return the exposure, relativity and interval of each value of each term. `level` is the confidence level."""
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
        predictors = [design.predictors[index] for index in term]
        labels, columns, x = _term_rows(record, design, part, place)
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


def _term_rows(record: Record, design: Design, part: int, place: int) -> tuple[list[str], Array, Array]:
    """Return a label for each combination of a term's values, the design columns involved, and their values there.

    The term is the one at `place` in linear predictor `part`. A curve's base is its least value. What its interaction
    with a factor adds there differs by level, so it goes to the factor's own term, or stays if there is none. A row's
    relativities then multiply to its prediction, up to a constant.
    """
    terms = record.specification.equations[part].terms
    predictors = [design.predictors[index] for index in terms[place]]
    choices = [_values(record, each) for each in predictors]
    if math.prod(map(len, choices)) > _MOST_ROWS:
        raise SqlglmError(f"A term of a rating table may have {_MOST_ROWS:,} cells. Merge rare levels.")
    cells = list(itertools.product(*(each.items() for each in choices)))
    inputs = {each.input: np.array([cell[i][1] for cell in cells]) for i, each in enumerate(predictors)}

    def matrix(other: int, values: Mapping[str, Any]) -> Array:
        return design_of_terms(design, part, [other])[1].matrix(values, len(cells))

    found = {place: matrix(place, inputs)}
    for other, term in enumerate(terms):
        rest = {index for index in term if design.predictors[index].expansion is None}
        if len(rest) == len(term) or not (place == other or rest == set(terms[place])):
            continue
        host = next((i for i, each in enumerate(terms) if set(each) == rest), other)
        curves = (design.predictors[index] for index in set(term) - rest)
        at_base = matrix(other, inputs | {each.input: next(iter(_values(record, each).values())) for each in curves})
        constant = at_base[0] if all(design.predictors[index].levels for index in rest) else 0
        if place == other:
            found[place] = found[place] - (constant if host == other else at_base)
        else:
            found[other] = at_base - constant
    columns = np.concatenate([design.columns_of_term(part, each) for each in found])
    return [":".join(label for label, _ in cell) for cell in cells], columns, np.hstack(list(found.values()))


def _values(record: Record, predictor: Predictor) -> dict[str, float]:
    """Return the values at which to tabulate a predictor, by label: its levels, points of its curve, or "+1"."""
    if predictor.levels:
        return {level_name(each): place for place, each in enumerate(predictor.levels)}
    if predictor.expansion is None:
        return {"+1": 1.0}
    specification = record.specification
    low, high = specification.ranges.get(predictor.input) or np.take(predictor.expansion.knots or (0, 1), [0, -1])
    column_kind = specification.inputs[predictor.input].kind
    is_whole = column_kind in ("integer", "date") and high - low < _MOST_WHOLE_VALUES
    values = np.arange(low, high + 1) if is_whole else np.linspace(low, high, _POINTS)
    if column_kind in MOMENTS:
        return {str(as_moments(column_kind, value)).replace("T", " "): value for value in values.round()}
    # A value far from zero takes as many more digits as it needs to differ from the next.
    digits = _DIGITS + max(int(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
    return {f"{value:.{digits}g}": value for value in values}


def _exposures(fitted: ModelRows, design: Design, terms: Sequence[tuple[int, ...]], moved: Any) -> list[Array]:
    """Return, for each term, the total exposure in each cell of its factors; the total weight if there is none."""
    blocks, size = [], 0
    for term in terms:
        factors = tuple(index for index in term if design.predictors[index].levels)
        columns = size + np.arange(design.cell_count(factors)).reshape(design.shape(factors))
        blocks.append(Block(0, factors, (), np.asarray(columns), ONE, None))
        size += columns.size
    request = Request(vectors=[[WEIGHT * exp(fitted.record.log_exposure)]])
    with fitted.own_rows(moved) as rows:
        sums = moments(rows, Design(design.predictors, tuple(blocks), ("",) * size), request, "summing the exposure")
    return [sums.vectors[0][0][block.columns.ravel()] for block in blocks]
