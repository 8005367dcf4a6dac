"""A PostgreSQL connection that may only read, and a Spark that may not cache, against DuckDB on the same rows."""

import re
import uuid

import numpy as np
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import Sites, SqlglmError
from tests import every_kind
from tests.conftest import store
from tests.engines.test_other_engines import as_frame, share
from tests.every_kind import KINDS, Kind, assert_same_tables

psycopg = pytest.importorskip("psycopg", reason="needs the extra test-engines")
pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")

MORE = {
    "spline": Kind("y", tail=" + ns(z, 3)"),
    "crossed": Kind("level", tail=" + (1 + z | firm) + (1 | year)"),
    "two-way clusters": Kind("y", {"cluster": "firm + year"}),
    "wide clusters": Kind("level", {"cluster": "part + w"}, tail=" + C(firm):C(year)"),
    "binned cpm": Kind("level", {"method": "bin", "levels": 20}, "cpm"),
    "continuous cpm": Kind("level", function="cpm"),
    "kmeans": Kind("y", {"exact": False, "partition": "g + kmeans(20)", "iterations": 3}),
    "split blocks": Kind("y", {"exact": False, "partition": "g + round(x)", "delta": 0.05, "iterations": 2}),
    "subsample": Kind("y", {"size": 300, "pilot": 200}, "subsample"),
    "divided cpm": Kind("level", {"method": "divide", "subsets": 2}, "cpm"),
    "penalty path": Kind("y", {"penalty": "cv", "folds": 3}),
    "link": Kind("y", {"links": ["logit", "probit"], "criterion": "cv", "folds": 3}, "select_link"),
    "terms": Kind("y", {"criterion": "cv", "folds": 3}, "select_terms", " + z"),
}


@pytest.fixture
def reader(con, postgres, postgres_address):
    """A role with SELECT on each table and no other right. The table t has `every_kind.rows`."""
    share(con, postgres, every_kind.rows())
    role = f"r{uuid.uuid4().hex}"
    postgres.execute(f"CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA public TO {role}")
    postgres.execute(f"GRANT pg_read_all_data TO {role}; REVOKE TEMPORARY ON DATABASE postgres FROM PUBLIC")
    with psycopg.connect(postgres_address, user=role, autocommit=True) as connection:
        yield connection
    postgres.execute("GRANT TEMPORARY ON DATABASE postgres TO PUBLIC")


@pytest.fixture
def serverless(con, spark, monkeypatch):
    """A session that refuses to cache, as Databricks' serverless compute does. The table t has `every_kind.rows`."""
    from pyspark.errors import AnalysisException

    share(con, spark, every_kind.rows())
    own, frame = spark.sql, type(spark.range(1))

    def refuse(*_):
        raise AnalysisException("[NOT_SUPPORTED_WITH_SERVERLESS] This is not supported on serverless compute.")

    def sql(query):
        return refuse() if re.match(r"(?i)\s*(cache|uncache|clear|refresh|set)\b", query) else own(query)

    monkeypatch.setattr(spark, "sql", sql)
    for name in ("cache", "persist", "unpersist", "checkpoint", "localCheckpoint", "createGlobalTempView"):
        monkeypatch.setattr(frame, name, refuse)
    for name in ("cacheTable", "uncacheTable", "clearCache"):
        monkeypatch.setattr(spark.catalog, name, refuse)
    return spark


@pytest.mark.parametrize("kind", KINDS | MORE)
def test_a_reader_gets_the_fit_that_temporary_tables_give(reader, postgres, kind):
    ours, theirs = ((KINDS | MORE)[kind].fit(each, "t") for each in (reader, postgres))
    assert_same_tables(ours.tidy(), theirs.tidy(), 1e-6)


@pytest.mark.parametrize("kind", ["logistic", "multinomial", "cpm", "absorbed linear", "mixed logistic", "by"])
def test_a_reader_gets_the_same_follow_ups(reader, postgres, kind):
    ours, theirs = (KINDS[kind].fit(each, "t") for each in (reader, postgres))
    for follow_up in (
        lambda model: model.evaluate(),
        lambda model: model.effects(),
        lambda model: model.anova(),
        lambda model: model.update(". ~ . + z").tidy(),
        lambda model: model.predict("t").to_arrow_table().sort_by("x"),
    ):
        assert_same_tables(follow_up(ours), follow_up(theirs), 1e-6)


