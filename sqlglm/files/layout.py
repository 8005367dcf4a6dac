"""Where the table lies among the first rows of a file: under any title, and beside any empty columns."""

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

HEAD = 200  # rows that are looked at
_MOST_SKIPPED = 100_000  # rows that are held while the header under them is sought
Row = Sequence[str]
_PERIOD = re.compile(r"(1[89]|20)\d\d([-/.]\d+){0,2}|(\d\d?[-/.]){1,2}(19|20)\d\d|(\d\d?[-/]){1,2}\d\d")


@dataclass(frozen=True)
class Layout:
    names: list[str]  # empty for a column with no heading
    skipped: int  # rows above the data
    notes: list[str]
    named: int = 0  # the cells of the header
    renamed: Sequence[str] = ()  # the header's own names, if the user gave others

    @property
    def headings(self) -> Sequence[str]:
        """What a header says, should it come again among the rows."""
        return self.renamed or self.names


def find_layout(rows: Iterable[Row], options: ReadOptions) -> Layout:
    """From the file's first rows, less any that the user passes over."""
    written = list(itertools.islice(rows, HEAD + min(options.last_skipped, _MOST_SKIPPED)))
    head = list(options.passing(written, []))
    start = next((index for index, row in enumerate(head) if row), 0) if options.skip else 0
    if options.skip and any(written) and not any(head):
        raise SqlglmError("skip= passes over all of its first rows. Give fewer, or skip=0.")
    layout = _named(head[start:], options)
    end = next((index for index in range(start + layout.skipped, len(head)) if head[index]), len(head))
    lost = [row for row, kept in list(zip(written, head, strict=True))[start + layout.skipped :] if row and not kept]
    if not layout.skipped:  # no header parts the rows above from the data
        lost += [row for row in written[:start] if len(row) == len(layout.names)]
    later = head[end:] if options.skip else []
    below = {(column, cell) for row in later for column, cell in enumerate(row) if cell.strip()}
    shown = next((listing(row, 4) for row in lost if any(map(is_number, row)) or below & set(enumerate(row))), "")
    notes = [f"A row that skip= passes over looks like data: {shown}. To keep it, give skip=0."] if shown else []
    return replace(layout, skipped=end if options.skip else layout.skipped, notes=[*layout.notes, *notes])


def _named(head: Sequence[Row], options: ReadOptions) -> Layout:
    layout, given = _as_found(head, options.header), options.column_names
    if given is None:
        _check_distinct(layout.names)
        return layout
    width = len(layout.names)
    if not len(given) <= width or any("".join(row[len(given) :]).strip() for row in head[layout.skipped :]):
        raise SqlglmError(f"It has {counted(width, 'column')}, and column_names= lists {len(given):,}. Name each one.")
    _check_distinct(given)
    names = [*(unicodedata.normalize("NFC", name) for name in given), *[""] * (width - len(given))]
    if layout.named:
        own = {name.lower(): place for place, name in reversed(list(enumerate(layout.names))) if name}
        if moved := [name for place, name in enumerate(names) if own.get(name.lower(), place) != place]:
            raise SqlglmError(f"Its header has {moved[0]!r} in another place than column_names= does. Use a new name.")
        is_doubtful = options.header is None and any(map(is_number, layout.names))
        note = f"Its row {listing(layout.names, 4)} is taken for a header. If it is data, give header=False."
        notes = [*layout.notes, note] if is_doubtful else layout.notes
        return replace(layout, names=names, renamed=layout.names, notes=notes)
    return replace(layout, names=names, notes=[], named=width)


def _check_distinct(names: Sequence[str]) -> None:
    for name, count in Counter(name.lower() for name in names if name).items():
        if count > 1:
            raise SqlglmError(
                f"{count} of its columns are named {name!r}, or differ only in case. Give others with column_names=; "
                "or header=False, if it has no header."
            )


