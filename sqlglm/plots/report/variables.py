"""The report's sections on single variables: how each goes with the outcome, and how well the model follows it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, column
from sqlglm.analysis.effects.curves import prediction_curves
from sqlglm.analysis.effects.importance import columns_read, plain_name
from sqlglm.analysis.effects.steps import as_moments, is_flag
from sqlglm.analysis.effects.term_curves import TermCurves
from sqlglm.analysis.model_scan import Extra
from sqlglm.analysis.performance.calibration import ByValue, by_value
from sqlglm.analysis.performance.scored import predicts_chance
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Predictor
from sqlglm.formula.terms import Names
from sqlglm.kinds.traits import Ability
from sqlglm.kinds.wording import Interpretation
from sqlglm.plots.figures import Subject
from sqlglm.plots.performance import draw_by_value, draw_means
from sqlglm.plots.report.comparisons import Comparison, Finding, findings, only_number
from sqlglm.plots.report.markup import Html, mark, picture, ruler, table, tag
from sqlglm.plots.report.wording import (
    MOST_CURVES,
    MOST_ROWS,
    from_rows,
    measure_name,
    the_rest,
)
from sqlglm.plots.terms import draw_term
from sqlglm.record import Record

_CURVE_POINTS = 25
_ALONG = "along"  # This names an extra input that reads a column unchanged.
_NOTES = {"aliased": "no estimate", "separated": "infinite"}


def comparisons_section(subject: Subject) -> Iterator[Html]:
    record = subject.record
    interpretations = record.kind.wording(record).interpretations
    parts = [(each, list(findings(record, part, each))) for part, each in enumerate(interpretations)]
    if not any(own for _, own in parts):
        return
    yield tag("h2", "How each variable goes with the outcome")
    null = "A ratio of 1" if parts[0][0].is_ratio else "Zero"
    yield tag(
        "p",
        f"These are patterns in the data. They do not show that one thing causes another. {null}, the upright line, "
        "means no difference.",
    )
    if record.traits.is_penalised:
        yield tag("p", "A penalty has drawn the estimates towards no difference, so they have no intervals.")
    has_curves = not record.traits.lacks(Ability.CURVES)
    columns = [each.column for _, own in parts for each in own if each.column and has_curves][:MOST_CURVES]
    curves = _curves(subject, [each.curve for _, own in parts for each in own if each.curve][:MOST_CURVES])
    averages = _in_outcomes_units(subject, list(dict.fromkeys(columns)))
    for interpretation, own in (each for each in parts if each[1]):
        yield from [tag("h3", interpretation.heading)] if interpretation.heading else []
        estimates = [
            0.0,
            *(each.estimate for finding in own for each in finding.comparisons if each.estimate is not None),
        ]
        margin = (max(estimates) - min(estimates)) / 4 or 1
        for finding in own:
            shown = averages.get(finding.column or "")
            yield _finding(
                record, finding, interpretation, (min(estimates) - margin, max(estimates) + margin), curves, shown
            )


def _in_outcomes_units(subject: Subject, names: Sequence[str]) -> dict[str, Html]:
    """Return a picture of the average predictions along each named column; none where the fit's rows are gone."""
    record, columns, values = subject.record, subject.record.specification.columns, {}
    exposure = Names(columns).find(record.exposure or "")  # It is held at 1, unless the curve is along it.
    for name in names:
        with suppress(SqlglmError):
            values[name] = np.linspace(*_range(subject, name), _CURVE_POINTS)
    points = {name: as_moments(columns[name].kind, each).tolist() for name, each in values.items()}
    curves = prediction_curves(subject.fitted, points, {exposure: 1} if exposure else {})
    return {
        name: _curve(record, name, values[name], means, exposure not in (None, name)) for name, means in curves.items()
    }


def _curve(record: Record, name: str, values: Array, means: pa.Table, exposure: bool) -> Html:
    """Return the picture of the average predictions along column `name`. `exposure` is whether one was held at 1."""
    column_kind = record.specification.columns[name].kind
    y_label = (
        "chance"
        if "outcome" in means.column_names
        else measure_name(record, by_rate=exposure and not predicts_chance(record))
    )
    caption = (
        f"The average prediction if every row had this {name}{' and an exposure of 1' if exposure else ''}"
        f"{'' if record.traits.is_penalised else ', with a 95% band'}."
    )
    return picture(lambda axes: draw_means(axes, means, values, name, column_kind, y_label), name, caption)


def _range(subject: Subject, name: str) -> tuple[float, float]:
    """Return a column's least and greatest values in the fit, reading the rows if it is only within a function."""
    specification = subject.record.specification
    for key, each in specification.inputs.items():
        if each.column == name and key in specification.ranges:
            return specification.ranges[key]
    with subject.fitted.own_rows(None, {_ALONG: Extra.of_column(name)}) as rows:
        if not rows.allows_single_rows:
            raise SqlglmError("A least or greatest value is one row's, which may not leave a site.")
        x = column(_ALONG)
        found = rows.where(abs(x) < math.inf).aggregate({"low": ("MAX", -x), "high": ("MAX", x)}, {}, "finding a range")
    return -found["low"].max(), found["high"].max()


