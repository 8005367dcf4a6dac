"""This module tells R's constants in an expression, such as "text" and T, from the names of columns."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from sqlglot import exp

from sqlglm.engines.base import NUMERIC, ColumnType
from sqlglm.errors import unknown
from sqlglm.formula.r_syntax import double_text
from sqlglm.formula.scanner import Token, quote, scan, substituted, text_literal
from sqlglm.formula.terms import Names
from sqlglm.translation.expressions import parsed

_WORDS = {"T": "TRUE", "F": "FALSE", "NA": "NULL", "Inf": double_text(math.inf), "pi": double_text(math.pi)}
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Pow, exp.Mod, exp.IntDiv, exp.Connector)


@dataclass(frozen=True)
class Doubt:
    """A warning that some of the user's text may not have been read as it was meant."""

    warning: str
    condition: str | None = None  # If this is given, the warning applies only if some row meets it.


def resolve_words(text: str, columns: Mapping[str, ColumnType]) -> tuple[str, list[Doubt]]:
    """Return the expression with R's constants written as SQL's, and any warnings. A column of that name wins."""
    tokens = scan(text)
    flags = (value for name, value in zip(tokens, tokens[2:], strict=False) if name.text == "na.rm")
    text = substituted(text, {flag: _WORDS.get(flag.text, flag.text) for flag in flags})
    names, tokens = Names(columns), scan(text)
    if len(tokens) == 1 and names.find(tokens[0].unquoted):
        return text, []
    listed = set(_listed_values(tokens))
    called = {token for token, following in itertools.pairwise(tokens) if following.text == "("}
    free = [token for token in tokens if token not in listed and token not in called]
    words = [token for token in free if token.category == "name" and token.text in _WORDS]
    doubts = [
        Doubt(f"In {text[:200]!r}, {token.text} is the column {column!r}. Otherwise write {_WORDS[token.text]}.")
        for token in words
        if (column := names.find(token.text)) not in (None, token.text) and token.text in ("T", "F", "NA")
    ]
    replacements = {token: _WORDS[token.text] for token in words if not names.find(token.text)}
    # These tokens name a struct's field or a type, and so are never text.
    fields = {b for a, b in itertools.pairwise(tokens) if a.text.endswith(".") or a.text.upper() in ("AS", ":")}
    quoted = [token for token in free if token.text[0] == '"' and token not in fields]
    texts = {token: text_literal(token.unquoted) for token in quoted if not names.find(token.unquoted)}
    if quoted or any(token.text in ("&", "|") for token in tokens):
        resolved = {token: text_literal(_MARK + token.unquoted) for token in texts}
        parsed(text, columns)  # so that any error shows the text as it was written
        tree = parsed(substituted(text, replacements | resolved), columns)
        _check_texts(tree, names, columns)
        doubts += _columns_or_levels(text, tree, {token.unquoted for token in quoted}, names, columns)
        doubts += _bit_masks(text, tree)
    return substituted(text, replacements | texts), doubts


_MARK = "\N{OBJECT REPLACEMENT CHARACTER}"  # This marks text that was in double quotes, while it is checked.


def _listed_values(tokens: list[Token]) -> Iterator[Token]:
    """Yield the tokens on the right of each %in%, which are constants even if a column has the same name."""
    depth, is_listing = 0, False
    for token, following in zip(tokens, [*(token.text for token in tokens[1:]), ""], strict=True):
        if is_listing:
            yield token
            depth += (token.text == "(") - (token.text == ")")
        is_listing = token.text == "%in%" or (is_listing and (depth > 0 or following == "("))


def _beside(tree: exp.Expr) -> tuple[exp.Expr | None, list[exp.Expr]]:
    """Return the operator or call that has this node as an argument, and its other arguments. Brackets are skipped."""
    while isinstance(tree.parent, exp.Paren):
        tree = tree.parent
    parent = tree.parent
    return parent, [each.unnest() for each in parent.iter_expressions() if each is not tree] if parent else []


def _check_texts(tree: exp.Expr, names: Names, columns: Mapping[str, ColumnType]) -> None:
    """Refuse a double-quoted word as a misspelt column if it makes no sense as text. It might match every row."""
    for literal in tree.find_all(exp.Literal):
        if literal.is_string and literal.name.startswith(_MARK):
            parent, others = _beside(literal)
            is_result = isinstance(parent, (exp.If, exp.Case)) or (parent is not None and parent.name == "r_as_date")
            meets_number = isinstance(parent, exp.Predicate) and any(
                isinstance(each, exp.Column) and columns[name].kind in NUMERIC
                for each in others
                if (name := names.find(each.name))
            )
            is_numeral = literal.name[1:].replace(".", "").lstrip("-").isdigit()
            is_alone = not is_result and not any(each.find(exp.Column) for each in others)
            if is_alone or isinstance(parent, _ARITHMETIC) or (meets_number and not is_numeral):
                raise unknown("column", literal.name[1:], columns)


def _columns_or_levels(
    text: str, tree: exp.Expr, quoted: set[str], names: Names, columns: Mapping[str, ColumnType]
) -> Iterator[Doubt]:
    """Yield a warning for each double-quoted word that is read as a column, but may have been meant as text."""
    for found in (found for found in tree.find_all(exp.Column) if found.name in quoted):
        parent, others = _beside(found)
        warning = (
            f'In {text[:200]!r}, "{found.name}" could be a column or text, and is taken as the column '
            f"{names.find(found.name)!r}. Write {text_literal(found.name)} for the text, or the column in backticks."
        )
        is_compared = isinstance(parent, exp.Predicate)
        if not is_compared and any(each.is_string and each.name.startswith(_MARK) for each in others):
            yield Doubt(warning)
        for name in (names.find(each.name) for each in others if is_compared and isinstance(each, exp.Column)):
            if name is not None and columns[name].kind in ("text", "enum"):
                yield Doubt(warning, f"CAST({quote(name)} AS VARCHAR) = {text_literal(found.name)}")


def _bit_masks(text: str, tree: exp.Expr) -> Iterator[Doubt]:
    """Yield a warning if & or | has a constant operand, and so may have been meant as a bitwise operator."""
    operands = (each for logic in tree.find_all(exp.And, exp.Or) for each in logic.iter_expressions())
    if any(each.find(exp.Literal) and not each.find(exp.Column) for each in operands):
        yield Doubt(f"In {text[:200]!r}, & and | mean 'and' and 'or'. For bits, write bitwAnd(a, b) or bitwOr(a, b).")
