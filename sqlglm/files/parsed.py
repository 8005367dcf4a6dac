"""From a path or a glob to typed Parquet files in the temporary folder."""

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

LARGE = 1 << 20  # bytes, from which it pays to try DuckDB's reader first
_MEGABYTES_A_CORE = 400  # for our own connection, which spills to disk beyond that
MOST_NOTES = 10


@dataclass(frozen=True)
class Files:
    """Some files as they now are. A file that changes has other stamps, and so is parsed again."""

    paths: tuple[str, ...]
    sheet: str | None  # or an archive's member, or a library's data set
    options: ReadOptions
    stamps: tuple[Stamp, ...]
    threads: int  # that parsing may use, and as many bytes
    memory: float
    origin: Mapping[str, Stamp] = field(compare=False)  # the user's own files, which may be archives of these
    folders: tuple[Folder, ...] = field(default=(), compare=False)  # into which these were unpacked

    @functools.cached_property
    def format(self) -> str:
        """That of the first. A glob of Parquet files may have thousands, which DuckDB checks."""
        with _reading(self.paths[0]):
            found = formats.format_of(self.paths[0])
        for path in self.paths[1:] if found != formats.PARQUET else ():
            with _reading(path):
                if {other := formats.format_of(path), found} not in ({found}, {formats.TEXT, formats.WORKBOOK}):
                    raise SqlglmError(f"Its format is {other}, unlike that of {self.paths[0]!r}. Narrow the glob.")
        return found

    @property
    def is_workbook(self) -> bool:
        return self.format == formats.WORKBOOK

    @property
    def names(self) -> list[str]:
        if self.format in typed.KINDS:
            return [*_typed_names(self), *self.partitions(_typed_names(self))]
        found = _regular(self)
        return [*found[0].names, *self.partitions(found[0].names)] if found else _staged(self).names

    def partitions(self, columns: Collection[str]) -> dict[str, list[str]]:
        """The further columns that folders such as region=west give, as in DuckDB; each with its cell in every file."""
        own = [formats.folder_values(path) for path in self.paths]
        keys = [
            key for key in own[0] if all(key in each for each in own) and key.lower() not in map(str.lower, columns)
        ]
        return {key: [unquote(each[key]).replace("__HIVE_DEFAULT_PARTITION__", "") for each in own] for key in keys}

    def parsed(self, wanted: Collection[str], as_text: Collection[str] = ()) -> Parsed:
        """With the values of at least the columns wanted. Those `as_text` are not converted yet."""
        if _regular(self):
            found = _plain_forms(self, tuple(wanted)).items()
            forms = tuple((name, None if name in as_text else form) for name, form in found)
            return _direct(self, forms) or _staged(self)
        return _staged(self)


@dataclass(frozen=True, eq=False)
class Parsed:
    files: Files
    folder: Folder
    names: list[str]
    queries: list[str]  # of each file's rows, with the columns v0, v1 and so on
    separator: str
    notes: list[str]  # what was skipped or guessed
    converted: Mapping[str, str] = field(default_factory=dict)  # the columns that are no longer text, and their styles
    as_they_are: Sequence[str] = ()  # Parquet files that serve if no reading changes anything
    _judged: dict[str, Reading | Numbers] = field(default_factory=dict)

    @property
    def origin(self) -> Mapping[str, Stamp]:
        return self.files.origin

    def with_partitions(self) -> Parsed:
        added = self.files.partitions(self.names)
        items = [
            [f"{quoted(cells[index])} AS v{place}" for place, cells in enumerate(added.values(), len(self.names))]
            for index in range(len(self.queries))
        ]
        queries = [f"SELECT *, {', '.join(own)} FROM ({each})" for own, each in zip(items, self.queries, strict=True)]
        return replace(self, names=[*self.names, *added], queries=queries, as_they_are=()) if added else self

    def column(self, name: str) -> str:
        return f"v{self.names.index(name)}"

    def readings(self, names: Collection[str]) -> dict[str, Reading]:
        options, is_alone, found = self.files.options, len(self.names) == 1, self._judge(names)
        return {
            name: settled(name, each, options, self.separator, self._decimal_mark, is_alone)
            if isinstance(each, Numbers)
            else each
            for name, each in found.items()
        }

    def _decimal_mark(self) -> str:
        """That of the columns which leave no doubt; empty if there are none, or if they differ."""
        whole = self.files.parsed(self.names)
        found = whole._judge(whole.names).values()
        marks = {each.marks if isinstance(each, Numbers) else each.style for each in found} & {".", ","}
        return marks.pop() if len(marks) == 1 else ""

    def _judge(self, names: Collection[str]) -> dict[str, Reading | Numbers]:
        self._judged.update(
            {name: Reading("{0}", style=style, changes_nothing=True) for name, style in self.converted.items()}
        )
        if new := [name for name in names if name not in self._judged]:
            with _reading(self.files.paths[0]), _connection(self.files, self.folder) as con:
                for name in new:
                    cells = " UNION ALL ".join(f"SELECT {self.column(name)} FROM ({each})" for each in self.queries)
                    self._judged[name] = judge(con, cells, name, self.files.options)
        return {name: self._judged[name] for name in names}


def files_at(paths: Sequence[str], sheet: str | None, options: ReadOptions, threads: int, memory: float) -> Files:
    """An archive, or a library of SAS's, stands for the table in it."""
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
    """Return the table that each file holds. It lies in folders that name the same partitions as the file's."""
    tables, sheet = [], None
    for index, path in enumerate(files.paths):
        own = os.path.join(folder.path, str(index), *map("=".join, formats.folder_values(path).items()))
        with _reading(path):
            os.makedirs(own)
            if files.format == formats.ZIP:
                table, sheet = archives.unzip(path, files.sheet, own)
            else:
                table = archives.data_set(path, files.sheet, own)
        tables.append(table)
    stamps, folders = tuple(map(stamp, tables)), (*files.folders, folder)
    return replace(files, paths=tuple(tables), sheet=sheet, stamps=stamps, folders=folders)


