"""RASMR's representatives of a binary response hold exactly the table's rows and events."""

import duckdb
import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm.passes.plan import Route, forcing
from tests.conftest import store

pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")  # The partitions are coarse on purpose.

LINKS = ["logit", "probit", "cloglog", "loglog", "cauchit"]
METHODS = {
    "default": {},
    "published": {"exact": False, "iterations": 3},
    "delta": {"exact": False, "iterations": 2, "delta": 0.5},
}


def delays(rows=3_000):
    """Return rows of which a few lie so far out, on each side, that their scores underflow to zero."""
    rng = np.random.default_rng(0)
    x = np.round(rng.normal(size=rows), 2)
    x[:30], x[30:60] = rng.uniform(2_000, 3_000, 30), rng.uniform(-3_000, -2_000, 30)
    frame = pd.DataFrame({"x": x, "y": (rng.logistic(size=rows) < x).astype(int), "w": rng.uniform(0.5, 2, rows)})
    return frame.assign(block=np.clip(np.round(2 * x), -9, 9).astype(int))


def assert_holds_the_events(model, weight, y):
    points = model.representatives.to_pandas()
    assert (points.n.sum(), points.n @ points.y) == pytest.approx((weight.sum(), weight @ y), rel=1e-12)
    assert model.glance()["aic_representatives"] == pytest.approx(model.glance()["aic"], rel=0.05)
    return points


@pytest.mark.parametrize(
    "route", [Route.FETCHED, Route.DISTINCT, Route.SQL, Route.STREAMED], ids=lambda each: each.name
)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.quick("FETCHED", method="published")
@pytest.mark.quick(link="cloglog", method="default")
@pytest.mark.quick("SQL", link="probit", method="delta")
def test_blocks_whose_scores_underflow_keep_their_events(con, link, method, route):
    frame = store(con, delays())
    with forcing(route):
        model = sqlglm.fit(con, "t", "y ~ x", link=link, weights="w", partition="block", **METHODS[method])
    assert set(assert_holds_the_events(model, frame.w, frame.y).y) == {0, 1}


@pytest.mark.parametrize("method", ["default", "published"])
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.quick(link="cloglog")
def test_blocks_that_a_site_pools_keep_their_events(link, method):
    frame, parts = delays(), {"even": duckdb.connect(), "odd": duckdb.connect()}
    for start, part in enumerate(parts.values()):
        store(part, frame[start::2])
    model = sqlglm.fit(sqlglm.Sites(parts), "t", "y ~ x", link=link, partition="block", **METHODS[method])
    points = assert_holds_the_events(model, np.ones(len(frame)), frame.y)
    assert points.y[points.block < 0].between(0, 1, inclusive="neither").any()


def test_a_separated_table_keeps_its_events(con):
    frame = store(con, delays()[:60])
    points = sqlglm.fit(con, "t", "y ~ x", link="cloglog").representatives.to_pandas()
    assert (points.n.sum(), points.n @ points.y) == (60, frame.y.sum())
