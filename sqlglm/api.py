"""This module has the public functions. Each that fits gathers its options, opens the source and calls an estimator."""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sqlglm.analysis.description import description
from sqlglm.analysis.inference.comparison import comparison_table
from sqlglm.engines.sites import engine_for
from sqlglm.errors import Parameters, Result, SqlglmError, checks_keywords, warn
from sqlglm.estimators import running
from sqlglm.estimators.data.fixed import constants_of
from sqlglm.estimators.data.opening import FormulaContext
from sqlglm.estimators.methods import checked_for_refits
from sqlglm.estimators.running import Estimator, called, cross_validation, optional_tables, recorded
from sqlglm.estimators.selection.links import choose_link
from sqlglm.estimators.selection.terms import choose_terms
from sqlglm.estimators.subsampling.fit import subsample_model
from sqlglm.files.options import ReadOptions
from sqlglm.interfaces.notebook import show_tables
from sqlglm.kinds.registry import kind_asked
from sqlglm.model import Model, fitted_model
from sqlglm.model_groups import Models, one_or_many
from sqlglm.options import DECLARED, Options, accepted, checks, gather
from sqlglm.options.checks import text
from sqlglm.passes.profiler import need_single_rows
from sqlglm.record import Record
from sqlglm.representing import Represented, represented
from sqlglm.storage import saving as storage
from sqlglm.storage.start_files import start_in_file

show_tables()
_ARGUMENTS = {
    "con": "A DuckDB or psycopg connection, a Spark session, or `Sites`.",
    "source": "A table or view name, a path or glob, a query, a relation, a pandas or polars frame, or an Arrow table.",
    "formula": "R's, as in 'y ~ x + group'. By default the column y, or else the first, on all the others.",
}


