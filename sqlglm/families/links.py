"""This module has the link functions. A new link is one small class and one entry in LINKS."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ONE, Expr, apply, derivative, exp, log, minimum, where
from sqlglm.families.special import LOG_ROOT_TWO_PI, decay_ratio, mills_ratio
from sqlglm.libraries.scipy_parts import special


@dataclass(frozen=True)
class Tails:
    """Tails are both tails of the inverse link F at some eta, with F read as a distribution function of density f.

    Each tail is computed directly, never as 1 minus the other, so that nothing rounds to zero.
    """

    lower: Expr  # F
    upper: Expr  # 1 - F
    log_lower: Expr
    log_upper: Expr
    lower_rate: Expr  # f / F
    upper_rate: Expr  # f / (1 - F)
    log_density_slope: Expr  # f' / f

    def residual(self, y: Expr) -> Expr:
        """Return the residual y - F, in a form that keeps its digits where the mean F is near 1."""
        return y * self.upper - (1 - y) * self.lower

    @property
    def information(self) -> Expr:
        """Return the expected information about eta in one Bernoulli trial, f^2 / (F (1 - F))."""
        return self.lower_rate * self.upper_rate

    def mirrored(self) -> Tails:
        """Return the tails of the reflected distribution 1 - F(-eta), given that these are the tails of F at -eta."""
        return Tails(
            self.upper,
            self.lower,
            self.log_upper,
            self.log_lower,
            self.upper_rate,
            self.lower_rate,
            -self.log_density_slope,
        )


class Link(ABC):
    """A link is the function g that maps the mean to the linear predictor: g(mean) = eta."""

    name: str
    means = (-math.inf, math.inf)  # the open range of means that the link can give
    unitless = True  # whether eta is a pure number, as a log or a log odds is
    steepness = 1.0  # how many times faster than eta the logarithm of a row's weight can change, where weight matters

    @abstractmethod
    def mean(self, eta: Expr) -> Expr: ...

    @abstractmethod
    def linear(self, mean: float) -> float:
        """Return the linear predictor that gives this mean: the link function itself, on a number."""

    @property
    def is_rising(self) -> bool:
        """Return whether the mean rises with eta."""
        return bool(self.linear(0.6) > self.linear(0.4))

    @abstractmethod
    def guess(self, mean: Expr) -> Expr:
        """Return roughly the linear predictor that gives this mean. It only starts a fit, so it need not be exact."""

    def log_mean(self, eta: Expr) -> Expr:
        return log(self.mean(eta))

    def slope(self, eta: Expr) -> Expr:
        """Return d mean / d eta."""
        return derivative(self.mean(eta), eta)

    def slope_over_power(self, eta: Expr, power: float) -> Expr:
        """Return (d mean / d eta) / mean^power, which is constant under that variance function's canonical link."""
        return self.slope(eta) / self.mean(eta) ** power

    def tails(self, eta: Expr) -> Tails:
        """Return the mean and 1 - mean at eta, with their logarithms and slopes, for a mean that is a probability."""
        lower, slope = self.mean(eta), self.slope(eta)
        upper = 1 - lower
        log_density_slope = derivative(slope, eta) / slope
        return Tails(lower, upper, self.log_mean(eta), log(upper), slope / lower, slope / upper, log_density_slope)


@dataclass(frozen=True)
class Power(Link):
    """A power link has mean = eta^exponent, as the identity, inverse and square-root links do."""

    name: str
    exponent: float
    means: tuple[float, float] = (-math.inf, math.inf)
    unitless = False

    def mean(self, eta: Expr) -> Expr:
        return eta**self.exponent

    def linear(self, mean: float) -> float:
        return float(np.float64(mean) ** (1 / self.exponent))

    def guess(self, mean: Expr) -> Expr:
        return mean ** (1 / self.exponent)

    def slope_over_power(self, eta: Expr, power: float) -> Expr:
        return self.exponent * eta ** (self.exponent * (1 - power) - 1)


class Log(Link):
    name = "log"
    means = (0.0, math.inf)

    def mean(self, eta: Expr) -> Expr:
        return exp(eta)

    def linear(self, mean: float) -> float:
        return float(np.log(mean))

    def guess(self, mean: Expr) -> Expr:
        return log(mean)

    def log_mean(self, eta: Expr) -> Expr:
        return eta

    def slope_over_power(self, eta: Expr, power: float) -> Expr:
        return self.mean(eta) ** (1 - power)

    def tails(self, eta: Expr) -> Tails:
        lower, upper = exp(eta), -eta * decay_ratio(-eta)
        return Tails(lower, upper, eta, log(upper), ONE, lower / upper, ONE)


