"""The ordinal kind: a cumulative probability model, which has an intercept for each level of the outcome."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, ZERO, Array, Expr, indicator, integer, lookup, search, where
from sqlglm.errors import SqlglmError, unknown
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.fitter.likelihood import as_subclass
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.setup import Shared
from sqlglm.families.cumulative import level_bounds, level_terms
from sqlglm.families.links import DISTRIBUTION_LINKS
from sqlglm.formula.design import level_name
from sqlglm.kinds import summary
from sqlglm.kinds.base import (
    MOST_OUTCOMES,
    Function,
    Kind,
    Outcomes,
    PredictionRequest,
    Predictions,
    Targets,
    refuse_threshold,
)
from sqlglm.kinds.ordinal.divide_and_combine import DividedSetup
from sqlglm.kinds.ordinal.predictions import Distributions
from sqlglm.kinds.ordinal.setup import METHODS_TAKING, CumulativeSetup, set_up_cumulative
from sqlglm.kinds.traits import AS_A_SPLINE, AS_A_TERM, Ability, Limits, Trait
from sqlglm.kinds.wording import Wording, on_link_scale, response_name
from sqlglm.options import CPM, METHODS, Options, checks
from sqlglm.record import Record, Scale, Specification
from sqlglm.scoring.columns import moment_as_number
from sqlglm.scoring.wald import critical_value
from sqlglm.translation.dialects import Dialect

_MOST_LEVELS = 1_000  # for which the loss is taken: other rows of a finer outcome have values that the fit never saw
_ROUNDING = 1e-12  # of a value's size: a smaller difference is taken for rounding
_MOMENTS = ("date", "timestamp")


class Ordinal(Kind):
    """The model link(P(Y <= y)) = alpha(y) - x'b, of an outcome that is a number, a date or an ordered label."""

    name, title, family_option, function = "ordinal", "a CPM", CPM, "cpm"
    has_only_coefficients, hides_intercept = False, True
    prediction_types = (*Kind.prediction_types, "median", "quantile", "exceedance")
    cannot: ClassVar[Limits] = {
        Trait.ABSORBED: f"its intercepts and the effects cannot both be eliminated. {AS_A_TERM}",
        Trait.RANDOM: f"its intercepts and the effects cannot both be eliminated. {AS_A_TERM}",
        Trait.SMOOTH: f"the smoothness is chosen for a GLM or a negative binomial. {AS_A_SPLINE}",
        Ability.LEVERAGE: "only a GLM has a hat matrix",
    }

    def usual_links(self, response: Response | None) -> Sequence[str]:
        return DISTRIBUTION_LINKS

    def set_up(
        self, data: Dataset, options: Options, response: Response | None = None, shared: Shared | None = None
    ) -> CumulativeSetup:
        return set_up_cumulative(data, options)

    def set_up_method(self, data: Dataset, options: Options) -> Setup:
        if options.divides and options.is_robust:
            raise SqlglmError(
                "method='divide', which subsets= implies, averages fits, so it has no robust errors. Use method='bin', "
                "without subsets=."
            )
        setup = self.set_up(data, options)
        return as_subclass(DividedSetup, setup) if setup.method == "divide" else setup

    def implied_options(self, record: Record) -> dict[str, Any]:
        link, method = record.specification.link, record.method
        return ({} if link == "logit" else {"link": link}) | ({"method": method} if method in METHODS[CPM][1:] else {})

    def takes(self, name: str, options: Options, record: Record) -> bool:
        return name not in METHODS_TAKING or options.method in (None, *METHODS_TAKING[name])

    def outcome_values(self, record: Record) -> tuple[float, ...]:
        return tuple(Distributions(record).values)

    def steepest_etas(self, record: Record) -> Array:
        return Distributions(record).intercepts

    def prediction(self, record: Record, shared: bool = True) -> Expr:
        return record.row_coefficients.if_estimable(Distributions(record).expectation(shared))

    def predictions(self, record: Record, request: PredictionRequest) -> Predictions:
        fitted, level = Distributions(record), request.conf_level
        critical = None if level is None else critical_value(level, None)
        if request.type == "probabilities":
            return Predictions.of_probabilities(fitted.probabilities())
        if request.type == "link":
            return Predictions(fitted.linear(critical))
        if request.type == "exceedance":
            return Predictions(fitted.exceedance(_as_number(_scale(record.specification), request.threshold), critical))
        if request.type in ("response", "mean"):
            return Predictions(fitted.mean(critical))
        share = 0.5 if request.type == "median" else checks.real(0, 1)("quantile", request.quantile)
        columns = fitted.quantile(share, critical)
        return Predictions(columns, [name for name in columns if name != "std_error"])

    def as_outcome(self, specification: Specification, sql: str, dialect: Dialect) -> str:
        scale = _scale(specification)
        if scale.labels:
            labels = list(map(dialect.literal, scale.labels))
            return dialect.render(dialect.choose(sql, range(1, len(labels) + 1), labels))
        converters = {"date": dialect.from_days, "timestamp": dialect.from_seconds}
        return converters[scale.kind](sql) if scale.kind in converters else sql

    def parse_outcome(self, specification: Specification, text: str) -> Any:
        scale = _scale(specification)
        try:
            return (
                text if scale.labels else (datetime.datetime.fromisoformat if scale.kind in _MOMENTS else float)(text)
            )
        except ValueError:
            return text

    def compared(self, record: Record, etas: list[Expr], y: Expr) -> tuple[Expr, Expr]:
        return y, Distributions(record, etas[0]).expectation()

    def loss(self, record: Record, etas: list[Expr], y: Expr) -> Expr:
        fitted = Distributions(record)
        if len(fitted.values) > _MOST_LEVELS:
            return ONE
        bounds = level_bounds(fitted.intercepts, np.diff(fitted.intercepts))
        upper, gap = (lookup(each, _nearest(fitted.values, y)) for each in bounds)
        return -2 * level_terms(fitted.link, upper - etas[0], gap).log_probability

    def lacks_loss(self, record: Record, y: Expr) -> Expr:
        values = Distributions(record).values
        if len(values) > _MOST_LEVELS:
            return ONE
        return indicator(abs(y - lookup(values, _nearest(values, y))) > _ROUNDING * np.abs(values).max())

    def outcomes(self, record: Record, y: Expr, threshold: float | None) -> Outcomes | None:
        refuse_threshold(threshold)
        fitted = Distributions(record)
        if len(fitted.values) > MOST_OUTCOMES:
            return None
        shares = [indicator(y.equals(value)) for value in fitted.values]
        return Outcomes(fitted.labels, shares, _position_of_largest(fitted.probabilities()))

    def targets(self, record: Record, type: str | None) -> Targets:
        fitted, default = Distributions(record), "probabilities" if _scale(record.specification).labels else "response"
        if checks.choice(("response", "probabilities"))("type", type or default) == "response":
            nodes, own, crossed = fitted.mean_covariances()

            def mean(etas: list[Expr]) -> tuple[Expr, list[Expr]]:
                slopes = [-fitted.link.slope(node - etas[0]) for node in nodes]
                return Distributions(record, etas[0]).expectation(), slopes

            return Targets.with_others(record, {None: mean}, own, crossed)
        if len(fitted.values) > MOST_OUTCOMES:
            raise SqlglmError(f"The outcome has over {MOST_OUTCOMES} levels, too many to list. Use type='response'.")

        def probability(level: int, etas: list[Expr]) -> tuple[Expr, list[Expr]]:
            signs = {level: 1, level - 1: -1}
            slopes = [
                signs[k] * fitted.link.slope(intercept - etas[0]) if k in signs else ZERO
                for k, intercept in enumerate(fitted.intercepts)
            ]
            return Distributions(record, etas[0]).probabilities()[level], slopes

        functions: dict[str | None, Function] = {
            label: functools.partial(probability, level) for level, label in enumerate(fitted.labels)
        }
        return Targets.with_others(record, functions, *fitted.intercept_covariances())

    def intercepts(self, record: Record) -> pa.Table | None:
        if "intercepts" not in record.tables:  # A group that was not fitted has none.
            return None
        scale, table = _scale(record.specification), record.tables["intercepts"]
        y = table["label" if scale.labels else "y"]
        if scale.kind == "date" and not scale.labels:
            y = y.cast(pa.int32()).cast(pa.date32())
        elif scale.kind == "timestamp" and not scale.labels:
            y = pa.array(np.round(y.to_numpy() * 1e6).astype("datetime64[us]"))
        errors = pa.array(table["std_error"].to_numpy(), from_pandas=True)
        return pa.table({"y": y, "alpha": table["alpha"], "std_error": errors})

    def sections(self, record: Record) -> summary.Sections:
        if (table := self.intercepts(record)) is None or len(table) > summary.MOST_LISTED:
            return summary.sections(record)
        listed = (
            f"y <= {level_name(row['y'])}: {row['alpha']:.6g} ({summary.number_text(row['std_error'], '.4g')})"
            for row in table.to_pylist()
        )
        return summary.sections(record, [f"Intercepts, with their standard errors: {'; '.join(listed)}."])

    def wording(self, record: Record) -> Wording:
        scale, y = _scale(record.specification), response_name(record)
        higher = on_link_scale(record.specification.link, f"a higher {y}", f"the chance of a higher {y}")
        if not scale.labels:
            return Wording("an ordinal regression", [higher], has_average=scale.kind not in _MOMENTS)
        return Wording(
            "an ordinal regression",
            [higher],
            has_average=False,
            has_named_outcomes=True,
            outcome_facts=[f"The levels of {y}, from lower to higher, are {', '.join(scale.labels)}."],
            error_unit=" The errors count steps between the outcome's levels.",
        )


def _scale(specification: Specification) -> Scale:
    assert specification.scale is not None
    return specification.scale


def _as_number(scale: Scale, threshold: Any) -> float:
    """Return the number that stands for a user's value of the outcome, such as a label or a date."""
    if scale.labels:
        if threshold not in scale.labels:
            raise unknown("level", threshold, scale.labels)
        return scale.labels.index(threshold) + 1
    if scale.kind in _MOMENTS and isinstance(threshold, datetime.date):
        return moment_as_number(scale.kind, threshold)
    return checks.real()("threshold", threshold)


def _nearest(values: Array, y: Expr) -> Expr:
    """Return the position, among these sorted values, of the one nearest to y."""
    return search(y, (values[:-1] + values[1:]) / 2)


def _position_of_largest(values: Sequence[Expr]) -> Expr:
    """Return the position of the largest value. A tie goes to the earlier one."""
    best, place = values[0], integer(0)
    for other, value in enumerate(values[1:], 1):
        best, place = where(value > best, value, best), where(value > best, integer(other), place)
    return place
