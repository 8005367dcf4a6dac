"""A fit on PostgreSQL and its `evaluate`, beside the last release's. Run: python -m benchmarks.postgres [--rows N]

The model is logistic, with four numbers and four text factors. The server has PostgreSQL's default settings.
"""

import argparse
import io
from collections.abc import Callable
from functools import partial

import numpy as np
import psycopg
import pyarrow as pa
from pyarrow import csv

import sqlglm
from benchmarks.harness import Released, print_header, print_machine, print_row, race_in_turns
from benchmarks.tables import Shape
from examples.local_postgres import postgres_server

LEVELS = (3, 5, 8, 12)
_WARM_UP = 20_000  # rows of the table on which a contender does its imports


def load(address: str, name: str, table: pa.Table) -> None:
    types = {pa.string(): "TEXT", pa.int32(): "INT", pa.float64(): "FLOAT8"}
    csv.write_csv(table, text := io.BytesIO())
    with psycopg.connect(address, autocommit=True) as con:
        con.execute(f"CREATE TABLE {name} ({', '.join(f'{each.name} {types[each.type]}' for each in table.schema)})")
        with con.cursor().copy(f"COPY {name} FROM STDIN (FORMAT csv, HEADER)") as stream:
            stream.write(text.getbuffer())
        con.execute(f"VACUUM ANALYZE {name}")


def stored(rows: pa.Table) -> str:
    """Return the name of the server's copy of these rows. A race first warms a contender up on some of them."""
    return "t" if len(rows) >= 2 * _WARM_UP else "warm_up"


def fit(address: str, rows: pa.Table) -> Callable[[], list[float]]:
    con, source = psycopg.connect(address, autocommit=True), stored(rows)
    return lambda: list(sqlglm.fit(con, source, progress=False).coef.values())


def evaluate(address: str, rows: pa.Table) -> Callable[[], list[float]]:
    """Return the work of evaluating a model. It is fitted to the first rows alone, which shortens the race."""
    model = sqlglm.fit(psycopg.connect(address, autocommit=True), "warm_up", progress=False)
    return lambda: model.evaluate(stored(rows))["auc"].to_pylist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--levels", type=int, nargs=4, default=LEVELS, help="of each factor")
    arguments = parser.parse_args()
    print_machine("psycopg")
    print_header("work", "seconds", "the last release's", "times faster we are", "largest difference")
    with postgres_server() as address:
        table = Shape(arguments.rows, tuple(arguments.levels), 4).simulate()
        load(address, "t", table)
        load(address, "warm_up", table[:_WARM_UP])
        for work in (fit, evaluate):
            contenders = {"own": partial(work, address), "release": Released(partial(work, address))}
            own, release = race_in_turns(table.select(["y"]), contenders).values()
            times = f"{own.seconds:.2f}", f"{release.seconds:.2f}", f"{release.seconds / own.seconds:.1f}"
            print_row([work.__name__, *times, f"{np.abs(np.subtract(own.result, release.result)).max():.0e}"])


if __name__ == "__main__":
    main()
