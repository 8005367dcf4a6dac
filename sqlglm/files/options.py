"""The options by which a user says how a file is to be read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

Row = TypeVar("Row")


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading a file. An option that is None is found from the file's content."""

    separator: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    header: bool | None = None
    column_names: tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None
    date_order: str | None = None
    skip: str | None = None  # ranges of rows, numbered from 1, as in 1-3,7-7

    @property
    def skipped(self) -> list[range]:
        """Return the ranges of rows that `skip=` passes over, numbered from 1."""
        return [range(int(first), int(last) + 1) for first, last in re.findall(r"(\d+)-(\d+)", self.skip or "")]

    @property
    def last_skipped(self) -> int:
        """Return the number of the last row that `skip=` passes over, or 0 if it passes over none."""
        return max((each[-1] for each in self.skipped), default=0)

    def passing(self, rows: Iterable[Row], blank: Row) -> Iterator[Row]:
        """Return the rows with `blank` in place of each that `skip=` passes over, so that all keep their numbers."""
        if not (ranges := self.skipped):
            return iter(rows)
        return (blank if any(number in each for each in ranges) else row for number, row in enumerate(rows, 1))
