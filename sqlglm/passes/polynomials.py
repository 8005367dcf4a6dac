"""An expression as a sum of products, each of a factor that is constant in a cell and a factor that is not.

The Poisson deviance y log y - y (a + o) - y + exp(a + o), where a is constant in a cell, separates into y log y, y, y o
and exp(o). So the sums of those four give the cell's deviance at any coefficients.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence

from sqlglm.algebra import ONE, ZERO, Expr, column, exp, is_rough, walk, where, with_arguments

Monomial = frozenset[tuple[Expr, float]]  # a product of powers of values that vary within a cell
Polynomial = dict[Monomial, Expr]  # each with its coefficient, which is constant in a cell
UNIT: Monomial = frozenset()
_LARGEST_GUARD = 1e-200  # a smaller addend is there only to keep a divisor from being zero
_POLYNOMIAL_OPS = ("add", "subtract", "negative", "multiply", "same")


class CannotExpand(Exception):
    """The expression mixes what varies within a cell with what does not, as log(1 + exp(a + o)) does."""


class Expander:
    """Separates some expressions. `varying` are the inputs that vary within a cell.

    `given` are nodes whose polynomials are known. `is_atom` says whether to keep whole a nonlinear function of the
    varying inputs alone, such as y log y.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        varying: Collection[str],
        given: Mapping[Expr, Polynomial],
        is_atom: Callable[[Expr], bool],
    ) -> None:
        self._found, self._is_atom = dict(given), is_atom
        self._varies: set[Expr] = {column(name) for name in varying}
        self._reads_others: set[Expr] = set()
        self._nonlinear: set[Expr] = set()
        for node in walk(roots):
            if any(arg in self._varies for arg in node.args):
                self._varies.add(node)
                if node.op not in _POLYNOMIAL_OPS or any(arg in self._nonlinear for arg in node.args):
                    self._nonlinear.add(node)
            is_other = node.op == "column" and node not in self._varies
            if is_other or is_rough(node) or any(arg in self._reads_others for arg in node.args):
                self._reads_others.add(node)

    def is_pure(self, node: Expr) -> bool:
        """Whether it is a function of the varying inputs alone."""
        return node in self._varies and node not in self._reads_others

    def of(self, node: Expr) -> Polynomial:
        if node not in self._varies:
            return {UNIT: node}
        if node not in self._found:
            is_scaled = node.op == "negative" or (node.op == "multiply" and node.args[0].op == "constant")
            is_whole = self.is_pure(node) and node in self._nonlinear and not is_scaled and self._is_atom(node)
            self._found[node] = _power_of(node) if is_whole or not node.args else self._expanded(node)
        return self._found[node]

    def _expanded(self, node: Expr) -> Polynomial:
        if is_rough(node):
            raise CannotExpand
        first, last = node.args[0], node.args[-1]
        if node.op == "same" or (node.op == "add" and last.op == "constant" and abs(last.value) < _LARGEST_GUARD):
            return self.of(first)
        if node.op == "divide" and self.is_pure(last) and len(self.of(last)) > 1:
            return product(self.of(first), _power_of(last, -1))
        a, *others = arguments = [self.of(arg) for arg in node.args]
        if all(each.keys() == {UNIT} for each in arguments):
            return {UNIT: with_arguments(node, [each[UNIT] for each in arguments])}
        match node.op:
            case "add":
                return _termwise(Expr.__add__, *arguments)
            case "subtract":
                return _termwise(Expr.__sub__, *arguments)
            case "negative":
                return _termwise(Expr.__neg__, a)
            case "multiply":
                return product(a, others[0])
            case "divide":
                return product(a, _raised(others[0], -1))
            case "sqrt":
                return _raised(a, 0.5)
            case "power" if last.op == "constant":
                return _raised(a, last.value)
            case "exp":
                return _exponential(a)
            case "where" if a.keys() == {UNIT}:
                return _termwise(lambda then, otherwise: where(a[UNIT], then, otherwise), *others)
        raise CannotExpand


def _power_of(value: Expr, power: float = 1) -> Polynomial:
    return {frozenset({(value, power)}): ONE}


def _termwise(operation: Callable[..., Expr], *polynomials: Polynomial) -> Polynomial:
    monomials = dict.fromkeys(itertools.chain(*polynomials))
    found = {monomial: operation(*(each.get(monomial, ZERO) for each in polynomials)) for monomial in monomials}
    return {monomial: coefficient for monomial, coefficient in found.items() if coefficient is not ZERO} or {UNIT: ZERO}


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for (left, first), (right, second) in itertools.product(a.items(), b.items()):
        monomial = times(left, right)
        found[monomial] = found.get(monomial, ZERO) + first * second
    return found


def times(a: Monomial, b: Monomial) -> Monomial:
    powers = dict(a)
    for value, power in b:
        powers[value] = powers.get(value, 0) + power
    return frozenset((value, power) for value, power in powers.items() if power)


def _raised(base: Polynomial, exponent: float) -> Polynomial:
    if len(base) > 1:
        raise CannotExpand
    ((monomial, coefficient),) = base.items()
    return {frozenset((value, power * exponent) for value, power in monomial): coefficient**exponent}


def _exponential(exponent: Polynomial) -> Polynomial:
    """exp(a + k o) is exp(a) times exp(o) to the power k."""
    powers = set()
    for monomial, coefficient in exponent.items():
        if monomial != UNIT:
            (value, power), *others = monomial
            if others or power != 1 or coefficient.op != "constant":
                raise CannotExpand
            powers.add((exp(value), coefficient.value))
    return {frozenset(powers): exp(exponent.get(UNIT, ZERO))}
