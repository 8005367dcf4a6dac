"""The scan that reads a fitted model's inputs from a table, and the rows of that scan that the model can score."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglm import algebra
from sqlglm.algebra import ONE, column
from sqlglm.analysis.row_terms import FREQUENCY, PRIOR_WEIGHT, Y
from sqlglm.engines.base import ColumnType, Engine, Table
from sqlglm.engines.quoting import identifier
from sqlglm.estimators.data.needed_sums import needed_sums
from sqlglm.estimators.data.quoted_text import resolve_words
from sqlglm.formula.design import Design, Level, Predictor
from sqlglm.formula.scanner import scan as scan_text
from sqlglm.formula.scanner import substituted
from sqlglm.formula.terms import MAX_COLUMNS, Names, Variable
from sqlglm.passes.plan import SMALL_TABLE, too_wide
from sqlglm.passes.profiler import Profiler
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rereading import check_same_rows
from sqlglm.passes.rows import Rows, complete_rows
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.sites.scan import SiteScan
from sqlglm.passes.summation import NeededSums
from sqlglm.record import Record, Specification, Spelling
from sqlglm.scoring.columns import TRUTHS
from sqlglm.scoring.scorer import Scorer, check_columns
from sqlglm.translation.fields import Field

GROUP, CHOSEN = "group_key", "chosen_key"
_LISTED_LEVELS = 32  # Up to this many, searching a list is no slower than a hash, even with no dictionary.


@dataclass(frozen=True)
class Extra:
    """An input needed besides the model's own: a number (NaN if missing), or a position in `levels` (-1 if missing)."""

    spelling: Spelling
    levels: tuple[Level, ...] | None = None
    absorbed: str | None = None  # a factor's name, if the input is its level's position in the table of effects

    @classmethod
    def of_column(cls, name: str) -> Extra:
        """Return the extra input that reads this numeric column of the source unchanged."""
        return cls(Spelling(identifier(name), name, "float"))


def rows_of(record: Record, scan: Scan, specification: Specification) -> Rows:
    """Return the scan's rows that have a response, weights and every input of the model.

    They stay in the database, with no profile, if they do not repeat and either the database is a server, or they are
    many and the model is narrow or was fitted with pushdown.
    """
    pushdown, is_local = bool(record.origin.options.get("pushdown")), scan.engine.resources is not None
    profiler, needed = Profiler("", pushdown, batches=True), functools.partial(_needed_sums, record)
    is_plain = not is_local or (
        (pushdown or _is_narrow(record.specification.design)) and profiler.size(scan) > SMALL_TABLE
    )
    if is_plain and not isinstance(scan, SiteScan):
        profiler.group(scan, needed, scan.keys)
        if not profiler.has_distinct_rows:
            check_same_rows(scan)
            return replace(_plain_rows(scan, specification), pushdown=pushdown)
    return profiler.rows_to_score(scan, record.specification.factor_levels, needed)


def _plain_rows(scan: Scan, specification: Specification) -> Rows:
    """Return the scan's rows that lack no value, as `complete_rows` does, but in SQL that halves a pass's time.

    A number is tested once and then read as it is, and a level's position is found once and then tested.
    """
    scorer = Scorer(specification, scan.engine.dialect, scan.table.columns, scan.table.time_zone)
    inputs = {name: each for name, each in scan.fields.items() if name in specification.inputs}
    positions = {name: _position(scan, each, scorer.levels[name]) for name, each in inputs.items() if each.position}
    numbers = {
        name: scorer.tested_number(name) for name in inputs if name not in {*positions, *specification.looked_up}
    }
    for name in (each.value for each in (Y, PRIOR_WEIGHT, FREQUENCY)):  # NULL fails this test, as NaN does.
        numbers[name] = scan.fields[name].sql, f"{scan.fields[name].sql} <> {scan.dialect.nan}"
    untested = {**positions, **{name: value for name, (value, _) in numbers.items()}}
    keys = {**scan.keys, **{name: replace(scan.fields[name], sql=sql) for name, sql in untested.items()}}
    fields = {name: each for name, each in scan.fields.items() if name not in keys}
    tests = [test for _, test in numbers.values()]
    # A server's planner takes each "<" to keep a third of the rows. Expecting few, it would sort them to group them.
    if scan.engine.resources is None:
        tests = [f"CASE WHEN {' AND '.join(tests)} THEN 1 END IS NOT NULL"]
    rows = complete_rows(replace(scan, fields=fields, keys=keys).also(tests))
    is_known = (~column(name).equals(algebra.integer(-1)) for name in positions)  # NULL fails this test too.
    return functools.reduce(Rows.where, is_known, rows)


