"""This module writes a model's predictions as SQL. An input that is NULL, NaN, infinite or unseen gives NULL."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import duckdb

from sqlglm.algebra import Expr, column, walk
from sqlglm.engines.base import NUMERIC, ColumnType, Engine
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.frames import is_local
from sqlglm.engines.quoting import identifier
from sqlglm.engines.sites import Site, SitesEngine
from sqlglm.errors import SqlglmError, unknown, warn
from sqlglm.files.readings import WITH_OFFSETS
from sqlglm.formula.terms import Names, Variable
from sqlglm.parts.layout import ABOUT
from sqlglm.record import Specification
from sqlglm.scoring import level_effects, streaming
from sqlglm.scoring.columns import FittedColumn, fitted_columns, reading_type
from sqlglm.scoring.level_effects import RowLevel, effect_sql, has_many_effects, joinable, needs_join
from sqlglm.scoring.streaming import can_pair
from sqlglm.translation.dialects import dialect_named
from sqlglm.translation.expressions import canonical, in_dialect
from sqlglm.translation.fields import as_level, as_number, raw_sql
from sqlglm.translation.lowering import lower, scalar, sql_types
from sqlglm.translation.trees import Tree

_MOST_CASE_LEVELS = 32  # Up to this many levels, a factor's coefficients are written as one readable CASE.
_NO_GROUP = " To leave out its random effect, add the column with a value that the fit did not see."


class Scorer:
    """A scorer writes expressions of a model's inputs, such as its prediction, as SQL over a source's own columns.

    `source` has the types of those columns, if known. Otherwise they are taken to be as in the fit, though DuckDB's SQL
    looks at the types as it runs. `zone` is the time zone for a model that recorded none, except on DuckDB, where the
    session decides.
    """

    def __init__(
        self, specification: Specification, dialect: str, source: Mapping[str, ColumnType] = {}, zone: str | None = None
    ) -> None:
        self.specification, self.dialect = specification, dialect_named(dialect)
        self.zone = specification.time_zone or (None if dialect == "duckdb" else zone)
        self.columns, names = fitted_columns(specification), Names(source)
        self.spelling = {name: names.find(name) or name for name in self.columns}
        self.types = {own: source.get(own, self.columns[name].type) for name, own in self.spelling.items()}
        self.levels = specification.factor_levels
        self._predictors = {each.input for each in specification.predictors}
        self._fitted_names = Names(specification.columns)
        self.spelt: Mapping[str, str] = {}  # SQL for any columns that are not read by their names

    def expression(self, root: Expr, inline: bool = False) -> str:
        """Return `root` as one scalar SQL expression. With `inline` it has no subquery, and repeats shared values."""
        sql = scalar(root, self.dialect, self._known(root), inline, needs_join(self.specification))
        self.dialect.check(sql)
        return sql

    def assignments(self, root: Expr) -> tuple[list[tuple[str, str, str]], str]:
        """Return `root` as a procedure: each shared value's name, type and SQL, in order, and the result's SQL."""
        lowered, type_of = lower([root], self.dialect, self._known(root)), sql_types(root, self.levels)
        steps = [
            (name, type_of[lowered.nodes[name]], self.dialect.render(tree))
            for layer in lowered.layers
            for name, tree in layer.items()
        ]
        return steps, self.dialect.render(lowered.outputs[0])

    def _known(self, root: Expr) -> dict[Expr, Tree]:
        """Return ready-made SQL for some nodes of `root`: the inputs, and factor lookups that are written as a CASE."""
        known: dict[Expr, Tree] = {column(name): sql for name, sql in self.inputs().items()}
        for node in walk([root]):
            name = node.args[0].value if node.op == "lookup" and node.args[0].op == "column" else ""
            if name in self.levels and (len(node.value) <= _MOST_CASE_LEVELS or not self.dialect.has_lists):
                is_whole = node.value.dtype.kind != "f"  # and so may be an index
                results = [str(value) if is_whole else self.dialect.number(value) for value in node.value]
                known[node] = self.dialect.choose(self._value(name), self.levels[name], results)
        return known

    def layers(self, outputs: Mapping[str, Expr]) -> list[dict[str, str]]:
        """Return layers of SQL columns to add in turn, by name: working values first, and the `outputs` last."""
        names = {name: f"sqlglm_input_{name}" for name in self.specification.inputs}
        dialect = streaming.StreamingDuckDB("duckdb") if self.dialect.name == "duckdb" else self.dialect
        lowered = lower(list(outputs.values()), dialect, {column(name): alias for name, alias in names.items()})
        layers: Sequence[Mapping[str, Tree]] = [
            {alias: self._value(name) for name, alias in self._hashed.items()},
            {alias: self._input(name, self._hashed.get(name)) for name, alias in names.items()},
            *lowered.layers,
            dict(zip(outputs, lowered.outputs, strict=True)),
        ]
        return [{name: self.dialect.render(tree) for name, tree in layer.items()} for layer in layers if layer]

    def projections(self, outputs: Mapping[str, Expr], columns: Iterable[str] = ()) -> list[list[str]]:
        """Return select lists to apply in turn to a source with these `columns`. Each output replaces its namesake."""
        *working, last = self.layers(outputs)
        kept = self.dialect.all_but(columns, [name for layer in (*working, last) for name in layer])
        return [*(["*", *_select_items(layer)] for layer in working), [*kept, *_select_items(last)]]

    def has_subqueries(self, outputs: Iterable[Expr]) -> bool:
        """Return whether DuckDB's SQL for these outputs has subqueries, and so needs a check of the rows' order."""
        lists = (node.value for node in walk(list(outputs)) if node.op == "lookup")
        is_long = any(len(each) > streaming.LONG_LIST for each in lists)
        return self.dialect.name == "duckdb" and (is_long or bool(self._hashed))

    @functools.cached_property
    def _hashed(self) -> dict[str, str]:
        """Return the inputs that DuckDB finds in a hash table, each with the working column that holds a row's level.

        They are the effects of many levels, and the factors with so many levels that a CASE would be slow to try, or an
        ENUM slow to bind.
        """
        names = [name for name in self.specification.looked_up if has_many_effects(self.specification, name)]
        for name, levels in self.levels.items():
            needs_case = isinstance(levels[0], float) or (isinstance(levels[0], str) and self._is_collated)
            if len(levels) > (level_effects.WRITTEN_OUT if needs_case else streaming.LONG_LIST) and can_pair(levels):
                names.append(name)
        return {name: f"sqlglm_level_{name}" for name in names if self.dialect.name == "duckdb"}

    @functools.cached_property
    def _is_collated(self) -> bool:
        return any(each.type.collation not in (None, "C") for each in self.columns.values())

    def inputs(self, joins: bool = False) -> dict[str, str]:
        """Return each input's SQL. With `joins`, for rows that need not stream, DuckDB joins to many levels."""
        return {name: self._input(name, joins=joins) for name in self.specification.inputs}

    def tested_number(self, name: str) -> tuple[str, str]:
        """Return a numeric input's SQL as it is, and the condition under which `inputs` gives that and not NULL."""
        return (value := self._value(name)), self.dialect.is_finite(value, self._is_offset(name))

    def _is_offset(self, name: str) -> bool:
        """Return whether the input is an offset, which may be minus infinity: the logarithm of no exposure."""
        return name not in self._predictors

    def _input(self, name: str, level_column: str | None = None, joins: bool = False) -> str:
        """Return SQL for an input as the model uses it: a level's effect, a level's position, or a finite number.

        `level_column` names a working column that already holds the row's level. `joins` allows a join to the levels.
        """
        level = RowLevel(level_column or self._value(name), self._is_collated, level_column)
        if name in self.specification.looked_up:
            return effect_sql(self.specification, name, level, self.dialect)
        if name not in self.levels:
            return self.dialect.finite(level.sql, self._is_offset(name))
        levels = self.levels[name]
        joins = joins and self.dialect.name == "duckdb" and len(levels) > level_effects.WRITTEN_OUT and can_pair(levels)
        return level.position(levels, self.dialect, joins)

    @functools.cached_property
    def _reads(self) -> dict[str, str]:
        """Return DuckDB's SQL for each source column, converted so that it means what it meant in the fit."""
        if self.dialect.name != "duckdb":
            return {name: self._read_elsewhere(each) for name, each in self.columns.items()}
        # Two collations may not meet in one expression, so beside any other the binary one goes unnamed.
        others = {each.type.collation for each in self.columns.values()} - {None, "C"}
        return {
            name: (_uncollated(each) if others and each.type.collation == "C" else each).read(self.spelling[name], None)
            for name, each in self.columns.items()
        }

    def _read_elsewhere(self, fitted: FittedColumn) -> str:
        """Return the SQL that reads a column when the dialect is not DuckDB's. Refuse a collation other than binary."""
        if fitted.type.collation not in (None, "C"):
            raise SqlglmError(
                f"The column {fitted.name!r} had the collation {fitted.type.collation} in the fit, which "
                f"{self.dialect.title} lacks. Give each level one spelling, as lower() does, and fit that."
            )
        own = self.spelling[fitted.name]
        return _uncollated(fitted).read(own, reading_type(self.types[own]))

    def _value(self, name: str) -> str:
        """Return SQL that computes an input's number or level from the source, before any check or lookup."""
        spelling, columns = self.specification.inputs[name], self.specification.columns
        variable = Variable(
            name, spelling.text, spelling.text, spelling.column and self._fitted_names.find(spelling.column)
        )
        if self.specification.is_format_1:  # which recorded neither which columns are instants, nor levels
            now = {each: self.types[self.spelling[each]] for each in columns}
            columns = {
                each: now[each] if now[each].is_ranked else replace(fitted, zoned=now[each].zoned)
                for each, fitted in columns.items()
            }
        value_type = columns[variable.column] if variable.column else ColumnType(spelling.kind)
        convert = as_level if name in self.levels or name in self.specification.looked_up else as_number
        sql = convert(
            raw_sql(variable, columns, self.zone, self._reads), replace(value_type, name=""), variable.name, self.zone
        )
        return in_dialect(sql, spelling.text, self.types, self.dialect, self.spelt)


