"""The centring of numeric predictors, where it does not change the model.

Sums of squares of a column with a large mean and a small spread lose their digits, so the passes use x - centre. That
spans the same model only when each term with x also appears without it.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sqlglm.formula.change import Change
from sqlglm.formula.design import Block, Design, Numeric

# A term with more numeric predictors is left uncentred, since a product of k centred ones expands to 2^k terms.
MAX_CENTRED_PER_TERM = 6
Cell = frozenset[tuple[int, int]]  # a combination of levels, as (factor, level) pairs
Removal = dict[int, int]  # for each predictor, the amount by which its power is lowered


class _Span:
    """The span of a design's columns, in which to express a cell's indicator times a product of numeric predictors."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.blocks: dict[tuple[int, frozenset[Numeric]], dict[frozenset[int], Block]] = defaultdict(dict)
        for block in design.blocks:
            self.blocks[block.part, frozenset(block.numerics)][frozenset(block.factors)] = block

    def express(self, part: int, numerics: frozenset[Numeric], cell: Cell) -> list[tuple[int, float]] | None:
        """Return the (column, sign) pairs whose sum is the cell's indicator times `numerics`, or None if none is found.

        Only the columns of the linear predictor `part` are used.
        """
        levels = dict(cell)
        for factors, block in self.blocks[part, numerics].items():
            if factors >= levels.keys():  # the cell itself, or the finer cells that make it up
                found = np.ravel(block.columns[tuple(levels.get(factor, slice(None)) for factor in block.factors)])
                if found.min() >= 0:
                    return [(int(index), 1.0) for index in found]
        # A first level has no dummy. Its indicator is that of all the levels, less those of the others.
        for factor in (factor for factor, level in cell if level == 0):
            rest = cell - {(factor, 0)}
            others = (rest | {(factor, level)} for level in range(1, self.design.predictors[factor].size))
            whole = self.express(part, numerics, rest)
            pieces = [] if whole is None else [self.express(part, numerics, other) for other in others]
            if whole is not None and None not in pieces:
                return whole + [(index, -sign) for piece in pieces for index, sign in piece or ()]
        return None

    def without(self, block: Block, removed: Removal) -> Iterator[tuple[int, list[tuple[int, float]] | None]]:
        """Yield each of a block's columns, with what the column becomes once its powers are lowered by `removed`.

        That lower product is given as (column, sign) pairs that add up to it, or as None if the design does not span
        it.
        """
        lowered = ((index, number - removed.get(index, 0)) for index, number in block.numerics)
        numerics = frozenset((index, number) for index, number in lowered if number)
        for levels in np.argwhere(block.columns >= 0):
            cell = frozenset(zip(block.factors, levels.tolist(), strict=True))
            yield int(block.columns[tuple(levels)]), self.express(block.part, numerics, cell)


def _removals(design: Design, block: Block, among: set[int]) -> Iterator[Removal]:
    """Yield each way to lower, in one block, the powers of one or more of the predictors `among`."""
    powers = {i: design.predictors[i].power(number) or 0 for i, number in block.numerics if i in among}
    for amounts in itertools.product(*(range(power + 1) for power in powers.values())):
        if any(amounts):
            yield {index: amount for index, amount in zip(powers, amounts, strict=True) if amount}


def can_centre(design: Design, candidates: set[int]) -> set[int]:
    """Return the predictors among `candidates` that can be centred without changing the span of the design."""
    span = _Span(design)
    allowed = candidates - {
        i for block in design.blocks if len(block.numerics) > MAX_CENTRED_PER_TERM for i, _ in block.numerics
    }
    for block in design.blocks:
        for removed in _removals(design, block, allowed):
            if allowed >= set(removed) and any(found is None for _, found in span.without(block, removed)):
                allowed -= set(removed)
    return allowed


def uncentring(design: Design) -> Change:
    """Return the map from the coefficients of the centred columns to those of the uncentred columns."""
    span = _Span(design)
    centred = {index for index, predictor in enumerate(design.predictors) if predictor.centre}
    entries = [(1.0, index, index) for index in range(design.size)]
    for block in design.blocks:
        for removed in _removals(design, block, centred):
            shift = math.prod(  # by the binomial theorem
                math.comb(power, removed[index]) * (-design.predictors[index].centre) ** removed[index]
                for index, power in block.numerics
                if index in removed
            )
            for source, found in span.without(block, removed):
                entries += [(shift * sign, target, source) for target, sign in found or ()]
    values, targets, sources = np.array(entries).reshape(-1, 3).T
    return Change.of_entries(values, targets.astype(int), sources.astype(int), design.size)
