"""The start of the default fit is rehearsed here on a sample, before the table has been profiled.

It gives the sums that the fit will ask for first, so that the profile's scan can take them too. The fit uses them only
if it comes to ask for the very same sums, so a sample that misleads changes no result.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from sqlglm.algebra import ONE, Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.basis import DOUBTFUL, centred_basis
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.needed_sums import sums_needed_by
from sqlglm.estimators.data.pilot import block_pilot
from sqlglm.estimators.data.response import Response, read_response
from sqlglm.estimators.glm.exact import levels_at_edges, pilot_maximum
from sqlglm.estimators.glm.extrapolation import can_extrapolate, least_error
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.glm.setup import FamilySetup, set_up_in, shared_by
from sqlglm.estimators.representatives.blocks import Depth
from sqlglm.estimators.representatives.corrected import FIRST_RATE, MARGIN, RasmrPasses
from sqlglm.formula.design import Design
from sqlglm.libraries.blas import one_thread
from sqlglm.options import Options
from sqlglm.passes.first_pass import FirstPass
from sqlglm.passes.plan import too_wide
from sqlglm.solvers.linear import independent
from sqlglm.solvers.newton import Ascent, Point

_FURTHER_OUT = 1.5  # The table's extremes are allowed to lie so many times as far out as the sample's.


def plan_first_pass(sample: Dataset, options: Options) -> FirstPass | None:
    """Return the first pass of the fit to the whole table; None if this sample is too poor to give its start."""
    try:
        with one_thread(sample.narrow):
            return _rehearsed(sample, read_response(sample, options), options)
    except SqlglmError:  # the whole table gives the verdict
        return None


def _rehearsed(data: Dataset, response: Response, options: Options) -> FirstPass | None:
    """Fit the sample, and return the first pass that the whole table's fit will ask for; None if there is no start."""
    assert data.sample is not None
    size, shared = data.sample.stands_for, shared_by(data, response, options, None)
    scale, basis = size / data.profile.size, centred_basis(data, data.equations, data.rows)
    response = replace(response, n_obs=scale * response.n_obs)
    setup = set_up_in(basis, data, response, replace(shared, constant_loss=scale * shared.constant_loss))
    likelihood, passes = setup.likelihood, RasmrPasses(None)
    if not likelihood.design.size:
        return None
    if response.family.is_linear:
        start, depth = setup.start(likelihood), Depth.EXACT
    else:
        if (pilot := block_pilot(data, response, likelihood.design.size, size)) is None:
            return None
        setup = replace(setup, shared=replace(setup.shared, sample=pilot[0], sampling_weight=pilot[1]))
        noise = math.sqrt(scale * likelihood.design.size)  # how far the pilot's estimate is off, in standard errors
        if setup.pilot is None or (rough := _rough_fit(setup, setup.pilot, noise)) is None:
            return None
        start = rough.coefficients
        depth = Depth.CURVATURE
        if _has_dear_sums(data, likelihood.design) and options.iterations is None:  # a score pass is an iteration
            depth = passes.cheaper_depth(likelihood, start, depth)
        if depth is Depth.CURVATURE and _score_is_enough(setup.pilot, rough.point, noise, size):
            depth = Depth.SCORE
    values = 2 if likelihood.family.is_binary else len(response.histogram[0]) if response.histogram else math.inf
    request, needed = passes.request(likelihood, start, depth), sums_needed_by(data.formula, data.kind, options)
    return FirstPass(likelihood.design, request, start, needed, values if response.trials is ONE else math.inf)


def _has_dear_sums(data: Dataset, design: Design) -> bool:
    """Return whether summing the columns' products in SQL may cost more than a third scan of the table would."""
    is_wide = too_wide(design.numeric_columns, 1) is not None
    return not data.rows.plan.in_batches and (is_wide or data.scan.dialect.has_slow_grouped_sums)


def _rough_fit(setup: FamilySetup, pilot: FamilyLikelihood, noise: float) -> Ascent | None:
    """Return the fit to the sample; None if some column is aliased on the sample, or some level separated."""
    seen = independent(setup.first.system.matrix, DOUBTFUL)
    if not seen.all() or levels_at_edges(pilot, pilot.rows).any():
        return None
    return pilot_maximum(pilot, setup.first, seen, noise)


def _score_is_enough(pilot: FamilyLikelihood, guide: Point, noise: float, size: float) -> bool:
    """Return whether a step by the score alone should leave only one more pass, with the information, to take.

    `guide` has the pilot's sums near its maximum, which is `noise` standard errors from that of all `size` rows.
    """
    rate = FIRST_RATE * noise / math.sqrt(size * _effective_share(pilot, guide.coefficients))
    left = MARGIN * rate * noise * math.sqrt(guide.dispersion / len(guide.score))  # for each coefficient
    step = left * np.sqrt(guide.system.variances())
    return can_extrapolate(
        pilot, replace(guide, score=guide.system.matrix @ step), _FURTHER_OUT * max(rate, least_error(pilot))
    )


def _effective_share(pilot: FamilyLikelihood, coefficients: Array) -> float:
    """Return Kish's effective share of the pilot's rows, which is small if a few carry most of the information."""
    weight = pilot.weight * pilot.terms(pilot.etas(coefficients))[0].information[0][0]
    sums = pilot.rows.sums({"total": weight, "squares": weight * weight}, "")
    share = sums["total"] / sums["squares"] * sums["total"] / (pilot.rows.size or 1) if sums["squares"] else math.nan
    return share if share > 0 else 1.0
