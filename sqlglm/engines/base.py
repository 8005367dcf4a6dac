"""The interface that every database offers to the code that fits and scores, and the values that cross it."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.files.options import ReadOptions

NUMERIC = ("integer", "decimal", "float")
CATEGORICAL = ("text", "enum", "boolean")


@dataclass(frozen=True)
class ColumnType:
    """A column's type in terms that all engines share, with what a fit must know to score the column alike later."""

    kind: str  # one of NUMERIC or CATEGORICAL, or date, timestamp, other
    name: str = ""  # the type's name, as the engine spells it
    levels: tuple[str, ...] = ()  # an ENUM's levels, in order
    problem: str = ""  # why a file's column that looks like numbers or dates was left as text
    zoned: bool = False  # whether it is a timestamp that is an instant, whose clock time depends on a time zone
    collation: str | None = None  # as DuckDB names it, with C for the binary one; None if it was not looked up
    file_style: str = ""  # how a file spelt the column: the decimal mark, or the form of its dates
    unordered: bool = False  # whether it is an ENUM made from categories whose order means nothing

    @property
    def value_kind(self) -> str:
        """Return the column's general type, with "text" for an ENUM and "instant" for a timestamp with a zone."""
        return "instant" if self.zoned else "text" if self.kind == "enum" else self.kind

    @property
    def is_ranked(self) -> bool:
        """Return whether the column is a PostgreSQL ENUM, whose values compare by the order of its levels."""
        return bool(self.levels) and not self.name.startswith("ENUM")

    @property
    def is_single(self) -> bool:
        """Return whether the column holds floats of single precision."""
        return self.kind == "float" and self.name.lower() in ("float", "float4")


def common_type(name: str, types: Mapping[str, ColumnType]) -> ColumnType:
    """Return one type for the column `name`, from its type at each site or in each part. Refuse any that clash."""
    kinds = {each.kind for each in types.values()}
    if len(kinds) > 1 and not (kinds <= set(NUMERIC) or kinds <= set(CATEGORICAL) - {"boolean"}):
        told = ", ".join(f"{each.kind} at {place!r}" for place, each in types.items())
        raise SqlglmError(f"{name!r} has different types: {told}. Give it one type, in a view or with CAST.")
    orders = sorted({each.levels for each in types.values()}, key=len)
    widest = orders[-1]
    if kinds == {"enum"} and all(order == tuple(level for level in widest if level in order) for order in orders):
        return ColumnType("enum", "ENUM", widest)
    if kinds <= {"enum", "text"}:  # They share no order of the levels, which are therefore sorted as text.
        return ColumnType("text")
    return next(iter(types.values())) if len(kinds) == 1 else ColumnType("float")


@dataclass(frozen=True)
class FileUse:
    """What a fit or a scoring needs of its source, should the source be a file that we convert ourselves."""

    options: ReadOptions = field(default_factory=ReadOptions)
    expressions: Sequence[str] | None = None  # all that will be computed, so that other columns need not be read
    all_columns: bool = False  # whether to read the columns that no expression names
    fitted: Mapping[str, ColumnType] = field(default_factory=dict)  # the columns of a model to be scored
    is_format_1: bool = False  # whether that model was saved in format 1, whose release read some cells otherwise
    as_written: bool = False  # whether to keep each cell's own text too
    numbers: Sequence[str] = ()  # the expressions whose own value must be a number, as a weight's must


ANY_USE = FileUse()


# This matches the label of a source, such as a frame, that cannot be found again by name.
NAMELESS = r"\((\w+ (frame|table|stream)|relation|sites)\)"


