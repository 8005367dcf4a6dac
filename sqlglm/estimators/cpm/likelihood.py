"""The maximum likelihood fit of G(P(Y <= y | x)) = alpha(y) - x'beta, in time linear in the number of levels."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, column, evaluate, floor, maximum, minimum, to_integer
from sqlglm.estimators.cpm.outcomes import Outcome
from sqlglm.estimators.fitter.iteration import Step
from sqlglm.estimators.glm.likelihood import shift_of
from sqlglm.families.cumulative import cell_bounds, cell_terms
from sqlglm.families.links import Link
from sqlglm.formula.design import Design
from sqlglm.passes.moments import moments_together
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.chain import Bordered, Chain
from sqlglm.solvers.linear import DEPENDENT
from sqlglm.solvers.newton import Ascent, Point, last_step_is_safe, maximise

# The intercepts respond smoothly to the coefficients. So the block that joins the two is summed at knots this far
# apart, not at every level: it then leaves the database small, and is still right to about 1 in a million.
_KNOT_SPACING = 0.002
_FEW_SUMS = 500_000  # levels times columns
_RAISES = (1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4)  # shares of the way from a negative excess to its size
_ROUGH_SHIFT = 0.1  # of an eta or an intercept: a fit that is only a start ends at a shorter step
_NO_GAIN, _NO_GAIN_IF_SINGULAR = 1e-12, 1e-3  # times a row's mean weight, up to 1: the likelihood has stopped rising


def pack(alpha: Array, beta: Array) -> Array:
    """What Newton's method moves: the middle intercept, the logarithms of the gaps, which keep the order, and beta.

    Anchored at an end, a part of a step in one wide gap there would move all the other intercepts.
    """
    return np.concatenate([[alpha[len(alpha) // 2]], np.log(np.diff(alpha)), beta])


def unpack(parameters: Array, intercepts: int) -> tuple[Array, Array, Array]:
    """Alpha, its gaps and beta."""
    gaps = np.exp(parameters[1:intercepts])
    rises = np.append(0, np.cumsum(gaps, dtype=np.longdouble))
    return parameters[0] + (rises - rises[intercepts // 2]).astype(float), gaps, parameters[intercepts:]


@dataclass(frozen=True)
class CumulativePoint(Point):
    """The score is in (alpha, beta). The curvature is the coefficients' own block of the information."""

    chain: Chain | None = None
    knots: Array | None = None
    border: Array | None = None

    @cached_property
    def factor(self) -> Bordered:
        assert self.chain is not None and self.knots is not None and self.border is not None
        return Bordered(self.chain, self.knots, self.border, self.curvature)

    @cached_property
    def direction(self) -> Array:
        return self.factor.solve(self.score)

    @cached_property
    def gain(self) -> float:
        return max(float(self.score @ self.direction), 0.0)

    @cached_property
    def step(self) -> Array:
        return self._bent(self.direction)

    def along(self, length: float) -> Array:
        """A short step must follow Newton's direction: a share of the whole bent step need not lead uphill."""
        return self.coefficients + (self._bent(length * self.direction) if length < 1 else length * self.step)

    def _bent(self, direction: Array) -> Array:
        """The same move, except that a gap told to shrink by a share r is divided by 1 + r, and so stays positive."""
        size = len(self.score) - len(self.curvature)
        change, gaps = direction[:size], np.exp(self.coefficients[1:size])
        shares = np.diff(change) / gaps
        logs = np.sign(shares) * np.log1p(np.abs(shares))
        return np.concatenate([[change[size // 2]], logs, direction[size:]])


@dataclass(frozen=True)
class Cumulative:
    rows: Rows
    design: Design  # with no intercept
    link: Link
    weight: Expr
    offset: Expr
    outcome: Outcome
    extents: Mapping[Expr, float]
    plane: tuple[Array, Array] | None = None  # an origin and directions: beta is then origin + directions @ parameters

    @property
    def intercepts(self) -> int:
        return self.outcome.size - 1

    def evaluate(self, parameters: Array) -> CumulativePoint:
        if self.plane is None:
            return self._evaluate(parameters)
        size, (origin, directions) = self.intercepts, self.plane
        point = self._evaluate(np.r_[parameters[:size], origin + directions @ parameters[size:]])
        if not point.valid or point.border is None:
            return replace(point, coefficients=parameters)
        score = np.r_[point.score[:size], point.score[size:] @ directions]
        corner = directions.T @ point.curvature @ directions
        return replace(point, coefficients=parameters, score=score, curvature=corner, border=point.border @ directions)

    def _evaluate(self, parameters: Array) -> CumulativePoint:
        with np.errstate(all="ignore"):
            alpha, gaps, beta = unpack(parameters, self.intercepts)
        if not (np.isfinite(alpha).all() and np.isfinite(beta).all() and (gaps > 0).all()):
            return CumulativePoint(parameters, math.inf, beta, beta)
        knots, span, lower_place, upper_place = _knots(alpha)
        by_level = [np.arange(len(alpha) + 1.0), *cell_bounds(alpha, gaps)]
        by_level += [span.astype(float), lower_place, upper_place]
        with self.rows.engine.scope():
            columns = [each[self.outcome.level] for each in by_level]
            rows, key = self.outcome.keyed(self.rows)
            rows, (level, upper, gap, near, low, high) = rows.by_key(key, self.outcome.keys, columns)
            cell, weight = cell_terms(self.link, upper - self.design.linear(beta) - self.offset, gap), self.weight
            totals = {name: ("SUM", weight * term) for name, term in vars(cell).items()}
            bend = weight * (cell.upper_excess + cell.lower_excess)
            right = weight * (cell.upper_excess * high + cell.lower_excess * low)
            sides = [[bend - right], [right]] if len(beta) else []
            of_levels = Request(totals, by=to_integer(level), groups=self.outcome.size)
            # With few levels, the sums by knot are rolled up from those by level.
            rolled_up = self.outcome.size * len(beta) <= _FEW_SUMS
            requests = [replace(of_levels, vectors=sides) if rolled_up else of_levels]
            if not rolled_up:
                requests.append(Request(vectors=sides, by=to_integer(near), groups=len(knots)))
            if len(beta):
                requests.append(
                    Request(vectors=[[weight * (cell.lower_score - cell.upper_score)]], matrices=[[[bend]]])
                )
            found = moments_together(rows, self.design, requests, "score and information")
        sums, cross, border = found[0].totals, found[0 if rolled_up else 1], np.zeros((len(knots) + 1, len(beta)))
        for side, vectors in enumerate(cross.vectors):
            np.subtract.at(border, (span[cross.groups] if rolled_up else cross.groups) + side, vectors)
        score, corner = (found[-1].vectors[0][0], found[-1].matrices[0][0]) if len(beta) else (beta, np.zeros((0, 0)))
        with np.errstate(all="ignore"):
            chain = Chain(sums["upper_excess"][:-1] + sums["lower_excess"][1:], sums["coupling"][1:-1])
            score = np.concatenate([sums["upper_score"][:-1] - sums["lower_score"][1:], score])
            finite = np.isfinite(chain.excess).all() and np.isfinite(chain.coupling).all() and np.isfinite(border).all()
            if finite and not (chain.pivots > 0).all():  # the Cauchy's likelihood can curve the wrong way
                chain = _made_definite(chain)
        loss = -2 * float(sums["log_probability"].sum()) if finite else math.inf
        return CumulativePoint(parameters, loss, score, corner, 1.0, chain, knots, border[:-1])

    def shift(self, point: CumulativePoint) -> float:
        """How far the step moves an eta or an intercept, or the share by which it changes a gap."""
        size = self.intercepts
        moves = np.abs(point.direction[:size]).max(), np.abs(point.step[1:size]).max(initial=0)
        step = point.step[size:] if self.plane is None else self.plane[1] @ point.step[size:]
        return math.hypot(shift_of(self.design, self.extents, step), *moves)

    def maximise(self, alpha: Array, beta: Array, iterations: int, rough: bool = False) -> tuple[Ascent, list[Step]]:
        history: list[Step] = []
        unit = min(1.0, float(self.outcome.weights.sum()) / (self.rows.size or 1))

        def note(point: Point) -> None:
            history.append(Step("newton", point.coefficients[self.intercepts :], point.loss, point.distance))

        def reached(point: Point) -> bool:
            assert isinstance(point, CumulativePoint)
            shift = self.shift(point)
            if rough:
                return shift < _ROUGH_SHIFT or point.gain < unit
            return last_step_is_safe(point, self.link.steepness * shift)

        def flat(point: Point) -> bool:
            return point.gain < unit * (_NO_GAIN_IF_SINGULAR if point.factor.smallest_pivot < DEPENDENT else _NO_GAIN)

        start = self.evaluate(pack(alpha, beta))
        if not start.valid:
            start = self.evaluate(pack(self.matching_intercepts(np.zeros(self.design.size), self.rows), 0 * beta))
        if start.valid:
            note(start)
        return maximise(self.evaluate, start, reached, flat, iterations, may_leap=not rough, accepted=note), history

    def matching_intercepts(self, beta: Array, sample: Rows, sampling_weight: Expr | float = 1) -> Array:
        """Intercepts at which, given beta, the model's distribution of the outcome is the observed one."""
        eta = self.design.linear(beta) + self.offset
        etas, weights = np.zeros(1), np.ones(1)
        if eta is not ZERO:
            sums = {
                "weight": ("SUM", self.weight * sampling_weight),
                "total": ("SUM", self.weight * sampling_weight * eta),
            }
            found = sample.aggregate(
                sums, {"grp": to_integer(floor(8 * minimum(maximum(eta, -1e9), 1e9)))}, "the spread of eta", pool=1
            )
            order = np.argsort(found["total"] / found["weight"])
            ends = np.unique(np.linspace(0, len(order), 400, endpoint=False).astype(int))
            weights = np.add.reduceat(found["weight"][order], ends)
            etas = np.add.reduceat(found["total"][order], ends) / weights
        beyond = np.geomspace(0.05, 1e9, 500)
        grid = np.unique(np.concatenate([etas[0] - beyond, np.linspace(etas[0], etas[-1], 600), etas[-1] + beyond]))
        tails = self.link.tails(column("z"))
        lower, upper = (each @ weights for each in evaluate([tails.lower, tails.upper], z=grid[:, None] - etas))
        usable = (lower > 1e-300) & (upper > 1e-300)
        below, above = np.cumsum(self.outcome.weights)[:-1], np.cumsum(self.outcome.weights[::-1])[::-1][1:]
        alpha = np.interp(np.log(below / above), np.log(lower[usable]) - np.log(upper[usable]), grid[usable])
        return alpha[0] + np.append(0, np.cumsum(np.maximum(np.diff(alpha), 1e-13 * (1 + np.abs(alpha[1:])))))


def _made_definite(chain: Chain) -> Chain:
    """The chain with its negative excesses raised by about twice what is needed. More would slow the steps."""

    def raised(share: float) -> Chain:
        return Chain(chain.excess + share * (np.abs(chain.excess) - chain.excess) + 1e-12, chain.coupling)

    return raised(2 * next((share for share in _RAISES if (raised(share).pivots > 0).all()), 0.5))


def _knots(alpha: Array) -> tuple[Array, Array, Array, Array]:
    """The intercepts that are knots; and for each level, the knot under its cell and the places of the cell's ends."""
    changes = np.flatnonzero(np.diff(np.floor(alpha / _KNOT_SPACING)))
    wide = changes[np.diff(alpha)[changes] > _KNOT_SPACING]
    knots = np.unique(np.concatenate([[0, len(alpha) - 1], changes + 1, wide])).astype(int)
    lower, upper = np.append(0, np.arange(len(alpha))), np.append(np.arange(len(alpha)), len(alpha) - 1)
    span = np.searchsorted(knots, lower, side="right") - 1
    widths = np.append(np.maximum(np.diff(alpha[knots]), 1e-300), 1.0)[span]
    return knots, span, (alpha[lower] - alpha[knots[span]]) / widths, (alpha[upper] - alpha[knots[span]]) / widths
