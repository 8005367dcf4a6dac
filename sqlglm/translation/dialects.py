"""The dialects of DuckDB, PostgreSQL and Spark, which run fits as well as predictions, and the list of all dialects."""

from __future__ import annotations

import functools
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import ClassVar

import sqlglot
from sqlglot import exp

from sqlglm.algebra import Array
from sqlglm.engines.quoting import array_literal, literal, number
from sqlglm.errors import unknown
from sqlglm.formula.design import Level
from sqlglm.translation.base import Dialect
from sqlglm.translation.other_dialects import BigQuery, MySQL, Snowflake, SQLite, SQLServer
from sqlglm.translation.trees import Tree, function, node

# With more text levels than this, DuckDB finds a level's position by a cast to an ENUM, in place of a CASE.
_MOST_TEXT_LEVELS_IN_CASE = 32
# DuckDB names up to this many values by lambdas, and more by subqueries. Lambdas keep the rows in order, but each one
# doubles the time to bind.
_MOST_NESTED_LAMBDAS = 6
_SAFELY_HASHED_BYTES = 12  # two texts up to this long share DuckDB's hash only by a chance of 2^-64
_MOST_LEVELS_IN_CASE = 200  # a CASE tries each level in turn, and with more than this it is too slow


def _whole_as_text(value: str, text: str) -> str:
    """Return SQL for a whole number's digits, as the SQL type `text`. It is NULL for a number with a fraction."""
    return f"CASE WHEN {value} = floor({value}) THEN CAST(CAST({value} AS DECIMAL(38, 0)) AS {text}) END"


