"""A model with random effects or smooths is set up here. Its penalties are estimated along with its coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError, alternatives
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.fitter.likelihood import as_subclass
from sqlglm.estimators.fitter.recording import criteria, whole_if_possible, with_route
from sqlglm.estimators.fitter.setup import model_errors
from sqlglm.estimators.glm.levels import level_spelling
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup, set_up
from sqlglm.estimators.mixed.cautions import overlap_warnings, separation_warnings, variance_warnings
from sqlglm.estimators.mixed.estimate import MixedEstimate, information_of, ridge_of
from sqlglm.estimators.mixed.grouping_factors import GroupingFactor, grouped_rows
from sqlglm.estimators.mixed.laplace import laplace_estimate, no_start
from sqlglm.estimators.mixed.likelihood import RandomLikelihood
from sqlglm.estimators.mixed.tables import effects_table, smooths_table, variances_table
from sqlglm.estimators.mixed.working import linear_estimate, smoothed_estimate
from sqlglm.families.base import Family
from sqlglm.families.registry import FAMILIES, family_class
from sqlglm.formula.design import Design, level_name
from sqlglm.formula.smooths import smooths_of
from sqlglm.options import Options
from sqlglm.record import RANDOM_EFFECTS, RandomColumns, Record, with_effects
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Point
from sqlglm.solvers.shrinkage import Bordered, Component, Shrinkage

_METHODS = {"reml": "REML", "ml": "maximum likelihood", "laplace": "maximum likelihood, with Laplace's approximation"}


@dataclass(frozen=True, kw_only=True)
class MixedSetup(FamilySetup):
    """This setup is for a model with smooths or random effects. `likelihood` is of the design's columns alone."""

    shrinkage: Shrinkage  # the start of the search for the variances and the smoothness
    groups: Sequence[GroupingFactor] = ()
    whole: tuple[RandomLikelihood, Point] | None = None  # the likelihood with any random effects, and its sums

    def maximum(self, *_: object, **__: object) -> NoReturn:
        raise NotImplementedError("The likelihood alone leaves out the shrinkage, so only `estimate` fits this setup.")

    def estimate(self, options: Options) -> Record:
        is_restricted, guess = options.reml is not False, self.guess(options)  # Even an unused start= is checked.
        method = "reml" if is_restricted else "ml"
        if self.whole and self.response.family.is_linear:
            found = linear_estimate(self.basis, *self.whole, self.shrinkage, is_restricted)
        elif self.whole:
            found, method = laplace_estimate(self, *self.whole, self.shrinkage, options.iterations), "laplace"
        elif self.first.sums and self.pilot is None:
            found = linear_estimate(self.basis, self.likelihood, self.first.sums, self.shrinkage, is_restricted)
        else:
            found = smoothed_estimate(self, self.shrinkage, is_restricted, options.iterations, guess)
        return with_route(_recorded(self, self.groups, found, options, method), self.data)


def set_up_mixed(data: Dataset, response: Response, options: Options) -> MixedSetup:
    """Return the setup of a formula that has random effects, smooths or both."""
    _check_family(response.family, bool(data.formula.random), options)
    if data.formula.random:
        return _with_random_effects(data, response, options)
    setup = set_up(data, response, options)
    return as_subclass(MixedSetup, setup, shrinkage=_start(_smooth_components(setup, setup.first.system.matrix)))


def _check_family(family: Family, has_random_effects: bool, options: Options) -> None:
    """Refuse a family, a link or reml= with which the smooths or random effects cannot be fitted."""
    family.check_smoothing()
    if has_random_effects and not family.is_linear:
        if family.link.name not in family.laplace_links:
            raise SqlglmError(
                f"Random effects are not available in the {family.name} family with the {family.link.name} link. Use "
                f"gaussian with the identity link, perhaps on log(y); {_laplace_choices()}. Or, if each level has many "
                "rows, absorb it: y ~ x | g."
            )
        if options.reml:
            raise SqlglmError("Only a Gaussian model's random effects are fitted by REML. Leave out reml=.")


def _laplace_choices() -> str:
    """Return, for a message, the families and links whose random effects are fitted by Laplace's approximation."""
    takers: dict[tuple[str, ...], list[str]] = {}
    for name in FAMILIES:
        takers.setdefault(family_class(name).laplace_links, []).append(name)
    return "; or ".join(f"{alternatives(names)} with {alternatives(links)}" for links, names in takers.items() if links)


def _with_random_effects(data: Dataset, response: Response, options: Options) -> MixedSetup:
    """Return the setup of a formula that has random effects, with its sums by level at the start."""
    rows, groups = grouped_rows(data, response)
    factors, taken = [each for group in groups for each in group.columns], list[Point]()
    no_effects = np.zeros(sum(each.size for each in factors))

    def first_pass(plain: FamilyLikelihood, start: Array) -> Point:
        """Return the point in the coefficients, and keep the sums by level, so a linear model needs no other pass."""
        whole = as_subclass(RandomLikelihood, plain, rows=rows, factors=factors).evaluate(np.r_[start, no_effects])
        taken[:], own = [whole], slice(len(start))
        return replace(whole, parameters=start, score=whole.score[own], system=System(whole.system.matrix[own, own]))

    setup = set_up(data, response, options, linear_pass=first_pass)
    likelihood = as_subclass(RandomLikelihood, setup.likelihood, rows=rows, factors=factors)
    if not taken:
        first_pass(setup.likelihood, setup.start(setup.likelihood))
    sums, is_linear = taken[0], response.family.is_linear
    if not (sums.valid and isinstance(sums.system, Bordered)):
        raise no_start()
    components, first = _smooth_components(setup, sums.system.matrix), likelihood.design.size
    for group in groups:
        places = first + np.arange(len(group.columns) * group.factor.size).reshape(len(group.columns), -1)
        components.append(group.component(places, sums.system.draws(places), is_linear))
        first += places.size
    return as_subclass(MixedSetup, setup, shrinkage=_start(components), groups=groups, whole=(likelihood, sums))


