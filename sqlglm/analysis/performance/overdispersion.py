"""Cameron and Trivedi's regression tests for overdispersion (Zhao 2018, section 5.2; R's AER::dispersiontest)."""

from __future__ import annotations

import math

import pyarrow as pa

from sqlglm.algebra import ONE
from sqlglm.analysis.performance.scored import compared
from sqlglm.analysis.row_terms import FREQUENCY, PRIOR_WEIGHT, Y
from sqlglm.errors import SqlglmError
from sqlglm.libraries.scipy_parts import special
from sqlglm.passes.rows import Rows
from sqlglm.record import Record


def dispersion_tests(record: Record, rows: Rows) -> pa.Table:
    """Return two tests that regress ((y - mean)^2 - y) / mean on 1 and on the mean. A Poisson has both slopes zero."""
    if not (record.family and record.family.count_range and record.family.is_glm):
        raise SqlglmError(
            "The dispersion tests are for Poisson and negative binomial models, not truncated or censored."
        )
    if record.traits.has_random_effects:
        raise SqlglmError(
            "The dispersion tests would take the fitted random effects for known, and so see too little variance. "
            "Use compare() with the negative binomial fit."
        )
    # A response with a prior weight is a count divided by that weight.
    mean, weight = PRIOR_WEIGHT * compared(record, record.etas)[1], FREQUENCY
    excess = ((PRIOR_WEIGHT * Y - mean) ** 2 - PRIOR_WEIGHT * Y) / mean
    regressors = {"mean + a * mean": ONE, "mean + a * mean^2": mean}
    terms = {"n": FREQUENCY, "yy": weight * excess**2}
    for index, x in enumerate(regressors.values()):
        terms |= {f"xy{index}": weight * x * excess, f"xx{index}": weight * x * x}
    sums, tests = rows.sums(terms, "the dispersion tests"), []
    if sums["n"] < 2:
        raise SqlglmError("The dispersion tests need two or more usable rows. Check the source.")
    for index, variance in enumerate(regressors):
        slope = sums[f"xy{index}"] / sums[f"xx{index}"]
        error = math.sqrt(max(sums["yy"] - slope * sums[f"xy{index}"], 1e-300) / (sums["n"] - 1) / sums[f"xx{index}"])
        figures = {"estimate": slope, "std_error": error, "statistic": slope / error}
        tests.append({"variance": variance, **figures, "p_value": float(special.ndtr(-slope / error))})
    return pa.Table.from_pylist(tests)
