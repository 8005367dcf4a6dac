"""select_terms and cross_validate with exact=False, against statsmodels, numpy and their own exact=True."""

import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import sqlglm
from benchmarks.designs import as_table, covariates, response
from sqlglm import Sites, SqlglmError, SqlglmWarning
from sqlglm.estimators.representatives import published
from tests.conftest import mixed_frame, store
from tests.oracle import assert_same, glm

FINE = {"exact": False, "partition": "quantiles(6)"}
DEFAULT = {"exact": False}  # The default partition divides the rows by every predictor.
LOGIT_PEAK = optimize.brentq(lambda eta: 1 - eta * special.expit(eta), 1, 2)  # where (1 - G(eta)) eta is largest
MODELS = {  # The column w has no effect on any response.
    "logit": ("y ~ x + z + g + w", {}),
    "cloglog": ("y ~ x + z + w", {"link": "cloglog"}),
    "interaction": ("y ~ x * g + z", {}),
    "weights": ("y ~ x + z + exposure", {"weights": "w"}),
    "frequency": ("y ~ x + z + exposure", {"frequency": "w"}),
    "trials": ("cbind(count, k) ~ x + z + w", {"family": "binomial"}),
    "exposure": ("count ~ x + z + w", {"family": "poisson", "exposure": "exposure"}),
    "gamma": ("amount ~ x + z + w", {"family": "gamma", "link": "log"}),
    "gaussian": ("level ~ x + z + w", {}),
    "quasipoisson": ("count ~ x + w", {"family": "quasipoisson"}),
    "fixed alpha": ("count ~ x + z + w", {"family": "negative_binomial", "alpha": 0.2}),
    "no intercept": ("y ~ 0 + x + z + w", {}),
    "aliased": ("y ~ x + I(2 * x) + z", {}),
    "nulls": ("y ~ x + z + nullif(k, 3)", {}),
    "repeated": ("y ~ g + C(k) + w", {}),
    "pushdown": ("y ~ x + z + w", {"pushdown": True}),
}


@pytest.fixture
def table(con):
    return store(con, mixed_frame(3_000))


def said(work):
    """Return the work's result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", SqlglmWarning)
        return work(), " ".join(str(each.message) for each in raised)


def chosen(model):
    (row,) = (row for row in model.candidates.to_pylist() if row["chosen"])
    return row


def representatives_aic(frame, formula, blocks):
    """Return a logit's AIC on the representatives that the paper's Algorithm 1 builds at statsmodels' estimate."""
    result = glm(frame, formula, "binomial")
    frame = frame.assign(eta=special.logit(result.fittedvalues))
    side, total = np.digitize(frame.eta, [-LOGIT_PEAK, 0, LOGIT_PEAK]), 0.0
    for (*_, y), eta in frame.groupby([*blocks, side, "y"]).eta:
        target = np.mean((y - special.expit(eta)) * eta)
        root = eta.mean()
        if np.ptp(eta) > 1e-9:
            root = optimize.brentq(lambda t, y=y, to=target: (y - special.expit(t)) * t - to, eta.min(), eta.max())
        total += len(eta) * special.log_expit(root if y else -root)
    return 2 * len(result.params) - 2 * total


def test_a_binary_criterion_is_that_of_the_papers_representatives(con, table):
    frame = store(con, table.assign(a=table.x.round(), b=table.z.round()))
    options = {"exact": False, "partition": "a + b", "delta": 1e9, "iterations": 15, "direction": "subsets"}
    candidates = sqlglm.select_terms(con, "t", "y ~ x + z", **options).candidates.to_pylist()
    assert len(candidates) == 4
    for row in candidates:
        assert row["aic"] == pytest.approx(representatives_aic(frame, row["formula"], ["a", "b"]), abs=1e-4)
        assert row["bic"] - row["aic"] == pytest.approx(row["parameters"] * (np.log(len(frame)) - 2))
        assert not row["exact"]
    assert abs(candidates[0]["aic"] - glm(frame, "y ~ x + z", "binomial").aic) > 1


def test_another_familys_criterion_is_the_rows_likelihood_at_the_approximate_estimate(con, table):
    model = sqlglm.select_terms(con, "t", "count ~ x + w", family="poisson", iterations=4, **FINE)
    for row in model.candidates.to_pylist():
        assert row["aic"] == pytest.approx(glm(table, row["formula"], "poisson").aic, abs=1e-3)


