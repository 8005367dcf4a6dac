"""The choice of whether a model reads a labelled column of Stata, SPSS or SAS as its labels or as its numeric codes.

Each mention of the column is judged by the operation around it. The codes are needed where the column meets a number,
or where DuckDB has no such operation on text.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress

import duckdb
import sqlglot
from sqlglot import exp

from sqlglm.engines.base import FileUse
from sqlglm.errors import SqlglmError
from sqlglm.files.typed import Labels
from sqlglm.formula.arguments import named
from sqlglm.formula.r_syntax import as_sql
from sqlglm.formula.scanner import fold_calls, read_call, scan, substituted
from sqlglm.formula.terms import BASIS_FUNCTIONS, FACTOR_FUNCTIONS, SUMMARIES, Names

# These functions of formulas take one number, and their other arguments are settings.
_OF_ONE_NUMBER = (*BASIS_FUNCTIONS, *SUMMARIES, "cut", "offset", "scale")
_OF_FACTORS = (*FACTOR_FUNCTIONS, "i")
# Each of R's functions that takes labels is replaced by SQL that asks the same of its arguments' types.
_LIKE_SQL: dict[str, Callable[..., exp.Expr]] = {
    "ifelse": lambda test, yes, no: exp.If(this=test, true=yes, false=no),
    "pmin": lambda first, *others: exp.Least(this=first, expressions=list(others)),
    "pmax": lambda first, *others: exp.Greatest(this=first, expressions=list(others)),
    "r_in": lambda value, *listed: exp.In(this=value, expressions=list(listed)),
    "r_is_na": lambda value: exp.Is(this=value, expression=exp.Null()),
    "r_as_character": lambda value: exp.Cast(this=value, to=exp.DataType.build("text")),
}
_ORDERINGS = (exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.Least, exp.Greatest)


class Mentions:
    """The places where a model's expressions name the labelled columns of a file."""

    def __init__(self, columns: Collection[str], labels: Mapping[str, Labels], use: FileUse) -> None:
        self.names, self.labels = Names(columns), labels
        self.places = [
            (name, column, text in use.numbers)
            for text in dict.fromkeys([*(use.expressions or ()), *use.numbers] if labels else ())
            for tree in self._trees(text, text in use.numbers)
            for column in tree.find_all(exp.Column)
            if (name := self.names.find(column.name)) and name in labels
        ]

    def needing_codes(self, factors: Collection[str], texts: Collection[str]) -> set[str]:
        """Return the labelled `factors` that some expression uses as numbers. `texts` are the columns of text."""
        found: set[str] = set()
        while more := {  # A column that is compared with one already found is a number too.
            name
            for name, column, is_number in self.places
            if name in factors
            and name not in found
            and self._is_number(column, name, is_number, {*factors, *texts} - found)
        }:
            found |= more
        return found

    def labels_compared(self, name: str) -> list[str]:
        """Return the value labels with which some expression compares this labelled column."""
        peers = (each for own, column, _ in self.places if own == name for each in _peers(column)[0])
        words = (each.name for each in peers if each.is_string or isinstance(each, exp.Column))
        return [word for word in words if word in self.labels[name].values() and not self.names.find(word)]

    def _trees(self, text: str, is_number: bool) -> Iterator[exp.Expr]:
        """Yield the syntax tree of an expression, or of each call in a formula or a list of terms.

        Text that names no labelled column, or cannot be parsed, yields nothing. The fit reports any fault in it.
        """
        with suppress(SqlglmError, sqlglot.errors.SqlglotError, RecursionError):
            if self.labels.keys().isdisjoint(self.names.mentioned(text)):
                return
            tokens = fold_calls(text, scan(text))
            symbols = {token.text for token in tokens if token.category == "symbol"}
            # A formula, a partition and the ways of clustering join their terms with a plus, which is no sum.
            is_list = "~" in symbols or (symbols and symbols <= {"+", ","} and not is_number)
            for each in [token.text for token in tokens if token.category == "call"] if is_list else [text]:
                tree = sqlglot.parse_one(f"({as_sql(_without_terms(each), self.names, False)})", dialect="duckdb")
                for call in reversed(list(tree.find_all(exp.Anonymous))):
                    with suppress(KeyError, TypeError):  # Any other function, or a wrong call, is left as it is.
                        call.replace(_LIKE_SQL[call.name.lower()](*call.expressions))
                yield tree

    def _is_number(self, value: exp.Expr, name: str, whole_is_number: bool, texts: Collection[str]) -> bool:
        """Return whether the operations around `value`, which carries the column `name`, need it to be a number.

        `whole_is_number` says whether the whole expression must be one, as a weight must. `texts` are the columns of
        text.
        """
        operation, (peers, result) = value.parent, _peers(value)
        if operation is None:
            return whole_is_number
        if peers or result is not None:
            others = (
                self.labels.get(self.names.find(each.name) or "") for each in peers if isinstance(each, exp.Column)
            )
            if isinstance(operation, _ORDERINGS) and any(each and each != self.labels[name] for each in others):
                return True
            return not all(self._is_text(each, texts) for each in peers) or (
                result is not None and self._is_number(result, name, whole_is_number, texts)
            )
        if isinstance(operation, exp.Cast):
            return not operation.to.is_type(*exp.DataType.TEXT_TYPES, *exp.DataType.TEMPORAL_TYPES)
        if isinstance(operation, exp.Anonymous) and operation.name in ("r_as_numeric", "r_as_integer"):
            # Where the codes are 1, 2, 3 and so on, a level's position in the factor is its code.
            return list(self.labels[name]) != list(range(1, len(self.labels[name]) + 1))
        return isinstance(operation, (exp.Connector, exp.Not, exp.If)) or not _takes_text(operation, value)

    def _is_text(self, value: exp.Expr, texts: Collection[str]) -> bool:
        """Return whether an expression gives text, or is NULL and so may. `texts` are the columns of text."""

        def typed(part: exp.Expr) -> exp.Expr:
            if not isinstance(part, exp.Column):
                return part
            name = self.names.find(part.name)
            is_text = name in texts if name else part.this.args.get("quoted") or part.name == "NA"
            return exp.cast(exp.Null(), "text" if is_text else "double")

        return isinstance(value.unnest(), exp.Null) or _type_of(value.transform(typed)) == "VARCHAR"


