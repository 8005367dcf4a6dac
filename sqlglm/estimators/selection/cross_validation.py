"""Models are cross-validated here. Every fold starts from the full fit, so that a dense model's can share passes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array, Expr, lift, where
from sqlglm.errors import SqlglmError, Unfittable, listing, warn
from sqlglm.estimators.data.variables import FREQUENCY
from sqlglm.estimators.fitter.diagnosis import further_limit
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import Likelihood
from sqlglm.estimators.fitter.penalised import Scales, own_scales, scales_of
from sqlglm.estimators.fitter.recording import NEAR_ENOUGH
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.likelihood import FamilyLikelihood, dense_sums
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.estimators.glm.together import HeldCurvature, maximise_together
from sqlglm.estimators.representatives.published import published_fit
from sqlglm.estimators.representatives.setup import RepresentedSetup
from sqlglm.estimators.selection.folds import Folds, make_folds
from sqlglm.options import Options
from sqlglm.passes.moments import moments_without_each
from sqlglm.passes.order.histogram import histogram
from sqlglm.passes.order.ranks import ranking, ranking_sums
from sqlglm.passes.rows import Rows
from sqlglm.solvers.linear import DEPENDENT, pivots_in_order
from sqlglm.solvers.newton import Ending, Point

DEFAULT_FOLDS = 5
# A fold's fit from representatives starts near its end, so it takes the three iterations of the paper's Table 6.
_FOLD_ITERATIONS = 3
Trained = tuple[Likelihood, Array]  # the likelihood of the rows outside a fold, and its estimate
INVALID_MEAN = "A fold's fit gives some held-out row an invalid mean, so its loss is infinite. Try another link."


def folds_of(setup: Setup, options: Options) -> Folds:
    """Return the folds that the options ask for. With exact=False their rows also have the partition's blocks."""
    partition = setup.passes.partition if isinstance(setup, RepresentedSetup) and options.is_published else None
    rows, frequency = (partition or setup.likelihood).rows, setup.data.optional(FREQUENCY)
    return make_folds(setup.data, rows, options.folds or DEFAULT_FOLDS, frequency, options.seed or 0)


def mean_loss(table: pa.Table) -> float:
    return float(np.average(table["loss"].to_numpy(), weights=table["n_obs"].to_numpy()))


def validate(setup: Setup, folds: Folds, full: Array, options: Options) -> pa.Table:
    """Return a table of each fold's mean loss under the fit to the others. `full` has the full fit's coefficients."""
    likelihood, count = replace(setup.likelihood, rows=folds.rows), len(folds.labels)
    fits: dict[int, Trained] = {}
    if isinstance(likelihood, FamilyLikelihood) and likelihood.is_dense and not options.penalty:
        fits = _fit_together(likelihood, folds, training_points(likelihood, folds, full))
    lacking = []
    for fold in (fold for fold in range(count) if fold not in fits):
        fits[fold], is_whole = _fit_alone(setup, training(likelihood, folds, fold), full, options, folds.labels[fold])
        lacking += [] if is_whole else [folds.labels[fold]]
    return _losses_with_warnings(setup, folds, [fits[fold] for fold in range(count)], lacking, options.loss)


def validate_published(
    setup: Setup, folds: Folds, full: Array, options: Options
) -> tuple[pa.Table, dict[object, float]]:
    """Return each fold's mean loss under RASMR's fit to the other folds (Zheng, Li and Yang 2024, section 3.4).

    Each fit starts from `full`, and its blocks are the partition's less the fold's rows. The second result has, for
    each fold whose fit stopped far from the maximum likelihood estimate, that distance in standard errors.
    """
    assert isinstance(setup, RepresentedSetup) and setup.passes.partition is not None
    brief = replace(options, iterations=options.iterations or _FOLD_ITERATIONS)
    fits: list[Trained] = []
    lacking, far = [], {}
    for fold, label in enumerate(folds.labels):
        trained, _, free = _with_estimable_columns(setup, training(setup.likelihood, folds, fold), full, options)
        assert isinstance(trained, FamilyLikelihood)
        own = replace(setup, likelihood=trained, basis=setup.basis.keeping(free), first_found=None)
        with trained.rows.engine.scope():  # This drops the copy of the rows that the fit stores.
            fit = published_fit(own, replace(setup.passes.partition, rows=trained.rows), full[free], brief)
        fits.append((trained, fit.ascent.coefficients))
        lacking += [] if free.all() else [label]
        if fit.likelihood.infinite:
            warn(no_ordinary_maximum(label))
        elif not (distance := float(fit.ascent.point.distance)) <= NEAR_ENOUGH:
            far[label] = distance
        elif fit.doubts:  # Under separation the errors are so vast that any estimate is near the maximum.
            warn(f"In the fit without fold {label!r}: {' '.join(fit.doubts)}")
    return _losses_with_warnings(setup, folds, fits, lacking, options.loss), far


