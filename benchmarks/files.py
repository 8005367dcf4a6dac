"""A fit from a CSV file, beside DuckDB's own reader and a fit of its table. Run: python -m benchmarks.files

With --scale, ours also runs on ten times the rows.
"""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import duckdb

import sqlglm
from benchmarks.harness import in_new_process, print_header, print_machine, print_row
from benchmarks.tables import SHAPES

SHAPE, ROUNDS = replace(SHAPES["scorecard"], rows=1_000_000), 3
NUMBERS = [f"x{index}" for index in range(SHAPE.numbers)]
FORMULAS = {
    "all 26 columns": "y ~ " + " + ".join([*SHAPE.factors, *NUMBERS]),
    "7 columns": "y ~ " + " + ".join([*list(SHAPE.factors)[:3], *NUMBERS[:3]]),
}
STYLES = {"clean": (",", "."), "semicolons and decimal commas": (";", ",")}


def write(path: Path, separator: str, mark: str, copies: int = 1) -> None:
    numbers = ", ".join(f"replace(round({name}, 6)::VARCHAR, '.', '{mark}') AS {name}" for name in NUMBERS)
    with duckdb.connect() as con:
        con.register("rows", SHAPE.simulate())
        query = " UNION ALL ".join([f"SELECT * REPLACE ({numbers}) FROM rows"] * copies)
        con.execute(f"SET enable_progress_bar = false; COPY ({query}) TO '{path}' (DELIMITER '{separator}')")


def ours(path: Path, formula: str, *_: str) -> None:
    sqlglm.fit(sqlglm.connect(), path, formula, progress=False)


def by_read_csv(path: Path, formula: str, separator: str, mark: str) -> None:
    con = sqlglm.connect()
    con.execute("SET enable_progress_bar = false")
    con.execute(f"CREATE TABLE t AS FROM read_csv('{path}', delim = '{separator}', decimal_separator = '{mark}')")
    sqlglm.fit(con, "t", formula, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", action="store_true")
    scale = parser.parse_args().scale
    print_machine()
    print_header("file", "MB", "model", "seconds", "peak MB", "read_csv and a fit", "peak MB", "times faster we are")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TMPDIR"], path = folder, Path(folder) / "rows.csv"  # so that what the runs parse goes too
        for style, marks in STYLES.items():
            write(path, *marks)
            for model, formula in FORMULAS.items():
                runs = [
                    [in_new_process(each, path, formula, *marks) for each in (ours, by_read_csv)] for _ in range(ROUNDS)
                ]
                own, peer = map(min, zip(*runs, strict=True))
                figures = (text for seconds, peak in (own, peer) for text in (f"{seconds:.2f}", f"{peak:,.0f}"))
                print_row([style, f"{path.stat().st_size / 1e6:,.0f}", model, *figures, f"{peer[0] / own[0]:.2f}"])
        if scale:
            write(path, *STYLES["clean"], copies=10)
            for model, formula in FORMULAS.items():
                seconds, peak = in_new_process(ours, path, formula)
                print_row(
                    ["clean", f"{path.stat().st_size / 1e6:,.0f}", model, f"{seconds:.2f}", f"{peak:,.0f}", "", "", ""]
                )


if __name__ == "__main__":
    main()
