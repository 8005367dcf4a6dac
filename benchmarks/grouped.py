"""A whole fit with standard errors, beside one GROUP BY of its columns, on tables whose rows repeat.

Run: python -m benchmarks.grouped [PLACE ...], where a place is file, parquet, postgres or spark.
The yardstick stores the cells in a temporary table, or on Spark collects them. It sums a response or an exposure
that has many values, and its square. Any other response is in its key.
"""

import argparse
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import duckdb

import sqlglm
from benchmarks.harness import measure, print_header, print_machine, print_row
from examples.flights_data import load_flights
from examples.local_postgres import postgres_server

LOCAL_ROWS, SERVER_ROWS = 50_000_000, 10_000_000
_ROUNDS = 5
_REAL_FLIGHTS = 327_346
_EXPERIMENT = """
    SELECT 'arm' || hash(i) % 3 AS arm, 'c' || hash(i, 1) % 30 AS country, 'd' || hash(i + 1e9) % 14 AS day,
        'os' || hash(i + 2e9) % 3 AS device, (random() < 0.05)::INT AS y,
        round(-10 * ln(random() * random()) + 0.01, 2) AS spent,
        if(random() < 0.6, 0, floor(-2 * ln(random() * random())))::INT AS visits, (1 + 5 * random())::INT AS stars,
        floor(-200 * ln(random() * random()))::INT AS clicks, round(0.1 + random(), 3) AS tenure
    FROM range({rows}) r(i)
"""
_FLIGHTS = """
    SELECT ArrDel15 AS y, quarter, dow, dep_block, carrier, distance, dep_delay FROM real_flights, range({times})
    WHERE y IS NOT NULL
"""
_FACTORS = "arm + country + day + device"


@dataclass(frozen=True)
class Case:
    table: str
    formula: str
    keys: str
    sums: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    function: str = "fit"

    def group_by(self, source: str) -> str:
        return f"SELECT {self.keys}, COUNT(*) AS n{self.sums} FROM {source} GROUP BY {self.keys}"


def _sums(name: str) -> str:
    return f", SUM({name}) AS total, SUM({name} * {name}) AS squares"


_KEYS, _SUMS, _ROBUST = _FACTORS.replace(" +", ","), _sums("spent"), {"family": "poisson", "se": "hc1"}
CASES = {
    "experiment": Case("experiment", f"y ~ {_FACTORS}", f"y, {_KEYS}"),
    "airline": Case(
        "flights", "y ~ C(quarter) + C(dow) + C(dep_block) + distance", "y, quarter, dow, dep_block, distance"
    ),
    "spline": Case("flights", "y ~ C(quarter) + carrier + ns(dep_delay, 4)", "y, quarter, carrier, dep_delay"),
    "gaussian": Case("experiment", f"spent ~ {_FACTORS}", _KEYS, _SUMS),
    "gamma": Case("experiment", f"spent ~ {_FACTORS}", _KEYS, _SUMS, {"family": "gamma", "link": "log"}),
    "poisson": Case("experiment", f"visits ~ {_FACTORS}", f"visits, {_KEYS}", options=_ROBUST),
    "exposure": Case(
        "experiment", f"visits ~ {_FACTORS}", f"visits, {_KEYS}", _sums("tenure"), _ROBUST | {"exposure": "tenure"}
    ),
    "large_counts": Case("experiment", f"clicks ~ {_FACTORS}", _KEYS, _sums("clicks"), _ROBUST),
    "zinb": Case("experiment", f"visits ~ {_FACTORS} | arm", f"visits, {_KEYS}", options={"family": "zinb"}),
    "cpm": Case("experiment", f"stars ~ {_FACTORS}", f"stars, {_KEYS}", function="cpm"),
}
# A connection, the source that stands for a table there, and a way to run a GROUP BY
Place = tuple[Any, Callable[[str], str], Callable[[str], object]]


def _write_tables(folder: Path, rows: int) -> None:
    with duckdb.connect(folder / "tables.duckdb") as con:
        load_flights(con)
        con.execute("ALTER TABLE flights RENAME TO real_flights; SELECT setseed(0.5)")
        con.execute(f"CREATE TABLE experiment AS {_EXPERIMENT.format(rows=rows)}")
        con.execute(f"CREATE TABLE flights AS {_FLIGHTS.format(times=round(min(rows, 33e6) / _REAL_FLIGHTS))}")
        for table in ("experiment", "flights"):
            con.table(table).write_parquet(str(folder / f"{table}.parquet"))


def _keeping(con: Any) -> Callable[[str], object]:
    return lambda query: con.execute(f"CREATE TEMP TABLE cells AS {query}; DROP TABLE cells")


@contextmanager
def _file(folder: Path) -> Iterator[Place]:
    with duckdb.connect(folder / "tables.duckdb", read_only=True) as con:
        con.execute("SET enable_progress_bar = false")
        yield con, str, _keeping(con)


