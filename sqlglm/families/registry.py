"""Families by name."""

from dataclasses import dataclass, replace

from sqlglm.errors import SqlglmError
from sqlglm.families.base import Family
from sqlglm.families.exponential import Binomial, Gamma, Gaussian, InverseGaussian, Poisson
from sqlglm.families.links import LINKS, Distribution


@dataclass(frozen=True)
class _Entry:
    kind: type[Family]
    links: tuple[str, ...]  # the default, and then the others that select_link tries
    estimates_dispersion: bool = False
    has_likelihood: bool = True


_BINARY, _COUNT = ("logit", "probit", "cloglog", "loglog", "cauchit"), ("log", "sqrt", "identity")
FAMILIES = {
    "gaussian": _Entry(Gaussian, ("identity", "log", "inverse"), estimates_dispersion=True),
    "binomial": _Entry(Binomial, _BINARY),
    "poisson": _Entry(Poisson, _COUNT),
    "gamma": _Entry(Gamma, ("inverse", "log", "identity"), estimates_dispersion=True),
    "inverse_gaussian": _Entry(InverseGaussian, ("inverse_squared", "inverse", "log"), estimates_dispersion=True),
    "quasibinomial": _Entry(Binomial, _BINARY, estimates_dispersion=True, has_likelihood=False),
    "quasipoisson": _Entry(Poisson, _COUNT, estimates_dispersion=True, has_likelihood=False),
}


def make_family(name: str, link: str | None = None) -> Family:
    entry = FAMILIES[name]
    family = entry.kind(name, LINKS[entry.links[0]], entry.estimates_dispersion, entry.has_likelihood)
    return family if link is None else with_link(family, link)


def with_link(family: Family, link: str) -> Family:
    if isinstance(LINKS[link], Distribution) and not isinstance(family, (Binomial, Gaussian)):
        raise SqlglmError(
            f"The {link} link keeps the mean between 0 and 1, which does not suit the {family.name} family. "
            f"Use link={family.link.name!r}, or family='binomial' for a proportion."
        )
    return replace(family, link=LINKS[link])
