"""`sqlglm serve`, from plain DuckDB clients on loopback."""

import os
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import duckdb
import psutil
import pytest

import sqlglm
from examples.local_server import EXTENSIONS, extension_files, served
from tests.conftest import mixed_frame, store

pytestmark = [
    pytest.mark.needs("the DuckDB of the extra test-clients"),
    pytest.mark.skipif(len(extension_files()) < len(EXTENSIONS), reason="needs the extra test-clients"),
]
FORMULAS = ["y ~ x", "y ~ z + g"]


@pytest.fixture
def database(tmp_path):
    with sqlglm.connect(tmp_path / "d.duckdb") as con:
        frame = store(con, mixed_frame(600))
        sqlglm.fit(con, "t", FORMULAS[0], name="m")
        con.execute("CREATE VIEW scored AS FROM m_predict('t')")
    for folder in ("open", "shut"):
        (tmp_path / folder).mkdir()
        frame.to_csv(tmp_path / folder / "d.csv", index=False)
    return tmp_path / "d.duckdb"


def ask(client, query):
    return client.execute("FROM remote.query(?)", [query]).fetchall()


def fit(client, formula, source="t", more=""):
    return [each for (each,) in ask(client, f"SELECT estimate FROM sqlglm.rasmr_fit('{source}', '{formula}'{more})")]


def local(formula):
    return sqlglm.fit(sqlglm.connect(), mixed_frame(600), formula)


def test_a_client_fits_saves_and_scores(database):
    with served(database, "--allow", str(database.parent / "open")) as server:
        client, expected = server.client(), local("y ~ x + g")
        assert fit(client, "y ~ x + g", more=", name := 'new'") == pytest.approx(list(expected.coef.values()))
        assert fit(client, "y ~ x + g", database.parent / "open/d.csv") == pytest.approx(list(expected.coef.values()))
        assert client.sql("SELECT model FROM remote.sqlglm_models ORDER BY 1").fetchall() == [("m",), ("new",)]
        scores = [each for (each,) in ask(client, "SELECT prediction FROM new_predict('t')")]
        assert scores == pytest.approx(expected.scores(mixed_frame(600)).tolist())
        fit(client, "I(x > 0) ~ x", more=", name := 'odd'")
        assert "Warning: Separation" in str(ask(client, "FROM sqlglm.sqlglm_summary('odd')"))


def test_what_a_client_may_not_do(database):
    shut = database.parent / "shut"
    (database.parent / "open/link.csv").symlink_to(shut / "d.csv")
    with served(database, "--allow", str(database.parent / "open"), token="a long token") as server:
        with pytest.raises(duckdb.Error, match="Authentication failed"):
            server.client("another token")
        client = server.client()
        for path in (shut / "d.csv", database.parent / "open/link.csv", database.parent / "open/../shut/d.csv"):
            for call in ("read_csv('{}')", "m_predict('{}')", "sqlglm.rasmr_fit('{}')", "sqlglm.sqlglm_describe('{}')"):
                with pytest.raises(duckdb.Error, match="may not read|disabled by configuration"):
                    ask(client, f"FROM {call.format(path)}")
        for query in (
            f"COPY t TO '{shut}/copy.csv'",
            "SET enable_external_access = true",
            "SET threads = 1",
            "LOAD json",
            "DETACH sqlglm",
            f"CALL quack_stop('{server.address}')",
            f"FROM sqlglm.sqlglm_call('report', NULL, NULL, {{'model': 'm', 'path': '{shut}/m.html'}})",
        ):
            with pytest.raises(duckdb.Error, match="Authorization failed|configuration|Unknown table function"):
                ask(client, query)
        assert [each.name for each in shut.iterdir()] == ["d.csv"] and len(fit(client, "y ~ x")) == 2
        server.process.terminate()
        assert "a long token" not in "".join(server.process.communicate())


def test_read_only_forbids_every_write(database):
    before = database.read_bytes()
    with served(database, "--read-only", "--allow", str(database.parent / "open")) as server:
        client = server.client()
        assert len(fit(client, "y ~ x")) == 2 and len(client.sql("FROM remote.scored").fetchall()) == 600
        for query in (
            "DELETE FROM t",
            "FROM sqlglm.rasmr_fit('t', 'y ~ x', name := 'new')",
            "FROM sqlglm.sqlglm_drop('m')",
            "FROM sqlglm.sqlglm_predict('m', 't', save_as := 'new')",
            "DROP MACRO TABLE sqlglm.rasmr_fit",
            f"COPY t TO '{database.parent}/open/d.csv'",
        ):
            with pytest.raises(duckdb.Error, match="Authorization failed|read-only"):
                ask(client, query)
    assert database.read_bytes() == before


