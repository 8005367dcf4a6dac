"""The steps that lead from the user's files to typed Parquet files in the temporary folder, each of them cached."""

from __future__ import annotations

import functools
import glob
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

import duckdb
import pyarrow as pa

from sqlglm.errors import RowError, SqlglmError, listing, unknown
from sqlglm.files import archives, direct, formats, typed
from sqlglm.files.copies import Folder, Stamp, kept, stamp
from sqlglm.files.options import ReadOptions
from sqlglm.files.readings import Numbers, Reading, quoted
from sqlglm.files.regularity import Irregular, Regular, regular
from sqlglm.files.staging import stage
from sqlglm.files.text import open_text
from sqlglm.files.totals import find_legend, find_totals
from sqlglm.files.types import judge, settled

LARGE_BYTES = 1 << 20  # From this size of file it pays to try DuckDB's reader before the careful staging.
_MEGABYTES_A_CORE = 400  # Our own connection spills to disk beyond this, so that a huge file fits in memory.
MOST_NOTES = 10  # A glob of many files could otherwise give a warning for each.


@dataclass(frozen=True)
class Files:
    """The user's files as they now are, with the options for reading them.

    This is the key of the cache. A file that changes has another stamp, and so is parsed again.
    """

    paths: tuple[str, ...]
    sheet: str | None  # the sheet, archive member or SAS data set that the path names after a #
    options: ReadOptions
    stamps: tuple[Stamp, ...]
    threads: int  # the most that parsing may use
    memory: float  # the most bytes that parsing may use
    origin: Mapping[str, Stamp] = field(compare=False)  # the user's own files, which may be archives of `paths`
    folders: tuple[Folder, ...] = field(default=(), compare=False)  # into which any archives were unpacked

    @functools.cached_property
    def format(self) -> str:
        """Return the format of the first file, and refuse others that differ from it.

        CSV files and workbooks may be mixed. Parquet files are left for DuckDB to check, since a glob may have
        thousands.
        """
        with _naming_file(self.paths[0]):
            found = formats.format_of(self.paths[0])
        for path in self.paths[1:] if found != formats.PARQUET else ():
            with _naming_file(path):
                if {other := formats.format_of(path), found} not in ({found}, {formats.TEXT, formats.WORKBOOK}):
                    raise SqlglmError(f"Its format is {other}, unlike that of {self.paths[0]!r}. Narrow the glob.")
        return found

    @property
    def is_workbook(self) -> bool:
        return self.format == formats.WORKBOOK

    @property
    def names(self) -> list[str]:
        """Return the names of the columns, including those that folders such as region=west give."""
        if self.format in typed.FORMATS:
            return [*_typed_names(self), *self.partitions(_typed_names(self))]
        found = _regular(self)
        return [*found[0].names, *self.partitions(found[0].names)] if found else _staged(self).names

    def partitions(self, columns: Collection[str]) -> dict[str, list[str]]:
        """Return the columns that folders such as region=west give, each with its value for every file.

        As in DuckDB, every file must lie in such a folder. A name that is among the files' own `columns` is left out.
        """
        folder_values = [formats.folder_values(path) for path in self.paths]
        keys = [
            key
            for key in folder_values[0]
            if all(key in each for each in folder_values) and key.lower() not in map(str.lower, columns)
        ]
        return {
            key: [unquote(each[key]).replace("__HIVE_DEFAULT_PARTITION__", "") for each in folder_values]
            for key in keys
        }

    def parsed(self, wanted: Collection[str], as_text: Collection[str] = ()) -> Parsed:
        """Return the files parsed into Parquet, with the values of at least the columns wanted.

        Large regular files are read directly by DuckDB, which converts plain numbers and dates unless their column is
        in `as_text`. Any other files are staged as text.
        """
        if _regular(self):
            found = _plain_forms(self, tuple(wanted)).items()
            forms = tuple((name, None if name in as_text else form) for name, form in found)
            return _direct(self, forms) or _staged(self)
        return _staged(self)


