"""A program written against the third release, commit 354a2a5, in Python, in SQL and on the command line.

With the programs of the first two releases it uses that release's public names, options, SQL functions and flags.
Add to this file, and never edit it to make it pass. README.md says how the release itself runs it.
"""

import copy
import json
import pickle
from pathlib import Path

import duckdb
import matplotlib
import pandas as pd
import pytest

import sqlglm
from sqlglm.cli.commands import main

matplotlib.use("agg")
SAVED = Path(__file__).parent / "models_of_third_release"
ROWS = pd.read_csv(SAVED / "t.csv")
IN_FILE = ("--db", "d.duckdb")
COMMANDS = {"select_link": "select", "select_terms": "select", "cross_validate": "cv"}
RATE = {"family": "poisson", "exposure": "w"}
PATH = {"penalty": "cv", "l1_ratio": 0.5, "folds": "w", "choose": "1se"}
CALLS = {
    "exposure": ("fit", "count ~ x + g", RATE),
    "path": ("fit", "y ~ x + z", {**PATH, "loss": "auc"}),
    "fixest": ("fit", "level ~ x + i(g, z, ref = 'a') | firm^part", {"se": "fixest", "cluster": "~firm"}),
    "mixed": ("fit", "level ~ x + (x || firm)", {"reml": False}),
    "smooth": ("fit", "y ~ part + s(x, k = 4)", {}),
    "groups": ("fit", "count ~ x", {"family": "negative_binomial", "by": "part"}),
    "ordinal groups": ("cpm", "grade ~ x", {"by": "part"}),
    "ordinal path": ("cpm", "grade ~ x + z", {**PATH, "loss": "deviance"}),
    "subsample": ("subsample", "count ~ x", {**RATE, "size": 80}),
    "links": ("select_link", "grade ~ x", {"family": "cpm", "links": "logit,probit"}),
    "terms": ("select_terms", "count ~ x + z", RATE),
    "folds": ("cross_validate", "count ~ x", {**RATE, "penalty": 0.01, "l1_ratio": 0.5, "folds": "w"}),
}
SOME = {"conf_level": 0.9, "source": "t", "by": "part", "where": "z > 0.2"}
LOGISTIC, MIXED = "y ~ x + g", "level ~ s(x, k = 4) + (1 | firm)"
FOLLOW_UPS = {  # the model's formula, the arguments, the options, and a column that the result must have
    "anova": ("y ~ x * g", [], {"type": "II"}, "statistic"),
    "effects": (LOGISTIC, [], SOME, "conf_low"),
    "means": (LOGISTIC, ["g"], {**SOME, "at": ["a", "c"], "type": "response"}, "conf_low"),
    "contrast": (LOGISTIC, ["g"], {**SOME, "at": ["a", "b", "c"], "type": "odds_ratio", "pairs": True}, "conf_low"),
    "relativities": (LOGISTIC, [], {"conf_level": 0.9, "source": "t"}, "relativity"),
    "vif": (LOGISTIC, [], {"source": "t"}, "gvif"),
    "confusion": (LOGISTIC, ["t"], {"threshold": 0.4, "where": "z > 0.2"}, "n_obs"),
    "evaluate": (LOGISTIC, ["t"], {"by": "part"}, "gini"),
    "lift": (LOGISTIC, ["t"], {"bins": 3}, "cumulative_rows"),
    "variances": (MIXED, None, {}, "std_dev"),
    "random_effects": (MIXED, None, {}, "estimate"),
    "smooths": (MIXED, None, {}, "edf"),
}
pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")


