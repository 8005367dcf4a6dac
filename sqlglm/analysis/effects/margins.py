"""Average marginal effects, average predictions and their contrasts, as Stata's margins gives them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import ONE, ZERO, Array, Expr, column, indicator, integer, to_integer, total
from sqlglm.analysis.effects.averages import Average, by_level, take_averages
from sqlglm.analysis.effects.settings import Margins, Pending
from sqlglm.analysis.effects.variables import ChangedVariable, Changes
from sqlglm.analysis.inference.refits import own_refit
from sqlglm.analysis.model_scan import Extra
from sqlglm.analysis.observed import ModelRows, Observation
from sqlglm.analysis.row_terms import WEIGHT
from sqlglm.errors import SqlglmError, listing, warn
from sqlglm.formula.design import level_name
from sqlglm.kinds.base import Targets
from sqlglm.passes.rows import Rows
from sqlglm.record import ALIASED, Record
from sqlglm.scoring.level_effects import POSITION
from sqlglm.scoring.wald import standard_errors, wald_columns
from sqlglm.solvers.linear import estimable

CONTRASTS = ("difference", "ratio", "odds_ratio")
_MOST_SETTINGS, _MOST_GROUPS = 5_000, 1_000
_MOST_RESULTS = 200_000
_DEFAULT_POINTS = 5
_FIGURES = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")


@dataclass(frozen=True)
class Question:
    """The scope of a marginal analysis: the model, which of its rows to average over, and the confidence level."""

    fitted: ModelRows
    level: float = 0.95
    moved: Any = None  # the new source of the fit's rows, if they have moved
    by: str | None = None
    where: str | None = None


@dataclass
class Results:
    """The plan of a marginal analysis: the averages to take, the functions that turn them into results, and labels."""

    targets: Targets
    averages: list[Average] = field(default_factory=list)
    pending: list[Pending] = field(default_factory=list)
    labels: list[dict[str, Any]] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # for a warning
    only_random: list[str] = field(default_factory=list)  # those of the names whose variable has no coefficient


def marginal_effects(question: Question, type: str | None) -> pa.Table:
    """Return each variable's average marginal effect: a number's slope, or each level's difference from the first."""
    record = question.fitted.record
    changes = Changes(record.specification)
    # Under the identity link the absorbed effects cancel, unless they stand in for an aliased term.
    absorbed = _absorbed_levels(record, record.specification.link != "identity" or ALIASED in record.notes)
    if all(each.size == 1 for each in record.specification.predictors):
        raise SqlglmError("The model has no term that varies, so nothing has an effect. Add one.")
    wanted = Results(record.kind.targets(record, type))
    slopes = {each: changes.slopes(each) for each in changes.variables() if not each.levels}
    settings = {
        each: [changes.setting({each: level}) for level in each.levels] for each in changes.variables() if each.levels
    }
    with question.fitted.own(question.moved, changes.extras | absorbed, question.by, question.where) as seen:
        _check_changes(seen.rows, changes)
        variables = changes.variables(_stepwise_inputs(seen.rows, list(slopes.values())))
        if unlisted := changes.unlisted(variables):
            warn(f"There is no effect for {listing(dict.fromkeys(unlisted))}. Make it a term, as in x * g.")
        by_outcome = {name: Margins(record, each, wanted.averages) for name, each in wanted.targets.functions.items()}
        for (outcome, margins), each in itertools.product(by_outcome.items(), variables):
            if each.levels:
                pairs = [(0, place) for place in range(1, len(each.levels))]
                wanted.pending.append(_compared(margins.settings(settings[each]), pairs, "difference"))
            else:
                wanted.pending.append(margins.slope(slopes.get(each) or changes.slopes(each)))
            for name in map(level_name, each.levels[1:]) if each.levels else [None]:
                wanted.names.append(each.name if name is None else f"{each.name}[{name}]")
                wanted.only_random += wanted.names[-1:] if changes.is_only_random(each) else []
                label = {"outcome": outcome, "term": wanted.names[-1], "variable": each.name, "level": name}
                wanted.labels.append(label | {"reference": each.levels and level_name(each.levels[0])})
        found = _taken(record, seen, wanted, absorbed)
    return results_table(question, wanted, *found)


