"""This module decides which methods and options can go together, and with which models."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.estimators.data.response import Response
from sqlglm.estimators.fitter.setup import Setup
from sqlglm.estimators.glm.setup import Shared
from sqlglm.estimators.representatives.setup import set_up_represented
from sqlglm.kinds.traits import Ability, Trait, Traits
from sqlglm.options import FAMILY_SETTINGS, Options

# Each method takes these options, which some of the others refuse.
_OWN_OPTIONS = {
    "method='rasmr'": {"partition", "iterations", "start"},
    "method='irls'": {"iterations", "start"},
    "method='rasmr' with exact=False": {"partition", "iterations", "start", "delta", "decay"},
    "method='smr'": {"partition", "iterations", "start", "decay"},
    "method='mr'": {"partition", "representative"},
}
METHOD_OPTIONS = sorted({"exact"}.union(*_OWN_OPTIONS.values()) - {"start"})
# A selection splits blocks until each representative lies inside its own, the threshold that Zheng, Li and Yang (2024,
# section 2.4) suggest. One that lies outside matches its block's score, but not its likelihood.
_SELECTION_DELTA = 1.0


def is_exact(options: Options) -> bool:
    """Return whether the method gives the maximum likelihood estimate. Options that it cannot honour are refused."""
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


def checked_for_refits(options: Options) -> Options:
    """Return the options of select_terms or cross_validate, or refuse any that only exact=False would use."""
    for name in () if options.is_published else METHOD_OPTIONS:
        if name != "exact" and getattr(options, name) is not None and not (name == "partition" and options.screen):
            screening = " or to the screening of terms" if name == "partition" else ""
            raise SqlglmError(
                f"Here {name}= applies only to fits from representatives{screening}. Leave it out, or add exact=False."
            )
    return options


def with_selection_delta(data: Dataset, options: Options) -> Options:
    """Return the options with the `delta` that a selection from representatives has by default. Sites allow none."""
    has_default = options.is_published and options.delta is None and data.rows.allows_single_rows
    return replace(options, delta=_SELECTION_DELTA) if has_default else options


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
    if reasons and data.kind.has_only_coefficients and not options.chooses_penalty:
        is_exact(options)  # This refuses them, since one plain fit could use them under another method.
    if data.formula.random and options.start is not None:
        reasons["start"] = "a fit with random effects finds its own"
    warnings = [f"{name}= is ignored: {reason}. Leave it out." for name, reason in reasons.items()]
    nothing: dict[str, Any] = dict.fromkeys(reasons)
    return replace(options, **nothing), warnings


def traits_asked(data: Dataset, options: Options, is_sample: bool = False) -> Traits:
    """Return the traits of the model that a call asks for."""
    flags = {
        Trait.PENALTY: options.penalty,
        Trait.ABSORBED: data.formula.absorbed,
        Trait.ROBUST: options.is_robust,
        Trait.SAMPLE: is_sample,
        Trait.RANDOM: data.formula.random,
        Trait.SMOOTH: data.formula.has_smooths,
    }
    return Traits.of(data.kind, flags)


def prepare(data: Dataset, options: Options, response: Response | None = None, shared: Shared | None = None) -> Setup:
    """Return the setup of a model that is to be fitted many times, as in a selection. One that cannot be is refused.

    Models of one response on the same rows can share `response` and `shared`.
    """
    traits_asked(data, options).require(Ability.SELECTION)
    return data.kind.set_up(data, options, response, shared)


def prepare_by_method(data: Dataset, options: Options) -> Setup:
    """Return the setup that `prepare` does; or with exact=False, one that holds the partition for all the fits."""
    if not options.is_published:
        return prepare(data, options)
    traits_asked(data, options).require(Ability.SELECTION)
    response = data.kind.read_response(data, options)
    has_representatives(data, response, options)  # This refuses a model that has none.
    assert response is not None
    return set_up_represented(data, response, options)


def has_representatives(data: Dataset, response: Response | None, options: Options) -> bool:
    """Return whether the model is a plain GLM. If it is not, the options that ask for representatives are refused."""
    if response and response.family.is_glm and traits_asked(data, options).is_plain:
        return True
    if options.method in ("rasmr", "smr", "mr") or options.exact is False or options.partition is not None:
        further = response and response.family.estimated_parameter
        estimated = f" an estimated {further.name}," if further else ""
        fixing = f", or fix {further.name}=" if further and further.name in FAMILY_SETTINGS else ""
        given = " and ".join(f"{name}=" for name in ("method", *METHOD_OPTIONS) if getattr(options, name) is not None)
        raise SqlglmError(
            "Representatives exist only for a GLM, not for a multinomial, a CPM, a zero part, truncation, censoring,"
            f"{estimated} a penalty, a smooth, or absorbed or random effects. Leave out {given}{fixing}."
        )
    return False
