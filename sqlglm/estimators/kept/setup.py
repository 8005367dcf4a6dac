"""A GLM is fitted here to parts that are not all exact, by their stand-in likelihood and with no pass over any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sqlglm.algebra import ONE, Array, column, evaluate
from sqlglm.engines.base import Engine
from sqlglm.estimators.data.basis import Basis, centred_basis, without_columns
from sqlglm.estimators.data.opening import FormulaContext
from sqlglm.estimators.data.twins import twins_among_terms
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import Fit, as_subclass
from sqlglm.estimators.fitter.recording import with_distance_noted
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.estimators.fitter.setup import dispersion_of
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup, Shared, check_enough_rows, set_up_in
from sqlglm.estimators.kept.designs import KeyedDesign, Template
from sqlglm.estimators.kept.distance import errors_by_part
from sqlglm.estimators.kept.joining import PLAN, dataset_of_parts, response_of_parts, with_every_row
from sqlglm.estimators.kept.recipes import check_family, same_formula
from sqlglm.estimators.kept.separation import (
    cells_without_events,
    coefficients_moved,
    directions_without_information,
    free_directions,
    separated_pull,
)
from sqlglm.estimators.kept.stand_in import (
    MOST_STEPS,
    Piece,
    StandIn,
    constant_loss,
    mean_anchor,
    pieces_of,
    rounding_of_loss,
    rows_information,
    share_an_anchor,
    sum_in_model,
    too_far,
    total_information,
)
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.options import FAMILY_SETTINGS, Options
from sqlglm.parts.agreement import common_recipe, twins
from sqlglm.parts.layout import PART
from sqlglm.parts.part import MULTIPLIERS, Part
from sqlglm.parts.sources import PartsTable, needs_columns, needs_rows, remarks_on
from sqlglm.record import Record
from sqlglm.solvers.constraints import Plane
from sqlglm.solvers.linear import System, independent
from sqlglm.solvers.newton import PERFECT, PROMISE, Ascent, Ending, Point, invalid_point

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

# A fit to approximate parts can honour these options. Any other needs the rows.
_TAKEN = {"family", "link", *FAMILY_SETTINGS, *MULTIPLIERS, "where", "name", "start", "iterations", "seed"}
_HARMLESS = {"progress": (True, False), "pushdown": (True, False), "se": ("model",), "method": ("rasmr",)}
_CLEARLY_INDEPENDENT = 1e-6  # No rounding in the representatives gives an aliased column so large a pivot.
_SLIGHT_PULL = 0.05  # Separated rows may stay where they move the other estimates by under so many standard errors.
_STEPS_TOWARDS_INFINITY = 4  # More could leave separated rows so little information that rounding would lose it.
_SETTLED = 0.1  # From a poor start, the deviance changes by more than this share on the way to a maximum.


@dataclass(frozen=True, kw_only=True)
class PartsLikelihood(FamilyLikelihood):
    """This likelihood is that of some parts' rows, as their representatives and sums give it."""

    stand_in: StandIn
    held: Array  # X'Wz for each z that marks separated rows; see `cells_without_events`

    def evaluate(self, parameters: Array, inference: bool = True) -> Point:
        if not np.isfinite(parameters).all():
            return invalid_point(parameters)
        point = self.stand_in.point(parameters).under(self.constraint)
        if not self.estimates_dispersion or not point.valid:
            return point
        pearson = max(point.loss, 0.0) if self.family.is_linear else self.stand_in.pearson(parameters)
        return replace(point, dispersion=pearson / max(self.df_residual, 1))

    def dispersion_at(self, parameters: Array) -> Any:
        return self.stand_in.pearson(parameters) / max(self.df_residual, 1)

    def softened(self, amount: float) -> None:
        """Return no softened likelihood, since the sums that the parts keep are of the responses as they are."""


