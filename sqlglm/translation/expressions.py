"""The parsing, checking and rewriting of a user's expression as SQL. The user's own text never reaches the database."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import sqlglot
from sqlglot import exp

from sqlglm.engines.base import ColumnType
from sqlglm.engines.duckdb_catalogue import function_catalogue
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError, SqlglmWarning, listing, unknown, warn
from sqlglm.formula.r_syntax import as_sql
from sqlglm.formula.terms import BASIS_FUNCTIONS, FACTOR_FUNCTIONS, Names
from sqlglm.translation.constants import type_of
from sqlglm.translation.dialects import DUCKDB, Dialect
from sqlglm.translation.functions import EXACT_ROUND
from sqlglm.translation.r.arithmetic import fix_powers, guard_domains, widen_arithmetic
from sqlglm.translation.r.functions import R_FUNCTIONS, translate_r
from sqlglm.translation.time_zones import fix_time_zone
from sqlglm.translation.translator import translate
from sqlglm.translation.trees import cast, node
from sqlglm.translation.values import duckdb_types

_R_NAMES = (*BASIS_FUNCTIONS, *FACTOR_FUNCTIONS, "scale", "quantile", "ifelse", "pmin", "pmax", "as.numeric", "is.na")
_NOT_SCALAR = (exp.Query, exp.AggFunc, exp.Window, exp.Star, exp.Columns, exp.Explode, exp.Unnest, exp.Table)
_NOT_EXPRESSIONS = (exp.Placeholder, exp.Parameter, exp.Alias, exp.PositionalColumn, exp.Lambda, exp.Comprehension)
_ORDERINGS: dict[Any, Callable[..., bool]] = {
    exp.LT: operator.lt,
    exp.LTE: operator.le,
    exp.GT: operator.gt,
    exp.GTE: operator.ge,
}
_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)


def canonical(text: str, columns: Mapping[str, ColumnType], zone: str | None, reads: Mapping[str, str] = {}) -> str:
    """Return a user's expression as checked DuckDB SQL, with the arithmetic that an R user expects.

    That SQL defines the expression's meaning, and every other dialect is translated from it. Clock times of instants
    are read in `zone`. `reads` gives SQL to use in place of some columns.
    """
    names = Names(columns)
    with _with_clear_errors(text):
        tree = parsed(text, columns)
        _check(tree, text)
        fix_powers(tree)
        translate_r(tree, columns)
        column_types = _resolve_columns(tree, names, columns)
        _compare_enums_by_rank(tree, columns)
        widen_arithmetic(tree, column_types)
        _narrow_days(tree, columns)
        if zone is not None:
            fix_time_zone(tree, columns, zone)
        for found in list(tree.find_all(exp.Column)):
            sql = reads.get(found.name) or identifier(found.name)
            found.replace(node(DUCKDB.nan_as_null(sql) if column_types.get(id(found)) == "float" else sql))
        guard_domains(tree)
        _pin_rounding(tree, columns)
        for string in [each for each in tree.find_all(exp.Literal) if each.is_string]:
            if (written := literal(string.name)) != string.sql("duckdb"):
                string.replace(node(written))
        return tree.sql("duckdb", comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)


def text_in_order(text: str, columns: Mapping[str, ColumnType]) -> list[str]:
    """Return the text columns whose order matters to an expression, through <, >, BETWEEN, least or greatest."""
    names = Names(columns)
    if not any(columns[name].kind == "text" for name in names.mentioned(text)):
        return []
    tree, types = sqlglot.parse_one(canonical(text, columns, None), dialect="duckdb"), duckdb_types(columns)
    orderings = tree.find_all(*_ORDERINGS, exp.Between, exp.Least, exp.Greatest)
    operands = (each for part in orderings for each in part.iter_expressions())
    used = (
        found.name
        for each in operands
        if type_of(each.sql("duckdb"), types) == "text"
        for found in each.find_all(exp.Column)
    )
    return [name for name in dict.fromkeys(used) if name in columns and columns[name].kind == "text"]


def _compare_enums_by_rank(tree: exp.Expr, columns: Mapping[str, ColumnType]) -> None:
    """Rewrite each comparison of order on a PostgreSQL ENUM as a test for the levels that satisfy it.

    PostgreSQL compares an ENUM by the order of its levels, and a list of levels means the same in every dialect.
    """
    for test in list(tree.find_all(*_ORDERINGS, exp.Between)):
        operands = [each.unnest() for each in test.iter_expressions()]
        ranked = [each for each in operands if isinstance(each, exp.Column) and columns[each.name].is_ranked]
        if not ranked:
            _check_order_as_text(operands, columns)
            continue
        levels = columns[ranked[0].name].levels
        if not all(each is ranked[0] or (each.is_string and each.name in levels) for each in operands):
            raise SqlglmError(f"Compare the order of {ranked[0].name!r} only with its levels: {listing(levels)}.")
        holds = _ORDERINGS.get(type(test), lambda value, low, high: low <= value <= high)
        passing = [
            exp.Literal.string(level)
            for rank, level in enumerate(levels)
            if holds(*(rank if each is ranked[0] else levels.index(each.name) for each in operands))
        ]
        value = ranked[0].copy()
        test.replace(exp.In(this=value, expressions=passing) if passing else value.neq(value.copy()))


def _check_order_as_text(operands: list[exp.Expr], columns: Mapping[str, ColumnType]) -> None:
    """Warn if an ENUM whose levels are not in alphabetical order is compared with a string by < or the like.

    DuckDB compares the two by the alphabet, where R would go by the order of the levels.
    """
    for name in (each.name for each in operands if isinstance(each, exp.Column)):
        levels = columns[name].levels
        if list(levels) != sorted(levels) and any(each.is_string for each in operands):
            warn(
                f"{name!r} is compared with text by the alphabet, and not by the order of its levels. For that, "
                f"compare as.numeric({name}), which numbers them from 1."
            )


def _narrow_days(tree: exp.Expr, columns: Mapping[str, ColumnType]) -> None:
    """Cast to INTEGER each whole number that is added to or taken from a date, since DuckDB refuses a BIGINT.

    Asking DuckDB for types takes time, so an expression that neither reads nor makes a date is left alone.
    """
    reads_dates = any(columns[found.name].kind in ("date", "timestamp") for found in tree.find_all(exp.Column))
    makes_dates = tree.find(exp.DateFromParts) or any(each.is_type("date") for each in tree.find_all(exp.Cast))
    if not (reads_dates or makes_dates):
        return
    types = duckdb_types(columns)
    for operation in reversed(list(tree.find_all(exp.Add, exp.Sub))):
        operands = {type_of(each.sql("duckdb"), types): each for each in (operation.this, operation.expression)}
        if operands.keys() == {"date", "integer"}:
            operands["integer"].replace(cast(operands["integer"].copy(), "int"))


def _pin_rounding(tree: exp.Expr, columns: Mapping[str, ColumnType]) -> None:
    """Write out as arithmetic each round(x, n) of a float with a constant n > 0, since DuckDB's versions differ."""
    calls = list(tree.find_all(exp.Round))
    if not calls:
        return
    types = duckdb_types(columns)
    for call in reversed(calls):
        places, value = call.args.get("decimals"), call.this.sql("duckdb")
        if places is not None and places.is_int and places.to_py() > 0 and type_of(value, types) == "float":
            call.replace(node(EXACT_ROUND.format(f"CAST({value} AS DOUBLE)", places.to_py())))


