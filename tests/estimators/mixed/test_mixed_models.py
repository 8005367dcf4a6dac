"""Random effects and smooths by their other spellings, on their boundaries, and in what follows a fit."""

import json

import duckdb
import matplotlib
import numpy as np
import pandas as pd
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError
from sqlglm.scoring import level_effects
from tests.conftest import store
from tests.every_kind import assert_same_tables, noting, rows

matplotlib.use("agg")
BOTH = "y ~ s(z, k = 5) + x + g + (x | firm) + (1 | year)"


@pytest.fixture
def t(con):
    frame = rows()
    slopes = (frame.firm % 3 - 1) * 0.8 * frame.x + frame.firm % 4 / 2 + frame.year % 3 / 2 + np.sin(3 * frame.z) - 1
    noise = np.random.default_rng(2).logistic(size=len(frame))
    return store(con, frame.assign(level=frame.level + slopes, y=(frame.level + slopes + noise > 1).astype(int)))


def scores(model, source, **options):
    return model.predict(source, **options).df().prediction.to_numpy(float, na_value=np.nan)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("x + (x || firm)", "(0 + x | firm) + x + (1 | firm)"),
        ("x + (1 | firm / part)", "x + (1 | firm) + (1 | firm:part)"),
        ("x + (x | firm)", "x + (1 + I(1e9 + 1000 * x) | factor(firm))"),
        ("x + (1 | firm)", "x + z + (1 | year) + (1 | firm) - z - (1 | year)"),
        ("s(z)", "z + s(I(1e6 - 1000 * z))"),
    ],
)
@pytest.mark.quick(one="x + (x || firm)")
def test_two_spellings_are_one_model(con, t, one, other):
    first, second = (noting(lambda each=each: sqlglm.fit(con, "t", f"level ~ {each}"))[0] for each in (one, other))
    np.testing.assert_allclose(scores(first, "t"), scores(second, "t"), atol=1e-5)
    assert first.glance()["aic"] == pytest.approx(second.glance()["aic"])
    np.testing.assert_allclose(scores(noting(second.update)[0], "t"), scores(first, "t"), atol=1e-5)


def test_the_dot_leaves_out_a_grouping_factor(con, t):
    assert list(sqlglm.fit(con, t[["level", "x", "firm"]], "level ~ . + (1 | firm)").coef) == ["(Intercept)", "x"]


def test_a_model_with_no_fixed_term_is_saved_and_scores(con, t):
    model = sqlglm.fit(con, "t", "level ~ (1 | firm)", name="m")
    assert np.square(t.level - scores(sqlglm.load(con, "m"), "t")).sum() == pytest.approx(model.glance()["deviance"])


def test_a_linear_model_needs_one_pass_after_its_profile(con):
    store(con, rows(110_000).eval("level = level + x * (firm % 3)"))
    assert sqlglm.fit(con, "t", "level ~ x + (x | firm)").glance()["passes"] == 2


@pytest.mark.parametrize("formula", ["level ~ x + (x | firm)", "y ~ x + (1 | firm) + (1 | year)", "y ~ x + s(z)"])
@pytest.mark.quick(formula="level ~ x + (x | firm)")
def test_rows_that_repeat_give_the_fit_of_their_frequencies(con, t, formula):
    frame = t.assign(x=t.x.round(), z=t.z.round(1), n=150)
    store(con, frame)
    con.execute("CREATE TABLE many AS SELECT t.* FROM t, range(150)")
    ours, theirs = sqlglm.fit(con, "many", formula), sqlglm.fit(con, "t", formula, frequency="n")
    assert "exact representatives" in ours.summary()
    assert_same_tables(ours.tidy(), theirs.tidy())
    assert ours.glance()["log_likelihood"] == pytest.approx(theirs.glance()["log_likelihood"], abs=1e-3)


@pytest.mark.parametrize("spread", [1e-3, 1e4])
def test_a_balanced_design_has_the_variances_of_its_analysis_of_variance(con, spread):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 8))
    values += spread * rng.normal(size=(30, 1)) - values.mean(axis=1, keepdims=True)
    frame = pd.DataFrame({"y": values.ravel(), "g": np.repeat(range(30), 8)})
    model, said = noting(lambda: sqlglm.fit(con, frame, "y ~ (1 | g)"))
    within, between = values.var(axis=1, ddof=1).mean(), values.mean(axis=1).var(ddof=1)
    expected = [between - within / 8, within] if spread > 1 else [0, values.var(ddof=1)]
    assert np.square(model.variances["std_dev"]) == pytest.approx(expected, rel=1e-4)
    assert ["variance of zero" in each for each in said] == [True] * (spread < 1)


