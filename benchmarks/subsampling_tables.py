"""Tables 4.1, 4.4, 4.7 and 4.8 of Zhao (2018) at r = 2,500, ours beside the thesis's, and the coverage of intervals.

Run: python -m benchmarks.subsampling_tables [--data-sets N] [--rounds N]
"""

import argparse
import contextlib
import itertools
from collections import Counter

import duckdb
import numpy as np

import sqlglm
from benchmarks.contenders import in_duckdb
from benchmarks.designs import as_table
from benchmarks.harness import print_header, print_row
from benchmarks.studies import mean_and_error, picture, run_all
from benchmarks.subsampling_reference import Counts
from sqlglm.plots.style import SERIES

ROWS, COLUMNS, SIZE, ALPHA = 50_000, 50, 2_500, 5
SAMPLES = 10  # in one round, for each method and data set; and twice as many uniform ones
TRUTH = np.r_[0.1, np.repeat([-0.1, 0.1], COLUMNS // 2)]
DESIGNS = ("GA", "MG", "LN", "T5")
METHODS = list(itertools.product(("residual", "expected"), (2, 1, 0)))
AS_PUBLISHED = {"replace": True, "floor": 0, "cap": 1, "shrink": False}
FAMILIES, HEAVY_TAILED = ("poisson", "negative_binomial"), ("LN", "T5")
CHANGES = {  # to the thesis's algorithm: whether a pilot steers, and the options
    "full fit, floor and cap": (False, {"floor": None, "cap": None}),
    "pilot of 2,000": (True, {"pilot": 2_000}),
    "pilot, floor and cap": (True, {"floor": None, "cap": None}),
    "pilot, floor, cap and shrinking": (True, {"floor": None, "cap": None, "shrink": None}),
}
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


def simulated(family: str, design: str, seed: int) -> tuple[Counts, duckdb.DuckDBPyConnection, dict]:
    """Return one data set in numpy and as the table t, with the options of its model."""
    rng = np.random.default_rng(seed)
    x = covariates(design, rng)
    mean = np.exp(TRUTH[0] + x @ TRUTH[1:])
    y = rng.poisson(mean if family == "poisson" else rng.gamma(1 / ALPHA, ALPHA * mean))
    con = in_duckdb(as_table(y, x))
    con.execute("SET threads = 1")
    model = {"family": family, "progress": False, **({} if family == "poisson" else {"alpha": ALPHA})}
    return Counts(np.column_stack([np.ones(ROWS), x]), y, model.get("alpha", 0)), con, model


def pilot_errors(family: str, design: str, seed: int) -> dict[str, float]:
    """Return the error of residual 2 over uniform sampling's on one data set: by formula, in numpy and by sqlglm."""
    (counts, con, model), rng = simulated(family, design, seed), np.random.default_rng([seed, 1])
    full, even = counts.fit(TRUTH), np.full(ROWS, 1 / ROWS)

    def in_numpy(pilot: int) -> np.ndarray:
        return counts.sample_fit(
            counts.chances(counts.sample_fit(even, pilot, full, rng), "residual", 2), SIZE, full, rng
        )

    def by_sqlglm(sample: int) -> list[float]:
        fitted = sqlglm.subsample(con, "t", size=SIZE, pilot=500, seed=1_000 * seed + sample, **model, **AS_PUBLISHED)
        return list(fitted.coef.values())

    def error(estimates: list) -> float:
        return float(((np.array(estimates) - full) ** 2).sum(axis=1).mean())

    uniform, samples = error([counts.sample_fit(even, SIZE, full, rng) for _ in range(8 * SAMPLES)]), range(2 * SAMPLES)
    return {
        "the formula at the full fit": counts.first_order_ratio(full, "residual", 2),
        "sqlglm, pilot of 500": error([by_sqlglm(sample) for sample in samples]) / uniform,
        **{f"numpy, pilot of {each:,}": error([in_numpy(each) for _ in samples]) / uniform for each in (500, 2_000)},
    }


def print_pilots(seeds: range) -> None:
    cases = list(itertools.product(FAMILIES, DESIGNS[:3]))  # Under T5 a few wild samples decide the mean.
    found = run_all(pilot_errors, [(*case, seed) for seed in seeds for case in cases])
    names = list(found[*cases[0], 0])
    print("\n### The pilot, by a separate implementation\n")
    print_header("family", "design", *names, "the thesis, pilot of 500")
    for family, design in cases:
        ours = (spelt(mean_and_error([found[family, design, seed][name] for seed in seeds])) for name in names)
        theirs = THESIS[family, True].splitlines()[1 + DESIGNS.index(design)].split()[0]
        print_row([family, design, *ours, f"{float(theirs):.2f}"])


def sampling_errors(family: str, design: str, seed: int, round_number: int) -> dict[str, tuple[float, float, int]]:
    """On one data set, each method's mean squared distance from the full fit, its coverage, and its refused samples."""
    _, con, model = simulated(family, design, seed)
    full, seeds = sqlglm.fit(con, "t", **model), itertools.count(1_000 * (100 * seed + round_number))

    def repeat(times: int, **options) -> tuple[float, float, int]:
        tables = []
        for _ in range(times):
            with contextlib.suppress(sqlglm.SqlglmError):  # with no cap, a few rows can take nearly all the draws
                tables.append(sqlglm.subsample(con, "t", size=SIZE, seed=next(seeds), **model, **options).tidy())
        if not tables:
            return np.nan, np.nan, times
        estimates, low, high = (
            np.array([each[name] for each in tables]) for name in ("estimate", "conf_low", "conf_high")
        )
        error = ((estimates - list(full.coef.values())) ** 2).sum(axis=1).mean()
        return error, np.mean((low < TRUTH) & (high > TRUTH)), times - len(tables)

    runs = {
        label(piloted, *method): (piloted, {"probabilities": method[0], "order": method[1]})
        for piloted, method in itertools.product((False, True), METHODS)
    }
    found = {"uniform": repeat(2 * SAMPLES, probabilities="uniform", replace=True)}
    for name, (piloted, options) in (runs | (CHANGES if design in HEAVY_TAILED else {})).items():
        found[name] = repeat(SAMPLES, **AS_PUBLISHED | ({"pilot": 500} if piloted else {"start": full}) | options)
    return found


def label(piloted: bool, probabilities: str, order: int) -> str:
    return f"{'pilot' if piloted else 'full fit'}, {probabilities} {order}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=2, help=f"of {SAMPLES} samples from each data set")
    arguments = parser.parse_args()
    seeds, rounds = range(arguments.data_sets), range(arguments.rounds)
    cases = itertools.product(rounds, seeds, FAMILIES, DESIGNS)
    found = run_all(sampling_errors, [(family, design, seed, each) for each, seed, family, design in cases])

    def over_data_sets(family: str, design: str, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each one's error over that of uniform sampling, and its coverage."""
        own, uniform = (
            np.nanmean([[found[family, design, seed, each][method] for seed in seeds] for each in rounds], axis=0)
            for method in (name, "uniform")
        )
        fitted = np.isfinite(own[:, 0])
        return (own[:, 0] / uniform[:, 0])[fitted], own[fitted, 1]

    points = {}
    for (family, piloted), text in THESIS.items():
        title, *lines = text.splitlines()
        print(f"\n### {title}\n")
        print_header("design", *(f"{kind} {order}" for kind, order in METHODS), "coverage: residual", "expected")
        for design, line in zip(DESIGNS, lines, strict=True):
            errors, covered = zip(
                *(over_data_sets(family, design, label(piloted, *each)) for each in METHODS), strict=True
            )
            own = points[family, piloted, design] = list(
                zip(map(mean_and_error, errors), map(float, line.split()), strict=True)
            )
            coverages = (f"{np.concatenate(each).mean():.1%}" for each in (covered[:3], covered[3:]))
            print_row([design, *itertools.starmap(cell, own), *coverages])
    print("\n### One change at a time, for residual 2\n")
    names = [label(False, "residual", 2), *list(CHANGES)[:1], label(True, "residual", 2), *list(CHANGES)[1:]]
    print_header("family", "design", "range over the data sets", *names)
    for family, design in itertools.product(FAMILIES, HEAVY_TAILED):
        errors = [over_data_sets(family, design, name)[0] for name in names]
        print_row(
            [
                family,
                design,
                f"{errors[0].min():.2f} to {errors[0].max():.2f}",
                *(spelt(mean_and_error(each)) for each in errors),
            ]
        )
    print_pilots(seeds)
    refused = Counter[tuple]()
    for (family, design, *_), methods in found.items():
        refused += {(family, design, name): count for name, (*_, count) in methods.items()}
    print("\nSamples that gave no fit:", dict(refused))
    draw(points)


def spelt(figure: tuple[float, float]) -> str:
    return "{:.2f}±{:.2f}".format(*figure) if figure[0] < 100 else "{:.0e}±{:.0e}".format(*figure)


def cell(ours: tuple[float, float], theirs: float) -> str:
    """Bold beyond both 15% and two standard errors; and beyond twice the thesis, where a wild sample swells both."""
    is_near = abs(ours[0] - theirs) <= min(max(0.15 * theirs, 2 * ours[1]), theirs)
    return ("{} ({:.2f})" if is_near else "**{} ({:.2f})**").format(spelt(ours), theirs)


def draw(points: dict) -> None:
    with picture("subsampling.svg", 2, sharey=True) as panels:
        for axes, family in zip(panels, FAMILIES, strict=True):
            for shift, place, colour in ((-0.12, 0, SERIES[0]), (0.12, 3, SERIES[1])):
                ours, theirs = zip(*(points[family, False, design][place] for design in DESIGNS), strict=True)
                at, (means, errors) = np.arange(len(DESIGNS)) + shift, np.transpose(ours)
                axes.errorbar(at, means, 2 * errors, fmt="o", color=colour, markersize=4, label=METHODS[place][0])
                axes.plot(at, theirs, "_", color="black", markersize=11, label="the thesis" * bool(place))
            axes.axhline(1, color=SERIES[-1], linewidth=1)
            axes.set(title=family.replace("_", " ").capitalize(), ylim=(0, 1.25), xticks=range(4), xticklabels=DESIGNS)
        panels[0].set(ylabel="squared error, over uniform sampling's")
        panels[0].legend(ncols=3, loc="lower left")


if __name__ == "__main__":
    main()
