"""The plan of a fit: which route it takes, what it says of that, and that no route or sample changes a figure."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import sqlglm
from benchmarks.designs import simulate
from benchmarks.narrow import rows_leaving
from benchmarks.tables import Shape
from examples.flights_data import DELAY_MODEL, load_flights
from sqlglm import SqlglmError
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.estimators.representatives import rehearsal
from sqlglm.estimators.representatives.blocks import Depth
from sqlglm.estimators.representatives.corrected import RasmrPasses
from sqlglm.passes.plan import Route, forcing
from tests.conftest import mixed_frame, store
from tests.engines.test_duckdb import leftovers
from tests.oracle import assert_agrees, assert_same, assert_same_figures, glm

ROWS = 120_000  # enough for a sample to be taken
MODELS = [
    ("y", {}),
    ("count", {"family": "poisson", "exposure": "exposure"}),
    ("level", {}),
    ("said", {"link": "probit"}),
    ("amount", {"family": "gamma", "link": "log"}),
    ("cbind(y, w)", {}),
    ("I(y + 1)", {}),
    ("count", {"family": "negative_binomial"}),
    ("I(count * w * 97)", {"family": "quasipoisson"}),
    ("I(level + 1e7)", {"family": "gaussian"}),
    ("I(y = 1)", {"family": "quasibinomial"}),
]
TERMS = ["x + z + g", "x * g + C(k)", "x + I(z + 1000) + C(k, ref = 2)", "x * z + g + cut(z, c(1.1, 2, 3))"]
OPTIONS = [{}, {"weights": "w"}, {"frequency": "w"}, {"se": "robust"}, {"cluster": "firm"}, {"where": "z > 1.05"}]
ORDERS = [None, "y", "g", "x", None, "count", "k"]


def route(model):
    return re.search(r"Route: (.*)\.", model.summary())[1]


@pytest.fixture
def leaving():
    """The number of rows in each result that leaves DuckDB."""
    with rows_leaving() as lengths:
        yield lengths


def hard_frame(seed):
    """A table that may be sorted, and may have missing values and rare levels in any column."""
    rng, frame = np.random.default_rng(seed), mixed_frame(ROWS, seed)
    frame = frame.assign(said=np.where(frame.y, "yes", "no"), firm=rng.integers(0, 500, ROWS).astype(float))
    if seed % 3 == 1:
        name, level = [("g", "A rare level with a long name"), ("g", "aa"), ("k", -(10**15))][seed // 3 % 3]
        frame.loc[rng.choice(np.flatnonzero(frame.z > 1.2), 40, replace=False), name] = level
    for name in rng.choice(["x", "z", "g", "w", "firm", "level", "said"], seed % 4, replace=False):
        frame[name] = frame[name].mask(rng.random(ROWS) < 0.03)
    order = ORDERS[seed % len(ORDERS)]
    return frame if order is None else frame.sort_values(order, kind="stable")


@pytest.mark.parametrize("seed", range(33))
@pytest.mark.quick(seed=0)
def test_every_plan_gives_the_same_figures(con, seed, tmp_path):
    store(con, hard_frame(seed))
    con.execute("UPDATE t SET x = 'NaN' WHERE rowid % 1001 = 7; CREATE VIEW v AS FROM t")
    con.table("t").write_parquet(path := str(tmp_path / "t.parquet"), row_group_size=10_000)
    (response, options), terms = MODELS[seed % len(MODELS)], TERMS[seed // 2 % len(TERMS)]

    def fit(source, **more):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = sqlglm.fit(con, source, f"{response} ~ {terms}", **options, **OPTIONS[seed % 6], **more)
        return model, [str(each.message) for each in caught]

    with forcing(Route.KEPT):
        expected, told = fit("t")
    fits = [fit(("t", "v", path)[seed % 3]), fit("t", pushdown=True)]
    for forced in (Route.FETCHED, Route.SQL, Route.STREAMED):
        with forcing(forced):
            fits.append(fit("t"))
        assert fits[-1][0]._record.route == forced.value
    for model, warned in fits:
        assert_same(model, expected, 2e-4)  # each is within 1e-4 of the maximum
        assert_same_figures(model, expected)
        assert model.glance()["dispersion"] == pytest.approx(expected.glance()["dispersion"], rel=1e-4)
        assert (warned, model._record.origin.dropped) == (told, expected._record.origin.dropped)
        assert model._record.origin.digest == expected._record.origin.digest
    assert leftovers(con) == [("v",)]


@pytest.mark.parametrize(
    ("formula", "family", "passes"),
    [("y ~ .", "binomial", 2), ("y ~ .", "poisson", 2), ("x0 ~ .", "gaussian", 1)],
)
@pytest.mark.quick(family="binomial")
def test_a_narrow_design_sends_only_a_sample_and_sums(con, leaving, formula, family, passes):
    frame = store(
        con, Shape(400_000, (3, 4), 5, "poisson" if family == "poisson" else "binomial").simulate().to_pandas()
    )
    model = sqlglm.fit(con, "t", formula, family=family)
    assert sum(leaving) < 0.06 * len(frame)
    assert (model.glance()["passes"], model.history["kind"][0].as_py()) == (passes, "rasmr")
    assert re.fullmatch(r"SQL, after a pilot of [\d,]+ rows in numpy", route(model))
    assert_agrees(model, glm(frame, model._record.origin.formula, family))
    with forcing(Route.STREAMED):
        assert sqlglm.fit(con, "t", formula, family=family).glance()["passes"] == passes
    leaving.clear()
    assert sqlglm.fit(con, "t", formula, family=family, pushdown=True).glance()["passes"] == passes
    assert sum(leaving) < 1_000


def test_the_real_flights_stay_in_the_database(con, leaving):
    load_flights(con)
    model = sqlglm.fit(con, "flights", "ArrDel15 ~ dep_delay + air_time")
    assert sum(leaving) < 0.06 * 336_776
    assert "batches" not in route(model)
    assert_agrees(model, glm(con.table("flights").df().dropna().astype({"ArrDel15": int}), model.formula, "binomial"))
    leaving.clear()
    assert route(sqlglm.fit(con, "flights", f"{DELAY_MODEL} + dep_delay + air_time")).startswith("SQL")
    assert sum(leaving) < 0.06 * 336_776


def test_a_level_that_the_sample_missed_costs_passes_and_no_more_rows(con, leaving):
    frame = mixed_frame(300_000)
    frame.loc[np.arange(6) + 4_000, ["g", "y"]] = [("rare", place % 2) for place in range(6)]
    store(con, frame)
    model = sqlglm.fit(con, "t", "y ~ x + z + g")
    assert_agrees(model, glm(frame, "y ~ x + z + g", "binomial"))
    assert model.glance()["passes"] <= 5
    assert sum(leaving) < 0.06 * len(frame)


def test_a_sample_of_monthly_files_meets_every_quarter(con, tmp_path):
    frame = mixed_frame(253_000)
    for month in range(253):  # so that 64 even steps would meet only three of the months
        frame[1_000 * month :][:1_000].assign(quarter=month % 12 // 3).to_parquet(tmp_path / f"{month:03}.parquet")
    assert sqlglm.fit(con, tmp_path, "level ~ x + C(quarter)").glance()["passes"] == 1


@pytest.mark.parametrize("storage", ["table", "uncommitted", "parquet"])
def test_a_sample_takes_its_rows_from_all_over_each_block(con, storage, tmp_path):
    size = 3_000_000
    con.begin()
    con.execute(f"CREATE TABLE t AS SELECT i FROM range({size}) r(i)")
    con.table("t").write_parquet(path := str(tmp_path / "t.parquet"))
    if storage != "uncommitted":  # whose row numbers are vast
        con.commit()
    engine = DuckDBEngine(con)
    with engine.snapshot():
        source, _ = engine.pilot_blocks(engine.open(path if storage == "parquet" else "t"), 0.02, size, 5)
        taken = engine.numbers(f"SELECT i FROM {source}")["i"].astype(int)
    assert len(taken) == pytest.approx(0.02 * size, rel=0.15)
    assert len(np.unique(taken // 100)) > len(taken) / 20  # runs of neighbours would give a fifth of that
    for period in (2, 7, 12, 24):
        assert np.bincount(taken % period, minlength=period) == pytest.approx(len(taken) / period, rel=0.1)


@pytest.mark.parametrize("lengths", [[399_000, 1_000], [140_000] * 16, [30] * 200 + [1_500_000], [1_000] * 300])
def test_a_sample_of_parquet_files_comes_from_all_over_them(con, lengths, tmp_path):
    size, start = sum(lengths), 0
    for file, length in enumerate(lengths):
        rows = {"overall": (start + np.arange(length)) / size, "within": np.arange(length) / length}
        pd.DataFrame(rows | ({"rare": 1} if file == 1 else {})).to_parquet(tmp_path / f"{file:03}[x].parquet")
        start += length
    engine = DuckDBEngine(con)
    with engine.snapshot():
        source, _ = engine.pilot_blocks(engine.open(tmp_path), 0.04, size, 2)
        taken = engine.numbers(f"SELECT overall, within, rare FROM {source}")
    assert len(taken["overall"]) == pytest.approx(0.04 * size, rel=0.1)
    for name in ("overall", "within"):
        assert np.quantile(taken[name], [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.2)


@pytest.mark.parametrize("seed", [4, 0, 1, 2, 3])
@pytest.mark.quick(seed=4)
def test_files_of_unequal_lengths_whose_skew_changes_keep_the_promise(con, seed, tmp_path):
    rng, size = np.random.default_rng(seed), 400_000
    x = ((rng.random(size) < 0.1) - 0.1 + rng.normal(size=size) / 100) * np.where(np.arange(size) < size / 2, 1, -1)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(0.05, size)})
    frame[:-1_000].to_parquet(tmp_path / "a.parquet")
    frame[-1_000:].to_parquet(tmp_path / "b.parquet")
    assert_agrees(sqlglm.fit(con, tmp_path, "y ~ x", family="poisson"), glm(frame, "y ~ x", "poisson"))


@pytest.mark.parametrize("seed", range(90, 100))
@pytest.mark.quick(seed=90)
def test_a_column_that_is_zero_on_nearly_every_row_keeps_the_promise(con, seed):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random(ROWS) < 0.003, rng.choice([-1, 1], ROWS), 0) + rng.normal(size=ROWS) / 1_000
    frame = store(con, pd.DataFrame({"x": x, "y": rng.poisson(1.0, ROWS)}))
    assert_agrees(sqlglm.fit(con, "t", "y ~ x", family="poisson"), glm(frame, "y ~ x", "poisson"))


@pytest.mark.parametrize("kind", [bool, float])
@pytest.mark.quick("bool")
def test_two_columns_that_differ_on_few_rows_keep_the_promise(con, kind):
    rng, size = np.random.default_rng(36), 400_000
    a = rng.random(size) < 0.5
    pair = {"a": a.astype(kind), "b": (a ^ (rng.random(size) < 0.001)).astype(kind)}
    frame = store(con, pd.DataFrame({**pair, "x": rng.normal(size=size), "y": rng.poisson(1.0, size)}))
    expected = glm(frame.astype(float), "y ~ a + b + x", "poisson")
    found = sqlglm.fit(con, "t", "y ~ a + b + x", family="poisson").tidy()
    np.testing.assert_allclose(found["std_error"], expected.bse, rtol=1e-4)


def test_a_folder_that_looks_like_a_partition_hides_no_column_from_the_sample(con, tmp_path):
    frame = mixed_frame(ROWS).assign(month=pd.to_datetime(np.repeat(["2024-01-01", "2024-02-01"], ROWS // 2)).date)
    (tmp_path / "month=2024-01").mkdir()
    frame[: ROWS // 2].to_parquet(tmp_path / "month=2024-01" / "part.parquet")
    frame[ROWS // 2 :].to_parquet(tmp_path / "latest.parquet")
    model = sqlglm.fit(con, tmp_path, "y ~ x + C(month)", where="month >= DATE '2024-01-01'")
    assert_same(model, sqlglm.fit(con, frame, "y ~ x + C(month)"))
    assert model.glance()["passes"] <= 3


@pytest.mark.parametrize("pushdown", [False, True])
def test_a_level_too_large_for_arrow_is_refused_with_a_remedy(con, pushdown):
    level = f"CASE WHEN i % 3 = 0 THEN '{2**127 + 5}'::UHUGEINT ELSE (i % 3)::UHUGEINT END"
    con.execute(f"CREATE TABLE t AS SELECT sin(i) AS x, cos(i * i) AS y, {level} AS id FROM range(300) r(i)")
    with pytest.raises(SqlglmError, match="Cast it to text"):
        sqlglm.fit(con, "t", "y ~ x + C(id)", pushdown=pushdown)
    assert str(2**127 + 5) in "".join(sqlglm.fit(con, "t", "y ~ x + C(CAST(id AS VARCHAR))", pushdown=pushdown).coef)


def test_a_wide_design_in_sql_sums_its_products_once(con, monkeypatch):
    con.from_arrow(simulate("mzNormal", "binomial", ROWS, columns=20, slope=0.05)).create("t")
    depths, run = [], RasmrPasses.run
    monkeypatch.setattr(RasmrPasses, "run", lambda *given: depths.extend(given[3:]) or run(*given))
    model = sqlglm.fit(con, "t", "y ~ .", pushdown=True)
    assert Depth.CURVATURE not in depths and model.glance()["passes"] <= 4
    assert_same(model, sqlglm.fit(con, "t", "y ~ ."))
    assert sqlglm.fit(con, "t", "y ~ .", pushdown=True, iterations=3).glance()["converged"]


def test_a_first_pass_with_too_many_groups_for_sql_is_not_rehearsed(con, monkeypatch):
    store(con, mixed_frame(ROWS, 0).assign(a=np.arange(ROWS) % 31, b=np.arange(ROWS) % 37))
    formula = "y ~ x + g + C(a) + C(b)"
    expected = sqlglm.fit(con, "t", formula)
    monkeypatch.setattr(rehearsal, "_rehearsed", lambda *_: pytest.fail("The pilot was fitted for nothing."))
    assert_same(sqlglm.fit(con, "t", formula, pushdown=True), expected)


def test_counts_whose_few_rows_carry_the_information_take_two_passes(con):
    frame = store(con, simulate("mzNormal", "poisson", 400_000).to_pandas())
    model = sqlglm.fit(con, "t", family="poisson")
    assert_agrees(model, glm(frame, model._record.origin.formula, "poisson"))
    assert model.glance()["passes"] == 2


@pytest.mark.parametrize("mean", [3, 4])
def test_a_first_step_that_far_rows_throw_off_changes_nothing(con, mean):
    """The first step comes nearer with the one mean of the far rows, and not with the other."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=ROWS), "y": rng.poisson(np.exp(-1), ROWS)})
    frame.loc[ROWS - 300 :, ["x", "y"]] = np.column_stack([np.full(300, 15), rng.poisson(mean, 300)])
    model = sqlglm.fit(con, frame, "y ~ x", family="poisson")
    assert_agrees(model, glm(frame, "y ~ x", "poisson"))
    assert model.glance()["passes"] <= 7


