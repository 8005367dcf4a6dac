"""The checks that a text file is regular, so that DuckDB's reader gives the rows that staging.py would.

A regular file is standard UTF-8 CSV with no totals, legend, repeated header, empty row or line break in a cell.
"""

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
from sqlglm.files.totals import ENDING_ROWS

SAMPLE_ROWS = 2_000  # Python's slow parser reads only this many rows, to check their shape and guess the types.
_TAIL_BYTES = 1 << 18  # This much of a file's end is kept, which holds its last rows even if they are wide.


class Irregular(Exception):
    """The signal that a file may need a repair, and so must be staged and not read directly by DuckDB."""


@dataclass(frozen=True)
class Ending:
    """What a scan to the end of a regular file finds: the count of its lines of data, and its last row."""

    lines: int  # If DuckDB finds another count of rows, some line is blank or some cell holds a line break.
    last: Row


@dataclass(frozen=True, eq=False)
class Regular:
    """A text file whose first rows are a plain table, with no totals or empty rows to remove, so DuckDB can read it."""

    text: TextFile
    layout: Layout
    names: list[str]
    head: list[Row]  # the first rows of data

    @functools.cached_property
    def ending(self) -> Ending:
        """Scan all the file's bytes, and return its count of lines and its last row.

        Raise Irregular at any sign of a total, an empty row, a repeated header, a NUL, closing statistics or a legend.
        """
        breaks, tail = 0, b""
        for block in self.text.blocks(self.layout.skipped):
            if _holds(block, self._signs_of_trouble):
                raise Irregular
            breaks += int(np.count_nonzero(np.frombuffer(block, np.uint8, offset=1) == ord("\n")))
            tail = tail[-_TAIL_BYTES:] + block[max(len(block) - _TAIL_BYTES, 1) :]
        filled = tail.rstrip()
        rows = list(cell_reader(filled.decode(errors="replace").split("\n")[-ENDING_ROWS:], self.text.separator))
        if any(len(cell) > 1 and re.fullmatch(STATISTIC, cell.strip()) for row in rows for cell in row):
            raise Irregular
        numbered = [row for row in rows if any(is_number(cell.strip()) for cell in row)]
        if numbered and numbered[-1] is not rows[-1]:  # The last rows have no numbers, as in a legend.
            raise Irregular
        return Ending(breaks + 1 - tail[len(filled) :].count(b"\n"), (numbered or rows)[-1])

    @property
    def _signs_of_trouble(self) -> str:
        """Return a regular expression that finds a word such as Total, an empty row, a NUL or a repeated header."""
        separator = _as_pattern(self.text.separator)
        edge, gap = f'[{_as_pattern(SPACES)}"{separator}]', r'[ "]*'
        total, empty_row = rf"{edge}({SUM_WORDS})({edge}|:|$)", rf"\n{edge}*{separator}{edge}*\n"
        header = rf"\n\x{{feff}}?{gap}" + (gap + separator + gap).join(map(_as_pattern, self.layout.headings[:2]))
        return "|".join([total, empty_row, r"\x00", *([header] if any(self.layout.headings) else [])])


def _holds(block: bytes, pattern: str) -> bool:
    """Return whether the bytes match a pattern. Arrow's RE2 is used, being faster than `re` and free of the GIL."""
    ends = pa.py_buffer(np.array([0, len(block)], np.int32))
    text = pa.Array.from_buffers(pa.string(), 1, [None, ends, pa.py_buffer(block)])
    return pc.match_substring_regex(text, pattern, ignore_case=True)[0].as_py()


def _as_pattern(text: str) -> str:
    """Return a pattern for RE2 that matches just this text."""
    return "".join(character if character.isalnum() else rf"\x{{{ord(character):x}}}" for character in text)


def regular(text: TextFile, options: ReadOptions) -> Regular:
    """Return a text file with its layout and first rows, or raise Irregular if those rows may need a repair."""
    if not text.is_standard:
        raise Irregular
    rows = list(itertools.islice(text.rows(), SAMPLE_ROWS))
    layout = find_layout(text.rows(), options)
    if compression_of(text.path) == "bz2" or options.last_skipped > layout.skipped:
        raise Irregular
    width, head = len(layout.names), [row for row in rows[layout.skipped :] if row]
    if width < 2 or not head or layout.header_width not in (0, width) or any(len(row) != width for row in head):
        raise Irregular
    if any("\n" in cell or "\r" in cell for row in rows for cell in row):
        raise Irregular
    if not all(name or any(row[place].strip() for row in head) for place, name in enumerate(layout.names)):
        raise Irregular  # A column with no heading may be empty throughout, and staging would then drop it.
    return Regular(text, layout, [name or f"column{place}" for place, name in enumerate(layout.names)], list(head))
