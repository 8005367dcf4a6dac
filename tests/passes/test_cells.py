"""Exact representatives give what the rows give, from one pass."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import threadpoolctl
from scipy import special

import sqlglm
from sqlglm import Sites
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.passes.distinct import forecast
from sqlglm.passes.distinct.grouping import Grouper
from sqlglm.passes.plan import Route, forcing
from tests.conftest import mixed_frame, store
from tests.engines.test_other_engines import other, share  # noqa: F401
from tests.oracle import assert_agrees, assert_same, assert_same_figures, glm


def repeating_frame(rows, seed=0):
    """Predictors with few values; and responses, weights and an exposure of every kind."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "g": rng.choice(list("abc"), rows),
            "k": rng.integers(1, 3, rows),
            "x": rng.integers(-2, 4, rows).astype(float),
            "n": rng.integers(1, 4, rows),
            "w": rng.uniform(0.5, 2, rows),
            "years": rng.uniform(0.5, 2, rows),
            "shop": rng.integers(0, 60, rows),
        }
    )
    eta = 0.2 * frame.x + 0.4 * (frame.g == "b") - 0.3 * frame.k
    return frame.assign(
        y=(rng.random(rows) < special.expit(eta)).astype(int),
        count=rng.poisson(np.exp(eta) * frame.years * rng.gamma(2, 0.5, rows)),
        amount=rng.gamma(5, np.exp(eta / 4 + 1) / 5),
        level=eta + rng.normal(size=rows),
        grade=np.digitize(eta + rng.logistic(size=rows), [-1, 0, 1]),
    )


def is_grouped(model):
    return "exact representative" in model.summary()


def noting(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(each.message) for each in caught]


@pytest.fixture
def both_ways(monkeypatch):
    """Runs some work with grouping, however small the table, and then without. Each gives a result and its warnings."""

    def run(work):
        with forcing(Route.DISTINCT):
            grouped = noting(work)
        with forcing(Route.KEPT), monkeypatch.context() as patch:
            patch.setattr(
                forecast, "_FEWEST_SAMPLE_ROWS", 10**12
            )  # rows that stay in their database have only the sample's say
            return grouped, noting(work)

    return run


def assert_same_tables(ours, theirs, tolerance=1e-5):
    assert ours.column_names == theirs.column_names
    for name in ours.column_names:
        if pa.types.is_floating(ours[name].type) and name != "p_value":
            np.testing.assert_allclose(ours[name].to_numpy(), theirs[name].to_numpy(), tolerance, 1e-7, err_msg=name)
        elif name != "p_value":
            assert ours[name].to_pylist() == theirs[name].to_pylist(), name


RESPONSES = [
    ("y", {"link": "logit"}),
    ("y", {"link": "cloglog"}),
    ("cbind(count, n)", {"family": "quasibinomial"}),
    ("level", {}),
    ("I(level + 1e7)", {}),
    ("amount", {"family": "gaussian", "link": "log"}),
    ("amount", {"family": "gamma"}),
    ("I(amount * 1e9)", {"family": "gamma", "link": "log"}),
    ("amount", {"family": "inverse_gaussian", "link": "log"}),
    ("I(count * amount)", {"family": "tweedie", "power": 1.5}),
    ("count", {"family": "poisson"}),
    ("count", {"family": "quasipoisson"}),
    ("count", {"family": "negative_binomial"}),
    ("count", {"family": "hurdle_poisson"}),
]


