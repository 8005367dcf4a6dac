"""One small table, saved in many ways. Each gives the clean table's fit, or a message that names the cause."""

import gzip
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.files import parsed

RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "town": RNG.choice(["Zürich", "Genève", "Bern"], 40),
        "price": RNG.uniform(500, 9_000, 40).round(2),
        "y": RNG.normal(20, 3, 40).round(4),
    }
)
FORMULA = "y ~ price + town"


def text(cell="{town},{price},{y}", header="town,price,y", before="", after=""):
    return before + "\n".join([header, *(cell.format(**row) for row in CLEAN.to_dict("records"))]) + "\n" + after


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


def subtotalled():
    groups = [*CLEAN.groupby("town"), ("Grand", CLEAN[:0])]
    lines = (
        rows.to_csv(index=False, header=False) + f"{town} Total,{(rows if len(rows) else CLEAN).price.sum()},0\n"
        for town, rows in groups
    )
    return "town,price,y\n" + "".join(lines)


SAVED = {  # the content, and the warning that it should raise
    "mark": (text().encode("utf-8-sig"), None),
    "utf-16": (text("{town}\t{price}\t{y}", "town\tprice\ty").encode("utf-16"), None),
    "code page": (text().replace("\n", "\r\n").encode("cp1252"), "code page"),
    "gzip": (gzip.compress(text().encode()), None),
    "decimal commas": (european(text("{town};{price:,.2f};{y}", "town;price;y")), None),
    "thousands": (text('{town},"${price:,.2f}",{y}'), None),
    "spaces": (text(" {town} , {price} ,{y} ", " town , price,y "), None),
    "missing": (text(after="Bern,NA,1\nBern,#DIV/0!,2\nBern,3,-\nN/A,4,5\n"), None),
    "empty rows": (text("{town},{price},{y}\n,,\n"), None),
    "title": (text(before="Sales by town\nExported,2024\n\n"), None),
    "units": (text(header="town,price,y\n,CHF,kg"), "units"),
    "subtotals": (subtotalled(), "4 rows.* totals"),
    "total on top": (text(header=f"town,price,y\nTotal 2024,{CLEAN.price.sum():.0f},{CLEAN.y.sum():.1f}"), "totals"),
    "sums with no label": (
        european(text("{town};{price};{y}", "town;price;y", after=f";{CLEAN.price.sum():.2f};\n")),
        "totals",
    ),
    "statistics": (text(after=f"Mean,{CLEAN.price.mean()},{CLEAN.y.mean()}\nSD,5,3\n" + "A note,,\n" * 4), "2 rows"),
    "wide title": (text(before="# Sales, by town, month, and year\nReport,Sales,All\n\n"), None),
    "footnote": (text(after="\nSource: ONS, 2024\n"), "text alone"),
    "spaced units": (text(header="town,price,y\n\n,mg/100 ml,1/s"), "units"),
    "totals": (text(after=f"Total,{CLEAN.price.sum()},{CLEAN.y.sum()}\n"), "totals"),
}


def assert_clean(con, source, warning=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SqlglmWarning)
        model = sqlglm.fit(con, source, FORMULA)
    assert [
        bool(re.search(warning or "^$", str(each.message))) for each in caught if each.category is SqlglmWarning
    ] == [True] * bool(warning)
    assert model.coef == pytest.approx(sqlglm.fit(con, CLEAN, FORMULA).coef, rel=1e-9)


