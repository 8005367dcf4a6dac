"""This module defines `Family`, which is all that an estimator needs to know of a likelihood."""

from __future__ import annotations

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self, cast

import numpy as np

from sqlglm.algebra import ONE, ZERO, Expr, exp, if_known, lift, where
from sqlglm.errors import SqlglmError, alternatives
from sqlglm.families.links import DISTRIBUTION_LINKS, LINKS, POWER_LINKS, Link

Square = Sequence[Sequence[Expr]]
_LARGEST_COUNT = 200  # No larger count has its probability listed, since each one adds to the scoring SQL.


def diagonal(entries: Sequence[Expr]) -> Square:
    return [[entry if i == j else ZERO for j in range(len(entries))] for i, entry in enumerate(entries)]


@dataclass(frozen=True)
class RowTerms:
    """Row terms are what one row of weight 1 adds to the loss and to its derivatives in each linear predictor."""

    loss: Expr  # the unit deviance, or -2 log-likelihood where there is no deviance
    score: Sequence[Expr]  # the gradient of -loss / 2
    curvature: Square  # minus its Hessian: the observed information, which Newton steps use
    information: Square  # what standard errors use: the expected information in a GLM, as in R
    pearson: Expr = ZERO  # the squared Pearson residual

    def times(self, weight: Expr) -> RowTerms:
        curvature, information = (
            [[weight * each for each in row] for row in square] for square in (self.curvature, self.information)
        )
        score = [weight * each for each in self.score]
        return RowTerms(weight * self.loss, score, curvature, information, weight * self.pearson)


@dataclass(frozen=True)
class Totals:
    """Totals are the sums over the rows from which a family computes its log-likelihood."""

    loss: float
    constant: float  # the sum of Family.constant
    n_obs: float
    weight: float


class ObservedResponse(Protocol):
    """An observed response tells a family about the response's values before a fit, and lets it refuse them.

    A condition is SQL in which {0} stands for the response.
    """

    low: float  # No response is under `low` or over `high`. Sites give only bounds, and not the extremes.
    high: float
    has_fractions: bool
    text: str  # the response as a formula writes it
    n_obs: float

    def refuse(self, condition: str, fault: str, remedy: str) -> None:
        """Raise an error, with a count and an example, if some row's response meets the SQL `condition`.

        `fault` says what is wrong with the response, as in "is negative", and `remedy` what the user can do.
        """

    def refuse_as_constant(self, unless: str, value: str) -> None:
        """Raise the error that the response is always `value`, if no row meets the SQL condition `unless`."""


@dataclass(frozen=True)
class ZeroPart:
    """A zero part is a count model's second linear predictor, whose terms follow `|` in the formula.

    It gives the log odds of a structural zero in a zero-inflated model, and of a count above zero in a hurdle model.
    """

    event: str  # the event whose log odds it gives, in words, with {} for the response's name
    start: float
    repeats_terms: bool  # whether it has the mean's terms where the formula has no `|`. Otherwise it is constant.


@dataclass(frozen=True)
class FurtherParameter:
    """A further parameter is a positive number estimated beside the coefficients, as the negative binomial's alpha is.

    Its logarithm is the last linear predictor, which has one coefficient and is not reported as a term. Its estimate is
    saved as a setting of the family.
    """

    name: str  # the name of the setting, of the family's field and of the reported figure
    start: float = 0.0  # the starting value of its logarithm
    most: float = math.inf  # Beyond this value the fit is taken for a perfect one, whose likelihood has no maximum.
    moves_mean: bool = False  # whether the predicted mean depends on it
    is_held: bool = False  # whether tests of terms hold it at its estimate, as the coefficients' standard errors do
    shows_error: bool = True  # whether the summary gives its standard error
    lone_rows: str = "bias the estimate of {}"  # what absorbed levels of one row do to it, with {} for its name
    unlike_fixest: str | None = None  # a warning that fixest drops those levels first, with {} for their rows
    # These are the warnings for a likelihood that rises towards a limit as the parameter goes to 0 or to infinity.
    at_zero: str | None = None
    at_infinity: str | None = None  # It has {} for the terms that go to infinity with the parameter.
    family_at_zero: str | None = None  # the simpler family that this becomes at 0, for a likelihood-ratio test


