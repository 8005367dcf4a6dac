"""These are the exponential families of R's glm, with its conventions for the log-likelihood."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from sqlglm.algebra import ONE, ZERO, Expr, column, derivative, lift, log, maximum, minimum, roughly
from sqlglm.errors import SqlglmError
from sqlglm.families.base import Family, ObservedResponse, RowTerms, Totals
from sqlglm.families.links import DISTRIBUTION_LINKS, LINKS, Tails
from sqlglm.families.special import entropy, log_gamma, x_log_x

COUNT_LINKS = ("log", "sqrt", "identity")


class ExponentialFamily(Family):
    """An exponential family is an ordinary GLM's: its score in eta is nu(eta) (y - mean(eta)).

    The score matching of representatives needs that form.
    """

    power: float | None = None  # The variance function is mean^power, in a family that has one of that form.
    is_glm = has_deviance = True

    @property
    def has_leverage(self) -> bool:
        return True

    @property
    def is_convex(self) -> bool:
        """Return whether the link is canonical, which makes the loss convex: its curvature is the information."""
        terms = self.terms([column("eta")], column("y"))
        return terms.curvature == terms.information

    @abstractmethod
    def nu(self, eta: Expr) -> Expr:
        """Return d mean / d eta over the variance function: the factor that turns a residual into a score."""

    @abstractmethod
    def variance(self, mean: Expr) -> Expr: ...

    @abstractmethod
    def deviance(self, eta: Expr, y: Expr) -> Expr: ...

    def residual(self, eta: Expr, y: Expr) -> Expr:
        return y - self.link.mean(eta)

    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        return [self.nu(etas[0]) * self.link.slope(etas[0])]

    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms:
        eta, (expected,) = etas[0], self.working_weights(etas)
        nu, residual = self.nu(eta), self.residual(eta, y)
        return RowTerms(
            loss=self.deviance(eta, y),
            score=[nu * residual],
            curvature=[[expected - residual * derivative(nu, eta)]],
            information=[[expected]],
            pearson=residual**2 / (self.variance(self.link.mean(eta)) + 1e-300),
        )

    def first_mean(self, y: Expr, average: float) -> Expr:
        """Return a valid mean near the response y, from which IRLS starts. `average` is the mean over all rows."""
        return y + 0.1 * min(average, 1) if self.edges else y

    def first_step_terms(self, y: Expr, weight: Expr, offset: Expr, average: float) -> tuple[Expr, Expr]:
        """Return a row's IRLS weight W, and W times its working response z, at a mean near its own response."""
        eta = self.link.guess(self.first_mean(roughly(y), average))
        terms = self.terms([eta], y)
        irls_weight = weight * terms.information[0][0]
        return irls_weight, irls_weight * (eta - offset) + weight * terms.score[0]


@dataclass(frozen=True)
class Binomial(ExponentialFamily):
    """The binomial family takes a proportion as its response, with the number of trials included in the weight."""

    binary: bool = False  # whether every response is 0 or 1, so that the saturated model's likelihood is 1
    links = DISTRIBUTION_LINKS
    laplace_links: ClassVar[tuple[str, ...]] = ("logit", "probit", "cloglog", "loglog")
    means, is_chance, has_density = (0.0, 1.0), True, False

    @property
    def edges(self) -> tuple[float, ...]:
        return 0, 1

    @property
    def is_binary(self) -> bool:
        return self.binary

    def with_binary(self, is_binary: bool) -> Self:
        return replace(self, binary=is_binary)

    def for_response(self, response: ObservedResponse) -> Self:
        remedy = "Write cbind(successes, failures) for counts or C(y) for two codes"
        self._refuse_outside(response, "is outside 0..1", remedy)
        return self.with_binary(not response.has_fractions)

    def nu(self, eta: Expr) -> Expr:
        return ONE if self.link.name == "logit" else (tails := self.link.tails(eta)).lower_rate + tails.upper_rate

    def residual(self, eta: Expr, y: Expr) -> Expr:
        return self.link.tails(eta).residual(y)

    def variance(self, mean: Expr) -> Expr:
        return mean * (1 - mean)

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        return self._deviance(self.link.tails(eta), y)

    def _deviance(self, tails: Tails, y: Expr) -> Expr:
        return 2 * (self._saturated(y) - (y * tails.log_lower + (1 - y) * tails.log_upper))

    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        return [self.link.tails(etas[0]).information]

    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms:
        """Return a row's loss and derivatives, from the link's two tails so that nothing cancels near 0 or 1."""
        tails = self.link.tails(etas[0])
        up, down = y * tails.lower_rate, (1 - y) * tails.upper_rate
        curvature = tails.information
        if self.link.name != "logit":
            curvature = up * (tails.lower_rate - tails.log_density_slope) + down * (
                tails.upper_rate + tails.log_density_slope
            )
        return RowTerms(
            loss=self._deviance(tails, y),
            score=[up - down],
            curvature=[[curvature]],
            information=[[tails.information]],
            pearson=tails.residual(y) ** 2 / (tails.lower * tails.upper + 1e-300),
        )

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        if self.binary:
            return ZERO
        size = weight if trials is ONE else trials
        ways = log_gamma(size + 1) - log_gamma(size * y + 1) - log_gamma(size * (1 - y) + 1)
        return weight * (ways / size + self._saturated(y))

    def loss(self, etas: Sequence[Expr], y: Expr) -> Expr:
        """Return a row's deviance, in a form that takes two logarithms fewer where its response is 0 or 1."""
        return self.with_binary(True).terms(etas, y).loss - 2 * entropy(y)

    def log_loss(self, etas: Sequence[Expr], y: Expr) -> Expr:
        """Return the cross-entropy of one trial."""
        return self.with_binary(True).terms(etas, y).loss / 2

    def probabilities(self, etas: Sequence[Expr], largest: float = math.inf) -> list[Expr]:
        return [1 - self.mean(etas), self.mean(etas)]

    def first_mean(self, y: Expr, average: float) -> Expr:
        return self.softened(y, 0.5)

    def softened(self, y: Expr, amount: float) -> Expr:
        return (y + amount) / (1 + 2 * amount)

    def _saturated(self, y: Expr) -> Expr:
        """Return the log-likelihood of one trial in the saturated model, whose mean is y."""
        return ZERO if self.binary else x_log_x(y) + x_log_x(1 - y)


