"""Code that finds the rows of a staged table that are not data: totals, closing statistics and a legend.

A label such as Total makes a row a candidate, and its numbers decide.
"""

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

ENDING_ROWS = 12  # Closing totals and statistics take only a few rows, so this many last ones are looked at.
_LEGEND_ROWS = 60  # This many last rows hold a legend, and enough data above it to show the columns of numbers.
UNLABELLED_TOLERANCE = 1e-5  # With no label, only a nearly exact sum is evidence of a total.
_LABELLED_TOLERANCE = 2e-3  # A labelled total may be off by this share of itself, since it may be rounded.


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A row that may be a total, with its numbers and the sums of the ordinary rows above it."""

    place: int
    cells: tuple[str, ...]
    values: Array  # the row's numbers, by decimal mark and then by column
    before: Array  # the sums of the rows above that are not candidates
    count: Array  # how many numbers each of those sums has

    def labelled(self, pattern: str) -> bool:
        """Return whether some cell of the row matches this pattern of a label."""
        return any(re.fullmatch(pattern, cell) for cell in self.cells)

    def matches(self, expected: Array, share: float = 0.5, tolerance: float = _LABELLED_TOLERANCE) -> bool:
        """Return whether, under some decimal mark, this share of the row's nonzero numbers are as expected."""
        given = np.isfinite(self.values) & (self.values != 0)
        equal = (given & (np.abs(self.values - expected) <= tolerance * np.abs(expected))).sum(axis=1)
        return bool(((equal > 0) & (equal >= share * given.sum(axis=1))).any())


def find_totals(con: duckdb.DuckDBPyConnection, staged: Staged) -> tuple[list[int], list[str]]:
    """Return the numbers of a staged table's rows that are totals or closing statistics, and warnings about them."""
    rows = con.read_parquet(staged.path, file_row_number=True)
    columns = ", ".join(staged.columns.values())
    ending = rows.filter(f"file_row_number >= {staged.size - ENDING_ROWS}").project(f"file_row_number, {columns}")
    numbered = [row for row in ending.fetchall() if any(map(is_number, row[1:]))]
    unlabelled = {numbered[-1][0]} - set(staged.possible_totals) if _stands_out(numbered) else set()
    places = {*staged.possible_totals, *unlabelled}
    if not places:
        return [], []
    candidates, whole, count = _measure(rows, list(staged.columns.values()), sorted(places))
    labelled = [each for each in candidates if each.labelled(TOTAL)]
    if candidates and candidates[-1].place in unlabelled and not _is_unlabelled_sum(candidates[-1]):
        whole = whole + np.nan_to_num(candidates.pop().values)  # The last row is an ordinary one after all.
    final = [each for each in candidates if np.array_equal(each.before, whole)]
    skipped = _true_totals(labelled, whole, final)
    skipped += [each for each in final if not each.labelled(TOTAL) and _is_unlabelled_sum(each)]
    statistics = [each for each in final if each.labelled(STATISTIC) and each not in skipped]
    if skipped or any(each.matches(whole / np.maximum(count, 1)) for each in statistics):
        skipped += statistics
    kept = [each for each in labelled if each not in skipped and np.isfinite(each.values).any()]
    notes = [f"{_rows_phrase(skipped)} taken for totals, and skipped."] if skipped else []
    if 0 < len(kept) < staged.size / 5:  # A label on a fifth of the rows or more is an ordinary level.
        notes.append(f"{_rows_phrase(kept)} labelled like totals, but no sum of other rows, and so kept. See where=.")
    return [each.place for each in skipped], notes


