"""This module fits a model for each group of `by=`, with the whole table's levels and knots.

GLMs share their passes. Any other model is fitted to each group alone, as is a group that the shared passes leave in
doubt.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, Array, column
from sqlglm.errors import SqlglmError, Unfittable, counted, listing
from sqlglm.estimators.data.basis import DOUBTFUL, Basis, centred_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.specification import source_columns, specify
from sqlglm.estimators.data.variables import BY
from sqlglm.estimators.fitter.diagnosis import diagnose
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import as_subclass
from sqlglm.estimators.fitter.recording import (
    criteria,
    history_table,
    row_lists,
    whole_if_possible,
    with_route,
)
from sqlglm.estimators.glm.groups import GroupLikelihood
from sqlglm.estimators.glm.setup import FamilySetup, row_loss, set_up_in, shared_by
from sqlglm.estimators.glm.start import first_step
from sqlglm.families.base import Totals
from sqlglm.formula.design import Equation, Level, Predictor, build_design, level_name
from sqlglm.formula.levels import ordered
from sqlglm.kinds.grouped.table import GROUP_FIGURES
from sqlglm.options import Options
from sqlglm.passes.group_tables import group_tables
from sqlglm.passes.numbering import labels_of, numbered, sizes_of
from sqlglm.passes.profile import in_level_order
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import (
    APPROXIMATE,
    GROUPS,
    NO_VARIANCE,
    NOT_CONVERGED,
    NOT_FITTED,
    SEPARATED,
    TERM_NOTES,
    Record,
    Spelling,
)
from sqlglm.solvers.linear import DEPENDENT
from sqlglm.solvers.newton import PROMISE, Ending
from sqlglm.solvers.stacked import Stacked

MAX_GROUPS, MAX_GROUPS_ALONE = 100_000, 1_000
_MAX_COVARIANCE_ENTRIES = 100_000_000  # This limits groups times columns squared, as all the covariances are held.
_CODE = "group_code"
_NEARLY_CONSTANT = 1e-9  # A column looks constant if the intercept leaves under this share of its sum of squares.
_NUMERIC_FIGURES = tuple(name for name in GROUP_FIGURES if name not in ("converged", "iterations", "note"))
Within = Callable[[Level, Options, Mapping[str, float]], Dataset]
Groups = dict[str, Array]  # These are the columns of the table of groups. The first axis runs over the groups.


def fit_groups(data: Dataset, options: Options) -> Record:
    """Return the record that holds a model for each value of by=."""
    data.rows.need_single_rows("by=", "Fit each group with where=.")
    response, field = data.kind.read_response(data, options), data.scan.keys[BY]
    is_plain = not (
        options.penalty
        or options.cluster
        or options.se in ("hc2", "hc3", "fixest")
        or options.is_published
        or options.partition
        or options.start
    )
    is_shared = data.kind.shares_passes and response is not None and response.family.is_glm and is_plain
    basis = common_basis(data, options)
    rows, table = numbered(data.rows, [BY], _CODE)
    count, size, most = table.size or 0, basis.working.size, MAX_GROUPS if is_shared else MAX_GROUPS_ALONE
    if count > most or count * size**2 > _MAX_COVARIANCE_ENTRIES or not size:
        raise SqlglmError(
            f"{field.name!r} has {count:,} values, and the model {size:,} columns. The limits are {most:,} groups for "
            f"such a model, {_MAX_COVARIANCE_ENTRIES:,} for groups times columns squared, and at least one column. "
            "Merge groups, or change the terms."
        )
    labels = [int(each) if isinstance(each, Decimal) else each for each in labels_of(table, _CODE).to_pylist()]
    whole, groups, alone = None, {"n_obs": sizes_of(table, _CODE)}, np.arange(count)
    if response and is_shared:
        whole, groups, alone = _in_shared_passes(
            set_up_in(basis, data, response, shared_by(data, response, options, None)), rows, count, options
        )
    own, members, refusals = for_one_group(options, response.family.name if response else None), {}, {}
    groups_alone, centres = each_group(data, len(alone), options), centres_of(basis)
    for place in alone[:MAX_GROUPS_ALONE].tolist():
        try:
            with data.scan.engine.scope():
                members[place] = data.kind.single.fit(groups_alone(labels[place], own, centres), own)
        except Unfittable as error:
            refusals[place] = error.note
    whole = whole or next(iter(members.values()), None)
    groups = _with_members(groups, members, refusals, len(whole.coefficients) if whole else size)
    if whole is None or np.isnan(groups["df_residual"]).all():
        causes = listing(dict.fromkeys(groups["note"].tolist()))
        raise SqlglmError(f"No group of {field.name!r} can be fitted: {causes}. Merge groups, or use fewer terms.")
    places = {label: place for place, label in enumerate(labels)}
    order = [places[label] for label in ordered(field.variable, in_level_order(field, places))]
    members = {new: members[old] for new, old in enumerate(order) if old in members}
    groups = {name: values[order] for name, values in groups.items()}
    return _record(data, replace(whole, members=members), [labels[place] for place in order], groups)


def each_group(data: Dataset, count: int, options: Options) -> Within:
    """Return a function that gives one group's dataset, as `data.within` does, to be called for `count` groups.

    Where it pays, the rows are first copied in the groups' order. The copy lasts as long as the engine's present scope.
    """
    scan = data.scan
    texts = [*(each.variable.text for each in (*scan.fields.values(), *scan.keys.values())), options.partition or ""]
    if (tables := group_tables(scan, scan.keys[BY], count, texts)) is None:
        return data.within

    def within(label: Level, own: Options, centres: Mapping[str, float]) -> Dataset:
        profile = replace(data.profile, scan=replace(scan, table=tables.of(label), conditions=()))
        return replace(data, profile=profile).within(label, own, centres)

    return within


def for_one_group(options: Options, family: str | None) -> Options:
    """Return the options for fitting one group alone, with the whole table's `family` named in them.

    Otherwise a group with two values of the response would become binomial. A binomial that was only inferred stays
    unnamed, so that its two codes are read as before.
    """
    return replace(options, by=None, family=options.family or (None if family == "binomial" else family))


def common_basis(data: Dataset, options: Options) -> Basis:
    """Return the basis that all the groups share, centred on the whole table."""
    data = data.with_intercept() if data.kind.hides_intercept else data
    return centred_basis(data, data.equations, data.rows, in_products=False)


def centres_of(basis: Basis) -> dict[str, float]:
    """Return the centre of each input that the basis centres."""
    return {each.input: each.centre for each in basis.centred.predictors if each.centre}


def _in_shared_passes(setup: FamilySetup, rows: Rows, count: int, options: Options) -> tuple[Record, Groups, Array]:
    """Fit a GLM to each of `count` groups at once, in passes that they share.

    Return a record of what they have in common, their results, and the positions of those to be fitted again alone.
    """
    response, plain, data, basis = setup.response, setup.likelihood, setup.data, setup.basis
    family, size, inputs = response.family, plain.design.size, [*data.scan.fields, _CODE]
    likelihood = as_subclass(
        GroupLikelihood, plain, rows=rows, group=column(_CODE), kept=np.ones((count, size), bool), inputs=inputs
    )
    terms = {"n_obs": response.frequency, "weight": plain.weight, "total": plain.weight * plain.y}
    terms |= (
        {"constant": response.frequency * family.constant(plain.y, response.prior_weight, response.trials)}
        if family.has_likelihood
        else {}
    )
    asked = {name: ("SUM", term) for name, term in terms.items()} | {"low": ("MIN", plain.y), "high": ("MAX", plain.y)}
    totals = likelihood.sums(rows, Request(asked), "summing each group's response").totals
    first = first_step(likelihood, response.mean, setup.data.offset_range)
    assert isinstance(first.system, Stacked)
    gram, kept, n_obs = first.system.matrix, first.system.pivots > DEPENDENT, totals["n_obs"]
    is_present = np.einsum("gii->gi", gram) > 0
    # With an offset, a constant count still tells of a rate.
    is_constant = (totals["low"] == totals["high"]) & (
        family.is_chance | (not data.formula.offsets) | (totals["low"] == 0)
    )
    is_too_few = (np.maximum(n_obs, totals["n_rows"]) < is_present.sum(axis=1)) | ~kept.any(axis=1)
    unfit = np.select([is_too_few, is_constant], ["too few rows", "constant response"], "").astype(object)
    origin = np.where(unfit == "", 0, np.nan)[:, None]
    likelihood = replace(likelihood, n_obs=n_obs, kept=kept)
    null = _null_deviances(
        setup,
        likelihood,
        origin + [[setup.constant_intercept(mean)] for mean in (totals["total"] / totals["weight"]).tolist()],
    )
    likelihood = replace(likelihood, row_loss=row_loss(family, np.nan_to_num(null), n_obs))
    first = replace(first, system=Stacked(gram, kept), origin=origin)
    if (unfit != "").all():
        return _common(setup, ()), {"n_obs": n_obs, "note": unfit}, np.zeros(0, int)
    fit = newton_fit(Start(likelihood, options.iterations).at(first.valid_start(likelihood.evaluate, family)))
    setup, ascent = replace(setup, likelihood=likelihood, basis=replace(basis, aliased=~kept)), fit.ascent
    errors = setup.errors(fit, options)
    diagnosis, losses = diagnose(fit, setup.basis).with_undefined(errors.lacking, 0), ascent.loss
    unfit[(unfit == "") & ~ascent.point.valid] = "no valid start"
    figures, parameters = np.full((count, 3), np.nan), np.asarray(setup.parameters)
    for place in np.flatnonzero((unfit == "") & family.has_likelihood).tolist():
        own = Totals(losses[place], totals["constant"][place], n_obs[place], totals["weight"][place])
        figures[place] = list(criteria(family.log_likelihood(own), parameters[place], n_obs[place]).values())
    # A random mixture of the dependences stands for them all, as in Specification.null_vector.
    sizes = np.sqrt(np.einsum("gii->gi", gram) / totals["weight"][:, None])
    extents = np.where(plain.column_extents > 0, plain.column_extents, 1)
    mixture = ~kept * np.random.default_rng(0).uniform(1, 2, size) / np.where(sizes > 0, sizes, extents)
    groups = {
        "n_obs": n_obs,
        "df_residual": likelihood.df_residual,
        "deviance": losses,
        "null_deviance": null,
        **dict(zip(("log_likelihood", "aic", "bic"), figures.T, strict=True)),
        "dispersion": errors.dispersion,
        "converged": diagnosis.converged,
        "iterations": ascent.iterations,
        "note": unfit,
        "coefficients": ascent.parameters,
        "covariance": errors.covariance,
        "null_vector": mixture - first.system.solve(np.einsum("gij,gj->gi", gram, mixture)),
        "term_notes": diagnosis.notes,
    }
    is_doubtful = (first.system.smallest_pivot < DOUBTFUL) | _hides_variation(likelihood, gram)
    # Beside a separated term, Fisher's steps can end before the other terms have arrived.
    is_doubtful |= (ascent.ending == Ending.PLATEAU) & (ascent.point.distance > PROMISE)
    alone = np.isin(unfit, ("", "no valid start")) & (is_doubtful | ~diagnosis.converged)
    return _common(setup, errors.remarks), groups, np.flatnonzero(alone)


def _common(setup: FamilySetup, remarks: tuple[str, ...]) -> Record:
    """Return a record with the specification and the remarks that all the groups share, and no estimates."""
    response, data, size = setup.response, setup.data, setup.basis.centred.size
    names = response.family.name, response.family.link.name
    specification = specify(data, setup.basis, *names, response.settings, response.text, response.prior_weight_text)
    remarks, history = (*remarks, *setup.remarks(response.settings)), history_table((), setup.basis.to_reported)
    return Record(
        specification,
        "",
        data.scan.table.label,
        np.zeros(size),
        np.zeros((size, size)),
        None,
        (),
        {},
        remarks,
        (),
        history,
    )


def _hides_variation(likelihood: GroupLikelihood, gram: Array) -> Array:
    """Return for each group whether a number varies in it too little for sums about the table's centre to show."""
    found = np.zeros(len(gram), bool)
    for block in (each for each in likelihood.design.blocks if each.numerics and not each.factors and each.columns):
        own = int(block.columns)
        looks_constant = gram[:, 0, own] ** 2 >= (1 - _NEARLY_CONSTANT) * gram[:, 0, 0] * gram[:, own, own]
        if (suspect := looks_constant & ~likelihood.kept[:, own]).any():
            request = Request({"low": ("MIN", block.value), "high": ("MAX", block.value)})
            ends = likelihood.sums(likelihood.rows, request, "each group's range").totals
            found |= suspect & (ends["low"] < ends["high"])
    return found


