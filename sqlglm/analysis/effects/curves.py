"""Curves of average predictions for pictures, each from one pass of sums by bins of the linear predictor.

If a variable is in no interaction, giving every row one value of it only shifts the rest of the linear predictor. So
the rows are binned by that rest, and numpy moves the bins along the curve. `means` visits each row at each point.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import (
    ZERO,
    Array,
    Expr,
    column,
    columns_of,
    derivative,
    evaluate,
    floor,
    maximum,
    minimum,
    substitute,
    to_integer,
    variable,
)
from sqlglm.analysis.effects.margins import Question, Results, average_predictions, results_table
from sqlglm.analysis.effects.variables import Changes
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.row_terms import weights_of
from sqlglm.errors import SqlglmError
from sqlglm.families.links import LINKS
from sqlglm.formula.design import Block, Design
from sqlglm.kinds.base import Function
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Record

_BINS_A_UNIT = 64  # With so many to a unit of eta, a band is off by about 1e-4 of its width, which no picture shows.
_BINS = 4_096  # The bins are centred on zero. If any row lies beyond them, the rows are averaged one by one.
Setting = Mapping[str, Expr]  # each input that changes, and its value


@dataclass(frozen=True)
class _Bins:
    """Summaries of the rows, in bins of the part of eta that does not depend on the curve's variable."""

    shares: Array  # of the total weight
    means: Array  # of that part of eta
    variances: Array
    columns: Array  # each bin's contribution to the means of the design's unchanged columns


def prediction_curves(
    fitted: ModelRows, points: Mapping[str, Sequence[Any]], held: Mapping[str, Any]
) -> dict[str, pa.Table]:
    """Return, for each column in `points`, a table of the average predictions at its values there.

    The `held` columns are fixed at their values. A column is left out if that fails, as when the fit's rows are gone.
    """
    record, changes, found = fitted.record, Changes(fitted.record.specification), {}
    shifts: dict[str, list[Setting]] = {}
    for name, values in points.items():
        with suppress(SqlglmError):
            others = {changes.named(other): value for other, value in held.items()}
            settings = [changes.setting(others | {changes.named(name): value}) for value in values]
            shifts |= {name: settings} if _only_shifts(record, changes, {name, *held}, set(settings[0])) else {}
    if shifts:
        with suppress(SqlglmError), fitted.own_rows(None, changes.extras) as rows:
            for name, settings in shifts.items() if rows.allows_single_rows else ():
                if (
                    table := _from_bins(fitted, rows, settings, [f"{name} = {each}" for each in points[name]])
                ) is not None:
                    found[name] = table
    for name in (name for name in points if name not in found):
        with suppress(SqlglmError):
            found[name] = average_predictions(Question(fitted), [name], {**held, name: points[name]}, None)
    return found


def _only_shifts(record: Record, changes: Changes, columns: set[str], inputs: set[str]) -> bool:
    """Return whether fixing these columns, and so these inputs, adds one number to the rest of every row's eta."""
    specification, design = record.specification, record.specification.design
    link, read = LINKS[specification.link], [_inputs_of(design, block) for block in design.blocks]
    return (
        (link.unitless or link.name == "identity")
        and design.parts == 1
        and not specification.absorbed  # The errors of absorbed effects would be needed too.
        and not any(changes.levels.get(name) for name in inputs)
        and all(set(changes.names.mentioned(specification.inputs[name].text)) <= columns for name in inputs)
        and all(each <= inputs for each in read if each & inputs)
        and inputs & set(columns_of([specification.besides_terms(0)])) <= set(specification.offsets[0])
    )


def _inputs_of(design: Design, block: Block) -> set[str]:
    return {*columns_of([block.value]), *(design.predictors[factor].input for factor in block.factors)}


def _from_bins(fitted: ModelRows, rows: Rows, settings: Sequence[Setting], names: list[str]) -> pa.Table | None:
    """Return the table of average predictions at each setting, from one pass of sums by bins of eta.

    Return None if some row lies beyond the bins, or a setting's shift of eta is not finite. `names` label the settings.
    """
    record, specification = fitted.record, fitted.record.specification
    design, inputs = specification.design, _constants(rows, settings)
    others = replace(design, blocks=tuple(each for each in design.blocks if not _inputs_of(design, each) & set(inputs)))
    x = replace(design, blocks=tuple(each for each in design.blocks if each not in others.blocks)).matrix(
        inputs, len(settings)
    )
    shifts = x @ record.coefficients + sum(inputs[name] for name in specification.offsets[0] if name in inputs)
    (besides,) = substitute([specification.besides_terms(0)], dict.fromkeys(map(column, inputs), ZERO))
    rest, weight = others.linear(record.coefficients, 0, True) + besides, weights_of(record, rows)[1]
    if not np.isfinite(shifts).all():
        return None
    rest, shifts = rest + (middle := float(np.median(shifts))), shifts - middle
    totals = {"weight": weight, "rest": weight * rest, "squares": weight * rest * rest}
    request = Request({name: ("SUM", term) for name, term in totals.items()}, [[weight]])
    if specification.link != "identity" and rest.args:  # Otherwise the mean row stands for them all.
        place = rest * _BINS_A_UNIT + _BINS / 2
        request = replace(request, by=to_integer(floor(minimum(maximum(place, 0), _BINS))), groups=_BINS + 1)
    sums = moments(rows, others, request, "averaging over the rows")
    if request.by is not None and np.isin(sums.groups, (0, _BINS)).any():
        return None
    weights, targets = sums.totals["weight"], record.kind.targets(record, None)
    means, shares = sums.totals["rest"] / weights, weights / weights.sum()
    bins = _Bins(shares, means, sums.totals["squares"] / weights - means**2, sums.vectors[0] / weights.sum())
    results = [_averages(each, bins, shifts, x) for each in targets.functions.values()]
    outcomes = [outcome for outcome in targets.functions for _ in settings]
    labels = pa.table({} if outcomes[0] is None else {"outcome": outcomes})
    return results_table(Question(fitted), Results(targets, names=names), labels, np.vstack(results))


def _constants(rows: Rows, settings: Sequence[Setting]) -> dict[str, Array]:
    """Return the value that each overridden input has at each point of a curve.

    The database computes that of an expression such as log(x). It is the same on every row, so one row is read.
    """
    names = columns_of(value for each in settings for value in each.values())
    one_row = replace(rows, distinct=None, filter=None).first(1)
    found = one_row.aggregate({name: ("MIN", column(name)) for name in names}, {}, "") if names else {}
    known = {name: found[name][0] for name in names}
    return {name: np.array(evaluate([each[name] for each in settings], **known), float) for name in settings[0]}


def _averages(function: Function, bins: _Bins, shifts: Array, x: Array) -> Array:
    """Return a row for each setting: the average of `function` over the binned rows, and then its gradient.

    A setting adds its `shifts` entry to eta. `x` has its row of the design, with zeros in the unchanged columns.
    """
    eta = variable(column("eta"))
    value, by_further = function([eta])
    slope = derivative(value, eta)
    values, slopes, curvatures, *further = evaluate(
        [value, slope, derivative(slope, eta), *by_further], eta=bins.means + shifts[:, None]
    )
    gradients = slopes @ bins.columns + (slopes @ bins.shares)[:, None] * x
    averages = (values + curvatures * bins.variances / 2) @ bins.shares
    return np.column_stack([averages, gradients, *(each @ bins.shares for each in further)])
