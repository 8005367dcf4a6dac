"""The levels of a random or absorbed factor get what an ordinary factor's get: no misreading goes unsaid."""

import html
import pickle

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import dataset

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import store
from tests.every_kind import noting

FORMS = ["y ~ x + C(g)", "y ~ x + (1 | g)", "y ~ x | C(g)"]
DAY = "DATE '2024-03-01' + k"


def with_levels(con, name, level):
    con.execute(
        f"CREATE OR REPLACE TABLE {name} AS SELECT i, sin(i) AS x, x + 3 * cos(7 * k) + cos(i * i) AS y, {level} AS g, "
        "'w' || i % 5 AS ward FROM (SELECT i, CAST(i % 12 AS INT) AS k FROM range(240) r(i))"
    )


def routes(con, model, source):
    yield lambda: model.predict(source).order("i").df().prediction.to_numpy()
    yield lambda: con.sql(f"FROM m_predict('{source}') ORDER BY i").df().prediction.to_numpy()


@pytest.mark.parametrize(
    ("fitted", "scored"),
    [
        (f"({DAY})::VARCHAR", f"({DAY})::TIMESTAMP_NS"),
        (f"({DAY})::VARCHAR", DAY),
        (f"({DAY})::TIMESTAMP::VARCHAR", DAY),
        ("k::VARCHAR", "k::DECIMAL(9, 2)"),
        ("(k / 4)::DECIMAL(9, 2)::DOUBLE::VARCHAR", "(k / 4)::DECIMAL(9, 3)"),
        ("k::DOUBLE::VARCHAR", "k"),
        ("4000000000000001 + k", "(4000000000000001 + k)::DOUBLE"),
        ("k % 2", "k % 2 = 1"),
        ("(k / 10)::DECIMAL(3, 1)::DOUBLE", "(k / 10)::DECIMAL(3, 1)::FLOAT"),
    ],
)
@pytest.mark.quick(scored="(DATE '2024-03-01' + k)::TIMESTAMP_NS")
def test_levels_of_another_type_get_the_same_scores(con, fitted, scored):
    with_levels(con, "t", fitted)
    with_levels(con, "u", scored)
    for formula in FORMS:
        model = sqlglm.fit(con, "t", formula, name="m")
        expected = next(routes(con, model, "t"))()
        for scores in routes(con, sqlglm.load(con, "m"), "u"):
            assert scores() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("fitted", "scored"),
    [
        (f"strftime({DAY}, '%m/%d/%Y')", DAY),
        (f"({DAY})::VARCHAR", f"({DAY})::TIMESTAMPTZ"),
        ("format('{:,}', 1000 * k)", "1000 * k"),
        ("'+' || k", "k"),
        ("(9007199254740993 + k)::VARCHAR", "(9007199254740993 + k)::DOUBLE"),
        ("9007199254740993 + k", "(9007199254740993 + k)::DOUBLE"),
        ("20240301 + k", "(20240301 + k)::FLOAT"),
    ],
)
@pytest.mark.quick(scored="DATE '2024-03-01' + k")
def test_a_type_that_has_lost_the_spelling_is_refused(con, fitted, scored):
    with_levels(con, "t", fitted)
    with_levels(con, "u", scored)
    for formula in FORMS:
        for scores in routes(con, sqlglm.fit(con, "t", formula, name="m"), "u"):
            with pytest.raises(Exception, match="'g' (was text in the fit|is of a floating-point type)"):
                scores()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (1 | {})", {}),
        ("y ~ x + (x | ward) + (1 | {}:ward)", {}),
        ("y ~ x | {}", {}),
        ("y ~ x | {}^ward", {}),
        ("y ~ x | {}", {"cluster": "{}"}),
        ("y ~ x", {"by": "{}"}),
    ],
)
@pytest.mark.parametrize("twin", ["'clinic ' || k", "'Clinic ' || k || ' '"])
@pytest.mark.quick(twin="'clinic ' || k", formula=["y ~ x + (1 | {})", "y ~ x | {}"])
def test_twin_levels_get_a_warning_whose_advice_works(con, formula, options, twin):
    with_levels(con, "t", f"if(i < 120, 'Clinic ' || k, {twin})")

    def twins_in(factor):
        own = {name: value.format(factor) for name, value in options.items()}
        said = noting(lambda: sqlglm.fit(con, "t", formula.format(factor), **own))[1]
        return [each for each in said if "differ only" in each]

    assert len(twins_in("g")) == 1
    assert not twins_in("lower(trim(g))")


def test_twins_that_lower_and_trim_would_not_join_get_other_advice(con):
    with_levels(con, "t", "'clinic ' || k || if(i < 120, '.', '')")
    with pytest.warns(SqlglmWarning, match="give them one spelling in the source"):
        sqlglm.fit(con, "t", "y ~ x | g")


@pytest.fixture
def mixed(con):
    """A mixed model; and the table u, in which the 40 rows of two clinics have another spelling."""
    with_levels(con, "t", "'clinic ' || k")
    with_levels(con, "u", "if(k < 2, 'CLINIC ', 'clinic ') || k")
    return sqlglm.fit(con, "t", "y ~ x + (1 | g)", name="m")


