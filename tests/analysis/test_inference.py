"""Tests, intervals, effects, residuals and robust errors, against R. Its answers come from tests/r/analysis.R."""

import json
from pathlib import Path

import numpy as np
import pytest

import sqlglm
from examples.local_postgres import copy_to_postgres
from tests.r.births import births
from tests.tables import first, of

R = json.loads((Path(__file__).parent.parent / "r" / "analysis.json").read_text())
MODELS = {
    "probit": ("fit", "low ~ ns(age, 2) + log(lwt) * factor(race) + smoke", {"link": "probit", "weights": "w"}),
    "gamma": ("fit", "bwt ~ age + factor(race) + offset(0.2 * log(lwt))", {"family": "gamma", "link": "log"}),
    "aliased": ("fit", "low ~ white + factor(race) + age", {}),
    "separated": ("fit", "low ~ age + factor(ftv)", {}),
    "no_intercept": ("fit", "bwt ~ 0 + factor(race) + I(lwt + 1000)", {}),
    "polynomials": ("fit", "bwt ~ lwt", {}),
    "negative_binomial": ("fit", "days ~ smoke + factor(race) + age", {"family": "negative_binomial"}),
    "zinb": ("fit", "days ~ smoke + lwt | lwt", {"family": "zinb"}),
    "ordinal": ("cpm", "grade ~ lwt + factor(race) + smoke", {}),
}


def margins(table):
    return of(table, "estimate", "std_error")


def errors(model):
    return of(model.intercepts or {"std_error": model.tidy()["std_error"][:0]}, "std_error") + of(
        model.tidy(), "std_error"
    )


def second_level(model):
    table = model.effects(type="probabilities")
    return margins(table.filter(np.array(table["outcome"]) == "2"))


def polynomials(model):
    table = sqlglm.compare(model, model.update(". ~ poly(lwt, 2)"), model.update(". ~ poly(lwt, 4)"))
    return of(table[1:], "statistic", "p_value")


RESIDUALS = ("residual_response", "residual_pearson", "residual_deviance", "leverage", "cooks_distance")
OURS = {
    "drop": lambda model: of(model.anova(), "df", "statistic"),
    "sequential": lambda model: of(model.anova("sequential"), "df", "statistic"),
    "profile": lambda model: of(model.tidy(intervals="profile"), "conf_low", "conf_high"),
    "effects": lambda model: margins(model.effects()),
    "means": lambda model: margins(model.means("lwt", at=[100, 180])),
    "augment": lambda model: first(model.augment(), 5, *RESIDUALS),
    "pearson": lambda model: first(model.augment(), 5, "residual_pearson"),
    "probabilities": lambda model: first(model.predict("t", type="probabilities"), 1, "probabilities"),
    "robust": lambda model: errors(model.update(se="robust")),
    "clustered": lambda model: errors(model.update(cluster="ward")),
    **{se: lambda model, se=se: errors(model.update(se=se)) for se in ("hc1", "hc2", "hc3")},
    "two_way_hc1": lambda model: errors(model.update(se="hc1", cluster="ward + age")),
    "clustered_effects": lambda model: margins(model.update(cluster="ward").effects()),
    "clustered_wald": lambda model: of(model.update(cluster="ward").anova("wald"), "statistic")[1:],
    "second_level": second_level,
    "mean_deviance": lambda model: of(model.evaluate(), "mean_deviance"),
    "compare": polynomials,
}
# R finds a profile's ends by a spline through a few points, and pscl its covariance by differences.
LOOSE = {"profile": 1e-3, ("zinb", "effects"): 2e-3}
CASES = [(model, question) for model, answers in R.items() for question in answers]


def check(con, name, question, **more):
    function, formula, options = MODELS[name]
    getattr(sqlglm, function)(con, "t", formula, name="m", **options, **more)
    found, expected = np.array(OURS[question](sqlglm.load(con, "m")), float), np.array(R[name][question], float)
    if question in ("drop", "sequential"):  # a term with no degrees of freedom has no test
        expected[len(expected) // 2 :][expected[: len(expected) // 2] == 0] = np.nan
    tolerance = LOOSE.get(question) or LOOSE.get((name, question), 1e-4)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=2e-5 if question == "profile" else 1e-10)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(("name", "question"), CASES)
@pytest.mark.quick(name=["probit", "ordinal"], question=["drop", "effects"])
@pytest.mark.quick("gamma-profile", "probit-augment")
def test_on_a_loaded_model(con, name, question):
    births(con)
    check(con, name, question)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(("name", "question"), CASES)
def test_on_postgres(con, postgres, name, question):
    births(con)
    copy_to_postgres(con.table("t"), postgres, "t")
    check(postgres, name, question)
