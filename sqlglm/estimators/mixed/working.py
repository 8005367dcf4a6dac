"""Fits whose penalties are weighted by a linear model's likelihood: a Gaussian model, and any family's smooths."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.fitter.iteration import Newton
from sqlglm.estimators.fitter.likelihood import Fit, Step, as_subclass
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.glm.start import KEPT_SHARE
from sqlglm.estimators.mixed.estimate import Estimate, on_boundary, penalised_information, ridge_of
from sqlglm.solvers.constraints import Penalty
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import PERFECT, Ascent, Ending, Point, Tolerance
from sqlglm.solvers.shrinkage import Bordered, Shrinkage
from sqlglm.solvers.variances import WorkingModel

_UNSETTLED = (
    "The search for the variances or the smoothness did not converge. Look for gross outliers, and for a "
    "response that hardly varies within the levels; or use fewer random effects."
)


def working_model(likelihood: FamilyLikelihood, sums: Point, is_restricted: bool) -> WorkingModel:
    """From a point of the likelihood, under any penalty. Its weights are Fisher's."""
    system = sums.system if isinstance(sums.system, Bordered) else Bordered(sums.information.matrix)
    model = WorkingModel(Point(sums.parameters, sums.loss - sums.penalty, sums.score, system), is_restricted)
    if not likelihood.estimates_dispersion:
        return model
    squares = sums.dispersion * max(likelihood.df_residual, 1)
    least = PERFECT * likelihood.row_loss * likelihood.n_obs / 100
    return replace(model, n_obs=likelihood.n_obs, squares=squares, least_squares=least)


def linear_estimate(likelihood: FamilyLikelihood, sums: Point, start: Shrinkage, is_restricted: bool) -> Estimate:
    """The sums at any point give it. They are taken again if too few of their digits are left at the estimate."""
    for may_repeat in (True, False):
        model = working_model(likelihood, sums, is_restricted)
        shrinkage, search = model.best(start)
        found = model.at(on_boundary(shrinkage))
        if found.squares > KEPT_SHARE * sums.loss or not may_repeat:
            break
        sums = likelihood.evaluate(found.mode.parameters)
    size, mode, loss = likelihood.design.size, found.mode, max(sums.loss - found.mode.fall, 0)
    elimination, coefficients = mode.posterior.elimination, mode.parameters[:size]
    system = System(penalised_information(elimination, size))
    ascent = Ascent(Ending.CONVERGED, Point(coefficients, loss, np.zeros(size), system, found.dispersion))
    is_settled = search.ending is Ending.CONVERGED or found.squares <= model.least_squares
    fit = Fit(likelihood, ascent, [Step("newton", coefficients, loss, 0.0)], () if is_settled else (_UNSETTLED,))
    # Beside a vast variance, the rounding in the search's differences would hide a direction that has no curvature.
    in_thetas = found.average_information(is_minimum=True)[1]
    return Estimate(fit, mode.parameters, elimination, system.inverse(), found.dispersion, found.loss, in_thetas)


@dataclass(frozen=True, kw_only=True)
class _SmoothLikelihood(FamilyLikelihood):
    @cached_property
    def tolerance(self) -> Tolerance:
        """The penalty moves with each step, so a step leaves a share of itself, as Fisher's does."""
        return replace(super().tolerance, is_newton=False)


class _Smoothing(Newton):
    """Each iteration weighs the penalties anew, as mgcv's bam does (Wood, Goude and Shaw 2015)."""

    def __init__(
        self, likelihood: FamilyLikelihood, iterations: int | None, shrinkage: Shrinkage, is_restricted: bool
    ) -> None:
        self.plain, self.shrinkage, self.is_restricted = likelihood, shrinkage, is_restricted
        super().__init__(as_subclass(_SmoothLikelihood, likelihood, constraint=self.penalty), iterations)

    @property
    def penalty(self) -> Penalty:
        ridge = ridge_of(self.shrinkage, self.plain.design.size)
        return Penalty(0 * ridge, ridge, is_convex=self.plain.is_convex)

    def note(self, kind: str, point: Point) -> Point:
        if point.valid:
            self.shrinkage, self.search = working_model(self.plain, point, self.is_restricted).best(self.shrinkage)
            self.likelihood = replace(self.likelihood, constraint=self.penalty)
        return super().note(kind, point.under(self.likelihood.constraint))


def smoothed_estimate(
    setup: FamilySetup, start: Shrinkage, is_restricted: bool, iterations: int | None, guess: Array | None
) -> Estimate:
    newton = _Smoothing(setup.likelihood, iterations, start, is_restricted)
    fit = newton.maximise(setup.constrained(newton.penalty).constrained_start(newton, guess))
    point = fit.ascent.point
    if newton.search.ending is not Ending.CONVERGED and fit.ascent.ending is Ending.CONVERGED:
        fit = replace(fit, doubts=(_UNSETTLED,))
    found = working_model(setup.likelihood, point, is_restricted).at(newton.shrinkage)
    covariance = System(point.information.matrix + np.diag(newton.penalty.ridge)).inverse()
    elimination = found.mode.posterior.elimination
    return Estimate(
        fit,
        fit.ascent.parameters,
        elimination,
        covariance,
        found.dispersion,
        found.loss,
        newton.search.point.system.matrix,
    )
