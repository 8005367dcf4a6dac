"""Families are looked up here by name. Each is imported on first use, so the help can list them without numpy."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

from sqlglm.errors import SqlglmError, unknown

if TYPE_CHECKING:
    from sqlglm.families.base import Family, ZeroPart

FAMILIES = {
    "gaussian": "sqlglm.families.exponential:Gaussian",
    "binomial": "sqlglm.families.exponential:Binomial",
    "poisson": "sqlglm.families.counts:PoissonCount",
    "gamma": "sqlglm.families.exponential:Gamma",
    "inverse_gaussian": "sqlglm.families.exponential:InverseGaussian",
    "quasibinomial": "sqlglm.families.exponential:QuasiBinomial",
    "quasipoisson": "sqlglm.families.exponential:QuasiPoisson",
    "tweedie": "sqlglm.families.exponential:Tweedie",
    "negative_binomial": "sqlglm.families.counts:NegativeBinomialCount",
    "zip": "sqlglm.families.counts:InflatedPoisson",
    "zinb": "sqlglm.families.counts:InflatedNegativeBinomial",
    "hurdle_poisson": "sqlglm.families.counts:HurdlePoisson",
    "hurdle_negative_binomial": "sqlglm.families.counts:HurdleNegativeBinomial",
    "beta": "sqlglm.families.beta:Beta",
    "multinomial": "sqlglm.families.multinomial:Multinomial",
}


def family_class(name: str) -> type[Family]:
    """Return the class that declares the family of this name."""
    if name not in FAMILIES:
        raise unknown("family", name, FAMILIES)
    return pkgutil.resolve_name(FAMILIES[name])


def make_family(name: str, link: str | None = None, **settings: float) -> Family:
    """Return the named family with a user's or a saved model's settings. Refuse a link or setting that it lacks."""
    declared = family_class(name)
    for setting in (each for each in settings if each not in declared.settings):
        takers = " or ".join(repr(other) for other in FAMILIES if setting in family_class(other).settings)
        raise SqlglmError(f"The option {setting!r} does not apply to the {name} family. Leave it out, or use {takers}.")
    family = declared.build(name, settings)
    return family if link is None else family.with_link(link)


def zero_part_of(name: str | None) -> ZeroPart | None:
    """Return the zero part of the named family; None if it has none, or if the name is not a family's."""
    return family_class(name).zero_part if name in FAMILIES else None
