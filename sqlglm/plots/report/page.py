"""The report's sections, from top to bottom. The page needs no other file, and runs no script."""

from __future__ import annotations

import functools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sqlglm.analysis.effects.term_curves import TermCurves
from sqlglm.analysis.performance.metrics import is_binary
from sqlglm.analysis.summary import sections
from sqlglm.errors import SqlglmError, SqlglmWarning, counted, warn
from sqlglm.plots import figures
from sqlglm.plots.figures import Subject
from sqlglm.plots.report.comparisons import Comparison, Finding, Measure, figure, findings, measures, response_name
from sqlglm.plots.report.markup import Html, document, mark, picture, table, tag, tile, track
from sqlglm.plots.style import styled
from sqlglm.plots.terms import draw_term
from sqlglm.record import GROUPS, Record
from sqlglm.scoring.groups import grouped_tidy

_MOST_ROWS, _MOST_CURVES = 25, 24  # of one table for the reader, and on the page
_MOST_GROUP_TERMS = 6
_FOLDERS = re.compile(r"(?<=['\"])(?:[A-Za-z]:|~|\w+:/)?[/\\][^'\"]*[/\\]")  # of a path in quotes
_MODELS = {
    "cpm": "an ordinal regression",
    "multinomial": "a multinomial regression",
    "binomial logit": "a logistic regression",
    "gaussian identity": "a linear regression",
    "poisson": "a Poisson regression",
    "zip": "a zero-inflated Poisson regression",
    "zinb": "a zero-inflated negative binomial regression",
}
_METRICS = {
    "auc": ("AUC", "How often a row with the event outranks one without. 0.5 is chance, and 1 is perfect."),
    "brier": ("Brier score", "The mean squared error of the probabilities. Lower is better."),
    "accuracy": ("Accuracy", "The share of rows whose likeliest class is the true one."),
    "log_loss": ("Log loss", "It punishes confident mistakes. Lower is better."),
    "mae": ("Typical error", "The mean distance between a prediction and the outcome."),
    "rmse": ("Root mean squared error", "The same, with more weight on large misses."),
    "r_squared": ("R-squared", "The share of the outcome's variance that the predictions account for."),
}
_NOTES = {"aliased": "no estimate", "separated": "infinite"}


def report_page(subject: Subject, name: str) -> str:
    with styled(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SqlglmWarning)
        if subject.source is not None:
            _ = subject.evaluation  # rows that were asked for must be readable
        body = [*_predictions(subject), *_importance(subject), *_comparisons(subject)]
        details = list(_details(subject))
    said = list(dict.fromkeys(str(each.message) for each in caught if each.category is SqlglmWarning))
    for message in said:
        warn(message)
    record = subject.record
    messages = dict.fromkeys(
        _without_folders(subject, each) for each in (*record.origin.file_notes, *record.warnings, *said)
    )
    notices = [tag("h2", "Warnings"), *(tag("p", each, kind="warning") for each in messages)] if messages else []
    return document(name, [tag("h1", name), *_what_was_modelled(subject), *notices, *body, *details])


def _file_name(source: object) -> str:
    """A path or a URL without its folders, or anything else that tells of its owner."""
    return re.split(r"[/\\]", re.sub(r"(://.*)\?.*", r"\1", str(source)).rstrip("/\\"))[-1]


def _without_folders(subject: Subject, text: str) -> str:
    for source in (each for each in (subject.record.source, subject.source) if isinstance(each, str)):
        text = text.replace(source, _file_name(source))
        if len(folder := os.path.dirname(re.split(r"[*?\[]", source)[0])) > 1:
            text = text.replace(folder + os.sep, "")
    return _FOLDERS.sub("", text) if re.search(r"\bfile(name)?\b|Cannot read", text) else text