@pytest.mark.parametrize("seed", range(3 * len(RESPONSES)))
@pytest.mark.quick(seed=range(3))
def test_grouping_changes_no_figure_note_warning_or_analysis(con, both_ways, seed):
    rng, frame = np.random.default_rng(seed), repeating_frame(24_000, seed)
    response, options = RESPONSES[seed % len(RESPONSES)]
    options, formula = dict(options), f"{response} ~ g + C(k) + {rng.choice(['x', 'poly(x, 2)', 'x + I(2 * x)'])}"
    for name in rng.choice(["x", "g", "w", "level", "amount", "years"], 2, replace=False):
        frame[name] = frame[name].mask(rng.random(len(frame)) < 0.01)
    frame.loc[rng.choice(len(frame), 3, replace=False), "g"] = "rare"
    options |= {name: column for name, column in (("weights", "w"), ("frequency", "n")) if rng.random() < 0.4}
    options |= {"se": "robust"} if rng.random() < 0.3 else {}
    if options.get("family", "").endswith("poisson") and options["family"] != "hurdle_poisson":
        formula += " + offset(log(years))"
    store(con, frame)

    def work():
        model = sqlglm.fit(con, "t", formula, **options)
        ordinary = not any(model.tidy()["note"].to_pylist())
        analyses = [model.evaluate(), model.lift(bins=4), model.means("k"), model.anova()] if ordinary else []
        return model, analyses

    ((ours, analyses), said), ((theirs, expected), told) = both_ways(work)
    assert is_grouped(ours) and not is_grouped(theirs)
    assert ours.glance()["passes"] == 1
    assert said == told
    assert_same_figures(ours, theirs)
    assert ours.tidy()["note"] == theirs.tidy()["note"]
    plain = [model.tidy().filter(model.tidy()["note"].is_null()) for model in (ours, theirs)]
    errors = plain[1]["std_error"].to_numpy()
    assert np.max(np.abs(plain[0]["estimate"].to_numpy() - plain[1]["estimate"].to_numpy()) / errors) < 1e-4
    np.testing.assert_allclose(plain[0]["std_error"].to_numpy(), errors, 1e-4)
    for table, other_table in zip(analyses, expected, strict=True):
        assert_same_tables(table, other_table, 1e-4)


OTHERS = {
    "cpm": lambda con: sqlglm.cpm(con, "t", "grade ~ g + x", weights="w").tidy(),
    "multinomial": lambda con: sqlglm.fit(con, "t", "grade ~ g + x", family="multinomial").tidy(),
    "by": lambda con: sqlglm.fit(con, "t", "level ~ C(k) + x", by="g").tidy(),
    "penalty": lambda con: sqlglm.fit(con, "t", "level ~ g + x", penalty=0.01).tidy(),
    "chosen penalty": lambda con: sqlglm.fit(con, "t", "y ~ g + x", penalty="cv").tidy(),
    "absorbed": lambda con: sqlglm.fit(con, "t", "count ~ x + offset(log(years)) | g + k", family="poisson").tidy(),
    "clusters": lambda con: sqlglm.fit(con, "t", "level ~ g + x", cluster="shop").tidy(),
    "hc3": lambda con: sqlglm.fit(con, "t", "level ~ g + x", se="hc3", weights="w").tidy(),
    "knots": lambda con: sqlglm.fit(con, "t", "y ~ ns(shop, 3) + scale(x)").tidy(),
    "cuts": lambda con: sqlglm.fit(con, "t", "y ~ cut(shop, 3) + I(x > median(x))").tidy(),
    "folds": lambda con: sqlglm.cross_validate(con, "t", "level ~ g + x"),
    "absolute error": lambda con: sqlglm.cross_validate(con, "t", "level ~ g + x", loss="absolute_error", folds="k"),
    "terms": lambda con: sqlglm.select_terms(con, "t", "level ~ g * x + C(k)").candidates.drop_columns("exact"),
    "links": lambda con: sqlglm.select_link(con, "t", "amount ~ g + x", family="gaussian").tidy(),
    "effects": lambda con: sqlglm.fit(con, "t", "y ~ g * x").effects(),
    "profile": lambda con: sqlglm.fit(con, "t", "amount ~ g", family="gamma").tidy(intervals="profile"),
    "overdispersion": lambda con: sqlglm.fit(con, "t", "count ~ g", family="poisson").dispersion_test(),
    "by group": lambda con: sqlglm.fit(con, "t", "y ~ g + x").evaluate(by="k"),
    "subsample": lambda con: sqlglm.subsample(con, "t", "level ~ g + x", size=500).tidy(),
}


