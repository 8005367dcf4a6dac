"""What a user may say of how a file is to be read. None leaves it to be found from the file."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    separator: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    header: bool | None = None
    column_names: tuple[str, ...] | None = None
    missing: tuple[str, ...] | None = None
    date_order: str | None = None
