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

# A grouping set has at most this many cells, unless one sum needs more. Its groups then stay in the cache, and a modest
# table fills them all.
_MOST_CELLS_A_SET = 1_024
_MOST_GROUPS_A_SET = 4_096  # This limits a set's cells times the values of `by`, also for the sake of the cache.
# A set may have this many cells however many values `by` takes, since the result is large anyway.
_CELLS_ALWAYS_ALLOWED = 128
# A set that is allowed more groups keeps this many rows in each, so that the result stays small beside the table.
_FEWEST_ROWS_A_GROUP = 16
_GROUP_OVERHEAD = 6  # A group's key and its place in the hash table take as much memory as this many sums.


@dataclass(frozen=True)
class Costs:
    """What an engine spends on each part of a query, in nanoseconds of one core for each row."""

    operation: float
    lookup: float
    input: float
    set: float
    grouped_sum: float
    plain_sum: float
    query: float  # a query's planning and its scan, with the planning spread over a middling table
    held_sums: int = 0  # the sums that one set may hold in all, where more groups cost less than a further set


# DuckDB's costs matter only by their ratios to those of batches/cost.py. Its queries depend on the model alone.
_DUCKDB = Costs(operation=0.3, lookup=4, input=2, set=7, grouped_sum=2.2, plain_sum=3, query=10)
# A sum takes 16 bytes in PostgreSQL, whose hash table spills to disk beyond 4 MB unless work_mem has been raised.
_COSTS = {
    "postgres": Costs(
        operation=12, lookup=45, input=20, set=120, grouped_sum=16, plain_sum=14, query=100, held_sums=250_000
    ),
    "spark": Costs(operation=1, lookup=15, input=10, set=60, grouped_sum=15, plain_sum=5, query=100, held_sums=250_000),
}


class Tier(enum.Enum):
    """The classes of sums that need like grouping sets, by how many terms' factors a sum involves."""

    MARGINS = enum.auto()  # totals, vectors, and a factor's products with numbers: one term's factors
    NUMBERS = enum.auto()  # products of two numbers: no factor
    CROSSED = enum.auto()  # products of two terms with factors: the factors of both

    @staticmethod
    def of(blocks: Sequence[Block]) -> Tier:
        """Return the tier of a vector's entry, given its one block of the design, or of a matrix's, given its two."""
        if len(blocks) == 1 or bool(blocks[0].factors) != bool(blocks[1].factors):
            return Tier.MARGINS
        return Tier.CROSSED if blocks[0].factors else Tier.NUMBERS


# These are the ways of sharing the tiers among queries, from one query for all to one for each.
_SPLITS = (
    [set(Tier)],
    [{Tier.MARGINS, Tier.NUMBERS}, {Tier.CROSSED}],
    [{Tier.MARGINS, Tier.CROSSED}, {Tier.NUMBERS}],
    [{Tier.MARGINS}, {Tier.NUMBERS}, {Tier.CROSSED}],
)


@dataclass(frozen=True)
class QueryPlan:
    """The plan of one GROUP BY query: which tiers of sums it takes, its grouping sets of factors, and its cost."""

    tiers: Collection[Tier]
    by_group: bool  # whether every set has the request's `by` too
    sets: Sequence[tuple[int, ...]]  # the factors of each grouping set
    cost: float  # nanoseconds of one core for each row


def cheapest_queries(design: Design, request: Request, dialect: str = "duckdb", size: int = 0) -> list[QueryPlan]:
    """Return the queries that take a request's sums at the least cost to an engine. The first takes the totals.

    `size` is the count of rows, or 0 if that is unknown.
    """
    costs = _COSTS.get(dialect, _DUCKDB)
    splits = _SPLITS if request.matrices and any(block.factors for block in design.blocks) else _SPLITS[:1]
    reading = _reading_cost(design, request, costs) + costs.query
    plans = ([_planned_query(design, request, tiers, reading, costs, size) for tiers in split] for split in splits)
    return min(plans, key=lambda plan: sum(query.cost for query in plan))


def has_few_groups(design: Design, groups: int) -> bool:
    """Return whether a GROUP BY of all the design's factors, within each of `groups` groups, gives a small table."""
    return design.cell_count(design.factors) <= _most_cells(groups)


def _most_cells(groups: int) -> int:
    """Return how many combinations of levels a grouping set may have, where each is split into `groups` groups."""
    return max(min(_MOST_CELLS_A_SET, _MOST_GROUPS_A_SET // groups), _CELLS_ALWAYS_ALLOWED)


def query_by_terms(request: Request, needs: Collection[frozenset[int]]) -> QueryPlan:
    """Plan one query whose grouping sets are only those that the sums need, so that a site's groups stay large."""
    widest = sorted(tuple(sorted(need)) for need in needs if not any(need < other for other in needs))
    return QueryPlan(set(Tier), request.by is not None, widest or [()], math.nan)


def _planned_query(
    design: Design, request: Request, tiers: Collection[Tier], reading: float, costs: Costs, size: int
) -> QueryPlan:
    """Plan the query that takes the given tiers of a request's sums: its grouping sets, and its cost with `reading`."""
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
    """Return an engine's cost, in nanoseconds a row, of computing the values that a request sums."""
    by_op = dict.fromkeys(("lookup", "exp", "log"), costs.lookup) | {"column": costs.input, "constant": 0, "integer": 0}
    nodes = walk([*request.expressions, *design.inputs])
    return sum(by_op.get(node.op, costs.operation) for node in nodes) + costs.lookup * len(design.factors)


@functools.lru_cache(maxsize=64)
def _covering_sets(needs: frozenset[frozenset[int]], levels: tuple[int, ...], limit: int) -> list[tuple[int, ...]]:
    """Return few sets of factors, such that each set in `needs` lies within one of them.

    A set grows greedily, up to `limit` combinations of levels, by the factors that meet the most needs for their size.
    """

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
