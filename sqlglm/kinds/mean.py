"""The kind that models a mean under a family: a GLM, or a count model with a zero part, truncation or censoring."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.algebra import (
    ZERO,
    Expr,
    derivative,
    integer,
    lift,
    maximum,
    minimum,
    variable,
    where,
)
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import RATE_LINKS, Response, read_response
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.absorbed.setup import set_up_absorbed
from sqlglm.estimators.glm.setup import Shared, set_up
from sqlglm.estimators.methods import METHOD_OPTIONS, has_representatives, is_exact
from sqlglm.estimators.mixed.setup import set_up_mixed
from sqlglm.estimators.representatives.setup import set_up_represented
from sqlglm.families.base import Family
from sqlglm.families.registry import family_class, make_family
from sqlglm.formula.arguments import constants
from sqlglm.formula.design import level_name
from sqlglm.formula.scanner import scan, source_text, split
from sqlglm.kinds.base import Kind, Outcomes, PredictionRequest, Predictions, Targets
from sqlglm.kinds.wording import Interpretation, Wording, on_link_scale, response_name
from sqlglm.options import Options
from sqlglm.options.checks import choice
from sqlglm.record import Record, Specification
from sqlglm.scoring.wald import with_interval

_USUAL_COUNT = 30  # the last with a probability, where the fit's largest is not known
_LOG_STEP = 1e-3  # of a central difference, whose error is then about a millionth
_MODELS = {  # by family and link, or by family alone
    "binomial logit": "a logistic regression",
    "gaussian identity": "a linear regression",
    "poisson": "a Poisson regression",
    "zip": "a zero-inflated Poisson regression",
    "zinb": "a zero-inflated negative binomial regression",
}


class Mean(Kind):
    """A model whose family gives each row a distribution, and whose prediction is that distribution's mean."""

    name, title, shares_passes = "mean", "a model of a mean", True

    def __init_subclass__(cls) -> None:
        cls.shares_passes = False  # A subclass may set its fit up otherwise, so each of its groups is fitted alone.

    def needs_number(self, options: Options) -> bool:
        return options.family is not None and not family_class(options.family).is_chance

    def families_asked(self, options: Options, default: str) -> list[Family]:
        try:
            links = options.links or [options.link]
            return [make_family(options.family or default, link, **options.family_settings) for link in links]
        except SqlglmError:  # reading the response will say what is wrong
            return []

    def read_response(self, data: Dataset, options: Options) -> Response:
        return read_response(data, options)

    def set_up(
        self, data: Dataset, options: Options, response: Response | None = None, shared: Shared | None = None
    ) -> Setup:
        response = response or self.read_response(data, options)
        if data.formula.random or data.formula.has_smooths:
            return set_up_mixed(data, response, options)
        if data.formula.absorbed:
            return set_up_absorbed(data, response, options)
        return set_up(data, response, options, shared)

    def set_up_method(self, data: Dataset, options: Options) -> Setup:
        is_exact(options)  # which refuses the options that the method cannot honour
        response = self.read_response(data, options)
        if has_representatives(data, response, options):
            return set_up_represented(data, response, options)
        return self.set_up(data, options, response)

    def implied_options(self, record: Record) -> dict[str, Any]:
        link = record.specification.link  # which select_link may have chosen
        return {} if link == family_class(record.specification.family).links[0] else {"link": link}

    def takes(self, name: str, options: Options, record: Record) -> bool:
        try:
            family = make_family(options.family or record.specification.family, options.link, **options.family_settings)
            if name == "exposure":
                return family.link.name in RATE_LINKS
            if name in ("method", *METHOD_OPTIONS):
                is_exact(options)
                return (family.is_glm and not options.penalty) or name == "iterations" or options.method == "irls"
        except SqlglmError:
            return False
        return True

    def family(self, specification: Specification) -> Family:
        return specification.make_family()

    def prediction(self, record: Record, shared: bool = True) -> Expr:
        return record.row_coefficients.if_estimable(mean(record, record.etas))

    def predictions(self, record: Record, request: PredictionRequest) -> Predictions:
        if request.type == "probabilities":  # of each class, of a failure and a success, or of each count
            largest = record.specification.ranges.get("y", (0, _USUAL_COUNT))[1]
            each = self.family(record.specification).probabilities(_defined(record, record.etas), largest)
            return Predictions.of_probabilities(each)
        is_link = request.type == "link"
        if request.conf_level is None:
            return Predictions({"prediction": record.etas[0] if is_link else mean(record, record.etas)})
        return Predictions(_with_interval(record, is_link, request.conf_level))

    def compared(self, record: Record, etas: list[Expr], y: Expr) -> tuple[Expr, Expr]:
        family = self.family(record.specification)  # a censored count is compared with its own, censored mean
        return family.recorded(y), family.recorded_mean(_defined(record, etas))

    def loss(self, record: Record, etas: list[Expr], y: Expr) -> Expr:
        family = self.family(record.specification)
        eta, outside = family.guarded(etas[0])
        loss = family.loss([eta, *etas[1:]], y)
        return where(outside > 0, math.inf, loss) if family.bounded else loss

    def outcomes(self, record: Record, y: Expr, threshold: float | None) -> Outcomes | None:
        if not self.family(record.specification).is_chance:
            return super().outcomes(record, y, threshold)
        is_event = self.compared(record, record.merged_etas, y)[1] > (0.5 if threshold is None else threshold)
        return Outcomes(_binary_labels(record), [1 - y, y], where(is_event, integer(1), integer(0)))

    def targets(self, record: Record, type: str | None) -> Targets:
        if choice(("response", "probabilities"))("type", type or "response") == "probabilities":
            raise SqlglmError("type='probabilities' is for a model of several outcomes, such as a CPM. Leave it out.")

        def mean_and_slope(etas: list[Expr]) -> tuple[Expr, list[Expr]]:
            return mean(record, etas), [_by_further_parameter(record, etas)]

        *crossed, own = record.further_covariances or np.zeros(len(record.coefficients) + 1)
        return Targets.with_others(record, {None: mean_and_slope}, np.array([[own]]), np.array([crossed]))

    def chances(self, record: Record) -> Targets:
        if self.family(record.specification).means != (0, 1):
            raise SqlglmError("An odds ratio compares chances, which this model does not predict. Use type='ratio'.")
        return self.targets(record, None)

    def wording(self, record: Record) -> Wording:
        name = record.specification.family
        plain = f"{'an' if name[0] == 'i' else 'a'} {name.replace('_', ' ')} regression"
        model = _MODELS.get(f"{name} {record.specification.link}") or _MODELS.get(name, plain)
        return Wording(model, _interpretations(record, self.family(record.specification)))


