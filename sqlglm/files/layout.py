"""Code that finds a table's header and first row of data, under any title and beside any empty columns."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.files.cells import is_missing, is_number
from sqlglm.files.options import ReadOptions

HEAD_ROWS = 200  # A layout is judged from this many rows, of which a title may take half.
_MOST_SKIPPED_ROWS = 100_000  # Rows that skip= passes over are held in memory while the header is sought.
Row = Sequence[str]
# This matches a year, a month or a date, any of which may head a column.
_PERIOD = re.compile(r"(1[89]|20)\d\d([-/.]\d+){0,2}|(\d\d?[-/.]){1,2}(19|20)\d\d|(\d\d?[-/]){1,2}\d\d")


@dataclass(frozen=True)
class Layout:
    """The names of a table's columns and the row at which its data start, with warnings of any guess."""

    names: list[str]  # with empty text for a column that has no heading
    skipped: int  # the count of rows above the data
    notes: list[str]
    header_width: int = 0  # the count of the header's cells, or 0 if the columns have no names
    renamed: Sequence[str] = ()  # the header's own names, if the user gave others

    @property
    def headings(self) -> Sequence[str]:
        """Return the names as the file's own header has them, by which a repeated header is known among the rows."""
        return self.renamed or self.names


def find_layout(rows: Iterable[Row], options: ReadOptions) -> Layout:
    """Return the layout that a file's first rows show, leaving out the rows that `skip=` passes over.

    The layout has a warning if a row that is passed over looks like data.
    """
    written = list(itertools.islice(rows, HEAD_ROWS + min(options.last_skipped, _MOST_SKIPPED_ROWS)))
    head = list(options.passing(written, []))
    start = next((index for index, row in enumerate(head) if row), 0) if options.skip else 0
    if options.skip and any(written) and not any(head):
        raise SqlglmError("skip= passes over all of its first rows. Give fewer, or skip=0.")
    layout = _layout_with_names(head[start:], options)
    end = next((index for index in range(start + layout.skipped, len(head)) if head[index]), len(head))
    lost = [row for row, kept in list(zip(written, head, strict=True))[start + layout.skipped :] if row and not kept]
    if not layout.skipped:  # With no header, the rows that were passed over at the top may be data too.
        lost += [row for row in written[:start] if len(row) == len(layout.names)]
    later = head[end:] if options.skip else []
    below = {(column, cell) for row in later for column, cell in enumerate(row) if cell.strip()}
    shown = next((listing(row, 4) for row in lost if any(map(is_number, row)) or below & set(enumerate(row))), "")
    notes = [f"A row that skip= passes over looks like data: {shown}. To keep it, give skip=0."] if shown else []
    return replace(layout, skipped=end if options.skip else layout.skipped, notes=[*layout.notes, *notes])


def _layout_with_names(head: Sequence[Row], options: ReadOptions) -> Layout:
    """Return the layout of a file's first rows, with any `column_names=` in place of the header's names.

    Refuse names that repeat, that are too few or too many, or that the header has in other places.
    """
    layout, given = _detected_layout(head, options.header), options.column_names
    if given is None:
        _check_distinct(layout.names)
        return layout
    width = len(layout.names)
    if not len(given) <= width or any("".join(row[len(given) :]).strip() for row in head[layout.skipped :]):
        raise SqlglmError(f"It has {counted(width, 'column')}, and column_names= lists {len(given):,}. Name each one.")
    _check_distinct(given)
    names = [*(unicodedata.normalize("NFC", name) for name in given), *[""] * (width - len(given))]
    if layout.header_width:
        header_places = {name.lower(): place for place, name in reversed(list(enumerate(layout.names))) if name}
        if moved := [name for place, name in enumerate(names) if header_places.get(name.lower(), place) != place]:
            raise SqlglmError(f"Its header has {moved[0]!r} in another place than column_names= does. Use a new name.")
        is_doubtful = options.header is None and any(map(is_number, layout.names))
        note = f"Its row {listing(layout.names, 4)} is taken for a header. If it is data, give header=False."
        notes = [*layout.notes, note] if is_doubtful else layout.notes
        return replace(layout, names=names, renamed=layout.names, notes=notes)
    return replace(layout, names=names, notes=[], header_width=width)


def _check_distinct(names: Sequence[str]) -> None:
    """Refuse column names that repeat or differ only in case, since SQL could not tell the columns apart."""
    for name, count in Counter(name.lower() for name in names if name).items():
        if count > 1:
            raise SqlglmError(
                f"{count} of its columns are named {name!r}, or differ only in case. Give others with column_names=; "
                "or header=False, if it has no header."
            )


