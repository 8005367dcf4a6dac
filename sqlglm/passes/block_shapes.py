"""The shape of each block of rows in the space of the design columns."""

from __future__ import annotations

import math

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, integer, or_zero, total
from sqlglm.formula.design import Block, Design
from sqlglm.passes.rows import Rows

_RELATIVE_ROUNDING = 1e-12  # of a mean square, from which the square of a mean is taken away


def _numbers(design: Design) -> list[Block]:
    return [block for block in design.blocks if not block.factors and block.value is not ONE]


def squared_length(design: Design) -> Expr:
    """Of a row's numeric columns."""
    return total(block.value * block.value for block in _numbers(design))


def least_radii(design: Design, centres: Array, mean_squares: Array) -> Array:
    """A bound under each block's radius, from the mean of `squared_length`: some row is as far as the typical one."""
    own = centres[:, [int(block.columns) for block in _numbers(design)]]
    return np.sqrt(np.maximum(mean_squares * (1 - _RELATIVE_ROUNDING) - (own**2).sum(axis=1), 0))


def radii(rows: Rows, design: Design, key: Expr, keys: Array, centres: Array) -> Array:
    """For each of the sorted keys, the greatest distance of a row's design columns from the block's centre."""
    plain, squares, constant = _numbers(design), [], np.zeros(len(keys))
    if plain:
        rows, middles = rows.attach(key, keys, [centres[:, block.columns] for block in plain])
        squares = [(block.value - middle) ** 2 for block, middle in zip(plain, middles, strict=True)]
    for block in (block for block in design.blocks if block.factors):
        # Only one of a factor term's columns is not zero on a row, so the square expands to three terms.
        columns, cells = block.columns.ravel(), math.prod(block.columns.shape)
        present = np.flatnonzero(columns >= 0)
        own = centres[:, columns[present]]
        if block.value is ONE and ((own == 0) | (own == 1)).all():  # no block has two of its levels
            continue
        constant += (own**2).sum(axis=1)
        cell_keys = (keys[:, None] * cells + present).ravel()
        cell_key = key * integer(cells) + design.cell(block.factors)
        rows, (middle,) = rows.attach(cell_key, cell_keys, [own.ravel()])
        squares.append(or_zero(block.value * (block.value - 2 * middle)))
    found = rows.aggregate({"square": ("MAX", total(squares))}, {"grp": key}, "the radius of each block")
    return np.sqrt(np.maximum(found["square"][np.argsort(found["grp"])] + constant, 0))


def typical_points(rows: Rows, values: list[Expr], key: Expr, kind: str) -> Array:
    """The median, or the mid-point of the range, of each value in each block, in the order of the keys."""
    functions = ("MEDIAN",) if kind == "median" else ("MIN", "MAX")
    aggregates = {f"v{i}_{name.lower()}": (name, value) for name in functions for i, value in enumerate(values)}
    found = rows.aggregate(aggregates, {"grp": key}, f"{kind} representatives")
    table = np.array([found[alias] for alias in aggregates]).reshape(len(functions), len(values), -1)
    return table.mean(axis=0).T[np.argsort(found["grp"])]
