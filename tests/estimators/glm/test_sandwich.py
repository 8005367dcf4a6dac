import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import mixed_frame, store
from tests.oracle import assert_agrees, assert_same, glm


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("level", "gaussian"), ("amount", "gamma")])
@pytest.mark.quick("small")
def test_hc0(con, frame, response, family):
    model = sqlglm.fit(con, "t", f"{response} ~ x + g", family=family, weights="w", se="robust")
    assert_agrees(model, glm(frame, f"{response} ~ x + g", family, var_weights=frame.w, fit={"cov_type": "HC0"}))


@pytest.mark.parametrize("levels", [5, 60])
@pytest.mark.quick("small")
def test_clusters(con, frame, levels):
    frame = frame.assign(g=frame.index % levels, firm=[f"firm {index // 7}" for index in frame.index])
    frame.loc[:4, "firm"] = None
    model = sqlglm.fit(con, frame, "count ~ x + C(g) + z:C(k)", family="poisson", cluster="firm")
    kept = frame.dropna()
    groups = {"groups": kept.firm.factorize()[0], "use_correction": False}
    result = glm(kept, "count ~ x + C(g) + z:C(k)", "poisson", fit={"cov_type": "cluster", "cov_kwds": groups})
    ours, count = model.tidy()["std_error"].to_numpy(), kept.firm.nunique()
    assert np.sort(ours) == pytest.approx(np.sort(result.bse) * np.sqrt(count / (count - 1)), rel=1e-4)
    assert model.glance()["n_dropped"] == 5


@pytest.mark.parametrize("options", [{"se": "robust"}, {"cluster": "count"}])
def test_frequency_is_repetition(con, small, options):
    store(con, small.loc[small.index.repeat(small.w)], "repeated")
    assert_same(
        sqlglm.fit(con, "t", "y ~ x", frequency="w", **options), sqlglm.fit(con, "repeated", "y ~ x", **options)
    )


def test_mistakes(con, small):
    with pytest.raises(SqlglmError, match="two or more"):
        sqlglm.fit(con, "t", "y ~ x", cluster="k", where="k = 1")
    with pytest.raises(SqlglmError, match="robust ones"):
        sqlglm.fit(con, "t", "y ~ x", cluster="k", se="model")


@pytest.mark.parametrize("seed", [0, 6])
@pytest.mark.quick(seed=0)
def test_clusters_that_are_the_models_own_factor_keep_the_promise(con, seed):
    """Nearly all of such a term's variance cancels, so the rest is sensitive to the last step."""
    frame = mixed_frame(130_000).assign(ward=lambda rows: rows.index % 15)
    model = sqlglm.fit(con, frame, "count ~ x + z + g + C(ward)", family="poisson", cluster="ward", seed=seed)
    x = pd.get_dummies(frame[["x", "z", "g", "ward"]], columns=["g", "ward"], drop_first=True, dtype=float)
    x, exact = np.column_stack([np.ones(len(x)), x]), np.array(list(model.coef.values()))
    for _ in range(2):
        mean = np.exp(x @ exact)
        bread = np.linalg.inv((x.T * mean) @ x)
        scores = pd.DataFrame(x * (frame["count"].to_numpy() - mean)[:, None]).groupby(frame.ward).sum().to_numpy()
        exact = exact + bread @ scores.sum(axis=0)
    expected = np.sqrt(((scores @ bread) ** 2).sum(axis=0) * 15 / 14)
    np.testing.assert_allclose(model.tidy()["std_error"], expected, rtol=1e-4)