def test_first_rows_that_are_unlike_the_rest_change_nothing(con):
    frame = mixed_frame(ROWS)
    frame.loc[:6_000, "x"] *= -0.02
    store(con, frame)
    con.execute("CREATE VIEW v AS FROM t")
    assert_agrees(sqlglm.fit(con, "v", "count ~ x + z", family="poisson"), glm(frame, "count ~ x + z", "poisson"))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.quick(seed=0)
def test_a_sample_with_the_right_spread_and_the_wrong_skew_changes_nothing(con, seed):
    rng, size = np.random.default_rng(seed), 300_000
    x = (rng.exponential(size=size) - 1) * np.where(np.arange(size) < size / 25, -1, 1)
    frame = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(0.02 * x))})
    store(con, frame)
    expected = glm(frame, "y ~ x", "poisson")
    for source, options in [("t", {}), (frame, {}), (frame, {"pushdown": True}), (frame, {"method": "irls"})]:
        assert_agrees(sqlglm.fit(con, source, "y ~ x", family="poisson", **options), expected)


def test_a_sorted_factor_that_only_looks_small_goes_to_batches(con):
    con.execute(f"CREATE VIEW v AS SELECT i // 200 AS k, sin(i) AS x, cos(i * i) AS y FROM range({ROWS}) r(i)")
    model = sqlglm.fit(con, "v", "y ~ x + C(k)")
    assert route(model).startswith("batches")
    assert "over 512 combinations" in model.summary()
    assert_same(model, sqlglm.fit(con, "v", "y ~ x + C(k)", pushdown=True))


