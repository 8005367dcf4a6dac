"""A model of a file finds its rows from any folder, by whichever route it was fitted."""

import json
import pickle
import zipfile
from pathlib import Path

import pytest

import sqlglm
from tests.conftest import mixed_frame, store


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (here := tmp_path / "rows [1]" / "here").mkdir(parents=True)
    monkeypatch.chdir(here)
    frame = mixed_frame(200)
    Path("parts").mkdir()
    for path in ("t.csv", "parts/a.csv", "../above.csv"):
        frame.to_csv(path, index=False)
    frame.to_parquet("t.parquet")
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.csv")
    return here


def by_python(con, source):
    sqlglm.fit(con, source, "y ~ x", name="m")


def by_sql(con, source):
    con.execute("FROM sqlglm_fit(?, 'y ~ x', name := 'm')", [source]).fetchall()


def by_update(con, source):
    sqlglm.fit(con, mixed_frame(100), "y ~ x").update(source=source, name="m")


@pytest.mark.parametrize("route", [by_python, by_sql, by_update])
@pytest.mark.quick("by_python")
def test_each_kind_of_path_is_saved_whole(con, here, tmp_path, monkeypatch, route):
    for source in ("t.parquet", "./t.csv", "parts/", "parts/*.csv", "../above.csv", "t.zip#t.csv"):
        monkeypatch.chdir(here)
        route(con, source)
        expected = sqlglm.load(con, "m").evaluate()
        monkeypatch.chdir(tmp_path)
        assert sqlglm.load(con, "m").evaluate() == expected


def test_the_path_is_that_of_the_fit_and_not_of_the_save(con, tmp_path, monkeypatch):
    single, grouped = sqlglm.fit(con, Path("t.csv"), "y ~ x"), sqlglm.fit(con, "t.csv", "y ~ x", by="k")
    expected = single.evaluate(), grouped.effects()
    monkeypatch.chdir(tmp_path)
    single.save("single")
    grouped.save("grouped")
    assert (sqlglm.load(con, "single").evaluate(), sqlglm.load(con, "grouped").effects()) == expected
    assert pickle.loads(pickle.dumps(single)).evaluate() == expected[0]


def test_a_file_on_the_search_path_is_found_without_it(con):
    con.execute("SET file_search_path = 'parts'")
    by_python(con, "a.csv")
    con.execute("RESET file_search_path")
    assert sqlglm.load(con, "m").evaluate()["n_obs"].to_pylist() == [200]


def test_the_commands_save_whole_paths(run, here, tmp_path, monkeypatch):
    db = ["--db", str(tmp_path / "m.duckdb")]
    run("fit", "t.csv", "y ~ x", "--name", "fitted", *db)
    run("update", "fitted", "--source", "t.parquet", "--name", "updated", *db)
    monkeypatch.chdir(tmp_path)
    for name in ("fitted", "updated"):
        assert json.loads(run("evaluate", name, "--format", "json", *db))[0]["n_obs"] == 200


def test_a_table_with_the_name_of_a_folder_stays_a_table(run):
    with sqlglm.connect("m.duckdb") as con:
        store(con, mixed_frame(100))
        con.execute("ALTER TABLE t RENAME TO parts")
    assert "100 rows of parts\n" in run("fit", "parts", "y ~ x", "--name", "m", "--db", "m.duckdb")


def test_a_folder_above_the_source_never_replaces_one_of_its_columns(con, tmp_path, monkeypatch):
    (tmp_path / "k=3").mkdir()
    monkeypatch.chdir(tmp_path / "k=3")
    con.execute("COPY (SELECT sin(i) AS x, i % 12 AS k, x + k AS y FROM range(240) r(i)) TO 'a.parquet'")
    sqlglm.fit(con, "a.parquet", "y ~ x", name="m")
    assert sqlglm.load(con, "m").evaluate(where="k <= 3")["n_obs"].to_pylist() == [80]
