"""PostgreSQL and Spark, against DuckDB on the same rows."""

import datetime
import os
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import special

import sqlglm
from benchmarks.designs import simulate
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError
from tests.conftest import mixed_frame, store
from tests.oracle import assert_same, assert_same_figures

AWKWARD = ["it's", 'say "hi"', "back\\slash\\", "${env:HOME}", "50% {0}", "é\n--"]


@pytest.fixture(params=["postgres", pytest.param("spark", marks=pytest.mark.xdist_group("spark"))])
def other(request):
    return request.getfixturevalue(request.param)


def is_spark(other):
    return hasattr(other, "catalog")


def share(con, other, frame):
    """Store the frame as t in both."""
    store(con, frame)
    if is_spark(other):
        other.createDataFrame(con.table("t").to_arrow_table()).localCheckpoint().createOrReplaceTempView("t")
    else:
        other.execute("DROP TABLE IF EXISTS t")
        copy_to_postgres(con.table("t"), other, "t")


def as_frame(result):
    return (result.toArrow() if hasattr(result, "toArrow") else result.to_arrow_table()).to_pandas()


def run(other, sql):
    return [tuple(row) for row in (other.sql(sql).collect() if is_spark(other) else other.execute(sql))]


FITS = {
    "logit": ("y ~ x + g * C(k)", {"weights": "w", "se": "robust"}),
    "probit": ("y ~ x + log(z)", {"link": "probit", "where": "g <> 'a' AND x > -2", "cluster": "g"}),
    "cloglog": ("I(y > 0) ~ x + g + C(k)", {"link": "cloglog"}),
    "gaussian": ("level ~ x + I(2 * x) + I(z + 1e6)", {}),
    "gamma": ("amount ~ x", {"family": "gamma"}),
    "inverse_gaussian": ("amount ~ x", {"family": "inverse_gaussian", "link": "log"}),
    "quasibinomial": ("cbind(count, w) ~ x", {"family": "quasibinomial", "link": "cauchit"}),
    "poisson": ("count ~ x + offset(log(exposure))", {"family": "poisson", "frequency": "w"}),
    "tweedie": ("count ~ x", {"family": "tweedie", "power": 1.5}),
    "negative_binomial": ("count ~ x", {"family": "negative_binomial"}),
    "zip": ("I(count * y) ~ x | z", {"family": "zip"}),
    "zinb": ("I(count * y) ~ x", {"family": "zinb"}),
    "censored": ("count ~ x", {"family": "poisson", "censored_above": 5, "truncated_below": 1, "where": "count > 0"}),
    "mr": ("y ~ x + g", {"method": "mr", "representative": "median", "partition": "g + round(x)"}),
    "rasmr": ("y ~ x + z", {"exact": False, "iterations": 2, "partition": "round(x) + round(z)"}),
}


@pytest.mark.parametrize("case", FITS)
def test_fits_equal_duckdbs(con, other, case):
    frame = mixed_frame(800)
    share(con, other, frame.assign(x=frame.x.mask(frame.index < 3)))
    formula, options = FITS[case]
    ours, theirs = (sqlglm.fit(each, "t", formula, **options) for each in (other, con))
    assert_same(ours, theirs)
    assert_same_figures(ours, theirs)


def test_a_large_table_its_pilot_and_a_subsample(con, other):
    share(con, other, mixed_frame(110_000))
    exact = sqlglm.fit(con, "t", "y ~ x + g")
    assert_same(sqlglm.fit(other, "t", "y ~ x + g"), exact)
    sampled = sqlglm.subsample(other, "t", "y ~ x + g", size=4_000, name="sampled")
    errors = np.array(list(sampled.coef.values())) - list(exact.coef.values())
    assert np.abs(errors / sampled.tidy()["std_error"]).max() < 4
    assert 3_700 < sqlglm.load(other, "sampled").sample.num_rows == sampled.sample.num_rows < 4_400
    sqlglm.drop(other, "sampled")


