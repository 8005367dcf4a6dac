"""The figures that a formula takes from the rows, such as a mean or some knots, are held here as plain values.

Parts of a table that are read apart must all use the same ones. They travel in files as data, never as formula text.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Level
from sqlglm.formula.scanner import plain_spelling
from sqlglm.parts.agreement import OWN_LEVELS
from sqlglm.record import Specification

Constants = Mapping[str, tuple[Level, ...]]  # by the `plain_spelling` of the call that needs them
LEVEL_ORDER = "order of "  # A key with this prefix lists levels whose positions matter, as they do to contrasts.


@dataclass
class Fixed:
    """This object gives a formula its constants, and records them. Unless some are `given`, they come from the rows."""

    given: Constants | None = None
    found: dict[str, tuple[Level, ...]] = field(default_factory=dict)

    def numbers(self, call: str, find: Callable[[], Sequence[float]]) -> list[float]:
        """Return the numbers that a call such as mean(x) stands for. `find` takes them from the rows."""
        values = self.values(plain_spelling(call), call, find)
        if not values or any(isinstance(each, (str, bool)) for each in values):
            raise SqlglmError(f"The numbers that were kept for {call[:200]} are damaged. Make their file again.")
        return list(map(float, values))

    def levels(self, prefix: str, text: str, find: Callable[[], Sequence[Level]]) -> list[Level]:
        """Return the levels of the factor `text`, for the use that `prefix` names. `find` takes them from the rows."""
        return self.values(prefix + plain_spelling(text), text, find)

    def values(self, key: str, text: str, find: Callable[[], Sequence[Any]]) -> list[Any]:
        if self.given is not None and key not in self.given and not key.startswith(OWN_LEVELS):
            raise needs_giving(text)
        self.found[key] = self.given[key] if self.given and key in self.given else tuple(find())
        return list(self.found[key])


def needs_giving(text: str) -> SqlglmError:
    """Return the error for a piece of a formula whose constants would differ from one part of the rows to another."""
    return SqlglmError(
        f"{text[:200]} takes its knots, centre or levels from the rows, so each part would have others. Write them "
        "out, as in ns(x, knots = c(30, 50), Boundary.knots = c(18, 80)), scale(x, 40, 10) or poly(x, 2, raw = TRUE). "
        "Or give start= a model with that term, fitted by this release to any of the rows."
    )


def constants_of(specification: Specification) -> dict[str, tuple[Level, ...]]:
    """Return all that a fitted model took from its rows, by which other rows can be given the same design columns."""
    found = dict(specification.constants)
    for predictor in specification.predictors:
        if predictor.expansion and predictor.expansion.numbers:
            found[plain_spelling(predictor.name)] = predictor.expansion.numbers
        if predictor.contrast and predictor.levels:
            found[LEVEL_ORDER + plain_spelling(predictor.name)] = predictor.levels
    return found


def shared(constants: Constants) -> dict[str, tuple[Level, ...]]:
    """Return those constants that every part of the rows must share, which leaves out the levels that each finds."""
    return {key: values for key, values in constants.items() if not key.startswith(OWN_LEVELS)}
