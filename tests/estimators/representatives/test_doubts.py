"""An approximate fit says when it is far from the maximum, and a choice of link says when the rows disagree."""

import json

import numpy as np
import pytest

import sqlglm
from benchmarks.designs import as_table, covariates, simulate
from sqlglm import SqlglmWarning

FAR = "estimates are approximate: up to"
COARSE = {"method": "mr", "partition": "quantiles(3)"}


@pytest.fixture
def rows(con):
    con.from_arrow(simulate("mzNormal", "binomial", 20_000, columns=3)).create("t")


def test_a_fit_that_is_far_off_says_so_in_python_sql_and_the_saved_tables(con, rows):
    sqlglm.register(con)
    with pytest.warns(SqlglmWarning, match=FAR):
        model = sqlglm.fit(con, "t", **COARSE)
    with pytest.warns(SqlglmWarning, match=FAR):
        call = "rasmr_fit('t', 'y ~ .', method := 'mr', partition := 'quantiles(3)', name := 'm')"
        returned = con.sql(f"SELECT note FROM {call}").fetchall()
    assert returned == con.sql("SELECT note FROM sqlglm_coefficients").fetchall() == [("approximate",)] * 4
    for each in (model, sqlglm.load(con, "m")):
        assert each.tidy()["note"].to_pylist() == ["approximate"] * 4
        assert FAR in each.summary() and each.glance()["distance_from_mle"] > 0.1


def test_the_command_line_says_so(con, rows, run, tmp_path):
    con.table("t").write_parquet(path := str(tmp_path / "t.parquet"))
    printed = run("fit", path, "y ~ .", "--method=mr", "--partition=quantiles(3)", "--format=json")
    assert {row["note"] for row in json.loads(printed)} == {"approximate"}
    assert FAR in run.said


def test_a_fit_that_is_near_has_no_note(con, rows):
    model = sqlglm.fit(con, "t", exact=False, partition="quantiles(3)")
    assert model.glance()["distance_from_mle"] < 0.1
    assert model.tidy()["note"].null_count == 4


def test_an_aliased_term_keeps_its_note_and_the_others_are_still_tested(con, rows):
    with pytest.warns(SqlglmWarning, match=FAR):
        model = sqlglm.fit(con, "t", "y ~ x0 + x1 + x2 + I(2 * x0)", method="mr", partition="quantiles(3, x0, x1, x2)")
    terms = model.tidy()
    assert terms["note"].to_pylist() == [*["approximate"] * 4, "aliased"]
    assert model.anova("wald")["statistic"].to_pylist()[:3] == pytest.approx(terms["statistic"].to_numpy()[1:4] ** 2)
    assert model._record.row_coefficients.joint_p_value(np.array([1, 2])) < 0.05
    assert np.isfinite(model.predict("t").fetchnumpy()["prediction"]).all()


def test_moves_that_keep_growing_are_reported_before_they_outgrow_the_first(con):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 3))
    x = np.column_stack([x[:, 0], x[:, 0] + 0.3 * x[:, 1], np.exp(x[:, 2])])
    table = as_table((rng.logistic(size=len(x)) < 2 * x[:, 2] - 3 + 0.2 * x[:, 0]) * 1, x)
    with pytest.warns(SqlglmWarning) as caught:
        model = sqlglm.fit(con, table, exact=False, partition="quantiles(4)", iterations=6)
    moves = model.history["step"].to_pylist()[1:]
    assert moves[-2] < moves[-1] < moves[0]
    assert "did not converge" in str(caught[0].message) and not model.glance()["converged"]


def test_each_group_has_the_note(con, rows):
    with pytest.warns(SqlglmWarning, match="the note 'approximate'"):
        models = sqlglm.fit(con, "t", "y ~ x0 + x1", by="x2 > 0", name="m", **COARSE)
    for each in (models, sqlglm.load(con, "m")):
        assert set(each.tidy()["note"].to_pylist()) == {"approximate"}
        assert each.summary() == models.summary()


def test_a_link_that_the_exact_likelihood_would_not_choose_is_reported(con):
    rng = np.random.default_rng(0)
    x = covariates("mzNormal", 20_000, rng)
    table, links = as_table((rng.normal(size=len(x)) < 0.5 * x.sum(axis=1)) * 1, x), ["logit", "probit"]
    exact = sqlglm.select_link(con, table, links=links).candidates["aic"].to_numpy()
    with pytest.warns(SqlglmWarning, match="chose the logit link, but the exact AIC of the probit link is lower"):
        sqlglm.select_link(con, table, links=links, exact=False, iterations=4, name="m")
    saved = con.sql("SELECT chosen, note FROM sqlglm_candidates ORDER BY link").fetchall()
    assert [(chosen, note.split(", by ")[0]) for chosen, note in saved] == [
        (True, "the exact AIC prefers probit"),
        (False, "the exact AIC prefers this to logit"),
    ]
    assert float(saved[0][1].split(", by ")[1]) == pytest.approx(exact[0] - exact[1], abs=0.02)


def test_links_that_tie_draw_no_warning(con, small):
    model = sqlglm.select_link(con, "t", "y ~ g", exact=False, iterations=2)
    assert model.candidates["note"].null_count == 5
