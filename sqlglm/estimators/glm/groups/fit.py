"""`by=`: a GLM for each group, with the whole table's levels and knots."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array, column
from sqlglm.errors import SqlglmError, counted, listing
from sqlglm.estimators.data.basis import centred_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.data.variables import BY
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS, Fit
from sqlglm.estimators.fitter.recording import ROUNDING, criteria, model_record, row_lists, whole_if_possible
from sqlglm.estimators.glm.groups.newton import Estimates, Grouped, maximise_each
from sqlglm.estimators.glm.setup import Setup, Shared, need_plain_glm, response_constants, set_up_in
from sqlglm.estimators.glm.start import constant_eta
from sqlglm.families.base import Totals
from sqlglm.families.exponential import Binomial
from sqlglm.formula.design import Equation, Level, Predictor, build_design, level_name
from sqlglm.formula.levels import ordered
from sqlglm.options import Options
from sqlglm.passes.numbering import labels_of, numbered
from sqlglm.passes.profile import in_order
from sqlglm.passes.request import Moments, Request
from sqlglm.record import GROUPS, TERM_NOTES, Record, Spelling
from sqlglm.solvers import stacked
from sqlglm.solvers.newton import Ascent, Ending, bare_point

MAX_GROUPS = 100_000
_MAX_NUMBERS = 100_000_000  # groups times columns squared
_CODE = "group_code"
_NEARLY_CONSTANT = 1e-9  # the share of a sum of squares that the intercept leaves
_UNBOUNDED = 1e3  # a standard error of so much on the scale of eta belongs to an estimate at infinity


def grouped_model(data: Dataset, options: Options) -> Record:
    data.rows.need_single_rows("by=", "Fit each group with where=.")
    response = read_response(data, options)
    need_plain_glm(response, "by=")
    basis, field = centred_basis(data, data.equations, data.rows, in_products=False), data.scan.keys[BY]
    rows, table = numbered(data.rows, [BY], _CODE)
    count, size = table.size or 0, basis.working.size
    if count > MAX_GROUPS or count * size**2 > _MAX_NUMBERS or not size:
        raise SqlglmError(
            f"{field.name!r} has {count:,} values, and the model {size:,} columns. The limits are {MAX_GROUPS:,} "
            f"groups, {_MAX_NUMBERS:,} for groups times columns squared, and at least one column. Merge groups, or "
            "change the terms."
        )
    labels = [int(each) if isinstance(each, Decimal) else each for each in labels_of(table, _CODE).to_pylist()]
    setup = set_up_in(basis, replace(data, rows=rows), response, Shared(None, ONE, *response_constants(data, response)))
    model = Grouped(setup.problem, column(_CODE), count)
    first = _first_sums(setup, model)
    kept = stacked.independent(first.matrices[0])
    unfit = _unfit(setup, first, kept)
    sizes, names = np.where(unfit == "", first.totals["n_rows"], 0), [*data.scan.fields, _CODE]
    if not sizes.any():
        raise SqlglmError(
            f"No group of {field.name!r} can be fitted: {listing(np.unique(unfit).tolist())}. Merge groups, or use "
            "fewer terms."
        )
    starts = [stacked.solve(first.matrices[0], kept, vector) for vector in first.vectors]
    found = maximise_each(model, starts[1], starts[0], kept, sizes, names, options.iterations or MAX_ITERATIONS)
    unfit[(unfit == "") & ~np.isfinite(found.loss)] = "no valid start"
    figures = _figures(setup, first, found, kept, _null_deviances(setup, model, first, sizes, names))
    covariance = _covariances(setup, model, found, kept, figures, options)
    table_of_groups = _table(setup, labels, unfit, found, kept, figures, covariance, first)
    order = ordered(field.variable, in_order(field, dict.fromkeys(labels)))
    places = {label: place for place, label in enumerate(labels)}
    record = _record(setup, list(order), table_of_groups.take([places[label] for label in order]), options)
    return replace(record, warnings=(*record.warnings, *_lost_in_rounding(setup, model, first, kept, labels)))


def _lost_in_rounding(setup: Setup, model: Grouped, first: Moments, kept: Array, labels: list[Level]) -> Iterator[str]:
    """A warning for each number that varies in some group, but too little for sums about the whole table's centre."""
    design, gram = setup.problem.design, first.matrices[0]
    for block in (each for each in design.blocks if each.numerics and not each.factors and each.columns):
        own = int(block.columns)
        looks_constant = gram[:, 0, own] ** 2 >= (1 - _NEARLY_CONSTANT) * gram[:, 0, 0] * gram[:, own, own]
        if (suspect := looks_constant & ~kept[:, own]).any():
            request = Request({"low": ("MIN", block.value), "high": ("MAX", block.value)})
            ends = model.sums(setup.problem.rows, request, "each group's range").totals
            if lost := list(itertools.compress(labels, suspect & (ends["low"] < ends["high"]))):
                yield (
                    f"{design.names[own]!r} is aliased in the groups {listing(lost, 5)}, where it varies too little "
                    "beside its size. Subtract each group's typical value from it, or fit those groups with where=."
                )


