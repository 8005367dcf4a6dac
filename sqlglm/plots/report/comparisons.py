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

_CLEAR_P_VALUE = 0.05  # A sentence speaks of a link only below this p value, which a factor's levels share.


@dataclass(frozen=True)
class Comparison:
    """One coefficient on the link's scale, with the ends of its 95% interval or, in a fit by group, its quartiles."""

    label: str
    estimate: float | None
    low: float | None = None
    high: float | None = None
    p_value: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Finding:
    """What the report says of one term: a sentence, the estimates to tabulate, and which picture to draw."""

    name: str
    sentence: str
    comparisons: Sequence[Comparison]
    curve: str | None = None  # the name of the term's picture, if numbers alone cannot show it
    column: str | None = None  # the numeric column along which average predictions can show the term


def findings(record: Record, part: int, interpretation: Interpretation) -> Iterator[Finding]:
    """Yield what the report says of each term of the linear predictor `part`."""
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
                f"The link between {first.name} and {interpretation.of} may differ with "
                f"{' and '.join(each.name for each in others)}."
            )
            yield Finding(name, sentence, [] if any(each.expansion for each in written) else own, curve)
        elif (kin := _sharing_columns(record, equation, first)) and column:
            if column not in drawn:  # All the column's terms make one curve.
                yield Finding(
                    column,
                    f"Its link with {interpretation.of} is a curve, so no one figure describes it.",
                    [],
                    None,
                    column,
                )
            drawn.add(column)
        elif kin:
            sentence = (
                f"It cannot change without {' or '.join(kin)}, so no one figure describes its link with "
                f"{interpretation.of}."
            )
            yield Finding(name, sentence + " The command sqlglm means shows them together.", [])
        elif first.expansion or first.contrast:
            shape = (
                "a curve, so no one figure describes it"
                if first.expansion
                else "coded by contrasts, so read it from its picture"
            )
            yield Finding(
                name, f"Its link with {interpretation.of} is {shape}.", own if first.contrast else [], curve, column
            )
        else:
            if first.levels:
                differ = record.row_coefficients.joint_p_value(design.columns_of_term(part, place)) < _CLEAR_P_VALUE
                found = _of_factor(record, first, own, interpretation, differ)
            else:
                found = _of_number(record, first, own[0], interpretation)
            if partners:
                found = replace(found, sentence=f"{found.sentence} That is where {' and '.join(partners)}.")
            yield replace(found, curve=curve) if first.drops_reference else found  # That is an event study.


def only_number(record: Record, predictor: Predictor) -> str | None:
    """Return the one column that the predictor reads, if that is a number, or a date used as one; otherwise None."""
    specification = record.specification
    name, *others = columns_read(specification, predictor)
    if others or name not in specification.columns:
        return None
    column_kind, is_bare = specification.columns[name].kind, specification.inputs[predictor.input].column == name
    return name if column_kind in NUMERIC or (column_kind in MOMENTS and is_bare and not predictor.levels) else None


def _sharing_columns(record: Record, equation: Equation, predictor: Predictor) -> list[str]:
    """Return the names of the equation's other predictors that share a column with this one, as age and I(age^2) do."""
    specification, own = record.specification, columns_read(record.specification, predictor)
    others = (specification.predictors[index] for index in sorted({index for term in equation.terms for index in term}))
    return [each.name for each in others if each.input != predictor.input and own & columns_read(specification, each)]


def _baseline(record: Record, predictor: Predictor) -> str:
    """Return the words for a predictor at its baseline, as in "region = north" or "age = 0"."""
    predictor = replace(predictor, name=plain_name(record.specification, predictor))
    if predictor.levels and not predictor.contrast:
        return f"{predictor.name} = {level_name(predictor.levels[0])}"
    return f"{predictor.name} adds nothing" if predictor.expansion or predictor.contrast else f"{predictor.name} = 0"


