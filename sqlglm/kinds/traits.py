"""The flags that a model of any kind may have, such as a penalty, and what each rules out.

Each kind declares what it rules out in the same form. The refusals and the manual's table both come from these.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING

from sqlglm.errors import SqlglmError

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind


class Trait(Enum):
    """A flag that a model may have, with its name in messages."""

    PENALTY = "penalty="
    ABSORBED = "absorbed effects"
    ROBUST = "robust errors"
    SAMPLE = "a subsample"
    APPROXIMATE = "an approximate method"
    RANDOM = "random effects"
    SMOOTH = "smooths"


class Ability(Enum):
    """Something that can be asked of most models, with its name in messages."""

    TESTS = "tests or intervals"
    RATIOS = "likelihood ratio tests"
    PREDICTION_INTERVALS = "prediction intervals"
    MEAN = "residuals, lift or calibration"
    LEVERAGE = "leverage"
    RESTRICTION = "refits without a term"
    SELECTION = "selection or cross-validation"
    CURVES = "plots of its terms"


_NO_ERRORS = "a penalised model has no standard errors. Refit it with penalty=None"
_NOT_MAXIMUM = "its estimate is not the maximum of the likelihood"
AS_A_TERM = "If each level has many rows, write the factor as a term, as in C(g)"
AS_A_SPLINE = "Write a spline, as in ns(x, 5)"
_CHOSEN_APART = "each fold or candidate would need penalties of its own. Use compare(), or evaluate() on a holdout"
Limits = Mapping[Trait | Ability, str]  # what a model lacks or cannot be combined with, and the reason, with any remedy
CANNOT: dict[Trait, Limits] = {
    Trait.PENALTY: {
        Trait.ROBUST: "a penalised model has no standard errors. Leave out se= and cluster=",
        **dict.fromkeys((Ability.TESTS, Ability.PREDICTION_INTERVALS, Ability.LEVERAGE), _NO_ERRORS),
        Ability.RATIOS: "its estimate is penalised",
    },
    Trait.ABSORBED: {
        Trait.SAMPLE: "a sample would miss most levels. Use fit",
        Ability.PREDICTION_INTERVALS: "each row would need the variance of its own absorbed effects. Use means()",
        Ability.LEVERAGE: "each row would need the variance of its own absorbed effects",
    },
    Trait.ROBUST: {
        Ability.RATIOS: "its standard errors are robust or clustered, which a likelihood ratio cannot allow for"
    },
    Trait.SAMPLE: {Ability.RATIOS: _NOT_MAXIMUM},
    Trait.APPROXIMATE: {Ability.RATIOS: _NOT_MAXIMUM},
    Trait.RANDOM: {
        Trait.PENALTY: "the variances would depend on the penalty. Leave out penalty=",
        Trait.ABSORBED: "only one set of effects is eliminated. Make both random, or write the absorbed one as C(g)",
        Trait.ROBUST: "the errors already allow for the groups. Leave out se= and cluster=",
        Trait.SAMPLE: "a sample would miss most levels. Use fit",
        Ability.PREDICTION_INTERVALS: "each row would need the variance of its own random effects. Use means()",
        Ability.LEVERAGE: "each row would need the variance of its own random effects",
        Ability.RESTRICTION: "its variances would change too. For a likelihood ratio, use update() and compare()",
        Ability.SELECTION: _CHOSEN_APART,
    },
    Trait.SMOOTH: {
        Trait.PENALTY: f"a smooth has a penalty of its own. {AS_A_SPLINE}",
        Trait.ABSORBED: f"the smoothness is not chosen beside them. {AS_A_SPLINE}, or (1 | g) for the factor",
        Trait.ROBUST: f"a sandwich would leave out the penalty's bias. {AS_A_SPLINE}, or (1 | g) for clusters",
        Trait.SAMPLE: f"the smoothness is chosen on all the rows. {AS_A_SPLINE}, or use fit",
        Ability.RATIOS: "its smoothness was chosen on the same rows",
        Ability.SELECTION: _CHOSEN_APART,
    },
}


@dataclass(frozen=True)
class Traits:
    """A model's flags, which together with its kind say what it cannot do."""

    kind: Kind
    flags: frozenset[Trait]

    @classmethod
    def of(cls, kind: Kind, flags: Mapping[Trait, object]) -> Traits:
        """Return the traits of a model of this kind that has each flag whose value is true."""
        return cls(kind, frozenset(trait for trait, holds in flags.items() if holds))

    def lacks(self, ability: Ability) -> str | None:
        """Return why the model does not have this ability; None if it does."""
        return next((own[ability] for own in _limits(self.kind.layers, self.flags).values() if ability in own), None)

    def require(self, ability: Ability, what: str = "") -> None:
        """Refuse unless the model has this ability. `what` names it in the message, in place of its usual name."""
        if reason := self.lacks(ability):
            raise SqlglmError(f"This model has no {what or ability.value}: {reason}.")

    def check_combination(self) -> None:
        """Refuse a flag that the kind, or another flag, rules out."""
        for title, own in _limits(self.kind.layers, self.flags).items():
            for flag in (each for each in Trait if each in self.flags and each in own):
                raise SqlglmError(f"One fit cannot have both {title} and {flag.value}: {own[flag]}.")

    @property
    def is_plain(self) -> bool:
        """Whether the estimate is one vector of coefficients, at the maximum of the likelihood of all the rows."""
        return self.kind.has_only_coefficients and self.flags <= {Trait.ROBUST}

    @property
    def is_penalised(self) -> bool:
        return Trait.PENALTY in self.flags

    @property
    def absorbs(self) -> bool:
        return Trait.ABSORBED in self.flags

    @property
    def has_random_effects(self) -> bool:
        return Trait.RANDOM in self.flags

    @property
    def has_smooths(self) -> bool:
        return Trait.SMOOTH in self.flags

    @property
    def is_robust(self) -> bool:
        return Trait.ROBUST in self.flags

    @property
    def is_sample(self) -> bool:
        return Trait.SAMPLE in self.flags


def _limits(kinds: Iterable[Kind], flags: Collection[Trait]) -> dict[str, Limits]:
    """Return what each of these kinds and flags rules out, by its name in messages."""
    return {kind.title: kind.cannot for kind in kinds} | {each.value: CANNOT[each] for each in Trait if each in flags}


def table_of_combinations(kinds: Iterable[Kind]) -> str:
    """Return the manual's table, in Markdown, of what these kinds and every flag rule out."""
    rows = (
        f"| {title} | {other.value} | {reason.partition('. ')[0]} |"
        for title, own in _limits(kinds, list(Trait)).items()
        for other, reason in own.items()
    )
    return "\n".join(["| with | there cannot be | because |", "|---|---|---|", *rows])
