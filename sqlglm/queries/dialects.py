"""The few things that sqlglot does not spell for us in each dialect."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import sqlglot
from sqlglot import exp

from sqlglm.algebra import Array
from sqlglm.engines.base import ColumnType
from sqlglm.engines.quoting import literal, number
from sqlglm.errors import unknown
from sqlglm.formula.design import Level
from sqlglm.queries.trees import ALL, Tree, cast, node, render, select


class Dialect:
    """Plain SQL, enough to predict with. An engine's dialect adds what the passes need."""

    nan = "NULL"
    binds = False  # whether `let` works

    def __init__(self, name: str) -> None:
        self.name = name

    def render(self, tree: Tree) -> str:
        return render(tree, self.name)

    def number(self, value: float) -> Tree:
        return f"({number(value)})" if value < 0 else number(value)

    def exponential(self, argument: exp.Expr) -> Tree:
        return exp.Exp(this=argument)

    def nan_as_null(self, value: str) -> str:
        return value if self.nan == "NULL" else f"NULLIF({value}, {self.nan})"

    def days(self, value: str) -> Tree:
        start = cast(literal("1970-01-01", self.name), "date")
        return exp.DateDiff(this=cast(value, "date"), expression=start, unit=exp.var("DAY"))

    def seconds(self, value: str) -> Tree:
        return exp.TimeToUnix(this=node(value))

    def choose(self, value: Tree, keys: Sequence[Level], results: Sequence[Tree]) -> Tree:
        """The result beside the key that equals the value; NULL where none does."""
        branches = (
            f"WHEN {literal(key, self.name)} THEN {self.render(result)}"
            for key, result in zip(keys, results, strict=True)
        )
        return f"CASE {self.render(value)} {' '.join(branches)} END"

    def position(self, value: str, levels: Sequence[Level]) -> Tree:
        """The value's position among the levels, as a scalar expression; NULL for any other value."""
        return self.choose(value, levels, [str(index) for index in range(len(levels))])

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        entries = values.tolist()
        return self.choose(index, range(len(entries)), [literal(entry) for entry in entries])

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        """The body, with each name standing for its value, as a scalar subquery."""
        source = None
        for layer in layers:
            source = self.layer(select({**(ALL if source else {}), **layer}, source, alias="sqlglm_values"))
        return exp.Subquery(this=select({"sqlglm_value": body}, source, alias="sqlglm_values"))

    def layer(self, query: exp.Select) -> exp.Select:
        """A subquery whose columns must be computed once, not pasted into each use."""
        return query

    def enum_position(self, value: str, kind: ColumnType) -> str | None:
        return None

    def uniform(self, row_id: str, salt: int) -> str:
        """A number in [0, 1) that depends only on the row and the salt."""
        raise NotImplementedError


class DuckDB(Dialect):
    nan = "CAST('NaN' AS DOUBLE)"
    binds = True

    def days(self, value: str) -> Tree:
        return f"(CAST({value} AS DATE) - DATE '1970-01-01')"

    def position(self, value: str, levels: Sequence[Level]) -> Tree:
        if len(levels) > 32 and all(isinstance(level, str) and "\0" not in level for level in levels):
            return f"CAST(enum_code(TRY_CAST({value} AS ENUM({', '.join(map(literal, levels))}))) AS BIGINT)"
        return super().position(value, levels)

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        # One string cast to a list parses far faster than a list of literals.
        kind = "DOUBLE" if values.dtype.kind == "f" else "BIGINT"
        return f"CAST('{values.tolist()}' AS {kind}[])[{self.render(index)} + 1]"

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        bindings = [binding for layer in layers for binding in layer.items()]
        if len(bindings) > 6:  # lambdas keep the rows in order, but each one doubles the time to bind
            return super().let(layers, body)
        for name, value in reversed(bindings):
            body = f"list_transform([{self.render(value)}], lambda {name}: {self.render(body)})[1]"
        return body

    def enum_position(self, value: str, kind: ColumnType) -> str:
        return f"CAST(enum_code({value}) AS BIGINT)"

    def uniform(self, row_id: str, salt: int) -> str:
        return f"(CAST(hash(xor(hash({row_id}), CAST({salt} AS UBIGINT))) AS DOUBLE) * {number(2.0**-64)})"


_DIALECTS: dict[str, type[Dialect]] = {"duckdb": DuckDB}


@functools.cache
def dialect_named(name: str) -> Dialect:
    name = {"postgresql": "postgres"}.get(name.lower(), name.lower())
    known = [dialect.value for dialect in sqlglot.Dialects if dialect.value]
    if name not in known:
        raise unknown("dialect", name, known)
    return _DIALECTS.get(name, Dialect)(name)
