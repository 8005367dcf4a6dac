"""The size and the centre of each block of a partition of the rows, in the space of the design's columns."""

from __future__ import annotations

import math

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, integer, or_zero, total
from sqlglm.formula.design import Block, Design
from sqlglm.passes.rows import Rows

# A mean square is lowered by this share, so that rounding cannot lift a lower bound too high.
_RELATIVE_ROUNDING = 1e-12


def _numbers(design: Design) -> list[Block]:
    """Return the design's plain numeric columns, without the intercept or any term that has a factor."""
    return [block for block in design.blocks if not block.factors and block.value is not ONE]


def squared_length(design: Design) -> Expr:
    """Return an expression for the sum of the squares of a row's plain numeric columns."""
    return total(block.value * block.value for block in _numbers(design))


def least_radii(design: Design, centres: Array, mean_squares: Array) -> Array:
    """Return a lower bound on each block's radius: its rows' root mean square distance from its centre.

    `mean_squares` has each block's mean of `squared_length`.
    """
    own = centres[:, [int(block.columns) for block in _numbers(design)]]
    return np.sqrt(np.maximum(mean_squares * (1 - _RELATIVE_ROUNDING) - (own**2).sum(axis=1), 0))


def radii(rows: Rows, design: Design, key: Expr, keys: Array, centres: Array) -> Array:
    """Return each block's radius, the greatest distance of its rows from its centre, in the order of `keys`."""
    plain, squares, constant = _numbers(design), [], np.zeros(len(keys))
    if plain:
        rows, middles = rows.attach(key, keys, [centres[:, block.columns] for block in plain])
        squares = [(block.value - middle) ** 2 for block, middle in zip(plain, middles, strict=True)]
    for block in (block for block in design.blocks if block.factors):
        # Only one of a factor term's columns is not zero on a row, so the square expands to three terms.
        columns, cells = block.columns.ravel(), math.prod(block.columns.shape)
        present = np.flatnonzero(columns >= 0)
        own = centres[:, columns[present]]
        if block.value is ONE and ((own == 0) | (own == 1)).all():  # Each block has one level of the term.
            continue
        constant += (own**2).sum(axis=1)
        cell_keys = (keys[:, None] * cells + present).ravel()
        cell_key = key * integer(cells) + design.cell(block.factors)
        rows, (middle,) = rows.attach(cell_key, cell_keys, [own.ravel()])
        squares.append(or_zero(block.value * (block.value - 2 * middle)))
    found = rows.aggregate({"square": ("MAX", total(squares))}, {"grp": key}, "the radius of each block")
    return np.sqrt(np.maximum(found["square"][np.argsort(found["grp"])] + constant, 0))


def typical_points(rows: Rows, values: list[Expr], key: Expr, statistic: str) -> Array:
    """Return the median, or else the midpoint of the range, of each value in each block, in the order of the keys."""
    functions = ("MEDIAN",) if statistic == "median" else ("MIN", "MAX")
    aggregates = {f"v{i}_{name.lower()}": (name, value) for name in functions for i, value in enumerate(values)}
    found = rows.aggregate(aggregates, {"grp": key}, f"{statistic} representatives")
    table = np.array([found[alias] for alias in aggregates]).reshape(len(functions), len(values), -1)
    return table.mean(axis=0).T[np.argsort(found["grp"])]
