"""This module reads a GLM's response: it chooses the family, codes the values as numbers, and checks them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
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
from sqlglm.formula.design import Level, level_name
from sqlglm.formula.levels import ordered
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
    outcomes: tuple[Level, ...] = ()  # the two values that are coded as 0 and 1, unless they are those numbers
    rare_factors: tuple[str, ...] = ()  # inputs, besides the predictors, whose rare levels a pilot must seek out

    @property
    def weight(self) -> Expr:
        return self.prior_weight * self.frequency

    def constant_intercept(self, data: Dataset, average: float | None = None) -> float:
        """Return an intercept that gives about this average response, or else the rows' own, and no invalid mean."""
        average = self.mean if average is None else average
        if self.family.bounded:
            return self.family.constant_eta(average, data.offset_range)
        return self.family.constant_eta(average) - sum(data.offset_range) / 2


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


@dataclass(frozen=True)
class Coding:
    """A coding turns the source's response into a number, both for a pass and as text for a saved model."""

    y: Expr
    trials: Expr
    text: str
    prior_weight_text: str
    outcomes: tuple[Level, ...]

    def event(self, family: Family) -> str | None:
        """Return the name of the value whose probability the family models, if there is one."""
        if not family.is_chance:
            return None
        return (
            level_name(self.outcomes[1]) if self.outcomes else "1" if family.is_binary and self.trials is ONE else None
        )


def coding_of(data: Dataset, outcomes: Sequence[Level]) -> Coding:
    """Return how the dataset's response is coded: as a share of trials, as 0 and 1 for any `outcomes`, or as it is."""
    fields, y, weights = data.scan.fields, column(RESPONSE), data.optional_text(WEIGHTS)
    text = fields[RESPONSE].variable.text
    if FAILURES in fields:
        both, trials = f"(({text}) + ({fields[FAILURES].variable.text}))", y + column(FAILURES)
        return Coding(y / trials, trials, f"({text}) / nullif({both}, 0)", f"({weights}) * {both}", ())
    if fields[RESPONSE].factor:
        y = lookup(np.array([float(outcomes.index(level)) for level in data.levels[RESPONSE]]), y)
        text = by_level(text, {level: str(place) for place, level in enumerate(outcomes)})
    elif outcomes:
        low, high = map(float, outcomes)
        y, text = (
            indicator(y > low),
            f"CASE as.numeric({text}) WHEN {number(low)} THEN 0 WHEN {number(high)} THEN 1 END",
        )
    return Coding(y, ONE, text, weights, tuple(outcomes))


def read_response(data: Dataset, options: Options, of_part: Sequence[Level] | None = None) -> Response:
    """Return the dataset's response, coded and checked, with the family that was given or that its values suggest.

    `of_part` is given where the rows are only a part of a model's, in which the response may be constant. It has the
    response's two values, if other parts have shown them.
    """
    field, fields = data.scan.fields[RESPONSE], data.scan.fields
    binomial = options.family is None or family_class(options.family).is_chance
    low, high = (0.0, 1.0) if FAILURES in fields else data.profile.ranges.get(RESPONSE, (0.0, 1.0))
    if FAILURES in fields and not binomial:
        raise SqlglmError(f"cbind() gives successes and failures, which the {options.family} family cannot use.")
    coding = coding_of(data, _two_levels(data, binomial, of_part) if field.factor and FAILURES not in fields else ())
    y, trials = coding.y, coding.trials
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
    two_valued = sums["at_low"] + sums["at_high"] == size or (low == high and low in (0, 1))
    name = options.family or ("binomial" if two_valued or trials is not ONE else "gaussian")
    is_coded = options.family is None and two_valued and low < high and (low, high) != (0, 1)
    if not field.factor and (is_coded or of_part):
        first, second = map(float, of_part or (low, high))
        if not ((two_valued or low == high) and {low, high} <= {first, second}):
            raise _other_outcomes(data, (first, second))
        coding, mean = coding_of(data, (first, second)), (mean - first) / (second - first)
        y, sums["zeros"], low, high = coding.y, sums["at_low"] * (low == first), 0.0, 1.0
    is_constant = size in (sums["at_low"], sums["at_high"]) and of_part is None
    if is_constant and (binomial or low == 0 or not data.formula.offsets):  # With an offset, a count tells of a rate.
        raise constant_response(data, level_name(low if size == sums["at_low"] else high))
    family = make_family(name, options.link, **options.family_settings)
    family = family.for_response(_Observed(data, low, high, bool(sums["fractions"]), coding.text, sums["n_obs"]))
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
        event=coding.event(family),
        family_given=options.family is not None,
        text=coding.text,
        prior_weight_text=coding.prior_weight_text,
        settings=options.family_settings,
        outcomes=coding.outcomes,
    )


def _two_levels(data: Dataset, binomial: bool, of_part: Sequence[Level] | None) -> Sequence[Level]:
    """Return the two levels of a response that is a factor, with the event second. Refuse any other factor."""
    field, levels = data.scan.fields[RESPONSE], data.levels[RESPONSE]
    if of_part:
        if not set(levels) <= set(of_part):
            raise _other_outcomes(data, of_part)
        return of_part
    if len(levels) == 1 and of_part is not None:
        possible = (False, True) if field.type.kind == "boolean" else field.variable.levels or field.type.levels
        if len(possible) == 2 and levels[0] in possible:
            return ordered(field.variable, possible)
        raise SqlglmError(
            f"The response {field.name!r} is {levels[0]!r} on every row of this part, which so cannot tell which value "
            f"is the event. Say which, as in I({field.variable.text} = 'yes') ~ ..."
        )
    if len(levels) == 1:
        raise constant_response(data, repr(levels[0]))
    if len(levels) > 2 or not (binomial or field.type.kind == "boolean"):
        raise SqlglmError(
            f"The response {field.name!r} is categorical, with the levels {listing(levels)}. That needs two levels "
            f"and the binomial family. Use family='multinomial', or cpm if the levels are in order. To model one "
            f"level, write I({field.variable.text} = {levels[-1]!r}) ~ ..."
        )
    return levels


def _other_outcomes(data: Dataset, outcomes: Sequence[Level]) -> SqlglmError:
    return SqlglmError(
        f"In the other parts the response {data.formula.response[0].name!r} has just the values "
        f"{listing(outcomes)}, and here it has others. Correct it, or make all the parts again with family=."
    )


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
