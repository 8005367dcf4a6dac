"""A user's expression, parsed, checked and written again as SQL. The text itself never reaches the database."""

from __future__ import annotations

import re
from collections.abc import Mapping

import sqlglot
from sqlglot import exp

from sqlglm.engines.base import NUMERIC, ColumnType
from sqlglm.engines.duckdb_catalogue import function_catalogue
from sqlglm.engines.quoting import identifier
from sqlglm.errors import SqlglmError, unknown
from sqlglm.formula.scanner import scan, syntax_error
from sqlglm.formula.terms import Names
from sqlglm.queries.dialects import Dialect
from sqlglm.queries.trees import cast, node

_RENAMED = {"I": "", "log": "ln", "LOG": "ln", "Log": "ln", "ifelse": "if", "pmin": "least", "pmax": "greatest"}
_NOT_SCALAR = (exp.Query, exp.AggFunc, exp.Window, exp.Star, exp.Columns, exp.Explode, exp.Unnest, exp.Table)
_NOT_EXPRESSIONS = (exp.Placeholder, exp.Parameter, exp.Alias, exp.PositionalColumn, exp.Lambda, exp.Comprehension)
_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
_MAX_GUARDS = 6  # a guard repeats its argument, so nested ones grow exponentially


def bind(text: str, columns: Mapping[str, ColumnType], dialect: Dialect) -> str:
    """The expression as SQL over these columns, with the arithmetic that an R user expects."""
    names = Names(columns)
    try:
        tree = exp.Paren(this=_parse(text, names))
        _check(tree, text)
        kinds = _resolve_columns(tree, names, columns)
        _fix_powers(tree)
        _widen_arithmetic(tree, kinds)
        for found in list(tree.find_all(exp.Column)):
            if kinds.get(id(found)) == "float":
                found.replace(node(dialect.nan_as_null(found.sql(dialect.name))))
        _guard_domains(tree, dialect)
        return tree.sql(dialect.name, comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)
    except RecursionError:
        raise SqlglmError(f"The expression {text[:60]!r} nests too deeply. Simplify it, or put it in a view.") from None
    except SqlglmError:
        raise
    except Exception as error:  # sqlglot fails in many ways on odd text
        detail = getattr(error, "errors", [{}])[0].get("description", str(error).partition("\n")[0])
        if re.search(r"\blog\s*\(.*,", text):
            detail = "log takes one argument and is natural: use log2(x), log10(x) or log(x) / log(base)"
        raise SqlglmError(f"Cannot read {text[:200]!r} as an expression: {detail}.") from None


def _parse(text: str, names: Names) -> exp.Expr:
    """Parse as DuckDB's SQL, once R's spellings of names and functions are translated."""
    tokens, pieces, done = scan(text), [], 0
    for token, following in zip(tokens, [*(token.text for token in tokens[1:]), ""], strict=True):
        piece = token.text
        if piece == ";" or text.startswith(("--", "/*"), token.start):
            raise syntax_error(text, token.start, "An expression cannot hold a second statement or a comment.")
        if token.kind == "name" and following == "(":
            piece = _RENAMED.get(piece, piece)
        elif token.kind == "quoted" or (token.kind == "name" and _needs_quotes(piece, names)):
            piece = identifier(token.unquoted)
        pieces += [text[done : token.start], piece]
        done = token.end
    tree = sqlglot.parse_one("".join(pieces), dialect="duckdb", into=exp.Condition)
    for call in list(tree.find_all(exp.Anonymous)):
        if call.name.lower() == "log1p" and len(call.expressions) == 1:
            logarithm = exp.Ln(this=exp.Add(this=exp.Literal.number(1), expression=exp.Paren(this=call.expressions[0])))
            tree = logarithm if call is tree else tree
            call.replace(logarithm)
    return tree


def _needs_quotes(word: str, names: Names) -> bool:
    """Whether a bare word is a column that SQL would not read as one: a dotted name, or a keyword."""
    keywords = ("order", "group", "select", "table", "limit", "offset", "default", "check", "left", "right", "where")
    return names.find(word) is not None and ("." in word or word.lower() in keywords)