@pytest.mark.parametrize("case", MODELS)
@pytest.mark.parametrize("direction", ["both", "forward"])
@pytest.mark.quick("weights", "nulls", direction="forward")
def test_a_search_gives_the_exact_ones_model(con, table, case, direction):
    formula, options = MODELS[case]
    options = options | {"direction": direction} | ({"folds": 3} if case == "quasipoisson" else {"criterion": "bic"})
    ours, exact = (sqlglm.select_terms(con, "t", formula, **options, **own) for own in (DEFAULT, {"exact": True}))
    assert ours.formula == exact.formula
    assert ours.glance()["n_obs"] == exact.glance()["n_obs"]
    assert_same(ours, exact, 1e-3)
    assert chosen(ours)["note"] is None


@pytest.mark.parametrize("case", MODELS)
@pytest.mark.parametrize("folds", [3, "w"])
@pytest.mark.quick("frequency", "repeated", folds=3)
def test_cross_validation_gives_the_exact_losses(con, table, case, folds):
    formula, options = MODELS[case]
    ours, exact = (
        sqlglm.cross_validate(con, "t", formula, folds=folds, **options, **own).to_pydict()
        for own in (DEFAULT, {"exact": True})
    )
    assert ours == exact | {"loss": pytest.approx(exact["loss"], rel=1e-4)}


@pytest.mark.parametrize("partition", [None, "k + kmeans(40)"])
def test_folds_of_a_column_give_statsmodels_refits(con, table, partition):
    found = sqlglm.cross_validate(con, "t", "y ~ x + z", folds="k", loss="log_loss", exact=False, partition=partition)
    for fold, loss in zip(found["fold"].to_pylist(), found["loss"].to_pylist(), strict=True):
        result, held = glm(table[table.k != fold], "y ~ x + z", "binomial"), table[table.k == fold]
        assert loss == pytest.approx(-result.family.loglike(held.y, result.predict(held)) / len(held), rel=1e-5)


def test_a_level_in_one_fold_does_not_leak_from_the_start(con, table):
    frame = store(con, table.assign(g=np.where((table.k == 1) & (table.x > 1), "z", "usual")))
    with pytest.warns(SqlglmWarning, match="cannot be estimated without the folds 1,"):
        found = sqlglm.cross_validate(con, "t", "y ~ z + g", folds="k", **DEFAULT)
    result, held = glm(frame[frame.k != 1], "y ~ z", "binomial"), frame[frame.k == 1]
    assert found["loss"][0].as_py() == pytest.approx(result.family.deviance(held.y, result.predict(held)) / len(held))


def test_a_fold_whose_training_rows_are_separated_is_reported(con, table):
    store(con, table.assign(y=table.y.where((table.g != "a") | (table.k == 1), 0)))
    for own in (DEFAULT, {}):
        losses, text = said(lambda own=own: sqlglm.cross_validate(con, "t", "y ~ x + g", folds="k", **own))
        assert losses["loss"][0].as_py() > 2
        assert "without fold 1" in text and "separation" in text and "without fold 2" not in text


def test_folds_that_stop_far_from_their_maximum_are_reported(con, table):
    slow = {"folds": "k", "decay": 2, **FINE}
    with pytest.warns(SqlglmWarning, match="without the folds 1, 2, 3 ended up to .* standard errors"):
        sqlglm.cross_validate(con, "t", "y ~ x + z", **slow)
    model, text = said(lambda: sqlglm.select_terms(con, "t", "y ~ x + z", criterion="cv", **slow))
    assert "For 3 of the 3 candidates" in text
    assert model.candidates["note"].to_pylist() == ["approximate"] * 3


def test_a_term_that_is_lost_because_its_fit_diverged_is_reported(con, table):
    options = {"family": "poisson", "direction": "forward"}
    assert sqlglm.select_terms(con, "t", "count ~ x + k", **options).formula == "count ~ x + k"
    with pytest.warns(SqlglmWarning, match="For 2 of the 4 candidates.* a better model may have been passed over"):
        model = sqlglm.select_terms(con, "t", "count ~ x + k", exact=False, partition="quantiles(8, x)", **options)
    assert model.formula == "count ~ x"
    notes = {row["formula"]: row["note"] for row in model.candidates.to_pylist()}
    assert {formula for formula, note in notes.items() if note} == {"count ~ k", "count ~ x + k"}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.quick(seed=[0, 1])
