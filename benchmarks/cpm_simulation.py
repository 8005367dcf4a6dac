"""The simulation of Li, Chen and Shepherd (section 3.1), for all five methods.

Run: python -m benchmarks.cpm_simulation
"""

import itertools
import time
from collections.abc import Callable

import numpy as np

import sqlglm
from benchmarks.contenders import in_duckdb
from benchmarks.designs import DISTRIBUTIONS, as_table
from benchmarks.harness import print_header, print_row
from benchmarks.studies import mean_and_error, picture, run_all
from sqlglm.plots.style import FAINT, SERIES

SETTINGS = {40_000: (40, 10_000), 1_000_000: (100, 10_000)}  # the paper's subsets and levels
ROUNDING = ("round", "significant")  # the other methods see only the order of the outcome, and so not its shape
METHODS = ("exact", "divide", "bin", *ROUNDING)
CASES = {  # and the data sets of each. At a million rows, the paper shows the first.
    **{(40_000, link, shape): 3 for link in ("logit", "loglog") for shape in ("identity", "exp", "log")},
    (1_000_000, "logit", "identity"): 3,
}
BETA = np.where(np.arange(50) % 2, 0, np.linspace(-1, 1, 50))


def latent(rows: int, link: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Half the predictors are binary and half normal, and half the coefficients are zero."""
    x = np.hstack(
        [rng.random((rows, 25)) < np.linspace(0.05, 0.5, 25), rng.normal(np.linspace(0, 2.4, 25), 1, (rows, 25))]
    )
    return x @ BETA + DISTRIBUTIONS[link].rvs(size=rows, random_state=rng), x


def outcome(hidden: np.ndarray, shape: str) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """What is seen of the latent variable, and the way back to it: the true alpha."""
    lift = 1 - hidden.min()
    if shape == "log":
        return np.log(hidden + lift), lambda y: np.exp(y) - lift
    return (np.exp(hidden), np.log) if shape == "exp" else (hidden, np.asarray)


def cpm_errors(rows: int, link: str, shape: str, seed: int) -> dict[str, dict]:
    """Each method's errors from the truth, on the latent scale; its seconds on one core; and its curve."""
    (subsets, levels), (hidden, x) = SETTINGS[rows], latent(rows, link, np.random.default_rng(seed))
    y, hide = outcome(hidden, shape)
    table, (low, high), found = as_table(y, x), np.quantile(y, [0.05, 0.95]), {}
    con = in_duckdb(table)
    con.execute("SET threads = 1")
    for method in METHODS if shape == "identity" else ROUNDING:
        options = {} if method == "exact" else {"subsets": subsets} if method == "divide" else {"levels": levels}
        start = time.process_time()
        model = sqlglm.cpm(con, "t", link=link, method=method, progress=False, **options)
        seconds = time.process_time() - start
        values, alpha = (model.intercepts[name].to_numpy() for name in ("y", "alpha"))
        middle, beta = (low < values) & (values < high), np.array(list(model.coef.values()))
        medians = model.predict(table.slice(0, 10), type="median").fetchnumpy()["prediction"]
        errors = (
            beta - BETA,
            alpha[middle] - hide(values[middle]),
            hide(np.maximum(medians, y.min())) - x[:10] @ BETA - DISTRIBUTIONS[link].median(),
        )
        shown = np.unique(np.searchsorted(values, np.linspace(values[0], values[-1], 200)))
        found[method] = {
            "errors": [float(np.sqrt(np.mean(error**2))) for error in errors],
            "seconds": seconds,
            "curve": [values[shown].tolist(), alpha[shown].tolist()],
        }
    return found


def main() -> None:
    found = run_all(cpm_errors, [(*case, seed) for case, count in CASES.items() for seed in range(count)])
    print_header("rows", "errors", "outcome", "method", "RMSE of beta", "of alpha", "of the median", "seconds")
    for (case, count), method in itertools.product(CASES.items(), METHODS):
        rows, link, shape = case
        if shape == "identity" or method in ROUNDING:
            runs = [found[*case, seed][method] for seed in range(count)]
            figures = (
                "{:.4f}±{:.4f}".format(*mean_and_error(each))
                for each in zip(*(run["errors"] for run in runs), strict=True)
            )
            seconds = np.mean([run["seconds"] for run in runs])
            print_row(
                [f"{rows:,}", "logistic" if link == "logit" else "Gumbel", shape, method, *figures, f"{seconds:.1f}"]
            )
    with picture("cpm.svg", 2, sharey=True) as panels:
        for axes, rows in zip(panels, SETTINGS, strict=True):
            axes.axline((0, 0), slope=1, color=FAINT, linewidth=5, alpha=0.5, label="the truth")
            for method, colour in zip(METHODS, SERIES, strict=False):
                axes.plot(
                    *found[rows, "logit", "identity", 0][method]["curve"], color=colour, linewidth=1, label=method
                )
            axes.set(title=f"{rows:,} rows", xlabel="outcome")
        panels[0].set(ylabel="alpha(y)")
        panels[0].legend()


if __name__ == "__main__":
    main()
