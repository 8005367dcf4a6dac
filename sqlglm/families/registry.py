"""Families by name."""

from dataclasses import dataclass

from sqlglm.errors import SqlglmError
from sqlglm.families.base import Family
from sqlglm.families.exponential import Binomial, Gamma, Gaussian, InverseGaussian, Poisson
from sqlglm.families.links import LINKS, Distribution


@dataclass(frozen=True)
class _Entry:
    kind: type[Family]
    link: str
    estimates_dispersion: bool = False
    has_likelihood: bool = True


FAMILIES = {
    "gaussian": _Entry(Gaussian, "identity", estimates_dispersion=True),
    "binomial": _Entry(Binomial, "logit"),
    "poisson": _Entry(Poisson, "log"),
    "gamma": _Entry(Gamma, "inverse", estimates_dispersion=True),
    "inverse_gaussian": _Entry(InverseGaussian, "inverse_squared", estimates_dispersion=True),
    "quasibinomial": _Entry(Binomial, "logit", estimates_dispersion=True, has_likelihood=False),
    "quasipoisson": _Entry(Poisson, "log", estimates_dispersion=True, has_likelihood=False),
}


def make_family(name: str, link: str | None = None) -> Family:
    entry = FAMILIES[name]
    chosen = LINKS[link or entry.link]
    if isinstance(chosen, Distribution) and entry.kind not in (Binomial, Gaussian):
        raise SqlglmError(
            f"The {chosen.name} link keeps the mean between 0 and 1, which does not suit the {name} family. "
            f"Use link={entry.link!r}, or family='binomial' for a proportion."
        )
    return entry.kind(name, chosen, entry.estimates_dispersion, entry.has_likelihood)
