"""Under each setting that could matter, a fit, a save and the scores give the same numbers, or a refusal."""

import contextlib
import os

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.engines.zones import portable_zone
from tests.every_kind import noting

TABLE = """CREATE TABLE t AS SELECT i AS id, sin(i) AS x, i % 9 AS k, ['a', 'B', 'c \\'][1 + i % 3] AS g,
    i % 4 = 0 AS flag, TIMESTAMPTZ '2021-03-01 00:00:00+00' + INTERVAL 17 HOUR * (i % 900) AS ts,
    DATE '2020-01-05' + (i % 50)::INT AS day, (i % 13 / 10)::DECIMAL(4, 1) AS price, (i % 7)::HUGEINT AS firm,
    sin(i) + cos(i * i) + i % 3 AS y FROM range({}) r(i)"""
MODELS = [
    ("y ~ x + g + flag + I(k / 2) + I(k // 2) + price + ns(x, 3):flag", {}),
    ("y ~ year(ts) + hour(ts) + day + cut(x, quantile(x, c(0, 0.5, 1)), include.lowest = TRUE) + I(g < 'b')", {}),
    ("y ~ I(x / (k + 1)) | flag + firm", {"cluster": "g"}),
    ("I(y > 1) ~ x", {"by": "flag"}),
]
DUCKDB = [
    "arrow_large_buffer_size = true",
    "arrow_lossless_conversion = true",
    "arrow_output_version = '1.5'; SET produce_arrow_string_view = true",
    "arrow_output_version = '1.5'; SET arrow_output_list_view = true",
    "arrow_output_version = '1.5'",
    "Calendar = 'japanese'",
    "default_collation = 'de'",
    "default_null_order = 'nulls_first'",
    "default_order = 'desc'",
    "disable_timestamptz_casts = true",
    "enable_external_access = false",
    "enable_progress_bar = true; SET enable_progress_bar_print = false; SET lock_configuration = true",
    "errors_as_json = true",
    "ieee_floating_point_ops = false",
    "immediate_transaction_mode = true",
    "integer_division = true",
    "max_expression_depth = 200",
    "old_implicit_casting = true",
    "preserve_identifier_case = false",
    "preserve_insertion_order = false",
    "python_enable_replacements = false",
    "scalar_subquery_error_on_multiple_rows = false",
    "threads = 1",
]
REFUSED = {  # the message, and a part of each formula that gets it
    "disable_timestamptz_casts = true": ("has been disabled", "year(ts)"),
    "Calendar = 'japanese'": ("Gregorian", "~"),
    "default_collation = 'de'": ("language's collation", "g < 'b'"),
}


def figures(con, formula, options, scoring="FROM m_predict('t')"):
    noting(lambda: sqlglm.fit(con, "t", formula, name="m", **options))
    model = sqlglm.load(con, "m")
    tidy, relation = model.tidy(), model.predict("t")
    scores = [(relation.toPandas() if hasattr(relation, "toPandas") else relation.df()).sort_values("id").prediction]
    if scoring:
        scores.append([each for (each,) in con.execute(f"SELECT prediction {scoring} ORDER BY id ASC").fetchall()])
    rmse = model.evaluate()["rmse"]
    return np.concatenate([np.array(each, float) for each in (tidy["estimate"], tidy["std_error"], rmse, *scores)])


def connected(size, setting=None):
    con = sqlglm.connect()
    con.execute(f"SET TimeZone = 'Europe/Brussels'; {TABLE.format(size)}")
    try:
        return con.execute(f"SET {setting}") if setting else con
    except duckdb.CatalogException:
        pytest.skip("this version of DuckDB has no such setting")


@pytest.fixture(scope="module", params=[300, 120_000])
def usual(request):
    con = connected(request.param)
    return request.param, [figures(con, *each) for each in MODELS]


@pytest.mark.parametrize("setting", DUCKDB)
@pytest.mark.quick(usual=300, setting="integer_division = true")
def test_on_duckdb(usual, setting):
    con = connected(usual[0], setting)
    for (formula, options), expected in zip(MODELS, usual[1], strict=True):
        if setting in REFUSED and REFUSED[setting][1] in formula:
            with pytest.raises(SqlglmError, match=REFUSED[setting][0]):
                figures(con, formula, options)
            continue
        found = figures(con, formula, options | {"progress": "lock" in setting})
        if "collation" not in setting or "+ g" not in formula:  # which has its own order of levels
            np.testing.assert_allclose(found, expected, 1e-4, 1e-6)