@pytest.mark.parametrize("kind", SAVED)
@pytest.mark.quick("mark", "code page", "decimal commas", "subtotals")
def test_text_files(con, tmp_path, kind):
    (content, warning), path = SAVED[kind], tmp_path / ("t.csv.gz" if kind == "gzip" else "t.csv")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_clean(con, path, warning)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(after="Bern,about 5,1\n"), "'price' holds numbers, except on 1 row such as 'about 5'"),
        (text("{town},{price} kg,{y}"), "unit"),
        (text(after="Bern,1,2,3\n"), "more cells than its header"),
        (text(after='"Bern,1,2\nBern,1,2\n'), "never closed"),
        (text("{town},{price},{y},1", "town,price,y,Y"), "named 'y'"),
        ("town;price;y\nBern;1,234;1\nBern;2,500;3\n", "could be a decimal one"),
        ("town,price,y\nBern,03/04/2024,1\nBern,05/04/2024,3\n", "day or the month"),
        ("town\tprice\ty\nBern\t238\t1\nBern\t2.608\t3\n", "could be a decimal one"),
        (text("{town},USD {price},{y}"), "unit"),
        (text("{town},${price},{y}", after="Bern,€5,1\n"), "currencies"),
        ("", "empty"),
    ],
    ids=range(11),
)
def test_what_is_ambiguous_is_refused(con, tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, tmp_path / "t.csv", FORMULA)


def test_a_workbook(con, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes about the data"])
    sheet = book.create_sheet("Sales")
    for row in [["Sales"], [], list(CLEAN), *CLEAN.to_numpy().tolist(), ["Bern", "#N/A", 1]]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert_clean(con, tmp_path / "t.xlsx")
    with pytest.raises(SqlglmError, match="Did you mean 'Sales'"):
        sqlglm.fit(con, f"{tmp_path}/t.xlsx#Sale")


def test_monthly_files_in_other_orders_from_sql(con, tmp_path):
    CLEAN[:25].to_csv(tmp_path / "01.csv", index=False)
    CLEAN[25:][["y", "town", "price"]].to_csv(tmp_path / "02.csv", index=False, sep=";")
    found = con.execute("SELECT term, estimate FROM rasmr_fit(?, ?)", [f"{tmp_path}/*.csv", FORMULA]).fetchall()
    assert dict(found) == pytest.approx(sqlglm.fit(con, CLEAN, FORMULA).coef)


def test_a_late_change_of_type_and_one_parse(con, tmp_path, monkeypatch):
    staged, stage = [], parsed.stage
    monkeypatch.setattr(parsed, "stage", lambda *arguments: staged.append(1) or stage(*arguments))
    path = tmp_path / "t.csv"
    path.write_text("y\n" + "1\n2\n3\n" * 40_000 + "0.5\n")
    for _ in range(2):
        assert sqlglm.fit(con, path, "y ~ 1").coef["(Intercept)"] == pytest.approx(240_000.5 / 120_001, rel=1e-12)
    assert len(staged) == 1
    path.write_text("y\n1\n2\n6\n")
    assert sqlglm.fit(con, path, "y ~ 1").coef["(Intercept)"] == pytest.approx(3)


def test_rows_that_only_look_like_totals_are_kept(con, tmp_path):
    (tmp_path / "a.csv").write_text(text(after="Average,700,21\nAverage,800,19\n"), encoding="utf-8")
    assert sqlglm.fit(con, tmp_path / "a.csv", FORMULA).glance()["n_obs"] == 42
    (tmp_path / "b.csv").write_text(text(header="town,price,y\nTotal loss,700,21"), encoding="utf-8")
    with pytest.warns(SqlglmWarning, match="kept"):
        assert sqlglm.fit(con, tmp_path / "b.csv", FORMULA).glance()["n_obs"] == 41


def test_stray_quotes_that_swallow_rows_are_reported(con, tmp_path):
    (tmp_path / "t.csv").write_text(text(after='"Bern,1,2\nBern,3,4\n"Bern,5,6\n'), encoding="utf-8")
    with pytest.warns(SqlglmWarning, match="stray quote"):
        sqlglm.fit(con, tmp_path / "t.csv", "y ~ price")


def test_a_scored_file_takes_the_models_types(con, tmp_path):
    model = sqlglm.fit(con, pd.DataFrame({"y": [1, 2, 3, 5], "g": ["TRUE", "1.50", "x", "x"]}), "y ~ C(g)")
    for level, mean in [("TRUE", 1), ("1.50", 2)]:
        (tmp_path / f"{mean}.csv").write_text(f"g,k\n{level},1\n")
        assert model.predict(tmp_path / f"{mean}.csv").fetchall() == [(level, 1, pytest.approx(mean))]
