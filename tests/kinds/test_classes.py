"""Multinomial models. R's answers come from tests/r/models.R."""

import numpy as np
import pytest

import sqlglm
from sqlglm import SqlglmWarning
from tests.conftest import mixed_frame, store
from tests.equivalent_fits import assert_same_terms, scores
from tests.r.births import R, births
from tests.tables import of


def test_a_multinomial_agrees_with_nnet(con):
    births(con)
    model = sqlglm.fit(con, "t", "race ~ age + smoke", family="multinomial", weights="w")
    found = [*of(model.tidy(), "estimate", "std_error"), model.glance()["deviance"], of(model.anova(), "statistic")[1]]
    np.testing.assert_allclose(found, R["multinomial"], rtol=1e-4)
    assert list(model.coef)[:4] == ["2:(Intercept)", "2:age", "2:smoke", "3:(Intercept)"]
    chances = np.array(model.predict("t", type="probabilities").df().probabilities.tolist())
    assert list(scores(model)) == [str(best + 1) for best in chances.argmax(axis=1)]
    rows = con.table("t").df()
    assert model.evaluate()["accuracy"][0].as_py() == pytest.approx(
        np.average(chances.argmax(axis=1) + 1 == rows.race, weights=rows.w)
    )
    assert sum(model.effects()["estimate"].to_pylist()) == pytest.approx(0, abs=1e-12)


def test_a_multinomial_of_two_classes_is_the_logit_and_a_large_one_is_exact(con):
    frame = store(con, mixed_frame(110_000))
    two = sqlglm.fit(con, "t", "y ~ x + g", family="multinomial", cluster="count").tidy()
    assert_same_terms(
        two.set_column(0, "term", [[term[2:] for term in two["term"].to_pylist()]]),
        sqlglm.fit(con, "t", "y ~ x + g", cluster="count").tidy(),
    )
    model = sqlglm.fit(con, "t", "pmin(count, 3) ~ x + z", family="multinomial")
    chances = np.array(model.predict("t", type="probabilities").df().probabilities.tolist())
    score = (
        (
            (np.eye(4)[frame["count"].clip(upper=3)] - chances)[:, 1:].T
            @ frame[["x", "z"]].assign(one=1)[["one", "x", "z"]]
        )
        .to_numpy()
        .ravel()
    )
    assert score @ model.vcov @ score < 1e-8
    small = con.sql("FROM t LIMIT 2000")
    assert sqlglm.select_terms(
        con, small, "pmin(count, 3) ~ x + w", family="multinomial", criterion="bic"
    ).formula.endswith("~ x")
    with pytest.warns(SqlglmWarning, match=r"Separation.*'3:g\[b\]'"):
        sqlglm.fit(con, small, "k ~ g", family="multinomial", where="NOT (k = 3 AND g = 'b')")
