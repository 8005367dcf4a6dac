"""The rewriting of R's operators and spellings in an expression as SQL, with R's precedence.

An operator that SQL lacks becomes a call, such as r_modulo(a, b). translation/r/functions.py gives such calls their
meaning.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import sqlglot
from sqlglot import exp

from sqlglm.errors import SqlglmError
from sqlglm.formula.arguments import Constant, constants
from sqlglm.formula.scanner import FORMAT_1_OPERATORS, Token, function_name, scan, syntax_error, text_literal
from sqlglm.formula.terms import BASIS_FUNCTIONS, FACTOR_FUNCTIONS, Names

_RENAMED = {
    **{"I": "", "log": "ln", "LOG": "ln", "Log": "ln", "tolower": "lower", "toupper": "upper", "nchar": "length"},
    **{"is.na": "r_is_na", "as.numeric": "r_as_numeric", "as.double": "r_as_numeric", "as.integer": "r_as_integer"},
    **{"as.character": "r_as_character", "as.Date": "r_as_date"},
}
# R's %op% operators, which bind tighter than * and /, and the call that each becomes.
_PERCENT_OPERATORS = {"%%": "r_modulo", "%/%": "r_quotient", "%in%": "r_in"}
_SYMBOLS = {"&": " AND ", "&&": " AND ", "|": " OR "} | {new: old for old, new in FORMAT_1_OPERATORS.items()}
# The operand of R's ! runs up to the next of these words.
_ENDS_NEGATION = (",", "AND", "OR", "WHEN", "THEN", "ELSE", "AS")
_OPERATOR_WORDS = (*_ENDS_NEGATION, "NOT", "BETWEEN", "IN", "IS", "LIKE", "ILIKE", "FROM")
# SQL's keywords that are likely names of columns, and must then be quoted
_KEYWORDS = ("order", "group", "select", "table", "limit", "offset", "default", "check", "left", "right", "where")
_SMOOTH = "The nearest is a smooth of one variable, s(x), as a term by itself; or a spline, as in ns(x, 5)."
_SURFACE = "The nearest is a product of splines, as in ns(x, 4) * ns(z, 4), which has no penalty."
_RANDOM = "The nearest is a random effect, as in y ~ x + (1 | g)."
_COVARIANCES = "Write (x | g) for correlated random effects, or (x || g) for uncorrelated slopes of numbers."
TWO_VARIABLES = "For degree 2 in two variables, write poly(x, 2) + poly(z, 2) + x:z."
_ACROSS_ROWS = "It needs other rows than its own. Compute it with a window function in a view, and fit that."
# The functions of R and its packages that are refused in an expression, each with the advice to give
_NOT_AVAILABLE = {
    **dict.fromkeys(("s", "lo", "pspline", "cr"), _SMOOTH),
    **dict.fromkeys(("te", "ti", "t2"), _SURFACE),
    **dict.fromkeys(("Error", "frailty"), _RANDOM),
    **dict.fromkeys(("us", "diag", "cs", "ar1"), _COVARIANCES),
    "cc": "For a cycle, such as of 12 months, the nearest is sin(2 * pi * x / 12) + cos(2 * pi * x / 12).",
    **dict.fromkeys(("lag", "lead", "diff", "cumsum", "rank", "L", "l", "d", "ave"), _ACROSS_ROWS),
    **dict.fromkeys(("nsk", "bSpline", "lsp"), "The nearest are ns(x, 4) and bs(x, knots = c(1, 2), degree = 1)."),
    "pol": "Write poly(x, 3, raw = TRUE).",
    "polym": TWO_VARIABLES,
    **dict.fromkeys(("cut2", "ntile"), "For quartiles, the nearest is cut(x, quantile(x), include.lowest = TRUE)."),
    "strata": (
        "Where each group has one event, y ~ x | g with family='poisson' is exactly the conditional logit. With more "
        "events it is only Breslow's approximation. A binomial fit with the group as a factor is biased unless the "
        "groups are large."
    ),
    "Surv": (
        "Survival models are not available. The nearest is event ~ x + offset(log(time)) with family='poisson', which "
        "gives log hazard ratios if the hazard is constant in time."
    ),
    "cluster": "Use the option cluster=.",
    "weights": "Use the option weights=.",
    "c": "Several values, as c() or quantile() gives, may only follow %in%, or be an argument such as cut's breaks.",
    "i": "It is a term of its own, as in y ~ i(year, treated, ref = 2010).",
    "mo": "The nearest is the variable as a factor, C(x), whose effects need not be monotone.",
    "offset": "An offset is a term of its own, as in y ~ x + offset(log(n)).",
}


@dataclass(frozen=True)
class _Item:
    """One unit of an expression, already written as SQL: a token, or a whole call, bracket or CASE."""

    sql: str
    source: Token  # the stretch of the user's text that it comes from
    is_operand: bool
    gap: str  # the spaces before it

    @property
    def word(self) -> str:
        return self.sql.strip().upper()


def as_sql(text: str, names: Names, has_lists: bool) -> str:
    """Return an expression with R's operators and spellings rewritten as DuckDB's SQL, which has yet to be checked.

    && is R's "and", unless `has_lists` is true. It is then DuckDB's test of whether two lists overlap.
    """
    tokens = scan(text)
    for token in tokens:
        if token.text == ";" or text.startswith(("--", "/*"), token.start):
            raise syntax_error(text, token.start, "An expression cannot hold a second statement or a comment.")
    return _Writer(text, names, tokens, has_lists).group(None)


def constant_text(value: Constant) -> str:
    """Return a constant as it is written in an expression. A whole number is written as an integer, and NaN as NULL."""
    if isinstance(value, str):
        return text_literal(value)
    if isinstance(value, bool):
        return str(value).upper()
    if math.isnan(value):
        return "NULL"
    if math.isinf(value):
        return f"CAST('{value}' AS DOUBLE)"
    is_whole = isinstance(value, int) or (float(value).is_integer() and abs(value) < 2**53)
    text = str(int(value)) if is_whole else repr(float(value))
    return f"({text})" if value < 0 else text


def double_text(value: float) -> str:
    """Return a number as text that SQL reads as a DOUBLE. Without an exponent, SQL would read it as a DECIMAL."""
    text = repr(float(value))
    return constant_text(value) if math.isinf(value) else f"({text}{'' if 'e' in text else 'e0'})"


class _Writer:
    """A reader of an expression's tokens, which writes them as SQL with R's operators and names replaced."""

    def __init__(self, text: str, names: Names, tokens: list[Token], has_lists: bool) -> None:
        self.text, self.names, self.tokens, self.has_lists = text, names, tokens[::-1], has_lists
        self.end = 0  # the offset at which the last token taken ends

    def take(self) -> Token:
        self.end = self.tokens[-1].end
        return self.tokens.pop()

    def group(self, closer: str | None) -> str:
        """Consume tokens through `closer`, a closing bracket or END, and return the SQL of those before it.

        If `closer` is None, consume all that remain.
        """
        items: list[_Item] = []
        while self.tokens and self.tokens[-1].text.upper() != closer:
            items.append(self.item(items[-1] if items else None))
        if self.tokens:
            self.take()
        return "".join(self.with_negations(self.with_percent_calls(items)))

    def item(self, previous: _Item | None) -> _Item:
        """Consume the next token, or the whole call, bracket or CASE that it starts, and return it as SQL."""
        gap = self.text[self.end : self.tokens[-1].start]
        token = self.take()
        following = self.tokens[-1].text if self.tokens else ""
        is_word = token.category == "name" and token.text.upper() in _OPERATOR_WORDS
        if self.is_keyword_column(token, previous, following):
            sql, is_word = f'"{token.text}"', False
        elif token.text in ("(", "["):
            closer = ")" if token.text == "(" else "]"
            sql = token.text + self.group(closer) + closer
        elif token.text.upper() == "CASE":
            sql = f"CASE {self.group('END')} END"
        elif token.category == "name" and following == "(" and not is_word:
            name = self.function(token, after_in=previous is not None and previous.sql == "%in%")
            self.take()
            sql = f"{name}({self.group(')')})"
        elif token.category == "quoted" or (token.category == "name" and self.needs_quotes(token.text)):
            sql = '"' + token.unquoted.replace('"', '""') + '"'
        elif token.text == "&&" and self.has_lists:
            sql = token.text
        else:
            sql = token.text.removesuffix("L") if token.category == "number" else _SYMBOLS.get(token.text, token.text)
        is_operand = not is_word and (token.category != "symbol" or token.text in ("(", "["))
        return _Item(sql, replace(token, text=self.text[token.start : self.end]), is_operand, gap)

    def function(self, token: Token, after_in: bool) -> str:
        """Return the name that a called function has in SQL, and refuse one that cannot be used in an expression.

        `after_in` says that the call follows %in%, where c() is allowed.
        """
        name = function_name(token)
        if name in _NOT_AVAILABLE and not after_in:
            raise SqlglmError(f"R's {name}() cannot be used in {self.text[:200]!r}. {_NOT_AVAILABLE[name]}")
        if name in (*BASIS_FUNCTIONS, *FACTOR_FUNCTIONS):
            raise SqlglmError(
                f"{name}() makes a term of a formula, and cannot be part of the expression {self.text[:200]!r}. "
                f"Put the arithmetic inside it, as in {name}(log(x), ...). For a level of missing values, use addNA()."
            )
        return _RENAMED.get(name, f'"{name}"' if "." in name and not self.is_method(name) else name)

    def is_method(self, name: str) -> bool:
        """Return whether a dotted function name starts with a column, as in x.lower(), DuckDB's form of lower(x)."""
        return self.names.find(name.partition(".")[0]) is not None

    def is_keyword_column(self, token: Token, previous: _Item | None, following: str) -> bool:
        """Return whether a token that SQL reserves is a column's exact name, and stands where only a value can."""
        if token.category != "name" or token.text not in self.names.columns or not _is_reserved(token.text):
            return False
        follows_value = previous is not None and (previous.is_operand or previous.word == "IS")
        is_operator = following.upper() in _OPERATOR_WORDS and following.upper() not in ("WHEN", "NOT")
        return not follows_value and (is_operator or following[:1] in ")],+-*/^%<>=!&|")

    def needs_quotes(self, word: str) -> bool:
        """Return whether a bare word names a column that SQL would misread unquoted: a dotted name, or a keyword."""
        return self.names.find(word) is not None and ("." in word or word.lower() in _KEYWORDS)

    def with_percent_calls(self, items: list[_Item]) -> list[_Item]:
        """Return the items with each %%, %/% and %in% and its operands replaced by one call, from left to right."""
        while (place := next((i for i, item in enumerate(items) if item.sql in _PERCENT_OPERATORS), None)) is not None:
            start, stop = _operand_start(items, place), _operand_stop(items, place)
            if start == place or stop == place + 1:
                raise syntax_error(self.text, items[place].source.start, "This needs a value on each side.")
            left, right = items[start:place], items[place + 1 : stop]
            second = _joined(right)
            if items[place].sql == "%in%":
                values = constants(self.text[right[0].source.start : right[-1].source.end])
                second = ", ".join(map(constant_text, values))
            sql = f"{_PERCENT_OPERATORS[items[place].sql]}({_joined(left)}{', ' if second else ''}{second})"
            items[start:stop] = [replace(left[0], sql=sql, is_operand=True)]
        return items

    def with_negations(self, items: list[_Item]) -> Iterator[str]:
        """Yield the SQL of the items, with each of R's ! as NOT in brackets.

        As in R, the negation runs up to the next & or |. A comma, an AS or a word of a CASE ends it too.
        """
        opened = 0
        for item, following in zip(items, [*items[1:], None], strict=False):
            if item.word in _ENDS_NEGATION and not item.is_operand:
                yield ")" * opened
                opened = 0
            if item.sql == "!" and following is not None and following.sql not in ("=", "~"):
                opened += 1
                yield f"{item.gap}(NOT "
            else:
                yield item.gap + item.sql
        yield ")" * opened


