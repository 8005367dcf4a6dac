"""The models that a formula's terms can form are listed here, for a selection of terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sqlglm.algebra import Array
from sqlglm.errors import SqlglmError
from sqlglm.estimators.data.dataset import Dataset
from sqlglm.formula.design import Design

MAX_SUBSETS = 16_384
Subset = frozenset[int]  # positions in Scope.terms


class Scope:
    """A scope has the terms that a selection chooses from. A factor moves whole, and an interaction needs its margins.

    A term's margins are the other terms of the formula that it contains.
    """

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.terms = [(index, term) for index, part in enumerate(data.formula.parts) for term in part.terms]
        sets = [(part, set(term)) for part, term in self.terms]
        self.margins = [
            frozenset(index for index, (side, other) in enumerate(sets) if side == part and other < own)
            for part, own in sets
        ]
        self.everything = frozenset(range(len(self.terms)))

    def additions(self, subset: Subset, among: Subset) -> list[Subset]:
        """Return each subset that adds one term from `among` whose lower-order terms are already in."""
        return [subset | {term} for term in sorted(among - subset) if self.margins[term] <= subset]

    def removals(self, subset: Subset) -> list[Subset]:
        """Return each subset that drops one term that no remaining interaction contains."""
        needed = frozenset().union(*(self.margins[term] for term in subset))
        return [subset - {term} for term in sorted(subset - needed) if self.has_columns(subset - {term})]

    def has_columns(self, subset: Subset) -> bool:
        """Return whether every linear predictor has an intercept or one of these terms."""
        sides = {self.terms[term][0] for term in subset}
        return all(part.intercept or index in sides for index, part in enumerate(self.data.formula.parts))

    def subsets(self, among: Subset) -> list[Subset]:
        """Return every model that these terms can form with no interaction lacking a lower-order term."""
        found: list[Subset] = [frozenset()]
        for term in sorted(among):  # a term's margins come before it
            found += [subset | {term} for subset in found if self.margins[term] <= subset]
            if len(found) > MAX_SUBSETS:
                raise SqlglmError(
                    f"{len(among)} terms form more models than the limit of {MAX_SUBSETS:,} for direction='subsets'. "
                    "Use direction='both', or screen=14."
                )
        return list(filter(self.has_columns, found))

    def dataset(self, subset: Subset) -> Dataset:
        """Return the dataset with the same rows, and a formula of only these terms."""
        formula, kept = self.data.formula, [self.terms[term] for term in sorted(subset)]
        parts = tuple(
            replace(part, terms=tuple(term for side, term in kept if side == index))
            for index, part in enumerate(formula.parts)
        )
        formula = replace(formula, parts=parts)
        formula = replace(formula, text=formula.spelling)
        used = {variable: self.data.inputs[variable] for variable in (*formula.predictors, *formula.offsets)}
        return replace(self.data, formula=formula, inputs=used)

    def owners(self, design: Design) -> Array:
        """Return the term of each column of the whole formula's design, or -1 for a column of no term."""
        owners = np.full(design.size, -1)
        for position, (part, term) in enumerate(self.terms):
            for own in self.data.kind.parts_by_terms(design.parts)[part]:
                owners[design.columns_of_term(own, self.data.formula.parts[part].terms.index(term))] = position
        return owners


def columns_in(owners: Array, subset: Subset) -> Array:
    """Return which columns belong to these terms, or to no term. `owners` is from `Scope.owners`."""
    return np.isin(owners, [-1, *subset])
