"""The rows on which a fitted model is analysed, its own or others, each with its response and the model's inputs."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import pyarrow as pa

from sqlglm import algebra
from sqlglm.algebra import ONE, Expr, column
from sqlglm.analysis.model_scan import CHOSEN, GROUP, Extra, model_scan, rows_of, with_choice, with_extras
from sqlglm.analysis.new_levels import warn_of_new_levels
from sqlglm.analysis.row_checks import check_rows, checked_terms, needs_scores
from sqlglm.analysis.shared_rows import SharedRows
from sqlglm.engines.base import NAMELESS, Engine, FileUse, Table
from sqlglm.errors import SqlglmError, counted, warn
from sqlglm.estimators.data.quoted_text import resolve_words
from sqlglm.formula.terms import Names
from sqlglm.kinds.grouped.members import group_value
from sqlglm.libraries.blas import one_thread
from sqlglm.parts.sources import as_rows, open_source
from sqlglm.passes.group_tables import GroupTables, group_tables
from sqlglm.passes.profiler import count_rows, scan_source
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import Rows
from sqlglm.passes.scan import Scan, open_scan
from sqlglm.passes.values import key_values, with_distinct_values
from sqlglm.record import Record
from sqlglm.scoring.level_effects import joinable


@dataclass(frozen=True)
class Groups:
    """Rows split into groups by the values of the column `name`. With no such column, they are one group."""

    rows: Rows
    position: Expr | None
    labels: list[Any]  # the last is None, for the rows on which the column is missing
    name: str | None

    def labelled(self, table: pa.Table, places: Iterable[int], to_come: Sequence[str] = ()) -> pa.Table:
        """Return the table with a first column of group labels. `places` has each table row's index in `labels`.

        The column's name avoids those of the table, and those in `to_come`, which the caller will add.
        """
        if self.name is None:
            return table
        name = f"{self.name}_value" if self.name in (*table.column_names, *to_come) else self.name
        return table.add_column(0, name, [_label_array([self.labels[place] for place in places])])


def _label_array(labels: Sequence[Any]) -> pa.Array:
    """Return the group labels as an Arrow array, in text if they are integers of over 64 bits."""
    try:
        return pa.array(labels)
    except OverflowError:
        return pa.array([None if each is None else str(each) for each in labels])


@dataclass(frozen=True)
class Observation:
    """The rows that are open for an analysis of a model, with the scan that they come from."""

    rows: Rows  # those with a response, a weight and a prediction
    scan: Scan  # with the rows that have no prediction too
    is_own: bool  # whether these are the fit's rows, of which the fit has reported any that it dropped
    checks: Mapping[str, Expr] = field(default_factory=dict)  # to be summed in the first pass, for `check_sums`

    @property
    def offered(self) -> int:
        """The number of rows, with a prediction or not. It is 0 for the fit's own, which are not counted again."""
        return 0 if self.is_own else count_rows(self.scan)

    def grouped(self) -> Groups:
        """Return the rows split by the `by` column that they were opened with; as one group if there was none."""
        if GROUP not in self.scan.keys:
            return Groups(self.rows, None, [None], None)
        key = self.scan.keys[GROUP]
        labels = key_values(self.scan, self.rows, GROUP)
        rows, group, _ = with_distinct_values(self.rows, key, labels, GROUP)
        return Groups(rows, group, [*labels, None], key.name)


