import datetime

import mpmath
import numpy as np
import pandas as pd
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.algebra import column
from sqlglm.families.cumulative import level_terms
from sqlglm.families.links import LINKS
from sqlglm.kinds.ordinal import likelihood, setup
from sqlglm.kinds.ordinal.outcomes import rounded
from tests.conftest import mixed_frame, store
from tests.families.test_links import TAILS, in_sql
from tests.oracle import DISTRIBUTIONS, assert_close, assert_same, columns, glm

FORMULA = "level ~ x + z + g"


def predicted(model, source, name="prediction", **options):
    return model.predict(source, **options).df()[name].to_numpy()


def dense_fit(frame, link, model):
    """One Newton step from our estimate on the plain likelihood, and the inverse of its whole Hessian."""
    law, x, level = DISTRIBUTIONS[link], frame[["x", "z"]].to_numpy(), np.unique(frame.level, return_inverse=True)[1]

    def score(parameters):
        alpha, eta = np.r_[-np.inf, parameters[:-2], np.inf], x @ parameters[-2:] + frame.exposure.to_numpy()
        a, b = alpha[level + 1] - eta, alpha[level] - eta
        with np.errstate(all="ignore"):
            up, down = (np.nan_to_num(law.pdf(end)) / (law.cdf(a) - law.cdf(b)) for end in (a, b))
        return np.r_[np.bincount(level, up)[:-1] - np.bincount(level, down)[1:], (down - up) @ x]

    ours = np.r_[model.intercepts["alpha"], columns(model)[0]]
    covariance = np.linalg.inv(-approx_fprime(ours, score, 1e-6, centered=True))
    return ours + covariance @ score(ours), covariance


@pytest.mark.parametrize("link", DISTRIBUTIONS)
@pytest.mark.quick(link=["logit", "loglog"])
def test_every_estimate_error_and_prediction_against_a_dense_fit(con, small, link):
    frame = store(con, small.assign(level=np.exp(small.level / 2).round(1), z=small.z + 40))
    model = sqlglm.cpm(con, "t", "level ~ x + z + offset(exposure)", link=link, name="m")
    best, covariance = dense_fit(frame, link, model)
    errors = np.r_[model.intercepts["std_error"], columns(model)[1]]
    assert_close(np.r_[model.intercepts["alpha"], columns(model)[0]], errors, best, np.sqrt(covariance.diagonal()))

    new, values, model = frame[:40], np.unique(frame.level), sqlglm.load(con, "m")

    def below(parameters):
        eta = new[["x", "z"]].to_numpy() @ parameters[-2:] + new.exposure.to_numpy()
        return DISTRIBUTIONS[link].cdf(np.r_[parameters[:-2], np.inf] - eta[:, None])

    functions = {
        "mean": (lambda parameters: np.diff(below(parameters), prepend=0) @ values, {}),
        "exceedance": (lambda parameters: 1 - below(parameters)[:, 7], {"threshold": values[7]}),
        "link": (lambda parameters: new[["x", "z"]].to_numpy() @ parameters[-2:] + new.exposure.to_numpy(), {}),
    }
    for kind, (function, options) in functions.items():
        found, slopes = (
            model.predict(new, type=kind, interval=True, **options).df(),
            approx_fprime(best, function, 1e-6, centered=True),
        )
        assert found.prediction.to_numpy() == pytest.approx(function(best), rel=1e-6)
        assert found.std_error.to_numpy() == pytest.approx(
            np.sqrt(((slopes @ covariance) * slopes).sum(axis=1)), rel=1e-3
        )
    found = model.predict(new, quantile=0.8, interval=True).df()
    assert found.prediction.tolist() == values[(below(best) >= 0.8).argmax(axis=1)].tolist()
    assert ((found.conf_low <= found.prediction) & (found.prediction <= found.conf_high)).all()
    assert con.sql("FROM m_predict('t')").df().prediction.to_numpy() == pytest.approx(predicted(model, "t"), rel=1e-12)


@pytest.mark.quick("small")
def test_against_statsmodels_with_a_factor(con, frame):
    frame = frame.assign(level=np.digitize(frame.level, [-1, 0, 0.5]))
    model = sqlglm.cpm(con, frame, "level ~ g + x", link="probit")
    alpha = model.intercepts["alpha"].to_numpy()
    start = np.r_[columns(model)[0], alpha[0], np.log(np.diff(alpha))]
    result = OrderedModel.from_formula("level ~ g + x", frame).fit(
        start, method="newton", maxiter=1, disp=False, warn_convergence=False
    )
    assert_close(*columns(model), result.params[:5], result.bse[:5])


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.quick(link="logit")
def test_knots_lose_nothing(con, monkeypatch, link):
    store(con, mixed_frame(20_000).eval("level = level + 4 * x"))
    model = sqlglm.cpm(con, "t", FORMULA, link=link)
    monkeypatch.setattr(likelihood, "_KNOT_SPACING", 1e-12)
    every = sqlglm.cpm(con, "t", FORMULA, link=link)
    assert_same(model, every, 2e-5)
    assert_close(*(each.intercepts[name].to_numpy() for each in (model, every) for name in ("alpha", "std_error")))
    alpha, values = model.intercepts["alpha"].to_numpy(), np.sort(con.sql("FROM t").df().level)
    eta = predicted(model, con.sql("FROM t LIMIT 20"), type="link")
    means = values[0] + DISTRIBUTIONS[link].sf(alpha - eta[:, None]) @ np.diff(values)
    assert predicted(model, con.sql("FROM t LIMIT 20")) == pytest.approx(means, abs=1e-8)
    medians = values[np.searchsorted(alpha, eta)]
    assert predicted(model, con.sql("FROM t LIMIT 20"), type="median").tolist() == medians.tolist()