@dataclass(frozen=True, eq=False)
class Parsed:
    """Text files or workbooks that have been split into columns and stored as Parquet, mostly still as text."""

    files: Files
    folder: Folder
    names: list[str]
    queries: list[str]  # one for each file's rows, with the columns v0, v1 and so on
    separator: str
    notes: list[str]  # warnings of what was skipped or guessed
    converted: Mapping[str, str] = field(default_factory=dict)  # the columns that are no longer text, and their styles
    direct_paths: Sequence[str] = ()  # the Parquet files, if DuckDB's reader wrote them and they have every column
    _judged: dict[str, Reading | Numbers] = field(default_factory=dict)

    @property
    def origin(self) -> Mapping[str, Stamp]:
        return self.files.origin

    def with_partitions(self) -> Parsed:
        """Return the parsed files with a further column for each folder such as region=west in their paths."""
        added = self.files.partitions(self.names)
        items = [
            [f"{quoted(cells[index])} AS v{place}" for place, cells in enumerate(added.values(), len(self.names))]
            for index in range(len(self.queries))
        ]
        queries = [f"SELECT *, {', '.join(own)} FROM ({each})" for own, each in zip(items, self.queries, strict=True)]
        return replace(self, names=[*self.names, *added], queries=queries, direct_paths=()) if added else self

    def column(self, name: str) -> str:
        """Return the name, such as v3, that the queries give to the column with this heading."""
        return f"v{self.names.index(name)}"

    def readings(self, names: Collection[str]) -> dict[str, Reading]:
        """Return how to convert each of these columns from text, with the decimal mark of any numbers settled."""
        options, is_alone, found = self.files.options, len(self.names) == 1, self._judge(names)
        return {
            name: settled(name, each, options, self.separator, self._decimal_mark, is_alone)
            if isinstance(each, Numbers)
            else each
            for name, each in found.items()
        }

    def _decimal_mark(self) -> str:
        """Return the decimal mark of the columns that leave no doubt of theirs; or "" if none do, or they differ."""
        whole = self.files.parsed(self.names)
        found = whole._judge(whole.names).values()
        marks = {each.marks if isinstance(each, Numbers) else each.style for each in found} & {".", ","}
        return marks.pop() if len(marks) == 1 else ""

    def _judge(self, names: Collection[str]) -> dict[str, Reading | Numbers]:
        """Return the type that every row shows for each of these columns. A column is judged only once."""
        self._judged.update(
            {name: Reading("{0}", style=style, changes_nothing=True) for name, style in self.converted.items()}
        )
        if new := [name for name in names if name not in self._judged]:
            with _naming_file(self.files.paths[0]), _connection(self.files, self.folder) as con:
                for name in new:
                    cells = " UNION ALL ".join(f"SELECT {self.column(name)} FROM ({each})" for each in self.queries)
                    self._judged[name] = judge(con, cells, name, self.files.options)
        return {name: self._judged[name] for name in names}


def files_at(paths: Sequence[str], sheet: str | None, options: ReadOptions, threads: int, memory: float) -> Files:
    """Return the files at these paths. A zip archive or a SAS transport library is replaced by the table in it."""
    stamps = tuple(map(stamp, paths))
    origin = dict(zip(map(os.path.abspath, paths), stamps, strict=True))
    files = Files(tuple(paths), sheet, options, stamps, threads, memory, origin)
    if files.format == formats.ZIP:
        files = _unpacked(files)
        if files.format == formats.ZIP:
            raise RowError(f"Cannot read {paths[0]!r}. It holds another archive. Unpack it first.")
    return _unpacked(files) if files.format == formats.TRANSPORT else files


