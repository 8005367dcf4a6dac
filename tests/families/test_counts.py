import numpy as np
import pytest
from scipy import special, stats

from sqlglm.algebra import ONE, column, evaluate, lift
from sqlglm.families.registry import make_family
from tests.families.test_links import in_sql

MODELS = [
    ("negative_binomial", {}),
    ("negative_binomial", {"alpha": 0.7}),
    ("zip", {}),
    ("zinb", {}),
    ("poisson", {"truncated_below": 1}),
    ("poisson", {"truncated_below": 3, "censored_above": 40}),
    ("poisson", {"censored_above": 2_000_000}),
    ("negative_binomial", {"truncated_below": 1}),
    ("negative_binomial", {"truncated_below": 3, "censored_above": 40}),
    ("negative_binomial", {"censored_above": 2_000_000}),
]
Y = np.array([0, 0, 1, 3, 7, 40, 40, 55, 1_999_000, 2_000_000, 3_000_000.0])
MEAN = np.array([0.02, 30, 0.3, 0.01, 9, 5, 38, 300, 2_000_500, 1_998_000, 2_003_000])


def terms_at(family, shifts, log_alpha):
    etas = [column("eta") + shifts[0], *([column("zero") + shifts[1]] if family.name.startswith("zi") else [])]
    return family.terms(etas + [lift(log_alpha + shifts[-1])] * bool(family.estimated_parameter), column("y"))


def rows_for(settings):
    return {
        "y": np.maximum(Y, settings.get("truncated_below", 0)),
        "eta": np.log(MEAN),
        "zero": np.linspace(-3, 2, len(Y)),
    }


@pytest.mark.parametrize("log_alpha", [-5, 0.5])
@pytest.mark.parametrize(("name", "settings"), MODELS)
@pytest.mark.quick(name=["zinb", "poisson"], log_alpha=-5)
def test_likelihoods_against_scipy(con, name, settings, log_alpha):
    family, rows = make_family(name, **settings), rows_for(settings)
    size = 1 / settings.get("alpha", np.exp(log_alpha))
    law = stats.poisson(MEAN) if name in ("poisson", "zip") else stats.nbinom(size, size / (size + MEAN))
    top = settings.get("censored_above", np.inf)
    expected = np.where(rows["y"] >= top, law.logsf(top - 1), law.logpmf(rows["y"]))
    expected -= law.logsf(settings.get("truncated_below", 0) - 1)
    if name.startswith("zi"):
        extra = special.expit(rows["zero"])
        expected = np.logaddexp(np.where(Y == 0, np.log(extra), -np.inf), np.log1p(-extra) + expected)
    ours = family.constant(column("y"), ONE, ONE) - terms_at(family, np.zeros(3), log_alpha).loss / 2
    assert np.all(np.abs(in_sql(con, ours, **rows) - expected) <= 1e-10 + 3e-14 * rows["y"])


@pytest.mark.parametrize("backend", ["numpy", "sql"])
@pytest.mark.parametrize(("name", "settings"), [*MODELS, ("tweedie", {"power": 1.3})])
@pytest.mark.quick(name=["zinb", "tweedie"])
def test_derivatives_by_finite_differences(con, name, settings, backend):
    family, rows = make_family(name, **settings), rows_for(settings)
    count, step = 1 + len(family.starts), 2e-5

    def values(expression):
        return evaluate([expression], **rows)[0] if backend == "numpy" else in_sql(con, expression, **rows)

    def agree(expression, difference):
        rounding = 1e-7 + 3e-10 * rows["y"]  # a loss near y log y is known to 1e-15 of that, and the step is small
        assert np.all(np.abs(values(expression) - difference) <= rounding + 1e-4 * np.abs(difference))

    here = terms_at(family, np.zeros(count), -0.4)
    for i in range(count):
        near = [terms_at(family, steps * step * np.eye(count)[i], -0.4) for steps in (-2, -1, 1, 2)]
        stencil = np.array([1, -8, 8, -1]) / (12 * step)
        agree(here.score[i], -stencil @ evaluate([terms.loss for terms in near], **rows) / 2)
        for j in range(count):
            agree(here.curvature[i][j], -stencil @ evaluate([terms.score[j] for terms in near], **rows))


def test_means_of_truncated_and_censored_counts():
    family, mean = (
        make_family("negative_binomial", alpha=0.5, truncated_below=2, censored_above=6),
        np.array([0.1, 3, 9]),
    )
    counts = np.arange(2, 400)[:, None]
    chances = stats.nbinom(2, 2 / (2 + mean)).pmf(counts)
    ours = evaluate([family.mean([column("eta")]), family.recorded_mean([column("eta")])], eta=np.log(mean))
    assert ours[0] == pytest.approx((counts * chances).sum(axis=0) / chances.sum(axis=0), rel=1e-10)
    assert ours[1] == pytest.approx((np.minimum(counts, 6) * chances).sum(axis=0) / chances.sum(axis=0), rel=1e-10)
