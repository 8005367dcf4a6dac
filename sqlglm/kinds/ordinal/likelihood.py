"""This module has the likelihood of link(P(Y <= y | x)) = alpha(y) - x'beta, in time linear in the levels of y."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, column, evaluate, floor, maximum, minimum, to_integer
from sqlglm.errors import SqlglmError, Unfittable
from sqlglm.estimators.fitter.likelihood import Likelihood
from sqlglm.estimators.fitter.sandwich import Scores
from sqlglm.families.cumulative import LevelTerms, level_bounds, level_terms
from sqlglm.families.links import Link
from sqlglm.formula.design import design_of
from sqlglm.kinds.ordinal.outcomes import Outcome
from sqlglm.passes.moments import moments_together
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.chain import Chain
from sqlglm.solvers.linear import Eliminated
from sqlglm.solvers.newton import Ascent, Point, Tolerance, invalid_point

# The intercepts respond smoothly to the coefficients. So their cross-information is summed at knots this far
# apart, not at every level: it then leaves the database small, and is still right to about 1 in a million.
_KNOT_SPACING = 0.002
_FEW_SUMS = 500_000  # Up to so many levels times columns, the sums by knot are added up from those by level.
_RAISES = (1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4)  # A negative excess is raised by these shares of the way to its size.
FEW_INTERCEPTS = 30  # Only up to this many intercepts get robust errors, as each is one more column of scores.
_MAX_ROBUST_ENTRIES = 20_000_000  # Robust errors hold a matrix of levels times columns, which this limits.


def packed(coefficients: Array, intercepts: Array) -> Array:
    """Return an ordinal model's parameters: the coefficients, the middle intercept, and the logs of the gaps.

    The logarithms keep the intercepts in order. If an end were the anchor, a partial step in one wide gap there would
    move all the other intercepts.
    """
    return np.concatenate([coefficients, [intercepts[len(intercepts) // 2]], np.log(np.diff(intercepts))])


@dataclass(frozen=True, kw_only=True)
class CumulativeLikelihood(Likelihood):
    """This is the likelihood of a cumulative probability model, whose design has no intercept column.

    Its parameters are those of `packed`, but a point's score and system are in the coefficients and the intercepts
    themselves.
    """

    link: Link
    outcome: Outcome

    @property
    def rank(self) -> int:
        return self.design.size + self.outcome.size - 1

    def on(self, rows: Rows, weight: Expr) -> Self:
        if (outcome := self.outcome.on(rows, weight)[0]).size < 2:
            remedy = "Use fewer folds, or more rows."
            raise Unfittable("constant response", f"Without one of the folds, the outcome has only one level. {remedy}")
        return replace(self, rows=rows, weight=weight, outcome=outcome)

    def intercepts(self, parameters: Array) -> tuple[Array, Array]:
        """Return the intercepts that these packed parameters hold, and the gaps between them."""
        middle, gaps = parameters[self.design.size], np.exp(parameters[self.design.size + 1 :])
        rises = np.append(0, np.cumsum(gaps, dtype=np.longdouble))
        return middle + (rises - rises[len(rises) // 2]).astype(float), gaps

    def eta(self, parameters: Array) -> Expr:
        return self.design.linear(parameters[: self.design.size]) + self.offsets[0]

    def _ordered_step(self, parameters: Array, direction: Array) -> Array:
        """Return the step in the packed parameters for a Newton `direction` in the coefficients and the intercepts.

        A gap that is told to shrink by a share r is divided by 1 + r instead, and so stays positive.
        """
        size = self.design.size
        shares = np.diff(direction[size:]) / np.exp(parameters[size + 1 :])
        middle = direction[size + (len(shares) + 1) // 2]
        return np.concatenate([direction[:size], [middle], np.sign(shares) * np.log1p(np.abs(shares))])

    def located(self, parameters: Array, by_level: list[Array]) -> tuple[Rows, LevelTerms, list[Expr]]:
        """Return rows to sum over, a row's log-probability and derivatives, and its entry in each array of `by_level`.

        Each of those arrays has a value for each level of the outcome. The expressions hold only on the returned rows.
        """
        rows, key = self.outcome.keyed(self.rows)
        columns = [each[self.outcome.level] for each in (*level_bounds(*self.intercepts(parameters)), *by_level)]
        rows, (upper, gap, *found) = rows.by_key(key, self.outcome.keys, columns)
        return rows, level_terms(self.link, upper - self.eta(parameters), gap), found

    def _point(self, parameters: Array, inference: bool) -> Point:
        with np.errstate(all="ignore"):
            intercepts, gaps = self.intercepts(parameters)
        if not (np.isfinite(intercepts).all() and (gaps > 0).all()):
            return invalid_point(parameters)
        (knots, span, *places), size, weight = _knots(intercepts), self.design.size, self.weight
        rows, terms, (level, near, low, high) = self.located(
            parameters, [np.arange(self.outcome.size + 0.0), span + 0.0, *places]
        )
        totals = {name: ("SUM", weight * term) for name, term in vars(terms).items()}
        curvature = weight * (terms.upper_excess + terms.lower_excess)
        right = weight * (terms.upper_excess * high + terms.lower_excess * low)
        sides = [[curvature - right], [right]] if size else []
        of_levels = Request(totals, by=to_integer(level), groups=self.outcome.size)
        rolled_up = self.outcome.size * size <= _FEW_SUMS  # whether the sums by knot come from those by level
        requests = [replace(of_levels, vectors=sides) if rolled_up else of_levels]
        requests += [] if rolled_up else [Request(vectors=sides, by=to_integer(near), groups=len(knots))]
        requests += (
            [Request(vectors=[[weight * (terms.lower_score - terms.upper_score)]], matrices=[[[curvature]]])]
            if size
            else []
        )
        found = moments_together(rows, self.design, requests, "score and information")
        sums, cross, border = found[0].totals, found[0 if rolled_up else 1], np.zeros((len(knots) + 1, size))
        score, corner = (found[-1].vectors[0][0], found[-1].matrices[0][0]) if size else (np.zeros(0), np.zeros((0, 0)))
        with np.errstate(all="ignore"):
            for side, vectors in enumerate(cross.vectors):
                np.subtract.at(border, (span[cross.groups] if rolled_up else cross.groups) + side, vectors)
            chain = Chain(sums["upper_excess"][:-1] + sums["lower_excess"][1:], sums["coupling"][1:-1])
            score = np.concatenate([score, sums["upper_score"][:-1] - sums["lower_score"][1:]])
            if chain.is_finite and not (chain.pivots > 0).all():  # the Cauchy's likelihood can curve the wrong way
                chain = _made_definite(chain)
        system = Eliminated(corner, border[:-1], chain, knots, len(intercepts))
        return Point(parameters, -2 * float(sums["log_probability"].sum()), score, system, to_step=self._ordered_step)

    def moved(self, point: Point) -> float:
        """Return the size of a point's step, from how far it moves an eta, an intercept and the logarithm of a gap."""
        size = self.design.size
        moves = np.abs(point.direction[size:]).max(), np.abs(point.step[size + 1 :]).max(initial=0)
        return math.hypot(self.shift(point.step), *moves)

    @cached_property
    def tolerance(self) -> Tolerance:
        return Tolerance(
            lambda point: self.link.steepness * self.moved(point), lambda _: 0.0, True, False, True, self.row_loss
        )

    def responses(self, system: Eliminated) -> Array:
        """Return how each intercept's estimate moves with each coefficient, with a row for each intercept.

        If the intercepts are few, further columns hold the inverse of their own information.
        """
        border = np.zeros((system.size, self.design.size))
        border[system.knots] = system.border
        return system.block.solve(
            np.hstack([-border, np.eye(system.size)]) if system.size <= FEW_INTERCEPTS else -border
        )

    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        """Return each row's scores for a sandwich, with the intercepts eliminated: s - C' T^-1 s_T.

        s and s_T are the scores of the coefficients and the intercepts, T is the intercepts' information, and C is the
        cross-information. If the intercepts are few, T^-1 s_T follows.
        """
        assert isinstance(ascent.point.system, Eliminated)
        if self.outcome.size * self.design.size > _MAX_ROBUST_ENTRIES:
            raise SqlglmError(
                f"Robust errors are limited to {_MAX_ROBUST_ENTRIES:,} levels times columns. Use method='bin'."
            )
        padded = np.pad(self.responses(ascent.point.system), ((1, 1), (0, 0)))
        # A level's upper intercept, and the step down to its lower one
        rows, terms, tables = self.located(ascent.parameters, [*padded[1:].T, *np.diff(padded, axis=0).T])
        net, count = terms.upper_score - terms.lower_score, padded.shape[1]
        scores = [net * at + terms.lower_score * step for at, step in zip(tables[:count], tables[count:], strict=True)]
        for place, unit in enumerate(np.eye(self.design.size)):
            scores[place] -= net * self.design.linear(unit)
        return Scores(rows, design_of(scores), [ONE])

    def matching_intercepts(self, coefficients: Array, sample: Rows, sampling_weight: Expr = ONE) -> Array:
        """Return intercepts that, with these coefficients and the sample's etas, give the outcome's observed shares."""
        eta = self.eta(coefficients)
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
        found = np.interp(np.log(below / above), np.log(lower[usable]) - np.log(upper[usable]), grid[usable])
        return found[0] + np.append(0, np.cumsum(np.maximum(np.diff(found), 1e-13 * (1 + np.abs(found[1:])))))


