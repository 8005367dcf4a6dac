"""One model gives one score by every route, for random formulas over columns of random types."""

import contextlib
import functools
import io
import random
import sqlite3
import sys

import numpy as np
import pandas as pd
import pytest
import sqlglot

import sqlglm
from sqlglm import SqlglmError
from sqlglm.scoring import level_effects
from tests.dialects import DIALECTS, copied

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(Separation|zero part|alpha is 0|case or spaces):sqlglm.SqlglmWarning"
)

ROWS = 400
COLUMNS = {  # its values from a uniform u, the types that it may have, and the terms that may use it
    "x": (
        "round(u * 16 - 8, 2)",
        ["DOUBLE", "FLOAT", "DECIMAL(9, 2)"],
        [
            "x",
            "I(x^2)",
            "log(abs(x) + 1)",
            "round(x)",
            "round(x, 1)",
            "I(x % 3)",
            "I(CAST(x AS INTEGER))",
            "I(x > 0.1)",
            "pmax(x, 0)",
        ],
    ),
    "k": (
        "floor(u * 7) - 3",
        ["TINYINT", "INTEGER", "BIGINT", "DOUBLE"],
        ["k", "C(k)", "I(k / 2)", "I(k // 2)", "C(k % 2)", "I(k IN (1, 2))", "coalesce(k, 9)"],
    ),
    "s": (
        "['Yes', 'No', 'it''s', 'a,b', 'é', 'yes '][1 + CAST(floor(u * 6) AS INT)]",
        ["VARCHAR", "ENUM('é', 'No', 'Yes', 'it''s', 'a,b', 'yes ')"],
        ["s", "I(s = 'Yes')", "I(s LIKE 'y%')", "length(s)", "substring(s, 1, 1)"],
    ),
    "b": ("u < 0.4", ["BOOLEAN", "VARCHAR", "INTEGER"], ["b", "C(b)", "I(b IS NULL)"]),
    "d": (
        "TIMESTAMPTZ '2020-12-20 00:00:00+00' + to_minutes(CAST(u * 40000 AS INT))",
        ["DATE", "TIMESTAMP", "TIMESTAMPTZ"],
        ["d", "C(month(d))", "dayofweek(d)", "week(d)", "strftime(d, '%Y')", "I(d >= '2021-01-01')", "dayname(d)"],
    ),
}
MODELS = [
    ("fit", "v", {}),
    ("fit", "I(v > 3)", {"link": "logit"}),
    ("fit", "I(v > 3)", {"link": "probit"}),
    ("fit", "I(v > 3)", {"link": "cloglog"}),
    ("fit", "ceil(v)", {"family": "poisson"}),
    ("fit", "v", {"family": "gamma", "link": "log"}),
    ("fit", "floor(v * v / 4)", {"family": "zip"}),
    ("cpm", "ceil(v)", {}),
    ("cpm", "round(v, 1)", {"link": "loglog"}),
]


def random_model(con, seed):
    """It is saved as m, and its rows are the table t."""
    rng = random.Random(seed)
    con.execute(f"SET TimeZone = '{rng.choice(['UTC', 'Asia/Tokyo', 'America/New_York'])}'")
    draws = np.random.default_rng(seed).random((ROWS, len(COLUMNS) + 1))
    con.register("draws", pd.DataFrame(draws, columns=["v", *COLUMNS]).assign(id=range(ROWS)))
    items = [
        f"(SELECT CAST({values} AS {rng.choice(types)}) FROM (SELECT {name} AS u) WHERE id % 41 <> {place}) AS {name}"
        for place, (name, (values, types, _)) in enumerate(COLUMNS.items())
    ]
    con.execute(f"CREATE TABLE t AS SELECT id, 1 + 4 * v AS v, {', '.join(items)} FROM draws ORDER BY id")
    first, *others = (rng.choice(COLUMNS[name][2]) for name in rng.sample(list(COLUMNS), 3))
    function, response, options = rng.choice(MODELS)
    formula = f"{response} ~ {first} {rng.choice('++*')} {' + '.join(others)}"
    return getattr(sqlglm, function)(con, "t", formula, name="m", **options)


def ordered(relation):
    return relation.order("id").df().prediction.to_numpy(float)


def assert_scores(found, expected, model):
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-9, atol=1e-12, err_msg=model.formula)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.quick(seed=0)
def test_every_route_on_duckdb_in_another_session(tmp_path, run, seed):
    path = str(tmp_path / "m.duckdb")
    with sqlglm.connect(path) as con:
        model = random_model(con, seed)
        expected, sql = ordered(model.predict("t")), model.to_sql()
        assert np.isfinite(expected).sum() >= model.glance()["n_obs"] > 0.9 * ROWS
        con.execute(f"COPY t TO '{tmp_path}/t.parquet'")
    with sqlglm.connect(path) as con:
        con.execute("SET TimeZone = 'Australia/Adelaide'; SET default_order = 'DESC'")
        for relation in (
            sqlglm.load(con, "m").predict("t"),
            sqlglm.load(con, "m").predict(f"{tmp_path}/t.parquet"),
            con.sql("FROM m_predict('t')"),
            con.sql(f"FROM m_predict('{tmp_path}/t.parquet')"),
            con.sql(f"SELECT id, {sql} AS prediction FROM t"),
        ):
            assert_scores(relation.df().sort_values("id").prediction, expected, model)
    printed = pd.read_csv(io.StringIO(run("predict", "m", "t", "--db", path, "--format", "csv")))
    assert_scores(printed.prediction, expected, model)


