"""This module defines `Setup`, which takes a model from its likelihood to its record."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.estimators.data.basis import Basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.diagnosis import diagnose, further_limit
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood
from sqlglm.estimators.fitter.recording import Estimates, criteria, record_of, with_route
from sqlglm.estimators.fitter.sandwich import Bread, Counts, Errors, needs_leverage, sandwich
from sqlglm.options import Options
from sqlglm.options.checks import GivenStart
from sqlglm.passes.rows import Rows
from sqlglm.record import Record, Specification
from sqlglm.solvers.constraints import Penalty, Plane
from sqlglm.solvers.newton import PERFECT, Ending

NO_AUC = "loss='auc' is for the binomial family. Use 'deviance'."


@dataclass(frozen=True, kw_only=True)
class Setup(ABC):
    """A model that is ready to be fitted: its rows, working basis and likelihood, and the steps to its record."""

    data: Dataset
    basis: Basis  # Its working columns are the likelihood's.
    likelihood: Likelihood
    total_weight: float
    hidden: ClassVar[int] = 0  # how many columns are not terms: the intercept, if eliminated parameters replace it

    @abstractmethod
    def maximum(self, iterations: int | None = None, guess: Array | None = None) -> Fit:
        """Return the fit that maximises the likelihood under any constraint, from any `guess` of the coefficients."""

    @abstractmethod
    def start(self, likelihood: Likelihood, coefficients: Array | None = None) -> Array:
        """Return all the starting parameters of a likelihood: with these coefficients, or else for a constant mean."""

    @abstractmethod
    def specification(self, estimates: Estimates) -> Specification:
        """Return what is needed to score new rows by this model."""

    @abstractmethod
    def held_out(self, trained: Likelihood, parameters: Array, rows: Rows, loss: str | None) -> tuple[Rows, Expr]:
        """Return the held-out rows and an expression for each one's `loss`, at parameters fitted to `trained`.

        For the AUC the expression is the score that ranks the rows. A loss that does not apply is refused.
        """

    @abstractmethod
    def null_deviance(self) -> float | None: ...

    @property
    @abstractmethod
    def prior_weight(self) -> Expr:
        """Return a row's prior weight, as in R's `weights`, which does not include its frequency."""

    @property
    def parameters(self) -> int:
        """Return the number of parameters that an information criterion counts."""
        return self.likelihood.rank

    @property
    def has_likelihood(self) -> bool:
        return True

    def log_likelihood(self, loss: float) -> float | None:
        return -loss / 2 if math.isfinite(loss) else None

    def guess(self, options: Options) -> Array | None:
        return None if options.start is None else self.guess_from(options.start)

    def guess_from(self, start: GivenStart) -> Array:
        """Return the starting values that a user or an earlier model gave, as coefficients in the working basis."""
        return self.basis.working_coefficients(start.values_for(self.basis.centred.names))

    def constrained(self, constraint: Penalty | Plane) -> Self:
        return replace(self, likelihood=replace(self.likelihood, constraint=constraint))

    def estimate(self, options: Options) -> Record:
        """Fit the model by the method that the options ask for, and return its record."""
        return self.record(self.solve(options), options)

    def solve(self, options: Options) -> Fit:
        """Return the fit by the method that the options ask for. By default that is the likelihood's maximum."""
        return self.maximum(options.iterations, self.guess(options))

    def record(self, fit: Fit, options: Options, errors: Errors | None = None) -> Record:
        """Return the record of a finished fit. `errors` take the place of those that the options ask for."""
        errors = errors or self.errors(fit, options)
        record = self.record_from(self.estimates(fit), errors, options)
        return with_route(self.with_own_tables(record, fit, errors.meat), self.data)

    def record_from(self, estimates: Estimates, errors: Errors, options: Options) -> Record:
        """Return the record of these estimates, however they were found, without the tables that need a `Fit`."""
        likelihood = self.likelihood
        log_likelihood = None if estimates.loss is None else self.log_likelihood(estimates.loss)
        if likelihood.estimates_dispersion and not options.is_robust:
            errors = replace(errors, t_degrees=float(likelihood.df_residual))
        return record_of(
            self.data,
            self.basis,
            self.specification(estimates),
            estimates,
            errors,
            n_obs=likelihood.n_obs,
            df_residual=likelihood.df_residual,
            criteria=criteria(log_likelihood, self.parameters, likelihood.n_obs),
            hidden=self.hidden,
        )

    def with_own_tables(self, record: Record, fit: Fit, meat: Array | None) -> Record:
        """Return the record with this model's own tables, such as absorbed effects. `meat` is any sandwich's."""
        return record

    def estimates(self, fit: Fit) -> Estimates:
        """Return a fit's coefficients, loss and history, with a diagnosis of how it ended."""
        basis, ascent, distance = self.basis, fit.ascent, None
        if ascent.ending is Ending.APPROXIMATE:
            point, kept = ascent.point, ~basis.aliased
            dispersion = max(point.dispersion, PERFECT * fit.likelihood.row_loss)
            errors = np.sqrt(basis.variances(point.system.inverse()) * dispersion)
            distance = float(np.max(np.abs(basis.to_reported @ point.step)[kept] / errors[kept]))
        diagnosis = diagnose(fit, basis, self.hidden)
        return Estimates(ascent.coefficients, float(ascent.loss), diagnosis, fit.history, further_limit(fit), distance)

    def errors(self, fit: Fit, options: Options, may_refine: bool = True) -> Errors:
        """Return the covariance that the options ask for: the model's own, or a sandwich.

        With `may_refine`, a sandwich that would magnify the error of the last step is taken again after one more pass.
        """
        if options.se == "fixest":
            fit = replace(fit, ascent=fit.likelihood.with_fixest_information(fit.ascent))
        likelihood, inverse, dispersion = fit.likelihood, fit.ascent.point.information.inverse(), dispersion_of(fit)
        own = model_errors(likelihood, inverse, dispersion)
        if own.remarks or not options.is_robust:
            return own
        bread = Bread(
            inverse,
            np.where(np.isnan(own.covariance).all(axis=(-2, -1)), np.nan, dispersion),
            self.basis.variances,
            None if likelihood.estimates_dispersion else lambda: likelihood.dispersion_at(fit.ascent.parameters),
        )
        with likelihood.rows.engine.scope():
            robust = sandwich(bread, likelihood.scores(fit.ascent, needs_leverage(options)), self.counts, options)
        if may_refine and robust.is_cancelled and (closer := _refined(fit)):
            return self.errors(closer, options, may_refine=False)
        return replace(robust, dispersion=dispersion)

    @property
    def counts(self) -> Counts:
        likelihood = self.likelihood
        return Counts(
            data=self.data,
            prior_weight=self.prior_weight,
            n_obs=likelihood.n_obs,
            df_residual=likelihood.df_residual,
            estimates_dispersion=likelihood.estimates_dispersion,
        )


