"""penalty="cv": glmnet's path of penalties, and the one that predicts held-out rows best.

One pass gives the quadratic model of every fold's loss. Each fold follows the path on such a model, with no pass,
until it has strayed too far from where the model was taken.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.fitter.penalised import (
    Scales,
    column_sums,
    flat_start,
    l1_ratio_of,
    penalised_fit,
    penalised_record,
    scales_of,
    set_up_penalised,
)
from sqlglm.estimators.glm.setup import Setup
from sqlglm.estimators.selection.cross_validation import folds_of, training, training_points
from sqlglm.options import Options
from sqlglm.record import Record
from sqlglm.solvers.elastic_net import Penalty, minimum_of
from sqlglm.solvers.newton import Point

_LENGTH, _LEAST_L1 = 100, 1e-3  # glmnet's: the penalties on a path, and the l1_ratio by which a ridge's starts
_SPANS = 1e-4, 1e-2  # the last penalty over the first: with more rows than columns, and with fewer
_SATURATED = 1e-3  # of the null deviance: the path ends when less is left
_RADII = 0.003, 0.1  # how far eta may stray from an anchor, as a root mean square: on few rows, and on a million
_MOST_STEPS, _MOST_HALVINGS = 30, 10
_HUGE = 1e9  # times the first penalty: what holds every slope at zero


@dataclass(frozen=True)
class _Anchor:
    """The sums at one point: of each fold's training rows, and last of all the rows."""

    points: list[Point]

    @property
    def coefficients(self) -> Array:
        return self.points[0].coefficients

    def loss_at(self, track: int, coefficients: Array) -> float:
        point, step = self.points[track], coefficients - self.coefficients
        return point.loss + float(step @ (point.curvature @ step - 2 * point.score))


class _Follower:
    """Follows the path on several tracks: one for each fold, and the last for all the rows."""

    def __init__(self, setup: Setup, options: Options, whole: Scales) -> None:
        self.folds = folds_of(setup, options)
        self.problem = replace(setup.problem, rows=self.folds.rows)
        self.scales = [*map(self._training_scales, range(len(self.folds.labels))), whole]
        self.has_intercept = setup.data.formula.parts[0].intercept
        radius = np.clip(math.sqrt(setup.data.profile.size) / 1e4, *_RADII)
        self.radius = math.inf if self.problem.tolerance.quadratic else float(radius)
        self.latest = self._anchor(flat_start(setup))
        if not self.latest.points[-1].valid:
            raise SqlglmError("The path has no valid start. Add an intercept, or choose a link such as log or logit.")
        self.anchors = [self.latest] * len(self.scales)
        self.positions = [self.latest.coefficients] * len(self.scales)

    def _training_scales(self, fold: int) -> Scales:
        """glmnet standardises within each fold."""
        own = training(self.problem, self.folds, fold)
        return scales_of(*column_sums(own.rows, own.design, own.weight))

    def _anchor(self, coefficients: Array) -> _Anchor:
        points = training_points(self.problem, self.folds, coefficients, fisher=True)
        share = 1 / (len(points) - 1)  # each row is in all the training sets but one
        loss, score, curvature = (
            share * np.sum([getattr(each, name) for each in points], axis=0) for name in ("loss", "score", "curvature")
        )
        return _Anchor([*points, Point(coefficients, loss, score, curvature)])

    def _strayed(self, anchor: _Anchor, coefficients: Array) -> float:
        step, curvature = coefficients - anchor.coefficients, anchor.points[-1].curvature
        if not self.problem.tolerance.unitless:  # eta has units, so the loss is the yardstick
            return math.sqrt(abs(step @ curvature @ step) / max(anchor.points[-1].loss, 1e-300))
        return math.sqrt(
            abs(step @ curvature @ step) / (curvature[0, 0] if self.has_intercept else self.scales[-1].weight / 4)
        )

    def move(self, track: int, amount: float, l1_ratio: float) -> bool:
        """Whether the track reached its minimum under this penalty."""
        scales = self.scales[track]
        # A column that this fold lacks stays at zero.
        lacking = (scales.deviations == 0) & (self.scales[-1].deviations > 0)
        penalty = replace(scales, deviations=np.where(lacking, self.scales[-1].deviations, scales.deviations)).penalty(
            amount, l1_ratio
        )
        for _ in range(_MOST_STEPS):
            position = self.positions[track]
            anchor = self.anchors[track] = min(
                self.anchors[track], self.latest, key=lambda each: self._strayed(each, position)
            )
            point = anchor.points[track]
            self.positions[track] = minimum_of(point.coefficients, point.score, point.curvature, penalty, position)
            if self._strayed(anchor, self.positions[track]) <= self.radius:
                return True
            if (better := self._better(anchor, track, penalty)) is None:
                break
            self.latest = self.anchors[track] = better
            self.positions[track] = better.coefficients
        return False

    def _better(self, anchor: _Anchor, track: int, penalty: Penalty) -> _Anchor | None:
        """An anchor at the track's new position, or on the way there if that is too far."""
        step, before = self.positions[track] - anchor.coefficients, anchor.points[track].loss
        for halvings in range(_MOST_HALVINGS):
            trial = self._anchor(anchor.coefficients + step / 2**halvings)
            rise = (
                trial.points[track].loss
                - before
                + 2 * (penalty.of(trial.coefficients) - penalty.of(anchor.coefficients))
            )
            if trial.points[-1].valid and rise <= 1e-12 * abs(before):
                return trial
        return None

    def held_out(self) -> tuple[Array, Array]:
        """Each fold's summed deviance under the fit to the others, and its weight."""
        folds = range(len(self.scales) - 1)
        losses = [
            self.anchors[f].loss_at(-1, self.positions[f]) - self.anchors[f].loss_at(f, self.positions[f])
            for f in folds
        ]
        return np.array(losses), np.array([self.scales[-1].weight - self.scales[f].weight for f in folds])


