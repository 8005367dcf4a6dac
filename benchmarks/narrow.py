"""Fits of 5 numbers and 2 small factors, which stay in the database. Run: python -m benchmarks.narrow

It counts the rows that leave DuckDB, for those and for the real flights, and races the last release.
"""

from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import duckdb
import numpy as np
import pyarrow as pa

import sqlglm
from benchmarks import contenders
from benchmarks.contenders import Task
from benchmarks.harness import Released, compare, print_comparison_header, print_header, print_row
from benchmarks.release import RELEASE
from benchmarks.tables import Shape
from examples.flights_data import DELAY_MODEL, load_flights
from sqlglm.engines.duckdb_engine import DuckDBEngine

COUNTED_ROWS, RACED_ROWS = 3_000_000, 8_000_000
FAMILIES, FACTORS = ("binomial", "poisson", "gaussian"), ("f0", "f1")


def narrow_table(rows: int, family: str) -> pa.Table:
    table = Shape(rows, (4, 6), 5, "poisson" if family == "gaussian" else family).simulate()
    noise = np.random.default_rng(0).normal(size=rows)
    return table.set_column(0, "y", pa.array(table["y"].to_numpy() + noise)) if family == "gaussian" else table


@contextmanager
def rows_leaving():
    """Yield a list that gains the length of each result which DuckDB hands to sqlglm."""
    lengths = []

    def counting(method):
        def counted(engine, sql):
            result = method(engine, sql)
            lengths.append(len(next(iter(result.values()))) if isinstance(result, dict) else len(result))
            return result

        return counted

    @contextmanager
    def stream(engine, sql, length, method=DuckDBEngine.stream):
        with method(engine, sql, length) as batches:
            yield (lengths.append(len(batch)) or batch for batch in batches)

    with ExitStack() as stack:
        for name in ("query", "numbers"):
            stack.enter_context(mock.patch.object(DuckDBEngine, name, counting(getattr(DuckDBEngine, name))))
        stack.enter_context(mock.patch.object(DuckDBEngine, "stream", stream))
        yield lengths


def count_leaving(label: str, con: duckdb.DuckDBPyConnection, table: str, formula: str, **options) -> None:
    with rows_leaving() as lengths:
        figures = sqlglm.fit(con, table, formula, progress=False, **options).glance()
    print_row([label, f"{figures['n_obs']:,}", f"{sum(lengths) / figures['n_obs']:.1%}", figures["passes"]])


def main() -> None:
    print_header("fit", "rows", "leave the database", "passes")
    load_flights(con := duckdb.connect())
    count_leaving("flights on `dep_delay` and `air_time`", con, "flights", "ArrDel15 ~ dep_delay + air_time")
    count_leaving("the demo's model with both", con, "flights", f"{DELAY_MODEL} + dep_delay + air_time")
    for family in FAMILIES:
        count_leaving(family, contenders.in_duckdb(narrow_table(COUNTED_ROWS, family)), "t", "y ~ .", family=family)
    print()
    print_comparison_header()
    for family in FAMILIES:
        ours = partial(contenders.ours, Task(family, FACTORS), source="file")
        compare(narrow_table(RACED_ROWS, family), f"{family}, {RACED_ROWS:,} rows", ours, RELEASE, Released(ours))


if __name__ == "__main__":
    main()
