"""Beta regression, against betareg (see tests/r/beta.R, which credits its data), statsmodels, and exact arithmetic."""

import json
import re
from pathlib import Path

import duckdb
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.othermod.betareg import BetaModel

import sqlglm
from sqlglm import SqlglmError
from sqlglm.algebra import column, evaluate, lift
from sqlglm.families.beta import Beta
from sqlglm.families.registry import make_family
from tests.conftest import store
from tests.engines.test_other_engines import as_frame, other, share  # noqa: F401
from tests.families.test_links import in_sql

R = json.loads((Path(__file__).parents[1] / "r" / "beta.json").read_text())


def shares(count, precision, intercept=0.0, seed=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": rng.normal(size=count), "z": rng.uniform(size=count), "g": rng.choice(list("abc"), count)}
    )
    eta = intercept + 0.8 * frame.x + 0.3 * (frame.g == "b")
    y = rng.beta(precision * special.expit(eta), precision * special.expit(-eta))
    return frame.assign(y=y.clip(1e-200, np.nextafter(1, 0)), firm=rng.integers(0, 10, count))


def fit(con, formula="y ~ x", source="t", **options):
    return sqlglm.fit(con, source, formula, family="beta", **options)


def estimates(model):
    return np.array([*model.coef.values(), model.glance()["precision"]])


def errors(model):
    return np.array([*np.sqrt(model.vcov.diagonal()), model.glance()["precision_std_error"]])


def assert_keeps_the_promise(model, expected, expected_errors):
    assert (estimates(model) - expected) / expected_errors == pytest.approx(0, abs=1e-4)
    assert errors(model) == pytest.approx(expected_errors, rel=1e-4)


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: f"{case['table']}-{case['options']['link']}")
def test_against_betareg(con, case):
    store(con, pd.DataFrame(R["tables"][case["table"]]))
    model = fit(con, case["formula"], **case["options"])
    assert_keeps_the_promise(model, case["estimate"], case["std_error"])
    for name in ("log_likelihood", "aic", "bic"):
        assert model.glance()[name] == pytest.approx(case[name], abs=1e-6)
    rows = model.augment().df()[:5]
    for name in ("prediction", "residual_pearson", "leverage", "cooks_distance"):
        assert rows[name].to_numpy() == pytest.approx(case[name], rel=1e-5), name
    for name, options in {"hc0": {"se": "hc0"}, "hc3": {"se": "hc3"}, "clustered": {"cluster": "firm"}}.items():
        if case[name]:
            assert errors(model.update(**options)) == pytest.approx(case[name], rel=1e-4), name


def test_a_smooth_is_near_that_of_mgcv(con):
    """They differ a little: gam maximises Laplace's approximation, and we a working model's, as bam does."""
    store(con, pd.DataFrame(R["tables"]["shares"]))
    model = fit(con, "y ~ x + s(z)")
    scores = model.predict("t", interval=True).df()
    assert ((scores.prediction - R["smooth"]["prediction"]) / scores.std_error).abs().max() < 0.2
    assert model.glance()["precision"] == pytest.approx(R["smooth"]["precision"], rel=0.06)


def test_against_statsmodels(con):
    frame = store(con, shares(300, 12))
    theirs = BetaModel.from_formula("y ~ x + z", frame).fit(method="newton", disp=False)
    model, (*coefficients, log_precision) = fit(con, "y ~ x + z"), theirs.params
    assert estimates(model) == pytest.approx([*coefficients, np.exp(log_precision)], rel=1e-6)
    assert model.glance()["log_likelihood"] == pytest.approx(theirs.llf, abs=1e-8)
    assert re.search(r"\nPrecision 1\d\.\d+, with a standard error of \d\.\d+\.\n", model.summary())


@pytest.mark.parametrize("link", [*Beta.links, *Beta.other_links])
def test_a_rows_terms_against_scipy_and_finite_differences(con, link):
    family, y, mean = (
        make_family("beta", link),
        np.array([1e-9, 0.2, 0.44, 0.5, 0.999]),
        np.r_[0.01, 0.7, 0.45, 0.1, 0.9],
    )
    rows, step = {"y": y, "eta": np.array([family.link.linear(each) for each in mean])}, 1e-6

    def terms(shifts):
        return family.terms([column("eta") + shifts[0], lift(3 + shifts[1])], column("y"))

    here, density = terms([0, 0]), stats.beta(np.exp(3) * mean, np.exp(3) * (1 - mean)).logpdf(y)
    assert in_sql(con, here.loss, **rows) == pytest.approx(-2 * density, rel=1e-12)
    for i in range(2):
        up, down = (terms(sign * step * np.eye(2)[i]) for sign in (1, -1))
        slopes = np.subtract(*(evaluate([each.loss / 2, *each.score], **rows) for each in (down, up))) / (2 * step)
        for ours, slope in zip([here.score[i], *here.curvature[i]], slopes, strict=True):
            assert in_sql(con, ours, **rows) == pytest.approx(slope, rel=1e-6, abs=1e-7)


