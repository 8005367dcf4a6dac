"""From rows and a response to a likelihood that is ready to be maximised."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, ZERO, Array, Expr, lift
from sqlglm.errors import SqlglmError, counted
from sqlglm.estimators.data.basis import DOUBTFUL, Basis, centred_basis, independent_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.pilot import draw_pilot, pilot_size
from sqlglm.estimators.data.response import Response, response_sums
from sqlglm.estimators.fitter.iteration import Newton
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.estimators.glm.start import FirstPass, FirstStep, constant_eta, first_step, linear_step, solved
from sqlglm.families.base import Totals
from sqlglm.families.counts import Count
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.formula.design import Equation, build_design
from sqlglm.formula.terms import Part
from sqlglm.option_checks import GivenStart
from sqlglm.options import Options
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import independent
from sqlglm.solvers.newton import Ending

_CENTRING_ROWS = 1_000  # from which a linear model's centres are taken. A poor centre costs it a pass, and no digit.


@dataclass(frozen=True)
class Shared:
    """What every model of one response on the same rows can use."""

    sample: Rows | None  # the pilot; None where the table is its own
    sampling_weight: Expr  # a pilot row's weight
    constant: float  # the part of the log-likelihood that no coefficient enters
    constant_loss: float  # the deviance of one common mean


@dataclass(frozen=True)
class Setup:
    """A model that is ready to be fitted."""

    data: Dataset
    response: Response
    basis: Basis
    problem: Problem
    pilot: Problem | None  # None where the table is its own pilot
    shared: Shared
    first_found: FirstStep | None = None
    first_pass: FirstPass = Problem.evaluate

    @cached_property
    def first(self) -> FirstStep:
        """The first IRLS step on the pilot, or on all the rows where there is none."""
        if self.first_found is None and self.pilot is None and self.problem.family.is_linear:
            return linear_step(self.problem, self.constant_intercept(self.response.mean), self.first_pass)
        return self.first_found or first_step(self.pilot or self.problem, self.response.mean, self.offset_range)

    @property
    def parameters(self) -> int:
        return self.problem.design.size + (1 if self.problem.family.estimates_dispersion else 0)

    def log_likelihood(self, loss: float) -> float | None:
        totals = Totals(loss, self.shared.constant, self.response.n_obs, self.response.total_weight)
        return self.problem.family.log_likelihood(totals) if self.problem.family.has_likelihood else None

    @property
    def offset_range(self) -> tuple[float, float]:
        """Bounds on the sum of the mean's offsets."""
        data = self.data
        ranges = [data.profile.ranges[data.inputs[offset]] for offset in data.formula.parts[0].offsets]
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)

    def constant_intercept(self, average: float) -> float:
        """An intercept that gives about this mean, and a valid one, at every offset."""
        if self.problem.family.bounded:
            return constant_eta(self.problem.family, average, self.offset_range)
        return constant_eta(self.problem.family, average, (0, 0)) - sum(self.offset_range) / 2

    def starting_coefficients(self, start: GivenStart) -> Array:
        """A user's start in the working basis. Alpha is not a term, and starts from the model's value if it has one."""
        names = self.basis.centred.names
        if not self.problem.family.estimates_alpha:
            return self.basis.working_coefficients(start.values_for(names))
        log_alpha = math.log(start.alpha) if start.alpha else self.problem.family.starts[-1]
        return self.basis.working_coefficients(np.append(start.values_for(names[:-1]), log_alpha))

    def first_step(self) -> FirstStep:
        """The first IRLS step on all the rows."""
        if self.pilot is None:
            return self.first
        return first_step(self.problem, self.response.mean, self.offset_range)


def set_up(
    data: Dataset,
    response: Response,
    options: Options,
    shared: Shared | None = None,
    first_pass: FirstPass = Problem.evaluate,
) -> Setup:
    """A linear model needs no pilot: the sums of `first_pass` show its aliased columns, and give its estimate."""
    family = response.family
    refuse_absorbed(data)
    if isinstance(family, Count) and family.inflated and len(data.formula.parts) == 1:  # a constant zero part
        data = replace(data, formula=replace(data.formula, parts=(*data.formula.parts, Part())))
    equations = data.equations + ([Equation(prefix="log_alpha_")] if family.estimates_alpha else [])
    columns = build_design(data.predictors({}), equations).size
    check_columns(data, columns, response.n_obs)
    is_direct = family.is_linear and options.links is None and options.partition is None and not options.is_published
    shared = shared or shared_by(data, response, options, None if is_direct else columns)
    sample = shared.sample or (data.rows.first(_CENTRING_ROWS) if is_direct else data.rows)
    setup = replace(set_up_in(centred_basis(data, equations, sample), data, response, shared), first_pass=first_pass)
    if not independent(setup.first.gram, DOUBTFUL).all():
        basis = independent_basis(setup.basis, data.rows, response.weight)
        if not basis.working.size:
            raise SqlglmError("Every column of the design is zero. Add an intercept or another term.")
        setup = replace(set_up_in(basis, data, response, shared), first_pass=first_pass)
    return replace(setup, first_found=setup.first)


