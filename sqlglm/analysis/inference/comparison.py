"""The comparison of models fitted to the same rows, by AIC, BIC and tests of nested pairs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Expr, column, total
from sqlglm.analysis.inference.refits import lacks_ratios
from sqlglm.analysis.model_scan import Extra
from sqlglm.analysis.observed import ModelRows
from sqlglm.analysis.row_checks import loss_tolerance
from sqlglm.analysis.tables import table_of
from sqlglm.errors import SqlglmError, warn
from sqlglm.families.base import diagonal
from sqlglm.kinds.traits import Ability
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.record import Record, Specification
from sqlglm.scoring.statistics import p_value
from sqlglm.solvers.linear import independent, regress

_COLUMNS = {
    **{"formula": pa.string(), "family": pa.string(), "parameters": pa.int64()},
    **{"aic": pa.float64(), "bic": pa.float64(), "df": pa.int64(), "statistic": pa.float64(), "p_value": pa.float64()},
}
_SAME_TOTAL = 1e-9  # Sums of the responses that differ by less than this share differ only by rounding.
_EXPLAINED = 1e-9  # A column is spanned by others if they leave less than this share of its sum of squares.


def comparison_table(models: Sequence[ModelRows], moved: Any) -> pa.Table:
    """Return a row for each model, with its AIC and BIC, and its test against the one before if they are nested."""
    records = [model.record for model in models]
    for first, second in itertools.combinations(records, 2):
        if difference := _difference_in_rows(first, second):
            raise SqlglmError(
                f"The models {first.specification.formula[:100]!r} and {second.specification.formula[:100]!r} cannot "
                f"be compared: {difference}. Fit the larger one, and make the other from it with update()."
            )
    largest = max(records, key=_parameters)  # R uses its dispersion in every test.
    tests = [(None, None, None), *(_test(*pair, largest, moved) for pair in itertools.pairwise(models))]
    rows = [
        (
            each.specification.formula,
            each.specification.family,
            _parameters(each),
            each.figures["aic"],
            each.figures["bic"],
            *test,
        )
        for each, test in zip(records, tests, strict=True)
    ]
    return table_of(rows, _COLUMNS)


def _parameters(record: Record) -> int:
    """Return the number of parameters that were estimated, not counting the dispersion."""
    counts_dispersion = record.traits.has_random_effects and record.specification.make_family().estimates_dispersion
    used = record.figures["n_obs"] - record.figures["df_residual"] - counts_dispersion
    return round(used) + bool(record.estimated_parameter)


def _difference_in_rows(a: Record, b: Record) -> str | None:
    """Return a phrase on how two models' rows, responses or weights differ; None if no difference shows."""
    if a.figures["n_obs"] != b.figures["n_obs"]:
        return f"they were fitted to different rows, {a.figures['n_obs']:,.0f} and {b.figures['n_obs']:,.0f}"
    seen = [
        "".join(f"{each.origin.formula.partition('~')[0]} {observed.weights} {observed.frequency}".lower().split())
        for each, observed in ((a, a.specification.observed), (b, b.specification.observed))
    ]
    if seen[0] != seen[1]:
        return "their responses or weights differ"
    if a.figures.get("n_levels") != b.figures.get("n_levels"):
        return "their outcomes have different levels"
    required = [set(each.origin.required) for each in (a, b)]
    totals = [each.checksums.get("total", 0) for each in (a, b) if each.checksums]
    is_alike = (
        (required[0] <= required[1] or required[1] <= required[0])
        and all(b.origin.digest.get(name, mark) == mark for name, mark in a.origin.digest.items())
        and (len(totals) < 2 or np.isclose(totals[0], totals[1], rtol=_SAME_TOTAL))
    )
    return None if is_alike else "they were fitted to different rows, though as many"


