"""The design matrix of a formula's terms, coded as R codes them.

A fit does not store the matrix. A term is a Block: a numeric value, and a table that says which coefficient each cell,
or combination of factor levels, uses. A term with several values, as a spline has, is a Block for each.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sqlglm.algebra import ONE, Array, Expr, column, evaluate, integer, lift, lookup, substitute, total, where
from sqlglm.errors import SqlglmError
from sqlglm.formula.bases import Expansion, contrast_matrix
from sqlglm.formula.terms import MAX_COLUMNS

Level = str | int | float | bool
Numeric = tuple[int, int]  # a predictor's position, and which of its numeric columns, counting from 1
INTERCEPT = "(Intercept)"
# The most cells that two terms' factors may have together in `quadratic`, which writes a number for each into its SQL
_MAX_LEVEL_PAIRS = 2_000_000
# Small factors share one lookup table, which saves work on each row, while they have at most this many cells together.
MOST_MERGED_CELLS = 2_048


@dataclass(frozen=True)
class Predictor:
    """A variable on a formula's right-hand side: a number, a basis of a number, or a factor.

    `input` names the column that a pass reads for it. For a factor, that column holds the position of the row's level.
    """

    name: str
    input: str
    levels: tuple[Level, ...] | None = None
    centre: float = 0.0
    expansion: Expansion | None = None
    contrast: str | None = None  # sum, poly or helmert; None for a number, or for a factor with treatment coding
    drops_reference: bool = False  # whether the first level has no column in any term, as in fixest's i()

    @property
    def size(self) -> int:
        """Return the number of a factor's levels, or 0 for a numeric predictor."""
        return len(self.levels or ())

    @property
    def is_smooth(self) -> bool:
        return self.expansion is not None and self.expansion.kind == "s"

    def power(self, number: int) -> int | None:
        """Return k if the predictor's column `number`, from 1, is just its input to the power k, and otherwise None."""
        return None if self.levels else self.expansion.power(number) if self.expansion else 1

    @cached_property
    def columns(self) -> dict[str, Expr]:
        """Return the predictor's numeric columns by name: its centred value, its basis's columns, or its contrasts."""
        x = column(self.input)
        if self.contrast:
            matrix, labels = contrast_matrix(self.contrast, self.size)
            return {f"{self.name}[{label}]": lookup(each, x) for label, each in zip(labels, matrix.T, strict=True)}
        if self.expansion is None:
            return {self.name: x - self.centre}
        return {
            f"{self.name}[{number}]": value if self.power(number) is None else (x - self.centre) ** number
            for number, value in enumerate(self.expansion.columns(x), 1)
        }

    def value(self, number: int) -> Expr:
        """Return the expression for the predictor's numeric column `number`, counting from 1."""
        return list(self.columns.values())[number - 1]


@dataclass(frozen=True)
class Equation:
    """The terms of one linear predictor. Each term is a tuple of positions in the list of predictors.

    `prefix` is put before the name of each of its columns.
    """

    terms: tuple[tuple[int, ...], ...] = ()
    intercept: bool = True
    prefix: str = ""