@kept
def _unpacked(folder: Folder, files: Files) -> Files:
    """Return the tables that zip archives or SAS transport libraries hold, taken out into a temporary folder.

    Each table lies under the same folders, such as region=west, as its archive, so that those still give columns.
    """
    tables, sheet = [], None
    for index, path in enumerate(files.paths):
        destination = os.path.join(folder.path, str(index), *map("=".join, formats.folder_values(path).items()))
        with _naming_file(path):
            os.makedirs(destination)
            if files.format == formats.ZIP:
                table, sheet = archives.unzip(path, files.sheet, destination)
            else:
                table = archives.data_set(path, files.sheet, destination)
        tables.append(table)
    stamps, folders = tuple(map(stamp, tables)), (*files.folders, folder)
    return replace(files, paths=tuple(tables), sheet=sheet, stamps=stamps, folders=folders)


@kept
def _typed_names(_: Folder, files: Files) -> list[str]:
    """Return the column names of Arrow, Stata, SPSS or SAS files, and refuse files whose names differ or repeat."""
    found = []
    for path in files.paths:
        with _naming_file(path):
            found.append(typed.column_names(path, files.format, files.options))
            _check_same_columns(found[0], found[-1], files.paths[0], str)
            if twins := [name for name, count in Counter(map(str.lower, found[-1])).items() if count > 1]:
                raise SqlglmError(f"Two columns named {twins[0]!r} differ only in case, as SQL's may not. Rename one.")
    return found[0]


@kept
def converted(
    folder: Folder, files: Files, wanted: tuple[str, ...], catalogue: str | None, _: Stamp
) -> typed.Converted:
    """Return Parquet copies of the columns wanted from Arrow, Stata, SPSS or SAS files.

    `catalogue` is the path of any file of SAS's value labels. The last argument is that file's stamp, which only makes
    the cache notice a change in the labels.
    """
    found, stored = typed.Converted(folder), _typed_names(files)
    added = {name: typed.partition_values(cells) for name, cells in files.partitions(stored).items()}
    inside = [name for name in wanted if name in stored] or stored[:1]
    for index, path in enumerate(files.paths):
        constants = {name: values[index] for name, values in added.items()}
        with _naming_file(path):
            typed.convert(path, files.format, inside, constants, files.options, catalogue, found)
    return found


def missing_file(path: str) -> SqlglmError:
    """Return the error for a path that does not exist, which suggests the nearest name in the same folder."""
    folder = os.path.dirname(path)
    beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    return unknown(
        "file", path, (os.path.join(folder, name) for name in sorted(beside)), "" if beside else "Check its path."
    )


@kept
def _plain_forms(_: Folder, files: Files, wanted: tuple[str, ...]) -> dict[str, direct.PlainForm | None]:
    """Return, for each column wanted, the plain form of numbers or dates that the first file's first rows suggest."""
    first = _regular(files)[0]
    return {name: direct.plain_form(first, name, files.options) for name in first.names if name in wanted}


@kept
def _regular(_: Folder, files: Files) -> list[Regular]:
    """Return the files ready for DuckDB's reader if they are large and all start regularly, and otherwise []."""
    if sum(size for size, *_ in files.stamps) < LARGE_BYTES * len(files.paths):
        return []
    if any(formats.named_format(path) == formats.WORKBOOK or glob.has_magic(path) for path in files.paths):
        return []  # DuckDB would take a name with a wildcard for a glob.
    found = []
    with suppress(Irregular):
        for path in files.paths:
            with _naming_file(path):
                found.append(regular(open_text(path, files.options), files.options))
                _check_same_columns(found[0].names, found[-1].names, files.paths[0])
        return found
    return []


@kept
def _direct(folder: Folder, files: Files, forms: tuple[tuple[str, direct.PlainForm | None], ...]) -> Parsed | None:
    """Return regular files parsed in one pass of DuckDB's reader, or None if they turn out to need a repair."""
    found = _regular(files)
    try:
        with _naming_file(files.paths[0]), _connection(files, folder) as con:
            targets, plain = direct.convert(con, found, dict(forms), files.options, folder.path, files.threads)
    except Irregular:
        return None
    items = ", ".join(f"#{place + 1} AS v{place}" for place in range(len(found[0].names)))
    queries = [f"SELECT {items} FROM read_parquet({quoted(target)})" for target in targets]
    notes = [f"{each.text.path}: {note}" for each in found for note in each.layout.notes][:MOST_NOTES]
    styles = {name: form.style for name, form in plain.items()}
    return Parsed(
        files, folder, found[0].names, queries, found[0].text.separator, notes, styles, targets
    ).with_partitions()


