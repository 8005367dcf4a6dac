"""Cross-validation beside one fit, and stepwise search beside glum refits. Run: python -m benchmarks.selection"""

from functools import partial

import numpy as np
import pyarrow as pa
from scipy import special

import sqlglm
from benchmarks.contenders import Task, in_duckdb, with_sqlglm
from benchmarks.designs import DISTRIBUTIONS, as_table, covariates, response, simulate
from benchmarks.harness import compare, print_comparison_header

ROWS = 1_000_000


def stepwise(table: pa.Table):
    con = in_duckdb(table)
    return lambda: sorted(sqlglm.select_terms(con, "t", criterion="bic", direction="backward").coef)[1:]


def stepwise_by_glum(table: pa.Table):
    """The same backward search, each refit started from the current fit."""
    from glum import GeneralizedLinearRegressor

    x, y = np.asfortranarray(Task().matrix(table)), table["y"].to_numpy().astype(float)

    def fit(columns: list[int], start) -> tuple[float, list[int], np.ndarray]:
        part = x[:, columns]
        model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-5, start_params=start).fit(
            part, y
        )
        deviance = -2 * special.log_expit((2 * y - 1) * (part @ model.coef_ + model.intercept_)).sum()
        return deviance + np.log(len(y)) * len(columns), columns, np.r_[model.intercept_, model.coef_]

    def work() -> list[str]:
        least, columns, estimate = fit(list(range(x.shape[1])), None)
        while len(columns) > 1:
            fits = (fit(columns[:i] + columns[i + 1 :], np.delete(estimate, i + 1)) for i in range(len(columns)))
            best = min(fits, key=lambda found: found[0])
            if best[0] >= least:
                break
            least, columns, estimate = best
        return sorted(f"x{column}" for column in columns)

    return work


def main() -> None:
    print_comparison_header("glum")
    validation = partial(with_sqlglm, "cross_validate", folds=5)
    compare(
        simulate("mzNormal", "binomial", 10 * ROWS),
        "One fit, 10M x 7",
        partial(with_sqlglm, "fit"),
        "our 5-fold cross-validation",
        validation,
    )
    rng = np.random.default_rng(0)
    x = covariates("mzNormal", ROWS, rng, 20)
    table = as_table(response("binomial", 0.5 * x[:, :5].sum(axis=1), rng), x)
    ours, theirs = compare(table, "Backward search, 1M x 20", stepwise, "glum refits", stepwise_by_glum)
    print(f"\nThe true terms are x0 to x4. We chose {ours}, and glum {theirs}.")
    for link in ("logit", "probit", "cloglog", "cauchit"):
        y = rng.random(ROWS) < DISTRIBUTIONS[link].cdf(0.5 * x[:, :7].sum(axis=1))
        print(f"The true link is {link}. We chose {sqlglm.select_link(in_duckdb(as_table(y, x[:, :7])), 't').link}.")


if __name__ == "__main__":
    main()