def _what_was_modelled(subject: Subject) -> Iterator[Html]:
    record, specification = subject.record, subject.record.specification
    figures, options, family = record.figures, record.origin.options, specification.family
    kind = (
        _MODELS.get(f"{family} {specification.link}")
        or _MODELS.get(family)
        or f"{'an' if family[0] == 'i' else 'a'} {family.replace('_', ' ')} regression"
    )
    chance = "the chance of " if is_binary(record) else ""
    each = f", fitted apart for each {specification.grouping.name}" if record.kind.is_grouped else ""
    yield tag("p", "This is ", kind, f" of {chance}", tag("b", response_name(record)), each, ".")
    yield tag("p", tag("code", _without_folders(subject, specification.formula)), kind="quiet")
    facts = [f"It was fitted to {counted(figures['n_obs'])} of {_file_name(record.source)}."]
    facts += [f"Only rows where {options['where']} were used."] if "where" in options else []
    facts += [
        f"Rows are weighted by {options[name]}. Any with a weight of zero are left out."
        for name in ("weights", "frequency")
        if name in options
    ]
    causes = "; ".join(f"{name} on {count:,}" for name, count in record.origin.dropped.items())
    if figures["n_dropped"]:
        listed = f": {causes}" if causes else ""
        facts.append(f"{counted(figures['n_dropped'])} had to be dropped for a missing value{listed}.")
    else:
        facts.append("No row was dropped for a missing value.")
    if "n_sample" in figures:
        facts.append(f"The estimates come from a sample of {counted(figures['n_sample'])}.")
    if aliased := [
        term for term, note in zip(record.terms, record.notes[record.shown], strict=True) if note == "aliased"
    ]:
        facts.append(
            f"{counted(len(aliased), 'term')} that the others already account for had to be dropped: "
            f"{', '.join(aliased[:_MOST_ROWS])}."
        )
    yield tag("ul", (tag("li", _without_folders(subject, fact)) for fact in facts))


def _from_rows(subject: Subject, what: str, work: Callable[[], Sequence[Html]]) -> Sequence[Html]:
    """The result; or why there is none."""
    try:
        return work()
    except SqlglmError as error:
        return [
            tag(
                "p",
                _without_folders(subject, f"There is no {what}. {error}".replace("source=", "--source")),
                kind="warning",
            )
        ]


def _pictures(subject: Subject, kinds: Sequence[str]) -> Html:
    def one(kind: str) -> list[Html]:
        draw = (figures.KINDS | figures.ON_REQUEST)[kind]
        return [picture(lambda axes: draw(axes, subject), kind, draw.__doc__ or "")]

    return tag(
        "div",
        *(_from_rows(subject, f"plot of the {kind}", functools.partial(one, kind)) for kind in kinds),
        kind="pictures",
    )


def _predictions(subject: Subject) -> Iterator[Html]:
    record = subject.record

    def measured() -> list[Html]:
        (row,) = subject.evaluation.to_pylist()
        if subject.source is None:
            where = "that it was fitted to. New rows usually do a little worse."
        else:
            where = f"of {_file_name(subject.source)}."
        if record.specification.scale and record.specification.scale.labels:
            where += " The errors count steps between the outcome's levels."
        names = [name for name in _METRICS if row.get(name) is not None]
        tiles = [tile(figure(row[name]), *_METRICS[name]) for name in names[:3]]
        kinds = ["roc", "lift", "calibration"] if is_binary(record) else ["lift", "calibration"]
        if "frequencies" in subject.kinds:
            kinds.append("frequencies")
        pictures = [] if record.kind.has_classes else [_pictures(subject, kinds)]
        return [
            tag("p", f"Measured on the {counted(row['n_obs'])} {where}"),
            tag("div", tiles, kind="tiles"),
            *pictures,
        ]

    yield tag("h2", "How well it predicts")
    yield from _from_rows(subject, "measure of its predictions", measured)


