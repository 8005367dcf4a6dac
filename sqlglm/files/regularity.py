"""Whether a text file is regular: free of whatever DuckDB's reader would let pass, and staging.py would repair."""

from __future__ import annotations

import functools
import itertools
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.files.cells import SPACES, STATISTIC, SUM_WORDS, is_number
from sqlglm.files.formats import compression_of
from sqlglm.files.layout import Layout, Row, find_layout
from sqlglm.files.options import ReadOptions
from sqlglm.files.separator import cell_reader
from sqlglm.files.text import TextFile
from sqlglm.files.totals import ENDING

SAMPLE = 2_000  # rows that are parsed here
_TAIL = 1 << 18  # bytes that hold the last rows


class Irregular(Exception):
    """The file may need a repair."""


@dataclass(frozen=True)
class Ending:
    lines: int  # of data. If a reader finds another number of rows, some cell holds a line break.
    last: Row  # with a number in it


@dataclass(frozen=True, eq=False)
class Regular:
    """A text file whose first rows are regular."""

    text: TextFile
    layout: Layout
    names: list[str]
    head: list[Row]  # of data

    @functools.cached_property
    def ending(self) -> Ending:
        """It reads all the bytes, and raises Irregular at any sign of trouble."""
        breaks, tail = 0, b""
        for block in self.text.blocks(self.layout.skipped):
            if _holds(block, self._signs_of_trouble):
                raise Irregular
            breaks += int(np.count_nonzero(np.frombuffer(block, np.uint8, offset=1) == ord("\n")))
            tail = tail[-_TAIL:] + block[max(len(block) - _TAIL, 1) :]
        filled = tail.rstrip()
        rows = list(cell_reader(filled.decode(errors="replace").split("\n")[-ENDING:], self.text.separator))
        if any(len(cell) > 1 and re.fullmatch(STATISTIC, cell.strip()) for row in rows for cell in row):
            raise Irregular
        numbered = [row for row in rows if any(is_number(cell.strip()) for cell in row)]
        if numbered and numbered[-1] is not rows[-1]:  # as under a legend
            raise Irregular
        return Ending(breaks + 1 - tail[len(filled) :].count(b"\n"), (numbered or rows)[-1])

    @property
    def _signs_of_trouble(self) -> str:
        separator = _as_pattern(self.text.separator)
        edge, gap = f'[{_as_pattern(SPACES)}"{separator}]', r'[ "]*'
        total, empty_row = rf"{edge}({SUM_WORDS})({edge}|:|$)", rf"\n{edge}*{separator}{edge}*\n"
        header = rf"\n\x{{feff}}?{gap}" + (gap + separator + gap).join(map(_as_pattern, self.layout.headings[:2]))
        return "|".join([total, empty_row, r"\x00", *([header] if any(self.layout.headings) else [])])


def _holds(block: bytes, pattern: str) -> bool:
    """By Arrow's RE2, which is many times faster than Python's, and lets other threads run."""
    ends = pa.py_buffer(np.array([0, len(block)], np.int32))
    text = pa.Array.from_buffers(pa.string(), 1, [None, ends, pa.py_buffer(block)])
    return pc.match_substring_regex(text, pattern, ignore_case=True)[0].as_py()


def _as_pattern(text: str) -> str:
    return "".join(character if character.isalnum() else rf"\x{{{ord(character):x}}}" for character in text)


def regular(text: TextFile, options: ReadOptions) -> Regular:
    if not text.is_standard:
        raise Irregular
    rows = list(itertools.islice(text.rows(), SAMPLE))
    layout = find_layout(text.rows(), options)
    if compression_of(text.path) == "bz2" or options.last_skipped > layout.skipped:
        raise Irregular
    width, head = len(layout.names), [row for row in rows[layout.skipped :] if row]
    if width < 2 or not head or layout.named not in (0, width) or any(len(row) != width for row in head):
        raise Irregular
    if any("\n" in cell or "\r" in cell for row in rows for cell in row):
        raise Irregular
    if not all(name or any(row[place].strip() for row in head) for place, name in enumerate(layout.names)):
        raise Irregular  # a column that may be empty, and so no column
    return Regular(text, layout, [name or f"column{place}" for place, name in enumerate(layout.names)], list(head))