def exact_sums(x, y, coefficients, precision):
    """Return the log-likelihood, and the score and information in the coefficients and the precision, to 40 digits."""
    likelihood, score, information = 0, 0, 0
    with mpmath.workdps(40):
        for row, value in zip(x.tolist(), map(mpmath.mpf, y), strict=True):
            mean, row = 1 / (1 + mpmath.exp(-mpmath.fdot(row, coefficients))), np.array(row, object)
            shapes, move = [mean * precision, (1 - mean) * precision, precision], precision * mean * (1 - mean) * row
            gradients = [np.array([*move, mean]), np.array([*-move, 1 - mean]), np.array([*0 * move, 1])]
            logs = [mpmath.log(value), mpmath.log(1 - value), 0]
            for shape, gradient, log, sign in zip(shapes, gradients, logs, (1, 1, -1), strict=True):
                likelihood += (shape - 1) * log - sign * mpmath.loggamma(shape)
                score += gradient * (log - sign * mpmath.digamma(shape))
                information += np.outer(gradient, gradient) * (sign * mpmath.zeta(2, shape))
    return float(likelihood), score.astype(float), information.astype(float)


@pytest.mark.parametrize(
    ("precision", "intercept"), [(1e8, 0.5), (0.1, 0), (1e4, -12), (1e8, -14), (1e8, 14), (1e14, 0), (0.5, -4)]
)
@pytest.mark.quick(precision=[0.1, 1e14])
def test_extreme_precisions_and_shares_keep_the_promise(con, precision, intercept):
    frame = store(con, shares(30, precision, intercept))
    model = fit(con, "y ~ x + I(g == 'b')")
    x, (*coefficients, found) = np.c_[np.ones(30), frame.x, frame.g == "b"], estimates(model).tolist()
    likelihood, score, information = exact_sums(x, frame.y, coefficients, found)
    scale = information.diagonal() ** -0.5
    covariance = np.linalg.inv(information * np.outer(scale, scale)) * np.outer(scale, scale)
    assert_keeps_the_promise(model, estimates(model) + covariance @ score, np.sqrt(covariance.diagonal()))
    assert model.glance()["log_likelihood"] == pytest.approx(likelihood, abs=1e-6)


@pytest.mark.parametrize("precision", [0.1, 20, 1e8])
@pytest.mark.quick(precision=20)
def test_a_pilot_and_passes_in_sql_keep_the_promise(con, precision):
    frame = store(con, shares(110_000, precision))
    x = np.c_[np.ones(len(frame)), frame.x, frame.g == "b", frame.g == "c"]
    model = fit(con, "y ~ x + g")
    assert "after a pilot" in model.summary()
    mean, found = special.expit(x @ estimates(model)[:-1]), estimates(model)[-1]
    by_a, by_b = (
        np.log(frame.y) - special.digamma(mean * found),
        np.log1p(-frame.y) - special.digamma((1 - mean) * found),
    )
    step = model.vcov @ (x.T @ (found * mean * (1 - mean) * (by_a - by_b)))
    assert step / errors(model)[:-1] == pytest.approx(0, abs=1e-4)
    a, b, both = (special.polygamma(1, each * found) for each in (mean, 1 - mean, 1))
    slope = found * mean * (1 - mean)
    cross, own = x.T @ (slope * (mean * a - (1 - mean) * b)), mean**2 * a + (1 - mean) ** 2 * b - both
    information = x.T @ (x * (slope**2 * (a + b))[:, None]) - np.outer(cross, cross) / own.sum()
    assert errors(model)[:-1] == pytest.approx(np.sqrt(np.linalg.inv(information).diagonal()), rel=1e-4)
    by_precision = (mean * by_a + (1 - mean) * by_b + special.digamma(found)).sum()
    assert by_precision * errors(model)[-1] == pytest.approx(0, abs=1e-4 + 1e-11 * found)  # digamma's rounding
    assert_keeps_the_promise(fit(con, "y ~ x + g", pushdown=True), estimates(model), errors(model))