@pytest.mark.parametrize("case", OTHERS)
@pytest.mark.quick("cpm", "by", "penalty", "absorbed")
def test_every_estimator_gains_without_knowing(con, both_ways, case):
    store(con, repeating_frame(24_000))
    (ours, said), (theirs, told) = both_ways(lambda: OTHERS[case](con))
    assert said == told
    assert_same_tables(ours, theirs, 2e-4)


def test_the_fit_is_that_of_statsmodels_and_says_how_it_was_done(con):
    frame = store(con, repeating_frame(120_000))
    formula = "count ~ g + C(k) + x + offset(log(years))"
    model = sqlglm.fit(con, "t", formula, family="poisson", name="m")
    assert_agrees(model, glm(frame, "count ~ g + C(k) + x", "poisson", exposure=frame.years))
    cells = len(frame.groupby(["g", "k", "x", "count"]))
    assert f"{cells} exact representatives for 120,000 rows" in sqlglm.load(con, "m").summary()
    assert sum(model.representatives["n"].to_pylist()) == 120_000
    assert con.sql("SELECT count(*) FROM duckdb_tables() WHERE temporary").fetchall() == [(0,)]


@pytest.mark.parametrize("options", [{}, {"family": "gamma", "link": "log", "weights": "w"}])
def test_many_cells_of_a_summed_response_are_represented_with_no_other_pass(con, options):
    frame = store(con, repeating_frame(120_000))
    model = sqlglm.fit(con, "t", "amount ~ g + C(k) + x + shop", **options)
    assert is_grouped(model) and model.glance()["passes"] == 1
    assert sum(model.representatives["n"].to_pylist()) == pytest.approx(frame.w.sum() if options else len(frame))


@pytest.mark.parametrize("scale", [1, 500])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.quick(scale=1, weights=None)
def test_summed_counts_and_exposures_give_statsmodels_robust_errors(con, monkeypatch, scale, weights):
    monkeypatch.setattr(forecast, "FEW_DISTINCT_ROWS", 40)  # so that the counts are summed
    frame = repeating_frame(120_000)
    frame = store(con, frame.assign(count=np.random.default_rng(0).poisson(scale * frame["count"])))
    model = sqlglm.fit(con, "t", "count ~ g + x", family="poisson", exposure="years", se="robust", weights=weights)
    given = {"exposure": frame.years, "var_weights": frame[weights] if weights else None}
    expected = smf.glm("count ~ g + x", frame, family=sm.families.Poisson(), **given).fit(cov_type="HC0", tol=1e-12)
    assert "18 exact representatives" in model.summary() and model.glance()["passes"] == 1
    np.testing.assert_allclose(model.tidy()["std_error"].to_numpy(), expected.bse, 1e-5)
    assert model.glance()["deviance"] == pytest.approx(expected.deviance, abs=1e-2)
    assert model.glance()["log_likelihood"] == pytest.approx(expected.llf, abs=1e-2)


@pytest.mark.parametrize("options", [{"family": "poisson", "se": "robust"}, {"family": "quasipoisson"}])
def test_a_rate_that_barely_varies_in_its_cells_keeps_its_digits(con, both_ways, options):
    frame = repeating_frame(24_000)
    store(con, frame.assign(count=np.round(1e7 * frame.years * np.exp(frame.x / 5) + 3e3 * frame.level)))
    (ours, _), (theirs, _) = both_ways(lambda: sqlglm.fit(con, "t", "count ~ g + x", exposure="years", **options))
    np.testing.assert_allclose(ours.tidy()["std_error"].to_numpy(), theirs.tidy()["std_error"].to_numpy(), 1e-5)


def test_a_response_that_barely_varies_in_its_cells_keeps_its_digits(con):
    frame = repeating_frame(120_000)
    store(con, frame.assign(level=1e6 * frame.x + 1e-3 * frame.level))
    shifted = glm(frame.assign(level=1e-3 * frame.level), "level ~ x", "gaussian")
    errors = sqlglm.fit(con, "t", "level ~ x").tidy()["std_error"].to_numpy()
    np.testing.assert_allclose(errors, shifted.bse, 1e-4)


