"""The display of models and Arrow tables as HTML in a notebook."""

from __future__ import annotations

import sys

import pyarrow as pa

from sqlglm.analysis.summary import further_tables
from sqlglm.plots.report.markup import table, tag
from sqlglm.record import Record

# A notebook stores what it shows, so only the start of a long table is shown.
_MOST_ROWS_SHOWN = 100


def model_html(record: Record) -> str:
    heading, rows, footing = record.kind.sections(record)
    warnings = [f"Warning: {each}" for each in record.warnings]
    tables = [table(each[0], each[1:]) for each in (rows, *further_tables(record))]
    return tag("div", tag("pre", "\n".join(heading)), tables, tag("pre", "\n".join([*footing, *warnings])))


def table_html(rows: pa.Table) -> str:
    shown = zip(*(values.to_pylist() for values in rows[:_MOST_ROWS_SHOWN].columns), strict=True)
    texts = (
        [format(each, ".6g") if isinstance(each, float) else "" if each is None else str(each) for each in row]
        for row in shown
    )
    rest = (
        [tag("p", f"These are the first {_MOST_ROWS_SHOWN} of {len(rows):,} rows.")]
        if len(rows) > _MOST_ROWS_SHOWN
        else []
    )
    return tag("div", table(rows.column_names, texts), rest)


def show_tables() -> None:
    """Have IPython, if it is running, show Arrow tables as HTML, unless it already has a formatter for them."""
    if shell := getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)():
        formatter = shell.display_formatter.formatters["text/html"]
        if pa.Table not in formatter:
            formatter.for_type(pa.Table, table_html)
