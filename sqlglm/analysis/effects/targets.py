"""What an effect is an effect on: a row's mean, or its probability of each outcome."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr
from sqlglm.errors import SqlglmError
from sqlglm.kinds.ordinal.predictions import Distributions
from sqlglm.options.checks import choice
from sqlglm.record import Record
from sqlglm.scoring import glm_predictions

_MAX_OUTCOMES = 50
# From the linear predictors: the value, and its derivative in each parameter that is not a coefficient.
Function = Callable[[list[Expr]], tuple[Expr, list[Expr]]]


@dataclass(frozen=True)
class Targets:
    functions: dict[str | None, Function]  # by outcome; None for the mean
    covariance: Array  # of the centred coefficients, and then of the other parameters


def targets_of(record: Record, kind: str | None) -> Targets:
    """By default the mean, unless the outcome's levels are only labels."""
    scale = record.specification.scale
    if record.kind.has_classes:
        return _of_classes(record, record.specification.classes)
    kind = choice(("response", "probabilities"))(
        "type", kind or ("probabilities" if scale and scale.labels else "response")
    )
    if record.kind.is_ordinal:
        return _of_cpm(record, kind)
    if kind == "probabilities":
        raise SqlglmError("type='probabilities' is for a model of several outcomes, such as a CPM. Leave it out.")

    def mean(etas: list[Expr]) -> tuple[Expr, list[Expr]]:
        return glm_predictions.mean(record, etas), [glm_predictions.by_further_parameter(record, etas)]

    *crossed, own = record.further_covariances or np.zeros(len(record.coefficients) + 1)
    return Targets({None: mean}, _joined(record, np.array([[own]]), np.array([crossed])))


def _of_classes(record: Record, classes: Sequence[str]) -> Targets:
    family = record.specification.make_family()

    def probability(place: int, etas: list[Expr]) -> tuple[Expr, list[Expr]]:
        return family.probabilities(etas)[place], []

    return Targets(
        {name: functools.partial(probability, place) for place, name in enumerate(classes)}, record.covariance
    )


def _of_cpm(record: Record, kind: str) -> Targets:
    fitted = Distributions(record)
    if kind == "response":
        nodes, own, crossed = fitted.mean_covariances()

        def mean(etas: list[Expr]) -> tuple[Expr, list[Expr]]:
            return Distributions(record, etas[0]).expectation(), [-fitted.link.slope(node - etas[0]) for node in nodes]

        return Targets({None: mean}, _joined(record, own, crossed))
    if len(fitted.values) > _MAX_OUTCOMES:
        raise SqlglmError(f"The outcome has over {_MAX_OUTCOMES} levels, too many to list. Use type='response'.")

    def probability(level: int, etas: list[Expr]) -> tuple[Expr, list[Expr]]:
        signs = {level: 1, level - 1: -1}
        slopes = [
            signs[k] * fitted.link.slope(intercept - etas[0]) if k in signs else ZERO
            for k, intercept in enumerate(fitted.intercepts)
        ]
        return Distributions(record, etas[0]).probabilities()[level], slopes

    functions = {label: functools.partial(probability, level) for level, label in enumerate(fitted.labels)}
    return Targets(dict(functions.items()), _joined(record, *fitted.intercept_covariances()))


def _joined(record: Record, own: Array, crossed: Array | Sequence[Array]) -> Array:
    return np.block([[record.covariance, np.transpose(crossed)], [np.asarray(crossed), own]])
