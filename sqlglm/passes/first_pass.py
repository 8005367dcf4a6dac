"""A fit's first pass, planned from a sample so that one scan gives both its sums and the table's profile."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from sqlglm.algebra import ONE, ZERO, Array, Expr, call, column, columns_of, substitute, walk
from sqlglm.errors import OutOfRange
from sqlglm.formula.design import Design
from sqlglm.passes.codes import Input, coded_input
from sqlglm.passes.distinct.grouping import Grouping
from sqlglm.passes.distinct.rows import ProfiledGrouping, tally_distinct_rows
from sqlglm.passes.group_by.sums import sql_moments, summed_terms
from sqlglm.passes.plan import Plan
from sqlglm.passes.polynomials import CannotExpand
from sqlglm.passes.profile import Tally
from sqlglm.passes.request import Aggregates, Moments, Request
from sqlglm.passes.rows import Rows, coded_rows
from sqlglm.passes.sample import Sample
from sqlglm.passes.scan import Scan
from sqlglm.passes.summation import COUNT, NeededSums, Summation, never_raising, summation_of

_MOST_GROUPS = 100_000  # More groups than this would outgrow the cache, and two scans would be quicker than one.
_FEWEST_ROWS_A_GROUP = 20  # With fewer rows in a group on average, the result would be no small table.
# Each combination of levels is split by the signs of the linear predictor and of the residual.
_FEWEST_GROUPS_A_CELL = 4
_MOST_RESPONSE_VALUES = 256  # Sums are taken by the response's values up to this many, which covers most counts.
_MOST_NUMERIC_INPUTS = 62  # Each takes one bit of the BIGINT that tells which of them are missing.
_BLOCK, _MISSING = "sqlglm_block", "sqlglm_missing"


@dataclass(frozen=True)
class FirstPass:
    """The sums that a fit will ask for first, provided that the table has the sample's levels and family."""

    design: Design
    request: Request
    coefficients: Array  # the point at which the request takes its sums
    needed: NeededSums  # the sums of the response and the weights that the fit needs besides
    response_values: float  # how many values the response has in the sample; infinity if they are many
    sums: Moments | None = None  # the request's answer, once the scan has shown that the levels were right

    @property
    def has_few_responses(self) -> bool:
        """Whether the response has few enough values to group by, which spares a logarithm of it on every row."""
        return self.response_values <= _MOST_RESPONSE_VALUES

    def sums_for(self, design: Design, request: Request) -> Moments | None:
        """Return the sums taken with the profile if they answer the given design and request, and otherwise None."""
        values = ([block.value for block in each.blocks] for each in (design, self.design))
        is_same_design = design.names == self.design.names and next(values) == next(values)
        return self.sums if is_same_design and request.expressions == self.request.expressions else None

    def summation(self, scan: Scan, sample: Sample, response: str, by_response: bool) -> Summation:
        """Return the sums of the response and the weights to take with the first pass, for the fit's later use.

        With `by_response` the response is grouped by, and not summed.
        """
        names = [name for names in self.needed.inputs for name in names if not (by_response and name == response)]
        low, high = sample.profile.ranges.get(response, (0, 0))
        is_far = min(abs(low), abs(high)) > high - low  # The response's squares would then lose digits.
        centre = (sample.profile.response_sum or 0) / sample.profile.size if is_far else 0.0
        try:
            return summation_of(self.needed, [name for name in names if not scan.fields[name].factor], centre)
        except CannotExpand:
            return Summation()


@dataclass(frozen=True)
class GroupedFirstPass:
    """The result of a first pass in SQL: the profile's figures, and sums stored by block and combination of levels."""

    tally: Tally
    grouped: ProfiledGrouping
    rows: Rows  # the stored groups that have no missing value, coded by the sample's levels

    def sums(self, first: FirstPass) -> Moments:
        """Return the first pass's sums from the stored groups, which are right only if the sample had every level."""
        by = None if first.request.by is None else column(_BLOCK)
        return sql_moments(self.rows, first.design, replace(first.request, by=by), "")