@dataclass(frozen=True)
class ModelRows:
    """A fitted model with the engine and source from which its rows, or other rows, can be opened."""

    engine: Engine
    record: Record
    source: Any
    is_checked: bool = False  # whether this same call has found the fit's own rows unchanged, and need not look again
    shared: SharedRows | None = None  # shared with the other members, while they are analysed in turn

    @contextmanager
    def own_rows(self, moved: Any = None, extras: Mapping[str, Extra] = {}) -> Iterator[Rows]:
        """Yield the rows of the fit, or refuse if they have changed. `moved` is their new source, if any."""
        with self.own(moved, extras) as seen:
            yield seen.rows

    @contextmanager
    def own(
        self, moved: Any, extras: Mapping[str, Extra], by: str | None = None, among: str | None = None
    ) -> Iterator[Observation]:
        """Yield those rows of the fit that meet the condition `among`, ready to be grouped by the column `by`.

        `moved` is their new source, if any. Rows that have changed since the fit are refused.
        """
        with self._observed(source_of(self, moved), True, None, by, extras, among) as seen:
            if not self.is_checked or moved is not None:
                check_rows(self.record, seen.rows)
            yield seen if among is None else replace(seen, rows=seen.rows.where(column(CHOSEN) > 0))

    @contextmanager
    def observed(
        self,
        source: Any,
        where: str | None = None,
        by: str | None = None,
        extras: Mapping[str, Extra] = {},
        checks_later: bool = False,
    ) -> Iterator[Observation]:
        """Yield the rows of `source` that meet `where`. With neither, yield the fit's own, or refuse if they changed.

        With `checks_later`, that check may be left to the caller's first pass, which must sum the result's `checks`.
        """
        is_own = source is None and where is None
        for message in self.left_out(source) if source is not None and where is None else ():
            warn(message)
        with self._observed(source_of(self, source), is_own, where, by, extras) as seen:
            if is_own and not self.is_checked:
                if checks_later and not needs_scores(self.record):
                    seen = replace(seen, checks=checked_terms(self.record, seen.rows))
                else:
                    check_rows(self.record, seen.rows)
            yield seen

    def left_out(self, source: Any) -> list[str]:
        """Return a warning, in a list, if the fit's where= leaves out some of the source's rows; raise if all."""
        record, specification = self.record, self.record.specification
        if (where := specification.observed.where) is None:
            return []
        with self.engine.snapshot():
            use = specification.file_use(where, record.origin.group.get("condition"))
            table = open_source(self.engine, source, use)
            if not all(map(Names(table.columns).find, record.origin.where_columns)):
                return []

            def count(*conditions: str | None) -> int:
                def open_one(engine: Engine, table: Table) -> Scan:
                    return open_scan(engine, table, Monitor(), {}, {}, all_of(conditions))

                return count_rows(scan_source(self.engine, table, open_one, specification.time_zone))

            offered, kept = count(group := group_condition(record, table.columns)), count(group, where)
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
        """Yield the source's rows that the model can score, without checking them against the fit's."""
        engine, record = self.engine, self.record
        record.check_is_fitted()
        others = *astuple(record.specification.observed), *record.origin.required, where, by, among
        use = with_extras(record.specification, extras).file_use(*others, record.origin.group.get("condition"))
        with self._opened(source, use, is_own) as table, one_thread():
            conditions = [
                _condition(record, table, where),
                group_condition(record, table.columns),
                *(map("({}) IS NOT NULL".format, record.origin.required) if is_own else ()),
            ]
            joined = joinable(engine, record.specification)
            specification = with_extras(joined, extras)

            def open_one(engine: Engine, table: Table) -> Scan:
                scan = model_scan(engine, table, specification, all_of(conditions), by, extras)
                return scan if among is None else with_choice(scan, among)

            scan = scan_source(engine, table, open_one, specification.time_zone)
            if not is_own:
                warn_of_new_levels(engine, joined, table, all_of(conditions))
            rows = rows_of(record, scan, specification)
            is_bounded = specification.link == "inverse_squared"
            value = record.row_coefficients.if_estimable(
                algebra.where(record.merged_etas[0] > 0, 1, math.nan) if is_bounded else ONE
            )
            rows = rows if value is ONE else rows.where(value > 0)
            yield Observation(rows, scan, is_own)

    @contextmanager
    def _opened(self, source: Any, use: FileUse, is_own: bool) -> Iterator[Table]:
        """Yield the source as a table, in a snapshot. Members analysed in turn may each get a copy of their rows."""
        engine, record, group, shared = self.engine, self.record, self.record.origin.group, self.shared
        if shared is None:
            with engine.snapshot():
                yield _rows_table(engine, record, source, use)
            return
        value, zone = group_value(group), record.specification.time_zone
        texts = [value if text == group["condition"] else text for text in use.expressions or ()]

        def make() -> tuple[Table, GroupTables | None]:
            table = replace(_rows_table(engine, record, source, use), time_zone=zone or engine.time_zone())
            where, names = record.specification.observed.where, Names(table.columns)
            if not (is_own and names.mentioned(value) and all(map(names.find, record.origin.where_columns))):
                return table, None
            scan = open_scan(engine, table, Monitor(), {}, {}, where)
            key = scan.bind(replace(names.variable(value), as_factor=True), may_be_factor=True)
            return table, group_tables(scan, key, shared.groups, texts)

        with shared.using((id(source), texts, zone, is_own, use.options), make) as (table, tables):
            yield table if tables is None else tables.of(group["label"])


def _rows_table(engine: Engine, record: Record, source: Any, use: FileUse) -> Table:
    """Return the source as a table of rows. Parts are refused, unless those that the model's fit chose are exact."""
    return as_rows(engine, open_source(engine, source, use), record.specification.observed.where)


def all_of(conditions: Iterable[str | None]) -> str | None:
    """Return the conditions joined by AND, skipping any None; None if there are none."""
    return " AND ".join(f"({each})" for each in conditions if each) or None


def source_of(fitted: ModelRows, source: Any) -> Any:
    """Return `source` if it was given, or else the source that the model was fitted to."""
    if source is None and isinstance(fitted.source, str) and re.fullmatch(NAMELESS, fitted.source):
        raise SqlglmError(f"The model was fitted to rows with no name, {fitted.source}. Give them again with source=.")
    return fitted.source if source is None else source


def _condition(record: Record, table: Table, where: str | None) -> str | None:
    """Return the rows' condition: `where` if given, or else the fit's own, if the table has the columns for that."""
    if where is not None:
        return resolve_words(where, table.columns)[0]
    own = record.specification.observed.where
    if lacking := [name for name in record.origin.where_columns if not Names(table.columns).find(name)]:
        warn(f"{table.label!r} has no column {lacking[0]!r}, so the fit's where={own!r} is not applied to it.")
        return None
    return own


def group_condition(record: Record, columns: Iterable[str]) -> str | None:
    """Return the condition that selects a member's own group; None if the model is not one group's.

    It is also None if `columns` lacks the grouping column: such a source is taken to hold only that group.
    """
    group = record.origin.group
    return group["condition"] if group and Names(columns).mentioned(group["condition"]) else None
