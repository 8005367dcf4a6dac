import json
import sqlite3
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import mixed_frame, store
from tests.oracle import DISTRIBUTIONS, LINKS, glm


def predictions(relation):
    return [row[0] for row in relation.select("prediction").fetchall()]


@pytest.mark.parametrize("link", LINKS)
def test_predict_and_to_sql_are_exact_for_every_link(con, small, link):
    response, family = ("y", "binomial") if link in DISTRIBUTIONS else ("amount", "gamma")
    model = sqlglm.fit(con, "t", f"{response} ~ x + C(k) * log(z)", family=family, link=link)
    two, three, log = small.k == 2, small.k == 3, np.log(small.z)
    eta = np.column_stack([np.ones(600), small.x, two, three, log, two * log, three * log]) @ list(model.coef.values())
    expected = pytest.approx(LINKS[link]().inverse(eta), rel=1e-12)
    assert predictions(model.predict("t")) == expected
    assert predictions(con.sql(f"SELECT {model.to_sql()} AS prediction FROM t")) == expected
    other = sqlite3.connect(":memory:")
    small.to_sql("t", other)
    assert [row[0] for row in other.execute(f"SELECT {model.to_sql('sqlite')} FROM t")] == expected


@pytest.mark.parametrize("levels", [3, 50])
def test_an_unseen_level_or_null_predicts_null(con, small, levels):
    store(con, small.assign(g=[f"level {index % levels}" for index in range(600)]))
    model = sqlglm.fit(con, "t", "level ~ x + g")
    new = con.sql(
        "FROM (VALUES (0e0, 'level 1', 9), (0, 'new', 9), (0, NULL, 9), "
        "(NULL, 'level 1', 9), ('NaN', 'level 1', 9)) v(X, g, prediction)"
    )
    with pytest.warns(sqlglm.SqlglmWarning, match="replaces that of"):
        assert model.predict(new).columns == ["X", "g", "prediction"]
    new = new.select("X, g")
    assert (
        predictions(model.predict(new))
        == [pytest.approx(model.coef["(Intercept)"] + model.coef["g[level 1]"])] + [None] * 4
    )
    with pytest.raises(SqlglmError, match="lacks a column"):
        model.predict(pd.DataFrame({"x": [1.0]}))
    with pytest.raises(SqlglmError, match="is VARCHAR"):
        model.predict(pd.DataFrame({"x": ["1"], "g": ["a"]}))


def test_levels_survive_a_change_of_type(con, small):
    rows = con.sql("SELECT y, DATE '2020-01-01' + k::INT AS day, (w / 10)::FLOAT AS dose FROM t")
    model = sqlglm.fit(con, rows, "y ~ C(day) + C(dose, ref=0.2)")
    frame = rows.df().assign(dose=small.w / 10)
    assert predictions(model.predict(frame)) == predictions(model.predict(rows))


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("level", "gaussian")])
def test_tests_and_intervals(con, small, response, family):
    model = sqlglm.fit(con, "t", f"{response} ~ x + z", family=family)
    result = glm(small, f"{response} ~ x + z", family, fit={"use_t": family == "gaussian"})
    terms = model.tidy().to_pandas()
    assert terms.p_value.to_numpy() == pytest.approx(result.pvalues.to_numpy(), rel=1e-2, abs=1e-300)
    assert terms[["conf_low", "conf_high"]].to_numpy() == pytest.approx(result.conf_int().to_numpy(), abs=1e-4)
    assert model.vcov == pytest.approx(result.cov_params().to_numpy(), rel=1e-3)
    assert repr(model) == model.summary()


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("amount", "gamma")])
def test_intervals_of_predictions(con, small, response, family):
    formula = f"{response} ~ x * g + C(k) + z"
    model, result = (
        sqlglm.fit(con, "t", formula, family=family),
        glm(small, formula, family, fit={"use_t": family == "gamma"}),
    )
    expected = result.get_prediction(small)
    found = model.predict("t", interval=True, conf_level=0.9).df()
    assert found.std_error.to_numpy() == pytest.approx(expected.se_mean, rel=1e-4)
    linear = model.predict("t", type="link", interval=True, conf_level=0.9).df()
    assert linear.prediction.to_numpy() == pytest.approx(expected.linpred.predicted_mean, abs=1e-7)
    quantile = stats.t(result.df_resid).ppf(0.95) if family == "gamma" else stats.norm.ppf(0.95)
    ends = expected.linpred.predicted_mean[:, None] + quantile * expected.linpred.se_mean[:, None] * [-1, 1]
    assert linear[["conf_low", "conf_high"]].to_numpy() == pytest.approx(ends, abs=1e-4)
    assert found[["conf_low", "conf_high"]].to_numpy() == pytest.approx(np.sort(result.family.fitted(ends)), rel=1e-4)


