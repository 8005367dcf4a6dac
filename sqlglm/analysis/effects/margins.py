"""Average marginal effects and average predictions, as Stata's margins gives them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.polynomial import chebyshev

from sqlglm.algebra import (
    ONE,
    ZERO,
    Array,
    Expr,
    column,
    columns_of,
    derivative,
    evaluate,
    indicator,
    to_integer,
    total,
    variable,
)
from sqlglm.analysis.effects.averages import Average, by_level, take_averages
from sqlglm.analysis.effects.targets import Function, Targets, targets_of
from sqlglm.analysis.effects.variables import ChangedVariable, Changes
from sqlglm.analysis.inference.refits import own_refit
from sqlglm.analysis.observed import WEIGHT, Extra, ModelRows
from sqlglm.errors import SqlglmError, listing, warn
from sqlglm.families.links import LINKS
from sqlglm.formula.design import Design, level_name
from sqlglm.notes import ALIASED
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.scoring.absorbed import POSITION
from sqlglm.scoring.wald import standard_errors, wald_columns
from sqlglm.solvers.linear import estimable

_INTERPOLATED = 3e-5  # the error allowed in an interpolated gradient, as a share of it
_MOST_NODES = 16
_LEAST_HALF_RANGE = 1e-3  # of the shifts, which are divided by it and may all be equal
_MOST_SETTINGS = 5_000
_DEFAULT_POINTS = 5
Pending = Callable[[Array], Array]  # from all the averages that were taken, a value and its gradient for each result


class _Margins:
    """Gathers the averages that are wanted, so that they share passes."""

    def __init__(self, record: Record, function: Function, averages: list[Average]) -> None:
        self.record, self.function, self.averages = record, function, averages
        self.design, self.offsets = record.specification.design, record.specification.offsets
        self.etas = record.merged_etas

    def _asked(self, averages: Sequence[Average]) -> slice:
        """Add these to the averages to be taken, and return their place among them."""
        self.averages += averages
        return slice(len(self.averages) - len(averages), len(self.averages))

    def _at(self, design: Design, shifts: Sequence[Expr | float]) -> Average:
        """The target under another design. The linear predictors share what has not changed."""
        gone, new = (
            replace(a, blocks=tuple(block for block in a.blocks if block not in b.blocks))
            for a, b in ((self.design, design), (design, self.design))
        )
        coefficients = self.record.coefficients
        etas = [
            variable(eta - gone.linear(coefficients, part) + new.linear(coefficients, part) + shift, part)
            for part, (eta, shift) in enumerate(zip(self.etas, shifts, strict=True))
        ]
        value, others = self.function(etas)
        return Average(value, [derivative(value, eta) for eta in etas], others, design)

    def settings(self, settings: Sequence[Mapping[str, Expr]]) -> Pending:
        if interpolated := self._by_interpolation(settings):
            return interpolated
        averages = []
        for changed in settings:
            shifts = [total(changed[name] - column(name) for name in own if name in changed) for own in self.offsets]
            averages.append(self._at(self.design.with_inputs(changed), shifts))
        place = self._asked(averages)
        return _values_and_gradients(place)

    def _by_interpolation(self, settings: Sequence[Mapping[str, Expr]]) -> Pending | None:
        """A level of a factor in no interaction only shifts eta, so a few shifts stand for all the levels."""
        names, design = {name for changed in settings for name in changed}, self.design
        own = [
            block
            for block in design.blocks
            if names & set(columns_of([block.value, *(column(design.predictors[f].input) for f in block.factors)]))
        ]
        if len(names) != 1 or len(own) != 1 or len(own[0].factors) != 1 or own[0].numerics or design.parts > 1:
            return None
        columns = own[0].columns[
            [value.value for changed in settings for value in changed.values() if value.op == "integer"]
        ]
        shifts = np.append(self.record.coefficients, 0.0)[columns]
        if len(columns) < len(settings) or (count := self._nodes_needed(shifts)) is None:
            return None
        middle, half = (shifts.max() + shifts.min()) / 2, _half_range(shifts)
        nodes = chebyshev.chebpts1(count)
        rest = replace(design, blocks=tuple(block for block in design.blocks if block is not own[0]))
        place = self._asked([self._at(rest, [float(middle + half * node)]) for node in nodes])

        def finish(found: Array) -> Array:
            at, points = found[place], (shifts - middle) / half
            # The values have their slopes too, and so get twice the degree.
            basis = np.eye(2 * count)
            conditions = np.vstack(
                [chebyshev.chebval(nodes, basis).T, chebyshev.chebval(nodes, chebyshev.chebder(basis)).T]
            )
            series = np.linalg.solve(conditions, np.r_[at[:, 0], half * at[:, 1]])
            curves = chebyshev.chebval(points, chebyshev.chebfit(nodes, at[:, 1:], count - 1))
            slopes, gradients = curves[0], curves[1:]
            results = np.column_stack([chebyshev.chebval(points, series), gradients.T])
            results[np.flatnonzero(columns >= 0), 1 + columns[columns >= 0]] = slopes[columns >= 0]
            return results

        return finish

    def _nodes_needed(self, shifts: Array) -> int | None:
        """How many nodes follow the target's slope over these shifts, from any eta; None if each level is no dearer."""
        link, table = LINKS[self.record.specification.link], self.record.tables.get("intercepts")
        if not (link.unitless or link.name == "identity"):
            return None
        ends = [0.0] if table is None else table["centred_alpha"].to_numpy()
        etas, half = np.linspace(min(ends) - 8, max(ends) + 8, 161)[:, None], _half_range(shifts)
        eta = variable(column("eta"))
        slope, fine = derivative(self.function([eta])[0], eta), np.linspace(-1, 1, 41)
        (truth,) = evaluate([slope], eta=etas + half * fine)
        allowed = _INTERPOLATED * (
            np.abs(truth).max(axis=1) + (0 if link.name == "log" else 1e-3 * np.abs(truth).max())
        )
        for count in range(2, min(len(shifts), _MOST_NODES + 1)):
            nodes = chebyshev.chebpts1(count)
            series = chebyshev.chebfit(nodes, evaluate([slope], eta=etas + half * nodes)[0].T, count - 1)
            if (np.abs(chebyshev.chebval(fine, series) - truth).max(axis=1) <= allowed).all():
                return count
        return None

    def slope(self, slopes: Mapping[str, Expr]) -> Pending:
        """`slopes` has each input's derivative in the variable."""
        design, etas = self.design, [variable(eta, part) for part, eta in enumerate(self.etas)]
        blocks = [
            replace(block, value=total(derivative(block.value, column(name)) * each for name, each in slopes.items()))
            for block in design.blocks
        ]
        moving = replace(design, blocks=tuple(block for block in blocks if block.value is not ZERO))
        rates = [
            moving.linear(self.record.coefficients, part) + total(slopes.get(name, ZERO) for name in offsets)
            for part, offsets in enumerate(self.offsets)
        ]

        def along(value: Expr) -> Expr:
            return total(derivative(value, eta) * rate for eta, rate in zip(etas, rates, strict=True))

        value, others = self.function(etas)
        besides = [(block, derivative(value, etas[block.part])) for block in moving.blocks]
        by_eta = [derivative(along(value), eta) for eta in etas]
        place = self._asked([Average(along(value), by_eta, list(map(along, others)), design, besides)])
        return _values_and_gradients(place)