def find_legend(con: duckdb.DuckDBPyConnection, staged: Staged) -> tuple[list[int], list[str]]:
    """Return the numbers of a staged table's last rows that explain its symbols, and a warning about them.

    Each row of such a legend has one or two cells and no number, and the first has words in a column of numbers.
    """
    rows = con.read_parquet(staged.path, file_row_number=True)
    rows = rows.filter(f"file_row_number >= {staged.size - _LEGEND_ROWS}")
    ending = rows.order("file_row_number").project(", ".join(staged.columns.values())).fetchall()

    def is_remark(row: tuple[str, ...]) -> bool:
        is_short = sum(map(bool, row)) <= 2 and (not all(row) or is_missing(row[0]))
        return is_short and not any(map(is_number, row))

    legend = list(itertools.takewhile(is_remark, reversed(ending)))
    columns = list(zip(*ending[: len(ending) - len(legend)], strict=True))
    numeric = [index for index, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    while legend and all(is_missing(legend[-1][index]) for index in numeric):  # The row is data that lacks its numbers.
        legend.pop()
    if not legend:
        return [], []
    note = f"{counted(len(legend))} under the table, such as {listing(filter(None, legend[-1]))[:80]}, is skipped."
    return list(range(staged.size - len(legend), staged.size)), [note]


def _stands_out(ending: list[tuple]) -> bool:
    """Return whether the last of these rows looks like a total: a cell has more digits than usual, or is empty."""

    def digits(cell: str) -> float:
        return len(re.sub(r"\D", "", cell)) if cell else math.inf

    if len(ending) < 2:
        return False
    *above, last = (row[1:] for row in ending)
    return any(digits(cell) > np.median([digits(row[index]) for row in above]) for index, cell in enumerate(last))


def _measure(
    rows: duckdb.DuckDBPyRelation, columns: list[str], places: list[int]
) -> tuple[list[_Candidate], Array, Array]:
    """Return the rows at `places` as candidates for totals, and the sums and counts of all other rows' numbers."""
    cells = rows.filter(f"file_row_number IN (SELECT unnest({places}))").order("file_row_number")
    texts = cells.project(", ".join(columns)).fetchall()
    numeric = [index for index in range(len(columns)) if any(is_number(row[index]) for row in texts)]
    marks = ".," if any("," in row[index] for row in texts for index in numeric) else "."
    items = [any_number(columns[index], mark) for mark in marks for index in numeric]
    shape, start = (len(marks), len(numeric)), 0
    candidates: list[_Candidate] = []
    whole, count, wanted = np.zeros(shape), np.zeros(shape), np.array(places)
    for batch in rows.project(", ".join(items)).to_arrow_reader(100_000) if numeric else ():
        values = np.asarray(batch.to_tensor(null_to_nan=True)).reshape(-1, *shape)
        here = wanted[(start <= wanted) & (wanted < start + len(values))] - start
        usable = np.isfinite(values)
        usable[here] = False
        sums, counts = whole + np.where(usable, values, 0).cumsum(axis=0), count + usable.cumsum(axis=0)
        for row in here.tolist():
            candidates.append(
                _Candidate(start + row, texts[len(candidates)], *(a[row].copy() for a in (values, sums, counts)))
            )
        whole, count, start = sums[-1], counts[-1], start + len(values)
    return candidates, whole, count


def _true_totals(labelled: list[_Candidate], whole: Array, final: list[_Candidate]) -> list[_Candidate]:
    """Return the rows labelled as totals that sum the group above them, the group below them, or the whole table.

    `whole` has the table's sums, and `final` the candidates below all the data. If fewer than half the labelled rows
    are sums, that is put down to chance and none is returned.
    """
    edges = [0 * whole, *(each.before for each in labelled), whole]
    found = [
        each
        for index, each in enumerate(labelled)
        if any(each.matches(each.before - edge) for edge in [edges[0], *edges[max(index - 50, 0) : index + 1]])
        or any(each.matches(edge - each.before) for edge in (edges[index + 2], whole))
    ]
    if len(labelled) == 1 and labelled[0] in final:  # A single closing total need not be a plain sum.
        return labelled
    return found if 2 * len(found) >= len(labelled) else []


def _is_unlabelled_sum(row: _Candidate) -> bool:
    """Return whether each number of a row with no label is its column's sum, over enough rows to rule out chance."""
    is_distinctive = np.isfinite(row.values[0]).sum() > 1 or not all(row.cells)
    return bool(
        is_distinctive
        and row.count.max() > 5
        and np.abs(row.before).max() > 2
        and row.matches(row.before, 1, UNLABELLED_TOLERANCE)
    )


def _rows_phrase(rows: list[_Candidate]) -> str:
    """Return the start of a warning that counts these rows and quotes the first, as in "2 rows, such as ..., are"."""
    return (
        f"{counted(len(rows))}, such as {listing(filter(None, rows[0].cells), 4)}, {'is' if len(rows) == 1 else 'are'}"
    )