@pytest.mark.parametrize("kind", ["smooth poisson", "mixed logistic"])
def test_a_reader_gets_the_same_report(reader, postgres, kind, tmp_path):
    pytest.importorskip("matplotlib")
    pages = []
    for each in (reader, postgres):
        KINDS[kind].fit(each, "t").report(tmp_path / "page.html")
        pages.append(re.findall(r"<h[23].*?</h[23]>|<figcaption.*?</figcaption>", (tmp_path / "page.html").read_text()))
    assert pages[0] == pages[1] != []


@pytest.mark.parametrize("kind", ["mixed logistic", "absorbed linear", "by", "cpm by", "clustered", "penalty path"])
def test_rows_that_repeat_in_a_read_only_transaction(con, postgres, kind):
    frame = every_kind.rows(30_000)
    share(con, postgres, frame.assign(x=frame.x.round().clip(-1, 1), firm=frame.firm.map("firm {}".format)))
    theirs = (KINDS | MORE)[kind].fit(postgres, "t")
    postgres.execute("SET default_transaction_read_only = on")
    assert_same_tables((KINDS | MORE)[kind].fit(postgres, "t").tidy(), theirs.tidy())


def test_a_reader_is_refused_a_save_before_any_row_is_read(reader, postgres):
    postgres.execute("CREATE VIEW failing AS SELECT y, firm, x / (w - w) AS x FROM t")
    with pytest.raises(SqlglmError, match="lacks the CREATE right"):
        sqlglm.fit(reader, "failing", "y ~ x + (1 | firm)", name="m")


def test_sites_that_may_only_read(con, reader, postgres):
    postgres.execute("CREATE VIEW shuffled AS SELECT * FROM t ORDER BY random()")
    for work in (
        lambda sites, source: sqlglm.fit(sites, source, "y ~ x + g").evaluate(source),
        lambda sites, source: sqlglm.fit(
            sites, source, "level ~ ns(x, knots = c(0), Boundary.knots = c(-2, 2))"
        ).tidy(),
        lambda sites, source: sqlglm.cpm(sites, source, "grade ~ x + g").tidy(),
        lambda sites, source: sqlglm.cross_validate(sites, source, "y ~ x", folds="part"),
    ):
        ours, theirs = (work(Sites({"a": each, "b": con}), {"a": "shuffled", "b": "t"}) for each in (reader, postgres))
        assert_same_tables(ours, theirs)
    folds = sqlglm.cross_validate(Sites({"a": reader, "b": con}), {"a": "shuffled", "b": "t"}, "y ~ x")
    assert sum(folds["n_obs"].to_pylist()) == 1800


def test_random_folds_and_subsets_do_not_depend_on_the_order_of_a_view(reader, postgres):
    postgres.execute("CREATE VIEW shuffled AS SELECT * FROM t ORDER BY random(); CREATE VIEW plain AS TABLE t")
    for work in (
        lambda source: sqlglm.cross_validate(reader, source, "y ~ x + g"),
        lambda source: MORE["divided cpm"].fit(reader, source).tidy(),
    ):
        assert_same_tables(work("shuffled"), work("plain"), 1e-6)
    sizes = sqlglm.cross_validate(reader, "shuffled", "y ~ part")["n_obs"].to_numpy()  # of four distinct rows
    assert np.abs(sizes - 180).max() < 50


@pytest.mark.parametrize(
    "view",
    [
        "SELECT y, firm, x + random() AS x FROM t",
        "SELECT y, x, CAST(12 * random() AS INT) AS firm FROM t",
        "SELECT * FROM t ORDER BY random() LIMIT 500",
        "SELECT y, firm, (x + random()) * 1e-12 AS x FROM t",
        "SELECT y, firm, x * sign(random() - 0.5) AS x FROM t",
        "SELECT y, firm, x + random() * CAST(n > 3 AS INT) AS x FROM (SELECT * FROM t, generate_series(1, 4) AS n "
        "ORDER BY n) AS late",
    ],
)
def test_a_view_with_random_results_is_refused(reader, postgres, view):
    postgres.execute(f"CREATE VIEW chancy AS {view}")
    with pytest.raises(SqlglmError, match="other rows when it was read again"):
        sqlglm.fit(reader, "chancy", "y ~ x + (1 | firm)")
    with pytest.raises(SqlglmError, match="other rows when it was read again"):
        sqlglm.fit(reader, "chancy", "y ~ x + firm")
    with pytest.raises(SqlglmError, match="other rows when it was read again"):
        sqlglm.fit(reader, "t", "y ~ x + firm").evaluate("chancy")
    with pytest.raises(SqlglmError, match=r"Site 'a'.*other rows when it was read again"):
        sqlglm.fit(Sites({"a": reader}), "chancy", "y ~ x + firm")


