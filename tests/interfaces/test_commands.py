import csv
import io
import json
import os
import re
import socket
import subprocess
import sys
from html.parser import HTMLParser

import duckdb
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import mixed_frame
from tests.oracle import assert_close, glm

FIT = ["fit", "t.csv", "y ~ x + g"]
SAVE = [*FIT, "--db", "m.duckdb", "--name", "m"]
LEVELS = {"b": "<script>alert(1)</script>", "c": "[red]", "d": "=1+1", "e": "\x1b[2J$x$"}


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = mixed_frame(400)
    frame.to_csv("t.csv", index=False)
    return frame


def test_a_csv_becomes_a_model_a_scored_file_and_a_report(run, frame):
    result = glm(frame, "y ~ x + g", "binomial")
    terms = pd.read_csv(io.StringIO(run(*SAVE, "--format", "csv"))).set_index("term").iloc[[0, 2, 3, 4, 5, 1]]
    assert_close(terms.estimate, terms.std_error, result.params.to_numpy(), result.bse.to_numpy())
    for path, read in [("scored.csv", pd.read_csv), ("scored.parquet", pd.read_parquet), ("scored.json", pd.read_json)]:
        run("predict", "m", "t.csv", "--db", "m.duckdb", "--output", path)
        assert read(path).prediction.to_numpy() == pytest.approx(result.mu, abs=1e-6)
    run("report", "m", "--db", "m.duckdb")
    with open("m.html", encoding="utf-8") as page:
        assert re.findall(r'<img alt="(\w+)" src="data:', page.read()) == [
            *["roc", "lift", "calibration", "x", "g", "residuals", "convergence"]
        ]
    assert json.loads(run("models", "--db", "m.duckdb", "--format", "json"))[0]["n_obs"] == 400
    assert "Converged" in run("show", "m", "--db", "m.duckdb")


def test_sqlalchemy_reads_the_saved_tables_and_their_comments(run):
    pytest.importorskip("duckdb_sqlalchemy", reason="needs the extra test-clients")
    import sqlalchemy

    run(*SAVE)
    engine = sqlalchemy.create_engine("duckdb:///m.duckdb")
    with engine.connect() as connection:
        assert len(pd.read_sql("SELECT * FROM sqlglm_coefficients", connection)) == 6
        assert pd.read_sql("SELECT * FROM sqlglm_models", connection).formula.tolist() == ["y ~ x + g"]
        comments = "SELECT comment FROM duckdb_columns() WHERE NOT internal UNION SELECT comment FROM duckdb_tables()"
        assert pd.read_sql(comments, connection).comment.notna().all()
    engine.dispose()


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["cpm", "t.csv", "level ~ x", "--levels", "20"], "binned to 20"),
        (["subsample", "t.csv", "y ~ x", "--size", "200", "--replace"], "sample of 200"),
        (["select", "t.csv", "level ~ x + w", "--criterion", "bic"], "level ~ x\n"),
        (["select", "t.csv", "y ~ x", "--links", "probit,cauchit"], "among 2"),
        (["cv", "t.csv", "y ~ x", "--folds", "k"], "fold  n_obs"),
        ([*FIT, "--exact", "false", "--partition", "g + quantiles(9)"], "approximate"),
        (["sql", "CREATE TABLE a AS FROM 't.csv'; SELECT term FROM rasmr_fit('a', 'y ~ g')"], "g[e]"),
    ],
)
@pytest.mark.quick(shown=["binned to 20", "sample of 200", "among 2"])
def test_each_command(run, arguments, shown):
    assert shown in run(*arguments)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["fit", "tt.csv"], 1, "Did you mean 't.csv'"),
        (["fit", "t.csv", "y ~ exposur"], 1, "Did you mean 'exposure'"),
        ([*FIT, "--name", "m"], 1, "--db"),
        ([*FIT, "--famly", "gamma"], 2, "--family"),
        ([*FIT, "--output", "t.csv"], 1, "would replace"),
        (["sql", "SELECT avg(x) FROM 't.csv'", "--output", "t.csv"], 1, "would replace"),
        ([*FIT, "--db", "t.csv", "--name", "m"], 1, "no DuckDB file"),
        (["show", "m", "--db", "none.duckdb"], 1, "Unknown file"),
        (["sql", "FROM rasmr_fit('t.csv', 'y ~ nothing')"], 1, "Error: Unknown column"),
    ],
)
def test_mistakes_end_in_one_message(run, arguments, status, message):
    assert message in run(*arguments, status=status)
    assert os.listdir() == ["t.csv"]