def _half_range(shifts: Array) -> float:
    return max(np.ptp(shifts) / 2, _LEAST_HALF_RANGE)


def marginal_effects(fitted: ModelRows, kind: str | None, level: float, moved: Any) -> pa.Table:
    record, changes = fitted.record, Changes(fitted.record.specification)
    # Under the identity link the absorbed effects cancel, unless they stand in for an aliased term.
    absorbed = _absorbed_levels(record, record.specification.link != "identity" or ALIASED in record.notes)
    if all(each.size == 1 for each in record.specification.predictors):
        raise SqlglmError("The model has no term that varies, so nothing has an effect. Add one.")
    targets = targets_of(record, kind)
    slopes = {each: changes.slopes(each) for each in changes.variables() if not each.levels}
    settings = {
        each: [changes.setting(each, level) for level in each.levels] for each in changes.variables() if each.levels
    }
    with fitted.own_rows(moved, changes.extras | absorbed) as rows:
        _check_changes(rows, changes)
        variables = changes.variables(_stepwise_inputs(rows, list(slopes.values())))
        if unlisted := changes.unlisted(variables):
            warn(f"There is no effect for {listing(dict.fromkeys(unlisted))}. Make it a term, as in x * g.")
        averages: list[Average] = []
        labels: list[dict[str, Any]] = []
        pending: list[Pending] = []
        for outcome, function in targets.functions.items():
            margins = _Margins(record, function, averages)
            for each in variables:
                if each.levels:
                    pending.append(_against_first(margins.settings(settings[each])))
                else:
                    pending.append(margins.slope(slopes.get(each) or changes.slopes(each)))
                for name in map(level_name, each.levels[1:]) if each.levels else [None]:
                    term = each.name if name is None else f"{each.name}[{name}]"
                    reference = each.levels and level_name(each.levels[0])
                    labels.append(
                        {"outcome": outcome, "term": term, "variable": each.name, "level": name, "reference": reference}
                    )
        found = _averages(record, rows, averages, absorbed)
    results = np.concatenate([finish(found) for finish in pending])
    return _table(fitted, moved, targets, labels, results, level, [each["term"] for each in labels])


