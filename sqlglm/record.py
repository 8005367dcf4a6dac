"""A fitted model as plain data, with no tie to a database."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO, Array, Expr, column, total, variable
from sqlglm.engines.base import ColumnType, FileUse
from sqlglm.families.base import Family, FurtherParameter
from sqlglm.families.registry import family_class, make_family
from sqlglm.files.options import ReadOptions
from sqlglm.formula.centring import uncentring
from sqlglm.formula.design import Design, Equation, Level, Predictor, build_design
from sqlglm.kinds.traits import Trait, Traits

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind
    from sqlglm.kinds.coefficients import RowCoefficients

# The notes that a term may have
ALIASED, SEPARATED, NOT_CONVERGED, NOT_FITTED = "aliased", "separated", "not converged", "not fitted"
NO_VARIANCE = "no variance"  # of a term whose robust standard error is undefined
TERM_NOTES = (None, ALIASED, SEPARATED, NOT_CONVERGED, NOT_FITTED, NO_VARIANCE)  # a table of groups holds the position
GROUPS = "groups"  # the table of a fit by group
RANDOM_EFFECTS = "random_effects"  # the table of each level's random effects
HISTORY = pa.schema(
    {
        "iteration": pa.int64(),
        "kind": pa.string(),
        "deviance": pa.float64(),
        "step": pa.float64(),
        "coefficients": pa.list_(pa.float64()),
    }
)
CANDIDATES = pa.schema(
    {
        "step": pa.int64(),
        "formula": pa.string(),
        "link": pa.string(),
        "parameters": pa.int64(),
        **dict.fromkeys(("log_likelihood", "aic", "bic", "cv"), pa.float64()),
        "exact": pa.bool_(),
        "chosen": pa.bool_(),
        "note": pa.string(),
    }
)


@dataclass(frozen=True)
class Spelling:
    """How an input column is computed from a source's columns."""

    text: str
    column: str | None
    kind: str


@dataclass(frozen=True)
class ResponseTexts:
    """Expressions for what the likelihood was given, so that later checks can read the rows again."""

    response: str
    weights: str
    frequency: str
    where: str | None


@dataclass(frozen=True)
class Scale:
    """A cumulative probability model's outcome. Its other levels are in the table of intercepts."""

    kind: str
    top: float  # the last level, which has no intercept
    labels: tuple[str, ...]  # of an ENUM, whose levels are numbered from 1


@dataclass(frozen=True)
class RandomColumns:
    """Columns whose coefficients vary by the levels of a group, and are correlated."""

    group: str
    equation: Equation
    terms: Mapping[str, str]  # for each column in turn: the input that is a row's effect, and the column's name


def effect_label(group: str, term: str) -> str:
    """What tells one set of random effects from the others in their table."""
    return f"{term} | {group}"


