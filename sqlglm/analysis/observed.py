"""A model's rows again, or other rows, each with its response and the inputs that the model's expressions read."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm import algebra
from sqlglm.algebra import ONE, Array, Expr, column
from sqlglm.analysis.shared_rows import SharedRows
from sqlglm.blas import one_thread
from sqlglm.engines.base import NAMELESS, ColumnType, Engine, FileUse, Table
from sqlglm.engines.quoting import identifier
from sqlglm.errors import SqlglmError, counted, warn
from sqlglm.estimators.data.checksums import checksum_terms
from sqlglm.estimators.data.quoted_text import resolve_words
from sqlglm.estimators.data.wanted import wanted_sums
from sqlglm.families.exponential import Binomial, ExponentialFamily
from sqlglm.families.special import x_log_x
from sqlglm.formula.design import Design, Level, Predictor
from sqlglm.formula.scanner import scan as scan_text
from sqlglm.formula.scanner import substituted
from sqlglm.formula.terms import MAX_COLUMNS, Names, Variable
from sqlglm.kinds import Trait
from sqlglm.passes.group_tables import GroupTables, group_tables
from sqlglm.passes.moments import moments
from sqlglm.passes.plan import SMALL_TABLE, too_wide
from sqlglm.passes.profiler import Profiler, count_rows, scan_source
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows, complete_rows
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.sites.scan import SiteScan
from sqlglm.passes.summation import Wanted
from sqlglm.passes.values import key_values, with_distinct_values
from sqlglm.progress import Monitor
from sqlglm.record import Record, Specification, Spelling
from sqlglm.scoring.columns import TRUTHS
from sqlglm.scoring.groups import group_value
from sqlglm.scoring.level_effects import joinable
from sqlglm.scoring.outputs import if_estimable
from sqlglm.scoring.scorer import Scorer, check_columns
from sqlglm.translation.fields import Field

Y, PRIOR, FREQUENCY = column("y"), column("prior"), column("frequency")
WEIGHT = PRIOR * FREQUENCY
TRIAL_VARIANCE = Y * (1 - Y)  # among the trials of one row, whose response is their share of successes
TRIAL_ENTROPY = algebra.where(TRIAL_VARIANCE > 0, -(x_log_x(Y) + x_log_x(1 - Y)), 0)
GROUP, _CHOSEN = "group_key", "chosen_key"
_SAME_LOSS = 5e-3  # of the dispersion: over the error of a recorded deviance, and far under one row's share
_SAME_ESTIMATE = 5e-3  # standard errors: fifty times the promise, since robust errors are a rough yardstick here
_SAME_SUM = 1e-9  # of a sum's size
_LISTED_LEVELS = 32  # up to which a search of a list is no slower than a hash, where the column has no dictionary
_PERFECT = 1e-12  # of the null deviance: a fit that leaves less unexplained counts as perfect


@dataclass(frozen=True)
class Extra:
    """One more input: a number, or a position among these levels. It is NaN, or -1, where it has no value."""

    spelling: Spelling
    levels: tuple[Level, ...] | None = None
    absorbed: str | None = None  # the factor, if it is an absorbed one's position in the table of effects

    @classmethod
    def of_column(cls, name: str) -> Extra:
        """A numeric column of the source, as it is."""
        return cls(Spelling(identifier(name), name, "float"))


@dataclass(frozen=True)
class Groups:
    """Rows by the values of a column. With no such column, they are one group."""

    rows: Rows
    position: Expr | None
    labels: list[Any]  # the last is None, for the rows on which the column is missing
    name: str | None

    def labelled(self, table: pa.Table, places: Iterable[int], to_come: Sequence[str] = ()) -> pa.Table:
        """The table with each row's group as its first column, under a name that no other has or will have."""
        if self.name is None:
            return table
        name = f"{self.name}_value" if self.name in (*table.column_names, *to_come) else self.name
        return table.add_column(0, name, [[self.labels[place] for place in places]])