def test_the_user_is_told_just_when_statsmodels_prefers_another_subset(con, seed):
    rng = np.random.default_rng(seed)
    x = covariates("mzNormal", 5_000, rng, 3)
    frame = store(con, as_table(response("binomial", x @ [1.5, 0.06, 0.06], rng), x).to_pandas())
    options = {"exact": False, "partition": "quantiles(3)", "direction": "subsets", "name": "m"}
    model, text = said(lambda: sqlglm.select_terms(con, "t", **options))
    notes = {row["formula"]: row["note"] for row in sqlglm.load(con, "m").candidates.to_pylist()}
    aics = {formula: glm(frame, formula, "binomial").aic for formula in notes}
    best = min(aics, key=aics.get)
    gap = f"{aics[model.formula] - aics[best]:.2f}"
    if best == model.formula:
        assert (text, set(notes.values())) == ("", {None})
    else:
        assert f"chose the model {model.formula}, but the exact AIC of the model {best} is lower by {gap}." in text
        assert notes[model.formula] == f"the exact AIC prefers {best}, by {gap}"
        assert notes[best] == f"the exact AIC prefers this to {model.formula}, by {gap}"


def test_iterations_reach_each_folds_fit(con, table):
    exact = sqlglm.cross_validate(con, "t", "y ~ x + z", folds="k")["loss"].to_numpy()
    options = {"folds": "k", "exact": False, "partition": "quantiles(3)"}
    few, many = (
        said(lambda n=n: sqlglm.cross_validate(con, "t", "y ~ x + z", iterations=n, **options)) for n in (1, 8)
    )
    assert np.abs(many[0]["loss"] - exact).max() < 1e-7 < np.abs(few[0]["loss"] - exact).max()


def test_screening_and_the_search_share_the_partition(con, table):
    model = sqlglm.select_terms(con, "t", "y ~ x + z + w + exposure", screen=2, direction="forward", **FINE)
    assert model.formula == "y ~ x + z"
    assert set(model.candidates["formula"].to_pylist()) == {"y ~ 1", "y ~ x", "y ~ z", "y ~ x + z"}
    assert "Screening left 2 of 4 terms." in str(model)
    assert FINE["partition"] in str(model)


def test_a_term_that_screening_wrongly_removed_is_reported(con):
    rng = np.random.default_rng(0)
    x = rng.uniform([-1, 0], 1, (2_000, 2))
    half = as_table(response("binomial", x[:, 0] + 1.5 * (x[:, 1] - 0.5), rng), x).to_pandas()
    # The two halves of x1 have the same responses, so their means show nothing of the slope within them.
    frame = store(con, pd.concat([half, half.assign(x1=half.x1 - 1)]))
    options = {"exact": False, "partition": "quantiles(8, x0) + sign(x1)", "iterations": 20}
    with pytest.warns(
        SqlglmWarning, match="exact AIC of the model y ~ x0 \\+ x1 is lower by .* without screen="
    ) as seen:
        model = sqlglm.select_terms(con, "t", "y ~ x0 + x1", screen=True, **options)
    gap = glm(frame, "y ~ x0", "binomial").aic - glm(frame, "y ~ x0 + x1", "binomial").aic
    assert model.formula == "y ~ x0"
    assert f"{gap:.2f}" in str(seen[0].message)
    assert model.candidates["note"][-1].as_py().startswith("has a term that screening removed; the exact AIC prefers")


def test_each_fits_copy_of_the_rows_is_dropped_before_the_next(con, table, monkeypatch):
    counts, store_blocks = [], published.with_stored_blocks

    def counting(likelihood, partition):
        counts.append(likelihood.rows.engine.query("SELECT count(*) FROM duckdb_tables()")[0][0].as_py())
        return store_blocks(likelihood, partition)

    monkeypatch.setattr(published, "with_stored_blocks", counting)
    sqlglm.select_terms(con, "t", "y ~ x", criterion="cv", folds=2, **FINE)
    assert len(counts) == 6
    assert len(set(counts)) == 1


def test_the_chosen_model_is_saved_and_followed_up_like_any_other(con, table, tmp_path):
    arguments = (con, "t", "y ~ x + z + g + w")
    fresh = sqlglm.select_terms(
        *arguments, criterion="bic", name="m", cluster="k", exact=False, partition="g + kmeans(60)"
    )
    model, exact = sqlglm.load(con, "m"), sqlglm.fit(con, "t", fresh.formula, cluster="k")
    assert model.candidates == fresh.candidates
    assert model.representatives["n"].to_numpy().sum() == len(table)
    assert model.glance()["aic"] == pytest.approx(glm(table, model.formula, "binomial").aic)
    assert model.glance()["aic_representatives"] == pytest.approx(chosen(model)["aic"])
    assert_same(model, exact, 1e-3)
    assert model.effects()["estimate"].to_pylist() == pytest.approx(exact.effects()["estimate"].to_pylist(), rel=1e-4)
    larger = model.update(". ~ . + w")
    assert larger.glance()["distance_from_mle"] is not None
    with pytest.warns(SqlglmWarning, match="Two models get no test"):
        compared = sqlglm.compare(model, larger)
    assert compared["aic"][1].as_py() == pytest.approx(glm(table, larger.formula, "binomial").aic)
    model.report(tmp_path / "m.html")
    assert "Chosen by BIC" in (tmp_path / "m.html").read_text(encoding="utf-8")