def test_a_response_that_only_the_sample_shows_as_binary(con):
    frame = mixed_frame(ROWS)
    frame.loc[1_000, "y"] = 5
    store(con, frame)
    for forced in (Route.SQL, Route.STREAMED):
        with forcing(forced):
            assert_agrees(sqlglm.fit(con, "t", "y ~ x + g"), glm(frame, "y ~ x + g", "gaussian"))


def test_long_levels_that_share_a_hash_and_that_the_sample_missed_stay_apart(con):
    frame = mixed_frame(ROWS)
    frame.loc[np.arange(900) + 500, "g"] = [f"SKU-000{i % 10}-ABC-00{i // 10 % 10}" for i in range(900)]
    store(con, frame)
    assert_agrees(sqlglm.fit(con, "t", "level ~ x + g"), glm(frame, "level ~ x + g", "gaussian"))


@pytest.mark.parametrize("forced", [Route.SQL, Route.STREAMED])
@pytest.mark.quick("Route.SQL")
def test_a_bad_value_that_the_sample_missed_gets_the_usual_error(con, forced):
    store(con, mixed_frame(ROWS), "clean")
    con.begin()
    for change, formula, options, message in [
        ("x = 'inf'", "y ~ x + g", {}, "'x' is infinite"),
        ("x = '-inf', z = 'inf'", "count ~ x + z", {"family": "poisson"}, "'x' is infinite"),
        ("x = 1e200", "level ~ x", {}, "too large to square on 1 row"),
        ("amount = 0", "amount ~ x + g", {"family": "gamma", "link": "log"}, "is zero or negative on 1 row"),
        ("amount = -1", "amount ~ x", {"family": "tweedie", "power": 1.5}, "is negative on 1 row"),
        ("count = -3", "count ~ x + g", {"family": "poisson"}, "is negative on 1 row"),
        ("w = -3", "level ~ x + g", {"weights": "w"}, "is negative on 1 row"),
        ("w = -3", "cbind(y, w) ~ x + g", {}, "is negative on 1 row"),
        ("y = 2", "y ~ x + g", {"family": "binomial"}, "is outside 0..1 on 1 row"),
        ("z = 0", "y ~ x + log(z)", {}, "on 1 row"),
    ]:
        con.execute(f"CREATE OR REPLACE TABLE t AS FROM clean; UPDATE t SET {change} WHERE x = (SELECT max(x) FROM t)")
        with forcing(forced), pytest.raises(SqlglmError, match=message):
            sqlglm.fit(con, "t", formula, **options)
    con.commit()


