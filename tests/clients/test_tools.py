"""dbt, JupySQL, SQLAlchemy and Ibis, each by its real package."""

import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import sqlglm
from examples.flights_data import load_flights
from tests.conftest import mixed_frame, store
from tests.manual import ROOT

pytestmark = pytest.mark.needs("the DuckDB of the extra test-clients")
CALL = "SELECT estimate FROM {}rasmr_fit('t', 'y ~ x')"


def needs(package):
    return pytest.importorskip(package, reason="needs the extra test-clients")


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sqlglm.connect("d.duckdb") as con:
        store(con, mixed_frame(600))
        return pytest.approx(list(sqlglm.fit(con, "t", "y ~ x").coef.values()))


def test_the_dbt_project_runs_twice_and_refuses_a_fit_as_a_view(tmp_path):
    needs("dbt.adapters.duckdb")
    project = shutil.copytree(ROOT / "examples" / "dbt_project", tmp_path / "project")
    with duckdb.connect(project / "flights.duckdb") as con:
        load_flights(con)

    def dbt(*arguments):
        return subprocess.run(
            [Path(sys.executable).with_name("dbt"), *arguments], cwd=project, capture_output=True, text=True
        )

    for _ in range(2):
        assert "PASS=4" in (done := dbt("build")).stdout and not done.returncode, done.stdout
    with duckdb.connect(project / "flights.duckdb") as con:
        assert con.sql("SELECT round(auc, 2) FROM late_holdout").fetchall() == [(0.88,)]
        assert con.sql("SELECT count(prediction) FROM late_scores").fetchall() == [(328_521,)]
    for name, home in (("bare", ""), ("qualified", "sqlglm.")):
        view = f"{{{{ config(materialized='view') }}}} select * from {home}rasmr_fit('flights', 'ArrDel15 ~ origin')"
        (project / "models" / f"{name}.sql").write_text(view)
    done = dbt("run", "--select", "bare", "qualified")
    assert "ERROR=2" in done.stdout and "materialized=table" in done.stdout


def test_a_dbt_post_hook_scores_by_the_new_model_or_says_how_to(tmp_path):
    needs("dbt.adapters.duckdb")
    project = shutil.copytree(ROOT / "examples" / "dbt_project", tmp_path / "project")
    with sqlglm.connect(project / "flights.duckdb") as con:
        con.execute("CREATE TABLE t AS SELECT i % 2 AS x, x + i % 3 AS old, 10 * x + i % 3 AS new FROM range(60) r(i)")
        sqlglm.fit(con, "t", "old ~ x", name="m")

    def build(in_transaction):
        hook = {"sql": "CREATE OR REPLACE TABLE scores AS FROM m_predict('t')", "transaction": in_transaction}
        fit = "select * from sqlglm.sqlglm_fit('t', 'new ~ x', name := 'm')"
        (project / "models/hooked.sql").write_text(f"{{{{ config(materialized='table', post_hook={hook}) }}}} {fit}")
        command = [Path(sys.executable).with_name("dbt"), "run", "--select", "hooked"]
        return subprocess.run(command, cwd=project, capture_output=True, text=True).stdout

    assert "transaction: false" in build(True)
    assert "PASS=1" in build(False)
    with duckdb.connect(project / "flights.duckdb") as con:
        assert con.sql("SELECT max(prediction) FROM scores").fetchall() == [(pytest.approx(11),)]


def test_a_notebook_fits_in_jupysql_and_shows_tables(expected):
    needs("sql.magic")  # JupySQL. Where it is missing, a bare `sql` imports the repository's folder of that name.
    script = f"""
from IPython.core.interactiveshell import InteractiveShell
shell = InteractiveShell.instance()
shell.run_cell("import sqlglm; con = sqlglm.connect('d.duckdb')\\n%load_ext sql\\n%sql con")
estimates = shell.run_line_magic("sql", "{CALL.format("sqlglm.")}").dict()["estimate"]
model = shell.ev("sqlglm.fit(con, 't', 'y ~ x')")
pages = [shell.display_formatter.format(each)[0]["text/html"] for each in (model, model.tidy())]
print("Found:", *estimates, all("<td>x</td>" in each for each in pages))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert not done.returncode, done.stderr
    *estimates, are_tables = done.stdout.partition("Found:")[2].splitlines()[0].split()
    assert list(map(float, estimates)) == expected and are_tables == "True"


def test_sqlalchemy(expected):
    needs("duckdb_sqlalchemy")
    import sqlalchemy

    engine = sqlalchemy.create_engine("duckdb:///d.duckdb")
    with engine.connect() as connection:
        assert sqlglm.register(connection).exec_driver_sql(CALL.format("")).scalars().all() == expected
        assert list(sqlglm.fit(connection, "t", "y ~ x").coef.values()) == expected
    engine.dispose()
    with sqlglm.register(engine).connect() as first, engine.connect() as second:
        assert [each.exec_driver_sql(CALL.format("")).scalars().all() for each in (first, second)] == [expected] * 2
    engine.dispose()


@pytest.mark.skipif(duckdb.__version__ >= "2", reason="Ibis needs DuckDB 1")
def test_ibis(expected):
    backend = sqlglm.register(needs("ibis").duckdb.connect("d.duckdb"))
    assert backend.sql(CALL.format("")).execute().estimate.tolist() == expected
    assert list(sqlglm.fit(backend, backend.table("t").select("y", "x"), "y ~ x").coef.values()) == expected
