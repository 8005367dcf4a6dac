"""The default fit is here: RASMR with the lost curvature put back, which reaches the maximum likelihood estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, columns_of, exp, log, roughly
from sqlglm.estimators.fitter.iteration import Start
from sqlglm.estimators.fitter.likelihood import Fit, Step
from sqlglm.estimators.glm.exact import MISLED
from sqlglm.estimators.glm.extrapolation import can_extrapolate, guided_step, least_error
from sqlglm.estimators.glm.likelihood import FamilyLikelihood, dense_sums
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.representatives.blocks import (
    SPLITS,
    BlockPass,
    Blocks,
    Depth,
    RepresentedFit,
    block_pass,
    block_request,
    blocks_of,
    corrected_step,
    split_key,
)
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.passes.distinct.rows import distinct_design_rows
from sqlglm.passes.first_pass import FirstPass
from sqlglm.passes.moments import cost
from sqlglm.passes.request import Request
from sqlglm.solvers.newton import Point

# The first pass leaves about this times the pilot curvature's relative error, as a share of the distance.
FIRST_RATE = 1.3
# The distance that a score pass should leave is taken this many times: stopping too soon costs a dearer pass.
MARGIN = 2
_SLOW_RATE = 0.3  # Passes that each leave more of the distance than this share are slower than Newton's.
_MOST_SHOWN = 1_000  # A model keeps at most so many distinct rows, so that a saved one stays small.
_WORTH_PASSES = 2  # One pass with the information saves so many passes with the score alone.


def corrected_rasmr(setup: FamilySetup, iterations: int | None, guess: Array | None, passes: RasmrPasses) -> Fit:
    """Return the maximum likelihood fit with its representatives, by RASMR's passes unless the rows repeat."""
    if passes.partition is not None:
        setup = replace(setup, likelihood=replace(setup.likelihood, rows=passes.partition.rows))
    if setup.likelihood.rows.n_distinct_rows:
        return _with_distinct_rows(setup, setup.maximum(iterations, guess), passes)
    fit = setup.maximum(iterations, guess, passes)
    return _with_blocks(fit, passes, setup.likelihood)


def _with_blocks(fit: Fit, passes: RasmrPasses, likelihood: FamilyLikelihood) -> Fit:
    """Return the fit with the last representatives that were built. If there are none, one more pass builds them.

    A block that is fitted perfectly has no score to match. If there is one, a further pass takes the blocks' means.
    """
    if passes.latest is None or not passes.latest.blocks.matched.any():
        passes.run(likelihood, fit.ascent.coefficients)
    if passes.latest is not None and not passes.latest.blocks.matched.all():
        passes.run(likelihood, fit.ascent.coefficients, means=True)
    if passes.latest is None:
        return fit
    return RepresentedFit(**vars(fit), blocks=passes.latest.every_block, anchor=passes.latest.coefficients)


def _with_distinct_rows(setup: FamilySetup, fit: Fit, passes: RasmrPasses) -> Fit:
    """Return the fit with the distinct rows as its representatives if they are few, or else with RASMR's of them."""
    likelihood, offset, anchor = setup.likelihood, setup.likelihood.offsets[0], fit.ascent.coefficients
    if set(columns_of([offset])) & set(setup.data.profile.summed):
        offset = log(roughly(exp(offset)))  # the logarithm of the distinct row's mean exposure
    terms = [likelihood.weight, likelihood.weight * likelihood.y, likelihood.weight * offset]
    distinct = (
        distinct_design_rows(likelihood.rows, likelihood.design, terms)
        if (likelihood.rows.n_distinct_rows or 0) <= _MOST_SHOWN
        else None
    )
    if distinct is None:
        if summed := likelihood.rows.over_distinct([("SUM", term) for term in terms], likelihood.design.inputs):
            rows, (weight, total, offset_total) = summed
            likelihood = replace(
                likelihood, rows=rows, weight=weight, y=total / weight, offsets=[offset_total / weight]
            )
        return _with_blocks(fit, passes, likelihood)
    x, (n, y, offsets) = distinct
    order = np.lexsort([y / n, offsets / n, *x.T[::-1]])
    blocks = Blocks(np.argsort(order), n, y / n, x @ anchor + offsets / n, x, np.ones(len(n)), np.zeros(len(n)))
    return RepresentedFit(**vars(fit), blocks=blocks, anchor=anchor)


