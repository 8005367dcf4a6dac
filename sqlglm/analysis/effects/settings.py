"""The averages over the rows that give an average slope, or an average prediction at given values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from sqlglm.algebra import (
    ZERO,
    Array,
    Expr,
    column,
    columns_of,
    derivative,
    evaluate,
    substitute,
    total,
    variable,
)
from sqlglm.analysis.effects.averages import Average
from sqlglm.families.links import LINKS
from sqlglm.formula.design import Block, Design
from sqlglm.kinds.base import Function
from sqlglm.record import Record

_INTERPOLATION_ERROR = 3e-5  # An interpolated gradient may be off by this share of itself.
_MOST_NODES = 16
_LEAST_HALF_RANGE = 1e-3  # The shifts are divided by their half range, and may all be equal.
Pending = Callable[[Array], Array]  # from all the averages that were taken, a value and its gradient for each result


class Margins:
    """A planner of the average slopes and predictions of one target, `function`, such as a row's mean.

    It appends what must be averaged to the list `averages`, so that many results can share passes.
    """

    def __init__(self, record: Record, function: Function, averages: list[Average]) -> None:
        self.record, self.function, self.averages = record, function, averages
        self.design, self.etas = record.specification.design, record.merged_etas
        self.besides = [record.specification.besides_terms(part) for part in range(len(self.etas))]

    def _asked(self, averages: Sequence[Average]) -> slice:
        """Append these averages to those that will be taken, and return their slice of that list."""
        self.averages += averages
        return slice(len(self.averages) - len(averages), len(self.averages))

    def _at(self, design: Design, shifts: Sequence[Expr | float]) -> Average:
        """Return the target to average under a changed design and `shifts` of the etas. Unchanged blocks are shared."""
        gone, new = (
            replace(a, blocks=tuple(block for block in a.blocks if block not in b.blocks))
            for a, b in ((self.design, design), (design, self.design))
        )
        coefficients = self.record.coefficients
        etas = [
            variable(eta - gone.linear(coefficients, part) + new.linear(coefficients, part) + shift, part)
            for part, (eta, shift) in enumerate(zip(self.etas, shifts, strict=True))
        ]
        value, others = self.function(etas)
        return Average(value, [derivative(value, eta) for eta in etas], others, design)

    def settings(self, settings: Sequence[Mapping[str, Expr]]) -> Pending:
        """Plan the average prediction at each setting of inputs, and return the function that extracts the results."""
        if interpolated := self._by_interpolation(settings):
            return interpolated
        averages = []
        for changed in settings:
            moved = substitute(self.besides, {column(name): value for name, value in changed.items()})
            shifts = [
                new - old if changed.keys() & set(columns_of([old])) else ZERO
                for new, old in zip(moved, self.besides, strict=True)
            ]
            averages.append(self._at(self.design.with_inputs(changed), shifts))
        place = self._asked(averages)
        return _values_and_gradients(place)

    def _by_interpolation(self, settings: Sequence[Mapping[str, Expr]]) -> Pending | None:
        """Plan the average predictions at a factor's levels by Chebyshev interpolation; None if that does not apply.

        A level of a factor in no interaction only shifts eta, so the averages at a few shifts give those at all levels.
        """
        names, design = {name for changed in settings for name in changed}, self.design
        own = [
            block
            for block in design.blocks
            if names & set(columns_of([block.value, *(column(design.predictors[f].input) for f in block.factors)]))
        ]
        if len(names) != 1 or len(own) != 1 or len(own[0].factors) != 1 or own[0].numerics or design.parts > 1:
            return None
        if names & set(columns_of(self.besides)):
            return None
        columns = own[0].columns[
            [value.value for changed in settings for value in changed.values() if value.op == "integer"]
        ]
        shifts = np.append(self.record.coefficients, 0.0)[columns]
        if len(columns) < len(settings) or (count := self._nodes_needed(shifts)) is None:
            return None
        middle, half = (shifts.max() + shifts.min()) / 2, _half_range(shifts)
        nodes = chebyshev.chebpts1(count)
        rest = replace(design, blocks=tuple(block for block in design.blocks if block is not own[0]))
        place = self._asked([self._at(rest, [float(middle + half * node)]) for node in nodes])

        def finish(found: Array) -> Array:
            at, points = found[place], (shifts - middle) / half
            # The values' slopes are known too, so Hermite interpolation gives them twice the degree.
            basis = np.eye(2 * count)
            conditions = np.vstack(
                [chebyshev.chebval(nodes, basis).T, chebyshev.chebval(nodes, chebyshev.chebder(basis)).T]
            )
            series = np.linalg.solve(conditions, np.r_[at[:, 0], half * at[:, 1]])
            curves = chebyshev.chebval(points, chebyshev.chebfit(nodes, at[:, 1:], count - 1))
            slopes, gradients = curves[0], curves[1:]
            results = np.column_stack([chebyshev.chebval(points, series), gradients.T])
            results[np.flatnonzero(columns >= 0), 1 + columns[columns >= 0]] = slopes[columns >= 0]
            return results

        return finish

    def _nodes_needed(self, shifts: Array) -> int | None:
        """Return how many Chebyshev nodes interpolate the target's slope over these shifts of any eta.

        Return None if no number will do that is within the limit and cheaper than averaging at each shift.
        """
        link = LINKS[self.record.specification.link]
        if not (link.unitless or link.name == "identity"):
            return None
        ends = self.record.kind.steepest_etas(self.record)
        etas, half = np.linspace(min(ends) - 8, max(ends) + 8, 161)[:, None], _half_range(shifts)
        eta = variable(column("eta"))
        slope, fine = derivative(self.function([eta])[0], eta), np.linspace(-1, 1, 41)
        (truth,) = evaluate([slope], eta=etas + half * fine)
        allowed = _INTERPOLATION_ERROR * (
            np.abs(truth).max(axis=1) + (0 if link.name == "log" else 1e-3 * np.abs(truth).max())
        )
        for count in range(2, min(len(shifts), _MOST_NODES + 1)):
            nodes = chebyshev.chebpts1(count)
            series = chebyshev.chebfit(nodes, evaluate([slope], eta=etas + half * nodes)[0].T, count - 1)
            if (np.abs(chebyshev.chebval(fine, series) - truth).max(axis=1) <= allowed).all():
                return count
        return None

    @cached_property
    def _derivatives(self) -> tuple[list[Expr], list[list[Expr]], list[list[Expr]]]:
        """The derivatives in each eta of the target, of its slopes in the etas, and of those in other parameters.

        Each walks the whole linear predictor, so all the variables share them.
        """
        etas = [variable(eta, part) for part, eta in enumerate(self.etas)]
        value, others = self.function(etas)
        first = [derivative(value, eta) for eta in etas]
        second, mixed = ([[derivative(each, eta) for eta in etas] for each in own] for own in (first, others))
        return first, second, mixed

    @cached_property
    def _readers(self) -> list[tuple[Block, set[str]]]:
        """Each block of the design, with the numeric inputs that it reads."""
        return [(block, set(columns_of([block.value]))) for block in self.design.blocks]

    def slope(self, slopes: Mapping[str, Expr]) -> Pending:
        """Plan the target's average slope in one variable, and return the function that extracts the result.

        `slopes` has each input's derivative in that variable.
        """

        def rate_of(value: Expr) -> Expr:
            return total(derivative(value, column(name)) * each for name, each in slopes.items())

        def along(by_eta: Sequence[Expr]) -> Expr:
            return total(each * rate for each, rate in zip(by_eta, rates, strict=True))

        blocks = (replace(block, value=rate_of(block.value)) for block, read in self._readers if read & slopes.keys())
        moving = replace(self.design, blocks=tuple(block for block in blocks if block.value is not ZERO))
        rates = [
            moving.linear(self.record.coefficients, part) + rate_of(each) for part, each in enumerate(self.besides)
        ]
        first, second, mixed = self._derivatives
        besides = [(block, first[block.part]) for block in moving.blocks]
        average = Average(along(first), list(map(along, second)), list(map(along, mixed)), self.design, besides)
        return _values_and_gradients(self._asked([average]))


def _half_range(shifts: Array) -> float:
    return max(np.ptp(shifts) / 2, _LEAST_HALF_RANGE)


def _values_and_gradients(place: slice) -> Pending:
    """Return a function that picks the values and gradients of the averages at `place`, without their slopes in eta."""
    return lambda found: np.delete(found[place], 1, axis=1)