def test_a_linear_model_of_rows_that_all_differ_takes_one_pass(con):
    frame = store(con, mixed_frame(120_000))
    for pushdown in (False, True):
        model = sqlglm.fit(con, "t", "level ~ x + z + g", weights="w", pushdown=pushdown)
        assert_agrees(model, glm(frame, "level ~ x + z + g", "gaussian", var_weights=frame.w))
        assert model.glance()["passes"] == 1


@pytest.mark.parametrize("spills", [True, False])
@pytest.mark.parametrize("source", ["t", "v"])
@pytest.mark.quick(source="t", spills=False)
def test_rows_that_repeat_only_at_first_stay_within_the_memory_limit(tmp_path, source, spills):
    with duckdb.connect(tmp_path / "d.duckdb") as con:
        con.execute(
            "CREATE TABLE t AS SELECT CASE WHEN i < 1.5e6 THEN i % 5 ELSE sin(i) END AS x, "
            "(hash(i) % 9 < 3 + x)::INT y FROM range(3000000) r(i); CREATE VIEW v AS FROM t"
        )
        expected = sqlglm.fit(con, "t", "y ~ x", partition="round(x)")
    settings = {"memory_limit": "100MB", "threads": 2, "temp_directory": str(tmp_path / "spill") if spills else ""}
    with duckdb.connect(tmp_path / "d.duckdb", read_only=True, config=settings) as con:
        assert_same(sqlglm.fit(con, source, "y ~ x"), expected)


@pytest.mark.parametrize(("columns", "repeating"), [(60, 300_000), (36, 40_000)], ids=["all", "the first"])
@pytest.mark.quick("the first")
def test_wide_rows_that_repeat_stay_within_the_memory_limit(tmp_path, columns, repeating):
    numbers = ", ".join(f"sin({j}.1 * if(i < {repeating}, i % 100, i) ** 2) AS x{j}" for j in range(columns))
    with duckdb.connect(tmp_path / "d.duckdb") as con:
        con.execute(f"CREATE TABLE t AS SELECT hash(i) % 2 AS y, {numbers} FROM range(300000) r(i)")
        con.execute("CREATE VIEW v AS FROM t")
    settings = {"memory_limit": "100MB", "threads": 2, "temp_directory": ""}
    with duckdb.connect(tmp_path / "d.duckdb", read_only=True, config=settings) as con:
        model = sqlglm.fit(con, "v")
    assert model.glance()["converged"] and is_grouped(model) == (repeating == 300_000)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("level ~ g + x", {"cluster": "firm"}),
        ("level ~ C(shop)", {"cluster": "firm", "pushdown": True}),
        ("y ~ g + x", {"penalty": "cv"}),
    ],
)
@pytest.mark.quick(formula="y ~ g + x")
def test_a_file_that_changes_after_the_grouping_is_refused(con, tmp_path, monkeypatch, formula, options):
    frame, path, grouping = repeating_frame(110_000), tmp_path / "t.parquet", Grouper.grouping
    frame = frame.assign(firm=frame.index % 15_000)
    frame.to_parquet(path)

    def before_a_change(*arguments):
        found = grouping(*arguments)
        frame[:60_000].to_parquet(path)
        return found

    monkeypatch.setattr(Grouper, "grouping", before_a_change)
    con.execute("SET enable_external_file_cache = false")
    with pytest.raises(sqlglm.SqlglmError, match="110,000 rows in one pass and 60,000 in another"):
        sqlglm.fit(con, str(path), formula, **options)


def test_a_collation_merges_the_same_levels_in_the_cells(con, both_ways):
    con.from_df(repeating_frame(24_000)).create("r")
    con.execute("CREATE TABLE t AS SELECT y, x, if(n = 1, upper(g), g) COLLATE NOCASE AS g FROM r")
    (ours, _), (theirs, _) = both_ways(lambda: sqlglm.fit(con, "t", "y ~ g + x"))
    assert is_grouped(ours) and len(ours.coef) == 4
    assert_same_figures(ours, theirs)


