"""The covariance of the estimates: the model's own, or a sandwich as R's package of that name has it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sqlglm import notes
from sqlglm.algebra import ONE, Array, indicator, maximum
from sqlglm.errors import SqlglmError, Unfittable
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


@dataclass(frozen=True)
class Meat:
    """The middle of vcovHC or vcovCL."""

    matrix: Array
    remarks: tuple[str, ...]
    t_degrees: float | None
    self_fitted: Array | None = None  # the information of the rows of leverage 1


def errors_from(likelihood: Likelihood, bread: Array, dispersion: Any) -> Errors:
    """The model's own, from the inverse of the information."""
    is_perfect = likelihood.estimates_dispersion & np.less(dispersion, PERFECT * likelihood.row_loss)
    remark = "The fit is perfect: the residuals are only rounding, so there are no standard errors."
    scale = np.where(is_perfect, np.nan, dispersion)[..., None, None]
    return Errors(bread * scale, dispersion, (remark,) if np.all(is_perfect) else ())


def errors_of(setup: Setup, fit: Fit, options: Options, may_refine: bool = True) -> Errors:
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
    cause = notes.IN_ONE_CLUSTER if options.cluster else notes.ON_ONE_ROW
    if options.cluster and np.any(robust < -floor):
        cause = notes.NEGATIVE
    # What is only rounding becomes negative, so that it is NULL wherever it is used.
    covariance -= NOISE * scale * bread * lacking.any(axis=-1, keepdims=True)[..., None]
    # A variance that is a small difference of the meat's large sums has their rounding. Its error has half of that.
    rounding = _SUM_ERROR * variances((bread * np.abs(middle.diagonal(0, -2, -1))[..., None, :]) @ bread)
    if np.any(is_lost := (rounding > 2 * PROMISE * np.abs(robust)) & (np.maximum(robust, rounding) >= floor)):
        lacking, cause = lacking | is_lost, notes.LOST_IN_ROUNDING
    if meat.self_fitted is not None and meat.self_fitted.any():
        share = bread @ meat.self_fitted @ bread
        lacking, cause = lacking | (variances(share) > NOISE * plain), notes.FULL_LEVERAGE
        undefined = share @ (np.random.default_rng(0).uniform(1, 2, size) * np.sqrt(scale[0] / bread.diagonal()))
    return Errors(covariance, dispersion, meat.remarks, meat.matrix, meat.t_degrees, lacking, cause, undefined)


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
    is_fixest = options.se == "fixest"
    kind = {None: "HC0", "robust": "HC0", "fixest": "HC1"}.get(options.se, str(options.se).upper())
    ways = [name for name in setup.data.scan.keys if name.startswith(CLUSTER)]
    df = likelihood.df_residual - (setup.redundant_levels if is_fixest and not ways else 0)
    if kind == "HC1" and np.all(df <= 0):
        raise Unfittable("too few rows", f"se={options.se!r} needs more rows than coefficients. Use fewer terms.")
    n_obs, df = likelihood.n_obs, np.where(df > 0, df, np.nan)
    if options.se in _LEVERAGE_POWERS:
        if scores.leverage is None:
            raise SqlglmError(
                f"se={options.se!r} needs each row's leverage, which only a GLM with at most one absorbed factor has. "
                "Use 'hc1'."
            )
        freedom = 1 - setup.prior * scores.leverage
        inflation = maximum(freedom, _LEAST_FREEDOM) ** -_LEVERAGE_POWERS[options.se]
        weight = likelihood.weight * scores.weight * indicator(freedom < _LEAST_FREEDOM)
        own = [[[weight * (i == j == 0) for i in range(len(scores.values))] for j in range(len(scores.values))]]
    values = [setup.prior * inflation * value for value in scores.values]
    if not ways:
        meat, *own_sums = likelihood.squares(scores, [[[frequency * a * b for a in values] for b in values], *own])
        factor = (n_obs / df)[..., None, None] if kind == "HC1" else 1
        remark = f"Standard errors are robust ({kind})."
        return Meat(factor * meat, (remark,), float(df) if is_fixest else None, own_sums[0] if own else None)
    sums = {}
    for labels in (each for size in range(len(ways)) for each in itertools.combinations(ways, size + 1)):
        sums[labels] = cluster_squares(scores.rows, scores.design, labels, [frequency * value for value in values])
        if sums[labels][1] < 2:
            name = setup.data.scan.keys[labels[0]].name
            raise Unfittable("one cluster", f"{name!r} has one value on the rows used. Clustering needs two or more.")
    return _clustered(setup, likelihood, sums, options)


def _clustered(
    setup: Setup, likelihood: Likelihood, sums: Mapping[tuple[str, ...], tuple[Array, int]], options: Options
) -> Meat:
    """In several ways: the sum for each, less that for each pair, and so on (Cameron, Gelbach and Miller 2011)."""
    counts = {labels[0]: count for labels, (_, count) in sums.items() if len(labels) == 1}
    fewest, nested, is_fixest = min(counts.values()), setup.nested_levels(counts), options.se == "fixest"
    matrix: Any = 0
    for labels, (squares, count) in sums.items():
        matrix += (1 if len(labels) % 2 else -1) * squares / (1 - 1 / (fewest if is_fixest else count))
    told = " and ".join(f"{setup.data.scan.keys[way].name} ({count:,} clusters)" for way, count in counts.items())
    remark = f"Standard errors are clustered by {told}"
    if is_fixest:
        if (df := likelihood.df_residual - setup.redundant_levels + nested) <= 0:
            raise Unfittable("too few rows", "se='fixest' needs more rows than absorbed levels. Use se='hc1'.")
        factor = (likelihood.n_obs - 1) / df
        return Meat(factor * matrix, (f"{remark}, as in fixest and Stata.",), fewest - 1.0)
    factor, adjusted = ((likelihood.n_obs - 1) / likelihood.df_residual, ", as HC1") if options.se == "hc1" else (1, "")
    cause = "Absorbed effects are nested in the clusters" if nested else "The clusters are few"
    advice = [f"{cause}, so fixest and Stata would give other errors. For theirs, use se='fixest'."]
    return Meat(factor * matrix, (f"{remark}{adjusted}.", *(advice if nested or fewest < _FEW_CLUSTERS else ())), None)
