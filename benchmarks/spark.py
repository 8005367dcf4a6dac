"""A logistic fit beside Spark ML's, on one session and the same cached rows. Run: python -m benchmarks.spark"""

import os
import tempfile
from functools import partial

import numpy as np
from pyarrow import parquet
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import GeneralizedLinearRegression
from pyspark.sql import SparkSession

import sqlglm
from benchmarks.designs import simulate
from benchmarks.harness import measure, print_header, print_machine, print_row
from sqlglm.engines.spark import SparkEngine


def ours(spark, rows) -> np.ndarray:
    terms = sqlglm.fit(spark, rows, progress=False).tidy()
    return np.array([terms["estimate"], terms["std_error"]])


def with_spark_ml(_, rows) -> np.ndarray:
    features = VectorAssembler(inputCols=rows.columns[1:], outputCol="features").transform(rows)
    model = GeneralizedLinearRegression(family="binomial", labelCol="y", tol=1e-4).fit(features)
    return np.roll([[*model.coefficients, model.intercept], model.summary.coefficientStandardErrors], 1, axis=1)


def count_bytes() -> list[int]:
    sizes, query = [], SparkEngine.query

    def counted(engine, sql):
        sizes.append((result := query(engine, sql)).nbytes)
        return result

    SparkEngine.query = counted
    return sizes


def main() -> None:
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {"spark.driver.memory": "6g", "spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
    spark, sizes = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate(), count_bytes()
    print_machine("pyspark")
    print_header("rows", "seconds", "bytes returned", "Spark ML's seconds", "times faster we are", "difference in SEs")
    for size in (1_000_000, 10_000_000):  # the first also warms the JVM for both
        with tempfile.TemporaryDirectory() as folder:
            parquet.write_table(simulate("mzNormal", "binomial", size), f"{folder}/rows.parquet")
            rows = spark.read.parquet(folder).repartition(2 * os.cpu_count()).cache()
            rows.count()
            sizes.clear()
            own, peer = (measure(partial(fit, spark, rows)) for fit in (ours, with_spark_ml))
            gap = np.max(np.abs(own.result - peer.result) / own.result[1])
            times = f"{peer.seconds:.1f}", f"{peer.seconds / own.seconds:.1f}"
            print_row([f"{size:,}", f"{own.seconds:.1f}", f"{sum(sizes):,}", *times, f"{gap:.0e}"])
            rows.unpersist()


if __name__ == "__main__":
    main()
