"""Averages over the rows, each with its gradient in the parameters, for the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import ZERO, Array, Expr
from sqlglm.analysis.observed import Groups
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import NO_COLUMNS, Block, Design
from sqlglm.passes.moments import moments, moments_together
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows

_AVERAGES_A_PASS = 96  # At most this many averages share a pass, which bounds the size of its request.


@dataclass(frozen=True)
class Average:
    """A row expression to be averaged, with the derivatives from which the average's gradient is built."""

    value: Expr
    by_eta: Sequence[Expr]  # its derivative in each linear predictor
    by_others: Sequence[Expr]  # and in each parameter that is not a coefficient
    design: Design  # of those linear predictors: the model's own, with some blocks changed
    besides: Sequence[tuple[Block, Expr]] = ()  # blocks, with their weights, that add to the gradient


def take_averages(groups: Groups, design: Design, weight: Expr, averages: Sequence[Average]) -> tuple[Array, Array]:
    """Return the positions of the groups that have rows, and their weighted averages, in an array of three axes.

    Its entry [group, average] has the value, the mean slope in the first eta, and the gradient in the parameters.
    """
    chunks = (averages[start : start + _AVERAGES_A_PASS] for start in range(0, len(averages), _AVERAGES_A_PASS))
    places, results = zip(*(_in_one_pass(groups, design, weight, chunk) for chunk in chunks), strict=True)
    return places[0], np.concatenate(results, axis=1)


def by_level(rows: Rows, weight: Expr, averages: Sequence[Average], positions: Sequence[Expr], count: int) -> Array:
    """Return each average's gradient in the `count` absorbed effects, a row for each average.

    `positions` has, for each absorbed factor, the position of a row's level among all those effects.
    """
    found = np.zeros((len(averages), count))
    for start in range(0, len(averages), _AVERAGES_A_PASS):
        own = enumerate(averages[start : start + _AVERAGES_A_PASS], start)
        totals = {f"t{place}": ("SUM", weight * each.by_eta[0]) for place, each in own if each.by_eta[0] is not ZERO}
        requests = [Request({**totals, "weight": ("SUM", weight)}, by=each, groups=count) for each in positions]
        for sums in moments_together(rows, NO_COLUMNS, requests, "averaging by level"):
            for name in totals:
                found[int(name[1:]), sums.groups] += sums.totals[name] / sums.totals["weight"].sum()
    return found


def _in_one_pass(groups: Groups, design: Design, weight: Expr, averages: Sequence[Average]) -> tuple[Array, Array]:
    """Return the positions of the groups that have rows, and each average's value, slope and gradient in each.

    So that one pass serves them all, each block that an average changes joins the design as a linear predictor of its
    own, with a weight in that average's vector only.
    """
    shared, predictors, blocks, size = set(design.blocks), list(design.predictors), list(design.blocks), design.size
    totals = {"weight": ("SUM", weight)}
    weights: list[dict[int, Expr]] = []
    targets: list[list[tuple[Array, Array]]] = []  # for each average: the added columns, and those that they stand for
    for place, average in enumerate(averages):
        sums = [average.value, average.by_eta[0], *average.by_others]
        totals |= {f"t{place}_{index}": ("SUM", weight * term) for index, term in enumerate(sums) if term is not ZERO}
        weights.append(dict(enumerate(average.by_eta)))
        targets.append([])
        changed = [(block, average.by_eta[block.part]) for block in average.design.blocks if block not in shared]
        for block, own in (*changed, *average.besides):
            predictors += [each for f in block.factors if (each := average.design.predictors[f]) not in predictors]
            factors = tuple(predictors.index(average.design.predictors[f]) for f in block.factors)
            has_column, part = block.columns >= 0, design.parts + len(blocks) - len(design.blocks)
            columns = np.where(has_column, size + np.cumsum(has_column).reshape(has_column.shape) - 1, -1)
            blocks.append(replace(block, part=part, factors=factors, columns=columns))
            size, weights[-1][part] = size + int(has_column.sum()), own
            targets[-1].append((columns[has_column], block.columns[has_column]))
    parts = design.parts + len(blocks) - len(design.blocks)
    whole = Design(tuple(predictors), tuple(blocks), ("",) * size, parts)
    vectors = [[weight * own.get(part, ZERO) for part in range(parts)] for own in weights]
    request = Request(totals, vectors, by=groups.position, groups=len(groups.labels))
    found, results = moments(groups.rows, whole, request, "averaging over the rows"), []
    if not found.totals["n_rows"].sum():
        raise SqlglmError("None of the fit's rows meets where=. Check the condition.")
    for place, (average, vector, added) in enumerate(zip(averages, found.vectors, targets, strict=True)):
        gradient, none = vector[:, : design.size].copy(), np.zeros(len(vector))
        for block in shared - set(average.design.blocks):
            gradient[:, block.columns[block.columns >= 0]] = 0
        for columns, own_columns in added:
            gradient[:, own_columns] += vector[:, columns]
        value, slope, *others = (found.totals.get(f"t{place}_{i}", none) for i in range(2 + len(average.by_others)))
        results.append(np.column_stack([value, slope, gradient, *others]) / found.totals["weight"][:, None])
    order = np.argsort(found.groups)
    return found.groups[order], np.stack(results, axis=1)[order]
