"""The elastic net of glmnet (Friedman, Hastie and Tibshirani 2010), by proximal Newton steps on the p by p sums.

It minimises deviance / (2 W) + penalty * (l1_ratio * |b| + (1 - l1_ratio) * b^2 / 2), summed over the standardised
columns, where W is the total weight. The intercept is free.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import Array, Expr
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.basis import centred_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.fitter.iteration import MAX_ITERATIONS, Fit, Step
from sqlglm.estimators.fitter.recording import model_record
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.estimators.glm.setup import Setup, need_plain_glm, null_deviance, set_up_in, shared_by
from sqlglm.formula.design import Design
from sqlglm.options import Options
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Record
from sqlglm.solvers.elastic_net import Penalty, minimum_of
from sqlglm.solvers.newton import NEGLIGIBLE_STEP, Ascent, Ending, Point, bare_point, maximise

_CONSTANT = 1e-13  # of a column's mean square: a smaller variance is rounding
_PILOT_ITERATIONS = 30


@dataclass(frozen=True)
class PenalisedPoint(Point):
    """The loss has the penalty in it, and the step is the proximal one."""

    penalty: Penalty | None = None

    @cached_property
    def step(self) -> Array:
        assert self.penalty is not None
        return minimum_of(self.coefficients, self.score, self.curvature, self.penalty) - self.coefficients

    @cached_property
    def gain(self) -> float:
        assert self.penalty is not None
        return max(float(self.step @ self.curvature @ self.step + self.penalty.ridge @ self.step**2), 0.0)


@dataclass(frozen=True)
class Scales:
    """Of some rows: each column's standard deviation, 0 for the intercept; and their weight."""

    deviations: Array
    weight: float

    def penalty(self, amount: float, l1_ratio: float) -> Penalty:
        size = amount * self.weight
        return Penalty(size * l1_ratio * self.deviations, size * (1 - l1_ratio) * self.deviations**2)


def scales_of(squares: Array, sums: Array, weight: float) -> Scales:
    variances = squares / weight - (sums / weight) ** 2
    return Scales(np.sqrt(np.where(variances > _CONSTANT * squares / weight, variances, 0)), weight)


def penalised_model(data: Dataset, options: Options) -> Record:
    (setup, scales), amount = set_up_penalised(data, options), float(options.penalty or 0)
    return penalised_record(setup, penalised_fit(setup, scales, amount, options), amount, options)


def set_up_penalised(data: Dataset, options: Options) -> tuple[Setup, Scales]:
    """The setup, and its columns' scales. Only a constant column is aliased, and columns may outnumber rows."""
    response = read_response(data, options)
    need_plain_glm(response, "penalty=")
    shared = shared_by(data, response, options, data.uncentred_design().size)
    basis = centred_basis(data, data.equations, shared.sample or data.rows, in_products=False)
    scales = scales_of(*column_sums(data.rows, basis.working, response.weight))
    kept = scales.deviations > 0
    kept[:1] |= data.formula.parts[0].intercept
    if not (scales.deviations > 0).any():
        raise SqlglmError("No column varies, so there is nothing to penalise. Add a term, or leave out penalty=.")
    basis = replace(basis, working=basis.working.keeping(kept), to_centred=basis.to_centred[:, kept], aliased=~kept)
    return set_up_in(basis, data, response, shared), replace(scales, deviations=scales.deviations[kept])


def column_sums(rows: Rows, design: Design, weight: Expr) -> tuple[Array, Array, float]:
    """Each column's weighted sum of squares and its sum; and the weight."""
    squared = replace(design, blocks=tuple(replace(block, value=block.value * block.value) for block in design.blocks))
    request = Request({"weight": ("SUM", weight)}, [[weight]])
    squares, sums = (moments(rows, each, request, "standardising") for each in (squared, design))
    return squares.vectors[0][0], sums.vectors[0][0], float(sums.totals["weight"][0])


