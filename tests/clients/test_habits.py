"""Cursors, queries, copies and publishing."""

import copy
import pickle
import socket
import subprocess
import sys

import duckdb
import numpy as np
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import mixed_frame, store
from tests.engines.test_duckdb import on_pass
from tests.kinds import KINDS, assert_same_tables, noting, rows


def estimates(con, call):
    return [each for (each,) in con.execute(f"SELECT estimate FROM {call}").fetchall()]


@pytest.mark.parametrize("is_read_only", [False, True])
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


@pytest.mark.thorough
def test_a_step_that_writes_can_run_again_but_spares_the_users_table(con, small):
    sqlglm.fit(con, "t", "y ~ x", name="m")
    for _ in range(2):
        assert con.sql("FROM sqlglm_predict('m', 't', save_as := 'scores')").fetchall() == [("scores", 600)]
    for name in ("t", "main.T", "memory.t", "memory.main.t"):
        with pytest.raises(duckdb.Error, match="sqlglm did not write it"):
            con.sql(f"FROM sqlglm_augment('m', save_as := '{name}')").fetchall()


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_copy_scores_frames_and_can_be_published(con, kind, tmp_path):
    frame = store(con, rows(400))
    model = noting(lambda: kind.fit(con, "t"))[0]
    shuffled = frame.sample(frac=1, random_state=0)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert other.summary() == model.summary() and other.scores(shuffled).sort_index().equals(model.scores(frame))
    with pytest.raises(SqlglmError, match="to=con"):
        other.save("m")
    other.save("m", to=tmp_path / "d.duckdb")
    with sqlglm.connect(tmp_path / "d.duckdb") as there:
        assert sqlglm.load(there, "m").tidy() == model.tidy()


def test_a_model_of_a_file_is_published_to_postgres_with_its_analyses(con, small, postgres, tmp_path):
    con.table("t").write_parquet(path := str(tmp_path / "t.parquet"))
    model = sqlglm.fit(con, path, "y ~ x + g", name="m")
    lift = model.lift(save=True)
    model.save("published", to=postgres)
    copy_to_postgres(con.table("t"), postgres, "t")
    scores = postgres.execute("SELECT published_predict(t) FROM t ORDER BY x").fetchall()
    np.testing.assert_allclose(np.ravel(scores), model.scores(small.sort_values("x")))
    saved = postgres.execute("SELECT lift FROM sqlglm_lift WHERE model = 'published' ORDER BY position").fetchall()
    np.testing.assert_allclose(np.ravel(saved), lift["lift"])


def test_a_locked_file_has_our_remedies(con, small, tmp_path):
    hold = "import duckdb, sys; con = duckdb.connect(sys.argv[1]); print(flush=True); input()"
    path = tmp_path / "d.duckdb"
    with subprocess.Popen([sys.executable, "-c", hold, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        holder = "" if sys.platform == "win32" else f"PID {other.pid}"  # Windows does not always say who it is
        for attempt in (lambda: sqlglm.connect(path), lambda: sqlglm.fit(con, "t", "y ~ x").save("m", to=path)):
            with pytest.raises(SqlglmError, match=rf"is open in .*{holder}.* sqlglm serve"):
                attempt()
        other.communicate(b"\n")


def test_a_score_never_replaces_a_column_in_silence(con, small):
    chance, amount = sqlglm.fit(con, "t", "y ~ x"), sqlglm.fit(con, "t", "amount ~ z")
    with pytest.warns(SqlglmWarning, match="'prediction' replaces.* column="):
        amount.predict(chance.predict("t"))
    both = amount.predict(chance.predict("t"), column="mean cost", interval=True).df()
    assert list(both)[-5:-2] == ["prediction", "mean cost", "mean cost_std_error"]
    np.testing.assert_allclose(both[["prediction", "mean cost"]].T, [chance.scores(small), amount.scores(small)])


def test_a_terminal_gets_only_the_first_rows(run, monkeypatch):
    assert len(run("sql", "FROM range(500)").splitlines()) == 502
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True, raising=False)
    lines = run("sql", "FROM range(100000000000)").splitlines()
    assert len(lines) == 203 and lines[-1].startswith("These are the first 200 rows")


def test_serve_says_how_to_get_an_extension_that_cannot_be_installed(tmp_path):
    from sqlglm.interfaces.cli.server import _load_quack

    with duckdb.connect(config={"custom_extension_repository": str(tmp_path)}) as con:
        con.execute(f"SET home_directory = '{tmp_path}'")
        with pytest.raises(SqlglmError, match="could not be installed.* run INSTALL httpfs"):
            _load_quack(con)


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


def test_publishing_loses_nothing_in_silence(tmp_path):
    with sqlglm.connect() as con:
        store(con, rows())
        (model := sqlglm.fit(con, "t", "y ~ x", name="m")).lift(save=True)
        with pytest.raises(duckdb.Error, match="holds only the functions"):
            con.execute("FROM sqlglm_predict('m', 't', save_as := 'sqlglm.scored')").fetchall()
    with pytest.warns(sqlglm.SqlglmWarning, match="without any analyses"):
        model.save("m", to=tmp_path / "published.duckdb")
    for path in ("", ":memory:", tmp_path / "rows.csv"):
        with pytest.raises(sqlglm.SqlglmError, match="not a DuckDB file"):
            noting(lambda path=path: model.save("m", to=path))
    with pytest.raises(sqlglm.SqlglmError, match="psycopg.connect"):
        noting(lambda: model.save("m", to=f"postgresql:///models?host={tmp_path}"))


def test_a_port_in_use_is_refused(run, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        said = run(
            "serve",
            "--db",
            str(tmp_path / "d.duckdb"),
            "--host",
            "127.0.0.1",
            "--port",
            str(busy.getsockname()[1]),
            status=1,
        )
    assert "is in use" in said and not list(tmp_path.iterdir())
