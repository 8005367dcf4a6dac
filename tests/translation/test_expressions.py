import pytest

import sqlglm
from sqlglm import SqlglmError
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.translation.expressions import canonical
from tests.conftest import store
from tests.oracle import assert_same

ROW = """SELECT 3::DOUBLE AS x, 2000000000 AS big, 7::TINYINT AS tiny, true AS flag, 2 AS "a.b", 5 AS "order",
    DATE '2020-03-01' AS day, {'inner': 4} AS nest, 'it''s' AS "two words", 1::UTINYINT AS u, 2::UTINYINT AS v,
    TIMESTAMP '2020-03-01 12:00' AS moment, 3::BIGINT AS days"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("I(-x^2)", -9),
        ("I((-x)^2)", 9),
        ("pow(-x, 2)", 9),
        ("I(2^x^2)", 512),
        ("I(2 * x^-1)", 2 / 3),
        ("log(exp(x))", 3),
        ("log10(1000)", 3),
        ("I(log1p(x) - log(4))", 0),
        ("I(big * big)", 4e18),
        ("I(big + big)", 4e9),
        ("I(u - v)", -1),
        ("I(-v)", -2),
        ("I(log(-x) > 0)", None),
        ("I(log(x - 3) < 0)", True),
        ("pmax(x, pmin(7, 5))", 5),
        ("pmax(nullif(x, 3), 0)", None),
        ("ifelse(nullif(x, 3) > 0, 1, 0)", None),
        ("I((x > 1) & (tiny > 9) | flag)", True),
        ("I(tiny / 2)", 3.5),
        ("I(tiny * 100 // 3)", 233),
        ("I((x > 1) * x + flag)", 4),
        ("I(A.B + order + nest.inner)", 11),
        ("month(day + 31)", 4),
        ("dayofmonth(as.Date(moment) + days)", 4),
        ("dayofmonth(last_day(moment) - days)", 28),
        ("dayofmonth(days + as.Date('2020-03-01'))", 4),
        ("dayofmonth(make_date(2020, 3, 1) - days)", 27),
        ("ifelse(`two words` = 'it''s', 1, 0)", 1),
        ("I(CASE WHEN tiny BETWEEN 1 AND 9 AND tiny IN (7, 8) THEN 1 END)", 1),
        ("I(0 / (x - 3) > 1)", None),
        ("I(tiny // (u - 1))", None),
        ("I(tiny % (u - 1))", None),
    ],
)
def test_values(con, text, value):
    sql = canonical(text, DuckDBEngine(con).describe(ROW), "UTC")
    assert con.sql(f"SELECT {sql} FROM ({ROW})").fetchall()[0][0] == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "(SELECT 1) > 0",
        "x IN (SELECT 1)",
        "x > 0; DROP TABLE t",
        "random() < x",
        "uuid() IS NULL",
        "nextval('s') > 0",
        "x > avg(x)",
        "x %in% (SELECT 1)",
        "as.numeric((SELECT 1)) > 0",
        "row_number() OVER () > 1",
        "x > 0 -- and more",
        "x > ?",
        "x > 0) OR (1 = 1",
        "x > 0 || z > 0",
        "log(z, 2) > 0",
    ],
)
def test_refused_in_a_formula_and_in_where(con, small, text):
    with pytest.raises(SqlglmError):
        sqlglm.fit(con, "t", "y ~ x", where=text)
    with pytest.raises(SqlglmError):
        sqlglm.fit(con, "t", f"y ~ I({text})")
    assert con.sql("SELECT count(*) FROM t").fetchall() == [(600,)]


@pytest.mark.parametrize(
    "names",
    [
        ("eta", "mu", "n"),
        ("rowid", "x0", "x1"),
        ("x1", "x0", "weights"),
        ("select", "a b", "é.ü"),
        ('q"q', "it's", "`{0}`"),
        ("t", "n_rows", "x'); DROP TABLE t; --"),
    ],
)
@pytest.mark.quick("small")
def test_any_name_and_any_level_is_only_text(con, frame, names):
    plain = sqlglm.fit(con, "t", "y ~ x + g", weights="w")
    odd = frame[["y", "x", "g", "w"]].assign(g=frame.g + "'\\\"); DROP TABLE t; --{x}").set_axis(["y", *names], axis=1)
    store(con, odd, "odd")
    con.execute('ALTER TABLE odd RENAME TO "odd.name; --"')
    model = sqlglm.fit(con, "odd.name; --", weights=names[2], name='m"; {0} DROP TABLE t; --')
    assert_same(model, plain, 2e-4)
    scored = con.sql("""FROM "m""; {0} DROP TABLE t; --_predict"('"odd.name; --"')""").fetchnumpy()["prediction"]
    assert scored == pytest.approx(plain.predict("t").fetchnumpy()["prediction"], abs=1e-5)
