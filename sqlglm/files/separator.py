"""Code that finds the separator of a text file, and splits the file's lines into cells."""

from __future__ import annotations

import csv
import functools
import importlib.util
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from sqlglm.errors import SqlglmError

WHITE = " "  # As a separator, this stands for any run of spaces and tabs.
ALIGNED = "  "  # This stands for a tab or two spaces or more, so that a cell may hold single spaces.
_GAP = re.compile(r" *\t *| {2,}")
_NUMBERS_APART = re.compile(r"[^\t]*\d {2,}[-+.\d]")  # This finds numbers aligned by spaces, before any tab.
_MOST_CELL_CHARACTERS = 1 << 22  # This is ample for a document, and keeps an open quote from filling memory.


def _own_parser() -> Any:
    """Return a private instance of Python's CSV parser, whose limit on a cell's length is not that of the process."""
    spec = importlib.util.find_spec("_csv")
    assert spec and spec.loader
    spec.loader.exec_module(parser := importlib.util.module_from_spec(spec))
    return parser


_PARSER = _own_parser()
ParseError: type[Exception] = _PARSER.Error


class Positions(str):
    """The separator of a fixed-width file, in which each column starts at the same character of every line."""

    starts: list[int]

    def __new__(cls, starts: list[int]) -> Positions:
        positions = super().__new__(cls, WHITE)
        positions.starts = starts
        return positions

    def tabbed(self, line: str) -> str:
        """Return a fixed-width line with tabs between its cells. Refuse a line that crosses a column's edge."""
        if any(line[start - 1 : start].strip() for start in self.starts[1:]):
            raise SqlglmError(f"The line {line.strip()[:60]!r} is not aligned as the first ones are. Save it as CSV.")
        cells = (line[start:end].strip() for start, end in itertools.pairwise([*self.starts, None]))
        return "\t".join(cells) + "\n"


def cell_reader(lines: Iterable[str], separator: str) -> Any:
    """Return a `csv.reader` that splits these lines into rows of cells. An overlong cell raises ParseError."""
    # The program may have raised the limit of the process in order to read still longer cells.
    _PARSER.field_size_limit(max(_MOST_CELL_CHARACTERS, csv.field_size_limit()))
    if isinstance(separator, Positions):
        tabbed = (separator.tabbed(line) if line.strip("\x1a \r\n") else line for line in lines)
        return _PARSER.reader(tabbed, delimiter="\t")
    if separator in (WHITE, ALIGNED):
        gap, plain = (_GAP, "\t") if separator == ALIGNED else (re.compile("\t"), " ")
        lines = (gap.sub(plain, line.strip(" \t\r\n")) + "\n" * line.endswith("\n") for line in lines)
    return _PARSER.reader(lines, delimiter="\t" if separator == ALIGNED else separator, skipinitialspace=True)


def _agreement(lines: list[str], separator: str) -> int:
    """Return the most lines that this separator splits into one and the same number of cells, of two or more."""
    try:
        widths = Counter(len(row) for row in cell_reader(lines, separator) if len(row) > 1)
    except ParseError:
        return 0
    return max(widths.values(), default=0)


def white_separator(lines: list[str]) -> str:
    """Return how spaces separate the cells of these lines: WHITE, ALIGNED, or the Positions of fixed columns."""
    filled = [line.rstrip() for line in lines if line.strip()]
    best = max(WHITE, ALIGNED, key=functools.partial(_agreement, lines))
    if _agreement(lines, best) == len(filled) or len(filled) < 3 or any("\t" in line for line in filled):
        return best
    width = max(map(len, filled))
    is_used = [any(line[place : place + 1].strip() for line in filled) for place in range(width)]
    starts = [place for place in range(width) if is_used[place] and not (place and is_used[place - 1])]
    names = [filled[0][start:end].strip() for start, end in itertools.pairwise([*starts, None])]
    return Positions(starts) if len(starts) > 1 and all(names[1:]) else best


def find_separator(lines: list[str]) -> str:
    """Return the separator that splits the most of these lines into equally many cells.

    A comma loses a tie, since it may be a decimal mark.
    """
    agreement = functools.partial(_agreement, lines)
    best, filled = max("\t;|,", key=agreement), sum(bool(line.strip()) for line in lines)
    is_split = 2 * agreement(best) >= filled
    if best in "\t,":
        is_split &= 2 * sum(bool(_NUMBERS_APART.match(line)) for line in lines) < filled
    if not is_split or best not in next(filter(str.strip, lines), ""):
        white = white_separator(lines)
        if agreement(white) >= max(filled - (not is_split), 2):
            return white
    if best == "," and "," not in lines[0] and all(re.fullmatch(r"-?[\d.]*,?\d*\s*", line) for line in lines[1:]):
        return ";"  # The file has one column, whose commas are decimal marks.
    return best if agreement(best) else ","
