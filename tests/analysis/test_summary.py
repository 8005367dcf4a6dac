"""The printed summary, and tables of several models."""

import warnings

import pytest

import sqlglm
from tests.every_kind import rows


def test_the_summary(con, small):
    model = sqlglm.fit(con, "t", "level ~ x + C(g, ref='c')")
    f, r_squared = model.test(*list(model.coef)[1:])["statistic"][0].as_py(), model.evaluate()["r_squared"][0].as_py()
    for line in ("Reference levels: g = c.", f"R-squared {r_squared:.4g}", f"F {f:.4g} on 5 and 594", "594 residual"):
        assert line in model.summary()
    assert "representatives" not in model.summary()
    assert "Intercepts, with their standard errors: y <= 1: " in sqlglm.cpm(con, "t", "k ~ x").summary()


def test_models_stand_side_by_side_in_maketables(con):
    maketables = pytest.importorskip("maketables", reason="needs the extra test-engines")
    linear = sqlglm.fit(con, rows(), "level ~ x | firm", cluster="firm", se="fixest")
    logistic = sqlglm.fit(con, rows(), "y ~ x + g")
    with warnings.catch_warnings(action="ignore"):
        page = maketables.ETable([linear, logistic]).make(type="tex")
    for model in (linear, logistic):
        assert (
            f"{model.coef['x']:.3f}" in page
            and f"({model.vcov.diagonal()[list(model.coef).index('x')] ** 0.5:.3f})" in page
        )
    assert "firm" in page and "900" in page
