"""The two routes of a pass: GROUP BY in SQL, and batches through numpy."""

import re
import signal
import threading
import tracemalloc

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sqlglm
from benchmarks.tables import SHAPES, Shape
from sqlglm import SqlglmError
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.passes import sweep
from sqlglm.passes.batches import clusters, fetching, rows
from sqlglm.passes.batches.kernel import Kernel
from sqlglm.passes.plan import Route, forcing
from sqlglm.passes.sweep import numpy_loops
from tests.conftest import store
from tests.engines.test_duckdb import leftovers
from tests.oracle import assert_agrees, assert_close, assert_same, assert_same_figures, columns, glm

MANY = Shape(105_000, (2, 3, 3, 5, 7, 9, 12), 2)
MODELS = [
    ("y", {"link": "logit"}),
    ("y", {"link": "probit"}),
    ("y", {"family": "quasibinomial", "link": "cloglog"}),
    ("count", {"family": "poisson"}),
    ("count", {"family": "poisson", "link": "sqrt"}),
    ("count", {"family": "tweedie", "power": 1.4}),
    ("spread", {"family": "negative_binomial"}),
    ("inflated", {"family": "zip"}),
    ("amount", {"family": "gamma", "link": "log"}),
    ("amount", {"family": "gaussian"}),
    ("spread", {"function": "cpm"}),
    ("amount", {"function": "cpm", "link": "probit", "levels": 300}),
]
TERMS = [
    "f0",
    "f1",
    "f2",
    "f3",
    "f4",
    "x0",
    "x1",
    "f0 * f1",
    "f2 * x0",
    "x0 * x1",
    "f0:x1",
    "C(k)",
    "flag",
    "f0 * f1 * x1",
]
SEEDS = range(72)
REPEATING = {32, 62}  # the seeds whose formulas have factors alone, so that their rows repeat


def route(model):
    return re.search(r"Route: (.*)\.", model.summary())[1]