def test_the_plan_is_the_first_route_that_applies_and_is_saved_with_its_reason(con):
    store(con, Shape(ROWS, (30, 30), 17).simulate().to_pandas())
    cases = [
        ("y ~ x0", {"where": "x1 > 1"}, "fetched whole", "at most 100,000 rows"),
        ("y ~ f0", {}, "exact representatives", "rows repeat"),
        ("y ~ x0 * x1 + f0", {}, "SQL", "narrow, with 3 numeric columns and 1 factor"),
        ("y ~ x0 + f0 + f1", {}, "kept batches", "over 512 combinations"),
        ("y ~ . - f0 - f1", {}, "kept batches", "over 15 numeric columns"),
        ("y ~ x0 | f0", {}, "kept batches", "many passes"),
        ("y ~ x0 + f0 + f1", {"pushdown": True}, "SQL", "pushdown=True"),
        ("y ~ .", {"memory": "70MB"}, "streamed batches", "would not fit in 1[78] MB"),
    ]
    for formula, options, expected, reason in cases:
        con.execute(f"SET threads = 1; SET memory_limit = '{options.pop('memory', '2GB')}'")
        model = sqlglm.fit(con, "t", formula, name="m", **options)
        [(saved, why)] = con.sql("SELECT route, route_reason FROM sqlglm_models").fetchall()
        assert saved == expected
        assert re.search(reason, why)
        assert ("batches" in route(model)) == (expected not in ("SQL", "exact representatives"))
        assert why in model.summary()
        sqlglm.load(con, "m").save("m")
        assert con.sql("SELECT route, route_reason FROM sqlglm_models").fetchall() == [(saved, why)]