@dataclass(frozen=True)
class Observation:
    rows: Rows  # those with a response, a weight and a prediction
    scan: Scan  # with the rows that have no prediction too
    is_own: bool  # whether they are the fit's, which has told of the rows that it dropped
    checks: Mapping[str, Expr] = field(default_factory=dict)  # to be summed in the first pass, for `check_sums`

    @property
    def offered(self) -> int:
        """How many rows there are, with a prediction or not. It is 0 for the fit's own, which are not counted again."""
        return 0 if self.is_own else count_rows(self.scan)

    def grouped(self) -> Groups:
        if GROUP not in self.scan.keys:
            return Groups(self.rows, None, [None], None)
        key = self.scan.keys[GROUP]
        labels = key_values(self.scan, self.rows, GROUP)
        rows, group, _ = with_distinct_values(self.rows, key, labels, GROUP)
        return Groups(rows, group, [*labels, None], key.name)


@dataclass(frozen=True)
class ModelRows:
    """A model, and the way to its rows."""

    engine: Engine
    record: Record
    source: Any
    is_checked: bool = False  # whether this same call has found the fit's own rows unchanged, and need not look again
    shared: SharedRows | None = None  # with the other groups, where each is being asked in turn

    @contextmanager
    def own_rows(self, moved: Any = None, extras: Mapping[str, Extra] = {}) -> Iterator[Rows]:
        """The very rows of the fit, from their source or from where they have moved."""
        with self.own(moved, extras) as seen:
            yield seen.rows

    @contextmanager
    def own(
        self, moved: Any, extras: Mapping[str, Extra], by: str | None = None, among: str | None = None
    ) -> Iterator[Observation]:
        """As `own_rows`, with their groups; and of them, only those that meet the condition `among`."""
        with self._observed(source_of(self, moved), True, None, by, extras, among) as seen:
            if not self.is_checked or moved is not None:
                check_rows(self.record, seen.rows)
            yield seen if among is None else replace(seen, rows=seen.rows.where(column(_CHOSEN) > 0))

    @contextmanager
    def observed(
        self,
        source: Any,
        where: str | None = None,
        by: str | None = None,
        extras: Mapping[str, Extra] = {},
        checks_later: bool = False,
    ) -> Iterator[Observation]:
        """Any rows. With no source and no condition, they are the fit's own.

        With `checks_later`, the caller's first pass may be left to take the sums that tell whether those have changed.
        """
        is_own = source is None and where is None
        for message in self.left_out(source) if source is not None and where is None else ():
            warn(message)
        with self._observed(source_of(self, source), is_own, where, by, extras) as seen:
            if is_own and not self.is_checked:
                if checks_later and not _needs_scores(self.record):
                    seen = replace(seen, checks=_checked_terms(self.record, seen.rows))
                else:
                    check_rows(self.record, seen.rows)
            yield seen

    def left_out(self, source: Any) -> list[str]:
        """A warning, if the fit's own condition leaves out some of these rows. If it leaves none, an error."""
        record, specification = self.record, self.record.specification
        if (where := specification.observed.where) is None:
            return []
        with self.engine.snapshot():
            table = self.engine.open(source, specification.file_use(where, record.origin.group.get("condition")))
            if not all(map(Names(table.columns).find, record.origin.where_columns)):
                return []

            def count(*conditions: str | None) -> int:
                def open_one(engine: Engine, table: Table) -> Scan:
                    return open_scan(engine, table, Monitor(), {}, {}, _all_of(conditions))

                return count_rows(scan_source(self.engine, table, open_one, specification.time_zone))

            offered, kept = count(group := _group_condition(record, table)), count(group, where)
        told = (
            f"The fit's where={record.origin.options.get('where', where)!r} leaves out {offered - kept:,} of the "
            f"{counted(offered)} of {table.label}. Give a where= of your own, or where='TRUE' for them all."
        )
        if offered and not kept:
            raise SqlglmError(told)
        return [told] if kept < offered else []

    @contextmanager
    def _observed(
        self,
        source: Any,
        is_own: bool,
        where: str | None,
        by: str | None,
        extras: Mapping[str, Extra],
        among: str | None = None,
    ) -> Iterator[Observation]:
        engine, record = self.engine, self.record
        if record.figures["df_residual"] is None:
            raise SqlglmError(f"This group was not fitted: {record.notes[0]}. Merge it with another.")
        others = *astuple(record.specification.observed), *record.origin.required, where, by, among
        use = with_extras(record.specification, extras).file_use(*others, record.origin.group.get("condition"))
        with self._opened(source, use, is_own) as table, one_thread():
            conditions = [
                _condition(record, table, where),
                _group_condition(record, table),
                *(map("({}) IS NOT NULL".format, record.origin.required) if is_own else ()),
            ]
            specification = with_extras(joinable(engine, record.specification), extras)

            def open_one(engine: Engine, table: Table) -> Scan:
                scan = _scan(engine, table, specification, _all_of(conditions), by, extras)
                return scan if among is None else _with_choice(scan, among)

            scan = scan_source(engine, table, open_one, specification.time_zone)
            rows = _rows_of(record, scan, specification)
            is_bounded = specification.link == "inverse_squared"
            value = if_estimable(record, algebra.where(record.merged_etas[0] > 0, 1, math.nan) if is_bounded else ONE)
            rows = rows if value is ONE else rows.where(value > 0)
            yield Observation(rows, scan, is_own)

    @contextmanager
    def _opened(self, source: Any, use: FileUse, is_own: bool) -> Iterator[Table]:
        """Yield the source in a snapshot. Of groups that are asked in turn, each may get a copy of its own rows."""
        engine, record, group, shared = self.engine, self.record, self.record.origin.group, self.shared
        if shared is None:
            with engine.snapshot():
                yield engine.open(source, use)
            return
        value, zone = group_value(group), record.specification.time_zone
        texts = [value if text == group["condition"] else text for text in use.expressions or ()]

        def make() -> tuple[Table, GroupTables | None]:
            table = replace(engine.open(source, use), time_zone=zone or engine.time_zone())
            where, names = record.specification.observed.where, Names(table.columns)
            if not (is_own and names.mentioned(value) and all(map(names.find, record.origin.where_columns))):
                return table, None
            scan = open_scan(engine, table, Monitor(), {}, {}, where)
            key = scan.bind(replace(names.variable(value), as_factor=True), may_be_factor=True)
            return table, group_tables(scan, key, shared.groups, texts)

        with shared.using((id(source), texts, zone, is_own, use.options), make) as (table, tables):
            yield table if tables is None else tables.of(group["label"])


