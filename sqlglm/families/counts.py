"""These count likelihoods are negative binomial, zero-inflated, hurdle, truncated or censored (Zhao 2018, chapter 2).

Each log-likelihood is written once, and its derivatives come from the expression graph. The variance of the
negative binomial is mean + alpha mean^2; alpha = 0 is the Poisson.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from sqlglm.algebra import ONE, ZERO, Expr, column, derivative, exp, lift, minimum, substitute, where
from sqlglm.errors import SqlglmError
from sqlglm.families.base import Family, FurtherParameter, ObservedResponse, RowTerms, Square, ZeroPart
from sqlglm.families.exponential import COUNT_LINKS, ExponentialFamily, Poisson
from sqlglm.families.links import LINKS
from sqlglm.families.special import decay_ratio, log1p, log_rising, softplus, x_log_x
from sqlglm.families.tails import tail_table

_LOG_MEAN, _ZERO, _LOG_ALPHA, _Y = map(column, ("log_mean", "zero", "log_alpha", "y"))
_POISSON = Poisson("poisson", LINKS["log"])
_CUTS = ("truncated_below", "censored_above")
_INFLATION = ZeroPart("{} being bound to be zero", start=-1.0, repeats_terms=False)
# The hurdle is as in pscl: the counts above zero follow a truncated distribution.
_HURDLE = ZeroPart("{} above zero", start=0.5, repeats_terms=True)
_ALPHA = FurtherParameter(
    "alpha",
    start=-0.5,
    shows_error=False,
    lone_rows="pull {} towards zero",
    unlike_fixest=(
        "Alpha and the errors are not fixest's. Its fenegbin drops the {} alone in an absorbed level before it "
        "estimates alpha. Here they are kept, as dummies would keep them, and pull alpha towards zero. For its "
        "figures, fit a view without the levels that have one row or no events, as in "
        "QUALIFY count(*) OVER (PARTITION BY g) > 1, and without any level that is then left so."
    ),
    at_zero=(
        "The estimate of alpha is 0, on its boundary: the counts are no more dispersed than the Poisson allows. "
        "The estimates are those of the Poisson form of this model, which is the simpler choice."
    ),
)
_LOGARITHMIC_SERIES = (
    "The estimate of alpha is infinite, on its boundary: the truncated counts follow a logarithmic series. "
    "No finite estimate exists for {}. The other terms, the log-likelihood and the predicted means are right. "
    "To have finite figures, fix alpha=."
)


@dataclass(frozen=True)
class _Jet:
    """A jet is a function's value, gradient and Hessian in the log mean, the zero part's eta and log alpha."""

    value: Expr
    first: Sequence[Expr]
    second: Square

    def minus(self, other: _Jet) -> _Jet:
        return self._joined(other, lambda ours, theirs: ours - theirs)

    def replaced_where(self, condition: Expr, other: _Jet) -> _Jet:
        return self._joined(other, lambda ours, theirs: where(condition, theirs, ours))

    def _joined(self, other: _Jet, join: Callable[[Expr, Expr], Expr]) -> _Jet:
        second = [list(map(join, a, b)) for a, b in zip(self.second, other.second, strict=True)]
        return _Jet(join(self.value, other.value), list(map(join, self.first, other.first)), second)


def _log_kernel(y: Expr, log_mean: Expr, log_alpha: Expr | None) -> Expr:
    """Return the negative binomial's log P(Y = y), less log P(Y = y) for a Poisson whose mean is y.

    The subtraction keeps the result small for counts in the millions. A `log_alpha` of None gives the Poisson.
    """
    shared = y * log_mean + (y - x_log_x(y))
    if log_alpha is None:
        return shared - exp(log_mean)
    size = exp(-log_alpha)
    return shared + log_rising(y, size) - (y + size) * log1p(exp(log_mean) * exp(log_alpha))


@functools.cache
def _kernel_derivatives(overdispersed: bool, inflated: bool) -> list[Expr]:
    """Return a count's log-likelihood up to a constant, its 3 first derivatives, and its 9 second ones row by row.

    They are expressions in placeholder columns: y, and the variables log mean, the zero part's eta and log alpha.
    `overdispersed` chooses the negative binomial over the Poisson, and `inflated` adds zero inflation.
    """
    value = _log_kernel(_Y, _LOG_MEAN, _LOG_ALPHA if overdispersed else None)
    if inflated:  # At y = 0 this is log(pi + (1 - pi) p), computed from the larger of its two terms.
        mixed = where(_ZERO < value, value + softplus(_ZERO - value), _ZERO + softplus(value - _ZERO))  # noqa: SIM300
        value = where(_Y > 0, value, mixed) - softplus(_ZERO)
    variables = _LOG_MEAN, _ZERO, _LOG_ALPHA
    first = [derivative(value, variable) for variable in variables]
    return [value, *first, *(derivative(first[min(i, j)], variables[max(i, j)]) for i in range(3) for j in range(3))]


@dataclass(frozen=True)
class Count(Family):
    """A count family is a Poisson or negative binomial that may have a zero part, truncation or censoring.

    Its linear predictors are the mean's, then the zero part's if there is one, then log alpha if that is estimated.
    """

    alpha: float | None = 0.0  # None where it is estimated
    truncated_below: int | None = None
    censored_above: int | None = None
    links, has_density = COUNT_LINKS, False

    @classmethod
    def build(cls, name: str, settings: Mapping[str, float]) -> Family:
        """Return the count family with these settings.

        If alpha is known and there is no zero part, truncation or censoring, return the ordinary GLM family that it
        equals.
        """
        low, high = (int(settings.get(cut, 0)) or None for cut in _CUTS)
        if low and high and high <= low:
            raise SqlglmError(
                f"censored_above={high} must exceed truncated_below={low}, or no count is ever seen exactly."
            )
        alpha = settings.get("alpha") if cls.further_parameter else 0.0
        family = cls(name, LINKS[cls.links[0]], alpha, low, high)
        if alpha is None or not family.plain:
            return family
        return NegativeBinomial(name, family.link, alpha) if alpha else Poisson(name, family.link)

    @property
    def inflated(self) -> bool:
        return self.zero_part is _INFLATION

    @property
    def hurdle(self) -> bool:
        return self.zero_part is _HURDLE

    @property
    def plain(self) -> bool:
        """Return whether the model has no zero part, truncation or censoring."""
        return not self.zero_part and self.truncated_below is None and self.censored_above is None

    @property
    def is_truncated(self) -> bool:
        return self.hurdle or self.truncated_below is not None

    @property
    def estimated_parameter(self) -> FurtherParameter | None:
        """Return the description of alpha if it is estimated, and otherwise None.

        With no zero part, truncation or censoring, tests hold alpha at its estimate, as MASS's do. The predicted mean
        depends on alpha only in a truncated or hurdle model.
        """
        if (alpha := super().estimated_parameter) and self.is_truncated:
            return replace(alpha, moves_mean=True, at_infinity=_LOGARITHMIC_SERIES)
        return alpha and replace(alpha, is_held=self.plain)

    def variance_over_mean(self, mean: float) -> float:
        return 1 + mean * (self.alpha or 0)

    @property
    def edges(self) -> tuple[float, ...]:
        return (0,)

    @property
    def count_range(self) -> tuple[int, float]:
        return self.truncated_below or 0, self.censored_above or math.inf

    @property
    def has_leverage(self) -> bool:
        return self.plain

    def for_response(self, response: ObservedResponse) -> Self:
        super().for_response(response)
        if response.has_fractions and not self.plain:
            remedy = "This model is for counts. For a rate, model the count with an offset."
            response.refuse("FLOOR({0}) < {0}", "is not a whole number", remedy)
        if (least := self.truncated_below) and response.low < least:
            remedy = "Such a count is never seen under that truncation. Lower it, or leave the rows out with where=."
            response.refuse(f"{{0}} < {least}", f"is under truncated_below={least}", remedy)
        if most := self.censored_above:
            response.refuse_as_constant(f"{{0}} < {most}", f"censored at {most}")
        return self

    def check_absorbing(self) -> None:
        if not self.plain:
            raise SqlglmError(
                "Effects are absorbed in a GLM or a negative binomial, not under truncation or censoring. Write the "
                "factor as a term, as in C(g)."
            )

    def check_smoothing(self) -> None:
        if not self.plain:
            raise SqlglmError(
                "Random effects and smooths are not available with a zero part, truncation or censoring. Use "
                "'negative_binomial'; or write ns(x, 5) for a curve, and C(g) for a factor."
            )

    def first_step_terms(self, y: Expr, weight: Expr, offset: Expr, average: float) -> tuple[Expr, Expr]:
        """Return a row's weight W, and W times its working response, in a Poisson model's first step of IRLS."""
        return _POISSON.with_link(self.link.name).first_step_terms(y, weight, offset, average)

    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms:
        log_mean, zero, log_alpha = self._arguments(etas)
        y = self.recorded(y)
        jet = self._density(y, log_mean, zero, log_alpha)
        if self.censored_above is not None:
            tail = self._tail(self.censored_above, log_mean, log_alpha)
            tail = replace(tail, value=tail.value - self.constant(lift(self.censored_above), ONE, ONE))
            jet = jet.replaced_where(y >= self.censored_above, tail)
        if self.truncated_below is not None:
            jet = self._truncated(jet, self.truncated_below, log_mean, log_alpha)
        if self.hurdle:
            jet = _over_hurdle(self._truncated(jet, 1, log_mean, log_alpha), y > 0, zero)
        used = [0, *([1] if self.zero_part else []), *([2] if self.alpha is None else [])]
        slope = derivative(log_mean, etas[0])  # The chain rule takes this from the log of the mean to eta.
        chain = [slope, ONE, ONE]
        curvature = [[-jet.second[i][j] * (chain[i] * chain[j]) for j in used] for i in used]
        curvature[0][0] = curvature[0][0] - jet.first[0] * derivative(slope, etas[0])
        information = curvature
        # As in MASS's glm.nb, errors use the expected information, with alpha held fixed.
        if self.plain and self.alpha is None:
            information = [[self.working_weights(etas)[0], ZERO], [ZERO, curvature[1][1]]]
        return RowTerms(-2 * jet.value, [jet.first[i] * chain[i] for i in used], curvature, information)

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        return _POISSON.constant(self.recorded(y), weight, trials)

    def recorded(self, y: Expr) -> Expr:
        return y if self.censored_above is None else minimum(y, self.censored_above)

    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        log_mean, zero, log_alpha = self._arguments(etas)
        weights = [derivative(log_mean, etas[0]) ** 2 * exp(log_mean) / _dispersion_index(log_mean, log_alpha)]
        if self.zero_part:
            tails = LINKS["logit"].tails(zero)
            weights = [weights[0] * (tails.lower if self.hurdle else tails.upper), tails.lower * tails.upper]
        return weights + ([lift(0.1)] if self.alpha is None else [])

    def mean(self, etas: Sequence[Expr]) -> Expr:
        """Return the mean count, allowing for a zero part or truncation, but not for censoring."""
        log_mean, zero, log_alpha = self._arguments(etas)
        if self.hurdle:  # P(Y = 0) has a closed form, which keeps the scoring SQL short.
            rate = exp(log_mean) if log_alpha is None else exp(-log_alpha) * log1p(exp(log_mean) * exp(log_alpha))
            return LINKS["logit"].mean(zero) * exp(log_mean) / (rate * decay_ratio(rate))
        if self.truncated_below is not None:
            return self._mean_from(self.truncated_below, log_mean, log_alpha)
        return self.link.mean(etas[0]) * (LINKS["logit"].tails(zero).upper if self.inflated else ONE)

    def recorded_mean(self, etas: Sequence[Expr]) -> Expr:
        if self.censored_above is None:
            return self.mean(etas)
        log_mean, _, log_alpha = self._arguments(etas)
        log_share = self._tail(self.censored_above, log_mean, log_alpha).value
        if self.truncated_below is not None:
            log_share -= self._tail(self.truncated_below, log_mean, log_alpha).value
        excess = self._mean_from(self.censored_above, log_mean, log_alpha) - self.censored_above
        return self.mean(etas) - exp(log_share) * excess

    def pearson(self, etas: Sequence[Expr], y: Expr) -> Expr | None:
        return None if self.censored_above else (y - self.mean(etas)) ** 2 / self._variance(etas)

    def _variance(self, etas: Sequence[Expr]) -> Expr:
        """Return the variance before censoring. A truncated count's comes from its mean's slope, as in a GLM."""
        log_mean, zero, log_alpha = self._arguments(etas)
        spread = _dispersion_index(log_mean, log_alpha)
        if self.hurdle:
            return self.mean(etas) * (spread + exp(log_mean) - self.mean(etas))
        if self.truncated_below is not None:
            return spread * derivative(self.mean(etas), etas[0]) / derivative(log_mean, etas[0])
        return self.mean(etas) * (spread + (exp(log_mean) * LINKS["logit"].tails(zero).lower if self.inflated else 0))

    def _arguments(self, etas: Sequence[Expr]) -> tuple[Expr, Expr, Expr | None]:
        """Return the log of the mean, the zero part's eta (0 if there is none), and log alpha (None for a Poisson)."""
        log_alpha = etas[-1] if self.alpha is None else lift(math.log(self.alpha)) if self.alpha else None
        return self.link.log_mean(etas[0]), etas[1] if self.zero_part else ZERO, log_alpha

    def _density(self, y: Expr, log_mean: Expr, zero: Expr, log_alpha: Expr | None) -> _Jet:
        """Return log P(Y = y) up to a constant, with its derivatives, before any hurdle, truncation or censoring."""
        values = {_Y: y, _LOG_MEAN: log_mean, _ZERO: zero, _LOG_ALPHA: log_alpha or ZERO}
        value, *rest = substitute(_kernel_derivatives(log_alpha is not None, self.inflated), values)
        return _Jet(value, rest[:3], [rest[3:6], rest[6:9], rest[9:]])

    def _truncated(self, jet: _Jet, count: int, log_mean: Expr, log_alpha: Expr | None) -> _Jet:
        """Return the log-likelihood `jet` conditioned on Y >= count, by subtracting log P(Y >= count).

        At y = count the slope in the log mean goes to zero with the mean, so it is computed in a form that keeps its
        digits.
        """
        at = self._density(lift(count), log_mean, ZERO, log_alpha)
        tail, gap = self._tail_and_gap(count, log_mean, log_alpha)
        given = jet.minus(tail)
        return replace(given, first=[(jet.first[0] - at.first[0]) - gap, *given.first[1:]])

    def _tail(self, count: int, log_mean: Expr, log_alpha: Expr | None) -> _Jet:
        """Return log P(Y >= c) and its derivatives, for c = `count`.

        Its slope in the log of the mean is c P(Y = c) / P(Y >= c).
        """
        return self._tail_and_gap(count, log_mean, log_alpha)[0]

    def _tail_and_gap(self, count: int, log_mean: Expr, log_alpha: Expr | None) -> tuple[_Jet, Expr]:
        """Return log P(Y >= count) with its derivatives, and the gap between its slope and that of log P(Y = count).

        The slopes are in the log of the mean. The gap is computed in a form in which the two do not cancel.
        """
        at = self._density(lift(count), log_mean, ZERO, log_alpha)
        log_at = at.value + _POISSON.constant(lift(count), ONE, ONE)
        left, (table, by_alpha, by_alpha_twice) = tail_table(
            count, log_mean, None if log_alpha is None else log_alpha.value
        )
        excess = where(left, exp(table), table - log_at)  # log P(Y >= count) - log P(Y = count)
        rate = count * exp(-excess)
        shortfall = (
            exp(log_mean)
            * (ONE if log_alpha is None else 1 + count * exp(log_alpha))
            / _dispersion_index(log_mean, log_alpha)
        )
        gap = where(left, shortfall - count * excess * decay_ratio(excess), rate - at.first[0])
        slope = by_alpha + where(left, at.first[2], 0)
        cross = rate * (at.first[2] - slope)
        second = [
            [-rate * gap, ZERO, cross],
            [ZERO] * 3,
            [cross, ZERO, by_alpha_twice + where(left, at.second[2][2], 0)],
        ]
        return _Jet(where(left, log_at + excess, table), [rate, ZERO, slope], second), gap

    def _mean_from(self, count: int, log_mean: Expr, log_alpha: Expr | None) -> Expr:
        """Return the mean of Y given Y >= count."""
        return exp(log_mean) + _dispersion_index(log_mean, log_alpha) * self._tail(count, log_mean, log_alpha).first[0]


