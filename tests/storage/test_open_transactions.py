"""A table function saves on a second connection. Its caller's transaction must not go on scoring by the old model."""

import duckdb
import pytest

import sqlglm

SCORE = "SELECT round(max(prediction), 6) FROM m_predict('t')"
REFIT = "FROM sqlglm.sqlglm_fit('t', 'new ~ x', name := 'M')"


@pytest.fixture
def con(tmp_path):
    with sqlglm.connect(tmp_path / "d.duckdb") as con:
        con.execute("CREATE TABLE t AS SELECT i % 2 AS x, x + i % 3 AS old, 10 * x + i % 3 AS new FROM range(60) r(i)")
        sqlglm.fit(con, "t", "old ~ x", name="m")
        con.execute("CREATE VIEW scored AS FROM m_predict('t')")
        yield con


@pytest.mark.parametrize("on_cursor", [False, True])
@pytest.mark.quick(on_cursor=False)
def test_the_transaction_that_refits_must_commit_before_it_scores(con, on_cursor):
    caller = con.cursor() if on_cursor else con
    for change in (REFIT, "FROM sqlglm.sqlglm_update('m', 'new ~ x', name := 'm')"):
        for score in (SCORE, "FROM scored"):
            sqlglm.fit(con, "t", "old ~ x", name="m")
            caller.execute(f"BEGIN; {change}").fetchall()
            with pytest.raises(duckdb.Error, match="still sees the old model. Put the COMMIT between"):
                caller.execute(score).fetchall()
            assert caller.execute(f"ROLLBACK; {SCORE}").fetchall() == [(11,)]


@pytest.mark.parametrize("change", [REFIT, "FROM sqlglm_drop('m')"])
def test_python_does_not_load_the_old_model(con, change):
    con.execute(f"BEGIN; CREATE TABLE audit AS SELECT 1; {change}").fetchall()
    with pytest.raises(sqlglm.SqlglmError, match="^This transaction began before.*Commit first"):
        sqlglm.load(con, "m")
    assert con.execute("COMMIT; FROM audit").fetchall() == [(1,)]


@pytest.mark.parametrize("run", ["execute", "sql"])
def test_a_refused_score_loses_no_change_unless_it_says_so(con, run):
    con.execute(f"CREATE TABLE audit (a INT); BEGIN; INSERT INTO audit VALUES (1); {REFIT}").fetchall()
    with pytest.raises(duckdb.BinderException, match="DuckDB 2.0 aborts a transaction.*roll back and repeat"):
        getattr(con, run)(SCORE).fetchall()
    if run == "execute" and not duckdb.__version__.startswith("1."):
        con.execute("ROLLBACK; BEGIN; INSERT INTO audit VALUES (1)")
    assert con.execute("COMMIT; FROM audit").fetchall() == [(1,)] and con.sql(SCORE).fetchall() == [(11,)]


WAYS = {
    "execute": lambda con, query: con.execute(query),
    "relation": lambda con, query: con.sql(query),
    "table": lambda con, query: con.execute(f"CREATE TABLE result AS {query}; FROM result"),
    "parameter": lambda con, query: con.execute(f"FROM ({query}) WHERE ? = 1", [1]),
    "prepared": lambda con, query: con.execute(f"PREPARE p AS {query}").execute("EXECUTE p"),
}


@pytest.mark.parametrize("begin", ["", "BEGIN"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.quick(way="execute", begin="")
def test_one_statement_may_not_refit_and_score(con, way, begin):
    con.execute(begin)
    with pytest.raises(duckdb.Error, match="both saves 'M' and uses it"):
        WAYS[way](
            con, f"WITH f AS MATERIALIZED ({REFIT}) SELECT prediction, estimate FROM m_predict('t'), f"
        ).fetchall()
    assert con.cursor().sql(SCORE).fetchall() == [(2,)]


@pytest.mark.parametrize(
    "query",
    [
        f"FROM scored, ({REFIT})",
        "FROM sqlglm_update('m', 'new ~ x', name := 'm'), scored",
        "FROM sqlglm_fit('scored', 'new ~ prediction', name := 'm'), scored",
        "WITH s AS MATERIALIZED (SELECT min(line) AS line FROM sqlglm_summary('m')) "
        "FROM s, sqlglm_fit('t', 'new ~ x', name := left('m' || line, 1))",
    ],
)
@pytest.mark.quick(query="FROM scored, (FROM sqlglm.sqlglm_fit('t', 'new ~ x', name := 'M'))")
def test_no_other_use_of_the_old_model_may_share_the_statement(con, query):
    with pytest.raises(duckdb.Error, match="both saves '[mM]' and uses it"):
        con.execute(query).fetchall()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.quick(way="execute")
def test_a_refit_may_follow_a_score_and_read_the_old_scores(con, way):
    con.begin()
    assert con.sql(SCORE).fetchall() == con.execute(SCORE).fetchall() == [(2,)]
    WAYS[way](con, "SELECT term FROM sqlglm_fit('scored', 'new ~ prediction', name := 'm')").fetchall()
    con.commit()
    assert sqlglm.load(con, "m").coef["prediction"] == pytest.approx(10)


def test_a_score_that_was_prepared_in_the_transaction_is_refused(con):
    con.execute(f"BEGIN; PREPARE p AS {SCORE}; EXECUTE p; {REFIT}").fetchall()
    with pytest.raises(duckdb.Error, match="still sees the old model"):
        con.execute("EXECUTE p").fetchall()


@pytest.mark.parametrize("create", ["ATTACH ':memory:' AS prod", "CREATE SCHEMA prod"])
@pytest.mark.quick(create="ATTACH ':memory:' AS prod")
def test_a_model_of_the_same_name_in_another_place_still_scores(con, create):
    con.execute(f"{create}; USE prod")
    sqlglm.fit(con, "d.main.t", "old ~ x", name="m")
    score = SCORE.replace("m_predict", "prod.m_predict")
    assert con.execute(f"USE d.main; BEGIN; {score}, ({REFIT})").fetchall() == con.execute(score).fetchall() == [(2,)]
    assert sqlglm.load(con.execute("USE prod"), "m").coef["x"] == pytest.approx(1)


def test_a_model_that_another_connection_replaced_first_is_refused_too(con):
    con.execute(f"BEGIN; {SCORE}").fetchall()
    sqlglm.fit(con.cursor(), "t", "old ~ 1", name="m")
    con.execute(REFIT).fetchall()
    with pytest.raises(duckdb.Error, match="still sees the old model"):
        con.execute(SCORE).fetchall()


def test_other_models_transactions_and_databases_score_as_before(con, tmp_path):
    reader = con.cursor()
    assert reader.execute(f"BEGIN; {SCORE}").fetchall() == [(2,)]
    con.execute("BEGIN; FROM sqlglm_fit('t', 'new ~ x', name := 'other')").fetchall()
    assert con.execute(SCORE).fetchall() == [(2,)]
    con.execute(f"COMMIT; {REFIT}").fetchall()
    assert reader.execute(SCORE).fetchall() == [(2,)] and con.sql(SCORE).fetchall() == [(11,)]
    assert con.sql("SELECT has_function_privilege(1, 'execute')").fetchall() == [(True,)]
    con.close()
    with duckdb.connect(tmp_path / "d.duckdb") as plain:
        assert plain.sql(SCORE).fetchall() == [(11,)]


def test_a_save_from_python_is_part_of_the_transaction(con):
    con.begin()
    sqlglm.fit(con, "t", "new ~ x", name="m")
    assert con.sql(SCORE).fetchall() == [(11,)]
