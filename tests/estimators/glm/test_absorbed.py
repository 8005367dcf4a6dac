"""Absorbed effects, against the same factors as dummies."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.estimators.glm import levels
from sqlglm.scoring import level_effects
from sqlglm.solvers import effects
from tests.conftest import store
from tests.equivalent_fits import FIGURES, GLMS, assert_same_terms, figures, panel, scores
from tests.tables import of


@pytest.mark.filterwarnings(
    "ignore:Separation", "ignore:.*absorbed level", "ignore:.*gives .firm.* a negative variance"
)
@pytest.mark.parametrize(
    ("formula", "options"), [*GLMS, ("count ~ x", {"family": "quasipoisson", "cluster": "firm + g"})]
)
@pytest.mark.parametrize("way", ["factored", "iterated", "sql"])
@pytest.mark.quick(way="factored", formula="level ~ x + g")
@pytest.mark.quick(way=["iterated", "sql"], formula="count ~ x")
def test_absorbed_effects_equal_dummies(con, monkeypatch, formula, options, way):
    if way == "iterated":
        monkeypatch.setattr(effects, "FEW_LEVELS", 2)
        monkeypatch.setattr(levels, "_WHOLE_TABLE", 2)
        monkeypatch.setattr(level_effects, "WRITTEN_OUT", 9)
    store(con, panel())
    ours = sqlglm.fit(con, "t", f"{formula} | year + firm", pushdown=way == "sql", name="m", **options)
    dummies = sqlglm.fit(con, "t", f"{formula} + C(firm) + C(year)", **options)
    assert_same_terms(ours.tidy(), dummies.tidy())
    assert {name: ours.glance()[name] or 0 for name in FIGURES} == figures(dummies)
    for found in (scores(ours), scores(sqlglm.load(con, "m")), con.sql("FROM m_predict('t')").df().prediction):
        np.testing.assert_allclose(found, scores(dummies), rtol=1e-4, atol=1e-5)
    assert ours.evaluate()["rmse"][0].as_py() == pytest.approx(dummies.evaluate()["rmse"][0].as_py(), rel=1e-5)
    table = ours.absorbed.to_pandas().set_index(["factor", "level"])
    assert table.note["year", "2000"] == "reference"
    assert table.estimate["year", "2003"] == pytest.approx(dummies.coef["year[2003]"], abs=1e-4)


@pytest.mark.parametrize("is_sorted", [True, False])
@pytest.mark.parametrize(("formula", "family"), [("level ~ x", "gaussian"), ("count ~ x", "poisson")])
@pytest.mark.quick(is_sorted=False)
def test_workers_who_seldom_move_equal_dummies(con, monkeypatch, formula, family, is_sorted):
    """Each of three regions is a connected set of firms, and one firm's workers never move."""
    monkeypatch.setattr(effects, "FEW_LEVELS", 2)
    monkeypatch.setattr(levels, "_WHOLE_TABLE", 2)
    rng, worker, year = np.random.default_rng(0), *np.divmod(np.arange(900), 10)
    firm = np.where(worker < 5, 99, worker % 3 * 10 + (worker // 3 + (worker % 2) * (year > 5)) % 5)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "x": rng.normal(size=900) + firm % 3})
    frame = frame.assign(level=frame.x + rng.normal(size=900), count=rng.poisson(np.exp(1 + frame.x / 4)))
    store(con, frame if is_sorted else frame.sample(frac=1, random_state=0))
    with pytest.warns(SqlglmWarning, match="so 4 levels are references"):
        ours = sqlglm.fit(con, "t", f"{formula} | worker + firm", family=family, cluster="firm")
    with warnings.catch_warnings(action="ignore"):
        dummies = sqlglm.fit(con, "t", f"{formula} + C(worker) + C(firm)", family=family, cluster="firm")
    assert_same_terms(ours.tidy(), dummies.tidy())
    assert ours.glance()["df_residual"] == dummies.glance()["df_residual"]


def test_many_numbers_with_many_pairs_of_levels_are_absorbed(con):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(9_000, 30))).add_prefix("x")
    frame = frame.assign(a=frame.index % 1_000, b=rng.integers(0, 300, 9_000), y=rng.poisson(5, 9_000))
    numbers = " + ".join(frame.columns[:30])
    ours, theirs = (
        sqlglm.fit(con, frame, f"y ~ {numbers} {rest}", family="poisson") for rest in ("| a + b", "+ C(b) | a")
    )
    assert_same_terms(ours.tidy(), theirs.tidy())


