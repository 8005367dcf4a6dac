"""Sites give the pooled answer, and nothing small leaves them."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import Sites, SqlglmError, SqlglmWarning
from sqlglm.engines.sites import Site
from sqlglm.passes.sites import rules
from sqlglm.translation.dialects import dialect_named
from sqlglm.translation.trees import ALL, select
from tests.conftest import mixed_frame, store
from tests.engines.test_other_engines import FITS
from tests.oracle import assert_same, assert_same_figures

CUTS = [0, 500, 1100, 1500]


def split(con, frame, min_rows=10):
    """The whole as t in `con`, and a part as t at each of three sites."""
    store(con, frame)
    parts = {name: duckdb.connect() for name in ("eu", "us", "jp")}
    for index, part in enumerate(parts.values()):
        store(part, frame[CUTS[index] : CUTS[index + 1]])
    return Sites(parts, min_rows), parts


@pytest.fixture(autouse=True)
def left(monkeypatch):
    """Every result that leaves a site in a test here is checked: each of its rows must count ten rows or more."""
    results, query = [], Site.query

    def watched(site, sql):
        results.append(query(site, sql))
        return results[-1]

    monkeypatch.setattr(Site, "query", watched)
    yield results
    assert all(count >= 10 for result in results for count in result["n_rows"].to_pylist())


@pytest.mark.parametrize("case", [case for case in FITS if case not in ("probit", "mr", "rasmr")])
@pytest.mark.quick("logit", "zinb")
def test_fits_equal_the_pooled_fit(con, case):
    frame = mixed_frame(1500)
    sites, _ = split(con, frame.assign(x=frame.x.mask(frame.index < 3)))
    formula, options = FITS[case]
    ours, pooled = (sqlglm.fit(each, "t", formula, **options) for each in (sites, con))
    assert_same(ours, pooled)
    assert_same_figures(ours, pooled)


def test_levels_are_united_and_no_value_of_a_row_leaves(con, left):
    frame, site = mixed_frame(1500), np.repeat([0, 1, 2], np.diff(CUTS))
    frame = frame.assign(g=np.where((site == 1) & (frame.g == "a"), "it's\\", frame.g), size=site**2 + 0.5)
    frame = frame.assign(h=np.resize(range(23), 1500) + (site == 2))  # its cells with g have a few rows each
    sites, parts = split(con, frame)
    parts["us"].execute("ALTER TABLE t RENAME x TO X; ALTER TABLE t ALTER h TYPE DOUBLE")
    formula = "level ~ x + z + g + C(h) + size"
    assert_same(sqlglm.fit(sites, "t", formula), sqlglm.fit(con, "t", formula))
    numbers = np.concatenate([result.to_pandas().select_dtypes("float").to_numpy().ravel() for result in left])
    assert not np.isin(frame[["x", "z", "level"]], numbers).any()
    assert sorted((entry["rows"], entry["bytes"]) for entry in sites.log) == sorted((len(r), r.nbytes) for r in left)


def test_the_bytes_do_not_grow_with_the_rows():
    sizes = []
    for rows in (2_000, 200_000):
        store(only := duckdb.connect(), mixed_frame(rows))
        sqlglm.fit(sites := Sites({"only": only}), "t", "y ~ x + g")
        sizes.append(max(entry["bytes"] for entry in sites.log))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("partition", [None, "g + quantiles(6)", "round(x, 1) + round(z) + g"])
@pytest.mark.quick(partition=None)
def test_small_blocks_are_pooled_and_rasmr_still_reaches_the_maximum(con, partition):
    sites, _ = split(con, mixed_frame(1500))
    model = sqlglm.fit(sites, "t", "y ~ x + z + g", exact=False, iterations=5, partition=partition)
    assert_same(model, sqlglm.fit(con, "t", "y ~ x + z + g"))
    blocks = model.representatives.to_pandas()
    assert (blocks.n.min() >= 10, blocks.n.sum(), blocks.block.min() < 0) == (True, 1500, True)


@pytest.mark.parametrize("seed", range(12))
def test_the_rules_on_random_group_sizes(con, seed):
    rng = np.random.default_rng(seed)
    sizes = np.append(rng.geometric(rng.choice([0.02, 0.1, 0.6]), rng.integers(1, 60)), 10)
    store(con, pd.DataFrame({"grp": rng.permutation(len(sizes)), "n_rows": sizes}))
    for query in (rules.pooled(select(ALL, "t"), {"n_rows": "SUM"}, 10, 8), rules.runs(select(ALL, "t"), 10)):
        counts = con.sql(dialect_named("duckdb").render(query)).df().n_rows
        assert counts.min() >= 10
        assert counts.sum() == sizes.sum()
        assert len(counts) >= np.minimum(sizes, 10).sum() // 40


def test_cpm(con):
    frame = mixed_frame(1500)
    sites, _ = split(con, frame.assign(level=frame.level + 6 * (frame.index >= 1100), far=1.0 * (frame.index >= 1100)))
    assert_same(*(sqlglm.cpm(each, "t", "k ~ x + g", link="probit") for each in (sites, con)))
    with pytest.raises(SqlglmError, match="Site 'eu': Some level of the outcome 'level'.*method='bin'"):
        sqlglm.cpm(sites, "t", "level ~ x", method="exact")
    with pytest.warns(SqlglmWarning, match="binned"):
        binned = sqlglm.cpm(sites, "t", "level ~ x + g")
    assert binned.glance()["n_levels"] > 15
    assert_same(binned, sqlglm.cpm(con, "t", "level ~ x + g"), 0.7)
    assert sqlglm.cpm(sites, "t", "amount ~ x", method="bin", levels=8).glance()["n_levels"] == 8


def test_selection_cross_validation_prediction_and_saving(con):
    sites, parts = split(con, frame := mixed_frame(1500))
    formula, options = "count ~ x + g + w", {"family": "poisson"}
    model, pooled = (sqlglm.select_terms(each, "t", formula, name="m", **options) for each in (sites, con))
    assert_same(model, pooled)
    losses = [
        sqlglm.cross_validate(each, "t", formula, folds="k", **options)["loss"].to_numpy() for each in (sites, con)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-7)
    assert sum(sqlglm.cross_validate(sites, "t", formula, **options)["n_obs"].to_pylist()) == 1500
    assert model.dispersion_test()["statistic"].to_numpy() == pytest.approx(
        pooled.dispersion_test()["statistic"].to_numpy()
    )
    expected = pooled.predict("t").df().prediction.to_numpy()
    assert sqlglm.load(sites, "m").predict("t")["jp"].df().prediction.to_numpy() == pytest.approx(expected[1100:])
    assert parts["us"].sql("FROM m_predict('t')").df().prediction.to_numpy() == pytest.approx(expected[500:1100])
    assert model.predict(frame).df().prediction.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        ("UPDATE t SET g = 'SECRET' WHERE rowid < 9", "y ~ g", {}, "Site 'us': Some level of 'g'"),
        ("UPDATE t SET y = rowid < 4", "y ~ x", {}, "Site 'us': Some level of 'y'"),
        ("DELETE FROM t WHERE g = 'a' AND k = 1 AND rowid > 40", "y ~ g * C(k)", {}, "Site 'us': A group"),
        ("DELETE FROM t WHERE rowid > 5", "y ~ x", {}, "Site 'us': It has fewer than 10"),
        (
            "UPDATE t SET count = -777 WHERE rowid = 3",
            "count ~ x",
            {"family": "poisson"},
            "negative on some row at 'us'",
        ),
        ("UPDATE t SET z = -777 WHERE rowid = 3", "y ~ log(z)", {}, "undefined.* at 'us'"),
        ("UPDATE t SET w = -777 WHERE rowid = 3", "y ~ x", {"weights": "w"}, "negative on some row at 'us'"),
        ("UPDATE t SET g = 'SECRET'", "y ~ I(CAST(if(len(g) > 1, g, '1') AS INT))", {}, "Site 'us': A query failed"),
        ("ALTER TABLE t DROP x", "y ~ .", {}, "Site 'us': Unknown column 'x'"),
        ("ALTER TABLE t ALTER x TYPE VARCHAR", "y ~ x", {}, "text at 'us'"),
        ("DROP TABLE t", "y ~ x", {}, "Site 'us': Unknown table"),
        ("FROM t", "y ~ x", {"method": "smr"}, "single rows"),
        ("FROM t", "y ~ x", {"exact": False, "delta": 1}, "delta= needs"),
        ("FROM t", "y ~ x", {"partition": "kmeans(5)"}, "kmeans.. needs"),
        ("FROM t", "y ~ x", {"method": "mr", "representative": "median"}, "single rows"),
        ("FROM t", "y ~ x", {"cluster": "g"}, "may span sites"),
    ],
)
@pytest.mark.quick(
    message=["Site 'us': Some level of 'g'", "undefined.* at 'us'", "Site 'us': Unknown table", "may span sites"]
)
def test_refusals_name_the_site_and_quote_no_row(con, change, formula, options, message):
    sites, parts = split(con, mixed_frame(1500))
    parts["us"].execute(change).fetchall()
    with pytest.raises(SqlglmError, match=message) as caught:
        sqlglm.fit(sites, "t", formula, **options)
    error, told = caught.value, ""
    while error is not None:
        error, told = error.__cause__ or error.__context__, told + str(error)
    assert "SECRET" not in told and "777" not in told
    assert parts["eu"].sql("SELECT txid_current()").fetchall() != parts["eu"].sql("SELECT txid_current()").fetchall()


def test_a_closed_site_is_named_and_subsampling_is_refused(con):
    sites, parts = split(con, mixed_frame(1500))
    with pytest.raises(SqlglmError, match="single rows"):
        sqlglm.subsample(sites, "t", "y ~ x")
    with pytest.raises(SqlglmError, match="cluster= needs"):
        sqlglm.fit(sites, "t", "y ~ x", cluster="g")
    assert not sites.log
    parts["jp"].close()
    with pytest.raises(SqlglmError, match="Site 'jp'"):
        sqlglm.fit(sites, "t", "y ~ x")


def test_many_rows_do_not_pass_for_many_outcome_levels(con, monkeypatch):
    monkeypatch.setattr("sqlglm.kinds.ordinal.setup.MAX_EXACT_LEVELS", 20)
    sites, _ = split(con, mixed_frame(1500).assign(grade=np.arange(1500) % 5))
    assert sqlglm.cpm(sites, "t", "grade ~ x").intercepts.num_rows == 4  # and no warning of binning


def test_each_site_can_be_a_fold(con):
    sites, _ = split(con, mixed_frame(1500).assign(site=np.searchsorted(CUTS, np.arange(1500), side="right")))
    ours, pooled = (sqlglm.cross_validate(each, "t", "y ~ x + g", folds="site") for each in (sites, con))
    assert ours["n_obs"].to_pylist() == [500, 600, 400]
    assert ours["loss"].to_pylist() == pytest.approx(pooled["loss"].to_pylist())


def test_postgres_as_a_site(con, postgres):
    _, parts = split(con, mixed_frame(1500))
    copy_to_postgres(parts["jp"].table("t"), postgres, "t")
    sites = Sites({**parts, "jp": postgres})
    assert_same(
        *(sqlglm.fit(each, "t", "y ~ x + g + C(k)", partition="round(x, 1)", name="m") for each in (sites, con))
    )
    assert_same(sqlglm.cpm(sites, "t", "level ~ x", method="bin"), sqlglm.cpm(con, "t", "level ~ x"), 0.5)
    assert sum(sqlglm.cross_validate(sites, "t", "y ~ x")["n_obs"].to_pylist()) == 1500
