"""Chapters 5 and 6 of Zhao (2018): hourly bike rentals in Washington in 2011 (Fanaee-T and Gama 2014).

Run: pip install --no-deps ISLP, which has the data; then python -m benchmarks.bike_tables
"""

from importlib import metadata

import duckdb
import numpy as np

import sqlglm
from benchmarks.harness import print_header, print_row
from benchmarks.studies import mean_and_error, run_all
from benchmarks.subsampling_reference import Counts
from benchmarks.subsampling_tables import AS_PUBLISHED, METHODS, cell, spelt

SIZE, PILOT, SAMPLES = 400, 200, 100
NUMPY_SAMPLES = 1_000  # The thesis draws as many.
# The thesis does not say how it scales the weather. Its slopes imply these, the deviations over both years.
WEATHER = {"temp": 0.192556, "hum": 0.19293, "windspeed": 0.12234}
TERMS = (
    "C(season) + workingday + I(hr >= 7 & hr <= 22) + I(weathersit == 'cloudy/misty') + I(contains(weathersit, "
    "'rain')) + " + " + ".join(f"I({name} / {scale})" for name, scale in WEATHER.items())
)
FULL_FITS = {  # Tables 5.9 to 5.11: the quasi-Poisson's estimates and errors, and then the negative binomial's
    "casual": """1.22868 0.58595 0.34977 0.61975 -0.91764 1.62495 0.01800 -0.38293 0.52674 -0.20214 0.00355
        0.05250 0.03248 0.03702 0.02994 0.01388 0.02981 0.01783 0.03796 0.01164 0.00859 0.00721
        0.85056 0.52711 0.16412 0.49915 -0.84928 1.60662 0.01413 -0.45920 0.73047 -0.22215 -0.03622
        0.05519 0.03450 0.04313 0.03095 0.01959 0.02280 0.02262 0.03789 0.01505 0.01126 0.00972""",
    "registered": """2.39368 0.43961 0.43632 0.62715 0.26597 1.73391 -0.05769 -0.44990 0.18323 -0.03787 -0.00375
        0.04649 0.02747 0.03260 0.02445 0.01496 0.02605 0.01637 0.03079 0.01067 0.00804 0.00684
        2.38957 0.38515 0.37417 0.60795 0.19477 1.71301 -0.02610 -0.45104 0.24903 -0.05594 -0.01609
        0.04766 0.02982 0.03790 0.02655 0.01751 0.01928 0.01995 0.03220 0.01325 0.00997 0.00859""",
    "bikers": """2.72555 0.45425 0.40304 0.61406 0.00058 1.71376 -0.03973 -0.42498 0.25366 -0.07065 -0.00560
        0.04396 0.02624 0.03088 0.02351 0.01330 0.02482 0.01546 0.02964 0.01005 0.00755 0.00642
        2.62116 0.39737 0.34114 0.58316 -0.00506 1.72794 -0.02622 -0.45953 0.32049 -0.07773 -0.02057
        0.04524 0.02832 0.03598 0.02522 0.01661 0.01830 0.01894 0.03059 0.01258 0.00947 0.00815""",
}
DISPERSION_TESTS = {"casual": (34.582, 40.644), "registered": (50.561, 53.086), "bikers": (54.021, 53.300)}  # Table 5.1
RATIOS = {  # Tables 6.5, 6.11, 6.17, 6.23, 6.29 and 6.35, at r = 400
    ("casual", "quasipoisson"): "0.3567 0.4033 0.5409 0.6711 0.7268 0.9160",
    ("casual", "negative_binomial"): "0.4554 0.4987 0.5760 0.8720 0.9520 1.1147",
    ("registered", "quasipoisson"): "0.5449 0.5808 0.7411 0.8873 0.9053 1.0206",
    ("registered", "negative_binomial"): "0.5252 0.5487 0.6299 0.8806 0.9328 1.0573",
    ("bikers", "quasipoisson"): "0.5446 0.5967 0.7706 0.8731 0.9113 1.0563",
    ("bikers", "negative_binomial"): "0.5174 0.5620 0.6382 0.8878 0.9364 1.0655",
}


def connection() -> duckdb.DuckDBPyConnection:
    con = sqlglm.connect(threads=1)
    con.read_csv(str(metadata.distribution("ISLP").locate_file("ISLP/data/Bikeshare.csv"))).create("bikes")
    return con