def _as_found(head: Sequence[Row], has_header: bool | None) -> Layout:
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
        numbers = sum(is_number(row[column]) or (bool(row[column]) and is_missing(row[column])) for column in numeric)
        return 2 * numbers > len(numeric) and 2 * sum(map(bool, row)) > len(used)

    def merit(index: int) -> tuple:
        row = rows[index]
        words = sum(bool(row[column]) and not is_number(row[column]) for column in numeric)
        distinct = len({row[column] for column in used if row[column]}) + (not row[used[0]])  # R's row names have none
        adjoins = all(later in rows for later in range(index, first or 0))  # a title stands apart
        fits = first is None or len(head[index]) == len(head[first])
        full = not numeric or all(row[column] for column in used)  # a row of units has gaps
        return distinct, words, fits, full, adjoins, index + 1 in rows, -index

    # Details such as "Exported, 2024" can look like data, but stand apart from the rest.
    first = next((index for index, row in rows.items() if is_data(row) and _runs_on(rows, index, is_data)), None)
    above = [index for index in list(rows)[: HEAD // 2] if first is None or index < first]
    header = max(above, key=merit, default=None)
    if first is not None and (header is None or 2 * merit(header)[0] <= len(used)):
        header = first  # whose names may be mostly numbers, such as years
    assert header is not None
    below = [row for index, row in rows.items() if index > header and row != rows[header]]
    if has_header is None and _is_like_the_rows(rows[header], below, used, numeric if header == first else []):
        note = (
            "It seems to have no header, so its columns are named column0, column1 and so on. Give column_names=; "
            "or header=True, if its first row is one."
        )
        return Layout([""] * width, header, [note])
    width = max(len(row) for index, row in enumerate(head) if index >= header)  # a title may be wider
    names = [unicodedata.normalize("NFC", " ".join(name.split())) for name in rows[header][:width]]
    named = len(head[header])
    if named == width - 1 and all(row[0].isdigit() for index, row in rows.items() if index > header):
        names, named = ["", *names[:-1]], width  # R's write.table gives the row numbers no heading
    between = (index for index in rows if first is not None and header < index < first)
    if units := list(itertools.takewhile(lambda index: _are_units([rows[index][each] for each in numeric]), between)):
        shown = listing((cell[:40] for cell in rows[units[0]] if cell), 4)
        told = (
            f"The row under the header ({shown}) is" if len(units) == 1 else f"{len(units)} rows under the header are"
        )
        return Layout(names, units[-1] + 1, [f"{told} taken for units or descriptions, and skipped."], named)
    return Layout(names, header + 1, [], named)


def _is_like_the_rows(row: Row, below: Sequence[Row], used: Sequence[int], numeric: Sequence[int]) -> bool:
    """Whether the row that would be the header is data. It has numbers in the `numeric` columns."""
    words = [column for column in used if not is_number(row[column])]
    recurring = [any(other[column] == row[column] for other in below) for column in words if row[column]]
    if not numeric:
        return len(recurring) == len(used) > 1 and all(recurring)
    if not words or any(recurring):
        return True
    if any(not is_missing(row[column]) for column in words if column in numeric) or not row[used[0]]:
        return False  # a name above numbers; or no name above a frame's index
    given = [column for column in numeric if is_number(row[column])]
    strange = sum(_is_unlike(row[column], [other[column] for other in below]) for column in given)
    return 2 * strange <= len(given) and not _are_labels([row[column] for column in given])


def _is_unlike(cell: str, others: Sequence[str]) -> bool:
    """Whether a number lies far from the others, or is the only whole one."""
    try:
        value, *values = (float(each.replace(",", ".")) for each in (cell, *filter(is_number, others)))
    except ValueError:
        return False
    low, high = min(values, default=value), max(values, default=value)
    is_alone = cell.isdigit() and not any(each.isdigit() for each in others)
    return is_alone or not low - (high - low) <= value <= high + (high - low)


def _are_labels(numbers: Sequence[str]) -> bool:
    """As years, months and dates are; and 1, 2, 3, or other numbers that rise in equal steps."""
    if len(set(numbers)) == len(numbers) and all(map(_PERIOD.fullmatch, numbers)):
        return True
    try:
        steps = {round(float(b) - float(a), 9) for a, b in itertools.pairwise(numbers)}
    except ValueError:
        return False
    return len(numbers) > 2 and len(steps) == 1 and min(steps) > 0


def _runs_on(rows: dict[int, list[str]], index: int, is_data: Callable[[Row], bool]) -> bool:
    """Whether no header follows closely: a full row of words."""
    return not any(
        all(cell and not is_number(cell) and not is_missing(cell) for cell in row[1:] or row) and not is_data(row)
        for later, row in rows.items()
        if index < later < HEAD // 2 and later - 1 not in rows
    )


def _mostly_numbers(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) > len(present)


def _are_units(cells: Sequence[str]) -> bool:
    return not all(map(is_missing, cells)) and not any(re.match(r"[-+<>~ ]*[.,]?\d(?!/[^\d])", cell) for cell in cells)
