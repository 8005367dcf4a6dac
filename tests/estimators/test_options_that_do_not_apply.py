"""An option that a fit cannot use is warned of where the result is still what was asked, and is otherwise refused."""

import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import store
from tests.every_kind import assert_same_tables, noting, rows

START = {"start": {"x": 0.5}}
IGNORED = [
    ("fit", "level ~ x + (1 | firm)", {}, START),
    ("fit", "y ~ x + s(z) + (1 | firm)", {}, START),
    ("fit", "y ~ x + z", {"penalty": "cv"}, START),
    ("fit", "y ~ x + z", {"penalty": [0.1, 0.01]}, {**START, "delta": 0.5, "decay": 0.5, "representative": "median"}),
    ("fit", "y ~ x + z", {"by": "part"}, {"delta": 0.5, "decay": 0.5, "representative": "median"}),
    ("cpm", "grade ~ x + z", {"penalty": 0.01}, {"subsets": 2}),
    ("cpm", "grade ~ x + z", {"penalty": [0.1, 0.01]}, {"method": "divide"}),
]


@pytest.mark.parametrize(("function", "formula", "options", "ignored"), IGNORED)
@pytest.mark.quick(function="cpm")
def test_one_that_changes_nothing_is_warned_of(con, function, formula, options, ignored):
    store(con, rows())
    fit = getattr(sqlglm, function)
    model, said = noting(lambda: fit(con, "t", formula, **options, **ignored))
    expected, others = noting(lambda: fit(con, "t", formula, **options))
    assert {each.partition("= is ignored")[0] for each in set(said) - set(others)} == ignored.keys()
    assert_same_tables(model.tidy(), expected.tidy())
    assert noting((model["u"] if "by" in options else model).update)[1] == others


def test_averaged_fits_refuse_robust_errors(con):
    store(con, rows())
    for options in ({"cluster": "firm"}, {"se": "robust"}, {"se": "robust", "by": "part"}):
        with pytest.raises(SqlglmError, match="no robust errors"):
            sqlglm.cpm(con, "t", "grade ~ x + z", subsets=2, **options)
    with pytest.raises(SqlglmError, match="no robust errors"):
        sqlglm.cpm(con, "t", "grade ~ x + z", subsets=2).update(se="robust")


def test_a_plain_fit_refuses_the_options_of_another_method(con):
    with pytest.raises(SqlglmError, match="'decay' does not apply"):
        sqlglm.fit(con, rows(), "y ~ x", decay=0.5)


def test_update_keeps_the_options_of_a_published_method(con):
    store(con, rows())
    published = {"exact": False, "decay": 0.5, "delta": 0.5, "partition": "g"}
    model, said = noting(lambda: sqlglm.fit(con, "t", "y ~ x + g", **published).update(link="probit"))
    assert not any("cannot apply" in each for each in said)
    expected = noting(lambda: sqlglm.fit(con, "t", "y ~ x + g", link="probit", **published))[0]
    assert_same_tables(model.tidy(), expected.tidy())


def test_update_gives_no_start_to_a_model_that_would_ignore_one(con):
    store(con, rows())
    model, said = noting(lambda: sqlglm.fit(con, "t", "y ~ x", start=[0, 0]).update(". ~ . + (1 | firm)"))
    assert_same_tables(model.tidy(), sqlglm.fit(con, "t", "y ~ x + (1 | firm)").tidy())
    assert said == []


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | k", {"by": "g"}, "both by= and absorbed"),
        ("y ~ x", {"penalty": 0.1, "method": "mr"}, "Representatives exist only"),
        ("y ~ x", {"penalty": 0.1, "se": "hc1"}, "no standard errors"),
        ("y ~ x", {"penalty": -1}, "a number from 0"),
        ("y ~ x", {"l1_ratio": 0.5}, "Give penalty= too"),
        ("y ~ x", {"penalty": 0.1, "folds": 3}, "penalty='cv'"),
        ("count ~ x | g", {"family": "poisson", "censored_above": 3}, "not under truncation"),
        ("y ~ x | g:k", {}, r"write a\^b"),
        ("k ~ x | g", {"family": "multinomial"}, "an effect for each class"),
        ("k ~ x + offset(z)", {"family": "multinomial"}, "no offset"),
        ("z ~ x", {"family": "multinomial"}, "600 classes"),
        ("k ~ x", {"family": "multinomial", "link": "probit"}, "only the logit"),
        ("amount ~ x", {"family": "hurdle_poisson"}, "not a whole number"),
    ],
)
def test_what_has_no_meaning_is_refused(con, small, formula, options, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, "t", formula, **options)