def _most_groups_a_cell(sample: Sample) -> float:
    """Return how many groups the first pass's GROUP BY may have in each combination of the factors' levels."""
    return min(_MOST_GROUPS, sample.stands_for / _FEWEST_ROWS_A_GROUP) / math.prod(map(len, sample.levels.values()))


def may_group_first_pass(sample: Sample) -> bool:
    """Return whether a first pass in SQL should give a small table, and could spill to disk if it does not."""
    resources = sample.rows.engine.resources
    return _most_groups_a_cell(sample) >= _FEWEST_GROUPS_A_CELL and (resources is None or resources.spills)


def first_pass_in_sql(
    scan: Scan, sample: Sample, first: FirstPass, response: str, plan: Plan
) -> GroupedFirstPass | None:
    """Take the profile and the first sums by one GROUP BY. Return None where the profile needs a scan of its own.

    The query groups by the factors' own values and by which numbers are missing. So the profile is right whatever the
    sample has missed, and the rows that cannot be used fall in groups of their own.
    """
    engine, dialect = scan.engine, scan.dialect
    room = _most_groups_a_cell(sample)
    by_response = first.has_few_responses and first.response_values <= max(room / first.request.groups, 2)
    keyed = [name for name, each in scan.fields.items() if each.factor or (by_response and name == response)]
    numbers = [name for name in scan.fields if name not in keyed]
    summation = first.summation(scan, sample, response, by_response).with_ranges_of(numbers)
    terms = {each: f"sqlglm_term{place}" for place, each in enumerate(summed_terms(first.design, first.request))}
    is_too_wide = (
        len(terms) + len(summation.aggregates) + len(keyed) > dialect.most_sums or len(numbers) > _MOST_NUMERIC_INPUTS
    )
    if is_too_wide:
        return None
    hashed = {name: _text_key(scan, name, sample.levels[name]) for name in keyed if name in sample.profile.hashes}
    rows = _unprofiled_rows(scan, sample, numbers, hashed)
    raw = {column(name): column(_raw(name)) for name in scan.fields}
    totals = summation.aggregates_with(dialect.log_gamma_function)
    aggregates = {alias: (operation, substitute([term], raw)[0]) for alias, (operation, term) in totals.items()}
    aggregates |= {_raw(name): ("ANY_VALUE", column(_raw(name))) for name in hashed}
    sums = _on_any_response({alias: each for each, alias in terms.items()}, first.design)
    aggregates |= _never_null(sums) if dialect.has_slow_grouped_sums else sums
    labels = [*(f"sqlglm_hash_{name}" if name in hashed else _raw(name) for name in keyed), *map(_raw, scan.keys)]
    keys = {name: column(name) for name in (*labels, *([_MISSING] if numbers else []))}
    keys |= {} if first.request.by is None else {_BLOCK: first.request.by}
    try:
        scan.monitor.announce("profiling the columns, with the first sums")
        table = engine.keep_groups(dialect.render(rows.grouped(aggregates, keys)), _MOST_GROUPS)
    except OutOfRange:
        return None
    computed = {(scan.fields[name].sql, scan.fields[name].listed): _raw(name) for name in keyed}
    presence = {key.variable.text: f"CASE WHEN {_raw(name)} THEN 1 END" for name, key in scan.keys.items()}
    grouping = Grouping(table, True, summation, (), computed, presence, scan.conditions, False, has_every_input=False)
    if (found := tally_distinct_rows(scan, grouping, plan)) is None:
        return None
    tally, grouped = found
    if any(key != _text_key(scan, name, list(tally.levels.get(name, ()))) for name, key in hashed.items()):
        return None  # A level that the sample lacks is too long for the hash to tell it from the others.
    reads = {name: _raw(name) for name in sample.levels} | {name: name for name in (_BLOCK, COUNT, *terms.values())}
    inputs = {name: rows.inputs.get(name, Input(name, name)) for name in reads}
    stored = _Presummed(
        engine, sample.rows.monitor, table.sql, grouped.conditions, reads, inputs, tally.size, pushdown=True, held=terms
    )
    return GroupedFirstPass(tally, grouped, stored)