def _uncollated(fitted: FittedColumn) -> FittedColumn:
    return replace(fitted, type=replace(fitted.type, collation=None))


def _select_items(layer: Mapping[str, str]) -> list[str]:
    return [f"{sql} AS {name}" for name, sql in layer.items()]


def scored(
    engine: Engine,
    specification: Specification,
    source: Any,
    values: Mapping[str, Expr],
    retyped: Collection[str] = (),
    names: Mapping[str, str] = {},
    where: str | None = None,
) -> Any:
    """Return a lazy relation of the source's rows that meet `where`, with a new column for each of the `values`.

    The values named in `retyped` get the outcome's own type, such as a date. `names` has any new names that the user
    chose for them.
    """
    engine = scoring_engine(engine, source)
    if isinstance(engine, SitesEngine):
        return engine.at_each(source, lambda site, own: scored(site, specification, own, values, retyped, names, where))
    zone, specification = specification.time_zone or engine.time_zone(), joinable(engine, specification)
    checks_order = Scorer(specification, engine.dialect).has_subqueries(values.values())

    def plan(columns: Mapping[str, ColumnType], label: str) -> tuple[str | None, list[list[str]]]:
        check_columns(specification, columns, label)
        own = Scorer(specification, engine.dialect, columns, zone)
        final = {name: names.get(name, name) for name in values}
        if lost := [name for name in columns if name.lower() in map(str.lower, final.values())]:
            warn(
                f"The new column {lost[0]!r} replaces that of {label}. To keep both, give predict another with column=."
            )
        working = {name: f"sqlglm_output_{name}" for name in values}
        lists = own.projections({working[name]: each for name, each in values.items()}, columns)
        items = [
            f"{specification.kind.as_outcome(specification, each, own.dialect) if name in retyped else each} AS "
            f"{identifier(final[name], engine.dialect)}"
            for name, each in working.items()
        ]
        dropped = [*working.values(), *map(str.lower, final.values())]
        lists.append([*own.dialect.all_but(columns, dropped), *items])
        condition = where and in_dialect(canonical(where, columns, zone), where, columns, own.dialect)
        return condition, streaming.with_numbers(lists) if checks_order else lists

    rows = engine.projected(source, plan, specification.file_use(where, all_columns=True))
    return rows.filter(streaming.IS_IN_ORDER).project(streaming.WITHOUT_NUMBERS) if checks_order else rows


