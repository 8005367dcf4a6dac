"""MR, SMR and RASMR against Zheng, Li and Yang (2024)."""

import numpy as np
import pytest
from scipy import special

import sqlglm
from benchmarks.designs import simulate
from sqlglm import SqlglmError, SqlglmWarning
from sqlglm.families.registry import make_family
from sqlglm.solvers.roots import binary_cuts, both_roots, peaks
from tests.conftest import IGNORES_DISTANCE, store
from tests.families.test_links import PAIRS
from tests.oracle import FAMILIES, LINKS, assert_agrees, assert_same, columns, glm

RASMR = {"method": "rasmr", "exact": False}
pytestmark = IGNORES_DISTANCE


def error(model, best):
    return np.sqrt(np.mean((columns(model)[0] - columns(best)[0])[1:] ** 2))


@pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")  # two blocks are too coarse, and easy to check
@pytest.mark.parametrize("options", [RASMR, {**RASMR, "delta": 0.3}], ids=["algorithm 1", "algorithm 2"])
@pytest.mark.parametrize(("family", "link"), PAIRS)
@pytest.mark.quick("algorithm 1", family="binomial", link=["logit", "probit", "cloglog", "loglog", "cauchit"])
@pytest.mark.quick("algorithm 2", family=["poisson", "gamma"], link="log")
def test_representatives_have_their_blocks_scores(con, small, family, link, options):
    frame = store(con, small.assign(x=small.x.clip(-1, 1), block=small.k - 1))
    response = {"binomial": "y", "poisson": "count"}.get(family, "amount")
    inverse, variance = LINKS[link](), FAMILIES[family][0]().variance
    start = inverse(np.array(frame[response].mean())) * np.array([1, 0.1, 0.02]) + [0, 0.01, 0]
    settings = {"family": family, "link": link, "weights": "w", "partition": "block // 2", "iterations": 1}
    model = sqlglm.fit(con, "t", f"{response} ~ x + z", start=start, **settings, **options)

    def scores(n, y, x):
        eta = x @ start
        mean = inverse.inverse(eta)
        return (n * (y - mean) * inverse.inverse_deriv(eta) / variance(mean)).to_numpy()[:, None] * x

    points = model.representatives.to_pandas()
    ours = scores(points.n, points.y, points[["(Intercept)", "x", "z"]].to_numpy())
    theirs = scores(frame.w, frame[response], np.column_stack([np.ones(600), frame.x, frame.z]))
    for block in (0, 1):
        expected = theirs[frame.block // 2 == block]
        gap = ours[points.block == block].sum(axis=0) - expected.sum(axis=0)
        assert np.abs(gap).max() <= 1e-9 * np.abs(expected.sum(axis=0)).max()
    assert points.n.sum() == frame.w.sum()
    assert points.delta_ratio.max() <= options.get("delta", np.inf)


@pytest.mark.parametrize(
    ("link", "left", "right"),
    [
        ("logit", -1.278464542761, 1.278464542761),
        ("probit", -0.839923675692, 0.839923675692),
        ("cloglog", -1, 0.729114174900),
        ("loglog", -0.729114174900, 1),
        ("cauchit", -0.801916425045, 0.801916425045),
    ],
)
def test_table_1(link, left, right):
    assert binary_cuts(make_family("binomial", link)) == pytest.approx([left, 0, right], abs=1e-11)


def roots(family, y, target, low, high):
    return [
        float(each[0]) for each in both_roots(make_family(family), *np.array([[y], [target], [low], [high]], float))
    ]


def test_roots_agree_with_appendix_a():
    spread = np.sqrt(3**2 - 4 * 2)
    assert roots("gaussian", 3, 2, 0.1, 2.9) == pytest.approx([(3 - spread) / 2, (3 + spread) / 2, 3 / 2], rel=1e-12)
    y, mean = 0.8, 0.1
    closed = [(1 - 4 * y * mean + sign * np.sqrt(1 - 8 * y * mean)) / (2 * y**2) for sign in (-1, 1)]
    assert roots("inverse_gaussian", y, mean, 0.01, 1.5) == pytest.approx([*closed, 1 / (4 * y**2)], rel=1e-12)
    eta = np.array([0.3, 0.4, 0.9])
    assert roots("gamma", 2, np.mean((1 / eta - 2) * eta), 0.3, 0.9)[0] == pytest.approx(eta.mean(), rel=1e-12)
    branches = [0.2 - special.lambertw(-0.2 * np.exp(0.2), branch).real for branch in (0, -1)]
    assert roots("binomial", 1, 0.2, 0, 9)[:2] == pytest.approx(branches, rel=1e-12)
    assert roots("poisson", 0, -3, 0, 5)[0] == pytest.approx(special.lambertw(3).real, rel=1e-12)
    turn = peaks(make_family("poisson"), np.array([7.0, 0]), np.array([0.0, -4]), np.array([5.0, 0]))
    assert turn == pytest.approx([special.lambertw(7 * np.e).real - 1, -1], rel=1e-12)


@pytest.mark.parametrize("representative", ["mean", "median", "midpoint"])
@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("count", "poisson"), ("amount", "gamma")])
@pytest.mark.quick(family="binomial")
def test_mr_is_the_mle_when_every_covariate_is_categorical(con, small, response, family, representative):
    formula = f"{response} ~ g + C(k)"
    model = sqlglm.fit(con, "t", formula, family=family, method="mr", representative=representative)
    assert_agrees(model, glm(small, formula, family), 1e-7)
    assert model.representatives.num_rows == 15


