"""This module finds the rows that a model uses, resolves its variables on them, and takes their profile."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NoReturn

from sqlglm.algebra import ONE, column
from sqlglm.engines.base import Engine, Table
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.constants import Resolver, needed_columns
from sqlglm.estimators.data.double_meanings import option_doubts, with_difference_smooths
from sqlglm.estimators.data.fixed import Fixed
from sqlglm.estimators.data.quoted_text import Doubt
from sqlglm.formula.design import Level
from sqlglm.formula.levels import ordered
from sqlglm.formula.terms import Formula, Names, Variable
from sqlglm.options import Options
from sqlglm.passes.order.quantiles import Column
from sqlglm.passes.plan import Job
from sqlglm.passes.profile import Profile, with_repeats_counted
from sqlglm.passes.profiler import PlannedProfile, Profiler, Rehearsal, any_row, scan_source, usable_rows
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import Rows
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.summation import NeededSums

RESPONSE, FAILURES, WEIGHTS, FREQUENCY = "y", "failures", "weights", "frequency"
CLUSTER, FOLD, BY, ABSORBED, RANDOM = "cluster_key", "fold_key", "by_key", "absorbed_key", "random_key"
SCORED_KEYS = BY, ABSORBED, RANDOM  # These keys' levels have coefficients, so scoring reads them too.
Inputs = dict[str, Variable]  # Each variable is under the name of the input column that it becomes.


def inputs_of(formula: Formula) -> Inputs:
    """Return the formula's predictors and offsets, by the names of their input columns: x0, x1, offset0 and so on."""
    predictors = {f"x{index}": variable for index, variable in enumerate(formula.predictors)}
    return predictors | {f"offset{index}": variable for index, variable in enumerate(formula.offsets)}


def profiled_column(profile: Profile, rows: Rows, name: str) -> Column:
    frequency = column(FREQUENCY) if FREQUENCY in profile.scan.fields else ONE
    return Column(rows, column(name), frequency, *profile.ranges[name])


class _NeedsRows(Exception):
    """A variable cannot be resolved until the fit's rows are known."""


def _needs_rows(_: Variable) -> NoReturn:
    raise _NeedsRows


