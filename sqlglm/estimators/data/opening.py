"""This module opens a source's usable rows for a formula, as a `Dataset`. Every estimator starts here."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from sqlglm.engines.base import CATEGORICAL, Engine, FileUse, Table
from sqlglm.errors import SqlglmError, counted
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.double_meanings import renamed_columns
from sqlglm.estimators.data.expansions import expand, fixed_expansion
from sqlglm.estimators.data.fixed import Constants, Fixed
from sqlglm.estimators.data.job import has_first_pass, job_of
from sqlglm.estimators.data.needed_sums import sums_needed_by
from sqlglm.estimators.data.twins import twins_among_terms
from sqlglm.estimators.data.variables import (
    ABSORBED,
    BY,
    CLUSTER,
    FAILURES,
    FOLD,
    FREQUENCY,
    RANDOM,
    RESPONSE,
    WEIGHTS,
    VariableReader,
    inputs_of,
    profiled_column,
)
from sqlglm.families.registry import zero_part_of
from sqlglm.files.options import ReadOptions
from sqlglm.formula import scanner
from sqlglm.formula.parser import default_formula, parse_formula
from sqlglm.formula.terms import Formula, Names, Term, Variable
from sqlglm.options import Columns, Options
from sqlglm.parts.layout import PART
from sqlglm.parts.sources import as_rows, open_source
from sqlglm.passes.first_pass import FirstPass
from sqlglm.passes.plan import Plan
from sqlglm.passes.profile import Profile
from sqlglm.passes.profiler import need_single_rows, usable_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.sample import Sample, levels_of

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

_MAX_CLUSTER_WAYS = 4  # Each combination of the ways of clustering takes a pass, so their number is limited.


@dataclass(frozen=True)
class FormulaContext:
    """A formula's text, with what a refit needs to use the same rows and term names as the first fit."""

    formula: str | None
    required: tuple[str, ...] = ()  # expressions that must not be missing
    time_zone: str | None = None
    is_respelt: bool = False  # whether the model shows a formula written from its terms, in place of this text
    group: str | None = None  # the condition that the rows of one group meet, beside any `where`
    interactions: tuple[tuple[str, ...], ...] = ()  # each one's variables, in the order that names its columns
    constants: Constants | None = None  # for a part of the rows: all that the formula may use in place of the rows


# A planner is given a sample as a dataset, and returns the first pass that the fit will ask for.
FirstPassPlanner = Callable[[Dataset, Options], FirstPass | None]


def open_table(engine: Engine, source: Any, request: FormulaContext, kind: Kind, options: Options) -> Table:
    """Return a source as a table, with any file read as this call needs. A table that is open already is left so."""
    if isinstance(source, Table):
        return source
    table = open_source(engine, source, _file_use(request, kind, options))
    if options.reading and not table.is_parsed and not request.time_zone:  # a refit's rows may have moved to a table
        raise SqlglmError(
            f"{next(iter(options.reading))}= is for a local file that is not Parquet or JSON, on DuckDB. Leave it out."
        )
    return table


def read_variables(
    engine: Engine,
    table: Table,
    request: FormulaContext,
    kind: Kind,
    options: Options,
    monitor: Monitor,
    needs_rows: bool = True,
) -> tuple[VariableReader, Formula]:
    """Return a reader of the table's variables, and the formula as it has resolved it. See `open_dataset`."""
    table = replace(table, time_zone=request.time_zone or table.time_zone)
    categorical = [name for name, own in table.columns.items() if own.kind in CATEGORICAL]
    of_type = ([name for name, own in table.columns.items() if own.kind == each] for each in ("boolean", "decimal"))
    names = Names(table.columns, categorical, *of_type)
    if PART in (options.where or "") and PART not in table.columns:
        raise SqlglmError(
            f"where={str(options.where)[:200]!r} chooses among parts, and {table.label!r} has plain rows. Give a "
            "where= that chooses those rows, or where='TRUE' for them all."
        )
    given = {WEIGHTS: options.weights, FREQUENCY: table.repeats or options.frequency}
    multipliers = {name: names.option(value) for name, value in given.items() if value is not None}
    if table.repeats:  # They include any frequency of the rows for which they stand, by which the model knows those.
        multipliers[FREQUENCY] = replace(multipliers[FREQUENCY], written=options.frequency or "1")
        options = replace(options, frequency=table.repeats)
    keys = {f"{CLUSTER}{way}": variable for way, variable in enumerate(_clusters(options, names))}
    keys |= {FOLD: names.option(options.folds)} if isinstance(options.folds, str) else {}
    keys |= {} if options.by is None else {BY: names.option(options.by)}
    reserved = {variable.column for variable in (multipliers | keys).values() if variable.column}
    keys |= {f"kept{index}": names.variable(text) for index, text in enumerate(request.required)}
    formula = _read_formula(request, kind, options, names, reserved | ({PART} if table.repeats else set()))
    keys |= {f"{ABSORBED}{index}": variable for index, variable in enumerate(formula.absorbed)}
    keys |= {f"{RANDOM}{index}": variable for index, variable in enumerate(formula.groups)}
    may_group, batches = not needs_rows and options.may_group, not (needs_rows or options.pushdown)
    wanted = functools.partial(sums_needed_by, kind=kind, options=options) if may_group else None
    fixed = Fixed(request.constants)
    reader = VariableReader(
        engine, table, monitor, names, options, multipliers, keys, batches, wanted, request.group, fixed
    )
    return reader, reader.resolved(formula)