def _detected_layout(head: Sequence[Row], has_header: bool | None) -> Layout:
    """Return the layout that a file's first rows suggest: which row is the header, and where the data start.

    A title above the header and rows of units under it are skipped. If `has_header` is None, a header that looks like
    the rows below it is taken for data.
    """
    rows = {index: [cell.strip() for cell in row] for index, row in enumerate(head) if "".join(row).strip()}
    if not rows:
        raise SqlglmError("It is empty. Export it again.")
    width = max(map(len, rows.values()))
    if has_header is False:
        return Layout([""] * width, min(rows), [])
    rows = {index: row + [""] * (width - len(row)) for index, row in rows.items()}
    body = list(rows.values())[len(rows) // 2 :]
    used = [column for column in range(width) if any(row[column] for row in body)]
    numeric = [column for column in used if _mostly_numbers([row[column] for row in body])]

    def is_data(row: Row) -> bool:
        """Return whether a row is mostly filled, with numbers or missing values in most columns of numbers."""
        numbers = sum(is_number(row[column]) or (bool(row[column]) and is_missing(row[column])) for column in numeric)
        return 2 * numbers > len(numeric) and 2 * sum(map(bool, row)) > len(used)

    def header_score(index: int) -> tuple:
        """Return a key by which the likeliest header sorts highest. Its first item counts the distinct names."""
        row = rows[index]
        words = sum(bool(row[column]) and not is_number(row[column]) for column in numeric)
        # An empty first cell counts as a name, because R gives its column of row names no heading.
        distinct = len({row[column] for column in used if row[column]}) + (not row[used[0]])
        adjoins = all(later in rows for later in range(index, first or 0))  # A title stands apart from the data.
        fits = first is None or len(head[index]) == len(head[first])
        full = not numeric or all(row[column] for column in used)  # A row of units has gaps.
        return distinct, words, fits, full, adjoins, index + 1 in rows, -index

    # Details such as "Exported, 2024" can look like data, but stand apart from the rest.
    first = next(
        (index for index, row in rows.items() if is_data(row) and _has_no_header_below(rows, index, is_data)), None
    )
    above = [index for index in list(rows)[: HEAD_ROWS // 2] if first is None or index < first]
    header = max(above, key=header_score, default=None)
    if first is not None and (header is None or 2 * header_score(header)[0] <= len(used)):
        header = first  # A header's names may be mostly numbers, such as years.
    assert header is not None
    below = [row for index, row in rows.items() if index > header and row != rows[header]]
    if has_header is None and _is_like_the_rows(rows[header], below, used, numeric if header == first else []):
        note = (
            "It seems to have no header, so its columns are named column0, column1 and so on. Give column_names=; "
            "or header=True, if its first row is one."
        )
        return Layout([""] * width, header, [note])
    width = max(len(row) for index, row in enumerate(head) if index >= header)  # A title may be wider.
    names = [unicodedata.normalize("NFC", " ".join(name.split())) for name in rows[header][:width]]
    header_width = len(head[header])
    if header_width == width - 1 and all(row[0].isdigit() for index, row in rows.items() if index > header):
        names, header_width = ["", *names[:-1]], width  # R's write.table gives the row numbers no heading.
    between = (index for index in rows if first is not None and header < index < first)
    if units := list(itertools.takewhile(lambda index: _are_units([rows[index][each] for each in numeric]), between)):
        shown = listing((cell[:40] for cell in rows[units[0]] if cell), 4)
        subject = (
            f"The row under the header ({shown}) is" if len(units) == 1 else f"{len(units)} rows under the header are"
        )
        return Layout(names, units[-1] + 1, [f"{subject} taken for units or descriptions, and skipped."], header_width)
    return Layout(names, header + 1, [], header_width)


def _is_like_the_rows(row: Row, below: Sequence[Row], used: Sequence[int], numeric: Sequence[int]) -> bool:
    """Return whether the row that would be the header resembles the rows below it, and so is data.

    `used` lists the columns that have values. `numeric` lists the columns of numbers if the row itself looks like data
    there, and is otherwise empty.
    """
    words = [column for column in used if not is_number(row[column])]
    recurring = [any(other[column] == row[column] for other in below) for column in words if row[column]]
    if not numeric:
        return len(recurring) == len(used) > 1 and all(recurring)
    if not words or any(recurring):
        return True
    if any(not is_missing(row[column]) for column in words if column in numeric) or not row[used[0]]:
        return False  # A word above numbers is a name, and a frame's index has no name above it.
    given = [column for column in numeric if is_number(row[column])]
    strange = sum(_is_unlike(row[column], [other[column] for other in below]) for column in given)
    return 2 * strange <= len(given) and not _may_be_headings([row[column] for column in given])


def _is_unlike(cell: str, others: Sequence[str]) -> bool:
    """Return whether a cell's number lies far outside the range of the others, or is the only whole number."""
    try:
        value, *values = (float(each.replace(",", ".")) for each in (cell, *filter(is_number, others)))
    except ValueError:
        return False
    low, high = min(values, default=value), max(values, default=value)
    is_alone = cell.isdigit() and not any(each.isdigit() for each in others)
    return is_alone or not low - (high - low) <= value <= high + (high - low)


def _may_be_headings(numbers: Sequence[str]) -> bool:
    """Return whether numbers look like column headings: distinct years or dates, or a rise in equal steps."""
    if len(set(numbers)) == len(numbers) and all(map(_PERIOD.fullmatch, numbers)):
        return True
    try:
        steps = {round(float(b) - float(a), 9) for a, b in itertools.pairwise(numbers)}
    except ValueError:
        return False
    return len(numbers) > 2 and len(steps) == 1 and min(steps) > 0


def _has_no_header_below(rows: dict[int, list[str]], index: int, is_data: Callable[[Row], bool]) -> bool:
    """Return whether no later row near the top looks like a header: all words, and after an empty row."""
    return not any(
        all(cell and not is_number(cell) and not is_missing(cell) for cell in row[1:] or row) and not is_data(row)
        for later, row in rows.items()
        if index < later < HEAD_ROWS // 2 and later - 1 not in rows
    )


def _mostly_numbers(cells: Sequence[str]) -> bool:
    """Return whether more than half of the cells that are not missing look like numbers."""
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) > len(present)


def _are_units(cells: Sequence[str]) -> bool:
    """Return whether a row's cells in the columns of numbers are units or descriptions, such as kg or 1/s."""
    return not all(map(is_missing, cells)) and not any(re.match(r"[-+<>~ ]*[.,]?\d(?!/[^\d])", cell) for cell in cells)