def far_folds_warning(distances: Mapping[object, float]) -> str:
    """Return the warning that the fits without these folds ended so many standard errors from their maxima."""
    return (
        f"The fits from representatives without the folds {listing(list(distances))} ended up to "
        f"{max(distances.values()):.2g} standard errors from the maximum likelihood estimate, so those folds' losses "
        "are not the exact fit's. Use a finer partition or more iterations, or leave out exact=False."
    )


def _losses_with_warnings(
    setup: Setup, folds: Folds, fits: Sequence[Trained], lacking: Sequence[object], loss: str | None
) -> pa.Table:
    """Return the held-out losses, and warn of any infinite one, and of the folds whose fits are `lacking` a term."""
    if lacking:
        warn(
            f"Some terms cannot be estimated without the folds {listing(lacking)}, which hold all the rows of a level. "
            "Those terms count as zero there. Merge rare levels, or choose other folds."
        )
    losses = held_out_losses(setup, folds, fits, loss)
    if not np.isfinite(losses["loss"].to_numpy()).all():
        warn(INVALID_MEAN)
    return losses


def held_out_losses(setup: Setup, folds: Folds, fits: Sequence[Trained], loss: str | None) -> pa.Table:
    """Return a table of each fold's size and mean loss, given in `fits` the fit without each fold."""
    rows, weight, terms = folds.rows, setup.likelihood.weight, dict[str, Expr]()
    with rows.engine.scope():
        for fold, (share, (trained, parameters)) in enumerate(zip(folds.shares, fits, strict=True)):
            rows, value = setup.held_out(trained, parameters, rows, loss)
            terms |= {f"n{fold}": share * setup.data.optional(FREQUENCY), f"weight{fold}": share * weight}
            if loss == "auc":
                value = lift(_held_out_auc(setup, rows, value, share, folds.labels[fold]))
            terms[f"loss{fold}"] = where(share > 0, share * weight * value, 0)
        sums = rows.sums(terms, "the loss on each fold")
    used = [fold for fold in range(len(fits)) if sums[f"n{fold}"] > 0]
    losses = [sums[f"loss{fold}"] / sums[f"weight{fold}"] for fold in used]
    counts = np.round([sums[f"n{fold}"] for fold in used], 6)
    counts = counts.astype(int) if (counts % 1 == 0).all() else counts
    return pa.table(
        {
            "fold": [folds.labels[fold] for fold in used],
            "n_obs": counts,
            "loss": np.nan_to_num(losses, nan=np.inf, posinf=np.inf),
        }
    )


def _held_out_auc(setup: Setup, rows: Rows, score: Expr, share: Expr, label: object) -> float:
    """Return the AUC of `score` on one fold, which holds this `share` of each row."""
    assert isinstance(setup, FamilySetup)
    rows.need_single_rows("loss='auc'", "Use 'log_loss'.")
    rows, weight, y = rows.where(share > 0), share * setup.likelihood.weight, setup.likelihood.y
    scores = histogram(rows, score, ranking_sums(rows, weight * y, weight * (1 - y)), "binning the scores")
    totals = [scores.bins[name].sum() for name in ("events", "others")]
    if any(totals) and not all(totals):
        raise Unfittable("too few rows", f"Fold {label!r} has only one outcome, and so no AUC. Use fewer folds.")
    return float(np.nan_to_num(ranking(scores, with_ks=False).auc))


def training(likelihood: Likelihood, folds: Folds, fold: int) -> Likelihood:
    """Return the likelihood of the rows outside this fold."""
    share = folds.shares[fold]
    rows = folds.rows.where(share < 1) if folds.key is None else folds.rows.without_group(folds.key, fold)
    return likelihood.on(rows, likelihood.weight * (1 - share))


def training_scales(setup: Setup, trained: Likelihood) -> Scales:
    """Return the columns' scales on a fold's training rows, since glmnet standardises within each fold.

    A column that those rows lack keeps its overall scale, and its coefficient stays zero.
    """
    own = scales_of(trained.rows, trained.design, trained.weight)
    return replace(own, deviations=np.where(own.deviations > 0, own.deviations, own_scales(setup).deviations))