@dataclass(frozen=True)
class Specification:
    """All that is needed to turn a new row into its design columns."""

    kind: Kind
    formula: str
    family: str
    link: str
    settings: Mapping[str, float]  # of the family, such as its power; a further parameter's estimate too
    columns: Mapping[str, ColumnType]  # the source's columns that prediction reads, as they were in the fit
    inputs: Mapping[str, Spelling]
    predictors: tuple[Predictor, ...]
    equations: tuple[Equation, ...]
    offsets: tuple[tuple[str, ...], ...]  # the inputs added to each linear predictor
    observed: ResponseTexts
    scale: Scale | None = None
    time_zone: str | None = None  # in which instants were read; None in format 1, which follows the session's
    null_vector: tuple[float, ...] = ()  # where columns are aliased: x'v is 0 on just the rows that can be estimated
    site_spellings: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # of the columns, where they differ
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of the numbers; none from sites
    classes: tuple[str, ...] = ()  # of a multinomial, the baseline first
    groups: tuple[Level, ...] = ()  # of a fit by group, whose last predictor has those that were fitted as its levels
    absorbed: Mapping[str, str] = field(default_factory=dict)  # the inputs that are absorbed effects, and their factors
    random: tuple[RandomColumns, ...] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)  # the options by which its file was read
    # Where the absorbed or random effects are, none of which is saved with this: in memory, in a view, and under a
    # saved model's name
    effects: pa.Table | None = None
    effects_view: str | None = None
    saved_as: str | None = None
    saved_in: str | None = None  # the schema, as SQL. "" has the effects written out, however many they are.

    @property
    def is_format_1(self) -> bool:
        """Whether it was fitted by a release that saved format 1, and so keeps that release's meanings."""
        return self.time_zone is None

    @property
    def grouping(self) -> Predictor:
        """The factor whose levels are the fitted groups. Only a fit by group has one."""
        return self.predictors[-1]

    @property
    def factor_levels(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each input that is a factor."""
        return {each.input: each.levels for each in self.predictors if each.levels}

    @property
    def looked_up(self) -> dict[str, str]:
        """The inputs that are a level's effect, each with its `factor` in the table of those."""
        own = {name: effect_label(each.group, term) for each in self.random for name, term in each.terms.items()}
        return {**self.absorbed, **own}

    @cached_property
    def random_shares(self) -> dict[str, Expr]:
        """What the random effects of each group add to the linear predictor."""
        predictors, shares = [replace(each, centre=0.0) for each in self.predictors], dict[str, Expr]()
        for each in self.random:
            products = map(Expr.__mul__, map(column, each.terms), build_design(predictors, [each.equation]).columns())
            shares[each.group] = shares.get(each.group, ZERO) + total(products)
        return shares

    def besides_terms(self, part: int) -> Expr:
        """What a linear predictor has beyond its coefficients' columns: the offsets, and the effects of levels."""
        return total([*map(column, self.offsets[part]), *(() if part else self.random_shares.values())])

    def file_use(self, *others: str | None, all_columns: bool = False) -> FileUse:
        """How to read a file for this model, and for these other expressions."""
        texts = [*(each.text for each in self.inputs.values()), *filter(None, others)]
        fitted = {
            name: kind for name, kind in self.columns.items() if kind.value_kind == "text" or not self.is_format_1
        }
        numbers = [text for text in others if text and text in astuple(self.observed)]
        return FileUse(ReadOptions(**self.reading), texts, all_columns, fitted, self.is_format_1, numbers=numbers)

    def make_family(self) -> Family:
        return make_family(self.family, self.link, **self.settings)

    @cached_property
    def design(self) -> Design:
        return build_design(self.predictors, self.equations)


@dataclass(frozen=True)
class Origin:
    """How a model was asked for and which rows it got, so that it can be fitted to them again."""

    formula: str = ""  # with any dot spelt out
    options: Mapping[str, Any] = field(default_factory=dict)
    required: tuple[str, ...] = ()  # expressions that dropped some rows by being missing
    where_columns: tuple[str, ...] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)  # the rows on which each variable is missing
    file_notes: tuple[str, ...] = ()  # what was skipped or guessed in reading its file
    digest: Mapping[str, str] = field(default_factory=dict)  # marks that differ between different rows
    # For one group's model: the `condition` that picks its rows, and the `by` and `label` that gave it
    group: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Record:
    specification: Specification
    method: str
    source: str
    coefficients: Array  # of the centred columns, in which predictions keep their digits
    covariance: Array
    t_degrees: float | None  # of the tests; None for z tests
    notes: tuple[str | None, ...]
    figures: Mapping[str, Any]
    remarks: tuple[str, ...]  # sentences for the summary
    warnings: tuple[str, ...]
    history: pa.Table
    tables: Mapping[str, pa.Table] = field(default_factory=dict)  # each is saved as sqlglm_<its name>
    sample: pa.Table | None = None  # saved as <model>_sample
    # Of the logarithm of an estimated further parameter: with each coefficient, and then with itself
    further_covariances: tuple[float, ...] = ()
    intercept_covariance: tuple[float, ...] = ()  # of a CPM's intercepts, row by row, where it is a robust one
    checksums: Mapping[str, float] = field(default_factory=dict)  # see estimators/data/checksums.py
    origin: Origin = Origin()
    undefined: tuple[float, ...] = ()  # g'b has no standard error unless g is orthogonal to this
    members: Mapping[int, Record] = field(default_factory=dict)  # the groups that were fitted alone, by position
    read_as_exposure: str | None = None  # in a report, the x of an offset(log(x)) that the formula has
    borrowed: tuple[Expr, ...] = ()  # the etas of the whole fit by group, where this member is scored within that
    route: str | None = None  # by which the fit read its rows; see passes/plan.py. Older models have none.
    route_reason: str | None = None

    @property
    def kind(self) -> Kind:
        return self.specification.kind

    @cached_property
    def traits(self) -> Traits:
        """The model's flags, read from fields that saved models have always had."""
        specification, options = self.specification, self.origin.options
        flags = {
            Trait.PENALTY: "penalty" in self.figures,
            Trait.ABSORBED: specification.absorbed,
            Trait.ROBUST: "cluster" in options or options.get("se", "model") != "model",
            Trait.SAMPLE: "n_sample" in self.figures,
            Trait.RANDOM: specification.random,
            Trait.SMOOTH: any(each.is_smooth for each in specification.predictors),
            Trait.APPROXIMATE: self.method == "divide" or "distance_from_mle" in self.figures,
        }
        return Traits.of(self.kind, flags)

    @cached_property
    def family(self) -> Family | None:
        """The response's family; None for a kind that has none, as a CPM has only a link."""
        return self.kind.family(self.specification)

    @cached_property
    def estimated_parameter(self) -> FurtherParameter | None:
        """The family's further parameter, if the fit estimated one. `family` has it fixed at that estimate."""
        specification = self.specification
        if not (self.further_covariances and (further := family_class(specification.family).further_parameter)):
            return None
        given = {name: value for name, value in specification.settings.items() if name != further.name}
        return make_family(specification.family, specification.link, **given).estimated_parameter

    @property
    def exposure(self) -> str | None:
        return self.origin.options.get("exposure", self.read_as_exposure)

    @property
    def log_exposure(self) -> Expr:
        """The offset that is the exposure's logarithm, or zero."""
        offsets = [name for name in self.specification.offsets[0] if name not in self.specification.absorbed]
        return column(offsets[-1]) if self.exposure else ZERO

    @property
    def shown(self) -> slice:
        """The design columns that are terms. A CPM's intercepts, or absorbed effects, stand in for the first."""
        return slice(1 if self.kind.hides_intercept or self.traits.absorbs else 0, None)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.specification.design.names[self.shown]

    @cached_property
    def reported(self) -> tuple[Array, Array]:
        """The coefficients of the columns as written, and their covariance, with NaN where aliased."""
        change = uncentring(self.specification.design)
        coefficients, covariance = change @ self.coefficients, change @ (change @ self.covariance).T
        aliased = np.array([note == ALIASED for note in self.notes], bool)
        coefficients[aliased] = covariance[aliased, :] = covariance[:, aliased] = np.nan
        unknown = np.array([note == NO_VARIANCE for note in self.notes], bool)
        covariance[unknown, :] = covariance[:, unknown] = np.nan
        return coefficients[self.shown], covariance[self.shown, self.shown]

    @property
    def etas(self) -> list[Expr]:
        return self._etas(merged=False)

    @cached_property
    def merged_etas(self) -> list[Expr]:
        """The same, in a form that is faster in a pass and harder to read. Even a constant one is a node of its own."""
        return [variable(eta) if eta.op == "constant" else eta for eta in self._etas(merged=True)]

    @property
    def row_coefficients(self) -> RowCoefficients:
        """The coefficients that apply to a row, which in a fit by group are those of its group."""
        return self.kind.row_coefficients(self)

    def _etas(self, merged: bool) -> list[Expr]:
        parts = range(len(self.specification.offsets))
        return list(self.borrowed) or [
            self.row_coefficients.linear(part, merged) + self.specification.besides_terms(part) for part in parts
        ]


def list_matrix(lists: pa.ChunkedArray) -> Array:
    """A column of lists of one length, as a matrix with a row for each list."""
    return lists.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)


def with_effects(record: Record, saved_as: str | None = None) -> Record:
    """The record, with its specification knowing where any absorbed or random effects are."""
    if not record.specification.looked_up:
        return record
    effects = record.tables["absorbed" if record.traits.absorbs else RANDOM_EFFECTS]
    return replace(record, specification=replace(record.specification, effects=effects, saved_as=saved_as))
