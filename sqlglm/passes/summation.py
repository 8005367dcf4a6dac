"""The sums that each distinct row holds, and the rewriting of any other sum over the rows in terms of them.

A distinct row stands for the rows that agree on every input but the summed ones: a continuous response, weights, an
exposure.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from sqlglm.algebra import (
    ONE,
    ZERO,
    Expr,
    call,
    column,
    columns_of,
    indicator,
    is_rough,
    log,
    substitute,
    total,
    walk,
    where,
    with_arguments,
)
from sqlglm.families.special import log_gamma, x_log_x
from sqlglm.passes.polynomials import UNIT, CannotExpand, Expander, Monomial, Polynomial, times
from sqlglm.passes.request import Aggregates

COUNT = "sqlglm_rows"  # the column that counts the rows behind each distinct row
# These stand for a distinct row's mean response, and for the response less that mean. No table has them.
_OWN_MEAN, _DEVIATION = column("sqlglm_own_mean"), column("sqlglm_deviation")
# A sum of squares about a distinct row's mean is a difference of two sums, each good to about 1e-12. The difference
# must keep this share of them over the whole table. It must keep a tenth of the share in any distinct row with several
# rows, whose responses would not agree by chance.
_LEAST_SPREAD_SHARE, _SEVERAL_ROWS = 1e-6, 4
# A deviance that is a difference of large sums is off by about 5e-15 of them, and may be off by 1e-3 dispersions. This
# is the ratio of the two.
_CANCELLATION_ERROR = 5e-12
_TINY = sys.float_info.min  # This addend keeps zero out of a logarithm, and is lost in rounding beside any response.
_LARGEST_EXPONENT = 50  # With a larger summed offset, exp(offset) may overflow although exp(eta) does not.


@dataclass(frozen=True)
class NeededSums:
    """The sums that a model will ask for, stated in advance so that the distinct rows can be made to hold them."""

    inputs: Sequence[Sequence[str]] = ()  # sets of inputs that may be summed, if the terms allow
    terms: Sequence[Expr] = ()  # the values to be summed. Columns outside `inputs` count as constant in a distinct row.
    optional: Sequence[tuple[str, Expr]] = ()  # each a SUM, MIN or MAX that is held only if it can be
    weight: Expr = ONE
    response: str | None = None  # the input that is summed about its mean, so that its squares keep their digits
    spread: Expr | None = None  # any other value on whose variance within a distinct row the terms depend
    spread_weight: Expr = ONE  # the weight in that variance. If the terms have it too, the check needs no more sums.
    uncentred: Expr | None = None  # the response, if the loss is a difference of large terms in it, such as y log y
    needs_three_values: bool = True  # whether the response may be summed only if it has more than two values
    is_linear: bool = False  # whether one pass fits the model, once the profile has summed the response


def low_of(name: str) -> Expr:
    """Return the column of each distinct row's least value of an input that is summed, and not grouped by."""
    return column(f"sqlglm_low_{name}")


def high_of(name: str) -> Expr:
    return column(f"sqlglm_high_{name}")


