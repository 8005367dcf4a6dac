"""Parts that are made far from the maximum: the fit comes nearer, says how far off it is, or is refused."""

import warnings

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.conftest import IGNORES_DISTANCE
from tests.parts.helpers import gaps, one_round

FORMULA = "y ~ x + z"
TERMS = "(Intercept)", "x", "z"
IGNORES_SEPARATION = pytest.mark.filterwarnings("ignore:Separation")
MODELS = [
    ("gaussian", "log"),
    ("gamma", "log"),
    ("inverse_gaussian", "log"),
    ("poisson", "log"),
    ("quasipoisson", "log"),
    ("binomial", "cauchit"),
    ("quasibinomial", "probit"),
]


def sites(family, seed=0, unit=1):
    random, frames = np.random.default_rng(seed), []
    for site in range(3):
        x, z, noise = random.normal(site * 0.7, 1, 1_500), *random.normal(size=(2, 1_500))
        mean = np.exp(0.3 + 0.5 * x + 0.3 * z)
        if "poisson" in family:
            y = random.poisson(mean)
        elif "binomial" in family:
            y = random.binomial(1, mean / (1 + mean))
        else:
            y = mean + 0.1 * noise if family == "gaussian" else mean * np.exp(0.3 * noise)
        frames.append(pd.DataFrame({"x": x, "z": z, "y": y * unit}))
    return frames


def sites_without_events(family, level):
    """Return sites at which one level of g has no events. The number `others` is 0 there, and elsewhere 1."""
    random, frames = np.random.default_rng(0), []
    for _ in range(3):
        x, g = random.normal(size=2_000), random.choice(list("abc"), 2_000)
        y = random.poisson(np.exp(x / 2)) if family == "poisson" else random.binomial(1, 1 / (1 + np.exp(-x)))
        frames.append(pd.DataFrame({"x": x, "g": g, "others": 1.0 * (g != level), "y": y * (g != level)}))
    return frames


def gap_in_x(model, full):
    return abs(model.coef["x"] - full.coef["x"]) / full.vcov[1, 1] ** 0.5


def assert_near_or_warned(con, frames, start, rounds, **options):
    """Check that in each round the estimates and their errors are near the rows' own, or else the user is told."""
    full, model = sqlglm.fit(con, pd.concat(frames), FORMULA, **options), dict(zip(TERMS, start, strict=True))
    for _ in range(rounds):
        with warnings.catch_warnings(record=True, action="always") as raised:
            try:
                model = sqlglm.fit(con, one_round(con, frames, FORMULA, model, **options), FORMULA)
            except SqlglmError as error:
                assert "without start=" in str(error)
                return
        if any("The estimates are approximate" in str(each.message) for each in raised):
            assert model.glance()["distance_from_mle"] > 0.1
        else:
            distance, errors = gaps(model, full)
            assert distance < 0.2 and errors < 0.05


@IGNORES_DISTANCE
@pytest.mark.parametrize(("family", "start", "rounds"), [("gaussian", (0, 0, 0), 3), ("gamma", (2.3, -1.5, 1.3), 6)])
def test_sites_recover_from_a_poor_start(con, family, start, rounds):
    frames, options = sites(family), {"family": family, "link": "log"}
    model = dict(zip(TERMS, start, strict=True))
    for _ in range(rounds):
        model = sqlglm.fit(con, one_round(con, frames, FORMULA, model, **options), FORMULA)
    assert gaps(model, sqlglm.fit(con, pd.concat(frames), FORMULA, **options))[0] < 0.05


@pytest.mark.parametrize(
    ("family", "link", "unit", "start"),
    [
        pytest.param("quasipoisson", "log", 1_000, (0, 0, 0), id="inflated_dispersion"),
        pytest.param("quasibinomial", "probit", 1, (2, 2, 0.9), id="tiny_variances"),
        pytest.param("inverse_gaussian", "log", 1, (-2, -1.5, -1), id="no_maximum"),
        pytest.param("binomial", "cauchit", 1, (86, 39, 16), id="no_information"),
        pytest.param("inverse_gaussian", "log", 1, (105, 9, -67), id="overflow"),
    ],
)
def test_a_fit_from_a_poor_start_says_that_it_is_far_off(con, family, link, unit, start):
    assert_near_or_warned(con, sites(family, unit=unit), start, 1, family=family, link=link)