def test_repeated_rows_are_grouped_and_equal_their_frequencies(con):
    store(con, shares(200, 9))
    con.execute("CREATE TABLE many AS SELECT t.* FROM t, range(600)")
    grouped, counted = fit(con, "y ~ x + g", "many"), fit(con, "y ~ x + g", frequency="600")
    assert "200 exact representatives" in grouped.summary()
    assert_keeps_the_promise(grouped, estimates(counted), errors(counted))
    assert grouped.glance()["bic"] == pytest.approx(counted.glance()["bic"])


@pytest.mark.parametrize("precision", [1e8, 6])
@pytest.mark.quick(precision=6)
def test_tests_of_terms_estimate_the_precision_again(con, precision):
    store(con, shares(60, precision))
    model = fit(con, "y ~ x + z + g")
    top = model.glance()["log_likelihood"]
    rises = [2 * (top - model.update(f". ~ . - {term}").glance()["log_likelihood"]) for term in "xzg"]
    assert model.anova()["statistic"].to_pylist() == pytest.approx(rises, rel=1e-4)
    assert sqlglm.compare(model.update(". ~ . - g"), model)["statistic"][1].as_py() == pytest.approx(rises[2])
    end = model.tidy(intervals="profile")["conf_high"][1].as_py()
    at_end = fit(con, f"y ~ z + g + offset({end!r} * x)").glance()["log_likelihood"]
    assert 2 * (top - at_end) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    every = [fit(con, f"y ~ x{z}{g}") for z in ("", " + z") for g in ("", " + g")]
    chosen = sqlglm.select_terms(con, "t", "y ~ x + z + g", family="beta")
    assert chosen.glance()["aic"] == pytest.approx(min(each.glance()["aic"] for each in every))


@pytest.mark.parametrize("options", [{"se": "hc3"}, {}, {"cluster": "g"}], ids=str)
@pytest.mark.quick(options={"se": "hc3"})
def test_absorbed_effects_equal_dummies(con, options):
    store(con, shares(150, 3, intercept=-2))  # where the mean and the precision are far from orthogonal
    absorbed, dummies = (fit(con, formula, **options) for formula in ("y ~ x | firm", "y ~ C(firm) + x"))
    assert_keeps_the_promise(absorbed, estimates(dummies)[-2:], errors(dummies)[-2:])
    ours, theirs = (each.means("x", at=[1]).to_pylist()[0] for each in (absorbed, dummies))
    assert (ours["estimate"], ours["std_error"]) == pytest.approx((theirs["estimate"], theirs["std_error"]), rel=2e-4)


def test_held_out_losses_are_the_density(con):
    frame = store(con, shares(200, 15))
    model, held = fit(con, where="g <> 'a'"), frame[frame.g == "a"]
    intercept, slope, precision = estimates(model)
    mean = special.expit(intercept + slope * held.x)
    loss = -stats.beta(mean * precision, (1 - mean) * precision).logpdf(held.y).mean()
    folds = sqlglm.cross_validate(con, "t", "y ~ x", family="beta", folds="g", loss="log_loss")
    assert folds["loss"][0].as_py() == pytest.approx(loss, abs=1e-6)
    assert model.evaluate("t", where="g = 'a'")["mean_deviance"][0].as_py() == pytest.approx(2 * loss)
    for value in (0, 1, 2):
        with pytest.raises(SqlglmError, match="beta model cannot have"):
            model.evaluate(f"SELECT x, g, {value}::DOUBLE AS y FROM t", where="g = 'a'")


def test_links_screening_samples_and_odds(con):
    store(con, shares(1_000, 300))
    exact = fit(con, "y ~ x + g")
    assert sqlglm.select_link(con, "t", "y ~ x + g", family="beta").link == "logit"
    assert "z" not in sqlglm.select_terms(con, "t", "y ~ x + z + g", family="beta", screen=2).coef
    sampled = sqlglm.subsample(con, "t", "y ~ x + g", family="beta", size=300, pilot=200)
    assert (np.abs(estimates(sampled) - estimates(exact)) < 3 * errors(sampled)).all()
    levels = fit(con, "y ~ g")
    odds_ratio = levels.contrast("g", type="odds_ratio")["estimate"][0].as_py()
    assert odds_ratio == pytest.approx(np.exp(levels.coef["g[b]"]))


