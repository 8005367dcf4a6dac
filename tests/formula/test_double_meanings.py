"""Text that another tool reads otherwise keeps its meaning here, with a warning whose advice works."""

from functools import partial

import numpy as np
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import store
from tests.every_kind import assert_same_tables, noting, rows


@pytest.fixture
def t(con):
    store(con, rows().assign(tax=lambda frame: frame.firm / 4 + 0.1, whole=lambda frame: frame.firm * 1.0))
    con.execute("ALTER TABLE t ADD price DECIMAL(6, 2); UPDATE t SET price = tax")


def fit(con, formula, **options):
    return noting(lambda: sqlglm.fit(con, "t", formula, **options))


def test_a_bar_that_looks_like_lme4s_or_ivregs_is_warned_of(con, t):
    cases = [
        ("level ~ 1|firm", "(1 | firm)", "level ~ 1 | C(firm)"),
        ("level ~ 1 | (firm)", "(1 | firm)", "level ~ 1 | C(firm)"),
        ("level ~ x + 1 | g", "(1 | g)", "level ~ x + 1 | C(g)"),
        (
            "level ~ 1 + x | firm",
            "(1 + x | firm). To absorb with no warning, write C(firm) ",
            "level ~ 1 + x | C(firm)",
        ),
        ("level ~ 1 | firm^year", "(1 | firm:year)", "level ~ 0 | firm^year"),
        ("level ~ x | tax", "write C(tax) ", "level ~ x | C(tax)"),
        ("level ~ x | year + price", "write C(price) ", "level ~ x | year + C(price)"),
        ("level ~ x | log(w)", "write C(log(w)) ", "level ~ x | C(log(w))"),
        ("level ~ x + w | year + w", "ivreg", "level ~ x + w | C(year) + w"),
        ("level ~ x + z | . - x + year", "ivreg", "level ~ x + z | C(year)"),
    ]
    for written, advice, advised in cases:
        (doubted, said), (plain, others) = fit(con, written), fit(con, advised)
        (warning,) = set(said) - set(others)
        assert advice in warning and "absorbed" in warning and not any("no warning" in each for each in others)
        assert doubted.glance()["deviance"] == pytest.approx(plain.glance()["deviance"])
        assert plain.predict("t").df().prediction.tolist() == pytest.approx(
            doubted.predict("t").df().prediction.tolist()
        )


def test_an_ordinary_bar_is_not(con, t):
    for formula in (
        "level ~ x | firm",
        "level ~ x | whole",
        "level ~ 1 | firm + year",
        "level ~ x - 1 | g",
        "level ~ 1 + x + (1 | firm)",
    ):
        assert fit(con, formula)[1] == []
    assert fit(con, "zeros ~ 1 | tax", family="zip")[1] == []
    model = sqlglm.fit(con, "t", "level ~ x | firm + C(tax > 1.3 & w > 1)")
    for change in (". ~ . - x", ". ~ 1"):
        assert noting(lambda: model.update(change).update(se="hc1").update(". ~ . + z"))[1] == []  # noqa: B023


def test_a_factor_that_is_absorbed_and_in_an_interaction_is_no_instrument(con, t):
    model, said = fit(con, "level ~ x * year | year + firm")
    assert not any("ivreg" in each for each in said + noting(lambda: model.update(". ~ . + z"))[1])


def test_update_does_not_doubt_a_factor_that_was_absorbed_before(con, t):
    assert noting(lambda: sqlglm.fit(con, "t", "level ~ x | firm").update(". ~ 1 | ."))[1] == []
    (said,) = noting(lambda: sqlglm.fit(con, "t", "level ~ x").update(". ~ 1 | firm"))[1]
    assert "(1 | firm)" in said


def test_fixests_instruments_are_refused_by_name(con, t):
    for formula in ("level ~ 1 | firm | x ~ z", "level ~ w | x | z", "level ~ x | z"):
        with pytest.raises(SqlglmError, match="Instrumental variables are not available"):
            sqlglm.fit(con, "t", formula)


