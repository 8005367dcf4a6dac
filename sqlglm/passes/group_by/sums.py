"""The SQL route: a request's sums by GROUP BY.

A factor is never expanded into dummy columns. A query groups by it and sums only the numeric parts; the
sums of each group are then added to the entries that its levels stand for.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from sqlglot import exp

from sqlglm.algebra import ONE, ZERO, Array, Expr, call, integer
from sqlglm.engines.duckdb_udfs import GRAM, SCORE_ROOT
from sqlglm.formula.design import Block, Design
from sqlglm.passes.group_by.gram import FEWEST_UDF_COLUMNS, Gram
from sqlglm.passes.group_by.plan import QueryPlan, Tier, cheapest_queries, query_by_terms
from sqlglm.passes.request import Aggregates, Moments, Request, roll_up
from sqlglm.passes.rows import Rows, changed_source
from sqlglm.translation.trees import ALL, cast, function, node, select, subquery

# A UDF gets 2,048 groups at a time, so the roots of more than this are found faster all at once.
_MOST_GROUPS_IN_UDF = 20_000


@dataclass(frozen=True)
class _Entry:
    """One SUM of a query, and the blocks of the design whose entries it fills in a requested vector or matrix."""

    target: int  # which of the request's vectors, or of its matrices
    blocks: tuple[Block, ...]
    term: Expr

    @property
    def factors(self) -> frozenset[int]:
        return frozenset(factor for block in self.blocks for factor in block.factors)


def sql_moments(rows: Rows, design: Design, request: Request, activity: str) -> Moments:
    """Return a request's sums, taken in the database by one or a few GROUP BY queries."""
    if rows.min_rows and request.by is not None:  # At a site, a level within a group could have too few rows.
        design = replace(design, blocks=tuple(each for block in design.blocks for each in design.dummies(block)))
    with ExitStack() as stack:
        gram, gram_sum = _gram_in_udf(rows, design, request, stack)
        entries = list(_entries(design, request, set(gram.blocks if gram else ()), within_terms=bool(rows.min_rows)))
        if rows.min_rows:
            plans = [query_by_terms(request, {entry.factors for entry in entries})]
        else:
            plans = cheapest_queries(design, request, rows.engine.dialect, rows.size or 0)
        first, *others = (_Query(design, request, plan, entries) for plan in plans)
        found = first.run(rows, {**request.totals, **gram_sum}, activity, with_roots=True)
        sums = first.totals(found)
        first.add_entries(found, sums)
        for query in others:
            if query.entries:
                query.add_entries(query.run(rows, {}, activity), sums)
        if gram:
            gram.fill(sums.groups, sums.vectors, sums.matrices)
    if request.root and "root" not in sums.totals:
        sums.totals["root"] = request.root(sums.totals)
    return replace(
        sums, vectors=[each[:, :-1] for each in sums.vectors], matrices=[each[:, :-1, :-1] for each in sums.matrices]
    )


def summed_terms(design: Design, request: Request) -> list[tuple[str, Expr]]:
    """Return each SUM, MIN or MAX that `sql_moments` takes for a request, when it uses no UDF for the products."""
    entries = (("SUM", entry.term) for entry in _entries(design, request, set(), within_terms=False))
    return list(dict.fromkeys([*request.totals.values(), *entries]))


def _entries(design: Design, request: Request, in_udf: set[Block], within_terms: bool) -> Iterator[_Entry]:
    """Yield the SUMs that fill a request's vectors and matrices, apart from those that the UDF takes for `in_udf`."""
    for target, weights in enumerate(request.vectors):
        for block in design.blocks:
            if block not in in_udf and weights[block.part] is not ZERO:
                yield _Entry(target, (block,), weights[block.part] * block.value)
    if not request.matrices:
        return
    pairs = [pair for pair in itertools.combinations_with_replacement(design.blocks, 2) if not in_udf.issuperset(pair)]
    if within_terms:
        pairs = [each for pair in pairs for each in _within_one_term(design, *pair)]
    # A product is written in one order, so that its sum is taken once for all the pairs of blocks that have it.
    order = {value: rank for rank, value in enumerate(dict.fromkeys(block.value for block in design.blocks))}
    for target, square in enumerate(request.matrices):
        for a, b in pairs:
            first, second = sorted((a.value, b.value), key=lambda value: (value is ONE, order.get(value, -1)))
            if square[a.part][b.part] is not ZERO:
                yield _Entry(target, (a, b), square[a.part][b.part] * first * second)


