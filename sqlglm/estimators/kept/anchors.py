"""The coefficients at which new parts are made are chosen here: the estimate from them and the kept parts together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError, Unfittable
from sqlglm.estimators.data.fixed import LEVEL_ORDER
from sqlglm.estimators.fitter.diagnosis import diagnose
from sqlglm.estimators.glm.setup import set_up
from sqlglm.estimators.kept.designs import KeyedDesign, Template, embedding, united_variables
from sqlglm.estimators.kept.distance import errors_by_part
from sqlglm.estimators.kept.separation import can_separate
from sqlglm.estimators.kept.stand_in import (
    MOST_STEPS,
    Piece,
    StandIn,
    constant_loss,
    pieces_of,
    quadratic_estimate,
    rounding_of_loss,
    rows_information,
    total_information,
)
from sqlglm.estimators.kept.summing import PartRows
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.formula.centring import can_centre
from sqlglm.formula.design import build_design
from sqlglm.formula.scanner import plain_spelling
from sqlglm.options.checks import GivenStart
from sqlglm.parts.part import Part
from sqlglm.solvers.constraints import Penalty
from sqlglm.solvers.linear import System, independent
from sqlglm.solvers.newton import Ending, Point, gains_under, maximise
from sqlglm.solvers.representatives import Representatives

_MOST_ROUNDS = 8
# New parts are made again while they could put the estimate off by this many standard errors in all. Those of one call
# then take a tenth of the error that is aimed at.
_NEAR = 0.005
_ANCHOR_STEP = 0.01  # An anchor need be only within this many standard errors of the estimate.
# An anchor is drawn towards zero as by a prior with this standard deviation for a linear predictor. A level with no
# events then gets a small mean, and not one of zero, from which a later part's events could not bring it back.
_PRIOR_SPREAD = 5.0
# The prior counts in units of the dispersion, but for no more than a row's mean weight, and no less than this share of
# it. Under a weaker one, rounding would lose the information of a reference level with no events.
_LEAST_STRENGTH = 1e-3
_NO_LEVEL = "\0"  # No factor has this level. As the reference, it gives every real level a column.


@dataclass(frozen=True)
class Estimate:
    """An estimate is the coefficients of some design of the formula, which can be turned into those of any part."""

    design: KeyedDesign
    coefficients: Array

    def of_part(self, rows: PartRows) -> Array:
        return embedding(rows.kept, self.design) @ self.coefficients


def anchored(new: Sequence[PartRows], kept: Sequence[Part], start: GivenStart | None, is_final: bool) -> list[Part]:
    """Return the new parts, made at the estimate from them and the `kept` ones together.

    They are first made at `start`, or else at the kept parts' estimate, or else at the first one's own. If `is_final`,
    that stands. Otherwise those that are too far from the joint estimate are made again there.
    """
    template, family = new[0].template, new[0].likelihood.exponential
    kept = list(map(_sums_alone, kept))  # which is enough for an anchor, and far quicker
    if start is not None:
        made = [rows.summed(_given(rows, start)) for rows in new]
    elif estimate := _kept_estimate(template, kept) if kept else _own_estimate(new[0]):
        made = [rows.summed(estimate.of_part(rows)) for rows in new]
    else:
        made = [rows.summed(rows.constant_mean) for rows in new]
    for _ in range(0 if is_final else _MOST_ROUNDS):
        estimate, errors = _joint_estimate(template, family, kept, made)
        if errors.sum() <= _NEAR:
            break
        is_far = ~(errors <= _NEAR / len(new))
        made = [
            rows.summed(estimate.of_part(rows)) if far else part
            for rows, part, far in zip(new, made, is_far, strict=True)
        ]
    return made


def _sums_alone(part: Part) -> Part:
    assert part.representatives is not None
    return replace(part, representatives=Representatives(*(each[:0] for each in vars(part.representatives).values())))


def _given(rows: PartRows, start: GivenStart) -> Array:
    """Return a start, whose terms are named as a model reports them, as the coefficients of a part's design."""
    predictors = []
    for predictor, variable in zip(rows.template.predictors, rows.formula.predictors, strict=True):
        if variable.contrast:
            levels = start.constants.get(LEVEL_ORDER + plain_spelling(variable.name), predictor.levels)
            predictor = replace(predictor, contrast=variable.contrast, levels=levels)
        elif predictor.levels:
            predictor = replace(predictor, levels=(_NO_LEVEL, *predictor.levels))
        predictors.append(predictor)
    if not isinstance(start.values, Mapping):
        raise SqlglmError("A part may lack some levels, so start= must name its terms. Give a model, or a dict.")
    design = build_design(predictors, [rows.template.equation])
    values = replace(start, of_model=True).values_for(design.names)
    return Estimate(KeyedDesign(design, rows.template.keys), np.array(values)).of_part(rows)


