"""Saying how a file is to be read, seeing how it was read, and files that need no such help."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning

X, Y = [1.25, 2.5, 3.125, 4.75, 6.5, 7.375], [3, 6, 7, 11, 13, 17]
SLOPE, DB = np.polyfit(X, Y, 1)[0], ("--db", "m.duckdb")


def lines(header, cell, between="\n"):
    return between.join([*filter(None, [header]), *(cell(*row) for row in zip(range(6), X, Y, strict=True))]) + "\n"


def comma(x):
    return f"{x:.3f}".replace(".", ",")


NEEDS_HELP = {  # the file, the option that its refusal names, and the options that settle it
    "separator": (lines("y^x", lambda i, x, y: f"{y}^{x}"), "separator", {"separator": "^"}),
    "decimal mark": (lines("y;x", lambda i, x, y: f"{y};{comma(x)}"), "decimal_mark", {"decimal_mark": ","}),
    "names": (lines("y,x,X", lambda i, x, y: f"{y},{x},1"), "column_names", {"column_names": "y,x,z"}),
    "no header": (lines("", lambda i, x, y: f"{y},{x}"), None, {"header": False, "column_names": "y,x"}),
    "missing": (
        lines("y,x", lambda i, x, y: f"{y},{x}") + "1,-999.0\n2,refused\n3,refused\n",
        "missing",
        {"missing": "-999,refused"},
    ),
    "encoding": (lines("y,x,č", lambda i, x, y: f"{y},{x},1").encode("utf-16-be"), None, {"encoding": "utf-16-be"}),
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="t.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.mark.parametrize("kind", NEEDS_HELP)
@pytest.mark.quick(kind="separator")
def test_an_option_settles_a_file_in_python_sql_and_flags_and_the_model_keeps_it(run, kind):
    content, named, options = NEEDS_HELP[kind]
    saved(content)
    flags = [text for name, value in options.items() for text in [f"--{name}={str(value).lower()}"]]
    arguments = ", ".join(f"{name} := {value!r}" for name, value in options.items())
    with sqlglm.connect() as con:
        if named:
            with pytest.raises(SqlglmError, match=f"{named}="):
                sqlglm.fit(con, "t.csv", "y ~ x")
            assert f"--{named.replace('_', '-')}" in run("fit", "t.csv", "y ~ x", status=1)
        assert sqlglm.fit(con, "t.csv", "y ~ x", **options).coef["x"] == pytest.approx(SLOPE)
        assert con.sql(f"FROM rasmr_fit('t.csv', 'y ~ x', {arguments})").fetchall()[1][1] == pytest.approx(SLOPE)
    run("fit", "t.csv", "y ~ x", *flags, *DB, "--name", "m")
    scored = pd.read_csv(io.StringIO(run("predict", "m", "t.csv", *DB, "--format", "csv")))
    np.testing.assert_allclose(scored.prediction[:6], np.polyval(np.polyfit(X, Y, 1), X))
    with sqlglm.connect("m.duckdb") as con:
        model = sqlglm.load(con, "m")
        assert model.evaluate()["n_obs"][0].as_py() == 6 and model.update().coef["x"] == pytest.approx(SLOPE)
        if kind not in ("decimal mark", "encoding"):  # which the macro refuses
            np.testing.assert_allclose(con.sql("FROM m_predict('t.csv')").df().prediction, scored.prediction)


def test_a_file_to_score_may_have_options_of_its_own(con, run):
    model = sqlglm.fit(con, saved(lines("y,x", lambda i, x, y: f"{y},{x}")), "y ~ x", name="m")
    other, options = (
        saved(lines("", lambda i, x, y: f"{x}^{y}"), "u.csv"),
        {"separator": "^", "column_names": ["x", "y"]},
    )
    assert model.predict(other, **options).df().prediction.tolist() == model.predict("t.csv").df().prediction.tolist()
    by_sql = con.sql("SELECT rmse FROM sqlglm_evaluate('m', 'u.csv', separator := '^', column_names := ['x', 'y'])")
    assert by_sql.fetchall()[0][0] == pytest.approx(model.evaluate()["rmse"][0].as_py())
    with pytest.raises(SqlglmError, match="mean 'separator'"):
        model.evaluate(other, seperator="^")


@pytest.mark.parametrize(("order", "days"), [("dmy", 1), ("mdy", 31)])
@pytest.mark.quick(order="dmy")
def test_the_order_of_day_and_month(con, order, days):
    saved("y,day\n0,01/01/2024\n1,02/01/2024\n")
    with pytest.raises(SqlglmError, match="date_order="):
        sqlglm.fit(con, "t.csv", "y ~ day", family="gaussian")
    saved("y,day\n0,01/01/2024\n1,02/01/2024\n2,02/01/2024\n")
    assert sqlglm.fit(con, "t.csv", "y ~ day", date_order=order).coef["day"] == pytest.approx(1.5 / days)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"separator": "::"}, "one ASCII character"),
        ({"encoding": "klingon"}, "such as utf-8"),
        ({"encoding": "ascii"}, "encoding="),
        ({"decimal_mark": ","}, "Give the other mark"),
        ({"column_names": "y"}, "lists 1"),
    ],
)
def test_a_wrong_option_is_named(con, options, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, saved(lines("y,x,é", lambda i, x, y: f"{y},{x},1")), "y ~ x", **options)


def test_options_are_refused_for_a_table(con, small):
    with pytest.raises(SqlglmError, match="header= is for a local file"):
        sqlglm.fit(con, "t", "y ~ x", header=True)


@pytest.mark.parametrize(
    ("content", "formula", "warning", "scale"),
    [
        (lines("y    x      name", lambda i, x, y: f'{y:<4} {x:<5} \t"model {i}"'), "y ~ x", None, 1),
        (lines("", lambda i, x, y: f'{y:<4} {x:<7} \t"model {i}"'), "column0 ~ column1", "no header", 1),
        (
            lines("town        y    x", lambda i, x, y: f"{'New York' if i % 2 else 'Bern':<11} {y:<4} {x}"),
            "y ~ x",
            None,
            1,
        ),
        (lines("  y      x", lambda i, x, y: f"{y:>3} {str(x).replace('.', ','):>6} "), "y ~ x", None, 1),
        (lines("geo\ty\t2016", lambda i, x, y: f"R{i}\t{y}\t{x} ") + "R\t1\t: \n", "y ~ `2016`", None, 1),
        (lines("geo,2015,2016", lambda i, x, y: f"R{i},{y},{x}"), "`2015` ~ `2016`", None, 1),
        (lines("", lambda i, x, y: f"{y},{x},{'red' if i % 2 else 'blue'}"), "column0 ~ column1", "no header", 1),
        (lines("", lambda i, x, y: f"name {i},{y},{x}"), "column1 ~ column2", "no header", 1),
        (lines("y,0,5,30", lambda i, x, y: f"{y},{x},{i},{i}"), "y ~ `0`", None, 1),
        (lines("name,400.5,402.6", lambda i, x, y: f"n{i},{y},{x}"), "`400.5` ~ `402.6`", None, 1),
        (lines(",0,1", lambda i, x, y: f"{i},{y},{x}"), "`0` ~ `1`", None, 1),
        (pd.DataFrame({"g": ["New York", "Bern", ""] * 2, "y": Y, "x": X}).to_string(index=False), "y ~ x", None, 1),
        (lines("", lambda i, x, y: f"{y},0   {comma(x)}0"), "column0 ~ column1", "no header", 1),
        (lines("y,x", lambda i, x, y: f"{y},{x}%"), "y ~ x", "fractions", 100),
        (lines("y;x", lambda i, x, y: f"{y};{str(x).replace('.', ',')}\u00a0%"), "y ~ x", "fractions", 100),
        (lines("y,x", lambda i, x, y: f"{y},({x}%)"), "y ~ x", "fractions", -100),
        (lines("y,x", lambda i, x, y: f"{y},{x}%"), "y ~ I(CAST(replace(x, '%', '') AS DOUBLE))", None, 1),
    ],
    ids=lambda value: "",
)
@pytest.mark.quick(formula=["`2015` ~ `2016`", "column1 ~ column2"])
@pytest.mark.quick(scale=-100)
def test_files_that_need_no_help(con, recwarn, content, formula, warning, scale):
    model = sqlglm.fit(con, saved(content, "t.txt"), formula)
    assert list(model.coef.values())[1] == pytest.approx(SLOPE * scale) and model.glance()["n_obs"] == 6
    said = [str(each.message) for each in recwarn if each.category is SqlglmWarning]
    assert [bool(re.search(warning or "^$", each)) for each in said] == [True] * bool(warning)


def test_a_file_of_words_alone_keeps_its_first_row(con):
    with pytest.warns(SqlglmWarning, match="no header"):
        assert sqlglm.fit(con, saved("p,x,s\ne,x,y\ne,b,s\np,b,y\n"), "column0 ~ 1").glance()["n_obs"] == 4


def test_advice_quotes_an_odd_name_and_mixed_percentages_are_refused(con):
    with pytest.raises(SqlglmError, match=r"TRY_CAST\(`2016` AS DOUBLE\).*C\(`2016`\)"):
        sqlglm.fit(con, saved(lines("y,2016", lambda i, x, y: f"{y},{x}") + "1,7 p\n"), "y ~ `2016`")
    with pytest.raises(SqlglmError, match="mixes percentages"):
        sqlglm.fit(con, saved("y,x\n1,5%\n2,0.07\n4,9%\n"), "y ~ x")


@pytest.mark.parametrize("form", ["{n}-{a}QZ", "{n}{a}Q", "{n}"])
@pytest.mark.quick(form="{n}-{a}QZ")
def test_ids_can_split_off_a_holdout(con, form):
    ids = [form.format(n=1000 + 137 * place, a=chr(65 + place)) for place in range(24)] + ["C536379"]
    saved("id,y\n" + "".join(f"{each},{place}\n" for place, each in enumerate(ids)))
    ((expected,),) = con.sql(f"SELECT count(*) FROM unnest({ids}) AS t(id) WHERE hash(id) % 5 > 0").fetchall()
    assert sqlglm.fit(con, "t.csv", "y ~ 1", where="hash(id) % 5 > 0").glance()["n_obs"] == expected
    assert (sqlglm.describe(con, "t.csv")["note"][0].as_py() is None) == (form != "{n}")


def test_na_among_codes_is_named_and_can_be_a_level(con):
    saved("y,x,region\n1,1,EU\n3,NA,EU\n4,1,AS\n6,1,AS\n10,1,NA\n12,1,NA\n")
    with pytest.warns(SqlglmWarning, match="'region', 'NA' is read as missing on 2 rows.*missing=''"):
        sqlglm.fit(con, "t.csv", "y ~ region")
    model = sqlglm.fit(con, "t.csv", "y ~ region + offset(0 * x)", missing="", name="m")
    assert model.coef == pytest.approx({"(Intercept)": 5, "region[EU]": -4, "region[NA]": 6})
    for scored in (model.predict("t.csv"), con.sql("FROM m_predict('t.csv')")):
        np.testing.assert_allclose(scored.df().prediction, [1, np.nan, 5, 5, 11, 11])


def test_a_scored_copy_has_each_cell_as_it_was_and_one_decimal_mark(run):
    saved(
        "y;x;other;rate;code;text\n1,0;1,50;-1.234,50;-7,10%;007;a, "
        "b.\n2;2;NA;8%;010;NA\n4;NA;0,2;9%;1;\n5;4;1;1%;2;c\n"
    )
    run("fit", "t.csv", "y ~ x", *DB, "--name", "m")
    _, first, second, third, _ = csv.reader(io.StringIO(run("predict", "m", "t.csv", *DB, "--format", "csv")))
    assert first[:-1] == ["1.0", "1.50", "-1234.50", "-7.10%", "007", "a, b."] and float(first[-1])
    assert (second[2], second[5], third[1], third[-1]) == ("NA", "NA", "NA", "")
    book = openpyxl.Workbook()
    for row in [["x", "units", "size"], [1.5, 100.5, 1.5], [2, 1e-7, "large"]]:
        book.active.append(row)
    book.save("t.xlsx")
    scored = csv.reader(io.StringIO(run("predict", "m", "t.xlsx", *DB, "--format", "csv")))
    assert [row[:-1] for row in scored][1:] == [["1.5", "100.5", "1.5"], ["2", "1e-07", "large"]]


@pytest.mark.parametrize("name", ["t.json", "t.jsonl", "t.ndjson"])
@pytest.mark.quick(name="t.json")
def test_json(con, run, name):
    rows = [{"y": y, "x": x, "tags": ["a"]} for x, y in zip(X, Y, strict=True)] + [{"y": 1}]
    saved(json.dumps(rows) if name == "t.json" else "\n".join(map(json.dumps, rows)), name)
    model = sqlglm.fit(con, Path(name), "y ~ x", name="m")
    assert model.coef["x"] == pytest.approx(SLOPE) and model.glance()["n_dropped"] == 1
    assert con.sql(f"FROM rasmr_fit('./{name}', 'y ~ x')").fetchall()[1][1] == pytest.approx(SLOPE)
    np.testing.assert_allclose(
        con.sql(f"FROM m_predict('{name}')").df().prediction, model.predict(name).df().prediction
    )
    assert "on 6 rows" in run("fit", name, "y ~ x")


def test_describe(con, run):
    saved("n;day;town;odd\n1,5;31.01.2024;Bern;1\nNA;01.02.2024;Bern;2\n-2;;Genf;3\n4;;Bern;?x\n")
    table = sqlglm.describe(con, "t.csv")
    assert [tuple(row.values())[:7] for row in table.to_pylist()[:3]] == [
        ("n", "DOUBLE", 1, None, "-2.0", "4.0", None),
        ("day", "DATE", 2, None, "2024-01-31", "2024-02-01", None),
        ("town", "VARCHAR", 0, 2, None, None, "Bern (3), Genf (1)"),
    ]
    assert con.sql("FROM sqlglm_describe('t.csv')").to_arrow_table().to_pylist() == table.to_pylist()
    assert "Bern (3), Genf (1)" in run("describe", "t.csv") and "such as '?x'" in run.said
    assert json.loads(run("describe", "t.csv", "--missing", "?x", "--format", "json"))[3]["type"] == "BIGINT"


def test_a_code_for_missing_is_a_number_as_the_column_reads_it(con):
    saved('y,g\n"9,000",99\n9,099\n"9,999",a\n700,099\n')
    assert sqlglm.fit(con, "t.csv", "y ~ 1", missing="9,9999", family="gaussian").coef["(Intercept)"] == pytest.approx(
        4_850
    )
    assert sqlglm.describe(con, "t.csv", missing="99")["commonest"][1].as_py() == "099 (2), a (1)"


def test_a_header_with_the_models_names_overrules_their_positions(con):
    model = sqlglm.fit(con, saved(lines("", lambda i, x, y: f"{y},{x}")), "y ~ x", column_names="y,x", name="m")
    assert model.predict(saved("x,y\n0,100\n", "u.csv")).fetchall()[0][-1] == pytest.approx(model.coef["(Intercept)"])
    with pytest.raises(Exception, match="another order"):
        con.sql("FROM m_predict('u.csv')").fetchall()
    with pytest.warns(SqlglmWarning, match="give header=False"):
        sqlglm.describe(con, saved("a,2000,2001\nb,1999,2003\nc,2004,2000\n"), column_names="g,y,x")
