"""Random effects and smooths, beside lme4, glmmTMB, mgcv and GPBoost. Run: python -m benchmarks.mixed [CASE ...]

It needs R with those packages. R's time is that of the fit alone, on rows that it has loaded. The case `scale` is a
logistic model of 20M rows and a million levels, from Parquet. The cases `crossed` and `wide` race the last release
instead, and need no R.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
from scipy import special

import sqlglm
from benchmarks.contenders import in_duckdb
from benchmarks.harness import (
    Released,
    Timing,
    in_new_process,
    print_header,
    print_machine,
    print_row,
    race,
    race_in_turns,
)
from benchmarks.release import RELEASE

GROUPED, SMOOTH = "y ~ x1 + x2 + x3 + f + (1 | g)", "y ~ s(x1) + s(x2) + s(x3) + f"
BAM = "mgcv::bam(y ~ s(x1, bs = 'cr') + s(x2, bs = 'cr') + s(x3, bs = 'cr') + f, {}, d, discrete = TRUE, nthreads = 2)"
# For each case: its rows, levels, family and formula; and R's calls.
CASES = {
    "linear": (
        1_000_000,
        20_000,
        "gaussian",
        GROUPED,
        {"lmer": f"lme4::lmer({GROUPED}, d, control = lme4::lmerControl(calc.derivs = FALSE))"},
    ),
    "logistic": (
        1_000_000,
        20_000,
        "binomial",
        GROUPED,
        {
            "glmer, nAGQ = 0": f"lme4::glmer({GROUPED}, d, binomial, nAGQ = 0)",
            "glmmTMB": f"glmmTMB::glmmTMB({GROUPED}, d, binomial, control = glmmTMB::glmmTMBControl(parallel = 2))",
        },
    ),
    "smooth": (2_000_000, 1, "gaussian", SMOOTH, {"bam, discrete": BAM.format("gaussian")}),
    "smooth_logistic": (2_000_000, 1, "binomial", SMOOTH, {"bam, discrete": BAM.format("binomial")}),
}
# For each race against the last release: its family and formula, and the arguments of `simulate`.
BESIDE_RELEASE = {
    "crossed": ("gaussian", f"{GROUPED} + (1 | h)", {"rows": 1_000_000, "levels": 20_000, "crossed": 3_000}),
    "wide": ("binomial", "y ~ . + (1 | g)", {"rows": 500_000, "levels": 10_000, "further": 43}),  # 50 coefficients
}
IN_R = """
d <- data.table::fread('{path}', data.table = FALSE); d$g <- factor(d$g); d$f <- factor(d$f)
invisible(loadNamespace('{package}')); seconds <- system.time(fit <- {call})[['elapsed']]
peak <- as.numeric(gsub('[^0-9]', '', grep('VmHWM', readLines('/proc/self/status'), value = TRUE))) / 1000
estimates <- unlist(if (inherits(fit, 'gam')) coef(fit) else lme4::fixef(fit))
cat(seconds, peak, estimates[grep('fb$', names(estimates))])
"""


def simulate(rows: int, levels: int, family: str, crossed: int = 0, further: int = 0) -> pa.Table:
    """The levels differ in size, and the first number differs between them.

    `crossed` is the count of a second factor's levels, and `further` that of the numbers after the first three.
    """
    rng = np.random.default_rng(0)
    g = rng.choice(levels, rows, p=special.softmax(rng.normal(0, 0.7, levels)))
    x1, x2, x3 = rng.normal(size=rows) + rng.normal(0, 0.5, levels)[g], rng.random(rows), rng.exponential(size=rows)
    f = rng.integers(0, 4, rows)
    numbers = 0.4 * x1 - x2 + 0.2 * x3 if levels > 1 else np.sin(x1) + np.cos(5 * x2) - np.log1p(x3)
    eta = numbers + 0.2 * f - 0.5 + rng.normal(0, 0.7, levels)[g]
    columns = {f"x{4 + each}": rng.normal(size=rows) for each in range(further)}
    eta += sum(rng.normal(0, 0.1) * each for each in columns.values())
    if crossed:
        columns["h"] = rng.integers(0, crossed, rows, np.int32)
        eta += rng.normal(0, 0.5, crossed)[columns["h"]]
    y = eta + rng.normal(size=rows) if family == "gaussian" else (eta + rng.logistic(size=rows) > 0).astype(np.int8)
    return pa.table(
        {"y": y, "x1": x1, "x2": x2, "x3": x3, "f": pa.array(list("abcd")).take(f), "g": g.astype(np.int32)} | columns
    )


def ours(formula: str, family: str, table: pa.Table):
    con = in_duckdb(table, str(Path(tempfile.mkdtemp()) / "t.duckdb"))

    def work() -> tuple[float, float]:
        row = (
            sqlglm.fit(con, "t", formula, family=family, progress=False)
            .tidy()
            .to_pandas()
            .set_index("term")
            .loc["f[b]"]
        )
        return row.estimate, row.std_error

    return work


def gpboost(family: str, table: pa.Table):
    import gpboost

    f = table["f"].to_numpy()
    x = np.column_stack([np.ones(len(f)), *(f == each for each in "bcd"), *(table[f"x{each}"] for each in "123")])

    def work() -> float:
        likelihood = "gaussian" if family == "gaussian" else "bernoulli_logit"
        model = gpboost.GPModel(group_data=table["g"].to_numpy(), likelihood=likelihood)
        model.fit(table["y"].to_numpy().astype(float), x)
        return np.ravel(model.get_coef())[1]

    return work


def in_r(table: pa.Table, call: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        duckdb.from_arrow(table).write_csv(path := f"{folder}/rows.csv")
        script = IN_R.format(path=path, package=call.partition("::")[0], call=call)
        return list(
            map(float, subprocess.run(["Rscript", "-e", script], check=True, capture_output=True).stdout.split())
        )


def run(name: str) -> None:
    rows, levels, family, formula, calls = CASES[name]
    own = race(table := simulate(rows, levels, family), partial(ours, formula, family))
    peers = {label: partial(in_r, table, call) for label, call in calls.items()}
    if levels > 1:
        peers["GPBoost"] = lambda: list(vars(race(table, partial(gpboost, family))).values())
    for label, peer in peers.items():
        seconds, megabytes, estimate = peer()
        print_race(name, own, label, seconds, megabytes, estimate)


def beside_release(name: str) -> None:
    family, formula, shape = BESIDE_RELEASE[name]
    fit = partial(ours, formula, family)
    own, old = race_in_turns(simulate(family=family, **shape), {"own": fit, "old": Released(fit)}).values()
    print_race(name, own, RELEASE, old.seconds, old.megabytes, old.result[0])


def print_race(name: str, own: Timing, label: str, seconds: float, megabytes: float, estimate: float) -> None:
    figures = [f"{own.seconds:.2f}", f"{own.megabytes:,.0f}", label, f"{seconds:.1f}", f"{megabytes:,.0f}"]
    print_row([name, *figures, f"{seconds / own.seconds:.1f}", f"{abs(estimate - own.result[0]) / own.result[1]:.0e}"])


def from_parquet(path: str) -> None:
    model = sqlglm.fit(sqlglm.connect(memory_limit="2GB"), path, GROUPED, progress=False)
    assert model.glance()["converged"]


def scale() -> None:
    with tempfile.TemporaryDirectory() as folder:
        duckdb.from_arrow(simulate(20_000_000, 1_000_000, "binomial")).write_parquet(path := f"{folder}/rows.parquet")
        seconds, megabytes = in_new_process(from_parquet, path)
    print(f"\n20M rows and a million levels: {seconds:.0f} s, and {megabytes:,.0f} MB at the peak.")


if __name__ == "__main__":
    for each in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(each, None)
    names = sys.argv[1:] or [*CASES, *BESIDE_RELEASE, "scale"]
    print_machine(*(["gpboost"] if CASES.keys() & names else []))
    print_header("case", "seconds", "peak MB", "against", "seconds", "peak MB", "times faster we are", "SEs apart")
    for each in names:
        scale() if each == "scale" else beside_release(each) if each in BESIDE_RELEASE else run(each)
