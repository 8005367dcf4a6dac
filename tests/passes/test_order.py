"""Ranks and quantiles from sums by bins, against a sort in numpy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.algebra import ONE, column, evaluate, to_integer
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.engines.sites import engine_for
from sqlglm.passes.codes import Input
from sqlglm.passes.order import grid, histogram, ranks
from sqlglm.passes.order.quantiles import Column
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import Rows
from tests.conftest import store

S, Y, W = map(column, "syw")
ERROR = 3e-4  # in place of 1e-6, so that 20,000 rows fill their bins as millions would

# From a standard normal number, which also decides the events, to a score.
SCORES = {
    "ordinary": lambda z, rng: special.expit(z),
    "heavy tails": lambda z, rng: z / np.abs(rng.normal(size=len(z))) ** 2,
    "many magnitudes": lambda z, rng: np.exp(40 * z),
    "all crowded": lambda z, rng: 0.3 + 1e-11 * z,
    "half crowded": lambda z, rng: np.where(rng.random(len(z)) < 0.5, 0.7 + 1e-10 * z, z),
    "many crowds": lambda z, rng: np.round(10 * z) + 1e-9 * z,
    "huge ties": lambda z, rng: np.where(rng.random(len(z)) < 0.6, np.clip(np.round(z), -1, 1), z),
    "saturated": lambda z, rng: special.expit(60 * z),
    "one outlier": lambda z, rng: np.r_[1e30, z[1:]],
    "reversed": lambda z, rng: -z,
    "noise": lambda z, rng: rng.normal(size=len(z)),
}


def exactly(score, events, others):
    """The AUC and the KS statistic."""
    place = np.unique(score, return_inverse=True)[1]
    p, q = (np.bincount(place, each) / each.sum() for each in (events, others))
    return p @ (np.cumsum(q) - q / 2), np.abs(np.cumsum(p - q)).max()


def drawn(kind, seed, length=20_000):
    """By the seed, the events are common, rare or shares; the weights equal or skewed; and the rows sorted or not."""
    rng = np.random.default_rng([seed, list(SCORES).index(kind)])
    z = rng.normal(size=length)
    chance = special.expit(1.5 * z - (6 if seed % 3 == 1 else 0))
    y = rng.binomial(3, chance) / 3 if seed % 3 == 2 else rng.binomial(1, chance).astype(float)
    weights = rng.lognormal(size=length) if seed % 2 else np.ones(length)
    frame = pd.DataFrame(
        {"s": SCORES[kind](z, rng), "y": y, "w": weights, "g": rng.choice(4, length, p=[0.7] + 3 * [0.1])}
    )
    return frame.sort_values("s") if seed % 4 == 3 else frame


def rows_of(engine, frame, pushdown=False):
    reads, inputs = {name: name for name in frame}, {name: Input(name, name) for name in frame}
    return Rows(engine, Monitor(), "t", (), reads, inputs, len(frame), pushdown=pushdown)


def ranked(rows, weight=W):
    return ranks.ranking(histogram.histogram(rows, S, ranks.ranking_sums(rows, weight * Y, weight * (1 - Y)), ""))


@pytest.fixture
def in_miniature(monkeypatch):
    for name, value in {
        "AUC_ERROR": ERROR,
        "KS_ERROR": ERROR,
        "KS_SHARE": 0.01,
        "EXACT_ROWS": 0,
        "_BINS_A_PART": 16,
    }.items():
        monkeypatch.setattr(ranks, name, value)
    monkeypatch.setattr(ranks, "SORTED_AT_ONCE", 5_000)
    monkeypatch.setattr(grid, "_FEWEST_BINS", 1_000)
    monkeypatch.setattr(grid, "_MOST_BINS", 7_000)
    monkeypatch.setattr(histogram, "_MOST_SORTED_ROWS", 500)


def check_ranking(found, frame):
    auc, ks = exactly(frame.s, frame.w * frame.y, frame.w * (1 - frame.y))
    assert abs(found.auc - auc) <= found.bound + 1e-12
    assert found.bound <= ERROR
    assert ks - min(ERROR, 0.01 * ks) <= found.ks <= ks + 1e-12


def check_shares(rows, frame, count):
    sums = {"size": ("SUM", W), "events": ("SUM", W * Y)}
    found = histogram.histogram(rows, S, sums, "").in_equal_shares("size", count).bins
    by_score = frame.assign(events=frame.w * frame.y, n=1).groupby("s")[["w", "events", "n"]].sum()
    before = by_score.w.cumsum() - by_score.w
    expected = by_score.groupby(np.floor(before * count / frame.w.sum() + 1e-9)).sum()
    assert found["n_rows"].tolist() == expected.n.tolist()
    np.testing.assert_allclose([found["size"], found["events"]], [expected.w, expected.events], rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.quick(seed=0, kind=["ordinary", "heavy tails", "half crowded", "huge ties", "saturated"])
def test_the_auc_lies_within_its_bound_and_the_shares_are_exact(con, in_miniature, kind, seed):
    frame = store(con, drawn(kind, seed))
    with (engine := DuckDBEngine(con)).snapshot():
        for pushdown in (False, True):
            check_ranking(ranked(rows_of(engine, frame, pushdown), W if seed % 2 else ONE), frame)
        check_shares(rows_of(engine, frame), frame, (1, 10, 200)[seed % 3])


def test_the_bound_is_reached_where_every_bin_has_its_events_on_top(con, in_miniature):
    """Each event lies just above another row. The bins cannot see that, so the error is all that the bound allows."""
    base = np.random.default_rng(0).random(1_900)
    frame = store(con, pd.DataFrame({"s": np.r_[base, base + 1e-12], "y": np.repeat([0.0, 1.0], len(base)), "w": 1.0}))
    with (engine := DuckDBEngine(con)).snapshot():
        check_ranking(found := ranked(rows_of(engine, frame)), frame)
    assert exactly(frame.s, frame.y, 1 - frame.y)[0] - found.auc > found.bound / 3 > 0


@pytest.mark.parametrize("seed", [0, 5])
def test_a_large_group_gets_bins_and_the_others_are_exact(con, in_miniature, seed):
    frame = store(con, drawn("ordinary", seed).assign(y=lambda own: own.y * (own.g != 2)))
    totals = frame.assign(p=frame.w * frame.y, q=frame.w * (1 - frame.y), n=1).groupby("g")[["p", "q", "n"]].sum()
    with (engine := DuckDBEngine(con)).snapshot():
        group = to_integer(column("g"))
        found = ranks.rankings_by_group(rows_of(engine, frame), S, S, W * Y, W * (1 - Y), group, totals.to_numpy().T)
    assert [each.bound > 0 for each in found] == [True, False, False, False]
    assert np.isnan([found[2].auc, found[2].ks]).all()
    for place in (0, 1, 3):
        check_ranking(found[place], frame[frame.g == place])


@pytest.mark.parametrize("kind", ["heavy tails", "huge ties", "half crowded"])
@pytest.mark.quick(kind="heavy tails")
def test_quantiles_are_numpys(con, in_miniature, kind):
    frame, shares = store(con, drawn(kind, 0, 120_000)), [0, 0.001, 0.25, 0.5, 0.8, 1]
    with (engine := DuckDBEngine(con)).snapshot():
        found = Column(rows_of(engine, frame), S, ONE, frame.s.min(), frame.s.max()).quantiles(shares)
    np.testing.assert_allclose(found, np.quantile(frame.s, shares), rtol=1e-11)


@pytest.mark.parametrize("engine", ["postgres", pytest.param("spark", marks=pytest.mark.xdist_group("spark"))])
def test_on_other_engines(request, con, in_miniature, engine):
    other = request.getfixturevalue(engine)
    for kind, seed in (("ordinary", 0), ("huge ties", 5), ("half crowded", 3), ("saturated", 2)):
        frame = store(con, drawn(kind, seed))
        if engine == "spark":
            other.createDataFrame(con.table("t").to_arrow_table()).localCheckpoint().createOrReplaceTempView("t")
        else:
            other.execute("DROP TABLE IF EXISTS t")
            copy_to_postgres(con.table("t"), other, "t")
        with (own := engine_for(other)).snapshot():
            check_ranking(ranked(rows_of(own, frame)), frame)
            check_shares(rows_of(own, frame), frame, 10)


def simulated(length):
    rng = np.random.default_rng(1)
    x, g, time = rng.normal(size=length), rng.integers(3, size=length), rng.uniform(0.1, 2, length)
    columns = {"x": x, "g": np.array(["a", "b", "it's"])[g], "time": time, "w": rng.integers(1, 4, length)}
    events = {"y": rng.binomial(1, special.expit(x + g / 2 - 1)), "claims": rng.poisson(time * np.exp(x / 2 - 1))}
    return pd.DataFrame(columns | events)


@pytest.fixture
def passes(monkeypatch):
    """The number of rows that each pass over the rows returns."""
    lengths, run = [], Rows.run

    def counted(self, *arguments):
        found = run(self, *arguments)
        lengths.append(len(next(iter(found.values()))))
        return found

    monkeypatch.setattr(Rows, "run", counted)
    return lengths


def test_a_large_table_is_read_twice_and_stays_in_the_database(con, passes):
    frame = store(con, simulated(1_200_000))
    model = sqlglm.fit(con, "t", "y ~ x + g")
    p, y = model.predict("t").df().prediction.to_numpy(), frame.y.to_numpy()
    passes.clear()
    (found,), lift = model.evaluate().to_pylist(), model.lift()
    assert len(passes) == 4
    assert sum(passes) < 0.02 * len(frame)
    auc = stats.mannwhitneyu(p[y == 1], p[y == 0]).statistic / y.sum() / (1 - y).sum()
    assert 0 < abs(found["auc"] - auc) < 1e-6
    assert found["ks"] == pytest.approx(exactly(p, y, 1 - y)[1], abs=1e-5)
    assert found["log_loss"] == pytest.approx(-np.mean(np.log(np.where(y, p, 1 - p))), rel=1e-10)
    np.testing.assert_allclose(lift["mean_response"], y[np.argsort(-p)].reshape(10, -1).mean(axis=1), rtol=1e-12)
    con.execute("UPDATE t SET x = x + 1 WHERE rowid = 5")
    for ask in (model.evaluate, model.lift, model.confusion):
        with pytest.raises(SqlglmError, match="rows have changed"):
            ask()


def test_a_few_thousand_scores_are_ranked_exactly_where_the_rows_do_not_repeat(con):
    frame = store(con, simulated(1_200_000).assign(x=lambda own: own.x.round(3)))
    with (engine := DuckDBEngine(con)).snapshot():
        frame = store(con, frame.assign(s=frame.x, y=frame.y * 1.0))
        found = ranked(rows_of(engine, frame), ONE)
    assert found.bound == 0
    assert (found.auc, found.ks) == pytest.approx(exactly(frame.s, frame.y, 1 - frame.y), abs=1e-12)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ bs(x, df = 20)"], ids=["narrow", "wide"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.quick(family="binomial", formula="y ~ x + g")
def test_exposure_and_frequencies_on_each_route(con, in_miniature, family, formula):
    frame, link = store(con, simulated(110_000)), {"binomial": "cloglog", "poisson": "log"}[family]
    model = sqlglm.fit(con, "t", formula, family=family, link=link, exposure="time", frequency="w")
    p, unit = (np.asarray(model.scores(each)) for each in (frame, frame.assign(time=1.0)))
    (found,), events, size = model.evaluate().to_pylist(), frame.w * frame.y, frame.w * frame.time
    assert found["gini"] == pytest.approx(2 * exactly(unit, events, size)[0] - 1, abs=2 * ERROR)
    if family == "binomial":
        assert (found["auc"], found["ks"]) == pytest.approx(exactly(p, events, frame.w - events), abs=ERROR)
    ordered = frame.assign(size=size, events=events).iloc[np.argsort(unit)]
    tenths = ordered.groupby((ordered["size"].cumsum() - ordered["size"]) * 10 // size.sum())[
        ["w", "events", "size"]
    ].sum()
    lift = model.lift()
    assert lift["n_obs"].to_pylist() == tenths.w.tolist()[::-1]
    np.testing.assert_allclose(lift["mean_response"], (tenths.events / tenths["size"])[::-1], rtol=1e-9)


def test_rows_that_get_no_profile_are_checked_as_those_that_do(con):
    frame = simulated(110_000)
    store(con, frame.assign(time=frame.time - 0.1))
    model = sqlglm.fit(con, "t", "claims ~ x + g + offset(log(time))", family="poisson")
    odd = frame.astype({"claims": float})
    odd.loc[0, "x"], odd.loc[1, "x"], odd.loc[2, "g"], odd.loc[3, "claims"] = np.inf, np.nan, "new", np.nan
    odd.loc[4, ["time", "claims"]] = 0
    store(con, odd, "odd")
    store(con, odd[4:], "clean")
    for ask in (model.evaluate, model.lift):
        with pytest.warns(SqlglmWarning, match="4 of 110,000 rows are left out"):
            found = ask("odd")
        np.testing.assert_allclose(found.to_pandas(), ask("clean").to_pandas(), rtol=1e-9)
    con.execute("UPDATE clean SET claims = 'inf' WHERE rowid = 7")
    with pytest.raises(SqlglmError, match="'claims' is infinite"):
        model.evaluate("clean")


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_row_with_no_exposure_and_no_events_adds_no_deviance(con, family):
    frame = store(con, simulated(110_000))
    store(con, frame[:2_000].assign(claims=lambda own: own.claims**2), "few")
    model = sqlglm.fit(con, "few", "claims ~ x", family=family, exposure="time")
    store(con, pd.concat([frame, frame[:10_000].assign(time=0.0, claims=0)]), "idle")
    expected = model.evaluate("t")["mean_deviance"][0].as_py() * 110_000 / 120_000
    assert model.evaluate("idle")["mean_deviance"][0].as_py() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("place", ["lowest", "middle"])
@pytest.mark.parametrize("rounding", [-1e-15, 1e-15])
def test_tied_scores_keep_their_bin_where_a_later_pass_rounds_them_otherwise(con, in_miniature, place, rounding):
    """Numpy and the database may add up a linear predictor in different orders."""
    frame = drawn("ordinary", 0)
    tie = frame.s.min() if place == "lowest" else frame.s.median()
    frame = store(con, frame.assign(s=frame.s.mask(frame.index % 3 == 0, tie)))
    with (engine := DuckDBEngine(con)).snapshot():
        scores = histogram.histogram(rows := rows_of(engine, frame), S, ranks.ranking_sums(rows, Y, 1 - Y), "")
        keys = [scores.slots.key, grid.fine_grid(scores, ERROR).key]
    tied, moved = (evaluate(keys, s=np.array([each])) for each in (tie, tie * (1 + rounding)))
    np.testing.assert_array_equal(moved, tied)
