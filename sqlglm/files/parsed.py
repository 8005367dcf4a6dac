"""From a path or a glob to typed Parquet files, which last until the process ends."""

from __future__ import annotations

import atexit
import functools
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import duckdb
import pyarrow as pa

from sqlglm.errors import RowError, SqlglmError, listing, unknown
from sqlglm.files.staging import WORKBOOK, Staged, stage
from sqlglm.files.types import read_types


@dataclass(frozen=True)
class Parsed:
    paths: list[str]  # one for each of the user's files
    problems: dict[str, str]  # by column: why it was left as text
    notes: list[str]  # what was skipped or guessed


def parse(pattern: str) -> Parsed:
    workbook = WORKBOOK.fullmatch(pattern)
    pattern, sheet = workbook.groups() if workbook else (pattern, None)
    paths = [pattern] if os.path.isfile(pattern) else sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True)))
    if not paths:
        raise missing_file(pattern)
    stamps = ((each.st_mtime_ns, each.st_ctime_ns, each.st_size, each.st_ino) for each in map(os.stat, paths))
    return _parse(tuple(paths), sheet, tuple(stamps))


def missing_file(path: str) -> SqlglmError:
    folder = os.path.dirname(path)
    beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    return unknown("file", path, (os.path.join(folder, name) for name in sorted(beside)))


@functools.cache
def _parse(paths: tuple[str, ...], sheet: str | None, stamps: tuple) -> Parsed:
    """The stamps are only part of the key: a file that has changed is parsed again."""
    folder = tempfile.mkdtemp(prefix="sqlglm_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    staged = []
    for index, path in enumerate(paths):
        with _reading(path):
            staged.append(stage(path, sheet, os.path.join(folder, f"text{index}.parquet")))
            _check_same_columns(staged[0], staged[-1], paths[0])
    notes = [f"{path}: {note}" for path, each in zip(paths, staged, strict=True) for note in each.notes]
    with _reading(paths[0]):
        targets, problems = _typed(staged, folder)
    return Parsed(targets, problems, notes[:10])


def _check_same_columns(first: Staged, other: Staged, first_path: str) -> None:
    if odd := set(map(str.lower, first.columns)) ^ set(map(str.lower, other.columns)):
        raise SqlglmError(
            f"It and {first_path!r} do not both have the columns {listing(sorted(odd))}. Make them alike."
        )


def _typed(staged: list[Staged], folder: str) -> tuple[list[str], dict[str, str]]:
    names = {name: f"v{index}" for index, name in enumerate(staged[0].columns)}
    with duckdb.connect(config={"temp_directory": folder}) as con:
        con.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
        for index, each in enumerate(staged):
            own = {name.lower(): column for name, column in each.columns.items()}
            items = ", ".join(f"{own[name.lower()]} AS {alias}" for name, alias in names.items())
            con.read_parquet(each.path).project(items).create_view(f"text{index}")
        whole = "(" + " UNION ALL ".join(f"FROM text{index}" for index in range(len(staged))) + ")"
        readings = read_types(con, whole, names, staged[0].separator)
        typed = [duckdb.SQLExpression(readings[name].of(alias)).alias(name) for name, alias in names.items()]
        targets = [os.path.join(folder, f"{index}.parquet") for index in range(len(staged))]
        for index, target in enumerate(targets):
            con.table(f"text{index}").select(*typed).write_parquet(target)
    for each in staged:
        os.remove(each.path)
    return targets, {name: reading.problem for name, reading in readings.items() if reading.problem}


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except (SqlglmError, OSError, UnicodeError, pa.ArrowException, duckdb.Error) as error:
        raise RowError(f"Cannot read {path!r}. {error}") from error
