"""What follows a fit: on large tables, on other rows and engines, and when it must be refused."""

import inspect

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.interfaces.follow_ups import FOLLOW_UPS
from sqlglm.passes.order import ranks
from tests.conftest import mixed_frame, store
from tests.passes.sites.test_sites import left, split  # noqa: F401
from tests.storage.test_saved import SAVED

matplotlib.use("agg")
FORMULA = "y ~ x + log(z) + g"
OWN_ROWS = {
    "anova": lambda model, **source: model.anova(**source),
    "profile": lambda model, **source: model.tidy(intervals="profile", **source),
    "effects": lambda model, **source: model.effects(**source),
    "means": lambda model, **source: model.means("g", **source),
}


def numbers(table):
    return table.to_pandas().select_dtypes("number").to_numpy(float)


def assert_alike(a, b, rtol=1e-5):
    np.testing.assert_allclose(numbers(a), numbers(b), rtol=rtol, atol=1e-9)


def by_hand(y, p, w):
    """From one row for each unit of weight."""
    y, p = np.repeat(y, w), np.repeat(p, w)
    auc = stats.mannwhitneyu(p[y == 1], p[y == 0]).statistic / (y == 1).sum() / (y == 0).sum()
    log_loss = -np.mean(np.log(np.where(y == 1, p, 1 - p)))
    errors = [np.sqrt(np.mean((y - p) ** 2)), np.mean(abs(y - p)), 1 - np.mean((y - p) ** 2) / np.var(y)]
    ks = stats.ks_2samp(p[y == 1], p[y == 0], method="asymp").statistic
    means = [np.mean((p > 0.5) == y), p.mean(), y.mean()]
    return [len(y), 2 * log_loss, *errors, auc, log_loss, np.mean((y - p) ** 2), ks, 2 * auc - 1, *means]


@pytest.mark.parametrize("at_once", [10**6, 130, 300])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ g + k"], ids=["continuous", "ties"])
def test_evaluate_by_group_with_ties_and_weights(con, small, monkeypatch, at_once, formula):
    monkeypatch.setattr(ranks, "SORTED_AT_ONCE", at_once)
    model = sqlglm.fit(con, "t", formula, frequency="w")
    other = store(
        con, mixed_frame(700, seed=1).eval("part = k").astype({"part": "Int64"}).replace({"part": {3: None}}), "new"
    )
    rows = other.assign(p=model.predict("new").df().prediction)
    expected = [by_hand(*(own[name].to_numpy() for name in "ypw")) for _, own in rows.groupby("k")]
    table = model.evaluate("new", by="part")
    assert table["part"].to_pylist() == [1, 2, None]
    np.testing.assert_allclose(numbers(table.drop_columns("part")), expected, rtol=1e-9)
    np.testing.assert_allclose(numbers(model.evaluate("new"))[0], by_hand(rows.y, rows.p, rows.w), rtol=1e-9)


def test_counts_of_successes_measure_as_their_single_rows(con, small):
    counts = con.sql("SELECT g, k, sum(y) AS s, count(*) AS n FROM t GROUP BY ALL")
    ours, single = sqlglm.fit(con, counts, "cbind(s, n - s) ~ g + k"), sqlglm.fit(con, "t", "y ~ g + k")
    names = ["auc", "log_loss", "brier", "ks"]
    assert_alike(ours.evaluate().select(names), single.evaluate().select(names))
    assert_alike(ours.effects(), single.effects())


def test_classes_are_measured_alike_on_their_own_rows_and_by_name(con, small):
    model = sqlglm.fit(con, "t", "g ~ x", family="multinomial")
    assert_alike(model.evaluate("t"), model.evaluate())
    assert_alike(model.confusion("t"), model.confusion())