@dataclass(frozen=True)
class Table:
    """A source that is ready to be queried."""

    sql: str  # the table, as it is written in a FROM clause
    columns: dict[str, ColumnType]
    label: str  # the source's name in messages and in the saved model
    row_id: str = "ROW_NUMBER() OVER ()"  # SQL for an integer that tells identical rows apart
    steady: bool = True  # whether a row has the same id in every pass
    time_zone: str | None = None  # the zone in which a fit reads the clock times of instants
    is_parsed: bool = False  # whether it is a file that we convert, to which the options of reading apply
    notes: tuple[str, ...] = ()  # warnings of what was skipped or guessed in reading it
    hidden: dict[str, ColumnType] = field(default_factory=dict)  # columns that SELECT * leaves out
    files: tuple[str, ...] = ()  # the paths or URLs that hold its rows, if it is Parquet
    remarks: tuple[str, ...] = ()  # lines for the model's summary, such as the version of a lake table
    repeats: str | None = None  # in a table of exact representatives, the column that counts the rows behind each

    def spellings(self, columns: Iterable[str]) -> dict[str, dict[str, str]]:
        """Return, for each site, those of these columns that the site spells in another case. One database has none."""
        return {}


@dataclass(frozen=True)
class FileVersion:
    """One file of a source, with what tells one version of it from another."""

    source: Any  # by which it is opened alone
    size: int
    modified: int  # in nanoseconds


@dataclass(frozen=True)
class Resources:
    """The threads and memory that the user allows a database in this process. Our work in numpy keeps to them too."""

    threads: int
    memory: float  # in bytes
    spills: bool = True  # whether a GROUP BY that outgrows the memory goes on, on disk


# A projection takes a source's columns and label. It returns any condition on the rows, and the select lists to apply
# in turn.
Projection = Callable[[Mapping[str, ColumnType], str], tuple[str | None, list[list[str]]]]


