"""The profile of an awkward table is the same whether its rows are fetched, streamed, or left to SQL."""

import duckdb
import pytest

import sqlglm
from sqlglm.passes.plan import Route, forcing
from sqlglm.passes.profiler import Profiler

# One level of `word` lies beyond the first rows, from which a stream learns its texts.
AWKWARD = """
CREATE TABLE t AS SELECT
    (hash(i) % 2)::INT AS y,
    CASE WHEN i % 10 = 0 THEN NULL WHEN i % 10 = 1 THEN 'nan'::DOUBLE ELSE i END AS x,
    CASE WHEN i % 20 = 2 THEN NULL WHEN i >= 9000 THEN 'late and rather long' ELSE ['q', ''][i % 2 + 1] END AS word,
    ['z', 'a'][i // 10 % 2 + 1]::ENUM('z', 'unused', 'a') AS mood,
    ['b', 'B', 'c'][i // 20 % 3 + 1] COLLATE NOCASE AS folded
FROM range(10000) AS r(i)
"""


@pytest.fixture
def profile_of(monkeypatch):
    found, profile = [], Profiler.profile
    monkeypatch.setattr(Profiler, "profile", lambda *arguments: found.append(profile(*arguments)) or found[-1])

    def fitted(con, formula, route):
        with forcing(route):
            sqlglm.fit(con, "t", formula)
        return found[-1]

    return fitted


@pytest.mark.parametrize("route", [Route.FETCHED, Route.KEPT, Route.SQL])
def test_each_route_finds_the_same_rows_levels_and_hashes(profile_of, route):
    con = duckdb.connect().execute(AWKWARD)
    profile = profile_of(con, "y ~ x + word + mood", route)
    x, word, mood = (name for name in profile.scan.fields if name != "y")
    assert (profile.fetched is None) == (route is Route.SQL)
    assert (profile.size, profile.dropped) == (7500, 2500)
    assert list(profile.causes.items()) == [(x, 2000), (word, 500)]
    assert profile.ranges[x] == (3, 9999)
    assert list(profile.levels[word].items()) == [("", 3600), ("late and rather long", 750), ("q", 3150)]
    assert list(profile.levels[mood].items()) == [("z", 3500), ("a", 4000)]
    hashes = con.sql("SELECT DISTINCT word, hash(word) FROM t WHERE word IS NOT NULL").fetchall()
    assert profile.hashes == {word: dict(hashes)}


@pytest.mark.parametrize("route", [Route.FETCHED, Route.KEPT])
def test_levels_that_a_collation_merges_are_left_to_the_database(profile_of, route):
    profile = profile_of(duckdb.connect().execute(AWKWARD), "y ~ folded", route)
    (levels,) = profile.levels.values()
    assert {level.lower(): count for level, count in levels.items()} == {"b": 6680, "c": 3320}
    assert profile.fetched is None


@pytest.mark.parametrize("level", "qrs")
def test_rows_with_one_level_of_a_second_text_factor_are_evaluated_at_that_level(level):
    con = duckdb.connect().execute(
        "CREATE TABLE t AS SELECT sin(i) + 5 * (i % 4) AS y, ['a', 'b'][i // 4 % 2 + 1] AS f, "
        "['p', 'q', 'r', 's'][i % 4 + 1] AS g FROM range(400) AS r(i)"
    )
    model = sqlglm.fit(con, "t", "y ~ f + g", pushdown=True)
    con.execute(f"CREATE TABLE one_level AS FROM t WHERE g = '{level}'")
    linear = f"{model.coef['(Intercept)'] + model.coef.get(f'g[{level}]', 0)} + (f = 'b')::INT * {model.coef['f[b]']}"
    [(rmse,)] = con.sql(f"SELECT sqrt(avg((y - ({linear})) ** 2)) FROM one_level").fetchall()
    assert model.evaluate("one_level")["rmse"][0].as_py() == pytest.approx(rmse, rel=1e-9)