def test_sql_and_the_command_line_give_pythons_results(con, table, run, tmp_path):
    sqlglm.register(con)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    options = {"exact": False, "partition": "quantiles(4)", "iterations": 2, "delta": 0.5, "decay": 0.01}
    named = "exact := false, partition := 'quantiles(4)', iterations := 2, delta := 0.5, decay := 0.01"
    flags = ["--no-exact", *(f"--{name}={value}" for name, value in options.items() if name != "exact"), "--format=csv"]
    slope = sqlglm.select_terms(con, "t", "y ~ x + w", **options).coef["x"]
    loss = sqlglm.cross_validate(con, "t", "y ~ x", folds="k", **options)["loss"][0].as_py()
    in_sql = con.sql(f"SELECT estimate FROM sqlglm_select_terms('t', 'y ~ x + w', {named}) WHERE term = 'x'").fetchall()
    assert in_sql[0][0] == pytest.approx(slope, rel=1e-10)
    assert con.sql(f"FROM sqlglm_cv('t', 'y ~ x', folds := 'k', {named})").fetchall()[0][2] == pytest.approx(
        loss, 1e-10
    )
    assert f"{slope:.12f}"[:11] in run("select", str(path), "y ~ x + w", *flags)
    assert f"{loss:.12f}"[:11] in run("cv", str(path), "y ~ x", "--folds=k", *flags)


@pytest.mark.parametrize("brief", [{"partition": "quantiles(3)", "iterations": 3}, {}], ids=["brief", "default"])
@pytest.mark.quick("brief")
def test_sites_select_and_validate_from_their_representatives(con, table, brief):
    parts = {name: duckdb.connect() for name in (1, 2, 3)}
    for name, part in parts.items():
        store(part, table[table.k == name])
    sites, options = Sites({str(name): part for name, part in parts.items()}), {"exact": False, **brief}
    ours = sqlglm.select_terms(sites, "t", "y ~ x + w", criterion="bic", **options)
    assert_same(ours, sqlglm.select_terms(con, "t", "y ~ x + w", criterion="bic"), 1e-3)
    losses = sqlglm.cross_validate(sites, "t", "y ~ x + z", folds="k", **options)["loss"].to_pylist()
    assert losses == pytest.approx(sqlglm.cross_validate(con, "t", "y ~ x + z", folds="k")["loss"].to_pylist(), 1e-4)
    with pytest.raises(SqlglmError, match="delta= needs figures of single rows"):
        sqlglm.select_terms(sites, "t", "y ~ x", delta=1, **options)


@pytest.mark.parametrize("function", [sqlglm.select_terms, sqlglm.cross_validate])
def test_an_option_of_representatives_is_refused_without_them(con, small, function):
    for name, value in {"partition": "g", "iterations": 3, "delta": 1, "decay": 0}.items():
        for others in ({}, {"exact": True}, {"family": "cpm"}):
            with pytest.raises(SqlglmError, match=f"{name}= applies only to .* or add exact=False"):
                function(con, "t", "k ~ x", **{name: value}, **others)


@pytest.mark.parametrize("function", [sqlglm.select_terms, sqlglm.cross_validate])
def test_a_model_with_no_representatives_is_refused_with_a_remedy(con, small, function):
    cases = [("k ~ x", {"family": family}) for family in ("cpm", "multinomial")]
    cases += [("count ~ x", {"family": family}) for family in ("zip", "negative_binomial")]
    cases += [("y ~ x | g", {}), ("count ~ x", {"family": "poisson", "censored_above": 5})]
    cases += [("y ~ x", {"penalty": 0.1})] if function is sqlglm.cross_validate else []
    for formula, options in cases:
        with pytest.raises(SqlglmError, match="Representatives exist only for a GLM.* Leave out exact="):
            function(con, "t", formula, exact=False, **options)
    for formula in ("y ~ s(x)", "y ~ x + (1 | g)"):
        with pytest.raises(SqlglmError, match="has no selection or cross-validation"):
            function(con, "t", formula, exact=False)
