"""This module has the record: a fitted model as plain data, with no tie to a database."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ZERO, Array, Expr, column, total, variable
from sqlglm.engines.base import ColumnType, FileUse
from sqlglm.errors import SqlglmError
from sqlglm.families.base import Family, FurtherParameter
from sqlglm.families.registry import family_class, make_family
from sqlglm.files.options import ReadOptions
from sqlglm.formula.centring import uncentring
from sqlglm.formula.design import Design, Equation, Level, Predictor, build_design
from sqlglm.kinds.traits import Trait, Traits

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind
    from sqlglm.kinds.coefficients import RowCoefficients

# A term may have one of these notes.
ALIASED, SEPARATED, NOT_CONVERGED, NOT_FITTED = "aliased", "separated", "not converged", "not fitted"
NO_VARIANCE = "no variance"  # The term's robust standard error is undefined.
APPROXIMATE = "approximate"  # The method stopped well short of the maximum likelihood estimate.
# Groups save a note's position here.
TERM_NOTES = (None, ALIASED, SEPARATED, NOT_CONVERGED, NOT_FITTED, NO_VARIANCE, APPROXIMATE)
USABLE_NOTES = (None, APPROXIMATE)  # A term with one of these has an estimate and an error that analyses may use.
GROUPS = "groups"  # This table of a fit by group has a row for each group.
RANDOM_EFFECTS = "random_effects"  # This table has each level's random effects.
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
    """A spelling says how one of a model's inputs is computed from a source's columns."""

    text: str  # the expression
    column: str | None  # the column, if the expression is only that
    kind: str  # the `ColumnType.kind` of its value


@dataclass(frozen=True)
class ResponseTexts:
    """These are a fit's response, weights and condition as expressions, by which its rows can be read again."""

    response: str
    weights: str
    frequency: str
    where: str | None


@dataclass(frozen=True)
class Scale:
    """A scale describes a cumulative probability model's outcome, beyond the levels in its table of intercepts."""

    kind: str  # the outcome's `ColumnType.kind`
    top: float  # the last level, which has no intercept
    labels: tuple[str, ...]  # of an ENUM, whose levels are numbered from 1


@dataclass(frozen=True)
class RandomColumns:
    """These are the columns of one random term, whose correlated coefficients vary by the levels of `group`."""

    group: str
    equation: Equation
    terms: Mapping[str, str]  # for each column in turn: the input that is a row's effect, and the column's name


def effect_label(group: str, term: str) -> str:
    """Return the label, such as "x | g", that marks one term's random effects in the table of them all."""
    return f"{term} | {group}"


