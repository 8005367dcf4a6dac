"""Which GROUP BY queries take a request's sums, and about what they cost.

Grouping by every factor at once makes nearly as many groups as rows. No sum needs more than two terms' factors, so
a query groups by several small sets of factors in place of one large one. A database computes each of a query's sums
for each of its sets, though, so sums that need unlike sets may go in separate queries.
"""

from __future__ import annotations

import enum
import functools
import itertools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sqlglm.algebra import walk
from sqlglm.formula.design import Block, Design
from sqlglm.passes.request import Request

# The cells of a set, unless one sum needs more. Its groups stay in the cache, and a modest table fills them all.
_MAX_CELLS = 1_024
_MAX_GROUPS = 4_096  # cells times the values of `by`
_CELLS_A_GROUP = 128  # what a set may have however many values `by` takes, since the result is then large anyway
# Nanoseconds of one core for each row, measured on DuckDB. Only their ratios to those of batches/cost.py matter.
_OPERATION, _LOOKUP, _INPUT, _SET, _GROUPED_SUM, _PLAIN_SUM = 0.3, 4.0, 2.0, 7.0, 2.2, 3.0
_QUERY = 10.0  # a query's planning, spread over a middling table. The plan then depends on the model alone.


class Tier(enum.Enum):
    """Sums that need like grouping sets."""

    MARGINS = enum.auto()  # totals, vectors, and a factor's products with numbers: one term's factors
    NUMBERS = enum.auto()  # products of two numbers: no factor
    CROSSED = enum.auto()  # products of two terms with factors: the factors of both

    @staticmethod
    def of(blocks: Sequence[Block]) -> Tier:
        """That of a vector's entry, which has one block, or of a matrix's, which has two."""
        if len(blocks) == 1 or bool(blocks[0].factors) != bool(blocks[1].factors):
            return Tier.MARGINS
        return Tier.CROSSED if blocks[0].factors else Tier.NUMBERS


_SPLITS = (
    [set(Tier)],
    [{Tier.MARGINS, Tier.NUMBERS}, {Tier.CROSSED}],
    [{Tier.MARGINS, Tier.CROSSED}, {Tier.NUMBERS}],
    [{Tier.MARGINS}, {Tier.NUMBERS}, {Tier.CROSSED}],
)


@dataclass(frozen=True)
class QueryPlan:
    """One query."""

    tiers: Collection[Tier]
    by_group: bool  # whether every set has the request's `by` too
    sets: Sequence[tuple[int, ...]]  # of factors
    cost: float  # nanoseconds of one core for each row


def cheapest_groupings(design: Design, request: Request) -> list[QueryPlan]:
    """The queries. The first takes the totals."""
    splits = _SPLITS if request.matrices and any(block.factors for block in design.blocks) else _SPLITS[:1]
    reading = _reading_cost(design, request) + _QUERY
    plans = ([_grouping(design, request, tiers, reading) for tiers in split] for split in splits)
    return min(plans, key=lambda plan: sum(grouping.cost for grouping in plan))


def has_few_groups(design: Design, groups: int) -> bool:
    """Whether one GROUP BY of all the factors, within this many groups, is small."""
    return design.grid(design.factors) <= _most_cells(groups)


def _most_cells(groups: int) -> int:
    return max(min(_MAX_CELLS, _MAX_GROUPS // groups), _CELLS_A_GROUP)


def grouping_by_terms(request: Request, needs: Collection[frozenset[int]]) -> QueryPlan:
    """One query that joins no sets, so that no group is smaller than some sum needs it to be."""
    widest = sorted(tuple(sorted(need)) for need in needs if not any(need < other for other in needs))
    return QueryPlan(set(Tier), request.by is not None, widest or [()], math.nan)


def _grouping(design: Design, request: Request, tiers: Collection[Tier], reading: float) -> QueryPlan:
    terms = {frozenset(block.factors) for block in design.blocks if block.factors}
    numbers = len({(block.part, block.value) for block in design.blocks if not block.factors})
    multipliers = len({(block.part, block.value) for block in design.blocks if block.factors})
    needs: set[frozenset[int]] = set()
    sums = 1.0
    if Tier.MARGINS in tiers:
        needs |= terms if request.vectors or request.matrices else set()
        sums += len(request.totals) + len(request.vectors) * len({(block.part, block.value) for block in design.blocks})
        sums += len(request.matrices) * numbers * multipliers
    if Tier.NUMBERS in tiers:
        sums += len(request.matrices) * numbers * (numbers + 1) / 2
    if Tier.CROSSED in tiers and request.matrices:
        needs |= {a | b for a, b in itertools.combinations_with_replacement(terms, 2)}
        sums += len(request.matrices) * multipliers * (multipliers + 1) / 2
    by_group = request.by is not None and (Tier.MARGINS in tiers or request.matrices_by_group)
    limit = _most_cells(request.groups if by_group else 1)
    sets = _covering_sets(frozenset(needs), tuple(predictor.size for predictor in design.predictors), limit)
    summing = len(sets) * (_SET + sums * _GROUPED_SUM) if by_group or needs else sums * _PLAIN_SUM
    return QueryPlan(tiers, by_group, sets, reading + summing)


def _reading_cost(design: Design, request: Request) -> float:
    """Of computing the values that are to be summed."""
    costs = {"lookup": _LOOKUP, "exp": _LOOKUP, "log": _LOOKUP, "column": _INPUT, "constant": 0, "integer": 0}
    nodes = walk([*request.expressions, *design.inputs])
    return sum(costs.get(node.op, _OPERATION) for node in nodes) + _LOOKUP * len(design.factors)


@functools.lru_cache(maxsize=64)
def _covering_sets(needs: frozenset[frozenset[int]], levels: tuple[int, ...], limit: int) -> list[tuple[int, ...]]:
    """Few sets of factors, with each need inside one. A set grows by what meets the most needs for its cells."""

    def cells(factors: Collection[int]) -> int:
        return math.prod(levels[factor] for factor in factors)

    unmet = sorted(needs, key=lambda need: (-cells(need), sorted(need)))
    sets = []
    while unmet:
        chosen = unmet[0]
        while True:
            unmet = [need for need in unmet if not need <= chosen]
            additions = [need - chosen for need in unmet if cells(need | chosen) <= limit]
            if not additions:
                break
            met = Counter(additions)
            chosen |= max(met, key=lambda added: met[added] / math.log(1 + cells(added)))
        sets.append(tuple(sorted(chosen)))
    return sets or [()]