def _position(scan: Scan, factor: Field, levels: Sequence[Level]) -> str:
    """Return SQL for the position, from 0, of a row's level among the factor's `levels`.

    A few text levels are searched as a list, which DuckDB does only once for each entry of a column's dictionary.
    """
    if factor.factor and factor.type.kind == "text" and len(levels) <= _LISTED_LEVELS:  # as it was fitted, on DuckDB
        listed = scan.dialect.list_of([scan.dialect.literal(str(level)) for level in levels])
        return f"CAST(list_position({listed}, {factor.sql}) - 1 AS BIGINT)"
    return str(factor.position)


def _is_narrow(design: Design) -> bool:
    return too_wide(design.numeric_columns, math.prod(each.size for each in design.predictors if each.levels)) is None


def with_choice(scan: Scan, where: str) -> Scan:
    """Return the scan with the added key `CHOSEN`, which is 1 on the rows that meet `where` and 0 on the others."""
    where = resolve_words(where, scan.table.columns)[0]
    (condition,) = open_scan(scan.engine, scan.table, scan.monitor, {}, {}, where).conditions
    key = Field(
        Variable(CHOSEN, where, where), ColumnType("integer"), False, f"CASE WHEN {condition} THEN 1 ELSE 0 END"
    )
    return replace(scan, keys={**scan.keys, CHOSEN: key})


def _needed_sums(record: Record) -> NeededSums:
    """Return the sums that distinct rows must hold for `check_rows`, and for analyses of predictions and errors."""
    specification = record.specification
    family = record.family if record.kind.is_uniform(record) else None
    needed = needed_sums(
        [] if family is None else [family], Y, ONE, PRIOR_WEIGHT, FREQUENCY, specification.offsets[0], is_robust=True
    )
    return replace(needed, is_linear=False)


def with_extras(specification: Specification, extras: Mapping[str, Extra]) -> Specification:
    """Return the specification with the extra inputs added. Only a Scorer may use it, as its design lacks them."""
    factors = (Predictor(name, name, extra.levels) for name, extra in extras.items() if extra.levels)
    inputs = {**specification.inputs, **{name: extra.spelling for name, extra in extras.items()}}
    absorbed = {**specification.absorbed, **{name: extra.absorbed for name, extra in extras.items() if extra.absorbed}}
    return replace(specification, inputs=inputs, predictors=(*specification.predictors, *factors), absorbed=absorbed)


def model_scan(
    engine: Engine,
    table: Table,
    specification: Specification,
    where: str | None,
    by: str | None,
    extras: Mapping[str, Extra],
) -> Scan:
    """Return a scan of the model's response, weights and inputs, on the rows of positive weight that meet `where`.

    The `extras` and the grouping column `by` become its keys. A factor is read as its level's position, except where
    passes can code the column faster, as they do in a fit.
    """
    check_columns(specification, table.columns, table.label)
    names, observed = Names(table.columns), specification.observed
    texts = {Y: _response_in(table, observed.response), PRIOR_WEIGHT: observed.weights, FREQUENCY: observed.frequency}
    # The input of that name tells an analysis that these rows have a frequency, whatever the fit's had.
    if table.repeats:
        texts |= dict.fromkeys((FREQUENCY, column(table.repeats)), table.repeats)
    scan = open_scan(
        engine, table, Monitor(), {key.value: names.variable(text) for key, text in texts.items()}, {}, where
    )
    fields, keys, dialect = dict(scan.fields), {}, scan.dialect
    scorer = Scorer(specification, engine.dialect, table.columns, table.time_zone)
    for name, sql in scorer.inputs(joins=True).items():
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
    weighted = [
        f"{fields[name].sql} > 0" for name in ("prior_weight", "frequency") if fields[name].variable.text != "1"
    ]
    return replace(scan, fields=fields, keys=keys).also(weighted)


def _response_in(table: Table, text: str) -> str:
    """Return the response's expression `text`, with words like 'yes' and 'no' respelt if its column is now boolean.

    DuckDB's own CSV reader turns such a column into booleans.
    """
    used = Names(table.columns).mentioned(text)
    if len(used) != 1 or table.columns[used[0]].kind != "boolean":
        return text
    words = {token: TRUTHS.get(token.unquoted.lower()) for token in scan_text(text) if token.category == "string"}
    is_clear = sorted(filter(None, words.values())) == ["false", "true"]
    return substituted(text, {token: f"'{word}'" for token, word in words.items() if word and is_clear})


def _is_as_fitted(scan: Scan, specification: Specification, spelling: Spelling) -> bool:
    """Return whether a factor is a bare column of the same type as in the fit, so that a local pass can code it."""
    if spelling.column is None or scan.engine.resources is None:
        return False
    then, now = (each[Names(each).column(spelling.column).name] for each in (specification.columns, scan.table.columns))
    is_alike = (then.name, then.levels, then.kind) == (now.name, now.levels, now.kind)
    return is_alike and then.kind in ("text", "enum", "integer", "boolean") and then.collation in (None, "C")
