"""The base class of the SQL dialects, which holds what differs between them apart from the table in functions.py."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import ClassVar, TypeVar

import sqlglot
from sqlglot import exp

from sqlglm.algebra import Array
from sqlglm.engines.quoting import identifier, literal, number
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.translation.trees import ALL, Tree, render, select

Item = TypeVar("Item")
SHORTER_SQL = "Score with predict, or fit fewer levels or terms. For a probability, the logit link is shortest."


class Dialect:
    """A dialect of SQL. The base class writes standard SQL, which is enough for a prediction.

    The dialect of an engine also overrides the methods that only the passes over the rows need.
    """

    title = ""  # the database's name in messages
    listed = False  # whether the table in functions.py covers it. If not, sqlglot translates for it, unchecked.
    nan = "NULL"
    words: ClassVar = {  # what {double}, {inf} and the like stand for in the table in functions.py
        **{"double": "DOUBLE", "integer": "BIGINT", "text": "VARCHAR", "timestamp": "TIMESTAMP", "ln": "LN"},
        "inf": "CAST('Infinity' AS DOUBLE)",
    }
    binds = False  # whether `let` can name a value within an expression, so that it is computed once
    binds_with_joins = True  # whether it can also do so in an expression that has a subquery
    has_lists = False  # whether `lookup` indexes a constant list, in place of a CASE
    log_gamma_function: str | None = None  # the name of the engine's function for log Gamma, if it has one
    has_booleans = True  # whether a condition can be used as a value
    groups_by_one_key = False  # whether a GROUP BY runs in parallel only with one key and no GROUPING SETS
    # Whether a sum under GROUP BY costs as much as three plain sums, and more if its term could be NULL.
    has_slow_grouped_sums = False
    most_nesting = 48  # the deepest brackets in one expression, since SQL's parsers and generators recurse
    largest = 1e150  # the largest magnitude that a pass accepts, so that its square is still finite
    most_columns = math.inf  # in one query's select list
    most_sums = math.inf  # the aggregates in one query
    most_characters = math.inf  # of one query
    most_parameters = 0  # the most constants of a pass that may be written by `parameter`; 0 if it is not used

    def __init__(self, name: str) -> None:
        self.name, self.title = name, self.title or name

    def split_aggregates(self, aggregates: Mapping[str, Item]) -> list[dict[str, Item]]:
        """Split the aggregates into groups that each fit in one query. There is always at least one group."""
        items, most = list(aggregates.items()), int(min(self.most_sums, len(aggregates) + 1))
        return [dict(items[start : start + most]) for start in range(0, max(len(items), 1), most)]

    def render(self, tree: Tree) -> str:
        return render(tree, self.name)

    def number(self, value: float) -> Tree:
        """Return SQL for a constant of type double. NaN is NULL in a dialect that has no NaN."""
        text = self.nan if math.isnan(value) else self.words["inf"] if math.isinf(value) else number(abs(value))
        return f"(-{text})" if value < 0 else text

    def parameter(self, value: float) -> Tree:
        """Return SQL for a number that is not compiled into a query's code, so that later passes reuse the code."""
        raise NotImplementedError

    def literal(self, value: Level) -> str:
        return literal(value, self.name)

    def decimal(self, value: Decimal) -> str:
        return format(value, "f")

    def date_literal(self, value: datetime.date, value_type: str) -> str:
        """Return SQL for a constant date, timestamp or instant. An instant's `value` is its time in UTC."""
        if value_type == "instant":
            return sqlglot.transpile(f"CAST('{value}+00:00' AS TIMESTAMPTZ)", "duckdb", self.name)[0]
        return f"CAST('{value}' AS {'DATE' if value_type == 'date' else self.words['timestamp']})"

    def column_sql(self, sql: str, value_type: str) -> str:
        """Return SQL that reads a column as a plain value, without the effects of its own storage type or collation."""
        return sql

    def comparable(self, sql: str, value_type: str, ordered: bool) -> str:
        """Return SQL for a value in a form that compares as it would in DuckDB, where text goes by its code points.

        `ordered` says that the comparison is of order, and not only of equality.
        """
        return sql

    def pattern(self, like: str) -> str:
        """Return a pattern of DuckDB's LIKE, which has no escape character, escaped for this dialect's form of LIKE."""
        return like.replace("!", "!!")

    def without_underflow(self, value: str) -> str:
        """Return SQL for a number that is safe to multiply: a tiny one is 0 on an engine that raises on underflow."""
        return value

    def null_if_too_large(self, value: str) -> str:
        """Return SQL for a number that is NULL where it is too large to square, and is safe from underflow."""
        return f"CASE WHEN ABS({value}) < {self.largest} THEN {self.without_underflow(value)} END"

    def check(self, sql: str) -> None:
        """Refuse a prediction's SQL if it is too large or too deeply nested for the database to run."""
        self._check_size(len(sql), self.most_characters, "characters in a query")

    def _check_size(self, size: int, most: float, unit: str) -> None:
        if size > most:
            raise SqlglmError(f"{self.title} allows {most:,} {unit}, and this model's has {size:,}. {SHORTER_SQL}")

    def exponential(self, argument: exp.Expr) -> Tree:
        return exp.Exp(this=argument)

    def logarithm(self, argument: exp.Expr) -> Tree:
        return exp.Ln(this=argument)

    def quotient(self, top: exp.Expr, bottom: exp.Expr) -> Tree:
        return exp.Paren(this=exp.Div(this=top, expression=bottom, typed=True))

    def aggregate(self, name: str, value: str) -> Tree:
        return f"{name}({value})"

    def rough_count_distinct(self, value: str) -> str:
        """Return an aggregate that counts a value's distinct values, to within a factor of 2."""
        return f"COUNT(DISTINCT {value})"

    def from_days(self, value: str) -> str:
        """Return SQL for the date that is `value` days after 1970-01-01."""
        return f"DATE '1970-01-01' + CAST({value} AS INTEGER)"

    def from_seconds(self, value: str) -> str:
        """Return SQL for the timestamp that is `value` seconds after the start of 1970."""
        raise NotImplementedError

    def all_but(self, columns: Iterable[str], dropped: Collection[str]) -> list[str]:
        """Return the select items for a source's columns, except those whose lower-case names are in `dropped`."""
        return [identifier(name, self.name) for name in columns if name.lower() not in dropped]

    def nan_as_null(self, value: str) -> str:
        return value if self.nan == "NULL" else f"NULLIF({value}, {self.nan})"

    def finite(self, value: str, keeps_minus_infinity: bool) -> str:
        """Return SQL for a number that is NULL where it is NaN or infinite. Minus infinity is kept if that is asked."""
        return f"CASE WHEN {self.is_finite(value, keeps_minus_infinity)} THEN {value} END"

    def is_finite(self, value: str, keeps_minus_infinity: bool) -> str:
        """Return the SQL condition that a number is finite. Minus infinity passes too, if that is asked."""
        return f"{value if keeps_minus_infinity else f'ABS({value})'} < {self.words['inf']}"

    def choose(self, value: Tree, keys: Sequence[Level], results: Sequence[Tree]) -> Tree:
        """Return a CASE that gives `results[i]` where the value equals `keys[i]`, and NULL where it equals no key."""
        value_type = "text" if keys and isinstance(keys[0], str) else "number"
        subject, *written = (
            self.comparable(each, value_type, False) for each in (self.render(value), *map(self.literal, keys))
        )
        branches = (f"WHEN {key} THEN {self.render(result)}" for key, result in zip(written, results, strict=True))
        return f"CASE {subject} {' '.join(branches)} END"

    def position(self, value: str, levels: Sequence[Level]) -> Tree:
        """Return SQL for a value's position among the levels, counting from 0. It is NULL for any other value."""
        return self.choose(value, levels, [str(index) for index in range(len(levels))])

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        """Return SQL for the entry of the constant array `values` at `index`, counting from 0."""
        entries = values.tolist()
        return self.choose(index, range(len(entries)), [literal(entry) for entry in entries])

    def safe_for_lookup(self, value: str, low: int, high: int) -> str:
        """Return SQL for a whole number that is safe to index a lookup with.

        From `low` to `high` it is unchanged. Outside them it is NULL, or else a value for which no lookup raises an
        error.
        """
        return f"CASE WHEN {value} BETWEEN {low} AND {high} THEN {value} END"

    def list_of(self, values: Sequence[str]) -> str:
        return f"ARRAY[{', '.join(values)}]"

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        """Return one SQL expression that computes named values once each, and then computes `body` from them.

        The values of each layer may use the names of the layers before it.
        """
        self._check_size(sum(map(len, layers)), self.most_columns, "columns in a query")
        source = None
        for layer in layers:
            source = self.layer(select({**(ALL if source else {}), **layer}, source, alias="sqlglm_values"))
        return exp.Subquery(this=select({"sqlglm_value": body}, source, alias="sqlglm_values"))

    def let_with_joins(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        """Return one SQL expression that computes named values and then `body`, any of which may have a subquery."""
        return self.let(layers, body)

    def layer(self, query: exp.Select) -> exp.Select:
        """Return a subquery in a form whose columns the engine computes once, and does not paste into each use."""
        return query

    def join_fence(self, joined: str) -> list[str]:
        """Return any conditions, always true, that stop the optimiser from moving sums beneath a left join.

        `joined` is a column that the join adds.
        """
        return []

    def enum_position(self, value: str) -> str | None:
        """Return SQL for the position of an ENUM's value among its levels, or None if the engine does not give it."""
        return None

    def compares_exactly(self, text: str) -> str:
        """Return a constant SQL condition that a text's collation takes only identical texts as equal."""
        raise NotImplementedError

    def safe_to_square(self, value: str) -> str:
        """Return SQL for a number of unchecked size that can be squared without an error.

        On an engine that raises on overflow, a number that is too large becomes NULL.
        """
        return value

    def level_hash(self, text: str) -> str | None:
        """Return SQL for a cheap hash by which to identify a text's level, or None if the engine has no such hash.

        The hash is NULL if the text's collation might count different texts as one level.
        """
        return None

    def text_hash(self, text: str, longest: float = 0) -> str:
        """Return SQL for a cheap hash of a text, whatever its collation.

        Given the bytes of the `longest` text, the hash is strong enough to be trusted to tell the texts apart.
        """
        raise NotImplementedError

    def hash_bits(self, value: str, shift: int, bits: int) -> str:
        """Return SQL for a whole number made of `bits` bits of a text's hash, above the lowest `shift` bits."""
        raise NotImplementedError

    def row_hash(self, values: Sequence[str]) -> str:
        """Return SQL for a BIGINT hash of several values, which may be of any type or NULL."""
        raise NotImplementedError

    def uniform(self, row_id: str, salt: int) -> str:
        """Return SQL for a pseudo-random number in [0, 1) that depends only on the row's id and the salt."""
        raise NotImplementedError
