import re
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sqlglm
from sqlglm import SqlglmError
from sqlglm.algebra import column
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.estimators.data.opening import FormulaContext, open_dataset
from sqlglm.families.special import log_gamma
from sqlglm.kinds.mean import Mean
from sqlglm.options import Options
from sqlglm.passes.progress import Monitor
from tests.conftest import mixed_frame, store
from tests.oracle import assert_same

FORMULA = "y ~ x + g"


def leftovers(con):
    query = """SELECT table_name FROM duckdb_tables() WHERE temporary
        UNION SELECT view_name FROM duckdb_views() WHERE NOT internal"""
    return con.sql(query).fetchall()


def on_pass(monkeypatch, number, action):
    announce = Monitor.announce

    def hooked(monitor, activity):
        announce(monitor, activity)
        if monitor.passes == number:
            action()

    monkeypatch.setattr(Monitor, "announce", hooked)


@pytest.mark.quick("small")
def test_every_kind_of_source(con, frame, tmp_path):
    expected = sqlglm.fit(con, "t", FORMULA)
    half = len(frame) // 2
    frame[:half].to_parquet(tmp_path / "a.parquet")
    frame[half:][frame.columns[::-1]].to_parquet(tmp_path / "b.parquet")
    frame.to_csv(tmp_path / "it's.csv", index=False)
    con.execute('CREATE SCHEMA "my schema"; CREATE VIEW "my schema".v AS FROM main.t')
    table = pa.Table.from_pandas(frame)
    sources = ['"my schema".v', "memory.main.T", str(tmp_path / "*.parquet"), tmp_path, tmp_path / "it's.csv"]
    for source in [*sources, con.sql("FROM t"), frame, pl.from_pandas(frame), table, table.to_reader()]:
        assert_same(sqlglm.fit(con, source, FORMULA), expected, 2e-4)
    assert leftovers(con) == [("v",)]


def test_ordered_categories_keep_their_order(con, small):
    order = list("edcba")
    frame = small.assign(g=pd.Categorical(small.g, order, ordered=True))
    for source in (frame, pa.Table.from_pandas(frame), pl.from_pandas(small).cast({"g": pl.Enum(order)})):
        assert list(sqlglm.fit(con, source, "y ~ g").coef)[1:] == ["g[d]", "g[c]", "g[b]", "g[a]"]


def test_a_misspelt_source(con, small, tmp_path):
    store(con, small, "flights")
    (tmp_path / "sales.csv").write_text("y,x\n1,2\n")
    for source, message in [
        ("flihgts", "mean 'flights'"),
        (tmp_path / "sale.csv", "mean .*sales.csv"),
        (3, "from a int"),
    ]:
        with pytest.raises(SqlglmError, match=message):
            sqlglm.fit(con, source)


def test_a_fit_sees_one_snapshot(con, frame, monkeypatch):
    expected = sqlglm.fit(con, "t", FORMULA)
    on_pass(monkeypatch, 2, lambda: con.cursor().execute("INSERT INTO t FROM t LIMIT 5; UPDATE t SET y = 1 - y"))
    assert_same(sqlglm.fit(con, "t", FORMULA), expected, 1e-8)
    assert con.sql("SELECT count(*) FROM t").fetchall()[0][0] > len(frame)


def test_a_source_with_random_results_is_drawn_once(con, small):
    con.execute("CREATE VIEW noisy AS SELECT *, random() AS r FROM t")
    assert sqlglm.fit(con, con.sql("FROM noisy WHERE r < 0.5"), "y ~ x + r").glance()["converged"]


def test_a_file_that_changes_is_refused(con, small, tmp_path, monkeypatch):
    small.to_parquet(tmp_path / "a.parquet")
    on_pass(monkeypatch, 3, lambda: small[:300].to_parquet(tmp_path / "a.parquet"))
    with pytest.raises(SqlglmError, match="changing"):
        sqlglm.fit(con, tmp_path, FORMULA, pushdown=True)


