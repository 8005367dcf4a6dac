"""Rows that have been fetched, as a subsample is. The same sums are then taken in numpy."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from sqlglm.algebra import Array, Expr, evaluate
from sqlglm.formula.design import Design
from sqlglm.queries.rows import Rows


@dataclass(frozen=True)
class LocalRows(Rows):
    columns: Mapping[str, Array] = field(default_factory=dict)
    _matrices: dict[Design, Array] = field(default_factory=dict)

    def values(self, expressions: Sequence[Expr]) -> list[Array]:
        return evaluate(expressions, **self.columns)

    def matrix(self, design: Design) -> Array:
        if design not in self._matrices:
            x, every = np.zeros((self.size or 0, design.size + 1)), np.arange(self.size or 0)
            for block, value in zip(design.blocks, self.values([block.value for block in design.blocks]), strict=True):
                x[every, block.columns[tuple(self.columns[design.predictors[f].input] for f in block.factors)]] = value
            self._matrices[design] = x[:, :-1]
        return self._matrices[design]


def local_rows(like: Rows, columns: Mapping[str, Array], factors: Collection[str]) -> LocalRows:
    typed = {name: values.astype(int) if name in factors else values for name, values in columns.items()}
    return LocalRows(like.engine, like.monitor, "", (), {}, {}, len(next(iter(typed.values()))), columns=typed)
