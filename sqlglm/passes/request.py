"""What an estimator asks of a pass, and what it gets back, whichever route takes the sums."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.families.base import Square

Aggregates = Mapping[str, tuple[str, Expr]]  # alias -> (SUM, MIN or MAX; its argument)


@dataclass(frozen=True)
class Request:
    """A request for sums of the form sum(v), X'v and X'WX over the rows, where X is a design matrix."""

    totals: Aggregates = field(default_factory=dict)
    vectors: Sequence[Sequence[Expr]] = ()  # for each X'v, v for each linear predictor
    matrices: Sequence[Square] = ()  # for each X'WX, W for each pair of linear predictors
    by: Expr | None = None  # an integer; the totals and vectors are taken for each of its values
    groups: int = 1  # `by` runs from 0 to under this count
    matrices_by_group: bool = False  # otherwise each matrix is one sum over all the rows
    pool: int = 0  # if not 0, a site may merge small groups; see Rows.aggregate
    # finds each group's root from its totals, in a UDF if it can
    root: Callable[[Mapping[str, Array]], Array] | None = None
    counted: bool = True  # if not, the answer may lack n_rows, and may have zeros for the groups with no rows

    @property
    def expressions(self) -> list[Expr]:
        """Every expression that the request computes on each row, apart from the design's columns."""
        weights = itertools.chain(*self.vectors, *itertools.chain(*self.matrices))
        return [*(term for _, term in self.totals.values()), *weights, *([] if self.by is None else [self.by])]


@dataclass(frozen=True)
class Moments:
    """The sums that answer a `Request`: its totals, its vectors X'v and its matrices X'WX.

    The first axis of every array runs over the groups that have rows. It has length 1 in a matrix over all the rows.
    """

    present: Array | int  # the groups that have rows; or a count, for all the groups up to it
    totals: dict[str, Array]
    vectors: list[Array]
    matrices: list[Array]

    @property
    def groups(self) -> Array:
        return np.arange(self.present) if isinstance(self.present, int) else self.present

    def of_every_group(self, count: int) -> Moments:
        """Return the sums for all of `count` groups, with zeros for the groups that have no rows."""
        if isinstance(self.present, int) or len(self.present) == count:
            return self

        def spread(values: Array) -> Array:
            whole = np.zeros((count, *values.shape[1:]))
            whole[self.groups] = values
            return whole

        totals = {name: spread(values) for name, values in self.totals.items()}
        return Moments(count, totals, list(map(spread, self.vectors)), list(map(spread, self.matrices)))

    def summed_over(self, chosen: Array | slice = slice(None)) -> Moments:
        """Return the sums of the chosen groups, or of all, added up as one group.

        A MAX is added up too, so it then tells only whether any group's was not zero.
        """

        def summed(values: Array) -> Array:
            with np.errstate(all="ignore"):
                return values[chosen].sum(axis=0, keepdims=True)

        totals = {name: summed(values) for name, values in self.totals.items()}
        return Moments(np.zeros(1, int), totals, list(map(summed, self.vectors)), list(map(summed, self.matrices)))


def roll_up(operation: str, values: Array, group: Array, count: int) -> Array:
    """Return the SUM, MIN or MAX of the values in each of `count` groups."""
    if operation == "SUM":
        return np.bincount(group, values, count)
    result = np.full(count, np.inf if operation == "MIN" else -np.inf)
    with np.errstate(invalid="ignore"):
        (np.minimum if operation == "MIN" else np.maximum).at(result, group, values)
    return result