def random_case(seed):
    """A frame with NULLs, a function, a formula and options. One table in five is large enough for a pilot."""
    rng = np.random.default_rng(seed)
    size = 115_000 if seed % 5 == 3 else int(rng.integers(3_000, 9_000))
    frame = Shape(size, (2, 3, *rng.integers(2, 14, 3).tolist()), 2).simulate(seed).to_pandas()
    mean = np.exp(1 + 0.2 * np.tanh(frame.x0) + 0.2 * (frame.f1 == "level_001"))
    frame = frame.assign(
        count=rng.poisson(mean),
        spread=rng.poisson(rng.gamma(2, mean / 2)),
        inflated=rng.poisson(mean) * (rng.random(size) > 0.3),
        amount=rng.gamma(4, mean / 4),
        k=rng.choice([-3, 10, 2_000], size),
        flag=rng.random(size) < 0.3,
        w=rng.integers(0, 4, size),
        firm=rng.integers(0, size // 8, size).astype(str),
    )
    for name in rng.choice(["f0", "f2", "x0", "x1", "w"], 2, replace=False):
        frame[name] = frame[name].mask(rng.random(size) < 0.02)
    response, options = MODELS[seed % len(MODELS)]
    options = {**options, **[{}, {"weights": "w"}, {"frequency": "w"}][rng.integers(3)]}
    function = options.pop("function", "fit")
    if function == "fit":
        options |= [{}, {"se": "robust"}, {"cluster": "firm"}][rng.integers(3)]
    formula = f"{response} ~ " + " + ".join(rng.choice(TERMS, rng.integers(3, 8), replace=False))
    return frame, getattr(sqlglm, function), formula + " | f1 + x0" * (response == "inflated"), options


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.quick(seed=range(3))
def test_the_routes_agree(con, seed, monkeypatch):
    frame, function, formula, options = random_case(seed)
    store(con, frame)
    in_sql = function(con, "t", formula, pushdown=True, **options)
    assert re.fullmatch(r"\d+ exact representatives .*, by GROUP BY" if seed in REPEATING else "SQL", route(in_sql))
    fits = []
    for threads in (1, 2 + seed % 5):
        con.execute(f"SET threads = {threads}")
        with forcing(Route.KEPT):
            fits.append(function(con, "t", formula, **options))
        assert sweep.name() in route(fits[-1])
    monkeypatch.setattr(sweep, "loops", numpy_loops)
    with forcing(Route.KEPT):
        in_numpy = function(con, "t", formula, **options)
    assert "the numpy sweep" in route(in_numpy)
    assert_same(in_numpy, fits[0], 1e-8)
    assert_same(fits[0], in_sql)
    assert_same_figures(fits[0], in_sql)
    assert fits[0].glance()["dispersion"] == pytest.approx(in_sql.glance()["dispersion"], rel=1e-4)
    assert_same(fits[1], fits[0], 1e-8)
    assert (fits[0].representatives is None) == (in_sql.representatives is None)


@pytest.fixture
def many(con):
    return store(con, MANY.simulate().to_pandas())


@pytest.fixture
def streamed():
    """The plan of a table that is too large to keep."""
    with forcing(Route.STREAMED):
        yield


def test_many_factors_against_statsmodels(con, many, streamed):
    result = glm(many, "y ~ " + " + ".join(many.columns[1:]), "binomial")
    for pushdown in (False, True):
        model = sqlglm.fit(con, "t", pushdown=pushdown)
        assert_agrees(model, result)
        assert model.representatives["n"].to_numpy().sum() == MANY.rows


@pytest.mark.parametrize("forced", [Route.STREAMED, Route.KEPT], ids=["streamed", "kept"])
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ f0 + x0 | f6 + f5"])
@pytest.mark.quick("y ~ .-streamed")
def test_batches_give_the_same_digits_on_any_number_of_threads(con, many, forced, formula):
    fits = []
    for threads in (1, 2, 7):
        con.execute(f"SET threads = {threads}")
        with forcing(forced):
            fits.append(sqlglm.fit(con, "t", formula, cluster="floor(x1 * 1000)::INT").tidy())
    assert fits[0] == fits[1] == fits[2]


def test_a_table_that_can_be_kept_is_read_once(con, many, returned):
    sqlglm.fit(con, "t", "y ~ . | f6", cluster="floor(x1 * 1000)::INT")
    assert returned.count(np.inf) == 1


HARD_COLUMNS = {
    "texts that share a hash": "'SKU-000' || chr(65 + i % 7) || '-ABC-00' || chr(65 + i // 7 % 13)",
    "such texts, late": "CASE WHEN i < 50000 THEN 'a' ELSE 'SKU-000' || i % 10 || '-ABC-00' || i // 10 % 10 END",
    "sorted, with NULLs": "nullif('level ' || i // 9000, 'level 3')",
    "NULL at first": "CASE WHEN i > 20000 THEN 'it''s ' || i % 3 END",
    # Either spelling may name a level, so the digit comes first and settles their order.
    "two spellings": "(i % 3 || CASE WHEN i % 2 THEN 'A' ELSE 'a' END) COLLATE NOCASE",
    "an ENUM": "CAST(['u', 'w', NULL][i % 3 + 1] AS ENUM('w', 'v', 'u'))",
    "vast numbers": "CAST(i % 3 AS HUGEINT) * 10000000000000000000",
    "negative numbers": "CAST(nullif(i % 5 - 3, 1) AS TINYINT)",
    "zeros": "[0e0, -0e0, 1.5, 'NaN'::DOUBLE][i % 4 + 1]",
    "dates": "DATE '2020-01-01' + i % 4",
    "truths": "nullif(i % 5, 0) > 2",
}


@pytest.mark.parametrize("name", HARD_COLUMNS)
@pytest.mark.filterwarnings("ignore:.*though its values are fractions")
@pytest.mark.quick("sorted, with NULLs")
def test_the_one_scan_reads_any_factor_or_label_as_sql_does(con, name):
    con.execute(
        f"CREATE TABLE t AS SELECT {HARD_COLUMNS[name]} AS g, CASE WHEN i % 97 = 0 THEN 'NaN' ELSE sin(i) END AS x, "
        "CASE WHEN i % 89 > 0 THEN cos(i * 1.7) END AS z, sin(i) + cos(i * 0.3) + i % 3 AS y, i % 11 AS k, "
        "sin(i * 2.3) AS w FROM (SELECT range::INT AS i FROM range(130000))"
    )
    for formula, options in [("y ~ x + z + C(g)", {}), ("y ~ x + z + w | g", {}), ("y ~ x + z + w", {"cluster": "g"})]:
        ours, in_sql = (sqlglm.fit(con, "t", formula, pushdown=pushdown, **options) for pushdown in (False, True))
        assert_same(ours, in_sql)
        assert_same_figures(ours, in_sql)
        assert ours.glance()["n_dropped"] == in_sql.glance()["n_dropped"] > 0


def test_which_route_is_taken(con, many):
    assert route(sqlglm.fit(con, "t")).startswith(f"batches by {sweep.name()}, after a pilot")
    few = sqlglm.fit(con, "t", "y ~ f0 + f1 + x0")
    assert route(few).startswith("SQL")
    assert few.history["kind"][0].as_py() == "rasmr"
    for options in ({"method": "mr"}, {"method": "smr"}, {"exact": False}):
        assert route(sqlglm.fit(con, "t", "y ~ f0 + f1", where="x1 > 1", **options)) == "SQL"
    assert route(sqlglm.subsample(con, "t", "y ~ f0 + x0")) == "SQL"


def test_a_database_on_a_server_gets_no_batches(con, small, monkeypatch):
    monkeypatch.setattr("sqlglm.engines.duckdb_engine._IN_PROCESS", frozenset())
    assert route(sqlglm.fit(con, "t", "y ~ x")) == "SQL"


@pytest.fixture
def returned(monkeypatch):
    """The count of values in each result that leaves DuckDB."""
    sizes = []

    def watch(name, size):
        method = getattr(DuckDBEngine, name)

        def watched(engine, *arguments):
            result = method(engine, *arguments)
            sizes.append(size(result))
            return result

        monkeypatch.setattr(DuckDBEngine, name, watched)

    watch("query", lambda table: table.num_rows * table.num_columns)
    watch("numbers", lambda found: sum(map(len, found.values())))
    watch("stream", lambda _: np.inf)
    return sizes


def test_what_pushdown_returns_does_not_grow_with_the_rows(con, returned):
    largest, total = [], []
    for size in (120_000, 720_000):
        con.from_arrow(Shape(size, SHAPES["churn"].levels[4:], 1).simulate()).create(f"t{size}")
        returned.clear()
        sqlglm.fit(con, f"t{size}", pushdown=True)
        largest.append(max(returned))
        total.append(sum(returned))
    assert largest[1] < 1.1 * largest[0]
    assert total[1] < 1.5 * total[0]  # there may be one more pass


def test_few_batches_are_in_hand_and_the_settings_are_respected(con, many, streamed, monkeypatch):
    monkeypatch.setattr(fetching, "_BATCH_LENGTHS", (1_920,))
    shares, add = Kernel.shares, Kernel.add
    names, waiting = set(), []

    def noted_shares(kernel, *arguments):
        names.add(threading.current_thread().name)
        waiting.append(1)
        return shares(kernel, *arguments)

    monkeypatch.setattr(Kernel, "shares", noted_shares)
    monkeypatch.setattr(Kernel, "add", lambda *arguments: (waiting.append(-1), add(*arguments)))
    for settings, threads in [("threads = 1", 1), ("threads = 3", 3), ("memory_limit = '200MB'", 1)]:
        con.execute(f"SET {settings}")
        names.clear()
        waiting.clear()
        sqlglm.fit(con, "t")
        assert len(names - {"MainThread"}) == (threads if threads > 1 else 0)
        assert np.cumsum(waiting).max() <= threads + 1


def test_a_pilot_that_is_too_large_stays_in_the_database(con, many, monkeypatch):
    expected = sqlglm.fit(con, "t")
    monkeypatch.setattr("sqlglm.passes.plan._MOST_KEPT_BYTES", 100_000)
    model = sqlglm.fit(con, "t")
    assert "pilot" not in route(model)
    assert_same(model, expected)


@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.parametrize(
    ("collation", "spellings"),
    [("NOCASE", "aA"), ("NOACCENT", "e\u00e9"), ("NFC", ["\u00e9", "e\u0301"]), ("de", ["\u00e9", "e\u0301"])],
)
def test_a_level_with_two_spellings(con, small, collation, spellings, pushdown):
    spelt = np.where(small.g == "a", np.resize(list(spellings), len(small)), "x" + small.g)
    con.register("spelt", small.assign(g=spelt))
    con.execute(f"CREATE TABLE collated (y INT, x DOUBLE, g VARCHAR COLLATE {collation})")
    con.execute("INSERT INTO collated SELECT y, x, g FROM spelt")
    model = sqlglm.fit(con, "collated", pushdown=pushdown)
    assert model.glance()["deviance"] == pytest.approx(glm(small, "y ~ x + g", "binomial").deviance)


@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.filterwarnings("ignore:.*differ only in case")
def test_odd_levels(con, small, pushdown):
    con.execute("SET default_collation = 'NOCASE'")
    texts = {"a": "", "b": " ", "c": "it's", "d": "x" * 500, "e": "\U0001f600"}
    zeros = np.where(small.k == 1, np.resize([0.0, -0.0], len(small)), small.k)
    store(con, small.assign(g=small.g.map(texts), k=zeros, w=small.w * 10**12), "odd")
    expected = glm(small, "y ~ g + C(k) + C(w)", "binomial").deviance
    for _ in range(2):
        model = sqlglm.fit(con, "odd", "y ~ g + C(k) + C(w)", pushdown=pushdown)
        assert model.glance()["deviance"] == pytest.approx(expected)
        con.execute("RESET default_collation")


@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.quick(pushdown=False)
def test_thousands_of_levels_and_a_table_larger_than_a_batch(con, pushdown):
    frame = store(con, Shape(40_000, (1_100, 150), 1, "poisson").simulate().to_pandas())
    model = sqlglm.fit(con, "t", "x0 ~ f0 + f1 + y", pushdown=pushdown)
    residual = frame.x0 - model.predict("t").fetchnumpy()["prediction"]
    for by in ("f0", "f1"):  # the normal equations
        assert residual.groupby(frame[by]).sum().abs().max() < 1e-7
    assert abs(residual @ frame.y) < 1e-6


@pytest.mark.parametrize("room", [8_000_000, 0], ids=["held", "sorted"])
def test_clusters_in_batches(con, monkeypatch, room):
    monkeypatch.setattr(clusters, "MAX_GROUP_SUMS", room)
    monkeypatch.setattr(fetching, "_BATCH_LENGTHS", (960,))
    frame = Shape(6_000, (3, 9, 12), 2).simulate().to_pandas()
    frame["firm"] = np.maximum(np.random.default_rng(0).integers(-900, 900, len(frame)), 0)  # one spans many batches
    formula = "y ~ f0 + f1 + f2 + x0 + x1"
    settings = {"cov_type": "cluster", "cov_kwds": {"groups": frame.firm, "use_correction": False}}
    result, count = glm(frame, formula, "binomial", fit=settings), frame.firm.nunique()
    errors = result.bse * np.sqrt(count / (count - 1))
    assert_close(*columns(sqlglm.fit(con, frame, formula, cluster="firm")), result.params, errors)


def test_a_nested_factor_costs_its_columns_and_not_its_grid(con):
    rng = np.random.default_rng(0)
    city = rng.integers(0, 100, 40_000)
    frame = pd.DataFrame({"y": rng.normal(city / 50), "state": city % 20, "city": city, "x": rng.normal(size=40_000)})
    store(con, frame.assign(firm=rng.integers(0, 20_000, 40_000)))
    tracemalloc.start()
    model = sqlglm.fit(con, "t", "y ~ x + C(state) / C(city)", cluster="firm")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200e6  # the firms times the grid of 2,000 cells would take 280 MB
    plain = sqlglm.fit(con, "t", "y ~ x + C(city)", cluster="firm", pushdown=True)
    assert_close(*(values[1] for values in (*columns(model), *columns(plain))))


def test_selection_and_cross_validation_agree(con):
    store(
        con, Shape(20_000, (2, 3, 5, 7, 12, 9), 2).simulate().to_pandas().assign(noise=np.resize(list("pqr"), 20_000))
    )
    chosen = [sqlglm.select_terms(con, "t", criterion="bic", pushdown=pushdown) for pushdown in (False, True)]
    assert chosen[0].formula == chosen[1].formula
    assert "noise" not in chosen[0].formula
    losses = [sqlglm.cross_validate(con, "t", pushdown=pushdown)["loss"].to_numpy() for pushdown in (False, True)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-7)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_ctrl_c_in_the_middle_of_the_batches(con, many, streamed, monkeypatch, in_transaction):
    advance = sqlglm.passes.progress.Monitor.advance
    monkeypatch.setattr(sqlglm.passes.progress.Monitor, "advance", lambda *_: signal.raise_signal(signal.SIGINT))
    if in_transaction:
        con.begin()
    con.execute("CREATE TABLE mine AS SELECT 1")
    with pytest.raises(KeyboardInterrupt):
        sqlglm.fit(con, "t")
    assert leftovers(con) == []
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("sqlglm")]
    monkeypatch.setattr(sqlglm.passes.progress.Monitor, "advance", advance)
    assert sqlglm.fit(con, "t").glance()["converged"]
    if in_transaction:
        con.commit()
    assert con.sql("FROM mine").fetchall() == [(1,)]


