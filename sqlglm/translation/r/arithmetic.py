"""The rewrites that make SQL's arithmetic behave as R's does. Each changes a syntax tree in place."""

from __future__ import annotations

import math

from sqlglot import exp

from sqlglm.engines.base import NUMERIC
from sqlglm.translation.dialects import DUCKDB
from sqlglm.translation.trees import cast, function, node

# The largest argument that may be copied. Some rewrites repeat an argument, so nested ones grow exponentially.
_MAX_REPEATED_NODES = 20_000


def repeatable(argument: exp.Expr) -> exp.Expr:
    """Return a bracketed copy of an argument, for a rewrite that repeats it. Raise RecursionError if it is huge."""
    if sum(1 for _ in argument.walk()) > _MAX_REPEATED_NODES:
        raise RecursionError
    return exp.Paren(this=argument.copy())


def is_condition(tree: exp.Expr) -> bool:
    """Return whether an expression is boolean by its syntax alone, as a comparison, AND, OR, NOT or TRUE is."""
    inner = tree.unnest()
    if isinstance(inner, exp.Coalesce):
        return is_condition(inner.this)
    return isinstance(inner, (exp.Predicate, exp.Connector, exp.Not, exp.Boolean))


def fix_powers(tree: exp.Expr) -> None:
    """Regroup a tree's powers as R reads them: -x^2 is -(x^2), and a^b^c is a^(b^c). SQL reads both the other way."""
    for power in reversed(list(tree.find_all(exp.Pow))):
        while _is_infix(power) and (isinstance(power.this, exp.Neg) or _is_infix(power.this)):
            base, slot = power.this, "this" if isinstance(power.this, exp.Neg) else "expression"
            power.replace(base)
            power.set("this", base.args[slot])
            base.set(slot, power)


def _is_infix(tree: exp.Expr) -> bool:
    """Return whether a node is a power that was written with an operator, and not as a call of pow()."""
    return isinstance(tree, exp.Pow) and "start" not in tree.meta  # sqlglot records where a call's name starts


def widen_arithmetic(tree: exp.Expr, column_types: dict[int, str]) -> None:
    """Add casts to a tree, so that small integers do not overflow, FLOATs do not round, and a condition is 0 or 1.

    `column_types` has the type of each column's node, by its id().
    """

    def type_of(operand: exp.Expr) -> str | None:
        inner = operand.unnest()
        if is_condition(inner):
            return "boolean"
        return "literal" if inner.is_number else column_types.get(id(inner))

    for operation in reversed(list(tree.find_all(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg))):
        operands = [(operand, type_of(operand)) for operand in (operation.this, operation.expression) if operand]
        if any(value_type in ("date", "timestamp") for _, value_type in operands):
            continue
        product = isinstance(operation, exp.Mul) and not operation.find_ancestor(exp.IntDiv, exp.Mod)
        both_numbers = all(value_type in (*NUMERIC, "literal") for _, value_type in operands)
        left = operation.this
        for operand, value_type in operands:
            holder = operand.replace(exp.Paren())
            if value_type == "boolean":
                operand = cast(operand, "int")
            elif (
                value_type == "float"
                or (product and value_type in NUMERIC)
                or (operand is left and isinstance(operation, exp.Div))
            ):
                operand = cast(operand, "double")
            elif value_type == "integer" and both_numbers and not isinstance(operation, exp.Div):
                operand = exp.Paren(this=exp.Add(this=operand, expression=cast("0", "bigint")))
            holder.replace(operand)


def guard_domains(tree: exp.Expr) -> None:
    """Rewrite a tree so that an operation outside its domain gives the same result on every engine.

    Left alone, some engines raise an error and some give a silent NULL. The logarithm or root of a negative number
    becomes NaN, which the profile then reports, and log(0) minus infinity. Inside a comparison, such a NaN becomes
    NULL, as does that of 0 / 0 or of an undefined power, because SQL's NaN > 0 is true. A remainder or a whole quotient
    by zero is NULL.
    """
    for operation in reversed(list(tree.find_all(exp.IntDiv, exp.Mod, exp.Div, exp.Pow))):
        right = operation.expression.unnest()
        if right.is_number and right.to_py() != 0 and (right.is_int or not isinstance(operation, exp.Pow)):
            continue
        if isinstance(operation, (exp.IntDiv, exp.Mod)):
            operation.set("expression", function("NULLIF", operation.expression, "0"))
        elif operation.find_ancestor(exp.Predicate) and not operation.find(exp.Interval):
            operation.replace(guard := function("NULLIF"))
            guard.set("expressions", [operation, node(DUCKDB.nan)])
    for call in reversed(list(tree.find_all(exp.Ln, exp.Log, exp.Sqrt))):
        argument = repeatable(call.expression or call.this)
        undefined = "NULL" if call.find_ancestor(exp.Predicate) else DUCKDB.nan
        branches = [exp.If(this=exp.LT(this=argument, expression=node("0")), true=node(undefined))]
        if not isinstance(call, exp.Sqrt):
            lowest = DUCKDB.number(-math.inf)
            branches.append(exp.If(this=exp.EQ(this=argument.copy(), expression=node("0")), true=node(lowest)))
        call.replace(guarded := exp.Case(ifs=branches))
        guarded.set("default", call)
