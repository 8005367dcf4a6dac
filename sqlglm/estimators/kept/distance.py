"""The distance of an estimate from parts to that of their rows is estimated here, without the rows.

A stand-in is exact to the second order about each anchor. Beyond that it lacks the change in the curvature that the
representatives lose. So its score is off by about the pull of that curvature, times the share by which it has changed.
The sizes of the parts' errors are added up, though their signs differ, so the result is most often too large.
"""

from __future__ import annotations

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.kept.stand_in import RowValues, StandIn, rows_information
from sqlglm.parts.part import About, Sums

# Where a chance is a half, the curvature has no slope but still bends. It is taken to change at least this fast.
_LEAST_RATE = 0.25
# The figures below were set on simulated tables, so that the result stayed well over half of the true distance.
_SPREAD_SHARE = 0.25  # of the deviance that the lost curvature adds, by which it shifts the rows' means
_BEYOND_SHARE = 0.01  # of what the representatives add to the quadratic, which they may get wrong even with no loss
_LEAST_ROOM = 0.3  # of the way to a link's bound that is taken to be left to the furthest row
_FURTHEST = 3  # The furthest row in a column lies at about so many times the size of the column's values.
_RULE_ALLOWANCE, _WIDE_SHARE = 3.0, 0.01  # The whole allowance is added where min_rows is this share of the rows.


def errors_by_part(stand_in: StandIn, coefficients: Array, covariance: Array, reported: Array) -> Array:
    """Return about how many standard errors each part may put each estimate off, with a row for each part.

    `covariance` is the inverse of the information, and each row of `reported` gives one estimate from the coefficients.
    """
    if stand_in.family.is_linear:
        return np.zeros((len(stand_in.pieces), len(reported)))
    effects = reported @ covariance  # how many of its standard errors a unit of score moves each estimate
    effects /= np.sqrt(np.maximum((effects * reported).sum(axis=1), 1e-300))[:, None]
    eta, before = stand_in.representatives.eta(coefficients), stand_in.at_anchor
    now = stand_in.row_values(eta)
    rates = np.maximum(_rates(stand_in, eta, now), _rates(stand_in, stand_in.anchor_eta, before))
    beyond_quadratic = now.score - before.score + before.curvature * (eta - stand_in.anchor_eta)
    total = rows_information(stand_in.pieces)
    errors = []
    for piece, remainder, run, rate in zip(stand_in.pieces, stand_in.remainders, stand_in.runs, rates, strict=True):
        change = piece.to_kept @ coefficients - piece.sums.anchor
        lost_score = remainder.curvature @ change
        typical, largest = _moves(piece.sums, change, lost_score)
        squares, weights = (eta - stand_in.anchor_eta)[run] ** 2, before.information[run]
        typical = max(typical, np.sqrt(weights @ squares**2 / max(weights @ squares, 1e-300)))  # as in a spline's tail
        changed = rate * typical * (1 + rate * typical)  # the curvature's share, which compounds over a long move
        error = changed * np.abs(effects @ (lost_score @ piece.to_kept))
        error += rate * _SPREAD_SHARE * abs(change @ lost_score) / np.sqrt(total)
        error += _BEYOND_SHARE * np.abs(effects @ (beyond_quadratic[run] @ stand_in.representatives.x[run]))
        room = _room_left(stand_in, stand_in.anchor_eta[run], _FURTHEST * largest)
        errors.append(error * _allowance_for_rule(piece.part.about) / room**2)
    return np.array(errors)


def _moves(sums: Sums, change: Array, lost_score: Array) -> tuple[float, float]:
    """Return how far a change of a part's coefficients moves eta: where curvature is lost, and in the worst column.

    A column's move is the slope of eta's change on that column, times the size of its values. That does not depend on
    which of the equivalent coefficients a design with every level is given.
    """
    score, squares = sums.information @ change, np.maximum(sums.information.diagonal(), 1e-300)
    overall, by_column = abs(change @ score) / squares[0], (score / squares * sums.sizes) ** 2
    shares = lost_score**2 / squares
    return np.sqrt(overall + shares @ by_column / max(shares.sum(), 1e-300)), np.sqrt(by_column.max())


def _allowance_for_rule(about: About) -> float:
    """Return how many times larger a part's error is taken to be, since the rule makes its outer blocks wide."""
    share = min(about.min_rows / max(about.size, 1) / _WIDE_SHARE, 1.0)
    return 1 + _RULE_ALLOWANCE * share**0.5 if about.min_rows > 1 else 1.0


def _rates(stand_in: StandIn, eta: Array, here: RowValues) -> Array:
    """Return for each part the typical share by which a row's curvature changes, for a unit change in its eta."""
    step = stand_in.small_step(eta)
    there = stand_in.row_values(eta + step)
    slopes = np.maximum(np.abs(there.curvature - here.curvature), np.abs(there.information - here.information)) / step
    with np.errstate(all="ignore"):
        squares = np.nan_to_num(slopes**2 / np.maximum(here.information, np.abs(here.curvature)), posinf=0.0)
    rates = [np.sqrt(squares[run].sum() / max(here.information[run].sum(), 1e-300)) for run in stand_in.runs]
    return np.maximum(rates, _LEAST_RATE * stand_in.family.has_unitless_eta)


def _room_left(stand_in: StandIn, eta: Array, move: float) -> float:
    """Return the share of the way to a link's bound that may be left to a row, after so long a move. With none, 1.

    A row's curvature grows without limit towards such a bound, which its block's representative would not show.
    """
    low, high = stand_in.family.eta_range
    return max(1 - move / np.minimum(eta - low, high - eta).min(initial=np.inf), _LEAST_ROOM)
