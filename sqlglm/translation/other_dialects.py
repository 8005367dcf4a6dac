"""The dialects for which `to_sql` writes predictions, but in which no model is fitted."""

from __future__ import annotations

import datetime
import re
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from decimal import Decimal
from typing import ClassVar

from sqlglot import exp

from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.translation.base import Dialect
from sqlglm.translation.trees import Tree

_MAX_EXPONENT = 700  # exp overflows a double from 710, and these dialects then raise an error
_NEAR_INFINITY = "1e150"  # stands in for infinity in a dialect that has none, and can still be multiplied
# SQL Server's limits on the nesting of CASE, and on its type INT
_MAX_CASE_DEPTH, _MAX_INT = 10, 2**31 - 1
_MAX_OPERANDS = 65_535  # identifiers and constants in one expression, beyond which SQL Server gives error 8632
_OPERAND_OR_CASE = r"'(?:[^']|'')*'|\[(?:[^\]]|\]\])*\]|\b(?:\d[\d.]*(?:e[-+]?\d+)?|NULL|CASE|END)\b"


class SQLite(Dialect):
    """The dialect of SQLite 3.35 or later, with its mathematical functions. Dates and times are ISO text."""

    title, listed, binds = "SQLite", True, True
    words: ClassVar = Dialect.words | {"double": "REAL", "integer": "INTEGER", "text": "TEXT", "inf": "9e999"}
    most_nesting = 12  # SQLite's parser has a stack with room for 100 symbols

    def column_sql(self, sql: str, value_type: str) -> str:
        if value_type == "timestamp":
            return f"(date({sql}) || ' ' || coalesce(nullif(substr({sql}, 12), ''), '00:00:00'))"
        return f"date({sql})" if value_type == "date" else sql

    def date_literal(self, value: datetime.date, value_type: str) -> str:
        return self.literal(str(value))

    def comparable(self, sql: str, value_type: str, ordered: bool) -> str:
        if value_type == "timestamp":
            return f"julianday({sql})"
        return f"{sql} COLLATE BINARY" if value_type == "text" and not _is_constant(sql) else sql

    def pattern(self, like: str) -> str:
        """Return a LIKE pattern as a pattern for GLOB, which is used because SQLite's LIKE ignores case."""
        return re.sub(r"([*?[])", r"[\1]", like).replace("%", "*").replace("_", "?")

    def exponential(self, argument: exp.Expr) -> Tree:
        # The result is kept above 0, since SQLite gives NULL for a division by 0.
        return f"EXP(MAX(MIN({self.render(argument)}, {_MAX_EXPONENT}), -{_MAX_EXPONENT}))"

    def let(self, layers: Sequence[Mapping[str, Tree]], body: Tree) -> Tree:
        """Return one SQL expression that computes named values in the steps of a WITH clause, and then `body`.

        Nested subqueries would overflow the stack of SQLite's parser.
        """
        steps, source = [], ""
        for index, layer in enumerate(layers):
            items = ", ".join(f"{self.render(value)} AS {name}" for name, value in layer.items())
            steps.append(f"sqlglm_step{index} AS (SELECT {'*, ' if source else ''}{items}{source})")
            source = f" FROM sqlglm_step{index}"
        return f"(WITH {', '.join(steps)} SELECT {self.render(body)}{source})"

    def check(self, sql: str) -> None:
        with closing(sqlite3.connect(":memory:")) as connection:
            try:
                connection.execute(f"EXPLAIN SELECT {sql}")
            except sqlite3.Error as error:
                # Any other error is ignored: this empty database lacks the model's columns.
                if re.search("stack overflow|too large|Recursion limit", str(error)):
                    raise SqlglmError(
                        f"SQLite cannot compute an expression this deep ({error}). Store the terms as columns first."
                    ) from None


class _Raising(Dialect):
    """A dialect in which overflow, or division by zero, is an error."""

    listed = True

    def exponential(self, argument: exp.Expr) -> Tree:
        return f"EXP(GREATEST(LEAST({self.render(argument)}, {_MAX_EXPONENT}), -{_MAX_EXPONENT}))"

    def quotient(self, top: exp.Expr, bottom: exp.Expr) -> Tree:
        return f"({self.render(top)} / NULLIF({self.render(bottom)}, 0))"


class MySQL(_Raising):
    """The dialect of MySQL and MariaDB.

    Their usual collations ignore case, accents and trailing spaces, so text is compared as bytes.
    """

    title = "MariaDB or MySQL"
    words: ClassVar = Dialect.words | {
        "integer": "SIGNED",
        "text": "CHAR",
        "timestamp": "DATETIME(6)",
        "inf": _NEAR_INFINITY,
    }

    def column_sql(self, sql: str, value_type: str) -> str:
        return f"CONVERT({sql} USING utf8mb4) COLLATE utf8mb4_bin" if value_type == "text" else sql

    def literal(self, value: Level) -> str:
        # Text with a backslash, or with anything but printable ASCII, goes in hex, which every setting reads alike.
        if isinstance(value, str) and not re.fullmatch(r"[ -~]*", value.replace("\\", "\0")):
            return f"_utf8mb4 X'{value.encode().hex()}'"
        return super().literal(value)

    def comparable(self, sql: str, value_type: str, ordered: bool) -> str:
        return f"CAST({sql} AS BINARY)" if value_type == "text" and not _is_constant(sql) else sql


