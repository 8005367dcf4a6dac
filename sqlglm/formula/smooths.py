"""The columns of a design that belong to each smooth."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from sqlglm.algebra import Array
from sqlglm.formula.arguments import match_arguments
from sqlglm.formula.design import Design, level_name
from sqlglm.formula.terms import SMOOTH_PARAMETERS


@dataclass(frozen=True)
class Smooth:
    """One smooth curve, with the positions of its columns in the design."""

    name: str
    columns: Array
    penalised: Array  # the positions of its curved columns. The straight ones have no penalty.


def smooths_of(design: Design) -> list[Smooth]:
    """Return a design's smooths, in the formula's order. s(x, by = f) gives one for each level that has columns."""
    found: dict[tuple[int | None, str], dict[int, bool]] = defaultdict(dict)
    for block in design.blocks:
        for index, number in (each for each in block.numerics if design.predictors[each[0]].is_smooth):
            own = design.predictors[index]
            assert own.expansion is not None
            pieces = [f"s({match_arguments(own.name, *SMOOTH_PARAMETERS).text('x')})"]
            pieces += [list(design.predictors[i].columns)[n - 1] for i, n in block.numerics if i != index]
            for cell in np.argwhere(block.columns >= 0):
                factors = zip((design.predictors[each] for each in block.factors), cell, strict=True)
                levels = [f"{each.name}[{level_name((each.levels or ())[level])}]" for each, level in factors]
                place = int(block.columns[tuple(cell)])
                found[block.term, ":".join([*pieces, *levels])][place] = own.expansion.is_penalised(number)
    return [
        Smooth(name, np.array(list(own)), np.array([place for place, is_penalised in own.items() if is_penalised]))
        for (_, name), own in found.items()
    ]


def penalised_columns(design: Design) -> Array:
    """Return a mask of the design's columns that have a smoothing penalty."""
    return np.isin(np.arange(design.size), [place for each in smooths_of(design) for place in each.penalised])