def _importance(subject: Subject) -> Iterator[Html]:
    record = subject.record

    def bars() -> list[Html]:
        try:  # the fit's own rows are the better guide, but they may be gone
            measured = replace(subject, source=None).importances
        except SqlglmError:
            measured = subject.importances
        found, by_part = [], [[each for each in measured if each.part == part] for part in range(2)]
        for own, measure in zip(
            filter(None, by_part) if record.kind.has_classes else by_part, measures(record), strict=False
        ):
            longest = max((each.spread for each in own), default=0) or 1
            rows = (
                [each.name, figure(each.spread), track(mark("bar", 0, each.spread / longest))]
                for each in own[:_MOST_ROWS]
            )
            found += [tag("h3", measure.heading)] if by_part[1] else []
            found += [table(["", "spread", ""], rows, "charted bars"), *_rest(len(own), "smaller terms")]
        return found

    specification = record.specification
    if record.kind.absorbs or any(equation.terms for equation in specification.equations):
        scale = "the outcome's units" if specification.link == "identity" else f"the model's {specification.link} scale"
        yield tag("h2", "What matters most")
        yield tag(
            "p",
            "The longer the bar, the more a term sets one row's prediction apart from another's. The spread is the "
            f"standard deviation of what the term adds, in {scale}, so all the terms can be compared.",
        )
        yield from _from_rows(subject, "measure of the terms' importance", bars)


def _rest(count: int, what: str) -> list[Html]:
    return [tag("p", f"And {count - _MOST_ROWS:,} {what}.", kind="quiet")] if count > _MOST_ROWS else []


def _comparisons(subject: Subject) -> Iterator[Html]:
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
    curves = _curves(subject, [each.curve for _, own in parts for each in own if each.curve][:_MOST_CURVES])
    for measure, own in (each for each in parts if each[1]):
        yield from [tag("h3", measure.heading)] if measure.heading else []
        estimates = [
            0.0,
            *(each.estimate for finding in own for each in finding.comparisons if each.estimate is not None),
        ]
        margin = (max(estimates) - min(estimates)) / 4 or 1
        for finding in own:
            yield _finding(record, finding, measure, (min(estimates) - margin, max(estimates) + margin), curves)


def _curves(subject: Subject, names: Sequence[str | None]) -> dict[str, TermCurves]:
    """The curves of these terms. There are none for a fit by group, or where they need rows that are gone."""
    if not names or subject.record.kind.is_grouped:
        return {}
    try:
        return {each.term: each for each in subject.terms if each.term in names}
    except SqlglmError:
        return {}


def _finding(
    record: Record, finding: Finding, measure: Measure, ends: tuple[float, float], curves: dict[str, TermCurves]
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
    if finding.curve in curves:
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
        )[:_MOST_ROWS]
        if record.kind.is_grouped:
            ends_title = "middle half of groups"
        else:
            ends_title = "" if record.kind.is_penalised else "95% interval"
        body.append(
            table(["", measure.title, ends_title, ""], (row(each) for each in own if each in clearest), "charted")
        )
    return tag("div", body, _rest(len(own), "less clear, which are in the details"), kind="finding")


def _details(subject: Subject) -> Iterator[Html]:
    record = subject.record
    (_, *heading), (columns, *rows), footing = sections(replace(record, source=_file_name(record.source)))
    yield tag("h2", "Details, for an analyst")
    yield from (tag("p", _without_folders(subject, line), kind="quiet") for line in (*heading, *footing))
    yield tag("div", table(columns, rows), kind="wide")
    if record.kind.is_grouped:
        yield from _groups(record)
    kinds: list[str] = [kind for kind in ("residuals", "transformation", "convergence") if kind in subject.kinds]
    if "paths" in record.tables:
        kinds.append("path")
    yield _pictures(subject, kinds)


def _groups(record: Record) -> Iterator[Html]:
    """The largest, with their first few estimates."""
    groups, terms = record.tables[GROUPS], record.terms[:_MOST_GROUP_TERMS]
    estimates = grouped_tidy(record)["estimate"].to_numpy().reshape(len(groups), -1)
    rows = []
    for place in np.argsort(-groups["n_obs"].to_numpy(), kind="stable")[:_MOST_ROWS].tolist():
        label, size, note = (groups[name][place].as_py() for name in ("group_value", "n_obs", "note"))
        own = ("" if math.isnan(each) else figure(each) for each in estimates[place, : len(terms)])
        rows.append([label, f"{size:,.0f}", *own, note or ""])
    yield tag("h3", "The groups")
    yield tag("div", table([record.specification.grouping.name, "rows", *terms, ""], rows), kind="wide")
    yield from _rest(len(groups), "smaller groups")
