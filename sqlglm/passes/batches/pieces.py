"""A spline's sums, taken piece by piece between its knots.

Each of a spline's columns is a polynomial within a piece. So the sums of a few powers in each piece give those of all
its columns, and a row adds to four sums where it would add to one for each knot.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, column
from sqlglm.formula.design import Block, Design, Predictor
from sqlglm.passes.request import Moments, Request

_MOST_COLUMNS = 1_500  # A design by pieces grows no wider than this, since its matrices grow as the square.
_MOST_SUMS = 200_000  # With more sums than this over all the groups, the larger tables cost more than they save.


@dataclass(frozen=True)
class ByPieces:
    """A design in which each spline is a few powers within each piece, and the matrix that gives the model's own."""

    design: Design
    change: Array  # the model's columns are this design's times this matrix

    def suits(self, requests: Sequence[Request]) -> bool:
        """Return whether every request's sums by pieces would be few enough to pay."""
        size = self.design.size
        return all(each.groups * size * (size if each.matrices_by_group else 1) <= _MOST_SUMS for each in requests)

    def restored(self, sums: Moments) -> Moments:
        """Turn sums over the design by pieces into sums over the model's own columns."""
        with np.errstate(all="ignore"):
            vectors = [each @ self.change for each in sums.vectors]
            return replace(
                sums, vectors=vectors, matrices=[self.change.T @ each @ self.change for each in sums.matrices]
            )


@functools.lru_cache(maxsize=8)
def by_pieces(design: Design) -> ByPieces | None:
    """Return the design with its splines written piece by piece; None unless a spline has more columns than powers."""
    splines: dict[tuple[int, int, tuple[int, ...]], list[Block]] = defaultdict(list)
    for block in filter(design.is_piecewise, design.blocks):
        splines[block.part, block.numerics[0][0], block.factors].append(block)
    predictors, computed, blocks, rows = list(design.predictors), dict(design.computed), [], list[Array]()
    is_kept, size = np.ones(design.size, bool), 0
    for (part, index, factors), own in splines.items():
        expansion = design.predictors[index].expansion
        assert expansion is not None
        coefficients = expansion.pieces[2]
        _, powers, pieces = coefficients.shape
        count = powers * design.cell_count(factors) * pieces
        if len(own) <= powers or design.size + size + count > _MOST_COLUMNS:
            continue
        computed[len(predictors)], distance = expansion.piece_and_distance(column(design.predictors[index].input))
        places, size = size + np.arange(count).reshape(powers, *design.shape(factors), pieces), size + count
        blocks += [
            Block(part, (*factors, len(predictors)), (), each, distance**power, None)
            for power, each in enumerate(places)
        ]
        predictors.append(Predictor("", "", tuple(range(pieces))))
        change = np.zeros((powers, design.cell_count(factors), pieces, design.size + 1))
        for block in own:
            for cell, place in enumerate(block.columns.ravel()):
                change[:, cell, :, place] = coefficients[block.numerics[0][1] - 1]
            is_kept[block.columns[block.columns >= 0]] = False
        rows.append(change.reshape(-1, design.size + 1)[:, :-1])
    if not rows:
        return None
    others = design.keeping(is_kept)
    blocks = [*others.blocks, *(replace(each, columns=each.columns + others.size) for each in blocks)]
    change = np.vstack([np.eye(design.size)[is_kept], *rows])
    return ByPieces(Design(tuple(predictors), tuple(blocks), ("",) * len(change), design.parts, computed), change)
