"""This module writes the plain SQL by which DuckDB's scoring macro `<name>_predict` opens its source.

DuckDB's own reader guesses a CSV's types otherwise than ours. So the model's columns are read as text, and converted by
what the fit recorded. A cell that our reader might take otherwise is an error.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from sqlglm.engines.base import NUMERIC
from sqlglm.engines.quoting import QUERY, identifier, literal
from sqlglm.files.formats import FILE_NAME
from sqlglm.files.options import ReadOptions
from sqlglm.files.readings import (
    ISO_DATE,
    MAY_BE_THOUSANDS,
    blanked,
    date_reading,
    is_no_number,
    text_reading,
    without_codes,
)
from sqlglm.scoring.columns import FittedColumn

_ENCODINGS = {"iso8859-1": "'latin-1'", "utf-16": "'utf-16'"}
_TEXT_FILE = r"(?i)\.(csv|tsv|txt|tab)(\.gz|\.zst)?$"
_UNNAMED = r"column\d+"  # The columns of a file with no header have such names.
_USE_COMMAND = "Score it with the command sqlglm predict."
_CANNOT_SKIP = f"This model passes over some rows of a file. {_USE_COMMAND}"
_PATH = "\0"  # This marks where the source's name goes in a query.


def macro_source(columns: Iterable[FittedColumn], options: ReadOptions, source: str) -> str:
    """Return a FROM item that opens the query, file or table named by the macro's parameter `source`."""
    columns = [column for column in columns if column.zone and column.type.kind != "other"]  # format 1 has no zone
    name = f"CAST({source} AS VARCHAR)"
    quoted = f"'''' || replace({name}, '''', '''''') || ''''"
    queries = {
        f"typeof({source}) LIKE '%[]'": f"FROM query_table(CAST({_PATH} AS VARCHAR[]))",
        f"regexp_matches({name}, '{_TEXT_FILE}')": _text_file(columns, options),
        rf"regexp_matches({name}, '(?i)\.(json|jsonl|ndjson)(\.gz|\.zst)?$')": (
            f"FROM read_json({_PATH}, sample_size = -1)"
        ),
        f"regexp_matches({name}, '^[^\"]*/.*[.]')": f"FROM {_PATH}",  # query_table would take the dots for a schema's
        "TRUE": f"FROM query_table({_PATH})",
    }
    branches = (
        # One call, since a chain of || for hundreds of columns would be too deep for the parser.
        f"WHEN {test} THEN concat_ws({quoted}, {', '.join(map(literal, query.split(_PATH)))})"
        for test, query in queries.items()
    )
    first = (
        f"WHEN regexp_matches({name}, {literal(QUERY)}) AND NOT regexp_matches({name}, {literal(FILE_NAME)}) THEN "
        f"{name}"
    )
    if sum(map(len, options.skipped)) != options.last_skipped:  # its reader can pass over only the first rows
        first += f" WHEN regexp_matches({name}, '{_TEXT_FILE}') THEN error({literal(_CANNOT_SKIP)})"
    return f"query(CASE {first} {' '.join(branches)} END)"


def _text_file(columns: Sequence[FittedColumn], options: ReadOptions) -> str:
    """Return the query that reads a CSV file, with each of the model's columns as it was in the fit."""
    if not columns:
        return f"FROM read_csv({_PATH}{_read_csv_arguments(options)})"
    types = ", ".join(f"{literal(column.name)}: 'VARCHAR'" for column in columns)
    values = ", ".join(f"{_converted_cell(column, options)} AS {identifier(column.name)}" for column in columns)
    has_apostrophes = any(level.startswith("'") for column in columns for level in column.levels)
    quote = ", quote = '\"'" * has_apostrophes  # or DuckDB may take those for the file's quotes
    rows = (
        f"read_csv({_PATH}, types = {{{types}}}{quote}{_read_csv_arguments(options)}){_layout_guard(columns, options)}"
    )
    if not any(column.type.kind in NUMERIC for column in columns):
        return f"SELECT * REPLACE ({values}) FROM {rows}"
    # A number is read by a window over its whole column, which shuffles the rows.
    numbered = f"SELECT *, row_number() OVER () AS sqlglm_line FROM {rows}"
    return f"SELECT * EXCLUDE (sqlglm_line) REPLACE ({values}) FROM ({numbered}) ORDER BY sqlglm_line"


