"""Cross-validation. All the folds start from the full fit, so that they share every pass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import ONE, ZERO, Array, Expr, indicator, where
from sqlglm.errors import SqlglmError, listing, warn
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.fitter.diagnosis import diagnose_fit
from sqlglm.estimators.fitter.iteration import Newton
from sqlglm.estimators.glm.exact import maximum_likelihood
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.estimators.glm.setup import Setup, set_up
from sqlglm.estimators.selection.folds import Folds, make_folds
from sqlglm.families.counts import Count
from sqlglm.families.exponential import Binomial
from sqlglm.options import Options
from sqlglm.passes.moments import moments, moments_without_each
from sqlglm.passes.request import Request
from sqlglm.solvers.linear import DEPENDENT, pivots_in_order
from sqlglm.solvers.newton import Ending, Point

DEFAULT_FOLDS = 5
_FAST = 3  # times nearer in a pass, to go on; and the margin on the forecast of the next pass
_SHARED_PASSES = 12  # a fold that needs more is better off with Newton passes of its own


def cross_validation(data: Dataset, options: Options) -> pa.Table:
    setup = set_up(data, read_response(data, options), options)
    folds = folds_of(setup, options)
    row_loss(setup, np.zeros(setup.problem.design.size), options.loss)  # refuse a loss that does not apply, first
    fit = maximum_likelihood(setup)
    for message in diagnose_fit(fit, setup.basis).warnings:
        warn(f"In the fit to all the folds: {message}")
    return validate(setup, folds, fit.ascent.coefficients, options.loss)


def folds_of(setup: Setup, options: Options) -> Folds:
    folds = options.folds or DEFAULT_FOLDS
    return make_folds(setup.data, setup.problem.rows, folds, setup.response.frequency, options.seed or 0)


def mean_loss(table: pa.Table) -> float:
    return float(np.average(table["loss"].to_numpy(), weights=table["n_obs"].to_numpy()))


def validate(setup: Setup, folds: Folds, full: Array, loss: str | None) -> pa.Table:
    """Each fold's mean loss under the fit to the others. `full` is the fit to all the rows."""
    problem = replace(setup.problem, rows=folds.rows)
    points = training_points(problem, folds, full)
    frees = [_estimable(point) for point in points]
    if lacking := [label for label, free in zip(folds.labels, frees, strict=True) if not free.all()]:
        warn(
            f"Some terms cannot be estimated without the folds {listing(lacking)}, which hold all the rows of a level. "
            "Those terms count as zero there. Merge rare levels, or choose other folds."
        )
    fits = _fit_together(problem, folds, points, [fold for fold, free in enumerate(frees) if free.all()])
    for fold, free in enumerate(frees):
        if fold not in fits:
            fits[fold] = _fit_alone(setup, folds, fold, np.where(free, full, 0), free)
    return held_out_losses(setup, folds, [fits[fold] for fold in range(len(frees))], loss)


def held_out_losses(setup: Setup, folds: Folds, fits: Sequence[Array], loss: str | None) -> pa.Table:
    problem, response = setup.problem, setup.response
    terms: dict[str, Expr] = {}
    for fold, (share, coefficients) in enumerate(zip(folds.shares, fits, strict=True)):
        outside = problem.terms(coefficients)[1]
        terms |= {
            f"n{fold}": share * response.frequency,
            f"weight{fold}": share * problem.weight,
            f"loss{fold}": only_where(
                share, where(outside > 0, math.inf, problem.weight * row_loss(setup, coefficients, loss))
            ),
        }
    sums = folds.rows.sums(terms, "the loss on each fold")
    used = [fold for fold in range(len(fits)) if sums[f"n{fold}"] > 0]
    losses = [sums[f"loss{fold}"] / sums[f"weight{fold}"] for fold in used]
    if not np.isfinite(losses).all():
        warn("A fold's fit gives some held-out row an invalid mean, so its loss is infinite. Try another link.")
    counts = np.round([sums[f"n{fold}"] for fold in used], 6)
    return pa.table(
        {
            "fold": [folds.labels[fold] for fold in used],
            "n_obs": counts.astype(int) if (counts % 1 == 0).all() else counts,
            "loss": np.nan_to_num(losses, nan=np.inf, posinf=np.inf),
        }
    )


def only_where(share: Expr, term: Expr) -> Expr:
    """share * term, with the term left uncomputed where the share is zero."""
    return where(share > 0, share * term, 0)