def test_readers_see_one_whole_model_or_the_next_during_refits(database):
    whole = [local(formula).scores(mixed_frame(600)).pow(2).sum() for formula in FORMULAS]
    done = threading.Event()

    def read(client):
        seen = []
        while not done.is_set():
            seen += client.sql("SELECT sum(prediction ^ 2), count(prediction) FROM remote.scored").fetchall()
        return seen

    with served(database) as server, ThreadPoolExecutor(8) as pool:
        readers, writer = [pool.submit(read, server.client()) for _ in range(8)], server.client()
        try:
            for turn in range(1, 21):
                fit(writer, FORMULAS[turn % 2], more=", name := 'm'")
        finally:
            done.set()
        seen = [each for reader in readers for each in reader.result()]
    assert {(round(total, 4), count) for total, count in seen} == {(round(each, 4), 600) for each in whole}


def test_fits_at_once_each_get_their_own_answer(database):
    formulas = ["y ~ x", "level ~ x + g", "y ~ nothing", "amount ~ z", "y ~ g * x", "level ~ ns(z, 3)"]

    def attempt(place):
        try:
            return fit(server.client(), formulas[place], more=f", name := 'm{place}'")
        except duckdb.Error as error:
            return str(error)

    with served(database) as server, ThreadPoolExecutor(6) as pool:
        found = list(pool.map(attempt, range(6)))
        assert len(ask(server.client(), "FROM sqlglm_models")) == 6
    assert "Unknown column 'nothing'" in found.pop(2)
    assert found == [pytest.approx(list(local(each).coef.values())) for each in formulas if "nothing" not in each]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_running_fit_and_leaves_the_file_whole(database, stop):
    long = "SELECT sin(i) AS x, hash(i) % 2 AS y FROM range(300000000) r(i)"
    with served(database) as server, ThreadPoolExecutor(1) as pool:
        client = server.client()
        fit(client, FORMULAS[1], more=", name := 'kept'")
        running = pool.submit(ask, client, f"FROM sqlglm.sqlglm_update('m', source := '{long}', name := 'm')")
        time.sleep(2)
        server.process.send_signal(stop)
        assert server.process.wait(20) == 0 and isinstance(running.exception(), duckdb.Error)
    with sqlglm.connect(database, read_only=True) as con:
        assert [sqlglm.load(con, name).formula for name in ("m", "kept")] == FORMULAS


CROSSED = """CREATE TABLE crossed AS SELECT sin(i) AS x, hash(i, 1) % 6000 AS a, hash(i, 2) % 4900 AS b,
    (hash(i, 3) % 100 < 30 + 20 * sin(a) + 10 * cos(b))::INT AS y FROM range(90000) r(i)"""
IN_NUMPY = ("y ~ x + (1 | a) + (1 | b)", "crossed")  # for minutes, with matrices of 190 MB


