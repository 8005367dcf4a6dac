"""The report's sections, from top to bottom. The page needs no other file, and runs no script."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sqlglm.analysis.performance.confusion import confusion_table
from sqlglm.analysis.performance.scored import predicts_chance
from sqlglm.analysis.summary import further_tables
from sqlglm.errors import SqlglmError, SqlglmWarning, counted, warn
from sqlglm.formula.scanner import read_call
from sqlglm.kinds.grouped.table import grouped_tidy
from sqlglm.kinds.traits import Ability
from sqlglm.kinds.wording import figure, response_name
from sqlglm.plots import figures
from sqlglm.plots.figures import Subject
from sqlglm.plots.report.markup import Html, document, mark, picture, ruler, table, tag, tile
from sqlglm.plots.report.variables import actual_and_expected, comparisons_section
from sqlglm.plots.report.wording import (
    MOST_ROWS,
    file_name,
    from_rows,
    measure_name,
    the_rest,
    without_folders,
)
from sqlglm.plots.style import styled
from sqlglm.record import GROUPS, Record

_MOST_GROUP_TERMS = 6
_METRICS = {
    "auc": ("AUC", "How often a row with the event outranks one without. 0.5 is chance, and 1 is perfect."),
    "brier": ("Brier score", "The mean squared error of the probabilities. Lower is better."),
    "gini": ("Gini", "How well the predicted rates sort the risks. 0 is chance, and higher is better."),
    "log_loss": ("Log loss", "It punishes confident mistakes. Lower is better."),
    "accuracy": ("Accuracy", "The share of rows whose likeliest class is the true one."),
    "mae": ("Typical error", "The mean distance between a prediction and the outcome."),
    "rmse": ("Root mean squared error", "The same, with more weight on large misses."),
    "r_squared": ("R-squared", "The share of the outcome's variance that the predictions account for."),
}


def check_page_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise SqlglmError(f"A report is an HTML page. End the name {str(path)!r} in .html.")
    if not path.parent.is_dir():
        raise SqlglmError(f"Cannot write {str(path)!r}: its folder does not exist. Name another file.")


def report_page(subject: Subject, name: str) -> str:
    subject = replace(subject, fitted=replace(subject.fitted, record=_with_exposure(subject.record)))
    with styled(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SqlglmWarning)
        body = [
            *_predictions(subject),
            *_importance(subject),
            *comparisons_section(subject),
            *actual_and_expected(subject),
        ]
        details = list(_details(subject))
    said = list(dict.fromkeys(str(each.message) for each in caught if each.category is SqlglmWarning))
    for message in said:
        warn(message)
    record = subject.record
    messages = dict.fromkeys(
        without_folders(subject, each) for each in (*record.origin.file_notes, *record.warnings, *said)
    )
    notices = [tag("h2", "Warnings"), *(tag("p", each, css_class="warning") for each in messages)] if messages else []
    return document(name, [tag("h1", name), *_what_was_modelled(subject), *notices, *body, *details])


def _with_exposure(record: Record) -> Record:
    """Return the record with a log link's lone offset(log(x)) as its exposure, lest the lift mostly measure x."""
    specification = record.specification
    offsets = [
        specification.inputs[name].text for name in specification.offsets[0] if name not in specification.absorbed
    ]
    function, arguments = read_call(offsets[0]) if len(offsets) == 1 else ("", [])
    if function not in ("log", "ln") or specification.link != "log" or record.exposure:
        return record
    return replace(record, read_as_exposure=arguments[0])


