"""Tables 5 and 8 of Zheng, Li and Yang (2024), and their choice of terms, beside the exact fit's.

Run: python -m benchmarks.selection_tables [--repetitions N]. Times are CPU seconds, on one thread.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import sqlglm
from benchmarks import airline_tables
from benchmarks.contenders import in_duckdb
from benchmarks.designs import DESIGNS, as_table, response
from benchmarks.harness import print_header, print_machine, print_row
from benchmarks.representatives_tables import FORMULA, LINKS, Fits, partitioned
from benchmarks.studies import run_all
from examples.flights_data import load_flights

ROWS, SEARCH_ROWS = 1_000_000, 100_000  # The paper's size; and a tenth of it, since a search makes about 25 fits.
ITERATIONS = 3  # This is Table 5's T.
TRUE_TERMS = 4  # The searches need terms to reject, so only the first four of the seven covariates have an effect.
TABLE_5 = {  # The paper's seconds for SMR and then for RASMR, each in the order of LINKS.
    "mzNormal": (6.04, 8.95, 11.09, 6.51, 7.32, 9.75, 12.95, 7.63),
    "nzNormal": (5.99, 8.90, 12.82, 6.22, 6.60, 9.82, 13.65, 6.70),
    "ueNormal": (6.75, 10.33, 13.55, 7.14, 7.68, 10.38, 15.82, 7.79),
    "mixNormal": (5.90, 8.52, 11.26, 6.22, 6.63, 9.52, 12.64, 7.02),
    "T3": (6.32, 8.43, 8.10, 6.36, 6.77, 9.06, 8.50, 7.00),
    "EXP": (5.66, 7.98, 10.51, 6.24, 6.55, 9.20, 12.11, 6.90),
    "BETA": (5.66, 7.96, 10.73, 6.36, 6.51, 9.10, 12.57, 7.01),
}
TABLE_8 = {"aic": (90_284_022, 97_172_503, 95_844_750, 113_052_242), "cv": (1.38441, 1.7491, 1.8228, 2.1535)}
PAPER_FLIGHTS = 179_528_198
# The flights are one table here, in which a month stands for each of the paper's files.
AIRLINE_PARTITIONS = {name: text.replace("filename", "month") for name, text in airline_tables.WITHIN_BLOCKS.items()}
SEARCHES = {
    "AIC": {"criterion": "aic"},
    "BIC": {"criterion": "bic"},
    "screening, then AIC": {"criterion": "aic", "screen": True},
}


def timed(work: Callable[[], Any]) -> tuple[Any, float, bool]:
    """Return the work's result, its CPU seconds, and whether it gave a warning."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", sqlglm.SqlglmWarning)
        start = time.process_time()
        return work(), time.process_time() - start, bool(raised)


def iteration_times(design: str, rows: int, seed: int) -> dict[str, float]:
    """Return by link the seconds of one iteration of SMR and of RASMR, and those of a whole exact fit.

    MR's fit has the same start and the same closing pass, so the time beyond it is that of the iterations.
    """
    x, block = partitioned(design, rows, seed)
    y, seconds = response("binomial", 0.5 * x.sum(axis=1), np.random.default_rng([seed, 1])), {}
    for link in LINKS:
        fits = Fits(y, x, block, "binomial", link)
        seconds[f"exact {link}"], fixed = timed(fits.fit)[1], timed(partial(fits.path, method="mr"))[1]
        for method, options in (("SMR", {"method": "smr"}), ("RASMR", {"exact": False})):
            whole = timed(partial(fits.path, iterations=ITERATIONS, **options))[1]
            seconds[f"{method} {link}"] = (whole - fixed) / ITERATIONS
    return seconds


def airline_selection(scheme: str, decay: float) -> dict[str, Any]:
    """Return the candidates of the link's choice on the real flights, and the terms that a forward search keeps."""
    with sqlglm.connect(threads=1) as con:
        load_flights(con)
        flights, rng = con.table("flights").df(), np.random.default_rng(0)
        months = flights.assign(scheduled=airline_tables.scheduled_minutes()).dropna().groupby("month")
        split = pd.concat(airline_tables.split_within_blocks(each, "scheduled", rng) for _, each in months)
        con.from_df(split.reset_index(drop=True)).create("t")
        options = {} if scheme == "exact" else {"exact": False, "partition": AIRLINE_PARTITIONS[scheme], "decay": decay}
        given = (con, "t", airline_tables.FORMULA.format("scheduled"))
        by_link, link_seconds, _ = timed(
            partial(sqlglm.select_link, *given, links=LINKS, criterion="cv", loss="log_loss", **options)
        )
        by_terms, term_seconds, warned = timed(
            partial(sqlglm.select_terms, *given, direction="forward", screen=bool(options), **options)
        )
    found = by_link.candidates.select(["aic", "cv", "note"]).to_pydict()
    found |= {"rows": by_link.glance()["n_obs"], "link seconds": link_seconds}
    found |= {"distance": by_link.glance().get("distance_from_mle", 0), "link": by_link.link}
    found["term notes"] = by_terms.candidates.select(["formula", "aic", "note"]).to_pylist()
    return found | {"terms": by_terms.formula, "warned": warned, "term seconds": term_seconds}