def _without_terms(text: str) -> str:
    """Return an expression with each function of formulas, such as bs() or C(), replaced by plain SQL.

    The SQL needs a number wherever the function does, and takes text elsewhere. It is only checked for types, never
    run.
    """

    def plain(call: str) -> str:
        function, arguments = read_call(call)
        if function not in (*_OF_ONE_NUMBER, *_OF_FACTORS, "cbind"):
            opening = call.index("(") + 1
            return call[:opening] + _without_terms(call[opening:-1]) + ")"
        given = list(map(named, arguments))
        values = [value for name, value in given if name == "x"] + [value for name, value in given if name is None]
        if function == "cbind":
            numbers, others = [value for _, value in given], []
        elif function in _OF_ONE_NUMBER:
            numbers, others = values[:1], [value for name, value in given if name == "by"]
        else:  # A factor whose levels are listed as numbers is made from the codes.
            listed = [value for name, value in given if name == "levels"] + values[1:2] * (function == "factor")
            has_codes = any(token.category == "number" for each in listed for token in scan(each))
            factors = values if function == "interaction" else values[: 2 if function == "i" else 1]
            numbers, others = (factors, []) if has_codes else ([], factors)
        items = [*(f"abs({_without_terms(each)})" for each in numbers), *map(_without_terms, others)]
        return f"coalesce({', '.join(items)})" if numbers and not others else f"concat({', '.join(items)})"

    return substituted(
        text, {each: plain(each.text) for each in fold_calls(text, scan(text)) if each.category == "call"}
    )


def _peers(value: exp.Expr) -> tuple[list[exp.Expr], exp.Expr | None]:
    """Return the expressions that must have the type of `value`, and any enclosing one that may give it as a result.

    In `coalesce(value, x)`, they are x and the whole call. In `value = x`, they are x and None.
    """
    parent = value.parent
    case = parent.parent if parent is not None and parent.arg_key == "ifs" else parent
    if isinstance(case, exp.Case):
        if value.arg_key != "this":
            results = [case.args.get("default"), *(each.args["true"] for each in case.args["ifs"])]
            return [each for each in results if each is not None and each is not value], case
        compared = [case.this, *(each.this for each in case.args["ifs"])] if case.this else []
        return [each for each in compared if each is not value], None
    others = [each for each in parent.iter_expressions() if each is not value] if parent else []
    if isinstance(parent, exp.If):
        return ([], None) if value is parent.this else ([each for each in others if each is not parent.this], parent)
    if isinstance(parent, (exp.Paren, exp.Coalesce, exp.Nullif, exp.Least, exp.Greatest)):
        return others, parent
    return (others if isinstance(parent, exp.Predicate) else []), None


def _takes_text(operation: exp.Expr, value: exp.Expr) -> bool:
    """Return whether DuckDB accepts this operation with text in the place of the operand `value`."""
    trial = operation.copy()
    for own, copy in list(zip(operation.iter_expressions(), trial.iter_expressions(), strict=True)):
        if copy.find(exp.Column):
            copy.replace(exp.cast(exp.Literal.string(""), "text") if own is value else exp.Null())
    return _type_of(trial) is not None


def _type_of(constant: exp.Expr) -> str | None:
    """Return DuckDB's type for an expression with no columns, without computing it; or None if DuckDB refuses it."""
    if isinstance(constant, exp.Literal):
        return "VARCHAR" if constant.is_string else "DOUBLE"
    if constant.find(exp.Query):  # The fit refuses a subquery, so it is not bound here.
        return None
    with duckdb.connect(config={"threads": 1, "enable_external_access": False}) as con, suppress(duckdb.Error):
        return str(con.sql(f"SELECT {constant.sql('duckdb', comments=False)}").types[0])
    return None
