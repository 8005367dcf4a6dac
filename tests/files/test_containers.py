"""Files that hold several tables, files that only look like another format, and damaged archives."""

import bz2
import gzip
import io
import tarfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import sqlglm
from sqlglm import SqlglmError
from sqlglm.files import parsed
from tests.every_kind import noting

VISITS = pd.DataFrame({"X": np.arange(21.0), "Y": 2 * np.arange(21.0) + np.arange(21) % 3})
PEOPLE = pd.DataFrame({"X": np.arange(7.0), "Y": np.arange(7.0) % 4, "NOTE": list("abcdefg")})
ROWS = "".join(f"{['ketchup', 'mustard', 'mayo'][i % 3]},{1 + i % 7},{i % 11}\n" for i in range(3_000))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_fits_as(con, source, frame):
    model, said = noting(lambda: sqlglm.fit(con, source, "Y ~ X"))
    assert model.glance()["n_obs"] == len(frame)
    assert model.coef["X"] == pytest.approx(np.polyfit(frame.X, frame.Y, 1)[0])
    return said


def library(path, version=5, skipped=240, **sets):
    """Write the data sets as one file. All but the first lose the bytes `skipped`, which are the library's header."""
    parts = []
    for name, rows in sets.items():
        pyreadstat.write_xport(rows, path, table_name=name, file_format_version=version)
        parts.append(Path(path).read_bytes()[skipped if parts else 0 :])
    Path(path).write_bytes(b"".join(parts))


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, rows in sheets.items():
            rows.to_excel(book, sheet_name=name, index=False)


@pytest.mark.parametrize("skipped", [240, 0], ids=["a library", "joined files"])
@pytest.mark.parametrize(("version", "name"), [(5, "PEOPLE"), (8, "PEOPLE_AT_THE_FIRST_VISIT")])
@pytest.mark.quick("a library", version=5)
def test_a_transport_file_of_several_data_sets_needs_a_choice(con, version, name, skipped):
    library("study.xpt", version, skipped, VISITS=VISITS, **{name: PEOPLE}, LAST=VISITS[:5])
    with pytest.raises(SqlglmError, match=f"'VISITS', '{name}', 'LAST'. To choose one, add #NAME"):
        sqlglm.fit(con, "study.xpt", "Y ~ X")
    for part, rows in (("VISITS", VISITS), (name.lower(), PEOPLE), ("LAST", VISITS[:5])):
        assert not assert_fits_as(con, f"study.xpt#{part}", rows)
    with pytest.raises(SqlglmError, match="Did you mean 'VISITS'"):
        sqlglm.describe(con, "study.xpt#VISIT")


def test_a_chosen_data_set_serves_sql_and_a_loaded_model(con):
    library("study.xpt", VISITS=VISITS, PEOPLE=PEOPLE)
    con.sql("FROM rasmr_fit('study.xpt#PEOPLE', 'Y ~ X', name := 'm')").fetchall()
    model = sqlglm.load(con, "m")
    assert model.evaluate() == model.evaluate(PEOPLE)
    assert len(model.predict("study.xpt#VISITS")) == len(VISITS)


def test_a_library_under_another_ending_or_cut_short_is_refused(con):
    library("study.v5x", VISITS=VISITS, PEOPLE=PEOPLE)
    with pytest.raises(SqlglmError, match=r"end the file's name in \.xpt, and add #NAME"):
        sqlglm.fit(con, "study.v5x", "Y ~ X")
    Path("cut.xpt").write_bytes(Path("study.v5x").read_bytes()[:1_100])
    with pytest.raises(SqlglmError, match="cut short"):
        sqlglm.fit(con, "cut.xpt", "Y ~ X")


@pytest.mark.parametrize(("name", "write"), [("study.xpt", library), ("study.xlsx", workbook)])
def test_a_table_is_chosen_within_an_archives_member(con, name, write):
    write(name, VISITS=VISITS, PEOPLE=PEOPLE)
    with zipfile.ZipFile("d.zip", "w") as archive:
        archive.write(name)
    for source in ("d.zip#PEOPLE", f"d.zip#{name}#PEOPLE"):
        assert not assert_fits_as(con, source, PEOPLE)


def test_two_members_of_one_name_are_refused(con):
    with zipfile.ZipFile("d.zip", "w") as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in (VISITS, PEOPLE):
            archive.writestr("a.csv", rows.to_csv(index=False))
    with pytest.raises(SqlglmError, match="several files named 'a.csv'"):
        sqlglm.fit(con, "d.zip#a.csv", "Y ~ X")


