"""In the multinomial logit, the response is a class's index, and each class but the first has a linear predictor."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglm.algebra import ZERO, Expr, exp, indicator, log, maximum, total
from sqlglm.families.base import Family, RowTerms


@dataclass(frozen=True)
class Multinomial(Family):
    log_odds: tuple[float, ...] = ()  # each class's log odds against the first over all rows, where a fit starts
    links, other_links = ("logit",), ()
    means, has_density, has_deviance = (0.0, 1.0), False, True

    @property
    def starts(self) -> tuple[float, ...]:
        return self.log_odds[1:]

    def constant_eta(self, average: float, offset_range: tuple[float, float] = (0, 0)) -> float:
        return self.log_odds[0]

    def is_impossible(self, y: Expr) -> Expr:
        return ZERO

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def steepness(self) -> float:
        return 2.0

    def probabilities(self, etas: Sequence[Expr], largest: float = math.inf) -> list[Expr]:
        _, odds = _scaled_odds(etas)
        return [each / total(odds) for each in odds]

    def working_weights(self, etas: Sequence[Expr]) -> list[Expr]:
        return [chance * (1 - chance) for chance in self.probabilities(etas)[1:]]

    def terms(self, etas: Sequence[Expr], y: Expr) -> RowTerms:
        (largest, odds), chances = _scaled_odds(etas), self.probabilities(etas)[1:]
        chosen, own = [indicator(y.equals(place)) for place in range(1, len(etas) + 1)], self.working_weights(etas)
        places = range(len(etas))
        curvature = [[own[i] if i == j else -(chances[min(i, j)] * chances[max(i, j)]) for j in places] for i in places]
        return RowTerms(
            loss=2 * (largest - total(each * eta for each, eta in zip(chosen, etas, strict=True)) + log(total(odds))),
            score=[each - chance for each, chance in zip(chosen, chances, strict=True)],
            curvature=curvature,
            information=curvature,
        )


def _scaled_odds(etas: Sequence[Expr]) -> tuple[Expr, list[Expr]]:
    """Return the largest of 0 and the linear predictors, and each class's odds against the likeliest class.

    The odds are at most 1, so none overflows. They begin with the first class, whose linear predictor is 0.
    """
    largest = functools.reduce(lambda most, eta: maximum(eta, most), etas, ZERO)
    return largest, [exp(eta - largest) for eta in (ZERO, *etas)]
