"""The translation of an expression from DuckDB's SQL into another dialect, by the table in functions.py."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import sqlglot
from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB

from sqlglm.engines.base import ColumnType
from sqlglm.engines.quoting import identifier, literal
from sqlglm.errors import SqlglmError, warn
from sqlglm.translation.base import Dialect
from sqlglm.translation.constants import constant, known_zone, type_of
from sqlglm.translation.functions import ALIASES, FUNCTIONS, REFUSED, WIDEST, Function
from sqlglm.translation.values import (
    DUCKDB_TYPES,
    MOMENTS,
    NUMBERS,
    Value,
    column_value,
    constant_value,
    widest,
)

# The longest SQL of one expression. Some spellings repeat an argument, so nested calls grow exponentially.
_MAX_SQL_CHARACTERS = 1_000_000
_OPERATORS: dict[type, str] = {
    **{exp.Add: "+", exp.Sub: "-", exp.Mul: "*", exp.Div: "/", exp.IntDiv: "//", exp.Mod: "%", exp.DPipe: "||"},
    **{
        exp.EQ: "=",
        exp.NEQ: "<>",
        exp.LT: "<",
        exp.LTE: "<=",
        exp.GT: ">",
        exp.GTE: ">=",
        exp.And: "and",
        exp.Or: "or",
    },
    **{exp.Neg: "negative", exp.Not: "not", exp.Like: "like", exp.ILike: "ilike", exp.NullSafeNEQ: "is distinct from"},
}
_VARIADIC = ("coalesce", "least", "greatest", "concat")  # these take any number of arguments, two at a time
_COMPARING = ("=", "<>", "<", "<=", ">", ">=")
# The types of value that each of the table's wider types of argument accepts
_ACCEPTED = {"number": NUMBERS, "double": NUMBERS, "exact": NUMBERS[:2], "moment": MOMENTS, "condition": ("boolean",)}
_CONSTANTS = {  # the table's types of argument that take only a constant, and the test of that constant
    "constant": lambda value: type(value) is int,
    "whole": lambda value: type(value) is int and value >= 0,
    "positive": lambda value: type(value) is int and value > 0,
    "nonzero": lambda value: not isinstance(value, str) and bool(value),
    "pattern": lambda value: isinstance(value, str),
    "zone": lambda value: isinstance(value, str),
}


class _Unlisted(Exception):
    """A signal that the table of functions has no row for an expression, which sqlglot must then translate."""


class _CallsAsWritten(DuckDB.parser_class):  # type: ignore[misc, valid-type]
    """A parser of DuckDB's SQL that keeps calls as written. sqlglot's would rename them, and reorder arguments."""

    FUNCTIONS: ClassVar[dict] = {}
    FUNCTION_PARSERS: ClassVar[dict] = {
        name: DuckDB.parser_class.FUNCTION_PARSERS[name] for name in ("CAST", "TRY_CAST", "EXTRACT")
    }


@functools.lru_cache(maxsize=512)
def _parsed(sql: str) -> exp.Expr:
    tree = _CallsAsWritten(dialect="duckdb").parse(DuckDB().tokenize(sql), sql)[0]
    assert tree is not None
    return tree


def translate(sql: str, columns: Mapping[str, ColumnType], dialect: Dialect, spelt: Mapping[str, str] = {}) -> str:
    """Return an expression in DuckDB's SQL as SQL of the same meaning in another dialect.

    `spelt` gives SQL, in that dialect, to use in place of some columns.
    """
    values = {}
    for name in {found.parts[0].name for found in _parsed(sql).find_all(exp.Column)}:
        values[name] = column_value(spelt.get(name) or identifier(name, dialect.name), columns[name], dialect)
    translator = _Translator(dialect, values)
    return translator.value(_parsed(sql)).sql if dialect.listed else translator.by_sqlglot(sql)


class _Translator:
    """A translator of DuckDB's syntax trees into one dialect. `columns` has the translated value of each column."""

    def __init__(self, dialect: Dialect, columns: Mapping[str, Value]) -> None:
        self.dialect, self.columns = dialect, columns

    def value(self, tree: exp.Expr) -> Value:
        """Translate an expression: a constant by computing it, and any other by the table or else by sqlglot."""
        tree = tree.unnest()
        if isinstance(tree, exp.Column) and len(tree.parts) == 1:
            return self.columns[tree.name]
        try:
            if not tree.find(exp.Column):
                return self._constant(tree.sql("duckdb"))
            found = self._from_table(tree)
        except _Unlisted:
            found = self._unchecked(tree)
        if len(found.sql) > _MAX_SQL_CHARACTERS:
            raise RecursionError
        return found

    def _constant(self, sql: str) -> Value:
        """Have DuckDB compute a constant expression, and return the result as a literal of the dialect."""
        column_type, value = constant(sql)
        if value is not None and column_type.kind == "other":
            raise _Unlisted
        found = constant_value(value, column_type.value_kind, self.dialect)
        # The cast to BIGINT is kept, since it stops a sum from overflowing.
        is_wide = found.type == "integer" and "BIGINT" in sql
        return replace(found, sql=f"CAST({found.sql} AS {self.dialect.words['integer']})") if is_wide else found

    def _from_table(self, tree: exp.Expr) -> Value:
        """Translate an operator, call, cast or CASE by the table of functions, or raise _Unlisted if it is absent."""
        if tree.args.get("negate"):
            tree = tree.copy()
            tree.set("negate", None)
            return self.call("not", [self._from_table(tree)])
        if type(tree) in _OPERATORS:
            operands = [self.value(each) for each in (tree.this, tree.expression) if each is not None]
            return self.call(_OPERATORS[type(tree)], operands)
        match tree:
            case exp.Anonymous():
                return self._function(tree.name.lower(), [self.value(each) for each in tree.expressions])
            case exp.Cast(this=exp.Cast() as inner) if tree.to.is_type("double") and inner.to.is_type("text"):
                value = self.value(inner.this)
                if value.type in NUMBERS:
                    return self.call("shortest", [value])
                return self.cast(self.cast(value, "text"), "float", isinstance(tree, exp.TryCast))
            case exp.Cast():
                to = constant(f"CAST(NULL AS {tree.to.sql('duckdb')})")[0].value_kind
                is_rounded = to == "decimal" or tree.to.is_type("float")
                return self.cast(self.value(tree.this), "rounded" if is_rounded else to, isinstance(tree, exp.TryCast))
            case exp.Case():
                return self._case(tree)
            case exp.In() if tree.expressions:
                return self._in_list(self.value(tree.this), [self.value(each) for each in tree.expressions])
            case exp.Between():
                return self.call("between", [self.value(tree.args[name]) for name in ("this", "low", "high")])
            case exp.NullSafeEQ():
                return self._from_template(
                    "NOT ({0} IS DISTINCT FROM {1})", [self.value(tree.this), self.value(tree.expression)]
                )
            case exp.Is() if isinstance(tree.expression, exp.Null):
                return self.call("is null", [self.value(tree.this)])
            case exp.Is():
                return self._from_template(
                    "coalesce({0} = {1}, FALSE)", [self.value(tree.this), self.value(tree.expression)]
                )
            case exp.Extract():
                return self._function("date_part", [self._constant(literal(tree.name)), self.value(tree.expression)])
            case exp.AtTimeZone():
                return self.call("timezone", [self.value(tree.args["zone"]), self.value(tree.this)])
        raise _Unlisted

    def _function(self, name: str, arguments: list[Value]) -> Value:
        """Translate a call by its DuckDB name, after putting it in the form that the table of functions lists.

        A constant that chooses what the call does, such as date_trunc's unit, is part of its name in the table.
        """
        name, first = ALIASES.get(name, name), arguments[0].constant
        if name in _VARIADIC and len(arguments) != 2:
            return functools.reduce(lambda a, b: self.call(name, [a, b]), arguments)
        if name == "nullif" and arguments[1].type == "null":
            return arguments[0]
        if name == "log" and len(arguments) == 2 and first in (2, 10):
            return self.call(f"log{first}", arguments[1:])
        if name in ("date_part", "date_diff", "date_trunc") and isinstance(first, str):
            unit = first.lower().removesuffix("s")
            return self.call(ALIASES.get(unit, unit) if name == "date_part" else f"{name} {unit}", arguments[1:])
        if name == "strftime" and isinstance(form := arguments[-1].constant, str):
            pieces = [
                self.call(f"strftime {piece}", arguments[:1]) if piece[0] == "%" else self._constant(literal(piece))
                for piece in re.findall(r"%.|[^%]+", form)
            ]
            return functools.reduce(lambda a, b: self.call("||", [a, b]), pieces)
        return self.call(name, arguments)

    def cast(self, value: Value, target: str, tolerant: bool = False) -> Value:
        """Return a value cast to the type `target`. With `tolerant`, text that cannot be converted gives NULL."""
        if value.type == "null" or (value.type == target and target not in NUMBERS):
            return value
        if value.constant is not None and target in DUCKDB_TYPES:
            return self._constant(f"CAST({_in_duckdb(value)} AS {DUCKDB_TYPES[target]})")
        return self.call(f"{'try_cast' if tolerant and value.type == 'text' else 'cast'} {target}", [value])

    def call(self, name: str, arguments: Sequence[Value]) -> Value:
        """Translate a call by the first row of the table that has its name and accepts its arguments.

        Raise _Unlisted if there is no such row, and refuse a call that the dialect cannot compute as DuckDB does.
        """
        function = next((each for each in FUNCTIONS if each.name == name and _accepts(each, arguments)), None)
        if function is None:
            raise _Unlisted
        single, arguments = function.result == "first" and arguments[0].single, self._converted(function, arguments)
        result = arguments[0].type if function.result == "first" else function.result
        result = widest(arguments) or "null" if result == WIDEST else result
        spellings = function.spellings
        if self.dialect.name not in spellings and function.via is not None:
            return replace(self._from_template(function.via, arguments), type=result, single=single, constant=None)
        spelling = spellings.get(self.dialect.name) or spellings.get("plain") or function.duckdb
        shown = function.duckdb.format(*function.arguments)
        if rough := spellings.get(f"{self.dialect.name}_roughly"):
            warn(f"{self.dialect.title} computes {shown} in decimals, so it may differ from DuckDB's near a multiple.")
            spelling = rough
        if spelling == REFUSED:
            raise SqlglmError(
                f"{self.dialect.title} cannot compute {shown} as DuckDB does. Store it as a column first."
            )
        sql = spelling.format(
            *map(self._argument_writer(function), function.arguments, arguments),
            nan=self.dialect.nan,
            **self.dialect.words,
        )
        return self._boolean_value(sql) if result == "boolean" and function.result != WIDEST else Value(sql, result)

    def _converted(self, function: Function, arguments: Sequence[Value]) -> list[Value]:
        """Return a call's arguments, cast to the types that its row of the table of functions computes with."""
        if function.arguments[0] == "any":
            return self._in_common_type(list(arguments))
        conversions = {"double": "float", "nonzero": "float", "moment": "timestamp", "string": "text"}
        return [
            self.cast(value, conversions[wanted])
            if wanted in conversions and (value.type != conversions[wanted] or value.single)
            else value
            for wanted, value in zip(function.arguments, arguments, strict=True)
        ]

    def _argument_writer(self, function: Function) -> Callable[[str, Value], str]:
        """Return a function that writes one argument of a call as SQL, given its type in the table and its value."""

        def written(wanted: str, value: Value) -> str:
            if wanted == "condition":
                return self._condition(value)
            if wanted == "zone":
                return self.dialect.literal(known_zone(value.constant))
            if wanted == "pattern":
                return self.dialect.literal(self.dialect.pattern(value.constant))
            if function.name in _COMPARING and value.type in ("text", "timestamp"):
                return self.dialect.comparable(value.sql, value.type, ordered=function.name not in ("=", "<>"))
            return value.sql

        return written

    def _in_common_type(self, values: list[Value]) -> list[Value]:
        """Return the values cast to a common type, so that they can be compared or chosen among.

        Numbers of different types are left for the database to widen. Raise _Unlisted if there is no common type.
        """
        common = widest(values)
        if common is None:
            raise _Unlisted
        single = any(each.single for each in values)

        def converted(value: Value) -> Value:
            if single and value.type == "decimal" and value.constant is not None:
                return constant_value(float(np.float32(value.constant)), "float", self.dialect)
            if value.type == common or (value.type in NUMBERS and common in NUMBERS):
                return value
            return self.cast(value, "integer" if value.type == "boolean" else common)

        return list(map(converted, values))

    def _case(self, tree: exp.Case) -> Value:
        tests = [self.value(branch.this) for branch in tree.args["ifs"]]
        default = [tree.args["default"]] if tree.args.get("default") else []
        results = self._in_common_type(
            [self.value(each) for each in (*(b.args["true"] for b in tree.args["ifs"]), *default)]
        )
        if tree.this is None:
            subject, whens = "", [self._condition(self.cast(test, "boolean")) for test in tests]
        else:
            subject, *whens = self._comparable([self.value(tree.this), *tests])
        branches = [f"WHEN {when} THEN {then.sql}" for when, then in zip(whens, results, strict=False)]
        branches += [f"ELSE {results[-1].sql}"] if default else []
        return Value(" ".join(filter(None, ["CASE", subject, *branches, "END"])), widest(results) or "null")

    def _in_list(self, value: Value, choices: list[Value]) -> Value:
        subject, *listed = self._comparable([value, *choices])
        return self._boolean_value(f"({subject} IN ({', '.join(listed)}))")

    def _comparable(self, values: list[Value]) -> list[str]:
        """Return SQL for each value, in a form in which a test for equality among them agrees with DuckDB's."""
        return [self.dialect.comparable(each.sql, each.type, ordered=False) for each in self._in_common_type(values)]

    def _from_template(self, duckdb: str, arguments: Sequence[Value]) -> Value:
        """Translate a template of DuckDB's SQL, in which {0}, {1} and so on stand for the translated arguments."""
        names = [f"argument{index}" for index in range(len(arguments))]
        # A constant goes in as itself, so that what is computed from constants alone stays one.
        given = [
            name if value.constant is None else _in_duckdb(value) for name, value in zip(names, arguments, strict=True)
        ]
        inner = _Translator(self.dialect, dict(zip(names, arguments, strict=True)))
        return inner.value(_parsed(duckdb.format(*given)))

    def _boolean_value(self, condition: str) -> Value:
        """Return a SQL condition as a boolean value, which is 1, 0 or NULL in a dialect that has no booleans."""
        if self.dialect.has_booleans:
            return Value(condition, "boolean")
        return Value(f"CASE WHEN {condition} THEN 1 WHEN NOT {condition} THEN 0 END", "boolean", condition=condition)

    def _condition(self, value: Value) -> str:
        """Return a boolean value as a SQL condition that can follow WHEN."""
        return value.sql if self.dialect.has_booleans else value.condition or f"({value.sql} = 1)"

    def by_sqlglot(self, duckdb: str) -> str:
        """Return sqlglot's own translation of DuckDB's SQL, with the columns and strings written by the dialect."""
        tree = exp.Paren(this=sqlglot.parse_one(duckdb, dialect="duckdb"))
        for found in list(tree.find_all(exp.Column)):
            found.replace(exp.Var(this=self.columns[found.parts[0].name].sql) if len(found.parts) == 1 else found)
        for string in [each for each in tree.find_all(exp.Literal) if each.is_string]:
            if (written := self.dialect.literal(string.name)) != string.sql(self.dialect.name):
                string.replace(exp.Var(this=written))
        return tree.sql(self.dialect.name, comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)

    def _unchecked(self, tree: exp.Expr) -> Value:
        """Translate by sqlglot an expression that the table of functions lacks, and warn that it may differ."""
        text = tree.sql("duckdb")
        sql, used = self.by_sqlglot(text), {found.name for found in tree.find_all(exp.Column)} & set(self.columns)
        warn(
            f"The meaning of {text[:200]} on {self.dialect.title} is unchecked, and may differ from DuckDB's. "
            "Compare some scores, or store it as a column first."
        )
        return Value(sql, type_of(text, {identifier(name): DUCKDB_TYPES.get(self.columns[name].type) for name in used}))


def _in_duckdb(value: Value) -> str:
    """Return a constant value as DuckDB's SQL, with its type."""
    known = literal(str(value.constant))
    if value.type in ("text", "integer", "decimal"):
        return known if value.type == "text" else f"({value.constant})"
    return f"CAST({known} AS {DUCKDB_TYPES[value.type]})"


def _accepts(function: Function, arguments: Sequence[Value]) -> bool:
    """Return whether a row of the table of functions accepts the given arguments, by their number and types."""

    def fits(wanted: str, value: Value) -> bool:
        if wanted in _CONSTANTS:
            return _CONSTANTS[wanted](value.constant)
        if wanted == "single":
            return value.single
        if (
            wanted in ("any", "string")
            or value.type == "null"
            or (wanted == "moment" and isinstance(value.constant, str))
        ):
            return True
        return value.type in _ACCEPTED.get(wanted, (wanted,))

    return len(arguments) == len(function.arguments) and all(map(fits, function.arguments, arguments))
