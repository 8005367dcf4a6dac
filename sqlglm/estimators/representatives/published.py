"""MR, SMR and RASMR are run here as published: IRLS on the representatives alone, for a set number of iterations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.fitter.likelihood import Step
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.representatives.blocks import Blocks, RepresentedFit, corrected_step
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.estimators.representatives.splitting import rasmr_blocks, smr_blocks, typical_blocks, with_stored_blocks
from sqlglm.libraries.scipy_parts import linalg
from sqlglm.options import Options
from sqlglm.solvers.linear import DEPENDENT, independent
from sqlglm.solvers.newton import Ascent, Ending, Point, gains_under, maximise
from sqlglm.solvers.representatives import Representatives

ITERATIONS = {"mr": 0, "smr": 3, "rasmr": 10}
_DECAY_STOPS = 10  # The learning rate stops decaying after this iteration.
# Representatives that keep under this share of the information in some direction are too coarse.
_LEAST_INFORMATION = 0.02
# A fit to the representatives ends at a gain under this share of a row's loss, or after so many Newton steps.
_ENOUGH_GAIN, _MOST_STEPS = 1e-9, 60
# So many moves in turn, each longer than the last, show divergence. One or two may be chance.
_GROWING_MOVES = 3
# These shares of the way to the wanted coefficients are tried until one is valid.
_RETREAT_SHARES = (1.0, 0.5, 0.25, 0.1, 0.01, 0.0)
Result = TypeVar("Result")


def published_fit(setup: FamilySetup, partition: Partition, start: Array | None, options: Options) -> RepresentedFit:
    """Return the approximate fit by MR, SMR or RASMR as published, with one exact pass at its estimate."""
    likelihood, method = replace(setup.likelihood, rows=partition.rows), options.method or "rasmr"
    if options.delta and likelihood.rows.allows_single_rows:
        likelihood, partition = with_stored_blocks(likelihood, partition)
    zero = np.zeros(likelihood.design.size)
    safe = functools.cache(lambda: setup.first_step().valid_start(likelihood.evaluate, likelihood.family).coefficients)
    blocks, anchor = typical_blocks(likelihood, partition, options.representative or "mean"), zero
    means = blocks.representatives(zero)
    coarse, settled = not identified(means).all(), True
    if start is None:
        first = setup.first.valid_start(functools.partial(means.point, likelihood.exponential), likelihood.family)
        start, settled = fit_representatives(likelihood, means, first.coefficients)
    path, pooled = [start], False
    iterations = 0 if method == "mr" else options.iterations or ITERATIONS[method]
    for iteration in range(1, iterations + 1):
        rasmr = functools.partial(rasmr_blocks, delta=options.delta, is_last=iteration == iterations)
        build = smr_blocks if method == "smr" else rasmr
        retreat = safe if iteration == 1 else functools.partial(np.copy, anchor)
        anchor, blocks = _where_valid(functools.partial(build, likelihood, partition), path[-1], retreat)
        if pooled := bool((blocks.block < 0).any()):  # Blocks that a site pooled lose curvature; a pass restores it.
            fitted, settled, coarse = _corrected(likelihood, blocks, anchor), True, False
        else:
            fitted, settled = fit_representatives(likelihood, blocks.representatives(anchor), anchor)
        path.append(anchor + math.exp(-(options.decay or 0) * min(iteration, _DECAY_STOPS)) * (fitted - anchor))
    final, point = _where_valid(
        functools.partial(_exact_pass, likelihood), path[-1], (lambda: anchor) if iterations else safe
    )
    drawn_back, path[-1] = final is not path[-1], final
    history = _history(method, path, point, started=options.start is not None)
    coarse = coarse or (not pooled and _loses_information(likelihood, blocks.representatives(anchor), point))
    doubts = _doubts(history, point, partition, coarse, unsettled=drawn_back or not settled)
    likelihood = replace(likelihood, infinite=_separated(likelihood, point), rows=setup.likelihood.rows)
    return RepresentedFit(likelihood, Ascent(Ending.APPROXIMATE, point), history, doubts, blocks, anchor)


def _separated(likelihood: FamilyLikelihood, point: Point) -> tuple[int, ...]:
    """Return the indices of the coefficients that look separated: their vast errors still grow over a Newton step."""
    variances = point.system.variances()
    if (
        not likelihood.tolerance.unitless
        or likelihood.shift(point.step) < 0.1
        or likelihood.shift(np.sqrt(variances)) < 10
    ):
        return ()
    following = likelihood.evaluate(point.coefficients + point.step, inference=False)
    if not following.valid:
        return ()
    growing = following.system.variances() > 1.5 * variances
    return tuple(np.flatnonzero(growing & (np.abs(point.step) < 0.1 * np.sqrt(variances))).tolist())


def _corrected(likelihood: FamilyLikelihood, blocks: Blocks, anchor: Array) -> Array:
    """Return the coefficients fitted to representatives built at `anchor`, where a pass restores their curvature."""
    point = likelihood.evaluate(anchor, inference=False)
    return corrected_step(likelihood, blocks, point) if point.valid else anchor


def _exact_pass(likelihood: FamilyLikelihood, coefficients: Array) -> Point | None:
    point = likelihood.evaluate(coefficients)
    return point if point.valid else None


def _where_valid(
    attempt: Callable[[Array], Result | None], wanted: Array, retreat: Callable[[], Array]
) -> tuple[Array, Result]:
    """Return the first coefficients from `wanted` back to `retreat()` at which `attempt` succeeds, and its result.

    Representatives do not see every row, so their fit may give some row an invalid mean.
    """
    for share in _RETREAT_SHARES:
        coefficients = wanted if share == 1 else retreat() + share * (wanted - retreat())
        if (result := attempt(coefficients)) is not None:
            return coefficients, result
    raise SqlglmError("The iterations left the range of valid means. Use a finer partition, or exact=True.")


def identified(representatives: Representatives) -> Array:
    """Return a mask of the design's columns that are linearly independent on the representatives."""
    return independent((representatives.x.T * representatives.n) @ representatives.x)


