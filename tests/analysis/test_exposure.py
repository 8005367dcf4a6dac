"""An exposure, in the fit and in the measures of a rate."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import sqlglm
from sqlglm import SqlglmError
from tests.every_kind import assert_same_tables, rows
from tests.tables import of

matplotlib.use("agg")


def test_an_exposure_is_an_offset_and_ranks_by_rate(con):
    rng = np.random.default_rng(0)
    frame = rows(20_000).assign(years=lambda frame: frame.z / 2 + 0.02, claims=lambda frame: rng.poisson(frame.years))
    model = sqlglm.fit(con, frame, "claims ~ x", family="poisson", exposure="years")
    assert_same_tables(model.tidy(), sqlglm.fit(con, frame, "claims ~ x + offset(log(years))", family="poisson").tidy())
    lift = model.lift(bins=5)
    assert of(lift, "lift") == pytest.approx([1] * 5, abs=0.06) and abs(of(model.evaluate(), "gini")[0]) < 0.02
    assert of(lift, "exposure") == pytest.approx([frame.years.sum() / 5] * 5, 1e-3)


def test_an_exposure_keeps_to_the_links_of_a_rate(con):
    frame = rows().assign(years=lambda frame: frame.z + 0.5)
    model = sqlglm.select_link(con, frame, "count ~ x", family="poisson", exposure="years")
    assert of(model.candidates, "link") == ["log"]
    with pytest.raises(SqlglmError, match="not the sqrt link"):
        sqlglm.select_link(con, frame, "count ~ x", family="poisson", exposure="years", links=["log", "sqrt"])
    with pytest.raises(SqlglmError, match=r"interaction\(g, part\)"):
        model.update(cluster="g^part")


def test_a_binary_response_with_an_exposure_has_a_gini_of_rates_and_a_roc_curve_of_chances(con, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"noise": rng.normal(size=2000), "years": rng.uniform(0.02, 1, 2000)})
    frame["y"] = (rng.poisson(2 * frame.years) > 0).astype(int)
    model = sqlglm.fit(con, frame, "y ~ noise", family="binomial", link="cloglog", exposure="years")
    auc, gini = of(model.evaluate(), "auc", "gini")
    ordered = frame.iloc[np.argsort(-model.coef["noise"] * frame.noise)]
    x, y = (np.r_[0, ordered[name].cumsum()] / frame[name].sum() for name in ("years", "y"))
    assert gini == pytest.approx(np.diff(x) @ (y[1:] + y[:-1]) - 1) and auc > 0.7
    x, y = model.plot("roc").axes[0].lines[1].get_data()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(auc, abs=2e-3)
    model.report(tmp_path / "m.html")
    assert f"{frame.y.sum() / frame.years.sum():.2f} events per years" in (tmp_path / "m.html").read_text(
        encoding="utf-8"
    )
