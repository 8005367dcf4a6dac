"""The Model that every estimator returns."""

from __future__ import annotations

import html
import math
from contextlib import AbstractContextManager
from typing import Any

import pyarrow as pa

from sqlglm import option_checks
from sqlglm.algebra import Array
from sqlglm.analysis.observed import observed_rows
from sqlglm.analysis.overdispersion import dispersion_tests
from sqlglm.analysis.summary import summarise
from sqlglm.analysis.tables import intercepts, widened
from sqlglm.engines.sites import engine_for
from sqlglm.errors import checks_keywords
from sqlglm.passes.rows import Rows
from sqlglm.plots import figures
from sqlglm.record import Record
from sqlglm.scoring import outputs
from sqlglm.scoring.scorer import scored
from sqlglm.scoring.wald import tidy_table
from sqlglm.storage import models as storage

_LEVEL = option_checks.real(0, 1)


class Model:
    """A fitted model. `sqlglm.fit` and `sqlglm.load` make these."""

    def __init__(self, con: Any, record: Record, source: Any = None) -> None:
        self._con = con
        self._record = record
        self._source = record.source if source is None else source

    @property
    def formula(self) -> str:
        """The formula as fitted. After `select_terms`, the one chosen."""
        return self._record.specification.formula

    @property
    def family(self) -> str:
        """The name of the family, or "cpm"."""
        return self._record.specification.family

    @property
    def link(self) -> str:
        """The name of the link."""
        return self._record.specification.link

    @property
    def coef(self) -> dict[str, float | None]:
        """Each term's estimate; None where it is aliased."""
        pairs = zip(self._record.terms, self._record.reported[0].tolist(), strict=True)
        return {name: None if math.isnan(value) else value for name, value in pairs}

    @property
    def vcov(self) -> Array:
        """The covariance of the estimates, in the order of `coef`; NaN where a term is aliased."""
        return self._record.reported[1].copy()

    @property
    def history(self) -> pa.Table:
        """A row for each iteration on the full data."""
        return self._record.history

    @property
    def representatives(self) -> pa.Table | None:
        """The points that stood for the rows in the last pass that built any."""
        table = self._record.tables.get("representatives")
        return None if table is None else widened(table, self._record.terms)

    @property
    def candidates(self) -> pa.Table | None:
        """Each model that a selection tried, its criteria, and whether they are exact."""
        return self._record.tables.get("candidates")

    @property
    def sample(self) -> pa.Table | None:
        """A subsample's rows, with `sample_draws` and `sample_weight`."""
        return self._record.sample

    @property
    def intercepts(self) -> pa.Table | None:
        """A cumulative probability model's alpha(y), for every level but the last."""
        return intercepts(self._record)

    @checks_keywords
    def tidy(self, *, exponentiate: bool = False, conf_level: float = 0.95) -> pa.Table:
        """Return a table with a row for each term: its estimate, standard error, Wald test and interval, and a note.

        Parameters
        ----------
        exponentiate
            Turn the estimate and the interval into odds or rate ratios.
        conf_level
            The level of the interval.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x")
        >>> round(model.tidy(exponentiate=True)["estimate"][1].as_py(), 2)
        1.49
        """
        return tidy_table(
            self._record, _LEVEL("conf_level", conf_level), option_checks.flag("exponentiate", exponentiate)
        )

    def glance(self) -> dict[str, Any]:
        """Return the figures of the fit as a whole, such as `n_obs`, `deviance` and `aic`, as R's glm gives them.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> sqlglm.fit(con, rows, "y ~ x").glance()["df_residual"]
        768
        """
        return dict(self._record.figures)

    def summary(self) -> str:
        """Return the model as text: what was fitted, the table of terms, the figures and any warnings.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> sqlglm.fit(con, rows, "y ~ x").summary().splitlines()[1]
        'binomial, logit link, on 770 rows of (relation)'
        """
        return summarise(self._record)

    @checks_keywords
    def predict(
        self,
        source: Any,
        *,
        type: str | None = None,
        interval: bool = False,
        conf_level: float = 0.95,
        quantile: float | None = None,
        threshold: Any = None,
    ) -> Any:
        """Return the source's columns and `prediction`, as a lazy relation of the model's engine.

        Parameters
        ----------
        source
            Any source that `fit` takes.
        type
            "response" (the default) for the mean, or "link" for the linear predictor.
            A CPM also has "median", "quantile" and "exceedance".
        interval
            Add `std_error`, `conf_low` and `conf_high`.
        conf_level
            The level of that interval.
        quantile
            For a CPM: the share of outcomes at or under the prediction.
        threshold
            For a CPM: predict P(Y > threshold).

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x")
        >>> model.predict(con.sql("SELECT 6 AS x")).select("round(prediction, 2)").fetchall()
        [(0.73,)]
        """
        level = _LEVEL("conf_level", conf_level) if option_checks.flag("interval", interval) else None
        columns, retyped = outputs.requested(self._record, type, level, quantile, threshold)
        return scored(engine_for(self._con), self._record.specification, source, columns, retyped)

    @checks_keywords
    def to_sql(self, dialect: str = "duckdb") -> str:
        """Return the prediction as one scalar SQL expression over the source's columns.

        Parameters
        ----------
        dialect
            The database that will run it: duckdb, postgres, spark, sqlite, mariadb, mysql, tsql, snowflake or bigquery.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x")
        >>> con.sql(f"SELECT round({model.to_sql()}, 2) FROM (SELECT 6 AS x)").fetchall()
        [(0.73,)]
        """
        return outputs.prediction_sql(self._record, option_checks.text("dialect", dialect))

    @checks_keywords
    def dispersion_test(self, source: Any = None) -> pa.Table:
        """Return two tests of the Poisson's variance, against mean + a * mean and mean + a * mean^2.

        Parameters
        ----------
        source
            Rows to use in place of the model's own, which are otherwise read again.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> sqlglm.fit(con, rows, "x ~ z", family="poisson").dispersion_test()["variance"].to_pylist()
        ['mean + a * mean', 'mean + a * mean^2']
        """
        with self._observed(source) as rows:
            return dispersion_tests(self._record, rows)

    @checks_keywords
    def plot(self, kind: str | None = None, source: Any = None) -> Any:
        """Return a matplotlib figure of every plot that suits the model, or of one kind.

        Parameters
        ----------
        kind
            "coefficients", "terms", "calibration", "residuals", "frequencies", "transformation" or "convergence".
        source
            Rows to use in place of the model's own, which are otherwise read again.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> len(sqlglm.fit(con, rows, "y ~ x").plot("calibration").axes)
        1
        """
        return figures.plot(self._subject(source), kind)

    def _subject(self, source: Any) -> figures.Subject:
        return figures.Subject(self._record, lambda: self._observed(source))

    def _observed(self, source: Any) -> AbstractContextManager[Rows]:
        return observed_rows(
            engine_for(self._con), self._record.specification, self._source if source is None else source
        )

    @checks_keywords
    def save(self, name: str) -> None:
        """Write the saved tables and the scoring function `<name>_predict`.

        Parameters
        ----------
        name
            Any model of this name is replaced.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> sqlglm.fit(con, rows, "y ~ x").save("first")
        >>> con.sql("SELECT term FROM sqlglm_coefficients WHERE model = 'first' ORDER BY position").fetchall()
        [('(Intercept)',), ('x',)]
        """
        storage.save(self._con, self._record, option_checks.text("name", name))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
