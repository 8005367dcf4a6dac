"""A table of parts that grows by files."""

import os
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning, representing
from tests.parts.helpers import add, gaps, months, write

FORMULA = "y ~ x + g"


def n_obs(con, **options):
    return sqlglm.fit(con, "parts", FORMULA, **options).glance()["n_obs"]


def test_a_file_that_has_not_changed_is_not_read_and_one_that_has_replaces_its_part(con, tmp_path):
    frames = months(4)
    sqlglm.represent(con, pattern := write(tmp_path, frames[:2]), FORMULA, name="parts")
    first = tmp_path / "month00.parquet"
    before = first.stat()
    first.write_bytes(bytes(before.st_size))
    os.utime(first, ns=(before.st_atime_ns, before.st_mtime_ns))
    write(tmp_path, [frames[3][:1_500], frames[2]], first=1)
    table = sqlglm.represent(con, pattern, FORMULA, name="parts")
    assert np.nansum(table["n"].to_numpy()) == n_obs(con) == 5_500 and len(table) == len(con.table("parts"))
    full = sqlglm.fit(con, pd.concat([frames[0], frames[2], frames[3][:1_500]]), FORMULA)
    assert gaps(sqlglm.fit(con, "parts", FORMULA), full)[0] < 0.01
    assert n_obs(con, where="sqlglm_part LIKE '%01.parquet'") == 1_500


def test_a_label_given_again_replaces_its_part_and_rows_with_no_name_need_one(con):
    add(con, months(2), FORMULA)
    sqlglm.represent(con, months(3)[2][:900], FORMULA, name="parts", part="month1")
    assert n_obs(con) == 2_900
    with pytest.raises(SqlglmError, match="Label them with part="):
        sqlglm.represent(con, months(1)[0], FORMULA, name="parts")


def test_another_where_reads_a_file_again(con, tmp_path):
    sqlglm.represent(con, pattern := write(tmp_path, frames := months(1)), FORMULA, name="parts")
    sqlglm.represent(con, pattern, FORMULA, name="parts", where="z > 2")
    assert n_obs(con) == (frames[0].z > 2).sum()
    assert "met a where= when they were made: 'z > 2'" in sqlglm.fit(con, "parts", FORMULA).summary()
    write(tmp_path, months(2)[1:], first=1)
    with pytest.warns(SqlglmWarning, match="was made with where='z > 2', and this call has None"):
        sqlglm.represent(con, tmp_path / "month01.parquet", FORMULA, name="parts")


@pytest.mark.parametrize("is_first", [True, False])
def test_a_call_that_would_write_over_anothers_part_is_refused(con, monkeypatch, is_first):
    frames, new_parts = months(3), representing.new_parts
    add(con, frames[: 0 if is_first else 1], "y ~ x + k")

    def while_another_adds(*given):
        monkeypatch.undo()
        sqlglm.represent(con.cursor(), frames[1], "y ~ x + k", name="parts", part="other")
        return new_parts(*given)

    monkeypatch.setattr(representing, "new_parts", while_another_adds)
    with pytest.raises(SqlglmError, match="Another call changed 'parts'"):
        sqlglm.represent(con, frames[2].assign(k=frames[2].k / 2), "y ~ x + k", name="parts", part="wider")
    assert sqlglm.fit(con, "parts", "y ~ x + k", where="sqlglm_part = 'other'").glance()["n_obs"] == 2_000


def test_a_family_that_the_first_part_suggested_is_named_when_a_later_one_does_not_suit_it(con):
    first, second = months(2)
    with pytest.raises(SqlglmError, match=r"suggested the binomial family.*with family="):
        add(con, [first, second.assign(y=second["count"])], FORMULA)


def test_a_file_that_has_gone_is_refused_until_its_part_is_kept_or_dropped(con, tmp_path):
    frames = months(3)
    sqlglm.represent(con, pattern := write(tmp_path, frames[:2]), FORMULA, name="parts")
    (tmp_path / "month00.parquet").unlink()
    write(tmp_path, frames[2:], first=2)
    with pytest.raises(SqlglmError, match=r"month00.parquet.*gone='keep'.*gone='drop'"):
        sqlglm.represent(con, pattern, FORMULA, name="parts")
    assert n_obs(con) == 4_000
    sqlglm.represent(con, tmp_path / "month02.parquet", FORMULA, name="parts", gone="keep")
    assert n_obs(con) == 6_000
    sqlglm.represent(con, pattern, FORMULA, name="parts", gone="drop")
    assert n_obs(con) == 4_000
    for path in tmp_path.glob("month*"):
        path.unlink()
    with pytest.raises(SqlglmError, match="Unknown file"):
        sqlglm.represent(con, pattern, FORMULA, name="parts", gone="drop")
    with pytest.warns(SqlglmWarning, match="No part is added"):
        sqlglm.represent(con, pattern, FORMULA, name="parts", gone="keep")
    assert n_obs(con) == 4_000