@pytest.mark.parametrize("representative", ["mean", "median", "midpoint"])
def test_typical_points_and_their_delta_ratios(con, small, representative):
    model = sqlglm.fit(con, "t", "y ~ x + g", method="mr", representative=representative, partition="k + I(x > 0) + g")
    groups = small.groupby([small.k, small.x > 0, small.g]).x
    expected = {"mean": groups.mean(), "median": groups.median(), "midpoint": (groups.min() + groups.max()) / 2}
    radius = np.maximum(groups.max() - groups.mean(), groups.mean() - groups.min())
    points = model.representatives.to_pandas()
    assert points.x.to_numpy() == pytest.approx(expected[representative].to_numpy())
    ratio = (expected[representative] - groups.mean()).abs() / radius
    assert points.delta_ratio.to_numpy() == pytest.approx(ratio.to_numpy(), abs=1e-9)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.quick(family="binomial")
def test_each_method_improves_on_the_last(con, family):
    con.from_arrow(simulate("mzNormal", family, 120_000, slope=0.3)).create("t")
    best = sqlglm.fit(con, "t", family=family)
    methods = [{"method": "mr"}, {"method": "smr"}, {**RASMR, "iterations": 3}, RASMR]
    models = [sqlglm.fit(con, "t", family=family, partition="kmeans(400)", **options) for options in methods]
    errors = [error(model, best) for model in models]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 50
    assert [model.history["iteration"].to_pylist()[-1] for model in models] == [0, 3, 3, 10]
    distance = np.max(np.abs(columns(models[0])[0] - columns(best)[0]) / columns(best)[1])
    assert models[0].glance()["distance_from_mle"] == pytest.approx(distance, rel=0.1)
    assert "approximate" in models[0].summary()
    assert "approximate" not in best.summary()


@pytest.mark.parametrize(
    "partition",
    [
        None,
        "g + quantiles(6)",
        "g + correlation_quantiles(40)",
        "g + kmeans(30, x, z, exposure)",
        "g + round(x) + kmeans(3, z) + kmeans(3, x)",
        "nullif(g, 'a') + quantiles(5, x, z) + quantiles(2, nullif(k, 1))",
    ],
)
@pytest.mark.quick("small", partition=[None, "g + quantiles(6)"])
def test_partitions_lead_to_the_mle(con, frame, partition):
    formula, shared = "count ~ x + z + g + offset(log(exposure))", {"family": "poisson", "partition": partition}
    result = glm(frame, "count ~ x + z + g", "poisson", exposure=frame.exposure)
    assert_agrees(sqlglm.fit(con, "t", formula, **shared, **RASMR), result)
    assert_agrees(sqlglm.fit(con, "t", formula, **shared), result)


def test_a_partition_by_file_and_from_sql(con, small, tmp_path):
    sqlglm.register(con)
    for level, rows in small.groupby("g"):
        rows.to_parquet(tmp_path / f"{level}.parquet")
    con.sql(
        f"FROM rasmr_fit('{tmp_path}/*.parquet', 'y ~ g', method := 'mr', partition := 'filename', name := 'm')"
    ).fetchall()
    assert sqlglm.load(con, "m").representatives["n"].to_pylist() == small.groupby("g").size().tolist()
    call = "SELECT estimate FROM rasmr_fit('t', 'y ~ g', exact := false, delta := 0.5, decay := 0.1, start := 'm')"
    assert [row[0] for row in con.sql(call).fetchall()] == pytest.approx(list(sqlglm.load(con, "m").coef.values()))


