"""This module has a cumulative probability model's predictions. Each is a function of eta, so none needs a join."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from sqlglm.algebra import (
    ONE,
    Array,
    Expr,
    column,
    evaluate,
    if_known,
    lookup,
    polynomial,
    search,
    total,
    where,
)
from sqlglm.errors import SqlglmError
from sqlglm.families.links import LINKS, Link
from sqlglm.formula.centring import uncentring
from sqlglm.formula.design import level_name
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.record import Record
from sqlglm.scoring.wald import standard_error, with_interval
from sqlglm.solvers.chain import Chain
from sqlglm.solvers.curves import condense, fit_curves

_FEW_LEVELS = 12  # Up to this many intercepts the mean is written as its exact sum, and beyond as a fitted curve.
_MOST_PROBABILITIES = 200
_MOST_KNOTS = 400  # A quantile's error is taken at the nearest of at most this many intercepts.


class Distributions:
    """This is a cumulative probability model's fitted distribution of the outcome for each row, as expressions.

    A method that takes `critical` returns the columns of `predict`. Given that normal critical value, they include the
    standard error and the interval.
    """

    def __init__(self, record: Record, eta: Expr | None = None) -> None:
        record.check_is_fitted()
        assert record.specification.scale is not None
        self.record, self.table, self.link = record, record.tables["intercepts"], LINKS[record.specification.link]
        self.values = np.append(self.table["y"].to_numpy(), record.specification.scale.top)
        self.intercepts, self.eta = self.table["centred_alpha"].to_numpy(), eta or record.etas[0]
        self._design = record.specification.design

    def mean(self, critical: float | None = None) -> dict[str, Expr]:
        prediction = self.expectation()
        if critical is None:
            return {"prediction": prediction}
        error = self._mean_error()
        return with_interval(prediction, error, prediction - critical * error, prediction + critical * error)

    def linear(self, critical: float | None = None) -> dict[str, Expr]:
        """Return x'b for the reported coefficients, which is the centred eta less the constant that centring adds."""
        record, design = self.record, self._design
        change = uncentring(design).toarray()[0]
        eta = self.eta - float(change @ record.coefficients)
        if critical is None:
            return {"prediction": eta}
        removed = np.eye(design.size) - np.outer(np.arange(design.size) == 0, change)
        error = standard_error(record, design.quadratic(removed @ record.covariance @ removed.T, [[ONE]]))
        return with_interval(eta, error, eta - critical * error, eta + critical * error)

    def expectation(self, shared: bool = True) -> Expr:
        """Return a row's expected outcome. `shared` is false for a dialect that must repeat a value at each use."""
        return expected_outcome(self.link, self.values, self.intercepts, self.eta, shared)

    @property
    def labels(self) -> list[str]:
        scale = self.record.specification.scale
        return list(scale.labels) if scale and scale.labels else list(map(level_name, self.values.tolist()))

    def probabilities(self) -> list[Expr]:
        """Return a row's probability of each level, as a difference in the nearer tail, where it keeps its digits."""
        if len(self.values) > _MOST_PROBABILITIES:
            raise SqlglmError(
                f"The outcome has {len(self.values):,} levels, and probabilities are listed for up to "
                f"{_MOST_PROBABILITIES}. Use type='exceedance', or fit with levels=."
            )
        tails = [self.link.tails(intercept - self.eta) for intercept in self.intercepts]
        inner = (where(b.lower < 0.5, a.lower - b.lower, b.upper - a.upper) for b, a in itertools.pairwise(tails))
        return [tails[0].lower, *inner, tails[-1].upper]

    def quantile(self, level: float, critical: float | None = None) -> dict[str, Expr]:
        """Return the prediction columns for the least outcome whose cumulative probability is at least `level`."""
        target = self.eta + self.link.linear(level)

        def at(point: Expr) -> Expr:
            return if_known(point, lookup(self.values, search(point, self.intercepts)))

        if critical is None:
            return {"prediction": at(target)}
        knots = self._knots[0]
        margin = critical * self._error_at(
            search(target, (self.intercepts[knots[:-1]] + self.intercepts[knots[1:]]) / 2)
        )
        low, high = at(target - margin), at(target + margin)
        return with_interval(at(target), (high - low) / (2 * critical), low, high)

    def exceedance(self, threshold: float, critical: float | None = None) -> dict[str, Expr]:
        """Return the prediction columns for P(Y > threshold)."""
        with np.errstate(over="ignore"):
            if (self.values % 1).any() and (self.values == self.values.astype(np.float32)).all():  # a FLOAT outcome
                threshold = max(threshold, float(np.float32(threshold)))
        index = int(np.searchsorted(self.values, threshold + 1e-13 * abs(threshold), side="right")) - 1
        if not 0 <= index < len(self.intercepts):  # beyond the outcomes that were seen
            certain = if_known(self.eta, float(index < 0))
            if critical is None:
                return {"prediction": certain}
            return with_interval(certain, where(certain >= 0, 0, math.nan), certain, certain)
        point = self.intercepts[index] - self.eta
        prediction = self.link.tails(point).upper
        if critical is None:
            return {"prediction": prediction}
        crossed = self._design.linear(self._crossed([index])[0])
        error = self._error(self.table["variance"][index].as_py(), crossed)
        low, high = (self.link.tails(point + sign * critical * error).upper for sign in (1, -1))
        return with_interval(prediction, self.link.slope(point) * error, low, high)

    @cached_property
    def _stored(self) -> tuple[Array, Array]:
        """Return the positions of the intercepts with stored covariances with the coefficients, and those values."""
        if self.record.traits.is_penalised:  # which has no errors
            return np.zeros(1, int), np.full((1, len(self.record.coefficients)), np.nan)
        if "covariances" not in self.table.column_names:
            if self.record.traits.is_robust:
                raise SqlglmError("With so many levels the intercepts have no robust errors. Fit with levels=30.")
            raise SqlglmError("Divide and combine keeps no covariances, so its predictions have no errors. Use 'bin'.")
        lists = self.table["covariances"].combine_chunks()
        knots = np.flatnonzero(lists.value_lengths().to_numpy())
        return knots, lists.flatten().to_numpy().reshape(len(knots), -1)

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        """Return an evenly thinned set of intercepts' positions, and their covariances with the coefficients."""
        knots = self._stored[0]
        knots = knots[np.unique(np.linspace(0, len(knots) - 1, _MOST_KNOTS).astype(int))]
        return knots, self._crossed(knots)

    def _crossed(self, indices: Array | list[int]) -> Array:
        """Return these intercepts' covariances with the coefficients, interpolated between those that were stored."""
        knots, covariances = self._stored
        return np.column_stack(
            [np.interp(self.intercepts[indices], self.intercepts[knots], each) for each in covariances.T]
        )

    def _error_at(self, knot: Expr) -> Expr:
        """Return the standard error of an intercept less a row's eta. `knot` is its position among the `_knots`."""
        knots, crossed = self._knots
        return self._error(
            lookup(self.table["variance"].to_numpy()[knots], knot), self._design.linear_by(crossed, knot)
        )

    def _error(self, own: Expr | float, crossed: Expr, scale: Expr = ONE) -> Expr:
        """Return the standard error of f - scale * eta, where f is a function of the intercepts.

        `own` is f's variance, and `crossed` is its covariance with eta.
        """
        variance = own - 2 * scale * crossed + self._design.quadratic(self.record.covariance, [[scale * scale]])
        return standard_error(self.record, variance)

    def intercept_covariances(self, weights: sparse.csc_array | None = None) -> tuple[Array, Array]:
        """Return the intercepts' covariances with each other, and with the coefficients.

        Given `weights`, they are those of linear combinations of the intercepts, one for each of its columns.
        """
        weights = sparse.eye_array(len(self.intercepts), format="csc") if weights is None else weights
        knots, covariances = self._stored
        crossed = np.column_stack(
            [np.interp(self.intercepts, self.intercepts[knots], each) @ weights for each in covariances.T]
        )
        if self.record.traits.is_penalised:
            return np.full((len(crossed),) * 2, np.nan), crossed
        if self.record.intercept_covariance:
            return weights.T @ (
                np.reshape(self.record.intercept_covariance, (len(self.intercepts), -1)) @ weights
            ), crossed
        chain = Chain(self.table["excess"].to_numpy(), self.table["coupling"].to_numpy()[:-1])
        own = np.array([chain.solve(weights[:, [node]].toarray().ravel()) @ weights for node in range(len(crossed))])
        norms = np.sqrt(self.record.covariance.diagonal()) + 1e-300
        inverse = np.linalg.pinv(self.record.covariance / norms / norms[:, None], 1e-13, hermitian=True)
        return own + crossed / norms @ inverse @ (crossed / norms).T, crossed

    @cached_property
    def _mean_weights(self) -> tuple[Array, sparse.csc_array]:
        """Return a few nodes for the intercepts, and the interpolation weights times the outcome's gaps."""
        nodes, weights = condense(self.intercepts)
        return nodes, weights.multiply(np.diff(self.values)[:, None]).tocsc()

    def mean_covariances(self) -> tuple[Array, Array, Array]:
        """Return a few nodes that stand for the intercepts in the mean, and their covariances, for the delta method.

        The covariances are with each other, and then with the coefficients. The mean's derivative in each node is minus
        the link's density at that node less eta.
        """
        nodes, weights = self._mean_weights
        return nodes, *self.intercept_covariances(weights)

    def _mean_error(self) -> Expr:
        """Return the standard error of a row's expected outcome, by the delta method."""
        (nodes, own, crossed), weights, knots = self.mean_covariances(), self._mean_weights[1], self._stored[0]
        density, totals = self.link.slope(column("z")), weights.sum(axis=0)

        def pieces(etas: Array) -> Array:
            slopes = _sum_over_nodes(density, nodes, etas, np.eye(len(nodes)))
            return np.column_stack([((slopes @ own) * slopes).sum(axis=1), slopes @ totals, slopes @ crossed])

        curves = fit_curves(
            pieces,
            _breaks(self.intercepts),
            5,
            1e-5,
            1e-9 * float(np.median(pieces(self.intercepts[knots[::50]])[:, 0])),
        )
        piece, within = curves.locate(self.eta)
        with_eta = polynomial(
            within, [self._design.linear_by(each, piece) for each in curves.coefficients[:, :, 2:].swapaxes(0, 1)]
        )
        return self._error(curves.value(self.eta, 0), with_eta, curves.value(self.eta, 1))


