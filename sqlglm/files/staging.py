"""The careful way to read a text file or a sheet: its table is staged as a Parquet file whose columns are text.

The title, empty rows and repeated headers are left out. Totals and types are judged afterwards, from the staged file.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.files.cells import SPACES, STATISTIC, TOTAL, is_number
from sqlglm.files.formats import WORKBOOK, named_format
from sqlglm.files.layout import Layout, Row, find_layout
from sqlglm.files.options import ReadOptions
from sqlglm.files.text import open_text
from sqlglm.files.workbook import choose_sheet, sheet_rows

_MOST_POSSIBLE_TOTALS = 20_000  # Each such row is later named in a query and compared with sums in Python.


@dataclass(frozen=True)
class Staged:
    """One file's table, stored as a Parquet file of text, with what was noticed in reading it."""

    path: str
    columns: dict[str, str]  # each heading, and its column in the Parquet file
    separator: str
    encoding_notes: list[str]  # the warning of a guessed encoding, if there is one
    notes: list[str]
    size: int  # the count of rows
    possible_totals: list[int]  # the numbers of the rows with a label such as Total or Mean


def stage(path: str, sheet: str | None, options: ReadOptions, target: str) -> Staged:
    """Write the table of a text file or a workbook to `target`, as Parquet whose columns are text."""
    if named_format(path) == WORKBOOK:
        name, notes = choose_sheet(path, sheet)
        rows, text = functools.partial(sheet_rows, path, name), None
    else:
        text = open_text(path, options)
        rows, notes = functools.partial(text.rows), []
    layout, cleaner = find_layout(rows(), options), None
    if text is not None and text.is_standard and options.last_skipped <= layout.skipped:
        with contextlib.suppress(pa.ArrowInvalid):  # Python's slower parser then copes, or names the fault.
            cleaner = _write(text.quick_batches(layout.skipped, _column_names(len(layout.names))), layout, target)
    if cleaner is None or cleaner.has_odd_quotes:
        cleaner = _write(_batches(options.passing(rows(), []), layout, notes, ragged=text is None), layout, target)
    names = {
        name or f"column{index}": f"c{index}"
        for index, name in enumerate(layout.names)
        if name or cleaner.filled[index]
    }
    if text and any(cleaner.filled[layout.header_width :]) and any(layout.names):
        raise SqlglmError(
            "Its rows have more cells than its header. Name every column, and quote any text that holds the separator. "
            f"That is taken to be {text.separator!r}; if it is another, give separator=."
        )
    separator, guessed = (text.separator, text.notes) if text else ("", [])
    return Staged(target, names, separator, guessed, [*notes, *layout.notes], cleaner.size, cleaner.possible_totals)