def shared_by(data: Dataset, response: Response, options: Options, columns: int | None) -> Shared:
    """With a pilot for a model of so many columns, if that is given and the table is large."""
    size = None if columns is None else pilot_size(data, columns)
    rows, sampling_weight = (None, ONE) if size is None else draw_pilot(data, response, size, options.seed or 0)
    return Shared(rows, sampling_weight, *response_constants(data, response))


def set_up_in(basis: Basis, data: Dataset, response: Response, shared: Shared) -> Setup:
    family, row_loss = response.family, shared.constant_loss / response.n_obs if shared.constant_loss > 0 else 1.0
    problem = Problem(
        rows=data.rows,
        design=basis.working,
        family=family,
        y=response.y,
        weight=response.weight,
        offsets=[*data.offsets, ZERO] if family.estimates_alpha else data.offsets,
        n_obs=response.n_obs,
        row_loss=row_loss if family.estimates_dispersion else min(row_loss, 1.0),
        extents=basis.extents,
    )
    pilot = (
        None
        if shared.sample is None
        else replace(problem, rows=shared.sample, weight=response.weight * shared.sampling_weight)
    )
    return Setup(data, response, basis, problem, pilot, shared)


def refuse_absorbed(data: Dataset) -> None:
    if data.formula.absorbed:
        raise SqlglmError(
            "This model has no zero part, so '|' starts factors to absorb, which only fit does. Write them as terms, "
            "as in C(g); or use the family 'zip' or 'zinb'."
        )


def need_plain_glm(response: Response, purpose: str) -> None:
    if not isinstance(response.family, ExponentialFamily):
        raise SqlglmError(
            f"{purpose} is for a GLM with one linear predictor: not for a multinomial, a zero part, truncation, "
            "censoring or an estimated alpha. For overdispersed counts, fix alpha= or use 'quasipoisson'."
        )


def check_columns(data: Dataset, columns: int, n_obs: float) -> None:
    if not columns:
        raise SqlglmError("The formula has no coefficient to estimate. Add an intercept or a term.")
    if max(n_obs, data.profile.size) < columns:
        dropped = f" ({data.profile.dropped:,} more have a NULL or NaN)" if data.profile.dropped else ""
        widest = max(data.predictors({}), key=lambda predictor: predictor.size)
        levels = f" The factor {widest.name!r} has {widest.size:,} levels." if widest.size > 2 else ""
        raise SqlglmError(
            f"There are fewer rows than columns: {counted(n_obs)}{dropped} for {columns:,} coefficients.{levels} "
            "Use fewer terms or more rows."
        )


def response_constants(data: Dataset, response: Response) -> tuple[float, float]:
    """`Shared.constant` and `Shared.constant_loss`."""
    family = response.family
    eta = lift(constant_eta(family, response.mean, (0, 0)))
    terms = {"flat": response.weight * family.terms([eta, *map(lift, family.starts)], response.y).loss}
    if family.has_likelihood:
        terms["constant"] = response.frequency * family.constant(response.y, response.prior, response.trials)
    sums = response_sums(data, response.histogram, terms)
    return sums.get("constant", 0.0), sums["flat"]


def null_deviance(setup: Setup) -> float | None:
    """The deviance with only the intercept, if there is one, and the offset."""
    problem, intercept = setup.problem, setup.data.formula.parts[0].intercept
    if intercept and problem.offsets[0] is ZERO:
        return setup.shared.constant_loss
    newton = Newton(replace(problem, design=build_design([], [Equation((), intercept)]), extents={ONE: 1.0}))
    if not intercept:
        point = newton.problem.evaluate(np.zeros(0), inference=False)
        return point.loss if math.isfinite(point.loss) else None
    if problem.family.is_linear:
        sums = linear_step(newton.problem, setup.constant_intercept(setup.response.mean), Problem.evaluate).sums
        if sums is not None and (estimate := solved(newton.problem, sums)):
            return estimate.loss
    first = first_step(newton.problem, setup.response.mean, setup.offset_range)
    try:
        ascent = newton.maximise(first.valid_start(newton.evaluate, problem.family)).ascent
    except SqlglmError:
        return None
    return ascent.loss if ascent.ending in (Ending.CONVERGED, Ending.BLOCKED) else None