def test_a_variance_of_zero_gives_the_plain_fit(con, t):
    frame = pd.concat([t[:200].assign(copy=each) for each in range(3)])
    model, said = noting(lambda: sqlglm.fit(con, frame, "y ~ x + (1 | copy)"))
    assert len(said) == 1 and "singular" in said[0] and model.variances["std_dev"].to_pylist() == [0]
    assert_same_tables(model.tidy(), sqlglm.fit(con, frame, "y ~ x").tidy())


def test_an_alpha_of_zero_gives_the_poisson_fit(con, t):
    frame = t.assign(count=np.random.default_rng(0).binomial(6, 0.2 + 0.05 * t.firm))
    model, said = noting(lambda: sqlglm.fit(con, frame, "count ~ x + (1 | firm)", family="negative_binomial"))
    assert len(said) == 1 and "alpha is 0" in said[0] and model.glance()["converged"]
    assert_same_tables(model.tidy(), model.update(family="poisson").tidy())


def test_a_smooth_that_is_a_line_is_the_line(con, t):
    frame = t.assign(level=t.x + 3 * (t.part == "u"), z=t.x)
    frame["level"] += np.resize([1, -1], len(t))[np.argsort(np.argsort(t.x))]
    model, line = (sqlglm.fit(con, frame, f"level ~ part + {term}") for term in ("s(x)", "x"))
    assert model.smooths["edf"].to_pylist() == pytest.approx([1], abs=1e-6)
    np.testing.assert_allclose(scores(model, frame), scores(line, frame), atol=1e-6)
    assert model.smooths["statistic"][0].as_py() == pytest.approx(line.tidy()["statistic"][2].as_py() ** 2)


@pytest.mark.parametrize("levels", [12, 2_500])
def test_every_route_scores_alike_and_an_unseen_level_has_no_effect(con, levels):
    frame = rows(3 * levels + 600)
    frame["firm"] = frame.index % levels
    frame["level"] += (
        np.random.default_rng(0).normal(size=(2, levels))[:, frame.firm].T @ [1, 0] + np.sin(frame.firm) * frame.x
    )
    store(con, frame)
    model = sqlglm.fit(con, "t", "level ~ x + (x | firm)", name="m")
    con.execute("CREATE TABLE new AS FROM (VALUES (2.0, 3), (2.0, -1), (2.0, NULL)) v(x, firm)")
    own = model.random_effects.to_pandas().query("level == '3'").estimate
    fixed = model.coef["(Intercept)"] + 2 * model.coef["x"]
    loaded = sqlglm.load(con, "m")
    queries = ["FROM m_predict('new')", f"SELECT {loaded.to_sql()} AS prediction FROM new ORDER BY firm DESC"]
    with pytest.warns(sqlglm.SqlglmWarning, match="a level that the fit did not see on 1 row"):
        in_python = [scores(model, "new"), scores(loaded, "new")]
    for found in (*in_python, *(con.sql(each).df().prediction for each in queries)):
        np.testing.assert_allclose(found, [fixed + own @ [1, 2], fixed, np.nan])


def test_marginal_effects_hold_each_level_s_own_slope(con, t):
    model, step = sqlglm.fit(con, "t", BOTH), 1e-5
    for name, estimate in zip("zx", model.effects()["estimate"].to_pylist(), strict=False):
        up, down = (scores(model, t.assign(**{name: t[name] + each})).mean() for each in (step, -step))
        assert estimate == pytest.approx((up - down) / (2 * step), rel=1e-5)
    assert model.means("x", at=[1])["estimate"][0].as_py() == pytest.approx(scores(model, t.assign(x=1)).mean())
    by_factor = noting(lambda: sqlglm.fit(con, "t", "level ~ g + year + (g | firm) + (1 | year)"))[0]
    expected = [scores(by_factor, t.assign(g=each)).mean() for each in "abc"]
    assert by_factor.means("g")["estimate"].to_pylist() == pytest.approx(expected)
    assert by_factor.effects()["estimate"][2].as_py() == pytest.approx(by_factor.coef["year"])
    with pytest.raises(SqlglmError, match="groups random effects"):
        model.means("firm")