@pytest.mark.parametrize("link", TAILS)
def test_a_narrow_or_far_cell_keeps_its_digits(con, link):
    upper, gap = (each.ravel() for each in np.meshgrid([-25, -3, 0.1, 2, 25.0], [1e-11, 1e-6, 9e-4, 2e-3, 3]))
    keep = np.abs(upper) < (4 if "loglog" in link else 30)
    with mpmath.workdps(200):
        expected = [
            float(mpmath.log(TAILS[link](mpmath.mpf(a))[0] - TAILS[link](mpmath.mpf(a) - d)[0]))
            for a, d in zip(upper[keep], gap[keep], strict=True)
        ]
    found = in_sql(con, level_terms(LINKS[link], column("a"), column("d")).log_probability, a=upper[keep], d=gap[keep])
    assert found == pytest.approx(expected, abs=1e-10)


def test_two_levels_are_the_binomial_fit(con, frame):
    model, result = sqlglm.cpm(con, "t", "I(y = 1) ~ g + x"), glm(frame, "y ~ g + x", "binomial")
    ((_, alpha, error),) = (row.values() for row in model.intercepts.to_pylist())
    assert_close(np.r_[-alpha, columns(model)[0]], np.r_[error, columns(model)[1]], result.params, result.bse)
    assert [model.glance()[name] for name in ("aic", "null_deviance")] == pytest.approx(
        [result.aic, result.null_deviance]
    )


@pytest.mark.quick("small")
def test_an_increasing_transformation_changes_nothing(con, frame):
    model = sqlglm.cpm(con, "t", FORMULA)
    assert model.glance()["n_levels"] == len(frame)
    assert_same(sqlglm.cpm(con, "t", FORMULA.replace("level", "exp(5 * level)")), model, 1e-6)


def test_noise_is_one_level_and_frequency_is_repetition(con, small):
    clean = sqlglm.cpm(con, small.loc[small.index.repeat(small.w)], "round(level, 1) ~ x")
    noisy = sqlglm.cpm(con, "t", "I((round(level, 1) + k * 0.1e0) - k / 10) ~ x", frequency="w")
    assert noisy.glance()["n_levels"] == clean.glance()["n_levels"]
    assert_same(noisy, clean)


def test_dates_and_labels(con, small):
    con.execute("CREATE TYPE grade AS ENUM ('poor', 'unused', 'fair', 'good')")
    rows = con.sql("SELECT x, w, DATE '2020-01-01' + w::INT AS day, ['poor', 'fair', 'good'][w]::grade AS grade FROM t")
    plain, dated, graded = (sqlglm.cpm(con, rows, f"{name} ~ x", name=name) for name in ("w", "day", "grade"))
    assert_same(dated, plain)
    assert sqlglm.load(con, "grade").intercepts["y"].to_pylist() == ["poor", "fair"]
    assert dated.intercepts["y"][0].as_py() == datetime.date(2020, 1, 2)
    assert set(predicted(graded, rows, type="median")) == {"fair"}
    assert dated.predict(rows, type="median").fetchall()[0][-1] == datetime.date(2020, 1, 3)
    for model, threshold in ((graded, "fair"), (dated, datetime.date(2020, 1, 3))):
        assert predicted(model, rows, threshold=threshold) == pytest.approx(predicted(plain, rows, threshold=2))
    for kind in ("mean", "median"):
        assert plain.predict(con.sql("SELECT NULL::DOUBLE AS x"), type=kind).fetchall() == [(None, None)]


@pytest.mark.parametrize(
    ("value", "digits", "refinement", "significant", "expected"),
    [
        (12.34, 1, 1, False, 12.3),
        (12.34, 0, 1, False, 12),
        (12.34, -1, 1, False, 10),
        (12.34, 2, 1, True, 12),
        (12.34, 0, 2, False, 12.5),
        (12.34, 0, 3, False, 37 / 3),
        (12.34, 0, 10, False, 12.3),
        (12.34, 2, 10, True, 12.3),
        (-0.01234, 2, 1, True, -0.012),
        (0, 2, 1, True, 0),
        (1000, 1, 3, True, 1000),
    ],
)
def test_the_rounding_of_section_2_4(con, value, digits, refinement, significant, expected):
    assert in_sql(con, rounded(column("y"), digits, refinement, significant), y=[float(value)]) == pytest.approx(
        [expected]
    )


