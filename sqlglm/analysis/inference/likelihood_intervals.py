"""Profile likelihood intervals, as R's confint gives them for a glm."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.analysis.inference.refits import own_refit
from sqlglm.analysis.observed import ModelRows
from sqlglm.errors import listing, warn
from sqlglm.estimators.restricted import Restriction
from sqlglm.kinds.traits import Ability
from sqlglm.scoring.wald import critical_value

_ROUNDS = 25
_NEAR = 2e-3  # Within this of the critical value, one more secant step leaves under 1e-5 standard errors.
_LOSS_ERROR = 1e-5  # A restricted fit's loss may be off by this share of the dispersion.
_MOST_STRETCH = 4  # In one round a search may go at most this many times further out.


@dataclass
class _Search:
    """The search for one end of a profile interval, where the root of the rise in deviance is the critical value."""

    row: Array  # its product with the working basis's coefficients is the reported coefficient
    estimate: float
    sign: int
    distance: float  # from the estimate, to try next
    tried: list[tuple[float, float]] = field(default_factory=lambda: [(0.0, 0.0)])  # each distance, with its root

    @property
    def end(self) -> float:
        return self.estimate + self.sign * self.distance

    def advance(self, root: float, critical: float) -> bool:
        """Record the `root` of the rise in deviance at the distance just tried, and return whether it is near enough.

        The next distance is a secant step towards `critical`, kept between those known to be too near and too far.
        """
        self.tried.append((self.distance, math.inf if math.isnan(root) else root))
        near = max(distance for distance, found in self.tried if found < critical)
        far = min((distance for distance, found in self.tried if found >= critical), default=_MOST_STRETCH * near)
        (a, at_a), (b, at_b) = sorted(self.tried, key=lambda each: abs(each[1] - critical))[:2]
        secant = a + (critical - at_a) * (b - a) / (at_b - at_a) if at_a != at_b and math.isfinite(at_b) else math.nan
        is_there = abs(root - critical) < _NEAR
        self.distance = secant if is_there or near < secant < far else (near + far) / 2
        return is_there


def profile_intervals(fitted: ModelRows, level: float, moved: Any) -> Array:
    """Return the coefficients' profile likelihood intervals, as rows of lower and upper ends, NaN where not found.

    Each round tries every end that is still sought, in shared passes.
    """
    record, critical = fitted.record, critical_value(level, None)
    record.traits.require(Ability.TESTS, "intervals")
    dispersion, ends = record.figures["dispersion"], np.full((2, len(record.terms)), np.nan)
    with own_refit(fitted, moved, "profile intervals", "Use the Wald intervals.") as refit:
        rows, errors = refit.basis.to_reported.toarray()[record.shown], np.sqrt(record.reported[1].diagonal())
        searches = {
            (side, term): _Search(rows[term], rows[term] @ refit.estimate, sign, critical * errors[term])
            for term, note in enumerate(record.notes[record.shown])
            for side, sign in enumerate((-1, 1))
            if note is None and errors[term] > 0
        }
        for _ in range(_ROUNDS):
            restrictions = [Restriction(each.row[None], np.array([each.end])) for each in searches.values()]
            losses = refit.least_losses(restrictions, _LOSS_ERROR * (dispersion or 0), 0)
            for (place, search), loss in zip(list(searches.items()), losses, strict=True):
                if search.advance(float(np.sqrt(np.maximum(loss - refit.loss, 0) / dispersion)), critical):
                    ends[place] = searches.pop(place).end
    notes = zip(record.terms, record.notes[record.shown], np.isnan(ends).any(axis=0) & (errors > 0), strict=True)
    if lacking := [term for term, note, is_lacking in notes if is_lacking and note != "aliased"]:
        warn(f"The profile of {listing(lacking)} has no end on some side, as under separation. That end is NULL.")
    return ends
