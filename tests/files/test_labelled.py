"""A labelled column of Stata, SPSS or SAS: its labels where a factor will do, and else its codes."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import mixed_frame
from tests.every_kind import assert_same_tables, noting

LABELS = {
    "wave": {1: "first", 2: "second", 4: "fourth", 5: "fifth", 7: "seventh", 9: "last"},
    "size": {1: "small", 2: "medium", 3: "large"},
    "before": {1: "small", 2: "medium", 3: "large"},
    "works": {0: "no", 1: "yes"},
}


@pytest.fixture
def codes(tmp_path, monkeypatch):
    """The rows of d.sav and d.dta, with no labels."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    frame = mixed_frame(200)[["level", "x", "g", "k"]]
    frame = frame.assign(**{name: rng.choice(list(own), 200) for name, own in LABELS.items()})
    frame["word"] = rng.choice(["small", "large"], 200)
    pyreadstat.write_sav(frame, "d.sav", variable_value_labels=LABELS)
    frame.to_stata("d.dta", write_index=False, value_labels=LABELS)
    return frame


def assert_same_model(con, path, frame, formula, options):
    """Check the fit, and the loaded model's measures and scores. Return the fit's warnings."""
    said = noting(lambda: sqlglm.fit(con, path, formula, name="m", **options))[1]
    model, expected = sqlglm.load(con, "m"), noting(lambda: sqlglm.fit(con, frame, formula, **options))[0]
    assert_same_tables(model.tidy(), expected.tidy(), 1e-6)
    assert_same_tables(noting(model.evaluate)[0], noting(expected.evaluate)[0], 1e-6)
    scores = noting(lambda: [each.predict(rows).df().prediction for each, rows in ((model, path), (expected, frame))])
    np.testing.assert_allclose(*scores[0], 1e-6, 1e-9)
    return said


AS_NUMBERS = [
    *("s(wave, k = 4)", "ns(wave, 2)", "bs(df = 4, x = wave)", "rcs(wave, c(2, 4, 7))", "poly(WAVE, 2)", "scale(wave)"),
    *("log(wave)", "log1p(`wave`)", "sqrt((wave))", "round(wave, -1) + abs(wave)", "wave + I(wave^2)", "I(-wave)"),
    *("I(x * wave)", "I(wave %% 2)", "I(3 < wave)", "I(wave > k)", "I(wave %in% 1:4)", "I(wave > median(k))"),
    *("I(x * max(wave))", "ifelse(is.na(wave), mean(wave), wave)"),
    *("I(x > quantile(wave, c(0.1)) / 9)", "cut(wave, c(0, 3, 10))", "x + offset(wave)", "x + offset(log(wave))"),
    *("pmin(wave, 5)", "ifelse(x > 0, wave, 0)", "coalesce(wave, 0)", "log(ifelse(x > 0, wave, NA))"),
    *("I(CASE wave WHEN 1 THEN 2 ELSE 0 END)", "I(CASE WHEN x > 0 THEN wave ELSE 0 END)", "ifelse(works, x, 0)"),
    *("I(!works)", "I(works & x > 0)", "I(wave > size)", "log(size) + I(before == size)", "wave:x + ns(log(wave), 2)"),
    *("factor(wave, levels = c(9, 1, 2, 4, 5, 7))", "(1 + log(wave) | g)", "s(x, by = as.numeric(wave))"),
]


@pytest.mark.parametrize(
    ("formula", "options"),
    [(f"level ~ {term}", {}) for term in AS_NUMBERS]
    + [("level ~ x", {name: "wave"}) for name in ("weights", "frequency")]
    + [("level ~ x", {"where": where}) for where in ("!works", "wave + 1 > 3", "wave BETWEEN k AND 7")]
    + [
        ("level ~ x", {"weights": "wave + size"}),
        ("k ~ x", {"family": "poisson", "exposure": "wave"}),
        ("wave ~ x", {"family": "gaussian"}),
        ("wave ~ x", {"family": "poisson"}),
        ("log(wave) ~ x", {}),
        ("cbind(size, wave) ~ x", {}),
    ],
    ids=str,
)
@pytest.mark.quick(formula=["level ~ s(wave, k = 4)", "level ~ log(wave)"])
def test_codes_serve_where_a_number_is_needed(con, codes, formula, options):
    path = "d.sav" if len(formula) % 2 else "d.dta"
    said = assert_same_model(con, path, codes, formula, options)
    assert any("read as its codes" in each for each in said)


