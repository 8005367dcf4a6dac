"""What an estimator needs to know of a likelihood."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from sqlglm.algebra import ZERO, Expr, where
from sqlglm.errors import SqlglmError, alternatives
from sqlglm.families.links import DISTRIBUTION_LINKS, LINKS, POWER_LINKS, Link

Square = Sequence[Sequence[Expr]]


def diagonal(entries: Sequence[Expr]) -> Square:
    return [[entry if i == j else ZERO for j in range(len(entries))] for i, entry in enumerate(entries)]


@dataclass(frozen=True)
class RowTerms:
    """One row's share of the sums, at weight 1. Derivatives are with respect to each linear predictor."""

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
    """The sums from which a family computes its log-likelihood."""

    loss: float
    constant: float  # the sum of Family.constant
    n_obs: float
    weight: float


@dataclass(frozen=True)
class ZeroPart:
    """A second linear predictor, whose terms follow `|` in the formula: the log odds of an event about zero."""

    event: str  # in words, with a gap for the response's name
    start: float
    repeats_terms: bool  # whether it has the mean's terms where the formula has no `|`. Otherwise it is constant.


@dataclass(frozen=True)
class FurtherParameter:
    """A positive number that is estimated beside the coefficients, such as the negative binomial's alpha.

    Its logarithm is the last linear predictor, which has one coefficient and is not reported as a term. Its estimate is
    saved as a setting of the family.
    """

    name: str  # of the setting, of the family's field and of the figure
    start: float = 0.0  # of the logarithm
    moves_mean: bool = False  # whether the predicted mean depends on it
    is_held: bool = False  # whether tests of terms hold it at its estimate, as the coefficients' standard errors do
    shows_error: bool = True  # whether the summary gives its standard error
    lone_rows: str = "bias the estimate of {}"  # what absorbed levels of one row do to it, with a gap for the name
    unlike_fixest: str | None = None  # a warning that fixest drops those levels first, with a gap for their rows
    # If the likelihood can rise towards a limit as the parameter goes to 0 or to infinity, the warning for that.
    at_zero: str | None = None
    at_infinity: str | None = None  # with a gap for the terms that run off with it
    family_at_zero: str | None = None  # the name of the simpler family, which a likelihood ratio can test this against


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, with the link of its mean. A subclass has a field for each of its settings."""

    name: str
    link: Link

    links: ClassVar[tuple[str, ...]]  # the default, and then the others that select_link tries
    other_links: ClassVar[tuple[str, ...]] = POWER_LINKS  # which it also takes. Any link in neither list is refused.
    laplace_links: ClassVar[tuple[str, ...]] = ()  # under which Laplace's approximation gives it random effects
    settings: ClassVar[tuple[str, ...]] = ()  # the numbers that an option gives, or that a fit saves
    further_parameter: ClassVar[FurtherParameter | None] = None  # whose field is None until it is fixed or fitted
    zero_part: ClassVar[ZeroPart | None] = None
    means: ClassVar[tuple[float, float]] = (0.0, math.inf)
    estimates_dispersion: ClassVar[bool] = False  # by Pearson's statistic, after the fit
    has_likelihood: ClassVar[bool] = True
    weights_grow_with_mean: ClassVar[bool] = False  # in proportion, under the log link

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

    @property
    def allows_zero(self) -> bool:
        """Whether a response may equal the lower end of `means`."""
        return True

    @property
    def starts(self) -> tuple[float, ...]:
        """A first value for each linear predictor after the mean's."""
        return tuple(each.start for each in (self.zero_part, self.estimated_parameter) if each)

    @property
    def estimated_parameter(self) -> FurtherParameter | None:
        """The further parameter, unless a setting has fixed its value."""
        further = self.further_parameter
        return further if further and getattr(self, further.name) is None else None

    def held_at(self, value: float) -> Self:
        """Return the family with its further parameter fixed at this value."""
        assert self.further_parameter
        return replace(self, **cast(dict[str, Any], {self.further_parameter.name: value}))

    def variance_over_mean(self, mean: float) -> float:
        """Return how many times a Poisson's variance a count of this mean has; 1 for any other response."""
        return 1.0

    @property
    def is_truncated(self) -> bool:
        """Whether the mean's linear predictor is fitted only to responses that pass some limit."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the loss is exactly quadratic in the coefficients."""
        return False

    @property
    def steepness(self) -> float:
        """How many times faster than eta the logarithm of a row's weight can change."""
        return self.link.steepness

    @abstractmethod
    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        """For each linear predictor, the expected information or something near it."""

    @abstractmethod
    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms: ...

    @abstractmethod
    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        """The part of a row's log-likelihood that no coefficient enters."""

    def log_likelihood(self, totals: Totals) -> float:
        return totals.constant - totals.loss / 2

    def mean(self, etas: Sequence[Expr]) -> Expr:
        """The prediction on the scale of the response."""
        return self.link.mean(etas[0])

    def recorded_mean(self, etas: Sequence[Expr]) -> Expr:
        """What a recorded response is compared with."""
        return self.mean(etas)

    @property
    def mean_range(self) -> tuple[float, float]:
        return max(self.means[0], self.link.means[0]), min(self.means[1], self.link.means[1])

    @property
    def eta_range(self) -> tuple[float, float]:
        """The open interval of linear predictors that give a valid mean."""
        if math.isinf(self.mean_range[0]) or (self.link.unitless and self.mean_range == self.link.means):
            return -math.inf, math.inf
        with np.errstate(divide="ignore"):
            low, high = sorted(self.link.linear(mean) for mean in self.mean_range)
        return low, high

    @property
    def bounded(self) -> bool:
        return any(map(math.isfinite, self.eta_range))

    def guarded(self, eta: Expr) -> tuple[Expr, Expr]:
        """eta with invalid values replaced, so that no SQL function raises; and 1 on the rows replaced."""
        if not self.bounded:
            return eta, ZERO
        low, high = self.eta_range
        valid = eta > low if math.isinf(high) else eta < high if math.isinf(low) else (eta > low) & (eta < high)
        return where(valid, eta, self.link.linear(0.5)), where(valid, 0, 1)
