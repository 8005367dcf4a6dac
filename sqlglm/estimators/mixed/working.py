"""A Gaussian mixed model, and any family's smooths, are fitted here: a linear model's likelihood sets the penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.fitter.diagnosis import diagnose_solution
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import Step, as_subclass
from sqlglm.estimators.fitter.recording import Estimates
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.glm.start import KEPT_SHARE
from sqlglm.estimators.mixed.estimate import MixedEstimate, on_boundary, penalised_information, ridge_of
from sqlglm.solvers.constraints import Penalty
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import PERFECT, Ending, Point, Tolerance
from sqlglm.solvers.shrinkage import Bordered, Shrinkage
from sqlglm.solvers.variances import WorkingModel

_UNSETTLED = (
    "The search for the variances or the smoothness did not converge. Look for gross outliers, and for a "
    "response that hardly varies within the levels; or use fewer random effects."
)


def working_model(likelihood: FamilyLikelihood, sums: Point, is_restricted: bool) -> WorkingModel:
    """Return the linear mixed model that a point of the likelihood defines, with Fisher's weights and no penalty."""
    system = sums.system if isinstance(sums.system, Bordered) else Bordered(sums.information.matrix)
    model = WorkingModel(Point(sums.parameters, sums.loss - sums.penalty, sums.score, system), is_restricted)
    if not likelihood.estimates_dispersion:
        return model
    squares = sums.dispersion * max(likelihood.df_residual, 1)
    least = PERFECT * likelihood.row_loss * likelihood.n_obs / 100
    return replace(model, n_obs=likelihood.n_obs, squares=squares, least_squares=least)


def linear_estimate(
    basis: Basis, likelihood: FamilyLikelihood, sums: Point, start: Shrinkage, is_restricted: bool
) -> MixedEstimate:
    """Return a linear model's ML or REML estimate, which its `sums` at any point give.

    The sums are taken once more if too few of their digits are left at the estimate.
    """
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
    is_settled = search.ending is Ending.CONVERGED or found.squares <= model.least_squares
    diagnosis = diagnose_solution(basis, system, () if is_settled else (_UNSETTLED,))
    fixed = Estimates(coefficients, float(loss), diagnosis, [Step("newton", coefficients, loss, 0.0)])
    # Beside a vast variance, the rounding in the search's differences would hide a direction that has no curvature.
    in_thetas = found.average_information(is_minimum=True)[1]
    return MixedEstimate(fixed, mode.parameters, elimination, system.inverse(), found.dispersion, found.loss, in_thetas)


@dataclass(frozen=True, kw_only=True)
class _SmoothLikelihood(FamilyLikelihood):
    @cached_property
    def tolerance(self) -> Tolerance:
        """Return Fisher scoring's tolerance: the penalty moves with each step, so convergence is only linear."""
        return replace(super().tolerance, is_newton=False)


class _Smoothing:
    """This holds the smooths' penalty, chosen anew at each iteration as in mgcv's bam (Wood, Goude and Shaw 2015)."""

    def __init__(self, likelihood: FamilyLikelihood, shrinkage: Shrinkage, is_restricted: bool) -> None:
        self.likelihood, self.shrinkage, self.is_restricted = likelihood, shrinkage, is_restricted

    @property
    def penalty(self) -> Penalty:
        ridge = ridge_of(self.shrinkage, self.likelihood.design.size)
        return Penalty(0 * ridge, ridge, is_convex=self.likelihood.is_convex)

    def reweigh(self, point: Point) -> Penalty:
        """Choose the smoothness that suits the working model at this point, and return its penalty."""
        self.shrinkage, self.search = working_model(self.likelihood, point, self.is_restricted).best(self.shrinkage)
        return self.penalty


def smoothed_estimate(
    setup: FamilySetup, start: Shrinkage, is_restricted: bool, iterations: int | None, guess: Array | None
) -> MixedEstimate:
    """Return the estimate of a model with smooths and no random effects, by penalised Newton's passes."""
    smoothing = _Smoothing(setup.likelihood, start, is_restricted)
    point = setup.constrained(smoothing.penalty).constrained_start(guess)
    likelihood = as_subclass(_SmoothLikelihood, setup.likelihood, constraint=smoothing.reweigh(point))
    fit = newton_fit(Start(likelihood, iterations).at(point.under(likelihood.constraint)), reweigh=smoothing.reweigh)
    point = fit.ascent.point
    if smoothing.search.ending is not Ending.CONVERGED and fit.ascent.ending is Ending.CONVERGED:
        fit = replace(fit, doubts=(_UNSETTLED,))
    found = working_model(setup.likelihood, point, is_restricted).at(smoothing.shrinkage)
    return MixedEstimate(
        fixed=setup.estimates(fit),
        parameters=fit.ascent.parameters,
        elimination=found.mode.posterior.elimination,
        covariance=System(point.information.matrix + np.diag(smoothing.penalty.ridge)).inverse(),
        dispersion=found.dispersion,
        criterion=found.loss,
        curvature=smoothing.search.point.system.matrix,
    )
