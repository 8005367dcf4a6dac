"""Tables 2, 3, 4, 6 and 7 of Zheng, Li and Yang (2024), ours beside theirs.

Run: python -m benchmarks.representatives_tables [--repetitions N] [--rows N]
"""

import argparse
from functools import partial
from unittest import mock

import numpy as np

import sqlglm
from benchmarks.contenders import in_duckdb
from benchmarks.designs import DESIGNS, as_table, covariates, response
from benchmarks.harness import print_header, print_row
from benchmarks.studies import mean_and_error, picture, run_all
from sqlglm.estimators.representatives import splitting
from sqlglm.plots.style import SERIES
from sqlglm.solvers.kmeans import kmeans_centres, nearest_centre

LINKS = ("logit", "cloglog", "probit", "cauchit")
FORMULA = "y ~ . - block"
LARGEST_ETA = 43  # beyond which numpy draws no Poisson count
METHODS = {  # the options of each fit, and the iterations of it that the tables show
    "SMR": ({"method": "smr"}, {"MR": 0, "SMR": 3}),
    "RASMR": ({"exact": False}, {"RASMR-3": 3, "RASMR-4": 4, "RASMR": 10}),
    "RASMR-delta": ({"exact": False, "delta": 0.1}, {"RASMR-delta": 10}),
}
# The paper's mean RMSEs, in units of 1e-3: a row for each design, in the order of DESIGNS.
PAPER = {
    "Table 2: binary responses, by the link fitted": (
        [f"{method} {link}" for method in ("MR", "SMR", "RASMR") for link in LINKS],
        """17.9 9.2 9.2 33.4 1.8 1.6 1.0 2.4 3.7e-5 0.23 6.4e-5 1.0e-2
        14.3 5.0 7.0 135 4.0 0.8 1.5 51.6 1.5e-3 2.5e-2 2.5e-4 69.6
        211 114 110 455 3.3 11 2.1 19.4 7.2e-5 4.3 4.7e-4 10.4
        17.5 8.6 8.6 48.1 3.0 1.8 1.2 3.2 3.6e-4 0.50 1.6e-4 0.19
        12.2 10.1 7.8 10.0 10.7 15.0 6.7 8.6 6.3e-2 0.12 5.2e-2 2.8e-2
        12.4 3.9 6.2 10.4 5.8 1.4 2.8 4.5 1.4e-6 3.3e-4 5.3e-6 9.6e-3
        3.1 1.3 1.7 7.6 2.0 0.9 1.0 11.3 9.2e-7 4.7e-5 2.7e-5 5.6e-3""",
    ),
    "Table 3: Poisson": (
        ["MR poisson", "SMR poisson", "RASMR poisson"],
        """37.5 13.2 2.0
        37.5 23.6 0.2
        82.5 9.5 8.5e-2
        49.9 29.5 0.7
        298 97.2 31.3
        31.2 6.2 1.9e-4
        0.5 2.3 1.2e-7""",
    ),
    "Table 4: gamma": (["MR gamma", "SMR gamma", "RASMR gamma"], "\n" * 6 + "7.4 5.8 2.0e-2"),
    "Table 6: logit after three iterations, from the full-data fit and from the truth": (
        ["MR logit", "SMR logit", "RASMR-3 logit", "MR truth", "SMR truth", "RASMR-3 truth"],
        """17.98 1.92 0.054 18.40 4.17 3.72
        14.30 4.53 0.29 16.04 8.58 7.24
        211.17 3.83 0.72 211.17 4.41 2.22
        17.37 2.79 0.14 17.94 5.91 4.96
        12.23 11.3 1.89 20.51 20.03 16.03
        12.4 6.58 0.014 14.5 9.25 6.18
        3.03 2.34 0.00031 7.89 7.73 7.49""",
    ),
    "Table 7: RASMR with delta = 0.1": (
        [f"RASMR-delta {link}" for link in LINKS],
        """4.0e-5 3.2e-2 6.1e-5 8.2e-3
        1.6e-3 1.5e-2 2.7e-4 8.8
        2.0e-4 9.9e-2 1.2e-3 2.3e-2
        3.8e-4 0.19 1.8e-4 7.3e-2
        6.3e-2 0.10 5.2e-2 2.7e-2
        2.3e-6 4.2e-4 5.8e-6 1.4e-2
        4.6e-6 7.3e-5 2.6e-5 1.0e-2""",
    ),
}


