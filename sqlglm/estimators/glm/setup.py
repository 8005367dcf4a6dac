"""This module turns a dataset and a response into a family's likelihood, ready to be maximised and recorded."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, lift, where
from sqlglm.errors import SqlglmError, Unfittable, counted
from sqlglm.estimators.data.basis import DOUBTFUL, Basis, centred_basis, independent_basis, set_apart
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.pilot import block_pilot, draw_pilot, pilot_size
from sqlglm.estimators.data.response import Response, response_sums
from sqlglm.estimators.data.specification import specify
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood
from sqlglm.estimators.fitter.penalised import varying_basis
from sqlglm.estimators.fitter.recording import Estimates
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.estimators.fitter.setup import NO_AUC, Setup
from sqlglm.estimators.glm.exact import ScorePasses, piloted_start
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.start import FirstStep, first_step, linear_step, solved
from sqlglm.families.base import Family, Totals
from sqlglm.families.registry import family_class
from sqlglm.formula.design import Equation, build_design
from sqlglm.formula.terms import Part
from sqlglm.options import Options
from sqlglm.options.checks import GivenStart
from sqlglm.passes.rows import Rows
from sqlglm.record import Record, Specification
from sqlglm.solvers.linear import independent
from sqlglm.solvers.newton import Ascent, Ending, Point, maximise

# This takes a linear model's sums at or near some coefficients, by a pass that builds its representatives too.
LinearPass = Callable[[FamilyLikelihood, Array], Point | None]
CENTRING_ROWS = 1_000  # A linear model's centres come from so many rows, since a poor one costs a pass but no digit.
_PILOT_ITERATIONS = 30


@dataclass(frozen=True)
class Shared:
    """The pilot and the constant sums that every model of one response on the same rows can share."""

    sample: Rows | None  # the pilot; None where the table is its own
    sampling_weight: Expr  # how many of the table's rows a pilot row stands for
    constant: float  # the part of the log-likelihood that no coefficient enters
    constant_loss: float  # the deviance of one common mean
    seed: int | None = None  # the seed for drawing a pilot, should the sample of blocks of rows mislead


@dataclass(frozen=True, kw_only=True)
class FamilySetup(Setup):
    """A model of a family, such as a GLM, that is ready to be fitted, with its response and any pilot."""

    likelihood: FamilyLikelihood
    response: Response
    shared: Shared
    first_found: FirstStep | None = None
    linear_pass: LinearPass | None = None

    @functools.cached_property
    def pilot(self) -> FamilyLikelihood | None:
        sample = self.shared.sample
        return (
            None if sample is None else self.likelihood.on(sample, self.response.weight * self.shared.sampling_weight)
        )

    @functools.cached_property
    def first(self) -> FirstStep:
        """Return the first IRLS step on the pilot, or on all the rows if there is no pilot."""
        likelihood = self.likelihood
        if self.first_found is None and self.pilot is None and likelihood.family.is_linear:
            start = self.start(likelihood)
            return linear_step((self.linear_pass and self.linear_pass(likelihood, start)) or likelihood.evaluate(start))
        return self.first_found or first_step(self.pilot or likelihood, self.response.mean, self.data.offset_range)

    def first_step(self) -> FirstStep:
        """Return the first IRLS step on all the rows, even if there is a pilot."""
        return (
            self.first
            if self.pilot is None
            else first_step(self.likelihood, self.response.mean, self.data.offset_range)
        )

    def maximum(
        self, iterations: int | None = None, guess: Array | None = None, passes: ScorePasses | None = None
    ) -> Fit:
        likelihood, start = self.likelihood, Start(self.likelihood, iterations)
        if likelihood.constraint is not None:
            return newton_fit(start.at(self.constrained_start(guess)))
        if self.pilot is None and self.first.sums and (point := solved(likelihood, self.first.sums)):
            is_rasmr = passes and not (likelihood.rows.is_small or likelihood.rows.n_distinct_rows)
            return newton_fit(replace(start.at(point, "rasmr" if is_rasmr else "newton"), is_maximum=True))
        if guess is not None:
            start, constant = start.after_pass(self.start(likelihood, guess)), self.shared.constant_loss
            if not (start.point and start.point.valid and start.point.loss <= constant + abs(constant)):
                start = start.at(None)  # The guess is far worse than a constant mean.
        if self.pilot:
            piloted = piloted_start(start, self.pilot, self.first, passes, bool(self.basis.aliased.any()))
            if piloted.point:
                return newton_fit(piloted)
            start = replace(start, history=piloted.history)
        if self.data.sample and self.shared.sample is self.data.sample.rows:  # This pilot is unlike the whole table.
            sample, weight = _drawn(self.data, self.response, likelihood.design.size, self.shared.seed)
            shared, data = replace(self.shared, sample=sample, sampling_weight=weight), replace(self.data, sample=None)
            return replace(self, data=data, shared=shared, first_found=None).maximum(iterations, guess, passes)
        if start.point is None:
            start = start.at(self.first_step().valid_start(likelihood.evaluate, likelihood.family))
        return newton_fit(start, None if passes is None else functools.partial(passes.exact_pass, likelihood))

    def constrained_start(self, guess: Array | None) -> Point:
        """Return a valid point under the constraint: at the guess, the pilot's estimate, or else a constant mean."""
        constant = self.start(self.likelihood)
        if guess is None and self.pilot is not None:
            rough = maximise(
                self.pilot.evaluate,
                self.pilot.evaluate(constant),
                lambda point, _: point.distance < 1,
                iterations=_PILOT_ITERATIONS,
                limit=self.pilot.limit,
            )
            guess = rough.coefficients if rough.point.valid else None
        for start in (constant,) if guess is None else (self.start(self.likelihood, guess), constant):
            if (point := self.likelihood.evaluate(start)).valid:
                return point
        raise Unfittable(
            "no valid start",
            "No start gives every row a valid mean. Add an intercept, or choose a link such as log or logit.",
        )

    def start(self, likelihood: Likelihood, coefficients: Array | None = None) -> Array:
        if coefficients is not None:
            return coefficients
        levels = (self.constant_intercept(self.response.mean), *self.response.family.starts)
        start = np.zeros(likelihood.design.size)
        for block in (block for block in likelihood.design.blocks if block.term is None):
            start[block.columns] = levels[block.part]
        return start

    @property
    def prior_weight(self) -> Expr:
        return self.response.prior_weight

    @property
    def parameters(self) -> int:
        family = self.response.family
        return self.likelihood.rank + bool(family.estimated_parameter) + family.estimates_dispersion

    @property
    def has_likelihood(self) -> bool:
        return self.response.family.has_likelihood

    def log_likelihood(self, loss: float) -> float | None:
        totals = Totals(loss, self.shared.constant, self.response.n_obs, self.total_weight)
        return self.response.family.log_likelihood(totals) if self.has_likelihood else None

    def constant_intercept(self, average: float) -> float:
        return self.response.constant_intercept(self.data, average)

    def guess_from(self, start: GivenStart) -> Array:
        """Return given starting values in the working basis, with the log of any alpha or precision put last.

        That parameter is not a term, so it takes an earlier model's value or else the family's default.
        """
        if (further := self.response.family.estimated_parameter) is None:
            return super().guess_from(start)
        logarithm = math.log(value) if (value := start.figures.get(further.name)) else further.start
        return self.basis.working_coefficients([*start.values_for(self.basis.centred.names[:-1]), logarithm])

    def null_deviance(self) -> float | None:
        """Return the deviance with only the offset and any intercept; None if that model cannot be fitted."""
        data, response = self.data, self.response
        if data.formula.parts[0].intercept and data.offsets[0] is ZERO:
            return self.shared.constant_loss
        design = build_design([], [Equation((), data.formula.parts[0].intercept)])
        basis = replace(self.basis, working=design, extents={ONE: 1.0})
        null = set_up_in(basis, data, response, replace(self.shared, sample=None))
        try:
            ascent = (
                null.maximum().ascent if design.size else Ascent(Ending.BLOCKED, null.likelihood.evaluate(np.zeros(0)))
            )
        except Unfittable:
            return None
        return (
            float(ascent.loss) if ascent.ending in (Ending.CONVERGED, Ending.BLOCKED) and ascent.point.valid else None
        )

    def specification(self, estimates: Estimates) -> Specification:
        family, response = self.response.family, self.response
        settings = dict(response.settings)
        if further := family.estimated_parameter:
            settings[further.name] = 0.0 if estimates.further_limit == 0 else math.exp(estimates.coefficients[-1])
            if settings[further.name] > further.most:
                raise Unfittable(
                    "perfect fit",
                    f"The terms fit every response to within rounding, so the {further.name} has no finite estimate: "
                    f"it passes {further.most:g}. Use fewer terms or more rows, and leave out any term that is "
                    "computed from the response.",
                )
        return specify(
            self.data, self.basis, family.name, family.link.name, settings, response.text, response.prior_weight_text
        )

    def record_from(self, estimates: Estimates, errors: Errors, options: Options) -> Record:
        record = super().record_from(estimates, errors, options)
        response, settings = self.response, record.specification.settings
        figures = {**record.figures, **self.deviances(record), **_further_figures(record, estimates)}
        return replace(
            record,
            method=options.method or ("rasmr" if response.family.is_glm else "irls"),
            figures=figures,
            remarks=(*record.remarks, *self.remarks(settings, figures)),
            checksums={"weight": self.total_weight, "total": response.mean * self.total_weight},
        )

    def remarks(self, settings: Mapping[str, float], figures: Mapping[str, Any] = {}) -> list[str]:
        """Return the summary's sentences on the family's settings, on why the family was chosen, and on the event."""
        response, name = self.response, self.data.formula.response[0].name
        values, further = {each: f"{value:g}" for each, value in settings.items()}, response.family.estimated_parameter
        if further and further.shows_error and (error := figures.get(f"{further.name}_std_error")):
            values[further.name] += f", with a standard error of {error:.4g}"
        remarks = [f"{setting.replace('_', ' ').capitalize()} {value}." for setting, value in values.items()]
        if not response.family_given:
            reason = "has two values" if response.family.is_chance else "has more than two values"
            reason = reason if response.trials is ONE else "counts successes and failures"
            remarks.append(f"No family was given: {response.family.name}, because the response {reason}.")
        remarks += [] if response.event is None else [f"The event is {name} = {response.event}."]
        return [*remarks, *response.remarks]

    def deviances(self, record: Record) -> dict[str, float | None]:
        """Return the family's deviances by name. They hold any further parameter at its estimate, as MASS does."""
        family = record.specification.make_family()
        if not family.has_deviance:
            return {"deviance": None}
        if not self.response.family.estimated_parameter:
            return {"null_deviance": self.null_deviance()}
        response = replace(self.response, family=family)
        shared = Shared(None, ONE, *response_constants(self.data, response))
        null = replace(self, response=response, shared=shared).null_deviance()
        return {"deviance": 2 * (shared.constant - record.figures["log_likelihood"]), "null_deviance": null}

    def held_out(self, trained: Likelihood, parameters: Array, rows: Rows, loss: str | None) -> tuple[Rows, Expr]:
        assert isinstance(trained, FamilyLikelihood)
        rows, etas = replace(trained, rows=rows).located(parameters)
        (etas, outside), family, y = trained.valid_etas(etas), trained.family, trained.y
        if loss == "auc":
            if not family.is_chance:
                raise SqlglmError(NO_AUC)
            return rows, etas[0] if family.link.is_rising else -etas[0]
        if loss in ("squared_error", "absolute_error"):
            self.data.kind.check_loss(loss)
            error = family.recorded(y) - family.recorded_mean(etas)
            value = error**2 if loss == "squared_error" else abs(error)
        elif loss in (None, "deviance"):
            value = family.terms(etas, y).loss
        else:
            value = family.log_loss(etas, y)
        return rows, where(outside > 0, math.inf, value)


