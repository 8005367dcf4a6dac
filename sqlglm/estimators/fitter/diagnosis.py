"""This module writes the notes and warnings for a fit that did not end at an ordinary maximum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import listing
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.fitter.likelihood import Fit
from sqlglm.record import ALIASED, NO_VARIANCE, NOT_CONVERGED, SEPARATED
from sqlglm.solvers.constraints import Penalty
from sqlglm.solvers.linear import DEPENDENT, System, independent
from sqlglm.solvers.newton import PROMISE, Ending, Point

GROWING = 1.2  # A variance that grows by this factor over a step belongs to an estimate on its way to infinity.
_NEARLY_SINGULAR = (
    "The information matrix is nearly singular, so standard errors may be off by more than 1 in 10,000. "
    "Drop one of the nearly collinear terms, or look for gross outliers."
)


@dataclass(frozen=True)
class Diagnosis:
    """A verdict on whether a fit converged, with a note on each column and any warnings.

    With many tracks (fits that share their passes), each has a verdict and a row of notes, and there are no warnings.
    """

    converged: Any
    notes: Array  # a note such as "aliased" on each centred column, or None
    warnings: tuple[str, ...] = ()

    def with_undefined(self, lacking: Any, hidden: int) -> Diagnosis:
        """Return the diagnosis with a note on each column `lacking` a variance, unless it is hidden or has a note."""
        lacking = lacking & ~self.notes.astype(bool)
        lacking[..., :hidden] = False
        return replace(self, notes=np.where(lacking, np.array(NO_VARIANCE, object), self.notes))


def further_limit(fit: Fit) -> float | None:
    """Return 0 or infinity if the fit ended with its alpha or precision on the way there, and otherwise None."""
    return fit.likelihood.further_limit(fit.ascent.point) if fit.ascent.ending is Ending.PLATEAU else None


def diagnose(fit: Fit, basis: Basis, hidden: int = 0) -> Diagnosis:
    """Return whether a fit converged, with notes and warnings. The basis's first `hidden` columns are not terms."""
    ascent, limit = fit.ascent, further_limit(fit)
    converged = np.isin(ascent.ending, (Ending.CONVERGED, Ending.APPROXIMATE)) & (not fit.doubts)
    separated = np.zeros(basis.aliased.shape, bool)
    if infinite := [*fit.likelihood.infinite, *(_uninformed(fit, basis) if fit.likelihood.is_truncated else ())]:
        separated[hidden + np.flatnonzero(~basis.aliased[hidden:])[infinite]] = True
    if ascent.previous is not None and np.any(on_plateau := np.equal(ascent.ending, Ending.PLATEAU)):
        # At a true maximum the variances settle. Those of coefficients on their way to infinity keep growing. Those
        # that run off with a further parameter are the ones that it alone keeps from being known.
        before = _covariance(ascent.previous)
        if limit == math.inf:
            before = np.pad(System(ascent.point.system.matrix[:-1, :-1]).inverse(), (0, 1))
        growing = basis.variances(_covariance(ascent.point)) > GROWING * basis.variances(before)
        if isinstance(penalty := ascent.point.constraint, Penalty):  # A penalised coefficient stays finite.
            growing &= basis.variances(np.diag(1.0 * (penalty.lasso + penalty.ridge == 0))) > 0
        separated |= growing & on_plateau[..., None]
        converged |= on_plateau & (growing.any(axis=-1) | (ascent.point.distance < PROMISE) | (limit is not None))
    separated[..., :hidden] = False
    if limit is not None:
        separated[-1] = False
    notes = term_notes(basis, converged, separated)
    if notes.ndim > 1:
        return Diagnosis(converged, notes)
    return Diagnosis(bool(converged), notes, _warnings(fit, np.array(basis.centred.names, object), notes, converged))


