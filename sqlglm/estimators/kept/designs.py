"""The design in which a part keeps its sums is built here, with the map to it from a model's own design.

Parts differ in their levels and centres, and one may lack a reference level. So a part has a column for every level,
and for each product of numbers that another centre would call for. Any model's column is a sum of those.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.formula.bases import contrast_matrix
from sqlglm.formula.centring import MAX_CENTRED_PER_TERM
from sqlglm.formula.design import Block, Design, Equation, Level, Numeric, Predictor, build_design
from sqlglm.formula.scanner import plain_spelling
from sqlglm.formula.terms import Formula, Variable
from sqlglm.parts.part import KeptVariable, Part

# Each part holds a square matrix of its columns, which at this many takes 8 MB.
MOST_COLUMNS = 1_000
RESPONSE_KEY = "~"  # A part keeps the range of its response under this key, which no variable has.


def key_of(variable: Variable) -> str:
    """Return the name by which every part knows a variable, however its formula spelt it."""
    return plain_spelling(variable.key) + " as a factor" * variable.as_factor


def terms_of(formula: Formula) -> tuple[str, ...]:
    """Return a formula's response, terms and offsets, in a form that ignores their order and any reference levels."""
    part = formula.parts[0]
    terms = [
        " : ".join(sorted(key_of(each) + " less its reference" * each.drops_reference for each in term))
        for term in part.terms
    ]
    offsets = [key_of(each) for each in part.offsets if each != formula.exposure]
    return (*map(key_of, formula.response), "~", *sorted([*terms, *offsets, *["1"] * part.intercept]))


def united_variables(parts: Sequence[Part]) -> list[KeptVariable]:
    """Return each variable with all the parts' levels, their counts and range, and with the first one's centre."""
    by_key: dict[str, list[KeptVariable]] = {}
    for variable in (each for part in parts for each in part.about.variables):
        by_key.setdefault(variable.key, []).append(variable)
    united = []
    for own in by_key.values():
        counts: dict[Level, int] = {}
        for level, count in (pair for each in own for pair in zip(each.levels, each.counts, strict=False)):
            counts[level] = counts.get(level, 0) + count
        low, high = min(each.low for each in own), max(each.high for each in own)
        united.append(replace(own[0], levels=tuple(counts), counts=tuple(counts.values()), low=low, high=high))
    return united


@dataclass(frozen=True)
class KeyedDesign:
    """A design, with the key by which parts know each of its predictors."""

    design: Design
    keys: Sequence[str]


@dataclass(frozen=True)
class Template:
    """A template is a formula's predictors and terms, from which a design follows for any levels and centres."""

    predictors: Sequence[Predictor]
    keys: Sequence[str]
    equation: Equation

    @classmethod
    def of(cls, data: Dataset) -> Template:
        return cls(data.predictors({}), [key_of(each) for each in data.formula.predictors], data.equations[0])

    @property
    def centred(self) -> list[int]:
        """Return the positions of the predictors that a part may centre: those that are numbers, in no vast product."""
        numbers = {index for index, each in enumerate(self.predictors) if each.levels is None}
        crowded = {
            index for term in self.equation.terms if len(numbers & set(term)) > MAX_CENTRED_PER_TERM for index in term
        }
        return [index for index in sorted(numbers - crowded) if self.predictors[index].power(1)]

    def with_variables(self, variables: Sequence[KeptVariable]) -> list[Predictor]:
        """Return the predictors with the levels and centres of these variables, and with no contrasts."""
        by_key = {each.key: each for each in variables}
        found = (by_key[key] for key in self.keys)
        return [
            replace(predictor, levels=own.levels or None, centre=own.centre, contrast=None, drops_reference=False)
            for predictor, own in zip(self.predictors, found, strict=True)
        ]

    def kept_design(self, variables: Sequence[KeptVariable]) -> KeyedDesign:
        """Return the design of a part with these variables. Its columns' order does not depend on the formula's."""
        order = sorted(range(len(self.keys)), key=self.keys.__getitem__)
        centred, terms = set(self.centred), set()
        for term in self.equation.terms:
            choices = ([(order.index(index),), ()][: 1 + (index in centred)] for index in term)
            terms |= {tuple(sorted(itertools.chain(*chosen))) for chosen in itertools.product(*choices)}
        predictors = self.with_variables(variables)
        equation = Equation(tuple(sorted(terms - {()}, key=lambda term: (len(term), term))))
        design = build_design([predictors[index] for index in order], [equation], every_level=True)
        if design.size > MOST_COLUMNS:
            raise SqlglmError(
                f"With a column for every level the design has {design.size:,}, and a part whose rows differ can keep "
                f"{MOST_COLUMNS:,}. Merge rare levels, or fit the rows themselves."
            )
        return KeyedDesign(design, [self.keys[index] for index in order])


def embedding(kept: KeyedDesign, model: KeyedDesign) -> Array:
    """Return the matrix M for which, on a part's rows, the `model` design's matrix is the `kept` one's times M.

    So M turns a model's coefficients into the part's. A level that the model lacks gets a coefficient of zero.
    """
    own, other = kept.design, model.design
    places = [kept.keys.index(key) for key in model.keys]
    blocks = {(frozenset(block.factors), frozenset(block.numerics)): block for block in own.blocks}
    matrix = np.zeros((own.size, other.size + 1))  # The last column takes what the model has no column for.
    for block in other.blocks:
        contrasts = {index: number for index, number in block.numerics if other.predictors[index].contrast}
        factors = frozenset(places[index] for index in (*block.factors, *contrasts))
        for numerics, multiple in _recentred(block, other, own, places):
            source = blocks[factors, numerics]
            cells = dict(zip(source.factors, np.indices(source.columns.shape), strict=True))
            levels = {
                index: _positions(own.predictors[places[index]], other.predictors[index])[cells[places[index]]]
                for index in (*block.factors, *contrasts)
            }
            values = multiple * math.prod(positions >= 0 for positions in levels.values())
            for index, number in contrasts.items():
                predictor = other.predictors[index]
                values = values * contrast_matrix(str(predictor.contrast), predictor.size)[0][levels[index], number - 1]
            np.add.at(matrix, (source.columns, block.columns[tuple(levels[index] for index in block.factors)]), values)
    return matrix[:, :-1]


def _positions(own: Predictor, other: Predictor) -> Array:
    """Return the position of each of a factor's levels among those of `other`, or -1 where it has none."""
    places: Mapping = {level: place for place, level in enumerate(other.levels or ())}
    return np.array([places.get(level, -1) for level in own.levels or ()])


def _recentred(
    block: Block, model: Design, kept: Design, places: Sequence[int]
) -> Iterator[tuple[frozenset[Numeric], float]]:
    """Yield the products of a part's numeric columns, with their multiples, that add up to a model's block's value."""
    choices = []
    for index, number in (each for each in block.numerics if not model.predictors[each[0]].contrast):
        place, power = places[index], model.predictors[index].power(number) or 0
        shift = kept.predictors[place].centre - model.predictors[index].centre
        lower = [(less, math.comb(power, less) * shift ** (power - less)) for less in range(power) if shift]
        choices.append([((place, each), multiple) for each, multiple in [(number, 1.0), *lower]])  # binomial theorem
    for chosen in itertools.product(*choices):
        yield frozenset(each for each, _ in chosen if each[1]), math.prod(multiple for _, multiple in chosen)
