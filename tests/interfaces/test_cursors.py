"""The table functions on cursors, on several connections, and in statements that write."""

import duckdb
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import mixed_frame, store
from tests.engines.test_duckdb import on_pass
from tests.every_kind import assert_same_tables, rows


def estimates(con, call):
    return [each for (each,) in con.execute(f"SELECT estimate FROM {call}").fetchall()]


@pytest.mark.parametrize("is_read_only", [False, True])
@pytest.mark.quick(is_read_only=False)
def test_every_cursor_has_the_functions_and_the_file_has_none(tmp_path, is_read_only):
    with duckdb.connect(path := tmp_path / "d.duckdb") as con:
        store(con, mixed_frame(600))
    before = path.read_bytes()
    with sqlglm.connect(path, read_only=is_read_only) as con:
        expected = pytest.approx(list(sqlglm.fit(con, "t", "y ~ x").coef.values()))
        con.execute("SET lock_configuration = true")
        for name in ("sqlglm.rasmr_fit", "sqlglm.sqlglm_fit"):
            assert estimates(con.cursor(), f"{name}('t', 'y ~ x')") == expected
        assert con.sql("FROM sqlglm_cv('t', 'y ~ x')").fetchall() == con.sql("FROM rasmr_cv('t', 'y ~ x')").fetchall()
    assert path.read_bytes() == before


def test_a_database_of_our_name_keeps_it(tmp_path):
    with sqlglm.connect(tmp_path / "sqlglm.duckdb") as con:
        store(con, mixed_frame(600))
        assert len(estimates(con, "rasmr_fit('sqlglm.t', 'y ~ x')")) == 2
        assert not con.sql("FROM duckdb_functions() WHERE database_name = 'sqlglm' AND NOT internal").fetchall()


def test_a_query_is_a_source(con, small):
    query, expected = (
        "WITH s AS (FROM t WHERE g <> ''a/b'' AND x > 0) FROM s",
        sqlglm.fit(con, "t", "y ~ x", where="x > 0"),
    )
    assert estimates(con, f"rasmr_fit('{query}', 'y ~ x', name := 'm')") == pytest.approx(list(expected.coef.values()))
    assert_same_tables(sqlglm.load(con, "m").effects(), expected.effects())
    assert len(con.sql(f"FROM m_predict('{query}')").fetchall()) == (small.x > 0).sum()
    for text in ("SELECT 1; DROP TABLE t", "WITH s AS (SELECT 1) DELETE FROM t"):
        with pytest.raises(SqlglmError, match="one SELECT"):
            sqlglm.fit(con, text, "y ~ x")
        with pytest.raises(duckdb.Error, match="SELECT"):
            estimates(con, f"rasmr_fit('{text}', 'y ~ x')")
    assert len(con.table("t")) == 600


def test_a_lazy_frame_may_query_the_fits_own_connection(con, small):
    class Lazy:
        def __arrow_c_stream__(self, requested_schema=None):
            return con.sql("FROM t").to_arrow_reader(100).__arrow_c_stream__(requested_schema)

    assert_same_tables(sqlglm.fit(con, Lazy(), "y ~ x").tidy(), sqlglm.fit(con, "t", "y ~ x").tidy())


def test_a_fit_is_not_stored_as_a_view_by_mistake(con, small):
    with pytest.raises(duckdb.Error, match="A view only stores its query"):
        con.execute("/* a remark */ CREATE VIEW v AS FROM sqlglm.rasmr_fit('t', 'y ~ x', name := 'm')")
    assert len(con.execute("CREATE VIEW v AS FROM rasmr_fit('t', 'y ~ x'); FROM v").fetchall()) == 2  # as released


def test_a_step_that_writes_can_run_again_but_spares_the_users_table(con, small):
    sqlglm.fit(con, "t", "y ~ x", name="m")
    for _ in range(2):
        assert con.sql("FROM sqlglm_predict('m', 't', save_as := 'scores')").fetchall() == [("scores", 600)]
    for name in ("t", "main.T", "memory.t", "memory.main.t"):
        with pytest.raises(duckdb.Error, match="sqlglm did not write it"):
            con.sql(f"FROM sqlglm_augment('m', save_as := '{name}')").fetchall()


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_qualified_function_makes_a_relation(con, small, in_transaction):
    cursor = sqlglm.register(con).cursor()
    cursor.execute("BEGIN" if in_transaction else "SELECT 1").fetchall()
    relation = cursor.sql("FROM sqlglm.sqlglm_fit('t', 'y ~ x')").filter("term = 'x'").select("estimate")
    assert relation.fetchall() == [(pytest.approx(sqlglm.fit(con, "t", "y ~ x").coef["x"]),)]
    with pytest.raises(duckdb.Error, match="A view only stores"):
        cursor.sql("CREATE VIEW fitted AS FROM sqlglm.sqlglm_fit('t', 'y ~ x')")


def test_closing_one_connection_harms_no_fit_on_another(tmp_path, monkeypatch):
    *others, own = (sqlglm.connect(tmp_path / "d.duckdb") for _ in range(4))
    store(own, rows())
    on_pass(monkeypatch, 1, lambda: [each.close() for each in others])
    assert len(own.execute("FROM sqlglm.sqlglm_fit('t', 'y ~ x')").fetchall()) == 2