def training_points(likelihood: FamilyLikelihood, folds: Folds, coefficients: Array) -> list[Point]:
    """Return the point of each fold's training rows at these coefficients, by one pass if no row spans folds."""
    count = len(folds.labels)
    if folds.key is None:
        return [training(likelihood, folds, fold).evaluate(coefficients, inference=False) for fold in range(count)]
    request, activity = likelihood.request(likelihood.etas(coefficients), inference=False), "the sums without each fold"
    sums = moments_without_each(likelihood.rows, likelihood.design, request, folds.key, count, activity)
    if not all(each.totals["n_rows"][0] for each in sums):
        raise SqlglmError("All the rows fell in one fold. Use more rows, or another seed.")
    return [likelihood.point_of(coefficients, dense_sums(each)) for each in sums]


def _estimable(point: Point) -> Array:
    """Return a mask of the estimable columns. A negative pivot counts: a count likelihood can curve the wrong way."""
    return np.abs(pivots_in_order(point.system.matrix)) > DEPENDENT


def _fit_together(likelihood: FamilyLikelihood, folds: Folds, points: list[Point]) -> dict[int, Trained]:
    """Return by fold the training fits that converge quickly in shared passes, from their `points` at the full fit."""
    live = [fold for fold, point in enumerate(points) if point.valid and _estimable(point).all()]
    if not live:
        return {}
    start, loss, score, dispersion = (
        np.array([getattr(points[fold], name) for fold in live])
        for name in ("parameters", "loss", "score", "dispersion")
    )
    system = HeldCurvature([points[fold].system.solve for fold in live], likelihood.design.size)
    enough = min(1e-3, 1e-9 * likelihood.n_obs)  # in standard errors; a mean loss is then good to 1e-8
    shares, first = [1 - folds.shares[fold] for fold in live], Point(start, loss, score, system, dispersion)
    ascent = maximise_together(likelihood, shares, system, first, lambda point, rate: rate * point.distance <= enough)
    return {
        fold: (likelihood, ascent.parameters[track])
        for track, fold in enumerate(live)
        if ascent.ending[track] == Ending.CONVERGED
    }


def _with_estimable_columns(
    setup: Setup, likelihood: Likelihood, full: Array, options: Options
) -> tuple[Likelihood, Point, Array]:
    """Return a training likelihood with only the columns that its rows can estimate, a start for it, and their mask."""
    point = likelihood.evaluate(setup.start(likelihood, full))
    free = _estimable(point) if point.valid and not options.penalty else np.ones(len(full), bool)
    if not free.all():  # under separation the weights at the full fit vanish, which those of a constant mean do not
        constant = likelihood.evaluate(setup.start(likelihood))
        free = free | _estimable(constant) if constant.valid else free
        likelihood = replace(likelihood, design=likelihood.design.keeping(free))
        point = constant if free.all() else likelihood.evaluate(setup.start(likelihood, full[free]))
    return likelihood, point, free


def _fit_alone(
    setup: Setup, likelihood: Likelihood, full: Array, options: Options, label: object
) -> tuple[Trained, bool]:
    """Return a fold's training fit by passes of its own, and whether it could estimate every term."""
    if options.penalty:
        likelihood = replace(
            likelihood, constraint=training_scales(setup, likelihood).penalty(float(options.penalty), options)
        )
    likelihood, point, free = _with_estimable_columns(setup, likelihood, full, options)
    if not point.valid and isinstance(setup, FamilySetup) and likelihood.is_dense and not options.penalty:
        point = setup.first_step().keeping(free).valid_start(likelihood.evaluate, setup.response.family)
    fit = newton_fit(Start(likelihood).at(point if point.valid else likelihood.evaluate(setup.start(likelihood))))
    if (fit.ascent.ending is not Ending.CONVERGED and further_limit(fit) is None) or likelihood.infinite_effects:
        warn(no_ordinary_maximum(label))
    parameters, lacks_levels = likelihood.with_unseen_levels(fit.ascent.parameters)
    return (likelihood, parameters), bool(free.all()) and not lacks_levels


def no_ordinary_maximum(label: object) -> str:
    """Return the warning that the fit without this fold is separated or on a boundary."""
    return (
        f"The fit without fold {label!r} has no ordinary maximum (separation, or a boundary), so that "
        "fold's loss can be very large. Merge rare levels, or use fewer terms."
    )