def _read_csv_arguments(options: ReadOptions) -> str:
    """Return the options as further arguments of read_csv. Under an encoding that it lacks, it accepts only UTF-8."""
    names = options.column_names and f"[{', '.join(map(literal, options.column_names))}]"
    settings = {
        "delim": options.separator and literal(options.separator),
        "header": None if options.header is None else str(options.header),
        "names": names,
        "encoding": _ENCODINGS.get(options.encoding or ""),
        "sample_size": "-1",  # or a late quote, or a late cell of another type, would be misread
        "comment": "''",  # or it may guess that rows which start with # are remarks
        "skip": options.skip and str(options.last_skipped),
    }
    return "".join(f", {name} = {value}" for name, value in settings.items() if value)


def _layout_guard(columns: Iterable[FittedColumn], options: ReadOptions) -> str:
    """Return a WHERE clause that raises an error if DuckDB's sniffer finds a CSV laid out otherwise than the fit's.

    It is empty unless the columns are named by position, since names from a header would show the difference.
    """
    faults = {}
    if options.column_names:
        header = "list_transform(Columns, lambda c: lower(c.name))"
        faults["Its columns are in another order than in the fit."] = " OR ".join(
            f"list_position({header}, {literal(name.lower())}) <> {place}"
            for place, name in enumerate(options.column_names, 1)
        )
    if options.skip and (options.column_names or all(re.fullmatch(_UNNAMED, column.name) for column in columns)):
        above_the_data = options.last_skipped + bool(options.header)
        faults["The fit's skip= may pass over its data."] = f"SkipRows + CAST(HasHeader AS INT) < {above_the_data}"
    refusals = " ".join(
        f"WHEN {test} THEN error({literal(f'{fault} {_USE_COMMAND}')})" for fault, test in faults.items()
    )
    return f" WHERE (SELECT CASE {refusals} ELSE TRUE END FROM sniff_csv({_PATH}))" if faults else ""


def _converted_cell(column: FittedColumn, options: ReadOptions) -> str:
    """Return SQL that converts a CSV cell's text to the column's type in the fit, and raises an error if in doubt."""
    cell, kind, style = f"trim({identifier(column.name)}, ' \t\u00a0')", column.type.kind, column.type.file_style
    cell = blanked(cell, options.missing)
    if kind in NUMERIC:
        number = f"TRY_CAST({cell} AS DOUBLE)"
        thousands = MAY_BE_THOUSANDS.format(cell)
        foreign = "Delimiter = ';'" if style == "." else "Delimiter <> ','"
        commas_may_be_decimal = (
            "TRUE" if "," in (style, options.decimal_mark) else f"(SELECT {foreign} FROM sniff_csv({_PATH}))"
        )
        no_plain_decimal = f"bool_and(NOT contains({cell}, '.') OR ({thousands})) OVER ()"
        doubtful = f"contains({cell}, '_') OR ({thousands} AND {no_plain_decimal} AND {commas_may_be_decimal})"
        value = f"CASE WHEN NOT ({doubtful}) THEN {number} END"
        if kind == "integer" and (column.is_factor or column.must_keep_its_type):
            value = f"CASE WHEN {number} = floor({number}) AND NOT ({doubtful}) THEN TRY_CAST({cell} AS BIGINT) END"
    elif kind in ("date", "timestamp") and not column.type.zoned:
        iso = f"CASE WHEN regexp_full_match({cell}, '{ISO_DATE}([ T][0-9:.]+)?') THEN TRY_CAST({cell} AS {kind}) END"
        styled = date_reading(style, kind).of(cell)  # in which a year of two digits has no century
        value = f"coalesce({iso}, CASE WHEN year({styled}) >= 1000 THEN {styled} END)" if "%" in style else iso
        if kind == "timestamp" and "%" not in style:  # it may have an offset from UTC, which the scoring allows for
            value = f"CASE WHEN regexp_matches({cell}, '^{ISO_DATE}') THEN {cell} END"
    else:
        return text_reading(options.missing).of(cell)
    advice = "is unclear to this reader. Score the file with the command sqlglm predict, or load it as a table."
    refusal = f"error({literal(f'In the column {column.name!r}, the value ')} || {cell} || ' {advice}')"
    value = f"CASE WHEN NOT {is_no_number(cell)} THEN coalesce({value}, {refusal}) END"
    return without_codes(value, options.missing) if kind in NUMERIC else value