class PoissonCount(Count):
    settings, laplace_links = _CUTS, Poisson.laplace_links


class NegativeBinomialCount(Count):
    settings, laplace_links = ("alpha", *_CUTS), Poisson.laplace_links
    further_parameter = replace(_ALPHA, family_at_zero="poisson")


class InflatedPoisson(Count):
    zero_part = _INFLATION


class InflatedNegativeBinomial(Count):
    settings, zero_part = ("alpha",), _INFLATION
    further_parameter = replace(_ALPHA, family_at_zero="zip")


class HurdlePoisson(Count):
    zero_part = _HURDLE


class HurdleNegativeBinomial(Count):
    settings, zero_part = ("alpha",), _HURDLE
    further_parameter = replace(_ALPHA, family_at_zero="hurdle_poisson")


def _over_hurdle(truncated: _Jet, is_over: Expr, zero: Expr) -> _Jet:
    """Return a hurdle model's log-likelihood and derivatives, from those of its zero-`truncated` count.

    The count's applies only where `is_over`, on the rows above zero. Every row adds the logistic log-likelihood of
    being above zero or not, whose log odds are `zero`.
    """
    tails = LINKS["logit"].tails(zero)
    first = [where(is_over, each, 0) for each in truncated.first]
    second = [[where(is_over, each, 0) for each in row] for row in truncated.second]
    first[1], second[1][1] = where(is_over, tails.upper, -tails.lower), -(tails.lower * tails.upper)
    return _Jet(where(is_over, truncated.value + tails.log_lower, tails.log_upper), first, second)