@kept
def _staged(folder: Folder, files: Files) -> Parsed:
    """Return files parsed with every check, as columns of text with no title, totals or legend."""
    staged, queries, guesses, notes = [], [], [], []
    for index, path in enumerate(files.paths):
        with _naming_file(path), _connection(files, folder) as con:
            target = os.path.join(folder.path, f"text{index}.parquet")
            staged.append(each := stage(path, files.sheet, files.options, target))
            _check_same_columns(staged[0].columns, each.columns, files.paths[0])
            (totals, total_notes), (legend, legend_notes) = find_totals(con, each), find_legend(con, each)
        by_name = {name.lower(): column for name, column in each.columns.items()}
        items = ", ".join(f"{by_name[name.lower()]} AS v{place}" for place, name in enumerate(staged[0].columns))
        rows = f"read_parquet({quoted(each.path)}, file_row_number = true)"
        skipped = ", ".join(map(str, [-1, *totals, *legend]))  # The -1 keeps the list from being empty.
        queries.append(f"SELECT {items} FROM {rows} WHERE file_row_number NOT IN ({skipped})")
        guesses += [f"{path}: {note}" for note in each.encoding_notes]
        notes += [f"{path}: {note}" for note in (*each.notes, *total_notes, *legend_notes)]
    shown = guesses[:MOST_NOTES] + notes[:MOST_NOTES]  # Limited apart, so that other warnings cannot hide a guess.
    return Parsed(files, folder, list(staged[0].columns), queries, staged[0].separator, shown).with_partitions()


@kept
def typed_files(folder: Folder, parsed: Parsed, columns: tuple[tuple[str, str], ...]) -> tuple[list[str], Folder]:
    """Write parsed files as Parquet with these columns, each a name and its SQL. Return the paths and their folder."""
    targets = [os.path.join(folder.path, f"{index}.parquet") for index in range(len(parsed.queries))]
    with _naming_file(parsed.files.paths[0]), _connection(parsed.files, folder) as con:
        items = [duckdb.SQLExpression(sql).alias(name) for name, sql in columns]
        for query, target in zip(parsed.queries, targets, strict=True):
            con.sql(query).select(*items).write_parquet(target)
    return targets, folder


def _check_same_columns(
    first: Collection[str], other: Collection[str], first_path: str, spelt: Callable[[str], str] = str.lower
) -> None:
    """Refuse a file whose column names are not those of the first file, once `spelt` has normalised them."""
    if odd := set(map(spelt, first)) ^ set(map(spelt, other)):
        raise SqlglmError(
            f"It and {first_path!r} do not both have the columns {listing(sorted(odd))}. Make them alike."
        )


def _connection(files: Files, folder: Folder) -> duckdb.DuckDBPyConnection:
    """Open a DuckDB connection for parsing, which keeps to the user's threads and memory and spills to the folder."""
    memory = min(_MEGABYTES_A_CORE * 1e6 * max(files.threads, 2), files.memory)
    spilled = os.path.join(folder.path, "spilled")
    con = duckdb.connect(config={"temp_directory": spilled, "memory_limit": f"{memory:.0f}B", "threads": files.threads})
    con.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
    return con


@contextmanager
def _naming_file(path: str) -> Iterator[None]:
    """Turn any failure to read a file into a RowError whose message names the file."""
    try:
        yield
    except UnicodeError as error:
        raise RowError(f"Cannot read {path!r} in that encoding: {error}. Give another with encoding=.") from error
    except (SqlglmError, OSError, pa.ArrowException, duckdb.Error) as error:
        raise RowError(f"Cannot read {path!r}. {error}") from error
