"""A large, regular text file straight into Parquet: one pass of DuckDB's reader, over only the columns wanted.

Plain numbers and dates are converted on the way, and other columns stay text to be judged. Whatever might need
a repair makes a file `Irregular`, and leaves it to staging.py.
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
from sqlglm.files.totals import CLOSE_IF_UNLABELLED
from sqlglm.files.types import may_be_serial_dates

_MOST_GUESSES = 3  # passes that a wrong guess may cut short. The next keeps every column as text.
_FAILURES = (
    duckdb.InvalidInputException,
    duckdb.ConversionException,
    duckdb.BinderException,
    duckdb.OutOfMemoryException,
)
_ODD = "sqlglm finds an odd cell in the column "


@dataclass(frozen=True)
class Plain:
    """A form that a whole column may have. Its SQL is of the cell, {0}, and of its value, {1}."""

    pattern: str
    value: str
    check: str
    style: str = ""
    telling: str = ""  # a pattern that some value must have, for its decimal mark to be beyond doubt


_SPELT_ALIKE = "CAST({1} AS VARCHAR) = {0}"
_IS_ISO_DATE = _SPELT_ALIKE + " AND year({1}) BETWEEN 1000 AND 9999"
_NOT_THOUSANDS = r"(?!-?[1-9]\d?\d?[.,]\d\d\d$)[^e]*[.,][^e]*"
_PLAIN = (
    Plain(r"-?(0|[1-9]\d{0,17})", "TRY_CAST({0} AS BIGINT)", _SPELT_ALIKE),
    Plain(
        r"-?\d+(\.\d+)?([eE][-+]?\d+)?",
        "TRY_CAST({0} AS DOUBLE)",
        "{1} IS NOT NULL AND NOT contains({0}, '_')",
        ".",
        _NOT_THOUSANDS,
    ),
    Plain(
        r"-?\d+(,\d+)?([eE][-+]?\d+)?",
        "TRY_CAST(replace({0}, ',', '.') AS DOUBLE)",
        "{1} IS NOT NULL AND NOT contains({0}, '.') AND NOT contains({0}, '_')",
        ",",
        _NOT_THOUSANDS,
    ),
    Plain(r"[12]\d{3}-\d\d-\d\d", "TRY_CAST({0} AS DATE)", _IS_ISO_DATE, ISO),
    Plain(r"[12]\d{3}-\d\d-\d\d \d\d:\d\d:\d\d", "TRY_CAST({0} AS TIMESTAMP)", _IS_ISO_DATE, ISO),
)


def plain_form(file: Regular, name: str, options: ReadOptions) -> Plain | None:
    """What the first rows suggest."""
    place = file.names.index(name)
    cells = {row[place] for row in file.head} - set(options.missing or ())
    cells = {cell for cell in cells if not is_missing(cell.strip())}
    numbers = [*map(_number, cells)]
    if cells and may_be_serial_dates(name, min(numbers), max(numbers)):
        return None  # so that every row is judged
    for form in _PLAIN if cells else ():
        if all(map(re.compile(form.pattern, re.ASCII).fullmatch, cells)):
            if form.telling and options.decimal_mark:
                return form if form.style == options.decimal_mark else None
            return form if any(map(re.compile(form.telling or ".*").fullmatch, cells)) else None
    return None


def convert(
    con: duckdb.DuckDBPyConnection,
    files: Sequence[Regular],
    forms: Mapping[str, Plain | None],
    options: ReadOptions,
    folder: str,
    threads: int,
) -> tuple[list[str], dict[str, Plain]]:
    """A Parquet file for each, with NULL in the columns that `forms` leaves out; and the forms that held."""
    targets = [os.path.join(folder, f"direct{index}.parquet") for index in range(len(files))]
    names, plain = files[0].names, {name: form for name, form in forms.items() if form}
    with ThreadPoolExecutor(1) as pool:
        endings = (pool.map if threads > 1 else map)(lambda file: file.ending, files)
        for guess in itertools.count(1):
            try:
                sizes = [_copy(con, *each, names, forms, plain, options) for each in zip(files, targets, strict=True)]
                break
            except _FAILURES as error:
                if not (odd := re.search(rf"{_ODD}(\d+)", str(error))) or not plain:
                    raise Irregular from None
                plain = {
                    name: form for name, form in plain.items() if name != names[int(odd[1])] and guess < _MOST_GUESSES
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
    plain: Mapping[str, Plain],
    options: ReadOptions,
) -> int:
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
                f"error('{_ODD}{index}') END"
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
    con: duckdb.DuckDBPyConnection, file: Regular, target: str, names: list[str], plain: Mapping[str, Plain]
) -> bool:
    """Whether the last row might sum the others. One number that is not its column's sum shows that it does not."""

    last = file.ending.last
    for place, cell in enumerate(last):  # a column with no negative number at first, whose first rows sum to more
        first = [row[place] for row in file.head]
        if (
            not any(each.startswith(("-", "(")) for each in first)
            and 0 < _number(cell) < np.nansum([*map(_number, first)]) / 2
        ):
            return False
    own = dict(zip(map(str.lower, file.names), map(_number, last), strict=True))
    for name in (name for name, form in plain.items() if form.style != ISO and np.isfinite(own[name.lower()])):
        column, value = f"#{names.index(name) + 1}", own[name.lower()]
        total = con.sql(
            f"SELECT sum({column}) FILTER (isfinite({column})) FROM read_parquet({quoted(target)})"
        ).fetchall()[0][0]
        if total is not None and abs(total - 2 * value) > 2 * CLOSE_IF_UNLABELLED * abs(value):
            return False
    return any(cell[-1:].isdigit() for cell in last)


def _number(cell: str) -> float:
    """NaN unless it is plain, and its mark cannot be one of thousands."""
    is_plain = re.fullmatch(r"-?(\d+|\d+[.,](\d\d?|\d{4,})|0[.,]\d+)", cell, re.ASCII)
    return float(cell.replace(",", ".")) if is_plain else np.nan