@pytest.mark.parametrize(
    "other",
    [VISITS.assign(**{f"q{i}": i for i in range(9)}), pd.concat([VISITS] * 9), VISITS[:2], PEOPLE[["NOTE", "NOTE"]]],
    ids=["wider", "longer", "smaller", "of text"],
)
@pytest.mark.quick("wider")
def test_the_first_sheet_with_a_table_is_read_and_the_others_are_named(con, other):
    workbook("d.xlsx", clean=PEOPLE, raw=other)
    (said,) = assert_fits_as(con, "d.xlsx", PEOPLE)
    assert "The sheet 'clean' is read, not 'raw'" in said
    assert not assert_fits_as(con, "d.xlsx#clean", PEOPLE)


def test_a_cover_sheet_with_a_few_numbers_is_passed_over(con):
    cover = pd.DataFrame({"About": ["Year", "Version", "Rows"], "this file": [2024, 3, 21]})
    workbook("d.xlsx", empty=pd.DataFrame(), cover=cover, visits=VISITS)
    (said,) = assert_fits_as(con, "d.xlsx", VISITS)
    assert "The sheet 'visits' is read, not 'cover'." in said


@pytest.mark.parametrize(
    "name",
    ["PAR1", "FEA1", "ARROW1", "ORC", "species_DUCK", "$FL2", "<stata_dta>", "SQLite format 3", "%PDF-", "RDX2", None],
)
@pytest.mark.quick(name="PAR1")
def test_text_that_starts_like_another_format_is_read(con, name):
    padded = ("item" + "s" * extra + ",price,sold\n" + ROWS for extra in range(40))
    text = f"{name},price,sold\n{ROWS}" if name else next(each for each in padded if each[257:262] == "ustar")
    Path("d.csv").write_bytes(text.encode())
    Path("d.csv.gz").write_bytes(gzip.compress(text.encode()))
    for path in ("d.csv", "d.csv.gz"):
        assert sqlglm.fit(con, path, "sold ~ price").glance()["n_obs"] == 3_000


@pytest.mark.parametrize("form", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT])
def test_the_formats_themselves_are_still_known(con, form):
    VISITS.to_parquet("parquet.csv")
    assert_fits_as(con, "parquet.csv", VISITS)
    with tarfile.open("tar.csv.gz", "w:gz", format=form) as archive:
        archive.add("parquet.csv")
    Path("pdf.csv").write_text("%PDF-1.4\n1 0 obj\n")
    zipfile.ZipFile("empty.zip", "w").close()
    for path, message in (("tar.csv.gz", "not a zip"), ("pdf.csv", "a PDF"), ("empty.zip", "holds nothing")):
        with pytest.raises(SqlglmError, match=message):
            sqlglm.describe(con, path)


def zipped(content, method):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr("d.csv", content)
    return file.getvalue()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
@pytest.mark.quick(method=0)
def test_a_damaged_zip_is_refused(con, method):
    whole = zipped("item,price,sold\n" + ROWS, method)
    for content in (whole[:45] + b"\xff" * 25 + whole[70:], whole[:100], whole[:60] + whole[90:]):
        Path("d.zip").write_bytes(content)
        with pytest.raises(SqlglmError, match="'d.zip'. It is damaged"):
            sqlglm.fit(con, "d.zip", "sold ~ price")


@pytest.mark.parametrize("large", [1, 1 << 30], ids=["direct", "staged"])
@pytest.mark.parametrize("ending", ["gz", "bz2", "zst"])
@pytest.mark.quick("direct", ending="gz")
def test_a_compressed_file_that_is_cut_short_or_damaged_is_refused(con, monkeypatch, ending, large):
    monkeypatch.setattr(parsed, "LARGE_BYTES", large)
    compress = {"gz": gzip.compress, "bz2": bz2.compress, "zst": lambda text: pa.compress(text, "zstd", asbytes=True)}
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(8_000, 2)), columns=["X", "Y"])
    whole = compress[ending](rows.to_csv(index=False).encode())
    for content in (whole[:-2_000], whole[:12] + b"\xff" * 25 + whole[37:]):
        Path(f"d.csv.{ending}").write_bytes(content)
        with pytest.raises(SqlglmError, match=f"Cannot read 'd.csv.{ending}'"):
            sqlglm.fit(con, f"d.csv.{ending}", "Y ~ X")
