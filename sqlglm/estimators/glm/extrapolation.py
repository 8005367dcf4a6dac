"""This module uses the pilot to forecast the sums one Newton step on from a pass, and judges that forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, Expr, total
from sqlglm.estimators.fitter.likelihood import Likelihood
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Point

# If the pilot forecasts that over this share of a step's gain is left, the step is too long to guide.
_SECOND_ORDER_SHARE = 1 / 4
_LEAST_PILOT_ERROR = 0.003  # A pilot whose variances are closer than this to the truth has only been lucky.
_EXTRAPOLATION_ERROR = 1.5e-4  # A standard error moves by half of this, which is within the promise of 1e-4.
_SAMPLING_ERROR = 6e-5  # Half of three standard deviations of this size is within the promise of 1e-4 too.
_MOST_INFLATION = 3  # A variance inflated more marks a weak direction. A dummy of a balanced factor has about 2.
_MOST_DIRECTIONS = 24  # Each weak direction costs a linear predictor on the pilot, so beyond these a pass is as quick.
_TINY = 1e-30  # This keeps a product of six factors from underflow, which is an error in PostgreSQL.


def guided_step(point: Point, before: Point, pilot: FamilyLikelihood) -> Point | None:
    """Return the pilot's forecast of the sums after the point's Newton step; None if the step is too long for that.

    `before` is the pilot's own point at the same coefficients.
    """
    moved = _one_step_on(point, before, pilot.evaluate(point.coefficients + point.step))
    is_sound = moved.valid and before.valid and moved.system.definite
    return moved if is_sound and moved.gain < _SECOND_ORDER_SHARE * point.gain else None


def _one_step_on(full: Point, before: Point, after: Point) -> Point:
    """Return the point after the Newton step of `full`: exact to second order, with the rest from the pilot.

    `full` is summed over all the rows, and `before` and `after` over the pilot, at the two ends of the step.
    """
    step, curvature = full.step, before.system.matrix

    def moved(systems: list[System]) -> System:
        return System(systems[0].matrix + systems[1].matrix - systems[2].matrix)

    if not (before.valid and after.valid):
        return after if before.valid else before
    return Point(
        parameters=after.parameters,
        loss=full.loss - full.gain + after.loss - before.loss + step @ (2 * before.score - curvature @ step),
        score=after.score - before.score + curvature @ step,
        system=moved([full.system, after.system, before.system]),
        dispersion=full.dispersion,  # It only scales distances here, and is summed again at the estimate.
        expected=full.expected and moved([full.information, after.information, before.information]),
    )


def is_steady(pilot: FamilyLikelihood, before: Point, point: Point) -> bool:
    """Return whether another pilot would forecast the same change in curvature over the point's step, near enough.

    Near enough is within the promised accuracy. `before` is the pilot's own point at the same coefficients.
    """
    directions = _weak_directions(point.system, pilot.infinite)
    if len(directions) > _MOST_DIRECTIONS:
        return False
    return _sampling_error(pilot, before, point.step, directions) * max(point.distance, 1) <= _SAMPLING_ERROR


def _weak_directions(system: System, left_out: Sequence[int]) -> list[Array]:
    """Return the combinations of columns that inflate some variance, each scaled to a curvature of one.

    Two factors that nearly coincide give one, and so does a rare reference level. The search stops after too many.
    """
    covariance, curvatures, found = system.inverse(), np.abs(system.matrix.diagonal()), list[Array]()
    curvatures[list(left_out)] = 0
    variances = covariance.diagonal()
    while len(found) <= _MOST_DIRECTIONS and (inflations := variances * curvatures).max() > _MOST_INFLATION:
        worst = inflations.argmax()
        found.append((covariance[worst] - sum(each * each[worst] for each in found)) / math.sqrt(variances[worst]))
        variances = variances - found[-1] ** 2
    return found


def _sampling_error(pilot: FamilyLikelihood, before: Point, step: Array, directions: Sequence[Array]) -> float:
    """Return the standard deviation of the pilot's estimate of how the step changes the curvature.

    It is a share of that curvature, along the worst of the numeric columns and `directions`. It is large if few rows
    inform one, as where most have a zero. The pilot may then match the curvature by luck, and miss the change.
    """
    design, etas, parts = pilot.design, pilot.etas(before.coefficients), range(pilot.design.parts)
    blocks = [each for each in design.blocks if each.numerics and pilot.extents[each.value]]
    if not (blocks or directions):
        return 0.0
    shift = pilot.family.steepness * total(abs(design.linear(step, part, merged=True)) for part in parts)
    curvature, scale = pilot.step_weights(pilot.terms(etas)[0]), np.trace(before.system.matrix) or 1.0
    changes = [(abs(pilot.weight * curvature[part][part] * shift * (1 / scale)) + _TINY) ** 2 for part in parts]
    extents = np.array([np.abs(each) @ pilot.column_extents for each in directions])
    terms = (
        total(changes[part] * _fourth_power(design.linear(each, part), extent) for part in parts)
        for each, extent in zip(directions, extents, strict=True)
    )
    totals = {f"along{place}": ("SUM", term) for place, term in enumerate(terms)}
    powers = tuple(
        replace(each, numerics=(), value=_fourth_power(each.value, pilot.extents[each.value])) for each in blocks
    )
    request = Request(totals, vectors=[changes] if blocks else [])
    sums = moments(pilot.rows, replace(design, blocks=powers), request, "judging the pilot")
    with np.errstate(all="ignore"):
        errors = [np.sqrt(sums.totals[name][0]) * extent**2 for name, extent in zip(totals, extents, strict=True)]
        for (squares,) in sums.vectors:
            of_columns = np.sqrt(squares) * pilot.column_extents**2 / np.abs(before.system.matrix.diagonal())
            errors.extend(np.delete(of_columns, pilot.infinite))
    return float(scale * np.max(errors, initial=0))


def _fourth_power(value: Expr, extent: float) -> Expr:
    """Return the fourth power of the value's share of its extent, which can neither overflow nor underflow."""
    return ((abs(value) * (1 / extent) + _TINY) ** 2) ** 2


def least_error(pilot: Likelihood) -> float:
    """Return the share by which the pilot may misjudge a change in the curvature, even if it matches the curvature.

    Neighbouring rows can be alike in their skew, and a run of them skewed the other way is wrong by the whole change.
    So a sample of such runs is only as good as their number, and the first rows of a source tell nothing at all.
    """
    return max(_LEAST_PILOT_ERROR, 1 / math.sqrt(max(pilot.rows.blocks, 1)))


def can_extrapolate(likelihood: Likelihood, point: Point, pilot_error: float) -> bool:
    """Return whether the pilot's forecast of the sums after the point's step is accurate enough to end the fit.

    The forecast leaves a plain Newton step's errors, times `pilot_error`: the share by which the pilot may be off.
    """
    shift = likelihood.tolerance.shift(point)
    error = max(pilot_error, shift) * shift * max(point.distance, 1)
    return likelihood.tolerance.unitless and error <= _EXTRAPOLATION_ERROR
