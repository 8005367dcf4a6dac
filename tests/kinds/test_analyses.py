"""Contrasts, type II tests, inflation factors, relativities and confusion, for every kind of model."""

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import store
from tests.every_kind import KINDS, assert_same_tables, noting, rows
from tests.tables import of

every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


@every_kind
@pytest.mark.quick("logistic", "cpm")
def test_contrasts_are_of_the_means_and_groups_are_conditions(con, kind):
    store(con, rows())
    kind.fit(con, "t", name="m")
    model = sqlglm.load(con, "m")
    means = np.reshape(of(model.means("g"), "estimate"), (-1, 3))
    assert of(model.contrast("g"), "estimate") == pytest.approx((means[:, 1:] - means[:, :1]).ravel(), 1e-4)
    pairs = means[:, [1, 2, 2]] / means[:, [0, 0, 1]]
    assert of(model.contrast("g", type="ratio", pairs=True), "estimate") == pytest.approx(pairs.ravel(), 1e-4)
    for ask in (model.effects, lambda **options: model.contrast("x", [0, 1], **options)):
        grouped = ask(by="w")
        assert_same_tables(grouped.filter(np.array(grouped["w"]) == 2).drop_columns("w"), ask(where="w = 2"))
    sqlglm.register(con)
    in_sql = con.sql("SELECT estimate, std_error FROM sqlglm_contrast('m', 'g')").to_arrow_table()
    assert_same_tables(in_sql, model.contrast("g").select(["estimate", "std_error"]))


@every_kind
@pytest.mark.quick("logistic", "multinomial", "cpm", "by", "smooth poisson")
def test_each_question_has_an_answer_or_a_reason(con, kind):
    store(con, rows())
    model = kind.fit(con, "t", "x * g")
    if "(" in kind.tail:  # a random effect or a smooth
        table, said = noting(lambda: model.anova("II"))
        assert of(table, "term") == ["x", "g", "x:g"] and "Wald tests" in said[0]
    elif kind.is_exact and "cluster" not in kind.options and "negative_binomial" not in str(kind.options):
        second, additive = (pd.DataFrame(each.to_pydict()) for each in (model.anova("II"), kind.fit(con, "t").anova()))
        if model.family not in ("gaussian", "gamma"):  # whose dispersion is the whole model's
            both = additive.merge(second, on=[name for name in ("part", "term") if name in second])
            both = both[~both.term.str.startswith("zero_")]
            assert {"x", "g"} <= set(both.term)
            np.testing.assert_allclose(both.statistic_x, both.statistic_y, 1e-3)
    if "s(" in kind.tail:
        with pytest.raises(SqlglmError, match="no inflation factor"):
            model.vif()
    elif kind.is_exact and model.family != "multinomial":
        assert min(of(noting(model.vif)[0], "gvif")) >= 1 - 1e-9
    if model.link in ("log", "logit"):
        assert of(model.relativities(), "relativity").count(1.0) >= 1
    else:
        with pytest.raises(SqlglmError, match="do not multiply"):
            model.relativities()
    if kind.response in ("y", "grade"):
        table = model.confusion().to_pandas()
        assert table.groupby("observed").n_obs.sum().tolist() == rows().groupby(kind.response).size().tolist()
    else:
        with pytest.raises(SqlglmError, match="onfusion"):
            model.confusion()
