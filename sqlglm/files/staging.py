"""One file's table as a Parquet file of text, without its title, empty rows, repeated headers or totals."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.files.cells import SUBTOTAL, TOTAL, is_number
from sqlglm.files.layout import HEAD, Layout, Row, find_layout
from sqlglm.files.text import open_text
from sqlglm.files.workbook import choose_sheet, sheet_rows

WORKBOOK = re.compile(r"(.*\.xls[xm])(?:#(.+))?", re.IGNORECASE | re.DOTALL)
_SPACES = " \t\r\n\0\u00a0\u202f\u2009\ufeff"


@dataclass(frozen=True)
class Staged:
    path: str
    columns: dict[str, str]  # each heading, and its column in the Parquet file
    separator: str
    notes: list[str]


def stage(path: str, sheet: str | None, target: str) -> Staged:
    if WORKBOOK.fullmatch(path):
        name, notes = choose_sheet(path, sheet)
        rows, text = functools.partial(sheet_rows, path, name), None
    else:
        text = open_text(path)
        rows, notes = functools.partial(text.rows), text.notes
    head = list(itertools.islice(rows(), HEAD))
    layout = find_layout(head)
    try:
        if text is None:
            raise pa.ArrowInvalid
        writer = _write(text.quick_batches(layout.skipped, len(layout.names)), layout, target)
        if writer.has_line_break:  # which may be a stray quote's doing
            raise pa.ArrowInvalid
    except pa.ArrowInvalid:
        writer = _write(_batches(rows(), layout, notes, ragged=text is None), layout, target)
    names = {
        name or f"column{index}": f"c{index}" for index, name in enumerate(layout.names) if name or writer.filled[index]
    }
    if text and any(writer.filled[len(head[layout.skipped - 1]) :]) and any(layout.names):
        raise SqlglmError(
            "Its rows have more cells than its header. Name every column, and quote any text that holds the separator."
        )
    return Staged(target, names, text.separator if text else "", [*notes, *layout.notes, *writer.notes])


def _batches(rows: Iterable[Row], layout: Layout, notes: list[str], ragged: bool) -> Iterator[pa.RecordBatch]:
    """A workbook's rows may be `ragged`. In a text file, a short row has lost cells, unless it is a remark."""
    width, remarks = len(layout.names), []
    needed = max((index + 1 for index, name in enumerate(layout.names) if name), default=width)

    def checked(number: int, row: Row) -> Row:
        filled = [cell.strip() for cell in row if cell.strip()]
        if len(row) == 1 < needed and filled and not is_number(filled[0]):
            remarks.append(filled[0])
            row = []
        elif "".join(row[width:]).strip() or (filled and len(row) < needed and not ragged):
            raise SqlglmError(
                f"Row {number:,} has {counted(len(row), 'cell')} where {needed} are expected: {listing(row, 5)[:200]}. "
                "Complete it, or quote any text that holds the separator."
            )
        return [*row[:width], *[""] * (width - len(row))]

    table = itertools.starmap(checked, itertools.islice(enumerate(rows, 1), layout.skipped, None))
    while chunk := list(itertools.islice(table, max(500_000 // width, 100))):
        yield pa.record_batch([pa.array(cells, pa.string()) for cells in zip(*chunk, strict=True)], _names(width))
    if remarks:
        notes.append(f"{counted(len(remarks))} of text alone, such as {remarks[0][:60]!r}, is skipped.")


def _names(width: int) -> list[str]:
    return [f"c{index}" for index in range(width)]


class _Writer:
    """Cleans the batches, and holds the last rows back until it can tell whether they are totals."""

    def __init__(self, layout: Layout) -> None:
        self.headings, width = layout.names, len(layout.names)
        self.schema = pa.schema(dict.fromkeys(_names(width), pa.string()))
        self.held = self.schema.empty_table()
        self.filled, self.labelled = [False] * width, [False] * width
        self.sums: list[float | None] = [0.0] * width  # None where the column is not plainly numeric
        self.count, self.subtotals, self.has_line_break = 0, 0, False
        self.notes: list[str] = []

    def add(self, batch: pa.RecordBatch) -> pa.Table:
        cells = [pc.utf8_trim(column, _SPACES) for column in batch.columns]
        empty = functools.reduce(pc.and_, (pc.equal(column, "") for column in cells))
        heading = functools.reduce(pc.and_, map(pc.equal, cells, self.headings))
        subtotal = pc.match_substring_regex(cells[0], f"^{SUBTOTAL}$")
        self.subtotals += subtotal.true_count
        self.has_line_break |= any(b"\n" in column.buffers()[2].to_pybytes() for column in batch.columns)
        rows = pa.table(cells, schema=self.schema).filter(pc.invert(pc.or_(pc.or_(empty, heading), subtotal)))
        rows = pa.concat_tables([self.held, rows])
        ready, self.held = rows[: max(len(rows) - 3, 0)], rows[max(len(rows) - 3, 0) :]
        self._tally(ready)
        return ready

    def finish(self) -> pa.Table:
        kept = []
        for index, row in enumerate(self.held.to_pylist()):
            if self._is_total(list(row.values())):
                self.notes.append(f"The row {listing(filter(None, row.values()), 4)} is taken for totals, and skipped.")
            else:
                self._tally(self.held[index : index + 1])
                kept.append(row)
        if self.subtotals:
            self.notes.append(f"{counted(self.subtotals)} of subtotals skipped.")
        return pa.Table.from_pylist(kept, self.schema)

    def _tally(self, rows: pa.Table) -> None:
        self.count += len(rows)
        for index, column in enumerate(rows.columns):
            present = column.filter(pc.not_equal(column, ""))
            self.filled[index] |= bool(len(present))
            try:
                if (so_far := self.sums[index]) is not None:
                    self.sums[index] = so_far + (pc.sum(present.cast(pa.float64())).as_py() or 0)
            except pa.ArrowInvalid:
                self.sums[index] = None
            if self.sums[index] is None:
                self.labelled[index] |= bool(pc.any(pc.match_substring_regex(present.unique(), f"^{TOTAL}$")).as_py())

    def _is_total(self, row: list[str]) -> bool:
        """It has a label that no earlier row has; or it has none, and its numbers are the sums of their columns."""
        if any(re.fullmatch(TOTAL, cell) and not seen for cell, seen in zip(row, self.labelled, strict=True)):
            return True
        try:
            pairs = [(float(cell), total) for cell, total in zip(row, self.sums, strict=True) if cell and total]
        except ValueError:
            return False
        telling = len(pairs) > 1 or not all(row)
        return (
            self.count > 5
            and telling
            and bool(pairs)
            and all(abs(own - total) < 1e-5 * abs(total) for own, total in pairs)
            and max(abs(total) for _, total in pairs) > 2
        )


def _write(batches: Iterable[pa.RecordBatch], layout: Layout, target: str) -> _Writer:
    writer = _Writer(layout)
    with parquet.ParquetWriter(target, writer.schema, use_dictionary=False, write_statistics=False) as file:
        for batch in batches:
            file.write_table(writer.add(batch))
        file.write_table(writer.finish())
    return writer
