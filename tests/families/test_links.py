import mpmath
import numpy as np
import pyarrow as pa
import pytest
from scipy import special

from sqlglm.algebra import column, evaluate
from sqlglm.families.links import LINKS
from sqlglm.families.registry import make_family
from sqlglm.families.special import log_gamma
from sqlglm.translation.dialects import dialect_named
from sqlglm.translation.lowering import lower
from sqlglm.translation.trees import select

DUCKDB = dialect_named("duckdb")
ETA, Y = column("eta"), column("y")
TAILS = {
    "logit": lambda eta: (1 / (1 + mpmath.exp(-eta)), 1 / (1 + mpmath.exp(eta))),
    "probit": lambda eta: (mpmath.ncdf(eta), mpmath.ncdf(-eta)),
    "cloglog": lambda eta: (-mpmath.expm1(-mpmath.exp(eta)), mpmath.exp(-mpmath.exp(eta))),
    "loglog": lambda eta: (mpmath.exp(-mpmath.exp(-eta)), -mpmath.expm1(-mpmath.exp(-eta))),
    "cauchit": lambda eta: (mpmath.atan2(1, -eta) / mpmath.pi, mpmath.atan2(1, eta) / mpmath.pi),
}
PAIRS = [("binomial", link) for link in LINKS] + [
    (family, link)
    for family in ("gaussian", "poisson", "gamma", "inverse_gaussian")
    for link in LINKS
    if link not in TAILS
]


def in_sql(con, expression, **columns):
    """The expression's values, computed by DuckDB."""
    con.register("points", pa.table(columns))
    lowered = lower([expression], DUCKDB)
    query = select({"v": lowered.outputs[0]}, lowered.over("points", DUCKDB))
    return con.sql(DUCKDB.render(query)).fetchnumpy()["v"]


@pytest.mark.parametrize("name", LINKS)
def test_round_trip(name):
    means = np.array([0.01, 0.3, 0.9])
    etas = np.array([LINKS[name].linear(mean) for mean in means])
    assert evaluate([LINKS[name].mean(ETA)], eta=etas)[0] == pytest.approx(means, rel=1e-13)


@pytest.mark.parametrize("name", TAILS)
def test_both_tails_keep_their_digits_in_sql(con, name):
    etas, tails = np.array([-90, -30, -8, -3.1, -2.9, -0.5, 0, 1e-9, 1, 3, 6, 30, 90.0]), LINKS[name].tails(ETA)
    with mpmath.workdps(60):
        truth = [TAILS[name](mpmath.mpf(eta)) for eta in etas]
        for side, (tail, log_tail) in enumerate([(tails.lower, tails.log_lower), (tails.upper, tails.log_upper)]):
            assert in_sql(con, tail, eta=etas) == pytest.approx([float(p[side]) for p in truth], rel=3e-13, abs=1e-300)
            logs = [float(mpmath.log(p[side])) for p in truth]
            assert in_sql(con, log_tail, eta=etas) == pytest.approx(logs, rel=1e-13, abs=3e-14)


@pytest.mark.parametrize(("family", "link"), PAIRS)
@pytest.mark.quick(family="binomial", link=["logit", "probit", "cloglog", "loglog", "cauchit"])
def test_derivatives_by_finite_differences(con, family, link):
    chosen = make_family(family, link)
    terms, y = chosen.terms([ETA], Y), np.array([0.2, 0.7, 0.5])
    eta = np.array([chosen.link.linear(mean) for mean in (0.1, 0.45, 0.8)])
    step = 1e-6 * np.maximum(np.abs(eta), 0.1)
    below, above = (evaluate([terms.loss, terms.score[0]], eta=eta + sign * step, y=y) for sign in (-1, 1))
    assert in_sql(con, terms.score[0], eta=eta, y=y) == pytest.approx((below[0] - above[0]) / (4 * step), rel=1e-6)
    curvature = in_sql(con, terms.curvature[0][0], eta=eta, y=y)
    assert curvature == pytest.approx((below[1] - above[1]) / (2 * step), rel=1e-6, abs=1e-9)
    at_mean = evaluate([terms.curvature[0][0]], eta=eta, y=np.array([0.1, 0.45, 0.8]))[0]
    assert in_sql(con, terms.information[0][0], eta=eta, y=y) == pytest.approx(at_mean, rel=1e-12)


def test_log_gamma(con):
    x = np.array([1e-8, 0.5, 1, 2, 7.3, 1e3, 1e12])
    assert in_sql(con, log_gamma(column("x")), x=x) == pytest.approx(special.gammaln(x), rel=1e-14, abs=2e-14)
