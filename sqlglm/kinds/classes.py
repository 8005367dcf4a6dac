"""The multinomial kind, whose response is one of several classes in no order."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from sqlglm.algebra import ONE, ZERO, Expr, column, if_known, indicator, label, maximum, total, where
from sqlglm.errors import SqlglmError, Unfittable
from sqlglm.estimators.data.constants import by_level
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response, constant_response, response_histogram, response_sums
from sqlglm.estimators.data.variables import FREQUENCY, RESPONSE, WEIGHTS
from sqlglm.families.multinomial import Multinomial
from sqlglm.families.registry import make_family
from sqlglm.formula.design import level_name
from sqlglm.formula.terms import Formula, Part
from sqlglm.kinds.base import Function, Outcomes, PredictionRequest, Predictions, Targets, refuse_threshold
from sqlglm.kinds.mean import Mean
from sqlglm.kinds.traits import AS_A_SPLINE, AS_A_TERM, Ability, Limits, Trait
from sqlglm.kinds.wording import Interpretation, Wording, response_name
from sqlglm.options import Options
from sqlglm.record import Record, Specification

_MAX_CLASSES = 50  # since each pair of them is a block of the information


class Classes(Mean):
    """A model of each class's chance. Every class but the first has a linear predictor, with the same terms."""

    name, title, family_option, predicts_label = "classes", "a multinomial", "multinomial", True
    cannot: ClassVar[Limits] = {
        Trait.ABSORBED: f"each level would need an effect for each class. {AS_A_TERM}",
        Trait.RANDOM: f"each level would need an effect for each class. {AS_A_TERM}",
        Trait.SMOOTH: f"each class would need a smoothness of its own. {AS_A_SPLINE}",
        Trait.SAMPLE: "a row's chance follows one mean. Use fit",
        Ability.PREDICTION_INTERVALS: "a multinomial predicts a class, which has no interval. Use means()",
        Ability.MEAN: "this needs a number as the prediction, and a multinomial's is a class. Use evaluate()",
    }

    def needs_number(self, options: Options) -> bool:
        return False

    def read_formula(self, formula: Formula) -> Formula:
        if len(formula.response) > 1 or formula.offsets:
            raise SqlglmError("A multinomial has one column of classes, and no offset. Give counts with frequency=.")
        return replace(formula, response=(replace(formula.response[0], as_factor=True, declared=True),))

    def parts(self, data: Dataset) -> list[tuple[Part, str]]:
        return [(data.formula.parts[0], f"{level_name(level)}:") for level in data.levels[RESPONSE][1:]]

    def parts_by_terms(self, parts: int) -> list[Sequence[int]]:
        return [range(parts)]

    def read_response(self, data: Dataset, options: Options) -> Response:
        y, levels, fields = column(RESPONSE), data.levels[RESPONSE], data.scan.fields
        if len(levels) > _MAX_CLASSES:
            raise SqlglmError(
                f"The response has {len(levels):,} classes, and the limit is {_MAX_CLASSES}. Merge the rare ones, or "
                "use cpm if they are in order."
            )
        if len(levels) == 1:
            raise constant_response(data, repr(levels[0]))
        prior_weight, frequency = data.optional(WEIGHTS), data.optional(FREQUENCY)
        histogram = response_histogram(data, whole=True) if prior_weight * frequency is ONE else None
        shares = {
            f"class{place}": prior_weight * frequency * indicator(y.equals(place)) for place in range(len(levels))
        }
        n_obs, *sums = response_sums(data, histogram, {"n_obs": frequency, **shares}).values()
        if not all(sums):
            raise Unfittable("a class has no rows", "Some class of the response has no rows. Merge it with another.")
        family = make_family("multinomial", options.link, **options.family_settings)
        assert isinstance(family, Multinomial)
        return Response(
            family=replace(family, log_odds=tuple(math.log(each / sums[0]) for each in sums[1:])),
            y=y,
            trials=ONE,
            prior_weight=prior_weight,
            frequency=frequency,
            n_obs=n_obs,
            total_weight=sum(sums),
            mean=float(np.average(range(len(sums)), weights=sums)),
            nonzero=data.profile.size,
            histogram=histogram,
            event=None,
            family_given=True,
            text=by_level(fields[RESPONSE].variable.text, {level: str(place) for place, level in enumerate(levels)}),
            prior_weight_text=data.optional_text(WEIGHTS),
            settings={},
            remarks=(f"The baseline is {data.formula.response[0].name} = {level_name(levels[0])}.",),
            rare_factors=(RESPONSE,),
        )

    def specified(self, specification: Specification, data: Dataset) -> Specification:
        return replace(specification, classes=tuple(map(level_name, data.levels[RESPONSE])))

    def check_loss(self, loss: str) -> None:
        raise SqlglmError(f"Classes are not numbers, so they have no {loss}. Use 'log_loss'.")

    def prediction(self, record: Record, shared: bool = True) -> Expr:
        return label(record.row_coefficients.if_estimable(_likeliest(record)), record.specification.classes)

    def predictions(self, record: Record, request: PredictionRequest) -> Predictions:
        if request.type == "probabilities":
            return super().predictions(record, request)
        if request.type == "link":
            raise SqlglmError("A multinomial has a linear predictor for each class. Use type='probabilities'.")
        return Predictions({"prediction": self.prediction(record)})

    def measures(self, record: Record, y: Expr) -> dict[str, Expr]:
        chances = self.family(record.specification).probabilities(record.merged_etas)
        loss = self.loss(record, record.merged_etas, y)
        return {
            "mean_deviance": loss,
            "log_loss": loss / 2,
            "brier": total((chance - indicator(y.equals(place))) ** 2 for place, chance in enumerate(chances)),
            "accuracy": indicator(_likeliest(record).equals(y)),
        }

    def outcomes(self, record: Record, y: Expr, threshold: float | None) -> Outcomes:
        refuse_threshold(threshold)
        classes = record.specification.classes
        return Outcomes(classes, [indicator(y.equals(place)) for place in range(len(classes))], _likeliest(record))

    def targets(self, record: Record, type: str | None) -> Targets:
        family = self.family(record.specification)

        def probability(place: int, etas: list[Expr]) -> tuple[Expr, list[Expr]]:
            return family.probabilities(etas)[place], []

        functions: dict[str | None, Function] = {
            name: functools.partial(probability, place) for place, name in enumerate(record.specification.classes)
        }
        return Targets(functions, record.covariance)

    def term_shares(self, added: list[Expr]) -> list[Expr]:
        every = [ZERO, *added]  # each is taken about the classes' mean, so that the baseline does not matter
        return [each - total(every) / len(every) for each in every]

    def wording(self, record: Record) -> Wording:
        y, (first, *others) = response_name(record), record.specification.classes
        pairs = (f"{each} against {first}" for each in others)
        odds = [Interpretation("odds ratio", f"the odds of {y} = {each}", True, heading=each) for each in pairs]
        return Wording("a multinomial regression", odds, has_average=False, has_named_outcomes=True)


def _likeliest(record: Record) -> Expr:
    """Return the position of the class with the largest probability. A tie goes to the earlier class."""
    best, place = ZERO, ZERO
    for index, eta in enumerate(record.etas, 1):
        best, place = maximum(eta, best), where(eta > best, index, place)
    return if_known(best, place)
