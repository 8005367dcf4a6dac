"""The quick way from a large, regular text file to Parquet: one pass of DuckDB's reader, over the columns wanted.

Plainly written numbers and dates are converted on the way. Other columns stay text, and types.py judges them later.
Whatever might need a repair raises `Irregular`, which leaves the file to staging.py.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import duckdb
import numpy as np

from sqlglm.files.cells import is_missing
from sqlglm.files.formats import compression_of
from sqlglm.files.options import ReadOptions
from sqlglm.files.readings import ISO, blanked, is_no_number, quoted, trimmed, without_codes
from sqlglm.files.regularity import Irregular, Regular
from sqlglm.files.totals import UNLABELLED_TOLERANCE
from sqlglm.files.types import may_be_serial_dates

# A wrong guess at a column's form wastes a pass, so after this many every column is kept as text.
_MOST_FAILED_PASSES = 3
# DuckDB raises one of these at a file that its strict reader cannot take.
_FAILURES = (
    duckdb.InvalidInputException,
    duckdb.ConversionException,
    duckdb.BinderException,
    duckdb.OutOfMemoryException,
)
_ODD_CELL_ERROR = "sqlglm finds an odd cell in the column "  # The query raises this, with the column's index.


@dataclass(frozen=True)
class PlainForm:
    """A way of writing numbers or dates that DuckDB can convert as it reads, such as 12.5 or 2024-01-31.

    In the SQL, {0} stands for a cell's text and {1} for its converted value.
    """

    pattern: str  # which every cell of the first rows must match
    value: str  # SQL that converts a cell
    check: str  # SQL that is true if the cell really has this form
    style: str = ""  # the decimal mark, or ISO for dates
    proof_of_mark: str = ""  # a pattern that some cell must match, for the decimal mark to be beyond doubt


_SPELT_ALIKE = "CAST({1} AS VARCHAR) = {0}"
_IS_ISO_DATE = _SPELT_ALIKE + " AND year({1}) BETWEEN 1000 AND 9999"
_NOT_THOUSANDS = r"(?!-?[1-9]\d?\d?[.,]\d\d\d$)[^e]*[.,][^e]*"
_PLAIN_FORMS = (
    PlainForm(r"-?(0|[1-9]\d{0,17})", "TRY_CAST({0} AS BIGINT)", _SPELT_ALIKE),
    PlainForm(
        r"-?\d+(\.\d+)?([eE][-+]?\d+)?",
        "TRY_CAST({0} AS DOUBLE)",
        "{1} IS NOT NULL AND NOT contains({0}, '_')",
        ".",
        _NOT_THOUSANDS,
    ),
    PlainForm(
        r"-?\d+(,\d+)?([eE][-+]?\d+)?",
        "TRY_CAST(replace({0}, ',', '.') AS DOUBLE)",
        "{1} IS NOT NULL AND NOT contains({0}, '.') AND NOT contains({0}, '_')",
        ",",
        _NOT_THOUSANDS,
    ),
    PlainForm(r"[12]\d{3}-\d\d-\d\d", "TRY_CAST({0} AS DATE)", _IS_ISO_DATE, ISO),
    PlainForm(r"[12]\d{3}-\d\d-\d\d \d\d:\d\d:\d\d", "TRY_CAST({0} AS TIMESTAMP)", _IS_ISO_DATE, ISO),
)


def plain_form(file: Regular, name: str, options: ReadOptions) -> PlainForm | None:
    """Return the plain form of numbers or dates that a column's first rows all have, or None to keep it as text."""
    place = file.names.index(name)
    cells = {row[place] for row in file.head} - set(options.missing or ())
    cells = {cell for cell in cells if not is_missing(cell.strip())}
    numbers = [*map(_plain_number, cells)]
    if cells and may_be_serial_dates(name, min(numbers), max(numbers)):
        return None  # The column stays text, so that every row is judged and the user is warned.
    for form in _PLAIN_FORMS if cells else ():
        if all(map(re.compile(form.pattern, re.ASCII).fullmatch, cells)):
            if form.proof_of_mark and options.decimal_mark:
                return form if form.style == options.decimal_mark else None
            return form if any(map(re.compile(form.proof_of_mark or ".*").fullmatch, cells)) else None
    return None