def test_spark_sums_the_products_of_many_numbers_only_without_groups(con, spark):
    share(con, spark, simulate("mzNormal", "binomial", 300_000).to_pandas())
    ours = sqlglm.fit(spark, "t")
    assert_same(ours, sqlglm.fit(con, "t"), 2e-4)
    assert ours.history["kind"].to_pylist()[:2] == ["rasmr", "rasmr"]


def test_the_profile_rides_on_the_first_pass_whatever_the_sample_missed(con, other):
    frame = mixed_frame(150_000)
    frame = frame.assign(x=frame.x.mask(frame.index % 50 == 0), g=frame.g.mask(frame.index % 70 == 0))
    share(con, other, frame)
    for formula, options, passes in [
        ("count ~ x + g + C(k)", {"family": "poisson", "exposure": "exposure"}, 2),
        ("level ~ x + g", {"weights": "w"}, 1),
    ]:
        ours, theirs = (sqlglm.fit(each, "t", formula, **options) for each in (other, con))
        assert_same(ours, theirs, 2e-4)
        assert_same_figures(ours, theirs)
        assert ours.glance()["passes"] == passes
    frame.loc[[140_001, 140_002], ["k", "g", "z", "amount"]] = [(-7, "new", 1e200, 0), (10**12, "new", 1, 1)]
    share(con, other, frame)
    ours, theirs = (sqlglm.fit(each, "t", "level ~ x + C(k)") for each in (other, con))
    assert_same(ours, theirs)
    with pytest.raises(SqlglmError, match="too large to square on 1 row"):
        sqlglm.fit(other, "t", "level ~ z + g")
    with pytest.raises(SqlglmError, match="zero or negative on 1 row"):
        sqlglm.fit(other, "t", "amount ~ x", family="gamma", link="log")


def test_awkward_names_and_levels_through_fit_predict_and_save(con, other):
    frame = mixed_frame(900)
    frame = frame.assign(
        g=np.resize(AWKWARD, 900),
        flag=frame.k > 1,
        day=[datetime.date(2020, 1, 1) + datetime.timedelta(int(days)) for days in 40 * frame.exposure],
        at=pd.Timestamp("2020-01-01") + pd.to_timedelta((frame.z * 1e6).astype(int), "ms"),
    ).rename(columns={"g": 'the "Group\'s" \\ 5%', "x": "Select.X"})
    share(con, other, frame)
    formula = (
        "y ~ `the \"Group's\" \\ 5%` + select.x + flag + day + `at` + I(`the \"Group's\" \\ 5%` = 'back\\slash\\'):w"
    )
    ours, theirs = (
        sqlglm.fit(other, "t", formula, link="probit", name="Odd"),
        sqlglm.fit(con, "t", formula, link="probit"),
    )
    assert ours.coef.keys() == theirs.coef.keys()
    assert_same(ours, theirs)
    loaded = sqlglm.load(other, "odd")
    assert loaded.tidy() == ours.tidy()
    expected, found = (as_frame(model.predict("t", interval=True)).sort_values("z") for model in (theirs, loaded))
    assert list(found.columns) == list(expected.columns)
    for name in ("prediction", "conf_low"):
        assert found[name].to_numpy() == pytest.approx(expected[name].to_numpy(), rel=1e-6)
    call = 'odd_predict(`the "Group\'s" \\ 5%`, `Select.X`, flag, day, at, w)' if is_spark(other) else "odd_predict(t)"
    rows = run(other, f"SELECT {call}, {ours.to_sql('spark' if is_spark(other) else 'postgres')} FROM t ORDER BY z")
    assert np.array(rows) == pytest.approx(np.column_stack([found.prediction] * 2), rel=1e-12)
    assert as_frame(ours.predict(frame)).prediction.to_numpy() == pytest.approx(
        found.prediction.sort_index().to_numpy()
    )
    sqlglm.fit(other, "t", "y ~ z", name="ODD")
    assert run(other, "SELECT model, count(*) FROM sqlglm_coefficients GROUP BY 1") == [("ODD", 2)]
    sqlglm.drop(other, "odd")
    with pytest.raises(SqlglmError, match="Unknown saved model"):
        sqlglm.load(other, "odd")


