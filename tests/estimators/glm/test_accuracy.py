"""The promise: estimates within 1e-4 standard errors of the maximum, and standard errors within 1e-4."""

import numpy as np
import pandas as pd
import pytest

import sqlglm
from benchmarks.designs import DESIGNS, simulate
from benchmarks.narrow import rows_leaving
from tests.conftest import mixed_frame, store
from tests.oracle import DISTRIBUTIONS, assert_agrees, assert_close, assert_same, binary_maximum, columns, glm


@pytest.mark.parametrize("link", DISTRIBUTIONS)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_papers_designs(con, design, link):
    table = simulate(design, "binomial", 120_000, seed=1)
    model = sqlglm.fit(con, table, link=link)
    x = np.column_stack([np.ones(table.num_rows), *table.columns[1:]])
    assert_close(*columns(model), *binary_maximum(x, table["y"].to_numpy(), link, columns(model)[0]))


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("level", "gaussian", None),
        ("amount", "gaussian", "log"),
        ("amount", "gaussian", "inverse"),
        ("y", "binomial", "probit"),
        ("count", "poisson", None),
        ("count", "poisson", "sqrt"),
        ("amount", "gamma", None),
        ("amount", "gamma", "log"),
        ("amount", "gamma", "identity"),
        ("amount", "inverse_gaussian", "log"),
    ],
)
@pytest.mark.quick("small")
@pytest.mark.quick("piloted", family="gamma", link="log")
def test_families_against_statsmodels(con, frame, response, family, link):
    formula = f"{response} ~ x + z + g + C(k)"
    frame = store(con, frame.assign(x=frame.x.clip(-2, 2)))  # so that every link has its maximum inside its range
    model = sqlglm.fit(con, "t", formula, family=family, link=link, weights="w")
    result = glm(frame, formula, family, link, var_weights=frame.w)
    assert_agrees(model, result)
    assert model.glance()["deviance"] == pytest.approx(result.deviance, rel=1e-9)
    assert model.glance()["null_deviance"] == pytest.approx(result.null_deviance, rel=1e-9)
    assert_same(sqlglm.fit(con, "t", formula, family=family, link=link, weights="w", method="irls"), model, 2e-4)


@pytest.mark.parametrize(("formula", "family"), [("y ~ x + g", "binomial"), ("amount ~ x + g", "gamma")])
def test_frequency_is_repetition(con, small, formula, family):
    weighted = sqlglm.fit(con, "t", formula, family=family, frequency="w")
    repeated = sqlglm.fit(con, small.loc[small.index.repeat(small.w)], formula, family=family)
    assert_same(weighted, repeated)
    for name in ("n_obs", "df_residual", "deviance", "null_deviance", "log_likelihood", "aic", "bic"):
        assert weighted.glance()[name] == pytest.approx(repeated.glance()[name])


@pytest.mark.quick("small")
def test_an_offset_enters_the_null_deviance_and_predictions(con, frame):
    model = sqlglm.fit(con, "t", "count ~ x + g + offset(log(exposure))", family="poisson")
    result = glm(frame, "count ~ x + g", "poisson", exposure=frame.exposure)
    assert_agrees(model, result)
    assert model.glance()["null_deviance"] == pytest.approx(result.null_deviance, rel=1e-9)
    assert model.glance()["log_likelihood"] == pytest.approx(result.llf, rel=1e-9)
    assert model.predict("t").fetchnumpy()["prediction"] == pytest.approx(result.fittedvalues, rel=1e-5)