def _documented(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Return the function with each parameter's help put into its docstring, and with misspelt keywords refused."""
    helps = _ARGUMENTS | accepted(function.__name__)
    entries = (
        f"{name}\n{textwrap.indent(textwrap.fill(helps[name], 100), '    ')}\n"
        for name in inspect.signature(function).parameters
    )
    summary, title, examples = (inspect.getdoc(function) or "").partition("Examples\n")
    function.__doc__ = f"{summary}Parameters\n----------\n{''.join(entries)}\n{title}{examples}"
    return checks_keywords(function, DECLARED)


@_documented
def fit(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    name: str | None = None,
    se: str | None = None,
    cluster: str | Sequence[str] | None = None,
    method: str | None = None,
    exact: bool | None = None,
    partition: str | None = None,
    iterations: int | None = None,
    delta: float | None = None,
    decay: float | None = None,
    representative: str | None = None,
    start: Model | str | Mapping[str, float | None] | Sequence[float] | None = None,
    power: float | None = None,
    alpha: float | None = None,
    truncated_below: int | None = None,
    censored_above: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    by: str | None = None,
    penalty: float | str | Sequence[float] | None = None,
    l1_ratio: float | None = None,
    folds: int | str | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    exposure: str | None = None,
    choose: str | None = None,
    loss: str | None = None,
    skip: int | str | Sequence[int] | None = None,
    reml: bool | None = None,
) -> Model | Any:
    """Fit a generalised linear or count model to all the rows, and return it as a `Model`; or, with `by`, `Models`.

    The default method gives the maximum likelihood estimate, as R's glm does.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> model = sqlglm.fit(con, rows, "y ~ x", family="binomial")
    >>> round(model.coef["x"], 2)
    0.4
    """
    return one_or_many(_model(con, source, formula, running.fit, _options("fit", locals())))


@_documented
def subsample(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    name: str | None = None,
    size: int | None = None,
    pilot: int | None = None,
    probabilities: str | None = None,
    order: int | None = None,
    floor: float | None = None,
    cap: float | None = None,
    shrink: bool | None = None,
    replace: bool | None = None,
    start: Model | str | Mapping[str, float | None] | Sequence[float] | None = None,
    power: float | None = None,
    alpha: float | None = None,
    truncated_below: int | None = None,
    censored_above: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    exposure: str | None = None,
    skip: int | str | Sequence[int] | None = None,
) -> Model:
    """Fit a model to an A-optimal sample of the rows (Zhao 2018), and return it. Its `sample` holds those rows.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> model = sqlglm.subsample(con, rows, "y ~ x", size=300, replace=True)
    >>> model.glance()["n_sample"]
    300
    """
    need_single_rows(engine_for(con), "Subsampling", "Use fit.")
    return _model(con, source, formula, subsample_model, _options("subsample", locals()))


@_documented
def cpm(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    link: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    name: str | None = None,
    se: str | None = None,
    cluster: str | Sequence[str] | None = None,
    method: str | None = None,
    levels: int | None = None,
    subsets: int | None = None,
    iterations: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    by: str | None = None,
    penalty: float | str | Sequence[float] | None = None,
    l1_ratio: float | None = None,
    folds: int | str | None = None,
    choose: str | None = None,
    loss: str | None = None,
    skip: int | str | Sequence[int] | None = None,
) -> Model | Any:
    """Fit a cumulative probability model to a numeric, date or ENUM outcome, and return it.

    The model is link(P(Y <= y | x)) = alpha(y) - x'beta (Li, Chen and Shepherd). Its `intercepts` hold alpha(y).

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> model = sqlglm.cpm(con, rows, "x ~ y")
    >>> model.intercepts["y"].to_pylist()
    [0.0, 1.0, 2.0, 3.0, 4.0, 5.0]
    """
    return one_or_many(_model(con, source, formula, running.fit, _options("cpm", locals())))


@_documented
def select_link(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    links: Sequence[str] | str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    name: str | None = None,
    se: str | None = None,
    cluster: str | Sequence[str] | None = None,
    criterion: str | None = None,
    folds: int | str | None = None,
    loss: str | None = None,
    exact: bool | None = None,
    partition: str | None = None,
    iterations: int | None = None,
    delta: float | None = None,
    decay: float | None = None,
    power: float | None = None,
    alpha: float | None = None,
    truncated_below: int | None = None,
    censored_above: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    exposure: str | None = None,
    skip: int | str | Sequence[int] | None = None,
) -> Model:
    """Return the model under the best of several links. Its `candidates` show them all.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> sqlglm.select_link(con, rows, "y ~ x", links=["probit", "cauchit"]).link
    'probit'
    """
    return _model(con, source, formula, choose_link, _options("select_link", locals()))


@_documented
def select_terms(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    name: str | None = None,
    se: str | None = None,
    cluster: str | Sequence[str] | None = None,
    direction: str | None = None,
    criterion: str | None = None,
    folds: int | str | None = None,
    loss: str | None = None,
    screen: bool | int | None = None,
    partition: str | None = None,
    power: float | None = None,
    alpha: float | None = None,
    truncated_below: int | None = None,
    censored_above: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    exposure: str | None = None,
    skip: int | str | Sequence[int] | None = None,
    exact: bool | None = None,
    iterations: int | None = None,
    delta: float | None = None,
    decay: float | None = None,
) -> Model:
    """Return the model with the best of the formula's terms, as R's step does. Its `candidates` show those tried.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> sqlglm.select_terms(con, rows, "y ~ x + z").formula
    'y ~ x'
    """
    return _model(con, source, formula, choose_terms, checked_for_refits(_options("select_terms", locals())))


@_documented
def cross_validate(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    where: str | None = None,
    folds: int | str | None = None,
    loss: str | None = None,
    power: float | None = None,
    alpha: float | None = None,
    truncated_below: int | None = None,
    censored_above: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    penalty: float | None = None,
    l1_ratio: float | None = None,
    exposure: str | None = None,
    skip: int | str | Sequence[int] | None = None,
    exact: bool | None = None,
    partition: str | None = None,
    iterations: int | None = None,
    delta: float | None = None,
    decay: float | None = None,
) -> pa.Table:
    """Return a table of `fold`, `n_obs` and `loss`: each fold's mean loss under the fit to the other folds.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> sqlglm.cross_validate(con, rows, "y ~ x", folds="z")["n_obs"].to_pylist()
    [154, 154, 154, 154, 154]
    """
    options, request = checked_for_refits(_options("cross_validate", locals())), _formula_context(formula)
    kind = kind_asked(options, request.formula)
    with called(engine_for(con), source, request, kind, options, cross_validation) as (data, options, _):
        for message in data.warnings:
            warn(message)
        return cross_validation(data, options)


@_documented
def represent(
    con: Any,
    source: Any,
    formula: str | None = None,
    *,
    family: str | None = None,
    link: str | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    exposure: str | None = None,
    where: str | None = None,
    name: str | None = None,
    output: str | os.PathLike | None = None,
    part: str | None = None,
    start: Model | str | os.PathLike | Mapping[str, float | None] | None = None,
    min_rows: int | None = None,
    partition: str | None = None,
    gone: str | None = None,
    power: float | None = None,
    alpha: float | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    pushdown: bool | None = None,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    skip: int | str | Sequence[int] | None = None,
) -> pa.Table:
    """Reduce rows to representatives that `fit` takes in their place, and return the table of those.

    With `name` they join a table that grows by parts, such as monthly files. With `output` they go into a file that a
    site can send in place of its rows.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> kept = sqlglm.represent(con, rows, "y ~ x", name="parts", part="january")
    >>> round(sqlglm.fit(con, "parts", "y ~ x").coef["x"], 2)
    0.4
    """
    return representation(**locals()).table


def representation(con: Any, source: Any, formula: str | None = None, **given: Any) -> Represented:
    """Do what `represent` does, and return the parts with what became of each, which SQL and the commands show."""
    options = _options("represent", {"con": con, **dict.fromkeys(accepted("represent")), **given})
    return represented(con, source, _formula_context(formula), options)


@_documented
def describe(
    con: Any,
    source: Any,
    *,
    separator: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    column_names: Sequence[str] | str | None = None,
    missing: Sequence[str | float] | str | None = None,
    date_order: str | None = None,
    skip: int | str | Sequence[int] | None = None,
) -> pa.Table:
    """Return a row for each column of a source on DuckDB: its type as read, its missing values, and what it holds.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> sqlglm.describe(con, con.sql("SELECT nullif(i % 7, 0) AS x FROM range(770) r(i)")).to_pylist()[0]["n_missing"]
    110
    """
    return description(engine_for(con), source, ReadOptions(**_options("describe", locals()).reading))


@checks_keywords
def compare(*models: Model | Any, source: Any = None) -> pa.Table:
    """Return a row for each model, with its `aic` and `bic`, and a test against the row above where the two are nested.

    Parameters
    ----------
    models
        Models of the same rows.
    source
        Where those rows are now, if they have moved. They are read only if the terms do not show the nesting.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
    >>> sqlglm.compare(model.update(". ~ . - C(z)"), model)["df"].to_pylist()
    [None, 4]
    """
    if grouped := [model for model in models if isinstance(model, Models)]:
        if len(grouped) < len(models) or any(list(each) != list(grouped[0]) for each in grouped):
            raise SqlglmError(
                "compare takes single models, or fits by the same groups. Choose one, as in models[group]."
            )
        return grouped[0]._for_each(lambda *own: compare(*own, source=source), grouped)
    if not models or not all(isinstance(model, Model) for model in models):
        raise SqlglmError("compare takes models, as in compare(small, large). Open a saved one with load.")
    return comparison_table([model._fitted for model in models], source)


@checks_keywords
def load(con: Any, name: str) -> Model | Any:
    """Return a saved model.

    Parameters
    ----------
    con
        The connection on which it was saved, or another to the same database.
    name
        The name that it was saved under, in any case.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> sqlglm.fit(con, rows, "y ~ x").save("first")
    >>> sqlglm.load(con, "first").formula
    'y ~ x'
    """
    return one_or_many(Model(con, storage.load(con, text("name", name)), name=name))


@checks_keywords
def drop(con: Any, name: str) -> None:
    """Remove a saved model: its rows in the saved tables, and its scoring function.

    Parameters
    ----------
    con
        The connection on which it was saved, or another to the same database.
    name
        The name that it was saved under, in any case.

    Examples
    --------
    >>> con = sqlglm.connect()
    >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
    >>> sqlglm.fit(con, rows, "y ~ x").save("first")
    >>> sqlglm.drop(con, "first")
    >>> con.sql("SELECT model FROM sqlglm_models").fetchall()
    []
    """
    storage.drop(con, text("name", name))


def _options(function: str, arguments: Mapping[str, Any]) -> Options:
    """Return the checked options of a call to this function, after reading any saved model or file in start=."""
    if isinstance(start := arguments.get("start"), (str, os.PathLike)):
        start = start_in_file(arguments["con"], os.fspath(start)) or load(arguments["con"], os.fspath(start))
    if isinstance(start, Model):
        start = replace(checks.coefficients("start", start), constants=constants_of(start._record.specification))
    arguments = {**arguments, "start": start}
    return gather(function, arguments)


def _formula_context(formula: str | None) -> FormulaContext:
    return FormulaContext(None if formula is None else text("formula", formula))


def _model(con: Any, source: Any, formula: str | None, estimator: Estimator, options: Options) -> Model:
    """Open the source, run the estimator on it, and return the model, saved if the options name it."""
    request = _formula_context(formula)

    def work(check_save: storage.SaveCheck) -> Record:
        taken = check_save(kind := kind_asked(options, request.formula))
        with called(engine_for(con), source, request, kind, options, estimator) as (data, own, chosen):
            storage.check_are_free(optional_tables(data, own), taken)
            return recorded(chosen, data, own)

    return fitted_model(con, source, work, options.name, estimator is subsample_model)
