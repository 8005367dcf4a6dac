"""This module reads a GLM's response: it chooses the family, codes the values as numbers, and checks them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, evaluate, indicator, lookup
from sqlglm.engines.quoting import number
from sqlglm.errors import SqlglmError, Unfittable, listing
from sqlglm.estimators.data.constants import by_level
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.needed_sums import response_tallies
from sqlglm.estimators.data.variables import FAILURES, FREQUENCY, RESPONSE, WEIGHTS
from sqlglm.families.base import Family
from sqlglm.families.registry import family_class, make_family
from sqlglm.formula.design import level_name
from sqlglm.options import Options
from sqlglm.passes.values import counting_aggregates

Histogram = tuple[Array, Array]  # A histogram is the distinct values and the count of each.
_MAX_HISTOGRAM = 100_000

RATE_LINKS = ("log", "cloglog")


@dataclass(frozen=True)
class Response:
    """A response as a family's likelihood reads it, with its weights and its totals over the rows."""

    family: Family
    y: Expr
    trials: Expr
    prior_weight: Expr  # R's prior weights, trials included
    frequency: Expr
    n_obs: float
    total_weight: float
    mean: float
    nonzero: float  # how many rows have a y other than 0
    histogram: Histogram | None
    event: str | None  # the level whose probability is modelled
    family_given: bool
    text: str  # y and the prior weights as expressions over the source's columns
    prior_weight_text: str
    settings: Mapping[str, float]  # the family's settings, as they were given
    remarks: tuple[str, ...] = ()  # sentences for the summary
    rare_factors: tuple[str, ...] = ()  # inputs, besides the predictors, whose rare levels a pilot must seek out

    @property
    def weight(self) -> Expr:
        return self.prior_weight * self.frequency


def response_sums(data: Dataset, histogram: Histogram | None, terms: Mapping[str, Expr]) -> dict[str, float]:
    """Return the sum of each term in the response and weights: from the histogram if there is one, or by a pass."""
    if histogram is None:
        return data.rows.sums(terms, "summing the response")
    values = evaluate(list(terms.values()), **{RESPONSE: histogram[0]})
    return {name: float(value @ histogram[1]) for name, value in zip(terms, values, strict=True)}


def response_histogram(data: Dataset, whole: bool) -> Histogram | None:
    """Return the values and counts of a response that is a factor or has few whole values, and otherwise None.

    `whole` says that every value is whole. A factor or a 0/1 response takes no pass: the profile has its counts.
    """
    profile = data.profile
    if RESPONSE in data.levels:
        counts = [profile.levels[RESPONSE][level] for level in data.levels[RESPONSE]]
        return np.arange(len(counts)), np.array(counts, float)
    low, high = profile.ranges[RESPONSE]
    if profile.response_sum is None or not whole or RESPONSE in profile.summed:
        return None
    # k distinct counts above the least add up to at least k^2 / 2.
    if min(high - low, math.sqrt(2 * abs(profile.response_sum - low * profile.size))) > _MAX_HISTOGRAM:
        return None
    if (low, high) == (0, 1):
        return np.array([low, high]), np.array([profile.size - profile.response_sum, profile.response_sum])
    found = data.rows.aggregate({}, {"value": column(RESPONSE)}, "counting the response's values")
    return found["value"], found["n_rows"]