@pytest.mark.parametrize("response", ["level", "y"])
def test_a_slope_that_is_only_random_has_no_standard_error(con, t, response):
    model = noting(lambda: sqlglm.fit(con, "t", f"{response} ~ z + (0 + x | firm)"))[0]
    effects, said = noting(model.effects)
    assert effects["std_error"].is_valid().to_pylist() == [True, False] and "random effects alone" in said[0]
    assert noting(lambda: model.contrast("x", at=[0, 1]))[0]["p_value"].to_pylist() == [None]
    assert model.contrast("z", at=[0, 1])["std_error"][0].as_py() > 0


def test_compare_tests_only_likelihoods_that_can_be_compared(con, t):
    large = sqlglm.fit(con, "t", "level ~ x + g + (x | firm)")
    fewer_random, fewer_fixed = large.update(". ~ x + g + (1 | firm)"), large.update(". ~ . - g")

    def last(*models):
        table, said = noting(lambda: sqlglm.compare(*models))
        return table["df"][1].as_py(), table["statistic"][1].as_py(), said

    gain = 2 * (large.glance()["log_likelihood"] - fewer_random.glance()["log_likelihood"])
    assert last(fewer_random, large) == (2, pytest.approx(gain), [])
    plain = sqlglm.fit(con, "t", "level ~ x + g")
    for other in (fewer_fixed, plain):
        df, _, (said,) = last(other, large)
        assert df is None and "reml=False" in said
    assert last(fewer_fixed.update(reml=False), by_ml := large.update(reml=False))[0] == 2
    assert last(by_ml.update(". ~ . - (x | firm)"), by_ml)[0] == 3
    assert last(plain.update(". ~ . + (1 | year)", reml=False), by_ml)[0] is None


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("level ~ x + (1 | one)", {}, "one level"),
        ("level ~ x + (1 | row)", {}, "cannot be told from the residual"),
        ("level ~ x + (one | firm)", {}, "is constant"),
        ("level ~ (1 | firm) + (x | firm)", {}, "two random effects"),
        ("level ~ (C(firm) | year)", {}, "limit is 10"),
        ("level ~ x:(1 | firm)", {}, "interaction"),
        ("level ~ (1 | )", {}, "one bar"),
        ("level ~ (s(z) | firm)", {}, "ordinary terms"),
        ("amount ~ (1 | firm)", {"family": "gamma"}, "not available in the gamma"),
        ("zeros ~ s(z)", {"family": "zip"}, "zero part"),
        ("y ~ (1 | firm)", {"reml": True}, "Only a Gaussian"),
        ("level ~ x", {"reml": True}, "reml= is for"),
        ("y ~ (1 | firm)", {"cluster": "firm"}, "already allow"),
        ("y ~ (1 | firm) | year", {}, "absorbed"),
        ("y ~ s(z)", {"by": "part"}, "by = g"),
        ("y ~ s(z)", {"method": "smr"}, "Representatives exist only"),
        ("level ~ s(year)", {}, "there are 5. Write k = 5"),
        ("level ~ s(y)", {}, "there are 2. Use the variable"),
        ("level ~ s(x, z)", {}, "one variable"),
        ("level ~ s(z) * g", {}, "by = f"),
        ("level ~ s(z, bs = 'tp')", {}, "only basis"),
    ],
)
def test_refusals(con, t, formula, options, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, t.assign(one=1, row=t.index), formula, **options)


def test_too_many_other_levels_are_refused(con):
    source = con.sql("SELECT sin(range) AS y, range % 6000 AS a, range % 5003 AS b FROM range(20000)")
    with pytest.raises(SqlglmError, match="limit is 5,000"):
        sqlglm.fit(con, source, "y ~ (1 | a) + (1 | b)")


@pytest.mark.parametrize("function", ["cross_validate", "select_terms", "select_link", "subsample", "cpm"])
@pytest.mark.parametrize("term", ["s(z)", "(1 | firm)"])
def test_other_estimators_refuse_them(con, t, function, term):
    with pytest.raises(SqlglmError, match="selection or cross-validation|cannot have both"):
        getattr(sqlglm, function)(con, "t", f"y ~ x + {term}")