def _rows_of(record: Record, scan: Scan, specification: Specification) -> Rows:
    """The scan's usable rows. Those of a narrow model that neither are few nor repeat stay in the database."""
    pushdown, is_local = bool(record.origin.options.get("pushdown")), scan.engine.resources is not None
    profiler, wanted = Profiler("", pushdown, batches=True), functools.partial(_wanted, record)
    is_plain = not is_local or (
        (pushdown or _is_narrow(record.specification.design)) and profiler.size(scan) > SMALL_TABLE
    )
    if is_plain and not isinstance(scan, SiteScan):
        profiler.group(scan, wanted, scan.keys)
        if not profiler.is_grouped:
            return replace(_plain_rows(scan, specification), pushdown=pushdown)
    return profiler.rows_to_score(scan, record.specification.factor_levels, wanted)


def _plain_rows(scan: Scan, specification: Specification) -> Rows:
    """Return the `complete_rows`, in a form that halves the time of a pass.

    A number is tested once and then read as it is, and a level's position is found once and then tested.
    """
    scorer = Scorer(specification, scan.engine.dialect, scan.table.columns, scan.table.time_zone)
    inputs = {name: each for name, each in scan.fields.items() if name in specification.inputs}
    positions = {name: _position(scan, each, scorer.levels[name]) for name, each in inputs.items() if each.position}
    numbers = {
        name: scorer.tested_number(name) for name in inputs if name not in {*positions, *specification.looked_up}
    }
    for name in (each.value for each in (Y, PRIOR, FREQUENCY)):  # where NULL fails the test, as NaN does
        numbers[name] = scan.fields[name].sql, f"{scan.fields[name].sql} <> {scan.dialect.nan}"
    untested = {**positions, **{name: value for name, (value, _) in numbers.items()}}
    keys = {**scan.keys, **{name: replace(scan.fields[name], sql=sql) for name, sql in untested.items()}}
    fields = {name: each for name, each in scan.fields.items() if name not in keys}
    tests = [test for _, test in numbers.values()]
    # A server's planner takes each "<" to keep a third of the rows. Expecting few, it would sort them to group them.
    if scan.engine.resources is None:
        tests = [f"CASE WHEN {' AND '.join(tests)} THEN 1 END IS NOT NULL"]
    rows = complete_rows(replace(scan, fields=fields, keys=keys).also(tests))
    is_known = (~column(name).equals(algebra.integer(-1)) for name in positions)  # which NULL fails
    return functools.reduce(Rows.where, is_known, rows)


