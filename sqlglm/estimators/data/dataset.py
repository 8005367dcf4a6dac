"""This module has the `Dataset`: a source's usable rows for a formula, on which every estimator works."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from sqlglm.algebra import ONE, Expr, column, total
from sqlglm.engines.quoting import literal
from sqlglm.estimators.data.fixed import Constants
from sqlglm.estimators.data.job import job_of
from sqlglm.estimators.data.needed_sums import sums_needed_by
from sqlglm.estimators.data.variables import (
    BY,
    FOLD,
    FREQUENCY,
    RESPONSE,
)
from sqlglm.formula.bases import Expansion
from sqlglm.formula.design import Design, Equation, Level, Predictor, build_design
from sqlglm.formula.terms import Formula, Part, Variable
from sqlglm.options import Options
from sqlglm.passes.first_pass import FirstPass
from sqlglm.passes.profile import Profile
from sqlglm.passes.profiler import Profiler, usable_rows
from sqlglm.passes.rows import Rows
from sqlglm.passes.sample import Sample
from sqlglm.passes.scan import Scan

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

_MAX_NARROW_COLUMNS = 1_500  # With fewer design columns than this, BLAS gains nothing from threads.


@dataclass(frozen=True)
class Dataset:
    """The usable rows of a source, with the formula and the kind of model for which they were opened."""

    kind: Kind
    formula: Formula
    profile: Profile
    inputs: Mapping[Variable, str]  # the input column of each predictor and offset
    where: str | None
    levels: Mapping[str, tuple[Level, ...]]  # each factor's levels, with the reference first
    rows: Rows
    expansions: Mapping[str, Expansion]  # the basis of each input that is a polynomial or a spline
    warnings: tuple[str, ...]
    constants: Constants = field(default_factory=dict)  # what the formula took from the rows, or was given instead
    centres: Mapping[str, float] | None = None  # each number's centre, if the whole table or a sample has fixed it
    sample: Sample | None = None  # a sample of blocks of rows, which has every level
    first_pass: FirstPass | None = None  # the sums that were taken with the profile

    @property
    def parts(self) -> list[tuple[Part, str]]:
        """Return the formula's part for each linear predictor, with the prefix of its terms' names."""
        return self.kind.parts(self)

    @property
    def scan(self) -> Scan:
        return self.profile.scan

    @property
    def narrow(self) -> bool:
        """Return whether the design has too few columns for BLAS to gain from threads."""
        return sum(map(len, self.levels.values())) + len(self.inputs) < _MAX_NARROW_COLUMNS

    def optional(self, name: str) -> Expr:
        """Return the input column with this name, such as the weights or the frequency; or 1 if there is none."""
        return column(name) if name in self.scan.fields else ONE

    def optional_text(self, name: str) -> str:
        """Return the weights or the frequency, by input name, as an expression over the source; "1" if absent."""
        if name not in self.scan.fields:
            return "1"
        variable = self.scan.fields[name].variable
        return variable.written if name == FREQUENCY and self.scan.table.repeats else variable.text

    def with_intercept(self) -> Dataset:
        """Return the dataset with its formula cut to the first linear predictor, which is given an intercept."""
        return replace(self, formula=replace(self.formula, parts=(replace(self.formula.parts[0], intercept=True),)))

    def within(self, label: Level, options: Options, centres: Mapping[str, float]) -> Dataset:
        """Return the dataset of the `by` group with this label. It keeps the table's levels, knots and centres."""
        key, pushdown, kind = self.scan.keys[BY], bool(options.pushdown), self.kind.single
        keys = {name: each for name, each in self.scan.keys.items() if name != BY}
        scan = replace(self.scan, keys=keys).also([f"{key.sql} = {literal(label, self.scan.dialect.name)}"])
        profiler = Profiler(RESPONSE, pushdown, batches=not (pushdown or options.is_published))
        options = replace(options, frequency=scan.table.repeats or options.frequency)
        if options.may_group:
            profiler.group(
                scan, lambda: sums_needed_by(self.formula, kind, options), [name for name in keys if name == FOLD]
            )
        profile = profiler.profile(scan, job_of(self.formula, kind, options, is_one_fit=False))
        counts = {
            name: {level: profile.levels[name].get(level, 0) for level in own} for name, own in self.levels.items()
        }
        present = {name: [level if count else None for level, count in own.items()] for name, own in counts.items()}
        rows = usable_rows(profile, present, pushdown)
        profile = replace(profile, levels=counts)
        return replace(
            self, kind=kind, profile=profile, rows=rows, warnings=(), centres=centres, sample=None, first_pass=None
        )

    def uncentred_design(self) -> Design:
        return build_design(self.predictors({}), self.equations)

    @property
    def offsets(self) -> list[Expr]:
        return [total(column(self.inputs[offset]) for offset in part.offsets) for part, _ in self.parts]

    @property
    def offset_range(self) -> tuple[float, float]:
        """Return a lower and an upper bound on the sum of the offsets in the mean's linear predictor."""
        ranges = [self.profile.ranges[self.inputs[offset]] for offset in self.formula.parts[0].offsets]
        return sum(low for low, _ in ranges), sum(high for _, high in ranges)

    def predictors(self, centres: Mapping[str, float]) -> list[Predictor]:
        """Return the formula's predictors for a design, each about its input's value in `centres`, or else 0."""
        names = ((variable, self.inputs[variable]) for variable in self.formula.predictors)
        return [
            Predictor(
                each.name,
                name,
                self.levels.get(name),
                centres.get(name, 0.0),
                self.expansions.get(name),
                each.contrast,
                each.drops_reference,
            )
            for each, name in names
        ]

    @property
    def equations(self) -> list[Equation]:
        return [self.equation(part, prefix) for part, prefix in self.parts]

    def equation(self, part: Part, prefix: str = "") -> Equation:
        """Return one linear predictor of the formula, with each variable given by its place among the predictors."""
        position = {variable: index for index, variable in enumerate(self.formula.predictors)}
        return Equation(tuple(tuple(position[each] for each in term) for term in part.terms), part.intercept, prefix)