def test_the_remedies_for_a_share_of_0_or_1_work(con):
    frame = shares(100, 5)
    frame.loc[:2, "y"] = [0, 1, 1]
    store(con, frame)
    with pytest.raises(SqlglmError, match="'y' is exactly 0 or 1 on 3 rows, for example where y = 0") as caught:
        fit(con)
    assert "family='quasibinomial'" in str(caught.value)
    assert sqlglm.fit(con, "t", "y ~ x", family="quasibinomial").glance()["converged"]
    squeezed = fit(con, re.search(r"I\(.* ~ ", str(caught.value))[0] + "x")
    assert estimates(squeezed) == pytest.approx(estimates(fit(con, source=frame.assign(y=(99 * frame.y + 0.5) / 100))))


def test_what_is_refused_speaks_of_shares(con):
    store(con, shares(100, 5))
    for formula, options, message in [
        ("I(100 * y) ~ x", {}, r"is outside 0\.\.1 on \d+ rows, for example .* Divide a percentage by 100"),
        ("I(0.3 + 0 * y) ~ x", {}, "is constant"),
        ("I(1 / (1 + exp(-x))) ~ x", {}, "the precision has no finite estimate"),
        ("y ~ x", {"link": "identity"}, "Use logit, probit, cloglog, loglog, cauchit or log"),
        ("y ~ x", {"penalty": 0.1}, "several optima. Use family='quasibinomial'"),
        ("y ~ x", {"method": "smr"}, "an estimated precision"),
        ("y ~ x", {"exposure": "z"}, "Give link='log', or exposure=None"),
        ("y ~ x + (1 | firm)", {}, r"absorb it: y ~ x \| g"),
    ]:
        with pytest.raises(SqlglmError, match=message) as caught:
            fit(con, formula, **options)
        assert not re.search("alpha|count", str(caught.value))


def test_a_group_that_is_fitted_perfectly_stops_no_other(con):
    frame = shares(90, 5)
    store(con, frame.assign(y=frame.y.where(frame.g != "a", special.expit(frame.x))))
    with pytest.warns(sqlglm.SqlglmWarning, match="perfect fit"):
        models = fit(con, by="g")
    assert estimates(models["b"]) == pytest.approx(estimates(fit(con, where="g = 'b'")), rel=1e-6)


def test_sql_and_the_command_line(con, run, tmp_path):
    frame = store(con, shares(100, 5))
    frame.to_parquet(path := tmp_path / "shares.parquet")
    model = fit(con, name="m")
    sqlglm.register(con)
    in_sql = con.sql("SELECT estimate FROM sqlglm_fit('t', 'y ~ x', family := 'beta')").fetchnumpy()["estimate"]
    assert in_sql == pytest.approx(estimates(model)[:2])
    saved = con.sql("SELECT (specification ->> '$.figures.precision')::DOUBLE FROM sqlglm_models WHERE model = 'm'")
    assert saved.fetchall() == [(model.glance()["precision"],)]
    assert f"Precision {model.glance()['precision']:g}," in run("fit", str(path), "y ~ x", "--family", "beta")


def test_sites(con):
    frame = store(con, shares(300, 0.8))
    with duckdb.connect() as north, duckdb.connect() as south:
        store(north, frame[:120]), store(south, frame[120:])
        sites, pooled = sqlglm.Sites({"north": north, "south": south}), fit(con)
        assert_keeps_the_promise(fit(sites), estimates(pooled), errors(pooled))
        south.execute("UPDATE t SET y = 1 WHERE x > 1")
        with pytest.raises(SqlglmError, match="is exactly 0 or 1 on some row at 'south'"):
            fit(sites)


@pytest.mark.parametrize(("precision", "link"), [(0.1, "cloglog"), (1e8, "logit")])
def test_other_engines(con, other, precision, link):  # noqa: F811
    share(con, other, shares(200, precision))
    ours, theirs = (fit(each, "y ~ x + g", link=link) for each in (con, other))
    assert_keeps_the_promise(theirs, estimates(ours), errors(ours))
    assert theirs.glance()["log_likelihood"] == pytest.approx(ours.glance()["log_likelihood"], abs=1e-6)
    expected = np.sort(ours.augment().df().residual_pearson)
    assert np.sort(as_frame(theirs.augment()).residual_pearson) == pytest.approx(expected, abs=1e-4)