# The seeds whose formula reads an instant, for the dialects that have no named time zones.
REFUSED = {"sqlite": {1, 2, 5, 10, 15, 18}, "mariadb": {1, 2, 5, 10, 15, 18, 21}}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("seed", range(30))
@pytest.mark.quick(seed=range(3))
def test_to_sql_in_every_database(request, con, dialect, seed):
    model = random_model(con, 100 + seed)
    if seed in REFUSED.get(dialect, ()):
        with pytest.raises(SqlglmError, match=r"cannot compute (timezone|epoch)\("):
            model.to_sql(dialect)
        return
    (found,) = copied(request, dialect, con.table("t")).values(model.to_sql(dialect))
    assert_scores(found, ordered(model.predict("t")), model)


@pytest.mark.parametrize("dialect", ["tsql", "snowflake", "bigquery"])
@pytest.mark.quick("tsql")
def test_the_dialects_that_cannot_run_here_get_sql_that_parses(con, small, dialect, request):
    request.addfinalizer(functools.partial(sys.setrecursionlimit, sys.getrecursionlimit()))
    sys.setrecursionlimit(5_000)  # sqlglot's parser takes some 30 calls for each bracket
    formulas = {"cloglog": "y ~ x * g", "probit": "y ~ poly(x, 3) + g + I(length(lower(g)) > 0)"}
    for model in (
        *(sqlglm.fit(con, "t", each, link=link) for link, each in formulas.items()),
        sqlglm.cpm(con, "t", "k ~ x + g"),
    ):
        tree = sqlglot.parse_one(f"SELECT {model.to_sql(dialect)} FROM t", dialect=dialect)
        names = {each.name for each in tree.find_all(sqlglot.exp.Column)}
        assert names >= ({"X", "G"} if dialect == "snowflake" else {"x", "g"})
        if dialect == "tsql":  # which allows no subquery in an aggregate, and no collation of what has one
            assert not tree.find(sqlglot.exp.Subquery)
            assert not any(each.this.find(sqlglot.exp.Collate) for each in tree.find_all(sqlglot.exp.Collate))


def test_joined_levels_that_differ_by_a_last_space_stay_apart(request, con, mariadb, monkeypatch):
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", 1)
    con.execute(
        "CREATE TABLE t AS SELECT i AS id, ['a', 'a '][1 + i % 2] AS g, sin(i) AS x, i % 2 + cos(i) AS y "
        "FROM range(40) r(i)"
    )
    model = sqlglm.fit(con, "t", "y ~ x | g", name="m")
    copied(request, "mariadb", con.sql("SELECT model, factor, level, centred, checksum FROM sqlglm_absorbed"))
    mariadb.cursor().execute("CREATE OR REPLACE TABLE sqlglm_absorbed AS SELECT * FROM t")
    (found,) = copied(request, "mariadb", con.table("t")).values(model.to_sql("mariadb"))
    assert_scores(found, ordered(model.predict("t")), model)


@pytest.mark.parametrize(
    ("formula", "link"),
    [("y ~ ns(x, 3) | g + h", None), ("y ~ poly(x, 2) + (x | g)", None), ("I(y > 4) ~ ns(x, 3) + (1 | g)", "probit")],
)
@pytest.mark.parametrize("dialect", ["duckdb", "sqlite"])
@pytest.mark.quick(formula="y ~ ns(x, 3) | g + h", dialect="duckdb")
def test_joined_effects_beside_parts_that_are_named_once(con, monkeypatch, formula, link, dialect):
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", 5)
    con.execute(
        "CREATE TABLE t AS SELECT i AS id, 'g' || i % 23 AS g, 'h' || i % 3 AS h, sin(i) AS x, "
        "i % 23 % 7 + x * (i % 23 % 4) + 5 * cos(i * i) AS y FROM range(900) r(i)"
    )
    model = sqlglm.fit(con, "t", formula, link=link, name="m")
    with contextlib.closing(sqlite3.connect(":memory:")) as other:
        for table in ("t", "sqlglm_absorbed" if model.absorbed else "sqlglm_random_effects"):
            con.table(table).df().to_sql(table, other)
        query = f"SELECT {model.to_sql(dialect)} FROM t ORDER BY id"
        found = (con if dialect == "duckdb" else other).execute(query).fetchall()
    assert_scores(np.ravel(found), ordered(model.predict("t")), model)
