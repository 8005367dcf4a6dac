"""Running an estimator on a source, and recording enough of that to run it again on the very same rows."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sqlglm.blas import one_thread
from sqlglm.engines.base import Engine
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset, FormulaContext, open_dataset
from sqlglm.estimators.data.variables import RESPONSE
from sqlglm.estimators.fitter.penalised import penalised_model
from sqlglm.estimators.glm.absorbed.fit import absorbed_model
from sqlglm.estimators.glm.groups.fit import grouped_model
from sqlglm.estimators.methods import fit_model
from sqlglm.estimators.selection.penalty_path import choose_penalty
from sqlglm.formula.design import level_name
from sqlglm.formula.r_syntax import constant_text
from sqlglm.formula.terms import Names
from sqlglm.options import FAMILY_SETTINGS, Options
from sqlglm.progress import monitoring
from sqlglm.record import Origin, Record
from sqlglm.translation.fields import Field

_ONLY_PLAIN = ("method", "exact", "partition", "delta", "decay", "representative", "start")
Estimator = Callable[[Dataset, Options], Record]
# The options that say which model it is. The others say only how it was found.
_KEPT = (
    *FAMILY_SETTINGS,
    "by",
    "penalty",
    "l1_ratio",
    "folds",
    "family",
    "weights",
    "frequency",
    "where",
    "se",
    "cluster",
    "levels",
    "seed",
    "pushdown",
)


@contextmanager
def opened(
    engine: Engine, source: Any, request: FormulaContext, options: Options, is_sample: bool = False
) -> Iterator[Dataset]:
    """One snapshot of the rows. `is_sample` says that they are for `subsample`."""
    with engine.snapshot(), monitoring(options.progress, engine.progress_gauge) as monitor:
        data = open_dataset(engine, source, request, options, monitor, needs_rows=is_sample or options.is_published)
        with one_thread(data.narrow):
            yield data


def any_model(data: Dataset, options: Options) -> Record:
    """`fit`: plain, by group, penalised, or with absorbed effects."""
    asked = {
        "by=": options.by is not None,
        "penalty=": bool(options.penalty),
        "absorbed effects": bool(data.formula.absorbed),
    }
    kinds = [kind for kind, is_asked in asked.items() if is_asked]
    if len(kinds) > 1:
        raise SqlglmError(f"One fit cannot have both {kinds[0]} and {kinds[1]}. Choose one.")
    if options.l1_ratio is not None and options.penalty is None:
        raise SqlglmError("l1_ratio= is a share of the penalty. Give penalty= too.")
    if options.folds is not None and options.penalty != "cv":
        raise SqlglmError("In fit, folds= does not apply without penalty='cv'. Leave it out, or use cross_validate.")
    if not kinds:
        return fit_model(data, options)
    unfit = [
        name
        for name in _ONLY_PLAIN
        if getattr(options, name) is not None and (name, options.method) != ("method", "irls")
    ]
    unfit += [f"se={options.se!r}"] if options.se in ("hc2", "hc3") or (options.penalty and options.se) else []
    unfit += ["cluster"] if options.cluster and not data.formula.absorbed else []
    if unfit:
        reason = ", which has no standard errors" if options.penalty and unfit[0].startswith(("se", "cluster")) else ""
        raise SqlglmError(f"The option {unfit[0]} does not apply to a fit with {kinds[0]}{reason}. Leave it out.")
    if options.by is not None or data.formula.absorbed:
        return (absorbed_model if data.formula.absorbed else grouped_model)(data, options)
    return choose_penalty(data, options) if options.penalty == "cv" else penalised_model(data, options)


def recorded(estimator: Estimator, data: Dataset, options: Options) -> Record:
    record, profile = estimator(data, options), data.profile
    is_whole = record.specification.formula == data.formula.text  # and not chosen from it
    fields = {**data.scan.fields, **data.scan.keys}
    causes = profile.causes or (fields if profile.dropped else {})  # sites do not say which
    origin = Origin(
        formula=data.formula.spelling if is_whole else record.specification.formula,
        options={
            name: value
            for name in _KEPT
            if (value := getattr(options, name)) is not None and (name != "folds" or options.penalty)
        },
        required=tuple(dict.fromkeys(_present(fields[name]) for name in causes if name != RESPONSE)),
        where_columns=tuple(Names(data.scan.table.columns).mentioned(data.where or "")),
        dropped={fields[name].name: count for name, count in profile.causes.items()},
        file_notes=data.scan.table.notes,
        digest=digest_of(data),
    )
    specification = replace(record.specification, reading=options.reading)
    return replace(record, specification=specification, origin=origin, warnings=(*data.warnings, *record.warnings))


def _present(field: Field) -> str:
    """An expression that is missing on the rows that this variable drops."""
    variable = field.variable
    if variable.levels is None or variable.is_labelled:
        return variable.text
    return f"ifelse(({variable.text}) %in% c({', '.join(map(constant_text, variable.levels))}), 1, NULL)"


def digest_of(data: Dataset) -> dict[str, str]:
    """A short mark of each variable's range or counts of levels. Sites' ranges are not exact, and get none."""
    profile, seen = data.profile, {}
    for name, field in data.scan.fields.items():
        if name in profile.levels:
            seen[f"levels of {field.variable.text}"] = repr(
                sorted((level_name(k), n) for k, n in profile.levels[name].items())
            )
        elif data.rows.allows_single_rows:
            seen[f"range of {field.variable.text}"] = "{:.9g} {:.9g}".format(*profile.ranges[name])
    return {name: hashlib.sha256(text.encode()).hexdigest()[:8] for name, text in seen.items()}