def average_predictions(question: Question, names: Sequence[str], at: Any, type: str | None) -> pa.Table:
    """Return the average prediction with every row set to each combination of the named variables' values.

    `at` has one variable's values, or a mapping from names to values. Of several variables, each gets its own column.
    """
    record = question.fitted.record
    changes, wanted = Changes(record.specification), Results(record.kind.targets(record, type))
    variables = list(dict.fromkeys(map(changes.named, names)))
    if isinstance(at, Mapping):
        given = {changes.named(name): values for name, values in at.items()}
    elif at is None or len(variables) == 1:
        given = {variables[0]: at}
    else:
        raise SqlglmError(f"With several variables, give their values by name, as in at={{{names[0]!r}: [1, 2]}}.")
    variables = list(dict.fromkeys([*variables, *given]))
    choices = [_values(record, each, given.get(each)) for each in variables]
    if math.prod(map(len, choices)) > _MOST_SETTINGS:
        raise SqlglmError(f"These variables have over {_MOST_SETTINGS:,} combinations of values. Give fewer with at=.")
    settings = [changes.setting(dict(zip(variables, cell, strict=True))) for cell in itertools.product(*choices)]
    shown, name = list(itertools.product(*map(_shown, variables, choices))), ":".join(each.name for each in variables)
    for outcome, function in wanted.targets.functions.items():
        wanted.pending.append(Margins(record, function, wanted.averages).settings(settings))
        values = [cell[0] if len(cell) == 1 else ":".join(map(level_name, cell)) for cell in shown]
        wanted.labels += [{"outcome": outcome, "variable": name, "value": value} for value in values]
        wanted.names += [f"{name} = {value}" for value in values]
    table = _at_settings(question, changes, wanted).drop_columns(["statistic", "p_value"])
    for variable, own in zip(variables, zip(*shown, strict=True), strict=True) if len(variables) > 1 else ():
        name = f"{variable.name}_at" if variable.name in table.column_names else variable.name
        table = table.append_column(name, pa.array(own * (len(table) // len(own))))
    return table


def contrasts(question: Question, name: str, at: Any, type: str, pairs: bool) -> pa.Table:
    """Return the differences, ratios or odds ratios (by `type`) of the average predictions at a variable's values.

    Each value in `at` is compared with the first or, with `pairs`, with every other.
    """
    record, changes = question.fitted.record, Changes(question.fitted.record.specification)
    variable = changes.named(name)
    wanted = Results(record.kind.chances(record) if type == "odds_ratio" else record.kind.targets(record, None))
    is_flag = at is None and record.specification.ranges.get(variable.input or "") == (0, 1)
    if len(values := _values(record, variable, [0, 1] if is_flag else at)) < 2:
        raise SqlglmError(f"A contrast needs two values of {variable.name!r}. Give them, as in at=[0, 1].")
    places = list(itertools.combinations(range(len(values)), 2)) if pairs else [(0, i) for i in range(1, len(values))]
    settings, shown = [changes.setting({variable: value}) for value in values], _shown(variable, values)
    for outcome, function in wanted.targets.functions.items():
        wanted.pending.append(_compared(Margins(record, function, wanted.averages).settings(settings), places, type))
        label = {"outcome": outcome, "variable": variable.name}
        wanted.labels += [label | {"value": shown[other], "reference": shown[base]} for base, other in places]
        wanted.names += [f"{variable.name} = {shown[other]} against {shown[base]}" for base, other in places]
    wanted.only_random = wanted.names if changes.is_only_random(variable) else []
    table = _at_settings(question, changes, wanted)
    if type == "difference":
        return table
    ratios = {name: pc.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")}
    ratios["std_error"] = pc.multiply(ratios["estimate"], table["std_error"])
    return pa.table({name: ratios.get(name, table[name]) for name in table.column_names})


def _compared(pending: Pending, pairs: Sequence[tuple[int, int]], type: str) -> Pending:
    """Return a function that compares `pending`'s results in `pairs`, second against first. A ratio is its log."""
    bases, others = np.reshape(np.array(pairs, int), (-1, 2)).T

    def finish(found: Array) -> Array:
        results = pending(found)
        if type == "difference":
            return results[others] - results[bases]
        means = results[:, :1]
        with np.errstate(all="ignore"):
            values, slopes = (means, 1 / means) if type == "ratio" else (means / (1 - means), 1 / (means * (1 - means)))
            gradients = slopes * results[:, 1:]
            return np.hstack([np.log(values[others] / values[bases]), gradients[others] - gradients[bases]])

    return finish


def _values(record: Record, variable: ChangedVariable, at: Any) -> list[Any]:
    """Return the values at which to set a variable: `at` if given, or else its levels or even steps over its range."""
    specification, name = record.specification, variable.input or ""
    if at is not None:
        if not 0 < len(values := np.atleast_1d(np.array(at, object)).tolist()) <= _MOST_SETTINGS:
            raise SqlglmError(f"at must have 1 to {_MOST_SETTINGS:,} values. Give a list, as in at=[18, 30].")
        return values
    if variable.levels:
        return list(variable.levels)
    if name not in specification.ranges or specification.inputs[name].kind in ("date", "timestamp"):
        raise SqlglmError(f"Say at which values of {variable.name!r}, as in at=[18, 30].")
    return np.linspace(*specification.ranges[name], _DEFAULT_POINTS).tolist()


def _shown(variable: ChangedVariable, values: list[Any]) -> list[Any]:
    """Return a variable's values for a column of results: as text if they are levels or of mixed types."""
    return (
        list(map(level_name, values)) if variable.levels or len(set(map(type, values)) - {int, float}) > 1 else values
    )


def _at_settings(question: Question, changes: Changes, wanted: Results) -> pa.Table:
    """Return the table of the `wanted` results, averaged over the fit's rows with the `changes` applied."""
    record = question.fitted.record
    absorbed = _absorbed_levels(record, True)
    with question.fitted.own(question.moved, changes.extras | absorbed, question.by, question.where) as seen:
        _check_changes(seen.rows, changes)
        found = _taken(record, seen, wanted, absorbed)
    return results_table(question, wanted, *found)


def _absorbed_levels(record: Record, are_needed: bool) -> dict[str, Extra]:
    """Return, if `are_needed`, an extra input for each absorbed factor: its level's position among the effects."""
    own = record.specification
    return {POSITION + key: Extra(own.inputs[key], absorbed=name) for key, name in own.absorbed.items() if are_needed}


def _taken(record: Record, seen: Observation, wanted: Results, absorbed: Mapping[str, Extra]) -> tuple[pa.Table, Array]:
    """Take the `wanted` averages, and return the results' labels and an array, each with a row per group and result.

    A row of the array has the value and then its gradient, which ends with the gradient in any absorbed effects.
    """
    if not wanted.averages:
        raise SqlglmError("Every variable of the model is absorbed, so nothing else has an effect. Read `absorbed`.")
    groups = seen.grouped()
    if len(groups.labels) > _MOST_GROUPS + 1 or len(groups.labels) * len(wanted.labels) > _MOST_RESULTS:
        raise SqlglmError(f"The limits are {_MOST_GROUPS:,} groups and {_MOST_RESULTS:,} results. Merge some values.")
    places, found = take_averages(groups, record.specification.design, WEIGHT, wanted.averages)
    positions, results = [to_integer(column(name) - 1) for name in absorbed], []
    for place, averages in zip(places, found, strict=True):
        if absorbed:
            rows = groups.rows if groups.position is None else groups.rows.where(groups.position.equals(integer(place)))
            of_effects = by_level(rows, WEIGHT, wanted.averages, positions, len(record.tables["absorbed"]))
            averages = np.hstack([averages, of_effects])
        results += [finish(averages) for finish in wanted.pending]
    names = [name for name in wanted.labels[0] if name != "outcome" or None not in wanted.targets.functions]
    columns = {name: pa.array([each[name] for each in wanted.labels] * len(places)) for name in names}
    labels = pa.table(
        {name: each.cast(pa.string()) if each.type == pa.null() else each for name, each in columns.items()}
    )
    return groups.labelled(labels, np.repeat(places, len(wanted.labels)), _FIGURES), np.concatenate(results)


def _check_changes(rows: Rows, changes: Changes) -> None:
    """Refuse if a changed value gives some row a level of a factor that the fit did not see."""
    factors = {name: indicator(column(name) < 0) for name, extra in changes.extras.items() if extra.levels}
    for name, count in (rows.sums(factors, "checking the changed rows") if factors else {}).items():
        if count:
            text = changes.extras[name].spelling.text[:200]
            raise SqlglmError(f"With that value, {text} has a level that the fit did not see. Choose other values.")


def _stepwise_inputs(rows: Rows, slopes: Sequence[Mapping[str, Expr]]) -> frozenset[str]:
    """Return the inputs whose `slopes` are zero on every row and in every variable, as that of floor(x) is."""
    names = {name for each in slopes for name, slope in each.items() if slope is not ONE}
    terms = {name: total(abs(each.get(name, ZERO)) for each in slopes) for name in sorted(names)}
    return frozenset(name for name, size in (rows.sums(terms, "finding slopes") if terms else {}).items() if size == 0)


def results_table(question: Question, wanted: Results, labels: pa.Table, results: Array) -> pa.Table:
    """Return the labels with each result's estimate, delta-method standard error, test and interval.

    Each row of `results` has a value and then its gradient. A result that cannot be estimated is NULL, with a warning.
    """
    record, covariance = question.fitted.record, wanted.targets.covariance
    estimates, (gradients, of_effects) = results[:, 0].copy(), np.split(results[:, 1:], [len(covariance)], axis=1)
    if of_effects.size:
        with own_refit(question.fitted, question.moved) as refit:
            dispersion = record.figures["dispersion"] or math.nan
            covariance, is_estimable = refit.with_effects(
                gradients[:, : len(record.coefficients)], of_effects, dispersion
            )
        errors = standard_errors(replace(record, undefined=()), np.eye(len(covariance)), covariance)
    else:
        errors, null = standard_errors(record, gradients, covariance), np.array(record.specification.null_vector)
        is_estimable = estimable(gradients[:, : len(null)], null[:, None])
    lacking = ~(np.isfinite(estimates) & is_estimable)
    if lacking.any():
        warn(
            "There is no estimate for "
            f"{listing(dict.fromkeys(np.resize(wanted.names, len(lacking))[lacking].tolist()))}. It would "
            "depend on an aliased term, or be a ratio of means of opposite sign, or an expression has no finite value "
            "or slope there. Drop any aliased term, or choose other values or type='difference'."
        )
    estimates[lacking] = errors[lacking] = math.nan
    if wanted.only_random:
        errors[np.isin(np.resize(wanted.names, len(errors)), wanted.only_random)] = math.nan
        warn(
            f"There is no standard error for {listing(wanted.only_random)}, which rests on random effects alone. "
            "Add its variable as a fixed term too."
        )
    if "separated" in record.notes:
        warn("Some coefficient has no finite estimate, so the standard errors of what it enters are too small.")
    columns = dict(zip(labels.column_names, labels.columns, strict=True))
    return pa.table(columns | wald_columns(estimates, errors, record.t_degrees, question.level))
