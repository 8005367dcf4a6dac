"""How near a fit of parts whose rows differ comes to the fit of the rows, and whether it knows."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sqlglm
from benchmarks.drifting import drifting
from examples.flights_data import load_flights
from sqlglm import SqlglmError, SqlglmWarning
from tests.conftest import IGNORES_DISTANCE, mixed_frame
from tests.parts.helpers import add, assert_same_fit, figures, gaps, months, one_round

MODELS = {
    "logit": ("y ~ x + z + g", {}),
    "probit": ("y ~ x * g + C(k)", {"link": "probit", "weights": "w"}),
    "cloglog": ("y ~ x + g", {"link": "cloglog", "exposure": "exposure"}),
    "trials": ("cbind(count, w) ~ x + z", {}),
    "quasibinomial": ("cbind(count, w) ~ x", {"family": "quasibinomial", "link": "cauchit"}),
    "poisson": ("count ~ x * z + g", {"family": "poisson", "exposure": "exposure", "frequency": "w"}),
    "offset": ("count ~ x + offset(log(exposure))", {"family": "quasipoisson", "weights": "w"}),
    "negative_binomial": ("count ~ x + g", {"family": "negative_binomial", "alpha": 0.2}),
    "gaussian": ("level ~ x + I(2 * x) + I(z + 1e6) * g", {"weights": "w"}),
    "gaussian_log": ("amount ~ x + z", {"family": "gaussian", "link": "log"}),
    "gamma": ("amount ~ I(x + 1e6) + I(z * 1e-14)", {"family": "gamma"}),
    "inverse_gaussian": ("amount ~ x + g", {"family": "inverse_gaussian"}),
    "tweedie": ("count ~ x + g", {"family": "tweedie", "power": 1.5, "exposure": "exposure"}),
    "no_intercept": ("y ~ 0 + x:g + I(z + 50)", {}),
    "bases": (
        "y ~ poly(z, 3, raw = TRUE) + ns(x, knots = 0, Boundary.knots = c(-2, 2)) + rcs(exposure, c(.7, 1, 1.6))",
        {},
    ),
    "codings": ("y ~ C(g, contr.sum) * x + relevel(factor(k), ref = '2') + cut(z, c(1, 2, 3))", {}),
    "labels": ("ifelse(y = 1, 'yes', 'no') ~ x + interaction(g, k) + i(w, z, ref = 2)", {}),
    "two_codes": ("I(y + 1) ~ x", {}),
}


@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
@pytest.mark.quick("logit", "poisson", "gaussian", "gamma", "codings")
def test_months_that_are_read_once_end_near_the_fit_of_their_rows(con, formula, options):
    frames = months(3, 3_000)
    add(con, frames, formula, **options)
    model, full = sqlglm.fit(con, "parts", formula), sqlglm.fit(con, pd.concat(frames), formula, **options)
    distance, errors = gaps(model, full)
    assert distance < 0.05 and errors < 0.01
    assert distance / 2 <= model.glance()["distance_from_mle"] < 0.1
    assert (model.family, model.link) == (full.family, full.link)
    assert figures(model, ["n_obs", "deviance", "aic"]) == pytest.approx(
        figures(full, ["n_obs", "deviance", "aic"]), abs=0.5
    )
    np.testing.assert_allclose(*(each.predict(frames[0]).df().prediction for each in (model, full)), rtol=5e-3)


@pytest.mark.parametrize(("formula", "options"), MODELS.values(), ids=MODELS)
@pytest.mark.quick("probit", "tweedie", "bases", "labels")
@IGNORES_DISTANCE
def test_sites_are_near_after_two_rounds_and_exact_after_three(con, formula, options):
    frames = [each.assign(x=each.x + place / 2) for place, each in enumerate(months(3, 3_000))]
    full, model, found = sqlglm.fit(con, pd.concat(frames), formula, **options), None, []
    for _ in range(3):
        model = sqlglm.fit(con, one_round(con, frames, formula, model, **options), formula)
        found.append(gaps(model, full)[0])
        assert model.glance()["distance_from_mle"] >= found[-1] / 2
    assert found[1] < 0.05 and max(gaps(model, full)) < 1e-4
    if model.glance()["null_deviance"] is not None:
        assert_same_fit(model, full)


def test_a_third_round_agrees_with_statsmodels(con):
    frames, model = months(), None
    for _ in range(3):
        sent = one_round(con, frames, "count ~ x + g", model, family="poisson", exposure="exposure")
        model = sqlglm.fit(con, sent, "count ~ x + g")
    rows = pd.concat(frames)
    theirs = smf.glm("count ~ x + g", rows, family=sm.families.Poisson(), exposure=rows.exposure).fit(tol=1e-12)
    assert (model.coef["x"] - theirs.params["x"]) / theirs.bse["x"] == pytest.approx(0, abs=1e-4)
    assert model.tidy()["std_error"][1].as_py() == pytest.approx(theirs.bse["x"], rel=1e-4)
    figures = [model.glance()[name] for name in ("deviance", "null_deviance", "aic")]
    assert figures == pytest.approx([theirs.deviance, theirs.null_deviance, theirs.aic], rel=1e-7)


@pytest.mark.parametrize("way", ["months", "coarse", "sites"])
@pytest.mark.parametrize("seed", range(1_000, 1_030))
@pytest.mark.quick(seed=[1_000, 1_004])
def test_the_distance_is_never_under_half_the_true_one_and_a_far_fit_says_so(con, seed, way):
    case = drifting(seed, size=3_000)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        full = sqlglm.fit(con, case.rows, case.formula, **case.options)
        if way == "sites":
            parts = one_round(con, case.parts, case.formula, **case.options)
        else:
            parts = add(
                con, case.parts, case.formula, partition="quantiles(2, x0)" if way == "coarse" else None, **case.options
            )
        model = sqlglm.fit(con, parts, case.formula)
    stated = model.glance()["distance_from_mle"]
    assert stated >= gaps(model, full)[0] / 2
    assert (stated > 0.1) == any("approximate" in str(each.message) for each in raised)
    assert (stated > 0.1) == ("approximate" in model.tidy()["note"].to_pylist())


@pytest.mark.parametrize("seed", [1, 2, 7])
def test_a_search_that_runs_off_to_a_negative_deviance_is_not_followed(con, seed):
    random, frames, options = np.random.default_rng(seed), [], {"family": "gaussian", "link": "log"}
    for month in range(4):
        x, z, g = random.normal(month * 0.3, 1, 2_000), random.normal(size=2_000), random.choice(["a", "b"], 2_000)
        eta = 0.3 + random.normal(0.5, 0.5) * x + random.normal(0.3, 0.5) * z
        frames.append(pd.DataFrame({"x": x, "z": z, "g": g, "y": np.exp(eta) + 0.3 * abs(random.normal(size=2_000))}))
    add(con, frames, formula := "y ~ x + z + g", partition="g", **options)
    with pytest.warns(SqlglmWarning, match="approximate"):
        model = sqlglm.fit(con, "parts", formula)
    full = sqlglm.fit(con, pd.concat(frames), formula, **options)
    assert 0.5 < model.glance()["deviance"] / full.glance()["deviance"] < 2
    assert model.glance()["distance_from_mle"] > gaps(model, full)[0]


@pytest.mark.filterwarnings("ignore:Separation")
@IGNORES_DISTANCE
def test_a_site_with_no_finite_fit_of_its_own_still_finds_its_anchor(con):
    load_flights(con)
    october = con.sql("FROM flights WHERE month = 10 AND carrier <> 'OO'").to_arrow_table()
    formula = "ArrDel15 ~ origin + carrier + C(dow) + dep_delay + distance"
    model, full = (sqlglm.fit(con, each, formula) for each in (one_round(con, [october], formula), october))
    assert figures(model, ["deviance"]) == pytest.approx(figures(full, ["deviance"]), abs=2)


def test_a_perfect_fit_is_not_said_to_be_far_off(con):
    frames = [each.assign(y=np.exp(0.5 * each.x + 0.3 * each.z)) for each in months()]
    add(con, frames, "y ~ x + z", family="gamma", link="log")
    model = sqlglm.fit(con, "parts", "y ~ x + z")
    assert list(model.coef.values()) == pytest.approx([0, 0.5, 0.3], abs=1e-10)
    assert model.glance()["distance_from_mle"] < 0.1


def test_parts_may_lack_levels_and_the_reference_among_them(con):
    first, second, third = months(3, 4_000)
    frames = [first[first.g > "b"], second[second.g == "a"], third[third.g != "d"]]
    for formula in ["y ~ x * g", "y ~ x + C(g, ref = 'b')", "y ~ x + addNA(g)", "y ~ C(g, contr.helmert) + x"]:
        model = None
        for _ in range(3):
            with warnings.catch_warnings(action="ignore"):
                model = sqlglm.fit(con, one_round(con, frames, formula, model), formula)
        assert_same_fit(model, sqlglm.fit(con, pd.concat(frames), formula))


def test_the_order_of_terms_and_the_reference_are_the_analysts_own(con):
    frames = months(2)
    add(con, frames, "y ~ g + x * z")
    formula = "Y ~ z*x + C(g, ref = 'c')"
    assert gaps(sqlglm.fit(con, "parts", formula), sqlglm.fit(con, pd.concat(frames), formula))[0] < 0.01


@IGNORES_DISTANCE
@pytest.mark.parametrize("response", ["y", "I(y = 1)", "factor(y, levels = c(0, 1))"])
def test_a_part_may_have_no_event(con, response):
    frames, formula, model = months(), f"{response} ~ x + g", None
    frames[0] = frames[0][:600].assign(y=0)
    for _ in range(4):
        model = sqlglm.fit(con, one_round(con, frames, formula, model), formula)
    assert_same_fit(model, sqlglm.fit(con, pd.concat(frames), formula))


def separated_terms(con, source, formula, **options):
    with pytest.warns(SqlglmWarning, match="Separation"):
        return sqlglm.fit(con, source, formula, **options).tidy()


@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_events_is_separated_and_the_other_terms_are_right(con, level):
    frames = [each.assign(y=each.y * (each.g != level)) for each in months()]
    add(con, frames, "y ~ x + g")
    ours, full = (separated_terms(con, each, "y ~ x + g").to_pandas() for each in ("parts", pd.concat(frames)))
    assert list(ours.note) == list(full.note)
    assert ((ours.estimate - full.estimate) / full.std_error)[ours.note.isna()].abs().max() < 0.05


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + I(1 * (g = 'c'))", {}), ("y ~ x * g", {}), ("y ~ x + I(1 * (g = 'c'))", {"family": "poisson"})],
)
def test_separation_by_a_number_or_within_an_interaction_is_noted_as_in_the_plain_fit(con, formula, options):
    frames = [each.assign(y=each.y * (each.g != "c")) for each in months()]
    add(con, frames, formula, **options)
    ours, full = (separated_terms(con, each, formula, **options) for each in ("parts", pd.concat(frames)))
    assert ours["note"].equals(full["note"])


@pytest.mark.parametrize(
    ("unit", "options"), [(1, {"weights": "30"}), (0.01, {"family": "quasipoisson"})], ids=["weights", "small_unit"]
)
@pytest.mark.quick("small_unit")
def test_a_level_with_no_events_leaves_the_other_terms_right_in_any_units(con, unit, options):
    frames = [each.assign(y=each.y * (each.g != "c") * unit) for each in months()]
    add(con, frames, "y ~ x + g", **options)
    ours, full = (separated_terms(con, each, "y ~ x + g", **options) for each in ("parts", pd.concat(frames)))
    assert ours["note"].equals(full["note"])
    assert ours["estimate"][1].as_py() == pytest.approx(
        full["estimate"][1].as_py(), abs=full["std_error"][1].as_py() / 100
    )


@IGNORES_DISTANCE
@pytest.mark.parametrize("centre", [3, 50, 2_020, 3_000.1])
@pytest.mark.quick(centre=[50])
def test_a_number_that_is_zero_throughout_a_level_is_aliased_there(con, centre):
    frames = [each.assign(u=(each.z + centre) * (each.g != "b")) for each in months()]
    model = sqlglm.fit(con, one_round(con, frames, "count ~ x + g:u", family="poisson"), "count ~ x + g:u")
    assert gaps(model, sqlglm.fit(con, pd.concat(frames), "count ~ x + g:u", family="poisson"))[0] < 0.1


def test_a_long_tail_in_the_response_is_not_taken_for_a_poor_start(con):
    random, options = np.random.default_rng(1), {"family": "tweedie", "power": 1.5, "exposure": "e"}
    frames = [
        each.assign(y=random.poisson(0.04, 1_500) * random.lognormal(7, 1.5, 1_500), e=random.uniform(0.01, 1, 1_500))
        for each in months(6, 1_500)
    ]
    add(con, frames, "y ~ x + z + g", **options)
    model = sqlglm.fit(con, "parts", "y ~ x + z + g")
    assert gaps(model, sqlglm.fit(con, pd.concat(frames), "y ~ x + z + g", **options))[0] < 0.05
    assert model.glance()["distance_from_mle"] < 0.1


def test_numbers_that_go_together_are_resolved(con):
    rng, frames = np.random.default_rng(0), []
    for slope in (0.0, 3.0, 4.0):
        x, apart = rng.normal(size=(2, 20_000))
        frames.append(
            pd.DataFrame({"y": rng.logistic(size=len(x)) < x / 2 + slope * apart / 10, "x": x, "z": x + apart / 10})
        )
    add(con, frames, "y ~ x + z")
    assert gaps(sqlglm.fit(con, "parts", "y ~ x + z"), sqlglm.fit(con, pd.concat(frames), "y ~ x + z"))[0] < 0.02


def test_a_level_whose_events_come_later_is_estimated(con):
    frames = months(3, 3_000)
    frames[0] = frames[0][(frames[0].g != "c") | (frames[0].index < 100)].assign(
        y=lambda rows: rows.y * (rows.g != "c")
    )
    add(con, frames, "y ~ x + g")
    with warnings.catch_warnings(action="ignore"):
        model = sqlglm.fit(con, "parts", "y ~ x + g")
    distance = gaps(model, sqlglm.fit(con, pd.concat(frames), "y ~ x + g"))[0]
    assert distance < 0.05 and distance / 2 <= model.glance()["distance_from_mle"]


def test_exact_and_approximate_parts_are_fitted_together(con):
    frames = [mixed_frame(300, 5), mixed_frame(3_000), mixed_frame(40, 6)]
    frames[0].loc[:9, "x"] = np.nan
    options = {"family": "gamma", "link": "log", "weights": "w", "exposure": "exposure"}
    add(con, frames, "amount ~ x + g", **options)
    model, full = (
        sqlglm.fit(con, "parts", "amount ~ x + g"),
        sqlglm.fit(con, pd.concat(frames), "amount ~ x + g", **options),
    )
    assert max(gaps(model, full)) < 1e-3 and model.glance()["n_dropped"] == 10
    exact = sqlglm.fit(con, "parts", "amount ~ x", where="sqlglm_part <> 'month1'")
    assert_same_fit(exact, sqlglm.fit(con, pd.concat(frames[::2]), "amount ~ x", **options))


@pytest.mark.parametrize(
    "term",
    ["ns(x, 3)", "poly(x, 2)", "scale(x)", "I(x - mean(x))", "cut(z, 3) + x", "rcs(x, 4)", "as.numeric(factor(g)) + x"],
)
@pytest.mark.quick(term=["ns(x, 3)", "scale(x)"])
def test_a_term_that_depends_on_the_rows_takes_its_constants_from_the_start(con, term):
    frames, formula = months(), f"y ~ {term}"
    with pytest.raises(SqlglmError, match="takes its knots, centre or levels from the rows"):
        sqlglm.represent(con, frames[0], formula)
    full = sqlglm.fit(con, pd.concat(frames), formula, name="full")
    sqlglm.represent(con, frames[0], formula, name="parts", part="first", start="full")
    add(con, frames[1:], formula)  # The kept part has the constants.
    assert gaps(sqlglm.fit(con, "parts", formula), full)[0] < 0.01
    other = sqlglm.fit(con, frames[0][frames[0].g != "a"], formula)
    mixed = [
        sqlglm.represent(con, rows, formula, part=str(len(rows)), start=start)
        for rows, start in ((frames[0], full), (frames[1][:1_900], other))
    ]
    with pytest.raises(SqlglmError, match="different knots, centres or levels"):
        sqlglm.fit(con, pa.concat_tables(mixed), formula)
