import itertools

import numpy as np
import pytest

import sqlglm
from benchmarks.designs import as_table, covariates, response
from sqlglm import SqlglmError
from sqlglm.estimators.selection import terms as selector
from tests.conftest import mixed_frame, store
from tests.oracle import DISTRIBUTIONS, assert_same, glm

TERMS = ["x", "z", "g", "C(k)", "exposure", "x:z", "x:g"]


def terms_of(model):
    return set(model.formula.split(" ~ ")[1].split(" + ")) - {"1"}


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
@pytest.mark.quick(link="cloglog")
def test_the_true_link_wins(con, link):
    rng = np.random.default_rng(0)
    x = covariates("mzNormal", 150_000, rng, 3)
    table = as_table((rng.random(len(x)) < DISTRIBUTIONS[link].cdf(0.7 * x.sum(axis=1))).astype(int), x)
    model = sqlglm.select_link(con, table)
    assert model.link == link
    assert model.candidates["link"].to_pylist() == list(DISTRIBUTIONS)
    for options in [{"criterion": "cv", "folds": 3}, {"exact": False, "partition": "quantiles(8)", "iterations": 3}]:
        assert sqlglm.select_link(con, table, links=[link, "loglog"], **options).link == link


def test_link_candidates_hold_each_fits_criteria_and_are_saved(con, small):
    sqlglm.register(con)
    con.sql(
        "FROM rasmr_select_link('t', 'amount ~ x + g', family := 'gamma', links := ['log', 'inverse'], name := 'm')"
    ).fetchall()
    found = sqlglm.load(con, "m").candidates.to_pylist()
    for row in found:
        assert row["bic"] == pytest.approx(
            sqlglm.fit(con, "t", row["formula"], family="gamma", link=row["link"]).glance()["bic"]
        )
    assert [row["chosen"] for row in found] == [row["aic"] == min(each["aic"] for each in found) for row in found]


def test_cross_validated_links_from_representatives(con, small):
    shared = {"links": "logit, cauchit", "criterion": "cv"}
    exact, rough = (
        sqlglm.select_link(con, "t", "y ~ x + z", exact=exact, **shared).candidates for exact in (True, False)
    )
    assert rough["cv"].to_numpy() == pytest.approx(exact["cv"].to_numpy(), rel=1e-4)
    assert rough["exact"].to_pylist() == [False, False]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("amount", "gamma"), ("level", "gaussian")])
@pytest.mark.quick(family="binomial", seed=0)
def test_the_search_is_that_of_refitting_every_candidate(con, seed, response, family):
    frame, known = store(con, mixed_frame(250, seed)), {}

    def aic(terms):
        if terms not in known:
            result = glm(frame, f"{response} ~ {' + '.join(['1', *terms])}", family)
            scale = 1 if family == "binomial" else result.deviance / len(frame)
            known[terms] = 2 * len(result.params) - 2 * result.family.loglike(
                result.model.endog, result.mu, scale=scale
            )
        return known[terms]

    def allowed(terms):
        return all(set(term.split(":")) <= terms for term in terms)

    def stepwise(current, add, remove):
        moves = [current ^ {term} for term in TERMS if (remove if term in current else add)]
        best = min([current, *filter(allowed, moves)], key=aic)
        return current if best == current else stepwise(best, add, remove)

    subsets = (frozenset(terms) for size in range(8) for terms in itertools.combinations(TERMS, size))
    expected = {
        "forward": stepwise(frozenset(), True, False),
        "backward": stepwise(frozenset(TERMS), False, True),
        "both": stepwise(frozenset(TERMS), True, True),
        "subsets": min(filter(allowed, subsets), key=aic),
    }
    for direction, terms in expected.items():
        model = sqlglm.select_terms(con, "t", f"{response} ~ {' + '.join(TERMS)}", family=family, direction=direction)
        assert terms_of(model) == terms, direction


