"""Separation is found here from parts, whose stand-in cannot follow an estimate all the way to infinity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, column, evaluate
from sqlglm.estimators.kept.designs import KeyedDesign, Template
from sqlglm.estimators.kept.stand_in import StandIn, pieces_of, total_information
from sqlglm.formula.design import Design, Equation, build_design
from sqlglm.libraries.scipy_parts import linalg
from sqlglm.solvers.linear import System

_AT_EDGE = 1e-12  # A cell's mean response is at an end of its range if it is this near, which is only rounding.
_IN_DIRECTION = 1e-3  # Under this share of its largest entry, what a direction holds is noise from the others.
# A coefficient is infinite if its standard error moves a linear predictor by the first figure, which a single event
# would prevent; and if its variance is the second figure times what collinearity alone would make it.
_VAST_ERROR, _VAST_RATIO = 10.0, 100.0
_PASSED_ON = 0.3  # In simulations, the other terms took at most twice this share of the score of separated rows.


def can_separate(stand_in: StandIn) -> bool:
    return bool(stand_in.family.edges) and stand_in.family.link.unitless


def cells_without_events(stand_in: StandIn, template: Template) -> Array:
    """Return X'Wz as a column for each design column z that lies wholly in a cell with no events, or only events."""
    family, pieces, none = stand_in.family, stand_in.pieces, np.zeros((len(stand_in.start), 0))
    predictors = [replace(each, contrast=None) for each in template.predictors]
    terms = tuple(term for term in template.equation.terms if any(predictors[each].levels for each in term))
    if not (can_separate(stand_in) and terms):
        return none
    design = build_design(predictors, [Equation(terms, intercept=False)], every_level=True)
    cells = pieces_of([piece.part for piece in pieces], template, KeyedDesign(design, template.keys))
    weights = np.sum([each.sums.weights @ each.to_kept for each in cells], axis=0)
    responses = np.sum([each.sums.responses @ each.to_kept for each in cells], axis=0)
    gaps = np.min([np.abs(responses - edge * weights) for edge in family.edges], axis=0)
    if not (is_held := _within_cells(design, (weights > 0) & (gaps <= _AT_EDGE * weights))).any():
        return none
    pairs = zip(pieces, cells, strict=True)
    crossed = np.sum([own.to_kept.T @ own.sums.information @ cell.to_kept[:, is_held] for own, cell in pairs], axis=0)
    return crossed[:, crossed.any(axis=0)]


def _within_cells(design: Design, is_at_edge: Array) -> Array:
    """Return a mask of the columns that are zero outside the cells whose dummies are marked in `is_at_edge`."""
    is_within = np.zeros(design.size, bool)
    for cells in (block for block in design.blocks if not block.numerics):
        for block in (each for each in design.blocks if set(cells.factors) <= set(each.factors)):
            is_within[block.columns] |= is_at_edge[design.columns_by_cell(cells, block.factors)]
    return is_within


def directions_without_information(stand_in: StandIn, covariance: Array, dispersion: float) -> Array:
    """Return X'Wz as a column for each z on whose rows a fit has left next to no information.

    `covariance` is the inverse of the information, within the directions that are still free. Several coefficients may
    run off together, as all do with a reference level. They give one z, so that their finite sums stay free.
    """
    if not can_separate(stand_in):
        return covariance[:, :0]
    x = stand_in.representatives.x
    sizes = np.abs(x).max(axis=0, initial=0) * np.sqrt(dispersion)
    if (is_vast := covariance.diagonal() * sizes**2 > _VAST_ERROR**2).any():
        counts = np.concatenate([piece.part.n for piece in stand_in.pieces])
        even = System((x.T * counts) @ x).variances()  # as if every row had an information of 1
        is_vast &= covariance.diagonal() > _VAST_RATIO * even * counts.sum() / _typical_information(stand_in)
    if not is_vast.any():
        return covariance[:, :0]
    scaled = covariance[:, is_vast] * sizes[is_vast]
    variances, mixtures = np.linalg.eigh(sizes[is_vast, None] * scaled[is_vast])
    return total_information(stand_in.pieces) @ scaled @ mixtures[:, variances > _VAST_ERROR**2]


def coefficients_moved(stand_in: StandIn, held: Array) -> tuple[int, ...]:
    """Return the positions of the coefficients that run off with some z, given X'Wz for each as a column of `held`."""
    if not held.shape[1]:
        return ()
    moves = np.abs(_directions(stand_in, held).T) * np.abs(stand_in.representatives.x).max(axis=0)
    return tuple(np.flatnonzero((moves > _IN_DIRECTION * moves.max(axis=1, keepdims=True)).any(axis=0)).tolist())


def separated_pull(stand_in: StandIn, held: Array, score: Array, dispersion: float) -> float:
    """Return by about how many standard errors the `score` of separated rows may move the other estimates.

    X'Wz is a column of `held` for each z that marks such rows. Their score vanishes only as their mean reaches zero.
    """
    directions = _directions(stand_in, held)
    along, sizes = np.abs(score @ directions), np.abs(stand_in.representatives.x @ directions).max(axis=0)
    # Where z is a dose, the rows that keep a score have far less than its largest value, and a step's gain shows them.
    gains = along**2 / np.maximum((directions * held).sum(axis=0), 1e-300)
    left = np.maximum(along / np.maximum(sizes, 1e-300), gains).max()
    return float(_PASSED_ON * left / np.sqrt(_typical_information(stand_in) * dispersion))


def _directions(stand_in: StandIn, held: Array) -> Array:
    """Return as a column the change in the coefficients that adds each z to eta, given X'Wz as a column of `held`."""
    return System(total_information(stand_in.pieces)).solve(held)


def free_directions(stand_in: StandIn, held: Array) -> Array:
    """Return a basis of the changes to the coefficients that leave alone each z, given X'Wz as a column of `held`."""
    scale = 1 / np.sqrt(total_information(stand_in.pieces).diagonal())
    scaled = held.T * scale
    return scale[:, None] * linalg.null_space(scaled / np.linalg.norm(scaled, axis=1, keepdims=True), _IN_DIRECTION)


def _typical_information(stand_in: StandIn) -> float:
    """Return the information that all the rows would have, if each one's mean were the average response."""
    weight = sum(piece.totals.weight for piece in stand_in.pieces)
    mean = sum(piece.totals.response for piece in stand_in.pieces) / weight
    family = stand_in.family
    information = evaluate(family.working_weights([column("eta")]), eta=np.array([family.constant_eta(mean)]))[0][0]
    return float(information) * weight