def _check(tree: exp.Expr, text: str) -> None:
    shown = text[:200]
    for part in tree.walk():
        if isinstance(part, (*_NOT_SCALAR, *_NOT_EXPRESSIONS)):
            raise SqlglmError(
                f"{shown!r} is not an expression of one row: subqueries, aggregates, windows and parameters are "
                "refused. Compute it in a view, and fit that."
            )
        if isinstance(part, _COMPARISONS) and isinstance(part.this, _COMPARISONS):
            raise SqlglmError(f"{shown!r} chains comparisons. Join conditions with AND and OR.")
        if isinstance(part, exp.Func) and not isinstance(part, (exp.Connector, exp.Cast, exp.Case, exp.If)):
            catalogue = function_catalogue()
            name = part.name if isinstance(part, exp.Anonymous) else part.sql("duckdb").partition("(")[0]
            if isinstance(part, exp.Anonymous) and name.lower() not in catalogue:
                raise unknown("function", name, (known for known, allowed in catalogue.items() if allowed))
            if not catalogue.get(name.lower(), True):
                raise SqlglmError(
                    f"{name.lower()}() in {shown!r} does not give one fixed value for each row, so every pass would "
                    "see other data. Store its values in a table, and fit that."
                )


def _resolve_columns(tree: exp.Expr, names: Names, columns: Mapping[str, ColumnType]) -> dict[int, str]:
    """Give each column its own spelling, quoted. Returns the kind of each, by the identity of its node."""
    kinds = {}
    for reference in list(tree.find_all(exp.Column)):
        first, *fields = (part.name for part in reference.parts)
        name = names.find(first)
        if name is None:
            raise unknown("column", ".".join([first, *fields]), columns)
        resolved: exp.Expr = exp.column(name, quoted=True)
        kinds[id(resolved)] = columns[name].kind
        for field in fields:
            resolved = exp.Dot(this=resolved, expression=exp.to_identifier(field, quoted=True))
        reference.replace(resolved)
    return kinds


def _fix_powers(tree: exp.Expr) -> None:
    """As in R and on paper: -x^2 is -(x^2), and a^b^c is a^(b^c). SQL reads both the other way."""
    for power in reversed(list(tree.find_all(exp.Pow))):
        while _is_infix(power) and (isinstance(power.this, exp.Neg) or _is_infix(power.this)):
            base, slot = power.this, "this" if isinstance(power.this, exp.Neg) else "expression"
            power.replace(base)
            power.set("this", base.args[slot])
            base.set(slot, power)


def _is_infix(tree: exp.Expr) -> bool:
    return isinstance(tree, exp.Pow) and "start" not in tree.meta  # sqlglot records where a call's name starts


def _widen_arithmetic(tree: exp.Expr, kinds: dict[int, str]) -> None:
    """Keep small integers from overflowing and FLOATs from rounding, and let a condition count as 0 or 1."""

    def kind_of(operand: exp.Expr) -> str | None:
        inner = operand.unnest()
        if isinstance(inner, (exp.Predicate, exp.Connector, exp.Not)):
            return "boolean"
        return "literal" if inner.is_number else kinds.get(id(inner))

    for operation in reversed(list(tree.find_all(exp.Add, exp.Sub, exp.Mul, exp.Div))):
        operands = [(operand, kind_of(operand)) for operand in (operation.this, operation.expression)]
        if any(kind in ("date", "timestamp") for _, kind in operands):
            continue
        product = isinstance(operation, exp.Mul) and not operation.find_ancestor(exp.IntDiv, exp.Mod)
        both_numbers = all(kind in (*NUMERIC, "literal") for _, kind in operands)
        for operand, kind in operands:
            holder = operand.replace(exp.Paren())
            if kind == "boolean":
                operand = cast(operand, "int")
            elif kind == "float" or (product and kind in NUMERIC):
                operand = cast(operand, "double")
            elif kind == "integer" and both_numbers and not isinstance(operation, exp.Div):
                operand = exp.Paren(this=exp.Add(this=operand, expression=cast("0", "bigint")))
            holder.replace(operand)


def _guard_domains(tree: exp.Expr, dialect: Dialect) -> None:
    """Make a logarithm or root of a bad value NaN. Engines differ: some raise, and some give a silent NULL."""
    for call in reversed(list(tree.find_all(exp.Ln, exp.Log, exp.Sqrt))):
        depth, above = 0, call.parent
        while above is not None:
            depth, above = depth + isinstance(above, (exp.Ln, exp.Log, exp.Sqrt)), above.parent
        if depth > _MAX_GUARDS:
            raise RecursionError
        slot = "expression" if call.expression else "this"
        argument = exp.Paren(this=call.args[slot])
        bad = (exp.LT if isinstance(call, exp.Sqrt) else exp.LTE)(this=argument.copy(), expression=node("0"))
        call.set(slot, exp.Case(ifs=[exp.If(this=bad, true=node(dialect.nan))], default=argument))
