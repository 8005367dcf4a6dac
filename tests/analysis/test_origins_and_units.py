"""No test, and no difference in AIC that is offered, changes with a variable's origin or units."""

import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmWarning
from tests.conftest import store
from tests.every_kind import KINDS, assert_same_tables, noting, rows

_WALD = {
    "robust": ("level ~ part * x + z", {"se": "hc2"}),
    "clustered, absorbed": ("count ~ part * x + z | year", {"family": "poisson", "cluster": "firm"}),
    "random": ("level ~ part * x + z + (1 | firm)", {}),
    "smooth": ("level ~ part * x + z + s(time, k = 5)", {}),
    "by": ("y ~ part * x + z", {"by": "g", "se": "robust"}),
    "multinomial": ("grade ~ part * x + z", {"family": "multinomial", "se": "robust"}),
    "plain": ("y ~ part * x + z", {}),
}


def test_anova_does_not_depend_on_an_origin_or_a_reference(con):
    frame = rows()
    moved = frame.assign(x=3 * frame.x + 5, part=frame.part.map({"u": "v", "v": "u"}))
    for formula, options in _WALD.values():
        models = [sqlglm.fit(con, each, formula, **options) for each in (frame, moved)]
        for kind, terms in [(None, {"z", "part:x"}), ("wald", {"z", "part:x"}), ("II", {"z", "part:x", "part", "x"})]:
            first, second = noting(lambda: [each.anova(kind) for each in models])[0]  # noqa: B023
            assert set(first["term"].to_pylist()) == terms
            assert_same_tables(first, second, 1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        "C(year) + i(year, x, ref = {last})",
        "C(year) + i(year, x, ref = c({first}, {last}))",
        "C(year, ref = {last}) + x + C(year):x",
        "C(year, contr.sum) + x + C(year):x",
        "C(year) + year:x",
        "poly(x, 2) + C(year) + C(year):x",
    ],
)
def test_a_variable_is_inside_its_interaction_however_it_is_coded(con, terms):
    frame = rows()
    model = sqlglm.fit(con, frame, "level ~ z + " + terms.format(first=frame.year.min(), last=frame.year.max()))
    for kind in ("wald", "drop"):
        main, interaction = model.anova(kind)["term"].to_pylist()
        assert main == "z" and ":" in interaction
    assert len(model.anova("II")) == terms.count("+") + 2


def test_the_default_names_the_type_that_tests_inside_an_interaction(con):
    with pytest.warns(SqlglmWarning, match="type='II' to test the terms inside an interaction"):
        sqlglm.fit(con, rows(), "level ~ part * x", se="hc1").anova()


def test_a_separated_term_is_not_sent_to_a_test_that_is_refused(con):
    frame = rows().assign(y=lambda each: each.y * (each.g != "c"))
    said = noting(lambda: sqlglm.fit(con, frame, "y ~ x + g", se="robust").anova("wald"))[1]
    assert "estimate at infinity" in said[-1] and "type='drop'" not in said[-1]


def compared(con, frame, first, second, **options):
    """Return the difference in AIC, and what compare warned of."""
    models = noting(lambda: [sqlglm.fit(con, frame, f"level ~ {each}", **options) for each in (first, second)])[0]
    table, said = noting(lambda: sqlglm.compare(*models))
    return np.diff(table["aic"].to_numpy())[0], " ".join(said)


def test_aic_is_advised_only_where_its_difference_has_no_units(con):
    frame, curve = rows(), "s(time, k = 5)"
    scaled = frame.assign(level=frame.level / 1000, time=frame.time * 60)
    unalike = [(f"{curve} + (1 | firm)", f"{curve} + g + (1 | firm)"), (curve, "time + (1 | firm)")]
    for pair in unalike:
        said = compared(con, frame, *pair)[1]
        assert "reml=False" in said and "go by AIC" not in said
    alike = [(curve, f"{curve} + g", None), (f"{curve} + (1 | firm)", f"{curve} + (1 | firm) + (1 | g)", None)]
    for *pair, reml in [*alike, *((*each, False) for each in unalike)]:
        (gap, said), (other, _) = (compared(con, each, *pair, reml=reml) for each in (frame, scaled))
        assert "go by AIC" in said and gap == pytest.approx(other, abs=1e-2)


@pytest.mark.parametrize("options", [{}, {"reml": False}, {"family": "poisson"}])
@pytest.mark.quick(options={})
def test_aic_is_not_advised_where_one_likelihood_integrates_a_smooth_out(con, options):
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"z": random.uniform(0, 6, 700), "g": random.integers(0, 20, 700)})
    frame["level"] = random.poisson(np.exp(1 + np.sin(2 * frame.z)))
    for other in ("s(z)", "ns(z, 9)", "ns(z, 9) + (1 | g)", "s(z, k = 5) + (1 | g)"):
        said = compared(con, frame, other, "s(z) + (1 | g)", **options)[1]
        assert "Write ns(x, 5) for each s(x)" in said and "go by AIC" not in said and "update(" not in said
    # The groups do not differ, so their variance costs its 2 and gains little.
    gap, said = compared(con, frame, "ns(z, 5)", "ns(z, 5) + (1 | g)", **options | {"reml": False})
    assert said == "" and 0 < gap < 2.01


def test_a_density_is_not_compared_with_a_probability(con):
    store(con, rows())
    linear = sqlglm.fit(con, "t", "grade ~ x")
    with pytest.warns(SqlglmWarning, match="AIC and BIC cannot be compared: one likelihood is a density"):
        sqlglm.compare(linear, linear.update(family="poisson"))
    densities = [sqlglm.fit(con, "t", "amount ~ x", family=each, link="log") for each in ("gaussian", "gamma")]
    assert noting(lambda: sqlglm.compare(*densities))[1] == []


def test_penalised_models_are_not_sent_to_a_test_that_they_lack(con):
    store(con, rows())
    model = KINDS["lasso"].fit(con, "t")
    with pytest.warns(SqlglmWarning, match=r"Use evaluate\(\)"):
        sqlglm.compare(model.update(". ~ . - x"), model)


def test_the_summary_says_whose_criteria_are_remls(con):
    model = sqlglm.fit(con, rows(), "level ~ x + (1 | firm)")
    assert "are REML's" in model.summary() and "REML" not in model.update(reml=False).summary()