def _made_definite(chain: Chain) -> Chain:
    """Return the tridiagonal information with its negative excesses raised by about twice what makes it definite.

    An excess is a row's sum. Raising them further would slow the steps.
    """

    def raised(share: float) -> Chain:
        return Chain(chain.excess + share * (np.abs(chain.excess) - chain.excess) + 1e-12, chain.coupling)

    return raised(2 * next((share for share in _RAISES if (raised(share).pivots > 0).all()), 0.5))


def _knots(intercepts: Array) -> tuple[Array, Array, Array, Array]:
    """Return the positions of the intercepts (knots) between which the cross-information is interpolated.

    Return also, for each level, the knot below it, and the shares of the way to the next at which its lower and upper
    intercepts lie.
    """
    changes = np.flatnonzero(np.diff(np.floor(intercepts / _KNOT_SPACING)))
    wide = changes[np.diff(intercepts)[changes] > _KNOT_SPACING]
    knots = np.unique(np.concatenate([[0, len(intercepts) - 1], changes + 1, wide])).astype(int)
    lower, upper = np.append(0, np.arange(len(intercepts))), np.append(np.arange(len(intercepts)), len(intercepts) - 1)
    span = np.searchsorted(knots, lower, side="right") - 1
    widths = np.append(np.maximum(np.diff(intercepts[knots]), 1e-300), 1.0)[span]
    return (
        knots,
        span,
        (intercepts[lower] - intercepts[knots[span]]) / widths,
        (intercepts[upper] - intercepts[knots[span]]) / widths,
    )
