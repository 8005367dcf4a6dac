"""The work of each command of the command line. commands.py declares their arguments."""

from __future__ import annotations

import csv
import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from sqlglm import api
from sqlglm.analysis.effects.variables import Changes
from sqlglm.analysis.tables import with_names
from sqlglm.analysis.unscored import explain_unscored
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import AsWritten
from sqlglm.engines.quoting import identifier
from sqlglm.engines.text_sources import WRITTEN
from sqlglm.errors import SqlglmError, warn
from sqlglm.files.text import read_text
from sqlglm.formula.scanner import scan, source_text, split
from sqlglm.formula.terms import Names
from sqlglm.interfaces.cli import server
from sqlglm.interfaces.cli.database import database, open_quietly
from sqlglm.interfaces.cli.output import Output, choose_output
from sqlglm.interfaces.cli.prompt import MODEL_LIST_COLUMNS, run_prompt, run_statements
from sqlglm.interfaces.follow_ups import TABLES
from sqlglm.interfaces.table_functions.registration import register
from sqlglm.model import Model, held_table
from sqlglm.model_groups import Models
from sqlglm.options import READING
from sqlglm.parts.description import contents, overview
from sqlglm.plots.figures import Subject
from sqlglm.plots.report.page import check_page_name, report_page
from sqlglm.representing import DROPPED
from sqlglm.storage.saving import saved_models
from sqlglm.storage.start_files import with_constants

_MOST_ROWS_SHOWN = 40  # about a screenful, for a result that has a row for each of the source's


def estimate(
    function: str,
    source: str,
    formula: str | None,
    db: str | None,
    style: str | None,
    output: str | None,
    raw: bool,
    **given: Any,
) -> None:
    """Run the estimator `function` of the Python interface, such as fit or cpm, and print or write its result."""
    target, options = choose_output(style, output, raw, source, db), _options(given)
    if "name" in options and db is None:
        raise SqlglmError("--name saves the model in a database. Name one too, as in --db models.duckdb.")
    if "links" in options:
        function, options["links"] = "select_link", None if options["links"] == "all" else options["links"]
    with database(db, writing="name" in options) as con:
        result = getattr(api, function)(con, source, formula, **options)
        if isinstance(result, (Model, Models)):
            _show(con, result, target)
        else:
            target.rows(con, con.from_arrow(result))


def represent(source: str, formula: str | None, db: str | None, **given: Any) -> None:
    """Make parts, and print a row for each, or else an account of the file that they were written to."""
    options = _options(given)
    if not options.keys() & {"name", "output"}:
        raise SqlglmError("The parts go into a table or a file. Give --name with --db, or --output.")
    if "name" in options and db is None:
        raise SqlglmError("--name keeps the parts in a database. Name one too, as in --db parts.duckdb.")
    with database(db, writing="name" in options) as con:
        parts, target = api.representation(con, source, formula, **options).parts, choose_output(None, None, False)
        if "name" in options:
            target.rows(con, con.from_arrow(overview(parts)))
        if "output" in options:
            target.text(contents(options["output"], [part for part, state in parts if state != DROPPED]))


def predict(name: str, source: str, db: str, style: str | None, output: str | None, raw: bool, **given: Any) -> None:
    target = choose_output(style, output, raw, source, db)
    with database(db) as con:
        model = api.load(con, name)
        if given["threshold"] is not None:  # `Model.predict` refuses one that is left as text and is not a label
            given["threshold"] = model._record.kind.parse_outcome(model._record.specification, given["threshold"])
        rows = AsWritten(source) if target.style == "csv" else source
        record = model._reading({name: given[name] for name in READING}).record
        target.rows(con, _as_written(model.predict(rows, **given)), _MOST_ROWS_SHOWN)
        if remark := explain_unscored(DuckDBEngine(con), record, rows):
            warn(remark)


