"""The snapshot and the rows that the members of a fit by group share while each is analysed in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from sqlglm.engines.base import Engine
from sqlglm.errors import SqlglmError

Value = TypeVar("Value")


class SharedRows:
    """A snapshot, begun on first use, and a cache of what was read in it, shared by the members of a fit by group."""

    def __init__(self, engine: Engine, groups: int) -> None:
        self.engine, self.groups = engine, groups
        self._snapshot: ExitStack | None = None
        self._made: list[tuple[Any, Any]] = []  # each value with its key, which need not be hashable
        self._depth = 0  # how many calls of `using` are open

    @contextmanager
    def using(self, key: Any, make: Callable[[], Value]) -> Iterator[Value]:
        """Yield the result of `make`, cached under `key`, in an engine scope that ends with this use of it."""
        if self._snapshot is None:
            with ExitStack() as stack:
                stack.enter_context(self.engine.snapshot())
                self._snapshot = stack.pop_all()
        if not (found := [value for each, value in self._made if each == key]):
            found.append(make())
            if not self._depth:  # A value made within another use's scope ends with that scope, so it is not cached.
                self._made.append((key, found[0]))
        self._depth += 1
        try:
            with self.engine.scope():
                yield found[0]
        finally:
            self._depth -= 1

    def recover(self) -> None:
        """End the snapshot if a statement that failed has aborted it, so that the next group begins another."""
        try:
            if self._snapshot is not None:
                self.engine.query("SELECT 1")
        except SqlglmError:
            self.close()

    def close(self) -> None:
        snapshot, self._snapshot, self._made = self._snapshot, None, []
        if snapshot is not None:
            snapshot.close()