def test_odds_ratios(con, small):
    terms = sqlglm.fit(con, "t", "y ~ x + z").tidy(exponentiate=True, conf_level=0.8).to_pandas()
    result = glm(small, "y ~ x + z", "binomial")
    expected = np.exp(np.column_stack([result.params, result.conf_int(0.2)]))
    assert terms[["estimate", "conf_low", "conf_high"]].to_numpy() == pytest.approx(expected, rel=1e-4)


def test_a_process_without_sqlglm_reads_and_scores(tmp_path):
    path = str(tmp_path / "models.duckdb")
    with sqlglm.connect(path) as con:
        store(con, mixed_frame(600))
        store(con, mixed_frame(50, seed=1), "fresh")
        model = sqlglm.fit(con, "t", "y ~ x * g + log(z) + offset(exposure)", link="probit", name="m")
        expected = predictions(model.predict("fresh"))
    script = """
import duckdb, json, sys
con = duckdb.connect(sys.argv[1], read_only=True)
queries = "SELECT estimate FROM sqlglm_coefficients ORDER BY position", "SELECT prediction FROM m_predict('fresh')"
print(json.dumps([[row[0] for row in con.sql(query).fetchall()] for query in queries]))
assert "sqlglm" not in sys.modules
"""
    estimates, scored = json.loads(subprocess.check_output([sys.executable, "-c", script, path]))
    assert estimates == list(model.coef.values())
    assert scored == pytest.approx(expected, rel=1e-12)


def test_save_load_replace_and_drop(con, small):
    first = sqlglm.fit(con, "t", "y ~ x + g + I(2 * x)", name="m")
    sqlglm.fit(con, "t", "level ~ x", name="other")
    loaded = sqlglm.load(con, "M")
    assert (loaded.tidy(), loaded.glance(), loaded.history) == (first.tidy(), first.glance(), first.history)
    assert (loaded.summary(), loaded.to_sql()) == (first.summary(), first.to_sql())
    sqlglm.fit(con, "t", "y ~ z").save("m")
    counts = "SELECT model, count(*) FROM sqlglm_coefficients GROUP BY 1 ORDER BY 1"
    assert con.sql(counts).fetchall() == [("m", 2), ("other", 2)]
    sqlglm.drop(con, "m")
    assert con.sql(counts).fetchall() == [("other", 2)]
    with pytest.raises(duckdb.CatalogException):
        con.sql("FROM m_predict('t')")
    with pytest.raises(SqlglmError, match="Did you mean 'other'"):
        sqlglm.load(con, "othr")
    con.execute("INSERT INTO sqlglm_models FROM sqlglm_models")
    with pytest.raises(SqlglmError, match="2 models named 'other'.* save it again"):
        sqlglm.load(con, "other")
    assert sqlglm.fit(con, small, "y ~ z", name="other").coef == sqlglm.load(con, "other").coef
    con.execute("UPDATE sqlglm_models SET format_version = 99")
    with pytest.raises(SqlglmError, match="Upgrade"):
        sqlglm.load(con, "other")


def test_a_save_spares_what_is_the_users(con, small):
    con.execute("CREATE MACRO mine_predict(x) AS TABLE SELECT 1")
    with pytest.raises(SqlglmError, match="your own macro"):
        sqlglm.fit(con, "t", "y ~ x", name="mine")


def test_a_read_only_database_fits_but_does_not_save(tmp_path):
    with duckdb.connect(tmp_path / "d.duckdb") as con:
        store(con, mixed_frame(110_000))
    with sqlglm.connect(tmp_path / "d.duckdb", read_only=True) as con:
        assert len(con.sql("FROM rasmr_fit('t', 'y ~ x')").fetchall()) == 2
        with pytest.raises(SqlglmError, match="read-only"):
            sqlglm.fit(con, "t", "y ~ x", name="m")


def test_a_score_never_replaces_a_column_in_silence(con, small):
    chance, amount = sqlglm.fit(con, "t", "y ~ x"), sqlglm.fit(con, "t", "amount ~ z")
    with pytest.warns(SqlglmWarning, match="'prediction' replaces.* column="):
        amount.predict(chance.predict("t"))
    both = amount.predict(chance.predict("t"), column="mean cost", interval=True).df()
    assert list(both)[-5:-2] == ["prediction", "mean cost", "mean cost_std_error"]
    np.testing.assert_allclose(both[["prediction", "mean cost"]].T, [chance.scores(small), amount.scores(small)])
