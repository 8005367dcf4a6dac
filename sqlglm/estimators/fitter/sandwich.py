"""This module computes robust and clustered covariances from each row's scores, as R's package sandwich does."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, indicator, maximum
from sqlglm.errors import SqlglmError, Unfittable, counted
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.variables import CLUSTER, FREQUENCY
from sqlglm.families.base import Square
from sqlglm.formula.design import Design
from sqlglm.options import Options
from sqlglm.passes.moments import cluster_squares, moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.newton import PROMISE

# A robust variance under this share of the model's is noise: an estimate 1e-4 standard errors off leaves less.
NOISE = 1e-7
_CANCELLED_SHARE = 0.25  # A robust variance under this share of the model's has magnified the error of the last step.
_SUM_ERROR = 1e-15  # A sum in the meat may be off by this share, which is a few roundings of a double.
_LEAST_FREEDOM = 1e-6  # A row whose 1 - leverage is under this fits itself, and its residual is only rounding.
_FEW_CLUSTERS = 20  # With fewer clusters, a t test and a z test differ by enough to matter.
_LEVERAGE_POWERS = {"hc2": 0.5, "hc3": 1.0}
# Each of these warnings says why a variance is undefined, and gives the remedy.
IN_ONE_CLUSTER = (
    "The clusters leave no variance for {}, so no standard error is given. That happens when a level or a treatment "
    "lies within one cluster. Cluster by something finer, or merge levels."
)
ON_ONE_ROW = (
    "The residuals leave no variance for {}, so no robust standard error is given. That happens when a level has one "
    "row, or a constant response. Merge levels, or leave out se=."
)
NEGATIVE = (
    "Clustering in several ways gives {} a negative variance, so no standard error is given. That happens when one of "
    "the ways has few clusters. Cluster by the other alone."
)
LOST_IN_ROUNDING = (
    "The robust variance of {} is lost in rounding, so no standard error is given. That happens when the reference "
    "level's residuals are far smaller than the others', or when columns are nearly collinear. Fit each level "
    "by itself with by=, or drop one of those columns."
)
FULL_LEVERAGE = (
    "Some row has a leverage of 1, as the only row of a level has. So the standard error of {} is undefined under hc2 "
    "and hc3. Merge levels, or use se='hc1'."
)
_NOT_MENDED = (
    "With these clusters, some combinations of the coefficients have a variance below zero. fixest alters such a "
    "covariance, in a way that depends on the variables' units. These errors are its unaltered ones, of "
    "vcov_fix = FALSE. Cluster one way, or use fewer terms."
)


@dataclass(frozen=True)
class Bread:
    """The outer part of a sandwich covariance. With many fits, as by group, each array's first axis runs over them."""

    matrix: Array  # the inverse of the information, at a dispersion of 1
    dispersion: Any  # NaN where there are no standard errors
    variances: Callable[[Array], Array]  # turns a covariance into the variances of the reported coefficients
    pearson: Callable[[], Any] | None = None  # estimates the dispersion by a pass, where the family fixes it


@dataclass(frozen=True)
class Scores:
    """Each row's score for the coefficients, net of any eliminated parameters: the design's columns times `values`."""

    rows: Rows
    design: Design  # any columns beyond the coefficients' are scores of eliminated parameters
    values: Sequence[Expr]  # for each linear predictor, at a prior weight of 1
    leverage: Expr | None = None  # at a prior weight of 1, if it was asked for and the model has one
    weight: Expr = ONE  # a row's weight in the information, where there is a leverage
    group: Expr | None = None  # a row's track, in a fit by group
    groups: int = 1

    def squares(self, weights: Sequence[Square]) -> list[Array]:
        """Return X'WX of the design for each of these weights W, from one pass. By group, each has a matrix a group."""
        request = Request(matrices=weights)
        if self.group is None:
            return [each[0] for each in moments(self.rows, self.design, request, "squared scores").matrices]
        request = replace(request, by=self.group, groups=self.groups, matrices_by_group=True)
        found = moments(self.rows, self.design, request, "squared scores").of_every_group(self.groups)
        return [np.nan_to_num(each) for each in found.matrices]


@dataclass(frozen=True)
class FixestCounts:
    """The numbers of rows (n), parameters (K) and clusters (G) in fixest's small-sample corrections."""

    n_obs: float
    parameters: int  # without a further parameter, or the levels of factors that are nested in the clusters
    clusters: Mapping[str, int]  # the number of clusters of each key
    warnings: tuple[str, ...] = ()  # why the errors are not fixest's, even with these counts
    differing: str | None = None  # the name of a further parameter that fixest estimates from other rows


@dataclass(frozen=True, kw_only=True)
class Counts:
    """A model's counts of rows and parameters, and its weights, as a sandwich's small-sample corrections need them."""

    data: Dataset  # This has the frequencies and the keys of the clusters.
    prior_weight: Expr
    n_obs: Any
    df_residual: Any
    estimates_dispersion: bool
    # A model with absorbed factors has these two, which are given the number of clusters of each key.
    nested_factors: Callable[[Mapping[str, int]], list[bool]] = lambda _: []  # whether each is nested in the clusters
    as_in_fixest: Callable[[Mapping[str, int]], FixestCounts] | None = None

    @property
    def ways(self) -> list[str]:
        """Return the keys by which the rows are clustered."""
        return [name for name in self.data.scan.keys if name.startswith(CLUSTER)]