@kept
def _typed_names(_: Folder, files: Files) -> list[str]:
    found = []
    for path in files.paths:
        with _reading(path):
            found.append(typed.column_names(path, files.format, files.options))
            _check_same_columns(found[0], found[-1], files.paths[0], str)
            if twins := [name for name, count in Counter(map(str.lower, found[-1])).items() if count > 1]:
                raise SqlglmError(f"Two columns named {twins[0]!r} differ only in case, as SQL's may not. Rename one.")
    return found[0]


@kept
def converted(
    folder: Folder, files: Files, wanted: tuple[str, ...], catalogue: str | None, _: Stamp
) -> typed.Converted:
    """Return files that have types of their own as Parquet. The stamp is the catalogue's, which may change alone."""
    found, own = typed.Converted(folder), _typed_names(files)
    added = {name: typed.partition_values(cells) for name, cells in files.partitions(own).items()}
    inside = [name for name in wanted if name in own] or own[:1]
    for index, path in enumerate(files.paths):
        constants = {name: values[index] for name, values in added.items()}
        with _reading(path):
            typed.convert(path, files.format, inside, constants, files.options, catalogue, found)
    return found


def missing_file(path: str) -> SqlglmError:
    folder = os.path.dirname(path)
    beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    return unknown(
        "file", path, (os.path.join(folder, name) for name in sorted(beside)), "" if beside else "Check its path."
    )


@kept
def _plain_forms(_: Folder, files: Files, wanted: tuple[str, ...]) -> dict[str, direct.Plain | None]:
    first = _regular(files)[0]
    return {name: direct.plain_form(first, name, files.options) for name in first.names if name in wanted}


@kept
def _regular(_: Folder, files: Files) -> list[Regular]:
    """Empty unless the files are large, and all start regularly."""
    if sum(size for size, *_ in files.stamps) < LARGE * len(files.paths):
        return []
    if any(formats.named_format(path) == formats.WORKBOOK or glob.has_magic(path) for path in files.paths):
        return []  # DuckDB would expand such a name
    found = []
    with suppress(Irregular):
        for path in files.paths:
            with _reading(path):
                found.append(regular(open_text(path, files.options), files.options))
                _check_same_columns(found[0].names, found[-1].names, files.paths[0])
        return found
    return []


@kept
def _direct(folder: Folder, files: Files, forms: tuple[tuple[str, direct.Plain | None], ...]) -> Parsed | None:
    found = _regular(files)
    try:
        with _reading(files.paths[0]), _connection(files, folder) as con:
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
    staged, queries, notes = [], [], []
    for index, path in enumerate(files.paths):
        with _reading(path), _connection(files, folder) as con:
            target = os.path.join(folder.path, f"text{index}.parquet")
            staged.append(each := stage(path, files.sheet, files.options, target))
            _check_same_columns(staged[0].columns, each.columns, files.paths[0])
            (totals, remarks), (legend, told) = find_totals(con, each), find_legend(con, each)
        own = {name.lower(): column for name, column in each.columns.items()}
        items = ", ".join(f"{own[name.lower()]} AS v{place}" for place, name in enumerate(staged[0].columns))
        rows = f"read_parquet({quoted(each.path)}, file_row_number = true)"
        skipped = ", ".join(map(str, [-1, *totals, *legend]))  # no row is -1, which keeps the list from being empty
        queries.append(f"SELECT {items} FROM {rows} WHERE file_row_number NOT IN ({skipped})")
        notes += [f"{path}: {note}" for note in (*each.notes, *remarks, *told)]
    return Parsed(
        files, folder, list(staged[0].columns), queries, staged[0].separator, notes[:MOST_NOTES]
    ).with_partitions()


@kept
def typed_files(folder: Folder, parsed: Parsed, columns: tuple[tuple[str, str], ...]) -> tuple[list[str], Folder]:
    """Return Parquet files with these columns, each a name and its SQL; and the folder that holds them."""
    targets = [os.path.join(folder.path, f"{index}.parquet") for index in range(len(parsed.queries))]
    with _reading(parsed.files.paths[0]), _connection(parsed.files, folder) as con:
        items = [duckdb.SQLExpression(sql).alias(name) for name, sql in columns]
        for query, target in zip(parsed.queries, targets, strict=True):
            con.sql(query).select(*items).write_parquet(target)
    return targets, folder


def _check_same_columns(
    first: Collection[str], other: Collection[str], first_path: str, spelt: Callable[[str], str] = str.lower
) -> None:
    if odd := set(map(spelt, first)) ^ set(map(spelt, other)):
        raise SqlglmError(
            f"It and {first_path!r} do not both have the columns {listing(sorted(odd))}. Make them alike."
        )


def _connection(files: Files, folder: Folder) -> duckdb.DuckDBPyConnection:
    memory = min(_MEGABYTES_A_CORE * 1e6 * max(files.threads, 2), files.memory)
    spilled = os.path.join(folder.path, "spilled")
    con = duckdb.connect(config={"temp_directory": spilled, "memory_limit": f"{memory:.0f}B", "threads": files.threads})
    con.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
    return con


@contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise RowError(f"Cannot read {path!r} in that encoding: {error}. Give another with encoding=.") from error
    except (SqlglmError, OSError, pa.ArrowException, duckdb.Error) as error:
        raise RowError(f"Cannot read {path!r}. {error}") from error
