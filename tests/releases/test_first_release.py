"""A program written against the first release, commit c6f244f.

It uses every public name, option, SQL function and flag. It must keep working as it stands.
Add to the interface elsewhere, and never edit this file to make it pass.
"""

import json
import math

import duckdb
import matplotlib
import pytest

import sqlglm
from sqlglm.cli.commands import main
from tests.conftest import mixed_frame, store

matplotlib.use("agg")

ROWS = {"weights": "w", "frequency": "k", "where": "x > -2", "seed": 3, "progress": False}
COUNTS = {"family": "negative_binomial", "alpha": 0.5, "truncated_below": 1, "censored_above": 9, "where": "count > 0"}
TWEEDIE = {"family": "tweedie", "power": 1.5}
PUBLISHED = {"exact": False, "partition": "g + quantiles(8, x)", "iterations": 2, "delta": 2.0, "decay": 0.1}
ERRORS = {"se": "robust", "cluster": "g"}
CV = {"criterion": "cv", "folds": 3, "loss": "absolute_error"}
SAMPLE = {"size": 200, "probabilities": "expected", "order": 1, "floor": 0.2, "replace": True}
CALLS = [
    ("fit", "y ~ x", {**ROWS, **ERRORS, "link": "probit", "method": "irls", "start": [0.0, 0.1], "name": "m"}),
    ("fit", "y ~ x", PUBLISHED),
    ("fit", "y ~ x", {"method": "mr", "representative": "midpoint", "partition": "quantiles(9)"}),
    ("select_link", "y ~ x", {**ROWS, **ERRORS, **CV, "links": "logit,probit", "name": "m"}),
    ("select_link", "y ~ x", {**PUBLISHED, "links": "logit"}),
    ("select_terms", "y ~ x + z", {**ROWS, **ERRORS, **CV, "link": "probit", "direction": "forward", "name": "m"}),
    ("select_terms", "y ~ x + z", {"screen": 1, "partition": "quantiles(4)"}),
    ("subsample", "y ~ x", {**ROWS, **SAMPLE, "link": "probit", "pilot": 100, "name": "m"}),
    ("subsample", "y ~ x", {"size": 200, "start": [0.0, 0.1]}),
    ("cpm", "level ~ x", {**ROWS, "link": "probit", "method": "bin", "levels": 9, "iterations": 30, "name": "m"}),
    ("cpm", "level ~ x", {"subsets": 2}),
    ("cross_validate", "y ~ x", {**ROWS, "link": "probit", "folds": 3, "loss": "log_loss"}),
    *(
        (function, "count ~ x", {**family, **own})
        for function, own in [
            ("fit", {}),
            ("select_link", {"links": "log"}),
            ("select_terms", {}),
            ("subsample", {"size": 200}),
            ("cross_validate", {"folds": 2}),
        ]
        for family in (COUNTS, TWEEDIE)
    ),
]
NAMES = {  # in SQL, and on the command line
    "fit": ("rasmr_fit", "fit"),
    "select_link": ("rasmr_select_link", "select"),
    "select_terms": ("rasmr_select_terms", "select"),
    "subsample": ("subsample_fit", "subsample"),
    "cpm": ("cpm_fit", "cpm"),
    "cross_validate": ("rasmr_cv", "cv"),
}
TERMS = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "note"]


@pytest.fixture(autouse=True)
def database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("d.duckdb") as con:
        store(con, mixed_frame(400))


@pytest.fixture
def run(capfd):
    def run(*arguments):
        with pytest.raises(SystemExit, match="^0$"):
            main(list(arguments))
        return capfd.readouterr().out

    return run


def as_flag(name, value):
    name = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    return f"--{name}={value}"


@pytest.mark.parametrize(("function", "formula", "options"), CALLS)
def test_python_sql_and_flags_agree(run, function, formula, options):
    (sql_name, command), figure = NAMES[function], "loss" if function == "cross_validate" else "estimate"
    with sqlglm.connect("d.duckdb") as con:
        result = getattr(sqlglm, function)(con=con, source="t", formula=formula, **options)
        expected = (result.tidy() if isinstance(result, sqlglm.Model) else result).to_pydict()
        named = "".join(f', "{name}" := {value!r}' for name, value in options.items())
        found = con.sql(f"FROM {sql_name}('t', '{formula}'{named})").to_arrow_table().to_pydict()
    assert list(found) == list(expected) == (["fold", "n_obs", "loss"] if figure == "loss" else TERMS)
    assert found[figure] == pytest.approx(expected[figure])
    flags = [as_flag(*option) for option in options.items()]
    printed = json.loads(run(command, "t", formula, "--db", "d.duckdb", "--format", "json", *flags))
    assert [row[figure] for row in printed] == pytest.approx(expected[figure])


