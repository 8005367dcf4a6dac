"""What differs on Windows, brought about on any system. The compiled sweep's part is in passes/test_sweep.py."""

import os
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import psutil
import pytest
from packaging.requirements import Requirement

import sqlglm
from sqlglm import SqlglmError
from sqlglm.files.archives import unzip
from sqlglm.interfaces.cli.guard import Guard, Refusal
from tests.conftest import mixed_frame, store

FORMULA = "level ~ x + g"
LEVELS = {"a": "Aachen", "b": "Besançon", "c": "Łódź", "d": "東京", "e": "Évora"}


@pytest.fixture
def frame(tmp_path, monkeypatch):
    """Rows with letters that no one code page has, which are also in the file t.csv of the current folder."""
    monkeypatch.chdir(tmp_path)
    frame = mixed_frame(200)[["level", "x", "g"]].replace({"g": LEVELS})
    frame.to_csv("t.csv", index=False, lineterminator="\r\n")
    return frame


def without_utf8(*arguments, given=b""):
    """Run the command line in a process whose files and pipes are not UTF-8 by default."""
    settings = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": "cp1252"}
    environment = os.environ | settings | {"PYTHONPATH": str(Path(sqlglm.__file__).parent.parent)}
    command = [sys.executable, "-m", "sqlglm", *arguments]
    return subprocess.run(command, input=given, env=environment, capture_output=True)


def test_scripts_output_and_reports_are_utf8_whatever_the_default(frame):
    script = f"CREATE TABLE t AS FROM 't.csv' WHERE g <> 'Évora';\r\nFROM sqlglm_fit('t', '{FORMULA}', name := 'm');"
    Path("fit.sql").write_bytes(script.encode())
    shown = without_utf8("sql", "--file", "fit.sql", "--db", "m.duckdb").stdout.decode()
    assert "g[東京]" in shown and "g[Łódź]" in shown and "Évora" not in shown
    without_utf8("report", "m", "--db", "m.duckdb", "--output", "m.html").check_returncode()
    assert "Łódź" in Path("m.html").read_text(encoding="utf-8")


def test_no_source_stays_open_after_it_is_read(con, frame, tmp_path):
    """Windows would let nobody replace or delete it."""
    frame.to_parquet("t.parquet")
    frame.to_feather("t.arrow")
    frame.to_excel("t.xlsx", index=False)
    frame.to_stata("t.dta", write_index=False, version=118)
    frame.to_json("t.json", orient="records")
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.csv")
    for path in list(tmp_path.iterdir()):
        model = sqlglm.fit(con, path, FORMULA)
        assert len(model.predict(path).fetchall()) == len(frame)
        assert not [each.path for each in psutil.Process().open_files() if tmp_path in Path(each.path).parents]
        path.unlink()


def test_a_locked_database_is_told_in_any_language(monkeypatch):
    """The system's part of the message is in the user's language. DuckDB adds the holder if it can find one."""
    for said, holder in {
        "Der Prozess kann nicht zugreifen.\r\n\nFile is already open in \nC:\\bi.exe (PID 8)": r"C:\\bi.exe \(PID 8\)",
        "Sharing violation.\r\n": "another program",
    }.items():

        def refuse(*_, said=said, **__):
            raise duckdb.IOException(f'IO Error: Cannot open file "d.duckdb": {said}')

        monkeypatch.setattr(duckdb, "connect", refuse)
        with pytest.raises(SqlglmError, match=f"is open in {holder}.* sqlglm serve"):
            sqlglm.connect("d.duckdb")


def test_a_cpm_needs_no_long_double(con, monkeypatch):
    """On Windows it is only a double."""
    store(con, mixed_frame(5_000))
    expected = sqlglm.cpm(con, "t", "level ~ x + g")
    monkeypatch.setattr(np, "longdouble", np.float64)
    found = sqlglm.cpm(con, "t", "level ~ x + g")
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(found.tidy()[column], expected.tidy()[column], rtol=1e-10)