@dataclass(frozen=True, eq=False)
class Block:
    """The design columns of one term that share a numeric value.

    On each row, the column for the row's cell of `factors` equals `value`, and the block's other columns are zero.
    """

    part: int  # the linear predictor that it belongs to
    # Positions in the design's predictors
    factors: tuple[int, ...]
    # The numeric columns whose product is `value`
    numerics: tuple[Numeric, ...]
    columns: Array  # each cell's position in the design, or -1 if it has no column; one axis for each factor
    value: Expr
    term: int | None  # its position among its part's terms; None for the intercept


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix, held as blocks of expressions.

    `names` are the names of its columns, and `parts` is the number of its linear predictors.
    """

    predictors: tuple[Predictor, ...]
    blocks: tuple[Block, ...]
    names: tuple[str, ...]
    parts: int = 1
    # For each factor that is computed and not read from an input, the expression for the position of the row's level.
    computed: Mapping[int, Expr] = field(default_factory=dict)

    def code(self, factor: int) -> Expr:
        """Return the expression for the position of a row's level among the factor's levels."""
        return self.computed.get(factor, column(self.predictors[factor].input))

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def numeric_columns(self) -> int:
        """Return the number of columns, other than intercepts, that involve no factor's dummies."""
        return sum(not block.factors and block.term is not None for block in self.blocks)

    @cached_property
    def part_of(self) -> Array:
        """Return, for each column, the index of the linear predictor that it belongs to."""
        parts = np.zeros(self.size, int)
        for block in self.blocks:
            parts[block.columns[block.columns >= 0]] = block.part
        return parts

    @cached_property
    def is_smooth(self) -> Array:
        """Return a mask of the columns that belong to a smooth."""
        own = (block for block in self.blocks if any(self.predictors[index].is_smooth for index, _ in block.numerics))
        return np.isin(np.arange(self.size), [place for block in own for place in block.columns.ravel()])

    def columns(self) -> list[Expr]:
        """Return an expression for each column's value, dummies included. This suits only a design with few columns."""
        return [self.linear(unit, part) for unit, part in zip(np.eye(self.size), self.part_of, strict=True)]

    def cell(self, factors: Sequence[int]) -> Expr:
        """Return the expression for the index of a row's cell of the given factors. The last factor varies fastest."""
        position = self.code(factors[0])
        for index in factors[1:]:
            position = position * integer(self.predictors[index].size) + self.code(index)
        return position

    def shape(self, factors: Sequence[int]) -> tuple[int, ...]:
        """Return the number of levels of each of the given factors."""
        return tuple(self.predictors[index].size for index in factors)

    @cached_property
    def factors(self) -> tuple[int, ...]:
        """Return the positions of the predictors that some block codes as dummies."""
        return _factors_of(self.blocks)

    @property
    def inputs(self) -> list[Expr]:
        """Return the expressions that a pass needs on each row: each factor's code, and each block's value."""
        return [*map(self.code, self.factors), *(block.value for block in self.blocks)]

    def linear(self, coefficients: Array, part: int = 0, merged: bool = False) -> Expr:
        """Return the expression for x'b in the linear predictor `part`. A factor's coefficients become a lookup.

        With `merged`, several small factors share one lookup table.
        """
        padded = np.append(coefficients, 0.0)
        lookups = self._merged_lookups if merged else [self._lookup([block]) for block in self.blocks]
        splines: dict[int, dict[int, float]] = defaultdict(dict)
        terms = []
        for first, factors, columns in (each for each in lookups if each[0].part == part):
            entries = padded[columns].sum(axis=0)
            if not factors and self.is_piecewise(first):
                splines[first.numerics[0][0]][first.numerics[0][1]] = entries
            else:
                terms.append(self._looked_up(entries, factors) * first.value)
        for index, weights in splines.items():  # A spline's columns are summed as one piecewise polynomial.
            predictor = self.predictors[index]
            assert predictor.expansion is not None
            row = [weights.get(number, 0.0) for number in range(1, predictor.expansion.size + 1)]
            terms += predictor.expansion.curves(column(predictor.input), np.array([row]))
        return total(terms)

    def is_piecewise(self, block: Block) -> bool:
        """Return whether a block's value is one piecewise-polynomial column of a spline, times no other number."""
        if len(block.numerics) != 1:
            return False
        predictor, number = self.predictors[block.numerics[0][0]], block.numerics[0][1]
        is_spline = predictor.expansion is not None and bool(predictor.expansion.knots)
        return is_spline and predictor.power(number) is None and block.value is predictor.value(number)

    def matrix(self, inputs: Mapping[str, Any], rows: int) -> Array:
        """Return the dense design matrix, dummies included, of a few rows whose input columns are given as arrays."""
        x, values = np.zeros((rows, self.size + 1)), evaluate([block.value for block in self.blocks], **inputs)
        for block, value in zip(self.blocks, values, strict=True):
            x[np.arange(rows), block.columns[tuple(inputs[self.predictors[f].input] for f in block.factors)]] = value
        return x[:, :-1]

    def columns_of_term(self, part: int, term: int) -> Array:
        """Return the sorted positions of the columns of one term of the linear predictor `part`."""
        own = [block.columns.ravel() for block in self.blocks if (block.part, block.term) == (part, term)]
        return np.setdiff1d(np.concatenate([*own, [-1]]), -1)

    def bundles(self, blocks: Iterable[Block], most_cells: int) -> list[list[Block]]:
        """Group blocks that can share one lookup table, and return the groups.

        The blocks of a group have one numeric value and one linear predictor, and their factors have at most
        `most_cells` cells together. A larger block is a group by itself.
        """
        bundles: list[list[Block]] = []
        for block in sorted(blocks, key=lambda block: -block.columns.size):
            alike = (each for each in bundles if each[0].value is block.value and each[0].part == block.part)
            host = next((each for each in alike if self.cell_count(_factors_of([*each, block])) <= most_cells), None)
            if host is None:
                bundles.append([block])
            else:
                host.append(block)
        return bundles

    @cached_property
    def _merged_lookups(self) -> list[tuple[Block, tuple[int, ...], Array]]:
        return [self._lookup(bundle) for bundle in self.bundles(self.blocks, MOST_MERGED_CELLS)]

    def _lookup(self, bundle: Sequence[Block]) -> tuple[Block, tuple[int, ...], Array]:
        """Return what a lookup for a group of blocks needs: the first block, all their factors, and a table of columns.

        The table has the design column that each block uses in each cell of those factors.
        """
        factors = _factors_of(bundle)
        places = (np.broadcast_to(self.columns_by_cell(block, factors), self.shape(factors)) for block in bundle)
        return bundle[0], factors, np.array(list(places))

    def cell_count(self, factors: Iterable[int]) -> int:
        """Return the number of combinations of the given factors' levels."""
        return math.prod(self.shape(list(factors)))

    def columns_by_cell(self, block: Block, factors: Sequence[int]) -> Array:
        """Return the design column that a block uses in each cell of `factors`, which must include the block's own."""
        levels = dict(zip(factors, np.indices(self.shape(factors)), strict=True))
        return block.columns[tuple(levels[factor] for factor in block.factors)]

    def _looked_up(self, entries: Any, factors: Sequence[int], index: Expr | None = None) -> Expr:
        """Return the expression that picks from `entries` the entry for a row's cell of the given factors.

        With `index`, `entries` has a further first axis, along which that expression chooses.
        """
        if index is not None:
            return lookup(entries, index * integer(self.cell_count(factors)) + self.cell(factors) if factors else index)
        return lookup(entries, self.cell(factors)) if factors else lift(entries)

    def dummies(self, block: Block) -> list[Block]:
        """Split a block into a numeric block for each of its columns, for a pass that may not group by factors."""
        if not block.factors:
            return [block]
        cell = self.cell(block.factors)
        return [
            replace(
                block, factors=(), columns=np.asarray(place), value=where(cell.equals(integer(index)), block.value, 0)
            )
            for index, place in enumerate(block.columns.ravel())
            if place >= 0
        ]

    def linear_by(self, coefficients: Array, index: Expr, part: int = 0) -> Expr:
        """Return the expression for x'b, where b is the row of `coefficients` that the expression `index` picks."""
        padded, blocks = np.pad(coefficients, ((0, 0), (0, 1))), (each for each in self.blocks if each.part == part)
        return total(self._looked_up(padded[:, each.columns], each.factors, index) * each.value for each in blocks)

    def quadratic(self, matrix: Array, weights: Sequence[Sequence[Expr]], index: Expr | None = None) -> Expr:
        """Return the expression for x'Ax, where x is a row of the design and A is the symmetric `matrix`.

        The products of columns from linear predictors i and j are multiplied by `weights[i][j]`. With `index`, `matrix`
        is a stack of matrices, and that expression picks each row's own.
        """
        self.check_pairs()
        padded, sums = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, 1)] * 2), defaultdict(list)
        blocks = [block for block in self.blocks if block.part < len(weights)]
        for a, b in itertools.combinations_with_replacement(blocks, 2):
            factors = _factors_of([a, b])
            entries = padded[..., self.columns_by_cell(a, factors), self.columns_by_cell(b, factors)]
            sums[a, b.part].append(self._looked_up(entries * (1 if a is b else 2), factors, index) * b.value)
        pairs = defaultdict(list)
        for (a, part), terms in sums.items():
            pairs[a.part, part].append(a.value * total(terms))
        return total(weights[i][j] * total(terms) for (i, j), terms in pairs.items())

    def check_pairs(self) -> None:
        """Refuse a design in which two terms have too many combinations of levels for x'Ax to be written as lookups."""
        pairs = itertools.combinations([block for block in self.blocks if block.factors], 2)
        if any(self.cell_count(_factors_of(pair)) > _MAX_LEVEL_PAIRS for pair in pairs):
            raise SqlglmError(
                f"This needs a number for each pair of two terms' levels, and the limit is {_MAX_LEVEL_PAIRS:,}. "
                "Merge rare levels."
            )

    def with_inputs(self, changed: Mapping[str, Expr]) -> Design:
        """Return the design with some input columns replaced by expressions, such as a variable held at one value.

        A factor's replacement must be the position of one level, or another input column. A block that uses no changed
        input is kept as it is.
        """
        moved = {i: changed[each.input] for i, each in enumerate(self.predictors) if each.input in changed}
        others = {i: replace(self.predictors[i], input=new.value) for i, new in moved.items() if new.op == "column"}
        places = {index: len(self.predictors) + place for place, index in enumerate(others)}
        values = substitute(
            [block.value for block in self.blocks], {column(name): new for name, new in changed.items()}
        )
        blocks = []
        for block, value in zip(self.blocks, values, strict=True):
            if moved.keys() & {*block.factors, *dict(block.numerics)}:
                fixed = {f: moved[f].value for f in block.factors if f in moved and f not in others}
                columns = np.asarray(block.columns[tuple(fixed.get(f, slice(None)) for f in block.factors)])
                factors = tuple(places.get(f, f) for f in block.factors if f not in fixed)
                block = replace(block, factors=factors, columns=columns, value=value)
            blocks += [block] if block.columns.max() >= 0 else []
        return replace(self, predictors=(*self.predictors, *others.values()), blocks=tuple(blocks))

    def keeping(self, keep: Array) -> Design:
        """Return the design with only the columns for which the mask `keep` is true."""
        position = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)
        blocks = (replace(block, columns=np.asarray(position[block.columns])) for block in self.blocks)
        names = tuple(itertools.compress(self.names, keep))
        return replace(self, blocks=tuple(block for block in blocks if block.columns.max() >= 0), names=names)