def _batches(rows: Iterable[Row], layout: Layout, notes: list[str], ragged: bool) -> Iterator[pa.RecordBatch]:
    """Yield the rows of data as Arrow batches of text, and add to `notes` a warning of any remark or stray quote.

    A remark, such as a footnote, is skipped. A row with too many cells is refused, and so is one with too few unless
    the rows are `ragged`, as a workbook's are.
    """
    width, remarks, stray_quote_rows = len(layout.names), [], []
    needed = max((index + 1 for index, name in enumerate(layout.names) if name), default=width)

    def checked(number: int, row: Row) -> Row:
        """Return a row padded or cut to the table's width, with a remark made empty. Refuse a wrong count of cells."""
        filled = [cell.strip() for cell in row if cell.strip()]
        inner_lines = () if ragged else (line for cell in row for line in cell.splitlines()[1:-1])
        if any(len(re.findall(r"[,;\t|]", line)) == width - 1 > 1 for line in inner_lines):
            stray_quote_rows.append(number)
        sentence = filled and len(row) != width and re.match(r"(?i)#|\*|(sources?|notes?|quelle)\b.*:", filled[0])
        if sentence or (len(row) == 1 < needed and filled and not is_number(filled[0])):
            remarks.append(filled[0])
            row = []
        elif "".join(row[width:]).strip() or (filled and len(row) < needed and not ragged):
            raise SqlglmError(
                f"Row {number:,} has {counted(len(row), 'cell')} where {needed} are expected: {listing(row, 5)[:200]}. "
                "Complete it, or quote any text that holds the separator. If that was mistaken, give separator=."
            )
        return [*row[:width], *[""] * (width - len(row))]

    table = itertools.starmap(checked, itertools.islice(enumerate(rows, 1), layout.skipped, None))
    while chunk := list(itertools.islice(table, max(500_000 // width, 100))):
        yield pa.record_batch(
            [pa.array(cells, pa.string()) for cells in zip(*chunk, strict=True)], _column_names(width)
        )
    if stray_quote_rows:
        notes.append(
            f"A quoted cell of row {stray_quote_rows[0]:,} seems to hold whole rows. Remove any stray quote there."
        )
    if remarks:
        notes.append(f"{counted(len(remarks))} of text alone, such as {remarks[0][:60]!r}, is skipped.")


def _column_names(width: int) -> list[str]:
    return [f"c{index}" for index in range(width)]


class _Cleaner:
    """A filter of batches of text that also notes the filled columns, odd quotes and rows that may be totals."""

    def __init__(self, layout: Layout) -> None:
        self.headings, width = layout.headings, len(layout.names)
        self.schema = pa.schema(dict.fromkeys(_column_names(width), pa.string()))
        self.filled, self.size, self.has_odd_quotes = [False] * width, 0, False
        self.possible_totals: list[int] = []

    def add(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return a batch with its cells trimmed and with no empty row or repeated header, and note what it holds."""
        cells = [pc.utf8_trim(column, SPACES) for column in batch.columns]
        empty = functools.reduce(pc.and_, (pc.equal(column, "") for column in cells))
        heading = functools.reduce(pc.and_, map(pc.equal, cells, self.headings))
        self.has_odd_quotes |= any(map(_has_odd_quotes, batch.columns))
        rows = pa.record_batch(cells, schema=self.schema).filter(pc.invert(pc.or_(empty, heading)))
        labelled = np.zeros(len(rows), bool)
        for index, column in enumerate(rows.columns):
            self.filled[index] |= bool(pc.not_equal(column, "").true_count)
            if len(labels := _total_labels(column)):
                labelled |= pc.is_in(column, labels).to_numpy(zero_copy_only=False)
        room = _MOST_POSSIBLE_TOTALS - len(self.possible_totals)
        self.possible_totals += (self.size + np.flatnonzero(labelled))[:room].tolist()
        self.size += len(rows)
        return rows


def _has_odd_quotes(column: pa.Array) -> bool:
    """Return whether a column that Arrow parsed must be parsed again by Python, because of doubtful quotes.

    A line break in a cell may come from a stray quote, and Arrow leaves in place the quotes that follow a space.
    """
    text = column.buffers()[2].to_pybytes()
    return b"\n" in text or (b' "' in text and bool(pc.starts_with(column, ' "').true_count))


def _total_labels(column: pa.Array) -> pa.Array:
    """Return a column's distinct values such as Total or Mean. One that fills over half the rows is a mere level."""
    if not len(column) or not column.buffers()[2].to_pybytes().translate(None, b"0123456789.,-+eE\0"):
        return column[:0]
    values, counts = column.value_counts().flatten()
    common = pc.greater(counts, len(column) // 2 + 2)
    return values.filter(pc.and_not(pc.match_substring_regex(values, f"^({TOTAL}|{STATISTIC})$"), common))


def _write(batches: Iterable[pa.RecordBatch], layout: Layout, target: str) -> _Cleaner:
    """Clean the batches and write them to `target` as Parquet. Return the cleaner, which holds what was noticed."""
    cleaner = _Cleaner(layout)
    with parquet.ParquetWriter(target, cleaner.schema, use_dictionary=False, write_statistics=False) as file:
        for batch in batches:
            file.write_batch(cleaner.add(batch))
    return cleaner