def _raw(name: str) -> str:
    """Return the name of the first pass's input that holds a field's uncoded value, or a flag that a key is present."""
    return f"sqlglm_raw_{name}"


def _text_key(scan: Scan, name: str, levels: Sequence[object]) -> str:
    """Return SQL for a hash that tells apart texts as long as the given levels. DuckDB groups faster by a hash."""
    return scan.dialect.text_hash(name, max((len(str(level).encode()) for level in levels), default=0))


def _unprofiled_rows(scan: Scan, sample: Sample, numbers: Sequence[str], hashed: Mapping[str, str]) -> Rows:
    """Return all the scan's rows, coded by the sample's levels. Any other level gets NULL or an arbitrary code."""
    rows, dialect = coded_rows(scan, sample.levels, 0, sample.profile.hashes), scan.dialect
    reads = {**rows.reads, **{name: each.value for name, each in scan.fields.items()}}
    reads |= {name: f"({key.present})" for name, key in scan.keys.items()}
    inputs = {**rows.inputs, **{_raw(name): Input(name, name) for name in (*scan.fields, *scan.keys)}}
    inputs |= {f"sqlglm_hash_{name}": Input(name, key) for name, key in hashed.items()}
    for name, levels in sample.levels.items():
        if scan.fields[name].type.kind == "integer" and inputs[name].join is None:  # The code is by arithmetic.
            value = dialect.safe_for_lookup(name, int(min(levels)), int(max(levels)))
            inputs[name] = replace(coded_input(value, scan.fields[name], levels, dialect), reads=name)
    if numbers:
        bits = (f"CASE WHEN {name} <> {dialect.nan} THEN 0 ELSE {2**place} END" for place, name in enumerate(numbers))
        missing = f"CASE WHEN {' + '.join(numbers)} <> {dialect.nan} THEN 0 ELSE {' + '.join(bits)} END"
        inputs[_MISSING] = Input(numbers[0], missing, also_reads=tuple(numbers[1:]))
    return replace(rows, reads=reads, inputs=inputs, size=None)


def _on_any_response(aggregates: Aggregates, design: Design) -> Aggregates:
    """Return the aggregates in a form that does not raise on a response or a weight that the fit will later refuse."""
    terms, predictors = [term for _, term in aggregates.values()], set(columns_of(design.inputs))
    partial = (each for each in walk(terms) if each.op in ("log", "sqrt", "power"))
    safe = {each: never_raising(each) for each in partial if predictors.isdisjoint(columns_of([each]))}
    terms = substitute(terms, safe) if safe else terms
    return {alias: (operation, term) for (alias, (operation, _)), term in zip(aggregates.items(), terms, strict=True)}


def _never_null(aggregates: Aggregates) -> Aggregates:
    """Return the aggregates with zero for NULL in each SUM, which changes no sum and spares Spark a test."""
    return {
        alias: (operation, call("coalesce", term, ZERO) if operation == "SUM" and term is not ONE else term)
        for alias, (operation, term) in aggregates.items()
    }


@dataclass(frozen=True)
class _Presummed(Rows):
    """The stored groups of a first pass, which answer a GROUP BY by rolling up the aggregates that they hold."""

    held: Mapping[tuple[str, Expr], str] = field(default_factory=dict)  # the column of each aggregate

    def grouped(
        self, aggregates: Aggregates, keys: Mapping[str, Expr], sets: Sequence[Sequence[str]] = ()
    ) -> exp.Select:
        own = {alias: (each[0], column(self.held[each])) for alias, each in aggregates.items()}
        return super().grouped({**own, "n_rows": ("SUM", column(COUNT))}, keys, sets)