def _null_deviances(setup: FamilySetup, likelihood: GroupLikelihood, intercepts: Array) -> Array:
    """Return each group's null deviance, or NaN where it has none. `intercepts` are the null fits' starts."""
    null = replace(likelihood, design=build_design([], [Equation()]), extents={ONE: 1.0}, kept=np.isfinite(intercepts))
    if not setup.data.formula.parts[0].intercept:
        return np.nan_to_num(null.evaluate(0 * intercepts).loss, nan=np.nan, posinf=np.nan)
    ascent = newton_fit(Start(null).after_pass(intercepts)).ascent
    return np.where(ascent.ending == Ending.CONVERGED, ascent.loss, np.nan)


def _with_members(groups: Groups, members: Mapping[int, Record], refusals: Mapping[int, str], size: int) -> Groups:
    """Return the groups' results with those of the `members`, which were fitted alone, and blanks for the unfitted.

    `refusals` has the note of each group that could not be fitted, by position. `size` is the number of coefficients.
    """
    count = len(groups["n_obs"])
    blanks: Groups = {name: np.full(count, np.nan) for name in _NUMERIC_FIGURES} | {
        name: np.zeros((count, size)) for name in ("coefficients", "null_vector")
    }
    blanks |= {
        "converged": np.zeros(count, bool),
        "iterations": np.zeros(count, int),
        "note": np.full(count, "", object),
    }
    blanks |= {"covariance": np.zeros((count, size, size)), "term_notes": np.full((count, size), NOT_FITTED, object)}
    groups = {name: groups.get(name, blank).astype(blank.dtype) for name, blank in blanks.items()}
    groups["note"][list(refusals)] = list(refusals.values())
    for place, member in members.items():
        row = {**member.figures, "note": "", "coefficients": member.coefficients, "covariance": member.covariance}
        row |= {"null_vector": member.specification.null_vector or 0, "term_notes": member.notes}
        for name, values in groups.items():
            values[place] = math.nan if row[name] is None else row[name]
    is_fitted = groups["note"] == ""
    for name in blanks.keys() - {"n_obs", "note"}:
        groups[name][~is_fitted] = blanks[name][~is_fitted]
    for note in (NOT_CONVERGED, SEPARATED, NO_VARIANCE, APPROXIMATE):
        groups["note"][(groups["note"] == "") & (groups["term_notes"] == note).any(axis=1)] = note
    return groups


