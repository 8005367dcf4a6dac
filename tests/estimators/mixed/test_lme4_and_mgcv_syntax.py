"""Random effects as lme4 writes them, and smooths by a factor as mgcv does. tests/r/claims.R has R's side."""

import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmWarning
from tests.every_kind import noting
from tests.r.claims import R, fitted

DIFFERENCES = "curve ~ arm + s(z) + s(z, by = {})"


def test_random_effects_are_written_as_in_lme4(con, panel):
    for case in R["lme4"]:
        figures = noting(lambda: sqlglm.fit(con, "t", case["formula"]))[0].glance()  # noqa: B023
        assert [figures["log_likelihood"], figures["aic"]] == pytest.approx([case["log_likelihood"], case["aic"]], 1e-8)
        if "arm ||" in case["formula"]:
            assert figures["aic"] / 2 + figures["log_likelihood"] > R["glmmtmb_double_bar"] + 1


@pytest.mark.parametrize(("reml", "theirs"), [(None, "reml"), (False, "default")])
def test_the_test_of_a_variance_is_lme4s(con, panel, reml, theirs):
    formulas = ["level ~ x + (1 | state)", "level ~ x + (1 | state) + (1 | plant)"]
    models = noting(lambda: [sqlglm.fit(con, "t", each, reml=reml) for each in formulas])[0]
    row = sqlglm.compare(*models).to_pylist()[1]
    assert [row["statistic"], row["p_value"]] == pytest.approx(R["variance_test"][theirs], 1e-5)


def test_glmer_is_near(con, panel):
    table = fitted(con, R["glmer"])[0].tidy()
    for name in ("estimate", "std_error"):
        assert table[name].to_pylist() == pytest.approx(R["glmer"][name], 5e-3)


def assert_is_mgcvs(model, case, source):
    assert model.smooths["edf"].to_pylist() == pytest.approx(case["edf"], abs=1e-3)
    assert model.smooths["p_value"].to_pylist() == pytest.approx(case["p_value"], abs=1e-4)
    assert model.predict(source).df().prediction[:5].tolist() == pytest.approx(case["prediction"], 1e-4)
    (row,) = noting(lambda: model.anova("wald"))[0].to_pylist()
    assert (row["term"], row["statistic"]) == ("arm", pytest.approx(case["term_statistic"], 1e-4))


def test_an_ordered_factor_has_mgcvs_difference_smooths(con, panel):
    ordered = panel.assign(arm=pd.Categorical(panel.arm, ordered=True))
    con.from_df(ordered).create("with_enum")
    for source, by in [
        (ordered, "arm"),
        ("with_enum", "arm"),
        ("t", "ordered(arm)"),
        ("t", "factor(arm, ordered = T)"),
    ]:
        model = sqlglm.fit(con, source, DIFFERENCES.format(by), name="m")
        for each in (model, sqlglm.load(con, "m"), model.update(". ~ . + x").update(". ~ . - x")):
            assert_is_mgcvs(each, R["differences"], source)


def test_the_summary_says_where_a_type_chose_difference_smooths(con, panel):
    unordered = panel.assign(arm=pd.Categorical(panel.arm))
    con.register("registered", unordered)
    told = "The smooths by arm are differences from the curve of control"
    sqlglm.fit(con, "registered", DIFFERENCES.format("arm"), name="m")
    assert sqlglm.load(con, "m").summary().count(told) == 1
    for source, formula in [(unordered, DIFFERENCES.format("arm")), ("t", "curve ~ s(z) + i(arm, x, ref = 'low')")]:
        assert "The smooths by" not in noting(lambda: sqlglm.fit(con, source, formula))[0].summary()  # noqa: B023


def test_difference_smooths_have_effects_scores_and_a_report(con, panel, tmp_path):
    model = sqlglm.fit(con, "t", DIFFERENCES.format("ordered(arm)"), name="m")
    means = [model.predict(panel.assign(arm=level)).df().prediction.mean() for level in ("control", "low", "top")]
    assert model.means("arm")["estimate"].to_pylist() == pytest.approx(means)
    effects = model.effects().to_pandas().set_index("term").estimate
    assert effects.drop("z").to_dict() == pytest.approx(
        {"arm[low]": means[1] - means[0], "arm[top]": means[2] - means[0]}
    )
    by_macro = con.sql("SELECT prediction FROM m_predict('t') LIMIT 5").df().prediction
    assert by_macro.tolist() == pytest.approx(R["differences"]["prediction"], 1e-4)
    model.report(tmp_path / "m.html")
    assert "s(z):arm[top]" in (tmp_path / "m.html").read_text()


def test_smooths_that_overlap_are_warned_of(con, panel):
    unordered = panel.assign(arm=pd.Categorical(panel.arm))
    for source, formula in [
        ("t", DIFFERENCES.format("arm")),
        (unordered, DIFFERENCES.format("arm")),
        ("t", "curve ~ z + s(z)"),
    ]:
        with pytest.warns(SqlglmWarning, match=r"straight part of 's\(z\).*by = ordered\(f\)"):
            sqlglm.fit(con, source, formula)


def test_without_the_common_smooth_every_level_keeps_its_curve(con, panel):
    assert len(R["ordered_alone"]) == 2
    with pytest.warns(SqlglmWarning, match="mgcv gives the first level none"):
        assert_is_mgcvs(sqlglm.fit(con, "t", "curve ~ arm + s(z, by = ordered(arm))"), R["curve_for_each"], "t")
    assert_is_mgcvs(sqlglm.fit(con, "t", "curve ~ arm + s(z, by = factor(arm))"), R["curve_for_each"], "t")
