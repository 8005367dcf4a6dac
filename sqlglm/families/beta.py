"""Beta regression models shares and rates with a constant precision (Ferrari and Cribari-Neto 2004), as R's betareg.

The response has the beta distribution with shapes a = mean * precision and b = (1 - mean) * precision. Its variance is
mean (1 - mean) / (1 + precision).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from sqlglm.algebra import Expr, exp, lift, log, where
from sqlglm.families.base import Family, FurtherParameter, ObservedResponse, RowTerms, Square
from sqlglm.families.links import DISTRIBUTION_LINKS
from sqlglm.families.special import log1p, reduced_gammas

_PRECISION = FurtherParameter(
    "precision",
    start=2.0,  # This is a precision of 7, for which shares of about a half spread over most of their range.
    most=1e20,  # The residuals are then under 1e-10, and their rounding starts to show in the estimates.
    lone_rows="fit exactly, and so inflate the {}",
)


@dataclass(frozen=True)
class Beta(Family):
    """The beta family is for a response strictly between 0 and 1.

    Its linear predictors are the mean's, and then the log of the precision if that is estimated. A row's loss is -2
    times its whole log density.
    """

    precision: float | None = None
    links, other_links = DISTRIBUTION_LINKS, ("log",)
    settings, further_parameter = ("precision",), _PRECISION
    means = (0.0, 1.0)

    @property
    def has_leverage(self) -> bool:
        return True

    def for_response(self, response: ObservedResponse) -> Self:
        if response.low < 0 or response.high > 1:
            remedy = (
                "The beta family is for shares, strictly between 0 and 1. Divide a percentage by 100, choose another "
                "family, or leave the rows out with where=."
            )
            response.refuse("{0} < 0 OR {0} > 1", "is outside 0..1", remedy)
        if response.low <= 0 or response.high >= 1:
            y, n = response.text if response.text.isidentifier() else f"({response.text})", round(response.n_obs)
            remedy = (
                "The beta distribution has no such values. Use family='quasibinomial', which takes them; or move every "
                f"share a little towards a half, as Smithson and Verkuilen do: I(({y} * {n - 1} + 0.5) / {n}) ~ ..."
            )
            response.refuse("{0} <= 0 OR {0} >= 1", "is exactly 0 or 1", remedy)
        return self

    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms:
        """Return one row's loss and derivatives, in a form that keeps its digits however large the precision is."""
        tails, precision = self.link.tails(etas[0]), exp(log_precision := self._log_precision(etas))
        a, b, residual = tails.lower * precision, tails.upper * precision, tails.residual(y)
        ratio_a, ratio_b = _log_ratio(tails.log_lower, y, -residual), _log_ratio(tails.log_upper, 1 - y, residual)
        (gamma_a, digamma_a, _), (gamma_b, digamma_b, _), (gamma, digamma, _) = map(reduced_gammas, (a, b, precision))
        log_density = (log_precision + gamma) - gamma_a - gamma_b + ((1 - a) * ratio_a + (1 - b) * ratio_b)
        # These are the log density's slopes in log a and log b, without the precision's own `digamma`. That cancels in
        # the mean's score, and enters the precision's once.
        by_a, by_b = digamma_a - a * ratio_a, digamma_b - b * ratio_b
        score = [tails.lower_rate * by_a - tails.upper_rate * by_b, by_a + by_b - digamma][: len(etas)]
        information = self._information(etas)
        curvature = [[each - score[min(i, j)] for j, each in enumerate(row)] for i, row in enumerate(information)]
        curvature[0][0] = information[0][0] - tails.log_density_slope * score[0]
        pearson = residual**2 * (1 + precision) / (tails.lower * tails.upper + 1e-300)
        return RowTerms(-2 * log_density, score, curvature, information, pearson)

    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        return [row[place] for place, row in enumerate(self._information(etas))]

    def _information(self, etas: Sequence[Expr]) -> Square:
        """Return a row's expected information in the linear predictors.

        The mean and the precision are not orthogonal, so it has a cross term if the precision is estimated.
        """
        tails, precision = self.link.tails(etas[0]), exp(self._log_precision(etas))
        a, b, up, down = tails.lower * precision, tails.upper * precision, tails.lower_rate, tails.upper_rate
        trigamma_a, trigamma_b, trigamma = (reduced_gammas(each)[2] for each in (a, b, precision))
        of_mean = up * up * (a + trigamma_a) + down * down * (b + trigamma_b)
        if self.precision is not None:
            return [[of_mean]]
        cross = up * trigamma_a - down * trigamma_b
        return [[of_mean, cross], [cross, trigamma_a + trigamma_b - trigamma]]

    def _log_precision(self, etas: Sequence[Expr]) -> Expr:
        return etas[1] if self.precision is None else lift(math.log(self.precision))


def _log_ratio(log_mean: Expr, y: Expr, excess: Expr) -> Expr:
    """Return log(mean / y), given `excess` = mean - y. The result keeps its digits where the two are close."""
    is_close = abs(excess) < 0.5 * y
    return where(is_close, log1p(where(is_close, excess, 0) / y), log_mean - log(y))
