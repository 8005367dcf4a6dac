"""`fit`: choose the method and run it."""

from __future__ import annotations

from collections.abc import Collection

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import read_response
from sqlglm.estimators.fitter.iteration import Fit
from sqlglm.estimators.fitter.recording import glm_record
from sqlglm.estimators.glm.exact import maximum_likelihood
from sqlglm.estimators.glm.likelihood import Problem
from sqlglm.estimators.glm.setup import Setup, set_up
from sqlglm.estimators.representatives.corrected import RasmrPasses, corrected_rasmr
from sqlglm.estimators.representatives.partitions import make_partition
from sqlglm.estimators.representatives.published import published_fit
from sqlglm.estimators.representatives.recording import with_representatives
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.options import Options
from sqlglm.record import Record

# The options that only some methods take.
_OWN_OPTIONS = {
    "method='rasmr'": {"partition", "iterations", "start"},
    "method='irls'": {"iterations", "start"},
    "method='rasmr' with exact=False": {"partition", "iterations", "start", "delta", "decay"},
    "method='smr'": {"partition", "iterations", "start", "decay"},
    "method='mr'": {"partition", "representative"},
}


def is_exact(options: Options) -> bool:
    """Whether the method gives the maximum likelihood estimate. Options that it cannot honour are refused."""
    method = options.method or "rasmr"
    exact = method in ("rasmr", "irls") if options.exact is None else options.exact
    if method != "rasmr" and exact != (method == "irls"):
        raise SqlglmError(f"exact={exact} does not apply to method={method!r}. Leave it out, or use method='rasmr'.")
    label = f"method={method!r}" + (" with exact=False" if method == "rasmr" and not exact else "")
    others: Collection[str] = set().union(*_OWN_OPTIONS.values()) - _OWN_OPTIONS[label]
    for name in sorted(others):
        if getattr(options, name) is not None:
            takers = " or ".join(taker for taker, own in _OWN_OPTIONS.items() if name in own)
            raise SqlglmError(f"The option {name!r} does not apply to {label}. Leave it out, or use {takers}.")
    if options.representative == "median" and options.frequency is not None:
        raise SqlglmError("A median representative would count each row once. With frequency=, use the mean.")
    return exact


def refuse_representatives(options: Options) -> None:
    if options.method in ("rasmr", "smr", "mr") or options.exact is False or options.partition is not None:
        raise SqlglmError(
            "Representatives exist only for a GLM, not for a multinomial, a zero part, truncation, censoring or an "
            "estimated alpha. Leave out method=, exact= and partition=, or fix alpha=."
        )


def fit_model(data: Dataset, options: Options) -> Record:
    exact = is_exact(options)
    response, partition = read_response(data, options), None
    if not isinstance(response.family, ExponentialFamily):
        refuse_representatives(options)
    if options.partition is not None or not exact:  # first, so that too fine a one is refused at once
        columns = data.uncentred_design().size
        partition = make_partition(data, options.partition, response.y, columns, options.seed or 0)
    passes = RasmrPasses(partition)
    setup = set_up(
        data, response, options, first_pass=Problem.evaluate if options.method == "irls" else passes.first_pass
    )
    start = None if options.start is None else setup.starting_coefficients(options.start)
    fit = fit_by_method(setup, options, start, passes)
    remarks = [] if partition is None or exact else [f"The partition is {partition.text}."]
    return with_representatives(glm_record(setup, fit, options, remarks), setup, fit)


def fit_by_method(setup: Setup, options: Options, start: Array | None, passes: RasmrPasses) -> Fit:
    if passes.partition is not None and not is_exact(options):
        return published_fit(setup, passes.partition, start, options)
    if options.method != "irls" and isinstance(setup.problem.family, ExponentialFamily):
        return corrected_rasmr(setup, options.iterations, start, passes)
    return maximum_likelihood(setup, options.iterations, start)