def test_a_sum_among_clusters_is_two_ways_with_a_warning(con, t):
    for first in ("firm * 10", "(10 * firm)", "I(firm * 10)", "CAST(firm AS INT) * 10"):
        model, said = fit(con, "level ~ x", cluster=f"{first} + w")
        assert len(said) == 1 and f"cluster='({first} + w)'" in said[0]
        assert_same_tables(model.tidy(), sqlglm.fit(con, "t", "level ~ x", cluster=f"{first}, w").tidy())
        pairs = (sqlglm.fit(con, "t", "level ~ x", cluster=each) for each in (f"({first} + w)", "interaction(firm, w)"))
        assert_same_tables(*(each.tidy() for each in pairs))
    for ways in ("firm + w", "~firm + w", "interaction(firm, g) + w", "firm * 10 - w"):
        assert fit(con, "level ~ x", cluster=ways)[1] == []
    with pytest.raises(SqlglmError, match="a sum, put it in brackets"):
        sqlglm.fit(con, "t", "level ~ x", cluster="firm + 1")


def test_an_operator_that_crosses_factors_elsewhere_is_warned_of(con, t):
    for option, text, crossed in [
        ("cluster", "firm * w", "firm, w"),
        ("cluster", "firm / w", "firm, w"),
        ("cluster", "firm * w * year", "firm, w, year"),
        ("by", "firm + w", "firm, w"),
        ("by", "firm * w", "firm, w"),
        ("by", "w^y", "w, y"),
        ("by", "w + y + sign(x)", "w, y, sign(x)"),
    ]:
        (said,) = fit(con, "level ~ x", **{option: text})[1]
        assert f"{option}='interaction({crossed})'" in said
        for advised in (f"({text})", f"interaction({crossed})"):
            assert fit(con, "level ~ x", **{option: advised})[1] == []
    assert fit(con, "level ~ x", by="w * 10 + y")[1] == []
    assert len(sqlglm.fit(con, "t", "level ~ x", by="interaction(firm, w)").glance()) == 36


def test_a_tilde_in_by_is_warned_of(con, t):
    (models, (said,)), (bracketed, others) = (fit(con, "level ~ x", by=each) for each in ("~firm", "(~firm)"))
    assert "bitwise not" in said and others == [] and list(models) == list(bracketed)


def test_the_command_line_warns_too(con, t, run, tmp_path):
    con.table("t").to_parquet(path := str(tmp_path / "t.parquet"))
    run("fit", path, "level ~ 1 | firm", "--cluster", "firm * 10 + w")
    assert "(1 | firm)" in run.said and "(firm * 10 + w)" in run.said


@pytest.mark.parametrize("source", ["parquet", "json", "query"])
def test_the_name_of_a_column_that_duckdb_renamed_is_warned_of(con, tmp_path, source):
    frame = rows()[["level", "x", "w"]].rename(columns={"w": "X"})
    frame.to_parquet(parquet := str(tmp_path / "t.parquet"))
    frame.to_json(json := str(tmp_path / "t.json"), orient="records", double_precision=15)
    source = {"parquet": parquet, "json": json, "query": f"SELECT * FROM '{parquet}'"}[source]
    for formula, options in [("level ~ X", {}), ("level ~ exp(`X`)", {}), ("level ~ 1", {"where": "X > 0"})]:
        _, (warning,) = noting(partial(sqlglm.fit, con, source, formula, **options))
        assert "write 'X_1'" in warning and "write 'x'" in warning
    for advised, column in [("X_1", "X"), ("x", "x")]:
        model, said = noting(partial(sqlglm.fit, con, source, f"level ~ {advised}"))
        assert not said
        assert model.coef[advised] == pytest.approx(np.polyfit(frame[column], frame.level, 1)[0])
