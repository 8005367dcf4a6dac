"""Measures of prediction and the lift, on the rows of the fit and on others."""

import numpy as np
import pytest
from scipy import stats

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.passes.order import ranks
from tests.analysis.follow_ups import FORMULA
from tests.conftest import mixed_frame, store
from tests.every_kind import rows
from tests.tables import assert_alike, numbers


def by_hand(y, p, w):
    """From one row for each unit of weight."""
    y, p = np.repeat(y, w), np.repeat(p, w)
    auc = stats.mannwhitneyu(p[y == 1], p[y == 0]).statistic / (y == 1).sum() / (y == 0).sum()
    log_loss = -np.mean(np.log(np.where(y == 1, p, 1 - p)))
    errors = [np.sqrt(np.mean((y - p) ** 2)), np.mean(abs(y - p)), 1 - np.mean((y - p) ** 2) / np.var(y)]
    ks = stats.ks_2samp(p[y == 1], p[y == 0], method="asymp").statistic
    means = [np.mean((p > 0.5) == y), p.mean(), y.mean()]
    return [len(y), 2 * log_loss, *errors, auc, log_loss, np.mean((y - p) ** 2), ks, 2 * auc - 1, *means]


@pytest.mark.parametrize("at_once", [10**6, 130, 300])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ g + k"], ids=["continuous", "ties"])
@pytest.mark.quick(at_once=130)
def test_evaluate_by_group_with_ties_and_weights(con, small, monkeypatch, at_once, formula):
    monkeypatch.setattr(ranks, "SORTED_AT_ONCE", at_once)
    model = sqlglm.fit(con, "t", formula, frequency="w")
    other = store(
        con, mixed_frame(700, seed=1).eval("part = k").astype({"part": "Int64"}).replace({"part": {3: None}}), "new"
    )
    rows = other.assign(p=model.predict("new").df().prediction)
    expected = [by_hand(*(own[name].to_numpy() for name in "ypw")) for _, own in rows.groupby("k")]
    table = model.evaluate("new", by="part")
    assert table["part"].to_pylist() == [1, 2, None]
    np.testing.assert_allclose(numbers(table.drop_columns("part")), expected, rtol=1e-9)
    np.testing.assert_allclose(numbers(model.evaluate("new"))[0], by_hand(rows.y, rows.p, rows.w), rtol=1e-9)


def test_counts_of_successes_measure_as_their_single_rows(con, small):
    counts = con.sql("SELECT g, k, sum(y) AS s, count(*) AS n FROM t GROUP BY ALL")
    ours, single = sqlglm.fit(con, counts, "cbind(s, n - s) ~ g + k"), sqlglm.fit(con, "t", "y ~ g + k")
    names = ["auc", "log_loss", "brier", "ks"]
    assert_alike(ours.evaluate().select(names), single.evaluate().select(names))
    assert_alike(ours.effects(), single.effects())


def test_classes_are_measured_alike_on_their_own_rows_and_by_name(con, small):
    model = sqlglm.fit(con, "t", "g ~ x", family="multinomial")
    assert_alike(model.evaluate("t"), model.evaluate())
    assert_alike(model.confusion("t"), model.confusion())


def test_lift_is_the_tenths_of_the_sorted_rows(con, small):
    model = sqlglm.fit(con, "t", "count ~ x + g + offset(log(exposure))", family="poisson")
    rows = model.predict("t").df().sort_values("prediction", ascending=False)
    tenths, table = rows.groupby(np.arange(600) // 60), model.lift().to_pandas()
    np.testing.assert_allclose(table.mean_prediction, tenths.prediction.mean())
    np.testing.assert_allclose(table.lift, tenths["count"].mean() / rows["count"].mean())
    np.testing.assert_allclose(table.cumulative_share, tenths["count"].sum().cumsum() / rows["count"].sum())
    assert sqlglm.fit(con, "t", "y ~ 1").lift()["n_obs"].to_pylist() == [600]


def test_other_rows_that_cannot_be_scored_are_counted(con, small):
    store(con, small.assign(answer=np.where(small.y, "yes", "no")))
    model = sqlglm.fit(con, "t", "answer ~ x + g", where="k > 1")
    odd = con.sql("SELECT * REPLACE (if(w = 1, 'new', g) AS g, if(w = 2, 'YES', answer) AS answer) FROM t")
    with pytest.warns(SqlglmWarning, match=f"{((small.k > 1) & (small.w < 3)).sum()} of {(small.k > 1).sum()} rows"):
        assert_alike(model.evaluate(odd, where="k > 1"), model.evaluate("t", where="k > 1 & w == 3"))
    with pytest.warns(SqlglmWarning, match="no column 'k'"):
        assert model.evaluate(con.sql("SELECT * EXCLUDE (k) FROM t"))["n_obs"].to_pylist() == [600]
    with pytest.raises(SqlglmError, match="cannot have"):
        sqlglm.fit(con, "t", "y ~ x").evaluate(con.sql("SELECT x, 2 * y AS y FROM t"))
    with pytest.raises(SqlglmError, match="No row"):
        model.evaluate("t", where="k > 5")


def test_groups_that_are_integers_of_over_64_bits_are_labelled_in_text(con):
    rows = f"SELECT i % 3 * {10**25} AS g, sin(i) AS x, cos(i * i) AS y FROM range(300) r(i)"
    model = sqlglm.fit(con, rows, "y ~ x")
    expected = model.evaluate(by="CAST(g AS VARCHAR)")
    assert model.evaluate(by="g").columns == expected.columns
    assert model.effects(by="g")["g"].to_pylist() == ["0", str(10**25), str(2 * 10**25)]


def test_a_response_of_yes_and_no_is_checked_where_it_has_become_a_boolean(con):
    frame = rows()
    model = sqlglm.fit(con, frame.assign(y=np.where(frame.y, "yes", "no")), "y ~ x")
    assert model.evaluate(frame.assign(y=frame.y == 1)) == model.evaluate()
