"""A large file goes straight through DuckDB's reader. It must give just what the careful staging gives."""

import random
import warnings

import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.files import direct, parsed, regularity
from tests.files.test_reading import SAVED, assert_clean

HEADER = "id,y,x,k,day,town,other"
LATE_ROWS = {  # and whether the file is still read directly
    "nothing": ("", True),
    "missing words": ("9,NA,-,:,n/a,NA,\n9,1.5, ,,,Bern,1", True),
    "a fraction among whole numbers": ("9,1.5,2.5,1.5,2024-01-01,Bern,1", True),
    "a code": ("9,1.5,2.5,007,2024-01-01,Bern,1", True),
    "underscores": ("9,1.5,1_000,1,2024-01-01,Bern,1", True),
    "hexadecimal": ("9,1.5,2.5,0x10,2024-01-01,Bern,1", True),
    "a word": ("9,1.5,about 5,1,2024-01-01,Bern,1", True),
    "thousands": ('9,1.5,"1,234.5","1,234",2024-01-01,Bern,1', True),
    "a time": ("9,1.5,2.5,1,2024-01-01 10:00,Bern,1", True),
    "a far year": ("9,1.5,2.5,1,12024-01-01,Bern,1", True),
    "a space before a quote": ('9,1.5,2.5,1,2024-01-01, "Bern",1', True),
    "a total with a no-break space": ("Total\u00a0,{y},{x},{k},,,", False),
    "many odd cells": ("9,$1.5,$2.5,1.5,2024-01-01 10:00, Bern ,1", True),
    "spaces and accents": ("9, 1.5 ,2.5 , 1,2024-01-01, Zu\u0308rich\u00a0,1", True),
    "a total in an unused column": ("Total,{y},{x},{k},,,", False),
    "an empty row": (",,,,,,", False),
    "a blank line": ("\n9,1.5,2.5,1,2024-01-01,Bern,1", False),
    "the header again": (HEADER, False),
    "a short row": ("9,1.5,2.5", False),
    "a long row": ("9,1.5,2.5,1,2024-01-01,Bern,1,1", False),
    "a remark": ("# the end", False),
    "stray quotes": ('9,1,2,1,2024-01-01,Bern,"1\n9,1,2,1,2024-01-01,Bern,1\n9,1,2,1,2024-01-01,Bern,1"', False),
    "an open quote": ('9,1,2,1,2024-01-01,Bern,"1', False),
}
LAST_ROWS = {
    "sums and a footer": (",{y},{x},{k},2024-01-01,Bern,\n,,,,,,Source: us", False),
    "sums": (",{y},{x},{k},2024-01-01,Bern,", False),
    "means": ("Mean,{mean},,,2024-01-01,Bern,", False),
}


def content(late, is_last=False):
    rng = random.Random(0)
    rows = [
        (round(rng.gauss(5, 1), 4), round(rng.gauss(0, 1), 2), rng.randint(1, 9))
        for _ in range(regularity.SAMPLE_ROWS + 100)
    ]
    lines = [
        f"{i},{y},{x},{k},2024-01-{1 + i % 28:02},{rng.choice(['Bern', 'Zürich'])},{k}"
        for i, (y, x, k) in enumerate(rows)
    ]
    y, x, k = (round(sum(each), 4) for each in zip(*rows, strict=True))
    late = [late.format(y=y, x=x, k=k, mean=y / len(rows))] if late else []
    place = len(lines) if is_last or "Total" in str(late) else len(lines) - 50
    return "\n".join([HEADER, *lines[:place], *late, *lines[place:]]) + "\n"


def outcome(con, path, formula):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SqlglmWarning)
        try:
            model = sqlglm.fit(con, path, formula)
            result = {**model.coef, "n": model.glance()["n_obs"], "dropped": model.glance()["n_dropped"]}
        except SqlglmError as error:
            result = str(error).replace(path.name, "")
    return result, [str(each.message).replace(path.name, "") for each in caught if each.category is SqlglmWarning]


@pytest.fixture
def staged(monkeypatch):
    """The files that have been staged."""
    paths, stage = [], parsed.stage
    monkeypatch.setattr(parsed, "stage", lambda path, *rest: paths.append(path) or stage(path, *rest))
    return paths


@pytest.mark.parametrize("kind", LATE_ROWS | LAST_ROWS)
@pytest.mark.parametrize("marks", [",.", ";,"])
@pytest.mark.quick(marks=",.", kind=["nothing", "a word"])
def test_a_late_oddity_is_treated_as_in_a_small_file(con, tmp_path, monkeypatch, staged, kind, marks):
    late, is_direct = (LATE_ROWS | LAST_ROWS)[kind]
    text, found = content(late, kind in LAST_ROWS).translate(str.maketrans(",.", marks)), []
    for name, large in (("small.csv", 10**9), ("large.csv", 0)):
        monkeypatch.setattr(parsed, "LARGE_BYTES", large)
        (tmp_path / name).write_text(text, encoding="utf-8")
        found.append(outcome(con, tmp_path / name, "y ~ x + k + day + town"))
    (expected, expected_warnings), (result, said) = found
    assert (result, said) == (
        expected if isinstance(expected, str) else pytest.approx(expected, rel=1e-7),
        expected_warnings,
    )
    assert (str(tmp_path / "large.csv") not in staged) == is_direct


@pytest.mark.parametrize("kind", SAVED)
@pytest.mark.quick("utf-16", "decimal commas", "title")
def test_files_as_people_save_them(con, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(parsed, "LARGE_BYTES", 0)
    (text, warning), path = SAVED[kind], tmp_path / ("t.csv.gz" if kind == "gzip" else "t.csv")
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    assert_clean(con, path, warning)


def test_only_the_columns_in_use_are_read_and_later_questions_get_theirs(con, tmp_path, monkeypatch, staged):
    monkeypatch.setattr(parsed, "LARGE_BYTES", 0)
    read, copy = [], direct._copy
    monkeypatch.setattr(direct, "_copy", lambda *given: read.append(set(given[4])) or copy(*given))
    for month in "12":
        (tmp_path / f"{month}.csv").write_bytes(content("").replace("\n", "\r\n").encode("utf-8-sig"))
    source = str(tmp_path / "*.csv")
    model = sqlglm.fit(con, source, "y ~ x", where="K > 1")
    assert read == [{"y", "x", "k"}] * 2 and not staged
    assert model.coef == pytest.approx(sqlglm.fit(con, con.read_csv(source), "y ~ x", where="k > 1").coef)
    assert model.evaluate(by="town")["town"].to_pylist() == ["Bern", "Zürich"]
    assert "town[Zürich]" in model.update(". ~ . + town").coef
    assert model.predict(source).aggregate("count(other), count(day)").fetchall() == [(4_200, 4_200)]


def test_an_unused_column_settles_the_decimal_mark(con, tmp_path, monkeypatch):
    monkeypatch.setattr(parsed, "LARGE_BYTES", 0)
    (tmp_path / "t.tsv").write_text("y\tother\n" + "1.250\t1.000,5\n2.750\t3,5\n" * 50)
    assert sqlglm.fit(con, tmp_path / "t.tsv", "y ~ 1", family="gaussian").coef["(Intercept)"] == pytest.approx(2_000)
