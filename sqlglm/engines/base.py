"""What the passes need of a database."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from sqlglm.algebra import Array

NUMERIC = ("integer", "decimal", "float")
CATEGORICAL = ("text", "enum", "boolean")


@dataclass(frozen=True)
class ColumnType:
    kind: str  # one of NUMERIC or CATEGORICAL, or date, timestamp, other
    name: str = ""  # as the engine spells it
    levels: tuple[str, ...] = ()  # of an ENUM, in order


@dataclass(frozen=True)
class Table:
    """A source that is ready to be queried."""

    sql: str  # what follows FROM
    columns: dict[str, ColumnType]
    label: str  # for messages and the saved model
    row_id: str = "ROW_NUMBER() OVER ()"  # an integer that tells identical rows apart
    hidden: dict[str, ColumnType] = field(default_factory=dict)  # columns that SELECT * leaves out


class Engine(ABC):
    dialect: str  # sqlglot's name for it
    connection: Any

    @abstractmethod
    def snapshot(self) -> AbstractContextManager[None]:
        """A span in which every query sees the same rows, and after which nothing temporary is left."""

    @abstractmethod
    def open(self, source: Any) -> Table: ...

    @abstractmethod
    def describe(self, sql: str) -> dict[str, ColumnType]:
        """The columns of a query, without running it."""

    @abstractmethod
    def query(self, sql: str) -> pa.Table: ...

    def numbers(self, sql: str) -> dict[str, Array]:
        """The result of a query as float columns, with NaN for NULL."""
        table = self.query(sql)
        return {name: table[name].cast(pa.float64(), safe=False).to_numpy() for name in table.column_names}

    @abstractmethod
    def keep(self, sql: str) -> Table:
        """Store a query's result in the database until the snapshot ends."""

    @abstractmethod
    def register(self, rows: pa.Table) -> str:
        """A name for a small table of ours, until the snapshot ends."""

    @abstractmethod
    def scope(self) -> AbstractContextManager[None]:
        """A span at whose end all that was kept or registered within it is dropped."""

    def check_evaluates(self, table: Table, expression: str, name: str, condition: str | None) -> None:  # noqa: B027
        """Refuse an expression that fails on some row, where the failure itself would do harm."""

    @contextmanager
    def serving(self, function: Callable[..., Array]) -> Iterator[int | None]:
        """A handle by which a query's UDF reaches this numpy function; None where the engine has no UDFs."""
        yield None