def test_lift_is_the_tenths_of_the_sorted_rows(con, small):
    model = sqlglm.fit(con, "t", "count ~ x + g + offset(log(exposure))", family="poisson")
    rows = model.predict("t").df().sort_values("prediction", ascending=False)
    tenths, table = rows.groupby(np.arange(600) // 60), model.lift().to_pandas()
    np.testing.assert_allclose(table.mean_prediction, tenths.prediction.mean())
    np.testing.assert_allclose(table.lift, tenths["count"].mean() / rows["count"].mean())
    np.testing.assert_allclose(table.cumulative_share, tenths["count"].sum().cumsum() / rows["count"].sum())
    assert sqlglm.fit(con, "t", "y ~ 1").lift()["n_obs"].to_pylist() == [600]


def test_other_rows_that_cannot_be_scored_are_counted(con, small):
    store(con, small.assign(answer=np.where(small.y, "yes", "no")))
    model = sqlglm.fit(con, "t", "answer ~ x + g", where="k > 1")
    odd = con.sql("SELECT * REPLACE (if(w = 1, 'new', g) AS g, if(w = 2, 'YES', answer) AS answer) FROM t")
    with pytest.warns(SqlglmWarning, match=f"{((small.k > 1) & (small.w < 3)).sum()} of {(small.k > 1).sum()} rows"):
        assert_alike(model.evaluate(odd, where="k > 1"), model.evaluate("t", where="k > 1 & w == 3"))
    with pytest.warns(SqlglmWarning, match="no column 'k'"):
        assert model.evaluate(con.sql("SELECT * EXCLUDE (k) FROM t"))["n_obs"].to_pylist() == [600]
    with pytest.raises(SqlglmError, match="cannot have"):
        sqlglm.fit(con, "t", "y ~ x").evaluate(con.sql("SELECT x, 2 * y AS y FROM t"))
    with pytest.raises(SqlglmError, match="No row"):
        model.evaluate("t", where="k > 5")


@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.thorough
def test_a_large_table_gives_what_plain_refits_and_sums_do(con, pushdown):
    frame = mixed_frame(110_000)
    frame = store(con, frame.assign(h=(frame.x * 3).round().clip(-6, 6).astype(int) + 20 * (frame.w == 1)))
    model = sqlglm.fit(con, "t", "y ~ z + exposure + g + C(h)", pushdown=pushdown)
    for row in model.anova().to_pylist():
        less = sqlglm.fit(con, "t", f"{model.formula} - {row['term'].replace('h', 'C(h)')}")
        assert row["statistic"] == pytest.approx(
            less.glance()["deviance"] - model.glance()["deviance"], rel=1e-4, abs=1e-5
        )
    x = pd.get_dummies(frame[["z", "exposure", "g", "h"]], columns=["g", "h"], drop_first=True, dtype=float)
    x, beta, found = np.column_stack([np.ones(len(x)), x]), np.array(list(model.coef.values())), []
    for level in range(26):
        x[:, 7:] = np.arange(1, 26) == level
        p = special.expit(x @ beta)
        found.append(np.r_[p.mean(), p * (1 - p) @ x / len(x)])
    contrasts, ours = np.array(found[1:]) - found[0], model.effects().to_pandas()[6:]
    errors = np.sqrt(((contrasts[:, 1:] @ model.vcov) * contrasts[:, 1:]).sum(axis=1))
    np.testing.assert_allclose(ours.estimate / errors, contrasts[:, 0] / errors, atol=1e-4)
    np.testing.assert_allclose(ours.std_error, errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "variable", "values"),
    [
        ("y ~ x * g + I(g == 'a'):z", {}, "g", ["a", "c"]),
        (
            "count ~ cut(z, 3) + poly(z, 2) + C(g, contr.sum) * x + offset(log(z))",
            {"family": "poisson"},
            "z",
            [1.2, 2.9],
        ),
        ("amount ~ interaction(k, g) + C(k, contr.poly):x", {"family": "gamma"}, "k", [3, 1]),
        ("I(count + 1) ~ x", {"family": "negative_binomial", "truncated_below": 1, "alpha": 0.3}, "x", [-1, 4]),
    ],
)
def test_means_are_the_average_predictions_of_changed_rows(con, small, formula, options, variable, values):
    model = sqlglm.fit(con, "t", formula, **options)
    expected = [model.predict(small.assign(**{variable: value})).df().prediction.mean() for value in values]
    assert model.means(variable, at=values)["estimate"].to_pylist() == pytest.approx(expected)