def full_fits() -> None:
    con = connection()
    print("### Tables 5.1 and 5.9 to 5.11\n")
    print_header(
        "rentals", "dispersion tests", "quasi-Poisson: estimates", "errors", "negative binomial: estimates", "errors"
    )
    for response, text in FULL_FITS.items():
        poisson, *models = (
            sqlglm.fit(con, "bikes", f"{response} ~ {TERMS}", family=family)
            for family in ("poisson", "quasipoisson", "negative_binomial")
        )
        tests = zip(poisson.dispersion_test()["statistic"].to_pylist(), DISPERSION_TESTS[response], strict=True)
        ours = np.array([model.tidy()[name] for model in models for name in ("estimate", "std_error")])
        gaps = np.abs(ours - np.array(text.split(), float).reshape(ours.shape)).max(axis=1)
        print_row([response, ", ".join(f"{a:.3f} ({b:.3f})" for a, b in tests), *(f"{gap:.5f}" for gap in gaps)])


def in_numpy(response: str, family: str) -> dict[str, list]:
    """Return each method's ratio by the thesis's equation 3.3.1 at the full fit, and by samples that a pilot steers."""
    con, rng = connection(), np.random.default_rng(0)
    bikes, model = con.table("bikes").df(), sqlglm.fit(con, "bikes", f"{response} ~ {TERMS}", family=family)
    columns = [  # those of TERMS
        np.ones(len(bikes)),
        *(bikes.season == season for season in (2, 3, 4)),
        *(bikes.workingday, bikes.hr.between(7, 22)),
        *(bikes.weathersit == "cloudy/misty", bikes.weathersit.str.contains("rain")),
        *(bikes[name] / scale for name, scale in WEATHER.items()),
    ]
    counts = Counts(np.column_stack(columns), bikes[response].to_numpy(), model.glance().get("alpha") or 0)
    full, even = counts.fit(np.array(list(model.coef.values()))), np.full(len(bikes), 1 / len(bikes))

    def error(chances: np.ndarray) -> float:
        return float(((counts.sample_fit(chances, SIZE, full, rng) - full) ** 2).sum())

    uniform = [error(even) for _ in range(3 * NUMPY_SAMPLES)]
    pilots = [counts.sample_fit(even, PILOT, full, rng) for _ in range(NUMPY_SAMPLES)]
    return {
        "formula": [counts.first_order_ratio(full, *method) for method in METHODS],
        "pilot": [ratio([error(counts.chances(each, *method)) for each in pilots], uniform) for method in METHODS],
    }


def print_in_numpy() -> None:
    found = run_all(in_numpy, RATIOS)
    print("\n### Chapter 6 in plain numpy\n")
    print_header("rentals", "family", "by", *(f"{kind} {order}" for kind, order in METHODS))
    for case, text in RATIOS.items():
        print_row([*case, "the thesis", *(f"{float(each):.3f}" for each in text.split())])
        print_row(["", "", "the formula", *(f"{each:.3f}" for each in found[case]["formula"])])
        print_row(["", "", f"a pilot of {PILOT}", *map(spelt, found[case]["pilot"])])


def bike_errors(response: str, family: str) -> dict[str, list[float]]:
    """Each sample's squared distance from the full fit."""
    con, formula = connection(), f"{response} ~ {TERMS}"
    full = sqlglm.fit(con, "bikes", formula, family=family)
    model = {"family": family, "alpha": full.glance().get("alpha"), "size": SIZE, "progress": False}

    def errors(samples: int, **options) -> list[float]:
        fits = (sqlglm.subsample(con, "bikes", formula, seed=seed, **model, **options) for seed in range(samples))
        return [sum((each.coef[term] - value) ** 2 for term, value in full.coef.items()) for each in fits]

    found = {"uniform": errors(3 * SAMPLES, probabilities="uniform", replace=True)}
    for kind, order in METHODS:
        found[f"{kind} {order}"] = errors(SAMPLES, probabilities=kind, order=order, pilot=PILOT, **AS_PUBLISHED)
    found["full fit: residual 0"] = errors(SAMPLES, order=0, start=full, **AS_PUBLISHED)
    for order in (2, 1, 0):
        found[f"guarded: residual {order}"] = errors(SAMPLES, order=order, pilot=PILOT, replace=True)
    return found


def ratio(errors: list[float], uniform: list[float]) -> tuple[float, float]:
    (top, top_error), (bottom, bottom_error) = mean_and_error(errors), mean_and_error(uniform)
    return top / bottom, top / bottom * np.hypot(top_error / top, bottom_error / bottom)


def main() -> None:
    full_fits()
    print_in_numpy()
    found = run_all(bike_errors, RATIOS)
    print(f"\n### Chapter 6: {SIZE} rows, from a pilot of {PILOT}\n")
    names = list(found["casual", "quasipoisson"])[1:]
    print_header("rentals", "family", *names)
    for case, text in RATIOS.items():
        theirs = [*map(float, text.split())]
        ours = (ratio(found[case][name], found[case]["uniform"]) for name in names)
        print_row([*case, *map(cell, ours, [*theirs, theirs[2], *theirs[:3]])])


if __name__ == "__main__":
    main()
