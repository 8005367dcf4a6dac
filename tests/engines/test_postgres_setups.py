"""PostgreSQL as it is set up in practice: few rights, odd settings, several users."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import Sites, SqlglmError
from sqlglm.scoring import level_effects
from tests.conftest import mixed_frame, store
from tests.oracle import assert_same

psycopg = pytest.importorskip("psycopg", reason="needs the extra test-engines")


@pytest.fixture
def owner(con, small, postgres):
    copy_to_postgres(con.table("t"), postgres, "t")
    return postgres


@pytest.fixture
def guest(owner, postgres_address):
    """A role that may read two columns, and nothing else."""
    role = f"r{uuid.uuid4().hex}"
    owner.execute(f"CREATE ROLE {role} LOGIN; GRANT USAGE ON SCHEMA public TO {role}")
    owner.execute(f"GRANT SELECT (y, x) ON t TO {role}")
    with psycopg.connect(postgres_address, user=role, autocommit=True) as connection:
        yield connection


def scores(connection, query="SELECT m_predict(t) FROM t ORDER BY x"):
    return [value for (value,) in connection.execute(query)]


def expected_scores(con, formula):
    return pytest.approx(sqlglm.fit(con, "t", formula).predict("t").order("x").df().prediction.tolist(), abs=1e-6)


def test_column_grants_are_enough_to_fit(con, guest):
    assert_same(sqlglm.fit(guest, "t", "y ~ x"), sqlglm.fit(con, "t", "y ~ x"))


FOUR_FACTORS = """SELECT CAST(hash(i) % 100 < 40 + 9 * sin(i) AS INT) AS y, sin(i) AS x, cos(3 * i) AS z,
    'a' || hash(i, 1) % 3 AS a, 'b' || hash(i, 2) % 5 AS b, CAST(hash(i, 3) % 8 AS INT) AS c,
    'd' || hash(i, 4) % {} AS d
