"""Random effects and smooths against lme4, glmmTMB and mgcv. tests/r/mixed.R makes the rows and the answers."""

import json
from pathlib import Path

import numpy as np
import pytest

import sqlglm
from tests.every_kind import noting

FOLDER = Path(__file__).parents[2] / "r"
CASES = json.loads((FOLDER / "mixed.json").read_text())


def numbers(table, name):
    return np.array(table[name].to_pylist(), float)


def first_effects(model, name):
    rows = model.random_effects.to_pandas()
    return rows[(rows.group == rows.group[0]) & (rows.term == rows.term[0])].sort_values("estimate")[name][:5]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick(name=["unbalanced", "slope_of_the_smaller", "logit", "negative_binomial"])
def test_agrees_with_r(con, name):
    con.read_csv(str(FOLDER / "mixed.csv")).create("t")
    case, five = CASES[name], con.sql("FROM t LIMIT 5")
    model, said = noting(lambda: sqlglm.fit(con, "t", case["formula"], **dict(case["options"])))
    theirs = {name: np.atleast_1d(values) for name, values in case["answers"].items()}
    assert model.glance()["converged"] and all("is singular" in each for each in said)
    if "singular" in theirs:
        assert bool(said) == theirs.pop("singular")
    if "estimate" in theirs:
        assert (numbers(model.tidy(), "estimate") - theirs.pop("estimate")) / theirs["std_error"] == pytest.approx(
            0, abs=1e-4
        )
    ours = {  # each with its relative and its absolute tolerance
        "std_error": (lambda: numbers(model.tidy(), "std_error"), 1e-4, 0),
        "std_dev": (lambda: numbers(model.variances, "std_dev"), 1e-4, 1e-5),
        "effect": (lambda: first_effects(model, "estimate"), 1e-4, 1e-5),
        "effect_error": (lambda: first_effects(model, "std_error"), 1e-4, 1e-5),
        "edf": (lambda: numbers(model.smooths, "edf"), 0, 1e-3),
        "p_value": (lambda: numbers(model.smooths, "p_value"), 1e-2, 2e-5),  # mgcv sums its tail to 2e-5
        "prediction": (lambda: model.predict(five).df().prediction, 1e-4, 1e-5),
        "prediction_error": (lambda: model.predict(five, type="link", interval=True).df().std_error, 2e-4, 0),
        "deviance": (lambda: model.glance()["deviance"], 1e-5, 0),
    }
    for figure, values in theirs.items():
        value, relative, absolute = ours.get(figure, (lambda: model.glance()[figure], 0, 1e-5))  # noqa: B023
        np.testing.assert_allclose(value(), values, relative, absolute, err_msg=figure)