def test_levels_stay_text(run, frame):
    frame.assign(g=frame.g.replace({**LEVELS, "a": "\x01"})).to_csv("t.csv", index=False)
    shown = run(*SAVE)
    assert "g[[red]]" in shown
    assert "\x1b" not in shown
    for flags, cell in [([], "'=1+1"), (["--raw"], "=1+1")]:
        scored = csv.DictReader(
            io.StringIO(run("predict", "m", "t.csv", "--db", "m.duckdb", "--format", "csv", *flags))
        )
        assert {row["g"] for row in scored if "=" in row["g"]} == {cell}
    run("report", "m", "--db", "m.duckdb")
    page, tags, texts = HTMLParser(), [], []
    page.handle_starttag, page.handle_data = lambda tag, _: tags.append(tag), texts.append
    with open("m.html", encoding="utf-8") as file:
        page.feed(file.read())
    assert "script" not in tags
    assert f"g[{LEVELS['b']}]" in texts


def test_a_script_standard_input_and_the_prompt(run, monkeypatch):
    with open("make.sql", "w", encoding="utf-16") as script:
        script.write("CREATE TABLE a AS SELECT 'x;y' AS v;")
    run("sql", "make.sql", "--db", "m.duckdb")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"SELECT 1; FROM a")))
    assert run("sql", "--db", "m.duckdb", "--format", "csv") == "v\nx;y\n"
    monkeypatch.setattr(sys, "stdin", typed := io.StringIO("FROM nowhere;\nINSERT INTO a\nVALUES ('p;\nq');\n.quit\n"))
    typed.isatty = lambda: True
    run("sql", "--db", "m.duckdb")
    with duckdb.connect("m.duckdb") as con:
        assert con.sql("FROM a").fetchall() == [("x;y",), ("p;\nq",)]


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sqlglm", "fit", "-h"], capture_output=True, text=True
    )
    assert "--family" in done.stdout
    assert not re.search(r"\| +(numpy|duckdb|scipy|sqlglot)$", done.stderr, re.MULTILINE)


def test_an_ordinary_fit_loads_neither_scipy_nor_pandas(run):
    code = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import sqlglm.__main__"
    done = subprocess.run([sys.executable, "-c", code, *FIT], capture_output=True, text=True, check=True)
    *summary, loaded = done.stdout.splitlines()
    assert summary == run(*FIT).splitlines()
    assert "sqlglot" in loaded.split() and not {"scipy", "pandas", "matplotlib"} & set(loaded.split())


def test_a_refusal_quotes_nanoseconds_without_pandas():
    duckdb.sql("COPY (SELECT *, make_timestamp_ns(123456789) AS at FROM 't.csv') TO 't.parquet'")
    command = [sys.executable, "-m", "sqlglm", "fit", "t.parquet", "y ~ log(x - year(`at`))"]
    assert "at = 1970-01-01 00:00:00.123456789" in subprocess.run(command, capture_output=True, text=True).stderr


def test_unused_columns_are_scored_as_written(run, frame):
    run(*SAVE)
    written = {"id": "12E3", "version": "1.10", "country": "NA", "at": "2024-01-01T23:30:00-05:00"}
    frame.assign(**written).to_csv("new.csv", index=False)
    row = next(csv.DictReader(io.StringIO(run("predict", "m", "new.csv", "--db", "m.duckdb", "--format", "csv"))))
    assert row.items() >= written.items()


def test_the_prompts_own_commands(run, frame, monkeypatch):
    run(*SAVE)
    monkeypatch.setattr(
        sys, "stdin", typed := io.StringIO("CREATE VIEW v AS SELECT 1;\n.tables\n.models\n.help\n.tabels\n")
    )
    typed.isatty = lambda: True
    shown = run("sql", "--db", "m.duckdb")
    assert re.search(r"\nv +view\n", shown) and re.search(r"\nm +y ~ x \+ g +binomial", shown)
    assert "rasmr_fit" in shown and "Did you mean '.tables'" in run.said


@pytest.mark.parametrize("command", [FIT, ["sql", "SELECT 1"], ["serve", "--db", "m.duckdb"]], ids=lambda each: each[0])
def test_the_progress_bar_is_off_before_a_command_does_any_work(run, monkeypatch, command):
    """DuckDB turns it on in a process with no script, and draws it into the output of a slow statement."""

    def stop(con, *_, **__):
        raise sqlglm.SqlglmError(str(con.sql("SELECT current_setting('enable_progress_bar')").fetchall()))

    connect = duckdb.connect
    monkeypatch.setattr(duckdb, "connect", lambda *a, **k: connect(*a, **k).execute("SET enable_progress_bar = true"))
    monkeypatch.setattr("sqlglm.api.fit", stop)
    monkeypatch.setattr("sqlglm.interfaces.table_functions.registration.add_functions", stop)
    monkeypatch.setattr("sqlglm.interfaces.cli.server._check_port", lambda *_: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert "[(False,)]" in run(*command, status=1)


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
    assert "is in use" in said and [each.name for each in tmp_path.iterdir()] == ["t.csv"]
