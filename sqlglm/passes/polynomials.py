"""An expression as a polynomial in what varies within a distinct row, with coefficients that are constant there.

Take the Poisson deviance y log y - y (a + o) - y + exp(a + o), where only the response y and the offset o vary. It is a
polynomial in y log y, y, y o and exp(o), so the sums of those four give a distinct row's deviance at any value of a.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence

from sqlglm.algebra import ONE, ZERO, Expr, column, exp, is_rough, walk, where, with_arguments

Monomial = frozenset[tuple[Expr, float]]  # a product of powers of values that vary within a distinct row
Polynomial = dict[Monomial, Expr]  # each monomial with its coefficient, which is constant within a distinct row
UNIT: Monomial = frozenset()  # the empty product, whose coefficient is the constant term
_LARGEST_GUARD = 1e-200  # A smaller addend is there only to keep a divisor from being zero, and is ignored.
_POLYNOMIAL_OPS = ("add", "subtract", "negative", "multiply", "same")  # These give a polynomial of polynomials.


class CannotExpand(Exception):
    """Raised where a sum cannot be had from the sums that distinct rows hold, as that of log(1 + exp(a + o)) cannot."""


class Expander:
    """Expands the nodes of some expressions as polynomials in the `varying` inputs, which vary within a distinct row.

    `given` has nodes whose polynomials are known. `is_atom` says whether a nonlinear function of the varying inputs
    alone, such as y log y, is kept whole as one variable of the polynomial.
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
        """Return whether a node is a function of the varying inputs and of no other input."""
        return node in self._varies and node not in self._reads_others

    def of(self, node: Expr) -> Polynomial:
        """Return a node's polynomial, or raise CannotExpand if it has none."""
        if node not in self._varies:
            return {UNIT: node}
        if node not in self._found:
            is_scaled = node.op == "negative" or (node.op == "multiply" and node.args[0].op == "constant")
            is_whole = self.is_pure(node) and node in self._nonlinear and not is_scaled and self._is_atom(node)
            self._found[node] = _power_of(node) if is_whole or not node.args else self._expanded(node)
        return self._found[node]

    def _expanded(self, node: Expr) -> Polynomial:
        """Return a node's polynomial, by applying its operation to the polynomials of its arguments."""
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
    """Combine polynomials monomial by monomial, applying an operation such as addition to their coefficients."""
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
    """Return a polynomial of one term raised to a power. Raise CannotExpand if it has more terms."""
    if len(base) > 1:
        raise CannotExpand
    ((monomial, coefficient),) = base.items()
    return {frozenset((value, power * exponent) for value, power in monomial): coefficient**exponent}


def _exponential(exponent: Polynomial) -> Polynomial:
    """Return the exponential of a linear polynomial, by writing exp(a + k o) as exp(a) times exp(o) to the power k."""
    powers = set()
    for monomial, coefficient in exponent.items():
        if monomial != UNIT:
            (value, power), *others = monomial
            if others or power != 1 or coefficient.op != "constant":
                raise CannotExpand
            powers.add((exp(value), coefficient.value))
    return {frozenset(powers): exp(exponent.get(UNIT, ZERO))}