@dataclass(frozen=True)
class Specification:
    """A specification is all that is needed to turn a new row into a model's design columns and offsets."""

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
    site_spellings: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # by site: its names for columns
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # of numeric inputs; none from sites
    classes: tuple[str, ...] = ()  # of a multinomial, the baseline first
    groups: tuple[Level, ...] = ()  # every group of a fit by group; `grouping` has those that were fitted
    absorbed: Mapping[str, str] = field(default_factory=dict)  # the inputs that are absorbed effects, and their factors
    random: tuple[RandomColumns, ...] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)  # the options by which its file was read
    constants: Mapping[str, tuple[Level, ...]] = field(default_factory=dict)  # see estimators/data/fixed.py
    # The rest are not saved. They locate the absorbed or random effects: in memory, in a view, or with a saved model.
    effects: pa.Table | None = None
    effects_view: str | None = None
    saved_as: str | None = None
    saved_in: str | None = None  # the schema, as SQL. "" has the effects written out, however many they are.

    @property
    def is_format_1(self) -> bool:
        """Return whether a release that saved format 1 fitted the model, which then keeps that release's meanings."""
        return self.time_zone is None

    @property
    def grouping(self) -> Predictor:
        """Return the factor whose levels are the fitted groups. Only a fit by group has one."""
        return self.predictors[-1]

    @property
    def factor_levels(self) -> dict[str, tuple[Level, ...]]:
        """Return the levels of each input that is a factor."""
        return {each.input: each.levels for each in self.predictors if each.levels}

    @property
    def looked_up(self) -> dict[str, str]:
        """Return the inputs that are absorbed or random effects, each with its `factor` in the table of effects."""
        own = {name: effect_label(each.group, term) for each in self.random for name, term in each.terms.items()}
        return {**self.absorbed, **own}

    @cached_property
    def random_shares(self) -> dict[str, Expr]:
        """Return what the random effects of each grouping factor add to a row's linear predictor."""
        predictors, shares = [replace(each, centre=0.0) for each in self.predictors], dict[str, Expr]()
        for each in self.random:
            products = map(Expr.__mul__, map(column, each.terms), build_design(predictors, [each.equation]).columns())
            shares[each.group] = shares.get(each.group, ZERO) + total(products)
        return shares

    def besides_terms(self, part: int) -> Expr:
        """Return what the linear predictor `part` adds to x'b: its offsets, and any absorbed or random effects."""
        return total([*map(column, self.offsets[part]), *(() if part else self.random_shares.values())])

    def file_use(self, *others: str | None, all_columns: bool = False) -> FileUse:
        """Return how to read a file as the fit read its own, for the model and for these other expressions.

        Only the columns that those name are read, unless `all_columns` is true.
        """
        texts = [*(each.text for each in self.inputs.values()), *filter(None, others)]
        fitted = {
            name: column_type
            for name, column_type in self.columns.items()
            if column_type.value_kind == "text" or not self.is_format_1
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
    """An origin says how a model was asked for and which rows it got, so that it can be fitted to them again."""

    formula: str = ""  # with any dot spelt out
    options: Mapping[str, Any] = field(default_factory=dict)
    required: tuple[str, ...] = ()  # expressions that dropped some rows by being missing
    where_columns: tuple[str, ...] = ()  # the columns that where= names
    dropped: Mapping[str, int] = field(default_factory=dict)  # the number of rows on which each variable is missing
    file_notes: tuple[str, ...] = ()  # what was skipped or guessed in reading its file
    digest: Mapping[str, str] = field(default_factory=dict)  # fingerprints that tell these rows from others
    # For one group's model: the `condition` that picks its rows, and the `by` and `label` that gave it
    group: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Record:
    """A record is a fitted model as plain data: its specification, estimates, figures and tables."""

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
    # The covariances of the logarithm of an estimated further parameter: with each coefficient, and then with itself
    further_covariances: tuple[float, ...] = ()
    intercept_covariance: tuple[float, ...] = ()  # a CPM's intercepts' robust covariance matrix, flattened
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
        """Return the model's flags, such as a penalty or robust errors, from fields that saved models always had."""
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
        """Return the response's family; None for a kind that has none, such as a cumulative probability model."""
        return self.kind.family(self.specification)

    @cached_property
    def estimated_parameter(self) -> FurtherParameter | None:
        """Return the family's further parameter, such as alpha, if the fit estimated one; in `family` it is fixed."""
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
        """Return the offset that is the exposure's logarithm, or zero if there is no exposure."""
        offsets = [name for name in self.specification.offsets[0] if name not in self.specification.absorbed]
        return column(offsets[-1]) if self.exposure else ZERO

    @property
    def shown(self) -> slice:
        """Return the design columns that are reported: all but an intercept that other parameters replace.

        Absorbed effects replace it, and so do the intercepts of a cumulative probability model.
        """
        return slice(1 if self.kind.hides_intercept or self.traits.absorbs else 0, None)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.specification.design.names[self.shown]

    @cached_property
    def reported(self) -> tuple[Array, Array]:
        """Return the coefficients of the columns as the formula wrote them, and their covariance; NaN where aliased."""
        change = uncentring(self.specification.design)
        coefficients, covariance = change @ self.coefficients, change @ (change @ self.covariance).T
        aliased = np.array([note == ALIASED for note in self.notes], bool)
        coefficients[aliased] = covariance[aliased, :] = covariance[:, aliased] = np.nan
        unknown = np.array([note == NO_VARIANCE for note in self.notes], bool)
        covariance[unknown, :] = covariance[:, unknown] = np.nan
        return coefficients[self.shown], covariance[self.shown, self.shown]

    @property
    def etas(self) -> list[Expr]:
        """Return an expression for each of a row's linear predictors, with its offsets and effects."""
        return self._etas(merged=False)

    @cached_property
    def merged_etas(self) -> list[Expr]:
        """Return the linear predictors in a form that is faster in a pass and harder to read than `etas`.

        Even a constant one is a node of its own in the expression.
        """
        return [variable(eta) if eta.op == "constant" else eta for eta in self._etas(merged=True)]

    @property
    def row_coefficients(self) -> RowCoefficients:
        """Return the coefficients that apply to a row, which in a fit by group are those of its group."""
        return self.kind.row_coefficients(self)

    def check_is_fitted(self) -> None:
        """Refuse if this is the record of a group that could not be fitted."""
        if self.figures["df_residual"] is None:
            raise SqlglmError(f"This group was not fitted: {self.notes[0]}. Merge it with another.")

    def _etas(self, merged: bool) -> list[Expr]:
        parts = range(len(self.specification.offsets))
        return list(self.borrowed) or [
            self.row_coefficients.linear(part, merged) + self.specification.besides_terms(part) for part in parts
        ]


def list_matrix(lists: pa.ChunkedArray) -> Array:
    """Return a column of equally long lists as a matrix, with a row for each list."""
    return lists.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)


def with_effects(record: Record, saved_as: str | None = None) -> Record:
    """Return the record with any absorbed or random effects, and their saved name, in its specification for scoring."""
    if not record.specification.looked_up:
        return record
    effects = record.tables["absorbed" if record.traits.absorbs else RANDOM_EFFECTS]
    return replace(record, specification=replace(record.specification, effects=effects, saved_as=saved_as))
