"""One GROUP BY gives a representative for each block of rows, as in Zheng, Li and Yang (2024, section 2)."""

from __future__ import annotations

import enum
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr, integer, interval, where
from sqlglm.estimators.fitter.likelihood import Fit
from sqlglm.estimators.glm.likelihood import FamilyLikelihood, dense_sums
from sqlglm.estimators.representatives.partitions import Partition
from sqlglm.families.exponential import ExponentialFamily
from sqlglm.passes.block_shapes import squared_length
from sqlglm.passes.moments import moments
from sqlglm.passes.request import Moments, Request
from sqlglm.solvers.newton import Ending, Point
from sqlglm.solvers.representatives import Representatives, corrected_fit
from sqlglm.solvers.roots import matched_predictors, matching_roots

SPLITS = 8  # A key leaves room for so many sub-blocks in each block: four ranges of eta, by two signs of residual.
ABOVE = SPLITS // 2  # A key adds this for a row whose residual is positive, which a binary response's events are.
_MOST_INTERCEPT_ERROR = 0.25  # A representative whose intercept is further from 1 curves unlike its block of rows.


class Depth(enum.Enum):
    """A depth says how much of the likelihood a pass sums beside its representatives."""

    SCORE = enum.auto()
    CURVATURE = enum.auto()  # the score and curvature: all that a step needs, without a logarithm on every row
    EXACT = enum.auto()  # the loss and the information too, so that the fit can end there

    @staticmethod
    def of(sums: Request | Moments) -> Depth:
        """Return the depth of a `block_request`, or of its answer."""
        return Depth.EXACT if "loss" in sums.totals else Depth.CURVATURE if sums.matrices else Depth.SCORE


@dataclass(frozen=True)
class Blocks:
    """These arrays hold a representative for each block of rows. A figure that the pass did not sum is NaN."""

    block: Array  # the block of the partition from which this one was split
    n: Array
    y: Array
    eta: Array
    x: Array  # NaN where the block has no representative
    one: Array  # the representative's value for a column of ones: near 1 when it lies in its block
    delta_ratio: Array

    def only(self, chosen: Array) -> Blocks:
        if chosen.dtype == bool and chosen.all():
            return self
        return Blocks(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def or_else(self, other: Blocks, replaced: Array) -> Blocks:
        """Return these representatives, with those of `other` in the blocks marked `replaced`."""
        if not replaced.any():
            return self
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Blocks(*(np.where(replaced, theirs.T, ours.T).T for ours, theirs in pairs))

    @property
    def matched(self) -> Array:
        """Return a mask of the blocks of rows that have a representative."""
        return np.isfinite(self.x).all(axis=1) & np.isfinite(self.eta)

    @property
    def faithful(self) -> Array:
        """Return a mask of the representatives that lie near enough to their blocks to curve as those rows do."""
        return np.abs(self.one - 1) < _MOST_INTERCEPT_ERROR

    def representatives(self, coefficients: Array) -> Representatives:
        """Return the representatives as data to fit. Whatever of eta `x @ coefficients` leaves is their offset."""
        kept = self.only(self.matched)
        return Representatives(kept.n, kept.y, kept.x, kept.eta - kept.x @ coefficients)


@dataclass(frozen=True)
class RepresentedFit(Fit):
    """A represented fit is a fit together with its last representatives."""

    blocks: Blocks
    anchor: Array  # the coefficients at which the representatives were built


def joined(pieces: Sequence[Blocks]) -> Blocks:
    return Blocks(*(np.concatenate([getattr(each, field.name) for each in pieces]) for field in fields(Blocks)))


@dataclass(frozen=True)
class BlockPass:
    """A block pass is the result of one pass: the score-matching representatives, any mean ones, and the sums."""

    coefficients: Array
    blocks: Blocks
    means: Blocks | None
    sums: Moments
    exact: Point | None  # the likelihood's point, if the pass was at Depth.EXACT

    @property
    def scores(self) -> Array:
        return self.sums.vectors[0]

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.scores).all() and not np.any(self.sums.totals.get("outside", 0)))

    @property
    def every_block(self) -> Blocks:
        """Return the representatives, with any mean one standing in for a block whose score is too small to match."""
        return self.blocks if self.means is None else self.blocks.or_else(self.means, ~self.blocks.matched)


def split_key(
    likelihood: FamilyLikelihood, partition: Partition | None, eta: Expr, cuts: Sequence[float], signed: bool
) -> Expr:
    """Return a row's key: its block of the partition, split at up to 3 cuts of eta and, if `signed`, at residual 0."""
    family = likelihood.exponential
    key = interval(eta, np.array(cuts))
    if signed:
        above = likelihood.y > 0.5 if family.is_binary else family.residual(eta, likelihood.y) > 0
        key = key + where(above, integer(ABOVE), integer(0))
    return key if partition is None else partition.key * integer(SPLITS) + key


