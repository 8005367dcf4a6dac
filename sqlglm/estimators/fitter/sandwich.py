"""The covariance of the estimates: the model's own, or a sandwich as R's package of that name has it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm.algebra import ONE, Array, indicator, maximum
from sqlglm.errors import SqlglmError, Unfittable, counted
from sqlglm.estimators.data.variables import CLUSTER, FREQUENCY
from sqlglm.estimators.fitter.likelihood import Fit, Likelihood, Scores, Setup
from sqlglm.options import Options
from sqlglm.passes.moments import cluster_squares
from sqlglm.solvers.newton import PERFECT, PROMISE, Ending

NOISE = 1e-7  # of a variance: an estimate 1e-4 standard errors from the maximum leaves a score of under this
_CANCELLED = 0.25  # of the model's variance. A robust one under this has magnified the error of the last step.
_SUM_ERROR = 1e-15  # of a sum in the meat: a few roundings of a double
_LEAST_FREEDOM = 1e-6  # of 1 - leverage. A row with less fits itself, and its residual is only rounding.
_FEW_CLUSTERS = 20  # under which a t test and a z test differ by enough to matter
_LEVERAGE_POWERS = {"hc2": 0.5, "hc3": 1.0}
# Why a variance is undefined, and the remedy.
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
class Errors:
    """Of the working coefficients. With many tracks, each array has a first axis that runs over them."""

    covariance: Array
    dispersion: Any  # NaN where no degree of freedom is left
    remarks: tuple[str, ...] = ()
    meat: Array | None = None
    t_degrees: float | None = None  # of robust tests that are not z tests
    lacking: Any = False  # for each column as written, whether its variance is undefined
    cause: str = ""  # of that, as a warning with a gap for the terms
    undefined: Array | None = None  # g'b has no standard error unless g is orthogonal to this
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Meat:
    """The middle of vcovHC or vcovCL."""

    matrix: Array
    remarks: tuple[str, ...]
    t_degrees: float | None = None
    self_fitted: Array | None = None  # the information of the rows of leverage 1
    warnings: tuple[str, ...] = ()


def errors_from(likelihood: Likelihood, bread: Array, dispersion: Any) -> Errors:
    """The model's own, from the inverse of the information."""
    is_perfect = likelihood.estimates_dispersion & np.less(dispersion, PERFECT * likelihood.row_loss)
    remark = "The fit is perfect: the residuals are only rounding, so there are no standard errors."
    scale = np.where(is_perfect, np.nan, dispersion)[..., None, None]
    return Errors(bread * scale, dispersion, (remark,) if np.all(is_perfect) else ())


def errors_of(setup: Setup, fit: Fit, options: Options, may_refine: bool = True) -> Errors:
    if options.se == "fixest":
        fit = replace(fit, ascent=fit.likelihood.with_fixest_information(fit.ascent))
    likelihood, bread, dispersion = fit.likelihood, fit.ascent.point.information.inverse(), dispersion_of(fit)
    own = errors_from(likelihood, bread, dispersion)
    if own.remarks or not options.is_robust:
        return own
    scale = np.where(np.isnan(own.covariance).all(axis=(-2, -1)), np.nan, dispersion)[..., None, None]
    size, variances = likelihood.design.size, setup.basis.variances
    with likelihood.rows.engine.scope():
        meat = meat_of(setup, fit, likelihood.scores(fit.ascent, options.se in _LEVERAGE_POWERS), options)
    middle = meat.matrix[..., :size, :size]
    covariance = bread @ middle @ bread + 0 * scale
    robust, plain, undefined = variances(covariance), variances(bread), None
    if not likelihood.estimates_dispersion and np.any(robust < NOISE * plain):  # the response's units may be small
        scale = np.minimum(np.nan_to_num(likelihood.dispersion_at(fit.ascent.parameters), nan=1), 1)[..., None, None]
    floor = NOISE * scale[..., 0] * plain
    lacking: Any = robust < floor
    if may_refine and np.any(~lacking & (robust < _CANCELLED * scale[..., 0] * plain)) and (closer := _refined(fit)):
        return errors_of(setup, closer, options, may_refine=False)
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
    is_multiway_fixest = options.se == "fixest" and sum(name.startswith(CLUSTER) for name in setup.data.scan.keys) > 1
    warnings = (*meat.warnings, _NOT_MENDED) if is_multiway_fixest and _is_indefinite(middle) else meat.warnings
    return Errors(
        covariance, dispersion, meat.remarks, meat.matrix, meat.t_degrees, lacking, cause, undefined, warnings
    )


def _is_indefinite(matrix: Array) -> bool:
    """Return whether a symmetric matrix has a negative eigenvalue that is more than rounding."""
    sizes = np.sqrt(np.abs(matrix.diagonal())) + np.finfo(float).tiny ** 0.5
    return bool((np.linalg.eigvalsh(matrix / sizes / sizes[:, None]) < -NOISE).any())


def _refined(fit: Fit) -> Fit | None:
    """The fit after one more pass, which squares its error; None where that would change nothing."""
    if fit.likelihood.tolerance.quadratic or fit.ascent.ending is not Ending.CONVERGED:
        return None
    point = fit.likelihood.evaluate(fit.ascent.parameters)
    return replace(fit, ascent=replace(fit.ascent, point=point)) if point.valid else None


def dispersion_of(fit: Fit) -> Any:
    """Pearson's, at the reported estimate: with one outlier, the last step moves it much more than the estimates."""
    likelihood, ascent = fit.likelihood, fit.ascent
    if not likelihood.estimates_dispersion:
        return np.ones(np.shape(ascent.ending))[()]
    df = np.where(likelihood.df_residual > 0, likelihood.df_residual, np.nan)
    if likelihood.tolerance.quadratic:
        return ascent.loss / df
    has_moved = np.any(np.equal(ascent.ending, Ending.CONVERGED))
    return (likelihood.dispersion_at(ascent.parameters) if has_moved else ascent.point.dispersion) + 0 * df


