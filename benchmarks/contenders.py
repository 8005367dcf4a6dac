"""One GLM, fitted by sqlglm and by its peers. Each returns its coefficients, in one order, and its passes."""

import multiprocessing
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

import sqlglm

Work = Callable[[], tuple[np.ndarray, int]]


@dataclass(frozen=True)
class Task:
    """The column y on all the others: the factors first, then the numbers."""

    family: str = "binomial"
    factors: tuple[str, ...] = ()

    @property
    def link(self) -> str:
        return {"binomial": "logit", "gaussian": "identity"}.get(self.family, "log")

    def numbers(self, table: pa.Table) -> list[str]:
        return [name for name in table.column_names if name not in ("y", *self.factors)]

    def formula(self, table: pa.Table) -> str:
        return "y ~ " + " + ".join([f"C({name})" for name in self.factors] + self.numbers(table))

    def frame(self, table: pa.Table) -> pd.DataFrame:
        frame = table.select([*self.factors, *self.numbers(table)]).to_pandas()
        return frame.astype(dict.fromkeys(self.factors, "category") | dict.fromkeys(self.numbers(table), float))

    def matrix(self, table: pa.Table) -> Any:
        """The design without its intercept: sparse where there are many dummies."""
        frame = self.frame(table)
        numbers = frame[self.numbers(table)].to_numpy(float)
        if not self.factors:
            return numbers
        rows = np.arange(len(frame) + 1)
        dummies = [sparse.csr_array((np.ones(len(frame)), frame[name].cat.codes, rows))[:, 1:] for name in self.factors]
        design = sparse.hstack([*dummies, sparse.csr_array(numbers)], format="csr")
        return design if design.shape[1] > 30 else design.toarray()


def in_duckdb(table: pa.Table, database: str = ":memory:") -> duckdb.DuckDBPyConnection:
    if database != ":memory:":
        _apart(_write, table, database)
    con = duckdb.connect(database)
    con.execute("SET enable_progress_bar = false")
    if database == ":memory:":
        con.from_arrow(table).create("t")
    return con


def _write(table: pa.Table, path: str) -> None:
    with duckdb.connect(":memory:" if path.endswith(".parquet") else path) as con:
        con.execute("SET enable_progress_bar = false")
        con.from_arrow(table).write_parquet(path) if path.endswith(".parquet") else con.from_arrow(table).create("t")


def _apart(work: Callable[..., None], *arguments: Any) -> None:
    """In a fork, so that the memory which loading a table takes does not count as the fit's."""
    process = multiprocessing.get_context("fork").Process(target=work, args=arguments)
    process.start()
    process.join()
    assert process.exitcode == 0


def with_sqlglm(function: str, table: pa.Table, formula: str | None = None, **options: Any) -> Callable[[], Any]:
    """Any of our estimators. The result is a model's coefficients, or else the table returned."""
    con = in_duckdb(table)

    def work() -> Any:
        result = getattr(sqlglm, function)(con, "t", formula, progress=False, **options)
        return getattr(result, "coef", result)

    return work


def ours(task: Task, table: pa.Table, source: str = "memory", **options: Any) -> Work:
    """From a table in memory, a table in a database file, or a Parquet file."""
    path = str(Path(tempfile.mkdtemp()) / ("t.parquet" if source == "parquet" else "t.duckdb"))
    if source == "parquet":
        _apart(_write, table, path)
    con = duckdb.connect() if source == "parquet" else in_duckdb(table, path if source == "file" else ":memory:")

    def work() -> tuple[np.ndarray, int]:
        name = path if source == "parquet" else "t"
        model = sqlglm.fit(con, name, task.formula(table), family=task.family, link=task.link, **options)
        return model.tidy()["estimate"].to_numpy(), model.glance()["passes"]

    return work


def with_glum(task: Task, table: pa.Table, tolerance: float = 1e-7) -> Work:
    from glum import GeneralizedLinearRegressor

    x = task.frame(table) if task.factors else np.asfortranarray(task.matrix(table))
    y = table["y"].to_numpy().astype(float)

    def work() -> tuple[np.ndarray, int]:
        settings = {"family": task.family, "link": task.link, "alpha": 0, "drop_first": True, "gradient_tol": tolerance}
        model = GeneralizedLinearRegressor(**settings).fit(x, y)
        return np.r_[model.intercept_, model.coef_], model.n_iter_

    return work


def with_scikit_learn(task: Task, table: pa.Table, tolerance: float, solver: str) -> Work:
    from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor

    x, y = task.matrix(table), table["y"].to_numpy()
    scale = np.ones(x.shape[1])
    if task.factors:  # miles and minutes beside dummies would cripple L-BFGS
        scale[-len(task.numbers(table)) :] = [np.std(table[name].to_numpy()) for name in task.numbers(table)]
        x = x @ sparse.diags_array(1 / scale) if sparse.issparse(x) else x / scale

    def work() -> tuple[np.ndarray, int]:
        settings = {"solver": solver, "tol": tolerance, "max_iter": 150}
        if task.family == "binomial":
            model = LogisticRegression(C=np.inf, **settings)
        else:
            model = {"poisson": PoissonRegressor, "gamma": GammaRegressor}[task.family](alpha=0, **settings)
        model.fit(x, y)
        return np.r_[model.intercept_, model.coef_.ravel() / scale], int(np.max(model.n_iter_))

    return work


def with_statsmodels(task: Task, table: pa.Table, tolerance: float) -> Work:
    import statsmodels.api as sm

    x, y = np.column_stack([np.ones(table.num_rows), task.matrix(table)]), table["y"].to_numpy()
    families = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson, "gamma": sm.families.Gamma}

    def work() -> tuple[np.ndarray, int]:
        family = families[task.family](None if task.family == "binomial" else sm.families.links.Log())
        result = sm.GLM(y, x, family).fit(atol=0, rtol=tolerance)
        return result.params, result.fit_history["iteration"]

    return work


def with_rustystats(task: Task, table: pa.Table, tolerance: float) -> Work:
    import polars as pl
    import rustystats

    frame = pl.DataFrame(table).with_columns(pl.col(task.factors).cast(pl.String), pl.col("y").cast(pl.Float64))
    terms = {name: {"type": "categorical"} for name in task.factors}
    terms |= {name: {"type": "linear"} for name in task.numbers(table)}

    def work() -> tuple[np.ndarray, int]:
        result = rustystats.glm_dict("y", terms, frame, family=task.family, link=task.link).fit(tol=tolerance)
        return np.asarray(result.params), result.iterations

    return work