def test_the_learning_rate_is_equation_7(con, small):
    shared = {**RASMR, "partition": "quantiles(8)"}
    path = np.array(
        sqlglm.fit(con, "t", "y ~ x", decay=0.3, iterations=12, start=[0.5, 0.1], **shared)
        .history["coefficients"]
        .to_pylist()
    )
    for iteration, rate in [(1, np.exp(-0.3)), (12, np.exp(-3))]:
        before = path[iteration - 1]
        full = columns(sqlglm.fit(con, "t", "y ~ x", iterations=1, start=before, **shared))[0]
        assert path[iteration] == pytest.approx(before + rate * (full - before))


def test_a_start_saves_passes_and_a_bad_one_does_no_harm(con, frame):
    model = sqlglm.fit(con, "t", "y ~ x + z + g")
    assert sqlglm.fit(con, "t", "y ~ x + z + g", start=model).glance()["iterations"] == 1
    assert_same(sqlglm.fit(con, "t", "y ~ x + z + g", start={"x": 500}), model, 2e-4)


def test_representatives_are_saved_and_give_their_own_aic(con, small):
    model = sqlglm.fit(con, "t", "y ~ x + z", **RASMR, delta=0.1, name="m")
    points = model.representatives.to_pandas()
    assert sqlglm.load(con, "m").representatives == model.representatives
    likelihood = points.n @ special.log_expit(np.where(points.y == 1, points.eta, -points.eta))
    assert model.glance()["aic_representatives"] == pytest.approx(6 - 2 * likelihood)
    assert model.glance()["aic_representatives"] == pytest.approx(model.glance()["aic"], rel=1e-3)


@pytest.mark.parametrize("options", [{"method": "mr"}, {"method": "smr"}, RASMR])
@pytest.mark.quick("small")
def test_a_coarse_partition_is_reported(con, frame, options):
    with pytest.warns(SqlglmWarning) as caught:
        model = sqlglm.fit(con, "t", "y ~ x + z + exposure", partition="I(k > 1)", **options)
    assert "too coarse" in str(caught[0].message)
    assert np.isfinite(columns(model)[0]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0.1}, "exact=False"),
        ({"method": "mr", "iterations": 3}, "does not apply"),
        ({"method": "smr", "exact": True}, "does not apply"),
        ({"method": "irls", "partition": "g"}, "does not apply"),
        ({"partition": "kmeans(0)"}, "whole number"),
        ({"partition": "g +"}, "missing"),
        ({"partition": "kmean(3)"}, "Unknown function"),
        ({"partition": "quantiles(3, g)"}, "holds text"),
        ({"start": [1]}, "1 values for the 2 terms"),
        ({"start": {"xx": 1}}, "Did you mean 'x'"),
    ],
)
def test_mistakes(con, small, options, message):
    with pytest.raises(SqlglmError, match=message):
        sqlglm.fit(con, "t", "y ~ x", **options)


def test_smr_seldom_takes_the_mean_and_so_leaves_little_of_its_bias(con):
    con.from_arrow(simulate("ueNormal", "binomial", 60_000, columns=4)).create("t")
    best = sqlglm.fit(con, "t")
    mr, smr = (sqlglm.fit(con, "t", method=method, partition="kmeans(100)") for method in ("mr", "smr"))
    assert np.mean(smr.representatives["delta_ratio"].to_numpy() == 0) < 0.1
    assert error(smr, best) < error(mr, best) / 8


def test_of_two_roots_smr_takes_the_representative_nearest_the_mean_one(con):
    frame = simulate("ueNormal", "binomial", 20_000, columns=5).to_pandas()
    x = frame.drop(columns="y").pipe(lambda columns: columns - columns.mean())
    frame = store(con, x.assign(y=frame.y, block=(x > 0) @ 2 ** np.arange(5)))
    design, start = np.column_stack([np.ones(len(x)), x]), np.r_[0, np.full(5, 0.4)]
    model = sqlglm.fit(con, "t", "y ~ . - block", method="smr", partition="block", iterations=1, start=start)
    points, etas, rules_differ = model.representatives.to_pandas(), design @ start, 0
    for (block, _), rows in frame.groupby(["block", etas > 0]):
        eta, own, n = etas[rows.index], design[rows.index], len(rows)
        residual, y = rows.y.to_numpy() - special.expit(eta), eta @ rows.y / eta.sum()
        both = np.array(roots("binomial", y, residual @ eta / n, eta.min(), eta.max())[:2])
        if np.isfinite(both).all():
            candidates = np.outer(1 / (n * (y - special.expit(both))), residual @ own)
            nearest = np.linalg.norm(candidates - own.mean(axis=0), axis=1).argmin()
            taken = points[(points.block == block) & (points.n == n)][list(model.coef)].to_numpy()
            assert taken[0] == pytest.approx(candidates[nearest], rel=1e-6)
            rules_differ += nearest != np.abs(both - eta.mean()).argmin()
    assert rules_differ