def test_the_macro_refuses_another_calendar():
    con = connected(300)
    sqlglm.fit(con, "t", "y ~ year(ts)", name="m")
    with pytest.raises(duckdb.Error, match="Gregorian"):
        con.execute("SET Calendar = 'buddhist'; FROM m_predict('t')").fetchall()


@pytest.mark.parametrize("usual", [300], indirect=True)
@pytest.mark.parametrize(
    "setting",
    [
        "TimeZone = 'CET'",
        "DateStyle = 'German'",
        "DateStyle = 'SQL, DMY'",
        "IntervalStyle = 'sql_standard'",
        "extra_float_digits = -10",
        "standard_conforming_strings = off",
        "client_encoding = 'LATIN1'",
        "transform_null_equals = on",
        "array_nulls = off",
        "quote_all_identifiers = on",
        "timezone_abbreviations = 'India'",
        "default_transaction_isolation = 'serializable'",
    ],
)
def test_on_postgres(usual, postgres, setting):
    copy_to_postgres(connected(300).sql("SELECT * REPLACE (firm::INT AS firm) FROM t"), postgres, "t")
    postgres.execute(f"SET TimeZone = 'Europe/Brussels'; SET {setting}")
    for (formula, options), expected in zip(MODELS, usual[1], strict=True):
        found = figures(postgres, formula, options, "FROM (SELECT id, m_predict(t) AS prediction FROM t) AS s")
        np.testing.assert_allclose(found, expected, 1e-4, 1e-4 if "float_digits" in setting else 1e-6)


@pytest.mark.xdist_group("spark")
@pytest.mark.parametrize("usual", [300], indirect=True)
@pytest.mark.parametrize(
    "settings",
    [
        {"ansi.enabled": "false", "session.timeZone": "CET", "caseSensitive": "true", "timestampType": "TIMESTAMP_NTZ"},
        {
            "ansi.doubleQuotedIdentifiers": "true",
            "parser.escapedStringLiterals": "true",
            "datetime.java8API.enabled": "true",
        },
    ],
)
def test_on_spark(usual, spark, settings):
    rows = connected(300).sql("SELECT * REPLACE (firm::INT AS firm) FROM t").to_arrow_table()
    spark.createDataFrame(rows).localCheckpoint().createOrReplaceTempView("t")
    with contextlib.ExitStack() as stack:
        for name, value in ({"session.timeZone": "Europe/Brussels"} | settings).items():
            stack.callback(spark.conf.set, f"spark.sql.{name}", spark.conf.get(f"spark.sql.{name}"))
            spark.conf.set(f"spark.sql.{name}", value)
        for (formula, options), expected in zip(MODELS[:2], usual[1], strict=False):
            np.testing.assert_allclose(figures(spark, formula, options, None), expected[:-300], 1e-4, 1e-6)
        saved = "SELECT formula FROM sqlglm_models WHERE model = 'm'"
        assert [row.formula for row in spark.sql(saved).collect()] == [sqlglm.load(spark, "m").formula]
        sqlglm.drop(spark, "m")
        assert not spark.sql(saved).collect()

        stack.callback(spark.sql, "DROP TABLE IF EXISTS replaced")
        for where in ("id < 100", "id >= 100"):
            sqlglm.represent(spark, "t", "y ~ g", name="replaced", part='a\\n "b"', where=where)
        assert sqlglm.fit(spark, "replaced", "y ~ g").glance()["n_obs"] == 200


@pytest.mark.parametrize("zone", ["'CET'", "'EET'", "'UTC+3'", "-4", "'EST5EDT'", "INTERVAL '05:30' HOUR TO MINUTE"])
def test_a_zone_of_postgres_means_the_same_by_every_route(postgres, zone):
    postgres.execute(
        f"""SET TIME ZONE {zone}; CREATE TABLE t AS SELECT ts, extract(hour FROM ts)::FLOAT8 + i % 2 * 1e-6 AS y
        FROM generate_series(1, 999) i, LATERAL (SELECT TIMESTAMPTZ '2024-01-01 00:40Z' + i * INTERVAL '7h') a(ts)"""
    )
    model, rows = (
        sqlglm.fit(postgres, "t", "y ~ hour(ts)"),
        postgres.execute("SELECT extract(epoch FROM ts)::INT8, y FROM t"),
    )
    seconds, hours = zip(*rows, strict=True)
    for source in ("t", pa.table({"ts": pa.array(seconds, pa.timestamp("s", "UTC"))})):
        np.testing.assert_allclose(model.predict(source).to_arrow_table()["prediction"], hours, atol=1e-4)


