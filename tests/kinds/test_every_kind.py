"""The hard tables, through every kind of model; and one model by each of its spellings."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import lsqr

import sqlglm
from sqlglm import SqlglmError
from sqlglm.kinds import registry
from sqlglm.kinds.traits import table_of_combinations
from tests.conftest import store
from tests.every_kind import KINDS, assert_same_tables, expecting, noting, only, rows
from tests.manual import ROOT

every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
FIGURES = ("n_obs", "df_residual", "deviance", "null_deviance", "log_likelihood", "aic", "dispersion", "converged")
ESTIMATES = ("p_value", "statistic", "conf_low", "conf_high")  # what follows from the estimates and their errors


def slopes(model, pattern=r"(?<![a-z])[xz]$|g\["):
    return only(model.tidy(), re.compile(pattern).search)


def finite_terms(terms):
    """Return a table of terms without the separated ones, whose figures only show where the iteration stopped."""
    return terms.filter([note != "separated" for note in terms["note"].to_pylist()])


def scores(model, source):
    found = model.predict(source).df().prediction
    return (
        found.to_numpy(float, na_value=np.nan)
        if pd.api.types.is_numeric_dtype(found)
        else found.astype(float).to_numpy()
    )


def assert_same_figures(ours, theirs):
    for name in FIGURES:
        assert ours.glance()[name] == pytest.approx(theirs.glance()[name]), name


@every_kind
@pytest.mark.quick("zip", "cpm by", "absorbed linear", "mixed linear")
def test_rows_that_do_not_count_change_nothing(con, kind):
    frame = rows()
    spoilt = frame[:60].assign(
        x=[np.nan] * 20 + [1e3] * 40, g=["a"] * 20 + [None] * 20 + ["new"] * 20, w=[1] * 40 + [0] * 20
    )
    assert_same_tables(
        kind.fit(con, pd.concat([spoilt, frame]), weights="w").tidy(), kind.fit(con, frame, weights="w").tidy()
    )


@every_kind
def test_a_frequency_is_repeated_rows(con, kind):
    frame = rows(500)
    assert_same_tables(
        kind.fit(con, frame, frequency="w").tidy(), kind.fit(con, frame.loc[frame.index.repeat(frame.w)]).tidy()
    )


@every_kind
@pytest.mark.parametrize(("scale", "shift"), [(1e14, 0), (1e-14, 0), (1, 1e7)])
@pytest.mark.quick("multinomial", "by", "lasso", scale=1e14)
@pytest.mark.quick("cpm", "absorbed logistic", shift=1e7)
def test_a_covariates_units_change_no_score(con, kind, scale, shift):
    frame = rows()
    moved = frame.assign(x=frame.x * scale + shift)
    np.testing.assert_allclose(scores(kind.fit(con, moved), moved), scores(kind.fit(con, frame), frame), 1e-4, 1e-5)


@every_kind
@pytest.mark.quick("hurdle", "cpm", "absorbed ridge", "smooth linear")
def test_a_constant_or_collinear_column_is_aliased(con, kind):
    frame, terms = rows().eval("one = 1").eval("twice = 2 * x"), "x + g + one" + " + twice" * kind.is_exact
    is_absorbed = kind.tail.startswith(" | firm")
    model = expecting(["explain 'one'.* wholly"] * is_absorbed, lambda: kind.fit(con, frame, terms))
    added = only(model.tidy(), re.compile("one|twice").search)
    assert set(added["note"].to_pylist()) == {"aliased"} and added["estimate"].null_count == len(added)
    assert_same_tables(slopes(model), slopes(kind.fit(con, frame)))


@every_kind
@pytest.mark.quick("probit", "negative binomial", "multinomial", "cpm by")
def test_a_level_with_no_events_is_named_and_spares_the_rest(con, kind):
    frame = rows()
    frame.loc[frame.index[:40], ["g", "y", "count", "zeros", "grade"]] = "d", 0, 0, 0, 0
    if not kind.is_exact or kind.response not in ("y", "count", "zeros", "grade"):  # a penalty keeps a term finite
        assert kind.fit(con, frame).tidy()["note"].drop_null().to_pylist() == []
        return
    singular = ["is singular"] * (kind == KINDS["mixed logistic"])  # whose firms barely differ in these rows
    named = "have the note 'separated'" if "by" in kind.options else r"^Separation.*g\[d\]"
    model = expecting([named, *singular], lambda: kind.fit(con, frame))
    for row in model.tidy().to_pylist():
        assert row["note"] == ("separated" if row["term"].endswith("g[d]") else None)
    without = expecting(singular, lambda: kind.fit(con, frame[40:]))
    assert_same_tables(slopes(model, "x$"), slopes(without, "x$"))


@every_kind
@pytest.mark.quick("gamma", "cpm", "by", "mixed logistic")
def test_bad_input_is_refused_with_its_cause(con, kind):
    frame = rows()
    with pytest.raises(SqlglmError, match="'x' is infinite"):
        kind.fit(con, frame.assign(x=frame.x.where(frame.index != 5, np.inf)))
    with pytest.raises(SqlglmError, match="constant"):
        kind.fit(con, frame.assign(**{kind.response: 1}))
    with pytest.raises(SqlglmError, match="no rows"):
        kind.fit(con, frame, where="x > 99")


@every_kind
@pytest.mark.quick("negative binomial", "multinomial", "cpm by", "absorbed linear", "mixed linear", "beta")
def test_every_route_gives_the_same_fit_and_scores(con, kind):
    frame = store(con, rows())
    model, in_sql = kind.fit(con, "t", name="m"), kind.fit(con, "t", pushdown=True)
    loaded, new = sqlglm.load(con, "m"), store(con, frame[:50].assign(g=["unseen", *frame.g[1:50]]), "new")
    assert_same_tables(in_sql.tidy(), model.tidy())
    assert loaded.tidy() == model.tidy() and loaded.summary() == model.summary()
    expected = scores(model, new)
    assert list(np.isnan(expected)) == [True] + [False] * 49
    for query in ("FROM m_predict('new')", f"SELECT {loaded.to_sql()} AS prediction FROM new"):
        np.testing.assert_allclose(con.sql(query).df().prediction.astype(float), expected, 1e-9)
    assert_same_tables(loaded.evaluate(), model.evaluate())
    assert_same_tables(loaded.update(". ~ . + z").tidy(), kind.fit(con, "t", "x + g + z").tidy())
    assert_same_tables(loaded.effects(), model.effects())


# Each model's response and options, and its seeds for the test of absorbed effects and for that of groups.
MODELS = {
    "linear": ("level", {}, (0, 7, 14), (0, 13)),
    "probit": ("y", {"link": "probit"}, (1, 8, 15), (1, 14)),
    "quasipoisson": ("count", {"family": "quasipoisson"}, (2, 9, 16), (2, 15)),
    "negative binomial": ("count", {"family": "negative_binomial"}, (3, 10, 17), (3, 16)),
    "gamma": ("amount", {"family": "gamma"}, (4, 11, 18), (4, 17)),
    "log binomial": ("I(level > 0.5)", {"family": "binomial", "link": "log"}, (5, 12, 19), (5, 18)),
    "logistic": ("y", {}, (6, 13, 20), (6, 19)),
    "zinb": ("zeros", {"family": "zinb"}, (), (7, 20)),
    "hurdle": ("zeros", {"family": "hurdle_negative_binomial"}, (), (8, 21)),
    "multinomial": ("grade", {"family": "multinomial"}, (), (9, 22)),
    "cpm": ("grade", {"function": "cpm"}, (), (10, 23)),
    "lasso": ("level", {"penalty": 0.02}, (), (11, 24)),
    "cpm lasso": ("grade", {"function": "cpm", "penalty": 0.02}, (), (12, 25)),
}
ERRORS = [{}, {"se": "hc1"}, {"cluster": "year"}, {"se": "hc3"}, {}]
BOUNDARY = "^The maximum lies on the boundary"  # as the log binomial's does


def drawn(model, seed):
    """Return a table, a response, terms and options, with some awkwardness drawn at random."""
    rng, frame, (response, options, absorbed_seeds, _) = np.random.default_rng(seed), rows(700, seed), MODELS[model]
    frame["x"] = frame.x.mask(rng.random(len(frame)) < 0.02)
    options = options | ({"weights": "w"} if rng.random() < 0.4 else {})
    options |= ERRORS[seed % len(ERRORS)] if absorbed_seeds else {}  # only a plain GLM has every kind of error
    return frame, response, rng.choice(["x + g", "x * g", "x + g + I(2 * x)", "poly(x, 2, raw = TRUE) + g"]), options


@pytest.mark.parametrize(("model", "seed"), [(name, seed) for name, row in MODELS.items() for seed in row[2]])
@pytest.mark.quick("quasipoisson-2", "log binomial-19")
def test_absorbed_effects_are_dummies(con, model, seed):
    frame, response, terms, options = drawn(model, seed)
    store(con, frame)
    warned, explained = [BOUNDARY] * (model == "log binomial"), [r"explain 'I\(2 \* x\)' wholly"] * ("I(" in terms)
    ours = expecting(warned + explained, lambda: sqlglm.fit(con, "t", f"{response} ~ {terms} | firm", **options))
    dummies = expecting(warned, lambda: sqlglm.fit(con, "t", f"{response} ~ {terms} + C(firm)", **options))
    assert ours.glance()["converged"] == dummies.glance()["converged"] == (not warned)

    def own(table):
        return only(table, lambda term: "firm" not in term and term != "(Intercept)")

    assert_same_figures(ours, dummies)
    assert_same_tables(ours.tidy(), own(dummies.tidy()), ignoring=ESTIMATES)
    assert_same_tables(noting(ours.effects)[0], own(noting(dummies.effects)[0]), 1e-3, ESTIMATES)
    assert_same_tables(noting(lambda: ours.means("g"))[0], noting(lambda: dummies.means("g"))[0], 1e-3)
    assert_same_tables(noting(ours.anova)[0], own(noting(dummies.anova)[0]), 1e-3)
    if options.keys() & {"se", "cluster"}:  # which have no profile intervals
        return
    if warned:
        with pytest.raises(SqlglmError, match="no profile intervals: its fit did not converge"):
            ours.tidy(intervals="profile")
    else:
        assert_same_tables(ours.tidy(intervals="profile"), own(dummies.tidy(intervals="profile")), 1e-3)


@pytest.mark.parametrize("model", ["linear", "probit", "quasipoisson", "negative binomial"])
@pytest.mark.quick("probit")
def test_absorbed_effects_are_dummies_in_cross_validation(con, model):
    store(con, rows().assign(firm=lambda frame: frame.firm.where(frame.index > 0, 99)).query("y > 0 or firm < 99"))
    response, options, *_ = MODELS[model]
    ours, dummies = (
        sqlglm.cross_validate(con, "t", f"{response} ~ x {tail}", where="firm < 99", **options)
        for tail in ("| firm", "+ C(firm)")
    )
    assert_same_tables(ours, dummies)


@pytest.mark.parametrize("options", [{"family": "gaussian"}, {"family": "gamma", "link": "log"}])
def test_three_overlapping_factors_converge_with_the_right_degrees_of_freedom(con, options):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        [(i, j, t) for i in range(40) for j in range(40) for t in range(20) if i != j], columns=list("ijt")
    )
    frame = (
        frame.eval("it = i * 20 + t")
        .eval("jt = j * 20 + t")
        .eval("ij = i * 40 + j")
        .assign(x=rng.normal(size=len(frame)))
    )
    frame["y"] = np.exp((frame.x + rng.normal(size=len(frame))) / 3)
    model, said = noting(lambda: sqlglm.fit(con, frame, "y ~ x | it + jt + ij", **options))
    assert model.glance()["converged"] and len(said) == 1
    # Each country's level is in two factors, and so is each year's; and the three kinds share one constant.
    assert model.glance()["df_residual"] == len(frame) - 1 - (800 + 800 + 1_560 - (40 + 40 + 20 - 1))
    dummies = [sparse.csr_array((np.ones(len(frame)), (frame.index, frame[name]))) for name in ("it", "jt", "ij")]
    mean = scores(model, frame)
    residuals = (frame.y - mean) / (mean if "link" in options else 1)
    step = lsqr(sparse.hstack([frame.x.to_numpy()[:, None], *dummies]), residuals, atol=1e-12, btol=1e-12)[0]
    assert abs(step[0]) < 1e-4 * model.tidy()["std_error"][0].as_py()


# The warning of a fit by group, and that of each group which has one.
GROUPS_WARNED = {
    "log binomial": (["2 groups of 'part' have the note 'not converged'"], {"u": [BOUNDARY], "v": [BOUNDARY]}),
    "logistic": (["1 group of 'part' has the note 'separated'"], {"u": [r"^Separation.* for 'g\[c\]', so"]}),
}


@pytest.mark.parametrize(("model", "seed"), [(name, seed) for name, row in MODELS.items() for seed in row[3]])
@pytest.mark.quick("logistic-6", "multinomial-22")
def test_a_fit_by_group_is_the_separate_fits(con, model, seed):
    frame, response, terms, options = drawn(model, seed)
    fit, (warned, own_warnings) = getattr(sqlglm, options.pop("function", "fit")), GROUPS_WARNED.get(model, ([], {}))
    if model == "logistic":
        frame.loc[(frame.part == "u") & (frame.g == "c"), "y"] = 0
    store(con, frame)
    expecting(warned, lambda: fit(con, "t", f"{response} ~ {terms}", by="part", name="m", **options))
    models, questions = sqlglm.load(con, "m"), [lambda model: model.effects(), lambda model: model.means("g")]
    questions += [] if "penalty" in options else [lambda model: model.anova()]
    answers = [noting(lambda ask=ask: ask(models))[0] for ask in questions]
    for group in "uv":
        ours, own = models[group], frame[frame.part == group]
        alone = expecting(
            own_warnings.get(group, []),
            lambda group=group: fit(con, "t", f"{response} ~ {terms}", where=f"part = '{group}'", **options),
        )
        assert ours._record.warnings == alone._record.warnings
        assert ours.tidy()["note"] == alone.tidy()["note"]
        np.testing.assert_allclose(scores(models, own), scores(alone, own), 1e-3, 1e-4)
        assert_same_figures(ours, alone)
        assert_same_tables(*(finite_terms(each.tidy()) for each in (ours, alone)), ignoring=ESTIMATES)
        assert_same_tables(models.evaluate(where=f"part = '{group}' AND x IS NOT NULL"), alone.evaluate())
        for ask, answer in zip(questions, answers, strict=True):
            mine = answer.filter(np.array(answer["part"]) == group).drop_columns("part")
            assert_same_tables(mine, noting(lambda ask=ask, alone=alone: ask(alone))[0], 1e-3, ESTIMATES)
        if "penalty" not in options and options.get("family") != "multinomial":
            np.testing.assert_allclose(
                *(each.predict(own, interval=True).df().conf_low for each in (models, alone)), 1e-3, 1e-4
            )
            whole, part = (
                each.augment().df().query(f"part == {group!r}").select_dtypes("float") for each in (models, alone)
            )
            inside = (part.prediction < 1 - 1e-6) | (
                model != "log binomial"
            )  # at a mean of 1, Cook's distance is 0 / 0
            assert (~inside & part.prediction.notna()).sum() <= 3
            np.testing.assert_allclose(whole[inside.to_numpy()], part[inside], 1e-3, 1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        name
        for name, kind in KINDS.items()
        if kind.is_exact and "cluster" not in kind.options and "(" not in kind.tail and name != "beta"
    ],
)
@pytest.mark.quick("negative binomial", "cpm", "by")
def test_a_tiny_penalty_is_none(con, kind):
    store(con, rows())
    tiny, none = (KINDS[kind].fit(con, "t", penalty=penalty) for penalty in (1e-10, None))
    assert_same_tables(*(each.tidy().select(["term", "estimate", "note"]) for each in (tiny, none)))
    if "by" not in KINDS[kind].options:
        for name in ("deviance", "null_deviance", "log_likelihood", "df_residual", "dispersion"):
            assert tiny.glance()[name] == pytest.approx(none.glance()[name]), name


@pytest.mark.parametrize(
    "kind", ["logistic", "gamma", "negative binomial", "multinomial", "cpm", "absorbed linear", "absorbed logistic"]
)
@pytest.mark.quick("logistic", "cpm")
def test_a_path_has_the_losses_of_cross_validation(con, kind):
    kind, _ = KINDS[kind], store(con, rows(500))
    path = kind.fit(con, "t", penalty="cv", folds="w").candidates.to_pylist()
    family = {"family": "cpm"} if kind.function == "cpm" else kind.options
    for row in (path[5], path[30]):
        folds = sqlglm.cross_validate(con, "t", kind.formula("x + g"), penalty=row["penalty"], folds="w", **family)
        assert row["cv"] == pytest.approx(np.average(folds["loss"], weights=folds["n_obs"]), rel=1e-4)


def test_terms_of_an_ordinal_model_are_chosen_by_their_own_fits(con):
    store(con, rows())
    model = sqlglm.select_terms(con, "t", "grade ~ x + z + g", family="cpm")
    fits = [sqlglm.cpm(con, "t", f"grade ~ {terms}") for terms in ("x + z + g", "x + g", "x + z", "x")]
    best = min(fits, key=lambda each: each.glance()["aic"])
    assert_same_tables(model.tidy(), best.tidy())
    assert_same_tables(model.anova(), best.anova())


def test_the_manual_has_the_declared_table_of_what_combines():
    assert (
        table_of_combinations([*registry.KINDS.values(), registry.kind_of_family("gaussian", is_grouped=True)])
        in (ROOT / "docs" / "more-models.md").read_text()
    )


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"link": "cloglog"}),
        ("amount", {"family": "gamma", "link": "log"}),
        ("amount", {"family": "gamma", "link": "log", "se": "hc3"}),
    ],
)
@pytest.mark.quick(response="y")
def test_absorbed_effects_converge_as_dummies_do_beside_an_outlier(con, response, options):
    frame = rows(400)
    frame.loc[0, ["x", "y", "amount"]] = 40, 0, 1e4
    frame.loc[1, "amount"] = 1e4
    absorbed = sqlglm.fit(con, frame, f"{response} ~ x + g | firm", **options)
    dummies = sqlglm.fit(con, frame, f"{response} ~ x + g + C(firm)", **options)
    assert absorbed.glance()["iterations"] < 20
    assert_same_tables(slopes(absorbed), slopes(dummies))
    if "se" not in options:
        own = re.compile(r"x|g\[").match
        assert_same_tables(*(only(each.tidy(intervals="profile"), own) for each in (absorbed, dummies)))


def test_absorbed_effects_of_a_summed_response_stay_on_the_cells(con):
    store(con, rows(120_000))
    model = sqlglm.fit(con, "t", "amount ~ g | firm", family="gamma", link="log")
    assert model.glance()["passes"] == sqlglm.fit(con, "t", "amount ~ g | firm").glance()["passes"]


@pytest.mark.parametrize("seed", [0, 2, 3])
@pytest.mark.quick(seed=0)
def test_a_reference_level_with_no_events_is_separated_under_the_log_link(con, seed):
    frame, options = rows(70, seed).query("part == 'u'"), {"family": "binomial", "link": "log"}
    frame = frame.assign(y=frame.y * (frame.g != "a"))
    (alone, told), (grouped, _) = (
        noting(lambda by=by: sqlglm.fit(con, frame, "y ~ z + g", by=by, **options)) for by in (None, "part")
    )
    others = sqlglm.fit(con, frame, "y ~ z + g", where="g <> 'a'", **options)
    assert "Separation" in told[0]
    for model in (alone, grouped["u"]):
        assert model.tidy()["note"].to_pylist() == ["separated", None, "separated", "separated"]
        assert_same_tables(slopes(model, "z$"), slopes(others, "z$"))


@pytest.mark.parametrize("name", ["linear", "logistic", "zip", "multinomial", "cpm"])
@pytest.mark.quick("logistic", "cpm")
def test_a_penalised_group_keeps_a_number_that_barely_varies_there(con, name):
    frame, kind = rows(), KINDS[name]
    store(con, frame.assign(x=frame.x.where(frame.part == "v", 1000 + 1e-4 * frame.x)))
    grouped, alone = (kind.fit(con, "t", penalty=0.01, **each) for each in ({"by": "part"}, {"where": "part = 'u'"}))
    assert_same_tables(grouped["u"].tidy(), alone.tidy())
    own = con.sql("FROM t WHERE part = 'u'")
    np.testing.assert_allclose(scores(grouped, own), scores(alone, own), atol=1e-4)
