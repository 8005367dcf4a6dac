"""The words in which a report speaks of a model, which each kind supplies."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglm.record import Record

_LARGEST_LOG = 700  # beyond which an exponential overflows a double


@dataclass(frozen=True)
class Interpretation:
    """What the coefficients of one linear predictor compare."""

    title: str  # as in "odds ratio"
    of: str  # as in "the odds of late = 1"
    is_ratio: bool
    is_plain: bool = True  # whether a size on this scale means something to a reader
    heading: str = ""  # where there are several

    def shown(self, value: float) -> str:
        """Return a coefficient as the reader sees it: as a ratio, or as a signed difference."""
        if not self.is_ratio:
            return ("+" if value > 0 else "") + figure(value)
        ratio = math.exp(min(value, _LARGEST_LOG))
        return f"{ratio:.4f}" if 0 < abs(ratio - 1) < 0.005 else f"{ratio:.2f}" if 0.1 <= ratio < 10 else figure(ratio)


@dataclass(frozen=True)
class Wording:
    """What a report says that depends on the kind of model."""

    model: str  # as in "a logistic regression"
    interpretations: Sequence[Interpretation]  # one for each linear predictor
    has_average: bool = True  # whether the response's average means something to a reader
    has_named_outcomes: bool = False  # whether the report lists each outcome's share of the rows
    outcome_facts: Sequence[str] = ()  # sentences on the response
    error_unit: str = ""  # a sentence on the unit of the errors, where that is not the response's own
    scope: str = ""  # follows the response's name, as in ", fitted apart for each region"
    typical: str = ""  # says whose estimate a sentence gives, as in ", in the middle group"
    ends: str = "95% interval {} to {}"  # the two ends that are shown with an estimate
    ends_title: str = "95% interval"


def figure(value: float) -> str:
    """Return a number as text for a reader: to three digits, or whole if it is in the thousands."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 or not value else f"{value:#.3g}".rstrip(".")


def response_name(record: Record) -> str:
    """Return the response as the formula writes it; or, for a binary one, its event."""
    events = (re.fullmatch(r"The event is (.*)\.", remark, re.DOTALL) for remark in record.remarks)
    written = re.sub(r"^cbind\(([^,()]+),.*", r"\1", record.specification.formula.partition("~")[0].strip())
    return next((event[1] for event in events if event), written)


def on_link_scale(link: str, event: str, quantity: str, ratio: str = "ratio of averages") -> Interpretation:
    """Return what coefficients compare under this link: the odds of `event`, or else `quantity`.

    `ratio` is their name under the log link.
    """
    if link == "logit":
        return Interpretation("odds ratio", f"the odds of {event}", True)
    if link == "log":
        return Interpretation(ratio, quantity, True)
    if link == "identity":
        return Interpretation("difference", quantity, False)
    return Interpretation(f"coefficient, on the {link} scale", quantity, False, is_plain=False)