def actual_and_expected(subject: Subject) -> Iterator[Html]:
    record, specification = subject.record, subject.record.specification
    varying = [each for each in reversed(specification.predictors) if each.size != 1]
    predictors = {frozenset(columns_read(specification, each)): each for each in varying}  # the first for each column
    chosen = [each for each in specification.predictors if each in predictors.values()][:MOST_CURVES]

    def pictures() -> list[Html]:
        extras: dict[str, Extra] = {}
        shown = [_as_shown(record, each, extras) for each in chosen]
        with subject.rows(extras) as rows:
            found = [by_value(record, rows, each) for each in shown]

        def one(predictor: Predictor, own: ByValue) -> Html:
            column_kind = "float" if predictor.input in extras else specification.inputs[predictor.input].kind
            return picture(
                lambda axes: draw_by_value(axes, own, predictor, column_kind, measure_name(record)), predictor.name, ""
            )

        return [tag("div", map(one, shown, found), css_class="pictures")]

    if chosen and not record.traits.lacks(Ability.MEAN):
        yield tag("h2", "Actual against expected")
        yield tag(
            "p",
            "What happened, and what the model expects, along each variable. A number is cut into tenths. Where the "
            "two part in a pattern, the model is missing something.",
        )
        yield from from_rows(subject, "comparison of actual with expected", pictures)


def _as_shown(record: Record, predictor: Predictor, extras: dict[str, Extra]) -> Predictor:
    """Return the predictor for a plot's axis: a 0/1 column as no and yes; f(x) as x, which is added to `extras`."""
    specification, name = record.specification, only_number(record, predictor)
    spelling = specification.inputs[predictor.input]
    if is_flag(specification, predictor) and spelling.kind == "integer":
        return replace(predictor, levels=("no", "yes"))
    if name and spelling.column is None and not predictor.levels:
        extras[key := f"{_ALONG}{len(extras)}"] = Extra.of_column(name)
        return Predictor(name, key)
    is_plain = predictor.levels or spelling.column or predictor.expansion is None
    return replace(predictor, name=plain_name(specification, predictor) if is_plain else spelling.text)


def _curves(subject: Subject, names: Sequence[str | None]) -> dict[str, TermCurves]:
    """Return the named terms' curves; none for a fit by group, or where they need rows that are gone."""
    if not names or subject.record.traits.lacks(Ability.CURVES):
        return {}
    try:
        return {each.term: each for each in subject.terms if each.term in names}
    except SqlglmError:
        return {}


def _finding(
    record: Record,
    finding: Finding,
    interpretation: Interpretation,
    ends: tuple[float, float],
    curves: dict[str, TermCurves],
    shown: Html | None,
) -> Html:
    """Return the HTML for one term: its heading, sentence, picture and table of estimates.

    `ends` is the range of the table's chart. `shown` is a ready picture, which takes the place of one from `curves`.
    """

    def place(value: float) -> float:
        return min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1)

    def row(each: Comparison) -> list[str]:
        marks, interval = [mark("none", place(0))], _NOTES.get(each.note, each.note)
        if each.low is not None and each.high is not None:
            marks.append(mark("range", place(each.low), place(each.high)))
            interval = f"{interpretation.shown(each.low)} to {interpretation.shown(each.high)}"
        if each.estimate is None:
            return [each.label, "", interval, ruler(*marks)]
        marks.append(mark("dot reference" if each.note == "reference" else "dot", place(each.estimate)))
        return [each.label, interpretation.shown(each.estimate), interval, ruler(*marks)]

    body, own = [tag("h4", finding.name), tag("p", finding.sentence)], finding.comparisons
    if shown:
        body.append(shown)
    elif finding.curve in curves:
        draw = functools.partial(draw_term, record=record, term=replace(curves[finding.curve], term=finding.name))
        caption = "What the term adds." if record.traits.is_penalised else "What the term adds, with a 95% band."
        body.append(picture(draw, finding.name, caption))
    if own:
        clearest = sorted(
            own,
            key=lambda each: (
                each.note != "reference",
                1 if each.estimate is None else each.p_value or 0,
                -abs(each.estimate or 0),
            ),
        )[:MOST_ROWS]
        has_ends = not record.traits.is_penalised or any(each.low is not None for each in own)
        ends_title = record.kind.wording(record).ends_title if has_ends else ""
        body.append(
            table(
                ["", interpretation.title, ends_title, ""], (row(each) for each in own if each in clearest), "charted"
            )
        )
    return tag("div", body, the_rest(len(own), "less clear, which are in the details"), css_class="finding")