@pytest.fixture
def con(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with sqlglm.connect("d.duckdb", threads=1) as con:
        con.from_df(ROWS).create("t")
        yield con


@pytest.fixture
def run(capfd):
    def run(*arguments):
        with pytest.raises(SystemExit, match="^0$"):
            main(list(arguments))
        return capfd.readouterr().out

    return run


def in_sql(con, function, arguments, options):
    def text(value):
        return "'" + value.replace("'", "''") + "'" if isinstance(value, str) else repr(value)

    given = [*map(text, arguments), *(f'"{name}" := {text(value)}' for name, value in options.items())]
    return con.sql(f"FROM {function}({', '.join(given)})").to_arrow_table().to_pydict()


def by_command(run, command, arguments, options, figure):
    flags = [
        f"--{name.replace('_', '-')}={','.join(value) if isinstance(value, list) else value}"
        if not isinstance(value, bool)
        else f"--{'' if value else 'no-'}{name}"
        for name, value in options.items()
    ]
    return [row[figure] for row in json.loads(run(command, *arguments, *IN_FILE, "--format", "json", *flags))]


def in_python(con, name):
    """Return the name of the column to compare, and the table that Python gives for a call or a follow-up."""
    if name in CALLS:
        function, formula, options = CALLS[name]
        result = getattr(sqlglm, function)(con, "t", formula, **options)
        return ("loss", result.to_pydict()) if function == "cross_validate" else ("estimate", result.tidy().to_pydict())
    formula, arguments, options, figure = FOLLOW_UPS[name]
    answer = getattr(sqlglm.fit(con, "t", formula, name="m"), name)
    return figure, (answer if arguments is None else answer(*arguments, **options)).to_pydict()


def dump():
    """Keep each table's column names and one of its columns. Run once, on that release."""
    con = sqlglm.connect()
    con.from_df(ROWS).create("t")
    tables = {name: in_python(con, name) for name in (*CALLS, *FOLLOW_UPS)}
    kept = {name: {"columns": list(table), "figures": table[figure]} for name, (figure, table) in tables.items()}
    (SAVED / "program.json").write_text(json.dumps(kept) + "\n")


def assert_as_released(name, figure, table):
    released = json.loads((SAVED / "program.json").read_text())[name]
    assert list(table)[: len(released["columns"])] == released["columns"]
    if name != "subsample":  # for which a later release may draw other rows
        assert table[figure] == pytest.approx(released["figures"], rel=2e-4, abs=2e-5)


@pytest.mark.parametrize("name", CALLS)
def test_its_estimators_in_python_sql_and_flags(con, run, name):
    function, formula, options = CALLS[name]
    figure, table = in_python(con, name)
    assert_as_released(name, figure, table)
    expected = pytest.approx(table[figure])
    assert (
        in_sql(con, f"sqlglm_{function.replace('cross_validate', 'cv')}", ["t", formula], options)[figure] == expected
    )
    con.close()
    assert by_command(run, COMMANDS.get(function, function), ["t", formula], options, figure) == expected


@pytest.mark.parametrize("name", FOLLOW_UPS)
def test_its_follow_ups_in_python_sql_and_flags(con, run, name):
    _, arguments, options, _ = FOLLOW_UPS[name]
    figure, table = in_python(con, name)
    assert_as_released(name, figure, table)
    arguments, expected = ["m", *(arguments or [])], pytest.approx(table[figure])
    assert in_sql(con, f"sqlglm_{name}", arguments, options)[figure] == expected
    con.close()
    assert by_command(run, name, arguments, options, figure) == expected


def test_its_frames_queries_copies_and_publishing(con):
    model = sqlglm.fit(con, ROWS, "y ~ x + g")
    scores = model.scores(ROWS)
    assert sqlglm.fit(con, "SELECT y, x, g FROM t", "y ~ .").coef == pytest.approx(model.coef)
    named = model.predict("t", column="chance", interval=True).df()
    assert named.chance.tolist() == pytest.approx(scores.tolist()) and "chance_std_error" in named
    for other in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other.scores(ROWS, type="link").equals(model.scores(ROWS, type="link"))
    model.save("published", to="other.duckdb")
    with duckdb.connect("other.duckdb") as plain:
        plain.from_df(ROWS).create("t")
        assert plain.sql("FROM published_predict('t')").df().prediction.tolist() == pytest.approx(scores.tolist())


def test_its_models_by_group(con):
    models = sqlglm.fit(con, "t", "y ~ x + g", by="part", name="m")
    questions = [
        lambda model: model.tidy(exponentiate=True, conf_level=0.9, intervals="profile"),
        lambda model: model.anova("wald"),
        lambda model: model.effects(),
        lambda model: model.test("x = 0"),
        lambda model: model.contrast("g", ["a", "b"]),
        lambda model: model.means("g", at=["a"]),
        lambda model: model.vif(),
        lambda model: model.relativities(),
        lambda model: model.update(". ~ . + z").tidy(),
    ]
    for ask in questions:
        both, own = ask(models).to_pandas(), ask(models["v"]).to_pandas()
        found = both[both.part == "v"].drop(columns="part").reset_index(drop=True)
        pd.testing.assert_frame_equal(found, own, rtol=1e-3, check_dtype=False)
    assert isinstance(sqlglm.load(con, "m"), sqlglm.Models) and dict(models).keys() == {"u", "v"}
    assert set(in_sql(con, "sqlglm_tidy", ["m"], {})["group_value"]) == {"u", "v"}


def test_its_qualified_functions_summary_and_written_tables(con):
    cursor = con.cursor()
    estimates = in_sql(cursor, "sqlglm.sqlglm_fit", ["t", "y ~ x"], {"name": "m"})["estimate"]
    model = sqlglm.load(con, "m")
    assert estimates == list(model.coef.values())
    assert in_sql(con, "sqlglm_summary", ["m"], {})["line"] == model.summary().splitlines()
    in_sql(con, "sqlglm_predict", ["m", "t"], {"save_as": "scored", "column": "chance", "interval": True})
    assert con.table("scored").df().chance.tolist() == pytest.approx(model.scores(ROWS).tolist())
    clustered = in_sql(con, "sqlglm_update", ["m"], {"cluster": "firm"})
    assert clustered["std_error"] == pytest.approx(model.update(cluster="firm").tidy()["std_error"].to_pylist())


def test_its_plots_and_reports(con, run):
    model = sqlglm.fit(con, "t", "y ~ x + g", name="m")
    assert model.plot("roc", "t", where="z > 1").axes
    assert model._repr_html_().startswith("<")
    model.report("python.html", "t", where="z > 1")
    con.close()
    run("report", "m", *IN_FILE, "--source", "t", "--where", "z > 1", "--output", "command.html")
    for page in ("python.html", "command.html"):
        assert "y ~ x + g" in Path(page).read_text(encoding="utf-8")
    assert "--port" in run("serve", "--help")


def test_its_skipping_of_a_files_first_rows(con, run):
    Path("f.csv").write_text("a,b\nc,d\n" + ROWS[["y", "x"]].to_csv(index=False))
    expected = pytest.approx(list(sqlglm.fit(con, "t", "y ~ x").coef.values()))
    assert list(sqlglm.fit(con, "f.csv", "y ~ x", skip=2).coef.values()) == expected
    assert in_sql(con, "sqlglm_fit", ["f.csv", "y ~ x"], {"skip": 2})["estimate"] == expected
    con.close()
    assert by_command(run, "fit", ["f.csv", "y ~ x"], {"skip": 2}, "estimate") == expected


if __name__ == "__main__":
    dump()
