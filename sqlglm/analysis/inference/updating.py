"""The work of `update`, which repeats the call that made a model, with changes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import Array
from sqlglm.analysis.inference.refits import call_of, opened_again
from sqlglm.analysis.observed import ModelRows, source_of
from sqlglm.analysis.row_checks import rows_have_changed
from sqlglm.errors import SqlglmError, listing, unknown
from sqlglm.estimators.data.opening import FormulaContext
from sqlglm.estimators.methods import unused_options
from sqlglm.estimators.running import Work, called, fit, function_of, optional_tables, recorded
from sqlglm.estimators.subsampling.fit import subsample_model
from sqlglm.families.registry import zero_part_of
from sqlglm.formula.scanner import fold_calls, scan, source_text, split, substituted
from sqlglm.kinds.registry import kind_asked
from sqlglm.options import FAMILY_SETTINGS, Columns, OnUpdate, Options, accepted, gather, names_of
from sqlglm.options.checks import GivenStart
from sqlglm.passes.plan import Route
from sqlglm.record import SEPARATED, Record
from sqlglm.solvers.linear import System
from sqlglm.storage.saving import SaveCheck, check_are_free

_FILLS_IN = r"(?i)\b(addNA|coalesce|ifnull|is\.na)\s*\("


@dataclass(frozen=True)
class _ModelStart(GivenStart):
    """Starting values from an earlier fit. The terms kept take up the effect of any dropped, by their covariance."""

    covariance: Array | None = None

    def values_for(self, terms: Sequence[str]) -> list[float]:
        assert isinstance(self.values, Mapping) and self.covariance is not None
        values, covariance = np.array(list(self.values.values())), np.nan_to_num(self.covariance)
        gone = ~np.isin(list(self.values), terms) & (covariance.diagonal() > 0)
        values = values - covariance[:, gone] @ System(covariance[np.ix_(gone, gone)]).solve(values[gone])
        by_term = dict(zip(self.values, values.tolist(), strict=True))
        return [by_term.get(term, 0.0) for term in terms]


def updated(
    fitted: ModelRows, formula: str | None, source: Any, changes: Mapping[str, Any], check_save: SaveCheck
) -> Record:
    """Return the model fitted again with these changes. An option that is changed to None goes back to its default."""
    record, function = fitted.record, function_of(fitted.record)
    for name in (name for name in changes if name not in accepted(function)):
        raise unknown(f"option of {function}", name, accepted(function))
    if changes.get("by") is not None and "by" not in record.origin.options:
        raise SqlglmError("update gives one model. For one by group, use fit.")
    options, dropped = _changed_options(record, function, changes)
    text, lost = _changed_formula(record, formula or ". ~ .", options.family)
    taken = check_save(kind := kind_asked(options, text))
    is_of_parts = record.route == Route.PARTS.value  # Those may serve the new call too, though they are no rows.
    if source is None and not is_of_parts:
        with fitted.own_rows():  # This refuses rows that have changed.
            pass
    absorbs = len(split(scan(text), "|")) > 1 and not zero_part_of(options.family)
    if function == "fit" and _can_start_from(record, text, options, changes):
        values, covariance = record.reported
        by_term = dict(zip(record.terms, np.nan_to_num(values).tolist(), strict=True))
        start = _ModelStart(by_term, of_model=True, figures=record.figures, covariance=covariance)
        options = replace(options, start=start)
    group = record.origin.group
    if group and absorbs:  # No fit by group can absorb, so the group's rows are taken alone.
        group = {"condition": group["condition"]}
        fitted = replace(fitted, record=replace(record, origin=replace(record.origin, group=group)))
    origin = replace(fitted.record.origin, required=_still_required(fitted, source, text, changes))
    fitted = replace(fitted, record=replace(record, origin=origin))
    request = FormulaContext(text, is_respelt=True)
    estimator: Work = subsample_model if function == "subsample" else fit
    with ExitStack() as stack:
        if is_of_parts:
            request = replace(request, time_zone=record.specification.time_zone)
            call = called(fitted.engine, source_of(fitted, source), request, kind, options, estimator)
            data, options, estimator = stack.enter_context(call)
        else:
            data, options = stack.enter_context(opened_again(fitted, source, request, kind, options))
        check_are_free(optional_tables(data, options), taken)
        found = recorded(estimator, data, options)
    has_other_rows = "where" not in changes and found.figures["n_obs"] != record.figures["n_obs"]
    if is_of_parts and source is None and has_other_rows:
        raise rows_have_changed(record, found.figures["n_obs"])
    warnings = (
        [f"{listing([*dropped, *lost])} cannot apply to the new model, and so it is fitted without."]
        if dropped or lost
        else []
    )
    if absent := data.formula.absent:
        warnings.append(
            f"The formula has no term {listing(absent)} to drop. Write each as it stands in {record.origin.formula}"
            f"{', and one after the bar as in . ~ . | . - z' if len(split(scan(text), '|')) > 1 else ''}."
        )
    if source is not None and has_other_rows:
        warnings += fitted.left_out(source)
    return replace(found, origin=replace(found.origin, group=group), warnings=(*warnings, *found.warnings))


def _still_required(fitted: ModelRows, source: Any, formula: str, changes: Mapping[str, Any]) -> tuple[str, ...]:
    """Return the expressions that must still be present on a row for the updated model to use it.

    Dropping a term does not bring back its missing rows, so that the two models can be compared. Nothing is required of
    another source's rows, nor for an option that is changed or a value that the new formula fills in.
    """
    origin = fitted.record.origin
    if source is not None and origin.required:
        try:
            with fitted.own_rows(source):
                pass
        except SqlglmError:
            return ()
    calls = (each.text for each in fold_calls(formula, scan(formula)) if re.search(_FILLS_IN, each.text))
    changed = (name for name in names_of(Columns.KEY, Columns.NUMBER) if name in changes)
    freed = _words(" ".join([*calls, *(str(origin.options.get(name, "")) for name in changed)]))
    return tuple(each for each in origin.required if not _words(each) <= freed)


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))


def _changed_options(record: Record, function: str, changes: Mapping[str, Any]) -> tuple[Options, list[str]]:
    """Return the updated call's options, and the old options that were dropped as clashing, each as "name=value"."""
    before = call_of(record)
    if "penalty" in changes:  # Options that belong to the old penalty or errors go when those do.
        is_chosen = isinstance(changes["penalty"], str) or np.ndim(changes["penalty"])
        before |= dict.fromkeys(
            [
                *(() if is_chosen else names_of(OnUpdate.WITH_CHOSEN_PENALTY)),
                *(() if is_chosen or changes["penalty"] else ["l1_ratio"]),
            ]
        )
    if changes.get("se") == "model":
        before["cluster"] = None
    doubtful = names_of(OnUpdate.IF_IT_APPLIES)
    carried = {name: before[name] for name in doubtful if before.get(name) is not None and name not in changes}
    arguments = before | dict.fromkeys(carried) | dict(changes)
    may_clash = changes.keys() & {"family", "penalty", *doubtful}
    for name in sorted(carried, key=lambda each: each not in FAMILY_SETTINGS):  # Building a family may need these.
        if not may_clash or record.kind.takes(name, gather(function, arguments | {name: carried[name]}), record):
            arguments[name] = carried[name]
    dropped = [name for name in carried if arguments[name] is None]
    options = gather(function, arguments)
    # A saved call may hold options that its fit ignored.
    idle = [*unused_options(options), *(("se", "cluster") if options.divides and options.is_robust else ())]
    dropped += [name for name in idle if arguments[name] is not None and name not in changes]
    return gather(function, arguments | dict.fromkeys(dropped)), [f"{name}={before[name]!r}" for name in dropped]