def test_the_route_of_rows_that_repeat_tells_when_they_are_streamed_too(con):
    store(con, Shape(ROWS, (30, 30), 1).simulate().to_pandas())
    assert route(sqlglm.fit(con, "t", "y ~ f0 + f1")).endswith("by GROUP BY")
    assert ", and batches by" in route(sqlglm.fit(con, "t", "y ~ f0 + f1", cluster="floor(100 * x0)"))


def test_a_table_of_models_from_before_plans_gains_their_columns(con, small):
    sqlglm.fit(con, "t", "y ~ x", name="old")
    con.execute("ALTER TABLE sqlglm_models DROP route; ALTER TABLE sqlglm_models DROP route_reason")
    sqlglm.fit(con, "t", "y ~ z", name="new")
    assert con.sql("SELECT model, route FROM sqlglm_models ORDER BY 1").fetchall() == [
        ("new", "fetched whole"),
        ("old", None),
    ]


def test_what_follows_a_fit_in_sql_is_what_follows_one_in_batches(con):
    store(con, hard_frame(3))
    in_sql = sqlglm.fit(con, "t", "y ~ x + I(z + 1000) + g", name="m")
    with forcing(Route.KEPT):
        kept = sqlglm.fit(con, "t", "y ~ x + I(z + 1000) + g")
    for model in (in_sql, sqlglm.load(con, "m")):
        assert_same(model.update(". ~ . + C(k)"), kept.update(". ~ . + C(k)"), 2e-4)
        for question, name in [("anova", "statistic"), ("effects", "estimate"), ("evaluate", "auc")]:
            ours, theirs = (getattr(each, question)()[name].to_pylist() for each in (model, kept))
            assert ours == pytest.approx(theirs, rel=1e-4)
