"""One part's source is opened here, checked, and kept as it is if its rows repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sqlglm.engines.base import ColumnType, Engine, Table
from sqlglm.errors import NoRows, SqlglmError, counted
from sqlglm.estimators.data.dataset import Dataset, FormulaContext, dataset_of, open_table, read_variables
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.data.variables import FREQUENCY, VariableReader
from sqlglm.estimators.kept.designs import terms_of
from sqlglm.estimators.kept.recipes import multipliers_of
from sqlglm.estimators.kept.summing import PartRows
from sqlglm.families.registry import family_class
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Formula
from sqlglm.options import Options
from sqlglm.parts.exact import distinct_rows, no_rows
from sqlglm.parts.part import About, Part, Recipe, SourceColumn
from sqlglm.passes.progress import Monitor

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

_ONLY_GLMS = (
    "Representatives exist only for a GLM, not for a multinomial, a zero part, truncation, censoring, an estimated "
    "alpha or precision, a smooth, or absorbed or random effects. Represent a GLM of the same columns: if their rows "
    "repeat, the parts then serve any model."
)


@dataclass(frozen=True)
class Reading:
    """A reading holds all that the parts of one call have in common, and opens each one's source."""

    engine: Engine
    request: FormulaContext  # with the constants that the parts share
    kind: Kind
    options: Options
    monitor: Monitor
    min_rows: int = 1
    is_sent: bool = False
    outcomes: Sequence[Level] = ()  # the response's two values, if other parts have shown them
    is_family_given: bool = False

    def table(self, source: Any) -> Table:
        return open_table(self.engine, source, self.request, self.kind, self.options)

    def part(
        self, label: str, table: Table, most: Callable[[int], int] | None
    ) -> tuple[Part, PartRows | None, Sequence[str]]:
        """Return a source's part, its rows if they are still to be summed, and any warnings about them.

        `most` says how many distinct rows an exact part may have, given the number of its rows. With None, it may not be
        exact.
        """
        reader, formula = read_variables(self.engine, table, self.request, self.kind, self.options, self.monitor)
        is_glm = (
            self.options.family is None or family_class(self.options.family).is_glm or self.options.alpha is not None
        )
        if not is_glm or len(formula.parts) > 1 or formula.absorbed or formula.random or formula.has_smooths:
            raise SqlglmError(_ONLY_GLMS)
        columns, scan = self._columns(reader, formula), reader.scan(formula)
        frequency = scan.fields[FREQUENCY].sql if FREQUENCY in scan.fields else "1"
        recipe = Recipe(
            formula=formula.spelling,
            terms=terms_of(formula),
            multipliers=multipliers_of(self.options, reader.names),
            constants={},
            time_zone=scan.table.time_zone if any(each.zoned for each in columns.values()) else None,
        )
        described = {name: SourceColumn(each.kind, each.levels, each.unordered) for name, each in columns.items()}
        about = About(recipe, described, self.min_rows, 0, 0.0, 0, self.is_sent, self.options.where)
        try:
            data: Dataset | None = dataset_of(reader, _without_coding(formula), self.kind, self.options)
        except NoRows:
            if self.min_rows > 1:
                raise
            data = None
        recipe = replace(recipe, constants=reader.resolver.fixed.found)
        if data is None:
            blank = Part(
                label, replace(about, recipe=recipe, dropped=scan.count()), np.zeros(0), no_rows(scan, columns)
            )
            n, rows = distinct_rows(
                scan, columns, frequency, blank.about.dropped, 1, most(blank.about.dropped) if most else 0
            ) or (
                blank.n,
                blank.rows,
            )
            # A file's reader can only guess the type of a column that has no value.
            typed = [pa.nulls(len(each)) if each.null_count == len(each) else each for each in rows.columns]
            return (
                replace(blank, n=n, rows=pa.table(typed, rows.column_names)),
                None,
                [f"The part {label!r} has no usable row."],
            )
        if data.profile.size < self.min_rows:
            raise SqlglmError(
                f"It has {counted(data.profile.size)} that can be used, and min_rows={self.min_rows} lets nothing "
                "leave. Check where= and the missing values, or lower min_rows=."
            )
        response = read_response(data, self.options, self.outcomes)
        if not response.family.is_glm:
            raise SqlglmError(_ONLY_GLMS)
        family, profile = response.family, data.profile
        recipe = replace(
            recipe,
            family=family.name,
            link=family.link.name,
            settings=self.options.family_settings,
            is_family_given=self.is_family_given,
            outcomes=response.outcomes,
        )
        about = replace(about, recipe=recipe, size=profile.size, n_obs=response.n_obs, dropped=profile.dropped)
        offered = profile.size + profile.dropped
        if most and (found := distinct_rows(scan, columns, frequency, offered, self.min_rows, most(offered))):
            return Part(label, about, *found), None, data.warnings
        blank = Part(label, about, np.zeros(0), no_rows(scan, columns))
        return blank, PartRows(blank, formula, data, response, self.options), data.warnings

    def _columns(self, reader: VariableReader, formula: Formula) -> dict[str, ColumnType]:
        """Return the source's columns that a model of the parts reads, with the response's first."""
        weights = [] if self.options.weights is None else [reader.names.option(self.options.weights)]
        variables = (*formula.response, *formula.predictors, *formula.offsets, *weights)
        names = dict.fromkeys(name for each in variables for name in reader.names.mentioned(each.written or each.text))
        for name in (name for name in names if reader.table.columns[name].kind == "text"):
            if "no" in (collation := self.engine.collation(reader.table, name)):  # as in nocase and noaccent
                raise SqlglmError(
                    f"{name!r} has the collation {collation}, under which parts could spell one level in several "
                    "ways. Give it one spelling in a view, as with lower(), and the binary collation."
                )
        return {name: reader.table.columns[name] for name in names}


def _without_coding(formula: Formula) -> Formula:
    """Return the formula with no reference level or contrasts for a predictor, since a part may lack those levels."""
    every = (*formula.response, *formula.offsets)
    plain = {each: replace(each, reference=None, contrast=None) for each in formula.predictors}
    return formula.with_variables({each: each for each in every} | plain)
