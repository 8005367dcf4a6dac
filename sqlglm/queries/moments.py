"""Sums of the form sum(v), X'v and X'WX, in one GROUP BY.

A factor is never expanded into dummy columns. The query groups by it and sums only the numeric parts; the
sums of each group are then added to the entries that its levels stand for.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np
from sqlglot import exp

from sqlglm.algebra import ONE, ZERO, Array, Expr, call, integer
from sqlglm.engines.duckdb_udfs import GRAM, SCORE_ROOT
from sqlglm.families.base import Square
from sqlglm.formula.design import Block, Design
from sqlglm.queries.gram import WIDE, Gram
from sqlglm.queries.local import LocalRows
from sqlglm.queries.rows import Aggregates, Rows, roll_up
from sqlglm.queries.trees import ALL, cast, function, node, select, subquery

_MAX_CELLS = 150_000  # groups in one grouping set, beyond which smaller sets are cheaper


@dataclass(frozen=True)
class Request:
    totals: Aggregates = field(default_factory=dict)
    vectors: Sequence[Sequence[Expr]] = ()  # for each X'v, v for each linear predictor
    matrices: Sequence[Square] = ()  # for each X'WX, W for each pair of linear predictors
    by: Expr | None = None  # an integer; every sum is taken for each of its values
    pool: int = 0  # see Rows.aggregate
    groups: int = 1  # about how many values `by` takes
    root: Callable[[Mapping[str, Array]], Array] | None = None  # of each group's totals, run as a UDF


@dataclass(frozen=True)
class Moments:
    """The first axis of every array runs over the groups."""

    groups: Array
    totals: dict[str, Array]
    vectors: list[Array]
    matrices: list[Array]


@dataclass(frozen=True)
class _Entry:
    """One sum of the query, and the blocks of a vector or matrix that it fills."""

    target: int
    blocks: tuple[Block, ...]
    alias: str

    @property
    def factors(self) -> frozenset[int]:
        return frozenset(factor for block in self.blocks for factor in block.factors)


def moments(rows: Rows, design: Design, request: Request, activity: str) -> Moments:
    if isinstance(rows, LocalRows):
        return _in_numpy(rows, design, request)
    with ExitStack() as stack:
        plan = _Plan(rows, design, request, stack)
        handle, root = None, request.root
        if root is not None:
            serving = rows.engine.serving(lambda *totals: root(dict(zip(request.totals, totals, strict=True))))
            handle = stack.enter_context(serving)
        if handle is None:
            found = rows.aggregate(plan.aggregates, plan.keys, activity, plan.sets, request.pool)
        else:
            query = _with_roots(rows.grouped(plan.aggregates, plan.keys, plan.sets), request, plan, handle)
            found = rows.run(query, activity, len(plan.packs))
        result = plan.assemble(found)
    if request.root and handle is None:
        result.totals["root"] = request.root(result.totals)
    return result


def _in_numpy(rows: LocalRows, design: Design, request: Request) -> Moments:
    x, parts = rows.matrix(design), [design.part_of == part for part in range(design.parts)]
    sides = [x] if design.parts == 1 else [x[:, part] for part in parts]
    totals = [term for _, term in request.totals.values()]
    wanted = [*totals, *itertools.chain(*request.vectors, *itertools.chain(*request.matrices))]
    values = dict(zip(wanted, rows.values(wanted), strict=True))
    with np.errstate(all="ignore"):
        vectors = [
            np.concatenate([values[v] @ side for v, side in zip(each, sides, strict=True)]) for each in request.vectors
        ]
        matrices = [
            np.block(
                [
                    [(a.T * values[w]) @ b for w, b in zip(row, sides, strict=True)]
                    for row, a in zip(square, sides, strict=True)
                ]
            )
            for square in request.matrices
        ]
        sums = {name: values[term].sum(keepdims=True) for name, (_, term) in request.totals.items()}
    return Moments(np.zeros(1, int), sums, [each[None] for each in vectors], [each[None] for each in matrices])


def cost(design: Design, matrices: int) -> float:
    """About how long a pass takes, in units of one summed column."""
    values = len({block.value for block in design.blocks})
    pairs = values * (values + 1) / 2 if values < WIDE else 6 * values
    return 8 + 4 * len({factor for block in design.blocks for factor in block.factors}) + 2 * values + matrices * pairs


class _Plan:
    def __init__(self, rows: Rows, design: Design, request: Request, stack: ExitStack) -> None:
        if rows.min_rows and request.by is not None:  # the cells of `by` and a factor could be small
            design = replace(design, blocks=tuple(each for block in design.blocks for each in design.dummies(block)))
        self.design, self.request = design, request
        self.aggregates = dict(request.totals)
        self._aliases: dict[Expr, str] = {}
        self.entries: list[_Entry] = []
        self.gram = self._send_to_udf(rows, stack)
        in_udf = set(self.gram.blocks if self.gram else ())
        for target, weights in enumerate(request.vectors):
            for block in design.blocks:
                if block not in in_udf:
                    self._add(target, (block,), weights[block.part] * block.value)
        order = {value: rank for rank, value in enumerate(dict.fromkeys(block.value for block in design.blocks))}
        pairs = (
            [pair for pair in itertools.combinations_with_replacement(design.blocks, 2) if not in_udf.issuperset(pair)]
            if request.matrices
            else []
        )
        if rows.min_rows:
            pairs = [each for pair in pairs for each in _within_one_term(design, *pair)]
        for target, square in enumerate(request.matrices):
            for a, b in pairs:
                first, second = sorted((a.value, b.value), key=lambda value: (value is ONE, order.get(value, -1)))
                self._add(target, (a, b), square[a.part][b.part] * first * second)
        needs = {entry.factors for entry in self.entries}
        self.packs = _pack(needs, design, rows.cells, math.inf if rows.min_rows else request.groups)
        shared = {} if request.by is None else {"grp": request.by}
        cells = {f"k{index}": design.cell(pack) for index, pack in enumerate(self.packs) if pack}
        self.keys = shared | cells
        self.sets = [[*shared, name] for name in cells]

    def _add(self, target: int, blocks: tuple[Block, ...], term: Expr) -> None:
        if term is not ZERO:
            alias = self._aliases.setdefault(term, f"s{len(self._aliases)}")
            self.aggregates[alias] = ("SUM", term)
            self.entries.append(_Entry(target, blocks, alias))

    def _send_to_udf(self, rows: Rows, stack: ExitStack) -> Gram | None:
        request = self.request
        plain = [block for block in self.design.blocks if not block.factors and block.part == 0]
        if len(plain) < WIDE or not request.matrices:
            return None
        gram = Gram(plain, len(request.vectors))
        handle = stack.enter_context(rows.engine.serving(gram.add))
        if handle is None:
            return None
        group = integer(0) if request.by is None else request.by
        weights = [vector[0] for vector in request.vectors] + [square[0][0] for square in request.matrices]
        x = call("struct", *(block.value for block in plain))
        self.aggregates["gram"] = ("SUM", call(GRAM, integer(handle), group, x, *weights))
        return gram

    def assemble(self, result: Mapping[str, Array]) -> Moments:
        size, request = self.design.size, self.request
        labels, group = np.unique(result.get("grp", np.zeros(len(result["n_rows"]))), return_inverse=True)
        found = [self._cells(result, index) for index in range(len(self.packs))]
        # One spare row and column take the sums of the levels that have no coefficient.
        vectors = [np.zeros((len(labels), size + 1)) for _ in request.vectors]
        matrices = [np.zeros((len(labels), size + 1, size + 1)) for _ in request.matrices]
        for entry in self.entries:
            rows, levels = next(pair for pair in found if entry.factors <= pair[1].keys())
            places = [block.columns[tuple(levels[factor] for factor in block.factors)] for block in entry.blocks]
            sums = result[entry.alias][rows]
            if len(places) == 1:
                np.add.at(vectors[entry.target], (group[rows], places[0]), sums)
                continue
            np.add.at(matrices[entry.target], (group[rows], *places), sums)
            if entry.blocks[0] is not entry.blocks[1]:
                np.add.at(matrices[entry.target], (group[rows], *places[::-1]), sums)
        if self.gram:
            self.gram.fill(labels, vectors, matrices)
        first = found[0][0]
        kinds = {name: kind for name, (kind, _) in request.totals.items()} | {"n_rows": "SUM", "root": "MAX"}
        totals = {
            name: roll_up(kind, result[name][first], group[first], len(labels))
            for name, kind in kinds.items()
            if name in result
        }
        return Moments(
            labels.astype(np.int64), totals, [v[:, :-1] for v in vectors], [m[:, :-1, :-1] for m in matrices]
        )

    def _cells(self, result: Mapping[str, Array], index: int) -> tuple[Array, dict[int, Array]]:
        """The rows of the result that belong to a grouping set, and the level of each factor on them."""
        pack = self.packs[index]
        if not pack:
            return np.flatnonzero(result["n_rows"]), {}
        rows = np.flatnonzero(~np.isnan(result[f"k{index}"]))
        levels = np.unravel_index(result[f"k{index}"][rows].astype(np.int64), self.design.shape(pack))
        return rows, dict(zip(pack, levels, strict=True))


def _within_one_term(design: Design, a: Block, b: Block) -> list[tuple[Block, Block]]:
    """The pair, in a form that needs no groups finer than one term's own cells."""
    small, large = sorted((a, b), key=lambda block: block.columns.size)
    if set(small.factors) <= set(large.factors) or set(large.factors) <= set(small.factors):
        return [(a, b)]
    return [(dummy, large) for dummy in design.dummies(small)]