def _test(
    above: ModelRows, below: ModelRows, largest: Record, moved: Any
) -> tuple[int | None, float | None, float | None]:
    """Return the df, statistic and p value of two models' likelihood ratio or F test; all None if they have none.

    An F test uses the dispersion of `largest`, the largest of all the models compared, if it has the same family.
    """
    smaller, larger = sorted((above, below), key=lambda each: _parameters(each.record))
    small, large = smaller.record, larger.record
    df, reason = _parameters(large) - _parameters(small), lacks_ratios(small) or lacks_ratios(large)
    if unalike := _unalike_likelihoods(small, large):
        warn(f"Two models get no test, and their AIC and BIC cannot be compared: {unalike}.")
    elif reason:
        warn(f"Two models get no test. For one of them, {reason}. {_without_ratios(small, large)}.")
    if unalike or reason or not df or not _is_nested(smaller, larger, moved):
        return None, None, None
    name, sign = ("log_likelihood", 2) if large.t_degrees is None else ("deviance", -1)
    if sign * (large.figures[name] - small.figures[name]) < -loss_tolerance(large):
        raise SqlglmError("The larger model fits worse than one inside it, so their rows differ. Fit both again.")
    if large.t_degrees is not None:
        scale = largest if largest.specification.family == large.specification.family else large
        gain = max(small.figures["deviance"] - large.figures["deviance"], 0.0)
        statistic = gain / df / scale.figures["dispersion"] if scale.figures["dispersion"] else math.nan
        return df, statistic, p_value(statistic, df, scale.t_degrees)
    statistic = max(2 * (large.figures["log_likelihood"] - small.figures["log_likelihood"]), 0.0)
    chance = p_value(statistic, df, None)
    if small.specification.family != large.specification.family:  # a test on a boundary (Self and Liang 1987)
        chance = (chance + (p_value(statistic, df - 1, None) if df > 1 else 0)) / 2
    return df, statistic, chance


def _without_ratios(small: Record, large: Record) -> str:
    """Return advice on what to do instead, for two models that have no likelihood ratio test."""
    if not (small.figures["converged"] and large.figures["converged"]):
        return "Mend that first, as its own warning says"
    if small.traits.has_smooths or large.traits.has_smooths:
        return "Read `smooths`" + (", or go by AIC" if None not in (small.figures["aic"], large.figures["aic"]) else "")
    return "Use evaluate() on a holdout" if large.traits.lacks(Ability.TESTS) else "Use test() on the larger one"


def _unalike_likelihoods(a: Record, b: Record) -> str | None:
    """Return why two log-likelihoods are not on one scale, with the remedy; or None if they are."""
    first, second = a.specification, b.specification
    if None not in (a.figures["aic"], b.figures["aic"]) and _has_density(a) != _has_density(b):
        return (
            "one likelihood is a density, which changes with the response's units, and the other is a probability. "
            "Use evaluate() on a holdout"
        )
    if _integrated_columns(a) != _integrated_columns(b):
        return (
            "beside random effects a smooth's bends are integrated out of the likelihood, so the other model needs "
            "random effects and the same smooths. Write ns(x, 5) for each s(x) and fit both with reml=False, or use "
            "evaluate() on a holdout"
        )
    # REML's likelihood is of what the fixed terms leave, and changes with their units and the response's.
    is_restricted = [each.traits.has_random_effects and each.method == "reml" for each in (a, b)]
    has_same_terms = _has_columns_of(first, second) and _has_columns_of(second, first)
    if any(is_restricted) and not (all(is_restricted) and has_same_terms):
        return (
            "a fit by REML can be compared only with another that has the same fixed terms. Refit with "
            "update(reml=False)"
        )
    return None


def _integrated_columns(record: Record) -> set[str]:
    """Return the names of the smooths' columns, if the likelihood averages over their coefficients."""
    design = record.specification.design
    return set(itertools.compress(design.names, design.is_smooth)) if record.traits.has_random_effects else set()


def _has_density(record: Record) -> bool:
    """Return whether the likelihood is that of a continuous response."""
    return record.family is not None and record.family.has_density


def _has_random_effects_of(large: Specification, small: Specification) -> bool:
    def terms(specification: Specification) -> list[set[tuple[frozenset[str], str]]]:
        return [
            {(frozenset(each.group.split(":")), term) for term in each.terms.values()} for each in specification.random
        ]

    return all(any(own <= other for other in terms(large)) for own in terms(small))


