"""About how long the batch route takes over a request."""

from __future__ import annotations

from sqlglm.algebra import walk
from sqlglm.formula.design import Design
from sqlglm.passes.batches.kernel import panels_of
from sqlglm.passes.request import Request

# Nanoseconds of one core for each row. Only their ratios to those of group_by/plan.py matter.
_OPERATION, _LOOKUP, _TABLE, _NUMBER, _PRODUCT = 0.5, 1.2, 1.2, 0.5, 0.1
_HAND_OVER, _LEVEL_CODE = 6.5, 2.0  # for each column, and for each factor besides


def batch_cost(design: Design, request: Request) -> float:
    """Nanoseconds of one core for each row."""
    nodes = walk([*request.expressions, *design.inputs])
    computing = sum(_LOOKUP if node.op in ("lookup", "exp", "log") else _OPERATION for node in nodes if node.args)
    fetching = _HAND_OVER * sum(node.op == "column" for node in nodes) + _LEVEL_CODE * len(design.factors)
    panels = panels_of(design, request)
    packs, numbers = sum(bool(each.factors) for each in panels), sum(each.size for each in panels if not each.factors)
    vector = packs * _TABLE + numbers * _NUMBER
    matrix = packs * (packs + 1) / 2 * _TABLE + (1 + packs / 2) * numbers * _NUMBER + numbers**2 * _PRODUCT
    summing = len(request.totals) * _NUMBER + len(request.vectors) * vector + len(request.matrices) * matrix
    return fetching + computing + summing