def model_errors(likelihood: Likelihood, inverse: Array, dispersion: Any) -> Errors:
    """Return the model-based covariance, from the inverse of the information. A perfect fit has none."""
    is_perfect = likelihood.estimates_dispersion & np.less(dispersion, PERFECT * likelihood.row_loss)
    remark = "The fit is perfect: the residuals are only rounding, so there are no standard errors."
    scale = np.where(is_perfect, np.nan, dispersion)[..., None, None]
    return Errors(inverse * scale, dispersion, (remark,) if np.all(is_perfect) else ())


def _refined(fit: Fit) -> Fit | None:
    """Return the fit after one more Newton pass, which squares its error; None where that would not help."""
    if fit.likelihood.tolerance.quadratic or fit.ascent.ending is not Ending.CONVERGED:
        return None
    point = fit.likelihood.evaluate(fit.ascent.parameters)
    return replace(fit, ascent=replace(fit.ascent, point=point)) if point.valid else None


def dispersion_of(fit: Fit) -> Any:
    """Return Pearson's dispersion at a fit's final estimate, or 1 if the family fixes the dispersion.

    It may take a pass of its own: with one outlier, the last step moves it much more than it moves the estimates.
    """
    likelihood, ascent = fit.likelihood, fit.ascent
    if not likelihood.estimates_dispersion:
        return np.ones(np.shape(ascent.ending))[()]
    df = np.where(likelihood.df_residual > 0, likelihood.df_residual, np.nan)
    if likelihood.tolerance.quadratic:
        return ascent.loss / df
    has_moved = np.any(np.equal(ascent.ending, Ending.CONVERGED))
    return (likelihood.dispersion_at(ascent.parameters) if has_moved else ascent.point.dispersion) + 0 * df