def test_levels_and_counts_may_pass_32_bits(con):
    rows = "SELECT sin(i) AS x, i % 2 AS y, 5000000000 + i % 3 AS id, 10000000 AS n FROM range(900) r(i)"
    assert sqlglm.fit(con, rows, "y ~ x", frequency="n").evaluate()["n_obs"].to_pylist() == [9_000_000_000]
    assert list(sqlglm.fit(con, rows, "y ~ C(id)").coef) == ["(Intercept)", "id[5000000001]", "id[5000000002]"]


def test_windows_gets_a_numpy_with_64_bit_ints_and_the_time_zones():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    every = map(Requirement, project["dependencies"])
    needed = [each for each in every if not each.marker or each.marker.evaluate({"sys_platform": "win32"})]
    assert any(each.name == "numpy" and "1.26.4" not in each.specifier for each in needed)
    assert any(each.name == "tzdata" for each in needed)


def test_piped_statements_are_utf8_whatever_the_default(frame):
    query = "SELECT count(*) AS n FROM 't.csv' WHERE g = 'Besançon'"
    expected = ["n", str((frame.g == "Besançon").sum())]
    assert without_utf8("sql", "--format", "csv", given=query.encode("utf-8-sig")).stdout.decode().split() == expected
    assert b"not UTF-8. Put the statements in a file" in without_utf8("sql", given=query.encode("cp1252")).stderr
    Path("q.sql").write_bytes(query.encode("cp1252"))
    assert without_utf8("sql", "--format", "csv", "--file", "q.sql").stdout.decode().split() == expected


def test_a_path_may_have_a_drive_and_backslashes(con, frame, tmp_path):
    """Elsewhere than on Windows, C: is a folder in the current one, and a backslash is part of a name."""
    folder = tmp_path if sys.platform == "win32" else Path("C:")
    for each in (folder, Path("parts")):
        each.mkdir(exist_ok=True)
    for path in (folder / "d.csv", "parts\\d.csv"):
        frame.to_csv(path, index=False)
    expected = sqlglm.fit(con, "t.csv", FORMULA).coef
    for start in ("file:///", "file://", "file://localhost/"):
        assert sqlglm.fit(con, f"{start}{folder.as_posix()}/d.csv", FORMULA).coef == pytest.approx(expected)
    assert sqlglm.fit(con, "parts\\d*", FORMULA).coef == pytest.approx(expected)


def test_a_member_of_an_archive_is_not_copied_to_a_device(con, frame, tmp_path):
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.csv", "export/Nul.csv")
    assert Path(unzip("t.zip", None, str(tmp_path))[0]).name == "_Nul.csv"
    assert sqlglm.fit(con, "t.zip", FORMULA).coef == pytest.approx(sqlglm.fit(con, "t.csv", FORMULA).coef)


def test_an_output_file_that_is_open_elsewhere_is_told_and_kept(run, frame, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    before, command = Path("t.csv").read_bytes(), ("sql", "SELECT 1 AS v", "--output", "t.csv")
    with open("t.csv", "rb"), monkeypatch.context() as patch:
        if sys.platform != "win32":
            patch.setattr(os, "replace", refuse)
        assert "'t.csv': it is open in another program" in run(*command, status=1)
    assert Path("t.csv").read_bytes() == before and os.listdir() == ["t.csv"]
    run(*command)
    assert Path("t.csv").read_bytes().split() == [b"v", b"1"]


def test_the_served_file_is_safe_under_a_url_with_a_drive(frame, tmp_path):
    (folder := tmp_path if sys.platform == "win32" else Path("C:")).mkdir(exist_ok=True)
    with sqlglm.connect(folder / "d.duckdb") as con, pytest.raises(Refusal):
        Guard.of(con, read_only=False).check(f"COPY (SELECT 1) TO 'file:///{folder.as_posix()}/d.duckdb'")
