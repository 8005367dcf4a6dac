"""By group, penalised, absorbed and multinomial, each beside a peer. Run: python -m benchmarks.more_models [CASE ...]

With --scale, each of ours runs on its table and on ten times the rows.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import sqlglm
from benchmarks.contenders import Task, in_duckdb
from benchmarks.harness import Contender, compare, in_new_process, print_comparison_header, print_header, print_row
from benchmarks.tables import SHAPES, Shape

SCORECARD, PENALTY, FOLDS = SHAPES["scorecard"], 0.001, 5
TASK = Task(factors=SCORECARD.factors)
SCORECARD_FORMULA = "y ~ " + " + ".join([*SCORECARD.factors, *(f"x{index}" for index in range(SCORECARD.numbers))])
GLUM_PATH_ROWS = 200_000  # glum's 500 fits would take half an hour on the whole table


def ours(formula: str, options: dict, table: pa.Table):
    con = in_duckdb(table, str(Path(tempfile.mkdtemp()) / "t.duckdb"))
    return lambda: sqlglm.fit(con, "t", formula, progress=False, **options).tidy()["estimate"].to_numpy()


def from_parquet(path: str, formula: str, options: dict) -> None:
    sqlglm.fit(sqlglm.connect(config={"memory_limit": "2GB"}), path, formula, progress=False, **options)


def stores(rows: int) -> pa.Table:
    return Shape(rows, (1_000, 4), 5).simulate()


def panel(family: str, rows: int) -> pa.Table:
    rng = np.random.default_rng(0)
    firm, year = rng.integers(0, 250_000, rows), rng.integers(0, 20, rows)
    effect = rng.normal(0, 0.5, 250_000)[firm] + rng.normal(0, 0.2, 20)[year]
    x = rng.standard_normal((3, rows)) + effect
    eta = effect + [0.2, -0.1, 0.1] @ x
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.standard_normal(rows)
    return pa.table({"y": y, "x0": x[0], "x1": x[1], "x2": x[2], "firm": firm, "year": year})


def classes(rows: int) -> pa.Table:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 20))
    y = (x @ rng.normal(0, 0.2, (20, 5)) + rng.gumbel(size=(rows, 5))).argmax(axis=1)
    return pa.table({"y": y, **{f"x{index}": values for index, values in enumerate(x.T)}})


def glum_lasso(is_path: bool, table: pa.Table):
    from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV

    x, y = TASK.frame(table), table["y"].to_numpy().astype(float)
    settings = {"family": "binomial", "l1_ratio": 1.0, "scale_predictors": True, "drop_first": True}
    model = (
        GeneralizedLinearRegressorCV(cv=FOLDS, min_alpha_ratio=1e-4, **settings)
        if is_path
        else GeneralizedLinearRegressor(alpha=PENALTY, gradient_tol=1e-6, **settings)
    )
    return lambda: np.r_[model.fit(x, y).intercept_, model.coef_]


def workers(rows: int) -> pa.Table:
    """Ten years of each worker, who moves in one year out of 33, among 15 times fewer firms."""
    rng, count = np.random.default_rng(0), rows // 10
    last_move = np.maximum.accumulate((rng.random((count, 10)) < 0.03) * np.arange(10), axis=1)
    firm = np.take_along_axis(rng.integers(0, count // 15, (count, 10)), last_move, axis=1).ravel()
    worker = np.repeat(np.arange(count), 10)
    effect = rng.normal(size=count)[worker] + rng.normal(size=count // 15)[firm]
    x = rng.standard_normal((3, rows)) + effect
    y = effect + [0.2, -0.1, 0.1] @ x + rng.standard_normal(rows)
    return pa.table({"y": y, "x0": x[0], "x1": x[1], "x2": x[2], "worker": worker, "firm": firm})


def with_fereg(family: str, formula: str, table: pa.Table):
    import fereg

    frame, fit = table.to_pandas(), fereg.fepois if family == "poisson" else fereg.feols
    settings = {"vcov": {"CRV1": "firm"}, "lean": True, "copy_data": False, "store_data": False}
    return lambda: fit(formula, frame.copy(deep=False), **settings).coef().to_numpy()


def with_statsmodels(table: pa.Table):
    import statsmodels.api as sm

    x, y = sm.add_constant(Task().matrix(table)), table["y"].to_numpy()

    def work() -> np.ndarray:
        result = sm.MNLogit(y, x, check_rank=False).fit(tol=1e-6, disp=False)
        return np.array([result.params, result.bse])[0].T.ravel()

    return work


@dataclass(frozen=True)
class Case:
    title: str
    rows: int
    table: Callable[[int], pa.Table]
    ours: partial
    peer_name: str
    peer: Contender


def scorecard(rows: int) -> pa.Table:
    return replace(SCORECARD, rows=rows).simulate()


_POOLED, _PANEL = "y ~ f1 + x0 + x1 + x2 + x3 + x4", "y ~ x0 + x1 + x2 | firm + year"
_WORKERS = "y ~ x0 + x1 + x2 | worker + firm"
CASES = {
    "groups": Case(
        "1,000 groups, 5M rows",
        5_000_000,
        stores,
        partial(ours, _POOLED, {"by": "f0"}),
        "our pooled fit",
        partial(ours, _POOLED, {}),
    ),
    "lasso": Case(
        "A lasso, scorecard",
        SCORECARD.rows,
        scorecard,
        partial(ours, SCORECARD_FORMULA, {"penalty": PENALTY}),
        "glum",
        partial(glum_lasso, False),
    ),
    "path": Case(
        f"A cross-validated path, {GLUM_PATH_ROWS:,} rows of scorecard",
        GLUM_PATH_ROWS,
        scorecard,
        partial(ours, SCORECARD_FORMULA, {"penalty": "cv", "folds": FOLDS}),
        "glum",
        partial(glum_lasso, True),
    ),
    **{
        family: Case(
            f"Absorbed, {family}, 5M rows",
            5_000_000,
            partial(panel, family),
            partial(ours, _PANEL, {"family": family, "cluster": "firm"}),
            "fereg",
            partial(with_fereg, family, _PANEL),
        )
        for family in ("gaussian", "poisson")
    },
    "workers": Case(
        "300,000 workers in 20,000 firms, 3M rows",
        3_000_000,
        workers,
        partial(ours, _WORKERS, {"cluster": "firm"}),
        "fereg",
        partial(with_fereg, "gaussian", _WORKERS),
    ),
    "multinomial": Case(
        "5 classes, 20 columns, 2M rows",
        2_000_000,
        classes,
        partial(ours, "y ~ .", {"family": "multinomial"}),
        "statsmodels",
        with_statsmodels,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--scale", action="store_true")
    arguments = parser.parse_args()
    cases = [CASES[name] for name in arguments.cases or CASES]
    if arguments.scale:
        print_header("ours", "rows", "seconds", "peak MB", "seconds at ten times the rows", "peak MB")
        for case in cases:
            rows = min(case.rows, 1_000_000)
            with tempfile.TemporaryDirectory() as folder:
                path, figures = f"{folder}/t.parquet", []
                for count in (rows, 10 * rows):
                    parquet.write_table(case.table(count), path, row_group_size=122_880)
                    seconds, megabytes = in_new_process(from_parquet, path, *case.ours.args)
                    figures += [f"{seconds:.1f}", f"{megabytes:,.0f}"]
            print_row([case.title.rpartition(", ")[0], f"{rows:,}", *figures])
        return
    print_comparison_header("glum", "fereg", "statsmodels")
    gaps = {}
    for case in cases:
        own, peer = compare(case.table(case.rows), case.title, case.ours, case.peer_name, case.peer)
        gaps |= {case.title: f"{np.abs(own - peer).max():.0e}"} if len(own) == len(peer) else {}
    print("\nThe largest difference in a coefficient:", gaps)


if __name__ == "__main__":
    main()