ELSEWHERE = [
    ("fit", "y ~ g + C(k) + poly(x, 2)", {}),
    ("fit", "level ~ g + x", {"weights": "w", "se": "robust"}),
    ("fit", "count ~ g + x + offset(log(years))", {"family": "poisson", "where": "k = 1"}),
    ("fit", "count ~ g + x", {"family": "negative_binomial"}),
    ("cpm", "grade ~ g + x", {}),
]


def with_gaps(rows):
    frame = repeating_frame(rows)
    return frame.assign(x=frame.x.mask(frame.index % 500 == 0), level=frame.level.mask(frame.index % 700 == 1))


def test_postgres_and_spark_are_read_once(con, other):  # noqa: F811
    share(con, other, with_gaps(24_000))
    for function, formula, options in ELSEWHERE:
        ours, theirs = (getattr(sqlglm, function)(each, "t", formula, **options) for each in (other, con))
        assert is_grouped(ours) and ours.glance()["passes"] == 1
        assert_same(ours, theirs)
        assert_same_figures(ours, theirs)
    ours, theirs = (sqlglm.fit(each, "t", "y ~ g + x") for each in (other, con))
    assert_same_tables(ours.evaluate(), theirs.evaluate())
    assert_same_tables(ours.effects(), theirs.effects(), 1e-4)


def test_a_read_only_postgres_session_is_read_once(con, postgres):
    share(con, postgres, with_gaps(120_000))
    postgres.execute("ANALYZE t; SET default_transaction_read_only = on")
    for function, formula, options in ELSEWHERE:
        ours, theirs = (getattr(sqlglm, function)(each, "t", formula, **options) for each in (postgres, con))
        assert is_grouped(ours)
        assert_same(ours, theirs)


@pytest.mark.parametrize(("function", "formula", "options"), ELSEWHERE)
@pytest.mark.quick(formula="y ~ g + C(k) + poly(x, 2)")
def test_cells_stay_at_their_site(con, monkeypatch, function, formula, options):
    from sqlglm.engines.sites import Site

    frame, left, query = store(con, with_gaps(48_000)), [], Site.query
    parts = {name: duckdb.connect() for name in ("eu", "us")}
    store(parts["eu"], frame[:24_000]), store(parts["us"], frame[24_000:])
    monkeypatch.setattr(Site, "query", lambda site, sql: left.append(query(site, sql)) or left[-1])
    ours, pooled = (getattr(sqlglm, function)(each, "t", formula, **options) for each in (Sites(parts, 10), con))
    assert is_grouped(ours)
    assert_same(ours, pooled)
    assert_same_figures(ours, pooled)
    assert min(count for result in left for count in result["n_rows"].to_pylist()) >= 10


@pytest.fixture
def result_sizes(monkeypatch):
    """The rows of each result that leaves DuckDB."""
    sizes = []
    for name, length in (("query", len), ("numbers", lambda result: max(map(len, result.values())))):
        own = getattr(DuckDBEngine, name)

        def counting(self, sql, own=own, length=length):
            sizes.append(length(result := own(self, sql)))
            return result

        monkeypatch.setattr(DuckDBEngine, name, counting)
    return sizes


def test_pushdown_finds_quantiles_and_lift_without_fetching_the_rows(con, result_sizes):
    frame = store(con, mixed_frame(25_000))
    model = sqlglm.fit(con, "t", "y ~ ns(x, 3)", pushdown=True)
    lift = model.lift()
    assert max(result_sizes) < len(frame) / 10
    fetched = sqlglm.fit(con, "t", "y ~ ns(x, 3)")
    assert_same(model, fetched)
    assert_same_tables(lift, fetched.lift(), 1e-4)


def test_pushdown_leaves_many_cells_in_the_database(con, result_sizes):
    con.execute(
        "CREATE TABLE t AS SELECT hash(i, 1) % 70000 AS x, (hash(i) % 99999 < x)::INT y FROM range(3000000) r(i)"
    )
    model = sqlglm.fit(con, "t", "y ~ x", pushdown=True)
    assert is_grouped(model) and model.glance()["passes"] == 1
    assert max(result_sizes) <= forecast.FEW_DISTINCT_ROWS
    assert len(model.representatives) <= 10_000
    assert_same(model, sqlglm.fit(con, "t", "y ~ x", partition="x // 9000"))