@dataclass(frozen=True)
class Errors:
    """The covariance of the working coefficients, with the reason for any standard error that is undefined.

    With many tracks (fits that share their passes), each array has a first axis that runs over them.
    """

    covariance: Array
    dispersion: Any  # NaN where no degree of freedom is left
    remarks: tuple[str, ...] = ()
    meat: Array | None = None
    t_degrees: float | None = None  # the degrees of freedom of the t tests; None for z tests
    lacking: Any = False  # for each reported column, whether its variance is undefined
    cause: str = ""  # why those variances are undefined, as a warning with a gap for the terms
    undefined: Array | None = None  # g'b has no standard error unless g is orthogonal to this
    warnings: tuple[str, ...] = ()
    is_cancelled: bool = False  # whether some robust variance is so small that it magnifies the estimates' own error


@dataclass(frozen=True)
class Meat:
    """The middle of a sandwich covariance, as in R's vcovHC or vcovCL, with the remarks that describe it."""

    matrix: Array
    remarks: tuple[str, ...]
    t_degrees: float | None = None
    self_fitted: Array | None = None  # the information of the rows of leverage 1
    warnings: tuple[str, ...] = ()


def needs_leverage(options: Options) -> bool:
    """Return whether the standard errors that the options ask for divide by each row's leverage."""
    return options.se in _LEVERAGE_POWERS


def sandwich(outer: Bread, scores: Scores, counts: Counts, options: Options) -> Errors:
    """Return the robust or clustered covariance that the options ask for, and mark each variance that is undefined."""
    bread, variances, scale = outer.matrix, outer.variances, np.asarray(outer.dispersion)[..., None, None]
    meat, size = meat_of(scores, counts, options), bread.shape[-1]
    middle = meat.matrix[..., :size, :size]
    covariance = bread @ middle @ bread + 0 * scale
    robust, plain, undefined = variances(covariance), variances(bread), None
    if outer.pearson and np.any(robust < NOISE * plain):  # The response's units may be small.
        scale = np.minimum(np.nan_to_num(outer.pearson(), nan=1), 1)[..., None, None]
    floor = NOISE * scale[..., 0] * plain
    lacking: Any = robust < floor
    is_cancelled = bool(np.any(~lacking & (robust < _CANCELLED_SHARE * scale[..., 0] * plain)))
    cause = IN_ONE_CLUSTER if options.cluster else ON_ONE_ROW
    if options.cluster and np.any(robust < -floor):
        cause = NEGATIVE
    # What is only rounding becomes negative, so that it is NULL wherever it is used.
    covariance -= NOISE * scale * bread * lacking.any(axis=-1, keepdims=True)[..., None]
    # A variance that is a small difference of the meat's large sums has their rounding. Its error has half of that.
    rounding = _SUM_ERROR * variances((bread * np.abs(middle.diagonal(0, -2, -1))[..., None, :]) @ bread)
    if np.any(is_lost := (rounding > 2 * PROMISE * np.abs(robust)) & (np.maximum(robust, rounding) >= floor)):
        lacking, cause = lacking | is_lost, LOST_IN_ROUNDING
    if meat.self_fitted is not None and meat.self_fitted.any():
        share = bread @ meat.self_fitted @ bread
        lacking, cause = lacking | (variances(share) > NOISE * plain), FULL_LEVERAGE
        undefined = share @ (np.random.default_rng(0).uniform(1, 2, size) * np.sqrt(scale[0] / bread.diagonal()))
    is_multiway_fixest = options.se == "fixest" and len(counts.ways) > 1
    return Errors(
        covariance,
        outer.dispersion,
        meat.remarks,
        meat=meat.matrix,
        t_degrees=meat.t_degrees,
        lacking=lacking,
        cause=cause,
        undefined=undefined,
        warnings=(*meat.warnings, _NOT_MENDED) if is_multiway_fixest and _is_indefinite(middle) else meat.warnings,
        is_cancelled=is_cancelled,
    )


def _is_indefinite(matrix: Array) -> bool:
    """Return whether a symmetric matrix has a negative eigenvalue that is more than rounding."""
    sizes = np.sqrt(np.abs(matrix.diagonal())) + np.finfo(float).tiny ** 0.5
    return bool((np.linalg.eigvalsh(matrix / sizes / sizes[:, None]) < -NOISE).any())


