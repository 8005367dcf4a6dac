"""This module defines `Likelihood`, which is all that Newton's method needs of a model, and the `Fit` that results."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import OutOfRange
from sqlglm.estimators.fitter.sandwich import Scores
from sqlglm.families.base import FurtherParameter
from sqlglm.formula.design import Design
from sqlglm.passes.rows import Rows
from sqlglm.solvers.constraints import Penalty, Plane
from sqlglm.solvers.newton import Ascent, Point, Tolerance, invalid_point

Subclass = TypeVar("Subclass")


def as_subclass(subclass: type[Subclass], plain: Any, **changes: Any) -> Subclass:
    """Return a copy of the dataclass `plain` as an instance of `subclass`, with these fields added or changed."""
    return subclass(**{each.name: getattr(plain, each.name) for each in dataclasses.fields(plain)} | changes)


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC):
    """A model's likelihood on some rows, which gives the loss, score and curvature at any parameters.

    With many tracks (fits that share their passes), `n_obs` and `row_loss` have an entry for each.
    """

    rows: Rows
    design: Design
    weight: Expr
    offsets: Sequence[Expr]
    n_obs: Any
    row_loss: Any  # the size of a typical row's loss
    extents: Mapping[Expr, float]  # a bound on the size of each block's value
    infinite: tuple[int, ...] = ()  # the positions of the coefficients of levels known to be separated
    constraint: Penalty | Plane | None = None
    is_dense: ClassVar[bool] = False  # whether it has one track, and no parameter but the coefficients

    def evaluate(self, parameters: Array, inference: bool = True) -> Point:
        """Return the loss, score and curvature at these parameters, by one pass over the rows.

        Without `inference`, the curvature stands in for the information matrix that standard errors use.
        """
        if np.isfinite(parameters).all(axis=-1).any():
            with suppress(OutOfRange), self.rows.engine.scope():
                return self._point(parameters, inference).under(self.constraint)
        return invalid_point(parameters)

    @abstractmethod
    def _point(self, parameters: Array, inference: bool) -> Point: ...

    @abstractmethod
    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        """Return each row's score at the ascent's estimate, and its leverage if asked, for a sandwich covariance."""

    @property
    @abstractmethod
    def tolerance(self) -> Tolerance: ...

    @property
    @abstractmethod
    def rank(self) -> Any:
        """Return the number of parameters that count against the residual degrees of freedom."""

    @property
    def df_residual(self) -> Any:
        return self.n_obs - self.rank

    def with_fixest_information(self, ascent: Ascent) -> Ascent:
        """Return the ascent with the information that fixest inverts: the observed one, given a further parameter."""
        return ascent

    @property
    def estimates_dispersion(self) -> bool:
        return False

    def dispersion_at(self, parameters: Array) -> Any:
        """Return Pearson's estimate of the dispersion, by a pass of its own, even if the family fixes it."""
        return 1.0

    def on(self, rows: Rows, weight: Expr) -> Self:
        """Return the same model's likelihood on other rows and weights, such as a pilot's or a fold's."""
        return replace(self, rows=rows, weight=weight)

    def with_unseen_levels(self, parameters: Array) -> tuple[Array, bool]:
        """Return the parameters with a stand-in for each absorbed level these rows lack, and whether they lack any."""
        return parameters, False

    @property
    def infinite_effects(self) -> int:
        """Return how many absorbed levels have no events on these rows, or only events."""
        return 0

    @cached_property
    def column_extents(self) -> Array:
        """Return a bound on the absolute value of each design column."""
        found = np.zeros(self.design.size + 1)
        for block in self.design.blocks:
            found[block.columns] = self.extents[block.value]
        return found[:-1]

    @cached_property
    def _by_block(self) -> tuple[Array, Array]:
        """Return the positions of the design's columns, term by term, and where each term starts in that list."""
        columns = [block.columns[block.columns >= 0] for block in self.design.blocks]
        return np.concatenate(columns), np.cumsum([0, *map(len, columns[:-1])])

    def shift(self, step: Array) -> Any:
        """Return about how far a step in the coefficients moves eta on the most affected rows, such as outliers."""
        if not self.design.size:
            return np.zeros(step.shape[:-1])[()]
        sizes = np.abs(step[..., : self.design.size]) * self.column_extents
        sizes[..., list(self.infinite)] = 0
        order, starts = self._by_block
        return np.hypot.reduce(np.maximum.reduceat(sizes[..., order], starts, axis=-1), axis=-1)

    def limit(self, point: Point) -> float:
        """Return the share of the point's Newton step to try first, which is under 1 if a whole step is unsafe."""
        return 1.0

    def softened(self, amount: float) -> Self | None:
        """Return the likelihood with a pseudo-count that keeps every mean valid; None if it needs or has none."""
        return None

    @property
    def estimated_parameter(self) -> FurtherParameter | None:
        """Return the family's alpha or precision if it is estimated, with its logarithm as the last coefficient."""
        return None

    def further_limit(self, point: Point) -> float | None:
        """Return 0 or infinity if alpha or the precision heads there and no longer moves the rest; else None."""
        return None

    @property
    def is_convex(self) -> bool:
        """Return whether the loss's curvature is sure to be positive semidefinite."""
        return False

    @property
    def is_truncated(self) -> bool:
        return False


@dataclass(frozen=True)
class Step:
    """One iteration in a fit's history. Its `distance` is the length of the next step, in standard errors."""

    method: str
    coefficients: Array
    loss: float | None
    distance: float | None


@dataclass(frozen=True)
class Fit:
    """The result of maximising a likelihood by any method: where and why the iterations ended, and their history."""

    likelihood: Likelihood
    ascent: Ascent
    history: Sequence[Step]
    doubts: Sequence[str]  # reasons not to trust the estimate, beyond its ending