def choose_penalty(data: Dataset, options: Options) -> Record:
    setup, whole = set_up_penalised(data, options)
    follower, ratio, penalised = _Follower(setup, options, whole), l1_ratio_of(options), whole.deviations > 0

    def first_penalty() -> float:
        anchor = follower.anchors[-1]
        score = anchor.points[-1].score - anchor.points[-1].curvature @ (follower.positions[-1] - anchor.coefficients)
        return float(np.max(np.abs(score[penalised]) / whole.deviations[penalised])) / whole.weight

    follower.move(-1, _HUGE * first_penalty(), 1.0)
    null = follower.anchors[-1].loss_at(-1, follower.positions[-1])
    span = _SPANS[0] if setup.response.n_obs > penalised.sum() else _SPANS[1]
    rows, positions, warnings = [], [], []
    for amount in first_penalty() / max(ratio, _LEAST_L1) * np.geomspace(1, span, _LENGTH):
        if not all(follower.move(track, amount, ratio) for track in range(-1, len(follower.scales) - 1)):
            warnings.append(
                f"The path ends above the penalty {amount:.3g}, at which some fold's fit does not converge, or gives "
                "a held-out row no valid mean. Choose a link with no limits, such as log or logit."
            )
            break
        (losses, weights), position = follower.held_out(), follower.positions[-1]
        losses, weights = losses[weights > 0], weights[weights > 0]
        mean, deviance = losses.sum() / weights.sum(), follower.anchors[-1].loss_at(-1, position)
        spread = np.average((losses / weights - mean) ** 2, weights=weights) / max(len(losses) - 1, 1)
        positions.append(position)
        rows.append(
            {
                "penalty": float(amount),
                "parameters": int(np.count_nonzero(position)),
                "deviance": deviance,
                "cv": float(mean),
                "cv_std_error": math.sqrt(spread),
                "coefficients": (setup.basis.to_reported @ position).tolist(),
            }
        )
        if deviance < _SATURATED * null:
            break
    if not rows:
        raise SqlglmError(warnings[0])
    path = pa.Table.from_pylist(rows)
    best = int(np.argmin(path["cv"].to_numpy()))
    amount = path["penalty"][best].as_py()
    remark = f"Chosen by cross-validation among {len(rows)} penalties."
    record = penalised_record(
        setup, penalised_fit(setup, whole, amount, options, positions[best]), amount, options, [remark]
    )
    path = path.add_column(5, "chosen", [np.arange(len(rows)) == best])
    return replace(record, tables={"paths": path}, warnings=(*record.warnings, *warnings))
