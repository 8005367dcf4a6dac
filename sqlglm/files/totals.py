"""Rows that sum up other rows, or explain them. A label makes a row suspect, and its numbers decide."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass

import duckdb
import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import counted, listing
from sqlglm.files.cells import STATISTIC, TOTAL, is_missing, is_number
from sqlglm.files.readings import any_number
from sqlglm.files.staging import Staged

ENDING = 12  # rows at the end of a file in which a total needs no label
_LEGEND = 60  # rows at the end of a file among which a legend is sought
CLOSE_IF_UNLABELLED = 1e-5
_CLOSE = 2e-3  # a total may be rounded


@dataclass(frozen=True, eq=False)
class _Suspect:
    place: int
    cells: tuple[str, ...]
    own: Array  # its numbers: by decimal mark, and then by column
    before: Array  # the sums of the rows above it that are not suspect
    count: Array  # of the numbers in those sums

    def labelled(self, pattern: str) -> bool:
        return any(re.fullmatch(pattern, cell) for cell in self.cells)

    def shows(self, values: Array, share: float = 0.5, close: float = _CLOSE) -> bool:
        """Whether, under some decimal mark, that share of its numbers are these values."""
        given = np.isfinite(self.own) & (self.own != 0)
        equal = (given & (np.abs(self.own - values) <= close * np.abs(values))).sum(axis=1)
        return bool(((equal > 0) & (equal >= share * given.sum(axis=1))).any())


def find_totals(con: duckdb.DuckDBPyConnection, staged: Staged) -> tuple[list[int], list[str]]:
    """The places of the rows to skip, and what to tell the user."""
    rows = con.read_parquet(staged.path, file_row_number=True)
    columns = ", ".join(staged.columns.values())
    ending = rows.filter(f"file_row_number >= {staged.size - ENDING}").project(f"file_row_number, {columns}")
    numbered = [row for row in ending.fetchall() if any(map(is_number, row[1:]))]
    unlabelled = {numbered[-1][0]} - set(staged.suspects) if _stands_out(numbered) else set()
    places = {*staged.suspects, *unlabelled}
    if not places:
        return [], []
    suspects, whole, count = _measure(rows, list(staged.columns.values()), sorted(places))
    labelled = [each for each in suspects if each.labelled(TOTAL)]
    if suspects and suspects[-1].place in unlabelled and not _is_unlabelled_sum(suspects[-1]):
        whole = whole + np.nan_to_num(suspects.pop().own)  # an ordinary row after all
    final = [each for each in suspects if np.array_equal(each.before, whole)]
    skipped = _sums(labelled, whole, final)
    skipped += [each for each in final if not each.labelled(TOTAL) and _is_unlabelled_sum(each)]
    statistics = [each for each in final if each.labelled(STATISTIC) and each not in skipped]
    if skipped or any(each.shows(whole / np.maximum(count, 1)) for each in statistics):
        skipped += statistics
    kept = [each for each in labelled if each not in skipped and np.isfinite(each.own).any()]
    notes = [f"{_some(skipped)} taken for totals, and skipped."] if skipped else []
    if 0 < len(kept) < staged.size / 5:  # more of them are an ordinary level
        notes.append(f"{_some(kept)} labelled like totals, but no sum of other rows, and so kept. See where=.")
    return [each.place for each in skipped], notes


def find_legend(con: duckdb.DuckDBPyConnection, staged: Staged) -> tuple[list[int], list[str]]:
    """As `find_totals`, for closing rows that explain symbols: each has a cell or two, and words under numbers."""
    rows = con.read_parquet(staged.path, file_row_number=True).filter(f"file_row_number >= {staged.size - _LEGEND}")
    ending = rows.order("file_row_number").project(", ".join(staged.columns.values())).fetchall()

    def is_remark(row: tuple[str, ...]) -> bool:
        is_short = sum(map(bool, row)) <= 2 and (not all(row) or is_missing(row[0]))
        return is_short and not any(map(is_number, row))

    legend = list(itertools.takewhile(is_remark, reversed(ending)))
    columns = list(zip(*ending[: len(ending) - len(legend)], strict=True))
    numeric = [index for index, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    while legend and all(is_missing(legend[-1][index]) for index in numeric):  # a row that only lacks its numbers
        legend.pop()
    if not legend:
        return [], []
    note = f"{counted(len(legend))} under the table, such as {listing(filter(None, legend[-1]))[:80]}, is skipped."
    return list(range(staged.size - len(legend), staged.size)), [note]


def _stands_out(ending: list[tuple]) -> bool:
    """Whether the last row has a number with more digits than the rows above it have, or lacks a cell they have."""

    def digits(cell: str) -> float:
        return len(re.sub(r"\D", "", cell)) if cell else math.inf

    if len(ending) < 2:
        return False
    *above, last = (row[1:] for row in ending)
    return any(digits(cell) > np.median([digits(row[index]) for row in above]) for index, cell in enumerate(last))


def _measure(
    rows: duckdb.DuckDBPyRelation, columns: list[str], places: list[int]
) -> tuple[list[_Suspect], Array, Array]:
    """The suspects; and the sums and counts of the numbers of all the other rows."""
    cells = rows.filter(f"file_row_number IN (SELECT unnest({places}))").order("file_row_number")
    texts = cells.project(", ".join(columns)).fetchall()
    numeric = [index for index in range(len(columns)) if any(is_number(row[index]) for row in texts)]
    marks = ".," if any("," in row[index] for row in texts for index in numeric) else "."
    items = [any_number(columns[index], mark) for mark in marks for index in numeric]
    shape, start = (len(marks), len(numeric)), 0
    suspects: list[_Suspect] = []
    whole, count, wanted = np.zeros(shape), np.zeros(shape), np.array(places)
    for batch in rows.project(", ".join(items)).to_arrow_reader(100_000) if numeric else ():
        values = np.asarray(batch.to_tensor(null_to_nan=True)).reshape(-1, *shape)
        here = wanted[(start <= wanted) & (wanted < start + len(values))] - start
        usable = np.isfinite(values)
        usable[here] = False
        sums, counts = whole + np.where(usable, values, 0).cumsum(axis=0), count + usable.cumsum(axis=0)
        for row in here.tolist():
            suspects.append(
                _Suspect(start + row, texts[len(suspects)], *(a[row].copy() for a in (values, sums, counts)))
            )
        whole, count, start = sums[-1], counts[-1], start + len(values)
    return suspects, whole, count


def _sums(labelled: list[_Suspect], whole: Array, final: list[_Suspect]) -> list[_Suspect]:
    """Those that sum the group above them, the group below them, or everything. By chance, only a few would."""
    edges = [0 * whole, *(each.before for each in labelled), whole]
    found = [
        each
        for index, each in enumerate(labelled)
        if any(each.shows(each.before - edge) for edge in [edges[0], *edges[max(index - 50, 0) : index + 1]])
        or any(each.shows(edge - each.before) for edge in (edges[index + 2], whole))
    ]
    if len(labelled) == 1 and labelled[0] in final:  # a closing total need not be a plain sum
        return labelled
    return found if 2 * len(found) >= len(labelled) else []


def _is_unlabelled_sum(row: _Suspect) -> bool:
    telling = np.isfinite(row.own[0]).sum() > 1 or not all(row.cells)
    return bool(
        telling
        and row.count.max() > 5
        and np.abs(row.before).max() > 2
        and row.shows(row.before, 1, CLOSE_IF_UNLABELLED)
    )


def _some(rows: list[_Suspect]) -> str:
    return (
        f"{counted(len(rows))}, such as {listing(filter(None, rows[0].cells), 4)}, {'is' if len(rows) == 1 else 'are'}"
    )
