"""The maximum likelihood estimate, in as few passes over a large table as the pilot allows.

The pilot gives a start and guides the steps from it. Plain Newton passes finish whatever those do not.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Protocol

import numpy as np

from sqlglm.algebra import Array, indicator
from sqlglm.errors import Unfittable
from sqlglm.estimators.fitter.iteration import Start
from sqlglm.estimators.glm.extrapolation import can_extrapolate, guided_step, is_steady, least_error
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.start import FirstStep
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import independent
from sqlglm.solvers.newton import Ascent, Ending, Point, maximise

MISLED = 30  # times the distance that a pilot of its size should leave. Beyond that, it has missed something.
_WITHIN_NOISE = 1.0  # of the pilot's own standard errors: coming nearer to its maximum gains nothing
_UNSEEN = 1e-10  # the pivot under which the pilot tells nothing of a column
_PILOT_ITERATIONS, _PILOT_INVALID_TRIES = 30, 10  # a pilot that needs more has no ordinary maximum
_PILOT_NEAR, _PILOT_SHIFT = 10, 0.5  # from this many times its noise, and this shift, one step lands within the noise
_EDGE = 1e-14  # how near to 0 or 1 the mean of a separated level is put: too near to move any other estimate
_PROGRESS_SHARE = 1 / 25  # of the gain before. A guided step that leaves more is no better than a plain one.


class ScorePasses(Protocol):
    """Passes that near the maximum more cheaply than Newton's do. RASMR's are in representatives/corrected.py."""

    def known_start(self, likelihood: FamilyLikelihood) -> Array | None:
        """The pilot's estimate, if a first pass at it has been taken already; otherwise None."""

    def approach(self, start: Start, pilot: FamilyLikelihood, estimate: Array, expected: float) -> Start:
        """Return a start near the maximum, from a pilot's estimate that should be `expected` standard errors off."""

    def exact_pass(self, likelihood: FamilyLikelihood, coefficients: Array) -> Point | None:
        """One such pass that sums the information too; None where that is not worth while."""


def piloted_start(
    start: Start, pilot: FamilyLikelihood, first: FirstStep, passes: ScorePasses | None, has_aliased: bool
) -> Start:
    """Return a start at or near the maximum, by steps that the pilot guides. It has no point if the pilot has misled.

    The steps set out from the given start's point; or, if it has none, from the pilot's estimate and any score passes.
    """
    # The sample may miss a rare interaction.
    likelihood, seen = start.likelihood, independent(first.system.matrix, _UNSEEN) | (start.point is not None)
    if start.point is None:
        assert isinstance(likelihood, FamilyLikelihood)
        noise = math.sqrt((likelihood.rows.size or 1) / (pilot.rows.size or 1))  # of one estimate, in standard errors
        infinite: tuple[int, ...] = ()
        if (estimate := passes.known_start(likelihood) if passes else None) is None:
            if (rough := pilot_maximum(pilot, first, seen, noise * math.sqrt(seen.sum()))) is None:
                return start
            estimate = np.zeros(len(seen))
            estimate[seen] = rough.coefficients
            if not has_aliased:
                estimate, infinite = _push_separated(likelihood.rows, pilot, estimate)
        start = replace(start, likelihood=replace(likelihood, infinite=infinite))
        expected = noise * math.sqrt(len(seen))
        start = (
            passes.approach(start, pilot, estimate, expected) if passes and seen.all() else start.after_pass(estimate)
        )
        if start.point is None or not start.point.valid or start.point.distance > MISLED * expected:
            return start.at(None)
    return _guided_steps(start, pilot) if seen.all() else start


def pilot_maximum(pilot: FamilyLikelihood, first: FirstStep, seen: Array, noise: float) -> Ascent | None:
    """Fit the columns seen to the pilot, roughly. Stopping early leaves a level with no events at a sensible start."""
    pilot = replace(pilot, design=pilot.design.keeping(seen))
    objective = functools.partial(pilot.evaluate, inference=False)

    def near(point: Point, _: Point | None) -> bool:
        short = point.distance < _PILOT_NEAR * noise and pilot.shift(point.step) < _PILOT_SHIFT
        return (pilot.tolerance.unitless and short) or point.distance < _WITHIN_NOISE

    try:
        start = first.keeping(seen).valid_start(objective, pilot.family)
    except Unfittable:  # the full data gives the verdict
        return None
    ascent = maximise(
        objective, start, near, iterations=_PILOT_ITERATIONS, invalid_tries=_PILOT_INVALID_TRIES, limit=pilot.limit
    )
    return ascent if ascent.ending is Ending.CONVERGED and ascent.point.system.definite else None


def _push_separated(rows: Rows, pilot: FamilyLikelihood, estimate: Array) -> tuple[Array, tuple[int, ...]]:
    """Send the coefficient of a level with no events, or only events, far out at once.

    Newton's method would take thirty passes to get it there. Returns the positions of those coefficients too.
    """
    if not levels_at_edges(pilot, pilot.rows).any():
        return estimate, ()
    separated, link = levels_at_edges(pilot, rows), pilot.family.link
    pushes = [link.linear(mean) - link.linear(0.5) for mean in (_EDGE, 1 - _EDGE)[: len(separated)]]
    return estimate + np.array(pushes) @ separated, tuple(np.flatnonzero(separated.any(axis=0)).tolist())


def levels_at_edges(pilot: FamilyLikelihood, rows: Rows) -> Array:
    """Return whether each column is a level whose every response is 0; and, for a binomial, a second row for 1."""
    family, design = pilot.family, pilot.design
    levels = replace(design, blocks=tuple(b for b in design.blocks if len(b.factors) == 1 and not b.numerics))
    if not (family.is_glm and family.edges and pilot.tolerance.unitless and levels.blocks):
        return np.zeros((0, design.size), bool)
    is_level = np.isin(np.arange(design.size), [place for block in levels.blocks for place in block.columns])
    request = Request(vectors=[[indicator(~pilot.y.equals(edge))] for edge in family.edges])
    return (np.array(moments(rows, levels, request, "looking for separation").vectors)[:, 0] == 0) & is_level


def _guided_steps(start: Start, pilot: FamilyLikelihood) -> Start:
    """Return the start after Newton's steps in which the pilot foresees how the curvature changes along each.

    They end at the maximum, or where the pilot is of no further help.
    """
    likelihood = start.likelihood
    while point := start.point:
        if likelihood.tolerance.reached(point):
            return replace(start, is_maximum=True)
        if (moved := guided_step(point, before := pilot.evaluate(point.coefficients), pilot)) is None:
            break
        ratios = np.delete(before.system.variances() / point.system.variances(), likelihood.infinite)
        pilot_error = float(np.abs(ratios - 1).max(initial=least_error(pilot)))
        is_near = can_extrapolate(likelihood, point, pilot_error) and likelihood.tolerance.settled(moved)
        if is_near and is_steady(pilot, before, point):
            return replace(start, point=moved, is_maximum=True)
        if start.iterations_left < 1:
            break
        start = start.at(trial := likelihood.evaluate(moved.coefficients + moved.step))
        if not (trial.valid and trial.gain < _PROGRESS_SHARE * point.gain):
            return start if trial.valid and trial.loss <= point.loss else replace(start, point=point)
    return start