def _further_figures(record: Record, estimates: Estimates) -> dict[str, float | None]:
    """Return the value of the family's further parameter, if it has one; and its standard error, if it is estimated."""
    if (further := family_class(record.specification.family).further_parameter) is None:
        return {}
    value = record.specification.settings[further.name]
    if not record.further_covariances:
        return {further.name: value}
    error = value * math.sqrt(abs(record.further_covariances[-1]))
    is_known = estimates.further_limit is None and math.isfinite(error)
    return {f"{further.name}_std_error": error if is_known else None, further.name: value}


def set_up(
    data: Dataset,
    response: Response,
    options: Options,
    shared: Shared | None = None,
    linear_pass: LinearPass | None = None,
) -> FamilySetup:
    """Return a family's model ready to be fitted: with a pilot if the table is large, and without aliased columns.

    A linear model needs no pilot: the sums of `linear_pass` show its aliased columns, and give its estimate.
    """
    data, equations = with_equations(data, response)
    columns = build_design(data.predictors({}), equations).size
    if not options.penalty:
        check_enough_rows(data, columns, response.n_obs)
    is_direct = (
        response.family.is_linear and options.links is None and options.partition is None and not options.is_published
    )
    shared = shared or shared_by(data, response, options, None if is_direct else columns)
    sample = shared.sample or (data.rows.first(CENTRING_ROWS) if is_direct else data.rows)
    basis = centred_basis(data, equations, sample, in_products=not options.penalty)
    if options.penalty:
        return set_up_in(varying_basis(basis, data, response.weight), data, response, shared)
    setup = replace(set_up_in(basis, data, response, shared), linear_pass=linear_pass)
    if not independent(set_apart(setup.first.system.matrix, basis.working), DOUBTFUL).all():
        basis = independent_basis(basis, data.rows, response.weight)
        if not basis.working.size:
            raise Unfittable("too few rows", "Every column of the design is zero. Add an intercept or another term.")
        setup = replace(set_up_in(basis, data, response, shared), linear_pass=linear_pass)
    return replace(setup, first_found=setup.first)