@dataclass(frozen=True, kw_only=True)
class PartsSetup(FamilySetup):
    """This setup fits a GLM to parts, and estimates how far the result lies from the fit of their rows."""

    likelihood: PartsLikelihood
    parts: Sequence[Part]  # as they were given, while the likelihood has all the exact ones as one

    def maximum(self, iterations: int | None = None, guess: Array | None = None, passes: Any = None) -> Fit:
        """Return the stand-in's maximum, or else the point from which that was sought. No `guess` is needed.

        Separated rows, such as those of a level with no events, stay at the mean near zero at which the parts were
        made, since no stand-in can follow them to infinity. If that mean is not near zero, they first go some way.
        """
        stand_in, held = self.likelihood.stand_in, self.likelihood.held
        fit = self._holding(held, at := mean_anchor(stand_in.pieces), iterations)
        if self._pull(held, fit) > _SLIGHT_PULL:
            at = self._holding(held[:, :0], at, _STEPS_TOWARDS_INFINITY).ascent.coefficients
            fit = self._holding(held, at, iterations)
        vanishing = directions_without_information(stand_in, _covariance(fit), self._sure_dispersion(fit))
        if vanishing.shape[1]:
            holding = self._holding(both := np.hstack([held, vanishing]), at, iterations)
            if self._pull(vanishing, holding) <= _SLIGHT_PULL:  # Otherwise a poor start took their information.
                fit, held = holding, both
        constraint, infinite = fit.likelihood.constraint, coefficients_moved(stand_in, held)
        return replace(fit, likelihood=replace(self.likelihood, constraint=constraint, held=held, infinite=infinite))

    def _pull(self, held: Array, fit: Fit) -> float:
        """Return by about how many standard errors the rows that `held` marks move the other estimates; 0 if none."""
        if not held.shape[1]:
            return 0.0
        return separated_pull(self.likelihood.stand_in, held, fit.ascent.point.score, self._sure_dispersion(fit))

    def _holding(self, held: Array, at: Array, iterations: int | None) -> Fit:
        """Return the fit in which each column of `held`, times the coefficients, stays as it is `at` the given ones."""
        likelihood, stand_in = self.likelihood, self.likelihood.stand_in
        first = stand_in.first_point(likelihood.evaluate)
        if held.shape[1]:
            likelihood = replace(likelihood, constraint=Plane(free_directions(stand_in, held)))
            first = likelihood.evaluate(at)
        start = Start(likelihood, iterations or MOST_STEPS).at(first)
        fit = newton_fit(start)
        has_no_maximum = iterations is None and fit.ascent.ending not in (Ending.CONVERGED, Ending.PLATEAU)
        # A search that ends at a negative deviance has followed the stand-in's error. But from one poor anchor even a
        # good step may overstate the deviance's fall, and the next round needs that step.
        has_run_off = fit.ascent.point.loss < -rounding_of_loss(stand_in.pieces)
        if has_no_maximum or (has_run_off and not share_an_anchor(stand_in.pieces)):
            return Fit(likelihood, Ascent(Ending.APPROXIMATE, first), start.history, ())
        return fit

    def null_deviance(self) -> float | None:
        pieces, family = self.likelihood.stand_in.pieces, self.likelihood.stand_in.family
        if not (self.data.formula.parts[0].intercept and all(len(piece.totals.null) == 4 for piece in pieces)):
            return None
        weight, mean, eta, loss = np.array([piece.totals.null for piece in pieces]).T
        common = np.full(len(eta), family.constant_eta(weight @ mean / weight.sum()))
        deviance = family.terms([column("eta")], column("y")).loss  # Its change with eta is linear in y.
        after, before = (evaluate([deviance], eta=each, y=mean)[0] for each in (common, eta))
        return float(loss.sum() + weight @ (after - before))

    def record(self, fit: Fit, options: Options, errors: Errors | None = None) -> Record:
        likelihood, coefficients = self.likelihood, fit.ascent.coefficients
        errors, by_part, estimates = self.errors(fit, options), self._errors_by_part(fit), self.estimates(fit)
        distance = self._distance(fit, by_part, estimates.distance_from_mle or 0)
        # The maximum of the rows' own likelihood is itself known only to the promised accuracy.
        estimates = replace(estimates, distance_from_mle=max(distance, PROMISE / 2))
        record, pieces = self.record_from(estimates, errors, options), likelihood.stand_in.pieces
        moments = (
            (each.sums.responses + each.sums.weights / 2) @ (each.to_kept @ coefficients) + each.totals.offset_moment
            for each in pieces
        )
        remedy = _remedy(pieces[int(by_part.sum(axis=1).argmax())].part, len(pieces))
        remarks = [*remarks_on(self.parts), PLAN.reason, *([remedy] if distance > PROMISE else [])]
        has_ranges = all(part.about.min_rows == 1 for part in self.parts)
        record = replace(
            record,
            specification=replace(record.specification, ranges=record.specification.ranges if has_ranges else {}),
            figures={**record.figures, "iterations": len(fit.history), "passes": 0},
            remarks=(*record.remarks, *remarks),
            checksums={**record.checksums, "moment": float(sum(moments))},
            route=PLAN.route.value,
            route_reason=PLAN.reason,
        )
        return with_distance_noted(record, remedy)

    def _distance(self, fit: Fit, by_part: Array, step: float) -> float:
        """Return about how many standard errors the fit may lie from that of the rows. Refuse one with no such figure.

        `step` is the length of the step that a search with no maximum has left, in errors at the fit's own dispersion.
        """
        assert isinstance(fit.likelihood, PartsLikelihood)
        step *= np.sqrt(self._above_zero(fit.ascent.point.dispersion))
        dispersion, impossible = self._sure_dispersion(fit), self._impossible_deviance(fit)
        # An excess under the dispersion may be the stand-in's ordinary error, where the terms explain nothing.
        unscaled = by_part.sum(axis=0).max(initial=0) + step + np.sqrt(max(impossible - dispersion, 0))
        if not np.isfinite(distance := unscaled / np.sqrt(dispersion) + self._pull(fit.likelihood.held, fit)):
            raise too_far()
        return float(distance)

    def _errors_by_part(self, fit: Fit) -> Array:
        """Return how far each part may put each estimate but a separated one off, in errors at a dispersion of 1."""
        reported = np.delete(self.basis.to_reported.toarray()[~self.basis.aliased], fit.likelihood.infinite, axis=0)
        return errors_by_part(self.likelihood.stand_in, fit.ascent.coefficients, _covariance(fit), reported)

    def _impossible_deviance(self, fit: Fit) -> float:
        """Return how far the fit's deviance lies outside the range of a maximum's: from 0 to the null deviance."""
        loss, null = float(fit.ascent.loss), self.null_deviance()
        outside = max(-loss, 0 if null is None else loss - null)
        return outside if outside > rounding_of_loss(self.likelihood.stand_in.pieces) else 0.0

    def _sure_dispersion(self, fit: Fit) -> float:
        """Return a dispersion by which to measure distances, and which a poor start cannot have inflated.

        Away from the maximum, Pearson's statistic can be too large by any factor, and would hide the distance. So the
        mean deviance caps it, except at a maximum whose deviance is near the anchors'. There its own slopes do, since a
        long tail in the response can rightly make it far larger than the deviance.
        """
        likelihood, pearson, loss = self.likelihood, dispersion_of(fit), float(fit.ascent.loss)
        if not likelihood.estimates_dispersion:
            return 1.0
        df, pieces = max(likelihood.df_residual, 1), likelihood.stand_in.pieces
        cap, at_anchors = min(loss, self.null_deviance() or np.inf), sum(piece.totals.loss for piece in pieces)
        if fit.ascent.ending is Ending.CONVERGED and abs(loss - at_anchors) <= _SETTLED * at_anchors:
            cap = max(cap, likelihood.stand_in.least_pearson(fit.ascent.coefficients))
        return self._above_zero(np.fmin(pearson, cap / df))

    def _above_zero(self, dispersion: float) -> float:
        return float(np.fmax(dispersion, PERFECT * self.likelihood.row_loss))