def _record(data: Dataset, common: Record, labels: list[Level], groups: Groups) -> Record:
    """Return the record of a fit by group, with a row for each group in its table. Its figures are their totals."""
    field, notes, is_fitted = data.scan.keys[BY], groups["note"], ~np.isnan(groups["df_residual"])
    codes = np.select([groups["term_notes"] == note for note in TERM_NOTES[1:]], list(range(1, len(TERM_NOTES))))
    table = {
        "group_value": [level_name(label) for label in labels],
        **{name: pa.array(groups[name], from_pandas=True) for name in GROUP_FIGURES[:-1]},
        "note": pa.array(notes.tolist(), pa.string(), mask=notes == ""),
        **{name: row_lists(groups[name]) for name in ("coefficients", "covariance", "null_vector")},
        "term_notes": row_lists(codes.astype(float)),
    }
    sums = {
        name: float(groups[name][is_fitted].sum()) for name in _NUMERIC_FIGURES if name not in ("null_deviance", "bic")
    }
    figures: dict[str, Any] = dict.fromkeys(_NUMERIC_FIGURES) | {
        name: whole_if_possible(value) for name, value in sums.items() if not math.isnan(value)
    }
    figures |= {"converged": bool(groups["converged"][is_fitted].all()), "iterations": int(groups["iterations"].max())}
    figures |= {
        "n_dropped": data.profile.dropped,
        "dispersion": float(np.nan_to_num(groups["dispersion"][is_fitted]).mean()),
    }
    figures |= {"penalty": None} if "penalty" in common.figures else {}
    causes = {f"the note {note!r}": notes == note for note in sorted(set(notes) - {""})}
    causes["a warning of its own"] = np.isin(
        range(len(labels)), [place for place, each in common.members.items() if each.warnings]
    ) & (notes == "")
    others = "" if np.any([*causes.values()], axis=0).all() else "The groups that no warning names are right. "
    warnings = [
        f"{counted(len(own), 'group')} of {field.name!r} {'has' if len(own) == 1 else 'have'} {cause}: "
        f"{listing(own, 5)}. {others}Read those groups' summaries; merge the small ones, or use fewer terms."
        for cause, marked in causes.items()
        if (own := list(itertools.compress(labels, marked)))
    ]
    specification, size = common.specification, len(common.coefficients)
    specification = replace(
        specification,
        kind=data.kind,
        inputs={**specification.inputs, BY: Spelling(field.variable.text, field.variable.column, field.type.kind)},
        predictors=(*specification.predictors, Predictor(field.name, BY, tuple(itertools.compress(labels, is_fitted)))),
        groups=tuple(labels),
        columns=source_columns(data),
        null_vector=(),
        ranges={name: data.profile.ranges[name] for name in specification.ranges},
    )
    remarks = tuple(
        each for each in common.remarks if not common.method or each.startswith(("The event", "The baseline"))
    )
    record = Record(
        specification,
        "by group",
        common.source,
        np.zeros(size),
        np.zeros((size, size)),
        None,
        (None,) * size,
        figures,
        remarks,
        tuple(warnings),
        common.history[:0],
    )
    return with_route(replace(record, tables={GROUPS: pa.table(table)}, members=common.members), data)
