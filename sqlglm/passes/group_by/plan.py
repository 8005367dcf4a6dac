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
_MOST_CELLS_A_SET = 1_024
_MOST_GROUPS_A_SET = 4_096  # cells times the values of `by`
_CELLS_ALWAYS_ALLOWED = 128  # what a set may have however many values `by` takes, since the result is then large anyway
_FEWEST_ROWS_A_GROUP = 16  # the fewest, where a set has more groups than that: the result stays small beside the table
_GROUP_OVERHEAD = 6  # the sums that would take as much memory as a group's key and its place in the hash table


@dataclass(frozen=True)
class Costs:
    """What an engine spends on each part of a query, in nanoseconds of one core for each row."""

    operation: float
    lookup: float
    input: float
    set: float
    grouped_sum: float
    plain_sum: float
    query: float  # its planning and its scan, with the planning spread over a middling table
    held_sums: int = 0  # that one set may hold over all its groups, where more groups cost less than a further set


# DuckDB's matter only by their ratios to those of batches/cost.py. Its plan depends on the model alone.
_DUCKDB = Costs(operation=0.3, lookup=4, input=2, set=7, grouped_sum=2.2, plain_sum=3, query=10)
# A sum takes 16 bytes in PostgreSQL, whose hash table spills to disk beyond 4 MB unless work_mem has been raised.
_COSTS = {
    "postgres": Costs(
        operation=12, lookup=45, input=20, set=120, grouped_sum=16, plain_sum=14, query=100, held_sums=250_000
    ),
    "spark": Costs(operation=1, lookup=15, input=10, set=60, grouped_sum=15, plain_sum=5, query=100, held_sums=250_000),
}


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


def cheapest_queries(design: Design, request: Request, dialect: str = "duckdb", size: int = 0) -> list[QueryPlan]:
    """Return the queries that cost this engine least, for `size` rows if that is known. The first takes the totals."""
    costs = _COSTS.get(dialect, _DUCKDB)
    splits = _SPLITS if request.matrices and any(block.factors for block in design.blocks) else _SPLITS[:1]
    reading = _reading_cost(design, request, costs) + costs.query
    plans = ([_planned_query(design, request, tiers, reading, costs, size) for tiers in split] for split in splits)
    return min(plans, key=lambda plan: sum(query.cost for query in plan))


def has_few_groups(design: Design, groups: int) -> bool:
    """Whether one GROUP BY of all the factors, within this many groups, is small."""
    return design.cell_count(design.factors) <= _most_cells(groups)


def _most_cells(groups: int) -> int:
    return max(min(_MOST_CELLS_A_SET, _MOST_GROUPS_A_SET // groups), _CELLS_ALWAYS_ALLOWED)


def query_by_terms(request: Request, needs: Collection[frozenset[int]]) -> QueryPlan:
    """One query that joins no sets, so that no group is smaller than some sum needs it to be."""
    widest = sorted(tuple(sorted(need)) for need in needs if not any(need < other for other in needs))
    return QueryPlan(set(Tier), request.by is not None, widest or [()], math.nan)


def _planned_query(
    design: Design, request: Request, tiers: Collection[Tier], reading: float, costs: Costs, size: int
) -> QueryPlan:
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
    groups = request.groups if by_group else 1
    limit = max(
        _most_cells(groups), int(min(costs.held_sums / (sums + _GROUP_OVERHEAD), size / _FEWEST_ROWS_A_GROUP) / groups)
    )
    sets = _covering_sets(frozenset(needs), tuple(predictor.size for predictor in design.predictors), limit)
    summing = len(sets) * (costs.set + sums * costs.grouped_sum) if by_group or needs else sums * costs.plain_sum
    return QueryPlan(tiers, by_group, sets, reading + summing)


def _reading_cost(design: Design, request: Request, costs: Costs) -> float:
    """Return the cost of computing the values that are to be summed."""
    by_op = dict.fromkeys(("lookup", "exp", "log"), costs.lookup) | {"column": costs.input, "constant": 0, "integer": 0}
    nodes = walk([*request.expressions, *design.inputs])
    return sum(by_op.get(node.op, costs.operation) for node in nodes) + costs.lookup * len(design.factors)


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
