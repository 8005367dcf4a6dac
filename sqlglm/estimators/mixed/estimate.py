"""Each way of fitting random effects or smooths returns the `MixedEstimate` that is defined here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.fitter.recording import Estimates
from sqlglm.solvers.shrinkage import Elimination, Posterior, Shrinkage
from sqlglm.solvers.variances import NEARLY_ZERO


@dataclass(frozen=True)
class MixedEstimate:
    """A mixed estimate is the result of fitting random effects or smooths, before it is made a record."""

    fixed: Estimates  # the design's coefficients alone, with the loss of the rows given the random effects
    parameters: Array  # the coefficients, and then the random effects
    elimination: Elimination
    covariance: Array  # the coefficients' covariance, at a dispersion of 1
    dispersion: float
    criterion: float  # the -2 log-likelihood (ML, REML or Laplace's) that was minimised
    curvature: Array  # half of the criterion's second derivatives in the thetas
    warnings: tuple[str, ...] = ()


def ridge_of(shrinkage: Shrinkage, size: int) -> Array:
    """Return the smoothing penalty's weight on each of the first `size` coefficients. It is finite at a theta of 0."""
    ridge = np.zeros(size)
    for each, root in zip(shrinkage.components, shrinkage.roots, strict=True):
        if each.places[0, 0] < size:
            ridge[each.places] = np.maximum(np.abs(root), NEARLY_ZERO * each.units) ** -2
    return ridge


def information_of(elimination: Elimination, size: int) -> Array:
    """Return the information of the first `size` coefficients, with random effects integrated out and no penalty."""
    return Posterior(elimination, np.arange(len(elimination.matrix)) >= size).information(np.arange(size))


def penalised_information(elimination: Elimination, size: int) -> Array:
    """Return the information of the first `size` coefficients, net of random effects, plus the smoothing penalty."""
    return information_of(elimination, size) + np.diag(ridge_of(elimination.shrinkage, size))


def on_boundary(shrinkage: Shrinkage) -> Shrinkage:
    """Return the shrinkage with each theta that is nearly zero made zero."""
    return Shrinkage(shrinkage.components, np.where(np.abs(shrinkage.theta) < NEARLY_ZERO, 0, shrinkage.theta))