def _own_estimate(rows: PartRows) -> Estimate | None:
    """Return the ordinary fit of one part's rows; None if that has no finite maximum."""
    try:
        setup = set_up(rows.data, rows.response, replace(rows.options, partition=None))
        fit = setup.maximum()
    except Unfittable:
        return None
    if diagnose(fit, setup.basis).warnings:
        return None
    return Estimate(
        KeyedDesign(setup.basis.centred, rows.template.keys), setup.basis.to_centred @ fit.ascent.coefficients
    )


def _kept_estimate(template: Template, parts: Sequence[Part]) -> Estimate:
    design, pieces = _united(template, parts)
    return Estimate(design, quadratic_estimate(pieces))


def _joint_estimate(
    template: Template, family: ExponentialFamily, kept: Sequence[Part], new: Sequence[Part]
) -> tuple[Estimate, Array]:
    """Return a finite estimate from all the parts, and about how many standard errors each new one puts it off."""
    design, pieces = _united(template, parts := [*kept, *new])
    stand_in, size = StandIn(family, pieces), design.design.size
    weight = sum(piece.totals.weight for piece in pieces)
    n_obs, information = sum(part.about.n_obs for part in parts), total_information(pieces)
    squares = information.diagonal() / rows_information(pieces)
    for block in (each for each in design.design.blocks if not each.numerics):
        squares[block.columns[block.columns >= 0]] = 1
    may_separate = can_separate(stand_in)
    dispersion = (
        max(sum(piece.totals.pearson for piece in pieces) / n_obs, 1e-300) if family.estimates_dispersion else 1
    )
    strength = np.clip(dispersion, _LEAST_STRENGTH * weight / n_obs, weight / n_obs)
    penalty = Penalty(np.zeros(size), may_separate * squares * strength / _PRIOR_SPREAD**2)

    def objective(coefficients: Array) -> Point:
        return stand_in.point(coefficients).under(penalty if may_separate else None)

    first = stand_in.first_point(objective)
    ascent = maximise(objective, first, gains_under(_ANCHOR_STEP**2 * dispersion), iterations=MOST_STEPS)
    # A negative deviance is the stand-in's error. New parts are made again where a search ends, which mends one that is
    # smaller than the deviance itself. Kept ones cannot be.
    least = -(rounding_of_loss if kept else constant_loss)(pieces)
    if ascent.ending is Ending.CONVERGED and ascent.point.loss >= least:
        coefficients = ascent.point.coefficients
    elif not kept and objective(stand_in.start).valid:
        coefficients = stand_in.start  # This is a Newton step, where `first` may be the very point that they are at.
    else:
        coefficients = first.coefficients
    errors = errors_by_part(stand_in, coefficients, System(penalty.curved(information)).inverse(), np.eye(size))
    return Estimate(design, coefficients), errors[len(kept) :].max(axis=1) / dispersion**0.5


def _united(template: Template, parts: Sequence[Part]) -> tuple[KeyedDesign, list[Piece]]:
    """Return a design of the formula with all the parts' levels and no aliased column, and the parts as its pieces."""
    predictors = template.with_variables(united_variables(parts))
    plain = build_design(predictors, [template.equation])
    allowed = can_centre(plain, {index for index, each in enumerate(predictors) if each.centre})
    predictors = [each if index in allowed else replace(each, centre=0.0) for index, each in enumerate(predictors)]
    design = build_design(predictors, [template.equation])
    pieces = pieces_of(parts, template, KeyedDesign(design, template.keys))
    is_kept = independent(total_information(pieces))
    return KeyedDesign(design.keeping(is_kept), template.keys), [each.keeping(is_kept) for each in pieces]