def _first_sums(setup: Setup, model: Grouped) -> Moments:
    """Each group's totals, and the sums for R's first step and for a constant mean."""
    problem, response, family = setup.problem, setup.response, setup.problem.exponential
    weight, working = family.first_step_terms(problem.y, problem.weight, problem.offsets[0], response.mean)
    flat = constant_eta(family, response.mean, setup.offset_range)
    totals = {"n_obs": response.frequency, "weight": problem.weight, "total": problem.weight * problem.y}
    if family.has_likelihood:
        totals["constant"] = response.frequency * family.constant(problem.y, response.prior, response.trials)
    aggregates = {name: ("SUM", term) for name, term in totals.items()} | {
        "low": ("MIN", problem.y),
        "high": ("MAX", problem.y),
    }
    vectors = [[working], [weight * flat]]
    return model.sums(problem.rows, Request(aggregates, vectors, [[[weight]]]), "each group's start")


def _unfit(setup: Setup, first: Moments, kept: Array) -> Array:
    """Why each group cannot be fitted; empty text for one that can."""
    totals, rank = first.totals, kept.sum(axis=1)
    present = (np.einsum("gii->gi", first.matrices[0]) > 0).sum(axis=1)
    # With an offset, a constant count still tells of a rate.
    tells_nothing = isinstance(setup.problem.family, Binomial) or not setup.data.formula.offsets
    is_constant = (totals["low"] == totals["high"]) & (tells_nothing | (totals["low"] == 0))
    too_few = ((totals["n_obs"] <= rank) & (rank < present)) | (rank == 0)
    return np.select([too_few, is_constant], ["too few rows", "constant response"], "").astype(object)


def _null_deviances(setup: Setup, model: Grouped, first: Moments, sizes: Array, names: list[str]) -> Array:
    problem, means = setup.problem, first.totals["total"] / first.totals["weight"]
    if not setup.data.formula.parts[0].intercept:
        totals = model.evaluate(np.zeros((model.count, problem.design.size)))[0].totals
        return np.where(totals.get("outside", 0) == 0, totals["loss"], np.nan)
    null = replace(model, problem=replace(problem, design=build_design([], [Equation()]), extents={ONE: 1.0}))
    start = np.array([[setup.constant_intercept(mean)] for mean in means.tolist()])
    found = maximise_each(null, start, start, np.ones_like(start, bool), sizes, names, MAX_ITERATIONS)
    return np.where(found.converged, found.loss, np.nan)


def _figures(setup: Setup, first: Moments, found: Estimates, kept: Array, null: Array) -> dict[str, Array]:
    family, totals, rank = setup.problem.family, first.totals, kept.sum(axis=1)
    df, rows = totals["n_obs"] - rank, []
    for place, (loss, n_obs) in enumerate(zip(found.loss.tolist(), totals["n_obs"].tolist(), strict=True)):
        likelihood = None
        if family.has_likelihood and math.isfinite(loss):
            likelihood = family.log_likelihood(Totals(loss, totals["constant"][place], n_obs, totals["weight"][place]))
        rows.append(list(criteria(likelihood, rank[place] + family.estimates_dispersion, n_obs).values()))
    dispersion = found.pearson / np.where(df > 0, df, np.nan) if family.estimates_dispersion else np.ones(len(df))
    fit = dict(zip(("log_likelihood", "aic", "bic"), np.array(rows, float).T, strict=True))
    return {
        "n_obs": totals["n_obs"],
        "df_residual": df,
        "deviance": found.loss,
        "null_deviance": null,
        **fit,
        "dispersion": dispersion,
    }


def _covariances(
    setup: Setup, model: Grouped, found: Estimates, kept: Array, figures: dict[str, Array], options: Options
) -> Array:
    problem, bread = setup.problem, stacked.inverse(found.information, kept)
    is_known = figures["dispersion"] > (ROUNDING * problem.row_loss if problem.family.estimates_dispersion else 0)
    scale = np.where(is_known, figures["dispersion"], np.nan)
    if not options.is_robust:
        return bread * scale[:, None, None]
    with problem.rows.engine.scope():
        rows, terms, _ = model.terms(found.coefficients)
        request = Request(matrices=[[[problem.weight * setup.response.prior * terms.score[0] ** 2]]])
        meat = np.nan_to_num(model.sums(rows, request, "squared scores").matrices[0])
    df = np.where(figures["df_residual"] > 0, figures["df_residual"], np.nan)
    scale = np.where(is_known & (df > 0), figures["n_obs"] / df if options.se == "hc1" else 1, np.nan)
    return bread @ meat @ bread * scale[:, None, None]


