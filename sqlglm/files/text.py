"""A delimited text file as rows of text: its compression and its encoding."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from sqlglm.errors import SqlglmError
from sqlglm.files.formats import compression_of
from sqlglm.files.layout import HEAD
from sqlglm.files.options import ReadOptions
from sqlglm.files.separator import ALIGNED, WHITE, cell_reader, find_separator, white_separator

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_BLOCK = 1 << 22
csv.field_size_limit(max(csv.field_size_limit(), _BLOCK))
_WESTERN = "sqlglm_cp1252"  # an error handler: a byte that is not UTF-8 is read as Windows-1252


def _as_western(error: Any) -> tuple[str, int]:
    if error.encoding != "utf-8":
        return "\ufffd", error.end
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WESTERN, _as_western)


@dataclass(frozen=True)
class TextFile:
    path: str
    encoding: str
    separator: str
    spaced: bool  # whether spaces stand between a separator and a quote, which only Python's parser allows
    notes: list[str]
    errors: str = _WESTERN  # what is done with a byte that the encoding lacks

    @property
    def compression(self) -> str | None:
        return compression_of(self.path)

    def rows(self) -> Iterator[list[str]]:
        with io.TextIOWrapper(_open(self.path), self.encoding, self.errors, newline="") as stream:
            # A last line of our own shows whether a quote was left open, and has swallowed the lines after it.
            lines = itertools.chain((line.replace("\0", "") for line in stream), ["\n", "\x1a"])
            reader, line = cell_reader(lines, self.separator), 0
            try:
                for row in reader:
                    if row and row[-1].endswith("\n\x1a"):
                        raise csv.Error
                    yield [] if len(row) == 1 and re.match(r"```|sep=.$|\x1a$", row[0]) else row
                    line = reader.line_num
            except csv.Error:
                raise SqlglmError(f"The quote on line {line + 1:,} is never closed. Close it, or remove it.") from None

    def quick_batches(self, skipped: int, width: int) -> Iterator[pa.RecordBatch]:
        """Many times faster than `rows`. It raises ArrowInvalid at anything irregular."""
        if self.encoding != "utf-8-sig" or self.spaced or self.separator in (WHITE, ALIGNED):
            raise pa.ArrowInvalid
        with _open(self.path) as stream:
            start = stream.read(_BLOCK)
        lines = start.splitlines(keepends=True)
        reader = csv.reader((line.decode("utf-8-sig", _WESTERN) for line in lines), delimiter=self.separator)
        list(itertools.islice(reader, skipped))
        names = [f"c{index}" for index in range(width)]
        with _open(self.path) as stream:
            stream.read(sum(map(len, lines[: reader.line_num])))
            yield from arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(column_names=names, block_size=_BLOCK),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )

    def blocks(self, skipped: int) -> Iterator[bytes]:
        """The bytes after so many lines, in whole lines. Each block starts with the line feed before it."""
        with io.BufferedReader(_open(self.path)) as stream:
            for _ in range(skipped):
                stream.readline()
            while block := stream.read(_BLOCK):
                yield b"".join([b"\n", block, stream.readline()])


def open_text(path: str, options: ReadOptions) -> TextFile:
    encoding, notes = _encoding(path) if options.encoding is None else (_with_mark(options.encoding), [])
    errors = _WESTERN if options.encoding is None else "strict"
    with io.TextIOWrapper(_open(path), encoding, errors, newline="") as stream:
        lines = [line.replace("\0", "") for line in itertools.islice(filter(None, options.passing(stream, "")), HEAD)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    separator = options.separator or (declared[1] if declared else find_separator(lines))
    separator = white_separator(lines) if options.separator == WHITE else separator
    return TextFile(path, encoding, separator, any(f'{separator} "' in line for line in lines), notes, errors)


def _with_mark(encoding: str) -> str:
    """UTF-8 may start with a byte-order mark."""
    return "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding


def read_text(path: str) -> str:
    with io.TextIOWrapper(_open(path), _encoding(path)[0], _WESTERN) as stream:
        return stream.read()


def _open(path: str) -> pa.NativeFile:
    return pa.input_stream(path, compression_of(path))


def _encoding(path: str) -> tuple[str, list[str]]:
    """From the byte-order mark, or else from the first bytes anywhere in the file that are not UTF-8."""
    with _open(path) as stream:
        block = stream.read(_BLOCK)
        for mark, encoding in _MARKS.items():
            if block.startswith(mark):
                return encoding, []
        for encoding, high in (("utf-16-le", block[1:200:2]), ("utf-16-be", block[0:200:2])):
            if high.count(0) > 0.6 * len(high):
                return encoding, []
        decoder = codecs.getincrementaldecoder("utf-8")()
        while block:
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return _code_page(block)
            block = stream.read(_BLOCK)
    return "utf-8-sig", []


def _code_page(block: bytes) -> tuple[str, list[str]]:
    """Western text has its accents one or two at a time. Other scripts have long runs of high bytes."""
    sample = b"\n".join([line for line in block.splitlines()[:-1] or [block] if not line.isascii()][:2_000])
    runs = [run for run in re.findall(rb"[\x80-\xff]+", sample) if "\ufffd" in run.decode(errors="replace")]
    encoding, name = "utf-8-sig", "cp1252"
    if sum(map(len, runs)) > 1.6 * len(runs):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x80-\xff][^,;\t\r\n]*", sample))
        if best := from_bytes(words, cp_isolation=_CODE_PAGES, threshold=0.6).best():
            encoding = name = best.encoding
    return encoding, [
        f"It is not UTF-8, and is read as the Windows code page {name}. If letters look wrong, give encoding=."
    ]
