"""Tests of hypotheses, and comparisons of models."""

import numpy as np
import pytest
from scipy import stats

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.analysis.follow_ups import FORMULA
from tests.conftest import store


def test_refits_keep_the_very_rows(con, small):
    store(con, small.assign(z=small.z.mask(small.index < 40), c=(small.index % 30).where(small.index < 590)))
    model = sqlglm.fit(con, "t", "level ~ x + z + factor(g, levels = c('a', 'b', 'c', 'd', 'e'))")
    smaller = model.update(". ~ . - z")
    assert (smaller.glance()["n_obs"], smaller.formula) == (
        560,
        "level ~ x + factor(g, levels = c('a', 'b', 'c', 'd', 'e'))",
    )
    assert sqlglm.compare(smaller, model)["statistic"][1].as_py() == pytest.approx(
        model.anova()["statistic"][1].as_py()
    )
    assert "Missing values, by column: z 40." in smaller.summary()
    for other in (sqlglm.fit(con, "t", "level ~ x"), model.update("amount ~ ."), model.update(where="k > 1")):
        with pytest.raises(SqlglmError, match="cannot be compared"):
            sqlglm.compare(model, other)
    halves = [sqlglm.fit(con, small[start : start + 300], "level ~ x") for start in (0, 300)]
    with pytest.raises(SqlglmError, match="though as many"):
        sqlglm.compare(*halves)
    assert model.update(cluster="c").effects().num_rows == 6
    assert sqlglm.select_terms(con, "t", "level ~ x + z + exposure + c", criterion="bic").anova().num_rows >= 1


def test_only_nested_models_get_a_test(con, small):
    def df(*models):
        return sqlglm.compare(*models)["df"][1].as_py()

    model = sqlglm.fit(con, "t", "I(count * w) ~ x + k", family="poisson")
    assert df(model.update(". ~ x + C(k)"), model) == 1
    assert df(model, model.update(". ~ x + g")) is None
    assert df(model, model.update(". ~ . + z", link="sqrt")) is None
    assert df(model, model.update(". ~ . + g + offset(z)")) is None
    assert df(model, model.update(". ~ . + z + offset(z)")) == 1
    boundary = sqlglm.compare(model, model.update(family="negative_binomial")).to_pylist()[1]
    assert boundary["p_value"] == pytest.approx(stats.chi2.sf(boundary["statistic"], 1) / 2)


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        (["exposur = 0"], "Did you mean 'exposure'"),
        (["g = 0"], "several coefficients"),
        (["x = 0", "exposure = 0", "x + exposure = 1"], "'x \\+ exposure = 1' is redundant"),
        (["I(2 * x) = 0"], "aliased"),
        (["1 = 2"], "does not depend"),
        (["x - x"], "does not depend"),
        (["log(-x) = 0"], "no finite value"),
        (["__import__('os').getpid() = 0"], "Unknown term"),
        (["x = 0 = 1"], "Cannot read"),
        (["(" * 500 + "x"], "deeper"),
        ([], "Give a hypothesis"),
    ],
)
def test_hypotheses_that_cannot_be_tested_are_named(con, small, hypotheses, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, "t", "y ~ x + I(2 * x) + exposure + g").test(*hypotheses)


def test_terms_need_no_backticks(con, small):
    model = sqlglm.fit(con, "t", "y ~ log(z) * g")
    row = model.test("g[b] + 2 * log(z):g[b] == -(Intercept) / 2").to_pylist()[0]
    weights = np.array([{"(Intercept)": 0.5, "g[b]": 1, "log(z):g[b]": 2}.get(term, 0) for term in model.coef])
    assert (row["estimate"], row["std_error"] ** 2) == pytest.approx(
        (weights @ list(model.coef.values()), weights @ model.vcov @ weights)
    )


def test_what_has_no_likelihood_ratio(con, small):
    for model in (sqlglm.fit(con, "t", FORMULA, se="hc1"), sqlglm.subsample(con, "t", FORMULA, size=300)):
        for call in (lambda: model.anova("drop"), lambda: model.tidy(intervals="profile")):  # noqa: B023
            with pytest.raises(SqlglmError, match="Use .*[wW]ald"):
                call()
        with pytest.warns(SqlglmWarning, match="These are Wald tests"):
            assert model.anova()["statistic"][0].as_py() == pytest.approx(model.tidy()["statistic"][1].as_py() ** 2)
        assert model.effects().num_rows == 6
    with pytest.warns(SqlglmWarning, match="too few"):
        assert sqlglm.fit(con, "t", FORMULA, cluster="k").anova("wald")["statistic"][2].as_py() is None
    with pytest.raises(SqlglmError, match="only a GLM"):
        sqlglm.fit(con, "t", "count ~ x", family="zip", se="hc3")