def open_dataset(
    engine: Engine,
    source: Any,
    request: FormulaContext,
    kind: Kind,
    options: Options,
    monitor: Monitor,
    needs_rows: bool,
    rehearse: FirstPassPlanner | None = None,
) -> Dataset:
    """Open a source, resolve the formula on it, take the profile, and return the usable rows as a dataset.

    With `needs_rows`, as for subsampling or a published method, rows are neither grouped nor passed through numpy.
    `rehearse` plans the first pass from a sample, and is given only where the rows are opened for one fit.
    """
    if options.cluster is not None:
        need_single_rows(engine, "cluster=", "A cluster may span sites. Use se='robust'.")
    table = as_rows(engine, open_table(engine, source, request, kind, options), options.where)
    reader, formula = read_variables(engine, table, request, kind, options, monitor, needs_rows)
    return dataset_of(reader, formula, kind, options, rehearse)


def dataset_of(
    reader: VariableReader, formula: Formula, kind: Kind, options: Options, rehearse: FirstPassPlanner | None = None
) -> Dataset:
    """Take the profile of a resolved formula's variables, and return the usable rows as a dataset."""
    inputs, job = inputs_of(formula), job_of(formula, kind, options, is_one_fit=rehearse is not None)
    by_variable = {variable: name for name, variable in inputs.items()}

    def on_sample(sample: Sample, plan: Plan) -> FirstPass | None:
        rows = replace(sample.rows, plan=plan)
        own = Dataset(
            kind, formula, sample.profile, by_variable, reader.where, sample.levels, rows, {}, (), sample=sample
        )
        return rehearse(own, options) if rehearse and not _negative_count(sample.profile) else None

    profile = reader.profile(formula, job, on_sample if has_first_pass(formula, kind, options) else None)
    if negative := _negative_count(profile):
        remedy = "Counts and weights cannot be. Correct those values, or leave the rows out with where=."
        raise profile.scan.refusal(profile.scan.fields[negative], "{0} < 0", "is negative", remedy)
    levels, names, fixed = levels_of(profile), reader.names, reader.resolver.fixed
    rows = usable_rows(profile, levels, bool(options.pushdown))
    numbers = {variable for name, variable in inputs.items() if name not in levels}
    by_number = {each for term in formula.parts[0].terms for each in term if len(term) > 1 and numbers >= set(term)}
    expansions = {
        name: expand(variable.shape, profiled_column(profile, rows, name), variable in by_number)
        if fixed.given is None
        else fixed_expansion(variable.shape, fixed)
        for name, variable in inputs.items()
        if variable.shape is not None
    }
    doubts = (*renamed_columns([formula.text, *options.texts()], names), *reader.doubts())
    warnings = (*doubts, *_rows_left_out(profile), *_powers_as_clusters(reader.keys), *twins_among_terms(profile))
    data = Dataset(kind, formula, profile, by_variable, reader.where, levels, rows, expansions, warnings, fixed.found)
    if (first := profile.first_pass) is not None:  # Its sums are of columns about the sample's centres.
        data = replace(data, first_pass=first, centres={p.input: p.centre for p in first.design.predictors if p.centre})
    return replace(data, sample=profile.sample)


def _negative_count(profile: Profile) -> str | None:
    """Return the first input that is a count or a weight, and is negative on some row."""
    names = [RESPONSE, FAILURES] * (FAILURES in profile.ranges) + [WEIGHTS, FREQUENCY]
    return next((name for name in names if name in profile.ranges and profile.ranges[name][0] < 0), None)