NO_COLUMNS = Design((), (), ())  # for a pass that takes only totals


def _factors_of(blocks: Sequence[Block]) -> tuple[int, ...]:
    """Return the factors of the given blocks, each once, in order of first appearance."""
    return tuple(dict.fromkeys(factor for block in blocks for factor in block.factors))


def build_design(predictors: Sequence[Predictor], equations: Sequence[Equation], every_level: bool = False) -> Design:
    """Return the design of the equations' terms, with columns named and ordered as in R's model.matrix.

    With `every_level`, no factor has a reference level, so the columns are not independent.
    """
    blocks: list[Block] = []
    names: list[str] = []
    for part, equation in enumerate(equations):
        # An intercept comes first and takes the position -1, so that the terms always count from 0.
        for position, (term, first_levels) in enumerate(_coded_terms(predictors, equation), -equation.intercept):
            first_levels = dict.fromkeys(first_levels, 0) if every_level else first_levels
            # A factor with contrasts uses them in place of dummies, in a term where its first level has no column.
            factors = tuple(
                index for index, first in first_levels.items() if not (first and predictors[index].contrast)
            )
            labels = [_labels(predictors[i], first_levels[i] if i in factors else None) for i in term]
            _check_size(len(names), math.prod(map(len, labels)), [predictors[index] for index in term])
            tables: dict[tuple[Numeric, ...], Array] = {}
            for backwards in itertools.product(*reversed(labels)):  # the first variable varies fastest
                chosen = dict(zip(term, backwards[::-1], strict=True))
                numerics = tuple((index, chosen[index]) for index in term if index not in factors)
                if numerics not in tables:
                    tables[numerics] = np.full([predictors[index].size for index in factors], -1)
                tables[numerics][tuple(chosen[index] for index in factors)] = len(names)
                pieces = (own[choice] for own, choice in zip(labels, chosen.values(), strict=True))
                names.append(equation.prefix + (":".join(pieces) or INTERCEPT))
            for numerics, columns in tables.items():
                value = math.prod((predictors[index].value(number) for index, number in numerics), start=ONE)
                blocks.append(Block(part, factors, numerics, columns, value, position if term else None))
    name, count = Counter(names).most_common(1)[0] if names else ("", 0)
    if count > 1:
        raise SqlglmError(f"Two design columns would be named {name!r}. Write each factor one way throughout.")
    return Design(tuple(predictors), tuple(blocks), tuple(names), len(equations))