@pytest.mark.parametrize("few_levels", [2, 1_500])
def test_what_absorbing_finds_is_reported(con, monkeypatch, few_levels):
    monkeypatch.setattr(effects, "FEW_LEVELS", few_levels)
    frame = panel()
    frame = frame.assign(
        year=frame.year + 50 * (frame.firm > 20), size=frame.firm % 5, firm=frame.firm.mask(frame.id < 3, frame.id + 99)
    )
    frame = store(
        con, frame.assign(count=frame["count"].mask(frame.firm == 2, 0).mask(frame.id < 3, 1), size=frame.firm % 5)
    )
    with pytest.warns(SqlglmWarning) as said:
        ours = sqlglm.fit(con, "t", "count ~ size + x | firm + year", family="poisson", cluster="g")
    for message, warning in zip(
        ("1 absorbed level,", "no row connects two sets", "explain 'size' wholly"), said, strict=True
    ):
        assert message in str(warning.message)
    with warnings.catch_warnings(action="ignore"):
        dummies = sqlglm.fit(con, "t", "count ~ C(firm) + C(year) + size + x", family="poisson", cluster="g")
    assert_same_terms(ours.tidy(), dummies.tidy())
    assert (ours.coef["size"], ours.glance()["df_residual"]) == (None, dummies.glance()["df_residual"])
    assert ours.absorbed["note"].to_pylist().count("one row") == 3
    assert np.isnan(scores(ours, frame[:1].assign(firm=-1))).all()


def test_one_and_three_absorbed_factors_and_what_follows(con):
    store(con, panel())
    one, three = (sqlglm.fit(con, "t", f"level ~ x + z | {factors}") for factors in ("firm", "firm + g + year"))
    assert_same_terms(three.tidy(), sqlglm.fit(con, "t", "level ~ x + z + C(firm) + g + C(year)").tidy())
    dummies = sqlglm.fit(con, "t", "level ~ x + z + C(firm)")
    assert one.absorbed["estimate"][0].as_py() == pytest.approx(dummies.coef["(Intercept)"])
    assert sqlglm.compare(one, three)["df"].to_pylist() == [None, 10]
    assert sqlglm.compare(one.update(". ~ . - z"), one)["statistic"][1].as_py() == pytest.approx(
        one.test("z")["statistic"][0].as_py()
    )
    assert of(one.effects(), "std_error") == pytest.approx(of(one.tidy(), "std_error"))
    assert sqlglm.fit(con, "t", "level ~ 1 | C(firm)").glance()["df_residual"] == 840
    for call in (lambda: one.means("firm"), lambda: one.predict("t", interval=True)):
        with pytest.raises(SqlglmError, match="absorb"):
            call()


@pytest.mark.parametrize(
    "level",
    [
        "firm::DECIMAL(9, 2) / 4",
        "(firm / 4)::DECIMAL(9, 2)",
        "firm + 1e10",
        "(firm / 10)::FLOAT",
        "firm + (1::HUGEINT << 70)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*its values are fractions")
@pytest.mark.quick(level="firm::DECIMAL(9, 2) / 4")
def test_absorbed_levels_of_any_numeric_type_are_scored(con, level):
    store(con, panel(), "p")
    con.execute(f"CREATE TABLE t AS SELECT *, {level} AS unit FROM p")
    expected = scores(sqlglm.fit(con, "t", "y ~ x + C(firm)"))
    np.testing.assert_allclose(scores(sqlglm.fit(con, "t", "y ~ x | unit", name="m")), expected, rtol=1e-6)
    np.testing.assert_allclose(con.sql("FROM m_predict('t') ORDER BY id").df().prediction, expected, rtol=1e-6)


def test_absorbed_levels_that_engines_spell_differently_are_refused(con):
    with pytest.raises(SqlglmError, match="spell in different ways"):
        sqlglm.fit(con, panel().eval("unit = firm * 1e-7"), "y ~ x | unit")
