"""Rows, models and assertions for the tests which check that two ways to write a model give one fit."""

import numpy as np
import pytest

from tests.conftest import mixed_frame

FIGURES = ("n_obs", "df_residual", "deviance", "null_deviance", "aic", "dispersion")


GLMS = [
    ("level ~ x + g", {"weights": "w"}),
    ("count ~ x * z + offset(log(exposure))", {"family": "poisson", "frequency": "w"}),
    ("y ~ x + ns(z, knots = 2, Boundary.knots = c(1, 3))", {"link": "probit", "se": "hc1"}),
    ("amount ~ I(x + 1e6) + I(z * 1e-14)", {"family": "gamma"}),
]


def scores(model, source="t"):
    return model.predict(source).df().prediction.to_numpy()


def assert_same_terms(ours, expected, atol=1e-4):
    ours, expected = (each.to_pandas().set_index("term") for each in (ours, expected))
    ours = ours[ours.estimate.notna() & (ours.note != "separated")]
    errors = expected.std_error[ours.index]
    np.testing.assert_allclose(ours.estimate / errors, expected.estimate[ours.index] / errors, atol=atol)
    np.testing.assert_allclose(ours.std_error, errors, rtol=1e-4)
    np.testing.assert_allclose(ours.conf_low / errors, expected.conf_low[ours.index] / errors, atol=1e-3)


def figures(model):
    return pytest.approx({name: model.glance()[name] or 0 for name in FIGURES}, rel=1e-5)


def panel(rows=900, firms=60, years=7, seed=0):
    frame, rng = mixed_frame(rows, seed), np.random.default_rng(seed)
    firm = (firms * rng.random(rows) ** 2).astype(int)
    return frame.assign(firm=firm, year=2000.0 + rng.integers(0, years, rows), x=frame.x + firm / firms, id=range(rows))