def test_sql_arguments_keep_their_positions():
    with sqlglm.connect("d.duckdb") as con:
        given = "'binomial', NULL, NULL, NULL, NULL, 'w', NULL, 'x > 0', 0, false, 'm', 'robust', NULL, 'probit'"
        con.sql(f"FROM rasmr_fit('t', 'y ~ x', {given})").fetchall()
        expected = sqlglm.fit(con, "t", "y ~ x", weights="w", where="x > 0", se="robust", link="probit")
        assert sqlglm.load(con, "m").vcov == pytest.approx(expected.vcov)


def test_the_model_and_the_other_names():
    con = sqlglm.register(con=sqlglm.connect(database="d.duckdb", read_only=False, config={"threads": 1}))
    sqlglm.fit(con, "t", "count ~ x + g", family="poisson").save(name="m")
    model = sqlglm.load(con=con, name="m")
    assert (model.formula, model.family, model.link) == ("count ~ x + g", "poisson", "log")
    assert model.tidy(exponentiate=True, conf_level=0.9)["estimate"][1].as_py() == pytest.approx(
        math.exp(model.coef["x"])
    )
    assert set(model.glance()) >= {
        *("n_obs", "n_dropped", "df_residual", "deviance", "null_deviance", "log_likelihood", "aic", "bic"),
        *("dispersion", "converged", "iterations", "passes", "aic_representatives", "bic_representatives"),
    }
    assert model.vcov.shape == (6, 6)
    assert "Converged" in model.summary()
    assert model.history.column_names == ["iteration", "kind", "deviance", "step", "coefficients"]
    assert model.representatives.column_names == ["block", "n", "y", "eta", *model.coef, "delta_ratio"]
    assert (model.candidates, model.sample, model.intercepts) == (None, None, None)
    scored = model.predict(source="t", type="response", interval=True, conf_level=0.9).fetchnumpy()
    assert {"std_error", "conf_low", "conf_high"} < set(scored)
    for query in (f"SELECT {model.to_sql(dialect='duckdb')} AS prediction FROM t", "FROM m_predict('t')"):
        assert con.sql(query).fetchnumpy()["prediction"] == pytest.approx(scored["prediction"])
    assert model.dispersion_test(source="t").num_rows == 2
    for kind in ("coefficients", "calibration", "residuals", "frequencies", "convergence"):
        assert model.plot(kind=kind, source="t").axes
    ordinal = sqlglm.cpm(con, "t", "k ~ x")
    assert ordinal.plot("transformation").axes
    for asked in ({"type": "median"}, {"type": "quantile", "quantile": 0.2}, {"type": "exceedance", "threshold": 1}):
        assert len(ordinal.predict("t", **asked).fetchall()) == 400
    sqlglm.drop(con=con, name="m")
    with pytest.raises(sqlglm.SqlglmError):
        sqlglm.load(con, "m")
    with pytest.warns(sqlglm.SqlglmWarning):
        sqlglm.fit(con, "t", "y ~ x", iterations=1)
    sites = sqlglm.Sites(connections={"only": con}, min_rows=5)
    assert sqlglm.fit(sites, "t", "count ~ x + g", family="poisson").coef == pytest.approx(model.coef, abs=1e-6)
    assert (sites.min_rows, set(sites.log[0])) == (5, {"site", "query", "rows", "bytes"})
    assert sqlglm.__version__
    con.close()


def test_the_other_commands(run, tmp_path):
    db = ("--db", "d.duckdb")
    run("cpm", "t", "k ~ x", *db, "--name", "m", "--output", "terms.csv", "--raw")
    assert "chosen" not in run("select", "t", "y ~ x", *db, "--links", "all", "--format", "table")
    assert json.loads(run("models", *db, "--format", "json"))[0]["model"] == "m"
    assert run("show", "m", *db, "--format", "csv", "--raw").startswith(",".join(TERMS))
    for flags in (
        ["--type", "quantile", "--quantile", "0.3"],
        ["--threshold", "2", "--interval", "--conf-level", "0.8"],
    ):
        run("predict", "m", "t", *db, *flags, "--format", "parquet", "-o", "scored.parquet")
        assert duckdb.sql("SELECT count(prediction) FROM 'scored.parquet'").fetchall() == [(400,)]
    run("report", "m", *db, "--source", "t", "--output", "page.html")
    assert "k ~ x" in (tmp_path / "page.html").read_text(encoding="utf-8")
    (tmp_path / "count.sql").write_text("SELECT count(*) AS n FROM m_predict('t')")
    for script in (["count.sql"], ["--file", "count.sql"], ["-f", "count.sql"]):
        assert run("sql", *script, *db, "--format", "csv").split() == ["n", "400"]
    assert "sqlglm" in run("--version")
