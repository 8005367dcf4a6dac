"""A follow-up refuses rows that have changed since the fit."""

import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.analysis.follow_ups import OWN_ROWS
from tests.conftest import store
from tests.tables import assert_alike


@pytest.mark.parametrize("function", [sqlglm.fit, sqlglm.cpm])
@pytest.mark.parametrize("change", ["DELETE FROM t WHERE rowid = 7", "UPDATE t SET x = -x WHERE rowid = 7"])
@pytest.mark.quick(change="UPDATE t SET x = -x WHERE rowid = 7")
def test_changed_rows_give_no_numbers(con, small, function, change):
    function(con, "t", "count ~ x + g", name="m")
    model = sqlglm.load(con, "m")
    before = {name: call(model) for name, call in OWN_ROWS.items() if name != "profile"}
    con.execute(f"CREATE TABLE moved AS FROM t ORDER BY x; {change}")
    for call in (
        *OWN_ROWS.values(),
        sqlglm.Model.evaluate,
        sqlglm.Model.lift,
        sqlglm.Model.augment,
        sqlglm.Model.update,
    ):
        with pytest.raises(SqlglmError, match="rows have changed"):
            call(model)
    for name, table in before.items():
        assert_alike(OWN_ROWS[name](model, source="moved"), table)


def test_changes_that_leave_the_deviance_or_the_ranges_alone_are_seen(con, small):
    con.execute("CREATE TABLE u AS SELECT y, x, 1 AS side FROM t UNION ALL SELECT y, x, -1 FROM t")
    unmoved, sample = sqlglm.fit(con, "u", "y ~ x + side", se="hc1"), sqlglm.subsample(con, "t", "y ~ x", size=200)
    before = sqlglm.fit(con, "t", "level ~ x")
    con.execute("UPDATE u SET side = -1 WHERE rowid < 9 AND y = 1")
    store(con, small.assign(x=small.x.to_numpy()[::-1]))
    for model in (unmoved, sample):
        with pytest.raises(SqlglmError, match="rows have changed"):
            model.evaluate()
    with pytest.raises(SqlglmError, match="rows differ"):
        sqlglm.compare(before, sqlglm.fit(con, "t", "level ~ x + w"))
