"""A likelihood over rows, which is all that Newton's method needs of a model, and the fit that results."""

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
    """A likelihood or a setup as one of a subclass, with these further fields."""
    return subclass(**{each.name: getattr(plain, each.name) for each in dataclasses.fields(plain)} | changes)


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC):
    """Parameters in, a point out. With many tracks, `n_obs` and `row_loss` have an entry for each."""

    rows: Rows
    design: Design
    weight: Expr
    offsets: Sequence[Expr]
    n_obs: Any
    row_loss: Any  # the size of a typical row's loss
    extents: Mapping[Expr, float]  # a bound on the size of each block's value
    infinite: tuple[int, ...] = ()  # the coefficients of levels known to be separated
    constraint: Penalty | Plane | None = None
    is_dense: ClassVar[bool] = False  # whether it has one track, and no parameter but the coefficients

    def evaluate(self, parameters: Array, inference: bool = True) -> Point:
        """One pass. Without `inference`, the curvature stands in for the information."""
        if np.isfinite(parameters).all(axis=-1).any():
            with suppress(OutOfRange), self.rows.engine.scope():
                return self._point(parameters, inference).under(self.constraint)
        return invalid_point(parameters)

    @abstractmethod
    def _point(self, parameters: Array, inference: bool) -> Point: ...

    @abstractmethod
    def scores(self, ascent: Ascent, with_leverage: bool = False) -> Scores:
        """At the estimate, for a sandwich."""

    @property
    @abstractmethod
    def tolerance(self) -> Tolerance: ...

    @property
    @abstractmethod
    def rank(self) -> Any:
        """The parameters that count against the degrees of freedom."""

    @property
    def df_residual(self) -> Any:
        return self.n_obs - self.rank

    def with_fixest_information(self, ascent: Ascent) -> Ascent:
        """Return the ascent with the information that fixest inverts: beside a further parameter, the observed one."""
        return ascent

    @property
    def estimates_dispersion(self) -> bool:
        return False

    def dispersion_at(self, parameters: Array) -> Any:
        """Pearson's estimate, by a pass of its own, even where the family fixes the dispersion."""
        return 1.0

    def on(self, rows: Rows, weight: Expr) -> Self:
        """The likelihood of some of the rows."""
        return replace(self, rows=rows, weight=weight)

    def with_unseen_levels(self, parameters: Array) -> tuple[Array, bool]:
        """The parameters with a stand-in for each absorbed level that these rows lack; and whether there is one."""
        return parameters, False

    @property
    def infinite_effects(self) -> int:
        """How many absorbed levels have no events on these rows, or only events."""
        return 0

    @cached_property
    def column_extents(self) -> Array:
        found = np.zeros(self.design.size + 1)
        for block in self.design.blocks:
            found[block.columns] = self.extents[block.value]
        return found[:-1]

    @cached_property
    def _by_block(self) -> tuple[Array, Array]:
        """The columns, block by block, and where each block starts among them."""
        columns = [block.columns[block.columns >= 0] for block in self.design.blocks]
        return np.concatenate(columns), np.cumsum([0, *map(len, columns[:-1])])

    def shift(self, step: Array) -> Any:
        """How far a step in the coefficients moves the linear predictor of outliers and of rare levels."""
        if not self.design.size:
            return np.zeros(step.shape[:-1])[()]
        sizes = np.abs(step[..., : self.design.size]) * self.column_extents
        sizes[..., list(self.infinite)] = 0
        order, starts = self._by_block
        return np.hypot.reduce(np.maximum.reduceat(sizes[..., order], starts, axis=-1), axis=-1)

    def limit(self, point: Point) -> float:
        """The share of a step to try."""
        return 1.0

    def softened(self, amount: float) -> Self | None:
        """The likelihood with a pseudo-count that keeps the means valid; None where it needs or has none."""
        return None

    @property
    def estimated_parameter(self) -> FurtherParameter | None:
        """The family's further parameter, if its logarithm is the last coefficient."""
        return None

    def further_limit(self, point: Point) -> float | None:
        """Return 0 or infinity if the further parameter is on its way there, and no longer matters to the rest."""
        return None

    @property
    def is_convex(self) -> bool:
        """Whether the system is sure to be positive semidefinite."""
        return False

    @property
    def is_truncated(self) -> bool:
        return False


@dataclass(frozen=True)
class Step:
    """One line of a fit's history."""

    method: str
    coefficients: Array
    loss: float | None
    distance: float | None


@dataclass(frozen=True)
class Fit:
    """What every way of fitting returns."""

    likelihood: Likelihood
    ascent: Ascent
    history: Sequence[Step]
    doubts: Sequence[str]  # reasons not to trust the estimate, beyond its ending
