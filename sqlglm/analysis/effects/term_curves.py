"""The curves of what each term adds to the linear predictor, over its variables' values."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ONE, Array, column
from sqlglm.formula.design import Design, Predictor, level_name
from sqlglm.kinds.coefficients import ESTIMABLE
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.scoring.wald import standard_errors

_POINTS = 101
_MOST_LEVELS, _MOST_CURVES = 30, 8  # A picture has no room for more.
_DEVIATIONS_A_SIDE = 2  # An unknown range is taken as so many standard deviations to each side of the mean.
Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Curve:
    """A term's effect on eta along one variable, with standard errors, at fixed values of its other variables."""

    label: str  # the values of the term's other variables
    effect: Array
    error: Array


@dataclass(frozen=True)
class TermCurves:
    """The data for one term's panel: its curves along one predictor."""

    term: str
    along: Predictor  # a number if the term has one
    points: Array  # the values of `along`, or its levels' positions
    curves: list[Curve]
    is_whole: bool  # whether every level is shown
    reference: int | None = None  # in an event study, the reference period's place among the points
    is_smooth: bool = False


def typical_ranges(rows: Rows, names: Sequence[str]) -> Ranges:
    """Return each named input's mean plus and minus two standard deviations, as a range that needs only sums."""
    sums = rows.sums({"n": ONE, **{name: column(name) for name in names}}, "")
    means = {name: sums[name] / max(sums["n"], 1) for name in names}
    squares = rows.sums({name: (column(name) - mean) ** 2 for name, mean in means.items()}, "")
    margins = {name: _DEVIATIONS_A_SIDE * math.sqrt(squares[name] / max(sums["n"], 1)) for name in names}
    return {name: (means[name] - margins[name], means[name] + margins[name]) for name in names}


def term_curves(record: Record, ranges: Ranges) -> list[TermCurves]:
    equations = record.specification.equations
    return [_curves(record, ranges, part, term) for part, each in enumerate(equations) for term in each.terms]


def _curves(record: Record, ranges: Ranges, part: int, term: tuple[int, ...]) -> TermCurves:
    """Return one term's effect on eta along one predictor, with a curve for each of some values of its others.

    An interaction includes the terms within it. Zero is the first curve's first level, or its average. A smooth is
    drawn alone and unshifted: its average over the fit's rows is zero already.
    """
    specification = record.specification
    design, equation = specification.design, specification.equations[part]
    predictors = [design.predictors[index] for index in term]
    if (
        len(term) <= 2
        and any(each.drops_reference for each in predictors)
        and sum(not p.levels for p in predictors) == len(term) - 1
    ):
        return _event_study(record, part, term)
    along, *others = sorted(predictors, key=lambda each: (not each.is_smooth, each.levels is not None))
    points = np.arange(along.size)[:_MOST_LEVELS] if along.levels else np.linspace(*ranges[along.input], _POINTS)
    choices = [np.arange(each.size) if each.levels else np.linspace(*ranges[each.input], 5)[1:-1] for each in others]
    inside = set(term)
    places = [place for place, other in enumerate(equation.terms) if inside.issuperset(other)]
    kept, own = design_of_terms(design, part, [equation.terms.index(term)] if along.is_smooth else places)
    covariance = record.covariance[np.ix_(kept, kept)]
    of_kept = replace(record, undefined=tuple(np.take(record.undefined, kept))) if record.undefined else record
    curves, baseline = [], np.zeros(len(kept)) if along.is_smooth else None
    for values in itertools.islice(itertools.product(*choices), _MOST_CURVES):
        x = own.matrix({along.input: points, **{p.input: v for p, v in zip(others, values, strict=True)}}, len(points))
        if baseline is None:
            baseline = x[0] if along.levels else x.mean(axis=0)
        x = x - baseline
        label = ", ".join(
            f"{each.name} = {level_name(each.levels[value]) if each.levels else format(value, '.3g')}"
            for each, value in zip(others, values, strict=True)
        )
        is_known = np.abs(x @ np.array(specification.null_vector or np.zeros(design.size))[kept]) < ESTIMABLE
        effect = np.where(is_known, x @ record.coefficients[kept], np.nan)
        curves.append(Curve(label, effect, standard_errors(of_kept, x, covariance)))
    name = equation.prefix + ":".join(design.predictors[index].name for index in term)
    is_whole = along.size <= _MOST_LEVELS and math.prod(map(len, choices)) <= _MOST_CURVES
    return TermCurves(name, along, points, curves, is_whole, is_smooth=along.is_smooth)


def design_of_terms(design: Design, part: int, places: Sequence[int]) -> tuple[Array, Design]:
    """Return the sorted column indices of the terms at `places` in one linear predictor, and a design of just them."""
    kept = np.sort(np.concatenate([design.columns_of_term(part, place) for place in places]))
    blocks = tuple(block for block in design.blocks if block.part == part and block.term in places)
    return kept, replace(design, blocks=blocks).keeping(np.isin(np.arange(design.size), kept))


def _event_study(record: Record, part: int, term: tuple[int, ...]) -> TermCurves:
    """Return the coefficients of i(period, treated, ref) as a curve in period order, with zero at the reference."""
    design, equation = record.specification.design, record.specification.equations[part]
    along = next(design.predictors[index] for index in term if design.predictors[index].levels)
    columns, levels = design.columns_of_term(part, equation.terms.index(term)) - record.shown.start, along.levels or ()
    estimates, covariance = record.reported
    order = sorted(range(len(levels)), key=lambda place: levels[place])
    effect, error = (np.r_[0, each[columns]][order] for each in (estimates, np.sqrt(covariance.diagonal())))
    name = equation.prefix + ":".join(design.predictors[index].name for index in term)
    in_order = replace(along, levels=tuple(levels[place] for place in order))
    return TermCurves(name, in_order, np.arange(len(levels)), [Curve("", effect, error)], True, order.index(0))