FROM range(110000) AS r(i)"""


@pytest.mark.parametrize("levels", [4, 90], ids=["one set of factors", "several sets"])
def test_the_sums_of_four_factors_are_hashed_in_parallel(con, postgres, levels):
    con.sql(FOUR_FACTORS.format(levels)).create("t")
    copy_to_postgres(con.table("t"), postgres, "t")
    postgres.execute("ANALYZE t; SET min_parallel_table_scan_size = '1MB'; LOAD 'auto_explain'")
    postgres.execute("SET auto_explain.log_min_duration = 0; SET auto_explain.log_level = notice")
    plans, formula = [], "y ~ x + z + a + b + C(c) + d"
    postgres.add_notice_handler(lambda notice: plans.append(notice.message_primary))
    assert_same(sqlglm.fit(postgres, "t", formula), sqlglm.fit(con, "t", formula))
    passes = [plan for plan in plans if "SUM(a" in plan and 'FROM "t" WHERE' in plan]
    assert len(passes) >= 2
    for plan in passes:
        assert "Partial HashAggregate" in plan and "Parallel Seq Scan on t" in plan and "GROUPING SETS" not in plan
    assert postgres.execute("SHOW enable_sort").fetchall() == [("on",)]


def test_a_role_that_may_not_read_the_models_is_told_so(owner, guest):
    sqlglm.fit(owner, "t", "y ~ x", name="m")
    with pytest.raises(SqlglmError, match="permission denied.*sqlglm_models"):
        sqlglm.load(guest, "m")


def test_a_save_without_the_right_is_refused_before_any_site_is_read_or_written(con, guest):
    sites = Sites({"a": con, "b": guest})
    with pytest.raises(SqlglmError, match="CREATE right"):
        sqlglm.fit(sites, "t", "y ~ x", name="m")
    assert not sites.log
    assert con.sql("SHOW TABLES").fetchall() == [("t",)]


def test_another_role_s_model_cannot_be_replaced(owner, guest):
    sqlglm.fit(owner, "t", "y ~ x", name="m")
    owner.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {guest.info.user}")
    owner.execute(f"GRANT CREATE ON SCHEMA public TO {guest.info.user}")
    with pytest.raises(SqlglmError, match="ownership of the function m_predict"):
        sqlglm.fit(guest, "t", "y ~ z", name="m")
    assert sqlglm.fit(guest, "t", "y ~ z", name="own").coef == sqlglm.load(owner, "own").coef


def test_first_saves_at_once(owner, postgres_address):
    connections = {name: psycopg.connect(postgres_address, autocommit=True) for name in "abcd"}
    models = {name: sqlglm.fit(each, "t", "y ~ x") for name, each in connections.items()}
    with ThreadPoolExecutor(len(models)) as pool:
        list(pool.map(lambda name: models[name].save(name), models))
    for name, connection in connections.items():
        connection.close()
        assert sqlglm.load(owner, name).coef == models[name].coef


def test_a_view_on_the_function_follows_a_refit_and_the_function_is_inlined(con, owner):
    sqlglm.fit(owner, "t", "y ~ x", name="m")
    owner.execute("CREATE VIEW scored AS SELECT x, m_predict(t) AS p FROM t")
    sqlglm.fit(owner, "t", "y ~ x + g + log(z)", name="m")
    assert scores(owner, "SELECT p FROM scored ORDER BY x") == expected_scores(con, "y ~ x + g + log(z)")
    owner.execute("CREATE VIEW fewer AS SELECT x, g, z FROM t")
    assert scores(owner, "SELECT m_predict(fewer) FROM fewer ORDER BY x") == scores(owner)
    assert "m_predict" not in str(scores(owner, "EXPLAIN VERBOSE SELECT p FROM scored"))


@pytest.mark.parametrize(("function", "formula"), [(sqlglm.fit, "y ~ x + g"), (sqlglm.cpm, "level ~ x * g")])
def test_a_view_survives_a_refit_too_long_to_inline(con, owner, function, formula):
    sqlglm.fit(owner, "t", "y ~ x", name="m")
    owner.execute("CREATE VIEW scored AS SELECT x, m_predict(t) AS p FROM t")
    expected = function(owner, "t", formula, link="probit", name="m").predict("t").df().sort_values("x").prediction
    assert scores(owner, "SELECT p FROM scored ORDER BY x") == pytest.approx(expected.tolist(), abs=1e-9)
    assert scores(owner, "SELECT m_predict(r) FROM (SELECT 0.5 AS x, 'new'::TEXT AS g) AS r") == [None]


def test_a_model_too_wide_for_one_query_is_refused(con, postgres):
    store(con, mixed_frame(2_000))
    copy_to_postgres(con.table("t"), postgres, "t")
    with pytest.raises(SqlglmError, match="more numeric columns than a query"):
        sqlglm.fit(postgres, "t", "level ~ " + " + ".join(f"sin({index} * x)" for index in range(1, 1_700)))


@pytest.mark.parametrize("encoding", ["SQL_ASCII", "LATIN1"])
def test_other_encodings_and_date_styles(con, postgres, postgres_address, encoding):
    store(con, mixed_frame(300).replace({"g": {"b": "é"}}), "raw")
    con.execute("CREATE TABLE t AS SELECT *, DATE '2020-01-30' + CAST(k AS INT) AS d FROM raw")
    name = f"d{uuid.uuid4().hex}"
    postgres.execute(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'")
    with psycopg.connect(postgres_address, dbname=name, autocommit=True, client_encoding="utf8") as loader:
        copy_to_postgres(con.table("t"), loader, "t")
    with psycopg.connect(postgres_address, dbname=name, autocommit=True) as odd:
        odd.execute("SET DateStyle = 'SQL, DMY'")
        sqlglm.fit(odd, "t", "y ~ x + g + C(d)", name="m")
        assert_same(sqlglm.load(odd, "m"), sqlglm.fit(con, "t", "y ~ x + g + C(d)"))
        assert scores(odd) == expected_scores(con, "y ~ x + g + C(d)")


def test_a_value_whose_square_underflows(con, postgres):
    frame = mixed_frame(300)
    store(con, frame.assign(z=frame.z.mask(frame.index == 5, 1e-200)))
    copy_to_postgres(con.table("t"), postgres, "t")
    assert_same(sqlglm.fit(postgres, "t", "level ~ z"), sqlglm.fit(con, "t", "level ~ z"))


def test_division_by_zero_in_where_keeps_the_same_rows(owner, small):
    kept = (small.k == 1) | (small.z > small.k - 1)
    assert sqlglm.fit(owner, "t", "y ~ x", where="z / (k - 1) > 1").glance()["n_obs"] == kept.sum()


def test_more_columns_than_one_query_can_sum_up(con, postgres):
    values = np.random.default_rng(0).random((700, 561))
    con.from_df(pd.DataFrame(values).add_prefix("c")).create("t")
    copy_to_postgres(con.table("t"), postgres, "t")
    expected = np.linalg.lstsq(np.column_stack([np.ones(700), values[:, 1:]]), values[:, 0], rcond=None)[0]
    assert list(sqlglm.fit(postgres, "t", "c0 ~ .").coef.values()) == pytest.approx(expected, abs=1e-7)


def test_each_site_s_function_uses_its_own_spelling_of_a_column(con, owner, small):
    store(con, small.rename(columns={"x": "X"}))
    model = sqlglm.fit(Sites({"a": con, "b": owner}), "t", "level ~ X", name="m")
    intercept, slope = model.coef.values()
    assert scores(owner) == pytest.approx(intercept + slope * np.sort(small.x))


def test_sites_in_different_time_zones_all_use_the_first_one_s(con, postgres):
    con.execute("""SET TimeZone = 'UTC'; CREATE TABLE t AS SELECT if(i % 24 < 12, 5, 1) + 2 * (i % 2) AS v,
        TIMESTAMPTZ '2020-01-01 00:00:00+00' + to_hours(i) AS ts FROM range(240) AS r(i)""")
    postgres.execute("""SET TimeZone = 'Asia/Tokyo'; CREATE TABLE t AS SELECT CASE WHEN i % 24 < 12 THEN 5 ELSE 1 END
        + 2 * (i % 2) AS v, TIMESTAMPTZ '2020-01-01 00:00:00+00' + i * INTERVAL '1 hour' AS ts
        FROM generate_series(0, 239) AS i""")
    model = sqlglm.fit(Sites({"a": con, "b": postgres}), "t", "v ~ I(hour(ts) < 12)", family="gaussian")
    assert list(model.coef.values()) == pytest.approx([2, 4])


def test_an_enum_compares_by_the_order_of_its_levels_wherever_it_is_scored(con, postgres):
    postgres.execute("""CREATE TYPE size AS ENUM ('small', 'medium', 'large'); CREATE TABLE t (x INT, s size);
        INSERT INTO t VALUES (1, 'small'), (3, 'small'), (10, 'medium'), (12, 'large')""")
    kept = sqlglm.fit(postgres, "t", "x ~ 1", family="gaussian", where="s BETWEEN 'medium' AND 'large'")
    assert kept.coef["(Intercept)"] == pytest.approx(11)
    model = sqlglm.fit(postgres, "t", "x ~ I(s > 'small')", name="m")
    assert scores(postgres) == pytest.approx([2, 2, 11, 11])
    assert con.sql(f"SELECT {model.to_sql()} FROM (SELECT 'large' AS s)").fetchall()[0] == pytest.approx((11,))


def test_the_function_reads_a_table_of_other_types_as_predict_does(postgres):
    postgres.execute("""SET TimeZone = 'UTC'; CREATE TABLE old AS SELECT i AS x, i % 5 + i % 24 AS y,
        TIMESTAMP '2020-01-01' + i * INTERVAL '1 hour' AS ts, CASE WHEN i % 5 > 2 THEN 'Yes' ELSE 'No' END AS member
        FROM generate_series(0, 99) AS i;
        CREATE TABLE t AS SELECT x, CAST(ts AS TIMESTAMPTZ) AS ts, CAST(member AS BOOLEAN) AS member FROM old""")
    expected = sqlglm.fit(postgres, "old", "y ~ hour(ts) + member", name="m").predict("old").df().prediction.tolist()
    postgres.execute("SET TimeZone = 'Asia/Tokyo'")
    assert scores(postgres) == pytest.approx(expected)


def test_padded_text_scores_as_on_the_server(owner):
    model = sqlglm.fit(owner.execute("ALTER TABLE t ALTER g TYPE char(5)").connection, "t", "level ~ g")
    there = model.predict("t").df()
    np.testing.assert_allclose(model.predict(there.drop(columns="prediction")).df().prediction, there.prediction)


def test_the_rows_of_a_foreign_table_get_draws_of_their_own(postgres):
    postgres.execute(
        """COPY (SELECT i % 7, i % 7 + i % 11 FROM generate_series(1, 10000) i) TO PROGRAM 'cat > rows.csv' CSV;
        CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
        CREATE TABLE t (x FLOAT8, y FLOAT8) PARTITION BY RANGE (x);
        CREATE FOREIGN TABLE part PARTITION OF t DEFAULT SERVER files OPTIONS (filename 'rows.csv', format 'csv')"""
    )
    for table in ("part", "t"):
        assert 1_800 < sqlglm.subsample(postgres, table, "y ~ x", size=2_000).glance()["n_sample"] < 2_200
        assert sqlglm.cross_validate(postgres, table, "y ~ x")["n_obs"].to_pylist() == pytest.approx([2_000] * 5, 0.1)


def test_a_save_by_group_needs_only_the_listed_rights(owner, guest):
    sqlglm.fit(owner, "t", "y ~ x", name="first")
    role = guest.info.user
    owner.execute(f"GRANT CREATE ON SCHEMA public TO {role}")
    owner.execute(f"GRANT SELECT, INSERT, DELETE ON ALL TABLES IN SCHEMA public TO {role}")
    sqlglm.fit(guest, "t", "y ~ x", by="g", name="m")
    assert list(sqlglm.load(guest, "m")) == list("abcde")
    owner.execute("ALTER TABLE sqlglm_coefficients DROP COLUMN group_value")  # as an earlier release made it
    with pytest.raises(SqlglmError, match="only its owner"):
        sqlglm.fit(guest, "no such table", "y ~ x", by="g", name="m")


def test_a_role_that_cannot_add_the_columns_of_the_route_still_saves(owner, guest):
    sqlglm.fit(owner, "t", "y ~ x", name="first")
    owner.execute("ALTER TABLE sqlglm_models DROP route, DROP route_reason")  # as an earlier release made it
    owner.execute(f"GRANT CREATE ON SCHEMA public TO {guest.info.user}")
    owner.execute(f"GRANT SELECT, INSERT, DELETE ON ALL TABLES IN SCHEMA public TO {guest.info.user}")
    sqlglm.fit(guest, "t", "y ~ x", name="m")
    sqlglm.load(owner, "m").save("copy")
    assert owner.execute("SELECT route FROM sqlglm_models WHERE model = 'copy'").fetchall() == [("SQL",)]


def test_many_absorbed_levels_score_from_any_search_path(postgres):
    postgres.execute(
        "CREATE TABLE t AS SELECT i, i % 2101 AS f, i % 7 AS x, i % 11 AS y FROM generate_series(1, 5000) i"
    )
    expected = sqlglm.fit(postgres, "t", "y ~ x | f", name="m").predict("t").df().sort_values("i").prediction[:9]
    postgres.execute("SET search_path = pg_catalog")
    assert scores(postgres, "SELECT public.m_predict(t) FROM public.t WHERE i < 10 ORDER BY i") == pytest.approx(
        expected
    )


def test_a_view_that_would_stop_a_save_is_named_before_the_fit(owner):
    sqlglm.fit(owner, "t", "y ~ x", name="m")
    owner.execute("CREATE VIEW scored AS SELECT m_predict(t) FROM t")
    with pytest.raises(SqlglmError, match="view scored depends on it"):
        sqlglm.fit(owner, "no such table", "k ~ x", family="multinomial", name="m")


@pytest.mark.parametrize("effects", ["+ (1 | f)", "| f"])
def test_a_model_whose_saved_effects_are_gone_does_not_score_without_them(postgres, monkeypatch, effects):
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", 9)
    postgres.execute(
        "CREATE TABLE t AS SELECT i, i % 20 AS f, sin(i) AS x, i % 20 + cos(i) AS y FROM generate_series(1, 200) i"
    )
    model = sqlglm.fit(postgres, "t", f"y ~ x {effects}", name="m")
    expected, kept = model.evaluate(), f"SELECT count({model.to_sql('postgres')}) FROM t"
    assert postgres.execute(kept).fetchall() == [(200,)]
    sqlglm.fit(postgres, "t", f"I(2 * y) ~ x {effects}", name="m")
    assert postgres.execute(kept).fetchall() == [(0,)]
    for ask in (model.predict, model.evaluate):
        with pytest.raises(SqlglmError, match="replaced or dropped"):
            ask("t")
    model.save("earlier")
    assert model.evaluate()["rmse"].to_pylist() == pytest.approx(expected["rmse"].to_pylist())
