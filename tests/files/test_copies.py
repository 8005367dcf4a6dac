"""A process that lasts: the temporary copies of its files neither pile up, nor vanish while something reads them."""

import gc
import shutil
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm.engines import duckdb_copies
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.files import copies, parsed

PATHS = ["d.csv", "large.csv", "d.dta", "csv.zip", "parquet.zip"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The temporary folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr(parsed, "LARGE_BYTES", 10_000)
    (tmp_path / "scratch").mkdir()
    return tmp_path / "scratch"


def write(path, slope):
    """Replace the file by one whose rows have this slope."""
    x = np.arange(2_000.0 if path == "large.csv" else 50.0)
    rows, inner = pd.DataFrame({"x": x, "y": slope * x + np.sin(x) / 1e3}), path.removesuffix(".zip")
    writers = {"dta": rows.to_stata, "parquet": rows.to_parquet}
    writers.get(inner.rpartition(".")[2], lambda to: rows.to_csv(to, index=False))(inner)
    if inner != path:
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(inner, f"d.{inner}")


def refit(con, path, slope, **options):
    write(path, slope)
    model = sqlglm.fit(con, path, "y ~ x", **options)
    assert model.coef["x"] == pytest.approx(slope, abs=1e-3)
    return model


def count(scratch):
    gc.collect()
    return sum(each.is_file() for each in scratch.rglob("*"))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.quick(path="d.csv")
def test_a_copy_that_was_cleaned_away_is_made_again(con, scratch, path):
    model = refit(con, path, 1)
    scores = model.predict(path).fetchall()
    for place in range(count(scratch) + 2):
        files = sorted(each for each in scratch.rglob("*") if each.is_file())
        files[place % len(files)].unlink() if place else shutil.rmtree(scratch)
        assert sqlglm.fit(con, path, "y ~ x").coef == model.coef
        assert model.predict(path).fetchall() == scores


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.quick(path="d.csv")
def test_copies_of_a_refreshed_file_do_not_pile_up(con, scratch, path):
    counts = []
    for slope in range(1, 6):
        refit(con, path, slope, name="m")
        own = con if duckdb_copies.SEES_UNUSED_RELATIONS else con.cursor()
        assert len(sqlglm.load(own, "m").predict(path).fetchall()) >= 50
        del own
        counts.append(count(scratch))
    assert counts[2:] == [counts[1]] * 3 and 0 < counts[1] <= 2 * counts[0]  # the last outdated copy may stay


def test_copies_of_a_file_that_is_scored_from_sql_do_not_pile_up(con, scratch):
    counts = []
    for slope in range(1, 4):
        refit(con, "d.csv", slope, name="m")
        con.sql("FROM sqlglm_predict('m', 'd.csv', save_as := 'scores')").fetchall()
        counts.append(count(scratch))
    assert counts == [counts[0]] * 3


def test_copies_of_removed_files_and_of_a_growing_glob_do_not_pile_up(con, scratch):
    for day in range(3):
        refit(con, path := f"{day}.csv", 1)
        Path(path).unlink()
        assert count(scratch) == 2  # the text, and its typed columns
    for day in range(1, 4):
        write(f"{day}.csv", 1)
        assert sqlglm.fit(con, "*.csv", "y ~ x").glance()["n_obs"] == 50 * day
        assert count(scratch) == 2 * day


def test_copies_of_ever_new_files_do_not_pile_up(con, scratch, monkeypatch):
    monkeypatch.setattr(copies, "_MOST_KEPT_RESULTS", 6)
    for day in range(5):
        refit(con, f"{day}.csv", 1)
    assert count(scratch) == 4


@pytest.mark.parametrize("path", ["d.csv", "d.dta", "parquet.zip"])
@pytest.mark.parametrize("is_restricted", [False, True])
@pytest.mark.quick(path="d.csv", is_restricted=False)
def test_lazy_scores_outlive_a_refresh(con, tmp_path, monkeypatch, path, is_restricted):
    (tmp_path / "data").mkdir()
    monkeypatch.chdir("data")
    if is_restricted:
        con.execute(f"SET allowed_directories = ['{tmp_path / 'data'}']; SET enable_external_access = false")
    readers = [refit(con, path, 1).predict(path), refit(con, path, 2).predict(path).filter("x > 3").project("*")]
    refit(con, path, 3).predict(path).create_view("viewed")
    con.register("registered", refit(con, path, 4).predict(path))
    for slope in (5, 6):
        gc.collect()
        refit(con, path, slope)
    for slope, rows in enumerate([*readers, con.sql("FROM viewed"), con.sql("FROM registered")], 1):
        assert rows.aggregate("max(y), max(prediction)").fetchall()[0] == pytest.approx([49 * slope] * 2, abs=0.01)


def test_scores_can_be_a_view_in_a_database_file():
    with sqlglm.connect("models.duckdb") as con:
        scored = refit(con, "d.csv", 1).predict("d.csv")
        scored.create_view("scores")
        for query in ("FROM scores", scored.sql_query()):
            np.testing.assert_allclose(con.sql(query).df(), scored.df())


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.quick(path="d.csv")
def test_a_running_fit_keeps_its_copy_when_another_thread_reads_the_next(con, scratch, monkeypatch, path):
    opening = DuckDBEngine.open

    def overtaken(*arguments):
        table = opening(*arguments)
        monkeypatch.setattr(DuckDBEngine, "open", opening)
        with ThreadPoolExecutor(1) as pool:
            pool.submit(refit, con.cursor(), path, 2).result()
        counts.append(count(scratch))
        return table

    counts = []
    monkeypatch.setattr(DuckDBEngine, "open", overtaken)
    refit(con, path, 1)
    assert counts == [count(scratch) + 1]


def test_a_query_that_names_a_scored_relation_outlives_it(con, tmp_path):
    def write(path, count):
        con.execute(f"COPY (SELECT sin(i) AS x, cos(i) AS y FROM range({count}) r(i)) TO '{path}'")
        return str(path)

    def query(path):
        scored = model.predict(path)  # noqa: F841
        return con.sql("FROM scored")

    model = sqlglm.fit(con, write(tmp_path / "a.csv", 50), "y ~ x")
    queries = [query(write(tmp_path / name, count)) for name, count in (("b.csv", 7), ("a.csv", 8), ("a.csv", 9))]
    assert [len(each.fetchall()) for each in queries] == [7, 8, 9]