def _what_was_modelled(subject: Subject) -> Iterator[Html]:
    record, specification = subject.record, subject.record.specification
    figures, options, wording = record.figures, record.origin.options, record.kind.wording(record)
    chance = "the chance of " if predicts_chance(record) else ""
    yield tag("p", "This is ", wording.model, f" of {chance}", tag("b", response_name(record)), wording.scope, ".")
    yield tag("p", tag("code", without_folders(subject, specification.formula)), css_class="quiet")
    facts = [f"It was fitted to {counted(figures['n_obs'])} of {file_name(record.source)}."]
    facts += [f"Only rows where {options['where']} were used."] if "where" in options else []
    facts += [
        f"Rows are weighted by {options[name]}. Any with a weight of zero are left out."
        for name in ("weights", "frequency")
        if name in options
    ]
    facts += _base_rate(record)
    if groups := " and ".join(specification.random_shares):
        facts.append(f"Each {groups} has an effect of its own, drawn towards the average where its rows are few.")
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
            f"{', '.join(aliased[:MOST_ROWS])}."
        )
    yield tag("ul", (tag("li", without_folders(subject, fact)) for fact in facts))


def _base_rate(record: Record) -> list[str]:
    """Return sentences on what the outcome is like before any term is allowed for, such as its average."""
    wording, y, sums = record.kind.wording(record), response_name(record), record.checksums
    facts = list(wording.outcome_facts)
    if record.exposure:
        facts.append(f"The exposure is {record.exposure}. Predictions are ranked and compared as rates per unit of it.")
    if facts or not wording.has_average or "total" not in sums:
        return facts
    mean = sums["total"] / sums["weight"]
    if not predicts_chance(record):
        return [f"The average {y} is {figure(mean)}."]
    if read_call(record.specification.formula.partition("~")[0].strip())[0] == "cbind":
        return [f"{figure(100 * mean)}% of the trials count towards {y}."]
    return [f"{figure(100 * mean)}% of the rows{', by weight,' * ('weights' in record.origin.options)} have {y}."]


def _outcome_shares(subject: Subject) -> str:
    """Return a sentence with each class's or labelled level's share of the rows; "" if there are none or too many."""
    record = subject.record
    if not record.kind.wording(record).has_named_outcomes:
        return ""
    try:
        with subject.scored() as (seen, _):
            counts = confusion_table(record, seen, None)
    except SqlglmError:
        return ""
    labels = list(dict.fromkeys(counts["observed"].to_pylist()))
    totals = counts["n_obs"].to_numpy().reshape(len(labels), -1).sum(axis=1)
    shares = (f"{label} in {share:.1%}" for label, share in zip(labels, totals / totals.sum(), strict=True))
    return f" The outcome is {', '.join(shares)}." if len(labels) <= MOST_ROWS else ""


def _pictures(subject: Subject, plots: Sequence[str]) -> Html:
    def one(plot: str) -> list[Html]:
        draw = (figures.PLOTS | figures.ON_REQUEST)[plot]
        return [picture(lambda axes: draw(axes, subject), plot, draw.__doc__ or "")]

    return tag(
        "div",
        *(from_rows(subject, f"plot of the {plot}", functools.partial(one, plot)) for plot in plots),
        css_class="pictures",
    )


def _predictions(subject: Subject) -> Iterator[Html]:
    record = subject.record
    is_restricted = subject.source is not None and subject.where is None and subject.fitted.left_out(subject.source)

    def measured() -> list[Html]:
        (row,) = subject.evaluation.to_pylist()
        if subject.source is None and subject.where is None:
            where = "that it was fitted to. New rows usually do a little worse."
        else:
            condition = subject.where or (is_restricted and record.origin.options.get("where"))
            source = record.source if subject.source is None else subject.source
            where = f"of {file_name(source)}{f' where {condition}' if condition else ''}."
        if record.exposure:
            (whole,) = subject.lift(1).to_pylist()
            where += (
                f" They have {whole['exposure']:,.6g} of exposure, and {figure(whole['mean_response'])} "
                f"{measure_name(record)}."
            )
        elif "mean_response" in row and (subject.source is not None or subject.where is not None):
            where += (
                f" Among them the {measure_name(record)} is {figure(row['mean_response'])}, and the model expects "
                f"{figure(row['mean_prediction'])}."
            )
        where += _outcome_shares(subject) + record.kind.wording(record).error_unit
        names = [name for name in _METRICS if row.get(name) is not None and (name != "gini" or record.exposure)]
        tiles = [tile(figure(row[name]), *_METRICS[name]) for name in names[:3]]
        plots = ["roc", "lift", "calibration"] if predicts_chance(record) else ["lift", "calibration"]
        if "frequencies" in subject.plots:
            plots.append("frequencies")
        pictures = [] if record.traits.lacks(Ability.MEAN) else [_pictures(subject, plots)]
        return [
            tag("p", f"Measured on the {counted(row['n_obs'])} {where}"),
            tag("div", tiles, css_class="tiles"),
            *pictures,
        ]

    def in_shared_passes() -> list[Html]:
        with subject.sharing():
            return measured()

    yield tag("h2", "How well it predicts")
    is_asked_for = subject.source is not None or subject.where is not None  # If so, unreadable rows are an error.
    yield from (
        in_shared_passes() if is_asked_for else from_rows(subject, "measure of its predictions", in_shared_passes)
    )


