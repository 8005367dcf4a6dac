"""Parts from SQL, from the command line, and on PostgreSQL and Spark."""

import duckdb
import pandas as pd
import pytest

import sqlglm
from benchmarks.drifting import drifting
from sqlglm import SqlglmError
from tests.conftest import IGNORES_DISTANCE
from tests.engines.test_other_engines import is_spark, other, share  # noqa: F401
from tests.parts.helpers import add, assert_same_fit, gaps, months, write

FORMULA = "y ~ x + g"


def test_sql_adds_parts_and_fits_them(con, tmp_path):
    frames, call = months(3), "FROM sqlglm_represent(?, 'y ~ x + g', name := 'parts')"
    con.execute(call, [pattern := write(tmp_path, frames[:2])]).fetchall()
    write(tmp_path, frames[2:], first=2)
    found = con.execute(f"SELECT state, n, exact {call}", [pattern]).fetchall()
    assert found == [("unchanged", 2_000, False), ("unchanged", 2_000, False), ("added", 2_000, False)]
    con.execute("FROM rasmr_fit('parts', 'y ~ x + g', name := 'm')").fetchall()
    assert gaps(sqlglm.load(con, "m"), sqlglm.fit(con, pattern, FORMULA))[0] < 0.01
    sent = (
        f"FROM rasmr_represent(?, 'y ~ x + g', output := '{tmp_path / 'site.parquet'}', start := 'm', min_rows := 25)"
    )
    assert con.execute(f"SELECT sqlglm_part, smallest_n >= 25 {sent}", [pattern]).fetchall() == [("site", True)]
    with pytest.raises(duckdb.Error, match="Give name := or output :="):
        con.execute("FROM sqlglm_represent(?, 'y ~ x')", [pattern]).fetchall()


@IGNORES_DISTANCE
def test_a_far_fit_has_notes_in_sql(con):
    case = drifting(4, drift=0.3, size=3_000)
    add(con, case.parts, case.formula, partition="1", **case.options)
    assert con.execute("SELECT DISTINCT note FROM rasmr_fit('parts', ?)", [case.formula]).fetchall() == [
        ("approximate",)
    ]


@pytest.mark.parametrize("ending", ["csv", "json", "parquet"])
@pytest.mark.quick("csv")
def test_rounds_of_files_carry_a_splines_knots(con, run, tmp_path, monkeypatch, ending):
    monkeypatch.chdir(tmp_path)
    frames, formula, model = (
        [each.rename(columns={"z": "-z"}) for each in months(2)],
        "y ~ ns(x, 3) + scale(w) + C(g, contr.sum) + `-z`",
        f"model.{ending}",
    )
    run("fit", pattern := write(tmp_path, frames), formula, "--output", model)
    for site in (0, 1):
        said = run("represent", f"month0{site}.parquet", formula, "--start", model, "--output", f"site{site}.parquet")
    assert_same_fit(sqlglm.fit(con, "site*.parquet", formula), sqlglm.fit(con, pattern, formula))
    run("fit", "site*.parquet", formula, "--output", model)
    run("represent", "month00.parquet", formula, "--start", model, "-o", "site0.parquet")
    assert_same_fit(sqlglm.fit(con, "site*.parquet", formula), sqlglm.fit(con, pattern, formula))
    for words in (
        "'site1' stands for 2,000 rows",
        f"a {(frames[1].g == 'a').sum()},",
        "at least 10 rows",
        "not differential privacy",
    ):
        assert words in " ".join(said.split())


def test_the_command_keeps_parts_and_its_advice_is_in_flags(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["represent", write(tmp_path, months(2)), FORMULA, "--name", "parts", "--db", "kept.duckdb"]
    assert run(*command).count("added") == 2
    (tmp_path / "month00.parquet").unlink()
    assert "--gone 'keep'" in run(*command, status=1)
    assert "kept" in run(*command, "--gone", "keep")
    assert (
        "on 4,000 rows of parts"
        in run("fit", "parts", FORMULA, "--db", "kept.duckdb", "--output", "model.txt")
        + (tmp_path / "model.txt").read_text()
    )
    assert "not a model's table of terms" in run(
        "represent", "month01.parquet", FORMULA, "-o", "a.parquet", "--start", "model.txt", status=1
    )
    assert "--name with --db, or --output" in run(*command[:3], status=1)


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ g + C(k)"], ids=["approximate", "exact"])
def test_parts_are_made_kept_and_fitted_on_another_engine(con, other, tmp_path, formula):  # noqa: F811
    rows = pd.concat([each.assign(month=month) for month, each in enumerate(months(2))])
    share(con, other, rows)
    name, awkward = f"parts_{len(formula)}", 'a\\ "b"/1%' if is_spark(other) else "it's/1"
    for label, where in ((awkward, "month = 1 AND x > 0"), ("0", "month = 0"), (awkward, "month = 1")):
        sqlglm.represent(other, "t", formula, name=name, part=label, where=where, weights="w")
    model, full = sqlglm.fit(other, name, formula, name=f"m{name}"), sqlglm.fit(con, "t", formula, weights="w")
    assert max(gaps(sqlglm.load(other, f"m{name}"), full)) < (0.01 if "x" in formula else 1e-4)
    assert model.evaluate("t")["auc"][0].as_py() == pytest.approx(full.evaluate()["auc"][0].as_py(), abs=1e-4)
    assert sqlglm.fit(other, name, formula, where="sqlglm_part = '0'").glance()["n_obs"] == 2_000
    sent = sqlglm.represent(other, "t", formula, output=tmp_path / "site.parquet", weights="w", start=model)
    assert min(sent["n"].drop_null().to_pylist()) >= 10
    assert_same_fit(sqlglm.fit(con, tmp_path / "site.parquet", formula), full)


def test_an_enum_keeps_its_order_on_postgres(postgres):
    postgres.execute("CREATE TYPE size AS ENUM ('small', 'large')")
    size = "(CASE WHEN i % 3 = 0 THEN 'large' ELSE 'small' END)::size"
    postgres.execute(
        f"CREATE TABLE t AS SELECT (i % 7 < 3)::INT AS y, {size} AS s, sin(i) AS x FROM generate_series(1, 3000) i"
    )
    for name, formula in (("exact", "y ~ s"), ("approximate", "y ~ s + x")):
        sqlglm.represent(postgres, "t", formula, name=name)
        model = sqlglm.fit(postgres, name, formula, name=name)
        assert max(gaps(model, sqlglm.fit(postgres, "t", formula))) < 1e-3 and "s[large]" in model.coef
        assert postgres.execute(f"SELECT count({name}_predict(t)) FROM t").fetchone() == (3_000,)


@pytest.mark.xdist_group("spark")
def test_each_file_is_a_part_on_spark(con, spark, tmp_path):
    frames = months(3)
    pattern = write(tmp_path, frames[:2])
    (tmp_path / "month01.parquet").rename(tmp_path / "month[01].parquet")  # Spark would read that name as a glob.
    sqlglm.represent(spark, pattern, FORMULA, name="by_file")
    (tmp_path / "month00.parquet").unlink()
    write(tmp_path, frames[2:], first=2)
    with pytest.raises(SqlglmError, match="month00.parquet"):
        sqlglm.represent(spark, pattern, FORMULA, name="by_file")
    assert len(sqlglm.represent(spark, pattern, FORMULA, name="by_file", gone="keep")["sqlglm_part"].unique()) == 3
    assert gaps(sqlglm.fit(spark, "by_file", FORMULA), sqlglm.fit(con, pd.concat(frames), FORMULA))[0] < 0.01
