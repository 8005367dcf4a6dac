"""The coefficients as comparisons: ratios or differences, by variable, with a sentence that claims no cause."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.analysis.effects.importance import columns_read, plain_name
from sqlglm.analysis.effects.steps import MOMENTS, Step, term_steps, typical_step
from sqlglm.engines.base import NUMERIC
from sqlglm.formula.design import Equation, Predictor, level_name
from sqlglm.kinds.wording import Interpretation, figure
from sqlglm.record import Record

_CLEAR = 0.05  # the p value under which a sentence speaks of a link; shared among a factor's levels


@dataclass(frozen=True)
class Comparison:
    """On the scale of the link. The ends are of a 95% interval; by group, they are the quartiles."""

    label: str
    estimate: float | None
    low: float | None = None
    high: float | None = None
    p_value: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Finding:
    """One term."""

    name: str
    sentence: str
    comparisons: Sequence[Comparison]
    curve: str | None = None  # the name of the term's picture, if numbers alone cannot show it
    column: str | None = None  # the number along which average predictions can show it


def findings(record: Record, part: int, measure: Interpretation) -> Iterator[Finding]:
    design, equation, estimates = record.specification.design, record.specification.equations[part], _estimates(record)
    drawn, steps = set[str](), term_steps(record)
    for place, term in enumerate(equation.terms):
        written = [design.predictors[index] for index in term]
        first, *others = predictors = [replace(each, name=plain_name(record.specification, each)) for each in written]
        name = " with ".join(each.name for each in predictors)
        own = [estimates[int(each)] for each in design.columns_of_term(part, place)]
        own = [_over(each, steps[each.label]) if others and each.label in steps else each for each in own]
        own = [replace(each, label=each.label.removeprefix(equation.prefix)) for each in own]
        own = [] if any(each.is_smooth for each in written) else own
        partners = dict.fromkeys(
            _baseline(record, design.predictors[index])
            for other in equation.terms
            if set(term) < set(other)
            for index in other
            if index not in term
        )
        curve = equation.prefix + ":".join(each.name for each in written)
        column = only_number(record, first) if part == 0 else None
        if others:
            sentence = (
                f"The link between {first.name} and {measure.of} may differ with "
                f"{' and '.join(each.name for each in others)}."
            )
            yield Finding(name, sentence, [] if any(each.expansion for each in written) else own, curve)
        elif (kin := _kin(record, equation, first)) and column:
            if column not in drawn:  # all its terms make one curve
                yield Finding(
                    column, f"Its link with {measure.of} is a curve, so no one figure describes it.", [], None, column
                )
            drawn.add(column)
        elif kin:
            sentence = (
                f"It cannot change without {' or '.join(kin)}, so no one figure describes its link with {measure.of}."
            )
            yield Finding(name, sentence + " The command sqlglm means shows them together.", [])
        elif first.expansion or first.contrast:
            shape = (
                "a curve, so no one figure describes it"
                if first.expansion
                else "coded by contrasts, so read it from its picture"
            )
            yield Finding(name, f"Its link with {measure.of} is {shape}.", own if first.contrast else [], curve, column)
        else:
            if first.levels:
                differ = record.row_coefficients.joint_p_value(design.columns_of_term(part, place)) < _CLEAR
                found = _of_factor(record, first, own, measure, differ)
            else:
                found = _of_number(record, first, own[0], measure)
            if partners:
                found = replace(found, sentence=f"{found.sentence} That is where {' and '.join(partners)}.")
            yield replace(found, curve=curve) if first.drops_reference else found  # which is an event study


def only_number(record: Record, predictor: Predictor) -> str | None:
    """The one column that the predictor reads, if that is a number; or a date or a time that it takes as a number."""
    specification = record.specification
    name, *others = columns_read(specification, predictor)
    if others or name not in specification.columns:
        return None
    kind, is_bare = specification.columns[name].kind, specification.inputs[predictor.input].column == name
    return name if kind in NUMERIC or (kind in MOMENTS and is_bare and not predictor.levels) else None


def _kin(record: Record, equation: Equation, predictor: Predictor) -> list[str]:
    """The equation's other predictors that read one of the same columns, as age and I(age^2) do."""
    specification, own = record.specification, columns_read(record.specification, predictor)
    others = (specification.predictors[index] for index in sorted({index for term in equation.terms for index in term}))
    return [each.name for each in others if each.input != predictor.input and own & columns_read(specification, each)]


