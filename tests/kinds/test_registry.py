"""A kind is chosen once and saved, and one that the package has never seen needs only to be written and listed."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf

import sqlglm
from sqlglm import SqlglmError
from sqlglm.algebra import ONE, column, exp
from sqlglm.estimators.data.basis import centred_basis
from sqlglm.estimators.data.specification import specify
from sqlglm.estimators.data.variables import RESPONSE
from sqlglm.estimators.fitter.diagnosis import diagnose_solution
from sqlglm.estimators.fitter.recording import Estimates, criteria, record_of
from sqlglm.estimators.fitter.sandwich import Bread, Counts, Scores, sandwich
from sqlglm.families.registry import FAMILIES
from sqlglm.kinds.base import Kind, Predictions, Targets
from sqlglm.kinds.grouped.kind import Grouped
from sqlglm.kinds.mean import Mean
from sqlglm.kinds.registry import KINDS
from sqlglm.kinds.traits import Ability, Trait
from sqlglm.kinds.wording import Wording, on_link_scale
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import System
from tests.conftest import store
from tests.every_kind import rows


class Median(Mean):
    """A linear model of log(y) that predicts y's median, and has no random effects."""

    name, title, family_option = "median", "a model of a median", "median"
    cannot = {Trait.RANDOM: "it is only a test. Leave them out", Ability.LEVERAGE: "it is only a test"}  # noqa: RUF012

    def prediction(self, record, shared=True):
        return exp(record.etas[0])

    def predictions(self, record, request):
        return Predictions({"prediction": self.prediction(record)})

    def measures(self, record, y):
        return {"share_above": (1 + (y - record.etas[0]) / abs(y - record.etas[0])) / 2}

    def sections(self, record):
        sections = super().sections(record)
        return sections._replace(footing=[*sections.footing, "It predicts a median."])

    def wording(self, record):
        return replace(super().wording(record), model="a median regression")


@pytest.fixture
def with_median(monkeypatch):
    monkeypatch.setitem(FAMILIES, "median", FAMILIES["gaussian"])
    monkeypatch.setitem(KINDS, "median", Median())


@pytest.mark.parametrize("by", [None, "part"])
def test_a_new_kind_does_its_own_work_fresh_loaded_and_by_group(con, with_median, by, tmp_path):
    frame = store(con, rows())
    theirs = smf.ols(f"np.log(amount) ~ x{' * part' if by else ''}", frame).fit()
    medians = np.exp(theirs.fittedvalues.to_numpy())

    fitted = sqlglm.fit(con, "t", "log(amount) ~ x", family="median", by=by, name="m")
    for model in (fitted, sqlglm.load(con, "m"), fitted.update(". ~ x")):
        assert model.predict("t").df().prediction.to_numpy() == pytest.approx(medians)
        assert model.evaluate().to_pylist() == [{"n_obs": 900, "share_above": pytest.approx((theirs.resid > 0).mean())}]
        assert "It predicts a median." in (model["u"] if by else model).summary()
        assert "leverage" not in model.augment().columns
    assert pickle.loads(pickle.dumps(fitted)).scores(frame).to_numpy() == pytest.approx(medians)
    for query in ("FROM m_predict('t')", f"SELECT {fitted.to_sql()} AS prediction FROM t"):
        assert con.sql(query).df().prediction.to_numpy() == pytest.approx(medians)
    with pytest.raises(SqlglmError, match="both a model of a median and random effects: it is only a test"):
        sqlglm.fit(con, "t", "log(amount) ~ x + (1 | firm)", family="median", by=by)
    fitted.report(tmp_path / "m.html")
    assert "This is a median regression" in (tmp_path / "m.html").read_text(encoding="utf-8")


