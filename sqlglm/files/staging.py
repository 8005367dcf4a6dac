"""One file's table as a Parquet file of text, without its title, empty rows or repeated headers."""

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

_MOST_SUSPECTS = 20_000


@dataclass(frozen=True)
class Staged:
    path: str
    columns: dict[str, str]  # each heading, and its column in the Parquet file
    separator: str
    notes: list[str]
    size: int
    suspects: list[int]  # the rows with a label such as Total


def stage(path: str, sheet: str | None, options: ReadOptions, target: str) -> Staged:
    if named_format(path) == WORKBOOK:
        name, notes = choose_sheet(path, sheet)
        rows, text = functools.partial(sheet_rows, path, name), None
    else:
        text = open_text(path, options)
        rows, notes = functools.partial(text.rows), text.notes
    layout, writer = find_layout(rows(), options), None
    if text is not None and text.is_standard and options.last_skipped <= layout.skipped:
        with contextlib.suppress(pa.ArrowInvalid):  # the slower reader below copes, or names the fault
            writer = _write(text.quick_batches(layout.skipped, _names(len(layout.names))), layout, target)
    if writer is None or writer.has_odd_quotes:
        writer = _write(_batches(options.passing(rows(), []), layout, notes, ragged=text is None), layout, target)
    names = {
        name or f"column{index}": f"c{index}" for index, name in enumerate(layout.names) if name or writer.filled[index]
    }
    if text and any(writer.filled[layout.named :]) and any(layout.names):
        raise SqlglmError(
            "Its rows have more cells than its header. Name every column, and quote any text that holds the separator. "
            f"That is taken to be {text.separator!r}; if it is another, give separator=."
        )
    return Staged(target, names, text.separator if text else "", [*notes, *layout.notes], writer.size, writer.suspects)


def _batches(rows: Iterable[Row], layout: Layout, notes: list[str], ragged: bool) -> Iterator[pa.RecordBatch]:
    """A workbook's rows may be `ragged`. In a text file, a short row has lost cells, unless it is a remark."""
    width, remarks, swallowing = len(layout.names), [], []
    needed = max((index + 1 for index, name in enumerate(layout.names) if name), default=width)

    def checked(number: int, row: Row) -> Row:
        filled = [cell.strip() for cell in row if cell.strip()]
        inner_lines = () if ragged else (line for cell in row for line in cell.splitlines()[1:-1])
        if any(len(re.findall(r"[,;\t|]", line)) == width - 1 > 1 for line in inner_lines):
            swallowing.append(number)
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
        yield pa.record_batch([pa.array(cells, pa.string()) for cells in zip(*chunk, strict=True)], _names(width))
    if swallowing:
        notes.append(f"A quoted cell of row {swallowing[0]:,} seems to hold whole rows. Remove any stray quote there.")
    if remarks:
        notes.append(f"{counted(len(remarks))} of text alone, such as {remarks[0][:60]!r}, is skipped.")


def _names(width: int) -> list[str]:
    return [f"c{index}" for index in range(width)]


class _Writer:
    """Cleans the batches, and notes what the later steps need."""

    def __init__(self, layout: Layout) -> None:
        self.headings, width = layout.headings, len(layout.names)
        self.schema = pa.schema(dict.fromkeys(_names(width), pa.string()))
        self.filled, self.size, self.has_odd_quotes = [False] * width, 0, False
        self.suspects: list[int] = []

    def add(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        cells = [pc.utf8_trim(column, SPACES) for column in batch.columns]
        empty = functools.reduce(pc.and_, (pc.equal(column, "") for column in cells))
        heading = functools.reduce(pc.and_, map(pc.equal, cells, self.headings))
        self.has_odd_quotes |= any(map(_has_odd_quotes, batch.columns))
        rows = pa.record_batch(cells, schema=self.schema).filter(pc.invert(pc.or_(empty, heading)))
        labelled = np.zeros(len(rows), bool)
        for index, column in enumerate(rows.columns):
            self.filled[index] |= bool(pc.not_equal(column, "").true_count)
            if len(labels := _labels(column)):
                labelled |= pc.is_in(column, labels).to_numpy(zero_copy_only=False)
        self.suspects += (self.size + np.flatnonzero(labelled))[: _MOST_SUSPECTS - len(self.suspects)].tolist()
        self.size += len(rows)
        return rows


def _has_odd_quotes(column: pa.Array) -> bool:
    """A line break may be a stray quote's doing; and Arrow leaves the quotes that follow a space."""
    text = column.buffers()[2].to_pybytes()
    return b"\n" in text or (b' "' in text and bool(pc.starts_with(column, ' "').true_count))


def _labels(column: pa.Array) -> pa.Array:
    """The values such as Total. One that fills half the rows is an ordinary level."""
    if not len(column) or not column.buffers()[2].to_pybytes().translate(None, b"0123456789.,-+eE\0"):
        return column[:0]
    values, counts = column.value_counts().flatten()
    common = pc.greater(counts, len(column) // 2 + 2)
    return values.filter(pc.and_not(pc.match_substring_regex(values, f"^({TOTAL}|{STATISTIC})$"), common))


def _write(batches: Iterable[pa.RecordBatch], layout: Layout, target: str) -> _Writer:
    writer = _Writer(layout)
    with parquet.ParquetWriter(target, writer.schema, use_dictionary=False, write_statistics=False) as file:
        for batch in batches:
            file.write_batch(writer.add(batch))
    return writer