class SQLServer(_Raising):
    """The dialect of SQL Server 2017 or later.

    A value that is used twice is written out twice, since a subquery that named it could not stand inside an aggregate.
    """

    title, has_booleans = "SQL Server", False
    words: ClassVar = Dialect.words | {
        "double": "FLOAT",
        "text": "NVARCHAR(MAX)",
        "timestamp": "DATETIME2",
        "ln": "LOG",
        "inf": _NEAR_INFINITY,
    }

    def column_sql(self, sql: str, value_type: str) -> str:
        return f"(CAST({sql} AS NVARCHAR(MAX)) COLLATE Latin1_General_100_BIN2)" if value_type == "text" else sql

    def literal(self, value: Level) -> str:
        if isinstance(value, str):  # a backslash before a line's end would join the lines
            return "N'" + value.replace("'", "''").replace("\\\n", "\\\\\n\n").replace("\\\r\n", "\\\\\r\n\r\n") + "'"
        # A bare literal this large would be a DECIMAL, and divide as one.
        if type(value) is int and abs(value) > _MAX_INT:
            return f"CAST({value} AS BIGINT)"
        return super().literal(int(value) if isinstance(value, bool) else value)

    def comparable(self, sql: str, value_type: str, ordered: bool) -> str:
        """Return SQL for a value that compares exactly: text gets a last character that has a binary collation.

        Without that character, SQL Server would ignore trailing spaces. The collation is put on the character because
        the value may have one already, and may then not be given another.
        """
        return f"({sql} + (NCHAR(1) COLLATE Latin1_General_100_BIN2))" if value_type == "text" else sql

    def pattern(self, like: str) -> str:
        return super().pattern(like).replace("[", "![")

    def exponential(self, argument: exp.Expr) -> Tree:
        value, most = self.render(argument), _MAX_EXPONENT  # SQL Server's LEAST would skip a NULL
        return f"EXP(CASE WHEN {value} > {most} THEN {most} WHEN {value} < -{most} THEN -{most} ELSE {value} END)"

    def check(self, sql: str) -> None:
        depth, words = 0, re.findall(_OPERAND_OR_CASE, sql)
        operands = sum(word not in ("CASE", "END") for word in words)
        self._check_size(operands, _MAX_OPERANDS, "identifiers and constants in an expression")
        for word in words:
            depth += {"CASE": 1, "END": -1}.get(word, 0)
            if depth > _MAX_CASE_DEPTH:
                raise SqlglmError(
                    f"SQL Server nests CASE only {_MAX_CASE_DEPTH} deep. Store the terms as columns first."
                )


class Snowflake(_Raising):
    title = "Snowflake"
    words: ClassVar = Dialect.words | {"timestamp": "TIMESTAMP_NTZ", "inf": "CAST('inf' AS DOUBLE)"}
    nan = "CAST('NaN' AS DOUBLE)"

    def number(self, value: float) -> Tree:
        return f"CAST('{float(value)!r}' AS DOUBLE)"  # a bare 1e-3 is a fixed-point NUMBER

    def column_sql(self, sql: str, value_type: str) -> str:
        return f"COLLATE({sql}, '')" if value_type == "text" else sql


class BigQuery(_Raising):
    title, binds = "BigQuery", True
    most_characters = 1_024**2  # BigQuery's "maximum unresolved query length"
    words: ClassVar = Dialect.words | {
        **{"double": "FLOAT64", "integer": "INT64", "text": "STRING", "timestamp": "DATETIME"},
        "inf": "CAST('inf' AS FLOAT64)",
    }

    def column_sql(self, sql: str, value_type: str) -> str:
        if value_type == "float":  # BigQuery's NaN equals nothing, so NULLIF would miss it
            return f"IF(IS_NAN({sql}), NULL, {sql})"
        return f"COLLATE({sql}, '')" if value_type == "text" else sql

    def decimal(self, value: Decimal) -> str:
        return f"BIGNUMERIC '{value:f}'"  # a bare 0.5 is a FLOAT64

    def pattern(self, like: str) -> str:
        return like.replace("\\", "\\\\")


def _is_constant(sql: str) -> bool:
    """Return whether SQL starts with a string literal, as SQLite or MySQL writes one."""
    return sql.startswith(("'", "_utf8mb4 X'"))