def partitioned(design: str, rows: int, seed: int, standardise: bool = True) -> tuple[np.ndarray, ...]:
    """The covariates, and what partition="kmeans(1000)" gives, done once for all the fits."""
    rng = np.random.default_rng(seed)
    x = covariates(design, rows, rng)
    scaled = (x - x.mean(axis=0)) / (x.std(axis=0) if standardise else 1)
    return x, nearest_centre(kmeans_centres(scaled[:60_000], 1_000, rng), scaled)


class Fits:
    """Of one model to one table."""

    def __init__(self, y: np.ndarray, x: np.ndarray, block: np.ndarray, family: str, link: str | None) -> None:
        con = in_duckdb(as_table(y, x).append_column("block", [block]))
        con.execute("SET threads = 1")
        self.fit = partial(sqlglm.fit, con, "t", FORMULA, family=family, link=link, progress=False)
        self.full = np.array(list(self.fit(start=self.fit()).coef.values()))  # one more step: exact to rounding

    def path(self, **options) -> np.ndarray:
        """MR's estimate, and then that of each iteration."""
        return np.array(self.fit(partition="block", **options).history["coefficients"].to_pylist())


def rmse(estimate: np.ndarray, target: np.ndarray | float) -> float:
    return float(np.sqrt(np.mean((estimate - target)[1:] ** 2)))


def tables(design: str, rows: int, seed: int, method: str) -> dict[str, float]:
    """Return one method's errors under each model, by the name of the tables' column. MR's come with SMR's."""
    (x, block), rng = partitioned(design, rows, seed), np.random.default_rng([seed, 1])
    eta, binary = 0.5 * x.sum(axis=1), response("binomial", 0.5 * x.sum(axis=1), rng)
    models = [(link, "binomial", link, binary) for link in LINKS]
    models.append(("poisson", "poisson", None, response("poisson", np.minimum(eta, LARGEST_ETA), rng)))
    if design == "BETA":
        models.append(("gamma", "gamma", None, response("gamma", -np.log(eta), rng)))
    errors = {}
    for label, family, link, y in models:
        if method == "RASMR-delta" and family != "binomial":
            continue
        fits = Fits(y, x, block, family, link)
        options, iterations = METHODS[method]
        path = fits.path(**options)
        found = {name: path[iteration] for name, iteration in iterations.items()}
        for target, name in [(fits.full, label), *([(0.5, "truth")] if link == "logit" else [])]:
            errors |= {f"{stage} {name}": rmse(each, target) for stage, each in found.items()}
    return errors


def smr_choices(design: str, rows: int, seed: int) -> dict[str, float]:
    """SMR's error under the logit link, with one of its choices changed at a time."""

    def prepared(standardise: bool) -> Fits:
        x, block = partitioned(design, rows, seed, standardise)
        return Fits(
            response("binomial", 0.5 * x.sum(axis=1), np.random.default_rng([seed, 1])), x, block, "binomial", None
        )

    def error(fits: Fits, **options) -> float:
        return rmse(fits.path(method="smr", **options)[-1], fits.full)

    fits = prepared(standardise=True)
    errors = {"as built": error(fits), "6 iterations": error(fits, iterations=6)}
    errors["unscaled K-means"] = error(prepared(standardise=False))
    with mock.patch.object(splitting, "nearest_to_means", lambda _, found: found.blocks):
        errors["the root nearer the middle eta"] = error(fits)
    for name, ratio in (("the mean beyond a ratio of 1", 1), ("of 10", 10), ("never", np.inf)):
        with mock.patch.object(splitting, "STRAY", ratio):
            errors[name] = error(fits)
    return errors


def poisson_tails(design: str, rows: int, seed: int) -> dict[str, float]:
    """The Poisson's errors with more iterations, and without the ten rows in a million whose means are largest."""
    x, block = partitioned(design, rows, seed)
    eta = 0.5 * x.sum(axis=1)
    y = response("poisson", np.minimum(eta, LARGEST_ETA), np.random.default_rng([seed, 1]))
    errors = {}
    for name, kept in (("all rows", np.full(rows, True)), ("less the top 10", eta < np.quantile(eta, 1 - 1e-5))):
        fits = Fits(y[kept], x[kept], block[kept], "poisson", None)
        path = fits.path(method="smr", iterations=10)
        for method, place in (("MR", 0), ("SMR", 3), ("SMR-10", -1)):
            errors[f"{name}: {method}"] = rmse(path[min(place, len(path) - 1)], fits.full)
    return errors