def convert(
    con: duckdb.DuckDBPyConnection,
    files: Sequence[Regular],
    forms: Mapping[str, PlainForm | None],
    options: ReadOptions,
    folder: str,
    threads: int,
) -> tuple[list[str], dict[str, PlainForm]]:
    """Write a Parquet copy of each text file. Return the copies' paths, and the form of each column converted.

    `forms` has the columns wanted, each with the form guessed from its first rows or with None. The other columns are
    NULL. A column with a cell that breaks its form is read again as text. Raise Irregular if a file may need a repair.
    """
    targets = [os.path.join(folder, f"direct{index}.parquet") for index in range(len(files))]
    names, plain = files[0].names, {name: form for name, form in forms.items() if form}
    with ThreadPoolExecutor(1) as pool:
        endings = (pool.map if threads > 1 else map)(lambda file: file.ending, files)
        for guess in itertools.count(1):
            try:
                sizes = [_copy(con, *each, names, forms, plain, options) for each in zip(files, targets, strict=True)]
                break
            except _FAILURES as error:
                if not (odd := re.search(rf"{_ODD_CELL_ERROR}(\d+)", str(error))) or not plain:
                    raise Irregular from None
                plain = {
                    name: form
                    for name, form in plain.items()
                    if name != names[int(odd[1])] and guess < _MOST_FAILED_PASSES
                }
        for file, target, size, ending in zip(files, targets, sizes, endings, strict=True):
            if size != ending.lines or len(ending.last) != len(names) or _may_be_sums(con, file, target, names, plain):
                raise Irregular
    return targets, plain


def _copy(
    con: duckdb.DuckDBPyConnection,
    file: Regular,
    target: str,
    names: list[str],
    wanted: Collection[str],
    plain: Mapping[str, PlainForm],
    options: ReadOptions,
) -> int:
    """Write one text file as Parquet by DuckDB's reader, and return the count of its rows.

    The columns in `plain` are converted, the others that are `wanted` stay text, and the rest are NULL. A cell that
    breaks its column's form fails the query, with an error that gives the column's index.
    """
    places = {name.lower(): place for place, name in enumerate(file.names)}
    inner, outer = [], []
    for index, name in enumerate(names):
        cell, value = f"c{places[name.lower()]}", "CAST(NULL AS VARCHAR)"
        if name in plain:
            cell, form = blanked(cell, options.missing), plain[name]
            inner.append(f"{cell} AS text{index}, {form.value.format(cell)} AS value{index}")
            cell, value = f"text{index}", f"value{index}"
            is_fine = f"{cell} IS NULL OR {is_no_number(trimmed(cell))}"
            value = (
                f"CASE WHEN {form.check.format(cell, value)} THEN {value} WHEN {is_fine} THEN {value} ELSE "
                f"error('{_ODD_CELL_ERROR}{index}') END"
            )
            value = value if form.style == ISO else without_codes(value, options.missing)
        elif name in wanted:
            inner.append(value := cell)
        outer.append(value + ' AS "' + name.replace('"', '""') + '"')
    columns = ", ".join(f"c{place}: 'VARCHAR'" for place in range(len(names)))
    reader = (
        f"read_csv({quoted(file.text.path)}, columns = {{{columns}}}, delim = {quoted(file.text.separator)}, "
        f"skip = {file.layout.skipped}, header = false, quote = '\"', escape = '\"', auto_detect = false, "
        f"strict_mode = true, hive_partitioning = false, compression = '{compression_of(file.text.path) or 'none'}')"
    )
    query = f"SELECT {', '.join(outer)} FROM (SELECT {', '.join(inner) or 'c0'} FROM {reader})"
    path = target.replace("'", "''")
    return con.execute(f"COPY ({query}) TO '{path}' (FORMAT parquet, COMPRESSION uncompressed)").fetchall()[0][0]


def _may_be_sums(
    con: duckdb.DuckDBPyConnection, file: Regular, target: str, names: list[str], plain: Mapping[str, PlainForm]
) -> bool:
    """Return whether a file's last row might be an unlabelled total of the rows above it.

    One number that is not its column's sum shows that the row is no total.
    """
    last = file.ending.last
    for place, cell in enumerate(last):  # No query is needed if a column's first rows alone sum to far more.
        first = [row[place] for row in file.head]
        if (
            not any(each.startswith(("-", "(")) for each in first)
            and 0 < _plain_number(cell) < np.nansum([*map(_plain_number, first)]) / 2
        ):
            return False
    last_values = dict(zip(map(str.lower, file.names), map(_plain_number, last), strict=True))
    for name in (name for name, form in plain.items() if form.style != ISO and np.isfinite(last_values[name.lower()])):
        column, value = f"#{names.index(name) + 1}", last_values[name.lower()]
        total = con.sql(
            f"SELECT sum({column}) FILTER (isfinite({column})) FROM read_parquet({quoted(target)})"
        ).fetchall()[0][0]
        if total is not None and abs(total - 2 * value) > 2 * UNLABELLED_TOLERANCE * abs(value):
            return False
    return any(cell[-1:].isdigit() for cell in last)


def _plain_number(cell: str) -> float:
    """Return a cell's number, or NaN unless it is plainly written with a mark that cannot be one of thousands."""
    is_plain = re.fullmatch(r"-?(\d+|\d+[.,](\d\d?|\d{4,})|0[.,]\d+)", cell, re.ASCII)
    return float(cell.replace(",", ".")) if is_plain else np.nan
