"""Every kind of model. A new kind joins the shared suites by adding one row."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

import sqlglm


@dataclass(frozen=True)
class Kind:
    response: str
    options: dict = field(default_factory=dict)
    function: str = "fit"
    tail: str = ""  # what follows the terms in the formula
    is_exact: bool = True  # whether it maximises the likelihood itself

    def formula(self, terms):
        return f"{self.response} ~ {terms}{self.tail}"

    def fit(self, con, source, terms="x + g", **options):
        return getattr(sqlglm, self.function)(con, source, self.formula(terms), **self.options | options)


KINDS = {
    "linear": Kind("level"),
    "logistic": Kind("y"),
    "probit": Kind("y", {"link": "probit"}),
    "poisson": Kind("count", {"family": "poisson"}),
    "gamma": Kind("amount", {"family": "gamma", "link": "log"}),
    "negative binomial": Kind("count", {"family": "negative_binomial"}),
    "zip": Kind("zeros", {"family": "zip"}, tail=" | z"),
    "hurdle": Kind("zeros", {"family": "hurdle_negative_binomial"}, tail=" | z"),
    "multinomial": Kind("grade", {"family": "multinomial"}),
    "cpm": Kind("grade", function="cpm"),
    "absorbed linear": Kind("level", tail=" | firm + year"),
    "absorbed logistic": Kind("y", tail=" | firm"),
    "absorbed negative binomial": Kind("count", {"family": "negative_binomial"}, tail=" | firm"),
    "clustered": Kind("count", {"family": "poisson", "cluster": "firm"}),
    "by": Kind("y", {"by": "part"}),
    "cpm by": Kind("grade", {"by": "part"}, "cpm"),
    "mixed linear": Kind("level", tail=" + (1 | firm)"),
    "mixed logistic": Kind("y", tail=" + (1 | firm)"),
    "mixed negative binomial": Kind("count", {"family": "negative_binomial"}, tail=" + (1 | firm)"),
    "smooth linear": Kind("level", tail=" + s(time, k = 5)"),
    "smooth poisson": Kind("count", {"family": "poisson"}, tail=" + s(time, k = 5)"),
    "lasso": Kind("y", {"penalty": 0.003}, is_exact=False),
    "absorbed ridge": Kind("level", {"penalty": 0.01, "l1_ratio": 0}, tail=" | firm", is_exact=False),
    "beta": Kind("share", {"family": "beta"}),
}


def rows(count=900, seed=0):
    """Predictors, groups, and a response for each kind."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=count), "z": rng.uniform(0, 2, count), "w": rng.integers(1, 4, count)})
    frame["g"], frame["part"] = rng.choice(list("abc"), count), rng.choice(list("uv"), count)
    frame["firm"], frame["year"] = rng.integers(0, 12, count), rng.integers(2000, 2005, count)
    eta = 0.5 * frame.x + 0.4 * (frame.g == "b") + 0.3 * (frame.part == "u") + rng.normal(0, 0.3, 12)[frame.firm]
    counts = rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, count))
    return frame.assign(
        level=eta + rng.normal(size=count),
        y=(eta + rng.logistic(size=count) > 0).astype(int),
        count=counts,
        zeros=counts * (rng.random(count) > 0.2 + 0.1 * frame.z),
        amount=rng.gamma(4, np.exp(eta / 2) / 4),
        grade=np.digitize(eta + rng.logistic(size=count), [-0.7, 0.7]),
        time=(eta + rng.normal(size=count)).round().clip(-2, 3),
        share=rng.beta(9 / (1 + np.exp(-eta)), 9 / (1 + np.exp(eta))),
    )


def noting(work):
    """The result, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(each.message) for each in caught]


def expecting(patterns, work):
    """Return the result of `work`, which must give exactly one warning for each pattern, in their order."""
    result, said = noting(work)
    assert len(said) == len(patterns) and all(map(re.search, patterns, said)), said
    return result


def assert_same_tables(ours, theirs, tolerance=2e-4, ignoring=("p_value",)):
    assert ours.column_names == theirs.column_names
    for name in (name for name in ours.column_names if name not in ignoring):
        if pa.types.is_floating(ours[name].type):
            np.testing.assert_allclose(
                ours[name].to_numpy(), theirs[name].to_numpy(), tolerance, tolerance / 10, err_msg=name
            )
        else:
            assert ours[name].to_pylist() == theirs[name].to_pylist(), name


def only(table, test):
    """Return the rows of a table of terms whose term passes the test. There must be some, or nothing is compared."""
    chosen = table.filter([bool(test(term)) for term in table["term"].to_pylist()])
    assert len(chosen), table["term"]
    return chosen
