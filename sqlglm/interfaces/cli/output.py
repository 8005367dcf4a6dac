"""The writing of a command's result: as a table for a terminal, or as CSV, JSON or Parquet."""

from __future__ import annotations

import glob
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa
from rich.cells import cell_len

from sqlglm.engines.frames import python_values
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError, printable
from sqlglm.files.cells import CURRENCIES
from sqlglm.files.formats import split_part

_ENDINGS = {".csv": "csv", ".json": "json", ".parquet": "parquet"}
_COPY = {"csv": "FORMAT csv, HEADER", "json": "FORMAT json, ARRAY true", "parquet": "FORMAT parquet"}
# White space, control characters and characters of no width, in a form that Python's patterns and DuckDB's both read
_INVISIBLE = "\\x00-\\x20\\x7f-\\xa0\u1680\u2000-\u200f\u2028-\u202f\u205f\u2060\u3000\ufeff"
# The start of a value that a spreadsheet would run as a formula. In East Asian locales the full-width signs count too.
_SPREADSHEET_FORMULA = f"(?s)^[{_INVISIBLE}]*([=@\uff1d\uff20]|[-+\uff0b\uff0d].)"
_HOLD_TEXT = ("varchar", "enum", "blob", "union", "variant")  # types whose text may start with any character
_NUMBER = rf"[-+]?[{CURRENCIES}]? ?\d[\d.,' ]* ?[%{CURRENCIES}]?"  # a number as a file may write it, which is harmless


@dataclass(frozen=True)
class Output:
    """The destination and the format of a command's result. A `path` of None is standard output.

    Unless `raw`, a CSV gets an apostrophe before any text that a spreadsheet would run as a formula.
    """

    style: str
    path: str | None
    raw: bool

    def text(self, text: str) -> None:
        with self._file() as path, open(path, "w", encoding="utf-8") as file:
            file.write(text + "\n")

    def rows(self, con: duckdb.DuckDBPyConnection, relation: duckdb.DuckDBPyRelation, most: int | None = None) -> None:
        """Write a relation's rows in the chosen format. A table on standard output stops after `most` rows."""
        if self.style == "table":
            self.text(_table(relation, None if self.path else most))
            return
        items = [
            self._item(index, name, column_type)
            for index, (name, column_type) in enumerate(zip(relation.columns, relation.types, strict=True), 1)
        ]
        con.register("sqlglm_output", relation.project(", ".join(items)))
        with self._file() as path:
            settings = f"{_COPY[self.style]}, USE_TMP_FILE false"
            con.execute(f"COPY (FROM sqlglm_output) TO {literal(path)} ({settings})").fetchall()

    def _item(self, place: int, name: str, column_type: Any) -> str:
        """Return the select item that makes the column at `place`, counting from 1, safe to write.

        In JSON, a NaN or an infinity becomes NULL. In a CSV that is not raw, text that a spreadsheet would run gets an
        apostrophe.
        """
        value = f"#{place}"
        if self.style == "json" and column_type.id in ("double", "float"):  # JSON has no NaN or infinity
            value = f"CASE WHEN isfinite({value}) THEN {value} END"
        if self.style == "csv" and not self.raw:
            name = f"'{name}" if re.match(_SPREADSHEET_FORMULA, name) else name
            if column_type.id in _HOLD_TEXT:
                text = f"CAST({value} AS VARCHAR)"
                runs = f"regexp_matches({text}, {literal(_SPREADSHEET_FORMULA)})"
                runs += f" AND NOT regexp_full_match({text}, {literal(_NUMBER)})"
                runs += f" AND TRY_CAST({text} AS DOUBLE) IS NULL"
                value = f"CASE WHEN {runs} THEN '''' || {text} ELSE {text} END"
        return f"{value} AS {identifier(name)}"

    @contextmanager
    def _file(self) -> Iterator[str]:
        """Yield a scratch file's path. Once written, it replaces the output file or is copied to the stream."""
        direct = self.path is not None and (os.path.isfile(self.path) or not os.path.exists(self.path))
        target = os.path.realpath(self.path or ".")
        with tempfile.TemporaryDirectory(dir=os.path.dirname(target) if direct else None) as folder:
            yield (scratch := os.path.join(folder, "output"))
            if direct:
                try:
                    os.replace(scratch, target)
                except PermissionError as error:
                    raise SqlglmError(
                        f"Cannot replace {self.path!r}: it is open in another program, or protected. "
                        "Close it, or name another file."
                    ) from error
                return
            sys.stdout.flush()
            with (
                open(scratch, "rb") as file,
                open(self.path, "wb") if self.path else nullcontext(sys.stdout.buffer) as sink,
            ):
                shutil.copyfileobj(file, sink)
                sink.flush()


def choose_output(style: str | None, path: str | None, raw: bool, *inputs: str | None) -> Output:
    """Return where and in what format a command writes, by default in the format that the path's ending names.

    A path that cannot be written, or that is one of the command's `inputs`, is refused now, before any work is done.
    """
    if path is None:
        if style == "parquet":
            raise SqlglmError("Parquet is not text. Name a file with --output.")
        return Output(style or "table", None, raw)
    if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
        raise SqlglmError(f"Cannot write {path!r}: it is a folder, or its folder does not exist. Name another file.")
    read = (file for each in inputs if each for file in [each, *glob.glob(split_part(each)[0], recursive=True)])
    if os.path.realpath(path) in map(os.path.realpath, read):
        raise SqlglmError(f"Writing {path!r} would replace a file that this command reads. Name another file.")
    ending = os.path.splitext(path)[1].lower()
    if style is None and ending in (".xlsx", ".xls", ".gz", ".tsv", ".duckdb", ".html", ".pdf"):
        raise SqlglmError(f"A {ending} file cannot be written. End the name in .csv, .json or .parquet.")
    return Output(style or _ENDINGS.get(ending, "table"), path, raw)


def _table(relation: duckdb.DuckDBPyRelation, most: int | None) -> str:
    """Return a relation as aligned text, with numbers to the right. Rows beyond `most` are replaced by a note."""
    rows = (relation if most is None else relation.limit(most + 1)).to_arrow_table()
    numeric = [
        pa.types.is_integer(column_type) or pa.types.is_floating(column_type) or pa.types.is_decimal(column_type)
        for column_type in rows.schema.types
    ]
    columns = [
        [printable(name), *map(_shown_value, python_values(values[:most]))]
        for name, values in zip(rows.column_names, rows.columns, strict=True)
    ]
    for texts, right in zip(columns, numeric, strict=True):
        width = max(map(cell_len, texts))
        texts.insert(1, "-" * width)
        gaps = [" " * (width - cell_len(text)) for text in texts]
        texts[:] = [gap + text if right else text + gap for text, gap in zip(texts, gaps, strict=True)]
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    more = most is not None and len(rows) > most
    note = f"These are the first {most} rows. For all of them, use --output or --format csv."
    return "\n".join([*lines, note] if more else lines)


def _shown_value(value: Any) -> str:
    return "NULL" if value is None else format(value, ".7g") if isinstance(value, float) else printable(str(value))