class Engine(ABC):
    """A database, or several sites, as the code that fits and scores sees it."""

    dialect: str  # sqlglot's name for the engine's SQL
    connection: Any
    has_udfs = False
    can_keep = True  # whether `keep` stores rows. Work that stores rows only to save time asks this first.
    resources: Resources | None = None  # set during a snapshot, if the database runs in this process
    at_site = False  # whether this is one of several sites, which may not reveal single rows

    @abstractmethod
    def snapshot(self) -> AbstractContextManager[None]:
        """Return a context in which every query sees the same rows, and after which nothing temporary is left."""

    @abstractmethod
    def open(self, source: Any, use: FileUse = ANY_USE) -> Table:
        """Return the user's source, such as a table's name, a path or a frame, as a table that can be queried."""

    @abstractmethod
    def describe(self, sql: str) -> dict[str, ColumnType]:
        """Return the names and types of a query's columns, without running the query."""

    @abstractmethod
    def time_zone(self) -> str:
        """Return the session's time zone, under a name that every engine reads alike."""

    def collation(self, table: Table, column: str) -> str:
        """Return the name of the collation by which a text column's values are compared. No row is read."""
        return "C"

    def sorts_by_language(self, table: Table, column: str) -> bool:
        """Return whether a text column sorts by a language's rules, which scoring elsewhere could not repeat."""
        return False

    @abstractmethod
    def query(self, sql: str) -> pa.Table: ...

    def numbers(self, sql: str) -> dict[str, Array]:
        """Return the result of a query as arrays of floats by column name, with NaN for NULL."""
        table = self.query(sql)
        return {name: table[name].cast(pa.float64(), safe=False).to_numpy() for name in table.column_names}

    @contextmanager
    def stream(self, sql: str, length: int) -> Iterator[Iterator[pa.RecordBatch]]:
        """Give an iterator over a query's result, in batches of at most `length` rows.

        An engine in this process holds only a few batches at once. Any other fetches the whole result first.
        """
        yield iter(self.query(sql).to_batches(length))

    def rough_size(self, table: Table) -> int | None:
        """Return about how many rows the table has, or None if finding out would take a pass over it."""
        return None

    def spread_sample(self, table: Table, share: float, size: int) -> str | None:
        """Return SQL for a FROM clause that samples about this share of a table of `size` rows, from all over it.

        Return None if such a sample would take a pass over the table.
        """
        return None

    def pilot_blocks(self, table: Table, share: float, size: int, fields: int) -> tuple[str, int] | None:
        """Return SQL for the sample from which a fit starts, and about how many blocks of adjacent rows it spans.

        The sample is this share of the table, from as many blocks as cost little when `fields` values are read from
        each row. Return None if it would take a pass over the table.
        """
        return None

    def progress_gauge(self) -> Callable[[], float | None] | None:
        """Return a function that tells another thread what share of the running query is done, or None.

        The function may be called until the snapshot ends.
        """
        return None

    @abstractmethod
    def keep(self, sql: str) -> Table:
        """Store a query's result in the database until the snapshot ends, and return the stored table.

        Unless `can_keep`, the table is the query itself, which runs at each reading and must give the same rows.
        """

    def files_of(self, source: Any) -> dict[str, FileVersion] | None:
        """Return the files for which a source stands, by their whole paths; None if it is no path, glob or folder."""
        return None

    def has_file(self, path: str) -> bool:
        """Return whether a file that `files_of` once returned is still there."""
        return False

    def keep_groups(self, sql: str, groups: float) -> Table:
        """Store the result of a GROUP BY until the snapshot ends. `groups` is about how many rows it will have."""
        return self.keep(sql)

    @property
    def can_keep_sorted(self) -> bool:
        """Return whether a query can find one value's rows in a table from `keep_sorted` without reading the rest."""
        return self.resources is not None and self.resources.spills

    def keep_sorted(self, sql: str, column: str) -> Table:
        """Store a query's rows, which are sorted by this integer column, so that one value's rows are soon found."""
        return self.keep(sql)

    @abstractmethod
    def register(self, rows: pa.Table) -> str:
        """Make a small Arrow table available to queries until the snapshot ends, and return SQL for a FROM clause."""

    @abstractmethod
    def scope(self) -> AbstractContextManager[None]:
        """Return a context at whose end every table that was kept or registered within it is dropped."""

    @abstractmethod
    def projected(self, source: Any, projection: Projection, use: FileUse) -> Any:
        """Return the engine's own lazy relation for a source, filtered and projected as `projection` says.

        `use` has the types that the projection expects of the columns, for a file that has no types of its own.
        """

    def check_evaluates(self, table: Table, expression: str, name: str, condition: str | None) -> None:  # noqa: B027
        """Refuse an expression that fails on some row, if letting it fail later would abort the user's transaction."""

    @contextmanager
    def serving(self, function: Callable[..., Array]) -> Iterator[int | None]:
        """Give a handle by which a UDF in a query can call this numpy function, or None if the engine has no UDFs."""
        yield None


class Database(Engine):
    """An engine that is one connection to one database, and so has transactions and can run any statement."""

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self._cleanup = ExitStack()

    @abstractmethod
    def transaction(self, commit: bool = True) -> AbstractContextManager[None]:
        """Return a context that is one transaction. If the user has one open, theirs is used and left open."""

    @abstractmethod
    def execute(self, sql: str) -> None: ...

    @abstractmethod
    def interrupt(self) -> None:
        """Stop the running query, from another thread."""

    def snapshot(self) -> AbstractContextManager[None]:
        return self.transaction(commit=False)

    @contextmanager
    def scope(self) -> Iterator[None]:
        outer = self._cleanup
        try:
            with ExitStack() as self._cleanup:
                yield
        finally:
            self._cleanup = outer

    def _undo(self, sql: str) -> None:
        """Arrange for this statement to run when the current scope ends, to drop a table or restore a setting."""

        def run() -> None:
            with suppress(SqlglmError):  # The error that ended the snapshot is the one to report.
                self.execute(sql)

        self._cleanup.callback(run)


TEMPORARY_NAME = r"sqlglm_[0-9a-f]{32}"  # This matches any name from `temporary_name`.


def temporary_name() -> str:
    return f"sqlglm_{uuid.uuid4().hex}"