def costs(design: str, rows: int) -> dict[str, tuple[int, float]]:
    """Return each method's passes over the rows under the logit link, and its largest error in standard errors."""
    x, block = partitioned(design, rows, 0)
    fits = Fits(response("binomial", 0.5 * x.sum(axis=1), np.random.default_rng([0, 1])), x, block, "binomial", None)
    published = {"MR": {"method": "mr"}, "SMR": {"method": "smr"}, "RASMR-3": {"exact": False, "iterations": 3}}
    published |= {name: METHODS[name][0] for name in ("RASMR", "RASMR-delta")}
    models = {name: fits.fit(partition="block", **options) for name, options in published.items()}
    models["the default"] = fits.fit()
    errors = models["the default"].tidy()["std_error"].to_numpy()
    return {
        name: (model.glance()["passes"], float(np.max(np.abs(list(model.coef.values()) - fits.full) / errors)))
        for name, model in models.items()
    }


def print_costs(rows: int) -> None:
    found = run_all(costs, [(design, rows) for design in DESIGNS])
    print("\n### Passes, and standard errors from the full fit\n")
    print_header("design", *found[DESIGNS[0], rows])
    for (design, _), own in found.items():
        print_row([design, *(f"{spelt((distance, 0))} in {passes}" for passes, distance in own.values())])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=5)
    parser.add_argument("--rows", type=int, default=1_000_000)
    arguments = parser.parse_args()

    def repeated(study, designs, *rest) -> dict[tuple[str, str], tuple[float, float]]:
        seeds = range(arguments.repetitions)
        found = run_all(study, [(design, arguments.rows, seed, *rest) for seed in seeds for design in designs])
        return {
            (design, name): mean_and_error([found[design, arguments.rows, seed, *rest][name] for seed in seeds])
            for design in designs
            for name in found[design, arguments.rows, 0, *rest]
        }

    errors = {cell: error for method in METHODS for cell, error in repeated(tables, DESIGNS, method).items()}
    choices, papers = repeated(smr_choices, ("mzNormal", "ueNormal")), {}
    for title, (names, figures) in PAPER.items():
        print(f"\n### {title}\n")
        print_header("design", *names)
        for design, line in zip(DESIGNS, figures.split("\n"), strict=True):
            if line:
                papers |= {(design, name): float(x) / 1e3 for name, x in zip(names, line.split(), strict=True)}
                print_row([design, *(cell(name, errors[design, name], papers[design, name]) for name in names)])
    print_experiment("SMR's choices", choices, papers, "SMR logit")
    print_experiment("SMR under long tails", repeated(poisson_tails, ("ueNormal", "T3")), papers, "SMR poisson")
    print("\nRASMR after 4 iterations:", {design: spelt(errors[design, "RASMR-4 logit"]) for design in DESIGNS})
    print_costs(arguments.rows)
    draw(errors, papers)


def print_experiment(title: str, errors: dict, papers: dict, published: str) -> None:
    designs, names = (list(dict.fromkeys(each)) for each in zip(*errors, strict=True))
    print(f"\n### {title}\n")
    print_header("design", *names, "the paper")
    for design in designs:
        print_row([design, *(spelt(errors[design, name]) for name in names), spelt((papers[design, published], 0))])


def spelt(figure: tuple[float, float]) -> str:
    """A mean and its standard error, under one exponent."""
    mantissa, exponent = f"{figure[0]:.1e}".split("e")
    error = f"±{figure[1] / 10 ** int(exponent):.1f}" if figure[1] else ""
    return f"{mantissa}{error}e{int(exponent)}"


def cell(name: str, ours: tuple[float, float], theirs: float) -> str:
    text = f"{spelt(ours)} ({spelt((theirs, 0))})"
    return f"**{text}**" if not name.startswith("MR") and not ours[0] <= 3 * theirs else text


def draw(errors: dict, papers: dict) -> None:
    with picture("representatives.svg") as axes:
        places = np.arange(len(DESIGNS))
        for shift, name, label, colour in zip(
            (-0.22, 0, 0.22), ("MR", "SMR", "RASMR-3"), ("MR", "SMR", "RASMR"), SERIES, strict=False
        ):
            means, spreads = np.transpose([errors[design, f"{name} logit"] for design in DESIGNS])
            axes.errorbar(places + shift, means, 2 * spreads, fmt="o", color=colour, markersize=4, label=label)
            theirs = [papers[design, f"{name} logit"] for design in DESIGNS]
            axes.plot(places + shift, theirs, "_", color="black", markersize=11, label="the paper" * (shift > 0))
        axes.set(
            title="Distance from the full-data fit after three iterations", yscale="log", ylabel="RMSE of the slopes"
        )
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_xticks(places, DESIGNS)
        axes.legend(ncols=4, loc="lower left")


if __name__ == "__main__":
    main()
