"""These warnings tell the user of variances or smooths that the rows do not pin down."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from sqlglm.errors import listing
from sqlglm.estimators.mixed.estimate import MixedEstimate
from sqlglm.estimators.mixed.grouping_factors import GroupingFactor
from sqlglm.families.base import Family
from sqlglm.formula.smooths import smooths_of
from sqlglm.record import ALIASED, SEPARATED, Record
from sqlglm.solvers.shrinkage import Shrinkage

_CLEAR_THETA = 0.05  # A theta over this is well clear of the boundary, near which every criterion is flat.
_FLAT_CURVATURE = 1e-4  # A scaled curvature under this is flat: its differences are good to about a tenth of this.
_LARGE_DEVIATION = 2.0  # A random intercept's standard deviation over this is large, on the scale of the link.
_LITTLE_INFORMATION = 0.25  # This is the information of one row whose chance is a half. A level with less says little.
_ALL_BUT_PERFECT = 0.01  # A binary fit that leaves under this share of the null deviance is taken as separated.


def variance_warnings(groups: Sequence[GroupingFactor], estimate: MixedEstimate, is_approximate: bool) -> list[str]:
    """Return the warnings on the random effects' variances. `is_approximate` says that the fit is by Laplace."""
    rough = _poorly_approximated(groups, estimate) if is_approximate else ()
    return [*_singular(groups, estimate.elimination.shrinkage), *_unidentified(groups, estimate), *rough]


def _singular(groups: Sequence[GroupingFactor], shrinkage: Shrinkage) -> Iterator[str]:
    """Yield a warning for each random term that has a variance of zero or a perfect correlation."""
    for group, component, theta in zip(*map(reversed, (groups, shrinkage.components, shrinkage.thetas)), strict=False):
        lower = component.triangle(theta)
        for span in (span for span in group.spans if not lower.diagonal()[span].all()):
            names, is_zero = " and ".join(group.names[span]), not lower[span].any()
            how = "have a variance of zero" if is_zero else "are perfectly correlated, or one has no variance"
            remedy = "Leaving them out gives the same fit" if is_zero else "Try || in place of |, or fewer slopes"
            yield (
                f"The fit is singular: the random effects of {group.name!r} for {names} {how}. The estimates are "
                f"right, on that boundary, and the rows support no richer model. {remedy}."
            )


def _unidentified(groups: Sequence[GroupingFactor], estimate: MixedEstimate) -> Iterator[str]:
    """Yield a warning if the likelihood is flat along some change in the random effects' variances."""
    shrinkage, owners = estimate.elimination.shrinkage, list[str | None]()
    names = [None] * (len(shrinkage.components) - len(groups)) + [each.name for each in groups]
    for name, component, theta in zip(names, shrinkage.components, shrinkage.thetas, strict=True):
        owners += [name if (np.abs(theta[component.is_diagonal]) > _CLEAR_THETA).all() else None] * len(theta)
    places = [place for place, name in enumerate(owners) if name is not None]
    curvature = estimate.curvature[np.ix_(places, places)]
    scale = np.sqrt(np.maximum(curvature.diagonal(), 1))
    sizes, axes = np.linalg.eigh(curvature / scale / scale[:, None])
    if (shares := (axes[:, np.abs(sizes) < _FLAT_CURVATURE] ** 2).sum(axis=1)).any():
        involved = dict.fromkeys(
            str(owners[place]) for place, share in zip(places, shares, strict=True) if share > _FLAT_CURVATURE
        )
        yield (
            f"The rows cannot tell the variance of the random effects of {listing(involved)}: other values fit as "
            "well, so it is arbitrary, as are the standard errors that rest on it. That happens where a factor is "
            "also a "
            "fixed term, where two factors group the rows alike, or where a slope does not vary within the levels. "
            "Leave "
            "one out."
        )


def _poorly_approximated(groups: Sequence[GroupingFactor], estimate: MixedEstimate) -> Iterator[str]:
    """Yield a warning for each factor on which Laplace's approximation is poor.

    A level's likelihood is far from normal where its rows say little and the random intercepts vary widely.
    """
    shrinkage, curvature = estimate.elimination.shrinkage, estimate.elimination.curvature
    for group, component, root in zip(*map(reversed, (groups, shrinkage.components, shrinkage.roots)), strict=False):
        information = np.median(curvature.draws(component.places)[:, 0, 0])
        if (
            group.equations[0].intercept
            and np.linalg.norm(root[0]) > _LARGE_DEVIATION
            and information < _LITTLE_INFORMATION
        ):
            yield (
                f"Most levels of {group.name!r} have no events, or only events, and their variance is large. Laplace's "
                "approximation is poor there: the variance, the intercept and the likelihood can be far off. Use a "
                f"factor with more events in each level, or leave it out and use cluster={group.name!r}."
            )


def overlap_warnings(record: Record) -> list[str]:
    """Return a warning if other terms explain a smooth's straight part, which then is aliased."""
    smooths = smooths_of(record.specification.design)
    names = [each.name for each in smooths if any(record.notes[place] == ALIASED for place in each.columns)]
    if not names:
        return []
    return [
        f"Earlier terms explain the straight part of {listing(names)}, so that part is left out. The predictions are "
        "right, but how the curves share it is arbitrary, and so are their tests. Leave out the term that a smooth "
        "repeats. For differences from the first level's curve, write f + s(x) + s(x, by = ordered(f))."
    ]


def separation_warnings(record: Record, family: Family) -> list[str]:
    """Return a warning if a binary fit is nearly perfect: a penalty hides separation by keeping estimates finite."""
    figures = record.figures
    if SEPARATED in record.notes or not (
        family.is_binary and figures["deviance"] < _ALL_BUT_PERFECT * (figures["null_deviance"] or 0)
    ):
        return []
    return [
        "Separation: the model predicts nearly every row perfectly, so the sizes of its estimates and their tests mean "
        "nothing. Drop the term that predicts the response perfectly."
    ]
