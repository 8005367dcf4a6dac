"""A delimited text file, read as rows of cells whatever its compression, encoding and separator."""

from __future__ import annotations

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
from pyarrow import csv as arrow_csv

from sqlglm.errors import SqlglmError, warn
from sqlglm.files.encoding import UTF8, find_encoding
from sqlglm.files.formats import open_unpacked
from sqlglm.files.layout import HEAD_ROWS
from sqlglm.files.options import ReadOptions
from sqlglm.files.separator import ALIGNED, WHITE, ParseError, cell_reader, find_separator, white_separator

_BLOCK_BYTES = 1 << 22  # A file is read in blocks this long, which take little memory and few calls from Python.


@dataclass(frozen=True)
class TextFile:
    """A delimited text file whose encoding and separator are known."""

    path: str
    encoding: str
    is_guess: bool  # whether the encoding was guessed
    separator: str
    has_spaced_quotes: bool  # whether a space stands between a separator and a quote in the first lines

    @property
    def notes(self) -> list[str]:
        """Return the warning that names the file's encoding if it was guessed, and otherwise no warning."""
        remedy = "If letters look wrong, give encoding=. If it joins files of two encodings, read those with a glob."
        return [f"{_guess_sentence(self.encoding)} {remedy}"] if self.is_guess else []

    @property
    def is_standard(self) -> bool:
        """Return whether Arrow and DuckDB can parse the file: it is UTF-8, with an ordinary separator and quotes."""
        return self.encoding == UTF8 and not self.has_spaced_quotes and self.separator not in (WHITE, ALIGNED)

    def rows(self) -> Iterator[list[str]]:
        """Yield each row's cells, by Python's parser. A line such as `sep=;` or a Markdown fence is an empty row."""
        with _decoded(self.path, self.encoding, self.is_guess) as stream:
            # A last line of our own shows whether a quote was left open, and has swallowed the lines after it.
            lines = itertools.chain((line.replace("\0", "") for line in stream), ["\n", "\x1a"])
            reader, line = cell_reader(lines, self.separator), 0
            try:
                for row in reader:
                    if row and row[-1].endswith("\n\x1a"):
                        raise ParseError
                    yield [] if len(row) == 1 and re.match(r"```|sep=.$|\x1a$", row[0]) else row
                    line = reader.line_num
            except ParseError:
                raise SqlglmError(f"The quote on line {line + 1:,} is never closed. Close it, or remove it.") from None

    def quick_batches(self, skipped: int, names: list[str]) -> Iterator[pa.RecordBatch]:
        """Yield the rows after the first `skipped` as columns of text with these names, by Arrow's parser.

        That parser is much faster than Python's, but raises ArrowInvalid at a row with another number of cells.
        """
        with open_unpacked(self.path) as stream:
            lines = stream.read(_BLOCK_BYTES).splitlines(keepends=True)
        reader = cell_reader((line.decode(UTF8, "replace") for line in lines), self.separator)
        list(itertools.islice(reader, skipped))  # The reader counts the lines of these rows, which may span several.
        with open_unpacked(self.path) as stream:
            stream.read(sum(map(len, lines[: reader.line_num])))
            yield from arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )

    def blocks(self, skipped: int) -> Iterator[bytes]:
        """Yield the bytes after the first `skipped` lines, in blocks of whole lines with a line feed put in front."""
        with io.BufferedReader(open_unpacked(self.path)) as stream:
            for _ in range(skipped):
                stream.readline()
            while block := stream.read(_BLOCK_BYTES):
                yield b"".join([b"\n", block, stream.readline()])


def open_text(path: str, options: ReadOptions) -> TextFile:
    """Return a text file with the encoding and the separator that the options give, or else that its content shows."""
    if options.encoding is None:
        encoding, is_guess = find_encoding(path)
    else:
        encoding, is_guess = UTF8 if codecs.lookup(options.encoding).name == "utf-8" else options.encoding, False
    with _decoded(path, encoding, is_guess) as stream:
        lines = [
            line.replace("\0", "") for line in itertools.islice(filter(None, options.passing(stream, "")), HEAD_ROWS)
        ]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    separator = options.separator or (declared[1] if declared else find_separator(lines))
    separator = white_separator(lines) if options.separator == WHITE else separator
    return TextFile(path, encoding, is_guess, separator, any(f'{separator} "' in line for line in lines))


def read_text(path: str) -> str:
    """Return the whole text of a file, such as a script, with a warning if its encoding had to be guessed."""
    encoding, is_guess = find_encoding(path)
    if is_guess:
        warn(f"{path}: {_guess_sentence(encoding)} If letters look wrong, save it as UTF-8.")
    with _decoded(path, encoding, is_guess, newline=None) as stream:
        return stream.read()


def _decoded(path: str, encoding: str, is_guess: bool, newline: str | None = "") -> io.TextIOWrapper:
    """Open a file as text. A byte that the encoding lacks is an error, unless a warning already calls it a guess."""
    return io.TextIOWrapper(open_unpacked(path), encoding, "replace" if is_guess else "strict", newline)


def _guess_sentence(guess: str) -> str:
    return f"It is not UTF-8, and is read as {guess}, a guess at its code page."