@functools.cache
def _is_reserved(word: str) -> bool:
    """Return whether a word is a keyword that sqlglot's parser for DuckDB would not read as a column's name."""
    if word.upper() not in sqlglot.Dialect.get_or_raise("duckdb").tokenizer_class.KEYWORDS:
        return False
    try:
        return len(list(sqlglot.parse_one(f"({word}) + {word} - 1", dialect="duckdb").find_all(exp.Column))) != 2
    except sqlglot.errors.SqlglotError:
        return True


def _joined(items: list[_Item]) -> str:
    return "".join(item.gap + item.sql for item in items)


# These operators bind tighter than %%, %/% and %in%. SQL's cast, ::, is scanned as two colons.
_TIGHTER_THAN_PERCENT = ("^", "**", ":")


def _operand_start(items: list[_Item], place: int) -> int:
    """Return the index of the first item of the left operand of the %%, %/% or %in% at `place`."""
    start = place
    while start and items[start - 1].is_operand:
        start -= 1
        while start and items[start - 1].sql in ("-", "+") and not (start > 1 and items[start - 2].is_operand):
            start -= 1  # a sign
        if not (start and items[start - 1].sql in _TIGHTER_THAN_PERCENT) and not items[start].sql.startswith("["):
            break
        while start and items[start - 1].sql in _TIGHTER_THAN_PERCENT:
            start -= 1
    return start


def _operand_stop(items: list[_Item], place: int) -> int:
    """Return the index just past the right operand of the %%, %/% or %in% at `place`."""
    stop = position = place + 1
    while position < len(items):
        if items[position].is_operand:
            stop = position = position + 1
            if not (position < len(items) and items[position].sql in _TIGHTER_THAN_PERCENT):
                break
        elif items[position].sql in ("-", "+", *_TIGHTER_THAN_PERCENT):
            position += 1
        else:
            break
    return stop