def test_which_variables_have_effects(con, small):
    model = sqlglm.fit(con, "t", "level ~ I(x > 0) + floor(z) + pmax(exposure - 1, 0) + poly(w, 2) + offset(amount)")
    effects = dict(zip(*model.effects().select(["term", "estimate"]).to_pydict().values(), strict=True))
    assert list(effects) == ["I(x > 0)[true]", "floor(z)", "exposure", "w"]
    assert effects["floor(z)"] == pytest.approx(model.coef["floor(z)"])
    assert effects["exposure"] == pytest.approx(model.coef["pmax(exposure - 1, 0)"] * (small.exposure > 1).mean())
    gappy = sqlglm.fit(con, "t", "level ~ x + g * C(k)", where="NOT (g = 'b' AND k = 2)")
    with pytest.warns(SqlglmWarning, match=r"no estimate for 'g\[b\]', 'k\[2\]'\."):
        assert gappy.effects()["estimate"].null_count == 2
    labelled = sqlglm.cpm(con, "t", "cut(level, 3, labels = c('low', 'mid', 'top')) ~ x").effects().to_pandas()
    assert (list(labelled.outcome), labelled.estimate.sum()) == (["low", "mid", "top"], pytest.approx(0, abs=1e-12))


@pytest.mark.thorough
def test_a_cpm_with_many_levels(con, small):
    model = sqlglm.cpm(con, "t", "level ~ x + g")
    one = model.predict(small[:1].assign(g="b"), interval=True).df()
    alone = sqlglm.cpm(con, "t", "level ~ g")
    expected = alone.predict(small[:1].assign(g="b"), interval=True).df()[["prediction", "std_error"]].to_numpy()
    np.testing.assert_allclose(numbers(alone.means("g", at="b"))[:, :2], expected, rtol=1e-4)
    assert model.effects()["estimate"][0].as_py() == pytest.approx(0.4, abs=3 * one.std_error[0])
    robust = model.update(cluster="count")
    assert robust.intercepts["std_error"].null_count == 599
    assert model.update(se="robust").tidy()["std_error"].to_numpy() == pytest.approx(
        model.tidy()["std_error"].to_numpy(), rel=0.15
    )
    with pytest.raises(SqlglmError, match="no robust errors"):
        robust.effects()


@pytest.mark.parametrize("function", [sqlglm.fit, sqlglm.cpm])
@pytest.mark.parametrize("change", ["DELETE FROM t WHERE rowid = 7", "UPDATE t SET x = -x WHERE rowid = 7"])
def test_changed_rows_give_no_numbers(con, small, function, change):
    function(con, "t", "count ~ x + g", name="m")
    model = sqlglm.load(con, "m")
    before = {name: call(model) for name, call in OWN_ROWS.items() if name != "profile"}
    con.execute(f"CREATE TABLE moved AS FROM t ORDER BY x; {change}")
    for call in (
        *OWN_ROWS.values(),
        sqlglm.Model.evaluate,
        sqlglm.Model.lift,
        sqlglm.Model.augment,
        sqlglm.Model.update,
    ):
        with pytest.raises(SqlglmError, match="rows have changed"):
            call(model)
    for name, table in before.items():
        assert_alike(OWN_ROWS[name](model, source="moved"), table)


