"""Parts whose rows repeat stand for those rows in any model of their columns, and in its analyses."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.parts.helpers import add, assert_same_fit, gaps, months, write

COLUMNS = "y ~ g + k + w + count"


@pytest.fixture
def rows(con, tmp_path):
    """All the rows of three months, whose files have been represented and then deleted."""
    frames = [each.assign(count=each["count"].clip(upper=4), k=each.k.where(each.x < 2)) for each in months(3, 4_000)]
    sqlglm.represent(con, write(tmp_path, frames), COLUMNS, name="parts")
    for path in tmp_path.glob("month*"):
        path.unlink()
    return pd.concat(frames, ignore_index=True)


MODELS = {
    "same": (COLUMNS, {}),
    "dot": ("y ~ .", {}),
    "fewer": ("y ~ g", {"link": "probit"}),
    "spline": ("y ~ g * scale(w) + ns(count, 2)", {"se": "hc3"}),
    "poisson": ("count ~ y + C(k)", {"family": "poisson", "exposure": "w", "where": "g <> 'a'"}),
    "zip": ("count ~ g", {"family": "zip"}),
    "linear": ("count ~ y + k | g", {"weights": "w", "cluster": "g"}),
    "multinomial": ("g ~ y + w", {"family": "multinomial"}),
    "mixed": ("count ~ w + (1 | k)", {}),
}


@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
@pytest.mark.quick("same", "dot", "poisson")
def test_any_model_of_the_columns_is_exact(con, rows, formula, options):
    model = sqlglm.fit(con, "parts", formula, **options)
    assert_same_fit(model, sqlglm.fit(con, rows[["y", "g", "k", "w", "count"]], formula, **options))
    assert "distance_from_mle" not in model.glance() and "3 kept parts" in model.summary()


def test_the_other_estimators_take_them_too(con, rows):
    assert max(gaps(*(sqlglm.cpm(con, each, "count ~ g + y") for each in ("parts", rows)))) < 1e-4
    ours, theirs = (sqlglm.select_terms(con, each, COLUMNS) for each in ("parts", rows))
    assert ours.formula == theirs.formula
    ours, theirs = (sqlglm.cross_validate(con, each, "y ~ g", folds="w")["loss"].to_numpy() for each in ("parts", rows))
    np.testing.assert_allclose(ours, theirs)
    ours, theirs = (sqlglm.fit(con, each, "y ~ k", by="g") for each in ("parts", rows))
    assert max(gaps(ours["b"], theirs["b"])) < 1e-4
    np.testing.assert_allclose(ours["b"].evaluate()["auc"], theirs["b"].evaluate()["auc"])


FOLLOW_UPS = {
    "anova": lambda model, **given: model.anova(**given),
    "effects": lambda model, **given: model.effects(**given),
    "means": lambda model, **given: model.means("g", **given),
    "evaluate": lambda model, **given: model.evaluate(**given),
    "confusion": lambda model, **given: model.confusion(**given),
    "vif": lambda model, **given: model.vif(**given),
    "relativities": lambda model, **given: model.relativities(**given),
    "profile": lambda model, **given: model.tidy(intervals="profile", **given),
    "update": lambda model, **given: model.update(". ~ . - k + count", **given).tidy(),
    "compare": lambda model, **given: sqlglm.compare(model.update(". ~ . - k", **given), model),
}


@pytest.mark.parametrize("follow_up", FOLLOW_UPS.values(), ids=FOLLOW_UPS)
@pytest.mark.quick("effects", "update")
@pytest.mark.filterwarnings("ignore:281 of 12,000 rows are left out")
def test_analyses_of_a_loaded_model_are_those_of_the_rows_by_either_source(con, rows, follow_up):
    sqlglm.fit(con, "parts", "y ~ g + k", name="m")
    expected = follow_up(sqlglm.fit(con, rows, "y ~ g + k")).to_pandas().select_dtypes("number")
    for given in ({}, {"source": rows}):
        found = follow_up(sqlglm.load(con, "m"), **given).to_pandas()
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-4, atol=1e-6, check_dtype=False)


def test_a_report_counts_the_rows_that_the_parts_stand_for(con, rows, tmp_path):
    sqlglm.fit(con, "parts", "y ~ g + w").report(tmp_path / "page.html")
    assert "12,000 rows" in (page := (tmp_path / "page.html").read_text()) and "sqlglm_repeats" not in page


def test_the_table_can_be_read_as_counts(con, rows):
    found = con.sql("SELECT g, sum(n) FROM parts WHERE n IS NOT NULL GROUP BY g").fetchall()
    assert dict(found) == rows.g.value_counts().to_dict()


def test_the_family_weights_and_frequency_come_with_the_parts(con):
    frames, options = months(2, 3_000), {"family": "poisson", "weights": "k", "frequency": "w"}
    add(con, frames, "count ~ g", **options)
    model, rows = sqlglm.fit(con, "parts", "count ~ g"), pd.concat(frames)
    assert_same_fit(model, full := sqlglm.fit(con, rows, "count ~ g", **options))
    assert model.evaluate(rows)["n_obs"].equals(full.evaluate()["n_obs"])
    with pytest.raises(SqlglmError, match="cannot serve frequency='k'"):
        sqlglm.fit(con, "parts", "count ~ g", frequency="k")


def test_awkward_names_and_types_keep_their_meaning(con, tmp_path):
    def month(seed, number):
        rng = np.random.default_rng(seed)

        def drawn(*values):
            return [values[each] for each in rng.integers(0, len(values), 3_000)]

        return pa.table(
            {
                "k": drawn(0, 1, 2),
                "n": pa.array(drawn(2, 3), number),
                'it\'s "g"': pa.array(pd.Categorical(drawn("z'; --", "a"), ["z'; --", "a"], ordered=True)),
                "day": drawn(datetime.date(2024, 1, 1), datetime.date(2024, 3, 1)),
                "at": pa.array(drawn(0, 40_000), pa.timestamp("s", "UTC")),
                "price": drawn(decimal.Decimal("0.10"), decimal.Decimal("2.25")),
                "flag": drawn(True, False, None),
            }
        ).to_pandas()

    frames, formula = (
        [month(0, pa.int8()), month(1, pa.float64())],
        'cbind(k, n - k) ~ `it\'s "g"` + day + C(hour(at)) + C(price) + flag',
    )
    add(con, frames, formula)
    sqlglm.represent(con, frames[0], formula, output=tmp_path / "a.parquet", min_rows=1)
    assert_same_fit(sqlglm.fit(con, "parts", formula), sqlglm.fit(con, pd.concat(frames), formula))
    assert_same_fit(sqlglm.fit(con, tmp_path / "a.parquet", formula), sqlglm.fit(con, frames[0], formula))