class Distribution(Link):
    """A distribution link has a distribution function on the whole line as its inverse. Subclasses give `tails`."""

    means = (0.0, 1.0)

    def guess(self, mean: Expr) -> Expr:
        low, high = self.linear(0.25), self.linear(0.75)
        return low + 2 * (high - low) * (minimum(mean, 1) - 0.25)

    def mean(self, eta: Expr) -> Expr:
        return self.tails(eta).lower

    def log_mean(self, eta: Expr) -> Expr:
        return self.tails(eta).log_lower

    def slope(self, eta: Expr) -> Expr:
        tails = self.tails(eta)
        return tails.lower * tails.lower_rate


class Logit(Distribution):
    name = "logit"

    def linear(self, mean: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(np.divide(mean, 1 - mean)))

    def tails(self, eta: Expr) -> Tails:
        odds_against = exp(-eta)
        lower, upper = 1 / (1 + odds_against), 1 / (1 + 1 / odds_against)
        # This is min(eta, 0) + log max(F, 1 - F), without the branches that slow a vectorised engine.
        log_lower = 0.5 * (eta - abs(eta)) + log(0.5 + abs(lower - 0.5))
        return Tails(lower, upper, log_lower, log_lower - eta, upper, lower, upper - lower)


class Probit(Distribution):
    name = "probit"
    steepness = 3.0

    def linear(self, mean: float) -> float:
        return float(special.ndtri(mean))

    def tails(self, eta: Expr) -> Tails:
        log_density = -0.5 * eta * eta - LOG_ROOT_TWO_PI
        density, mills = exp(log_density), mills_ratio(abs(eta))
        small = density * mills
        large = 1 - small

        def lower_and_upper(of_small: Expr, of_large: Expr) -> tuple[Expr, Expr]:
            return where(eta < 0, of_small, of_large), where(eta < 0, of_large, of_small)

        lower, upper = lower_and_upper(small, large)
        log_lower, log_upper = lower_and_upper(log_density + log(mills), log(large))
        lower_rate, upper_rate = lower_and_upper(1 / mills, density / large)
        return Tails(lower, upper, log_lower, log_upper, lower_rate, upper_rate, -eta)


class ComplementaryLogLog(Distribution):
    name = "cloglog"
    steepness = 6.0

    def linear(self, mean: float) -> float:
        return float(np.log(-np.log1p(-mean)))

    def tails(self, eta: Expr) -> Tails:
        capped = minimum(eta, 100)  # There 1 - F is exp(-2.7e43). The cap keeps 0 * inf out of the sums.
        hazard = exp(capped)
        upper, ratio = where(hazard > 745, 0, exp(-hazard)), decay_ratio(hazard)  # PostgreSQL's exp never gives 0
        lower = minimum(hazard * ratio, 1)
        return Tails(lower, upper, capped + log(ratio), -hazard, upper / ratio, hazard, 1 - hazard)


class LogLog(Distribution):
    name = "loglog"
    steepness = 6.0

    def linear(self, mean: float) -> float:
        return float(-np.log(-np.log(mean)))

    def tails(self, eta: Expr) -> Tails:
        return ComplementaryLogLog().tails(-eta).mirrored()


class Cauchit(Distribution):
    name = "cauchit"
    steepness = 2.0

    def linear(self, mean: float) -> float:
        return math.tan(math.pi * (mean - 0.5))

    def tails(self, eta: Expr) -> Tails:
        lower, upper = apply("arctan2", 1, -eta) / math.pi, apply("arctan2", 1, eta) / math.pi
        kernel = 1 / (1 + eta * eta)
        density = kernel / math.pi
        return Tails(lower, upper, log(lower), log(upper), density / lower, density / upper, -2 * eta * kernel)


LINKS: dict[str, Link] = {
    link.name: link
    for link in (
        Power("identity", 1),
        Log(),
        Logit(),
        Probit(),
        ComplementaryLogLog(),
        LogLog(),
        Cauchit(),
        Power("inverse", -1),
        Power("inverse_squared", -0.5, (0.0, math.inf)),
        Power("sqrt", 2, (0.0, math.inf)),
    )
}
DISTRIBUTION_LINKS = tuple(name for name, link in LINKS.items() if isinstance(link, Distribution))
# The log link is among the power links, as their limit at a power of 0.
POWER_LINKS = tuple(name for name in LINKS if name not in DISTRIBUTION_LINKS)