def _smooth_components(setup: FamilySetup, information: Array) -> list[Component]:
    """Return a variance component for each smooth's penalised columns.

    A theta of 1 shrinks the smooth's least wiggly such column by half. The starting theta does so to its median one.
    """
    components = []
    for places in (each.penalised for each in smooths_of(setup.likelihood.design)):
        sizes = np.maximum(information.diagonal()[places], 1e-12 * information.diagonal()[places].max()) + 1e-300
        units, start = np.array([[sizes.max() ** -0.5]]), math.asinh(math.sqrt(sizes.max() / np.median(sizes)))
        components.append(Component(places[None], units, np.ones((1, 1), bool), start))
    return components


def _start(components: Sequence[Component]) -> Shrinkage:
    """Return the shrinkage at each component's starting thetas, with no correlations."""
    return Shrinkage(components, np.concatenate([each.start * each.is_diagonal for each in components]))


def _recorded(
    setup: FamilySetup, groups: Sequence[GroupingFactor], estimate: MixedEstimate, options: Options, method: str
) -> Record:
    """Return the record of a fit with random effects or smooths, with its degrees of freedom, tables and warnings."""
    shrinkage, family = estimate.elimination.shrinkage, setup.response.family
    design, n_obs = setup.likelihood.design, setup.likelihood.n_obs
    errors = model_errors(setup.likelihood, estimate.covariance, estimate.dispersion)
    record = setup.record_from(estimate.fixed, errors, options)
    information = information_of(estimate.elimination, design.size)
    ridge = ridge_of(shrinkage, design.size)
    influence = np.eye(design.size) - System(information + np.diag(ridge)).inverse() * ridge
    variances = sum(int(each.pattern.sum()) for each in shrinkage.components[len(shrinkage.components) - len(groups) :])
    used = round(float(influence.trace()), 6) + variances  # The trace counts any further parameter.
    log_likelihood, df_residual = record.figures["log_likelihood"], n_obs - used + bool(family.estimated_parameter)
    if groups:
        df_residual -= family.is_linear  # as in lme4
        is_exact = family.is_linear
        log_likelihood = (
            setup.shared.constant - estimate.criterion / 2 if is_exact else setup.log_likelihood(estimate.criterion)
        )
    t_degrees = df_residual if family.estimates_dispersion and not groups else None
    figures = criteria(log_likelihood, used + family.estimates_dispersion, n_obs)
    figures["df_residual"] = whole_if_possible(df_residual)
    record = replace(record, method=method, t_degrees=t_degrees, figures={**record.figures, **figures})
    record = replace(
        record, warnings=(*separation_warnings(record, family), *overlap_warnings(record), *record.warnings)
    )
    if ridge.any():
        table = smooths_table(design, estimate.fixed.coefficients, errors.covariance, information, influence, t_degrees)
        record = replace(record, tables={"smooths": table}, remarks=(*record.remarks, *_differences(design)))
    return _with_groups(record, setup, groups, estimate) if groups else record


def _differences(design: Design) -> list[str]:
    """Return a remark for each factor that has difference smooths, since a column's type alone may have chosen them."""
    factors = (
        design.predictors[index]
        for block in design.blocks
        if any(design.predictors[index].is_smooth for index, _ in block.numerics)
        for index in block.factors
    )
    return [
        f"The smooths by {each.name} are differences from the curve of {level_name(each.levels[0])}, as for any "
        "ordered factor or ENUM."
        for each in dict.fromkeys(factors)
        if each.drops_reference and each.levels
    ]


def _with_groups(
    record: Record, setup: FamilySetup, groups: Sequence[GroupingFactor], estimate: MixedEstimate
) -> Record:
    """Return the record with its random effects. Each becomes an input, which scoring looks up by the level's text."""
    shrinkage, inputs, random = estimate.elimination.shrinkage, dict(record.specification.inputs), []
    for group in reversed(groups):
        for equation, span in zip(group.equations, group.spans, strict=True):
            own = {f"{group.factor.key}_{place}": group.names[place] for place in range(span.start, span.stop)}
            inputs |= dict.fromkeys(own, level_spelling(setup.data.scan.keys[group.factor.key]))
            random.append(RandomColumns(group.name, equation, own))
    residual = estimate.dispersion if setup.response.family.is_linear else None
    tables = {
        "variances": variances_table(groups, shrinkage, residual),
        RANDOM_EFFECTS: effects_table(groups, estimate),
    }
    names = ", ".join(f"{each.name} ({each.factor.size:,} levels)" for each in reversed(groups))
    record = replace(
        record,
        specification=replace(record.specification, inputs=inputs, random=tuple(random)),
        tables={**record.tables, **tables},
        remarks=(f"Random effects for {names}, by {_METHODS[record.method]}.", *record.remarks),
        warnings=(*record.warnings, *estimate.warnings, *variance_warnings(groups, estimate, residual is None)),
    )
    return with_effects(record)