def _within_one_term(design: Design, a: Block, b: Block) -> list[tuple[Block, Block]]:
    """Return pairs of blocks that give the product of two blocks without grouping by both blocks' factors.

    The smaller block becomes dummy columns, so that a site need not release a small cell of the two crossed.
    """
    small, large = sorted((a, b), key=lambda block: block.columns.size)
    if set(small.factors) <= set(large.factors) or set(large.factors) <= set(small.factors):
        return [(a, b)]
    return [(dummy, large) for dummy in design.dummies(small)]


def _gram_in_udf(rows: Rows, design: Design, request: Request, stack: ExitStack) -> tuple[Gram | None, Aggregates]:
    """Register a UDF that sums the products of many numeric columns, and return it with the aggregate that feeds it.

    Return None and no aggregate if the columns are few, or if no UDF may be used.
    """
    plain = [block for block in design.blocks if not block.factors and block.part == 0]
    if len(plain) < FEWEST_UDF_COLUMNS or not request.matrices or rows.pushdown:
        return None, {}
    gram = Gram(plain, len(request.vectors))
    handle = stack.enter_context(rows.engine.serving(gram.add))
    if handle is None:
        return None, {}
    group = integer(0) if request.by is None else request.by
    weights = [vector[0] for vector in request.vectors] + [square[0][0] for square in request.matrices]
    x = call("struct", *(block.value for block in plain))
    return gram, {"gram": ("SUM", call(GRAM, integer(handle), group, x, *weights))}


