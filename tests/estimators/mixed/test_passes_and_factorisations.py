"""How many passes and factorisations a mixed model takes, and that the quick ways give the slow ways' figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import sqlglm
from examples.local_postgres import copy_to_postgres
from sqlglm.estimators.mixed import determinant
from sqlglm.solvers import shrinkage
from tests.conftest import store
from tests.every_kind import noting


def crossed(count, first, second, numbers=2, deviation=0.5, seed=0):
    """`b` is crossed with `a`, and its effects have this deviation. `nest` holds whole levels of `a`."""
    rng = np.random.default_rng(seed)
    a, b, c = (rng.integers(0, each, count) for each in (first, second, 6))
    x = rng.normal(size=(numbers, count))
    x[0] += rng.normal(size=first)[a]
    effects = [rng.normal(0, 0.7, first)[a], rng.normal(0, deviation, second)[b], rng.normal(0, 0.4, 6)[c]]
    eta = sum(effects) + rng.normal(0, 0.4, first)[a] * x[1] + 0.3 * x[0] + np.sin(2 * x[1]) - 0.5
    responses = {
        "level": eta + rng.normal(size=count),
        "y": (eta + rng.logistic(size=count) > 0).astype(int),
        "events": rng.poisson(np.exp(eta / 2) * rng.gamma(2, 0.5, count)),
    }
    factors = {"a": a, "b": b, "c": c, "nest": a % second, "f": rng.choice(list("pqr"), count)}
    return pd.DataFrame({**responses, **factors, "w": 1 + c % 2, **{f"x{i}": each for i, each in enumerate(x)}})


def assert_same_fits(first, second, share=1e-5):
    (one, said), (other, also_said) = first, second
    ours, theirs = one.tidy().to_pandas(), other.tidy().to_pandas()
    assert said == also_said and one.glance()["converged"]
    np.testing.assert_allclose((ours.estimate - theirs.estimate) / theirs.std_error, 0, atol=share)
    np.testing.assert_allclose(ours.std_error, theirs.std_error, share)
    np.testing.assert_allclose(one.variances["std_dev"], other.variances["std_dev"], share, share)
    np.testing.assert_allclose(one.random_effects["std_error"], other.random_effects["std_error"], share, share)


@pytest.fixture
def factored(monkeypatch):
    """The size of each matrix that has been factored."""
    sizes, cholesky = [], linalg.cholesky
    monkeypatch.setattr(linalg, "cholesky", lambda each, **how: sizes.append(len(each)) or cholesky(each, **how))
    return sizes


@pytest.mark.parametrize("random", ["(1 | a)", "(1 | a) + (1 | b)"])
def test_the_passes_do_not_grow_with_the_coefficients(con, random):
    store(con, crossed(4_000, 100, 12, numbers=40))
    few, many = (
        sqlglm.fit(con, "t", " + ".join([f"y ~ {random}", *(f"x{i}" for i in range(count))])).glance()["passes"]
        for count in (2, 40)
    )
    assert many <= few + 3 <= 33  # an iteration has up to three passes


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x0 + f + (x1 | a)", {"link": "probit", "frequency": "w"}),
        ("events ~ x0 + f + (1 | a) + (1 | c)", {"family": "negative_binomial"}),
        ("y ~ x0 + s(x1, k = 5) + (1 | a) + (1 | b)", {"link": "cloglog"}),
        ("events ~ x0 + (x1 || a) + (1 | b) + (1 | c) + offset(log(w))", {"family": "poisson"}),
    ],
)
@pytest.mark.quick(formula="y ~ x0 + f + (x1 | a)")
def test_standard_errors_from_sums_are_those_from_differences(con, monkeypatch, formula, options):
    store(con, crossed(900, 150, 25))
    monkeypatch.setattr(determinant, "_COLUMNS_AT_ONCE", 2)
    by_sums = noting(lambda: sqlglm.fit(con, "t", formula, **options))
    monkeypatch.setattr(determinant.LogDeterminant, "affordable", lambda _, places: places[:0])
    by_differences = noting(lambda: sqlglm.fit(con, "t", formula, **options))
    assert_same_fits(by_sums, by_differences)
    assert by_sums[0].glance()["passes"] < by_differences[0].glance()["passes"]


@pytest.mark.parametrize("route", ["cells", "postgres"])
def test_every_route_sums_the_few_pairs_of_levels_that_occur(con, request, route):
    frame = crossed(500, 60, 40).eval("x0 = floor(x0)").assign(n=250 if route == "cells" else 1)
    formula = "y ~ x0 + f + (1 | a) + (1 | b)"
    store(con, frame)
    other = con if route == "cells" else request.getfixturevalue("postgres")
    if route == "cells":
        con.execute("CREATE TABLE pairs AS SELECT t.* FROM t, range(250)")
    else:
        copy_to_postgres(con.table("t"), other, "pairs")
    ours = noting(lambda: sqlglm.fit(other, "pairs", formula))
    assert ("exact representatives" in ours[0].summary()) == (route == "cells")
    assert_same_fits(ours, noting(lambda: sqlglm.fit(con, "t", formula, frequency="n")))


def test_the_coefficients_whose_sums_would_fill_the_memory_take_differences(con, monkeypatch):
    store(con, crossed(900, 50, 10))
    whole = noting(lambda: sqlglm.fit(con, "t", "y ~ x0 + x1 + f + (1 | a) + (1 | b)"))
    monkeypatch.setattr(determinant, "_MOST_SUMS", 2 * (50 * 10 + 50 + 10))
    part = noting(whole[0].update)
    assert_same_fits(part, whole)
    assert part[0].glance()["passes"] == whole[0].glance()["passes"] + 2 * 3


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("deviation", "most"), [(0.5, 8), (0, 14)])
@pytest.mark.quick(deviation=0.5, reml=True)
def test_crossed_effects_take_one_factorisation_for_each_step(con, factored, reml, deviation, most):
    store(con, crossed(30_000, 1_500, 250, deviation=deviation))
    noting(lambda: sqlglm.fit(con, "t", "level ~ x0 + x1 + (1 | a) + (1 | b)", reml=reml))
    assert 3 <= sum(size >= 250 for size in factored) <= most


@pytest.mark.parametrize(
    ("formula", "options", "deviation"),
    [
        ("level ~ x0 + (x1 | a) + (1 | b) + (1 | c)", {"weights": "w"}, 0.5),
        ("level ~ s(x1) + (1 | a) + (1 | b)", {"reml": False}, 30),
        ("level ~ x0 + (1 | a) + (x0 | b)", {}, 0),
        ("level ~ x0 + (1 | a) + (1 | nest)", {}, 0),
        ("y ~ x0 + (1 | a) + (1 | b)", {}, 0.5),
    ],
)
@pytest.mark.quick(formula="level ~ x0 + (x1 | a) + (1 | b) + (1 | c)")
def test_the_average_information_leads_to_the_same_fit(con, monkeypatch, factored, formula, options, deviation):
    store(con, crossed(4_000, 600, 210, deviation=deviation))
    quick, count = noting(lambda: sqlglm.fit(con, "t", formula, **options)), sum(size >= 210 for size in factored)
    monkeypatch.setattr(shrinkage, "_LARGE", 10**6)
    assert_same_fits(quick, noting(quick[0].update))
    assert 2 * count < sum(size >= 210 for size in factored)


def test_many_levels_that_group_the_rows_alike_are_named(con):
    said = noting(lambda: sqlglm.fit(con, crossed(3_000, 220, 2), "level ~ x0 + (1 | a) + (1 | I(a + 1))"))[1]
    assert any("cannot tell the variance" in each for each in said)
