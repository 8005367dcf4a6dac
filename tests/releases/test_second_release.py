"""A program written against the second release, commit 38fe0fd, and the models that it saved.

With test_release_0_1.py it uses every public name, option, SQL function and flag of that release. It must keep working
as it stands. Add to the interface elsewhere, and never edit this file to make it pass.
"""

import json
import warnings
from pathlib import Path

import duckdb
import pytest

import sqlglm
from tests.conftest import mixed_frame, store

SAVED = Path(__file__).parent / "saved_by_second_release"
READING = {
    "separator": ";",
    "decimal_mark": ",",
    "encoding": "utf-8",
    "header": False,
    "column_names": "y,x,day",
    "missing": "-",
    "date_order": "dmy",
}
KINDS = {
    "groups": ("fit", "count ~ x + C(k)", {"family": "quasipoisson", "by": "g", "se": "robust"}),
    "lasso": ("fit", "y ~ x + z + g", {"penalty": 0.02, "l1_ratio": 0.5, "pushdown": True}),
    "path": ("fit", "level ~ x + z", {"penalty": "cv", "folds": 3}),
    "absorbed": ("fit", "count ~ x | g + k", {"family": "poisson", "cluster": ["g", "w"], "se": "hc1"}),
    "classes": ("fit", "k ~ x", {"family": "multinomial"}),
    "hurdle": ("fit", "I(count * w) ~ x | z", {"family": "hurdle_negative_binomial"}),
    "curves": ("fit", "level ~ ns(x, 3) + poly(z, 2) + cut(exposure, 3) + C(g, contr.sum)", {"se": "hc3"}),
    "ordinal": ("cpm", "w ~ scale(x)", {"cluster": "g", "se": "robust"}),
    "sample": ("subsample", "y ~ x", {"size": 99, "replace": True, "cap": 0.05, "shrink": False}),
}
pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")