def mean(record: Record, etas: list[Expr]) -> Expr:
    """Return a row's mean at these linear predictors."""
    return record.specification.make_family().mean(_defined(record, etas))


def _defined(record: Record, etas: list[Expr]) -> list[Expr]:
    """Return the linear predictors, with NULL for a negative one under the inverse_squared link: it has no mean."""
    first, *others = etas
    return [where(first > 0, first, math.nan), *others] if record.specification.link == "inverse_squared" else etas


def _with_interval(record: Record, is_link: bool, conf_level: float) -> dict[str, Expr]:
    """Return the mean or the linear predictor, with its standard error and an interval that is symmetric in eta."""
    eta, *others = etas = [variable(each, part) for part, each in enumerate(record.etas)]
    value, coefficients = eta if is_link else mean(record, etas), record.row_coefficients
    slopes = [derivative(value, each) for each in etas]
    by_further = ZERO if is_link else _by_further_parameter(record, etas)
    error = coefficients.standard_error(slopes, by_further)
    through_eta_alone = is_link or (not others and by_further is ZERO)
    eta_error = coefficients.standard_error([lift(1)]) if through_eta_alone else error / abs(slopes[0])
    margin = coefficients.critical_value(conf_level) * eta_error
    ends = [eta - margin, eta + margin]
    if not is_link:
        low, high = record.specification.make_family().eta_range
        ends = [
            maximum(ends[0], low + 1e-150) if low > -math.inf else ends[0],
            minimum(ends[1], high) if high < math.inf else ends[1],
        ]
        ends = [mean(record, [end, *others]) for end in ends]
    return with_interval(value, error, minimum(*ends), maximum(*ends))


def _by_further_parameter(record: Record, etas: list[Expr]) -> Expr:
    """Return the mean's derivative in the logarithm of an estimated further parameter. Most means have none."""
    further, family = record.estimated_parameter, record.specification.make_family()
    if not (further and further.moves_mean and (value := record.specification.settings[further.name])):
        return ZERO
    up, down = (family.held_at(value * math.exp(sign * _LOG_STEP)).mean(etas) for sign in (1, -1))
    return (up - down) / (2 * _LOG_STEP)


def _binary_labels(record: Record) -> list[str] | list[int]:
    """Return the two values of a binary response, read from the expression that coded them as 0 and 1."""
    text = record.specification.observed.response
    branches = [split(run, "THEN") for run in split(scan(text), "WHEN")[1:]]
    if [each[-1][0].text for each in branches] != ["0", "1"] or text == record.origin.formula.partition("~")[0].strip():
        return [0, 1]
    return [level_name(constants(source_text(text, each[0]))[0]) for each in branches]


def _interpretations(record: Record, family: Family) -> list[Interpretation]:
    """Return what the coefficients of the mean compare, and then those of any zero part."""
    specification, y = record.specification, response_name(record)
    event, quantity = (y, f"the chance of {y}") if family.is_chance else (f"the average {y}",) * 2
    if exposure := record.exposure:
        quantity = f"the {y} per unit of {exposure}"
    ratio = "rate ratio" if family.count_range else "risk ratio" if family.is_chance else "ratio of averages"
    main = on_link_scale(specification.link, event, quantity, ratio)
    if family.zero_part or specification.settings.keys() & {"truncated_below", "censored_above"}:
        main = replace(main, of=f"the underlying rate of {y}")
    if not family.zero_part:
        return [main]
    zeros = Interpretation("odds ratio", f"the odds of {family.zero_part.event.format(y)}", True)
    return [replace(main, heading="The count part"), replace(zeros, heading="The zero part")]