class QuasiBinomial(Binomial):
    laplace_links = ()
    estimates_dispersion, has_likelihood = True, False


class PowerVariance(ExponentialFamily):
    """A power-variance family has the variance function mean^power."""

    power: float

    @property
    def edges(self) -> tuple[float, ...]:
        return (0,) if 0 < self.power < 2 else ()

    @property
    def steepness(self) -> float:
        """Return how many times faster than eta the logarithm of a row's working weight can change.

        Under the log link that weight is mean^(2 - power).
        """
        return self.link.steepness * max(abs(2 - self.power), 1)

    def nu(self, eta: Expr) -> Expr:
        return self.link.slope_over_power(eta, self.power)

    def variance(self, mean: Expr) -> Expr:
        return mean**self.power

    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        if self.nu(etas[0]).args:  # This form simplifies well: for the gamma family's log link it is 1.
            return [self.link.slope_over_power(etas[0], self.power / 2) ** 2]
        return super().working_weights(etas)


class Gaussian(PowerVariance):
    power = 0
    links, other_links = ("identity", "log", "inverse"), tuple(LINKS)
    estimates_dispersion = True
    means = (-math.inf, math.inf)

    @property
    def is_linear(self) -> bool:
        return self.link.name == "identity"

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        return self.residual(eta, y) ** 2

    def first_mean(self, y: Expr, average: float) -> Expr:
        if self.link.name == "identity":
            return lift(average)
        if self.link.name == "inverse" and average < 0:
            return minimum(y, 0.1 * average)
        return maximum(y, 0.1 * abs(average) or 0.1)

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        return 0.5 * log(weight)

    def log_likelihood(self, totals: Totals) -> float:
        return totals.constant + _profiled_normal(totals.loss, totals.n_obs)


class Poisson(PowerVariance):
    power = 1
    links = COUNT_LINKS
    laplace_links: ClassVar[tuple[str, ...]] = ("log",)
    has_density, weights_grow_with_mean = False, True

    @property
    def count_range(self) -> tuple[int, float]:
        return 0, math.inf

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        return 2 * (x_log_x(y) - y * self.link.log_mean(eta) - self.residual(eta, y))

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        return weight * (x_log_x(y) - y - log_gamma(y + 1))

    def softened(self, y: Expr, amount: float) -> Expr:
        return y + amount


class QuasiPoisson(Poisson):
    laplace_links = ()
    estimates_dispersion, has_likelihood = True, False


class Gamma(PowerVariance):
    power = 2
    links = ("inverse", "log", "identity")
    estimates_dispersion = True

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        return 2 * (self.residual(eta, y) / self.link.mean(eta) - (log(y) - self.link.log_mean(eta)))

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        return -weight * log(y)

    def log_likelihood(self, totals: Totals) -> float:
        if totals.loss <= 0:
            return math.inf
        shape = totals.weight / totals.loss
        return totals.constant + totals.weight * (shape * math.log(shape) - shape - math.lgamma(shape) - 0.5)


class InverseGaussian(PowerVariance):
    power = 3
    links = ("inverse_squared", "inverse", "log")
    estimates_dispersion = True

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        return (self.residual(eta, y) / self.link.mean(eta)) ** 2 / y

    def constant(self, y: Expr, weight: Expr, trials: Expr) -> Expr:
        return -1.5 * weight * log(y)

    def log_likelihood(self, totals: Totals) -> float:
        return totals.constant + _profiled_normal(totals.loss, totals.weight)


@dataclass(frozen=True)
class Tweedie(PowerVariance):
    """The Tweedie family has the variance function mean^power and, as in R's statmod, no likelihood."""

    power: float = 1.5
    links, settings = COUNT_LINKS, ("power",)
    estimates_dispersion, has_likelihood = True, False

    @classmethod
    def build(cls, name: str, settings: Mapping[str, float]) -> Family:
        if "power" not in settings:
            raise SqlglmError("The tweedie family needs power=, such as 1.5 for a response with exact zeros.")
        return super().build(name, settings)

    def deviance(self, eta: Expr, y: Expr) -> Expr:
        if self.power in (1, 2):
            return (Poisson if self.power == 1 else Gamma)(self.name, self.link).deviance(eta, y)
        a, b, mean = 1 - self.power, 2 - self.power, self.link.mean(eta)
        return 2 * (y**b / (a * b) + (mean / b - y / a) * (mean + 1e-300) ** a)

    def softened(self, y: Expr, amount: float) -> Expr | None:
        return y + amount if self.edges else None


def _profiled_normal(squares: float, n: float) -> float:
    """Return the normal log-likelihood of n residuals with this sum of squares, at the variance that maximises it."""
    return -n / 2 * (math.log(2 * math.pi * squares / n) + 1) if squares > 0 else math.inf
