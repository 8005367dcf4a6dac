"""What an estimator needs to know of a likelihood."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sqlglm.algebra import ZERO, Expr, where
from sqlglm.families.links import Link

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
class Family(ABC):
    """A distribution for the response, with the link of its mean."""

    name: str
    link: Link
    estimates_dispersion: bool = False
    has_likelihood: bool = True

    means: ClassVar[tuple[float, float]] = (0.0, math.inf)
    weights_grow_with_mean: ClassVar[bool] = False  # in proportion, under the log link

    @property
    def allows_zero(self) -> bool:
        """Whether a response may equal the lower end of `means`."""
        return True

    @property
    def starts(self) -> tuple[float, ...]:
        """A first value for each linear predictor after the mean's."""
        return ()

    @property
    def estimates_alpha(self) -> bool:
        """Whether the last linear predictor is log alpha, which has one coefficient and is not reported as a term."""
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
