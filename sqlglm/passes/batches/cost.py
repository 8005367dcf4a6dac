"""An estimate of how long numpy takes over a request's sums in batches, for comparison with SQL."""

from __future__ import annotations

from sqlglm.algebra import walk
from sqlglm.formula.design import Design
from sqlglm.passes.batches.kernel import panels_of
from sqlglm.passes.request import Request

# These are nanoseconds of one core for each row, from timed passes: of an arithmetic operation, a lookup or a
# logarithm, a sum by cell, a plain sum, and a product in BLAS. Only their ratios to the costs in group_by/plan.py
# matter.
_OPERATION_COST, _LOOKUP_COST, _TABLE_COST, _NUMBER_COST, _PRODUCT_COST = 0.5, 1.2, 1.2, 0.5, 0.1
_FETCH_COST, _CODING_COST = 6.5, 2.0  # These are the costs of fetching a column, and of coding a factor besides.


def batch_cost(design: Design, request: Request) -> float:
    """Return about how many nanoseconds of one core each row takes to fetch and sum for a request, in batches."""
    nodes = walk([*request.expressions, *design.inputs])
    computing = sum(
        _LOOKUP_COST if node.op in ("lookup", "exp", "log") else _OPERATION_COST for node in nodes if node.args
    )
    fetching = _FETCH_COST * sum(node.op == "column" for node in nodes) + _CODING_COST * len(design.factors)
    panels = panels_of(design, request)
    packs, numbers = sum(bool(each.factors) for each in panels), sum(each.size for each in panels if not each.factors)
    vector = packs * _TABLE_COST + numbers * _NUMBER_COST
    matrix = (
        packs * (packs + 1) / 2 * _TABLE_COST + (1 + packs / 2) * numbers * _NUMBER_COST + numbers**2 * _PRODUCT_COST
    )
    summing = len(request.totals) * _NUMBER_COST + len(request.vectors) * vector + len(request.matrices) * matrix
    return fetching + computing + summing
