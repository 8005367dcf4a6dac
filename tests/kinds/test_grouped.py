"""A model for each group, with by=."""

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.estimators.glm.groups import GroupLikelihood
from tests.conftest import mixed_frame, store
from tests.equivalent_fits import FIGURES, GLMS, assert_same_terms, figures, panel, scores


@pytest.mark.parametrize(("formula", "options"), GLMS)
@pytest.mark.parametrize(("rows", "pushdown"), [(900, False), (900, True), (120_000, False)])
@pytest.mark.quick(rows=900, pushdown=False, formula="level ~ x + g")
@pytest.mark.quick(rows=900, pushdown=True, formula="count ~ x * z + offset(log(exposure))")
def test_each_group_gets_its_own_fit(con, formula, options, rows, pushdown):
    frame = store(con, mixed_frame(rows))
    models = sqlglm.fit(con, "t", formula, by="k", pushdown=pushdown, **options)
    assert list(models) == models.glance()["k"].to_pylist() == [1, 2, 3]
    for group, model in models.items():
        alone, own = sqlglm.fit(con, "t", formula, where=f"k = {group}", **options), frame.k == group
        for table in (model.tidy(), models.tidy().filter(np.array(models.tidy()["k"]) == group)):
            assert_same_terms(table, alone.tidy())
        assert {name: model.glance()[name] or 0 for name in FIGURES} == figures(alone)
        np.testing.assert_allclose(scores(models)[own], scores(alone)[own], rtol=1e-5, atol=1e-6)
    assert models[2].evaluate()["n_obs"][0].as_py() == models[2].update().glance()["n_obs"]


@pytest.mark.parametrize("pushdown", [False, True])
def test_a_bad_group_gets_a_note_and_stops_no_other(con, small, pushdown):
    part = np.select(
        [small.index < 2, small.index < 20, small.index < 50, small.index < 110],
        ["few", "flat", "apart", "gap's"],
        "fine",
    )
    frame = small.assign(part=part, y=np.select([part == "flat", part == "apart"], [1, small.x > 0], small.y))
    frame = store(con, frame[(part != "gap's") | (frame.k != 1)].reset_index(drop=True))
    with pytest.warns(SqlglmWarning) as said:
        models = sqlglm.fit(con, "t", "y ~ x + z + C(k)", by="part", name="m", pushdown=pushdown)
    notes = {"apart": "separated", "few": "too few rows", "fine": None, "flat": "constant response", "gap's": None}
    assert (dict(zip(models, models.glance()["note"].to_pylist(), strict=True)), len(said)) == (notes, 3)
    assert_same_terms(models["fine"].tidy(), sqlglm.fit(con, "t", models.formula, where="part = 'fine'").tidy())
    assert models["gap's"].tidy()["note"].to_pylist() == [None] * 4 + ["aliased"]
    assert set(models["few"].coef.values()) == {None}
    new = store(
        con,
        pd.DataFrame(
            {"part": ["fine", "gap's", "gap's", "few", "new", None], "x": 0.0, "z": 2.0, "k": [1, 1, 2, 1, 1, 1]}
        ),
        "new",
    )
    expected = scores(models, new)
    assert list(np.isnan(expected)) == [False, True, False, True, True, True]
    np.testing.assert_allclose(con.sql("FROM m_predict('new')").df().prediction, expected)
    np.testing.assert_allclose(scores(sqlglm.load(con, "m"), new), expected)
    assert con.sql("SELECT count(DISTINCT group_value), count(*) FROM sqlglm_coefficients").fetchall() == [(5, 25)]
    assert "3 of 5 groups" in models.summary()
    assert "absent" not in models
    with pytest.raises(SqlglmError, match="one group's model"):
        models.dispersion_test()


@pytest.mark.parametrize("formula", ["x ~ z", "I(x > 0) ~ z"])
def test_sums_over_all_the_groups_are_not_taken_again_for_each(con, monkeypatch, formula):
    calls, rank = [], GroupLikelihood.rank.fget
    monkeypatch.setattr(GroupLikelihood, "rank", property(lambda own: calls.append(1) or rank(own)))
    con.execute("CREATE TABLE t AS SELECT i % 500 AS g, sin(i * i) AS x, cos(i) AS z FROM range(25000) r(i)")
    assert sqlglm.fit(con, "t", formula, by="g").glance()["aic"].null_count == 0
    assert 0 < len(calls) < 50


def test_many_groups(con):
    frame = store(con, mixed_frame(30_000).assign(store=np.arange(30_000) % 1_500))
    models = sqlglm.fit(con, "t", "level ~ x", by="store")
    slopes = frame.groupby("store").apply(lambda own: np.polyfit(own.x, own.level, 1)[0])
    np.testing.assert_allclose(models.tidy()["estimate"].to_numpy()[1::2], slopes)
    assert scores(models, frame[7:8].assign(store=7.0)) == pytest.approx(scores(models[7], frame[7:8]))
    with pytest.raises(SqlglmError, match="100,000 groups"):
        sqlglm.fit(
            con, con.sql("SELECT range AS id, range % 2 AS y, range % 3 AS x FROM range(100001)"), "y ~ x", by="id"
        )


@pytest.mark.parametrize("start", ["9007199254740992", "(1::HUGEINT << 70)"])
def test_groups_with_ids_beyond_a_doubles_digits(con, start):
    store(con, panel(), "p")
    con.execute(f"CREATE TABLE t AS SELECT *, id % 3 + {start} AS store FROM p")
    models = sqlglm.fit(con, "t", "y ~ x", by="store")
    assert models.glance()["store"].to_pylist() == list(models)
    assert [model.update().coef for model in models.values()] == [pytest.approx(each.coef) for each in models.values()]


def test_a_group_that_was_not_fitted_says_so(con):
    frame = panel().eval("store = id % 2").eval("y = y * store")
    with pytest.warns(SqlglmWarning, match="constant response"):
        models = sqlglm.fit(con, frame, "y ~ 0 + x", by="store", family="gaussian")
    assert "constant response" in models[0].summary()
    with pytest.raises(SqlglmError, match="not fitted: constant response"):
        models[0].effects()
    assert models[1].glance()["null_deviance"] == pytest.approx((frame.y**2).sum())


def test_a_number_that_barely_varies_in_a_group_is_estimated_there(con):
    frame = panel().eval("store = id % 2").eval("time = 1.6e9 + store * 1e8 + x * (1 + 1e7 * (1 - store))")
    alone = sqlglm.fit(con, frame, "y ~ time", where="store = 1")
    assert_same_terms(sqlglm.fit(con, frame, "y ~ time", by="store")[1].tidy(), alone.tidy())


def test_an_ordinal_group_that_was_not_fitted_says_so(con):
    frame = pd.DataFrame({"x": np.sin(np.arange(120)), "g": np.arange(120) % 2})
    frame["y"] = np.where(frame.g == 1, 0, np.arange(120) % 3)
    with pytest.warns(sqlglm.SqlglmWarning, match="constant response"):
        unfitted = sqlglm.cpm(con, frame, "y ~ x", by="g")[1]
    assert unfitted.intercepts is None and "not fitted" in unfitted.summary()
    for follow_up in (lambda: unfitted.predict(frame), lambda: unfitted.save("m"), unfitted.effects, unfitted.to_sql):
        with pytest.raises(sqlglm.SqlglmError, match="This group was not fitted: constant response"):
            follow_up()