def level_name(level: Level) -> str:
    """Return a level as it is written in a column's name: a boolean in lower case, and a whole number with no ".0"."""
    if isinstance(level, bool):
        return str(level).lower()
    return str(int(level)) if isinstance(level, float) and level.is_integer() and abs(level) < 1e15 else str(level)


def _coded_terms(predictors: Sequence[Predictor], equation: Equation) -> list[tuple[tuple[int, ...], dict[int, int]]]:
    """Return each term, with the first level that gets a column for each of its factors: 0, or 1 if one is dropped.

    By R's rule, a factor drops its first level when it is alone in its term, or an earlier term holds the rest of the
    term. With no intercept, the first factor that would drop it keeps it. An intercept is returned first, as an empty
    term.
    """
    coded: list[tuple[tuple[int, ...], dict[int, int]]] = [((), {})] if equation.intercept else []
    spanned = equation.intercept
    holders: dict[int, set[int]] = {index: set() for index in range(len(predictors))}
    for position, term in enumerate(equation.terms):
        first_levels = {}
        for index in (index for index in term if predictors[index].levels is not None):
            rest = [holders[other] for other in term if other != index]
            drops = predictors[index].size > 1 and (not rest or bool(set.intersection(*rest)))
            first_levels[index] = int((drops and spanned) or predictors[index].drops_reference)
            spanned = spanned or drops
        coded.append((term, first_levels))
        for index in term:
            holders[index].add(position)
    return coded