def test_null_and_an_unseen_level_predict_null(con, other):
    share(con, other, frame := mixed_frame(300))
    model = sqlglm.fit(other, "t", "y ~ x + g")
    share(con, other, frame[:3].assign(x=[0, np.nan, 0], g=["a", "a", "new"], z=[1, 2, 3]))
    found = as_frame(model.predict("t")).sort_values("z").prediction.tolist()
    assert found == pytest.approx([special.expit(model.coef["(Intercept)"]), np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize("options", [{}, {"method": "bin", "levels": 20, "link": "probit"}], ids=["exact", "bin"])
def test_cpm(con, other, options):
    share(con, other, mixed_frame(300))
    ours, theirs = (sqlglm.cpm(each, "t", "level ~ x + g", name="cpm", **options) for each in (other, con))
    assert_same(ours, theirs)
    for kind in ("mean", "median"):
        pair = (as_frame(sqlglm.load(each, "cpm").predict("t", type=kind)).sort_values("z") for each in (other, con))
        assert next(pair).prediction.to_numpy() == pytest.approx(next(pair).prediction.to_numpy(), abs=1e-6)
    sqlglm.drop(other, "cpm")


def test_selection_and_cross_validation(con, other):
    share(con, other, mixed_frame(800))
    for function, options in [
        (sqlglm.select_terms, {"criterion": "bic"}),
        (sqlglm.select_link, {"links": ["log", "identity"], "family": "gamma"}),
    ]:
        assert_same(*(function(each, "t", "amount ~ x + w", **options) for each in (other, con)))
    ours, theirs = (sqlglm.cross_validate(each, "t", "y ~ x", folds="k") for each in (other, con))
    assert ours["loss"].to_numpy() == pytest.approx(theirs["loss"].to_numpy(), rel=1e-7)
    hashed = sqlglm.cross_validate(other, "t", "y ~ x", folds=3)
    assert sum(hashed["n_obs"].to_pylist()) == 800
    assert np.mean(hashed["loss"]) == pytest.approx(np.mean(theirs["loss"]), rel=0.03)


def test_mistakes_are_named(con, other):
    share(con, other, mixed_frame(200))
    for source, formula, options, message in [
        ("tt", "y ~ x", {}, "Did you mean 't'"),
        ("t", "y ~ log(x)", {}, "is infinite, undefined"),
        ("t", "y ~ x", {"where": "x > 99"}, "has no rows"),
        ("t", "y ~ I(CAST(g AS DOUBLE))", {}, "says"),
        (mixed_frame(9), "y ~ x", {}, "not a DataFrame"),
    ]:
        with pytest.raises(SqlglmError, match=message):
            sqlglm.fit(other, source, formula, **options)
    assert run(other, "SELECT count(*) FROM t") == [(200,)]


@pytest.mark.xdist_group("spark")
def test_a_cached_spark_frame_stays_cached_and_no_view_is_left(con, spark):
    frame = spark.createDataFrame(store(con, mixed_frame(200))).cache()
    before = spark.catalog.listTables()
    assert_same(sqlglm.fit(spark, frame, "y ~ x"), sqlglm.fit(con, "t", "y ~ x"))
    assert frame.storageLevel.useMemory
    assert spark.catalog.listTables() == before


@pytest.mark.xdist_group("spark")
def test_spark_as_a_site(con, spark):
    frame = store(con, mixed_frame(600))
    near = duckdb.connect()
    store(near, frame[:300])
    sites, sources = (
        sqlglm.Sites({"near": near, "far": spark}),
        {"near": "t", "far": spark.createDataFrame(frame[300:])},
    )
    assert_same(sqlglm.fit(sites, sources, "y ~ x + g"), sqlglm.fit(con, "t", "y ~ x + g"))


@pytest.mark.needs("Spark")
def test_spark_connect(tmp_path):
    pytest.importorskip("pyspark.sql.connect.session", reason="needs the extra test-engines")
    script = """
import duckdb, pyspark.sql, sqlglm
from tests.conftest import mixed_frame
from tests.oracle import assert_same
builder = pyspark.sql.SparkSession.builder.remote("local[1]").config("spark.connect.grpc.binding.address", "127.0.0.1")
spark = builder.config("spark.sql.shuffle.partitions", 1).config("spark.ui.enabled", False).getOrCreate()
rows = spark.createDataFrame(mixed_frame(300))
model = sqlglm.fit(spark, rows, "y ~ x + g", name="m")
assert_same(sqlglm.load(spark, "m"), sqlglm.fit(duckdb.connect(), mixed_frame(300), "y ~ x + g"))
print(type(spark).__module__, model.predict(rows).where("prediction > 0").count())
"""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "pyspark.sql.connect.session 300" in done.stdout, done.stderr[-3000:]


def test_postgres_enums_views_and_more_sums_than_a_query_may_have(con, postgres):
    rng = np.random.default_rng(0)
    frame = mixed_frame(400).join(pd.DataFrame(rng.normal(size=(400, 58))).add_prefix("v"))
    share(con, postgres, frame[["level", "g", *frame.columns[-58:]]])
    postgres.execute(
        "CREATE TYPE grade AS ENUM ('e', 'd', 'c', 'b', 'a'); ALTER TABLE t ALTER g TYPE grade USING g::grade"
    )
    postgres.execute("CREATE VIEW v AS SELECT * FROM t")
    con.execute("ALTER TABLE t ALTER g TYPE ENUM('e', 'd', 'c', 'b', 'a')")
    assert_same(sqlglm.fit(postgres, "V"), sqlglm.fit(con, "t"))
    models = [sqlglm.cpm(each, "t", "g ~ level") for each in (postgres, con)]
    assert_same(*models)
    assert len({tuple(as_frame(model.predict("t", type="median")).prediction) for model in models}) == 1


def test_postgres_leaves_the_users_transaction_and_settings_and_works_read_only(con, postgres):
    share(con, postgres, mixed_frame(110_000)[["y", "x"]])
    postgres.autocommit = False
    postgres.execute("SET jit = on; DELETE FROM t WHERE x > 0")
    with pytest.raises(SqlglmError):
        sqlglm.fit(postgres, "t", "y ~ I(CAST(1e30 * x AS INTEGER))")
    assert_same(sqlglm.fit(postgres, "t"), sqlglm.fit(con, "t", where="x <= 0"))
    assert run(postgres, "SELECT current_setting('jit'), max(x) <= 0 FROM t") == [("on", True)]
    postgres.rollback()
    postgres.read_only = True
    assert_same(sqlglm.fit(postgres, "t"), sqlglm.fit(con, "t"))
    with pytest.raises(SqlglmError, match="read-only"):
        sqlglm.fit(postgres, "t", name="m")


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_postgres_with_a_linear_predictor_in_the_hundreds(con, postgres, link):
    frame = mixed_frame(500)
    share(con, postgres, frame.assign(x=frame.x.mask(frame.index < 4, 3000.0 * (2 * frame.y - 1))))
    assert_same(*(sqlglm.fit(each, "t", "y ~ x", link=link) for each in (postgres, con)))


def test_the_example_of_three_sites(postgres_address):
    done = subprocess.run([sys.executable, "-m", "examples.sites"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) < 1e-4


@pytest.mark.parametrize(
    "expression",
    [
        "round(k / 2 + w)",
        "I(g || '\\d' LIKE 'b\\d')",
        "I(contains(g, 'b'))",
        "I(TRY_CAST(if(k = 1, g, CAST(w AS VARCHAR)) AS DOUBLE))",
        "I(hour(moment) + quarter(moment) + dayofyear(moment) + isodow(moment))",
    ],
)
def test_expressions_mean_the_same_on_postgres(con, postgres, expression):
    frame = mixed_frame(300)
    share(
        con, postgres, frame.assign(moment=np.datetime64("2020-01-01", "us") + np.arange(300) * np.timedelta64(29, "h"))
    )
    assert_same(*(sqlglm.fit(each, "t", f"level ~ {expression}") for each in (postgres, con)))
