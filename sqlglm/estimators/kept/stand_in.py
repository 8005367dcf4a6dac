"""Parts are joined here into one likelihood that stands in for that of all their rows."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sqlglm.algebra import ZERO, Array, Program, column, derivative
from sqlglm.errors import Unfittable
from sqlglm.estimators.kept.designs import KeyedDesign, Template, embedding
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.parts.layout import damaged
from sqlglm.parts.part import Part, Sums, Totals
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Point
from sqlglm.solvers.representatives import Remainder, Representatives

# A stand-in whose maximum is not reached in so many steps has none. Far from the anchors, a lost curvature that is a
# little below zero can outweigh the representatives' own.
MOST_STEPS = 30
_MOST_GROWTH = 0.9  # A part whose curvature has changed by a larger share is too far from its anchor to be followed.
_DIFFERENCE = 1e-4  # This share of a linear predictor's size is the step of the difference that gives a slope.
_ROUNDING = 1e-9  # A deviance under this share of the parts' `constant_loss` may be only rounding.
_CANCELLED = 1e-13  # A sum of squares under this share of the terms that cancel in it has no digit left to trust.
_CLEARLY_NEAR = 1e-4  # A start whose step promises under this gain for each row needs no rival.


@dataclass(frozen=True)
class Piece:
    """A piece is a part that has representatives, with the map from a model's coefficients to the part's own."""

    part: Part
    to_kept: Array

    @property
    def sums(self) -> Sums:
        assert self.part.sums is not None
        return self.part.sums

    @property
    def totals(self) -> Totals:
        assert self.part.about.totals is not None
        return self.part.about.totals

    @property
    def representatives(self) -> Representatives:
        assert self.part.representatives is not None
        return self.part.representatives

    def keeping(self, is_kept: Array) -> Piece:
        """Return the piece for a model that has only the columns in this mask."""
        return self if is_kept.all() else Piece(self.part, self.to_kept[:, is_kept])

    def in_model(self, matrix: Array) -> Array:
        """Return a matrix of sums over pairs of the part's columns as the same over the model's."""
        return self.to_kept.T @ matrix @ self.to_kept


def pieces_of(parts: Sequence[Part], template: Template, model: KeyedDesign) -> list[Piece]:
    """Return each part with its map from the model's design. Parts with the same levels and centres share one."""
    maps: dict[tuple, Array] = {}
    pieces = []
    for part in parts:
        shape = tuple((each.key, each.levels, each.centre) for each in part.about.variables)
        try:
            if shape not in maps:
                maps[shape] = embedding(template.kept_design(part.about.variables), model)
        except (KeyError, IndexError):
            raise damaged(part.label) from None
        if len(maps[shape]) != len(part.about.names):
            raise damaged(part.label)
        pieces.append(Piece(part, maps[shape]))
    return pieces


class RowValues(NamedTuple):
    """These are a family's terms for each representative, times its weight."""

    loss: Array
    score: Array
    curvature: Array
    information: Array
    pearson: Array
    pearson_slope: Array
    pearson_curvature: Array


@functools.cache
def _program(family: ExponentialFamily) -> Program:
    """Return a program that maps eta and y to the terms of `RowValues`."""
    eta = column("eta")
    terms = family.terms([eta], column("y"))
    pearson = [ZERO] * 3
    if family.estimates_dispersion:
        pearson = [terms.pearson, slope := derivative(terms.pearson, eta), derivative(slope, eta)]
    return Program([terms.loss, terms.score[0], terms.curvature[0][0], terms.information[0][0], *pearson])