def _file_use(request: FormulaContext, kind: Kind, options: Options) -> FileUse:
    """Return how to read a file for this call: the expressions that name its columns, and which must be numbers."""
    texts = [request.formula or ".", *request.required, *options.texts(), *filter(None, [request.group])]
    response = (request.formula or "").partition("~")[0] if kind.needs_number(options) else ""
    numbers = [*options.texts(Columns.NUMBER), *filter(None, [response])]
    return FileUse(ReadOptions(**options.reading), texts, numbers=numbers)


def _read_formula(request: FormulaContext, kind: Kind, options: Options, names: Names, reserved: set[str]) -> Formula:
    """Parse the formula, and add any zero part and exposure. A `.` leaves out the `reserved` columns."""
    family, exposure = options.family, options.exposure and names.option(options.exposure)
    reserved = reserved | set(names.mentioned(exposure.text) if exposure else ())
    text, zero_part = request.formula or default_formula(names, reserved), zero_part_of(family)
    formula = parse_formula(text, names, reserved, absorbs=zero_part is None)
    formula = _in_order(formula, {frozenset(each): each for each in request.interactions})
    if zero_part and zero_part.repeats_terms and len(formula.parts) == 1:
        formula = replace(formula, parts=formula.parts * 2, repeats_terms=True)
    if exposure:
        formula = _with_exposure(formula, names.variable(f"log({exposure.text})"))
    formula = kind.read_formula(formula)
    return replace(formula, text=formula.spelling) if request.is_respelt else formula


def _in_order(formula: Formula, orders: Mapping[frozenset[str], tuple[str, ...]]) -> Formula:
    """Return the formula with each interaction's variables in the order that `orders` has for that set of names."""

    def ordered_term(term: Term) -> Term:
        order = orders.get(frozenset(each.name for each in term))
        return tuple(sorted(term, key=lambda each: order.index(each.name))) if order else term

    return replace(formula, parts=tuple(replace(p, terms=tuple(map(ordered_term, p.terms))) for p in formula.parts))


def _with_exposure(formula: Formula, logarithm: Variable) -> Formula:
    offset, (first, *others) = replace(logarithm, key=f"offset {logarithm.key}"), formula.parts
    if offset in first.offsets:
        raise SqlglmError(
            f"exposure= adds offset({offset.text}), which the formula has already. Leave out one of them."
        )
    return replace(formula, parts=(replace(first, offsets=(*first.offsets, offset)), *others), exposure=offset)


def _powers_as_clusters(keys: Mapping[str, Variable]) -> Iterator[str]:
    """Yield a warning for each cluster key written a^b, which is a power here and the pairs of levels in fixest."""
    for text in (each.text for name, each in keys.items() if name.startswith(CLUSTER)):
        if len(runs := scanner.split(scanner.scan(text), "^")) > 1:
            pairs = ", ".join(scanner.source_text(text, run) for run in runs)
            yield f"In cluster={text!r}, ^ is a power. To cluster by the pairs, write cluster='interaction({pairs})'."


def _clusters(options: Options, names: Names) -> list[Variable]:
    """Return the variable of each way of clustering. Ways may come as a list, or joined by commas or plus signs."""
    found = []
    for text in options.cluster or ():
        text = text if names.find(text) else text.strip().removeprefix("~")  # as R writes it
        runs = (
            [run for each in scanner.split(scanner.scan(text), ",") for run in scanner.split(each, "+")]
            if not names.find(text)
            else []
        )
        found += [names.option(scanner.source_text(text, run)) for run in runs if run] or [names.option(text)]
    for each in (each for each in found if names.categorical & set(names.mentioned(each.text))):
        for told in _powers_as_clusters({CLUSTER: each}):
            raise SqlglmError(told)
    if len(set(found)) > _MAX_CLUSTER_WAYS:
        raise SqlglmError(f"Clustering is limited to {_MAX_CLUSTER_WAYS} ways. Name fewer columns.")
    return list(dict.fromkeys(found))


def _rows_left_out(profile: Profile) -> Iterator[str]:
    """Yield a warning for each factor whose stated breaks or levels leave some rows with no level."""
    for name, count in profile.causes.items():
        factor = profile.scan.fields.get(name)
        if factor is not None and factor.variable.levels is not None:
            yield (
                f"{factor.variable.spelling[:200]} has no level for {counted(count)}: their values are missing, or "
                "outside its breaks or levels. They are dropped. To keep them, widen the breaks or list more levels."
            )
