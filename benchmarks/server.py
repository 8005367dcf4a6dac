"""A fit through `sqlglm serve`, beside the same fit in this process. Run: python -m benchmarks.server

It needs the extra test-clients.
"""

import shutil
import tempfile
import timeit
from pathlib import Path

import sqlglm
from benchmarks.harness import print_header, print_machine, print_row
from examples.flights_data import DELAY_MODEL, load_flights
from examples.local_server import served

_TURNS = 7


def main() -> None:
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        with sqlglm.connect(path := Path(folder) / "served.duckdb") as con:
            load_flights(con)
        with served(path) as server, sqlglm.connect(shutil.copy(path, Path(folder) / "own.duckdb")) as con:
            client, call = server.client(), f"FROM sqlglm.rasmr_fit('flights', '{DELAY_MODEL}')"
            ways = {
                "Python": lambda: sqlglm.fit(con, "flights", DELAY_MODEL).tidy(),
                "SQL, in this process": lambda: con.execute(call).fetchall(),
                "SQL, through the server": lambda: client.execute("FROM remote.query(?)", [call]).fetchall(),
            }
            turns = [[timeit.timeit(work, number=1) for work in ways.values()] for _ in range(_TURNS)]
    print_header("the demo's fit, from", "seconds")
    for name, seconds in zip(ways, zip(*turns, strict=True), strict=True):
        print_row([name, f"{min(seconds):.3f}"])


if __name__ == "__main__":
    main()