def row_loss(setup: Setup, coefficients: Array, loss: str | None) -> Expr:
    problem, family = setup.problem, setup.problem.family
    if loss in ("squared_error", "absolute_error"):
        if setup.data.classes:
            raise SqlglmError(f"Classes are not numbers, so they have no {loss}. Use 'log_loss'.")
        recorded = family.recorded(problem.y) if isinstance(family, Count) else problem.y
        error = recorded - family.recorded_mean(problem.valid_etas(coefficients)[0])
        return error**2 if loss == "squared_error" else abs(error)
    if loss in (None, "deviance"):
        return problem.terms(coefficients)[0].loss
    if isinstance(family, Binomial):  # the cross-entropy of one trial
        return replace(problem, family=replace(family, binary=True)).terms(coefficients)[0].loss / 2
    if family.estimates_dispersion:
        raise SqlglmError(f"log_loss needs the probability of a response, which {family.name} lacks. Use 'deviance'.")
    return problem.terms(coefficients)[0].loss / 2 - family.constant(problem.y, ONE, ONE)


def training(problem: Problem, folds: Folds, fold: int) -> Problem:
    """The problem on the rows outside this fold."""
    share = folds.shares[fold]
    rows = folds.rows.where(share < 1) if folds.key is None else folds.rows.without_group(folds.key, fold)
    return replace(problem, rows=rows, weight=problem.weight * (1 - share))


def training_points(problem: Problem, folds: Folds, full: Array, fisher: bool = False) -> list[Point]:
    """The sums of each fold's training rows, at the full fit. With `fisher`, the curvature is the information."""
    count = len(folds.labels)
    if folds.key is None:
        points = [training(problem, folds, fold).evaluate(full, inference=fisher) for fold in range(count)]
    else:
        request, activity = problem.request(full, inference=fisher), "the sums without each fold"
        sums = moments_without_each(problem.rows, problem.design, request, folds.key, count, activity)
        if not all(each.totals["n_rows"][0] for each in sums):
            raise SqlglmError("All the rows fell in one fold. Use more rows, or another seed.")
        points = [problem.evaluation(full, each) for each in sums]
    return [replace(each, curvature=each.information) if each.valid else each for each in points]


def _estimable(point: Point) -> Array:
    """Whether each column can be estimated. A negative pivot counts: a count likelihood can curve the wrong way."""
    return np.abs(pivots_in_order(point.curvature)) > DEPENDENT


def _fit_together(problem: Problem, folds: Folds, points: list[Point], live: list[int]) -> dict[int, Array]:
    """The coefficients of the folds that converge fast in shared passes, each with its own curvature held fixed."""
    fits, enough = {}, min(1e-3, 1e-9 * problem.n_obs)  # in standard errors; a mean loss is then good to 1e-8
    for _ in range(_SHARED_PASSES):
        if not live:
            break
        trials = [points[fold].coefficients + points[fold].step for fold in live]
        vectors = []
        totals: dict[str, tuple[str, Expr]] = {}
        for fold, coefficients in zip(live, trials, strict=True):
            (terms, outside), weight = problem.terms(coefficients), problem.weight * (1 - folds.shares[fold])
            vectors.append([weight * score for score in terms.score])
            totals |= (
                {}
                if outside is ZERO
                else {f"outside{fold}": ("MAX", indicator((1 - folds.shares[fold]) * outside > 0))}
            )
        sums = moments(problem.rows, problem.design, Request(totals, vectors), "every fold's score")
        going = []
        for fold, coefficients, score in zip(live, trials, sums.vectors, strict=True):
            before = points[fold].distance
            points[fold] = point = replace(points[fold], coefficients=coefficients, score=score[0])
            if not point.valid or sums.totals.get(f"outside{fold}", [0])[0]:
                continue
            if point.distance * min(1.0, _FAST * point.distance / max(before, 1e-300)) <= enough:
                fits[fold] = coefficients + point.step
            elif point.distance < before / _FAST:
                going.append(fold)
        live = going
    return fits


def _fit_alone(setup: Setup, folds: Folds, fold: int, start: Array, free: Array) -> Array:
    problem = training(replace(setup.problem, design=setup.problem.design.keeping(free)), folds, fold)
    newton, fitted = Newton(problem), np.zeros(len(free))
    point = newton.evaluate(start[free])
    first = point if point.valid else setup.first.keeping(free).valid_start(newton.evaluate, problem.family)
    ascent = newton.maximise(first).ascent
    has_limit = problem.alpha_vanishes(ascent.point) or problem.alpha_diverges(ascent.point)
    if ascent.ending is not Ending.CONVERGED and not has_limit:
        warn(
            f"The fit without fold {folds.labels[fold]!r} has no ordinary maximum (separation, or a boundary), so that "
            "fold's loss can be very large. Merge rare levels, or use fewer terms."
        )
    fitted[free] = ascent.coefficients
    return fitted
