"""R's functions and logical operators, written in DuckDB's SQL so that they treat a missing value as R does."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import sqlglot
from sqlglot import exp

from sqlglm.engines.base import NUMERIC, ColumnType
from sqlglm.errors import SqlglmError
from sqlglm.formula.terms import Names
from sqlglm.translation.constants import type_of
from sqlglm.translation.r.arithmetic import is_condition, repeatable
from sqlglm.translation.values import duckdb_types

_MOST_PMIN_ARGUMENTS = 30  # pmin and pmax compare every pair of arguments, so their SQL grows as the square of this


class _Call:
    """The arguments of a call of one of R's functions, with the source's columns, by which their types are found."""

    def __init__(self, call: exp.Expr, columns: Mapping[str, ColumnType]) -> None:
        self.arguments, self.columns = [repeatable(argument) for argument in call.expressions], columns

    def argument_type(self, place: int) -> str:
        return _type(self.arguments[place], self.columns)


def _type(tree: exp.Expr, columns: Mapping[str, ColumnType]) -> str:
    """Return the type that DuckDB gives an expression, such as "integer" or "text"."""
    if is_condition(tree):
        return "boolean"
    names = Names(columns)
    used = {name: columns[name] for found in tree.find_all(exp.Column) if (name := names.find(found.name))}
    return type_of(tree.sql("duckdb"), duckdb_types(used))


def _filled(template: str, *arguments: exp.Expr) -> exp.Expr:
    """Return the syntax tree of a SQL template, with the arguments in place of a0, a1 and so on."""
    tree = exp.Paren(this=sqlglot.parse_one(template, dialect="duckdb"))
    for found in list(tree.find_all(exp.Column)):
        found.replace(arguments[int(found.name[1:])].copy())
    return tree


def _extreme(sign: str) -> Callable[[_Call], exp.Expr]:
    """Return the rewrite of R's pmin, for the sign "<=", or of pmax, for ">=".

    The result is NULL if any argument is, unless the call has na.rm = TRUE.
    """

    def extreme(call: _Call) -> exp.Expr:
        *values, last = call.arguments
        option = last.unnest()
        if isinstance(option, exp.EQ) and option.this.sql().replace('"', "") == "na.rm":
            if not isinstance(option.expression, exp.Boolean):
                raise SqlglmError(f"na.rm must be TRUE or FALSE, not {option.expression.sql('duckdb')}.")
            if option.expression.this:
                listed = ", ".join(f"a{index}" for index in range(len(values)))
                return _filled(f"{'least' if sign == '<=' else 'greatest'}({listed})", *values)
        else:
            values.append(last)
        names = [f"a{index}" for index in range(len(values))]
        tests = {own: " AND ".join(f"{own} {sign} {other}" for other in names if other != own) for own in names}
        branches = " ".join(f"WHEN {test or 'TRUE'} THEN {own}" for own, test in tests.items())
        return _filled(f"CASE {branches} END", *values)

    return extreme


def _as_numeric(call: _Call) -> exp.Expr:
    """Return the SQL tree for R's as.numeric.

    An ENUM gives its level's position from 1, as an R factor does. Text is parsed, and is NULL if it is no number. A
    date gives days since 1970, and a timestamp seconds.
    """
    value = call.arguments[0].unnest()
    name = Names(call.columns).find(value.name) if isinstance(value, exp.Column) else None
    if name is not None and (levels := call.columns[name].levels):
        places = [exp.If(this=exp.Literal.string(each), true=exp.Literal.number(i)) for i, each in enumerate(levels, 1)]
        return exp.cast(exp.Case(this=exp.cast(value, "text"), ifs=places), "double")
    templates = {
        "text": "TRY_CAST(a0 AS DOUBLE)",
        "date": "CAST(a0 - DATE '1970-01-01' AS DOUBLE)",
        "timestamp": "epoch(a0)",
        "instant": "epoch(a0)",
    }
    return _filled(templates.get(call.argument_type(0), "CAST(a0 AS DOUBLE)"), *call.arguments)


def _as_integer(call: _Call) -> exp.Expr:
    """Return the SQL tree for R's as.integer, which truncates where SQL's cast would round."""
    if call.argument_type(0) in ("integer", "boolean"):
        return _filled("CAST(a0 AS BIGINT)", *call.arguments)
    return _filled("CAST(trunc(a0) AS BIGINT)", _as_numeric(call))


def _as_character(call: _Call) -> exp.Expr:
    """Return the SQL tree for R's as.character, which writes TRUE in capitals, and a whole float with no ".0"."""
    templates = {
        "boolean": "CASE WHEN a0 THEN 'TRUE' WHEN NOT a0 THEN 'FALSE' END",
        "float": "CASE WHEN a0 = floor(a0) AND abs(a0) < 1e15 THEN CAST(CAST(a0 AS BIGINT) AS VARCHAR) "
        "ELSE CAST(a0 AS VARCHAR) END",
    }
    return _filled(templates.get(call.argument_type(0), "CAST(a0 AS VARCHAR)"), *call.arguments)