@pytest.fixture
def con(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sqlglm.connect("d.duckdb", threads=1) as con:
        store(con, mixed_frame(300))
        yield con


def described(con, name):
    model = sqlglm.load(con, name)
    tables = [model.tidy(), model.predict("t").to_arrow_table()[:5], model.evaluate()]
    tables.append(con.sql(f"SELECT prediction FROM {name}_predict('t') LIMIT 5").to_arrow_table())
    tables += [model.glance()] if name == "groups" else [model.absorbed, model.candidates, model.history]
    tables += [] if name in ("groups", "absorbed") else [model.effects()]
    return [table.to_pydict() for table in tables if table is not None]


def dump():
    """Run once, on that release."""
    warnings.simplefilter("ignore")
    con = sqlglm.connect()
    store(con, mixed_frame(300))
    for name, (function, formula, options) in KINDS.items():
        getattr(sqlglm, function)(con, "t", formula, name=name, **options)
    sqlglm.load(con, "groups")["b"].save("member")
    sqlglm.load(con, "curves").effects(save=True)
    con.execute(f"EXPORT DATABASE '{SAVED}'")
    (SAVED / "load.sql").write_text((SAVED / "load.sql").read_text().replace(f"{SAVED}/", ""))
    (SAVED / "expected.json").write_text(json.dumps({name: described(con, name) for name in (*KINDS, "member")}) + "\n")


@pytest.mark.parametrize("name", [*KINDS, "member"])
def test_its_saved_models_open_whole(name):
    with sqlglm.connect() as con:
        con.execute(f"IMPORT DATABASE '{SAVED}'")
        for _ in range(2):
            for found, expected in zip(
                described(con, name), json.loads((SAVED / "expected.json").read_text())[name], strict=True
            ):
                assert list(found)[: len(expected)] == list(expected)
                for column, values in expected.items():
                    assert found[column] == [
                        pytest.approx(each, rel=1e-4) if isinstance(each, float) else each for each in values
                    ], column
            sqlglm.load(con, name).save(name)
        sqlglm.load(con, "curves").effects(save=True)


@pytest.mark.parametrize("name", KINDS)
def test_its_options_in_python_sql_and_flags(con, run, name):
    function, formula, options = KINDS[name]
    expected = getattr(sqlglm, function)(con, "t", formula, **options).tidy()["estimate"].to_pylist()
    named = "".join(f', "{option}" := {value!r}' for option, value in options.items())
    macro = {"fit": "rasmr_fit"}.get(function, f"{function}_fit")
    assert [
        row for (row,) in con.sql(f"SELECT estimate FROM {macro}('t', '{formula}'{named})").fetchall()
    ] == pytest.approx(expected)
    con.close()
    flags = [f"--{option}={','.join(value) if isinstance(value, list) else value}" for option, value in options.items()]
    printed = json.loads(run(function, "t", formula, "--db", "d.duckdb", "--format", "json", *flags))
    assert [row["estimate"] for row in printed] == pytest.approx(expected)


FOLLOW_UPS = [
    ("tidy", [], {"intervals": "profile", "exponentiate": True, "conf_level": 0.9, "source": "t"}, "conf_low"),
    ("anova", [], {"type": "sequential", "source": "t", "save": True}, "statistic"),
    ("test", ["x = 0"], {}, "p_value"),
    ("evaluate", ["t"], {"where": "k > 1", "by": "g", "save": True}, "auc"),
    ("lift", ["t"], {"bins": 4, "where": "k > 1", "save": True}, "lift"),
    ("effects", [], {"type": "response", "conf_level": 0.9, "source": "t", "save": True}, "conf_low"),
    ("means", ["g"], {"at": ["a", "b"], "type": "response", "conf_level": 0.9, "source": "t"}, "conf_low"),
]


@pytest.mark.parametrize(("method", "arguments", "options", "figure"), FOLLOW_UPS)
def test_its_follow_ups_in_python_sql_and_flags(con, run, method, arguments, options, figure):
    model = sqlglm.fit(con, "t", "y ~ x + g", name="m")
    expected = pytest.approx(getattr(model, method)(*arguments, **options)[figure].to_pylist())
    given = "".join(
        [*(f", {each!r}" for each in arguments), *(f', "{name}" := {value!r}' for name, value in options.items())]
    )
    assert con.sql(f"FROM sqlglm_{method}('m'{given})").to_arrow_table()[figure].to_pylist() == expected
    con.close()
    flags = [f"--{name}={','.join(value) if isinstance(value, list) else value}" for name, value in options.items()]
    assert [
        row[figure] for row in json.loads(run(method, "m", *arguments, "--db", "d.duckdb", "--format", "json", *flags))
    ] == expected


def test_its_other_functions_and_commands(con, run):
    model = sqlglm.fit(con, "t", "y ~ x + g", name="m")
    small = model.update(formula=". ~ . - g", source="t", name="s")
    assert sqlglm.compare(small, model, source="t")["df"].to_pylist() == [None, 4]
    assert {"leverage", "cooks_distance", "residual_deviance"} < set(model.augment(source="t").columns)
    assert len(model.predict("t", type="probabilities").fetchall()[0][-1]) == 2
    assert all(model.plot(kind).axes for kind in ("terms", "effects", "importance", "roc", "lift"))
    assert all(model.to_sql(dialect) for dialect in ("sqlite", "mariadb", "mysql", "tsql", "snowflake", "bigquery"))
    models = sqlglm.fit(con, "t", "y ~ x", by="g")
    assert isinstance(models, sqlglm.Models) and list(models) == list("abcde") and "5 of 5 groups" in models.summary()
    assert (models.formula, models.family, models.link, len(models.lift()), len(models.glance())) == (
        "y ~ x",
        "binomial",
        "logit",
        10,
        5,
    )
    assert models["a"].update(". ~ . + z").glance()["n_obs"] == models["a"].glance()["n_obs"] and models.to_sql()
    assert con.sql("SELECT df FROM sqlglm_compare(['s', 'm'], source := 't')").fetchall() == [(None,), (4,)]
    assert con.sql("SELECT term FROM sqlglm_update('s', '. ~ . + z', source := 't', link := 'probit')").fetchall()[
        -1
    ] == ("z",)
    for function in ("augment", "predict"):
        assert con.sql(f"FROM sqlglm_{function}('m', 't', save_as := 'by_{function}')").fetchall() == [
            (f"by_{function}", 300)
        ]
    assert con.sql("FROM sqlglm_drop('s')").fetchall() == [("s",)]
    con.close()
    db = ("--db", "d.duckdb", "--format", "json")
    run("update", "m", ". ~ . - g", *db, "--name", "s", "--source", "t")
    assert json.loads(run("compare", "s", "m", *db, "--source", "t"))[1]["df"] == 4
    assert len(json.loads(run("augment", "m", "t", *db))) == 300
    run("drop", "s", *db[:2])
    with duckdb.connect("d.duckdb") as plain:
        assert plain.sql("SELECT model FROM sqlglm_models").fetchall() == [("m",)]


def test_its_options_for_reading_files(con, run):
    Path("f.csv").write_text(
        "".join(f"{i % 3 % 2};{i},5;0{1 + i % 9}/02/2024\n" for i in range(40)) + "1;-;01/02/2024\n"
    )
    model = sqlglm.fit(con, "f.csv", "y ~ x + day", **READING)
    assert (model.glance()["n_obs"], model.evaluate("f.csv", **READING)["n_obs"][0].as_py()) == (40, 40)
    named = "".join(f', "{name}" := {value!r}' for name, value in READING.items())
    flags = [f"--{name}={value}" for name, value in READING.items()]
    assert sqlglm.describe(con, "f.csv", **READING)["n_missing"].to_pylist() == [0, 1, 0]
    assert con.sql(f"SELECT n_missing FROM sqlglm_describe('f.csv'{named})").fetchall() == [(0,), (1,), (0,)]
    assert [row["n_missing"] for row in json.loads(run("describe", "f.csv", "--format", "json", *flags))] == [0, 1, 0]