@dataclass(frozen=True)
class Family(ABC):
    """A family is a distribution for the response, with the link of its mean. Each of its settings is a field."""

    name: str
    link: Link

    # What a user may ask for
    links: ClassVar[tuple[str, ...]]  # the default, and then the others that select_link tries
    other_links: ClassVar[tuple[str, ...]] = POWER_LINKS  # further links that it takes. Any other is refused.
    laplace_links: ClassVar[tuple[str, ...]] = ()  # the links that allow random effects by Laplace's approximation
    settings: ClassVar[tuple[str, ...]] = ()  # the numbers that an option gives, or that a fit saves
    further_parameter: ClassVar[FurtherParameter | None] = None  # Its field is None until it is fixed or fitted.
    zero_part: ClassVar[ZeroPart | None] = None

    # The response
    means: ClassVar[tuple[float, float]] = (0.0, math.inf)
    is_chance: ClassVar[bool] = False  # whether it counts successes in trials, so that its mean is an event's chance
    has_density: ClassVar[bool] = True  # whether it is continuous, so that its likelihood is not a probability

    # The likelihood
    has_likelihood: ClassVar[bool] = True
    has_deviance: ClassVar[bool] = False  # whether a row's loss is 0 where the mean equals the response
    estimates_dispersion: ClassVar[bool] = False  # whether Pearson's statistic gives a dispersion, after the fit
    is_glm: ClassVar[bool] = False  # whether it is an ExponentialFamily, which alone has representatives
    weights_grow_with_mean: ClassVar[bool] = False  # whether the log link makes a row's weight proportional to its mean

    @classmethod
    def build(cls, name: str, settings: Mapping[str, float]) -> Family:
        """Return the family with these settings and its default link. Some settings may call for a simpler class."""
        return cls(name, LINKS[cls.links[0]], **settings)

    def with_link(self, link: str) -> Self:
        """Return the family under another link, or refuse a link that does not suit it."""
        taken = dict.fromkeys((*self.links, *self.other_links))
        if link in taken:
            return replace(self, link=LINKS[link])
        if len(taken) == 1:
            raise SqlglmError(
                f"The {self.name} family has only the {self.link.name} link, not {link}. Leave out link=."
            )
        if link in DISTRIBUTION_LINKS and self.means != LINKS[link].means:
            raise SqlglmError(
                f"The {link} link keeps the mean between 0 and 1, which does not suit the {self.name} family. "
                f"Use link={self.link.name!r}, or family='binomial' for a proportion."
            )
        raise SqlglmError(f"The {self.name} family does not take the {link} link. Use {alternatives(taken)}.")

    # The further parameter

    @property
    def estimated_parameter(self) -> FurtherParameter | None:
        """Return the further parameter (such as alpha) if it is to be estimated; None if it is fixed or absent."""
        further = self.further_parameter
        return further if further and getattr(self, further.name) is None else None

    @property
    def estimates_scale(self) -> bool:
        """Return whether the fit estimates a further parameter that sets the spread of a continuous response.

        Such a parameter follows the residuals, so a step in the coefficients moves it, however little eta moves.
        """
        return self.has_density and self.estimated_parameter is not None

    def held_at(self, value: float) -> Self:
        """Return the family with its further parameter, such as alpha or the precision, fixed at this value."""
        assert self.further_parameter
        return replace(self, **cast(dict[str, Any], {self.further_parameter.name: value}))

    # The response

    @property
    def edges(self) -> tuple[float, ...]:
        """Return the ends of the range of means that a response may equal, such as 0 for a count.

        A level whose responses are all at one such end has no finite estimate.
        """
        return ()

    @property
    def count_range(self) -> tuple[int, float] | None:
        """Return the least and the greatest count that can be recorded; None if the response is not a count."""
        return None

    @property
    def is_truncated(self) -> bool:
        """Return whether the mean's linear predictor is fitted only to responses above a limit, as over a hurdle."""
        return False

    @property
    def is_binary(self) -> bool:
        """Return whether every response is known to be 0 or 1."""
        return False

    def with_binary(self, is_binary: bool) -> Self:
        """Return the family, told whether every response is 0 or 1. Only a binomial family makes use of that."""
        return self

    def for_response(self, response: ObservedResponse) -> Self:
        """Return the family adapted to the observed response, or refuse a response with values that it cannot have."""
        least, most = self.means
        fault = "is negative" if self.edges else "is zero or negative"
        fault = fault if self.means == (0, math.inf) else f"is not between {least:g} and {most:g}"
        self._refuse_outside(response, fault, "Choose another family")
        return self

    def _refuse_outside(self, response: ObservedResponse, fault: str, remedy: str) -> None:
        """Refuse a response that is outside the range of means, or at an end of it that the family does not allow.

        `fault` and `remedy` are the error's words for what is wrong and for what to do.
        """
        least, most = self.means
        tests = [
            f"{{0}} {beyond if end in self.edges else beyond + '='} {end:g}"
            for beyond, end, excess in (("<", least, least - response.low), (">", most, response.high - most))
            if excess > 0 or (excess == 0 and end not in self.edges)
        ]
        if tests:
            remedy = f"The {self.name} family cannot take that. {remedy}, or leave the rows out with where=."
            response.refuse(" OR ".join(tests), fault, remedy)

    def is_impossible(self, y: Expr) -> Expr:
        """Return 1 where the response is outside the family's range, and otherwise 0."""
        low, high = self.count_range[0] if self.count_range else self.means[0], self.means[1]
        tests = [y < low if self.means[0] in self.edges else y <= low] if math.isfinite(low) else []
        tests += [y > high if high in self.edges else y >= high] if math.isfinite(high) else []
        return where(functools.reduce(operator.or_, tests), 1, 0) if tests else ZERO

    def recorded(self, y: Expr) -> Expr:
        """Return the response as the likelihood reads it: y itself, or under censoring y capped at the limit."""
        return y

    # The likelihood

    @abstractmethod
    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms:
        """Return one row's loss and its derivatives in each linear predictor.

        `etas` are the linear predictors: the mean's, then any zero part's, then the log of any estimated further
        parameter.
        """

    @abstractmethod
    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        """Return a row's expected information for each linear predictor, or an approximation to it."""

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        """Return the term of a row's log-likelihood that the loss leaves out, since no coefficient enters it.

        `weight` is the row's prior weight, which for a binomial response includes its number of `trials`.
        """
        return ZERO

    def log_likelihood(self, totals: Totals) -> float:
        return totals.constant - totals.loss / 2

    def loss(self, etas: Sequence[Expr], y: Expr) -> Expr:
        """Return a row's loss without its derivatives, in whatever form is quickest and is valid for any response."""
        return self.terms(etas, y).loss

    def log_loss(self, etas: Sequence[Expr], y: Expr) -> Expr:
        """Return minus the logarithm of the response's probability or density."""
        if self.estimates_dispersion:
            raise SqlglmError(f"log_loss needs the probability of a response, which {self.name} lacks. Use 'deviance'.")
        return self.terms(etas, y).loss / 2 - self.constant(y, ONE, ONE)

    def pearson(self, etas: Sequence[Expr], y: Expr) -> Expr | None:
        """Return the squared Pearson residual; None if the family gives no variance for a recorded response."""
        squared = self.terms(etas, y).pearson
        return None if squared is ZERO else squared

    @property
    def has_leverage(self) -> bool:
        """Return whether leverages are defined: the mean's working weight must be exactly its expected information."""
        return False

    @property
    def is_linear(self) -> bool:
        """Return whether the loss is exactly quadratic in the coefficients, as in least squares."""
        return False

    @property
    def is_convex(self) -> bool:
        """Return whether the loss is known to be convex in the coefficients."""
        return False

    @property
    def steepness(self) -> float:
        """Return how many times faster than eta the logarithm of a row's working weight can change."""
        return self.link.steepness

    def variance_over_mean(self, mean: float) -> float:
        """Return the variance of a count with this mean, over a Poisson's; 1 for any other response."""
        return 1.0

    # Fitting

    @property
    def starts(self) -> tuple[float, ...]:
        """Return a starting value for each linear predictor after the mean's."""
        return tuple(each.start for each in (self.zero_part, self.estimated_parameter) if each)

    def constant_eta(self, average: float, offset_range: tuple[float, float] = (0, 0)) -> float:
        """Return a starting intercept: the eta whose mean is the `average` response.

        Where there are offsets, it is moved so that any offset in `offset_range` leaves the mean valid.
        """
        least, most = self.mean_range
        eta = self.link.linear(average if least < average < most else 0.5)
        low, high = self.eta_range
        if math.isfinite(low) and math.isfinite(high):
            return eta if offset_range == (0, 0) else (low + high - sum(offset_range)) / 2
        return eta - offset_range[0 if math.isfinite(low) else 1]

    def first_step_terms(self, y: Expr, weight: Expr, offset: Expr, average: float) -> tuple[Expr, Expr]:
        """Return a row's weight W, and W times its working response z, for the regression that gives a fit its start.

        By default that regression aims at a constant mean, the `average` response.
        """
        return weight, weight * (self.constant_eta(average) - offset)

    def softened(self, y: Expr, amount: float) -> Expr | None:
        """Return the response moved off the ends of its range by about `amount`, to keep the fitted mean off them.

        Return None if the likelihood keeps the mean off the ends already.
        """
        return None

    @property
    def stand_in(self) -> str:
        """Return the name of a quasi-likelihood or Gaussian family with this range of means, for rough fits."""
        return {(0.0, 1.0): "quasibinomial", (0.0, math.inf): "quasipoisson"}.get(self.means, "gaussian")

    def check_absorbing(self) -> None:
        """Refuse absorbed effects, if the family cannot have them."""
        return

    def check_smoothing(self) -> None:
        """Refuse smooths and random effects, if the family can have neither."""
        return

    # Predictions

    def mean(self, etas: Sequence[Expr]) -> Expr:
        """Return the predicted mean, on the scale of the response."""
        return self.link.mean(etas[0])

    def recorded_mean(self, etas: Sequence[Expr]) -> Expr:
        """Return the expectation of the response as it is recorded, which differs from `mean` only under censoring."""
        return self.mean(etas)

    def probabilities(self, etas: Sequence[Expr], largest: float = math.inf) -> list[Expr]:
        """Return the probability of each outcome. A count's run from 0 up to `largest`, or to a fixed limit."""
        if not (self.count_range and self.has_likelihood):
            raise SqlglmError(f"The {self.name} family gives no probabilities of outcomes. Use type='response'.")
        least, most = self.count_range
        counts = range(int(min(largest, most, _LARGEST_COUNT)) + 1)
        return [if_known(etas[0], 0) if each < least else exp(-self.log_loss(etas, lift(each))) for each in counts]

    @property
    def mean_range(self) -> tuple[float, float]:
        """Return the open interval of means that both the family and its link allow."""
        return max(self.means[0], self.link.means[0]), min(self.means[1], self.link.means[1])

    @property
    def eta_range(self) -> tuple[float, float]:
        """Return the open interval of linear predictors that give a valid mean."""
        if math.isinf(self.mean_range[0]) or (self.link.unitless and self.mean_range == self.link.means):
            return -math.inf, math.inf
        with np.errstate(divide="ignore"):
            low, high = sorted(self.link.linear(mean) for mean in self.mean_range)
        return low, high

    @property
    def bounded(self) -> bool:
        """Return whether some etas give an invalid mean, as negative ones do under a count's identity link."""
        return any(map(math.isfinite, self.eta_range))

    @property
    def has_unitless_eta(self) -> bool:
        """Return whether the linear predictor has neither units nor a bound, so that a change of 1 is moderate."""
        return self.link.unitless and not self.bounded

    def guarded(self, eta: Expr) -> tuple[Expr, Expr]:
        """Return eta with invalid values replaced, so that no SQL function raises, and a 0/1 mark of those rows."""
        if not self.bounded:
            return eta, ZERO
        low, high = self.eta_range
        valid = eta > low if math.isinf(high) else eta < high if math.isinf(low) else (eta > low) & (eta < high)
        return where(valid, eta, self.link.linear(0.5)), where(valid, 0, 1)