def test_changes_that_leave_the_deviance_or_the_ranges_alone_are_seen(con, small):
    con.execute("CREATE TABLE u AS SELECT y, x, 1 AS side FROM t UNION ALL SELECT y, x, -1 FROM t")
    unmoved, sample = sqlglm.fit(con, "u", "y ~ x + side", se="hc1"), sqlglm.subsample(con, "t", "y ~ x", size=200)
    before = sqlglm.fit(con, "t", "level ~ x")
    con.execute("UPDATE u SET side = -1 WHERE rowid < 9 AND y = 1")
    store(con, small.assign(x=small.x.to_numpy()[::-1]))
    for model in (unmoved, sample):
        with pytest.raises(SqlglmError, match="rows have changed"):
            model.evaluate()
    with pytest.raises(SqlglmError, match="rows differ"):
        sqlglm.compare(before, sqlglm.fit(con, "t", "level ~ x + w"))


def test_slopes_through_steps_and_far_off_values(con, small):
    model = sqlglm.fit(con, con.sql("SELECT *, k > 1 AS b FROM t"), "level ~ I(count // 2) + I(x + 1e9) + I(z * b)")
    effects = dict(zip(*model.effects().select(["term", "estimate"]).to_pydict().values(), strict=True))
    _, step, far, product = model.coef.values()
    expected = {
        "I(count // 2)": step,
        "x": far,
        "z": product * (small.k > 1).mean(),
        "b[true]": product * small.z.mean(),
    }
    assert effects == pytest.approx(expected, rel=1e-5)
    inside = sqlglm.fit(con, "t", "level ~ I(z * (g = 'b'))")
    with pytest.warns(SqlglmWarning, match="no effect for 'g'"):
        inside.effects()
    for call, message in (
        (lambda: inside.means("g", "B"), "only inside"),
        (lambda: inside.lift(where=""), "not empty"),
    ):
        with pytest.raises(SqlglmError, match=message):
            call()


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


def test_augment_gives_other_rows_no_leverage(con, small):
    model = sqlglm.fit(con, "t", FORMULA, where="k > 1")
    own = model.augment().df()
    assert (own.leverage.isna() == (own.k == 1)).all()
    assert own.leverage.sum() == pytest.approx(7)
    with pytest.warns(SqlglmWarning, match="not the rows of the fit"):
        assert "leverage" not in model.augment(small[:9]).columns


def test_the_summary(con, small):
    model = sqlglm.fit(con, "t", "level ~ x + C(g, ref='c')")
    f, r_squared = model.test(*list(model.coef)[1:])["statistic"][0].as_py(), model.evaluate()["r_squared"][0].as_py()
    for line in ("Reference levels: g = c.", f"R-squared {r_squared:.4g}", f"F {f:.4g} on 5 and 594", "594 residual"):
        assert line in model.summary()
    assert "representatives" not in model.summary()
    assert "Intercepts, with their standard errors: y <= 1: " in sqlglm.cpm(con, "t", "k ~ x").summary()


def test_the_plots(con, small):
    model = sqlglm.fit(con, "t", FORMULA)
    x, y = model.plot("roc").axes[0].lines[1].get_data()
    assert np.sum(np.diff(x) * (y[1:] + y[:-1]) / 2) == pytest.approx(model.evaluate()["auc"][0].as_py(), abs=2e-3)
    assert [bar.get_height() for bar in model.plot("lift").axes[0].patches] == model.lift()["mean_response"].to_pylist()
    drawn, effects = model.plot("effects").axes[0], model.effects()["estimate"].to_pylist()
    assert [each.get_text() for each in drawn.get_yticklabels()[:2]] == ["x, 1 higher", "z, 0.1 higher"]
    assert drawn.lines[1].get_xdata() / effects == pytest.approx([1, 0.1, 1, 1, 1, 1])


def everything(model):
    calls = [*OWN_ROWS.values(), sqlglm.Model.lift, lambda model: model.evaluate(by="k")]
    return [call(model) for call in calls]