class Moments(Kind):
    """Least squares with robust errors, solved from one pass with no likelihood. The formula asks for it."""

    name, title = "moments", "a method of moments"
    cannot = {Ability.RATIOS: "it has no likelihood"}  # noqa: RUF012

    def is_asked_for(self, family, formula):
        return formula.startswith("I(+")

    def fit(self, data, options):
        basis, y, n = centred_basis(data, data.equations, data.rows), column(RESPONSE), data.profile.size
        sums = moments(data.rows, basis.working, Request(vectors=[[y]], matrices=[[[ONE]]]), "")
        system = System(sums.matrices[0][0])
        slopes, df = system.solve(sums.vectors[0][0]), n - basis.working.size
        scores = Scores(data.rows, basis.working, [y - basis.working.linear(slopes)])
        counts = Counts(data=data, prior_weight=ONE, n_obs=n, df_residual=df, estimates_dispersion=True)
        errors = sandwich(Bread(system.inverse(), 1.0, basis.variances), scores, counts, options)
        specification = specify(data, basis, "gaussian", "identity", {}, data.formula.response[0].text, "1")
        estimates = Estimates(slopes, None, diagnose_solution(basis, system, ()), [])
        figures = {"n_obs": n, "df_residual": df, "criteria": criteria(None, len(slopes), n)}
        return record_of(data, basis, specification, estimates, errors, **figures)

    def prediction(self, record, shared=True):
        return record.etas[0]

    def predictions(self, record, request):
        return Predictions({"prediction": self.prediction(record)})

    def compared(self, record, etas, y):
        return y, etas[0]

    def loss(self, record, etas, y):
        return (y - etas[0]) ** 2

    def targets(self, record, type):
        return Targets({None: lambda etas: (etas[0], [])}, record.covariance)

    def wording(self, record):
        return Wording("a regression by moments", [on_link_scale("identity", "", "the outcome")])


@pytest.mark.parametrize("by", [None, "part"])
def test_a_kind_needs_no_family_and_no_likelihood(con, monkeypatch, by, tmp_path):
    monkeypatch.setitem(KINDS, "moments", Moments())
    frame = store(con, rows())
    own = frame if by is None else frame[frame.part == "u"]
    theirs = smf.ols("level ~ x + z", own).fit(cov_type="cluster", cov_kwds={"groups": own.firm})

    small = sqlglm.fit(con, "t", "I(+level) ~ x", cluster="firm", se="hc1", by=by)
    small.update(". ~ . + z", name="m").report(tmp_path / "m.html")
    assert "a regression by moments" in (tmp_path / "m.html").read_text(encoding="utf-8")
    model = sqlglm.load(con, "m")["u"] if by else sqlglm.load(con, "m")
    assert model._record.kind == Moments()
    for table in (model.tidy()[1:], model.effects()):
        assert table["estimate"].to_numpy() == pytest.approx(theirs.params[1:])
        assert table["std_error"].to_numpy() == pytest.approx(theirs.bse[1:])
    assert model.evaluate()["r_squared"][0].as_py() == pytest.approx(theirs.rsquared)
    assert model.scores(own).to_numpy() == pytest.approx(theirs.fittedvalues)
    with pytest.raises(SqlglmError, match="needs a likelihood, which a method of moments does not have"):
        sqlglm.select_terms(con, "t", "I(+level) ~ x + z")


def test_a_saved_kind_that_is_unknown_is_never_taken_for_another(con, with_median, monkeypatch):
    store(con, rows())
    sqlglm.fit(con, "t", "log(amount) ~ x", family="median", name="m")
    monkeypatch.delitem(KINDS, "median")
    with pytest.raises(SqlglmError, match=r"of the kind 'median', which this sqlglm lacks\. Upgrade"):
        sqlglm.load(con, "m")


def test_the_saved_names_of_the_kinds_stay_as_they_are(con):
    store(con, rows())
    sqlglm.fit(con, "t", "y ~ x", name="a")
    sqlglm.fit(con, "t", "grade ~ x", family="multinomial", name="b")
    sqlglm.cpm(con, "t", "grade ~ x", by="part", name="c")
    saved = [
        json.loads(text) for (text,) in con.sql("SELECT specification FROM sqlglm_models ORDER BY model").fetchall()
    ]
    assert [each["kind"] for each in saved] == [["mean"], ["classes"], ["ordinal", "grouped"]]
    assert [each["kind"] for each in saved[-1]["members"].values()] == [["ordinal"]] * 2


def test_a_fit_by_group_inherits_no_answer_of_a_single_model():
    """A default that it inherited would ignore what the inner kind does."""
    asked = {name for name in [*vars(Kind), *Kind.__annotations__] if not name.startswith("_")}
    assert asked - vars(Grouped).keys() == {"single"}