def _operands(call: _Call) -> tuple[bool, list[exp.Expr]]:
    """Return whether both operands of %% or %/% are integers, and the operands cast to BIGINT or DOUBLE.

    The dividend is a BIGINT only if both are integers, and the divisor whenever it is one itself.
    """
    whole = [call.argument_type(place) in ("integer", "boolean") for place in (0, 1)]
    sql_types = ["BIGINT" if all(whole) else "DOUBLE", "BIGINT" if whole[1] else "DOUBLE"]
    return all(whole), [
        _filled(f"CAST(a0 AS {sql_type})", each) for sql_type, each in zip(sql_types, call.arguments, strict=True)
    ]


def _modulo(call: _Call) -> exp.Expr:
    """Return the SQL tree for R's %%, whose result has the divisor's sign. That of SQL's % has the dividend's."""
    return _filled("CASE WHEN sign(a0 % a1) * sign(a1) < 0 THEN a0 % a1 + a1 ELSE a0 % a1 END", *_operands(call)[1])


def _quotient(call: _Call) -> exp.Expr:
    """Return the SQL tree for R's %/%, which rounds the quotient down."""
    whole, operands = _operands(call)
    return _filled("(a0 - a2) // a1" if whole else "round((a0 - a2) / a1)", *operands, _modulo(call))


def _among(call: _Call) -> exp.Expr:
    """Return the SQL tree for R's %in%, which is never NULL: a missing value is in the list only if the list has NA."""
    value, *listed = call.arguments
    known = [each.unnest() for each in listed if not isinstance(each.unnest(), exp.Null)]
    if call.argument_type(0) == "text":
        known = [each if each.is_string else exp.Literal.string(each.sql()) for each in known]
    found = exp.In(this=value, expressions=known) if known else _filled("a0 <> a0", value)
    return _filled(f"coalesce(a0, {len(known) < len(listed)})", found)


def _by_template(template: str) -> Callable[[_Call], exp.Expr]:
    """Return a rewrite that puts a call's arguments in place of a0, a1 and so on in a SQL template."""
    return lambda call: _filled(template, *call.arguments)


# For each function, by its name in lower case: the least and the most arguments that it takes, and its rewrite
R_FUNCTIONS: dict[str, tuple[float, float, Callable[[_Call], exp.Expr]]] = {
    "log1p": (1, 1, _by_template("ln(1 + a0)")),
    "ifelse": (3, 3, _by_template("CASE WHEN a0 THEN a1 WHEN NOT a0 THEN a2 END")),
    "pmin": (2, _MOST_PMIN_ARGUMENTS, _extreme("<=")),
    "pmax": (2, _MOST_PMIN_ARGUMENTS, _extreme(">=")),
    "bitwand": (2, 2, _by_template("a0 & a1")),
    "bitwor": (2, 2, _by_template("a0 | a1")),
    "r_is_na": (1, 1, _by_template("a0 IS NULL")),
    "r_as_numeric": (1, 1, _as_numeric),
    "r_as_integer": (1, 1, _as_integer),
    "r_as_character": (1, 1, _as_character),
    "r_as_date": (1, 1, _by_template("CAST(a0 AS DATE)")),
    "r_modulo": (2, 2, _modulo),
    "r_quotient": (2, 2, _quotient),
    "r_in": (1, float("inf"), _among),
}


def translate_r(tree: exp.Expr, columns: Mapping[str, ColumnType]) -> None:
    """Rewrite in place a tree's R functions and logical operators as DuckDB's SQL.

    The tree must already have been checked as safe, because DuckDB is asked for the types of its parts.
    """
    # In a model saved in format 1, & and | are bitwise, except beside a condition. See scanner.FORMAT_1_OPERATORS.
    for join in reversed(list(tree.find_all(exp.BitwiseAnd, exp.BitwiseOr))):
        if is_condition(join.this) or is_condition(join.expression):
            connector = exp.And if isinstance(join, exp.BitwiseAnd) else exp.Or
            join.replace(exp.Paren(this=connector(this=join.this, expression=join.expression)))
    for call in reversed(list(tree.find_all(exp.Anonymous))):
        if (name := call.name.lower()) in R_FUNCTIONS:
            least, most, rewrite = R_FUNCTIONS[name]
            if not least <= len(call.expressions) <= most:
                shown, count = name.removeprefix("r_").replace("_", "."), f"{least} to {most}" if least < most else most
                raise SqlglmError(f"{shown}() was given {len(call.expressions)} arguments. Give it {count}.")
            call.replace(rewrite(_Call(call, columns)))
    for logic in reversed(list(tree.find_all(exp.And, exp.Or, exp.Not))):  # a number is TRUE unless it is 0
        for operand in list(logic.iter_expressions()):
            if _type(operand, columns) in NUMERIC:
                operand.replace(_filled("(a0) <> 0", operand))