def _can_start_from(record: Record, text: str, options: Options, changes: Mapping[str, Any]) -> bool:
    """Return whether the old estimates are a safe start for the new formula `text`, which cannot change the result."""
    is_alike = not changes.keys() & {"family", "link", "start", "method", "exact", "exposure"}
    is_plain = record.traits.is_plain and not (options.penalty or options.is_published)
    is_plain &= bool(zero_part_of(options.family)) or "|" not in text  # absorbed or random effects take no start
    has_same_response = text.startswith(record.origin.formula.partition("~")[0])
    return is_alike and is_plain and has_same_response and not record.origin.group and SEPARATED not in record.notes


def _changed_formula(record: Record, change: str, family: str | None) -> tuple[str, list[str]]:
    """Return the formula after a `change` like ". ~ . - x", and a list of any zero part that the new family loses.

    Each dot stands for what was in its place: the response, the terms, or those after the bar. A part that the change
    does not mention stays, unless the change states the whole of a two-part model, as . ~ 1 does.
    """
    *left, right = split(fold_calls(change, scan(change)), "~")
    if len(left) != 1:
        raise SqlglmError(f"Write the change as a formula, as in '. ~ . - x + z'. Got {change[:200]!r}.")
    old, specification, runs = record.origin.formula, record.specification, split(right, "|")
    old_left, old_right = split(scan(old), "~")
    response, old_parts = source_text(old, old_left), [source_text(old, run) for run in split(old_right, "|")]
    had_zeros, unwritten = zero_part_of(specification.family), "1"
    if had_zeros and had_zeros.repeats_terms and len(split(scan(specification.formula), "|")) == 1:
        old_parts, unwritten = old_parts[:1], old_parts[0]
    parts = [
        _filled(source_text(change, run), f"({before})")
        for run, before in zip(runs, [*old_parts, unwritten, "1"], strict=False)
    ]
    if specification.absorbed:  # so that . ~ 1 is not doubted as lme4's y ~ 1 | g would be
        parts[0] = f"({parts[0]})"
    kept, lost = old_parts[len(parts) :], []
    if kept and had_zeros and not any(token.text == "." for token in right):
        kept = []
    if kept and bool(had_zeros) != bool(zero_part_of(family)):
        if not had_zeros:
            raise SqlglmError(
                f"The {family} family cannot absorb {kept[0]}: there, the terms after '|' are the zero part. Write the "
                "whole formula, with those factors as terms and a zero part of its own, as in y ~ x + C(g) | 1."
            )
        kept, lost = [], [f"the zero part {part}" for part in kept if part != "1"]
    new_left = source_text(change, left[0]) or "."
    new_left = substituted(new_left, {token: response for token in scan(new_left) if token.text == "."})
    return f"{new_left} ~ {' | '.join([*parts, *kept])}", lost


def _filled(text: str, before: str) -> str:
    """Return one part of a formula's change, `text`, with `before` in place of each dot outside a call."""
    return substituted(text, {token: before for token in fold_calls(text, scan(text)) if token.text == "."})
