"""Grouped, penalised, absorbed, multinomial and hurdle models by each interface, on each engine, and with odd names."""

import sqlite3

import numpy as np
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm import SqlglmError
from sqlglm.scoring import level_effects
from tests.conftest import store
from tests.equivalent_fits import panel, scores
from tests.tables import of

KINDS = {
    "by": ("y ~ x + z", {"by": "g"}),
    "penalty": ("y ~ x + z + g", {"penalty": 0.02, "l1_ratio": 0.5}),
    "absorbed": ("level ~ x + z | firm + g", {"cluster": "firm"}),
    "multinomial": ("k ~ x + z", {"family": "multinomial"}),
    "hurdle": ("I(count * w) ~ x | z", {"family": "hurdle_negative_binomial"}),
}

each_kind = pytest.mark.parametrize(("formula", "options"), KINDS.values(), ids=KINDS)


def assert_same_scores(found, expected):
    assert list(found) == (list(expected) if isinstance(expected[0], str) else pytest.approx(list(expected), rel=1e-5))


@each_kind
@pytest.mark.quick("by")
def test_from_sql_and_the_command_line_and_in_sqlite(tmp_path, run, formula, options):
    path, frame = str(tmp_path / "m.duckdb"), panel()
    frame.to_csv(tmp_path / "t.csv", index=False)
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert formula in run("fit", str(tmp_path / "t.csv"), formula, "--db", path, "--name", "m", *flags)
    with sqlglm.connect(path) as con, sqlite3.connect(":memory:") as lite:
        store(con, frame)
        model, named = (
            sqlglm.fit(con, "t", formula, **options),
            ", ".join(f'"{name}" := {value!r}' for name, value in options.items()),
        )
        terms = con.sql(f"FROM rasmr_fit('t', '{formula}', {named})").df()
        assert (terms.columns[0] == "group_value") == ("by" in options)
        np.testing.assert_allclose(terms.estimate, model.tidy()["estimate"], rtol=1e-6)
        assert_same_scores(con.sql("FROM m_predict('t')").df().prediction, scores(model))
        assert con.sql("SELECT n_obs FROM sqlglm_evaluate('m')").fetchall() == [(900,)]
        frame.to_sql("t", lite)
        assert_same_scores([row[0] for row in lite.execute(f"SELECT {model.to_sql('sqlite')} FROM t")], scores(model))
    assert "prediction" in run("predict", "m", "t", "--db", path)
    run("report", "m", "--db", path, "--output", str(tmp_path / "m.html"))


@each_kind
@pytest.mark.parametrize("engine", ["postgres", pytest.param("spark", marks=pytest.mark.xdist_group("spark"))])
def test_on_other_engines(request, monkeypatch, con, engine, formula, options):
    monkeypatch.setattr(level_effects, "WRITTEN_OUT", 9)
    other, frame = request.getfixturevalue(engine), store(con, panel())
    if engine == "spark":
        other.createDataFrame(frame).createOrReplaceTempView("t")
    else:
        copy_to_postgres(con.table("t"), other, "t")
        sqlglm.fit(other, "t", "y ~ x", name="more")
    ours = sqlglm.fit(con, "t", formula, **options)
    sqlglm.fit(other, "t", formula, name="more", **options)
    theirs = sqlglm.load(other, "more")
    np.testing.assert_allclose(
        *(np.array(of(each.tidy(), "estimate", "std_error"), float) for each in (theirs, ours)), rtol=1e-4
    )
    if engine == "spark":
        arguments = ", ".join(theirs._record.specification.columns)
        found = other.sql(f"SELECT more_predict({arguments}) FROM t ORDER BY id").collect()
    else:
        found = other.execute("SELECT more_predict(t) FROM t ORDER BY id").fetchall()
    assert_same_scores([row[0] for row in found], scores(ours))
    assert theirs.evaluate()["mean_deviance"][0].as_py() == pytest.approx(ours.evaluate()["mean_deviance"][0].as_py())
    sqlglm.drop(other, "more")


@each_kind
@pytest.mark.quick("by", "multinomial")
def test_awkward_rows_and_names(con, formula, options):
    frame = panel()
    clean, kept = sqlglm.fit(con, frame[60:], formula, **options), frame.index >= 60
    frame = frame.assign(x=frame.x.mask(frame.index < 20), used=(frame.index // 20 != 1) * 1.0, eta=1, rowid=2)
    frame = frame.rename(columns={"z": 'z"; --'}).sort_values("level")
    odd = sqlglm.fit(con, frame, formula.replace("z", '`z"; --`'), weights="used", where="id // 20 != 2", **options)
    np.testing.assert_allclose(odd.tidy()["estimate"], clean.tidy()["estimate"], rtol=1e-5)
    assert kept.sum() == odd.evaluate()["n_obs"][0].as_py()
    for rows, message in [
        (panel().assign(x=np.inf), "infinite"),
        (panel().assign(x=np.nan), "No rows are left"),
        (panel().assign(y=1, level=1.0, k=1, count=0), "constant"),
    ]:
        with pytest.raises(SqlglmError, match=message):
            sqlglm.fit(con, rows, formula, **options)
    assert not con.sql("FROM duckdb_tables() WHERE temporary").fetchall()
