"""This module nears the maximum likelihood estimate in as few passes over a large table as the pilot allows.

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

MISLED = 30  # A pilot that leaves this many times the distance expected for its size has missed something.
_WITHIN_NOISE = 1.0  # Coming nearer to the pilot's maximum than so many of its own standard errors gains nothing.
_UNSEEN_PIVOT = 1e-10  # The pilot tells nothing of a column whose pivot is under this.
_PILOT_ITERATIONS, _PILOT_INVALID_TRIES = 30, 10  # A pilot that needs more has no ordinary maximum.
_PILOT_NEAR, _PILOT_SHIFT = 10, 0.5  # From this many times its noise, and this shift, one step lands within the noise.
_EDGE_GAP = 1e-14  # A separated level's mean is put this near to 0 or 1, where it moves no other estimate.
_MOST_GAIN_LEFT = 1 / 25  # A guided step that leaves over this share of the last gain is no better than a plain one.


class ScorePasses(Protocol):
    """A way to near the maximum by passes that cost less than Newton's. RASMR's is in representatives/corrected.py."""

    def known_start(self, likelihood: FamilyLikelihood) -> Array | None:
        """Return the pilot's estimate if a first pass at it was taken with the profile, and otherwise None."""

    def approach(self, start: Start, pilot: FamilyLikelihood, estimate: Array, expected: float) -> Start:
        """Return a start near the maximum, from a pilot's estimate that should be `expected` standard errors off."""

    def exact_pass(self, likelihood: FamilyLikelihood, coefficients: Array) -> Point | None:
        """Return the point at these coefficients by a pass that sums the information too; None if it would not pay."""


def piloted_start(
    start: Start, pilot: FamilyLikelihood, first: FirstStep, passes: ScorePasses | None, has_aliased: bool
) -> Start:
    """Return a start at or near the maximum, by steps that the pilot guides. It has no point if the pilot has misled.

    The steps set out from the given start's point; or, if it has none, from the pilot's estimate and any `passes`.
    `first` is the pilot's first IRLS step. With `has_aliased`, separated levels are not looked for.
    """
    # The sample may miss a rare interaction.
    likelihood, seen = start.likelihood, independent(first.system.matrix, _UNSEEN_PIVOT) | (start.point is not None)
    if start.point is None:
        assert isinstance(likelihood, FamilyLikelihood)
        noise = math.sqrt((likelihood.rows.size or 1) / (pilot.rows.size or 1))  # the pilot's error, in standard errors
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
    """Return a rough fit to the pilot of the columns in the mask `seen`, or None if it has no ordinary maximum.

    `noise` is its expected error in standard errors. Stopping early leaves a level with no events at a sensible start.
    """
    pilot = replace(pilot, design=pilot.design.keeping(seen))
    objective = functools.partial(pilot.evaluate, inference=False)

    def near(point: Point, _: Point | None) -> bool:
        short = point.distance < _PILOT_NEAR * noise and pilot.shift(point.step) < _PILOT_SHIFT
        return (pilot.tolerance.unitless and short) or point.distance < _WITHIN_NOISE

    try:
        start = first.keeping(seen).valid_start(objective, pilot.family)
    except Unfittable:  # The full data gives the verdict.
        return None
    ascent = maximise(
        objective, start, near, iterations=_PILOT_ITERATIONS, invalid_tries=_PILOT_INVALID_TRIES, limit=pilot.limit
    )
    return ascent if ascent.ending is Ending.CONVERGED and ascent.point.system.definite else None


def _push_separated(rows: Rows, pilot: FamilyLikelihood, estimate: Array) -> tuple[Array, tuple[int, ...]]:
    """Return the estimate with each level that has no events, or only events, sent far out; and their positions.

    Newton's method would take thirty passes to get such a coefficient there.
    """
    if not levels_at_edges(pilot, pilot.rows).any():
        return estimate, ()
    separated, link = levels_at_edges(pilot, rows), pilot.family.link
    pushes = [link.linear(mean) - link.linear(0.5) for mean in (_EDGE_GAP, 1 - _EDGE_GAP)[: len(separated)]]
    return estimate + np.array(pushes) @ separated, tuple(np.flatnonzero(separated.any(axis=0)).tolist())


def levels_at_edges(pilot: FamilyLikelihood, rows: Rows) -> Array:
    """Return a row that masks the columns of levels whose every response is 0; and, for a binomial, a second for 1."""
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
        if not (trial.valid and trial.gain < _MOST_GAIN_LEFT * point.gain):
            return start if trial.valid and trial.loss <= point.loss else replace(start, point=point)
    return start
