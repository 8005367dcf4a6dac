"""The means to fit a model again: its call's arguments, its rows reopened, and its likelihood on them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from sqlglm.algebra import ONE
from sqlglm.analysis.observed import ModelRows, source_of
from sqlglm.analysis.row_checks import loss_tolerance, rows_have_changed
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.opening import FormulaContext, open_dataset
from sqlglm.estimators.data.variables import FREQUENCY
from sqlglm.estimators.methods import METHOD_OPTIONS
from sqlglm.estimators.restricted import Refit
from sqlglm.estimators.running import digest_of, function_of, opened
from sqlglm.kinds.base import Kind
from sqlglm.kinds.grouped.fitting import Within, centres_of, common_basis, each_group, for_one_group
from sqlglm.kinds.grouped.kind import Grouped
from sqlglm.kinds.traits import Ability
from sqlglm.libraries.blas import one_thread
from sqlglm.options import Options, accepted, gather
from sqlglm.passes.progress import Monitor
from sqlglm.record import Record
from sqlglm.scoring.columns import TRUTHS


def lacks_ratios(record: Record) -> str | None:
    """Return why the model has no likelihood ratio tests; None if it has them."""
    return record.traits.lacks(Ability.RATIOS) or (None if record.figures["converged"] else "its fit did not converge")


def cannot_refit(record: Record) -> str | None:
    """Return why the model cannot be refitted under restrictions; None if it can."""
    if record.method == "by group" and not (record.origin.group or "by" in record.origin.options):
        return "it was saved without the other groups, whose levels and knots it shares; update() fits it alone"
    return lacks_ratios(record) or record.traits.lacks(Ability.RESTRICTION)


def call_of(record: Record) -> dict[str, Any]:
    """Return every argument of the call that fits this model. Those that older formats did not save are inferred."""
    arguments = {**record.origin.options, **record.specification.reading, **record.kind.implied_options(record)}
    return dict.fromkeys(accepted(function_of(record))) | arguments


@contextmanager
def opened_again(
    fitted: ModelRows, source: Any, context: FormulaContext, kind: Kind, options: Options
) -> Iterator[tuple[Dataset, Options]]:
    """Yield the dataset and options for a refit. A member gets its own group's rows, and the whole table's knots."""
    record, group = fitted.record, fitted.record.origin.group
    specification = record.specification
    terms = (term for equation in specification.equations for term in equation.terms if len(term) > 1)
    interactions = tuple(tuple(specification.predictors[index].name for index in term) for term in terms)
    context = replace(
        context, required=record.origin.required, time_zone=specification.time_zone, interactions=interactions
    )
    source, by = source_of(fitted, source), group.get("by")
    if group:
        options = for_one_group(options, record.specification.family)
    if by is None:
        context = replace(context, group=group.get("condition"))
    asked = replace(options, by=by or options.by)
    with _whole(fitted, source, context, kind if by is None else Grouped(kind), asked) as (data, within):
        if by is not None:
            centres = {each.input: each.centre for each in record.specification.predictors if each.centre}
            is_same = data.formula.spelling == record.origin.formula
            data = within(group["label"], options, centres if is_same else centres_of(common_basis(data, options)))
        yield data, options


@contextmanager
def _whole(
    fitted: ModelRows, source: Any, context: FormulaContext, kind: Kind, options: Options
) -> Iterator[tuple[Dataset, Within]]:
    """Yield all the groups' dataset, and a function that gives one group's. Members analysed in turn share them."""
    if (shared := fitted.shared) is None:
        with opened(fitted.engine, source, context, kind, options, fitted.record.traits.is_sample) as data:
            yield data, data.within
        return

    def make() -> tuple[Dataset, Within]:
        data = open_dataset(fitted.engine, source, context, kind, options, Monitor(), options.is_published)
        return data, each_group(data, shared.groups, options)

    with shared.using((id(source), context, options), make) as found, one_thread(found[0].narrow):
        yield found


@contextmanager
def own_refit(fitted: ModelRows, moved: Any, purpose: str = "", remedy: str = "") -> Iterator[Refit]:
    """Yield the model's likelihood, set up again on its own rows, or refuse if those have changed.

    `moved` is their new source, if any. Given a `purpose`, a model that cannot be refitted under restrictions is
    refused, with a message that names the purpose and the `remedy`.
    """
    record, origin, figures = fitted.record, fitted.record.origin, fitted.record.figures
    if purpose and (reason := cannot_refit(record)):
        raise SqlglmError(f"This model has no {purpose}: {reason}. {remedy}")
    options = gather(function_of(record), call_of(record) | dict.fromkeys(METHOD_OPTIONS))
    with opened_again(fitted, moved, FormulaContext(origin.formula), record.kind, options) as (data, options):
        if data.optional(FREQUENCY) is ONE and data.profile.size != figures["n_obs"]:
            raise rows_have_changed(record, data.profile.size)
        if any(origin.digest.get(name, mark) != mark for name, mark in digest_of(data).items()):
            raise rows_have_changed(record, None)
        refit, names = Refit(record, data, options), record.specification.design.names
        n_obs = refit.setup.likelihood.n_obs
        is_alike = _with_truths(refit.basis.centred.names[: len(names)]) == _with_truths(names)
        if not (is_alike and np.isclose(n_obs, figures["n_obs"], 1e-9)):
            raise rows_have_changed(record, n_obs)
        if not record.traits.is_penalised:
            is_deviance = figures["deviance"] is not None and not record.estimated_parameter
            found = refit.loss if is_deviance else refit.setup.log_likelihood(refit.loss)
            if not abs((found or 0) - figures["deviance" if is_deviance else "log_likelihood"]) <= loss_tolerance(
                record
            ):
                raise rows_have_changed(record, None)
        yield refit


def _with_truths(names: Iterable[str]) -> list[str]:
    """Return the column names with levels like `[yes]` respelt as `[true]`, as when a reader makes them boolean."""
    return [re.sub(r"(?<=\[)\w+(?=])", lambda level: TRUTHS.get(level[0].lower(), level[0]), name) for name in names]
