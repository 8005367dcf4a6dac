"""penalty="cv" is fitted here: follow glmnet's path of penalties, and take the one that predicts held-out rows best.

The fit without each fold is a track, and so is the fit to all the rows. A track follows the path on a quadratic model
of its loss, with no pass, until it has strayed too far from its anchor: the point at which that model was taken.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError, Unfittable
from sqlglm.estimators.fitter.penalised import l1_ratio_of, nothing_to_penalise, own_scales, penalised_record
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.selection.cross_validation import (
    INVALID_MEAN,
    folds_of,
    held_out_losses,
    no_ordinary_maximum,
    training,
    training_points,
    training_scales,
)
from sqlglm.options import Options
from sqlglm.passes.distinct.rows import distinct_design_rows
from sqlglm.record import Record
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Ascent, Ending, Point, maximise
from sqlglm.solvers.representatives import Representatives

# As in glmnet, a path has so many penalties, and a ridge's starts as if it had this l1_ratio.
_LENGTH, _LEAST_L1 = 100, 1e-3
_SPANS = 1e-4, 1e-2  # The last penalty is this share of the first, with more rows than columns and with fewer.
# Where the response has units, the ridge falls to this share of a row's curvature, about as in glmnet.
_LAST_RIDGE = 0.1
_SATURATED = 1e-3  # The path ends when less than this share of the null deviance is left.
_RADII = 0.01, 0.1  # Eta may stray so far from an anchor in root mean square, on few rows and on a million.
_MOST_STEPS = 30
_ZEROING_FACTOR = 1e9  # So many times the first penalty holds every slope at zero.
_FEW_NUMBERS = 50_000  # Up to so many rows times columns, a matrix of the design is faster than a pass.


class _Tracks:
    """The tracks are the fits that follow a path of penalties: one without each fold, and last one to all the rows.

    In a dense model one pass gives every track's sums at one point.
    """

    def __init__(self, setup: Setup, options: Options) -> None:
        self.setup, self.options, self.folds = setup, options, folds_of(setup, options)
        whole = self.whole = replace(setup.likelihood, rows=self.folds.rows)
        self.likelihoods = [*(training(whole, self.folds, fold) for fold in range(len(self.folds.labels))), whole]
        self.scales = [*(training_scales(setup, each) for each in self.likelihoods[:-1]), own_scales(setup)]
        radius = np.clip(math.sqrt(setup.data.profile.size) / 1e4, *_RADII)
        self.radius = math.inf if whole.tolerance.quadratic else float(radius)
        self.matrices, self.latest = self._rows_in_memory(), list[Point]()
        self.estimates = [setup.start(each) for each in self.likelihoods]
        self.anchors = [self._evaluate(track, start) for track, start in enumerate(self.estimates)]
        self.ascents: dict[int, Ascent] = {}
        self.totals = [self.latest[-1:]] * len(self.anchors)  # in a dense model, all the rows' sums at each anchor
        if not self.anchors[-1].valid:
            raise SqlglmError("The path has no valid start. Add an intercept, or choose a link such as log or logit.")
        system, has_intercept = self.anchors[-1].system, whole.is_dense and setup.data.formula.parts[0].intercept
        # These are the rows' summed curvature in eta, and eta's typical size where it has the response's units.
        self.curvature = system.matrix[0, 0] if has_intercept else self.scales[-1].weight / 4
        self.unit = 1.0 if whole.tolerance.unitless else math.sqrt(self.anchors[-1].loss / self.curvature)

    def _rows_in_memory(self) -> list[Representatives]:
        """Return each track's distinct rows as matrices, or an empty list if they are many or this is no plain GLM."""
        whole = self.whole
        if not (isinstance(whole, FamilyLikelihood) and whole.is_dense and whole.family.is_glm):
            return []
        terms = [
            *(whole.weight * each for each in (whole.y, whole.offsets[0])),
            *(each.weight for each in self.likelihoods),
        ]
        if self.setup.data.profile.size * whole.design.size > _FEW_NUMBERS or not (
            found := distinct_design_rows(whole.rows, whole.design, terms)
        ):
            return []
        x, (y, offset, *weights) = found
        return [Representatives(each, y / weights[-1], x, offset / weights[-1]) for each in weights]

    def _evaluate(self, track: int, parameters: Array) -> Point:
        """Return a track's unpenalised point at these parameters, from the latest pass if that was taken there."""
        whole = self.whole
        if not (isinstance(whole, FamilyLikelihood) and whole.is_dense):
            return self.likelihoods[track].evaluate(parameters, inference=False)
        if self.matrices:
            point = self.matrices[-1].point(whole.exponential, parameters)
            self.latest = [point]
            return self.matrices[track].point(whole.exponential, parameters) if point.valid else point
        if not (self.latest and np.array_equal(self.latest[0].parameters, parameters)):
            points = training_points(whole, self.folds, parameters)
            # Each row is in all the training sets but one.
            loss, score, matrix = (
                np.sum(each, axis=0) / (len(points) - 1)
                for each in zip(*((p.loss, p.score, p.system.matrix) for p in points), strict=True)
            )
            self.latest = [*points, Point(parameters, loss, score, System(matrix))]
        return self.latest[track] if self.latest[-1].valid else self.latest[-1]

    def move(self, track: int, amount: float, options: Options) -> bool:
        """Fit a track at the penalty `amount`, and return whether it has a minimum. A constant response gives none."""
        size, estimate = self.whole.design.size, self.estimates[track]
        penalty = replace(
            self.scales[track].penalty(amount, options), guess=estimate[:size], is_convex=self.whole.is_convex
        )
        if len(self.latest) > 1 and self.latest[-1].valid:
            anchors = self.anchors[track], self.latest[track]
            if _squared_length(anchors[1], estimate) < _squared_length(anchors[0], estimate):
                self.anchors[track], self.totals[track] = anchors[1], self.latest[-1:]

        def accepted(point: Point) -> Point:
            self.anchors[track], self.totals[track] = point, self.latest[-1:]
            return point

        ascent = maximise(
            lambda parameters: self._evaluate(track, parameters).under(penalty),
            self.anchors[track].under(penalty),
            lambda point, _: point.gain <= (self.radius * self.unit) ** 2 * self.curvature,
            iterations=_MOST_STEPS,
            limit=self.likelihoods[track].limit,
            accepted=accepted,
        )
        self.estimates[track], self.ascents[track] = ascent.parameters, ascent
        is_constant = (
            track >= 0
            and not ascent.coefficients[penalty.lasso > 0].any()
            and ascent.loss < _SATURATED * self.ascents[-1].loss
        )
        return ascent.ending is Ending.CONVERGED and not is_constant

    def held_out(self) -> tuple[Array, Array]:
        """Return each fold's mean loss under the fit to the others, and each fold's weight."""
        folds = range(len(self.folds.labels))
        weights = np.array([self.scales[-1].weight - self.scales[fold].weight for fold in folds])
        used = weights > 1e-12 * self.scales[-1].weight
        if not self.whole.is_dense or self.options.loss not in (None, "deviance"):
            fits = [
                (each, each.with_unseen_levels(own)[0])
                for each, own in zip(self.likelihoods[:-1], self.estimates, strict=False)
            ]
            return held_out_losses(self.setup, self.folds, fits, self.options.loss)["loss"].to_numpy(), weights[used]
        losses = np.array(
            [
                _loss_at(self.totals[fold][0], self.estimates[fold])
                - _loss_at(self.anchors[fold], self.estimates[fold])
                for fold in folds
            ]
        )
        return losses[used] / weights[used], weights[used]


