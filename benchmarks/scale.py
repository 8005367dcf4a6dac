"""How time and memory grow with the rows, from Parquet files, under memory_limit='2GB'.

Run: python -m benchmarks.scale [FOLDER]. The files take 3 GB, and are kept for the next run if a folder is named.
One table is 180 million airline-shaped rows in 371 monthly files. The other is the scorecard with ten times its rows.
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
from pyarrow import parquet

import sqlglm
from benchmarks.designs import response
from benchmarks.harness import Released, measure, print_header, print_machine, print_row, spawning_for
from benchmarks.release import RELEASE
from benchmarks.tables import SHAPES

ROWS, MONTHS = 180_000_000, 371  # from October 1987, as in the papers
EFFECTS = {
    "quarter": [0, -0.1, -0.2, 0.05],
    "dow": [0, -0.1, 0, 0.15, 0.2, -0.2, -0.05],
    "dep_block": [0, 0.2, 0.6, 0.8],
}
SLOPES = {"distance": 1e-4, "dep_delay": 0.08}
TRUTH = [-2.3, *(effect for effects in EFFECTS.values() for effect in effects[1:]), *SLOPES.values()]
FORMULA = "ArrDel15 ~ C(quarter) + C(dow) + C(dep_block) + distance + dep_delay"
PAPERS_FORMULA = FORMULA.removesuffix(" + dep_delay")  # whose rows repeat


def write_month(folder: Path, month: int, rows: int) -> None:
    rng = np.random.default_rng(month)
    columns = {
        "quarter": np.full(rows, (month + 9) % 12 // 3 + 1, np.int8),
        "dow": rng.integers(1, 8, rows, np.int8),
        "dep_block": rng.choice(np.arange(1, 5, dtype=np.int8), rows, p=[0.02, 0.4, 0.38, 0.2]),
        "distance": rng.lognormal(6.3, 0.75, rows).clip(30, 5_000).astype(np.int16),
        "dep_delay": (rng.normal(-2, 4, rows) + rng.exponential(40, rows) * (rng.random(rows) < 0.25)).astype(np.int16),
    }
    eta = TRUTH[0] + sum(np.array(effects)[columns[name] - 1] for name, effects in EFFECTS.items())
    eta += sum(slope * columns[name] for name, slope in SLOPES.items())
    table = pa.table({"ArrDel15": response("binomial", eta, rng).astype(np.int8), **columns})
    parquet.write_table(table, folder / f"{month:03}.parquet", row_group_size=125_000)


def write_scorecards(folder: Path) -> None:
    """Each file has its own true coefficients, which changes nothing about the work."""
    for seed in range(10):
        if not (path := folder / f"scorecard{seed}.parquet").exists():
            duckdb.connect().from_arrow(SHAPES["scorecard"].simulate(seed)).write_parquet(str(path))


def fit(pattern: str, formula: str) -> list[object]:
    con = sqlglm.connect(config={"memory_limit": "2GB"})
    con.execute("SET enable_progress_bar = false")
    sqlglm.fit(con, SHAPES["small"].simulate(), progress=False)  # imports are no part of the fitting time
    runs = [measure(lambda: sqlglm.fit(con, pattern, formula, progress=False)) for _ in range(2)]
    terms, figures, seconds = runs[0].result.tidy(), runs[0].result.glance(), min(run.seconds for run in runs)
    gap = ratio = ""
    if formula == FORMULA:
        gap = f"{np.max(np.abs(terms['estimate'].to_numpy() - TRUTH) / terms['std_error'].to_numpy()):.1f}"
    if formula == PAPERS_FORMULA:
        query = f"SELECT ArrDel15, quarter, dow, dep_block, distance, count(*) FROM '{pattern}' GROUP BY ALL"
        groupings = [measure(lambda: con.execute(f"CREATE OR REPLACE TEMP TABLE c AS {query}")) for _ in range(2)]
        ratio = f"{seconds / min(run.seconds for run in groupings):.2f}"
    return [
        f"{figures['n_obs']:,}",
        f"{seconds:.1f}",
        f"{runs[0].megabytes:,.0f}",
        figures["passes"],
        ratio,
        gap,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    with tempfile.TemporaryDirectory() as scratch:
        folder = parser.parse_args().folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for month in range(MONTHS):
            if not (folder / f"{month:03}.parquet").exists():
                write_month(folder, month, (ROWS + month) // MONTHS)
        write_scorecards(folder)
        print_machine()
        print_header("table", "rows", "seconds", "process peak MB", "passes", "GROUP BYs", "SEs from the truth")
        for name, work, pattern, formula in [
            ("airline", fit, "???.parquet", PAPERS_FORMULA),
            ("airline, with dep_delay", fit, "??5.parquet", FORMULA),
            ("airline, with dep_delay", fit, "???.parquet", FORMULA),
            (f"the same at {RELEASE}", Released(fit), "???.parquet", FORMULA),
            ("scorecard", fit, "scorecard0.parquet", "y ~ ."),
            ("scorecard", fit, "scorecard?.parquet", "y ~ ."),
        ]:
            with spawning_for(work), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print_row([name, *pool.submit(work, str(folder / pattern), formula).result()])


if __name__ == "__main__":
    main()
