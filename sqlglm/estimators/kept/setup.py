"""A GLM is fitted here to parts that are not all exact, by their stand-in likelihood and with no pass over any rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import duckdb
import numpy as np

from sqlglm.algebra import ONE, Array, column, evaluate
from sqlglm.engines.base import Engine
from sqlglm.engines.duckdb_engine import DuckDBEngine
from sqlglm.estimators.data.basis import Basis, centred_basis, without_columns
from sqlglm.estimators.data.dataset import Dataset, FormulaContext
from sqlglm.estimators.data.expansions import fixed_expansion
from sqlglm.estimators.data.fixed import shared
from sqlglm.estimators.data.response import Response, coding_of, constant_response
from sqlglm.estimators.data.twins import twins_among_terms
from sqlglm.estimators.data.variables import FREQUENCY, RESPONSE, WEIGHTS, VariableReader, inputs_of
from sqlglm.estimators.fitter.iteration import Start, newton_fit
from sqlglm.estimators.fitter.likelihood import Fit, as_subclass
from sqlglm.estimators.fitter.recording import with_distance_noted
from sqlglm.estimators.fitter.sandwich import Errors
from sqlglm.estimators.fitter.setup import dispersion_of
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup, Shared, check_enough_rows, set_up_in
from sqlglm.estimators.kept.designs import RESPONSE_KEY, KeyedDesign, Template, key_of, united_variables
from sqlglm.estimators.kept.distance import errors_by_part
from sqlglm.estimators.kept.reading import Reading
from sqlglm.estimators.kept.recipes import check_family, same_formula
from sqlglm.estimators.kept.stand_in import MOST_STEPS, Piece, StandIn, mean_anchor, pieces_of, total_information
from sqlglm.families.registry import make_family
from sqlglm.formula.design import Equation, build_design, level_name
from sqlglm.formula.terms import Formula, Names
from sqlglm.libraries.scipy_parts import linalg, sparse
from sqlglm.options import FAMILY_SETTINGS, Options
from sqlglm.parts.agreement import common_recipe, twins
from sqlglm.parts.layout import PART, damaged, table_of
from sqlglm.parts.part import Part, Recipe
from sqlglm.parts.sources import PartsTable, needs_rows, parts_table, parts_text
from sqlglm.passes.plan import Plan, Route
from sqlglm.passes.profile import Profile, in_level_order
from sqlglm.passes.progress import Monitor
from sqlglm.passes.rows import coded_rows
from sqlglm.passes.sample import levels_of
from sqlglm.record import Record
from sqlglm.solvers.constraints import Plane
from sqlglm.solvers.linear import System, independent
from sqlglm.solvers.newton import PROMISE, Ascent, Ending, Point, invalid_point

if TYPE_CHECKING:
    from sqlglm.kinds.base import Kind

# A fit to approximate parts can honour these options. Any other needs the rows.
_TAKEN = {
    "family",
    "link",
    *FAMILY_SETTINGS,
    "weights",
    "frequency",
    "exposure",
    "where",
    "name",
    "start",
    "iterations",
}
_HARMLESS = {"progress": (True, False), "pushdown": (True, False), "se": ("model",), "method": ("rasmr",)}
_PLAN = Plan(Route.PARTS, "No row was read.")
_AT_EDGE = 1e-12  # A level's mean response is at an end of its range if it is this near, which is only rounding.
_IN_DIRECTION = (
    1e-6  # A coefficient that moves by this much, as a level's linear predictor moves by 1, runs off with it.
)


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
    separated: Array  # see `_separated`

    def maximum(self, iterations: int | None = None, guess: Array | None = None, passes: Any = None) -> Fit:
        """Return the stand-in's maximum, or else the point from which that was sought. No `guess` is needed.

        A cell with no events stays where the parts were made, with a mean near zero, since no stand-in can follow it
        to infinity.
        """
        likelihood, held = self.likelihood, self.separated
        first = likelihood.stand_in.first_point(likelihood.evaluate)
        if held.shape[1]:
            free, anchor = (
                linalg.null_space((held / np.abs(held).max(axis=0)).T),
                mean_anchor(likelihood.stand_in.pieces),
            )
            likelihood = replace(likelihood, constraint=Plane(free))
            first = likelihood.evaluate(anchor)
        start = Start(likelihood, iterations or MOST_STEPS).at(first)
        fit = newton_fit(start)
        if iterations is None and fit.ascent.ending not in (Ending.CONVERGED, Ending.PLATEAU):
            fit = Fit(likelihood, Ascent(Ending.APPROXIMATE, first), start.history, ())
        directions = System(total_information(likelihood.stand_in.pieces)).solve(held)  # Each is a cell's indicator.
        infinite = np.flatnonzero((np.abs(directions) > _IN_DIRECTION).any(axis=1))
        return replace(fit, likelihood=replace(likelihood, infinite=tuple(infinite.tolist())))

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
        remarks = [f"The rows are {parts_text(self.parts)}. {_PLAN.reason}", *([remedy] if distance > PROMISE else [])]
        has_ranges = all(part.about.min_rows == 1 for part in self.parts)
        record = replace(
            record,
            specification=replace(record.specification, ranges=record.specification.ranges if has_ranges else {}),
            figures={**record.figures, "iterations": len(fit.history), "passes": 0},
            remarks=(*record.remarks, *remarks),
            checksums={**record.checksums, "moment": float(sum(moments))},
            route=_PLAN.route.value,
            route_reason=_PLAN.reason,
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
        return errors / np.sqrt(np.fmax(dispersion_of(fit), 1e-300))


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
    size, dropped = (sum(getattr(part.about, name) for part in parts) for name in ("size", "dropped"))
    data = _dataset(reader, formula, kind, summed, recipe, size, dropped)
    data = replace(data, warnings=(*doubts, *twins_among_terms(data.profile)))
    response, template = _response(data, summed, recipe, options), Template.of(data)
    basis = centred_basis(data, data.equations, data.rows)
    check_enough_rows(data, basis.centred.size, response.n_obs)
    pieces = pieces_of(summed, template, KeyedDesign(basis.centred, template.keys))
    basis = _independent(basis, pieces)
    pieces = [piece.keeping(~basis.aliased) for piece in pieces]
    constant, loss = (sum(getattr(piece.totals, name) for piece in pieces) for name in ("constant", "loss"))
    losses = (piece.totals.null[-1] if piece.totals.null else piece.totals.loss for piece in pieces)
    plain = set_up_in(basis, data, response, Shared(None, ONE, constant, max(sum(losses), loss)))
    stand_in = StandIn(plain.likelihood.exponential, pieces)
    likelihood = as_subclass(PartsLikelihood, plain.likelihood, stand_in=stand_in)
    return as_subclass(PartsSetup, plain, likelihood=likelihood, parts=parts, separated=_separated(stand_in, template))


def _check_options(table: PartsTable, parts: Sequence[Part], options: Options) -> None:
    """Refuse an option that needs the rows, and a condition on anything but the parts' labels."""
    for name in (each.name for each in fields(options) if each.name not in _TAKEN | {"seed"}):
        if getattr(options, name) not in (None, *_HARMLESS.get(name, ())):
            raise needs_rows(table, parts, f"{name}=")
    if options.where is not None and Names(table.columns).mentioned(options.where) not in ([PART], []):
        raise needs_rows(table, parts, f"A where= on anything but {PART}")


