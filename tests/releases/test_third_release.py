"""Models saved by commit 354a2a5, whose errors or options a fit of today treats otherwise.

Add to this file, and never edit it to make it pass.
"""

import json
from pathlib import Path

import pytest

import sqlglm

SAVED = Path(__file__).parent / "saved_by_third_release"
KINDS = {
    "singletons": ("fit", "level ~ x | firm", {"se": "fixest", "cluster": "state"}),
    "no_events": ("fit", "count ~ x | firm", {"family": "poisson", "se": "fixest", "cluster": "state"}),
    "groups": ("fit", "count ~ x", {"family": "poisson", "by": "treated", "decay": 0.5}),
    "path": ("fit", "level ~ x + w", {"penalty": [0.1, 0.01], "delta": 0.5}),
    "divided": ("cpm", "w ~ x", {"subsets": 2, "se": "robust"}),
    "lasso": ("cpm", "w ~ x", {"subsets": 2, "penalty": 0.001}),
}
IGNORED = {"groups": "decay", "path": "delta", "divided": "se", "lasso": "subsets"}


def with_rows():
    con = sqlglm.connect()
    con.read_csv(str(Path(__file__).parent / "r" / "claims.csv")).create_view("t")
    return con


def dump():
    """Run once, on that release."""
    con = with_rows()
    tables = {
        name: getattr(sqlglm, function)(con, "t", formula, name=name, **options).tidy().to_pydict()
        for name, (function, formula, options) in KINDS.items()
    }
    con.execute(f"DROP VIEW t; EXPORT DATABASE '{SAVED}'")
    (SAVED / "load.sql").write_text((SAVED / "load.sql").read_text().replace(f"{SAVED}/", ""))
    (SAVED / "expected.json").write_text(
        json.dumps({name: tables[name] for name in ("singletons", "no_events")}) + "\n"
    )


@pytest.fixture
def con():
    with with_rows() as con:
        con.execute(f"IMPORT DATABASE '{SAVED}'")
        yield con


@pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")
@pytest.mark.parametrize("name", ["singletons", "no_events"])
def test_fixests_errors_are_those_that_were_saved(con, name):
    expected = json.loads((SAVED / "expected.json").read_text())[name]
    for _ in range(2):
        model = sqlglm.load(con, name)
        for column in ("estimate", "std_error", "p_value", "conf_low", "conf_high"):
            assert model.tidy()[column].to_pylist() == pytest.approx(expected[column], rel=1e-9), column
        model.save(name)
    assert model.update().tidy()["std_error"].to_pylist() != pytest.approx(expected["std_error"], rel=1e-3)


@pytest.mark.parametrize(("name", "ignored"), IGNORED.items())
def test_update_drops_an_option_that_the_release_ignored(con, name, ignored):
    function, formula, options = KINDS[name]
    used = {option: value for option, value in options.items() if option != ignored}
    old, expected = sqlglm.load(con, name), getattr(sqlglm, function)(con, "t", f"{formula} + z", **used)
    if name == "groups":
        old, expected = old[1], expected[1]
    with pytest.warns(sqlglm.SqlglmWarning, match=f"{ignored}=.* cannot apply to the new model"):
        assert old.update(". ~ . + z").coef == pytest.approx(expected.coef, rel=1e-4)
