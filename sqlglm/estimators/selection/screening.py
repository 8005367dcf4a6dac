"""Screening makes a quick first cut of a formula's terms, from mean representatives alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.errors import SqlglmError
from sqlglm.estimators.glm.setup import FamilySetup, set_up
from sqlglm.estimators.methods import traits_asked
from sqlglm.estimators.representatives.partitions import Partition, make_partition
from sqlglm.estimators.representatives.published import fit_representatives, identified
from sqlglm.estimators.representatives.splitting import typical_blocks
from sqlglm.estimators.selection.scope import Scope, Subset, columns_in
from sqlglm.families.registry import make_family
from sqlglm.kinds.traits import Ability
from sqlglm.options import Options


def _screen_by_stand_in(setup: FamilySetup, scope: Scope, options: Options) -> Subset:
    """Screen the mean's terms under a quasi-likelihood, for a family that has no representatives."""
    if traits_asked(setup.data, options).lacks(Ability.MEAN):
        title = setup.data.kind.title.capitalize()
        raise SqlglmError(f"{title} has no representatives on which to screen its terms. Leave out screen=.")
    data = replace(scope.data, formula=replace(scope.data.formula, parts=scope.data.formula.parts[:1]))
    family = setup.likelihood.family
    response = replace(setup.response, family=make_family(family.stand_in, family.link.name))
    own = Scope(data)
    return screen_terms(set_up(data, response, options), own, options) | (scope.everything - own.everything)


def screen_terms(setup: FamilySetup, scope: Scope, options: Options, partition: Partition | None = None) -> Subset:
    """Return the terms that survive backward elimination on the mean representatives of one partition.

    With screen=True a term goes while it lowers the scaled deviance by under 1 for each of its columns, which is
    half of what AIC asks, because the means show only part of its effect. With screen=k the weakest go until k
    are left. A term that the means cannot see is never taken for a weak one. Unless a `partition` is given,
    the one that the options describe is made.
    """
    if not setup.likelihood.family.is_glm:
        return _screen_by_stand_in(setup, scope, options)
    design = setup.basis.centred
    owners = scope.owners(design)
    if partition is None:
        partition = make_partition(setup.data, options.partition, setup.likelihood.y, design.size, options.seed or 0)
    likelihood = replace(setup.likelihood, design=design, rows=partition.rows)
    means = typical_blocks(likelihood, partition, "mean").representatives(np.zeros(design.size))
    constant = np.linalg.lstsq(
        means.x, np.full(len(means.n), setup.constant_intercept(setup.response.mean)), rcond=None
    )[0]

    def fit(subset: Subset) -> tuple[float, int]:
        keep = columns_in(owners, subset)
        points = replace(means, x=means.x[:, keep])
        coefficients, _ = fit_representatives(likelihood, points, constant[keep])
        return points.point(likelihood.exponential, coefficients).loss, int(identified(points).sum())

    subset = scope.everything
    loss, rank = fit(subset)
    explained = means.point(likelihood.exponential, constant).loss - loss
    dispersion = (
        (setup.shared.constant_loss - explained) / likelihood.n_obs if likelihood.family.estimates_dispersion else 1
    )
    while options.screen is True or len(subset) > (options.screen or 0):
        fits = {smaller: fit(smaller) for smaller in scope.removals(subset)}
        costs = {each: (own - loss) / (rank - left) for each, (own, left) in fits.items() if left < rank}
        weakest = min(costs, key=costs.__getitem__, default=None)
        if weakest is None or (options.screen is True and not costs[weakest] < dispersion):
            break
        subset, (loss, rank) = weakest, fits[weakest]
    return subset