def diagnose_solution(basis: Basis, system: System, doubts: Sequence[str]) -> Diagnosis:
    """Return the diagnosis of estimates solved directly from the information `system`. Any `doubts` mean failure."""
    is_singular = not doubts and system.smallest_pivot < DEPENDENT
    return Diagnosis(not doubts, term_notes(basis, not doubts), (_NEARLY_SINGULAR,) if is_singular else tuple(doubts))


def term_notes(basis: Basis, converged: Any, separated: Any = False) -> Array:
    """Return each centred column's note: aliased, not converged or separated, in that order, or else None."""
    cases = [basis.aliased, ~np.asarray(converged)[..., None], separated]
    return np.array([None, ALIASED, NOT_CONVERGED, SEPARATED], object)[np.select(cases, [1, 2, 3])]


def _covariance(point: Point) -> Array:
    penalty = point.constraint
    return (System(penalty.curved(point.system.matrix)) if isinstance(penalty, Penalty) else point.system).inverse()


def _uninformed(fit: Fit, basis: Basis) -> list[int]:
    """Return the positions of the coefficients that a truncated count part cannot estimate from its rows.

    A small ridge shows them, since it alone sets their variances.
    """
    curvature, is_count = fit.ascent.point.system.matrix, fit.likelihood.design.part_of == 0
    if fit.likelihood.constraint or further_limit(fit) or independent(curvature[np.ix_(is_count, is_count)]).all():
        return []
    ridge = DEPENDENT * np.diag(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1))
    light, heavy = (basis.variances(System(curvature + times * ridge).inverse()) for times in (1, 2))
    return np.flatnonzero((light > GROWING * heavy)[~basis.aliased]).tolist()


def _warnings(fit: Fit, names: Array, notes: Array, converged: Any) -> tuple[str, ...]:
    ascent, limit, separated = fit.ascent, further_limit(fit), list(names[notes == SEPARATED])
    further, warnings = fit.likelihood.estimated_parameter, list(fit.doubts)
    if further and further.at_infinity and limit == math.inf:
        return (further.at_infinity.format(listing(separated)),)
    if further and further.at_zero and limit == 0:
        warnings.append(further.at_zero)
    if separated:
        warnings.append(separation_warning(separated, fit.likelihood.is_truncated))
    if ascent.ending is Ending.BLOCKED:
        warnings.append(
            "The maximum lies on the boundary of the valid means, where the fit did not converge in the usual sense. "
            "The estimates are the best valid ones, but standard errors and p-values do not hold there. "
            "Choose a link with no limits, such as log for counts or logit for proportions."
        )
    elif not (converged or fit.doubts):
        remedy = "Raise iterations=, or check" if ascent.ending is Ending.OUT_OF_ITERATIONS else "Check"
        warnings.append(
            f"The fit did not converge ({ascent.ending.name.lower().replace('_', ' ')}): the next step is "
            f"{ascent.point.distance:.2g} standard errors long. {remedy} the family and link, and look for gross "
            "outliers."
        )
    elif not warnings and ascent.ending is not Ending.PLATEAU and ascent.point.smallest_pivot < DEPENDENT:
        warnings.append(_NEARLY_SINGULAR)
    return tuple(warnings)


def separation_warning(terms: Sequence[str], is_truncated: bool = False) -> str:
    advice = "Merge or leave out the levels with no events, or drop the term that predicts the response perfectly."
    if is_truncated:
        advice = (
            "Merge or leave out each level whose counts never pass the least that the count part allows; and, in a "
            "hurdle model, each with no zeros."
        )
    elif all(term.startswith("zero_") for term in terms):
        return (
            f"The zero part is on its boundary: no finite estimate exists for {listing(terms)}, as happens where there "
            "are no excess zeros. The other terms are right. Simplify the zero part, or drop the inflation."
        )
    return (
        f"Separation: no finite estimate exists for {listing(terms)}, so the figures shown there mean nothing. "
        f"The other terms are right. {advice}"
    )