def meat_of(scores: Scores, counts: Counts, options: Options) -> Meat:
    """Return the sum of the squared scores, by row or by cluster, with the correction that the options ask for."""
    frequency, ways, inflation, own = counts.data.optional(FREQUENCY), counts.ways, ONE, []
    variant = {None: "HC0", "robust": "HC0"}.get(options.se, str(options.se).upper())
    df = counts.df_residual
    if variant == "HC1" and np.all(df <= 0):
        raise Unfittable("too few rows", f"se={options.se!r} needs more rows than coefficients. Use fewer terms.")
    n_obs, df = counts.n_obs, np.where(df > 0, df, np.nan)
    if needs_leverage(options):
        if scores.leverage is None:
            raise SqlglmError(
                f"se={options.se!r} needs each row's leverage, which only a GLM with at most one absorbed factor has. "
                "Use 'hc1'."
            )
        freedom = 1 - counts.prior_weight * scores.leverage
        inflation = maximum(freedom, _LEAST_FREEDOM) ** -_LEVERAGE_POWERS[str(options.se)]
        weight = counts.prior_weight * frequency * scores.weight * indicator(freedom < _LEAST_FREEDOM)
        own = [[[weight * (i == j == 0) for i in range(len(scores.values))] for j in range(len(scores.values))]]
    values = [counts.prior_weight * inflation * value for value in scores.values]
    if not ways:
        meat, *own_sums = scores.squares([[[frequency * a * b for a in values] for b in values], *own])
        if options.se == "fixest":
            return _as_in_fixest(counts, meat, {})
        factor = (n_obs / df)[..., None, None] if variant == "HC1" else 1
        remark = f"Standard errors are robust ({variant})."
        return Meat(factor * meat, (remark,), None, own_sums[0] if own else None)
    sums = {}
    for labels in (each for size in range(len(ways)) for each in itertools.combinations(ways, size + 1)):
        sums[labels] = cluster_squares(scores.rows, scores.design, labels, [frequency * value for value in values])
        if sums[labels][1] < 2:
            name = counts.data.scan.keys[labels[0]].name
            told = f"{name!r} has one value on the rows used. Clustering needs two or more."
            raise Unfittable("one cluster", told + " To cluster by a sum, put it in brackets." * (len(ways) > 1))
    return _clustered(counts, sums, options)


def _clustered(counts: Counts, sums: Mapping[tuple[str, ...], tuple[Array, int]], options: Options) -> Meat:
    """Return the clustered meat from `sums`: the squared scores and the clusters' count, for each set of keys.

    With several keys it is the sum for each, less that for each pair, and so on (Cameron, Gelbach and Miller 2011).
    """
    clusters = {labels[0]: count for labels, (_, count) in sums.items() if len(labels) == 1}
    is_fixest = options.se == "fixest"
    matrix: Any = 0
    for labels, (squares, count) in sums.items():
        matrix += (1 if len(labels) % 2 else -1) * squares * (1 if is_fixest else count / (count - 1))
    if is_fixest:
        return _as_in_fixest(counts, matrix, clusters)
    factor, adjusted = ((counts.n_obs - 1) / counts.df_residual, ", as HC1") if options.se == "hc1" else (1, "")
    is_nested = any(counts.nested_factors(clusters))
    cause = "Absorbed effects are nested in the clusters" if is_nested else "The clusters are few"
    advice = [f"{cause}, so fixest would give other errors. For those, use se='fixest'."]
    is_advised = is_nested or min(clusters.values()) < _FEW_CLUSTERS
    return Meat(
        factor * matrix, (f"Standard errors are {_clustering(counts, clusters)}{adjusted}.", *advice * is_advised)
    )


def _clustering(counts: Counts, clusters: Mapping[str, int]) -> str:
    ways = (f"{counts.data.scan.keys[way].name} ({count:,} clusters)" for way, count in clusters.items())
    return f"clustered by {' and '.join(ways)}"


def _as_in_fixest(counts: Counts, matrix: Array, clusters: Mapping[str, int]) -> Meat:
    """Return the meat `matrix` with fixest's default corrections, and t tests only if a dispersion is estimated."""
    plain = FixestCounts(counts.n_obs, round(counts.n_obs - counts.df_residual), clusters)
    kept = counts.as_in_fixest(clusters) if counts.as_in_fixest else plain
    n_obs, df, fewest = kept.n_obs, kept.n_obs - kept.parameters, min(kept.clusters.values(), default=math.inf)
    if df <= 0:
        raise Unfittable("too few rows", "se='fixest' needs more rows than parameters. Use fewer terms, or se='hc0'.")
    if fewest < 2:
        raise Unfittable("one cluster", "The rows that se='fixest' counts are all in one cluster. Use finer clusters.")
    factor, t_degrees = (fewest / (fewest - 1) * (n_obs - 1) / df, fewest - 1) if clusters else (n_obs / df, df)
    how = f"{_clustering(counts, kept.clusters)}, as in fixest" if clusters else "robust (HC1), as fixest's 'hetero'"
    caveat = f", but at another {kept.differing}" if kept.differing else ""
    remarks = [f"Standard errors are {how}{caveat}."]
    if dropped := counts.n_obs - n_obs:
        remarks.append(f"They do not count {counted(dropped)} of levels with one row, no events or only events.")
    degrees = float(t_degrees) if counts.estimates_dispersion else None
    return Meat(factor * matrix, tuple(remarks), degrees, warnings=kept.warnings)
