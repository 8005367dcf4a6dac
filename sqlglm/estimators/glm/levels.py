"""This module takes sums by level for absorbed and random factors, so that no dummy column is ever formed."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sqlglm.algebra import ONE, Array, Expr, column, integer, to_integer, total
from sqlglm.errors import SqlglmError
from sqlglm.estimators.glm.likelihood import FamilyLikelihood, Sums, dense_sums
from sqlglm.libraries.scipy_parts import sparse
from sqlglm.passes.moments import moments_together, sparse_sums
from sqlglm.passes.numbering import labels_of, numbered, sizes_of
from sqlglm.passes.request import Request
from sqlglm.passes.rows import Rows
from sqlglm.record import Spelling
from sqlglm.solvers.effects import Table
from sqlglm.translation.fields import Field

MAX_LEVELS = 10_000_000
_MAX_SUMS = 500_000_000  # This limits levels times columns, since each level has a sum for every column.
# Up to so many pairs of two factors' levels, each has a sum. Beyond, only those that occur do.
_WHOLE_TABLE = 10_000_000
# With more pairs a row, clearing and searching their table costs more than a pass for those that occur.
_PAIRS_A_ROW = 16
_FEW_PAIRS = 500_000  # A table of so few pairs costs less than planning any pass.
# Beyond these sizes, some engine writes a number with an exponent.
_LEAST_FRACTION, _LARGEST_FRACTION, _LARGEST_WHOLE = 1e-3, 1e7, 1e15


@dataclass(frozen=True, eq=False)
class Factor:
    """An absorbed or random factor, whose levels are numbered from 0 by `code` and each have an effect."""

    key: str  # the input with its labels
    code: Expr
    labels: pa.ChunkedArray
    counts: Array  # the number of rows of each level
    value: Expr = ONE  # what the effect multiplies: 1, or the variable of a random slope

    @property
    def size(self) -> int:
        return len(self.labels)


def with_factors(rows: Rows, names: dict[str, str], columns: int, most_others: int) -> tuple[Rows, list[Factor]]:
    """Return the rows with each factor's levels numbered, and the factors, with the most levels first.

    `names` maps each factor's key to its name. A factor after the first may have `most_others` levels, and any is
    refused if it has too many for a design of so many `columns`.
    """
    tables = {}
    for key in names:
        rows, tables[key] = numbered(rows, [key], f"{key}_code")
    keys = sorted(tables, key=lambda key: -(tables[key].size or 0))
    for key, most in zip(keys, [MAX_LEVELS, *[most_others] * len(keys)], strict=False):
        size = tables[key].size or 0
        if size > most or size * columns > _MAX_SUMS:
            raise SqlglmError(
                f"{names[key]!r} has {size:,} levels, and the limit for it is "
                f"{min(most, _MAX_SUMS // max(columns, 1)):,} in a model of {columns:,} columns. Merge some levels."
            )
    return rows, [_factor(key, tables[key]) for key in keys]


def _factor(key: str, levels: Rows) -> Factor:
    code = f"{key}_code"
    return Factor(key, column(code), labels_of(levels, code), sizes_of(levels, code))


def pair_code(a: Factor, b: Factor) -> Expr:
    return to_integer(a.code) * integer(b.size) + b.code


@dataclass(frozen=True)
class LevelSums:
    """The sums that one pass gives for the design X together with the dummy columns Z of the effects."""

    totals: dict[str, Any]
    vectors: list[Array]  # each is X'v and then Z'v
    corner: Array  # X'WX
    borders: list[Array]  # Z'WX, factor by factor
    # This is Z'WZ for each pair of factors, by their positions in order. If they share levels, it is only the diagonal.
    tables: dict[tuple[int, int], Table]

    def crossing(self, a: int, b: int) -> sparse.csr_array:
        """Return Z'WZ between the factors at positions `a` and `b`, in either order, as a sparse matrix."""
        table = self.tables[min(a, b), max(a, b)]
        return sparse.csr_array(sparse.diags_array(table) if table.ndim == 1 else table if a < b else table.T)


