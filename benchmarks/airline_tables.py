"""Tables 9 and 10 of Zheng, Li and Yang (2024): MR, SMR and RASMR on monthly files of flights.

Run: python -m benchmarks.airline_tables [--speed]. With --speed it times one RASMR fit of 8M rows instead.
"""

import argparse
import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np

import sqlglm
from benchmarks.harness import measure, print_header, print_machine, print_row
from benchmarks.studies import mean_and_error, run_all
from examples.flights_data import load_flights

FORMULA = "ArrDel15 ~ C(quarter) + C(dow) + C(dep_block) + distance + dep_delay + air_time"
MONTHS, MONTHLY_ROWS, RUNS = 60, 27_000, 5  # a month of New York's flights has about as many
LINKS = ("logit", "cloglog", "probit", "cauchit")
PARTITIONS = {
    scheme: f"filename + quarter + dow + dep_block + {split}, distance, dep_delay, air_time)"
    for scheme, split in (("K-means", "kmeans(64"), ("quantiles", "quantiles(4"))
}
METHODS = {"MR": {"method": "mr"}, "SMR": {"method": "smr"}, "RASMR": {"exact": False, "delta": 1, "decay": 0.3}}
PAPER = {  # at 60 months, in thousandths, by link
    "K-means": {"MR": (28.4, 44.3, 12.1, 135.7), "SMR": (29.3, 212.3, 12.6, 115.5), "RASMR": (1.6, 3.0, 0.3, 34.3)},
    "quantiles": {
        "MR": (62.7, 182.8, 30.1, 376.4),
        "SMR": (150.1, 239.2, 49.1, 384.0),
        "RASMR": (21.3, 20.6, 2.4, 37.2),
    },
}


def write_months(folder: str, rows: int, seed: int) -> str:
    """Each file is drawn from the real flights of its calendar month, with responses from the fit to them all."""
    con, rng = sqlglm.connect(), np.random.default_rng(seed)
    load_flights(con)
    real = sqlglm.fit(con, "flights", FORMULA).predict("flights").filter("prediction IS NOT NULL").df()
    for month in range(MONTHS):
        drawn = real[real.month == month % 12 + 1].sample(rows, replace=True, random_state=rng)
        drawn["ArrDel15"] = (rng.random(rows) < drawn.pop("prediction")).astype(int)
        con.from_df(drawn).write_parquet(str(Path(folder) / f"{month:03}.parquet"))
    return f"{folder}/*.parquet"


def airline(link: str, seed: int) -> dict[str, float]:
    """The root mean squared error of the slopes, from the fit to all the rows."""
    with tempfile.TemporaryDirectory() as folder, sqlglm.connect(threads=1) as con:
        files, errors = write_months(folder, MONTHLY_ROWS, seed), {}
        full = sqlglm.fit(con, files, FORMULA, link=link).tidy()["estimate"].to_numpy()
        for (scheme, partition), (method, options) in itertools.product(PARTITIONS.items(), METHODS.items()):
            found = sqlglm.fit(con, files, FORMULA, link=link, partition=partition, **options)
            errors[f"{scheme} {method}"] = float(
                np.sqrt(np.mean((found.tidy()["estimate"].to_numpy() - full)[1:] ** 2))
            )
    return errors


def tables() -> None:
    results = run_all(airline, itertools.product(LINKS, range(RUNS)))
    print_header("partition", "link", *METHODS)
    for scheme, (place, link) in itertools.product(PARTITIONS, enumerate(LINKS)):
        ours = (
            mean_and_error([1e3 * results[link, run][f"{scheme} {each}"] for run in range(RUNS)]) for each in METHODS
        )
        cells = (
            f"{mean:.1f}±{error:.1f} ({PAPER[scheme][each][place]})"
            for each, (mean, error) in zip(METHODS, ours, strict=True)
        )
        print_row([scheme, link, *cells])


def speed() -> None:
    warnings.simplefilter("ignore")
    print_machine()
    print_header("partition", "seconds", "passes")
    with tempfile.TemporaryDirectory() as folder, sqlglm.connect() as con:
        files = write_months(folder, 8_000_000 // MONTHS, 0)
        for scheme, partition in PARTITIONS.items():
            timing = measure(
                lambda partition=partition: sqlglm.fit(con, files, FORMULA, partition=partition, **METHODS["RASMR"])
            )
            print_row([scheme, f"{timing.seconds:.1f}", timing.result.glance()["passes"]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true")
    speed() if parser.parse_args().speed else tables()
