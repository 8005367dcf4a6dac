"""Adding a month to a table of parts and refitting, against a fresh fit of all the monthly files.

Run: python -m benchmarks.parts [FOLDER]. The files take 2 GB, and are kept for the next run if a folder is named.
They are 120 months of airline-shaped rows, first of the size that the papers have, and then of 200 million in all.
"""

import argparse
import multiprocessing
import shutil
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import duckdb
import numpy as np

import sqlglm
from benchmarks.harness import Timing, measure, print_header, print_machine, print_row
from benchmarks.scale import FORMULA, PAPERS_FORMULA, write_month
from benchmarks.tables import SHAPES

MONTHS = 120
SIZES = {"papers": 485_000, "large": 1_667_000}  # rows a month
ROUNDS = 3
MODELS = {
    "with dep_delay": FORMULA,
    "without it": PAPERS_FORMULA,  # whose rows repeat over the years, but hardly within a month
    "factors alone": PAPERS_FORMULA.removesuffix(" + distance"),  # whose parts are exact
}


def timed(task: str, database: str, pattern: str, formula: str) -> Timing:
    """Return the time that a user waits for one task, from opening the database to closing it, with the estimates."""
    warnings.simplefilter("error", sqlglm.SqlglmWarning)
    with sqlglm.connect() as con:  # Imports are no part of the time.
        sqlglm.fit(con, sqlglm.represent(con, SHAPES["small"].simulate(), min_rows=1))

    def work() -> tuple[np.ndarray, np.ndarray, float]:
        with duckdb.connect(database) as con:
            if task != "fresh":
                sqlglm.represent(con, pattern, formula, name="parts", progress=False)
            model = sqlglm.fit(con, pattern if task == "fresh" else "parts", formula, progress=False)
        return (
            np.array(list(model.coef.values())),
            model.vcov.diagonal() ** 0.5,
            model.glance().get("distance_from_mle", 0),
        )

    return measure(work)


def in_new_process(*arguments: str) -> Timing:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, *arguments).result()


def race(folder: Path, scratch: Path, formula: str) -> list[str]:
    """Return a row of the table. Each round starts from the same parts of all the months but the last."""
    pattern, last, before, after = (
        str(folder / "*.parquet"),
        folder / f"{MONTHS - 1:03}.parquet",
        scratch / "before.duckdb",
        scratch / "after.duckdb",
    )
    before.unlink(missing_ok=True)
    aside = last.rename(last.with_suffix(".aside"))
    try:
        first = in_new_process("add", str(before), pattern, formula)
    finally:
        aside.rename(last)
    runs: dict[str, list[Timing]] = {"add": [], "fresh": []}
    for _ in range(ROUNDS):
        shutil.copy(before, after)
        for task, own in runs.items():
            own.append(in_new_process(task, str(after), pattern, formula))
    (add, fresh), megabytes = (
        (min(own, key=lambda run: run.seconds) for own in runs.values()),
        max(run.megabytes for run in runs["add"]),
    )
    (ours, _, stated), (theirs, errors, _) = add.result, fresh.result
    return [
        f"{fresh.seconds:.1f}",
        f"{add.seconds:.2f}",
        f"{fresh.seconds / add.seconds:.0f}",
        f"{megabytes:,.0f}",
        f"{np.abs((ours - theirs) / errors).max():.0e} ({stated:.0e})",
        f"{first.seconds:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    with tempfile.TemporaryDirectory() as scratch:
        root = parser.parse_args().folder or Path(scratch)
        print_machine()
        print_header(
            "rows",
            "model",
            "fresh fit, seconds",
            "add and refit",
            "times faster",
            "peak MB",
            "SEs off (as stated)",
            "first 119 months, seconds",
        )
        for name, rows in SIZES.items():
            (folder := root / name).mkdir(parents=True, exist_ok=True)
            for month in (each for each in range(MONTHS) if not (folder / f"{each:03}.parquet").exists()):
                write_month(folder, month, rows)
            for kind, formula in MODELS.items():
                print_row([f"{MONTHS * rows:,}", kind, *race(folder, Path(scratch), formula)])


if __name__ == "__main__":
    main()
