"""With very many levels or groups, DuckDB scores the rows as they stream past, and in their order."""

import numpy as np
import pyarrow as pa
import pytest

import sqlglm
from sqlglm.algebra import walk
from sqlglm.kinds.grouped import members
from sqlglm.scoring import level_effects, streaming
from sqlglm.translation.dialects import DuckDB
from tests.conftest import store
from tests.every_kind import assert_same_tables
from tests.every_kind import rows as kind_rows

pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")

MODELS = {
    "random": ("fit", "y ~ x + (x | g)", {}),
    "absorbed": ("fit", "y ~ x | g + k", {}),
    "by text": ("fit", "y ~ x", {"by": "g"}),
    "by integers": ("fit", "y ~ x", {"by": "code"}),
    "by fractions": ("fit", "y ~ x", {"by": "share"}),
    "cpm": ("cpm", "round(y) ~ x", {}),
}
# The levels from 40 on are not in the fit, and some are missing.
ROWS = """
    SELECT i AS id, if(i % 101 = 0, NULL, CAST(hash(i) % {levels} AS INT)) AS code, 'é|' || code AS g,
        code / 8 AS share, i % 7 AS k, sin(i) AS x, code % 9 + x * (code % 4) + k + 3 * cos(i * i % 977) AS y
    FROM range({rows}) r(i)
"""


def fitted(con, monkeypatch, kind):
    """Return a model that is saved as m with its levels taken for many, and the SQL that writes them all out."""
    function, formula, options = MODELS[kind]
    con.execute(f"CREATE TABLE t AS {ROWS.format(levels=40, rows=2_000)}")
    model = getattr(sqlglm, function)(con, "t", formula, **options)
    written_out = model.to_sql()
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", 5)
    monkeypatch.setattr(streaming, "LONG_LIST", 5)
    model.save("m")
    return model, written_out


def routes(con, model, source):
    return model.predict(source), sqlglm.load(con, "m").predict(source), con.sql(f"FROM m_predict('{source}')")


@pytest.mark.parametrize("kind", ["absorbed", "random", "by text", "by fractions", "cpm"])
@pytest.mark.quick(kind="absorbed")
def test_a_preview_reads_only_the_first_rows(con, monkeypatch, kind):
    model, _ = fitted(con, monkeypatch, kind)
    con.execute("SET threads = 1; CREATE SEQUENCE reads")
    con.execute(f"CREATE VIEW counted AS FROM ({ROWS.format(levels=44, rows=500_000)}) WHERE nextval('reads') > 0")
    for rows in (*routes(con, model, "counted"), model.augment("counted")):
        ((before,),) = con.sql("SELECT nextval('reads')").fetchall()
        assert [row[0] for row in rows.limit(5).fetchall()] == [0, 1, 2, 3, 4]
        assert con.sql("SELECT nextval('reads')").fetchall()[0][0] - before < 50_000


@pytest.mark.parametrize("kind", ["by fractions", "by integers", "by text", "random", "absorbed"])
@pytest.mark.parametrize(
    "settings",
    [
        "threads = 4",
        "threads = 1",
        "preserve_insertion_order = false",
        "default_order = 'DESC'; SET default_collation = 'nocase'",
    ],
)
@pytest.mark.quick(settings="threads = 4", kind="by fractions")
def test_the_scores_and_their_order_are_those_of_written_out_levels(con, monkeypatch, tmp_path, kind, settings):
    model, written_out = fitted(con, monkeypatch, kind)
    con.execute(f"ATTACH '{tmp_path}/new.duckdb' (ROW_GROUP_SIZE 4096)")
    con.execute(f"CREATE TABLE new.rows AS {ROWS.format(levels=44, rows=40_000)}")
    con.execute("DELETE FROM new.rows WHERE id // 2048 % 3 = 1 AND id % 100 > 0")  # DuckDB may hold small batches back
    con.execute("CREATE VIEW chosen AS FROM new.rows WHERE id // 2048 % 3 = 2 OR id % 90 = 0")
    # From the first file's one row, DuckDB expects so few that it may take the rows for the smaller side.
    for place, condition in enumerate(("id = 0", "id BETWEEN 1 AND 20000", "id > 20000")):
        con.execute(f"COPY (FROM new.rows WHERE {condition}) TO '{tmp_path}/{place}.parquet' (ROW_GROUP_SIZE 2048)")
    rows = con.sql(f"SELECT id, {written_out} AS prediction FROM new.rows").df().set_index("id").prediction
    assert 0 < rows.isna().sum() < len(rows) / 5
    con.register("batches", pa.Table.from_batches(con.table("new.rows").to_arrow_table().to_batches(500)))
    con.execute(f"SET {settings}")
    for source in ("new.rows", "chosen", f"{tmp_path}/*.parquet", "batches"):
        for scored in routes(con, model, source)[::2]:
            found = scored.select("id, prediction").df()
            assert found.id.tolist() == [each for each in rows.index if source != "chosen" or is_chosen(each)]
            np.testing.assert_allclose(found.prediction, rows[found.id], rtol=1e-12, atol=1e-12)
            assert scored.columns == [*con.table("t").columns, "prediction"]


