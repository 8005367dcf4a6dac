"""This module has `Model`, the fitted model that every estimator returns."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.analysis.effects.margins import CONTRASTS, Question, average_predictions, contrasts, marginal_effects
from sqlglm.analysis.effects.relativities import rating_table
from sqlglm.analysis.inference import anova
from sqlglm.analysis.inference.hypotheses import wald_test
from sqlglm.analysis.inference.inflation import inflation_table
from sqlglm.analysis.inference.likelihood_intervals import profile_intervals
from sqlglm.analysis.inference.updating import updated
from sqlglm.analysis.new_levels import check_source_levels
from sqlglm.analysis.observed import ModelRows, Observation
from sqlglm.analysis.performance.confusion import confusion_table
from sqlglm.analysis.performance.lift import lift_table
from sqlglm.analysis.performance.metrics import evaluation_table
from sqlglm.analysis.performance.overdispersion import dispersion_tests
from sqlglm.analysis.performance.residuals import augmented
from sqlglm.analysis.predictions import prediction_sql, requested
from sqlglm.analysis.side_by_side import MaketablesPlugin
from sqlglm.analysis.summary import summarise
from sqlglm.analysis.tables import by_group_name, widened, with_group_as_text
from sqlglm.engines.connections import destination
from sqlglm.engines.sites import engine_for
from sqlglm.errors import Parameters, Result, SqlglmError, checks_keywords, warn
from sqlglm.interfaces import notebook
from sqlglm.options import READING, checks, gather
from sqlglm.plots import figures
from sqlglm.plots.report.page import check_page_name, report_page
from sqlglm.record import RANDOM_EFFECTS, Record, with_effects
from sqlglm.scoring.scorer import own_connection, scored
from sqlglm.scoring.wald import tidy_table
from sqlglm.storage import saving as storage
from sqlglm.storage.json_form import from_json, to_json

_MOST_BINS = 200
_check_level = checks.real(0, 1)


def _reads_files(method: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Return the method with its keywords checked, allowing the options for how to read a file too."""
    return checks_keywords(method, also=READING)