@pytest.mark.parametrize("method", ["bin", "round", "significant"])
def test_fewer_levels_hardly_move_beta(con, method):
    store(con, mixed_frame(8_000).eval("level = level * (k > 1 or x > -1)"))
    model = sqlglm.cpm(con, "t", FORMULA, method=method, levels=500)
    assert model.glance()["n_levels"] == pytest.approx(500, rel=0.07)
    assert_same(model, sqlglm.cpm(con, "t", FORMULA), 0.1)


def test_bins_are_equal_at_their_medians_and_keep_ties(con, small, monkeypatch):
    model = sqlglm.cpm(con, "t", "level ~ x", levels=100)
    medians = np.median(np.sort(small.level).reshape(100, 6), axis=1)
    assert model.intercepts["y"].to_numpy() == pytest.approx(medians[:-1])
    assert_same(model, sqlglm.cpm(con, small.assign(level=(small.level.rank() - 1) // 6), "level ~ x"))
    assert_same(sqlglm.cpm(con, "t", "w ~ x", levels=50), sqlglm.cpm(con, "t", "w ~ x"))
    monkeypatch.setattr(setup, "MAX_EXACT_LEVELS", 100)
    with pytest.warns(SqlglmWarning, match="binned"):
        sqlglm.cpm(con, "t", "level ~ x")


@pytest.mark.parametrize("rare", ["A rare reference", "rare"])
@pytest.mark.quick(rare="A rare reference")
def test_divide_and_combine(con, rare):
    frame = mixed_frame(4_000)
    frame.loc[:2, "g"] = rare
    exact = sqlglm.cpm(con, frame, FORMULA)
    model = sqlglm.cpm(con, frame, FORMULA, subsets=6)
    assert np.all(np.abs(columns(model)[0] - columns(exact)[0]) < 0.7 * columns(exact)[1])
    assert columns(model)[1][:2] == pytest.approx(columns(exact)[1][:2], rel=0.02)
    ours, theirs = model.intercepts.to_pandas(), exact.intercepts.to_pandas()
    assert np.all(np.diff(ours.alpha) >= 0)
    assert np.all(np.abs(ours.alpha - theirs.alpha)[50:-50] < theirs.std_error[50:-50])
    assert predicted(model, frame[3:]) == pytest.approx(predicted(exact, frame[3:]), abs=0.3)


@pytest.mark.quick("small")
def test_aliasing_and_separation(con, frame):
    frame = frame.assign(count=np.where(frame.g == "c", 0, frame["count"]))
    with pytest.warns(SqlglmWarning, match=r"g\[c\]"):
        model = sqlglm.cpm(con, frame, "count ~ x + I(2 * x) + g")
    assert model.tidy()["note"].to_pylist() == [None, "aliased", None, "separated", None, None]
    assert_close(
        *(each[[0, 1, 3, 4]] for each in columns(model)),
        *columns(sqlglm.cpm(con, frame[frame.g != "c"], "count ~ x + g")),
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("g ~ x", {}, "ENUM"),
        ("level ~ x", {"link": "log"}, "cannot use"),
        ("level ~ x", {"method": "exact", "levels": 5}, "does not apply"),
        ("level ~ x", {"family": "gamma"}, "does not apply"),
        ("I(x - x) ~ z", {}, "constant"),
        ("level ~ x", {"subsets": 300}, "too few"),
    ],
)
def test_mistakes(con, small, formula, options, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.cpm(con, "t", formula, **options)


def test_from_sql_with_an_ordered_cast(con, small):
    sqlglm.register(con)
    con.sql("FROM cpm_fit('t', 'I(CAST(g AS ENUM(''e'', ''d'', ''c'', ''b'', ''a''))) ~ 1', name := 'm')").fetchall()
    shares = pd.Series(small.g.value_counts()[list("edcb")].cumsum() / 600)
    found = con.sql("SELECT label, 1 / (1 + exp(-alpha)) FROM sqlglm_intercepts ORDER BY position").fetchall()
    assert dict(found) == pytest.approx(shares.to_dict())


def test_a_float_threshold_is_its_own_level_and_few_values_are_not_binned(con):
    con.execute("CREATE TABLE t AS SELECT (range * 7 % 10 / 10)::FLOAT AS y, range % 3 AS x FROM range(1000)")
    chances = sqlglm.cpm(con, "t").predict("t", threshold=0.3).fetchnumpy()["prediction"]
    assert chances.mean() == pytest.approx(0.6, abs=1e-3)
    assert sqlglm.cpm(con, "t", weights="if(y < 0.25, 0.001, 1)", levels=10).glance()["n_levels"] == 10


@pytest.mark.parametrize(
    "shape", [np.asarray, np.exp, np.sinh, lambda x: np.where(x < 0, x * 1e-9, x + 1e6)], ids=range(4)
)
def test_many_bins_fit_as_their_numbers_do(con, shape):
    frame = mixed_frame(3_000)
    frame = frame.assign(level=shape(2 * frame.level), bin=(frame.level.rank() - 1) // 5)
    assert_same(sqlglm.cpm(con, frame, "level ~ x + g", levels=600), sqlglm.cpm(con, frame, "bin ~ x + g"))