AS_LABELS = [
    *("size * x", "size + (1 | wave)", "size | wave^works", "C(size, contr.sum)", "relevel(size, ref = 2)"),
    *("interaction(size, works)", "i(size, x, ref = 'small')", "size + s(x, by = size, k = 4)", "addNA(size)"),
    *("I(size == 'small')", 'I(size == "small")', "I(size %in% c('small', 'large'))", "I(size LIKE 's%')"),
    *("size + I(size == word)", "size + I(size == lower(word))", "size + I(size < before)", "size + is.na(size)"),
    *("substr(size, 1, 1)", "nchar(wave)", "I(size || works)", "as.character(size)", "ifelse(x > 0, size, 'none')"),
    *("size + x:as.numeric(size)", "as.numeric(factor(wave))", "factor(size, levels = c('large', 'small', 'medium'))"),
    *("I(CASE size WHEN 'small' THEN 1 ELSE 0 END)", "size + log(k) + I(g != 'size + 1')"),
]


@pytest.mark.parametrize(
    ("formula", "options"),
    [(f"level ~ {term}", {}) for term in AS_LABELS]
    + [
        ("level ~ size", {"cluster": "wave + size", "where": "works == 'yes' & x > -1"}),
        ("works ~ size", {"family": "binomial"}),
        ("size ~ x", {"family": "multinomial"}),
    ],
    ids=str,
)
@pytest.mark.quick(formula=["level ~ size * x", "level ~ size | wave^works"])
def test_labels_serve_everywhere_else(con, codes, formula, options):
    labels = codes.assign(
        **{name: pd.Categorical(codes[name].map(own), list(own.values()), True) for name, own in LABELS.items()}
    )
    said = noting(lambda: sqlglm.fit(con, "d.sav", formula, **options))
    expected = noting(lambda: sqlglm.fit(con, labels, formula, **options))
    assert_same_tables(said[0].tidy(), expected[0].tidy(), 1e-6)
    assert said[1] == expected[1]


def test_codes_serve_sql_groups_and_refits(con, codes):
    def ask(source):
        model = sqlglm.fit(con, source, "level ~ x + ns(wave, 2)", weights="size")
        groups = sqlglm.fit(con, source, "level ~ log(wave)", by="g")
        return model.anova(), model.update(". ~ . + log(before)").tidy(), model.effects(), groups.tidy()

    for ours, theirs in zip(noting(lambda: ask("d.dta"))[0], ask(codes), strict=True):
        assert_same_tables(ours, theirs, 1e-6)
    found = noting(con.sql("SELECT term, estimate FROM rasmr_fit('d.sav', 'level ~ poly(wave, 2)')").fetchall)[0]
    assert dict(found) == pytest.approx(sqlglm.fit(con, codes, "level ~ poly(wave, 2)").coef)


def test_a_number_is_not_compared_with_a_label(con, codes):
    with pytest.raises(SqlglmError, match="its label 'last'. Write its code, 9,"):
        sqlglm.fit(con, "d.sav", "level ~ log(wave)", where="wave != 'last'")
    assert_same_model(con, "d.sav", codes, "level ~ log(wave)", {"where": "wave != 9"})


@pytest.mark.parametrize("program", ["Stata", "SPSS", "SAS"])
def test_labels_of_missing_values_alone_leave_a_number(con, codes, tmp_path, monkeypatch, program):
    rows = codes[["level"]].assign(age=pd.Series(20 + np.arange(200) % 50, dtype=object))
    expected = sqlglm.fit(con, rows[2:].astype(float), "level ~ age")
    rows.loc[:1, "age"] = {"Stata": "a", "SPSS": 99, "SAS": np.nan}[program]
    if program == "Stata":
        labels = {"age": {"a": "refused"}}
        pyreadstat.write_dta(rows, path := "m.dta", variable_value_labels=labels, missing_user_values={"age": ["a"]})
    elif program == "SPSS":
        labels = {"age": {99: "refused"}}
        pyreadstat.write_sav(rows, path := "m.sav", variable_value_labels=labels, missing_ranges={"age": [99]})
    else:  # No library writes SAS's own files, so a transport file and a mock of its catalogue stand in for them.
        pyreadstat.write_xport(rows.astype(float), "m.xpt", variable_format={"age": "AGE"})
        (tmp_path / (path := "m.sas7bdat")).write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
        (tmp_path / "formats.sas7bcat").touch()
        catalogue = SimpleNamespace(value_labels={"AGE": {"A": "refused", np.nan: "not asked"}})

        def read(_, **options):
            columns, about = pyreadstat.read_xport("m.xpt", **options)
            about.variable_to_label = {"age": "AGE"}
            return columns, about

        monkeypatch.setattr(pyreadstat, "read_sas7bdat", read)
        monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalogue))
    model, said = noting(lambda: sqlglm.fit(con, path, "level ~ age"))
    assert model.coef == pytest.approx(expected.coef) and not said
    assert sqlglm.describe(con, path)["n_missing"].to_pylist() == [0, 2]
