"""Outside answers: statsmodels, and a plain Newton fit on scipy's distributions where statsmodels clips."""

import warnings

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

from benchmarks.designs import DISTRIBUTIONS

LINKS = {
    "identity": sm.families.links.Identity,
    "log": sm.families.links.Log,
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
    "cloglog": sm.families.links.CLogLog,
    "loglog": sm.families.links.LogLog,
    "cauchit": sm.families.links.Cauchy,
    "inverse": sm.families.links.InversePower,
    "inverse_squared": sm.families.links.InverseSquared,
    "sqrt": sm.families.links.Sqrt,
}
FAMILIES = {
    "gaussian": (sm.families.Gaussian, "identity"),
    "binomial": (sm.families.Binomial, "logit"),
    "poisson": (sm.families.Poisson, "log"),
    "gamma": (sm.families.Gamma, "inverse"),
    "inverse_gaussian": (sm.families.InverseGaussian, "inverse_squared"),
}


def glm(frame, formula, family, link=None, fit=None, **arguments):
    kind, default = FAMILIES[family]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.glm(formula, frame, family=kind(LINKS[link or default](), check_link=False), **arguments)
        return model.fit(atol=1e-11, maxiter=200, tol_criterion="params", **(fit or {}))


def our_name(term):
    """A patsy column's name as sqlglm spells it, with the variables of an interaction sorted."""
    term = term.replace("[T.", "[").replace("C(", "").replace(")[", "[").replace("np.", "")
    return "(Intercept)" if term == "Intercept" else ":".join(sorted(term.split(":")))


def assert_agrees(model, result, tolerance=1e-4):
    """The accuracy promise, against a statsmodels result."""
    ours = {our_name(row["term"]): row for row in model.tidy().to_pylist() if row["note"] is None}
    assert ours.keys() == set(map(our_name, result.params.index))
    rows = [ours[our_name(term)] for term in result.params.index]
    assert_close(
        [row["estimate"] for row in rows], [row["std_error"] for row in rows], result.params, result.bse, tolerance
    )


def assert_close(estimates, errors, true_estimates, true_errors, tolerance=1e-4):
    assert np.max(np.abs(np.asarray(estimates) - true_estimates) / true_errors) <= tolerance
    assert np.max(np.abs(np.asarray(errors) / true_errors - 1)) <= tolerance


def columns(model):
    terms = model.tidy()
    terms = terms.filter(terms["estimate"].is_valid())
    return terms["estimate"].to_numpy(), terms["std_error"].to_numpy()


def assert_same(model, other, tolerance=1e-4):
    assert_close(*columns(model), *columns(other), tolerance)


def assert_same_figures(model, other):
    for name in ("n_obs", "n_dropped", "deviance", "null_deviance", "aic"):
        ours, theirs = model.glance()[name], other.glance()[name]
        assert ours == theirs or abs(ours / theirs - 1) < 1e-7, name


def binary_maximum(x, y, link, start):
    """Newton's method with a numerical second derivative. Returns the estimates and R's standard errors."""
    law, best = DISTRIBUTIONS[link], np.array(start)

    def rates(eta):
        with np.errstate(all="ignore"):
            density = law.logpdf(eta)
            return np.nan_to_num(np.exp(density - law.logcdf(eta))), np.nan_to_num(np.exp(density - law.logsf(eta)))

    def score(eta):
        up, down = rates(eta)
        return np.where(y == 1, up, -down)

    for _ in range(3):
        eta = x @ best
        weight = (score(eta - 1e-5) - score(eta + 1e-5)) / 2e-5
        step = np.linalg.solve((x.T * weight) @ x, gradient := score(eta) @ x)
        best += step
        if abs(step @ gradient) < 1e-8:  # After a step of under 1e-4 standard errors, the next would be near 1e-8.
            break
    up, down = rates(x @ best)
    return best, np.sqrt(np.linalg.inv((x.T * (up * down)) @ x).diagonal())