@dataclass(frozen=True, eq=False)
class Summation:
    """The inputs that are summed and not grouped by, and the sums and extremes of them that each distinct row holds."""

    needed: NeededSums = NeededSums()
    inputs: tuple[str, ...] = ()
    centre: float = 0.0  # subtracted from the response before it is summed
    atoms: dict[Expr, None] = field(default_factory=dict)  # the values of which the monomials are powers, in order
    # the column of each monomial's sum
    sums: dict[Monomial, Expr] = field(default_factory=lambda: {UNIT: column(COUNT)})
    extremes: dict[tuple[str, Expr], Expr] = field(default_factory=dict)  # the column of each MIN or MAX

    @property
    def _response(self) -> str | None:
        """The name of the response if it is among the summed inputs, and otherwise None."""
        return self.needed.response if self.needed.response in self.inputs else None

    @cached_property
    def aggregates(self) -> Aggregates:
        """The aggregates for the GROUP BY to take. None of them raises on a value that the profile will refuse."""
        return self.aggregates_with(None)

    def aggregates_with(self, log_gamma_function: str | None) -> Aggregates:
        """Return the GROUP BY's aggregates, using the engine's own log-gamma function if one is named, for speed."""
        # With the addend of `never_raising`, x log x is 0 at 0 without a branch.
        plain = {x_log_x(x): x * log(x) for x in map(column, self.inputs)}
        values = [self._on_a_row(monomial) for monomial in self.sums]
        if log_gamma_function:
            successors = (node for node in walk(values) if node.op == "add" and ONE in node.args)
            plain |= {log_gamma(x): call(log_gamma_function, abs(x) + _TINY) for x in successors}
        values = list(map(never_raising, substitute(values, plain)))
        sums = {held.value: ("SUM", value) for held, value in zip(self.sums.values(), values, strict=True)}
        extremes = {held.value: (operation, never_raising(value)) for (operation, value), held in self.extremes.items()}
        return sums | extremes

    def with_ranges_of(self, names: Sequence[str]) -> Summation:
        """Return the summation for groups within which the named inputs vary too, and which hold the range of each."""
        return replace(
            self, inputs=tuple(dict.fromkeys([*self.inputs, *names])), extremes=self.extremes | _ranges(names)
        )

    def _on_a_row(self, monomial: Monomial) -> Expr:
        """Return a monomial's value on one row of the table, with the response measured from the common centre."""
        powers = dict(monomial)
        values = {_DEVIATION: column(self._response or "") - self.centre}
        factors = (values.get(atom, atom) ** powers[atom] for atom in self.atoms if atom in powers)
        return math.prod(factors, start=ONE)

    def by_distinct_row(self, terms: Sequence[tuple[str, Expr]]) -> list[Expr]:
        """Return, for each SUM, MIN or MAX over the rows, a value with an equal aggregate over the distinct rows.

        Raise CannotExpand if the held sums cannot give one of them.
        """
        expander = self._expander([value for _, value in terms], self.atoms.__contains__, self._sum)
        found = []
        for operation, value in terms:
            if operation == "SUM":
                found.append(self._sum(expander.of(value)))
            elif (operation, value) in self.extremes:
                found.append(self.extremes[operation, value])
            elif operation in ("MIN", "MAX") and (constant := expander.of(value)).keys() == {UNIT}:
                found.append(constant[UNIT])
            else:
                raise CannotExpand
        return substitute(found, {_OWN_MEAN: self._own_mean(self._response)}) if self._response else found

    def _expander(
        self, roots: Sequence[Expr], is_atom: Callable[[Expr], bool], sum_of: Callable[[Polynomial], Expr]
    ) -> Expander:
        """Return an expander that writes the response as its distinct row's mean plus a deviation.

        A value marked as `roughly` becomes its weighted mean in the distinct row. `sum_of` sums a polynomial for that
        mean.
        """
        given: dict[Expr, Polynomial] = {}
        if self._response:
            given[column(self._response)] = {UNIT: _OWN_MEAN, frozenset({(_DEVIATION, 1)}): ONE}
        for rough in filter(is_rough, walk(roots) if self.inputs else ()):
            parts = [self.needed.weight * rough.args[0], self.needed.weight]
            top, bottom = map(sum_of, map(Expander(parts, self.inputs, given, is_atom).of, parts))
            given[rough] = {UNIT: top / bottom}
        return Expander(roots, self.inputs, given, is_atom)

    def _sum(self, polynomial: Polynomial) -> Expr:
        """Return a polynomial's sum over the rows behind one distinct row, in terms of the held sums."""
        if not polynomial.keys() <= self.sums.keys():
            raise CannotExpand
        return total(coefficient * self._about_the_mean(monomial) for monomial, coefficient in polynomial.items())

    def _about_the_mean(self, monomial: Monomial) -> Expr:
        """Return a monomial's sum in a distinct row, with the response measured from that row's own mean.

        The held sums measure the response from one common centre, and the binomial theorem moves them.
        """
        power = int(dict(monomial).get(_DEVIATION, 0))
        if not power:
            return self.sums[monomial]
        shift = self.centre - _OWN_MEAN
        terms = (math.comb(power, k) * shift**k * self.sums[_lowered(monomial, k)] for k in range(power + 1))
        return where(self._has_spread, total(terms), 0)

    @property
    def _has_spread(self) -> Expr:
        return low_of(self._response or "") < high_of(self._response or "")

    def _weighted(self, power: int) -> Expr:
        """Return a distinct row's weighted sum of a power of the response, measured from the common centre."""
        weight = Expander([self.needed.weight], self.inputs, {}, self.atoms.__contains__).of(self.needed.weight)
        return total(value * self.sums[_lowered(monomial, -power)] for monomial, value in weight.items())

    def _own_mean(self, response: str) -> Expr:
        """Return a distinct row's weighted mean response, which is exact where all its rows have one value."""
        return where(self._has_spread, self.centre + self._weighted(1) / self._weighted(0), low_of(response))

    def precision_checks(self, n_rows: int) -> dict[str, Expr]:
        """Return values to sum over the distinct rows. A positive total means that too many digits were lost."""
        found = {}
        if self._response and any((_DEVIATION, 2) in monomial for monomial in self.sums):
            squares = where(self._has_spread, self._weighted(2), 0)
            within = where(self._has_spread, self._weighted(2) - self._weighted(1) ** 2 / self._weighted(0), 0)
            found["all"] = _LEAST_SPREAD_SHARE * squares - within
            found["any"] = indicator((column(COUNT) >= _SEVERAL_ROWS) & (within < _LEAST_SPREAD_SHARE / 10 * squares))
        if spread := _spread_terms(self.needed, self.inputs):
            weight, first, second = self.by_distinct_row([("SUM", term) for term in spread])
            found["spread"] = _LEAST_SPREAD_SHARE * second - (second - first**2 / weight)
        if self.inputs and (y := self.needed.uncentred) is not None:
            found["deviance"] = self._cancellation(y, n_rows)
        for name in (name for atom in self.atoms if atom.op == "exp" for name in columns_of([atom])):
            found[f"far_{name}"] = indicator((low_of(name) < -_LARGEST_EXPONENT) | (high_of(name) > _LARGEST_EXPONENT))
        return found

    def _cancellation(self, y: Expr, n_rows: int) -> Expr:
        """Return a distinct row's part of the deviance's rounding error, less its part of the error that is allowed.

        The allowance is in units of the dispersion, which is 1 or is judged by the spread within the distinct rows.
        """
        weight, spread = self.needed.weight, self.needed.spread
        if spread is None or not set(columns_of([spread])) & set(self.inputs):
            return _CANCELLATION_ERROR * self.by_distinct_row([("SUM", weight * y)])[0] - column(COUNT) / n_rows
        mass, first, second = self.by_distinct_row([("SUM", term) for term in _weighted_powers(self.needed, spread)])
        return _CANCELLATION_ERROR * n_rows * second - (second - first**2 / mass)


