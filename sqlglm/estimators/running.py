"""An estimator is run on a source here, and enough is recorded to run it again on the very same rows."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sqlglm.engines.base import Engine
from sqlglm.engines.whole_paths import with_whole_folder, with_whole_path
from sqlglm.errors import SqlglmError, warn
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.opening import FormulaContext, open_dataset, open_table
from sqlglm.estimators.data.twins import twins_among_groups
from sqlglm.estimators.data.variables import RESPONSE
from sqlglm.estimators.fitter.diagnosis import diagnose
from sqlglm.estimators.fitter.penalised import own_scales
from sqlglm.estimators.kept.recipes import with_recipe
from sqlglm.estimators.kept.setup import set_up_parts
from sqlglm.estimators.methods import prepare_by_method, traits_asked, with_selection_delta, without_unused
from sqlglm.estimators.representatives.rehearsal import plan_first_pass
from sqlglm.estimators.selection.cross_validation import far_folds_warning, folds_of, validate, validate_published
from sqlglm.estimators.subsampling.fit import subsample_model
from sqlglm.formula.design import level_name
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.terms import Names
from sqlglm.libraries.blas import one_thread
from sqlglm.options import READING, OnUpdate, Options, accepted, names_of
from sqlglm.parts.agreement import common_recipe
from sqlglm.parts.sources import PartsTable, chosen_parts
from sqlglm.passes.progress import Monitor, monitoring
from sqlglm.record import RANDOM_EFFECTS, Origin, Record
from sqlglm.scoring.columns import TRUTHS
from sqlglm.translation.fields import Field

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

Estimator = Callable[[Dataset, Options], Record]
Work = Callable[[Dataset, Options], Any]  # an estimator, or a cross-validation


@contextmanager
def opened(
    engine: Engine,
    source: Any,
    request: FormulaContext,
    kind: Kind,
    options: Options,
    is_sample: bool = False,
) -> Iterator[Dataset]:
    """Yield one snapshot of the rows, for a refit. `is_sample` says that they are for `subsample`."""
    with (
        engine.snapshot(),
        monitoring(options.progress, engine.progress_gauge) as monitor,
        _dataset(engine, source, request, kind, options, monitor, is_sample, is_one_fit=False) as data,
    ):
        yield data


@contextmanager
def _dataset(
    engine: Engine,
    source: Any,
    request: FormulaContext,
    kind: Kind,
    options: Options,
    monitor: Monitor,
    is_sample: bool,
    is_one_fit: bool,
) -> Iterator[Dataset]:
    """Yield the rows of a source within a snapshot, if the model that is asked for is one that can be fitted.

    `is_one_fit` says that they are for a single model, and not for the many fits of a selection or a test.
    """
    needs_rows, rehearse = is_sample or options.is_published, plan_first_pass if is_one_fit else None
    data = open_dataset(engine, source, request, kind, options, monitor, needs_rows, rehearse)
    traits_asked(data, options, is_sample).check_combination()
    with one_thread(data.narrow):
        yield data


@contextmanager
def called(
    engine: Engine, source: Any, request: FormulaContext, kind: Kind, options: Options, estimator: Work
) -> Iterator[tuple[Dataset, Options, Work]]:
    """Yield the rows for a user's own call of an estimator, with the options and the estimator to run on them.

    Those differ from the call's if the source holds parts. These lend it their options, and unless they are all exact
    they are fitted by their stand-in.
    """
    with engine.snapshot(), monitoring(options.progress, engine.progress_gauge) as monitor:
        table = open_table(engine, source, request, kind, options)
        if isinstance(table, PartsTable):
            parts = chosen_parts(engine, table, options.where)
            is_exact = all(part.is_exact for part in parts)
            options = with_recipe(options, common_recipe(parts), request.formula, is_exact)
            if not is_exact and estimator is fit:
                with one_thread():
                    setup = set_up_parts(engine, table, parts, request, kind, options)
                    yield setup.data, options, lambda _, own: setup.estimate(own)
                return
        with _dataset(
            engine, table, request, kind, options, monitor, estimator is subsample_model, estimator is fit
        ) as data:
            yield data, options, estimator


def fit(data: Dataset, options: Options) -> Record:
    """Return the record of the model that the options describe, of whatever kind, fitted to these rows."""
    _check_l1_ratio(options)
    for name in (
        name
        for name in names_of(OnUpdate.WITH_CHOSEN_PENALTY)
        if getattr(options, name) is not None and not options.chooses_penalty
    ):
        raise SqlglmError(
            f"In a fit, {name}= does not apply without penalty='cv'. Leave it out, or use cross_validate."
        )
    if options.reml and not (data.formula.random or data.formula.has_smooths):
        raise SqlglmError("reml= is for a model with random effects or smooths. Leave it out.")
    return data.kind.fit(data, options)


def _check_l1_ratio(options: Options) -> None:
    if options.l1_ratio is not None and options.penalty is None:
        raise SqlglmError("l1_ratio= is a share of the penalty. Give penalty= too.")


def cross_validation(data: Dataset, options: Options) -> pa.Table:
    """Return the table of each fold's mean held-out loss, for the model that the options describe."""
    if options.chooses_penalty:
        raise SqlglmError(
            "A penalty that was chosen on these folds would flatter their losses. Give penalty= a number. For the loss "
            "at each penalty, fit with penalty='cv' and read candidates."
        )
    _check_l1_ratio(options)
    setup = prepare_by_method(data, options)
    folds = folds_of(setup, options)
    setup.held_out(setup.likelihood, setup.start(setup.likelihood), folds.rows, options.loss)  # refuses a wrong loss
    penalised = (
        setup.constrained(own_scales(setup).penalty(float(options.penalty), options)) if options.penalty else setup
    )
    options = with_selection_delta(data, options)
    whole = penalised.solve(options) if options.is_published else penalised.maximum()
    for message in diagnose(whole, setup.basis, setup.hidden).warnings:
        warn(f"In the fit to all the folds: {message}")
    if not options.is_published:
        return validate(setup, folds, whole.ascent.coefficients, options)
    losses, far = validate_published(setup, folds, whole.ascent.coefficients, options)
    if far:
        warn(far_folds_warning(far))
    return losses