def test_a_view_may_have_chance_that_the_model_does_not_read_or_a_hash_in_its_place(reader, postgres):
    half = "hashfloat8(z) % 2 = 0"
    noisy = "x * (1 + 1e-15 * random()) AS x"  # as a sum taken in another order is
    postgres.execute(f"CREATE VIEW v AS SELECT y, firm, {noisy}, random() AS u FROM t WHERE {half} ORDER BY u")
    postgres.execute(f"CREATE TABLE half AS SELECT * FROM t WHERE {half}")
    ours, theirs = (sqlglm.fit(reader, source, "y ~ x + (1 | firm)") for source in ("v", "half"))
    assert_same_tables(ours.tidy(), theirs.tidy())


@pytest.mark.parametrize("read_only", ["on", "off"])
def test_many_levels_are_never_joined_by_a_nested_loop(con, postgres, read_only):
    """Under conditions that the planner cannot judge, it expects one row, and would compare each with every level."""
    rows = "SELECT i // 2 AS id, sin(i) AS x, sin(i) + cos(7 * i) AS level FROM range(6000) AS r(i)"
    store(con, con.sql(rows).df(), "pairs")
    copy_to_postgres(con.table("pairs"), postgres, "pairs")
    postgres.execute(f"ANALYZE pairs; SET default_transaction_read_only = {read_only}; LOAD 'auto_explain'")
    postgres.execute("SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice")
    plans, where = [], "floor(x / 9 + 0.5) = 0 and floor(level / 9 + 0.5) = 0"
    postgres.add_notice_handler(lambda notice: plans.append(notice.message_primary))
    ours, theirs = (sqlglm.fit(each, "pairs", "level ~ x | id", where=where) for each in (postgres, con))
    assert_same_tables(ours.tidy(), theirs.tidy())
    assert any("Join" in plan for plan in plans) and not any("Nested Loop" in plan for plan in plans)
    assert postgres.execute("SHOW enable_nestloop").fetchall() == [("on",)]


@pytest.mark.xdist_group("spark")
@pytest.mark.parametrize("kind", ["absorbed linear", "mixed linear", "smooth linear", "by"])
def test_spark_without_a_cache_fits_as_duckdb_does(con, serverless, kind):
    ours, theirs = ((KINDS | MORE)[kind].fit(each, "t") for each in (serverless, con))
    assert_same_tables(ours.tidy(), theirs.tidy())


@pytest.mark.xdist_group("spark")
def test_spark_without_a_cache_groups_rows_that_repeat_and_scores_them(con, serverless):
    rows = serverless.sql("SELECT id % 7 AS k, id % 3 AS j, CAST(id % 11 < 3 + k / 2 AS INT) AS y FROM range(20000)")
    ours, theirs = sqlglm.fit(serverless, rows, "y ~ k + j"), sqlglm.fit(con, rows.toArrow(), "y ~ k + j")
    assert_same_tables(ours.tidy(), theirs.tidy())
    assert_same_tables(ours.evaluate(), theirs.evaluate())
    assert as_frame(ours.predict(rows)).prediction.mean() == pytest.approx(rows.toPandas().y.mean())


@pytest.mark.xdist_group("spark")
def test_spark_without_a_cache_draws_the_same_folds_from_any_partitions_and_subsamples(con, serverless):
    rows = serverless.table("t")
    ours, theirs = (sqlglm.cross_validate(serverless, each, "y ~ x", folds=3) for each in (rows, rows.repartition(3)))
    assert_same_tables(ours, theirs, 1e-6)
    sampled, exact = MORE["subsample"].fit(serverless, "t").tidy(), KINDS["logistic"].fit(con, "t").tidy()
    errors = sampled["estimate"].to_numpy() - exact["estimate"].to_numpy()
    assert np.abs(errors / sampled["std_error"].to_numpy()).max() < 4