def stopped(server):
    """Stop the server, and return its log without the times."""
    server.process.terminate()
    output, log = server.process.communicate(timeout=8)
    lines = [re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ (.*)", each) for each in log.splitlines()]
    assert server.process.returncode == 0 and not output and all(lines), log
    return [re.sub(r" after \d+\.\d\d s", "", each[1]) for each in lines]


def test_a_client_cannot_overwrite_the_served_file_in_an_allowed_folder(database):
    with served(database, "--allow", str(database.parent)) as server:
        client = server.client()
        for target in (f"'{database}' (USE_TMP_FILE false)", f"'{database.parent}' (PARTITION_BY g, OVERWRITE)"):
            with pytest.raises(duckdb.Error, match="Authorization failed"):
                ask(client, f"COPY t TO {target}")
        ask(client, f"COPY t TO '{database.parent}/t.parquet'")
        client.execute("CREATE TABLE remote.mine AS FROM range(5)")
        stopped(server)
    assert not database.with_suffix(".duckdb.wal").exists()
    with duckdb.connect(database) as con:
        assert con.sql(f"SELECT count(*) FROM mine, t, '{database.parent}/t.parquet'").fetchall() == [(5 * 600**2,)]


@pytest.mark.parametrize("is_plain_sql", [False, True])
def test_a_stop_waits_neither_for_numpy_nor_for_plain_sql(database, is_plain_sql):
    with served(database) as server, ThreadPoolExecutor(1) as pool:
        ask(client := server.client(), CROSSED)
        work = (
            (ask, client, "SELECT sum(sin(i)) FROM range(1000000000000) r(i)")
            if is_plain_sql
            else (fit, client, *IN_NUMPY)
        )
        running = pool.submit(*work)
        time.sleep(1 if is_plain_sql else 6)
        assert not running.done()
        stopped(server)
        assert isinstance(running.exception(), duckdb.Error)
    with duckdb.connect(database) as con:
        assert con.sql("SELECT count(*) FROM crossed").fetchall() == [(90_000,)]


@pytest.mark.parametrize(("flag", "value"), [("--timeout", "5"), ("--memory-limit", "100MB")])
def test_a_fit_in_numpy_ends_at_a_limit_and_the_server_goes_on(database, flag, value):
    with served(database, flag, value) as server:
        ask(client := server.client(), CROSSED)
        with pytest.raises(duckdb.Error, match=f"server's {flag} allows"):
            fit(client, *IN_NUMPY, more=", name := 'm'")
        assert ask(client, "SELECT formula FROM sqlglm_models") == [(FORMULAS[0],)]
        assert fit(client, "y ~ x + g") == pytest.approx(list(local("y ~ x + g").coef.values()))
        assert f"error: fit of 'm' was ended by the server's {flag}" in stopped(server)


def test_one_thread_and_little_memory_hold_for_duckdb_the_batches_and_numpy(database):
    wide = "SELECT sin(i) AS x, hash(i) % 300 AS g, x + cos(i) AS y FROM range(2000000) r(i)"
    with served(database, "--threads", "1", "--memory-limit", "200MiB") as server:
        client, process = server.client(), psutil.Process(server.process.pid)
        assert ask(client, "SELECT current_setting('threads'), current_setting('memory_limit')") == [(1, "200.0 MiB")]
        assert len(fit(client, "y ~ x * C(g)", wide)) == 600
        _, second, *_ = sorted((each.user_time for each in process.threads() if each.id != process.pid), reverse=True)
        assert second < 0.1


@pytest.mark.parametrize("reader", ["gone", "stalled"])
def test_the_server_outlives_the_reader_of_its_log(database, reader):
    with served(database) as server:
        client = server.client()
        if reader == "gone":
            server.process.stderr.close()
        for _ in range(1_200):  # whose lines would fill both Quack's pipe and the log's
            with pytest.raises(duckdb.Error, match="nothing_here"):
                ask(client, "SELECT nothing_here")
        ask(client, "PRAGMA enable_progress_bar")
        assert len(fit(client, "y ~ x", more=", name := 'n'")) == 2
        server.process.terminate()
        assert server.process.wait(8) == 0 and not database.with_name(f"{database.name}.wal").exists()


# The thread that reads Quack's own log may fall behind. This one is as late as it can be: it waits for that log's end.
LATE_READER = """
from sqlglm.interfaces.cli import server_log
log_failures = server_log._log_failures
server_log._log_failures = lambda lines: log_failures(list(lines))
"""


@pytest.mark.parametrize("is_reader_late", [False, True])
def test_the_log_has_each_fit_error_and_refusal_but_no_token_and_no_row(database, monkeypatch, is_reader_late):
    if is_reader_late:
        (database.parent / "sitecustomize.py").write_text(LATE_READER)
        monkeypatch.setenv("PYTHONPATH", str(database.parent), prepend=os.pathsep)
    with served(database, token="open-sesame") as server:
        ask(client := server.client(), "CREATE TABLE u AS SELECT *, ['Ada', 'ADA', 'Bo'][k] AS who FROM t")
        fit(client, "y ~ who", "u", more=", name := 'open-sesame'")  # whose warning quotes the levels
        for query in (
            "SELECT who::INT\nFROM u WHERE who <> 'open-sesame'",
            "FROM sqlglm.sqlglm_fit('u', 'y ~ I(CAST(who AS INT))')",
            "SELEC 'Ada', 'open-sesame'",
        ):
            with pytest.raises(duckdb.Error):
                ask(client, query)
        with pytest.raises(duckdb.Error, match="Authentication failed"):
            server.client("open-barley")
        lines = stopped(server)
    # Quack's lines come by a thread of their own, so they keep their order only among themselves.
    from_quack = [
        "error: a statement failed (Conversion Error)",
        "error: a statement failed (Invalid Input Error)",
        "refusal: a client gave a wrong token",
    ]
    assert [each for each in lines if each in from_quack] == from_quack
    assert [each for each in lines if each not in from_quack] == [
        "fit: fit of '...' finished, with 1 warning",
        "error: fit failed with RowError",
        "refusal: a statement was not run, because it does not parse",
        "stop: ending any running fits",
    ]
