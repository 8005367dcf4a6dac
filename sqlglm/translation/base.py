"""What a dialect must say of itself, beyond the table in functions.py."""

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
    """Enough to predict with. An engine's dialect adds what the passes need."""

    title = ""  # in messages
    listed = False  # whether the table of functions has it. Otherwise sqlglot translates, unchecked.
    nan = "NULL"
    words: ClassVar = {  # for the table's spellings
        **{"double": "DOUBLE", "integer": "BIGINT", "text": "VARCHAR", "timestamp": "TIMESTAMP", "ln": "LN"},
        "inf": "CAST('Infinity' AS DOUBLE)",
    }
    binds = False  # whether `let` works
    binds_with_joins = True  # whether `let_with_joins` then does too
    has_lists = False  # whether a `lookup` is one
    log_gamma_function: str | None = None  # the engine's own, if it has one
    has_booleans = True  # whether a condition is a value too
    groups_by_one_key = False  # whether a GROUP BY must be plain, and of one key, to run in parallel
    has_slow_grouped_sums = False  # whether one costs three plain sums, and more if its term could be NULL
    most_nesting = 48  # of brackets in one expression: parsers and generators recurse
    largest = 1e150  # the size of a value that a pass can still square
    most_columns = math.inf  # of one query
    most_sums = math.inf  # in one query
    most_characters = math.inf  # of one query
    most_parameters = 0  # constants of a pass that are written by `parameter`

    def __init__(self, name: str) -> None:
        self.name, self.title = name, self.title or name

    def split_aggregates(self, aggregates: Mapping[str, Item]) -> list[dict[str, Item]]:
        """The aggregates, in as many parts as the limit on a query's columns calls for."""
        items, most = list(aggregates.items()), int(min(self.most_sums, len(aggregates) + 1))
        return [dict(items[start : start + most]) for start in range(0, max(len(items), 1), most)]

    def render(self, tree: Tree) -> str:
        return render(tree, self.name)

    def number(self, value: float) -> Tree:
        text = self.nan if math.isnan(value) else self.words["inf"] if math.isinf(value) else number(abs(value))
        return f"(-{text})" if value < 0 else text

    def parameter(self, value: float) -> Tree:
        """Return the number as a column whose value the engine does not compile into the query's code."""
        raise NotImplementedError

    def literal(self, value: Level) -> str:
        return literal(value, self.name)

    def decimal(self, value: Decimal) -> str:
        return format(value, "f")

    def date_literal(self, value: datetime.date, value_type: str) -> str:
        """A date, or a timestamp. An instant is given as its time in UTC."""
        if value_type == "instant":
            return sqlglot.transpile(f"CAST('{value}+00:00' AS TIMESTAMPTZ)", "duckdb", self.name)[0]
        return f"CAST('{value}' AS {'DATE' if value_type == 'date' else self.words['timestamp']})"

    def column_sql(self, sql: str, value_type: str) -> str:
        """A column's value, rid of what its own type or collation would add to the meaning."""
        return sql

    def comparable(self, sql: str, value_type: str, ordered: bool) -> str:
        """The value, in a form that compares as in DuckDB: text goes by its code points."""
        return sql

    def pattern(self, like: str) -> str:
        """A pattern of DuckDB's LIKE, in which nothing is escaped, for the table's spelling of it."""
        return like.replace("!", "!!")

    def without_underflow(self, value: str) -> str:
        """A number that a pass can multiply by others."""
        return value

    def null_if_too_large(self, value: str) -> str:
        """The number, or NULL if it is too large to square."""
        return f"CASE WHEN ABS({value}) < {self.largest} THEN {self.without_underflow(value)} END"

    def check(self, sql: str) -> None:
        """Refuse a prediction that the database would not run."""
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
        """Right to within a factor of 2."""
        return f"COUNT(DISTINCT {value})"

    def from_days(self, value: str) -> str:
        return f"DATE '1970-01-01' + CAST({value} AS INTEGER)"

    def from_seconds(self, value: str) -> str:
        raise NotImplementedError

    def all_but(self, columns: Iterable[str], dropped: Collection[str]) -> list[str]:
        """Select items for a source's columns, less those of the given lower-case names."""
        return [identifier(name, self.name) for name in columns if name.lower() not in dropped]

    def nan_as_null(self, value: str) -> str:
        return value if self.nan == "NULL" else f"NULLIF({value}, {self.nan})"

    def finite(self, value: str, keeps_minus_infinity: bool) -> str:
        """The number; or NULL where it is NaN or infinite. With `keeps_minus_infinity`, minus infinity stays."""
        return f"CASE WHEN {self.is_finite(value, keeps_minus_infinity)} THEN {value} END"

    def is_finite(self, value: str, keeps_minus_infinity: bool) -> str:
        """Return the condition under which `finite` keeps the number."""
        return f"{value if keeps_minus_infinity else f'ABS({value})'} < {self.words['inf']}"

    def choose(self, value: Tree, keys: Sequence[Level], results: Sequence[Tree]) -> Tree:
        """The result beside the key that equals the value; NULL where none does."""
        value_type = "text" if keys and isinstance(keys[0], str) else "number"
        subject, *written = (
            self.comparable(each, value_type, False) for each in (self.render(value), *map(self.literal, keys))
        )
        branches = (f"WHEN {key} THEN {self.render(result)}" for key, result in zip(written, results, strict=True))
        return f"CASE {subject} {' '.join(branches)} END"

    def position(self, value: str, levels: Sequence[Level]) -> Tree:
        """The value's position among the levels, as a scalar expression; NULL for any other value."""
        return self.choose(value, levels, [str(index) for index in range(len(levels))])

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        entries = values.tolist()
        return self.choose(index, range(len(entries)), [literal(entry) for entry in entries])

    def safe_for_lookup(self, value: str, low: int, high: int) -> str:
        """Return a whole number as it is between these bounds, and elsewhere so that no `lookup` by it can raise."""
        return f"CASE WHEN {value} BETWEEN {low} AND {high} THEN {value} END"

    def list_of(self, values: Sequence[str]) -> str:
        return f"ARRAY[{', '.join(values)}]"

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        """The body, with each name standing for its value, as a scalar subquery."""
        self._check_size(sum(map(len, layers)), self.most_columns, "columns in a query")
        source = None
        for layer in layers:
            source = self.layer(select({**(ALL if source else {}), **layer}, source, alias="sqlglm_values"))
        return exp.Subquery(this=select({"sqlglm_value": body}, source, alias="sqlglm_values"))

    def let_with_joins(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        """As `let`, where a value or the body may have a subquery."""
        return self.let(layers, body)

    def layer(self, query: exp.Select) -> exp.Select:
        """A subquery whose columns must be computed once, not pasted into each use."""
        return query

    def join_fence(self, joined: str) -> list[str]:
        """Return any condition that must stand between a left join, which adds this column, and the sums above it."""
        return []

    def enum_position(self, value: str) -> str | None:
        """An ENUM's number, where the engine gives it."""
        return None

    def compares_exactly(self, text: str) -> str:
        """A constant condition: that the text's collation takes no two unlike texts for equal."""
        raise NotImplementedError

    def safe_to_square(self, value: str) -> str:
        """A number whose size has yet to be checked, in a form whose square cannot overflow with an error."""
        return value

    def level_hash(self, text: str) -> str | None:
        """A hash that is cheap enough to code a level by. It is NULL where unlike texts might count as one level."""
        return None

    def text_hash(self, text: str, longest: float = 0) -> str:
        """That hash, unguarded. Given the bytes of the longest text, one that can be trusted to tell texts apart."""
        raise NotImplementedError

    def hash_bits(self, value: str, shift: int, bits: int) -> str:
        """Some bits of that hash, as a number."""
        raise NotImplementedError

    def row_hash(self, values: Sequence[str]) -> str:
        """Return a BIGINT that depends only on these values, which may be of any type or NULL."""
        raise NotImplementedError

    def uniform(self, row_id: str, salt: int) -> str:
        """A number in [0, 1) that depends only on the row and the salt."""
        raise NotImplementedError