def test_offsets_as_spark_writes_them_and_a_zone_on_which_engines_differ(postgres):
    assert [portable_zone(each) for each in ("+02:00", "UTC-3", "GMT+05:30")] == [
        "Etc/GMT-2",
        "Etc/GMT+3",
        "Asia/Kolkata",
    ]
    postgres.execute(
        "SET TIME ZONE '+05:45'; CREATE TABLE t AS SELECT now() AS ts, i AS y, i % 3 AS x FROM generate_series(1, 9) i"
    )
    assert sqlglm.fit(postgres, "t", "y ~ x").glance()["n_obs"] == 9
    with pytest.raises(SqlglmError, match="Set a region's"):
        sqlglm.fit(postgres, "t", "y ~ hour(ts)")


def test_only_an_order_of_text_is_refused_under_a_languages_collation(con):
    con.execute("CREATE TABLE t (name VARCHAR COLLATE de, y DOUBLE)")
    con.execute(
        "INSERT INTO t SELECT ['Apfel', 'Äpfel', 'birne', 'Zebra', 'nuss'][1 + i % 5], i % 7 FROM range(99) r(i)"
    )
    for term in ("I(name < 'm')", "greatest(name, 'c')", "I(name BETWEEN 'b' AND 'o')"):
        with pytest.raises(SqlglmError, match="language's collation"):
            sqlglm.fit(con, "t", f"y ~ {term}")
    assert sqlglm.fit(con, "t", "y ~ I(length(name) > 4)", where="name < 'o'").glance()["n_obs"] == 79


def test_a_time_limit_and_a_cell_are_not_taken_for_ctrl_c(con):
    con.execute(
        "CREATE TABLE log AS SELECT if(i = 5, 'Query interrupted', i::VARCHAR) AS s, i % 7 AS y FROM range(99) r(i)"
    )
    with pytest.raises(SqlglmError, match="Could not convert"):
        sqlglm.fit(con, "log", "y ~ I(CAST(s AS DOUBLE))")
    con.execute("CREATE VIEW slow AS SELECT i % 7 AS x, hash(i) % 2 AS y FROM range(20000000000) r(i)")
    if duckdb.__version__ >= "2":
        with pytest.raises(SqlglmError, match="(?i)execution time"):
            sqlglm.fit(con.execute("SET max_execution_time = 300"), "slow", "y ~ x")


def test_infinity_gets_no_score_and_is_counted(con, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    con.sql("SELECT i / 10 AS x, i % 4 AS y, 1 + i % 3 AS years FROM range(40) r(i)").write_csv("old.csv")
    (tmp_path / "new.csv").write_text("x,years\n0.5,0\ninf,1\n-inf,1\n")
    run("fit", "old.csv", "y ~ x", "--family", "poisson", "--exposure", "years", "--name", "m", "--db", "m.duckdb")
    lines = run("predict", "m", "new.csv", "--db", "m.duckdb", "--format", "csv").split()
    assert [line.split(",")[-1] for line in lines[1:]] == ["0.0", "", ""] and "on 2, 'x' is infinite" in run.said


def test_many_absorbed_levels_score_from_an_attached_file(tmp_path):
    with sqlglm.connect(tmp_path / "models.duckdb") as con:
        con.execute("CREATE TABLE t AS SELECT 'f|''' || i % 2500 AS f, i % 7 AS x, i % 11 AS y FROM range(10000) r(i)")
        expected = sqlglm.fit(con, "t", "y ~ x | f", name="m").predict("t").fetchall()
    os.rename(tmp_path / "models.duckdb", tmp_path / "moved.duckdb")
    client = duckdb.connect().execute(f"ATTACH '{tmp_path}/moved.duckdb' AS other (READ_ONLY)")
    assert client.sql("FROM other.m_predict('other.t')").fetchall() == expected


def test_levels_that_differ_in_case_or_spaces_are_named(con, small):
    with pytest.warns(SqlglmWarning, match=r"'A ' and 'a' differ only.* lower\(trim\(g\)\)"):
        assert len(sqlglm.fit(con, frame := small.assign(g=["A ", *small.g[1:]]), "level ~ g").coef) == 6
    assert len(sqlglm.fit(con, frame, "level ~ lower(trim(g))").coef) == 5