def average_predictions(
    fitted: ModelRows, name: str, at: Sequence[Any] | None, kind: str | None, level: float, moved: Any
) -> pa.Table:
    record, changes = fitted.record, Changes(fitted.record.specification)
    absorbed = _absorbed_levels(record, True)
    chosen, targets = changes.named(name), targets_of(record, kind)
    values = list(_default_values(record, chosen) if at is None else at)
    if not 0 < len(values) <= _MOST_SETTINGS:
        raise SqlglmError(f"at must have 1 to {_MOST_SETTINGS:,} values. Give a list, as in at=[18, 30].")
    settings = [changes.setting(chosen, value) for value in values]
    averages: list[Average] = []
    pending = [_Margins(record, function, averages).settings(settings) for function in targets.functions.values()]
    with fitted.own_rows(moved, changes.extras | absorbed) as rows:
        _check_changes(rows, changes)
        found = _averages(record, rows, averages, absorbed)
    shown = (
        [level_name(value) for value in values]
        if chosen.levels or len(set(map(type, values)) - {int, float}) > 1
        else values
    )
    labels = [
        {"outcome": outcome, "variable": chosen.name, "value": value}
        for outcome in targets.functions
        for value in shown
    ]
    results = np.concatenate([finish(found) for finish in pending])
    table = _table(
        fitted, moved, targets, labels, results, level, [f"{chosen.name} = {each['value']}" for each in labels]
    )
    return table.drop_columns(["statistic", "p_value"])


def _absorbed_levels(record: Record, are_needed: bool) -> dict[str, Extra]:
    own = record.specification
    return {POSITION + key: Extra(own.inputs[key], absorbed=name) for key, name in own.absorbed.items() if are_needed}


def _averages(record: Record, rows: Rows, averages: Sequence[Average], absorbed: Mapping[str, Extra]) -> Array:
    """As `take_averages`, followed by the gradients in any absorbed effects."""
    if not averages:
        raise SqlglmError("Every variable of the model is absorbed, so nothing else has an effect. Read `absorbed`.")
    found = take_averages(rows, record.specification.design, WEIGHT, averages)
    if not absorbed:
        return found
    positions = [to_integer(column(name) - 1) for name in absorbed]
    return np.hstack([found, by_level(rows, WEIGHT, averages, positions, len(record.tables["absorbed"]))])


