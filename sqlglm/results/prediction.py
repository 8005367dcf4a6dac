"""Predictions, as SQL."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import duckdb

from sqlglm.algebra import Expr, where
from sqlglm.engines.base import NUMERIC, ColumnType
from sqlglm.engines.duckdb_engine import DuckDBEngine, column_types
from sqlglm.engines.duckdb_sources import resolve
from sqlglm.engines.quoting import literal
from sqlglm.errors import SqlglmError, unknown
from sqlglm.families.registry import make_family
from sqlglm.formula.terms import Names, Variable
from sqlglm.queries.dialects import dialect_named
from sqlglm.queries.prediction import scalar_sql
from sqlglm.results.record import Record, Specification


def mean(record: Record) -> Expr:
    family = make_family(record.specification.family, record.specification.link)
    first, *others = record.etas
    if family.link.name == "inverse_squared":  # no mean goes with a negative eta
        first = where(first > 0, first, math.nan)
    return family.mean([first, *others])


def expression_sql(specification: Specification, expression: Expr, dialect: str) -> str:
    variables = {
        name: (Variable(name, spelling.text, spelling.text, spelling.column), ColumnType(spelling.kind))
        for name, spelling in specification.inputs.items()
    }
    levels = {predictor.input: predictor.levels for predictor in specification.predictors if predictor.levels}
    columns = {name: ColumnType(kind) for name, kind in specification.columns.items()}
    return scalar_sql(expression, variables, levels, columns, dialect_named(dialect))


def select_list(specification: Specification, outputs: Mapping[str, Expr]) -> str:
    """DuckDB's select list: a source's columns, and the outputs in place of any that have their names."""
    names = ", ".join(map(literal, outputs))
    added = (f"{expression_sql(specification, output, 'duckdb')} AS {name}" for name, output in outputs.items())
    return ", ".join([f"COLUMNS(lambda sqlglm_name: lower(sqlglm_name) NOT IN ({names}))", *added])


def predict(
    engine: DuckDBEngine, specification: Specification, source: Any, outputs: Mapping[str, Expr]
) -> duckdb.DuckDBPyRelation:
    with engine.guarded():
        found = resolve(engine.connection, source)
        types = column_types(found.relation)
        names = Names(types)
        for name, kind in specification.columns.items():
            if (match := names.find(name)) is None:
                raise SqlglmError(
                    f"{found.label!r} lacks a column of the model. {unknown('column', name, names.columns)}"
                )
            numbers, times, given = (*NUMERIC, "boolean"), ("date", "timestamp"), types[match]
            if any(kind in group and given.kind not in group for group in (numbers, times)):
                raise SqlglmError(
                    f"The column {name!r} was of the kind {kind} in the fit, and is {given.name} in {found.label!r}. "
                    "Convert it with CAST."
                )
        return found.relation.project(select_list(specification, outputs))