def _covariance(fit: Fit) -> Array:
    """Return the inverse of a fit's information, within the directions that it did not hold."""
    information, free = fit.ascent.point.information, fit.likelihood.constraint
    if not isinstance(free, Plane):
        return information.inverse()
    return free.directions @ System(free.directions.T @ information.matrix @ free.directions).solve(free.directions.T)


def _remedy(furthest: Part, count: int) -> str:
    """Return a sentence on what would bring the estimates nearer, given the part that may put them furthest off."""
    if furthest.about.is_sent:
        return (
            "To come nearer, have each site run represent again with start= this model, and fit the new files. "
            "If rounds from a start of your own gain little, begin again without start=."
        )
    which = f"The part {furthest.label!r} may be furthest off. " if count > 1 and furthest.label else ""
    return f"{which}To come nearer, make the parts again from their rows, in a new table or with a finer partition=."


def set_up_parts(
    engine: Engine, table: PartsTable, parts: Sequence[Part], request: FormulaContext, kind: Kind, options: Options
) -> PartsSetup:
    """Return the setup of the model for which these parts of the table were made. Any other model is refused."""
    _check_options(table, parts, options)
    recipe, doubts = common_recipe(parts), list(twins(parts))
    check_family(recipe, options)
    reader, formula = same_formula(engine, table, recipe, request, kind, options)
    summed = with_every_row(parts, recipe, request, kind, options)
    data = dataset_of_parts(reader, formula, kind, summed, parts, recipe)
    data = replace(data, warnings=(*doubts, *twins_among_terms(data.profile)))
    response, template = response_of_parts(data, summed, recipe, options), Template.of(data)
    basis = centred_basis(data, data.equations, data.rows)
    check_enough_rows(data, basis.centred.size, response.n_obs)
    pieces = pieces_of(summed, template, KeyedDesign(basis.centred, template.keys))
    basis = _independent(basis, pieces)
    pieces = [piece.keeping(~basis.aliased) for piece in pieces]
    constant = sum(piece.totals.constant for piece in pieces)
    plain = set_up_in(basis, data, response, Shared(None, ONE, constant, constant_loss(pieces)))
    stand_in = StandIn(plain.likelihood.exponential, pieces)
    held = cells_without_events(stand_in, template)
    likelihood = as_subclass(PartsLikelihood, plain.likelihood, stand_in=stand_in, held=held)
    return as_subclass(PartsSetup, plain, likelihood=likelihood, parts=parts)


def _check_options(table: PartsTable, parts: Sequence[Part], options: Options) -> None:
    """Refuse an option that needs the rows, and a condition on anything but the parts' labels."""
    for name in (each.name for each in fields(options) if each.name not in _TAKEN):
        if getattr(options, name) not in (None, *_HARMLESS.get(name, ())):
            raise needs_rows(table, parts, f"{name}=")
    if options.where is not None and needs_columns(table, options.where):
        raise needs_rows(table, parts, f"A where= on anything but {PART}")


def _independent(basis: Basis, pieces: Sequence[Piece]) -> Basis:
    """Return the basis without the columns that the parts' information shows to be aliased."""
    information = total_information(pieces)
    if (is_kept := independent(information)).all():
        return basis
    points = (piece.representatives for piece in pieces)
    squares = sum_in_model(pieces, [(own.x.T * own.n) @ own.x for own in points])
    if independent(squares, _CLEARLY_INDEPENDENT).sum() > is_kept.sum():  # An anchor has left some rows no information.
        raise too_far()
    sizes = np.sqrt(information.diagonal() / rows_information(pieces))
    return without_columns(basis, ~is_kept, information, sizes, sparse.eye_array(len(is_kept), format="csr"))