NEW = "'g' has a level that the fit did not see on 40 rows, for example where g = CLINIC"
USES = {
    "predict": lambda model, rows: model.predict(rows),
    "scores": lambda model, rows: model.scores(rows),
    "augment": lambda model, rows: model.augment(rows),
    "evaluate": lambda model, rows: model.evaluate(rows),
    "lift": lambda model, rows: model.lift(rows),
    "report": lambda model, rows: model.report("report.html", rows),
    "pickled": lambda model, rows: pickle.loads(pickle.dumps(model)).predict(rows),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.quick("predict")
def test_new_random_levels_are_counted_wherever_rows_are_scored(con, mixed, use, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    use(mixed, con.table("t").df())
    for model in (mixed, sqlglm.load(con, "m")):
        with pytest.warns(SqlglmWarning, match=NEW):
            use(model, con.table("u").df())


def test_only_the_rows_in_use_are_counted_and_a_missing_level_is_not_new(con, mixed):
    mixed.evaluate("u", where="i % 12 > 1")
    assert mixed.predict("SELECT x, NULL::VARCHAR AS g FROM t").count("prediction").fetchall() == [(0,)]


def test_new_levels_among_many_are_counted(con):
    con.execute("CREATE TABLE t AS SELECT i // 2 AS g, sin(i) AS x, cos(g) + sin(i * i) AS y FROM range(6000) r(i)")
    model = sqlglm.fit(con, "t", "y ~ x + (1 | g)")
    with pytest.warns(SqlglmWarning, match="did not see on 14 rows"):
        model.predict("SELECT x, g + 7 AS g FROM t")


def test_the_command_counts_new_levels(con, run, tmp_path, mixed):
    for name in "tu":
        con.table(name).write_csv(str(tmp_path / f"{name}.csv"))
    database = ("--db", str(tmp_path / "m.duckdb"))
    run("fit", str(tmp_path / "t.csv"), mixed.formula, "--name", "m", *database)
    run("predict", "m", str(tmp_path / "u.csv"), "--format", "csv", *database)
    assert run.said.count(NEW) == 1


def test_new_levels_are_counted_on_postgres(con, mixed, postgres):
    postgres.execute("CREATE TABLE u (x float8, y float8, g text)")
    postgres.cursor().executemany("INSERT INTO u VALUES (%s, %s, %s)", con.sql("SELECT x, y, g FROM u").fetchall())
    mixed.save("m", to=postgres)
    for use in ("predict", "evaluate"):
        with pytest.warns(SqlglmWarning, match=NEW):
            USES[use](sqlglm.load(postgres, "m"), "u")


def test_a_stream_is_not_used_up_by_the_count(con, mixed):
    rows = con.table("t").to_arrow_table()
    con.register("stream", rows.to_reader())
    joined = con.from_arrow(rows.to_reader()).filter("i >= 0").join(con.table("t").select("i"), "i")
    scanner = con.from_arrow(dataset.Scanner.from_batches(rows.to_reader()))
    for source in (rows.to_reader(), con.from_arrow(rows.to_reader()), "stream", joined, scanner, "FROM t"):
        assert len(mixed.predict(source).fetchall()) == len(rows)
    with pytest.warns(SqlglmWarning, match=NEW):
        mixed.predict(table := pa.table(con.table("u").df()))
    if not duckdb.__version__.startswith("1."):
        with pytest.warns(SqlglmWarning, match=NEW):
            mixed.predict(con.from_arrow(table))


def test_a_frame_without_the_grouping_column_is_told_how_to_get_the_typical_line(con, mixed):
    frame = pd.DataFrame({"x": [0.0, 1.0]})
    with pytest.raises(SqlglmError, match=r"Choose from 'x'\. To leave out its random effect, add the column"):
        mixed.scores(frame)
    with pytest.warns(SqlglmWarning, match="taken as zero"):
        assert mixed.scores(frame.assign(g="new")).tolist() == pytest.approx(np.cumsum(list(mixed.coef.values())))


@pytest.mark.parametrize("name", ["driver's age", 'size 5"', "height (in", "a]b"])
@pytest.mark.quick(name="driver's age")
def test_a_columns_name_is_never_parsed_again(con, tmp_path, name):
    rng = np.random.default_rng(0)
    names = {each: f"{name} {each}" for each in ("x", "g", "y", "w", "clinic")}
    frame = pd.DataFrame({"x": rng.uniform(1, 2, 200), "g": rng.choice(list("abc"), 200), "w": rng.uniform(1, 2, 200)})
    frame = frame.assign(clinic=np.arange(200) % 8, y=frame.x + np.arange(200) % 8 + rng.normal(size=200))
    store(con, frame.rename(columns=names))
    for formula in ("`{y}` ~ `{x}` * `{g}` + (1 | `{clinic}`)", "I(`{y}` > 4) ~ ns(`{x}`, 2) + `{g}` + `{w}`"):
        model = sqlglm.fit(con, "t", formula.format(**names))
        for follow_up in (model.effects, model.evaluate, model.augment, lambda m=model: m.means(names["g"])):
            noting(follow_up)
        assert noting(lambda m=model: m.update(f". ~ . - `{names['g']}`"))[0].formula != model.formula
        noting(lambda m=model: m.report(tmp_path / "report.html"))
        assert names["x"] in html.unescape((tmp_path / "report.html").read_text("utf-8"))
