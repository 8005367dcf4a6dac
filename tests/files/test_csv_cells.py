"""Cells that come after DuckDB's sniffer has stopped, short years, and cells that a spreadsheet would run."""

import csv
import datetime
import re

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from sqlglm.engines.duckdb_sources import files_as_table
from sqlglm.interfaces.cli.output import Output

SNIFFED = 20_480  # the rows that DuckDB looks at


@pytest.mark.parametrize(
    ("usual", "last"),
    [
        ("ok,a,1", 'ok,"b","2"'),
        ("ok,a,1", '"Smith, J",b,2'),
        ("ok,a,1", '"two\nlines","6"" nail",2'),
        ("ok,a,1", 'ok, "b",2'),
        ("ok,a,1", 'ok,"",""'),
        ("7,a,1", '"1,234",b,2'),
        ("ok,'b',1", 'ok,"b",2'),
    ],
)
@pytest.mark.quick(last='ok,"b","2"')
def test_a_late_quote_scores_alike_by_the_macro(con, tmp_path, usual, last):
    rows = pd.DataFrame({"g": ["a", "b", '6" nail', "'b'"] * 5, "x": np.arange(20) % 7, "y": np.sin(np.arange(20))})
    model, path = sqlglm.fit(con, rows, "y ~ g + x", name="m"), tmp_path / "new.csv"
    path.write_text("note,g,x\n" + f"{usual}\n" * (SNIFFED + 3_000) + last + "\n")
    by_macro, ours = con.sql(f"FROM m_predict('{path}')").df().prediction, model.predict(path).df().prediction
    np.testing.assert_allclose(by_macro, ours)
    assert ours.count() == SNIFFED + 3_000 + ('""' not in last.split(","))


def test_a_late_quote_is_read_for_a_model_with_no_columns(con, tmp_path):
    sqlglm.fit(con, pd.DataFrame({"y": [1, 2, 6]}), "y ~ 1", name="m")
    (tmp_path / "new.csv").write_text("note,g\n" + "ok,a\n" * (SNIFFED + 3_000) + '"Smith, J",b\n')
    assert con.sql(f"FROM m_predict('{tmp_path}/new.csv')").fetchall()[-1] == ("Smith, J", "b", pytest.approx(3))


def test_a_late_quote_is_read_by_the_reader_of_urls(con, tmp_path):
    (tmp_path / "new.csv").write_text("note,g\n" + "ok,a\n" * (SNIFFED + 3_000) + 'ok,"b"\n')
    assert con.sql(f"FROM {files_as_table('text', [str(tmp_path / 'new.csv')])}").fetchall()[-1] == ("ok", "b")


@pytest.mark.parametrize("form", ["{0.day}-{0:%b-%y}", "{0.month}/{0.day}/{0:%y}", "{0:%d.%m.%y %H:%M}"])
@pytest.mark.quick(form="{0.day}-{0:%b-%y}")
def test_years_of_two_digits_are_named_and_the_advice_reads_them(con, tmp_path, form):
    days = [datetime.datetime(1999, 12, 1) + datetime.timedelta(each) for each in range(100)]
    rows, path = pd.DataFrame({"day": days, "y": np.arange(100) + np.sin(np.arange(100))}), tmp_path / "d.csv"
    rows.assign(day=[*map(form.format, days)]).to_csv(path, index=False)
    with pytest.raises(SqlglmError, match="years have two digits") as refusal:
        sqlglm.fit(con, path, "y ~ day")
    term = re.search(r"2068, write (.*?\))\. ", str(refusal.value))[1]
    model = sqlglm.fit(con, path, f"y ~ {term}")
    np.testing.assert_allclose(
        model.predict(path).df().prediction, sqlglm.fit(con, rows, "y ~ day").predict(rows).df().prediction
    )


def test_the_note_on_dates_leaves_an_order_open_and_shows_the_odd_one(con, tmp_path):
    rows = {"short": ["01/02/12", "03/04/12", "05/06/12"], "odd": ["1-Apr-2012", "31-Apr-2012", "2-Apr-2012"]}
    pd.DataFrame(rows | {"y": [1, 2, 4]}).to_csv(tmp_path / "d.csv", index=False)
    short, odd, _ = sqlglm.describe(con, tmp_path / "d.csv")["note"].to_pylist()
    assert "'%d/%m/%y'" in short and "'%m/%d/%y'" in short and "whichever has their order" in short
    assert "no one form, such as '31-Apr-2012'" in odd


def test_csv_output_guards_a_formula_after_any_unseen_character(con, tmp_path):
    def written(relation):
        Output("csv", str(tmp_path / "out.csv"), raw=False).rows(con, relation)
        with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
            return [cell for row in csv.reader(file) for cell in row]

    starts = ["", " ", "\t", "\r", "\n", "\r\n ", "\v", "\f", "\x01", "\x85", "\xa0", "\u200b", "\u3000", "\ufeff"]
    formulas = [start + formula for start in starts for formula in ("=2+2", "@A1", "+A1", "-\nA1", "\uff1d2+2")]
    harmless = ["-", "-1.5", "+1,234", "a=1", "\na"]
    cells = written(con.from_df(pd.DataFrame({"\n=1": formulas + harmless})))
    assert cells == ["'\n=1", *(f"'{each}" for each in formulas), *harmless]
    assert written(con.sql("SELECT '=1'::BLOB AS a, union_value(t := '=1') AS b, -1 AS c"))[3:] == ["'=1", "'=1", "-1"]


@pytest.mark.parametrize("rows", ['1.5,a,"say \\"hi\\", ok"\n', "1.5,'a','one, two'\n"])
def test_the_macro_reads_other_ways_of_quoting(con, tmp_path, rows):
    sqlglm.fit(
        con, "SELECT sin(i) AS x, ['a', 'b'][1 + i % 2] AS g, i % 11 AS y FROM range(99) r(i)", "y ~ x + g", name="m"
    )
    (tmp_path / "new.csv").write_text("x,g,note\n" + rows * 30)
    assert con.sql(f"SELECT count(prediction) FROM m_predict('{tmp_path / 'new.csv'}')").fetchall() == [(30,)]