@pytest.mark.thorough
def test_at_sites(con):
    sites, _ = split(con, mixed_frame(1500))
    ours, pooled = (sqlglm.fit(each, "t", FORMULA, se="model") for each in (sites, con))
    for name in ("anova", "effects", "means"):
        assert_alike(OWN_ROWS[name](ours), OWN_ROWS[name](pooled), 1e-4)
    assert_alike(ours.update(se="hc3").tidy(), pooled.update(se="hc3").tidy(), 1e-4)
    with pytest.warns(SqlglmWarning, match="may not leave"):
        table = ours.evaluate(by="k")
    assert table["auc"].null_count == 3
    assert_alike(table.select(["rmse", "brier"]), pooled.evaluate(by="k").select(["rmse", "brier"]))
    assert ours.lift(bins=4)["lift"].to_numpy() == pytest.approx(pooled.lift(bins=4)["lift"].to_numpy(), rel=0.1)


@pytest.mark.parametrize(
    "engine", ["postgres", pytest.param("spark", marks=[pytest.mark.xdist_group("spark"), pytest.mark.thorough])]
)
def test_on_other_engines(request, con, small, engine):
    other = request.getfixturevalue(engine)
    if engine == "spark":
        other.createDataFrame(small).createOrReplaceTempView("t")
    else:
        copy_to_postgres(con.table("t"), other, "t")
    ours, theirs = (sqlglm.fit(each, "t", "y ~ log(z) + g", name="after") for each in (con, other))
    for a, b in zip(everything(theirs), everything(ours), strict=True):
        assert_alike(a, b, 1e-4)
    for _ in range(2):
        theirs.evaluate(by="k", save=True)
    theirs.evaluate(save=True)
    run = (lambda sql: other.sql(sql).collect()) if engine == "spark" else (lambda sql: other.execute(sql).fetchall())
    assert len(run("SELECT * FROM sqlglm_evaluations")) == 4
    for call in (lambda model: model.augment(), lambda model: model.predict("t", type="probabilities")):
        found = call(theirs).toPandas() if engine == "spark" else call(theirs).df()
        np.testing.assert_allclose(
            *(each.sort_values("x").iloc[:, -1].tolist() for each in (found, call(ours).df())), rtol=1e-5
        )
    sqlglm.drop(other, "after")
    assert not run("SELECT * FROM sqlglm_evaluations")


@pytest.mark.parametrize("name", ["rasmr", "irls", "mr", "negative_binomial", "zinb", "truncated", "cpm", "links"])
def test_models_of_format_1(con, name):
    con.execute(f"IMPORT DATABASE '{SAVED / 'format1'}'")
    store(con, mixed_frame(300))
    model = sqlglm.load(con, name)
    if name != "mr":
        assert_alike(
            model.update().tidy().select(["estimate", "std_error"]),
            model.tidy().select(["estimate", "std_error"]),
            1e-3,
        )
    assert model.anova("wald" if name in ("irls", "mr") else "drop").num_rows >= 1
    assert model.evaluate()["n_obs"][0].as_py() == model.glance()["n_obs"]


@pytest.mark.parametrize("name", FOLLOW_UPS)
def test_each_analysis_declares_its_methods_parameters(name):
    parameters = set(inspect.signature(getattr(sqlglm.Model, name)).parameters) - {"self"}
    assert parameters == {
        *FOLLOW_UPS[name].arguments,
        *FOLLOW_UPS[name].options,
        *["reading"] * FOLLOW_UPS[name].reads_files,
    }


@pytest.mark.thorough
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


def test_groups_that_are_integers_of_over_64_bits_are_labelled_in_text(con):
    rows = f"SELECT i % 3 * {10**25} AS g, sin(i) AS x, cos(i * i) AS y FROM range(300) r(i)"
    model = sqlglm.fit(con, rows, "y ~ x")
    expected = model.evaluate(by="CAST(g AS VARCHAR)")
    assert model.evaluate(by="g").columns == expected.columns
    assert model.effects(by="g")["g"].to_pylist() == ["0", str(10**25), str(2 * 10**25)]