@contextmanager
def _parquet(folder: Path) -> Iterator[Place]:
    with duckdb.connect() as con:
        con.execute("SET enable_progress_bar = false")
        yield con, lambda table: str(folder / f"{table}.parquet"), _keeping(con)


@contextmanager
def _postgres(folder: Path) -> Iterator[Place]:
    import psycopg

    with postgres_server() as address, psycopg.connect(address, autocommit=True) as con:
        for table in ("experiment", "flights"):
            rows = duckdb.read_parquet(str(folder / f"{table}.parquet"))
            kinds = (str(kind).replace("DOUBLE", "FLOAT8").replace("TINYINT", "SMALLINT") for kind in rows.types)
            con.execute(f"CREATE TABLE {table} ({', '.join(map('{} {}'.format, rows.columns, kinds))})")
            rows.write_csv(str(folder / "rows.csv"), header=False)
            with con.cursor().copy(f"COPY {table} FROM STDIN CSV") as stream, open(folder / "rows.csv", "rb") as text:
                while block := text.read(2**20):
                    stream.write(block)
        con.execute("VACUUM ANALYZE")
        con.execute("SET work_mem = '64MB'")
        yield con, str, _keeping(con)


@contextmanager
def _spark(folder: Path) -> Iterator[Place]:
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"spark.driver.memory": "6g", "spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
    with SparkSession.builder.master("local[*]").config(map=settings).getOrCreate() as spark:
        for table in ("experiment", "flights"):
            spark.read.parquet(str(folder / f"{table}.parquet")).createOrReplaceTempView(table)
        yield spark, str, lambda query: spark.sql(query).toArrow()


PLACES = {"file": _file, "parquet": _parquet, "postgres": _postgres, "spark": _spark}


def _beside_duckreg(folder: Path) -> None:
    """duckreg fits linear models of numeric columns, with HC1 errors. Each of us opens the file."""
    if not duckdb.__version__.startswith("1."):
        print("\nduckreg runs only on DuckDB 1.")
        return
    from duckreg.estimators import DuckRegression

    path, formula = str(folder / "tables.duckdb"), "distance ~ quarter + dow + dep_block"
    with duckdb.connect(path) as con:  # duckreg fails on a response of integers
        con.execute("CREATE OR REPLACE VIEW miles AS SELECT * REPLACE (distance::DOUBLE AS distance) FROM flights")

    def theirs() -> float:
        model = DuckRegression(path, "miles", formula, cluster_col="", seed=0, n_bootstraps=0)
        model.fit()
        model.fit_vcov()
        model.conn.close()
        return model.vcov[-1, -1]

    def ours() -> float:
        with duckdb.connect(path) as con:
            return sqlglm.fit(con, "miles", formula, se="hc1", progress=False).vcov[-1, -1]

    rounds = [(measure(theirs), measure(ours)) for _ in range(_ROUNDS)]
    peer, own = (min(each, key=lambda timing: timing.seconds) for each in zip(*rounds, strict=True))
    gap = abs(own.result / peer.result - 1)
    print(f"\n{formula}: duckreg {peer.seconds:.2f} s, sqlglm {own.seconds:.2f} s. A variance differs by {gap:.0e}.\n")


def _run_place(name: str, folder: Path, cases: list[str]) -> None:
    with PLACES[name](folder) as (con, source_of, run):
        for label in cases:
            case = CASES[label]
            source = source_of(case.table)
            query = case.group_by(f"'{source}'" if name == "parquet" else source)

            def fit(case: Case = case, source: str = source) -> sqlglm.Model:
                return getattr(sqlglm, case.function)(con, source, case.formula, progress=False, **case.options)

            rounds = [(measure(lambda query=query: run(query)), measure(fit)) for _ in range(_ROUNDS)]
            grouping, fitting = (min(timing.seconds for timing in each) for each in zip(*rounds, strict=True))
            figures = rounds[0][1].result.glance()
            times = f"{grouping:.2f}", f"{fitting:.2f}", f"{fitting / grouping:.2f}"
            print_row([name, label, f"{figures['n_obs']:,}", figures["passes"], *times])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("places", nargs="*", metavar="PLACE", default=list(PLACES))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--folder", type=Path, help="where to keep the tables for the next run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    print_header("source", "model", "rows", "passes", "GROUP BY, seconds", "fit, seconds", "ratio")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.places:
            rows = LOCAL_ROWS if name in ("file", "parquet") else SERVER_ROWS
            folder = (arguments.folder or Path(scratch)) / str(rows)
            if not folder.exists():
                folder.mkdir(parents=True)
                _write_tables(folder, rows)
            _run_place(name, folder, arguments.cases)
        if "file" in arguments.places:
            _beside_duckreg((arguments.folder or Path(scratch)) / str(LOCAL_ROWS))


if __name__ == "__main__":
    main()
