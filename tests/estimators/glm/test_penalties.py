"""The lasso, ridge and elastic net, and their paths. R's answers come from tests/r/models.R."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmWarning
from tests.conftest import mixed_frame, store
from tests.equivalent_fits import scores
from tests.r.births import R, births

matplotlib.use("agg")


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("weighted_net", "low ~ age * smoke + lwt + C(race)", {"weights": "w", "l1_ratio": 0.5, "penalty": 0.02}),
        ("lasso_with_offset", "days ~ age + lwt + ui + ht + offset(log(w))", {"family": "poisson", "penalty": 0.3}),
        ("gaussian_lasso", "bwt ~ poly(age, 2, raw = T) + lwt + ftv", {"penalty": 20}),
        ("gaussian_ridge", "bwt ~ age + lwt + ftv", {"l1_ratio": 0, "penalty": 0.7}),
        ("gamma_net", "bwt ~ age + lwt + smoke", {"family": "gamma", "link": "log", "l1_ratio": 0.3, "penalty": 0.03}),
    ],
)
def test_penalties_agree_with_glmnet_and_zeros_are_exact(con, name, formula, options):
    births(con)
    found = list(sqlglm.fit(con, "t", formula, **options).coef.values())
    np.testing.assert_allclose(found, R[name], rtol=1e-4, atol=0)


def test_the_path_agrees_with_cv_glmnet(con):
    births(con)
    sqlglm.fit(con, "t", "low ~ age + lwt + C(race) + smoke + ht", penalty="cv", folds="lwt % 4", name="m")
    model, expected = sqlglm.load(con, "m"), R["path"]
    path = model.candidates.to_pandas()[: len(expected["penalty"])]
    for name, tolerance in (("penalty", 1e-5), ("cv", 1e-4), ("cv_std_error", 1e-3)):
        np.testing.assert_allclose(path[name], expected[name], rtol=tolerance)
    assert model.glance()["penalty"] == pytest.approx(expected["best"][0], rel=1e-5)
    assert model.coef == pytest.approx(model.update(penalty=model.glance()["penalty"]).coef, rel=1e-5)
    assert len(model.plot("path").axes[0].lines) == 7


@pytest.mark.parametrize("pushdown", [False, True])
def test_a_large_lasso_meets_the_conditions_of_its_optimum(con, pushdown):
    frame = store(con, mixed_frame(110_000))
    model = sqlglm.fit(con, "t", "y ~ x + z + exposure + g", penalty=0.004, pushdown=pushdown)
    x = pd.get_dummies(frame[["x", "z", "exposure", "g"]], drop_first=True, dtype=float)
    pull = (frame.y - scores(model)) @ x / len(x) / x.std(ddof=0) / 0.004
    signs = np.sign(list(model.coef.values())[1:])
    assert 0 < (signs == 0).sum() < len(signs)
    np.testing.assert_allclose(pull[signs != 0], signs[signs != 0], atol=1e-4)
    assert (abs(pull[signs == 0]) < 1).all()


def test_penalties_take_separation_collinearity_and_more_columns_than_rows(con, small):
    ridge = sqlglm.fit(con, "t", "I(x > 0) ~ x + I(2 * x) + I(0 * z)", penalty=0.01, l1_ratio=0)
    assert 0 < ridge.coef["x"] == pytest.approx(2 * ridge.coef["I(2 * x)"])
    assert ridge.coef["I(0 * z)"] is None
    assert ridge.tidy()["std_error"].null_count == 4
    twice, once = (sqlglm.fit(con, "t", formula, penalty=0.01) for formula in ("y ~ x + I(2 * x) + z", "y ~ x + z"))
    np.testing.assert_allclose(scores(twice), scores(once), rtol=1e-6)
    wide = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(40, 90)))
        .add_prefix("x")
        .eval("y = 3 * x0 - 2 * x1 + x89 / 9")
    )
    chosen = sqlglm.fit(con, wide, "y ~ .", penalty="cv")
    assert (chosen.coef["x0"], chosen.coef["x1"]) == pytest.approx((3, -2), abs=0.2)
    far = sqlglm.fit(con, "t", "y ~ I(x * 1e-14) + I(z + 1e6)", penalty=0.01)
    np.testing.assert_allclose(scores(far), scores(once), rtol=1e-6)


def test_a_path_ends_with_a_warning_where_a_held_out_mean_is_invalid(con):
    rng = np.random.default_rng(1)
    x = np.r_[rng.uniform(0, 1, 300), 3]
    frame = pd.DataFrame({"x": x, "y": np.r_[rng.gamma(20, 1 / (20 * (1 - 0.8 * x[:-1]))), 50]})
    with pytest.warns(SqlglmWarning, match="The path ends"):
        model = sqlglm.fit(con, frame, "y ~ x", family="gamma", penalty="cv")
    assert 0 < len(model.candidates) < 100
