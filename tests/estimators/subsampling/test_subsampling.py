import numpy as np
import pytest
import statsmodels.api as sm

import sqlglm
from benchmarks.designs import simulate
from sqlglm import SqlglmError
from tests.conftest import mixed_frame, store
from tests.estimators.glm.test_count_models import MODELS, with_counts
from tests.oracle import assert_close, assert_same, columns


def design(frame):
    return sm.add_constant(frame.drop(columns=["y", "sample_draws", "sample_weight"], errors="ignore")).to_numpy()


@pytest.mark.parametrize("width", [3, 25])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("probabilities", ["residual", "expected"])
@pytest.mark.quick(probabilities="residual", width=3)
@pytest.mark.quick(probabilities="expected", order=2, width=25)
def test_probabilities_and_variance_are_the_thesis(con, probabilities, order, width):
    frame = store(con, simulate("nzNormal", "poisson", 1_900, columns=width, slope=0.5 / width).to_pandas())
    full = sqlglm.fit(con, "t", family="poisson")
    model = sqlglm.subsample(
        con,
        "t",
        family="poisson",
        size=700,
        start=full,
        probabilities=probabilities,
        order=order,
        floor=0,
        replace=True,
    )
    sample, x = model.sample.to_pandas(), design(frame)
    values, vectors = np.linalg.eigh((x.T * np.exp(x @ columns(full)[0])) @ x)

    def importance(rows):
        mean = np.exp(design(rows) @ columns(full)[0])
        size = np.abs(rows.y - mean) if probabilities == "residual" else np.sqrt(mean)
        return size * np.linalg.norm(design(rows) @ vectors * values ** (-order / 2), axis=1)

    expected = 700 * importance(sample) / importance(frame).sum()
    assert sample.sample_draws.sum() == 700
    assert (sample.sample_draws / sample.sample_weight).to_numpy() == pytest.approx(expected, rel=0.02)
    result = sm.GLM(sample.y, design(sample), sm.families.Poisson(), var_weights=sample.sample_weight).fit(tol=1e-12)
    scores = design(sample) * (sample.y - result.mu).to_numpy()[:, None]
    each = (sample.sample_weight / sample.sample_draws).to_numpy()
    leverage = each * result.mu * ((design(sample) @ result.cov_params().to_numpy()) * design(sample)).sum(axis=1)
    weights = sample.sample_weight.to_numpy() * (each / (1 - np.minimum(leverage, 0.5)) ** 2 + 1)
    covariance = result.cov_params().to_numpy() @ (scores.T * weights) @ scores @ result.cov_params().to_numpy()
    assert_close(*columns(model), result.params, np.sqrt(covariance.diagonal()))


def test_the_thesis_own_algorithm_has_no_cap_and_the_information_of_every_row(con):
    frame = simulate("mzNormal", "poisson", 30_000, columns=2).to_pandas()
    frame.loc[0, "y"] = 5_000  # which would take many of the draws
    store(con, frame)
    full, x = sqlglm.fit(con, "t", family="poisson"), design(frame)
    options = {"family": "poisson", "size": 1_000, "start": full, "floor": 0, "replace": True, "shrink": False}
    bread = np.linalg.inv((x.T * np.exp(x @ columns(full)[0])) @ x)

    def importance(rows):
        return np.abs(rows.y - np.exp(design(rows) @ columns(full)[0])) * np.linalg.norm(design(rows) @ bread, axis=1)

    free, capped = (sqlglm.subsample(con, "t", cap=cap, **options).sample.to_pandas() for cap in (1, None))
    expected = 1_000 * importance(free) / importance(frame).sum()
    assert (free.sample_draws / free.sample_weight).to_numpy() == pytest.approx(expected, rel=1e-4)
    assert expected.max() > 50 and (capped.sample_draws / capped.sample_weight).max() == pytest.approx(10)