def _squared_length(anchor: Point, coefficients: Array) -> float:
    """Return the squared distance from the anchor to these coefficients, in the metric of the anchor's curvature."""
    step = coefficients - anchor.parameters
    return abs(float(step @ anchor.system.matrix @ step))


def _loss_at(anchor: Point, coefficients: Array) -> float:
    """Return the unpenalised loss at these coefficients, by the quadratic model about the anchor."""
    step = coefficients - anchor.parameters
    return anchor.loss - anchor.penalty + float(step @ (anchor.system.matrix @ step - 2 * anchor.score))


def _penalties(tracks: _Tracks, options: Options) -> Array:
    """Return the penalties in falling order: the user's, or a path from the least at which every slope is zero.

    The track of all the rows is left at the fit with no slopes.
    """
    whole, ratio = tracks.scales[-1], l1_ratio_of(options)
    is_penalised = whole.deviations > 0

    def largest_score() -> float:
        anchor = tracks.anchors[-1]
        step = tracks.estimates[-1][: len(is_penalised)] - anchor.coefficients
        score = anchor.system.reduced(anchor.score)[0] - anchor.system.matrix @ step
        return float(np.max(np.abs(score[is_penalised]) / whole.deviations[is_penalised])) / whole.weight

    tracks.move(-1, _ZEROING_FACTOR * largest_score(), replace(options, l1_ratio=1.0))
    if isinstance(options.penalty, tuple):
        return np.sort(options.penalty)[::-1]
    first = largest_score() / (ratio if ratio >= _LEAST_L1 else _LEAST_L1 * tracks.unit)
    last = first * _SPANS[int(tracks.whole.n_obs <= is_penalised.sum())]
    if not tracks.whole.tolerance.unitless and _LEAST_L1 <= ratio < 1:
        last = min(last, _LAST_RIDGE * tracks.curvature / whole.weight / (1 - ratio))
    return np.geomspace(first, last, _LENGTH)


