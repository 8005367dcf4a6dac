"""This module handles text that another tool reads differently. Each warning says how to write either meaning."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from sqlglm.engines.base import ColumnType
from sqlglm.formula.arguments import match_arguments
from sqlglm.formula.scanner import Token, fold_calls, read_call, scan, source_text, split
from sqlglm.formula.terms import SMOOTH_PARAMETERS, Formula, Names
from sqlglm.options import Options


def option_doubts(options: Options, names: Names) -> Iterator[str]:
    """Yield a warning for each operator in `cluster` or `by` that may have been meant otherwise."""
    for text in (each for each in options.cluster or () if not names.find(each)):
        for way in split(scan(text := text.strip().removeprefix("~")), ","):
            written, parts = source_text(text, way), split(way, "+")
            if len(parts) > 1 and any(_is_arithmetic(text, part) for part in parts):
                yield (
                    f"In cluster={written!r}, each + starts another way of clustering. To cluster by the sum, write "
                    f"cluster={f'({written})'!r}. For several ways with no warning, join them with commas."
                )
            for part in parts:
                yield from _joined_columns("cluster", text, part, "*/&", names)
    if options.by is not None and not names.find(options.by):
        if (text := options.by.strip()).startswith("~"):
            yield (
                f"In by={text!r}, ~ is SQL's bitwise not, which changes the groups' labels. It does not start a "
                "formula, so leave it out. For that value with no warning, put it in brackets."
            )
        yield from _joined_columns("by", text := text.removeprefix("~"), scan(text), "+*/&^", names)


def renamed_columns(texts: Sequence[str], names: Names) -> Iterator[str]:
    """Yield a warning for each name in these texts that may mean a column that DuckDB has renamed.

    If a Parquet file, a JSON file or a query has both x and X, DuckDB calls the second X_1, and reads X as the first.
    """
    for column in names.columns:
        written, _, number = column.rpartition("_")
        if not number.isdigit() or (found := names.find(written)) in (None, written):
            continue
        tokens = (token for text in texts if not names.find(text) for token in scan(text))
        if written in (*texts, *(token.unquoted for token in tokens if token.category in ("name", "quoted"))):
            yield (
                f"{written!r} is read as the column {found!r}. Where two columns differ only in case, DuckDB renames "
                f"the second, so for that one write {column!r}. For the first with no warning, write {found!r}."
            )


def _is_arithmetic(text: str, tokens: list[Token]) -> bool:
    """Return whether these tokens look like a term of an arithmetic sum, and not a factor such as fixest's a^b."""
    return any(
        read_call(each.text)[0] == "I" if each.category == "call" else each.category in ("number", "symbol")
        for each in fold_calls(text, tokens)
        if each.text != "^"
    )


def _joined_columns(option: str, text: str, tokens: list[Token], operators: str, names: Names) -> Iterator[str]:
    """Yield a warning if an option joins columns or calls by arithmetic `operators` that may have meant crossing."""
    folded = fold_calls(text, tokens)
    operands, symbols = folded[::2], [each.text for each in folded[1::2]]
    are_variables = all(each.category == "call" or names.find(each.unquoted) for each in operands)
    is_chain = are_variables and len(symbols) < len(operands) and set(symbols) <= {*operators, "^"}
    if is_chain and (symbol := next((each for each in symbols if each in operators), None)):
        written, crossed = source_text(text, tokens), f"interaction({', '.join(each.text for each in operands)})"
        yield (
            f"In {option}={written!r}, {symbol} computes one value from the columns. For their combinations, "
            f"write {option}={crossed!r}. For that value with no warning, put it in brackets."
        )


def with_difference_smooths(formula: Formula, columns: Mapping[str, ColumnType]) -> Formula:
    """Return the formula with mgcv's difference smooths: in s(x) + s(x, by = f), an ordered f's first level has none.

    Without s(x), every level keeps its curve. An ENUM may be in order by chance, and the first level would be flat.
    """
    first, *others = formula.parts
    smooths = {
        term: match_arguments(each.text, *SMOOTH_PARAMETERS) for term in first.terms for each in term if each.is_smooth
    }
    common = [_words(given.text("x")) for given in smooths.values() if "by" not in given]
    differences, doubts = {}, list(formula.doubts)
    for term, given in ((term, given) for term, given in smooths.items() if "by" in given):
        is_declared = _is_written_as_ordered(given.text("by"))
        if _words(given.text("x")) in common and (is_declared or _is_ordered_column(given.text("by"), columns)):
            differences[term] = tuple(each if each.is_smooth else replace(each, drops_reference=True) for each in term)
        elif is_declared:
            doubts.append(
                f"{given.call} gives every level a curve, where mgcv gives the first level none. For differences from "
                "the first level's curve, add the smooth without by. For a curve each with no warning, write factor() "
                "for ordered()."
            )
    first = replace(first, terms=tuple(differences.get(term, term) for term in first.terms))
    return replace(formula, parts=(first, *others), doubts=tuple(doubts))


def _words(text: str) -> list[str]:
    """Return an expression's tokens in a form that is the same whatever its spacing, case or quoting."""
    return [each.unquoted.lower() for each in scan(text)]


def _is_written_as_ordered(text: str) -> bool:
    function, arguments = read_call(text)
    says_so = any(_words(each) in (["ordered", "=", "true"], ["ordered", "=", "t"]) for each in arguments)
    return function in ("ordered", "as.ordered") or says_so


def _is_ordered_column(text: str, columns: Mapping[str, ColumnType]) -> bool:
    name = Names(columns).variable(text).column
    return name is not None and columns[name].kind == "enum" and not columns[name].unordered