def test_the_tables_in_sql_and_on_the_command_line(t, run, tmp_path):
    with sqlglm.connect(path := tmp_path / "m.duckdb") as con:
        store(con, t)
        model = sqlglm.fit(con, "t", BOTH, name="m")
        sqlglm.fit(con, "t", "y ~ x", name="plain")
        for name in ("variances", "random_effects", "smooths"):
            assert con.sql(f"FROM sqlglm_{name}('m')").to_arrow_table().to_pylist() == getattr(model, name).to_pylist()
    printed = json.loads(run("variances", "m", "--db", str(path), "--format", "json"))
    assert [row["std_dev"] for row in printed] == pytest.approx(model.variances["std_dev"].to_pylist())
    assert "no smooths" in run("smooths", "plain", "--db", str(path), status=1)
    assert all(each in model.summary() for each in ("x | firm", "s(z) ", "Laplace")) and "[1]" not in model.summary()


def test_the_plots_and_the_report(con, t, tmp_path):
    model = sqlglm.fit(con, "t", BOTH)
    (curve,), ranked = model.plot("smooths").axes, model.plot("random_effects").axes
    at, drawn = curve.lines[1].get_data()
    assert (
        np.ptp(scores(model, t[:1].merge(pd.DataFrame({"at": at}), "cross").assign(z=at), type="link") - drawn) < 1e-9
    )
    assert [each.get_title() or each.get_title("left") for each in ranked] == [
        "(Intercept) | firm",
        "x | firm",
        "(Intercept) | year",
    ]
    assert list(ranked[2].lines[1].get_ydata()) == sorted(model.random_effects["estimate"].to_pylist()[-5:])
    model.report(tmp_path / "m.html")
    assert "x | firm" in (tmp_path / "m.html").read_text()


def test_at_sites_a_smooth_needs_its_knots_and_random_effects_are_refused(con, t):
    sites = {name: sqlglm.connect() for name in "uv"}
    for name, site in sites.items():
        store(site, t[t.part == name])
    formula, together = "y ~ x + s(z, knots = c(0, 0.5, 1, 1.5, 2))", sqlglm.Sites(sites)
    assert_same_tables(sqlglm.fit(together, "t", formula).smooths, sqlglm.fit(con, "t", formula).smooths)
    for term, message in (("s(z)", "Give the knots"), ("(1 | firm)", "may not leave a site")):
        with pytest.raises(SqlglmError, match=message):
            sqlglm.fit(together, "t", f"y ~ {term}")


def assert_fits_and_scores_alike(con, other, formula, scored):
    ours, theirs = sqlglm.fit(other, "mixed", formula, name="mixed"), sqlglm.fit(con, "t", formula)
    assert_same_tables(ours.tidy(), theirs.tidy())
    assert_same_tables(sqlglm.load(other, "mixed").random_effects, theirs.random_effects)
    assert scored() == pytest.approx(scores(theirs, "t").sum())


@pytest.mark.parametrize("formula", [BOTH, "level ~ s(z) + (x | firm)"])
def test_on_postgres(con, t, postgres, formula):
    copy_to_postgres(con.table("t"), postgres, "mixed")
    query = "SELECT sum(mixed_predict(mixed)) FROM mixed"
    assert_fits_and_scores_alike(con, postgres, formula, lambda: postgres.execute(query).fetchone()[0])


@pytest.mark.xdist_group("spark")
@pytest.mark.parametrize("formula", ["y ~ x + (1 | firm)", "level ~ s(z, k = 5) + (x | firm)"])
def test_on_spark(con, t, spark, monkeypatch, formula):
    if "s(" in formula:  # whose shared parts then meet a join
        monkeypatch.setattr(level_effects, "WRITTEN_OUT", 2)
    spark.createDataFrame(t).createOrReplaceTempView("mixed")
    assert_fits_and_scores_alike(
        con, spark, formula, lambda: sqlglm.load(spark, "mixed").predict("mixed").toPandas().prediction.sum()
    )
    sqlglm.drop(spark, "mixed")