def _position(scan: Scan, factor: Field, levels: Sequence[Level]) -> str:
    """Return SQL for the level's position. DuckDB searches a list once for each entry of a column's dictionary."""
    if factor.factor and factor.type.kind == "text" and len(levels) <= _LISTED_LEVELS:  # as it was fitted, on DuckDB
        listed = scan.dialect.list_of([scan.dialect.literal(str(level)) for level in levels])
        return f"CAST(list_position({listed}, {factor.sql}) - 1 AS BIGINT)"
    return str(factor.position)


def _is_narrow(design: Design) -> bool:
    numbers = sum(not block.factors and block.term is not None for block in design.blocks)
    return too_wide(numbers, math.prod(each.size for each in design.predictors if each.levels)) is None


def weights_of(record: Record, rows: Rows) -> tuple[Expr, Expr]:
    """Return a row's frequency and its whole weight: as the constant 1 where they are, to spare each sum a product."""
    if rows.cells or rows.n_cells:  # whose sums are known by the inputs that they read
        return FREQUENCY, WEIGHT
    observed = record.specification.observed
    frequency = ONE if observed.frequency == "1" else FREQUENCY
    return frequency, frequency if observed.weights == "1" else PRIOR * frequency


def _all_of(conditions: Iterable[str | None]) -> str | None:
    return " AND ".join(f"({each})" for each in conditions if each) or None


def _with_choice(scan: Scan, where: str) -> Scan:
    """The scan with one more key, which is 1 on the rows that meet the condition."""
    where = resolve_words(where, scan.table.columns)[0]
    (condition,) = open_scan(scan.engine, scan.table, scan.monitor, {}, {}, where).conditions
    key = Field(
        Variable(_CHOSEN, where, where), ColumnType("integer"), False, f"CASE WHEN {condition} THEN 1 ELSE 0 END"
    )
    return replace(scan, keys={**scan.keys, _CHOSEN: key})


def _wanted(record: Record) -> Wanted:
    """What the cells must hold for `check_rows`, and for the analyses that sum only predictions and errors."""
    specification = record.specification
    family = None if record.groups_differ else record.family
    wanted = wanted_sums(
        [] if family is None else [family], Y, ONE, PRIOR, FREQUENCY, specification.offsets[0], is_robust=True
    )
    return replace(wanted, is_linear=False)


def source_of(fitted: ModelRows, source: Any) -> Any:
    """The source that was given, or else the model's own."""
    if source is None and isinstance(fitted.source, str) and re.fullmatch(NAMELESS, fitted.source):
        raise SqlglmError(f"The model was fitted to rows with no name, {fitted.source}. Give them again with source=.")
    return fitted.source if source is None else source


def _condition(record: Record, table: Table, where: str | None) -> str | None:
    if where is not None:
        return resolve_words(where, table.columns)[0]
    own = record.specification.observed.where
    if lacking := [name for name in record.origin.where_columns if not Names(table.columns).find(name)]:
        warn(f"{table.label!r} has no column {lacking[0]!r}, so the fit's where={own!r} is not applied to it.")
        return None
    return own


def _group_condition(record: Record, table: Table) -> str | None:
    """One group's model is about that group's rows. A source without the column is taken to hold only those."""
    group = record.origin.group
    return group["condition"] if group and Names(table.columns).mentioned(group["condition"]) else None


def with_extras(specification: Specification, extras: Mapping[str, Extra]) -> Specification:
    """The specification with these as further inputs. Only a Scorer may use it: its design knows nothing of them."""
    factors = (Predictor(name, name, extra.levels) for name, extra in extras.items() if extra.levels)
    inputs = {**specification.inputs, **{name: extra.spelling for name, extra in extras.items()}}
    absorbed = {**specification.absorbed, **{name: extra.absorbed for name, extra in extras.items() if extra.absorbed}}
    return replace(specification, inputs=inputs, predictors=(*specification.predictors, *factors), absorbed=absorbed)


