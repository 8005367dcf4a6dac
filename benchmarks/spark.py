"""A logistic fit on Spark, beside the last release's and Spark ML's. Run: python -m benchmarks.spark [--rows N]

Each contender has a session of its own, with the rows cached in it.
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import DataFrame, SparkSession

import sqlglm
from benchmarks.designs import simulate
from benchmarks.harness import Released, print_header, print_machine, print_row, race_in_turns
from sqlglm.engines.spark import SparkEngine

Result = tuple[np.ndarray, int | None]  # the estimates above their standard errors, and the bytes that left Spark


def ours(rows: DataFrame) -> Result:
    sizes, query = [], SparkEngine.query

    def counted(engine: SparkEngine, sql: str) -> pa.Table:
        sizes.append((result := query(engine, sql)).nbytes)
        return result

    SparkEngine.query = counted
    try:
        terms = sqlglm.fit(rows.sparkSession, rows, progress=False).tidy()
    finally:
        SparkEngine.query = query
    return np.array([terms["estimate"], terms["std_error"]]), sum(sizes)


def with_spark_ml(rows: DataFrame) -> Result:
    features = VectorAssembler(inputCols=rows.columns[1:], outputCol="features").transform(rows)
    model = GeneralizedLinearRegression(family="binomial", labelCol="y", tol=1e-4).fit(features)
    return np.roll([[*model.coefficients, model.intercept], model.summary.coefficientStandardErrors], 1, axis=1), None


def on_spark(fit: Callable[[DataFrame], Result], table: pa.Table) -> Callable[[], Result]:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"spark.driver.memory": "2g", "spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
    spark, path = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate(), tempfile.mkdtemp()
    parquet.write_table(table, f"{path}/rows.parquet")
    rows = spark.read.parquet(path).repartition(2 * os.cpu_count()).cache()
    rows.count()
    return partial(fit, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--no-spark-ml", action="store_true", help="race the release alone, which is much quicker")
    arguments = parser.parse_args()
    contenders = {"sqlglm": partial(on_spark, ours), "the last release": Released(partial(on_spark, ours))}
    contenders |= {} if arguments.no_spark_ml else {"Spark ML": partial(on_spark, with_spark_ml)}
    timings = race_in_turns(simulate("mzNormal", "binomial", arguments.rows), contenders)
    print_machine("pyspark")
    print_header("rows", "contender", "seconds", "times faster we are", "bytes returned", "difference in SEs")
    own = timings["sqlglm"]
    for name, timing in timings.items():
        figures, size = timing.result
        gap = np.max(np.abs(own.result[0] - figures) / figures[1])
        times = f"{timing.seconds:.1f}", f"{timing.seconds / own.seconds:.1f}"
        print_row([f"{arguments.rows:,}", name, *times, f"{size:,}" if size else "", f"{gap:.0e}"])


if __name__ == "__main__":
    main()