class _Query:
    """One planned GROUP BY of a request, which runs itself and adds its result to the vectors and matrices."""

    def __init__(self, design: Design, request: Request, plan: QueryPlan, entries: Sequence[_Entry]) -> None:
        self.design, self.request, self.plan = design, request, plan
        self.entries = [entry for entry in entries if Tier.of(entry.blocks) in plan.tiers]
        terms = dict.fromkeys(entry.term for entry in self.entries)
        self.aliases = {term: f"s{index}" for index, term in enumerate(terms)}
        shared = {"grp": request.by} if plan.by_group and request.by is not None else {}
        cells = {f"k{index}": design.cell(factors) for index, factors in enumerate(plan.sets) if factors}
        self.keys = shared | cells
        self.sets = [[*shared, name] for name in cells]

    def run(self, rows: Rows, totals: Aggregates, activity: str, with_roots: bool = False) -> dict[str, Array]:
        aggregates = {**totals, **{alias: ("SUM", term) for term, alias in self.aliases.items()}}
        root, names = self.request.root, list(self.request.totals)
        if root is not None and with_roots and self.request.groups <= _MOST_GROUPS_IN_UDF:
            with rows.engine.serving(lambda *sums: root(dict(zip(names, sums, strict=True)))) as handle:
                if handle is not None:
                    query = self._with_roots(rows.grouped(aggregates, self.keys, self.sets), handle)
                    return rows.run(query, activity, len(self.plan.sets))
        if self.sets and rows.dialect.groups_by_one_key and not rows.min_rows and rows.n_distinct_rows is None:
            return self._by_one_key(rows, aggregates, activity)
        return rows.aggregate(aggregates, self.keys, activity, self.sets, self.request.pool)

    def _by_one_key(self, rows: Rows, aggregates: Aggregates, activity: str) -> dict[str, Array]:
        """Return what the GROUPING SETS would, from a plain GROUP BY in which each row comes once for each set.

        PostgreSQL runs only the plain form in parallel. Its key numbers the cells of all the sets in turn, and all of
        those again for each value of the request's `by`.
        """
        names = [name for name in self.keys if name != "grp"]
        starts = np.cumsum([0, *map(self.design.cell_count, self.plan.sets)])
        numbers = [self.keys[name] + integer(start) for name, start in zip(names, starts, strict=False)]
        if "grp" in self.keys:
            numbers = [self.keys["grp"] * integer(starts[-1]) + number for number in numbers]
        key = numbers[0] if len(numbers) == 1 else call("unnest", call("list", *numbers))
        repeated = replace(rows, size=None if rows.size is None else rows.size * len(numbers))
        found = repeated.aggregate(aggregates, {"k": key}, activity)
        if np.isnan(found["k"]).any():
            raise changed_source()
        group, number = np.divmod(found.pop("k"), starts[-1])
        owner = np.searchsorted(starts, number, side="right") - 1
        cells = {name: np.where(owner == index, number - starts[index], np.nan) for index, name in enumerate(names)}
        return found | cells | ({"grp": group} if "grp" in self.keys else {})

    def totals(self, found: Mapping[str, Array]) -> Moments:
        """Return the request's totals from a query's result, with vectors and matrices of zeros to be filled.

        Each has a spare last column, which takes the levels that have no coefficient.
        """
        request, size = self.request, self.design.size + 1
        labels, group = np.unique(found.get("grp", np.zeros(len(found["n_rows"]))), return_inverse=True)
        rows, _ = self._cells(found, 0)
        operations = {name: operation for name, (operation, _) in request.totals.items()} | {
            "n_rows": "SUM",
            "root": "MAX",
        }
        totals = {
            name: roll_up(operation, found[name][rows], group[rows], len(labels))
            for name, operation in operations.items()
            if name in found
        }
        vectors = [np.zeros((len(labels), size)) for _ in request.vectors]
        matrices = [np.zeros((len(labels) if request.matrices_by_group else 1, size, size)) for _ in request.matrices]
        return Moments(labels.astype(np.int64), totals, vectors, matrices)

    def add_entries(self, found: Mapping[str, Array], sums: Moments) -> None:
        """Add each SUM in a query's result to the entries of the vectors and matrices that its levels stand for."""
        group = np.searchsorted(sums.groups, found["grp"]) if "grp" in found else np.zeros(len(found["n_rows"]), int)
        cells = [self._cells(found, index) for index in range(len(self.plan.sets))]
        owners = [group[rows] for rows, _ in cells]
        for entry in self.entries:
            (rows, levels), own = next(
                pair for pair in zip(cells, owners, strict=True) if entry.factors <= pair[0][1].keys()
            )
            places = [block.columns[tuple(levels[factor] for factor in block.factors)] for block in entry.blocks]
            values = found[self.aliases[entry.term]][rows]
            if len(places) == 1:
                vector = sums.vectors[entry.target]
                np.add.at(vector.reshape(-1), own * vector.shape[1] + places[0], values)  # add.at is fastest in 1-D.
                continue
            own = own if self.request.matrices_by_group else np.zeros_like(own)
            np.add.at(sums.matrices[entry.target], (own, *places), values)
            if entry.blocks[0] is not entry.blocks[1]:
                np.add.at(sums.matrices[entry.target], (own, *places[::-1]), values)

    def _cells(self, found: Mapping[str, Array], index: int) -> tuple[Array, dict[int, Array]]:
        """Return the rows of a query's result that belong to one grouping set, and each factor's level on them."""
        factors = self.plan.sets[index]
        if not factors:
            return np.flatnonzero(found["n_rows"]), {}
        rows = np.flatnonzero(~np.isnan(found[f"k{index}"]))
        try:
            levels = np.unravel_index(found[f"k{index}"][rows].astype(np.int64), self.design.shape(factors))
        except ValueError:
            raise changed_source() from None
        return rows, dict(zip(factors, levels, strict=True))

    def _with_roots(self, query: exp.Select, handle: int) -> exp.Select:
        """Return the query with a column `root`, which a UDF computes in the database from each group's totals."""
        rolled = (cast(function(operation, name), "double") for name, (operation, _) in self.request.totals.items())
        roots = select(
            {"grp": "grp", "root": function(SCORE_ROOT, str(handle), *rolled)},
            "sqlglm_cells",
            ["k0 IS NOT NULL"] if self.sets else [],
            [["grp"]],
        )
        joined = select(ALL, "sqlglm_cells").join(subquery(roots, "roots"), using=["grp"], copy=False)
        cells = exp.CTE(this=query, alias=exp.TableAlias(this=node("sqlglm_cells")), materialized=True)
        joined.set("with_", exp.With(expressions=[cells]))
        return joined
