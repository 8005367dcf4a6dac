"""Files other than plain CSV, and the connection's own rules on which may be read."""

import bz2
import datetime
import gzip
import pickle
import sqlite3
import sys
import warnings
import zipfile

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import dataset, feather

import sqlglm
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.files import parsed, typed
from tests.conftest import mixed_frame
from tests.every_kind import assert_same_tables, noting

FORMULA = "level ~ x + g"


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(typed, "_VALUES_A_PART", 200)  # so that a file is read in several parts
    return mixed_frame(150)[["level", "x", "g", "k"]]


def zipped(frame, name, write):
    write(frame, name)
    with zipfile.ZipFile("d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(name, f"../export/{name}")
        archive.writestr("README.txt", "What the columns mean")
        archive.writestr(f"__MACOSX/._{name}", "junk")


def streamed(frame, path):
    with pa.ipc.new_stream(path, pa.Schema.from_pandas(frame)) as writer:
        writer.write_table(pa.table(frame), 20)


WRITERS = [
    ("d.feather", lambda frame, path: feather.write_feather(frame, path, chunksize=30)),
    ("d.arrows", streamed),
    ("d.dta", lambda frame, path: frame.to_stata(path, write_index=False)),
    ("new.dta", lambda frame, path: frame.to_stata(path, write_index=False, version=118)),
    ("no ending", lambda frame, path: frame.to_stata(path, write_index=False, version=117)),
    ("d.sav", pyreadstat.write_sav),
    ("d.zsav", lambda frame, path: pyreadstat.write_sav(frame, path, compress=True)),
    ("d.xpt", pyreadstat.write_xport),
    ("d.csv.bz2", lambda frame, path: frame.to_csv(path, index=False)),
    ("d[1].parquet", lambda frame, path: frame.to_parquet(path)),
    ("d.zip", lambda frame, _: zipped(frame, "d.csv", lambda frame, path: frame.to_csv(path, index=False))),
    ("d.zip", lambda frame, _: zipped(frame, "d.parquet", pd.DataFrame.to_parquet)),
    ("d.zip", lambda frame, _: zipped(frame, "d.sav", pyreadstat.write_sav)),
]


@pytest.mark.parametrize(("path", "write"), WRITERS)
@pytest.mark.parametrize("is_restricted", [False, True])
@pytest.mark.quick(is_restricted=False, path=["d.feather", "d.dta", "d.sav", "d.csv.bz2"])
@pytest.mark.quick(is_restricted=True, path="d.xpt")
def test_each_format_fits_and_scores_as_the_frame_does(con, frame, tmp_path, path, write, is_restricted):
    write(frame, path)
    expected = sqlglm.fit(con, frame, FORMULA)
    if is_restricted:
        con.execute(f"SET allowed_directories = ['{tmp_path}']; SET enable_external_access = false")
    model = sqlglm.fit(con, path, FORMULA)
    assert_same_tables(model.tidy(), expected.tidy(), 1e-9)
    np.testing.assert_allclose(model.predict(path).df().prediction, expected.predict(frame).df().prediction)
    assert sqlglm.cross_validate(con, path, FORMULA)["n_obs"].to_numpy().sum() == 150
    assert len(con.sql(f"FROM rasmr_fit('./{path}', '{FORMULA}')").fetchall()) == 6


@pytest.mark.parametrize("path", ["d.sav", "d.dta"])
def test_labels_are_levels_and_the_files_own_missing_values_are_missing(con, frame, path):
    sizes, is_spss = {1: "small", 2: "medium", 3: "large"}, path.endswith("sav")
    coded = frame.assign(size=[9 if is_spss else "a"] * 5 + frame.k[5:].tolist(), age=[99] + [30, 40] * 74 + [50])
    coded["born"] = pd.to_datetime([None] * 100 + [datetime.date(2000, 1, 1 + each % 9) for each in range(50)])
    labels = {"size": sizes | {9 if is_spss else "a": "refused"}, "age": {99: "unknown"}}
    if is_spss:
        pyreadstat.write_sav(coded, path, variable_value_labels=labels, missing_ranges={"size": [9]})
    else:
        pyreadstat.write_dta(coded, path, variable_value_labels=labels, missing_user_values={"size": ["a"]})
    model = sqlglm.fit(con, path, "level ~ size")
    expected = sqlglm.fit(con, frame[5:], "level ~ C(k)")
    assert model.coef == pytest.approx(
        dict(zip(["(Intercept)", "size[medium]", "size[large]"], expected.coef.values(), strict=True))
    )
    assert sqlglm.cpm(con, path, "size ~ x").coef == pytest.approx(sqlglm.cpm(con, frame[5:], "k ~ x").coef)
    with pytest.warns(SqlglmWarning, match="99 = unknown.* list it in missing="):
        assert sqlglm.fit(con, path, "level ~ age").glance()["n_obs"] == 150
    assert sqlglm.fit(con, path, "level ~ age", missing=99).glance()["n_obs"] == 149
    assert sqlglm.fit(con, path, "level ~ born").glance()["n_obs"] == 50
    pyreadstat.write_sav(pd.DataFrame({"size": [3, 4]}), "new.sav", variable_value_labels={"size": sizes})
    scores = model.predict("new.sav").df().prediction
    assert scores[0] == pytest.approx(frame[5:].query("k == 3").level.mean()) and np.isnan(scores[1])


def test_an_ordered_dictionary_keeps_its_order(con, frame):
    frame = frame.assign(g=pd.Categorical(frame.g, list("edcba"), ordered=True))
    feather.write_feather(frame, "d.feather")
    assert list(sqlglm.fit(con, "d.feather", FORMULA).coef) == list(sqlglm.fit(con, frame, FORMULA).coef)


def test_what_cannot_be_read_is_named(con, frame, tmp_path, monkeypatch):
    sqlite3.connect("a.dat").execute("CREATE TABLE t (x)")
    duckdb.connect("b.dat").close()
    frame.to_stata("e.dta")
    contents = {
        "c.csv": (pickle.dumps(frame), "Python pickle"),
        "d.rds": (gzip.compress(b"X\n\0\0\0\3"), "file of R's"),
        "f.csv": (np.random.default_rng(0).bytes(5_000), "not text"),
        "g.dta": ((tmp_path / "e.dta").read_bytes()[:900], "damaged"),
        "h.bz2": (bz2.compress((tmp_path / "e.dta").read_bytes()), "Stata file, compressed"),
        "a.dat": (None, "SQLite database"),
        "b.dat": (None, "DuckDB database"),
        "e.dta": (None, "Stata file.* pip install pyreadstat"),
    }
    for name, (content, message) in contents.items():
        if content:
            (tmp_path / name).write_bytes(content)
        if name == "e.dta":
            monkeypatch.setitem(sys.modules, "pyreadstat", None)
        with pytest.raises(SqlglmError, match=message):
            sqlglm.fit(con, name, FORMULA)


def test_an_archive_of_several_tables_needs_a_choice(con, frame):
    with zipfile.ZipFile("d.zip", "w") as archive:
        for name, rows in (("a.csv", frame), ("b.csv", frame[:90])):
            archive.writestr(name, rows.to_csv(index=False))
    with pytest.raises(SqlglmError, match="'a.csv', 'b.csv'. To choose a table, add #NAME"):
        sqlglm.fit(con, "d.zip", FORMULA)
    assert sqlglm.fit(con, "d.zip#b.csv", FORMULA).glance()["n_obs"] == 90


@pytest.mark.parametrize("large", [1, 1 << 20], ids=["direct", "staged"])
@pytest.mark.quick("direct")
def test_partitions_are_columns(con, frame, monkeypatch, large):
    monkeypatch.setattr(parsed, "LARGE_BYTES", large)
    frame = frame.assign(g=frame.g.replace({"a": "a/b c", "b": None}))
    con.sql("COPY frame TO 'sales' (FORMAT csv, PARTITION_BY (g, k))")
    assert_same_tables(*(sqlglm.fit(con, each, "level ~ x + g + k").tidy() for each in ("sales/", frame)), 1e-9)


def test_a_structs_fields_are_columns(con, frame):
    con.sql(
        "COPY (SELECT level, {'x': x, 'more': {'g': g}} AS s FROM frame) TO 'd.json'; CREATE TABLE t AS FROM 'd.json'"
    )
    model, expected = sqlglm.fit(con, "d.json", "level ~ s.x + s.more.g", name="m"), sqlglm.fit(con, frame, FORMULA)
    assert list(model.coef.values()) == pytest.approx(list(expected.coef.values()))
    for scored in (model.predict("t"), con.sql("FROM m_predict('t')")):
        np.testing.assert_allclose(scored.df().prediction, expected.predict(frame).df().prediction)
    np.testing.assert_allclose(model.effects()["estimate"], expected.effects()["estimate"], 1e-5)


@pytest.mark.parametrize("large", [1, 1 << 20], ids=["direct", "staged"])
@pytest.mark.parametrize(
    ("places", "skip"), [([0, 0, 0], 3), ([0] * 300, "300"), ([1, 1], "2-3"), ([1, 1], [2, 3]), ([0, 60], "1,61")]
)
@pytest.mark.quick(skip=3)
def test_rows_can_be_passed_over(con, frame, tmp_path, monkeypatch, large, places, skip):
    monkeypatch.setattr(parsed, "LARGE_BYTES", large)
    lines = frame.to_csv(index=False).splitlines()
    for place in places:
        lines.insert(place, "a;b;c;d;e" if place == 0 else "1 to 5,how far?,which one,4 at most")
    (tmp_path / "d.csv").write_text("\n".join(lines))
    model = sqlglm.fit(con, "d.csv", FORMULA, skip=skip, name="m")
    assert_same_tables(model.tidy(), sqlglm.fit(con, frame, FORMULA).tidy(), 1e-9)
    assert sqlglm.load(con, "m").predict("d.csv").df().prediction.count() == 150
    if max(places):
        frame.to_csv("clean.csv", index=False)
        with pytest.raises((SqlglmWarning, SqlglmError), match="skip=0|no header"):
            model.predict("clean.csv")
        assert len(model.predict("clean.csv", skip=0)) == 150
        with pytest.raises(duckdb.Error, match="passes over some rows"):
            con.sql("FROM m_predict('d.csv')").fetchall()
    else:
        assert len(con.sql("FROM m_predict('d.csv')").fetchall()) == 150


def test_a_surveys_further_headers_and_a_legend_are_skipped(con, frame, tmp_path):
    header, *lines = frame.to_csv(index=False).splitlines()
    marks = ",".join(['"{""ImportId"":""QID1""}"'] * 4)
    (tmp_path / "survey.csv").write_text("\n".join([header, "How high?,How far?,Which?,How many?", marks, *lines]))
    (tmp_path / "rates.csv").write_text("\n".join([header, *lines, ",,,", "Special value,,,", ":,not available,,"]))
    book = openpyxl.Workbook()
    for row in [list(frame), *frame.to_numpy().tolist(), [], ["Flags"], [":", "not available"], ["e", "estimated"]]:
        book.active.append(row)
    book.save("rates.xlsx")
    for path in ("survey.csv", "rates.csv", "rates.xlsx"):
        model, said = noting(lambda path=path: sqlglm.fit(con, path, FORMULA))
        assert_same_tables(model.tidy(), sqlglm.fit(con, frame, FORMULA).tidy(), 1e-9)
        assert said and all("skipped" in each for each in said)


def test_a_workbook_is_read_without_openpyxls_warnings_and_leaves_the_filters_alone(con, tmp_path):
    book = openpyxl.Workbook()
    for row in [["y", "day"], *([number, 1e10] for number in range(450))]:
        book.active.append(row)
    book.active["B450"].number_format = "yyyy-mm-dd"  # openpyxl warns of a date this far off when it reads the row.
    book.save(tmp_path / "t.xlsx")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        before = list(warnings.filters)
        assert sqlglm.fit(con, tmp_path / "t.xlsx", "y ~ 1").coef == pytest.approx({"(Intercept)": 224.5})
        assert warnings.filters == before


def test_the_macro_keeps_rows_that_start_with_a_hash(con, frame, tmp_path):
    sqlglm.fit(con, frame, "level ~ x", name="m")
    (tmp_path / "new.csv").write_text(rows := "ticket,x\n" + "A7,1\n#12,2\nB3,3\n" * 10)
    assert con.sql("SELECT count(prediction) FROM m_predict('new.csv')").fetchall() == [(30,)]
    (tmp_path / "new.csv").write_text(rows + "# exported on Monday\n")
    with pytest.raises(duckdb.Error):
        con.sql("FROM m_predict('new.csv')").fetchall()


@pytest.mark.parametrize(
    "rule",
    [
        "enable_external_access = false",
        "allowed_directories = ['open']; SET enable_external_access = false",
        "allowed_paths = ['open/d.csv']; SET enable_external_access = false",
        "disabled_filesystems = 'LocalFileSystem'",
    ],
)
@pytest.mark.quick(rule="enable_external_access = false")
def test_no_file_is_opened_that_duckdb_may_not_read(con, frame, tmp_path, monkeypatch, rule):
    for folder in ("open", "shut"):
        (tmp_path / folder).mkdir()
        frame.to_csv(f"{folder}/d.csv", index=False)
    paths = ["shut/d.csv", "shut/", "shut/no.csv", "open/../shut/d.csv", "*/d.csv"]
    if sys.platform != "win32":  # where a symbolic link takes a special right
        (tmp_path / "open/link.csv").symlink_to("../shut/d.csv")
        (tmp_path / "open/way").symlink_to("../shut")
        paths += ["open/link.csv", "open/way/d.csv", "open/*.csv"]
    model = sqlglm.fit(con, "shut/d.csv", FORMULA)  # so that what was parsed is there to be reused
    con.execute(f"SET {rule}")
    if "allowed" in rule:
        assert_same_tables(sqlglm.fit(con, "open/d.csv", FORMULA).tidy(), model.tidy())
    monkeypatch.setattr(parsed.formats, "format_of", lambda path: pytest.fail(f"{path} was opened"))
    for path in paths:
        for ask in (lambda path: sqlglm.describe(con, path), model.predict):
            with pytest.raises(SqlglmError, match="may not read"):
                ask(path)


def test_parsing_keeps_to_the_connections_resources_and_search_path(frame, tmp_path, monkeypatch):
    con, connection, seen = sqlglm.connect(threads=1, memory_limit="200MB"), parsed._connection, set()
    settings = "SELECT current_setting('threads'), current_setting('memory_limit')"

    def watched(*arguments):
        seen.update((made := connection(*arguments)).sql(settings).fetchall())
        return made

    monkeypatch.setattr(parsed, "_connection", watched)
    (tmp_path / "data").mkdir()
    frame.to_csv("data/d.csv", index=False)
    sqlglm.fit(con.execute("SET file_search_path = 'data'"), "d.csv", FORMULA)
    ((threads, memory),) = seen
    assert threads == 1 and float(memory.removesuffix(" MiB")) <= 200e6 / 2**20


def test_several_labelled_files_keep_one_order_and_a_code_is_never_a_label(con, frame, tmp_path):
    (tmp_path / "parts").mkdir()
    sizes, frame = {1: "1 low", 2: "0 mid", 3: "high"}, frame.drop(columns="g").astype({"x": "float32"})
    frame.loc[:3, "x"] = np.float32(99.9)
    for name, rows in (("a.dta", frame.query("k > 1")), ("b.DTA", frame.query("k == 1"))):
        rows.to_stata(f"parts/{name}", write_index=False, value_labels={"k": {k: sizes[k] for k in set(rows.k)}})
    assert sqlglm.cpm(con, "parts/", "k ~ x", missing="99.9").coef == pytest.approx(
        sqlglm.cpm(con, frame[4:], "k ~ x").coef
    )
    assert sqlglm.fit(con, "parts/", "level ~ k", missing="high").glance()["n_obs"] == (frame.k < 3).sum()
    with pytest.warns(SqlglmWarning, match="by the alphabet"):
        sqlglm.fit(con, "parts/", "level ~ x", where="k >= '1 low'")
    assert sqlglm.fit(con, "parts/", "level ~ x", where="as.numeric(k) >= 2").glance()["n_obs"] == (frame.k > 1).sum()
    with pytest.raises(SqlglmError, match="by its labels"):
        sqlglm.fit(con, "parts/", "level ~ k").predict(frame)
    frame.assign(X=1.0).to_stata("twins.dta")
    with pytest.raises(SqlglmError, match="differ only in case"):
        sqlglm.fit(con, "twins.dta", "level ~ X")


@pytest.mark.parametrize("kind", ["text", "dictionary", "ordered"])
def test_arrows_views_of_text_and_half_precision_are_read(con, frame, kind):
    frame, levels = frame.assign(x=frame.x.astype("float16").astype(float)), pa.array(list("abcde"), pa.string_view())
    codes = pa.array(frame.g.map("abcde".index), pa.uint8())
    coded = pa.DictionaryArray.from_arrays(codes, levels, ordered=kind == "ordered")
    g = pa.array(list(frame.g), pa.string_view()) if kind == "text" else coded
    feather.write_feather(
        pa.table({"level": frame.level, "x": frame.x.astype("float16"), "g": g}), "d.ipc", chunksize=30
    )
    model = sqlglm.fit(con, "d.ipc", FORMULA, missing="c")
    assert_same_tables(model.tidy(), sqlglm.fit(con, frame.query("g != 'c'"), FORMULA).tidy(), 1e-9)


def test_a_folder_holds_only_its_data_and_says_what_is_in_doubt(con, frame, tmp_path):
    (tmp_path / "d/_temporary/0").mkdir(parents=True)
    for name in ("a.csv", "_temporary/0/a.csv", "~$a.csv", "README.txt"):
        frame.to_csv(f"d/{name}", index=False)
    assert sqlglm.fit(con, "d/", FORMULA).glance()["n_obs"] == 150
    frame.to_csv("d/b.tsv", sep="\t", index=False)
    with pytest.warns(SqlglmWarning, match=r"left out: 'd[/\\]+b.tsv'"):
        sqlglm.fit(con, "d/", FORMULA)


def test_partitions_of_other_formats_are_columns_too(con, frame, tmp_path):
    frame = frame.assign(g=frame.g.replace({"a": "a/b c", "b": None}))
    dataset.write_dataset(
        pa.table(frame), "arrow", format="feather", partitioning=["g", "k"], partitioning_flavor="hive"
    )
    for k, rows in frame.groupby("k"):
        (tmp_path / f"zip/k={k}").mkdir(parents=True)
        rows.drop(columns="k").to_csv(
            f"zip/k={k}/d.zip", index=False, compression={"method": "zip", "archive_name": "d.csv"}
        )
    for folder in ("arrow/", "zip/"):
        for formula in ("level ~ x + g + k", "k ~ g"):
            assert_same_tables(*(sqlglm.fit(con, each, formula).tidy() for each in (folder, frame)), 1e-9)


def test_an_archive_in_an_archive_is_not_parsed_as_text(con, frame):
    zipped(frame, "d.parquet", pd.DataFrame.to_parquet)
    with zipfile.ZipFile("outer.zip", "w") as archive:
        archive.write("d.zip")
    with pytest.raises(SqlglmError, match="another archive"):
        sqlglm.fit(con, "outer.zip", FORMULA)


@pytest.mark.parametrize(
    ("formula", "where"),
    [
        ("level ~ as.numeric(k)", None),
        ("level ~ I(CAST(k AS DOUBLE))", None),
        ("level ~ x + I(k == 5)", None),
        ("level ~ x", "k > 0"),
        ("level ~ C(k)", "k IN (0, 20)"),
    ],
)
@pytest.mark.quick(formula="level ~ as.numeric(k)")
def test_a_labelled_column_that_is_used_as_a_number_is_its_codes(con, frame, formula, where):
    frame = frame.assign(k=frame.k.map({1: 0, 2: 5, 3: 20}))
    frame.to_stata("d.dta", write_index=False, value_labels={"k": {0: "none", 5: "some", 20: "many"}})
    with pytest.warns(SqlglmWarning, match="read as its codes"):
        sqlglm.fit(con, "d.dta", formula, where=where, name="m")
    model, expected = sqlglm.load(con, "m"), sqlglm.fit(con, frame, formula, where=where)
    assert_same_tables(model.tidy(), expected.tidy(), 1e-9)
    assert_same_tables(noting(model.evaluate)[0], expected.evaluate(), 1e-9)
    scores = noting(lambda: model.predict("d.dta").df().prediction)[0]
    np.testing.assert_allclose(scores, expected.predict(frame).df().prediction)


def test_a_csv_of_codes_is_refused_by_a_model_of_labels(con, frame):
    sizes = {1: "small", 2: "medium", 3: "large"}
    frame.to_stata("d.dta", write_index=False, value_labels={"k": sizes})
    frame.to_csv("codes.csv", index=False)
    frame.assign(k=frame.k.map(sizes)).to_csv("labels.csv", index=False)
    model = sqlglm.fit(con, "d.dta", "level ~ k")
    assert model.predict("labels.csv").df().prediction.count() == 150
    with pytest.raises(SqlglmError, match="by its labels"):
        model.predict("codes.csv")


def test_a_saved_skip_that_takes_data_from_a_file_with_no_header_is_told(con, frame, tmp_path):
    rows = frame.to_csv(index=False, header=False, lineterminator="\n")
    (tmp_path / "titled.csv").write_text("Exported,2024\n" + rows)
    (tmp_path / "bare.csv").write_text(rows)
    model = sqlglm.fit(con, "titled.csv", FORMULA, skip=1, column_names=list(frame))
    with pytest.warns(SqlglmWarning, match="looks like data.*skip=0"):
        model.predict("bare.csv")
    assert len(model.predict("bare.csv", skip=0)) == 150
    with pytest.raises(SqlglmError, match="skip= passes over all"):
        model.predict("bare.csv", skip=200)


@pytest.mark.parametrize(
    ("title", "names"), [("Exported\n", "none"), ("Exported,,,\n", "none"), ("A,b\n", "given"), ("A,b\n", "replaced")]
)
@pytest.mark.quick(title="Exported\n")
def test_the_macro_refuses_a_file_whose_data_a_saved_skip_would_take(con, frame, tmp_path, title, names):
    rows = frame.to_csv(index=False, header=names == "replaced", lineterminator="\n")
    (tmp_path / "titled.csv").write_text(title + rows)
    (tmp_path / "bare.csv").write_text(rows)
    formula, options = FORMULA, {"column_names": list(frame), "header": names == "replaced"}
    if names == "none":
        formula, options = "column0 ~ column1", {"header": False}
    sqlglm.fit(con, "titled.csv", formula, skip=1, name="m", **options)
    assert len(con.sql("FROM m_predict('titled.csv')").fetchall()) == 150
    with pytest.raises(duckdb.Error, match="may pass over its data"):
        con.sql("FROM m_predict('bare.csv')").fetchall()


@pytest.mark.parametrize("large", [1, 1 << 20], ids=["direct", "staged"])
def test_serial_numbers_under_the_name_of_a_date_are_told(con, frame, monkeypatch, large):
    monkeypatch.setattr(parsed, "LARGE_BYTES", large)
    serial = 45_000 + np.arange(150)
    frame.assign(order_date=serial, updates=serial, day=frame.k).to_csv("d.csv", index=False)
    expected = sqlglm.fit(con, "d.csv", "level ~ updates + day")
    with pytest.warns(SqlglmWarning, match="'order_date' is read as numbers, such as 45000"):
        model = sqlglm.fit(con, "d.csv", "level ~ order_date + day")
    assert list(model.coef.values()) == pytest.approx(list(expected.coef.values()))
