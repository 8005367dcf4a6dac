"""The representatives of MR, SMR and RASMR are built here as published, at given coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array, Expr, column, columns_of, integer, to_integer, where
from sqlglm.estimators.glm.likelihood import FamilyLikelihood
from sqlglm.estimators.representatives.blocks import (
    ABOVE,
    SPLITS,
    BlockPass,
    Blocks,
    block_pass,
    block_request,
    equation,
    joined,
    mean_blocks,
    split_key,
)
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.passes.block_shapes import least_radii, radii, typical_points
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.solvers.roots import binary_cuts, both_roots, matched_predictors

_MAX_ROUNDS = 60
_KEY = "split_key"  # This input holds each stored row's block.
# Beyond this delta ratio SMR takes the mean. Li and Yang do so "occasionally", at a negligible cost in the score.
# At 1 it would befall four blocks in ten, and bring back much of MR's bias. At 100 it is under one in a hundred.
STRAY = 100


def typical_blocks(likelihood: FamilyLikelihood, partition: Partition, representative: str) -> Blocks:
    """Return MR's representatives at zero coefficients: each block's mean y, with its mean, median or mid-point x."""
    weight, design, offset = likelihood.weight, likelihood.design, likelihood.offsets[0]
    totals = {"n": ("SUM", weight), "sum_y": ("SUM", weight * likelihood.y), "sum_eta": ("SUM", weight * offset)}
    request = Request(totals, [[weight]], by=partition.key, groups=partition.size, pool=1)
    sums = moments(likelihood.rows, design, request, "mean representatives")
    blocks = mean_blocks(sums.groups, sums)
    if representative == "mean":
        return blocks
    likelihood.rows.need_single_rows(f"representative={representative!r}", "Use the mean.")
    points = typical_points(
        likelihood.rows, [*map(design.linear, np.eye(design.size)), offset], partition.key, representative
    )
    radius = radii(likelihood.rows, design, partition.key, sums.groups, blocks.x)
    typical = replace(blocks, x=points[:, :-1], eta=points[:, -1])
    return replace(typical, delta_ratio=_delta_ratios(typical, blocks, radius))


def smr_blocks(likelihood: FamilyLikelihood, partition: Partition, coefficients: Array) -> Blocks | None:
    """Return SMR's representatives, or None if the coefficients give some row an invalid mean.

    Each block is split by the sign of eta. A representative that strays far from its block gives way to the mean.
    """
    likelihood.rows.need_single_rows("SMR, to tell whether a representative lies in its block,", "Use RASMR.")
    key = split_key(likelihood, partition, likelihood.etas(coefficients)[0], [0.0], signed=False)
    groups = SPLITS * partition.size
    request = block_request(likelihood, coefficients, key, groups, signed=False, ranges=True, means=True)
    found = block_pass(likelihood, coefficients, request)
    if not found.valid or found.means is None:
        return None
    nearest = nearest_to_means(likelihood.exponential, found)
    blocks = _with_delta_ratios(likelihood, key, replace(found, blocks=nearest))
    return blocks.or_else(found.means, ~(blocks.delta_ratio <= STRAY))


def nearest_to_means(family: ExponentialFamily, found: BlockPass) -> Blocks:
    """Return for each block the representative nearest its mean one, where the score-matching equation has two roots.

    That is SMR's rule (Zheng, Li and Yang 2024, section 2.1). It need not be the root that is nearest the mean eta.
    """
    assert found.means is not None
    blocks, totals = found.blocks, found.sums.totals
    scores = np.column_stack([found.scores, totals["residual"]])
    for root in both_roots(family, *equation(family, totals))[:2]:
        x = matched_predictors(family, blocks.n, blocks.y, root, scores)
        other = replace(blocks, eta=root, x=x[:, :-1], one=x[:, -1])
        is_nearer = _lengths(other.x - found.means.x) < _lengths(blocks.x - found.means.x)
        blocks = blocks.or_else(other, other.matched & (is_nearer | ~blocks.matched))
    return blocks


def rasmr_blocks(
    likelihood: FamilyLikelihood, partition: Partition, coefficients: Array, delta: float | None, is_last: bool
) -> Blocks | None:
    """Return RASMR's representatives (algorithms 1 and 2), or None if the coefficients give a row an invalid mean.

    Blocks are split by the signs of eta and the residual, then again until each root is unique and no delta ratio
    exceeds `delta`. Each further round reads only the rows of the blocks that it splits. If `is_last`, the ratios are
    reported, so they are exact. Otherwise a bound serves wherever it shows that a block needs no split.
    """
    family, eta = likelihood.exponential, likelihood.etas(coefficients)[0]
    key = split_key(likelihood, partition, eta, binary_cuts(family) if family.is_binary else [0.0], signed=True)
    groups, parents, finished = SPLITS * partition.size, None, []
    has_ratios = delta is not None or is_last
    if not likelihood.rows.allows_single_rows:  # the later splits need each block's extremes
        if delta is not None:
            likelihood.rows.need_single_rows("delta=", "Leave it out, and use a finer partition.")
        request = block_request(likelihood, coefficients, key, groups, means=is_last)
        found = block_pass(likelihood, coefficients, request)
        return found.every_block if found.valid else None
    with likelihood.rows.engine.scope():
        for rounds_left in reversed(range(_MAX_ROUNDS)):
            is_bounded = has_ratios and not is_last and parents is None
            request = block_request(
                likelihood, coefficients, key, groups, ranges=True, means=has_ratios, squares=is_bounded
            )
            found = block_pass(likelihood, coefficients, request)
            if not found.valid:
                return None
            if is_bounded:
                likelihood, key, blocks = _of_doubtful_blocks(likelihood, key, found, delta)
            else:
                blocks = _with_delta_ratios(likelihood, key, found) if has_ratios else found.blocks
            if parents is not None:
                blocks = replace(blocks, block=parents[found.sums.groups // SPLITS])
            cuts = _cuts(likelihood, found, blocks, delta)
            splitting = np.isfinite(cuts) & bool(rounds_left)
            finished.append(blocks.only(~splitting))
            if not splitting.any():
                break
            parents, groups = blocks.block[splitting], SPLITS * int(splitting.sum())
            likelihood, key = _halved(likelihood, eta, key, found.sums.groups[splitting], cuts[splitting])
    return joined(finished)


def _cuts(likelihood: FamilyLikelihood, found: BlockPass, blocks: Blocks, delta: float | None) -> Array:
    """Return the eta at which to split each block of rows, or NaN for no split.

    That is the peak of the score-matching function if it has two roots, or the mean if the delta ratio exceeds `delta`.
    """
    y, target, low, high = equation(likelihood.exponential, found.sums.totals)
    cuts = np.full(len(y), np.nan)
    if delta is not None and found.means is not None:
        cuts = np.where(blocks.delta_ratio > delta, found.means.eta, np.nan)
    if not likelihood.family.is_binary:
        left, right, peak = both_roots(likelihood.exponential, y, target, low, high)
        cuts = np.where(left < right, peak, cuts)
    return np.where((low <= cuts) & (cuts < high) & (high - low > 1e-9 * np.abs(high)), cuts, np.nan)


def _halved(
    likelihood: FamilyLikelihood, eta: Expr, key: Expr, keys: Array, cuts: Array
) -> tuple[FamilyLikelihood, Expr]:
    """Return the likelihood of the blocks with these `keys` alone, and a key that cuts each in two.

    The key is laid out as `split_key`'s is, with the i-th block as block i, and it keeps the sign of the residual.
    """
    lower_keys = SPLITS * np.arange(len(keys), dtype=float) + ABOVE * (keys % SPLITS >= ABOVE)
    rows, (cut, lower) = likelihood.rows.attach(key, keys, [cuts, lower_keys])
    half = to_integer(lower) + where(eta > cut, integer(1), integer(0))
    return _kept(likelihood, rows.where(lower >= 0), half)


def _kept(likelihood: FamilyLikelihood, rows: Rows, key: Expr) -> tuple[FamilyLikelihood, Expr]:
    """Return the likelihood of a stored copy of these rows, and the column that holds their key there."""
    names = columns_of([likelihood.y, likelihood.weight, *likelihood.offsets, *likelihood.design.inputs])
    return replace(likelihood, rows=rows.keep({_KEY: key}, "splitting blocks", names)), column(_KEY)


def with_stored_blocks(likelihood: FamilyLikelihood, partition: Partition) -> tuple[FamilyLikelihood, Partition]:
    """Return both arguments on rows stored with their blocks, which `delta` would otherwise work out twice."""
    stored, key = _kept(likelihood, likelihood.rows, partition.key)
    rows = replace(stored.rows, monitor=likelihood.rows.monitor)
    return replace(stored, rows=rows), replace(partition, rows=rows, key=key)


def _of_doubtful_blocks(
    likelihood: FamilyLikelihood, key: Expr, found: BlockPass, delta: float | None
) -> tuple[FamilyLikelihood, Expr, Blocks]:
    """Return the likelihood and key of the blocks that may need a split, and every block's representative.

    Only those doubtful blocks get exact delta ratios. The others get an upper bound.
    """
    assert found.means is not None
    design, totals, keys = likelihood.design, found.sums.totals, found.sums.groups
    radius = least_radii(design, found.means.x, totals.get("squares", 0) / totals["n"])
    ratios = np.where(found.blocks.matched, _delta_ratios(found.blocks, found.means, radius), 0)
    is_doubtful = np.isfinite(_cuts(likelihood, found, replace(found.blocks, delta_ratio=ratios), delta))
    if is_doubtful.any():
        rows, (mark,) = likelihood.rows.attach(key, keys[is_doubtful], [np.ones(is_doubtful.sum())])
        likelihood, key = _kept(likelihood, rows.where(mark > 0), key)
        radius[is_doubtful] = radii(likelihood.rows, design, key, keys[is_doubtful], found.means.x[is_doubtful])
    return likelihood, key, _by_radius(found, radius)


def _with_delta_ratios(likelihood: FamilyLikelihood, key: Expr, found: BlockPass) -> Blocks:
    """Return the representatives with their exact delta ratios, by a pass for each block's radius."""
    assert found.means is not None
    return _by_radius(found, radii(likelihood.rows, likelihood.design, key, found.sums.groups, found.means.x))


def _by_radius(found: BlockPass, radius: Array) -> Blocks:
    """Return the representatives with their delta ratios, given each block's radius."""
    assert found.means is not None
    blocks = replace(found.blocks, delta_ratio=_delta_ratios(found.blocks, found.means, radius))
    return replace(found, blocks=blocks).every_block


def _delta_ratios(blocks: Blocks, means: Blocks, radius: Array) -> Array:
    """Return each delta ratio: the representative's distance from its block's mean, over the block's radius."""
    with np.errstate(all="ignore"):
        distance = _lengths(blocks.x - means.x)
        return np.where(distance <= 1e-9 * _lengths(means.x), 0.0, distance / radius)


def _lengths(points: Array) -> Array:
    """Return the Euclidean length of each row of a matrix."""
    return np.sqrt(np.einsum("ij,ij->i", points, points))
