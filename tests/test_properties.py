"""Seeded random models, against statsmodels and against themselves under changes that must not matter."""

import numpy as np
import pytest

import sqlglm
from benchmarks.designs import DESIGNS, DISTRIBUTIONS, as_table, covariates
from tests.conftest import store
from tests.fuzz import try_parsers
from tests.oracle import assert_agrees, assert_close, assert_same, columns, glm

LINKS = {
    "gaussian": ["identity", "log"],
    "binomial": list(DISTRIBUTIONS),
    "poisson": ["log", "sqrt", "identity"],
    "gamma": ["inverse", "log", "identity"],
    "inverse_gaussian": ["inverse_squared", "log"],
}
TERMS = ["x0", "x0 + x1 + g", "x0 * g + x2", "x0 * x1 + C(k)", "g * C(k) + x1", "0 + g + x0 + x1 + x2"]


def random_model(seed):
    """A frame, a formula, our options and statsmodels' arguments. One table in five is large enough for a pilot."""
    rng = np.random.default_rng(seed)
    rows, family = 105_000 if seed % 5 == 4 else int(rng.integers(1_500, 4_000)), str(rng.choice(list(LINKS)))
    x = covariates(str(rng.choice(DESIGNS)), rows, rng, 3)
    signal = np.tanh((x - x.mean(axis=0)) / x.std(axis=0) @ rng.normal(0, 0.3, 3))
    mean = 5 * np.exp(0.3 * signal)
    draws = {
        "gaussian": lambda: rng.normal(mean),
        "binomial": lambda: (rng.logistic(size=rows) < signal).astype(int),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(4, mean / 4),
        "inverse_gaussian": lambda: rng.wald(mean, 40),
    }
    frame = as_table(draws[family](), np.clip(x, *np.quantile(x, [0.002, 0.998]))).to_pandas()
    frame = frame.assign(g=rng.choice(list("abcd"), rows), k=rng.integers(0, 3, rows), w=rng.integers(1, 5, rows))
    weighted = [({}, {}), ({"weights": "w"}, {"var_weights": frame.w}), ({"frequency": "w"}, {"freq_weights": frame.w})]
    options, arguments = weighted[rng.integers(3)]
    link = str(rng.choice(LINKS[family]))
    return frame, f"y ~ {rng.choice(TERMS)}", {"family": family, "link": link, **options}, arguments


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.quick(seed=range(3))
def test_against_statsmodels(con, seed):
    frame, formula, options, arguments = random_model(seed)
    result = glm(frame, formula, options["family"], options["link"], **arguments)
    assert_agrees(sqlglm.fit(con, frame, formula, **options), result)


@pytest.mark.parametrize("seed", [*range(3), *range(10, 27)])
@pytest.mark.quick(seed=0)
def test_order_units_threads_and_sites_do_not_matter(con, seed):
    (frame, formula, options, _), rng = random_model(seed), np.random.default_rng(seed)
    store(con, frame)
    model = sqlglm.fit(con, "t", formula, **options)
    assert_same(sqlglm.fit(con, frame.sort_values(["y", "x0"]), formula, **options), model, 2e-4)

    scale = 10.0 ** rng.integers(-12, 13)
    factors = np.array([scale if "x0" in term else 1 for term in model.coef])
    rescaled = sqlglm.fit(con, frame.assign(x0=frame.x0 * scale), formula, **options)
    assert_close(*(values * factors for values in columns(rescaled)), *columns(model), 2e-4)

    parts = {str(site): part for site, part in frame.groupby(rng.integers(0, 3, len(frame)))}
    sites = sqlglm.Sites({site: sqlglm.connect() for site in parts})
    assert_same(sqlglm.fit(sites, parts, formula, **options), model, 2e-4)

    con.execute("SET threads = 5")
    assert_same(sqlglm.fit(con, "t", formula, **options), model, 1e-7)


@pytest.mark.parametrize("seeds", [range(200), range(200, 2_000)], ids=["few", "many"])
@pytest.mark.quick("few")
def test_the_parsers_raise_only_our_error(seeds):
    assert 0.05 < np.mean([try_parsers(seed) for seed in seeds]) < 0.95
