"""Analyses at sites, on PostgreSQL and on Spark, against DuckDB on the same rows."""

import numpy as np
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmWarning
from tests.analysis.follow_ups import FORMULA, OWN_ROWS
from tests.conftest import mixed_frame
from tests.passes.sites.test_sites import left, split  # noqa: F401
from tests.tables import assert_alike


def everything(model):
    calls = [*OWN_ROWS.values(), sqlglm.Model.lift, lambda model: model.evaluate(by="k")]
    return [call(model) for call in calls]


def test_at_sites(con):
    sites, _ = split(con, mixed_frame(1500))
    ours, pooled = (sqlglm.fit(each, "t", FORMULA, se="model") for each in (sites, con))
    for name in ("anova", "effects", "means"):
        assert_alike(OWN_ROWS[name](ours), OWN_ROWS[name](pooled), 1e-4)
    assert_alike(ours.update(se="hc3").tidy(), pooled.update(se="hc3").tidy(), 1e-4)
    with pytest.warns(SqlglmWarning, match="may not leave"):
        table = ours.evaluate(by="k")
    assert table["auc"].null_count == 3
    assert_alike(table.select(["rmse", "brier"]), pooled.evaluate(by="k").select(["rmse", "brier"]))
    assert ours.lift(bins=4)["lift"].to_numpy() == pytest.approx(pooled.lift(bins=4)["lift"].to_numpy(), rel=0.1)


@pytest.mark.parametrize("engine", ["postgres", pytest.param("spark", marks=pytest.mark.xdist_group("spark"))])
def test_on_other_engines(request, con, small, engine):
    other = request.getfixturevalue(engine)
    if engine == "spark":
        other.createDataFrame(small).createOrReplaceTempView("t")
    else:
        copy_to_postgres(con.table("t"), other, "t")
    ours, theirs = (sqlglm.fit(each, "t", "y ~ log(z) + g", name="after") for each in (con, other))
    for a, b in zip(everything(theirs), everything(ours), strict=True):
        assert_alike(a, b, 1e-4)
    for _ in range(2):
        theirs.evaluate(by="k", save=True)
    theirs.evaluate(save=True)
    run = (lambda sql: other.sql(sql).collect()) if engine == "spark" else (lambda sql: other.execute(sql).fetchall())
    assert len(run("SELECT * FROM sqlglm_evaluations")) == 4
    for call in (lambda model: model.augment(), lambda model: model.predict("t", type="probabilities")):
        found = call(theirs).toPandas() if engine == "spark" else call(theirs).df()
        np.testing.assert_allclose(
            *(each.sort_values("x").iloc[:, -1].tolist() for each in (found, call(ours).df())), rtol=1e-5
        )
    sqlglm.drop(other, "after")
    assert not run("SELECT * FROM sqlglm_evaluations")