def _table(
    setup: Setup,
    labels: list[Level],
    unfit: Array,
    found: Estimates,
    kept: Array,
    figures: dict[str, Array],
    covariance: Array,
    first: Moments,
) -> pa.Table:
    is_fitted, change, extents = unfit == "", setup.basis.to_reported.toarray(), setup.problem.column_extents
    variances = np.einsum("ij,gjk,ik->gi", change, stacked.inverse(found.information, kept), change, optimize=True)
    separated = found.flat[:, None] & (variances * extents**2 > _UNBOUNDED**2)
    states = [~is_fitted[:, None], ~kept, ~found.converged[:, None], separated]
    term_notes = np.select(
        states, [TERM_NOTES.index(note) for note in ("not fitted", "aliased", "not converged", "separated")]
    )
    notes = np.select(
        [~is_fitted, ~found.converged, separated.any(axis=1)], [unfit, "not converged", "separated"], np.array(None)
    )
    # One mixture of the dependences stands for them all, as in Specification.null_vector.
    gram = first.matrices[0]
    sizes = np.sqrt(np.einsum("gii->gi", gram) / first.totals["weight"][:, None])
    mixture = (
        ~kept
        * np.random.default_rng(0).uniform(1, 2, kept.shape[1])
        / np.where(sizes > 0, sizes, np.where(extents > 0, extents, 1))
    )
    null_vectors = mixture - stacked.solve(gram, kept, np.einsum("gij,gj->gi", gram, mixture))

    columns: dict[str, Any] = {
        "group_value": [level_name(label) for label in labels],
        **{
            name: pa.array(values, mask=np.isnan(values) | (~is_fitted & (name != "n_obs")))
            for name, values in figures.items()
        },
        "converged": found.converged,
        "iterations": found.iterations,
        "note": pa.array(notes.tolist(), pa.string()),
        "coefficients": row_lists(found.coefficients * is_fitted[:, None]),
        "covariance": row_lists(covariance),
        "null_vector": row_lists(null_vectors * is_fitted[:, None]),
        "term_notes": row_lists(term_notes.astype(float)),
    }
    return pa.table(columns)


def _record(setup: Setup, labels: list[Level], groups: pa.Table, options: Options) -> Record:
    """The record of all the groups. Its own figures are sums over the groups that were fitted."""
    size, field = setup.problem.design.size, setup.data.scan.keys[BY]
    nothing = Ascent(Ending.CONVERGED, bare_point(np.zeros(size), 0.0))
    record = model_record(setup, Fit(setup.problem, nothing, (), ()), options, np.zeros((size, size)), "by group")
    is_fitted = groups["deviance"].is_valid()
    fitted, notes = groups.filter(is_fitted), groups["note"].to_pylist()
    sums = {
        name: float(fitted[name].to_numpy().sum())
        for name in ("n_obs", "df_residual", "deviance", "log_likelihood", "aic")
    }
    figures: dict[str, Any] = {name: whole_if_possible(value) for name, value in sums.items() if not math.isnan(value)}
    figures |= {"converged": all(fitted["converged"].to_pylist()), "iterations": max(fitted["iterations"].to_pylist())}
    figures["dispersion"] = float(np.nan_to_num(fitted["dispersion"].to_numpy()).mean())
    warnings = [
        f"{counted(len(own), 'group')} of {field.name!r} {'has' if len(own) == 1 else 'have'} the note {note!r}: "
        f"{listing(own, 5)}. The other groups are right. Merge the small groups, or use fewer terms."
        for note in sorted(set(notes) - {None})
        if (own := [label for label, each in zip(labels, notes, strict=True) if each == note])
    ]
    levels = tuple(itertools.compress(labels, is_fitted.to_pylist()))
    specification = replace(
        record.specification,
        inputs={
            **record.specification.inputs,
            BY: Spelling(field.variable.text, field.variable.column, field.type.kind),
        },
        predictors=(*record.specification.predictors, Predictor(field.name, BY, levels)),
        groups=tuple(labels),
    )
    robust = [f"Standard errors are robust ({'HC1' if options.se == 'hc1' else 'HC0'})."] if options.is_robust else []
    return replace(
        record,
        specification=specification,
        figures={**record.figures, **figures},
        remarks=(*robust, *record.remarks),
        warnings=tuple(warnings),
        checksums={},
        tables={GROUPS: groups},
    )
