"""A saved model's likelihood on its own rows, and new models from it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.analysis.observed import ModelRows, loss_tolerance, rows_have_changed, source_of
from sqlglm.errors import SqlglmError, unknown
from sqlglm.estimators.by_group import for_one_group
from sqlglm.estimators.data.dataset import FormulaContext
from sqlglm.estimators.restricted import Refit
from sqlglm.estimators.running import any_model, digest_of, opened, recorded
from sqlglm.estimators.subsampling.fit import subsample_model
from sqlglm.formula.scanner import fold_calls, scan, source_text, split, substituted
from sqlglm.kinds import Ability
from sqlglm.option_checks import GivenStart
from sqlglm.options import FAMILY_SETTINGS, METHODS, accepted, gather
from sqlglm.record import Record
from sqlglm.solvers.linear import System


def function_of(record: Record) -> str:
    """Which function fits such a model."""
    return "cpm" if record.kind.is_ordinal else "subsample" if record.kind.is_sample else "fit"


def lacks_ratios(record: Record) -> str | None:
    """Why the model has no likelihood ratios, if it has none."""
    return record.kind.lacks(Ability.RATIOS) or (None if record.figures["converged"] else "its fit did not converge")


def cannot_refit(record: Record) -> str | None:
    """Why the model cannot be refitted under restrictions, if it cannot."""
    if record.method == "by group" and not (record.origin.group or record.kind.is_grouped):
        return "it was saved without the other groups, whose levels and knots it shares; update() fits it alone"
    return lacks_ratios(record)


def _arguments(record: Record) -> dict[str, Any]:
    arguments = {**record.origin.options, **record.specification.reading, "link": record.specification.link}
    if record.kind.is_ordinal and record.method in METHODS["cpm"]:
        arguments["method"] = record.method
    return dict.fromkeys(accepted(function_of(record))) | arguments


@contextmanager
def own_refit(fitted: ModelRows, moved: Any, purpose: str = "", remedy: str = "") -> Iterator[Refit]:
    """Given a purpose, a model that has no likelihood ratios is refused."""
    record, origin, figures = fitted.record, fitted.record.origin, fitted.record.figures
    if purpose and (reason := cannot_refit(record)):
        raise SqlglmError(f"This model has no {purpose}: {reason}. {remedy}")
    options = gather(function_of(record), _arguments(record))
    context = FormulaContext(origin.formula, origin.required, record.specification.time_zone)
    with opened(fitted.engine, source_of(fitted, moved), context, replace(options, by=origin.group.get("by"))) as data:
        if origin.group:
            centres = {each.input: each.centre for each in record.specification.predictors if each.centre}
            options = options if record.kind.is_ordinal else for_one_group(options, record.specification.family)
            data = data.within(origin.group["label"], options, centres)
        if "frequency" not in origin.options and data.profile.size != figures["n_obs"]:
            raise rows_have_changed(record, data.profile.size)
        if any(origin.digest.get(name, mark) != mark for name, mark in digest_of(data).items()):
            raise rows_have_changed(record, None)
        refit, names = Refit(record, data, options), record.specification.design.names
        n_obs = refit.setup.likelihood.n_obs
        if refit.basis.centred.names[: len(names)] != names or not np.isclose(n_obs, figures["n_obs"], 1e-9):
            raise rows_have_changed(record, n_obs)
        if not record.kind.is_penalised:
            is_deviance = figures["deviance"] is not None and not record.alpha_covariances
            found = refit.loss if is_deviance else refit.setup.log_likelihood(refit.loss)
            if not abs((found or 0) - figures["deviance" if is_deviance else "log_likelihood"]) <= loss_tolerance(
                record
            ):
                raise rows_have_changed(record, None)
        yield refit


@dataclass(frozen=True)
class _ModelStart(GivenStart):
    """Where terms are dropped, the others take up their effect, as the covariance predicts."""

    covariance: Array | None = None

    def values_for(self, terms: Sequence[str]) -> list[float]:
        assert isinstance(self.values, Mapping) and self.covariance is not None
        values, covariance = np.array(list(self.values.values())), np.nan_to_num(self.covariance)
        gone = ~np.isin(list(self.values), terms) & (covariance.diagonal() > 0)
        values = values - covariance[:, gone] @ System(covariance[np.ix_(gone, gone)]).solve(values[gone])
        by_term = dict(zip(self.values, values.tolist(), strict=True))
        return [by_term.get(term, 0.0) for term in terms]


def updated(fitted: ModelRows, formula: str | None, source: Any, changes: Mapping[str, Any]) -> Record:
    """The model fitted again with these changes. An option that is changed to None goes back to its default."""
    record, function = fitted.record, function_of(fitted.record)
    for name in changes.keys() - accepted(function).keys():
        raise unknown(f"option of {function}", name, accepted(function))
    if changes.get("by") is not None and not record.kind.is_grouped:
        raise SqlglmError("update gives one model. For one by group, use fit.")
    if source is None:
        with fitted.own_rows():  # which refuses rows that have changed
            pass
    arguments = _arguments(record)
    if changes.get("family", record.specification.family) != record.specification.family:
        arguments |= dict.fromkeys(["link", *FAMILY_SETTINGS])
    if "method" in changes and function == "cpm":
        arguments["levels"] = None
    if "penalty" in changes:
        arguments["folds"] = None
        if not changes["penalty"]:
            arguments["l1_ratio"] = None
    if changes.get("se") == "model":
        arguments["cluster"] = None
    options = gather(function, arguments | dict(changes))
    text = _with_dots_filled(formula or ". ~ .", record.origin.formula)
    is_alike = not changes.keys() & {"family", "link", "start", "method", "exact"} and text.startswith(
        record.origin.formula.partition("~")[0]
    )
    may_absorb = len(split(scan(text), "|")) > 1 and len(record.specification.equations) == 1
    is_plain = not (options.penalty or record.kind.is_penalised or record.kind.is_grouped or may_absorb)
    if function == "fit" and is_alike and is_plain and "separated" not in record.notes:
        values, covariance = record.reported
        by_term = dict(zip(record.terms, np.nan_to_num(values).tolist(), strict=True))
        start = _ModelStart(by_term, of_model=True, alpha=record.figures.get("alpha"), covariance=covariance)
        options = replace(options, start=start)
    group = record.origin.group.get("condition")
    request = FormulaContext(text, record.origin.required, record.specification.time_zone, is_respelt=True)
    if group:
        options = replace(options, where=" AND ".join(f"({each})" for each in (options.where, group) if each))
    with opened(fitted.engine, source_of(fitted, source), request, options, function == "subsample") as data:
        return recorded(subsample_model if function == "subsample" else any_model, data, options)


def _with_dots_filled(change: str, old: str) -> str:
    """Each dot stands for what was in its place: the response, the terms, or those after the bar."""
    *left, right = split(fold_calls(change, scan(change)), "~")
    if len(left) != 1:
        raise SqlglmError(f"Write the change as a formula, as in '. ~ . - x + z'. Got {change[:200]!r}.")
    old_left, old_right = split(scan(old), "~")
    response, old_parts = source_text(old, old_left), [source_text(old, run) for run in split(old_right, "|")]
    new_left = source_text(change, left[0]) or "."
    parts = []
    for run, before in zip(split(right, "|"), [*old_parts, "1", "1"], strict=False):
        text = source_text(change, run)
        parts.append(
            substituted(text, {token: f"({before})" for token in fold_calls(text, scan(text)) if token.text == "."})
        )
    new_left = substituted(new_left, {token: response for token in scan(new_left) if token.text == "."})
    return f"{new_left} ~ {' | '.join([*parts, *old_parts[len(parts) :]])}"