@pytest.mark.parametrize("change", ["f6 = 'new' || rowid", "x0 = NULL", "x0 = 'nan'"])
@pytest.mark.quick(change="f6 = 'new' || rowid")
def test_a_file_that_changes_between_passes_is_refused(many, streamed, tmp_path, monkeypatch, change):
    con, other, path = sqlglm.connect(), duckdb.connect(), str(tmp_path / "t.parquet")
    store(other, many)
    other.table("t").write_parquet(path)
    other.execute(f"UPDATE t SET {change} WHERE rowid < 50")
    announce = rows.BatchRows.announce_batches

    def rewrite(*arguments):
        other.table("t").write_parquet(path)
        announce(*arguments)

    monkeypatch.setattr(rows.BatchRows, "announce_batches", rewrite)
    with pytest.raises(SqlglmError, match="changing"):
        sqlglm.fit(con, path)


@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.parametrize("size", [600, 120_000])
@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.quick(size=600)
def test_errors_and_dispersion_are_those_at_the_reported_estimate(con, size, link, pushdown):
    rng, law = np.random.default_rng(5), stats.norm if link == "probit" else stats.logistic
    x = rng.normal(size=size)
    y = (rng.random(size) < law.cdf(2 * x)) * 1
    x[0], y[0] = 3.75 if link == "probit" else 9, 0
    model = sqlglm.fit(con, pd.DataFrame({"y": y, "x": x}), family="quasibinomial", link=link, pushdown=pushdown)
    design = np.column_stack([np.ones(size), x])
    eta = design @ columns(model)[0]
    pearson = np.where(y == 1, law.sf(eta) / law.cdf(eta), law.cdf(eta) / law.sf(eta)).sum() / (size - 2)
    weights = np.exp(2 * law.logpdf(eta) - law.logcdf(eta) - law.logsf(eta))
    errors = np.sqrt(pearson * np.linalg.inv((design.T * weights) @ design).diagonal())
    assert model.glance()["dispersion"] == pytest.approx(pearson, rel=1e-9)
    assert columns(model)[1] == pytest.approx(errors, rel=1e-4)
    if (size, link) == (600, "probit"):  # R: glm(y ~ x, quasibinomial("probit"))
        assert columns(model)[1] == pytest.approx([49.3569745843, 83.9415908564], rel=1e-4)
