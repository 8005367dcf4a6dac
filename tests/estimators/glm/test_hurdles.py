"""Hurdle models. R's answers come from tests/r/models.R."""

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmWarning
from tests.r.births import R, births
from tests.tables import first, of


@pytest.mark.parametrize(
    ("family", "formula"),
    [("hurdle_poisson", "days ~ smoke + age"), ("hurdle_negative_binomial", "days ~ smoke + offset(log(w)) | age")],
)
def test_hurdles_agree_with_pscl(con, family, formula):
    births(con)
    model = sqlglm.fit(con, "t", formula, family=family)
    found = [
        *of(model.tidy(), "estimate", "std_error"),
        model.glance()["log_likelihood"],
        *first(model.augment(), 3, "prediction", "residual_pearson"),
        *first(model.predict("t", type="probabilities"), 1, "probabilities")[:3],
    ]
    np.testing.assert_allclose(found, R[family], rtol=5e-4)  # pscl's errors come from differences


@pytest.mark.parametrize("family", ["hurdle_poisson", "hurdle_negative_binomial"])
@pytest.mark.parametrize(("most", "terms"), [(1, ["h[v]"]), (0, ["h[v]", "zero_h[v]"])])
@pytest.mark.quick(most=0)
def test_a_hurdle_level_with_no_count_above_one_is_named(con, family, most, terms):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"h": rng.choice(list("uvw"), 900), "x": rng.normal(size=900), "y": rng.geometric(0.4, 900) - 1}
    )
    frame.loc[frame.h == "v", "y"] = frame.y.clip(upper=most)
    with pytest.warns(SqlglmWarning, match="never pass the least"):
        model = sqlglm.fit(con, frame, "y ~ x + h", family=family)
    assert [row["term"] for row in model.tidy().to_pylist() if row["note"] == "separated"] == terms
    others = sqlglm.fit(con, frame[frame.h != "v"], "y ~ x + h", family=family)
    assert model.coef["x"] == pytest.approx(others.coef["x"], abs=1e-5)
