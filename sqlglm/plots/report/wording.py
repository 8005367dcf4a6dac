"""What the report's sections share: its limits, and its way of naming sources and outcomes."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence

from sqlglm.analysis.performance.scored import predicts_chance
from sqlglm.engines.quoting import QUERY
from sqlglm.errors import SqlglmError
from sqlglm.kinds.wording import response_name
from sqlglm.plots.figures import Subject
from sqlglm.plots.report.markup import Html, tag
from sqlglm.record import Record

MOST_ROWS, MOST_CURVES = 25, 24  # A reader gets at most so many rows in a table, and curves on the page.
_FOLDERS = re.compile(r"(?<=['\"])(?:[A-Za-z]:|~|\w+:/)?[/\\][^'\"]*[/\\]")  # of a path in quotes


def file_name(source: object) -> str:
    """Return a source's file name without its folders, which could tell of its owner; or a phrase if it is no file."""
    if not isinstance(source, (str, os.PathLike)):  # as text, it would show its rows
        return "the table given"
    if re.match(QUERY, str(source)):
        return "a query"
    return re.split(r"[/\\]", re.sub(r"(://.*)\?.*", r"\1", str(source)).rstrip("/\\"))[-1]


def without_folders(subject: Subject, text: str) -> str:
    """Return the text with the folders removed from the paths of the sources, to keep them out of the report."""
    for source in (each for each in (subject.record.source, subject.source) if isinstance(each, str)):
        text = text.replace(source, file_name(source))
        if len(folder := os.path.dirname(re.split(r"[*?\[]", source)[0])) > 1:
            text = text.replace(folder + os.sep, "")
    return _FOLDERS.sub("", text) if re.search(r"\bfile(name)?\b|Cannot read", text) else text


def measure_name(record: Record, by_rate: bool = True) -> str:
    """Return the label of an axis in the outcome's units; with `by_rate`, per unit of any exposure."""
    y = response_name(record)
    if record.exposure and by_rate:
        return f"{'events' if predicts_chance(record) else y} per {record.exposure}"
    return f"chance of {y}" if predicts_chance(record) else f"average {y}"


def from_rows(subject: Subject, what: str, work: Callable[[], Sequence[Html]]) -> Sequence[Html]:
    """Return the HTML that `work` makes from the rows; if it fails, a warning that there is no `what`, and why."""
    try:
        return work()
    except SqlglmError as error:
        return [
            tag(
                "p",
                without_folders(subject, f"There is no {what}. {error}".replace("source=", "--source")),
                css_class="warning",
            )
        ]


def the_rest(count: int, what: str) -> list[Html]:
    """Return a line like "And 5 smaller terms." if a table of `count` rows was cut short; otherwise nothing."""
    return [tag("p", f"And {count - MOST_ROWS:,} {what}.", css_class="quiet")] if count > MOST_ROWS else []
