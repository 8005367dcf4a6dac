"""One GROUP BY gives a part's representatives here, with the exact loss, score and curvature of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, Expr, column, evaluate
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.representatives.blocks import SPLITS, Blocks, Depth, block_request, blocks_of, split_key
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.passes.moments import moments
from sqlglm.solvers.newton import Point
from sqlglm.solvers.representatives import Representatives

# RASMR's representative is kept if its intercept is this near 1, and its information this near its block's.
_MOST_MISMATCH = 0.02
# Under a link that can saturate, a row has at least this information, so that a block's mean by it is defined.
_LEAST_INFORMATION = 1e-12


def kept_blocks(
    likelihood: FamilyLikelihood, partition: Partition, anchor: Array, frequency: Expr
) -> tuple[Point, Mapping[str, Array], Representatives] | None:
    """Return the rows' point at `anchor`, each block's totals, and its representative; None if a mean is invalid.

    The remainder restores any score, so what a representative must get right is how its block curves. RASMR's does
    that in a narrow block. In one that is wide, as in a tail or a site's pool, the mean by information stands in, with
    the weight that gives it the block's information.

    Under a site's rule, blocks are not split by the signs of eta and the residual. That would tell each member's
    response, and would leave small blocks to be pooled with others that are far away.
    """
    family, eta = likelihood.exponential, likelihood.etas(anchor)[0]
    is_split = likelihood.rows.allows_single_rows
    key = split_key(likelihood, partition, eta, [0.0] * is_split, signed=is_split)
    groups = SPLITS * partition.size
    request = block_request(likelihood, anchor, key, groups, signed=is_split, ranges=is_split, depth=Depth.EXACT)
    information = likelihood.weight * _information(family, family.guarded(eta)[0])
    own = {
        "n_obs": frequency,
        "informed": information,
        "informed_eta": information * eta,
        "informed_y": information * likelihood.y,
    }
    totals = {**request.totals, **{name: ("SUM", term) for name, term in own.items()}}
    request = replace(request, totals=totals, vectors=[*request.vectors, [information]])
    sums = moments(likelihood.rows, likelihood.design, request, "score-matching representatives")
    found = blocks_of(likelihood, anchor, replace(sums, vectors=sums.vectors[:-1]))
    if not (found.valid and found.exact and found.exact.valid):
        return None
    whole = sums.totals["informed"]
    mean_eta, mean_y = (sums.totals[f"informed_{name}"] / whole for name in ("eta", "y"))
    at_mean, at_root = (
        evaluate([_information(family, column("eta"))], eta=each)[0] for each in (mean_eta, found.blocks.eta)
    )
    ones, y = np.ones(len(whole)), np.clip(mean_y, *family.means)
    means = Blocks(found.blocks.block, whole / at_mean, y, mean_eta, sums.vectors[-1] / whole[:, None], ones, 0 * ones)
    with np.errstate(all="ignore"):
        mismatch = np.maximum(np.abs(found.blocks.one - 1), np.abs(found.blocks.n * at_root / whole - 1))
    is_wide = ~((mismatch < _MOST_MISMATCH) & found.blocks.matched)
    return found.exact, sums.totals, found.blocks.or_else(means, is_wide).representatives(anchor)


def _information(family: ExponentialFamily, eta: Expr) -> Expr:
    return family.working_weights([eta])[0] + (_LEAST_INFORMATION if family.is_chance else 1e-290)