def with_every_row(
    parts: Sequence[Part], recipe: Recipe, request: FormulaContext, kind: Kind, options: Options
) -> list[Part]:
    """Return the approximate parts, and one more that has all the exact ones' distinct rows as representatives."""
    exact = [part for part in parts if part.is_exact and part.about.size]
    approximate = [part for part in parts if not part.is_exact]
    if not exact:
        return approximate
    with duckdb.connect() as con, (engine := DuckDBEngine(con)).snapshot():
        table = parts_table(engine, engine.open(table_of(exact)), exact)
        request = replace(request, constants=shared(recipe.constants), time_zone=recipe.time_zone)
        reading = Reading(
            engine, request, kind, replace(options, where=None, partition=None), Monitor(), outcomes=recipe.outcomes
        )
        _, rows, _ = reading.part("", table, None)
        assert rows is not None
        part = rows.summed(rows.constant_mean, every_row=True)
    return [*approximate, part]


def _dataset(
    reader: VariableReader, formula: Formula, kind: Kind, parts: Sequence[Part], recipe: Recipe, size: int, dropped: int
) -> Dataset:
    """Return a dataset whose profile is that of the parts' rows, as the parts describe them. It has no rows to read."""
    scan, inputs = reader.scan(formula), inputs_of(formula)
    united = {each.key: each for each in united_variables(parts)}
    counts, ranges = {}, {}
    try:
        for name, variable in inputs.items():
            own, field = united[key_of(variable)], scan.fields[name]
            if field.factor != bool(own.levels):
                raise TypeError("A factor has no levels, or a number has some.")
            if field.factor:
                counts[name] = in_level_order(field, dict(zip(own.levels, own.counts, strict=True)))
            else:
                ranges[name] = own.low, own.high
    except (KeyError, TypeError):
        raise damaged(parts[0].label) from None
    if RESPONSE_KEY in united:
        ranges[RESPONSE] = united[RESPONSE_KEY].low, united[RESPONSE_KEY].high
    profile = Profile(scan, size, dropped, ranges, counts, None, {})
    levels, fixed = levels_of(profile), reader.resolver.fixed
    expansions = {name: fixed_expansion(each.shape, fixed) for name, each in inputs.items() if each.shape}
    return Dataset(
        kind=kind,
        formula=formula,
        profile=profile,
        inputs={variable: name for name, variable in inputs.items()},
        where=reader.where,
        levels=levels | ({RESPONSE: recipe.outcomes} if scan.fields[RESPONSE].factor else {}),
        rows=replace(coded_rows(scan, {}, size), plan=_PLAN),
        expansions=expansions,
        warnings=(),
        constants=fixed.found,
        centres={name: united[key_of(each)].centre for name, each in inputs.items() if united[key_of(each)].centre},
    )


