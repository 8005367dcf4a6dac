"""One part's source is opened here, checked, and kept as it is if its rows repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sqlglm.engines.base import ColumnType, Engine, Table
from sqlglm.errors import NoRows, SqlglmError, counted
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.opening import FormulaContext, dataset_of, open_table, read_variables
from sqlglm.estimators.data.response import Response, read_response
from sqlglm.estimators.data.variables import FREQUENCY, VariableReader
from sqlglm.estimators.kept.designs import terms_of
from sqlglm.estimators.kept.rare_values import check_nothing_is_rare
from sqlglm.estimators.kept.recipes import multipliers_of
from sqlglm.estimators.kept.summing import PartRows
from sqlglm.families.registry import make_family
from sqlglm.formula.design import Level
from sqlglm.formula.terms import Formula, Names
from sqlglm.options import Options
from sqlglm.parts.exact import distinct_rows, no_rows
from sqlglm.parts.part import About, Part, Recipe, SourceColumn
from sqlglm.passes.progress import Monitor
from sqlglm.passes.scan import Scan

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

        `most` says how many distinct rows an exact part may have, given the number of its rows. None allows none.
        """
        reader, formula = read_variables(self.engine, table, self.request, self.kind, self.options, self.monitor)
        options = self.options
        is_glm = options.family is None or make_family(options.family, options.link, **options.family_settings).is_glm
        if not is_glm or len(formula.parts) > 1 or formula.absorbed or formula.random or formula.has_smooths:
            raise SqlglmError(_ONLY_GLMS)
        columns, scan = self._columns(reader, formula), reader.scan(formula)
        frequency = scan.fields[FREQUENCY].sql if FREQUENCY in scan.fields else "1"
        recipe = Recipe(
            formula=formula.spelling,
            terms=terms_of(formula),
            multipliers=multipliers_of(self.options, reader.names),
            constants={},
            time_zone=scan.table.time_zone if _reads_clock(scan) else None,
        )
        described = {name: SourceColumn(each.kind, each.levels, each.unordered) for name, each in columns.items()}
        about = About(recipe, described, self.min_rows, 0, 0.0, 0, self.is_sent, self.options.where)
        blank = Part(label, about, np.zeros(0), no_rows(scan, columns))

        def exact(blank: Part) -> Part | None:
            size = blank.about.size + blank.about.dropped
            found = most and distinct_rows(scan, columns, frequency, size, self.min_rows, most(size))
            return replace(blank, n=found[0], rows=found[1]) if found else None

        try:
            data = dataset_of(reader, _without_coding(formula), self.kind, self.options)
        except NoRows:
            if self.min_rows > 1:
                raise
            recipe = replace(recipe, constants=reader.resolver.fixed.found)
            blank = replace(blank, about=replace(about, recipe=recipe, dropped=scan.count()))
            return _untyped(exact(blank) or blank), None, [f"The part {label!r} has no usable row."]
        if data.profile.size < self.min_rows:
            raise SqlglmError(
                f"It has {counted(data.profile.size)} that can be used, and min_rows={self.min_rows} lets nothing "
                "leave. Check where= and the missing values, or lower min_rows=."
            )
        response = self._response(data)
        family, profile = response.family, data.profile
        recipe = replace(
            recipe,
            constants=data.constants,
            family=family.name,
            link=family.link.name,
            settings=self.options.family_settings,
            is_family_given=self.is_family_given,
            outcomes=response.outcomes,
        )
        about = replace(about, recipe=recipe, size=profile.size, n_obs=response.n_obs, dropped=profile.dropped)
        if part := exact(blank := replace(blank, about=about)):
            return part, None, data.warnings
        if self.min_rows > 1:
            check_nothing_is_rare(data, self.min_rows)
        return blank, PartRows(blank, formula, data, response, self.options), data.warnings

    def _response(self, data: Dataset) -> Response:
        """Return a part's response. If it does not suit a family that was only suggested, the error says so."""
        try:
            return read_response(data, self.options, self.outcomes)
        except SqlglmError as error:
            if self.options.family is None or self.is_family_given:
                raise
            raise SqlglmError(
                f"The first part's response suggested the {self.options.family} family. If that is wrong, make the "
                f"parts again in a new table, with family=. {error}"
            ) from None

    def _columns(self, reader: VariableReader, formula: Formula) -> dict[str, ColumnType]:
        """Return the source's columns that a model of the parts reads, with the response's first."""
        weights = [] if self.options.weights is None else [reader.names.option(self.options.weights)]
        variables = (*formula.response, *formula.predictors, *formula.offsets, *weights)
        names = dict.fromkeys(name for each in variables for name in reader.names.mentioned(each.written or each.text))
        if ours := [name for name in names if name.lower().startswith("sqlglm_")]:
            raise SqlglmError(f"The column {ours[0]!r} is named like those of a table of parts. Rename it, in a view.")
        for name in (name for name in names if reader.table.columns[name].kind == "text"):
            if "no" in (collation := self.engine.collation(reader.table, name)):  # as in nocase and noaccent
                raise SqlglmError(
                    f"{name!r} has the collation {collation}, under which parts could spell one level in several "
                    "ways. Give it one spelling in a view, as with lower(), and the binary collation."
                )
        return {name: reader.table.columns[name] for name in names}


def _reads_clock(scan: Scan) -> bool:
    """Return whether some input may depend on the time zone, as any use of an instant does but that as a number."""
    names = Names(scan.table.columns)
    derived = (field.variable for field in scan.fields.values() if field.factor or field.variable.column is None)
    return any(scan.table.columns[name].zoned for each in derived for name in names.mentioned(each.text))


def _untyped(part: Part) -> Part:
    """Return the part with no type for any column that has no value, since a file's reader could only guess that."""
    columns = [pa.nulls(len(each)) if each.null_count == len(each) else each for each in part.rows.columns]
    return replace(part, rows=pa.table(columns, part.rows.column_names))


def _without_coding(formula: Formula) -> Formula:
    """Return the formula with no reference level or contrasts for a predictor, since a part may lack those levels."""
    every = (*formula.response, *formula.offsets)
    plain = {each: replace(each, reference=None, contrast=None) for each in formula.predictors}
    return formula.with_variables({each: each for each in every} | plain)