def _importance(subject: Subject) -> Iterator[Html]:
    record = subject.record

    def bars() -> list[Html]:
        try:  # the fit's own rows are the better guide, but they may be gone
            measured = replace(subject, source=None, where=None).importances
        except SqlglmError:
            measured = subject.importances
        found, by_part = [], [[each for each in measured if each.part == part] for part in range(2)]
        for own, interpretation in zip(by_part, record.kind.wording(record).interpretations, strict=False):
            if not own:  # a zero part with only its intercept
                continue
            longest = max(each.spread for each in own) or 1
            rows = (
                [each.name, figure(each.spread), ruler(mark("bar", 0, each.spread / longest))]
                for each in own[:MOST_ROWS]
            )
            found += [tag("h3", interpretation.heading)] if by_part[1] else []
            found += [table(["", "spread", ""], rows, "charted bars"), *the_rest(len(own), "smaller terms")]
        return found

    specification = record.specification
    if specification.looked_up or any(equation.terms for equation in specification.equations):
        scale = "the outcome's units" if specification.link == "identity" else f"the model's {specification.link} scale"
        yield tag("h2", "What matters most")
        yield tag(
            "p",
            "The longer the bar, the more a term sets one row's prediction apart from another's. The spread is the "
            f"standard deviation of what the term adds, in {scale}, so all the terms can be compared.",
        )
        yield from from_rows(subject, "measure of the terms' importance", bars)


def _details(subject: Subject) -> Iterator[Html]:
    record = subject.record
    (_, *heading), rows, footing = record.kind.sections(replace(record, source=file_name(record.source)))
    yield tag("h2", "Details, for an analyst")
    yield from (tag("p", without_folders(subject, line), css_class="quiet") for line in (*heading, *footing))
    yield from (tag("div", table(each[0], each[1:]), css_class="wide") for each in (rows, *further_tables(record)))
    if GROUPS in record.tables:
        yield from _groups(record)
    plots: list[str] = [
        plot for plot in ("random_effects", "residuals", "transformation", "convergence") if plot in subject.plots
    ]
    if "paths" in record.tables:
        plots.append("path")
    yield _pictures(subject, plots)


def _groups(record: Record) -> Iterator[Html]:
    """Yield a table of the largest groups of a fit by group, with their first few estimates."""
    groups, terms = record.tables[GROUPS], record.terms[:_MOST_GROUP_TERMS]
    estimates = grouped_tidy(record)["estimate"].to_numpy().reshape(len(groups), -1)
    rows = []
    for place in np.argsort(-groups["n_obs"].to_numpy(), kind="stable")[:MOST_ROWS].tolist():
        label, size, note = (groups[name][place].as_py() for name in ("group_value", "n_obs", "note"))
        own = ("" if math.isnan(each) else figure(each) for each in estimates[place, : len(terms)])
        rows.append([label, f"{size:,.0f}", *own, note or ""])
    yield tag("h3", "The groups")
    yield tag("div", table([record.specification.grouping.name, "rows", *terms, ""], rows), css_class="wide")
    yield from the_rest(len(groups), "smaller groups")
