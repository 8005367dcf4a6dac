"""Spark's scoring function, and its catalogue from one session to the next."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import sqlglm
from tests.conftest import mixed_frame

pytestmark = pytest.mark.xdist_group("spark")


@pytest.fixture
def typed(spark):
    zone = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    rows = spark.createDataFrame(mixed_frame(200)).selectExpr(
        "*", "CAST(k / 10 AS FLOAT) dose", "timestampadd(MONTH, k, TIMESTAMP_NTZ '2020-01-01 00:00:00') ts"
    )
    rows.localCheckpoint().createOrReplaceTempView("typed")
    spark.sql("SELECT x, k + 0.9e0 AS k FROM typed").createOrReplaceTempView("fractions")
    yield spark
    spark.conf.set("spark.sql.session.timeZone", zone)


def test_passes_that_differ_only_in_their_coefficients_share_their_compiled_code(typed, monkeypatch):
    from sqlglm.engines.spark import SparkEngine

    metrics = getattr(getattr(typed._jvm.org.apache.spark.metrics.source, "CodegenMetrics$"), "MODULE$")
    query, compilations = SparkEngine.query, {}

    def counted(engine, sql):
        result = query(engine, sql)
        compilations[sql] = metrics.METRIC_COMPILATION_TIME().getCount()
        return result

    monkeypatch.setattr(SparkEngine, "query", counted)
    sqlglm.fit(typed, "typed", "y ~ x + z", method="irls", start=[0.54321, -0.12345, 0.23456])
    so_far = [count for sql, count in compilations.items() if " AS loss" in sql]
    assert len(so_far) >= 3 and len(set(so_far)) == 1 and so_far[0] > 0


@pytest.mark.parametrize(
    ("terms", "arguments", "source"),
    [
        ("z:x + k", "z, x, k", "typed"),
        ("ts", "ts", "typed"),
        ("C(dose)", "dose", "typed"),
        ("k", "k", "fractions"),
        ("C(k)", "k", "fractions"),
    ],
)
def test_the_function_scores_as_predict_does(typed, terms, arguments, source):
    model = sqlglm.fit(typed, "typed", f"level ~ {terms}", name="typed_model")
    found = typed.sql(f"SELECT typed_model_predict({arguments}) AS p FROM {source} ORDER BY x").toPandas().p
    np.testing.assert_allclose(
        found.astype(float), model.predict(source).toPandas().sort_values("x").prediction.astype(float)
    )
    sqlglm.drop(typed, "typed_model")


def test_strftime_groups_by_the_month(typed):
    means = mixed_frame(200).groupby("k")["level"].mean()
    model = sqlglm.fit(typed, "typed", "level ~ 0 + strftime(ts, '%m')")
    assert [term[-3:-1] for term in model.coef] == ["02", "03", "04"]
    np.testing.assert_allclose(list(model.coef.values()), means)


def test_a_later_session_takes_up_the_files_of_an_earlier_one(typed, tmp_path):
    """A second database over a copy of the files stands for the empty catalogue of a new session."""
    first = sqlglm.fit(typed, "typed", "level ~ x", name="earlier")
    for folder in Path(typed.conf.get("spark.sql.warehouse.dir").removeprefix("file:")).glob("sqlglm_*"):
        shutil.copytree(folder, tmp_path / folder.name)
    typed.sql(f"CREATE DATABASE later LOCATION '{tmp_path}'")
    typed.sql("USE later")
    try:
        second = sqlglm.fit(typed, "typed", "level ~ z", name="second")
        assert [sqlglm.load(typed, name).coef for name in ("earlier", "second")] == [first.coef, second.coef]
    finally:
        typed.sql("USE default")
        sqlglm.drop(typed, "earlier")
