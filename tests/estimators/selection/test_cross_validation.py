import numpy as np
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import store
from tests.every_kind import rows
from tests.oracle import glm
from tests.tables import of


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("y", "binomial", "cloglog"), ("count", "poisson", "log"), ("amount", "gamma", "inverse")],
)
@pytest.mark.quick("small", family="binomial")
def test_a_fold_column_gives_statsmodels_refits(con, frame, response, family, link):
    formula, expected = (
        f"{response} ~ x + g",
        {"deviance": [], "squared_error": [], "absolute_error": [], "log_loss": []},
    )
    for fold in (1, 2, 3):
        result, held = glm(frame[frame.k != fold], formula, family, link), frame[frame.k == fold]
        y, mean = held[response].to_numpy(), result.predict(held).to_numpy()
        expected["deviance"].append(result.family.deviance(y, mean) / len(y))
        expected["squared_error"].append(np.mean((y - mean) ** 2))
        expected["absolute_error"].append(np.mean(np.abs(y - mean)))
        expected["log_loss"].append(-result.family.loglike(y, mean) / len(y))
    for loss in list(expected)[: 3 if family == "gamma" else 4]:
        found = sqlglm.cross_validate(con, "t", formula, family=family, link=link, folds="k", loss=loss)
        assert found["loss"].to_pylist() == pytest.approx(expected[loss], rel=1e-7)
    assert found.select(["fold", "n_obs"]).to_pydict() == {
        "fold": [1, 2, 3],
        "n_obs": frame.groupby("k").size().tolist(),
    }


@pytest.mark.quick("small")
def test_folds_follow_the_seed_and_part_identical_rows(con, frame):
    found = sqlglm.cross_validate(con, frame[["y", "k"]], seed=1)
    assert found["n_obs"].to_numpy() == pytest.approx([len(frame) / 5] * 5, abs=2 * len(frame) ** 0.5)
    con.execute("SET threads = 1")
    assert sqlglm.cross_validate(con, frame[["y", "k"]], seed=1)["loss"].to_numpy() == pytest.approx(
        found["loss"].to_numpy()
    )
    assert sqlglm.cross_validate(con, frame[["y", "k"]], seed=2)["n_obs"] != found["n_obs"]


def test_a_frequency_is_shared_among_the_folds_as_its_rows_would_be(con):
    con.execute("CREATE TABLE t AS SELECT hash(range) % 50 AS g, hash(range + 1000000) % 2 AS y FROM range(3000)")
    con.execute("CREATE TABLE cells AS SELECT y, g, count(*) AS n FROM t GROUP BY ALL ORDER BY ALL")
    in_sample = sqlglm.fit(con, "t", "y ~ C(g)").glance()["deviance"]
    found = [sqlglm.cross_validate(con, "cells", "y ~ C(g)", frequency="n", seed=seed).to_pandas() for seed in range(3)]
    assert found[0].n_obs.sum() == pytest.approx(3000)
    optimism = np.mean([each.loss @ each.n_obs for each in found]) - in_sample
    assert optimism == pytest.approx(50 * (1 + 5 / 4), rel=0.25)  # the parameters, on all the rows and on four fifths


def test_a_level_in_one_fold_does_not_leak(con, small):
    frame = store(con, small.assign(g=np.where((small.k == 1) & (small.x > 1), "only", "usual")))
    with pytest.warns(SqlglmWarning, match="cannot be estimated"):
        found = sqlglm.cross_validate(con, "t", "level ~ z + C(g, ref='usual')", folds="k")
    errors = frame.level - glm(frame[frame.k != 1], "level ~ z", "gaussian").predict(frame)
    assert found["loss"][0].as_py() == pytest.approx((errors[frame.k == 1] ** 2).mean())


def test_from_sql_and_mistakes(con, small):
    sqlglm.register(con)
    found = con.sql("SELECT loss FROM rasmr_cv('t', 'y ~ x', folds := 3, loss := 'log_loss')").fetchnumpy()["loss"]
    assert 2 * found == pytest.approx(sqlglm.cross_validate(con, "t", "y ~ x", folds=3)["loss"].to_numpy())
    for options, message in [
        ({"folds": "x"}, "2 to 100"),
        ({"name": "m"}, "does not apply"),
        ({"loss": "log_loss"}, "lacks"),
    ]:
        with pytest.raises(SqlglmError, match=message):
            sqlglm.cross_validate(con, "t", "level ~ x", **options)


def test_fractional_frequencies_add_up_over_the_folds(con, small):
    found = sqlglm.cross_validate(con, "t", "y ~ x", frequency="w / 2")
    assert sum(found["n_obs"].to_pylist()) == pytest.approx(small.w.sum() / 2, abs=3e-6)  # each is rounded to 6 places


def test_folds_hold_on_a_view_whose_order_changes(con):
    """A held-out loss exceeds the fitted one by 2.25 p / n with five folds. Rows that change folds lower that."""
    con.execute("""SET threads = 2; CREATE VIEW v AS SELECT id, avg(y) AS y, any_value(g) AS g FROM (
        SELECT i AS id, hash(i) % 1000 / 1000 AS y, 'g' || hash(i + 1000000000) % 200 AS g FROM range(300000) AS r(i)
        ) GROUP BY id""")
    fitted = sqlglm.fit(con, "v", "y ~ g").glance()["deviance"] / 300_000
    for _ in range(2):
        folds = sqlglm.cross_validate(con, "v", "y ~ g")
        held_out = np.average(folds["loss"], weights=folds["n_obs"])
        assert (held_out / fitted - 1) * 300_000 / 200 == pytest.approx(2.25, abs=0.5)


def test_the_controls_of_cross_validation(con):
    frame = store(con, rows())
    grid = [0.1, 0.03, 0.01, 0.001]
    best, plain = (
        sqlglm.fit(con, "t", "y ~ x + z + g", penalty=grid, folds="year", choose=each) for each in ("min", "1se")
    )
    path = best.candidates.to_pandas()
    least = path.loc[path.cv.idxmin()]
    assert path.penalty.tolist() == grid and best.glance()["penalty"] == least.penalty
    assert plain.glance()["penalty"] == path.penalty[path.cv <= least.cv + least.cv_std_error].max()
    folds = sqlglm.cross_validate(con, "t", "y ~ x + g", folds="year", loss="auc")
    held_out = sqlglm.fit(con, frame, "y ~ x + g", where="year > 2000").evaluate(frame, where="year = 2000")
    assert of(folds, "loss")[0] == pytest.approx(of(held_out, "auc")[0], 1e-4)
