"""Data that breaks regression tools, on small tables and on those large enough for a pilot."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import store
from tests.oracle import assert_agrees, assert_close, assert_same, binary_maximum, columns, glm


def noted(model, note):
    return [row["term"] for row in model.tidy().to_pylist() if row["note"] == note]


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [("y", "binomial", link) for link in ("logit", "probit", "cloglog", "cauchit")] + [("count", "poisson", None)],
)
@pytest.mark.quick("small")
@pytest.mark.quick("piloted", link="logit")
def test_a_level_with_no_events(con, frame, response, family, link):
    con.execute(f"UPDATE t SET {response} = 0 WHERE g = 'c'")
    with pytest.warns(SqlglmWarning, match=r"g\[c\]"):
        model = sqlglm.fit(con, "t", f"{response} ~ x + g", family=family, link=link)
    assert noted(model, "separated") == ["g[c]"]
    assert_agrees(model, glm(frame[frame.g != "c"], f"{response} ~ x + g", family, link))


@pytest.mark.quick("small")
def test_a_reference_level_with_no_events(con, frame):
    con.execute("UPDATE t SET y = 0 WHERE g = 'a'")
    with pytest.warns(SqlglmWarning, match="Separation"):
        model = sqlglm.fit(con, "t", "y ~ x + g")
    assert noted(model, None) == ["x"]
    result = glm(frame[frame.g != "a"], "y ~ x + g", "binomial")
    assert_close(*(values[1] for values in columns(model)), result.params["x"], result.bse["x"])


def test_complete_separation(con, frame):
    with pytest.warns(SqlglmWarning, match="Separation"):
        model = sqlglm.fit(con, "t", "I(round(x, 1) > 0.25) ~ round(x, 1)")
    assert "round(x, 1)" in noted(model, "separated")


@pytest.mark.quick("small")
def test_perfect_and_saturated_fits_are_not_separation(con, frame):
    assert sqlglm.fit(con, "t", "I(2 + 3 * x) ~ x").coef == pytest.approx({"(Intercept)": 2, "x": 3})
    assert sqlglm.fit(con, "t", "exp(1 + x) ~ x", family="gamma", link="log").coef["x"] == pytest.approx(1)
    for options in ({}, {"se": "robust"}, {"cluster": "g"}):
        perfect = sqlglm.fit(con, "t", "I(2 + 3 * x) ~ x + z", **options)
        assert perfect.tidy()["p_value"].null_count == 3 and "The fit is perfect" in perfect.summary()
    assert sqlglm.fit(con, "t", "I(3 * x + 1e-9 * level) ~ x").tidy()["p_value"].null_count == 0
    cells = pd.DataFrame({"g": list("abc"), "s": [1, 5, 9], "f": [9, 5, 1]})
    assert sqlglm.fit(con, cells, "cbind(s, f) ~ g").coef["g[b]"] == pytest.approx(np.log(9))
    assert sqlglm.fit(con, cells, "s ~ g").tidy()["std_error"].null_count == 3


@pytest.mark.quick("small")
def test_the_later_column_is_aliased(con, frame):
    frame = frame.assign(z=frame.z + 100)
    store(con, frame.assign(both=frame.x + 2 * frame.z, five=5.0, single="only", a=(frame.g == "a") * 1.0))
    model = sqlglm.fit(con, "t", "y ~ x + z + both + five + single + g + a")
    assert noted(model, "aliased") == ["both", "five", "single[only]", "a"]
    assert_agrees(model, glm(frame, "y ~ x + z + g", "binomial"))


@pytest.mark.quick("small")
def test_an_empty_interaction_cell_is_aliased(con, frame):
    model = sqlglm.fit(con, "t", "level ~ g * C(k)", where="NOT (g = 'b' AND k = 2)")
    assert noted(model, "aliased") == ["g[b]:k[2]"]
    kept = frame[(frame.g != "b") | (frame.k != 2)]
    assert model.glance()["deviance"] == pytest.approx(
        ((kept.level - kept.groupby(["g", "k"])["level"].transform("mean")) ** 2).sum()
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e14, 0), (1e-14, 0), (1, 1e9), (1e4, 1e14)])
@pytest.mark.quick("small")
def test_units_do_not_matter(con, frame, scale, shift):
    plain = sqlglm.fit(con, "t", "y ~ x * z")
    store(con, frame.assign(x=frame.x * scale + shift), "odd")
    odd = sqlglm.fit(con, "odd", "y ~ x * z")
    assert_close(*(values[[1, 3]] * scale for values in columns(odd)), *(values[[1, 3]] for values in columns(plain)))
    predictions = [model.predict(name).fetchnumpy()["prediction"] for model, name in ((odd, "odd"), (plain, "t"))]
    assert predictions[0] == pytest.approx(predictions[1], abs=1e-5)


@pytest.mark.quick("small")
def test_the_powers_of_a_year_are_not_aliased(con, frame):
    store(con, frame.assign(year=2000 + 10 * frame.x))
    raw = sqlglm.fit(con, "t", "y ~ year + I(year^2) + I(year^3)")
    centred = glm(frame, "y ~ x + I(x**2) + I(x**3)", "binomial")
    assert_close(*(1000 * values[3] for values in columns(raw)), centred.params.iloc[3], centred.bse.iloc[3])


def test_a_rare_level_and_rare_events(con):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=400_000), "g": "common", "spike": 0.0, "y": 0})
    frame.loc[:2, "g"], frame.loc[10:13, "spike"] = "rare", 7.0
    frame.loc[[0, 10, 500, 9_000, 70_000, 300_000], "y"] = 1
    assert_agrees(sqlglm.fit(con, frame, "y ~ x + g + spike"), glm(frame, "y ~ x + g + spike", "binomial"))


@pytest.mark.parametrize("size", [500, 1e6, 1e11])
@pytest.mark.parametrize("outcome", [0, 1])
@pytest.mark.quick(outcome=0, size=1e6)
def test_one_gross_outlier(con, frame, size, outcome):
    frame.loc[77, ["x", "y"]] = size, outcome
    model = sqlglm.fit(con, frame, "y ~ x + z")
    x = np.column_stack([np.ones(len(frame)), frame.x, frame.z])
    assert_close(*columns(model), *binary_maximum(x, frame.y.to_numpy(), "logit", columns(model)[0]))


@pytest.mark.quick("piloted")
def test_an_outlier_that_the_pilot_misses_in_a_count_model(con, frame):
    frame.loc[77, "x"] = 3_000
    model = sqlglm.fit(con, frame, "count ~ x", family="poisson")
    assert_agrees(model, glm(frame, "count ~ x", "poisson"))


def test_a_maximum_on_the_boundary_is_found_and_reported(con):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 300)
    y = rng.poisson(np.maximum(10 * x - 3, 0))
    with pytest.warns(SqlglmWarning, match="boundary"):
        model = sqlglm.fit(con, pd.DataFrame({"y": y, "x": x}), family="poisson", link="identity")
    slope = y.sum() / (x - x.min()).sum()  # the best line through zero at the least x
    assert list(model.coef.values()) == pytest.approx([-slope * x.min(), slope], rel=1e-4)
    assert not model.glance()["converged"]


def test_log_binomial_near_the_boundary(con):
    rng = np.random.default_rng(3)
    x = rng.uniform(0, 1, 2_000)
    y = (rng.random(2_000) < np.exp(-2 + 1.95 * x)).astype(int)
    model = sqlglm.fit(con, pd.DataFrame({"y": y, "x": x}), link="log")

    def score(b):
        mean = np.exp(b[0] + b[1] * x)
        return [np.sum((y - mean) / (1 - mean) * column) for column in (1, x)]

    assert list(model.coef.values()) == pytest.approx(optimize.fsolve(score, [-2, 1.9]), abs=1e-6)


def test_missing_values_and_zero_weights(con, frame):
    holed = frame.astype({"y": float, "w": float})
    for row, name in enumerate(["y", "x", "g", "w", "exposure"]):
        holed.loc[row, name] = None
    holed.loc[[10, 11], "w"] = 0
    store(con, holed)
    con.execute("UPDATE t SET z = 'NaN' WHERE rowid = 5; UPDATE t SET x = 'NaN', g = 'ghost' WHERE rowid IN (6, 11)")
    formula = "y ~ x + log(z) + g + offset(exposure)"
    model = sqlglm.fit(con, "t", formula, weights="w")
    clean = sqlglm.fit(con, frame.drop([*range(7), 10, 11]), formula, weights="w")
    assert_same(model, clean, 2e-4)
    assert (model.glance()["n_dropped"], model.glance()["n_obs"]) == (7, len(frame) - 9)


def test_column_types(con, small):
    con.execute(
        """CREATE TABLE typed AS SELECT y, x::DECIMAL(9, 4) AS a, (z * 100)::HUGEINT AS b, exposure::FLOAT AS c,
        DATE '2020-01-01' + count::INT AS d, TIMESTAMP '2020-01-01' + to_seconds((amount * 1000)::INT) AS e FROM t"""
    )
    plain = "SELECT y, a::DOUBLE a, b::DOUBLE b, c::DOUBLE c, epoch(d) / 86400 d, epoch(e) - 1577836800 e FROM typed"
    result = glm(con.sql(plain).df(), "y ~ a + b + c + d + e", "binomial")
    assert_close(*(values[1:] for values in columns(sqlglm.fit(con, "typed"))), result.params[1:], result.bse[1:])


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        ("x = 'inf'", "y ~ x", {}, "'x' is infinite.* on 3 rows, for example where x = inf"),
        ("z = 0", "y ~ log(z)", {}, r"'log\(z\)' is infinite, undefined.* on 3 rows, for example where z = 0"),
        ("z = -1", "y ~ sqrt(z)", {}, "3 rows, for example where z = -1"),
        ("count = -2", "count ~ x", {"family": "poisson"}, "'count' is negative on 3 rows.*count = -2"),
        ("w = -1", "y ~ x", {"weights": "w"}, "'w' is negative on 3 rows"),
        ("y = 2", "y ~ x", {"family": "binomial"}, "'y' is outside 0..1 on 3 rows"),
        ("amount = 0", "amount ~ x", {"family": "gamma"}, "zero or negative on 3 rows"),
        ("x = x", "y ~ x", {"where": "x > 99"}, "no rows"),
        ("x = x", "y ~ I(nullif(x, x))", {}, r"No rows are left.*nullif\(x, x\)"),
        ("x = x", "level ~ x * z", {"where": "id < 3"}, "fewer rows than columns"),
        ("x = x", "y ~ x", {"where": "y = 1"}, "constant"),
        ("x = x", "g ~ x", {}, "two levels"),
        ("text = 'n/a'", "y ~ text", {}, "numbers, except for 'n/a'"),
        ("x = x", "y ~ x + I('id' || id)", {}, "limit|fewer rows"),
        ("x = x", "y ~ x", {"famly": "binomial"}, "Did you mean 'family'"),
        ("x = x", "y ~ x", {"family": "binomal"}, "Did you mean 'binomial'"),
        ("x = x", "y ~ x", {"link": "probot"}, "Did you mean 'probit'"),
        ("x = x", "y ~ exposur", {}, "Did you mean 'exposure'"),
        ("x = x", "y ~ sqr(z)", {}, "Did you mean 'sqrt'"),
        ("x = x", "y ~ x | z", {}, "zero part"),
    ],
)
@pytest.mark.quick("small")
def test_bad_input_names_its_cause(con, frame, change, formula, options, message):
    con.execute("CREATE TABLE bad AS SELECT *, rowid AS id, round(z, 2)::VARCHAR AS text FROM t")
    con.execute(f"UPDATE bad SET {change} WHERE id < 3")
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, "bad", formula, name="m", **options)
    assert con.sql("SELECT table_name FROM duckdb_tables() ORDER BY 1").fetchall() == [("bad",), ("t",)]


def test_running_out_of_iterations_is_reported(con, small):
    with pytest.warns(SqlglmWarning, match="did not converge"):
        model = sqlglm.fit(con, "t", "y ~ x", iterations=1)
    assert noted(model, "not converged") == ["(Intercept)", "x"]
    assert model.glance()["converged"] is False
