"""The report's sections on single variables: how each goes with the outcome, and how well the model follows it."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sqlglm.analysis.effects.importance import columns_read, plain_name
from sqlglm.analysis.effects.margins import Question, average_predictions
from sqlglm.analysis.effects.term_curves import TermCurves
from sqlglm.analysis.performance.calibration import by_value
from sqlglm.errors import SqlglmError
from sqlglm.formula.terms import Names
from sqlglm.plots.figures import Subject
from sqlglm.plots.performance import draw_by_value, draw_means
from sqlglm.plots.report.comparisons import Comparison, Finding, Measure, findings, measures
from sqlglm.plots.report.markup import Html, mark, picture, table, tag, track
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
_NOTES = {"aliased": "no estimate", "separated": "infinite"}


def comparisons_section(subject: Subject) -> Iterator[Html]:
    record = subject.record
    parts = [(measure, list(findings(record, part, measure))) for part, measure in enumerate(measures(record))]
    if not any(own for _, own in parts):
        return
    yield tag("h2", "How each variable goes with the outcome")
    null = "A ratio of 1" if parts[0][0].is_ratio else "Zero"
    yield tag(
        "p",
        f"These are patterns in the data. They do not show that one thing causes another. {null}, the upright line, "
        "means no difference.",
    )
    if record.kind.is_penalised:
        yield tag("p", "A penalty has drawn the estimates towards no difference, so they have no intervals.")
    columns = [each.column for _, own in parts for each in own if each.column and not record.kind.is_grouped][
        :MOST_CURVES
    ]
    curves = _curves(subject, [each.curve for _, own in parts for each in own if each.curve][:MOST_CURVES])
    for measure, own in (each for each in parts if each[1]):
        yield from [tag("h3", measure.heading)] if measure.heading else []
        estimates = [
            0.0,
            *(each.estimate for finding in own for each in finding.comparisons if each.estimate is not None),
        ]
        margin = (max(estimates) - min(estimates)) / 4 or 1
        for finding in own:
            shown = _in_outcomes_units(subject, finding.column) if finding.column in columns else None
            yield _finding(record, finding, measure, (min(estimates) - margin, max(estimates) + margin), curves, shown)


def _in_outcomes_units(subject: Subject, column: str | None) -> Html | None:
    """The curve of average predictions. There is none for a fit by group, or where the fit's rows are gone."""
    record, specification = subject.record, subject.record.specification
    name = next(
        name for name, each in specification.inputs.items() if each.column == column and name in specification.ranges
    )
    at: dict[str, Any] = {str(column): np.linspace(*specification.ranges[name], _CURVE_POINTS)}
    exposure = Names(specification.columns).find(record.exposure or "")
    try:
        means = average_predictions(
            Question(subject.fitted), [str(column)], at | ({exposure: 1} if exposure else {}), None
        )
    except SqlglmError:
        return None
    means = means.set_column(means.column_names.index("value"), "value", [np.resize(at[str(column)], len(means))])
    measure = "chance" if "outcome" in means.column_names else measure_name(record, by_rate=bool(exposure))
    caption = (
        "The average prediction if every row had this "
        f"{column}{'' if record.kind.is_penalised else ', with a 95% band'}."
    )
    return picture(lambda axes: draw_means(axes, means, str(column), measure), str(column), caption)


def actual_and_expected(subject: Subject) -> Iterator[Html]:
    record, specification = subject.record, subject.record.specification
    varying = [each for each in reversed(specification.predictors) if each.size != 1]
    predictors = {frozenset(columns_read(specification, each)): each for each in varying}  # the first for each column
    chosen = [each for each in specification.predictors if each in predictors.values()][:MOST_CURVES]

    def pictures() -> list[Html]:
        with subject.rows() as rows:
            found = [(plain_name(specification, each), each, by_value(record, rows, each)) for each in chosen]
        draws = (
            (name, functools.partial(draw_by_value, found=own, predictor=each, name=name, measure=measure_name(record)))
            for name, each, own in found
        )
        return [tag("div", (picture(draw, name, "") for name, draw in draws), kind="pictures")]

    if chosen and not record.kind.has_classes:
        yield tag("h2", "Actual against expected")
        yield tag(
            "p",
            "What happened, and what the model expects, along each variable. A number is cut into tenths. Where the "
            "two part in a pattern, the model is missing something.",
        )
        yield from from_rows(subject, "comparison of actual with expected", pictures)


def _curves(subject: Subject, names: Sequence[str | None]) -> dict[str, TermCurves]:
    """The curves of these terms. There are none for a fit by group, or where they need rows that are gone."""
    if not names or subject.record.kind.is_grouped:
        return {}
    try:
        return {each.term: each for each in subject.terms if each.term in names}
    except SqlglmError:
        return {}


def _finding(
    record: Record,
    finding: Finding,
    measure: Measure,
    ends: tuple[float, float],
    curves: dict[str, TermCurves],
    shown: Html | None,
) -> Html:
    def place(value: float) -> float:
        return min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1)

    def row(each: Comparison) -> list[str]:
        marks, interval = [mark("none", place(0))], _NOTES.get(each.note, each.note)
        if each.low is not None and each.high is not None:
            marks.append(mark("range", place(each.low), place(each.high)))
            interval = f"{measure.shown(each.low)} to {measure.shown(each.high)}"
        if each.estimate is None:
            return [each.label, "", interval, track(*marks)]
        marks.append(mark("dot reference" if each.note == "reference" else "dot", place(each.estimate)))
        return [each.label, measure.shown(each.estimate), interval, track(*marks)]

    body, own = [tag("h4", finding.name), tag("p", finding.sentence)], finding.comparisons
    if shown:
        body.append(shown)
    elif finding.curve in curves:
        draw = functools.partial(draw_term, record=record, term=curves[finding.curve])
        caption = "What the term adds." if record.kind.is_penalised else "What the term adds, with a 95% band."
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
        if record.kind.is_grouped:
            ends_title = "middle half of groups"
        else:
            ends_title = "" if record.kind.is_penalised else "95% interval"
        body.append(
            table(["", measure.title, ends_title, ""], (row(each) for each in own if each in clearest), "charted")
        )
    return tag("div", body, the_rest(len(own), "less clear, which are in the details"), kind="finding")