@pytest.mark.parametrize(
    ("fitted", "scored", "group", "is_refused"),
    [
        ("firm::DECIMAL(9, 1)", "k", "g / k", False),
        ("firm::DECIMAL(9, 1)", "k::DOUBLE", "g / k", False),
        ("if(firm % 4 > 1, 'Yes', 'No')", "k = 'Yes'", "k", False),
        ("format('{:03d}', firm)", "k::INTEGER", "k", True),
        ("format('{:03d}', firm)", "k::INTEGER", "g:k", True),
        ("firm::VARCHAR", "k::INTEGER", "k", False),
        ("firm || ':\\'", "k", "g:k", False),
        ("(10000000000000000000 + firm)::DECIMAL(20, 0)", "k", "k", False),
    ],
)
@pytest.mark.quick(scored="k", group="g / k")
def test_a_level_in_another_type_is_not_taken_for_a_new_one(con, t, fitted, scored, group, is_refused):
    con.execute(f"CREATE TABLE own AS SELECT *, {fitted} AS k FROM t")
    con.execute(f"CREATE TABLE new AS SELECT * REPLACE ({scored} AS k) FROM own")
    model = noting(lambda: sqlglm.fit(con, "own", f"level ~ x + (1 | {group})", name="m"))[0]
    for route in (lambda: scores(model, "new"), lambda: con.sql("FROM m_predict('new')").df().prediction):
        if is_refused:
            with pytest.raises((SqlglmError, duckdb.Error), match="spelling matters"):
                route()
        else:
            assert np.square(t.level - route()).sum() == pytest.approx(model.glance()["deviance"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("level ~ C(firm) + (1 | firm)", "cannot tell the variance"),
        ("level ~ (1 | firm) + (1 | I(firm + 1))", "cannot tell the variance"),
        ("y ~ (1 | firm) + (1 | I(firm + 1))", "cannot tell the variance"),
        ("I(row % 300 < 8) ~ (1 | I(row % 300))", "Laplace's approximation is poor"),
        ("I(abs(z - 1) < 0.4) ~ s(z)", "Separation"),
    ],
)
def test_what_the_rows_cannot_tell_is_named(con, t, formula, message):
    assert any(message in each for each in noting(lambda: sqlglm.fit(con, t.assign(row=t.index), formula))[1])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick(seed=0)
def test_a_variance_that_cannot_be_told_is_named_beside_a_vast_one(con, seed):
    rng = np.random.default_rng(seed)
    a, b, fixed = (rng.integers(0, size, 300) for size in (60, 25, 4))
    y = 3 * rng.normal(size=60)[a] + 3_000 * rng.normal(size=25)[b] + rng.normal(size=300)
    frame = pd.DataFrame({"y": y, "a": a, "b": b, "fixed": fixed})
    said = noting(lambda: sqlglm.fit(con, frame, "y ~ C(fixed) + (1 | a) + (1 | b) + (1 | fixed)"))[1]
    assert any("cannot tell the variance of the random effects of 'fixed':" in each for each in said)


def test_an_outlier_spoils_neither_a_slope_nor_a_test(con, t):
    near, far = (t.assign(x=t.x.mask(t.index == 0, each)) for each in (1e4, 1e5))
    assert_same_tables(
        *(
            sqlglm.fit(con, each, "level ~ x + (x | firm)").variances.drop_columns("correlations")
            for each in (near, far)
        ),
        1e-2,
    )
    assert_same_tables(*(sqlglm.fit(con, each, "level ~ s(x)").smooths for each in (near, far)), 1e-2)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_the_standard_errors_of_large_counts_keep_their_digits(con, spread):
    """Each level's rate is then all but known, so the model is a normal sample of their logarithms."""
    rng, level = np.random.default_rng(0), np.repeat(range(40), 10)
    rates = np.exp(rng.normal(size=40)[level] + spread * rng.normal(size=400))
    frame = pd.DataFrame({"level": level, "y": rng.poisson(1e8 * rates)})
    logs, model = np.log(frame.groupby("level").y.mean()), sqlglm.fit(con, frame, "y ~ (1 | level)", family="poisson")
    assert model.tidy()["std_error"][0].as_py() == pytest.approx(logs.std(ddof=0) / 40**0.5, rel=1e-4)
    with pytest.warns(sqlglm.SqlglmWarning, match="rounding may put the standard errors off"):
        sqlglm.fit(con, frame.assign(y=100 * frame.y), "y ~ (1 | level)", family="poisson")


def test_a_negative_binomial_of_large_counts_does_not_depend_on_their_units(con):
    frame = rows(400)
    small, large = (
        sqlglm.fit(con, frame.assign(y=(unit * frame.amount).round()), "y ~ x + (1 | firm)", family="negative_binomial")
        for unit in (1e6, 1e8)
    )
    np.testing.assert_allclose(large.tidy()["std_error"], small.tidy()["std_error"], rtol=1e-4)