class DuckDB(Dialect):
    title, listed, binds, has_lists = "DuckDB", True, True, True
    log_gamma_function = "lgamma"
    nan = "CAST('NaN' AS DOUBLE)"

    def rough_count_distinct(self, value: str) -> str:
        return f"approx_count_distinct({value})"

    def position(self, value: str, levels: Sequence[Level]) -> Tree:
        if len(levels) > _MOST_TEXT_LEVELS_IN_CASE and all(
            isinstance(level, str) and "\0" not in level for level in levels
        ):
            return f"CAST(enum_code(TRY_CAST({value} AS ENUM({', '.join(map(literal, levels))}))) AS BIGINT)"
        if len(levels) > _MOST_LEVELS_IN_CASE and all(type(level) is int for level in levels):
            return self.position(_whole_as_text(value, "VARCHAR"), list(map(str, levels)))
        return super().position(value, levels)

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        return f"{self.constant_list(values)}[{self.render(index)} + 1]"

    def safe_for_lookup(self, value: str, low: int, high: int) -> str:
        # A list gives NULL for an index past its end, so only overflow is to be feared. A CASE costs ten times as much.
        is_short = max(abs(low), abs(high)) < 2**31
        return f"TRY_CAST({value} AS INTEGER)" if is_short else super().safe_for_lookup(value, low, high)

    def constant_list(self, values: Array) -> str:
        # One string cast to a list parses far faster than a list of literals.
        element_type = "DOUBLE" if values.dtype.kind == "f" else "BIGINT"
        return f"CAST('{values.tolist()}' AS {element_type}[])"

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        bindings = [binding for layer in layers for binding in layer.items()]
        if len(bindings) > _MOST_NESTED_LAMBDAS:
            return super().let(layers, body)
        for name, value in reversed(bindings):
            body = f"list_transform([{self.render(value)}], lambda {name}: {self.render(body)})[1]"
        return body

    def let_with_joins(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        return super().let(layers, body)  # by subqueries, since DuckDB allows no subquery in a lambda

    def from_seconds(self, value: str) -> str:
        return f"make_timestamp(CAST({value} * 1e6 AS BIGINT))"

    def all_but(self, columns: Iterable[str], dropped: Collection[str]) -> list[str]:
        return [f"COLUMNS(lambda sqlglm_name: lower(sqlglm_name) NOT IN ({', '.join(map(literal, dropped))}))"]

    def join_fence(self, joined: str) -> list[str]:
        # This condition always holds, though the optimiser cannot tell. Without it, DuckDB 2.0 tries to push the sums
        # under the join. It pastes every shared value into each of its uses to do so, which takes exponential time.
        return [f"COALESCE({joined}, 0) * 0e0 < 1"]

    def enum_position(self, value: str) -> str:
        return f"CAST(enum_code({value}) AS BIGINT)"

    def compares_exactly(self, text: str) -> str:
        # The letter A with a ring and the angstrom sign are equal under every collation but the binary one: those that
        # ignore case, accents or Unicode's forms, and that of each language. The COALESCE never returns the text, and
        # only takes its collation.
        return f"COALESCE('\u00c5', {text}) <> '\u212b'"

    def level_hash(self, text: str) -> str:
        return f"CASE WHEN {self.compares_exactly(text)} THEN {self.text_hash(text)} END"

    def text_hash(self, text: str, longest: float = 0) -> str:
        # DuckDB mixes 8 bytes at a time, and texts that differ only in the last byte of each 8 often get one hash, as
        # SKU-0001-ABC-002 and its like do. A copy that is moved along by 4 bytes tells them apart.
        return f"hash({text})" if longest <= _SAFELY_HASHED_BYTES else f"hash({text}, '1234' || {text})"

    def hash_bits(self, value: str, shift: int, bits: int) -> str:
        # A hash, a shift and a mask run once for each entry of a stored column's dictionary. A remainder would run for
        # each row.
        return f"((hash({value}) >> {shift}::UBIGINT) & {2**bits - 1}::UBIGINT)"

    def uniform(self, row_id: str, salt: int) -> str:
        return f"(CAST(hash(xor(hash({row_id}), CAST({salt} AS UBIGINT))) AS DOUBLE) * {number(2.0**-64)})"


class _Strict(Dialect):
    """The dialect of an engine in which x / 0 and log(0) raise an error, or give a NULL that SUM would skip.

    A tiny number is added to each divisor and to each argument of a logarithm, so that neither is zero.
    """

    listed, binds, has_lists = True, True, True

    def logarithm(self, argument: exp.Expr) -> Tree:
        return exp.Ln(this=self._nonzero(argument))

    def quotient(self, top: exp.Expr, bottom: exp.Expr) -> Tree:
        return f"({self.render(top)} / {self.render(self._nonzero(bottom))})"

    def _nonzero(self, value: exp.Expr) -> exp.Expr:
        return exp.Paren(this=exp.Add(this=value, expression=node(self.number(1e-300))))


class Postgres(_Strict):
    title = "PostgreSQL"
    words: ClassVar = Dialect.words | {"double": "FLOAT8", "text": "TEXT", "inf": "CAST('Infinity' AS FLOAT8)"}
    nan = "CAST('NaN' AS FLOAT8)"
    # Overflow raises an error here, so room is left for a product of several values.
    largest = 1e40
    # PostgreSQL allows 1,664 columns in a select list, of which some are left for the keys.
    most_columns, most_sums = 1_664, 1_200
    # PostgreSQL runs GROUPING SETS in one process. And it takes each computed key to have 200 values, so with several
    # keys it expects as many groups as rows, and sorts them.
    groups_by_one_key = True

    def number(self, value: float) -> Tree:
        return f"CAST('{float(value)}' AS FLOAT8)"  # a bare number is a NUMERIC

    def exponential(self, argument: exp.Expr) -> Tree:
        # The argument is bounded because underflow and overflow raise errors, in later products too. Unlike LEAST and
        # GREATEST, these two functions keep a NULL.
        return f"EXP(float8smaller(float8larger({self.render(argument)}, -115), 115))"

    def aggregate(self, name: str, value: str) -> Tree:
        if name == "MEDIAN":
            return f"PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY {value})"
        return function(name, value)

    def column_sql(self, sql: str, value_type: str) -> str:
        return f"CAST({sql} AS TEXT)" if value_type == "text" else sql

    def comparable(self, sql: str, value_type: str, ordered: bool) -> str:
        return f'({sql} COLLATE "C")' if value_type == "text" and ordered else sql

    def without_underflow(self, value: str) -> str:
        return f"CASE WHEN ABS({value}) < {self.number(1e-20 / self.largest)} THEN 0 ELSE {value} END"

    def safe_to_square(self, value: str) -> str:
        return f"CASE WHEN ABS({value}) < {self.number(self.largest)} THEN {value} END"

    def compares_exactly(self, text: str) -> str:
        return f"COALESCE('a', {text}) <> 'a' || chr(1)"  # a nondeterministic collation ignores a control character

    def from_seconds(self, value: str) -> str:
        return f"to_timestamp({value}) AT TIME ZONE 'UTC'"

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        entries = array_literal(values.tolist(), "FLOAT8" if values.dtype.kind == "f" else "BIGINT")
        return f"({entries})[{self.render(index)} + 1]"

    def position(self, value: str, levels: Sequence[Level]) -> Tree:
        """Return SQL for a value's position among the levels, or NULL. Many levels are looked up in a jsonb object.

        jsonb searches its sorted keys, where a CASE would try each level in turn.
        """
        types = set(map(type, levels))
        if len(levels) <= _MOST_LEVELS_IN_CASE or types not in ({int}, {str}):
            return super().position(value, levels)
        places = self.literal(json.dumps({str(level): place for place, level in enumerate(levels)}))
        key = _whole_as_text(value, "TEXT") if int in types else value
        return f"CAST(CAST({places} AS JSONB) ->> ({key}) AS BIGINT)"

    def layer(self, query: exp.Select) -> exp.Select:
        # OFFSET 0 keeps the planner from merging the subquery into its parent. An unquoted 0 would be a cast to BIGINT,
        # which the planner takes for a real offset, and so runs serially.
        return query.offset(node("'0'"), copy=False)

    def row_hash(self, values: Sequence[str]) -> str:
        return f"hashtextextended(CAST(ROW({', '.join(values)}) AS TEXT), 0)"

    def uniform(self, row_id: str, salt: int) -> str:
        return f"(hashint8extended({row_id}, {salt}) * {self.number(2.0**-64)} + {self.number(0.5)})"


class Spark(_Strict):
    title = "Spark"
    binds_with_joins = False  # a function that takes a lambda may have no subquery, even in its other arguments
    words: ClassVar = Dialect.words | {"text": "STRING", "timestamp": "TIMESTAMP_NTZ"}
    nan = "CAST('NaN' AS DOUBLE)"
    has_slow_grouped_sums = True
    most_parameters = 40  # Each parameter is a column, and Spark does not compile a step that has over 100 columns.

    def parameter(self, value: float) -> Tree:
        # Spark pastes a constant number into the code that it generates, but only refers to an array. It cannot tell
        # that the index is always 0, so it does not reduce the array to the number.
        return f"array({self.number(value)})[CAST(spark_partition_id() < 0 AS INT)]"

    def column_sql(self, sql: str, value_type: str) -> str:
        return f"CAST({sql} AS STRING)" if value_type == "text" else sql

    def compares_exactly(self, text: str) -> str:
        return f"endswith(collation({text}), 'UTF8_BINARY')"

    def list_of(self, values: Sequence[str]) -> str:
        return f"array({', '.join(values)})"

    def from_days(self, value: str) -> str:
        return f"date_from_unix_date(CAST({value} AS INT))"

    def from_seconds(self, value: str) -> str:
        return f"timestamp_micros(CAST(ROUND({value} * 1e6) AS BIGINT))"

    def lookup(self, values: Array, index: exp.Expr) -> Tree:
        # One string parses far faster than many literals.
        element_type = "DOUBLE" if values.dtype.kind == "f" else "BIGINT"
        return f"from_json('{json.dumps(values.tolist())}', 'ARRAY<{element_type}>')[{self.render(index)}]"

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        for name, value in reversed([binding for layer in layers for binding in layer.items()]):
            body = f"transform(array({self.render(value)}), {name} -> {self.render(body)})[0]"
        return body

    def row_hash(self, values: Sequence[str]) -> str:
        return f"xxhash64({', '.join(values)})"

    def uniform(self, row_id: str, salt: int) -> str:
        return f"(xxhash64({row_id}, {salt}) * {number(2.0**-64)} + 0.5e0)"


_DIALECTS: dict[str, type[Dialect]] = {
    **{"duckdb": DuckDB, "postgres": Postgres, "spark": Spark, "sqlite": SQLite, "mysql": MySQL},
    **{"tsql": SQLServer, "snowflake": Snowflake, "bigquery": BigQuery},
}
_OTHER_NAMES = {"postgresql": "postgres", "mariadb": "mysql", "sqlserver": "tsql", "mssql": "tsql"}


def dialect_named(name: str) -> Dialect:
    """Return the dialect of a name, ignoring case. One that only sqlglot knows gets the base class."""
    return _dialect(_OTHER_NAMES.get(name.lower(), name.lower()))


@functools.cache
def _dialect(name: str) -> Dialect:
    known = [dialect.value for dialect in sqlglot.Dialects if dialect.value]
    if name not in known:
        raise unknown("dialect", name, known)
    return _DIALECTS.get(name, Dialect)(name)


DUCKDB = dialect_named("duckdb")