def read_response(data: Dataset, options: Options) -> Response:
    """Return the dataset's response, coded and checked, with the family that was given or that its values suggest."""
    field, fields = data.scan.fields[RESPONSE], data.scan.fields
    binomial = options.family is None or family_class(options.family).is_chance
    y, trials, event = column(RESPONSE), ONE, None
    low, high = data.profile.ranges.get(RESPONSE, (0.0, 1.0))
    text, prior_weight_text = field.variable.text, data.optional_text(WEIGHTS)
    if FAILURES in fields:
        both = f"(({text}) + ({fields[FAILURES].variable.text}))"
        text, prior_weight_text = f"({text}) / nullif({both}, 0)", f"({prior_weight_text}) * {both}"
        if not binomial:
            raise SqlglmError(f"cbind() gives successes and failures, which the {options.family} family cannot use.")
        trials = y + column(FAILURES)
        y, low, high = y / trials, 0.0, 1.0
    elif field.factor:
        y, event = _second_level(data, binomial)
        text = by_level(text, {level: str(place) for place, level in enumerate(data.levels[RESPONSE])})
    prior_weight, frequency = data.optional(WEIGHTS) * trials, data.optional(FREQUENCY)
    plain = prior_weight * frequency is ONE
    histogram = response_histogram(data, whole=field.type.kind == "integer") if plain else None
    totals = {"n_obs": frequency, "weight": prior_weight * frequency, "total": prior_weight * frequency * y}
    tallies = response_tallies(y, low, high)
    if RESPONSE in data.profile.summed and trials is ONE:  # It has many values, or its family does not care.
        sums = response_sums(data, None, totals) | {"at_high": 0.0, "zeros": 0.0, "fractions": 1.0}
        sums["at_low"] = data.profile.size if low == high else 0
    elif histogram is None:
        common = ("at_low", "at_high") if data.profile.has_exact_range and trials is ONE else ()
        asked = {name: ("SUM", term) for name, term in totals.items()} | counting_aggregates(data.rows, tallies, common)
        asked["fractions"] = ("MAX", indicator(tallies["fractions"]))
        found = data.rows.aggregate(asked, {}, "summing the response")
        sums = dict.fromkeys(tallies, 0.0) | {name: float(found[name][0]) for name in asked}
    else:
        sums = response_sums(data, histogram, totals | {name: indicator(rule) for name, rule in tallies.items()})
    if plain and histogram is None and not sums["fractions"]:
        histogram = response_histogram(data, whole=True)
    size, mean = data.profile.size, sums["total"] / sums["weight"]
    two_valued = sums["at_low"] + sums["at_high"] == size
    name = options.family or ("binomial" if two_valued or trials is not ONE else "gaussian")
    if options.family is None and two_valued and low < high and (low, high) != (0, 1):
        y, event, mean = indicator(y > low), level_name(high), (mean - low) / (high - low)
        text = f"CASE as.numeric({text}) WHEN {number(low)} THEN 0 WHEN {number(high)} THEN 1 END"
        low, high, sums["zeros"] = 0.0, 1.0, sums["at_low"]
    # With an offset, a constant count still tells of a rate.
    if size in (sums["at_low"], sums["at_high"]) and (binomial or low == 0 or not data.formula.offsets):
        raise constant_response(data, level_name(low if size == sums["at_low"] else high))
    family = make_family(name, options.link, **options.family_settings)
    family = family.for_response(_Observed(data, low, high, bool(sums["fractions"]), text, sums["n_obs"]))
    for link in (each for each in options.links or [family.link.name] if options.exposure and each not in RATE_LINKS):
        other_family = "" if 0 < low <= high <= 1 else "a family for counts or amounts, or "  # A share is neither.
        raise SqlglmError(
            f"exposure= multiplies a rate, which takes the log or cloglog link, and not the {link} link. Give "
            f"{other_family}link='log', or exposure=None."
        )
    if options.penalty and family.estimates_scale and (further := family.estimated_parameter):
        raise SqlglmError(
            f"penalty= is not available in the {name} family: the {further.name} would change with the penalty and "
            f"weaken or strengthen it, so the fit could have several optima. Use family={family.stand_in!r}, which "
            "models the same mean."
        )
    event = event or ("1" if family.is_binary and trials is ONE else None)
    return Response(
        family=family,
        y=y,
        trials=trials,
        prior_weight=prior_weight,
        frequency=frequency,
        n_obs=sums["n_obs"],
        total_weight=sums["weight"],
        mean=mean,
        nonzero=size - sums["zeros"],
        histogram=histogram,
        event=event if family.is_chance else None,
        family_given=options.family is not None,
        text=text,
        prior_weight_text=prior_weight_text,
        settings=options.family_settings,
    )


def _second_level(data: Dataset, binomial: bool) -> tuple[Expr, str]:
    """Return a two-level response as 0 or 1, and the name of the level that is 1. Refuse any other factor."""
    field, levels = data.scan.fields[RESPONSE], data.levels[RESPONSE]
    if len(levels) == 1:
        raise constant_response(data, repr(levels[0]))
    if len(levels) > 2 or not (binomial or field.type.kind == "boolean"):
        raise SqlglmError(
            f"The response {field.name!r} is categorical, with the levels {listing(levels)}. That needs two levels "
            f"and the binomial family. Use family='multinomial', or cpm if the levels are in order. To model one "
            f"level, write I({field.variable.text} = {levels[-1]!r}) ~ ..."
        )
    return lookup(np.array([0.0, 1.0]), column(RESPONSE)), level_name(levels[1])


def constant_response(data: Dataset, value: str) -> SqlglmError:
    """Return the error for a response that has this value on every row."""
    dropped = f" ({data.profile.dropped:,} more were dropped for NULL or NaN)" if data.profile.dropped else ""
    return Unfittable(
        "constant response",
        f"The response {data.formula.response[0].name!r} is constant: it is {value} on every row used{dropped}. "
        "There is nothing to explain. Check the response and where=.",
    )


@dataclass
class _Observed:
    """A dataset's response, in the form in which a family checks it: see `ObservedResponse`."""

    data: Dataset
    low: float
    high: float
    has_fractions: bool
    text: str
    n_obs: float

    def refuse(self, condition: str, fault: str, remedy: str) -> None:
        scan = self.data.scan
        if scan.exists(scan.fields[RESPONSE], condition):
            raise scan.refusal(scan.fields[RESPONSE], condition, fault, remedy)

    def refuse_as_constant(self, unless: str, value: str) -> None:
        if not self.data.scan.exists(self.data.scan.fields[RESPONSE], unless):
            raise constant_response(self.data, value)
