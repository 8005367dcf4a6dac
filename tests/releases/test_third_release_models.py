"""A model of every kind and family, saved and pickled by the third release, commit 354a2a5, with its answers.

Add to this file, and never edit it to make it pass. README.md says how the release itself runs it.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sqlglm

SAVED = Path(__file__).parent / "models_of_third_release"
NEGATIVE_BINOMIAL = {"family": "negative_binomial"}
MODELS = {
    "gaussian": ("fit", "level ~ x + g", {"weights": "w"}),
    "binomial": ("fit", "y ~ x * part + I(2 * x)", {"frequency": "w", "where": "z > 0.1"}),
    "trials": ("fit", "cbind(count, w) ~ x", {"link": "probit", "method": "irls"}),
    "poisson": ("fit", "count ~ x + g", {"family": "poisson", "exposure": "w"}),
    "gamma": ("fit", "amount ~ ns(x, 2)", {"family": "gamma", "se": "hc3"}),
    "inverse_gaussian": ("fit", "amount ~ g", {"family": "inverse_gaussian"}),
    "quasibinomial": ("fit", "y ~ x", {"family": "quasibinomial", "link": "cloglog"}),
    "quasipoisson": ("fit", "count ~ g", {"family": "quasipoisson", "link": "sqrt"}),
    "tweedie": ("fit", "zeros ~ x", {"family": "tweedie", "power": 1.5}),
    "negative_binomial": ("fit", "count ~ x + g", NEGATIVE_BINOMIAL),
    "fixed_alpha": ("fit", "count ~ x", {**NEGATIVE_BINOMIAL, "alpha": 0.4, "cluster": "firm"}),
    "zip": ("fit", "zeros ~ x | w", {"family": "zip"}),
    "zinb": ("fit", "zeros ~ x | 1", {"family": "zinb"}),
    "hurdle_poisson": ("fit", "zeros ~ x", {"family": "hurdle_poisson"}),
    "hurdle_negative_binomial": ("fit", "zeros ~ x | w", {"family": "hurdle_negative_binomial"}),
    "truncated": ("fit", "I(count + 1) ~ x", {**NEGATIVE_BINOMIAL, "truncated_below": 1}),
    "censored": ("fit", "count ~ x", {"family": "poisson", "censored_above": 5}),
    "multinomial": ("fit", "grade ~ x + part", {"family": "multinomial"}),
    "cpm": ("cpm", "grade ~ x + g", {}),
    "cpm_clustered": ("cpm", "grade ~ x", {"link": "loglog", "cluster": "firm"}),
    "cpm_binned": ("cpm", "level ~ x", {"method": "bin", "levels": 5, "link": "probit"}),
    "cpm_divided": ("cpm", "grade ~ x", {"method": "divide", "subsets": 2}),
    "by_glm": ("fit", "y ~ x + g", {"by": "part"}),
    "by_negative_binomial": ("fit", "count ~ x", {**NEGATIVE_BINOMIAL, "by": "part"}),
    "by_zip": ("fit", "zeros ~ x | 1", {"family": "zip", "by": "part"}),
    "by_multinomial": ("fit", "grade ~ x", {"family": "multinomial", "by": "part"}),
    "by_cpm": ("cpm", "grade ~ x", {"by": "part"}),
    "by_ridge": ("fit", "level ~ x", {"by": "part", "penalty": 0.1, "l1_ratio": 0}),
    "lasso": ("fit", "y ~ x + w + g", {"penalty": 0.03}),
    "path": ("fit", "level ~ x + w", {"penalty": [0.3, 0.03, 0.003], "folds": "w", "choose": "1se"}),
    "cpm_lasso": ("cpm", "grade ~ x + w", {"penalty": 0.01}),
    "multinomial_ridge": ("fit", "grade ~ x", {"family": "multinomial", "penalty": 0.01, "l1_ratio": 0}),
    "subsample": ("subsample", "level ~ x", {"size": 40}),
    "mr": ("fit", "y ~ x", {"method": "mr", "partition": "quantiles(4, x, z)"}),
    "smr": ("fit", "level ~ x", {"method": "smr", "partition": "quantiles(3, x, z)"}),
    "published": ("fit", "y ~ x", {"exact": False, "partition": "quantiles(2, x, z)", "iterations": 3}),
    "mixed_linear": ("fit", "level ~ x + (x || firm)", {}),
    "mixed_logistic": ("fit", "y ~ x + (1 | firm)", {}),
    "mixed_negative_binomial": ("fit", "count ~ x + (1 | firm)", NEGATIVE_BINOMIAL),
    "smooth_linear": ("fit", "level ~ s(x, k = 4)", {"reml": False}),
    "smooth_poisson": ("fit", "count ~ part + s(x, k = 4)", {"family": "poisson"}),
    "absorbed_linear": ("fit", "level ~ x | firm + g", {"cluster": "firm"}),
    "absorbed_logistic": ("fit", "y ~ x | firm", {}),
    "absorbed_negative_binomial": ("fit", "count ~ x | firm", NEGATIVE_BINOMIAL),
    "chosen_link": ("select_link", "y ~ x", {"links": ["probit", "cauchit"]}),
    "chosen_terms": ("select_terms", "level ~ x + w", {"criterion": "bic"}),
}
MEMBERS = {"group_of_negative_binomial": "by_negative_binomial", "group_of_cpm": "by_cpm"}  # each is the group u
DRAWN = ("subsample", "cpm_divided")  # a later release may draw other rows when it refits these
HELD = ("history", "representatives", "candidates", "absorbed", "variances", "random_effects", "smooths", "intercepts")
NEW = pd.DataFrame(
    {"x": [-1, 0.5, 1.5], "z": 1.0, "w": [1, 2, 3], "g": list("abc"), "part": list("uvu"), "firm": [0, 3, 5]}
)
pytestmark = pytest.mark.filterwarnings("ignore::sqlglm.SqlglmWarning")
every_model = pytest.mark.parametrize("name", [*MODELS, *MEMBERS])


def rows():
    return pd.read_csv(SAVED / "t.csv")


def questions(model, source):
    """Return, by name, functions that each ask the model for one table."""

    def predicted(**options):
        return model.predict(NEW, **options).to_arrow_table().drop_columns(list(NEW))

    return {
        "description": lambda: {"of": [type(model).__name__, model.formula, model.family, model.link]},
        "tidy": model.tidy,
        "glance": model.glance,
        "vcov": lambda: {"entries": model.vcov.ravel().tolist()},
        **{name: lambda name=name: getattr(model, name) for name in (*HELD, "sample")},
        "predictions": predicted,
        "intervals": lambda: predicted(interval=True),
        "probabilities": lambda: {"first": predicted(type="probabilities")["probabilities"][0].as_py()[:3]},
        "evaluate": lambda: model.evaluate(source),
        "effects": lambda: model.effects(source=source),
    }


def columns(table):
    """Return an Arrow table, or the dict that `glance` gives, as a dict of lists."""
    if isinstance(table, dict):
        return {name: value if isinstance(value, list) else [value] for name, value in table.items()}
    return table.to_pydict()


def simulated(count=240):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=count), "z": rng.uniform(0, 2, count), "w": rng.integers(1, 4, count)})
    frame["g"], frame["part"] = rng.choice(list("abc"), count), rng.choice(list("uv"), count)
    frame["firm"] = rng.integers(0, 6, count)
    eta = 0.5 * frame.x + 0.4 * (frame.g == "b") + (frame.firm - 2.5) * (0.3 + 0.1 * frame.x)
    counts = rng.poisson(np.exp(eta / 2 + 1.2) * rng.gamma(2, 0.5, count))
    return frame.assign(
        level=eta + 0.3 * frame.x**2 + rng.normal(size=count),
        y=(eta + rng.logistic(size=count) > 0).astype(int),
        count=counts,
        zeros=counts * (rng.random(count) > 0.3),
        amount=rng.gamma(4, np.exp(eta / 4) / 4),
        grade=np.digitize(eta + rng.logistic(size=count), [-0.7, 0.7]),
    ).round(3)


def dump():
    """Save and pickle the models, and keep each answer that the release does not refuse. Run once, on that release."""
    warnings.simplefilter("ignore")
    con, answers = sqlglm.connect(), {}
    con.from_df(simulated()).create("t")
    models = {name: getattr(sqlglm, f)(con, "t", formula, **options) for name, (f, formula, options) in MODELS.items()}
    models |= {name: models[whole]["u"] for name, whole in MEMBERS.items()}
    (SAVED / "pickles").mkdir(parents=True)
    for name, model in models.items():
        (SAVED / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(model))
        model.save(name)
        answers[name] = {"updated": columns(model.update(". ~ . + z").tidy().select(["term", "estimate", "std_error"]))}
        for question, ask in questions(model, None).items():
            try:
                table = ask()
            except sqlglm.SqlglmError:
                continue
            if table is not None:
                answers[name][question] = columns(table)
    con.execute(f"EXPORT DATABASE '{SAVED}'")
    (SAVED / "load.sql").write_text((SAVED / "load.sql").read_text().replace(f"{SAVED}/", ""))
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in answers.items())
    (SAVED / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def answers_of(name):
    return json.loads((SAVED / "expected.json").read_text())[name]


def near(value, tolerance):
    if isinstance(value, list):
        return [near(each, tolerance) for each in value]
    return pytest.approx(value, rel=tolerance, abs=1e-10, nan_ok=True) if isinstance(value, float) else value


def assert_answers(model, name, source=None):
    """Check every table that the release gave. A later release may add columns after those that it had."""
    asked = questions(model, source)
    for question, expected in answers_of(name).items():
        if question != "updated":
            found = columns(asked[question]())
            assert list(found)[: len(expected)] == list(expected), question
            # The figures that are summed from the rows again have the promised accuracy. The others were saved.
            tolerance = 1e-4 if question in ("evaluate", "effects") else 1e-8
            for column, values in expected.items():
                assert found[column] == near(values, tolerance), (question, column)
    assert model.formula in model.summary()


def assert_updates(con, model, name, source=None):
    found, expected = columns(model.update(". ~ . + z", source=source).tidy()), answers_of(name)["updated"]
    if name in DRAWN:
        function, formula, options = MODELS[name]
        direct = getattr(sqlglm, function)(con, "t" if source is None else source, f"{formula} + z", **options)
        expected = columns(direct.tidy())
    assert found["term"] == expected["term"]
    assert found["std_error"] == near(expected["std_error"], 2e-4)
    for ours, theirs, error in zip(found["estimate"], expected["estimate"], expected["std_error"], strict=True):
        assert ours == theirs or abs(ours - theirs) < 2e-4 * (error or 0.1)  # a penalised term has no error


@pytest.fixture(scope="module")
def database():
    """A database that holds the release's tables. Each test writes only under the name of its own model."""
    with sqlglm.connect() as con:
        con.execute(f"IMPORT DATABASE '{SAVED}'")
        con.from_df(NEW).create("new")
        yield con


@every_model
def test_a_saved_model_gives_the_releases_answers_and_can_be_updated_and_saved_again(database, name):
    scores = near(answers_of(name)["predictions"]["prediction"], 1e-8)
    assert_updates(database, sqlglm.load(database, name), name)
    for _ in range(2):
        model = sqlglm.load(database, name)
        assert_answers(model, name)
        assert database.sql(f"FROM {name}_predict('new')").to_arrow_table()["prediction"].to_pylist() == scores
        model.save(name)


@every_model
def test_a_pickle_gives_the_releases_answers_and_can_be_updated_and_saved(name):
    model = pickle.loads((SAVED / "pickles" / f"{name}.pickle").read_bytes())
    assert_answers(model, name, rows())
    with sqlglm.connect() as con:
        assert_updates(con, model, name, rows())
        model.save("m", to=con)
        for again in (sqlglm.load(con, "m"), pickle.loads(pickle.dumps(model))):
            assert columns(again.tidy()) == columns(model.tidy())
            assert again.scores(NEW).equals(model.scores(NEW))


if __name__ == "__main__":
    dump()