def summation_of(needed: NeededSums, inputs: Collection[str], centre: float = 0.0) -> Summation:
    """Return the sums of the given inputs that give every needed term. Raise CannotExpand if no sums do."""
    found = Summation(needed, tuple(inputs), centre)

    def hold(polynomial: Polynomial) -> Expr:
        for monomial in polynomial:
            found.atoms.update(dict.fromkeys(sorted((atom for atom, _ in monomial), key=_spelling)))
            for each in (_lowered(monomial, k) for k in range(int(dict(monomial).get(_DEVIATION, 0)) + 1)):
                found.sums.setdefault(each, column(f"sqlglm_sum{len(found.sums)}"))
        return ONE

    response = column(needed.response) if needed.response else ZERO
    terms = [needed.weight, needed.weight * response, *needed.terms, *_spread_terms(needed, inputs)]
    expander = found._expander([*terms, *(value for _, value in needed.optional)], _is_not_exponential, hold)
    for term in terms:
        hold(expander.of(term))
    if any((_DEVIATION, 2) in monomial for monomial in found.sums):
        hold(found._expander([squares := needed.weight * response**2], _is_not_exponential, hold).of(squares))
    found.extremes.update(_ranges(inputs))
    for operation, value in needed.optional:
        if operation == "SUM":
            with suppress(CannotExpand):
                hold(expander.of(value))
        elif expander.is_pure(value):
            found.extremes.setdefault((operation, value), column(f"sqlglm_extreme{len(found.extremes)}"))
    return found


def _ranges(names: Collection[str]) -> dict[tuple[str, Expr], Expr]:
    """Return the column that holds the MIN and the MAX of each named input."""
    return {
        (operation, column(name)): held(name)
        for name in names
        for operation, held in (("MIN", low_of), ("MAX", high_of))
    }


def can_sum(needed: NeededSums, inputs: Collection[str]) -> bool:
    """Return whether distinct rows can give every needed term when the given inputs are summed and not grouped by."""
    try:
        summation_of(needed, inputs)
    except CannotExpand:
        return False
    return True


def _spread_terms(needed: NeededSums, inputs: Collection[str]) -> list[Expr]:
    """Return the terms whose sums give the variance of `needed.spread` within a distinct row.

    There are none if the response is the only summed input that the spread reads, since its own sums are checked.
    """
    if needed.spread is None or not set(columns_of([needed.spread])) & set(inputs) - {needed.response}:
        return []
    return _weighted_powers(needed, needed.spread)


def _weighted_powers(needed: NeededSums, spread: Expr) -> list[Expr]:
    """Return the weight times the powers 0, 1 and 2 of a value, whose sums give the value's weighted variance."""
    return [needed.spread_weight, needed.spread_weight * spread, needed.spread_weight * spread * spread]


def _is_not_exponential(node: Expr) -> bool:
    """Return whether an expression has no exponential in it, and so may be one variable of a polynomial.

    An exponential is always expanded, so that exp(offset) is the same variable wherever it occurs.
    """
    return all(each.op != "exp" for each in walk([node]))


def _lowered(monomial: Monomial, by: int) -> Monomial:
    """Return the monomial with its power of the response's deviation reduced by `by`."""
    return times(monomial, frozenset({(_DEVIATION, -by)}))


def _spelling(value: Expr) -> str:
    """Return a sort key that orders expressions alike in every run, so that the SQL is always the same."""
    return repr([(node.op, node.value) for node in walk([value])])


def never_raising(value: Expr) -> Expr:
    """Return an expression in a form that never raises, and differs only on rows that the profile drops or refuses.

    A logarithm or a root takes its argument's absolute value, which costs far less than a CASE.
    """
    found: dict[Expr, Expr] = {}
    for node in walk([value]):
        arguments = [found[arg] for arg in node.args]
        if node.op in ("log", "sqrt", "power"):
            arguments[0] = abs(arguments[0]) + (_TINY if node.op == "log" else 0)
        found[node] = with_arguments(node, arguments)
    return found[value]