def test_overlapping_fits_leave_blas_as_it_was():
    def fit(rows):
        with sqlglm.connect() as con:
            sqlglm.fit(con, con.sql(f"SELECT i % 7 AS x, (x + i % 11 > 8)::INT AS y FROM range({rows}) r(i)"), "y ~ x")

    with threadpoolctl.threadpool_limits(2, "blas"):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(fit, [20_000, 90_000, 50_000] * 3))
        assert {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"} == {2}


def test_pushdown_does_not_fetch_a_prediction_for_each_exposure(con, result_sizes):
    con.execute(
        "CREATE TABLE t AS SELECT i % 5 AS x, (hash(i) % 3)::INT AS y, 1 + i / 2e5 AS years FROM range(2e5::INT) r(i)"
    )
    lift = sqlglm.fit(con, "t", "y ~ x + offset(log(years))", family="poisson", pushdown=True).lift()
    assert lift["n_obs"].to_pylist() == pytest.approx([20_000] * 10, abs=1)
    assert max(result_sizes) < 5_000


def test_pushdown_does_not_fetch_the_rows_that_are_dropped(con, result_sizes):
    con.execute(
        "CREATE TABLE t AS SELECT if(i % 11 = 0, NULL, i % 7) AS x, if(x IS NULL, sin(i), hash(i) % 2) AS y "
        "FROM range(220000) r(i)"
    )
    assert sqlglm.fit(con, "t", "y ~ x", pushdown=True).glance()["n_dropped"] == 20_000
    assert max(result_sizes) < 100


@pytest.mark.parametrize("term", ["scale(age)", "cut(age, c(0, median(age), 9000))"])
def test_a_response_is_judged_on_the_rows_that_are_used(con, term):
    con.execute(
        "CREATE TABLE t AS SELECT if(i % 10 = 0, NULL, 1 + hash(i) % 9000)::INT AS age, "
        "if(age IS NULL, 9, hash(i, 1) % 2)::INT AS y FROM range(150000) r(i)"
    )
    assert noting(lambda: sqlglm.fit(con, "t", f"y ~ {term}"))[0].family == "binomial"


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "gamma"])
@pytest.mark.quick(family="poisson")
def test_the_deviance_of_a_large_response_keeps_its_digits(con, family):
    frame = repeating_frame(120_000)
    store(con, frame.assign(y=np.random.default_rng(1).poisson(1e8, len(frame))))
    small, large = (sqlglm.fit(con, "t", formula, family=family, link="log") for formula in ("y ~ x", "y ~ x + k"))
    wald = large.tidy()["statistic"][2].as_py() ** 2
    assert sqlglm.compare(small, large)["statistic"][1].as_py() == pytest.approx(wald, abs=5e-3)


def test_an_expression_sees_the_spellings_that_a_collation_merges(con):
    con.execute(
        "CREATE TABLE t AS SELECT ['a', 'A'][1 + i % 2] COLLATE NOCASE g, i % 2 + sin(i) y FROM range(150000) r(i)"
    )
    assert list(sqlglm.fit(con, "t", "y ~ I(regexp_matches(g, 'A'))").coef.values()) == pytest.approx([0, 1], abs=1e-3)


def test_an_expression_sees_the_sign_of_a_zero(con):
    i = np.arange(150_000)
    store(con, pd.DataFrame({"north": np.where(i % 2, 0.0, -0.0), "y": i % 2 + np.sin(i)}))
    model = sqlglm.fit(con, "t", "y ~ atan2(north, -1)")
    assert is_grouped(model) and list(model.coef.values()) == pytest.approx([0.5, 0.5 / np.pi], abs=1e-3)


def test_a_column_may_have_a_name_like_those_of_the_cells(con):
    frame = store(con, repeating_frame(120_000).assign(sqlglm_sum1=lambda t: t.x, sqlglm_rows=lambda t: t.k))
    formula = "level ~ sqlglm_sum1 + sqlglm_rows"
    assert_agrees(sqlglm.fit(con, "t", formula), glm(frame, formula, "gaussian"))