def _pack(needs: set[frozenset[int]], design: Design, cells: float, groups: float) -> list[tuple[int, ...]]:
    """Sets of factors to group by, such that each set that a sum needs lies within one."""

    grid, everything = design.grid, frozenset[int]().union(*needs)
    if cells * groups <= _MAX_CELLS and grid(everything) < 2**53:
        return [tuple(sorted(everything))]
    packs: list[frozenset[int]] = []
    for need in sorted(needs, key=lambda factors: (-grid(factors), sorted(factors))):
        if not any(need <= pack for pack in packs):
            fitting = [pack for pack in packs if grid(pack | need) * groups <= _MAX_CELLS / 4]
            host = min(fitting, key=lambda pack: len(need - pack), default=frozenset())
            packs = [pack for pack in packs if pack != host] + [host | need]
    return [tuple(sorted(pack)) for pack in packs] or [()]


def _with_roots(query: exp.Select, request: Request, plan: _Plan, handle: int) -> exp.Select:
    """The query, with the UDF's value for each group joined on."""
    rolled = (cast(function(kind, name), "double") for name, (kind, _) in request.totals.items())
    roots = select(
        {"grp": "grp", "root": function(SCORE_ROOT, str(handle), *rolled)},
        "sqlglm_cells",
        ["k0 IS NOT NULL"] if plan.sets else [],
        [["grp"]],
    )
    joined = select(ALL, "sqlglm_cells").join(subquery(roots, "roots"), using=["grp"], copy=False)
    cells = exp.CTE(this=query, alias=exp.TableAlias(this=node("sqlglm_cells")), materialized=True)
    joined.set("with_", exp.With(expressions=[cells]))
    return joined
