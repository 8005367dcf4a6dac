"""The Model that every estimator returns."""

from __future__ import annotations

import html
import math
from typing import Any

import pyarrow as pa

from sqlglm import options
from sqlglm.algebra import Array
from sqlglm.engines.registry import engine_for
from sqlglm.results import prediction, store
from sqlglm.results.record import Record
from sqlglm.results.representatives import widened
from sqlglm.results.summary import summarise
from sqlglm.results.tidy import tidy_table


class Model:
    """A fitted model. `sqlglm.fit` and `sqlglm.load` make these."""

    def __init__(self, con: Any, record: Record) -> None:
        self._con = con
        self._record = record

    @property
    def formula(self) -> str:
        return self._record.specification.formula

    @property
    def family(self) -> str:
        return self._record.specification.family

    @property
    def link(self) -> str:
        return self._record.specification.link

    @property
    def coef(self) -> dict[str, float | None]:
        """Each term's estimate; None where it is aliased."""
        pairs = zip(self._record.specification.design.names, self._record.reported[0].tolist(), strict=True)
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
        return None if table is None else widened(table, self._record.specification.design.names)

    def tidy(self) -> pa.Table:
        """A row for each term: its estimate, standard error, Wald test and 95% interval, and a note."""
        return tidy_table(self._record)

    def glance(self) -> dict[str, Any]:
        """The figures of the fit as a whole, by the conventions of R's glm."""
        return dict(self._record.figures)

    def summary(self) -> str:
        return summarise(self._record)

    def predict(self, source: Any) -> Any:
        """A lazy relation: the source's columns, and `prediction` on the scale of the response."""
        outputs = {"prediction": prediction.mean(self._record)}
        return prediction.predict(engine_for(self._con), self._record.specification, source, outputs)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """The prediction as one scalar expression over the source's columns."""
        expression = prediction.mean(self._record)
        return prediction.expression_sql(self._record.specification, expression, options.text("dialect", dialect))

    def save(self, name: str) -> None:
        """Write the saved tables and the macro `<name>_predict`, replacing any model of this name."""
        store.save(engine_for(self._con), self._record, options.text("name", name))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"
