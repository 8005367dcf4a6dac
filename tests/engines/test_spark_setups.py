"""Spark's scoring function, and its catalogue from one session to the next."""

import shutil

import numpy as np
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import mixed_frame
from tests.parts.helpers import assert_same_fit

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


@pytest.fixture
def new_session(typed, tmp_path):
    """A function that starts an empty catalogue over the same files, as a new session does. The first call has none."""
    earlier = []

    def start(name="my house"):
        folder = tmp_path / f"{name} {len(earlier)}"
        if earlier:
            shutil.copytree(earlier[-1], folder)
        earlier.append(folder)
        typed.sql(f"CREATE DATABASE session{len(earlier)} LOCATION '{folder}'")
        typed.sql(f"USE session{len(earlier)}")

    start()
    yield start
    typed.sql("USE default")
    for number in range(len(earlier)):
        typed.sql(f"DROP DATABASE session{number + 1} CASCADE")


def test_a_later_session_takes_up_the_models_of_an_earlier_one_and_replaces_them_whole(typed, new_session):
    absorbed = sqlglm.fit(typed, "typed", "level ~ x | g", name="absorbed")
    sqlglm.fit(typed, "typed", "z ~ x", by="k", name="grouped").evaluate(save=True)
    sqlglm.subsample(typed, "typed", "level ~ x", size=100, name="sampled")
    first = sqlglm.fit(typed, "typed", "level ~ x", name="earlier")
    new_session()
    grouped = sqlglm.fit(typed, "typed", "level ~ x", by="k", name="grouped")
    assert sqlglm.load(typed, "grouped").tidy().equals(grouped.tidy())
    assert sqlglm.load(typed, "absorbed").absorbed.to_pylist() == absorbed.absorbed.to_pylist()
    second = sqlglm.fit(typed, "typed", "level ~ z", name="second")
    assert [sqlglm.load(typed, name).coef for name in ("earlier", "second")] == [first.coef, second.coef]
    assert typed.table("sqlglm_evaluations").count() == 0
    with pytest.raises(SqlglmError, match="sampled_sample"):
        sqlglm.load(typed, "sampled")
    with pytest.raises(SqlglmError, match="left the files of the table 'sampled_sample'"):
        sqlglm.subsample(typed, "typed", "level ~ x", size=100, name="sampled")


def test_a_model_is_replaced_whole_in_a_warehouse_whose_path_looks_like_a_glob(typed, new_session):
    sqlglm.fit(typed, "typed", "z ~ x", by="k", name="grouped")
    new_session("house[1]")
    grouped = sqlglm.fit(typed, "typed", "level ~ x", by="k", name="grouped")
    assert sqlglm.load(typed, "grouped").tidy().equals(grouped.tidy())


def test_a_table_of_parts_grows_in_a_later_session(typed, new_session):
    for label, where in (("007", "x < 0"), ("1", "x > 1")):
        sqlglm.represent(typed, "typed", "level ~ x", name="grown", part=label, where=where)
    new_session()
    with pytest.warns(SqlglmWarning, match="'grown' is taken up with the parts that it had before"):
        table = sqlglm.represent(typed, "typed", "level ~ x", name="grown", part="1", where="x >= 0")
    assert set(table["sqlglm_part"].to_pylist()) == {"007", "1"}
    assert_same_fit(sqlglm.fit(typed, "grown", "level ~ x"), sqlglm.fit(typed, "typed", "level ~ x"))


@pytest.mark.parametrize("label", ["it's", "${a}", "a\\", "__HIVE_DEFAULT_PARTITION__"])
def test_a_label_that_could_not_be_replaced_is_refused(typed, label):
    with pytest.raises(SqlglmError, match="On Spark a part's label"):
        sqlglm.represent(typed, "typed", "level ~ g", name="refused", part=label)
    assert not typed.catalog.tableExists("refused")
