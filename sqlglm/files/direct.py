"""A large, regular text file straight into Parquet: one pass of DuckDB's reader, over only the columns wanted.

Plain numbers and dates are converted on the way, and other columns stay text to be judged. Whatever might need
a repair makes a file `Irregular`, and leaves it to staging.py.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.files.cells import SPACES, STATISTIC, SUM_WORDS, is_missing, is_number
from sqlglm.files.layout import HEAD, Layout, Row, find_layout
from sqlglm.files.options import ReadOptions
from sqlglm.files.readings import ISO, blanked, is_no_number, quoted, trimmed, without_codes
from sqlglm.files.separator import ALIGNED, WHITE, cell_reader
from sqlglm.files.text import TextFile
from sqlglm.files.totals import CLOSE_IF_UNLABELLED, ENDING

_SAMPLE = 2_000  # rows from which the plain columns are guessed
_MOST_GUESSES = 3  # passes that a wrong guess may cut short. The next keeps every column as text.
_TAIL = 1 << 18  # bytes that hold the last rows
_ODD = "sqlglm finds an odd cell in the column "


class Irregular(Exception):
    """The file may need a repair."""


@dataclass(frozen=True)
class Plain:
    """A form that a whole column may have. Its SQL is of the cell, {0}, and of its value, {1}."""

    pattern: str
    value: str
    check: str
    style: str = ""
    telling: str = ""  # a pattern that some value must have, for its decimal mark to be beyond doubt


_SPELT_ALIKE = "CAST({1} AS VARCHAR) = {0}"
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
    Plain(r"[12]\d{3}-\d\d-\d\d", "TRY_CAST({0} AS DATE)", _SPELT_ALIKE + " AND year({1}) BETWEEN 1000 AND 9999", ISO),
    Plain(
        r"[12]\d{3}-\d\d-\d\d \d\d:\d\d:\d\d",
        "TRY_CAST({0} AS TIMESTAMP)",
        _SPELT_ALIKE + " AND year({1}) BETWEEN 1000 AND 9999",
        ISO,
    ),
)


@dataclass(frozen=True, eq=False)
class Regular:
    """A text file whose first rows are regular."""

    text: TextFile
    layout: Layout
    names: list[str]
    head: list[Row]  # of data

    @functools.cached_property
    def ending(self) -> tuple[int, Row]:
        """The number of lines of data, and the last row with a number. It reads the whole file for signs of trouble."""
        separator, lines, tail = _as_pattern(self.text.separator), 0, b""
        edge, gap = f'[{_as_pattern(SPACES)}"{separator}]', r'[ "]*'
        signs = [rf"(^|{edge})({SUM_WORDS})({edge}|:|$)", rf"\n{edge}*{separator}{edge}*\n", r"\x00"]
        if any(self.layout.headings):  # a header that comes again
            signs += [rf"\n\x{{feff}}?{gap}" + (gap + separator + gap).join(map(_as_pattern, self.layout.headings[:2]))]
        for block in self.text.blocks(self.layout.skipped):
            whole = pa.py_buffer(block)
            text = pa.Array.from_buffers(
                pa.string(), 1, [None, pa.py_buffer(np.array([0, len(block)], np.int32)), whole]
            )
            if pc.match_substring_regex(text, "|".join(signs), ignore_case=True)[0].as_py():
                raise Irregular
            lines, tail = (
                lines + int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) - 1,
                tail[-_TAIL:] + block[1:][-_TAIL:],
            )
        last_lines = tail.rstrip().decode(errors="replace").split("\n")[-ENDING:]
        rows = list(cell_reader(last_lines, self.text.separator))
        if any(len(cell) > 1 and re.fullmatch(STATISTIC, cell.strip()) for row in rows for cell in row):
            raise Irregular
        return lines + 1 - tail[len(tail.rstrip()) :].count(b"\n"), next(
            (row for row in reversed(rows) if any(is_number(cell.strip()) for cell in row)), rows[-1]
        )


def _as_pattern(text: str) -> str:
    return "".join(character if character.isalnum() else rf"\x{{{ord(character):x}}}" for character in text)


def regular(text: TextFile, options: ReadOptions) -> Regular:
    if text.encoding != "utf-8-sig" or text.notes or text.spaced or text.separator in (WHITE, ALIGNED):
        raise Irregular
    rows = list(itertools.islice(text.rows(), _SAMPLE))
    layout = find_layout(rows[:HEAD], options)
    width, head = len(layout.names), [row for row in rows[layout.skipped :] if row]
    has_line_break = any("\n" in cell or "\r" in cell for row in rows for cell in row)
    if (
        width < 2
        or not head
        or has_line_break
        or layout.named not in (0, width)
        or any(len(row) != width for row in head)
    ):
        raise Irregular
    if not all(name or any(row[place].strip() for row in head) for place, name in enumerate(layout.names)):
        raise Irregular  # a column that may be empty, and so no column
    names = [name or f"column{place}" for place, name in enumerate(layout.names)]
    return Regular(text, layout, names, list(head))


def plain_form(file: Regular, name: str, options: ReadOptions) -> Plain | None:
    """What the first rows suggest."""
    place = file.names.index(name)
    cells = {row[place] for row in file.head} - set(options.missing or ())
    cells = {cell for cell in cells if not is_missing(cell.strip())}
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
) -> tuple[list[str], dict[str, Plain]]:
    """A Parquet file for each, with NULL in the columns that `forms` leaves out; and the forms that held."""
    targets = [os.path.join(folder, f"direct{index}.parquet") for index in range(len(files))]
    names, plain = files[0].names, {name: form for name, form in forms.items() if form}
    with ThreadPoolExecutor(1) as pool:
        endings = pool.map(lambda file: file.ending, files)
        for guess in itertools.count(1):
            try:
                sizes = [_copy(con, *each, names, forms, plain, options) for each in zip(files, targets, strict=True)]
                break
            except (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.BinderException) as error:
                if not (odd := re.search(rf"{_ODD}(\d+)", str(error))) or not plain:
                    raise Irregular from None
                plain = {
                    name: form for name, form in plain.items() if name != names[int(odd[1])] and guess < _MOST_GUESSES
                }
        for file, target, size, (lines, last) in zip(files, targets, sizes, endings, strict=True):
            if size != lines or len(last) != len(names) or _may_be_sums(con, file, last, target, names, plain):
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
        f"strict_mode = true, hive_partitioning = false, compression = '{file.text.compression or 'none'}')"
    )
    query = f"SELECT {', '.join(outer)} FROM (SELECT {', '.join(inner) or 'c0'} FROM {reader})"
    path = target.replace("'", "''")
    return con.execute(f"COPY ({query}) TO '{path}' (FORMAT parquet, COMPRESSION uncompressed)").fetchall()[0][0]


def _may_be_sums(
    con: duckdb.DuckDBPyConnection, file: Regular, last: Row, target: str, names: list[str], plain: Mapping[str, Plain]
) -> bool:
    """Whether the last row might sum the others. One number that is not its column's sum shows that it does not."""

    def number(cell: str) -> float:
        return (
            float(cell.replace(",", ".")) if re.fullmatch(r"-?(\d+|\d+[.,](\d\d?|\d{4,})|0[.,]\d+)", cell) else np.nan
        )

    for place, cell in enumerate(last):
        if number(cell) > 0:
            first = np.array([number(row[place]) for row in file.head if not row[place][:1].isalpha()])
            if not any(row[place].startswith(("-", "(")) for row in file.head) and number(cell) < np.nansum(first) / 2:
                return False
    own = dict(zip(map(str.lower, file.names), map(number, last), strict=True))
    for name in (name for name, form in plain.items() if form.style != ISO and np.isfinite(own[name.lower()])):
        column, value = f"#{names.index(name) + 1}", own[name.lower()]
        total = con.sql(
            f"SELECT sum({column}) FILTER (isfinite({column})) FROM read_parquet({quoted(target)})"
        ).fetchall()[0][0]
        if abs(total - 2 * value) > 2 * CLOSE_IF_UNLABELLED * abs(value):
            return False
    return any(cell[-1:].isdigit() for cell in last)