def in_dialect(
    sql: str, text: str, columns: Mapping[str, ColumnType], dialect: Dialect, spelt: Mapping[str, str] = {}
) -> str:
    """Translate an expression from DuckDB's SQL into a dialect.

    `text` is what the user wrote, which any error quotes. `spelt` gives SQL to use in place of some columns.
    """
    if dialect is DUCKDB:
        return sql
    with _with_clear_errors(text):
        try:
            return translate(sql, columns, dialect, spelt)
        except SqlglmError as error:
            raise SqlglmError(f"Cannot compute {text[:200]!r}. {error}") from None


@contextmanager
def _with_clear_errors(text: str) -> Iterator[None]:
    """Turn any failure to parse or translate an expression into a SqlglmError that quotes the user's text."""
    try:
        yield
    except RecursionError:
        raise SqlglmError(f"The expression {text[:60]!r} nests too deeply. Simplify it, or put it in a view.") from None
    except (SqlglmError, SqlglmWarning):
        raise
    except Exception as error:  # sqlglot fails in many ways on odd text
        detail = (getattr(error, "errors", None) or [{}])[0].get("description", str(error).partition("\n")[0])
        if "sqlglot" in detail:
            detail = "something is missing or misplaced in it"
        if re.search(r"\blog\s*\(.*,", text):
            detail = "log takes one argument and is natural: use log2(x), log10(x) or log(x) / log(base)"
        raise SqlglmError(f"Cannot read {text[:200]!r} as an expression: {detail}.") from None


