"""The simulation of Li, Chen and Shepherd (section 3.1), for all five methods.

Run: python -m benchmarks.cpm_simulation [--rows 10000 | 40000 | 1000000]
"""

import argparse
import itertools
import time

import numpy as np

import sqlglm
from benchmarks.contenders import in_duckdb
from benchmarks.designs import DISTRIBUTIONS, as_table
from benchmarks.harness import print_header, print_row

SETTINGS = {10_000: (10, 1_000), 40_000: (40, 10_000), 1_000_000: (100, 10_000)}  # the paper's subsets and levels
BETA = np.where(np.arange(50) % 2, 0, np.linspace(-1, 1, 50))


def latent(rows: int, link: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half the predictors are binary and half normal, and half the coefficients are zero."""
    x = np.hstack(
        [rng.random((rows, 25)) < np.linspace(0.05, 0.5, 25), rng.normal(np.linspace(0, 2.4, 25), 1, (rows, 25))]
    )
    return x @ BETA + DISTRIBUTIONS[link].rvs(size=rows, random_state=rng), x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, choices=SETTINGS, default=10_000)
    rows = parser.parse_args().rows
    subsets, levels = SETTINGS[rows]
    methods = {"exact": {}, "divide": {"subsets": subsets}} | {
        name: {"levels": levels} for name in ("bin", "round", "significant")
    }
    print_header("errors", "outcome", "method", "levels", "RMSE of beta", "of alpha", "of the median", "seconds")
    for link, shape in itertools.product(("logit", "loglog"), ("identity", "exp", "log")):
        hidden, x = latent(rows, link, np.random.default_rng(0))
        lift = 1 - hidden.min()
        show, hide = {
            "identity": (np.asarray, np.asarray),
            "exp": (np.exp, np.log),
            "log": (lambda value, lift=lift: np.log(value + lift), lambda y, lift=lift: np.exp(y) - lift),
        }[shape]
        table = as_table(show(hidden), x)
        con, (low, high) = in_duckdb(table), np.quantile(show(hidden), [0.05, 0.95])
        for method, options in methods.items():
            start = time.perf_counter()
            model = sqlglm.cpm(con, "t", link=link, method=method, progress=False, **options)
            seconds = time.perf_counter() - start
            y, alpha = (model.intercepts[name].to_numpy() for name in ("y", "alpha"))
            middle = (low < y) & (y < high)
            medians = model.predict(table.slice(0, 10), type="median").fetchnumpy()["prediction"]
            errors = (
                list(model.coef.values()) - BETA,
                alpha[middle] - hide(y[middle]),
                hide(np.maximum(medians, show(hidden).min())) - x[:10] @ BETA - DISTRIBUTIONS[link].median(),
            )
            figures = [f"{np.sqrt(np.mean(error**2)):.3f}" for error in errors]
            law = "logistic" if link == "logit" else "Gumbel"
            print_row([law, shape, method, f"{model.glance()['n_levels']:,}", *figures, f"{seconds:.1f}"])


if __name__ == "__main__":
    main()