def block_request(
    likelihood: FamilyLikelihood,
    coefficients: Array,
    key: Expr,
    groups: int,
    *,
    signed: bool = True,
    ranges: bool = False,
    means: bool = False,
    squares: bool = False,
    depth: Depth = Depth.SCORE,
) -> Request:
    """Return the request for the sums that give a representative for each value of `key`, at these coefficients.

    `signed` says that the key holds the residual's sign where `split_key` puts it. `ranges` adds eta's extremes,
    `means` the sums for mean representatives, and `squares` the sum of the rows' squared lengths.
    """
    family, weight, y = likelihood.exponential, likelihood.weight, likelihood.y
    eta, outside = family.guarded((etas := likelihood.etas(coefficients))[0])
    score = weight * family.terms([eta], y).score[0]
    sums = {"n": weight, "residual": score, "matched": score * eta}
    if not (signed and family.is_binary):
        leverage = weight * family.nu(eta) * eta
        sums |= {"leverage": leverage, "leveraged_y": leverage * y}
    elif not likelihood.rows.allows_single_rows:  # A site may pool small blocks of events with those of zeros.
        sums["events"] = weight * y
    if means:
        sums |= {"sum_y": weight * y, "sum_eta": weight * eta}
    if squares:
        sums["squares"] = weight * squared_length(likelihood.design)
    totals = {name: ("SUM", term) for name, term in sums.items() if term is not ZERO}
    if outside is not ZERO:
        totals["outside"] = ("MAX", outside)
    if ranges:
        totals |= {"low": ("MIN", eta), "high": ("MAX", eta)}
    base = Request(vectors=[[score]])
    if depth is Depth.CURVATURE:
        base = replace(likelihood.request(etas, inference=False), totals={})
    elif depth is Depth.EXACT:
        base = likelihood.request(etas)
    return replace(
        base,
        totals={**totals, **base.totals},
        vectors=[*base.vectors, *([[weight]] if means else [])],
        by=key,
        groups=groups,
        pool=SPLITS,
        root=functools.partial(_roots, family),
    )


def block_pass(likelihood: FamilyLikelihood, coefficients: Array, request: Request) -> BlockPass:
    """Return the representatives from one pass that answers a `block_request` at these coefficients."""
    found = moments(likelihood.rows, likelihood.design, request, "score-matching representatives")
    return blocks_of(likelihood, coefficients, found)


def blocks_of(likelihood: FamilyLikelihood, coefficients: Array, found: Moments) -> BlockPass:
    """Return the representatives that the answer to a `block_request` gives."""
    family = likelihood.exponential
    n, root, response = found.totals["n"], found.totals["root"], _response(family, found.totals)
    scores = np.column_stack([found.vectors[0], found.totals["residual"]])
    means = mean_blocks(found.groups // SPLITS, found) if len(found.vectors) > 1 else None
    if "leverage" not in found.totals:  # The key says whether a block holds events. Only a site's pool has no key.
        response = np.where(found.groups < 0, response, found.groups % SPLITS >= ABOVE)
        scores[found.totals["residual"] == 0] = np.nan
        means = means and replace(means, y=response)
    x = matched_predictors(family, n, response, root, scores)
    return BlockPass(
        coefficients=coefficients,
        blocks=Blocks(found.groups // SPLITS, n, response, root, x[:, :-1], x[:, -1], np.full(len(n), np.nan)),
        means=means,
        sums=found,
        exact=likelihood.point_of(coefficients, dense_sums(found)) if Depth.of(found) is Depth.EXACT else None,
    )


def corrected_step(likelihood: FamilyLikelihood, blocks: Blocks, point: Point) -> Array:
    """Return the coefficients fitted to the representatives built at `point`, with their lost curvature put back."""
    faithful = blocks.only(blocks.faithful)
    fitted = corrected_fit(likelihood.exponential, faithful.representatives(point.coefficients), point)
    return fitted.coefficients if fitted.ending is Ending.CONVERGED else point.coefficients + point.step


def mean_blocks(block: Array, sums: Moments) -> Blocks:
    """Return mean representatives, from the totals n, sum_y and sum_eta and from X'w as the last vector."""
    n = sums.totals["n"]
    y, eta = sums.totals["sum_y"] / n, sums.totals["sum_eta"] / n
    return Blocks(block, n, y, eta, sums.vectors[-1] / n[:, None], np.ones(len(n)), np.zeros(len(n)))


def _response(family: ExponentialFamily, totals: Mapping[str, Array]) -> Array:
    """Return each representative's response (equation 2), clipped since rounding can take that average out of range.

    A block of events or of zeros is told by the sign of its score, since a UDF sees the totals and not the key. Where
    that score has underflowed to zero the answer means nothing, and there is no root to find either.
    """
    if "events" in totals:
        return np.clip(totals["events"] / totals["n"], *family.means)
    if "leverage" not in totals:
        return ((totals["residual"] > 0) == family.link.is_rising).astype(float)
    with np.errstate(all="ignore"):
        return np.clip(totals["leveraged_y"] / totals["leverage"], *family.means)


def equation(family: ExponentialFamily, totals: Mapping[str, Array]) -> tuple[Array, Array, Array, Array]:
    """Return each block's y, target, and low and high eta for the score-matching equation (5 in the paper).

    If the pass took no extremes of eta, the range is one around eta's score-weighted mean.
    """
    with np.errstate(all="ignore"):
        middle = totals["matched"] / totals["residual"]
        low, high = np.clip(np.sort([middle / 8, middle * 15 / 8], axis=0), *family.eta_range)
        target = totals["matched"] / totals["n"]
    return _response(family, totals), target, totals.get("low", low), totals.get("high", high)


def _roots(family: ExponentialFamily, totals: Mapping[str, Array]) -> Array:
    """Return each representative's eta: the root of the score-matching equation nearest its block's middle."""
    return matching_roots(family, *equation(family, totals))
