"""One model on one set of rows: choose the setup and the method, and run them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response, read_response
from sqlglm.estimators.fitter.likelihood import Fit, Setup
from sqlglm.estimators.fitter.penalised import penalised_record
from sqlglm.estimators.fitter.recording import record_of
from sqlglm.estimators.glm.absorbed.setup import set_up_absorbed
from sqlglm.estimators.glm.setup import FamilySetup, Shared, set_up
from sqlglm.estimators.mixed.fit import mixed_record
from sqlglm.estimators.representatives.corrected import RasmrPasses, corrected_rasmr
from sqlglm.estimators.representatives.partitions import make_partition
from sqlglm.estimators.representatives.published import published_fit
from sqlglm.estimators.representatives.recording import with_representatives
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.kinds.ordinal.divide_and_combine import divide_and_combine
from sqlglm.kinds.ordinal.setup import CumulativeSetup, set_up_cumulative
from sqlglm.kinds.traits import Ability, Kind, Trait
from sqlglm.options import CPM, FAMILY_SETTINGS, Options
from sqlglm.record import Record

# The options that only some methods take.
_OWN_OPTIONS = {
    "method='rasmr'": {"partition", "iterations", "start"},
    "method='irls'": {"iterations", "start"},
    "method='rasmr' with exact=False": {"partition", "iterations", "start", "delta", "decay"},
    "method='smr'": {"partition", "iterations", "start", "decay"},
    "method='mr'": {"partition", "representative"},
}
METHOD_OPTIONS = sorted({"exact"}.union(*_OWN_OPTIONS.values()) - {"start"})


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


def unused_options(options: Options) -> dict[str, str]:
    """Return each option that has no effect beside the others, with the reason."""
    reasons: dict[str, str] = {}
    if not options.is_published:
        reasons |= dict.fromkeys(("delta", "decay", "representative"), "only the papers' approximate methods use it")
    if options.chooses_penalty:
        reasons["start"] = "a path of penalties starts from zero"
    if options.divides and options.penalty:
        reasons |= dict.fromkeys(("method", "subsets"), "a penalised model is fitted to all the rows at once")
    return {name: reason for name, reason in reasons.items() if getattr(options, name) is not None}


def without_unused(data: Dataset, options: Options) -> tuple[Options, list[str]]:
    """Return the options less those that the fit can ignore and still give what was asked, with a warning for each."""
    reasons = unused_options(options)
    if reasons and options.family != CPM and options.by is None and not options.chooses_penalty:
        is_exact(options)  # which refuses them, since one plain fit could use them under another method
    if data.formula.random and options.start is not None:
        reasons["start"] = "a fit with random effects finds its own"
    warnings = [f"{name}= is ignored: {reason}. Leave it out." for name, reason in reasons.items()]
    nothing: dict[str, Any] = dict.fromkeys(reasons)
    return replace(options, **nothing), warnings


def kind_asked(data: Dataset, options: Options, is_sample: bool = False) -> Kind:
    """The kind of model that a call asks for."""
    traits = {
        Trait.CLASSES: data.classes,
        Trait.ORDINAL: options.family == CPM,
        Trait.GROUPS: options.by,
        Trait.PENALTY: options.penalty,
        Trait.ABSORBED: data.formula.absorbed,
        Trait.ROBUST: options.is_robust,
        Trait.SAMPLE: is_sample,
        Trait.RANDOM: data.formula.random,
        Trait.SMOOTH: data.formula.has_smooths,
    }
    return Kind.of(traits.items())


def prepare(data: Dataset, options: Options, response: Response | None = None, shared: Shared | None = None) -> Setup:
    """The setup of any model without random effects or smooths.

    Models of one response on the same rows can share the last two arguments.
    """
    kind_asked(data, options).require(Ability.SELECTION)
    if options.family == CPM:
        return set_up_cumulative(data, options)
    response = response or read_response(data, options)
    return (
        set_up_absorbed(data, response, options) if data.formula.absorbed else set_up(data, response, options, shared)
    )


def has_representatives(data: Dataset, response: Response | None, options: Options) -> bool:
    """Whether the model is a plain GLM. If it is not, the options that ask for representatives are refused."""
    is_plain = kind_asked(data, options).traits.isdisjoint({Trait.ABSORBED, Trait.PENALTY, Trait.RANDOM, Trait.SMOOTH})
    if response and isinstance(response.family, ExponentialFamily) and is_plain:
        return True
    if options.method in ("rasmr", "smr", "mr") or options.exact is False or options.partition is not None:
        further = response and response.family.estimated_parameter
        estimated = f" an estimated {further.name}," if further else ""
        fixing = f", or fix {further.name}=" if further and further.name in FAMILY_SETTINGS else ""
        raise SqlglmError(
            "Representatives exist only for a GLM, not for a multinomial, a zero part, truncation, censoring,"
            f"{estimated} a penalty, a smooth, or absorbed or random effects. Leave out method=, exact= and "
            f"partition={fixing}."
        )
    return False


def fit_model(data: Dataset, options: Options) -> Record:
    if options.divides and options.is_robust:
        raise SqlglmError(
            "method='divide', which subsets= implies, averages fits, so it has no robust errors. Use method='bin', "
            "without subsets=."
        )
    exact = options.family == CPM or is_exact(options)
    response = None if options.family == CPM else read_response(data, options)
    if not has_representatives(data, response, options) or response is None:
        if response and (data.formula.random or data.formula.has_smooths):
            return mixed_record(data, response, options)
        setup = prepare(data, options, response)
        if options.penalty:
            return penalised_record(setup, float(options.penalty), options, setup.guess(options))
        if isinstance(setup, CumulativeSetup) and setup.method == "divide":
            return divide_and_combine(setup, options)
        return record_of(setup, setup.maximum(options.iterations, setup.guess(options)), options)
    partition = None
    if options.partition is not None or not exact:  # first, so that too fine a one is refused at once
        partition = make_partition(data, options.partition, response.y, data.uncentred_design().size, options.seed or 0)
    passes = RasmrPasses(partition, data.first_pass)
    plain = set_up(data, response, options, linear_pass=None if options.method == "irls" else passes.linear_pass)
    fit = fit_by_method(plain, options, plain.guess(options), passes)
    record = with_representatives(record_of(plain, fit, options), plain, fit)
    return (
        record
        if partition is None or exact
        else replace(record, remarks=(f"The partition is {partition.text}.", *record.remarks))
    )


def fit_by_method(setup: Setup, options: Options, start: Array | None, passes: RasmrPasses) -> Fit:
    if (
        isinstance(setup, FamilySetup)
        and setup.likelihood.is_dense
        and isinstance(setup.response.family, ExponentialFamily)
    ):
        if passes.partition is not None and not is_exact(options):
            return published_fit(setup, passes.partition, start, options)
        if options.method != "irls":
            return corrected_rasmr(setup, options.iterations, start, passes)
    return setup.maximum(options.iterations, start)