def test_awkward_frames(con, small):
    frame = small.assign(k=small.k.astype("category"), bin=pd.cut(small.z, [0, 2, 4]), when=pd.Period("2020-01"))
    model = sqlglm.fit(con, frame.iloc[::-2], "y ~ k + bin")
    assert list(model.coef)[1:] == ["k[2]", "k[3]", "bin[(2, 4]]"]
    assert list(sqlglm.fit(con, pa.Table.from_pandas(frame[["y", "k"]])).coef)[1:] == ["k[2]", "k[3]"]
    with pytest.raises(SqlglmError, match="differ only in case"):
        sqlglm.fit(con, small.assign(X=1), "y ~ X")


def test_a_table_named_like_a_file(con, small):
    con.execute("CREATE SCHEMA s; CREATE TABLE s.csv AS FROM t")
    assert_same(sqlglm.fit(con, "s.csv", FORMULA), sqlglm.fit(con, "t", FORMULA))


@pytest.mark.parametrize("in_transaction", [False, True])
@pytest.mark.quick("small-False", "piloted-True")
def test_ctrl_c_leaves_nothing_behind(con, frame, monkeypatch, in_transaction):
    def interrupt():
        raise KeyboardInterrupt

    con.execute("SET enable_progress_bar = true")
    if in_transaction:
        con.begin()
    on_pass(monkeypatch, 2, interrupt)
    with pytest.raises(KeyboardInterrupt):
        sqlglm.fit(con, frame, FORMULA)
    assert leftovers(con) == []
    assert con.sql("SELECT current_setting('enable_progress_bar')").fetchall() == [(True,)]


def test_the_users_transaction_survives_fits_and_mistakes(tmp_path):
    con = duckdb.connect()
    con.begin()
    frame = store(con, mixed_frame(110_000))
    for source, formula in [
        ("nowhere", FORMULA),
        ("t", "y ~ I(g + 1)"),
        ("t", "y ~ I(g::INT)"),
        (tmp_path / "no.parquet", FORMULA),
    ]:
        with pytest.raises(SqlglmError):
            sqlglm.fit(con, source, formula)
    assert_same(sqlglm.fit(con, "t", FORMULA, name="m"), sqlglm.fit(duckdb.connect(), frame, FORMULA), 2e-4)
    con.rollback()
    assert con.sql("FROM duckdb_tables()").fetchall() == []


def test_fits_on_several_threads(con, small):
    expected, together = sqlglm.fit(con, "t", FORMULA), threading.Barrier(4)

    def work(number):
        together.wait()
        return sqlglm.fit(con if number % 2 else con.cursor(), "t", FORMULA, name=f"m{number}")

    with ThreadPoolExecutor(4) as pool:
        for model in pool.map(work, range(4)):
            assert_same(model, expected, 1e-8)
    assert con.sql("SELECT count(*) FROM sqlglm_models").fetchall() == [(4,)]


def test_progress_is_silent_unless_wanted(con, small, capfd):
    sqlglm.fit(con, "t", FORMULA)
    assert capfd.readouterr() == ("", "")
    settings = "SELECT current_setting('enable_progress_bar'), current_setting('enable_progress_bar_print')"
    before = con.sql(settings).fetchall()
    sqlglm.fit(con, "t", FORMULA, progress=True)
    out, err = capfd.readouterr()
    assert re.search(r"Pass \d+: [a-z].* 100%", err)
    assert (out, con.sql(settings).fetchall()) == ("", before)


@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.quick(pushdown=True)
def test_the_percentage_rises_within_a_pass(con, pushdown):
    con.execute("CREATE TABLE t AS SELECT range % 2 AS y, sin(range) AS x FROM range(9000000)")
    engine, shares, done = DuckDBEngine(con), [], threading.Event()

    def watch():
        while not done.wait(0.002):
            shares.append(monitor.share)

    with engine.snapshot():
        monitor = Monitor(engine.progress_gauge())
        rows = open_dataset(
            engine, "t", FormulaContext(None), Mean(), Options(pushdown=pushdown), monitor, needs_rows=False
        ).rows
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(watch)
            try:
                rows.sums({"slow": log_gamma(column("x0") + 2) * log_gamma(column("x0") + 3)}, "summing")
            finally:
                done.set()
    running.result()
    assert len({share for share in shares if 0 < share < 1}) > 2
