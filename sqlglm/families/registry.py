"""Families by name."""

from __future__ import annotations

from dataclasses import dataclass, replace

from sqlglm.errors import SqlglmError
from sqlglm.families.base import Family
from sqlglm.families.counts import Count, NegativeBinomial
from sqlglm.families.exponential import Binomial, Gamma, Gaussian, InverseGaussian, Poisson, Tweedie
from sqlglm.families.links import LINKS, Distribution
from sqlglm.families.multinomial import Multinomial


@dataclass(frozen=True)
class _Entry:
    kind: type[Family]
    links: tuple[str, ...]  # the default, and then the others that select_link tries
    estimates_dispersion: bool = False
    has_likelihood: bool = True
    settings: tuple[str, ...] = ()


_BINARY, _COUNT = ("logit", "probit", "cloglog", "loglog", "cauchit"), ("log", "sqrt", "identity")
_CUTS = ("truncated_below", "censored_above")
FAMILIES = {
    "gaussian": _Entry(Gaussian, ("identity", "log", "inverse"), estimates_dispersion=True),
    "binomial": _Entry(Binomial, _BINARY),
    "poisson": _Entry(Poisson, _COUNT, settings=_CUTS),
    "gamma": _Entry(Gamma, ("inverse", "log", "identity"), estimates_dispersion=True),
    "inverse_gaussian": _Entry(InverseGaussian, ("inverse_squared", "inverse", "log"), estimates_dispersion=True),
    "quasibinomial": _Entry(Binomial, _BINARY, estimates_dispersion=True, has_likelihood=False),
    "quasipoisson": _Entry(Poisson, _COUNT, estimates_dispersion=True, has_likelihood=False),
    "tweedie": _Entry(Tweedie, _COUNT, estimates_dispersion=True, has_likelihood=False, settings=("power",)),
    "negative_binomial": _Entry(Count, _COUNT, settings=("alpha", *_CUTS)),
    "zip": _Entry(Count, _COUNT),
    "zinb": _Entry(Count, _COUNT, settings=("alpha",)),
    "hurdle_poisson": _Entry(Count, _COUNT),
    "hurdle_negative_binomial": _Entry(Count, _COUNT, settings=("alpha",)),
    "multinomial": _Entry(Multinomial, ("logit",)),
}
INFLATED, HURDLES = ("zip", "zinb"), ("hurdle_poisson", "hurdle_negative_binomial")


def make_family(name: str, link: str | None = None, **settings: float) -> Family:
    entry = FAMILIES[name]
    if unsuited := settings.keys() - set(entry.settings):
        setting = next(iter(unsuited))
        takers = " or ".join(repr(other) for other, each in FAMILIES.items() if setting in each.settings)
        raise SqlglmError(f"The option {setting!r} does not apply to the {name} family. Leave it out, or use {takers}.")
    common = name, LINKS[entry.links[0]], entry.estimates_dispersion, entry.has_likelihood
    if entry.kind is Tweedie:
        if "power" not in settings:
            raise SqlglmError("The tweedie family needs power=, such as 1.5 for a response with exact zeros.")
        family: Family = Tweedie(*common, settings["power"])
    elif entry.kind is Count or settings:
        family = _count(Count(*common), settings)
    else:
        family = entry.kind(*common)
    return family if link is None else with_link(family, link)


def _count(family: Count, settings: dict[str, float]) -> Family:
    low, high = (int(settings.get(cut, 0)) or None for cut in _CUTS)
    if low and high and high <= low:
        raise SqlglmError(f"censored_above={high} must exceed truncated_below={low}, or no count is ever seen exactly.")
    alpha = settings.get("alpha") if "alpha" in FAMILIES[family.name].settings else 0.0
    family = replace(
        family,
        alpha=alpha,
        inflated=family.name in INFLATED,
        hurdle=family.name in HURDLES,
        truncated_below=low,
        censored_above=high,
    )
    if alpha is None or not family.plain:
        return family
    return NegativeBinomial(family.name, family.link, alpha=alpha) if alpha else Poisson(family.name, family.link)


def with_link(family: Family, link: str) -> Family:
    if isinstance(family, Multinomial) and link != "logit":
        raise SqlglmError(f"The multinomial family has only the logit link, not {link}. Leave out link=.")
    if isinstance(LINKS[link], Distribution) and not isinstance(family, (Binomial, Gaussian, Multinomial)):
        raise SqlglmError(
            f"The {link} link keeps the mean between 0 and 1, which does not suit the {family.name} family. "
            f"Use link={family.link.name!r}, or family='binomial' for a proportion."
        )
    return replace(family, link=LINKS[link])