def fit_representatives(
    likelihood: FamilyLikelihood, representatives: Representatives, start: Array
) -> tuple[Array, bool]:
    """Return the coefficients fitted to representatives, and whether they converged. Aliased ones stay at `start`."""
    free = identified(representatives)
    held = representatives.x[:, ~free] @ start[~free]
    reduced = replace(representatives, x=representatives.x[:, free], offset=representatives.offset + held)
    objective = functools.partial(reduced.point, likelihood.exponential)
    first, result = objective(start[free]), start.copy()
    if not first.valid:
        return result, False
    ascent = maximise(objective, first, gains_under(_ENOUGH_GAIN * likelihood.row_loss), iterations=_MOST_STEPS)
    result[free] = ascent.coefficients
    return result, ascent.ending is Ending.CONVERGED


def _history(method: str, path: list[Array], final: Point, started: bool) -> list[Step]:
    """Return a step for each estimate on the `path`, with the length in standard errors of the move that led to it."""
    moves = np.diff(path, axis=0)
    lengths = np.sqrt(np.abs(((moves @ final.information.matrix) * moves).sum(axis=1)) / max(final.dispersion, 1e-300))
    steps = [Step("start" if started else "mr", path[0], None, None)]
    steps += [Step(method, each, None, float(length)) for each, length in zip(path[1:], lengths, strict=True)]
    return [*steps[:-1], replace(steps[-1], loss=final.loss)]


def _loses_information(likelihood: FamilyLikelihood, representatives: Representatives, final: Point) -> bool:
    """Return whether, in some direction, the representatives keep almost none of the full data's information."""
    own = representatives.point(likelihood.exponential, final.coefficients)
    return own.valid and bool(np.abs(linalg.eigvals(final.system.solve(own.system.matrix))).min() < _LEAST_INFORMATION)


def _doubts(history: list[Step], final: Point, partition: Partition, coarse: bool, unsettled: bool) -> list[str]:
    """Return the warnings for a partition that is too coarse, and for iterations that did not converge."""
    doubts = []
    if coarse:
        doubts.append(
            f"The partition {partition.text!r} is too coarse to identify the model: its blocks hardly differ in some "
            "of the predictors, so the estimates can be far off. Add the model's factors and kmeans(k) to it."
        )
    moves = [step.distance or 0 for step in history[1:]]
    is_growing = len(moves) > _GROWING_MOVES and bool((np.diff(moves)[-_GROWING_MOVES:] > 0).all())
    diverging = len(moves) > 2 and (is_growing or moves[-1] > moves[0]) and min(moves[-1], final.distance) > 1
    if diverging or unsettled or final.system.smallest_pivot < DEPENDENT:
        doubts.append(
            "The iterations on the representatives did not converge. Use a finer partition, or decay= and more "
            "iterations, or the default exact fit, which also reports separation."
        )
    return doubts