class StandIn:
    """A stand-in gives the parts' loss, score, information and Pearson's statistic at any of a model's coefficients.

    Each is that of the representatives, plus what they lacked at their part's anchor. The loss and the score also get
    back the change that the lost curvature would have caused since.
    """

    def __init__(self, family: ExponentialFamily, pieces: Sequence[Piece]) -> None:
        self.family, self.pieces = family.with_binary(False), pieces  # A pool's response may be a fraction.
        own = [piece.representatives for piece in pieces]
        ends = np.cumsum([0, *(len(each.n) for each in own)])
        self.runs = list(map(slice, ends[:-1], ends[1:]))
        x = np.empty((ends[-1], pieces[0].to_kept.shape[1]))
        for piece, run in zip(pieces, self.runs, strict=True):
            np.matmul(piece.representatives.x, piece.to_kept, out=x[run])
        n, y, offset = (np.concatenate([getattr(each, name) for each in own]) for name in ("n", "y", "offset"))
        self.representatives = Representatives(n, y, x, offset)
        self.anchor_eta = np.concatenate([piece.representatives.eta(piece.sums.anchor) for piece in pieces])
        self.at_anchor = self.row_values(self.anchor_eta)
        self.remainders = list(map(self._remainder, pieces, self.runs))
        self.start = quadratic_estimate(pieces)
        self.remainder = self._sum_about(self.start)

    def row_values(self, eta: Array) -> RowValues:
        points = self.representatives
        with np.errstate(all="ignore"):
            return RowValues(*(points.n * each for each in _program(self.family)({"eta": eta, "y": points.y})))

    def _remainder(self, piece: Piece, run: slice) -> Remainder:
        """Return what one part's rows have beyond its representatives, in the part's own columns."""
        x, sums, own = piece.representatives.x, piece.sums, self.at_anchor
        curvature = sums.curvature - (x.T * own.curvature[run]) @ x
        return Remainder(
            sums.anchor, piece.totals.loss - own.loss[run].sum(), sums.score - own.score[run] @ x, curvature
        )

    def _sum_about(self, coefficients: Array) -> Remainder:
        """Return the sum of all the parts' remainders, as one quadratic about these coefficients of the model.

        The curvature that a part has lost is taken to have grown since its anchor by the same share as that of its
        representatives. That matters most with many numbers, of which the blocks hold little.
        """
        eta, x = self.representatives.eta(coefficients), self.representatives.x
        now = self.row_values(eta)
        with np.errstate(all="ignore"):
            slopes = (self.row_values(eta + (step := self.small_step(eta))).curvature - now.curvature) / step
        loss, score, curvature = 0.0, np.zeros(len(coefficients)), np.zeros((len(coefficients),) * 2)
        for piece, remainder, run in zip(self.pieces, self.remainders, self.runs, strict=True):
            here, whole = remainder.about(piece.to_kept @ coefficients), max(piece.sums.information[0, 0], 1e-300)
            growth = (now.curvature[run] - self.at_anchor.curvature[run]).sum() / whole
            loss, score = loss + here.loss, score + here.score @ piece.to_kept
            curvature = curvature + piece.in_model(here.curvature)
            change = here.anchor - remainder.anchor
            lost_loss = change @ (lost_score := remainder.curvature @ change)
            # The growth is followed from these coefficients, and so puts the deviance off at the part's own anchor.
            error_at_anchor = lost_loss * (slopes[run] @ (eta - self.anchor_eta)[run]) / whole
            if abs(growth) < _MOST_GROWTH and abs(error_at_anchor) < piece.totals.loss:
                loss += growth * lost_loss
                score -= growth * lost_score @ piece.to_kept + lost_loss / 2 * (slopes[run] @ x[run]) / whole
                curvature += growth * piece.in_model(remainder.curvature)
        return Remainder(coefficients, loss, score, curvature)

    def small_step(self, eta: Array) -> Array | float:
        """Return a step in each linear predictor that is small enough for a difference over it to give a slope."""
        return _DIFFERENCE * (1.0 if self.family.has_unitless_eta else np.maximum(np.abs(eta), 1e-300))

    def point(self, coefficients: Array) -> Point:
        """Return the loss, score and curvature, with a function that gives the information if that differs."""
        with np.errstate(all="ignore"):
            point = self.remainder.added_to(self.representatives.point(self.family, coefficients))
        return point if self.family.is_convex else replace(point, expected=lambda: self.information(coefficients))

    def first_point(self, objective: Callable[[Array], Point]) -> Point:
        """Return a valid start: the quadratic estimate, or the best of that, the mean anchor and a constant mean."""
        point = objective(self.start)
        if point.valid and point.gain < _CLEARLY_NEAR * self.representatives.n.sum():
            return point
        own, offsets = self.representatives, self.representatives.offset
        intercept = self.family.constant_eta(float(own.n @ own.y / own.n.sum()), (offsets.min(), offsets.max()))
        constants = [np.eye(len(piece.sums.anchor))[0] * intercept for piece in self.pieces]
        others = mean_anchor(self.pieces), nearest(self.pieces, constants)
        if not (points := [each for each in (point, *map(objective, others)) if each.valid]):
            raise Unfittable(
                "no valid start",
                "No start gives every row a valid mean. Add an intercept, or choose a link such as log or logit. "
                "If the parts were made at a start=, make them again without start=.",
            )
        return min(points, key=lambda each: each.loss)

    def information(self, coefficients: Array) -> System:
        x = self.representatives.x
        change = self.row_values(self.representatives.eta(coefficients)).information - self.at_anchor.information
        return System(total_information(self.pieces) + (x.T * change) @ x)

    def pearson(self, coefficients: Array) -> float:
        """Return Pearson's statistic: each part's own quadratic, and what the representatives' has beyond theirs."""
        eta, before = self.representatives.eta(coefficients), self.at_anchor
        moves = eta - self.anchor_eta
        quadratic = before.pearson + moves * (before.pearson_slope + moves * before.pearson_curvature / 2)
        total = float((self.row_values(eta).pearson - quadratic).sum())
        for piece in self.pieces:
            sums, change = piece.sums, piece.to_kept @ coefficients - piece.sums.anchor
            if sums.pearson_slope is None or sums.pearson_curvature is None:
                raise damaged(piece.part.label)
            total += piece.totals.pearson + change @ (sums.pearson_slope + sums.pearson_curvature @ change / 2)
        return max(total, 0.0)

    def least_pearson(self, coefficients: Array) -> float:
        """Return Pearson's statistic as if each part's fell at a steady rate from its anchor, which is seldom too much.

        Its terms are near exponentials of eta. Their quadratics turn upwards after a long move, and these do not.
        """
        total = 0.0
        for piece in self.pieces:
            sums, own = piece.sums, max(piece.totals.pearson, 1e-300)
            change = piece.to_kept @ coefficients - sums.anchor
            fall = 0 if sums.pearson_slope is None else -sums.pearson_slope @ change
            total += own * np.exp(-max(float(fall), 0) / own)
        return total


