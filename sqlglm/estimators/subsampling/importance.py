"""Each row's A-optimal importance is computed here from the pilot's fit (Zhao 2018, chapter 3)."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, Expr, call, column, integer
from sqlglm.engines.duckdb_udfs import LENGTH
from sqlglm.errors import SqlglmError
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup
from sqlglm.families.base import Square, diagonal
from sqlglm.options import Options
from sqlglm.passes.batches.numpy_rows import FetchedRows, fetched_rows
from sqlglm.passes.group_by.gram import FEWEST_UDF_COLUMNS
from sqlglm.solvers.linear import System
from sqlglm.solvers.newton import Point, maximise


def _pilot_point(setup: FamilySetup, options: Options) -> tuple[Point, float]:
    """Return the point at the pilot's fit or the user's start, with its information, and eta's typical variance.

    One imaginary row for each column holds the fit near its start. Without it, a level or an event that the pilot
    lacks would have no estimate; with it, such rows get a large but finite importance.
    """
    assert setup.pilot is not None
    names = [name for name in setup.pilot.rows.inputs if name != "row_id"]
    fetched = setup.pilot.rows.fetch([column(name) for name in names], "")
    fetched = fetched[np.lexsort(fetched.T)]  # threads return rows in any order
    pilot = replace(
        setup.pilot, rows=fetched_rows(setup.pilot.rows, dict(zip(names, fetched.T, strict=True)), setup.data.levels)
    )
    extent = pilot.column_extents
    squares = setup.first.system.matrix.diagonal()
    typical = squares[0] / extent[0] ** 2 / pilot.n_obs if squares[0] else 1.0
    ridge = np.diag(np.where(squares > 0, 0.1 * squares / pilot.n_obs, typical * extent**2) + 1e-9 * squares)
    first = replace(setup.first, system=System(setup.first.system.matrix + ridge))
    doubt = 0.0
    if options.start is not None:
        point = pilot.evaluate(setup.guess_from(options.start))
        if not point.valid:
            raise SqlglmError("start= gives some rows an invalid mean. Use a model of the same family and link.")
    else:
        anchor = first.valid_start(pilot.evaluate, pilot.family).coefficients

        def penalised(coefficients: Array) -> Point:
            found, pull = pilot.evaluate(coefficients, inference=False), ridge @ (coefficients - anchor)
            loss = found.loss + (coefficients - anchor) @ pull
            system = System(found.system.matrix + ridge) if found.valid else found.system
            return Point(coefficients, loss, found.score - pull, system, found.dispersion)

        ascent = maximise(
            penalised, penalised(anchor), lambda point, _: point.distance < 0.3, iterations=25, limit=pilot.limit
        )
        if options.shrink is False:
            point = pilot.evaluate(ascent.coefficients)
        else:
            point, doubt = _shrunk(pilot, ascent.point, first.system.solve(first.constant))
    if options.shrink is False and (whole := setup.likelihood.evaluate(point.coefficients)).valid:
        point = whole
    return replace(point, system=System(point.information.matrix + ridge)), doubt


def _shrunk(pilot: FamilyLikelihood, fitted: Point, constant: Array) -> tuple[Point, float]:
    """Return the pilot's fit shrunk towards a constant mean by James and Stein's factor, and eta's typical variance.

    A small pilot overfits. `constant` has the coefficients of the constant mean.
    """
    assert isinstance(pilot.rows, FetchedRows)
    constant = np.where(pilot.design.part_of == 0, constant, fitted.coefficients)
    chance_gain = pilot.design.size * fitted.dispersion * pilot.n_obs / (pilot.rows.size or 1)
    gain = pilot.evaluate(constant, inference=False).loss - fitted.loss
    share = max(1 - chance_gain / gain, 0.5) if gain > 0 else 1.0
    point = pilot.evaluate(constant + share * (fitted.coefficients - constant))
    weights = pilot.weight * pilot.family.working_weights(pilot.valid_etas(pilot.etas(point.coefficients))[0])[0]
    return point, chance_gain / max(float(pilot.rows.values([weights])[0].sum()), 1e-300)


def importance(setup: FamilySetup, options: Options, stack: ExitStack) -> Expr:
    """Return a row's importance: the length of H^(-order / 2) psi, for the information H and the row's score psi.

    With probabilities="expected" it is the root of that length's expected square. `stack` keeps any UDF alive.
    """
    likelihood, basis, (point, doubt) = setup.likelihood, setup.basis, _pilot_point(setup, options)
    if options.order == 0:
        raw = basis.reported_predictors(np.eye(likelihood.design.size))[:, ~basis.aliased]
        metric = raw @ raw.T
    else:
        metric = point.system.inverse()
        metric = metric if options.order == 1 else (basis.to_reported @ metric).T @ (basis.to_reported @ metric)
    etas, _ = likelihood.valid_etas(likelihood.etas(point.coefficients))
    if options.probabilities == "expected":
        weights = likelihood.family.working_weights(etas)
        square = diagonal([setup.response.prior_weight * weight for weight in weights])
    else:
        scores = [setup.response.prior_weight * score for score in likelihood.family.terms(etas, likelihood.y).score]
        products = [[a * b for a in scores] for b in scores]
        # A residual that is small under the pilot's fit may not be under the true one.
        products[0][0] += doubt * (setup.response.prior_weight * likelihood.family.working_weights(etas)[0]) ** 2
        square = products
    return setup.response.frequency * _length(likelihood, metric, square, stack)


def _length(likelihood: FamilyLikelihood, metric: Array, square: Square, stack: ExitStack) -> Expr:
    """Return the length of a row's score under `metric`, where `square` has the products of its scores in the etas."""
    design = likelihood.design
    if design.size >= FEWEST_UDF_COLUMNS and design.parts == 1 and not design.factors and not likelihood.rows.pushdown:
        handle = stack.enter_context(likelihood.rows.engine.serving(lambda x: np.einsum("ij,ij->j", metric @ x, x)))
        if handle is not None:
            form = call(LENGTH, integer(handle), call("struct", *(block.value for block in design.blocks)))
            return abs(square[0][0] * form) ** 0.5
    return abs(design.quadratic(metric, square)) ** 0.5