@pytest.mark.parametrize("seed", range(42))
@pytest.mark.quick(seed=[4])
def test_no_start_gives_a_wrong_fit_in_silence(con, seed):
    (family, link), random = MODELS[seed % len(MODELS)], np.random.default_rng(seed)
    start = random.normal(0, random.choice([0.5, 1.5, 4]), 3)
    assert_near_or_warned(con, sites(family, seed), start, 3, family=family, link=link)


@IGNORES_DISTANCE
@IGNORES_SEPARATION
@pytest.mark.parametrize(
    ("formula", "level", "start"),
    [
        pytest.param("y ~ x + g", "c", {"x": 1}, id="ordinary_mean"),
        pytest.param("y ~ x + g", "a", {"x": 1}, id="reference"),
        pytest.param("y ~ x + g", "c", {"x": 0.8, "g[c]": -13}, id="vanishing_mean"),
        pytest.param("y ~ x + others", "a", {"(Intercept)": -20, "others": 19}, id="two_run_off"),
    ],
)
@pytest.mark.quick("ordinary_mean", "two_run_off")
def test_the_other_terms_are_right_whatever_mean_the_start_gives_separated_rows(con, formula, level, start):
    frames, model = sites_without_events("binomial", level), start
    full = sqlglm.fit(con, pd.concat(frames), formula)
    for _ in range(3):
        model = sqlglm.fit(con, one_round(con, frames, formula, model), formula)
        assert model.glance()["distance_from_mle"] > gap_in_x(model, full) / 2
    assert gap_in_x(model, full) < 0.02
    assert model.tidy()["note"].equals(full.tidy()["note"])


@IGNORES_DISTANCE
@IGNORES_SEPARATION
def test_a_start_that_leaves_a_level_no_information_is_refused_and_not_taken_for_an_alias(con):
    frames, formula = sites_without_events("binomial", "a"), "y ~ x + g"
    full = sqlglm.fit(con, pd.concat(frames), formula)
    with pytest.raises(SqlglmError, match="separated term.*without start="):
        sqlglm.fit(con, one_round(con, frames, formula, full), formula)
    assert gap_in_x(sqlglm.fit(con, one_round(con, frames, formula), formula), full) < 0.05


@IGNORES_DISTANCE
@IGNORES_SEPARATION
@pytest.mark.parametrize("site", range(3))
@pytest.mark.quick(site=[0], unit=[1])
@pytest.mark.parametrize("unit", [1, 10_000])
def test_a_site_whose_counts_are_separated_by_a_number_finds_its_anchor(con, site, unit):
    rows, formula = sites_without_events("poisson", "a")[site], "y ~ x + others"
    rows["y"] *= unit
    model = sqlglm.fit(con, one_round(con, [rows], formula, family="poisson"), formula)
    assert gap_in_x(model, sqlglm.fit(con, rows, formula, family="poisson")) < 0.05


@IGNORES_DISTANCE
@IGNORES_SEPARATION
def test_rows_that_a_dose_separates_are_followed_until_they_move_the_other_terms_no_more(con):
    random, formula, model = np.random.default_rng(0), "y ~ x + dose", None
    frames = sites_without_events("binomial", "a")
    frames = [each.assign(dose=(1 - each.others) * random.lognormal(0, 2, len(each))) for each in frames]
    full = sqlglm.fit(con, pd.concat(frames), formula)
    for _ in range(4):
        model = sqlglm.fit(con, one_round(con, frames, formula, model), formula)
        assert model.glance()["distance_from_mle"] > 0.1 or gap_in_x(model, full) < 0.2
