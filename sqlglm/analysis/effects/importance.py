"""The importance of terms, on one scale: the standard deviation, over the rows, of what each adds to eta."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sqlglm.algebra import Array, Expr, column
from sqlglm.analysis.row_terms import weights_of
from sqlglm.errors import SqlglmError
from sqlglm.formula.design import Equation, Predictor
from sqlglm.formula.terms import FACTOR_FUNCTIONS, Names
from sqlglm.passes.rows import Rows
from sqlglm.record import Record, Specification

_TERMS_A_PASS = 100  # At most this many terms share a pass, which bounds the size of its request.


@dataclass(frozen=True)
class Importance:
    """The standard deviation (`spread`) of what a term, or a set of terms with common columns, adds to eta."""

    name: str
    part: int  # the linear predictor. A multinomial's are taken together.
    spread: float


def importances(record: Record, rows: Rows) -> list[Importance]:
    """Return the importance of each set of terms with common columns, largest first within each linear predictor."""
    shares = list(_shares(record))
    variances = np.zeros(0)
    for start in range(0, len(shares), _TERMS_A_PASS):
        values = [each for *_, own in shares[start : start + _TERMS_A_PASS] for each in own]
        variances = np.append(variances, _variances(record, rows, values))
    ends = np.cumsum([len(own) for *_, own in shares])
    found = [
        Importance(name, part, float(np.sqrt(variances[end - len(own) : end].mean())))
        for (name, part, own), end in zip(shares, ends, strict=True)
    ]
    return sorted(found, key=lambda each: (each.part, -each.spread))


def columns_read(specification: Specification, predictor: Predictor) -> set[str]:
    """Return the names of the source's columns that the predictor reads; its own name if it reads none."""
    return set(Names(specification.columns).mentioned(specification.inputs[predictor.input].text)) or {predictor.name}


def plain_name(specification: Specification, predictor: Predictor) -> str:
    """Return a predictor's name for a reader: that of its column, if it is a curve or a recoding of just one."""
    columns = columns_read(specification, predictor)
    is_cut = predictor.name.partition("(")[0] in FACTOR_FUNCTIONS  # a name is never parsed, since it may hold a quote
    is_recoded = predictor.expansion or predictor.contrast or is_cut
    return columns.pop() if is_recoded and len(columns) == 1 else predictor.name


def _linked_terms(specification: Specification, equation: Equation) -> list[list[int]]:
    """Return the terms' positions, in sets linked by common columns. One term's own spread would depend on coding."""
    sets: list[tuple[set[str], list[int]]] = []
    for place, term in enumerate(equation.terms):
        columns = set().union(*(columns_read(specification, specification.predictors[index]) for index in term))
        touched = [each for each in sets if each[0] & columns]
        joined = columns.union(*(own for own, _ in touched)), [*(each for _, terms in touched for each in terms), place]
        sets = [*(each for each in sets if each not in touched), joined]
    return [terms for _, terms in sets]


def _shares(record: Record) -> Iterator[tuple[str, int, list[Expr]]]:
    """Yield (name, part, what it adds to a row's eta) for each set of linked terms and absorbed or random factor.

    A multinomial has a value for each class, less the classes' mean.
    """
    specification, design = record.specification, record.specification.design
    for place, parts in enumerate(record.kind.parts_by_terms(len(specification.equations))):
        equation = specification.equations[parts[0]]
        for terms in _linked_terms(specification, equation):
            predictors = sorted({index for term in terms for index in equation.terms[term]})
            read = [columns_read(specification, design.predictors[index]) for index in predictors]
            names = (plain_name(specification, design.predictors[index]) for index in predictors)
            is_one_column = len(read) > 1 and len(set().union(*read)) == 1  # as x and I(x^2) are
            name = min(read[0]) if is_one_column else " with ".join(dict.fromkeys(names))
            own = replace(design, blocks=tuple(block for block in design.blocks if block.term in terms))
            # An estimate at infinity counts as zero, or its few rows would outweigh all the others.
            added = [record.row_coefficients.finite_linear(own, part) for part in parts]
            yield name, place, record.kind.term_shares(added)
    for key, name in specification.absorbed.items():
        yield name, 0, [column(key)]
    for name, share in specification.random_shares.items():
        yield name, 0, [share]


def _variances(record: Record, rows: Rows, values: list[Expr]) -> Array:
    """Return the weighted variance of each value over the rows; for a fit by group, pooled within the groups."""
    row_weight = weights_of(record, rows)[1]
    terms = {"weight": row_weight}
    for place, value in enumerate(values):
        terms |= {f"sum{place}": row_weight * value, f"squares{place}": row_weight * value * value}
    keys = {} if (group := record.row_coefficients.group) is None else {"grp": group}
    sums = rows.aggregate({name: ("SUM", term) for name, term in terms.items()}, keys, "each term's spread")
    if not (weight := sums["weight"]).sum() > 0:
        raise SqlglmError("No row of the source has both a response and a prediction. Check the source.")
    within = ((sums[f"squares{place}"] - sums[f"sum{place}"] ** 2 / weight).sum() for place in range(len(values)))
    return np.maximum(list(within), 0) / weight.sum()
