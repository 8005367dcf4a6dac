"""A GLM's or a count model's predictions, as expressions."""

from __future__ import annotations

import math

import numpy as np

from sqlglm.algebra import ZERO, Expr, derivative, if_known, lift, lookup, maximum, minimum, total, variable, where
from sqlglm.families.base import Family
from sqlglm.record import GROUPS, Record
from sqlglm.scoring.wald import critical_value, standard_error, with_interval

_USUAL_COUNT = 30  # the last with a probability, where the fit's largest is not known
_LOG_STEP = 1e-3  # of a central difference, whose error is then about a millionth


def mean(record: Record, etas: list[Expr] | None = None) -> Expr:
    return record.specification.make_family().mean(defined(record, etas or record.etas))


def defined(record: Record, etas: list[Expr]) -> list[Expr]:
    """Return the linear predictors, with NULL for a negative one under the inverse_squared link: it has no mean."""
    first, *others = etas
    return [where(first > 0, first, math.nan), *others] if record.specification.link == "inverse_squared" else etas


def likeliest_class(record: Record) -> Expr:
    """The position of the class with the largest probability. A tie goes to the earlier class."""
    best, place = ZERO, ZERO
    for index, eta in enumerate(record.etas, 1):
        best, place = maximum(eta, best), where(eta > best, index, place)
    return if_known(best, place)


def outputs(record: Record, scale: str, conf_level: float | None) -> dict[str, Expr]:
    """The prediction and, given a level, its standard error and an interval that is symmetric in eta."""
    if conf_level is None:
        return {"prediction": record.etas[0] if scale == "link" else mean(record)}
    eta, *others = etas = [variable(each, part) for part, each in enumerate(record.etas)]
    value = eta if scale == "link" else mean(record, etas)
    slopes = [derivative(value, each) for each in etas]
    by_further = ZERO if scale == "link" else by_further_parameter(record, etas)
    error, critical = delta_method(record, slopes, by_further), critical_value(conf_level, record.t_degrees)
    if record.kind.is_grouped and has_t_tests(record):
        degrees = record.tables[GROUPS]["df_residual"].to_numpy()[record.fitted_places]
        critical = lookup(np.nan_to_num(critical_value(conf_level, degrees)), record.group)
    through_eta_alone = scale == "link" or (not others and by_further is ZERO)
    margin = critical * (delta_method(record, [lift(1)]) if through_eta_alone else error / abs(slopes[0]))
    ends = [eta - margin, eta + margin]
    if scale != "link":
        low, high = record.specification.make_family().eta_range
        ends = [
            maximum(ends[0], low + 1e-150) if low > -math.inf else ends[0],
            minimum(ends[1], high) if high < math.inf else ends[1],
        ]
        ends = [mean(record, [end, *others]) for end in ends]
    return with_interval(value, error, minimum(*ends), maximum(*ends))


def by_further_parameter(record: Record, etas: list[Expr]) -> Expr:
    """Return the mean's derivative in the logarithm of an estimated further parameter. Most means have none."""
    further, family = record.estimated_parameter, record.specification.make_family()
    if not (further and further.moves_mean and (value := record.specification.settings[further.name])):
        return ZERO
    up, down = (family.held_at(value * math.exp(sign * _LOG_STEP)).mean(etas) for sign in (1, -1))
    return (up - down) / (2 * _LOG_STEP)


def has_t_tests(record: Record) -> bool:
    is_exact = not (record.kind.is_robust or record.kind.is_penalised)
    return record.family is not None and record.family.estimates_dispersion and is_exact


def delta_method(record: Record, slopes: list[Expr], by_further: Expr = ZERO) -> Expr:
    """Return the standard error of a value with these derivatives in each eta and in a further parameter's log."""
    design, weights = record.specification.design, [[a * b for a in slopes] for b in slopes]
    if record.kind.is_grouped:
        stack = record.of_groups("covariance").reshape(-1, design.size, design.size)
        is_known = lookup(np.where(np.isfinite(stack).all(axis=(1, 2)), 1.0, 0.0), record.group) > 0
        return where(
            is_known, standard_error(record, design.quadratic(np.nan_to_num(stack), weights, record.group)), math.nan
        )
    variance = design.quadratic(record.covariance, weights)
    if by_further is not ZERO:
        *crossed, own = record.further_covariances
        variance += by_further * (2 * slopes[0] * design.linear(np.array(crossed)) + by_further * own)
    touched = (slope * design.linear(np.array(record.undefined), part) for part, slope in enumerate(slopes))
    return standard_error(record, variance, total(touched) if record.undefined else ZERO)


def probabilities(record: Record) -> list[Expr]:
    """The probability of each class; of a failure and a success; or of each count up to the fit's largest."""
    largest = record.specification.ranges.get("y", (0, _USUAL_COUNT))[1]
    return record.specification.make_family().probabilities(defined(record, record.etas), largest)


def count_family(record: Record) -> Family | None:
    """Return the model's family, if that gives every row the probability of each count."""
    family = None if record.groups_differ else record.family
    return family if family and family.count_range and family.has_likelihood else None