def descend(
    problem: Problem,
    penalty: Penalty,
    start: Array,
    enough: Callable[[Point], bool],
    iterations: int,
    history: list[Step],
) -> Ascent | None:
    """The penalised fit by Fisher scoring, whose subproblem is always convex. None if the start is invalid."""

    def objective(coefficients: Array) -> Point:
        found = problem.evaluate(coefficients)
        loss = found.loss + 2 * penalty.of(coefficients)
        return PenalisedPoint(coefficients, loss, found.score, found.information, found.dispersion, penalty)

    def note(point: Point) -> None:
        history.append(
            Step("newton", point.coefficients, point.loss - 2 * penalty.of(point.coefficients), point.distance)
        )

    first = objective(start)
    if not first.valid:
        return None
    note(first)
    return maximise(objective, first, enough, iterations=iterations, accepted=note)


def penalised_fit(setup: Setup, scales: Scales, amount: float, options: Options, start: Array | None = None) -> Fit:
    problem, penalty = setup.problem, scales.penalty(amount, l1_ratio_of(options))
    flat, history = flat_start(setup), list[Step]()
    terms = problem.terms(flat + 1)[0]
    is_newton = terms.curvature == terms.information and problem.tolerance.unitless

    def enough(point: Point) -> bool:
        """Newton's last step leaves an error of its length times its shift. Fisher's leaves a share of it."""
        shift = problem.tolerance.shift(point.step)
        is_perfect = shift <= 1e-14 * problem.tolerance.shift(point.coefficients)
        return is_perfect or point.distance * (min(shift, 1) if is_newton and shift < 1e-2 else 1) <= NEGLIGIBLE_STEP

    if start is None and setup.pilot is not None:
        rough = descend(setup.pilot, penalty, flat, lambda point: point.distance < 1, _PILOT_ITERATIONS, [])
        start = None if rough is None else rough.coefficients
    for each in (flat,) if start is None else (start, flat):
        if ascent := descend(problem, penalty, each, enough, options.iterations or MAX_ITERATIONS, history):
            return Fit(problem, ascent, history, ())
    raise SqlglmError("No start gives every row a valid mean. Add an intercept, or choose a link such as log or logit.")


def flat_start(setup: Setup) -> Array:
    start = np.zeros(setup.problem.design.size)
    if setup.data.formula.parts[0].intercept:
        start[0] = setup.constant_intercept(setup.response.mean)
    return start


def l1_ratio_of(options: Options) -> float:
    return 1.0 if options.l1_ratio is None else options.l1_ratio


def penalised_record(setup: Setup, fit: Fit, amount: float, options: Options, remarks: Sequence[str] = ()) -> Record:
    ascent, point = fit.ascent, fit.ascent.point
    assert isinstance(point, PenalisedPoint) and point.penalty is not None
    step, size = ascent.coefficients - point.coefficients, len(point.step)
    deviance = max(
        point.loss - 2 * point.penalty.of(point.coefficients) + step @ (point.curvature @ step - 2 * point.score), 0
    )
    # Collinear columns are no fault here, so the diagnosis must not see the curvature.
    plain = bare_point(ascent.coefficients, deviance)
    shown = replace(fit, ascent=Ascent(Ending.CONVERGED, plain) if ascent.ending is Ending.CONVERGED else ascent)
    record = model_record(setup, shown, options, np.full((size, size), math.nan), "penalised")
    used, ratio = np.count_nonzero(ascent.coefficients), l1_ratio_of(options)
    figures = {
        **record.figures,
        "df_residual": record.figures["n_obs"] - int(used),
        "deviance": float(deviance),
        "null_deviance": null_deviance(setup),
        "log_likelihood": setup.log_likelihood(float(deviance)),
        "dispersion": float(point.dispersion),
        "penalty": amount,
        "l1_ratio": ratio,
    }
    told = (
        f"Penalty {amount:.6g}, l1_ratio {ratio:g}: {size - used:,} of {size:,} coefficients are zero. There are no "
        "standard errors."
    )
    return replace(
        record, figures=figures, remarks=(told, *remarks, *record.remarks), covariance=record.covariance * math.nan
    )