def _labels(predictor: Predictor, first_level: int | None) -> dict[int, str]:
    """Return the names that a predictor gives to a term's columns.

    They are keyed by the position of each level from `first_level` on. If that is None, they are those of the
    predictor's numeric columns, keyed from 1.
    """
    if first_level is None:
        return dict(enumerate(predictor.columns, 1))
    levels = list(enumerate(predictor.levels or ()))[first_level:]
    return {place: f"{predictor.name}[{level_name(level)}]" for place, level in levels}


def _check_size(before: int, added: int, term: Sequence[Predictor]) -> None:
    """Refuse a term whose `added` columns would take a design that has `before` columns past the limit."""
    if before + added > MAX_COLUMNS:
        raise SqlglmError(
            f"The term {':'.join(predictor.name for predictor in term)!r} adds {added:,} columns, which takes the "
            f"design past the limit of {MAX_COLUMNS:,}. Drop it, or merge rare levels."
        )


def design_of(values: Sequence[Expr], parts: Iterable[int] | None = None) -> Design:
    """Return a design with a column for each expression. `parts` gives each one's linear predictor, by default 0."""
    parts = [0] * len(values) if parts is None else list(map(int, parts))
    blocks = (Block(parts[place], (), (), np.asarray(place), value, None) for place, value in enumerate(values))
    return Design((), tuple(blocks), tuple(map(str, range(len(values)))), max(parts, default=0) + 1)