def test_the_floor_the_size_and_the_seed(con):
    store(con, mixed_frame(110_000))
    model = sqlglm.subsample(con, "t", "count ~ x + g", family="poisson", size=5_000, floor=0.3, seed=4)
    weights = model.sample["sample_weight"].to_numpy()
    assert len(weights) == pytest.approx(5_000, abs=250)
    assert weights[weights == weights.max()].sum() / 110_000 == pytest.approx(0.3, abs=0.04)
    assert 0.85 < model.glance()["sampling_variance_share"] < 0.97
    con.execute("SET threads = 1")
    assert_same(
        sqlglm.subsample(con, "t", "count ~ x + g", family="poisson", size=5_000, floor=0.3, seed=4), model, 1e-8
    )


def test_sampling_every_row_is_the_robust_fit(con, small):
    model = sqlglm.subsample(con, "t", "I(y = 1) ~ x + g", weights="w", frequency="k")
    assert_same(model, sqlglm.fit(con, "t", "y ~ x + g", weights="w", frequency="k", se="robust"))
    assert model.glance()["sampling_variance_share"] == 0


@pytest.mark.parametrize("probabilities", ["residual", "expected", "uniform"])
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.quick(kind=["negative_binomial", "zinb"], probabilities="residual")
def test_count_models(con, kind, probabilities):
    with_counts(con, mixed_frame(20_000))
    formula, options = MODELS[kind]
    estimates, errors = columns(sqlglm.subsample(con, "t", formula, size=3_000, probabilities=probabilities, **options))
    best, least = columns(sqlglm.fit(con, "t", formula, se="robust", **options))
    assert np.all(np.abs(estimates - best) < 4 * errors)
    assert np.all((least < errors) & (errors < 5 * least))


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.quick(replace=False)
def test_a_pilot_that_misses_a_level_an_event_or_a_column(con, replace):
    frame = mixed_frame(110_000).assign(y=0, spike=0.0)
    frame.loc[:5, "g"], frame.loc[10:15, "spike"], frame.loc[[1, 2, 10, 11, *range(100, 100_000, 2_000)], "y"] = (
        "rare",
        4.0,
        1,
    )
    estimates, errors = columns(
        sqlglm.subsample(con, frame, "y ~ x + g + spike", size=3_000, pilot=200, replace=replace)
    )
    assert np.all(np.abs(estimates - columns(sqlglm.fit(con, frame, "y ~ x + g + spike"))[0]) < 2 * errors)


def test_the_sample_is_saved_and_dropped_with_its_model(con, small):
    sqlglm.register(con)
    con.sql("""FROM subsample_fit('t', 'y ~ x + g', size := 200, "order" := 1, name := 'm')""").fetchall()
    assert sqlglm.load(con, "m").sample.column_names == ["x", "g", "y", "sample_draws", "sample_weight"]
    assert_close(
        *columns(sqlglm.fit(con, "m_sample", "y ~ x + g", weights="sample_weight"))[:1],
        1,
        columns(sqlglm.load(con, "m"))[0],
        1,
    )
    sqlglm.drop(con, "m")
    con.execute("CREATE TABLE m_sample AS SELECT 1")
    with pytest.raises(SqlglmError, match="your own table"):
        sqlglm.subsample(con, "t", "y ~ x", name="m")


@pytest.mark.parametrize(
    "options",
    [{"size": 3}, {"order": 3}, {"floor": 1}, {"cap": 0.5}, {"probabilities": "uniform", "order": 1}, {"se": "robust"}],
)
def test_mistakes(con, small, options):
    with pytest.raises(SqlglmError, match=next(reversed(options))):
        sqlglm.subsample(con, "t", "y ~ x", **options)


def test_a_sample_with_few_events_is_reported(con):
    store(con, mixed_frame(20_000))
    with pytest.warns(sqlglm.SqlglmWarning, match="rarer outcome"):
        sqlglm.subsample(con, "t", "I(level > 2.8) ~ z", size=2_000, probabilities="uniform")
