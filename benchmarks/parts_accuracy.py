"""How near a fit of parts comes to the fit of their rows, and how near it says that it comes.

Run: python -m benchmarks.parts_accuracy
"""

import warnings

import duckdb
import numpy as np
import pyarrow as pa

import sqlglm
from benchmarks.drifting import drifting
from benchmarks.harness import print_header, print_row
from examples.flights_data import DEPARTED_MODEL, largest_gap, load_flights

SEEDS, ROWS = range(5_000, 5_040), 10_000  # None of these seeds was used to set the estimate's constants.
DRIFTS = (0.02, 0.1, 0.3)
FLIGHTS = (
    DEPARTED_MODEL,
    "ArrDel15 ~ origin + dep_delay + distance + air_time",
    "ArrDel15 ~ origin + carrier + C(dow) + dep_delay + distance",
)
Result = tuple[
    float, float, float
]  # the true distance, the stated one, and the standard errors' largest relative error


def results(parts: list[pa.Table], formula: str, options: dict) -> dict[str, Result]:
    """Return how near the parts come when they are added in turn, and in each of three rounds as sites."""
    con, models, model = duckdb.connect(), {}, None
    for place, rows in enumerate(parts):
        sqlglm.represent(con, rows, formula, name="parts", part=str(place), **options)
    models["added in turn"] = sqlglm.fit(con, "parts", formula)
    for turn in (1, 2, 3):
        sent = [
            sqlglm.represent(con, rows, formula, part=str(place), start=model, **options)
            for place, rows in enumerate(parts)
        ]
        models[f"sites, round {turn}"] = model = sqlglm.fit(con, pa.concat_tables(sent), formula)
    full = sqlglm.fit(con, pa.concat_tables(parts), formula, **options)
    return {
        way: (
            largest_gap(each.tidy(), full.tidy()),
            each.glance()["distance_from_mle"],
            float(np.abs(np.sqrt(each.vcov.diagonal() / full.vcov.diagonal()) - 1).max()),
        )
        for way, each in models.items()
    }


def main() -> None:
    warnings.simplefilter("ignore", sqlglm.SqlglmWarning)
    load_flights(con := duckdb.connect())
    con.execute("DELETE FROM flights WHERE carrier = 'OO'")  # It has too few flights in a month to be sent.
    months = [con.sql(f"FROM flights WHERE month = {month}").to_arrow_table() for month in range(1, 13)]
    print_header(
        "the flights by month", "added in turn (as stated)", "its standard errors", "sites, round 1", "round 2"
    )
    for formula in FLIGHTS:
        added, first, second, _ = results(months, formula, {}).values()
        cells = [f"{added[0]:.3f} ({added[1]:.2f})", f"{added[2]:.2%}", f"{first[0]:.3f}", f"{second[0]:.0e}"]
        print_row([f"`{formula.partition('~ ')[2]}`", *cells])
    print()
    print_header(
        "drift", "way", "median distance", "9 in 10 under", "their standard errors", "stated over true: least", "median"
    )
    for drift in DRIFTS:
        found = [
            results(case.parts, case.formula, case.options) for case in (drifting(seed, drift, ROWS) for seed in SEEDS)
        ]
        for way in found[0]:
            true, stated, errors = np.array([each[way] for each in found]).T
            is_measured = true > 1e-4  # A smaller distance is within the full fit's own accuracy.
            ratios = stated[is_measured] / true[is_measured]
            spread = [f"{each:.1f}" for each in np.quantile(ratios, [0, 0.5])] if len(ratios) else ["", ""]
            sizes = [f"{each:.1g}" for each in np.quantile(true, [0.5, 0.9])]
            print_row([drift, way, *sizes, f"{np.quantile(errors, 0.9):.2%}", *spread])


if __name__ == "__main__":
    main()
