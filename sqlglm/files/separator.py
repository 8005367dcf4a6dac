"""What stands between the cells of a text file."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

WHITE = " "  # any run of spaces and tabs
ALIGNED = "  "  # a tab, or two spaces or more, so that a cell may hold single spaces
_GAP = re.compile(r" *\t *| {2,}")
_NUMBERS_APART = re.compile(r"[^\t]*\d {2,}[-+.\d]")  # before the first tab


def cell_reader(lines: Iterable[str], separator: str) -> Any:
    """A reader of the csv module."""
    if separator in (WHITE, ALIGNED):
        gap, plain = (_GAP, "\t") if separator == ALIGNED else (re.compile("\t"), " ")
        lines = (gap.sub(plain, line.strip(" \t\r\n")) + "\n" * line.endswith("\n") for line in lines)
    return csv.reader(lines, delimiter="\t" if separator == ALIGNED else separator, skipinitialspace=True)


def find_separator(lines: list[str]) -> str:
    """The one that gives the most rows the same width. A comma comes last, as it may be a decimal mark."""

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in cell_reader(lines, separator) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best, filled = max("\t;|,", key=agreement), sum(bool(line.strip()) for line in lines)
    white = max(WHITE, ALIGNED, key=agreement)
    is_split = 2 * agreement(best) >= filled
    if best == "\t":
        is_split &= 2 * sum(bool(_NUMBERS_APART.match(line)) for line in lines) < filled
    header_lacks_it = agreement(white) == filled and best not in next(filter(str.strip, lines), "")
    if (header_lacks_it or not is_split) and agreement(white) >= max(filled - 1, 2):
        return white
    if best == "," and "," not in lines[0] and all(re.fullmatch(r"-?[\d.]*,?\d*\s*", line) for line in lines[1:]):
        return ";"  # one column, with decimal commas
    return best if agreement(best) else ","