def with_equations(data: Dataset, response: Response) -> tuple[Dataset, list[Equation]]:
    """Return the dataset and the terms of each linear predictor, with an intercept alone for any that is unwritten.

    Those are the zero part of a zero-inflated or hurdle model, and the logarithm of a parameter such as alpha.
    """
    further = response.family.estimated_parameter
    if response.family.zero_part and len(data.formula.parts) == 1:
        data = replace(data, formula=replace(data.formula, parts=(*data.formula.parts, Part())))
    return data, data.equations + ([Equation(prefix=f"log_{further.name}_")] if further else [])


def shared_by(data: Dataset, response: Response, options: Options, columns: int | None) -> Shared:
    """Return what models of this response can share, with a pilot for so many `columns` if given and worth having."""
    blocks = None if columns is None else block_pilot(data, response, columns, data.profile.size)
    pilot = blocks or _drawn(data, response, columns, options.seed)
    return Shared(*pilot, *response_constants(data, response), options.seed)


def _drawn(data: Dataset, response: Response, columns: int | None, seed: int | None) -> tuple[Rows | None, Expr]:
    """Return a newly drawn pilot and its rows' weight; or None and 1, if `columns` is None or no pilot is needed."""
    size = None if columns is None else pilot_size(data, columns)
    return (None, ONE) if size is None else draw_pilot(data, response, size, seed or 0)