def recorded(estimator: Estimator, data: Dataset, options: Options) -> Record:
    """Run the estimator, and return its record with its origin: the call, the source and the rows that were dropped."""
    options, ignored = without_unused(data, options)
    record, profile = estimator(data, options), data.profile
    is_whole = record.specification.formula == data.formula.text  # False if terms were selected from it.
    fields = {**data.scan.fields, **data.scan.keys}
    causes = profile.causes or (fields if profile.dropped else {})  # Sites do not say which variable did.
    origin = Origin(
        formula=data.formula.spelling if is_whole else record.specification.formula,
        options=_call_of(record, options),
        required=tuple(dict.fromkeys(_present(fields[name]) for name in causes if name != RESPONSE)),
        where_columns=tuple(Names(data.scan.table.columns).mentioned(data.where or "")),
        dropped={fields[name].name: count for name, count in profile.causes.items()},
        file_notes=with_whole_folder(data.scan.table.notes, record.source),
        digest=digest_of(data),
    )
    specification = replace(record.specification, reading=options.reading)
    source = with_whole_path(data.scan.engine, record.source, data.scan.table.columns)
    warnings = (*ignored, *data.warnings, *twins_among_groups(data.scan.keys, record), *record.warnings)
    record = replace(record, warnings=warnings, remarks=(*record.remarks, *data.scan.table.remarks))
    return replace(record, specification=specification, source=source, origin=origin)


def optional_tables(data: Dataset, options: Options) -> list[str]:
    """Return the names of the tables that this formula and these options will add to a record."""
    needs = {
        "absorbed": data.formula.absorbed,
        **dict.fromkeys(("variances", RANDOM_EFFECTS), data.formula.random),
        "smooths": data.formula.has_smooths,
        "paths": options.chooses_penalty,
    }
    return [name for name, is_needed in needs.items() if is_needed]


def function_of(record: Record) -> str:
    """Return the name of the public function that fits such a model."""
    return "subsample" if record.traits.is_sample else record.kind.function


def _call_of(record: Record, options: Options) -> dict[str, Any]:
    """Return the options that would fit this model again, without those that only steered a selection."""
    left_out = [*names_of(OnUpdate.FORGET), *READING]  # The specification has those for reading.
    left_out += [] if options.chooses_penalty else names_of(OnUpdate.WITH_CHOSEN_PENALTY)
    left_out += ["reml"] if options.reml else []  # the default, where it applies at all
    if "candidates" in record.tables and not options.is_published:
        left_out.append("partition")
    names = (name for name in accepted(function_of(record)) if name not in left_out)
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _present(field: Field) -> str:
    """Return a formula's expression that is missing on the rows that this variable drops."""
    variable = field.variable
    if variable.levels is None or variable.is_labelled:
        return variable.text
    return f"ifelse(({variable.text}) %in% c({', '.join(map(constant_text, variable.levels))}), 1, NULL)"


def digest_of(data: Dataset) -> dict[str, str]:
    """Return a short hash of each variable's range or counts of levels. Sites' ranges are inexact, and get none."""
    if data.scan.table.repeats:  # Its own rows are not those that it stands for.
        return {}
    profile, seen = data.profile, {}
    for name, field in data.scan.fields.items():
        if name in profile.levels:
            counts = {level_name(level): count for level, count in profile.levels[name].items()}
            truths = {TRUTHS.get(level.lower()): count for level, count in counts.items()}
            is_yes_or_no = len(counts) == 2 and truths.keys() == {"true", "false"}  # another reader may make it boolean
            what, tally = ("truths", truths) if is_yes_or_no else ("levels", counts)
            seen[f"{what} of {field.variable.text}"] = repr(sorted(tally.items()))
        elif data.rows.allows_single_rows:
            seen[f"range of {field.variable.text}"] = "{:.9g} {:.9g}".format(*profile.ranges[name])
    return {name: hashlib.sha256(text.encode()).hexdigest()[:8] for name, text in seen.items()}