def is_chosen(row):
    return row // 2048 % 3 == 2 or row % 90 == 0


def test_a_row_that_has_moved_is_an_error(con):
    first, last = map(", ".join, streaming.with_numbers([]))
    rows = con.sql("FROM range(5)").project(first).order("range DESC").project(last)
    with pytest.raises(Exception, match="changed the order"):
        rows.filter(streaming.IS_IN_ORDER).fetchall()


@pytest.mark.parametrize("kind", ["absorbed", "random", "by text"])
@pytest.mark.parametrize("written_out", [5, 2_000])
@pytest.mark.quick(kind="absorbed", written_out=5)
def test_another_spelling_under_the_fits_collation_is_the_same_level(con, monkeypatch, kind, written_out):
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", written_out)
    function, formula, options = MODELS[kind]
    rows = ROWS.format(levels=40, rows=2_000)
    con.execute(f"CREATE TABLE t AS SELECT * REPLACE (g COLLATE nocase.noaccent AS g) FROM ({rows})")
    con.execute(f"CREATE TABLE respelt AS SELECT * REPLACE ('E|' || code AS g) FROM ({rows})")
    model = getattr(sqlglm, function)(con, "t", formula, name="m", **options)
    expected = model.predict("t").df().prediction
    assert expected.notna().mean() > 0.98
    for scored in routes(con, model, "respelt"):
        np.testing.assert_allclose(scored.df().prediction, expected, rtol=1e-12)
    assert_same_tables(model.evaluate("respelt"), model.evaluate("t"), 1e-9)


def test_a_model_of_hundreds_of_numbers_is_saved_and_scores(con):
    numbers = ", ".join(f"sin(i * {j + 2} % 1009 + {j}) AS x{j}" for j in range(505))
    con.execute(f"CREATE TABLE t AS SELECT {numbers}, cos(i) AS y FROM range(700) r(i)")
    model = sqlglm.fit(con, "t", "y ~ .", name="m")
    np.testing.assert_allclose(con.sql("FROM m_predict('t')").df().prediction, model.predict("t").df().prediction)


@pytest.mark.parametrize(
    ("function", "formula", "options", "questions"),
    [
        ("cpm", "grade ~ x", {}, [{}, {"type": "link", "interval": True}]),
        (
            "cpm",
            "round(level + firm % 3, 1) ~ x",
            {"link": "probit"},
            [{}, {"type": "median"}, {"threshold": 1.0, "interval": True}, {"type": "link", "interval": True}],
        ),
        (
            "fit",
            "count ~ x",
            {"family": "negative_binomial"},
            [{"interval": True}, {"type": "probabilities"}],
        ),
    ],
)
@pytest.mark.quick(formula="grade ~ x")
def test_groups_that_differ_only_in_constants_share_one_expression(
    con, monkeypatch, function, formula, options, questions
):
    store(con, kind_rows())
    con.execute("CREATE TABLE new AS SELECT * REPLACE (nullif(firm + 1, 5) AS firm) FROM t")
    models = getattr(sqlglm, function)(con, "t", formula, by="firm", **options)

    def answers():
        scores = [models.predict("new", **each).to_arrow_table() for each in questions]
        scores.append(con.sql(f"SELECT {models.to_sql()} AS prediction FROM new").to_arrow_table())
        tables = [*scores, models.evaluate(), models.lift(), models.augment().to_arrow_table()]
        return tables, len(walk([models._record.kind.prediction(models._record)]))

    ours, size = answers()
    monkeypatch.setattr(members, "_FEW_MEMBERS", 100)
    theirs, full_size = answers()
    for own, other in zip(ours, theirs, strict=True):
        assert_same_tables(own, other, 1e-9)
    assert 0 < ours[0]["prediction"].null_count == ours[1].columns[-1].null_count
    for table in (table for table in theirs if "std_error" in table.column_names and "firm" in table.column_names):
        assert table["std_error"].null_count == table["prediction"].null_count
    assert size < full_size / 2 or formula != "grade ~ x"


@pytest.mark.parametrize("kind", ["by text", "by integers", "by fractions"])
@pytest.mark.parametrize("pushdown", [False, True])
@pytest.mark.quick(pushdown=False, kind="by text")
def test_follow_ups_join_to_many_groups_and_give_the_figures_of_written_out_ones(con, monkeypatch, kind, pushdown):
    con.execute(f"CREATE TABLE t AS {ROWS.format(levels=40, rows=2_000)}")
    con.execute(f"CREATE TABLE more AS {ROWS.format(levels=44, rows=110_000)}")
    model = sqlglm.fit(con, "t", "y ~ x", pushdown=pushdown, **MODELS[kind][2])

    def figures():
        return [model.evaluate(), model.evaluate("more"), model.evaluate("more", by="k"), model.lift("more")]

    expected = figures()
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", 5)
    monkeypatch.setattr(DuckDB, "position", lambda *_: pytest.fail("The groups were written out."))
    for found, table in zip(figures(), expected, strict=True):
        assert_same_tables(found, table, 1e-9)