def _estimates(record: Record) -> list[Comparison]:
    """Return a comparison for each of the design's columns, in their order. A hidden intercept's is empty."""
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
    """Return a slope's comparison multiplied by the step's size, with the step named in its label."""
    estimate, low, high = (None if each is None else each * step.size for each in (own.estimate, own.low, own.high))
    return replace(own, label=f"{own.label}, {step.label}", estimate=estimate, low=low, high=high)


def _of_number(record: Record, predictor: Predictor, own: Comparison, interpretation: Interpretation) -> Finding:
    """Return the finding for a numeric predictor, from its slope `own` over a typical step."""
    step = typical_step(record.specification, predictor)
    own = replace(_over(own, step), label=step.label)
    return Finding(predictor.name, _sentence(record, predictor.name, step.rows, own, interpretation, 1), [own])


def _of_factor(
    record: Record, factor: Predictor, own: list[Comparison], interpretation: Interpretation, differ: bool
) -> Finding:
    """Return the finding for a factor, from its levels' comparisons. `differ` is whether their joint test is clear."""
    levels = list(map(level_name, factor.levels or ()))
    own = [replace(each, label=level) for each, level in zip(own, levels[len(levels) - len(own) :], strict=True)]
    if len(own) == len(levels):
        return Finding(
            factor.name, "With no intercept, each level has a baseline of its own, and none is the reference.", []
        )
    known = [each for each in own if each.estimate is not None]
    clearest = min(known, key=lambda each: (each.p_value or 0, -abs(each.estimate or 0)), default=Comparison("", None))
    every = [Comparison(levels[0], 0.0, note="reference"), *own]
    if differ and (clearest.p_value or 0) * len(known) >= _CLEAR_P_VALUE:
        low, *_, high = sorted([every[0], *known], key=lambda each: each.estimate or 0)
        sentence = (
            f"The levels of {factor.name} differ in {interpretation.of}, though none stands clearly apart from "
            f"{levels[0]}. The two furthest apart are {low.label} and {high.label}."
        )
        return Finding(factor.name, sentence, every)
    rows = f"compared with {factor.name} = {levels[0]}, rows with {factor.name} = {clearest.label}"
    sentence = _sentence(record, factor.name, rows, clearest, interpretation, len(known))
    if sentence.startswith("Other things") and len(known) > 1:
        sentence += (
            f" That is the {'largest' if clearest.p_value is None else 'clearest'} of {len(known):,} comparisons."
        )
    return Finding(factor.name, sentence, every)


def _sentence(record: Record, name: str, rows: str, own: Comparison, interpretation: Interpretation, tries: int) -> str:
    """Return the report's sentence on the comparison `own` of variable `name`.

    `rows` describes the rows compared. `tries` is the number of comparisons, for a Bonferroni correction.
    """
    if own.estimate is None:
        return f"These rows give {name} no finite estimate, so nothing can be said of it."
    if own.note == "not converged":
        return "The fit did not converge, so its figures should not be trusted."
    if record.traits.is_penalised and own.estimate == 0:
        return f"The penalty left {name} out of the model."
    if own.p_value is not None and own.p_value * tries >= _CLEAR_P_VALUE:
        return (
            f"These rows show no clear link between {name} and {interpretation.of}, "
            "once the other terms are allowed for."
        )
    is_higher = (own.estimate > 0) != record.specification.link.startswith("inverse")
    if interpretation.is_ratio:
        size = f"have {interpretation.shown(own.estimate)} times {interpretation.of}"
    else:
        amount = f"{figure(abs(own.estimate))} " if interpretation.is_plain else ""
        size = f"are {amount}{'higher' if is_higher else 'lower'} in {interpretation.of}"
    wording, ends = record.kind.wording(record), ""
    if own.low is not None and own.high is not None and interpretation.is_plain:
        ends = f" ({wording.ends.format(*map(interpretation.shown, np.sort([own.low, own.high])))})"
    return f"Other things being equal{wording.typical}, {rows} {size}{ends}."
