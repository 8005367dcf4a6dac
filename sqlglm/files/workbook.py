"""Code that chooses a sheet of an Excel workbook, and reads it as rows of text."""

from __future__ import annotations

import datetime
import itertools
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from sqlglm.errors import SqlglmError, listing, unknown
from sqlglm.files.cells import is_number
from sqlglm.files.layout import HEAD_ROWS

_LEAST_NUMBERS = 10  # A table has at least this many. A cover sheet has a few, such as a date and a version.
_FILTERS_LOCK = threading.Lock()  # Without it, one thread could restore the warning filters that another had set.


def choose_sheet(path: str, wanted: str | None) -> tuple[str, list[str]]:
    """Return the name of the sheet wanted, or else of the first with a table of numbers, and any warning of others."""
    with _workbook(path) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if wanted is not None:
            if wanted not in sheets:
                raise unknown("sheet", wanted, sheets)
            return wanted, []
        heads = {name: list(itertools.islice(_rows(sheet), HEAD_ROWS)) for name, sheet in sheets.items()}
    if not heads:
        raise SqlglmError("It has only charts. Save their data as a sheet.")
    numbers = {name: sum(is_number(cell) for row in head for cell in row) for name, head in heads.items()}
    tables = [name for name, head in heads.items() if _may_be_table(head)]
    tables = tables or [name for name, head in heads.items() if any(map(any, head))] or list(heads)
    chosen = max(tables, key=lambda name: min(numbers[name], _LEAST_NUMBERS))
    others = [name for name in tables if name != chosen]
    note = f"The sheet {chosen!r} is read, not {listing(others)}. To choose, add #SHEET to the file's name or the glob."
    return chosen, [note] if others else []


def _may_be_table(rows: list[list[str]]) -> bool:
    """Return whether a sheet has several rows with a number or more than one cell, which a sheet of notes has not."""
    return sum(any(map(is_number, row)) or sum(map(bool, row)) > 1 for row in rows) > 1


def sheet_rows(path: str, name: str) -> Iterator[list[str]]:
    with _workbook(path) as book:
        yield from _rows(book[name])


@contextmanager
def _workbook(path: str) -> Iterator[Any]:
    """Open a workbook for reading its values, and turn any failure into an error that says what to do."""
    try:
        import openpyxl
    except ImportError:
        raise SqlglmError("Reading a workbook needs the extra xlsx: pip install openpyxl. Or save it as CSV.") from None
    try:
        with open(path, "rb") as file:
            with _quietly():
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield book
    except SqlglmError:
        raise
    except Exception as error:  # A damaged workbook fails in many ways.
        raise SqlglmError(
            f"It is empty, damaged or not a workbook ({error}). Save it again as .xlsx or CSV."
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide openpyxl's warnings, which are about styles and other parts that are not read, and then restore them."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        yield


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs record the wrong size.
    rows = sheet.iter_rows(values_only=True)
    while True:
        with _quietly():  # No row is yielded in here, since the caller may stop at any row.
            some = list(itertools.islice(rows, HEAD_ROWS))
        if not some:
            return
        yield from ([_text(value) for value in row] for row in some)


def _text(value: Any) -> str:
    """Return the value of a sheet's cell as text.

    A fraction gets an exponent, as in 1.234e0, so that its point cannot be taken for a separator of thousands.
    """
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 1e15:
            return str(int(value))
        return repr(value) if "e" in repr(value) else f"{value!r}e0"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value)


def without_exponent(cell: str) -> str:
    """Return SQL for a sheet's cell as the user typed it, without the e0 that was added to mark a fraction."""
    return rf"regexp_replace({cell}, '^(-?\d+\.\d+)e0$', '\1')"
