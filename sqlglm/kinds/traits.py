"""The kinds of model, and what each cannot do. A kind is a set of traits, such as ordinal, penalised and by group.

This is the one declaration: the refusals and the manual's table of what combines both come from it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum

from sqlglm.errors import SqlglmError


class Trait(Enum):
    CLASSES = "a multinomial"
    ORDINAL = "a CPM"
    GROUPS = "by="
    PENALTY = "penalty="
    ABSORBED = "absorbed effects"
    ROBUST = "robust errors"
    SAMPLE = "a subsample"
    APPROXIMATE = "an approximate method"
    RANDOM = "random effects"
    SMOOTH = "smooths"


class Ability(Enum):
    TESTS = "tests or intervals"
    RATIOS = "likelihood ratio tests"
    PREDICTION_INTERVALS = "prediction intervals"
    MEAN = "residuals, lift or calibration"
    LEVERAGE = "leverage"
    RESTRICTION = "refits without a term"
    SELECTION = "selection or cross-validation"


_NO_ERRORS = "a penalised model has no standard errors. Refit it with penalty=None"
_NOT_MAXIMUM = "its estimate is not the maximum of the likelihood"
_AS_A_TERM = "If each level has many rows, write the factor as a term, as in C(g)"
_AS_A_SPLINE = "Write a spline, as in ns(x, 5)"
_CHOSEN_APART = "each fold or candidate would need penalties of its own. Use compare(), or evaluate() on a holdout"
# For each trait: what it lacks, or cannot be combined with; and the reason, with any remedy.
CANNOT: dict[Trait, dict[Trait | Ability, str]] = {
    Trait.CLASSES: {
        Trait.ABSORBED: f"each level would need an effect for each class. {_AS_A_TERM}",
        Trait.SAMPLE: "a row's chance follows one mean. Use fit",
        Ability.PREDICTION_INTERVALS: "a multinomial predicts a class, which has no interval. Use means()",
        Ability.MEAN: "this needs a number as the prediction, and a multinomial's is a class. Use evaluate()",
    },
    Trait.ORDINAL: {
        Trait.ABSORBED: f"its intercepts and the effects cannot both be eliminated. {_AS_A_TERM}",
        Ability.LEVERAGE: "only a GLM has a hat matrix",
    },
    Trait.GROUPS: {Trait.ABSORBED: "a level's effect may span groups. Fit each group with where="},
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
        Trait.CLASSES: f"each level would need an effect for each class. {_AS_A_TERM}",
        Trait.ORDINAL: f"its intercepts and the effects cannot both be eliminated. {_AS_A_TERM}",
        Trait.GROUPS: "a level's effect may span groups. Fit each group with where=",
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
        Trait.CLASSES: f"each class would need a smoothness of its own. {_AS_A_SPLINE}",
        Trait.ORDINAL: f"the smoothness is chosen for a GLM or a negative binomial. {_AS_A_SPLINE}",
        Trait.GROUPS: "a curve for each group is written g + s(x, by = g)",
        Trait.PENALTY: f"a smooth has a penalty of its own. {_AS_A_SPLINE}",
        Trait.ABSORBED: f"the smoothness is not chosen beside them. {_AS_A_SPLINE}, or (1 | g) for the factor",
        Trait.ROBUST: f"a sandwich would leave out the penalty's bias. {_AS_A_SPLINE}, or (1 | g) for clusters",
        Trait.SAMPLE: f"the smoothness is chosen on all the rows. {_AS_A_SPLINE}, or use fit",
        Ability.RATIOS: "its smoothness was chosen on the same rows",
        Ability.SELECTION: _CHOSEN_APART,
    },
}


@dataclass(frozen=True)
class Kind:
    traits: frozenset[Trait]

    @classmethod
    def of(cls, traits: Iterable[tuple[Trait, object]]) -> Kind:
        """From each trait, and whether it holds."""
        return cls(frozenset(trait for trait, holds in traits if holds))

    def lacks(self, wanted: Trait | Ability) -> str | None:
        """Why this kind does not have that; None if it does."""
        return next((CANNOT[each][wanted] for each in Trait if each in self.traits and wanted in CANNOT[each]), None)

    def require(self, ability: Ability, what: str = "") -> None:
        if reason := self.lacks(ability):
            raise SqlglmError(f"This model has no {what or ability.value}: {reason}.")

    def check_combination(self) -> None:
        for first, second in ((a, b) for a in Trait for b in Trait if {a, b} <= self.traits and b in CANNOT[a]):
            raise SqlglmError(f"One fit cannot have both {first.value} and {second.value}: {CANNOT[first][second]}.")

    @property
    def has_classes(self) -> bool:
        return Trait.CLASSES in self.traits

    @property
    def is_ordinal(self) -> bool:
        return Trait.ORDINAL in self.traits

    @property
    def is_grouped(self) -> bool:
        return Trait.GROUPS in self.traits

    @property
    def is_penalised(self) -> bool:
        return Trait.PENALTY in self.traits

    @property
    def absorbs(self) -> bool:
        return Trait.ABSORBED in self.traits

    @property
    def has_random_effects(self) -> bool:
        return Trait.RANDOM in self.traits

    @property
    def has_smooths(self) -> bool:
        return Trait.SMOOTH in self.traits

    @property
    def is_robust(self) -> bool:
        return Trait.ROBUST in self.traits

    @property
    def is_sample(self) -> bool:
        return Trait.SAMPLE in self.traits


def table_of_combinations() -> str:
    """For the manual, in Markdown."""
    rows = (
        f"| {trait.value} | {other.value} | {reason.partition('. ')[0]} |"
        for trait, own in CANNOT.items()
        for other, reason in own.items()
    )
    return "\n".join(["| with | there cannot be | because |", "|---|---|---|", *rows])
