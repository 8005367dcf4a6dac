"""Code that makes a file source's path absolute, so that a saved model finds its rows from any folder."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from sqlglm.engines.base import Engine
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.duckdb_sources import is_table
from sqlglm.files.formats import folder_values, split_part


def with_whole_path(engine: Engine, source: str, columns: Iterable[str]) -> str:
    """Return the source with its path made absolute if it names local files, and otherwise unchanged.

    The path also stays as it is if it would gain a folder such as k=3, where k is one of the columns, since the
    folder's value would then replace that column.
    """
    pattern, part = split_part(source)
    if not isinstance(engine, DuckDBEngine) or os.path.isabs(pattern) or pattern.startswith("~"):
        return source
    for folder in map(os.path.abspath, ["", *filter(None, engine.settings.file_search_path.split(","))]):
        path = os.path.join(folder, pattern)
        if not os.path.exists(path):
            path = os.path.join(glob.escape(folder), pattern)
            if not (set(pattern) & set("*?[") and any(glob.iglob(path, recursive=True))):
                continue
        with engine.guarded():
            if is_table(engine.connection, source):
                return source
        # A link is kept, since it may later lead to newer rows. Only the system knows where .. leads after one.
        path = os.path.realpath(path) if os.pardir in Path(pattern).parts else os.path.normpath(path)
        if {name.lower() for name in folder_values(path).keys() - folder_values(pattern + "/")} & set(
            map(str.lower, columns)
        ):
            return source
        return path if part is None else f"{path}#{part}"
    return source


def with_whole_folder(notes: Iterable[str], source: str) -> tuple[str, ...]:
    """Return the warnings about a source's files with the folder at their start made absolute.

    A report hides the folder of the model's absolute path, and must find the same spelling in the warnings.
    """
    folder = os.path.dirname(re.split(r"[*?\[#]", source)[0])
    typed = tuple(folder + each for each in {"/", os.sep})  # Windows takes either slash.
    whole = os.path.join(os.path.abspath(folder), "")
    return tuple(whole + note[len(folder) + 1 :] if folder and note.startswith(typed) else note for note in notes)