def test_every_spelling_of_a_binomial_response(con, small):
    con.execute("CREATE TABLE cells AS SELECT g, k, sum(y) AS s, count(*) AS n FROM t GROUP BY ALL")
    rows = sqlglm.fit(con, "t", "y ~ g + k")
    for response in ("I(y = 1)", "I(if(y = 1, 'yes', 'no'))", "I(y + 1)", "C(y)"):
        assert_same(sqlglm.fit(con, "t", f"{response} ~ g + k"), rows)
    counts = sqlglm.fit(con, "cells", "cbind(s, n - s) ~ g + k")
    shares = sqlglm.fit(con, "cells", "I(s / n) ~ g + k", family="binomial", weights="n")
    assert_same(counts, rows)
    assert_same(shares, rows)
    assert shares.glance()["aic"] == pytest.approx(counts.glance()["aic"])
    assert "= yes" in sqlglm.fit(con, "t", "I(if(y = 1, 'yes', 'no')) ~ x").summary()


def test_a_wide_design_with_a_factor(con):
    frame = simulate("mzNormal", "binomial", 3_000, columns=30, slope=0.05).to_pandas().assign(g=mixed_frame(3_000).g)
    formula = "y ~ " + " + ".join(frame.columns[1:])
    assert_agrees(sqlglm.fit(con, frame, link="cauchit"), glm(frame, formula, "binomial", "cauchit"))


def test_factors_with_too_many_cells_to_group_together(con):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({name: rng.integers(0, 14, 105_000).astype(str) for name in "abcdef"})
    frame = frame.assign(x=rng.normal(size=len(frame)), y=rng.poisson(1 + (frame.a == "3")))
    formula = "y ~ x + " + " + ".join(f"C({name})" for name in "abcdef")
    assert_agrees(sqlglm.fit(con, frame, formula, family="poisson"), glm(frame, formula, "poisson"))


def test_only_small_results_leave_the_database(con):
    con.from_arrow(simulate("mzNormal", "binomial", 300_000)).create("t")
    with rows_leaving() as sizes:
        model = sqlglm.fit(con, "t", pushdown=True)
    assert max(sizes) <= 4
    assert model.history["kind"][0].as_py() == "rasmr"


def test_row_order_and_thread_count_do_not_matter(con, frame):
    model = sqlglm.fit(con, "t", "y ~ x + z + g")
    con.execute("SET threads = 1")
    assert_same(sqlglm.fit(con, "t", "y ~ x + z + g"), model, 1e-8)
    store(con, frame.sort_values(["y", "x"]))
    assert_same(sqlglm.fit(con, "t", "y ~ x + z + g"), model, 2e-4)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"link": "probit"}),
        ("y", {"family": "quasibinomial"}),
        ("count", {"family": "poisson"}),
        ("count", {"family": "poisson", "method": "smr"}),
        ("count", {"family": "poisson", "link": "sqrt", "exact": False}),
        ("count", {"family": "tweedie", "power": 1.5}),
        ("count", {"family": "negative_binomial", "link": "sqrt"}),
        ("count", {"family": "negative_binomial", "alpha": 0.5}),
        ("amount", {"family": "gamma"}),
        ("amount", {"family": "inverse_gaussian"}),
        ("amount", {"family": "gaussian", "link": "log"}),
    ],
)
@pytest.mark.quick("small")
def test_an_intercept_alone_predicts_the_mean(con, frame, response, options):
    model = sqlglm.fit(con, "t", f"{response} ~ 1", **options)
    prediction, error = model.predict("t", interval=True).select("prediction, std_error").limit(1).fetchall()[0]
    assert prediction == pytest.approx(frame[response].mean(), rel=1e-5)
    assert error == pytest.approx(frame[response].sem(), rel=0.5)


@pytest.mark.parametrize("options", [{}, {"method": "smr"}, {"exact": False}])
def test_a_linear_predictor_of_zero(con, small, options):
    con.execute("CREATE TABLE even AS SELECT range % 2 AS y, range // 2 % 2 AS x FROM range(1000)")
    assert list(sqlglm.fit(con, "even", **options).coef.values()) == pytest.approx([0, 0], abs=1e-9)
    for formula, family in [("y ~ x", "binomial"), ("count ~ x", "poisson")]:
        model = sqlglm.fit(con, "t", formula, family=family, start=[0, 0], **options)
        assert_agrees(model, glm(small, formula, family), 0.05 if options else 1e-4)