def _dispersion_index(log_mean: Expr, log_alpha: Expr | None) -> Expr:
    """Return the negative binomial's variance over its mean, 1 + alpha mean. It is 1 if `log_alpha` is None."""
    return ONE if log_alpha is None else 1 + exp(log_mean) * exp(log_alpha)


@dataclass(frozen=True)
class NegativeBinomial(ExponentialFamily):
    """The negative binomial with a known alpha is an ordinary GLM, which has a deviance and can use representatives."""

    alpha: float = 1.0
    links, laplace_links = COUNT_LINKS, Poisson.laplace_links
    has_density = False

    @property
    def edges(self) -> tuple[float, ...]:
        return (0,)

    @property
    def count_range(self) -> tuple[int, float]:
        return 0, math.inf

    def nu(self, eta: Expr) -> Expr:
        return self.link.slope_over_power(eta, 1) / (1 + self.alpha * self.link.mean(eta))

    def variance(self, mean: Expr) -> Expr:
        return mean * (1 + self.alpha * mean)

    def variance_over_mean(self, mean: float) -> float:
        return 1 + mean * self.alpha

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        mean, size = self.link.mean(eta), 1 / self.alpha
        return 2 * (x_log_x(y) - y * self.link.log_mean(eta) - (y + size) * (log1p(y / size) - log1p(mean / size)))

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        size = 1 / self.alpha
        saturated = y + log_rising(y, lift(size)) - (y + size) * log1p(y / size)
        return weight * saturated + _POISSON.constant(y, weight, trials)

    def softened(self, y: Expr, amount: float) -> Expr:
        return y + amount
