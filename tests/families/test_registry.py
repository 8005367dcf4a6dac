"""A family that the package has never seen needs only its class and a line in the registry."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest

import sqlglm
from sqlglm.algebra import ZERO, exp, lift, log
from sqlglm.families.base import Family, FurtherParameter, RowTerms, diagonal
from sqlglm.families.registry import FAMILIES, family_class, make_family


@dataclass(frozen=True)
class LogNormal(Family):
    """log y is normal about eta, so least squares gives every answer. The mean is exp(eta + sigma^2 / 2)."""

    sigma: float | None = None
    links, other_links = ("log",), ()
    settings, further_parameter = ("sigma",), FurtherParameter("sigma", moves_mean=True)

    def log_sigma(self, etas):
        return etas[1] if self.sigma is None else lift(math.log(self.sigma))

    def terms(self, etas, y):
        inverse, size = exp(-self.log_sigma(etas)), len(etas)
        z = (log(y) - etas[0]) * inverse
        curvature = [[inverse**2, 2 * z * inverse], [2 * z * inverse, 2 * z * z]]
        return RowTerms(
            loss=z * z + 2 * (self.log_sigma(etas) + log(y)) + math.log(2 * math.pi),
            score=[z * inverse, z * z - 1][:size],
            curvature=[row[:size] for row in curvature[:size]],
            information=diagonal(self.working_weights(etas)),
        )

    def working_weights(self, etas):
        return [exp(-2 * self.log_sigma(etas)), ZERO + 2][: len(etas)]

    def mean(self, etas):
        return exp(etas[0] + exp(2 * self.log_sigma(etas)) / 2)


def test_a_new_family_fits_saves_loads_as_itself_and_scores(con, small, monkeypatch):
    monkeypatch.setitem(FAMILIES, "lognormal", f"{__name__}:LogNormal")
    n, x, y = len(small), np.c_[np.ones(len(small)), small.x], np.log(small.amount.to_numpy())
    estimate, (squares,), *_ = np.linalg.lstsq(x, y)
    variance = squares / n
    covariance, means = variance * np.linalg.inv(x.T @ x), np.exp(x @ estimate + variance / 2)
    errors = means * np.sqrt(((x @ covariance) * x).sum(axis=1) + variance**2 / (2 * n))

    fitted = sqlglm.fit(con, "t", "amount ~ x", family="lognormal", name="m")
    for model in (fitted, sqlglm.load(con, "m"), pickle.loads(pickle.dumps(fitted))):
        assert model._record.family == LogNormal("lognormal", model._record.family.link, model.glance()["sigma"])
        assert list(model.coef.values()) == pytest.approx(estimate, abs=1e-7)
        assert model.vcov == pytest.approx(covariance, rel=2e-4)
        assert model.glance()["sigma"] == pytest.approx(math.sqrt(variance), rel=1e-7)
        assert model.glance()["sigma_std_error"] == pytest.approx(math.sqrt(variance / (2 * n)), rel=1e-4)
        assert model.glance()["aic"] == pytest.approx(n * (math.log(2 * math.pi * variance) + 1) + 2 * y.sum() + 6)
        scores = model.predict(small, interval=True).df()
        assert scores.prediction.to_numpy() == pytest.approx(means, rel=1e-7)
        assert scores.std_error.to_numpy() == pytest.approx(errors, rel=1e-4)
    assert con.sql("FROM m_predict('t')").df().prediction.to_numpy() == pytest.approx(means, rel=1e-7)
    assert fitted.anova()["statistic"].to_pylist() == pytest.approx([n * math.log(y.var() / variance)], rel=1e-4)

    monkeypatch.delitem(FAMILIES, "lognormal")
    with pytest.raises(sqlglm.SqlglmError, match="Unknown family 'lognormal'"):
        sqlglm.load(con, "m").predict("t")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_rebuilt_from_its_settings_under_each_link_that_it_declares(name):
    declared = family_class(name)
    settings = {each: 1.5 for each in declared.settings if each not in ("truncated_below", "censored_above")}
    assert make_family(name, **settings).link.name == declared.links[0]
    for link in (*declared.links, *declared.other_links):
        family = make_family(name, link, **settings)
        assert (family.name, family.link.name, family.estimated_parameter) == (name, link, None)
        assert {each: getattr(family, each) for each in settings} == settings
