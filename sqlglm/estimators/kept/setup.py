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
)
from sqlglm.estimators.kept.stand_in import (
    MOST_STEPS,
    Piece,
    StandIn,
    constant_loss,
    mean_anchor,
    pieces_of,
    rows_information,
    share_an_anchor,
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


@dataclass(frozen=True, kw_only=True)
class PartsLikelihood(FamilyLikelihood):
    """This likelihood is that of some parts' rows, as their representatives and sums give it."""

    stand_in: StandIn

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
    held: Array  # see `cells_without_events`

    def maximum(self, iterations: int | None = None, guess: Array | None = None, passes: Any = None) -> Fit:
        """Return the stand-in's maximum, or else the point from which that was sought. No `guess` is needed.

        Separated rows, such as those of a level with no events, stay at the mean near zero at which the parts were
        made, since no stand-in can follow them to infinity.
        """
        stand_in = self.likelihood.stand_in
        fit = self._holding(held := self.held, iterations)
        if (vanishing := directions_without_information(stand_in, fit.ascent.point.information)).shape[1]:
            fit = self._holding(held := np.hstack([held, vanishing]), iterations)
        return replace(fit, likelihood=replace(fit.likelihood, infinite=coefficients_moved(stand_in, held)))

    def _holding(self, held: Array, iterations: int | None) -> Fit:
        """Return the fit in which each column of `held`, times the coefficients, stays as it is at the anchors."""
        likelihood, stand_in = self.likelihood, self.likelihood.stand_in
        first = stand_in.first_point(likelihood.evaluate)
        if held.shape[1]:
            likelihood = replace(likelihood, constraint=Plane(free_directions(stand_in, held)))
            first = likelihood.evaluate(mean_anchor(stand_in.pieces))
        start = Start(likelihood, iterations or MOST_STEPS).at(first)
        fit = newton_fit(start)
        has_no_maximum = iterations is None and fit.ascent.ending not in (Ending.CONVERGED, Ending.PLATEAU)
        # From one poor anchor even a good step may overstate the deviance's fall, and the next round needs that step.
        if has_no_maximum or (stand_in.has_run_off(fit.ascent.point) and not share_an_anchor(stand_in.pieces)):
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
        distance = float(by_part.sum(axis=0).max(initial=0)) + (estimates.distance_from_mle or 0)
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

    def _errors_by_part(self, fit: Fit) -> Array:
        """Return about how many standard errors each part may put each estimate off, leaving out separated ones."""
        information, free = fit.ascent.point.information, fit.likelihood.constraint
        reported = np.delete(self.basis.to_reported.toarray()[~self.basis.aliased], fit.likelihood.infinite, axis=0)
        if isinstance(free, Plane):
            within = System(free.directions.T @ information.matrix @ free.directions)
            covariance = free.directions @ within.solve(free.directions.T)
        else:
            covariance = information.inverse()
        errors = errors_by_part(self.likelihood.stand_in, fit.ascent.coefficients, covariance, reported)
        return errors / np.sqrt(np.fmax(dispersion_of(fit), PERFECT * self.likelihood.row_loss))


def _remedy(furthest: Part, count: int) -> str:
    """Return a sentence on what would bring the estimates nearer, given the part that may put them furthest off."""
    if furthest.about.is_sent:
        return "To come nearer, have each site run represent again with start= this model, and fit the new files."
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
    likelihood = as_subclass(PartsLikelihood, plain.likelihood, stand_in=stand_in)
    return as_subclass(
        PartsSetup, plain, likelihood=likelihood, parts=parts, held=cells_without_events(stand_in, template)
    )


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
    sizes = np.sqrt(information.diagonal() / rows_information(pieces))
    return without_columns(basis, ~is_kept, information, sizes, sparse.eye_array(len(is_kept), format="csr"))