def _has_family_of(larger: Record, smaller: Record) -> bool:
    """Return whether the smaller model has the larger's family and link, or has them at a fixed further parameter."""
    small, large = smaller.specification, larger.specification
    if small.link != large.link:
        return False
    if (further := larger.estimated_parameter) is None:
        return (small.family, small.settings) == (large.family, large.settings) and not smaller.estimated_parameter
    is_otherwise_alike = {**small.settings, further.name: None} == {**large.settings, further.name: None}
    return is_otherwise_alike and small.family in (large.family, further.family_at_zero)


def _is_nested(smaller: ModelRows, larger: ModelRows, moved: Any) -> bool:
    """Return whether the smaller model is a special case of the larger. If names do not show it, the rows are read."""
    small, large = smaller.record.specification, larger.record.specification
    if not (_has_family_of(larger.record, smaller.record) and _has_random_effects_of(large, small)):
        return False
    offsets = [[sorted(each.inputs[name].text for name in part) for part in each.offsets] for each in (small, large)]
    absorbs = smaller.record.traits.absorbs or larger.record.traits.absorbs
    if absorbs:
        offsets = [
            [sorted(each.inputs[name].text for name in each.offsets[0] if name not in each.absorbed)]
            for each in (small, large)
        ]
    factors = [[set(name.split("^")) for name in each.absorbed.values()] for each in (small, large)]
    has_effects = all(any(own <= other for other in factors[1]) for own in factors[0])
    if offsets[0] == offsets[1] and has_effects and _has_columns_of(large, small):
        return True
    if absorbs:
        warn("Two models get no test, since their terms and absorbed factors do not show that one holds the other.")
    return not absorbs and _spans(larger, smaller.record, moved)


def _has_columns_of(large: Specification, small: Specification) -> bool:
    """Return whether the large model has each design column of the small, with the same knots, centres and cuts."""
    meanings = [{p.name: (each.inputs[p.input].text, p.expansion) for p in each.predictors} for each in (small, large)]
    is_alike = all(meanings[1].get(name, meaning) == meaning for name, meaning in meanings[0].items())
    return is_alike and set(small.design.names) <= set(large.design.names)


def _spans(larger: ModelRows, small: Record, moved: Any) -> bool:
    """Return whether, on the rows, the larger model's columns can make any linear predictor of the smaller one."""
    own, large = small.specification, larger.record.specification
    levels = own.factor_levels
    inputs = {name: spelling for name, spelling in own.inputs.items() if name not in own.looked_up}
    extras = {f"other_{name}": Extra(spelling, levels.get(name)) for name, spelling in inputs.items()}
    design = own.design.with_inputs({name: column(f"other_{name}") for name in inputs})
    # One random combination of the columns tests them all, if each is scaled so that it counts.
    errors = np.nan_to_num(np.sqrt(small.covariance.diagonal()), nan=1.0)
    mixture = np.minimum(errors, 1e3 * np.median(errors)) * np.random.default_rng(0).uniform(1, 2, design.size)
    targets: list[Expr] = [
        design.linear(mixture, part)
        + total(column(f"other_{name}") for name in own.offsets[part])
        - total(map(column, large.offsets[part]))
        for part in range(design.parts)
    ]
    both = replace(larger.record, specification=replace(large, columns={**own.columns, **large.columns}))
    request = Request(
        {"squares": ("SUM", total(each * each for each in targets))}, [targets], [diagonal([ONE] * len(targets))]
    )
    with replace(larger, record=both).own_rows(moved, extras) as rows:
        sums = moments(rows, large.design, request, "comparing the models' columns")
    squares, products, gram = sums.totals["squares"][0], sums.vectors[0][0], sums.matrices[0][0]
    joint = np.block([[gram, products[:, None]], [products, squares]])
    explained = regress(joint, len(gram), np.append(independent(gram), False))[:-1] @ products
    return bool(squares - explained <= _EXPLAINED * squares)
