"""What to tell the user when Newton's method did not end at an ordinary maximum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.errors import listing
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.fitter.iteration import Fit
from sqlglm.families.counts import Count
from sqlglm.solvers.linear import DEPENDENT, System, independent
from sqlglm.solvers.newton import PROMISE, Ascent, Ending, Point

GROWING = 1.2  # a variance that grows this much over a step belongs to an estimate on its way to infinity
_ADVICE = "Merge or leave out the levels with no events, or drop the term that predicts the response perfectly."
_TRUNCATED_ADVICE = (
    "Merge or leave out each level whose counts never pass the least that the count part allows; and, in a hurdle "
    "model, each with no zeros."
)


@dataclass(frozen=True)
class Diagnosis:
    converged: bool
    notes: tuple[str | None, ...]
    warnings: tuple[str, ...]


def alpha_is_zero(fit: Fit) -> bool:
    return fit.ascent.ending is Ending.PLATEAU and fit.problem.alpha_vanishes(fit.ascent.point)


def diagnose_fit(fit: Fit, basis: Basis) -> Diagnosis:
    if fit.ascent.ending is Ending.PLATEAU and fit.problem.alpha_diverges(fit.ascent.point):
        return _infinite_alpha(fit.ascent.point, basis)
    family, infinite = fit.problem.family, fit.problem.infinite
    if not (isinstance(family, Count) and (family.hurdle or family.truncated_below)):
        return diagnose(fit.ascent, basis, infinite, fit.doubts, alpha_is_zero(fit))
    infinite = (*infinite, *_uninformed(fit, basis))
    return diagnose(fit.ascent, basis, infinite, fit.doubts, alpha_is_zero(fit), advice=_TRUNCATED_ADVICE)


def _uninformed(fit: Fit, basis: Basis) -> list[int]:
    """The terms of a hurdle's count part of which no count above zero tells. Their variances are a ridge's alone."""
    curvature, is_count = fit.ascent.point.curvature, fit.problem.design.part_of == 0
    if independent(curvature[np.ix_(is_count, is_count)]).all():
        return []
    ridge = DEPENDENT * np.diag(np.where(curvature.diagonal() > 0, curvature.diagonal(), 1))
    light, heavy = (basis.variances(System(curvature + times * ridge).inverse()) for times in (1, 2))
    return np.flatnonzero((light > GROWING * heavy)[~basis.aliased]).tolist()


def _infinite_alpha(point: Point, basis: Basis) -> Diagnosis:
    """The terms that run off with alpha are those that it alone keeps from being known."""
    names = np.array(basis.centred.names, object)
    held = np.pad(System(point.curvature[:-1, :-1]).inverse(), (0, 1))
    infinite = (basis.variances(point.factor.inverse()) > GROWING * basis.variances(held)) & ~basis.aliased
    notes = np.where(basis.aliased, "aliased", np.where(infinite, "separated", np.array(None)))
    warning = (
        "The estimate of alpha is infinite, on its boundary: the truncated counts follow a logarithmic series. "
        f"No finite estimate exists for {listing(names[:-1][infinite[:-1]])}. The other terms, the "
        "log-likelihood and the predicted means are right. To have finite figures, fix alpha=."
    )
    return Diagnosis(True, tuple(notes), (warning,))


def diagnose(
    ascent: Ascent,
    basis: Basis,
    infinite: Sequence[int] = (),
    doubts: Sequence[str] = (),
    alpha_vanishes: bool = False,
    hidden: int = 0,
    advice: str = "",
) -> Diagnosis:
    """The first `hidden` columns are not terms of the model. `advice` replaces the usual remedy for separation."""
    names = np.array(basis.centred.names, object)
    notes, warnings = np.full(len(names), None, object), list(doubts)
    converged = ascent.ending in (Ending.CONVERGED, Ending.APPROXIMATE) and not doubts
    separated = np.zeros(len(names), bool)
    separated[np.flatnonzero(~basis.aliased)[list(infinite)]] = True
    if ascent.ending is Ending.PLATEAU and ascent.previous is not None:
        # At a true maximum the variances settle. Those of coefficients on their way to infinity keep growing.
        now, before = (basis.variances(point.factor.inverse()) for point in (ascent.point, ascent.previous))
        growing = now > GROWING * before
        separated |= growing & ~basis.aliased
        separated[:hidden] = False
        converged = bool(growing.any()) or ascent.point.distance < PROMISE
    if alpha_vanishes:
        separated[-1], converged = False, True
        warnings.append(
            "The estimate of alpha is 0, on its boundary: the counts are no more dispersed than the Poisson allows. "
            "The estimates are those of the Poisson form of this model, which is the simpler choice."
        )
    if converged and separated.any():
        notes[separated] = "separated"
    if converged and separated.any() and not advice and all(name.startswith("zero_") for name in names[separated]):
        warnings.append(
            f"The zero part is on its boundary: no finite estimate exists for {listing(names[separated])}, as happens "
            "where there are no excess zeros. The other terms are right. Simplify the zero part, or drop the inflation."
        )
    elif converged and separated.any():
        warnings.append(
            f"Separation: no finite estimate exists for {listing(names[separated])}, so the figures shown there mean "
            f"nothing. The other terms are right. {advice or _ADVICE}"
        )
    if doubts:
        notes[:] = "not converged"
    elif ascent.ending is Ending.BLOCKED:
        notes[:] = "not converged"
        warnings.append(
            "The maximum lies on the boundary of the valid means, where the fit did not converge in the usual sense. "
            "The estimates are the best valid ones, but standard errors and p-values do not hold there. "
            "Choose a link with no limits, such as log for counts or logit for proportions."
        )
    elif not converged:
        notes[:] = "not converged"
        remedy = "Raise iterations=, or check" if ascent.ending is Ending.OUT_OF_ITERATIONS else "Check"
        warnings.append(
            f"The fit did not converge ({ascent.ending.value}): the next step is {ascent.point.distance:.2g} standard "
            f"errors long. {remedy} the family and link, and look for gross outliers."
        )
    elif not warnings and ascent.point.factor.smallest_pivot < DEPENDENT:
        warnings.append(
            "The information matrix is nearly singular, so standard errors may be off by more than 1 in 10,000. "
            "Drop one of the nearly collinear terms, or look for gross outliers."
        )
    notes[basis.aliased] = "aliased"
    return Diagnosis(converged, tuple(notes), tuple(warnings))