def too_far() -> Unfittable:
    return Unfittable(
        "parts made too far off",
        "The parts were made at coefficients so extreme, such as those of a separated term, that their sums give no "
        "fit. Make them again without start=. If they had none, merge or leave out the levels with no events.",
    )


def constant_loss(pieces: Sequence[Piece]) -> float:
    """Return the parts' deviance with a constant mean for each, where they have that; and at least the anchors'."""
    losses = (piece.totals.null[-1] if piece.totals.null else piece.totals.loss for piece in pieces)
    return max(sum(losses), sum(piece.totals.loss for piece in pieces))


def rounding_of_loss(pieces: Sequence[Piece]) -> float:
    """Return the largest change in the parts' deviance that may be only rounding."""
    return _ROUNDING * constant_loss(pieces)


def total_information(pieces: Sequence[Piece]) -> Array:
    """Return the sum of the parts' information matrices, each at its own anchor, in the model's columns."""
    return sum_in_model(pieces, [piece.sums.information for piece in pieces])


def sum_in_model(pieces: Sequence[Piece], squares: Sequence[Array]) -> Array:
    """Return the sum of one X'WX for each part, in the model's columns. A column that is only rounding is zero.

    Such a column is left where the parts have centred a number that is zero throughout a level.
    """
    pairs = list(zip(pieces, squares, strict=True))
    total = np.sum([piece.in_model(each) for piece, each in pairs], axis=0)
    terms = np.sum([(np.abs(each.diagonal()) ** 0.5 @ np.abs(piece.to_kept)) ** 2 for piece, each in pairs], axis=0)
    is_real = total.diagonal() > _CANCELLED * terms
    return total * np.outer(is_real, is_real)


def rows_information(pieces: Sequence[Piece]) -> float:
    """Return the sum of all the rows' information, which is that in each part's first column, of ones."""
    return sum(piece.sums.information[0, 0] for piece in pieces)


def nearest(pieces: Sequence[Piece], targets: Sequence[Array], score: Array | float = 0.0) -> Array:
    """Return the model's coefficients that lie nearest, by information, to each part's target, moved by any score."""
    pulls = (piece.sums.information @ target @ piece.to_kept for piece, target in zip(pieces, targets, strict=True))
    return System(total_information(pieces)).solve(np.sum(list(pulls), axis=0) + score)


def quadratic_estimate(pieces: Sequence[Piece]) -> Array:
    """Return the estimate from the parts' scores and information alone."""
    score = np.sum([piece.sums.score @ piece.to_kept for piece in pieces], axis=0)
    return nearest(pieces, [piece.sums.anchor for piece in pieces], score)


def mean_anchor(pieces: Sequence[Piece]) -> Array:
    return nearest(pieces, [piece.sums.anchor for piece in pieces])


def share_an_anchor(pieces: Sequence[Piece]) -> bool:
    """Return whether all the parts were made at the same coefficients, as those of one round of sites are."""
    common = mean_anchor(pieces)
    gaps = ((piece.to_kept @ common - piece.sums.anchor, piece.sums.information) for piece in pieces)
    return sum(gap @ information @ gap for gap, information in gaps) <= rounding_of_loss(pieces)
