"""Three airports fit one model, and exchange nothing but files. Every step is a command, run in its owner's folder.

Run: python -m examples.airports
"""

import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb

import sqlglm
from examples.flights_data import DEPARTED_MODEL, largest_gap, load_flights

AIRPORTS = ("EWR", "JFK", "LGA")


def run(folder: Path, *arguments: str) -> None:
    print(f"\n{folder.name}$ sqlglm {shlex.join(arguments)}", flush=True)
    subprocess.run([sys.executable, "-m", "sqlglm", *arguments], cwd=folder, check=True)


def main(folder: Path) -> list[float]:
    """Tell the story in this folder, and return each round's distance from the pooled fit, in standard errors."""
    pooled, analyst = duckdb.connect(), folder / "analyst"
    load_flights(pooled)  # The pooled flights only supply each airport's own, and check the result.
    full = sqlglm.fit(pooled, "flights", DEPARTED_MODEL).tidy()
    for name in (*AIRPORTS, analyst.name):
        (folder / name).mkdir()
    for airport in AIRPORTS:
        pooled.sql(f"FROM flights WHERE origin = '{airport}'").write_parquet(str(folder / airport / "flights.parquet"))
    distances: list[float] = []
    for _ in range(3):
        for airport in AIRPORTS:
            site, sent = folder / airport, f"{airport}.parquet"
            start = ["--start", Path(shutil.copy(analyst / "model.json", site)).name] if distances else []
            run(site, "represent", "flights.parquet", DEPARTED_MODEL, *start, "--output", sent)
            shutil.copy(site / sent, analyst)
        run(analyst, "fit", "*.parquet", DEPARTED_MODEL, "--output", "model.json")
        distances.append(largest_gap(pooled.read_json(str(analyst / "model.json")).to_arrow_table(), full))
    print("\nStandard errors from the pooled fit, by round:", ", ".join(f"{each:.0e}" for each in distances))
    return distances


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
