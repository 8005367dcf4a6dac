"""Work on each group in turn reads the whole table a few times, however many the groups are."""

import re

import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.passes import group_tables
from tests.every_kind import assert_same_tables

pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")

ROWS = """
    SELECT CAST(hash(i) % {groups} AS INT) AS code, {key} AS part, if(i % 50 = 0, NULL, sin(i)) AS x, i % 3 AS k,
        'g' || i % 4 AS g, sin(i) + code + 2 * cos(i * i % 977) AS y, i % 7 > 0 AS chosen
    FROM range(1200) r(i)
"""
KEYS = {
    "text": "'it''s ' || code",
    "integer": "code",
    "float": "CAST(code / 10 AS FLOAT)",
    "date": "DATE '2020-01-01' + code",
    "enum": "CAST('p' || code AS ENUM('p2', 'p1', 'p0'))",
    "collated": "(if(i % 2 = 0, 'p', 'P') || code) COLLATE nocase",
}


@pytest.fixture
def copying(monkeypatch):
    def start():
        monkeypatch.setattr(group_tables, "FEW_GROUPS", 1)
        monkeypatch.setattr(group_tables, "FEW_ROWS", 1)

    return start


def answers(con, source, asks_alone=False):
    """Return the tables of fits whose groups go alone, and of follow-ups. `asks_alone` asks only the last group."""
    options = {"by": "part", "where": "chosen"}
    small, large = (sqlglm.fit(con, source, formula, **options) for formula in ("y ~ x", "y ~ x + g"))
    fits = [
        sqlglm.fit(con, source, "y ~ x + g", penalty=[0.3, 0.1, 0.03], folds=3, **options).tidy(),
        sqlglm.fit(con, source, "y ~ x", cluster="k", **options).tidy(),
        sqlglm.fit(con, source, "y ~ x", method="smr", partition="k + g", **options).tidy(),
    ]
    if asks_alone:
        last = list(large)[-1]
        small, large = small[last], large[last]
    return fits, [large.anova(), large.means("g"), large.effects(by="k", where="x > 0"), sqlglm.compare(small, large)]


def assert_copies_change_nothing(con, source, copying):
    fits, alone = answers(con, source, asks_alone=True)
    copying()
    own_fits, in_turn = answers(con, source)
    for ours, theirs in zip(own_fits, fits, strict=True):
        assert_same_tables(ours, theirs, 1e-7)
    for ours, theirs in zip(in_turn, alone, strict=True):
        assert len(ours) == 3 * len(theirs)
        assert_same_tables(ours[-len(theirs) :].drop_columns("part"), theirs, 1e-7)


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.quick(key="text")
def test_each_group_gets_what_it_would_from_the_whole_table(con, copying, key):
    con.execute(f"CREATE TABLE t AS {ROWS.format(groups=3, key=KEYS[key])}")
    assert_copies_change_nothing(con, "t", copying)
    assert con.sql("SELECT table_name FROM duckdb_tables()").fetchall() == [("t",)]


@pytest.mark.parametrize("source", ["view", "frame", "parquet", "csv", "postgres"])
@pytest.mark.quick("parquet")
def test_from_any_source(request, con, copying, tmp_path, source):
    con.execute(f"CREATE TABLE t AS {ROWS.format(groups=3, key=KEYS['text'])}; CREATE VIEW v AS FROM t")
    if source == "postgres":
        copy_to_postgres(con.table("t"), con := request.getfixturevalue("postgres"), source := "in_turn")
    elif source in ("parquet", "csv"):
        con.execute(f"COPY t TO '{(source := f'{tmp_path}/t.{source}')}'")
    else:
        source = "v" if source == "view" else con.table("t").df()
    assert_copies_change_nothing(con, source, copying)


@pytest.mark.parametrize(
    "work",
    [
        lambda con, models: sqlglm.cpm(con, "whole", "k ~ x", by="part"),
        lambda con, models: models.means("x", [0]),
        lambda con, models: models.anova(),
    ],
    ids=["fitted alone", "means", "anova"],
)
@pytest.mark.quick("fitted alone")
def test_the_statements_that_read_the_whole_table_do_not_grow_with_the_groups(con, monkeypatch, copying, work):
    copying()
    reads, counts = [], []

    def noting(run):
        return lambda engine, sql, *others: reads.extend(re.findall('FROM "whole"', sql)) or run(engine, sql, *others)

    for name in ("query", "numbers", "stream", "execute"):
        monkeypatch.setattr(DuckDBEngine, name, noting(getattr(DuckDBEngine, name)))
    for groups in (2, 6):
        con.execute(f"CREATE OR REPLACE TABLE whole AS {ROWS.format(groups=groups, key='code')}")
        models = sqlglm.fit(con, "whole", "I(y > code) ~ x", by="part")
        reads.clear()
        work(con, models)
        counts.append(len(reads))
    assert 0 < counts[1] <= counts[0]


@pytest.mark.parametrize("engine", ["con", "postgres"])
def test_a_statement_that_fails_for_one_group_stops_no_other(request, con, copying, engine):
    copying()
    con.execute(f"CREATE TABLE failing AS {ROWS.format(groups=3, key='code')}")
    if engine == "postgres":
        copy_to_postgres(con.table("failing"), con := request.getfixturevalue(engine), "failing")
    models = sqlglm.fit(con, "failing", "y ~ x", by="part")
    with pytest.warns(sqlglm.SqlglmWarning, match="no result for the groups '?1"):
        table = models.effects(where="CASE WHEN code = 1 THEN CAST(g AS INTEGER) ELSE 1 END > 0")
    assert table["part"].to_pylist() == [0, 2]


def test_rows_that_have_changed_are_refused_and_the_users_transaction_is_left_open(con, copying):
    copying()
    con.execute(f"CREATE TABLE t AS {ROWS.format(groups=3, key='code')}")
    models = sqlglm.fit(con, "t", "y ~ x + g", by="part")
    con.execute("BEGIN; DELETE FROM t WHERE part = 2 AND k = 0")
    for ask in (models.anova, lambda: models.means("g")):
        with pytest.raises(sqlglm.SqlglmError, match="rows"):
            ask()
    assert con.sql("SELECT table_name FROM duckdb_tables()").fetchall() == [("t",)]
    con.execute("ROLLBACK")
    assert len(models.anova()) == 6
