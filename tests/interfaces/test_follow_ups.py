"""Each follow-up's table function and command, against its Python method."""

import inspect

import duckdb
import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from sqlglm.interfaces.follow_ups import FOLLOW_UPS
from tests.analysis.follow_ups import FORMULA
from tests.conftest import mixed_frame, store
from tests.every_kind import rows
from tests.passes.sites.test_sites import left, split  # noqa: F401


@pytest.mark.parametrize("name", FOLLOW_UPS)
def test_each_analysis_declares_its_methods_parameters(name):
    parameters = set(inspect.signature(getattr(sqlglm.Model, name)).parameters) - {"self"}
    assert parameters == {
        *FOLLOW_UPS[name].arguments,
        *FOLLOW_UPS[name].options,
        *["reading"] * FOLLOW_UPS[name].reads_files,
    }


def test_from_sql_and_the_command_line(tmp_path, run):
    path = str(tmp_path / "m.duckdb")
    calls = {
        "evaluate('m', 't', \"by\" := 'g', save := true)": ("evaluate m t --by g", lambda m: m.evaluate("t", by="g")),
        "lift('m', bins := 4, save := true)": ("lift m --bins 4 --save", lambda m: m.lift(bins=4)),
        "effects('m', save := true)": ("effects m", lambda m: m.effects()),
        "means('m', 'x', \"at\" := [0, 1.5])": ("means m x --at 0,1.5", lambda m: m.means("x", at=[0, 1.5])),
        "anova('m', 'sequential', save := true)": ("anova m --type sequential", lambda m: m.anova("sequential")),
        "test('m', ['x = 0', 'g[b] = 1'])": ("test m x=0 g[b]=1", lambda m: m.test("x = 0", "g[b] = 1")),
        "tidy('m', intervals := 'profile')": ("tidy m --intervals profile", lambda m: m.tidy(intervals="profile")),
        "update('m', '.~.-g', name := 'less')": ("update m .~.-g --name less", lambda m: m.update(".~.-g").tidy()),
        "compare(['less', 'm'])": ("compare less m", lambda m: sqlglm.compare(m.update(".~.-g"), m)),
    }
    with sqlglm.connect(path) as con:
        store(con, mixed_frame(600))
        model = sqlglm.fit(con, "t", FORMULA, name="m")
        expected = {sql: python(model).to_pandas().select_dtypes("number") for sql, (_, python) in calls.items()}
        for sql, table in expected.items():
            found = con.sql(f"FROM sqlglm_{sql}").df()
            np.testing.assert_allclose(found[table.columns].astype(float), table, rtol=1e-5)
        assert con.sql("FROM sqlglm_augment('m', save_as := 'rows')").fetchall() == [("rows", 600)]
        con.sql("FROM sqlglm_predict('m', 't', 'chances', type := 'probabilities')").fetchall()
        assert con.sql(
            "SELECT round(sum(leverage)) FROM rows UNION ALL SELECT round(sum(list_sum(probabilities))) FROM chances"
        ).fetchall() == [(7,), (600,)]
    for sql, (command, _) in calls.items():
        run(*command.split(), "--db", path, "--output", str(tmp_path / "out.csv"))
        np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")[expected[sql].columns], expected[sql], rtol=1e-5)
    assert "cooks_distance" in run("augment", "m", "--db", path)
    run("drop", "less", "--db", path)
    with sqlglm.connect(path) as con:
        counts = "SELECT " + ", ".join(
            f"(SELECT count(*) FROM sqlglm_{each})" for each in ("models", "evaluations", "lift", "effects", "anova")
        )
        assert con.sql(counts).fetchall() == [(1, 5, 4, 6, 3)]
        old = sqlglm.load(con, "m")
        sqlglm.fit(con, "t", "y ~ x", name="m")
        assert con.sql(counts).fetchall() == [(1, 0, 0, 0, 0)]
        with pytest.raises(SqlglmError, match="Another model"):
            old.effects(save=True)
        assert con.sql("FROM sqlglm_drop('m')").fetchall() == [("m",)]
        assert con.sql(counts).fetchall() == [(0, 0, 0, 0, 0)]


def test_at_tells_apart_text_levels_that_read_as_one_number(tmp_path, run):
    path = str(tmp_path / "m.duckdb")
    with sqlglm.connect(path) as con:
        store(con, pd.DataFrame({"g": ["1.1", "1.10", "2.5"] * 2, "y": [1, 4, 8, 3, 6, 10]}))
        sqlglm.fit(con, "t", "y ~ C(g)", name="m")
        means = """SELECT round(estimate, 6) FROM sqlglm_means('m', 'g', "at" := {})"""
        assert con.sql(means.format("['1.10', '1.1']")).fetchall() == [(5,), (2,)]
        assert con.sql(means.format("[2.5]")).fetchall() == [(9,)]
        with pytest.raises(duckdb.Error, match=r"could be any of the levels '1\.1', '1\.10'"):
            con.sql(means.format("[1.10]")).fetchall()
    flags = "--db", path, "--format", "csv"
    assert "\ng,1.10,5.0," in run("means", "m", "g", "--at", "1.10", *flags)
    assert "\ng,1.10,1.1,3.0," in run("contrast", "m", "g", "--at", "1.1,1.10", *flags)
    assert "Unknown level" in run("means", "m", "g", "--at", "2.50", *flags, status=1)


def test_a_fit_by_group_is_updated_to_other_groups_from_sql(con):
    store(con, rows())
    sqlglm.fit(con, "t", "y ~ x", by="part", name="m")
    assert {*con.sql("FROM sqlglm_update('m', \"by\" := 'g')").df().group_value} == {"a", "b", "c"}
