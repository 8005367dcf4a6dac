"""A text file gives its own letters, or a warning that names the encoding that was guessed."""

import csv
import gzip
from concurrent.futures import ThreadPoolExecutor

import pytest

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.files.parsed import MOST_NOTES
from sqlglm.files.text import read_text
from tests.every_kind import noting

PLAIN_ROWS = 3_000  # These fill more than the first block that is looked at.


def table(levels, plain_rows=0):
    cells = ["plain"] * plain_rows + levels * 20
    return "y,g\r\n" + "".join(f"{row % 7}.5,{cell}\r\n" for row, cell in enumerate(cells))


def levels_read(con, path, content, **options):
    """Return the levels of g in a file with this content, and the warnings that reading it gave."""
    path.write_bytes(content)
    model, said = noting(lambda: sqlglm.fit(con, path, "y ~ 0 + C(g)", **options))
    return {name[name.index("[") + 1 : -1] for name in model.coef} - {"plain"}, said


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.quick(encoding="utf-16")
def test_utf8_and_marked_files_need_no_guess(con, tmp_path, encoding):
    levels = ["★★☆", "±½", "Łódź", "😊😊", "上海"]
    assert levels_read(con, tmp_path / "t.csv", table(levels, PLAIN_ROWS).encode(encoding)) == (set(levels), [])


@pytest.mark.parametrize(
    ("encoding", "levels", "plain_rows"),
    [
        ("cp1252", ["Zürich", "Genève"], 0),
        ("cp1252", ["Zürich", "Genève"], PLAIN_ROWS),
        ("cp1252", ["Sí", "No"], 0),
        ("cp1252", ["Don\u2019t know", "18\u201324", "in €"], 0),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"], 0),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"], PLAIN_ROWS),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη", "Ηράκλειο"], 0),
        ("cp932", ["東京都", "さいたま市", "オキナワ"], PLAIN_ROWS),
        ("utf_16_le", ["Zlín", "Genève"], 0),
        ("utf_16_be", ["Plzeň", "Děčín"], PLAIN_ROWS),
    ],
)
@pytest.mark.quick(encoding="cp1251")
def test_a_guess_is_named_and_the_option_replaces_it(con, tmp_path, encoding, levels, plain_rows):
    content = gzip.compress(table(levels, plain_rows).encode(encoding))
    found, (said,) = levels_read(con, tmp_path / "t.csv.gz", content)
    assert found == set(levels) and f"read as {encoding}," in said and "encoding=" in said
    assert levels_read(con, tmp_path / "t.csv.gz", content, encoding=encoding) == (set(levels), [])


def test_letters_that_come_out_wrong_are_never_silent(con, tmp_path):
    polish, path = table(["Łódź", "Gdańsk"]).encode("cp1250"), tmp_path / "t.csv"
    joined = table(["Zürich", "Bern"], PLAIN_ROWS).encode() + "1.5,Genève\r\n".encode("cp1252")
    for content in (polish, joined):
        assert "encoding=" in levels_read(con, path, content)[1][0]
    assert levels_read(con, path, polish, encoding="cp1250") == ({"Łódź", "Gdańsk"}, [])
    with pytest.raises(SqlglmError, match="Give another with encoding="):
        levels_read(con, path, joined, encoding="utf-8")


def test_a_glob_reads_each_file_in_its_own_encoding(con, tmp_path):
    (tmp_path / "a.csv").write_bytes(table(["Zürich", "Bern"]).encode())
    (tmp_path / "b.csv").write_bytes(table(["Zürich", "Genève"]).encode("cp1252"))
    model, (said,) = noting(lambda: sqlglm.fit(con, tmp_path / "*.csv", "y ~ g"))
    assert list(model.coef) == ["(Intercept)", "g[Genève]", "g[Zürich]"] and "b.csv" in said


def test_the_warnings_of_earlier_files_do_not_hide_a_guess(con, tmp_path):
    for number in range(MOST_NOTES):
        (tmp_path / f"{number}.csv").write_bytes(table(["Bern"]).encode() + b"Source: the office\r\n")
    (tmp_path / "last.csv").write_bytes(table(["Zürich"]).encode("cp1252"))
    _, said = noting(lambda: sqlglm.fit(con, tmp_path / "*.csv", "y ~ g"))
    assert any("last.csv: It is not UTF-8" in each for each in said)


@pytest.mark.parametrize(("encoding", "letter"), [("utf-8", "語"), ("utf-16", "😊")])
def test_a_letter_at_the_edge_of_a_block_is_kept_whole(tmp_path, encoding, letter):
    for shift in range(3):
        (tmp_path / "t.txt").write_text(text := "x" * shift + letter * 9_000 + " and so on" * 4_000, encoding)
        assert noting(lambda: read_text(str(tmp_path / "t.txt"))) == (text, [])


def test_a_script_in_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "q.sql").write_bytes("SELECT 'Besançon';\r\n".encode("cp1252"))
    with pytest.warns(SqlglmWarning, match="cp1252.* save it as UTF-8"):
        assert read_text(str(tmp_path / "q.sql")) == "SELECT 'Besançon';\n"


def test_very_long_cells_are_read_on_several_threads_and_pythons_limit_stays(tmp_path):
    def rows_fitted(number):
        path = tmp_path / f"{number}.csv"
        path.write_text(f'y,note\n1.5,"{"word " * limit}"\n2.5,"two\nlines"\n4.5,short\n')
        with sqlglm.connect(threads=1) as con:
            return sqlglm.fit(con, path, "y ~ I(len(note))").glance()["n_obs"]

    limit = csv.field_size_limit()
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(rows_fitted, range(3))) == [3, 3, 3]
    assert csv.field_size_limit() == limit < 1_000_000