class VariableReader:
    """A reader resolves a model's variables, and takes their profile on the rows that the model uses."""

    def __init__(
        self,
        engine: Engine,
        table: Table,
        monitor: Monitor,
        names: Names,
        options: Options,
        multipliers: dict[str, Variable],
        keys: dict[str, Variable],
        batches: bool,
        needed: Callable[[Formula], NeededSums] | None,
        group: str | None,
        fixed: Fixed,
    ) -> None:
        """Start a reader of a table, and resolve the `where` option.

        `multipliers` are the weights and frequency, and `keys` label the rows, as clusters do. `batches` allows passes
        through numpy. `needed` gives the sums for distinct rows; None forbids grouping. `group` is a condition that the
        rows must meet, as well as any `where`. `fixed` gives and records the constants that depend on the rows.
        """
        self.profiler, self.needed = Profiler(RESPONSE, bool(options.pushdown), batches), needed
        self.engine, self.table, self.monitor, self.names = engine, table, monitor, names
        self.multipliers, self.keys, self.pushdown = multipliers, keys, bool(options.pushdown)
        self.resolver = Resolver(names, table.columns, _needs_rows, _needs_rows, fixed)
        self.resolver.doubts += map(Doubt, option_doubts(options, names))
        try:
            self.where = None if options.where is None else self.resolver.expression(options.where)
        except _NeedsRows:
            raise SqlglmError(
                f"where={str(options.where)[:200]!r} is not an expression of one row. It chooses the rows over which a "
                "mean or a quantile is taken, so it cannot use one. Write the number in its place."
            ) from None
        self.condition = f"({self.where}) AND ({group})" if self.where and group else self.where or group
        self.required: dict[str, Variable] = {}  # None of these is missing on the fit's rows.

    def resolved(self, formula: Formula) -> Formula:
        """Return the formula with every mean, cut or level that depends on the data written into its variables.

        The variables that need no rows go first, and their missing values decide the rows that the others use.
        """
        formula = with_difference_smooths(formula, self.table.columns)
        self.resolver.doubts += map(Doubt, formula.doubts)
        numbers = [*formula.offsets, *self.multipliers.values(), *self.keys.values()]
        done, pending = {}, []
        for variable in (*formula.response, *formula.predictors, *numbers):
            try:
                done[variable] = self.resolver.variable(variable)
            except _NeedsRows:
                pending.append(variable)
        used = [self.names.column(name) for each in pending for name in needed_columns(each.text, self.names)]
        self.required = {f"required{index}": each for index, each in enumerate([*done.values(), *used])}
        multipliers = self.multipliers
        self.multipliers = {name: done[variable] for name, variable in multipliers.items() if variable in done}
        if (
            pending
            and set(pending) <= set(formula.predictors) - {*formula.response, *numbers}
            and len(formula.response) == 1
        ):
            self._group_early(formula.with_variables({each: each for each in pending} | done), pending, done)
        self.resolver.numbers, self.resolver.levels = functools.cache(self._numbers), self._levels
        done |= {variable: self.resolver.variable(variable) for variable in pending}
        for variable in (done[each] for each in (*formula.response, *numbers)):
            if variable.shape is not None or variable.contrast is not None:
                raise SqlglmError(f"{variable.written[:200]} is several columns, so it can only be a predictor.")
        self.multipliers = {name: done[variable] for name, variable in multipliers.items()}
        self.keys = {name: done[variable] for name, variable in self.keys.items()}
        return formula.with_variables(done)

    def _group_early(self, formula: Formula, pending: Collection[Variable], done: Mapping[Variable, Variable]) -> None:
        """Group the rows before `pending` variables are resolved, so that distinct rows give their constants too."""
        if self.needed is not None:
            waiting = [name for name, variable in inputs_of(formula).items() if variable in pending]
            numbers, either = (
                {name: each for name, each in own.items() if name not in waiting} for own in self._fields(formula)
            )
            columns = dict.fromkeys(name for each in pending for name in self.names.mentioned(each.text))
            scan = self._scan(numbers, either, {name: done[key] for name, key in self.keys.items()})
            self.profiler.group(scan, functools.partial(self.needed, formula), _labels(scan), columns)

    def _numbers(self, variable: Variable) -> Column:
        profile = self._profile({**self.multipliers, "x": variable}, {}, self.required)
        return profiled_column(profile, usable_rows(profile, {}, self.pushdown), "x")

    def _levels(self, variable: Variable) -> tuple[Level, ...]:
        return ordered(variable, self._profile(self.multipliers, {"x": variable}, self.required).levels["x"])

    def scan(self, formula: Formula) -> Scan:
        """Return the scan of a resolved formula's variables, with the weights and keys. No row is read."""
        return self._scan(*self._fields(formula), self.keys)

    def profile(self, formula: Formula, job: Job, rehearse: Rehearsal | None) -> PlannedProfile:
        """Return the profile of a resolved formula's variables, with the plan by which passes will read the rows."""
        scan = self.scan(formula)
        with self._explaining():
            if self.needed is not None:
                self.profiler.group(scan, functools.partial(self.needed, formula), _labels(scan))
            labels = [name for name in scan.keys if name.startswith((*SCORED_KEYS, CLUSTER))]
            return with_repeats_counted(self.profiler.profile(scan, job, labels, rehearse), scan)

    def _fields(self, formula: Formula) -> tuple[Inputs, Inputs]:
        """Return the inputs that must be numbers, and those that may be either numbers or factors."""
        inputs = inputs_of(formula)
        either = {name: each for name, each in inputs.items() if name.startswith("x") and each.shape is None}
        offsets = {name: each for name, each in inputs.items() if name.startswith("offset")}
        numbers = {**self.multipliers, **offsets, **{name: inputs[name] for name in inputs if name not in either}}
        if len(formula.response) == 2:
            return dict(zip((RESPONSE, FAILURES), formula.response, strict=True)) | numbers, either
        return numbers, {RESPONSE: formula.response[0], **either}

    def _scan(self, numbers: Inputs, either: Inputs, keys: Inputs) -> Scan:
        """Return a scan of these inputs, without rows of zero weight or no trials. `either` may be factors."""
        empty = [[name] for name in self.multipliers] + ([[RESPONSE, FAILURES]] if FAILURES in numbers else [])

        def open_one(engine: Engine, table: Table) -> Scan:
            scan = open_scan(engine, table, self.monitor, numbers, either, self.condition)
            bound = {name: scan.bind(replace(key, as_factor=True), True) for name, key in keys.items()}
            return replace(scan, keys=bound).also(
                " OR ".join(f"{scan.fields[name].sql} IS DISTINCT FROM 0" for name in group) for group in empty
            )

        with self._explaining():
            return scan_source(self.engine, self.table, open_one, self.table.time_zone)

    def _profile(self, numbers: Inputs, either: Inputs, keys: Inputs) -> PlannedProfile:
        scan = self._scan(numbers, either, keys)
        with self._explaining():
            return self.profiler.profile(scan)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Put the first warning about ambiguous text in front of any error that is raised within."""
        doubts = self.doubts()
        try:
            yield
        except SqlglmError as error:
            if doubts:  # Text that was taken for a column may be the cause.
                raise SqlglmError(f"{doubts[0]} {error}") from None
            raise

    def doubts(self) -> list[str]:
        """Return the warnings about ambiguous text, without those whose condition no row meets."""
        found = dict.fromkeys(self.resolver.doubts)
        real = (each for each in found if not each.condition or any_row(self.engine, self.table, each.condition))
        return list(dict.fromkeys(doubt.warning for doubt in real))


def _labels(scan: Scan) -> list[str]:
    """Return the keys to group the distinct rows by. Clusters are too many for that, and so cost a pass."""
    return [name for name in scan.keys if name.startswith((FOLD, *SCORED_KEYS))]