def test_csv_files_an_empty_month_and_a_month_of_missing_values_are_parts(con, tmp_path):
    frames = months(2)
    for month, frame in enumerate([*frames, frames[0][:0], frames[1][:700].assign(x=np.nan)]):
        frame.to_csv(tmp_path / f"{month}.csv", index=False)
    with pytest.warns(SqlglmWarning, match="has no usable row"):
        sqlglm.represent(con, str(tmp_path / "*.csv"), FORMULA, name="parts")
    model = sqlglm.fit(con, "parts", FORMULA)
    assert gaps(model, sqlglm.fit(con, pd.concat(frames), FORMULA))[0] < 0.01 and model.glance()["n_dropped"] == 700


def test_folders_give_their_columns_and_a_copied_file_is_warned_of(con, tmp_path):
    for year, frame in zip((2023, 2024, 2025), months(3), strict=True):
        (tmp_path / f"year={year}").mkdir()
        frame.to_parquet(tmp_path / f"year={year}" / "rows.parquet")
    sqlglm.represent(con, tmp_path, "y ~ x + C(year)", name="years")
    assert gaps(*(sqlglm.fit(con, each, "y ~ x + C(year)") for each in ("years", tmp_path)))[0] < 0.01
    months(1)[0].to_parquet(tmp_path / "year=2023" / "copy.parquet")
    with pytest.warns(SqlglmWarning, match="seem to hold the same rows"):
        sqlglm.represent(con, tmp_path, FORMULA, name="parts")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "formula"),
        (FORMULA, {"link": "probit"}, "cannot serve the probit link"),
        (FORMULA, {"weights": "w"}, "cannot serve weights='w'"),
        ("y ~ x + nothing", {}, "nothing"),
    ],
)
@pytest.mark.parametrize("is_new", [True, False])
def test_a_call_for_another_model_changes_nothing(con, tmp_path, formula, options, message, is_new):
    sqlglm.represent(con, pattern := write(tmp_path, months(1)), FORMULA, name="parts")
    before = con.table("parts").to_arrow_table()
    write(tmp_path, months(2)[1:] if is_new else [], first=1)
    with pytest.raises(SqlglmError, match=message):
        sqlglm.represent(con, pattern, formula, name="parts", **options)
    assert con.table("parts").to_arrow_table().equals(before)


def test_one_bad_file_is_named_and_no_part_is_added(con, tmp_path):
    frames = months(3)
    sqlglm.represent(con, pattern := write(tmp_path, frames[:1]), FORMULA, name="parts")
    for bad, message in (
        (frames[2].assign(x=np.inf), r"month02.parquet.*infinite"),
        (frames[2].assign(g=frames[2].k), "different types"),
    ):
        write(tmp_path, [frames[1], bad], first=1)
        with pytest.raises(SqlglmError, match=message):
            sqlglm.represent(con, pattern, FORMULA, name="parts")
        assert n_obs(con) == 2_000


def test_a_table_of_the_users_own_is_left_alone_and_their_transaction_is_theirs(con):
    con.execute("CREATE TABLE own AS SELECT 1 AS n")
    with pytest.raises(SqlglmError, match="a table of your own"):
        add(con, months(1), FORMULA, name="OWN")
    add(con, months(1), FORMULA, name=(name := 'it\'s "mine"; --'))
    con.begin()
    add(con, months(2), FORMULA, name=name)
    con.rollback()
    assert sqlglm.fit(con, name, FORMULA).glance()["n_obs"] == 2_000


KILLED = """
import os, sys, sqlglm
from sqlglm.storage.catalogue import Catalogue
insert = Catalogue.insert
Catalogue.insert = lambda *given: (insert(*given) if sys.argv[3] == "after" else None, os._exit(9))
sqlglm.represent(sqlglm.connect(sys.argv[1]), sys.argv[2], "y ~ x + g", name="parts")
"""


@pytest.mark.parametrize("moment", ["before", "after"])
@pytest.mark.quick("before")
def test_a_kill_while_parts_are_written_leaves_the_earlier_ones(tmp_path, moment):
    frames, database = months(3), str(tmp_path / "parts.duckdb")
    with duckdb.connect(database) as con:
        before = sqlglm.represent(con, pattern := write(tmp_path, frames[:1]), FORMULA, name="parts")
    write(tmp_path, frames[1:])
    assert subprocess.run([sys.executable, "-c", KILLED, database, pattern, moment]).returncode == 9
    with duckdb.connect(database) as con:
        assert len(con.table("parts")) == len(before) and n_obs(con) == 2_000
        sqlglm.represent(con, pattern, FORMULA, name="parts")
        assert n_obs(con) == 4_000