def _scan(
    engine: Engine,
    table: Table,
    specification: Specification,
    where: str | None,
    by: str | None,
    extras: Mapping[str, Extra],
) -> Scan:
    """A factor is its level's position, except where passes can code it faster, as they do in a fit."""
    check_columns(specification, table.columns, table.label)
    names, observed = Names(table.columns), specification.observed
    texts = {Y: _response_in(table, observed.response), PRIOR: observed.weights, FREQUENCY: observed.frequency}
    scan = open_scan(
        engine, table, Monitor(), {key.value: names.variable(text) for key, text in texts.items()}, {}, where
    )
    fields, keys, dialect = dict(scan.fields), {}, scan.dialect
    scorer = Scorer(specification, engine.dialect, table.columns, table.time_zone)
    for name, sql in scorer.inputs().items():
        spelling = specification.inputs[name]
        variable = Variable(name, spelling.column or spelling.text, spelling.text)
        if name in extras:
            filled = f"COALESCE({sql}, {-1 if extras[name].levels else dialect.nan})"
            keys[name] = Field(variable, ColumnType("float"), False, filled)
        elif 0 < len(scorer.levels.get(name, ())) <= MAX_COLUMNS and _is_as_fitted(scan, specification, spelling):
            own = replace(names.column(str(spelling.column)), as_factor=True, declared=True)
            fields[name] = replace(scan.bind(own, may_be_factor=True), position=sql)
        else:
            fields[name] = Field(
                variable, ColumnType("float"), False, sql, position=sql if name in scorer.levels else None
            )
    if by is not None:
        keys[GROUP] = scan.bind(replace(names.option(by), as_factor=True), may_be_factor=True)
    weighted = [f"{fields[name].sql} > 0" for name in ("prior", "frequency") if fields[name].variable.text != "1"]
    return replace(scan, fields=fields, keys=keys).also(weighted)


def _response_in(table: Table, text: str) -> str:
    """A response of 'yes' and 'no' may have become a boolean, as DuckDB's own reader of CSV files makes it."""
    used = Names(table.columns).mentioned(text)
    if len(used) != 1 or table.columns[used[0]].kind != "boolean":
        return text
    words = {token: TRUTHS.get(token.unquoted.lower()) for token in scan_text(text) if token.kind == "string"}
    is_clear = sorted(filter(None, words.values())) == ["false", "true"]
    return substituted(text, {token: f"'{word}'" for token, word in words.items() if word and is_clear})


def _is_as_fitted(scan: Scan, specification: Specification, spelling: Spelling) -> bool:
    if spelling.column is None or scan.engine.resources is None:
        return False
    then, now = (each[Names(each).column(spelling.column).name] for each in (specification.columns, scan.table.columns))
    is_alike = (then.name, then.levels, then.kind) == (now.name, now.levels, now.kind)
    return is_alike and then.kind in ("text", "enum", "integer", "boolean") and then.collation in (None, "C")


def loss_of_row(record: Record, etas: list[Expr]) -> Expr:
    """A GLM's unit deviance, or what takes its place in a count model. It is infinite where the mean is invalid."""

    def loss_of(own: Record) -> Expr:
        family = own.specification.make_family()
        eta, outside = family.guarded(etas[0])
        if isinstance(family, Binomial):  # the same deviance, with two logarithms fewer where the response is 0 or 1
            loss = replace(family, binary=True).terms([eta], Y).loss - 2 * TRIAL_ENTROPY
        else:
            loss = family.terms([eta, *etas[1:]], Y).loss
        return loss if not family.bounded else algebra.where(outside > 0, math.inf, loss)

    return record.by_member(loss_of)


def check_rows(record: Record, rows: Rows) -> None:
    """Refuse rows that are not those of the fit. Its own sums, taken again, tell."""
    scores = [[weights_of(record, rows)[1] * each for each in _scores(record)]] if _is_ordinary_maximum(record) else []
    request = Request({name: ("SUM", term) for name, term in _checked_terms(record, rows).items()}, scores)
    found = moments(rows, record.specification.design, request, "checking the rows")
    check_sums(record, found.totals)
    if scores:  # which see a change even in a column whose coefficient is near zero
        step = record.covariance @ found.vectors[0][0] / record.figures["dispersion"]
        if not (np.abs(step) <= _SAME_ESTIMATE * np.sqrt(record.covariance.diagonal())).all():
            raise rows_have_changed(record, None)