def searches(design: str, rows: int, seed: int) -> dict[str, float]:
    """Return how each forward search from representatives, and a cross-validation, compare with the exact ones."""
    x, block = partitioned(design, rows, seed)
    y = response("binomial", 0.5 * x[:, :TRUE_TERMS].sum(axis=1), np.random.default_rng([seed, 1]))
    con, found = in_duckdb(as_table(y, x).append_column("block", [block])), {}
    con.execute("SET threads = 1")
    truth = "y ~ " + " + ".join(f"x{column}" for column in range(TRUE_TERMS))
    search = partial(sqlglm.select_terms, con, "t", FORMULA, direction="forward", progress=False)
    for name, options in SEARCHES.items():
        exact, exact_seconds, _ = timed(partial(search, criterion=options["criterion"]))
        in_sql = timed(partial(search, criterion=options["criterion"], pushdown=True))[1]
        model, seconds, warned = timed(partial(search, exact=False, partition="block", **options))
        differs = model.formula != exact.formula
        own = {"differs": differs, "warned": warned and differs, "needless": warned and not differs}
        own |= {"true": model.formula == truth, "exact true": exact.formula == truth}
        own |= {"ratio": seconds / exact_seconds, "ratio in SQL": seconds / in_sql}
        found |= {f"{name} {figure}": float(value) for figure, value in own.items()}
    validate = partial(sqlglm.cross_validate, con, "t", FORMULA, progress=False)
    (exact, exact_seconds, _), in_sql = timed(validate), timed(partial(validate, pushdown=True))[1]
    losses, seconds, warned = timed(partial(validate, exact=False, partition="block"))
    error = float(np.abs(losses["loss"].to_numpy() / exact["loss"].to_numpy() - 1).max())
    own = {"error": error, "warned": warned, "ratio": seconds / exact_seconds, "ratio in SQL": seconds / in_sql}
    return found | {f"cv {figure}": float(value) for figure, value in own.items()}


def print_table_5(repetitions: int) -> None:
    found = run_all(iteration_times, [(design, ROWS, seed) for seed in range(repetitions) for design in DESIGNS], 1)

    def mean(design: str, name: str) -> float:
        return float(np.mean([found[design, ROWS, seed][name] for seed in range(repetitions)]))

    print("\n### Table 5\n")
    names = [f"{method} {link}" for method in ("SMR", "RASMR") for link in LINKS]
    print_header("design", *names, "a whole exact logit")
    for design, papers in TABLE_5.items():
        cells = (f"{mean(design, name):.2f} ({theirs:.2f})" for name, theirs in zip(names, papers, strict=True))
        print_row([design, *cells, f"{mean(design, 'exact logit'):.2f}"])
    pairs = list(itertools.product(DESIGNS, LINKS))
    for over, under in (("RASMR", "SMR"), ("exact", "RASMR")):
        ratios = [mean(design, f"{over} {link}") / mean(design, f"{under} {link}") for design, link in pairs]
        print(f"\n{over} over {under}: {spread(ratios, '.2f')}")
    print("The paper's:", spread([row[4 + at] / row[at] for row in TABLE_5.values() for at in range(4)], ".2f"))


def print_table_8() -> None:
    cases = [("exact", 0), *itertools.product(AIRLINE_PARTITIONS, (0, airline_tables.METHODS["RASMR"]["decay"]))]
    found = {
        f"{scheme}, decay={decay}" if decay else scheme: each
        for (scheme, decay), each in run_all(airline_selection, cases, 1).items()
    }
    print(f"\n### Table 8, on {found['exact']['rows']:,} flights\n")
    print_header("figure", "from", *LINKS)
    print_row(["AIC for each row", "the paper", *(f"{aic / PAPER_FLIGHTS:.4f}" for aic in TABLE_8["aic"])])
    for scheme, each in found.items():
        print_row(["", scheme, *(f"{aic / each['rows']:.4f}" for aic in each["aic"])])
    print_row(["5-fold cross-entropy", "the paper", *(f"{loss:.4f}" for loss in TABLE_8["cv"])])
    for scheme, each in found.items():
        print_row(["", scheme, *(f"{loss:.4f}" for loss in each["cv"])])
    for scheme, each in found.items():
        ratios = (f"{each[name] / found['exact'][name]:.0f}" for name in ("link seconds", "term seconds"))
        print(f"\n{scheme}: {each['link']}, {each['distance']:.2g} standard errors off; notes: {each['note']}")
        print(f"{each['terms']}; warned: {each['warned']}")
        for row in each["term notes"]:
            if row["note"] or row["formula"] in {other["terms"] for other in found.values()}:
                print(f"- {row['formula']}: AIC {row['aic']:,.0f}; {row['note']}")
        print("Time over the exact choice's, of the link and of the terms:", *ratios)


def print_searches(rows: int, designs: tuple[str, ...], repetitions: int) -> None:
    runs = list(run_all(searches, [(each, rows, seed) for seed in range(repetitions) for each in designs], 1).values())
    print(f"\n### {len(runs)} data sets of {rows:,} rows\n")
    counted = ("differs", "warned", "needless", "true", "exact true")
    print_header("search", *counted, "time over exact", "over exact with pushdown")
    for name in SEARCHES:
        counts = (round(sum(run[f"{name} {figure}"] for run in runs)) for figure in counted)
        print_row([name, *counts, *time_ratios(runs, name)])
    print(
        f"\nCross-validation: a fold's loss is off by a share of at most {max(run['cv error'] for run in runs):.1e}.",
        f"{sum(run['cv warned'] for run in runs):.0f} runs warned. Times:",
        *time_ratios(runs, "cv"),
    )


def time_ratios(runs: list[dict], name: str) -> list[str]:
    return [spread([run[f"{name} {figure}"] for run in runs], ".1f") for figure in ("ratio", "ratio in SQL")]


def spread(values: list[float], style: str) -> str:
    """Return the median of these values, with their range in brackets."""
    return f"{np.median(values):{style}} ({min(values):{style}} to {max(values):{style}})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=5)
    repetitions = parser.parse_args().repetitions
    print_machine()
    print_table_8()
    print_searches(SEARCH_ROWS, DESIGNS, repetitions)
    print_table_5(repetitions)
    print_searches(ROWS, DESIGNS, 1)


if __name__ == "__main__":
    main()
