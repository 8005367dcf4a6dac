"""The files of a lake table are never taken for its rows in silence, even where DuckDB lacks the extension."""

from pathlib import Path

import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import mixed_frame

LOGS = {
    "Delta": "_delta_log/00000000000000000000.json",
    "Iceberg": "metadata/00000-1c8e.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
}


@pytest.fixture
def con(con, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return con.execute("SET autoinstall_known_extensions = false; SET autoload_known_extensions = false")


def folder_with(log):
    for name in (log, "data/part=a/rows.parquet"):
        Path("warehouse/orders", name).parent.mkdir(parents=True)
    Path("warehouse/orders", log).write_text("{}")
    mixed_frame(100).to_parquet("warehouse/orders/data/part=a/rows.parquet")


@pytest.mark.parametrize("kind", ["Delta", "Iceberg"])
def test_the_refusal_says_how_to_get_the_extension(con, kind):
    folder_with(LOGS[kind])
    con.execute("BEGIN; CREATE TABLE mine AS SELECT 1")
    with pytest.raises(SqlglmError, match=f"INSTALL {kind.lower()} once"):
        sqlglm.fit(con, "warehouse/orders", "y ~ x")
    assert con.sql("FROM mine").fetchall() == [(1,)]


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.quick(kind="Delta")
def test_files_inside_a_table_get_a_warning_and_a_folder_around_it_is_refused(con, kind):
    folder_with(LOGS[kind])
    inside = ["orders/data/", "orders/data/part=a/rows.parquet", "orders/**/*.parquet", "*/data/*/*.parquet"]
    for source in inside:
        with pytest.warns(SqlglmWarning, match=f"the {kind} table .*orders' without its log"):
            assert sqlglm.fit(con, f"warehouse/{source}", "y ~ x").glance()["n_obs"] == 100
    for source in ("warehouse/", "warehouse/orders/"):
        with pytest.raises(SqlglmError, match=kind):
            sqlglm.fit(con, source, "y ~ x")


def test_a_folder_that_is_merely_called_metadata_makes_no_table(con):
    folder_with("metadata/notes.json")
    assert sqlglm.fit(con, "warehouse/orders", "y ~ x").glance()["n_obs"] == 100
