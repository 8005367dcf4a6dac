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


def has_representatives(data: Dataset, response: Response | None, options: Options) -> bool:
    """Return whether the model is a plain GLM. If it is not, the options that ask for representatives are refused."""
    if response and response.family.is_glm and traits_asked(data, options).is_plain:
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
