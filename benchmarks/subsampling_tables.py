"""Tables 4.1, 4.4, 4.7 and 4.8 of Zhao (2018) at r = 2,500, ours beside the thesis's, and the coverage of intervals.

Run: python -m benchmarks.subsampling_tables [--repetitions N]
"""

import argparse
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import sqlglm
from benchmarks.contenders import in_duckdb
from benchmarks.designs import as_table
from benchmarks.harness import print_header, print_row

ROWS, COLUMNS, SIZE = 50_000, 50, 2_500
TRUTH = np.r_[0.1, np.repeat([-0.1, 0.1], COLUMNS // 2)]
DESIGNS = ("GA", "MG", "LN", "T5")
METHODS = list(itertools.product(("residual", "expected"), (2, 1, 0)))
# The thesis's ratios of MSE to that of uniform sampling, by (family, whether a pilot is used). A row for each design.
THESIS = {
    ("poisson", False): """Table 4.1: Poisson, from the full fit
        0.5627 0.5613 0.5672 0.7898 0.7960 0.7794
        0.3629 0.3492 0.3489 0.4856 0.4905 0.4877
        0.4992 0.5177 0.5418 0.7031 0.7586 0.7840
        0.2867 0.2709 0.2598 0.3596 0.3426 0.3445""",
    ("negative_binomial", False): """Table 4.4: negative binomial, from the full fit
        0.3328 0.3281 0.3408 0.9765 0.9775 0.9913
        0.2924 0.2908 0.2922 0.9000 0.9006 0.9142
        0.2923 0.3389 0.3454 0.8634 0.9942 0.9370
        0.2844 0.2863 0.2924 0.8493 0.8516 0.8461""",
    ("poisson", True): """Table 4.7: Poisson, from a pilot of 500
        0.7749 0.7781 0.7750 0.8036 0.8188 0.8293
        0.5671 0.5856 0.5941 0.4905 0.5144 0.4854
        0.6639 0.6935 0.7262 0.7185 0.7549 0.8193
        0.2828 0.2964 0.3022 0.3626 0.3500 0.3521""",
    ("negative_binomial", True): """Table 4.8: negative binomial, from a pilot of 500
        0.3822 0.3835 0.3851 0.9891 0.9905 0.9872
        0.3478 0.3438 0.3480 0.8999 0.9198 0.9021
        0.3380 0.3696 0.3573 0.8383 0.8511 0.9166
        0.3480 0.3498 0.3473 0.8679 0.8690 0.8697""",
}


def covariates(design: str, rng: np.random.Generator) -> np.ndarray:
    spread = 0.3 ** np.abs(np.subtract.outer(np.arange(COLUMNS), np.arange(COLUMNS)))
    x = rng.standard_normal((ROWS, COLUMNS)) @ np.linalg.cholesky(spread).T
    if design == "MG":
        return x * rng.choice([1, np.sqrt(3)], (ROWS, 1))
    if design == "T5":
        return x * np.sqrt(0.5 * 5 / rng.chisquare(5, (ROWS, 1)))
    return np.exp(x * np.sqrt(0.5)) if design == "LN" else x


def study(family: str, design: str, repetitions: int) -> dict:
    """For each method, the mean squared distance from the full fit and the share of intervals that hold the truth."""
    threadpool_limits(1)
    rng = np.random.default_rng(0)
    x = covariates(design, rng)
    mean = np.exp(TRUTH[0] + x @ TRUTH[1:])
    con = in_duckdb(as_table(rng.poisson(mean if family == "poisson" else rng.gamma(1 / 5, 5 * mean)), x))
    con.execute("SET threads = 1")
    model = {"family": family, "progress": False, **({} if family == "poisson" else {"alpha": 5})}
    full = sqlglm.fit(con, "t", **model)

    def repeat(times: int, **options) -> tuple[float, float]:
        fits = [
            sqlglm.subsample(con, "t", size=SIZE, replace=True, seed=seed, **model, **options) for seed in range(times)
        ]
        estimates, low, high = (
            np.array([fit.tidy()[name] for fit in fits]) for name in ("estimate", "conf_low", "conf_high")
        )
        return ((estimates - list(full.coef.values())) ** 2).sum(axis=1).mean(), np.mean((low < TRUTH) & (high > TRUTH))

    found = {"uniform": repeat(4 * repetitions, probabilities="uniform")}
    for piloted, (probabilities, order) in itertools.product((False, True), METHODS):
        steer = {"pilot": 500} if piloted else {"start": full}
        found[piloted, probabilities, order] = repeat(repetitions, probabilities=probabilities, order=order, **steer)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=12)
    repetitions = parser.parse_args().repetitions
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        pairs = itertools.product(("poisson", "negative_binomial"), DESIGNS)
        studies = {pair: pool.submit(study, *pair, repetitions) for pair in pairs}
    for (family, piloted), text in THESIS.items():
        title, *lines = text.splitlines()
        print(f"\n### {title}\n")
        print_header("design", *(f"{kind} {order}" for kind, order in METHODS), "coverage: residual", "expected")
        for design, line in zip(DESIGNS, lines, strict=True):
            found = studies[family, design].result()
            errors, covered = np.transpose([found[piloted, *method] for method in METHODS])
            cells = map(cell, errors / found["uniform"][0], map(float, line.split()))
            print_row([design, *cells, f"{covered[:3].mean():.1%}", f"{covered[3:].mean():.1%}"])


def cell(ours: float, theirs: float) -> str:
    return ("**{:.2f} ({:.2f})**" if ours > 1.15 * theirs else "{:.2f} ({:.2f})").format(ours, theirs)


if __name__ == "__main__":
    main()
