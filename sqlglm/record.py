"""A fitted model as plain data, with no tie to a database."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, column, total, variable
from sqlglm.engines.base import ColumnType, FileUse
from sqlglm.families.base import Family
from sqlglm.families.registry import make_family
from sqlglm.files.options import ReadOptions
from sqlglm.formula.centring import uncentring
from sqlglm.formula.design import Design, Equation, Level, Predictor, build_design

CPM = "cpm"  # in place of a family
NO_VARIANCE = "no variance"  # the note of a term whose standard error the clusters cannot give
GROUPS = "groups"  # the table of a fit by group
GROUP_FIGURES = (
    "n_obs",
    "df_residual",
    "deviance",
    "null_deviance",
    "log_likelihood",
    "aic",
    "bic",
    "dispersion",
    "converged",
    "iterations",
    "note",
)
TERM_NOTES = (None, "aliased", "separated", "not converged", "not fitted")  # that table holds a note's position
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
class Specification:
    """All that is needed to turn a new row into its design columns."""

    formula: str
    family: str
    link: str
    settings: Mapping[str, float]  # of the family, such as its power; an estimated alpha too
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
    reading: Mapping[str, Any] = field(default_factory=dict)  # the options by which its file was read
    # Where those effects are, none of which is saved with this: in memory, in a view, and under a saved model's name
    effects: pa.Table | None = None
    effects_view: str | None = None
    saved_as: str | None = None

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

    def file_use(self, *others: str | None, all_columns: bool = False) -> FileUse:
        """How to read a file for this model, and for these other expressions."""
        texts = [*(each.text for each in self.inputs.values()), *filter(None, others)]
        fitted = {
            name: kind for name, kind in self.columns.items() if kind.value_kind == "text" or not self.is_format_1
        }
        return FileUse(ReadOptions(**self.reading), texts, all_columns, fitted, self.is_format_1)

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

    @property
    def is_robust(self) -> bool:
        return "cluster" in self.options or self.options.get("se", "model") != "model"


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
    alpha_covariances: tuple[float, ...] = ()  # of an estimated log alpha: with each coefficient, and then with itself
    intercept_covariance: tuple[float, ...] = ()  # of a CPM's intercepts, row by row, where it is a robust one
    checksums: Mapping[str, float] = field(default_factory=dict)  # see estimators/data/checksums.py
    origin: Origin = Origin()

    @property
    def is_penalised(self) -> bool:
        return "penalty" in self.figures

    @property
    def shown(self) -> slice:
        """The design columns that are terms. A CPM's intercepts, or absorbed effects, stand in for the first."""
        return slice(1 if self.specification.scale or self.specification.absorbed else 0, None)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.specification.design.names[self.shown]

    @cached_property
    def reported(self) -> tuple[Array, Array]:
        """The coefficients of the columns as written, and their covariance, with NaN where aliased."""
        change = uncentring(self.specification.design)
        coefficients, covariance = change @ self.coefficients, change @ (change @ self.covariance).T
        aliased = np.array([note == "aliased" for note in self.notes], bool)
        coefficients[aliased] = covariance[aliased, :] = covariance[:, aliased] = np.nan
        unknown = np.array([note == NO_VARIANCE for note in self.notes], bool)
        covariance[unknown, :] = covariance[:, unknown] = np.nan
        return coefficients[self.shown], covariance[self.shown, self.shown]

    @property
    def etas(self) -> list[Expr]:
        return self._etas(merged=False)

    @cached_property
    def merged_etas(self) -> list[Expr]:
        """The same, in a form that is faster in a pass and harder to read. None is a mere constant."""
        return [variable(eta) if eta.op == "constant" else eta for eta in self._etas(merged=True)]

    @property
    def fitted_groups(self) -> pa.Table:
        """The rows of the table of groups that have a fit, in the order of the grouping's levels."""
        return self.tables[GROUPS].filter(self.tables[GROUPS]["deviance"].is_valid())

    def by_group(self, name: str) -> Expr:
        """x'v, where v is the row's own group's entry in this column of the table of groups."""
        vectors = list_matrix(self.fitted_groups[name])
        return self.specification.design.linear_by(vectors, column(self.specification.grouping.input))

    def _etas(self, merged: bool) -> list[Expr]:
        design = self.specification.design
        if self.specification.groups:
            return [self.by_group("coefficients") + total(map(column, self.specification.offsets[0]))]
        return [
            design.linear(self.coefficients, part, merged) + total(map(column, offsets))
            for part, offsets in enumerate(self.specification.offsets)
        ]


def list_matrix(lists: pa.ChunkedArray) -> Array:
    """A column of lists of one length, as a matrix with a row for each list."""
    return lists.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1)


def with_effects(record: Record, saved_as: str | None = None) -> Record:
    """The record, with its specification knowing where any absorbed effects are."""
    if not record.specification.absorbed:
        return record
    return replace(
        record, specification=replace(record.specification, effects=record.tables["absorbed"], saved_as=saved_as)
    )
