"""A model from parts whose rows differ: what it does without the rows, and what it asks for."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.parts.helpers import add, months, one_round
from tests.parts.test_exact import FOLLOW_UPS

FORMULA = "y ~ g + k + x"


@pytest.fixture(params=["months", "sites"])
def rows(request, con):
    """All the rows, for which the table `parts` stands. The model `m` is fitted to that."""
    frames = months(2)
    if request.param == "months":
        add(con, frames, FORMULA)
    else:
        con.from_arrow(one_round(con, frames, FORMULA, sqlglm.fit(con, pd.concat(frames), FORMULA))).create("parts")
    sqlglm.fit(con, "parts", FORMULA, name="m")
    return pd.concat(frames, ignore_index=True)


def test_it_is_saved_scores_and_gives_walds_tests_with_no_rows(con, rows):
    full, model = sqlglm.fit(con, rows, FORMULA), sqlglm.load(con, "m")
    con.execute("DROP TABLE parts")
    expected = full.predict(rows, interval=True).df()
    for each in (model, pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(each.predict(rows, interval=True).df(), expected, rtol=2e-3)
    np.testing.assert_allclose(con.sql("FROM m_predict('rows')").df().prediction, expected.prediction, rtol=1e-3)
    for test in (lambda each: each.test("x = k"), lambda each: each.anova(type="wald")):
        np.testing.assert_allclose(test(model)["statistic"], test(full)["statistic"], rtol=2e-3)
    assert con.sql("SELECT route, n_obs FROM sqlglm_models").fetchall() == [("kept representatives", 4_000)]
    assert "No row was read" in model.summary()


@pytest.mark.parametrize("name", ["effects", "means", "evaluate", "confusion", "relativities", "update"])
@pytest.mark.quick("months-effects", "sites-update")
def test_what_needs_the_rows_says_so_and_takes_them(con, rows, name):
    model, follow_up = sqlglm.load(con, "m"), FOLLOW_UPS[name]
    with pytest.raises(SqlglmError, match="needs the rows.*source="):
        follow_up(model)
    expected = follow_up(sqlglm.fit(con, rows, FORMULA)).to_pandas().select_dtypes("number")
    found = follow_up(model, source=rows).to_pandas()
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=0.02, atol=1e-3, check_dtype=False)


def test_it_is_updated_to_other_parts_and_to_more_of_them(con):
    frames = months(3)
    add(con, frames[:2], FORMULA)
    model = sqlglm.fit(con, "parts", FORMULA)
    first = model.update(where="sqlglm_part = 'month0'")
    assert first.glance()["n_obs"] == 2_000
    with pytest.raises(SqlglmError, match="chooses among parts"):
        first.update(source=frames[0])
    add(con, frames, FORMULA)
    with pytest.raises(SqlglmError, match="rows have changed"):
        model.update()
    assert model.update(source="parts").glance()["n_obs"] == 6_000
    with pytest.raises(SqlglmError, match="holds representatives"):
        model.predict("parts")


def test_other_rows_are_not_taken_for_its_own(con, rows):
    model = sqlglm.load(con, "m")
    assert model.augment(rows).df().leverage.sum() == pytest.approx(7, rel=1e-3)
    with pytest.warns(SqlglmWarning, match="not the rows of the fit"):
        model.augment(rows.assign(x=rows.x[::-1].to_numpy()))


def test_its_report_needs_no_rows_and_has_more_with_them(con, rows, tmp_path):
    model = sqlglm.load(con, "m")
    model.report(tmp_path / "with.html", source=rows)
    model.report(tmp_path / "without.html")
    pages = [(tmp_path / name).read_text() for name in ("with.html", "without.html")]
    assert ["needs the rows" in page for page in pages] == [False, True]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ g + k", {}, "made for the formula"),
        ("y ~ g + k + x + z", {}, "made for the formula"),
        ("y ~ g + C(k) + x", {}, "made for the formula"),
        (f"{FORMULA} - 1", {}, "made for the formula"),
        (FORMULA, {"link": "probit"}, "with the logit link"),
        (FORMULA, {"family": "poisson"}, "for the binomial family"),
        (FORMULA, {"weights": "k"}, "cannot serve weights"),
        (FORMULA, {"where": "x > 0"}, "anything but sqlglm_part needs the rows"),
        (FORMULA, {"where": "1 = 0"}, "chooses none of the parts"),
        (FORMULA, {"where": "sqlglm_part = 'may'"}, "chooses none of the parts"),
        *(
            (FORMULA, {name: value}, f"{name}= needs the rows")
            for name, value in {"se": "robust", "by": "g", "penalty": 1, "exact": False}.items()
        ),
    ],
)
def test_any_other_model_is_refused(con, formula, options, message):
    add(con, months(1), FORMULA)
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, "parts", formula, **options)


@pytest.mark.parametrize(
    "estimator", [sqlglm.cpm, sqlglm.subsample, sqlglm.select_terms, sqlglm.select_link, sqlglm.cross_validate]
)
def test_no_estimator_takes_the_representatives_for_rows(con, estimator):
    add(con, months(1), FORMULA)
    with pytest.raises(SqlglmError, match="needs the rows|cannot serve the cpm"):
        estimator(con, "parts", FORMULA)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x)", {}),
        ("y ~ x | g", {}),
        ("y ~ x + (1 | g)", {}),
        ("count ~ x", {"family": "negative_binomial"}),
        ("g ~ x", {"family": "multinomial"}),
    ],
)
def test_only_a_glm_is_represented(con, formula, options):
    with pytest.raises(SqlglmError, match="only for a GLM"):
        sqlglm.represent(con, months(1)[0], formula, **options)


def test_neither_parts_nor_sites_are_represented(con):
    table = add(con, months(1), FORMULA)
    with pytest.raises(SqlglmError, match="holds representatives already"):
        sqlglm.represent(con, "parts", FORMULA)
    sites = sqlglm.Sites({"a": duckdb.connect()})
    with pytest.raises(SqlglmError, match="runs at one site"):
        sqlglm.represent(sites, "t", FORMULA)
    with pytest.raises(SqlglmError, match="not read at sites"):
        sqlglm.fit(sites, {"a": table}, FORMULA)