class Model(MaketablesPlugin):
    """A fitted model. `sqlglm.fit` and `sqlglm.load` make these."""

    def __init__(self, con: Any, record: Record, source: Any = None, name: str | None = None) -> None:
        self._con = con
        self._record = record
        self._source = record.source if source is None else source
        self._name = name  # under which it was saved or loaded

    def __copy__(self) -> Model:
        return Model(self._con, self._record, self._source, self._name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model in its saved format, which later releases open, without the connection or the rows."""
        record = self._record
        return _restored, (to_json(record), record.covariance.ravel(), dict(record.tables), record.sample)

    @property
    def _fitted(self) -> ModelRows:
        """Return the record with the engine and the source from which the fit's rows can be read again."""
        return ModelRows(engine_for(own_connection() if self._con is None else self._con), self._record, self._source)

    def _reading(self, given: Mapping[str, Any]) -> ModelRows:
        """Return the record with its engine and source, set to read files by the `given` options over the fit's."""
        own = self._record.specification
        reading = {**own.reading, **gather("describe", dict.fromkeys(READING) | dict(given)).reading}
        return replace(self._fitted, record=replace(self._record, specification=replace(own, reading=reading)))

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
        """Each model that a selection tried, its criteria, and whether they are exact; or the path of penalties."""
        return self._record.tables.get("candidates", self._record.tables.get("paths"))

    @property
    def absorbed(self) -> pa.Table | None:
        """The effect of each level of each absorbed factor."""
        table = self._record.tables.get("absorbed")
        return None if table is None else table.drop_columns(["centred", "checksum"])

    @property
    def variances(self) -> pa.Table | None:
        """The standard deviation of each random effect, with its correlations. The residual's is last."""
        return by_group_name(self._record.tables.get("variances"))

    @property
    def random_effects(self) -> pa.Table | None:
        """What each level of each grouping factor adds to a coefficient, with its standard error."""
        return by_group_name(self._record.tables.get(RANDOM_EFFECTS))

    @property
    def smooths(self) -> pa.Table | None:
        """Each smooth's effective degrees of freedom, and the test that it is flat."""
        return self._record.tables.get("smooths")

    @property
    def sample(self) -> pa.Table | None:
        """A subsample's rows, with `sample_draws` and `sample_weight`."""
        return self._record.sample

    @property
    def intercepts(self) -> pa.Table | None:
        """A cumulative probability model's alpha(y), for every level but the last."""
        return self._record.kind.intercepts(self._record)

    @checks_keywords
    def tidy(
        self, *, exponentiate: bool = False, conf_level: float = 0.95, intervals: str = "wald", source: Any = None
    ) -> pa.Table:
        """Return a table with a row for each term: its estimate, standard error, Wald test and interval, and a note.

        Parameters
        ----------
        exponentiate
            Turn the estimate and the interval into odds or rate ratios.
        conf_level
            The level of the interval.
        intervals
            "wald", or "profile" for those of the profile likelihood, which read the rows again.
        source
            Where the rows of the fit are now, if they have moved.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x")
        >>> round(model.tidy(exponentiate=True)["estimate"][1].as_py(), 2)
        1.49
        """
        level, exponentiate = _check_level("conf_level", conf_level), checks.flag("exponentiate", exponentiate)
        is_profile = checks.choice(("wald", "profile"))("intervals", intervals) == "profile"
        return tidy_table(
            self._record, level, exponentiate, profile_intervals(self._fitted, level, source) if is_profile else None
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

    @_reads_files
    def predict(
        self,
        source: Any,
        *,
        type: str | None = None,
        interval: bool = False,
        conf_level: float = 0.95,
        quantile: float | None = None,
        threshold: Any = None,
        column: str | None = None,
        **reading: Any,
    ) -> Any:
        """Return the source's columns and `prediction`, as a lazy relation of the model's engine.

        Parameters
        ----------
        source
            Any source that `fit` takes.
        type
            "response" (the default) for the mean, or "link" for the linear predictor.
            "probabilities" gives a list column of that name, by level or by count.
            A CPM also has "median", "quantile" and "exceedance".
        interval
            Add `std_error`, `conf_low` and `conf_high`.
        conf_level
            The level of that interval.
        quantile
            For a CPM: the share of outcomes at or under the prediction.
        threshold
            For a CPM: predict P(Y > threshold).
        column
            The name of the new column. It then also starts the names of an interval's, as in `cost_conf_low`.
        reading
            How to read a file, by the options that `fit` has for that. By default, as the fit's file was read.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x")
        >>> model.predict(con.sql("SELECT 6 AS x")).select("round(prediction, 2)").fetchall()
        [(0.73,)]
        """
        level = _check_level("conf_level", conf_level) if checks.flag("interval", interval) else None
        columns, retyped = requested(self._record, type, level, quantile, threshold)
        first, fitted = next(iter(columns)), self._reading(reading)
        names = {
            each: str(column) if each == first else f"{column}_{each}"
            for each in columns
            if _optional_text("column", column)
        }
        rows = scored(fitted.engine, fitted.record.specification, source, columns, retyped, names)
        check_source_levels(fitted.engine, fitted.record.specification, source)
        return rows

    def scores(self, frame: Any, **options: Any) -> Any:
        """Return the predictions for a pandas frame as a Series with the frame's own index, ready to assign to it.

        Parameters
        ----------
        frame
            The rows to score.
        options
            Those of `predict`, but for `interval`.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)").df()
        >>> sqlglm.fit(con, rows, "y ~ x").scores(rows[rows.x == 6]).round(2).head(2).to_dict()
        {6: 0.73, 13: 0.73}
        """
        if not (hasattr(frame, "assign") and hasattr(frame, "index")) or options.get("interval"):
            raise SqlglmError("scores gives one column for a pandas frame. For anything else, use predict.")
        name = options.pop("column", "prediction")
        numbered = self.predict(frame.assign(sqlglm_row=range(len(frame))), column="sqlglm_score", **options)
        return (
            numbered.order("sqlglm_row ASC")
            .project("sqlglm_score")
            .df()
            .sqlglm_score.set_axis(frame.index)
            .rename(name)
        )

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
        return prediction_sql(self._record, checks.text("dialect", dialect))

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
        with self._fitted.observed(source) as seen:
            return dispersion_tests(self._record, seen.rows)

    @checks_keywords
    def anova(self, type: str | None = None, *, source: Any = None, save: bool = False) -> pa.Table:
        """Return a test of each term: `term`, `df`, `statistic` (chi-square, or F) and `p_value`.

        Parameters
        ----------
        type
            "drop" refits without each term, as R's drop1 does. "sequential" adds them in turn, as R's anova does.
            "II" tests each term in the model without its interactions, as car's Anova does.
            "wald" needs no rows. The default is "drop", or "wald" where there is no valid likelihood ratio.
        source
            Where the rows of the fit are now, if they have moved.
        save
            Also write the result to the table sqlglm_anova, under the saved model's name.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> model.anova()["df"].to_pylist()
        [1, 4]
        """
        type = anova.default_type(self._record) if type is None else checks.choice(anova.TYPES)("type", type)
        keep = self._keeper(save, "anova")
        return keep(anova.anova_table(self._fitted, type, source), {"type": anova.type_name(type)})

    @checks_keywords
    def vif(self, *, source: Any = None) -> pa.Table:
        """Return each term's generalised variance inflation factor, as car's vif does: `term`, `df` and `gvif`.

        Parameters
        ----------
        source
            Where the rows of the fit are now, if they have moved. Only a model with robust errors reads them.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, x + i % 5 AS z, sin(i) AS y FROM range(770) r(i)")
        >>> [round(each, 2) for each in sqlglm.fit(con, rows, "y ~ x + z").vif()["gvif"].to_pylist()]
        [3.0, 3.0]
        """
        return inflation_table(self._fitted, source)

    @checks_keywords
    def test(self, *hypotheses: str) -> pa.Table:
        """Return the joint Wald test. For one hypothesis it also has the `estimate` of left minus right.

        Parameters
        ----------
        hypotheses
            Equations in the terms, such as "a = 2 * b" or "exp(`g[b]`) = 1.5".

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> round(model.test("x = 0.5")["estimate"][0].as_py(), 2)
        -0.1
        """
        given = [text for each in hypotheses for text in checks.texts("Each hypothesis", each)]
        return wald_test(self._record, given)

    def update(self, formula: str | None = None, *, source: Any = None, **options: Any) -> Model:
        """Return a new fit: the call that made this one, with these changes, on the same rows.

        Parameters
        ----------
        formula
            In it a dot stands for what this model has, as in ". ~ . - x + z".
        source
            Other rows to fit, or the same rows in another place.
        options
            Options of `fit` or `cpm` to change. None goes back to the default.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> model.update(". ~ . - C(z)", link="probit").formula
        'y ~ x'
        """
        text, name = _optional_text("formula", formula), _optional_text("name", options.get("name"))
        if isinstance(options.get("start"), str):
            options["start"] = Model(self._con, storage.load(self._con, options["start"]))
        work = functools.partial(updated, self._fitted, text, source, options)
        rows = self._source if source is None else source
        return fitted_model(self._con, rows, work, name, self.sample is not None)

    @_reads_files
    def evaluate(
        self, source: Any = None, *, where: str | None = None, by: str | None = None, save: bool = False, **reading: Any
    ) -> pa.Table:
        """Return `n_obs`, `mean_deviance`, `rmse`, `mae` and `r_squared`; and for a binary response `auc` and more.

        Parameters
        ----------
        source
            The rows to score, such as a test set. By default, those of the fit.
        where
            A condition on them, in place of the fit's.
        by
            A column or expression: there is then a row for each of its values.
        save
            Also write the result to the table sqlglm_evaluations, under the saved model's name.
        reading
            How to read a file, by the options that `fit` has for that. By default, as the fit's file was read.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> round(model.evaluate(rows, where="z = 0")["auc"][0].as_py(), 2)
        0.71
        """
        keep, by = self._keeper(save, "evaluations"), _optional_text("by", by)
        with self._reading(reading).observed(source, _optional_text("where", where), by, checks_later=True) as seen:
            table = evaluation_table(self._record, seen)
        keep(with_group_as_text(table, by is not None), {"source": _label(seen, where), "group_column": by})
        return table

    @_reads_files
    def lift(
        self, source: Any = None, bins: int = 10, *, where: str | None = None, save: bool = False, **reading: Any
    ) -> pa.Table:
        """Return a row for each bin of the predictions, from the highest down, with its mean response and lift.

        Parameters
        ----------
        source
            The rows to score. By default, those of the fit.
        bins
            How many bins of equal weight. Equal predictions stay together, so there may be fewer.
        where
            A condition on the rows, in place of the fit's.
        save
            Also write the result to the table sqlglm_lift, under the saved model's name.
        reading
            How to read a file, by the options that `fit` has for that. By default, as the fit's file was read.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> model.update(". ~ x").lift(bins=7)["n_obs"].to_pylist()
        [110, 110, 110, 110, 110, 110, 110]
        """
        keep, bins = self._keeper(save, "lift"), checks.whole(1, _MOST_BINS)("bins", bins)
        with self._reading(reading).observed(source, _optional_text("where", where), checks_later=True) as seen:
            table = lift_table(self._record, seen, bins)
        return keep(table, {"source": _label(seen, where)})

    @checks_keywords
    def effects(
        self,
        *,
        type: str | None = None,
        conf_level: float = 0.95,
        source: Any = None,
        save: bool = False,
        by: str | None = None,
        where: str | None = None,
    ) -> pa.Table:
        """Return the average marginal effects: a slope for each number, and a contrast for each level of a factor.

        Parameters
        ----------
        type
            "response" for effects on the mean, or "probabilities" for those on each outcome of a CPM.
        conf_level
            The level of the intervals.
        source
            Where the rows of the fit are now, if they have moved.
        save
            Also write the result to the table sqlglm_effects, under the saved model's name.
        by
            A column or expression: the averages are then taken within each of its values.
        where
            A condition: only those of the fit's rows that meet it are averaged over.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> round(model.effects()["estimate"][0].as_py(), 3)
        0.086
        """
        keep = self._keeper(save, "effects")
        table = marginal_effects(self._question(conf_level, source, by, where), type)
        keep(with_group_as_text(table, by is not None), {"group_column": by, "rows_where": where})
        return table

    def _question(self, conf_level: Any, source: Any, by: Any, where: Any) -> Question:
        """Return the checked arguments that `effects`, `means` and `contrast` share, with the model's rows."""
        level = _check_level("conf_level", conf_level)
        return Question(self._fitted, level, source, _optional_text("by", by), _optional_text("where", where))

    @checks_keywords
    def means(
        self,
        variable: str | Sequence[str],
        at: Sequence[Any] | Mapping[str, Any] | None = None,
        *,
        type: str | None = None,
        conf_level: float = 0.95,
        source: Any = None,
        by: str | None = None,
        where: str | None = None,
    ) -> pa.Table:
        """Return the average prediction when every row of the fit is given each value of a variable in turn.

        Parameters
        ----------
        variable
            A column that the model uses; or a list of them, for every combination of their values.
        at
            The values, or a dict of them by column. By default a factor's levels, or five across a number's range.
        type
            As for `effects`.
        conf_level
            The level of the intervals.
        source
            Where the rows of the fit are now, if they have moved.
        by
            A column or expression: the averages are then taken within each of its values.
        where
            A condition: only those of the fit's rows that meet it are averaged over.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> [round(mean, 2) for mean in model.means("x", at=[0, 6])["estimate"].to_pylist()]
        [0.2, 0.73]
        """
        names = checks.texts("variable", variable)
        return average_predictions(self._question(conf_level, source, by, where), names, at, type)

    @checks_keywords
    def contrast(
        self,
        variable: str,
        at: Sequence[Any] | None = None,
        *,
        type: str = "difference",
        pairs: bool = False,
        conf_level: float = 0.95,
        source: Any = None,
        by: str | None = None,
        where: str | None = None,
    ) -> pa.Table:
        """Return the average predictions of `means`, compared: each value of a variable against the first.

        Parameters
        ----------
        variable
            A column that the model uses.
        at
            The values. By default a factor's levels, 0 and 1 for a column of those, or five across a number's range.
        type
            "difference", "ratio" or "odds_ratio". A ratio's test and interval come from its logarithm.
        pairs
            Compare every pair of values. The p values do not allow for their number.
        conf_level
            The level of the intervals.
        source
            Where the rows of the fit are now, if they have moved.
        by
            A column or expression: the averages are then taken within each of its values.
        where
            A condition: only those of the fit's rows that meet it are averaged over.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> round(model.contrast("x", at=[0, 6])["estimate"][0].as_py(), 2)
        0.53
        """
        type, name = checks.choice(CONTRASTS)("type", type), checks.text("variable", variable)
        question = self._question(conf_level, source, by, where)
        return contrasts(question, name, at, type, checks.flag("pairs", pairs))

    @checks_keywords
    def relativities(self, *, conf_level: float = 0.95, source: Any = None) -> pa.Table:
        """Return the rating table: each level's `exposure`, and the `relativity` that multiplies its mean or odds.

        Parameters
        ----------
        conf_level
            The level of the intervals.
        source
            Where the rows of the fit are now, if they have moved.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> model.relativities()["level"].to_pylist()
        ['+1', '0', '1', '2', '3', '4']
        """
        return rating_table(self._fitted, _check_level("conf_level", conf_level), source)

    @_reads_files
    def confusion(
        self, source: Any = None, threshold: float | None = None, *, where: str | None = None, **reading: Any
    ) -> pa.Table:
        """Return how many rows of each `observed` outcome are `predicted` as each, in `n_obs`.

        Parameters
        ----------
        source
            The rows to score. By default, those of the fit.
        threshold
            A binary event is predicted where its chance is above this; 0.5 by default.
        where
            A condition on the rows, in place of the fit's.
        reading
            How to read a file, by the options that `fit` has for that. By default, as the fit's file was read.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> model.confusion()["observed"].to_pylist()
        [0, 0, 1, 1]
        """
        threshold = None if threshold is None else checks.share("threshold", threshold)
        with self._reading(reading).observed(source, _optional_text("where", where), checks_later=True) as seen:
            return confusion_table(self._record, seen, threshold)

    @_reads_files
    def augment(self, source: Any = None, **reading: Any) -> Any:
        """Return the rows with `prediction`, their residuals, `leverage` and `cooks_distance`, as a lazy relation.

        Parameters
        ----------
        source
            By default, the rows of the fit's source that meet its `where`. Other rows have no leverage.
        reading
            How to read a file, by the options that `fit` has for that. By default, as the fit's file was read.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> model = sqlglm.fit(con, rows, "y ~ x + C(z)")
        >>> model.augment().aggregate("round(sum(leverage), 3)").fetchall()
        [(6.0,)]
        """
        return augmented(self._reading(reading), source)

    def _keeper(self, save: bool, analysis: str) -> Callable[[pa.Table, Mapping[str, str | None]], pa.Table]:
        """Return a function that returns a result, and with `save` first writes it to the table sqlglm_<analysis>.

        That function also takes the key columns that tell the result from others. A save that would fail is refused
        now.
        """
        name = storage.check_is_saved(self._con, self._record, self._name) if checks.flag("save", save) else None

        def keep(table: pa.Table, keys: Mapping[str, str | None]) -> pa.Table:
            if name is not None:
                storage.save_analysis(self._con, name, f"sqlglm_{analysis}", table, keys)
            return table

        return keep

    @checks_keywords
    def plot(self, kind: str | None = None, source: Any = None, *, where: str | None = None) -> Any:
        """Return a matplotlib figure of every plot that suits the model, or of one kind.

        Parameters
        ----------
        kind
            "coefficients", "random_effects", "calibration", "residuals", "frequencies", "transformation" or
            "convergence"; or, only when asked for, "terms", "smooths", "effects", "importance", "roc", "lift" or
            "path".
        source
            Rows to use in place of the model's own, which are otherwise read again.
        where
            A condition on the rows, in place of the fit's.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> len(sqlglm.fit(con, rows, "y ~ x").plot("calibration").axes)
        1
        """
        return figures.plot(figures.Subject(self._fitted, source, _optional_text("where", where)), kind)

    @_reads_files
    def report(
        self, path: str | os.PathLike[str], source: Any = None, *, where: str | None = None, **reading: Any
    ) -> None:
        """Write one HTML page on the model, for a reader outside statistics.

        Parameters
        ----------
        path
            The file to write. Its name ends in .html.
        source
            The rows to check the model on. By default, those of the fit.
        where
            A condition on them, in place of the fit's.
        reading
            How to read a file, by the options that `fit` has for that. By default, as the fit's file was read.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sqlglm.fit(con, rows, "y ~ x").report(page := pathlib.Path(folder, "model.html"))
        ...     "How well it predicts" in page.read_text(encoding="utf-8")
        True
        """
        check_page_name(file := Path(path).expanduser())
        subject = figures.Subject(self._reading(reading), source, _optional_text("where", where))
        file.write_text(report_page(subject, self._name or file.stem), encoding="utf-8")

    @checks_keywords
    def save(self, name: str, *, to: Any = None) -> None:
        """Write the saved tables and the scoring function `<name>_predict`.

        Parameters
        ----------
        name
            Any model of this name is replaced.
        to
            Where to publish it, if not in its own database: another connection of any engine, or a DuckDB file's
            path. The analyses that are saved beside it go too.

        Examples
        --------
        >>> con = sqlglm.connect()
        >>> rows = con.sql("SELECT i % 7 AS x, i % 5 AS z, (x + i % 11 > 8)::INT AS y FROM range(770) r(i)")
        >>> sqlglm.fit(con, rows, "y ~ x").save("first")
        >>> con.sql("SELECT term FROM sqlglm_coefficients WHERE model = 'first' ORDER BY position").fetchall()
        [('(Intercept)',), ('x',)]
        """
        name = checks.text("name", name)
        if to is not None:
            analyses = storage.analyses_of(self._con, self._record, self._name)
            with destination(to) as other:
                storage.save(other, self._record, name, analyses)
        elif self._con is None:
            raise SqlglmError("A copy of a model has no connection. Say where to save it, as in save(name, to=con).")
        else:
            storage.save(self._con, self._record, name)
            self._name, self._record = name, with_effects(self._record, name)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook.model_html(self._record)


def _restored(text: str, covariance: Array, tables: Mapping[str, pa.Table], sample: pa.Table | None) -> Model:
    """Return an unpickled model, which has no connection. Pickles name this function, so it must not move."""
    return Model(None, with_effects(from_json(text, covariance, lambda name, _: tables[name], lambda: sample)))


def fitted_model(
    con: Any, source: Any, work: Callable[[storage.SaveCheck], Record], name: str | None, has_sample: bool
) -> Model:
    """Do a fit, give its warnings, and save it if it has a name.

    `work` does the fit. It is given a check, by which to refuse a save that would fail before any row is read.
    """
    if name is not None and con is None:
        raise SqlglmError("A copy of a model has no connection. Leave out name=, and use save(name, to=con).")
    record = work(lambda kind: () if name is None else storage.check_can_save(con, name, kind, has_sample))
    for message in record.warnings:
        warn(message)
    if name is not None:
        storage.save(con, record, name)
    return Model(con, with_effects(record, name), source, name)


def held_table(model: Any, name: str) -> pa.Table:
    """Return the model's table `name`, such as its smooths, or refuse if it has none: SQL and commands have no None."""
    if (table := getattr(model, name, None) if isinstance(model, Model) else None) is None:
        term = "s(x)" if name == "smooths" else "(1 | g)"
        raise SqlglmError(f"This model has no {name.replace('_', ' ')}. Fit one with a term such as {term}.")
    return table


def _optional_text(name: str, text: Any) -> str | None:
    return None if text is None else checks.text(name, text)


def _label(seen: Observation, where: str | None) -> str:
    """Return the name of the scored source, with any condition, under which an analysis of those rows is saved."""
    return seen.scan.table.label + ("" if where is None else f" where {where}")