def choose_penalty(setup: Setup, options: Options) -> Record:
    """Return the record of the fit at the penalty that cross-validation chooses, with the table of the path."""
    if not own_scales(setup).deviations.any():  # absorbed effects explain every column
        raise nothing_to_penalise()
    tracks, rows, estimates, warnings = _Tracks(setup, options), list[dict](), [], []
    amounts, size = _penalties(tracks, options), setup.likelihood.design.size
    shown = setup.basis.to_reported[setup.hidden : setup.data.uncentred_design().size].toarray()
    for amount in amounts.tolist():
        order = range(-1, len(tracks.scales) - 1)
        if (failed := next((track for track in order if not tracks.move(track, amount, options)), None)) is not None:
            which = "the fit to all the rows" if failed < 0 else f"the fit without fold {tracks.folds.labels[failed]!r}"
            remedy = "Use fewer folds, or more rows: one fold may hold all the events, or all of some other outcome."
            if not setup.likelihood.tolerance.unitless:
                remedy = "It may give some row no valid mean. Choose a link with no limits, such as log or logit."
            warnings.append(
                f"The path ends above the penalty {amount:.3g}, at which {which} does not converge. {remedy}"
            )
            break
        (losses, weights), coefficients = tracks.held_out(), tracks.estimates[-1][:size]
        mean = float(np.average(losses, weights=weights))
        with np.errstate(invalid="ignore"):
            spread = np.average((losses - mean) ** 2, weights=weights) / max(len(losses) - 1, 1)
        row = {
            "penalty": amount,
            "parameters": int(np.count_nonzero(coefficients)),
            "deviance": float(tracks.ascents[-1].loss),
        }
        rows.append(
            row | {"cv": mean, "cv_std_error": math.sqrt(spread), "coefficients": (shown @ coefficients).tolist()}
        )
        estimates.append(coefficients)
        if options.penalty == "cv" and rows[-1]["deviance"] < _SATURATED * rows[0]["deviance"]:
            break
    if not rows:
        raise Unfittable("not converged", warnings[0])
    warnings += [
        no_ordinary_maximum(label)
        for label, trained in zip(tracks.folds.labels, tracks.likelihoods, strict=False)
        if trained.infinite_effects > tracks.whole.infinite_effects
    ][:1]
    warnings += [] if all(math.isfinite(row["cv"]) for row in rows) else [INVALID_MEAN]
    losses = options.loss_sign * np.array([row["cv"] for row in rows])
    best = int(np.argmin(losses))
    if options.choose == "1se":
        best = int(np.argmax(losses <= losses[best] + np.nan_to_num(rows[best]["cv_std_error"])))
    record = penalised_record(setup, rows[best]["penalty"], options, estimates[best])
    path = pa.Table.from_pylist(rows).add_column(5, "chosen", [np.arange(len(rows)) == best])
    rule = ", as the largest within a standard error of the best" if options.choose == "1se" else ""
    remarks = (record.remarks[0], f"Chosen by cross-validation among {len(rows)} penalties{rule}.", *record.remarks[1:])
    return replace(
        record, tables={**record.tables, "paths": path}, remarks=remarks, warnings=(*record.warnings, *warnings)
    )