@pytest.mark.parametrize(
    "options", [{}, {"direction": "forward"}, {"screen": True}, {"screen": 7, "direction": "subsets"}]
)
@pytest.mark.quick(options={})
def test_bic_finds_the_true_terms(con, options):
    rng = np.random.default_rng(0)
    x = covariates("mzNormal", 30_000, rng, 12)
    model = sqlglm.select_terms(
        con, as_table(response("binomial", x[:, :3] @ [0.5, -0.4, 0.3], rng), x), criterion="bic", **options
    )
    assert terms_of(model) == {"x0", "x1", "x2"}
    assert not all(model.candidates["exact"].to_pylist())


@pytest.mark.quick("small")
def test_candidates_share_their_rows_and_the_winner_needs_only_its_columns(con, frame):
    frame.loc[:20, "exposure"] = None
    model = sqlglm.select_terms(con, frame, "y ~ x + exposure + I(2 * x)", criterion="bic", name="m")
    assert model.glance()["n_dropped"] == 21
    assert len(terms_of(model)) == 1
    assert_same(model, sqlglm.fit(con, frame[21:], model.formula), 2e-4)
    assert sqlglm.load(con, "m").predict(frame[["x"]]).df().prediction.notna().all()


@pytest.mark.parametrize("direction", ["forward", "both"])
def test_no_intercept_and_cross_validation(con, small, direction):
    formula = "count ~ 0 + g + x + I(w > 1) + offset(log(exposure))"
    model = sqlglm.select_terms(con, "t", formula, family="quasipoisson", criterion="cv", direction=direction)
    assert {"0", "g", "x", "offset(log(exposure))"} <= terms_of(model)


def test_mistakes(con, small):
    many = "y ~ " + " + ".join(f"sin({index} * x)" for index in range(1, 16))
    with pytest.raises(SqlglmError, match="limit of 16,384"):
        sqlglm.select_terms(con, "t", many, direction="subsets")
    with pytest.raises(SqlglmError, match="no likelihood"):
        sqlglm.select_terms(con, "t", "y ~ x", family="quasibinomial", criterion="aic")
    with pytest.raises(SqlglmError, match="only with criterion='cv'"):
        sqlglm.select_link(con, "t", "y ~ x", folds=3)


def test_a_grouped_table_does_not_cross_validate_noise_in(con):
    noise = "SELECT hash(range) % 60 AS junk, hash(range + 1000000) % 2 AS y FROM range(4000)"
    con.execute(f"CREATE TABLE t AS SELECT *, count(*) AS n FROM ({noise}) GROUP BY ALL ORDER BY ALL")
    assert sqlglm.select_terms(con, "t", "y ~ C(junk)", criterion="cv", frequency="n").formula == "y ~ 1"


def test_the_later_of_two_aliased_terms_goes_and_noise_is_not_added(con, small):
    assert sqlglm.select_terms(con, "t", "level ~ x + I(3 * x + 1)").formula == "level ~ x"
    con.execute("CREATE TABLE noise AS SELECT range % 5 AS y, range % 7 AS x FROM range(1000)")
    assert sqlglm.select_terms(con, "noise", family="poisson", direction="forward").formula == "y ~ 1"


def test_the_true_gamma_link_wins_from_representatives(con):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (10_000, 2))
    table = as_table(rng.gamma(3, np.exp(x @ [0.5, 0.3]) / 3), x)
    assert sqlglm.select_link(con, table, family="gamma", exact=False, iterations=2).link == "log"


def test_a_step_checks_the_rank_once_and_not_for_each_neighbour(con, monkeypatch):
    calls, pivots = [], selector.pivots_in_order
    monkeypatch.setattr(selector, "pivots_in_order", lambda matrix: calls.append(1) or pivots(matrix))
    numbers = ", ".join(f"sin(i * i * {j + 2} % 1009) AS x{j}" for j in range(8))
    con.execute(f"CREATE TABLE wide AS SELECT {numbers}, x0 + cos(i) AS y FROM range(500) r(i)")
    candidates = sqlglm.select_terms(con, "wide", "y ~ .").candidates
    assert 0 < len(calls) <= max(candidates["step"].to_pylist()) + 1 < len(candidates) / 3