def _baseline(record: Record, predictor: Predictor) -> str:
    predictor = replace(predictor, name=plain_name(record.specification, predictor))
    if predictor.levels and not predictor.contrast:
        return f"{predictor.name} = {level_name(predictor.levels[0])}"
    return f"{predictor.name} adds nothing" if predictor.expansion or predictor.contrast else f"{predictor.name} = 0"


def _estimates(record: Record) -> list[Comparison]:
    """A comparison for each of the design's columns, in their order."""
    hidden = [Comparison("", None)] * record.shown.start
    found = [
        Comparison(row["term"], None, note=row["note"])
        if row["note"] in ("aliased", "separated")
        else Comparison(
            row["term"], row["estimate"], row["conf_low"], row["conf_high"], row["p_value"], row["note"] or ""
        )
        for row in record.row_coefficients.typical_terms()
    ]
    return hidden + found


def _over(own: Comparison, step: Step) -> Comparison:
    """A slope's comparison over this change, which its label then states."""
    estimate, low, high = (None if each is None else each * step.size for each in (own.estimate, own.low, own.high))
    return replace(own, label=f"{own.label}, {step.label}", estimate=estimate, low=low, high=high)


def _of_number(record: Record, predictor: Predictor, own: Comparison, measure: Interpretation) -> Finding:
    step = typical_step(record.specification, predictor)
    own = replace(_over(own, step), label=step.label)
    return Finding(predictor.name, _sentence(record, predictor.name, step.rows, own, measure, 1), [own])


def _of_factor(
    record: Record, factor: Predictor, own: list[Comparison], measure: Interpretation, differ: bool
) -> Finding:
    levels = list(map(level_name, factor.levels or ()))
    own = [replace(each, label=level) for each, level in zip(own, levels[len(levels) - len(own) :], strict=True)]
    if len(own) == len(levels):
        return Finding(
            factor.name, "With no intercept, each level has a baseline of its own, and none is the reference.", []
        )
    known = [each for each in own if each.estimate is not None]
    clearest = min(known, key=lambda each: (each.p_value or 0, -abs(each.estimate or 0)), default=Comparison("", None))
    every = [Comparison(levels[0], 0.0, note="reference"), *own]
    if differ and (clearest.p_value or 0) * len(known) >= _CLEAR:
        low, *_, high = sorted([every[0], *known], key=lambda each: each.estimate or 0)
        sentence = (
            f"The levels of {factor.name} differ in {measure.of}, though none stands clearly apart from {levels[0]}. "
            f"The two furthest apart are {low.label} and {high.label}."
        )
        return Finding(factor.name, sentence, every)
    rows = f"compared with {factor.name} = {levels[0]}, rows with {factor.name} = {clearest.label}"
    sentence = _sentence(record, factor.name, rows, clearest, measure, len(known))
    if sentence.startswith("Other things") and len(known) > 1:
        sentence += (
            f" That is the {'largest' if clearest.p_value is None else 'clearest'} of {len(known):,} comparisons."
        )
    return Finding(factor.name, sentence, every)


def _sentence(record: Record, name: str, rows: str, own: Comparison, measure: Interpretation, tries: int) -> str:
    if own.estimate is None:
        return f"These rows give {name} no finite estimate, so nothing can be said of it."
    if own.note == "not converged":
        return "The fit did not converge, so its figures should not be trusted."
    if record.traits.is_penalised and own.estimate == 0:
        return f"The penalty left {name} out of the model."
    if own.p_value is not None and own.p_value * tries >= _CLEAR:
        return f"These rows show no clear link between {name} and {measure.of}, once the other terms are allowed for."
    is_higher = (own.estimate > 0) != record.specification.link.startswith("inverse")
    if measure.is_ratio:
        size = f"have {measure.shown(own.estimate)} times {measure.of}"
    else:
        amount = f"{figure(abs(own.estimate))} " if measure.is_plain else ""
        size = f"are {amount}{'higher' if is_higher else 'lower'} in {measure.of}"
    wording, ends = record.kind.wording(record), ""
    if own.low is not None and own.high is not None and measure.is_plain:
        ends = f" ({wording.ends.format(*map(measure.shown, np.sort([own.low, own.high])))})"
    return f"Other things being equal{wording.typical}, {rows} {size}{ends}."