def _response(data: Dataset, parts: Sequence[Part], recipe: Recipe, options: Options) -> Response:
    """Return the response of all the parts' rows, from their totals. One that is constant throughout is refused."""
    totals = [part.about.totals for part in parts if part.about.totals]
    weight, coding = sum(each.weight for each in totals), coding_of(data, recipe.outcomes)
    family = make_family(str(options.family), options.link, **options.family_settings)
    family = family.with_binary(all(part.about.is_binary for part in parts))
    mean, (low, high) = sum(each.response for each in totals) / weight, data.profile.ranges.get(RESPONSE, (0, 1))
    if mean in family.edges or (low == high and not data.formula.offsets):
        raise constant_response(data, level_name(recipe.outcomes[int(mean)] if recipe.outcomes else mean))
    return Response(
        family=family,
        y=coding.y,
        trials=coding.trials,
        prior_weight=data.optional(WEIGHTS) * coding.trials,
        frequency=data.optional(FREQUENCY),
        n_obs=sum(part.about.n_obs for part in parts),
        total_weight=weight,
        mean=mean,
        nonzero=np.nan,
        histogram=None,
        event=coding.event(family),
        family_given=recipe.is_family_given,
        text=coding.text,
        prior_weight_text=coding.prior_weight_text,
        settings=options.family_settings,
    )


def _independent(basis: Basis, pieces: Sequence[Piece]) -> Basis:
    """Return the basis without the columns that the parts' information shows to be aliased."""
    information = total_information(pieces)
    if (is_kept := independent(information)).all():
        return basis
    sizes = np.sqrt(information.diagonal() / sum(piece.sums.information[0, 0] for piece in pieces))
    return without_columns(basis, ~is_kept, information, sizes, sparse.eye_array(len(is_kept), format="csr"))


def _separated(stand_in: StandIn, template: Template) -> Array:
    """Return X'Wz as a column for each cell with no events, or only events, where z is that cell's indicator."""
    family, pieces = stand_in.family, stand_in.pieces
    terms = tuple(term for term in template.equation.terms if all(template.predictors[each].levels for each in term))
    none = np.zeros((len(stand_in.start), 0))
    if not (family.edges and family.link.unitless and terms):
        return none
    predictors = [replace(each, contrast=None) for each in template.predictors]
    design = KeyedDesign(build_design(predictors, [Equation(terms, intercept=False)], every_level=True), template.keys)
    cells = pieces_of([piece.part for piece in pieces], template, design)
    weights, responses = (
        sum(getattr(each.sums, name) @ each.to_kept for each in cells) for name in ("weights", "responses")
    )
    is_at_edge = (weights > 0) & np.any(
        [np.abs(responses - edge * weights) <= _AT_EDGE * weights for edge in family.edges], axis=0
    )
    if not is_at_edge.any():
        return none
    crossed = sum(
        piece.to_kept.T @ piece.sums.information @ own.to_kept[:, is_at_edge]
        for piece, own in zip(pieces, cells, strict=True)
    )
    return np.asarray(crossed)