def _as_written(scored: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
    """Return scored rows with each of a file's columns as its original text, in place of the values parsed from it."""
    kept = [name for name in scored.columns if not name.startswith(WRITTEN)]
    last = max((place for place, name in enumerate(scored.columns) if name.startswith(WRITTEN)), default=0)
    # The columns after the last original text are predictions, and are left alone.
    own = {name: WRITTEN + name for name in scored.columns[:last]}
    return scored.project(", ".join(f"{identifier(own.get(name, name))} AS {identifier(name)}" for name in kept))


def describe(source: str, db: str | None, style: str | None, output: str | None, raw: bool, **given: Any) -> None:
    target = choose_output(style, output, raw, source, db)
    with database(db) as con:
        table = api.describe(con, source, **given)
        # A note is too long for a column, so it becomes a warning. NULLs are shown as blanks.
        if target.style == "table":
            for note in filter(None, table["note"].to_pylist()):
                warn(note)
            shown = table.column_names[:-1]
            table = pa.table({name: table[name].cast(pa.string()).fill_null("") for name in shown})
        target.rows(con, con.from_arrow(table))


def analyse(function: str, name: str, db: str, style: str | None, output: str | None, raw: bool, **given: Any) -> None:
    """Run the method or read the table `function` of a saved model, and print or write the result."""
    options = {option: value for option, value in given.items() if value is not None}
    with database(db, writing=options.get("save", False), must_exist=True) as con:
        model = api.load(con, name)
        target = choose_output(style, output, raw, db, options.get("source"), model._record.source)
        if function == "means" and not Names(model._record.specification.columns).find(text := options["variable"]):
            options["variable"] = [source_text(text, run) for run in split(scan(text), ",")]
        if "at" in options:
            options["at"] = _values_at(model, options["variable"], options["at"])
        if function in TABLES:
            result = held_table(model, function)
        else:
            result = getattr(model, function)(*options.pop("hypotheses", ()), **options)
        is_table = isinstance(result, pa.Table)
        target.rows(
            con, con.from_arrow(_rounded(result)) if is_table else result, None if is_table else _MOST_ROWS_SHOWN
        )


def _values_at(model: Model | Models, variable: str | list[str], text: str) -> list[float | str]:
    """Return the values that --at lists: as written for a factor whose levels are text, and otherwise as numbers."""
    values = next(csv.reader([text], skipinitialspace=True))
    changes = Changes(model._record.specification)
    variables = map(changes.named, [variable] if isinstance(variable, str) else variable)
    has_text_levels = any(isinstance(level, str) for each in variables for level in each.levels or ())
    return [value if has_text_levels else _number_if_possible(value) for value in values]


def _number_if_possible(text: str) -> float | str:
    """Return the text as a number if it is one in JSON's syntax, and otherwise unchanged. So a level 007 stays text."""
    with suppress(ValueError):
        number = json.loads(text)
        return number if type(number) in (int, float) else text
    return text


def compare(
    names: tuple[str, ...], db: str, source: str | None, style: str | None, output: str | None, raw: bool
) -> None:
    target = choose_output(style, output, raw, db, source)
    with database(db) as con:
        table = api.compare(*(api.load(con, name) for name in names), source=source)
        target.rows(con, con.from_arrow(_rounded(with_names(table, names))))


def update(model: str, db: str, style: str | None, output: str | None, raw: bool, **given: Any) -> None:
    options = _options(given)
    with database(db, writing="name" in options, must_exist=True) as con:
        old = api.load(con, model)
        target = choose_output(style, output, raw, db, options.get("source"), old._record.source)
        _show(con, old.update(**options), target)


def drop(name: str, db: str) -> None:
    with database(db, writing=True, must_exist=True) as con:
        api.drop(con, name)


def models(db: str, style: str | None, output: str | None, raw: bool) -> None:
    target = choose_output(style, output, raw, db)
    with database(db) as con:
        target.rows(con, con.from_arrow(saved_models(con, MODEL_LIST_COLUMNS)))


def show(name: str, db: str, style: str | None, output: str | None, raw: bool) -> None:
    target = choose_output(style, output, raw, db)
    with database(db) as con:
        _show(con, api.load(con, name), target)


def report(name: str, db: str, source: str | None, where: str | None, output: str | None, **reading: Any) -> None:
    with database(db) as con:
        model = api.load(con, name)
        path = output or re.sub(r"[^\w-]", "_", name) + ".html"
        check_page_name(Path(path))
        target = choose_output("table", path, False, db, source or model._record.source)
        subject = Subject(model._reading(reading), source, where)
        target.text(report_page(subject, name))
    print(f"Wrote {path}", file=sys.stderr)


def sql(
    statements: str | None, db: str | None, script: str | None, style: str | None, output: str | None, raw: bool
) -> None:
    if statements and script:
        raise SqlglmError("Give statements or --file, not both.")
    if statements and re.fullmatch(r"[^;']+\.sql", statements, re.IGNORECASE):
        script = statements
    if script is not None:
        statements = read_text(script)
    elif statements is None and not sys.stdin.isatty():
        statements = _piped_text()
    target = choose_output(style, output, raw, db, script, *re.findall(r"'([^']+)'", statements or ""))
    with register(open_quietly(db)) as con:
        if statements is None:
            run_prompt(con, target)
        else:
            run_statements(con, statements, target)


def _piped_text() -> str:
    """Return standard input as UTF-8. Python would take a pipe on Windows to be in the system's code page."""
    try:
        return sys.stdin.buffer.read().decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise SqlglmError("Standard input is not UTF-8. Put the statements in a file, and give --file.") from error


def serve(**options: Any) -> None:
    server.serve(**options)


def _show(con: duckdb.DuckDBPyConnection, model: Model | Models, target: Output) -> None:
    """Write a model's summary if the output is a table for reading, and otherwise a row for each of its terms."""
    if target.style == "table":
        target.text(model.summary())
    else:
        terms = _rounded(model.tidy())  # A file of them is a start for represent, which needs any knots too.
        is_start = target.path is not None and isinstance(model, Model)
        target.rows(con, con.from_arrow(with_constants(terms, model._record.specification) if is_start else terms))


def _rounded(table: pa.Table) -> pa.Table:
    """Return a table with its floats rounded to 12 significant digits.

    Further digits depend on the order in which the sums were added, and differ from run to run.
    """
    rows = [
        {name: float(f"{value:.12g}") if isinstance(value, float) else value for name, value in row.items()}
        for row in table.to_pylist()
    ]
    return pa.Table.from_pylist(rows, table.schema)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were given, with the text of --penalty, --folds, --screen and --start parsed.

    Each of those four takes values of more than one type, so click leaves it as text.
    """
    options = {name: value for name, value in given.items() if value is not None}
    with suppress(KeyError, ValueError):
        amounts = [float(each) for each in options["penalty"].strip("[]").split(",")]
        options["penalty"] = amounts if len(amounts) > 1 else amounts[0]
    for name, pattern in (("folds", r"\d+"), ("screen", r"\d+|true|false"), ("start", r"[\[{].*")):
        if re.fullmatch(pattern, options.get(name, ""), re.DOTALL):
            try:
                options[name] = json.loads(options[name])
            except ValueError as error:
                raise SqlglmError(f"--{name} is not valid JSON: {error}.") from None
    return options
