"""Wald tests of hypotheses about the coefficients, such as "a = 2 * b". Their text is parsed, and never evaluated."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, Program, apply, column, columns_of, derivative, exp, lift, log
from sqlglm.analysis.tables import table_of
from sqlglm.errors import SqlglmError, unknown
from sqlglm.formula.centring import uncentring
from sqlglm.formula.scanner import MAX_CHARACTERS, MAX_NESTING, syntax_error
from sqlglm.kinds.traits import Ability
from sqlglm.record import NO_VARIANCE, Record
from sqlglm.scoring.statistics import p_value, wald_statistic
from sqlglm.solvers.linear import DEPENDENT, pivots_in_order

_FUNCTIONS: dict[str, Callable[[Expr], Expr]] = {"exp": exp, "log": log, "sqrt": lambda x: x**0.5, "abs": abs}
_OPERATORS: dict[str, tuple[int, Callable[[Expr, Expr], Expr]]] = {  # each with its precedence
    "+": (1, operator.add),
    "-": (1, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (4, lambda a, b: apply("power", a, b) if b.op == "constant" else exp(b * log(a))),
}
_NEGATION_PRECEDENCE = 3  # Negation binds tighter than * and looser than ^.
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NAME = re.compile(r"`((?:[^`]|``)+)`|[^\W\d][\w.]*(?:\[[^\]]*\])?")
_UNTESTABLE = {
    "aliased": "is aliased, so it has no estimate. Leave it out",
    "separated": "has no finite estimate. Use a likelihood ratio test, as anova() gives",
    NO_VARIANCE: "has no standard error, for the reason that the summary gives. Leave it out",
}


def wald_test(record: Record, hypotheses: Sequence[str]) -> pa.Table:
    """Return one row with the joint Wald test of the hypotheses. A nonlinear one is tested by the delta method."""
    record.traits.require(Ability.TESTS, "tests")
    if not hypotheses:
        raise SqlglmError("Give a hypothesis, as in test('a = b').")
    values, gradients = zip(*(_linearised(record, text) for text in hypotheses), strict=True)
    change = np.array(gradients) @ uncentring(record.specification.design)[record.shown]
    covariance = change @ record.covariance @ change.T
    if not np.isfinite(covariance).all():
        raise SqlglmError("The fit is perfect, so it has no standard errors, and nothing can be tested.")
    for text, pivot in zip(hypotheses, pivots_in_order(covariance), strict=True):
        if pivot <= DEPENDENT:
            raise SqlglmError(
                f"The hypothesis {text[:200]!r} is redundant: it follows from those before it, or contradicts them"
                f"{', or the clusters are too few to test so many' if record.traits.is_robust else ''}. Leave it out."
            )
    statistic, df = wald_statistic(np.array(values), covariance, record.t_degrees), len(hypotheses)
    row = {"df": df, "statistic": statistic, "p_value": p_value(statistic, df, record.t_degrees)}
    if df == 1:
        row |= {"estimate": values[0], "std_error": math.sqrt(covariance[0, 0])}
    return table_of([list(row.values())], {name: pa.int64() if name == "df" else pa.float64() for name in row})


def _linearised(record: Record, text: str) -> tuple[float, Array]:
    """Return a hypothesis's left side less its right at the estimates, and the gradient of that in the coefficients."""
    difference = _Parser(text, record.terms).hypothesis()
    used, notes = columns_of([difference]), dict(zip(record.terms, record.notes[record.shown], strict=True))
    for term in used:
        if notes[term] in _UNTESTABLE:
            raise SqlglmError(
                f"The hypothesis {text[:200]!r} cannot be tested: {term!r} {_UNTESTABLE[str(notes[term])]}."
            )
    places = [record.terms.index(term) for term in used]
    roots = [difference, *(derivative(difference, column(term)) for term in used)]
    value, *slopes = map(float, Program(roots)(dict(zip(used, record.reported[0][places], strict=True))))
    if not np.isfinite([value, *slopes]).all() or not any(slopes):
        problem = (
            "does not depend on any coefficient" if math.isfinite(value) else "has no finite value at the estimates"
        )
        raise SqlglmError(f"The hypothesis {text[:200]!r} cannot be tested: it {problem}. Write it another way.")
    gradient = np.zeros(len(record.terms))
    gradient[places] = slopes
    return value, gradient


class _Parser:
    """A parser of one hypothesis. It matches the model's own `terms` by name, so most need no backticks."""

    def __init__(self, text: str, terms: Sequence[str]) -> None:
        if len(text) > MAX_CHARACTERS:
            raise SqlglmError(f"A hypothesis is limited to {MAX_CHARACTERS:,} characters. Shorten it.")
        self.text, self.terms, self.place, self.depth = text, sorted(terms, key=len, reverse=True), 0, 0

    def peek(self) -> str:
        while self.text[self.place : self.place + 1].isspace():
            self.place += 1
        return self.text[self.place : self.place + 1]

    def take(self, symbol: str) -> bool:
        if self.peek() != symbol:
            return False
        self.place += 1
        return True

    def fault(self) -> SqlglmError:
        advice = "Write two sides and one '=', as in 'a = 2 * b', and put an odd term in backticks."
        return syntax_error(self.text, self.place, f"Cannot read the hypothesis here. {advice}")

    def hypothesis(self) -> Expr:
        """Parse the whole text, and return its left side less its right side, which is 0 if it is left out."""
        difference = self.expression(1)
        if self.take("="):
            self.take("=")
            difference = difference - self.expression(1)
        if self.peek():
            raise self.fault()
        return difference

    def expression(self, lowest: int) -> Expr:
        """Parse and return an expression, stopping at an operator whose precedence is below `lowest`."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise syntax_error(self.text, self.place, f"The hypothesis nests deeper than the limit of {MAX_NESTING}.")
        left = self.atom()
        while (symbol := self.peek()) in _OPERATORS and _OPERATORS[symbol][0] >= lowest:
            precedence, operation = _OPERATORS[symbol]
            self.place += 1
            right = self.expression(precedence if symbol == "^" else precedence + 1)  # only ^ groups from the right
            left = operation(left, right)
        self.depth -= 1
        return left

    def atom(self) -> Expr:
        self.peek()
        for term in self.terms:
            end = self.place + len(term)
            if self.text.startswith(term, self.place) and not re.match(r"[\w.\[]", self.text[end : end + 1]):
                self.place = end
                return column(term)
        if self.take("-"):
            return -self.expression(_NEGATION_PRECEDENCE)
        if self.peek() == "(":
            return self.bracketed()
        if found := _NUMBER.match(self.text, self.place):
            self.place = found.end()
            return lift(float(found[0]))
        if not (found := _NAME.match(self.text, self.place)):
            raise self.fault()
        self.place, name = found.end(), (found[1] or found[0]).replace("``", "`")
        if not found[1] and name in _FUNCTIONS and self.peek() == "(":
            return _FUNCTIONS[name](self.bracketed())
        if name in self.terms:
            return column(name)
        if own := sorted(term for term in self.terms if term.startswith(f"{name}[")):
            raise SqlglmError(f"{name!r} has several coefficients. Name one, as in {own[0]}, or use anova().")
        raise unknown("term", name, sorted(self.terms))

    def bracketed(self) -> Expr:
        self.take("(")
        inner = self.expression(1)
        if not self.take(")"):
            raise self.fault()
        return inner