def check_sums(record: Record, totals: Mapping[str, Array]) -> None:
    """Refuse rows whose sums of an Observation's `checks`, over all the groups given, are not those of the fit."""
    checks = _checks(record)
    sums = {name: float(np.nan_to_num(totals[name].sum())) for name in checks}
    if not all(abs(sums[name] - expected) <= allowed for name, (_, expected, allowed) in checks.items()):
        raise rows_have_changed(record, sums["own_n_obs"])


def _checked_terms(record: Record, rows: Rows) -> dict[str, Expr]:
    return {name: term for name, (term, _, _) in _checks(record, *weights_of(record, rows)).items()}


def _checks(record: Record, frequency: Expr = FREQUENCY, weight: Expr = WEIGHT) -> dict[str, tuple[Expr, float, float]]:
    """Return each sum by which a model knows its rows: a row's term, the fit's sum, and how far off it may be."""
    figures, sums = record.figures, record.checksums
    terms = checksum_terms(Y, weight, record.merged_etas[0])
    checks = {
        name: (terms[name], value, _SAME_SUM * max(abs(value), sums.get("size", 0), 1)) for name, value in sums.items()
    }
    checks["n_obs"] = frequency, figures["n_obs"], _SAME_SUM * figures["n_obs"]
    if (family := record.family) and (figures["deviance"], figures["log_likelihood"]) != (None, None):
        loss, expected = loss_of_row(record, record.merged_etas), figures["deviance"]
        if not (isinstance(family, ExponentialFamily) or record.kind.has_classes):
            loss, expected = loss - 2 * family.constant(Y, ONE, ONE), -2 * figures["log_likelihood"]
        checks["loss"] = weight * loss, expected, loss_tolerance(record)
    return {f"own_{name}": check for name, check in checks.items()}


def _needs_scores(record: Record) -> bool:
    """Return whether some coefficient is so near zero that only the scores would show a change in its column.

    A change that moves an estimate by d standard errors moves the deviance by about 2 z d dispersions.
    """
    if not _is_ordinary_maximum(record):
        return False
    least_z = loss_tolerance(record) / (2 * _SAME_ESTIMATE * record.figures["dispersion"])
    return bool((np.abs(record.coefficients) < least_z * np.sqrt(record.covariance.diagonal())).any())


def _is_ordinary_maximum(record: Record) -> bool:
    """Whether its score is zero on its own rows."""
    figures, has_notes = record.figures, any(note not in (None, "aliased") for note in record.notes)
    is_exact = record.kind.traits <= {Trait.CLASSES, Trait.ROBUST} and figures["converged"]
    dispersion = figures["dispersion"]
    is_perfect = not dispersion or dispersion * figures["n_obs"] < _PERFECT * (figures["null_deviance"] or 0)
    return (
        is_exact
        and not (has_notes or is_perfect or record.warnings)
        and bool((record.covariance.diagonal() >= 0).all())
    )


def _scores(record: Record) -> Sequence[Expr]:
    family, (first, *others) = record.specification.make_family(), record.merged_etas
    return family.terms([family.guarded(first)[0], *others], Y).score


def loss_tolerance(record: Record) -> float:
    """How far a deviance that is taken again on the same rows may lie from the recorded one."""
    figures = record.figures
    size = max(abs(figures.get(name) or 0) for name in ("deviance", "null_deviance", "log_likelihood"))
    return _SAME_LOSS * (figures.get("dispersion") or 0) + _SAME_SUM * size


class RowsChanged(SqlglmError):
    """These are not the rows of the fit."""


def rows_have_changed(record: Record, n_obs: float | None) -> RowsChanged:
    then = record.figures["n_obs"]
    how = (
        "their values differ"
        if n_obs in (None, then)
        else f"there are {counted(n_obs or 0)}, and the fit had {then:,.0f}"
    )
    return RowsChanged(
        f"The rows have changed since the model was fitted to {record.source}: {how}. This needs the fit's own rows. "
        "Name them with source=, or fit the model again."
    )
