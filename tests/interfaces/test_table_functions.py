import duckdb
import pytest

import sqlglm
from sqlglm.options import accepted
from tests.conftest import mixed_frame, store

CALL = "SELECT estimate FROM rasmr_fit('t', 'y ~ x')"


def estimates(con, call=CALL):
    return [row[0] for row in con.sql(call).fetchall()]


@pytest.mark.quick("small")
def test_the_table_function_returns_tidy(con, frame):
    call = """FROM rasmr_fit('t', 'y ~ x + g + I(2 * x)', link := 'probit', weights := 'w', "where" := 'g <> ''c''',
        seed := 3, name := 'm')"""
    found = con.sql(call).to_arrow_table()
    model = sqlglm.fit(con, "t", "y ~ x + g + I(2 * x)", link="probit", weights="w", where="g <> 'c'", seed=3)
    assert found.schema == model.tidy().schema
    assert found.to_pylist() == [pytest.approx(row) for row in model.tidy().to_pylist()]
    assert sqlglm.load(con, "m").link == "probit"


@pytest.mark.parametrize(
    ("macro", "function"),
    [
        ("rasmr_fit", "fit"),
        ("cpm_fit", "cpm"),
        ("subsample_fit", "subsample"),
        ("rasmr_select_link", "select_link"),
        ("rasmr_select_terms", "select_terms"),
        ("rasmr_cv", "cross_validate"),
    ],
)
def test_sql_has_every_option_that_python_has(con, macro, function):
    ((parameters,),) = con.sql(
        f"SELECT DISTINCT parameters FROM duckdb_functions() WHERE function_name = '{macro}'"
    ).fetchall()
    assert set(parameters) == {"source", "formula", *accepted(function)}


def test_no_formula_and_a_file(con, small, tmp_path):
    small[["x", "y"]].to_csv(tmp_path / "d.csv", index=False)
    assert estimates(con, f"SELECT estimate FROM rasmr_fit('{tmp_path}/d.csv')") == pytest.approx(estimates(con))


def test_explain_does_not_fit(con, small):
    con.sql("EXPLAIN FROM rasmr_fit('t', 'y ~ x', name := 'm')").fetchall()
    assert con.sql("SELECT table_name FROM duckdb_tables()").fetchall() == [("t",)]


def test_an_error_carries_its_message(con, small):
    with pytest.raises(duckdb.Error, match="SqlglmError: Unknown column 'xx'. Did you mean 'x'"):
        con.sql("FROM rasmr_fit('t', 'y ~ xx')").fetchall()


def test_the_callers_schema_is_used(con, small):
    con.execute("ATTACH ':memory:' AS other; CREATE SCHEMA other.s; USE other.s")
    frame = store(con, mixed_frame(600, seed=5))
    found = estimates(con, "SELECT estimate FROM rasmr_fit('t', 'y ~ x', name := 'm')")
    assert found == pytest.approx(list(sqlglm.fit(con, frame, "y ~ x").coef.values()))
    assert con.sql("SELECT model FROM other.s.sqlglm_models").fetchall() == [("m",)]


@pytest.mark.parametrize(
    ("setting", "expression"),
    [("integer_division = true", "k / 2"), ("TimeZone = 'Asia/Tokyo'", "hour(to_timestamp(k * 20000))")],
)
def test_a_query_or_a_view_has_the_values_that_the_callers_settings_give_it(con, small, setting, expression):
    query, other = f"SELECT y, CAST({expression} AS DOUBLE) AS x FROM t", con.cursor()
    before = other.sql(query).fetchall()
    con.execute(f"SET SESSION {setting}").execute(f"CREATE VIEW v AS {query}")
    expected = list(sqlglm.fit(con, con.sql(query).df(), "y ~ x").coef.values())
    for source in (query, "v"):
        assert estimates(con, f"SELECT estimate FROM rasmr_fit('{source}', 'y ~ x')") == pytest.approx(expected)
    assert other.sql(query).fetchall() == before


def test_only_a_statement_that_makes_a_view_is_refused_as_one(con, small):
    call = "SELECT estimate FROM sqlglm.rasmr_fit('t', 'y ~ x')"
    for start in ("-- SELECT 1; CREATE VIEW v AS\n", "CREATE VIEW v AS FROM t; ", "/* a */ /* b */"):
        assert len(con.execute(f"{start} {call} WHERE term <> '*/ ; create view'").fetchall()) == 2
    for start in ("SELECT 1; CREATE VIEW", "/** a; */ -- b\nCREATE /* c */ OR REPLACE VIEW"):
        with pytest.raises(duckdb.Error, match="A view only stores"):
            con.execute(f"{start} w AS {call}")


@pytest.mark.parametrize(
    "change",
    [
        "CREATE TEMPORARY TABLE t AS SELECT * REPLACE (-x AS x) FROM main.t",
        "CREATE TEMPORARY VIEW t AS SELECT * REPLACE (-x AS x) FROM memory.main.t",
        "BEGIN; INSERT INTO t FROM t LIMIT 1",
        "BEGIN; ALTER TABLE t RENAME x TO old; ALTER TABLE t RENAME z TO x",
        "BEGIN; UPDATE t SET x = -x",
        "BEGIN; DELETE FROM t WHERE rowid = 0; INSERT INTO t (SELECT * REPLACE (-x AS x) FROM t LIMIT 1)",
        "BEGIN; CREATE OR REPLACE TABLE t AS SELECT * REPLACE (-x AS x) FROM t",
    ],
)
def test_other_rows_are_never_fitted(con, small, change):
    con.execute(change)
    with pytest.raises(duckdb.Error, match="does not see the rows"):
        estimates(con)


def test_a_with_clause_does_not_pass_for_the_table(con, small):
    with pytest.raises(duckdb.Error, match="does not see the rows"):
        con.execute(f"WITH t AS (SELECT * REPLACE (-x AS x) FROM main.t) {CALL}").fetchall()
    with pytest.raises(duckdb.Error, match="does not see the rows"):
        estimates(con, f"WITH t AS (SELECT * REPLACE (-x AS x) FROM main.t) {CALL}")


def test_unrelated_changes_are_no_obstacle(con, small):
    expected = estimates(con)
    con.execute("CREATE TEMPORARY TABLE scratch AS SELECT 1; BEGIN; CREATE TABLE more AS SELECT 1")
    assert estimates(con) == pytest.approx(expected)


def test_registering_twice_and_on_two_connections(tmp_path):
    first = sqlglm.register(sqlglm.connect(tmp_path / "d.duckdb"))
    store(first, mixed_frame(600))
    second = sqlglm.connect(tmp_path / "d.duckdb")
    expected = estimates(first)
    first.close()
    assert estimates(second) == pytest.approx(expected)


def test_no_progress_bar_is_drawn_into_the_output_that_tests_read(con):
    assert con.sql("SELECT current_setting('enable_progress_bar')").fetchall() == [(False,)]
