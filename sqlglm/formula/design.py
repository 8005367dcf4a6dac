"""Terms to design columns, coded as R codes them.

No column is ever built. A term is a Block: a numeric value, and a table that says which coefficient each
combination of factor levels uses.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, integer, lookup, total
from sqlglm.errors import SqlglmError
from sqlglm.formula.terms import MAX_COLUMNS

Level = str | int | float | bool
INTERCEPT = "(Intercept)"
_MAX_PAIRS = 2_000_000


@dataclass(frozen=True)
class Predictor:
    """A variable on the right-hand side. A factor's input column holds its level's position."""

    name: str
    input: str
    levels: tuple[Level, ...] | None = None
    centre: float = 0.0

    @property
    def value(self) -> Expr:
        return column(self.input) - self.centre

    @property
    def size(self) -> int:
        return len(self.levels or ())


@dataclass(frozen=True)
class Equation:
    """The terms of one linear predictor, each a tuple of positions in the list of predictors."""

    terms: tuple[tuple[int, ...], ...] = ()
    intercept: bool = True
    prefix: str = ""


@dataclass(frozen=True, eq=False)
class Block:
    part: int  # which linear predictor it belongs to
    factors: tuple[int, ...]
    numerics: tuple[int, ...]
    columns: Array  # one axis a factor; the coefficient's position, or -1 for none
    value: Expr


@dataclass(frozen=True, eq=False)
class Design:
    predictors: tuple[Predictor, ...]
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    parts: int = 1

    @property
    def size(self) -> int:
        return len(self.names)

    @cached_property
    def part_of(self) -> Array:
        """For each column, the linear predictor that it belongs to."""
        parts = np.zeros(self.size, int)
        for block in self.blocks:
            parts[block.columns[block.columns >= 0]] = block.part
        return parts

    def cell(self, factors: Sequence[int]) -> Expr:
        """The row's position in the grid of these factors' levels, in C order."""
        position = column(self.predictors[factors[0]].input)
        for index in factors[1:]:
            factor = self.predictors[index]
            position = position * integer(factor.size) + column(factor.input)
        return position

    def shape(self, factors: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.predictors[index].size for index in factors)

    def linear(self, coefficients: Array, part: int = 0) -> Expr:
        """x'b, with each factor's coefficient looked up."""
        padded = np.append(coefficients, 0.0)
        return total(
            (lookup(padded[block.columns], self.cell(block.factors)) if block.factors else padded[block.columns])
            * block.value
            for block in self.blocks
            if block.part == part
        )

    def linear_by(self, coefficients: Array, index: Expr) -> Expr:
        """x'b, where b is the row `index` of a matrix."""
        padded, terms = np.pad(coefficients, ((0, 0), (0, 1))), []
        for block in self.blocks:
            place = index * integer(block.columns.size) + self.cell(block.factors) if block.factors else index
            terms.append(lookup(padded[:, block.columns], place) * block.value)
        return total(terms)

    def quadratic(self, matrix: Array, weights: Sequence[Sequence[Expr]]) -> Expr:
        """x'Ax for a symmetric A, with the terms of each pair of linear predictors weighted."""
        padded, sums = np.pad(matrix, (0, 1)), defaultdict(list)
        blocks = [block for block in self.blocks if block.part < len(weights)]
        for a, b in itertools.combinations_with_replacement(blocks, 2):
            factors = tuple(dict.fromkeys(a.factors + b.factors))
            if math.prod(self.shape(factors)) > _MAX_PAIRS:
                raise SqlglmError(
                    f"This needs a number for each pair of two terms' levels, and the limit is {_MAX_PAIRS:,}."
                )
            levels = dict(zip(factors, np.indices(self.shape(factors)), strict=True))
            entries = padded[tuple(each.columns[tuple(levels[f] for f in each.factors)] for each in (a, b))]
            entries = entries * (1 if a is b else 2)
            sums[a, b.part].append((lookup(entries, self.cell(factors)) if factors else entries) * b.value)
        pairs = defaultdict(list)
        for (a, part), terms in sums.items():
            pairs[a.part, part].append(a.value * total(terms))
        return total(weights[i][j] * total(terms) for (i, j), terms in pairs.items())

    def keeping(self, keep: Array) -> Design:
        """The design with only the columns marked."""
        position = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        blocks = (replace(block, columns=np.asarray(position[block.columns])) for block in self.blocks)
        names = tuple(itertools.compress(self.names, keep))
        return replace(self, blocks=tuple(block for block in blocks if block.columns.max() >= 0), names=names)


def build_design(predictors: Sequence[Predictor], equations: Sequence[Equation]) -> Design:
    blocks: list[Block] = []
    names: list[str] = []
    for part, equation in enumerate(equations):
        for term, first_levels in _coded_terms(predictors, equation):
            factors = tuple(first_levels)
            levels = [range(first_levels[index], predictors[index].size) for index in factors]
            _check_size(len(names), math.prod(map(len, levels)), [predictors[index] for index in term])
            columns = np.full([predictors[index].size for index in factors], -1)
            for backwards in itertools.product(*reversed(levels)):  # the first factor varies fastest
                columns[backwards[::-1]] = len(names)
                names.append(
                    equation.prefix + _name(predictors, term, dict(zip(factors, backwards[::-1], strict=True)))
                )
            numerics = tuple(index for index in term if index not in first_levels)
            value = math.prod((predictors[index].value for index in numerics), start=ONE)
            blocks.append(Block(part, factors, numerics, columns, value))
    name, count = Counter(names).most_common(1)[0] if names else ("", 0)
    if count > 1:
        raise SqlglmError(f"Two design columns would be named {name!r}. Write each factor one way throughout.")
    return Design(tuple(predictors), tuple(blocks), tuple(names), len(equations))


def level_name(level: Level) -> str:
    if isinstance(level, bool):
        return str(level).lower()
    return str(int(level)) if isinstance(level, float) and level.is_integer() and abs(level) < 1e15 else str(level)


def _coded_terms(predictors: Sequence[Predictor], equation: Equation) -> list[tuple[tuple[int, ...], dict[int, int]]]:
    """Each term, with the first level of each factor that gets a column.

    R's rule: a factor drops its first level when an earlier term holds the rest of this term. With no
    intercept, the first factor that would drop it keeps it.
    """
    coded: list[tuple[tuple[int, ...], dict[int, int]]] = [((), {})] if equation.intercept else []
    spanned = equation.intercept
    holders: dict[int, set[int]] = {index: set() for index in range(len(predictors))}
    for position, term in enumerate(equation.terms):
        first_levels = {}
        for index in (index for index in term if predictors[index].levels is not None):
            rest = [holders[other] for other in term if other != index]
            drops = predictors[index].size > 1 and (not rest or bool(set.intersection(*rest)))
            first_levels[index] = int(drops and spanned)
            spanned = spanned or drops
        coded.append((term, first_levels))
        for index in term:
            holders[index].add(position)
    return coded


def _name(predictors: Sequence[Predictor], term: Sequence[int], cell: dict[int, int]) -> str:
    pieces = []
    for index in term:
        name, levels = predictors[index].name, predictors[index].levels
        pieces.append(name if levels is None else f"{name}[{level_name(levels[cell[index]])}]")
    return ":".join(pieces) or INTERCEPT


def _check_size(before: int, added: int, term: Sequence[Predictor]) -> None:
    if before + added > MAX_COLUMNS:
        raise SqlglmError(
            f"The term {':'.join(predictor.name for predictor in term)!r} adds {added:,} columns, which takes the "
            f"design past the limit of {MAX_COLUMNS:,}. Drop it, or merge rare levels."
        )
