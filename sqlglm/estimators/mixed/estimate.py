"""What each way of fitting random effects or smooths returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.fitter.recording import Estimates
from sqlglm.solvers.shrinkage import Elimination, Posterior, Shrinkage
from sqlglm.solvers.variances import NEARLY_ZERO


@dataclass(frozen=True)
class Estimate:
    fixed: Estimates  # of the design's coefficients alone, with the loss of the rows given the random effects
    parameters: Array  # with the random effects
    elimination: Elimination
    covariance: Array  # of the coefficients, at a dispersion of 1
    dispersion: float
    criterion: float  # that was minimised
    curvature: Array  # half of the criterion's, in the thetas
    warnings: tuple[str, ...] = ()


def ridge_of(shrinkage: Shrinkage, size: int) -> Array:
    """The penalty's weight on each of so many coefficients. That of a straight smooth is vast, but finite."""
    ridge = np.zeros(size)
    for each, root in zip(shrinkage.components, shrinkage.roots, strict=True):
        if each.places[0, 0] < size:
            ridge[each.places] = np.maximum(np.abs(root), NEARLY_ZERO * each.units) ** -2
    return ridge


def information_of(elimination: Elimination, size: int) -> Array:
    """That of so many coefficients, with the random effects integrated out and without the smooths' penalty."""
    return Posterior(elimination, np.arange(len(elimination.matrix)) >= size).information(np.arange(size))


def penalised_information(elimination: Elimination, size: int) -> Array:
    return information_of(elimination, size) + np.diag(ridge_of(elimination.shrinkage, size))


def on_boundary(shrinkage: Shrinkage) -> Shrinkage:
    """The prior with each theta that is nearly zero made zero."""
    return Shrinkage(shrinkage.components, np.where(np.abs(shrinkage.theta) < NEARLY_ZERO, 0, shrinkage.theta))