def meat_of(setup: Setup, fit: Fit, scores: Scores, options: Options) -> Meat:
    likelihood, frequency, inflation, own = fit.likelihood, setup.data.optional(FREQUENCY), ONE, []
    kind = {None: "HC0", "robust": "HC0"}.get(options.se, str(options.se).upper())
    ways = [name for name in setup.data.scan.keys if name.startswith(CLUSTER)]
    df = likelihood.df_residual
    if kind == "HC1" and np.all(df <= 0):
        raise Unfittable("too few rows", f"se={options.se!r} needs more rows than coefficients. Use fewer terms.")
    n_obs, df = likelihood.n_obs, np.where(df > 0, df, np.nan)
    if options.se in _LEVERAGE_POWERS:
        if scores.leverage is None:
            raise SqlglmError(
                f"se={options.se!r} needs each row's leverage, which only a GLM with at most one absorbed factor has. "
                "Use 'hc1'."
            )
        freedom = 1 - setup.prior_weight * scores.leverage
        inflation = maximum(freedom, _LEAST_FREEDOM) ** -_LEVERAGE_POWERS[options.se]
        weight = likelihood.weight * scores.weight * indicator(freedom < _LEAST_FREEDOM)
        own = [[[weight * (i == j == 0) for i in range(len(scores.values))] for j in range(len(scores.values))]]
    values = [setup.prior_weight * inflation * value for value in scores.values]
    if not ways:
        meat, *own_sums = likelihood.squares(scores, [[[frequency * a * b for a in values] for b in values], *own])
        if options.se == "fixest":
            return _as_in_fixest(setup, meat, {})
        factor = (n_obs / df)[..., None, None] if kind == "HC1" else 1
        remark = f"Standard errors are robust ({kind})."
        return Meat(factor * meat, (remark,), None, own_sums[0] if own else None)
    sums = {}
    for labels in (each for size in range(len(ways)) for each in itertools.combinations(ways, size + 1)):
        sums[labels] = cluster_squares(scores.rows, scores.design, labels, [frequency * value for value in values])
        if sums[labels][1] < 2:
            name = setup.data.scan.keys[labels[0]].name
            told = f"{name!r} has one value on the rows used. Clustering needs two or more."
            raise Unfittable("one cluster", told + " To cluster by a sum, put it in brackets." * (len(ways) > 1))
    return _clustered(setup, likelihood, sums, options)


def _clustered(
    setup: Setup, likelihood: Likelihood, sums: Mapping[tuple[str, ...], tuple[Array, int]], options: Options
) -> Meat:
    """In several ways: the sum for each, less that for each pair, and so on (Cameron, Gelbach and Miller 2011)."""
    counts = {labels[0]: count for labels, (_, count) in sums.items() if len(labels) == 1}
    is_fixest = options.se == "fixest"
    matrix: Any = 0
    for labels, (squares, count) in sums.items():
        matrix += (1 if len(labels) % 2 else -1) * squares * (1 if is_fixest else count / (count - 1))
    if is_fixest:
        return _as_in_fixest(setup, matrix, counts)
    factor, adjusted = ((likelihood.n_obs - 1) / likelihood.df_residual, ", as HC1") if options.se == "hc1" else (1, "")
    is_nested = any(setup.nested_factors(counts))
    cause = "Absorbed effects are nested in the clusters" if is_nested else "The clusters are few"
    advice = [f"{cause}, so fixest would give other errors. For those, use se='fixest'."]
    is_advised = is_nested or min(counts.values()) < _FEW_CLUSTERS
    return Meat(factor * matrix, (f"Standard errors are {_clustering(setup, counts)}{adjusted}.", *advice * is_advised))


def _clustering(setup: Setup, counts: Mapping[str, int]) -> str:
    ways = (f"{setup.data.scan.keys[way].name} ({count:,} clusters)" for way, count in counts.items())
    return f"clustered by {' and '.join(ways)}"


def _as_in_fixest(setup: Setup, matrix: Array, clusters: Mapping[str, int]) -> Meat:
    """Return the meat with fixest's default corrections. Its tests are t only where a dispersion is estimated."""
    counts = setup.fixest_counts(clusters)
    n_obs, df, fewest = counts.n_obs, counts.n_obs - counts.parameters, min(counts.clusters.values(), default=math.inf)
    if df <= 0:
        raise Unfittable("too few rows", "se='fixest' needs more rows than parameters. Use fewer terms, or se='hc0'.")
    if fewest < 2:
        raise Unfittable("one cluster", "The rows that se='fixest' counts are all in one cluster. Use finer clusters.")
    factor, t_degrees = (fewest / (fewest - 1) * (n_obs - 1) / df, fewest - 1) if clusters else (n_obs / df, df)
    how = f"{_clustering(setup, counts.clusters)}, as in fixest" if clusters else "robust (HC1), as fixest's 'hetero'"
    caveat = f", but at another {counts.differing}" if counts.differing else ""
    remarks = [f"Standard errors are {how}{caveat}."]
    if dropped := setup.likelihood.n_obs - n_obs:
        remarks.append(f"They do not count {counted(dropped)} of levels with one row, no events or only events.")
    degrees = float(t_degrees) if setup.likelihood.estimates_dispersion else None
    return Meat(factor * matrix, tuple(remarks), degrees, warnings=counts.warnings)