@dataclass(frozen=True, kw_only=True)
class EffectsLikelihood(FamilyLikelihood):
    """A likelihood whose parameters are the design's coefficients, and then each factor's effect for each level."""

    factors: Sequence[Factor]
    is_dense: ClassVar[bool] = False

    @property
    def sizes(self) -> list[int]:
        return [factor.size for factor in self.factors]

    def by_factor(self, values: Array) -> list[Array]:
        """Split an array that has a row for each effect into one array for each factor."""
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def with_values(self, rows: Rows, tables: Array) -> tuple[Rows, list[Expr]]:
        """Return the rows, and Z times each column of `tables` as an expression, where Z is the effects' dummies."""
        found = []
        for factor, own in zip(self.factors, self.by_factor(tables), strict=True):
            rows, values = rows.by_key(factor.code, np.arange(factor.size), list(own.T))
            found.append([each * factor.value for each in values])
        return rows, [total(each) for each in zip(*found, strict=True)]

    def located(self, parameters: Array) -> tuple[Rows, list[Expr]]:
        rows, (effect,) = self.with_values(self.rows, parameters[self.design.size :, None])
        first, *others = self.etas(parameters[: self.design.size])
        return rows, [first + effect, *others]

    def level_sums(self, rows: Rows, request: Request, activity: str) -> LevelSums:
        """Return a request's sums for the design and for the effects, which are in the first linear predictor.

        The request has some vectors, and one matrix or none.
        """
        factors, weights = self.factors, [square[0] for square in request.matrices[:1]]
        pairs = list(itertools.combinations_with_replacement(range(len(factors)), 2)) if weights else []
        products = {(a, b): weights[0][0] * factors[a].value * factors[b].value for a, b in pairs}
        apart = [(a, b) for a, b in pairs if factors[a].key != factors[b].key]
        most = min(_WHOLE_TABLE, max(_PAIRS_A_ROW * (rows.n_distinct_rows or rows.size or _WHOLE_TABLE), _FEW_PAIRS))
        small = [(a, b) for a, b in apart if factors[a].size * factors[b].size <= most]
        requests = [request]
        for place, factor in enumerate(factors):
            totals = {f"vector{index}": each[0] * factor.value for index, each in enumerate(request.vectors)}
            totals |= {f"weight{b}": products[a, b] for a, b in pairs if a == place and (a, b) not in apart}
            border = [[each * factor.value for each in own] for own in weights]
            requests.append(sums_by(factor.code, factor.size, totals, border))
        for a, b in small:
            requests.append(
                sums_by(
                    pair_code(factors[a], factors[b]), factors[a].size * factors[b].size, {"weight": products[a, b]}
                )
            )
        whole, *found = moments_together(rows, self.design, requests, activity)
        found = [each.of_every_group(own.groups) for each, own in zip(found, requests[1:], strict=True)]
        levels, crossed = found[: len(factors)], dict(zip(small, found[len(factors) :], strict=True))
        tables = {}
        for a, b in pairs:
            shape = factors[a].size, factors[b].size
            if (a, b) in crossed:
                tables[a, b] = crossed[a, b].totals["weight"].reshape(shape)
            elif (a, b) in apart:
                keys, sums = sparse_sums(
                    rows, products[a, b], pair_code(factors[a], factors[b]), "sums by pair of levels"
                )
                tables[a, b] = sparse.csr_array((sums, np.divmod(keys, shape[1])), shape=shape)
            else:
                tables[a, b] = levels[a].totals[f"weight{b}"]
        own: Sums = dense_sums(whole)
        vectors = [
            np.concatenate([vector, *(each.totals[f"vector{index}"] for each in levels)])
            for index, vector in enumerate(own.vectors)
        ]
        corner = own.systems[0].matrix if weights else np.zeros((0, 0))
        return LevelSums(own.totals, vectors, corner, [each.vectors[0] for each in levels if weights], tables)


def sums_by(code: Expr, size: int, totals: dict[str, Expr], vectors: Sequence[Sequence[Expr]] = ()) -> Request:
    """Return the request for these sums, and for each X'v, by a code that runs from 0 to under `size`."""
    return Request({name: ("SUM", each) for name, each in totals.items()}, vectors, by=code, groups=size, counted=False)


def level_spelling(field: Field) -> Spelling:
    """Return the expression that gives a row's level of this factor as the text by which scoring looks it up."""
    variable = field.variable
    if field.type.kind in ("text", "enum", "date", "timestamp"):
        return Spelling(variable.text, variable.column, field.type.kind)
    number = f"as.numeric({variable.text})" if field.type.kind == "decimal" else variable.text
    return Spelling(f"as.character({number})", None, "text")


def level_texts(labels: pa.ChunkedArray, name: str) -> pa.ChunkedArray:
    """Return a factor's labels as R's as.character spells them, since scoring looks a level up by that text."""
    if pa.types.is_boolean(labels.type):
        return pc.utf8_upper(labels.cast(pa.string()))
    if not pa.types.is_floating(labels.type):
        return labels.cast(pa.string())
    values = labels.to_numpy()
    sizes, is_whole = np.abs(values), values == np.floor(values)
    is_plain = np.where(is_whole, sizes < _LARGEST_WHOLE, (sizes >= _LEAST_FRACTION) & (sizes < _LARGEST_FRACTION))
    if (odd := values[~is_plain]).size:
        raise SqlglmError(
            f"The factor {name!r} has the value {odd[0]:g}, which databases spell in different ways. "
            "Store it as a whole number or as text."
        )
    return pa.chunked_array(
        [
            pc.if_else(
                is_whole, pa.array(values.astype(np.int64)).cast(pa.string()), labels.cast(pa.string()).combine_chunks()
            )
        ]
    )