def expected_outcome(link: Link, values: Array, intercepts: Array, eta: Expr, shared: bool = True) -> Expr:
    """Return an ordinal model's expected outcome at `eta`, where the outcome's levels have these `values`.

    With many levels it is a piecewise polynomial in eta, fitted to the middle value plus each step above it times the
    chance of passing it, less each step below it times the chance of falling short. `shared` is false for a dialect
    that must repeat a value at each use.
    """
    middle, steps = len(values) // 2, np.diff(values)
    if len(intercepts) <= _FEW_LEVELS and (shared or link.name != "probit"):  # whose formula is long
        return float(values[-1]) - total(
            step * link.mean(each - eta) for each, step in zip(intercepts, steps, strict=True)
        )
    (nodes, weights), above = condense(intercepts), np.arange(len(steps)) >= middle
    tails, down, up = link.tails(column("z")), (steps * ~above) @ weights, (steps * above) @ weights

    def means(etas: Array) -> Array:
        return (
            values[middle]
            + _sum_over_nodes(tails.upper, nodes, etas, up)
            - _sum_over_nodes(tails.lower, nodes, etas, down)
        )

    spread = np.ptp(values[len(values) // 4 : -(len(values) // 4) or None])
    curves = fit_curves(means, _breaks(intercepts), 9, 1e-10, 1e-11 * spread)
    return curves.value(eta) if shared else if_known(eta, curves.by_cases(eta))  # a NULL would take the last case


def _breaks(intercepts: Array) -> Array:
    """Return the first breaks for a piecewise polynomial in eta: 2 apart near the intercepts, ever wider beyond."""
    beyond, inside = np.geomspace(2, 1e12, 40), np.unique(np.floor(intercepts / 2)) * 2
    return np.unique(np.concatenate([inside[0] - beyond, inside, inside + 2, inside[-1] + 2 + beyond]))


def _sum_over_nodes(function: Expr, nodes: Array, etas: Array, weights: Array) -> Array:
    """Return for each eta the weighted sum over the nodes of `function`, an expression in z, at z = node - eta."""
    chunks = np.array_split(etas, 1 + len(etas) * len(nodes) // 500_000)
    return np.concatenate([evaluate([function], z=nodes - chunk[:, None])[0] @ weights for chunk in chunks])