def set_up_in(basis: Basis, data: Dataset, response: Response, shared: Shared) -> FamilySetup:
    """Return a family's model ready to be fitted in this basis, which is not checked for aliased columns."""
    likelihood = FamilyLikelihood(
        rows=data.rows,
        design=basis.working,
        family=response.family,
        y=response.y,
        weight=response.weight,
        offsets=[*data.offsets, ZERO] if response.family.estimated_parameter else data.offsets,
        n_obs=response.n_obs,
        row_loss=row_loss(response.family, shared.constant_loss, response.n_obs),
        extents=basis.extents,
    )
    return FamilySetup(
        data=data,
        basis=basis,
        likelihood=likelihood,
        total_weight=response.total_weight,
        response=response,
        shared=shared,
    )


def row_loss(family: Family, constant_loss: Any, n_obs: Any) -> Any:
    """Return the size of a typical row's loss, which scales tolerances, from the deviance of one common mean."""
    mean = np.where(constant_loss > 0, constant_loss / n_obs, 1.0)[()]
    return mean if family.estimates_dispersion else np.minimum(mean, 1.0)


def check_enough_rows(data: Dataset, columns: int, n_obs: float) -> None:
    if not columns:
        raise SqlglmError("The formula has no coefficient to estimate. Add an intercept or a term.")
    absent = sum(not count for counts in data.profile.levels.values() for count in counts.values())  # from a group
    if max(n_obs, data.profile.size) < columns - absent:
        dropped = f" ({data.profile.dropped:,} more have a NULL or NaN)" if data.profile.dropped else ""
        widest = max(data.predictors({}), key=lambda predictor: predictor.size)
        levels = f" The factor {widest.name!r} has {widest.size:,} levels." if widest.size > 2 else ""
        raise Unfittable(
            "too few rows",
            f"There are fewer rows than columns: {counted(n_obs)}{dropped} for {columns:,} coefficients.{levels} "
            "Use fewer terms or more rows.",
        )


def response_constants(data: Dataset, response: Response) -> tuple[float, float]:
    """Return the term of the log-likelihood that no coefficient enters, and the deviance of one common mean."""
    family = response.family
    eta = lift(family.constant_eta(response.mean))
    terms = {"loss": response.weight * family.terms([eta, *map(lift, family.starts)], response.y).loss}
    if family.has_likelihood:
        terms["constant"] = response.frequency * family.constant(response.y, response.prior_weight, response.trials)
    sums = response_sums(data, response.histogram, terms)
    return sums.get("constant", 0.0), sums["loss"]