def scoring_engine(engine: Engine, source: Any) -> Engine:
    """Return the engine that scores this source. DuckDB scores a frame, whatever the model was fitted on."""
    return (
        DuckDBEngine(own_connection()) if is_local(source) and not isinstance(engine, (DuckDBEngine, Site)) else engine
    )


@functools.cache
def own_connection() -> duckdb.DuckDBPyConnection:
    """Return the process's private DuckDB connection, for frames and for models that have no connection."""
    return duckdb.connect().execute("SET enable_progress_bar = false")


def check_columns(specification: Specification, types: Mapping[str, ColumnType], label: str) -> None:
    """Refuse the source named `label` if its column `types` lack one that the model reads, or cannot be read so."""
    names = Names(types)
    if ABOUT in types:
        raise SqlglmError(f"{label!r} holds representatives, and this needs the rows. Give them as the source.")
    for name, fitted in fitted_columns(specification).items():
        if (match := names.find(name)) is None:
            own = [each for each in types if not each.startswith("sqlglm_")]  # the others are working columns
            advice = _NO_GROUP if specification.random and fitted.is_grouping else ""
            raise SqlglmError(f"{label!r} lacks a column of the model. {unknown('column', name, own)}{advice}")
        kind, now = fitted.type.kind, types[match]
        groups = (*NUMERIC, "boolean"), ("date", "timestamp")
        is_readable = (kind == "boolean" and now.kind in ("text", "enum")) or now.file_style == WITH_OFFSETS
        if not is_readable and any(kind in group and now.kind not in group for group in groups):
            raise SqlglmError(
                f"The column {name!r} was of the kind {kind} in the fit, and is {now.name} in {label!r}. "
                + (now.problem or "Convert it with CAST.")
            )
        fitted.read(match, reading_type(now))