def parsed(text: str, columns: Mapping[str, ColumnType]) -> exp.Expr:
    """Return the unchecked syntax tree of a user's expression, with R's spellings rewritten for DuckDB."""
    names = Names(columns)
    has_lists = "&&" in text and ("[" in text or any(columns[name].kind == "other" for name in names.mentioned(text)))
    with _with_clear_errors(text):
        return exp.Paren(this=sqlglot.parse_one(as_sql(text, names, has_lists), dialect="duckdb", into=exp.Condition))


def _check(tree: exp.Expr, text: str) -> None:
    """Refuse an expression that is no fixed function of one row, calls an unknown function, or chains comparisons."""
    shown = text[:200]
    for part in tree.walk():
        if isinstance(part, (*_NOT_SCALAR, *_NOT_EXPRESSIONS)):
            raise SqlglmError(
                f"{shown!r} is not an expression of one row: subqueries, aggregates, windows and parameters are "
                "refused. Compute it in a view, and fit that."
            )
        if isinstance(part, _COMPARISONS) and isinstance(part.this, _COMPARISONS):
            raise SqlglmError(f"{shown!r} chains comparisons. Join conditions with & and |, or AND and OR.")
        if isinstance(part, exp.Func) and not isinstance(part, (exp.Connector, exp.Cast, exp.Case, exp.If)):
            catalogue = function_catalogue()
            name = part.name if isinstance(part, exp.Anonymous) else part.sql("duckdb").partition("(")[0]
            if isinstance(part, exp.Anonymous) and name.lower() not in catalogue | R_FUNCTIONS:
                known = [*(each for each, allowed in catalogue.items() if allowed), *_R_NAMES]
                raise unknown("function", name, known, "The page on formulas lists those of R and of DuckDB that work.")
            if not catalogue.get(name.lower(), True):
                raise SqlglmError(
                    f"{name.lower()}() in {shown!r} does not give one fixed value for each row, so every pass would "
                    "see other data. Store its values in a table, and fit that."
                )


def _resolve_columns(tree: exp.Expr, names: Names, columns: Mapping[str, ColumnType]) -> dict[int, str]:
    """Replace each column in the tree by its quoted name as the source spells it, and refuse an unknown column.

    Return each column's type, keyed by the id() of its new node.
    """
    column_types = {}
    for reference in list(tree.find_all(exp.Column)):
        first, *fields = (part.name for part in reference.parts)
        name = names.find(first)
        if name is None or (fields and columns[name].kind != "other"):
            raise unknown("column", ".".join([first, *fields]), columns)
        resolved: exp.Expr = exp.column(name, quoted=True)
        column_types[id(resolved)] = columns[name].kind
        for field in fields:
            resolved = exp.Dot(this=resolved, expression=exp.to_identifier(field, quoted=True))
        reference.replace(resolved)
    return column_types