def _default_values(record: Record, chosen: ChangedVariable) -> Sequence[Any]:
    if chosen.levels:
        return chosen.levels
    specification, name = record.specification, chosen.input or ""
    if name not in specification.ranges or specification.inputs[name].kind in ("date", "timestamp"):
        raise SqlglmError(f"Say at which values of {chosen.name!r}, as in at=[18, 30].")
    return np.linspace(*specification.ranges[name], _DEFAULT_POINTS).tolist()


def _values_and_gradients(place: slice) -> Pending:
    """The averages at this place, without their second column, the slope in eta, which only interpolation needs."""
    return lambda found: np.delete(found[place], 1, axis=1)


def _against_first(pending: Pending) -> Pending:
    """Each result but the first, less the first."""

    def finish(found: Array) -> Array:
        results = pending(found)
        return results[1:] - results[0]

    return finish


def _check_changes(rows: Rows, changes: Changes) -> None:
    factors = {name: indicator(column(name) < 0) for name, extra in changes.extras.items() if extra.levels}
    for name, count in (rows.sums(factors, "checking the changed rows") if factors else {}).items():
        if count:
            text = changes.extras[name].spelling.text[:200]
            raise SqlglmError(f"With that value, {text} has a level that the fit did not see. Choose other values.")


def _stepwise_inputs(rows: Rows, slopes: Sequence[Mapping[str, Expr]]) -> frozenset[str]:
    """The inputs whose slope is zero on every row and in every column, as that of floor(x) is."""
    names = {name for each in slopes for name, slope in each.items() if slope is not ONE}
    terms = {name: total(abs(each.get(name, ZERO)) for each in slopes) for name in sorted(names)}
    return frozenset(name for name, size in (rows.sums(terms, "finding slopes") if terms else {}).items() if size == 0)


def _table(
    fitted: ModelRows,
    moved: Any,
    targets: Targets,
    labels: Sequence[dict[str, Any]],
    results: Array,
    level: float,
    names: Sequence[str],
) -> pa.Table:
    record, size = fitted.record, len(fitted.record.coefficients)
    estimates, (gradients, of_effects) = (
        results[:, 0].copy(),
        np.split(results[:, 1:], [len(targets.covariance)], axis=1),
    )
    if of_effects.size:
        with own_refit(fitted, moved) as refit:
            covariance, is_estimable = refit.with_effects(
                gradients[:, :size], of_effects, record.figures["dispersion"] or math.nan
            )
        errors = standard_errors(replace(record, undefined=()), np.eye(len(covariance)), covariance)
    else:
        errors, null = (
            standard_errors(record, gradients, targets.covariance),
            np.array(record.specification.null_vector),
        )
        is_estimable = estimable(gradients[:, : len(null)], null[:, None])
    lacking = ~(np.isfinite(estimates) & is_estimable)
    if lacking.any():
        warn(
            f"There is no estimate for {listing(dict.fromkeys(np.array(names)[lacking].tolist()))}. It would "
            "depend on an aliased term, or an expression has no finite value or slope there. Drop the aliased term, or "
            "choose other values."
        )
    estimates[lacking] = errors[lacking] = math.nan
    if "separated" in record.notes:
        warn("Some coefficient has no finite estimate, so the standard errors of what it enters are too small.")
    text = pa.table({name: [each[name] for each in labels] for name in labels[0]}) if labels else pa.table({})
    text = text.cast(
        pa.schema(field.with_type(pa.string()) if field.type == pa.null() else field for field in text.schema)
    )
    columns = {name: text[name] for name in text.column_names if name != "outcome" or None not in targets.functions}
    return pa.table(columns | wald_columns(estimates, errors, record.t_degrees, level))