@dataclass
class RasmrPasses:
    """This object takes RASMR's passes for the exact fit, and remembers the last representatives that they built."""

    partition: Partition | None
    ahead: FirstPass | None = None  # the first pass, where the scan that took the profile has taken it too
    latest: BlockPass | None = None

    def request(self, likelihood: FamilyLikelihood, coefficients: Array, depth: Depth, means: bool = False) -> Request:
        """Return what one pass sums: the partition's blocks, split by the signs of eta and of the residual."""
        key = split_key(likelihood, self.partition, likelihood.etas(coefficients)[0], [0.0], signed=True)
        groups = SPLITS * (self.partition.size if self.partition else 1)
        return block_request(likelihood, coefficients, key, groups, means=means, depth=depth)

    def run(
        self, likelihood: FamilyLikelihood, coefficients: Array, depth: Depth = Depth.SCORE, means: bool = False
    ) -> BlockPass:
        """Return the representatives at these coefficients, by a new pass unless the profile's scan took the sums."""
        request, ahead, self.ahead = self.request(likelihood, coefficients, depth, means), self.ahead, None
        sums = ahead.sums_for(likelihood.design, request) if ahead else None
        found = blocks_of(likelihood, coefficients, sums) if sums else block_pass(likelihood, coefficients, request)
        self.latest = found if found.valid else self.latest
        return found

    def known_start(self, likelihood: FamilyLikelihood) -> Array | None:
        """Return the coefficients at which the profile's scan took this fit's first pass, or None if it took none."""
        ahead, design = self.ahead, likelihood.design
        if ahead and len(ahead.coefficients) == design.size:
            request = self.request(likelihood, ahead.coefficients, Depth.of(ahead.request))
            if ahead.sums_for(design, request):
                return ahead.coefficients
        self.ahead = None
        return None

    def linear_pass(self, likelihood: FamilyLikelihood, coefficients: Array) -> Point | None:
        """Return a linear model's sums by a pass that builds representatives too, or None if a plain pass is better."""
        if self.partition or likelihood.rows.n_distinct_rows:
            return None
        known = self.known_start(likelihood)
        return self.run(likelihood, coefficients if known is None else known, Depth.EXACT).exact

    def exact_pass(self, likelihood: FamilyLikelihood, coefficients: Array) -> Point | None:
        """Return the point by a pass that builds representatives too, or None where that is not worth while."""
        suits = self.partition is None and likelihood.tolerance.unitless and likelihood.rows.engine.has_udfs
        return self.run(likelihood, coefficients, Depth.EXACT).exact if suits else None

    def approach(self, start: Start, pilot: FamilyLikelihood, estimate: Array, expected: float) -> Start:
        """Return a start near the maximum, by RASMR's passes while they pay and then one that sums the information.

        `estimate` is the pilot's, and should be `expected` standard errors off.
        """
        likelihood, coefficients = start.likelihood, estimate
        assert isinstance(likelihood, FamilyLikelihood)
        depth = Depth.of(self.ahead.request) if self.ahead else self.cheaper_depth(likelihood, estimate, Depth.EXACT)
        if depth is Depth.EXACT or (depth is Depth.CURVATURE and start.iterations_left < 2):
            return start.at(self.run(likelihood, estimate, Depth.EXACT).exact, "rasmr")
        if depth is Depth.CURVATURE:
            return _after_newton_step(start, self.run(likelihood, estimate, depth), pilot, expected)
        guide, last = pilot.evaluate(estimate, inference=False), None
        # The rate is the share of the distance to the maximum that a pass leaves.
        rate = FIRST_RATE * expected / math.sqrt(likelihood.rows.size or 1)
        while guide.valid and start.iterations_left > 1:
            found = self.run(likelihood, coefficients)
            if (point := _as_point(found, guide, MISLED * expected if last is None else last.distance)) is None:
                return start if last is None else start.after_pass(last.coefficients)
            start, coefficients = _with_score_pass(start, point), corrected_step(likelihood, found.blocks, point)
            rate = rate if last is None else point.distance / max(last.distance, 1e-300)
            forecast = replace(point, parameters=coefficients, score=MARGIN * rate * point.score)
            if (
                rate > _SLOW_RATE
                or likelihood.tolerance.reached(forecast)
                or can_extrapolate(likelihood, forecast, max(rate / 2, least_error(pilot)))
            ):
                break
            last = point
        return start.after_pass(coefficients)

    def cheaper_depth(self, likelihood: FamilyLikelihood, coefficients: Array, deeper: Depth) -> Depth:
        """Return `deeper` if such a pass costs less than the passes that it saves, and otherwise Depth.SCORE."""
        if self.partition is not None:
            return Depth.SCORE
        deep, score = (
            cost(likelihood.rows, likelihood.design, self.request(likelihood, coefficients, depth))
            for depth in (deeper, Depth.SCORE)
        )
        return deeper if deep < _WORTH_PASSES * score else Depth.SCORE


def _as_point(found: BlockPass, guide: Point, furthest: float) -> Point | None:
    """Return a pass that has no loss as a point; None if it is invalid, or over `furthest` standard errors off.

    `guide` is the pilot, which stands in for whatever the pass has not summed.
    """
    if not found.valid:
        return None
    system = dense_sums(found.sums).systems[0] if found.sums.matrices else guide.system
    point = Point(found.coefficients, guide.loss, found.scores.sum(axis=0), system, guide.dispersion)
    return None if not point.valid or point.distance > furthest else point


def _with_score_pass(start: Start, point: Point) -> Start:
    """Return the start with a pass that has no loss added to its history. No fit can go on from such a point."""
    return replace(start, history=(*start.history, Step("rasmr", point.coefficients, None, point.distance)))


def _after_newton_step(start: Start, found: BlockPass, pilot: FamilyLikelihood, expected: float) -> Start:
    """Return the start one step on from a pass at Depth.CURVATURE. It has no point if the pilot has misled.

    That pass has no loss by which to shorten the step, so a step that comes no nearer counts as misled too.
    """
    guide = pilot.evaluate(found.coefficients, inference=False)
    if (point := _as_point(found, guide, MISLED * expected)) is None:
        return start
    moved = guided_step(point, guide, pilot) or point
    start = _with_score_pass(start, point).at(trial := start.likelihood.evaluate(moved.coefficients + moved.step))
    return start if trial.valid and trial.gain < point.gain else start.at(None)
